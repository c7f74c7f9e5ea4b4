"""Trying a system on made-up rounds, to find its faults and what it needs, before any work."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from star_env.channels.formats import HOPS, OPTIONAL
from star_env.channels.record import Needs
from star_env.plumbing.arrays import Array
from star_env.systems.base import System
from star_env.systems.guards import SystemFault, guarded
from star_env.systems.parts import Links, MissingLink, Variable
from star_env.systems.round import Round

Shape = tuple[int, ...]
Tensors = dict[str, Tensor]
Outcomes = dict[tuple[str, str], Tensor]
"""What the methods return, by the method and the name that it gives the tensor."""

_BATCH = 2, 3
_COEFFICIENTS, _POWERS, _LEVEL, _RATES = "the coefficients", "the powers", "the level", "the rates"
_MIXED_ROWS = (
    "gives a round another result alone than in a batch. Count axes from the end, as in sum(-1), "
    "and draw random numbers only with the fading of `links`."
)


class Interface(NamedTuple):
    """What a system adds to a scenario. Shapes leave out the batch axes."""

    needs: Needs
    variables: dict[str, Variable]
    fading: list[int]  # How many numbers `links` draws for a round, in turn.
    links: dict[str, Array]  # One round's own links, for their shapes and dtypes.
    limits: list[str]
    metrics: dict[str, Shape]
    noise_follows_power: bool


def try_out(system: System) -> Interface:
    """Raises SystemFault at a wrong shape, a NaN, a missing gradient or rows that are mixed."""
    given: set[str] = set()
    while True:
        try:
            with torch.inference_mode(False), torch.enable_grad():
                return _Trial(system, given).run()
        except MissingLink as missing:
            if missing.name not in OPTIONAL or missing.name in given:
                fault = f"does not return {missing.name!r}, which is read from the links."
                raise SystemFault.of(type(system), "links", fault) from missing
            given.add(missing.name)


class _Trial:
    def __init__(self, system: System, given: set[str]) -> None:
        self._system = system
        self._scenario = system.scenario
        self._given = given
        self._generator = torch.Generator().manual_seed(0)
        self._fading: list[Tensor] = []
        self._variables = guarded(system, ()).variables()
        plain = self._plain_links()
        self._own = dict(guarded(system, (_BATCH[0], 1)).links(plain, self._draw_fading))
        self._links = replace(plain, more={**plain.more, **self._own})
        self._check_own_links(plain)

    def run(self) -> Interface:
        inputs, others = self._decisions(), self._decisions()
        outcomes = self._play(inputs)
        changed = {name: self._changed(outcomes, inputs | {name: others[name]}) for name in inputs}
        for method in ("response", "selected"):
            if (method, "") in changed[_POWERS]:
                raise self._fault(method, "must not depend on the powers, which are set after it.")
        self._check_rows(inputs, outcomes)
        self._check_gradients(inputs, others, changed)
        for end in ("low", "high"):
            self._check_edge(inputs, end)
        named = {
            method: {name: value for (own, name), value in outcomes.items() if own == method}
            for method in ("limits", "metrics")
        }
        noise = self._play(inputs | {_POWERS: others[_POWERS]})["noise", ""]
        needed = OPTIONAL if "positions" in self._given else HOPS if self._given else ()
        return Interface(
            needs=Needs(self._scenario.system or "", needed),
            variables=dict(self._variables),
            fading=[draw[0].numel() for draw in self._fading],
            links={name: link[0, 0].numpy(force=True) for name, link in self._own.items()},
            limits=list(named["limits"]),
            metrics={name: value.shape[len(_BATCH) :] for name, value in named["metrics"].items()},
            noise_follows_power=not torch.equal(noise, outcomes["noise", ""]),
        )

    def _fault(self, method: str, fault: str) -> SystemFault:
        return SystemFault.of(type(self._system), method, fault)

    def _uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, dtype=torch.float64, generator=self._generator)

    def _gaussian(self, *shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.complex128, generator=self._generator)

    def _draw_fading(self, *shape: int) -> Tensor:
        self._fading.append(self._gaussian(_BATCH[0], 1, *shape))
        return self._fading[-1].clone()

    def _check_own_links(self, plain: Links) -> None:
        draws = (draw[-1].clone() for draw in self._fading)
        row = plain.map(lambda link: link[-1])
        for name, alone in guarded(self._system, (1,)).links(row, lambda *_: next(draws)).items():
            if _differ(self._own[name][-1], alone):
                raise self._fault("links", _MIXED_ROWS)

    def _plain_links(self) -> Links:
        """The users arrive about 20 dB above the noise at peak power."""
        scenario = self._scenario
        lead, users = (_BATCH[0], 1), scenario.users
        size = float(100 * scenario.noise_power / scenario.peak_power.mean()) ** 0.5
        to_surface = 0.01 * self._gaussian(*lead, users, scenario.user_antennas, scenario.elements)
        to_base = 20 * size * self._gaussian(*lead, scenario.bs_antennas, scenario.elements)
        centre = torch.tensor([0, scenario.surface_y])
        optional = {
            "to_surface": to_surface,
            "to_base": to_base,
            "positions": centre + 10 * self._uniform(*lead, users, 2) - 5,
        }
        antennas = scenario.bs_antennas, scenario.user_antennas
        return Links(
            direct=size * self._gaussian(*lead, users, *antennas),
            cascade=to_base[..., None, :, None, :] * to_surface[..., None, :, :],
            reflected=optional["positions"][..., 1] < scenario.surface_y,
            more={name: optional[name] for name in self._given},
        )

    def _decisions(self) -> Tensors:
        scenario = self._scenario
        coefficients = self._gaussian(*_BATCH, 2, scenario.elements)
        decisions = {
            _COEFFICIENTS: coefficients / coefficients.norm(dim=-2, keepdim=True),
            _POWERS: torch.tensor(scenario.peak_power) * self._uniform(*_BATCH, scenario.users),
            _LEVEL: 1 + 20 * self._uniform(*_BATCH, scenario.airfl_users),
            _RATES: self._uniform(*_BATCH, scenario.noma_users),
        }
        for name, variable in self._variables.items():
            place = self._uniform(*_BATCH, *variable.shape(scenario))
            decisions[name] = variable.low + place * (variable.high - variable.low)
        return decisions

    def _play(self, inputs: Tensors, links: Links | None = None) -> Outcomes:
        """Methods get copies, so that one which writes into its inputs shows."""
        system = guarded(self._system, tuple(inputs[_POWERS].shape[:-1]))
        links = (links or self._links).map(torch.clone)
        given = {name: value.clone() for name, value in inputs.items()}
        variables = {name: given[name] for name in self._variables}
        now = Round(system, links, given[_COEFFICIENTS], variables, given[_POWERS])
        shared = [*given.values(), links.direct, links.cascade, *links.more.values()]
        outcomes: Outcomes = {}
        for method in ("response", "selected", "noise", "rates", "aggregation", "share"):
            outcomes |= _by_name(method, getattr(now, method))
            self._check_untouched(method, shared)
        for method in ("metrics", "limits", "powers"):
            arguments = (given[_LEVEL], given[_RATES]) if method == "powers" else ()
            outcomes |= _by_name(method, getattr(system, method)(now, *arguments))
            self._check_untouched(method, shared)
        return outcomes

    def _check_untouched(self, method: str, shared: list[Tensor]) -> None:
        if any(tensor._version for tensor in shared):
            raise self._fault(method, "writes into a tensor that it is given. Change a clone.")

    @torch.no_grad()
    def _changed(self, outcomes: Outcomes, inputs: Tensors) -> set[tuple[str, str]]:
        return {key for key, value in self._play(inputs).items() if _differ(value, outcomes[key])}

    @torch.no_grad()
    def _check_rows(self, inputs: Tensors, outcomes: Outcomes) -> None:
        row = {name: value[-1, -1] for name, value in inputs.items()}
        for key, alone in self._play(row, self._links.map(lambda link: link[-1, -1])).items():
            among = outcomes[key][-1, -1] if outcomes[key].ndim > alone.ndim else outcomes[key]
            if _differ(among, alone):
                raise self._fault(key[0], _MIXED_ROWS)

    def _slopes(self, inputs: Tensors) -> dict[tuple[str, str], set[str]]:
        """For each result of an overridden method, the inputs by which it has a gradient."""
        leaves = {name: value.clone().requires_grad_() for name, value in inputs.items()}
        slopes = {}
        for (method, name), value in self._play(leaves).items():
            inherited = getattr(type(self._system), method) is getattr(System, method)
            if inherited or (method == "metrics" and not self._is_rewarded(name)):
                continue
            slopes[method, name] = found = set[str]()
            if not value.requires_grad:
                continue
            total = (value * self._gaussian(*value.shape)).real.sum()
            gradients = torch.autograd.grad(
                total, list(leaves.values()), retain_graph=True, materialize_grads=True
            )
            for leaf, gradient in zip(leaves, gradients, strict=True):
                if not gradient.isfinite().all():
                    fault = f"has a gradient of NaN by {leaf}. Keep roots and divisors above 0."
                    raise self._fault(method, fault)
                if gradient.any():
                    found.add(leaf)
        return slopes

    def _is_rewarded(self, metric: str) -> bool:
        return metric in (self._scenario.objective, "hardware_power")

    def _check_gradients(
        self, inputs: Tensors, others: Tensors, changed: dict[str, set[tuple[str, str]]]
    ) -> None:
        """A result may be flat at one point, so a second is tried before that counts as a fault."""
        for key, found in self._slopes(inputs).items():
            lacking = [name for name in inputs if key in changed[name] and name not in found]
            if key[0] == "selected":  # It may follow a threshold on the channels.
                lacking = [name for name in lacking if name != _COEFFICIENTS]
            for name in lacking:
                if name not in self._slopes(inputs | {name: others[name]})[key]:
                    raise self._fault(
                        key[0],
                        f"depends on {name}, but has no gradient by it. Avoid detach, item and "
                        "numpy. Give a step y = f(x) a slope as y.detach() + x - x.detach().",
                    )

    def _check_edge(self, inputs: Tensors, end: str) -> None:
        """Each element serves one side, the variables are at one end, and then no one sends."""
        sides = inputs[_COEFFICIENTS].abs()
        edge = inputs | {_COEFFICIENTS: inputs[_COEFFICIENTS].sgn() * (sides > sides.flip(-2))}
        for name, variable in self._variables.items():
            edge[name] = torch.full_like(inputs[name], getattr(variable, end))
        self._slopes(edge)
        with torch.no_grad():
            self._play(edge | {name: 0 * inputs[name] for name in (_POWERS, _RATES)})


def _by_name(method: str, result: Tensor | tuple[Tensor, ...] | Tensors) -> Outcomes:
    if isinstance(result, Tensor):
        return {(method, ""): result}
    named = enumerate(result) if isinstance(result, tuple) else result.items()
    return {(method, str(name)): value for name, value in named}


def _differ(first: Tensor, second: Tensor) -> bool:
    if first.shape != second.shape:
        return True
    first, second = first.to(torch.complex128), second.to(torch.complex128)
    largest = float(first.abs().max()) if first.numel() else 0.0
    return not torch.allclose(first, second, rtol=1e-5, atol=1e-12 * largest)
