"""Gradients through an unrolled feedback loop."""

import torch
from torch import Tensor

_MOST_GROWTH = 3.0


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
