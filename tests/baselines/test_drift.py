"""`lyapunov`, `myopic`, and the solvers under `rate_weight`."""

import numpy as np
import pytest
from scipy import optimize

import agents
import baselines
import star_env
from baselines.outcomes import Assessor
from baselines.uplink import align
from tests.helpers import combined, make, play

DYNAMIC = "StarAirFL-Dynamic-v0"


def mean_return(policy, env_id="StarAirFL-v0", episodes=2, **keywords):
    seeds = range(20_000, 20_000 + episodes)
    return np.mean([play(policy, env_id, seed, **keywords)["reward"].sum() for seed in seeds])


def test_the_future_matters():
    own = mean_return("lyapunov", DYNAMIC)
    assert mean_return("myopic", DYNAMIC) < 3 * own < 0
    assert own > mean_return(baselines.make_policy("lyapunov", surface="power"), DYNAMIC)
    assert own > 0.5 * mean_return(baselines.make_policy("lyapunov", energy_weight=0), DYNAMIC)


def test_weak_links_raise_lyapunovs_prices_before_its_batteries_drain():
    own, single = (
        play(policy, DYNAMIC, noise_dbm=-66, task="none")
        for policy in ("lyapunov", agents.load("drift-es"))
    )
    assert own["reward"].sum() > 0.9 * single["reward"].sum()
    assert own["feasible"].mean() > 0.98


def test_no_powers_give_a_round_more_reward_than_myopics():
    env, policy = make(DYNAMIC, control="full", buffer=2, rounds=1), baselines.make_policy("myopic")
    generator = np.random.default_rng(0)
    for seed in range(3):
        observation, _ = env.reset(seed=seed)
        policy.reset(env)
        action = policy(observation)
        best = env.step(action)[1]
        for _ in range(150):
            other = action.copy()
            other[:6] += generator.normal(0, generator.choice([0.01, 0.1]), 6)
            other[:6] += generator.normal(0, 0.05)
            env.reset(seed=seed)
            assert env.step(other)[1] < best + 0.1 * abs(best)


def test_the_fair_opponent_has_the_surface_of_the_power_control():
    full, power = make(DYNAMIC, control="full"), make(DYNAMIC)
    policy, same = baselines.make_policy("lyapunov", surface="power"), []
    (observation, _), _ = full.reset(seed=0), power.reset(seed=0)
    policy.reset(full)
    for _ in range(30):
        observation = full.step(policy(observation))[0]
        power.step(np.zeros(6))
        same.append(
            np.allclose(*(np.exp(1j * env.allocation.phase) for env in (full, power)), atol=1e-4)
        )
    assert np.mean(same) > 0.9  # The observation is rounded to float32.


@pytest.mark.parametrize(
    "keywords",
    [
        {"buffer": None},
        {"battery_rounds": None},
        {"order": "fixed"},
        {"bs_antennas": 2, "user_antennas": 2},
        {"protocol": "split", "phase_bits": 2},
        {"sic_residue": 1e-3, "min_rate": [1, 0, 0.5]},
    ],
    ids=str,
)
def test_lyapunov_plays_the_variants(keywords):
    assert play("lyapunov", DYNAMIC, rounds=40, **keywords)["feasible"].mean() > 0.85


@pytest.mark.parametrize("name", ["fast", "online", "alternating", "no-ris", "star-net"])
@pytest.mark.parametrize("keyword", ["buffer", "battery_rounds"])
def test_the_others_refuse_by_name(name, keyword):
    policy = agents.load(name) if name == "star-net" else baselines.make_policy(name)
    with pytest.raises(ValueError, match=f"does not model {keyword}"):
        policy.adapt(star_env.scenario_of("StarAirFL-v0", **{keyword: 5}))


def test_the_reward_gains_the_weighted_sum_rate():
    plain, weighted = (play("random", rounds=5, rate_weight=weight) for weight in (0, 0.3))
    np.testing.assert_allclose(
        weighted["reward"] - plain["reward"], 0.3 * plain["rates"].sum(axis=1)
    )


def test_fast_and_online_trade_learning_for_rate_and_beat_the_rules():
    keywords = {"rounds": 40, "learning_rate": 0.1, "order": "adaptive"}
    low, high = (play("fast", rate_weight=weight, **keywords) for weight in (1e-4, 2e-3))
    assert 3.2 < low["rates"].sum(axis=1).mean() < high["rates"].sum(axis=1).mean() - 1
    assert low["bound"][-1] < high["bound"][-1]
    for weight in (3e-4, 2e-3):
        scenario = star_env.scenario_of("StarAirFL-v0", rate_weight=weight, **keywords)
        env, rules = make(**keywords), []
        for rule in ("minimum", "spare", "most"):
            env.reset(seed=20_000)
            blind = baselines.make_policy("fast", rates=rule)
            blind.reset(env)
            rules.append(
                star_env.evaluate(scenario, env.episode_channels(), blind.plan)["reward"].sum()
            )
        for name in ("fast", "online"):
            assert play(name, rate_weight=weight, **keywords)["reward"].sum() > max(rules)


def test_under_rate_weight_a_general_solver_finds_no_better_powers():
    env = make(rounds=1, rate_weight=2e-3, order="adaptive", average_power_dbm=23)
    scenario, policy = env.scenario, baselines.make_policy("fast")
    env.reset(seed=1)
    channels = env.channels
    policy.reset(env)
    plan = star_env.Allocation(policy.plan.power[0], policy.plan.reflects[0], policy.plan.phase[0])
    uplink = align(scenario, combined(channels, plan)[None, :, None])
    assess, start = Assessor(scenario, 256), scenario.constants.initial_gap

    def loss(logs):
        power = scenario.peak_power * np.exp(logs.T)
        outcomes = assess(np.repeat(uplink.combined, len(power), 0), uplink.beams[0], power)
        contraction, floor = outcomes.terms(scenario, scenario.learning_rates())
        return np.log(contraction + floor / start) + outcomes.penalty

    found = optimize.differential_evolution(
        loss,
        [(-12, 0)] * 6,
        rng=0,
        vectorized=True,
        updating="deferred",
        polish=False,
        maxiter=400,
        tol=1e-7,
    )
    own = loss(np.log(plan.power / scenario.peak_power)[:, None])[0]
    assert own < found.fun + 2e-3 * 0.25  # Of about 8 bit/s/Hz.


def test_a_planner_that_does_not_seek_rate_says_so():
    policy = baselines.make_policy("equal-power", solver="fast")
    play(policy, rounds=2, rate_weight=1e-3)
    assert "does not optimise rate_weight" in policy.notes[0]


@pytest.mark.parametrize("name", ["lyapunov", "myopic"])
def test_no_energy_goes_to_bits_that_do_not_wait(name):
    played = play(name, DYNAMIC, rounds=40, rate_weight=1e-3)
    waiting = played["queue"][:-1] + played["arrivals"][1:]
    unused = np.maximum(played["rates"][1:] - waiting, 0)
    assert unused.sum() < 0.03 * played["rates"].sum()
