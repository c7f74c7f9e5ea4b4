"""Figures 3 to 5 and 10: the NOMA users' sum rate."""

from collections.abc import Sequence
from itertools import pairwise, product
from typing import Any

from star_bench.published.reproduce.gap import GAP_HEADER, gap, gap_cells, plot_gaps
from star_bench.published.reproduce.study import (
    BENCHMARK,
    ENVS,
    PROPOSED,
    SCHEMES,
    Case,
    Finding,
    Study,
    draw_sweep,
    exceeds,
    legend_of,
)
from star_bench.report.plots import line_style, new_figure, shared_legend
from star_bench.results import Results, Row
from star_bench.sweeps.grid import value_text
from star_bench.sweeps.results import Sweep

RULES = {"spare": "spare energy", "most": "AirFL at its MSE limit"}
_SURFACES = (PROPOSED, "conventional-ris", "random-ris")
_BEST = f"{PROPOSED} most"
_RATE_WEIGHTS = 0, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3
_LINKS = {True: "no obstacle", False: "obstacle"}
_RULE_METHOD = (
    "Υ does not reward rate, so a planner gives NOMA users just their minimum. The rule here, "
    "`rates=spare`, then spends their unused energy on the sum rate at no cost to Υ. Since a "
    "better channel mostly goes into a higher AirFL level, `rates=most` is shown too: it first "
    "lowers the AirFL users to their MSE limit. A claim holds if it does under both."
)


def _policies(names: Sequence[str]) -> dict[str, str]:
    return {f"{name} {rule}": f"{SCHEMES[name]}:rates={rule}" for name in names for rule in RULES}


def _rate(row: Row) -> str:
    return f"{row.mean('sum_rate'):.2f}"


def _evidence(checks: Sequence[bool], example: str) -> str:
    return f"in {sum(checks)} of {len(checks)} comparisons. With AirFL at its MSE limit, {example}"


def obstacle(study: Study) -> Finding:
    episodes = study.episodes(20)
    played: dict[tuple[str, bool], Results] = {}
    for env in ENVS:
        swept = study.sweep(
            "Figure 3", Case(env, _policies([PROPOSED]), episodes), {"direct_link": list(_LINKS)}
        )
        played |= {(env, link): swept.at(direct_link=link) for link in _LINKS}
    figure, panels = new_figure(3, 2, size=(4, 3))
    finding = Finding(
        "The gap and the rate, with and without the obstacle",
        f"`fast`, means over {episodes} episodes. {_RULE_METHOD}",
        figure,
        [["Environment", "Direct links", *GAP_HEADER, "Sum rate, spare", "Sum rate, most"]],
    )
    for i, env in enumerate(ENVS):
        rows = {
            link: [played[env, link][f"{PROPOSED} {rule}"] for rule in RULES] for link in _LINKS
        }
        (clear, _), (blocked, _) = rows.values()
        left, middle, right = panels[3 * i : 3 * i + 3]
        plot_gaps(
            left, middle, played[env, True], {_LINKS[link]: rows[link][0] for link in _LINKS}, env
        )
        left.set(xlabel="Round")
        for j, (link, name) in enumerate(_LINKS.items()):
            heights = [row.mean("sum_rate") for row in rows[link]]
            right.bar(
                [j * 0.4 - 0.2, j * 0.4 + 0.8], heights, 0.38, color=line_style(j, name)["color"]
            )
            finding.table.append([env, name, *gap_cells(rows[link][0]), *map(_rate, rows[link])])
        right.set(xticks=[0, 1], xticklabels=list(RULES.values()), ylabel="Sum rate (bit/s/Hz)")

        early = len(gap(clear)) // 4
        first, last = (gap(blocked)[t] / gap(clear)[t] - 1 for t in (early, -1))
        finding.judge(
            "The obstacle raises the gap in early rounds",
            env,
            [bool(first > 0.001)],
            f"by {first:+.1%} after {early} rounds",
        )
        finding.judge(
            "Later the difference is negligible (taken as 5%)",
            env,
            [bool(abs(last) < 0.05)],
            f"{last:+.1%} at the end",
        )
        lower = [exceeds(high, low, "sum_rate") for high, low in zip(*rows.values(), strict=True)]
        example = f"it goes from {_rate(rows[True][1])} to {_rate(rows[False][1])} bit/s/Hz"
        finding.judge("The obstacle lowers the NOMA rate", env, lower, _evidence(lower, example))
    shared_legend(figure)
    return finding


def _rate_figure(
    study: Study, title: str, over: dict[str, Any]
) -> tuple[Finding, dict[str, Sweep]]:
    episodes = study.episodes(10)
    swept = {
        env: study.sweep(title, Case(env, _policies(_SURFACES), episodes), over) for env in ENVS
    }
    figure, panels = new_figure(2, 2, size=(4.6, 3.1))
    entries = []
    for axes, (env, rule) in zip(panels, product(ENVS, RULES), strict=True):
        entries += draw_sweep(
            axes, swept[env], "sum_rate", {name: f"{name} {rule}" for name in _SURFACES}
        )
        axes.set_title(f"{env}, {RULES[rule]}")
    legend_of(figure, entries, 3)
    method = f"The fast solver, means over {episodes} episodes, under both rules of figure 3."
    table = [["Environment", "Rule", *over, *_SURFACES]]
    for env, rule in product(ENVS, RULES):
        for point, results in zip(swept[env].points, swept[env].results, strict=True):
            rates = (_rate(results[f"{name} {rule}"]) for name in _SURFACES)
            table.append([env, RULES[rule], *map(value_text, point.values()), *rates])
    return Finding(title, f"{method} The table has the sum rates.", figure, table), swept


def location(study: Study) -> Finding:
    over = {"surface_y": (40, 50, 60), "direct_link": list(_LINKS)}
    finding, swept = _rate_figure(study, "The sum rate by the surface's position", over)
    for env in ENVS:
        near, middle, far = (swept[env].at(surface_y=y, direct_link=True) for y in (40, 50, 60))
        peaks = [
            all(exceeds(middle[name], other[name], "sum_rate") for other in (near, far))
            for name in _policies(_SURFACES)
        ]
        aside = max(near[_BEST], far[_BEST], key=lambda row: row.mean("sum_rate"))
        example = f"STAR-RIS has {_rate(middle[_BEST])} bit/s/Hz, and 10 m away {_rate(aside)}"
        claim = "Each scheme's rate peaks with the surface among the users"
        finding.judge(claim, env, peaks, _evidence(peaks, example))
    return finding


def size(study: Study) -> Finding:
    over = {"elements": (10, 15, 20, 25, 30)}
    finding, swept = _rate_figure(study, "The sum rate by the number of elements", over)
    for env in ENVS:
        few, usual, many = (swept[env].at(elements=count) for count in (10, 20, 30))
        grows = [exceeds(many[name], few[name], "sum_rate") for name in _policies(_SURFACES)]
        example = f"STAR-RIS goes from {_rate(few[_BEST])} to {_rate(many[_BEST])} bit/s/Hz"
        finding.judge("Each scheme's rate grows with M", env, grows, _evidence(grows, example))
        ranked = [
            exceeds(usual[f"{high} {rule}"], usual[f"{low} {rule}"], "sum_rate")
            for high, low in pairwise(_SURFACES)
            for rule in RULES
        ]
        star, random = _rate(usual[_BEST]), _rate(usual["random-ris most"])
        example = f"STAR-RIS has {star} bit/s/Hz, and random phases {random}"
        claim = "In rate, STAR-RIS beats conventional, which beats random phases"
        finding.judge(claim, env, ranked, _evidence(ranked, example))
    return finding


def trade_off(study: Study) -> Finding:
    episodes, weights = study.episodes(10), _RATE_WEIGHTS[:: 3 if study.quick else 1]
    case = Case(
        BENCHMARK, {name: SCHEMES[name] for name in _SURFACES}, episodes, {"order": "adaptive"}
    )
    swept = study.sweep("Figure 10", case, {"rate_weight": weights})
    figure, (axes,) = new_figure(1, size=(6, 4))
    legend_of(figure, draw_sweep(axes, swept, "bound_ratio", x="sum_rate"))
    method = (
        "Not in the paper, whose optimiser gives the NOMA users just their minimum. Each point is "
        f"one `rate_weight`, which the fast solver optimises; means over {episodes} episodes. The "
        "order is adaptive, so that all three surfaces can be feasible. Down and right is better."
    )
    table = [["Scheme", "rate_weight", "Sum rate", "Bound ratio", "Feasible"]]
    for name, (weight, results) in product(_SURFACES, zip(weights, swept.results, strict=True)):
        table.append([name, f"{weight:g}", _rate(results[name]), *gap_cells(results[name])[1:]])
    finding = Finding("The trade-off between the sum rate and learning", method, figure, table)
    better = [
        exceeds(results[high], results[low], "return")
        for results in swept.results
        for high, low in pairwise(_SURFACES)
    ]
    claim = "At any rate_weight, STAR-RIS beats conventional, which beats random phases"
    finding.judge(
        claim, BENCHMARK, better, f"in {sum(better)} of {len(better)} comparisons of the return"
    )
    star, usual = (swept.results[-1][name] for name in _SURFACES[:2])
    finding.summary = (
        f"Where rate counts most, STAR-RIS carries {_rate(star)} bit/s/Hz at a bound ratio of "
        f"{star.mean('bound_ratio'):.2f}, and a conventional surface {_rate(usual)} at "
        f"{usual.mean('bound_ratio'):.2f}."
    )
    return finding
