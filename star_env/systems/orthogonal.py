"""Orthogonal multiple access, the baseline of NOMA."""

import torch
from torch import Tensor

from star_env import Aggregation, Round, System, Variable

LEAST_WIDTH = 0.01
MOST_BITS = 40  # For each hertz of a user's own band. No power reaches more.


class Orthogonal(System):
    """Each NOMA user has a band of its own, and the AirFL users have one together.

    The variables are the bands' widths, which are scaled to shares τ that sum to 1. A band has
    that share of the noise, and the AirFL users send that share of the gradient. A policy that
    does not know the system plays equal shares.
    """

    ordered = False

    def variables(self) -> dict[str, Variable]:
        widths = {"noma_band": Variable("noma_user", low=LEAST_WIDTH)}
        if self.scenario.airfl_users:
            widths["airfl_band"] = Variable("round", low=LEAST_WIDTH)
        return super().variables() | widths

    def rates(self, now: Round) -> Tensor:
        shares = self._noma_shares(now)
        snr = (now.snr_per_watt * now.power)[..., : self.scenario.noma_users]
        return shares * torch.log2(1 + snr / shares)

    def aggregation(self, now: Round) -> Aggregation:
        # Noise of τ₀σ² is the same as the whole noise with the powers over τ₀.
        airfl_power = now.asked_power.clone()
        airfl_power[..., : self.scenario.noma_users] = 0
        return super().aggregation(now.with_power(airfl_power / now.share[..., None]))

    def share(self, now: Round) -> Tensor:
        if not self.scenario.airfl_users:
            return super().share(now)
        return now.variables["airfl_band"] / self._total_width(now)

    def powers(self, now: Round, level: Tensor, rates: Tensor) -> Tensor:
        shares = self._noma_shares(now)
        noma = shares * (torch.exp2((rates / shares).clamp(max=MOST_BITS)) - 1)
        airfl = (now.share[..., None] * level).expand(*noma.shape[:-1], -1)
        return torch.cat([noma, airfl], -1) / now.snr_per_watt

    def _noma_shares(self, now: Round) -> Tensor:
        return now.variables["noma_band"] / self._total_width(now)[..., None]

    def _total_width(self, now: Round) -> Tensor:
        return now.variables["noma_band"].sum(-1) + now.variables.get("airfl_band", 0)
