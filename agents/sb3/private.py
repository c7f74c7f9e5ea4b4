"""What we need of an SB3 model that it does not offer in public. A test fails if any goes."""

from typing import Any


def last_observation(model: Any) -> Any:
    """What the model saw last in training, behind all wrappers. None if it never trained."""
    return getattr(model, "_last_obs", None)


def updates(model: Any) -> int:
    """TD3 delays its actor by this count, so resuming needs it."""
    return int(model._n_updates)


def set_updates(model: Any, count: int) -> None:
    model._n_updates = count
