"""Our networks as SB3 policy classes."""

import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import agents
from star_env.plumbing.checks import IgnoredSetting


@pytest.mark.parametrize(
    ("name", "env_id"),
    [("SurfacePolicy", "StarAirFL-Surface-v0"), ("StarNetPolicy", "StarAirFL-v0")],
)
def test_our_policy_classes_take_sb3s_settings_or_name_the_cause(name, env_id, tmp_path):
    def model(envs, **network):
        few = {"n_steps": 2, "batch_size": 4, "n_epochs": 1}
        return PPO(getattr(agents, name), envs, policy_kwargs=network, **few)

    envs = agents.StarVecEnv(env_id, 2)
    small = model(envs, net_arch={"vf": [5]}, optimizer_class=torch.optim.RMSprop).learn(4)
    assert small.policy.value_net.in_features == 5
    with pytest.warns(IgnoredSetting, match="actor is fixed"):
        model(envs, net_arch=[5])
    with pytest.raises(ValueError, match="norm_obs=False"):
        model(VecNormalize(envs)).learn(4)
    released = model(envs)
    released.policy_kwargs = {"net_arch": {"vf": [5]}}  # Which it ignored.
    released.save(tmp_path / "model.zip")
    assert PPO.load(tmp_path / "model.zip").policy.value_net.in_features == 64
