"""What is measured of an episode: each metric's name, its words, and its formula."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from star_env import Scenario
from star_env.physics.constraints import TOLERANCE
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array
from star_env.tasks.catalogue import find_task
from star_env.tasks.linear import least_test_loss


@dataclass(frozen=True)
class Measured:
    """An episode. Indexing gives a key of `info`, or "reward", for each round after the reset."""

    scenario: Scenario
    from_reset: dict[str, Array]
    seconds: float = 0.0  # The policy's own.

    def __getitem__(self, key: str) -> Array:
        return self.from_reset[key][1:]


class Metric(NamedTuple):
    axis: str  # In words, with the unit.
    meaning: str
    formula: Callable[[Measured], Any]  # A number; or one for each round, whose mean then counts.
    applies: Callable[[Scenario], object] = lambda _: True


def _outage(played: Measured) -> Any:
    scenario = played.scenario
    due = scenario.min_rates
    if scenario.buffer:
        due = played.from_reset["queue"][:-1] + played["arrivals"] - scenario.buffer
    return (due - played["rates"] > TOLERANCE * scenario.min_rates).mean(axis=1)


def _energy_efficiency(played: Measured) -> Any:
    return played["rates"].sum() / played["power"].sum() if played["power"].any() else 0.0


METRICS = {
    "return": Metric("Return", "The sum of an episode's rewards", lambda one: one["reward"].sum()),
    "bound_ratio": Metric(
        "Bound ratio",
        "The last bound, over that of noise-free FL",
        lambda one: one["bound"][-1] / one["ideal_bound"][-1],
    ),
    "feasible": Metric(
        "Feasible share of rounds",
        "The share of rounds that meet every constraint",
        lambda one: one["feasible"],
    ),
    "qos_violated": Metric(
        "Share of rounds that miss QoS",
        "The share in which any NOMA user does",
        lambda one: one["qos_cost"] > TOLERANCE,
    ),
    "mse_violated": Metric(
        "Share of rounds that miss the MSE",
        "The share above max_mse",
        lambda one: one["mse_cost"] > TOLERANCE,
    ),
    "order_violated": Metric(
        "Share of rounds out of order",
        "The share that break the fixed order",
        lambda one: one["order_cost"] > TOLERANCE,
    ),
    "outage": Metric(
        "Outage probability",
        "How often a NOMA user misses min_rate, or with a buffer loses packets",
        _outage,
    ),
    "cost": Metric(
        "Mean cost of a round", "The QoS, MSE and order costs together", lambda one: one["cost"]
    ),
    "sum_rate": Metric(
        "NOMA sum rate (bit/s/Hz)", "The mean over the rounds", lambda one: one["rates"].sum(axis=1)
    ),
    "energy_efficiency": Metric(
        "Energy efficiency (bit/Hz/J)",
        "The sum rate, over the mean power that all users send",
        _energy_efficiency,
    ),
    "energy_used": Metric(
        "Share of the energy used",
        "A user's mean power over P̄, averaged over users",
        lambda one: (one["power"] / one.scenario.average_power).mean(axis=1),
    ),
    "decision_seconds": Metric(
        "Time per decision (s)",
        "CPU time on one core, planning included",
        lambda one: one.seconds / len(one["reward"]),
    ),
    "loss": Metric(
        "Final loss",
        "The learning task's loss after the last round",
        lambda one: one["loss"][-1],
        lambda scenario: scenario.task != "none",
    ),
    "gap": Metric(
        "Optimality gap",
        "The linear task's last test loss, less the least possible",
        lambda one: one["loss"][-1] - least_test_loss(),
        lambda scenario: scenario.task == "linear",
    ),
    "accuracy": Metric(
        "Test accuracy",
        "A classifier's, after the last round",
        lambda one: one["accuracy"][-1],
        lambda scenario: find_task(scenario.task).score == "accuracy",
    ),
    "metric": Metric(
        "The task's own metric",
        "That of register_task, after the last round",
        lambda one: one["metric"][-1],
        lambda scenario: find_task(scenario.task).score == "metric",
    ),
}


def checked_metric(name: str, scenario: Scenario | None = None) -> str:
    name = checks.choice("metric", name, METRICS)
    if scenario and not METRICS[name].applies(scenario):
        raise ValueError(f"task={scenario.task!r} has no {name}. Use another metric or task.")
    return name


def measure(played: Measured, names: Iterable[str] = METRICS) -> dict[str, float]:
    applying = [name for name in names if METRICS[name].applies(played.scenario)]
    return {name: float(np.mean(METRICS[name].formula(played))) for name in applying}
