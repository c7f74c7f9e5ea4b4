"""Telling complex linear amplitudes from the other things that a user's array may hold."""

import numpy as np

from star_env.plumbing import checks
from star_env.plumbing.arrays import Array

_LARGEST_AMPLITUDE = 1e6
_DECIBELS = 10.0  # Real values whose median is further from 0 are no amplitudes.
_AS_THEY_ARE = "If they are amplitudes already, store them as complex numbers."


def amplitudes(name: str, value: object, twos: int) -> Array:
    """The value as an array of finite amplitudes.

    Args:
        twos: How many axes of length 2 its users and elements account for.
    """
    array = checks.numeric_array(name, value, "fiuc")
    real = array.dtype.kind != "c"
    typical = _median(array.real) if real or not array.imag.any() else 0
    if typical < -_DECIBELS or (real and typical > _DECIBELS):
        sign = "-" if typical > 0 else ""
        raise ValueError(
            f"{name} has real values near {typical:.0f}, which look like decibels. Give complex "
            f"linear amplitudes: 10^({sign}dB/20) · exp(j·phase). {_AS_THEY_ARE}"
        )
    checks.finite_array(name, array.squeeze(), array.squeeze().shape, "fiuc")
    spare_pair = real and array.shape.count(2) > twos
    if spare_pair and ((array < 0).any() or (array.shape[-1] == 2 and not twos)):
        raise ValueError(
            f"{name} is real, has shape {array.shape}, and so may hold real and imaginary parts, "
            "or sizes and phases, along an axis of length 2. Join them as real + 1j · imaginary, "
            f"or size · exp(1j · phase). {_AS_THEY_ARE}"
        )
    if np.abs(array).max(initial=0) > _LARGEST_AMPLITUDE:
        raise ValueError(
            f"{name} must hold linear amplitude gains of at most {_LARGEST_AMPLITUDE:g}."
        )
    return array


def doubts(name: str, array: Array, noise_dbm: float) -> list[str]:
    """Notes on amplitudes that can be played, but may have been meant as something else."""
    if array.dtype.kind != "c" and array.any():
        return [
            f"{name} is real, and is played as amplitudes without phases. If it holds power gains, "
            f"take their square root. {_AS_THEY_ARE}"
        ]
    typical = _median(np.abs(array))
    if typical > _DECIBELS and noise_dbm < 0:
        return [
            f"{name} has amplitudes near {typical:.3g}, so it amplifies. Decibels must be "
            "converted, and channels that are divided by the noise need noise_dbm=30."
        ]
    return []


def _median(values: Array) -> float:
    """Zeros and infinities often stand for blocked links, so they are left out."""
    counted = values[(values != 0) & np.isfinite(values)]
    return float(np.median(counted)) if counted.size else 0.0
