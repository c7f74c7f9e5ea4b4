"""The adjoint method: the prices of energy and queues, from the learned model's gradients.

The state that a round leaves is the users' energies and then the queues. Its costate, the gradient
of all later costs, is passed back through played episodes. Returns are too noisy to show it.
"""

import numpy as np
import torch
from torch import Tensor

from agents.surface_q.critic import WEIGHT_KNOTS, Critic, Prediction
from agents.surface_q.design import ROUND_WEIGHTS, TYPICAL_LOSS, TYPICAL_PRICE, round_weight_at
from agents.surface_q.experience import Rounds, features_of
from agents.surface_q.fitting import recovery, samples_of
from agents.surface_q.view import ALLOWANCE, QUEUE_SCALE, WAITING, round_context
from star_env.plumbing.arrays import Floats

_MOST_RECOVERY = 0.5


@torch.no_grad()
def round_weights(critic: Critic, rounds: Rounds) -> Tensor:
    """[T] the share of a round's loss that the later rounds do not give back."""
    status = torch.from_numpy(round_context(features_of(rounds)))
    kept = (1 - recovery(critic, status).clamp(max=_MOST_RECOVERY)).log().mean(1)
    return (kept.flip(0).cumsum(0).flip(0) - kept).exp()


def at_knots(weights: Tensor) -> Tensor:
    """The round weights at evenly spaced shares of the rounds left."""
    time_left = np.arange(1, len(weights) + 1) / len(weights)
    knots = np.linspace(0, 1, WEIGHT_KNOTS)
    return torch.tensor(np.interp(knots, time_left, weights.flip(0).numpy()))


def replay_probabilities(critic: Critic, rounds: Rounds) -> Floats:
    """[T · episodes] half even, and half by round weight, since late rounds make the return."""
    time_left = rounds["time_left"].ravel()
    weights = np.ones(len(time_left))
    if not critic.unit:  # Any other reward lasts, and so counts alike in all rounds.
        weights = round_weight_at(time_left, critic.get_buffer(ROUND_WEIGHTS).numpy())
    return (1 / len(weights) + weights / weights.sum()) / 2


def _round_cost(critic: Critic, prediction: Prediction, weight: Tensor, wary: Tensor) -> Tensor:
    """[episodes] what a round adds to the final loss, with its risk counted `wary` times."""
    value = prediction.value
    cost = critic.unit * value.sinh() if critic.unit else weight * (value + TYPICAL_LOSS).exp()
    at_risk = (prediction.log_penalty.exp() + (-cost).relu()).detach()
    risk = -(-prediction.hazard).expm1()
    return cost + wary * at_risk * risk


def costate_prices(critic: Critic, rounds: Rounds, weights: Tensor, queues: int) -> Tensor:
    """[T, episodes, U, 2] what a share more of energy spent, or of queue left, cost later.

    Each round takes one backward pass, through its Hamiltonian: its cost, plus the changes of the
    state at the later rounds' prices. No Jacobian is formed, so the work is linear in U.
    """
    length, episodes, users = rounds["energy"].shape
    samples = samples_of(rounds)
    # A round that explored is near a limit by chance, where the slopes are steep and mean little.
    greedy = torch.from_numpy(1 - rounds["explored"])
    wary = greedy / greedy.mean().clamp(min=0.1)
    # Below the peak, an allowance is proportional to the energy.
    per_energy = torch.from_numpy((rounds["allowance"] < 0.999) / (rounds["energy"] + 1e-3))
    prices = torch.zeros(length, episodes, users, 2)
    energy_price, queue_price = torch.zeros(episodes, users), torch.zeros(episodes, queues)
    for t in reversed(range(length)):
        now = samples.at(torch.arange(t * episodes, (t + 1) * episodes))
        energy_price = energy_price * now.unspilled
        prices[t, ..., 0] = energy_price
        prices[t, :, :queues, 1] = queue_price
        prediction = critic(now.gains, now.entries, now.users.requires_grad_(), now.status)
        hamiltonian = (
            _round_cost(critic, prediction, weights[t], wary[t]).sum()
            + (energy_price * prediction.log_spending.exp()).sum()
            + (queue_price * prediction.queue_change[:, :queues]).sum()
        )
        (slopes,) = torch.autograd.grad(hamiltonian, now.users)
        energy_price = energy_price - slopes[..., ALLOWANCE] * per_energy[t]
        queue_price = queue_price + QUEUE_SCALE * slopes[:, :queues, WAITING]
    return prices.nan_to_num(0, 0, 0).relu()


def price_error(critic: Critic, context: Tensor, prices: Tensor) -> Tensor:
    """A Poisson loss, whose best prediction is the mean, scaled so that small prices count too."""
    logs = critic.prices(context) + TYPICAL_PRICE
    expected = logs.clamp(max=20).exp()
    return ((expected - prices * logs) / (expected + 0.1 * prices.mean(0) + 1e-6).detach()).mean()
