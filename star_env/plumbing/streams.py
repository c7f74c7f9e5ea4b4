"""Random numbers as a pure function of an episode's key, a purpose and a round.

A numpy Generator costs more to pass into a kernel than a whole step may take, and does not
promise the same draws in later versions. These are SplitMix64 (Steele, Lea and Flood) and the
ziggurat method (Marsaglia and Tsang). Changing them changes every episode.
"""

import math

import numpy as np

from star_env.plumbing.arrays import Floats
from star_env.plumbing.jit import inline_kernel, kernel

PLACEMENT, FADING, ESTIMATION, LEARNING, DATA, HARVEST, TRAFFIC, OWN_CHANNELS = range(8)

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_TAIL_START = 3.6541528853610088
_LAYER_AREA = 4.92867323399e-3


def _layer_edges() -> Floats:
    """Right edges of 256 boxes of equal area under exp(-x²/2), from the base up."""
    edges = [_LAYER_AREA / math.exp(-(_TAIL_START**2) / 2), _TAIL_START]
    while len(edges) < 256:
        top = _LAYER_AREA / edges[-1] + math.exp(-(edges[-1] ** 2) / 2)
        edges.append(math.sqrt(-2 * math.log(top)))
    return np.array([*edges, 0.0])


_EDGES = _layer_edges()
_HEIGHTS = np.array([math.exp(-(edge**2) / 2) for edge in _EDGES])


@inline_kernel
def _scramble(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def open_stream(key: int, purpose: int, round_index: int) -> np.uint64:
    """The start of a stream. Each draw takes a position and returns the next."""
    label = np.uint64((purpose + 1) << 40) + np.uint64(round_index)
    return _scramble(np.uint64(key) ^ _scramble(label))


@inline_kernel
def uniform(stream: np.uint64) -> tuple[float, np.uint64]:
    """One number in [0, 1)."""
    stream += _INCREMENT
    return float(np.int64(_scramble(stream) >> np.uint64(11))) * 2.0**-53, stream


@kernel
def _beyond_box(x: float, layer: int, stream: np.uint64) -> tuple[bool, float, np.uint64]:
    """Settle the rare draw that fell in a wedge or in the tail."""
    if layer > 0:
        share, stream = uniform(stream)
        height = _HEIGHTS[layer] + share * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
        return height < math.exp(-x * x / 2), x, stream
    while True:
        first, stream = uniform(stream)
        second, stream = uniform(stream)
        excess = -math.log1p(-first) / _TAIL_START
        if -2 * math.log1p(-second) > excess * excess:
            return True, math.copysign(_TAIL_START + excess, x), stream


@inline_kernel
def normal(stream: np.uint64) -> tuple[float, np.uint64]:
    """One standard Gaussian number."""
    while True:
        stream += _INCREMENT
        bits = _scramble(stream)
        layer = np.int64(bits & np.uint64(255))
        x = float(np.int64(bits) >> 11) * 2.0**-52 * _EDGES[layer]
        if abs(x) < _EDGES[layer + 1]:
            return x, stream
        accepted, x, stream = _beyond_box(x, int(layer), stream)
        if accepted:
            return x, stream


@inline_kernel
def complex_normal(stream: np.uint64) -> tuple[complex, np.uint64]:
    """One circular Gaussian number of unit variance."""
    real, stream = normal(stream)
    imaginary, stream = normal(stream)
    return complex(real * math.sqrt(0.5), imaginary * math.sqrt(0.5)), stream
