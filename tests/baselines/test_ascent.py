"""The element ascent, for aims whose optimum is known."""

import numpy as np
import pytest

from baselines.fast.surface.ascent import Ascent
from baselines.uplink import combined_channels
from star_env import Scenario
from star_env.physics.protocols import surface_protocol
from tests.helpers import circular

LINKS = circular(np.random.default_rng(0), 3, 4, 1, 11)
SIDES = np.tile([True, False, True, False], (3, 1))


def ascended(slopes, **how):
    ascent = Ascent(LINKS, SIDES, steps=40, starts=9, **how)
    while ascent.progress < 1:
        ascent.step(slopes)
    assert ascent.playable
    coefficients = ascent.coefficients()
    combined = combined_channels(LINKS, SIDES, coefficients[:, -1].copy())
    np.testing.assert_allclose(ascent.gains[:, -1], np.abs(combined[..., 0]) ** 2, 1e-3, 1e-5)
    return ascent.gains, coefficients[..., :-1]


def test_one_users_gain_reaches_the_sum_of_its_paths():
    gains, coefficients = ascended(np.eye(4)[0])
    assert gains[..., 0].max(axis=1) == pytest.approx(np.abs(LINKS[:, 0, 0]).sum(1) ** 2, rel=1e-3)
    assert ((coefficients == 0).sum(axis=2) == 1).all()


def test_held_elements_keep_their_side_and_listed_settings_are_the_only_ones():
    settings = surface_protocol(Scenario(phase_bits=2)).codebook(4)
    held = np.where(np.arange(10) < 5, 2.0, -2.0)
    gains, coefficients = ascended(np.eye(4)[0], held=held, settings=settings)
    assert ((coefficients[:, :, 1] != 0) == (held > 0)).all()
    np.testing.assert_allclose(coefficients.sum(axis=2) ** 4, 1, atol=1e-6)
    turns = 1j ** np.indices([4] * 5).reshape(5, -1)
    best = np.abs(LINKS[:, 0, 0, :5] @ turns + LINKS[:, 0, 0, -1:]).max(axis=1) ** 2
    assert gains[..., 0].max(axis=1) == pytest.approx(best, rel=0.02)
