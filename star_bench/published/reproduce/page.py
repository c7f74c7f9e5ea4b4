"""Drawing figures into a folder, and the page that gathers them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from baselines.planner import SOLVER_VERSIONS
from star_bench.published.reproduce import gap, images, rate
from star_bench.published.reproduce.study import ENVS, Finding, Study
from star_bench.report.plots import save
from star_bench.report.tables import markdown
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

_INTRODUCTION = """\
`star-airfl reproduce [FIGURE] --out DIR` writes this page, and goes on where it stopped. `--quick`
draws small versions, and `--cifar-rounds` shortens figure 7, whose 30 runs take 1.5 to 2 s a
round each. The experiments are those of Ni, Liu, Eldar, Yang and Tian
(arXiv 2106.08592), on evaluation seeds from 10,000 on. MNIST is by Yann LeCun and Corinna Cortes,
and CIFAR-10 by Alex Krizhevsky, Vinod Nair and Geoffrey Hinton.

## The claims

Each claim is split into comparisons. It holds if all of them do, and in part if some do. Unless a
threshold is given, a difference counts if it exceeds 0.1% and its paired 95% interval; on a single
episode, 1%, which is weak evidence. "Does not hold" can mean that there is no measurable
difference.
"""
_FOLDED = "<details><summary>The numbers</summary>\n\n{}\n\n</details>"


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


def _older(figure: dict[str, Any]) -> str:
    version = figure["solver_version"]
    return (
        ""
        if version == SOLVER_VERSIONS["fast"]
        else f" **Made with version {version} of the solvers.**"
    )


def _findings(figures: list[dict[str, Any]]) -> list[str]:
    counts = []
    for env, about in zip(ENVS, ("On the benchmark", "With the printed link budget"), strict=True):
        verdicts = [
            own[env].split(":")[0]
            for one in figures
            for own in one["claims"].values()
            if env in own
        ]
        whole, part = verdicts.count("**Holds**"), verdicts.count("**Holds in part**")
        if verdicts:
            counts.append(
                f"{about}, `{env}`, {whole} of {len(verdicts)} claims hold, {part} hold in part, "
                f"and {len(verdicts) - whole - part} do not."
            )
    sentences = [" ".join(counts), *(figure["summary"] for figure in figures)]
    return [*(f"- {sentence}" for sentence in sentences if sentence), ""]


def write_page(out: Path) -> Path:
    """Gather the figures that the folder has."""
    files = {number: out / f"figure-{number}.json" for number in FIGURES}
    drawn = {
        number: _IN_FORMAT_1 | read_stamped(path, "figure", FIGURE_FORMAT)
        for number, path in files.items()
        if path.exists()
    }
    claims = [
        [number, claim, *(verdicts.get(env, "not run") for env in ENVS)]
        for number, figure in drawn.items()
        if not figure["quick"]
        for claim, verdicts in figure["claims"].items()
    ]
    header = ["Figure", "Claim", *(f"`{env}`" for env in ENVS)]
    parts = [
        "# The paper's experiments\n",
        *_findings([figure for figure in drawn.values() if not figure["quick"]]),
        _INTRODUCTION,
        markdown([header, *claims], text_columns=4)
        if claims
        else "Quick runs are too small to judge any.",
    ]
    for number, figure in drawn.items():
        parts.append(
            f"\n## {number}. {figure['title']}{' (quick)' if figure['quick'] else ''}\n\n"
            f"{figure['method']}{_older(figure)}\n"
        )
        parts.append(f"![{figure['title']}](figure-{number}.png)\n")
        parts.append(_FOLDED.format(markdown(figure["table"])))
    write_text(out / "README.md", "\n".join(parts) + "\n")
    return out / "README.md"
