"""Our networks as SB3 policy classes."""

import itertools

import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import agents
from star_env.controls import observation_fields
from star_env.plumbing.checks import IgnoredSetting

each_class = pytest.mark.parametrize(
    ("name", "env_id"),
    [("SurfacePolicy", "StarAirFL-Surface-v0"), ("StarNetPolicy", "StarAirFL-v0")],
)


@each_class
def test_our_policy_classes_take_sb3s_settings_or_name_the_cause(name, env_id, tmp_path):
    def model(envs, **network):
        few = {"n_steps": 2, "batch_size": 4, "n_epochs": 1}
        return PPO(getattr(agents, name), envs, policy_kwargs=network, **few)

    envs = agents.StarVecEnv(env_id, 2)
    small = model(envs, net_arch={"vf": [5]}, optimizer_class=torch.optim.RMSprop).learn(4)
    assert small.policy.value_net.in_features == 5
    with pytest.warns(IgnoredSetting, match="actor is fixed"):
        model(envs, net_arch=[5])
    released = model(envs)
    released.policy_kwargs = {"net_arch": {"vf": [5]}}  # Which it ignored.
    released.save(tmp_path / "model.zip")
    assert PPO.load(tmp_path / "model.zip").policy.value_net.in_features == 64


@each_class
@pytest.mark.parametrize("opposite", [False, True])
def test_normalised_observations_are_refused_whatever_the_sides(name, env_id, opposite):
    """With each user on opposite sides in two environments, the normalised sides are still ±1."""
    envs = agents.StarVecEnv(env_id, 2)
    side = observation_fields(envs.get_attr("scenario")[0]).slices["side"]

    def has_opposite_sides(seed):
        envs.seed(seed)
        return not envs.reset()[:, side].sum(axis=0).any()

    seed = next(seed for seed in itertools.count() if has_opposite_sides(seed) == opposite)
    model = PPO(getattr(agents, name), VecNormalize(envs), n_steps=2, batch_size=4, seed=seed)
    with pytest.raises(ValueError, match="norm_obs=False"):
        model.learn(4)
