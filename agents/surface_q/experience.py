"""Playing episodes with the present critic, and keeping what there is to learn from them."""

from collections.abc import Mapping, Sequence

import numpy as np

from agents.surface_q.argmax import Effort
from agents.surface_q.decision import Decider, log_gains
from agents.surface_q.view import Features, view_of
from star_env import Scenario, StarAirFLVectorEnv
from star_env.channels.process import MAX_EPISODE_COEFFICIENTS
from star_env.plumbing.arrays import Array, Floats

Rounds = dict[str, Array]
"""Arrays [T, episodes, ...]: `Features`'s fields, and each round's action and outcome."""

_EFFORT = Effort(steps=40, batches=1.0, typical_scale=1.0, most_batches=1)
_EXPLORING = 0.6  # The share of rounds.
_LEAST_GAIN_NOISE = 0.01  # The spread of the noise on the log gains lies between this and 1.
_ENTRY_NOISE = 0.6
_UNIFORM_SHARE = 0.1  # The share of exploring rounds with random power entries.
_OTHER_SIZES = 0.5, 4.0  # Multiples of M, so that the critic serves others.
_MOST_OTHER_ELEMENTS = 128
_EPISODES_PER_OTHER = 8


def features_of(rounds: Rounds) -> Features:
    return Features._make(rounds[name] for name in Features._fields)


def joined(parts: Sequence[Rounds]) -> Rounds:
    return {name: np.concatenate([one[name] for one in parts if one], 1) for name in parts[-1]}


def latest(rounds: Rounds, episodes: int) -> Rounds:
    return {name: values[:, -episodes:] for name, values in rounds.items()}


class Explorer:
    """It explores by noise on the gains that the critic sees, and on the power entries."""

    def __init__(self, scenario: Scenario, episodes: int) -> None:
        self._envs = StarAirFLVectorEnv(episodes, **scenario.keywords())
        self._decider = Decider(scenario)

    def play(self, weights: Mapping[str, Array], generator: np.random.Generator) -> Rounds:
        decider = self._decider
        observations, _ = self._envs.reset(seed=int(generator.integers(2**30, 2**31)))
        view, played = view_of(decider.observed, observations), []
        for _ in range(self._envs.scenario.rounds):
            before = view.features
            explored = generator.random((len(observations), 1)) < _EXPLORING
            log_spread = generator.uniform(np.log(_LEAST_GAIN_NOISE), 0, explored.shape)
            noise = np.exp(log_spread) * explored * generator.standard_normal(before.norm.shape)
            choice = decider.choose(weights, view, _EFFORT, int(generator.integers(2**62)), noise)
            entries = np.where(explored, self._perturbed(choice.entries, generator), choice.entries)
            gains = log_gains(view, choice.vectors)
            actions = decider.actions(choice.vectors, entries)
            observations, rewards, _, _, infos = self._envs.step(actions)
            view = view_of(decider.observed, observations)
            step = {
                "gains": gains,
                "entries": entries,
                "explored": explored[:, 0],
                "cost_scale": choice.cost_scales,
                "reward": rewards,
                "feasible": infos["feasible"],
                "energy_change": view.features.energy - before.energy,
                "queue_change": view.features.queue - before.queue,
                "ratio_change": view.features.log_ratio - before.log_ratio,
            }
            played.append(before._asdict() | step)
        return {name: np.array([one[name] for one in played], np.float32) for name in played[0]}

    def _perturbed(self, entries: Floats, generator: np.random.Generator) -> Floats:
        lowest = self._decider.lowest
        spread = _ENTRY_NOISE * generator.random((len(entries), 1)) ** 2
        noisy = entries + spread * generator.standard_normal(entries.shape)
        uniform = generator.random((len(entries), 1)) < _UNIFORM_SHARE
        return np.where(uniform, generator.uniform(lowest, 1, entries.shape), noisy).clip(lowest, 1)


def most_episodes(scenario: Scenario) -> int:
    """How many can be played at once. A channel model gives all rounds of each in advance."""
    held_rounds = scenario.rounds if scenario.channel_model else 1
    coefficients = held_rounds * scenario.users * scenario.antenna_pairs * (scenario.elements + 1)
    return max(MAX_EPISODE_COEFFICIENTS // coefficients, 1)


def explorers(scenario: Scenario, episodes: int) -> list[Explorer]:
    """They share the episodes. The last plays the scenario itself, and the others other sizes."""
    sizes = [round(scenario.elements * factor) for factor in _OTHER_SIZES]
    each = episodes // _EPISODES_PER_OTHER
    if not (each and scenario.drawn and max(sizes) <= _MOST_OTHER_ELEMENTS):
        sizes = []
    others = [Explorer(scenario.replace(elements=size), each) for size in sizes]
    return [*others, Explorer(scenario, episodes - each * len(sizes))]
