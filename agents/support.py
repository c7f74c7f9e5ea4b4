"""The scenarios that the torch physics and star-net cover."""

from star_env import Scenario


def check_single_antenna_switching(scenario: Scenario, subject: str) -> None:
    needed = {"bs_antennas": 1, "user_antennas": 1, "protocol": "switch", "phase_bits": None}
    for name, value in needed.items():
        if getattr(scenario, name) != value:
            raise ValueError(f"{subject} needs {name}={value!r}, not {getattr(scenario, name)!r}.")
