"""The kinds of keyword. Each checks a value, and says in words what it accepts."""

import os
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from star_env.plumbing import checks


@dataclass(frozen=True)
class Keyword(ABC):
    """A field's annotation, from which its check, `star-airfl list` and the docs all follow."""

    meaning: str

    @abstractmethod
    def checked(self, name: str, value: Any, owner: Any) -> Any:
        """The value in its plain form. The fields of `owner` above this one are checked already."""

    @property
    @abstractmethod
    def accepts(self) -> str:
        """The range and the unit."""


@dataclass(frozen=True)
class Whole(Keyword):
    low: int
    high: int

    def checked(self, name: str, value: Any, owner: Any) -> Any:
        return checks.whole(name, value, self.low, self.high)

    @property
    def accepts(self) -> str:
        return f"{self.low:,} to {self.high:,}"


@dataclass(frozen=True)
class Real(Keyword):
    low: float
    high: float
    unit: str = ""

    def checked(self, name: str, value: Any, owner: Any) -> Any:
        return checks.number(name, value, self.low, self.high)

    @property
    def accepts(self) -> str:
        return f"{self.low:g} to {self.high:g} {self.unit}".strip()


@dataclass(frozen=True)
class PerUser(Real):
    """One number for all, or a list as long as the owner's attribute `count` says."""

    count: str = "users"

    def checked(self, name: str, value: Any, owner: Any) -> Any:
        if not checks.is_list(value):
            return checks.number(name, value, self.low, self.high)
        shape = (getattr(owner, self.count),)
        entries = checks.finite_array(f"{name}, as a list by user,", value, shape).tolist()
        return tuple(checks.number(name, entry, self.low, self.high) for entry in entries)

    @property
    def accepts(self) -> str:
        return f"{super().accepts}; one value, or a list by user"


@dataclass(frozen=True)
class Point(Real):
    """One pair (x, y) for each user."""

    def checked(self, name: str, value: Any, owner: Any) -> Any:
        points = checks.finite_array(name, value, (owner.users, 2)).tolist()
        return tuple(
            tuple(checks.number(name, part, self.low, self.high) for part in xy) for xy in points
        )

    @property
    def accepts(self) -> str:
        return f"A pair (x, y) for each user, {super().accepts}"


@dataclass(frozen=True)
class Choice(Keyword):
    options: Collection[str]

    def checked(self, name: str, value: Any, owner: Any) -> Any:
        if value is None and "none" in self.options:  # Files and flags read none as None.
            value = "none"
        return checks.choice(name, value, self.options)

    @property
    def accepts(self) -> str:
        return ", ".join(self.options)


class Flag(Keyword):
    def checked(self, name: str, value: Any, owner: Any) -> Any:
        return checks.flag(name, value)

    @property
    def accepts(self) -> str:
        return "true, false"


class Text(Keyword):
    def checked(self, name: str, value: Any, owner: Any) -> Any:
        if not isinstance(value, str | os.PathLike):
            raise ValueError(f"{name} must be text, not {value!r}.")
        return os.fspath(value)

    @property
    def accepts(self) -> str:
        return "Text"


class Location(Text):
    """A file or folder. In a config file it is relative to that file."""

    @property
    def accepts(self) -> str:
        return "A path"
