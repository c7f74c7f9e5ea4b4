"""Several entries of the suite in one table, with the probability of improvement."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from star_bench.plotting.runs import named_paths
from star_bench.report.tables import Cells, printable
from star_bench.suites.results import Suite, load_suite
from star_bench.suites.table import NONE, headline_text, percent_text
from star_bench.suites.tasks import SUITE
from star_env.plumbing import checks
from star_env.plumbing.files import PathLike

Entries = Sequence[Suite | PathLike] | Mapping[str, Suite | PathLike]

SCORES_CAPTION = (
    "Percent of the reference solver on each task of the suite. The score is their geometric "
    "mean, with its 95% interval."
)
IMPROVEMENT_CAPTION = (
    "Probability of improvement: how often a run of the row's entry beats a run of the column's, "
    "on a task that both played. A tie counts half."
)


def suites_of(entries: Entries) -> dict[str, Suite]:
    """Each entry by the name that the user gave it, or else by its own."""
    pairs = entries.items() if isinstance(entries, Mapping) else (("", one) for one in entries)
    suites: dict[str, Suite] = {}
    for name, entry in pairs:
        if not isinstance(entry, Suite):
            ((typed, path),) = named_paths([entry])
            name, entry = name or typed or "", load_suite(path)
        if (name := name or entry.name) in suites:
            raise ValueError(f"Two entries are called {name}. Name each, as in Mine=runs/a.")
        suites[name] = entry
    for task in SUITE:
        episodes = {tuple(one.played[task].seeds) for one in suites.values() if task in one.played}
        if len(episodes) > 1:
            checks.ignored(f"The entries played different episodes of {task}. Play the same ones.")
    return suites


def _improvement(suite: Suite, other: Suite) -> float | None:
    """The Mann-Whitney statistic of each shared task, averaged (Agarwal et al., 2021)."""
    shared = [task in suite.played and task in other.played for task in SUITE]
    leads = suite.percent()[:, None, shared] - other.percent()[None, :, shared]
    return float((np.sign(leads).mean() + 1) / 2) if any(shared) else None


def records_of(suites: Mapping[str, Suite]) -> list[dict[str, Any]]:
    records = []
    for name, suite in suites.items():
        low, high = suite.headline_interval()
        score = {"score": suite.headline(), "low": low, "high": high}
        records.append(
            {"entry": name, "track": suite.track, "runs": suite.runs}
            | (score if suite.headline() else dict.fromkeys(score))
            | {own["task"]: own["percent"] if own["played"] else None for own in suite.records()}
            | {
                f"beats {key}": None if key == name else _improvement(suite, one)
                for key, one in suites.items()
            }
        )
    return records


def suite_table(entries: Entries) -> list[dict[str, Any]]:
    """One row for each entry of the suite, for `pandas.DataFrame`.

    A row has the entry's track, its score with a 95% interval, and its percent on each task.
    "beats NAME" is the probability that one of its runs beats one of that entry's on a task.

    Args:
        entries: Suites or their folders, in a list or in a dict by name.
    """
    return records_of(suites_of(entries))


def tables_of(suites: Mapping[str, Suite]) -> tuple[Cells, Cells]:
    """The scores, and the probabilities of improvement."""
    scores = [["Entry", "Track", "Runs", "Score", *SUITE]]
    improvements = [["Entry", *map(printable, suites)]]
    for record, (name, suite) in zip(records_of(suites), suites.items(), strict=True):
        entry = printable(name) + " (over budget)" * suite.over_budget
        percents = (percent_text(record[task]) if task in suite.played else NONE for task in SUITE)
        scores.append([entry, suite.track, str(suite.runs), headline_text(suite), *percents])
        odds = (record[f"beats {key}"] for key in suites)
        improvements.append([printable(name), *(NONE if p is None else f"{p:.2f}" for p in odds)])
    return scores, improvements
