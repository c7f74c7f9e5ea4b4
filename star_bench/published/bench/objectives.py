"""The evidence that `online` and `fast` optimise an objective, and so can be cited as baselines."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import baselines
from agents.catalogue import SHIPPED_AGENTS
from star_bench.comparison import compare
from star_bench.play.episodes import roll_out
from star_bench.published.bench.exhaustive import exhaustive_value
from star_bench.published.bench.plateaus import against_smooth
from star_bench.published.bench.robustness import RIVALS, clearly_below, play_once, random_keywords
from star_bench.report.tables import Cells, duration, percent
from star_env import EVALUATION_SEEDS, Scenario, StarAirFLEnv
from star_env.physics.objectives import Outcome
from star_env.plumbing.arrays import Floats
from star_env.scenario import BUILT_IN_OBJECTIVES

SOLVERS = ["online", "fast"]
_OTHERS = list(dict.fromkeys([*RIVALS, *SHIPPED_AGENTS, "lyapunov", "myopic", "matched", "random"]))
_RATE_WEIGHTS = 1e-5, 1e-4, 1e-3, 1e-2, 1e-1


def stairs(scenario: Scenario, outcome: Outcome) -> Floats:
    """Not smooth: rates come in steps of half a bit, and a watt costs two bits."""
    earned: Floats = np.floor(2 * outcome.rates).sum(axis=1) / 2 - 2 * outcome.power.sum(axis=1)
    return earned


def fair_and_quiet(scenario: Scenario, outcome: Outcome) -> Floats:
    """The rates' geometric mean times the MSE's digits, less for what the loudest user sends."""
    fairness = outcome.rates.prod(axis=1) ** (1 / scenario.noma_users)
    loudest = (outcome.power / scenario.peak_power).max(axis=1)
    earned: Floats = fairness * -np.log10(outcome.mse) / (2 + loudest)
    return earned


def drawn(scenario: Scenario, outcome: Outcome) -> Floats:
    """A random blend of the users' rates and powers and the MSE, seeded by a parameter."""
    draw = np.random.default_rng(scenario.parameters["blend"]).uniform
    earned: Floats = outcome.rates ** draw(0.3, 1.5) @ draw(0, 1, scenario.noma_users)
    earned -= outcome.power / scenario.peak_power @ draw(0, 1, scenario.users)
    earned += draw(0, 2) * np.log10(scenario.max_mse / outcome.mse)
    return earned


OBJECTIVES = {name: name for name in BUILT_IN_OBJECTIVES} | {
    own.__name__: f"{__name__}:{own.__name__}" for own in (stairs, fair_and_quiet)
}
SMALL_ROUND: dict[str, Any] = {
    "rounds": 1,
    "task": "none",
    "reward": "none",
    "average_power_dbm": 23,
    "circuit_power_dbm": 10,
    "surface_gain_db": 38,
    "noise_dbm": -73,
    "max_mse": 0.03,
}
SMALL_SIZES: list[dict[str, Any]] = [
    {"noma_users": 2, "airfl_users": 1, "elements": 4, "phase_bits": 2},
    {"noma_users": 2, "airfl_users": 2, "elements": 3, "phase_bits": 2},
    {"noma_users": 2, "airfl_users": 1, "elements": 2},
]


def shortfalls(objective: str, size: dict[str, Any], seeds: Sequence[int]) -> Floats:
    """[cases, solvers] the share of the exhaustive search's value that each solver misses.

    Odd seeds have the adaptive order. A round that cannot be feasible is left out.
    """
    missed = []
    for seed in seeds:
        order = ("fixed", "adaptive")[seed % 2]
        env = StarAirFLEnv(**SMALL_ROUND, **size, objective=objective, order=order)
        env.reset(seed=seed)
        best = exhaustive_value(env.scenario, env.channels)
        if np.isfinite(best):
            played = (roll_out(env, baselines.make_policy(name), seed) for name in SOLVERS)
            missed.append([(best - one.rounds["reward"][1]) / abs(best) for one in played])
    return np.reshape(missed, (-1, len(SOLVERS)))


def against_exhaustive(episodes: int) -> Cells:
    """Single rounds of 3 or 4 users and 2 to 4 elements.

    The truth's powers come from grids, so a solver may pass it. That counts as a shortfall of 0.
    """
    columns = [f"{name}, {part}" for name in SOLVERS for part in ("within 2%", "mean", "worst")]
    lines = [["Short of exhaustive search", "Cases", *columns]]
    for name, objective in OBJECTIVES.items():
        parts = [shortfalls(objective, size, EVALUATION_SEEDS[:episodes]) for size in SMALL_SIZES]
        missed = np.maximum(np.vstack(parts), 0)
        lines.append([name, str(len(missed))])
        for own in missed.T:
            lines[-1] += [str((own <= 0.02).sum()), f"{own.mean():.2%}", f"{own.max():.2%}"]
    return lines


def against_rate_weight(episodes: int, rounds: int) -> Cells:
    """`objective="sum-rate"` beside the solver that is made for `rate_weight`.

    Only `rate_weight` pays in an infeasible round. So the penalty grows with the weight, until
    breaking a limit never pays and the two rewards pose one problem.
    """
    lines = [["Weight", "Policy", "Return by rate_weight", "By objective", "Lead", "Time, times"]]
    for weight in _RATE_WEIGHTS:
        same: dict[str, Any] = {"episodes": episodes, "rounds": rounds, "task": "none"}
        same["infeasible_penalty"] = max(0.02, 20 * weight)
        dedicated = compare(SOLVERS, rate_weight=weight, **same)
        general = compare(SOLVERS, objective="sum-rate", objective_weight=weight, **same)
        for name in SOLVERS:
            old, new = (results[name].mean("return") for results in (dedicated, general))
            before, now = (one[name].mean("decision_seconds") for one in (dedicated, general))
            figures = f"{old:.4f}", f"{new:.4f}", f"{(new - old) / abs(old):+.1%}"
            lines.append([f"{weight:g}", name, *figures, f"{now / before:.1f}"])
    return lines


def random_problem(index: int) -> dict[str, Any]:
    """A scenario of `robustness` with few rounds and an objective. One in four is overloaded."""
    choose = np.random.default_rng([25, index]).choice
    objective = str(choose([*OBJECTIVES.values(), *[f"{__name__}:drawn"] * 3]))
    unit = 0.05 if objective == "energy-efficiency" else 1  # Its values are in the tens.
    return random_keywords(2 * index + (index % 4 == 3)) | {
        "rounds": int(choose([4, 8, 16])),
        "task": "none",
        "reward": str(choose(["bound", "none"])),
        "objective": objective,
        "objective_weight": unit * float(choose([0.01, 0.1, 1])),
        "circuit_power_dbm": int(choose([0, 10, 20])),
        "parameters": {"blend": index},
    }


def random_returns(index: int, sdr: bool = True) -> dict[str, float]:
    """The return of each shipped policy that can play this problem."""
    results = play_once([*SOLVERS, *_OTHERS], index, random_problem(index), sdr)
    return {name: row.mean("return") for name, row in results.items()}


def against_all(count: int) -> Cells:
    """One episode of each random problem. To beat clearly is by more than 5% + 0.02.

    `fast`, the schemes and `alternating` see the future, and `online` does not.
    """
    problems = [random_returns(index) for index in range(count)]
    beats = [f"Clearly beats {name}" for name in SOLVERS]
    lines = [["Policy", "Scenarios", *beats, "Mean return", "fast's in the same"]]
    for name in [*SOLVERS, *_OTHERS, "alternating"]:
        if played := [returns for returns in problems if name in returns]:
            wins = (sum(clearly_below(one[own], one[name]) for one in played) for own in SOLVERS)
            means = (np.mean([one[whose] for one in played]) for whose in (name, "fast"))
            lines.append([name, str(len(played)), *map(str, wins), *(f"{x:.2f}" for x in means)])
    return lines


def decision_times(rounds: int) -> Cells:
    """On one core, in one episode. `alternating` does not optimise an objective, so it has none."""
    size: dict[str, Any] = {"episodes": 1, "rounds": rounds, "task": "none"}
    slow = compare(["alternating"], **size)["alternating"].mean("decision_seconds")
    lines = [["Objective", "Policy", "Decision", "Speed-up", "Feasible"]]
    lines.append(["none", "alternating", duration(slow), "1", "–"])
    for name in ("energy-efficiency", "fair_and_quiet"):
        results = compare(SOLVERS, objective=OBJECTIVES[name], **size)
        for row in (results[solver] for solver in SOLVERS):
            own = row.mean("decision_seconds")
            figures = duration(own), f"{slow / own:,.0f}", percent(row.mean("feasible"))
            lines.append([name, row.name, *figures])
    return lines


def parts(quick: bool) -> dict[str, Callable[[], Cells]]:
    """These benchmarks, by their names in `star-airfl bench`."""
    return {
        "exhaustive": lambda: against_exhaustive(1 if quick else 10),
        "rate-weight": lambda: against_rate_weight(1 if quick else 2, rounds=8 if quick else 200),
        "objectives": lambda: against_all(3 if quick else 100),
        "plateaus": lambda: against_smooth(1 if quick else 3, rounds=1 if quick else 10),
        "objective-speed": lambda: decision_times(2 if quick else 200),
    }
