"""How well `online` and `fast` optimise an objective that is flat where their search starts."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import baselines
from star_bench.play.episodes import roll_out
from star_bench.report.tables import Cells
from star_env import EVALUATION_SEEDS, Scenario, StarAirFLEnv
from star_env.physics.objectives import Outcome
from star_env.plumbing.arrays import Floats


class _Case(NamedTuple):
    smooth: Callable[[Scenario, Outcome], Floats]
    flattened: Callable[[Floats], Floats]  # A function of the smooth form's value.
    keywords: dict[str, Any]


def _first_rate(scenario: Scenario, outcome: Outcome) -> Floats:
    return outcome.rates[:, 0]


def _least_rate(scenario: Scenario, outcome: Outcome) -> Floats:
    return outcome.rates.min(axis=1)


def _digits_of_mse(scenario: Scenario, outcome: Outcome) -> Floats:
    return np.log10(scenario.max_mse / outcome.mse)


def _secrecy(scenario: Scenario, outcome: Outcome) -> Floats:
    """The second user needs no rate, and stands for a listener to the first."""
    overheard = outcome.gain[:, 1] * outcome.power[:, 0] / scenario.noise_power
    return outcome.rates[:, 0] - np.log2(1 + overheard)


_LISTENER: dict[str, Any] = {"noma_users": 2, "min_rate": [1, 0]}
CASES = {
    "(secrecy rate)⁺": _Case(_secrecy, lambda x: np.maximum(x, 0), _LISTENER),
    "(a rate - 6)⁺": _Case(_first_rate, lambda x: np.maximum(x - 6, 0), {}),
    "(least rate - 2.5)⁺": _Case(_least_rate, lambda x: np.maximum(x - 2.5, 0), {}),
    "(digits of MSE - 1.5)⁺": _Case(_digits_of_mse, lambda x: np.maximum(x - 1.5, 0), {}),
    "secrecy rate > 3": _Case(_secrecy, lambda x: 1.0 * (x > 3), _LISTENER),
    "a rate > 7": _Case(_first_rate, lambda x: 1.0 * (x > 7), {}),
    "a rate in steps of 2": _Case(_first_rate, lambda x: 2 * np.floor(x / 2), {}),
    "a rate > 2, and > 7": _Case(_first_rate, lambda x: 1.0 * (x > 2) + 9.0 * (x > 7), {}),
    "least rate in steps of 1": _Case(_least_rate, np.floor, {}),
}


def objective(scenario: Scenario, outcome: Outcome) -> Floats:
    case = CASES[scenario.parameters["case"]]
    value = case.smooth(scenario, outcome)
    return case.flattened(value) if scenario.parameters["flat"] else value


def earned(solver: str, case: str, flat: bool, seeds: Sequence[int], **keywords: Any) -> float:
    """The flat form's mean sum over the feasible rounds, when the solver is given either form."""
    keywords = {"order": "adaptive", "reward": "none", "task": "none"} | keywords
    keywords |= {"objective": f"{__name__}:objective", "parameters": {"case": case, "flat": flat}}
    env = StarAirFLEnv(**CASES[case].keywords, **keywords)
    totals = []
    for seed in seeds:
        rounds = roll_out(env, baselines.make_policy(solver), seed).rounds
        values = rounds["objective"] if flat else CASES[case].flattened(rounds["objective"])
        totals.append((values * rounds["feasible"])[1:].sum())
    return float(np.mean(totals))


def against_smooth(episodes: int, rounds: int) -> Cells:
    """Both plans are scored by the flat form."""
    lines = [["Objective", "Policy", "Given the flat form", "Given the smooth form", "Share"]]
    seeds = EVALUATION_SEEDS[:episodes]
    for case in CASES:
        for solver in ("online", "fast"):
            flat = earned(solver, case, flat=True, seeds=seeds, rounds=rounds)
            smooth = earned(solver, case, flat=False, seeds=seeds, rounds=rounds)
            share = f"{flat / smooth:.0%}" if smooth else "–"
            lines.append([case, solver, f"{flat:.1f}", f"{smooth:.1f}", share])
    return lines
