"""The paper's linear regression: y = cᵀx + 0.5n with c = (1, …, 10), under squared loss."""

import math
from functools import cache

import numpy as np

from star_env.physics.state import State
from star_env.plumbing.arrays import Floats, Records
from star_env.plumbing.jit import bind, inline_kernel, kernel
from star_env.plumbing.streams import DATA, LEARNING, normal, open_stream, uniform
from star_env.scenario import Scenario
from star_env.tasks.learner import Learner

FEATURES = 10
_Five = tuple[float, float, float, float, float]
TRAINING_PAIRS, TEST_PAIRS = 30_000, 10_000


@kernel
def _generate(pairs: Floats) -> None:
    stream = open_stream(0, DATA, 0)
    for i in range(len(pairs)):
        target, stream = normal(stream)
        target *= 0.5
        for j in range(FEATURES):
            pairs[i, j], stream = normal(stream)
            target += (j + 1) * pairs[i, j]
        pairs[i, FEATURES] = target


@cache
def data() -> tuple[Floats, Floats]:
    """Training and test rows (x, y). All episodes share them, as they would a real data set."""
    pairs = np.empty((TRAINING_PAIRS + TEST_PAIRS, FEATURES + 1), np.float32)
    _generate(pairs)
    return pairs[:TRAINING_PAIRS].copy(), pairs[TRAINING_PAIRS:].copy()


@cache
def least_test_loss() -> float:
    """F*, the loss of the best model for the test pairs."""
    test = data()[1].astype(float)
    return float(np.linalg.lstsq(test[:, :-1], test[:, -1])[1][0] / len(test))


@kernel
def _test(moments: Floats, models: Floats, episodes: Records) -> None:
    """The mean loss over all test pairs, from their second moments."""
    for b in range(len(models)):
        loss = moments[FEATURES, FEATURES]
        for i in range(FEATURES):
            row = -2 * moments[i, FEATURES]
            for j in range(FEATURES):
                row += moments[i, j] * models[b, j]
            loss += row * models[b, i]
        episodes[b].loss = loss


@kernel
def _start(moments: Floats, models: Floats, episodes: Records) -> None:
    models[:] = 0
    _test(moments, models, episodes)


@inline_kernel
def _slope(x: Floats, at: int, error: float, sums: _Five) -> _Five:
    """sums + error · x for five features. Tuples stay in registers, unlike an array."""
    a, b, c, d, e = sums
    i = np.uint64(at)  # An unsigned index needs no check for wrapping.
    a += error * x[i]
    b += error * x[i + np.uint64(1)]
    c += error * x[i + np.uint64(2)]
    d += error * x[i + np.uint64(3)]
    e += error * x[i + np.uint64(4)]
    return a, b, c, d, e


@kernel
def _train(
    episodes: Records,
    users: Records,
    noma: int,
    pairs: Floats,
    batch_size: int,
    normalised: bool,
    moments: Floats,
    models: Floats,
) -> None:
    """w ← w - λ (Σ ϖₖ gₖ + z) / K, each gₖ from samples drawn with replacement."""
    airfl = users.shape[1] - noma
    shard, flat = len(pairs) // airfl, pairs.reshape(-1)
    received = np.empty(FEATURES)
    rows, errors = np.empty(batch_size, np.uint64), np.empty(batch_size)
    for b, episode in enumerate(episodes):
        stream = open_stream(episode.key, LEARNING, episode.played)
        received[:] = 0
        energy = 0.0
        for k in range(airfl):
            # Separate short loops let the processor fetch many rows at once.
            for i in range(batch_size):
                place, stream = uniform(stream)
                rows[i] = (k * shard + int(place * shard)) * (FEATURES + 1)
            for i in range(batch_size):
                errors[i] = models[b, 0] * flat[rows[i]] - flat[rows[i] + np.uint64(FEATURES)]
            low = high = (0.0, 0.0, 0.0, 0.0, 0.0)
            for i in range(batch_size):
                row, error = rows[i], errors[i]
                for j in range(1, FEATURES):
                    error += models[b, j] * flat[row + np.uint64(j)]
                low, high = (
                    _slope(flat, row, error, low),
                    _slope(flat, row + np.uint64(5), error, high),
                )
            for j, total in enumerate(low + high):
                gradient = total * 2 / batch_size
                received[j] += users[b, noma + k].weight * gradient
                energy += gradient**2
        spread = math.sqrt(episode.noise * (energy / (airfl * FEATURES) if normalised else 1.0))
        for j in range(FEATURES):
            noise, stream = normal(stream)
            models[b, j] -= episode.learning_rate * (received[j] + spread * noise) / airfl
    _test(moments, models, episodes)


def linear_learner(scenario: Scenario, state: State) -> Learner:
    training, test = data()
    moments = np.einsum("ni,nj->ij", test, test, dtype=float) / len(test)
    models = np.zeros((len(state.episodes), FEATURES))
    settings = scenario.noma_users, training, scenario.batch_size, scenario.symbols == "normalised"
    return Learner(
        start=[bind(_start, moments, models, state.episodes)],
        train=[bind(_train, state.episodes, state.users, *settings, moments, models)],
        models=models,
    )
