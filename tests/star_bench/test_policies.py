"""Every kind of policy has one way in, and earns the same wherever it is played."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import agents
import baselines
import star_bench
from star_bench.policies import as_policy
from star_bench.suites.tasks import SUITE
from tests.helpers import SEED, play

TASK = "fixed-order"
ENV = SUITE[TASK].env
ONE = {"episodes": 1, "seed": SEED, "progress": False}
OWN = """
import baselines, numpy as np

def act(observation):
    return np.tanh(observation[:46])

class Steady(baselines.Policy):
    def __init__(self, level=0):
        self.level = level

    def __call__(self, observation):
        return np.full(46, self.level)
"""


@pytest.fixture(scope="module")
def kinds(tmp_path_factory):
    """For each kind, its source and the return that a plain loop gets from it."""
    folder = tmp_path_factory.mktemp("kinds")
    (folder / "own.py").write_text(OWN)
    envs = VecNormalize(agents.StarVecEnv(ENV, 1, control="power"))
    model = PPO("MlpPolicy", envs, n_steps=8, batch_size=8, policy_kwargs={"net_arch": [4]}, seed=0)
    model.learn(8).save(folder / "model.zip")
    envs.save(folder / "vecnormalize.pkl")
    agents.load("surface-ppo").saved.write(folder / "agent.safetensors")
    env = gym.make(ENV)
    env.reset(seed=SEED)
    planner = baselines.make_policy("no-ris", solver="fast")
    planner.reset(env)
    planner.save(folder / "plan.npz")
    sources = {
        "name": "random:seed=3",
        "agent's folder": str(folder),
        "agent": agents.load(folder),
        "plan": str(folder / "plan.npz"),
        "function in a file": f"{folder}/own.py:act",
        "class in a file": f"{folder}/own.py:Steady:level=0.5",
        "function": lambda observation: np.sin(observation[:46]),
        "SB3 model": model,
        "from_sb3": agents.from_sb3(model),
        "SB3 file": f"sb3:{folder}/model.zip",
    }
    return sources, [play(as_policy(one), ENV)["reward"].sum() for one in sources.values()]


def compared(sources, **settings):
    return star_bench.compare(sources, ENV, **settings)


def swept(sources, **settings):
    return star_bench.sweep(sources, {"elements": [20]}, ENV, **settings).results[0]


def scored(sources, **settings):
    return star_bench.suite(list(sources.values()), tasks=[TASK], **settings).played[TASK]


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("command", [compared, swept, scored])
def test_every_kind_of_policy_through_every_command(kinds, command, workers):
    sources, expected = kinds
    rows = command(sources, workers=workers, **ONE).rows[: len(sources)]
    assert [row.mean("return") for row in rows] == pytest.approx(expected, rel=1e-5)
