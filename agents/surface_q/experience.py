"""Playing episodes with the present critic, and keeping what there is to learn from them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from agents.surface_q.argmax import Effort
from agents.surface_q.decision import Decider, log_gains
from agents.surface_q.view import Standing, view_of
from star_env import Scenario, StarAirFLVectorEnv
from star_env.plumbing.arrays import Array, Floats

Rounds = dict[str, Array]
"""Arrays [T, episodes, ...]: `Standing`'s fields, and those of `_Step`."""

_EFFORT = Effort(steps=40, batches=1.0, typical_stake=1.0, most_batches=1)
_EXPLORING = 0.6  # The share of rounds.
_LEAST_TILT = 0.01  # The spread of the noise on the log gains lies between this and 1.
_KNOB_NOISE = 0.6
_WILD = 0.1  # The share of exploring rounds with random power entries.
_OTHER_SIZES = 0.5, 4.0  # Multiples of M, so that the critic serves others.
_MOST_OTHER_ELEMENTS = 128
_EPISODES_PER_OTHER = 8


class _Step(NamedTuple):
    gains: Floats
    knobs: Floats
    explored: Array
    stake: Floats
    reward: Floats
    feasible: Array
    energy_change: Floats
    queue_change: Floats
    ratio_change: Floats


def standing_of(rounds: Rounds) -> Standing:
    return Standing(*(rounds[name] for name in Standing._fields))


def joined(parts: Sequence[Rounds]) -> Rounds:
    return {name: np.concatenate([one[name] for one in parts if one], 1) for name in parts[-1]}


def latest(rounds: Rounds, episodes: int) -> Rounds:
    return {name: values[:, -episodes:] for name, values in rounds.items()}


class Explorer:
    """It explores by tilting the gains that the critic sees, and by noise on the power entries."""

    def __init__(self, scenario: Scenario, episodes: int) -> None:
        self._envs = StarAirFLVectorEnv(episodes, **scenario.keywords())
        self._decider = Decider(scenario)

    def play(self, weights: Mapping[str, Array], generator: np.random.Generator) -> Rounds:
        decider = self._decider
        observations, _ = self._envs.reset(seed=int(generator.integers(2**30, 2**31)))
        view, played = view_of(decider.observed, observations), []
        for _ in range(self._envs.scenario.rounds):
            before = view.standing
            explored = generator.random((len(observations), 1)) < _EXPLORING
            spread = np.exp(generator.uniform(np.log(_LEAST_TILT), 0, explored.shape)) * explored
            tilt = spread * generator.standard_normal(before.norm.shape)
            decision = decider.choose(weights, view, _EFFORT, int(generator.integers(2**62)), tilt)
            knobs = np.where(explored, self._shaken(decision.knobs, generator), decision.knobs)
            gains = log_gains(view, decision.vectors)
            observations, rewards, _, _, infos = self._envs.step(
                decider.actions(decision.vectors, knobs)
            )
            view = view_of(decider.observed, observations)
            step = _Step(
                gains=gains,
                knobs=knobs,
                explored=explored[:, 0],
                stake=decision.stakes,
                reward=rewards,
                feasible=infos["feasible"],
                energy_change=view.standing.energy - before.energy,
                queue_change=view.standing.queue - before.queue,
                ratio_change=view.standing.log_ratio - before.log_ratio,
            )
            played.append(before._asdict() | step._asdict())
        return {name: np.array([one[name] for one in played], np.float32) for name in played[0]}

    def _shaken(self, knobs: Floats, generator: np.random.Generator) -> Floats:
        lowest = self._decider.lowest
        spread = _KNOB_NOISE * generator.random((len(knobs), 1)) ** 2
        noisy = knobs + spread * generator.standard_normal(knobs.shape)
        wild = generator.random((len(knobs), 1)) < _WILD
        return np.where(wild, generator.uniform(lowest, 1, knobs.shape), noisy).clip(lowest, 1)


def explorers(scenario: Scenario, episodes: int) -> list[Explorer]:
    """They share the episodes. The last plays the scenario itself, and the others other sizes."""
    sizes = [round(scenario.elements * factor) for factor in _OTHER_SIZES]
    each = episodes // _EPISODES_PER_OTHER
    if not (each and scenario.drawn and max(sizes) <= _MOST_OTHER_ELEMENTS):
        sizes = []
    others = [Explorer(scenario.replace(elements=size), each) for size in sizes]
    return [*others, Explorer(scenario, episodes - each * len(sizes))]
