"""The mix control: the agent gives each user a weight, and every element follows.

An element's vector for a side is the weighted sum of the phasors of the users on that side, and
is read as in the surface control. There is no search and no feedback, so weights of 0 or of random
sign set a random surface. Nothing in the spaces belongs to an element.
"""

import math
from dataclasses import replace

import numpy as np

from star_env.controls.arrival import arrivals, measuring
from star_env.controls.base import LOG_LIMIT, Control, ControlKind, level_entry, logs
from star_env.controls.fields import Field
from star_env.controls.pacing import allowance, horizon_of, levelling
from star_env.physics.protocols import surface_protocol
from star_env.physics.receiver import phase_cancellation
from star_env.physics.state import State
from star_env.physics.surface import squared
from star_env.plumbing.arrays import Complexes, Floats, Records
from star_env.plumbing.jit import Stage, bind, kernel
from star_env.scenario import Scenario


@kernel
def mix_phasors(phasors: Floats, side: Floats, weights: Floats, vectors: Floats) -> None:
    """Fill in the surface control's `vectors` [B, 4M], at any scale.

    `phasors` are [B, U, 2M]. `side` and `weights` are [B, U], or have further entries before those.
    """
    batch, count, width = phasors.shape
    for b in range(batch):
        vectors[b] = 0
        for u in range(count):
            own = vectors[b, width * (side[b, u - count] > 0) :]
            weight = weights[b, u - count]
            for i in range(width):
                own[i] += weight * phasors[b, u, i]


@kernel
def _find_phasors(
    users: Records, links: Complexes, phasors: Floats, side: Floats, observation: Floats
) -> None:
    """The surface control's phasors, summed over antenna pairs, and its `direct_share`."""
    batch, count, pairs, columns = links.shape
    for b, u in np.ndindex(batch, count):
        side[b, u] = users[b, u].reflected
        total = direct = 0.0
        for a in range(pairs):
            direct += squared(links[b, u, a, columns - 1])
            for m in range(columns):
                total += squared(links[b, u, a, m])
        inverse = math.sqrt(pairs * columns / total) if total > 1e-300 else 0.0
        observation[b, u] = math.sqrt(direct / total) if total > 1e-300 else 0.0
        own = phasors[b, u]
        own[:] = 0
        for a in range(pairs):
            turn = phase_cancellation(links[b, u, a, columns - 1]) * inverse
            for m in range(columns - 1):
                path = links[b, u, a, m] * turn
                own[2 * m] += path.real
                own[2 * m + 1] -= path.imag


@kernel
def _observe(
    episodes: Records,
    users: Records,
    snr: Floats,
    need: Floats,
    horizon: tuple[int, int],
    observation: Floats,
) -> None:
    batch, count = snr.shape
    afforded = np.empty(count)
    for b in range(batch):
        for u in range(count):
            strength = snr[b, u] * allowance(users[b, u], episodes[b].played, horizon)
            afforded[u] = level_entry(strength / max(need[b, u], 1e-6))
            observation[b, count + u] = level_entry(snr[b, u] * users[b, u].peak)
        top = afforded.min()
        for u in range(count):
            observation[b, 2 * count + u] = min(2 * (afforded[u] - top), LOG_LIMIT)
        observation[b, 3 * count] = top


def _sees(scenario: Scenario) -> dict[str, Field]:
    users = scenario.users
    return {
        "direct_share": Field((users,), 0.0, 1.0),
        "plain_snr": logs(users),
        "headroom": logs(users),
        "plain_level": logs(1),
    }


def _sets(scenario: Scenario) -> dict[str, Field]:
    return {"power": Field((scenario.users,)), "weight": Field((scenario.users,))}


def _wire(scenario: Scenario, state: State, control: Control) -> Control:
    batch, users = state.asked.shape
    phasors = np.zeros((batch, users, 2 * scenario.elements))
    vectors = np.zeros((batch, 4 * scenario.elements))
    side = np.zeros((batch, users))
    snr = np.zeros((batch, users))

    def mixing(weights: Floats, into: State) -> list[Stage]:
        return [
            bind(mix_phasors, phasors, side, weights, vectors),
            surface_protocol(scenario).vector_stage(vectors, 0, into),
        ]

    control.act.extend(
        [
            *mixing(control.action, state),
            *measuring(scenario, state, snr),
            levelling(scenario, state, control.action, snr),
        ]
    )
    preview = replace(state, coefficients=state.coefficients.copy(), beams=state.beams.copy())
    plain = arrivals(scenario, preview)
    standing = state.episodes, state.users, plain.snr, plain.need, horizon_of(scenario)
    control.observe.extend(
        [
            bind(_find_phasors, state.users, state.links, phasors, side, control.observation),
            *mixing(np.ones((batch, users)), preview),
            *plain.measure,
            bind(_observe, *standing, control.observation),
        ]
    )
    return control


MIX = ControlKind(_sees, _sets, _wire)
