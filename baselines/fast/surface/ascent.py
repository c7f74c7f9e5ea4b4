"""Projected gradient ascent with momentum, on the coefficients φ of a surface.

    maximise f(|h̄₁|², …, |h̄_U|²)  subject to  |φₘ on one side|² + |φₘ on the other|² = 1

1. The caller gives the derivatives of f by the users' log gains.
2. The chain rule takes them to the elements, which step along them.
3. Each element is projected back to unit energy. Under mode switching it is also moved to one side.

Each start is one lane of a `Lanes` value, so surfaces are [M, 2 sides, 2 parts, WIDTH].
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from star_env.physics.surface import squared
from star_env.plumbing.arrays import Bools, Complexes, Floats
from star_env.plumbing.jit import inline_kernel, kernel
from star_env.plumbing.lanes import WIDTH, above, larger, load, root, spread, store

_F = np.float32
FAINT = 1e-9
GAIN, PULL = range(2)
"""The first rows of `work` [U, rows, WIDTH]: |h̄|² of unit links, and the derivative by its log."""


class Stepping(NamedTuple):
    """The sizes of the steps, over which "progress" runs from 0 to 1."""

    step: float = 0.55  # Per element
    slowing: float = 0.95  # The share of the step that is gone at the end.
    momentum: float = 0.5
    floor: float = 0.005  # A gain below this share of the user's reach is treated as no smaller.
    pull_to_modes: float = 0.8  # Times the progress,
    late_pull_to_modes: float = 6.0  # and times its cube.
    modes_fixed: float = 0.6  # The progress at which they are.


class Paths(NamedTuple):
    """One round's links in float32, each user's at unit norm."""

    links: Floats  # [U, A, M + 1, 2]
    sides: Bools
    norms: Floats  # [U], the true gain of a unit gain
    stride: float  # The elements that a typical user's gain is made of; its direct link counts too.


@kernel
def unit_paths(links: Complexes, sides: Bools) -> Paths:
    count, pairs, columns = links.shape
    parts = np.empty((count, pairs, columns, 2), _F)
    norms = np.full(count, 1e-200)
    stride = 0.0
    for u in range(count):
        direct = 0.0
        for a in range(pairs):
            direct += squared(links[u, a, columns - 1])
            for m in range(columns):
                norms[u] += squared(links[u, a, m])
        inverse = norms[u] ** -0.5
        for a, m in np.ndindex(pairs, columns):
            parts[u, a, m, 0] = links[u, a, m].real * inverse
            parts[u, a, m, 1] = links[u, a, m].imag * inverse
        per_element = max(norms[u] - direct, FAINT * norms[u]) / (columns - 1)
        stride += np.log(columns - 1 + np.sqrt(direct / per_element)) / count
    return Paths(parts, sides, norms, np.exp(stride))


@inline_kernel
def combine(paths: Paths, surface: Floats, combined: Floats, work: Floats) -> None:
    """Fill in h̄ [U, A, 2] and the gains."""
    links = paths.links
    count, pairs, columns, _ = links.shape
    for u in range(count):
        side = int(paths.sides[u])
        gain = spread(FAINT)
        for a in range(pairs):
            real = spread(links[u, a, columns - 1, 0])
            imaginary = spread(links[u, a, columns - 1, 1])
            for m in range(columns - 1):
                x, y = load(surface, (m, side, 0)), load(surface, (m, side, 1))
                real += x * links[u, a, m, 0] - y * links[u, a, m, 1]
                imaginary += x * links[u, a, m, 1] + y * links[u, a, m, 0]
            store(combined, (u, a, 0), real)
            store(combined, (u, a, 1), imaginary)
            gain += real * real + imaginary * imaginary
        store(work, (u, GAIN), gain)


@inline_kernel
def _accelerate(
    paths: Paths, stepping: Stepping, step: float, combined: Floats, work: Floats, velocity: Floats
) -> None:
    """Add the gradient, Σ pull[u] · h̄[u] · conj(cascade[u, m]) / gain[u], to each velocity."""
    links = paths.links
    count, pairs, columns, _ = links.shape
    for m, side, part in np.ndindex(columns - 1, 2, 2):
        store(velocity, (m, side, part), load(velocity, (m, side, part)) * stepping.momentum)
    for u in range(count):
        side = int(paths.sides[u])
        weight = load(work, (u, PULL)) * step / (load(work, (u, GAIN)) + stepping.floor * columns)
        for a in range(pairs):
            real, imaginary = load(combined, (u, a, 0)) * weight, load(combined, (u, a, 1)) * weight
            for m in range(columns - 1):
                x, y = links[u, a, m, 0], links[u, a, m, 1]
                along, across = real * x + imaginary * y, imaginary * x - real * y
                store(velocity, (m, side, 0), load(velocity, (m, side, 0)) + along)
                store(velocity, (m, side, 1), load(velocity, (m, side, 1)) + across)


@inline_kernel
def _move(surface: Floats, velocity: Floats, held: Floats, pull: float, fixed: bool) -> None:
    """Take the step, shift each element's energy to its leading side, and restore its total."""
    for m in range(len(surface)):
        x0, y0 = load(surface, (m, 0, 0)), load(surface, (m, 0, 1))
        x1, y1 = load(surface, (m, 1, 0)), load(surface, (m, 1, 1))
        lead = x1 * x1 + y1 * y1 - x0 * x0 - y0 * y0 + held[m]
        x0, y0 = x0 + load(velocity, (m, 0, 0)), y0 + load(velocity, (m, 0, 1))
        x1, y1 = x1 + load(velocity, (m, 1, 0)), y1 + load(velocity, (m, 1, 1))
        if fixed or held[m]:
            back = above(lead, 0)
            through = 1 - back
        else:
            back, through = larger(1 + lead * pull, 0), larger(1 - lead * pull, 0)
        energy = (x0 * x0 + y0 * y0) * through * through + (x1 * x1 + y1 * y1) * back * back
        inverse = 1 / root(energy + 1e-20)
        back, through = back * inverse, through * inverse
        store(surface, (m, 0, 0), x0 * through)
        store(surface, (m, 0, 1), y0 * through)
        store(surface, (m, 1, 0), x1 * back)
        store(surface, (m, 1, 1), y1 * back)


@inline_kernel
def advance(
    paths: Paths,
    stepping: Stepping,
    held: Floats,
    switching: bool,
    step: int,
    steps: int,
    combined: Floats,
    work: Floats,
    velocity: Floats,
    surface: Floats,
) -> None:
    """Take one step along the derivatives in `work`. Call `combine` first.

    `held` [M] is +2 for an element that must reflect, -2 for one that must transmit, else 0.
    """
    progress = step / steps
    length = paths.stride * stepping.step * (1 - stepping.slowing * progress)
    _accelerate(paths, stepping, length, combined, work, velocity)
    pull = stepping.pull_to_modes * progress + stepping.late_pull_to_modes * progress**3
    fixed = switching and (progress >= stepping.modes_fixed or step == steps - 1)
    _move(surface, velocity, held, pull * switching, fixed)


@inline_kernel
def _round_off(surface: Floats, entries: Floats, rounded: Floats) -> None:
    """Give each element the nearest of the settings [C, 2, 2]."""
    for m in range(len(surface)):
        x0, y0 = load(surface, (m, 0, 0)), load(surface, (m, 0, 1))
        x1, y1 = load(surface, (m, 1, 0)), load(surface, (m, 1, 1))
        best, winner = spread(-2), spread(0)
        for c in range(len(entries)):
            fit = x0 * entries[c, 0, 0] + y0 * entries[c, 0, 1]
            fit += x1 * entries[c, 1, 0] + y1 * entries[c, 1, 1]
            best, winner = larger(fit, best), larger(above(fit, best) * c, winner)
        store(rounded, (m, 0, 0), winner)
        for lane in range(WIDTH):
            c = int(rounded[m, 0, 0, lane])
            for side, part in np.ndindex(2, 2):
                rounded[m, side, part, lane] = entries[c, side, part]


_STEPPING = Stepping()


class _Starts(NamedTuple):
    """R rounds, each with B blocks of WIDTH starts."""

    links: Floats  # [R, U, A, M + 1, 2]
    sides: Bools  # [R, U]
    norms: Floats  # [R, U]
    strides: Floats  # [R]
    free: Floats  # [R, B, M, 2, 2, WIDTH], the surfaces that move
    shown: Floats  # The same, or their nearest settings.
    velocity: Floats
    combined: Floats  # [R, B, U, A, 2, WIDTH]
    work: Floats  # [R, B, U, 2, WIDTH]
    gains: Floats  # [R, B · WIDTH, U]


@kernel
def _step(
    starts: _Starts,
    stepping: Stepping,
    held: Floats,
    switching: bool,
    entries: Floats,
    slopes: Floats,
    step: int,
    steps: int,
) -> None:
    rounds, blocks, count = starts.work.shape[:3]
    for r, b in np.ndindex(rounds, blocks):
        stride = float(starts.strides[r])
        paths = Paths(starts.links[r], starts.sides[r], starts.norms[r], stride)
        free, shown = starts.free[r, b], starts.shown[r, b]
        combined = starts.combined[r, b]
        work = starts.work[r, b]
        for lane in range(WIDTH):
            size = 1e-300
            for u in range(count):
                size += abs(slopes[r, b * WIDTH + lane, u])
            for u in range(count):
                work[u, PULL, lane] = slopes[r, b * WIDTH + lane, u] / size
        velocity = starts.velocity[r, b]
        advance(paths, stepping, held, switching, step, steps, combined, work, velocity, free)
        if len(entries):
            _round_off(free, entries, shown)
        combine(paths, shown, combined, work)
        for lane, u in np.ndindex(WIDTH, count):
            starts.gains[r, b * WIDTH + lane, u] = work[u, GAIN, lane] * paths.norms[u]


class Ascent:
    """S random surfaces for each of R rounds, which ascend together.

        ascent = Ascent(links, sides, steps=40)
        while ascent.progress < 1:
            ascent.step(slopes_by_log_gains(ascent.gains))

    Args:
        links: [R, U, A, M + 1] in any unit, with M ≥ 1. The last column is the direct link.
        sides: [R, U], true for a user whom reflection serves.
        steps: How many there will be, over which they shrink.
        starts: Rounded up to S, a multiple of 8.
        switching: Whether an element must end up on one side. Else it splits its energy.
        held: [M] is +2 for an element that must reflect, -2 if it must transmit, and else 0.
        settings: [2, C] all that an element can do, if its phases are not free. Each element then
            shows the setting nearest to one that moves freely.

    Attributes:
        gains: [R, S, U], |h̄|² under the present surfaces. Each step overwrites it.
    """

    def __init__(
        self,
        links: Complexes,
        sides: Bools,
        *,
        steps: int,
        starts: int = WIDTH,
        switching: bool = True,
        held: Floats | None = None,
        settings: Complexes | None = None,
        seed: int = 0,
    ) -> None:
        rounds, count, pairs, columns = links.shape
        blocks = -(-starts // WIDTH)
        parts, _, norms, strides = map(np.array, zip(*map(unit_paths, links, sides), strict=True))
        shape = rounds, blocks, columns - 1, 2, 2, WIDTH
        # All rounds start alike, so that a round's result does not depend on its batch.
        drawn = np.random.default_rng(seed).random(shape[1:], _F) - _F(0.5)
        free = np.broadcast_to(drawn, shape).copy()
        self.gains = np.empty((rounds, blocks * WIDTH, count))
        self._starts = _Starts(
            links=parts,
            sides=np.ascontiguousarray(sides),
            norms=norms,
            strides=strides,
            free=free,
            shown=free if settings is None else free.copy(),
            velocity=np.zeros(shape, _F),
            combined=np.zeros((rounds, blocks, count, pairs, 2, WIDTH), _F),
            work=np.ones((rounds, blocks, count, 2, WIDTH), _F),
            gains=self.gains,
        )
        listed = np.zeros((0, 2), complex) if settings is None else settings.T
        entries = np.ascontiguousarray(np.stack([listed.real, listed.imag], axis=-1), _F)
        self._switching = switching and settings is None
        self._slopes = np.zeros(self.gains.shape)
        held = np.zeros(columns - 1) if held is None else held
        self._step = partial(
            _step, self._starts, _STEPPING, held, self._switching, entries, self._slopes
        )
        self._taken = 0
        self._steps = steps
        self._step(0, steps + 1)  # Without slopes, this only gives each element unit energy.

    @property
    def progress(self) -> float:
        return self._taken / self._steps

    @property
    def playable(self) -> bool:
        """Whether the surfaces keep to the protocol by now. After the last step they do."""
        fixed = (self._taken - 1) / self._steps >= _STEPPING.modes_fixed
        return not self._switching or fixed or self._taken == self._steps

    def step(self, slopes: Floats) -> None:
        """Go up `slopes` [R, S, U] by the log gains. Only each start's direction counts."""
        self._slopes[...] = slopes
        self._step(self._taken, self._steps)
        self._taken += 1

    @property
    def surfaces(self) -> Floats:
        """The present surfaces in the kernels' own layout, which is cheap to copy."""
        return self._starts.shown

    def coefficients(self, surfaces: Floats | None = None) -> Complexes:
        """[R, S, 2, M + 1] of the present surfaces, or of a copy that was kept."""
        parts = (self.surfaces if surfaces is None else surfaces).transpose(0, 1, 5, 3, 2, 4)
        rounds, starts, _ = self.gains.shape
        elements = (parts[..., 0] + 1j * parts[..., 1].astype(float)).reshape(rounds, starts, 2, -1)
        # In double precision, an element's energy is 1 again.
        size = np.linalg.norm(elements, axis=2, keepdims=True)
        coefficients = np.ones((rounds, starts, 2, elements.shape[3] + 1), complex)
        coefficients[..., :-1] = elements / np.maximum(size, FAINT)
        return coefficients
