"""Which episodes of a channel file a comparison plays."""

from dataclasses import replace

import pytest

import agents
import star_bench
from agents.training.held_out import training_marks
from star_bench.report.tables import caption
from star_env.plumbing.checks import IgnoredSetting
from tests.star_bench.small_runs import SMALL, save_episodes


def test_each_episode_of_a_file_is_played_once(tmp_path):
    expected = save_episodes(tmp_path / "site.npz", 3)
    with pytest.warns(IgnoredSetting, match="holds 3 of the 20"):
        results = star_bench.compare(
            ["zero"], episodes=20, rounds=3, channel_file=tmp_path / "site.npz"
        )
    assert sorted(results["zero"].metrics["return"]) == pytest.approx(sorted(expected))
    assert "site.npz" in caption(results)
    assert "holds 3" in results.remarks()[0]


@pytest.mark.filterwarnings("ignore:.*holds . of the")
def test_an_agent_is_scored_on_held_out_episodes_or_warned_of(tmp_path):
    file = tmp_path / "site.npz"
    expected = save_episodes(file, 5)
    saved = agents.load("star-net").saved
    scenario = saved.scenario.replace(rounds=3, channel_file=file, channel_episodes="training")
    replace(saved, scenario=scenario, marks=training_marks(scenario)).write(tmp_path / "agent")
    policies = {"agent": tmp_path / "agent", "zero": "zero"}
    settings = SMALL | {"episodes": 5, "channel_file": file}
    results = star_bench.compare(policies, **settings)
    assert results["zero"].metrics["return"] == pytest.approx(expected[4:])
    assert "held out" in results.notes[0] and not results["agent"].notes
    with pytest.warns(UserWarning, match="agent trained on 1 of these 2 episodes"):
        star_bench.compare(policies, channel_episodes=[2, 3], **settings)
