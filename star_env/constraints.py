"""The limits of a round: energy is enforced; QoS, MSE and decoding order are charged for."""

import math

from star_env.arrays import Floats, Records
from star_env.jit import Stage, bind, kernel
from star_env.scenario import Scenario
from star_env.state import State

TOLERANCE = 1e-4
"""A round is feasible if each of its three costs is at most this."""


@kernel
def _spend(asked: Floats, users: Records) -> None:
    for b in range(len(users)):
        for u in range(users.shape[1]):
            user = users[b, u]
            user.power = min(asked[b, u], user.peak, user.energy)
            user.energy -= user.power


def spending(state: State) -> Stage:
    return bind(_spend, state.asked, state.users)


@kernel
def _shortfall(have: float, need: float) -> float:
    return 1 - have / need if have < need else 0.0


@kernel
def _charge(
    episodes: Records, users: Records, noma: int, max_mse: float, weight: float, penalty: float
) -> None:
    for b, episode in enumerate(episodes):
        next_gain = qos = order = 0.0
        for k in range(noma, users.shape[1]):
            next_gain = max(next_gain, users[b, k].gain)
        for n in range(noma - 1, -1, -1):
            user = users[b, n]
            qos += _shortfall(user.rate, user.min_rate) / noma
            order += _shortfall(math.sqrt(user.gain), math.sqrt(next_gain)) / noma
            next_gain = user.gain
        episode.qos_cost = qos
        episode.mse_cost = _shortfall(max_mse, episode.mse)
        episode.order_cost = order
        episode.cost = qos + episode.mse_cost + order
        episode.feasible = max(qos, episode.mse_cost, order) <= TOLERANCE
        episode.penalty = weight * episode.cost + (0.0 if episode.feasible else penalty)


def charging(scenario: Scenario, state: State) -> Stage:
    prices = scenario.cost_weight, scenario.infeasible_penalty
    return bind(
        _charge, state.episodes, state.users, scenario.noma_users, scenario.max_mse, *prices
    )
