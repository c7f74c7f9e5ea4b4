"""Your own objective and your own fading: an agent, the solver, and a figure against correlation.

The solver optimises the objective too, so it is a fair rival. On the command line, the figure is

    star-airfl sweep --env StarAirFL-Surface-v0 --policies online,matched --metric objective \
        --set objective=FILE.py:fair_rates reward=none channel_model=FILE.py:nakagami \
        --over parameters.rho=0..0.9:0.3
"""

import sys
from typing import Any

import numpy as np

import agents
import star_bench
import star_env


def fair_rates(scenario: star_env.Scenario, outcome: Any) -> Any:
    """The geometric mean of the NOMA users' rates, for a batch of outcomes."""
    return np.prod(outcome.rates, axis=1) ** (1 / scenario.noma_users)


def nakagami(scenario: star_env.Scenario, generator: np.random.Generator) -> star_env.Channels:
    """Nakagami fading with m = 2, in which neighbouring elements' powers correlate by rho²."""
    layout = star_env.draw_layout(scenario, generator)
    index = np.arange(scenario.elements + 1)
    rho = scenario.parameters.get("rho", 0.7)
    mixing = np.linalg.cholesky(rho ** np.abs(index[:, None] - index))
    mixing[-1] = index == index[-1]  # The last link is the direct one, which fades by itself.
    parts = generator.standard_normal((4, scenario.rounds, scenario.users, len(index))) @ mixing.T
    fading = np.sqrt(np.mean(parts**2, axis=0)) * np.exp(1j * np.arctan2(parts[0], parts[1]))
    cascade = layout.cascade[..., None] * fading[..., :-1]
    return star_env.Channels(layout.direct * fading[..., -1], cascade, layout.reflected)


if __name__ == "__main__":
    quick = "--quick" in sys.argv
    env = "StarAirFL-Mix-v0"
    keywords: dict[str, Any] = {
        "objective": f"{__file__}:fair_rates",
        "objective_weight": 0.1,
        "channel_model": f"{__file__}:nakagami",
        "rounds": 10 if quick else 200,
    }
    settings = agents.TrainSettings(
        env=env,
        keywords=keywords,
        steps=400 if quick else 200_000,
        hyperparameters={"n_envs": 2} if quick else {},
        validations=4,
        validation_episodes=5,
    )
    agents.train(settings, "runs/fair", overwrite=True)
    swept = star_bench.sweep(
        {"PPO": "runs/fair", "Untrained": "runs/fair/untrained.safetensors", "Solver": "online"},
        {"parameters.rho": [0.7] if quick else [0.0, 0.4, 0.7, 0.9]},
        env,
        metric="objective",
        episodes=2 if quick else 10,
        out="runs/fair-by-correlation",
        **keywords,
    )
    for row in swept.at(**{"parameters.rho": 0.7}).shown[:-1]:
        print(f"{row.name:<10} {row.mean('objective'):.2f}, {row.mean('feasible'):.0%} feasible")
