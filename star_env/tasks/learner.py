"""What a task gives the simulator."""

from typing import Any, NamedTuple

from star_env.plumbing.jit import Stage


class Learner(NamedTuple):
    """`start` makes fresh models, and `train` applies a round. Both set the episodes' loss."""

    start: list[Stage]
    train: list[Stage]
    models: Any  # Indexed by episode.
