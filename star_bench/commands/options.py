"""Options that several commands share."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from star_bench.config import read_config
from star_bench.report.choices import AUTOMATIC
from star_bench.run.jobs import Runner
from star_bench.run.training import Training
from star_bench.sweeps.grid import names_hyperparameter
from star_bench.values import (
    listed,
    parse_assignments,
    parse_range,
    parse_scalar,
    refuse_digit_groups,
)
from star_env import EVALUATION_SEEDS
from star_env.plumbing import checks
from star_env.scenario import fold_parameters

Arguments = argparse.Namespace

TRAINING = dict.fromkeys(["train", "steps", "seeds", "control", "validate_on", "hyperparameters"])
"""The settings of `add_training`, with their defaults."""

PLAYING: dict[str, Any] = {
    "env": "StarAirFL-v0",
    "episodes": 10,
    "seed": EVALUATION_SEEDS[0],
    "wrapper": None,
    "by_round": False,
    "omit": None,
}
"""The settings of `add_playing`, with their defaults."""


class StoreOnce(argparse.Action):
    """argparse's own action lets a repeated flag replace the first without a word."""

    def __call__(
        self, parser: Any, arguments: Arguments, value: Any, flag: str | None = None
    ) -> None:
        given = vars(arguments).setdefault("given", {})
        if given.setdefault(self.dest, value) != value:
            checks.ignored(f"{flag} is given twice. Only {value} counts.")
        setattr(arguments, self.dest, value)


class _Listed(argparse.Action):
    def __call__(
        self, parser: Any, arguments: Arguments, words: Any, flag: str | None = None
    ) -> None:
        entries = [entry for word in words for entry in listed(self.dest, word)]
        setattr(arguments, self.dest, [*(getattr(arguments, self.dest) or ()), *entries])


def add_list(parser: argparse.ArgumentParser, flag: str, about: str) -> None:
    """Entries with commas or spaces between them. Repeating the flag adds more."""
    parser.add_argument(flag, action=_Listed, nargs="+", metavar="A,B,…", help=about)


def add_assignments(
    parser: argparse.ArgumentParser, flag: str, about: str, form: str = "KEY=VALUE"
) -> None:
    parser.add_argument(flag, action="extend", nargs="+", metavar=form, help=about)


def add_command(
    commands: Any, name: str, run: Callable[[Arguments], None]
) -> argparse.ArgumentParser:
    """The function's docstring is the command's help."""
    parser: argparse.ArgumentParser = commands.add_parser(name, description=run.__doc__)
    parser.set_defaults(run=run)
    return parser


def add_number(parser: argparse.ArgumentParser, flag: str, about: str) -> None:
    """1e6 and 1_000_000 are both fine. Ranges are checked where the number is used."""
    parser.add_argument(flag, type=parse_scalar, metavar="N", help=about)


def add_scenario(parser: argparse.ArgumentParser, default_env: str = "StarAirFL-v0") -> None:
    parser.add_argument("--env", metavar="ID", help=f"environment id (default: {default_env})")
    add_assignments(parser, "--set", "scenario keywords")
    parser.add_argument(
        "--config",
        type=Path,
        metavar="FILE",
        help="TOML, JSON or YAML settings; flags override them",
    )


def add_wrapper(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--wrapper", metavar="FILE.py:NAME", help="a Gymnasium wrapper, whose reward then counts"
    )


def add_folder(parser: argparse.ArgumentParser, default: str = "under runs/") -> None:
    about = f"output folder (default: {default})"
    parser.add_argument("--out", type=Path, metavar="DIR", help=about)


def add_out(parser: argparse.ArgumentParser, kind: str) -> None:
    """The output folder, and what to do with an earlier run of this kind in it."""
    add_folder(parser)
    parser.add_argument(
        "--overwrite", action="store_true", help=f"replace another {kind} in the folder"
    )
    parser.add_argument(
        "--resume",
        action="store_true",
        help="also reuse what your own code gave in the last run; only if that has not changed",
    )


def add_playing(parser: argparse.ArgumentParser, episodes_for: str) -> None:
    """The options that `compare` and `sweep` share."""
    parser.add_argument(
        "--by-round", action="store_true", default=None, help="also write each round to rounds.csv"
    )
    add_omit(parser)
    add_scenario(parser)
    add_wrapper(parser)
    add_number(parser, "--episodes", f"episodes for {episodes_for} (default: 10)")
    add_number(parser, "--seed", "the first episode's seed (default: 10000)")


def add_omit(parser: argparse.ArgumentParser) -> None:
    add_list(
        parser,
        "--omit",
        f"automatic rows to leave out of figures and tables: {', '.join(AUTOMATIC)}",
    )


def add_labels(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--xlabel", metavar="TEXT", help="the horizontal axis's label; $M$ is mathematics"
    )
    parser.add_argument(
        "--ylabel",
        action="extend",
        nargs="+",
        metavar="TEXT",
        help="the vertical one's, for each metric",
    )


def add_training(parser: argparse.ArgumentParser, each: str) -> None:
    """For a command that trains agents of its own."""
    parser.add_argument(
        "--train",
        metavar="ALGORITHM",
        help=f"train an agent for each {each}: an algorithm of ours, or FILE.py:train",
    )
    add_number(parser, "--steps", "rounds to train each agent on (default: the tuned budget)")
    add_list(parser, "--seeds", "training seeds, such as 0,1,2 or 0..4 (default: 0)")
    parser.add_argument("--control", metavar="NAME", help="the control that the agents train on")
    add_tuning(parser)


def training(arguments: Arguments, settings: dict[str, Any]) -> Training | None:
    """What --train and its settings ask for. None if nothing is to be trained."""
    own = {name: settings.get(name) for name in ("steps", "control")}
    for name in ("seeds", "validate_on"):
        own[name] = None if settings[name] is None else numbers(name, settings[name])
    own["hyperparameters"] = hyperparameters(arguments, settings["hyperparameters"]) or None
    given = {name: value for name, value in own.items() if value is not None}
    if settings["train"] is None and given:
        raise ValueError(
            f"{next(iter(given))} is a setting of --train. Name an algorithm, or omit it."
        )
    return None if settings["train"] is None else Training(settings["train"], **given)


def add_tuning(parser: argparse.ArgumentParser) -> None:
    add_assignments(parser, "--tune", "hyperparameters")
    add_list(parser, "--validate-on", "a channel file's episodes for validation (default: 20%%)")


def hyperparameters(arguments: Arguments, stored: Any) -> dict[str, Any]:
    if not isinstance(stored or {}, dict):
        raise ValueError("hyperparameters must hold keys with values.")
    return (stored or {}) | parse_assignments(arguments.tune)


def numbers(name: str, value: Any) -> list[Any]:
    """One, several, or ranges such as 0..4."""
    entries = listed(name, [value] if isinstance(value, int) else value)
    refuse_digit_groups(",".join(map(str, entries)))
    return [n for one in entries for n in (parse_range(one) if isinstance(one, str) else [one])]


def add_runner(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--workers", type=int, default=-1, metavar="N", help="local processes (default: all cores)"
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")


def runner(arguments: Arguments) -> Runner:
    if arguments.scheduler and arguments.workers != -1:
        checks.ignored("--workers has no effect with --scheduler, whose own workers do the work.")
    resume = getattr(arguments, "resume", False)
    return Runner(arguments.workers, arguments.scheduler, resume=resume)


def merged(arguments: Arguments, defaults: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Settings and scenario keywords: flags over the config file over the defaults."""
    stored, keywords = read_config(arguments.config, defaults) if arguments.config else ({}, {})
    if others := [name for name in stored if name not in defaults]:
        print(f"Left to other commands in {arguments.config}: {', '.join(others)}.")
    flags = {name: getattr(arguments, name, None) for name in defaults}
    given = {
        name: value
        for source in (stored, flags)
        for name, value in source.items()
        if name in defaults and value is not None
    }
    assigned = parse_assignments(arguments.set)
    for key in filter(names_hyperparameter, assigned):
        raise ValueError(f"{key} is the agent's. Give it as --tune {key.partition('.')[2]}=VALUE.")
    return defaults | given, fold_parameters(keywords, assigned)
