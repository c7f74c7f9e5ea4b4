# /// script
# dependencies = ["torchrl==0.14.1"]
# ///
"""TorchRL's PPO loss, on three episodes."""

import torch
from tensordict.nn import NormalParamExtractor, TensorDictModule
from torchrl.envs import GymEnv
from torchrl.modules import ProbabilisticActor, TanhNormal, ValueOperator
from torchrl.objectives import ClipPPOLoss

import star_env  # noqa: F401 (It registers the ids.)

env = GymEnv("StarAirFL-Mix-v0", rounds=20)
inputs, outputs = env.observation_spec["observation"].shape[0], env.action_spec.shape[0]
network = torch.nn.Sequential(torch.nn.Linear(inputs, 2 * outputs), NormalParamExtractor())
actor = ProbabilisticActor(
    TensorDictModule(network, ["observation"], ["loc", "scale"]),
    ["loc", "scale"],
    distribution_class=TanhNormal,
    return_log_prob=True,
)
loss = ClipPPOLoss(actor, ValueOperator(torch.nn.Linear(inputs, 1)), entropy_bonus=False)
optimiser = torch.optim.Adam(loss.parameters(), 3e-4)
for _ in range(3):
    with torch.no_grad():
        episode = env.rollout(100, actor)
    parts = loss(episode)
    optimiser.zero_grad()
    (parts["loss_objective"] + parts["loss_critic"]).backward()
    optimiser.step()
assert len(episode) == 20
