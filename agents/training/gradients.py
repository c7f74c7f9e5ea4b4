"""Keeping gradients within bounds, in an optimiser's step and through an unrolled loop."""

import torch
from torch import Tensor

_MOST_GROWTH = 3.0


def descend(
    optimiser: torch.optim.Optimizer, loss: Tensor, learning_rate: float, most_norm: float
) -> float:
    """Step on each group's clipped gradient, unless one is not finite. Returns the loss."""
    optimiser.zero_grad()
    loss.backward()
    norms = []
    for group in optimiser.param_groups:
        group["lr"] = learning_rate
        norms.append(torch.nn.utils.clip_grad_norm_(group["params"], most_norm))
    if all(norm.isfinite() for norm in norms):
        optimiser.step()
    return loss.item()


class GradientLimiter:
    """Limits how much each sample's gradient may grow on its way back through the layers.

    In a few samples the unrolled loop is chaotic, and their gradients would drown the rest.
    Without this limit, or at a higher learning rate than its own, star-net's training diverges.
    """

    def __init__(self) -> None:
        self._limit: Tensor | None = None

    def __call__(self, field: Tensor) -> Tensor:
        if field.requires_grad:
            field.register_hook(self._limited)
        return field

    def _limited(self, gradient: Tensor) -> Tensor:
        norms = torch.linalg.vector_norm(gradient, dim=(1, 2), keepdim=True)
        if self._limit is None:
            self._limit = _MOST_GROWTH * norms
        return gradient * (self._limit / (norms + 1e-30)).clamp(max=1)
