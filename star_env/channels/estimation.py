"""The base station's linear MMSE estimate of each channel coefficient.

The error has `csi_error` times the coefficient's mean power, and is uncorrelated with the estimate.
"""

import math
from functools import partial

import numpy as np

from star_env.channels.geometry import path_loss
from star_env.channels.record import Recording
from star_env.physics.state import State
from star_env.plumbing.arrays import Complexes, Floats, Ints, Records
from star_env.plumbing.jit import Stage, bind, kernel
from star_env.plumbing.streams import ESTIMATION, complex_normal, open_stream
from star_env.scenario import Scenario

_PURPOSES = {"links": ESTIMATION, "to_surface": 64, "to_base": 65}
_FURTHER_ESTIMATION = 2048  # The first of the streams' purposes that further links take.
_WINDOW = 9  # rounds


@kernel
def _estimate(
    episodes: Records, purpose: int, error: float, true: Complexes, rms: Floats, known: Complexes
) -> None:
    spread = math.sqrt(error * (1 - error))
    for b in range(len(episodes)):
        stream = open_stream(episodes[b].key, purpose, episodes[b].played)
        values, amplitudes, estimates = true[b].ravel(), rms[b].ravel(), known[b].ravel()
        for i in range(len(values)):
            noise, stream = complex_normal(stream)
            estimates[i] = (1 - error) * values[i] + spread * amplitudes[i] * noise


@kernel
def _share_sides(users: Records, known_users: Records) -> None:
    for b in range(len(users)):
        for user, known in zip(users[b], known_users[b]):  # noqa: B905  Numba has no `strict`.
            known.reflected = user.reflected


@kernel
def _link_rms(users: Records, rms: Floats) -> None:
    for b in range(len(users)):
        for u, user in enumerate(users[b]):
            for pair in range(rms.shape[2]):
                rms[b, u, pair, :-1] = user.cascade_rms
                rms[b, u, pair, -1] = user.direct_rms


@kernel
def _user_hop_rms(users: Records, base_rms: float, rms: Floats) -> None:
    for b in range(len(users)):
        for u, user in enumerate(users[b]):
            rms[b, u] = user.cascade_rms / base_rms


@kernel
def _local_rms(recorded: Complexes, takes: Ints, episodes: Records, rms: Floats) -> None:
    """A recording has no known mean, so each coefficient's power is averaged over nearby rounds.

    The mean is that of the window that ends with this round and the one that starts with it. It is
    at most twice the weaker window's, so a blocked link does not keep the error of a clear one.
    """
    rounds = recorded.shape[1]
    window = min(_WINDOW, rounds)
    for b in range(len(episodes)):
        amplitudes = rms[b].ravel()
        trace = recorded[takes[b]].reshape(rounds, len(amplitudes))
        now = min(episodes[b].played, rounds - 1)
        earlier, later = max(now - window + 1, 0), min(now, rounds - window)
        for i in range(len(amplitudes)):
            before = after = 0.0
            for t in range(window):
                before += trace[earlier + t, i].real ** 2 + trace[earlier + t, i].imag ** 2
                after += trace[later + t, i].real ** 2 + trace[later + t, i].imag ** 2
            amplitudes[i] = math.sqrt(min((before + after) / 2, 2 * min(before, after)) / window)


def estimation(
    scenario: Scenario, state: State, known: State, recording: Recording | None, takes: Ints
) -> list[Stage]:
    """Fill in `known`. The links and each hop are estimated independently."""
    true, estimates = ({"links": one.links} | one.more for one in (state, known))
    episodes, error = state.episodes, scenario.csi_error
    stages = [bind(_share_sides, state.users, known.users)]
    if "positions" in true:
        stages.append(partial(np.copyto, estimates["positions"], true.pop("positions")))
    rms = {name: np.zeros(values.shape) for name, values in true.items()}
    if recording is not None:
        recorded = recording.arrays()
        stages += [bind(_local_rms, recorded[name], takes, episodes, rms[name]) for name in true]
    else:
        stages.append(bind(_link_rms, state.users, rms["links"]))
        if "to_base" in true:
            base_rms = path_loss(scenario).base_hop_amplitude
            rms["to_base"].fill(base_rms)
            stages.append(bind(_user_hop_rms, state.users, base_rms, rms["to_surface"]))
    return stages + [
        bind(_estimate, episodes, _PURPOSES[name], error, true[name], rms[name], estimates[name])
        for name in true
    ]


def further_estimate(
    scenario: Scenario, episodes: Records, true: Complexes, rms: Floats, known: Complexes, link: int
) -> Stage:
    """Fill `known` with the estimate of a further link. The three arrays have one shape, [B, ...].

    Each number `link` has a random stream of its own, so no other draw moves.
    """
    purpose = _FURTHER_ESTIMATION + link
    return bind(_estimate, episodes, purpose, scenario.csi_error, true, rms, known)
