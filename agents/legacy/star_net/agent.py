"""star-net as a policy, on its own and followed by a search."""

import numpy as np

from agents.legacy.star_net.network import Forward
from agents.legacy.star_net.shapes import NUMPY
from agents.saved import Agent, Saved, checked_observations
from baselines.fast.online import Online
from baselines.policy import not_reset
from baselines.support import Support
from star_env import Scenario
from star_env.plumbing.arrays import Array


class StarNet(Agent):
    """One forward pass for each decision, for any number of elements and users."""

    built_in_aids: tuple[str, ...] = ("model gradients",)
    scenario_support = Support(
        name="star-net",
        control="full",
        system="refused",
        several_antennas=False,
        protocols=("switch",),
        phase_bits=False,
        batteries_and_queues="refused",
        without_noma_users=False,
        without_airfl_users=False,
    )

    def __init__(self, saved: Saved) -> None:
        super().__init__(saved)
        self._forward: Forward | None = None

    def prepare(self, scenario: Scenario) -> None:
        self._forward = Forward(NUMPY, scenario)

    def _rows(self, observation: Array) -> tuple[Forward, Array]:
        if self._forward is None:
            raise not_reset()
        size = self._forward.fields.size
        rows = checked_observations(observation, size).reshape(-1, size)
        return self._forward, rows.astype(np.float32)

    def __call__(self, observation: Array) -> Array:
        forward, rows = self._rows(observation)
        actions = np.clip(forward.action(self.saved.weights, rows), -1, 1).astype(np.float32)
        return np.reshape(actions, (*np.shape(observation)[:-1], -1))


class SearchingStarNet(StarNet):
    """`online`, with a further search that starts from the network's surface."""

    built_in_aids = (*StarNet.built_in_aids, "search")

    def __init__(self, saved: Saved, margin_db: float = 0.0, effort: float = 1.0) -> None:
        super().__init__(saved)
        self._online = Online(margin_db, effort)
        self.solver = "star-net, fast"

    def prepare(self, scenario: Scenario) -> None:
        super().prepare(scenario)
        self._episode = self._online.episode(scenario)

    def __call__(self, observation: Array) -> Array:
        forward, rows = self._rows(observation)
        reflects, phasor, _ = forward.surface(self.saved.weights, forward.view(rows))
        coefficients = np.stack([1 - reflects[0], reflects[0]]) * (phasor[0, 0] + 1j * phasor[0, 1])
        with_direct_link = np.pad(coefficients, ((0, 0), (0, 1)), constant_values=1)
        return self._episode.decide(observation, start=with_direct_link)
