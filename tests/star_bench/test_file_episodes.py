"""Which episodes of a channel file a comparison plays."""

from dataclasses import replace

import numpy as np
import pytest

import agents
import star_bench
from agents.training import held_out
from star_bench.comparison import prepare
from star_bench.report.tables import caption
from star_env.channels.episodes import read_episodes
from star_env.plumbing.checks import IgnoredSetting
from tests.helpers import circular
from tests.star_bench.small_runs import SMALL, save_episodes

pytestmark = pytest.mark.filterwarnings("ignore:.*(is cut into|elements are played)")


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
    replace(saved, scenario=scenario, marks=held_out.training_marks(scenario)).write(
        tmp_path / "agent"
    )
    policies = {"agent": tmp_path / "agent", "zero": "zero"}
    settings = SMALL | {"episodes": 5, "channel_file": file}
    results = star_bench.compare(policies, **settings)
    assert results["zero"].metrics["return"] == pytest.approx(expected[4:])
    assert "held out" in results.notes[0] and not results["agent"].notes
    with pytest.warns(UserWarning, match="agent trained on 1 of these 2 episodes"):
        star_bench.compare(policies, channel_episodes=[2, 3], **settings)


def trace_and_agent(folder, **keywords):
    """One trace, and an agent that trained on it in episodes of 10 rounds."""
    links = 1e-4 * circular(np.random.default_rng(0), 100, 6, 5)
    arrays = {"direct": links[..., 0], "cascade": links[..., 1:], "reflected": [0, 1] * 3}
    np.savez(folder / "trace.npz", **arrays)
    given = {"channel_file": folder / "trace.npz", "rounds": 10} | keywords
    settings = agents.TrainSettings(algorithm="surface-q", keywords=given)
    saved = agents.load("surface-q").saved
    training = saved.training | settings.about()
    replace(saved, scenario=settings.scenario, marks=settings.marks(), training=training).write(
        folder / "agent"
    )
    return arrays, agents.load(folder / "agent")


def chosen(agent, **keywords):
    keywords = {"channel_file": agent.scenario.channel_file, "rounds": 10} | keywords
    comparison = prepare({"a": agent}, "StarAirFL-Surface-v0", 1, 0, keywords)
    return comparison.scenario.channel_episodes, " ".join(comparison.notes)


KEYWORDS = [{}, {"direct_link": False}, {"elements": 0}]


@pytest.mark.parametrize("trained_with", KEYWORDS)
def test_no_keyword_hides_the_training_episodes(tmp_path, trained_with):
    _, agent = trace_and_agent(tmp_path, **trained_with)
    links = read_episodes(agent.scenario).recording.links  # As played, which release 0.3 marked.
    released = links[:, :, :, 0, [0, -1]].sum(axis=(2, 3)).astype(np.complex64).ravel()
    replace(agent.saved, marks=released).write(tmp_path / "released")
    for one in (agent, agents.load(tmp_path / "released")):
        assert [chosen(one, **keywords)[0] for keywords in KEYWORDS] == [(8, 9)] * 3


@pytest.mark.parametrize("most_marks", [6, 60])
def test_a_trace_that_is_cut_anew_is_scored_on_its_last_fifth(tmp_path, monkeypatch, most_marks):
    monkeypatch.setattr(held_out, "_MOST_MARKS", most_marks)
    _, agent = trace_and_agent(tmp_path)
    for rounds in (1, 3, 7, 20):
        within = tuple(e for e in range(100 // rounds) if e * rounds >= 80)
        assert chosen(agent, rounds=rounds)[0] == within
    with pytest.warns(UserWarning, match="trained on 1 of these 1"):
        chosen(agent, rounds=3, channel_episodes=[19])
    with pytest.warns(UserWarning, match="validated on 1 of these 1"):
        episodes, notes = chosen(agent, rounds=30)
    assert episodes == (2,) and "held out" not in notes


def test_in_another_file_the_training_rounds_are_found_wherever_they_are(tmp_path):
    arrays, agent = trace_and_agent(tmp_path)
    links = {name: arrays[name] for name in ("direct", "cascade")}
    np.savez(tmp_path / "moved.npz", **arrays | {name: own[::-1] for name, own in links.items()})
    np.savez(tmp_path / "new.npz", **arrays | {name: own.conj() for name, own in links.items()})
    with pytest.warns(UserWarning, match="validated it cannot be told"):
        assert chosen(agent, channel_file=tmp_path / "moved.npz")[0] == (0, 1, 2, 3)
    assert chosen(agent, channel_file=tmp_path / "new.npz")[0] is None
