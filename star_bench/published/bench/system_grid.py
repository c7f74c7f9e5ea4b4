"""The best reward that one small round of a system allows, by exhaustive search.

1. Every mode, phase and binary variable is tried. For each choice, finer and finer grids close in
   on the best powers and other variables.
2. The best points are refined further, and continuous phases move with them.

It plays the system's own round, and uses no gradient and none of the solvers' code.
"""

import itertools
import math

import torch
from torch import Tensor

from star_env import Channels, Links, Round, Scenario, make_system
from star_env.physics.bound import ideal_terms
from star_env.physics.levels import ROUNDING_MARGIN, least_level

_PHASES = 8  # In place of continuous ones.
_FINALISTS = 12
_MOST_IMBALANCE = 0.6  # In log SNR. More would break any useful MSE limit.
_AT_ONCE = 20_000


class _Round:
    """A point has a share from 0 to 1 on each axis, by name."""

    def __init__(self, scenario: Scenario, channels: Channels) -> None:
        self._scenario = scenario
        self._system = make_system(scenario)
        self._links = Links.of(scenario, channels)
        self._variables = self._system.variables()
        self._peak = torch.tensor(scenario.peak_power).minimum(torch.tensor(scenario.average_power))
        self.sizes = {"mode": scenario.elements, "phase": scenario.elements, "level": 1}
        self.sizes["imbalance"] = scenario.airfl_users - 1
        self.sizes["rate"] = scenario.noma_users * bool(scenario.objective)
        self.binary = {"mode"} | {name for name, one in self._variables.items() if one.binary}
        for name, variable in self._variables.items():
            self.sizes[name] = math.prod(variable.shape(scenario))

    def rewards(self, points: Tensor) -> Tensor:
        return torch.cat([self._rewards(part) for part in points.split(_AT_ONCE)])

    def _rewards(self, points: Tensor) -> Tensor:
        scenario = self._scenario
        shares = dict(zip(self.sizes, points.split(list(self.sizes.values()), -1), strict=True))
        variables = {
            name: (one.low + (one.high - one.low) * shares[name].clamp(0, 1)).reshape(
                len(points), *one.shape(scenario)
            )
            for name, one in self._variables.items()
        }
        sides = torch.stack([1 - shares["mode"], shares["mode"]], -2)
        surface = sides * torch.exp(2j * math.pi * shares["phase"])[:, None]
        now = self._powered(Round(self._system, self._links, surface, variables), shares)
        contraction, floor = now.bound_terms(scenario.learning_rates()[0])
        ideal_contraction, ideal_floor = (terms[0] for terms in ideal_terms(scenario))
        gap = scenario.constants.initial_gap
        learned = ((ideal_contraction * gap + ideal_floor) / (contraction * gap + floor)).log()
        value = 0 if now.objective is None else scenario.objective_weight * now.objective
        reward = learned * scenario.rewards_learning + value - now.penalty
        return torch.where(now.feasible, reward, -math.inf)

    def _powered(self, now: Round, shares: dict[str, Tensor]) -> Round:
        """The level runs from the least that meets the MSE limit to the most that all afford.

        A rate runs from the least to what the user reaches alone at its peak.
        """
        imbalance = torch.nn.functional.pad(2 * shares["imbalance"] - 1, (1, 0))
        least = least_level(self._scenario) * (_MOST_IMBALANCE * imbalance).exp()
        rates = (self._system.min_rates * ROUNDING_MARGIN).expand(len(least), -1)
        power = now.at_level(least, rates).power
        rise = now.at_level(2 * least, rates).power - power
        headroom = torch.where(rise > 0, (self._peak - power) / rise, math.inf).amin(-1, True)
        level = least * (1 + headroom.clamp(0, 1e9)) ** shares["level"].clamp(max=1)
        if self.sizes["rate"]:
            alone = torch.log2(1 + now.snr_per_watt * self._peak)[:, : rates.shape[1]]
            rates = rates + shares["rate"].relu() * (alone - rates).relu()
        now.most_power = self._peak
        asked = now.at_level(level, rates).asked_power
        return now.with_power(asked.minimum(self._peak))


@torch.inference_mode()
def exhaustive_reward(scenario: Scenario, channels: Channels) -> float:
    """For an episode of one round with AirFL users, one antenna and mode switching.

    It is -∞ if no feasible round is found.
    """
    one = _Round(scenario, channels)
    phases = 2**scenario.phase_bits if scenario.phase_bits else _PHASES
    axes, reaches, phase_reaches = [], [], []
    for name, size in one.sizes.items():
        axis, reach = ([0.0, 1.0], 0.0) if name in one.binary else ([0.5], 0.5)
        if name == "phase":
            axis, reach = [i / phases for i in range(phases)], 0
        axes += [torch.tensor(axis, dtype=torch.float64)] * size
        reaches += [reach] * size
        phase_reaches += [0.06 * (name == "phase" and not scenario.phase_bits)] * size
    points = torch.cartesian_prod(*axes)
    points, _ = _zoomed(one, points, reaches, zooms=7, shrinking=0.5)
    reaches = [reach / 4 + phase for reach, phase in zip(reaches, phase_reaches, strict=True)]
    return _zoomed(one, points[:_FINALISTS], reaches, zooms=14, shrinking=0.72)[1]


def _zoomed(
    one: _Round, points: Tensor, reaches: list[float], zooms: int, shrinking: float
) -> tuple[Tensor, float]:
    """Move each point within a shrinking grid. Returns them, best first, and its reward."""
    offsets = torch.tensor(list(itertools.product(*({-reach, 0, reach} for reach in reaches))))
    for zoom in range(zooms):
        grids = points[:, None] + shrinking**zoom * offsets
        best, where = one.rewards(grids.flatten(0, 1)).view(len(points), -1).max(1)
        points = grids[torch.arange(len(points)), where]
    return points[best.argsort(descending=True)], float(best.max())
