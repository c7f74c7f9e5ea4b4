"""The optimisers' times, and the search's level against independent truths."""

import time
from typing import Any

import numpy as np

import baselines
from baselines.fast.surface.search import SurfaceSearch
from baselines.paper.lifting import TwoSides
from baselines.paper.relaxation import relax
from baselines.paper.surface import Round, highest_level, level_program
from baselines.schemes import Scheme
from star_bench.comparison import compare
from star_bench.report.tables import Cells, duration, percent
from star_env import EVALUATION_SEEDS, Scenario, StarAirFLEnv
from star_env.channels.record import to_links
from star_env.physics.levels import needs
from star_env.physics.protocols import surface_protocol
from star_env.plumbing.arrays import Complexes, Floats
from star_env.plumbing.cores import available_cores


def times(episodes: int, rounds: int) -> Cells:
    names = ["alternating", "fast", "online", "star-net"]
    results = compare(names, episodes=episodes, rounds=rounds)
    title = f"{episodes} episode(s) of {rounds} rounds, one core"
    lines = [[title, "Episode", "Decision", "Speed-up", "Return"]]
    slowest = results["alternating"].mean("decision_seconds")
    for name in names:
        each = results[name].mean("decision_seconds")
        speed_up, earned = f"{slowest / each:,.0f}", f"{results[name].mean('return'):.4f}"
        lines.append([name, duration(each * rounds), duration(each), speed_up, earned])

    env = StarAirFLEnv(rounds=rounds)
    policy = baselines.make_policy("alternating")
    env.reset(seed=EVALUATION_SEEDS[0])
    started = time.perf_counter()
    policy.reset(env)
    seconds = time.perf_counter() - started
    on_one_core = results["alternating"].metrics["decision_seconds"][0] * rounds
    name = f"alternating, first episode on {available_cores()} cores"
    speed_up = f"{on_one_core / seconds:.1f}"
    return [*lines, [name, duration(seconds), duration(seconds / rounds), speed_up, "–"]]


def by_users(rounds: int) -> Cells:
    """Ten times the users: overloaded on the benchmark, and all served on an easy uplink."""
    names = ["fast", "online"]
    easy: dict[str, Any] = {"order": "adaptive", "min_rate": 0.1, "noise_dbm": -100}
    lines = [["A decision", "N = K = 3", "N = K = 30", "Ratio"]]
    for about, keywords in (("the benchmark", {}), ("an easy uplink", easy)):
        sizes: list[dict[str, Any]] = [{"noma_users": n, "airfl_users": n} for n in (3, 30)]
        played = [compare(names, episodes=3, rounds=rounds, **size | keywords) for size in sizes]
        for name in names:
            few, many = (float(np.median(one[name].metrics["decision_seconds"])) for one in played)
            lines.append([f"{name}, {about}", duration(few), duration(many), f"{many / few:.0f}"])
    return lines


def sample_rounds(scenario: Scenario, count: int) -> list[Round]:
    """The first round of each of the first evaluation episodes."""
    env = StarAirFLEnv(**scenario.keywords())
    rounds, ranked = [], np.arange(scenario.users)
    for seed in EVALUATION_SEEDS[:count]:
        env.reset(seed=seed)
        links, sides = to_links(scenario, env.channels)
        rounds.append(Round(scenario, Scheme(), links[0], sides[0], (0, seed), ranked))
    return rounds


def ordered_level(scenario: Scenario, gains: Floats) -> Floats:
    """The level at peak power for gains [..., U], or 0 out of the decoding order."""
    noma = scenario.noma_users
    strongest_airfl = gains[..., noma:].max(axis=-1, keepdims=True)
    chain = np.concatenate([gains[..., :noma], strongest_airfl], axis=-1)
    level = (gains * scenario.peak_power / needs(scenario)).min(axis=-1) / scenario.noise_power
    return np.where((np.diff(chain) <= 0).all(axis=-1), level, 0.0)


def _levels(rounds: list[Round], surfaces: Complexes) -> Floats:
    gains = [one.gains(surface[None])[0] for one, surface in zip(rounds, surfaces, strict=True)]
    return ordered_level(rounds[0].scenario, np.array(gains))


def searched_levels(rounds: list[Round], importance: float) -> Floats:
    search = SurfaceSearch(rounds[0].scenario, Scheme())
    links, sides = np.stack([one.links for one in rounds]), np.stack([one.sides for one in rounds])
    scaled = links * rounds[0].scenario.noise_power ** -0.5
    free = np.zeros(sides.shape)
    return _levels(rounds, search(scaled, sides, free, np.full(len(rounds), importance)))


def exhaustive_level(one: Round) -> float:
    """Try every mode and phase of every element."""
    entries = surface_protocol(one.scenario).codebook(256)[one.sides.astype(int)].T  # [C, U]
    combined = one.links[None, :, 0, -1]
    for cascade in one.links[:, 0, :-1].T:
        combined = (combined[:, None] + entries * cascade).reshape(-1, len(one.sides))
    return float(ordered_level(one.scenario, np.abs(combined) ** 2).max())


def relaxed_level(one: Round) -> float:
    """The relaxation's optimum, which no surface can exceed."""
    need = needs(one.scenario) / one.scenario.peak_power
    program, unit = level_program(one, need, margin=1.0)
    lifting = TwoSides(one.links / unit**0.5, one.sides)
    _, solution = next(relax(lifting, program, [], accuracy=1e-5))
    return float(-program.cost @ solution * unit / need.max() / one.scenario.noise_power)


def _gap_line(name: str, levels: Floats, truths: Floats) -> list[str]:
    both = (levels > 0) & (truths > 0)
    gaps = 10 * np.log10(truths[both] / levels[both])
    ordered = percent(both.sum() / (truths > 0).sum())
    return [name, str((truths > 0).sum()), ordered, f"{gaps.mean():.2f} dB", f"{gaps.max():.2f} dB"]


def quality(count: int) -> Cells:
    """The search's level in the first round of `count` evaluation episodes.

    Only rounds in which the truth can meet the order count, and the SDR's truth is an upper bound.
    Importance is a round's share of the effort: 1 on average, and 10 where Υ is most sensitive.
    """
    tiny = sample_rounds(Scenario(noma_users=2, airfl_users=2, elements=4, phase_bits=3), count)
    usual = sample_rounds(Scenario(), count)
    best = np.array([exhaustive_level(one) for one in tiny])
    bound = np.array([relaxed_level(one) for one in usual])
    need = needs(Scenario()) / Scenario().peak_power
    rounded = _levels(usual, np.stack([highest_level(one, need)[0] for one in usual]))
    lines = [["Level, below the truth", "Rounds", "Order met", "Mean gap", "Worst gap"]]
    for about, rounds, truths, importances in (
        ("exhaustive (U = 4, M = 4, 8 phases)", tiny, best, (0, 10)),
        ("the SDR bound (M = 20)", usual, bound, (0, 1, 10)),
    ):
        for importance in importances:
            name = f"Search at importance {importance}, against {about}"
            lines.append(_gap_line(name, searched_levels(rounds, importance), truths))
    return [*lines, _gap_line("Algorithm 2 against the SDR bound (M = 20)", rounded, bound)]
