"""The critic in torch, for training. `design.py` describes it."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from agents.surface_q import design
from agents.surface_q.design import Shape
from agents.surface_q.view import PRICE_CONTEXT, ROUND_CONTEXT, USER_CONTEXT

WEIGHT_KNOTS = 101
_WIDTH = 32
_LEAST_LOGIT = -30.0  # Numbers below float32's normal range are very slow.


def _mlp(*sizes: int) -> nn.Sequential:
    """Linear layers with hard swishes between them. Its outputs start at 0."""
    network = nn.Sequential(nn.Linear(sizes[0], sizes[1]))
    for inputs, outputs in pairwise(sizes[1:]):
        network.extend([nn.Hardswish(), nn.Linear(inputs, outputs)])
    for parameter in network[-1].parameters():
        nn.init.zeros_(parameter)
    return network


class _Conditioned(nn.Module):
    def __init__(self, shape: Shape, context: int) -> None:
        super().__init__()
        self._shape = shape
        self.context = _mlp(context, _WIDTH, shape.conditioned)
        self.first = nn.Parameter(torch.randn(shape.hidden, shape.inputs) * shape.inputs**-0.5)
        self.second = nn.Parameter(0.01 * torch.randn(shape.outputs, shape.hidden))
        nn.init.normal_(self.context.get_parameter("2.bias")[: shape.hidden])

    def forward(self, inputs: Tensor, context: Tensor) -> Tensor:
        """[inputs, ...] and [context, ...] give [outputs, ...]. Features first is twice as fast."""
        count, hidden, outputs = self._shape
        x, conditioned = inputs.flatten(1), context.flatten(1)
        for layer in self.context:
            if isinstance(layer, nn.Linear):
                conditioned = layer.bias[:, None].addmm(layer.weight, conditioned)
            else:
                conditioned = layer(conditioned)
        bias, slopes, offset = conditioned.split([hidden, outputs * count, outputs])
        around = (slopes.unflatten(0, (outputs, count)) * x).sum(1) + offset
        predicted = around.addmm(self.second, functional.hardswish(bias.addmm(self.first, x)))
        return predicted.unflatten(1, inputs.shape[1:])


class Prediction(NamedTuple):
    """What the critic expects of a round."""

    value: Tensor  # The log of a loss, or the asinh of minus a reward, if the round is feasible.
    hazard: Tensor  # It is feasible with probability exp(-hazard).
    log_penalty: Tensor  # Of minus its reward, if it is not.
    log_spending: Tensor  # [..., U], in shares of a user's energy
    queue_change: Tensor  # [..., U]


class Critic(nn.Module):
    """A model of one round, and what its outcomes cost the later ones."""

    unit: Tensor  # What `fitting.reward_unit` found.

    def __init__(self) -> None:
        super().__init__()
        self.message = _Conditioned(design.MESSAGE_SHAPE, USER_CONTEXT)
        self.user = _Conditioned(design.USER_SHAPE, USER_CONTEXT)
        self.round = _Conditioned(design.ROUND_SHAPE, ROUND_CONTEXT)
        self.recovery = _mlp(ROUND_CONTEXT, _WIDTH, 1)
        self.prices = _mlp(PRICE_CONTEXT, _WIDTH, _WIDTH, 2)
        self.register_buffer(design.ROUND_WEIGHTS, torch.ones(WEIGHT_KNOTS))
        self.register_buffer("unit", torch.zeros(1))
        self.register_buffer(design.TYPICAL_SCALE, torch.zeros(1))  # 0 until a round is played.

    def model_parameters(self) -> list[nn.Parameter]:
        networks = self.message, self.user, self.round, self.recovery
        return [parameter for network in networks for parameter in network.parameters()]

    def forward(
        self,
        gains: Tensor,
        entries: Tensor,
        users: Tensor,
        status: Tensor,
        sharpness: float = design.SHARPNESS,
    ) -> Prediction:
        """From log gains [B, U], N power entries and the level [B, N + 1], and the contexts."""
        gains, entries = gains.T.contiguous(), entries.T.contiguous()
        users = users.permute(2, 1, 0).contiguous()
        margins, level = entries[:-1], entries[-1:]
        noma = len(margins)
        messages = margins + self.message(margins[None], users[:, :noma])[0]
        weaker = ((gains[:, None] > gains[:noma]) * messages).sum(1)
        strongest_after = gains[1:].flip(0).cummax(0).values.flip(0)
        lead = functional.pad(gains[:-1] - strongest_after, (0, 0, 0, 1), value=design.LAST_LEAD)
        own = functional.pad(messages, (0, 0, 0, len(gains) - noma))
        inputs = torch.stack([gains, (design.COARSE_LEAD * lead).asinh(), weaker, own])
        predicted = self.user(inputs, users)

        worst = (sharpness * predicted[: design.SUM]).logsumexp(1) / sharpness
        sums = predicted[design.SUM : design.POOLS].logsumexp(1)
        value, scale, shared = self.round(torch.cat([worst, sums, level]), status.T)
        spending, hazard, penalty, queue, edge = predicted[design.SPENDING :]
        hazards = torch.cat([hazard + edge * (design.FINE_LEAD * lead).asinh(), shared[None]])
        logits = (design.HAZARD_UNIT * hazards + design.TYPICAL_HAZARD).clamp(min=_LEAST_LOGIT)
        return Prediction(
            value=value + worst[design.WORST],
            hazard=functional.softplus(logits).sum(0),
            log_penalty=penalty.logsumexp(0) + design.TYPICAL_PENALTY,
            log_spending=(spending + scale + design.TYPICAL_SPENDING).T,
            queue_change=design.QUEUE_UNIT * queue.T,
        )
