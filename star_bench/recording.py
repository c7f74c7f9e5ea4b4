"""Recording a policy's episodes as a Minari data set."""

import shutil
import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from star_bench.comparison import prepare
from star_bench.play.episodes import roll_out
from star_env import StarAirFLEnv, __version__
from star_env.plumbing import checks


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
    comparison = prepare([policy], env, episodes, seed, keywords)
    (entrant,) = comparison.entrants
    inner = StarAirFLEnv(**entrant.scenario.keywords())

    def buffer(own_seed: int) -> Any:
        played = roll_out(inner, entrant.policy, own_seed, with_steps=True).rounds
        rounds = entrant.scenario.rounds
        return EpisodeBuffer(
            seed=own_seed,
            observations=played.pop("observation"),
            actions=played.pop("action")[1:].astype(inner.action_space.dtype),
            rewards=played.pop("reward")[1:].tolist(),
            terminations=(np.arange(rounds) == rounds - 1).tolist(),
            truncations=[False] * rounds,
            infos=played,
        )

    buffers = [buffer(own_seed) for own_seed in comparison.seeds]
    made = gym.make(comparison.env, entrant.scenario.rounds, **entrant.scenario.keywords())
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*is set to None")  # Minari asks for an author.
            return minari.create_dataset_from_buffers(
                dataset_id,
                buffers,
                env=made,
                algorithm_name=policy,
                description=f"Recorded by star-airfl {__version__}.",
            )
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
