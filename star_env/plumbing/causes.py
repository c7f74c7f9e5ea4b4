"""Telling a user's code from ours and from libraries', so that an error can point to it."""

import sysconfig
import traceback
from functools import cache
from pathlib import Path

from star_env.plumbing.neighbours import OUR_PACKAGES

NO_FILE = "<dynamic-code>"
"""The file of code that cloudpickle has brought to a worker."""

_NOT_THE_USERS = {
    Path(sysconfig.get_path("stdlib")),
    *(Path(__file__).parents[2] / package for package in OUR_PACKAGES),
}
_INSTALLED = {"site-packages", "dist-packages"}
_GENERATED = "<frozen ", "<__array_function__", "<eval_with_key>"
_COMPILED = {".pyx", ".pxd", ".pxi", ".c", ".cpp"}


@cache  # Storing a policy asks it of each of some thousand modules.
def is_the_users(file: str) -> bool:
    """A notebook's cell counts. Frozen modules and the sources of compiled libraries do not."""
    path = Path(file)
    if file.startswith(_GENERATED) or path.suffix in _COMPILED:
        return False
    return _NOT_THE_USERS.isdisjoint(path.parents) and _INSTALLED.isdisjoint(path.parts)


def _place(error: BaseException) -> str:
    """The last line of the user's own code through which the error passed, if there is one."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if is_the_users(frame.filename)]
    # Libraries run generated code, such as a dataclass's __init__, under this name.
    own = [frame for frame in own if frame.filename != "<string>"] or own
    if not own:
        return ""
    last = own[-1]
    where = f"in {last.name}" if last.filename == NO_FILE else Path(last.filename).name
    return f" ({where}, line {last.lineno})"


def cause_of(error: BaseException) -> str:
    """In one line, with its place in the user's own code if it passed through any."""
    if isinstance(error, SyntaxError):  # It names its place itself.
        return f"SyntaxError: {error}"
    return " ".join(f"{type(error).__name__}: {error}".split()) + _place(error)


def from_users_code(error: BaseException) -> bool:
    return isinstance(error, SyntaxError) or bool(_place(error))
