"""What the methods of a system take and return, and two functions for writing them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from star_env.channels.record import Channels, direct_shape, optional_shapes
from star_env.plumbing import checks
from star_env.scenario import Scenario

Fading = Callable[..., Tensor]
"""Given a shape, it draws Rayleigh fading of unit power, with the batch axes before that shape."""


def squared(value: Tensor) -> Tensor:
    """The squared magnitude of a real or complex tensor."""
    return (value * value.conj()).real if value.is_complex() else value.square()


def positive_part(value: Tensor) -> Tensor:
    """max(value, 0), with the slope 1 / (1 - value)² below 0.

    A plain clip has no slope there, so a solver that starts there never leaves. The slope fades,
    so that a term far below 0 does not draw the solver away from one that can count.
    """
    slope = (1 - value.detach().clamp(max=0)) ** -2
    return value.detach().relu() + slope * (value - value.detach())


def above_zero(value: Tensor) -> Tensor:
    """A value whose root, logarithm and inverse have finite gradients."""
    return value.clamp(min=1e-30 if value.dtype == torch.float64 else 1e-15)


@dataclass(frozen=True)
class Variable:
    """A further decision in each round. It becomes a field of the action.

    Attributes:
        per: "round" for one number [...]. "user", "noma_user", "airfl_user" and "element" add a
            last axis of that size.
        low: The value at an action entry of -1.
        high: The value at an action entry of 1.
        binary: Whether the value is `high` for a positive entry and `low` for any other. A solver
            passes values between the two while it searches.
        default: What a policy that does not know the system plays. Without one, that is the
            middle of the range, or `high` if the variable is binary.
    """

    per: Literal["round", "user", "noma_user", "airfl_user", "element"] = "round"
    low: float = 0.0
    high: float = 1.0
    binary: bool = False
    default: float | None = None

    def __post_init__(self) -> None:
        if self.per not in (kinds := ("round", "user", "noma_user", "airfl_user", "element")):
            raise checks.unknown("value of a Variable's per", self.per, kinds)
        checks.number("A Variable's low", self.low, -1e30, 1e30)
        checks.number("A Variable's high", self.high, self.low, 1e30)
        checks.number("A Variable's default", self.usual, self.low, self.high)
        if self.binary and self.usual not in (self.low, self.high):
            raise ValueError(f"A binary Variable's default is low or high, not {self.default}.")

    @property
    def usual(self) -> float:
        """The `default`, or what stands for it if there is none."""
        if self.default is not None:
            return self.default
        return self.high if self.binary else (self.low + self.high) / 2

    def shape(self, scenario: Scenario) -> tuple[int, ...]:
        """The axes that follow the batch axes."""
        return () if self.per == "round" else (getattr(scenario, f"{self.per}s"),)


class MissingLink(LookupError):
    """The links lack the two hops, the positions or a system's own link."""

    def __init__(self, name: str) -> None:
        super().__init__(f"These links have no {name!r}.")
        self.name = name


@dataclass(frozen=True)
class Links:
    """The channels as complex amplitudes. `links["name"]` is one that the system has added.

    The axes of the base station's Nr antennas and a user's Nt are there even if their size is 1.

    Attributes:
        direct: [..., U, Nr, Nt] from each user to the base station.
        cascade: [..., U, Nr, Nt, M] from each user through each element.
        reflected: [..., U] whether a user is on the base station's side of the surface.
        more: The two hops and the positions if the system reads them, and the system's own links.
    """

    direct: Tensor
    cascade: Tensor
    reflected: Tensor
    more: Mapping[str, Tensor] = field(default_factory=dict)

    @classmethod
    def of(cls, scenario: Scenario, channels: Channels) -> "Links":
        """A copy of one round's channels or of an episode's, with all that they carry."""
        lead = channels.direct.shape[: -len(direct_shape(scenario))]
        users, elements = scenario.users, scenario.elements
        direct = *lead, users, scenario.bs_antennas, scenario.user_antennas
        more = dict(getattr(channels, "own", {}))
        for name, shape in optional_shapes(scenario).items():
            if (array := getattr(channels, name, None)) is not None:
                rounds = lead if np.size(array) > math.prod(shape) else ()  # One may stand for all.
                more[name] = np.broadcast_to(np.reshape(array, rounds + shape), lead + shape)
        return cls(
            direct=torch.tensor(channels.direct.reshape(direct)),
            cascade=torch.tensor(channels.cascade.reshape(*direct, elements)),
            reflected=torch.tensor(np.broadcast_to(channels.reflected, (*lead, users))),
            more={name: torch.tensor(array) for name, array in more.items()},
        )

    def __getitem__(self, name: str) -> Tensor:
        if name not in self.more:
            raise MissingLink(name)
        return self.more[name]

    @property
    def to_surface(self) -> Tensor:
        """f, [..., U, Nt, M] from each user to each element. It includes `surface_gain_db`."""
        return self["to_surface"]

    @property
    def to_base(self) -> Tensor:
        """g, [..., Nr, M] from each element to the base station. The cascade is f · g."""
        return self["to_base"]

    @property
    def positions(self) -> Tensor:
        """[..., U, 2] where the users stand, in metres."""
        return self["positions"]

    def map(self, change: Callable[[Tensor], Tensor]) -> "Links":
        """The links with each tensor changed. `links.map(lambda link: link[t])` is round t."""
        more = {name: change(link) for name, link in self.more.items()}
        return Links(change(self.direct), change(self.cascade), change(self.reflected), more)

    def to(self, dtype: torch.dtype) -> "Links":
        """The links in the precision of this real dtype."""

        def cast(link: Tensor) -> Tensor:
            if link.is_complex():
                return link.to(dtype.to_complex())
            return link.to(dtype) if link.is_floating_point() else link

        return self.map(cast)


class Aggregation(NamedTuple):
    """The base station's estimate of the AirFL sum, which is Σ ϖₖ gₖ + z.

    Attributes:
        weights: ϖ, [..., K], real or complex.
        noise: [...] the variance of z.
    """

    weights: Tensor
    noise: Tensor
