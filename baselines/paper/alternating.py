"""`alternating`: the paper's Algorithms 1 and 2 in turn, by semidefinite relaxation (SDR).

1. The paper names no starting point, and at fixed powers its surface step cannot move far. So the
   penalty SDR first maximises each round's level in the decoding order. An adaptive order is taken
   from the fast solver's search.
2. Algorithm 1 sets all rounds' powers (`power`). It takes first-order steps, and can stall in very
   short episodes.
3. Algorithm 2 linearises log Υ_T in the gains, so that the rounds separate and run in parallel
   (`surface`). A round's surface changes only if a Gaussian draw is truly better.
4. Steps 2 and 3 repeat until they gain less than 0.001 in return.

Gains are scaled to order 1 in each round, since raw ones near 10⁻⁷ defeat the convex solvers. If
one fails and so does each retry, the step is skipped with a note.
"""

import warnings
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from rich.console import Console
from rich.progress import track
from threadpoolctl import threadpool_limits

from baselines.fast.surface.search import SurfaceSearch
from baselines.outcomes import Assessor, plan_loss
from baselines.paper.gradient import by_amplitudes
from baselines.paper.power import allocate_as_printed, allocate_power
from baselines.paper.refinements import PRINTED, Refinements
from baselines.paper.surface import Round, descend, highest_level, plain_surface
from baselines.planner import SchemePlanner
from baselines.schemes import Scheme, cancelled_surface, equal_powers
from baselines.support import Support
from baselines.uplink import FixedUplink, align, combined_channels, decoded_users, measured_needs
from star_env import Scenario
from star_env.physics.levels import needs_in_rounds
from star_env.plumbing import checks
from star_env.plumbing.arrays import Bools, Complexes, Floats, Ints
from star_env.plumbing.cores import core_count, worker_processes

_SUPPORT = Support(
    name="The SDR solver",
    system="ignored",
    batteries_and_queues="refused",
    without_noma_users=False,
    without_airfl_users=False,
    objective="ignored",
    instead="Use fast, or a benchmark scheme with solver='fast'.",
)
_RELAXATION = replace(_SUPPORT, protocols=("switch",), phase_bits=False, most_elements=100)
_AS_PRINTED = Support(name="printed=True", several_antennas=False, instead="Omit printed.")
_TOLERANCE = 1e-3  # Of log Υ_T.
_ORDER_EFFORT = 4.0


class _Iterate(NamedTuple):
    loss: float
    surfaces: Complexes
    uplink: FixedUplink
    power: Floats
    by_contraction: Floats  # [T]
    by_floor: Floats  # [T]


class Alternating(SchemePlanner):
    """The paper's optimiser, or one of its benchmarks on the same two algorithms.

    With several antennas it is the three-block alternation that the paper outlines: surface,
    MMSE receivers, and transmit beams with their powers. The transmit step is ours, in place of the
    zero-forcing and SDR that it mentions. The SDR raises the Frobenius gains of the users whom the
    beams leave short.

    Args:
        iterations: The most alternations after the starting point.
        workers: Processes over which rounds are spread; -1 for all cores.
        progress: Whether to show progress bars on a terminal.
        printed: Whether to run the algorithms as the paper prints them, without our refinements.
    """

    solver = "sdr"
    scenario_support = _SUPPORT

    def __init__(
        self,
        scheme: Scheme,
        iterations: int = 5,
        workers: int = -1,
        progress: bool = True,
        rates: str = "minimum",
        printed: bool = False,
    ) -> None:
        super().__init__(scheme, rates)
        self.iterations = checks.whole("iterations", iterations, 0, 1000)
        self.workers = core_count("workers", workers)
        self.progress = checks.flag("progress", progress)
        self.refinements = PRINTED if checks.flag("printed", printed) else Refinements()

    def check(self, scenario: Scenario) -> None:
        super().check(scenario)
        if self.refinements == PRINTED:
            _AS_PRINTED.check(scenario)
        if self.scheme.surface != "none" and scenario.elements:
            _RELAXATION.check(scenario)

    def solve(
        self, scenario: Scenario, links: Complexes, sides: Bools
    ) -> tuple[Complexes, FixedUplink, Floats]:
        turns = self.scheme.turns(scenario, links)
        with threadpool_limits(1):
            best = self._alternate(scenario, links * turns[:, None, None], sides)
        self.notes = [f"{note} ({count}×)" for note, count in Counter(self.notes).items()]
        if self.notes:
            warnings.warn(" ".join(self.notes), RuntimeWarning, stacklevel=2)
        return best.surfaces * turns[:, None], best.uplink, best.power

    def _alternate(self, scenario: Scenario, links: Complexes, sides: Bools) -> _Iterate:
        def completed(surfaces: Complexes, before: Floats, fall_back: bool = False) -> _Iterate:
            uplink = align(scenario, combined_channels(links, sides, surfaces))
            options = [self._power_step(scenario, uplink, before), *[before] * fall_back]
            judged = (_judge(scenario, surfaces, uplink, power) for power in options)
            return min(judged, key=lambda iterate: iterate.loss)

        def rounds(iteration: int, ranked: Ints) -> list[Round]:
            return [
                Round(scenario, self.scheme, links[t], sides[t], (iteration, t), ranked[t], refined)
                for t in range(len(links))
            ]

        refined = self.refinements
        even = np.tile(equal_powers(scenario), (scenario.rounds, 1))
        without_surface = self.scheme.surface == "none" or not scenario.elements
        if without_surface:
            surfaces = cancelled_surface(scenario, links, sides)
        elif refined.start:
            surfaces = self._start(rounds(0, self._first_orders(scenario, links, sides)))
        else:
            surfaces = np.tile(plain_surface(scenario.elements), (scenario.rounds, 1, 1))
        best = now = completed(surfaces, even)
        self.history.append(best.loss)
        step = self._surface_step if scenario.antenna_pairs == 1 else self._beam_aware_step
        for iteration in range(1, 1 + self.iterations * (not without_surface)):
            problems = rounds(iteration, decoded_users(now.uplink))
            surfaces = step(f"Alternation {iteration}", problems, now)
            trial = completed(surfaces, now.power, fall_back=refined.keeping)
            best = trial if trial.loss < best.loss else best
            before = now
            now = best if refined.keeping else trial
            self.history.append(now.loss)
            if abs(before.loss - now.loss) < _TOLERANCE:
                break
        return best

    def _first_orders(self, scenario: Scenario, links: Complexes, sides: Bools) -> Ints:
        """[T, U] the users by place. The N! adaptive orders are too many for an SDR each."""
        if not scenario.adaptive:
            return np.tile(np.arange(scenario.users), (len(links), 1))
        search = SurfaceSearch(scenario, self.scheme)
        scaled = links * scenario.noise_power**-0.5
        surfaces = search(scaled, sides, np.zeros(sides.shape), np.full(len(links), _ORDER_EFFORT))
        return decoded_users(align(scenario, combined_channels(links, sides, surfaces)))

    def _start(self, rounds: list[Round]) -> Complexes:
        scenario = rounds[0].scenario
        fixed = equal_powers(scenario) if self.scheme.equal_power else None
        needs = needs_in_rounds(scenario, np.stack([one.ranked for one in rounds]))
        needs /= scenario.peak_power if fixed is None else fixed
        jobs = list(map(delayed(partial(highest_level, power=fixed)), rounds, needs))
        return self._in_parallel("Starting surfaces", jobs)

    def _power_step(self, scenario: Scenario, uplink: FixedUplink, before: Floats) -> Floats:
        if self.scheme.equal_power:
            return before
        if self.refinements.radius:
            return allocate_power(scenario, uplink, self.notes)[0]
        return allocate_as_printed(scenario, uplink, before, self.notes)

    def _surface_step(self, label: str, rounds: list[Round], now: _Iterate) -> Complexes:
        scenario = rounds[0].scenario
        amplitudes = np.sqrt(now.uplink.gain * now.power[:, scenario.noma_users :])
        _, slopes = by_amplitudes(scenario, amplitudes)
        weights = zip(scenario.learning_rates(), now.by_contraction, now.by_floor, strict=True)
        jobs = list(map(delayed(descend), rounds, now.surfaces, now.power, slopes, weights))
        return self._in_parallel(label, jobs)

    def _beam_aware_step(self, label: str, rounds: list[Round], now: _Iterate) -> Complexes:
        """Favour the users whom the present beams and receivers leave short of power."""
        scenario = rounds[0].scenario
        levels, need = measured_needs(scenario, now.uplink)
        jobs = list(map(delayed(highest_level), rounds, need / scenario.peak_power))
        surfaces = self._in_parallel(label, jobs)
        links = np.stack([one.links for one in rounds])
        sides = np.stack([one.sides for one in rounds])
        uplink = align(scenario, combined_channels(links, sides, surfaces))
        assess = Assessor(scenario, scenario.rounds)
        old, new = (
            assess(one.combined, one.beams, now.power).order_cost for one in (now.uplink, uplink)
        )
        better = (new < old) | ((new == old) & (measured_needs(scenario, uplink)[0] > levels))
        return np.where(better[:, None, None], surfaces, now.surfaces)

    def _in_parallel(self, label: str, jobs: list[Any]) -> Complexes:
        """Each of joblib's `jobs` gives one round's surface, and notes."""
        console = Console(stderr=True)
        hidden = not (self.progress and console.is_terminal)
        surfaces = []
        with worker_processes():
            results = Parallel(self.workers, return_as="generator")(jobs)
            for surface, notes in track(
                results, label, len(jobs), console=console, transient=True, disable=hidden
            ):
                surfaces.append(surface)
                self.notes += notes
        return np.stack(surfaces)


def _judge(scenario: Scenario, surfaces: Complexes, uplink: FixedUplink, power: Floats) -> _Iterate:
    loss, (by_contraction, by_floor) = plan_loss(scenario, uplink, power)
    return _Iterate(loss, surfaces, uplink, power, by_contraction, by_floor)
