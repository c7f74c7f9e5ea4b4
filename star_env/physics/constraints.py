"""The limits of a round: energy is enforced; QoS, MSE and decoding order are charged for."""

import math

from star_env.physics.state import State
from star_env.plumbing.arrays import Floats, Records
from star_env.plumbing.jit import Stage, bind, inline_kernel, kernel
from star_env.scenario import Scenario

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


@inline_kernel
def _shortfall(have: float, need: float) -> float:
    return 1 - have / need if have < need else 0.0


@inline_kernel
def qos_cost(users: Records, noma: int) -> float:
    """The mean over n < N of max(0, 1 - rate[n] / min_rate[n]), for one episode's users [U]."""
    cost = 0.0
    for n in range(noma - 1, -1, -1):
        cost += _shortfall(users[n].rate, users[n].min_rate) / noma
    return cost


@inline_kernel
def overflow_cost(users: Records, supply: Records, noma: int, buffer: float) -> float:
    """The QoS cost with queues: the mean over n < N of min(1, lost[n] / min_rate[n]).

    What is lost is the part of queue + arrivals - rate that the buffer cannot hold.
    """
    cost = 0.0
    for n in range(noma):
        lost = supply[n].queue + supply[n].arrivals - users[n].rate - buffer
        if lost > 0:
            cost += min(lost / users[n].min_rate, 1.0) / noma
    return cost


@inline_kernel
def delivered(user: Records, supply: Records, buffer: float) -> float:
    """A NOMA user's rate as it counts. With a queue, no more than was waiting."""
    return min(user.rate, supply.queue + supply.arrivals) if buffer else user.rate


@inline_kernel
def mse_cost(mse: float, max_mse: float) -> float:
    """max(0, 1 - ε₀ / mse), from those two numbers."""
    return _shortfall(max_mse, mse)


@inline_kernel
def order_cost(users: Records, noma: int) -> float:
    """The mean over n < N of max(0, 1 - |h̄[n]| / |h̄[next]|), for one episode's users [U].

    After the last NOMA user comes the strongest AirFL user.
    """
    next_gain = cost = 0.0
    for k in range(noma, len(users)):
        next_gain = max(next_gain, users[k].gain)
    for n in range(noma - 1, -1, -1):
        cost += _shortfall(math.sqrt(users[n].gain), math.sqrt(next_gain)) / noma
        next_gain = users[n].gain
    return cost


@kernel
def _charge(
    episodes: Records,
    users: Records,
    supply: Records,
    noma: int,
    adaptive: bool,
    buffer: float,
    max_mse: float,
    weight: float,
    penalty: float,
    rate_weight: float,
) -> None:
    for b, episode in enumerate(episodes):
        qos = (
            overflow_cost(users[b], supply[b], noma, buffer) if buffer else qos_cost(users[b], noma)
        )
        episode.qos_cost = qos
        mse = episode.mse_cost = mse_cost(episode.mse, max_mse)
        order = episode.order_cost = 0.0 if adaptive else order_cost(users[b], noma)
        episode.cost = qos + mse + order
        episode.feasible = max(qos, mse, order) <= TOLERANCE
        episode.penalty = weight * episode.cost + (0.0 if episode.feasible else penalty)
        for n in range(noma if rate_weight else 0):
            episode.penalty -= rate_weight * delivered(users[b, n], supply[b, n], buffer)


def charging(scenario: Scenario, state: State) -> Stage:
    return bind(
        _charge,
        state.episodes,
        state.users,
        state.supply,
        scenario.noma_users,
        scenario.adaptive,
        scenario.buffer or 0.0,
        scenario.max_mse,
        scenario.cost_weight,
        scenario.infeasible_penalty,
        scenario.rate_weight,
    )
