"""Beams and receivers for several antennas. A user's channel H is [Nr, Nt], in units of the noise.

The AirFL users share one receiver w, and each sends along Hᴴw, so that all arrive in phase:

    maximise over unit w    minₖ allowanceₖ · ‖Hₖᴴw‖²

A NOMA user has the MMSE receiver against the covariance R of what is not yet decoded. It sends
along the strongest eigenmode of WH, where the whitening filter W has WᴴW = R⁻¹.
"""

import math

import numpy as np

from star_env.physics.surface import squared
from star_env.plumbing.arrays import Complexes, Floats
from star_env.plumbing.jit import inline_kernel, kernel

_POWER_ITERATIONS = 4
_STARTS = 3
_LINEARISATIONS = 6
_DUAL_SWEEPS = 3


@inline_kernel
def _energy(vector: Complexes) -> float:
    total = 0.0
    for value in vector:
        total += squared(value)
    return total


@inline_kernel
def apply(matrix: Complexes, vector: Complexes, product: Complexes) -> None:
    """Fill in matrix @ vector. At these sizes a call to BLAS costs more than the sums."""
    for r in range(len(product)):
        total = 0j
        for t in range(len(vector)):
            total += matrix[r, t] * vector[t]
        product[r] = total


@kernel
def match_beam(channel: Complexes, receiver: Complexes, beam: Complexes) -> float:
    """Fill in the unit beam along Hᴴw, and return ‖Hᴴw‖²."""
    for t in range(len(beam)):
        beam[t] = 0
        for r in range(len(receiver)):
            beam[t] += channel[r, t].conjugate() * receiver[r]
    gain = _energy(beam)
    for t in range(len(beam)):
        beam[t] = beam[t] * (1 / math.sqrt(gain)) if gain > 0 else 1 / math.sqrt(len(beam))
    return gain


@kernel
def strongest_mode(channel: Complexes, beam: Complexes, arrival: Complexes) -> float:
    """Power iteration from the strongest antenna. Fills in v and Hv, and returns ‖Hv‖²."""
    strongest = 0
    for r in range(len(arrival)):
        arrival[r] = 0
        strongest = r if _energy(channel[r]) > _energy(channel[strongest]) else strongest
    arrival[strongest] = 1
    for _ in range(_POWER_ITERATIONS if len(beam) > 1 else 1):
        match_beam(channel, arrival, beam)
        apply(channel, beam, arrival)
    return _energy(arrival)


@kernel
def add_interferer(whitening: Complexes, whitened: Complexes, power: float) -> None:
    """Update W for R + power · aaᴴ, from Wa. Unlike R⁻¹, it stays accurate at any usual SNR."""
    root = math.sqrt(1 + power * _energy(whitened))
    share = power / (root * (1 + root))
    for column in range(len(whitened)):
        along = 0j
        for r in range(len(whitened)):
            along += whitened[r].conjugate() * whitening[r, column]
        for r in range(len(whitened)):
            whitening[r, column] -= whitened[r] * (share * along)


@kernel
def _shortest_receiver(arrivals: Complexes, multipliers: Floats, receiver: Complexes) -> None:
    """Minimise ‖w‖ subject to Re wᴴaₖ ≥ 1, by Hildreth's coordinate ascent on the dual."""
    receiver[:] = 0
    for k, r in np.ndindex(arrivals.shape):
        receiver[r] += multipliers[k] * arrivals[k, r]
    for _ in range(_DUAL_SWEEPS):
        for k, arrival in enumerate(arrivals):
            lacking, energy = 1.0, _energy(arrival)
            for r in range(len(receiver)):
                lacking -= (receiver[r].conjugate() * arrival[r]).real
            change = max(lacking / energy, -multipliers[k]) if energy > 1e-100 else 0.0
            multipliers[k] += change
            for r in range(len(receiver)):
                receiver[r] += change * arrival[r]


@kernel
def airfl_beams(channels: Complexes, allowances: Floats, beams: Complexes, gains: Floats) -> None:
    """Fill in the AirFL users' beams [K, Nt], and their SNRs per watt [K] behind their receiver.

    This is successive convex approximation, from the strongest mode of each of the weakest users.
    """
    count, antennas, _ = channels.shape
    arrivals = np.empty((count, antennas), np.complex128)
    receiver = np.empty(antennas, np.complex128)
    best, best_level = np.full(antennas, antennas**-0.5 + 0j), 0.0
    for k in range(count):
        gains[k] = allowances[k] * _energy(channels[k].reshape(-1))
    for start in np.argsort(gains)[:_STARTS]:
        strongest_mode(channels[start], beams[start], receiver)
        multipliers = np.zeros(count)
        for _ in range(_LINEARISATIONS):
            for k in range(count):
                match_beam(channels[k], receiver, beams[k])
                apply(channels[k], beams[k], arrivals[k])
                for r in range(antennas):
                    arrivals[k, r] *= math.sqrt(allowances[k])
            _shortest_receiver(arrivals, multipliers, receiver)
        receiver *= 1 / math.sqrt(max(_energy(receiver), 1e-300))
        level = np.inf
        for k in range(count):
            level = min(level, allowances[k] * match_beam(channels[k], receiver, beams[k]))
        if level >= best_level and _energy(receiver) > 0.5:
            best, best_level = receiver.copy(), level
    for k in range(count):
        gains[k] = match_beam(channels[k], best, beams[k])
