"""The critic's cost of eight candidate actions at once, and its gradients by backpropagation.

    cost = loss - earnings + energy price · spending + queue price · queue + at risk · hazard

`evaluate` lists the steps. A test holds the results equal to those of the critic in torch.
"""

from typing import NamedTuple

import numpy as np

from agents.surface_q import design
from agents.surface_q.design import COARSE_LEAD, HAZARD_UNIT, POOLS, QUEUE_UNIT, TYPICAL_HAZARD
from agents.surface_q.lanes_math import asinh, exp, log, softplus
from agents.surface_q.small_network import GRADIENT, VALUE, backward, forward, workspace
from star_env.plumbing.arrays import Floats
from star_env.plumbing.jit import inline_kernel, kernel
from star_env.plumbing.lanes import WIDTH, Lanes, above, larger, load, smaller, spread, store

_MESSAGE, _USER, _ROUND = ((one.inputs, one.hidden, one.outputs) for one in design.SHAPES.values())
_MESSAGE_OUT, _USER_OUT, _ROUND_OUT = (one.inputs + one.hidden for one in design.SHAPES.values())

# The rows of a user's tape. The first `POOLS` hold its share in each pool.
_ROWS = POOLS + 7
_PENALTY_SHARE, _FINE, _FINE_SLOPE, _LEAD_SLOPE, _AFTER, _HAZARD_SLOPE, _SPENT = range(POOLS, _ROWS)


class ConditionedCritic(NamedTuple):
    """The small networks' matrices for one round, and the prices of that round's outcomes."""

    message: Floats  # [N, ·, ·]
    user: Floats  # [U, ·, ·]
    round: Floats  # [1, ·, ·]
    prices: Floats  # [U, 2], of a share of energy and of the queue
    value: Floats  # [2]: a value v costs value[0]·exp(v) - value[1]·exp(-v).


class Smoothing(NamedTuple):
    """A search begins on a smoothed critic, so that it can cross infeasible regions."""

    sharpness: float
    fine_lead: float
    risk_cap: float  # The most that a hazard of 1 weighs, in units of the other costs.


class Candidates(NamedTuple):
    """The last axis of each array holds the eight candidates."""

    gains: Floats  # [U] log gains
    entries: Floats  # [N + 1] power entries, of which the last is the level
    by_gain: Floats  # The cost's gradients.
    by_entry: Floats
    message: Floats  # The networks' workspaces.
    user: Floats
    round: Floats
    tape: Floats  # What the forward pass keeps for the backward pass.


@kernel
def candidates_for(critic: ConditionedCritic) -> Candidates:
    users, noma = len(critic.user), len(critic.message)
    return Candidates(
        gains=np.zeros((users, WIDTH), np.float32),
        entries=np.zeros((noma + 1, WIDTH), np.float32),
        by_gain=np.zeros((users, WIDTH), np.float32),
        by_entry=np.zeros((noma + 1, WIDTH), np.float32),
        message=workspace(critic.message, _MESSAGE),
        user=workspace(critic.user, _USER),
        round=workspace(critic.round, _ROUND),
        tape=np.zeros((users, _ROWS, WIDTH), np.float32),
    )


@inline_kernel
def _output(user: Floats, u: int, output: int) -> Lanes:
    return load(user, (u, VALUE, _USER_OUT + output))


@inline_kernel
def _forward_messages(critic: ConditionedCritic, now: Candidates) -> None:
    for n in range(len(now.message)):
        entry = load(now.entries, (n,))
        store(now.message, (n, VALUE, 0), entry)
        forward(critic.message, now.message, n, _MESSAGE)
        message = entry + load(now.message, (n, VALUE, _MESSAGE_OUT))
        store(now.user, (n, VALUE, design.MESSAGE), message)


@inline_kernel
def _forward_users(critic: ConditionedCritic, smoothing: Smoothing, now: Candidates) -> None:
    """Users go from last to first, since each has a lead over the strongest one after it."""
    gains, user, tape = now.gains, now.user, now.tape
    strongest = load(gains, (len(gains) - 1,)) - design.LAST_LEAD
    for u in range(len(gains) - 1, -1, -1):
        gain, weaker = load(gains, (u,)), spread(0)
        for n in range(len(now.message)):
            weaker += above(gain, load(gains, (n,))) * load(user, (n, VALUE, design.MESSAGE))
        coarse, coarse_slope = asinh((gain - strongest) * COARSE_LEAD)
        fine, fine_slope = asinh((gain - strongest) * smoothing.fine_lead)
        store(tape, (u, _LEAD_SLOPE), coarse_slope * COARSE_LEAD)
        store(tape, (u, _FINE), fine)
        store(tape, (u, _FINE_SLOPE), fine_slope * smoothing.fine_lead)
        store(tape, (u, _AFTER), strongest)
        strongest = larger(strongest, gain)
        store(user, (u, VALUE, design.GAIN), gain)
        store(user, (u, VALUE, design.LEAD), coarse)
        store(user, (u, VALUE, design.WEAKER), weaker)
        forward(critic.user, user, u, _USER)


@inline_kernel
def _soft_maximum(user: Floats, tape: Floats, output: int, sharpness: float, row: int) -> Lanes:
    """Pool an output over the users, and keep each user's share in `row` of the tape."""
    most, total = _output(user, 0, output), spread(0)
    for u in range(1, len(user)):
        most = larger(most, _output(user, u, output))
    for u in range(len(user)):
        share = exp((_output(user, u, output) - most) * sharpness)
        store(tape, (u, row), share)
        total += share
    inverse = 1 / total
    for u in range(len(user)):
        store(tape, (u, row), load(tape, (u, row)) * inverse)
    return most + log(total) * (1 / sharpness)


@inline_kernel
def _forward_round(critic: ConditionedCritic, smoothing: Smoothing, now: Candidates) -> None:
    for pool in range(POOLS):
        sharpness = smoothing.sharpness if pool < design.SUM else 1.0
        store(now.round, (0, VALUE, pool), _soft_maximum(now.user, now.tape, pool, sharpness, pool))
    store(now.round, (0, VALUE, design.LEVEL), load(now.entries, (len(now.message),)))
    forward(critic.round, now.round, 0, _ROUND)


@inline_kernel
def _value_cost(critic: ConditionedCritic, now: Candidates) -> tuple[Lanes, Lanes]:
    """What a feasible round loses, and what it earns."""
    value = load(now.round, (0, VALUE, _ROUND_OUT + design.VALUE))
    growth = exp(value + load(now.round, (0, VALUE, design.WORST)))
    lost, earned = growth * critic.value[0], critic.value[1] / growth
    store(now.round, (0, GRADIENT, _ROUND_OUT + design.VALUE), lost + earned)
    return lost, earned


@inline_kernel
def _supply_cost(critic: ConditionedCritic, now: Candidates) -> tuple[Lanes, Lanes]:
    """What the spent energy will cost later rounds, and what the queues will."""
    user, prices = now.user, critic.prices
    scale = load(now.round, (0, VALUE, _ROUND_OUT + design.SCALE)) + design.TYPICAL_SPENDING
    spent, queued = spread(0), spread(0)
    for u in range(len(user)):
        own = exp(_output(user, u, design.SPENDING) + scale) * prices[u, 0]
        store(now.tape, (u, _SPENT), own)
        spent += own
        queued += _output(user, u, design.QUEUE) * prices[u, 1]
        store(user, (u, GRADIENT, _USER_OUT + design.QUEUE), spread(prices[u, 1] * QUEUE_UNIT))
    store(now.round, (0, GRADIENT, _ROUND_OUT + design.SCALE), spent)
    return spent, queued * QUEUE_UNIT


@inline_kernel
def _risk_cost(now: Candidates, forgone: Lanes, most_at_risk: Lanes) -> Lanes:
    """The hazard times the penalty and the forgone earnings. The cap applies to gradients only."""
    user, tape = now.user, now.tape
    shared = load(now.round, (0, VALUE, _ROUND_OUT + design.SHARED_HAZARD))
    hazard, shared_slope = softplus(shared * HAZARD_UNIT + TYPICAL_HAZARD)
    for u in range(len(user)):
        edge = _output(user, u, design.EDGE) * load(tape, (u, _FINE))
        logit = _output(user, u, design.HAZARD) + edge
        own, slope = softplus(logit * HAZARD_UNIT + TYPICAL_HAZARD)
        store(tape, (u, _HAZARD_SLOPE), slope)
        hazard += own
    log_penalty = _soft_maximum(user, tape, design.PENALTY, 1.0, _PENALTY_SHARE)
    penalty = exp(log_penalty + design.TYPICAL_PENALTY)
    at_risk = penalty + forgone

    capped = smaller(most_at_risk / at_risk, 1)
    by_hazard = capped * at_risk * HAZARD_UNIT
    store(now.round, (0, GRADIENT, _ROUND_OUT + design.SHARED_HAZARD), by_hazard * shared_slope)
    for u in range(len(user)):
        by_logit = by_hazard * load(tape, (u, _HAZARD_SLOPE))
        by_penalty = capped * hazard * penalty * load(tape, (u, _PENALTY_SHARE))
        store(user, (u, GRADIENT, _USER_OUT + design.HAZARD), by_logit)
        store(user, (u, GRADIENT, _USER_OUT + design.EDGE), by_logit * load(tape, (u, _FINE)))
        store(user, (u, GRADIENT, _USER_OUT + design.PENALTY), by_penalty)
    return at_risk * hazard


@inline_kernel
def _backward_users(critic: ConditionedCritic, now: Candidates) -> None:
    user, whole, tape = now.user, now.round, now.tape
    by_value = load(whole, (0, GRADIENT, _ROUND_OUT + design.VALUE))
    store(whole, (0, GRADIENT, design.WORST), load(whole, (0, GRADIENT, design.WORST)) + by_value)
    for u in range(len(user)):
        for pool in range(POOLS):
            gradient = load(whole, (0, GRADIENT, pool)) * load(tape, (u, pool))
            if pool == design.SPENDING:
                gradient += load(tape, (u, _SPENT))
            store(user, (u, GRADIENT, _USER_OUT + pool), gradient)
        backward(critic.user, user, u, _USER)


@inline_kernel
def _backward_gains(now: Candidates) -> None:
    """A lead falls with the gain of whichever later user is the strongest."""
    user, tape, by_earlier_leads = now.user, now.tape, spread(0)
    for u in range(len(user)):
        edge = _output(user, u, design.EDGE) * load(tape, (u, _FINE_SLOPE))
        by_lead = load(user, (u, GRADIENT, design.LEAD)) * load(tape, (u, _LEAD_SLOPE))
        by_lead += load(user, (u, GRADIENT, _USER_OUT + design.HAZARD)) * edge
        by_lead *= u < len(user) - 1
        as_strongest = by_earlier_leads * above(load(now.gains, (u,)), load(tape, (u, _AFTER)))
        store(now.by_gain, (u,), load(user, (u, GRADIENT, design.GAIN)) + by_lead - as_strongest)
        by_earlier_leads += by_lead - as_strongest


@inline_kernel
def _backward_entries(critic: ConditionedCritic, now: Candidates) -> None:
    user, noma = now.user, len(now.message)
    for n in range(noma):
        gradient = load(user, (n, GRADIENT, design.MESSAGE))
        for u in range(len(user)):
            stronger = above(load(now.gains, (u,)), load(now.gains, (n,)))
            gradient += load(user, (u, GRADIENT, design.WEAKER)) * stronger
        store(now.message, (n, GRADIENT, _MESSAGE_OUT), gradient)
        backward(critic.message, now.message, n, _MESSAGE)
        store(now.by_entry, (n,), gradient + load(now.message, (n, GRADIENT, 0)))
    store(now.by_entry, (noma,), load(now.round, (0, GRADIENT, design.LEVEL)))


@inline_kernel
def evaluate(
    critic: ConditionedCritic, smoothing: Smoothing, now: Candidates
) -> tuple[Lanes, Lanes]:
    """Each candidate's cost, and the size of its part without risk. Fills in the gradients."""
    _forward_messages(critic, now)
    _forward_users(critic, smoothing, now)
    _forward_round(critic, smoothing, now)
    # Each part of the cost also sets the gradients of the outputs that it reads.
    lost, earned = _value_cost(critic, now)
    spent, queued = _supply_cost(critic, now)
    size = lost + earned + spent
    risk = _risk_cost(now, forgone=larger(earned - lost, 0), most_at_risk=size * smoothing.risk_cap)
    backward(critic.round, now.round, 0, _ROUND)
    _backward_users(critic, now)
    _backward_gains(now)
    _backward_entries(critic, now)
    return lost - earned + spent + queued + risk, size
