"""Training, saved agents, the torch physics and star-net."""

import json
import os
import pickle
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch

import agents
import baselines
from agents import TrainSettings
from agents.algorithm import Algorithm
from agents.legacy.star_net import trainer as star_net_trainer
from agents.legacy.star_net.module import StarNetModule
from agents.loading import as_agent
from agents.saved import Saved
from agents.sb3.trainer import Sb3Trainer
from agents.stock.trainer import StockTrainer
from star_env import Scenario
from star_env.registry import ENVIRONMENTS
from tests.agents.small_runs import final_state, tiny
from tests.helpers import SEED, make, play, random_actions, ratio


def test_ppo_learns_the_power_control_and_leaves_its_records(tmp_path, monkeypatch):
    monkeypatch.undo()  # So that the curve is drawn.
    agent = agents.train(
        TrainSettings(keywords={"rounds": 20}, steps=25_600, validations=2),
        tmp_path,
        progress=False,
    )
    untrained = agents.load(tmp_path / "untrained.safetensors")
    after, before = (
        sum(play(one, rounds=20, seed=seed)["reward"].sum() for seed in range(10))
        for one in (agent, untrained)
    )
    assert after > before / 2
    log = np.genfromtxt(tmp_path / "progress.csv", delimiter=",", names=True)
    assert log["steps"].tolist() == [0, 12_800, 25_600]
    assert agent.training["validation/return"] == log["validationreturn"].max()
    assert (tmp_path / "learning-curve.png").stat().st_size > 5000
    assert list((tmp_path / "tensorboard").glob("events.*"))


@pytest.mark.parametrize(
    ("algorithm", "env_id", "keywords"),
    [("ppo", env_id, {}) for env_id in ENVIRONMENTS]
    + [
        ("ppo", "StarAirFL-Discrete-v0", {"control": "discrete"}),
        ("sac", "StarAirFL-v0", {}),
        ("ddpg", "StarAirFL-Power-v0", {}),
        ("td3", "StarAirFL-Steering-v0", {}),
    ],
)
def test_every_id_trains_and_the_saved_actor_is_sb3s(algorithm, env_id, keywords):
    settings = tiny(algorithm, env=env_id, keywords=keywords)
    trainer = StockTrainer(settings, settings.record.tuned(settings.scenario))
    assert np.isfinite(trainer.iteration(0)["train/return"])
    exported = as_agent(Saved(settings.scenario, *trainer.export(), {"algorithm": algorithm}))
    observation, _ = make(env_id, **keywords).reset(seed=0)
    np.testing.assert_allclose(
        exported(observation), agents.from_sb3(trainer.model)(observation), atol=1e-4
    )


@pytest.mark.parametrize(
    "algorithm", ["ppo", "sac", "td3", "surface-ppo", "star-net", "star-net-ppo"]
)
def test_an_interrupted_run_resumes_to_the_unbroken_runs_state(algorithm, tmp_path, monkeypatch):
    monkeypatch.setattr(star_net_trainer, "_UPDATES", 2)
    monkeypatch.setattr(star_net_trainer, "_EPISODE_UPDATES", 1)
    monkeypatch.setattr(star_net_trainer, "_EPISODE_SHARE", 0.4)
    if algorithm.endswith("-ppo"):  # Their networks take long for each round.
        monkeypatch.setattr("agents.training.budget._LEAST_ROUNDS", 10)
    steps = {"star-net": 38_400, "star-net-ppo": 20, "surface-ppo": 60}.get(algorithm, 1200)
    settings = tiny(algorithm, steps=steps)
    agents.train(settings, tmp_path / "whole", progress=False)

    trainer = star_net_trainer.StarNetTrainer if algorithm == "star-net" else Sb3Trainer
    iteration = trainer.iteration

    def interrupted(self, index):
        figures = iteration(self, index)
        if index == 1:
            raise KeyboardInterrupt
        return figures

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(trainer, "iteration", interrupted)
        agents.train(settings, tmp_path / "broken", progress=False)
    assert final_state(tmp_path / "broken") != final_state(tmp_path / "whole")
    tuned = Algorithm.tuned
    monkeypatch.setattr(Algorithm, "tuned", lambda *key: tuned(*key) | {"learning_rate": 0.1})
    agents.train(settings, tmp_path / "broken", resume=True, progress=False)
    assert final_state(tmp_path / "broken") == final_state(tmp_path / "whole")


def test_a_killed_run_resumes_from_the_command_line(tmp_path, cli):
    flags = "train --set rounds=10 --steps 4000 --validations 10 --validation-episodes 1"
    flags += " --tune n_envs=2 n_epochs=1 --out"
    process = subprocess.Popen(
        [sys.executable, "-m", "star_bench", *flags.split(), "killed"], stderr=subprocess.PIPE
    )
    assert any(b"steps" in line for line in process.stderr)
    process.send_signal(signal.SIGKILL)
    process.communicate()
    assert len((tmp_path / "killed/progress.csv").read_text().splitlines()) < 12
    assert "--resume" in cli(flags, "killed", fails=True)
    assert "seed is 1 here but was 0" in cli("train --resume --seed 1 --out killed", fails=True)
    cli("train --resume --out killed")
    cli("train --config killed/config.json --out whole")
    assert final_state(tmp_path / "killed") == final_state(tmp_path / "whole")
    assert len((tmp_path / "killed/progress.csv").read_text().splitlines()) == 12


def test_seeds_train_in_parallel_to_the_serial_agents(tmp_path, cli):
    flags = "train --set rounds=10 --steps 400 --validation-episodes 1 --tune n_envs=2 --out"
    cli(flags, "many", "--seeds", "0,1", "--workers", 2)
    cli(flags, "one", "--seed", 1)
    assert (
        final_state(tmp_path / "many/seed-1")
        == final_state(tmp_path / "one")
        != final_state(tmp_path / "many/seed-0")
    )


def test_loading_says_what_is_wrong_and_runs_no_pickle(tmp_path):
    agent = agents.train(tiny(env="StarAirFL-v0", steps=400), tmp_path / "run", progress=False)
    with pytest.raises(ValueError, match="elements is 32 here but was 20"):
        agent.reset(make(elements=32))
    with pytest.raises(ValueError, match="control='full'"):
        agent.reset(make("StarAirFL-Power-v0"))
    with pytest.raises(ValueError, match="Did you mean 'star-net'"):
        agents.load("starnet")

    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    file = tmp_path / "run/agent.safetensors"
    file.write_bytes(file.read_bytes().replace(b'format_version\\": 1', b'format_version\\": 9'))
    with pytest.raises(ValueError, match="Upgrade"):
        agents.load(file)
    file.write_bytes(pickle.dumps(Trap()))
    torch.save(Trap(), tmp_path / "run/checkpoint.pt")
    with pytest.raises(ValueError, match="damaged"):
        agents.load(file)
    with pytest.raises(ValueError, match="damaged"):
        agents.train(tiny(env="StarAirFL-v0", steps=400), tmp_path / "run", resume=True)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"bound": "corrected", "sic_residue": 0.02, "decay_offset": 4, "min_rate": [0, 1, 2]},
        {"csi_error": 0.1},
        {"elements": 0},
        {"order": "adaptive", "sic_residue": 0.02, "min_rate": [0, 1, 2]},
        {"order": "adaptive", "csi_error": 0.3},
    ],
)
def test_the_torch_physics_is_the_environment(keywords):
    env = make(rounds=12, average_power_dbm=12, **keywords)
    env.reset(seed=0)
    physics = agents.Physics(env.scenario)
    true, known = (
        [torch.tensor(part) for part in vars(env.episode_channels(one)).values()]
        for one in (True, False)
    )
    state = physics.start()
    for t, action in enumerate(random_actions(env, 12) * 1.1):
        _, reward, _, _, info = env.step(action)
        entries = torch.tensor(action).double()
        if "csi_error" in keywords:
            asked, *surface = physics.decode(entries)
            combined, estimate = (
                physics.combine(one[0][t], one[1][t], one[2], *surface) for one in (true, known)
            )
            state, own, outcome = physics.advance(state, combined, asked, estimate)
        else:
            state, own, outcome = physics.step(state, true[0][t], true[1][t], true[2], entries)
        assert own.item() == pytest.approx(reward, rel=1e-9)
        for name in ("rates", "mse", "qos_cost", "mse_cost", "order_cost", "feasible"):
            np.testing.assert_allclose(getattr(outcome, name), info[name], rtol=1e-9, atol=1e-12)


def test_the_torch_physics_gradient_against_finite_differences():
    env = make(elements=3)
    env.reset(seed=0)
    physics, channels = (
        agents.Physics(env.scenario),
        [torch.tensor(part) for part in vars(env.channels).values()],
    )
    power, modes, phases = torch.tensor(random_actions(env, 1)[0] * 0.8).double().split([6, 3, 3])
    assert torch.autograd.gradcheck(
        lambda power, phases: physics.step(
            physics.start(), *channels, torch.cat([power, modes, phases])
        )[1],
        (power.requires_grad_(), phases.requires_grad_()),
    )


def test_star_net_is_equivariant_over_elements_and_the_same_in_torch():
    env, agent = make(), agents.load("star-net")
    agent.reset(env)
    observations = np.stack([env.reset(seed=seed)[0] for seed in range(40)])
    order = np.random.default_rng(0).permutation(20)
    shuffled = observations.copy()
    shuffled[:, :252] = (
        observations[:, :252].reshape(40, 6, 21, 2)[:, :, [*order, 20]].reshape(40, -1)
    )
    actions = agent(observations)
    in_torch = StarNetModule(Scenario(), "star-net")(torch.tensor(observations)).detach().numpy()
    # Rounding can tip a mode, so a few rounds may differ.
    for expected, other in (
        (actions[:, [*range(6), *order + 6, *order + 26]], agent(shuffled)),
        (actions, in_torch),
    ):
        assert (np.abs(expected - other).max(axis=1) < 0.01).mean() >= 0.9


@pytest.mark.parametrize(
    ("name", "keywords", "least"),
    [("star-net", {}, 0.97), ("star-net", {"elements": 96}, 0.99), ("star-net+search", {}, 0.99)],
)
def test_the_shipped_agents(name, keywords, least):
    episodes = [play(agents.load(name), seed=SEED + i, **keywords) for i in range(3)]
    assert np.mean([played["feasible"] for played in episodes]) >= least
    assert np.mean([ratio(played) for played in episodes]) <= 1.12


def test_star_net_acts_where_no_signal_arrives():
    played = play(agents.load("star-net"), rounds=3, elements=0, direct_link=False)
    assert np.isfinite(played["reward"]).all()


def test_the_mobile_agent_has_learned_to_distrust_its_estimates():
    learned, trusting = (
        play(one, "StarAirFL-Mobile-v0")["reward"].sum()
        for one in (agents.load("star-net-mobile"), baselines.make_policy("online", margin_db=0))
    )
    assert learned > trusting / 2


def test_gradients_through_the_physics_improve_star_net(monkeypatch):
    monkeypatch.setattr(star_net_trainer, "_UPDATES", 80)
    monkeypatch.setattr(star_net_trainer, "_LEARNING_RATE", 1.5e-3)
    settings = TrainSettings(algorithm="star-net", steps=10**6)
    trainer, ratios = star_net_trainer.StarNetTrainer(settings, {}), []
    for _ in range(2):
        ratios.append(
            ratio(play(as_agent(Saved(settings.scenario, *trainer.export(), {"algorithm": ""}))))
        )
        if len(ratios) == 1:
            trainer.iteration(0)
    assert ratios[1] - 1 < 0.9 * (ratios[0] - 1)


def test_a_users_own_sb3_model_is_compared_only_when_asked_for(tmp_path, cli):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    model = PPO(
        "MlpPolicy", VecNormalize(agents.StarVecEnv("StarAirFL-Steering-v0", 2)), n_steps=32, seed=0
    ).learn(64)
    model.save(tmp_path / "model.zip")
    line = "compare --episodes 1 --workers 1 --set rounds=5 --out out --policies"
    assert "can run code" in cli(line, "model.zip", fails=True)
    assert "vecnormalize.pkl" in cli(line, "sb3:model.zip", fails=True)
    model.get_vec_normalize_env().save(tmp_path / "vecnormalize.pkl")
    cli(line, "sb3:model.zip")
    row = json.loads((tmp_path / "out/results.json").read_text())["rows"][0]
    assert row["control"] == "steering"
    assert row["metrics"]["return"] == [
        pytest.approx(play(agents.from_sb3(model), rounds=5, seed=10_000)["reward"].sum())
    ]


def test_the_torch_physics_drops_the_learning_part_and_refuses_an_objective():
    env = make(reward="none")
    env.reset(seed=0)
    physics, (action,) = agents.Physics(env.scenario), random_actions(env, 1)
    now = [torch.tensor(part) for part in vars(env.channels).values()]
    reward = physics.step(physics.start(), *now, torch.tensor(action).double())[1]
    assert reward.item() == pytest.approx(env.step(action)[1])
    for name, value in {"objective": "sum-rate", "noma_users": 0, "airfl_users": 0}.items():
        with pytest.raises(ValueError, match=f"torch physics .*{name}"):
            agents.Physics(Scenario(**{name: value}))
        with pytest.raises(ValueError, match=f"star-net .*{name}"):
            TrainSettings(algorithm="star-net", keywords={name: value})
