"""The network, written once for two array libraries: torch trains it and numpy plays it.

At an optimum, an element's phase is that of Σ w[u]·h̄[u]·conj(cascade[u, m]) over the users on
its side. Each layer reads the users' present gains, emits the weights w, and adds that sum to a
field from which modes and phases follow. No weight belongs to an element or to a user, so one
network serves any M, N and K. A second small network then sets the level and the SINR margins.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from baselines.fast.surface import ideal_worth
from star_env import Scenario
from star_env.levels import least_level, needs, sinr_targets

Values = Any
"""A numpy array or a torch tensor."""

LAYERS, SOFT_LAYERS = 24, 14
MEMORY, WIDTH = 24, 64
_PACE = 1.1  # The most that a round may spend, over an even share of the energy left.
_FEATURES, _POWER_FEATURES = 14, 10

SHAPES = {
    "surface.in": (_FEATURES + 4 * MEMORY, WIDTH),
    "surface.layer_bias": (LAYERS, WIDTH),
    "surface.out": (WIDTH, MEMORY + 2),
    "surface.direct": (8, 1),
    "surface.layer_scales": (LAYERS, 2),
    "power.in": (_POWER_FEATURES, WIDTH // 2),
    "power.pool": (WIDTH // 2, WIDTH // 2),
    "power.middle": (WIDTH // 2, WIDTH // 2),
    "power.out": (WIDTH // 2, 2),
}


class View(NamedTuple):
    """A batch of observations, taken apart."""

    links: Values  # [B, U, M + 1, 2], each user's of unit norm
    log_norm: Values  # [B, U], log SNR per watt of that norm
    side: Values  # [B, U], ±1
    energy: Values  # [B, U], share left
    time_left: Values  # [B, 1]
    log_ratio: Values  # [B, 1]


class Surface(NamedTuple):
    reflects: Values  # [B, M], 0 or 1
    phasor: Values  # [B, 2, M], cosine and sine
    log_size: Values  # [B, U], log |h̄|² over the squared norm of the user's links


def _readings(before: Values, noma: int) -> Values:
    """What each layer reads of a user, as a linear map [U + 2, U·8].

    It maps the log gains, the worst load and the strongest AirFL gain to: how far the user is
    from being the bottleneck, and its room in the order above and below (each coarse and fine);
    its own gain; and the worst load. `Forward` adds the constant parts.
    """
    users = len(before)
    pick = np.eye(users + 2)
    gain, worst, strongest = pick[:users], pick[users], pick[users + 1]
    behind = -gain - worst
    above = before @ gain - gain * before.sum(axis=1, keepdims=True)
    below = np.vstack(
        [gain[: noma - 1] - gain[1:noma], gain[noma - 1] - strongest, 0 * gain[noma:]]
    )
    columns = [
        behind / 3,
        behind * 4,
        above / 2,
        above * 8,
        below / 2,
        below * 8,
        gain / 4,
        0 * gain + worst / 4,
    ]
    return np.stack(columns, axis=1).reshape(-1, users + 2).T


class Backend(NamedTuple):
    """What differs between the array libraries. `detach` and `tamer` change gradients only."""

    xp: Any
    convert: Callable[[Any], Values]
    relu: Callable[[Values], Values]
    detach: Callable[[Values], Values]
    tamer: Callable[[], Callable[[Values], Values]]


NUMPY = Backend(
    np,
    lambda x: np.asarray(x, np.float32),
    lambda x: np.maximum(x, 0),
    np.asarray,
    lambda: np.asarray,
)


class Forward:
    """The network's computation on one scenario."""

    def __init__(self, backend: Backend, scenario: Scenario) -> None:
        self._xp, convert, self._relu, self._detach, self._tamer = backend
        self._scenario = scenario
        users, noma = scenario.users, scenario.noma_users
        index = np.arange(users)
        before = np.eye(users)[np.minimum(index, noma) - 1] * (index > 0)[:, None]
        after = before.T / np.maximum(before.sum(axis=0), 1)[:, None]
        self._neighbours = convert(np.vstack([before, after]))
        self._readings = convert(_readings(before, noma))
        self._is_noma, self._is_first = convert(index < noma), convert(index == 0)
        self._log_need = convert(np.log(needs(scenario) / scenario.peak_power + 1e-9))
        self._peak, self._average = convert(scenario.peak_power), convert(scenario.average_power)
        self._log_average = convert(np.log(scenario.average_power))
        self._targets, self._least = sinr_targets(scenario).tolist(), least_level(scenario) * 1.01
        worth = ideal_worth(scenario)
        self._urgency = convert(np.maximum(np.log10(worth / worth.max()) / 2 + 1, -1))
        self._quarter_turn = convert([[0, 0.3], [-0.3, 0]])
        self._sides = convert([[-1], [1]])

    def view(self, observation: Values) -> View:
        users, columns = self._scenario.users, self._scenario.elements + 1
        size = 2 * users * columns
        level, side, energy = (
            observation[:, size + i * users : size + (i + 1) * users] for i in range(3)
        )
        return View(
            observation[:, :size].reshape(-1, users, columns, 2) / math.sqrt(columns),
            (level + 1) * math.log(100) + math.log(columns) - self._log_average,
            side,
            energy,
            observation[:, -2:-1],
            observation[:, -1:],
        )

    def _round_urgency(self, view: View) -> Values:
        rounds = self._scenario.rounds
        played = self._xp.clip(self._xp.round((1 - view.time_left) * rounds), 0, rounds - 1)
        return self._urgency[self._xp.asarray(played, dtype=self._xp.int64)]

    def _pace(self, view: View) -> Values:
        """Positive if a user has more energy than an even spending would leave."""
        return self._xp.tanh(self._xp.log((view.energy + 1e-3) / (view.time_left + 1e-3)))

    def _paths(self, view: View, on_side: Values) -> Values:
        """[B, 2U, 4M]: a real matrix that maps both sides' coefficients to all h̄."""
        xp = self._xp
        batch, users, columns, _ = view.links.shape
        real, imaginary = view.links[:, :, None, :-1, 0], view.links[:, :, None, :-1, 1]
        product = xp.stack(
            [xp.concatenate([real, -imaginary], 2), xp.concatenate([imaginary, real], 2)], 2
        )
        sided = product[:, :, :, None] * on_side[:, :, None, :, None, None]
        return sided.reshape(batch, 2 * users, 4 * (columns - 1))

    def surface(self, weights: Mapping[str, Values], view: View) -> Surface:
        xp, noma = self._xp, self._scenario.noma_users
        batch, users, columns, _ = view.links.shape
        zero, on_side = 0 * view.side, xp.stack([1 - view.side, 1 + view.side], -1) / 2
        paths, direct = self._paths(view, on_side), view.links[:, :, -1]

        # A user hears the memory of those on its side, and of its neighbours in the order.
        same_side = on_side @ on_side.swapaxes(1, 2)
        crowd = same_side.sum(-1)
        hearing = xp.concatenate(
            [same_side / crowd[..., None], self._neighbours + 0 * crowd[:, :1, None]], 1
        )
        hearing = hearing.reshape(batch, 3, users, users).swapaxes(1, 2).reshape(batch, -1, users)

        reach = xp.log(xp.sqrt((view.links[:, :, :-1] ** 2).sum(-1) + 1e-12).sum(-1) + 1e-2)
        need = self._log_need + zero
        free_above, free_below = 9 * self._is_first + zero, 9 * (1 - self._is_noma) + zero
        offsets = xp.stack(
            [
                need / 3,
                need * 4,
                *[free_above] * 2,
                *[free_below] * 2,
                -view.log_norm / 4 - reach / 2,
                zero + 1.25,
            ],
            -1,
        )
        direct_share = xp.sqrt((direct**2).sum(-1) + 1e-12)
        fixed = [self._is_noma + zero, self._is_first + zero, crowd / users, direct_share]
        fixed += [self._round_urgency(view) + zero, self._pace(view)]
        first, rest = weights["surface.in"][: len(fixed)], weights["surface.in"][len(fixed) :]
        constant = xp.stack(fixed, -1) @ first

        # The first field aligns each element with the direct links of the users on its side.
        field = 0.3 * (direct / direct_share[..., None] + 1e-2).reshape(batch, 1, -1) @ paths
        memory = zero[..., None] + 0 * weights["surface.out"][0, :MEMORY]
        scales, tame = xp.exp(weights["surface.layer_scales"]), self._tamer()
        for layer in range(LAYERS + 1):
            sided = field.reshape(batch, 2, 2, columns - 1)
            strength = xp.sqrt(
                (sided * sided).sum(2) + (1e-4 / columns if layer < LAYERS else 1e-20)
            )
            if layer <= SOFT_LAYERS:
                lead = (strength[:, 1:] - strength[:, :1]) * self._sides
                serving = 0.5 + 0.5 * xp.tanh(
                    lead * (scales[layer, 0] * (1 + layer / 4) * math.sqrt(columns))
                )
            if layer == SOFT_LAYERS:  # From here on the modes are real, and the phases fit to them.
                serving = serving - self._detach(serving) + ((lead[:, 1:] > 0) == (self._sides > 0))
            coefficients = sided * (serving / strength)[:, :, None]
            combined = direct + (paths @ coefficients.reshape(batch, -1, 1)).reshape(
                batch, users, 2
            )
            size = (combined * combined).sum(-1) + 1e-9
            log_size = xp.log(size)
            if layer == LAYERS:
                break

            gain = log_size + view.log_norm
            extremes = (
                xp.amax(self._log_need - gain, -1)[:, None],
                xp.amax(gain[:, noma:], -1)[:, None],
            )
            readings = xp.concatenate([gain, *extremes], -1) @ self._readings
            seen = xp.tanh(readings.reshape(batch, users, -1) + offsets)
            heard = (hearing @ memory).reshape(batch, users, -1)
            inputs = xp.concatenate([seen, memory, heard], -1)
            hidden = self._relu(inputs @ rest + constant + weights["surface.layer_bias"][layer])
            out = xp.tanh(hidden @ weights["surface.out"])
            memory = 0.8 * memory + 0.4 * out[..., :MEMORY]

            along = out[..., -2:-1] + seen @ weights["surface.direct"] + 0.3
            push = combined * along + (combined @ self._quarter_turn) * out[..., -1:]
            push = push * (scales[layer, 1] / xp.sqrt(size + 1e-2))[..., None]
            field = tame(field + push.reshape(batch, 1, -1) @ paths)
        return Surface(serving[:, 1], coefficients.sum(1), log_size)

    def power(self, weights: Mapping[str, Values], view: View, log_size: Values) -> Values:
        """Watts [B, U]: the AirFL users at one level, and the NOMA users at their margins."""
        xp, scenario = self._xp, self._scenario
        noma, airfl, zero = scenario.noma_users, scenario.airfl_users, 0 * log_size
        log_gain = log_size + view.log_norm
        load = self._log_need - log_gain
        worst = xp.amax(load, -1)[:, None]
        features = [
            self._is_noma,
            self._is_first,
            xp.tanh((load - worst) / 3),
            xp.tanh(log_size / 4),
            self._pace(view),
        ]
        features += [
            xp.tanh((worst + 5) / 4),
            self._round_urgency(view),
            view.time_left,
            xp.tanh(view.log_ratio),
            1,
        ]
        hidden = self._relu(
            xp.stack([feature + zero for feature in features], -1) @ weights["power.in"]
        )
        pooled = xp.amax(hidden, 1)[:, None] @ weights["power.pool"]
        out = self._relu(hidden @ weights["power.middle"] + pooled) @ weights["power.out"]
        margins = 1.001 + xp.exp((out[:, :noma, 1] - 3).clip(None, 2))

        # NOMA users' SNRs per unit of AirFL power and noise, by back-substitution.
        ratios = [zero[:, 0]] * noma
        for _ in range(3 if scenario.sic_residue else 1):
            for n in reversed(range(noma)):
                floor = 1 + sum(ratios[n + 1 :]) + scenario.sic_residue * sum(ratios[:n])
                ratios[n] = self._targets[n] * margins[:, n] * floor
        ratio, gain = xp.stack(ratios, -1), xp.exp(log_gain)

        # No round but the last may drain a user, and only the least level may outrun the pace.
        rounds_left = (view.time_left * scenario.rounds).clip(1, None)
        energy = view.energy.clip(0, None) * self._average * scenario.rounds
        limit = xp.minimum(self._peak + zero, energy / xp.sqrt(rounds_left))
        paced = xp.minimum(limit, _PACE * energy / rounds_left) * gain
        afforded = (xp.amin(paced[:, :noma] / (ratio + 1e-9), -1) - 1) / airfl
        top = xp.minimum(
            afforded, xp.amin(xp.minimum(1.5 * limit * gain, 2 * paced)[:, noma:], -1)
        ).clip(self._least, None)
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
