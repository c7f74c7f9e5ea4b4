"""Policies that learn. Saved agents play with numpy alone; training needs the extra `train`."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from agents.legacy.moved import MovedModules
from agents.loading import from_function, load
from agents.sb3.foreign import from_sb3
from agents.training.settings import TrainSettings
from star_env.plumbing import checks

if TYPE_CHECKING:
    from agents.legacy.star_net.sb3 import StarNetPolicy
    from agents.legacy.surface.sb3 import SurfacePolicy
    from agents.pacing import EnergyPrice
    from agents.physics import Physics
    from agents.sb3.vec_env import StarVecEnv
    from agents.training.loop import train

__all__ = [
    "EnergyPrice",
    "Physics",
    "StarNetPolicy",
    "StarVecEnv",
    "SurfacePolicy",
    "TrainSettings",
    "from_function",
    "from_sb3",
    "load",
    "train",
]

sys.meta_path.insert(0, MovedModules())

_NEED_TORCH = {
    "EnergyPrice": "pacing",
    "Physics": "physics",
    "StarNetPolicy": "legacy.star_net.sb3",
    "StarVecEnv": "sb3.vec_env",
    "SurfacePolicy": "legacy.surface.sb3",
    "train": "training.loop",
}


def __getattr__(name: str) -> Any:
    if name not in _NEED_TORCH:
        raise AttributeError(f"module 'agents' has no attribute {name!r}")
    checks.require("train", "torch", "stable_baselines3", "tensorboard")
    return getattr(importlib.import_module(f"agents.{_NEED_TORCH[name]}"), name)
