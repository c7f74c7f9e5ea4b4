"""The episodes that a comparison plays: of a channel file, those that no agent has seen."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

from agents.saved import Agent
from agents.training.held_out import FileUse, file_use
from star_bench.play.entrants import Entrant
from star_env import Scenario
from star_env.channels.episodes import channel_notes, episodes_of_seeds, file_episodes
from star_env.plumbing import checks
from star_env.replay import distinct_seeds


def chosen_episodes(
    scenario: Scenario, entrants: list[Entrant], seed: int, episodes: int, hold_out: bool
) -> tuple[Scenario, list[Entrant], Sequence[int], list[str]]:
    """The scenario and the entrants, kept to those episodes; their seeds; and notes on them."""
    notes = channel_notes(scenario)
    uses = _uses(scenario, entrants)
    if hold_out and (least_seen := _least_seen(scenario, [*uses.values()])):
        scenario = scenario.replace(channel_episodes=least_seen)
        entrants = [
            replace(one, scenario=one.scenario.replace(channel_episodes=least_seen))
            for one in entrants
        ]
        if all(use.validated.isdisjoint(least_seen) for use in uses.values()):
            notes.append("Only episodes that were held out from training are played.")
    seeds = distinct_seeds(scenario, seed, episodes)
    if len(seeds) < episodes:
        chosen = ", within channel_episodes" * (scenario.channel_episodes is not None)
        notes.append(
            f"{scenario.channel_file} holds {len(seeds)} of the {episodes} episodes that were "
            f"asked for{chosen}. Each is played once."
        )
        checks.ignored(notes[-1])
    played = {*episodes_of_seeds(scenario, seeds)} if uses else set()
    for name, use in uses.items():
        if doubt := _doubt(use, played):
            notes.append(f"{name} {doubt}")
            if hold_out or use.trained & played:  # To ask for validation's episodes is no mistake.
                warnings.warn(notes[-1], stacklevel=2)
    return scenario, entrants, seeds, notes


def _uses(scenario: Scenario, entrants: Sequence[Entrant]) -> dict[str, FileUse]:
    """By name, for each agent that trained on any of the scenario's file."""
    agents = {one.name: one.policy for one in entrants if isinstance(one.policy, Agent)}
    uses = {
        name: file_use(scenario, agent.scenario, agent.saved.marks, agent.training)
        for name, agent in agents.items()
    }
    return {name: use for name, use in uses.items() if use.trained}


def _least_seen(scenario: Scenario, uses: Sequence[FileUse]) -> list[int]:
    """The episodes that all runs kept for scoring, or failing those, the next best."""
    if not uses:
        return []
    untrained = {*file_episodes(scenario)}.difference(*(use.trained for use in uses))
    unseen = untrained.difference(*(use.validated for use in uses))
    reserved = untrained.intersection(*(use.reserved for use in uses if use.reserved is not None))
    return sorted(reserved & unseen or unseen or reserved or untrained)


def _doubt(use: FileUse, played: set[int]) -> str:
    """Why an agent's scores on these episodes may flatter it. Empty if they do not."""
    advice = "Choose others with channel_episodes, or another channel_file."
    of_these = f"of these {len(played)} episodes"
    if seen := use.trained & played:
        return f"trained on {len(seen)} {of_these}, so its scores are too good. {advice}"
    if seen := use.validated & played:
        return f"was validated on {len(seen)} {of_these}, so its scores may be too good. {advice}"
    if use.reserved is None:
        return (
            "trained on part of this file, whose episodes have been moved since. So those that "
            "validated it cannot be told. Leave them out with channel_episodes."
        )
    return ""
