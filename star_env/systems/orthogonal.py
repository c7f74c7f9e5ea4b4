"""Orthogonal multiple access, the baseline of NOMA."""

import math

import torch
from torch import Tensor

from star_env import Aggregation, Round, System, Variable

NARROWEST_DB = -20
MOST_BITS = 40  # For each hertz of a user's own band. No power reaches more.


class Orthogonal(System):
    """Each NOMA user has a band of its own, and the AirFL users have one together.

    The variables are the bands' widths in dB, which are scaled to shares τ that sum to 1. A band
    has that share of the noise, and the AirFL users send that share of the gradient. A policy that
    does not know the system plays equal shares.
    """

    ordered = False

    def variables(self) -> dict[str, Variable]:
        widths = {"noma_band_db": Variable("noma_user", low=NARROWEST_DB, high=0)}
        if self.scenario.airfl_users:
            widths["airfl_band_db"] = Variable("round", low=NARROWEST_DB, high=0)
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
        return 1 - self._noma_shares(now).sum(-1)

    def powers(self, now: Round, level: Tensor, rates: Tensor) -> Tensor:
        shares = self._noma_shares(now)
        noma = shares * (torch.exp2((rates / shares).clamp(max=MOST_BITS)) - 1)
        airfl = (now.share[..., None] * level).expand(*noma.shape[:-1], -1)
        return torch.cat([noma, airfl], -1) / now.snr_per_watt

    def _noma_shares(self, now: Round) -> Tensor:
        widths = now.variables["noma_band_db"]
        if self.scenario.airfl_users:
            widths = torch.cat([widths, now.variables["airfl_band_db"][..., None]], -1)
        return (math.log(10) / 10 * widths).softmax(-1)[..., : self.scenario.noma_users]
