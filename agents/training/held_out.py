"""Which episodes of a channel file an agent trains on, and how to know them again."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from star_env import Scenario
from star_env.channels.episodes import cut, file_episodes, split_episodes
from star_env.channels.storage import read_recording
from star_env.plumbing.arrays import Complexes, Ints

_MOST_MARKS = 16_384


class Split(NamedTuple):
    """Indices of the file's episodes."""

    training: list[int]
    validation: list[int]
    scoring: list[int]


def split_file(
    scenario: Scenario, validate_on: Sequence[int] | None, score_on: Sequence[int] | None
) -> Split:
    """The scenario's own `channel_episodes` are for training. Parts not given share the rest."""
    wishes = scenario.channel_episodes, validate_on, score_on
    chosen = {
        part: file_episodes(scenario.replace(channel_episodes=wish))
        for part, wish in zip(Split._fields, wishes, strict=True)
        if wish is not None
    }
    every = file_episodes(scenario.replace(channel_episodes=None))
    usual = split_episodes(len(every))
    if all(usual[part] == episodes for part, episodes in chosen.items()):
        return Split(**usual)
    rest = sorted({*every}.difference(*chosen.values())) or chosen.get("training", every)
    shares = {part: [rest[i] for i in own] for part, own in split_episodes(len(rest)).items()}
    held = {part: chosen.get(part, shares[part]) for part in ("validation", "scoring")}
    unheld = sorted({*rest}.difference(*held.values())) or rest
    return Split(chosen.get("training", unheld), **held)


class FileUse(NamedTuple):
    """What a training run made of a file's episodes, which may have been cut otherwise since.

    Attributes:
        trained: Those with any round on which it trained.
        validated: Those with any round on which it was validated.
        reserved: Those whose every round it kept for scoring. None if the file is not laid out as
            in training. Then only the training rounds can be told.
    """

    trained: set[int]
    validated: set[int]
    reserved: set[int] | None


def _file_rounds(scenario: Scenario) -> tuple[Ints, Complexes]:
    """The file's rounds in each episode [E, T], and each round's marks [rounds, 3].

    The first mark is the sum of the direct links and the first element's, as the file holds them.
    So no name, cut or keyword changes it. Release 0.3 left out whichever of the two was not played,
    which gives the other marks.
    """
    links = read_recording(scenario)[0].links
    ends = links[:, :, :, 0, [0, -1]].reshape(-1, scenario.users, 2)
    marks = ends.sum(axis=(1, 2)), ends[..., 0].sum(axis=1), 2 * ends[..., 1].sum(axis=1)
    numbers = np.arange(len(ends)).reshape(links.shape[:2])
    return cut(numbers, scenario.rounds), np.stack(marks, axis=1).astype(np.complex64)


def training_marks(scenario: Scenario) -> Complexes:
    """The marks of evenly spaced rounds in each episode that the scenario plays."""
    episodes, marks = _file_rounds(scenario)
    played = episodes[file_episodes(scenario)]
    return np.unique(marks[played[:, :: -(-played.size // _MOST_MARKS)], 0])


def file_use(
    scenario: Scenario, trained_in: Scenario, marks: Complexes | None, training: Mapping[str, Any]
) -> FileUse:
    """How the scenario's file was used by a run with this scenario, these marks and this record."""
    if not scenario.channel_file or (marks is None and not trained_in.channel_file):
        return FileUse(set(), set(), None)
    episodes, file_marks = _file_rounds(scenario)
    every = {*range(len(episodes))}
    if marks is None:  # The run is from when no episode was held out.
        same = Path(scenario.channel_file).name == Path(str(trained_in.channel_file)).name
        return FileUse(every if same else set(), set(), None)

    marked: Any = np.isin(file_marks, marks[marks != 0]).any(axis=1)
    try:
        as_trained, _ = _file_rounds(scenario.replace(rounds=trained_in.rounds))
    except ValueError:  # This file's traces are too short for that.
        as_trained = episodes
    known = marked[as_trained].any(axis=1)
    marked[as_trained[known]] = True  # Of a long file, only some rounds have a mark.
    trained = _numbers(marked[episodes].any(axis=1))
    if not trained_in.channel_file:  # A user's algorithm chose the file, so none of it validated.
        return FileUse(trained, set(), every - trained)

    usual = split_episodes(len(as_trained))
    chosen = trained_in.channel_episodes or range(len(as_trained))
    split = Split(
        training=usual[chosen] if isinstance(chosen, str) else list(chosen),
        validation=training.get("validate_on", usual["validation"]),
        scoring=training.get("score_on", usual["scoring"]),
    )
    if max(map(max, split)) >= len(as_trained) or not known[split.training].all():
        return FileUse(trained, set(), None)
    return FileUse(
        trained=trained,
        validated=_numbers(np.isin(episodes, as_trained[split.validation]).any(axis=1)),
        reserved=_numbers(np.isin(episodes, as_trained[split.scoring]).all(axis=1)),
    )


def _numbers(chosen: ArrayLike) -> set[int]:
    return {*np.flatnonzero(chosen).tolist()}
