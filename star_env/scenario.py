"""The keywords of `gym.make`, checked and frozen."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from star_env import checks
from star_env.arrays import Floats
from star_env.files import stamp
from star_env.tasks.catalogue import TASKS, BoundConstants

PerUser = float | Sequence[float]
Position = Sequence[float]

MAX_COEFFICIENTS = 2**22
"""The most complex numbers in one round's channels."""

CONFIG_FORMAT = 1
PATH_KEYWORDS = ("channel_file", "data_dir")

_WHOLE = {
    "noma_users": (1, 256),
    "airfl_users": (1, 256),
    "elements": (0, 65_536),
    "rounds": (1, 1_000_000),
    "bs_antennas": (1, 64),
    "user_antennas": (1, 16),
    "phase_bits": (1, 8),
    "batch_size": (1, 10_000),
    "accuracy_every": (1, 1_000_000),
}
_REAL = {
    "surface_y": (-1e4, 1e4),
    "user_radius": (0, 1e4),
    "reference_loss_db": (-150, 0),
    "path_loss_exponent": (0, 8),
    "direct_exponent": (0, 8),
    "user_surface_exponent": (0, 8),
    "surface_bs_exponent": (0, 8),
    "rician_factor": (0, 1e9),
    "blockage_db": (0, 300),
    "surface_gain_db": (-100, 100),
    "noise_dbm": (-200, 50),
    "max_mse": (1e-12, 1e6),
    "learning_rate": (1e-12, 100),
    "decay_offset": (1e-6, 1e9),
    "cost_weight": (0, 1e6),
    "infeasible_penalty": (0, 1e6),
    "speed": (0, 200),
    "carrier_ghz": (1e-3, 1e3),
    "round_seconds": (1e-6, 10),
    "csi_error": (0, 0.99),
    "sic_residue": (0, 1),
}
_PER_USER = {"peak_power_dbm": (-100, 80), "average_power_dbm": (-100, 80), "min_rate": (0, 30)}
_CHOICES = {
    "bound": ("paper", "corrected"),
    "control": ("full", "steering", "power", "discrete"),
    "protocol": ("switch", "split", "split-coupled"),
    "reward": ("bound", "loss"),
    "symbols": ("raw", "normalised"),
    "partition": ("iid", "non-iid"),
}


def _watts(dbm: PerUser, users: int) -> Floats:
    return np.full(users, 10 ** ((np.asarray(dbm) - 30) / 10))


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Everything that defines an environment. docs/environment.md explains each keyword.

    Users 0..N-1 are NOMA users in decoding order, and the other K are AirFL users.
    """

    noma_users: int = 3
    airfl_users: int = 3
    elements: int = 20
    rounds: int = 200

    surface_y: float = 50.0
    user_radius: float = 5.0
    user_positions: Sequence[Position] | None = None
    reference_loss_db: float = -30.0
    path_loss_exponent: float = 2.2
    direct_exponent: float | None = None
    user_surface_exponent: float | None = None
    surface_bs_exponent: float | None = None
    rician_factor: float = 2.0
    direct_link: bool = True
    blockage_db: float = 0.0
    surface_gain_db: float = 30.0
    speed: float | None = None
    carrier_ghz: float = 2.4
    round_seconds: float = 0.01
    csi_error: float = 0.0
    channel_file: str | None = None

    protocol: str = "switch"
    phase_bits: int | None = None
    bs_antennas: int = 1
    user_antennas: int = 1
    sic_residue: float = 0.0
    noise_dbm: float = -70.0

    peak_power_dbm: PerUser = 23.0
    average_power_dbm: PerUser = 20.0
    min_rate: PerUser = 1.0
    max_mse: float = 0.01

    task: str = "linear"
    learning_rate: float | None = None
    decay_offset: float | None = None
    batch_size: int = 50
    symbols: str = "raw"
    partition: str = "iid"
    accuracy_every: int = 10
    data_dir: str | None = None
    device: str = "cpu"

    control: str = "full"
    bound: str = "paper"
    reward: str = "bound"
    cost_weight: float = 0.1
    infeasible_penalty: float = 0.02

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                object.__setattr__(self, field.name, self._checked(field.name, value))
        if self.learning_rate is None:
            object.__setattr__(self, "learning_rate", TASKS[self.task].learning_rate)
        self._check_combination()
        self._check_learning_rate()

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "Scenario":
        """Like `Scenario(**keywords)`, but a misspelt keyword gets a suggestion."""
        known = [field.name for field in dataclasses.fields(cls)]
        for name in keywords:
            if name not in known:
                raise checks.unknown("scenario keyword", name, known)
        return cls(**keywords)

    def keywords(self) -> dict[str, Any]:
        """All keywords, ready for JSON or `gym.make`."""
        return dataclasses.asdict(self)

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some keywords changed."""
        return self.from_keywords(self.keywords() | changes)

    @property
    def users(self) -> int:
        """U = N + K."""
        return self.noma_users + self.airfl_users

    @property
    def antenna_pairs(self) -> int:
        return self.bs_antennas * self.user_antennas

    @property
    def noise_power(self) -> float:
        """σ² in watts."""
        return float(10 ** ((self.noise_dbm - 30) / 10))

    @property
    def peak_power(self) -> Floats:
        """[U] watts."""
        return _watts(self.peak_power_dbm, self.users)

    @property
    def average_power(self) -> Floats:
        """P̄, [U] watts."""
        return _watts(self.average_power_dbm, self.users)

    @property
    def min_rates(self) -> Floats:
        """[N] bit/s/Hz."""
        return np.full(self.noma_users, self.min_rate)

    @property
    def constants(self) -> BoundConstants:
        """The task's constants in Υ."""
        return TASKS[self.task].constants

    def learning_rates(self) -> Floats:
        """λ of each round, [T]."""
        rates = np.full(self.rounds, self.learning_rate)
        if self.decay_offset is not None:
            rates *= (1 + self.decay_offset) / (np.arange(1, self.rounds + 1) + self.decay_offset)
        return rates

    def _checked(self, name: str, value: Any) -> Any:
        if name in _WHOLE:
            return checks.whole(name, value, *_WHOLE[name])
        if name in _REAL:
            return checks.number(name, value, *_REAL[name])
        if name in _CHOICES:
            return checks.choice(name, value, _CHOICES[name])
        if name == "task":  # Files and flags read an unquoted none as None.
            return checks.choice(name, "none" if value is None else value, TASKS)
        if name in _PER_USER:
            return self._per_user(name, value)
        if name == "user_positions":
            positions = checks.finite_array(name, value, (self.users, 2)).tolist()
            return tuple(tuple(checks.number(name, c, -1e4, 1e4) for c in xy) for xy in positions)
        if name == "direct_link":
            return checks.flag(name, value)
        if not isinstance(value, str | os.PathLike):
            raise ValueError(f"{name} must be text, not {value!r}.")
        return os.fspath(value)

    def _per_user(self, name: str, value: Any) -> PerUser:
        if not isinstance(value, list | tuple | np.ndarray):
            return checks.number(name, value, *_PER_USER[name])
        count = self.noma_users if name == "min_rate" else self.users
        entries = checks.finite_array(f"{name}, as a list by user,", value, (count,)).tolist()
        return tuple(checks.number(name, entry, *_PER_USER[name]) for entry in entries)

    def _check_combination(self) -> None:
        size = self.users * self.antenna_pairs * (self.elements + 1)
        if size > MAX_COEFFICIENTS:
            raise ValueError(
                f"A round would have {size:,} channel coefficients, and the limit is "
                f"{MAX_COEFFICIENTS:,}. Use fewer users, antennas or elements."
            )
        if self.control == "discrete" and self.phase_bits is None:
            raise ValueError("control='discrete' needs phase_bits, for example phase_bits=2.")
        if self.reward == "loss" and self.task == "none":
            raise ValueError("reward='loss' needs a task that trains, for example task='linear'.")
        if self.partition != "iid" and self.task in ("linear", "none"):
            raise ValueError("partition='non-iid' needs a task with labels, such as 'mnist'.")
        if self.channel_file is not None:
            for name in ("speed", "user_positions", "blockage_db"):
                if getattr(self, name):
                    raise ValueError(f"{name} shapes drawn channels. Omit it or channel_file.")

    def _check_learning_rate(self) -> None:
        """Λ₃ is least when all ϖ equal s, and is then 1 - 2μλs + curvature·(λs)²."""
        mu, smoothness = self.constants.convexity, self.constants.smoothness
        curvature = mu * smoothness / (self.airfl_users if self.bound == "paper" else 1)
        if mu * mu >= curvature:
            limit, fault = (mu - (mu * mu - curvature) ** 0.5) / curvature, "could reach 0"
        else:
            limit, fault = 2 * mu / curvature, "would reach 1 on an ideal channel"
        if self.learning_rate is not None and self.learning_rate >= limit * (1 - 1e-6):
            raise ValueError(
                f"At learning_rate={self.learning_rate:g} the bound's contraction Λ₃ {fault}. "
                f"Use a learning_rate below {limit:.4g}."
            )


def bare(scenario: Scenario) -> Scenario:
    """The same channels and spaces without a learner, for when rewards do not matter."""
    return scenario.replace(task="none", learning_rate=None, partition="iid", reward="bound")


def run_config(settings: Mapping[str, Any], scenario: Scenario) -> dict[str, Any]:
    """The content of the config.json that repeats a run from any folder."""
    keywords = scenario.keywords()
    keywords |= {key: str(Path(keywords[key]).resolve()) for key in PATH_KEYWORDS if keywords[key]}
    return stamp("config", CONFIG_FORMAT) | dict(settings) | {"scenario": keywords}
