"""The `star-airfl` command."""

import argparse
import os
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from star_bench.commands import compare, experiments, listing, record, train
from star_env import __version__, checks

_EXPECTED = (ValueError, OSError, ImportError, MemoryError, RuntimeError)


class _Parser(argparse.ArgumentParser):
    """Mistakes become one-line errors that suggest the nearest name."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        self.set_defaults(parser=self)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See `{self.prog} --help`.")


def _parse(words: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="star-airfl", description="STAR-RIS, NOMA and over-the-air federated learning."
    )
    parser.add_argument("--version", action="version", version=f"star-airfl {__version__}")
    parser.set_defaults(run=lambda _: parser.print_help())
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for module in (compare, train, listing, record, experiments):
        module.add_commands(commands)
    if words and not words[0].startswith("-") and words[0] not in commands.choices:
        raise checks.unknown("command", words[0], commands.choices)
    arguments, unknown = parser.parse_known_args(words)
    if unknown:
        raise checks.unknown(
            "option", unknown[0].split("=")[0], arguments.parser._option_string_actions
        )
    return arguments


def main(words: Sequence[str] | None = None) -> int:
    """Run a command. STAR_AIRFL_DEBUG=1 shows an error's traceback."""
    try:
        arguments = _parse(sys.argv[1:] if words is None else words)
        arguments.run(arguments)
    except KeyboardInterrupt:
        print(
            "Interrupted. To go on, repeat the command (for train, with --resume).",
            file=sys.stderr,
        )
        return 130
    except Exception as error:
        if os.environ.get("STAR_AIRFL_DEBUG"):
            raise
        cause = (
            str(error)
            if isinstance(error, _EXPECTED)
            else f"{error!r}. Set STAR_AIRFL_DEBUG=1 to see where."
        )
        print("star-airfl: error:", *cause.split(), file=sys.stderr)
        return 2
    return 0
