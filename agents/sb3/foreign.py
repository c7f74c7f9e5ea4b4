"""Playing a user's own SB3 model as it was trained: with its state, frames and statistics.

The stored policies of users' algorithms name these classes and their attributes.
"""

from typing import Any

import gymnasium as gym
import numpy as np

from agents.sb3.private import last_observation
from baselines.policy import Policy, unwrap
from star_env import Scenario
from star_env.controls import CONTROLS, observation_fields
from star_env.physics.state import State
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array


class _Statistics:
    """What a VecNormalize does to observations. That itself survives only one pickling."""

    def __init__(self, normaliser: Any) -> None:
        self.moments = normaliser.obs_rms  # For a Dict observation, a dict.
        self._epsilon = normaliser.epsilon
        self._clip = normaliser.clip_obs

    def _scaled(self, seen: Array, moments: Any) -> Array:
        scaled = (seen - moments.mean) / np.sqrt(moments.var + self._epsilon)
        return np.asarray(np.clip(scaled, -self._clip, self._clip), np.float32)

    def check(self, *shapes: tuple[int, ...] | None) -> None:
        if not isinstance(self.moments, dict) and self.moments.mean.shape not in shapes:
            raise ValueError(
                f"Its VecNormalize is for observations {self.moments.mean.shape}, and the model "
                f"takes {shapes[0]}. Put the model's own vecnormalize.pkl beside it, or name that "
                "as sb3:FILE.zip:normaliser=FILE.pkl."
            )

    def __call__(self, seen: Any) -> Any:
        """Their size tells whether they come before the stacking of frames or after it."""
        if isinstance(self.moments, dict):
            return seen | {key: self._scaled(seen[key], own) for key, own in self.moments.items()}
        return self._scaled(seen, self.moments) if self.moments.mean.shape == seen.shape else seen


class Sb3Policy(Policy):
    control = None

    def __init__(self, model: Any, normaliser: Any) -> None:
        # The policy alone is small, and holds no environment or replay buffer.
        usual = type(model).predict.__module__.startswith("stable_baselines3")
        self._predictor = model.policy if usual else model
        self._observed = model.observation_space
        self._action_space = model.action_space
        self._last_seen = last_observation(model)
        self._normaliser = _Statistics(normaliser) if normaliser and normaliser.norm_obs else None
        self.solver = type(model).__name__.lower()
        steps = getattr(model, "num_timesteps", None)  # A bare SB3 policy has none.
        self.training = {} if steps is None else {"budget": steps, "steps": steps}
        self._frames = np.zeros(0, np.float32)
        self._state: Any = None

    def _frame_size(self, scenario: Scenario) -> int | None:
        """The size of the scenario's observation, if the model takes one or a stack of them."""
        control = CONTROLS[scenario.control](scenario, State.allocate(scenario, 1))
        space: Any = control.observation_space
        if not self._observed.shape:
            return None
        frames = self._observed.shape[-1] // space.shape[0]
        fits = self._observed.shape == (frames * space.shape[0],)
        if fits and frames > 1:  # Another scenario's size can be a multiple by chance.
            fits = np.array_equal(
                np.sort(self._observed.low), np.sort(np.repeat(space.low, frames))
            )
        return space.shape[0] if fits and control.action_space == self._action_space else None

    def adapt(self, scenario: Scenario) -> Scenario:
        for control in (scenario.control, *CONTROLS):
            playable = control != "discrete" or scenario.phase_bits
            if playable and self._frame_size(scenario.replace(control=control)):
                return super().adapt(scenario.replace(control=control))
        return super().adapt(scenario)

    def check(self, scenario: Scenario) -> None:
        if not self._frame_size(scenario):
            raise ValueError(
                f"This model takes observations {self._observed.shape} and gives actions "
                f"{self._action_space.shape}, which this scenario does not. Use the control, "
                "users and elements that it was trained with."
            )
        if self._last_seen is not None:
            self._check_scaling(scenario)
        if self._normaliser:
            self._normaliser.check(self._observed.shape, (observation_fields(scenario).size,))

    def _check_scaling(self, scenario: Scenario) -> None:
        """What the model saw last shows whether it was trained on raw observations."""
        fields = observation_fields(scenario)
        seen = fields.read(self._last_seen[..., -fields.size :])  # The newest frame.
        shares = np.concatenate([seen["energy"], seen["time_left"]], axis=-1)
        raw = (np.abs(seen["side"]) == 1).all() and (np.abs(shares - 0.5) <= 0.5).all()
        if raw and self._normaliser is not None:
            self._normaliser = None
            checks.ignored(
                "This model was trained on raw observations, so the statistics are not used."
            )
        if not raw and self._normaliser is None:
            raise ValueError(
                "This model was trained on normalised observations. Save its VecNormalize beside "
                "it as vecnormalize.pkl, or pass that to agents.from_sb3. For another wrapper, "
                "apply it yourself in a function."
            )

    def behind(self, wrapped: gym.Env[Any, Any]) -> Policy | None:
        """The policy for a wrapper that gives the model's own spaces; None if it does not."""
        same_shape = wrapped.observation_space.shape == self._observed.shape
        if not (same_shape and wrapped.action_space == self._action_space):
            return None
        if self._normaliser:
            self._normaliser.check(self._observed.shape)
        return _BehindWrapper(self)

    def predict(self, seen: Any) -> Array:
        action, self._state = self._predictor.predict(seen, self._state, deterministic=True)
        return np.asarray(action)

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        frame_size = (unwrap(env).observation_space.shape or (0,))[0]
        self._frames = np.zeros(self._observed.shape[-1] - frame_size, np.float32)
        self._state = None

    def _normalised(self, observation: Any) -> Any:
        return self._normaliser(observation) if self._normaliser else observation

    def __call__(self, observation: Array) -> Array:
        seen = self._normalised(np.asarray(observation))
        if len(self._frames):  # As VecFrameStack: oldest first, and zeros before the episode.
            stacked = np.concatenate([self._frames, seen])
            self._frames = stacked[len(seen) :]
            seen = self._normalised(stacked)
        return self.predict(seen)


class _BehindWrapper(Policy):
    control = None

    def __init__(self, model: Sb3Policy) -> None:
        self._model = model
        self.solver = model.solver
        self.training = model.training

    def reset(self, env: gym.Env[Any, Any]) -> None:
        self._model._state = None

    def __call__(self, observation: Any) -> Array:
        return self._model.predict(self._model._normalised(observation))


def from_sb3(model: Any, normaliser: Any = None) -> Policy:
    """A policy from an SB3 model and its VecNormalize, by default the one it is attached to.

    A recurrent model keeps its state through an episode, and one that was trained behind
    VecFrameStack gets its frames.
    """
    return Sb3Policy(model, normaliser or model.get_vec_normalize_env())
