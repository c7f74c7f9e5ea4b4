"""A benchmark scheme whose solver was not named."""

from baselines.paper.alternating import Alternating
from baselines.planner import RestrictedPlanner
from star_env import Allocation, Channels, Scenario


class AlternatingOrGradient(Alternating):
    """The paper's algorithms, or `gradient` under a system, which they do not know.

    Its `solver` is that of the scenario which it checked last.
    """

    _gradient: RestrictedPlanner | None = None

    def check(self, scenario: Scenario) -> None:
        self._gradient = None
        self.solver, self.scenario_support = Alternating.solver, Alternating.scenario_support
        if scenario.system is None:
            return super().check(scenario)
        from baselines.gradient.planner import GradientPlanner  # It loads torch.

        self._gradient = gradient = GradientPlanner(self.scheme)
        self.solver, self.scenario_support = gradient.solver, gradient.scenario_support
        return gradient.check(scenario)

    def make_plan(self, scenario: Scenario, channels: Channels) -> Allocation:
        self.check(scenario)
        if self._gradient is None:
            return super().make_plan(scenario, channels)
        plan = self._gradient.make_plan(scenario, channels)
        self.history = self._gradient.history
        return plan
