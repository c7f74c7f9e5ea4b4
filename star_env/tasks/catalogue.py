"""The known tasks. Listing one imports neither its code nor torch."""

import importlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from star_env import checks
from star_env.jit import Stage

if TYPE_CHECKING:
    from star_env.scenario import Scenario
    from star_env.state import State


@dataclass(frozen=True, kw_only=True)
class BoundConstants:
    """What Υ knows of a task: L, μ, δ², Q and Υ₀."""

    smoothness: float
    convexity: float
    gradient_variance: float
    dimension: int
    initial_gap: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            checks.number(name, value, 1e-12, 1e15)
        if self.convexity > self.smoothness:
            raise ValueError("convexity (μ) cannot exceed smoothness (L).")


class Learner(NamedTuple):
    """`start` makes fresh models, and `train` applies a round. Both set the episodes' loss."""

    start: list[Stage]
    train: list[Stage]
    models: Any  # Indexed by episode.


@dataclass(frozen=True)
class Task:
    learning_rate: float
    constants: BoundConstants
    learner: Callable[["Scenario", "State"], Learner]
    classifies: bool = False


def proxy_constants(
    learning_rate: float, dimension: int, variance: float, classes: int
) -> BoundConstants:
    """Constants for a classifier, whose loss is not convex and has no true L or μ.

    L makes `learning_rate` the classical step 1/L. μ lets Υ* forget by e⁻² in 200 rounds, about
    as fast as a cross-entropy falls. Υ₀ is the loss of guessing.
    """
    return BoundConstants(
        smoothness=1 / learning_rate,
        convexity=0.005 / learning_rate,
        gradient_variance=variance,
        dimension=dimension,
        initial_gap=math.log(classes),
    )


def _no_learner(scenario: "Scenario", state: "State") -> Learner:
    return Learner([], [], [None] * len(state.episodes))


def _imported(module: str, name: str, scenario: "Scenario", state: "State") -> Learner:
    if module == "vision":
        checks.require("vision", "torch", "torchvision")
    learner: Learner = getattr(importlib.import_module(f"star_env.tasks.{module}"), name)(
        scenario, state
    )
    return learner


def _image_task(learner: str, learning_rate: float, dimension: int, variance: float) -> Task:
    """`variance` is that of a batch's gradient at the untrained model, to one digit."""
    constants = proxy_constants(learning_rate, dimension, variance, classes=10)
    return Task(learning_rate, constants, partial(_imported, "vision", learner), classifies=True)


LINEAR = BoundConstants(
    smoothness=2.0, convexity=2.0, gradient_variance=0.2, dimension=10, initial_gap=385.0
)

TASKS = {
    "linear": Task(0.02, LINEAR, partial(_imported, "linear", "linear_learner")),
    "none": Task(0.02, LINEAR, _no_learner),
    "mnist": _image_task("mnist_learner", 0.1, 21_840, 0.3),
    "cifar10": _image_task("cifar10_learner", 0.02, 23_528_522, 500.0),
}
BUILT_IN = tuple(TASKS)
