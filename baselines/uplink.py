"""The uplink under a fixed surface, as the power allocation sees it.

With several antennas, transmit beams and MMSE receivers are alternated here. Once they are
fixed, the constraints have the same form as with one antenna.
"""

import math
from typing import NamedTuple

import numpy as np

from star_env import Scenario
from star_env.physics.levels import least_noma_power, powers_at, sinr_targets
from star_env.physics.receiver import mmse_filter, phase_cancellation, strongest_first
from star_env.physics.surface import combined_channel, squared
from star_env.plumbing.arrays import Bools, Complexes, Floats, Ints
from star_env.plumbing.jit import inline_kernel, kernel

_ALTERNATIONS = 8
_BISECTIONS = 20


class FixedUplink(NamedTuple):
    combined: Complexes  # [T, U, A], h̄
    beams: Complexes  # [T, U, user_antennas]
    order: Ints  # [T, N], the NOMA users as they are decoded
    crosstalk: Floats  # [T, N, U], SNR per watt of user u behind n's receiver; [T, 1, U] if shared
    gain: Floats  # [T, K], SNR per watt behind the AirFL receiver

    def of_rounds(self, rounds: slice) -> "FixedUplink":
        return FixedUplink._make(np.ascontiguousarray(part[rounds]) for part in self)


@kernel
def combined_channels(links: Complexes, sides: Bools, coefficients: Complexes) -> Complexes:
    """h̄ [T, U, A] from links [T, U, A, M + 1] and coefficients [T, 2, M + 1]."""
    combined = np.empty(links.shape[:3], np.complex128)
    for t, u, a in np.ndindex(combined.shape):
        combined[t, u, a] = combined_channel(links[t, u, a], coefficients[t, int(sides[t, u])])
    return combined


@kernel
def _one_receiver(
    combined: Complexes, noma: int, adaptive: bool, noise_power: float
) -> FixedUplink:
    """The uplink with one antenna. With several, its order still holds."""
    rounds, count, pairs = combined.shape
    order = np.empty((rounds, noma), np.int64)
    snr = np.zeros((rounds, 1, count))
    for t in range(rounds):
        for u, a in np.ndindex(count, pairs):
            snr[t, 0, u] += squared(combined[t, u, a]) / noise_power
        for n in range(noma):
            order[t, n] = n
        if adaptive:
            strongest_first(snr[t, 0], order[t])
    beams = np.ones((rounds, count, 1), np.complex128)
    return FixedUplink(combined, beams, order, snr, snr[:, 0, noma:].copy())


@kernel
def _unit(vector: Complexes) -> Complexes:
    norm = np.linalg.norm(vector)
    return vector / norm if norm > 0 else np.full(len(vector), len(vector) ** -0.5 + 0j)


@kernel
def _alternate(
    channels: Complexes,
    peak: Floats,
    targets: Floats,
    residue: float,
    sent: Floats,
    uplink: FixedUplink,
) -> None:
    """channels [T, U, Nr, Nt] in units of the noise. Powers follow at the highest level.

    The users, and their rows of `peak`, `targets` and `sent`, are in each round's decoding order.
    Unless `sent` is empty, the NOMA users' receivers are at last tuned to those powers.
    """
    rounds, count, bs_antennas, _ = channels.shape
    noma = targets.shape[1]
    unit_arrivals = np.empty((count, bs_antennas), np.complex128)
    for t in range(rounds):
        beams, crosstalk, gain = uplink.beams[t], uplink.crosstalk[t], uplink.gain[t]
        seen = [channels[t, u] * phase_cancellation(channels[t, u, 0, 0]) for u in range(count)]
        receivers = [np.linalg.svd(channel)[0][:, 0].copy() for channel in seen]
        if count > noma:
            receivers[noma] = np.linalg.svd(_at_equal_strength(seen[noma:]))[0][:, 0].copy()
        power = peak[t].copy()
        for _ in range(_ALTERNATIONS):
            for u in range(count):
                beams[u] = _unit((receivers[min(u, noma)].conjugate() @ seen[u]).conjugate())
                unit_arrivals[u] = seen[u] @ beams[u]
            arrivals = unit_arrivals * np.sqrt(power).reshape(count, 1)
            for n in range(noma):
                receivers[n] = _unit(mmse_filter(arrivals, n, residue, unit_arrivals[n]))
            if count > noma:
                wanted = arrivals[noma:].sum(axis=0)
                receivers[noma] = _unit(mmse_filter(arrivals, noma, residue, wanted))
            for n in range(min(noma + 1, count)):
                behind = unit_arrivals @ receivers[n].conjugate()
                for u in range(count):
                    if n < noma:
                        crosstalk[n, u] = squared(behind[u])
                    elif u >= noma:
                        gain[u - noma] = squared(behind[u])
            least_noma_power(crosstalk, uplink.order[t], targets[t], residue, 1e6 * peak[t], power)
            power /= max((power / peak[t]).max(), 1e-300)
        for n in range(noma if len(sent) else 0):
            arrivals = unit_arrivals * np.sqrt(sent[t]).reshape(count, 1)
            receiver = _unit(mmse_filter(arrivals, n, residue, unit_arrivals[n]))
            for u, behind_it in enumerate(unit_arrivals @ receiver.conjugate()):
                crosstalk[n, u] = squared(behind_it)


@kernel
def _at_equal_strength(channels: list[Complexes]) -> Complexes:
    """The users' channels side by side, scaled so that none dominates the first receiver."""
    rows, columns = channels[0].shape
    joined = np.empty((rows, columns * len(channels)), np.complex128)
    for k, channel in enumerate(channels):
        joined[:, k * columns : (k + 1) * columns] = _unit(channel.ravel()).reshape(rows, columns)
    return joined


def align(scenario: Scenario, combined: Complexes, power: Floats | None = None) -> FixedUplink:
    """Choose the order, beams and receivers for combined channels [T, U, A].

    The NOMA users' receivers suit `power` [T, U] if it is given, and else their least rates.
    """
    noma = scenario.noma_users
    rounds, users, _ = combined.shape
    plain = _one_receiver(combined, noma, scenario.adaptive, scenario.noise_power)
    if scenario.antenna_pairs == 1:
        return plain
    by_place = FixedUplink(
        combined,
        np.ones((rounds, users, scenario.user_antennas), complex),
        np.tile(np.arange(noma), (rounds, 1)),
        np.empty((rounds, noma, users)),
        plain.gain,
    )
    t = np.arange(rounds)[:, None]
    ranked = decoded_users(plain)
    channels = combined[t, ranked].reshape(rounds, users, scenario.bs_antennas, -1)
    channels = channels * scenario.noise_power**-0.5
    peak, targets = scenario.peak_power[ranked], sinr_targets(scenario)[plain.order]
    sent = np.zeros((0, users)) if power is None else power[t, ranked]
    _alternate(channels, peak, targets, scenario.sic_residue, sent, by_place)
    place = np.argsort(ranked, axis=1)
    crosstalk = by_place.crosstalk[t[..., None], place[:, :noma, None], place[:, None]]
    return FixedUplink(combined, by_place.beams[t, place], plain.order, crosstalk, by_place.gain)


def decoded_users(uplink: FixedUplink) -> Ints:
    """[T, U] all users in each round's decoding order."""
    rounds, users, _ = uplink.combined.shape
    noma = uplink.order.shape[1]
    return np.hstack([uplink.order, np.tile(np.arange(noma, users), (rounds, 1))])


@inline_kernel
def sinr_at(crosstalk: Floats, order: Ints, residue: float, power: Floats, place: int) -> float:
    """The SINR of the NOMA user who is decoded at this place, in one round."""
    n = order[place]
    row = min(n, len(crosstalk) - 1)
    floor = 1.0
    for other in range(0 if residue else place + 1, len(power)):
        u = order[other] if other < len(order) else other
        if other != place:
            floor += crosstalk[row, u] * power[u] * (residue if other < place else 1.0)
    return float(crosstalk[row, n] * power[n] / floor)


@inline_kernel
def aggregation(gain: Floats, power: Floats, noise: float) -> tuple[float, float]:
    """The error K·mse and the MMSE receive gain, for the AirFL users' gains [K] and powers [U]."""
    noma = len(power) - len(gain)
    amplitude = 0.0
    received = noise
    for k in range(len(gain)):
        amplitude += math.sqrt(gain[k] * power[noma + k])
        received += gain[k] * power[noma + k]
    receive_gain = amplitude / received
    error = 1 - receive_gain * amplitude / len(gain) if len(gain) else 0.0
    return error, receive_gain


@kernel
def top_level(
    uplink: FixedUplink, t: int, targets: Floats, residue: float, limit: Floats, least_share: float
) -> float:
    """Round t's highest level at which the NOMA users meet their targets, by bisection."""
    crosstalk, order, gain = uplink.crosstalk[t], uplink.order[t], uplink.gain[t]
    noma = len(targets)
    power = np.empty(len(limit))
    low = 1e-9
    high = 1e-9
    weakest = np.inf
    for k in range(len(gain)):
        high = max(high, gain[k] * limit[noma + k])
        weakest = min(weakest, gain[k] * limit[noma + k])
    for _ in range(_BISECTIONS):
        level = np.sqrt(low * high)
        fits = powers_at(level, crosstalk, order, gain, targets, residue, limit, power)
        # Past the weakest user's reach, the others may rise only while the MSE allows it.
        if fits and level > weakest:
            amplitude, received = 0.0, 1.0
            for k in range(len(gain)):
                amplitude += np.sqrt(gain[k] * power[noma + k])
                received += gain[k] * power[noma + k]
            fits = amplitude**2 >= least_share * len(gain) * received
        low, high = (level, high) if fits else (low, level)
    return low


def least_share(scenario: Scenario) -> float:
    """The mean weight Σϖ/K that meets the MSE limit, with a little room."""
    return 1 - 0.999 * scenario.airfl_users * scenario.max_mse


def top_levels(scenario: Scenario, uplink: FixedUplink, targets: Floats) -> Floats:
    """[T] `top_level` at the peak powers. Without AirFL users it is the noise's, 1."""
    rounds = len(uplink.gain)
    if not scenario.airfl_users:
        return np.ones(rounds)
    residue, peak, share = scenario.sic_residue, scenario.peak_power, least_share(scenario)
    return np.array([top_level(uplink, t, targets, residue, peak, share) for t in range(rounds)])


@kernel
def least_powers(
    uplink: FixedUplink, levels: Floats, targets: Floats, residue: float, limit: Floats
) -> Floats:
    """[T, U] the least powers for levels [T], within limits [U]."""
    power = np.empty((len(levels), len(limit)))
    for t, level in enumerate(levels):
        crosstalk, order, gain = uplink.crosstalk[t], uplink.order[t], uplink.gain[t]
        powers_at(level, crosstalk, order, gain, targets, residue, limit, power[t])
    return power


def snr_per_watt(scenario: Scenario, combined: Complexes) -> Floats:
    """[T, U] each user's, summed over the antennas, for combined channels [T, U, A]."""
    snr: Floats = (np.abs(combined) ** 2).sum(axis=-1) / scenario.noise_power
    return snr


def measured_needs(scenario: Scenario, uplink: FixedUplink) -> tuple[Floats, Floats]:
    """Top levels [T], and each user's total SNR per unit of level there [T, U].

    This is how beams and receivers tell the surface which users to favour.
    """
    targets = sinr_targets(scenario)
    levels = top_levels(scenario, uplink, targets)
    power = least_powers(uplink, levels, targets, scenario.sic_residue, scenario.peak_power)
    return levels, power * snr_per_watt(scenario, uplink.combined) / levels[:, None]


def needs_of(scenario: Scenario, uplink: FixedUplink, power: Floats) -> Floats:
    """[T, U] each user's total SNR at these powers, per unit of the level that they give."""
    arrivals = power[:, scenario.noma_users :] * uplink.gain
    level = arrivals.mean(axis=1, keepdims=True) if scenario.airfl_users else 1.0
    need: Floats = power * snr_per_watt(scenario, uplink.combined) / np.maximum(level, 1e-3)
    return need
