"""The critic's verdict on eight candidates, and its slopes. A test holds it equal to torch's."""

from typing import NamedTuple

import numpy as np

from agents.surface_q import design
from agents.surface_q.design import (
    COARSE_LEAD,
    HAZARD_UNIT,
    LAST_LEAD,
    POOLS,
    QUEUE_UNIT,
    TYPICAL_HAZARD,
    TYPICAL_PENALTY,
    TYPICAL_SPENDING,
)
from agents.surface_q.lanes_math import asinh, exp, log, softplus
from agents.surface_q.small_network import ACTIVITY, BLAME, backward, forward, workspace
from star_env.plumbing.arrays import Floats
from star_env.plumbing.jit import inline_kernel, kernel
from star_env.plumbing.lanes import WIDTH, Lanes, above, larger, load, smaller, spread, store

_MESSAGE = tuple(design.MESSAGE_SHAPE)
_USER = tuple(design.USER_SHAPE)
_ROUND = tuple(design.ROUND_SHAPE)
_MESSAGE_OUT = _MESSAGE[0] + _MESSAGE[1]
_USER_OUT = _USER[0] + _USER[1]
_ROUND_OUT = _ROUND[0] + _ROUND[1]

# The rows of a user's notes. The first `POOLS` hold its share in each pool.
_PENALTY_SHARE, _FINE, _FINE_SLOPE, _COARSE_SLOPE, _AFTER, _HAZARD_SLOPE, _SPENT, _NOTES = range(
    POOLS, POOLS + 8
)


class Tailoring(NamedTuple):
    """The critic as it is tailored to one round, and what the round's outcomes are worth."""

    message: Floats  # [N, ·, ·]
    user: Floats  # [U, ·, ·]
    round: Floats  # [1, ·, ·]
    prices: Floats  # [U, 2], of a share of energy and of the queue
    value: Floats  # [2]: a value v costs value[0]·exp(v) - value[1]·exp(-v).


class Focus(NamedTuple):
    """A search begins with a blurred critic, whose limits it may cross."""

    sharpness: float
    fine_lead: float
    caution: float  # The most that a hazard of 1 weighs, in units of the other costs.


class Starts(NamedTuple):
    """The last axis of each array holds the lanes."""

    gains: Floats  # [U]
    knobs: Floats  # [N + 1]
    by_gain: Floats  # The cost's slopes.
    by_knob: Floats
    message: Floats
    user: Floats
    round: Floats
    notes: Floats


@kernel
def starts_for(tailoring: Tailoring) -> Starts:
    users, noma = len(tailoring.user), len(tailoring.message)
    return Starts(
        np.zeros((users, WIDTH), np.float32),
        np.zeros((noma + 1, WIDTH), np.float32),
        np.zeros((users, WIDTH), np.float32),
        np.zeros((noma + 1, WIDTH), np.float32),
        workspace(tailoring.message, _MESSAGE[0]),
        workspace(tailoring.user, _USER[0]),
        workspace(tailoring.round, _ROUND[0]),
        np.zeros((users, _NOTES, WIDTH), np.float32),
    )


@inline_kernel
def _read_users(tailoring: Tailoring, focus: Focus, now: Starts) -> None:
    gains, user, notes = now.gains, now.user, now.notes
    users, noma = len(gains), len(now.message)
    for n in range(noma):
        knob = load(now.knobs, (n,))
        store(now.message, (n, ACTIVITY, 0), knob)
        forward(tailoring.message, now.message, n, *_MESSAGE)
        message = knob + load(now.message, (n, ACTIVITY, _MESSAGE_OUT))
        store(user, (n, ACTIVITY, design.MESSAGE), message)
    strongest = load(gains, (users - 1,)) - LAST_LEAD
    for u in range(users - 1, -1, -1):
        gain, weaker = load(gains, (u,)), spread(0)
        for n in range(noma):
            weaker += above(gain, load(gains, (n,))) * load(user, (n, ACTIVITY, design.MESSAGE))
        coarse, coarse_slope = asinh((gain - strongest) * COARSE_LEAD)
        fine, fine_slope = asinh((gain - strongest) * focus.fine_lead)
        store(notes, (u, _COARSE_SLOPE), coarse_slope * COARSE_LEAD)
        store(notes, (u, _FINE), fine)
        store(notes, (u, _FINE_SLOPE), fine_slope * focus.fine_lead)
        store(notes, (u, _AFTER), strongest)
        strongest = larger(strongest, gain)
        store(user, (u, ACTIVITY, design.GAIN), gain)
        store(user, (u, ACTIVITY, design.LEAD), coarse)
        store(user, (u, ACTIVITY, design.WEAKER), weaker)
        forward(tailoring.user, user, u, *_USER)


@inline_kernel
def _pool(user: Floats, notes: Floats, output: int, sharpness: float, row: int) -> Lanes:
    """The soft maximum of an output over the users. Notes each user's share in `row`."""
    most, total = load(user, (0, ACTIVITY, _USER_OUT + output)), spread(0)
    for u in range(1, len(user)):
        most = larger(most, load(user, (u, ACTIVITY, _USER_OUT + output)))
    for u in range(len(user)):
        share = exp((load(user, (u, ACTIVITY, _USER_OUT + output)) - most) * sharpness)
        store(notes, (u, row), share)
        total += share
    inverse = 1 / total
    for u in range(len(user)):
        store(notes, (u, row), load(notes, (u, row)) * inverse)
    return most + log(total) * (1 / sharpness)


@inline_kernel
def _settle(tailoring: Tailoring, focus: Focus, now: Starts) -> tuple[Lanes, Lanes]:
    """The cost, and its size without the risk. Sets the blame of the outputs that make it up."""
    user, whole, notes = now.user, now.round, now.notes
    value = load(whole, (0, ACTIVITY, _ROUND_OUT + design.VALUE))
    growth = exp(value + load(whole, (0, ACTIVITY, design.WORST)))
    lost, earned = growth * tailoring.value[0], tailoring.value[1] / growth
    scale = load(whole, (0, ACTIVITY, _ROUND_OUT + design.SCALE)) + TYPICAL_SPENDING
    shared = load(whole, (0, ACTIVITY, _ROUND_OUT + design.SHARED_HAZARD))
    hazard, shared_slope = softplus(shared * HAZARD_UNIT + TYPICAL_HAZARD)
    spent, queued = spread(0), spread(0)
    for u in range(len(user)):
        own = exp(load(user, (u, ACTIVITY, _USER_OUT + design.SPENDING)) + scale)
        store(notes, (u, _SPENT), own * tailoring.prices[u, 0])
        spent += own * tailoring.prices[u, 0]
        queued += load(user, (u, ACTIVITY, _USER_OUT + design.QUEUE)) * tailoring.prices[u, 1]
        edge = load(user, (u, ACTIVITY, _USER_OUT + design.EDGE)) * load(notes, (u, _FINE))
        logit = load(user, (u, ACTIVITY, _USER_OUT + design.HAZARD)) + edge
        own, slope = softplus(logit * HAZARD_UNIT + TYPICAL_HAZARD)
        store(notes, (u, _HAZARD_SLOPE), slope)
        hazard += own

    penalty = exp(_pool(user, notes, design.PENALTY, 1.0, _PENALTY_SHARE) + TYPICAL_PENALTY)
    at_risk = penalty + larger(earned - lost, 0)  # An infeasible round earns nothing.
    usual = lost + earned + spent
    heed = smaller(usual * focus.caution / at_risk, 1)
    by_hazard = heed * at_risk * HAZARD_UNIT
    store(whole, (0, BLAME, _ROUND_OUT + design.VALUE), lost + earned)
    store(whole, (0, BLAME, _ROUND_OUT + design.SCALE), spent)
    store(whole, (0, BLAME, _ROUND_OUT + design.SHARED_HAZARD), by_hazard * shared_slope)
    for u in range(len(user)):
        by_logit = by_hazard * load(notes, (u, _HAZARD_SLOPE))
        by_penalty = heed * hazard * penalty * load(notes, (u, _PENALTY_SHARE))
        store(user, (u, BLAME, _USER_OUT + design.HAZARD), by_logit)
        store(user, (u, BLAME, _USER_OUT + design.EDGE), by_logit * load(notes, (u, _FINE)))
        store(user, (u, BLAME, _USER_OUT + design.PENALTY), by_penalty)
        store(
            user, (u, BLAME, _USER_OUT + design.QUEUE), spread(tailoring.prices[u, 1] * QUEUE_UNIT)
        )
    return lost - earned + spent + queued * QUEUE_UNIT + at_risk * hazard, usual


@inline_kernel
def _blame_users(tailoring: Tailoring, now: Starts) -> None:
    user, whole, notes = now.user, now.round, now.notes
    by_value = load(whole, (0, BLAME, _ROUND_OUT + design.VALUE))
    store(whole, (0, BLAME, design.WORST), load(whole, (0, BLAME, design.WORST)) + by_value)
    for u in range(len(user)):
        for pool in range(POOLS):
            blame = load(whole, (0, BLAME, pool)) * load(notes, (u, pool))
            if pool == design.SPENDING:
                blame += load(notes, (u, _SPENT))
            store(user, (u, BLAME, _USER_OUT + pool), blame)
        backward(tailoring.user, user, u, *_USER)


@inline_kernel
def _blame_gains(now: Starts) -> None:
    """A lead falls with the gain of whichever later user is the strongest."""
    user, notes, owed = now.user, now.notes, spread(0)
    for u in range(len(user)):
        edge = load(user, (u, ACTIVITY, _USER_OUT + design.EDGE)) * load(notes, (u, _FINE_SLOPE))
        by_lead = load(user, (u, BLAME, design.LEAD)) * load(notes, (u, _COARSE_SLOPE))
        by_lead += load(user, (u, BLAME, _USER_OUT + design.HAZARD)) * edge
        by_lead *= u < len(user) - 1
        paid = owed * above(load(now.gains, (u,)), load(notes, (u, _AFTER)))
        store(now.by_gain, (u,), load(user, (u, BLAME, design.GAIN)) + by_lead - paid)
        owed += by_lead - paid


@inline_kernel
def _blame_knobs(tailoring: Tailoring, now: Starts) -> None:
    user, noma = now.user, len(now.message)
    for n in range(noma):
        blame = load(user, (n, BLAME, design.MESSAGE))
        for u in range(len(user)):
            stronger = above(load(now.gains, (u,)), load(now.gains, (n,)))
            blame += load(user, (u, BLAME, design.WEAKER)) * stronger
        store(now.message, (n, BLAME, _MESSAGE_OUT), blame)
        backward(tailoring.message, now.message, n, *_MESSAGE)
        store(now.by_knob, (n,), blame + load(now.message, (n, BLAME, 0)))
    store(now.by_knob, (noma,), load(now.round, (0, BLAME, design.LEVEL)))


@inline_kernel
def judge(tailoring: Tailoring, focus: Focus, now: Starts) -> tuple[Lanes, Lanes]:
    """Each candidate's cost, and the size of its part without risk. Fills in the slopes."""
    _read_users(tailoring, focus, now)
    for pool in range(POOLS):
        sharpness = focus.sharpness if pool < design.SUM else 1.0
        store(now.round, (0, ACTIVITY, pool), _pool(now.user, now.notes, pool, sharpness, pool))
    store(now.round, (0, ACTIVITY, design.LEVEL), load(now.knobs, (len(now.message),)))
    forward(tailoring.round, now.round, 0, *_ROUND)
    cost, usual = _settle(tailoring, focus, now)
    backward(tailoring.round, now.round, 0, *_ROUND)
    _blame_users(tailoring, now)
    _blame_gains(now)
    _blame_knobs(tailoring, now)
    return cost, usual
