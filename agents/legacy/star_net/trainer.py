"""Training star-net by gradients through the physics.

Most iterations train the whole network on single rounds, each weighted as it is in Υ* and with a
fixed price on energy. The last ones train the power network alone on whole episodes, from the
true reward, where it learns to pace the energy.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from agents.legacy.star_net.module import StarNetModule, torch_forward
from agents.legacy.star_net.shapes import Surface, View
from agents.physics import Physics, Reception
from agents.training.settings import TrainSettings
from agents.training.trainer import training_seed
from star_env import Scenario
from star_env.physics.bound import ideal_sensitivity, ideal_terms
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


class _Rounds:
    """Draws rounds of one scenario, with the true channels behind what the network sees."""

    def __init__(self, scenario: Scenario, batch: int) -> None:
        self.scenario = scenario
        self.forward = torch_forward(scenario)
        self.physics = Physics(scenario, torch.float32)
        self.simulator = Simulator(bare(scenario), batch)

    def restart(self, generator: np.random.Generator) -> None:
        self.simulator.reset(
            generator.integers(2**63, size=len(self.simulator.state.episodes)).tolist()
        )

    def skip(self) -> None:
        self.simulator.load(self.simulator.control.action)
        self.simulator.play()

    def view(self) -> View:
        return self.forward.view(torch.tensor(self.simulator.control.observation))

    def combined(self, surface: Surface) -> tuple[Tensor, Tensor]:
        """The true h̄, and the estimated one."""
        phase = torch.atan2(surface.phasor[:, 1], surface.phasor[:, 0])
        results = []
        for state in (self.simulator.state, self.simulator.known):
            links = torch.tensor(state.links[:, :, 0], dtype=torch.complex64)
            sides = torch.from_numpy(state.users["reflected"].copy())
            results.append(
                self.physics.combine(
                    links[..., -1], links[..., :-1], sides, surface.reflects, phase
                )
            )
        return results[0], results[1]

    def violation(self, combined: Tensor, outcome: Reception) -> Tensor:
        """A smooth stand-in for "not feasible", which starts a little inside each constraint."""
        scenario = self.scenario
        noma = scenario.noma_users
        gain = ((combined * scenario.noise_power**-0.5).abs() ** 2 + 1e-6).log()
        following = torch.cat([gain[:, 1:noma], gain[:, noma:].amax(-1, keepdim=True)], -1)
        room = _ROOM if scenario.csi_error else 0.0  # With exact channels, powers are exact too.
        short = (following - gain[:, :noma] + _ROOM).relu().sum(-1) * (not scenario.adaptive)
        short = short + (outcome.mse.log() - math.log(scenario.max_mse) + room).relu()
        least = torch.tensor(scenario.min_rates, dtype=torch.float32)
        short = short + (least * (1 + room) - outcome.rates).relu().sum(-1)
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
        self._ideal, self._by = (
            torch.tensor(np.array(pair), dtype=torch.float32)
            for pair in (ideal_terms(scenario), ideal_sensitivity(scenario))
        )
        self._average_power = torch.tensor(scenario.average_power, dtype=torch.float32)

    def iteration(self, index: int) -> dict[str, float]:
        generator = np.random.default_rng(training_seed(self._seed, index))
        if index >= self._round_iterations:
            learning_rate = (
                _EPISODE_LEARNING_RATE
                * (self.iterations - index)
                / (self.iterations - self._round_iterations)
            )
            rounds = self._surfaces_of_episodes(generator)
            losses = [
                _update(self._power_optimiser, self._episode_loss(rounds), learning_rate)
                for _ in range(_EPISODE_UPDATES)
            ]
            return {"train/episode_loss": float(np.mean(losses))}
        losses = []
        for update in range(index * _UPDATES, (index + 1) * _UPDATES):
            done = update / (self._round_iterations * _UPDATES)
            learning_rate = self._learning_rate * min((update + 1) / 100, 1, 1.4 * (1 - done))
            loss = self._round_loss(self._sources[update % len(self._sources)], generator)
            losses.append(_update(self._optimiser, loss, learning_rate))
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
        time_left = torch.tensor(left / rounds, dtype=torch.float32)[:, None]
        # Users with less energy in hand than others pay more for it.
        spare = torch.tensor(
            generator.uniform(-1, 1, (_BATCH, self._scenario.users)), dtype=torch.float32
        )
        spare = spare * (1 - time_left).sqrt()
        energy = (
            time_left * (0.7 * (1 - time_left) + 0.4 * spare + 0.3 * spare.relu()).exp()
        ).clamp(max=1)
        view = source.view()._replace(
            time_left=time_left, energy=energy, log_ratio=0.05 * (1 - time_left)
        )

        surface = source.forward.surface(weights, view)
        power = source.forward.power(weights, view, surface.log_size)
        combined, estimate = source.combined(surface)
        outcome = source.physics.uplink(combined, power, estimate)
        terms = torch.stack(
            source.physics.bound_terms(
                outcome.weights, outcome.noise, source.physics.learning_rates[t]
            )
        )
        spent = (
            ((-1.5 * spare).exp() * power / self._average_power).sum(-1) * _ENERGY_PRICE / rounds
        )
        excess = (self._by[:, t] * (terms - self._ideal[:, t])).sum(0).relu() + spent
        # The logarithm keeps a rare deep fade from outweighing the whole batch.
        softened = _TYPICAL_EXCESS * (excess / _TYPICAL_EXCESS).log1p()
        loss = softened + self._scenario.infeasible_penalty * source.violation(combined, outcome)
        return loss.mean() / _TYPICAL_EXCESS

    @torch.no_grad()
    def _surfaces_of_episodes(
        self, generator: np.random.Generator
    ) -> list[tuple[View, Tensor, Tensor, Tensor]]:
        """Play the episodes once. Their surfaces then stay fixed while the powers are trained."""
        source = self._episodes
        weights = self._network.weights
        rounds = []
        source.restart(generator)
        for _ in range(self._scenario.rounds):
            view = source.view()
            surface = source.forward.surface(weights, view)
            rounds.append((view._replace(links=None), surface.log_size, *source.combined(surface)))
            power = source.forward.power(weights, view, surface.log_size)
            source.simulator.load(source.forward.encode(surface, power).numpy())
            source.simulator.play()
        return rounds

    def _episode_loss(self, rounds: list[tuple[View, Tensor, Tensor, Tensor]]) -> Tensor:
        source = self._episodes
        scenario = self._scenario
        weights = self._network.weights
        state = source.physics.start(_EPISODES)
        violations = torch.zeros(())
        budget = state.energy
        for view, log_size, combined, estimate in rounds:
            power = source.forward.power(
                weights, view._replace(energy=state.energy / budget), log_size
            )
            state, _, outcome = source.physics.advance(state, combined, power, estimate)
            violations = violations + source.violation(combined, outcome)
        return (
            (state.bound / state.ideal_bound).log() + scenario.infeasible_penalty * violations
        ).mean()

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


def _update(optimiser: torch.optim.Optimizer, loss: Tensor, learning_rate: float) -> float:
    optimiser.zero_grad()
    loss.backward()
    norms = []
    for group in optimiser.param_groups:
        group["lr"] = learning_rate
        # An unrolled loop now and then has a huge gradient, so each batch gets the same say.
        norms.append(torch.nn.utils.clip_grad_norm_(group["params"], 0.01))
    if torch.stack(norms).isfinite().all():
        optimiser.step()
    return loss.item()
