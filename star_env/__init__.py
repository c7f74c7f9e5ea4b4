"""A STAR-RIS that serves NOMA users and over-the-air federated learning, for Gymnasium.

Importing this package registers the `StarAirFL-*` ids.
"""

import importlib
from typing import TYPE_CHECKING, Any

from star_env import theory
from star_env.allocation import Allocation, to_action, to_allocation
from star_env.channels.models import Layout, draw_layout, register_channel_model
from star_env.channels.record import Channels, cascade_from_hops
from star_env.channels.storage import save_channels
from star_env.controls import action_fields, observation_fields
from star_env.controls.full import read_observation, read_supply
from star_env.env import StarAirFLEnv
from star_env.integrations import parallel_env
from star_env.integrations.dicts import DictWrapper
from star_env.integrations.safety import SafetyWrapper
from star_env.integrations.vector_reward import VectorRewardWrapper
from star_env.physics.objectives import register_objective
from star_env.plumbing import checks
from star_env.registry import (
    EVALUATION_SEEDS,
    VALIDATION_SEEDS,
    register_environments,
    scenario_of,
)
from star_env.replay import evaluate, noise_free
from star_env.scenario import Scenario
from star_env.systems.catalogue import register_system
from star_env.tasks.catalogue import BoundConstants
from star_env.tasks.custom import register_task
from star_env.vector import StarAirFLVectorEnv

if TYPE_CHECKING:
    from star_env.systems.base import System as System
    from star_env.systems.loading import make_system as make_system
    from star_env.systems.parts import Aggregation as Aggregation
    from star_env.systems.parts import Links as Links
    from star_env.systems.parts import Variable as Variable
    from star_env.systems.parts import positive_part as positive_part
    from star_env.systems.parts import squared as squared
    from star_env.systems.round import Round as Round

__version__ = "0.4.0"

__all__ = [
    "EVALUATION_SEEDS",
    "VALIDATION_SEEDS",
    "Allocation",
    "BoundConstants",
    "Channels",
    "DictWrapper",
    "Layout",
    "SafetyWrapper",
    "Scenario",
    "StarAirFLEnv",
    "StarAirFLVectorEnv",
    "VectorRewardWrapper",
    "action_fields",
    "cascade_from_hops",
    "draw_layout",
    "evaluate",
    "noise_free",
    "observation_fields",
    "parallel_env",
    "read_observation",
    "read_supply",
    "register_channel_model",
    "register_objective",
    "register_system",
    "register_task",
    "save_channels",
    "scenario_of",
    "theory",
    "to_action",
    "to_allocation",
]

# These load torch, so `__all__` leaves them out: `from star_env import *` works without it.
_IN_TORCH = {"System": "base", "Round": "round", "make_system": "loading"}
_IN_TORCH |= dict.fromkeys(
    ["Aggregation", "Links", "Variable", "positive_part", "squared"], "parts"
)


def __getattr__(name: str) -> Any:
    if name not in _IN_TORCH:
        raise AttributeError(f"module 'star_env' has no attribute {name!r}")
    checks.require("train", "torch")
    return getattr(importlib.import_module(f"star_env.systems.{_IN_TORCH[name]}"), name)


register_environments()
