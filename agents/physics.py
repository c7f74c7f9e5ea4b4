"""The environment's round in torch, with gradients."""

from typing import NamedTuple

import torch
from torch import Tensor

from baselines.support import Support
from star_env import Scenario
from star_env.physics.bound import Recursion
from star_env.physics.constraints import TOLERANCE

_TINY = 1e-30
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
    feasibility penalty has none.
    """

    def __init__(
        self, scenario: Scenario, dtype: torch.dtype = torch.float64, device: str = "cpu"
    ) -> None:
        _SUPPORT.check(scenario)
        self.scenario = scenario
        self._model = Recursion.of(scenario)
        self._peak, self._budget, self._min_rates, self.learning_rates = (
            torch.tensor(values, dtype=dtype, device=device)
            for values in (
                scenario.peak_power,
                scenario.rounds * scenario.average_power,
                scenario.min_rates,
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
        scenario = self.scenario
        noma = scenario.noma_users
        scaled = combined * scenario.noise_power**-0.5
        gain = scaled.real**2 + scaled.imag**2 + _TINY
        snr = gain * power
        order = torch.arange(scenario.users, device=snr.device).expand(snr.shape)
        known = combined if estimate is None else estimate
        if scenario.adaptive:
            strongest = known[..., :noma].abs().argsort(dim=-1, descending=True, stable=True)
            order = torch.cat([strongest.expand(*snr.shape[:-1], -1), order[..., noma:]], -1)
        snr = snr.gather(-1, order)
        later = torch.nn.functional.pad(snr[..., 1:].flip(-1).cumsum(-1).flip(-1), (0, 1))
        residue = scenario.sic_residue * torch.nn.functional.pad(snr.cumsum(-1), (1, 0))
        rates = torch.log2(1 + snr / (later + residue[..., :-1] + 1))[..., :noma]
        rates = rates.gather(-1, order[..., :noma].argsort(-1))

        cancel = torch.where(known == 0, 1, known.sgn().conj())
        arrival = (scaled * cancel * (power + _TINY).sqrt())[..., noma:]
        floor = 1 + residue[..., noma]
        receive_gain = arrival.sum(-1).conj() / (snr[..., noma:].sum(-1) + floor)
        weights = receive_gain[..., None] * arrival
        noise = (receive_gain.real**2 + receive_gain.imag**2) * floor
        mse = (
            ((weights.real - 1) ** 2 + weights.imag**2).sum(-1) + noise
        ) / scenario.airfl_users**2

        following = torch.cat([gain[..., 1:noma], gain[..., noma:].amax(-1, keepdim=True)], -1)
        order_cost = (1 - (gain[..., :noma] / following).sqrt()).relu().mean(-1)
        order_cost = order_cost * (not scenario.adaptive)
        qos_cost = ((self._min_rates - rates).relu() / (self._min_rates + _TINY)).mean(-1)
        mse_cost = (1 - scenario.max_mse / mse).relu()
        costs = torch.stack([qos_cost, mse_cost, order_cost])
        feasible = (costs <= TOLERANCE).all(0)
        penalty = scenario.cost_weight * costs.sum(0) + scenario.infeasible_penalty * (
            ~feasible
        ).to(mse.dtype)
        penalty = penalty - scenario.rate_weight * rates.sum(-1)
        return Reception(
            rates, weights.real, noise, mse, qos_cost, mse_cost, order_cost, feasible, penalty
        )

    def bound_terms(
        self, weights: Tensor, noise: Tensor, learning_rate: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Λ₃ and Λ₄."""
        model = self._model
        step = learning_rate / model.users
        total = weights.sum(-1)
        squares = (weights**2).sum(-1)
        curvature = total**2 if model.corrected else squares
        return (
            1 - model.convexity * step * (2 * total - model.smoothness * step * curvature),
            model.smoothness * step**2 / 2 * (model.variance * squares + model.dimension * noise),
        )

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
