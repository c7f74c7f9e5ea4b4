"""The actor of `SurfacePolicy`.

An element's vector for a side is a mix of the phasors of the users on that side. In each of a few
passes, one small network that all users share sees how each would arrive under the mix so far, and
changes that user's weight. Nothing belongs to an element or a user, so it serves any M, N and K.
The output layers start at 0: whom to favour, and that the phasors help at all, is learned.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from agents.legacy.surface.design import (
    FEATURES,
    FIRST_FIELD,
    LOG_PER_ENTRY,
    PASSES,
    SHARPNESS,
    STATUS,
    STATUS_WIDTH,
    SUPPLY_FEATURES,
    TYPICAL_LOG_LEVEL,
    TYPICAL_LOG_SIZE,
    WIDTH,
    supply_features,
)
from agents.training.gradients import GradientLimiter
from star_env.controls.fields import Fields
from star_env.plumbing.arrays import Array


class _Users(NamedTuple):
    """A batch of observations, taken apart. Complex numbers are real parts, then imaginary ones."""

    paths: Tensor  # [B, 2U, 2M], each user's phasors, and then those turned a quarter
    on_side: Tensor  # [B, 2, 2U]
    side_mean: Tensor  # [B, U, U], which averages over those on a user's side
    direct: Tensor  # [B, U]
    log_reach: Tensor
    log_need: Tensor  # Of a unit of level, if decoded last, over the allowance.
    rate: Tensor
    is_noma: Tensor
    allowance: Tensor
    fixed: Tensor  # [B, U, 5], the features that no pass changes


def _zero_layer(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


class PhasorNetwork(nn.Module):
    def __init__(self, fields: Fields) -> None:
        super().__init__()
        self._fields = fields
        self._users, _, self._elements, _ = fields.shapes["phasors"]
        self._supplied = any(fields.shapes["harvest"] + fields.shapes["queue"])
        self.status_size = STATUS + SUPPLY_FEATURES * self._users * self._supplied
        self.hidden = nn.Linear(3 * FEATURES, WIDTH)
        self.steps = nn.ModuleList(_zero_layer(WIDTH + FEATURES, 3) for _ in range(PASSES))
        self.power_hidden = nn.Linear(STATUS, STATUS_WIDTH)
        self.power = _zero_layer(STATUS_WIDTH, 2)
        if self._supplied:
            self.supply_hidden = nn.Linear(2 * SUPPLY_FEATURES + STATUS, STATUS_WIDTH)
            self.supply = _zero_layer(STATUS_WIDTH, 1)

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        """The action [B, U + 4M], and the status [B, status_size] that it leads to."""
        seen = self._fields.read(observation)
        users = self._take_apart(seen)
        limited = GradientLimiter()
        first = observation.new_zeros(2, 2 * self._elements)
        first[0, 0 : self._elements : 2] = first[1, 1 : self._elements : 2] = FIRST_FIELD
        mix = observation.new_zeros(len(observation), 2, self._users)
        combined = torch.stack([users.direct + 1e-3, 0 * users.direct], 1)
        for index, step in enumerate(self.steps):
            size = (combined * combined).sum(1) + 1e-6
            log_size = size.log() if index else 0 * size + TYPICAL_LOG_SIZE
            features = self._features(users, log_size, mix)
            heard = [users.side_mean @ features, features.mean(1, keepdim=True).expand_as(features)]
            hidden = self.hidden(torch.cat([features, *heard], -1)).relu()
            along, across, growth = step(torch.cat([hidden, features], -1))[:, None].unbind(-1)
            unit = combined * size.rsqrt()[:, None]
            turned = torch.stack([-unit[:, 1], unit[:, 0]], 1)
            mix = limited(mix * (1 + growth / 2) + along * unit + across * turned)
            field = first + (users.on_side * mix.flatten(1)[:, None]) @ users.paths
            field = field.unflatten(-1, (2, self._elements))
            last = index == PASSES - 1
            combined = self._combined(users, field.detach() if last else field, soft=not last)

        loads = self._loads(users, ((combined * combined).sum(1) + 1e-6).log() + users.log_reach)
        status = self._status(users, loads, seen)
        margin, level = self.power(self.power_hidden(status).tanh())[:, None].unbind(-1)
        vectors = field * ((field * field).sum((1, 2), keepdim=True) + FIRST_FIELD**2).rsqrt()
        powers = torch.where(users.is_noma > 0, margin, level)
        if self._supplied:
            behind = 2 * ((loads - loads.amax(1, keepdim=True)) / 2).tanh() + 1
            supply = supply_features(self._fields.read(observation.numpy(force=True)))
            own = torch.cat([observation.new_tensor(supply), behind[..., None]], -1)
            shared = torch.cat([own.mean(1), status], -1)[:, None].expand(-1, self._users, -1)
            hidden = self.supply_hidden(torch.cat([own, shared], -1)).tanh()
            powers = powers + self.supply(hidden)[..., 0]
            status = torch.cat([status, own.flatten(1)], 1)
        return torch.cat([powers, vectors.transpose(2, 3).flatten(1)], 1), status

    def _take_apart(self, seen: dict[str, Tensor]) -> _Users:
        count = self._users
        real, imaginary = seen["phasors"][:, :, 0].unbind(-1)
        direct = seen["direct_share"]
        allowance = seen["allowance"]
        is_noma = (seen["demand"] >= 0).to(direct.dtype)
        rate = seen["demand"].clamp(min=0)
        noma = is_noma.sum(1, keepdim=True)
        on_side = torch.stack([seen["side"] < 0, seen["side"] > 0], 1).to(direct.dtype)
        same_side = on_side.transpose(1, 2) @ on_side
        crowd = same_side.sum(-1)
        log_reach = (seen["reach"] + 1) * LOG_PER_ENTRY
        earliness = is_noma * (1 - is_noma.cumsum(1) / noma.clamp(min=1))
        fixed = [is_noma, earliness, 2 * crowd / count - 1, 5 * direct, _centred(log_reach)]
        return _Users(
            torch.cat([torch.cat([real, imaginary], -1), torch.cat([-imaginary, real], -1)], 1),
            on_side.repeat(1, 1, 2),
            same_side / crowd[..., None],
            direct,
            log_reach,
            is_noma * ((count - noma) * (2**rate - 1) + 1e-3).log() - (allowance + 1e-4).log(),
            rate,
            is_noma,
            allowance,
            torch.stack(fixed, -1),
        )

    def _combined(self, users: _Users, field: Tensor, soft: bool) -> Tensor:
        """h̄ [B, 2, U] over each user's reach, under the surface of a field [B, 2, 2, M]."""
        strength = (field * field).sum(2) + 1e-9
        lead = (strength[:, 1] - strength[:, 0]) / strength.sum(1)
        reflects = (lead * SHARPNESS).sigmoid() if soft else (lead > 0).to(lead.dtype)
        serving = torch.stack([1 - reflects, reflects], 1) * strength.rsqrt()
        through = (field * serving[:, :, None]).flatten(2) @ users.paths.transpose(1, 2)
        real, imaginary = ((through * users.on_side).sum(1) / (self._elements + 1)).chunk(2, 1)
        return torch.stack([real + users.direct, imaginary], 1)

    def _loads(self, users: _Users, log_gain: Tensor) -> Tensor:
        """Minus the log of the level that each user affords, if the strongest is decoded first."""
        weaker = (log_gain[:, :, None] > log_gain[:, None]) * users.rate[:, None]
        return users.log_need + weaker.sum(-1) * users.is_noma * math.log(2) - log_gain

    def _features(self, users: _Users, log_size: Tensor, mix: Tensor) -> Tensor:
        """[B, U, FEATURES] of order 1. Two tell how near a user is to being the bottleneck."""
        log_gain = log_size + users.log_reach
        loads = self._loads(users, log_gain)
        behind = loads - loads.amax(1, keepdim=True)
        weight = ((mix * mix).sum(1) + 1e-6).sqrt()
        changing = [
            2 * (behind / 2).tanh() + 1,
            2 * (2 * behind).exp(),
            ((log_size - TYPICAL_LOG_SIZE) / 2).tanh(),
            _centred(log_gain),
            weight / (weight.mean(1, keepdim=True) + FIRST_FIELD) - 1,
        ]
        return torch.cat([users.fixed, torch.stack(changing, -1)], -1)

    def _status(self, users: _Users, loads: Tensor, seen: dict[str, Tensor]) -> Tensor:
        """The top level and the time left, each on two scales; log(Υ/Υ*); the least allowance."""
        level = (-loads.amax(1) - TYPICAL_LOG_LEVEL).clamp(-5, 5)
        time_left = seen["time_left"][:, 0]
        log_ratio = seen["log_ratio"][:, 0].clamp(-2, 2)
        status = [level / 2, (-level).exp().clamp(max=20) / 4, 4 * time_left - 2]
        status += [3 * (-8 * time_left).exp(), 5 * log_ratio, 4 * users.allowance.amin(1) - 2]
        return torch.stack(status, 1)

    def export(self) -> tuple[dict[str, Any], dict[str, Array]]:
        weights = {name: value.cpu().numpy().copy() for name, value in self.state_dict().items()}
        return {"kind": "surface"}, weights


def _centred(logs: Tensor) -> Tensor:
    return ((logs - logs.mean(1, keepdim=True)) / 3).tanh()
