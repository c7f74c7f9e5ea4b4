"""Lifting a surface to matrices in which every gain is linear, and drawing surfaces from them."""

from functools import cache
from typing import Protocol

import numpy as np

from star_env.plumbing.arrays import Bools, Complexes, Floats, Ints


@cache
def _packing(size: int, real: bool) -> tuple[Ints, Ints, Complexes]:
    """For each of SCS's numbers: its row, its column, and the factor whose real part gives it.

    SCS takes the lower triangle by columns, and √2·(real, imaginary) off the diagonal.
    """
    off_diagonal = (2**0.5,) if real else (2**0.5, -1j * 2**0.5)
    entries = [
        (row, column, factor)
        for column in range(size)
        for row in range(column, size)
        for factor in ((1,) if row == column else off_diagonal)
    ]
    rows, columns, factors = zip(*entries, strict=True)
    return np.array(rows), np.array(columns), np.array(factors, complex)


def pack(matrix: Complexes, real: bool = False) -> Floats:
    """Hermitian matrices as vectors, such that tr(A·B) = pack(A)·pack(B)."""
    rows, columns, factors = _packing(matrix.shape[-1], real)
    packed: Floats = (matrix[..., rows, columns] * factors).real
    return packed


def _unpack(packed: Floats, size: int, real: bool) -> Complexes:
    rows, columns, factors = _packing(size, real)
    half = np.zeros((size, size), complex)
    np.add.at(half, (rows, columns), packed * factors.conj() / 2)
    return half + half.conj().T


def _diagonal(size: int, real: bool = False) -> Floats:
    """The rows that read a packed matrix's diagonal."""
    rows, columns, _ = _packing(size, real)
    reading: Floats = 1.0 * ((rows == columns) & (rows == np.arange(size)[:, None]))
    return reading


def lift(links: Complexes) -> Complexes:
    """R [U, n, n] from links [U, A, n], such that the gain under q is tr(R·q·qᴴ)."""
    lifted: Complexes = np.einsum("uai,uaj->uij", links.conj(), links)
    return lifted


def _gaussian(
    packed: Floats, size: int, real: bool, draws: int, generator: np.random.Generator
) -> Complexes:
    """[draws, size] with this covariance, last entry positive. Row 0 is the top eigenvector."""
    matrix = _unpack(packed, size, real)
    values, basis = np.linalg.eigh(matrix.real if real else matrix)
    noise = generator.standard_normal((draws, size)) + 0j
    if not real:
        noise += 1j * generator.standard_normal((draws, size))
    noise[0] = np.arange(size) == size - 1
    drawn = (noise * np.sqrt(np.maximum(values, 0))) @ basis.T
    turned: Complexes = drawn * np.exp(-1j * np.angle(drawn[:, -1:]))
    return turned


def _surfaces(reflects: Bools, turns: Complexes | float) -> Complexes:
    surfaces: Complexes = turns * np.stack([~reflects, reflects], axis=1).astype(complex)
    surfaces[..., -1] = 1
    return surfaces


class Lifting(Protocol):
    """Linear maps from the packed matrices x."""

    gains: Floats  # gains·x is each user's gain
    units: Floats  # units·x = 1
    modes: Floats  # modes·x = 2β - 1, for the modes that are free
    cone: dict[str, list[int]]

    def randomise(self, x: Floats, draws: int, generator: np.random.Generator) -> Complexes:
        """Gaussian randomisation: surfaces [draws, 2, M + 1]."""


class TwoSides:
    """One matrix Q = q·qᴴ for each side, with q = (coefficients, 1). `reflects` fixes the modes."""

    def __init__(self, links: Complexes, sides: Bools, reflects: Bools | None = None) -> None:
        self._columns, self._reflects = links.shape[-1], reflects
        self._members = [
            np.ones(self._columns, bool) if reflects is None else np.append(reflects == side, True)
            for side in (0, 1)
        ]
        sizes = [int(members.sum()) for members in self._members]
        self.cone = {"cs": sizes}
        self.gains = np.hstack(
            [
                pack(lift(links[..., members])) * (sides == side)[:, None]
                for side, members in enumerate(self._members)
            ]
        )
        transmit = np.pad(_diagonal(sizes[0]), ((0, 0), (0, sizes[1] ** 2)))
        reflect = np.pad(_diagonal(sizes[1]), ((0, 0), (sizes[0] ** 2, 0)))
        if reflects is None:
            self.units = np.vstack([(transmit + reflect)[:-1], transmit[-1], reflect[-1]])
            self.modes = (reflect - transmit)[:-1]
        else:
            self.units, self.modes = np.vstack([transmit, reflect]), transmit[:0]

    def randomise(self, x: Floats, draws: int, generator: np.random.Generator) -> Complexes:
        vectors = np.zeros((draws, 2, self._columns), complex)
        sizes = self.cone["cs"]
        for side, packed in enumerate(np.split(x, [sizes[0] ** 2])):
            vectors[:, side, self._members[side]] = _gaussian(
                packed, sizes[side], False, draws, generator
            )
        reflects = np.abs(vectors[:, 1]) > np.abs(vectors[:, 0])
        if self._reflects is not None:
            reflects[:, :-1] = self._reflects
        return _surfaces(reflects, np.exp(1j * np.angle(vectors)))


class ModesOnly:
    """With the phases already in the links, one real matrix s·sᵀ for s = (2β - 1, 1)."""

    def __init__(self, links: Complexes, sides: Bools) -> None:
        self._columns = size = links.shape[-1]
        signed = links / 2 * np.where(sides, 1, -1)[:, None, None]
        signed[..., -1] = links[..., -1] + links[..., :-1].sum(axis=-1) / 2
        self.cone = {"s": [size]}
        self.gains = pack(lift(signed), real=True)
        self.units = _diagonal(size, real=True)
        rows, columns, _ = _packing(size, True)
        self.modes = ((rows == size - 1) & (columns == np.arange(size - 1)[:, None])) / 2**0.5

    def randomise(self, x: Floats, draws: int, generator: np.random.Generator) -> Complexes:
        return _surfaces(_gaussian(x, self._columns, True, draws, generator).real > 0, 1.0)
