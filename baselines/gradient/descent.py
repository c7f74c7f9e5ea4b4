"""An augmented Lagrangian for many rounds and starts at once, by projected gradient descent.

    minimise a·Λ₃ + b·Λ₄ - value + prices · power  subject to  log load ≤ 0 for each load

Here a and b are the derivatives of log Υ_T by the round's Λ₃ and Λ₄.

1. Each cost is scaled to about 1, so that one step size serves rounds whose weights differ by 10⁷.
2. Each load has a multiplier, which grows while it is violated. In a soft round, which is one that
   need not be feasible, it grows only up to what the reward charges.
3. Surfaces and beams take normalised steps with momentum, and the real unknowns take Adam's.
4. Surfaces and binary variables are relaxed at first, and pulled ever harder to allowed values.
5. Later the rounds are played at the nearest allowed values, and each start keeps its best.

The constants were tuned on validation episodes, most of them by an evolution strategy.
"""

import math

import torch
from torch import Tensor

from baselines.gradient.problem import Batch, Decisions, Score, Weights
from baselines.gradient.surfaces import Surfaces, step_on_spheres
from star_env import Round
from star_env.systems.parts import above_zero

ROUNDED_FROM = 0.6
"""The progress at which the relaxation ends."""

# Each pair holds a gentle start's setting and a bold one's. Objectives need the bold ones.
_SURFACE_STEP = 0.7, 1.5
_PULL = 0.8, 8.0
_PENALTY = 1.45, 9.5
_MULTIPLIER_STEP = 0.23, 3.5
_RATE_STEP = 0.25, 1.0

_LEVEL_STEP, _OFFSET_STEP, _MARGIN_STEP, _VARIABLE_STEP = 0.65, 0.01, 0.07, 0.035
_SOFT_STEPS = 0.5, 0.8  # Of the offsets and the SINRs.
_MEAN_DECAY, _SQUARE_DECAY = 0.78, 0.96
_MOST_MULTIPLIER = 30.0
_FIRST_ROOM, _LAST_ROOM = 0.008, 3e-4  # How far inside the limits it aims, in log load.
_MOST_LOG = 40.0


class Descent:
    """Call `step` with a progress that rises to 1, and then read `best`.

    Args:
        soft: [R] whether a round may violate the limits at the cost that the reward charges.
        price_factors: [starts, U] by which each start's prices differ from those of the weights.

    Attributes:
        best: Each start's best allowed decisions.
        best_score: Their score. Before the relaxation ends, it is that of the last step.
        scale: [R, starts] the size of each cost in the last step.
    """

    def __init__(
        self,
        batch: Batch,
        surfaces: Surfaces,
        start: Decisions,
        soft: Tensor,
        price_factors: Tensor | float = 1.0,
    ) -> None:
        self._batch = batch
        self._problem = problem = batch.problem
        self._surfaces = surfaces
        self._soft = soft[:, None]
        self._price_factors = price_factors
        self._point = start.map(lambda part: part.clone(memory_format=torch.contiguous_format))
        self._rounded_surface = surfaces.rounding(self._point.surface, batch.rounds)
        self._velocity = self._point.map(torch.zeros_like)
        self._squares = torch.zeros_like(start.entries)
        self._multipliers = torch.zeros(())
        self._steps = 0
        self._has_best = self._was_relaxed = False
        self.best = start
        self.best_score: Score
        self.scale: Tensor

        starts = start.entries.shape[1]
        spread = (torch.arange(starts, dtype=torch.float64) + 0.5) / starts
        self._boldness = 1.2 * spread - 0.1 if problem.rewards_rates else 0.6 * spread - 0.3
        # The relaxation leads most starts to one rounding, so the last ones all but skip it.
        self._exploration = 1.4 * (spread - spread[0]) ** 4
        self._step_sizes = torch.where(
            self._soft[..., None], self._step_sizes_for(soft=True), self._step_sizes_for(soft=False)
        )
        self._highest = start.entries.new_ones(problem.size)
        for part in problem.parts.values():
            self._highest[part] = _MOST_LOG
        lowest = -self._highest
        lowest[problem.parts["sinrs"]] = problem.least_sinrs
        self._lowest = torch.where(self._soft[..., None], -self._highest, lowest)

    def _by_start(self, setting: tuple[float, float]) -> Tensor:
        gentle, bold = setting
        return gentle * torch.pow(bold / gentle, self._boldness)

    def _step_sizes_for(self, soft: bool) -> Tensor:
        """[starts, entries] for Adam. In a soft round, users may have to fade by many decibels."""
        problem = self._problem
        sizes = (_VARIABLE_STEP * 5**self._exploration)[:, None].repeat(1, problem.size)
        sizes[:, problem.parts["level"]] = _LEVEL_STEP
        sizes[:, problem.parts["offsets"]] = (_OFFSET_STEP * 15**self._exploration)[:, None]
        rate_steps = self._by_start(_RATE_STEP)[:, None]
        sizes[:, problem.parts["sinrs"]] = rate_steps if problem.rewards_rates else _MARGIN_STEP
        if soft:
            sizes[:, problem.parts["offsets"]], sizes[:, problem.parts["sinrs"]] = _SOFT_STEPS
        return sizes

    def step(self, weights: Weights, progress: float) -> None:
        self._was_relaxed |= progress < ROUNDED_FROM
        entries = self._point.entries
        entries = torch.where(self._problem.binary, torch.where(entries > 0, 1, -1), entries)
        nearest = Decisions(self._rounded_surface(), self._point.beams, entries)
        played = nearest if progress >= ROUNDED_FROM else self._point
        played = played.map(lambda part: part.detach().requires_grad_())
        now = self._batch.powered(self._batch.open(played), played.entries)
        value = self._problem.value(now)
        score = self._batch.score(now, value)
        lagrangian = self._lagrangian(now, value, score, weights, progress)
        gradient = Decisions._make(torch.autograd.grad(lagrangian, played, materialize_grads=True))
        score = Score._make(part.detach() for part in score)
        self._keep(nearest, score, value, weights, progress)
        self._move_vectors(gradient, nearest.surface, progress)
        self._move_entries(gradient.entries.nan_to_num(0, 0, 0), progress)

    def _lagrangian(
        self, now: Round, value: Tensor, score: Score, weights: Weights, progress: float
    ) -> Tensor:
        """A number with the gradient of the augmented Lagrangian. The multipliers move on."""
        scenario = self._problem.scenario
        learning = weights.learning(score, self._batch.rounds)
        energy = (now.power * (weights.prices * self._price_factors)).sum(-1)
        gain = torch.where(self._soft, value.clamp(max=0), value)
        if scenario.rate_weight:
            gain = gain + scenario.rate_weight * now.delivered.sum(-1)
        limits = [load.expand(*energy.shape, -1) for load in now.loads.values() if load.numel()]
        loads = above_zero(torch.cat([*limits, now.power / self._problem.peak], -1)).log()
        with torch.no_grad():
            typical_gain = gain.nan_to_num(0, 0, 0).abs().mean(-1, keepdim=True)
            self.scale = learning.abs() + energy + typical_gain / 4 + 1e-30
            most = torch.tensor(_MOST_MULTIPLIER)
            if self._soft.any():
                self.scale += self._soft * scenario.cost_weight * now.cost
                most = most.minimum(self._charges(limits) / self.scale[..., None])
            room = _FIRST_ROOM * (1 - progress) ** 2 + _LAST_ROOM
            excess = loads.nan_to_num(0) + room
            forces = self._multipliers + self._by_start(_PENALTY)[:, None] * excess
            multipliers = self._multipliers + self._by_start(_MULTIPLIER_STEP)[:, None] * excess
            self._multipliers = multipliers.relu().minimum(most)
        cost = (learning + energy - gain) / self.scale
        return cost.sum() + (forces.relu().minimum(most) * loads).sum()

    def _charges(self, limits: list[Tensor]) -> Tensor:
        """The reward's slope by each log load in a soft round. Other loads have no such bound."""
        scenario = self._problem.scenario
        slopes = [scenario.cost_weight / load.shape[-1] / load.clamp(min=1) for load in limits]
        charges = torch.where(self._soft[..., None], torch.cat(slopes, -1), math.inf)
        return torch.nn.functional.pad(charges, (0, scenario.users), value=math.inf)

    @torch.no_grad()
    def _keep(
        self, nearest: Decisions, score: Score, value: Tensor, weights: Weights, progress: float
    ) -> None:
        """Both scores are priced anew, since the weights and the prices may have moved."""
        scenario, rounds = self._problem.scenario, self._batch.rounds
        if progress < ROUNDED_FROM:
            # Most rounds are slightly infeasible yet, and will not stay so.
            self.best_score = score._replace(penalty=-value.detach())
            return
        # The reward knows no penalty for exceeding the peak, which no user can do.
        overload = (score.power / self._problem.peak).log().relu().sum(-1)
        at_stake = self.scale + value.abs() + scenario.cost_weight + scenario.infeasible_penalty
        for_overload = (overload > 1e-9) * (1 + overload) * at_stake
        score = score._replace(penalty=score.penalty + for_overload)
        if not self._has_best:
            self.best, self.best_score, self._has_best = nearest.map(torch.clone), score, True
        prices = weights.prices * (self._price_factors - 1)
        surcharge = ((score.power - self.best_score.power) * prices).sum(-1).nan_to_num(0)
        better = weights.cost(score, rounds) + surcharge < weights.cost(self.best_score, rounds)
        for kept, new in zip((*self.best, *self.best_score), (*nearest, *score), strict=True):
            kept[better] = new[better]

    def _move_vectors(self, gradient: Decisions, targets: Tensor, progress: float) -> None:
        lengths = self._by_start(_SURFACE_STEP) * (1.003 - progress) ** 1.7
        pulls = (self._by_start(_PULL) * progress**1.4 + 5 * self._exploration**3) * lengths
        if self._problem.scenario.antenna_pairs > 1:
            beams = self._point.beams
            step_on_spheres(
                vectors=beams,
                gradient=gradient.beams,
                velocity=self._velocity.beams,
                targets=beams,
                lengths=lengths / 2,
                pulls=0 * pulls,
            )
        if least := self._surfaces.least_step:
            lengths = lengths.maximum(least * 3**self._exploration)
            pulls = torch.full_like(pulls, least * progress**6)
            if not self._was_relaxed:  # Every other start keeps its surface, for exact powers.
                lengths[::2] = 0
        if self._surfaces.fixed is None:
            step_on_spheres(
                vectors=self._point.surface,
                gradient=self._surfaces.free_part(gradient.surface, self._batch.rounds),
                velocity=self._velocity.surface,
                targets=targets,
                lengths=lengths,
                pulls=pulls,
            )
            self._surfaces.confine(self._point.surface, self._batch.rounds)

    def _move_entries(self, gradient: Tensor, progress: float) -> None:
        self._steps += 1
        mean = self._velocity.entries.lerp_(gradient, 1 - _MEAN_DECAY)
        self._squares.lerp_(gradient.square(), 1 - _SQUARE_DECAY)
        size = (self._squares / (1 - _SQUARE_DECAY**self._steps)).sqrt() + 1e-8
        entries = self._point.entries - (1.02 - progress) * self._step_sizes * mean / size
        entries = torch.where(self._problem.binary, entries * (1 + 0.2 * progress**2), entries)
        self._point = self._point._replace(entries=entries.clamp(self._lowest, self._highest))
