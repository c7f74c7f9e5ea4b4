"""What is measured of an episode: each metric's name, its words, and its formula."""

from typing import NamedTuple

import numpy as np

from star_env import Scenario
from star_env.physics.constraints import TOLERANCE
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array
from star_env.tasks.catalogue import find_task
from star_env.tasks.linear import least_test_loss


class Metric(NamedTuple):
    axis: str  # In words, with the unit.
    meaning: str


METRICS = {
    "return": Metric("Return", "The sum of an episode's rewards"),
    "bound_ratio": Metric("Bound ratio", "The last bound, over that of noise-free FL"),
    "feasible": Metric(
        "Feasible share of rounds", "The share of rounds that meet every constraint"
    ),
    "qos_violated": Metric(
        "Share of rounds that miss QoS", "The share in which any NOMA user does"
    ),
    "mse_violated": Metric("Share of rounds that miss the MSE", "The share above max_mse"),
    "order_violated": Metric(
        "Share of rounds out of order", "The share that break the fixed order"
    ),
    "outage": Metric(
        "Outage probability",
        "How often a NOMA user misses min_rate, or with a buffer loses packets",
    ),
    "cost": Metric("Mean cost of a round", "The QoS, MSE and order costs together"),
    "sum_rate": Metric("NOMA sum rate (bit/s/Hz)", "The mean over the rounds"),
    "energy_efficiency": Metric(
        "Energy efficiency (bit/Hz/J)", "The sum rate, over the mean power that all users send"
    ),
    "energy_used": Metric(
        "Share of the energy used", "A user's mean power over P̄, averaged over users"
    ),
    "decision_seconds": Metric("Time per decision (s)", "CPU time on one core, planning included"),
    "loss": Metric("Final loss", "The learning task's loss after the last round"),
    "gap": Metric("Optimality gap", "The linear task's last test loss, less the least possible"),
    "accuracy": Metric("Test accuracy", "A classifier's, after the last round"),
    "metric": Metric("The task's own metric", "That of register_task, after the last round"),
}
_OF_TASKS = "loss", "gap", "accuracy", "metric"


def _of_task(scenario: Scenario) -> list[str]:
    own = "gap" if scenario.task == "linear" else find_task(scenario.task).score
    return ["loss", own] if own else []


def checked_metric(name: str, scenario: Scenario | None = None) -> str:
    name = checks.choice("metric", name, METRICS)
    if scenario and name in _OF_TASKS and name not in _of_task(scenario):
        own = " or ".join(_of_task(scenario)) or "bound_ratio"
        raise ValueError(f"task={scenario.task!r} has no {name}. Use {own}, or another task.")
    return name


def of_learning(played: dict[str, Array], scenario: Scenario) -> dict[str, float]:
    return {
        name: float(played["loss"][-1] - least_test_loss() if name == "gap" else played[name][-1])
        for name in _of_task(scenario)
    }


def of_episode(played: dict[str, Array], scenario: Scenario, seconds: float) -> dict[str, float]:
    """`played` has each key of `info`, and "reward", from the reset on."""
    rates, power, due = played["rates"][1:], played["power"][1:], scenario.min_rates
    if scenario.buffer:
        due = played["queue"][:-1] + played["arrivals"][1:] - scenario.buffer
    metrics = {
        "return": played["reward"].sum(),
        "bound_ratio": played["bound"][-1] / played["ideal_bound"][-1],
        "feasible": played["feasible"][1:].mean(),
        **{
            f"{kind}_violated": (played[f"{kind}_cost"][1:] > TOLERANCE).mean()
            for kind in ("qos", "mse", "order")
        },
        "outage": (due - rates > TOLERANCE * scenario.min_rates).mean(),
        "cost": played["cost"][1:].mean(),
        "sum_rate": rates.sum(axis=1).mean(),
        "energy_efficiency": rates.sum() / power.sum() if power.any() else 0.0,
        "energy_used": np.mean(power.mean(axis=0) / scenario.average_power),
        "decision_seconds": seconds / len(rates),
    }
    return {name: float(value) for name, value in metrics.items()} | of_learning(played, scenario)
