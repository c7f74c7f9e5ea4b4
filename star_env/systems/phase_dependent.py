"""Elements whose amplitude depends on their phase."""

import math

from torch import Tensor

from star_env import Round, System


class PhaseDependent(System):
    """An element's amplitude is (1 - β)((sin(θ - θ₀) + 1)/2)^α + β at the phase θ.

    The model is that of Abeywickrama, Zhang and Yuen (arXiv 1907.06002).

    Attributes:
        least_amplitude: β, from 0 to 1. At 1 the elements are ideal.
        steepness: α, at least 0.
        phase_offset: θ₀ in radians.
    """

    least_amplitude: float = 0.2
    steepness: float = 1.6
    phase_offset: float = 0.43 * math.pi

    def setup(self) -> None:
        super().setup()
        if not 0 <= self.least_amplitude <= 1:
            raise ValueError(f"least_amplitude must be from 0 to 1, not {self.least_amplitude}.")
        if self.steepness < 0:
            raise ValueError(f"steepness must be at least 0, not {self.steepness}.")

    def response(self, now: Round) -> Tensor:
        height = ((now.coefficients.angle() - self.phase_offset).sin() + 1) / 2
        curve = (self.steepness * height.clamp(min=1e-12).log()).exp()  # Faster than a power.
        return super().response(now) * ((1 - self.least_amplitude) * curve + self.least_amplitude)
