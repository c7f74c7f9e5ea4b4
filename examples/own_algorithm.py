"""A hand-written DDPG, from nothing to a suite score and a figure against M, in about 4 minutes.

It is a start to improve on. Where the decoding order adapts, it gets about as far as the rule
`matched`. It does not learn to keep a fixed order, which most tasks ask for.

The function `train` is all that star-airfl asks for. The command line takes it too:

    star-airfl suite --train examples/own_algorithm.py:train --seeds 0,1,2 --steps 40000
"""

import copy
import sys

import numpy as np
import torch
from torch import nn

import star_bench

ENVS = 16
BATCH = 256
DISCOUNT = 0.2  # A surface affects only its own round.
NOISE = 0.3
LEARNING_RATE = 1e-3
TARGET_RATE = 0.02
REPORTS = 5
FEWEST_UPDATES = 100  # Between two reports.


def network(inputs, outputs):
    hidden = [nn.Linear(inputs, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU()]
    return nn.Sequential(*hidden, nn.Linear(64, outputs))


class DDPG:
    def __init__(self, observed, entries):
        self.actor = nn.Sequential(network(observed, entries), nn.Tanh())
        self.critic = network(observed + entries, 1)
        self.target_actor = copy.deepcopy(self.actor)
        self.target_critic = copy.deepcopy(self.critic)
        self.optimisers = {
            part: torch.optim.Adam(part.parameters(), LEARNING_RATE)
            for part in (self.actor, self.critic)
        }

    def update(self, seen, action, reward, following, ended):
        with torch.no_grad():
            future = self.target_critic(torch.hstack([following, self.target_actor(following)]))
            wanted = reward + DISCOUNT * (1 - ended) * future[:, 0]
        value = self.critic(torch.hstack([seen, action]))[:, 0]
        self.descend(self.critic, self.target_critic, nn.functional.mse_loss(value, wanted))
        value = self.critic(torch.hstack([seen, self.actor(seen)]))
        self.descend(self.actor, self.target_actor, -value.mean())

    def descend(self, part, target, loss):
        self.optimisers[part].zero_grad()
        loss.backward()
        self.optimisers[part].step()
        for slow, fast in zip(target.parameters(), part.parameters(), strict=True):
            slow.data.lerp_(fast.data, TARGET_RATE)


def train(make_env, steps, seed, report):
    torch.manual_seed(seed)
    # The reward of StarAirFL-Mix-v0 is easier to learn from. The score is by the task's own.
    envs = make_env(ENVS, control="mix", reward="none", objective="low-mse", objective_weight=3)
    agent = DDPG(envs.single_observation_space.shape[0], envs.single_action_space.shape[0])
    actor = agent.actor

    def policy(observation):
        return actor(torch.as_tensor(observation)).detach().numpy()

    replay = []
    seen, _ = envs.reset(seed=seed)
    updates = steps // ENVS
    for update in range(updates):
        if update % max(updates // REPORTS, FEWEST_UPDATES) == 0:
            report(policy)  # Adds to the learning curve, and keeps the policy if it is the best.
        action = (policy(seen) + NOISE * torch.randn(envs.action_space.shape).numpy()).clip(-1, 1)
        following, reward, ended, _, _ = envs.step(action)
        replay += zip(seen, action, reward, following, ended, strict=True)
        seen = envs.reset()[0] if ended.any() else following
        batch = [replay[i] for i in torch.randint(len(replay), [BATCH]).tolist()]
        agent.update(*(torch.tensor(np.array(part)).float() for part in zip(*batch, strict=True)))
    return policy


if __name__ == "__main__":
    QUICK = "--quick" in sys.argv  # The leaderboard takes only the whole suite.
    training = star_bench.Training(train, steps=160 if QUICK else 40_000)

    entry = star_bench.suite(
        train=training,
        name="my DDPG",
        tasks=["surface"] if QUICK else None,
        episodes=1 if QUICK else None,
        out="runs/ddpg-suite",
        overwrite=True,
    )
    for record in entry.records():
        print(f"{record['task']:<12} {record['score']:6.1f}")
    print(f"Mean {entry.mean():.1f}. To enter it: star-airfl leaderboard --add runs/ddpg-suite")

    swept = star_bench.sweep(
        ["online"],
        over={"elements": [10] if QUICK else [10, 20, 40]},
        env="StarAirFL-Surface-v0",
        train=training,
        metric="bound_ratio",
        episodes=1 if QUICK else 20,
        rounds=10 if QUICK else 200,
        out="runs/ddpg-elements",
        overwrite=True,
    )
    print("The figure is runs/ddpg-elements/bound_ratio.pdf")
