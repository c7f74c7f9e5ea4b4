"""The fast solver, the benchmark schemes, and saved plans."""

import numpy as np
import pytest

import agents
import baselines
import star_env
from baselines import planner
from baselines.schemes import SCHEMES
from star_bench import compare, load_results
from star_bench.published.bench import optimisers, robustness
from star_env import Allocation, Channels, Scenario
from tests.helpers import IDS, ROOT, SEED, combined, make, play, ratio


@pytest.mark.parametrize("name", ["fast", "online"])
def test_quality_on_the_benchmark(name):
    episodes = [play(name, seed=SEED + i) for i in range(5)]
    assert np.mean([played["feasible"] for played in episodes]) >= 0.99
    assert np.mean([ratio(played) for played in episodes]) <= 1.06


def test_equal_power_is_as_strong_under_the_fast_solver_as_under_sdr():
    sdr = load_results(ROOT / "results/leaderboard/full/equal-power.json")
    policy = baselines.make_policy("equal-power", solver="fast")
    ratios = [ratio(play(policy, seed=seed)) for seed in sdr.seeds[:3]]
    assert np.mean(ratios) < 1.01 * np.mean(sdr.rows[0].metrics["bound_ratio"][:3])


@pytest.mark.parametrize("env_id", [one for one in IDS if "Dynamic" not in one])
@pytest.mark.parametrize("name", ["fast", "online"])
def test_every_id_loses_under_a_quarter_of_what_random_actions_lose(env_id, name):
    own, blind = (
        play(one, env_id, rounds=40)["reward"].sum()
        for one in (name, baselines.make_policy("random", control="full"))
    )
    assert own > blind / 4


@pytest.mark.parametrize("name", ["fast", "online"])
@pytest.mark.parametrize(
    "keywords",
    [
        {"noma_users": 1, "airfl_users": 1, "elements": 8},
        {"noma_users": 2, "airfl_users": 5, "min_rate": [2, 0], "max_mse": 0.004, "elements": 40},
        {"average_power_dbm": [20, 14, 20, 10, 20, 25], "bound": "corrected", "decay_offset": 5},
        {"protocol": "split-coupled", "phase_bits": 2, "sic_residue": 0.001},
        {"user_antennas": 2, "protocol": "split", "sic_residue": 0.001},
        {"bs_antennas": 2, "max_mse": 1},
    ],
)
def test_other_problems_are_solved_too(name, keywords):
    assert play(name, rounds=20, **keywords)["feasible"].mean() >= 0.95


@pytest.mark.parametrize("name", ["fast", "online"])
@pytest.mark.parametrize(
    "keywords",
    [
        {"elements": 0, "direct_link": False},
        {"elements": 0, "direct_link": False, "bs_antennas": 2},
        {"min_rate": 30},
        {"average_power_dbm": -60},
    ],
)
def test_hopeless_problems_still_get_finite_actions(name, keywords):
    played = play(name, rounds=4, **keywords)
    assert np.isfinite(played["reward"]).all()
    assert not played["feasible"].any()


@pytest.mark.parametrize("spec", ["fast", "online", *(f"{name}:solver=fast" for name in SCHEMES)])
def test_the_adaptive_order_is_never_worse(spec):
    size = {"episodes": 2, "seed": SEED, "rounds": 20, "min_rate": [0.5, 1.5, 1]}
    fixed, adaptive = (
        compare([spec], order=order, **size)[spec] for order in ("fixed", "adaptive")
    )
    assert adaptive.mean("return") > fixed.mean("return")


@pytest.mark.parametrize("name", ["fast", "online"])
@pytest.mark.parametrize(
    "keywords",
    [{"min_rate": 3}, {"noma_users": 8}, {"average_power_dbm": 5, "peak_power_dbm": 8}],
)
def test_an_overloaded_uplink_still_learns_and_beats_star_net(name, keywords):
    own, rival = (play(one, rounds=40, **keywords) for one in (name, agents.load("star-net")))
    assert own["reward"].sum() > rival["reward"].sum()
    assert ratio(own) < 2


def test_fast_neither_falls_silent_nor_drops_users_whom_it_can_serve():
    assert (
        play("fast", seed=19, rounds=3, elements=8, min_rate=4, average_power_dbm=10)[
            "reward"
        ].sum()
        > -0.36
    )
    crowd = {"noma_users": 12, "airfl_users": 1, "min_rate": 0.25, "average_power_dbm": 23}
    played = play("fast", seed=29, rounds=20, noise_dbm=-90, direct_link=False, **crowd)
    assert played["feasible"].mean() >= 0.95


@pytest.mark.filterwarnings("ignore:average_power_dbm is above")
@pytest.mark.parametrize("index", range(6))
def test_no_shipped_policy_clearly_beats_fast_or_online_and_more_power_does_not_hurt(index):
    verdict = robustness.judge(index, sdr=False)
    assert (verdict.beaten_by, verdict.hurt_by) == (("", ""), ("", ""))


def test_the_search_against_exhaustive_search():
    rounds = optimisers.sample_rounds(
        Scenario(noma_users=2, airfl_users=2, elements=4, phase_bits=2), 40
    )
    best = np.array([optimisers.exhaustive_level(one) for one in rounds])
    found = optimisers.searched_levels(rounds, 10)
    assert (best > 0).sum() >= 10
    assert (found <= best * (1 + 1e-9)).all()
    assert (found[best > 0] > 0.9 * best[best > 0]).mean() > 0.9


def test_the_search_against_the_relaxations_bound():
    rounds = optimisers.sample_rounds(Scenario(), 3)
    gaps = 10 * np.log10(
        [optimisers.relaxed_level(one) for one in rounds] / optimisers.searched_levels(rounds, 10)
    )
    assert (gaps > 0).all()
    assert gaps.mean() < 3


def test_online_takes_only_the_scenario_from_the_environment():
    env, never_reset = make(rounds=10), make(rounds=10)
    policy = baselines.make_policy("online")
    policy.reset(never_reset)
    observation, _ = env.reset(seed=SEED)
    for expected in play("online", rounds=10)["reward"]:
        observation, reward, *_ = env.step(policy(observation))
        assert reward == expected
    assert policy.causal
    assert not baselines.make_policy("fast").causal


@pytest.mark.parametrize(
    "keywords",
    [
        {"system": "phase-dependent"},
        {"system": "active", "surface_gain_db": 0},
        {"system": "eavesdropper", "objective": "secrecy_rate"},
        {"system": "selection"},
        {"system": "orthogonal"},
    ],
    ids=str,
)
def test_under_a_system_the_papers_solvers_keep_the_defaults_and_say_so(keywords):
    for name in ("online", "fast", "lyapunov", "myopic", "matched"):
        policy = baselines.make_policy(name)
        env = make(**keywords, control=policy.control, rounds=2, elements=4, task="none")
        observation, _ = env.reset(seed=SEED)
        policy.reset(env)
        assert np.isfinite(env.step(policy(observation))[1])
        for variable, value in (env.allocation.variables or {}).items():
            usual = star_env.make_system(env.scenario).variables()[variable].usual
            np.testing.assert_allclose(value, usual, atol=1e-5)
        assert "does not know system" in policy.scenario_support.caveats(env.scenario)[0]


@pytest.mark.parametrize(
    "options", [{"solver": "fast"}, {"solver": "sdr", "workers": 1, "iterations": 1}]
)
def test_each_scheme_keeps_its_restriction(options):
    env, plans = make(rounds=3, elements=8), {}
    for name in ("equal-power", "conventional-ris", "random-ris"):
        policy = baselines.make_policy(name, **options)
        env.reset(seed=SEED)
        policy.reset(env)
        assert policy.solver == options["solver"]
        plans[name] = policy.plan
    np.testing.assert_allclose(plans["equal-power"].power, 0.1, rtol=1e-6)
    assert (plans["conventional-ris"].reflects == (np.arange(8) < 4)).all()
    other = make(rounds=3, elements=8, min_rate=0.2)
    other.reset(seed=SEED)
    policy.reset(other)
    np.testing.assert_allclose(policy.plan.phase, plans["random-ris"].phase, atol=1e-6)


def test_no_ris_drops_the_surface_or_cancels_it():
    policy = baselines.make_policy("no-ris", solver="fast")
    assert policy.adapt(Scenario()).elements == 0
    env = make(rounds=1)
    env.reset(seed=SEED)
    policy.reset(env)
    plan, now = policy.plan, env.channels
    left = combined(
        Channels(0 * now.direct, now.cascade, now.reflected),
        Allocation(plan.power[0], plan.reflects[0], plan.phase[0]),
    )
    assert np.sum(np.abs(left) ** 2) < 0.01 * np.sum(np.abs(now.cascade) ** 2)


@pytest.mark.parametrize("order", ["fixed", "adaptive"])
def test_spare_energy_raises_the_rate_at_no_cost_to_the_bound(order):
    least, spare, most = (
        play(baselines.make_policy("fast", rates=rule), rounds=30, order=order)
        for rule in ("minimum", "spare", "most")
    )
    np.testing.assert_allclose(spare["bound"], least["bound"], rtol=1e-6)
    assert all(played["feasible"].all() for played in (least, spare, most))
    assert least["rates"].sum() < spare["rates"].sum() < most["rates"].sum()
    assert spare["power"][:, 0].mean() == pytest.approx(0.1, rel=1e-3 if order == "fixed" else 0.02)


def test_a_saved_plan_replays_and_is_refused_elsewhere(tmp_path, monkeypatch):
    policy, path = baselines.make_policy("fast"), tmp_path / "plan.npz"
    rewards = play(policy, rounds=5)["reward"]
    policy.save(path)
    saved = baselines.load_plan(path)
    np.testing.assert_array_equal(play(saved, rounds=5)["reward"], rewards)
    assert saved.history == policy.history
    with pytest.raises(ValueError, match=r"noise_dbm is -60\.0 here but was -70\.0"):
        play(saved, rounds=5, noise_dbm=-60)
    with pytest.raises(ValueError, match=f"seed={SEED}"):
        play(saved, rounds=5, seed=1)
    env = make(rounds=5)
    env.reset(seed=SEED)
    env.reset()
    with pytest.raises(ValueError, match="another episode"):
        saved.reset(env)
    monkeypatch.setitem(planner.SOLVER_VERSIONS, "fast", 99)
    older = baselines.load_plan(path)
    np.testing.assert_array_equal(play(older, rounds=5)["reward"], rewards)
    assert (saved.notes, older.notes) == ([], ["Planned by version 3 of the fast solver."])
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(ValueError, match="damaged"):
        baselines.load_plan(path)


def test_mistakes_are_named_before_anything_runs():
    with pytest.raises(ValueError, match="Did you mean 'alternating'"):
        baselines.make_policy("alternate")
    with pytest.raises(ValueError, match="Did you mean 'effort'"):
        baselines.make_policy("fast", efort=2)
    for name, env_id, message in [
        ("alternating", "StarAirFL-Split-v0", "protocol='switch'"),
        ("alternating", "StarAirFL-Large-v0", "at most 100 elements"),
        ("equal-power", "StarAirFL-MIMO-v0", "one antenna"),
        ("online", "StarAirFL-Power-v0", "control='full'"),
    ]:
        with pytest.raises(ValueError, match=message):
            baselines.make_policy(name).reset(make(env_id))
    for name in ("fast", "online", "random"):
        with pytest.raises(RuntimeError, match="reset"):
            baselines.make_policy(name)(np.zeros(272))


def test_a_users_planner_is_played_saved_and_loaded(tmp_path):
    class Even(baselines.Planner):
        def make_plan(self, scenario, channels):
            phase = np.angle(channels.direct[:, :1] / channels.cascade[:, 0])
            return star_env.Allocation(np.full(channels.direct.shape, 0.05), phase > 0, phase)

    policy = Even()
    played = play(policy, rounds=4)
    np.testing.assert_allclose(played["power"], 0.05, rtol=1e-5)
    assert not policy.causal and policy.infeasible_rounds == (~played["feasible"]).sum()
    policy.save(tmp_path / "plan.npz")
    again = baselines.load_plan(tmp_path / "plan.npz")
    assert play(again, rounds=4)["reward"].tolist() == played["reward"].tolist() and not again.notes


def test_each_of_onlines_margins_guards_its_own_constraint():
    def played(**margins):
        policy = baselines.make_policy("online", **margins)
        return play(policy, rounds=4, elements=40, max_mse=0.1, average_power_dbm=23)

    assert played(rate_margin_db=2)["rates"] == pytest.approx(np.log2(1 + 10**0.2), rel=1e-3)
    together = played(margin_db=1)["reward"]
    apart = played(rate_margin_db=1, mse_margin_db=3, order_margin_db=1)["reward"]
    np.testing.assert_allclose(apart, together, rtol=1e-3)
    for guard in ("mse_margin_db", "order_margin_db"):
        assert played(**{guard: 1})["rates"] == pytest.approx(1, rel=1e-3)
    policy = baselines.make_policy("online", mse_margin_db=3)
    plain, guarded = (play(one, rounds=20, average_power_dbm=13) for one in ("online", policy))
    assert guarded["mse"].max() < 0.00502 < plain["mse"].max()
    with pytest.warns(UserWarning, match="order_margin_db has no effect"):
        baselines.make_policy("online", order_margin_db=1).adapt(Scenario(order="adaptive"))
