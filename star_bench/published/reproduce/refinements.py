"""What each of our refinements adds to the paper's algorithms."""

from pathlib import Path

import numpy as np

from baselines.paper.alternating import Alternating
from baselines.paper.refinements import PRINTED, Refinements
from baselines.schemes import Scheme
from star_bench.episodes import play
from star_bench.fingerprints import of_surroundings
from star_bench.jobs import Job, Runner
from star_bench.published.leaderboard.entries import SHORT
from star_bench.report.tables import Cells
from star_env import EVALUATION_SEEDS, Scenario

_SCENARIO = Scenario(**SHORT)


def _loss(refinements: Refinements, seed: int) -> list[float]:
    policy = Alternating(Scheme(), workers=1, progress=False)
    policy.refinements = refinements
    return [-play(policy, _SCENARIO, seed)["metrics"]["return"]]


def worths(runner: Runner, store: Path, episodes: int) -> Cells:
    """The mean loss of the default without each refinement, and as printed with it alone."""
    variants = {
        "all or none": (Refinements(), PRINTED),
        **{
            name: (Refinements()._replace(**{name: False}), PRINTED._replace(**{name: True}))
            for name in Refinements._fields
        },
    }
    jobs = [
        Job(_loss, (one, seed), ["refinements", one, seed, of_surroundings(_SCENARIO)])
        for pair in variants.values()
        for one in pair
        for seed in EVALUATION_SEEDS[:episodes]
    ]
    losses = np.reshape(runner.run("Refinements", jobs, store), (len(variants), 2, -1)).mean(
        axis=-1
    )
    return [
        ["Refinement", "The default without it", "Printed, with it alone"],
        *(
            [name, *(f"{loss:.3f}" for loss in pair)]
            for name, pair in zip(variants, losses, strict=True)
        ),
    ]
