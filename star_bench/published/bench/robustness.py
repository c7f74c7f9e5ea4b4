"""`fast` and `online` against the other shipped policies, on seeded random scenarios."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from baselines.schemes import SCHEMES
from star_bench.comparison import compare
from star_bench.play.entrants import enter
from star_bench.report.tables import Cells, percent
from star_bench.results import Row
from star_env import VALIDATION_SEEDS, Scenario

RIVALS = [
    "star-net",
    "star-net+search",
    "surface-ppo",
    "zero:control=power",
    "zero:control=surface",
]
RIVALS += [f"{name}:solver=fast" for name in SCHEMES]
_MOST_SDR_WORK = 40  # Rounds times elements. The SDR solver takes seconds for a round.
_MORE_DB = 3


def random_keywords(index: int) -> dict[str, Any]:
    """Scenarios of odd index are overloaded, in one of five ways."""
    generator = np.random.default_rng([13, index])

    def pick(*options: Any) -> Any:
        return options[generator.integers(len(options))]

    peak = pick(20, 23, 26)
    keywords = {
        "rounds": pick(3, 10, 20, 40),
        "elements": pick(8, 12, 20, 32),
        "noma_users": pick(1, 2, 3, 4),
        "airfl_users": pick(1, 2, 3, 5),
        "min_rate": pick(0.25, 0.5, 1),
        "max_mse": pick(0.01, 0.03),
        "noise_dbm": pick(-80, -75, -70),
        "peak_power_dbm": peak,
        "average_power_dbm": peak - pick(0, 3, 6),
        "direct_link": pick(True, True, False),
        "learning_rate": pick(0.02, 0.02, 0.1),
        "order": pick("fixed", "fixed", "adaptive"),
    }
    hardware = {"phase_bits": 2}, {"protocol": "split"}, {"sic_residue": 0.01}, {"bs_antennas": 2}
    keywords |= pick(*[{}] * 6, *hardware)
    overloads = [
        {"min_rate": pick(3, 4, 6), "noma_users": pick(3, 4)},
        {"noma_users": pick(8, 12)},
        {"peak_power_dbm": peak - 22, "average_power_dbm": peak - pick(22, 25, 30)},
        {"noise_dbm": pick(-55, -50)},
        {"max_mse": 1e-4, "noise_dbm": -65},
    ]
    return keywords | (pick(*overloads) if index % 2 else {})


def clearly_below(own: float, other: float) -> bool:
    """By more than 5% and 0.02."""
    return own < other - 0.05 * abs(other) - 0.02


class Verdict(NamedTuple):
    """For `fast` and then `online`: what clearly beats each, or nothing."""

    beaten_by: tuple[str, str]
    hurt_by: tuple[str, str]
    feasible: float  # Under `fast`.


def play_once(
    policies: list[str], index: int, keywords: dict[str, Any], sdr: bool
) -> dict[str, Row]:
    """One validation episode, for the policies that fit, and with `sdr` for `alternating` too."""
    scenario = Scenario(**keywords)
    small = sdr and scenario.rounds * scenario.elements <= _MOST_SDR_WORK
    names = []
    for name in [*policies, *["alternating"] * small]:
        with contextlib.suppress(ValueError):  # It does not play this scenario.
            names.append(enter(name, name, scenario).name)
    seed = VALIDATION_SEEDS[index % len(VALIDATION_SEEDS)]
    results = compare(names, episodes=1, seed=seed, progress=False, **keywords)
    return {name: results[name] for name in names}


def judge(index: int, sdr: bool = True) -> Verdict:
    keywords = random_keywords(index)
    own = ["fast", "online"]
    results = play_once([*own, *RIVALS], index, keywords, sdr)
    more = {
        name: play_once(own, index, keywords | {name: keywords[name] + _MORE_DB}, sdr=False)
        for name in ("peak_power_dbm", "average_power_dbm")
    }
    returns = {name: row.mean("return") for name, row in results.items()}
    beaten, hurt = [], []
    for name in own:
        rivals = [other for other in returns if results[other].causal or name == "fast"]
        best = max(rivals, key=returns.__getitem__)
        beaten.append(best * clearly_below(returns[name], returns[best]))
        worst = min(more, key=lambda raised: more[raised][name].mean("return"))
        hurt.append(worst * clearly_below(more[worst][name].mean("return"), returns[name]))
    return Verdict((beaten[0], beaten[1]), (hurt[0], hurt[1]), results["fast"].mean("feasible"))


def robustness(count: int) -> Cells:
    """One episode in each scenario, against the shipped policies that fit it.

    `alternating` plays the smallest scenarios only. A policy is hurt if its return is clearly lower
    when the peak or the average power rises.
    """
    verdicts = [judge(index) for index in range(count)]
    overloaded = sum(verdict.feasible < 1 for verdict in verdicts)
    title = f"{count} scenarios, {overloaded} with infeasible rounds"
    lines = [[title, "Within 5% + 0.02 of the best", f"Clearly hurt by {_MORE_DB} dB more"]]
    for i, name in enumerate(("fast, against all", "online, against the causal ones")):
        near = sum(not verdict.beaten_by[i] for verdict in verdicts)
        hurt = sum(bool(verdict.hurt_by[i]) for verdict in verdicts)
        lines.append([name, percent(near / count), str(hurt)])
    return lines
