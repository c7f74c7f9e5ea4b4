"""Dual decomposition of an episode, with a descent for each round.

    minimise log Υ_T + Σₜ (penalty[t] - value[t])  subject to  Σₜ power[t, u] ≤ T·P̄ᵤ

1. All rounds descend from random starts, while each user's price of energy follows what it spends.
2. The rounds that cost most get more starts. If only a few are infeasible, those get more again.
   The last starts are near the plan's own decisions, as in iterated local search.
3. Rounds that cost more than `infeasible_penalty` descend as soft ones, which may give up a limit.
4. The plan descends once more, at prices around its own. If that gains much, steps 2 to 4 repeat.

Each descent adds to a `Pool`, from which prices pick the plan.
"""

import numpy as np
import torch
from torch import Tensor

from baselines.gradient.descent import ROUNDED_FROM, Descent
from baselines.gradient.pool import Plan, Pool
from baselines.gradient.problem import Problem
from baselines.gradient.starts import perturbed, random_start
from baselines.gradient.surfaces import Surfaces

_STEPS_PER_USER, _STEP_RANGE = 20, (120, 180)
_BATCH = 400  # Starts in one descent. Up to about so many, torch's overhead takes most of the time.
_STARTS_PER_ROW = 8
_MOST_STARTS = 200  # For one round.
_RETRIES, _CYCLES = 3, 3
_SETTLED = 0.03  # The share of the loss below which step 4's gain is small.
_FIRST_PRICE = 0.3  # The budgets' value as a share of the rounds' costs.
_PRICE_STEP = 0.15
_LEAST_PRICE = 0.1  # Of the dearest budget's value. A user whose energy were free would run dry.
_PRICE_SPREAD = 0.3  # In log price.


class Search:
    """The steps on one episode.

    Attributes:
        history: The best plan's loss after each descent.
    """

    def __init__(self, problem: Problem, surfaces: Surfaces, effort: float) -> None:
        self._problem = problem
        self._rounds = problem.scenario.rounds
        self._surfaces = surfaces
        self._effort = effort
        self._generator = torch.Generator().manual_seed(0)
        self._all = problem.of_rounds(torch.arange(self._rounds))
        self._pool = Pool(self._all)
        fewest, most = _STEP_RANGE
        most_starts = _STARTS_PER_ROW * max(effort, 1)
        self._steps = int(np.clip(_STEPS_PER_USER * problem.scenario.users, fewest, most))
        self._starts = int(np.clip(_BATCH * effort / self._rounds, 2, most_starts))
        self._first_rounded = int(np.ceil(ROUNDED_FROM * self._steps))
        self._budget = torch.tensor(problem.budget)
        free = 0 * self._budget
        self._weights = problem.weights(problem.ideal_contraction, problem.ideal_floor, free)
        self._plan: Plan
        self.history: list[float] = []

    def best_plan(self) -> Plan:
        start = random_start(self._all, self._surfaces, self._starts, self._generator)
        soft = torch.zeros(self._rounds, dtype=torch.bool)
        self._descend_all(Descent(self._all, self._surfaces, start, soft), first_step=0)
        for _ in range(_CYCLES):
            self._restart_costly_rounds()
            before = self._plan.loss
            self._polish()
            if before - self._plan.loss <= _SETTLED * abs(before):
                break
        return self._plan

    def _restart_costly_rounds(self) -> None:
        self._restart(need=self._need(), soft=False)
        for _ in range(_RETRIES):
            if 0 < (~self._plan.feasible).sum() <= 1 + self._rounds // 20:
                self._restart(need=~self._plan.feasible, soft=False)
        self._restart(need=self._need(), soft=False, nearby=True)
        costly = self._costs() > self._problem.scenario.infeasible_penalty
        if (overloaded := costly | ~self._plan.feasible).any():
            self._restart(need=overloaded, soft=True)

    def _costs(self) -> Tensor:
        return self._weights.cost(self._plan.score, self._all.rounds)[:, 0]

    def _need(self) -> Tensor:
        costs = self._costs().abs()
        return costs + costs.max() * ~self._plan.feasible

    def _restart(self, need: Tensor, soft: bool, nearby: bool = False) -> None:
        """Descend from new starts, which the rounds share in proportion to their need [T].

        The starts are random, or `nearby` the plan's decisions.
        """
        needy = int((need > 0).sum())
        starts = min(_BATCH, _MOST_STARTS * max(needy, 1)) * self._effort
        rows = max(round(starts / _STARTS_PER_ROW), needy * soft, 1)
        shares = (need.double() + 1e-300).cumsum(0)
        rounds = torch.searchsorted(shares, (torch.arange(rows) + 0.5) / rows * shares[-1])
        batch = self._problem.of_rounds(rounds)
        each = max(round(starts / rows), 2)
        if nearby:
            known = self._plan.decisions.map(lambda part: part[rounds])
            start = perturbed(known, batch, self._surfaces, each, self._generator)
        else:
            start = random_start(batch, self._surfaces, each, self._generator)
        descent = Descent(batch, self._surfaces, start, soft=torch.full((rows,), soft))
        for step in range(self._first_rounded if nearby else 0, self._steps + 1):
            descent.step(self._weights, step / self._steps)
        costs, best = self._weights.cost(descent.best_score, rounds).min(1)
        decisions = self._plan.decisions.map(torch.clone)
        for row in costs.argsort(descending=True):  # A round's best row is written last.
            for whole, found in zip(decisions, descent.best, strict=True):
                whole[rounds[row], 0] = found[row, best[row]]
        self._pool.add(decisions)
        self._choose()

    def _polish(self) -> None:
        """The starts differ in their prices, so that some choice among them fits the budgets."""
        shape = self._starts, self._problem.scenario.users
        draws = torch.randn(shape, dtype=torch.float64, generator=self._generator)
        factors = (_PRICE_SPREAD * (draws - draws.mean(0))).exp()
        start = self._plan.decisions.map(lambda part: part.repeat_interleave(self._starts, 1))
        descent = Descent(self._all, self._surfaces, start, ~self._plan.feasible, factors)
        self._descend_all(descent, first_step=self._first_rounded)

    def _descend_all(self, descent: Descent, first_step: int) -> None:
        for step in range(first_step, self._steps + 1):
            descent.step(self._weights, step / self._steps)
            self._follow(descent, step / self._steps)
        self._pool.add(descent.best)
        self._choose()

    def _follow(self, descent: Descent, progress: float) -> None:
        """Move the weights to the path of the best starts, and the prices towards the budgets."""
        score, rounds = descent.best_score, self._all.rounds
        best = rounds, self._weights.cost(score, rounds).argmin(1)
        if progress:
            used = score.power[best].nan_to_num(0).minimum(self._problem.peak).sum(0)
            change = _PRICE_STEP * (1.1 - progress) * (2 * (used / self._budget).log()).clamp(-1, 1)
            values = self._weights.prices * self._budget * change.exp()
            values = values.maximum(_LEAST_PRICE * (1 - progress) * values.max())
        else:
            values = _FIRST_PRICE * descent.scale[best].nansum() / len(self._budget)
        self._weights = self._problem.weights(
            contraction=score.contraction[best].nan_to_num(1).numpy(),
            floor=score.floor[best].nan_to_num(0).numpy(),
            prices=values / self._budget,
        )

    def _choose(self) -> None:
        plan, self._weights = self._pool.choose(guide=self._weights.prices)
        if not self.history or plan.loss < self._plan.loss:
            self._plan = plan
        self.history.append(self._plan.loss)
