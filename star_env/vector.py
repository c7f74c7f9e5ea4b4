"""The native vector environment."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from star_env.cautions import caution, caution_about_options
from star_env.channels.process import MAX_EPISODE_COEFFICIENTS
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array, Floats
from star_env.plumbing.cores import core_count
from star_env.plumbing.seeds import check_seed, draw_key
from star_env.scenario import Scenario
from star_env.simulator import Simulator

_BY_EPISODE = "channels", "allocation", "model", "episode_channels", "try_actions"
_SHARED = (
    "scenario",
    "spec",
    "metadata",
    "render_mode",
    "action_space",
    "observation_space",
    "max_episode_steps",
)


class StarAirFLVectorEnv(VectorEnv[Floats, Array, Array]):
    """Many episodes in lockstep. Sub-environment i with seed s plays the episodes of seed s + i.

    Args:
        num_envs: The number of sub-environments.
        threads: How many cores to use; -1 for all. Results do not depend on it.
        autoreset_mode: Gymnasium's next-step, same-step or disabled autoreset.
        render_mode: None or "rgb_array".
        max_episode_steps: Truncates episodes after so many rounds; by default they run to the end.
        keywords: Those of `Scenario`.
    """

    metadata = {  # noqa: RUF012
        "autoreset_mode": AutoresetMode.NEXT_STEP,
        "render_modes": ["rgb_array"],
        "render_fps": 10,
    }
    _pool: ThreadPoolExecutor | None = None  # Gymnasium also closes one whose __init__ failed.

    def __init__(
        self,
        num_envs: int = 1,
        threads: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        **keywords: Any,
    ) -> None:
        scenario = Scenario.from_keywords(keywords)
        caution(scenario)
        self._most_steps = None
        if max_episode_steps not in (None, -1):  # As in gym.make, -1 is no limit.
            self._most_steps = checks.whole("max_episode_steps", max_episode_steps, 1, 2**62)
        size = scenario.users * scenario.antenna_pairs * (scenario.elements + 1)
        most = min(MAX_EPISODE_COEFFICIENTS // size, 65_536)
        self.num_envs = num_envs = checks.whole("num_envs", num_envs, 1, most)
        threads = core_count("threads", threads)
        if render_mode is not None:
            render_mode = checks.choice("render_mode", render_mode, ["rgb_array"])
        self.render_mode = render_mode
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}

        edges = np.linspace(0, num_envs, min(threads, num_envs) + 1).astype(int)
        self._rows = [slice(start, stop) for start, stop in pairwise(edges.tolist())]
        self._shards = [Simulator(scenario, rows.stop - rows.start) for rows in self._rows]
        self._next: list[Simulator] = []
        self._ended = False
        self._generators: list[np.random.Generator] = []
        self._bounds: list[Floats] = []

        control = self._shards[0].control
        self.single_action_space = control.action_space
        self.single_observation_space = control.observation_space
        self.action_space = batch_space(control.action_space, num_envs)
        self.observation_space = batch_space(control.observation_space, num_envs)

    @property
    def scenario(self) -> Scenario:
        """The scenario being played. One that is assigned takes its place at the next reset."""
        return self._shards[0].scenario

    @scenario.setter
    def scenario(self, scenario: Scenario) -> None:
        self._next = [shard.successor(scenario) for shard in self._shards]
        caution(scenario)

    @property
    def max_episode_steps(self) -> int:
        return min(self._most_steps or self.scenario.rounds, self.scenario.rounds)

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """What each single environment would give for this attribute or method."""
        if name == "render":
            return self.render() or (None,) * self.num_envs
        if name in _BY_EPISODE:
            return tuple(
                getattr(shard, name)(row, *args, **kwargs)
                for shard in self._shards
                for row in range(len(shard.state.episodes))
            )
        if name not in _SHARED:
            raise AttributeError(
                checks.unknown("attribute", name, ["render", *_BY_EPISODE, *_SHARED])
            )
        shared = getattr(self, f"single_{name}" if name.endswith("space") else name)
        return (shared,) * self.num_envs

    def get_attr(self, name: str) -> tuple[Any, ...]:
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Assign the scenario, which all sub-environments share."""
        values = list(values) if checks.is_list(values) else [values]
        if name != "scenario" or any(value != values[0] for value in values):
            raise ValueError(
                "Only one scenario for all can be set here. For more, use "
                "gym.make_vec(..., vectorization_mode='sync')."
            )
        self.scenario = values[0]

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Floats, dict[str, Any]]:
        options = options or {}
        if "episode" in options or not np.all(options.get("reset_mask", True)):
            raise ValueError(
                "The native vector environment resets all its episodes together, by seed. For "
                "'reset_mask' or 'episode', use gym.make_vec(..., vectorization_mode='sync')."
            )
        caution_about_options(options, "episode", "reset_mask")
        seeds = self._seeds(seed)
        self._shards, self._next, self._ended = self._next or self._shards, [], False
        if not self._generators:
            self._generators = [seeding.np_random()[0] for _ in seeds]
        for i, own in enumerate(seeds):
            if own is not None:
                self._generators[i] = seeding.np_random(own)[0]
        super().reset(seed=seeds[0])
        for shard, rows in zip(self._shards, self._rows, strict=True):
            shard.reset([draw_key(generator) for generator in self._generators[rows]])
        self._bounds.clear()
        return self._report()

    def _seeds(self, seed: Any) -> list[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if np.ndim(seed) == 0:
            return list(range(check_seed(seed), check_seed(seed) + self.num_envs))
        if len(seed) != self.num_envs:
            raise ValueError(f"Give one seed or a list of {self.num_envs}, not of {len(seed)}.")
        return [None if own is None else check_seed(own) for own in seed]

    def step(self, actions: Array) -> tuple[Floats, Array, Array, Array, dict[str, Any]]:
        # One shard checks its own numbers. With more, none may move before all are checked.
        usual = type(actions) is np.ndarray and actions.dtype.kind == "f" and not self._ended
        if not usual or self._shards[1:] or actions.shape != self.action_space.shape:
            actions = checks.finite_array("actions", actions, self.action_space.shape or ())
        never = np.zeros(self.num_envs, bool)
        if self._ended and self.autoreset_mode == AutoresetMode.NEXT_STEP:
            observations, infos = self.reset()
            return observations, np.zeros(self.num_envs), never.copy(), never, infos

        for shard, rows in zip(self._shards, self._rows, strict=True):
            shard.load(actions[rows])
        terminated = self._play()
        played = self.scenario.rounds - (self._shards[0].rounds_left or 0)
        truncated = self._most_steps is not None and played >= self._most_steps
        self._ended = terminated or truncated
        rewards = np.concatenate([shard.state.episodes["reward"] for shard in self._shards])
        observations, infos = self._report()
        if self._ended and self.autoreset_mode == AutoresetMode.SAME_STEP:
            final = np.fromiter(observations, object, self.num_envs)
            ending = {
                "final_obs": final,
                "_final_obs": ~never,
                "final_info": infos,
                "_final_info": ~never,
            }
            observations, infos = self.reset()
            infos |= ending
        return observations, rewards, never | terminated, never | truncated, infos

    def _play(self) -> bool:
        first, *others = self._shards
        if not others:
            return first.play()
        self._pool = self._pool or ThreadPoolExecutor(len(others))
        running = [self._pool.submit(shard.play) for shard in others]
        return all([first.play(), *(future.result() for future in running)])

    def _report(self) -> tuple[Floats, dict[str, Any]]:
        infos, *others = (shard.infos() for shard in self._shards)
        for name, values in list(infos.items()):
            if others:
                infos[name] = np.concatenate([values, *(other[name] for other in others)])
            infos[f"_{name}"] = np.ones(self.num_envs, bool)
        if self.render_mode:
            self._bounds.append(np.stack([infos["bound"], infos["ideal_bound"]], axis=-1))
        return np.concatenate([shard.control.observation for shard in self._shards]), infos

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            return None
        from star_env.render import Renderer

        self._shards[0].require_reset()
        renderer, bounds = Renderer(self.scenario, window=False), np.array(self._bounds)
        return tuple(
            renderer.draw(shard.played(), bounds[:, i], i - rows.start)
            for shard, rows in zip(self._shards, self._rows, strict=True)
            for i in range(rows.start, rows.stop)
        )

    def close_extras(self, **kwargs: Any) -> None:
        if self._pool:
            self._pool.shutdown()
            self._pool = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pool": None}
