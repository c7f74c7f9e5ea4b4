"""A batch of observations, as the critic and the ascent read them."""

import math
from typing import NamedTuple

import numpy as np

from agents.surface_q.design import TYPICAL_GAIN
from star_env.controls.fields import Fields
from star_env.plumbing.arrays import Array, Complexes, Floats

_LOG_PER_ENTRY = math.log(100)  # An SNR entry grows by 1 for each 20 dB.

ALLOWANCE, WAITING = range(2)
"""The entries of a user's context that follow from what earlier rounds left."""

QUEUE_SCALE = 4
USER_CONTEXT = 8
ROUND_CONTEXT = 5
PRICE_CONTEXT = 15


class Features(NamedTuple):
    """All of an observation but its phasors. Each is [..., U], and the last two are [...]."""

    norm: Floats  # The log SNR at peak power of a gain of 1, less TYPICAL_GAIN.
    direct: Floats  # The direct links' part of the norm, which bears on how sure a gain is.
    demand: Floats
    side: Floats
    allowance: Floats
    energy: Floats
    harvest: Floats
    queue: Floats
    arrivals: Floats
    time_left: Floats
    log_ratio: Floats


class SurfaceView(NamedTuple):
    links: Complexes  # [B, U, A, M + 1]. Each user's have unit norm, and the direct one is last.
    features: Features


def view_of(fields: Fields, observations: Array) -> SurfaceView:
    """From observations [B, entries]. Under `surface`, all pairs' direct links count as equal."""
    seen = fields.read(observations)
    batch, users, pairs, elements, _ = seen["phasors"].shape
    columns = elements + 1
    links = np.zeros((batch, users, pairs, columns), complex)
    links[..., :-1] = seen["phasors"][..., 0] - 1j * seen["phasors"][..., 1]
    if "direct" in seen and pairs > 1:  # Each pair's phasors are turned to make its own real.
        links[..., -1] = np.linalg.norm(seen["direct"], axis=-1)
    else:
        links[..., -1] = seen["direct_share"][..., None] * columns
    links /= math.sqrt(pairs * columns)

    def by_user(name: str) -> Floats:
        padded = np.zeros((batch, users), np.float32)
        padded[:, : seen[name].shape[1]] = seen[name]
        return padded

    features = Features(
        norm=(seen["reach"] + 1) * _LOG_PER_ENTRY - (math.log(columns / pairs) + TYPICAL_GAIN),
        direct=np.linalg.norm(links[..., -1], axis=-1),
        time_left=seen["time_left"][:, 0],
        log_ratio=seen["log_ratio"][:, 0],
        **{name: by_user(name) for name in Features._fields[2:-2]},
    )
    return SurfaceView(links, features)


def _stacked(*features: Floats) -> Floats:
    context = np.empty((*features[0].shape, len(features)), np.float32)
    for i, feature in enumerate(features):
        context[..., i] = feature
    return context


def _kinds(features: Features) -> tuple[Floats, Floats]:
    """±1 for a NOMA or an AirFL user, and how many NOMA users follow a user in the list."""
    is_noma = features.demand >= 0
    return 2.0 * is_noma - 1, is_noma.sum(-1, keepdims=True) - is_noma.cumsum(-1)


def user_context(features: Features) -> Floats:
    """[..., U, USER_CONTEXT]."""
    kind, noma_users_after = _kinds(features)
    return _stacked(
        np.log(features.allowance + 1e-3),
        QUEUE_SCALE * features.queue,
        features.arrivals,
        kind,
        noma_users_after,
        features.demand,
        features.norm / 2 + 1,
        3 * features.direct,
    )


def round_context(features: Features) -> Floats:
    """[..., ROUND_CONTEXT]: the time on several scales, and log(Υ/Υ*)."""
    left = features.time_left
    return _stacked(
        4 * left - 2,
        3 * np.exp(-8 * left),
        3 * np.exp(8 * (left - 1)),
        np.log(1.01 - left) + 1,
        features.log_ratio.clip(-2, 2),
    )


def price_context(features: Features) -> Floats:
    """[..., U, PRICE_CONTEXT]: what tells how much a user's energy and queue will matter."""
    left = features.time_left[..., None]
    pace = np.log((features.energy + 1e-3) / (left + 1e-3)).clip(-2, 3)
    mean_norm = features.norm.mean(-1, keepdims=True)
    kind, noma_users_after = _kinds(features)
    return _stacked(
        pace,
        np.log(features.allowance + 1e-3),
        4 * features.energy - 2,
        features.harvest,
        QUEUE_SCALE * features.queue,
        features.arrivals,
        kind,
        noma_users_after,
        features.norm - mean_norm,
        mean_norm / 2 + 1,
        2 * features.side * features.side.mean(-1, keepdims=True),
        4 * features.energy.mean(-1, keepdims=True) - 2,
        4 * left - 2,
        3 * np.exp(-8 * left),
        3 * np.exp(-40 * left),
    )
