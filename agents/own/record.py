"""The record that stands for any user's algorithm. It is named by its function, and not listed."""

from agents.algorithm import Algorithm, layered
from agents.own.agent import StoredPolicy

OWN_ALGORITHM = Algorithm(
    name="FILE.py:train",
    trainer="",  # The function runs in one piece, so `agents.own.training` takes the loop's place.
    players={"code": StoredPolicy},
    env="StarAirFL-Mix-v0",
    tuning=layered({"steps": 100_000}),
    validations=1,
    discrete_actions=True,
)
