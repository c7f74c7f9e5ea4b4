"""Each integration with the real library."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import star_bench
import star_env
from agents.zoo import zoo_settings
from tests import recipes
from tests.helpers import IDS, make, play


def test_standard_wrappers_and_video(tmp_path):
    env = wrappers.RecordVideo(
        gym.make("StarAirFL-v0", rounds=3, render_mode="rgb_array"), str(tmp_path / "videos")
    )
    env = wrappers.RecordEpisodeStatistics(
        wrappers.ClipAction(wrappers.RescaleAction(env, np.float32(0), np.float32(1)))
    )
    env = wrappers.FrameStackObservation(
        wrappers.NormalizeReward(wrappers.NormalizeObservation(env)), 2
    )
    env.reset(seed=20_000)
    for _ in range(3):
        observation, _, ended, _, info = env.step(np.full(46, 0.5, np.float32))
    env.close()
    assert (observation.shape, ended) == ((2, 272), True)
    assert info["episode"]["r"] == pytest.approx(play("zero", rounds=3)["reward"].sum())
    assert (tmp_path / "videos/rl-video-episode-0.mp4").stat().st_size > 5000


def test_vector_wrappers():
    envs = wrappers.vector.RecordEpisodeStatistics(
        wrappers.vector.NormalizeObservation(gym.make_vec("StarAirFL-v0", 2, rounds=2))
    )
    envs = wrappers.vector.DictInfoToList(envs)
    envs.reset(seed=19_999)
    *_, (*_, infos) = (envs.step(np.zeros((2, 46))) for _ in range(2))
    assert infos[1]["episode"]["r"] == pytest.approx(play("zero", rounds=2)["reward"].sum())


@pytest.mark.parametrize(
    ("env_id", "keywords"),
    [
        ("StarAirFL-v0", {}),
        ("StarAirFL-MIMO-v0", {}),
        ("StarAirFL-Power-v0", {}),
        ("StarAirFL-Surface-v0", {}),
        ("StarAirFL-Mix-v0", {}),
        ("StarAirFL-Steering-v0", {}),
        ("StarAirFL-Discrete-v0", {"control": "discrete"}),
    ],
)
def test_pettingzoo(env_id, keywords):
    from pettingzoo.test import parallel_api_test

    team, single = (
        star_env.parallel_env(env_id, rounds=5, **keywords),
        make(env_id, rounds=5, **keywords),
    )
    parallel_api_test(team, num_cycles=10)
    team.reset(seed=1)
    single.reset(seed=1)
    single.action_space.seed(0)
    with pytest.raises(ValueError, match="no action for 'noma_0'"):
        team.step({})
    while team.agents:
        action = single.action_space.sample()
        parts = team.split_action(action)
        assert all(part in team.action_space(name) for name, part in parts.items())
        assert set(team.step(parts)[1].values()) == {single.step(action)[1]}


@pytest.mark.parametrize("policy", ["online", "random:control=steering"])
def test_minari_loads_a_recording_and_recovers_its_environment(cli, tmp_path, monkeypatch, policy):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    line = f"record --policy {policy} --dataset star-airfl/test-v0 --episodes 2 --seed 3"
    line += " --env StarAirFL-Mobile-v0 --set rounds=4"
    cli(line)
    assert "exists" in cli(line, fails=True)
    dataset = minari.load_dataset("star-airfl/test-v0")
    assert dataset.spec.env_spec.max_episode_steps == 4
    env, episode = dataset.recover_environment(), dataset[1]
    np.testing.assert_array_equal(env.reset(seed=4)[0], episode.observations[0])
    for t, action in enumerate(episode.actions):
        _, reward, ended, _, info = env.step(action)
        assert (reward, ended, info["cost"]) == (
            episode.rewards[t],
            episode.terminations[t],
            episode.infos["cost"][t + 1],
        )
    assert ended


# Importing the Zoo patches Gymnasium, as does loading its models. So it gets a process of its own.
ZOO_RUNS = """
import sys
from rl_zoo3.train import train
from star_bench.cli import main

_, *trainings, comparison = sys.argv
for line in trainings:
    sys.argv = ["train", *line.split()]
    train()
sys.exit(main(comparison.split()))
"""


def test_rl_zoo_trains_and_evaluates(tmp_path):
    runs = {"ppo": "StarAirFL-Mix-v0", "sac": "StarAirFL-Mix-v0", "td3": "StarAirFL-Power-v0"}
    lines = [
        f"--algo {algorithm} --env {env_id} --gym-packages star_env "
        f"--conf-file agents.zoo.{algorithm} -n 400 --eval-freq 400 --eval-episodes 1 "
        "--env-kwargs rounds:10 -f logs --hyperparams n_envs:4"
        + ("" if algorithm == "ppo" else " learning_starts:360")
        for algorithm, env_id in runs.items()
    ]
    folders = [f"logs/{algorithm}/{env_id}_1" for algorithm, env_id in runs.items()]
    models = ",".join(f"sb3:{folder}/best_model.zip" for folder in folders)
    lines.append(f"compare --episodes 1 --workers 1 --set rounds=10 --policies {models}")
    run = subprocess.run(
        [sys.executable, "-c", ZOO_RUNS, *lines], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    for folder in folders:
        assert np.isfinite(np.load(tmp_path / folder / "evaluations.npz")["results"]).all()
    (results,) = tmp_path.glob("runs/compare-*/results.json")
    controls = [row.control for row in star_bench.load_results(results).rows[:3]]
    assert controls == ["mix", "mix", "power"]


@pytest.mark.parametrize("algorithm", ["ppo", "sac", "td3", "ddpg"])
def test_the_zoo_settings_name_none_of_our_aids(algorithm):
    settings = zoo_settings(algorithm)
    assert list(settings) == IDS
    names = {name for own in settings.values() for name in own}
    assert not names & {"energy_price", "phasor_mix", "mse_reward", "steps"}


def test_each_recipe_pins_its_library_and_checks_its_outcome():
    assert len(recipes.RECIPES) == 7
    for recipe in recipes.RECIPES:
        requirement, _ = recipes.needs(recipe)
        assert "==" in requirement
        assert "\nassert " in recipe.read_text(encoding="utf-8")
