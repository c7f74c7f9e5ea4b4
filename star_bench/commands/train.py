"""`star-airfl train`."""

import dataclasses
import json
import shlex
from pathlib import Path
from typing import Any

from agents.catalogue import ALGORITHMS
from agents.saved import AGENT_FILE, Saved
from agents.training.folder import guard
from agents.training.settings import TrainSettings
from star_bench.commands import options
from star_bench.comparison import prepare, run_all
from star_bench.config import read_config
from star_bench.plotting.runs import VALIDATED
from star_bench.run.jobs import Runner
from star_bench.run.training import Runs
from star_bench.run.training_jobs import References, train_all, train_one
from star_bench.values import listed
from star_env import VALIDATION_SEEDS, scenario_of
from star_env.plumbing import checks
from star_env.scenario import fold_parameters

_SETTINGS = [field.name for field in dataclasses.fields(TrainSettings) if field.name != "keywords"]
_DEFAULTS: dict[str, Any] = dict.fromkeys([*_SETTINGS, "seeds", "against"])


def add_commands(commands: Any) -> None:
    parser = options.add_command(commands, "train", train)
    parser.add_argument(
        "--algorithm",
        "--algo",
        metavar="NAME",
        help=f"{', '.join(ALGORITHMS)}, or your own as FILE.py:train (default: ppo)",
    )
    options.add_scenario(parser, "StarAirFL-Power-v0, or the algorithm's own")
    options.add_number(parser, "--steps", "rounds to train on (default: the tuned budget)")
    options.add_number(parser, "--seed", "the training seed (default: 0)")
    options.add_list(
        parser, "--seeds", "train one agent for each seed, in parallel, into DIR/seed-N"
    )
    options.add_list(parser, "--against", "policies, as for compare, to draw on the learning curve")
    parser.add_argument("--start", metavar="AGENT", help="the star-net to go on from")
    options.add_wrapper(parser)
    options.add_number(
        parser, "--validations", "how often to validate and checkpoint (default: mostly 20)"
    )
    options.add_number(parser, "--validation-episodes", "episodes in each validation (default: 20)")
    options.add_tuning(parser)
    options.add_list(
        parser, "--score-on", "its episodes to keep for scoring (default: the last 20%%)"
    )
    options.add_folder(parser, "runs/ALGORITHM-CONTROL")
    parser.add_argument(
        "--resume",
        action="store_true",
        help="go on from the folder's checkpoint, with its settings; more --steps train further",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the run in the folder")
    options.add_runner(parser)


def _given(arguments: options.Arguments) -> tuple[dict[str, Any], dict[str, Any]]:
    """Settings and scenario keywords: flags over the config file over the resumed run's own."""
    saved: dict[str, Any] = {}
    saved_keywords: dict[str, Any] = {}
    if arguments.resume and arguments.out and (arguments.out / "config.json").is_file():
        saved, saved_keywords = read_config(arguments.out / "config.json", _DEFAULTS)
    values, keywords = options.merged(arguments, _DEFAULTS | saved)
    if arguments.env and arguments.env != saved.get("env"):
        saved_keywords = {}
    values["hyperparameters"] = options.hyperparameters(arguments, values["hyperparameters"])
    given = {name: value for name, value in values.items() if value is not None}
    for name in given.keys() & {"seeds", "validate_on", "score_on"}:
        given[name] = options.numbers(name, given[name])
    return given, fold_parameters(saved_keywords, keywords)


def _references(settings: TrainSettings, policies: list[str]) -> References:
    """The level lines for the learning curve, from playing the validation episodes."""
    from star_bench.report.plots import label

    episodes, seed = settings.validation_episodes, VALIDATION_SEEDS[0]
    held_out = {"channel_episodes": settings.split.validation} if settings.split else {}
    keywords = {**settings.keywords, **held_out}
    comparison = prepare(policies, settings.env, episodes, seed, keywords, settings.wrapper)
    (results,) = run_all("Reference policies", [comparison], Runner(workers=1), None)
    return {
        label(row.name): {name: row.mean(name) for name in VALIDATED if name in row.metrics}
        for row in results.rows[: len(policies)]
    }


def _runs(settings: TrainSettings, out: Path, seeds: list[Any] | None) -> Runs:
    if seeds is None:
        return {out: settings}
    if not seeds:
        raise ValueError("--seeds needs at least one seed, as in --seeds 0,1,2.")
    seeded = [dataclasses.replace(settings, seed=seed) for seed in seeds]
    return {out / f"seed-{one.seed}": one for one in seeded}


def _next_command(settings: TrainSettings, folders: list[Path]) -> str:
    policies = ["code:" * settings.own + folder.as_posix() for folder in folders]
    policies.append("lyapunov" if settings.scenario.dynamic else "online")
    words = ["star-airfl", "compare", "--env", settings.env, "--policies", ",".join(policies)]
    if settings.wrapper:
        words += ["--wrapper", str(settings.wrapper)]
    chosen = {
        name: value
        for name, value in settings.scenario.keywords().items()
        if name in settings.keywords and value != getattr(scenario_of(settings.env), name)
    }
    if settings.split:
        chosen["channel_episodes"] = settings.split.scoring
    assignments = [
        f"{name}={value if isinstance(value, str) else json.dumps(value, separators=(',', ':'))}"
        for name, value in chosen.items()
    ]
    return shlex.join([*words, "--set", *assignments] if chosen else words)


def train(arguments: options.Arguments) -> None:
    """Train an agent, keeping the one that validates best."""
    given, keywords = _given(arguments)
    seeds = given.pop("seeds", None)
    against = listed("against", given.pop("against", []))
    if arguments.seed is not None and arguments.seeds is None:
        seeds = None  # The flag wins over a config file.
    elif arguments.seed is not None:
        checks.ignored("--seed has no effect beside --seeds. Omit it.")
    settings = TrainSettings(**given, keywords=keywords)
    if against and settings.own and not settings.takes_report:
        checks.ignored(f"{settings.name} calls no `report`, so it has no curve. Omit --against.")
        against = []
    control = "" if settings.own else f"-{settings.scenario.control}"
    runs = _runs(settings, arguments.out or Path("runs", settings.slug + control), seeds)
    resume, overwrite = arguments.resume, arguments.overwrite
    for folder in runs:
        guard(folder, resume, overwrite).check()

    references = _references(settings, against) if against else None
    failures: dict[Path, str] = {}
    if len(runs) > 1 or arguments.scheduler:
        failures = train_all(runs, options.runner(arguments), resume, overwrite, references)
    else:
        ((folder, only),) = runs.items()
        train_one(only, folder, resume, overwrite, references=references)
    finished = [folder for folder in runs if folder not in failures]
    for folder in finished:
        best = Saved.read(folder / AGENT_FILE).training
        print(f"{folder}: best validation return {best['validation/return']:.3f}.")
    print(f"Next: {_next_command(settings, finished)}")
    if failures:
        raise ValueError(" ".join(f"{folder}: {cause}" for folder, cause in failures.items()))
