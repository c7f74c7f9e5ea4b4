"""The solvers under objectives that are flat where the search starts."""

import numpy as np
import pytest

import star_env
from baselines.fast.objective.plateau import Plateaus
from baselines.outcomes import Value
from star_bench import compare
from star_bench.published.bench.plateaus import earned
from star_env import Scenario
from star_env.physics.objectives import OBJECTIVES, Outcome
from star_env.scenario import BUILT_IN_OBJECTIVES
from tests.helpers import SEED


@pytest.fixture
def objective():
    def register(function):
        star_env.register_objective("mine", lambda scenario, outcome: function(outcome))
        return "mine"

    yield register
    OBJECTIVES.clear()


def plateaus_of(name):
    scenario = Scenario(objective=name)
    return Plateaus(scenario, Value(scenario))


@pytest.mark.parametrize(
    ("solver", "case"),
    [("fast", "(secrecy rate)⁺"), ("fast", "a rate > 7"), ("online", "(least rate - 2.5)⁺")],
)
def test_a_flat_objective_earns_what_the_plan_for_its_smooth_form_earns(solver, case):
    keywords = {"rounds": 2, "surface_gain_db": 36}
    flat, smooth = (earned(solver, case, form, [SEED], **keywords) for form in (True, False))
    assert flat >= 0.9 * smooth > 0


def test_a_clipped_rate_is_guided_as_the_rate_itself_even_beside_a_smooth_term(objective):
    name = objective(lambda one: 3 * np.maximum(one.rates[:, 1] - 6, 0) - one.power.sum(axis=1))
    rates = np.linspace(0, 12, 25)
    others = np.ones((25, 6))
    outcome = Outcome(np.outer(rates, [1, 1, 1]), others / 10, others * 1e-8, others[:, 0] / 200)
    guided = plateaus_of(name).guided(outcome, np.ones(25, bool))
    assert guided - guided[-1] == pytest.approx(3 * (rates - 12), rel=0.03, abs=0.1)


@pytest.mark.parametrize("name", BUILT_IN_OBJECTIVES)
def test_a_smooth_objective_is_searched_as_it_is(name):
    assert not plateaus_of(name).exist


@pytest.mark.parametrize("solver", ["online", "fast"])
@pytest.mark.parametrize(("threshold", "noted"), [(2, False), (20, True), (1000, True)])
def test_a_search_that_ends_on_a_plateau_says_so(solver, threshold, noted, objective):
    name = objective(lambda one: 1.0 * (one.rates[:, 0] > threshold))
    row = compare([solver], episodes=1, rounds=1, objective=name, order="adaptive")[solver]
    assert row.mean("objective") == (not noted)
    assert any("Give the objective a slope" in note for note in row.notes) == noted
