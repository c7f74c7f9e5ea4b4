"""One episode under a system: the decisions of its rounds, and what follows from them."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from baselines.schemes import equal_powers
from star_env import Links, Round, Scenario, make_system
from star_env.physics.bound import ideal_terms, sensitivity
from star_env.physics.levels import ROUNDING_MARGIN, sinr_targets
from star_env.physics.objectives import Objective, Outcome
from star_env.plumbing.arrays import Floats
from star_env.systems.parts import above_zero

_CONTROL_PASSES = 2
_DIFFERENCE = 1e-6  # The relative step of a forward difference.


class Decisions(NamedTuple):
    """The decisions of many rounds. The batch axes are [rounds, starts] during a search.

    Attributes:
        surface: [..., 2, M] the elements' coefficients.
        beams: [..., Nt, U] of unit norm.
        entries: [..., entries] the real unknowns, in the order of `Problem.parts`.
    """

    surface: Tensor
    beams: Tensor
    entries: Tensor

    def map(self, change: Callable[[Tensor], Tensor]) -> "Decisions":
        return Decisions._make(map(change, self))


class Score(NamedTuple):
    """What decisions [R, starts] add to the loss, and the watts [R, starts, U] that they take."""

    contraction: Tensor  # Λ₃
    floor: Tensor  # Λ₄
    penalty: Tensor  # Minus the reward, without its learning part.
    power: Tensor


class Weights(NamedTuple):
    """The linear model of the episode's loss under which each round can be solved alone."""

    by_contraction: Tensor  # [T], the derivative of log Υ_T by Λ₃
    by_floor: Tensor  # [T], and that by Λ₄
    ideal: Tensor  # [T], the sum of both terms in noise-free FL
    prices: Tensor  # [U] per watt

    def learning(self, score: Score, rounds: Tensor) -> Tensor:
        """[R, starts] what the rounds add to log Υ_T beyond noise-free FL."""
        terms = self.by_contraction[rounds, None] * score.contraction
        return terms + self.by_floor[rounds, None] * score.floor - self.ideal[rounds, None]

    def cost(self, score: Score, rounds: Tensor) -> Tensor:
        """[R, starts] the rounds' part of the loss, with their energy at its price."""
        cost = self.learning(score, rounds) + score.penalty + score.power @ self.prices
        return cost.nan_to_num(math.inf)


class Problem:
    """The system, the channels and the layout of the real unknowns.

    Powers are not unknowns themselves. `System.powers` gives them from a level and rates, so that
    a step of the surface leaves the rates and the MSE as they are.

    Attributes:
        parts: The slices of `Decisions.entries`. "level" is the log of the AirFL users' SNR,
            "offsets" each one's own addition to that, and "sinrs" the NOMA users' log SINRs.
        columns: The slice of each of the system's variables, whose range is -1 to 1 there.
        binary: [entries] which of them belong to binary variables.
        held: Values [T, ...] of the variables that are not to be optimised.
    """

    def __init__(
        self, scenario: Scenario, links: Links, equal_power: bool, held: Mapping[str, Tensor]
    ) -> None:
        self.scenario = scenario
        self.system = make_system(scenario)
        self.links = links
        self.held = held
        self.variables = self.system.variables()
        self.budget = scenario.rounds * scenario.average_power / ROUNDING_MARGIN
        self.peak = torch.tensor(np.minimum(scenario.peak_power, self.budget))
        self.fixed_power = torch.tensor(equal_powers(scenario)) if equal_power else None
        if equal_power:  # Those keep the budgets, so the prices may fall to 0.
            self.budget *= 2
        self.learning_rates = torch.tensor(scenario.learning_rates())
        self._numpy_objective: Objective | None = None
        self.ideal_contraction = np.ones(scenario.rounds)
        self.ideal_floor = np.zeros(scenario.rounds)
        if scenario.rewards_learning:
            self.ideal_contraction, self.ideal_floor = ideal_terms(scenario)

        noma, airfl = scenario.noma_users, scenario.airfl_users
        self.least_sinrs = torch.tensor(sinr_targets(scenario) * ROUNDING_MARGIN).clamp(1e-9).log()
        values_rates = scenario.objective not in (None, "low-mse")
        self.rewards_rates = values_rates or bool(scenario.rate_weight)
        self.size = 0
        self.parts = self._laid_out({"level": 1, "offsets": airfl, "sinrs": noma})
        self.columns = self._laid_out(
            {name: math.prod(one.shape(scenario)) for name, one in self.variables.items()}
        )
        self.binary = torch.zeros(self.size, dtype=torch.bool)
        for name, columns in self.columns.items():
            self.binary[columns] = self.variables[name].binary

    def _laid_out(self, sizes: Mapping[str, int]) -> dict[str, slice]:
        slices = {}
        for name, size in sizes.items():
            slices[name] = slice(self.size, self.size + size)
            self.size += size
        return slices

    def of_rounds(self, rounds: Tensor) -> "Batch":
        links = self.links.map(lambda link: link[rounds, None])
        held = {name: values[rounds, None] for name, values in self.held.items()}
        return Batch(self, rounds, links, held)

    def values_of(self, entries: Tensor) -> dict[str, Tensor]:
        """The system's variables in their own units."""
        values = {}
        for name, variable in self.variables.items():
            share = (entries[..., self.columns[name]] + 1) / 2
            value = variable.low + (variable.high - variable.low) * share
            values[name] = value[..., 0] if variable.per == "round" else value
        return values

    def value(self, now: Round) -> Tensor:
        """[...] what the objective adds to the reward of a feasible round."""
        if self.scenario.objective is None:
            return torch.zeros(())
        value = now.objective
        if value is None:
            self._numpy_objective = self._numpy_objective or Objective(self.scenario)
            value = by_differences(self._numpy_objective, now)
        return self.scenario.objective_weight * value

    def weights(self, contraction: Floats, floor: Floats, prices: Tensor) -> Weights:
        """The weights along the path of Υ that these terms [T] give."""
        start = self.scenario.constants.initial_gap
        by_contraction, by_floor = sensitivity(start, contraction, floor)
        ideal = by_contraction * self.ideal_contraction + by_floor * self.ideal_floor
        return Weights(
            by_contraction=torch.tensor(by_contraction),
            by_floor=torch.tensor(by_floor),
            ideal=torch.tensor(ideal),
            prices=prices,
        )


class Batch(NamedTuple):
    """Some of the episode's rounds [R], which may repeat, each with an axis for its starts."""

    problem: Problem
    rounds: Tensor
    links: Links
    held: Mapping[str, Tensor]

    def open(self, decisions: Decisions) -> Round:
        """The rounds before any power is set."""
        starts = decisions.entries.shape[1]
        held = {name: value.expand(-1, starts, -1) for name, value in self.held.items()}
        return Round(
            system=self.problem.system,
            links=self.links,
            coefficients=decisions.surface,
            variables=self.problem.values_of(decisions.entries) | held,
            beams=decisions.beams.mT,
        )

    def powered(self, now: Round, entries: Tensor, passes: int = _CONTROL_PASSES) -> Round:
        """The rounds with the powers that the entries stand for, which may exceed the peak."""
        problem = self.problem
        if problem.fixed_power is not None:
            return now.with_power(problem.fixed_power.expand(*entries.shape[:-1], -1))
        level, offsets, sinrs = (entries[..., part] for part in problem.parts.values())
        sinrs = sinrs.exp()
        now = now.at_level((level + offsets).exp(), torch.log2(1 + sinrs))
        # Several antennas separate the users better than the rule assumes. The iteration of
        # Foschini and Miljanic then scales each NOMA user's power by what its SINR is off.
        for _ in range(passes * (problem.scenario.bs_antennas > 1)):
            factors = sinrs / above_zero(torch.expm1(now.rates * math.log(2)))
            factors = torch.nn.functional.pad(factors, (0, offsets.shape[-1]), value=1)
            now = now.with_power(now.asked_power * factors)
        return now

    def score(self, now: Round, value: Tensor) -> Score:
        """Υ stays as it is if the reward has no learning part."""
        floor = now.power.new_zeros(now.power.shape[:-1])
        contraction = floor + 1
        if self.problem.scenario.rewards_learning:
            contraction, floor = now.bound_terms(self.problem.learning_rates[self.rounds, None])
        penalty = now.penalty - torch.where(now.feasible, value, value.clamp(max=0))
        return Score(contraction=contraction, floor=floor, penalty=penalty, power=now.power)


def by_differences(objective: Objective, now: Round) -> Tensor:
    """A numpy objective's value [...], with gradients from forward differences in its inputs.

    The value is -∞ where the function is not finite.
    """
    parts = now.delivered, now.power, now.gain, now.mse[..., None]
    batch = now.power.shape[:-1]
    inputs = torch.cat([part.expand(*batch, -1) for part in parts], -1)
    point = inputs.detach().flatten(0, -2).numpy()
    count = point.shape[1] if inputs.requires_grad else 0
    steps = _DIFFERENCE * np.eye(count + 1, point.shape[1], k=-1)
    points = (point * (1 + steps[:, None])).reshape(-1, point.shape[1])
    ends = np.cumsum([part.shape[-1] for part in parts[:-1]])
    rates, power, gain, mse = np.split(points, ends, axis=1)
    with np.errstate(all="ignore"):
        outcome = Outcome(rates=rates, power=power, gain=gain, mse=mse[:, 0])
        values = objective(outcome, finite=False).reshape(count + 1, -1)
        slopes = (values[1:] - values[0]).T / (_DIFFERENCE * point[:, :count])
    value = torch.tensor(np.where(np.isfinite(values[0]), values[0], -np.inf)).view(batch)
    gradient = torch.tensor(slopes).nan_to_num(0, 0, 0).view(*batch, count)
    return value + (gradient * (inputs - inputs.detach())[..., :count]).sum(-1)
