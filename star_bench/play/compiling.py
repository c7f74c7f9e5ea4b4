"""Saying that kernels are being compiled, since the wait would else look like a hang."""

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from numba.core import event


class _Notice(event.Listener):
    given = False

    def on_start(self, _: Any) -> None:
        if not self.given:
            self.given = True
            print("Compiling kernels, once. This can take a minute.", file=sys.stderr, flush=True)

    def on_end(self, _: Any) -> None:
        pass


_NOTICE = _Notice()


def announced_compiling(wanted: bool = True) -> AbstractContextManager[object]:
    """Within it, this process's first kernel that the cache lacks gets a line on stderr."""
    return event.install_listener("numba:compile", _NOTICE) if wanted else nullcontext()
