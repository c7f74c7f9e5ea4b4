"""Your own physics: the third protocol of a STAR-RIS, time switching, beside the other two.

On the command line, the solver plans for it with

    star-airfl compare --policies gradient,matched \
        --set system=FILE.py:TimeSwitching protocol=split order=adaptive
"""

import sys
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

import star_bench
from star_env import Aggregation, Round, System, Variable


class TimeSwitching(System):
    """The whole surface reflects for a share of the round, and transmits for the rest.

    A user sends only in its own side's slot, so its power there is its mean power over that share.
    """

    shortest_slot = 0.1  # A setting, which parameters.shortest_slot=0.2 changes.

    def setup(self) -> None:
        if self.scenario.protocol != "split" or not self.scenario.adaptive:
            raise ValueError("Use protocol='split' for each side's phases, and order='adaptive'.")

    def variables(self) -> dict[str, Variable]:
        return {"reflect_time": Variable(low=self.shortest_slot, high=1 - self.shortest_slot)}

    def response(self, now: Round) -> Tensor:
        """Each side has the full amplitude during its slot."""
        return torch.exp(1j * now.coefficients.angle())

    def rates(self, now: Round) -> Tensor:
        rates = self.tensor(0.0)
        for time, sends in self._slots(now):
            rates = rates + time * super().rates(now.with_power(now.asked_power * sends / time))
        return rates

    def aggregation(self, now: Round) -> Aggregation:
        """The base station adds the two slots' sums, each with its own noise."""
        weights = noise = self.tensor(0.0)
        for time, sends in self._slots(now):
            slot = super().aggregation(now.with_power(now.asked_power * sends / time))
            weights, noise = weights + slot.weights, noise + slot.noise
        return Aggregation(weights, noise)

    def share(self, now: Round) -> Tensor:
        """An entry of the gradient counts once both sides have sent it."""
        return torch.minimum(now.variables["reflect_time"], 1 - now.variables["reflect_time"])

    def powers(self, now: Round, level: Tensor, rates: Tensor) -> Tensor:
        """The paper's rule in each slot. Twice the level makes up for the second noise."""
        noma = self.scenario.noma_users
        watts = self.tensor(0.0)
        for time, sends in self._slots(now):
            slot_level = 2 * level * sends[..., noma:]
            slot_rates = rates * sends[..., :noma] / time
            watts = watts + time * super().powers(now, slot_level, slot_rates)
        return watts

    def _slots(self, now: Round) -> Iterator[tuple[Tensor, Tensor]]:
        """Each slot's share of the round [..., 1], and who sends in it [..., U]."""
        time = now.variables["reflect_time"][..., None]
        yield time, now.links.reflected
        yield 1 - time, ~now.links.reflected


if __name__ == "__main__":
    quick = "--quick" in sys.argv
    protocols: dict[str, dict[str, Any]] = {
        "mode switching": {"protocol": "switch"},
        "energy splitting": {"protocol": "split"},
        "time switching": {"protocol": "split", "system": f"{__file__}:TimeSwitching"},
    }
    rows = {}
    for name, keywords in protocols.items():
        results = star_bench.compare(
            ["gradient"],
            episodes=1 if quick else 3,
            rounds=4 if quick else 200,
            order="adaptive",
            **keywords,
        )
        rows[name] = row = results["gradient"]
        print(f"{name:<17} {row.mean('return'):.3f}, {row.mean('feasible'):.0%} feasible")
