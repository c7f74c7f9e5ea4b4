"""A system's variables as fields of the action, and its links as fields of the observation."""

import math
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from star_env.controls.fields import Field, Fields
from star_env.plumbing import checks
from star_env.plumbing.arrays import Floats
from star_env.plumbing.jit import Stage
from star_env.scenario import Scenario
from star_env.systems import interface

if TYPE_CHECKING:
    from star_env.systems.parts import Variable
    from star_env.systems.stages import BoundSystem

_MOST_BELS = 20.0


def variables_of(scenario: Scenario) -> dict[str, "Variable"]:
    return interface(scenario).variables if scenario.system else {}


def variable_fields(scenario: Scenario, by_element: bool) -> dict[str, Field]:
    """Without `by_element`, one entry sets a variable for all elements."""
    fields = {}
    for name, variable in variables_of(scenario).items():
        single = variable.per == "round" or (variable.per == "element" and not by_element)
        own = Field(variable.shape(scenario), axes=(f"{variable.per}s",))
        fields[name] = Field((1,)) if single else own
    return fields


def link_fields(scenario: Scenario, by_element: bool) -> dict[str, Field]:
    """NAME_level is log₁₀ of a link's RMS over σ/√P̄, and NAME is the link over its RMS.

    A link whose first axis is the users' has an RMS for each. NAME needs `by_element`.
    """
    fields = {}
    for name, link in (interface(scenario).links if scenario.system else {}).items():
        shape = tuple(link.shape)
        axes: list[str | None] = [None] * len(shape)
        if shape[-1:] == (scenario.elements,):
            axes[-1] = "elements"
        if shape[:1] == (scenario.users,) and (len(shape) > 1 or not axes[0]):
            axes[0] = "users"
        by_user = axes[:1] == ["users"]
        levels = Field(shape[:1], axes=("users",)) if by_user else Field((1,))
        fields[f"{name}_level"] = levels._replace(low=-_MOST_BELS, high=_MOST_BELS)
        if by_element:
            most = math.sqrt(math.prod(shape[by_user:])) + 1e-3
            fields[name] = Field((*shape, 2), -most, most, axes=(*axes, "complex"))
    return fields


def joined(scenario: Scenario, *groups: dict[str, Field]) -> Fields:
    names = [name for group in groups for name in group]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(
                f"system={scenario.system!r} has a variable or link named {name!r}, which is a "
                f"field of control={scenario.control!r}. Rename it."
            )
    return Fields(**{name: field for group in groups for name, field in group.items()})


def _to_entries(variable: "Variable", values: Floats | float) -> Floats:
    return 2 * (np.asarray(values, float) - variable.low) / (variable.high - variable.low or 1) - 1


def default_entries(scenario: Scenario) -> dict[str, Floats]:
    """The one entry that asks for each variable's default, under any control."""
    return {name: _to_entries(one, one.usual) for name, one in variables_of(scenario).items()}


def variable_entries(
    scenario: Scenario, values: Mapping[str, Floats] | None = None, lead: tuple[int, ...] = ()
) -> list[Floats]:
    """The blocks [*lead, n] that end an action of `full` or `surface`, and ask for these values.

    A variable without a value gets its default.
    """
    variables = variables_of(scenario)
    values = values or {}
    for name in values.keys() - variables.keys():
        raise checks.unknown(f"variable of system={scenario.system!r}", name, variables)
    blocks = []
    for name, variable in variables.items():
        own = variable.shape(scenario)
        given = values.get(name, np.full(lead + own, variable.usual))
        entries = _to_entries(variable, checks.finite_array(name, given, lead + own))
        between = variable.binary and (np.abs(entries) < 1 - 1e-5).any()
        if between or (np.abs(entries) > 1 + 1e-5).any():
            allowed = "{:g} or {:g}" if variable.binary else "from {:g} to {:g}"
            raise ValueError(f"{name} must be {allowed.format(variable.low, variable.high)}.")
        blocks.append(entries.clip(-1, 1).reshape(*lead, math.prod(own)))
    return blocks


def to_values(variable: "Variable", entries: Floats) -> Floats:
    place = entries > 0 if variable.binary else (entries + 1) / 2
    return variable.low + place * float(variable.high - variable.low)


def read_variables(system: "BoundSystem", fields: Fields, action: Floats) -> None:
    for name, variable in system.interface.variables.items():
        values = to_values(variable, action[:, fields.slices[name]])
        system.variables[name][...] = values[:, 0] if variable.per == "round" else values


def _observe_links(system: "BoundSystem", fields: Fields, unit: float, observation: Floats) -> None:
    for name in system.interface.links:
        (groups,) = fields.shapes[f"{name}_level"]
        link = system.state.more[name].astype(complex).reshape(len(observation), groups, -1)
        parts = link.view(float)
        power = np.square(parts).sum(-1) / max(link.shape[-1], 1)
        rms = np.sqrt(np.maximum(power, 1e-300))
        levels = np.log10(rms / unit).clip(-_MOST_BELS, _MOST_BELS)
        observation[:, fields.slices[f"{name}_level"]] = levels
        if name in fields.slices:
            observation[:, fields.slices[name]] = (parts / rms[..., None]).reshape(len(link), -1)


def observing_links(system: "BoundSystem", fields: Fields, observation: Floats) -> Stage:
    unit = math.sqrt(system.scenario.noise_power / system.scenario.average_power.mean())
    return partial(_observe_links, system, fields, unit, observation)
