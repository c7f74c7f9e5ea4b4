"""Safe RL: a Lagrangian PPO with one multiplier for each constraint.

It maximises the reward without penalties, while each constraint's mean cost stays within a limit.
Sending little can be feasible too, so read the bound ratio beside the feasible share.
"""

import sys
from functools import partial

import gymnasium as gym
import torch
from torch import nn
from torch.distributions import Normal

import star_bench
import star_env

ENV = "StarAirFL-Power-v0"
ENVS = 16
DISCOUNT = 0.9
CLIP = 0.2
COST_LIMIT = 0.002


def network(inputs, outputs):
    hidden = [nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh()]
    return nn.Sequential(*hidden, nn.Linear(64, outputs))


def tensor(array):
    return torch.as_tensor(array, dtype=torch.float32)


class LagrangianPPO(nn.Module):
    """Outcomes, targets and values have the reward in their first column, and then each cost."""

    def __init__(self, observed, entries, costs):
        super().__init__()
        self.actor = network(observed, entries)
        self.critic = network(observed, 1 + costs)
        self.log_std = nn.Parameter(torch.full([entries], -1.0))
        self.multipliers = torch.zeros(costs)
        self.optimiser = torch.optim.Adam(self.parameters(), 1e-3)

    def policy(self, seen):
        return Normal(self.actor(seen), self.log_std.exp())

    @torch.no_grad()
    def roll_out(self, envs):
        """Whole episodes, since costs come late when the energy runs out."""
        steps = []
        seen = tensor(envs.reset()[0])
        for _ in range(envs.unwrapped.scenario.rounds):
            action = self.policy(seen).sample()
            following, reward, costs, ended = map(tensor, envs.step(action.numpy())[:4])
            outcome = torch.column_stack([reward, costs])
            target = outcome + DISCOUNT * (1 - ended[:, None]) * self.critic(following)
            steps.append((seen, action, outcome, target))
            seen = following
        return map(torch.cat, zip(*steps, strict=True))

    def update(self, seen, action, target):
        with torch.no_grad():
            before = self.policy(seen).log_prob(action).sum(1)
            each = target - self.critic(seen)
            advantage = each[:, 0] - each[:, 1:] @ self.multipliers
            advantage = (advantage - advantage.mean()) / advantage.std()
        for _ in range(4):
            for rows in torch.randperm(len(seen)).chunk(4):
                ratio = (self.policy(seen[rows]).log_prob(action[rows]).sum(1) - before[rows]).exp()
                clipped = ratio.clamp(1 - CLIP, 1 + CLIP)
                gain = torch.min(ratio * advantage[rows], clipped * advantage[rows]).mean()
                error = nn.functional.mse_loss(self.critic(seen[rows]), target[rows])
                self.optimiser.zero_grad()
                (error - gain).backward()
                self.optimiser.step()


def train(make_env, steps, seed, multiplier_rate=0.1):
    torch.manual_seed(seed)
    envs = star_env.SafetyWrapper(make_env(ENVS), separate=True)
    observations, _ = envs.reset(seed=seed * ENVS)
    agent = LagrangianPPO(observations.shape[1], envs.action_space.shape[1], len(envs.cost_names))
    for _ in range(steps // (ENVS * envs.unwrapped.scenario.rounds)):
        seen, action, outcome, target = agent.roll_out(envs)
        excess = outcome[:, 1:].mean(0) - COST_LIMIT
        agent.multipliers = (agent.multipliers + multiplier_rate * excess).clamp(min=0)
        agent.update(seen, action, target)
    actor = agent.actor
    return lambda observation: actor(tensor(observation)).detach().numpy()


if __name__ == "__main__":
    QUICK = "--quick" in sys.argv
    rounds = 10 if QUICK else 200
    make_env = partial(gym.make_vec, ENV, rounds=rounds)
    policies = {
        "Lagrangian PPO": train(make_env, steps=1600 if QUICK else 200_000, seed=0),
        "untrained": train(make_env, steps=0, seed=0),
        "all-zero action": "zero",
        "causal solver": "online",
    }
    episodes = 2 if QUICK else 100
    results = star_bench.compare(policies, ENV, episodes=episodes, workers=1, rounds=rounds)
    for row in results.rows:
        if "feasible" in row.metrics:
            ratio, feasible = row.mean("bound_ratio"), row.mean("feasible")
            print(f"{row.name:<16} bound ratio {ratio:.3f}, feasible in {feasible:.1%} of rounds")
