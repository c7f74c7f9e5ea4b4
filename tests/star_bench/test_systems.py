"""Comparisons and sweeps under a system."""

import numpy as np
import pytest

import baselines
import star_bench
from tests.helpers import play

TINY = {"episodes": 1, "rounds": 4, "progress": False}
SYSTEM = """
import star_env

class Heated(star_env.System):
    def limits(self, now):
        return {"heat": 0 * now.power.sum(-1) + 2}

    def metrics(self, now):
        none = 0 * now.power.sum(-1)
        return {"hardware_power": none + WATTS, "outage": none + 7}
"""


@pytest.fixture
def heated(tmp_path):
    def write(watts):
        (tmp_path / "mine.py").write_text(SYSTEM.replace("WATTS", str(watts)))
        return f"{tmp_path / 'mine.py'}:Heated"

    return write


def test_a_systems_limits_and_metrics_are_metrics_and_its_hardware_draws_power(heated):
    plain, own = (star_bench.compare(["matched"], system=one, **TINY) for one in (None, heated(3)))
    row = own["matched"]
    assert (row.mean("heat_cost"), row.mean("feasible"), row.mean("hardware_power")) == (0.5, 0, 3)
    rate, efficiency = (plain["matched"].mean(name) for name in ("sum_rate", "energy_efficiency"))
    assert row.mean("energy_efficiency") == pytest.approx(rate / (rate / efficiency + 3))
    assert row.mean("system_outage") == 7 and row.mean("outage") == plain["matched"].mean("outage")
    assert "The system's own outage is the metric system_outage." in own.notes


def test_an_edited_system_is_played_again_even_on_resume(heated, tmp_path):
    for watts in (3, 5):
        results = star_bench.compare(
            ["matched"], system=heated(watts), store=tmp_path / "store", resume=True, **TINY
        )
        assert results["matched"].mean("hardware_power") == watts


def test_a_sweep_has_a_systems_metric():
    swept = star_bench.sweep(["matched"], {"elements": [8]}, system="eavesdropper", **TINY)
    keywords = {"elements": 8, "rounds": 4, "control": "mix", "system": "eavesdropper"}
    truth = play("matched", seed=swept.results[0].seeds[0], **keywords)["secrecy_rate"][-4:]
    assert swept.results[0]["matched"].mean("secrecy_rate") == pytest.approx(truth.mean())


class BestOfTwo(baselines.Policy):
    control = "mix"

    def reset(self, env):
        self.env = env.unwrapped

    def __call__(self, observation):
        actions = np.outer([0, 0.5], np.ones(self.env.action_space.shape))
        return actions[self.env.try_actions(actions)[0].argmax()]


@pytest.mark.parametrize("system", [None, "selection"])
def test_a_policy_that_tries_actions_is_causal_and_its_row_says_that_it_searches(system):
    results = star_bench.compare({"mine": BestOfTwo()}, system=system, **TINY)
    assert (results["mine"].aids, results["mine"].causal) == (["search"], True)
    assert results["matched"].aids == []


def test_a_row_says_when_its_policy_does_not_know_the_system():
    ignorant, knowing = star_bench.compare(["online", "swarm"], system="selection", **TINY).rows[:2]
    assert "does not know system='selection'" in ignorant.notes[0]
    assert (knowing.notes, knowing.aids) == ([], ["search"])
