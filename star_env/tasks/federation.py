"""Federated training of a torch model through the channel."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from star_env.physics.state import State
from star_env.plumbing.arrays import Ints, Records
from star_env.scenario import Scenario
from star_env.tasks.learner import Learner
from star_env.tasks.partition import split
from star_env.tasks.seeding import repeatable

MOST_TESTED = 2000
"""Before the last round, the score is measured on at most this many test samples."""

_TEST_BATCH = 250
_DIVERGED_LOSS = 1e6

Gradient = tuple[Tensor, ...]


def accuracy(logits: Tensor, labels: Tensor) -> float:
    return int((logits.argmax(-1) == labels).sum()) / labels.numel()


class Examples(NamedTuple):
    """A whole data set. `prepare` turns a batch of stored inputs into the model's.

    `loss` and `metric` take the model's outputs and the labels. The last `tested` samples, if any,
    are the test set. A data set with a random transform has `redraw`, which gives the inputs and
    labels at some indices anew for each training batch.
    """

    inputs: Tensor
    labels: Tensor
    prepare: Callable[[Tensor], Tensor]
    loss: Callable[[Tensor, Tensor], Tensor] = nn.functional.cross_entropy
    metric: Callable[[Tensor, Tensor], float | Tensor] = accuracy
    tested: int = 0
    redraw: Callable[[list[int]], tuple[Tensor, Tensor]] | None = None


def _device(name: str) -> torch.device:
    try:
        torch.empty(0, device=name)
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).strip().split("\n")[0][:120]
        raise ValueError(f"device={name!r} is not available ({cause}). Use device='cpu'.") from None
    return torch.device(name)


class Federation:
    """One episode's global model, and the users' gradients at it.

    The users compute their next gradients right after each update, so that the loss of the new
    model comes at no extra cost.
    """

    def __init__(
        self, scenario: Scenario, make_model: Callable[[], nn.Module], examples: Examples
    ) -> None:
        self._scenario = scenario
        self._make_model = make_model
        self._examples = examples
        self._device = _device(scenario.device)
        self._shards, self._test = split(
            examples.labels.numpy(),
            scenario.airfl_users,
            scenario.partition,
            scenario.dirichlet_alpha,
            examples.tested,
        )
        self._learning_rates = scenario.learning_rates().tolist()

    @contextmanager
    def _seeded(self, episode: Records, purpose: int) -> Iterator[np.random.Generator]:
        """Draws depend on the episode and round alone, and leave the global state alone."""
        generator = np.random.default_rng([episode["key"], episode["played"], purpose])
        with repeatable(int(generator.integers(2**63)), self._device):
            yield generator

    def start(self, episode: Records) -> None:
        with self._seeded(episode, 0):
            self.model = self._make_model().to(self._device)
        self._parameters = [
            parameter for parameter in self.model.parameters() if parameter.requires_grad
        ]
        self._measure(episode)

    @torch.no_grad()
    def update(self, episode: Records, weights: list[float]) -> None:
        """w ← w - λ (Σ ϖₖ gₖ + z) / K."""
        spread = math.sqrt(episode["noise"])
        if self._scenario.symbols == "normalised":
            parts = [part for gradient in self.gradients for part in gradient]
            energy = sum(float(torch.linalg.vector_norm(part)) ** 2 for part in parts)
            spread *= math.sqrt(energy / sum(part.numel() for part in parts))
        step = episode["learning_rate"] / len(weights)
        with self._seeded(episode, 1):
            for parameter, *parts in zip(self._parameters, *self.gradients, strict=True):
                for weight, part in zip(weights, parts, strict=True):
                    parameter.add_(part, alpha=-step * weight)
                if spread:
                    parameter.add_(torch.randn_like(parameter), alpha=-step * spread)
        self._measure(episode)

    def _batch(self, indices: Ints, training: bool = False) -> tuple[Tensor, Tensor]:
        examples = self._examples
        if training and examples.redraw:
            inputs, labels = examples.redraw(indices.tolist())
        else:
            rows = torch.from_numpy(indices)
            inputs, labels = examples.inputs[rows], examples.labels[rows]
        labels = labels.to(self._device, examples.labels.dtype)
        return examples.prepare(inputs.to(self._device)), labels

    def _measure(self, episode: Records) -> None:
        """Batch normalisation uses each user's own batch. Its scales and shifts go through the
        channel like any weight. Its running statistics do not: each user's batch updates them in
        turn, free of noise.
        """
        self.model.train()
        played = episode["played"]
        learning_rate = self._learning_rates[min(played, self._scenario.rounds - 1)]
        with self._seeded(episode, 2) as generator:
            steps = [self._train_locally(shard, learning_rate, generator) for shard in self._shards]
            if played == self._scenario.rounds:
                episode["score"] = self._score(self._test)
            elif played % self._scenario.accuracy_every == 0:
                episode["score"] = self._score(self._test[:MOST_TESTED])
        self.gradients = [gradient for gradient, _ in steps]
        episode["loss"] = np.fmin(np.mean([loss for _, loss in steps]), _DIVERGED_LOSS)

    @torch.enable_grad()
    def _gradient(self, shard: Ints, generator: np.random.Generator) -> tuple[Gradient, float]:
        chosen = generator.choice(shard, self._scenario.batch_size)
        inputs, labels = self._batch(chosen, training=True)
        loss = self._examples.loss(self.model(inputs), labels)
        return torch.autograd.grad(loss, self._parameters, materialize_grads=True), loss.item()

    @torch.no_grad()
    def _train_locally(
        self, shard: Ints, learning_rate: float, generator: np.random.Generator
    ) -> tuple[Gradient, float]:
        """The sum of a user's gradients along its own SGD path, and its loss at the start."""
        total, loss = self._gradient(shard, generator)
        if self._scenario.local_steps == 1:
            return total, loss
        shared = [parameter.clone() for parameter in self._parameters]
        for _ in range(self._scenario.local_steps - 1):
            for parameter, start, part in zip(self._parameters, shared, total, strict=True):
                parameter.copy_(start - learning_rate * part)
            total = tuple(map(torch.add, total, self._gradient(shard, generator)[0]))
        for parameter, start in zip(self._parameters, shared, strict=True):
            parameter.copy_(start)
        return total, loss

    @torch.no_grad()
    def _score(self, indices: Ints) -> float:
        """On all outputs at once, since a metric such as R² is no mean over batches."""
        self.model.eval()
        batches = map(self._batch, np.array_split(indices, math.ceil(len(indices) / _TEST_BATCH)))
        outputs, labels = zip(*((self.model(inputs), own) for inputs, own in batches), strict=True)
        return float(self._examples.metric(torch.cat(outputs), torch.cat(labels)))


class _Federations:
    """One federation for each of the state's episodes."""

    def __init__(
        self,
        scenario: Scenario,
        state: State,
        make_model: Callable[[], nn.Module],
        examples: Examples,
    ) -> None:
        self._state = state
        self._noma = scenario.noma_users
        self.members = [Federation(scenario, make_model, examples) for _ in state.episodes]

    def __getitem__(self, episode: int) -> nn.Module:
        return self.members[episode].model

    def start(self) -> None:
        for federation, episode in zip(self.members, self._state.episodes, strict=True):
            federation.start(episode)

    def train(self) -> None:
        weights = self._state.users["weight"][:, self._noma :].tolist()
        for federation, episode, own in zip(
            self.members, self._state.episodes, weights, strict=True
        ):
            federation.update(episode, own)


def torch_learner(
    make_model: Callable[[], nn.Module],
    load: Callable[[Scenario], Examples],
    scenario: Scenario,
    state: State,
) -> Learner:
    federations = _Federations(scenario, state, make_model, load(scenario))
    return Learner([federations.start], [federations.train], federations)
