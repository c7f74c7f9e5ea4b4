"""Reading training runs, and gathering the seeds of each into one line."""

import csv
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from star_bench.sweeps.grid import point_text
from star_env.plumbing import checks
from star_env.plumbing.arrays import Floats
from star_env.plumbing.files import PathLike, read_stamped
from star_env.scenario import CONFIG_FORMAT, DEFAULTS

VALIDATED = "return", "feasible", "bound_ratio"
PROGRESS_FILE = "progress.csv"

Folders = PathLike | Sequence[PathLike]
Inputs = Folders | Mapping[str, Folders]


class Run(NamedTuple):
    """A training run. `validated` has each of `VALIDATED` at each of the `steps`."""

    folder: Path
    config: dict[str, Any]
    steps: Floats
    validated: dict[str, Floats]

    @property
    def settings(self) -> dict[str, Any]:
        """All that the seeds of one experiment share, as one flat dict."""
        tuned = self.config.get("hyperparameters") or {}
        own = {key: self.config.get(key) for key in ("algorithm", "steps", "start")}
        control = {"control": self.config["scenario"]["control"]}
        return own | control | tuned | {f"scenario.{k}": v for k, v in self.problem.items()}

    @property
    def problem(self) -> dict[str, Any]:
        """What a validation return depends on, besides the agent and its control."""
        own = {key: self.config.get(key) for key in ("wrapper", "validation_episodes")}
        episodes = {"control": None, "channel_episodes": self.config.get("validate_on")}
        return json.loads(json.dumps(DEFAULTS | self.config["scenario"] | own | episodes))


def named_paths(inputs: Inputs) -> list[tuple[str | None, Path]]:
    """Each path with the name that the user gave it, in a dict or as NAME=PATH."""
    if isinstance(inputs, Mapping):
        return [(str(name), path) for name, own in inputs.items() for _, path in named_paths(own)]
    pairs: list[tuple[str | None, Path]] = []
    entries: Any = inputs if checks.is_list(inputs) else [inputs]
    for entry in entries:
        if not isinstance(entry, str | Path):
            raise ValueError(f"Give the folder of each run, not {type(entry).__name__}.")
        text = str(entry)
        splits = [(text[:i].strip(), text[i + 1 :]) for i, c in enumerate(text) if c == "="]
        found = [pair for pair in [("", text), *splits] if pair[1] and Path(pair[1]).exists()]
        if not found:
            raise FileNotFoundError(f"{text} does not exist. Check the path.")
        pairs.append((found[0][0] or None, Path(found[0][1])))
    if not pairs:
        raise ValueError("Name at least one folder, such as runs/ppo.")
    return pairs


def _read(folder: Path) -> Run:
    config = read_stamped(folder / "config.json", "config", CONFIG_FORMAT)
    try:
        with (folder / PROGRESS_FILE).open(encoding="utf-8-sig", newline="") as file:
            by_steps = {float(row["steps"]): row for row in csv.DictReader(file)}
        steps = sorted(by_steps)
        table = [[float(by_steps[n][f"validation/{name}"]) for name in VALIDATED] for n in steps]
        validated = dict(zip(VALIDATED, np.transpose(table), strict=True))
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            f"{folder / PROGRESS_FILE} is not as training wrote it. Restore it, or write it "
            f"again with `star-airfl train --resume --out {folder}`."
        ) from None
    return Run(folder, config, np.array(steps), validated)


def _runs_in(path: Path) -> list[Run]:
    """The run in a folder, or else those in its subfolders, as `train --seeds` writes them."""
    own = path / PROGRESS_FILE
    files = [own] if own.is_file() else sorted(path.glob(f"*/{PROGRESS_FILE}"))
    if not files:
        raise ValueError(f"{path} holds no {PROGRESS_FILE}. Give a folder that `train` wrote.")
    return [_read(file.parent) for file in files]


def _automatic_name(run: Run, others: Sequence[Run]) -> str:
    """The algorithm and its control, with the settings that tell it from its other runs."""
    algorithm = run.config["algorithm"]
    rivals = [one.settings for one in others if one.config["algorithm"] == algorithm]
    telling = {
        key.removeprefix("scenario."): value
        for key, value in run.settings.items()
        if key != "control" and any(rival.get(key) != value for rival in rivals)
    }
    about = ", ".join(filter(None, [run.settings["control"], point_text(telling)]))
    return f"{Path(algorithm).name} ({about})"


def lines_of(inputs: Inputs) -> dict[str, list[Run]]:
    """Each line's runs. Runs without a name share a line if they differ only in their seed."""
    runs = [(name, run) for name, path in named_paths(inputs) for run in _runs_in(path)]
    unnamed = [run for name, run in runs if name is None]
    lines: dict[str, list[Run]] = {}
    for name, run in runs:
        line = lines.setdefault(name or _automatic_name(run, unnamed), [])
        for other in line:
            if other.settings != run.settings or other.config["seed"] == run.config["seed"]:
                raise ValueError(
                    f"{other.folder} and {run.folder} would share a line, but are not two seeds "
                    f"of the same settings. Give each its own name, as in Mine={run.folder}."
                )
        line.append(run)
    return lines
