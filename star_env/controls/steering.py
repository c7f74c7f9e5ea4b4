"""The steering control: the agent says how strong each user should be, and the surface follows.

At an optimum, each element's phase is that of Σ w[u]·conj(cascade[u, m]) over the users on its
side. A short feedback loop finds the weights w: it pushes users below their target along their
present phase, and those above it against that phase. The loop knows nothing of the decoding
order, the rates or the MSE, so choosing targets that meet them is left to the agent.
"""

import math

import numpy as np

from star_env.controls.arrival import arrivals
from star_env.controls.base import Control, ControlKind, by_user, level_entry, logs
from star_env.controls.fields import Field
from star_env.controls.pacing import setting_powers
from star_env.physics.protocols import surface_protocol
from star_env.physics.state import State
from star_env.physics.surface import combine, squared
from star_env.plumbing.arrays import Complexes, Floats, Records
from star_env.plumbing.jit import bind, kernel
from star_env.scenario import Scenario

TARGET_SPAN_DB = 12.0
_STEPS = 24
_PHASES = 16
_LIFT = 0.12  # Added to all weights, so that the users rise together.


@kernel
def _steer(
    action: Floats,
    users: Records,
    links: Complexes,
    entries: Complexes,
    coefficients: Complexes,
    combined: Complexes,
) -> None:
    batch, count, pairs, columns = links.shape
    shortfall, reach = np.empty(count), np.empty(count)
    for b in range(batch):
        field = np.zeros((2, columns - 1), np.complex128)
        coefficients[b, :, :-1] = 0
        for u in range(count):
            reach[u] = 1e-300
            for a, m in np.ndindex(pairs, columns - 1):
                reach[u] += squared(links[b, u, a, m])
        for step in range(_STEPS):
            combine(
                users[b : b + 1], links[b : b + 1], coefficients[b : b + 1], combined[b : b + 1]
            )
            for u in range(count):
                target = action[b, count + u] * TARGET_SPAN_DB * math.log(10) / 20
                shortfall[u] = target - math.log(users[b, u].gain + 1e-300) / 2
            mean = shortfall.mean()
            for u in range(count):
                user = users[b, u]
                weight = min(max(shortfall[u] - mean, -1.0), 1.0) + _LIFT if step else 1.0
                for a in range(pairs):
                    along = combined[b, u, a] * (user.gain**-0.5) if user.gain > 0 else 1 + 0j
                    push = along * (weight / math.sqrt(reach[u]))
                    for m in range(columns - 1):
                        field[int(user.reflected), m] += push * links[b, u, a, m].conjugate()
            for m in range(columns - 1):
                best, winner = -np.inf, 0
                for c in range(entries.shape[1]):
                    fit = (field[0, m].conjugate() * entries[0, c]).real
                    fit += (field[1, m].conjugate() * entries[1, c]).real
                    if fit > best:
                        best, winner = fit, c
                coefficients[b, 0, m] = entries[0, winner]
                coefficients[b, 1, m] = entries[1, winner]


@kernel
def _observe(links: Complexes, snr_per_gain: Floats, observation: Floats) -> None:
    """Each user's SNR at peak power by the direct link, then by the whole surface at its best."""
    batch, count, pairs, columns = links.shape
    for b, u in np.ndindex(batch, count):
        direct = aligned = 0.0
        for a in range(pairs):
            direct += squared(links[b, u, a, columns - 1])
            amplitude = 0.0
            for m in range(columns - 1):
                amplitude += math.sqrt(squared(links[b, u, a, m]))
            aligned += amplitude * amplitude
        observation[b, u] = level_entry(1 + direct * float(snr_per_gain[u]))
        observation[b, count + u] = level_entry(1 + aligned * float(snr_per_gain[u]))


def _sees(scenario: Scenario) -> dict[str, Field]:
    return {
        "direct_snr": logs(scenario.users, "users"),
        "aligned_snr": logs(scenario.users, "users"),
    }


def _sets(scenario: Scenario) -> dict[str, Field]:
    return {"power": by_user(scenario), "target": by_user(scenario)}


def _wire(scenario: Scenario, state: State, control: Control) -> None:
    entries = surface_protocol(scenario).codebook(_PHASES)
    action, links, now = control.action, state.links, arrivals(scenario, state)
    control.act += [
        bind(_steer, action, state.users, links, entries, state.coefficients, state.combined),
        *now.measure,
        setting_powers(scenario, state, action, now),
    ]
    snr_per_gain = scenario.peak_power / scenario.noise_power
    control.observe += [bind(_observe, links, snr_per_gain, control.observation)]


STEERING = ControlKind(_sees, _sets, _wire)
