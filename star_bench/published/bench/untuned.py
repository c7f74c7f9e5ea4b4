"""The tuned solvers, in scenarios that differ from those in which they were tuned."""

from typing import Any

from star_bench.comparison import compare
from star_bench.report.tables import Cells, percent
from star_bench.results import Row

_MOBILE: list[dict[str, Any]] = [
    {},
    {"csi_error": 0.0003},
    {"csi_error": 0.01},
    {"csi_error": 0.05},
    {"order": "adaptive"},
    {"elements": 64},
    {"noma_users": 2, "airfl_users": 5},
    {"average_power_dbm": 12},
    {"phase_bits": 2},
    {"bs_antennas": 2},
]
_DYNAMIC: list[dict[str, Any]] = [
    {},
    {"noise_dbm": -67},
    {"noise_dbm": -80},
    {"elements": 48},
    {"battery_rounds": 8},
    {"buffer": 5},
    {"noma_users": 2, "airfl_users": 5},
    {"order": "fixed"},
]
_MARGINS_DB = 0.5, 1, 2
_WEIGHTS = 0.5, 2


def _changes(keywords: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in keywords.items()) or "As tuned"


def _cell(row: Row) -> str:
    return f"{row.mean('return'):.4f} ({percent(row.mean('feasible'))})"


def _table(
    env: str, variants: list[dict[str, Any]], own: list[str], rivals: dict[str, str], **size: Any
) -> Cells:
    """The return and the feasible rounds of `own`, and of the rival that is best in hindsight."""
    lines = [[env, *own, "The best rival", "Its return"]]
    for keywords in variants:
        results = compare([*own, *rivals], env, progress=False, task="none", **size, **keywords)
        best = max(rivals, key=lambda name: results[name].mean("return"))
        cells = [_cell(results[name]) for name in own]
        lines.append([_changes(keywords), *cells, rivals[best], _cell(results[best])])
    return lines


def margins(quick: bool) -> Cells:
    """The automatic margins, against fixed ones."""
    fixed = {f"online:margin_db={margin}": f"margin_db={margin}" for margin in _MARGINS_DB}
    size = {"episodes": 1, "rounds": 4} if quick else {"episodes": 8, "rounds": 50}
    variants = _MOBILE[:2] if quick else _MOBILE
    return _table("StarAirFL-Mobile-v0", variants, ["online", "fast"], fixed, **size)


def drift(quick: bool) -> Cells:
    """`lyapunov`, against itself with other weights, and against the single search of drift-es."""
    scaled = {
        f"lyapunov:energy_weight={weight}:queue_weight={weight}": f"weights × {weight}"
        for weight in _WEIGHTS
    }
    size = {"episodes": 1, "rounds": 4} if quick else {"episodes": 6}
    variants = _DYNAMIC[:2] if quick else _DYNAMIC
    return _table("StarAirFL-Dynamic-v0", variants, ["lyapunov", "drift-es"], scaled, **size)
