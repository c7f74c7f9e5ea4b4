"""The scenarios that the torch physics and the structured networks cover."""

from typing import Any

from baselines.policy import refuse_dynamics
from star_env import Scenario


def _check(scenario: Scenario, subject: str, **needed: Any) -> None:
    for name, value in needed.items():
        if getattr(scenario, name) != value:
            raise ValueError(f"{subject} needs {name}={value!r}, not {getattr(scenario, name)!r}.")


def check_single_antenna(scenario: Scenario, subject: str) -> None:
    _check(scenario, subject, bs_antennas=1, user_antennas=1)


def check_surface_control(scenario: Scenario, subject: str) -> None:
    _check(scenario, subject, control="surface", bs_antennas=1, user_antennas=1)


def check_single_antenna_switching(scenario: Scenario, subject: str) -> None:
    refuse_dynamics(scenario, subject)
    _check(scenario, subject, bs_antennas=1, user_antennas=1, protocol="switch", phase_bits=None)


def check_supply(scenario: Scenario, subject: str) -> None:
    if not (scenario.battery_rounds and scenario.buffer):
        raise ValueError(f"{subject} needs battery_rounds and buffer, as StarAirFL-Dynamic-v0 has.")
