"""Federated training of a torch model through the channel."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from star_env.physics.state import State
from star_env.plumbing.arrays import Bools, Floats, Ints, Records
from star_env.scenario import Scenario
from star_env.tasks.catalogue import Learner
from star_env.tasks.partition import split
from star_env.tasks.seeding import repeatable

MOST_TESTED = 2000
"""Before the last round, the score is measured on at most this many test samples."""

_TEST_BATCH = 250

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
    def update(self, episode: Records, weights: Floats, selected: Bools, share: float) -> None:
        """w ← w - λ (Σ ϖₖ gₖ + z) / |S|, where the sum is over the selected users S.

        Each entry of w moves with the probability `share`.
        """
        if self._statistics and not selected.all():
            self._keep_statistics_of(selected)
        if senders := np.flatnonzero(selected).tolist():
            gradients = [self.gradients[k] for k in senders]
            self._step(episode, weights[senders].tolist(), gradients, share)
        self._measure(episode)

    def _step(
        self, episode: Records, weights: list[float], gradients: list[Gradient], share: float
    ) -> None:
        spread = math.sqrt(episode["noise"])
        if self._scenario.symbols == "normalised":
            sent = [part for gradient in gradients for part in gradient]
            energy = sum(float(torch.linalg.vector_norm(part)) ** 2 for part in sent)
            spread *= math.sqrt(energy / sum(part.numel() for part in sent))
        step = episode["learning_rate"] / len(weights)
        with self._seeded(episode, 1):
            for parameter, *parts in zip(self._parameters, *gradients, strict=True):
                before = parameter.clone() if share < 1 else None
                for weight, part in zip(weights, parts, strict=True):
                    parameter.add_(part, alpha=-step * weight)
                if spread:
                    parameter.add_(torch.randn_like(parameter), alpha=-step * spread)
                if before is not None:
                    parameter.copy_(parameter.where(torch.rand_like(parameter) < share, before))

    def _keep_statistics_of(self, selected: Bools) -> None:
        """Repeat the users' last batches, and keep only the selected users' running statistics."""
        self._set_statistics(self._statistics)
        self.model.train()
        with self._seeded(self._measured, 2) as generator:
            for shard, counts in zip(self._shards, selected, strict=True):
                before = [buffer.clone() for buffer in self.model.buffers()]
                self._train_locally(shard, generator)
                if not counts:
                    self._set_statistics(before)

    def _set_statistics(self, values: list[Tensor]) -> None:
        for buffer, value in zip(self.model.buffers(), values, strict=True):
            buffer.copy_(value)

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
        """Compute the users' next gradients, the loss and, when it is due, the score.

        Batch normalisation uses each user's own batch. Its scales and shifts go through the
        channel like any weight. Its running statistics do not: each user's batch updates them in
        turn, free of noise.
        """
        self.model.train()
        self._measured = episode.copy()
        self._statistics = [buffer.clone() for buffer in self.model.buffers()]
        played = episode["played"]
        with self._seeded(episode, 2) as generator:
            steps = [self._train_locally(shard, generator) for shard in self._shards]
            if played == self._scenario.rounds:
                episode["score"] = self._score(self._test)
            elif played % self._scenario.accuracy_every == 0:
                episode["score"] = self._score(self._test[:MOST_TESTED])
        self.gradients = [gradient for gradient, _ in steps]
        episode["loss"] = sum(loss for _, loss in steps) / len(steps)
        # A model of NaN still has an argmax, and so would get an ordinary accuracy.
        if not all(parameter.sum().isfinite() for parameter in self._parameters):
            episode["loss"] = episode["score"] = math.nan
        if episode["loss"] < 0 and self._scenario.reward == "loss":
            raise ValueError(
                f"reward='loss' is the fall of the loss's logarithm, and the task's loss is "
                f"{episode['loss']:g}. Add a constant that keeps it positive."
            )

    @torch.enable_grad()
    def _gradient(self, shard: Ints, generator: np.random.Generator) -> tuple[Gradient, float]:
        chosen = generator.choice(shard, self._scenario.batch_size)
        inputs, labels = self._batch(chosen, training=True)
        loss = self._examples.loss(self.model(inputs), labels)
        return torch.autograd.grad(loss, self._parameters, materialize_grads=True), loss.item()

    @torch.no_grad()
    def _train_locally(self, shard: Ints, generator: np.random.Generator) -> tuple[Gradient, float]:
        """The sum of a user's gradients along its own SGD path, and its loss at the start."""
        total, loss = self._gradient(shard, generator)
        if self._scenario.local_steps == 1:
            return total, loss
        coming = min(self._measured["played"], self._scenario.rounds - 1)
        learning_rate = self._learning_rates[coming]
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
        """The metric takes all outputs at once, since one such as R² is no mean over batches."""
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
        state = self._state
        weights = state.users["weight"][:, self._noma :]
        for b, federation in enumerate(self.members):
            federation.update(state.episodes[b], weights[b], state.selected[b], state.share[b])


def torch_learner(
    make_model: Callable[[], nn.Module], examples: Examples, scenario: Scenario, state: State
) -> Learner:
    federations = _Federations(scenario, state, make_model, examples)
    return Learner([federations.start], [federations.train], federations)
