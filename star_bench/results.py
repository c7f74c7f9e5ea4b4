"""The results of a comparison, their file, and their statistics."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from star_env import __version__
from star_env.plumbing.files import PathLike, read_stamped, stamp, write_json

RESULTS_FORMAT = 3
NOISE_FREE = "noise-free FL"


@dataclass(frozen=True)
class Row:
    """One policy's episodes.

    Attributes:
        metrics: For each name, one value for each of the results' seeds; NaN if it failed.
        curves: For each name, the mean over the episodes at each of the results' `curve_rounds`.
        causal: False if the policy sees the future; None for noise-free FL.
        training: For a trained agent, how it was trained.
        histories: For a planner, each episode's loss after each iteration.
        failures: For each episode that failed, its seed and the cause.
        rounds: With `by_round`, for each episode its rewards and each key of `info`, by round.
    """

    name: str
    control: str
    solver: str
    causal: bool | None
    metrics: dict[str, list[float]]
    curves: dict[str, list[float]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    training: dict[str, Any] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)
    histories: list[list[float]] = field(default_factory=list)
    rounds: list[dict[str, list[Any]]] = field(default_factory=list)

    def mean(self, metric: str) -> float:
        """Over the episodes."""
        return float(np.mean(self.metrics[metric]))


@dataclass(frozen=True)
class Results:
    """Policies on the same episodes. `results[name]` is one policy's row."""

    env: str
    scenario: dict[str, Any]
    seeds: list[int]
    curve_rounds: list[int]
    rows: list[Row]
    package_version: str = __version__
    notes: list[str] = field(default_factory=list)
    wrapper: str | None = None

    def __getitem__(self, name: str) -> Row:
        return {row.name: row for row in self.rows}[name]

    def records(self, by_round: bool = False) -> list[dict[str, Any]]:
        """Flat rows for `pandas.DataFrame`: one for each policy and episode.

        `by_round` gives one for each round, with columns such as `rates_0` for each user. It needs
        results that were made with `by_round=True`.
        """
        if by_round and not any(row.rounds for row in self.rows):
            raise ValueError("These results hold no rounds. Make them with by_round=True.")
        records = []
        for row in self.rows:
            about = {
                "policy": row.name,
                "solver": row.solver,
                "control": row.control,
                "causal": row.causal,
            }
            for i, seed in enumerate(self.seeds):
                if by_round:
                    own = _by_round(row.rounds[i] if row.rounds else {})
                else:
                    own = [{name: values[i] for name, values in row.metrics.items()}]
                records += [about | {"seed": seed} | values for values in own]
        return records

    def save(self, path: PathLike) -> None:
        """Write the JSON file that `load_results` reads."""
        write_json(path, stamp("results", RESULTS_FORMAT) | to_stored(self), indent=None)

    def failures(self) -> list[str]:
        """Each episode that failed, by policy and seed."""
        return [f"{row.name}: {failure}" for row in self.rows for failure in row.failures]

    def remarks(self) -> list[str]:
        """All that a reader of the table should know."""
        by_row = [f"{row.name}: {note}" for row in self.rows for note in row.notes]
        return [*self.notes, *by_row, *self.failures()]


def _by_round(columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
    flat: dict[str, Any] = {}
    for name, values in columns.items():
        if isinstance(values[0], list):
            flat |= {f"{name}_{u}": own for u, own in enumerate(zip(*values, strict=True))}
        else:
            flat[name] = values
    rounds = enumerate(zip(*flat.values(), strict=True), start=1)
    return [{"round": t} | dict(zip(flat, values, strict=True)) for t, values in rounds]


def _replaced(
    metrics: dict[str, list[Any]], missing: Callable[[Any], bool], mark: Any
) -> dict[str, list[Any]]:
    """JSON has no NaN, so a file has null in its place."""
    return {
        name: [mark if missing(value) else value for value in values]
        for name, values in metrics.items()
    }


def load_results(path: PathLike) -> Results:
    """Read a results.json, given the file or its folder."""
    file = Path(path) / "results.json" if Path(path).is_dir() else path
    return from_stored(read_stamped(file, "results", RESULTS_FORMAT), file)


def to_stored(results: Results) -> dict[str, Any]:
    stored = dataclasses.asdict(results)
    for row in stored["rows"]:
        row["metrics"] = _replaced(row["metrics"], lambda value: value != value, None)
    return stored


def from_stored(stored: Any, file: PathLike) -> Results:
    try:
        stored = {"notes": [], "wrapper": None} | stored  # Older formats lack them.
        entries = {entry.name: stored[entry.name] for entry in dataclasses.fields(Results)}
        entries["rows"] = [
            Row(**row | {"metrics": _replaced(row["metrics"], lambda value: value is None, np.nan)})
            for row in stored["rows"]
        ]
        return Results(**entries)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{file} is damaged: {error!r}. Run the comparison again.") from None


def t_interval(values: Sequence[float]) -> float | None:
    """Half the width of the mean's 95% interval; None for a single value."""
    if len(values) < 2:
        return None
    from scipy import stats  # Slow to import, and most commands never get here.

    return float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))


def bootstrap_interval(runs: Sequence[Sequence[float]]) -> tuple[float, float]:
    """The mean's 95% percentile interval, resampling training runs and episodes alike."""
    table, generator = np.array(runs), np.random.default_rng(0)
    rows = generator.integers(table.shape[0], size=(5000, table.shape[0], 1))
    columns = generator.integers(table.shape[1], size=(5000, 1, table.shape[1]))
    low, high = np.percentile(table[rows, columns].mean(axis=(1, 2)), [2.5, 97.5])
    return float(low), float(high)


def compact(results: Results) -> Results:
    """Without noise-free FL, curves and needless digits, for a file that is committed."""

    def short(row: Row) -> Row:
        metrics = {
            name: [float(f"{value:.6g}") for value in own] for name, own in row.metrics.items()
        }
        histories = [
            [round(loss, 5) for loss in one] for one in row.histories if row.solver == "sdr"
        ]
        return dataclasses.replace(row, metrics=metrics, curves={}, histories=histories)

    rows = [short(row) for row in results.rows if row.name != NOISE_FREE]
    return dataclasses.replace(results, rows=rows, curve_rounds=[])
