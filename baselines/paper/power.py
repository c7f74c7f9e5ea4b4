"""Algorithm 1: trust-region SCA for all users' powers in all rounds."""

import warnings
from typing import Any

import cvxpy
import numpy as np

from baselines.paper.gradient import by_amplitudes
from baselines.uplink import Uplink, powers_by_level, top_levels
from star_env import Scenario
from star_env.physics.levels import HAIR, least_level, sinr_targets
from star_env.plumbing.arrays import Floats

cp: Any = cvxpy

_SLACK_PRICE = 10.0
_FIRST_RADIUS, _LAST_RADIUS, _MOST_SOLVES = 0.5, 1e-3, 60
_SOLVERS: tuple[tuple[str, dict[str, Any]], ...] = (
    ("CLARABEL", {}),
    ("CLARABEL", {"equilibrate_enable": False}),
    ("SCS", {"eps": 1e-6}),
)


class SolverError(RuntimeError):
    """A convex solver failed, and so did each retry."""


class _Subproblem:
    """Minimise a linear function of the AirFL amplitudes, plus slack, within a box.

    Each power is in units of what the round's highest level takes, so that all are of order 1.
    """

    def __init__(self, scenario: Scenario, uplink: Uplink) -> None:
        noma, airfl, rounds = scenario.noma_users, scenario.airfl_users, scenario.rounds
        self._peak = peak = scenario.peak_power
        self._budget = rounds * scenario.average_power / HAIR
        targets = sinr_targets(scenario) * HAIR
        level = np.maximum(top_levels(scenario, uplink, targets, peak), least_level(scenario))[
            :, None
        ]
        self._unit = unit = (
            powers_by_level(scenario, uplink, level, targets, peak)[:, 0] + 1e-12 * peak
        )
        self.unit_amplitude = np.sqrt(unit[:, noma:] * uplink.gain)
        self.highest = np.sqrt(np.minimum(peak / unit, 100)[:, noma:])

        self._power = power = cp.Variable(unit.shape, nonneg=True)  # ρ
        self._amplitude = amplitude = cp.Variable((rounds, airfl), nonneg=True)  # p
        self._slack = slack = cp.Variable((rounds, noma + 1), nonneg=True)
        constraints = [
            cp.square(amplitude) <= power[:, noma:],
            power <= np.minimum(peak / unit, 100),
            cp.sum(cp.multiply(power, unit / self._budget), axis=0) <= 1,
        ]
        # Each slack is scaled so that, near 0, it equals its part of the round's cost.
        for n, target in enumerate(targets):
            heard = np.where(np.arange(scenario.users) < n, scenario.sic_residue, 1.0) * target
            heard[n] = -1
            row = heard * uplink.crosstalk[:, n] * unit
            scale = np.maximum(row, 0).sum(axis=1) + target + 1e-9
            shortfall = cp.sum(cp.multiply(row / scale[:, None], power), axis=1) + target / scale
            constraints.append(shortfall <= slack[:, n] * noma / 0.75)
        # Under the MMSE gain, the MSE limit is the cone Σb ≥ sqrt(K(1 - Kε₀))·‖(b, σ)‖.
        opening = np.sqrt(airfl * max(1 - airfl * scenario.max_mse / HAIR, 0))
        scale = airfl * np.sqrt(level)
        arrival = cp.multiply(self.unit_amplitude / scale, amplitude)
        spread = opening * cp.norm(cp.hstack([arrival, 1 / scale]), axis=1)
        room = slack[:, noma] * airfl * min(scenario.max_mse, 1) / 2
        constraints.append(spread <= cp.sum(arrival, axis=1) + room)
        self._constraints = constraints

    def solve(
        self, slope: Floats, low: Floats, high: Floats, notes: list[str]
    ) -> tuple[Floats, Floats, float]:
        """Amplitudes [T, K] in their units, powers [T, U] in watts, and the price of the slack."""
        noma = self._slack.shape[1] - 1
        problem = cp.Problem(
            cp.Minimize(
                cp.sum(cp.multiply(slope, self._amplitude)) + _SLACK_PRICE * cp.sum(self._slack)
            ),
            [*self._constraints, self._amplitude >= low, self._amplitude <= high],
        )
        for solver, settings in _SOLVERS:
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Solution may be inaccurate")  # Noted below.
                    problem.solve(solver=solver, **settings)
                status = problem.status
            except cp.SolverError:
                status = "an error"
            if status != cp.OPTIMAL:
                notes.append(f"Algorithm 1: {solver} ended with {status}.")
            if status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                amplitude = np.clip(self._amplitude.value, 0, self.highest)
                power = self._unit * np.hstack([self._power.value[:, :noma], amplitude**2])
                power = np.clip(power, 0, self._peak)
                power /= np.maximum(power.sum(axis=0) / self._budget, 1)
                return amplitude, power, _SLACK_PRICE * float(self._slack.value.sum())
        raise SolverError(" ".join(notes[-len(_SOLVERS) :]) + " Try solver='fast'.")


def allocate_power(
    scenario: Scenario, uplink: Uplink, notes: list[str]
) -> tuple[Floats, list[float]]:
    """Powers [T, U], and log Υ_T plus the price of violations after each accepted step.

    A step minimises the linearised log Υ_T within the trust region. It is kept if the true
    value fell; otherwise the radius halves.
    """
    problem = _Subproblem(scenario, uplink)
    zero = 0 * problem.highest

    def judge(amplitude: Floats, violation: float) -> tuple[float, Floats]:
        value, slope = by_amplitudes(scenario, amplitude * problem.unit_amplitude)
        return value + violation, slope * problem.unit_amplitude

    # Without a slope, the solver returns a central point among the least violating ones.
    amplitude, power, violation = problem.solve(zero, zero, problem.highest, notes)
    value, slope = judge(amplitude, violation)
    values, radius = [value], _FIRST_RADIUS
    for _ in range(_MOST_SOLVES):
        reach = radius * (amplitude + 1e-3)
        trial, trial_power, violation = problem.solve(
            slope, amplitude - reach, amplitude + reach, notes
        )
        value, trial_slope = judge(trial, violation)
        gained = values[-1] - value
        if gained > 0:
            amplitude, power, slope = trial, trial_power, trial_slope
            values.append(value)
        if gained < 1e-5:
            radius /= 2
            if radius < _LAST_RADIUS:
                break
    return power, values
