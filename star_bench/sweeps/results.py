"""The results of a sweep, and their file."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from star_bench.play.metrics import METRICS, checked_metric
from star_bench.report.names import legend_names
from star_bench.report.tables import control_text
from star_bench.results import Results, from_stored, to_stored
from star_bench.sweeps.grid import Axis, point_text, points_of, value_text
from star_bench.sweeps.series import ROUND, rows_of, series_by_round, series_of
from star_env.plumbing.files import PathLike, read_stamped, stamp, write_json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SWEEP_FORMAT = 1
SWEEP_FILE = "sweep.json"


@dataclass(frozen=True)
class Sweep:
    """A comparison for each point of a grid.

    Attributes:
        axes: One or two, each with its `keywords` and their `values` at each step.
        results: The comparisons, in the order of `points`.
        schemes: For each line of a figure, its rows: one, or one for each training seed.
    """

    axes: list[Axis]
    results: list[Results]
    schemes: dict[str, list[str]]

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
        records = []
        for point, results in zip(self.points, self.results, strict=True):
            flat = {
                key: value_text(own) if isinstance(own, list) else own for key, own in point.items()
            }
            records += [flat | record for record in results.records(by_round, references)]
        return records

    def metrics(self) -> list[str]:
        """Those that any row has: first the named ones, then the numbers in `info`."""
        names = {name: None for one in self.results for row in one.shown for name in row.metrics}
        return sorted(names, key=lambda name: name not in METRICS)

    def controls(self, scheme: str) -> list[str]:
        """The controls, each with any aid, through which a line's rows played."""
        rows = (row for one in self.results for row in rows_of(one, self.schemes[scheme]))
        return list(dict.fromkeys(map(control_text, rows)))

    def figure(self, metric: str = "return", x: str | None = None) -> "Figure":
        """The metric against the first axis, the metric `x` or "round", for one IEEE column."""
        from star_bench.sweeps.figure import column_figure

        metric = checked_metric(metric)
        schemes = {self._legend_name(name): rows for name, rows in self.schemes.items()}
        if x == ROUND:
            values = [list(point.values()) for point in self.points]
            grid = [Axis([], []), Axis(list(self.points[0]), values)]
            return column_figure(grid, *series_by_round(self.results, schemes, metric))
        heights = series_of(self.axes, self.results, schemes, metric)
        places = series_of(self.axes, self.results, schemes, checked_metric(x)) if x else None
        return column_figure(self.axes, heights, places)

    def _legend_name(self, scheme: str) -> str:
        """A trained agent's names its control, since that may do much of its work."""
        name = legend_names(self.schemes)[scheme]
        name = scheme if name in self.schemes else name  # The user has taken that name.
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
            "results": [to_stored(results) for results in self.results],
        }
        write_json(path, stamp("sweep", SWEEP_FORMAT) | content, indent=None)


def load_sweep(path: PathLike) -> Sweep:
    """Read a sweep.json, given the file or its folder."""
    file = Path(path) / SWEEP_FILE if Path(path).is_dir() else path
    stored = read_stamped(file, "sweep", SWEEP_FORMAT)
    try:
        results = [from_stored(one, file) for one in stored["results"]]
        return Sweep([Axis(**axis) for axis in stored["axes"]], results, stored["schemes"])
    except (KeyError, TypeError) as error:
        raise ValueError(f"{file} is damaged: {error!r}. Run the sweep again.") from None
