"""Pooling episodes into rows, and what the rows together show."""

import math
from collections.abc import Sequence

import numpy as np

from agents.saved import Agent
from star_bench.play.entrants import Entrant
from star_bench.play.episodes import Episode
from star_bench.play.metrics import METRICS, SYSTEMS_OWN, WRAPPERS_OWN
from star_bench.results import NOISE_FREE, Row, metric_names
from star_env import Scenario

_CLEARLY_FEWER = 0.1  # A smaller gap in the feasible share is no strategy.


def _metrics(episodes: Sequence[Episode], at_least: Sequence[str]) -> dict[str, list[float]]:
    measured = [episode.get("metrics", {}) for episode in episodes]
    names = {name: None for own in measured for name in own} or at_least
    return {name: np.array([own.get(name) for own in measured], float).tolist() for name in names}


def _curves(episodes: Sequence[Episode]) -> dict[str, list[float]]:
    """A row with a failed episode has none: the mean of the others would flatter it."""
    if any("failure" in episode for episode in episodes):
        return {}
    return {
        name: np.mean([episode["curves"][name] for episode in episodes], axis=0).tolist()
        for name in episodes[0]["curves"]
    }


def _failures(episodes: Sequence[Episode], seeds: Sequence[int]) -> list[str]:
    pairs = zip(seeds, episodes, strict=True)
    return [f"Seed {seed} failed: {one['failure']}" for seed, one in pairs if "failure" in one]


def _about_length(episodes: Sequence[Episode], rounds: int) -> list[str]:
    short = [one["length"] for one in episodes if one.get("length", rounds) < rounds]
    if not short:
        return []
    return [
        f"The wrapper ended {len(short)} of {len(episodes)} episodes early, after a mean of "
        f"{np.mean(short):.4g} of {rounds} rounds. Its metrics cover only the rounds played."
    ]


def policy_row(entrant: Entrant, episodes: Sequence[Episode], seeds: Sequence[int]) -> Row:
    policy = entrant.policy
    ours = type(policy).__module__.startswith("agents.")  # In torch, `training` is a mode.
    rounds = [episode.get("rounds", {}) for episode in episodes]
    notes = [note for episode in episodes for note in episode.get("notes", [])]
    aids = policy.aids if isinstance(policy, Agent) else []
    seen_aids = [aid for episode in episodes for aid in episode.get("aids", [])]
    return Row(
        name=entrant.name,
        control=entrant.scenario.control,
        solver=policy.solver,
        causal=all(episode.get("causal", policy.causal) for episode in episodes),
        metrics=_metrics(episodes, at_least=("return", "bound_ratio", "feasible")),
        curves=_curves(episodes),
        notes=notes + entrant.notes + _about_length(episodes, entrant.scenario.rounds),
        training=getattr(policy, "training", {}) if ours else {},
        failures=_failures(episodes, seeds),
        histories=[episode["history"] for episode in episodes if episode.get("history")],
        rounds=rounds if any(rounds) else [],
        aids=list(dict.fromkeys(aids + seen_aids)),
    )


def noise_free_row(episodes: Sequence[Episode], seeds: Sequence[int]) -> Row:
    return Row(
        name=NOISE_FREE,
        control="",
        solver="",
        causal=None,
        metrics=_metrics(episodes, at_least=("return", "bound_ratio")),
        curves=_curves(episodes),
        failures=_failures(episodes, seeds),
    )


def about_renamed_metrics(rows: Sequence[Row]) -> list[str]:
    notes = []
    for name in metric_names(rows):
        owner, _, given = name.partition("_")
        if name.startswith(WRAPPERS_OWN) or (name.startswith(SYSTEMS_OWN) and given in METRICS):
            notes.append(f"The {owner}'s own {given} is the metric {name}.")
    return notes


def about_paying_breaches(rows: Sequence[Row], scenario: Scenario, wrapped: bool) -> list[str]:
    """Say so if the best return goes to a policy that keeps the constraints less than another."""
    played = [row for row in rows if row.causal is not None and not row.failures]
    if not played:
        return []
    best = max(played, key=lambda row: row.mean("return"))
    lead_per_breach = {}
    for row in played:
        more_feasible = row.feasible_share - best.feasible_share
        lead = best.mean("return") - row.mean("return")
        if more_feasible >= _CLEARLY_FEWER and lead > 0:
            lead_per_breach[row.name] = lead / (more_feasible * scenario.rounds)
    if not lead_per_breach:
        return []
    rival = min(lead_per_breach, key=lead_per_breach.__getitem__)
    break_even = scenario.infeasible_penalty + lead_per_breach[rival]
    digit = 10.0 ** math.floor(math.log10(break_even))
    advice = f"infeasible_penalty to {(break_even // digit + 1) * digit:g} or more"
    if wrapped:
        advice = "the wrapper's charge for an infeasible round, or infeasible_penalty if it counts"
    return [
        f"Breaking a constraint pays: {best.name} earns the most, though {rival} has more "
        f"feasible rounds. Raise {advice}."
    ]
