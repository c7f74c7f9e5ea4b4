"""The named parts of a flat observation or action."""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces


class Field(NamedTuple):
    """A part's shape, the bounds on its entries, and the names of its axes."""

    shape: tuple[int, ...]
    low: float = -1.0
    high: float = 1.0
    axes: tuple[str | None, ...] = ()


class Fields:
    """Named parts that follow one another. One that the scenario lacks is there, and empty.

    Attributes:
        shapes: Each part's shape, in their order.
        axes: A name for each axis of each part. "users", "noma_users", "airfl_users" and
            "elements" run over those. An axis without a name has None.
        slices: Where each part lies in the flat array.
        size: The number of entries in all.
    """

    def __init__(self, **parts: Field) -> None:
        self.parts = parts
        self.shapes = {name: part.shape for name, part in parts.items()}
        self.axes = {
            name: (*part.axes, *[None] * (len(part.shape) - len(part.axes)))
            for name, part in parts.items()
        }
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, shape in self.shapes.items():
            self.slices[name] = slice(self.size, self.size + math.prod(shape))
            self.size = self.slices[name].stop

    def read(self, flat: Any) -> dict[str, Any]:
        """Views by name of a numpy array or torch tensor [..., size], with the same batch axes."""
        shape = tuple(getattr(flat, "shape", ()))
        if shape[-1:] != (self.size,):
            raise ValueError(
                f"These fields need an array or tensor of shape (..., {self.size}), not "
                f"{shape or type(flat).__name__}. Ask for the fields of the scenario that it is "
                "from, with its control."
            )
        views = {name: flat[..., where] for name, where in self.slices.items()}
        for name, own in self.shapes.items():
            if len(own) > 1:
                views[name] = views[name].reshape(shape[:-1] + own)
        return views

    def box(self) -> spaces.Box:
        """The Gymnasium space of the flat array."""
        sizes = [math.prod(shape) for shape in self.shapes.values()]
        bounds = np.array([(part.low, part.high) for part in self.parts.values()], np.float32)
        return spaces.Box(np.repeat(bounds[:, 0], sizes), np.repeat(bounds[:, 1], sizes))

    def __repr__(self) -> str:
        return f"Fields({', '.join(f'{name}={shape}' for name, shape in self.shapes.items())})"
