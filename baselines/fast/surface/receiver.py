"""With several antennas, the AirFL users' one receiver r, which ascends with the surface.

The order compares the norms ‖H‖², but the level follows ‖rᴴ·H‖², which also wants the AirFL users'
channels to share a direction. Each start of the ascent has its own r, in an array [Nr, 2, WIDTH].

1. `project` gives the gains behind r, on which the cost then works out its derivatives.
2. `set_aside` makes room for the order's derivatives, which are by the norms.
3. `merge` joins both into one direction for each H, and turns r along its own gradient.
"""

from baselines.fast.surface.ascent import FAINT, GAIN, PULL, Paths, combine
from star_env.plumbing.arrays import Floats
from star_env.plumbing.jit import inline_kernel, kernel
from star_env.plumbing.lanes import Lanes, load, root, spread, store

_OTHER_GAIN, _OTHER_PULL, FREE_ROW = range(PULL + 1, PULL + 4)
"""Two rows of `work` hold the gain and the derivative that are not in use."""

_FIRST_TURNS = 4


@inline_kernel
def _behind(combined: Floats, receiver: Floats, u: int, column: int) -> tuple[Lanes, Lanes]:
    """One entry of rᴴ·H, as its real and imaginary part."""
    columns = combined.shape[1] // len(receiver)
    real, imaginary = spread(0), spread(0)
    for row in range(len(receiver)):
        a, b = load(receiver, (row, 0)), load(receiver, (row, 1))
        pair = row * columns + column
        x, y = load(combined, (u, pair, 0)), load(combined, (u, pair, 1))
        real += a * x + b * y
        imaginary += a * y - b * x
    return real, imaginary


@inline_kernel
def project(combined: Floats, noma: int, receiver: Floats, work: Floats) -> None:
    """Bring r to unit length, and give the AirFL users their gains behind it."""
    size = spread(FAINT)
    for row in range(len(receiver)):
        for part in range(2):
            size += load(receiver, (row, part)) * load(receiver, (row, part))
    inverse = 1 / root(size)
    for row in range(len(receiver)):
        for part in range(2):
            store(receiver, (row, part), load(receiver, (row, part)) * inverse)
    for u in range(noma, len(work)):
        gain = spread(FAINT)
        for column in range(combined.shape[1] // len(receiver)):
            real, imaginary = _behind(combined, receiver, u, column)
            gain += real * real + imaginary * imaginary
        store(work, (u, _OTHER_GAIN), load(work, (u, GAIN)))
        store(work, (u, GAIN), gain)


@inline_kernel
def set_aside(noma: int, work: Floats) -> None:
    for u in range(noma, len(work)):
        norm = load(work, (u, _OTHER_GAIN))
        store(work, (u, _OTHER_GAIN), load(work, (u, GAIN)))
        store(work, (u, _OTHER_PULL), load(work, (u, PULL)))
        store(work, (u, GAIN), norm)
        store(work, (u, PULL), spread(0))


@inline_kernel
def merge(
    combined: Floats,
    noma: int,
    floor: float,
    turn: float,
    receiver: Floats,
    turned: Floats,
    work: Floats,
) -> None:
    """Replace each H by the direction in which it should move, with a derivative of 1.

    `floor` is what the ascent adds to a gain. `turn` is the step of r, and at 1 a power iteration.
    `turned` is scratch of the receiver's shape.
    """
    columns = combined.shape[1] // len(receiver)
    turned.fill(0)
    total = spread(FAINT)
    for u in range(noma, len(work)):
        by_norm = load(work, (u, PULL))
        by_gain = load(work, (u, _OTHER_PULL)) / (load(work, (u, _OTHER_GAIN)) + floor)
        scaled = by_gain * (load(work, (u, GAIN)) + floor)
        total += load(work, (u, _OTHER_PULL))
        for column in range(columns):
            real, imaginary = _behind(combined, receiver, u, column)
            for row in range(len(receiver)):
                a, b = load(receiver, (row, 0)), load(receiver, (row, 1))
                pair = row * columns + column
                x, y = load(combined, (u, pair, 0)), load(combined, (u, pair, 1))
                along, across = x * real + y * imaginary, y * real - x * imaginary
                store(turned, (row, 0), load(turned, (row, 0)) + along * by_gain)
                store(turned, (row, 1), load(turned, (row, 1)) + across * by_gain)
                store(combined, (u, pair, 0), x * by_norm + (a * real - b * imaginary) * scaled)
                store(combined, (u, pair, 1), y * by_norm + (a * imaginary + b * real) * scaled)
        store(work, (u, PULL), spread(1))
    for row in range(len(receiver)):
        for part in range(2):
            old = load(receiver, (row, part))
            store(receiver, (row, part), old + (load(turned, (row, part)) / total - old) * turn)


@kernel
def aim(
    paths: Paths,
    surface: Floats,
    combined: Floats,
    noma: int,
    receiver: Floats,
    turned: Floats,
    work: Floats,
) -> None:
    """Start r where the AirFL users' gains behind it have the largest product."""
    receiver.fill(1)
    for _ in range(_FIRST_TURNS):
        project(combined, noma, receiver, work)
        for u in range(noma, len(work)):
            store(work, (u, PULL), spread(1))
        set_aside(noma, work)
        merge(combined, noma, FAINT, 1.0, receiver, turned, work)
        combine(paths, surface, combined, work)
