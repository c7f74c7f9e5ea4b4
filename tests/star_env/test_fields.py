"""Observations and actions by name, and the tables of controls and protocols."""

import gymnasium as gym
import numpy as np
import pytest
import torch

from star_env import Scenario, scenario_of
from star_env.controls import CONTROLS, action_fields, observation_fields
from star_env.controls.surface import fields_of_spaces
from star_env.physics.protocols import PROTOCOLS, surface_protocol
from star_env.scenario import KEYWORDS


def test_the_keywords_offer_what_the_tables_hold():
    assert list(KEYWORDS["control"].options) == list(CONTROLS)
    assert list(KEYWORDS["protocol"].options) == list(PROTOCOLS)
    scenario = Scenario()
    object.__setattr__(scenario, "protocol", "active")
    with pytest.raises(KeyError):
        surface_protocol(scenario)


@pytest.mark.parametrize("control", CONTROLS)
def test_the_status_reads_as_info_reports_it(control):
    env = gym.make("StarAirFL-Dynamic-v0", control=control, phase_bits=2, rounds=8).unwrapped
    env.reset(seed=1)
    env.action_space.seed(1)
    observation, *_, info = env.step(env.action_space.sample())
    seen = observation_fields(env.scenario).read(observation)
    np.testing.assert_array_equal(seen["side"] > 0, env.channels.reflected)
    np.testing.assert_allclose(seen["energy"] * env.scenario.capacity, info["energy"], rtol=1e-6)
    np.testing.assert_allclose(seen["queue"] * 12, info["queue"], rtol=1e-6)
    assert seen["time_left"] == 7 / 8
    assert np.exp(seen["log_ratio"]) == pytest.approx(info["bound"] / info["ideal_bound"])
    info = env.step(env.action_space.sample())[4]
    np.testing.assert_array_equal(seen["arrivals"] > 0, info["arrivals"] > 0)
    np.testing.assert_array_equal(seen["harvest"] > 0, info["harvest"] > env.scenario.average_power)


def test_batches_and_tensors_are_read_as_views():
    fields = observation_fields(scenario_of("StarAirFL-MIMO-v0"))
    flat = np.random.default_rng(0).normal(size=(2, 3, fields.size))
    tensor = torch.tensor(flat, requires_grad=True)
    for name, part in fields.read(flat).items():
        assert part.shape == (2, 3, *fields.shapes[name])
        assert np.shares_memory(part, flat) or not part.size
        np.testing.assert_array_equal(part[1, 2], fields.read(flat[1, 2])[name])
        np.testing.assert_array_equal(part, fields.read(tensor)[name].detach())
    fields.read(tensor)["links"].sum().backward()
    assert tensor.grad.sum() == 2 * 3 * 6 * 8 * 21 * 2
    for wrong in (flat[..., 1:], flat.tolist(), None):
        with pytest.raises(ValueError, match=f"{fields.size}"):
            fields.read(wrong)
    with pytest.raises(ValueError, match=r"env\.unwrapped\.scenario"):
        observation_fields("StarAirFL-v0")


def test_an_action_is_written_by_name():
    env = gym.make("StarAirFL-Split-v0", user_antennas=2).unwrapped
    action = np.zeros(env.action_space.shape)
    parts = action_fields(env.scenario).read(action)
    parts["reflects"][:] = 0.5
    parts["transmit_phase"][:] = 0.25
    parts["beams"][:, 1, 1] = 1
    allocation = env.to_allocation(action)
    np.testing.assert_allclose(allocation.reflects, 0.75)
    np.testing.assert_allclose(allocation.transmit_phase, np.pi / 4)
    np.testing.assert_allclose(allocation.beams, [[0, 1j]] * 6)


@pytest.mark.parametrize("supply", [{}, {"buffer": 4}, {"battery_rounds": 4, "buffer": 4}])
def test_the_surface_controls_spaces_tell_its_fields(supply):
    scenario = Scenario(control="surface", noma_users=2, airfl_users=5, elements=7, **supply)
    fields = observation_fields(scenario)
    assert fields_of_spaces(fields.box(), action_fields(scenario).box()).parts == fields.parts
