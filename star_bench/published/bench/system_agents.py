"""What tuned PPO learns on each shipped system, through the mix control and with no aid."""

import tempfile
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import agents
import baselines
from agents.training.folder import UNTRAINED
from star_bench.comparison import compare
from star_bench.intervals import Estimate, lead_estimate, mean_estimate
from star_bench.published.bench.environment import SYSTEMS
from star_bench.report.tables import Cells, give_or_take, percent
from star_env import EVALUATION_SEEDS
from star_env.plumbing.arrays import Floats

_ENV = "StarAirFL-Surface-v0"
_QUICK: dict[str, Any] = {"steps": 640, "validations": 1, "validation_episodes": 1}
_TRAINING_SEEDS = 0, 1, 2
_PLANNED = 5  # The episodes that gradient plays, since each takes it seconds.


def _train(keywords: dict[str, Any], algorithm: str, seed: int, work: Path, quick: bool) -> Path:
    settings = agents.TrainSettings(
        env=_ENV,
        keywords=keywords | {"control": "mix"},
        algorithm=algorithm,
        seed=seed,
        **(_QUICK if quick else {"validations": 4, "validation_episodes": 10}),
    )
    folder = work / f"{keywords['system']}-{algorithm}-{seed}"
    agents.train(settings, folder, resume=True, progress=False)
    return folder


def _play(policy: baselines.Policy, keywords: dict[str, Any]) -> tuple[Floats, float]:
    """The evaluation episodes' returns, and the share of feasible rounds.

    These policies keep no state, so all episodes can be played together.
    """
    keywords = keywords | {"control": "mix", "task": "none"}
    policy.reset(gym.make(_ENV, **keywords))
    envs: Any = gym.make_vec(_ENV, len(EVALUATION_SEEDS), **keywords)
    observations, _ = envs.reset(seed=list(EVALUATION_SEEDS))
    rewards, feasible = [], []
    for _ in range(envs.scenario.rounds):
        actions = np.array([policy(observation) for observation in observations])
        observations, reward, _, _, info = envs.step(actions)
        rewards.append(reward)
        feasible.append(info["feasible"])
    return np.sum(rewards, axis=0), float(np.mean(feasible))


def _play_each(policies: list[baselines.Policy], keywords: dict[str, Any]) -> tuple[Floats, float]:
    """The returns [policies, episodes], and the share of feasible rounds."""
    returns, feasible = zip(*(_play(policy, keywords) for policy in policies), strict=True)
    return np.array(returns), float(np.mean(feasible))


def _text(estimate: Estimate) -> str:
    return give_or_take(estimate.mean, estimate.half_width)


def lines(system: str, work: Path, quick: bool = False) -> Cells:
    """One line for each policy on this system. What `work` holds is not done again."""
    keywords: dict[str, Any] = {"system": system, **SYSTEMS[system]}
    keywords |= {"rounds": 10} if quick else {}
    planner = compare(
        ["gradient"], _ENV, episodes=_PLANNED, store=work / "episodes", progress=False, **keywords
    )["gradient"]
    seeds = _TRAINING_SEEDS[:1] if quick else _TRAINING_SEEDS
    runs = [_train(keywords, "ppo", seed, work, quick) for seed in seeds]
    policies: dict[str, list[baselines.Policy]] = {
        "PPO": [agents.load(run) for run in runs],
        "PPO, untrained": [agents.load(run / UNTRAINED) for run in runs],
        "matched": [baselines.make_policy("matched")],
        "schedule": [agents.load(_train(keywords, "schedule", seeds[0], work, quick))],
    }
    played = {name: _play_each(own, keywords) for name, own in policies.items()}
    planned = np.array([planner.metrics["return"]])
    played["gradient, which sees the future"] = planned, planner.feasible_share
    ours, _ = played["PPO"]
    cells = []
    for name, (returns, feasible) in played.items():
        episodes = returns.shape[1]
        mean = _text(mean_estimate(returns))
        lead = "" if returns is ours else _text(lead_estimate(ours[:, :episodes], returns))
        cells.append([f"{system}: {name}", str(episodes), mean, percent(feasible), lead])
    return cells


def system_agents(quick: bool) -> Cells:
    """Three of PPO's training seeds on each system. If `quick`, a glimpse of one system."""
    cells = [[f"On {_ENV}", "Episodes", "Return", "Feasible", "PPO's lead, paired"]]
    with tempfile.TemporaryDirectory() as work:
        for system in ["orthogonal"] if quick else SYSTEMS:
            cells += lines(system, Path(work), quick)
    return cells
