"""The known tasks, as a scenario sees them. Listing one imports neither its code nor torch."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

from star_env.plumbing import checks
from star_env.plumbing.jit import Stage
from star_env.plumbing.user_code import module_of, names_code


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
    """`score` is the key of `info` for its test. A user's task brings its own `learner`."""

    learning_rate: float
    constants: BoundConstants
    score: str | None = None
    learner: Callable[..., Learner] | None = None


def proxy_constants(
    learning_rate: float, dimension: int, variance: float, first_loss: float
) -> BoundConstants:
    """Constants for a neural network, whose loss is not convex and has no true L or μ.

    L makes `learning_rate` the classical step 1/L. μ lets Υ* forget by e⁻² in 200 rounds, about
    as fast as a cross-entropy falls. Υ₀ is the loss of the untrained model.
    """
    return BoundConstants(
        smoothness=1 / learning_rate,
        convexity=0.005 / learning_rate,
        gradient_variance=variance,
        dimension=dimension,
        initial_gap=first_loss,
    )


def _image_task(learning_rate: float, dimension: int, variance: float) -> Task:
    """`variance` is that of a batch's gradient at the untrained model, to one digit."""
    constants = proxy_constants(learning_rate, dimension, variance, math.log(10))
    return Task(learning_rate, constants, "accuracy")


LINEAR = BoundConstants(
    smoothness=2.0, convexity=2.0, gradient_variance=0.2, dimension=10, initial_gap=385.0
)
"""The population's constants, of which none follows `batch_size`.

δ² is the variance of 50 samples' gradient at the optimum. One that holds on the whole path is about
340, and would hide the channel's noise.
"""

TASKS = {
    "linear": Task(0.02, LINEAR),
    "none": Task(0.02, LINEAR),
    "mnist": _image_task(0.1, 21_840, 0.3),
    "cifar10": _image_task(0.02, 23_528_522, 500.0),
}
BUILT_IN = tuple(TASKS)


@cache
def _registered_by(module: ModuleType) -> dict[str, Task]:
    """The tasks just after a module has run. A later one may use the same name."""
    return dict(TASKS)


def _alike_in_every_process() -> AbstractContextManager[None]:
    """A task's file may make up its data, or split it, without a seed."""
    checks.require("vision", "torch")
    from star_env.tasks.seeding import repeatable

    return repeatable(0)


def find_task(name: str) -> Task:
    """A known task, or for FILE.py:name the one that the file registers under that name."""
    if not names_code(name):
        return TASKS[name]
    module, own = module_of(name, loading=_alike_in_every_process)
    if own in BUILT_IN or own not in _registered_by(module):
        raise ValueError(
            f"{name.rpartition(':')[0]} registers no task {own!r}. It must call "
            f"star_env.register_task({own!r}, ...) at its top level."
        )
    return _registered_by(module)[own]
