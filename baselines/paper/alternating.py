"""`alternating`: Algorithms 1 and 2 in turn, until Υ stops falling."""

import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed, parallel_config
from rich.console import Console
from rich.progress import track
from threadpoolctl import threadpool_limits

from baselines.outcomes import Assessor, plan_loss
from baselines.paper.gradient import by_amplitudes
from baselines.paper.power import allocate_power
from baselines.paper.surface import Round, descend, highest_level
from baselines.planner import Planner
from baselines.schemes import Scheme, cancelled_surface, equal_powers
from baselines.uplink import Uplink, align, combined_channels, measured_needs
from star_env import Scenario
from star_env.physics.bound import sensitivity
from star_env.physics.levels import needs
from star_env.plumbing import checks
from star_env.plumbing.arrays import Bools, Complexes, Floats
from star_env.plumbing.cores import core_count

MAX_ELEMENTS = 100
_TOLERANCE = 1e-3  # Of log Υ_T.


class _Iterate(NamedTuple):
    loss: float
    surfaces: Complexes
    uplink: Uplink
    power: Floats
    terms: tuple[Floats, Floats]


class Alternating(Planner):
    """The paper's optimiser, or one of its benchmarks on the same two algorithms.

    With several antennas it is the three-block alternation that the paper outlines: surface,
    MMSE receivers, and transmit beams with their powers.

    Args:
        iterations: The most alternations after the starting point.
        workers: Processes over which rounds are spread; -1 for all cores.
        progress: Whether to show progress bars on a terminal.
    """

    solver = "sdr"

    def __init__(
        self,
        scheme: Scheme,
        iterations: int = 5,
        workers: int = -1,
        progress: bool = True,
        rates: str = "minimum",
    ) -> None:
        super().__init__(scheme, rates)
        self.iterations = checks.whole("iterations", iterations, 0, 1000)
        self.workers = core_count("workers", workers)
        self.progress = checks.flag("progress", progress)

    def check(self, scenario: Scenario) -> None:
        super().check(scenario)
        if self.scheme.surface == "none" or not scenario.elements:
            return
        if scenario.protocol != "switch" or scenario.phase_bits:
            raise ValueError(
                "The SDR solver needs mode switching with continuous phases. Use fast, or a "
                "benchmark scheme with solver='fast'."
            )
        if scenario.elements > MAX_ELEMENTS:
            raise ValueError(
                f"The SDR solver takes at most {MAX_ELEMENTS} elements, not {scenario.elements}. "
                "Use fast, or a benchmark scheme with solver='fast'."
            )

    def solve(
        self, scenario: Scenario, links: Complexes, sides: Bools
    ) -> tuple[Complexes, Uplink, Floats]:
        turns = self.scheme.turns(scenario, links)
        with threadpool_limits(1):
            best = self._alternate(scenario, links * turns[:, None, None], sides)
        self.notes = [f"{note} ({count}×)" for note, count in Counter(self.notes).items()]
        if self.notes:
            warnings.warn(" ".join(self.notes), RuntimeWarning, stacklevel=2)
        return best.surfaces * turns[:, None], best.uplink, best.power

    def _alternate(self, scenario: Scenario, links: Complexes, sides: Bools) -> _Iterate:
        def completed(surfaces: Complexes, fallback: Floats | None = None) -> _Iterate:
            uplink = align(scenario, combined_channels(links, sides, surfaces))
            options = [
                self._power_step(scenario, uplink),
                *([] if fallback is None else [fallback]),
            ]
            return min(
                (_judge(scenario, surfaces, uplink, power) for power in options),
                key=lambda it: it.loss,
            )

        if self.scheme.surface == "none" or not scenario.elements:
            best = completed(cancelled_surface(scenario, links, sides))
            self.history.append(best.loss)
            return best

        def rounds(iteration: int) -> list[Round]:
            return [
                Round(scenario, self.scheme, links[t], sides[t], (iteration, t))
                for t in range(len(links))
            ]

        fixed = equal_powers(scenario) if self.scheme.equal_power else None
        need = needs(scenario) / (scenario.peak_power if fixed is None else fixed)
        best = completed(
            self._map("Starting surfaces", highest_level, [(one, need, fixed) for one in rounds(0)])
        )
        self.history.append(best.loss)
        for iteration in range(1, self.iterations + 1):
            step = self._surface_step if scenario.antenna_pairs == 1 else self._beam_aware_step
            trial = completed(step(f"Alternation {iteration}", rounds(iteration), best), best.power)
            gained = best.loss - trial.loss
            best = trial if gained > 0 else best
            self.history.append(best.loss)
            if gained < _TOLERANCE:
                break
        return best

    def _power_step(self, scenario: Scenario, uplink: Uplink) -> Floats:
        if self.scheme.equal_power:
            return np.tile(equal_powers(scenario), (scenario.rounds, 1))
        return allocate_power(scenario, uplink, self.notes)[0]

    def _surface_step(self, label: str, rounds: list[Round], now: _Iterate) -> Complexes:
        scenario = rounds[0].scenario
        _, slopes = by_amplitudes(
            scenario, np.sqrt(now.uplink.gain * now.power[:, scenario.noma_users :])
        )
        weights = zip(
            scenario.learning_rates(),
            *sensitivity(scenario.constants.initial_gap, *now.terms),
            strict=True,
        )
        return self._map(
            label, descend, list(zip(rounds, now.surfaces, now.power, slopes, weights, strict=True))
        )

    def _beam_aware_step(self, label: str, rounds: list[Round], now: _Iterate) -> Complexes:
        """Favour the users whom the present beams and receivers leave short of power."""
        scenario = rounds[0].scenario
        levels, need = measured_needs(scenario, now.uplink)
        surfaces = self._map(
            label, highest_level, list(zip(rounds, need / scenario.peak_power, strict=True))
        )
        links, sides = (
            np.stack([one.links for one in rounds]),
            np.stack([one.sides for one in rounds]),
        )
        uplink = align(scenario, combined_channels(links, sides, surfaces))
        assess = Assessor(scenario, scenario.rounds)
        old, new = (
            assess(one.combined, one.beams, now.power).order_cost for one in (now.uplink, uplink)
        )
        better = (new < old) | ((new == old) & (measured_needs(scenario, uplink)[0] > levels))
        return np.where(better[:, None, None], surfaces, now.surfaces)

    def _map(
        self,
        label: str,
        solve: Callable[..., tuple[Complexes, list[str]]],
        jobs: Sequence[tuple[Any, ...]],
    ) -> Complexes:
        console = Console(stderr=True)
        hidden = not (self.progress and console.is_terminal)
        surfaces = []
        with parallel_config("loky", inner_max_num_threads=1):
            results = Parallel(self.workers, return_as="generator")(
                delayed(solve)(*job) for job in jobs
            )
            for surface, notes in track(
                results, label, len(jobs), console=console, transient=True, disable=hidden
            ):
                surfaces.append(surface)
                self.notes += notes
        return np.stack(surfaces)


def _judge(scenario: Scenario, surfaces: Complexes, uplink: Uplink, power: Floats) -> _Iterate:
    loss, terms = plan_loss(scenario, uplink, power)
    return _Iterate(loss, surfaces, uplink, power, terms)
