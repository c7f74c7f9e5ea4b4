"""The links that a system adds, and the channels that carry them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import torch

from star_env.channels.estimation import further_estimate
from star_env.channels.fading import further_fading
from star_env.channels.record import Channels, TwoHopChannels
from star_env.physics.state import EPISODE
from star_env.plumbing.arrays import Array, Complexes, Records
from star_env.plumbing.jit import Stage
from star_env.scenario import Scenario
from star_env.systems.base import System
from star_env.systems.guards import SystemFault
from star_env.systems.parts import Links


@dataclass(frozen=True)
class SystemChannels(Channels):
    """Channels with the links that the system adds, which `own` holds by name."""

    own: Mapping[str, Array] = field(kw_only=True)


@dataclass(frozen=True)
class TwoHopSystemChannels(TwoHopChannels, SystemChannels):
    """Channels with the two hops and with the links that the system adds."""


def with_own(channels: Channels, own: Mapping[str, Array]) -> Channels:
    kind = TwoHopSystemChannels if isinstance(channels, TwoHopChannels) else SystemChannels
    return kind(**vars(channels), own=own) if own else channels


class OwnFading:
    """The fading that a system's `links` draws in a batch of episodes.

    Attributes:
        true: One array [B, size] for each draw.
        known: Their estimates, which are the same arrays without `csi_error`.
        stages: They fill in the coming round's.
    """

    def __init__(self, scenario: Scenario, episodes: Records, sizes: list[int]) -> None:
        self.true = [np.zeros((len(episodes), size), complex) for size in sizes]
        self.known = [draw.copy() for draw in self.true] if scenario.csi_error else self.true
        self.stages: list[Stage] = []
        for link, (true, known) in enumerate(zip(self.true, self.known, strict=True)):
            self.stages.append(further_fading(scenario, episodes, true, link))
            if known is not true:
                rms = np.ones(true.shape)
                self.stages.append(further_estimate(scenario, episodes, true, rms, known, link))


def episode_fading(scenario: Scenario, sizes: list[int], key: int, true: bool) -> list[Complexes]:
    """One array [T, size] for each draw of the episode with this key."""
    episodes = np.zeros(1, EPISODE)
    episodes["key"] = key
    fading = OwnFading(scenario, episodes, sizes)
    kept = [np.empty((scenario.rounds, size), complex) for size in sizes]
    for t in range(scenario.rounds):
        episodes["played"] = t
        for stage in fading.stages:
            stage()
        for rounds, draw in zip(kept, fading.true if true else fading.known, strict=True):
            rounds[t] = draw[0]
    return kept


@torch.inference_mode()
def own_links(system: System, links: Links, fading: list[Complexes]) -> dict[str, Array]:
    """What `System.links` makes of these draws, with the links' one batch axis."""
    draws = iter(fading)
    batch = len(links.direct)

    def draw(*shape: int) -> torch.Tensor:
        return torch.tensor(next(draws)).reshape(batch, *shape)

    own = {}
    for name, link in system.links(links, draw).items():
        own[name] = link.expand(batch, *link.shape[1:]).numpy(force=True)
        if not np.isfinite(own[name]).all():
            raise SystemFault.of(type(system), "links", f"gives NaN or infinity in {name!r}.")
    return own
