"""The function that makes each task's learner. Torch is imported only for a task that needs it."""

from star_env.physics.state import State
from star_env.plumbing import checks
from star_env.scenario import Scenario
from star_env.tasks.catalogue import Learner, find_task
from star_env.tasks.linear import linear_learner


def make_learner(task: str, scenario: Scenario, state: State) -> Learner:
    if own := find_task(task).learner:
        return own(scenario, state)
    if task == "none":
        return Learner([], [], [None] * len(state.episodes))
    if task == "linear":
        return linear_learner(scenario, state)
    checks.require("vision", "torch", "torchvision")
    from star_env.tasks.vision import image_learner

    return image_learner(task, scenario, state)
