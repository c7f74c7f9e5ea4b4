"""An iteration plays a batch of episodes, fits the model of a round, and then fits the prices."""

from typing import Any

import numpy as np
import torch

from agents.surface_q import costates
from agents.surface_q.critic import Critic
from agents.surface_q.design import ROUND_WEIGHTS, SHARPNESS, TYPICAL_SCALE
from agents.surface_q.experience import (
    Rounds,
    explorers,
    features_of,
    joined,
    latest,
    most_episodes,
)
from agents.surface_q.fitting import model_error, reward_unit, samples_of
from agents.surface_q.view import price_context
from agents.training.gradients import descend
from agents.training.settings import TrainSettings
from agents.training.trainer import training_seed
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array

_FIRST_SHARPNESS = 4.0  # Under a soft maximum every user's output learns, not just the worst one's.
_MOST_SAMPLES = 10**8  # That an iteration draws.
_RECENT = 3  # Iterations. Older ones played at other prices.
_PRICE_BATCH = 1024
_MOST_NORM = 1.0  # Of a gradient.
_MODEL_STEPS_PER_PRICE_STEP = 5
_STORED_AS = {"entries": "knobs", "cost_scale": "stake"}  # The replay's keys in checkpoints.


class SurfaceQTrainer:
    def __init__(self, settings: TrainSettings, tuned: dict[str, Any]) -> None:
        assert settings.steps
        chosen = tuned | dict(settings.hyperparameters)
        self._scenario = settings.scenario
        self._seed = settings.seed
        self._learning_rate = checks.number("learning_rate", chosen["learning_rate"], 0, 1)
        self._batch = checks.whole("batch_size", chosen["batch_size"], 1, 2**20)
        self._updates = checks.whole("gradient_steps", chosen["gradient_steps"], 1, 10**6)
        if self._batch * self._updates > _MOST_SAMPLES:
            raise ValueError(
                f"batch_size times gradient_steps may be at most {_MOST_SAMPLES:,}. Lower one."
            )
        buffer_size = checks.whole("buffer_size", chosen["buffer_size"], 1, 10**8)
        n_envs = checks.whole("n_envs", chosen["n_envs"], 1, 4096)

        rounds = self._scenario.rounds
        self._episodes = min(n_envs, max(settings.steps // rounds, 1))
        if self._episodes > (most := most_episodes(self._scenario)):
            raise ValueError(
                f"The channels of n_envs={n_envs} episodes are too many to hold at once. Set the "
                f"hyperparameter n_envs to at most {most}, or use fewer users or elements."
            )
        self._kept_episodes = max(buffer_size // rounds, self._episodes)
        self.steps_per_iteration = self._episodes * rounds
        self.iterations = max(settings.steps // self.steps_per_iteration, 1)
        self._explorers = explorers(self._scenario, self._episodes)
        self._replay: Rounds = {}

        torch.manual_seed(settings.seed)
        self._critic = Critic()
        self._optimiser = torch.optim.AdamW(
            self._critic.model_parameters(), betas=(0.9, 0.99), weight_decay=1e-3, fused=True
        )
        self._price_optimiser = torch.optim.Adam(self._critic.prices.parameters(), fused=True)

    def iteration(self, index: int) -> dict[str, float]:
        generator = np.random.default_rng(training_seed(self._seed, index))
        _, weights = self.export()
        played = [explorer.play(weights, generator) for explorer in self._explorers]
        self._replay = latest(joined([self._replay, *played]), self._kept_episodes)
        typical_scale = float(np.median(played[-1]["cost_scale"].mean(0)))
        self._critic.get_buffer(TYPICAL_SCALE).fill_(typical_scale)
        error = self._fit_model(index, generator)
        self._fit_prices(index, generator)
        return {"train/return": float(played[-1]["reward"].sum(0).mean()), "train/loss": error}

    def _fit_model(self, index: int, generator: np.random.Generator) -> float:
        samples = samples_of(self._replay)
        if not self._critic.unit:
            self._critic.unit.fill_(reward_unit(samples))
        chances = costates.replay_probabilities(self._critic, self._replay)
        batches = generator.choice(len(chances), (self._updates, self._batch), p=chances)
        errors = []
        for update, rows in enumerate(torch.from_numpy(batches)):
            done = (index + update / self._updates) / self.iterations
            sharpness = _FIRST_SHARPNESS * (SHARPNESS / _FIRST_SHARPNESS) ** min(2 * done, 1)
            error = model_error(self._critic, samples.at(rows), sharpness)
            errors.append(descend(self._optimiser, error, self._learning_rate_at(done), _MOST_NORM))
        return float(np.mean(errors))

    def _fit_prices(self, index: int, generator: np.random.Generator) -> None:
        critic = self._critic
        recent = latest(self._replay, _RECENT * self._episodes)
        weights = costates.round_weights(critic, recent)
        critic.get_buffer(ROUND_WEIGHTS).copy_(costates.at_knots(weights))
        queues = self._scenario.noma_users if self._scenario.buffer else 0
        prices = costates.costate_prices(critic, recent, weights, queues).flatten(0, 2)
        context = torch.from_numpy(price_context(features_of(recent))).flatten(0, 2)
        learning_rate = self._learning_rate_at(index / self.iterations) / 2
        for _ in range(self._updates // _MODEL_STEPS_PER_PRICE_STEP):
            rows = torch.from_numpy(generator.integers(len(prices), size=_PRICE_BATCH))
            error = costates.price_error(critic, context[rows], prices[rows])
            descend(self._price_optimiser, error, learning_rate, _MOST_NORM)

    def _learning_rate_at(self, done: float) -> float:
        return self._learning_rate * (1.01 - done)

    def export(self) -> tuple[dict[str, Any], dict[str, Array]]:
        weights = {name: value.numpy().copy() for name, value in self._critic.state_dict().items()}
        return {"kind": "surface-q"}, weights

    def _parts(self) -> dict[str, Any]:
        optimisers = {"optimiser": self._optimiser, "price_optimiser": self._price_optimiser}
        return {"critic": self._critic} | optimisers

    def state_dict(self) -> dict[str, Any]:
        state = {name: part.state_dict() for name, part in self._parts().items()}
        replay = {_STORED_AS.get(key, key): torch.tensor(own) for key, own in self._replay.items()}
        return state | {"replay": replay}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in self._parts().items():
            part.load_state_dict(state[name])
        names = {stored: name for name, stored in _STORED_AS.items()}
        self._replay = {names.get(key, key): own.numpy() for key, own in state["replay"].items()}
