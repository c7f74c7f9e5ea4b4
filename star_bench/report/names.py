"""The one name that a policy has in figures, tables and pages. Stored results keep its spec."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from os.path import exists
from pathlib import PurePath

from star_bench.policies import split_options
from star_bench.results import Results, Row
from star_bench.values import split_at_path

_READABLE = {
    "alternating": "STAR-RIS, alternating",
    "fast": "STAR-RIS, fast",
    "online": "STAR-RIS, online",
    "gradient": "STAR-RIS, gradient",
    "equal-power": "Equal power",
    "conventional-ris": "Conventional RIS",
    "random-ris": "Random phases",
    "no-ris": "No surface",
}


def _readable(name: str, with_solver: bool) -> str:
    scheme, options = split_options(name)
    if scheme not in _READABLE:
        return name
    shown = [option for option in options if with_solver or not option.startswith("solver=")]
    return _READABLE[scheme] + (f" ({', '.join(shown)})" if shown else "")


def legend_names(names: Iterable[str]) -> dict[str, str]:
    """A scheme's spec in words, with its solver only where that tells two lines apart."""
    short = {name: _readable(name, with_solver=False) for name in names}
    uses = Counter(short.values())
    return {name: _readable(name, with_solver=uses[own] > 1) for name, own in short.items()}


def _agent_name(spec: str, row: Row) -> str:
    """A trained agent's algorithm, in place of the path at which it lies."""
    options = split_at_path(spec)[2]
    untrained = ", untrained" * (row.training_steps == 0)
    return PurePath(row.solver).name + untrained + f" ({options[1:]})" * bool(options)


def _is_path(text: str) -> bool:
    """A name that the user chose, such as "PPO w/ mix", is none."""
    path = PurePath(text)
    return bool(path.parts[1:] or path.suffix) and ("{" in text or exists(text))  # noqa: PTH110


def shown_names(rows: Mapping[str, Row]) -> dict[str, str]:
    """The name to show for each spec. Specs that would share a name stay as they were typed."""
    names = legend_names(rows)
    for spec, row in rows.items():
        if row.training and _is_path(split_at_path(spec)[1]):
            names[spec] = _agent_name(spec, row)
    uses = Counter(names.values())
    return {spec: name if uses[name] == 1 else spec for spec, name in names.items()}


def names_in(results: Results) -> dict[str, str]:
    return shown_names({row.name: row for row in results.shown})


def with_names(note: str, names: Mapping[str, str]) -> str:
    """A note with the shown name for the spec that opens it, and for any path or scheme in it."""
    for spec in sorted(names, key=len, reverse=True):
        where = r"(?<!\S)" if re.search("[/:-]", spec) else r"(?:^|(?<=: ))"
        pattern = rf"{where}{re.escape(spec)}(?=[:,.]?(?: |$))(?!, untrained)"
        note = re.sub(pattern, names[spec].replace("\\", r"\\"), note)
    return note
