"""Algorithms 1 and 2, and their alternation."""

import cvxpy
import numpy as np
import pytest
from scipy import optimize

import baselines
from baselines.outcomes import plan_loss
from baselines.paper import gradient, lifting, power, surface
from baselines.schemes import Scheme
from baselines.uplink import align
from star_env import Allocation, Scenario, theory
from star_env.channels.record import to_links
from tests.helpers import SEED, circular, make, play, ratio

pytestmark = pytest.mark.filterwarnings("ignore:Algorithm 2")


def sdr(name, **options):
    return baselines.make_policy(name, **{"workers": 1, "iterations": 2} | options)


@pytest.mark.parametrize("keywords", [{}, {"bound": "corrected", "decay_offset": 3}])
def test_the_gradient_against_finite_differences(keywords):
    scenario = Scenario(rounds=40, learning_rate=0.15, **keywords)
    amplitudes = np.random.default_rng(0).uniform(1, 6, (40, 3))
    numeric = optimize.approx_fprime(
        amplitudes.ravel(), lambda b: gradient.by_amplitudes(scenario, b.reshape(40, 3))[0], 1e-6
    )
    np.testing.assert_allclose(
        gradient.by_amplitudes(scenario, amplitudes)[1].ravel(), numeric, rtol=1e-3, atol=1e-7
    )


def test_the_gradient_against_the_papers_closed_form():
    """With a fixed receive gain, ϖ = h̄·p."""
    rounds, rate, noise = 30, 0.15, np.full(30, 0.05)
    scenario = Scenario(rounds=rounds, learning_rate=rate)
    weights = np.random.default_rng(0).uniform(0.5, 1.2, (rounds, 3))
    l3 = 1 - (4 * rate * weights / 3 - 4 * rate**2 * weights**2 / 9).sum(axis=1)
    l4 = rate**2 / 9 * (0.2 * (weights**2).sum(axis=1) + 10 * noise)
    value, slope, _ = gradient.by_weights(scenario, weights, noise)
    assert np.exp(value) == pytest.approx(
        theory.theorem_1(scenario.constants, weights, noise, rate)[-1]
    )
    for t in range(rounds):
        shrink = -4 * rate / 3 * (1 - 2 * rate * weights[t] / 3)
        printed = (
            shrink * 385 * l3.prod() / l3[t]
            + 2 * rate**2 * 0.2 / 9 * weights[t] * l3[t + 1 :].prod()
        )
        printed += shrink * sum(l4[j] * l3[j + 1 :].prod() / l3[t] for j in range(t))
        np.testing.assert_allclose(slope[t] * np.exp(value), printed, rtol=1e-9)


@pytest.mark.parametrize("kind", ["star", "fixed modes", "fixed phases"])
def test_lifted_gains_are_the_direct_ones(kind):
    generator = np.random.default_rng(0)
    links, sides = circular(generator, 4, 2, 6), np.array([True, False, False, True])
    reflects = np.array([True, False, True, True, False])
    turns = np.exp(1j * generator.uniform(0, 6, 5) * (kind != "fixed phases"))
    surface = np.stack([np.append(turns * (reflects == side), 1) for side in (0, 1)])
    if kind == "fixed phases":
        lifted, signs = lifting.ModesOnly(links, sides), np.append(2.0 * reflects - 1, 1)
        x = lifting.pack(np.outer(signs, signs), real=True)
    else:
        lifted = lifting.TwoSides(links, sides, reflects if kind == "fixed modes" else None)
        x = np.concatenate(
            [
                lifting.pack(np.outer(q, q.conj()))
                for q in (surface if kind == "star" else [q[q != 0] for q in surface])
            ]
        )
    direct = (np.abs(np.einsum("uam,um->ua", links, surface[sides.astype(int)])) ** 2).sum(axis=1)
    np.testing.assert_allclose(lifted.gains @ x, direct)
    np.testing.assert_allclose(lifted.units @ x, 1)
    np.testing.assert_allclose(lifted.modes @ x, [] if kind == "fixed modes" else 2 * reflects - 1)
    np.testing.assert_allclose(lifted.randomise(x, 3, generator), [surface] * 3, atol=1e-6)


def test_algorithm_1_reaches_a_general_solvers_optimum():
    scenario = Scenario(noma_users=1, airfl_users=2, rounds=5, learning_rate=0.25, max_mse=0.03)
    snr = np.random.default_rng(0).uniform(0.5, 1.5, (5, 3)) * [900, 300, 300]
    uplink = align(scenario, np.sqrt(snr * 1e-10)[..., None] + 0j)
    watts, values = power.allocate_power(scenario, uplink, [])
    assert (np.diff(values) < 0).all()

    def room(flat):
        p = flat.reshape(5, 3)
        received = p * snr
        airfl = received[:, 1:].sum(axis=1) + 1
        mse = (1 - np.sqrt(received[:, 1:]).sum(axis=1) ** 2 / (2 * airfl)) / 2
        return np.concatenate([received[:, 0] / airfl - 1, 1 - mse / 0.03, 0.1 - p.mean(axis=0)])

    best = optimize.minimize(
        lambda flat: gradient.by_amplitudes(scenario, np.sqrt((flat.reshape(5, 3) * snr)[:, 1:]))[
            0
        ],
        np.full(15, 0.09),
        method="SLSQP",
        bounds=[(1e-4, 10**-0.7)] * 15,
        constraints={"type": "ineq", "fun": room},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert room(watts.ravel()).min() > -1e-6
    assert plan_loss(scenario, uplink, watts)[0] == pytest.approx(
        plan_loss(scenario, uplink, best.x.reshape(5, 3))[0], rel=0.02
    )


def test_alternating_is_feasible_never_gets_worse_and_beats_its_benchmarks():
    small = {"rounds": 6, "elements": 12, "learning_rate": 0.25}
    policy = sdr("alternating")
    played = play(policy, **small)
    assert played["feasible"].all()
    assert len(policy.history) > 1
    assert (np.diff(policy.history) <= 0).all()
    assert policy.history[-1] == pytest.approx(-played["reward"].sum(), abs=1e-6)
    assert play("fast", **small)["reward"].sum() > 1.1 * played["reward"].sum()
    for name in ("equal-power", "random-ris", "conventional-ris", "no-ris"):
        benchmark = sdr(name, iterations=1)
        other = play(benchmark, **small)
        assert other["reward"].sum() < played["reward"].sum(), name
        assert benchmark.infeasible_rounds == (~other["feasible"]).sum()


def test_parallel_rounds_give_the_serial_plan():
    serial, parallel = (
        play(sdr("alternating", workers=count), rounds=3, elements=6) for count in (1, 2)
    )
    np.testing.assert_allclose(serial["reward"], parallel["reward"], atol=1e-6)


def test_the_three_block_alternation():
    policy = sdr("alternating")
    played = play(policy, "StarAirFL-MIMO-v0", rounds=3, elements=16)
    assert played["feasible"].all()
    assert policy.history[-1] == pytest.approx(-played["reward"].sum(), abs=1e-6)
    assert ratio(played) < ratio(play("fast", rounds=3, elements=16))


def test_rounds_that_cannot_be_feasible_get_about_the_least_violation():
    hard = {"rounds": 20, "noise_dbm": -66}
    own, listed = (
        play(sdr("no-ris"), **hard),
        play(baselines.make_policy("no-ris", solver="fast"), **hard),
    )
    assert not own["feasible"].all()
    assert own["cost"].mean() < 1.1 * listed["cost"].mean()


def test_a_solver_failure_is_retried_and_reported(monkeypatch):
    solve, failures = cvxpy.Problem.solve, [1]

    def unreliable(problem, **settings):
        if failures[0]:
            failures[0] -= 1
            raise cvxpy.SolverError
        return solve(problem, **settings)

    monkeypatch.setattr(cvxpy.Problem, "solve", unreliable)
    env, policy = make(rounds=2, elements=0), sdr("no-ris")
    env.reset(seed=SEED)
    with pytest.warns(RuntimeWarning, match="CLARABEL ended with an error"):
        policy.reset(env)
    assert policy.notes
    failures[0] = 3
    with pytest.warns(RuntimeWarning, match="every solver failed"):
        policy.reset(env)
    assert 0 < policy.plan.power.mean(axis=0).max() <= 0.1


def test_a_residue_is_planned_for():
    assert play(sdr("alternating"), rounds=3, elements=8, sic_residue=0.05, min_rate=0.1)[
        "feasible"
    ].all()


def test_a_relaxation_that_fails_ends_no_plan():
    hopeless = {
        "airfl_users": 12,
        "min_rate": 0,
        "noise_dbm": -65,
        "direct_link": False,
        "max_mse": 0.001,
    }
    own, blind = (
        play(one, seed=46, rounds=3, elements=4, **hopeless) for one in (sdr("alternating"), "zero")
    )
    assert own["reward"].sum() > blind["reward"].sum()


@pytest.mark.parametrize("name", ["alternating", "random-ris"])
def test_the_adaptive_order_is_planned_for(name):
    small = {"rounds": 3, "elements": 10, "learning_rate": 0.25, "min_rate": [0.5, 1.5, 1]}
    policy = sdr(name, iterations=1)
    fixed, adaptive = (
        play(policy, order=order, **small)["reward"].sum() for order in ("fixed", "adaptive")
    )
    assert adaptive > fixed
    assert policy.history[-1] == pytest.approx(-adaptive, abs=1e-5)


def test_the_printed_algorithms_start_plainly_and_the_alternation_does_the_work():
    policy = sdr("alternating", printed=True)
    played = play(policy, rounds=3, elements=12, learning_rate=0.25)
    assert min(policy.history) == pytest.approx(-played["reward"].sum(), abs=1e-5)
    assert min(policy.history) < 0.7 * policy.history[0]
    with pytest.raises(ValueError, match="one antenna"):
        policy.reset(make("StarAirFL-MIMO-v0"))


def test_the_printed_algorithm_1_halves_its_radius_at_every_step(monkeypatch):
    scenario, solve, widths = Scenario(rounds=2), power.Subproblem.solve, []

    def measured(problem, slope, low, high, notes):
        widths.append(((high - low) * np.sqrt(problem.unit[:, 3:])).max() / 2)
        return solve(problem, slope, low, high, notes)

    monkeypatch.setattr(power.Subproblem, "solve", measured)
    uplink = align(scenario, np.full((2, 6, 1), 1e-3 + 0j))
    power.allocate_as_printed(scenario, uplink, np.full((2, 6), 0.01), [])
    np.testing.assert_allclose(widths[5:], 0.5 ** np.arange(5, 10))


def test_lemma_1s_links_give_the_mse():
    env = make(rounds=1, sic_residue=0.01)
    env.reset(seed=SEED)
    links, sides = to_links(env.scenario, env.channels)
    plain, watts = surface.plain_surface(20), np.full(6, 0.05)
    info = env.step(env.to_action(Allocation(watts, plain[1, :-1].real, np.zeros(20))))[4]
    problem = surface.Round(env.scenario, Scheme(), links[0], sides[0], (0, 0), np.arange(6))
    errors, limit = surface._lemma_1(problem, plain, watts)
    total = (np.abs(np.einsum("km,km->k", errors[:, 0], plain[sides[0, 3:] * 1])) ** 2).sum()
    assert 0.01 + (total - limit) / 9 == pytest.approx(info["mse"], rel=1e-5)
