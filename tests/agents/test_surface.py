"""Learning to set the surface from reward."""

import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

import agents
import baselines
import star_env
from agents import TrainSettings
from agents.legacy.surface.network import PhasorNetwork
from agents.loading import as_agent
from agents.saved import Saved
from star_env.controls import observation_fields
from tests.helpers import SEED, make, play

SURFACE = "StarAirFL-Surface-v0"


def mean_return(policy, episodes=4, **keywords):
    return np.mean(
        [play(policy, SURFACE, SEED + i, **keywords)["reward"].sum() for i in range(episodes)]
    )


@pytest.mark.parametrize(("algorithm", "steps"), [("surface-ppo", 25_600), ("ddpg", 25_600)])
def test_an_agent_starts_no_better_than_a_random_surface_and_learns(tmp_path, algorithm, steps):
    settings = TrainSettings(
        env=SURFACE, algorithm=algorithm, steps=steps, validations=1, validation_episodes=2
    )
    trained = agents.train(settings, tmp_path, progress=False)
    blind = mean_return("random")
    assert mean_return(agents.load(tmp_path / "untrained.safetensors")) < blind / 2
    assert mean_return(trained) > blind / 4


def test_the_shipped_agent_beats_the_conventional_surfaces_optimiser():
    conventional = baselines.make_policy("conventional-ris", solver="fast")
    assert mean_return(agents.load("surface-ppo"), 10) > mean_return(conventional, 10)


@pytest.mark.parametrize("elements", [10, 96])
def test_the_shipped_weights_serve_other_sizes(elements):
    own, solver = (
        mean_return(one, elements=elements) for one in (agents.load("surface-ppo"), "online")
    )
    assert own > 3 * solver


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"elements": 7, "noma_users": 2, "min_rate": [0, 2], "direct_link": False},
        {"elements": 0},
    ],
)
def test_the_kernel_is_the_torch_network(keywords):
    env, agent = make(SURFACE, **keywords), agents.load("surface-ppo")
    agent.reset(env)
    network = PhasorNetwork(observation_fields(env.scenario)).double()
    network.load_state_dict(
        {name: torch.tensor(value) for name, value in agent.saved.weights.items()}
    )
    observations = [env.reset(seed=0)[0]]
    for _ in range(30):
        observations.append(env.step(agent(observations[-1]))[0])
    expected = network(torch.tensor(np.array(observations)).double())[0].detach().clamp(-1, 1)
    np.testing.assert_allclose(agent(np.array(observations)), expected, atol=1e-5)


def test_the_policy_class_needs_no_arguments_and_survives_saving(tmp_path):
    model = PPO(
        agents.SurfacePolicy, make(SURFACE, elements=5, airfl_users=2), n_steps=64, n_epochs=1
    )
    model.learn(64).save(tmp_path / "model.zip")
    observation, _ = model.env.envs[0].reset(seed=0)
    actions = [
        one.predict(observation, deterministic=True)[0]
        for one in (model, PPO.load(tmp_path / "model.zip"))
    ]
    np.testing.assert_array_equal(*actions)
    for env in (make(), make("StarAirFL-Power-v0"), make(SURFACE, bs_antennas=2)):
        with pytest.raises(ValueError, match="control='surface' with one antenna"):
            PPO(agents.SurfacePolicy, env)


def test_with_batteries_and_queues_the_saved_agent_equals_the_network(tmp_path):
    keywords = star_env.scenario_of(
        "StarAirFL-Dynamic-v0", control="surface", elements=5
    ).keywords()
    envs = agents.StarVecEnv(num_envs=8, **keywords)
    network = PPO(agents.SurfacePolicy, envs, seed=0).policy.mlp_extractor.network
    with torch.no_grad():
        for parameter in network.parameters():
            parameter.add_(0.1 * torch.randn_like(parameter))
    scenario = star_env.Scenario(**keywords)
    agent = as_agent(Saved(scenario, *network.export(), {"algorithm": "surface-ppo"}))
    agent.prepare(scenario)
    observations = envs.reset()
    for _ in range(3):
        observations = envs.step(agent(observations))[0]
    expected = network(torch.tensor(observations))[0].detach().clamp(-1, 1)
    np.testing.assert_allclose(agent(observations), expected, atol=2e-3)
    fuller = observations.copy()
    fuller[:, -6:-3] = 1
    assert np.abs(agent(fuller) - agent(observations))[:, :3].min() > 0
