"""What the training loop needs of an algorithm."""

from typing import Any, Protocol

import numpy as np

from star_env.plumbing.arrays import Array


class Trainer(Protocol):
    """Trains in iterations. Each depends only on the state and its index, so resuming is exact.

    It is made as `Trainer(settings, tuned)`, and works with `tuned | settings.hyperparameters`.
    """

    iterations: int
    steps_per_iteration: int

    def iteration(self, index: int) -> dict[str, float]:
        """Train on, and return figures for the log."""

    def export(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The network's description and weights, as `Saved` holds them."""

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values only, so that loading them runs no code."""

    def load_state_dict(self, state: dict[str, Any]) -> None: ...


def training_seed(seed: int, iteration: int) -> int:
    """A seed in [2³⁰, 2³¹), far from the evaluation and validation episodes."""
    return int(np.random.default_rng([seed, iteration]).integers(2**30, 2**31))
