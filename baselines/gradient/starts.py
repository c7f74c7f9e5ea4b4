"""Where descents start."""

import math

import torch
from torch import Tensor

from baselines.gradient.problem import Batch, Decisions
from baselines.gradient.surfaces import Surfaces, unit
from star_env.physics.levels import least_level
from star_env.systems.parts import above_zero


def random_start(
    batch: Batch, surfaces: Surfaces, starts: int, generator: torch.Generator
) -> Decisions:
    """Random surfaces, beams and variables. Every other start has the binary defaults."""
    problem, scenario = batch.problem, batch.problem.scenario
    shape = len(batch.rounds), starts

    def normal(*sizes: int) -> Tensor:
        return torch.randn(*shape, *sizes, dtype=torch.complex128, generator=generator)

    def uniform(size: int) -> Tensor:
        return torch.rand(*shape, size, dtype=torch.float64, generator=generator)

    entries = torch.zeros(*shape, problem.size, dtype=torch.float64)
    for name, variable in problem.variables.items():
        own = entries[..., problem.columns[name]]
        if variable.binary:
            own[...] = 1.6 * uniform(own.shape[-1]) - 0.6
            own[:, ::2] = 1 if variable.usual == variable.high else -1
        else:
            own[...] = uniform(1) - 0.5 + uniform(1) * (uniform(own.shape[-1]) - 0.5)
    sinrs = problem.least_sinrs
    if problem.rewards_rates:
        sinrs = sinrs.clamp(min=-2) + 3 * uniform(scenario.noma_users) ** 2
    entries[..., problem.parts["sinrs"]] = sinrs
    entries[..., problem.parts["level"]] = math.log(2 * least_level(scenario))
    start = Decisions(
        surface=surfaces.relaxed(normal(2, scenario.elements), batch.rounds),
        beams=unit(normal(scenario.user_antennas, scenario.users)),
        entries=entries,
    )
    # Where the users have power to spare, the level starts as high as they afford.
    power = batch.powered(batch.open(start), entries).power
    spare = (torch.tensor(scenario.average_power) / above_zero(power)).amin(-1, keepdim=True)
    share = uniform(1) ** 2 if problem.rewards_rates else 1  # Rates gain from a low level.
    entries[..., problem.parts["level"]] += share * spare.log().nan_to_num(0).relu()
    return start


def perturbed(
    known: Decisions, batch: Batch, surfaces: Surfaces, starts: int, generator: torch.Generator
) -> Decisions:
    """Starts near decisions [R, 1], each with about two elements or binary variables drawn anew."""
    problem = batch.problem
    fresh = random_start(batch, surfaces, starts, generator)
    start = known.map(lambda part: part.repeat_interleave(starts, 1))
    chance = min(2 / max(problem.scenario.elements, 1), 0.5)
    redrawn = torch.rand(fresh.surface[..., :1, :].shape, generator=generator) < chance
    flipped = problem.binary & (torch.rand(fresh.entries.shape, generator=generator) < chance / 2)
    if problem.rewards_rates:  # Another surface may favour another user.
        start.entries[:, starts // 2 :] = fresh.entries[:, starts // 2 :]
    return start._replace(
        surface=torch.where(redrawn, fresh.surface, start.surface),
        entries=torch.where(flipped, -start.entries, start.entries),
    )
