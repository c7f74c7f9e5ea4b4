"""A learned model of one round, and the search on it, as a policy."""

import math

import numpy as np

from agents.saved import Agent, Saved, checked_observations
from agents.surface_q.argmax import Effort
from agents.surface_q.decision import Decider
from agents.surface_q.design import TYPICAL_SCALE
from agents.surface_q.view import view_of
from baselines.policy import not_reset
from baselines.support import Support
from star_env import Scenario
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array

_STEPS = 60
_BATCHES = 6.0  # Of eight starts each.
_MOST_OVER_USUAL = 12


class SurfaceQAgent(Agent):
    """In each round it searches for the action that its learned model of a round likes best.

    It plays any number of elements. `effort` scales the random starts of each search. With several
    antennas a gain is the sum over all pairs. The beamformed control shows it exactly. The surface
    control hides each pair's direct link, so there the agent takes them as equal.
    """

    built_in_aids = ("search",)
    scenario_support = Support(
        name="surface-q",
        control="surface",
        further_controls=("surface", "beamformed"),  # Whichever of the two trained it.
        protocols=("switch",),
        phase_bits=False,
        system="ignored",
    )

    def __init__(self, saved: Saved, effort: float = 1.0) -> None:
        super().__init__(saved)
        batches = _BATCHES * checks.number("effort", effort, 0, 1000)
        typical_scale = float(saved.weights[TYPICAL_SCALE][0])
        # An untrained critic knows no scale of costs, and gets the usual search in every round.
        self._effort = Effort(
            steps=_STEPS,
            batches=batches,
            typical_scale=typical_scale or 1e-300,
            most_batches=max(math.ceil(batches * (_MOST_OVER_USUAL if typical_scale else 1)), 1),
        )
        self._decider: Decider | None = None

    def adapt(self, scenario: Scenario) -> Scenario:
        """Any weights play through beamformed if it is asked for, since it only shows more."""
        adapted = super().adapt(scenario)
        return scenario if scenario.control == "beamformed" else adapted

    def prepare(self, scenario: Scenario) -> None:
        self._decider = Decider(scenario)

    def __call__(self, observation: Array) -> Array:
        if (decider := self._decider) is None:
            raise not_reset()
        seen = checked_observations(observation, decider.observed.size).astype(np.float32)
        view = view_of(decider.observed, seen.reshape(-1, decider.observed.size))
        decision = decider.choose(self.saved.weights, view, self._effort)
        return decider.actions(decision.vectors, decision.entries).reshape(*seen.shape[:-1], -1)
