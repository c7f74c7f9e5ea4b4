"""`make_env` for a user's algorithm: environments that share a budget, and play training episodes.

This keeps an honest algorithm from a slip. It is no sandbox.
"""

import os
from collections import Counter
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from agents.wrapping import Env, Wrapper, spaces_of, wrapped
from baselines.policy import unwrap
from star_env import Scenario, StarAirFLEnv, StarAirFLVectorEnv
from star_env.channels.episodes import file_episodes
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array
from star_env.plumbing.files import differences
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
_ELSEWHERE = (
    "make_env counts its steps in this process, so it and its environments cannot go to another. "
    "Use make_env(num_envs=16), which is faster too."
)


class EnvMaker:
    """`make_env(num_envs=None, *, autoreset_mode=None, scenario=None, **keywords)`.

    Attributes:
        spent: The rounds that all its environments have played.
        tried: The actions that `try_actions` has scored, which are no rounds.
        made: The scenario of each environment, as it was made.
        played: The scenarios in which a step was played, by their identity.
        storing: Whether a policy is being stored, which may refer to an environment.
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
        self.tried = 0
        self.spent_by_control = Counter[str]()
        self.made: list[Scenario] = []
        self.played: dict[int, Scenario] = {}
        self.storing = False

    def __call__(
        self,
        num_envs: int | None = None,
        *,
        autoreset_mode: AutoresetMode | str | None = None,
        scenario: Scenario | None = None,
        **keywords: Any,
    ) -> Any:
        if not isinstance(scenario, Scenario | None):
            raise ValueError(f"scenario must be a Scenario, not {scenario!r}.")
        if keywords.get("channel_file", "") is None:
            keywords.setdefault("channel_episodes", None)
        chosen = (scenario or self._scenario).replace(**keywords)
        self._check_spaces(chosen)
        self.check_held_out(chosen)
        self.made.append(chosen)
        if num_envs is None:
            if autoreset_mode is not None:
                raise ValueError("autoreset_mode is for vector environments. Give num_envs too.")
            return self._single(chosen)
        mode = AutoresetMode(autoreset_mode or AutoresetMode.NEXT_STEP)
        if self._wrapper is None:
            return _VectorEnv(self, num_envs, mode, chosen)
        count = checks.whole("num_envs", num_envs, 1, 4096)
        return SyncVectorEnv([lambda: self._single(chosen)] * count, autoreset_mode=mode)

    def _check_spaces(self, scenario: Scenario) -> None:
        free = {name: getattr(scenario, name) for name in ("control", *SHAPING)}
        task = self._scenario.replace(**free)
        changed = differences(task.keywords(), scenario.keywords())
        if changed and spaces_of(task) != spaces_of(scenario):
            raise ValueError(
                f"make_env must keep the spaces in which the policy is scored: {changed} in the "
                "task. Those of control='mix' do not depend on the number of elements."
            )

    def check_held_out(self, scenario: Scenario) -> None:
        """Another file or another cut could hold the rounds for validation and scoring."""
        task = self._scenario
        if not (task.channel_file and scenario.channel_file):
            return
        same_cut = (scenario.channel_file, scenario.rounds) == (task.channel_file, task.rounds)
        if not (same_cut and {*file_episodes(scenario)} <= {*file_episodes(task)}):
            raise ValueError(
                "Training could play held-out episodes. Keep the task's channel_file and rounds, "
                "and take channel_episodes only from those of make_env().unwrapped.scenario."
            )

    def _single(self, scenario: Scenario) -> Env:
        if self._wrapper is None:
            return _Env(self, scenario)
        self._wrapped.append(wrapped(_Env(self, scenario), self._wrapper)[0])
        return self._wrapped[-1]

    def busiest(self, control: str) -> Env | None:
        """The wrapped environment that has played most through this control."""
        envs = [env for env in self._wrapped if unwrap(env).scenario.control == control]
        return max(envs, key=lambda env: self._steps_by_env[id(env.unwrapped)], default=None)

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
        scenario = env.scenario
        self.spent_by_control[scenario.control] += rounds
        self.played[id(scenario)] = scenario
        self._steps_by_env[id(env)] += rounds

    def __deepcopy__(self, _: Any) -> "EnvMaker":
        return self  # A copied environment draws on the same budget.

    def __getstate__(self) -> dict[str, Any]:
        if not self.storing:
            raise RuntimeError(_ELSEWHERE)
        return vars(self) | {"_wrapped": [], "_wrapper": None, "made": [], "played": {}}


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
        self._maker.check_held_out(self.scenario)
        return begun

    def step(self, action: Array) -> Any:
        self._maker.spend(self, 1)
        return super().step(action)

    def try_actions(self, actions: Array) -> Any:
        outcomes = super().try_actions(actions)
        self._maker.tried += len(actions)
        return outcomes


class _VectorEnv(StarAirFLVectorEnv):
    def __init__(
        self, maker: EnvMaker, num_envs: int, mode: AutoresetMode, scenario: Scenario
    ) -> None:
        super().__init__(num_envs, autoreset_mode=mode, **scenario.keywords())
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
        self._maker.check_held_out(self.scenario)
        return begun

    def call(self, name: str, *args: Any, **kwargs: Any) -> Any:
        results = super().call(name, *args, **kwargs)
        if name == "try_actions":
            self._maker.tried += sum(len(rewards) for rewards, _ in results)
        return results

    def _play(self) -> bool:
        self._maker.spend(self, self.num_envs)
        return super()._play()
