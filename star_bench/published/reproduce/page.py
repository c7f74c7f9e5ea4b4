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
# The paper's experiments

This page repeats the experiments of Ni, Liu, Eldar, Yang and Tian (arXiv 2106.08592). In their
system, a surface that reflects and transmits radio signals, the STAR-RIS, helps two kinds of users
reach one receiver. Each of its elements shifts a signal by a phase that we choose. NOMA users send
their own data. AirFL users train a shared model by federated learning (FL), and the air adds up
their gradients."""

_TERMS = """\
## How to read the figures

- An **episode** places the users once and lasts 200 rounds. Bars are 95% intervals over episodes. A
  cross marks a point at which many rounds break a constraint, such as a NOMA user's minimum rate.
- **Noise-free FL** is the ideal, in which the gradients arrive without error.
- The **gap** is a linear model's test loss minus the least possible loss.
- The **bound** is the paper's formula for the gap, which its optimiser minimises. The **bound
  ratio** divides it by the bound of noise-free FL, so 1 is best.
- The **sum rate** is the NOMA users' total data rate. The bound does not reward it, so we raise it
  afterwards by one of two rules. `rates=spare` spends the NOMA users' unused energy. `rates=most`
  first weakens the AirFL users until their summed gradient's mean squared error (MSE) reaches its
  limit.
- **STAR-RIS** is the paper's scheme, which optimises the surface and the powers. In
  `conventional-ris`, half the elements only reflect and half only transmit. `random-ris` has random
  phases, `equal-power` has fixed powers, and `no-ris` has no surface."""

_CLAIMS = f"""\
## The claims

A claim holds if all its comparisons agree with it, and holds in part if some do. A difference must
exceed both 0.1% and its 95% interval, so "does not hold" can mean that we found no difference. This
table is for `{BENCHMARK}`. [claims.csv](claims.csv) has the evidence and all other verdicts."""

_CLOSING = """\
## Running it again

`star-airfl reproduce [FIGURE] --out DIR` draws the figures and writes this page. `--quick` draws
small versions. Figure 7 takes hours, unless `--cifar-rounds` shortens it. MNIST is by Yann LeCun
and Corinna Cortes. CIFAR-10 is by Alex Krizhevsky, Vinod Nair and Geoffrey Hinton."""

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
    content |= {"quick": study.quick, "solver_version": SOLVER_VERSIONS["fast"]}
    write_json(out / f"figure-{number}.json", stamp("figure", FIGURE_FORMAT) | content)
    return finding


def _verdicts(figures: _Figures) -> list[_Verdict]:
    verdicts = []
    for number, figure in figures.items():
        in_paper = number not in _OUR_FIGURES
        for claim, by_env in figure["claims"].items():
            for env, text in by_env.items():
                verdict, evidence = text.removeprefix("**").split("**: ", 1)
                verdicts.append(_Verdict(number, in_paper, claim, env, verdict, evidence))
    return verdicts


def _tally(verdicts: Iterable[_Verdict]) -> str:
    counts = Counter(one.verdict for one in verdicts)
    verbs = {HOLDS: "hold", IN_PART: "hold in part", FAILS: "do not hold"}
    hold, in_part, fail = (
        f"{counts[kind]} {kind.lower() if counts[kind] == 1 else verbs[kind]}" for kind in verbs
    )
    return f"{hold}, {in_part} and {fail}"


def _overview(verdicts: list[_Verdict]) -> str:
    usual, printed = ([one for one in verdicts if one.in_paper and one.env == env] for env in ENVS)
    sentences = []
    if usual:
        sentences.append(
            f"We tested {len(usual)} of the paper's claims on our benchmark, `{BENCHMARK}`: "
            f"{_tally(usual)}."
        )
    if printed:
        sentences.append(
            f"`{PAPER}` keeps the path loss, noise and learning rate that the paper prints. Of the "
            f"{len(printed)} claims that we tested there, {_tally(printed)}."
        )
    if reasons := [one.evidence for one in printed if one.verdict == NOT_JUDGED]:
        sentences.append(f"The other {len(reasons)} cannot be judged, because {reasons[0]}.")
    return " ".join(sentences)


def _claims_table(verdicts: list[_Verdict]) -> str:
    usual = (one for one in verdicts if one.in_paper and one.env == BENCHMARK)
    lines = [[one.figure, one.claim, one.verdict] for one in usual]
    if not lines:
        return "None of the paper's figures has been run in full, so no claim is judged."
    return markdown([["Figure", "Claim", "Verdict"], *lines], text_columns=3)


def _section(number: str, figure: dict[str, Any]) -> str:
    summary = "" if figure["quick"] else figure["summary"]
    sentences = figure["method"], summary, f"([CSV](figure-{number}.csv))"
    return (
        f"## {number}. {figure['title']}{' (quick)' * figure['quick']}\n\n"
        f"{' '.join(filter(None, sentences))}\n\n"
        f"![Figure {number}](figure-{number}.png)"
    )


def _older_solver(figures: _Figures) -> str:
    present = SOLVER_VERSIONS["fast"]
    older = [number for number, figure in figures.items() if figure["solver_version"] != present]
    which = "All figures" if len(older) == len(figures) else f"Some figures ({', '.join(older)})"
    sentence = f"{which} come from an earlier version of `fast`, so a new run may differ from them."
    return sentence * bool(older)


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
    parts = [
        _INTRODUCTION,
        _overview(verdicts),
        _TERMS,
        *(_section(number, figure) for number, figure in drawn.items()),
        _CLAIMS,
        _claims_table(verdicts),
        _CLOSING,
        _older_solver(drawn),
    ]
    write_text(out / "README.md", "\n\n".join(filter(None, parts)) + "\n")
    return out / "README.md"
