"""A listener, and the secrecy rate."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from star_env import Links, Round, System, positive_part, squared


class Eavesdropper(System):
    """A listener with one antenna hears the users directly and through the surface.

    Its links have Rayleigh fading and the scenario's path loss. It has the base station's noise,
    and cancels all other users. `objective="secrecy_rate"` rewards what it cannot decode.

    Attributes:
        eavesdropper_position: Where it stands, (x, y) in metres.
    """

    eavesdropper_position: tuple[float, float] = (15.0, 5.0)

    def setup(self) -> None:
        super().setup()
        position = self.eavesdropper_position
        if len(position) != 2 or not all(isinstance(part, int | float) for part in position):
            raise ValueError(f"eavesdropper_position must be a pair (x, y), not {position}.")
        surface_y = self.scenario.surface_y
        self.to_surface = math.dist(position, (0, surface_y))
        self.beside_base = (position[1] <= surface_y) == (self.scenario.bs_position[1] <= surface_y)

    def links(self, links: Links, fading: Callable[..., Tensor]) -> dict[str, Tensor]:
        scenario = self.scenario
        distances = (links.positions - self.tensor(self.eavesdropper_position)).norm(dim=-1)
        direct = self._amplitude(distances, scenario.direct_exponent)[..., None]
        hop = self._amplitude(self.tensor(self.to_surface), scenario.surface_bs_exponent)
        return super().links(links, fading) | {
            "eavesdropper_direct": direct * fading(scenario.users, scenario.user_antennas),
            "eavesdropper_hop": hop * fading(scenario.elements),
        }

    def metrics(self, now: Round) -> dict[str, Tensor]:
        links = now.links
        cascade = links.to_surface * links["eavesdropper_hop"][..., None, None, :]
        combined = now.combine(
            direct=links["eavesdropper_direct"][..., None, :],
            cascade=cascade[..., None, :, :],
            reflected=links.reflected == self.beside_base,
        )
        snr = squared(now.beamed(combined)[..., 0]) / self.scenario.noise_power * now.power
        leaked = torch.log2(1 + snr[..., : self.scenario.noma_users])
        return super().metrics(now) | {"secrecy_rate": positive_part(now.rates - leaked).sum(-1)}

    def _amplitude(self, distance: Tensor, exponent: float | None) -> Tensor:
        exponent = self.scenario.path_loss_exponent if exponent is None else exponent
        reference: float = 10 ** (self.scenario.reference_loss_db / 20)
        return reference * distance.clamp(min=1) ** (-exponent / 2)
