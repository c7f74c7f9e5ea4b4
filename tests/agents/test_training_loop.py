"""A run's settings, its budget of steps, and its folder."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf

import agents
import star_bench
from star_bench.run.training import planned_runs
from star_env.plumbing.checks import IgnoredSetting
from tests.agents.small_runs import BRIEF, POWER, brief, final_state, tiny


def test_a_sweep_finds_a_released_run_again_and_again(tmp_path):
    training = star_bench.Training(steps=200, hyperparameters=BRIEF)
    plan = partial(planned_runs, training, POWER, {"rounds": 2}, None, tmp_path)
    (settings,) = plan().values()
    released = tmp_path / "ppo-0123456789-seed-0"
    agents.train(settings, released, progress=False)
    config = json.loads((released / "config.json").read_text())
    del config["validate_on"], config["score_on"]
    (released / "config.json").write_text(json.dumps(config))
    for _ in range(2):
        assert list(plan()) == [released]
        agents.train(settings, released, resume=True, progress=False)


def test_trainings_in_threads_are_those_in_series(tmp_path):
    def trained(name):
        agents.train(brief(seed=int(name[-1])), tmp_path / name, progress=False)
        return final_state(tmp_path / name)

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(trained, ["a0", "a1"])) == [trained("b0"), trained("b1")]


@pytest.mark.parametrize(("algorithm", "steps"), [("ppo", 1000), ("td3", 200)])
def test_a_small_budget_is_what_is_trained(tmp_path, algorithm, steps):
    own = {"env": "StarAirFL-Surface-v0", "steps": steps, "hyperparameters": {}}
    agents.train(tiny(algorithm, **own), tmp_path, progress=False)
    first, last = (agents.load(tmp_path / f"{name}.safetensors") for name in ("untrained", "last"))
    assert last.training["steps"] == steps
    learned = [name for name in last.saved.weights if "weight" in name]
    assert any((first.saved.weights[name] != last.saved.weights[name]).any() for name in learned)


def test_a_budget_is_not_rounded_silently_and_can_be_raised(tmp_path):
    with pytest.warns(IgnoredSetting, match="steps=150 becomes 200"):
        agents.train(brief(steps=150), tmp_path, progress=False)
    further = agents.train(brief(steps=400), tmp_path, resume=True, progress=False)
    assert further.training["budget"] == 400
    assert agents.load(tmp_path / "last.safetensors").training["steps"] == 400
    with pytest.raises(ValueError, match="steps is 200 here but was 400"):
        agents.train(brief(), tmp_path, resume=True)


def test_other_libraries_values_are_taken_or_refused_before_training():
    training = star_bench.Training(
        steps=np.int64(5), seeds=np.arange(2), hyperparameters={"gamma": np.float32(0.5)}
    )
    stored = json.loads(json.dumps(training.config()))
    assert (stored["steps"], stored["seeds"], stored["hyperparameters"]) == (
        5,
        [0, 1],
        {"gamma": 0.5},
    )
    hydra = OmegaConf.create(
        {"seeds": [0, 1], "hyperparameters": {"sizes": [8], "file": Path("a")}}
    )
    stored = json.loads(json.dumps(star_bench.Training(**hydra).config()))
    assert (stored["seeds"], stored["hyperparameters"]) == ([0, 1], {"sizes": [8], "file": "a"})
    with pytest.raises(ValueError, match=r"hyperparameters\.learning_rate is stored as JSON"):
        replace(training, hyperparameters={"learning_rate": lambda left: left})


@pytest.mark.parametrize(
    ("name", "value"),
    [("policy_kwargs", 3), ("policy_kwargs", None), ("noise_std", "high"), ("noise_std", [1, -1])],
)
def test_a_bad_hyperparameter_that_sb3_never_sees_is_named(tmp_path, name, value):
    with pytest.raises(ValueError, match=f"{name} must"):
        agents.train(tiny("td3", hyperparameters={name: value}), tmp_path)


@pytest.mark.parametrize(
    ("name", "value"), [("gamma", "x"), ("gae_lambda", 95), ("n_epochs", 0), ("n_envs", 0)]
)
def test_a_count_or_share_that_sb3_does_not_check_is_named(tmp_path, name, value):
    with pytest.raises(ValueError, match=f"^{name} must"):
        agents.train(tiny("ppo", hyperparameters={name: value}), tmp_path)
