"""Who plays for each line of a figure: one policy, training seeds, or one for each point."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from agents.saved import AGENT_FILE
from star_bench.policies import Source, as_spec, is_name, named
from star_bench.sweeps.grid import value_text
from star_bench.values import split_at_path
from star_env.plumbing import checks

Seeds = Source | Sequence[Source]
Line = Seeds | Mapping[Any, Seeds]
Policies = Sequence[str] | Mapping[str, Line]


def lines_of(policies: Policies) -> dict[str, Line]:
    """In a list, specs with the same legend name are training seeds: `PPO=runs/a,PPO=runs/b`."""
    if isinstance(policies, Mapping):
        return dict(policies)
    if not checks.is_list(policies):
        raise ValueError("policies must be a list of names, or a dict from names to policies.")
    lines: dict[str, list[Source]] = {}
    for text in policies:
        for name, source in named([text]).items():
            lines.setdefault(name, []).append(source)
    return dict(lines)


def _sources(line: Any) -> list[Any]:
    return [as_spec(one) for one in (line if checks.is_list(line) else [line])]


def entries_of(lines: Mapping[str, Line]) -> dict[str, str]:
    """Each entry of a config file's `policies`, with its spec. Only text can be written out."""
    entries = {}
    for name, line in lines.items():
        if not isinstance(name, str):
            raise ValueError(f"A line of a figure needs text for its name, as in {str(name)!r}.")
        for source in _sources(line):
            spec = source if isinstance(source, str) else name
            entries[name if spec == name else f"{name}={spec}"] = spec
    return entries


def named_lines(lines: Mapping[str, Line]) -> list[str]:
    """Those that have a name other than their spec."""
    return [name for name, line in lines.items() if _sources(line) != [name]]


def rows_at(point: Mapping[str, Any], name: str, line: Line) -> dict[str, Source]:
    """A line's policies at one point, by the names of their rows."""
    sources = [
        one
        for source in _sources(_chosen(point, name, line))
        for one in (_seeds_in(_filled(source, point)) if isinstance(source, str) else [source])
    ]
    specs = [one for one in sources if isinstance(one, str)]
    if not sources or len({*specs}) < len(specs):
        raise ValueError(f"{name!r} has no policy, or one twice. Name each policy once.")
    if len(sources) == 1:
        return {name: sources[0]}
    return {f"{name}, run {i}": source for i, source in enumerate(sources, start=1)}


def _chosen(point: Mapping[str, Any], name: str, line: Line) -> Any:
    if not isinstance(line, Mapping):
        return line
    values = list(point.values())
    for wanted in (values, values[0]):
        for key, own in line.items():
            if checks.json_value(name, key) == wanted:
                return own
    raise ValueError(
        f"{name} has no policy here. Its keys must be the values of {next(iter(point))}, or "
        "tuples with a value for each swept keyword."
    )


def _filled(spec: str, point: Mapping[str, Any]) -> str:
    """The spec with the point's value in place of each "{keyword}"."""
    for keyword, value in point.items():
        text = repr(value) if isinstance(value, float) else value_text(value)
        spec = spec.replace(f"{{{keyword}}}", text)
    if (left := re.search(r"\{[\w.]+\}", spec)) and not Path(split_at_path(spec)[1]).exists():
        raise ValueError(f"{left[0]} in {spec} is not swept. Use one of {', '.join(point)}.")
    return spec


def _seeds_in(spec: str) -> list[str]:
    """The runs in a folder of `train --seeds`. Any other spec stands for itself."""
    before, path, after = split_at_path(spec)
    runs = [run for run in Path(path).glob("seed-*") if run.is_dir()]
    if not runs or is_name(path) or (Path(path) / AGENT_FILE).exists():
        return [spec]
    runs.sort(key=lambda run: (len(run.name), run.name))
    return [f"{before}{run}{after}" for run in runs]
