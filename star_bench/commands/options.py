"""Options that several commands share."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from star_bench.config import read_config
from star_bench.jobs import Runner
from star_bench.values import parse_assignments, parse_scalar
from star_env.plumbing import checks

Arguments = argparse.Namespace


class StoreOnce(argparse.Action):
    """argparse's own action lets a repeated flag replace the first without a word."""

    def __call__(
        self, parser: Any, arguments: Arguments, value: Any, flag: str | None = None
    ) -> None:
        given = vars(arguments).setdefault("given", {})
        if given.setdefault(self.dest, value) != value:
            checks.ignored(f"{flag} is given twice. Only {value} counts.")
        setattr(arguments, self.dest, value)


def add_list(parser: argparse.ArgumentParser, flag: str, about: str) -> None:
    """Entries with commas between them. Repeating the flag adds more."""
    parser.add_argument(
        flag, action="extend", type=partial(listed, flag), metavar="A,B,…", help=about
    )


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
    parser.add_argument(
        "--set",
        action="extend",
        nargs="+",
        default=[],
        metavar="KEY=VALUE",
        help="scenario keywords",
    )
    parser.add_argument(
        "--config",
        type=Path,
        metavar="FILE",
        help="TOML, JSON or YAML settings; flags override them",
    )


def add_runner(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--workers", type=int, default=-1, metavar="N", help="local processes (default: all cores)"
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")


def runner(arguments: Arguments) -> Runner:
    if arguments.scheduler and arguments.workers != -1:
        checks.ignored("--workers has no effect with --scheduler, whose own workers do the work.")
    return Runner(arguments.workers, arguments.scheduler)


def merged(arguments: Arguments, defaults: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Settings and scenario keywords: flags over the config file over the defaults."""
    stored, keywords = read_config(arguments.config, defaults) if arguments.config else ({}, {})
    flags = {name: getattr(arguments, name, None) for name in defaults}
    given = {
        name: value
        for source in (stored, flags)
        for name, value in source.items()
        if value is not None
    }
    return defaults | given, keywords | parse_assignments(arguments.set)


def listed(name: str, value: Any) -> list[Any]:
    """A list, from a list or from text with commas."""
    if isinstance(value, str):
        return [part.strip() for part in value.split(",") if part.strip()]
    if not isinstance(value, list):
        raise ValueError(f"{name} must be a list, or text with commas, not {value!r}.")
    return value
