"""The decisions found so far, and the best plan that they allow within the energy budgets."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from baselines.fast.power.candidates import CandidateSet, joined, picked
from baselines.fast.power.prices import choose
from baselines.gradient.problem import Batch, Decisions, Score, Weights
from star_env.physics.bound import unroll

_LOWER = -5, -3, -2, -1.5, -1, -0.7, -0.5, -0.35, -0.2, -0.1, -0.06, -0.03, -0.01, -0.003
_LADDER = 0, 0, *_LOWER, 0.01, 0.03, 0.06, 0.1, 0.2, 0.4, 0.8  # In log level. The first is silent.
_CONTROL_PASSES = 6
_PRICE_ITERATIONS = 100


class Plan(NamedTuple):
    loss: float
    decisions: Decisions  # [T, 1]
    score: Score  # [T, 1]
    feasible: Tensor  # [T]


class Pool:
    """Each decision is scored at a ladder of levels, and prices pick one option for each round.

    Silence is always an option, so that some choice keeps the budgets.
    """

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._problem = batch.problem
        self._ladder = _LADDER if batch.problem.fixed_power is None else (0,)
        self._decisions: list[Decisions] = []
        self._candidates: list[CandidateSet] = []
        self._feasible: list[Tensor] = []

    def add(self, decisions: Decisions) -> None:
        """Take in decisions [T, starts]. Option i of a round is rung i % rungs of a start."""
        problem, opened = self._problem, self._batch.open(decisions)
        rungs = []
        for rung, shift in enumerate(self._ladder):
            entries = decisions.entries.clone()
            entries[..., problem.parts["level"]] += shift
            asked = self._batch.powered(opened, entries, _CONTROL_PASSES).asked_power
            sends = rung > 0 or problem.fixed_power is not None
            now = opened.with_power(sends * asked.nan_to_num(0).clamp(min=0).minimum(problem.peak))
            rungs.append((*self._batch.score(now, problem.value(now)), now.feasible))
        contraction, floor, penalty, power, feasible = (
            torch.stack(part, 2).flatten(1, 2) for part in zip(*rungs, strict=True)
        )
        sound = (contraction + floor + penalty).isfinite()
        candidates = CandidateSet(
            power=power.mT.contiguous().numpy(),
            contraction=torch.where(sound, contraction, 1).numpy(),
            floor=torch.where(sound, floor, 0).numpy(),
            penalty=torch.where(sound, penalty, 1e30).numpy(),
        )
        self._decisions.append(decisions)
        self._candidates.append(candidates)
        self._feasible.append(feasible & sound)

    def choose(self, guide: Tensor) -> tuple[Plan, Weights]:
        """The plan and its weights, whose prices keep the proportions of the guide's [U].

        A ladder cannot shift load between users, so its own prices fall on one user alone.
        """
        problem = self._problem
        candidates = joined(self._candidates)
        start = problem.scenario.constants.initial_gap
        budget = problem.budget
        options, prices = choose(candidates, start, budget, guide.numpy(), _PRICE_ITERATIONS)
        chosen = picked(candidates, options[:, None])
        contraction, floor = chosen.contraction[:, 0], chosen.floor[:, 0]
        ideal_end = unroll(start, problem.ideal_contraction, problem.ideal_floor)[-1]
        ratio = unroll(start, contraction, floor)[-1] / ideal_end

        rounds = np.arange(len(options))
        starts, rungs = np.divmod(options, len(self._ladder))
        found = (torch.cat(parts, 1) for parts in zip(*self._decisions, strict=True))
        decisions = Decisions._make(part[rounds, starts][:, None] for part in found)
        shifts = torch.tensor(self._ladder)[rungs, None, None]
        decisions.entries[..., problem.parts["level"]] += shifts
        score = chosen.contraction, chosen.floor, chosen.penalty, chosen.power.swapaxes(1, 2)
        plan = Plan(
            loss=float(np.log(ratio) + chosen.penalty.sum()),
            decisions=decisions,
            score=Score._make(map(torch.tensor, score)),
            feasible=torch.cat(self._feasible, 1)[rounds, options],
        )
        size = (prices @ budget) / (guide.numpy() @ budget)
        return plan, problem.weights(contraction, floor, prices=guide * size)
