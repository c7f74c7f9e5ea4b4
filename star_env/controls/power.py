"""The power control: a built-in search sets the surface, and the agent sets the powers."""

from collections.abc import Callable
from functools import partial

import numpy as np

from star_env.controls.arrival import Arrivals, arrivals, peak_level
from star_env.controls.base import Control, ControlKind, by_user, level_entry, logs
from star_env.controls.fields import Field
from star_env.controls.pacing import setting_powers
from star_env.controls.search.codebook import Codebook, make_codebook
from star_env.controls.search.restarts import search_surface, search_with_order
from star_env.controls.search.scores import Goal
from star_env.physics.levels import least_level, needs_and_rises
from star_env.physics.protocols import surface_protocol
from star_env.physics.state import State
from star_env.plumbing.arrays import Complexes, Floats, Records
from star_env.plumbing.jit import Stage, bind, kernel
from star_env.scenario import Scenario

_PHASES = 16
_RESCUES = 8

PowerRule = Callable[[Scenario, State, Floats, Arrivals], Stage]


@kernel
def _set_surface(
    users: Records,
    links: Complexes,
    amplitude: float,
    book: Codebook,
    goal: Goal,
    rises: Floats | None,
    coefficients: Complexes,
) -> None:
    choice = np.zeros(links.shape[3] - 1, np.int64)
    for b in range(len(links)):
        sides = np.array([user.reflected for user in users[b]])
        if rises is None:
            search_surface(links[b] * amplitude, sides, book, goal, 0, _RESCUES, False, choice, 0)
        if rises is not None:  # Unlike an else, this is not compiled where there are none.
            search_with_order(links[b] * amplitude, sides, book, goal, rises, 0, False, choice)
        for side, m in np.ndindex(2, len(choice)):
            coefficients[b, side, m] = book.entries[side, choice[m]]


@kernel
def _observe(snr: Floats, peak: Floats, need: Floats, observation: Floats) -> None:
    count = len(peak)
    for b in range(len(snr)):
        for u in range(count):
            observation[b, u] = level_entry(snr[b, u] * peak[u])
        observation[b, count] = level_entry(peak_level(snr[b], peak, need[b]))


def searching(scenario: Scenario, state: State) -> Stage:
    """Set the surface for a high level, at peak power and with the NOMA users at `min_rate`."""
    need, rises = needs_and_rises(scenario)
    book = make_codebook(surface_protocol(scenario).codebook(_PHASES), scenario.elements)
    loads = need / scenario.peak_power
    free = np.zeros(scenario.users)
    goal = Goal(scenario.noma_users, loads, free, np.zeros(0), least_level(scenario), 1.0)
    amplitude, coefficients = scenario.noise_power**-0.5, state.coefficients
    return bind(_set_surface, state.users, state.links, amplitude, book, goal, rises, coefficients)


def _sees(scenario: Scenario) -> dict[str, Field]:
    """Each user's SNR and the highest level, at peak power under the surface that was found."""
    return {"snr": logs(scenario.users, "users"), "peak_level": logs(1)}


def _sets(scenario: Scenario) -> dict[str, Field]:
    return {"power": by_user(scenario)}


def wire_search(scenario: Scenario, state: State, control: Control, powers: PowerRule) -> None:
    """The search runs before the agent observes, and `powers` then reads its action."""
    now = arrivals(scenario, state)
    control.prepare += now.measure
    control.observe += [
        searching(scenario, state),
        *now.measure,
        bind(_observe, now.snr, scenario.peak_power, now.need, control.observation),
    ]
    # The observation already needs the next round's surface, so the last one is kept apart.
    control.applied = state.with_own_surface()
    control.act += [
        powers(scenario, state, control.action, now),
        partial(np.copyto, control.applied.coefficients, state.coefficients),
        partial(np.copyto, control.applied.beams, state.beams),
    ]


POWER = ControlKind(_sees, _sets, partial(wire_search, powers=setting_powers))
