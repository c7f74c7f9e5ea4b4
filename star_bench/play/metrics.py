"""What is measured of an episode: the metrics of `METRICS`, and each number in `info`."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from star_env import Scenario
from star_env.physics.constraints import TOLERANCE
from star_env.physics.supply import delivered_rates
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array
from star_env.tasks.catalogue import find_task
from star_env.tasks.linear import least_test_loss

WRAPPERS_OWN, SYSTEMS_OWN = "wrapper_", "system_"
"""One goes before the name of a user's number, where that name means something else here."""

ENV_REWARD, ENV_RETURN = "env_reward", "env_return"
"""Under a wrapper, what the environment beneath it paid in a round and in an episode."""

_MOST_ENTRIES = 512  # As many as there can be users. A larger array is data.


@dataclass(frozen=True)
class Measured:
    """An episode. Indexing gives a key of `info`, or "reward", for each round after the reset."""

    scenario: Scenario
    from_reset: dict[str, Array]
    seconds: float = 0.0  # The policy's own.
    control_seconds: float = 0.0

    def __getitem__(self, key: str) -> Array:
        return self.from_reset[key][1:]

    @property
    def delivered(self) -> Array:
        """[T, N] the rates as they count: with a buffer, no more than was waiting."""
        return delivered_rates(self.scenario, self.from_reset)[1:]


class Metric(NamedTuple):
    axis: str  # In words, with the unit.
    meaning: str
    formula: Callable[[Measured], Any]  # A number; or one for each round, whose mean then counts.
    applies: Callable[[Scenario], object] = lambda _: True
    needs: str = ""  # What `applies` asks for, in words.
    by_round: bool = True  # Whether it can be drawn against the round.

    @property
    def axis_by_round(self) -> str:
        return self.axis.replace("Final loss", "Loss")


def _outage(played: Measured) -> Any:
    scenario = played.scenario
    due = scenario.min_rates
    if scenario.buffer:
        due = played.from_reset["queue"][:-1] + played["arrivals"] - scenario.buffer
    return (due - played["rates"] > TOLERANCE * scenario.min_rates).mean(axis=1)


def _energy_efficiency(played: Measured) -> Any:
    drawn = (played["power"] + played.scenario.circuit_power).sum()
    if "hardware_power" in played.from_reset:
        drawn += played["hardware_power"].sum()
    return played.delivered.sum() / drawn if drawn else 0.0


_WITH_NOMA: dict[str, Any] = {"applies": lambda one: one.noma_users, "needs": "NOMA users"}
_WITH_AIRFL: dict[str, Any] = {"applies": lambda one: one.airfl_users, "needs": "AirFL users"}
_WITH_OBJECTIVE: dict[str, Any] = {"applies": lambda one: one.objective, "needs": "an objective"}

METRICS = {
    "return": Metric("Return", "The sum of an episode's rewards", lambda one: one["reward"].sum()),
    "objective": Metric(
        "Objective",
        "Its unweighted mean over all rounds, in which an infeasible round gains nothing",
        lambda one: np.where(one["feasible"], one["objective"], np.minimum(one["objective"], 0)),
        **_WITH_OBJECTIVE,
    ),
    "raw_objective": Metric(
        "Objective, feasible or not",
        "The mean of the objective's own value, also in rounds that break a constraint",
        lambda one: one["objective"],
        **_WITH_OBJECTIVE,
    ),
    "bound_ratio": Metric(
        "Bound ratio",
        "The last bound, over that of noise-free FL",
        lambda one: one["bound"][-1] / one["ideal_bound"][-1],
        **_WITH_AIRFL,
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
        **_WITH_NOMA,
    ),
    "mse_violated": Metric(
        "Share of rounds that miss the MSE",
        "The share above max_mse",
        lambda one: one["mse_cost"] > TOLERANCE,
        **_WITH_AIRFL,
    ),
    "order_violated": Metric(
        "Share of rounds out of order",
        "The share that break the fixed order",
        lambda one: one["order_cost"] > TOLERANCE,
        **_WITH_NOMA,
    ),
    "outage": Metric(
        "Outage probability",
        "How often a NOMA user misses min_rate, or with a buffer loses packets",
        _outage,
        **_WITH_NOMA,
    ),
    "cost": Metric(
        "Mean cost of a round", "The costs of all constraints together", lambda one: one["cost"]
    ),
    "sum_rate": Metric(
        "NOMA sum rate (bit/s/Hz)",
        "What is delivered, as a mean over the rounds",
        lambda one: one.delivered.sum(axis=1),
        **_WITH_NOMA,
    ),
    "energy_efficiency": Metric(
        "Energy efficiency (bit/Hz/J)",
        "The sum rate, over the mean power that users send, and that circuits and hardware draw",
        _energy_efficiency,
        **_WITH_NOMA,
        by_round=False,
    ),
    "energy_used": Metric(
        "Share of the energy used",
        "A user's mean power over P̄, averaged over users",
        lambda one: (one["power"] / one.scenario.average_power).mean(axis=1),
    ),
    "decision_seconds": Metric(
        "Time per decision (s)",
        "CPU time on one core, with planning and the control's work",
        lambda one: (one.seconds + one.control_seconds) / len(one["reward"]),
        by_round=False,
    ),
    "control_seconds": Metric(
        "The control's time per decision (s)",
        "The part of decision_seconds that the control takes, as for its search",
        lambda one: one.control_seconds / len(one["reward"]),
        by_round=False,
    ),
    "loss": Metric(
        "Final loss",
        "The learning task's loss after the last round",
        lambda one: one["loss"][-1],
        lambda scenario: scenario.trained_task != "none",
        "a task that trains, and AirFL users",
    ),
    "gap": Metric(
        "Optimality gap",
        "The linear task's last test loss, less the least possible",
        lambda one: one["loss"][-1] - least_test_loss(),
        lambda scenario: scenario.trained_task == "linear",
        "the linear task, and AirFL users",
    ),
    "accuracy": Metric(
        "Test accuracy",
        "A classifier's, after the last round",
        lambda one: one["accuracy"][-1],
        lambda scenario: find_task(scenario.trained_task).score == "accuracy",
        "a task that classifies, and AirFL users",
    ),
    "metric": Metric(
        "The task's own metric",
        "That of register_task, after the last round",
        lambda one: one["metric"][-1],
        lambda scenario: find_task(scenario.trained_task).score == "metric",
        "a task with a metric of its own, and AirFL users",
    ),
}


_INFO_AXES = {
    "mse": "Aggregation MSE",
    "rates": "Rate of a NOMA user (bit/s/Hz)",
    "power": "Transmit power (W)",
    "secrecy_rate": "Secrecy rate (bit/s/Hz)",
    "hardware_power": "Power that the hardware draws (W)",
}


def metric_of(name: str) -> Metric:
    """The entry of `METRICS`, or one for a number in `info`."""
    if name == ENV_RETURN:
        meaning = "The sum of the environment's own rewards, beneath the wrapper"
        return Metric("The environment's return", meaning, lambda one: one[ENV_REWARD].sum())
    return METRICS.get(name) or Metric(
        _INFO_AXES.get(name, name), "From info, as a mean over the rounds", lambda one: one[name]
    )


def checked_metric(name: str, scenario: Scenario | None = None) -> str:
    """The spelling of a name in `METRICS`. Any other passes, since `info` may have it."""
    if not isinstance(name, str):
        raise checks.unknown("metric", name, METRICS)
    if (own := name.strip().lower()) not in METRICS:
        return name.strip()
    if scenario and not METRICS[own].applies(scenario):
        raise ValueError(f"This scenario has no {own}, which needs {METRICS[own].needs}.")
    return own


def numbers_in(info: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, float]]:
    """By names such as `mse`; `power` and `power_0` for an array's mean and entries; `episode_r`.

    A name has only letters, digits and _, so that it can name a file or a column.
    """
    for key, value in info.items():
        name = prefix + re.sub(r"\W", "_", str(key))
        if isinstance(value, Mapping):
            yield from numbers_in(value, f"{name}_")
            continue
        try:
            array = checks.numeric_array(name, value.tolist() if hasattr(value, "grad") else value)
        except ValueError:
            continue
        if array.ndim < 2 and 0 < array.size <= _MOST_ENTRIES:
            yield name, float(array.mean())
            if array.ndim:
                yield from ((f"{name}_{i}", float(own)) for i, own in enumerate(array))


def measure(played: Measured, names: Iterable[str] = METRICS) -> dict[str, Any]:
    """What each metric's formula gives, where it applies."""
    with np.errstate(all="ignore"):  # An episode may have diverged.
        return {
            name: METRICS[name].formula(played)
            for name in names
            if METRICS[name].applies(played.scenario)
        }


def info_means(played: Measured) -> dict[str, float]:
    """Each number in `info` that no metric stands for, over the rounds that have it."""
    means = {}
    for key in played.from_reset:
        if key == ENV_REWARD:
            means[ENV_RETURN] = metric_of(ENV_RETURN).formula(played)
        elif key not in METRICS and key != "reward":
            values = played.delivered if key == "rates" else played[key]
            means[key] = np.ma.masked_where(np.isnan(values), values).mean(axis=0)
    return dict(numbers_in({key: np.ma.filled(own, np.nan) for key, own in means.items()}))
