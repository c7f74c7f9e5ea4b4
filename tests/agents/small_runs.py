"""Settings for training runs that take a moment."""

import torch

from agents import TrainSettings

POWER = "StarAirFL-Power-v0"
BRIEF = {"n_envs": 1, "n_epochs": 1, "batch_size": 200}
TINY = {
    "ppo": {"n_envs": 2, "n_epochs": 1, "batch_size": 400},
    "sac": {
        "n_envs": 2,
        "learning_starts": 300,
        "train_freq": 20,
        "buffer_size": 600,
        "ent_coef": "auto",
    },
    "td3": {"n_envs": 2, "learning_starts": 300, "train_freq": 20, "buffer_size": 600},
    "ddpg": {"n_envs": 2, "learning_starts": 300, "train_freq": 20, "buffer_size": 600},
    "surface-ppo": {"n_envs": 2, "n_steps": 5, "batch_size": 10},
    "star-net-ppo": {"n_envs": 1, "n_steps": 10, "n_epochs": 1, "batch_size": 10},
}


def tiny(algorithm="ppo", **changes):
    base = {
        "algorithm": algorithm,
        "keywords": {"rounds": 10},
        "steps": 1200,
        "validation_episodes": 2,
    }
    return TrainSettings(**base | {"hyperparameters": TINY.get(algorithm, {})} | changes)


def brief(**changes):
    return tiny(**{"steps": 200, "hyperparameters": BRIEF} | changes)


def final_state(folder):
    def flat(value):
        if isinstance(value, dict):
            return [leaf for part in value.values() for leaf in flat(part)]
        return [value.tolist() if isinstance(value, torch.Tensor) else value]

    return flat(torch.load(folder / "checkpoint.pt")["trainer"])
