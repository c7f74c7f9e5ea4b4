"""What each of our refinements adds to the paper's algorithms."""

from pathlib import Path

import numpy as np

from baselines.paper.alternating import Alternating
from baselines.paper.refinements import Refinements
from baselines.schemes import Scheme
from star_bench.play.episodes import play
from star_bench.published.leaderboard.entries import SHORT
from star_bench.report.tables import Cells
from star_bench.run.fingerprints import of_surroundings
from star_bench.run.jobs import Job, Runner
from star_env import EVALUATION_SEEDS, Scenario

_SCENARIO = Scenario(**SHORT)


def _loss(refinements: Refinements, seed: int) -> list[float]:
    policy = Alternating(Scheme(), workers=1, progress=False)
    policy.refinements = refinements
    return [-play(policy, _SCENARIO, seed)["metrics"]["return"]]


def ablation(runner: Runner, store: Path, episodes: int) -> Cells:
    """The default's mean loss with all refinements, and without each in turn."""
    variants = {"nothing": Refinements()}
    variants |= {name: Refinements()._replace(**{name: False}) for name in Refinements._fields}
    jobs = [
        Job(_loss, (one, seed), ["refinements", one, seed, of_surroundings(_SCENARIO)])
        for one in variants.values()
        for seed in EVALUATION_SEEDS[:episodes]
    ]
    losses = np.reshape(runner.run("Refinements", jobs, store), (len(variants), -1)).mean(axis=-1)
    rows = ([name, f"{loss:.3f}"] for name, loss in zip(variants, losses, strict=True))
    return [["The default without", "Loss"], *rows]
