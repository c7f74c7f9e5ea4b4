"""The paper's linear regression: y = cᵀx + 0.5n with c = (1, …, 10), under squared loss."""

import math
from functools import cache

import numpy as np

from star_env.physics.state import State
from star_env.plumbing.arrays import Bools, Floats, Records
from star_env.plumbing.jit import bind, kernel
from star_env.plumbing.lanes import WIDTH, load, prefetch, store, total
from star_env.plumbing.streams import DATA, LEARNING, normal, open_stream, uniform
from star_env.scenario import Scenario
from star_env.tasks.catalogue import Learner

FEATURES = 10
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


@cache
def _residual_rows() -> Floats:
    """The training pairs as [n, 2, WIDTH]: x, then y - cᵀx, then zeros. Each fills a cache line.

    From these, an error (w - c)ᵀx - (y - cᵀx) keeps its precision in float32 as w nears c.
    """
    training, size = data()[0], TRAINING_PAIRS * 2 * WIDTH
    memory = np.zeros(size + 2 * WIDTH, np.float32)
    rows = memory[-memory.ctypes.data % 64 // 4 :][:size].reshape(TRAINING_PAIRS, -1)
    rows[:, :FEATURES] = training[:, :FEATURES]
    true_model = np.arange(1.0, FEATURES + 1)
    rows[:, FEATURES] = training[:, FEATURES] - training[:, :FEATURES] @ true_model
    return rows.reshape(-1, 2, WIDTH)


@kernel
def _train(
    episodes: Records,
    users: Records,
    selected: Bools,
    share: Floats,
    pairs: Floats,
    batch_size: int,
    local_steps: int,
    normalised: bool,
    moments: Floats,
    models: Floats,
) -> None:
    """w ← w - λ (Σ ϖₖ gₖ + z) / |S|, where the sum is over the selected users S.

    gₖ is the sum of a user's local gradients, on samples drawn with replacement. Each entry of w
    moves with the probability `share`.
    """
    airfl = selected.shape[1]
    noma = users.shape[1] - airfl
    shard = len(pairs) // airfl
    rows = np.empty((airfl, local_steps * batch_size), np.int64)
    received = np.empty(FEATURES)
    sent = np.empty(FEATURES)
    offset, slope = np.zeros((2, WIDTH), np.float32), np.empty((2, WIDTH), np.float32)
    offsets, slopes = offset.reshape(-1), slope.reshape(-1)
    offsets[FEATURES], scale = -1, np.float64(2 / batch_size)
    for b, episode in enumerate(episodes):
        stream = open_stream(episode.key, LEARNING, episode.played)
        received.fill(0)
        energy, senders = 0.0, 0
        for k in range(airfl):
            for i in range(rows.shape[1]):
                place, stream = uniform(stream)
                row = rows[k, i] = k * shard + int(place * shard)
                prefetch(pairs, (row, 0))
        for k in range(airfl):
            if not selected[b, k]:
                continue
            senders += 1
            sent.fill(0)
            for step in range(local_steps):
                for j in range(FEATURES):
                    offsets[j] = models[b, j] - episode.learning_rate * sent[j] - (j + 1)
                first, second = load(offset, (0,)), load(offset, (1,))
                low = high = first * 0
                for i in range(step * batch_size, (step + 1) * batch_size):
                    row = rows[k, i]
                    left, right = load(pairs, (row, 0)), load(pairs, (row, 1))
                    error = total(left * first + right * second)
                    low, high = low + error * left, high + error * right
                store(slope, (0,), low)
                store(slope, (1,), high)
                for j in range(FEATURES):
                    sent[j] += slopes[j] * scale
            for j in range(FEATURES):
                received[j] += users[b, noma + k].weight * sent[j]
                energy += sent[j] ** 2
        if not senders:
            continue
        spread = math.sqrt(episode.noise * (energy / (senders * FEATURES) if normalised else 1.0))
        for j in range(FEATURES):
            noise, stream = normal(stream)
            received[j] += spread * noise
        for j in range(FEATURES):
            draw, stream = uniform(stream)
            if draw < share[b]:
                models[b, j] -= episode.learning_rate * received[j] / senders
    _test(moments, models, episodes)


def linear_learner(scenario: Scenario, state: State) -> Learner:
    training, test = _residual_rows(), data()[1]
    moments = np.einsum("ni,nj->ij", test, test, dtype=float) / len(test)
    models = np.zeros((len(state.episodes), FEATURES))
    train = bind(
        _train,
        state.episodes,
        state.users,
        state.selected,
        state.share,
        training,
        scenario.batch_size,
        scenario.local_steps,
        scenario.symbols == "normalised",
        moments,
        models,
    )
    return Learner([bind(_start, moments, models, state.episodes)], [train], models)
