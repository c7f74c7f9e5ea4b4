"""A user's own classifier and data set as a task."""

from collections.abc import Callable
from functools import partial
from typing import Any

from star_env.plumbing import checks
from star_env.tasks.catalogue import BUILT_IN, TASKS, BoundConstants, Task, proxy_constants
from star_env.tasks.factories import LEARNERS


def _given(examples: Any, scenario: Any) -> Any:
    return examples


def register_task(
    name: str,
    model: Callable[[], Any],
    dataset: Any,
    *,
    learning_rate: float,
    constants: BoundConstants | None = None,
) -> None:
    """Make `task=name` train a torch classifier under cross-entropy, in this process.

    Args:
        model: Returns a fresh `torch.nn.Module` that maps a batch of inputs to logits.
        dataset: A torch data set of (input, label) pairs, read into memory and split 75/25.
        learning_rate: The task's default λ.
        constants: Υ's constants. By default they are chosen as for the image tasks, with δ² = 1.
    """
    checks.require("vision", "torch")
    import torch

    from star_env.tasks.classifier import Examples, classifier_learner

    if not isinstance(name, str) or name.strip().lower() in (*BUILT_IN, ""):
        raise ValueError(f"A task needs a name of its own, not {name!r}.")
    learning_rate = checks.number("learning_rate", learning_rate, 1e-12, 100)
    if isinstance(model, torch.nn.Module) or not callable(model):
        raise ValueError(
            "model must be a class or function that makes a fresh module, not a module."
        )
    try:
        inputs, labels = torch.utils.data.default_collate([dataset[i] for i in range(len(dataset))])
        with torch.random.fork_rng([]), torch.no_grad():
            trial = model().eval()
            _, classes = trial(inputs[:2]).shape
    except (TypeError, ValueError, RuntimeError, IndexError) as error:
        raise ValueError(
            f"dataset must give (input tensor, label) pairs that the model maps to "
            f"logits [batch, classes]: {error}"
        ) from None
    if (
        labels.ndim != 1
        or labels.is_floating_point()
        or labels.min() < 0
        or labels.max() >= classes
    ):
        raise ValueError(
            f"Labels must be whole numbers from 0 to {classes - 1}, one for each sample."
        )
    dimension = sum(
        parameter.numel() for parameter in trial.parameters() if parameter.requires_grad
    )
    examples = Examples(inputs, labels.long(), torch.nn.Identity())
    constants = constants or proxy_constants(learning_rate, dimension, 1.0, classes)
    TASKS[name.strip()] = Task(learning_rate, constants, classifies=True)
    LEARNERS[name.strip()] = partial(classifier_learner, model, partial(_given, examples))
