"""The environment's round in torch, with gradients."""

from typing import NamedTuple

import torch
from torch import Tensor

from baselines.support import Support
from star_env import Links, Round, Scenario, System
from star_env.systems.round import terms_of_sums

_SUPPORT = Support(
    name="The torch physics",
    several_antennas=False,
    protocols=("switch",),
    phase_bits=False,
    batteries_and_queues="refused",
    without_noma_users=False,
    without_airfl_users=False,
    objective="refused",
)


class Reception(NamedTuple):
    """A round's outcome. `...` are the batch axes."""

    rates: Tensor  # [..., N]
    weights: Tensor  # [..., K], Re ϖ
    noise: Tensor  # a²σ²
    mse: Tensor
    qos_cost: Tensor
    mse_cost: Tensor
    order_cost: Tensor
    feasible: Tensor
    penalty: Tensor


class EpisodeState(NamedTuple):
    round: int
    energy: Tensor  # [..., U] watt-rounds left
    bound: Tensor
    ideal_bound: Tensor


class Physics:
    """A differentiable twin of the environment, for one antenna and mode switching.

    Tensors are in physical units and may have any leading batch axes. The learning task is not
    included, and an objective is refused. A mode's gradient is straight-through, and the
    feasibility penalty has none. `star_env.Round` offers the same for every scenario and system.
    """

    def __init__(
        self, scenario: Scenario, dtype: torch.dtype = torch.float64, device: str = "cpu"
    ) -> None:
        _SUPPORT.check(scenario)
        self.scenario = scenario
        self._system = System(scenario, dtype, device)
        self._peak, self._budget, self.learning_rates = (
            torch.tensor(values, dtype=dtype, device=device)
            for values in (
                scenario.peak_power,
                scenario.rounds * scenario.average_power,
                scenario.learning_rates(),
            )
        )

    def start(self, *batch: int) -> EpisodeState:
        gap = self._peak.new_full(batch, self.scenario.constants.initial_gap)
        return EpisodeState(0, self._budget.expand(*batch, -1), gap, gap)

    def decode(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A full action as asked watts [..., U], modes of 0 or 1 [..., M] and radians [..., M]."""
        elements = self.scenario.elements
        power, mode, phase = action.clamp(-1, 1).split(
            [self.scenario.users, elements, elements], -1
        )
        reflects = (mode > 0).to(mode.dtype) + (mode - mode.detach()) / 2
        return self._peak * ((power + 1) / 2) ** 4, reflects, torch.pi * phase

    def combine(
        self, direct: Tensor, cascade: Tensor, reflected: Tensor, reflects: Tensor, phase: Tensor
    ) -> Tensor:
        """h̄ [..., U]. `reflects` may lie between 0 and 1, as a relaxed amplitude."""
        serves = torch.where(
            reflected[..., None], reflects[..., None, :], 1 - reflects[..., None, :]
        )
        return direct + (cascade * serves * torch.exp(1j * phase)[..., None, :]).sum(-1)

    def uplink(self, combined: Tensor, power: Tensor, estimate: Tensor | None = None) -> Reception:
        """Rates, weights and costs. `estimate` decides phases to cancel, and an adaptive order."""
        direct = combined[..., None, None]
        now = Round(
            system=self._system,
            links=Links(direct, direct[..., None][..., :0], combined.real > 0),
            coefficients=combined.new_zeros(2, 0),  # The surface is in `combined` already.
            asked=power,
            estimate=None if estimate is None else estimate[..., None, None],
        )
        now.combined = direct
        costs = now.costs
        return Reception(
            rates=now.rates,
            weights=now.weights,
            noise=now.aggregation_noise,
            mse=now.mse,
            qos_cost=costs["qos"],
            mse_cost=costs["mse"],
            order_cost=costs.get("order", torch.zeros_like(now.mse)),
            feasible=now.feasible,
            penalty=now.penalty,
        )

    def bound_terms(
        self, weights: Tensor, noise: Tensor, learning_rate: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Λ₃ and Λ₄."""
        model = self._system.recursion
        total, squares = weights.sum(-1), weights.square().sum(-1)
        return terms_of_sums(model, learning_rate / model.users, total, squares, noise)

    def advance(
        self, state: EpisodeState, combined: Tensor, asked: Tensor, estimate: Tensor | None = None
    ) -> tuple[EpisodeState, Tensor, Reception]:
        """Play a round on combined channels. Returns the next state, the reward and the outcome."""
        power = torch.minimum(asked, state.energy)
        outcome = self.uplink(combined, power, estimate)
        learning_rate = self.learning_rates[state.round]
        contraction, floor = self.bound_terms(outcome.weights, outcome.noise, learning_rate)
        bound = contraction * state.bound + floor
        contraction, floor = self.bound_terms(
            learning_rate.new_ones(self.scenario.airfl_users), 0 * learning_rate, learning_rate
        )
        ideal = contraction * state.ideal_bound + floor
        learning = (state.bound / bound).log() - (state.ideal_bound / ideal).log()
        reward = learning * self.scenario.rewards_learning - outcome.penalty
        return EpisodeState(state.round + 1, state.energy - power, bound, ideal), reward, outcome

    def step(
        self,
        state: EpisodeState,
        direct: Tensor,
        cascade: Tensor,
        reflected: Tensor,
        action: Tensor,
    ) -> tuple[EpisodeState, Tensor, Reception]:
        """What `env.step(action)` does on these channels."""
        asked, reflects, phase = self.decode(action)
        return self.advance(state, self.combine(direct, cascade, reflected, reflects, phase), asked)
