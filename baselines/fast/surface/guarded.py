"""Surfaces that keep the order and the MSE under estimation error, with high probability.

    |h̄ of the user before u| - |h̄ᵤ| ≥ z·√((vᵤ + v of that user) / 2)     in a fixed order
    |h̄ₖ|² ≥ (z²/2 + 1)·vₖ·(K - 1) / (K²·(the room under the limit on K·mse))     for AirFL users

Here v is the variance of the error in h̄. No power can make up for either constraint.

1. The ascent aims at these clearances, as if each user had half of the elements.
2. Where its surface is risky, it runs again with that surface's variances, and for ever smaller z.
   The safest surface is kept.
"""

from collections.abc import Callable

import numpy as np

from baselines.fast.estimation import Errors
from baselines.uplink import combined_channels
from star_env import Scenario
from star_env.plumbing.arrays import Bools, Complexes, Floats, Ints

_ROOM = 0.7  # The share of the MSE limit that the noise leaves.
_NARROWING = 0.9, 0.75, 0.6, 0.45  # Of z, in the further ascents.
_FURTHER_EFFORT = 4.0
_SAFE, _SAFE_SHARE = 3.3, 0.8  # A surface is safe with this z, or with this share of its aim.

Ascend = Callable[[Ints, Floats, float], tuple[Complexes, Bools]]
"""Gives these rounds' surfaces, for clearances [R, 2, U] and with at least this effort."""


class Guard:
    """The clearances of one scenario's surfaces."""

    def __init__(self, scenario: Scenario) -> None:
        users, noma, airfl = np.arange(scenario.users), scenario.noma_users, scenario.airfl_users
        self._before = np.clip(users, 1, max(noma, 1)) - 1
        self._ordered = (users > 0) * (noma > 0 and not scenario.adaptive)
        mismatch = (airfl - 1) / (_ROOM * max(airfl, 1) ** 3 * scenario.max_mse)
        self._mismatch = mismatch * (users >= noma)

    def safest(
        self, ascend: Ascend, links: Complexes, sides: Bools, errors: Errors, retry: bool
    ) -> tuple[Complexes, Bools]:
        """The surfaces [T, 2, M + 1], and whether each meets the order by the estimates."""
        variance = errors.variances[..., -1] + errors.variances[..., :-1].sum(axis=-1) / 2
        rounds = np.arange(len(links))
        surfaces, _ = ascend(rounds, self._clearances(variance, errors.confidences), 0.0)
        risk, met, variance = self._assess(links, sides, errors, surfaces)
        safe = np.exp(-(np.minimum(_SAFE_SHARE * errors.confidences, _SAFE) ** 2) / 2)
        for narrowing in _NARROWING if retry else ():
            rounds = rounds[risk[rounds] > safe[rounds]]
            if not len(rounds):
                break
            own = errors.of_rounds(rounds)
            clearances = self._clearances(variance[rounds], narrowing * own.confidences)
            trials, _ = ascend(rounds, clearances, _FURTHER_EFFORT)
            trial_risk, trial_met, _ = self._assess(links[rounds], sides[rounds], own, trials)
            safer = trial_risk < risk[rounds]
            surfaces[rounds[safer]] = trials[safer]
            risk[rounds[safer]] = trial_risk[safer]
            met[rounds[safer]] = trial_met[safer]
        return surfaces, met

    def _deviations(self, variance: Floats) -> Floats:
        """[T, U] of the gap between each user's amplitude and that of the one before it."""
        return np.sqrt((variance + variance[:, self._before]) / 2)

    def _clearances(self, variance: Floats, confidences: Floats) -> Floats:
        z = confidences[:, None]
        floors = np.sqrt((z**2 / 2 + 1) * variance * self._mismatch)
        return np.stack([z * self._deviations(variance), floors], axis=1)

    def _assess(
        self, links: Complexes, sides: Bools, errors: Errors, surfaces: Complexes
    ) -> tuple[Floats, Bools, Floats]:
        """The sum of the Chernoff bounds [T], whether the order is met [T], and v [T, U]."""
        variance = errors.under(sides, surfaces).variance + 1e-300
        amplitude = np.linalg.norm(combined_channels(links, sides, surfaces), axis=-1)
        z = (amplitude[:, self._before] - amplitude) / self._deviations(variance)
        z = np.where(self._ordered, z, np.inf)
        of_order = np.exp(-(np.maximum(z, 0) ** 2) / 2) - np.minimum(z, 0)
        of_mse = np.exp(1 - amplitude**2 / np.maximum(variance * self._mismatch, 1e-200))
        risk = of_order + of_mse * (self._mismatch > 0)
        return risk.sum(axis=1), z.min(axis=1) > 0, variance
