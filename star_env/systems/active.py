"""An active surface, whose elements amplify."""

import math
import warnings

from torch import Tensor

from star_env import Round, System, Variable, squared


class Active(System):
    """Element m amplifies by a power gain Gₘ and adds noise σᵥ². All draw on one amplifier.

    A policy that does not know the system plays a gain of 0 dB.

    Attributes:
        max_gain_db: The highest gain of an element. The lowest is 0 dB.
        amplifier_noise_dbm: σᵥ². Without it, the scenario's `noise_dbm`.
        amplifier_power_dbm: P, the most that the elements put out together.
        amplifier_efficiency: The share of the drawn power that they put out.
    """

    max_gain_db: float = 40.0
    amplifier_noise_dbm: float | None = None
    amplifier_power_dbm: float = 10.0
    amplifier_efficiency: float = 0.9

    def setup(self) -> None:
        super().setup()
        noise_dbm = self.amplifier_noise_dbm
        noise_dbm = self.scenario.noise_dbm if noise_dbm is None else noise_dbm
        if not isinstance(noise_dbm, int | float):
            raise ValueError(f"amplifier_noise_dbm must be a number, not {noise_dbm!r}.")
        if not 0 <= self.max_gain_db <= 100:
            raise ValueError(f"max_gain_db must be from 0 to 100, not {self.max_gain_db}.")
        if not 0 < self.amplifier_efficiency <= 1:
            raise ValueError("amplifier_efficiency must be above 0 and at most 1.")
        if self.scenario.bs_antennas > 1:
            raise ValueError("bs_antennas must be 1, since amplified noise is not white over more.")
        if self.scenario.surface_gain_db and not self.scenario.channel_file:
            warnings.warn(
                f"surface_gain_db={self.scenario.surface_gain_db:g} adds a gain that draws no "
                "power and has no noise. Use system='active' with surface_gain_db=0.",
                stacklevel=1,
            )
        self.element_noise = 10 ** ((noise_dbm - 30) / 10)
        self.most_output = 10 ** ((self.amplifier_power_dbm - 30) / 10)

    def variables(self) -> dict[str, Variable]:
        gain_db = Variable("element", low=0, high=self.max_gain_db, default=0)
        return super().variables() | {"gain_db": gain_db}

    def response(self, now: Round) -> Tensor:
        return super().response(now) * self._gains(now).sqrt()[..., None, :]

    def noise(self, now: Round) -> Tensor:
        to_base = squared(now.links.to_base[..., 0, :])
        return super().noise(now) + self.element_noise * (self._gains(now) * to_base).sum(-1)

    def limits(self, now: Round) -> dict[str, Tensor]:
        load = now.metrics["amplifier_output"] / self.most_output
        return super().limits(now) | {"amplifier": load}

    def metrics(self, now: Round) -> dict[str, Tensor]:
        amplified = now.beamed(now.links.to_surface.mT) * now.by_user(now.response)
        signals = (now.power * squared(amplified).sum(-1)).sum(-1)
        output = signals + self.element_noise * self._gains(now).sum(-1)
        drawn = output / self.amplifier_efficiency
        return super().metrics(now) | {"amplifier_output": output, "hardware_power": drawn}

    def _gains(self, now: Round) -> Tensor:
        return (math.log(10) / 10 * now.variables["gain_db"]).exp()
