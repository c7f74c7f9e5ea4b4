"""The receiver with several antennas keeps the noise that was set, however strong the signals."""

import numpy as np
import pytest

import star_env
from star_env.physics.receiver import receiver
from star_env.physics.state import State
from tests.helpers import circular


def received(arrivals, noma, residue=0.0):
    """The state after a round in which users [U, Nr] arrive so, in units of the noise."""
    users, antennas = arrivals.shape
    sizes = {"noma_users": noma, "airfl_users": users - noma, "bs_antennas": antennas}
    scenario = star_env.Scenario(**sizes, noise_dbm=30, sic_residue=residue)
    state = State.allocate(scenario, 1, with_links=False)
    state.combined[0], state.users["power"] = arrivals, 1
    receiver(scenario, state, state)()
    return state


@pytest.mark.parametrize("snr_db", [80, 100, 140, 180, 240])
def test_at_a_high_snr_the_receiver_is_zero_forcing(snr_db):
    unit = circular(np.random.default_rng(0), 3, 4)
    unit *= np.exp(-1j * np.angle(unit[:, :1]))  # As the users do.
    snr = 10 ** (snr_db / 10)
    state = received(unit * snr**0.5, noma=1)
    projected = unit[0] - unit[1:].T @ np.linalg.pinv(unit[1:].T) @ unit[0]
    rate = np.log2(snr * np.sum(np.abs(projected) ** 2))
    assert state.users["rate"][0, 0] == pytest.approx(rate, rel=1e-6)
    noise = np.sum(np.abs(np.linalg.pinv(unit[1:].conj()) @ np.ones(2)) ** 2) / snr
    assert state.episodes["noise"][0] / noise == pytest.approx(1, rel=1e-5)
    assert state.episodes["mse"][0] / noise == pytest.approx(1 / 4, rel=1e-5)


@pytest.mark.parametrize(("antennas", "residue"), [(2, 0.0), (4, 0.01), (8, 0.01)])
def test_nothing_jumps_where_the_method_changes(antennas, residue):
    unit = circular(np.random.default_rng(1), 6, antennas)
    unit /= np.linalg.norm(unit)
    below, above = (received(unit * (1e9 + step) ** 0.5, 3, residue) for step in (-1, 1))
    np.testing.assert_allclose(above.users["rate"], below.users["rate"], rtol=1e-5)
    np.testing.assert_allclose(above.users["weight"], below.users["weight"], rtol=1e-5)
    np.testing.assert_allclose(above.episodes["mse"], below.episodes["mse"], rtol=1e-5)
