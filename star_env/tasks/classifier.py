"""Federated training of a torch classifier through the channel."""

import math
import threading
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

TRAINING_SHARE = 0.75
MOST_TESTED = 2000
"""Before the last round, accuracy is measured on at most this many test samples."""

_TEST_BATCH = 250
_DIVERGED_LOSS = 1e6
_TORCH_GENERATOR = threading.Lock()  # It is global, and a vector environment may have threads.


class Examples(NamedTuple):
    """A whole data set. `prepare` turns a batch of stored inputs into the model's."""

    inputs: Tensor
    labels: Tensor
    prepare: Callable[[Tensor], Tensor]


def split(labels: Ints, users: int, partition: str) -> tuple[list[Ints], Ints]:
    """Each user's training indices, and the test indices. They are the same in every episode.

    Non-IID users get disjoint sets of labels if there are at most three of them. With more, each
    takes the next three labels round the circle, and a label's samples are shared out evenly.
    """
    generator = np.random.default_rng(0)
    training, test = np.split(
        generator.permutation(len(labels)), [round(len(labels) * TRAINING_SHARE)]
    )
    if partition == "iid":
        shards = np.array_split(training, users)
    else:
        classes = generator.permutation(np.unique(labels))
        owned = np.array_split(classes, users)
        if len(classes) < 3 * users:
            owned = list(np.resize(classes, (users, min(3, len(classes)))))
        parts: list[list[Ints]] = [[] for _ in owned]
        for label in classes:
            owners = [k for k, own in enumerate(owned) if label in own]
            for k, part in zip(
                owners,
                np.array_split(training[labels[training] == label], len(owners)),
                strict=True,
            ):
                parts[k].append(part)
        shards = [np.concatenate(own) for own in parts]
    if not len(test) or not all(map(len, shards)):
        raise ValueError(
            f"{len(labels)} samples are too few for {users} AirFL users and a test set."
        )
    return shards, test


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
        self._scenario, self._make_model, self._examples = scenario, make_model, examples
        self._device = _device(scenario.device)
        self._shards, self._test = split(
            examples.labels.numpy(), scenario.airfl_users, scenario.partition
        )

    @contextmanager
    def _seeded(self, episode: Records, purpose: int) -> Iterator[np.random.Generator]:
        """Draws depend on the episode and round alone, and leave torch's own state alone."""
        generator = np.random.default_rng([episode["key"], episode["played"], purpose])
        on_cpu = self._device.type == "cpu"
        with (
            _TORCH_GENERATOR,
            torch.random.fork_rng([] if on_cpu else [self._device], device_type=self._device.type),
        ):
            seed = int(generator.integers(2**63))
            (torch.default_generator if on_cpu else torch).manual_seed(seed)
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

    def _batch(self, indices: Ints) -> tuple[Tensor, Tensor]:
        inputs, labels, prepare = self._examples
        rows = torch.from_numpy(indices)
        return prepare(inputs[rows].to(self._device)), labels[rows].to(self._device)

    def _measure(self, episode: Records) -> None:
        """Batch normalisation uses each user's own batch. Its running statistics reach the base
        station free of noise, as each user's batch updates them in turn.
        """
        self.model.train()
        self.gradients: list[tuple[Tensor, ...]] = []
        losses = []
        with self._seeded(episode, 2) as generator, torch.enable_grad():
            for shard in self._shards:
                inputs, labels = self._batch(generator.choice(shard, self._scenario.batch_size))
                loss = nn.functional.cross_entropy(self.model(inputs), labels)
                self.gradients.append(
                    torch.autograd.grad(loss, self._parameters, materialize_grads=True)
                )
                losses.append(loss.item())
        episode["loss"] = np.fmin(np.mean(losses), _DIVERGED_LOSS)
        if episode["played"] == self._scenario.rounds:
            episode["accuracy"] = self._accuracy(self._test)
        elif episode["played"] % self._scenario.accuracy_every == 0:
            episode["accuracy"] = self._accuracy(self._test[:MOST_TESTED])

    @torch.no_grad()
    def _accuracy(self, indices: Ints) -> float:
        self.model.eval()
        batches = map(self._batch, np.array_split(indices, math.ceil(len(indices) / _TEST_BATCH)))
        return sum(
            int((self.model(inputs).argmax(-1) == labels).sum()) for inputs, labels in batches
        ) / len(indices)


class _Federations:
    """One federation for each of the state's episodes."""

    def __init__(
        self,
        scenario: Scenario,
        state: State,
        make_model: Callable[[], nn.Module],
        examples: Examples,
    ) -> None:
        self._state, self._noma = state, scenario.noma_users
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


def classifier_learner(
    make_model: Callable[[], nn.Module],
    load: Callable[[Scenario], Examples],
    scenario: Scenario,
    state: State,
) -> Learner:
    federations = _Federations(scenario, state, make_model, load(scenario))
    return Learner([federations.start], [federations.train], federations)
