"""Loading an SB3 zip, which is a pickle and can run code."""

import importlib
import importlib.util
import json
import pickle
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from agents.sb3.foreign import Sb3Policy
from agents.sb3.private import last_observation
from baselines import Policy
from star_env.plumbing import checks

_PACKAGES = {"sb3_contrib": "sb3-contrib", "sbx": "sbx-rl"}
_GENERIC_NAMES = "vecnormalize.pkl", "vec_normalize.pkl"  # They do not say whose the file is.
_SBX = {name.lower(): f"sbx.{name}" for name in ("PPO", "SAC", "TD3", "TQC", "CrossQ", "DQN")}


def _normaliser_file(model: Path) -> Path | None:
    """Under the names that SB3's docs, its CheckpointCallback and RL Zoo give it."""
    names = [f"{model.stem}_{word}.pkl" for word in ("vecnormalize", "vec_normalize")]
    names.append(re.sub(r"(_\d+_steps)?$", r"_vecnormalize\1.pkl", model.stem, count=1))
    names += _GENERIC_NAMES
    files = [
        *map(model.with_name, names),
        *sorted(model.parent.glob("*StarAirFL*/vecnormalize.pkl")),
    ]
    return next(filter(Path.is_file, files), None)


def _algorithm(data: dict[str, Any]) -> str | None:
    """A zip does not name its algorithm, but each has settings that no other has."""
    policy = data.get("policy_class", {}).get("__module__", "")
    buffer = str(data.get("rollout_buffer_class"))
    twinless = data.get("policy_delay") == 1 and data.get("target_noise_clip") == 0
    if policy.startswith("sbx."):  # Its policies are named after their algorithms.
        return "sbx.DDPG" if twinless else _SBX.get(policy.split(".")[1])
    signs = {
        "sb3_contrib.RecurrentPPO": "recurrent" in policy or "_last_lstm_states" in data,
        "sb3_contrib.TQC": "top_quantiles_to_drop_per_net" in data,
        "sb3_contrib.CrossQ": "crossq" in policy,
        "sb3_contrib.MaskablePPO": "maskable" in policy or "Maskable" in buffer,
        "sb3_contrib.ARS": "n_delta" in data,
        "sb3_contrib.QRDQN": "exploration_fraction" in data and "n_quantiles" in data,
        "stable_baselines3.DQN": "exploration_fraction" in data,
        "sb3_contrib.TRPO": "cg_max_steps" in data,
        "stable_baselines3.PPO": "clip_range" in data,
        "stable_baselines3.A2C": "gae_lambda" in data,
        "stable_baselines3.SAC": "target_entropy" in data,
        "stable_baselines3.DDPG": twinless,
        "stable_baselines3.TD3": "policy_delay" in data,
    }
    return next((name for name, shown in signs.items() if shown), None)


def _read_normaliser(file: Path) -> Any:
    try:
        normaliser = pickle.loads(file.read_bytes())
    except (pickle.UnpicklingError, EOFError, AttributeError, ImportError) as error:
        raise ValueError(
            f"{file} cannot be read: {error!r}. Save the VecNormalize again."
        ) from None
    if not {"norm_obs", "clip_obs"} <= getattr(normaliser, "__dict__", {}).keys():
        raise ValueError(f"{file} holds no VecNormalize. Give the file that its save wrote.")
    return normaliser


def _saved_together(model: Any, normaliser: Any) -> bool:
    """Each keeps the last observation of training: the model scaled, and the VecNormalize raw."""
    seen, raw = last_observation(model), vars(normaliser).get("old_obs")
    if not (isinstance(seen, np.ndarray) and isinstance(raw, np.ndarray)):
        return False
    try:
        return np.allclose(seen[..., -raw.shape[-1] :], normaliser.normalize_obs(raw), atol=1e-4)
    except ValueError:  # Their shapes differ.
        return False


def from_sb3_file(path: Path, normaliser: Path | None = None) -> Policy:
    """Unpickles, which is why the user must ask for it with the prefix `sb3:`.

    `normaliser` is its VecNormalize's file, by default one with a usual name beside it.
    """
    checks.require("train", "stable_baselines3")
    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
    except (zipfile.BadZipFile, KeyError):
        raise ValueError(f"{path} is no SB3 model. Give the .zip that model.save wrote.") from None
    if (algorithm := _algorithm(data)) is None:
        raise ValueError(
            f"{path} is of an unknown algorithm. Load it yourself for agents.from_sb3."
        )
    library, name = algorithm.split(".")
    if importlib.util.find_spec(library) is None:
        raise ModuleNotFoundError(
            f"{path} is a {name} model of {library}. Run: pip install {_PACKAGES[library]}"
        )
    model = getattr(importlib.import_module(library), name).load(path, device="cpu")
    file = normaliser or _normaliser_file(path)
    statistics = file and _read_normaliser(file)
    policy = Sb3Policy(model, statistics)
    if statistics and statistics.norm_obs:
        policy.about_statistics = f"Its observations are normalised by {file}."
        unnamed = not normaliser and file and file.name in _GENERIC_NAMES
        if unnamed and not _saved_together(model, statistics):
            policy.about_statistics = (
                f"{path} plays with the statistics in {file}, which may be another model's or "
                f"from another time. To choose or confirm them, write sb3:{path}:normaliser=FILE."
            )
            checks.ignored(policy.about_statistics)
    return policy
