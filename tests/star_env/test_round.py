"""One round against worked numbers and simulated symbols, and an episode's invariants."""

import numpy as np
import pytest

import star_env
from star_env import Allocation, Channels
from tests.helpers import IDS, circular, combined, make, random_actions

DIRECT = [-0.000184 - 0.000464j, -4.9e-05 - 1e-06j, 0.000471 - 0.000176j, 0.000186 + 4.2e-05j]
CASCADE = [
    [-0.000227 - 9.3e-05j, 3.4e-05 - 9.5e-05j, 3.3e-05 + 5.4e-05j],
    [0.000223 - 1.6e-05j, 4.5e-05 + 0.00021j, 7.2e-05 - 0.000259j],
    [-0.000211, 0.000319 - 0.000126j, -0.000271 + 0.00011j],
    [0.000156 - 0.0003j, -4.7e-05 - 4.9e-05j, -0.000125 + 3e-05j],
]


def test_the_worked_round(tmp_path):
    channels = Channels(
        np.tile(DIRECT, (200, 1)),
        np.tile(CASCADE, (200, 1, 1)),
        np.array([True, False, True, False]),
    )
    star_env.save_channels(tmp_path / "round.npz", channels)
    env = make(noma_users=2, airfl_users=2, elements=3, channel_file=tmp_path / "round.npz")
    env.reset(seed=0)
    _, reward, _, _, info = env.step([0.5, 0.25, 0, -0.25, 1, -1, 0.5, 0.125, -0.5, 0.75])
    expected = {
        "power": [
            0.06313134668456219,
            0.03044528678846556,
            0.012470389468555493,
            0.003945709167785137,
        ],
        "rates": [2.790641065074178, 0.20627589201576138],
        "mse": 0.1869328741138442,
        "qos_cost": 0.3968620539921193,
        "mse_cost": 0.9465048614514433,
        "order_cost": 0.37215733129307016,
        "cost": 1.7155242467366327,
        "bound": 365.9044889130696,
        "ideal_bound": 354.50804000000005,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(info[name], value, rtol=1e-12, err_msg=name)
    assert info["feasible"] is False
    assert reward == pytest.approx(-0.22319373921958385, rel=1e-12)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"sic_residue": 0.05},
        {"csi_error": 0.2, "sic_residue": 0.01},
        {"bs_antennas": 4, "user_antennas": 2},
        {"bs_antennas": 2, "user_antennas": 3, "csi_error": 0.1, "sic_residue": 0.05},
    ],
)
def test_rates_and_mse_are_those_of_the_best_linear_receiver_on_symbols(keywords):
    """The receivers are fitted to simulated symbols by least squares, so none can do better."""
    env = make(rounds=5, **keywords)
    scenario, generator = env.scenario, np.random.default_rng(1)
    env.reset(seed=3)
    action = random_actions(env, 1)[0]
    action[:6] = [0.9, 0.7, 0.5, 0.2, 0.3, 0.4]
    allocation, episode = env.to_allocation(action), env.episode_channels(true=True)
    shape = 6, scenario.bs_antennas, scenario.user_antennas
    true = combined(
        Channels(episode.direct[0], episode.cascade[0], episode.reflected), allocation
    ).reshape(shape)
    known = combined(env.channels, allocation).reshape(shape)
    beams = np.ones((6, 1)) if allocation.beams is None else allocation.beams
    sent = np.sqrt(allocation.power) * np.exp(-1j * np.angle(known[:, 0, 0]))
    arrivals = np.einsum("urt,ut,u->ur", true, beams, sent)
    info = env.step(action)[4]

    symbols = circular(generator, 200_000, 6)
    noise = circular(generator, 200_000, scenario.bs_antennas) * scenario.noise_power**0.5

    def least_error(decoded, wanted):
        left = np.where(np.arange(6) < decoded, scenario.sic_residue**0.5, 1)
        received = (symbols * left) @ arrivals + noise
        return np.linalg.lstsq(received, wanted)[1][0] / len(wanted)

    assert info["mse"] == pytest.approx(least_error(3, symbols[:, 3:].mean(axis=1)), rel=0.015)
    rates = [-np.log2(least_error(n, symbols[:, n])) for n in range(3)]
    np.testing.assert_allclose(info["rates"], rates, atol=0.015)


def test_the_multi_antenna_receiver_with_one_antenna_gives_the_single_antenna_numbers():
    from star_env.physics.receiver import multi_antenna

    env = make("StarAirFL-MIMO-v0", bs_antennas=1, user_antennas=1, sic_residue=0.01)
    plain = make(sic_residue=0.01)
    env.reset(seed=0)
    plain.reset(seed=0)
    for action in random_actions(env, 20):
        _, reward, _, _, info = env.step(action)
        assert reward == plain.step(action)[1]
        state = env._simulator.state
        other = state.twin()
        other.episodes["mse"] = other.episodes["noise"] = other.users["rate"] = other.users[
            "weight"
        ] = 0
        multi_antenna(
            other.episodes,
            other.users,
            state.combined,
            state.combined,
            state.beams,
            state.order,
            1e-10,
            0.01,
        )
        np.testing.assert_allclose(other.users["rate"][0, :3], info["rates"], rtol=1e-9, atol=1e-14)
        np.testing.assert_allclose(other.users["weight"], state.users["weight"], rtol=1e-9)
        for name in ("mse", "noise"):
            np.testing.assert_allclose(other.episodes[name], state.episodes[name], rtol=1e-9)


def test_the_order_of_several_antennas_is_by_frobenius_norm():
    env = make("StarAirFL-MIMO-v0")
    env.reset(seed=0)
    for action in random_actions(env, 10):
        norms = np.linalg.norm(combined(env.channels, env.to_allocation(action)), axis=(1, 2))
        expected = np.maximum(1 - norms[:3] / [*norms[1:3], norms[3:].max()], 0).mean()
        assert env.step(action)[4]["order_cost"] == pytest.approx(expected)


EDGES = [
    {"noma_users": 1, "airfl_users": 1, "elements": 0},
    {"elements": 0, "direct_link": False},
    {"elements": 0, "direct_link": False, "bs_antennas": 2, "control": "power"},
    {"elements": 0, "control": "steering"},
    {"noma_users": 5, "airfl_users": 2, "elements": 1, "min_rate": [0, 1, 2, 0, 3]},
    {"bound": "corrected", "decay_offset": 5, "average_power_dbm": [20, 0, 10, 30, 5, 20]},
    {"noise_dbm": -200, "bs_antennas": 8},
    {
        "protocol": "split-coupled",
        "phase_bits": 1,
        "speed": 30,
        "csi_error": 0.5,
        "bs_antennas": 2,
        "control": "steering",
    },
    {
        "protocol": "split",
        "user_antennas": 2,
        "sic_residue": 1,
        "control": "power",
        "user_radius": 0,
    },
]


@pytest.mark.parametrize(
    ("env_id", "keywords"), [(one, {}) for one in IDS] + [(IDS[0], one) for one in EDGES]
)
def test_limits_hold_rewards_sum_to_the_return_and_all_is_finite(env_id, keywords):
    env = make(env_id, rounds=30, **keywords)
    scenario, wild = env.scenario, random_actions(env, 30) * 3
    for actions in (wild, np.ones_like(wild), -np.ones_like(wild)):
        env.reset(seed=1)
        observations, rewards, ended, _, infos = zip(*map(env.step, actions), strict=True)
        assert all(observation in env.observation_space for observation in observations)
        assert all(np.isfinite(value).all() for info in infos for value in info.values())
        assert ended == (False,) * 29 + (True,)
        power = np.array([info["power"] for info in infos])
        assert (power >= 0).all()
        assert (power <= scenario.peak_power).all()
        harvested = sum(info.get("harvest", 0) for info in infos)
        had = scenario.capacity / (2 if scenario.battery_rounds else 1) + harvested
        assert (power.sum(axis=0) <= had * (1 + 1e-12)).all()
        penalties = sum(0.1 * info["cost"] + 0.02 * (not info["feasible"]) for info in infos)
        earned = -np.log(infos[-1]["bound"] / infos[-1]["ideal_bound"])
        if scenario.objective:
            values = [(info["objective"], np.inf if info["feasible"] else 0) for info in infos]
            earned = scenario.objective_weight * sum(map(min, values))
        assert sum(rewards) == pytest.approx(earned - penalties)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"protocol": "split"},
        {"protocol": "split-coupled"},
        {"user_antennas": 2},
        {"phase_bits": 3},
        {"elements": 0},
    ],
)
def test_an_action_and_its_allocation_play_the_same_round(keywords):
    env = make(rounds=8, **keywords)
    env.reset(seed=0)
    actions = np.clip(random_actions(env, 8) * 1.2, -1, 1)
    plan, channels = env.to_allocation(actions), env.episode_channels()
    rewards = [env.step(action)[1] for action in actions]
    np.testing.assert_allclose(
        star_env.evaluate(env.scenario, channels, plan)["reward"], rewards, rtol=1e-5
    )


def test_an_allocation_is_in_watts_modes_and_radians():
    env = make(elements=2)
    allocation = Allocation([0.1] * 6, [True, False], [np.pi / 2, 3 * np.pi / 2])
    np.testing.assert_allclose(env.to_action(allocation)[6:], [1, -1, 0.5, -0.5])
    env.reset(seed=0)
    np.testing.assert_allclose(env.step(env.to_action(allocation))[4]["power"], 0.1, rtol=1e-6)
    for bad, message in [
        (Allocation([1.0] * 6, [1, 0], [0, 0]), "watts"),
        (Allocation([0.1] * 6, [0.5, 0], [0, 0]), "protocol='split'"),
        (Allocation([0.1] * 6, [1, 0], [0]), r"phase must have shape \(2,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            env.to_action(bad)


@pytest.mark.parametrize("bits", [1, 2, 3])
def test_quantisation_loses_what_theory_says(bits):
    env = make(elements=20_000, phase_bits=bits)
    action = random_actions(env, 1)[0]
    error = env.to_allocation(action).phase - np.pi * action[-20_000:]
    assert np.cos(error).mean() == pytest.approx(np.sinc(2.0**-bits), abs=0.006)
    assert len(np.unique(np.round(np.exp(1j * env.to_allocation(action).phase), 6) + 0)) == 2**bits


@pytest.mark.parametrize("protocol", ["split", "split-coupled"])
def test_splitting_keeps_energy_and_couples_phases(protocol):
    env = make(protocol=protocol)
    env.reset(seed=0)
    action, channels = random_actions(env, 1)[0], env.channels
    allocation = env.to_allocation(action)
    np.testing.assert_allclose(allocation.reflects, (action[6:26] + 1) / 2, atol=1e-7)
    quarter = np.allclose(np.cos(allocation.phase - allocation.transmit_phase), 0)
    assert quarter == (protocol == "split-coupled")
    reflection = np.sqrt(allocation.reflects) * np.exp(1j * allocation.phase)
    transmission = np.sqrt(1 - allocation.reflects) * np.exp(1j * allocation.transmit_phase)
    own = np.where(channels.reflected[:, None], reflection, transmission)
    received = (
        np.abs(channels.direct + (channels.cascade * own).sum(axis=1)) ** 2 * allocation.power
    )
    rate = np.log2(1 + received[0] / (received[1:].sum() + 1e-10))
    assert env.step(action)[4]["rates"][0] == pytest.approx(rate)


def test_a_discrete_action_is_the_full_action_on_a_grid():
    discrete, box = make("StarAirFL-Discrete-v0", control="discrete"), make("StarAirFL-Discrete-v0")
    discrete.reset(seed=0)
    box.reset(seed=0)
    assert discrete.action_space.nvec.tolist() == [32] * 6 + [2] * 20 + [4] * 20
    discrete.action_space.seed(0)
    indices = discrete.action_space.sample()
    for bad in (indices + 32, indices - 0.5):
        with pytest.raises(ValueError, match="whole number"):
            discrete.step(bad)
    entries = indices * np.repeat([2 / 31, 2, 0.5], [6, 20, 20]) - 1
    assert discrete.step(indices)[1] == pytest.approx(box.step(entries)[1])
