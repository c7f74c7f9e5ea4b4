"""The results of a sweep, and their file."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from star_bench.play.metrics import checked_metric
from star_bench.results import Results, from_stored, to_stored
from star_bench.sweeps.grid import Axis, point_text, points_of, value_text
from star_bench.sweeps.series import Series, series_of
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

    def records(self, by_round: bool = False) -> list[dict[str, Any]]:
        """`Results.records` of all points, with a column for each swept keyword."""
        records = []
        for point, results in zip(self.points, self.results, strict=True):
            flat = {
                key: value_text(own) if isinstance(own, list) else own for key, own in point.items()
            }
            records += [flat | record for record in results.records(by_round)]
        return records

    def figure(self, metric: str = "return", x: str | None = None) -> "Figure":
        """The metric against the first axis, or against the metric `x`, for one IEEE column."""
        from star_bench.sweeps.figure import column_figure

        return column_figure(self.axes, *self._plotted(metric, x))

    def save_figure(self, path: PathLike, metric: str = "return", x: str | None = None) -> None:
        """Write `figure` with its fonts embedded. The suffix chooses PDF, SVG or PNG."""
        from star_bench.sweeps.figure import save_figure

        save_figure(self.figure(metric, x), Path(path))

    def _plotted(self, metric: str, x: str | None) -> tuple[list[Series], list[Series] | None]:
        heights, places = (
            series_of(self.axes, self.results, self.schemes, checked_metric(name)) if name else None
            for name in (metric, x)
        )
        return heights or [], places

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
