"""Which of a channel file's episodes are played.

They are numbered from 0 as the scenario takes them, which is after a trace has been cut.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from star_env.channels.formats import HOPS
from star_env.channels.record import LINKS_ONLY, Needs, Recording
from star_env.channels.storage import read_recording
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array
from star_env.plumbing.seeds import key_of
from star_env.scenario import FILE_PARTS, Scenario

_HELD_OUT = 0.2  # The share for validation, and again for scoring.


class Episodes(NamedTuple):
    """The episodes that `channel_episodes` chooses, their numbers, and notes on the file."""

    recording: Recording
    numbers: list[int]
    notes: list[str]


def split_episodes(count: int) -> dict[str, list[int]]:
    """The default parts of a file: 60% for training, then 20% each for validation and scoring.

    They are consecutive, since neighbouring pieces of a trace are alike. With two episodes,
    validation shares training's, and a single one serves for all three.
    """
    held = max(round(_HELD_OUT * count), 1)
    scoring = range(count - held, count)
    validation = range(max(count - 2 * held, 0), max(scoring.start, 1))
    training = range(max(validation.start, 1))
    return dict(zip(FILE_PARTS, map(list, (training, validation, scoring)), strict=True))


def cut(traces: Array, rounds: int) -> Array:
    """Each of the traces [E, T, ...] as consecutive episodes. A snapshot, with T = 1, stays."""
    rounds = min(rounds, traces.shape[1])
    pieces = traces.shape[1] // rounds
    kept = np.ascontiguousarray(traces[:, : pieces * rounds])
    return kept.reshape(len(traces) * pieces, rounds, *traces.shape[2:])


def _as_played(scenario: Scenario, recording: Recording) -> tuple[Recording, list[str]]:
    """The file's recording with the scenario's rounds, elements and direct links, and notes."""
    traces, length, _, _, columns = recording.links.shape
    rounds, elements = scenario.rounds, scenario.elements
    notes = []
    recording.links[..., -1] *= scenario.direct_link
    if columns - 1 > elements:
        arrays = recording.arrays()
        fewer = {name: arrays[name][..., :elements] for name in arrays.keys() & HOPS}
        links = recording.links.take([*range(elements), -1], axis=-1)  # The direct link is last.
        recording = recording._replace(links=links, **fewer)
        notes.append(f"the first {elements:,} of its {columns - 1:,} elements are played.")
    if length > rounds:
        pieces, spare = divmod(length, rounds)
        what = f"each of its {traces:,} traces" if traces > 1 else "its trace"
        end = f", and the last {spare:,} are left out." if spare else "."
        notes.append(
            f"{what} of {length:,} rounds is cut into {pieces:,} episode(s) of {rounds:,}{end}"
        )
    elif length < rounds:
        notes.append(f"a single snapshot is repeated for an episode's {rounds:,} rounds.")
    return recording.map(lambda array: cut(array, rounds)), notes


def read_episodes(scenario: Scenario, needs: Needs = LINKS_ONLY) -> Episodes:
    stored, reading_notes = read_recording(scenario, needs)
    recording, fitting_notes = _as_played(scenario, stored)
    notes = [f"{scenario.channel_file}: {note}" for note in reading_notes + fitting_notes]
    count = len(recording.links)
    chosen = scenario.channel_episodes
    if chosen is None:
        return Episodes(recording, list(range(count)), notes)
    numbers = split_episodes(count)[chosen] if isinstance(chosen, str) else list(chosen)
    if max(numbers) >= count:
        raise ValueError(
            f"channel_episodes names episode {max(numbers)}, but {scenario.channel_file} has "
            f"episodes 0 to {count - 1} at rounds={scenario.rounds}."
        )
    return Episodes(recording.map(lambda array: array[numbers]), numbers, notes)


def file_episodes(scenario: Scenario) -> list[int]:
    """The episodes that the scenario can play. Without a channel file, there are none."""
    return [] if scenario.channel_file is None else read_episodes(scenario).numbers


def channel_notes(scenario: Scenario) -> list[str]:
    """How the channel file was made to fit the scenario, for a report."""
    return [] if scenario.channel_file is None else read_episodes(scenario).notes


def episodes_of_seeds(scenario: Scenario, seeds: Iterable[int]) -> list[int]:
    """The episode that a reset with each seed plays. Without a channel file, there are none."""
    playable = file_episodes(scenario)
    return [playable[key_of(seed) % len(playable)] for seed in seeds] if playable else []


def place_of(episode: object, playable: list[int]) -> int:
    """Where the reset option's episode stands among the playable ones."""
    if not playable:
        raise ValueError("The option 'episode' needs a channel_file. Use a seed instead.")
    number = checks.whole("episode", episode, min(playable), max(playable))
    if number not in playable:
        raise ValueError(f"episode {number} is not among the channel_episodes. Add it to them.")
    return playable.index(number)
