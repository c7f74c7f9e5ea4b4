"""The mix control: the agent gives each user a weight, and every element follows.

With the action's `weight` entries x and their mean x̄, an element's vector for a side is

    Σ (x[u] + 2x̄) · phasor[u] over the users on that side  +  (1 - x̄) / 2 · fixed vector

and is read as in the surface control. The fixed vectors put the elements on alternate sides at
phase 0. There is no search and no feedback: entries of 0 set a surface that ignores the channels,
random ones oppose a direct link as often as they add to it, and entries of 1 set the plain sum.
Nothing in the spaces belongs to an element.
"""

import math

import numpy as np

from star_env.controls.base import LOG_LIMIT, Control, ControlKind, by_user, level_entry, logs
from star_env.controls.fields import Field
from star_env.controls.pacing import allowance, horizon_of
from star_env.controls.powering import powering, previewing
from star_env.physics.levels import least_level
from star_env.physics.protocols import surface_protocol
from star_env.physics.receiver import phase_cancellation
from star_env.physics.state import State
from star_env.physics.surface import squared
from star_env.plumbing.arrays import Complexes, Floats, Records
from star_env.plumbing.jit import bind, kernel
from star_env.scenario import Scenario

_SHARED = 2.0
"""The mean entry's part in each weight.

Only the weakest user shows in a round's reward. Without a shared part, a learner sees too little of
the other entries, and a deterministic one leaves some of them at -1 for good.
"""
_FIXED = 0.5  # Beside phasors of size 1. It outweighs an untrained network's faint weights.

_MOST_BELS = 3.0  # Ratios of levels are observed as log₁₀, and matter only so far.

_DISCOUNTS = (0.9, 0.97, 0.99)
"""`ending` is each of these to the power of the rounds left.

Where every round earns about as much, a value falls steeply just before the episode's end. A critic
cannot fit that fall from `time_left` alone, and its errors then drown what the actions do.
"""
_ENDING_SCALE = 3.0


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
def _mix(action: Floats, phasors: Floats, side: Floats, vectors: Floats) -> None:
    batch, count, width = phasors.shape
    weights = np.empty((batch, count))
    means = np.zeros(batch)
    for b in range(batch):
        for u in range(count):
            means[b] += action[b, count + u] / count
        for u in range(count):
            weights[b, u] = action[b, count + u] + _SHARED * means[b]
    mix_phasors(phasors, side, weights, vectors)
    for b, m in np.ndindex(batch, width // 2):
        vectors[b, m % 2 * width + 2 * m] += _FIXED * (1 - means[b])


@kernel
def _find_phasors(
    users: Records, links: Complexes, phasors: Floats, side: Floats, observation: Floats
) -> None:
    """The surface control's phasors, summed over the antenna pairs. Observes `direct_part`."""
    batch, count, pairs, columns = links.shape
    for b, u in np.ndindex(batch, count):
        side[b, u] = users[b, u].reflected
        total = direct = 0.0
        for a in range(pairs):
            direct += squared(links[b, u, a, columns - 1])
            for m in range(columns):
                total += squared(links[b, u, a, m])
        inverse = 1 / math.sqrt(total) if total > 1e-300 else 0.0
        observation[b, u] = math.sqrt(direct) * inverse
        own = phasors[b, u]
        own[:] = 0
        for a in range(pairs):
            turn = phase_cancellation(links[b, u, a, columns - 1]) * (inverse * columns**0.5)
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
    least: float,
    horizon: tuple[int, int],
    observation: Floats,
) -> None:
    """The fields after `direct_part`."""
    batch, count = snr.shape
    levels = np.empty(count)
    for b in range(batch):
        plain_snr = observation[b, count:]
        headroom = plain_snr[count:]
        plain_level = headroom[count:]
        ending = plain_level[1:]
        for u in range(count):
            plain_snr[u] = level_entry(snr[b, u] * users[b, u].peak)
            afforded = snr[b, u] * allowance(users[b, u], episodes[b].played, horizon)
            levels[u] = math.log10(max(afforded / max(need[b, u] * least, 1e-300), 1e-300))
        top = levels.min()
        for u in range(count):
            headroom[u] = min(levels[u] - top, _MOST_BELS)
        plain_level[0] = min(max(top, -_MOST_BELS), LOG_LIMIT)
        for i, discount in enumerate(_DISCOUNTS):
            ending[i] = _ENDING_SCALE * discount ** (horizon[0] - episodes[b].played)


def _sees(scenario: Scenario) -> dict[str, Field]:
    return {
        "direct_part": by_user(scenario, low=0),  # The direct link's share of the links' norm.
        # How the round would go with equal weights. This shows which users' phasors clash.
        "plain_snr": logs(scenario.users, "users"),  # At peak power.
        "headroom": by_user(scenario, 0, _MOST_BELS),  # The level that each affords, over the top.
        "plain_level": Field((1,), -_MOST_BELS, LOG_LIMIT),  # The top level, over the least.
        "ending": Field((len(_DISCOUNTS),), 0, _ENDING_SCALE),
    }


def _sets(scenario: Scenario) -> dict[str, Field]:
    return {"power": by_user(scenario), "weight": by_user(scenario)}


def _wire(scenario: Scenario, state: State, control: Control) -> None:
    batch, users = state.asked.shape
    phasors = np.zeros((batch, users, 2 * scenario.elements))
    vectors = np.zeros((batch, 4 * scenario.elements))
    side = np.zeros((batch, users))
    protocol = surface_protocol(scenario)
    control.act += [
        bind(_mix, control.action, phasors, side, vectors),
        protocol.vector_stage(vectors, 0, state),
        *powering(scenario, state, control),
    ]
    preview = state.with_own_surface()
    snr, need, measure = previewing(scenario, preview, control)
    least, horizon, observation = least_level(scenario), horizon_of(scenario), control.observation
    control.prepare += [bind(_find_phasors, state.users, state.links, phasors, side, observation)]
    control.observe += [
        *control.prepare,
        bind(mix_phasors, phasors, side, np.ones((batch, users)), vectors),
        protocol.vector_stage(vectors, 0, preview),
        *measure,
        bind(_observe, state.episodes, state.users, snr, need, least, horizon, observation),
    ]


MIX = ControlKind(_sees, _sets, _wire, by_element=False)
