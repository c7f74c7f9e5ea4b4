"""What allocations would achieve, computed by the environment's own receiver and costs."""

import math
from typing import NamedTuple, cast

import numpy as np

from baselines.uplink import FixedUplink
from star_env import Scenario
from star_env.physics.bound import Recursion, ideal_terms, round_terms, sensitivity, unroll
from star_env.physics.constraints import charging
from star_env.physics.objectives import Objective, Outcome
from star_env.physics.receiver import ordering, receiver
from star_env.physics.state import State
from star_env.physics.surface import squared
from star_env.plumbing.arrays import Bools, Complexes, Floats, Records
from star_env.plumbing.jit import bind, kernel

NOT_FINITE = -1e30
"""The value of a candidate for which the objective is not finite."""

TOTAL, SQUARES, NOISE, POWER_COST, ORDER_COST, PENALTY = range(6)
"""The rows of an assessment, which are the fields of `Outcomes`."""


class Outcomes(NamedTuple):
    """One entry for each allocation."""

    total: Floats  # Σϖ
    squares: Floats  # Σϖ²
    noise: Floats  # a²σ²
    power_cost: Floats  # qos_cost + mse_cost
    order_cost: Floats
    penalty: Floats

    def terms(self, scenario: Scenario, learning_rates: Floats) -> tuple[Floats, Floats]:
        """Λ₃ and Λ₄ at these learning rates."""
        each = learning_rates + 0 * self.total
        return round_terms(Recursion.of(scenario), each, self.total, self.squares, self.noise)


@kernel
def _fill(
    combined: Complexes,
    beams: Complexes,
    power: Floats,
    users: Records,
    all_combined: Complexes,
    all_beams: Complexes,
) -> None:
    rounds, options, count = power.shape
    for t, u in np.ndindex(rounds, count):
        gain = 0.0
        for a in range(combined.shape[2]):
            gain += squared(combined[t, u, a])
        for i in range(options):
            b = t * options + i
            users[b, u].gain, users[b, u].power = gain, power[t, i, u]
            for a in range(combined.shape[2]):
                all_combined[b, u, a] = combined[t, u, a]
            for a in range(beams.shape[2]):
                all_beams[b, u, a] = beams[t, u, a]


@kernel
def _gather(episodes: Records, users: Records, noma: int) -> Floats:
    rows = np.zeros((PENALTY + 1, len(episodes)))
    for b, episode in enumerate(episodes):
        for k in range(noma, users.shape[1]):
            rows[TOTAL, b] += users[b, k].weight
            rows[SQUARES, b] += users[b, k].weight ** 2
        rows[NOISE, b], rows[POWER_COST, b] = episode.noise, episode.qos_cost + episode.mse_cost
        rows[ORDER_COST, b], rows[PENALTY, b] = episode.order_cost, episode.penalty
    return rows


@kernel
def _rewarded(values: Floats, weight: float, feasible: Bools) -> Floats:
    for b in range(len(values)):
        value = weight * values[b] if math.isfinite(values[b]) else NOT_FINITE
        values[b] = value if feasible[b] else min(value, 0.0)
    return values


def has_objective(scenario: Scenario) -> bool:
    """Whether it has one that the paper's round can work out. A system's metric is none."""
    return bool(scenario.objective and scenario.objective_weight) and not scenario.rewards_metric


class Value:
    """The objective's part of the reward."""

    def __init__(self, scenario: Scenario) -> None:
        self._objective = Objective(scenario)
        self._weight = scenario.objective_weight

    @classmethod
    def of(cls, scenario: Scenario) -> "Value | None":
        return cls(scenario) if has_objective(scenario) else None

    def __call__(self, outcome: Outcome, feasible: Bools) -> Floats:
        with np.errstate(all="ignore"):  # A search also tries silence.
            return _rewarded(self._objective(outcome, finite=False), self._weight, feasible)


class Assessor:
    """Assesses up to a fixed number of allocations at a time. A `value` lowers the penalties."""

    def __init__(self, scenario: Scenario, count: int, value: Value | None = None) -> None:
        self._value = value
        self._state = state = State.allocate(scenario, count, with_links=False)
        self._stages = [
            *ordering(scenario, state),
            receiver(scenario, state, state),
            charging(scenario, state),
        ]
        self._gather = bind(_gather, state.episodes, state.users, scenario.noma_users)

    def rows(self, combined: Complexes, beams: Complexes, power: Floats) -> Floats:
        """[6, T·G] for G options of powers [T, G, U] on each h̄ [T, U, A] with beams [T, U, Nt]."""
        state = self._state
        used = power.shape[0] * power.shape[1]
        assert used <= len(state.users)
        _fill(combined, beams, power, state.users, state.combined, state.beams)
        for stage in self._stages:
            stage()
        rows = cast(Floats, self._gather())
        if self._value:
            users, episodes = state.users[:used], state.episodes[:used]
            rates = users["rate"][:, : state.order.shape[1]]
            outcome = Outcome(rates, users["power"], users["gain"], episodes["mse"])
            rows[PENALTY, :used] -= self._value(outcome, episodes["feasible"].copy())
        return rows

    def __call__(self, combined: Complexes, beams: Complexes, power: Floats) -> Outcomes:
        """One allocation for each h̄ [T, U, A]. The beams and powers may be shared by all."""
        shape = combined.shape[:2]
        beams = np.broadcast_to(beams, (*shape, beams.shape[-1])).copy()
        power = np.broadcast_to(power, shape)[:, None].copy()
        return Outcomes._make(self.rows(combined, beams, power)[:, : len(combined)])


def ideal_path(scenario: Scenario) -> Floats:
    """Υ*₀ to Υ*_T, the bound of noise-free FL."""
    contraction, floor = ideal_terms(scenario)
    return unroll(scenario.constants.initial_gap, contraction, floor)


def plan_loss(
    scenario: Scenario, uplink: FixedUplink, power: Floats
) -> tuple[float, tuple[Floats, Floats]]:
    """Minus the return of powers [T, U] that keep to the budgets, and the derivatives of log Υ_T.

    Those are [T] by Λ₃ and by Λ₄.
    """
    outcomes = Assessor(scenario, scenario.rounds)(uplink.combined, uplink.beams, power)
    contraction, floor = outcomes.terms(scenario, scenario.learning_rates())
    start = scenario.constants.initial_gap
    ratio = unroll(start, contraction, floor)[-1] / ideal_path(scenario)[-1]
    return float(np.log(ratio) + outcomes.penalty.sum()), sensitivity(start, contraction, floor)
