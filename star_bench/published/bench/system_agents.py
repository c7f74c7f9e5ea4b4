"""What tuned PPO learns on each shipped system, through the mix control and with no aid."""

import tempfile
from pathlib import Path
from typing import Any

import agents
from star_bench.comparison import compare
from star_bench.intervals import Estimate, lead_estimate, mean_estimate
from star_bench.published.bench.environment import SYSTEMS
from star_bench.report.tables import Cells, give_or_take, percent

_ENV = "StarAirFL-Surface-v0"
_QUICK: dict[str, Any] = {"steps": 640, "validations": 1, "validation_episodes": 1}


def train(system: str, algorithm: str, seed: int, work: Path, quick: bool = False) -> Path:
    """The run's folder. One that is finished is not trained again."""
    keywords = {"system": system, "control": "mix", **SYSTEMS[system]}
    settings = agents.TrainSettings(
        env=_ENV,
        keywords=keywords | ({"rounds": 10} if quick else {}),
        algorithm=algorithm,
        seed=seed,
        **(_QUICK if quick else {"validations": 4, "validation_episodes": 10}),
    )
    folder = work / f"{system}-{algorithm}-{seed}"
    agents.train(settings, folder, resume=True, progress=False)
    return folder


def _text(estimate: Estimate) -> str:
    return give_or_take(estimate.mean, estimate.half_width)


def lines(system: str, seeds: int, episodes: int, work: Path, quick: bool = False) -> Cells:
    """One line for each policy on this system."""
    runs = [train(system, "ppo", seed, work, quick) for seed in range(seeds)]
    groups = {
        "PPO": [str(run) for run in runs],
        "PPO, untrained": [str(run / "untrained.safetensors") for run in runs],
        "matched": ["matched"],
        "schedule": [str(train(system, "schedule", 0, work, quick))],
        "gradient, which sees the future": ["gradient"],
    }
    results = compare(
        {source: source for group in groups.values() for source in group},
        _ENV,
        episodes=episodes,
        store=work / "episodes",
        progress=False,
        system=system,
        rounds=10 if quick else 200,
        **SYSTEMS[system],
    )

    def table(name: str, metric: str) -> list[list[float]]:
        return [results[source].metrics[metric] for source in groups[name]]

    ours = table("PPO", "return")
    return [
        [
            f"{system}: {name}",
            _text(mean_estimate(table(name, "return"))),
            percent(mean_estimate(table(name, "feasible")).mean),
            "" if name == "PPO" else _text(lead_estimate(ours, table(name, "return"))),
        ]
        for name in groups
    ]


def system_agents(quick: bool) -> Cells:
    """Two training seeds on ten evaluation episodes; or if `quick`, a glimpse of one system."""
    seeds, episodes = (1, 2) if quick else (2, 10)
    cells = [[f"On {_ENV}", "Return", "Feasible", "PPO's lead"]]
    with tempfile.TemporaryDirectory() as work:
        for system in ["orthogonal"] if quick else SYSTEMS:
            cells += lines(system, seeds, episodes, Path(work), quick)
    return cells
