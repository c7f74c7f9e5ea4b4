"""The paper's scheme and its benchmarks: what each is free to choose."""

import zlib
from dataclasses import dataclass
from typing import Literal

import numpy as np

from baselines.support import Support
from star_env import Scenario
from star_env.physics.protocols import surface_protocol
from star_env.plumbing.arrays import Bools, Complexes, Floats

_CANCELLING_SWEEPS = 40


@dataclass(frozen=True)
class Scheme:
    surface: Literal["star", "conventional", "random", "none"] = "star"
    equal_power: bool = False
    about: str = ""

    def check(self, scenario: Scenario) -> None:
        if self.surface != "star" and (self.surface != "none" or scenario.elements):
            name = "no-ris" if self.surface == "none" else f"{self.surface}-ris"
            Support(name=name, protocols=("switch",)).check(scenario)
        if self.equal_power:
            Support(name="equal-power", several_antennas=False, instead="Use fast.").check(scenario)

    def fixed_modes(self, elements: int) -> Bools | None:
        """Two conventional surfaces: the first half of the elements reflects."""
        return np.arange(elements) < elements / 2 if self.surface == "conventional" else None

    def turns(self, scenario: Scenario, links: Complexes) -> Complexes:
        """[T, M + 1] phase factors that the scheme must keep: random for a random surface."""
        turns = np.zeros((len(links), scenario.elements + 1))
        if self.surface == "random":
            turns[:, :-1] = generator_of(links).random(turns[:, :-1].shape)
            if levels := surface_protocol(scenario).levels:
                turns = np.floor(turns * levels) / levels
        return np.exp(2j * np.pi * turns)


SCHEMES = {
    "equal-power": Scheme(
        equal_power=True,
        about="Each user sends at its average power, and the surface is optimised.",
    ),
    "conventional-ris": Scheme(
        "conventional", about="Half of the elements reflect and half transmit."
    ),
    "random-ris": Scheme("random", about="Random phases, with optimised modes and powers."),
    "no-ris": Scheme("none", about="No surface, and optimised powers."),
}


def generator_of(links: Complexes) -> np.random.Generator:
    """Random numbers that are the same whenever an episode with these links [T, ...] is planned."""
    return np.random.default_rng(zlib.crc32(links[0].astype(np.complex64).tobytes()))


def equal_powers(scenario: Scenario) -> Floats:
    return np.minimum(scenario.average_power, scenario.peak_power)


def cancelled_surface(scenario: Scenario, links: Complexes, sides: Bools) -> Complexes:
    """Coefficients [T, 2, M + 1] under which the elements cancel one another as best they can.

    No action switches an element off, so this is how no-ris plays where there is a surface.
    """
    rounds = np.arange(len(links))
    elements = scenario.elements
    levels = surface_protocol(scenario).levels
    served = np.stack([~sides, sides], axis=1)[..., None]  # [T, 2, U, 1]
    coefficients = np.zeros((len(links), 2, elements + 1), complex)
    residue = np.zeros(links.shape[:3], complex)
    for m in np.tile(np.arange(elements), _CANCELLING_SWEEPS):
        paths = served * links[:, None, :, :, m]
        residue -= np.einsum("tsua,ts->tua", paths, coefficients[:, :, m])
        pull = np.einsum("tsua,tua->ts", paths.conj(), residue)
        side = np.argmin((np.abs(paths) ** 2).sum(axis=(2, 3)) - 2 * np.abs(pull), axis=1)
        turn = np.angle(-pull[rounds, side]) / (2 * np.pi)
        if levels:
            turn = np.round(turn * levels) / levels
        coefficients[:, :, m] = np.eye(2)[side] * np.exp(2j * np.pi * turn)[:, None]
        residue += np.einsum("tsua,ts->tua", paths, coefficients[:, :, m])
    coefficients[:, :, -1] = 1
    return coefficients
