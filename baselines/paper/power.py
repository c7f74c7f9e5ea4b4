"""Algorithm 1: trust-region SCA for all users' powers in all rounds, with cvxpy and Clarabel.

Under the MMSE gain, the MSE limit is a second-order cone. Each step linearises log Υ_T, and is kept
only if the true value falls. Slack keeps infeasible rounds solvable.
"""

import warnings
from contextlib import suppress
from typing import Any

import cvxpy
import numpy as np

from baselines.paper.gradient import by_amplitudes
from baselines.uplink import FixedUplink, decoded_users, least_powers, top_levels
from star_env import Scenario
from star_env.physics.levels import ROUNDING_MARGIN, least_level, least_noma_power, sinr_targets
from star_env.plumbing.arrays import Floats

cp: Any = cvxpy

_SLACK_PRICE = 10.0
_FIRST_RADIUS, _LAST_RADIUS, _MOST_SOLVES = 0.5, 1e-3, 60
_PRINTED_RADIUS, _EPSILON_1 = 1.0, 1e-3  # In √W. The paper gives the first, and not the second.
_SOLVERS: tuple[tuple[str, dict[str, Any]], ...] = (
    ("CLARABEL", {}),
    ("CLARABEL", {"equilibrate_enable": False}),
    ("SCS", {"eps": 1e-6}),
)


class SolverError(RuntimeError):
    """A convex solver failed, and so did each retry."""


def _residue_share(scenario: Scenario, uplink: FixedUplink, power: Floats) -> Floats:
    """[T] what stays of the NOMA users at their least powers, over the AirFL power and noise.

    Several antennas turn away from it, so there it is left out.
    """
    noma = scenario.noma_users
    received = uplink.crosstalk[:, 0] * power
    shares: Floats = received[:, :noma].sum(axis=1) / (received[:, noma:].sum(axis=1) + 1)
    return shares * scenario.sic_residue * (scenario.antenna_pairs == 1)


class Subproblem:
    """Minimise a linear function of the AirFL amplitudes, plus slack, within a box.

    Each power is in units of what the round's highest level takes, so that all are of order 1.
    """

    def __init__(self, scenario: Scenario, uplink: FixedUplink) -> None:
        noma, airfl, rounds = scenario.noma_users, scenario.airfl_users, scenario.rounds
        self._scenario = scenario
        self._uplink = uplink
        self._peak = peak = scenario.peak_power
        self._budget = rounds * scenario.average_power / ROUNDING_MARGIN
        targets = sinr_targets(scenario) * ROUNDING_MARGIN
        level = np.maximum(top_levels(scenario, uplink, targets), least_level(scenario))
        unit = least_powers(uplink, level, targets, scenario.sic_residue, peak) + 1e-12 * peak
        self.unit = unit
        self.unit_amplitude = np.sqrt(unit[:, noma:] * uplink.gain)
        self.highest = np.sqrt(np.minimum(peak / unit, 100)[:, noma:])

        self.power = power = cp.Variable(unit.shape, nonneg=True)  # ρ
        self.amplitude = amplitude = cp.Variable((rounds, airfl), nonneg=True)  # p
        self._slack = slack = cp.Variable((rounds, noma + 1), nonneg=True)
        constraints = [
            cp.square(amplitude) <= power[:, noma:],
            power <= np.minimum(peak / unit, 100),
            cp.sum(cp.multiply(power, unit / self._budget), axis=0) <= 1,
        ]
        # Each slack is scaled so that, near 0, it equals its part of the round's cost.
        place = np.argsort(decoded_users(uplink), axis=1)
        crosstalk = np.broadcast_to(uplink.crosstalk, (rounds, noma, scenario.users))
        for n, target in enumerate(targets):
            heard = np.where(place < place[:, [n]], scenario.sic_residue, 1.0) * target
            heard[:, n] = -1
            row = heard * crosstalk[:, n] * unit
            scale = np.maximum(row, 0).sum(axis=1) + target + 1e-9
            shortfall = cp.sum(cp.multiply(row / scale[:, None], power), axis=1) + target / scale
            constraints.append(shortfall <= slack[:, n] * noma / 0.75)
        # Under the MMSE gain, the MSE limit is the cone Σb ≥ sqrt(K(1 - Kε₀))·‖(b, σ)‖.
        opening = np.sqrt(airfl * max(1 - airfl * scenario.max_mse / ROUNDING_MARGIN, 0))
        opening = opening * np.sqrt(1 + _residue_share(scenario, uplink, unit))
        scale = airfl * np.sqrt(level)[:, None]
        arrival = cp.multiply(self.unit_amplitude / scale, amplitude)
        spread = cp.multiply(opening, cp.norm(cp.hstack([arrival, 1 / scale]), axis=1))
        room = slack[:, noma] * airfl * min(scenario.max_mse, 1) / 2
        constraints.append(spread <= cp.sum(arrival, axis=1) + room)
        self.constraints = constraints

    def solve(
        self, slope: Floats, low: Floats, high: Floats, notes: list[str]
    ) -> tuple[Floats, Floats, float]:
        """Amplitudes [T, K] in their units, powers [T, U] in watts, and the price of the slack."""
        noma = self._slack.shape[1] - 1
        cost = cp.sum(cp.multiply(slope, self.amplitude)) + _SLACK_PRICE * cp.sum(self._slack)
        box = self.amplitude >= low, self.amplitude <= high
        problem = cp.Problem(cp.Minimize(cost), [*self.constraints, *box])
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
                amplitude = np.clip(self.amplitude.value, 0, self.highest)
                power = self.unit * np.hstack([self.power.value[:, :noma], amplitude**2])
                violation = _SLACK_PRICE * float(self._slack.value.sum())
                return amplitude, self._settled(power), violation
        notes.append("Algorithm 1: every solver failed, so the powers before that step are kept.")
        raise SolverError

    def _settled(self, power: Floats) -> Floats:
        """Within the limits exactly. Under a residue, a NOMA user's spare power only adds noise."""
        scenario = self._scenario
        power = np.clip(power, 0, self._peak)
        power /= np.maximum(power.sum(axis=0) / self._budget, 1)
        targets = sinr_targets(scenario) * ROUNDING_MARGIN
        residue = scenario.sic_residue
        for t in range(scenario.rounds if residue else 0):
            crosstalk, order = self._uplink.crosstalk[t], self._uplink.order[t]
            least_noma_power(crosstalk, order, targets, residue, power[t].copy(), power[t])
        return power

    def judge(self, amplitude: Floats) -> tuple[float, Floats]:
        """log Υ_T and its slope, for amplitudes in their units."""
        value, slope = by_amplitudes(self._scenario, amplitude * self.unit_amplitude)
        return value, slope * self.unit_amplitude

    def fallback(self) -> Floats:
        """The powers of each round's highest level, scaled down to the budgets."""
        return self._settled(self.unit)


def allocate_power(
    scenario: Scenario, uplink: FixedUplink, notes: list[str]
) -> tuple[Floats, list[float]]:
    """Powers [T, U], and log Υ_T plus the price of violations after each accepted step.

    A step minimises the linearised log Υ_T within the trust region. It is kept if the true
    value fell; otherwise the radius halves.
    """
    problem = Subproblem(scenario, uplink)
    zero = 0 * problem.highest
    power = problem.fallback()
    values = list[float]()
    with suppress(SolverError):
        # Without a slope, the solver returns a central point among the least violating ones.
        amplitude, power, violation = problem.solve(zero, zero, problem.highest, notes)
        value, slope = problem.judge(amplitude)
        values = [value + violation]
        radius = _FIRST_RADIUS
        for _ in range(_MOST_SOLVES):
            reach = radius * (amplitude + 1e-3)
            low, high = amplitude - reach, amplitude + reach
            trial, trial_power, violation = problem.solve(slope, low, high, notes)
            value, trial_slope = problem.judge(trial)
            gained = values[-1] - value - violation
            if gained > 0:
                amplitude, power, slope = trial, trial_power, trial_slope
                values.append(value + violation)
            if gained < 1e-5:
                radius /= 2
                if radius < _LAST_RADIUS:
                    break
    return power, values


def allocate_as_printed(
    scenario: Scenario, uplink: FixedUplink, power: Floats, notes: list[str]
) -> Floats:
    """Algorithm 1 from these powers [T, U]: every step is taken, and then the radius halves."""
    problem = Subproblem(scenario, uplink)
    noma = scenario.noma_users
    unit = np.sqrt(problem.unit[:, noma:])
    radius = _PRINTED_RADIUS
    amplitude = np.minimum(np.sqrt(power[:, noma:]) / unit, problem.highest)
    with suppress(SolverError):
        while radius > _EPSILON_1:
            low = np.maximum(amplitude - radius / unit, 0)
            high = np.minimum(amplitude + radius / unit, problem.highest)
            amplitude, power, _ = problem.solve(problem.judge(amplitude)[1], low, high, notes)
            radius /= 2
    return power
