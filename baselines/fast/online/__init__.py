"""`online`: the causal twin of `fast`."""

from typing import Any

import gymnasium as gym

from baselines.fast.margins import Margins, warn_of_idle_order_margin
from baselines.fast.online.episode import OnlineEpisode, RateEpisode
from baselines.fast.online.objective import ObjectiveEpisode
from baselines.outcomes import has_objective
from baselines.policy import Policy, not_reset, unwrap
from baselines.support import Support
from star_env import Scenario
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array


class Online(Policy):
    """Searches each round's surface, and prices energy as if the future were like the past.

    Under `csi_error` it chooses margins for each user and round, unless one is given. `margin_db`
    raises the SINR targets and the gaps in the order, and lowers the MSE limit by three times as
    much. `rate_margin_db`, `order_margin_db` and `mse_margin_db` each set one of these instead.
    `effort` scales the number of restarts. With an objective, it optimises the whole reward.
    """

    solver = "fast"
    scenario_support = Support(name="online", batteries_and_queues="refused", system="ignored")

    def __init__(
        self,
        margin_db: float | None = None,
        effort: float = 1.0,
        rate_margin_db: float | None = None,
        mse_margin_db: float | None = None,
        order_margin_db: float | None = None,
    ) -> None:
        self._margins = Margins.from_db(
            margin_db, rate=rate_margin_db, mse=mse_margin_db, order=order_margin_db
        )
        self._spaces_order = bool(order_margin_db)
        self._effort = checks.number("effort", effort, 0, 1000)
        self._episode: OnlineEpisode | None = None

    @property
    def notes(self) -> list[str]:
        """What a report must say about the episode so far."""
        return self._episode.notes if isinstance(self._episode, ObjectiveEpisode) else []

    def check(self, scenario: Scenario) -> None:
        super().check(scenario)
        warn_of_idle_order_margin(scenario, self._spaces_order)

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        self._episode = self.episode(unwrap(env).scenario)

    def episode(self, scenario: Scenario) -> OnlineEpisode:
        kind: type[OnlineEpisode] = RateEpisode if scenario.rate_weight else OnlineEpisode
        if has_objective(scenario):
            kind = ObjectiveEpisode
        return kind(scenario, self._margins or Margins.typical(scenario), self._effort)

    def __call__(self, observation: Array) -> Array:
        if self._episode is None:
            raise not_reset()
        return self._episode.decide(observation)
