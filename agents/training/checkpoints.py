"""The files from which a training run goes on."""

import io
import json
import pickle
from pathlib import Path
from typing import Any, NamedTuple

import torch

from agents.training.folder import check_same_run, config_of, identity
from agents.training.logs import Row
from agents.training.settings import TrainSettings
from star_env.plumbing.files import atomic, parse_stamped, stamp

CHECKPOINT_FORMAT = 2


class Checkpoint(NamedTuple):
    """`tuned` is what `tuned()` gave when the run began, so that retuning changes no run."""

    tuned: dict[str, Any]
    history: list[Row]
    trainer: dict[str, Any]


def write_checkpoint(path: Path, settings: TrainSettings, checkpoint: Checkpoint) -> None:
    about = stamp("checkpoint", CHECKPOINT_FORMAT) | {
        "settings": identity(config_of(settings)),
        "tuned": checkpoint.tuned,
        "history": checkpoint.history,
    }
    content = io.BytesIO()  # torch reports a full disk as a RuntimeError about positions.
    torch.save({"about": json.dumps(about), "trainer": checkpoint.trainer}, content)
    with atomic(path) as scratch:
        scratch.write_bytes(content.getbuffer())


def read_checkpoint(path: Path, settings: TrainSettings) -> Checkpoint:
    try:
        stored = torch.load(path, weights_only=True)
        text = stored["about"]
        state = stored["trainer"]
    except (RuntimeError, pickle.UnpicklingError, EOFError, OSError, LookupError, TypeError):
        raise ValueError(
            f"{path} is damaged or is no checkpoint. Train into another folder."
        ) from None
    about = parse_stamped(text, path, "checkpoint", CHECKPOINT_FORMAT)
    check_same_run(path.parent, about["settings"], settings)
    tuned = _tuned_in_format_1(settings) if about["format_version"] == 1 else about["tuned"]
    return Checkpoint(tuned, about["history"], state)


def _tuned_in_format_1(settings: TrainSettings) -> dict[str, Any]:
    """Format 1 does not hold the tuned settings. All its runs had these."""
    network = {"net_arch": [64, 64]}
    shared = {"n_envs": 16, "gamma": 0.2, "learning_rate": 3e-3, "policy_kwargs": network}
    rollouts = {"gae_lambda": 0.5, "n_steps": 200, "batch_size": 400}
    replay = shared | {"buffer_size": 20_000, "learning_starts": 3200, "batch_size": 256}
    replay |= {"train_freq": 1, "gradient_steps": 1, "tau": 0.02}
    ppo = {"n_epochs": 5, "policy_kwargs": network | {"log_std_init": -1.5}}
    by_algorithm: dict[str, dict[str, Any]] = {
        "ppo": shared | rollouts | ppo,
        "sac": replay | {"ent_coef": "auto_0.1"},
        "td3": replay | {"noise_std": 0.1, "target_policy_noise": 0.05, "target_noise_clip": 0.1},
        "star-net": {},
        "star-net-ppo": rollouts
        | {"n_envs": 8, "gamma": 0.5, "learning_rate": 1e-6, "n_epochs": 2},
    }
    on_power = {"gamma": 0.9} if settings.scenario.control == "power" else {}
    return by_algorithm[settings.name] | on_power
