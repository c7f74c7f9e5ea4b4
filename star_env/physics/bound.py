"""The convergence bound Υ ← Λ₃ Υ + Λ₄ of the paper's Theorem 1, and the reward from it."""

import math
from typing import NamedTuple

import numpy as np

from star_env.physics.state import State
from star_env.plumbing.arrays import Floats, Records
from star_env.plumbing.jit import Stage, bind, inline_kernel, kernel
from star_env.scenario import Scenario
from star_env.tasks.catalogue import BoundConstants


class Recursion(NamedTuple):
    """What Λ₃ and Λ₄ depend on besides the round."""

    smoothness: float  # L
    convexity: float  # μ
    variance: float  # δ²
    dimension: float  # Q
    users: float  # K
    corrected: bool

    @classmethod
    def of(cls, scenario: Scenario) -> "Recursion":
        return cls.with_constants(
            scenario.constants, scenario.airfl_users, scenario.bound == "corrected"
        )

    @classmethod
    def with_constants(cls, task: BoundConstants, users: int, corrected: bool) -> "Recursion":
        return cls(
            float(task.smoothness),
            float(task.convexity),
            float(task.gradient_variance),
            float(task.dimension),
            float(max(users, 1)),  # Without any, all sums are 0 and Υ stays as it is.
            bool(corrected),
        )


@inline_kernel
def contraction(model: Recursion, learning_rate: float, total: float, squares: float) -> float:
    """Λ₃ = 1 - 2μλ·Σϖ/K + μLλ²·Σϖ²/K², from the three numbers λ, Σϖ and Σϖ².

    The paper drops cross terms here. Corrected, (Σϖ)² takes the place of Σϖ².
    """
    step = learning_rate / model.users
    curvature = total * total if model.corrected else squares
    return 1 - model.convexity * step * (2 * total - model.smoothness * step * curvature)


@inline_kernel
def noise_floor(model: Recursion, learning_rate: float, squares: float, noise: float) -> float:
    """Λ₄ = Lλ²/(2K²) · (δ²·Σϖ² + Q·a²σ²), from the three numbers λ, Σϖ² and a²σ²."""
    step = learning_rate / model.users
    return model.smoothness * step * step / 2 * (model.variance * squares + model.dimension * noise)


@kernel
def round_terms(
    model: Recursion, learning_rates: Floats, total: Floats, squares: Floats, noise: Floats
) -> tuple[Floats, Floats]:
    """Λ₃ and Λ₄ of many rounds. All arrays are [T]."""
    contractions = np.empty(len(learning_rates))
    floors = np.empty(len(learning_rates))
    for t, learning_rate in enumerate(learning_rates):
        contractions[t] = contraction(model, learning_rate, total[t], squares[t])
        floors[t] = noise_floor(model, learning_rate, squares[t], noise[t])
    return contractions, floors


@kernel
def unroll(start: float, contractions: Floats, floors: Floats) -> Floats:
    """Υ₀ to Υ_T, [T + 1]."""
    path = np.full(len(floors) + 1, start)
    for t in range(len(floors)):
        path[t + 1] = contractions[t] * path[t] + floors[t]
    return path


@kernel
def sensitivity(start: float, contractions: Floats, floors: Floats) -> tuple[Floats, Floats]:
    """The derivatives of log Υ_T by each round's Λ₃ and by its Λ₄."""
    path = unroll(start, contractions, floors)
    by_floor = np.full(len(floors), 1 / path[-1])
    for t in range(len(floors) - 2, -1, -1):
        by_floor[t] = by_floor[t + 1] * contractions[t + 1]
    return by_floor * path[:-1], by_floor


def ideal_terms(scenario: Scenario) -> tuple[Floats, Floats]:
    """Λ₃ and Λ₄ of noise-free FL: ϖ = 1 and no noise."""
    users = np.full(scenario.rounds, float(scenario.airfl_users))
    return round_terms(Recursion.of(scenario), scenario.learning_rates(), users, users, 0 * users)


def ideal_sensitivity(scenario: Scenario) -> tuple[Floats, Floats]:
    contractions, floors = ideal_terms(scenario)
    return sensitivity(scenario.constants.initial_gap, contractions, floors)


@kernel
def _advance(
    episodes: Records,
    users: Records,
    noma: int,
    model: Recursion,
    first_rate: float,
    offset: float,
    rewarded: bool,
) -> None:
    airfl = float(users.shape[1] - noma)
    for b, episode in enumerate(episodes):
        episode.played += 1
        learning_rate = first_rate
        if offset:
            learning_rate = first_rate * (1 + offset) / (episode.played + offset)
        total = squares = 0.0
        for k in range(noma, users.shape[1]):
            total += users[b, k].weight
            squares += users[b, k].weight ** 2
        ratio_before = episode.bound / episode.ideal_bound
        episode.bound *= contraction(model, learning_rate, total, squares)
        episode.bound += noise_floor(model, learning_rate, squares, episode.noise)
        episode.ideal_bound *= contraction(model, learning_rate, airfl, airfl)
        episode.ideal_bound += noise_floor(model, learning_rate, airfl, 0.0)
        episode.learning_rate = learning_rate
        learned = math.log(ratio_before * episode.ideal_bound / episode.bound) if rewarded else 0.0
        episode.reward = learned - episode.penalty


def advancement(scenario: Scenario, state: State) -> Stage:
    """End the round: move Υ and Υ* on, and set the reward."""
    noma, model, rewarded = scenario.noma_users, Recursion.of(scenario), scenario.rewards_learning
    first_rate, offset = scenario.learning_rate, scenario.decay_offset or 0.0
    return bind(_advance, state.episodes, state.users, noma, model, first_rate, offset, rewarded)
