"""Choosing actions with a critic's weights."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from agents.surface_q.argmax import Effort, Schedule, argmax
from agents.surface_q.design import TYPICAL_LOSS, TYPICAL_PRICE, context_network, worth_at
from agents.surface_q.small_network import tailor
from agents.surface_q.verdict import Tailoring
from agents.surface_q.view import SurfaceView, price_context, round_context, user_context
from baselines.fast.ascent import FAINT, Stepping
from star_env import Scenario
from star_env.controls import action_fields, observation_fields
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
    knob_step=(0.8, 0.015),
    damping=0.015,
    focused=0.85,
    first_sharpness=7.0,
    first_fine_lead=7.0,
    caution=(1e-5, 150.0),
    rescue_caution=(1.0, 150.0),
)
"""Found by an evolution strategy on trained critics' own values, in validation episodes."""


class Decision(NamedTuple):
    vectors: Floats  # [B, 2, M, 2]
    knobs: Floats  # [B, N + 1]: the NOMA users' power entries, and the level
    stakes: Floats  # [B], what the critic expects each round to cost or earn
    costs: Floats  # [B], what it expects of the decision


class Decider:
    """For one scenario, under any weights."""

    def __init__(self, scenario: Scenario) -> None:
        self.observed = observation_fields(scenario)
        self._action = action_fields(scenario)
        self._noma = scenario.noma_users
        # Without a queue, the control reads a negative entry as 0.
        least_entry = -1 if scenario.buffer else 0
        self.lowest = np.array([least_entry] * self._noma + [-1], np.float32)

    def choose(
        self,
        weights: Mapping[str, Array],
        view: SurfaceView,
        effort: Effort,
        key: int = 0,
        tilt: Floats | float = 0.0,
    ) -> Decision:
        """`tilt` [B, U] is added to the log gains that the critic sees."""
        standing = view.standing
        users = user_context(standing)
        tailored = (
            tailor(weights, "message", users[:, : self._noma]),
            tailor(weights, "user", users),
            tailor(weights, "round", round_context(standing)[:, None]),
            self._prices(weights, view),
            self._values(weights, view),
        )
        norm = (standing.norm + tilt).astype(np.float32)
        sides = view.sides
        batch = len(users)
        decision = Decision(
            np.zeros((batch, *self._action.shapes["vectors"]), np.float32),
            np.zeros((batch, self._noma + 1), np.float32),
            np.zeros(batch),
            np.zeros(batch),
        )
        for b in range(batch):
            decision.costs[b], decision.stakes[b] = argmax(
                view.links[b],
                sides[b],
                norm[b],
                Tailoring(*(part[b] for part in tailored)),
                self.lowest,
                SCHEDULE,
                effort,
                key,
                decision.vectors[b],
                decision.knobs[b],
            )
        return decision

    def _prices(self, weights: Mapping[str, Array], view: SurfaceView) -> Floats:
        logs = context_network(weights, "prices", price_context(view.standing))
        prices = np.exp(logs.clip(None, 25) + TYPICAL_PRICE, dtype=np.float32)
        prices[:, self.observed.shapes["queue"][0] :, 1] = 0
        return prices

    def _values(self, weights: Mapping[str, Array], view: SurfaceView) -> Floats:
        time_left = view.standing.time_left
        values = np.full((len(time_left), 2), weights["unit"] / 2, np.float32)
        if not weights["unit"]:
            values[:, 0] = worth_at(time_left, weights["worth"]) * np.exp(TYPICAL_LOSS)
        return values

    def actions(self, vectors: Floats, knobs: Floats) -> Floats:
        actions = np.empty((len(knobs), self._action.size), np.float32)
        parts = self._action.read(actions)
        parts["power"][:, : self._noma] = knobs[:, :-1]
        parts["power"][:, self._noma :] = knobs[:, -1:]
        parts["vectors"][...] = vectors.clip(-1, 1)
        return actions


def log_gains(view: SurfaceView, vectors: Floats) -> Floats:
    """[B, U] as the critic reads them, under the elements' vectors [B, 2, M, 2]."""
    links = view.links
    coefficients = vectors.view(np.complex64)[..., 0]
    served = np.where(view.sides[..., None], coefficients[:, 1:], coefficients[:, :1])
    combined = (links[..., :-1] * served[:, :, None]).sum(-1) + links[..., -1]
    return np.log((np.abs(combined) ** 2).sum(-1) + FAINT) + view.standing.norm
