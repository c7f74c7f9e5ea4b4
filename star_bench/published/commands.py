"""The commands behind the docs' figures: bench, leaderboard, reproduce and departures."""

import fnmatch
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from star_bench.commands import options
from star_bench.report.tables import Cells, markdown, show
from star_env.plumbing import checks
from star_env.plumbing.files import write_text
from star_env.plumbing.folders import OutputFolder

_WORK = "folder for finished episodes and training runs (default: runs)"


def add_options(parsers: Mapping[str, Any]) -> None:
    for command in (reproduce, leaderboard, departures, bench):
        parsers[command.__name__].set_defaults(run=command)
    parser = parsers["reproduce"]
    parser.add_argument("figures", nargs="*", metavar="FIGURE", help="1 to 10 (default: all)")
    parser.add_argument("--quick", action="store_true", help="small versions, in a few minutes")
    options.add_number(parser, "--cifar-rounds", "rounds in figure 7 (default: 200)")
    parser.set_defaults(cifar_rounds=200)
    options.add_folder(parser, "runs/reproduction, or runs/reproduction-quick")

    parser = parsers["leaderboard"]
    parser.add_argument(
        "--only",
        default="*",
        metavar="PATTERN",
        help="measure only such TABLE/ENTRY files, as in 'power/*'",
    )
    parser.add_argument(
        "--results",
        type=Path,
        default=Path("results/leaderboard"),
        metavar="DIR",
        help="the tables' files; the suite's lie in a folder named suite beside it",
    )
    parser.add_argument(
        "--add",
        type=Path,
        metavar="FILE",
        help="check a result of `star-airfl suite`, add it to the page, and measure nothing",
    )
    parser.add_argument("--overwrite", action="store_true", help="let --add replace an entry")
    parser.add_argument(
        "--trust", action="store_true", help="let --add run an entry's code to check its episodes"
    )
    parser.add_argument(
        "--docs", type=Path, default=Path("docs"), metavar="DIR", help="where the page goes"
    )
    for name in ("reproduce", "leaderboard", "departures"):
        parsers[name].add_argument("--work", type=Path, default="runs", metavar="DIR", help=_WORK)
        options.add_runner(parsers[name])

    parser = parsers["bench"]
    parser.add_argument(
        "parts",
        nargs="*",
        metavar="PART",
        help="single, vector, vector-objective, supply, system-speed, try-actions, system-agents, "
        "scaling, startup, optimisers, users, margins, drift, "
        "quality, robustness, training, defaults, defaults-level, surface-q, exhaustive, "
        "rate-weight, objectives, plateaus, objective-speed, gradient, gradient-speed, "
        "gradient-exhaustive, gradient-schemes or gradient-selection (default: all)",
    )
    parser.add_argument("--quick", action="store_true", help="fewer repeats, and short episodes")
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="also write the tables as Markdown"
    )


def reproduce(arguments: options.Arguments) -> None:
    from star_bench.published.reproduce.page import FIGURES, draw, write_page
    from star_bench.published.reproduce.study import Study

    numbers = [checks.choice("figure", number, FIGURES) for number in arguments.figures or FIGURES]
    rounds = checks.whole("--cifar-rounds", arguments.cifar_rounds, 1, 100_000)
    study = Study(options.runner(arguments), arguments.work / "episodes", arguments.quick, rounds)
    out = arguments.out or Path("runs", "reproduction-quick" if arguments.quick else "reproduction")
    folder = OutputFolder(out, "reproduction", ["README.md"], overwrite=True, proof="figure-*.json")
    with folder.claimed():
        for number in numbers:
            finding = draw(number, study, out)
            page = write_page(out)
            show(finding.table, f"{number}. {finding.title}")
    print(f"Wrote {page}, with the pictures beside it.")


def leaderboard(arguments: options.Arguments) -> None:
    from star_bench.published.leaderboard import suite
    from star_bench.published.leaderboard.page import write_page

    suites = arguments.results.with_name("suite")
    if arguments.add:
        if arguments.only != "*":
            checks.ignored("--only has no effect with --add, which measures nothing.")
        print(*suite.add(arguments.add, suites, arguments.overwrite, arguments.trust), sep="\n")
    else:
        for flag in ("overwrite", "trust"):
            if getattr(arguments, flag):
                checks.ignored(f"--{flag} has no effect without --add.")
        _measure_missing(arguments, suites)
    print(f"Wrote {write_page(arguments.results, arguments.docs)}.")


def _measure_missing(arguments: options.Arguments, suites: Path) -> None:
    from star_bench.published.leaderboard import suite
    from star_bench.published.leaderboard.entries import SUITE_ENTRIES, TABLES
    from star_bench.published.leaderboard.tables import measure, result_file

    scored = {f"suite/{suite.suite_file(suites, name).stem}": name for name in SUITE_ENTRIES}
    entries = {
        f"{table.slug}/{entry.slug}": (table, entry) for table in TABLES for entry in table.entries
    }
    chosen = [entries[name] for name in fnmatch.filter(entries, arguments.only)]
    names = [scored[name] for name in fnmatch.filter(scored, arguments.only)]
    if not (chosen or names):
        raise checks.unknown("entry", arguments.only, [*entries, *scored])
    missing = [
        (table, entry)
        for table, entry in chosen
        if not result_file(arguments.results, table, entry).exists()
    ]
    measure(missing, arguments.results, arguments.work, options.runner(arguments))
    for name in names:
        if not suite.suite_file(suites, name).exists():
            suite.measure(name, suites, arguments.work, options.runner(arguments))


def departures(arguments: options.Arguments) -> None:
    from star_bench.published.reproduce.departures import measure
    from star_bench.published.reproduce.refinements import ablation
    from star_bench.published.reproduce.study import Study

    study = Study(options.runner(arguments), arguments.work / "episodes")
    print(markdown(measure(study)), markdown(ablation(study.runner, study.store, 3)), sep="\n\n")


def bench(arguments: options.Arguments) -> None:
    from star_bench.published.bench import (
        defaults,
        environment,
        gradient,
        objectives,
        optimisers,
        robustness,
        system_agents,
        training,
        untuned,
    )

    quick = arguments.quick
    repeats = 1 if quick else 9
    parts: dict[str, Callable[[], Cells]] = {
        "single": lambda: environment.single(repeats),
        "vector": lambda: environment.vector(repeats),
        "vector-objective": lambda: environment.objective(repeats),
        "supply": lambda: environment.supply(repeats),
        "system-speed": lambda: environment.systems(repeats),
        "try-actions": lambda: environment.tries(repeats),
        "system-agents": lambda: system_agents.system_agents(quick),
        "scaling": lambda: environment.scaling(repeats),
        "startup": lambda: environment.startup(repeats),
        "optimisers": lambda: optimisers.times(1, 4 if quick else 200),
        "users": lambda: optimisers.by_users(20 if quick else 200),
        "robustness": lambda: robustness.robustness(4 if quick else 200),
        "margins": lambda: untuned.margins(quick),
        "drift": lambda: untuned.drift(quick),
        "training": lambda: training.training(100 if quick else 5),
        "defaults": lambda: defaults.defaults(quick),
        "defaults-level": lambda: defaults.defaults_on_level(quick),
        "surface-q": lambda: training.surface_q_by_users(8 if quick else 3200),
        "quality": lambda: optimisers.quality(6 if quick else 60),
        **objectives.parts(quick),
        **gradient.parts(quick),
    }
    tables = []
    for name in [checks.choice("part", name, parts) for name in arguments.parts or parts]:
        tables.append(parts[name]())
        show(tables[-1], name)
    if arguments.out:
        write_text(arguments.out, "\n\n".join(map(markdown, tables)) + "\n")
