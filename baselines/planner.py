"""Policies that plan a whole episode from its channels, and their saved plans."""

import json
import zipfile
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from baselines.policy import Policy, not_reset, unwrap
from baselines.rates import RULES, raise_rates
from baselines.schemes import Scheme
from baselines.support import Support
from baselines.uplink import FixedUplink
from star_env import (
    Allocation,
    Channels,
    Scenario,
    StarAirFLEnv,
    evaluate,
    to_action,
    to_allocation,
)
from star_env.allocation import from_coefficients
from star_env.channels.record import to_links
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array, Bools, Complexes, Floats
from star_env.plumbing.files import PathLike, atomic, differences, parse_stamped, stamp

PLAN_FORMAT = 1
SOLVER_VERSIONS = {"sdr": 2, "fast": 3}
"""Raise a solver's version when it would plan differently."""

MAX_PLAN_BYTES = 2**32

_NO_EFFECT_ON_PLANS = ("data_dir", "device", "accuracy_every")


@dataclass(frozen=True)
class _Planned:
    scenario: Scenario
    seed: int
    first_direct: Complexes  # Tells apart the episodes that follow from one seed.
    actions: Floats


class PlanFollower(Policy):
    """Plays the actions of a plan in turn.

    Attributes:
        history: The plan's loss (minus its return) after each iteration. It can rise only under
            `printed=True`, whose plan is the best iterate.
        notes: Solver failures and retries, if there were any.
    """

    causal = False

    def __init__(self) -> None:
        self.history: list[float] = []
        self.notes: list[str] = []
        self._plan: _Planned | None = None
        self._env: StarAirFLEnv | None = None
        self._round = 0

    def __call__(self, observation: Array) -> Array:
        if self._plan is None or self._env is None or self._round >= len(self._plan.actions):
            raise not_reset()
        self._round += 1
        return np.array(self._plan.actions[self._round - 1])

    @property
    def plan(self) -> Allocation:
        """All rounds' allocations, with a leading T axis."""
        if self._plan is None:
            raise not_reset()
        return to_allocation(self._plan.scenario, self._plan.actions)

    @property
    def infeasible_rounds(self) -> int:
        """How many rounds of the plan violate a constraint."""
        if self._env is None:
            raise not_reset()
        played = evaluate(self._env.scenario, self._env.episode_channels(), self.plan)
        return int((~played["feasible"]).sum())

    def save(self, path: PathLike) -> None:
        """Write the plan for `load_plan`."""
        if self._plan is None:
            raise not_reset()
        about = stamp("plan", PLAN_FORMAT) | {
            "scenario": self._plan.scenario.keywords(),
            "seed": self._plan.seed,
            "solver": self.solver,
            "solver_version": self._solver_version(),
            "history": self.history,
            "notes": self.notes,
        }
        with atomic(path) as scratch, scratch.open("wb") as file:
            arrays = {"first_direct": self._plan.first_direct, "actions": self._plan.actions}
            np.savez_compressed(file, allow_pickle=False, about=json.dumps(about), **arrays)

    def _solver_version(self) -> int:
        return SOLVER_VERSIONS.get(self.solver, 1)

    def _begin(self, env: StarAirFLEnv, plan: _Planned) -> None:
        self._env = env
        self._plan = plan
        self._round = 0


class Planner(PlanFollower):
    """A policy that plans in `reset`, from all of the episode's channels. Implement `make_plan`.

    It gets `plan`, `infeasible_rounds` and `save`. Its `history` and `notes` appear in results.
    """

    scenario_support = Support(batteries_and_queues="refused")

    @abstractmethod
    def make_plan(self, scenario: Scenario, channels: Channels) -> Allocation:
        """The allocations of all rounds. Both they and the channels have a leading T axis."""

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        inner = unwrap(env)
        scenario = inner.scenario
        channels = inner.episode_channels()
        self.history = []
        self.notes = []
        self._plan = None
        self._env = None
        first_direct = channels.direct[0].copy()
        actions = to_action(scenario, self.make_plan(scenario, channels))
        if actions.shape[:-1] != (scenario.rounds,):
            raise ValueError(f"The plan needs a leading axis of {scenario.rounds} rounds.")
        self._begin(inner, _Planned(scenario, inner.np_random_seed, first_direct, actions))


class RestrictedPlanner(Planner):
    """A planner that chooses only what its scheme leaves free."""

    def __init__(self, scheme: Scheme) -> None:
        super().__init__()
        self.scheme = scheme

    def adapt(self, scenario: Scenario) -> Scenario:
        if self.scheme.surface == "none" and scenario.drawn:
            scenario = scenario.replace(elements=0)  # The direct links do not depend on M.
        return super().adapt(scenario)

    def check(self, scenario: Scenario) -> None:
        super().check(scenario)
        self.scheme.check(scenario)
        if (size := self.plan_bytes(scenario)) > MAX_PLAN_BYTES:
            raise ValueError(
                f"Planning this episode would take about {size / 2**30:.1f} GiB, and the limit is "
                f"{MAX_PLAN_BYTES // 2**30} GiB. Use fewer rounds, users or elements, or online."
            )

    def plan_bytes(self, scenario: Scenario) -> int:
        """It holds four copies of the links, a dozen surfaces and about 400 options a round."""
        columns = scenario.elements + 1
        pairs = scenario.antenna_pairs
        users = scenario.users
        complexes = 4 * users * pairs * columns + 24 * columns
        reals = 400 * (users + 3) + 4 * scenario.noma_users * users * (pairs > 1)
        return scenario.rounds * (16 * complexes + 8 * reals)


class SchemePlanner(RestrictedPlanner):
    """What the two solvers of the paper's round share."""

    def __init__(self, scheme: Scheme, rates: str) -> None:
        super().__init__(scheme)
        self.rates = checks.choice("rates", rates, RULES)
        if scheme.equal_power and self.rates != "minimum":
            raise ValueError(f"rates={self.rates!r} needs free powers. Omit it for equal-power.")

    def seeks_rate(self, scenario: Scenario) -> bool:
        """Whether it optimises the reward's part from `rate_weight`."""
        return False

    def check(self, scenario: Scenario) -> None:
        super().check(scenario)
        if self.rates != "minimum":
            rule = Support(
                name=f"rates={self.rates!r}",
                several_antennas=False,
                sic_residue=False,
                without_noma_users=False,
                without_airfl_users=False,
                objective="refused",
            )
            rule.check(scenario)

    def make_plan(self, scenario: Scenario, channels: Channels) -> Allocation:
        if scenario.rate_weight and not self.seeks_rate(scenario):
            scenario = scenario.replace(rate_weight=0)
            self.notes.append("It does not optimise rate_weight, and is only scored with it.")
        links, sides = to_links(scenario, channels)
        coefficients, uplink, power = self.solve(scenario, links, sides)
        if self.rates != "minimum":
            power = raise_rates(scenario, uplink, power, self.rates)
        return from_coefficients(scenario, power, coefficients, uplink.beams)

    @abstractmethod
    def solve(
        self, scenario: Scenario, links: Complexes, sides: Bools
    ) -> tuple[Complexes, FixedUplink, Floats]:
        """From links [T, U, A, M + 1]: coefficients [T, 2, M + 1], uplink and powers [T, U]."""


class _SavedPlan(PlanFollower):
    def __init__(self, about: dict[str, Any], first_direct: Complexes, actions: Floats) -> None:
        super().__init__()
        self.solver = about["solver"]
        self.history = about["history"]
        self.notes = about["notes"]
        self._version: int = about["solver_version"]
        note = f"Planned by version {self._version} of the {self.solver} solver."
        if self._version != SOLVER_VERSIONS.get(self.solver, 1) and note not in self.notes:
            self.notes.append(note)
        scenario = Scenario.from_stored(about["scenario"])
        self._saved = self._plan = _Planned(scenario, about["seed"], first_direct, actions)

    def _solver_version(self) -> int:
        return self._version

    def check(self, scenario: Scenario) -> None:
        saved = self._saved.scenario.keywords()
        now = scenario.keywords() | {name: saved[name] for name in _NO_EFFECT_ON_PLANS}
        if changed := differences(saved, now):
            raise ValueError(f"This plan is for another scenario: {changed}. Plan again.")

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        inner = unwrap(env)
        saved = self._saved
        direct = inner.episode_channels().direct[0]
        same_channels = np.allclose(direct, saved.first_direct, rtol=1e-9, atol=0)
        if inner.np_random_seed != saved.seed or not same_channels:
            raise ValueError(
                f"This plan is for another episode, one of seed {saved.seed}. "
                f"Call env.reset(seed={saved.seed}), or plan again."
            )
        self._begin(inner, saved)


def load_plan(path: PathLike, *, any_solver_version: bool = False) -> PlanFollower:
    """A policy that replays a saved plan, and refuses any other scenario or episode.

    A plan is only actions, so it opens whatever `any_solver_version` is. If another version of
    the solver planned it, its `notes` say which.
    """
    try:
        with np.load(path, allow_pickle=False) as stored:
            text = str(stored["about"])
            first_direct = stored["first_direct"]
            actions = stored["actions"]
    except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
        raise ValueError(
            f"{path} is damaged or is no saved plan. Plan and save it again."
        ) from None
    return _SavedPlan(parse_stamped(text, path, "plan", PLAN_FORMAT), first_direct, actions)
