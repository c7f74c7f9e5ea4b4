"""Drawing figures into a folder, and the page and CSV files that gather them."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

from baselines.planner import SOLVER_VERSIONS
from star_bench.published.reproduce import gap, images, rate
from star_bench.published.reproduce.finding import FAILS, HOLDS, IN_PART, NOT_JUDGED, Finding
from star_bench.published.reproduce.study import BENCHMARK, ENVS, PAPER, Study
from star_bench.report.plots import save
from star_bench.report.tables import Cells, csv_text, markdown
from star_env.plumbing.files import read_stamped, stamp, write_json, write_text

FIGURE_FORMAT = 2
_IN_FORMAT_1: dict[str, Any] = {"summary": "", "solver_version": 1}
FIGURES: dict[str, Callable[[Study], Finding]] = {
    "1": gap.schemes,
    "2": gap.elements,
    "3": rate.obstacle,
    "4": rate.location,
    "5": rate.size,
    "6": images.mnist,
    "7": images.cifar10,
    "8": images.symbols,
    "9": images.noise,
    "10": rate.trade_off,
}
_OUR_FIGURES = "8", "9", "10"
_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[+-]\d+)?")

_INTRODUCTION = """\
The experiments are those of Ni, Liu, Eldar, Yang and Tian (arXiv 2106.08592), on evaluation seeds.
They use our fast solver, except where figure 1 says SDR, the paper's method with our refinements.
Bars are 95% intervals. The gap is the test loss less the least possible, and the bound is the
paper's upper limit on it. Image losses are means over 10 rounds of training batches, and accuracy
is on a held-out quarter. MNIST is by Yann LeCun and Corinna Cortes, and CIFAR-10 by Alex
Krizhevsky, Vinod Nair and Geoffrey Hinton.

`star-airfl reproduce [FIGURE] --out DIR` writes this page, and goes on where it stopped. `--quick`
draws small versions. Figure 7 takes hours, unless `--cifar-rounds` shortens it.

## The claims

A claim holds if all its comparisons do, and in part if some do. A difference counts if it exceeds
0.1% and its paired 95% interval, or 1% on a single episode, so "does not hold" can mean no
measurable difference. [claims.csv](claims.csv) has the evidence for each verdict.
"""

_Figures = dict[str, dict[str, Any]]


class _Verdict(NamedTuple):
    figure: str
    in_paper: bool
    claim: str
    env: str
    verdict: str
    evidence: str


def draw(number: str, study: Study, out: Path) -> Finding:
    finding = FIGURES[number](study)
    save(finding.figure, out / f"figure-{number}.png")
    content = {name: value for name, value in vars(finding).items() if name != "figure"}
    write_json(
        out / f"figure-{number}.json",
        stamp("figure", FIGURE_FORMAT)
        | content
        | {"quick": study.quick, "solver_version": SOLVER_VERSIONS["fast"]},
    )
    return finding


def _verdicts(figures: _Figures) -> list[_Verdict]:
    return [
        _Verdict(number, number not in _OUR_FIGURES, claim, env, *text[2:].split("**: ", 1))
        for number, figure in figures.items()
        for claim, by_env in figure["claims"].items()
        for env, text in by_env.items()
    ]


def _tally(verdicts: Iterable[_Verdict]) -> str:
    counts = Counter(one.verdict for one in verdicts)
    words = {HOLDS: ("holds", "hold"), IN_PART: ("holds in part", "hold in part")}
    words[FAILS] = "does not", "do not"
    return ", ".join(f"{counts[kind]} {words[kind][counts[kind] != 1]}" for kind in words)


def _counts(verdicts: list[_Verdict]) -> list[str]:
    usual, printed = ([one for one in verdicts if one.in_paper and one.env == env] for env in ENVS)
    sentences = []
    if usual:
        sentences.append(f"Of the paper's {len(usual)} claims on `{BENCHMARK}`, {_tally(usual)}.")
    if printed:
        sentence = (
            f"`{PAPER}` has the link budget as printed. Of the {len(printed)} claims run on it, "
            f"{_tally(printed)}."
        )
        if reasons := [one.evidence for one in printed if one.verdict == NOT_JUDGED]:
            sentence += f" The {len(reasons)} on rate are not judged, since {reasons[0]}."
        sentences.append(sentence)
    if ours := [one for one in verdicts if not one.in_paper]:
        where = "in figures of our own, listed in [claims.csv](claims.csv)"
        sentences.append(f"Of {len(ours)} more {where}, {_tally(ours)}.")
    return sentences


def _claims_table(verdicts: list[_Verdict]) -> str:
    lines: dict[tuple[str, str], dict[str, str]] = {}
    for one in verdicts:
        if one.in_paper:
            lines.setdefault((one.figure, one.claim), {})[one.env] = one.verdict
    if not lines:
        return "None of the paper's figures has been run in full, so no claim is judged."
    header = ["Figure", "Claim", *(f"`{env}`" for env in ENVS)]
    rows = ([*claim, *(own.get(env, "Not run") for env in ENVS)] for claim, own in lines.items())
    return markdown([header, *rows], text_columns=4)


def _section(number: str, figure: dict[str, Any]) -> str:
    version = figure["solver_version"]
    older = f" **Made with version {version} of the solvers.**"
    return (
        f"## {number}. {figure['title']}{' (quick)' * figure['quick']}\n\n"
        f"{figure['method']}{older * (version != SOLVER_VERSIONS['fast'])} "
        f"[Numbers](figure-{number}.csv).\n\n"
        f"![Figure {number}](figure-{number}.png)"
    )


def _records(table: Cells) -> list[dict[str, Any]]:
    """Numbers stay numbers, with the digits that were stored."""
    header, *lines = table
    return [
        {
            name: Decimal(cell) if _NUMBER.fullmatch(cell) else cell
            for name, cell in zip(header, line, strict=True)
            if cell != "–"
        }
        for line in lines
    ]


def write_page(out: Path) -> Path:
    """Gather the figures that the folder has."""
    files = {number: out / f"figure-{number}.json" for number in FIGURES}
    drawn = {
        number: _IN_FORMAT_1 | read_stamped(path, "figure", FIGURE_FORMAT)
        for number, path in files.items()
        if path.exists()
    }
    for number, figure in drawn.items():
        write_text(out / f"figure-{number}.csv", csv_text(_records(figure["table"])))
    whole = {number: figure for number, figure in drawn.items() if not figure["quick"]}
    verdicts = _verdicts(whole)
    write_text(out / "claims.csv", csv_text([one._asdict() for one in verdicts]))
    findings = [*_counts(verdicts), *(figure["summary"] for figure in whole.values())]
    parts = [
        "# The paper's experiments",
        "\n".join(f"- {sentence}" for sentence in findings if sentence),
        _INTRODUCTION.rstrip(),
        _claims_table(verdicts),
        *(_section(*item) for item in drawn.items()),
    ]
    write_text(out / "README.md", "\n\n".join(filter(None, parts)) + "\n")
    return out / "README.md"
