"""The results of a sweep, and their file."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from star_bench.play.metrics import checked_metric, metric_of
from star_bench.report.choices import checked_label, checked_omit, is_omitted
from star_bench.report.names import names_in, shown_names
from star_bench.report.tables import control_text
from star_bench.results import Results, Row, from_stored, metric_names, opened, to_stored
from star_bench.sweeps.grid import CASE, Axis, point_text, points_of, value_text
from star_bench.sweeps.series import (
    CDF,
    ROUND,
    Series,
    rows_of,
    series_by_round,
    series_of,
    series_of_cdf,
)
from star_env.plumbing import checks
from star_env.plumbing.files import PathLike, stamp, write_json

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
        """`Results.records` of all points, with a column for each swept keyword.

        Where the records have a column of that name already, it is one such as `swept_control`.
        """
        pairs = list(zip(self.points, self.results, strict=True))
        if by_round:  # A point at which all failed has no rounds.
            pairs = [(point, results) for point, results in pairs if results.has_rounds] or pairs
        tables = [(point, results.records(by_round, references)) for point, results in pairs]
        taken = {name for _, table in tables for record in table for name in record}
        records = []
        for point, table in tables:
            swept = {
                "swept_" * (key in taken) + key: value_text(own) if isinstance(own, list) else own
                for key, own in point.items()
            }
            records += [swept | record for record in table]
        return records

    def metrics(self) -> list[str]:
        """Those that any row has: first the named ones, then the numbers in `info`."""
        return metric_names(row for one in self.results for row in one.shown)

    def controls(self, scheme: str) -> list[str]:
        """The controls, each with any aid, through which a line's rows played."""
        rows = rows_everywhere(self, self.schemes[scheme])
        return list(dict.fromkeys(map(control_text, rows)))

    def figure(
        self,
        metric: str = "return",
        x: str | None = None,
        *,
        xlabel: str | None = None,
        ylabel: str | None = None,
        omit: Sequence[str] = (),
    ) -> "Figure":
        """The metric against the first axis, as a figure for one IEEE column.

        Args:
            x: Another metric to draw it against; "round"; or "cdf" for its distribution.
            xlabel: Replaces the horizontal axis's label. $…$ in it is set as mathematics.
            ylabel: The same for the vertical axis.
            omit: Automatic lines to leave out: "matched", "noise-free" or "untrained".
        """
        from star_bench.sweeps.figure import Chart, column_figure

        metric = checked_metric(metric)
        schemes = shown_schemes(self, checked_omit(omit))
        across: Axis | list[Series] = self.axes[0]
        variants = self.axes[1] if self.axes[1:] else None
        if x in (ROUND, CDF):  # Each point is then a variant.
            points = Axis(list(self.points[0]), [list(point.values()) for point in self.points])
            variants = points if self.points[1:] else None
        if x == ROUND:
            heights, across = series_by_round(self.results, schemes, metric)
        elif x == CDF:
            heights, across, population = series_of_cdf(self.results, schemes, metric)
            ylabel = f"CDF over {population}" if ylabel is None else ylabel
            if xlabel is None and "rounds" not in population:
                xlabel = metric_of(metric).axis
        else:
            heights = series_of(self.axes, self.results, schemes, metric)
            if x:
                across = series_of(self.axes, self.results, schemes, checked_metric(x))
        if not (heights and across) and not self.failures():
            raise self._lacking(x if heights and x else metric, by_round=x == ROUND)
        chart = Chart(heights, across, variants, curves=x in (ROUND, CDF))
        return column_figure(
            chart, checked_label("xlabel", xlabel), checked_label("ylabel", ylabel)
        )

    def _lacking(self, metric: str, by_round: bool) -> ValueError:
        if metric not in self.metrics():
            return checks.unknown("metric", metric, self.metrics())
        if by_round and not metric_of(metric).by_round:
            return ValueError(f"{metric} is of a whole episode. Choose another x.")
        advice = " by round. Play them again with --by-round, or by_round=True" * by_round
        return ValueError(f"These results have no {metric}{advice}.")

    def save_figure(
        self, path: PathLike, metric: str = "return", x: str | None = None, **choices: Any
    ) -> None:
        """Write `figure` with its fonts embedded. The suffix chooses PDF, SVG or PNG."""
        from star_bench.sweeps.figure import save_figure

        save_figure(self.figure(metric, x, **choices), Path(path))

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


def rows_everywhere(sweep: Sweep, names: Sequence[str]) -> list[Row]:
    """The rows of these names at all points."""
    return [row for results in sweep.results for row in rows_of(results, names)]


def names_of(sweep: Sweep) -> dict[str, str]:
    """The name to show for each line. An agent's has its control, which may do much of its work."""
    rows = {
        scheme: row
        for scheme, names in sweep.schemes.items()
        for row in rows_everywhere(sweep, names)
        if scheme not in sweep.named
    }
    names = shown_names(rows)
    for scheme, row in rows.items():
        control, *others = sweep.controls(scheme)
        names[scheme] += f" ({control})" * bool(row.training and not others)
    kept = {scheme: name for scheme, name in names.items() if name not in sweep.named}
    return {scheme: kept.get(scheme, scheme) for scheme in sweep.schemes}


def shown_schemes(sweep: Sweep, omit: Sequence[str] = ()) -> dict[str, list[str]]:
    """The names of each line's rows, by the name that figures and tables show."""
    return {
        name: sweep.schemes[scheme]
        for scheme, name in names_of(sweep).items()
        if not is_omitted(name.partition(" (")[0], omit)
    }


def sweep_of_comparison(results: Results) -> Sweep:
    """A sweep of one point, so that a comparison gets the same figures."""
    schemes = {name: [spec] for spec, name in names_in(results).items()}
    return Sweep([Axis([CASE], [[results.env]])], [results], schemes, named=list(schemes))


def load_sweep(path: PathLike) -> Sweep:
    """Read a sweep.json, given the file or its folder."""
    with opened(path, "sweep", SWEEP_FORMAT, run="sweep") as stored:
        results = [from_stored(one) for one in stored["results"]]
        axes = [Axis(**axis) for axis in stored["axes"]]
        return Sweep(axes, results, stored["schemes"], stored.get("named", []))
