"""Rules for raising the NOMA users' rates, which Υ does not reward."""

import numpy as np

from baselines.fast.margins import Margins
from baselines.fast.power.rounding import rounded_up
from baselines.uplink import FixedUplink, decoded_users, least_powers
from star_env import Scenario
from star_env.physics.levels import ROUNDING_MARGIN, least_level, sinr_targets
from star_env.plumbing.arrays import Floats

RULES = ("minimum", "spare", "most")


def raise_rates(scenario: Scenario, uplink: FixedUplink, power: Floats, rule: str) -> Floats:
    """New powers [T, U], for one antenna and perfect SIC.

    "spare" spends the NOMA users' unused energy on the sum rate and leaves Υ as it is. "most"
    first lowers the AirFL users to the MSE limit, so it shows the rate at a cost to Υ. Under
    `csi_error`, both leave the typical margins.
    """
    noma = scenario.noma_users
    snr = uplink.crosstalk[:, 0] + 1e-300
    margins = Margins.typical(scenario)
    targets = sinr_targets(scenario) * margins.rate * ROUNDING_MARGIN
    peak = scenario.peak_power
    power = power.copy()
    if rule == "most":
        level = np.full(len(power), least_level(margins.tightened(scenario)) * ROUNDING_MARGIN)
        least = least_powers(uplink, level, targets, scenario.sic_residue, peak)
        lower = (least <= power).all(axis=1)
        power[lower] = least[lower]
    # Under SIC the sum rate is log2(all received / AirFL received), so each user water-fills the
    # total, as far as the rates of those decoded before it allow.
    place = np.argsort(decoded_users(uplink), axis=1)
    for n in range(noma):
        received = power * snr
        room = (peak[n] - power[:, n]) * snr[:, n]
        for other in np.flatnonzero(targets):
            heard = (received * (place > place[:, [other]])).sum(axis=1) + 1
            tolerated = received[:, other] / targets[other] - heard
            room = np.where(place[:, other] < place[:, n], np.minimum(room, tolerated), room)
        spare = scenario.rounds * scenario.average_power[n] / ROUNDING_MARGIN - power[:, n].sum()
        power[:, n] += _water_fill(
            (received.sum(axis=1) + 1) / snr[:, n], np.maximum(room, 0) / snr[:, n], spare
        )
    return rounded_up(uplink, 0.0, peak, np.minimum(power, peak))


def _water_fill(floors: Floats, caps: Floats, amount: float) -> Floats:
    low, high = floors.min(), min((floors + caps).max(), 1e12)
    for _ in range(100):
        middle = (low + high) / 2
        fits = np.clip(middle - floors, 0, caps).sum() <= amount
        low, high = (middle, high) if fits else (low, middle)
    return np.clip(low - floors, 0, caps)
