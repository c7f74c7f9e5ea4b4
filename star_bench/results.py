"""The results of a comparison, and their file."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from star_bench.intervals import mean_estimate
from star_bench.intervals import t_interval as t_interval
from star_bench.play.metrics import ENV_RETURN, ENV_REWARD, METRICS, WRAPPERS_OWN
from star_env import __version__
from star_env.plumbing.arrays import Floats
from star_env.plumbing.files import PathLike, read_stamped, stamp, write_json

RESULTS_FORMAT = 4
NOISE_FREE = "noise-free FL"
DIVERGED = "It diverged."
RECORD_COLUMNS = ("policy", "solver", "control", "causal", "seed", "round", "aids")
SOLVERS = "fast", "sdr", "gradient", "swarm"
FEASIBLE_ENOUGH = 0.9
"""A row with a lower share of feasible rounds is marked, in tables and in figures."""


@dataclass(frozen=True)
class Row:
    """One policy's episodes.

    Attributes:
        metrics: For each name, one value for each of the results' seeds; NaN if it failed. Besides
            those of `star-airfl list`, each number in `info` is one, as its mean over the rounds.
        curves: For each name, the mean over the episodes at each of the results' `curve_rounds`.
        causal: False if the policy sees the future; None for noise-free FL.
        training: For a trained agent, how it was trained.
        histories: For a planner, each episode's loss after each iteration.
        failures: For each episode that failed, its seed and the cause.
        rounds: With `by_round`, for each episode its rewards and each key of `info`, by round.
        aids: What helps it besides its control, such as a search or one of our solvers.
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
    aids: list[str] = field(default_factory=list)

    @property
    def training_steps(self) -> int | None:
        """The budget of the run that it was chosen from; 0 if it is untrained, None if unknown."""
        steps: int | None = self.training.get("steps")
        return steps and self.training.get("budget", steps)

    @property
    def trained_on(self) -> str:
        """The keywords that its training varied, with their values. It is empty if none were."""
        varied = self.training.get("scenarios", {})
        return ", ".join(f"{keyword} {_values_text(values)}" for keyword, values in varied.items())

    @property
    def runs_solver(self) -> bool:
        """Whether it is one of our solvers, or calls one as it decides."""
        named = any(part in SOLVERS for part in self.solver.split(", "))
        return named or any(aid.endswith(" solver") for aid in self.aids)

    @property
    def feasible_share(self) -> float:
        """The share of feasible rounds. A wrapper that reports its own `feasible` decides it."""
        judged = self.metrics.get(WRAPPERS_OWN + "feasible", self.metrics.get("feasible", [1.0]))
        return float(np.mean(judged))

    def mean(self, metric: str) -> float:
        """Over the episodes."""
        return float(np.mean(self.metrics[metric]))

    def mean_by_round(self, metric: str) -> Floats:
        """Over the episodes, in each round. It is empty for a metric of the whole episode."""
        kept = (values_by_round(columns, metric) for columns in self.rounds)
        curves = [own.mean(axis=1) if own.ndim > 1 else own for own in kept if own.size]
        table = np.ma.masked_all((len(curves), max(map(len, curves), default=0)))
        for i, curve in enumerate(curves):  # A wrapper may end an episode early.
            table[i, : len(curve)] = np.ma.masked_invalid(curve)
        return np.asarray(table.mean(axis=0).filled(np.nan) if table.size else [], float)


def _values_text(values: list[Any] | dict[str, Any]) -> str:
    if isinstance(values, list):
        return " or ".join(map(str, values))
    if "distinct" in values:
        return f"with {values['distinct']} values"
    return f"{values['least']} to {values['most']}"


def values_by_round(columns: dict[str, list[Any]], metric: str) -> Floats:
    """[T] or [T, users], from one episode of `Row.rounds`. It is empty if that lacks the metric."""
    columns = columns | {"rates": columns.get("delivered", columns.get("rates", []))}
    key, _, user = metric.rpartition("_")
    if metric in columns or not user.isdigit():
        return np.array(columns.get(metric, []), float)
    by_user = np.array(columns.get(key, []), float)
    users = by_user.shape[1] if by_user.ndim > 1 else 0
    return by_user[:, int(user)] if int(user) < users else np.zeros(0)


@dataclass(frozen=True)
class Results:
    """Policies on the same episodes. `results[name]` is one policy's row.

    Attributes:
        rows: The policies that were asked for, in order. Noise-free FL follows, unless there are
            no AirFL users.
        references: What is played unasked beside a policy that may have learned: `matched`.
    """

    env: str
    scenario: dict[str, Any]
    seeds: list[int]
    curve_rounds: list[int]
    rows: list[Row]
    package_version: str = __version__
    notes: list[str] = field(default_factory=list)
    wrapper: str | None = None
    references: list[Row] = field(default_factory=list)

    def __getitem__(self, name: str) -> Row:
        return {row.name: row for row in self.shown}[name]

    @property
    def shown(self) -> list[Row]:
        """The rows and the references, in the order of a table."""
        return sorted([*self.rows, *self.references], key=lambda row: row.name == NOISE_FREE)

    @property
    def has_rounds(self) -> bool:
        """Whether `records` can be by round."""
        return any(row.rounds for row in self.rows)

    @property
    def own_reward(self) -> bool:
        """Whether the reward is for more than learning, so that noise-free FL is no ceiling."""
        keywords = self.scenario
        unlearned = keywords.get("reward") == "none" or keywords.get("airfl_users") == 0
        more = self.wrapper or keywords.get("rate_weight") or keywords.get("objective")
        return bool(unlearned or more)

    @property
    def zero_is_ideal(self) -> bool:
        """Whether a return of 0 is noise-free FL."""
        return not self.own_reward and self.scenario.get("reward") != "loss"

    def records(self, by_round: bool = False, references: bool = False) -> list[dict[str, Any]]:
        """Flat rows for `pandas.DataFrame`: one for each policy and episode.

        `by_round` gives one for each round, with columns such as `rates_0` for each user. It needs
        results that were made with `by_round=True`. `references` adds theirs at the end.
        """
        if by_round and not self.has_rounds:
            raise ValueError("These results hold no rounds. Make them with by_round=True.")
        records = []
        for row in self.rows + self.references * references:
            about = {
                "policy": row.name,
                "solver": row.solver,
                "control": row.control,
                "causal": row.causal,
            }
            aids = {"aids": " + ".join(row.aids)}
            for i, seed in enumerate(self.seeds):
                if by_round:
                    own = _round_records(row.rounds[i] if row.rounds else {})
                else:
                    own = [{name: values[i] for name, values in row.metrics.items()}]
                records += [about | {"seed": seed} | values | aids for values in own]
        return records

    def save(self, path: PathLike) -> None:
        """Write the JSON file that `load_results` reads."""
        write_json(path, stamp("results", RESULTS_FORMAT) | to_stored(self), indent=None)

    def failures(self) -> list[str]:
        """Each episode that failed, by policy and seed."""
        return [f"{row.name}: {failure}" for row in self.rows for failure in row.failures]

    def remarks(self) -> list[str]:
        """All that a reader of the table should know."""
        by_row = [f"{row.name}: {note}" for row in self.shown for note in row.notes]
        return [*self.notes, *by_row, *self.failures()]


def metric_names(rows: Iterable[Row]) -> list[str]:
    """Those that any row has: first the named ones, then the numbers in `info`."""
    names = {name: None for row in rows for name in row.metrics}
    return sorted(names, key=lambda name: name not in METRICS)


def curve_of(results: Results, row: Row, metric: str) -> Floats:
    """The mean over the episodes at each of the `curve_rounds` after the reset; NaN if unknown."""
    ideal = next((one.curves for one in results.rows if one.name == NOISE_FREE), None)
    if metric == "gap" and "gap" in row.metrics:
        return curve_of(results, row, "loss") - (row.mean("loss") - row.mean("gap"))
    if metric in row.curves and metric in row.metrics:
        return np.array(row.curves[metric][1:])
    if metric == "bound_ratio" and ideal and row.curves:
        return np.divide(row.curves["bound"], ideal["bound"])[1:]
    summed = {"return": "reward", ENV_RETURN: ENV_REWARD}.get(metric)
    own = row.mean_by_round(summed).cumsum() if summed else row.mean_by_round(metric)
    whole = np.full(results.scenario["rounds"] + 1, np.nan)
    whole[1 : len(own) + 1] = own
    return whole[results.curve_rounds[1:]]


def _round_records(columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
    flat: dict[str, Any] = {}
    for name, values in columns.items():
        if isinstance(values[0], list):
            flat |= {f"{name}_{u}": own for u, own in enumerate(zip(*values, strict=True))}
        else:
            flat[name] = values
    rounds = enumerate(zip(*flat.values(), strict=True), start=1)
    return [{"round": t} | dict(zip(flat, values, strict=True)) for t, values in rounds]


def without_nan(values: Any) -> Any:
    """JSON has no NaN or infinity, so a file has null in their place."""
    if isinstance(values, dict):
        return {name: without_nan(own) for name, own in values.items()}
    if isinstance(values, list):
        return [without_nan(own) for own in values]
    return values if math.isfinite(values) else None


@contextmanager
def opened(path: PathLike, kind: str, version: int, run: str) -> Iterator[dict[str, Any]]:
    """The content of KIND.json, given the file or its folder. `run` names what writes it.

    If the block finds an entry missing, or of the wrong type, the file is reported as damaged.
    """
    file = Path(path) / f"{kind}.json" if Path(path).is_dir() else path
    stored = read_stamped(file, kind, version)
    try:
        yield stored
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{file} is damaged: {error!r}. Run the {run} again.") from None


def load_results(path: PathLike) -> Results:
    """Read a results.json, given the file or its folder."""
    with opened(path, "results", RESULTS_FORMAT, run="comparison") as stored:
        return from_stored(stored)


def to_stored(results: Results) -> dict[str, Any]:
    stored = dataclasses.asdict(results)
    for row in stored["rows"] + stored["references"]:
        row["metrics"] = without_nan(row["metrics"])
    return stored


def _stored_row(row: dict[str, Any]) -> Row:
    metrics: Any = {
        name: [np.nan if value is None else value for value in values]
        for name, values in row["metrics"].items()
    }
    return Row(**row | {"metrics": metrics})


def from_stored(stored: dict[str, Any]) -> Results:
    stored = {"notes": [], "wrapper": None, "references": []} | stored  # Older ones lack them.
    entries = {entry.name: stored[entry.name] for entry in dataclasses.fields(Results)}
    for name in ("rows", "references"):
        entries[name] = [_stored_row(row) for row in stored[name]]
    return Results(**entries)


def bootstrap_interval(runs: Sequence[Sequence[float]]) -> tuple[float, float]:
    """`mean_estimate`'s interval under a released name. It is Student's, and not a bootstrap."""
    return mean_estimate(runs)[1:]


def compact(results: Results) -> Results:
    """Without noise-free FL, curves, `info` and needless digits, for a file that is committed."""

    def short(row: Row) -> Row:
        metrics = {
            name: [float(f"{value:.6g}") for value in own]
            for name, own in row.metrics.items()
            if name in METRICS
        }
        histories = [
            [round(loss, 5) for loss in one] for one in row.histories if row.solver == "sdr"
        ]
        return dataclasses.replace(row, metrics=metrics, curves={}, histories=histories)

    rows = [short(row) for row in results.rows if row.name != NOISE_FREE]
    return dataclasses.replace(
        results, rows=rows, references=list(map(short, results.references)), curve_rounds=[]
    )
