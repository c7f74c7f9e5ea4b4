"""Figures 3 to 5 and 10: the NOMA users' sum rate."""

from collections.abc import Sequence
from itertools import pairwise, product

from star_bench.published.reproduce.finding import NOT_JUDGED, Finding, exceeds, feasible_cell
from star_bench.published.reproduce.gap import GAP_HEADER, gap, gap_cells, plot_gaps
from star_bench.published.reproduce.panels import draw_sweep, legend_of
from star_bench.published.reproduce.study import BENCHMARK, ENVS, PROPOSED, SCHEMES, Case, Study
from star_bench.report.plots import line_style, new_figure, shared_legend
from star_bench.results import Results, Row
from star_bench.sweeps.grid import value_text
from star_bench.sweeps.results import Sweep

RULES = {"spare": "spare energy", "most": "AirFL at its MSE limit"}
_SURFACES = (PROPOSED, "conventional-ris", "random-ris")
_MOSTLY = 0.5  # Of the rounds must be feasible, for rates to be judged.
_SPARE = f"{PROPOSED} spare"
_MOST = f"{PROPOSED} most"
_RATE_WEIGHTS = 0, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3
_SIZES = 10, 15, 20, 25, 30
_USUAL_SIZE = 20
_LINKS = {True: "no obstacle", False: "obstacle"}


def _policies(names: Sequence[str]) -> dict[str, str]:
    return {f"{name} {rule}": f"{SCHEMES[name]}:rates={rule}" for name in names for rule in RULES}


def _sizes(study: Study) -> Sequence[int]:
    return _SIZES[:: 2 if study.quick else 1]


def _rate(row: Row) -> str:
    return f"{row.mean('sum_rate'):.2f}"


def _under_each_rule(first: Results, second: Results) -> str:
    return "; ".join(
        f"{_rate(first[name])} against {_rate(second[name])} bit/s/Hz with {rule}"
        for name, rule in zip((_SPARE, _MOST), RULES.values(), strict=True)
    )


def _by_surface(results: Results, rule: str) -> str:
    star, conventional, random = (_rate(results[f"{name} {rule}"]) for name in _SURFACES)
    return f"{star}, {conventional} and {random}"


def _judge_rates(
    finding: Finding, claim: str, usual: Results, checks: Sequence[bool], example: str
) -> None:
    """Rates are no evidence where the plans break the constraints even in the `usual` scenario."""
    if (feasible := usual[_SPARE].mean("feasible")) < _MOSTLY:
        reason = f"only {feasible:.0%} of rounds meet the constraints"
        finding.record(claim, usual.env, NOT_JUDGED, reason)
    else:
        evidence = f"in {sum(checks)} of {len(checks)} comparisons. {example}"
        finding.judge(claim, usual.env, checks, evidence)


def _judge_obstacle(finding: Finding, swept: Sweep) -> None:
    clear, blocked = (swept.at(elements=_USUAL_SIZE, direct_link=link) for link in _LINKS)
    excess = gap(blocked[_SPARE]) / gap(clear[_SPARE]) - 1
    early = len(excess) // 4
    course = f"{excess[early]:.1%} after {early} rounds and {excess[-1]:.1%} at the end"
    claim = "The obstacle raises the gap in early rounds"
    finding.judge(claim, clear.env, [bool(excess[early] > 0.001)], f"by {course}")
    claim = "The obstacle's effect fades in later rounds"
    finding.judge(claim, clear.env, [bool(abs(excess[-1]) < excess[early])], f"it is {course}")

    by_size = list(zip(swept.results[::2], swept.results[1::2], strict=True))
    lower = [
        exceeds(with_links[name], without[name], "sum_rate")
        for with_links, without in by_size
        for name in (_SPARE, _MOST)
    ]
    with_links, without = by_size[-1]
    rates = _under_each_rule(without, with_links)
    example = f"With {_SIZES[-1]} elements, blocked against clear, the sum rate is {rates}"
    _judge_rates(finding, "The obstacle always lowers the sum rate", clear, lower, example)
    if clear.env == BENCHMARK:
        before, after = _rate(with_links[_MOST]), _rate(without[_MOST])
        finding.summary = (
            f"It raises the gap by {course}. With {_SIZES[-1]} elements and `rates=most`, it "
            f"changes the sum rate from {before} to {after} bit/s/Hz."
        )


def obstacle(study: Study) -> Finding:
    episodes = study.episodes(20)
    sizes = _sizes(study)
    figure, panels = new_figure(3, 2, size=(4, 3))
    finding = Finding(
        "The effect of an obstacle",
        f"In these {episodes} episodes, an obstacle blocks the direct paths from the users to the "
        "receiver.",
        figure,
        [["Environment", "M", "Direct links", *GAP_HEADER, "Sum rate, spare", "Sum rate, most"]],
    )
    for i, env in enumerate(ENVS):
        over = {"elements": sizes, "direct_link": list(_LINKS)}
        swept = study.sweep("Figure 3", Case(env, _policies([PROPOSED]), episodes), over)
        left, middle, right = panels[3 * i : 3 * i + 3]
        usual = {
            name: swept.at(elements=_USUAL_SIZE, direct_link=on) for on, name in _LINKS.items()
        }
        rows = {name: results[_SPARE] for name, results in usual.items()}
        plot_gaps(left, middle, usual[_LINKS[True]], rows, env)
        left.set(xlabel="Round")
        for (j, (link, name)), rule in product(enumerate(_LINKS.items()), RULES):
            played = [swept.at(elements=size, direct_link=link) for size in sizes]
            rates = [results[f"{PROPOSED} {rule}"].mean("sum_rate") for results in played]
            style = line_style(j, name)
            style["linestyle"] = "--" if rule == "spare" else "-"
            right.plot(sizes, rates, marker="o", **style)
        right.set(xlabel="Elements", xticks=sizes, ylabel="Sum rate (bit/s/Hz)")
        right.set_title("rates=most (solid) and rates=spare (dashed)", fontsize="medium")
        for (size, link), results in zip(product(sizes, _LINKS), swept.results, strict=True):
            cells = [*gap_cells(results[_SPARE]), _rate(results[_SPARE]), _rate(results[_MOST])]
            finding.table.append([env, str(size), _LINKS[link], *cells])
        _judge_obstacle(finding, swept)
    shared_legend(figure)
    return finding


def _rate_figure(
    study: Study, title: str, keyword: str, values: Sequence[int]
) -> tuple[Finding, list[Sweep]]:
    episodes = study.episodes(10)
    over = {keyword: values, "direct_link": list(_LINKS)}
    sweeps = [study.sweep(title, Case(env, _policies(_SURFACES), episodes), over) for env in ENVS]
    figure, panels = new_figure(2, 2, size=(4.6, 3.1))
    entries = []
    table = [["Environment", "Rule", *over, "Scheme", "Sum rate", "Feasible"]]
    for axes, (swept, rule) in zip(panels, product(sweeps, RULES), strict=True):
        env = swept.results[0].env
        schemes = {name: f"{name} {rule}" for name in _SURFACES}
        entries += draw_sweep(axes, swept, "sum_rate", schemes)
        axes.set_title(f"{env}, {RULES[rule]}")
        for point, name in product(swept.points, _SURFACES):
            row = swept.at(**point)[schemes[name]]
            where = map(value_text, point.values())
            table.append([env, RULES[rule], *where, name, _rate(row), feasible_cell(row)])
    legend_of(figure, entries, 3)
    method = f"Each point is a mean over {episodes} episodes, and dashed lines have the obstacle."
    return Finding(title, method, figure, table), sweeps


def location(study: Study) -> Finding:
    places = 40, 50, 60
    title = "The sum rate by the surface's position"
    finding, sweeps = _rate_figure(study, title, "surface_y", places)
    for swept in sweeps:
        near, middle, far = (swept.at(surface_y=y, direct_link=True) for y in places)
        peaks = [
            all(exceeds(middle[name], other[name], "sum_rate") for other in (near, far))
            for name in _policies(_SURFACES)
        ]
        example = f"At 50 m and 40 m, STAR-RIS has {_under_each_rule(middle, near)}"
        claim = "The sum rate peaks when the surface is among the users"
        _judge_rates(finding, claim, middle, peaks, example)
        if middle.env == BENCHMARK:
            finding.summary = (
                f"With `rates=most`, the STAR-RIS carries {_rate(middle[_MOST])} bit/s/Hz among "
                f"the users, at 50 m. At 40 m it carries {_rate(near[_MOST])}."
            )
    return finding


def size(study: Study) -> Finding:
    title = "The sum rate by the number of elements"
    finding, sweeps = _rate_figure(study, title, "elements", _sizes(study))
    for swept in sweeps:
        few, usual, many = (
            swept.at(elements=count, direct_link=True)
            for count in (_SIZES[0], _USUAL_SIZE, _SIZES[-1])
        )
        grows = [exceeds(many[name], few[name], "sum_rate") for name in _policies(_SURFACES)]
        example = f"With the most and fewest, STAR-RIS has {_under_each_rule(many, few)}"
        _judge_rates(finding, "More elements raise the sum rate", usual, grows, example)
        ranked = [
            exceeds(usual[f"{high} {rule}"], usual[f"{low} {rule}"], "sum_rate")
            for high, low in pairwise(_SURFACES)
            for rule in RULES
        ]
        spare, most = _by_surface(usual, "spare"), _by_surface(usual, "most")
        example = (
            f"STAR-RIS, conventional and random phases carry {most} bit/s/Hz with "
            f"{RULES['most']}, and {spare} with {RULES['spare']} alone"
        )
        claim = "By sum rate, the STAR-RIS beats a conventional surface, which beats random phases"
        _judge_rates(finding, claim, usual, ranked, example)
        if usual.env == BENCHMARK:
            finding.summary = (
                f"With {_USUAL_SIZE} elements and `rates=most`, the STAR-RIS, a conventional "
                f"surface and random phases carry {most} bit/s/Hz. With `rates=spare` they carry "
                f"{spare}, so the ranking depends on the rule."
            )
    return finding


def trade_off(study: Study) -> Finding:
    episodes = study.episodes(10)
    weights = _RATE_WEIGHTS[:: 3 if study.quick else 1]
    policies = {name: SCHEMES[name] for name in _SURFACES}
    case = Case(BENCHMARK, policies, episodes, {"order": "adaptive"})
    swept = study.sweep("Figure 10", case, {"rate_weight": weights})
    figure, (axes,) = new_figure(1, size=(6, 4))
    legend_of(figure, draw_sweep(axes, swept, "bound_ratio", x="sum_rate"))
    method = (
        "This figure is ours. Each point gives the sum rate another weight in the reward, over "
        f"{episodes} episodes with `order=adaptive`. Lower and further right is better."
    )
    table = [["Scheme", "rate_weight", "Sum rate", "Bound ratio", "Feasible"]]
    for name, (weight, results) in product(_SURFACES, zip(weights, swept.results, strict=True)):
        table.append([name, f"{weight:g}", _rate(results[name]), *gap_cells(results[name])[1:]])
    finding = Finding("Trading learning for data rate", method, figure, table)
    better = [
        exceeds(results[high], results[low], "return")
        for results in swept.results
        for high, low in pairwise(_SURFACES)
    ]
    claim = "At any rate_weight, STAR-RIS beats conventional, which beats random phases"
    evidence = f"in {sum(better)} of {len(better)} comparisons of the return"
    finding.judge(claim, BENCHMARK, better, evidence)
    star, usual = (swept.results[-1][name] for name in _SURFACES[:2])
    finding.summary = (
        f"At the largest weight, the STAR-RIS carries {_rate(star)} bit/s/Hz at a bound ratio of "
        f"{star.mean('bound_ratio'):.2f}. A conventional surface carries {_rate(usual)} at "
        f"{usual.mean('bound_ratio'):.2f}."
    )
    return finding
