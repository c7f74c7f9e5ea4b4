"""Figures 1 and 2: the linear task's optimality gap."""

from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes

from star_bench.published.reproduce.finding import Finding, exceeds, feasible_cell
from star_bench.published.reproduce.panels import draw_sweep, legend_of
from star_bench.published.reproduce.study import (
    BENCHMARK,
    ENVS,
    PAPER,
    PROPOSED,
    SCHEMES,
    Case,
    Study,
)
from star_bench.report.plots import line_style, new_figure, shared_legend
from star_bench.results import NOISE_FREE, Results, Row
from star_env.plumbing.arrays import Floats
from star_env.tasks.linear import least_test_loss

_SDR = {name: name for name in SCHEMES} | {PROPOSED: "alternating"}
GAP_HEADER = ["Final gap", "Bound ratio", "Feasible"]


def gap(row: Row) -> Floats:
    return np.array(row.curves["loss"]) - least_test_loss()


def gap_cells(row: Row) -> list[str]:
    return [f"{gap(row)[-1]:.4g}", f"{row.mean('bound_ratio'):.4f}", feasible_cell(row)]


def plot_gaps(top: Axes, bottom: Axes, results: Results, rows: dict[str, Row], title: str) -> None:
    """The measured gap and the bound, each against noise-free FL's, or the curves would overlap."""
    ideal = results[NOISE_FREE]
    for i, (name, row) in enumerate((rows | {NOISE_FREE: ideal}).items()):
        top.plot(results.curve_rounds, 100 * (gap(row) / gap(ideal) - 1), **line_style(i, name))
        ratio = np.divide(row.curves["bound"], ideal.curves["bound"])
        bottom.plot(results.curve_rounds, ratio, **line_style(i, name))
    top.set(title=title, ylabel="Gap above noise-free (%)")
    bottom.set(xlabel="Round", ylabel="Bound ratio")
    bottom.ticklabel_format(useOffset=False)


def schemes(study: Study) -> Finding:
    episodes = study.episodes(10)
    tiny = {"rounds": 4, "elements": 8} if study.quick else {}
    cases = {
        (BENCHMARK, "SDR"): Case(BENCHMARK, _SDR, episodes, tiny),
        (BENCHMARK, "fast"): Case(BENCHMARK, SCHEMES, episodes),
        (PAPER, "fast"): Case(PAPER, SCHEMES, episodes),
    }
    played = study.run("Figure 1", cases)
    figure, panels = new_figure(3, 2, size=(4, 3))
    finding = Finding(
        "The gap of each scheme",
        f"Each line is a mean over {episodes} episodes. The left column uses the paper's "
        "optimiser, semidefinite relaxation (SDR), with our refinements. Everything else on this "
        "page uses our `fast` solver.",
        figure,
        [["Environment", "Solver", "Scheme", *GAP_HEADER]],
    )
    for i, ((env, solver), results) in enumerate(played.items()):
        rows = {name: results[name] for name in SCHEMES}
        plot_gaps(panels[i], panels[i + 3], results, rows, f"{env}, {solver} solver")
        finding.table += [[env, solver, row.name, *gap_cells(row)] for row in results.rows]
    shared_legend(figure, 5)
    ratios = {name: played[BENCHMARK, "SDR"][name].mean("bound_ratio") for name in SCHEMES}
    finding.summary = (
        f"With SDR, the STAR-RIS ends at a bound ratio of {ratios[PROPOSED]:.3f}. A conventional "
        f"surface ends at {ratios['conventional-ris']:.3f}, and random phases end at "
        f"{ratios['random-ris']:.3f}."
    )

    for env, solver in ((BENCHMARK, "SDR"), (PAPER, "fast")):
        results = played[env, solver]
        own = results[PROPOSED]
        others = [results[name] for name in SCHEMES if name != PROPOSED]
        lead = min(gap(row)[-1] for row in others) / gap(own)[-1] - 1
        nearest = min(row.mean("bound_ratio") for row in others)
        finding.judge(
            "The STAR-RIS has the lowest bound",
            env,
            [exceeds(row, own, "bound_ratio") for row in others],
            f"its bound ratio is {own.mean('bound_ratio'):.4f}, and the best other's {nearest:.4f}",
        )
        finding.judge(
            "The STAR-RIS has the lowest measured gap",
            env,
            [exceeds(row, own, "loss", least_test_loss()) for row in others],
            f"the best other's differs by {lead:+.2%}",
        )
        curve = gap(own)
        quarter = (len(curve) - 1) // 4
        early = curve[0] / curve[quarter]
        late = curve[-1 - quarter] / curve[-1]
        finding.judge(
            "The gap falls fast at first, and then more slowly",
            env,
            [bool(early > 2 and np.log(late) < 0.9 * np.log(early))],
            f"by a factor of {early:.3g} in the first quarter, {late:.3g} in the last",
        )
    return finding


def elements(study: Study) -> Finding:
    episodes = study.episodes(20)
    sizes = 0, 10, 20, 30, 40
    figure, panels = new_figure(2, 2, size=(4.6, 3))
    finding = Finding(
        "The gap by the number of elements",
        f"Each point is a mean over {episodes} episodes.",
        figure,
        [["Environment", "M", *GAP_HEADER]],
    )
    entries = []
    for i, env in enumerate(ENVS):
        case = Case(env, {PROPOSED: "fast"}, episodes)
        swept = study.sweep("Figure 2", case, {"elements": sizes})
        rows = {size: swept.at(elements=size)[PROPOSED] for size in sizes}
        entries += draw_sweep(panels[i], swept, "gap")
        entries += draw_sweep(panels[i + 2], swept, "bound_ratio")
        panels[i].set_title(env)
        finding.table += [[env, str(size), *gap_cells(row)] for size, row in rows.items()]
        ratios = {size: row.mean("bound_ratio") for size, row in rows.items()}
        finding.judge(
            "More elements lower the bound",
            env,
            [exceeds(rows[few], rows[many], "bound_ratio") for few, many in pairwise(sizes[1:])],
            f"the bound ratio is {ratios[10]:.4f} with 10 elements, and {ratios[40]:.4f} with 40",
        )
        without, usual = gap(rows[0])[-1], gap(rows[20])[-1]
        finding.judge(
            "Without a surface, the gap is much larger (by at least 10%)",
            env,
            [bool(without > 1.1 * usual), ratios[0] > 1.1 * ratios[20]],
            f"the gap is {without / usual:.2f} times that with 20 elements",
        )
        if env == BENCHMARK:
            finding.summary = (
                f"The bound ratio is {ratios[0]:.2f} without a surface, {ratios[10]:.2f} with 10 "
                f"elements, and {ratios[40]:.2f} with 40."
            )
    legend_of(figure, entries)
    return finding
