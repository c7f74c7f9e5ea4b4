"""The function that makes each task's learner. Torch is imported only for a task that needs it."""

from collections.abc import Callable
from functools import partial

from star_env.physics.state import State
from star_env.plumbing import checks
from star_env.scenario import Scenario
from star_env.tasks.catalogue import find_task
from star_env.tasks.learner import Learner
from star_env.tasks.linear import linear_learner


def _no_learner(scenario: Scenario, state: State) -> Learner:
    return Learner([], [], [None] * len(state.episodes))


def _image_learner(name: str, scenario: Scenario, state: State) -> Learner:
    checks.require("vision", "torch", "torchvision")
    from star_env.tasks.vision import IMAGE_LEARNERS

    return IMAGE_LEARNERS[name](scenario, state)


_LEARNERS: dict[str, Callable[[Scenario, State], Learner]] = {
    "linear": linear_learner,
    "none": _no_learner,
    "mnist": partial(_image_learner, "mnist"),
    "cifar10": partial(_image_learner, "cifar10"),
}


def make_learner(task: str, scenario: Scenario, state: State) -> Learner:
    return (find_task(task).learner or _LEARNERS[task])(scenario, state)
