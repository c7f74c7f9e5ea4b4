"""A trained `SurfacePolicy`, played by a kernel. A test holds it equal to the torch network."""

import math
from typing import NamedTuple

import numpy as np

from agents.legacy.surface.design import (
    FEATURES,
    FIRST_FIELD,
    LOG_PER_ENTRY,
    PASSES,
    SHARPNESS,
    STATUS,
    TYPICAL_LOG_LEVEL,
    TYPICAL_LOG_SIZE,
    supply_features,
)
from agents.saved import Agent, Saved, checked_observations
from baselines.policy import not_reset
from baselines.support import Support
from star_env import Scenario
from star_env.controls import observation_fields
from star_env.physics.surface import squared
from star_env.plumbing.arrays import Array, Complexes, Floats, Ints
from star_env.plumbing.jit import kernel

_SUMMARY = ("reach", "direct_share", "allowance", "demand", "side")
REACH, DIRECT_SHARE, ALLOWANCE, DEMAND, SIDE = range(len(_SUMMARY))


class _Places(NamedTuple):
    """Indices into an observation."""

    phasors: Ints
    summary: Ints  # The fields in `_SUMMARY`, one after another.
    progress: Ints  # "time_left" and "log_ratio"


class _Weights(NamedTuple):
    """Each layer as [inputs + 1, outputs], with its bias last."""

    hidden: Floats
    steps: Floats  # One for each pass.
    power_hidden: Floats
    power: Floats


@kernel
def _apply(layer: Floats, inputs: Floats, outputs: Floats) -> None:
    for j in range(len(outputs)):
        outputs[j] = layer[len(layer) - 1, j]
    for i in range(len(layer) - 1):
        value = inputs[i]
        for j in range(len(outputs)):
            outputs[j] += layer[i, j] * value


@kernel
def _loads(summary: Floats, log_gain: Floats) -> Floats:
    demand = summary[DEMAND]
    loads = np.empty(len(log_gain))
    airfl = (demand < 0).sum()
    for u in range(len(loads)):
        loads[u] = -math.log(summary[ALLOWANCE, u] + 1e-4) - log_gain[u]
        if demand[u] >= 0:
            loads[u] += math.log(airfl * (2 ** demand[u] - 1) + 1e-3)
            for v in range(len(loads)):
                loads[u] += max(demand[v], 0.0) * math.log(2) * (log_gain[u] > log_gain[v])
    return loads


@kernel
def _log_gains(summary: Floats, combined: Complexes, first: bool) -> Floats:
    log_gain = np.empty(len(combined))
    for u in range(len(combined)):
        log_size = TYPICAL_LOG_SIZE if first else math.log(squared(combined[u]) + 1e-6)
        log_gain[u] = log_size + (summary[REACH, u] + 1) * LOG_PER_ENTRY
    return log_gain


@kernel
def _fixed_features(summary: Floats, sides: Ints) -> Floats:
    """[U, 3·FEATURES]: room for a user's own, its side's mean and all users' mean."""
    count = len(sides)
    noma = (summary[DEMAND] >= 0).sum()
    reflected = sides.sum()
    reach = summary[REACH].mean()
    features = np.zeros((count, 3 * FEATURES))
    for u in range(count):
        features[u, 0] = u < noma
        features[u, 1] = 1 - (u + 1) / noma if u < noma else 0.0
        features[u, 2] = 2 * (reflected if sides[u] else count - reflected) / count - 1
        features[u, 3] = 5 * summary[DIRECT_SHARE, u]
        features[u, 4] = math.tanh((summary[REACH, u] - reach) * LOG_PER_ENTRY / 3)
    return features


@kernel
def _refresh(
    summary: Floats, sides: Ints, log_gain: Floats, mix: Complexes, features: Floats
) -> None:
    count = len(sides)
    loads = _loads(summary, log_gain)
    weights = np.empty(count)
    for u in range(count):
        weights[u] = math.sqrt(squared(mix[u]) + 1e-6)
    worst = loads.max()
    mean_gain = log_gain.mean()
    mean_weight = weights.mean()
    reflected = sides.sum()
    sums = np.zeros((2, FEATURES))
    for u in range(count):
        log_size = log_gain[u] - (summary[REACH, u] + 1) * LOG_PER_ENTRY
        features[u, 5] = 2 * math.tanh((loads[u] - worst) / 2) + 1
        features[u, 6] = 2 * math.exp(2 * (loads[u] - worst))
        features[u, 7] = math.tanh((log_size - TYPICAL_LOG_SIZE) / 2)
        features[u, 8] = math.tanh((log_gain[u] - mean_gain) / 3)
        features[u, 9] = weights[u] / (mean_weight + FIRST_FIELD) - 1
        for i in range(FEATURES):
            sums[sides[u], i] += features[u, i]
    for u, i in np.ndindex(count, FEATURES):
        on_its_side = reflected if sides[u] else count - reflected
        features[u, FEATURES + i] = sums[sides[u], i] / on_its_side
        features[u, 2 * FEATURES + i] = (sums[0, i] + sums[1, i]) / count


@kernel
def _remix(
    hidden: Floats, step: Floats, features: Floats, combined: Complexes, mix: Complexes
) -> None:
    width = hidden.shape[1]
    inputs = np.empty(width + FEATURES)
    change = np.empty(3)
    for u in range(len(mix)):
        _apply(hidden, features[u], inputs[:width])
        for i in range(len(inputs)):
            inputs[i] = max(inputs[i], 0.0) if i < width else features[u, i - width]
        _apply(step, inputs, change)
        unit = combined[u] * (squared(combined[u]) + 1e-6) ** -0.5
        mix[u] = mix[u] * (1 + change[2] / 2) + complex(change[0], change[1]) * unit


@kernel
def _field(phasors: Complexes, sides: Ints, mix: Complexes) -> Complexes:
    field = np.zeros((2, phasors.shape[1]), np.complex128)
    for m in range(phasors.shape[1]):
        field[m % 2, m] = FIRST_FIELD
    for u in range(len(mix)):
        for m in range(phasors.shape[1]):
            field[sides[u], m] += mix[u] * phasors[u, m]
    return field


@kernel
def _combine(
    phasors: Complexes,
    sides: Ints,
    direct: Floats,
    field: Complexes,
    soft: bool,
    combined: Complexes,
) -> None:
    elements = phasors.shape[1]
    for u in range(len(sides)):
        combined[u] = direct[u]
    for m in range(elements):
        through = squared(field[0, m]) + 1e-9
        back = squared(field[1, m]) + 1e-9
        lead = (back - through) / (back + through)
        reflects = 1 / (1 + math.exp(-lead * SHARPNESS)) if soft else 1.0 * (lead > 0)
        coefficients = (
            field[0, m] * ((1 - reflects) / math.sqrt(through) / (elements + 1)),
            field[1, m] * (reflects / math.sqrt(back) / (elements + 1)),
        )
        for u in range(len(sides)):
            combined[u] += phasors[u, m].conjugate() * coefficients[sides[u]]


@kernel
def _status(summary: Floats, worst: float, progress: Floats) -> Floats:
    time_left, log_ratio = progress
    level = min(max(-worst - TYPICAL_LOG_LEVEL, -5.0), 5.0)
    levels = level / 2, min(math.exp(-level), 20.0) / 4
    times = 4 * time_left - 2, 3 * math.exp(-8 * time_left)
    behind = 5 * min(max(log_ratio, -2.0), 2.0)
    return np.array((*levels, *times, behind, 4 * summary[ALLOWANCE].min() - 2))


@kernel
def _surface(weights: _Weights, phasors: Complexes, summary: Floats) -> tuple[Complexes, Floats]:
    """The field [2, M] after all passes, and the users' loads under it."""
    count = len(phasors)
    sides = np.empty(count, np.int64)
    combined = np.empty(count, np.complex128)
    for u in range(count):
        sides[u] = summary[SIDE, u] > 0
        combined[u] = summary[DIRECT_SHARE, u] + 1e-3
    mix = np.zeros(count, np.complex128)
    features = _fixed_features(summary, sides)
    for index in range(PASSES):
        _refresh(summary, sides, _log_gains(summary, combined, index == 0), mix, features)
        _remix(weights.hidden, weights.steps[index], features, combined, mix)
        field = _field(phasors, sides, mix)
        _combine(phasors, sides, summary[DIRECT_SHARE], field, index < PASSES - 1, combined)
    return field, _loads(summary, _log_gains(summary, combined, False))


@kernel
def _act(weights: _Weights, observations: Floats, places: _Places) -> tuple[Floats, Floats, Floats]:
    """The unclipped actions, the status [B, STATUS] and the users' loads [B, U]."""
    count = len(places.summary) // len(_SUMMARY)
    elements = len(places.phasors) // (2 * count)
    actions = np.empty((len(observations), count + 4 * elements), np.float32)
    status = np.empty((len(observations), STATUS))
    loads = np.empty((len(observations), count))
    hidden = np.empty(weights.power_hidden.shape[1])
    entries = np.empty(2)
    for b, observation in enumerate(observations):
        phasors = observation[places.phasors].view(np.complex128).reshape(count, elements)
        summary = observation[places.summary].reshape(len(_SUMMARY), count)
        field, loads[b] = _surface(weights, phasors, summary)
        status[b] = _status(summary, loads[b].max(), observation[places.progress])
        _apply(weights.power_hidden, status[b], hidden)
        _apply(weights.power, np.tanh(hidden), entries)
        for u in range(count):
            actions[b, u] = entries[int(summary[DEMAND, u] < 0)]
        for side, m in np.ndindex(2, elements):
            length = math.sqrt(squared(field[0, m]) + squared(field[1, m]) + FIRST_FIELD**2)
            i = count + 2 * (side * elements + m)
            actions[b, i] = field[side, m].real / length
            actions[b, i + 1] = field[side, m].imag / length
    return actions, status, loads


class SurfaceAgent(Agent):
    """For any number of elements and users."""

    scenario_support = Support(
        name="surface-ppo", control="surface", several_antennas=False, system="refused"
    )

    def __init__(self, saved: Saved) -> None:
        super().__init__(saved)

        def layer(name: str) -> Floats:
            parts = saved.weights[f"{name}.weight"].T, saved.weights[f"{name}.bias"]
            return np.ascontiguousarray(np.vstack(parts), float)

        steps = np.stack([layer(f"steps.{index}") for index in range(PASSES)])
        self._weights = _Weights(layer("hidden"), steps, layer("power_hidden"), layer("power"))
        self._supply = [
            layer(name) for name in ("supply_hidden", "supply") if f"{name}.bias" in saved.weights
        ]
        self._places: _Places | None = None

    def prepare(self, scenario: Scenario) -> None:
        self._fields = observation_fields(scenario)
        indices = self._fields.read(np.arange(self._fields.size))
        self._places = _Places(
            indices["phasors"].ravel(),
            np.concatenate([indices[name] for name in _SUMMARY]),
            np.concatenate([indices["time_left"], indices["log_ratio"]]),
        )

    def __call__(self, observation: Array) -> Array:
        if self._places is None:
            raise not_reset()
        seen = checked_observations(observation, self._fields.size)
        rows = seen.reshape(-1, self._fields.size)
        actions, status, loads = _act(self._weights, rows.astype(float, order="C"), self._places)
        if self._supply:
            features = supply_features(self._fields.read(rows))
            actions[:, : loads.shape[1]] += self._for_supply(features, status, loads)
        return actions.clip(-1, 1).reshape(*seen.shape[:-1], -1)

    def _for_supply(self, features: Floats, status: Floats, loads: Floats) -> Floats:
        behind = 2 * np.tanh((loads - loads.max(1, keepdims=True)) / 2) + 1
        own = np.dstack([features, behind])
        hidden, last = self._supply
        shared = np.hstack([own.mean(1), status]) @ hidden[own.shape[2] : -1] + hidden[-1]
        added = np.tanh(own @ hidden[: own.shape[2]] + shared[:, None]) @ last[:-1] + last[-1]
        return added[..., 0]
