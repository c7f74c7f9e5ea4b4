"""What a command needs of its process: any console encoding, short warnings, a clean end."""

import codecs
import signal
import sys
import threading
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_PLAIN = {"±": "+-", "µ": "u", "–": "-", "…": "...", "×": "x", "·": "*", "−": "-", "\u0304": "_avg"}


class Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds like Ctrl-C so that workers stop and locks are released."""


def _spelled(character: str) -> str:
    words = unicodedata.name(character, "").split()
    if words[:1] == ["GREEK"]:
        return words[-1].lower().replace("lamda", "lambda")
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _PLAIN.get(character, plain or "?")


def _spell_out(error: Any) -> tuple[str, int]:
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


codecs.register_error("star_airfl_spell_out", _spell_out)


def _terminate(*_: object) -> None:
    raise Terminated


@contextmanager
def session() -> Iterator[None]:
    shown: set[str] = set()

    def show_once(message: object, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print("star-airfl: warning:", *str(message).split(), file=sys.stderr)

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="star_airfl_spell_out")
    with warnings.catch_warnings(), ExitStack() as restore:
        warnings.showwarning = show_once
        # An old matplotlib gets these from a new pyparsing, and they ask nothing of the user.
        warnings.filterwarnings("ignore", r"'\w+' (argument is )?deprecated(,| -) use '")
        if threading.current_thread() is threading.main_thread():
            restore.callback(
                signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, _terminate)
            )
        yield
