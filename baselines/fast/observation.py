"""What a causal solver reads from an observation."""

import math
from typing import NamedTuple

from baselines.policy import not_reset
from star_env import Scenario
from star_env.controls import observation_fields
from star_env.controls.full import unpack_links
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array, Bools, Complexes, Floats


class Observed(NamedTuple):
    t: int
    ratio: float  # Υ / Υ*
    links: Complexes  # [1, U, A, M + 1]
    scaled: Complexes  # The same in units of the noise.
    sides: Bools  # [1, U]
    fields: dict[str, Floats]


class ObservationReader:
    def __init__(self, scenario: Scenario) -> None:
        self._fields = observation_fields(scenario)
        self._rounds = scenario.rounds
        self._amplitudes = scenario.average_power**-0.5
        self._noise_amplitude = scenario.noise_power**0.5

    def __call__(self, observation: Array) -> Observed:
        entries = checks.finite_array("observation", observation, (self._fields.size,))
        seen = self._fields.read(entries.astype(float))
        t = round((1 - seen["time_left"].item()) * self._rounds)
        if t >= self._rounds:
            raise not_reset()
        ratio = math.exp(seen["log_ratio"].item())
        scaled, sides = unpack_links(
            seen["links"], seen["link_snr"], seen["side"], self._amplitudes
        )
        return Observed(t, ratio, scaled * self._noise_amplitude, scaled, sides, seen)
