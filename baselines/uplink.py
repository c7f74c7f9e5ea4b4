"""The uplink under a fixed surface, as the power allocation sees it.

With several antennas, transmit beams and MMSE receivers are alternated here. Once they are
fixed, the constraints have the same form as with one antenna.
"""

from typing import NamedTuple

import numpy as np

from star_env import Scenario
from star_env.physics.levels import least_noma_power, sinr_targets
from star_env.physics.receiver import mmse_filter, phase_cancellation
from star_env.physics.surface import squared
from star_env.plumbing.arrays import Bools, Complexes, Floats
from star_env.plumbing.jit import kernel

_ALTERNATIONS = 8


class Uplink(NamedTuple):
    combined: Complexes  # [T, U, A], h̄
    beams: Complexes  # [T, U, user_antennas]
    crosstalk: Floats  # [T, N, U], SNR per watt of user u behind NOMA user n's receiver
    gain: Floats  # [T, K], SNR per watt behind the AirFL receiver


def combined_channels(links: Complexes, sides: Bools, coefficients: Complexes) -> Complexes:
    """h̄ [T, U, A] from links [T, U, A, M + 1] and coefficients [T, 2, M + 1]."""
    own = coefficients[np.arange(len(sides))[:, None], sides.astype(int)]
    combined: Complexes = (links @ own[..., None])[..., 0]
    return combined


@kernel
def _unit(vector: Complexes) -> Complexes:
    norm = np.linalg.norm(vector)
    return vector / norm if norm > 0 else np.full(len(vector), len(vector) ** -0.5 + 0j)


@kernel
def _alternate(
    channels: Complexes, peak: Floats, targets: Floats, residue: float, uplink: Uplink
) -> None:
    """channels [T, U, Nr, Nt] in units of the noise. Powers follow at the highest level."""
    rounds, count, bs_antennas, _ = channels.shape
    noma = len(targets)
    unit_arrivals = np.empty((count, bs_antennas), np.complex128)
    for t in range(rounds):
        beams, crosstalk, gain = uplink.beams[t], uplink.crosstalk[t], uplink.gain[t]
        seen = [channels[t, u] * phase_cancellation(channels[t, u, 0, 0]) for u in range(count)]
        receivers = [np.linalg.svd(channel)[0][:, 0].copy() for channel in seen]
        receivers[noma] = np.linalg.svd(_side_by_side(seen[noma:]))[0][:, 0].copy()
        power = peak.copy()
        for _ in range(_ALTERNATIONS):
            for u in range(count):
                beams[u] = _unit((receivers[min(u, noma)].conjugate() @ seen[u]).conjugate())
                unit_arrivals[u] = seen[u] @ beams[u]
            arrivals = unit_arrivals * np.sqrt(power).reshape(count, 1)
            for n in range(noma):
                receivers[n] = _unit(mmse_filter(arrivals, n, residue, unit_arrivals[n]))
            receivers[noma] = _unit(
                mmse_filter(arrivals, noma, residue, arrivals[noma:].sum(axis=0))
            )
            for n in range(noma + 1):
                behind = unit_arrivals @ receivers[n].conjugate()
                for u in range(count):
                    if n < noma:
                        crosstalk[n, u] = squared(behind[u])
                    elif u >= noma:
                        gain[u - noma] = squared(behind[u])
            least_noma_power(crosstalk, targets, residue, 1e6 * peak, power)
            power /= (power / peak).max()


@kernel
def _side_by_side(channels: list[Complexes]) -> Complexes:
    """The users' channels at equal strength, so that none dominates the first receiver."""
    rows, columns = channels[0].shape
    joined = np.empty((rows, columns * len(channels)), np.complex128)
    for k, channel in enumerate(channels):
        joined[:, k * columns : (k + 1) * columns] = _unit(channel.ravel()).reshape(rows, columns)
    return joined


def align(scenario: Scenario, combined: Complexes) -> Uplink:
    """Choose beams and receivers for combined channels [T, U, A]."""
    rounds, users, _ = combined.shape
    noma = scenario.noma_users
    scaled = combined * scenario.noise_power**-0.5
    uplink = Uplink(
        combined,
        np.ones((rounds, users, scenario.user_antennas), complex),
        np.empty((rounds, noma, users)),
        np.empty((rounds, users - noma)),
    )
    if scenario.antenna_pairs == 1:
        snr = np.abs(scaled[..., 0]) ** 2
        uplink.crosstalk[:], uplink.gain[:] = snr[:, None], snr[:, noma:]
    else:
        channels = scaled.reshape(rounds, users, scenario.bs_antennas, scenario.user_antennas)
        _alternate(
            channels, scenario.peak_power, sinr_targets(scenario), scenario.sic_residue, uplink
        )
    return uplink


@kernel
def powers_at(
    level: float,
    crosstalk: Floats,
    gain: Floats,
    targets: Floats,
    residue: float,
    limit: Floats,
    power: Floats,
) -> bool:
    """Fill in the least powers at which AirFL users reach a level, or send at their limit.

    Returns whether the NOMA users then meet their targets.
    """
    noma = len(targets)
    for k in range(len(gain)):
        power[noma + k] = min(level / max(gain[k], 1e-300), limit[noma + k])
    return least_noma_power(crosstalk, targets, residue, limit, power)


@kernel
def _top_levels(
    uplink: Uplink, targets: Floats, residue: float, limit: Floats, least_share: float
) -> Floats:
    noma = len(targets)
    levels, power = np.empty(len(uplink.gain)), np.empty(len(limit))
    for t, gain in enumerate(uplink.gain):
        reach = gain * limit[noma:]
        low, high, weakest = 1e-9, max(reach.max(), 1e-9), reach.min()
        for _ in range(20):
            level = np.sqrt(low * high)
            met = powers_at(level, uplink.crosstalk[t], gain, targets, residue, limit, power)
            amplitude, received = 0.0, 1.0
            for snr in reach:
                amplitude += np.sqrt(min(snr, level))
                received += min(snr, level)
            # Past the weakest user's reach, the others may rise only while the MSE allows it.
            balanced = level <= weakest or amplitude**2 >= least_share * len(gain) * received
            low, high = (level, high) if met and balanced else (low, level)
        levels[t] = low
    return levels


def top_levels(scenario: Scenario, uplink: Uplink, targets: Floats, limit: Floats) -> Floats:
    """[T] the highest level at which the NOMA users meet their targets within power limits [U]."""
    least_share = 1 - 0.999 * scenario.airfl_users * scenario.max_mse
    return _top_levels(uplink, targets, scenario.sic_residue, limit, least_share)


@kernel
def _powers_by_level(
    uplink: Uplink, levels: Floats, targets: Floats, residue: float, limit: Floats
) -> Floats:
    power = np.empty((*levels.shape, len(limit)))
    for t, i in np.ndindex(levels.shape):
        level = float(levels[t, i])
        powers_at(level, uplink.crosstalk[t], uplink.gain[t], targets, residue, limit, power[t, i])
    return power


def powers_by_level(
    scenario: Scenario, uplink: Uplink, levels: Floats, targets: Floats, limit: Floats
) -> Floats:
    """[T, G, U] the least powers for levels [T, G]."""
    return _powers_by_level(
        uplink, np.ascontiguousarray(levels), targets, scenario.sic_residue, limit
    )


def measured_needs(scenario: Scenario, uplink: Uplink) -> tuple[Floats, Floats]:
    """Top levels [T], and each user's total SNR per unit of level there [T, U].

    This is how beams and receivers tell the surface which users to favour.
    """
    targets, peak = sinr_targets(scenario), scenario.peak_power
    levels = top_levels(scenario, uplink, targets, peak)
    power = powers_by_level(scenario, uplink, levels[:, None], targets, peak)[:, 0]
    strength = (np.abs(uplink.combined) ** 2).sum(axis=-1) / scenario.noise_power
    return levels, power * strength / levels[:, None]
