"""Training on a channel file keeps episodes apart for validation and scoring."""

import json
import shutil

import pytest
import torch

import agents
import star_bench
import star_env
from agents import TrainSettings
from agents.training.validation import validate
from star_env.channels.episodes import episodes_of_seeds
from tests.agents.small_runs import BRIEF, POWER, brief
from tests.helpers import make


@pytest.fixture
def channels(tmp_path):
    env, episodes = make(rounds=4, elements=3), []
    for seed in range(10):
        env.reset(seed=seed)
        episodes.append(env.episode_channels())
    star_env.save_channels(tmp_path / "ten.npz", episodes)
    return {"channel_file": str(tmp_path / "ten.npz")}


@pytest.mark.parametrize(
    ("chosen", "training", "parts"),
    [
        ({}, None, ([0, 1, 2, 3, 4, 5], [6, 7], [8, 9])),
        ({"score_on": [0, 1]}, None, ([2, 3, 4, 5, 8, 9], [6, 7], [0, 1])),
        ({"score_on": range(5), "validate_on": [9]}, None, ([5, 6, 7, 8], [9], [0, 1, 2, 3, 4])),
        ({}, list(range(8)), (list(range(8)), [8], [9])),
    ],
)
def test_the_user_chooses_what_is_held_out(channels, chosen, training, parts):
    assert (
        TrainSettings(keywords=channels | {"channel_episodes": training}, **chosen).split == parts
    )


def test_an_agent_knows_its_training_episodes_and_a_sweep_scores_on_others(channels, tmp_path):
    training = star_bench.Training(steps=200, hyperparameters=BRIEF)
    swept = star_bench.sweep(
        [], {"min_rate": [1]}, POWER, episodes=2, train=training, out=tmp_path / "out", **channels
    )
    (results,) = swept.results
    scored = star_env.Scenario(**results.scenario)
    assert sorted(episodes_of_seeds(scored, results.seeds)) == [8, 9]

    agent = agents.load(next(tmp_path.glob("out/agents/ppo-*")))
    whole = scored.replace(channel_episodes=None)
    validated = validate(agent, whole.replace(channel_episodes=[6, 7]), 20)
    assert validated["validation/return"] == agent.training["validation/return"]
    renamed = shutil.copy(channels["channel_file"], tmp_path / "renamed.npz")
    for scenario in (whole, whole.replace(channel_file=str(renamed), elements=2)):
        episodes = episodes_of_seeds(scenario, range(40))
        assert agent.trained_on(scenario, range(40)) == [s for s in range(40) if episodes[s] < 6]


def test_a_comparison_keeps_to_the_episodes_that_the_user_held_out(channels, tmp_path):
    agent = agents.train(brief(keywords=channels, score_on=[0, 1]), tmp_path / "run")
    results = star_bench.compare({"own": agent}, POWER, episodes=2, **channels)
    assert results.scenario["channel_episodes"] == (0, 1)


@pytest.mark.filterwarnings("ignore:Validation plays episodes")
def test_a_run_from_before_episodes_were_held_out_goes_on_with_all(channels, tmp_path):
    every = {"validate_on": range(10), "score_on": range(10)}
    keywords = channels | {"channel_episodes": range(10)}
    agents.train(brief(keywords=keywords, **every), tmp_path / "run", progress=False)
    config = json.loads((tmp_path / "run/config.json").read_text())
    stored = torch.load(tmp_path / "run/checkpoint.pt")
    about = json.loads(stored["about"])
    for settings in (config, config["scenario"], about["settings"]):
        for name in (*every, "channel_episodes"):
            settings.pop(name, None)
    (tmp_path / "run/config.json").write_text(json.dumps(config))
    torch.save(stored | {"about": json.dumps(about)}, tmp_path / "run/checkpoint.pt")
    agents.train(brief(keywords=channels, steps=400), tmp_path / "run", resume=True, progress=False)
    assert agents.load(tmp_path / "run/last.safetensors").scenario.channel_episodes[-1] == 9
