"""Elementary functions of `Lanes`, good to about 1e-4."""

import math

from star_env.plumbing.jit import inline_kernel
from star_env.plumbing.lanes import Lanes, above, larger, log2, root, smaller

_MOST_EXPONENT = 25.0  # Products of two results stay within float32's normal range.


@inline_kernel
def exp(x: Lanes) -> Lanes:
    """The series at x / 64, squared six times."""
    y = smaller(larger(x, -_MOST_EXPONENT), _MOST_EXPONENT) * (1 / 64)
    y = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24))))
    for _ in range(6):
        y = y * y
    return y


@inline_kernel
def log(x: Lanes) -> Lanes:
    return log2(x) * math.log(2)


@inline_kernel
def absolute(x: Lanes) -> Lanes:
    return larger(x, 0 - x)


@inline_kernel
def asinh(x: Lanes) -> tuple[Lanes, Lanes]:
    """The value and the slope."""
    hypotenuse = root(1 + x * x)
    return log(absolute(x) + hypotenuse) * (2 * above(x, 0) - 1), 1 / hypotenuse


@inline_kernel
def softplus(x: Lanes) -> tuple[Lanes, Lanes]:
    """log(1 + eˣ) and its slope. The series of artanh keeps small values exact."""
    small = exp(0 - absolute(x))
    z = small / (2 + small)
    value = larger(x, 0) + z * (2 + z * z * (2 / 3 + z * z * (2 / 5)))
    return value, larger(small, above(x, 0)) / (1 + small)
