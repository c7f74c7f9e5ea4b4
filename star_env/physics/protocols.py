"""Surface protocols: what an element can do, and the action entries that say it.

An element has one complex coefficient for each side: 0 transmits, 1 reflects.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from star_env.physics.state import State
from star_env.physics.surface import squared
from star_env.plumbing.arrays import Array, Complexes, Floats
from star_env.plumbing.jit import Stage, bind, inline_kernel, kernel
from star_env.scenario import Scenario


@kernel
def _phasor(x: float, levels: int) -> complex:
    """exp(jπx), moved to the nearest of `levels` phases unless that is 0."""
    if levels:
        x = math.floor(x * levels / 2 + 0.5) * 2 / levels
    return complex(math.cos(math.pi * x), math.sin(math.pi * x))


@kernel
def _switch(action: Floats, start: int, levels: int, coefficients: Complexes) -> None:
    elements = coefficients.shape[2] - 1
    for b in range(len(action)):
        for m in range(elements):
            side = int(action[b, start + m] > 0)
            coefficients[b, side, m] = _phasor(action[b, start + elements + m], levels)
            coefficients[b, 1 - side, m] = 0


@kernel
def _split(action: Floats, start: int, levels: int, coupled: bool, coefficients: Complexes) -> None:
    elements = coefficients.shape[2] - 1
    for b in range(len(action)):
        for m in range(elements):
            share = (action[b, start + m] + 1) / 2
            reflection = _phasor(action[b, start + elements + m], levels)
            x = action[b, start + 2 * elements + m]
            transmission = reflection * (1j if x > 0 else -1j) if coupled else _phasor(x, levels)
            coefficients[b, 0, m] = math.sqrt(1 - share) * transmission
            coefficients[b, 1, m] = math.sqrt(share) * reflection


@inline_kernel
def _direction(vector: complex, levels: int) -> complex:
    """The unit number nearest to the vector that an element can take. No length counts as 1."""
    if levels:
        return _phasor(math.atan2(vector.imag, vector.real) / math.pi, levels)
    length = math.sqrt(squared(vector))
    return complex(vector.real / length, vector.imag / length) if length > 1e-150 else 1 + 0j


@inline_kernel
def _vectors(action: Floats, b: int, start: int, elements: int, m: int) -> tuple[complex, complex]:
    """Element m's vectors for the two sides, from entries [2, M, 2]."""
    first, second = start + 2 * m, start + 2 * (elements + m)
    return (
        complex(action[b, first], action[b, first + 1]),
        complex(action[b, second], action[b, second + 1]),
    )


@kernel
def _switch_by_vectors(action: Floats, start: int, levels: int, coefficients: Complexes) -> None:
    elements = coefficients.shape[2] - 1
    for b in range(len(action)):
        for m in range(elements):
            through, back = _vectors(action, b, start, elements, m)
            side = int(squared(back) > squared(through))
            coefficients[b, side, m] = _direction(back if side else through, levels)
            coefficients[b, 1 - side, m] = 0


@kernel
def _split_by_vectors(
    action: Floats, start: int, levels: int, coupled: bool, coefficients: Complexes
) -> None:
    elements = coefficients.shape[2] - 1
    for b in range(len(action)):
        for m in range(elements):
            through, back = _vectors(action, b, start, elements, m)
            energy = squared(through) + squared(back)
            share = squared(back) / energy if energy > 0 else 0.0
            if coupled:  # The quarter turn that fits, and then the phase that fits both.
                turn = 1j if (through * back.conjugate()).imag >= 0 else -1j
                both = math.sqrt(share) * back - math.sqrt(1 - share) * through * turn
                reflection = _direction(both, levels)
                transmission = reflection * turn
            else:
                reflection, transmission = _direction(back, levels), _direction(through, levels)
            coefficients[b, 0, m] = math.sqrt(1 - share) * transmission
            coefficients[b, 1, m] = math.sqrt(share) * reflection


class Choices(NamedTuple):
    """An action entry as a discrete one."""

    values: int
    circular: bool = False  # -1 and 1 are the same, as for a phase.


@dataclass(frozen=True)
class Protocol(ABC):
    """`levels` is the number of phases, or 0 if they are continuous."""

    levels: int

    @abstractmethod
    def choices(self) -> dict[str, Choices]:
        """The blocks of M action entries, by name."""

    @abstractmethod
    def stage(self, action: Floats, start: int, state: State) -> Stage:
        """Set the coefficients from the action's entries from `start` on."""

    @abstractmethod
    def vector_stage(self, action: Floats, start: int, state: State) -> Stage:
        """The same from a plane vector for each side and element, [2, M, 2]."""

    @abstractmethod
    def encode(self, share: Floats, phase: Floats, transmit_phase: Floats | None) -> list[Floats]:
        """The blocks of action entries, from reflected energy shares and radians."""

    @abstractmethod
    def describe(self, through: Complexes, back: Complexes) -> tuple[Array, Floats, Floats | None]:
        """What `encode` takes, from the two sides' coefficients."""

    @abstractmethod
    def codebook(self, phases: int) -> Complexes:
        """[2, C] settings of an element for a search, with about this many phases."""

    def _phasors(self, phases: int) -> Complexes:
        count = min(self.levels or phases, phases)
        return np.exp(2j * np.pi * np.arange(count) / count)


def _entry(radians: Floats) -> Floats:
    return np.where(np.abs(radians) <= np.pi, radians / np.pi, (radians / np.pi + 1) % 2 - 1)


class ModeSwitching(Protocol):
    """Each element either reflects or transmits."""

    def choices(self) -> dict[str, Choices]:
        return {"reflects": Choices(2), "phase": Choices(self.levels, circular=True)}

    def stage(self, action: Floats, start: int, state: State) -> Stage:
        return bind(_switch, action, start, self.levels, state.coefficients)

    def vector_stage(self, action: Floats, start: int, state: State) -> Stage:
        return bind(_switch_by_vectors, action, start, self.levels, state.coefficients)

    def encode(self, share: Floats, phase: Floats, transmit_phase: Floats | None) -> list[Floats]:
        if transmit_phase is not None or (share % 1).any():
            raise ValueError(
                "Under mode switching, reflects is true or false and there is no transmit_phase. "
                "Use protocol='split' to share an element's energy."
            )
        return [2 * share - 1, _entry(phase)]

    def describe(self, through: Complexes, back: Complexes) -> tuple[Array, Floats, Floats | None]:
        return back != 0, np.angle(through + back), None

    def codebook(self, phases: int) -> Complexes:
        return np.kron(np.eye(2), self._phasors(phases))


@dataclass(frozen=True)
class EnergySplitting(Protocol):
    """β_r² + β_t² = 1. Coupled phases are a quarter turn apart, in either direction."""

    coupled: bool

    def choices(self) -> dict[str, Choices]:
        phase = Choices(self.levels, circular=True)
        transmit_phase = Choices(2) if self.coupled else phase
        return {"reflects": Choices(9), "phase": phase, "transmit_phase": transmit_phase}

    def stage(self, action: Floats, start: int, state: State) -> Stage:
        return bind(_split, action, start, self.levels, self.coupled, state.coefficients)

    def vector_stage(self, action: Floats, start: int, state: State) -> Stage:
        return bind(_split_by_vectors, action, start, self.levels, self.coupled, state.coefficients)

    def encode(self, share: Floats, phase: Floats, transmit_phase: Floats | None) -> list[Floats]:
        if transmit_phase is None:
            raise ValueError("Under energy splitting, an allocation needs a transmit_phase.")
        if not self.coupled:
            return [2 * share - 1, _entry(phase), _entry(transmit_phase)]
        if np.abs(np.cos(transmit_phase - phase)).max(initial=0) > 1e-3:
            raise ValueError("With coupled phases, transmit_phase must be phase ± π/2.")
        return [2 * share - 1, _entry(phase), np.sign(np.sin(transmit_phase - phase))]

    def describe(self, through: Complexes, back: Complexes) -> tuple[Array, Floats, Floats | None]:
        phase, transmit_phase = np.angle(back), np.angle(through)
        if self.coupled:  # A silent side has no phase of its own.
            phase = np.where(back == 0, transmit_phase - np.pi / 2, phase)
            transmit_phase = np.where(through == 0, phase + np.pi / 2, transmit_phase)
        return np.minimum(np.abs(back) ** 2, 1), phase, transmit_phase

    def codebook(self, phases: int) -> Complexes:
        reflection = self._phasors(phases // 2)[:, None]
        transmission = reflection * [1j, -1j] if self.coupled else reflection.T
        pairs = np.reshape(np.broadcast_arrays(transmission, reflection), (2, -1))
        shared = [
            pairs * [[np.cos(angle)], [np.sin(angle)]] for angle in np.radians([22.5, 45, 67.5])
        ]
        alone = ModeSwitching(self.levels).codebook(phases)
        if self.coupled:
            alone[0] *= 1j
        return np.hstack([alone, *shared])


PROTOCOLS: dict[str, Callable[[int], Protocol]] = {
    "switch": ModeSwitching,
    "split": partial(EnergySplitting, coupled=False),
    "split-coupled": partial(EnergySplitting, coupled=True),
}


def surface_protocol(scenario: Scenario) -> Protocol:
    return PROTOCOLS[scenario.protocol](2**scenario.phase_bits if scenario.phase_bits else 0)
