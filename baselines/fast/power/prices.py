"""Dual decomposition, which picks one candidate for each round within the energy budgets.

    minimise log Υ_T + Σₜ penalty[t]  subject to  Σₜ power[t, u] ≤ budget[u]

1. Each user's budget has a multiplier, which is the price of its energy.
2. Each round takes the candidate that is cheapest at those prices.
3. A price rises if its budget is exceeded, and else falls. A greedy repair ends any last excess.
"""

import numpy as np

from baselines.fast.power.candidates import CandidateSet
from star_env.physics.bound import sensitivity, unroll
from star_env.plumbing.arrays import Floats, Ints
from star_env.plumbing.jit import kernel, vector_kernel

_PRICE_RANGE = 1e-15, 1e13  # For a round at the average power.
_DAMPING = 0.6
_GROWTH, _SHRINKING, _STEP_RANGE = 1.25, 0.5, (1e-4, 2.0)
_MOST_REPAIRS, _REPAIRED_AT_ONCE = 100, 20  # Passes, and each changes one round in twenty.


@vector_kernel
def cheapest(
    candidates: CandidateSet,
    t: int,
    by_contraction: float,
    by_floor: float,
    prices: Floats,
    values: Floats,
) -> int:
    """The option of round t with the least effect on log Υ_T, penalty and priced energy.

    It looks at as many options as `values` is long, and leaves their values there.
    """
    power, contraction, floor, penalty = candidates
    for i in range(len(values)):
        values[i] = (
            by_contraction * (contraction[t, i] - 1) + by_floor * floor[t, i] + penalty[t, i]
        )
    for u in range(len(prices)):
        price = prices[u]
        for i in range(len(values)):
            values[i] += price * power[t, u, i]
    best, winner = values[0], 0
    for i in range(len(values)):
        winner = i if values[i] < best else winner
        best = min(values[i], best)
    return winner


@kernel
def adjust_prices(
    prices: Floats, steps: Floats, used: Floats, budget: Floats, aim: float, average: Floats
) -> None:
    """Move each log price by a signed step, which grows until the sign turns and then halves."""
    for u in range(len(prices)):
        direction = 1.0 if used[u] > aim * budget[u] else -1.0
        length = abs(steps[u]) * (_GROWTH if direction * steps[u] > 0 else _SHRINKING)
        steps[u] = direction * min(max(length, _STEP_RANGE[0]), _STEP_RANGE[1])
        least, most = _PRICE_RANGE[0] / average[u], _PRICE_RANGE[1] / average[u]
        prices[u] = min(max(prices[u] * np.exp(steps[u]), least), most)


def damped(before: Floats, prices: Floats) -> Floats:
    """A surface shifts the load off whoever is dear, so undamped prices would swing."""
    return _DAMPING * before + (1 - _DAMPING) * prices


def evened(prices: Floats, budget: Floats) -> Floats:
    """Halfway to prices at which all users' budgets have the same value."""
    return (prices + np.mean(prices * budget) / budget) / 2


@kernel
def _used(power: Floats, chosen: Ints, used: Floats) -> None:
    used.fill(0)
    for t, i in enumerate(chosen):
        for u in range(len(used)):
            used[u] += power[t, u, i]


@vector_kernel
def _excess(power: Floats, t: int, old: int, used: Floats, budget: Floats, excess: Floats) -> None:
    """The budgets' total overrun, in shares, if round t took each option in place of `old`."""
    excess.fill(0)
    for u in range(len(used)):
        others = used[u] - power[t, u, old] - budget[u]
        inverse = 1 / budget[u]
        for i in range(len(excess)):
            excess[i] += max(others + power[t, u, i], 0.0) * inverse


@kernel
def _repair(
    candidates: CandidateSet,
    by_contraction: Floats,
    by_floor: Floats,
    prices: Floats,
    budget: Floats,
    chosen: Ints,
) -> None:
    """End any overrun by the changes that lose least for what they save, the best rounds first."""
    rounds, count, options = candidates.power.shape
    used = np.empty(count)
    values = np.empty(options)
    excess = np.empty(options)
    ratios, changes = np.empty(rounds), np.empty(rounds, np.int64)
    for _ in range(_MOST_REPAIRS):
        _used(candidates.power, chosen, used)
        for t, old in enumerate(chosen):
            _excess(candidates.power, t, old, used, budget, excess)
            if excess[old] == 0:
                return
            cheapest(candidates, t, by_contraction[t], by_floor[t], prices, values)
            ratios[t], changes[t] = np.inf, old
            for i in range(options):
                saved = excess[old] - excess[i]
                if saved > 0 and values[i] - values[old] < ratios[t] * saved:
                    ratios[t], changes[t] = (values[i] - values[old]) / saved, i
        for _ in range(1 + rounds // _REPAIRED_AT_ONCE):
            t = int(np.argmin(ratios))
            old = chosen[t]
            new = changes[t]
            ratios[t] = np.inf
            _excess(candidates.power, t, old, used, budget, excess)
            if excess[new] < excess[old]:
                chosen[t] = new
                for u in range(count):
                    used[u] += candidates.power[t, u, new] - candidates.power[t, u, old]


@kernel
def choose(
    candidates: CandidateSet, start: float, budget: Floats, guess: Floats, iterations: int
) -> tuple[Ints, Floats]:
    """The best options [T] found within the budgets, and the prices [U] at which they balance.

    If no choice keeps the budgets, each round gets its first option.
    """
    rounds, count, options = candidates.power.shape
    prices = guess.copy()
    average = budget.copy()
    for u in range(count):
        average[u] /= rounds
    steps = np.ones(count)
    values = np.empty(options)
    used = np.empty(count)
    chosen = np.zeros(rounds, np.int64)
    best, best_chosen = np.inf, chosen.copy()
    contractions, floors = np.empty(rounds), np.empty(rounds)
    for t in range(rounds):
        i = np.argmin(candidates.contraction[t])
        contractions[t], floors[t] = candidates.contraction[t, i], candidates.floor[t, i]
    for iteration in range(iterations + 1):
        by_contraction, by_floor = sensitivity(start, contractions, floors)
        for t in range(rounds):
            chosen[t] = cheapest(candidates, t, by_contraction[t], by_floor[t], prices, values)
        if iteration == iterations:
            _repair(candidates, by_contraction, by_floor, prices, budget, chosen)
        _used(candidates.power, chosen, used)
        loss = 0.0
        within = True
        for t, i in enumerate(chosen):
            contractions[t], floors[t] = candidates.contraction[t, i], candidates.floor[t, i]
            loss += candidates.penalty[t, i]
        for u in range(count):
            within &= used[u] <= budget[u]
        loss += np.log(unroll(start, contractions, floors)[-1])
        if loss < best and within:
            best, best_chosen = loss, chosen.copy()
        if iteration < iterations:
            adjust_prices(prices, steps, used, budget, 1.0, average)
    return best_chosen, prices
