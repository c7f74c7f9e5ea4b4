"""The episodes that a comparison plays: of a channel file, those on which no agent trained."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

from agents.saved import Agent
from star_bench.play.entrants import Entrant
from star_env import Scenario
from star_env.channels.episodes import (
    channel_notes,
    episodes_of_seeds,
    file_episodes,
    split_episodes,
)
from star_env.plumbing import checks
from star_env.replay import distinct_seeds


def chosen_episodes(
    scenario: Scenario, entrants: list[Entrant], seed: int, episodes: int, hold_out: bool
) -> tuple[Scenario, list[Entrant], Sequence[int], list[str]]:
    """The scenario and the entrants, kept to those episodes; their seeds; and notes on them."""
    notes = channel_notes(scenario)
    agents = {one.name: one.policy for one in entrants if isinstance(one.policy, Agent)}
    if hold_out and (unseen := _unseen([*agents.values()], scenario)):
        scenario = scenario.replace(channel_episodes=unseen)
        entrants = [
            replace(one, scenario=one.scenario.replace(channel_episodes=unseen)) for one in entrants
        ]
        notes.append("Only episodes that were held out from training are played.")
    seeds = distinct_seeds(scenario, seed, episodes)
    if len(seeds) < episodes:
        chosen = ", within channel_episodes" * (scenario.channel_episodes is not None)
        notes.append(
            f"{scenario.channel_file} holds {len(seeds)} of the {episodes} episodes that were "
            f"asked for{chosen}. Each is played once."
        )
        checks.ignored(notes[-1])
    for name, agent in agents.items():
        if seen := agent.trained_on(scenario, seeds):
            notes.append(
                f"{name} trained on {len(seen)} of these {len(seeds)} episodes, so its scores are "
                "too good. Choose others with channel_episodes, or another channel_file."
            )
            warnings.warn(notes[-1], stacklevel=2)
    return scenario, entrants, seeds, notes


def _unseen(agents: Sequence[Agent], scenario: Scenario) -> list[int] | None:
    """The episodes to score on. None if no agent trained on the file, or none is left."""
    agents = [one for one in agents if one.scenario.channel_file]
    if not (agents and scenario.channel_file):
        return None
    every = file_episodes(scenario)
    seeds = distinct_seeds(scenario, 0, len(every))
    known = {seed for agent in agents for seed in agent.trained_on(scenario, seeds)}
    if not known:
        return None
    unseen = {*every} - {*episodes_of_seeds(scenario, known)}
    # Checkpoints were chosen on the validation episodes, so those flatter an agent too.
    usual = split_episodes(len(every))["scoring"]
    spared = unseen.intersection(*(one.training.get("score_on", usual) for one in agents))
    return sorted(spared or unseen) or None
