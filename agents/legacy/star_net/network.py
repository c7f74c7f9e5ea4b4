"""The network, written once for two array libraries: torch trains it and numpy plays it.

No weight belongs to an element or to a user, so one network serves any M, N and K. It sets the
surface first. A second small network then sets the level and the SINR margins.
"""

import math
from collections.abc import Mapping

import numpy as np

from agents.legacy.star_net.shapes import Backend, Surface, Values, View
from agents.legacy.star_net.surface import FeedbackLayers
from baselines.fast.sensitivity import ideal_round_weights
from star_env import Scenario
from star_env.controls import observation_fields
from star_env.physics.levels import least_level, needs, sinr_targets

_PACE = 1.1  # The most that a round may spend, over an even share of the energy left.
_NO_GAIN = -40.0  # The least log gain, which keeps a user without any link within float32.


class Forward:
    """The network's computation on one scenario."""

    def __init__(self, backend: Backend, scenario: Scenario) -> None:
        self._xp, convert, self._relu, self._detach, _ = backend
        self._scenario = scenario
        self.fields = observation_fields(scenario)
        self._log_need = convert(np.log(needs(scenario) / scenario.peak_power + 1e-9))
        self._surface = FeedbackLayers(backend, scenario, self._log_need)
        self._peak = convert(scenario.peak_power)
        self._average = convert(scenario.average_power)
        self._log_average = convert(np.log(scenario.average_power))
        self._targets = sinr_targets(scenario).tolist()
        self._least = least_level(scenario) * 1.01
        weight = ideal_round_weights(scenario)
        self._urgency = convert(np.maximum(np.log10(weight / weight.max()) / 2 + 1, -1))

    def view(self, observation: Values) -> View:
        seen = self.fields.read(observation)
        columns = self._scenario.elements + 1
        return View(
            seen["links"][:, :, 0] / math.sqrt(columns),
            (seen["link_snr"] + 1) * math.log(100) + math.log(columns) - self._log_average,
            seen["side"],
            seen["energy"],
            seen["time_left"],
            seen["log_ratio"],
        )

    def _round_urgency(self, view: View) -> Values:
        rounds = self._scenario.rounds
        played = self._xp.clip(self._xp.round((1 - view.time_left) * rounds), 0, rounds - 1)
        return self._urgency[self._xp.asarray(played, dtype=self._xp.int64)]

    def _pace(self, view: View) -> Values:
        """Positive if a user has more energy than an even spending would leave."""
        return self._xp.tanh(self._xp.log((view.energy + 1e-3) / (view.time_left + 1e-3)))

    def surface(self, weights: Mapping[str, Values], view: View) -> Surface:
        return self._surface(weights, view, self._round_urgency(view), self._pace(view))

    def power(self, weights: Mapping[str, Values], view: View, log_size: Values) -> Values:
        """Watts [B, U]: the AirFL users at one level, and the NOMA users at their margins."""
        xp = self._xp
        scenario = self._scenario
        noma = scenario.noma_users
        airfl = scenario.airfl_users
        zero = 0 * log_size
        log_gain = log_size + view.log_norm
        load = self._log_need - log_gain
        worst = xp.amax(load, -1)[:, None]
        features = [
            self._surface.is_noma,
            self._surface.is_first,
            xp.tanh((load - worst) / 3),
            xp.tanh(log_size / 4),
            self._pace(view),
            xp.tanh((worst + 5) / 4),
            self._round_urgency(view),
            view.time_left,
            xp.tanh(view.log_ratio),
            1,
        ]
        inputs = xp.stack([feature + zero for feature in features], -1)
        hidden = self._relu(inputs @ weights["power.in"])
        pooled = xp.amax(hidden, 1)[:, None] @ weights["power.pool"]
        out = self._relu(hidden @ weights["power.middle"] + pooled) @ weights["power.out"]
        margins = 1.001 + xp.exp((out[:, :noma, 1] - 3).clip(None, 2))

        # NOMA users' SNRs per unit of AirFL power and noise, by back-substitution.
        ratios = [zero[:, 0]] * noma
        for _ in range(3 if scenario.sic_residue else 1):
            for n in reversed(range(noma)):
                floor = 1 + sum(ratios[n + 1 :]) + scenario.sic_residue * sum(ratios[:n])
                ratios[n] = self._targets[n] * margins[:, n] * floor
        ratio = xp.stack(ratios, -1)
        gain = xp.exp(log_gain.clip(_NO_GAIN, None))

        # No round but the last may drain a user, and only the least level may outrun the pace.
        rounds_left = (view.time_left * scenario.rounds).clip(1, None)
        energy = view.energy.clip(0, None) * self._average * scenario.rounds
        limit = xp.minimum(self._peak + zero, energy / xp.sqrt(rounds_left))
        paced = xp.minimum(limit, _PACE * energy / rounds_left) * gain
        noma_afforded = (xp.amin(paced[:, :noma] / (ratio + 1e-9), -1) - 1) / airfl
        airfl_afforded = xp.amin(xp.minimum(1.5 * limit * gain, 2 * paced)[:, noma:], -1)
        top = xp.minimum(noma_afforded, airfl_afforded).clip(self._least, None)
        height = (0.5 + 0.52 * xp.tanh(out[..., 0].mean(-1))).clip(0, 1)
        level = (self._least * (top / self._least) ** height)[:, None]
        arrivals = xp.minimum(level + zero, limit * gain)[:, noma:]
        received = xp.concatenate([ratio * (arrivals.sum(-1)[:, None] + 1), arrivals], -1)
        return xp.minimum(received / gain, limit)

    def encode(self, surface: Surface, power: Values) -> Values:
        xp = self._xp
        phase = xp.arctan2(surface.phasor[:, 1], surface.phasor[:, 0]) / math.pi
        modes = 2 * self._detach(surface.reflects) - 1
        return xp.concatenate([2 * (power / self._peak + 1e-24) ** 0.25 - 1, modes, phase], -1)

    def action(self, weights: Mapping[str, Values], observation: Values) -> Values:
        view = self.view(observation)
        surface = self.surface(weights, view)
        return self.encode(surface, self.power(weights, view, surface.log_size))
