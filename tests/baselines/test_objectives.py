"""The solvers under an objective, and with one kind of user."""

import numpy as np
import pytest

import baselines
import star_env
from baselines.schemes import SCHEMES
from star_bench import compare
from star_bench.published.bench import objectives
from star_bench.published.bench.robustness import clearly_below
from star_env import Scenario
from tests.helpers import SEED, make, play

EFFICIENCY = {"objective": "energy-efficiency", "reward": "none", "circuit_power_dbm": 10}
ONE_ROUND_OF_RATE = {
    "rounds": 1,
    "objective": "sum-rate",
    "reward": "none",
    "order": "adaptive",
    "average_power_dbm": 23,
}


def fast_solver(name):
    return baselines.make_policy(name, **({"solver": "fast"} if name in SCHEMES else {}))


def earned(name, **keywords):
    return play(fast_solver(name), task="none", **keywords)["reward"].sum()


@pytest.mark.parametrize("name", objectives.OBJECTIVES)
def test_small_rounds_come_within_two_percent_of_exhaustive_search(name):
    size = objectives.SMALL_SIZES[0]
    missed = objectives.shortfalls(objectives.OBJECTIVES[name], size, [SEED, SEED + 1])
    assert missed.shape == (2, 2)
    assert np.abs(missed).max() < 0.02


@pytest.mark.parametrize("name", ["online", "fast"])
@pytest.mark.parametrize("weight", [1e-5, 1e-2])
def test_the_sum_rate_as_an_objective_earns_what_the_solver_for_rate_weight_earns(name, weight):
    dedicated = earned(name, rounds=12, rate_weight=weight)
    general = earned(name, rounds=12, objective="sum-rate", objective_weight=weight)
    assert general > dedicated - 0.05 * abs(dedicated)


@pytest.mark.parametrize("index", [105, 114, 117])
def test_no_shipped_policy_clearly_beats_online_on_a_random_objective(index):
    returns = objectives.random_returns(index, sdr=False)
    assert len(returns) > 8
    assert not clearly_below(returns["online"], max(returns.values()))


@pytest.mark.parametrize("order", ["fixed", "adaptive"])
def test_the_schemes_are_in_their_true_order_by_energy_efficiency(order):
    names = ["fast", "conventional-ris", "random-ris", "no-ris"]
    returns = [earned(name, rounds=4, order=order, **EFFICIENCY) for name in names]
    assert (np.diff(returns) < 0).all()


def test_each_scheme_keeps_its_restriction_under_an_objective():
    plans = {}
    for name in ("equal-power", "conventional-ris", "random-ris"):
        policy = fast_solver(name)
        play(policy, rounds=2, elements=8, **EFFICIENCY)
        plans[name] = policy.plan
    np.testing.assert_allclose(plans["equal-power"].power, 0.1, rtol=1e-6)
    assert (plans["conventional-ris"].reflects == (np.arange(8) < 4)).all()
    play(policy, rounds=2, elements=8)
    np.testing.assert_allclose(policy.plan.phase, plans["random-ris"].phase, atol=1e-6)


@pytest.mark.parametrize("name", ["online", "fast"])
def test_one_user_gets_the_coherent_gain_and_shares_out_its_energy(name):
    keywords = {"noma_users": 1, "airfl_users": 0, "objective": "sum-rate", "rounds": 8}
    env = make(**keywords)
    env.reset(seed=SEED)
    channels = env.episode_channels()
    gain = (np.abs(channels.direct) + np.abs(channels.cascade).sum(axis=-1)) ** 2
    even = np.log2(1 + 0.1 * gain / env.scenario.noise_power)  # So strong, water-filling is even.
    assert earned(name, **keywords) == pytest.approx(even.sum(), rel=0.005)


@pytest.mark.parametrize("name", ["online", "fast"])
def test_a_side_keeps_the_few_elements_that_it_needs(name):
    """Without direct links, the NOMA user gets every element that the AirFL user can spare."""
    elements, path = 24, 1e-4
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((1, 2, elements)))
    channels = star_env.Channels(np.zeros((1, 2), complex), path * phases, np.array([True, False]))
    star_env.register_channel_model("two-sides", lambda scenario, generator: channels)
    keywords = ONE_ROUND_OF_RATE | {"noma_users": 1, "airfl_users": 1, "elements": elements}
    scenario = Scenario(**keywords)
    snr_of_one = scenario.peak_power[0] * path**2 / scenario.noise_power
    interference = 1 / scenario.max_mse  # Of the AirFL user and the noise, at the MSE limit.
    needed = np.ceil(np.sqrt((interference - 1) / snr_of_one))
    best = np.log2(1 + snr_of_one * (elements - needed) ** 2 / interference)
    assert earned(name, channel_model="two-sides", **keywords) == pytest.approx(best, rel=0.005)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", ["online", "fast"])
def test_two_antennas_reach_the_capacity_of_the_best_surface(name, seed):
    """With MMSE and cancellation the sum rate is log det(I + HᴴPH / σ²), at the peak powers."""
    keywords = ONE_ROUND_OF_RATE | {"noma_users": 3, "airfl_users": 0, "min_rate": 0}
    keywords |= {"bs_antennas": 2, "elements": 7, "phase_bits": 1, "direct_link": False}
    env = make(**keywords)
    env.reset(seed=seed)
    scenario, channels = env.scenario, env.channels
    sides = np.stack([channels.reflected, ~channels.reflected])
    settings = np.vstack([sides, -1.0 * sides])[:, :, None]
    combined = np.zeros((1, 3, 2))
    for paths in channels.cascade.reshape(3, 2, -1).transpose(2, 0, 1):
        combined = (combined[:, None] + settings * paths).reshape(-1, 3, 2)
    gram = combined.conj().mT @ combined * scenario.peak_power[0] / scenario.noise_power
    best = np.log2(np.linalg.det(np.eye(2) + gram).real).max()
    assert earned(name, seed=seed, **keywords) == pytest.approx(best, rel=0.03)


def test_a_kink_does_not_hold_the_rates_at_their_minimum():
    played = play("online", rounds=12, objective="least-rate", peak_power_dbm=20)
    assert played["objective"].min() > 1.5


def test_the_weight_trades_the_learning_for_the_objective():
    light, heavy = (
        play("online", rounds=12, objective="sum-rate", objective_weight=weight)
        for weight in (1e-7, 1)
    )
    assert light["bound"][-1] < heavy["bound"][-1]
    assert np.median(light["rates"]) == pytest.approx(1, abs=0.01)
    assert heavy["rates"].sum(axis=1).mean() > 6


def test_an_objective_that_is_not_finite_in_silence_is_still_optimised():
    star_env.register_objective("log-rates", lambda _, outcome: np.log(outcome.rates).sum(axis=1))
    played = play("online", rounds=4, objective="log-rates", min_rate=0)
    assert played["feasible"].all()
    assert played["objective"].mean() > 1


@pytest.mark.parametrize(
    "hardware",
    [
        {"phase_bits": 1},
        {"protocol": "split"},
        {"protocol": "split-coupled"},
        {"sic_residue": 0.001},
        {"bs_antennas": 2, "user_antennas": 2},
    ],
)
def test_each_hardware_model_gains_by_knowing_the_objective(hardware):
    keywords = {"rounds": 4, "order": "adaptive", **hardware, **EFFICIENCY}
    aware, blind = (play("online", **keywords, objective_weight=weight) for weight in (1, 0))
    assert aware["feasible"].all()
    assert aware["objective"].mean() > 1.2 * blind["objective"].mean()


@pytest.mark.parametrize("name", ["online", "fast", "lyapunov", "myopic", *SCHEMES])
@pytest.mark.parametrize(
    "kind",
    [{"noma_users": 0, "max_mse": 0.1}, {"airfl_users": 0, "order": "adaptive", "min_rate": 0.1}],
)
def test_one_kind_of_user_is_served(name, kind):
    played = play(fast_solver(name), rounds=3, noise_dbm=-90, average_power_dbm=23, **kind)
    assert played["feasible"].all()


@pytest.mark.parametrize("kind", ["noma_users", "airfl_users"])
@pytest.mark.parametrize("name", ["alternating", "no-ris"])
def test_the_sdr_solver_refuses_one_kind_of_user_by_name(name, kind):
    with pytest.raises(ValueError, match=f"The SDR solver needs .* not {kind}=0. Use fast"):
        baselines.make_policy(name).adapt(Scenario(**{kind: 0}))


def test_whoever_does_not_optimise_the_objective_says_so_by_name():
    names = ["online", "myopic", "lyapunov", "matched"]
    results = compare(names, episodes=1, rounds=2, **EFFICIENCY)
    assert not results["online"].notes
    for name in names[1:]:
        assert f"{name} does not optimise the objective" in results[name].notes[0]
    scenario = Scenario(**EFFICIENCY)
    assert "solver='fast'" in baselines.make_policy("no-ris").scenario_support.caveats(scenario)[0]
    with pytest.raises(ValueError, match="rates='spare' takes no objective"):
        baselines.make_policy("fast", rates="spare").adapt(scenario)
