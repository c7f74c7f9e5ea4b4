"""`star-airfl suite`."""

from pathlib import Path
from typing import Any

import star_bench
from star_bench.commands import options
from star_bench.report.tables import printable, show
from star_bench.run.jobs import digest
from star_bench.suites.results import SUITE_FILE, UNTRAINED_FILE
from star_bench.suites.running import failures
from star_bench.suites.table import LEGEND, cells, released_summary, remarks, summary
from star_bench.suites.tasks import SCALES, SUITE, SUITE_VERSION
from star_bench.values import listed
from star_env import EVALUATION_SEEDS


def add_commands(commands: Any) -> None:
    parser = options.add_command(commands, "suite", suite)
    options.add_list(
        parser,
        "--policy",
        "one for all tasks, as for compare; a list has one for each training seed",
    )
    parser.add_argument(
        "--for",
        dest="own",
        action="append",
        nargs=2,
        default=[],
        metavar=("TASK", "POLICY"),
        help="a policy, or such a list, for one task",
    )
    options.add_training(parser, "task")
    parser.add_argument("--name", help="what the leaderboard calls the entry")
    options.add_list(parser, "--tasks", f"only these of {', '.join(SUITE)}")
    options.add_number(parser, "--episodes", "episodes for each task, for a trial")
    options.add_number(parser, "--seed", "the first episode's seed, such as 20000 for tuning")
    options.add_number(
        parser, "--suite-version", f"also show the scores on a released scale, 1 to {SUITE_VERSION}"
    )
    options.add_out(parser, "run of the suite")
    options.add_runner(parser)


def suite(arguments: options.Arguments) -> None:
    """Score a policy, or train and score an algorithm, on the suite's six tasks."""
    policy = {"*": arguments.policy} if arguments.policy is not None else {}
    for task, specs in arguments.own:
        if task in policy:
            raise ValueError(f"--for names {task} twice. List its policies with commas.")
        policy[task] = listed("--for", specs)
    training = options.training(arguments, options.TRAINING | vars(arguments))
    trial = {"tasks": arguments.tasks, "episodes": arguments.episodes}
    trial["seed"] = EVALUATION_SEEDS[0] if arguments.seed is None else arguments.seed
    out = arguments.out or Path("runs", f"suite-{digest([policy, repr(training), trial])[:8]}")
    runner = options.runner(arguments)
    scored = star_bench.suite(
        policy or None,
        train=training,
        name=arguments.name,
        **trial,
        version=arguments.suite_version,
        out=out,
        overwrite=arguments.overwrite,
        resume=runner.resume,
        workers=runner.workers,
        scheduler=runner.scheduler,
    )
    with_scores = arguments.suite_version is not None
    title = f"{printable(scored.name)}, in the track {scored.track}"
    show(cells(scored, with_scores), title, text_columns=3)
    print(LEGEND, *map(printable, remarks(scored)), summary(scored), sep="\n")
    if with_scores:
        print(f"Suite {scored.version}: {SCALES[scored.version].legend}")
        print(released_summary(scored))
    if (out / UNTRAINED_FILE).exists():
        untrained = star_bench.load_suite(out / UNTRAINED_FILE)
        print(f"Before training: {summary(untrained)}")
        if with_scores:
            print(released_summary(untrained))
    print(f"Wrote {out / SUITE_FILE}.")
    if failures(scored):
        raise RuntimeError("Some runs failed. Set STAR_AIRFL_DEBUG=1 to see the traceback.")
