"""schedule: it reads only the clock, its search learns, and it resumes exactly."""

import numpy as np
import pytest

import agents
from agents.saved import Saved
from agents.schedule.agent import ScheduleAgent
from agents.schedule.trainer import ScheduleTrainer
from star_env import scenario_of
from star_env.controls import observation_fields
from tests.helpers import play


def settings(steps=200, hyperparameters=None, **keywords):
    return agents.TrainSettings(
        algorithm="schedule",
        keywords={"rounds": 10, "task": "none"} | keywords,
        steps=steps,
        validations=2,
        validation_episodes=2,
        hyperparameters={"population": 8} | (hyperparameters or {}),
    )


def trainer_of(chosen):
    return ScheduleTrainer(chosen, chosen.record.tuned(chosen.scenario))


def by_hand(actions):
    weights = {"knots": np.array([0.2, 0.6, 1.0]), "actions": np.outer(actions, np.ones(6))}
    scenario = scenario_of("StarAirFL-v0", control="level")
    return ScheduleAgent(Saved(scenario, {"kind": "schedule"}, weights, {"algorithm": "schedule"}))


@pytest.mark.parametrize("keywords", [{}, {"buffer": 4, "elements": 7}], ids=str)
def test_it_joins_its_actions_by_straight_lines_whatever_else_it_sees(keywords):
    agent = by_hand([-1, 1, 0])
    scenario = agent.scenario.replace(**keywords)
    agent.prepare(scenario)
    fields = observation_fields(scenario)
    observations = np.random.default_rng(0).random((4, fields.size))
    fields.read(observations)["time_left"][:, 0] = 1, 0.7, 0.4, 0.1
    np.testing.assert_allclose(agent(observations), np.outer([-1, -0.5, 1, 0.25], np.ones(6)))
    np.testing.assert_array_equal(agent(observations[1]), agent(observations)[1])


def test_it_learns_to_set_the_surface_through_mix(tmp_path):
    own = {"control": "mix", "order": "adaptive"}
    trained = agents.train(settings(2400, **own), tmp_path, progress=False)
    untrained = agents.load(tmp_path / "untrained.safetensors")
    learned, before = (
        sum(play(one, seed=seed, rounds=10, **own)["reward"].sum() for seed in range(8))
        for one in (trained, untrained)
    )
    assert learned > before / 5


@pytest.mark.parametrize("control", ["level", "power", "steering"])
def test_a_resumed_search_equals_an_unbroken_one(control):
    whole, resumed = (trainer_of(settings(control=control)) for _ in range(2))
    whole.iteration(0)
    resumed.load_state_dict(whole.state_dict())
    assert whole.iteration(1) == resumed.iteration(1)
    assert whole.state_dict() == resumed.state_dict()
    assert whole.export()[1]["actions"].any()


@pytest.mark.parametrize(
    ("hyperparameters", "keywords", "message"),
    [
        ({}, {"control": "surface"}, "schedule needs control='level'.*power, steering and mix"),
        ({"knots": [0.5, 0.2]}, {}, "knots must be rising"),
        ({"knots": [0, 150]}, {}, "knots"),
        ({"population": 7}, {}, "population must be even"),
    ],
)
def test_it_refuses_bad_settings_by_name(hyperparameters, keywords, message):
    with pytest.raises(ValueError, match=message):
        trainer_of(settings(hyperparameters=hyperparameters, **keywords))


@pytest.mark.parametrize("keywords", [{"control": "power"}, {"noma_users": 2, "airfl_users": 4}])
def test_it_refuses_a_scenario_that_reads_its_entries_otherwise(keywords):
    agent = by_hand([0, 0, 0])
    with pytest.raises(ValueError, match=f"This schedule needs {next(iter(keywords))}"):
        agent.check(agent.scenario.replace(**keywords))
