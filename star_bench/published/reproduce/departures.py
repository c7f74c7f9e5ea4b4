"""The evidence for each departure from the paper as printed."""

from dataclasses import replace
from typing import Any

import cvxpy
import numpy as np

import baselines
from baselines.outcomes import Assessor
from baselines.paper.power import Subproblem
from baselines.uplink import align
from star_bench.published.reproduce.study import BENCHMARK, PAPER, Case, Study
from star_bench.report.tables import Cells, percent
from star_bench.results import NOISE_FREE, Row
from star_env import EVALUATION_SEEDS, Scenario, StarAirFLEnv, scenario_of, theory
from star_env.physics.levels import needs
from star_env.plumbing.arrays import Array
from star_env.tasks.linear import FEATURES, least_test_loss

cp: Any = cvxpy


def _tuned(scenario: Scenario, episodes: int) -> tuple[Array, ...]:
    """Under `fast`: direct links, cascades, the surface's contribution, and whom elements serve."""
    env, parts = StarAirFLEnv(**scenario.keywords()), []
    policy: Any = baselines.make_policy("fast")
    for seed in EVALUATION_SEEDS[:episodes]:
        env.reset(seed=seed)
        policy.reset(env)
        channels, plan = env.episode_channels(), policy.plan
        serving = plan.reflects[:, None] == channels.reflected[:, None]
        through = (channels.cascade * serving * np.exp(1j * plan.phase)[:, None]).sum(axis=-1)
        parts.append((channels.direct, channels.cascade, through, serving))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _with_best_modes(direct: Array, cascade: Array, serving: Array, need: Array) -> Array:
    """Amplitudes [T, U] if all of a user's paths add up. Modes flip while the level gains by it."""
    rounds = np.arange(len(direct))
    while True:
        amplitude = direct + (cascade * serving).sum(axis=-1)
        flipped = amplitude[..., None] + np.where(serving, -cascade, cascade)
        level = (amplitude**2 / need).min(axis=1)
        gains = (flipped**2 / need[:, None]).min(axis=1) - level[:, None]
        best = gains.argmax(axis=1)
        if not (better := gains[rounds, best] > 0).any():
            return amplitude
        serving[rounds[better], :, best[better]] ^= True


def _link_budget(episodes: int) -> dict[str, str]:
    paper = scenario_of(PAPER)
    direct, cascade, through, _ = _tuned(paper, episodes)
    arrival = ((direct + through) * np.sqrt(paper.peak_power))[:, paper.noma_users :]
    mse = (((1 - np.abs(arrival)) ** 2).sum(axis=1) + paper.noise_power) / paper.airfl_users**2
    total = arrival.sum(axis=1)
    imaginary = np.median(np.abs(total.imag / total.real))
    aligned = np.abs(cascade).sum(axis=-1).mean() / np.abs(direct).mean()
    return {
        "Paper-v0: median |h̄|·p at peak power": f"{np.median(np.abs(arrival)):.1e}",
        "Paper-v0: least MSE of any round without a receive gain": f"{mse.min():.3f}",
        "Paper-v0: median |Im| / |Re| of Σ h̄·p with real p": f"{imaginary:.2f}",
        "Paper-v0: all elements aligned for one user, over its direct amplitude": f"{aligned:.1%}",
    }


def _own_phases(episodes: int) -> dict[str, str]:
    usual = scenario_of(BENCHMARK)
    need = needs(usual)
    direct, cascade, through, serving = _tuned(usual, episodes)
    amplitudes = _with_best_modes(np.abs(direct), np.abs(cascade), serving, need)
    level = (amplitudes**2 / need).min(axis=1)
    true_level = (np.abs(direct + through) ** 2 / need).min(axis=1)
    about = "v0: level if users shared the modes and each had phases of its own, over the true one"
    return {about: f"{10 * np.log10(level / true_level).mean():+.1f} dB"}


def _lemma() -> dict[str, str]:
    """Three ideal rounds, with a δ² that is valid at the start and so on the whole path."""
    scenario, rate = Scenario(), 0.2
    constants, users = scenario.constants, scenario.airfl_users
    growth = 4 * (FEATURES + 1) / scenario.batch_size
    variance = constants.gradient_variance
    valid = replace(constants, gradient_variance=variance + growth * constants.initial_gap)
    gap = constants.initial_gap
    for _ in range(3):
        gap = (1 - 2 * rate) ** 2 * gap + rate**2 * (growth * gap + variance) / users
    printed, corrected = (
        theory.theorem_1(valid, np.ones((3, users)), 0, rate, corrected=kept)[-1]
        for kept in (False, True)
    )
    about = f"3 ideal rounds, λ = 0.2, δ² = {valid.gradient_variance:.0f}: "
    about += "expected gap, printed Υ, corrected Υ"
    return {about: f"{gap:.1f}, {printed:.1f}, {corrected:.1f}"}


def _relaxed_amplitude() -> dict[str, str]:
    """Algorithm 1's first step on a whole episode, with the NOMA users' p and ρ ≥ p² as printed."""
    scenario, noma = Scenario(), Scenario().noma_users
    direct, _, through, _ = _tuned(scenario, 1)
    uplink = align(scenario, (direct + through)[..., None])
    problem = Subproblem(scenario, uplink)
    amplitude = cp.Variable((scenario.rounds, noma), nonneg=True)
    problem.constraints.append(cp.square(amplitude) <= problem.power[:, :noma])
    slope = problem.judge(np.full(problem.highest.shape, 0.5))[1]
    _, relaxed, _ = problem.solve(slope, 0 * problem.highest, problem.highest, [])
    sent = np.hstack([amplitude.value**2 * problem.unit[:, :noma], relaxed[:, noma:]])
    assess = Assessor(scenario, scenario.rounds)
    met = [
        percent((assess(uplink.combined, uplink.beams, power).penalty == 0).mean())
        for power in (relaxed, sent)
    ]
    share = np.median((sent / relaxed)[:, :noma])
    return {
        "v0, Algorithm 1: a NOMA user's median p²/ρ": f"{share:.2f}",
        "v0, Algorithm 1: feasible rounds if it sends ρ, and p²": ", ".join(met),
    }


def _ratio_and_feasible(row: Row) -> str:
    return f"{row.mean('bound_ratio'):.3f} ({percent(row.mean('feasible'))})"


def measure(study: Study) -> Cells:
    episodes, fast = study.episodes(20), {"fast": "fast"}
    benchmarks = "conventional-ris", "random-ris", "no-ris"
    schemes = fast | {name: f"{name}:solver=fast" for name in benchmarks}
    equal = {"equal": "equal-power:solver=fast"}
    printed_dbm = 10 * np.log10((0.1 / 200) ** 2) + 30
    cases = {
        "paper": Case(PAPER, fast, episodes),
        "blocked": Case(PAPER, fast, episodes, {"direct_link": False}),
        "v0": Case(BENCHMARK, fast, episodes),
        "corrected": Case(BENCHMARK, fast, episodes, {"bound": "corrected"}),
        "quiet": Case(BENCHMARK, schemes, episodes, {"noise_dbm": -80}),
        "equal": Case(BENCHMARK, equal, episodes, {"average_power_dbm": printed_dbm}),
    }
    played = study.run("Departures", cases)
    paper, usual = played["paper"]["fast"], played["v0"]["fast"]
    ordered = ", ".join(percent(1 - row.mean("order_violated")) for row in (paper, usual))
    within_mse = percent(1 - played["blocked"]["fast"].mean("mse_violated"))
    fall = 1 - paper.curves["bound"][-1] / paper.curves["bound"][0]
    quiet = ", ".join(_ratio_and_feasible(played["quiet"][name]) for name in schemes)
    ends = [usual.curves["bound"][-1], played["corrected"]["fast"].curves["bound"][-1]]
    ends += [row.mean("loss") - least_test_loss() for row in (usual, played["v0"][NOISE_FREE])]
    finals = ", ".join(f"{value:.2e}" for value in ends)
    feasible = percent(played["equal"]["equal"].mean("feasible"))
    measured = {
        **_link_budget(episodes),
        **_own_phases(episodes),
        "Rounds in the decoding order: Paper-v0, v0": ordered,
        "Paper-v0, direct links blocked: rounds within the MSE limit": within_mse,
        "Paper-v0: fall of Υ in an episode": f"{fall:.1%}",
        f"v0 at -80 dBm: bound ratio (feasible) of {', '.join(schemes)}": quiet,
        **_lemma(),
        "v0: final Υ, corrected Υ, measured gap, noise-free FL's measured gap": finals,
        **_relaxed_amplitude(),
        f"v0 with the amplitude P̄/T, a power of {printed_dbm:.0f} dBm: feasible rounds": feasible,
    }
    return [["Quantity", "Measured"], *map(list, measured.items())]
