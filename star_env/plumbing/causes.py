"""Telling a user's code from ours and from libraries', so that an error can point to it."""

import sysconfig
import traceback
from pathlib import Path

from star_env.plumbing.neighbours import OUR_PACKAGES

_NOT_THE_USERS = {
    Path(sysconfig.get_path("stdlib")),
    *(Path(__file__).parents[2] / package for package in OUR_PACKAGES),
}
_INSTALLED = {"site-packages", "dist-packages"}


def is_the_users(file: str) -> bool:
    path = Path(file)
    return _NOT_THE_USERS.isdisjoint(path.parents) and _INSTALLED.isdisjoint(path.parts)


def cause_of(error: BaseException) -> str:
    """In one line, with its place in the user's own code if it passed through any."""
    if isinstance(error, SyntaxError):  # It names its place itself.
        return f"SyntaxError: {error}"
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if is_the_users(frame.filename)]
    place = (own or frames)[-1]
    words = " ".join(f"{type(error).__name__}: {error}".split())
    return f"{words} ({Path(place.filename).name}, line {place.lineno})"
