"""Objectives: what a round is worth besides the learning, by a built-in formula or a user's."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from star_env.physics.constraints import delivered
from star_env.physics.state import State
from star_env.plumbing import checks
from star_env.plumbing.arrays import Floats, Records
from star_env.plumbing.jit import Stage, bind, kernel
from star_env.plumbing.user_code import names_code
from star_env.scenario import OBJECTIVES, Scenario, own_code


class Outcome(NamedTuple):
    """What a round achieved, for a batch of B environments or candidates.

    Attributes:
        rates: [B, N] bit/s/Hz. With a buffer, what was delivered.
        power: [B, U] watts, as sent.
        gain: [B, U] |h̄|², summed over the antenna pairs.
        mse: [B] of the AirFL sum, and 0 without AirFL users.
    """

    rates: Floats
    power: Floats
    gain: Floats
    mse: Floats


ObjectiveFunction = Callable[[Scenario, Outcome], Floats]


def register_objective(name: str, objective: ObjectiveFunction) -> None:
    """Make `objective=name` add this function's value to each round's reward.

    Args:
        objective: Takes the `Scenario` and an outcome with `rates` [B, N], `power` [B, U] in
            watts, `gain` [B, U] and `mse` [B], and returns B finite values, of which more is
            better. Each value must depend on its own row alone.
    """
    OBJECTIVES.add(name, objective)


@kernel
def _sum_rate(outcome: Outcome, circuit_power: float, max_mse: float, values: Floats) -> None:
    for b in range(len(values)):
        values[b] = outcome.rates[b].sum()


@kernel
def _least_rate(outcome: Outcome, circuit_power: float, max_mse: float, values: Floats) -> None:
    for b in range(len(values)):
        values[b] = math.inf
        for rate in outcome.rates[b]:
            values[b] = min(values[b], rate)


@kernel
def _efficiency(outcome: Outcome, circuit_power: float, max_mse: float, values: Floats) -> None:
    for b in range(len(values)):
        drawn = outcome.power[b].sum() + circuit_power
        values[b] = outcome.rates[b].sum() / drawn if drawn > 0 else 0.0


@kernel
def _low_mse(outcome: Outcome, circuit_power: float, max_mse: float, values: Floats) -> None:
    for b in range(len(values)):
        values[b] = math.log10(max_mse / outcome.mse[b])


_KERNELS = {
    "sum-rate": _sum_rate,
    "least-rate": _least_rate,
    "energy-efficiency": _efficiency,
    "low-mse": _low_mse,
}


class Objective:
    """A scenario's objective, to be called on any batch. A user's is tried out at once."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._name = scenario.objective or ""
        self._circuit_power = float(scenario.circuit_power.sum())
        self._function = None if self._name in _KERNELS else OBJECTIVES.find(self._name)
        if self._function:
            self._try_out()

    def __call__(self, outcome: Outcome, finite: bool = True) -> Floats:
        """The function's own values [B], without `objective_weight`.

        Args:
            finite: Whether NaN or infinity is an error. A search may rather drop that candidate.
        """
        # A user's function may change what it is given.
        own = Outcome._make(np.array(part, float, order="C") for part in outcome)
        if self._function is None:
            values = np.empty(len(own.mse))
            _KERNELS[self._name](own, self._circuit_power, self._scenario.max_mse, values)
            return values
        returned = self._function(self._scenario, own)
        values = checks.numeric_array(f"The value of objective {self._name}", returned)
        if values.shape != own.mse.shape:
            raise ValueError(
                f"objective {self._name} must return one value for each row of the batch, shape "
                f"{own.mse.shape}, not {values.shape}. Reduce over the users alone, as in "
                "outcome.rates.sum(axis=1)."
            )
        if finite and not np.isfinite(values).all():
            row = np.argmin(np.isfinite(values))
            given = (f"{name}={part[row]}" for name, part in outcome._asdict().items())
            raise ValueError(
                f"objective {self._name} must be finite, but is {values[row]} for "
                f"{', '.join(given)}. Guard its divisions and logarithms: rates and powers can "
                "be 0."
            )
        return values.astype(float)

    def stage(self, outcome: Outcome, values: Floats) -> Stage:
        """Fill in `values` from whatever `outcome` then holds."""
        if self._function is None:
            max_mse = self._scenario.max_mse
            return bind(_KERNELS[self._name], outcome, self._circuit_power, max_mse, values)
        return partial(self._fill, outcome, values)

    def _fill(self, outcome: Outcome, values: Floats) -> None:
        values[:] = self(outcome)

    def _try_out(self) -> None:
        batch = _ordinary_outcome(self._scenario)
        first = Outcome._make(part[:1] for part in batch)
        try:
            with np.errstate(all="ignore"):
                together = self(batch)
                alone = self(first)
        except Exception as error:
            if f"objective {self._name} must" in str(error):
                raise
            shapes = (f"{name} {list(part.shape)}" for name, part in batch._asdict().items())
            raise ValueError(
                f"objective {self._name} fails with {error!r}. It must take (scenario, outcome), "
                f"where outcome is a batch of any size, here {', '.join(shapes)}."
            ) from error
        if abs(together[0] - alone[0]) > 1e-4 * np.abs(together).max():
            raise ValueError(
                f"objective {self._name} must judge each row of a batch alone, but gives "
                f"{together[0]:g} for a row among others and {alone[0]:g} for it by itself. Reduce "
                "over axis=1 only, and draw no random numbers."
            )

    def __getstate__(self) -> dict[str, Any]:
        """Another process cannot import a user's file by name, so it finds the function anew."""
        return vars(self) | ({"_function": None} if names_code(self._name) else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if names_code(self._name):
            self._function = OBJECTIVES.find(self._name)


def _ordinary_outcome(scenario: Scenario) -> Outcome:
    """Feasible rounds, more of them than users, so that a sum over the wrong axis shows."""
    batch = scenario.users + 2
    draw = np.random.default_rng(0).uniform
    power = scenario.peak_power * draw(0.1, 1, (batch, scenario.users))
    return Outcome(
        rates=scenario.min_rates + draw(0.1, 1, (batch, scenario.noma_users)),
        power=power,
        gain=scenario.noise_power / power * draw(10, 1000, power.shape),
        mse=scenario.max_mse * draw(0.1, 1, batch) * bool(scenario.airfl_users),
    )


@kernel
def _gather(
    episodes: Records, users: Records, supply: Records, buffer: float, outcome: Outcome
) -> None:
    rates, power, gain, mse = outcome
    for b in range(len(episodes)):
        mse[b] = episodes[b].mse
        for n in range(rates.shape[1]):
            rates[b, n] = delivered(users[b, n], supply[b, n], buffer)
        for u in range(power.shape[1]):
            power[b, u] = users[b, u].power
            gain[b, u] = users[b, u].gain


@kernel
def _reward(episodes: Records, values: Floats, weight: float) -> None:
    """An infeasible round can lose by the objective, and never gain."""
    for b, episode in enumerate(episodes):
        value = weight * values[b]
        episode.reward += value if episode.feasible else min(value, 0.0)


def valuing(scenario: Scenario, state: State, values: Floats) -> tuple[list[Stage], list[Stage]]:
    """The stages that note the outcome before the queues move, and those that then reward it.

    They fill in `values` [B] with the objective's own, unless a system gives those.
    """
    if scenario.objective is None:
        return [], []
    reward = bind(_reward, state.episodes, values, scenario.objective_weight)
    if scenario.system and "objective" not in own_code(scenario):
        return [], [reward]
    batch = len(values)
    outcome = Outcome(
        rates=np.zeros((batch, scenario.noma_users)),
        power=np.zeros((batch, scenario.users)),
        gain=np.zeros((batch, scenario.users)),
        mse=np.zeros(batch),
    )
    value = Objective(scenario).stage(outcome, values)
    note = bind(_gather, state.episodes, state.users, state.supply, scenario.buffer or 0.0, outcome)
    return [note], [value, reward]
