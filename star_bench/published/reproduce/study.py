"""What the figures share: the schemes, and running them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from star_bench.comparison import prepare, run_all
from star_bench.results import Results
from star_bench.run.jobs import Runner
from star_bench.sweeps.grid import Over
from star_bench.sweeps.plan import SweepPlan
from star_bench.sweeps.results import Sweep
from star_env import EVALUATION_SEEDS

BENCHMARK, PAPER = ENVS = "StarAirFL-v0", "StarAirFL-Paper-v0"
PROPOSED = "STAR-RIS"
SCHEMES = {
    PROPOSED: "fast",
    "conventional-ris": "conventional-ris:solver=fast",
    "random-ris": "random-ris:solver=fast",
    "equal-power": "equal-power:solver=fast",
}

_SEED = EVALUATION_SEEDS[0]
_Key = TypeVar("_Key")


@dataclass(frozen=True)
class Case:
    env: str
    policies: Mapping[str, str]
    episodes: int
    keywords: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Study:
    """`cifar_rounds` sets the size of the one experiment that takes hours."""

    runner: Runner
    store: Path
    quick: bool = False
    cifar_rounds: int = 200

    def episodes(self, full: int) -> int:
        return min(full, 2) if self.quick else full

    @property
    def _shorter(self) -> dict[str, Any]:
        return {"rounds": 40} if self.quick else {}

    def _keywords(self, case: Case) -> dict[str, Any]:
        return self._shorter | dict(case.keywords)

    def sweep(self, label: str, case: Case, over: Over) -> Sweep:
        plan = SweepPlan(case.policies, over, case.env, case.episodes, _SEED, self._keywords(case))
        return plan.run(label, self.runner, self.store, tolerant=False)

    def run(self, label: str, cases: Mapping[_Key, Case]) -> dict[_Key, Results]:
        comparisons = [
            prepare(case.policies, case.env, case.episodes, _SEED, self._keywords(case))
            for case in cases.values()
        ]
        return dict(zip(cases, run_all(label, comparisons, self.runner, self.store), strict=True))
