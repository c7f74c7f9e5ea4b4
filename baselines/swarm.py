"""`swarm`: particle swarm optimisation of each round's action.

    maximise this round's reward  subject to  no user spends more than an even share of its energy

1. Particles start at random actions. One starts at the all-zero action, and one at the last best.
2. `try_actions` scores them all, so the search needs no model of the control or the system.
3. Each particle is drawn towards its own best action, and the best of its neighbours on a ring.
"""

from typing import Any

import gymnasium as gym
import numpy as np

from baselines.policy import Policy, generator_for, not_reset, unwrap
from baselines.support import Support
from star_env import Scenario, StarAirFLEnv
from star_env.controls import CONTROLS, observation_fields
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array, Floats

_INERTIA, _ATTRACTION = 0.7298, 1.4962  # Clerc and Kennedy's constriction.
_TOP_SPEED = 0.3  # Of each entry. It was tuned on validation episodes, as were the defaults.
_NEIGHBOURS = 4  # On each side.
_OVERSPENT = -1e15  # Such a particle ranks below all others, and by how much it overspends.
_ROUNDING = 1.001


class Swarm(Policy):
    """Searches each round's action with `particles` candidates, which move `iterations` times.

    It acts through `control`, or else the scenario's. It plans nothing beyond the round.
    """

    solver = "swarm"
    scenario_support = Support(name="swarm")

    def __init__(
        self, control: str | None = None, particles: int = 24, iterations: int = 250, seed: int = 0
    ) -> None:
        self.control = None if control is None else checks.choice("control", control, CONTROLS)
        self._particles = checks.whole("particles", particles, 2, 100_000)
        self._iterations = checks.whole("iterations", iterations, 0, 1_000_000)
        self._seed = checks.whole("seed", seed, 0, 2**64)
        self._env: StarAirFLEnv | None = None
        self._last_best = np.zeros(0)

    def check(self, scenario: Scenario) -> None:
        super().check(scenario)
        if scenario.control == "discrete":
            raise ValueError("swarm needs a continuous control. Use swarm:control=full.")
        if scenario.reward == "loss":
            checks.ignored("swarm cannot try out the task's loss, and searches by the bound.")

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        self._env = unwrap(env)
        self._last_best = np.zeros(self._env.action_space.shape or ())

    def __call__(self, observation: Array) -> Array:
        if self._env is None:
            raise not_reset()
        allowance = _allowance(self._env.scenario, observation)
        generator = generator_for(observation, self._seed)
        positions = generator.uniform(-1, 1, (self._particles, len(self._last_best)))
        positions[0], positions[1] = 0, self._last_best
        velocities = np.zeros(positions.shape)
        own_best, own_scores = positions.copy(), _scores(self._env, positions, allowance)
        each = np.arange(self._particles)
        ring = (each[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)) % self._particles
        for _ in range(self._iterations):
            leaders = own_best[ring[each, own_scores[ring].argmax(axis=1)]]
            own_pull, leader_pull = generator.uniform(0, _ATTRACTION, (2, *positions.shape))
            velocities *= _INERTIA
            velocities += own_pull * (own_best - positions) + leader_pull * (leaders - positions)
            velocities = np.clip(velocities, -_TOP_SPEED, _TOP_SPEED)
            positions = np.clip(positions + velocities, -1, 1)
            scores = _scores(self._env, positions, allowance)
            better = scores > own_scores
            own_best[better], own_scores[better] = positions[better], scores[better]
        self._last_best = own_best[own_scores.argmax()]
        return self._last_best.astype(np.float32)


def _allowance(scenario: Scenario, observation: Array) -> Floats:
    """[U] watts. A battery is refilled, so its user may spend all that it holds."""
    if scenario.battery_rounds:
        return scenario.peak_power
    seen = observation_fields(scenario).read(np.asarray(observation, float))
    allowance: Floats = scenario.average_power * seen["energy"] / seen["time_left"]
    return allowance


def _scores(env: StarAirFLEnv, positions: Floats, allowance: Floats) -> Floats:
    rewards, infos = env.try_actions(positions.astype(np.float32))
    load = (infos["power"] / (allowance + 1e-300)).max(axis=1)
    return np.where(load > _ROUNDING, _OVERSPENT * load, rewards)
