"""Episodes outside the step loop: a plan on given channels, and noise-free FL."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from star_env.allocation import Allocation, to_action
from star_env.channels.episodes import file_episodes
from star_env.channels.fitting import fit_channels
from star_env.channels.record import Channels
from star_env.physics.bound import advancement
from star_env.physics.state import State
from star_env.plumbing.arrays import Array
from star_env.plumbing.seeds import key_of
from star_env.scenario import Scenario
from star_env.simulator import Simulator
from star_env.systems import interface
from star_env.tasks.catalogue import find_task
from star_env.tasks.factories import make_learner


def stack(rounds: Sequence[Mapping[str, Any]]) -> dict[str, Array]:
    """Turn one dict for each round into one array [T, ...] for each key."""
    return {name: np.array([values[name] for values in rounds]) for name in rounds[0]}


def evaluate(
    scenario: Scenario, channels: Channels, plan: Allocation, seed: int | None = None
) -> dict[str, Array]:
    """Play a plan for all T rounds on these channels, taken as exact, without the learner.

    One round's channels and allocation, without a T axis, are played as an episode's first round.

    Args:
        seed: The episode whose harvest and arrivals apply. Batteries and queues need it, and so
            do a system's own links if the channels lack them.

    Returns:
        Each key of `info`, and "reward", as an array. It has a leading T axis if the plan has.
    """
    if scenario.dynamic and seed is None:
        raise ValueError("Harvest and arrivals depend on the episode. Pass its seed to evaluate.")
    actions = to_action(scenario, plan)
    if actions.shape[:-1] not in ((), (scenario.rounds,)):
        raise ValueError(f"The plan needs a leading axis of {scenario.rounds} rounds, or none.")
    single = actions.ndim == 1
    sized = scenario.replace(rounds=1) if single else scenario
    recording = fit_channels(sized, channels)
    if len(recording.links) > 1:
        raise ValueError(f"The plan is for {sized.rounds} round(s), and the channels hold more.")
    reward = "none" if scenario.reward == "none" else "bound"
    exact = scenario.replace(control="full", csi_error=0, reward=reward)
    own = _own_links(sized, channels, seeded=seed is not None) if scenario.system else None
    simulator = Simulator(exact, 1, recording, learns=False, own_links=own)
    simulator.reset([0 if seed is None else key_of(seed)])
    rounds = []
    for action in np.atleast_2d(actions):
        simulator.load(action)
        simulator.play()
        rounds.append(simulator.infos() | {"reward": simulator.state.episodes["reward"].copy()})
    return {name: values[0 if single else slice(None), 0] for name, values in stack(rounds).items()}


def _own_links(scenario: Scenario, channels: Channels, seeded: bool) -> dict[str, Array] | None:
    """The system's own links [T, ...] that the channels carry, or None if they are to be drawn."""
    wanted = interface(scenario).links
    own = getattr(channels, "own", {})
    if missing := sorted(wanted.keys() - own.keys()):
        if seeded:
            return None
        raise ValueError(
            f"system {scenario.system} adds the links {', '.join(missing)}, which these channels "
            "lack. Take them from its environment, or pass the episode's seed to evaluate."
        )
    return {
        name: np.reshape(own[name], (scenario.rounds, *link.shape)) for name, link in wanted.items()
    }


def distinct_seeds(scenario: Scenario, first: int, count: int) -> list[int]:
    """`count` seeds from `first` on; with a channel file, at most one for each of its episodes."""
    playable = len(file_episodes(scenario))
    if not playable:
        return list(range(first, first + count))
    seeds: dict[int, int] = {}
    for seed in itertools.count(first):
        seeds.setdefault(key_of(seed) % playable, seed)
        if len(seeds) == min(count, playable):
            break
    return list(seeds.values())


def noise_free(scenario: Scenario, seed: int) -> dict[str, Array]:
    """Train with ϖ = 1 and no noise, on the samples of the episode with this seed.

    Returns:
        "bound", "loss" and a torch task's "accuracy" or "metric", each [T + 1] from before round 1.
    """
    state = State.allocate(scenario, 1, with_links=False)
    state.restart(scenario, [key_of(seed)])
    state.users["weight"] = 1
    start, train, _ = make_learner(scenario.trained_task, scenario, state)
    score = find_task(scenario.trained_task).score
    fields = {"bound": "bound", "loss": "loss"} | ({score: "score"} if score else {})
    rounds = []
    for stages in [start, *[[advancement(scenario, state), *train]] * scenario.rounds]:
        for stage in stages:
            stage()
        rounds.append({name: state.episodes[field][0] for name, field in fields.items()})
    return stack(rounds)
