"""Warnings about keywords that are set, and have no effect beside the others."""

from collections.abc import Iterator
from typing import Any

from star_env.plumbing import checks
from star_env.scenario import DEFAULTS, Scenario
from star_env.tasks.catalogue import BUILT_IN, find_task

_DIRECT = "direct_exponent", "blockage_db"
_CASCADE = (
    "surface_y",
    "surface_gain_db",
    "rician_factor",
    "user_surface_exponent",
    "surface_bs_exponent",
)
_PLACING = "bs_position", "user_radius", "reference_loss_db", "path_loss_exponent"
_OF_NOMA = "min_rate", "rate_weight", "buffer", "sic_residue"
_OF_AIRFL = "max_mse", "decay_offset", "batch_size", "local_steps", "symbols", "bound"


def _idle(scenario: Scenario) -> Iterator[tuple[bool, str, tuple[str, ...]]]:
    """Whether a cause holds, the cause, and the keywords that it leaves without effect."""
    own_exponents = scenario.user_surface_exponent, scenario.surface_bs_exponent
    own_direct = scenario.direct_exponent is not None or not scenario.direct_link
    task = f"with task={scenario.task!r}"
    still = not (scenario.speed or scenario.channel_model)
    yield bool(scenario.channel_file), "with a channel_file", (*_DIRECT, *_CASCADE, *_PLACING)
    yield not scenario.channel_file, "without a channel_file", ("channel_episodes",)
    yield still, "without a speed", ("carrier_ghz", "round_seconds")
    yield still and bool(scenario.user_positions), "with user_positions", ("user_radius",)
    yield not scenario.direct_link, "with direct_link=False", _DIRECT
    yield not scenario.elements, "with elements=0", (*_CASCADE, "protocol")
    yield (
        not scenario.elements and scenario.control != "discrete",
        "with elements=0",
        ("phase_bits",),
    )
    yield own_direct and None not in own_exponents, "where each link has its own", _PLACING[-1:]
    yield not find_task(scenario.task).score, task, ("accuracy_every", "data_dir", "device")
    yield scenario.task not in BUILT_IN, task, ("data_dir",)
    yield scenario.task == "none", task, ("batch_size", "symbols", "local_steps")
    yield scenario.partition != "dirichlet", "without partition='dirichlet'", ("dirichlet_alpha",)
    yield not scenario.battery_rounds, "without battery_rounds", ("harvest_dwell",)
    yield not scenario.noma_users, "with noma_users=0", _OF_NOMA
    yield not scenario.airfl_users, "with airfl_users=0", _OF_AIRFL
    yield not scenario.airfl_users and scenario.task != "none", "with airfl_users=0", ("task",)
    yield not scenario.objective, "without an objective", ("objective_weight",)
    yield not scenario.buffer, "without a buffer", ("traffic_dwell",)


def caution(scenario: Scenario) -> None:
    """A keyword at its default counts as not set, so that a whole stored scenario passes."""
    if scenario.system:
        checks.require("train", "torch")
        from star_env.systems.loading import check_parameters

        check_parameters(scenario)
    causes = {name: cause for holds, cause, names in _idle(scenario) if holds for name in names}
    for name, cause in causes.items():
        if getattr(scenario, name) != DEFAULTS[name]:
            checks.ignored(f"{name} has no effect {cause}. Omit it.")
    if (scenario.average_power > scenario.peak_power).any():
        checks.ignored(
            "average_power_dbm is above peak_power_dbm, so only the peak limits the power. "
            "Lower the one or raise the other."
        )


def caution_about_options(options: dict[str, Any] | None, *known: str) -> None:
    for name in (options or {}).keys() - {*known}:
        checks.ignored(f"{checks.unknown('reset option', name, known)} It is ignored.")
