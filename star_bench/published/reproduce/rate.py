"""Figures 3 to 5: the NOMA users' sum rate."""

from collections.abc import Sequence
from itertools import pairwise, product
from typing import Any

from star_bench.published.reproduce.gap import GAP_HEADER, gap, gap_cells, plot_gaps
from star_bench.published.reproduce.study import (
    ENVS,
    PROPOSED,
    SCHEMES,
    Case,
    Finding,
    Study,
    exceeds,
)
from star_bench.report.plots import line_style, new_figure, shared_legend
from star_bench.report.tables import percent
from star_bench.results import Results, Row

RULES = {"spare": "spare energy", "most": "AirFL at its MSE limit"}
_SURFACES = (PROPOSED, "conventional-ris", "random-ris")
_LINKS = {True: "no obstacle", False: "obstacle"}
_RULE_METHOD = (
    "Υ does not reward rate, so a planner gives NOMA users just their minimum. The rule here, "
    "`rates=spare`, then spends their unused energy on the sum rate at no cost to Υ. Since a "
    "better channel mostly goes into a higher AirFL level, `rates=most` is shown too: it first "
    "lowers the AirFL users to their MSE limit. A claim holds if it does under both."
)


def _policies(names: Sequence[str]) -> dict[str, str]:
    return {f"{name} {rule}": f"{SCHEMES[name]}:rates={rule}" for name in names for rule in RULES}


def _rates(*rows: Row) -> str:
    return ", ".join(f"{row.mean('sum_rate'):.2f}" for row in rows)


def obstacle(study: Study) -> Finding:
    episodes = study.episodes(20)
    cases = {
        (env, link): Case(env, _policies([PROPOSED]), episodes, {"direct_link": link})
        for env in ENVS
        for link in _LINKS
    }
    played = study.run("Figure 3", cases)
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
            finding.table.append([env, name, *gap_cells(rows[link][0]), *map(_rates, rows[link])])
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
        finding.judge(
            "The obstacle lowers the NOMA rate",
            env,
            [exceeds(high, low, "sum_rate") for high, low in zip(*rows.values(), strict=True)],
            f"from {_rates(*rows[True])} to {_rates(*rows[False])} (spare, most)",
        )
    shared_legend(figure)
    return finding


def _sweep(
    study: Study, title: str, keyword: str, values: Sequence[int], links: Sequence[bool]
) -> tuple[Finding, dict[tuple[str, bool, int], Results]]:
    episodes = study.episodes(10)
    cases = {
        (env, link, value): Case(
            env, _policies(_SURFACES), episodes, {keyword: value, "direct_link": link}
        )
        for env, link, value in product(ENVS, links, values)
    }
    played = study.run(title, cases)
    figure, panels = new_figure(2, 2, size=(4.6, 3.1))
    method = f"The fast solver, means over {episodes} episodes, under both rules of figure 3."
    method += " Each cell has the sum rate under `spare` and `most`, and the feasible share."
    finding = Finding(title, method, figure, [["Environment", "Direct links", keyword, *_SURFACES]])
    for axes, (env, rule) in zip(panels, product(ENVS, RULES), strict=True):
        for (i, name), link in product(enumerate(_SURFACES), links):
            style: dict[str, Any] = line_style(i, name) | (
                {} if link else {"linestyle": ":", "label": f"{name}, obstacle"}
            )
            axes.plot(
                values,
                [played[env, link, value][f"{name} {rule}"].mean("sum_rate") for value in values],
                marker="o",
                **style,
            )
        axes.set(
            title=f"{env}, {RULES[rule]}",
            xlabel=keyword,
            ylabel="Sum rate (bit/s/Hz)",
            xticks=values,
        )
    shared_legend(figure, 3)
    for (env, link, value), results in played.items():
        by_scheme = [[results[f"{name} {rule}"] for rule in RULES] for name in _SURFACES]
        finding.table.append(
            [
                env,
                _LINKS[link],
                str(value),
                *(f"{_rates(*rows)} ({percent(rows[0].mean('feasible'))})" for rows in by_scheme),
            ]
        )
    return finding, played


def location(study: Study) -> Finding:
    finding, played = _sweep(
        study, "The sum rate by the surface's position", "surface_y", (40, 50, 60), (True, False)
    )
    for env in ENVS:
        near, middle, far = (played[env, True, y] for y in (40, 50, 60))
        finding.judge(
            "Each scheme's rate peaks with the surface among the users",
            env,
            [
                exceeds(middle[name], near[name], "sum_rate")
                and exceeds(middle[name], far[name], "sum_rate")
                for name in _policies(_SURFACES)
            ],
            "; ".join(
                f"{rule}: {_rates(*(one[f'{PROPOSED} {rule}'] for one in (near, middle, far)))}"
                for rule in RULES
            )
            + " for STAR-RIS at 40, 50, 60 m",
        )
    return finding


def size(study: Study) -> Finding:
    sizes = (10, 15, 20, 25, 30)
    finding, played = _sweep(
        study, "The sum rate by the number of elements", "elements", sizes, (True,)
    )
    for env in ENVS:
        few, usual, many = (played[env, True, count] for count in (10, 20, 30))
        finding.judge(
            "Each scheme's rate grows with M",
            env,
            [exceeds(many[name], few[name], "sum_rate") for name in _policies(_SURFACES)],
            "; ".join(
                f"{rule}: {_rates(*(one[f'{PROPOSED} {rule}'] for one in (few, many)))}"
                for rule in RULES
            )
            + " for STAR-RIS at M = 10, 30",
        )
        finding.judge(
            "In rate, STAR-RIS beats conventional, which beats random phases",
            env,
            [
                exceeds(usual[f"{high} {rule}"], usual[f"{low} {rule}"], "sum_rate")
                for high, low in pairwise(_SURFACES)
                for rule in RULES
            ],
            "; ".join(
                f"{rule}: {_rates(*(usual[f'{name} {rule}'] for name in _SURFACES))}"
                for rule in RULES
            )
            + " at M = 20",
        )
    return finding
