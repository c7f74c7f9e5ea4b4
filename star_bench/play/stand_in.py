"""The environment as a compared policy gets it."""

import copy
from typing import Any

from star_env import Channels, StarAirFLEnv
from star_env.plumbing.arrays import Array, Floats


class Conduct:
    """What a policy has done with a stand-in, or with any copy of it."""

    def __init__(self, key: int) -> None:
        self.key = key  # Of the scored episode.
        self.saw_future = False
        self.searched = False  # Whether it called `try_actions`.

    def __deepcopy__(self, memo: dict[int, Any]) -> "Conduct":
        return self


class StandIn(StarAirFLEnv):
    """Shows the scored episode, notes a search or a look at its future, and keeps it undisturbed.

    A policy that resets or steps it goes on with a copy of its own, until the next round.
    """

    def __init__(self, scored: StarAirFLEnv) -> None:
        self._scored: StarAirFLEnv | None = scored
        self.conduct = Conduct(self._key_of(scored))
        self.follow()

    @staticmethod
    def _key_of(env: StarAirFLEnv) -> int:
        return int(env._simulator.state.episodes["key"][0])

    def follow(self) -> None:
        """Show the scored episode again."""
        vars(self).update(vars(self._scored))
        self._shares = True

    def _detach(self) -> None:
        if self._shares:
            simulator, self._np_random = copy.deepcopy((self._simulator, self._np_random))
            self._use(simulator)
            self._bounds = []
            self._shares = False

    def _note_lookahead(self) -> None:
        self.conduct.saw_future |= self._key_of(self) == self.conduct.key

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        self._detach()
        return super().reset(seed=seed, options=options)

    def step(self, action: Array) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        self._detach()
        self._note_lookahead()
        return super().step(action)

    def try_actions(self, actions: Array) -> tuple[Floats, dict[str, Any]]:
        self.conduct.searched = True
        return super().try_actions(actions)

    def episode_channels(self, true: bool = False) -> Channels:
        self._note_lookahead()
        return super().episode_channels(true)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_scored": None, "_shares": False}
