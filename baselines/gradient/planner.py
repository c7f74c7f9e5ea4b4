"""`gradient`: the policy that plans an episode for any system."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from baselines.gradient.problem import Problem
from baselines.gradient.search import Search
from baselines.gradient.surfaces import Surfaces
from baselines.planner import RestrictedPlanner
from baselines.schemes import Scheme, generator_of
from baselines.support import Support
from star_env import Allocation, Channels, Links, Scenario, make_system
from star_env.allocation import from_coefficients
from star_env.channels.record import to_links
from star_env.plumbing import checks
from star_env.plumbing.arrays import Complexes

SELECTIONS = "optimised", "all", "strongest", "random"


class GradientPlanner(RestrictedPlanner):
    """Plan from the gradients of the scenario's system alone, with the future known.

    Args:
        effort: Scales the number of random starts.
        selection: Who is averaged, under a system that selects AirFL users. "strongest" takes
            those with the highest mean gain in each round, and "random" draws them.
        selected: How many users those two rules take. Without it, half, rounded up.
    """

    solver = "gradient"
    scenario_support = Support(name="The gradient solver", batteries_and_queues="refused")

    def __init__(
        self,
        scheme: Scheme,
        effort: float = 1.0,
        selection: str = "optimised",
        selected: int | None = None,
    ) -> None:
        super().__init__(scheme)
        self.effort = checks.number("effort", effort, 0, 100)
        self.selection = checks.choice("selection", selection, SELECTIONS)
        self.selected = None if selected is None else checks.whole("selected", selected, 1, 256)
        if selected is not None and self.selection not in ("strongest", "random"):
            raise ValueError("selected needs selection='strongest' or 'random'. Add one.")

    def check(self, scenario: Scenario) -> None:
        super().check(scenario)
        if self.selection != "optimised" and not _selecting_variable(scenario):
            raise ValueError(
                f"selection={self.selection!r} needs a system with one binary variable for each "
                "AirFL user, such as system='selection'."
            )
        if (self.selected or 0) > scenario.airfl_users:
            raise ValueError(
                f"selected={self.selected} is more than the {scenario.airfl_users} AirFL users."
            )

    def make_plan(self, scenario: Scenario, channels: Channels) -> Allocation:
        links, sides = to_links(scenario, channels)
        with _own_torch_modes():
            held = self._selection(scenario, links)
            problem = Problem(scenario, Links.of(scenario, channels), self.scheme.equal_power, held)
            search = Search(problem, Surfaces(scenario, self.scheme, links, sides), self.effort)
            plan = search.best_plan()
        self.history = search.history
        surface, beams, entries = plan.decisions.map(lambda part: part[:, 0])
        power = plan.score.power[:, 0].numpy()
        coefficients = np.pad(surface.numpy(), ((0, 0), (0, 0), (0, 1)))
        allocation = from_coefficients(scenario, power, coefficients, beams.mT.numpy())
        values = {**problem.values_of(entries), **problem.held}
        return replace(allocation, variables={name: one.numpy() for name, one in values.items()})

    def _selection(self, scenario: Scenario, links: Complexes) -> dict[str, Tensor]:
        """The variable [T, K] that a rule of selection sets, by its name."""
        name = _selecting_variable(scenario)
        if name is None or self.selection == "optimised":
            return {}
        airfl = scenario.airfl_users
        count = airfl if self.selection == "all" else self.selected or math.ceil(airfl / 2)
        scores = (np.abs(links[:, scenario.noma_users :]) ** 2).sum(axis=(2, 3))
        if self.selection == "random":
            scores = generator_of(links).random(scores.shape)
        ranks = (-scores).argsort(axis=1).argsort(axis=1)
        variable = make_system(scenario).variables()[name]
        values = np.where(ranks < count, variable.high, variable.low)
        return {name: torch.tensor(values, dtype=torch.float64)}


def _selecting_variable(scenario: Scenario) -> str | None:
    variables = make_system(scenario).variables()
    names = [name for name, one in variables.items() if one.binary and one.per == "airfl_user"]
    return names[0] if len(names) == 1 else None


@contextmanager
def _own_torch_modes() -> Iterator[None]:
    """Have gradients even within a caller's `no_grad`, and the same plan on any number of cores."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(threads)
