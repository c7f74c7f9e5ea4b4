"""The powers of the surface and mix controls, by the paper's rule or by a system's own."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from star_env.controls.arrival import Arrivals, arrivals, measuring
from star_env.controls.base import Control
from star_env.controls.pacing import allowance, horizon_of, levelling, wanting
from star_env.physics.receiver import ordering
from star_env.physics.state import State
from star_env.plumbing.arrays import Floats, Records
from star_env.plumbing.jit import Stage, bind, kernel
from star_env.scenario import Scenario

if TYPE_CHECKING:
    from star_env.systems.stages import BoundSystem


@kernel
def _allow(episodes: Records, users: Records, horizon: tuple[int, int], allowed: Floats) -> None:
    for b, u in np.ndindex(allowed.shape):
        allowed[b, u] = allowance(users[b, u], episodes[b].played, horizon)


class _SystemPowers:
    """A stage that reads the entries as `levelling` does, and gets the watts from the system."""

    def __init__(self, system: "BoundSystem", action: Floats) -> None:
        scenario, state = system.scenario, system.state
        self._system = system
        self._action = action
        self._snr = np.zeros(state.asked.shape)
        self._sinrs = np.zeros(state.order.shape)
        self._allowance = np.zeros(state.asked.shape)
        self._stages = [
            *ordering(scenario, state),
            wanting(scenario, state, action, self._snr, self._sinrs),
            bind(_allow, state.episodes, state.users, horizon_of(scenario), self._allowance),
        ]

    def __call__(self) -> None:
        scenario = self._system.scenario
        now = self._system.measure(self._snr)
        for stage in self._stages:
            stage()
        entries = self._action[:, scenario.noma_users : scenario.users]
        height = (entries + 1).sum(-1, keepdims=True) / max(2 * scenario.airfl_users, 1)
        self._system.ask(now, self._sinrs, height, self._allowance)


def powering(scenario: Scenario, state: State, control: Control) -> list[Stage]:
    """Set the beams and the powers from the first U entries, once the surface is set."""
    if control.system:
        return [_SystemPowers(control.system, control.action)]
    snr = np.zeros(state.asked.shape)
    return [*measuring(scenario, state, snr), levelling(scenario, state, control.action, snr)]


def previewing(scenario: Scenario, preview: State, control: Control) -> Arrivals:
    """How users would stand under the preview's surface, with any variables at their middle."""
    if not (system := control.system):
        return arrivals(scenario, preview)
    snr, need = np.zeros(preview.asked.shape), np.zeros(preview.asked.shape)
    stage = partial(system.preview, preview.coefficients, system.middle_variables(), snr, need)
    return Arrivals(snr, need, [stage])
