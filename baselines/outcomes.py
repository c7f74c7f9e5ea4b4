"""What allocations would achieve, computed by the environment's own receiver and costs."""

from typing import NamedTuple

import numpy as np

from baselines.uplink import Uplink
from star_env import Scenario
from star_env.physics.bound import Recursion, ideal_terms, round_terms, unroll
from star_env.physics.constraints import charging
from star_env.physics.receiver import ordering, receiver
from star_env.physics.state import State
from star_env.plumbing.arrays import Complexes, Floats


class Outcomes(NamedTuple):
    """One entry for each allocation."""

    total: Floats  # Σϖ
    squares: Floats  # Σϖ²
    noise: Floats  # a²σ²
    power_cost: Floats  # qos_cost + mse_cost
    order_cost: Floats
    penalty: Floats

    def terms(self, scenario: Scenario, rates: Floats) -> tuple[Floats, Floats]:
        """Λ₃ and Λ₄ at these learning rates."""
        flat = (
            part.ravel() for part in (rates + 0 * self.total, self.total, self.squares, self.noise)
        )
        contractions, floors = round_terms(Recursion.of(scenario), *flat)
        return contractions.reshape(self.total.shape), floors.reshape(self.total.shape)


class Assessor:
    """Assesses a fixed number of allocations at a time."""

    def __init__(self, scenario: Scenario, *shape: int) -> None:
        self._shape, self._noma = shape, scenario.noma_users
        self._state = state = State.allocate(scenario, int(np.prod(shape)), with_links=False)
        self._stages = [
            *ordering(scenario, state),
            receiver(scenario, state, state),
            charging(scenario, state),
        ]

    def __call__(self, combined: Complexes, beams: Complexes, power: Floats) -> Outcomes:
        """The arguments broadcast to [*shape, U, A], [*shape, U, Nt] and [*shape, U]."""
        state, shape = self._state, self._shape
        users, episodes = state.users.reshape(*shape, -1), state.episodes.reshape(shape)
        state.combined.reshape(*users.shape, -1)[:] = combined
        state.beams.reshape(*users.shape, -1)[:] = beams
        users["gain"] = (combined.real**2 + combined.imag**2).sum(axis=-1)
        users["power"] = power
        for stage in self._stages:
            stage()
        weights = users["weight"][..., self._noma :]
        return Outcomes(
            np.einsum("...k->...", weights),
            np.einsum("...k,...k->...", weights, weights),
            episodes["noise"].copy(),
            episodes["qos_cost"] + episodes["mse_cost"],
            episodes["order_cost"].copy(),
            episodes["penalty"].copy(),
        )


def plan_loss(
    scenario: Scenario, uplink: Uplink, power: Floats
) -> tuple[float, tuple[Floats, Floats]]:
    """Minus the return of powers [T, U] that keep to the budgets, and each round's Λ₃ and Λ₄."""
    outcomes = Assessor(scenario, scenario.rounds)(uplink.combined, uplink.beams, power)
    terms, start = (
        outcomes.terms(scenario, scenario.learning_rates()),
        scenario.constants.initial_gap,
    )
    ratio = unroll(start, *terms)[-1] / unroll(start, *ideal_terms(scenario))[-1]
    return float(np.log(ratio) + outcomes.penalty.sum()), terms
