"""Training, resuming and playing under a user's system."""

from pathlib import Path

import pytest

import agents
import star_bench
from tests.agents.small_runs import BRIEF, brief
from tests.helpers import SEED

MINE = """
import numpy as np
import star_env

class Noisy(star_env.System):
    def noise(self, now):
        return 2 * super().noise(now)

def train(make_env, steps, seed):
    env = make_env()
    env.reset()
    env.step(action := np.zeros(env.action_space.shape))
    return lambda observation: action
"""
MIX = "StarAirFL-Mix-v0"
KEYWORDS = {"rounds": 5, "elements": 2, "system": "mine.py:Noisy"}
SMALL = {"ppo": BRIEF, "mine.py:train": {}}


@pytest.mark.parametrize("algorithm", SMALL)
def test_an_agent_trains_and_plays_and_an_edit_is_noticed(tmp_path, monkeypatch, algorithm):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(MINE)
    run = {"env": MIX, "keywords": KEYWORDS, "steps": 200, "validation_episodes": 1}
    settings = brief(algorithm=algorithm, hyperparameters=SMALL[algorithm], **run)
    agents.train(settings, "run")
    agent = agents.train(settings, "run", resume=True)

    def row():
        return star_bench.compare({"it": agent}, MIX, episodes=1, seed=SEED, **KEYWORDS)["it"]

    assert row().mean("return") == pytest.approx(agent.training["validation/return"], rel=1e-5)
    Path("mine.py").write_text(MINE.replace("2 *", "3 *"))
    with pytest.raises(ValueError, match="Noisy has been edited since the run began"):
        agents.train(settings, "run", resume=True)
    assert "The code of the system is not that of its training." in row().notes
    Path("mine.py").write_text("raise SystemExit")
    assert agents.load("run", trust=True).scenario.system.endswith("mine.py:Noisy")
