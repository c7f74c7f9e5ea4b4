"""Your own optimiser, in watts and radians, against ours on the same episodes.

It also runs as `star-airfl compare --policies examples/own_optimiser.py:HelpTheWeakest`.
"""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

import baselines
import star_bench
import star_env


class HelpTheWeakest(baselines.Policy):
    """Each element in turn serves whoever is weakest. The powers then meet each user's need."""

    control = "full"  # The one that `to_action` writes for.

    def reset(self, env: Any) -> None:
        super().reset(env)
        self.scenario: star_env.Scenario = env.unwrapped.scenario

    def __call__(self, observation: NDArray[Any]) -> NDArray[Any]:
        scenario = self.scenario
        channels = star_env.read_observation(scenario, observation).channels
        combined = channels.direct.copy()
        reflects, phase = np.zeros(scenario.elements, bool), np.zeros(scenario.elements)
        for m, paths in enumerate(channels.cascade.T):
            weakest = np.argmin(np.abs(combined))
            reflects[m] = channels.reflected[weakest]
            phase[m] = np.angle(combined[weakest]) - np.angle(paths[weakest])
            combined += paths * np.exp(1j * phase[m]) * (channels.reflected == reflects[m])

        # The AirFL users arrive equally strong, and each NOMA user above all who come after it.
        gain, arrival = np.abs(combined) ** 2, np.ones(scenario.users)
        heard = 1.1 * scenario.airfl_users
        for n in np.argsort(gain[: scenario.noma_users]):
            arrival[n] = (2 ** scenario.min_rates[n] - 1) * heard
            heard += arrival[n]
        power = arrival / gain
        power *= np.min(scenario.average_power / power)
        return star_env.to_action(scenario, star_env.Allocation(power, reflects, phase))


if __name__ == "__main__":
    policies: dict[str, Any] = {"mine": HelpTheWeakest(), "online": "online", "fast": "fast"}
    episodes, rounds = (2, 10) if "--quick" in sys.argv else (20, 200)
    results = star_bench.compare(policies, episodes=episodes, rounds=rounds, order="adaptive")
    for name in policies:
        row = results[name]
        print(f"{name:<7} return {row.mean('return'):7.3f}, {row.mean('feasible'):.0%} feasible")
