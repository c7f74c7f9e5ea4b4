"""An algorithm is its record, and what we use of SB3's insides is still there."""

import subprocess
import sys

import numpy as np
import pytest
from stable_baselines3 import TD3
from stable_baselines3.common.policies import ActorCriticPolicy

import agents
from agents import catalogue
from agents.algorithm import Algorithm, Shipped, layered
from agents.saved import Agent
from agents.sb3 import private
from baselines.support import Support
from tests.helpers import make, play


class Constant(Agent):
    def __init__(self, saved, effort=1.0):
        super().__init__(saved)
        self.entry = effort * saved.weights["entry"][0]

    def __call__(self, observation):
        return np.full((*np.shape(observation)[:-1], 6), self.entry)


class Counting:
    iterations = 2
    steps_per_iteration = 5

    def __init__(self, settings, tuned):
        self.stride = (tuned | settings.hyperparameters)["stride"]
        self.entry = 0.0

    def iteration(self, index):
        self.entry += self.stride
        return {}

    def export(self):
        return {"kind": "constant"}, {"entry": np.array([self.entry])}

    def state_dict(self):
        return {"entry": self.entry}


def test_a_record_is_all_that_a_new_algorithm_needs(tmp_path, monkeypatch):
    files = [tmp_path / "last.safetensors", tmp_path / "untrained.safetensors"]
    record = Algorithm(
        name="counting",
        trainer=f"{__name__}:Counting",
        players={"constant": Constant},
        tuning=layered({"steps": 10, "stride": 0.1}),
        env="StarAirFL-v0",
        support=Support(name="counting", control="power", several_antennas=False),
    )
    shipped = Shipped(about="", files=files, pick=lambda scenario: files[scenario.elements > 20])
    monkeypatch.setitem(catalogue.ALGORITHMS, "counting", record)
    monkeypatch.setitem(catalogue.PLAYERS, "constant", Constant)
    monkeypatch.setitem(catalogue.SHIPPED_AGENTS, "counted", shipped)

    own = {"algorithm": "counting", "keywords": {"rounds": 2}, "validation_episodes": 1}
    settings = agents.TrainSettings(**own, hyperparameters={"stride": 0.25})
    assert agents.train(settings, tmp_path, progress=False).control == "power"
    assert agents.load(files[0], effort=2).entry == 1
    for elements, same in ((20, agents.load(files[0])), (21, "zero")):
        rewards = [
            play(one, control="power", rounds=2, elements=elements)["reward"]
            for one in (agents.load("counted"), same)
        ]
        np.testing.assert_array_equal(*rewards)
    with pytest.raises(ValueError, match="Did you mean 'effort'"):
        agents.load(tmp_path, efort=2)
    with pytest.raises(ValueError, match="Did you mean 'stride'"):
        agents.TrainSettings(**own, hyperparameters={"strid": 1})
    with pytest.raises(ValueError, match="counting needs one antenna"):
        agents.TrainSettings(**own, env="StarAirFL-MIMO-v0")
    with pytest.raises(ValueError, match="counting needs control='power', not 'steering'"):
        agents.TrainSettings(algorithm="counting", keywords={"control": "steering"})


def test_the_records_and_the_shipped_agents_need_no_torch():
    program = """
import sys, agents, agents.catalogue
for name in agents.catalogue.SHIPPED_AGENTS:
    agents.load(name)
sys.exit("torch" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_sb3_still_has_the_private_names_that_we_use():
    model = TD3("MlpPolicy", make(rounds=9), learning_starts=0, batch_size=2, buffer_size=9)
    private.set_updates(model, 10)
    model.learn(2)
    assert private.updates(model) == model.logger.name_to_value["train/n_updates"] == 12
    last = model.replay_buffer.next_observations[1]
    np.testing.assert_array_equal(private.last_observation(model), last)
    for hook in ("_build", "_build_mlp_extractor", "_get_constructor_parameters"):
        assert callable(getattr(ActorCriticPolicy, hook))
    for inherited in ("_seeds", "_options", "_reset_seeds", "_reset_options", "_get_indices"):
        assert hasattr(model.env, inherited)


def test_the_shipped_agents_name_their_aids():
    aids = [agents.load(name).aids for name in ("surface-ppo", "drift-es", "star-net+search")]
    assert aids == [[], ["drift solver"], ["model gradients", "search"]]
