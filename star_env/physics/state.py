"""The arrays that the stages of a round share. B episodes advance together."""

from dataclasses import dataclass, field, replace

import numpy as np

from star_env.plumbing.arrays import Array, Bools, Complexes, Floats, Ints, Records
from star_env.plumbing.jit import record_type
from star_env.scenario import Scenario

REPORTED = ("bound", "ideal_bound", "mse", "cost", "qos_cost", "mse_cost", "order_cost", "loss")

EPISODE = record_type(
    [
        *((name, "f8") for name in REPORTED),
        ("reward", "f8"),  # The environment reads the fields up to here by position.
        ("score", "f8"),
        ("feasible", "?"),
        ("penalty", "f8"),  # What the costs take from the reward, less what the rates add.
        ("noise", "f8"),  # a²σ², the variance of z
        ("learning_rate", "f8"),
        ("key", "i8"),  # decides all of the episode's random draws
        ("played", "i8"),  # rounds
    ],
)
USER = record_type(
    [
        ("x", "f8"),
        ("y", "f8"),
        ("heading", "f8"),
        ("direct_rms", "f8"),
        ("cascade_rms", "f8"),
        ("reflected", "?"),
        ("peak", "f8"),
        ("budget", "f8"),  # The most energy that it holds.
        ("min_rate", "f8"),
        ("energy", "f8"),  # left, in watt-rounds
        ("power", "f8"),
        ("gain", "f8"),  # |h̄|², summed over antenna pairs
        ("rate", "f8"),  # NOMA users
        ("weight", "f8"),  # Re ϖ, AirFL users
    ],
)
SUPPLY = record_type(
    [
        ("queue", "f8"),  # bit/Hz, NOMA users
        ("harvest", "f8"),  # watt-rounds, in the coming round
        ("arrivals", "f8"),  # bit/Hz, in the coming round
        ("harvested", "f8"),  # in the last round
        ("arrived", "f8"),
        ("rich", "?"),  # The states of the two Markov chains.
        ("busy", "?"),
    ],
)


@dataclass(frozen=True)
class State:
    """A = bs_antennas · user_antennas. Side 0 transmits and side 1 reflects.

    The direct link is column M of `links`, and its coefficient is always 1, so that
    h̄[u] = links[u] @ coefficients[side of u].
    """

    episodes: Records  # [B] of EPISODE
    users: Records  # [B, U] of USER
    supply: Records  # [B, U] of SUPPLY
    links: Complexes  # [B, U, A, M + 1]
    asked: Floats  # [B, U] watts
    coefficients: Complexes  # [B, 2, M + 1]
    beams: Complexes  # [B, U, user_antennas], of unit norm
    combined: Complexes  # [B, U, A], h̄
    order: Ints  # [B, N], the NOMA users as they are decoded
    selected: Bools  # [B, K], the set S of AirFL users that are averaged
    share: Floats  # [B], the share τ of the model's entries that move
    # [B, ...] by name: the hops and positions that a system reads, and the links that it adds.
    more: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def allocate(cls, scenario: Scenario, batch: int, with_links: bool = True) -> "State":
        """Without links, the state serves a receiver that is handed `combined`."""
        shape = batch, scenario.users
        columns = scenario.elements + 1 if with_links else 1
        users = np.zeros(shape, USER)
        users["peak"] = scenario.peak_power
        users["budget"] = scenario.capacity
        users["min_rate"][:, : scenario.noma_users] = scenario.min_rates
        antennas = scenario.user_antennas
        return cls(
            episodes=np.zeros(batch, EPISODE),
            users=users,
            supply=np.zeros(shape, SUPPLY),
            links=np.zeros((*shape, scenario.antenna_pairs, columns), complex),
            asked=np.zeros(shape),
            coefficients=np.ones((batch, 2, columns), complex),
            beams=np.full((*shape, antennas), antennas**-0.5, complex),
            combined=np.zeros((*shape, scenario.antenna_pairs), complex),
            order=np.tile(np.arange(scenario.noma_users), (batch, 1)),
            selected=np.ones((batch, scenario.airfl_users), bool),
            share=np.ones(batch),
        )

    def arrays(self) -> list[Array]:
        """All that a round starts from."""
        usual = [array for name, array in vars(self).items() if name != "more"]
        return [*usual, *self.more.values()]

    def twin(self) -> "State":
        """A state with channels and outcomes of its own, under the same decisions and supply."""
        return replace(
            self,
            episodes=self.episodes.copy(),
            users=self.users.copy(),
            links=self.links.copy(),
            combined=self.combined.copy(),
            selected=self.selected.copy(),
            share=self.share.copy(),
            more={name: array.copy() for name, array in self.more.items()},
        )

    def with_own_surface(self) -> "State":
        """A state that shares all but the coefficients and the beams."""
        return replace(self, coefficients=self.coefficients.copy(), beams=self.beams.copy())

    def restart(self, scenario: Scenario, keys: list[int]) -> None:
        self.episodes.fill(0)
        self.episodes["key"] = keys
        self.episodes["bound"] = self.episodes["ideal_bound"] = scenario.constants.initial_gap
        self.episodes["feasible"] = True
        self.users["energy"] = self.users["budget"] / (2 if scenario.battery_rounds else 1)
        self.supply.fill(0)
        self.supply["queue"][:, : scenario.noma_users] = (scenario.buffer or 0) / 2
        self.users["power"] = self.users["rate"] = 0
