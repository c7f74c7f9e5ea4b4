"""star-net, trained by gradients through the physics, and fine-tuned by PPO."""

from dataclasses import replace
from pathlib import Path

from agents.algorithm import Algorithm, Shipped, layered
from agents.legacy.star_net.agent import SearchingStarNet, StarNet

_WEIGHTS = Path(__file__).with_name("star-net.safetensors")

STAR_NET = Algorithm(
    name="star-net",
    trainer="agents.legacy.star_net.trainer:StarNetTrainer",
    players={"star-net": StarNet},
    env="StarAirFL-v0",
    support=replace(StarNet.scenario_support, objective="refused"),
    takes_start=True,
    tuning=layered({"steps": 896_000}),
    shipped={
        # train --algorithm star-net --out runs/star-net
        "star-net": Shipped(
            about="A structured network for the full control, trained on StarAirFL-v0.",
            files=[_WEIGHTS],
        ),
        "star-net+search": Shipped(
            about="online, with a further search from star-net's surface.",
            files=[_WEIGHTS],
            player=SearchingStarNet,
        ),
        # train --algorithm star-net --env StarAirFL-Mobile-v0 --start runs/star-net
        #   --steps 384000 --validations 10
        "star-net-mobile": Shipped(
            about="star-net, trained further on StarAirFL-Mobile-v0.",
            files=[_WEIGHTS.with_stem("star-net-mobile")],
        ),
    },
)

STAR_NET_PPO = replace(
    STAR_NET,
    name="star-net-ppo",
    trainer="agents.legacy.star_net.sb3:StarNetPpoTrainer",
    support=StarNet.scenario_support,
    uses_sb3=True,
    default_start="star-net",
    tuning=layered(
        {
            "steps": 32_000,
            "n_envs": 8,
            "gamma": 0.5,
            "gae_lambda": 0.5,
            "learning_rate": 1e-6,
            "n_steps": 200,
            "batch_size": 400,
            "n_epochs": 2,
        }
    ),
    shipped={},
)
