"""The two hops apart, the users' positions, and further links."""

import pickle

import numpy as np
import pytest

import star_env
from star_env import Channels, Scenario
from star_env.channels.estimation import further_estimate
from star_env.channels.fading import correlation, further_fading
from star_env.channels.fitting import fit_channels
from star_env.channels.models import MODELS
from star_env.channels.process import ChannelProcess, episode_channels
from star_env.channels.record import LINKS_ONLY, Needs
from star_env.physics.state import State
from tests.helpers import ROOT

ALL = Needs("listener", ("to_surface", "to_base", "positions"))
SIZE = {"rounds": 4, "elements": 5}


def episode(needs=ALL, key=0, true=True, **keywords):
    return episode_channels(Scenario.from_keywords(keywords), key, None, true, needs)


def assert_same(got, expected):
    assert vars(got).keys() == vars(expected).keys()
    for name, array in vars(got).items():
        np.testing.assert_allclose(array, getattr(expected, name), rtol=1e-12, err_msg=name)


@pytest.mark.parametrize(
    "keywords", [{}, {"bs_antennas": 2, "user_antennas": 3}, {"speed": 50}, {"elements": 0}]
)
def test_the_hops_multiply_to_the_cascade_and_move_no_draw(keywords):
    apart, plain = (episode(needs, **SIZE | keywords) for needs in (ALL, LINKS_ONLY))
    assert type(plain) is Channels
    np.testing.assert_array_equal(apart.cascade, plain.cascade)
    product = star_env.cascade_from_hops(apart.to_surface, apart.to_base)
    np.testing.assert_allclose(product, plain.cascade, rtol=1e-12)


def test_each_hop_has_its_own_path_loss_and_its_share_of_error():
    keywords = {"rounds": 2000, "surface_gain_db": 10, "csi_error": 0.2}
    true, known = (episode(true=one, **keywords) for one in (True, False))
    np.testing.assert_array_equal(known.positions, true.positions)
    distance = np.hypot(true.positions[0, :, 0], true.positions[0, :, 1] - 50).clip(1)
    powers = {"to_surface": 10 * 1e-3 * distance[:, None] ** -2.2, "to_base": 1e-3 * 50**-2.2}
    for name, power in powers.items():
        hop, estimate = getattr(true, name), getattr(known, name)
        assert np.mean(np.abs(hop) ** 2 / power) == pytest.approx(1, rel=0.02)
        assert np.mean(np.abs(hop - estimate) ** 2 / power) == pytest.approx(0.2, rel=0.02)
    np.testing.assert_array_equal(
        known.cascade, episode(LINKS_ONLY, true=False, **keywords).cascade
    )


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("keywords", [{}, {"bs_antennas": 2, "user_antennas": 3}])
def test_a_file_keeps_the_hops_and_the_positions(tmp_path, suffix, keywords):
    saved = [episode(key=key, **SIZE | keywords) for key in range(4)]
    star_env.save_channels(tmp_path / f"site{suffix}", saved)
    assert_same(episode(key=2, channel_file=tmp_path / f"site{suffix}"), saved[2])


@pytest.mark.parametrize("keywords", [{}, {"bs_antennas": 2}])
@pytest.mark.filterwarnings("ignore::star_env.plumbing.checks.IgnoredSetting")
def test_hops_stand_in_for_the_cascade_and_are_cut_like_it(tmp_path, keywords):
    whole, path = episode(rounds=8, elements=7, **keywords), tmp_path / "site.npz"
    arrays = vars(whole) | {"to_base": whole.to_base[0], "positions": whole.positions[0]}
    np.savez(path, **{name: array for name, array in arrays.items() if name != "cascade"})
    assert episode(LINKS_ONLY, channel_file=path).cascade.shape == whole.cascade.shape
    to_surface, to_base = whole.to_surface[4:, ..., :5], whole.to_base[[0] * 4, ..., :5]
    expected = Channels.from_hops(
        whole.direct[4:], to_surface, to_base, whole.reflected, whole.positions[4:]
    )
    assert_same(episode(key=1, channel_file=path, **SIZE), expected)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_the_stored_files_with_hops_open(suffix):
    stored = episode(channel_file=ROOT / f"tests/stored/channels-2{suffix}")
    assert_same(stored, episode(rounds=3, elements=4))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"to_surface": None, "to_base": None}, "listener needs the two hops apart.*to_surface"),
        ({"positions": None}, "listener needs the users' positions"),
        ({"to_base": np.ones(5, complex)}, "not the product.*conj"),
        ({"to_base": np.ones(3, complex)}, r"to_base has shape \(3,\)"),
        ({"positions": np.full((6, 2), np.nan)}, "positions must be finite"),
    ],
)
def test_what_a_system_needs_is_checked_only_for_that_system(tmp_path, change, message):
    arrays = vars(episode(**SIZE)) | change
    path = tmp_path / "site.npz"
    np.savez(path, **{name: array for name, array in arrays.items() if array is not None})
    np.testing.assert_array_equal(episode(LINKS_ONLY, channel_file=path).cascade, arrays["cascade"])
    with pytest.raises(ValueError, match=rf"site\.npz: .*{message}"):
        episode(channel_file=path)


def test_a_model_and_given_channels_may_carry_the_hops(monkeypatch):
    drawn, plain = episode(**SIZE), episode(LINKS_ONLY, **SIZE)
    hops = Channels.from_hops(
        drawn.direct, drawn.to_surface, drawn.to_base, drawn.reflected, drawn.positions
    )
    models = {"hops": hops, "plain": plain}
    monkeypatch.setattr(MODELS, "find", lambda name: lambda scenario, generator: models[name])
    assert_same(episode(channel_model="hops", **SIZE), drawn)
    with pytest.raises(ValueError, match=r"plain: system listener needs .*from_hops"):
        episode(channel_model="plain", **SIZE)
    scenario = Scenario(**SIZE)
    assert_same(episode_channels(scenario, 0, fit_channels(scenario, hops), True, ALL), drawn)
    with pytest.raises(ValueError, match="listener needs the two hops"):
        episode_channels(scenario, 0, fit_channels(scenario, plain), True, ALL)


def test_a_copied_process_fills_its_own_hops():
    scenario = Scenario(**SIZE, csi_error=0.1)
    state = State.allocate(scenario, 2)
    state.restart(scenario, [7, 0])
    process = pickle.loads(pickle.dumps(ChannelProcess(scenario, state, needs=ALL)))
    for stage in process.start:
        stage()
    first, whole = process.channels(scenario, 1), episode(true=False, **SIZE, csi_error=0.1)
    for name in ("cascade", "to_surface", "to_base", "positions"):
        np.testing.assert_array_equal(getattr(first, name), getattr(whole, name)[0])


def test_further_links_fade_independently_with_the_scenarios_doppler():
    scenario = Scenario(speed=1, csi_error=0.2)
    state = State.allocate(scenario, 2, with_links=False)
    state.restart(scenario, [1, 2])
    first, second, known = np.zeros((3, 2, 10_000), complex)
    fade = further_fading(scenario, state.episodes, first, link=0)
    fade()
    further_fading(scenario, state.episodes, second, link=1)()
    further_estimate(scenario, state.episodes, first, np.ones(first.shape), known, link=0)()
    assert np.mean(np.abs(first) ** 2) == pytest.approx(1, rel=0.03)
    assert np.mean(np.abs(first - known) ** 2) == pytest.approx(0.2, rel=0.03)
    assert abs(np.mean(first * second.conj())) < 0.03 > abs(np.mean(first[0] * first[1].conj()))
    before = first.copy()
    state.episodes["played"] = 1
    fade()
    assert np.mean(first * before.conj()).real == pytest.approx(correlation(scenario), abs=0.03)
