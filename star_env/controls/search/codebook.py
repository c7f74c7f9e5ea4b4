"""The settings among which an element chooses."""

from typing import NamedTuple

import numpy as np

from star_env.plumbing.arrays import Bools, Complexes, Floats

LANES = 32
"""Codebooks are padded to a multiple of this, so that the inner loops have a fixed length."""

HUGE = np.float32(1e30)


class Codebook(NamedTuple):
    """The settings that an element may take. The first half is a coarser codebook."""

    entries: Complexes  # [2, C]
    parts: Floats  # [C / LANES, 2, 3 · LANES]: real part, imaginary part, squared size
    barred: Floats  # [M, C], huge where the element may not take the entry, else 0


def make_codebook(entries: Complexes, elements: int, reflects: Bools | None = None) -> Codebook:
    """`reflects` [M] holds each element to one side."""
    count = entries.shape[1]
    order = np.argsort(np.arange(count) % 2, kind="stable")
    entries = np.ascontiguousarray(entries[:, np.resize(order, -(-count // LANES) * LANES)])
    parts = np.stack([entries.real, entries.imag, np.abs(entries) ** 2], axis=1)
    blocks = parts.reshape(2, 3, -1, LANES).transpose(2, 0, 1, 3).reshape(-1, 2, 3 * LANES)
    barred = np.zeros((elements, entries.shape[1]), np.float32)
    if reflects is not None:
        barred[(entries[1] != 0) != reflects[:, None]] = 2 * HUGE
    return Codebook(entries, np.ascontiguousarray(blocks, np.float32), barred)
