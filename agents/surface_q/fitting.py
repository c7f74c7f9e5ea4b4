"""Fitting the critic's model of one round to what was observed."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from agents.surface_q.critic import Critic, Prediction
from agents.surface_q.design import TYPICAL_LOSS
from agents.surface_q.experience import Rounds, features_of
from agents.surface_q.view import round_context, user_context

_TYPICAL_RECOVERY = -3.0  # As a log.
_FAINT_SPENDING = 3e-5  # In shares of a user's energy.
_LEAST_FEASIBLE = 100  # Rounds, from which to tell the kind of reward.
_UNIT_SHARE = 0.1

# The weights of the errors.
_VALUE_WEIGHT = 3.0
_QUEUE_WEIGHT = 10.0
_INFEASIBLE_WEIGHT = 0.2  # The search crosses infeasible ground, so the model must be sane there.


class Samples(NamedTuple):
    """One row for each round of each episode."""

    gains: Tensor
    entries: Tensor
    users: Tensor  # The contexts.
    status: Tensor
    reward: Tensor
    feasible: Tensor
    log_ratio: Tensor
    ratio_change: Tensor
    queue_change: Tensor
    spent: Tensor
    unspilled: Tensor  # 0 where a battery overflowed, which hides what was spent.

    def at(self, rows: Tensor) -> "Samples":
        return Samples._make(part.index_select(0, rows) for part in self)


def samples_of(rounds: Rounds) -> Samples:
    features = features_of(rounds)
    change = rounds["energy_change"]
    income = np.zeros_like(change)
    for harvest in (-1, 1):  # A user who sends nothing shows what its harvest brings.
        alike = features.harvest == harvest
        income[alike] = change[alike].max(initial=0)
    known = rounds | {
        "users": user_context(features),
        "status": round_context(features),
        "spent": np.maximum(income - change, 0),
        "unspilled": (features.energy + change < 1 - 1e-6) | (income == 0),
    }
    parts = (torch.tensor(known[name], dtype=torch.float32) for name in Samples._fields)
    return Samples._make(part.flatten(0, 1) for part in parts)


def reward_unit(samples: Samples) -> float:
    """0 as long as a feasible round's reward looks like the fall of the observed log ratio.

    Such a reward is a loss, of which later rounds give some back. Any other is taken as it
    comes, on a scale that is linear up to this unit and logarithmic beyond.
    """
    feasible = samples.feasible > 0
    if feasible.sum() < _LEAST_FEASIBLE:
        return 0.0
    reward = samples.reward[feasible]
    fall = -samples.ratio_change[feasible]
    if (reward - fall).abs().median() < 0.9 * fall.abs().median():
        return 0.0
    return max(_UNIT_SHARE * float(reward.abs().median()), 1e-9)


def recovery(critic: Critic, status: Tensor) -> Tensor:
    """The share of the log ratio that a round gives back as reward, whatever the action."""
    return (critic.recovery(status)[..., 0] + _TYPICAL_RECOVERY).exp()


def _robust(miss: Tensor, tolerance: float) -> Tensor:
    return functional.smooth_l1_loss(miss, torch.zeros_like(miss), reduction="none", beta=tolerance)


def _value_miss(critic: Critic, prediction: Prediction, batch: Samples) -> Tensor:
    """A relative error, since rounds differ by orders of magnitude."""
    if critic.unit:
        return (prediction.value - (-batch.reward / critic.unit).asinh()) * batch.feasible
    back = recovery(critic, batch.status) * batch.log_ratio
    lost = (prediction.value.clamp(max=10) + TYPICAL_LOSS).exp()
    # A penalty hides the loss of an infeasible round, but the observation shows it.
    fall = torch.where(batch.feasible > 0, batch.reward, -batch.ratio_change)
    return (back - lost - fall) / (lost + 0.3 * back.abs() + fall.abs() + 1e-9).detach()


def _supply_error(prediction: Prediction, batch: Samples) -> Tensor:
    spending = prediction.log_spending.clamp(max=5).exp()
    miss = ((spending + _FAINT_SPENDING) / (batch.spent + _FAINT_SPENDING)).log()
    of_queues = _robust(prediction.queue_change - batch.queue_change, 0.01)
    return (_robust(miss, 0.1) * batch.unspilled + _QUEUE_WEIGHT * of_queues).mean(1)


def model_error(critic: Critic, batch: Samples, sharpness: float) -> Tensor:
    prediction = critic(batch.gains, batch.entries, batch.users, batch.status, sharpness)
    feasible = batch.feasible > 0
    of_value = _VALUE_WEIGHT * _robust(_value_miss(critic, prediction, batch), 0.05)
    of_outcome = of_value + _supply_error(prediction, batch)
    risk = -(-prediction.hazard - 1e-9).expm1()
    of_penalty = (prediction.log_penalty - (-batch.reward).clamp(min=1e-3).log()) ** 2
    if_feasible = of_outcome + prediction.hazard
    if_not = _INFEASIBLE_WEIGHT * of_outcome + of_penalty - risk.log()
    return torch.where(feasible, if_feasible, if_not).mean()
