"""Reading a user's torch data sets, whose transforms may be random."""

import pickle
import random
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from star_env.tasks.federation import Examples
from star_env.tasks.seeding import repeatable

_READ_TWICE = 256  # Samples.


class _Reading(NamedTuple):
    inputs: Tensor
    targets: Tensor
    random: bool  # It drew from a global generator.
    repeats: bool


def _samples(dataset: Any, indices: Iterable[int]) -> tuple[Tensor, Tensor]:
    inputs, targets = torch.utils.data.default_collate([dataset[i] for i in indices])
    return inputs, targets


def _generator_states() -> bytes:
    legacy: Any = np.random
    return pickle.dumps([random.getstate(), legacy.get_state(), torch.get_rng_state().tolist()])


def _read(dataset: Any) -> _Reading:
    with repeatable(0):
        before = _generator_states()
        inputs, targets = _samples(dataset, range(len(dataset)))
        drew = _generator_states() != before
    with repeatable(0):
        again = _samples(dataset, range(min(len(dataset), _READ_TWICE)))
    repeats = all(
        torch.allclose(first[:_READ_TWICE], second, rtol=0, atol=0, equal_nan=True)
        for first, second in zip((inputs, targets), again, strict=True)
    )
    return _Reading(inputs, targets, random=drew, repeats=repeats)


def read_examples(dataset: Any, test_dataset: Any) -> tuple[Examples, list[str]]:
    """The samples, and warnings about them. Without a `test_dataset`, a split is tested."""
    training = test = _read(dataset)
    examples = Examples(training.inputs, training.targets, torch.nn.Identity())
    if training.random:
        examples = examples._replace(redraw=partial(_samples, dataset))
    if test_dataset is not None:
        test = _read(test_dataset)
        examples = examples._replace(
            inputs=torch.cat([training.inputs, test.inputs]),
            labels=torch.cat([training.targets, test.targets]),
            tested=len(test.targets),
        )
    notes = []
    if test.random:
        notes.append(
            "the test samples go through a random transform, so the score is that on one augmented "
            "draw of them. Pass a test_dataset without it."
        )
    if not (training.repeats and test.repeats):
        notes.append(
            "the data set draws from a generator of its own, which no episode's seed reaches. Draw "
            "from torch's, numpy's or Python's global one, so that results repeat and each batch "
            "is augmented anew."
        )
    return examples, notes
