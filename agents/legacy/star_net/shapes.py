"""The network's sizes, and the forms in which its parts hand on their values."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Values = Any
"""A numpy array or a torch tensor."""

LAYERS = 24
SOFT_LAYERS = 14
MEMORY = 24
WIDTH = 64
_FEATURES = 14
_POWER_FEATURES = 10

SHAPES = {
    "surface.in": (_FEATURES + 4 * MEMORY, WIDTH),
    "surface.layer_bias": (LAYERS, WIDTH),
    "surface.out": (WIDTH, MEMORY + 2),
    "surface.direct": (8, 1),
    "surface.layer_scales": (LAYERS, 2),
    "power.in": (_POWER_FEATURES, WIDTH // 2),
    "power.pool": (WIDTH // 2, WIDTH // 2),
    "power.middle": (WIDTH // 2, WIDTH // 2),
    "power.out": (WIDTH // 2, 2),
}


class View(NamedTuple):
    """A batch of observations, taken apart."""

    links: Values  # [B, U, M + 1, 2], each user's of unit norm
    log_norm: Values  # [B, U], log SNR per watt of that norm
    side: Values  # [B, U], ±1
    energy: Values  # [B, U], share left
    time_left: Values  # [B, 1]
    log_ratio: Values  # [B, 1]


class Surface(NamedTuple):
    reflects: Values  # [B, M], 0 or 1
    phasor: Values  # [B, 2, M], cosine and sine
    log_size: Values  # [B, U], log |h̄|² over the squared norm of the user's links


class Backend(NamedTuple):
    """What differs between the array libraries. `detach` and `limiter` change gradients only."""

    xp: Any
    convert: Callable[[Any], Values]
    relu: Callable[[Values], Values]
    detach: Callable[[Values], Values]
    limiter: Callable[[], Callable[[Values], Values]]


NUMPY = Backend(
    np,
    lambda x: np.asarray(x, np.float32),
    lambda x: np.maximum(x, 0),
    np.asarray,
    lambda: np.asarray,
)
