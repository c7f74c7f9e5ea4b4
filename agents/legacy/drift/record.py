"""drift-es: an evolution strategy on corrections to a drift-plus-penalty quadratic."""

from pathlib import Path

from agents.algorithm import Algorithm, Shipped, layered
from agents.legacy.drift.agent import DriftAgent

DRIFT_ES = Algorithm(
    name="drift-es",
    trainer="agents.legacy.drift.trainer:DriftTrainer",
    players={"drift": DriftAgent},
    env="StarAirFL-Dynamic-v0",
    support=DriftAgent.scenario_support,
    tuning=layered({"steps": 768_000}),
    shipped={
        # train --algorithm drift-es --seed 1 --validations 10
        "drift-es": Shipped(
            about="lyapunov's solver with a learned value, trained on StarAirFL-Dynamic-v0.",
            files=[Path(__file__).with_name("drift-es.safetensors")],
        )
    },
)
