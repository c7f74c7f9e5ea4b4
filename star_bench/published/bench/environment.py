"""How fast the environment steps, against yardsticks timed in turn with it."""

import importlib
import importlib.util
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from star_bench.report.tables import Cells, duration
from star_env.controls import CONTROLS
from star_env.plumbing.cores import available_cores
from star_env.registry import ENVIRONMENTS
from star_env.scenario import BUILT_IN_OBJECTIVES, CONTROLS_WITH_SYSTEMS

_VECTOR, _GAUSSIANS = 256, 292
_SIZES = (3, 20, 200), (3, 200, 200), (3, 2000, 200), (30, 20, 200), (30, 200, 200), (3, 20, 2000)
"""The users of each kind, the elements and the rounds."""

_FIRST_STEP = """
import gymnasium
env = gymnasium.make("star_env:StarAirFL-v0")
env.reset()
env.step(env.action_space.sample())
"""

SYSTEMS: dict[str, dict[str, Any]] = {
    "active": {"surface_gain_db": 0},
    "phase-dependent": {},
    "orthogonal": {},
    "selection": {},
    "eavesdropper": {"objective": "secrecy_rate"},
}
"""The shipped systems, with the keywords that they are meant for."""

Work = Callable[[], int]
"""Does some steps, and returns how many."""

Clock = Callable[[], float]
"""CPU time where one thread works, since other programs leave that alone. Else the wall's."""


def _episodes(env_id: str, steps: int = 400, **keywords: Any) -> Work:
    env = gym.make(env_id, **keywords)
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(steps)]

    def work() -> int:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return steps

    return work


def _vector(count: int, threads: int, env_id: str = "StarAirFL-v0", **keywords: Any) -> Work:
    envs = gym.make_vec(env_id, count, threads=threads, **keywords)
    envs.action_space.seed(0)
    actions = envs.action_space.sample()

    def work() -> int:
        envs.reset()
        for _ in range(200):
            envs.step(actions)
        return 200 * count

    return work


def _draws() -> int:
    generator, out = np.random.default_rng(0), np.empty((_VECTOR, _GAUSSIANS))
    for _ in range(100):
        generator.standard_normal(out=out)
    return 100 * _VECTOR


def _in_turn(works: Mapping[str, Work], repeats: int, clock: Clock) -> dict[str, float]:
    """Median seconds for a step. Taking turns spreads the machine's moods over all alike."""
    times: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(repeats + 1):
        for name, work in works.items():
            started = clock()
            steps = work()
            times[name].append((clock() - started) / steps)
    return {name: float(np.median(seconds[1:])) for name, seconds in times.items()}


def _against_first(title: str, works: Mapping[str, Work], repeats: int, clock: Clock) -> Cells:
    times = _in_turn(works, repeats, clock)
    first = next(iter(times.values()))
    lines = [[name, duration(each), f"{each / first:.2f}"] for name, each in times.items()]
    return [[title, "Time", "Ratio"], *lines]


def single(repeats: int) -> Cells:
    works = {name: _episodes(name) for name in ("Pendulum-v1", *ENVIRONMENTS)}
    if importlib.util.find_spec("mobile_env"):
        importlib.import_module("mobile_env")
        works["mobile-small-central-v0 (mobile-env)"] = _episodes("mobile-small-central-v0", 20)
    return _against_first("A step through gym.make", works, 4 * repeats, time.process_time)


def vector(repeats: int) -> Cells:
    works = {f"numpy draws {_GAUSSIANS} Gaussian numbers": _draws}
    for count in (_VECTOR, 4 * _VECTOR):
        for threads in sorted({1, available_cores()}):
            works[f"{count:,} environments, threads={threads}"] = _vector(count, threads)
    surface = "StarAirFL-Surface-v0"
    works[f"{_VECTOR} of {surface}, threads=1"] = _vector(_VECTOR, 1, surface)
    return _against_first("A step in a vector environment", works, repeats, time.perf_counter)


def objective(repeats: int) -> Cells:
    works = {"No objective": _vector(_VECTOR, 1)}
    works |= {name: _vector(_VECTOR, 1, objective=name) for name in BUILT_IN_OBJECTIVES}
    return _against_first(f"A step of {_VECTOR} environments", works, repeats, time.process_time)


def supply(repeats: int) -> Cells:
    lines = [[f"A step of {_VECTOR} environments", "Plain", "With batteries and queues", "Ratio"]]
    for control in ("full", "surface", "power"):
        make = partial(_vector, _VECTOR, 1, "StarAirFL-Dynamic-v0", control=control)
        works = {"with": make(), "without": make(battery_rounds=None, buffer=None)}
        turns = 1 + repeats // 3 if control == "power" else repeats
        dynamic, plain = _in_turn(works, turns, time.process_time).values()
        ratio = f"{dynamic / plain:.2f}"
        lines.append([f"control={control}", duration(plain), duration(dynamic), ratio])
    return lines


def _steps(**keywords: Any) -> Work:
    """The next ten steps of a vector environment."""
    envs = gym.make_vec("StarAirFL-v0", _VECTOR, **keywords)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    actions = envs.action_space.sample()
    return lambda: _VECTOR * len([envs.step(actions) for _ in range(10)])


def _tries(**keywords: Any) -> Work:
    env: Any = gym.make("StarAirFL-v0", **keywords).unwrapped
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = np.array([env.action_space.sample() for _ in range(_VECTOR)])
    return lambda: _VECTOR * len([env.try_actions(actions) for _ in range(10)])


def systems(repeats: int) -> Cells:
    cases = {"paper": {}, **SYSTEMS}
    ratios: dict[str, list[str]] = {system: [] for system in cases}
    for control in CONTROLS_WITH_SYSTEMS:
        works = {"compiled": _steps(control=control)}
        for system, keywords in cases.items():
            works[system] = _steps(control=control, system=system, **keywords)
        times = _in_turn(works, repeats, time.process_time)
        for system in cases:
            ratios[system].append(f"{times[system] / times['compiled']:.1f}")
    header = [f"A step of {_VECTOR} environments, over the compiled one", *CONTROLS_WITH_SYSTEMS]
    return [header, *([system, *cells] for system, cells in ratios.items())]


def tries(repeats: int) -> Cells:
    cases: dict[str, dict[str, Any]] = {
        f"control={name}": {"control": name} for name in CONTROLS if name != "discrete"
    }
    for system, keywords in SYSTEMS.items():
        cases[f"system={system}, control=mix"] = {"system": system, "control": "mix", **keywords}
    lines = [[f"For each of {_VECTOR} actions", "Vector step", "try_actions", "Ratio"]]
    for name, keywords in cases.items():
        works = {"step": _steps(**keywords), "try": _tries(**keywords)}
        step, tried = _in_turn(works, 1 + repeats // 3, time.process_time).values()
        lines.append([name, duration(step), duration(tried), f"{tried / step:.2f}"])
    return lines


def _peak_memory(keywords: dict[str, Any]) -> int:
    tracemalloc.start()
    env = gym.make("StarAirFL-v0", **keywords)
    env.reset(seed=0)
    action = env.action_space.sample()
    while not env.step(action)[2]:
        pass
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def scaling(repeats: int) -> Cells:
    sizes = {
        f"U = {2 * users}, M = {elements:,}, T = {rounds:,}": {
            "noma_users": users,
            "airfl_users": users,
            "elements": elements,
            "rounds": rounds,
        }
        for users, elements, rounds in _SIZES
    }
    works = {name: _episodes("StarAirFL-v0", **keywords) for name, keywords in sizes.items()}
    times = _in_turn(works, repeats, time.process_time)
    lines = [["Size", "Step", "Per user and element", "Peak memory"]]
    for name, keywords in sizes.items():
        each = times[name] / (2 * keywords["noma_users"] * keywords["elements"])
        memory = f"{_peak_memory(keywords) / 1000:,.0f} kB"
        lines.append([name, duration(times[name]), f"{each * 1e9:.0f} ns", memory])
    return lines


def startup(repeats: int) -> Cells:
    def process(code: str) -> Work:
        return lambda: 1 + subprocess.run([sys.executable, "-c", code], check=True).returncode

    works = {
        "import gymnasium and numba": process("import gymnasium, numba"),
        "import, make, reset and step": process(_FIRST_STEP),
    }
    title = "A new process, kernels cached"
    return _against_first(title, works, min(repeats, 3), time.perf_counter)
