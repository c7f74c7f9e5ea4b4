"""A user's own torch model and data set as a task."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from star_env.plumbing import checks
from star_env.tasks.catalogue import BUILT_IN, TASKS, BoundConstants, Task, proxy_constants


def register_task(
    name: str,
    model: Callable[[], Any],
    dataset: Any,
    *,
    learning_rate: float,
    constants: BoundConstants | None = None,
    loss: Callable[[Any, Any], Any] | None = None,
    metric: Callable[[Any, Any], Any] | None = None,
    test_dataset: Any = None,
) -> None:
    """Make `task=name` train a torch model in this process. Υ is then only a proxy for its loss.

    If a file makes this call, `task="FILE.py:name"` works in any process. The file then runs with
    the global generators seeded, so that data which it makes up are the same in each.

    Args:
        model: Returns a fresh `torch.nn.Module` that maps a batch of inputs to one tensor.
        dataset: A torch data set of (input, target) pairs, read into memory and split 75/25. A
            random transform is drawn anew for each training batch, by the episode's seed.
        learning_rate: The task's default λ.
        constants: Υ's constants. By default they are chosen as for the image tasks, with δ² = 1.
        loss: Maps outputs and targets to a scalar tensor. By default it is the cross-entropy.
        metric: Maps the test set's outputs and targets to `info["metric"]`. By default that is
            the loss; with neither, `info["accuracy"]` takes its place.
        test_dataset: The samples to test on, without augmentation. All of `dataset` then trains.
    """
    checks.require("vision", "torch")
    import torch

    from star_env.tasks.datasets import read_examples
    from star_env.tasks.federation import torch_learner
    from star_env.tasks.seeding import repeatable
    from star_env.tasks.trial import MISFITS, TRIED, check_missing_values, class_count, first_value

    if not isinstance(name, str) or name.strip().lower() in (*BUILT_IN, "") or ":" in name:
        raise ValueError(f"A task needs a name of its own, without a colon, not {name!r}.")
    learning_rate = checks.number("learning_rate", learning_rate, 1e-12, 100)
    if isinstance(model, torch.nn.Module) or not callable(model):
        raise ValueError(
            "model must be a class or function that makes a fresh module, not a module."
        )
    try:
        examples, notes = read_examples(dataset, test_dataset)
        with repeatable(0), torch.enable_grad():  # Each process must find the same Υ₀.
            trial = model().eval()
            outputs = trial(examples.inputs[:TRIED]).as_subclass(torch.Tensor)
    except MISFITS as error:
        raise ValueError(
            "dataset must give (input tensor, target) pairs that the model maps to one tensor, "
            f"such as logits [batch, classes], and a test_dataset the same shapes: {error}"
        ) from None
    for note in notes:
        warnings.warn(f"Task {name!r}: {note}", stacklevel=2)
    targets = examples.labels
    if loss is None:
        first_loss = math.log(class_count(outputs, targets))
        examples = examples._replace(labels=targets.long())
    else:
        first_loss = first_value("loss", loss, outputs, targets)
        examples = examples._replace(loss=loss, metric=loss)
    check_missing_values(trial, examples)
    if metric is not None:
        first_value("metric", metric, outputs.detach(), examples.labels)
        examples = examples._replace(metric=metric)
    if constants is None and not 0 < first_loss < math.inf:
        raise ValueError(f"The untrained loss is {first_loss}, which cannot be Υ₀. Pass constants.")
    dimension = sum(part.numel() for part in trial.parameters() if part.requires_grad)
    TASKS[name.strip()] = Task(
        learning_rate,
        constants or proxy_constants(learning_rate, dimension, 1.0, first_loss),
        "accuracy" if loss is None and metric is None else "metric",
        partial(torch_learner, model, examples),
    )
