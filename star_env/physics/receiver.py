"""The base station: SIC for the NOMA users, then the MMSE estimate of the AirFL sum.

A receiver reads each user's power and combined channel. It writes the rates, the weights ϖ,
the noise variance a²σ² and the MSE.
"""

import math

import numpy as np

from star_env.physics.state import State
from star_env.physics.surface import squared
from star_env.plumbing.arrays import Complexes, Floats, Ints, Records
from star_env.plumbing.jit import Stage, bind, inline_kernel, kernel
from star_env.scenario import Scenario

_STRONG = 1e9
"""Above this total SNR, rounding in the covariance matrix would begin to swamp the noise."""


@kernel
def phase_cancellation(known: complex) -> complex:
    """The unit factor with which an AirFL user undoes the phase that it knows of."""
    size = math.sqrt(squared(known))
    return complex(known.real / size, -known.imag / size) if size > 0 else 1 + 0j


@inline_kernel
def strongest_first(gains: Floats, order: Ints) -> bool:
    """Sort `order` [N] by falling gain, and ties by index. Returns whether it changed.

    An insertion sort, which costs little when the order has hardly changed.
    """
    changed = False
    for i in range(1, len(order)):
        n = order[i]
        place = i
        while place and (gains[order[place - 1]], n) < (gains[n], order[place - 1]):
            order[place] = order[place - 1]
            place -= 1
        order[place] = n
        changed |= place != i
    return changed


@kernel
def _sort(users: Records, order: Ints) -> None:
    gains = np.empty(order.shape[1])
    for b in range(len(users)):
        for n in range(len(gains)):
            gains[n] = users[b, n].gain
        strongest_first(gains, order[b])


def ordering(scenario: Scenario, known: State) -> list[Stage]:
    """Choose the decoding order from the gains that the base station knows of."""
    return [bind(_sort, known.users, known.order)] if scenario.adaptive else []


@inline_kernel
def noma_rate(signal: float, interference: float, noise: float) -> float:
    """rate = log2(1 + signal / (interference + σ²)) in bit/s/Hz, from three received powers.

    The interference is that of the users not yet decoded, and the residue of those who are.
    """
    return math.log2(1 + signal / (interference + noise))


@inline_kernel
def receive_gain(total: complex, received: float, noise: float) -> complex:
    """a = conj(Σₖ bₖ) / (Σₖ |bₖ|² + σ²), the gain of least MSE, from those three numbers.

    bₖ is the amplitude at which AirFL user k arrives.
    """
    return total.conjugate() * (1 / (received + noise))


@inline_kernel
def aggregation_mse(weights: Complexes, noise: float) -> float:
    """mse = (Σₖ |ϖₖ - 1|² + |a|²σ²) / K², from the weights ϖ = a·b [K] and from |a|²σ²."""
    error = noise
    for k in range(len(weights)):
        error += squared(weights[k] - 1)
    return error / max(len(weights), 1) ** 2


@kernel
def _single_antenna(
    episodes: Records,
    users: Records,
    combined: Complexes,
    known: Complexes,
    order: Ints,
    noise_power: float,
    residue: float,
) -> None:
    count = users.shape[1]
    noma = order.shape[1]
    arrival = np.empty(count, np.complex128)
    weights = np.empty(count - noma, np.complex128)
    for b in range(len(episodes)):
        total = 0j
        undecoded = 0.0
        for k in range(noma, count):
            aligned = combined[b, k, 0] * phase_cancellation(known[b, k, 0])
            arrival[k] = aligned * math.sqrt(users[b, k].power)
            total += arrival[k]
            undecoded += squared(arrival[k])
        airfl_power = undecoded

        for place in range(noma - 1, -1, -1):
            user = users[b, order[b, place]]
            decoded = 0.0
            for i in range(place if residue else 0):
                earlier = order[b, i]
                decoded += users[b, earlier].gain * users[b, earlier].power
            signal = user.gain * user.power
            user.rate = noma_rate(signal, undecoded + residue * decoded, noise_power)
            undecoded += signal

        floor = noise_power + residue * (undecoded - airfl_power)
        gain = receive_gain(total, airfl_power, floor)
        for k in range(noma, count):
            weights[k - noma] = gain * arrival[k]
            users[b, k].weight = weights[k - noma].real
        episodes[b].noise = squared(gain) * floor
        episodes[b].mse = aggregation_mse(weights, episodes[b].noise)


@kernel
def _is_strong(arrivals: Complexes) -> bool:
    strength = 0.0
    for arrival in arrivals.flat:
        strength += squared(arrival)
    return strength > _STRONG


@kernel
def _square_root(arrivals: Complexes, removed: int, residue: float) -> Complexes:
    """[T | c], where T is upper triangular, Tᴴ·T = R, and Tᴴ·c is the sum of the arrivals left.

    Givens rotations take in one user after another, so the covariance R is never formed.
    """
    count, antennas = arrivals.shape
    root = np.zeros((antennas, antennas + 1), np.complex128)
    row = np.empty(antennas + 1, np.complex128)
    for i in range(antennas):
        root[i, i] = 1
    for u in range(count):
        for i in range(antennas):
            row[i] = arrivals[u, i].conjugate() * math.sqrt(residue if u < removed else 1.0)
        row[antennas] = 0 if u < removed else 1
        for i in range(antennas):
            length = math.sqrt(squared(root[i, i]) + squared(row[i]))
            cosine, sine = root[i, i].real / length, row[i] / length
            for j in range(i, antennas + 1):
                upper = root[i, j]
                root[i, j] = cosine * upper + sine.conjugate() * row[j]
                row[j] = cosine * row[j] - sine * upper
    return root


@kernel
def _back_substitute(root: Complexes) -> Complexes:
    """T⁻¹·c, from [T | c]."""
    antennas = len(root)
    solution = np.empty(antennas, np.complex128)
    for i in range(antennas - 1, -1, -1):
        rest = root[i, antennas]
        for j in range(i + 1, antennas):
            rest -= root[i, j] * solution[j]
        solution[i] = rest / root[i, i].real
    return solution


@kernel
def mmse_filter(arrivals: Complexes, removed: int, residue: float, wanted: Complexes) -> Complexes:
    """R⁻¹·wanted, where R is the covariance of the noise and the arrivals [U, Nr].

    The arrivals are in units of the noise. Of the first `removed`, only the residue is left.
    """
    count, antennas = arrivals.shape
    if _is_strong(arrivals):
        root = _square_root(arrivals, removed, residue)
        for i in range(antennas):  # c becomes T⁻ᴴ·wanted.
            rest = wanted[i]
            for j in range(i):
                rest -= root[j, i].conjugate() * root[j, antennas]
            root[i, antennas] = rest / root[i, i].real
        return _back_substitute(root)
    covariance = np.zeros((antennas, antennas), np.complex128)
    for u in range(count):
        share = residue if u < removed else 1.0
        for i in range(antennas):
            for j in range(antennas):
                covariance[i, j] += share * arrivals[u, i] * arrivals[u, j].conjugate()
    for i in range(antennas):
        covariance[i, i] += 1.0
    return np.linalg.solve(covariance, wanted)


@kernel
def aggregation_filter(arrivals: Complexes, noma: int, residue: float) -> Complexes:
    """The `mmse_filter` for the sum of the AirFL users' arrivals.

    Where they are strong, it is found by least squares, for the rounding of their sum would
    outweigh the noise.
    """
    if _is_strong(arrivals):
        return _back_substitute(_square_root(arrivals, noma, residue))
    return mmse_filter(arrivals, noma, residue, arrivals[noma:].sum(axis=0))


@kernel
def _inner(left: Complexes, right: Complexes) -> complex:
    total = 0j
    for i in range(len(left)):
        total += left[i].conjugate() * right[i]
    return total


@kernel
def multi_antenna(
    episodes: Records,
    users: Records,
    combined: Complexes,
    known: Complexes,
    beams: Complexes,
    order: Ints,
    noise_power: float,
    residue: float,
) -> None:
    """AirFL users cancel the phase of their first antenna pair, then apply their beam."""
    _, count, user_antennas = beams.shape
    noma = order.shape[1]
    bs_antennas = combined.shape[2] // user_antennas
    weights = np.empty(count - noma, np.complex128)
    for b in range(len(episodes)):
        arrivals = np.zeros((count, bs_antennas), np.complex128)  # In the decoding order.
        for place in range(count):
            u = order[b, place] if place < noma else place
            factor = math.sqrt(users[b, u].power / noise_power) * phase_cancellation(known[b, u, 0])
            for r, t in np.ndindex(bs_antennas, user_antennas):
                arrivals[place, r] += (
                    factor * combined[b, u, r * user_antennas + t] * beams[b, u, t]
                )

        for n in range(noma):
            signal = arrivals[n].copy()
            arrivals[n] = 0
            sinr = _inner(signal, mmse_filter(arrivals, n, residue, signal)).real
            users[b, order[b, n]].rate = math.log2(1 + max(sinr, 0.0))
            for r in range(bs_antennas):
                arrivals[n, r] = signal[r]

        receive = aggregation_filter(arrivals, noma, residue)
        noise = _inner(receive, receive).real
        for n in range(noma):
            noise += residue * squared(_inner(receive, arrivals[n]))
        for k in range(noma, count):
            weights[k - noma] = _inner(receive, arrivals[k])
            users[b, k].weight = weights[k - noma].real
        episodes[b].noise = noise
        episodes[b].mse = aggregation_mse(weights, noise)


def receiver(scenario: Scenario, state: State, known: State) -> Stage:
    """The scenario's receiver. Users cancel the phases of `known`."""
    episodes, users, order = state.episodes, state.users, known.order
    true, believed = state.combined, known.combined
    noise, residue = scenario.noise_power, scenario.sic_residue
    if scenario.antenna_pairs == 1:
        return bind(_single_antenna, episodes, users, true, believed, order, noise, residue)
    return bind(multi_antenna, episodes, users, true, believed, state.beams, order, noise, residue)
