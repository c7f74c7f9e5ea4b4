"""What figures call the reference policies."""

from collections import Counter
from collections.abc import Iterable

_READABLE = {
    "alternating": "STAR-RIS, alternating",
    "fast": "STAR-RIS, fast",
    "online": "STAR-RIS, online",
    "equal-power": "Equal power",
    "conventional-ris": "Conventional RIS",
    "random-ris": "Random phases",
    "no-ris": "No surface",
}


def _readable(name: str, with_solver: bool) -> str:
    scheme, *options = name.split(":")
    if scheme not in _READABLE:
        return name
    shown = [option for option in options if with_solver or not option.startswith("solver=")]
    return _READABLE[scheme] + (f" ({', '.join(shown)})" if shown else "")


def legend_names(names: Iterable[str]) -> dict[str, str]:
    """A scheme's spec in words, with its solver only where that tells two lines apart."""
    short = {name: _readable(name, with_solver=False) for name in names}
    uses = Counter(short.values())
    return {name: _readable(name, with_solver=uses[own] > 1) for name, own in short.items()}
