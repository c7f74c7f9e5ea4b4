from pathlib import Path

import gymnasium as gym
import numpy as np

import baselines
from star_bench.play.episodes import roll_out
from star_env import StarAirFLEnv, scenario_of
from star_env.registry import ENVIRONMENTS

ROOT = Path(__file__).parent.parent
IDS = list(ENVIRONMENTS)
SEED = 20_000


def make(env_id="StarAirFL-v0", **keywords):
    return gym.make(env_id, **keywords).unwrapped


def play(policy, env_id="StarAirFL-v0", seed=SEED, **keywords):
    """Each info and the reward as [T], for the rounds after the reset."""
    if isinstance(policy, str):
        policy = baselines.make_policy(policy)
    scenario = policy.adapt(scenario_of(env_id, **keywords))
    played = roll_out(StarAirFLEnv(**scenario.keywords()), policy, seed).rounds
    return {name: values[1:] for name, values in played.items()}


def ratio(played):
    return played["bound"][-1] / played["ideal_bound"][-1]


def random_actions(env, count, seed=0):
    generator = np.random.default_rng(seed)
    return generator.uniform(-1, 1, (count, *env.action_space.shape)).astype(np.float32)


def combined(channels, allocation):
    """h̄ by the formula, for mode switching."""
    serving = allocation.reflects == channels.reflected[:, None]
    coefficients = serving * np.exp(1j * allocation.phase)
    return channels.direct + np.einsum("u...m,um->u...", channels.cascade, coefficients)


def circular(generator, *shape):
    return generator.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)
