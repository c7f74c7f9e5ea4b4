"""The record of `schedule`."""

from agents.algorithm import Algorithm, layered
from agents.schedule.agent import ScheduleAgent

SCHEDULE = Algorithm(
    name="schedule",
    trainer="agents.schedule.trainer:ScheduleTrainer",
    players={"schedule": ScheduleAgent},
    env="StarAirFL-v0",
    support=ScheduleAgent.scenario_support,
    validations=10,
    tuning=layered(
        {
            "steps": 192_000,
            # Shares of the rounds played. Late rounds make the return, so most knots are there.
            "knots": [0.0, 0.5, 0.65, 0.8, 0.9, 0.95, 1.0],
            "population": 32,
            "noise_std": 0.4,
        }
    ),
)
