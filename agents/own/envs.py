"""`make_env` for a user's algorithm: environments that share a budget, and play training episodes.

This keeps an honest algorithm from a slip. It is no sandbox.
"""

import os
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import SyncVectorEnv

from agents.wrapping import Env, Wrapper, wrapped
from star_env import Scenario, StarAirFLEnv, StarAirFLVectorEnv
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array
from star_env.plumbing.seeds import check_seed

SHAPING = (
    "reward",
    "objective",
    "objective_weight",
    "circuit_power_dbm",
    "cost_weight",
    "infeasible_penalty",
    "rate_weight",
)
_FREE = ("control", *SHAPING)
_ELSEWHERE = (
    "make_env counts its steps in this process, so it and its environments cannot go to another. "
    "Use make_env(num_envs=16), which is faster too."
)


def _refuse_others(names: Sequence[str]) -> None:
    for name in names:
        if name not in _FREE:
            raise ValueError(
                f"make_env cannot change {name}, which belongs to the task. It takes num_envs, "
                f"and {', '.join(_FREE)}."
            )


class EnvMaker:
    """`make_env(num_envs=None, **keywords)`.

    Attributes:
        spent: The rounds that all its environments have played.
        played: The scenario of the last step, or before any step of the last environment made.
    """

    def __init__(self, scenario: Scenario, wrapper: Wrapper | None, steps: int, seed: int) -> None:
        self._scenario = scenario
        self._wrapper = wrapper
        self._steps = steps
        self._seed = seed
        self._process = os.getpid()
        self._unseeded = np.random.default_rng(seed)
        self._wrapped: list[Env] = []
        self._steps_by_env = Counter[int]()
        self.spent = 0
        self.played: Scenario | None = None
        self.finished = False

    def __call__(self, num_envs: int | None = None, **keywords: Any) -> Any:
        _refuse_others(list(keywords))
        scenario = self._scenario.replace(**keywords)
        if not self.spent:
            self.played = scenario
        if num_envs is None:
            return self._single(scenario)
        if self._wrapper is None:
            return _VectorEnv(self, num_envs, scenario)
        count = checks.whole("num_envs", num_envs, 1, 4096)
        return SyncVectorEnv([lambda: self._single(scenario)] * count)

    def _single(self, scenario: Scenario) -> Env:
        if self._wrapper is None:
            return _Env(self, scenario)
        self._wrapped.append(wrapped(_Env(self, scenario), self._wrapper)[0])
        return self._wrapped[-1]

    def busiest(self) -> Env | None:
        """The wrapped environment that has played most."""
        return max(
            self._wrapped, key=lambda env: self._steps_by_env[id(env.unwrapped)], default=None
        )

    def training_seed(self, asked: int | None) -> int:
        """Far above all seeds that a comparison takes, and another for each training seed."""
        own = int(self._unseeded.integers(2**63)) if asked is None else check_seed(asked)
        return 2**100 + self._seed * 2**64 + own % 2**64

    def spend(self, env: "_Env | _VectorEnv", rounds: int) -> None:
        if os.getpid() != self._process:
            raise RuntimeError(_ELSEWHERE)
        if self.spent + rounds > self._steps:
            raise RuntimeError(
                f"The budget of {self._steps:,} steps is spent: {self.spent:,} are played, and "
                f"this would add {rounds}. Each sub-environment counts, and so does evaluation. If "
                "a library finishes its last rollout, round the steps down to whole rollouts."
            )
        self.spent += rounds
        self.played = env.scenario
        self._steps_by_env[id(env)] += rounds

    def check_change(self, scenario: Scenario) -> None:
        task = self._scenario.keywords()
        _refuse_others([name for name, own in scenario.keywords().items() if own != task[name]])

    def __deepcopy__(self, _: Any) -> "EnvMaker":
        return self  # A copied environment draws on the same budget.

    def __getstate__(self) -> dict[str, Any]:
        if not self.finished:
            raise RuntimeError(_ELSEWHERE)
        return vars(self) | {"_wrapped": [], "_wrapper": None}  # A policy may refer to an env.


class _Env(StarAirFLEnv):
    def __init__(self, maker: EnvMaker, scenario: Scenario) -> None:
        super().__init__(**scenario.keywords())
        self._maker = maker
        self._seeded = False
        self.action_space.seed(maker.training_seed(None))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        if seed is not None or not self._seeded:
            seed = self._maker.training_seed(seed)
        self._seeded = True
        begun = super().reset(seed=seed, options=options)
        self._maker.check_change(self.scenario)
        return begun

    def step(self, action: Array) -> Any:
        self._maker.spend(self, 1)
        return super().step(action)


class _VectorEnv(StarAirFLVectorEnv):
    def __init__(self, maker: EnvMaker, num_envs: int, scenario: Scenario) -> None:
        super().__init__(num_envs, **scenario.keywords())
        self._maker = maker
        self.action_space.seed(maker.training_seed(None))
        self.single_action_space.seed(maker.training_seed(None))

    def _seeds(self, seed: Any) -> list[int | None]:
        return [
            None if own is None and self._generators else self._maker.training_seed(own)
            for own in super()._seeds(seed)
        ]

    def reset(self, **arguments: Any) -> Any:
        begun = super().reset(**arguments)
        self._maker.check_change(self.scenario)
        return begun

    def _play(self) -> bool:
        self._maker.spend(self, self.num_envs)
        return super()._play()
