"""Which episodes of a channel file an agent trains on, and how to know them again."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from star_env import Scenario
from star_env.channels.episodes import (
    episodes_of_seeds,
    file_episodes,
    read_episodes,
    split_episodes,
)
from star_env.plumbing.arrays import Complexes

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


def _marks(scenario: Scenario) -> Complexes:
    """[E, T]. A round's mark stays when the file is renamed, cut anew, or read with another M."""
    links = read_episodes(scenario.replace(channel_episodes=None)).recording.links
    return np.asarray(links[:, :, :, 0, [0, -1]].sum(axis=(2, 3)), np.complex64)


def training_marks(scenario: Scenario) -> Complexes:
    """The marks of evenly spaced rounds in each episode that the scenario plays."""
    marks = _marks(scenario)[file_episodes(scenario)]
    return np.unique(marks[:, :: -(-marks.size // _MOST_MARKS)])


def seeds_with(marks: Complexes, scenario: Scenario, seeds: Sequence[int]) -> list[int]:
    """The seeds whose episodes hold any of these marks."""
    known = np.isin(_marks(scenario), marks[marks != 0])
    episodes = episodes_of_seeds(scenario, seeds)
    return [seed for seed, episode in zip(seeds, episodes, strict=True) if known[episode].any()]
