"""What a scenario file's keys mean, and where its paths lead."""

import glob
import json
import re
from collections.abc import Collection
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

from agents.training.settings import TrainSettings
from star_bench.config.formats import parse_file, unique
from star_bench.policies import is_name
from star_bench.sweeps.grid import ALSO_TUNED, axes_of, cases_of, over_of
from star_bench.values import listed, split_at_path
from star_env import Scenario, scenario_of
from star_env.plumbing import checks
from star_env.plumbing.files import PathLike, parse_stamped, stamp
from star_env.plumbing.user_code import names_file
from star_env.scenario import CONFIG_FORMAT, KEYWORDS, fold_parameters, names_parameter, with_paths

SETTINGS = {
    *("policies", "episodes", "by_round", "over", "metric", "x", "train", "seeds", "against"),
    *("cases", "xlabel", "ylabel", "omit"),
    *(field.name for field in fields(TrainSettings) if field.name != "keywords"),
}
"""The keys of all commands."""


@dataclass(frozen=True)
class ConfigFile:
    """A scenario file, for `gym.make(config.env, **config.keywords)`.

    Attributes:
        env: The id; StarAirFL-v0 if the file names none.
        keywords: The scenario keywords, with paths that hold in the working folder.
        settings: The commands' keys, such as `policies` and `over`.
    """

    env: str
    keywords: dict[str, Any]
    settings: dict[str, Any]

    @property
    def scenario(self) -> Scenario:
        """The id with the keywords, checked."""
        return scenario_of(self.env, **self.keywords)


def load_config(path: PathLike) -> ConfigFile:
    """Read a TOML, JSON or YAML file as `--config` does."""
    settings, keywords = read_config(Path(path))
    return ConfigFile(settings.get("env", "StarAirFL-v0"), keywords, settings)


def read_config(path: Path, own: Collection[str] = ()) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings, and the scenario keywords from under `scenario` or the top.

    `own` are the keys of the command that reads it. They win over keywords of the same name.
    """
    if not path.is_file():
        raise FileNotFoundError(f"The config {path} does not exist. Check the path.")
    try:
        settings, keywords = _split(parse_file(path), {*SETTINGS, *own})
        settings = {key: _located(key, value, path.parent) for key, value in settings.items()}
        return settings, with_paths(keywords, lambda named: path.parent / named.expanduser())
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _split(content: dict[str, Any], names: set[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings, whose keys are among `names`, and the scenario keywords."""
    marks = {key: content.pop(key, own) for key, own in stamp("config", CONFIG_FORMAT).items()}
    parse_stamped(json.dumps(marks, default=str), "it", "config", CONFIG_FORMAT)
    section = content.pop("scenario", None)
    if not isinstance(section, dict | None):
        raise ValueError("scenario must hold keywords with values. The id goes under env.")
    if content.get("train"):
        names = {*names, "control"}  # Beside `train`, it is the agents' control.
    if content.get("train") or content.get("algorithm"):
        for key in content.keys() & ALSO_TUNED:
            checks.ignored(
                f"{key} at the top of a config is the federated model's. Move it under "
                "hyperparameters if it is meant for the agent, and otherwise under scenario."
            )
    settings = {key: value for key, value in content.items() if key in names and value is not None}
    keywords = unique(
        [*(item for item in content.items() if item[0] not in names), *(section or {}).items()]
    )
    for key in keywords.keys() - KEYWORDS.keys():
        if key in names:
            raise ValueError(f"{key} is no scenario keyword. Move it to the top of the file.")
        if names_parameter(key):
            continue
        if key in content:
            raise checks.unknown("key", key, [*sorted(names), "scenario", *KEYWORDS])
        raise checks.unknown("scenario keyword", key, KEYWORDS)
    return settings, fold_parameters(keywords)


def _located(key: str, value: Any, folder: Path) -> Any:
    """A setting in its plain form, with paths that hold in the working folder."""
    locate = partial(_first_found, [folder, Path()])
    if key == "over":
        return over_of(axes_of(value), locate)
    if key == "cases":
        return {name: with_paths(own, locate) for name, own in cases_of(value).items()}
    if key in ("policies", "against"):
        if isinstance(value, dict):
            value = [f"{name}={one}" for name, own in value.items() for one in listed(name, own)]
        return [_located_spec(spec, folder) for spec in listed(key, value)]
    if key == "start" or (key in ("wrapper", "train", "algorithm") and names_file(value)):
        return _located_spec(value, folder)
    return value


def _located_spec(spec: Any, folder: Path) -> Any:
    """The working folder comes first here, since earlier releases looked only there."""
    before, path, after = split_at_path(str(spec))
    if is_name(path):
        return spec
    found = _first_found([Path(), folder], Path(path))
    return spec if found == Path(path) else f"{before}{found}{after}"


def _first_found(folders: list[Path], named: Path) -> Path:
    """The path in the first folder that has it. It may end in ":name", or hold a "{keyword}"."""
    places = [folder / named.expanduser() for folder in folders]
    found = [place for place in places if _exists(place)] or places[:1]
    if len({place.resolve() for place in found}) > 1:
        checks.ignored(f"Both {found[0]} and {found[1]} exist. Only {found[0]} counts.")
    return found[0]


def _exists(place: Path) -> bool:
    file = str(place).rpartition(":")[0] if names_file(str(place)) else str(place)
    return bool(glob.glob(re.sub(r"\{.*?\}", "*", glob.escape(file))))  # noqa: PTH207
