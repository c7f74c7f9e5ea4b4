# /// script
# dependencies = ["gymnasium==1.4.0"]
# ///
"""A policy gradient in CleanRL's style, on the native vector environment, for a moment."""

import gymnasium as gym
import torch

import star_env  # noqa: F401 (It registers the ids.)

mode = gym.vector.AutoresetMode.SAME_STEP
envs = gym.make_vec("StarAirFL-Mix-v0", 64, autoreset_mode=mode, rounds=20)
envs = gym.wrappers.vector.RecordEpisodeStatistics(envs)
actor = torch.nn.Linear(envs.single_observation_space.shape[0], envs.single_action_space.shape[0])
optimiser = torch.optim.Adam(actor.parameters(), 3e-4)
observations, _ = envs.reset(seed=0)
for _ in range(40):
    policy = torch.distributions.Normal(actor(torch.tensor(observations)), 0.3)
    actions = policy.sample()
    observations, rewards, _, _, infos = envs.step(actions.numpy())
    optimiser.zero_grad()
    (-policy.log_prob(actions).sum(1) * torch.tensor(rewards - rewards.mean())).mean().backward()
    optimiser.step()
assert (infos["episode"]["l"] == 20).all()
