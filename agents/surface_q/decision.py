"""Choosing actions with a critic's weights."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from agents.surface_q import design
from agents.surface_q.argmax import Effort, Schedule, argmax
from agents.surface_q.evaluation import ConditionedCritic
from agents.surface_q.small_network import condition
from agents.surface_q.view import SurfaceView, price_context, round_context, user_context
from baselines.fast.surface.ascent import FAINT, Stepping
from star_env import Scenario
from star_env.controls import action_fields, observation_fields
from star_env.controls.system import default_entries
from star_env.plumbing.arrays import Array, Floats

SCHEDULE = Schedule(
    stepping=Stepping(
        step=1.0,
        slowing=0.0,
        momentum=0.78,
        floor=0.008,
        pull_to_modes=2.0,
        late_pull_to_modes=3.8,
        modes_fixed=0.6,
    ),
    step=(14.0, 0.0035),
    entry_step=(0.8, 0.015),
    damping=0.015,
    sharp_at=0.85,
    first_sharpness=7.0,
    first_fine_lead=7.0,
    risk_cap=(1e-5, 150.0),
    rescue_risk_cap=(1.0, 150.0),
)
"""Found by an evolution strategy on trained critics' own values, in validation episodes."""

# Receivers that separate the users leave only the order to keep the NOMA users' gains up. A search
# that disregards it at first gives all elements to the AirFL users, and cannot take them back.
# The sizes are from a coordinate search on the validation rounds in which critics broke the order.
_BEAMFORMED_SCHEDULE = SCHEDULE._replace(
    stepping=SCHEDULE.stepping._replace(pull_to_modes=0.9),
    step=(4.0, 0.003),
    first_fine_lead=0.6,
    risk_cap=(0.002, 40.0),
)


class Decision(NamedTuple):
    vectors: Floats  # [B, 2, M, 2]
    entries: Floats  # [B, N + 1]: the NOMA users' power entries, and the level
    cost_scales: Floats  # [B], what the critic expects each round to cost or earn


class Decider:
    """It chooses actions in one scenario, under any weights."""

    def __init__(self, scenario: Scenario) -> None:
        self.observed = observation_fields(scenario)
        self._action = action_fields(scenario)
        self._noma = scenario.noma_users
        self._variable_entries = default_entries(scenario)
        separated = scenario.control == "beamformed" and scenario.antenna_pairs > 1
        self._schedule = _BEAMFORMED_SCHEDULE if separated else SCHEDULE
        # Without a queue, the control reads a negative entry as 0.
        least_entry = -1 if scenario.buffer else 0
        self.lowest = np.array([least_entry] * self._noma + [-1], np.float32)

    def choose(
        self,
        weights: Mapping[str, Array],
        view: SurfaceView,
        effort: Effort,
        key: int = 0,
        gain_noise: Floats | float = 0.0,
    ) -> Decision:
        """`gain_noise` [B, U] is added to the log gains that the critic sees."""
        features, users = view.features, user_context(view.features)
        critics = ConditionedCritic(
            message=condition(weights, "message", users[:, : self._noma]),
            user=condition(weights, "user", users),
            round=condition(weights, "round", round_context(features)[:, None]),
            prices=self._prices(weights, view),
            value=self._values(weights, view),
        )
        norm = (features.norm + gain_noise).astype(np.float32)
        sides = features.side > 0
        decision = Decision(
            np.zeros((len(users), *self._action.shapes["vectors"]), np.float32),
            np.zeros((len(users), self._noma + 1), np.float32),
            np.zeros(len(users)),
        )
        for b in range(len(users)):
            decision.cost_scales[b] = argmax(
                view.links[b],
                sides[b],
                norm[b],
                ConditionedCritic._make(part[b] for part in critics),
                self.lowest,
                self._schedule,
                effort,
                key,
                decision.vectors[b],
                decision.entries[b],
            )
        return decision

    def _prices(self, weights: Mapping[str, Array], view: SurfaceView) -> Floats:
        logs = design.context_network(weights, "prices", price_context(view.features))
        prices = np.exp(logs.clip(None, 25) + design.TYPICAL_PRICE, dtype=np.float32)
        prices[:, self.observed.shapes["queue"][0] :, 1] = 0
        return prices

    def _values(self, weights: Mapping[str, Array], view: SurfaceView) -> Floats:
        time_left = view.features.time_left
        values = np.full((len(time_left), 2), weights["unit"] / 2, np.float32)
        if not weights["unit"]:
            lasting = design.round_weight_at(time_left, weights[design.ROUND_WEIGHTS])
            values[:, 0] = lasting * np.exp(design.TYPICAL_LOSS)
        return values

    def actions(self, vectors: Floats, entries: Floats) -> Floats:
        actions = np.empty((len(entries), self._action.size), np.float32)
        parts = self._action.read(actions)
        parts["power"][:, : self._noma] = entries[:, :-1]
        parts["power"][:, self._noma :] = entries[:, -1:]
        parts["vectors"][...] = vectors.clip(-1, 1)
        for name, entry in self._variable_entries.items():
            parts[name][...] = entry
        return actions


def log_gains(view: SurfaceView, vectors: Floats) -> Floats:
    """[B, U] as the critic reads them, under the elements' vectors [B, 2, M, 2]."""
    links = view.links
    coefficients = vectors.view(np.complex64)[..., 0]
    served = np.where(view.features.side[..., None] > 0, coefficients[:, 1:], coefficients[:, :1])
    combined = (links[..., :-1] * served[:, :, None]).sum(-1) + links[..., -1]
    return np.log((np.abs(combined) ** 2).sum(-1) + FAINT) + view.features.norm
