"""A recorded data set is what its own environment gives."""

import minari
import numpy as np
import pytest

from star_bench.recording import record
from tests.helpers import make, play
from tests.star_bench.small_runs import save_episodes


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))


def replays(dataset):
    env, episode = dataset.recover_environment(), dataset[0]
    env.reset(seed=0)
    observations, rewards, terminated, truncated, _ = zip(
        *map(env.step, episode.actions), strict=True
    )
    np.testing.assert_array_equal(observations, episode.observations[1:])
    assert [*rewards] == episode.rewards.tolist()
    assert [*terminated] == episode.terminations.tolist()
    assert [*truncated] == episode.truncations.tolist()
    return sum(rewards)


def test_another_controls_policy_is_stored_in_the_full_spaces():
    dataset = record("zero:control=power", "own/a-v0", "StarAirFL-v0", 1, 0, {"rounds": 5})
    assert dataset.action_space == make().action_space
    expected = play("zero", seed=0, rounds=5, control="power")["reward"].sum()
    assert replays(dataset) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("keywords", [{"order": "adaptive"}, {"csi_error": 0.05}])
def test_the_normalised_score_separates_good_policies(keywords):
    keywords = keywords | {"rounds": 20, "learning_rate": 0.2}
    dataset = record("zero", "own/c-v0", "StarAirFL-Power-v0", 1, 0, keywords)
    best = play("online", seed=0, **keywords)["reward"].sum()
    solver, twice_its_loss, zero = minari.get_normalized_score(
        dataset, np.array([best, 2 * best, replays(dataset)])
    )
    assert solver == pytest.approx(1) and twice_its_loss < 0.76 and zero < 1e-6


def test_other_spaces_than_the_ids_get_a_warning():
    with pytest.warns(UserWarning, match="spaces of 'full', not the id's"):
        dataset = record("online", "own/b-v0", "StarAirFL-Power-v0", 1, 0, {"rounds": 5})
    assert "not the id's" in dataset.storage.metadata["description"]
    assert minari.get_normalized_score(dataset, replays(dataset)) == pytest.approx(1)


def test_relative_files_are_found_from_another_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_episodes("site.npz", 1)
    (tmp_path / "own.py").write_text("def thrift(scenario, outcome): return -outcome.power[:, 0]")
    keywords = {"channel_file": "site.npz", "objective": "own.py:thrift"}
    record("zero", "own/d-v0", "StarAirFL-v0", 1, 0, keywords)
    monkeypatch.chdir(tmp_path / "own")
    assert replays(minari.load_dataset("own/d-v0", download=False)) < 0
