"""A round's decisions in physical units, and their conversion to and from the full action."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from star_env.controls.full import FULL, decoding, plain_action
from star_env.controls.system import to_values, variable_entries, variables_of
from star_env.physics.protocols import surface_protocol
from star_env.physics.state import State
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array, Complexes, Floats
from star_env.scenario import Scenario


@dataclass(frozen=True)
class Allocation:
    """One round's decisions, or with leading axes many rounds'.

    Attributes:
        power: [..., U] watts asked for. A user sends less once its energy runs out.
        reflects: [..., M] bool. Under energy splitting, the reflected share β_r² in [0, 1].
        phase: [..., M] radians. Under energy splitting, the phase of the reflection.
        transmit_phase: [..., M] radians, under energy splitting only.
        beams: [..., U, user_antennas] complex directions, with several antennas only.
        variables: The values of a system's variables by name. One that is missing has its default.
    """

    power: Floats
    reflects: Array
    phase: Floats
    transmit_phase: Floats | None = None
    beams: Complexes | None = None
    variables: Mapping[str, Floats] | None = None


def from_coefficients(
    scenario: Scenario, power: Floats, coefficients: Complexes, beams: Complexes
) -> Allocation:
    """The allocation with these coefficients [..., 2, M + 1]."""
    through, back = coefficients[..., 0, :-1], coefficients[..., 1, :-1]
    reflects, phase, transmit_phase = surface_protocol(scenario).describe(through, back)
    aimed = beams if scenario.antenna_pairs > 1 else None
    return Allocation(power, reflects, phase, transmit_phase, aimed)


def to_action(scenario: Scenario, allocation: Allocation) -> Floats:
    """The float32 action of `control="full"` that carries out an allocation."""
    lead = checks.numeric_array("power", allocation.power).shape[:-1]
    power = checks.finite_array("power", allocation.power, (*lead, scenario.users))
    load = power / scenario.peak_power
    if load.min(initial=0) < -1e-9 or load.max(initial=0) > 1 + 1e-6:
        raise ValueError(
            f"power must be in watts, from 0 to the peak of {scenario.peak_power.max():.6g}, "
            f"but ranges from {power.min():.6g} to {power.max():.6g}."
        )

    def by_element(name: str) -> Floats:
        value = getattr(allocation, name)
        return checks.finite_array(name, value, (*lead, scenario.elements)).astype(float)

    share = by_element("reflects")
    if share.min(initial=0) < 0 or share.max(initial=0) > 1:
        raise ValueError("reflects must be true or false, or a share from 0 to 1.")
    transmit_phase = None if allocation.transmit_phase is None else by_element("transmit_phase")
    blocks = [2 * np.clip(load, 0, 1) ** 0.25 - 1]
    blocks += surface_protocol(scenario).encode(share, by_element("phase"), transmit_phase)
    if scenario.antenna_pairs > 1:
        shape = *lead, scenario.users, scenario.user_antennas
        beams = checks.finite_array("beams", allocation.beams, shape, "fiuc")
        beams = beams / np.maximum(np.linalg.norm(beams, axis=-1, keepdims=True), 1e-300)
        blocks.append(np.stack([beams.real, beams.imag], axis=-1).reshape(*lead, -1))
    blocks += variable_entries(scenario, allocation.variables, lead)
    return np.concatenate(blocks, axis=-1).astype(np.float32)


def round_action(
    scenario: Scenario, power: Floats, peak: Floats, coefficients: Complexes, beams: Complexes
) -> Floats:
    """`to_action` for a solver's own round, which in the usual case needs no checks."""
    if scenario.protocol == "switch" and scenario.antenna_pairs == 1 and not scenario.system:
        return plain_action(power, peak, coefficients)
    return to_action(scenario, from_coefficients(scenario, power, coefficients, beams))


def to_allocation(scenario: Scenario, action: Array) -> Allocation:
    """What an action of `control="full"` asks for. Phases come back in [-π, π]."""
    lead = checks.numeric_array("action", action).shape[:-1]
    fields = FULL.action_fields(scenario)
    action = checks.finite_array("action", action, (*lead, fields.size))
    rows = np.array(np.clip(action, -1, 1).reshape(-1, action.shape[-1]), float, order="C")
    state = State.allocate(scenario, len(rows))
    for stage in decoding(scenario, rows, state):
        stage()
    parts = state.asked, state.coefficients, state.beams
    power, coefficients, beams = (part.reshape(*lead, *part.shape[1:]) for part in parts)
    entries = fields.read(rows)
    variables = {
        name: to_values(variable, entries[name]).reshape(lead + variable.shape(scenario))
        for name, variable in variables_of(scenario).items()
    }
    allocation = from_coefficients(scenario, power, coefficients, beams)
    return replace(allocation, variables=variables or None)
