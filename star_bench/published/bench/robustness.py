"""`fast` and `online` against the other shipped policies, on seeded random scenarios."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from baselines.schemes import SCHEMES
from star_bench.comparison import compare, enter
from star_bench.report.tables import Cells, percent
from star_env import VALIDATION_SEEDS, Scenario

_RIVALS = [
    "star-net",
    "star-net+search",
    "surface-ppo",
    "zero:control=power",
    "zero:control=surface",
]
_RIVALS += [f"{name}:solver=fast" for name in SCHEMES]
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
    keywords |= pick(
        *[{}] * 6,
        {"phase_bits": 2},
        {"protocol": "split"},
        {"sic_residue": 0.01},
        {"bs_antennas": 2},
    )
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


def judge(index: int, sdr: bool = True) -> Verdict:
    keywords, own = random_keywords(index), ["fast", "online"]
    scenario, names = Scenario(**keywords), []
    small = sdr and scenario.rounds * scenario.elements <= _MOST_SDR_WORK
    for name in [*own, *_RIVALS, *["alternating"] * small]:
        with contextlib.suppress(ValueError):  # It does not play this scenario.
            names.append(enter(name, name, scenario).name)

    def played(policies: list[str], *raised: str) -> Any:
        changed = keywords | {name: keywords[name] + _MORE_DB for name in raised}
        seed = VALIDATION_SEEDS[index % len(VALIDATION_SEEDS)]
        return compare(policies, episodes=1, seed=seed, progress=False, **changed)

    results = played(names)
    more = {name: played(own, name) for name in ("peak_power_dbm", "average_power_dbm")}
    returns = {name: results[name].mean("return") for name in names}
    beaten, hurt = [], []
    for name in own:
        rivals = [other for other in names if results[other].causal or name == "fast"]
        best = max(rivals, key=returns.__getitem__)
        beaten.append(best * clearly_below(returns[name], returns[best]))
        worst = min(more, key=lambda raised: more[raised][name].mean("return"))
        hurt.append(worst * clearly_below(more[worst][name].mean("return"), returns[name]))
    return Verdict((beaten[0], beaten[1]), (hurt[0], hurt[1]), results["fast"].mean("feasible"))


def robustness(count: int) -> Cells:
    verdicts = [judge(index) for index in range(count)]
    overloaded = sum(verdict.feasible < 1 for verdict in verdicts)
    lines = [
        [
            f"{count} scenarios, {overloaded} with infeasible rounds",
            "Within 5% + 0.02 of the best",
            f"Clearly hurt by {_MORE_DB} dB more",
        ]
    ]
    for i, name in enumerate(("fast, against all", "online, against the causal ones")):
        near = np.mean([not verdict.beaten_by[i] for verdict in verdicts])
        lines.append(
            [name, percent(float(near)), str(sum(bool(one.hurt_by[i]) for one in verdicts))]
        )
    return lines
