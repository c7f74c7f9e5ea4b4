"""The surfaces that a scheme and a protocol allow, and a step among unit vectors."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from baselines.schemes import Scheme, cancelled_surface
from star_env import Scenario, squared
from star_env.physics.protocols import surface_protocol
from star_env.physics.state import State
from star_env.plumbing.arrays import Bools, Complexes, Floats
from star_env.plumbing.jit import kernel

_MOMENTUM = 0.5
_PHASE_STEP, _MODE_STEP = 0.12, 0.35
_LEAST_NORM = 0.017  # A gradient well below this gives a step that is shorter in proportion.


def unit(vectors: Tensor) -> Tensor:
    """Complex vectors [..., D, count] at unit norm along D."""
    return vectors * (squared(vectors).sum(-2, keepdim=True) + 1e-30).rsqrt()


@kernel
def _step(
    vectors: Complexes,
    gradient: Complexes,
    velocity: Complexes,
    targets: Complexes,
    lengths: Floats,
    pulls: Floats,
) -> None:
    rounds, starts, size, count = vectors.shape
    tangent = np.empty((size, count), np.complex128)
    for t, start in np.ndindex(rounds, starts):
        point, slope, speed = vectors[t, start], gradient[t, start], velocity[t, start]
        norm = 0.0
        for m in range(count):
            radial = 0.0
            for d in range(size):
                radial += (point[d, m].conjugate() * slope[d, m]).real
            for d in range(size):
                tangent[d, m] = slope[d, m] - radial * point[d, m]
                norm += tangent[d, m].real ** 2 + tangent[d, m].imag ** 2
        factor = count**0.5 / (norm**0.5 + _LEAST_NORM)
        for m in range(count if np.isfinite(norm) else 0):
            energy = 1e-30
            for d in range(size):
                speed[d, m] = _MOMENTUM * speed[d, m] + factor * tangent[d, m]
                point[d, m] += pulls[start] * targets[t, start, d, m] - lengths[start] * speed[d, m]
                energy += point[d, m].real ** 2 + point[d, m].imag ** 2
            for d in range(size):
                point[d, m] *= 1 / energy**0.5


def step_on_spheres(
    vectors: Tensor,
    gradient: Tensor,
    velocity: Tensor,
    targets: Tensor,
    lengths: Tensor,
    pulls: Tensor,
) -> None:
    """Move unit vectors [R, starts, D, count] against the gradient and towards the targets.

    The gradient's part along the spheres is normalised, and added to the velocity. The `lengths`
    and `pulls` are [starts].
    """
    _step(
        vectors=vectors.numpy(),
        gradient=gradient.resolve_conj().contiguous().numpy(),
        velocity=velocity.numpy(),
        targets=targets.numpy(),
        lengths=lengths.numpy(),
        pulls=pulls.numpy(),
    )


class Surfaces:
    """A search moves relaxed surfaces, whose elements split their energy and have any phase.

    Attributes:
        fixed: The coefficients [T, 2, M] where there is nothing to choose, as under no-ris.
        least_step: The step that still carries elements between discrete settings, or 0.
    """

    def __init__(self, scenario: Scenario, scheme: Scheme, links: Complexes, sides: Bools) -> None:
        self._protocol = surface_protocol(scenario)
        self._state = State.allocate(scenario, 1, with_links=False)
        modes = scheme.fixed_modes(scenario.elements)
        self._sides = None if modes is None else torch.tensor(np.stack([~modes, modes]))
        self._turns = None
        if scheme.surface == "random":
            self._turns = torch.tensor(scheme.turns(scenario, links)[:, None, None, :-1])
        self.fixed = None
        if scheme.surface == "none" or not scenario.elements:
            self.fixed = torch.tensor(cancelled_surface(scenario, links, sides)[..., :-1])
        self.least_step = _PHASE_STEP * bool(scenario.phase_bits)
        if scheme.surface == "random":
            self.least_step = _MODE_STEP

    def free_part(self, vectors: Tensor, rounds: Tensor) -> Tensor:
        """The part of any vectors [R, starts, 2, M] that the scheme may choose."""
        if self._sides is not None:
            return vectors * self._sides
        if self._turns is not None:
            turns = self._turns[rounds]
            return turns * (vectors * turns.conj()).real
        return vectors

    def relaxed(self, vectors: Tensor, rounds: Tensor) -> Tensor:
        """Relaxed surfaces near any vectors."""
        if self.fixed is not None:
            return self.fixed[rounds, None].expand(vectors.shape)
        if self._turns is not None:
            vectors = self._turns[rounds] * vectors.abs()
        return unit(self.free_part(vectors, rounds))

    def confine(self, relaxed: Tensor, rounds: Tensor) -> None:
        """After a step, undo any change of sign in given phases."""
        if self._turns is not None:
            turns = self._turns[rounds]
            relaxed[...] = turns * unit((relaxed * turns.conj()).real.clamp(min=1e-6))

    def rounding(self, relaxed: Tensor, rounds: Tensor) -> Callable[[], Tensor]:
        """A function that gives the allowed surfaces nearest to what `relaxed` then holds.

        The rule is that of the `surface` control, so each protocol brings its own.
        """
        if self.fixed is not None:
            return lambda: relaxed
        action = torch.view_as_real(relaxed).flatten(0, 1).flatten(1).numpy()
        coefficients = np.empty((len(action), 2, relaxed.shape[-1] + 1), complex)
        state = replace(self._state, coefficients=coefficients)
        stage = self._protocol.vector_stage(action, 0, state)
        nearest = torch.from_numpy(coefficients)[..., :-1].unflatten(0, relaxed.shape[:2])

        def rounded() -> Tensor:
            stage()
            if self._turns is not None:
                return self._turns[rounds] * (nearest != 0)
            return nearest.contiguous()

        return rounded
