"""Each round offers a menu of levels. Prices on energy pick one from each."""

from typing import NamedTuple

import numpy as np

from baselines.outcomes import Assessor
from baselines.uplink import Uplink, powers_by_level, top_levels
from star_env import Scenario
from star_env.physics.bound import sensitivity, unroll
from star_env.physics.constraints import TOLERANCE
from star_env.physics.levels import HAIR, least_level, sinr_targets
from star_env.plumbing.arrays import Floats, Ints
from star_env.plumbing.jit import kernel

OPTIONS = 32
LEAST_PRICE = 1e-14

_BELOW_LEAST = np.array([0, 0.25, 0.5, 0.75])
_STEPS = np.linspace(0, 1, OPTIONS - len(_BELOW_LEAST))


class Menu(NamedTuple):
    power: Floats  # [T, G, U]
    contraction: Floats  # [T, G]
    floor: Floats  # [T, G]
    violation: Floats  # [T, G], so large that Υ only breaks ties among violating options
    penalty: Floats  # [T, G], as in the reward


def make_menu(
    scenario: Scenario,
    assess: Assessor,
    uplink: Uplink,
    rates: Floats,
    limit: Floats,
    margin: float = 1.0,
) -> Menu:
    """Levels from the least that meets the MSE to the highest that meets the rates.

    Silence and a few lower levels come first, for when energy is short.
    Where the highest lies below the least, the same range trades one violation for the other.
    """
    targets = sinr_targets(scenario) * margin * HAIR
    least = least_level(scenario) * HAIR
    top = top_levels(scenario, uplink, targets, limit)
    levels = least * np.hstack(
        [np.zeros((len(top), 1)) + _BELOW_LEAST, (top[:, None] / least) ** _STEPS]
    )
    power = powers_by_level(scenario, uplink, levels, targets, limit)
    power[:, 0] = 0
    outcomes = assess(uplink.combined[:, None], uplink.beams[:, None], power)
    violation = np.where(outcomes.power_cost > TOLERANCE / 2, 1 + 10 * outcomes.power_cost, 0.0)
    return Menu(power, *outcomes.terms(scenario, rates[:, None]), violation, outcomes.penalty)


@kernel
def cheapest(menu: Menu, t: int, by_contraction: float, by_floor: float, prices: Floats) -> int:
    """The option of round t with the least effect on log Υ_T, violation and priced energy."""
    power, contraction, floor, violation, _ = menu
    best, winner = np.inf, 0
    for i in range(OPTIONS):
        value = by_contraction * (contraction[t, i] - 1) + by_floor * floor[t, i] + violation[t, i]
        for u in range(len(prices)):
            value += prices[u] * power[t, i, u]
        if value < best:
            best, winner = value, i
    return winner


@kernel
def adjust_prices(prices: Floats, steps: Floats, used: Floats, budget: Floats) -> None:
    """Move each log price by a signed step, which grows until the sign turns and then halves."""
    for u in range(len(prices)):
        direction = 1.0 if used[u] > budget[u] else -1.0
        growth = 1.25 if direction * steps[u] > 0 else 0.5
        steps[u] = direction * min(max(abs(steps[u]) * growth, 1e-4), 2.0)
        prices[u] = max(prices[u] * np.exp(steps[u]), LEAST_PRICE)


@kernel
def choose(menu: Menu, start: float, budget: Floats) -> tuple[Ints, Floats]:
    """The best options [T] found within the budgets, and the prices [U] that select them."""
    rounds, _, count = menu.power.shape
    prices, steps = 0.01 / budget, np.ones(count)
    chosen = np.zeros(rounds, np.int64)
    best, best_chosen, best_prices = np.inf, chosen.copy(), prices.copy()
    contractions, floors = menu.contraction[:, -1].copy(), menu.floor[:, -1].copy()
    for iteration in range(400):
        by_contraction, by_floor = sensitivity(start, contractions, floors)
        used, violation = np.zeros(count), 0.0
        for t in range(rounds):
            i = chosen[t] = cheapest(menu, t, by_contraction[t], by_floor[t], prices)
            contractions[t], floors[t] = menu.contraction[t, i], menu.floor[t, i]
            violation += menu.violation[t, i]
            for u in range(count):
                used[u] += menu.power[t, i, u]
        loss = np.log(unroll(start, contractions, floors)[-1]) + violation
        if loss < best and (used <= budget).all():
            best, best_chosen, best_prices = loss, chosen.copy(), prices.copy()
        if iteration >= 70 and best < np.inf:
            break
        # Should the users' prices keep trading places, aim ever further below the budgets.
        adjust_prices(prices, steps, used, budget * 0.99 ** max(iteration - 70, 0))
    return best_chosen, best_prices
