"""surface-ppo: PPO with `SurfacePolicy`."""

from pathlib import Path

from agents.algorithm import Algorithm, Shipped, layered
from agents.legacy.surface.agent import SurfaceAgent

SURFACE_PPO = Algorithm(
    name="surface-ppo",
    trainer="agents.legacy.surface.sb3:SurfaceTrainer",
    players={"surface": SurfaceAgent},
    env="StarAirFL-Surface-v0",
    support=SurfaceAgent.scenario_support,
    uses_sb3=True,
    # In so many dimensions a second step on the same samples is clipped away, so each gets fresh
    # ones. A batch then spans a few rounds, and normalising it would hide which rounds matter.
    tuning=layered(
        {
            "steps": 512_000,
            "n_envs": 128,
            "gamma": 0.0,
            "learning_rate": 2e-3,
            "n_steps": 5,
            "batch_size": 640,
            "n_epochs": 1,
            "normalize_advantage": False,
        },
        with_supply={"gamma": 0.98, "gae_lambda": 0.8},
    ),
    shipped={
        # train --algorithm surface-ppo
        "surface-ppo": Shipped(
            about="SurfacePolicy, trained by PPO from reward alone on StarAirFL-Surface-v0.",
            files=[Path(__file__).with_name("surface-ppo.safetensors")],
        )
    },
)
