"""Agents with batteries and queues."""

import numpy as np
import pytest

import agents
import star_env
from agents.legacy.drift.trainer import DriftTrainer
from baselines.fast.drift import TUNED, Lyapunov
from tests.helpers import play

DYNAMIC = "StarAirFL-Dynamic-v0"


class SingleSearch(Lyapunov):
    def __init__(self):
        super().__init__()
        self._drift = TUNED["priced"]


def test_untrained_drift_es_is_a_single_search_and_training_resumes_exactly(tmp_path, monkeypatch):
    settings = agents.TrainSettings(
        algorithm="drift-es", keywords={"rounds": 10}, steps=960, validation_episodes=1
    )
    agents.train(settings, tmp_path / "whole", progress=False)
    untrained = agents.load(tmp_path / "whole/untrained.safetensors")
    rewards = [play(policy, DYNAMIC, rounds=30)["reward"] for policy in (untrained, SingleSearch())]
    np.testing.assert_array_equal(*rewards)

    iteration = DriftTrainer.iteration
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(
            DriftTrainer,
            "iteration",
            lambda self, index: iteration(self, index) if index < 2 else 1 / 0,
        )
        agents.train(settings, tmp_path / "broken", progress=False)
    agents.train(settings, tmp_path / "broken", resume=True, progress=False)
    weights = [
        agents.load(tmp_path / name / "last.safetensors").saved.weights["corrections"]
        for name in ("whole", "broken")
    ]
    np.testing.assert_array_equal(*weights)
    assert weights[0].all()


def test_the_shipped_drift_es_beats_its_untrained_self_on_new_episodes():
    own, usual = (
        [play(policy, DYNAMIC, seed, task="none")["reward"].sum() for seed in range(10)]
        for policy in (agents.load("drift-es"), SingleSearch())
    )
    assert np.median(np.subtract(own, usual)) > 0


def test_what_does_not_fit_is_refused_by_name():
    with pytest.raises(ValueError, match="needs battery_rounds and buffer"):
        agents.load("drift-es").adapt(star_env.Scenario())
    with pytest.raises(ValueError, match="does not model battery_rounds"):
        agents.TrainSettings(algorithm="star-net", env=DYNAMIC)
    with pytest.raises(ValueError, match="not for battery_rounds"):
        agents.EnergyPrice(agents.StarVecEnv(DYNAMIC, 1), 0.1).reset()
