"""Playing a user's own SB3 model as it was trained: with its state, wrappers and statistics.

The stored policies of users' algorithms name these classes and their attributes.
"""

import inspect
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from agents.sb3.attached import Attachment, Episode, attachment_of, view_changing
from agents.sb3.private import last_observation
from agents.wrapping import Env, spaces_of
from baselines.policy import Policy, not_reset, unwrap
from star_env import Scenario
from star_env.controls import CONTROLS, observation_fields
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array

_PASS_THE_WRAPPER = "Pass the wrapper of its training, as wrapper= or --wrapper."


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
        fits = self.moments.mean.shape == np.shape(seen)
        return self._scaled(seen, self.moments) if fits else seen


def _shapes(space: gym.Space[Any]) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: own.shape for key, own in space.items()}
    return space.shape


def _is_stack(stack: Any, frame: Any, arrange: Any) -> bool:
    """The bounds tell, for SB3 repeats each of them and Gymnasium tiles them."""
    if not all(isinstance(space, spaces.Box) for space in (stack, frame)):
        return False
    frames = stack.shape[-1] // frame.shape[-1]
    return len(frame.shape) == 1 and np.array_equal(stack.low, arrange(frame.low, frames))


class Sb3Policy(Policy):
    """`about_statistics` says where the VecNormalize is from, if not from the model or its user."""

    control = None
    about_statistics = ""
    # A policy that an earlier release stored lacks these.
    _attached = Attachment()
    _takes_masks = False
    _stacks: tuple[Any, ...] = np.repeat, np.tile
    _episode: Episode | None = None

    def __init__(self, model: Any, normaliser: Any) -> None:
        # The policy alone is small, and holds no environment or replay buffer.
        usual = type(model).predict.__module__.startswith(("stable_baselines3", "sb3_contrib"))
        self._predictor = getattr(model, "policy", model) if usual else model
        self._takes_masks = "action_masks" in inspect.signature(model.predict).parameters
        self._observed = model.observation_space
        self._action_space = model.action_space
        self._attached = attachment_of(model)
        self._stacks = (np.repeat,)
        self._last_seen = last_observation(model)
        self._normaliser = _Statistics(normaliser) if normaliser and normaliser.norm_obs else None
        self.solver = type(model).__name__.lower()
        steps = getattr(model, "num_timesteps", None)  # A bare SB3 policy has none.
        self.training = {} if steps is None else {"budget": steps, "steps": steps}
        self._frames = np.zeros(0, np.float32)
        self._state: Any = None

    @property
    def trained_control(self) -> str | None:
        return self._attached.control

    def leave_out_wrappers(self) -> None:
        control, layers, left_out = self._attached
        self._attached = Attachment(control, None, (*left_out, *_names(layers and layers.top)))

    def _frame(self, scenario: Scenario) -> gym.Space[Any] | None:
        """The space of one observation, if the model takes one or a VecFrameStack of them."""
        frame, actions = spaces_of(scenario)
        if layers := self._attached.layers:
            raw = layers.bottom
            if frame.shape != raw.observation_space.shape or actions != raw.action_space:
                return None
            frame, actions = layers.top.observation_space, layers.top.action_space
        stacked = any(_is_stack(self._observed, frame, arrange) for arrange in self._stacks)
        fits = stacked or _shapes(self._observed) == _shapes(frame)
        return frame if fits and actions == self._action_space else None

    def adapt(self, scenario: Scenario) -> Scenario:
        for control in (self.trained_control or scenario.control, *CONTROLS):
            try:
                fits = self._frame(adapted := scenario.replace(control=control)) is not None
            except ValueError:  # The scenario does not allow this control.
                continue
            if fits:
                return super().adapt(adapted)
        return super().adapt(scenario)

    def check(self, scenario: Scenario) -> None:
        if (frame := self._frame(scenario)) is None:
            raise ValueError(self._misfit(scenario))
        layers = self._attached.layers
        if self._last_seen is not None and not layers:
            self._check_scaling(scenario)
        if self._normaliser:
            self._normaliser.check(self._observed.shape, frame.shape)
        for doubt in self._doubts(layers and layers.top):
            checks.ignored(doubt)

    def _misfit(self, scenario: Scenario) -> str:
        frame, actions = spaces_of(scenario)
        if actions == self._action_space and _is_stack(self._observed, frame, np.tile):
            return f"This model takes frames that Gymnasium has stacked. {_PASS_THE_WRAPPER}"
        if isinstance(self._observed, spaces.Dict) and not self._attached.layers:
            return f"This model takes a Dict of {', '.join(self._observed)}. {_PASS_THE_WRAPPER}"
        if isinstance(self._action_space, spaces.Discrete) and not self._attached.layers:
            return f"This model chooses among {self._action_space.n} actions. {_PASS_THE_WRAPPER}"
        return (
            f"This model takes observations {_shapes(self._observed)} and gives actions "
            f"{self._action_space.shape}, which this scenario does not. Use the control, users, "
            "elements and wrapper that it was trained with."
        )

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

    def _doubts(self, wrapped: Env | None) -> list[str]:
        """Why it may not play as it was trained, behind these wrappers."""
        doubts = []
        if left_out := [name for name in self._attached.left_out if name not in _names(wrapped)]:
            doubts.append(
                f"The model plays without {', '.join(left_out)}, to which it was attached. If that "
                "changes observations or actions, make it a part of wrapper= or --wrapper."
            )
        if self._takes_masks and not _has_masks(wrapped):
            doubts.append(f"The model plays without action masks. {_PASS_THE_WRAPPER}")
        return doubts

    def remarks(self, scenario: Scenario) -> list[str]:
        """For its row in a comparison."""
        return self._remarks(None)

    def _remarks(self, wrapped: Env | None) -> list[str]:
        remarks = [self.about_statistics] if self.about_statistics and self._normaliser else []
        if wrapped is None and self._attached.layers:
            wrapped = self._attached.layers.top
            remarks.append(f"It plays through its own {', '.join(_names(wrapped))}.")
        return remarks + self._doubts(wrapped)

    def behind(self, wrapped: Env) -> Policy | None:
        """The policy for a wrapper that gives the model's spaces and holds its own wrappers."""
        layers = self._attached.layers
        same_shapes = _shapes(wrapped.observation_space) == _shapes(self._observed)
        holds_its_own = {*_names(layers and layers.top)} <= {*_names(wrapped)}
        if not (same_shapes and holds_its_own and wrapped.action_space == self._action_space):
            return None
        if self._normaliser:
            self._normaliser.check(self._observed.shape)
        for doubt in self._doubts(wrapped):
            checks.ignored(doubt)
        return BehindWrapper(self, self._remarks(wrapped))

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        layers = self._attached.layers
        self._episode = layers and Episode(layers, unwrap(env))
        self.begin((layers.top if layers else unwrap(env)).observation_space)

    def begin(self, frame: gym.Space[Any]) -> None:
        older = self._observed.shape[-1] - frame.shape[-1] if frame.shape else 0
        self._frames = np.zeros(older, np.float32)
        self._state = None

    def _normalised(self, observation: Any) -> Any:
        return self._normaliser(observation) if self._normaliser else observation

    def predict(self, observation: Any, wrapped: Env | None = None) -> Any:
        """The model's action, for an observation of this wrapped environment."""
        seen = self._normalised(observation)
        if len(self._frames):  # As VecFrameStack: oldest first, and zeros before the episode.
            stacked = np.concatenate([self._frames, seen])
            self._frames = stacked[len(seen) :]
            seen = self._normalised(stacked)
        masks = {}
        if wrapped and self._takes_masks and _has_masks(wrapped):
            masks["action_masks"] = wrapped.get_wrapper_attr("action_masks")()
        action, self._state = self._predictor.predict(
            seen, self._state, deterministic=True, **masks
        )
        return np.asarray(action)[()]

    def __call__(self, observation: Array) -> Array:
        if not self._attached.layers:
            return np.asarray(self.predict(np.asarray(observation)))
        if (episode := self._episode) is None:
            raise not_reset()
        return episode.action(observation, lambda seen: self.predict(seen, episode.wrapped))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_episode": None}


def _names(wrapped: Env | None) -> list[str]:
    return [type(layer).__name__ for layer in view_changing(wrapped)] if wrapped else []


def _has_masks(wrapped: Env | None) -> bool:
    return wrapped is not None and wrapped.has_wrapper_attr("action_masks")


class BehindWrapper(Policy):
    """A model that sees and sets what a comparison's wrapper offers."""

    control = None
    _remarks: tuple[str, ...] = ()
    _wrapped: Env | None = None

    def __init__(self, model: Sb3Policy, remarks: list[str]) -> None:
        self._model = model
        self._remarks = tuple(remarks)
        self.solver = model.solver
        self.training = model.training

    def remarks(self, scenario: Scenario) -> list[str]:
        return list(self._remarks)

    def behind(self, env: Env) -> Env:
        """Take the coming episode's action masks from this environment."""
        self._wrapped = env
        return env

    def reset(self, env: gym.Env[Any, Any]) -> None:
        self._model.begin(self._model._observed)

    def __call__(self, observation: Any) -> Any:
        return self._model.predict(observation, self._wrapped)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_wrapped": None}


_BehindWrapper = BehindWrapper  # Its name in earlier releases' pickles.


def from_sb3(model: Any, normaliser: Any = None) -> Policy:
    """A policy from an SB3 model and its VecNormalize, by default the one it is attached to.

    It plays through copies of the Gymnasium wrappers that it is attached to. A recurrent model
    keeps its state through an episode, and one that was trained behind VecFrameStack gets its
    frames. A bare `model.policy` knows of no wrappers or statistics.
    """
    if normaliser is None and hasattr(model, "get_vec_normalize_env"):
        normaliser = model.get_vec_normalize_env()
    return Sb3Policy(model, normaliser)
