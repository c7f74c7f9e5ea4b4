"""The results of a sweep, and their file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from star_bench.play.metrics import checked_metric
from star_bench.report.names import legend_names
from star_bench.report.tables import control_text
from star_bench.results import Results, from_stored, metric_names, to_stored
from star_bench.sweeps.grid import Axis, point_text, points_of, value_text
from star_bench.sweeps.series import ROUND, rows_of, series_by_round, series_of
from star_env.plumbing.files import PathLike, read_stamped, stamp, write_json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SWEEP_FORMAT = 2
SWEEP_FILE = "sweep.json"


@dataclass(frozen=True)
class Sweep:
    """A comparison for each point of a grid.

    Attributes:
        axes: One or two, each with its `keywords` and their `values` at each step.
        results: The comparisons, in the order of `points`.
        schemes: For each line of a figure, its rows: one, or one for each training seed.
        named: The lines that the user has named, which a legend shows just so.
    """

    axes: list[Axis]
    results: list[Results]
    schemes: dict[str, list[str]]
    named: list[str] = field(default_factory=list)

    @property
    def points(self) -> list[dict[str, Any]]:
        """The swept keywords at each point. The second axis moves fastest."""
        return points_of(self.axes)

    def at(self, **keywords: Any) -> Results:
        """The comparison at one point, as in `at(elements=20)`."""
        if keywords not in self.points:
            raise KeyError(
                f"No point has {point_text(keywords)}. One has {point_text(self.points[0])}."
            )
        return self.results[self.points.index(keywords)]

    def records(self, by_round: bool = False, references: bool = False) -> list[dict[str, Any]]:
        """`Results.records` of all points, with a column for each swept keyword."""
        pairs = list(zip(self.points, self.results, strict=True))
        if by_round:  # A point at which all failed has no rounds.
            pairs = [(point, results) for point, results in pairs if results.has_rounds] or pairs
        records = []
        for point, results in pairs:
            flat = {
                key: value_text(own) if isinstance(own, list) else own for key, own in point.items()
            }
            records += [flat | record for record in results.records(by_round, references)]
        return records

    def metrics(self) -> list[str]:
        """Those that any row has: first the named ones, then the numbers in `info`."""
        return metric_names(row for one in self.results for row in one.shown)

    def controls(self, scheme: str) -> list[str]:
        """The controls, each with any aid, through which a line's rows played."""
        rows = (row for one in self.results for row in rows_of(one, self.schemes[scheme]))
        return list(dict.fromkeys(map(control_text, rows)))

    def figure(self, metric: str = "return", x: str | None = None) -> "Figure":
        """The metric against the first axis, the metric `x` or "round", for one IEEE column."""
        from star_bench.sweeps.figure import column_figure

        metric = checked_metric(metric)
        schemes = {self._legend_name(name): rows for name, rows in self.schemes.items()}
        grid = self.axes
        places = None
        if x == ROUND:
            values = [list(point.values()) for point in self.points]
            grid = [Axis([], []), Axis(list(self.points[0]), values)]
            heights, places = series_by_round(self.results, schemes, metric)
        else:
            heights = series_of(grid, self.results, schemes, metric)
            if x:
                places = series_of(grid, self.results, schemes, checked_metric(x))
        if not (heights and places != []) and not self.failures():
            advice = " by round. Use by_round=True, or" if x == ROUND else ". Choose"
            raise ValueError(f"These results have no {x if heights else metric}{advice} another.")
        return column_figure(grid, heights, places)

    def _legend_name(self, scheme: str) -> str:
        """A trained agent's names its control, since that may do much of its work."""
        name = legend_names(self.schemes)[scheme]
        if scheme in self.named or name in self.named:
            return scheme
        control, *others = self.controls(scheme)
        trained = any(row.training for row in rows_of(self.results[0], self.schemes[scheme]))
        return f"{name} ({control})" if trained and not others else name

    def save_figure(self, path: PathLike, metric: str = "return", x: str | None = None) -> None:
        """Write `figure` with its fonts embedded. The suffix chooses PDF, SVG or PNG."""
        from star_bench.sweeps.figure import save_figure

        save_figure(self.figure(metric, x), Path(path))

    def failures(self) -> list[str]:
        """Each episode that failed, by point, policy and seed."""
        pairs = zip(self.points, self.results, strict=True)
        return [f"At {point_text(point)}, {one}" for point, own in pairs for one in own.failures()]

    def save(self, path: PathLike) -> None:
        """Write the JSON file that `load_sweep` reads."""
        content = {
            "axes": [axis._asdict() for axis in self.axes],
            "schemes": self.schemes,
            "named": self.named,
            "results": [to_stored(results) for results in self.results],
        }
        write_json(path, stamp("sweep", SWEEP_FORMAT) | content, indent=None)


def load_sweep(path: PathLike) -> Sweep:
    """Read a sweep.json, given the file or its folder."""
    file = Path(path) / SWEEP_FILE if Path(path).is_dir() else path
    stored = read_stamped(file, "sweep", SWEEP_FORMAT)
    try:
        results = [from_stored(one, file) for one in stored["results"]]
        axes = [Axis(**axis) for axis in stored["axes"]]
        return Sweep(axes, results, stored["schemes"], stored.get("named", []))
    except (KeyError, TypeError) as error:
        raise ValueError(f"{file} is damaged: {error!r}. Run the sweep again.") from None
