"""The wrappers to which an SB3 model is still attached, and playing through copies of them.

A wrapper calls `step`, whereas a policy is called. So the copies run in a thread of their own,
which waits while the caller plays a round. The stored policies of users' algorithms name `Layers`,
`_Relay` and `_same`.
"""

import re
import threading
import weakref
from collections.abc import Callable, Iterator
from queue import SimpleQueue
from typing import Any, Literal, NamedTuple, cast

import gymnasium as gym
import numpy as np

from agents.own.pickling import copied
from agents.wrapping import Env
from star_env import StarAirFLEnv
from star_env.plumbing.arrays import Array
from star_env.plumbing.neighbours import is_ours

_ONLY_WATCH = {"Monitor", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "Tap"}
_ONLY_WATCH |= {"HumanRendering", "OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "Autoreset"}
_ONLY_REWARD = {"NormalizeReward", "TransformReward", "ClipReward"}
_KNOWN_VECTORS = {"VecNormalize", "VecFrameStack", "VecMonitor", "VecCheckNan", "VecVideoRecorder"}
_KNOWN_VECTORS |= {"EnergyPrice"}
_STOP = object()

_Request = Literal["decide", "play", "fail"]


def _name(value: object) -> str:
    return type(value).__name__


def _chain(env: Any, link: str = "env") -> Iterator[Any]:
    """The wrappers, from the outermost on."""
    while link in vars(env):
        yield env
        env = getattr(env, link)


def view_changing(env: Env) -> list[Env]:
    """Those of its wrappers that may change what a model sees or sets."""
    harmless = _ONLY_WATCH | _ONLY_REWARD
    layers = (layer for layer in _chain(env) if not isinstance(layer, gym.RewardWrapper))
    return [layer for layer in layers if _name(layer) not in harmless]


class _Relay(gym.Env[Any, Any]):
    """Takes the environment's place beneath the copies."""

    def __init__(self, observation_space: gym.Space[Any], action_space: gym.Space[Any]) -> None:
        self.observation_space = observation_space
        self.action_space = action_space

    def connect(self, played: StarAirFLEnv) -> None:
        self.played = played
        self.requests = SimpleQueue[tuple[_Request, Any]]()
        self.answers = SimpleQueue[Any]()
        self.np_random = np.random.default_rng(played.np_random_seed % 2**128)

    @property
    def unwrapped(self) -> Env:
        return vars(self).get("played", self)

    def __getattr__(self, name: str) -> Any:
        if "played" not in vars(self):
            raise AttributeError(name)
        return getattr(self.played, name)

    def _answer(self) -> Any:
        if (answer := self.answers.get()) is _STOP:
            raise GeneratorExit
        return answer

    def _ask(self, request: _Request, value: Any) -> Any:
        self.requests.put((request, value))
        return self._answer()

    def reset(self, **_: Any) -> Any:
        observation, _reward, info = self._first
        return observation, info

    def step(self, action: Any) -> Any:
        observation, reward, info = self._ask("play", action)
        return observation, reward, False, False, info

    def run(self, wrapped: Env) -> None:
        try:
            self._first = self._answer()
            seen, _ = wrapped.reset()
            while True:
                seen, *_ = wrapped.step(self._ask("decide", seen))
        except BaseException as error:
            self.requests.put(("fail", error))


def _same(value: Any) -> Any:
    return value


class Layers(NamedTuple):
    """A copy of a model's Gymnasium wrappers, with all that they have learned."""

    top: Env
    bottom: _Relay

    @classmethod
    def beneath(cls, top: Env) -> "Layers":
        base = top.unwrapped
        substitutes: dict[int, Any] = {
            id(layer): (_same, (layer.env,)) for layer in _chain(top) if _name(layer) in _ONLY_WATCH
        }
        substitutes[id(base)] = _Relay, (base.observation_space, base.action_space)
        copy, relay = copied((top, base), substitutes)
        return cls(copy, cast(_Relay, relay))


class Episode:
    """One episode of an environment that has just been reset, seen through the wrappers."""

    def __init__(self, layers: Layers, env: StarAirFLEnv) -> None:
        self.wrapped, self._relay = copied(layers)
        self._relay.connect(env)
        threading.Thread(target=self._relay.run, args=[self.wrapped], daemon=True).start()
        weakref.finalize(self, self._relay.answers.put, _STOP)

    def action(self, observation: Array, decide: Callable[[Any], Any]) -> Array:
        """The environment's next action. `decide` works in the wrappers' spaces."""
        _, reward, info = self._relay.played._report()
        self._relay.answers.put((observation, reward, info))
        while True:
            request, value = self._relay.requests.get()
            if request == "play":
                return np.asarray(value)
            if request == "fail":
                self._relay.requests.put((request, value))  # A further call must not wait.
                raise value
            self._relay.answers.put(decide(value))


class Attachment(NamedTuple):
    """What a model's environment tells. A model from a zip and a bare policy have none."""

    control: str | None = None
    layers: Layers | None = None
    left_out: tuple[str, ...] = ()  # The wrappers that may matter, and cannot be copied.


def attachment_of(model: Any) -> Attachment:
    if (envs := getattr(model, "env", None)) is None:
        return Attachment()
    unknown = [_name(one) for one in _chain(envs, "venv") if _name(one) not in _KNOWN_VECTORS]
    envs = envs.unwrapped
    if hasattr(envs, "envs"):
        control, layers, left_out = _of_single(envs.envs[0])
        return Attachment(control, layers, (*unknown, *left_out))
    if getattr(envs, "closed", False) or not envs.has_attr("scenario"):
        return Attachment(left_out=tuple(unknown))
    if hasattr(envs, "processes"):  # Only the wrappers' names can leave their process.
        (described,) = envs.env_method("__str__", indices=0)
        names = re.findall(r"<(\w+)", described.partition("<StarAirFLEnv")[0])
        unknown += [name for name in names if name not in _ONLY_WATCH | _ONLY_REWARD]
    return Attachment(envs.get_attr("scenario", 0)[0].control, None, tuple(unknown))


def _of_single(env: Env) -> Attachment:
    base = env.unwrapped
    changing = view_changing(env)
    names = tuple(map(_name, changing))
    if not isinstance(base, StarAirFLEnv) or not is_ours(type(base).__module__):
        return Attachment(left_out=(*names, _name(base)))
    try:
        return Attachment(base.scenario.control, Layers.beneath(changing[0]) if changing else None)
    except Exception:  # One of them holds a file, say.
        return Attachment(base.scenario.control, left_out=names)
