"""The surface control, and the allocation that any control applied."""

import numpy as np
import pytest
from scipy import stats

import star_env
from star_env import Allocation
from tests.helpers import combined, make, random_actions

SURFACE = "StarAirFL-Surface-v0"


def action_for(through, back, margins=0.0, level=0.0):
    vectors = np.stack([through, back]).astype(complex).view(float)
    return np.concatenate([np.full(3, margins), np.full(3, level), vectors.ravel()])


@pytest.mark.parametrize("protocol", ["switch", "split", "split-coupled"])
def test_every_surface_can_be_reached(protocol):
    env, generator = make(SURFACE, protocol=protocol), np.random.default_rng(0)
    share, phase, other = generator.uniform([[0], [-3], [-3]], [[1], [3], [3]], (3, 20))
    share = share.round() if protocol == "switch" else share
    turned = phase + np.sign(other) * np.pi / 2
    transmit = {"switch": phase, "split": other, "split-coupled": turned}[protocol]
    env.reset(seed=0)
    env.step(
        action_for(np.sqrt(1 - share) * np.exp(1j * transmit), np.sqrt(share) * np.exp(1j * phase))
    )
    used = env.allocation
    np.testing.assert_allclose(used.reflects, share)
    np.testing.assert_allclose(used.phase, phase)
    if protocol != "switch":
        np.testing.assert_allclose(np.exp(1j * used.transmit_phase), np.exp(1j * transmit))


def test_random_actions_give_a_surface_that_ignores_the_channels():
    env, other, modes, turns = make(SURFACE), make(SURFACE), [], []
    env.reset(seed=0)
    other.reset(seed=1)
    for action in random_actions(env, 100):
        env.step(action)
        other.step(action)
        np.testing.assert_array_equal(env.allocation.phase, other.allocation.phase)
        modes.append(env.allocation.reflects)
        turns.append(np.exp(1j * env.allocation.phase))
    assert stats.binomtest(int(np.sum(modes)), 2000).pvalue > 0.01
    assert abs(np.mean(turns)) < 0.06


@pytest.mark.parametrize("direct_link", [True, False])
def test_a_users_phasors_turn_the_whole_surface_towards_it(direct_link):
    env = make(SURFACE, direct_link=direct_link)
    observation, _ = env.reset(seed=3)
    now, phasors = env.channels, observation[:240].astype(float).view(complex).reshape(6, 20)
    vectors = np.outer([not now.reflected[4], now.reflected[4]], phasors[4]) / 5
    env.step(action_for(*vectors))
    best = abs(now.direct[4]) + np.abs(now.cascade[4]).sum()
    assert abs(combined(now, env.allocation)[4]) == pytest.approx(best)
    reach, share = 10 ** (2 * (observation[240 + 4] + 1)), observation[246 + 4]
    from_summaries = reach * (share + np.abs(phasors[4]).sum() / 21) ** 2
    assert from_summaries == pytest.approx(best**2 * env.scenario.peak_power[4] / 1e-10, rel=1e-4)


def test_the_power_entries_span_the_mse_limit_to_an_even_share_of_the_energy():
    env = make(SURFACE, noise_dbm=-90)

    def played(**entries):
        env.reset(seed=0)
        return env.step(action_for(np.arange(20) % 2, np.full(20, 0.5), **entries))[4]

    least, top, careful = played(level=-1), played(level=1), played(margins=1)
    assert least["mse"] == pytest.approx(0.01, rel=1e-3)
    assert top["power"].max() == pytest.approx(0.1)
    assert least["feasible"] and top["feasible"]
    np.testing.assert_allclose(played(margins=-1)["rates"], 1, rtol=1e-3)
    np.testing.assert_allclose(careful["rates"], np.log2(1 + 10**0.3), rtol=1e-3)


@pytest.mark.parametrize("control", ["full", "power", "steering", "surface", "discrete"])
@pytest.mark.parametrize(
    "keywords", [{}, {"user_antennas": 2, "protocol": "split", "order": "adaptive"}]
)
def test_the_applied_allocations_replay_the_episode(control, keywords):
    env = make(control=control, rounds=4, phase_bits=3, average_power_dbm=5, **keywords)
    env.reset(seed=0)
    env.action_space.seed(0)
    with pytest.raises(RuntimeError, match="step"):
        _ = env.allocation
    rewards, used = zip(
        *((env.step(env.action_space.sample())[1], vars(env.allocation)) for _ in range(4)),
        strict=True,
    )
    plan = {
        key: np.stack([one[key] for one in used]) for key in used[0] if used[0][key] is not None
    }
    replayed = star_env.evaluate(env.scenario, env.episode_channels(), Allocation(**plan))
    np.testing.assert_allclose(replayed["reward"], rewards, atol=1e-5)
