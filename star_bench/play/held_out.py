"""Keeping a comparison to the episodes of a channel file that its agents have not trained on."""

import warnings
from collections.abc import Sequence

from agents.saved import Agent
from star_bench.play.entrants import Entrant
from star_env import Scenario
from star_env.channels.episodes import episodes_of_seeds, file_episodes, split_episodes
from star_env.replay import distinct_seeds


def _agents(entrants: Sequence[Entrant]) -> dict[str, Agent]:
    return {one.name: one.policy for one in entrants if isinstance(one.policy, Agent)}


def unseen_episodes(entrants: Sequence[Entrant], scenario: Scenario) -> list[int] | None:
    """The episodes to score on. None if no agent trained on the file, or none is left."""
    agents = [one for one in _agents(entrants).values() if one.scenario.channel_file]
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


def about_seen_episodes(entrants: Sequence[Entrant], seeds: Sequence[int]) -> list[str]:
    """Warn of each agent that plays what it trained on, and return the same words."""
    notes = []
    for name, agent in _agents(entrants).items():
        if seen := agent.trained_on(entrants[0].scenario, seeds):
            notes.append(
                f"{name} trained on {len(seen)} of these {len(seeds)} episodes, so its scores are "
                "too good. Choose others with channel_episodes, or another channel_file."
            )
            warnings.warn(notes[-1], stacklevel=2)
    return notes
