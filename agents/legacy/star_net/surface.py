"""The surface network: a feedback loop on the users' gains, unrolled into layers.

At an optimum, an element's phase is that of Σ w[u]·h̄[u]·conj(cascade[u, m]) over the users on
its side. Each layer reads the users' present gains, emits the weights w, and adds that sum to a
field from which modes and phases follow. The first weights already form a feedback rule that meets
the order in most rounds. Saved weights depend on every number in this file.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from agents.legacy.star_net.shapes import (
    LAYERS,
    MEMORY,
    SOFT_LAYERS,
    Backend,
    Surface,
    Values,
    View,
)
from star_env import Scenario

# Each reading is divided by a span for a tanh. A coarse one tells far from near, and a fine one
# which side of a limit a user is on.
_LOAD_COARSE, _LOAD_FINE = 3, 1 / 4
_ORDER_COARSE, _ORDER_FINE = 2, 1 / 8
_GAIN_SPAN = 4
_UNLIMITED = 9  # Saturates the tanh of a user who has no neighbour in the order.
_TYPICAL_LOAD = -5  # The log of 1 / level in a good round, which should read as 0.

_FIRST_FIELD = 0.3  # As strong as one layer's push, so that the layers can overrule it.
_BASE_PUSH = 0.3  # With all outputs at 0, every user is pushed up.
_MOST_TURN = 0.3  # A push across h̄ only turns it, and is kept weaker than one along it.
_MEMORY_KEPT, _MEMORY_ADDED = 0.8, 0.4  # About five layers are remembered.
_HARDENING = 1 / 4  # How much sharper the soft modes get with each layer.
_FADED = 1e-2  # A link this far below the user's others has no useful phase.
_SOFT_FIELD = 1e-4  # Below this a field leaves its element weak, which keeps gradients finite.


def _readings(before: Values, noma: int) -> Values:
    """What each layer reads of a user, as a linear map [U + 2, U·8].

    It maps the log gains, the worst load and the strongest AirFL gain to: how far the user is
    from being the bottleneck, and its room in the order above and below (each coarse and fine);
    its own gain; and the worst load. `_offsets` has the constant parts.
    """
    users = len(before)
    pick = np.eye(users + 2)
    gain = pick[:users]
    worst, strongest = pick[users:]
    behind = -gain - worst
    above = before @ gain - gain * before.sum(axis=1, keepdims=True)
    below = np.vstack(
        [gain[: noma - 1] - gain[1:noma], gain[noma - 1] - strongest, 0 * gain[noma:]]
    )
    columns = [
        behind / _LOAD_COARSE,
        behind / _LOAD_FINE,
        above / _ORDER_COARSE,
        above / _ORDER_FINE,
        below / _ORDER_COARSE,
        below / _ORDER_FINE,
        gain / _GAIN_SPAN,
        0 * gain + worst / _GAIN_SPAN,
    ]
    return np.stack(columns, axis=1).reshape(-1, users + 2).T


class _Round(NamedTuple):
    """What all layers of a round share."""

    paths: Values  # [B, 2U, 4M], from both sides' coefficients to all h̄
    direct: Values  # [B, U, 2]
    log_norm: Values  # [B, U]
    hearing: Values  # [B, 3U, U]
    offsets: Values  # [B, U, 8]
    constant: Values  # [B, U, WIDTH], the hidden layer's input from what no layer changes
    changing: Values  # The rows of "surface.in" for the rest


class FeedbackLayers:
    """`log_need` [U] is the log of the SNR per watt that a unit of level takes."""

    def __init__(self, backend: Backend, scenario: Scenario, log_need: Values) -> None:
        self._xp, convert, self._relu, self._detach, self._limiter = backend
        self._noma = scenario.noma_users
        self._log_need = log_need
        self._columns = scenario.elements + 1
        index = np.arange(scenario.users)
        before = np.eye(scenario.users)[np.minimum(index, self._noma) - 1] * (index > 0)[:, None]
        after = before.T / np.maximum(before.sum(axis=0), 1)[:, None]
        self._neighbours = convert(np.vstack([before, after]))
        self._readings = convert(_readings(before, self._noma))
        self.is_noma = convert(index < self._noma)
        self.is_first = convert(index == 0)
        self._quarter_turn = convert([[0, _MOST_TURN], [-_MOST_TURN, 0]])
        self._sides = convert([[-1], [1]])

    def __call__(
        self, weights: Mapping[str, Values], view: View, urgency: Values, pace: Values
    ) -> Surface:
        xp = self._xp
        now = self._round(weights, view, urgency, pace)
        field = self._first_field(now)
        memory = 0 * view.side[..., None] + 0 * weights["surface.out"][0, :MEMORY]
        scales = xp.exp(weights["surface.layer_scales"])
        limited = self._limiter()
        for layer in range(LAYERS + 1):
            sided, strength = self._by_side(field, layer)
            if layer <= SOFT_LAYERS:
                serving = self._modes(strength, scales[layer, 0], layer)
            coefficients = sided * (serving / strength)[:, :, None]
            combined, size = self._combined(now, coefficients)
            if layer == LAYERS:
                break
            seen = self._read(now, xp.log(size))
            out = self._think(weights, layer, now, seen, memory)
            memory = _MEMORY_KEPT * memory + _MEMORY_ADDED * out[..., :MEMORY]
            push = self._push(weights, seen, out, combined)
            push = push * (scales[layer, 1] / xp.sqrt(size + _FADED))[..., None]
            field = limited(field + push.reshape(len(push), 1, -1) @ now.paths)
        return Surface(serving[:, 1], coefficients.sum(1), xp.log(size))

    def _round(
        self, weights: Mapping[str, Values], view: View, urgency: Values, pace: Values
    ) -> _Round:
        xp = self._xp
        zero = 0 * view.side
        direct = view.links[:, :, -1]
        on_side = xp.stack([1 - view.side, 1 + view.side], -1) / 2
        same_side = on_side @ on_side.swapaxes(1, 2)
        crowd = same_side.sum(-1)
        fixed = [self.is_noma + zero, self.is_first + zero, crowd / zero.shape[1]]
        fixed += [self._length(direct), urgency + zero, pace]
        return _Round(
            self._paths(view, on_side),
            direct,
            view.log_norm,
            self._hearing(same_side / crowd[..., None]),
            self._offsets(view),
            xp.stack(fixed, -1) @ weights["surface.in"][: len(fixed)],
            weights["surface.in"][len(fixed) :],
        )

    def _length(self, pairs: Values) -> Values:
        return self._xp.sqrt((pairs**2).sum(-1) + 1e-12)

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

    def _hearing(self, side_mean: Values) -> Values:
        """A user hears the memory of those on its side, and of its neighbours in the order."""
        batch, users, _ = side_mean.shape
        hearing = self._xp.concatenate([side_mean, self._neighbours + 0 * side_mean[:, :1, :1]], 1)
        return hearing.reshape(batch, 3, users, users).swapaxes(1, 2).reshape(batch, -1, users)

    def _offsets(self, view: View) -> Values:
        """The constant parts of `_readings`."""
        xp = self._xp
        zero = 0 * view.side
        log_reach = 2 * xp.log(self._length(view.links[:, :, :-1]).sum(-1) + _FADED)
        need = self._log_need + zero
        offsets = [need / _LOAD_COARSE, need / _LOAD_FINE]
        offsets += [_UNLIMITED * self.is_first + zero] * 2
        offsets += [_UNLIMITED * (1 - self.is_noma) + zero] * 2
        offsets += [-(view.log_norm + log_reach) / _GAIN_SPAN, zero - _TYPICAL_LOAD / _GAIN_SPAN]
        return xp.stack(offsets, -1)

    def _first_field(self, now: _Round) -> Values:
        """Align each element with the direct links of the users on its side."""
        along = now.direct / self._length(now.direct)[..., None] + _FADED
        return _FIRST_FIELD * along.reshape(len(along), 1, -1) @ now.paths

    def _by_side(self, field: Values, layer: int) -> tuple[Values, Values]:
        """The field as a plane vector for each side and element [B, 2, 2, M], and its length."""
        sided = field.reshape(len(field), 2, 2, self._columns - 1)
        least = _SOFT_FIELD / self._columns if layer < LAYERS else 1e-20
        return sided, self._xp.sqrt((sided * sided).sum(2) + least)

    def _modes(self, strength: Values, sharpness: Values, layer: int) -> Values:
        """[B, 2, M] how much each element serves each side: more where its field is stronger."""
        lead = (strength[:, 1:] - strength[:, :1]) * self._sides
        sharpness = sharpness * (1 + layer * _HARDENING) * math.sqrt(self._columns)
        serving = 0.5 + 0.5 * self._xp.tanh(lead * sharpness)
        if layer < SOFT_LAYERS:
            return serving
        # From here on the modes are real, and the phases fit to them.
        return serving - self._detach(serving) + ((lead[:, 1:] > 0) == (self._sides > 0))

    def _combined(self, now: _Round, coefficients: Values) -> tuple[Values, Values]:
        """h̄ [B, U, 2] and |h̄|² [B, U]."""
        through = now.paths @ coefficients.reshape(len(coefficients), -1, 1)
        combined = now.direct + through.reshape(now.direct.shape)
        return combined, (combined * combined).sum(-1) + 1e-9

    def _read(self, now: _Round, log_size: Values) -> Values:
        """[B, U, 8] how each user stands under the present surface."""
        xp = self._xp
        gain = log_size + now.log_norm
        worst_load = xp.amax(self._log_need - gain, -1)[:, None]
        strongest_airfl = xp.amax(gain[:, self._noma :], -1)[:, None]
        readings = xp.concatenate([gain, worst_load, strongest_airfl], -1) @ self._readings
        return xp.tanh(readings.reshape(now.offsets.shape) + now.offsets)

    def _think(
        self, weights: Mapping[str, Values], layer: int, now: _Round, seen: Values, memory: Values
    ) -> Values:
        """The small network that all users share. Returns [B, U, MEMORY + 2]."""
        heard = (now.hearing @ memory).reshape(*memory.shape[:2], -1)
        inputs = self._xp.concatenate([seen, memory, heard], -1)
        hidden = inputs @ now.changing + now.constant + weights["surface.layer_bias"][layer]
        return self._xp.tanh(self._relu(hidden) @ weights["surface.out"])

    def _push(
        self, weights: Mapping[str, Values], seen: Values, out: Values, combined: Values
    ) -> Values:
        """w·h̄ [B, U, 2]: a part along h̄, which changes the gain, and a part across it."""
        along = out[..., -2:-1] + seen @ weights["surface.direct"] + _BASE_PUSH
        return combined * along + (combined @ self._quarter_turn) * out[..., -1:]
