"""A system as stages of the simulator, in place of the compiled ones from the surface to Υ."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from star_env.channels.record import Channels
from star_env.physics.bound import ideal_terms
from star_env.physics.levels import ROUNDING_MARGIN, least_level
from star_env.physics.state import State
from star_env.plumbing.arrays import Array, Complexes, Floats
from star_env.plumbing.jit import Stage
from star_env.plumbing.user_code import names_code
from star_env.scenario import Scenario
from star_env.systems.base import System
from star_env.systems.guards import SystemFault, guarded
from star_env.systems.links import OwnFading, episode_fading, own_links, with_own
from star_env.systems.loading import build, class_of, interface_of
from star_env.systems.parts import Links
from star_env.systems.round import Round


class BoundSystem:
    """A system on the arrays of a batch of episodes, as they are or as they are estimated.

    Attributes:
        known: The same system on the estimates, or this one if there are none.
        variables: The coming round's decisions, which the control fills in.
        extras: What `info` gains, among them the costs of the system's limits and its metrics.
        objective: [B] the value of a built-in objective, or of the metric that is rewarded.
    """

    def __init__(
        self, scenario: Scenario, kind: type[System], state: State, known: "BoundSystem | None"
    ) -> None:
        self.scenario = scenario
        self.state = state
        self.known = known or self
        self._kind = kind
        self._system = build(self._kind, scenario)
        self.interface = interface = interface_of(self._kind, scenario)
        batch = len(state.episodes)
        self.variables: dict[str, Floats] = known.variables if known else self.middle_variables()
        for name, link in interface.links.items():
            state.more[name] = np.zeros((batch, *link.shape), link.dtype)
        self.extras: dict[str, Array] = {"selected": state.selected, "share": state.share}
        self.extras |= {f"{name}_cost": np.zeros(batch) for name in interface.limits}
        self.extras |= {name: np.zeros((batch, *own)) for name, own in interface.metrics.items()}
        self.objective = np.zeros(batch)
        self._learning_rates = scenario.learning_rates()
        self._ideal_terms = ideal_terms(scenario)
        self._powered: Round | None = None  # What `ask` has worked out, until it is played.

    @classmethod
    def on(cls, scenario: Scenario, state: State, known: State) -> "BoundSystem":
        """The system on the true state, whose `known` is that on the estimates."""
        kind = class_of(scenario)
        believed = cls(scenario, kind, known, known=None)
        return believed if known is state else cls(scenario, kind, state, known=believed)

    def like(self, state: State) -> "BoundSystem":
        """This system on other arrays, which it takes as exact."""
        return BoundSystem(self.scenario, self._kind, state, known=None)

    def middle_variables(self) -> dict[str, Floats]:
        """Each variable at the middle of its range, and a binary one at its default."""
        return {
            name: np.full(
                (len(self.state.episodes), *variable.shape(self.scenario)),
                variable.usual if variable.binary else (variable.low + variable.high) / 2,
                float,
            )
            for name, variable in self.interface.variables.items()
        }

    def restart(self) -> None:
        for name, values in self.extras.items():
            values.fill(name in ("selected", "share"))

    def drawing(self, recorded: Mapping[str, Array] | None) -> list[Stage]:
        """Fill in the coming round's own links, from the seed or from `recorded` [T, ...]."""
        fading = OwnFading(self.scenario, self.state.episodes, self.interface.fading)
        stages: list[Stage] = [*fading.stages, partial(self._draw, fading.true, recorded)]
        if self.known is not self:
            stages.append(partial(self.known._draw, fading.known, recorded))
        return stages

    def _draw(self, fading: list[Complexes], recorded: Mapping[str, Array] | None) -> None:
        if recorded:
            for name, rounds in recorded.items():
                self.state.more[name][...] = rounds[min(self._played, len(rounds) - 1)]
        elif self.interface.links:
            for name, link in own_links(self._system, self._links(), fading).items():
                self.state.more[name][...] = link

    def with_round_links(self, channels: Channels, row: int) -> Channels:
        """A row's channels of the coming round, with a copy of the system's own links."""
        own = {name: self.state.more[name][row].copy() for name in self.interface.links}
        return with_own(channels, own)

    def with_episode_links(self, channels: Channels, key: int, true: bool) -> Channels:
        """The channels of the episode with this key, with the system's own links."""
        if not self.interface.links:
            return channels
        fading = episode_fading(self.scenario, self.interface.fading, key, true)
        own = own_links(self._system, Links.of(self.scenario, channels), fading)
        return with_own(channels, own)

    @property
    def _played(self) -> int:
        return int(self.state.episodes["played"][0])

    def _links(self) -> Links:
        """The coming round's. They share memory with the state."""
        antennas = self.scenario.bs_antennas, self.scenario.user_antennas
        links = self.state.links.reshape(*self.state.asked.shape, *antennas, -1)
        return Links(
            direct=torch.from_numpy(links[..., -1]),
            cascade=torch.from_numpy(links[..., :-1]),
            reflected=torch.from_numpy(self.state.users["reflected"].copy()),
            more={name: torch.from_numpy(array) for name, array in self.state.more.items()},
        )

    def _open(self, coefficients: Complexes, variables: dict[str, Floats]) -> Round:
        """The coming round under these decisions, before any power is set."""
        backlog = None
        if self.scenario.buffer:
            queues = self.state.supply[:, : self.scenario.noma_users]
            backlog = torch.from_numpy(queues["queue"] + queues["arrivals"])
        return Round(
            system=self._system,
            links=self._links(),
            coefficients=torch.from_numpy(coefficients[..., :-1]),
            variables={name: torch.from_numpy(value) for name, value in variables.items()},
            backlog=backlog,
        )

    def measure(self, snr: Floats) -> Round:
        """Fill in the gains, the beams and each user's SNR per watt under the present surface."""
        with torch.inference_mode():
            now = self._open(self.state.coefficients, self.variables)
            self.state.users["gain"] = _array(now.gain)
            self.state.beams[...] = _array(now.sent_beams)
            snr[...] = _array(now.snr_per_watt)
        return now

    @torch.inference_mode()
    def ask(self, now: Round, sinrs: Floats, height: Floats, allowance: Floats) -> None:
        """Set the powers for the NOMA users' SINRs [B, N] and for a level.

        The `height` [B, 1] of the level goes from 0, which just meets the MSE limit, to 1, the
        highest level that each user's `allowance` [B, U] affords.
        """
        users = self.state.users
        rates = torch.from_numpy(np.log2(1 + sinrs))
        count = np.maximum(_array(now.selected).sum(-1, keepdims=True), 1)
        least = np.maximum((1 / (count * self.scenario.max_mse) - 1) / count, 1e-3)
        level = np.broadcast_to(least * ROUNDING_MARGIN, height.shape)
        if self.scenario.airfl_users:
            power, rise = self._powers_and_rise(now, level, rates)
            steps = np.divide(allowance - power, rise, np.full(rise.shape, np.inf), where=rise > 0)
            top = np.nan_to_num(1 + steps.min(-1, keepdims=True), posinf=1)
            level = level * np.maximum(top, 1) ** height
        now.most_power = torch.from_numpy(np.minimum(users["peak"], users["energy"]))
        self.state.asked[...] = _array(self._at_level(now, level, rates).asked_power)
        if not np.isfinite(self.state.asked).all():
            self._at_level(self._guarded(now), level, rates)
        now.most_power = None
        self._powered = now

    @torch.inference_mode()
    def preview(
        self, coefficients: Complexes, variables: dict[str, Floats], snr: Floats, need: Floats
    ) -> None:
        """Fill in each user's SNR per watt, and the SNR that a unit of level takes, each [B, U]."""
        now = self._open(coefficients, variables)
        level = np.full((len(snr), 1), least_level(self.scenario))
        power, rise = self._powers_and_rise(now, level, self._system.min_rates.expand(len(snr), -1))
        snr[...] = _array(now.snr_per_watt)
        need[...] = snr * (rise if self.scenario.airfl_users else power) / level

    def _at_level(self, now: Round, level: Floats, rates: Tensor) -> Round:
        return now.at_level(torch.tensor(level).expand(-1, self.scenario.airfl_users), rates)

    def _powers_and_rise(self, now: Round, level: Floats, rates: Tensor) -> tuple[Floats, Floats]:
        """The watts at a level, and what twice that level adds to them."""
        power = _array(self._at_level(now, level, rates).power)
        return power, _array(self._at_level(now, 2 * level, rates).power) - power

    @torch.inference_mode()
    def play(self) -> None:
        """Play the round, move Υ and Υ* on, and set the reward."""
        state, users = self.state, self.state.users
        asked = torch.from_numpy(
            np.minimum(state.asked, np.minimum(users["peak"], users["energy"]))
        )
        if self._powered:
            now, self._powered = self._powered.with_power(asked), None
        else:
            now = self._open(state.coefficients, self.variables)
            now.asked, now.beams = asked, torch.from_numpy(state.beams)
        if self.known is not self:
            now.estimate = torch.from_numpy(self.known.state.combined).view(now.combined.shape)
            now.selected = torch.from_numpy(self.known.state.selected.astype(float))
        played = self._played
        contraction, floor = map(_array, now.bound_terms(float(self._learning_rates[played])))
        outcome = {"penalty": now.penalty, "mse": now.mse, "noise": now.aggregation_noise}
        outcome |= {"cost": now.cost, "feasible": now.feasible}
        outcome |= {f"{name}_cost": cost for name, cost in now.costs.items()}
        arrays = {name: _array(value) for name, value in outcome.items()}
        metrics = {name: _array(value) for name, value in now.metrics.items()}
        results = contraction, floor, *arrays.values(), *metrics.values()
        if not all(np.isfinite(part).all() for part in results):
            self._name_the_fault(now)
        for name, values in arrays.items():
            is_field = name in state.episodes.dtype.names
            (state.episodes[name] if is_field else self.extras[name])[...] = values
        for name, values in metrics.items():
            self.extras[name][...] = values
        self._note(now)
        self._advance(played, contraction, floor)

    def _note(self, now: Round) -> None:
        state, users, noma = self.state, self.state.users, self.scenario.noma_users
        state.selected[...] = selected = _array(now.selected)
        if (state.selected != selected).any():
            fault = "must be 0 or 1 for each user. Take it from a Variable with binary=True."
            raise SystemFault.of(self._kind, "selected", fault)
        state.share[...] = _array(now.share)
        state.combined[...] = _array(now.combined).reshape(state.combined.shape)
        users["gain"] = _array(now.gain)
        users["power"] = _array(now.power)
        users["energy"] -= users["power"]
        users["rate"][:, :noma] = _array(now.rates)
        users["weight"][:, noma:] = _array(now.weights)
        if now.objective is not None:
            self.objective[...] = _array(now.objective)

    def _advance(self, played: int, contraction: Floats, floor: Floats) -> None:
        episodes = self.state.episodes
        ideal_contraction, ideal_floor = (terms[played] for terms in self._ideal_terms)
        ratio_before = episodes["bound"] / episodes["ideal_bound"]
        episodes["bound"] = contraction * episodes["bound"] + floor
        episodes["ideal_bound"] = ideal_contraction * episodes["ideal_bound"] + ideal_floor
        episodes["played"] += 1
        episodes["learning_rate"] = self._learning_rates[played]
        learned = np.log(ratio_before * episodes["ideal_bound"] / episodes["bound"])
        episodes["reward"] = learned * self.scenario.rewards_learning - episodes["penalty"]

    def _guarded(self, now: Round) -> Round:
        """The same decisions, with nothing worked out yet and every method checked."""
        return replace(now, system=guarded(self._system, (len(self.state.episodes),)))

    def _name_the_fault(self, now: Round) -> None:
        again = self._guarded(now)
        _ = again.penalty, again.share, again.metrics
        raise ValueError(f"A round of {self._kind.__name__} overflows. Check the scenario's units.")

    def __getstate__(self) -> dict[str, Any]:
        """Another process cannot import a user's file by name, so it finds the class anew."""
        kind = None if names_code(self.scenario.system) else self._kind
        return vars(self) | {"_system": None, "_kind": kind, "_powered": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._kind = state["_kind"] or class_of(self.scenario)
        self._system = build(self._kind, self.scenario)


def _array(tensor: Tensor) -> Array:
    return tensor.numpy(force=True)
