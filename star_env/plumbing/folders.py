"""The guard of every output folder, which never loses work unasked."""

import json
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from star_env.plumbing.locks import locked

Config = dict[str, Any]

# A config.json is of the first kind whose setting it has.
_MARKS = {
    "suite": "suite_version",
    "sweep": "over",
    "comparison": "policies",
    "training run": "algorithm",
}


@dataclass(frozen=True)
class OutputFolder:
    """`files` are replaced only if an earlier run of this `kind` wrote them.

    Attributes:
        continues: Whether this run repeats or extends the one with the given config.
        proof: A pattern for a file that lets this run go on, whatever else is there.
        shared: Finished work that any later run may use, and that is in nobody's way.
        advice: What to do about a folder that holds other work.
    """

    path: Path
    kind: str
    files: Collection[str]
    overwrite: bool = False
    continues: Callable[[Config], bool] = lambda _: False
    proof: str | None = None
    shared: Collection[str] = ()
    advice: str = "Choose another --out, or pass --overwrite."

    def check(self) -> Config | None:
        """Refuse a folder with other work. Gives the config of the earlier run, if there is one."""
        if self.path.exists() and not self.path.is_dir():
            raise FileExistsError(f"{self.path} is a file. Give a folder as --out.")
        earlier = self._own_config()
        if self.proof and any(self.path.glob(self.proof)):
            return earlier
        present = {path.name for path in self.path.glob("[!.]*")}
        if not earlier and (taken := sorted(present & {*self.files})):
            raise FileExistsError(
                f"{self.path} holds {', '.join(taken)}, but no {self.kind} of star-airfl, and "
                "only that is overwritten. Choose another --out."
            )
        goes_on = self.overwrite or (earlier and self.continues(earlier))
        if present - {*self.shared} and not goes_on:
            raise FileExistsError(f"{self.path} holds other work. {self.advice}")
        return earlier

    @contextmanager
    def claimed(self) -> Iterator[Config | None]:
        """`check`, and keep other runs out meanwhile."""
        self.check()
        with locked(self.path):
            yield self.check()  # Another run may just have ended there.

    def _own_config(self) -> Config | None:
        try:
            config = json.loads((self.path / "config.json").read_bytes())
            kind = next(name for name, mark in _MARKS.items() if mark in config)
            return config if config["format"] == "star-airfl config" and kind == self.kind else None
        except (OSError, ValueError, LookupError, TypeError, StopIteration):
            return None
