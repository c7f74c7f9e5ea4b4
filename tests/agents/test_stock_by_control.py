"""Stock agents on the controls level and beamformed, and under a system."""

import pytest

import agents
from agents.catalogue import ALGORITHMS
from star_env import scenario_of
from tests.agents.small_runs import brief
from tests.helpers import play


@pytest.mark.parametrize("algorithm", ["ppo", "sac", "td3", "ddpg"])
def test_the_tuned_settings_fit_level_and_beamformed(algorithm):
    tuning = ALGORITHMS[algorithm].tuning
    for env_id in ("StarAirFL-v0", "StarAirFL-Dynamic-v0"):
        on_level = tuning(scenario_of(env_id, control="level"))
        assert on_level["steps"] <= 200_000
        assert "energy_price" not in on_level
    assert tuning(scenario_of("StarAirFL-v0", control="beamformed")) == tuning(
        scenario_of("StarAirFL-v0", control="surface")
    )
    assert "phasor_mix" not in tuning(scenario_of("StarAirFL-MIMO-v0", control="beamformed"))


def test_ppo_plays_a_system_through_mix_and_refuses_one_with_other_variables(tmp_path):
    own = {"control": "mix", "order": "adaptive", "rounds": 10, "system": "selection"}
    agent = agents.train(brief(keywords=own, validations=1), tmp_path, progress=False)
    assert agent.aids == []
    assert play(agent, **own)["selected"].shape == (10, 3)
    with pytest.raises(ValueError, match="trained with system='selection'"):
        play(agent, **own | {"system": None})
