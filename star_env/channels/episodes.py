"""Which of a channel file's episodes are played.

They are numbered from 0 as the scenario takes them, which is after a trace has been cut.
"""

from collections.abc import Iterable
from typing import NamedTuple

from star_env.channels.record import Recording
from star_env.channels.storage import read_recording
from star_env.plumbing import checks
from star_env.plumbing.seeds import key_of
from star_env.scenario import FILE_PARTS, Scenario

_HELD_OUT = 0.2  # The share for validation, and again for scoring.


class Episodes(NamedTuple):
    """Those that `channel_episodes` chooses."""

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


def read_episodes(scenario: Scenario) -> Episodes:
    assert scenario.channel_file is not None
    recording, notes = read_recording(scenario, scenario.channel_file)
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
    return Episodes(Recording(*(part[numbers] for part in recording)), numbers, notes)


def file_episodes(scenario: Scenario) -> list[int]:
    """Those that the scenario can play. Empty without a channel file."""
    return [] if scenario.channel_file is None else read_episodes(scenario).numbers


def channel_notes(scenario: Scenario) -> list[str]:
    """How the channel file was made to fit the scenario, for a report."""
    return [] if scenario.channel_file is None else read_episodes(scenario).notes


def episodes_of_seeds(scenario: Scenario, seeds: Iterable[int]) -> list[int]:
    """The one that a reset with each seed plays. Empty without a channel file."""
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
