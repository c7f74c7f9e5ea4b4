"""Algorithm 2: one round's surface by penalty SDR and Gaussian randomisation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from baselines.outcomes import Assessor, Outcomes
from baselines.paper.lifting import Lifting, ModesOnly, TwoSides
from baselines.paper.refinements import Refinements
from baselines.paper.relaxation import GainProgram, relax, relax_as_printed
from baselines.schemes import Scheme
from star_env import Scenario
from star_env.physics.levels import least_level, sinr_targets
from star_env.plumbing.arrays import Bools, Complexes, Floats, Ints

_DRAWS = 300
_MARGINS = (1.05, 1.4)  # Randomisation blurs the gains. A miss is retried with more room.
_STEP_MARGIN = 1.02
_TRUST = 1.15
_SLACK_PRICE = 10.0

_Rows = tuple[Floats, Floats]
_Ranking = Callable[[Outcomes, Floats], tuple[Floats, Floats]]
"""From surfaces' outcomes and gains: their violations, and the values that break ties."""


@dataclass(frozen=True)
class Round:
    """One round's problem. It is small, so that it can be sent to a worker."""

    scenario: Scenario
    scheme: Scheme
    links: Complexes  # [U, A, M + 1]
    sides: Bools  # [U]
    seed: tuple[int, int]
    ranked: Ints  # [U], the users in the decoding order that the surface is to meet
    refinements: Refinements = Refinements()  # noqa: RUF009  It is immutable.

    def gains(self, surfaces: Complexes) -> Floats:
        """[D, U] under surfaces [D, 2, M + 1]."""
        combined = np.einsum("uam,dum->dua", self.links, surfaces[:, self.sides.astype(int)])
        gains: Floats = (np.abs(combined) ** 2).sum(axis=-1)
        return gains


def plain_surface(elements: int) -> Complexes:
    """[2, M + 1]: the first half of the elements reflects, and all phases are 0."""
    reflects = np.arange(elements) < elements / 2
    return np.array([[*~reflects, 1], [*reflects, 1]], complex)


class _Rounding:
    """Solves relaxations, and keeps the best of the surfaces drawn from all their solutions."""

    def __init__(self, problem: Round, power: Floats, ranking: _Ranking) -> None:
        self._problem = problem
        self._power = power
        self._ranking = ranking
        # The order depends on the gains alone, so one antenna serves to judge it for several.
        self._assess = Assessor(problem.scenario.replace(bs_antennas=1, user_antennas=1), _DRAWS)
        self._generator = np.random.default_rng(problem.seed)
        # The plain surface stands only if every solve fails.
        self.rank, self.surface = (np.inf, np.inf), plain_surface(problem.scenario.elements)
        self.notes: list[str] = []

    def consider(self, surfaces: Complexes) -> tuple[tuple[float, float], Complexes]:
        gains = self._problem.gains(surfaces)
        outcomes = self._assess(np.sqrt(gains)[..., None] + 0j, np.ones(1, complex), self._power)
        violations, values = self._ranking(outcomes, gains)
        pick = np.lexsort((values, violations))[0]
        if (violations[pick], values[pick]) < self.rank:
            self.rank, self.surface = (violations[pick], values[pick]), surfaces[pick]
        return (violations[pick], values[pick]), surfaces[pick]

    def _follow(self, lifting: Lifting, program: GainProgram) -> Complexes:
        solutions = relax if self._problem.refinements.rounding else relax_as_printed
        drawn = [
            self.consider(lifting.randomise(x, _DRAWS, self._generator))
            for x, _ in solutions(lifting, program, self.notes)
        ]
        return min(drawn, key=lambda ranked: ranked[0])[1] if drawn else self.surface

    def solve(self, program: GainProgram, links: Complexes, sides: Bools) -> None:
        """The program's gains are those of these links."""
        problem = self._problem
        if problem.scheme.surface == "random":
            self._follow(ModesOnly(links, sides), program)
            return
        reflects = problem.scheme.fixed_modes(problem.scenario.elements)
        if reflects is None:
            reflects = self._follow(TwoSides(links, sides), program)[1, :-1] != 0
            if not problem.refinements.rounding:
                return
        # Fixed modes are the limit χ → ∞, which a large χ would reach only roughly.
        self._follow(TwoSides(links, sides, reflects), program)


def _order_rows(problem: Round, margin: float) -> _Rows:
    """rows·gains ≤ 0 if each NOMA user is `margin` times as strong as the next.

    Under the adaptive order, the AirFL users may be stronger.
    """
    scenario = problem.scenario
    pick = np.eye(scenario.users)[problem.ranked]
    following = np.arange(1, scenario.noma_users if scenario.adaptive else scenario.users)
    stronger = np.minimum(following - 1, scenario.noma_users - 1)
    return margin * pick[following] - pick[stronger], np.zeros(len(following))


def _qos_rows(problem: Round, snr: Floats, margin: float) -> _Rows:
    """rows·gains ≤ limits if all rates are met, where `snr` [U] is each user's at unit gain."""
    scenario = problem.scenario
    place = np.argsort(problem.ranked)
    noma = scenario.noma_users
    targets = sinr_targets(scenario) * margin
    rows = np.where(place > place[:noma, None], 1.0, scenario.sic_residue) * targets[:, None] * snr
    rows[range(noma), range(noma)] = -snr[:noma]
    size = np.maximum(np.abs(rows).max(axis=1), targets) + 1e-12
    return rows / size[:, None], -targets / size


def _program(cost: Floats, hard: list[_Rows], soft: list[_Rows]) -> GainProgram:
    """Soft rows may be violated at a price, since some rounds cannot be feasible."""
    slacks = sum(len(limits) for _, limits in soft)
    padded = [np.pad(rows, ((0, 0), (0, len(cost) - rows.shape[1]))) for rows, _ in hard + soft]
    limits = np.concatenate([limits for _, limits in hard + soft])
    slack_columns = -np.eye(len(limits))[:, len(limits) - slacks :]
    rows = np.hstack([np.vstack(padded), slack_columns])
    return GainProgram(np.append(cost, np.full(slacks, _SLACK_PRICE)), rows, limits)


def level_program(
    problem: Round, need: Floats, margin: float, power: Floats | None = None
) -> tuple[GainProgram, float]:
    """Maximise the extra S, subject to gain ≥ S·need / max(need) and the order.

    At fixed powers, the surface must also meet the rates and keep the AirFL users level.
    Also returns the unit of gain, a rough guess at the neediest user's.
    """
    scenario = problem.scenario
    users = scenario.users
    noma = scenario.noma_users
    need = need / need.max()
    amplitudes = np.abs(problem.links)
    reach = ((amplitudes[..., -1] + amplitudes[..., :-1].sum(axis=-1) / 3) ** 2).sum(axis=-1)
    unit = max(float((reach / np.maximum(need, 1e-9)).min()), 1e-9 * reach.max(), 1e-200)
    floors = np.hstack([-np.eye(users), need[:, None]])
    soft = [_order_rows(problem, margin)]
    if power is not None:
        floors = floors[noma:]
        soft.append((-floors * np.append(np.ones(users), margin), np.zeros(len(floors))))
        soft.append(_qos_rows(problem, power * unit / scenario.noise_power, margin))
    return _program(np.append(np.zeros(users), -1), [(floors, np.zeros(len(floors)))], soft), unit


def highest_level(
    problem: Round, need: Floats, power: Floats | None = None
) -> tuple[Complexes, list[str]]:
    """The starting surface [2, M + 1]: the highest level in the decoding order.

    `need` [U] is the SNR per watt that a unit of level takes.
    """
    scenario = problem.scenario

    def ranking(outcomes: Outcomes, gains: Floats) -> tuple[Floats, Floats]:
        level = (gains / np.maximum(need, 1e-200)).min(axis=1) / scenario.noise_power
        # Below the least level, the MSE or a rate must give way.
        short = np.maximum(1 - level / least_level(scenario), 0) / scenario.noma_users
        return outcomes.order_cost + (short if power is None else outcomes.power_cost), -level

    rounding = _Rounding(problem, scenario.peak_power if power is None else power, ranking)
    for margin in _MARGINS:
        program, unit = level_program(problem, need, margin, power)
        rounding.solve(program, problem.links / unit**0.5, problem.sides)
        if rounding.rank[0] == 0:
            break
    return rounding.surface, rounding.notes


def _trust_region(scenario: Scenario, now: Floats, amplitude: Floats) -> list[_Rows]:
    """The AirFL gains stay near `now` [K], where the MSE limit s ≥ 1 - Kε₀ is nearly linear."""
    relative = np.eye(scenario.users)[scenario.noma_users :] / now[:, None]
    trust = np.vstack([relative, -relative]), np.repeat([_TRUST, -1 / _TRUST], len(now))
    weight = amplitude * amplitude.sum() / ((amplitude**2).sum() + 1)  # s = Σϖ/K
    by_relative = weight * (1 - weight) / len(now)
    room = weight.mean() - (1 - len(now) * scenario.max_mse) - by_relative.sum()
    return [trust, (-(by_relative @ relative)[None], np.array([room]))]


def _lemma_1(problem: Round, surface: Complexes, power: Floats) -> tuple[Complexes, float]:
    """Links [K, 1, M + 1] whose gains are |ϖ - 1|², and the most that those may sum to.

    The receive gain and the users' phases are held as they are, which overstates the MSE.
    """
    scenario = problem.scenario
    noma = scenario.noma_users
    links = problem.links[noma:] * np.sqrt(power[noma:] / scenario.noise_power)[:, None, None]
    arrival = np.einsum("km,km->k", links[:, 0], surface[problem.sides[noma:].astype(int)])
    of_noma = (problem.gains(surface[None])[0] * power)[:noma].sum()
    floor = 1 + scenario.sic_residue * of_noma / scenario.noise_power
    gain = np.abs(arrival).sum() / ((np.abs(arrival) ** 2).sum() + floor)
    errors = links * (gain * np.exp(-1j * np.angle(arrival)))[:, None, None]
    errors[..., -1] -= 1
    return errors, scenario.max_mse * scenario.airfl_users**2 - gain**2 * floor


def descend(
    problem: Round,
    surface: Complexes,
    power: Floats,
    slope: Floats,
    weights: tuple[float, float, float],
) -> tuple[Complexes, list[str]]:
    """A step of Algorithm 2 at fixed powers.

    `slope` [K] is the derivative of log Υ_T by the AirFL amplitudes. `weights` has the round's
    learning rate and the derivatives of log Υ_T by its Λ₃ and Λ₄.
    """
    scenario = problem.scenario
    users, noma = scenario.users, scenario.noma_users
    gains = problem.gains(surface[None])[0]
    unit = max(float(gains[:noma].max()), 1e-3 * gains.max(), 1e-200)
    now = np.maximum(gains / unit, 1e-6)[noma:]
    snr = power * unit / scenario.noise_power
    amplitude = np.sqrt(snr[noma:] * now)

    by_log_gain = slope * amplitude
    cost = np.append(np.zeros(noma), by_log_gain / (np.abs(by_log_gain).sum() + 1e-300) / now)
    links = problem.links / unit**0.5
    sides = problem.sides
    refined = problem.refinements
    limits = [_order_rows(problem, _STEP_MARGIN), _qos_rows(problem, snr, _STEP_MARGIN)]
    if refined.region:
        limits = [*_trust_region(scenario, now, amplitude), *limits]
    else:
        errors, limit = _lemma_1(problem, surface, power)
        links, sides = np.concatenate([links, errors]), np.append(sides, sides[noma:])
        cost = np.append(cost, np.zeros(len(errors)))
        limits.append((1.0 * (np.arange(len(cost)) >= users)[None], np.array([limit])))

    def ranking(outcomes: Outcomes, _: Floats) -> tuple[Floats, Floats]:
        learning_rate, by_contraction, by_floor = weights
        contractions, floors = outcomes.terms(scenario, np.array(learning_rate))
        learning = by_contraction * contractions + by_floor * floors
        return outcomes.power_cost + outcomes.order_cost, learning

    rounding = _Rounding(problem, power, ranking)
    rounding.surface = surface
    if refined.keeping:
        rounding.consider(surface[None])
    rounding.solve(_program(cost, [], limits), links, sides)
    return rounding.surface, rounding.notes
