"""The kinds of keyword. Each checks a value, and says in words what it accepts."""

import os
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from star_env.plumbing import checks
from star_env.plumbing.user_code import names_code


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
    """One pair (x, y)."""

    def checked(self, name: str, value: Any, owner: Any) -> Any:
        point = checks.finite_array(f"{name}, a pair (x, y),", value, (2,)).tolist()
        return tuple(checks.number(name, part, self.low, self.high) for part in point)

    @property
    def accepts(self) -> str:
        return f"A pair (x, y), {super().accepts}"


@dataclass(frozen=True)
class Points(Real):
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


class ChoiceOrCode(Choice):
    """A known name, or a reference to a user's code. Checking one runs nothing."""

    def checked(self, name: str, value: Any, owner: Any) -> Any:
        return value if names_code(value) else super().checked(name, value, owner)

    @property
    def accepts(self) -> str:
        return f"{super().accepts}, a registered name, or FILE.py:name"


@dataclass(frozen=True)
class Code(Keyword):
    """The name of a function. A user's is looked up only when the function is needed."""

    built_in: Collection[str] = ()

    def checked(self, name: str, value: Any, owner: Any) -> Any:
        if not isinstance(value, str):
            raise ValueError(
                f"{name} must be a name, since a scenario is stored as text. Give FILE.py:name, "
                f"or call star_env.register_{name} first."
            )
        name = value.strip()
        return name.lower() if name.lower() in self.built_in else name

    @property
    def accepts(self) -> str:
        own = "registered name, module:name or FILE.py:name"
        return f"{', '.join(self.built_in)}, a {own}" if self.built_in else f"A {own}"


class NamedValues(Keyword):
    accepts = "Names with JSON values"

    def checked(self, name: str, value: Any, owner: Any) -> Any:
        if not isinstance(value, Mapping | None):
            raise ValueError(
                f"{name} must hold names with values, not {value!r}. Set one as {name}.rho=0.5."
            )
        return checks.json_value(name, value or {})


class ChoiceOrNumbers(Choice):
    """A known name, or different whole numbers from 0 on."""

    def checked(self, name: str, value: Any, owner: Any) -> Any:
        if isinstance(value, str):
            return super().checked(name, value, owner)
        numbers = checks.wholes(name, value, 0, 2**31)
        if not numbers or len(set(numbers)) < len(numbers):
            raise ValueError(f"{name} must name at least one, and each once, unlike {value!r}.")
        return tuple(numbers)

    @property
    def accepts(self) -> str:
        return f"{super().accepts}, or a list of numbers from 0"


class Flag(Keyword):
    accepts = "true, false"

    def checked(self, name: str, value: Any, owner: Any) -> Any:
        return checks.flag(name, value)


class Text(Keyword):
    accepts = "Text"

    def checked(self, name: str, value: Any, owner: Any) -> Any:
        if not isinstance(value, str | os.PathLike):
            raise ValueError(f"{name} must be text, not {value!r}.")
        return os.fspath(value)


class Location(Text):
    """A file or folder. In a config file it is relative to that file."""

    accepts = "A path"
