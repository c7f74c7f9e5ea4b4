"""Training star-net by gradients through the physics.

Most iterations train the whole network on single rounds, each weighted as it is in Υ* and with a
fixed price on energy. The last ones train the power network alone on whole episodes, from the
true reward, where it learns to pace the energy.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from agents.legacy.star_net.module import StarNetModule, torch_forward
from agents.legacy.star_net.shapes import Surface, View
from agents.physics import Physics, Reception
from agents.training.gradients import descend
from agents.training.settings import TrainSettings
from agents.training.trainer import training_seed
from star_env import Scenario
from star_env.physics.bound import ideal_sensitivity, ideal_terms
from star_env.physics.state import State
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array
from star_env.scenario import bare
from star_env.simulator import Simulator

_BATCH = 128
_UPDATES = 100
_LEARNING_RATE = 4e-4
_EPISODES = 64
_EPISODE_UPDATES = 16
_EPISODE_SHARE = 0.08
_EPISODE_LEARNING_RATE = 1e-3
_SIZES = (1, 1, 1, 0.8, 1, 1, 1, 1.6, 1, 1, 1, 4)  # Multiples of M, so that it serves others.
_ENERGY_PRICE = 0.003  # In log Υ_T, for each user's whole budget.
_TYPICAL_EXCESS = 0.004
_ROOM = 0.03
_MOST_NORM = 0.01  # An unrolled loop now and then has a huge gradient, so all batches count alike.

_FixedRound = tuple[View, Tensor, Tensor, Tensor]
"""A round with its surface set: the view, the log sizes, and the true and the estimated h̄."""


def _floats(values: ArrayLike) -> Tensor:
    return torch.tensor(np.array(values), dtype=torch.float32)


class _Rounds:
    """Draws rounds of one scenario, with the true channels behind what the network sees."""

    def __init__(self, scenario: Scenario, batch: int) -> None:
        self.scenario = scenario
        self.forward = torch_forward(scenario)
        self.physics = Physics(scenario, torch.float32)
        self.simulator = Simulator(bare(scenario), batch)

    def restart(self, generator: np.random.Generator) -> None:
        keys = generator.integers(2**63, size=len(self.simulator.state.episodes))
        self.simulator.reset(keys.tolist())

    def skip(self) -> None:
        self.simulator.load(self.simulator.control.action)
        self.simulator.play()

    def view(self) -> View:
        return self.forward.view(torch.tensor(self.simulator.control.observation))

    def combined(self, surface: Surface) -> tuple[Tensor, Tensor]:
        """The true h̄, and the estimated one."""
        phase = torch.atan2(surface.phasor[:, 1], surface.phasor[:, 0])

        def combine(state: State) -> Tensor:
            links = torch.tensor(state.links[:, :, 0], dtype=torch.complex64)
            sides = torch.from_numpy(state.users["reflected"].copy())
            direct, cascade = links[..., -1], links[..., :-1]
            return self.physics.combine(direct, cascade, sides, surface.reflects, phase)

        return combine(self.simulator.state), combine(self.simulator.known)

    def violation(self, combined: Tensor, outcome: Reception) -> Tensor:
        """A smooth stand-in for "not feasible", which starts a little inside each constraint."""
        scenario = self.scenario
        noma = scenario.noma_users
        gain = ((combined * scenario.noise_power**-0.5).abs() ** 2 + 1e-6).log()
        following = torch.cat([gain[:, 1:noma], gain[:, noma:].amax(-1, keepdim=True)], -1)
        room = _ROOM if scenario.csi_error else 0.0  # With exact channels, powers are exact too.
        short = (following - gain[:, :noma] + _ROOM).relu().sum(-1) * (not scenario.adaptive)
        short = short + (outcome.mse.log() - math.log(scenario.max_mse) + room).relu()
        short = short + (_floats(scenario.min_rates) * (1 + room) - outcome.rates).relu().sum(-1)
        return 1 - (-short / 0.1).exp() + short


class StarNetTrainer:
    steps_per_iteration = _BATCH * _UPDATES

    def __init__(self, settings: TrainSettings, tuned: dict[str, Any]) -> None:
        assert settings.steps
        self._scenario = scenario = settings.scenario
        if scenario.reward != "bound" or scenario.rate_weight:
            checks.ignored(
                f"star-net trains on the bound alone. reward={scenario.reward!r} and "
                f"rate_weight={scenario.rate_weight:g} count only in its validation."
            )
        self._seed = settings.seed
        self._learning_rate = _LEARNING_RATE / (2 if settings.start else 1)
        self.iterations = math.ceil(settings.steps / self.steps_per_iteration)
        self._round_iterations = self.iterations - int(self.iterations * _EPISODE_SHARE)
        torch.manual_seed(settings.seed)
        self._network = StarNetModule(scenario, settings.start)
        surface, power = (
            [value for name, value in self._network.weights.items() if name.startswith(part)]
            for part in ("surface", "power")
        )
        self._optimiser = torch.optim.Adam(
            [{"params": surface}, {"params": power}], betas=(0.9, 0.99)
        )
        self._power_optimiser = torch.optim.Adam(power)
        sizes = _SIZES if scenario.drawn else [1.0]
        sources = {
            size: _Rounds(scenario.replace(elements=round(scenario.elements * size)), _BATCH)
            for size in {*sizes}
        }
        self._sources = [sources[size] for size in sizes]
        self._episodes = _Rounds(scenario, _EPISODES)
        self._ideal = _floats(ideal_terms(scenario))
        self._sensitivity = _floats(ideal_sensitivity(scenario))
        self._average_power = _floats(scenario.average_power)

    def iteration(self, index: int) -> dict[str, float]:
        generator = np.random.default_rng(training_seed(self._seed, index))
        losses = []
        if index >= self._round_iterations:
            episode_iterations = self.iterations - self._round_iterations
            learning_rate = _EPISODE_LEARNING_RATE * (self.iterations - index) / episode_iterations
            rounds = self._surfaces_of_episodes(generator)
            for _ in range(_EPISODE_UPDATES):
                loss = self._episode_loss(rounds)
                losses.append(descend(self._power_optimiser, loss, learning_rate, _MOST_NORM))
            return {"train/episode_loss": float(np.mean(losses))}
        for update in range(index * _UPDATES, (index + 1) * _UPDATES):
            done = update / (self._round_iterations * _UPDATES)
            learning_rate = self._learning_rate * min((update + 1) / 100, 1, 1.4 * (1 - done))
            loss = self._round_loss(self._sources[update % len(self._sources)], generator)
            losses.append(descend(self._optimiser, loss, learning_rate, _MOST_NORM))
        return {"train/round_loss": float(np.mean(losses))}

    def _round_loss(self, source: _Rounds, generator: np.random.Generator) -> Tensor:
        rounds = self._scenario.rounds
        weights = self._network.weights
        source.restart(generator)
        if not self._scenario.drawn:
            for _ in range(generator.integers(rounds)):
                source.skip()
        left = np.ceil(rounds * (1 - generator.random(_BATCH)) ** 2)  # Late rounds matter most.
        t = torch.tensor(rounds - left).long()
        time_left = _floats(left / rounds)[:, None]
        # Users with less energy in hand than others pay more for it.
        spare = _floats(generator.uniform(-1, 1, (_BATCH, self._scenario.users)))
        spare = spare * (1 - time_left).sqrt()
        log_pace = 0.7 * (1 - time_left) + 0.4 * spare + 0.3 * spare.relu()
        energy = (time_left * log_pace.exp()).clamp(max=1)
        view = source.view()._replace(
            time_left=time_left, energy=energy, log_ratio=0.05 * (1 - time_left)
        )

        surface = source.forward.surface(weights, view)
        power = source.forward.power(weights, view, surface.log_size)
        combined, estimate = source.combined(surface)
        physics = source.physics
        outcome = physics.uplink(combined, power, estimate)
        terms = physics.bound_terms(outcome.weights, outcome.noise, physics.learning_rates[t])
        over_ideal = torch.stack(terms) - self._ideal[:, t]
        priced_shares = (-1.5 * spare).exp() * power / self._average_power
        spent = priced_shares.sum(-1) * _ENERGY_PRICE / rounds
        excess = (self._sensitivity[:, t] * over_ideal).sum(0).relu() + spent
        # The logarithm keeps a rare deep fade from outweighing the whole batch.
        softened = _TYPICAL_EXCESS * (excess / _TYPICAL_EXCESS).log1p()
        loss = softened + self._scenario.infeasible_penalty * source.violation(combined, outcome)
        return loss.mean() / _TYPICAL_EXCESS

    @torch.no_grad()
    def _surfaces_of_episodes(self, generator: np.random.Generator) -> list[_FixedRound]:
        """Play the episodes once. Their surfaces then stay fixed while the powers are trained."""
        source = self._episodes
        weights = self._network.weights
        rounds = []
        source.restart(generator)
        for _ in range(self._scenario.rounds):
            view = source.view()
            surface = source.forward.surface(weights, view)
            combined, estimate = source.combined(surface)
            rounds.append((view._replace(links=None), surface.log_size, combined, estimate))
            power = source.forward.power(weights, view, surface.log_size)
            source.simulator.load(source.forward.encode(surface, power).numpy())
            source.simulator.play()
        return rounds

    def _episode_loss(self, rounds: list[_FixedRound]) -> Tensor:
        source = self._episodes
        weights = self._network.weights
        state = source.physics.start(_EPISODES)
        violations = torch.zeros(())
        budget = state.energy
        for view, log_size, combined, estimate in rounds:
            seen = view._replace(energy=state.energy / budget)
            power = source.forward.power(weights, seen, log_size)
            state, _, outcome = source.physics.advance(state, combined, power, estimate)
            violations = violations + source.violation(combined, outcome)
        log_ratio = (state.bound / state.ideal_bound).log()
        return (log_ratio + self._scenario.infeasible_penalty * violations).mean()

    def export(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return self._network.export()

    def _parts(self) -> dict[str, Any]:
        return {
            "network": self._network,
            "optimiser": self._optimiser,
            "power_optimiser": self._power_optimiser,
        }

    def state_dict(self) -> dict[str, Any]:
        return {name: part.state_dict() for name, part in self._parts().items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in self._parts().items():
            part.load_state_dict(state[name])
