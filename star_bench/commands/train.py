"""`star-airfl train`."""

import dataclasses
from pathlib import Path
from typing import Any

import agents
from agents.catalogue import ALGORITHMS
from agents.training.folder import guard
from agents.training.settings import TrainSettings
from star_bench.commands import options
from star_bench.comparison import prepare, run_all
from star_bench.config import read_config
from star_bench.run.jobs import Runner
from star_bench.run.training import References, train_all
from star_bench.values import parse_scalar
from star_env import VALIDATION_SEEDS
from star_env.plumbing import checks

_DEFAULTS: dict[str, Any] = dict.fromkeys(
    field.name for field in dataclasses.fields(TrainSettings) if field.name != "keywords"
)


def add_commands(commands: Any) -> None:
    parser = options.add_command(commands, "train", train)
    parser.add_argument(
        "--algorithm", "--algo", metavar="NAME", help=f"{', '.join(ALGORITHMS)} (default: ppo)"
    )
    options.add_scenario(parser, "StarAirFL-Power-v0, or a structured network's own")
    options.add_number(parser, "--steps", "rounds to train on (default: the tuned budget)")
    options.add_number(parser, "--seed", "the training seed (default: 0)")
    options.add_list(
        parser, "--seeds", "train one agent for each seed, in parallel, into DIR/seed-N"
    )
    options.add_list(parser, "--against", "policies, as for compare, to draw on the learning curve")
    parser.add_argument("--start", metavar="AGENT", help="the star-net to go on from")
    options.add_tuning(parser)
    options.add_wrapper(parser)
    options.add_number(
        parser, "--validations", "how often to validate and checkpoint (default: 20)"
    )
    options.add_number(parser, "--validation-episodes", "episodes in each validation (default: 20)")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="output folder (default: runs/ALGORITHM-CONTROL)"
    )
    parser.add_argument(
        "--resume",
        action="store_true",
        help="go on from the folder's checkpoint, with its settings",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the run in the folder")
    options.add_runner(parser)


def _settings(arguments: options.Arguments) -> TrainSettings:
    defaults, saved_keywords = _DEFAULTS, dict[str, Any]()
    if arguments.resume and arguments.out and (arguments.out / "config.json").is_file():
        saved, saved_keywords = read_config(arguments.out / "config.json", _DEFAULTS)
        defaults = _DEFAULTS | saved
    values, keywords = options.merged(arguments, defaults)
    if arguments.env and saved_keywords and arguments.env != defaults["env"]:
        saved_keywords = {}
    values["hyperparameters"] = options.hyperparameters(arguments, values["hyperparameters"])
    given = {name: value for name, value in values.items() if value is not None}
    return TrainSettings(**given, keywords=saved_keywords | keywords)


def _references(settings: TrainSettings, policies: list[str]) -> References:
    from star_bench.report.plots import label

    episodes = settings.validation_episodes, VALIDATION_SEEDS[0]
    comparison = prepare(policies, settings.env, *episodes, settings.keywords, settings.wrapper)
    (results,) = run_all("Reference policies", [comparison], Runner(workers=1), None)
    metrics = "return", "feasible", "bound_ratio"
    return {
        label(name): {metric: results[name].mean(metric) for metric in metrics} for name in policies
    }


def train(arguments: options.Arguments) -> None:
    """Train an agent, keeping the one that validates best."""
    settings = _settings(arguments)
    out = arguments.out or Path("runs", f"{settings.algorithm}-{settings.scenario.control}")
    runs = {out: settings}
    if arguments.seeds is not None:
        if arguments.seed is not None:
            checks.ignored("--seed has no effect beside --seeds. Omit it.")
        seeded = [
            dataclasses.replace(settings, seed=parse_scalar(seed)) for seed in arguments.seeds
        ]
        runs = {out / f"seed-{one.seed}": one for one in seeded}
        if not runs:
            raise ValueError("--seeds needs at least one seed, as in --seeds 0,1,2.")
    for folder in runs:
        guard(folder, arguments.resume, arguments.overwrite).check()
    modes = {"resume": arguments.resume, "overwrite": arguments.overwrite}
    modes["references"] = arguments.against and _references(settings, arguments.against)
    if len(runs) > 1 or arguments.scheduler:
        train_all(runs, options.runner(arguments), **modes)
    else:
        ((folder, only),) = runs.items()
        agents.train(only, folder, **modes)
    for folder in runs:
        best = agents.load(folder).training
        print(f"{folder}: best validation return {best['validation/return']:.3f}.")
    policies = ",".join(map(str, runs))
    rival = "lyapunov" if settings.scenario.dynamic else "online"
    wrapper = f" --wrapper {settings.wrapper}" if settings.wrapper else ""
    print(f"Next: star-airfl compare --env {settings.env} --policies {policies},{rival}{wrapper}")
