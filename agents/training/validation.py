"""Playing an agent on the validation episodes."""

import numpy as np
from gymnasium.wrappers import NormalizeReward

from agents.saved import Agent
from agents.wrapper_state import layers_of
from agents.wrapping import Wrapper, wrapped
from star_env import VALIDATION_SEEDS, Scenario, StarAirFLVectorEnv
from star_env.replay import distinct_seeds

_FIGURES = "validation/return", "validation/feasible", "validation/bound_ratio"


def _single(agent: Agent, scenario: Scenario, wrapper: Wrapper | None, seed: int) -> list[float]:
    """The figures of one episode. A wrapper or a user's policy takes no batch."""
    env, tap = wrapped(scenario, wrapper)
    for layer in layers_of(env).values():
        if isinstance(layer, NormalizeReward):  # It would scale bad and good returns to one size.
            layer.update_running_mean = False
    env = agent.behind(env) if wrapper else env
    observation, _ = env.reset(seed=seed)
    agent.reset(env)
    total = 0.0
    ended = False
    while not ended:
        observation, reward, terminated, truncated, _ = env.step(agent(observation))
        total += float(reward)
        ended = terminated or truncated
    feasible = np.mean([one["feasible"] for one in tap.rounds[1:]])
    return [total, feasible, tap.rounds[-1]["bound"] / tap.rounds[-1]["ideal_bound"]]


def _batched(agent: Agent, scenario: Scenario, seeds: list[int]) -> list[float]:
    agent.prepare(scenario)
    envs = StarAirFLVectorEnv(len(seeds), **scenario.keywords())
    observations, infos = envs.reset(seed=seeds)
    total = feasible = 0.0
    for _ in range(scenario.rounds):
        observations, rewards, _, _, infos = envs.step(agent(observations))
        total += rewards.mean()
        feasible += infos["feasible"].mean()
    return [total, feasible / scenario.rounds, np.mean(infos["bound"] / infos["ideal_bound"])]


def validate(
    agent: Agent, scenario: Scenario, episodes: int, wrapper: Wrapper | None = None
) -> dict[str, float]:
    seeds = distinct_seeds(scenario, VALIDATION_SEEDS[0], episodes)
    if wrapper or agent.runs_code:
        means = np.mean(
            [_single(agent, scenario, wrapper, seed) for seed in seeds], axis=0
        ).tolist()
    else:
        means = _batched(agent, scenario, seeds)
    return dict(zip(_FIGURES, map(float, means), strict=True))
