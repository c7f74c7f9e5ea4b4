"""A batch of rounds, from the decisions to the costs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from star_env.physics.bound import Recursion
from star_env.physics.constraints import TOLERANCE
from star_env.scenario import Scenario
from star_env.systems.parts import Aggregation, Links, above_zero, squared

_Value = TypeVar("_Value")

_BEFORE_POWERS = "response", "combined", "gain", "sent_beams", "channel", "overlap", "selected"
_NOISE = "noise", "snr_per_watt"
_NOISE_PASSES = 12


class _once(Generic[_Value]):
    """A `cached_property` without the lock that Python 3.11 shares among all threads."""

    def __init__(self, compute: Callable[[Any], _Value]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, owner: Any, kind: type | None = None) -> _Value:
        if owner is None:
            return self  # type: ignore[return-value]
        value = vars(owner)[self._compute.__name__] = self._compute(owner)
        return value


def _phase_cancellation(known: Tensor) -> Tensor:
    return torch.where(known == 0, 1, known.sgn().conj())


def terms_of_sums(
    model: Recursion, step: Tensor, total: Tensor, squares: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """Λ₃ and Λ₄ from λ over the number of users, Σϖ, Σϖ² and the variance of z."""
    curvature = total.square() if model.corrected else squares
    contraction = 1 - model.convexity * step * (2 * total - model.smoothness * step * curvature)
    spread = model.variance * squares + model.dimension * noise
    return contraction, model.smoothness / 2 * step.square() * spread


@dataclass(eq=False)
class Round:
    """Decisions on a batch of links. Each outcome is worked out when it is first read.

    All tensors have the same number of batch axes `...`, and an axis of size 1 broadcasts.

    Attributes:
        system: The `System` whose methods give the outcomes.
        links: The true channels.
        coefficients: [..., 2, M] what the elements are told. Side 0 transmits and side 1 reflects.
        variables: The values of the system's variables, by name.
        asked: [..., U] the watts that each user sends if it is not silent. Without it, 0.
        beams: [..., U, Nt] of unit norm. Without them, users send along their strongest eigenmode.
        estimate: [..., U, Nr, Nt] the h̄ that decides the order and the phases that users cancel.
            Without it, the true one does.
        most_power: [..., U] watts that `System.powers` does not exceed. Without it, no limit.
        backlog: [..., N] the bits that wait in the queues, in bit/Hz, if there are queues.
    """

    system: Any
    links: Links
    coefficients: Tensor
    variables: Mapping[str, Tensor] = field(default_factory=dict)
    asked: Tensor | None = None
    beams: Tensor | None = None
    estimate: Tensor | None = None
    most_power: Tensor | None = None
    backlog: Tensor | None = None

    def with_power(self, asked: Tensor) -> "Round":
        """The same round with other watts [..., U]. The surface is not worked out again."""
        other = replace(self, asked=asked)
        kept = _BEFORE_POWERS if self.system.noise_follows_power else _BEFORE_POWERS + _NOISE
        vars(other).update({name: getattr(self, name) for name in kept})
        return other

    def at_level(self, level: Tensor, rates: Tensor) -> "Round":
        """The round with the powers that `System.powers` gives for this level and these rates.

        If the noise depends on the powers, the rule is repeated until the two agree.
        """
        now = self
        for _ in range(_NOISE_PASSES if self.system.noise_follows_power else 1):
            now = now.with_power(self.system.powers(now, level, rates))
        return now

    def by_user(self, values: Tensor) -> Tensor:
        """Of values [..., 2, M] for the two sides, those on each user's side [..., U, M]."""
        return torch.where(self.links.reflected[..., None], values[..., 1:, :], values[..., :1, :])

    def combine(self, direct: Tensor, cascade: Tensor, reflected: Tensor) -> Tensor:
        """The direct links [..., U, R, Nt] plus the cascades through the elements' response.

        `reflected` [..., U] says which users are on the same side as this receiver.
        """
        sides = torch.einsum("...urtm,...sm->...urts", cascade, self.response)
        return direct + torch.where(reflected[..., None, None], sides[..., 1], sides[..., 0])

    def beamed(self, combined: Tensor) -> Tensor:
        """Channels [..., U, R, Nt] behind each user's beam, [..., U, R]."""
        if self._scenario.antenna_pairs == 1:
            return combined[..., 0]
        return (combined * self.sent_beams[..., None, :]).sum(-1)

    def bound_terms(self, learning_rate: Tensor | float) -> tuple[Tensor, Tensor]:
        """Λ₃ and Λ₄ [...], over the users in S and the share τ of the model."""
        # A relaxed user counts by its `selected` in both Σϖ and Σϖ².
        weights = self.aggregation.weights.real
        step = learning_rate / self._count
        model = self.system.recursion
        total = (self.selected * weights).sum(-1)
        squares = (self.selected * weights.square()).sum(-1)
        contraction, floor = terms_of_sums(model, step, total, squares, self.aggregation_noise)
        return 1 - self.share * (1 - contraction), self.share * floor

    @property
    def _scenario(self) -> Scenario:
        return self.system.scenario

    @_once
    def response(self) -> Tensor:
        """φ, [..., 2, M] the coefficients that the elements really have."""
        return self.system.response(self)

    @_once
    def combined(self) -> Tensor:
        """h̄, [..., U, Nr, Nt] each user's channel to the base station."""
        return self.combine(self.links.direct, self.links.cascade, self.links.reflected)

    @_once
    def gain(self) -> Tensor:
        """[..., U] the combined channel's squared magnitude, summed over the antenna pairs."""
        return squared(self.combined).sum((-2, -1))

    @_once
    def sent_beams(self) -> Tensor:
        """[..., U, Nt] the `beams`, or the eigenmodes that stand for them."""
        if self._scenario.antenna_pairs == 1:
            return self.links.direct.new_ones(self.links.direct.shape[:-1])
        if self.beams is not None:
            return self.beams
        known = (self.combined if self.estimate is None else self.estimate).detach()
        aligned = known * _phase_cancellation(known[..., :1, :1])
        left, _, right = torch.linalg.svd(aligned, full_matrices=False)
        return right[..., 0, :].conj() * _phase_cancellation(left[..., 0, :1])

    @_once
    def channel(self) -> Tensor:
        """[..., U, Nr] h̄ behind the user's beam, once the user has cancelled its phase."""
        if self.estimate is None and self._scenario.antenna_pairs == 1:
            return self.combined[..., 0].abs()
        known = self.combined if self.estimate is None else self.estimate
        return self.beamed(self.combined) * _phase_cancellation(known[..., 0, :1])

    @_once
    def overlap(self) -> Tensor:
        """[..., N, U] the share of user u's power that is left when NOMA user n is decoded."""
        system = self.system
        later = system.later_by_index
        if self._scenario.adaptive:
            known = self.gain if self.estimate is None else squared(self.estimate).sum((-2, -1))
            own, others = known[..., : later.shape[0], None], known[..., None, :]
            later = torch.where(others == own, later, others < own) | system.is_airfl
        return torch.where(later, 1, system.residues)

    @_once
    def selected(self) -> Tensor:
        """[..., K] 1 for the AirFL users in S, and 0 for the silent ones."""
        return self.system.selected(self).to(self.gain.dtype)

    @_once
    def asked_power(self) -> Tensor:
        """[..., U] the `asked` watts, or zeros."""
        return torch.zeros_like(self.gain) if self.asked is None else self.asked

    @_once
    def power(self) -> Tensor:
        """p, [..., U] the watts that are sent."""
        sends = torch.nn.functional.pad(self.selected, (self._scenario.noma_users, 0), value=1)
        return self.asked_power * sends

    @_once
    def noise(self) -> Tensor:
        """[...] the watts of noise at each antenna of the base station."""
        return self.system.noise(self)

    @_once
    def snr_per_watt(self) -> Tensor:
        """[..., U] each user's SNR if it sent one watt alone."""
        return above_zero(squared(self.channel).sum(-1) / self.noise[..., None])

    @_once
    def rates(self) -> Tensor:
        """[..., N] in bit/s/Hz."""
        return self.system.rates(self)

    @_once
    def delivered(self) -> Tensor:
        """[..., N] the rates as they count. With queues, they are at most the `backlog`."""
        return self.rates if self.backlog is None else self.rates.minimum(self.backlog)

    @_once
    def aggregation(self) -> Aggregation:
        """The AirFL weights and noise, as the system gives them."""
        return Aggregation._make(self.system.aggregation(self))

    @_once
    def weights(self) -> Tensor:
        """Re ϖ, [..., K]. It is 0 outside S."""
        return self.aggregation.weights.real * self.selected

    @_once
    def aggregation_noise(self) -> Tensor:
        """[...] the variance of z. It is 0 if S is empty."""
        return self.aggregation.noise * self._anyone

    @_once
    def share(self) -> Tensor:
        """τ, [...] the share of the gradient's entries that is sent."""
        return self.system.share(self)

    @_once
    def _anyone(self) -> Tensor:
        return self.selected.sum(-1) > 0

    @_once
    def _count(self) -> Tensor:
        return torch.where(self._anyone, self.selected.sum(-1), 1)

    @_once
    def mse(self) -> Tensor:
        """[...] the error of the AirFL mean. It is 1 if S is empty, and 0 without AirFL users."""
        error = (self.selected * squared(self.aggregation.weights - 1)).sum(-1)
        mse = (error + self.aggregation.noise) / self._count.square()
        return torch.where(self._anyone, mse, float(self._scenario.airfl_users > 0))

    @_once
    def loads(self) -> dict[str, Tensor]:
        """Each limit's loads [..., n], which must be at most 1.

        They are "qos", "mse", "order" where the order is fixed, and then the system's own.
        """
        scenario = self._scenario
        due = self.system.min_rates
        if self.backlog is not None:
            due = (self.backlog - (scenario.buffer or 0)).relu()
        silence = 1e20 if scenario.airfl_users else 0.0
        loads = {
            "qos": due / above_zero(self.rates),
            "mse": torch.where(self._anyone, self.mse / scenario.max_mse, silence)[..., None],
        }
        if self.system.ordered and scenario.noma_users and not scenario.adaptive:
            loads["order"] = self._order_loads()
        batch_axes = self.gain.ndim - 1
        for name, load in self.system.limits(self).items():
            loads[name] = load if load.ndim > batch_axes else load[..., None]
        return loads

    def _order_loads(self) -> Tensor:
        """After the last NOMA user comes the strongest AirFL user in S."""
        noma = self._scenario.noma_users
        gain = self.gain / self._scenario.noise_power
        airfl = torch.nn.functional.pad(gain[..., noma:] * self.selected, (0, 1))
        following = torch.cat([gain[..., 1:noma], airfl.amax(-1, keepdim=True)], -1)
        return (above_zero(following) / above_zero(gain[..., :noma])).sqrt()

    @_once
    def costs(self) -> dict[str, Tensor]:
        """[...] for each limit, the mean of (1 - 1/load)⁺ over its loads."""
        costs = {name: 1 - load.clamp(min=1).reciprocal() for name, load in self.loads.items()}
        if self.backlog is not None:
            lost = (self.backlog - self.rates - (self._scenario.buffer or 0)).relu()
            costs["qos"] = (lost / above_zero(self.system.min_rates)).clamp(max=1)
        return {name: cost.sum(-1) / max(cost.shape[-1], 1) for name, cost in costs.items()}

    @_once
    def _all_costs(self) -> Tensor:
        return torch.stack(torch.broadcast_tensors(*self.costs.values()))

    @_once
    def cost(self) -> Tensor:
        """[...] the sum of the costs."""
        return self._all_costs.sum(0)

    @_once
    def feasible(self) -> Tensor:
        """[...] whether each cost is within the tolerance."""
        return self._all_costs.amax(0) <= TOLERANCE

    @_once
    def penalty(self) -> Tensor:
        """[...] what the costs take from the reward, less what `rate_weight` adds."""
        scenario = self._scenario
        charged = scenario.cost_weight * self.cost
        penalty = torch.where(self.feasible, charged, charged + scenario.infeasible_penalty)
        return penalty - scenario.rate_weight * self.delivered.sum(-1)

    @_once
    def metrics(self) -> dict[str, Tensor]:
        """The system's own numbers, by name."""
        return dict(self.system.metrics(self))

    @_once
    def objective(self) -> Tensor | None:
        """[...] the value of a built-in objective or of the metric that is one, without its weight.

        It is None without an objective, and for a user's numpy function.
        """
        scenario = self._scenario
        match scenario.objective:
            case "sum-rate":
                return self.delivered.sum(-1)
            case "least-rate":
                return self.delivered.amin(-1)
            case "energy-efficiency":
                drawn = self.power.sum(-1) + float(scenario.circuit_power.sum())
                drawn = drawn + self.metrics.get("hardware_power", 0)
                return torch.where(drawn > 0, self.delivered.sum(-1) / above_zero(drawn), 0)
            case "low-mse":
                return (scenario.max_mse / self.mse).log10()
        return self.metrics.get(scenario.objective or "")
