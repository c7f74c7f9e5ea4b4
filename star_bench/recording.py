"""Recording a policy's episodes as a Minari data set."""

import contextlib
import shutil
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from agents.training.isolation import seeded
from baselines import Policy
from baselines.policy import unwrap
from star_bench.comparison import prepare
from star_bench.play.entrants import Entrant, Misfit, enter
from star_bench.play.episodes import roll_out
from star_env import Scenario, StarAirFLEnv, __version__
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array
from star_env.plumbing.files import naming
from star_env.scenario import with_paths

_REFERENCE_EPISODES = 100
_RULES = "zero", "matched", "zero:control=level", "zero:control=power"
_MOST_LOSS = 5


class _InFull(Policy):
    """A policy of another control, as the full actions that carry out what it allocates."""

    control = "full"

    def __init__(self, entrant: Entrant) -> None:
        self._policy = entrant.policy
        self._twin = StarAirFLEnv(**entrant.scenario.keywords())

    def reset(self, env: gym.Env[Any, Any]) -> None:
        self._env = unwrap(env)
        self._seen, _ = self._twin.reset(seed=self._env.np_random_seed)
        self._policy.reset(self._twin)

    def __call__(self, observation: Array) -> Array:
        self._seen, *_ = self._twin.step(self._policy(self._seen))
        return self._env.to_action(self._twin.allocation)


def _in_own_spaces(entrant: Entrant, asked: Scenario) -> tuple[Policy, Scenario, str]:
    """The policy to record, its scenario, and a warning if that has other spaces than `asked`."""
    own = entrant.scenario.control
    if own == asked.control:
        return entrant.policy, asked, ""
    if asked.control == "full":  # The one control that can express every allocation.
        return _InFull(entrant), asked, ""
    warning = (
        f"{entrant.name} acts through control={own!r}, whose actions {asked.control!r} cannot "
        f"express. So the data set and its recover_environment() have the spaces of {own!r}, not "
        f"the id's. For the id's own, record a policy that acts through {asked.control!r}."
    )
    return entrant.policy, entrant.scenario, warning


def _episode(policy: Policy, env: StarAirFLEnv, seed: int) -> dict[str, Any]:
    """Minari's fields. The stored id has a time limit of T, so its last step is truncated too."""
    with seeded(seed):
        played = roll_out(env, policy, seed, with_steps=True).rounds
    last = (np.arange(env.scenario.rounds) == env.scenario.rounds - 1).tolist()
    return {
        "seed": seed,
        "observations": played.pop("observation"),
        "actions": played.pop("action")[1:].astype(env.action_space.dtype),
        "rewards": played.pop("reward")[1:].tolist(),
        "terminations": last,
        "truncations": last,
        "infos": played,
    }


def _mean_return(spec: str, scenario: Scenario, seeds: Sequence[int]) -> float:
    entrant = enter(spec, spec, scenario)
    env = StarAirFLEnv(**entrant.scenario.keywords())
    played = (roll_out(env, entrant.policy, seed).rounds for seed in seeds)
    return float(np.mean([rounds["reward"].sum() for rounds in played]))


def _least_score(scenario: Scenario, seeds: Sequence[int], best: float) -> tuple[float, str]:
    """The return that normalises to 0, and what earns it.

    Random actions lose so much that every other policy would lie within 1% of the solver. Where
    the rules do too, as under estimation error, a multiple of the solver's loss takes their place.
    """
    candidates = []
    for rule in _RULES:
        with contextlib.suppress(Misfit):
            candidates.append((_mean_return(rule, scenario, seeds), rule))
    if best < 0 and scenario.reward == "bound" and not (scenario.objective or scenario.rate_weight):
        candidates.append((_MOST_LOSS * best, f"{_MOST_LOSS} times the solver's loss"))
    return max(candidates)


def _references(scenario: Scenario, seeds: Sequence[int]) -> tuple[dict[str, float], str]:
    """The ends of Minari's normalised score, and a sentence on them."""
    solver = "lyapunov" if scenario.dynamic else "online"
    with contextlib.suppress(Misfit):
        best = _mean_return(solver, scenario, seeds)
        least, earner = _least_score(scenario, seeds, best)
        if best > least:
            about = f"A normalised score of 0 is {earner}, and 1 is {solver}."
            return {"ref_min_score": least, "ref_max_score": best}, about
    about = (
        f"It has no reference scores, since {solver} does not play here, or does no better than "
        "a fixed rule."
    )
    warnings.warn(about, stacklevel=2)
    return {}, about


def record(
    policy: str, dataset_id: str, env: str, episodes: int, seed: int, keywords: Mapping[str, Any]
) -> Any:
    """Write the data set into Minari's own folder, and return it. Its infos hold the costs."""
    checks.require("minari", "minari")
    import minari
    from minari.data_collector import EpisodeBuffer
    from minari.dataset.minari_dataset import parse_dataset_id
    from minari.storage import get_dataset_path

    try:
        parse_dataset_id(dataset_id)
    except (ValueError, TypeError):
        raise ValueError(
            f"{dataset_id!r} is no Minari id. Use one like star-airfl/online-v0."
        ) from None
    folder = get_dataset_path(dataset_id)
    if folder.exists():
        raise FileExistsError(f"The data set {dataset_id} exists in {folder}. Choose another id.")
    # It is data to train on, so a channel file's episodes are not held out for scoring.
    comparison = prepare([policy], env, episodes, seed, {"channel_episodes": None, **keywords})
    player, scenario, warning = _in_own_spaces(comparison.entrants[0], comparison.scenario)
    if warning:
        warnings.warn(warning, stacklevel=2)
    inner = StarAirFLEnv(**scenario.keywords())
    buffers = [EpisodeBuffer(**_episode(player, inner, own)) for own in comparison.seeds]
    scores, about = _references(scenario, comparison.seeds[:_REFERENCE_EPISODES])
    from_any_folder = with_paths(scenario.keywords(), Path.resolve)
    made = gym.make(comparison.env, max_episode_steps=scenario.rounds, **from_any_folder)
    try:
        with naming(folder), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*is set to None")  # Minari asks for an author.
            return minari.create_dataset_from_buffers(
                dataset_id,
                buffers,
                env=made,
                algorithm_name=policy,
                description=f"Recorded by star-airfl {__version__}. {about} {warning}".strip(),
                **scores,
            )
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
