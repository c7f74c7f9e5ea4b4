"""The `star-airfl` command."""

import argparse
import os
import sys
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NoReturn

from star_bench.commands import (
    compare,
    console,
    listing,
    options,
    plot,
    record,
    suite,
    sweep,
    train,
)
from star_bench.play.compiling import announced_compiling
from star_bench.sweeps.grid import ALSO_TUNED
from star_env import __version__
from star_env.plumbing import checks
from star_env.plumbing.causes import cause_of, from_users_code
from star_env.scenario import KEYWORDS

_EXPECTED = (ValueError, OSError, ImportError, MemoryError, RuntimeError)
_PUBLISHED = {
    "reproduce": "Redraw the paper's experiments, and judge its claims.",
    "leaderboard": "Add a suite's result, or measure the missing entries; then write the page.",
    "departures": "Measure the evidence for each departure from the paper.",
    "bench": "Measure speed, memory and the search's quality. Run it on an idle machine.",
}


class _Parser(argparse.ArgumentParser):
    """Mistakes become one-line errors that suggest the nearest name."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        self.set_defaults(parser=self)
        self.register("action", None, options.StoreOnce)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See `{self.prog} --help`.")


def _help_group(title: str, descriptions: Mapping[str, str]) -> str:
    return "\n  ".join([f"{title}:", *(f"{name:<13}{own}" for name, own in descriptions.items())])


def _parse(words: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="star-airfl",
        usage="%(prog)s [-h] [--version] COMMAND ...",
        description="STAR-RIS, NOMA and over-the-air federated learning.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"star-airfl {__version__}")
    parser.set_defaults(run=lambda _: parser.print_help())
    commands = parser.add_subparsers(prog=parser.prog, help=argparse.SUPPRESS)
    for module in (compare, sweep, suite, train, plot, listing, record):
        module.add_commands(commands)
    usual = {name: str(own.description) for name, own in commands.choices.items()}
    parser.epilog = _help_group("commands for your own problem", usual) + "\n\n"
    parser.epilog += _help_group("commands that regenerate the figures in the docs", _PUBLISHED)
    for name, description in _PUBLISHED.items():
        commands.add_parser(name, description=description)
    if words and words[0] in _PUBLISHED:
        from star_bench.published.commands import add_options

        add_options(commands.choices)
    if words and not words[0].startswith("-") and words[0] not in commands.choices:
        raise checks.unknown("command", words[0], commands.choices)
    arguments, unknown = parser.parse_known_args(words)
    if unknown:
        raise _unknown_option(unknown[0].split("=")[0], arguments.parser._option_string_actions)
    return arguments


def _unknown_option(flag: str, known: Collection[str]) -> ValueError:
    keyword = flag.lstrip("-").replace("-", "_")
    if keyword in ALSO_TUNED and "--tune" in known:
        return ValueError(
            f"Give the agent's {keyword} as --tune {keyword}=VALUE, and the federated model's as "
            f"--set {keyword}=VALUE."
        )
    if keyword in KEYWORDS and "--set" in known:
        return ValueError(f"{keyword} is a scenario keyword. Give it as --set {keyword}=VALUE.")
    return checks.unknown("option", flag, known)


def _message(error: Exception) -> str:
    if from_users_code(error):
        return cause_of(error)
    if isinstance(error, _EXPECTED):
        return str(error)
    return f"{error!r}. Set STAR_AIRFL_DEBUG=1 to see where."


def main(words: Sequence[str] | None = None) -> int:
    """Run a command. STAR_AIRFL_DEBUG=1 shows an error's traceback."""
    arguments = None
    try:
        with console.session(), announced_compiling():
            arguments = _parse(sys.argv[1:] if words is None else words)
            arguments.run(arguments)
    except KeyboardInterrupt as interruption:
        advice = " To go on, repeat the command with --resume." * hasattr(arguments, "resume")
        print(f"Interrupted.{advice}", file=sys.stderr)
        return 143 if isinstance(interruption, console.Terminated) else 130
    except Exception as error:
        if os.environ.get("STAR_AIRFL_DEBUG"):
            raise
        print("star-airfl: error:", *_message(error).split(), file=sys.stderr)
        return 2
    return 0
