"""Drawing a round: the geometry, the surface, the rates, the bound, and any supply."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from star_env.channels.geometry import DISC_Y
from star_env.physics.state import State
from star_env.plumbing.arrays import Array, Complexes, Records
from star_env.scenario import Scenario

_BLUE = "#0072b2"
_ORANGE = "#e69f00"
_GREEN = "#009e73"
_RED = "#d55e00"
_PURPLE = "#cc79a7"
_MARGINS = {
    "left": 0.08,
    "right": 0.97,
    "top": 0.88,
    "bottom": 0.09,
    "hspace": 0.45,
    "wspace": 0.28,
}


def _blank(axes: Axes, reason: str) -> None:
    axes.text(0.5, 0.5, reason, ha="center")
    axes.set_axis_off()


def _stacked(axes: Axes, held: Array, coming: Array, name: str) -> None:
    index = np.arange(len(held))
    axes.bar(index, held, 0.6, color=_BLUE, label="held")
    axes.bar(index, coming, 0.6, bottom=held, color=_ORANGE, label=f"coming {name}")
    axes.axhline(1, color="k", linestyle="--", linewidth=1)
    axes.set_ylim(0, 1.55)
    axes.locator_params(axis="x", integer=True)
    axes.legend(loc="upper center", ncols=2, fontsize="small")


class Renderer:
    """Draws into an image, or into a window if matplotlib has a backend that shows one."""

    def __init__(self, scenario: Scenario, window: bool) -> None:
        self._scenario = scenario
        self._window = window
        supplies = bool(scenario.battery_rounds) + bool(scenario.buffer)
        size = 8, 8 if supplies else 5.6
        if window:
            from matplotlib import pyplot

            self._figure = pyplot.figure(figsize=size, dpi=100)
            if self._figure.canvas.required_interactive_framework:
                self._figure.show()
        else:
            self._figure = Figure(figsize=size, dpi=100)
            self._canvas = FigureCanvasAgg(self._figure)
        self._axes = self._figure.subplots(3 if supplies else 2, 2, gridspec_kw=_MARGINS).ravel()
        if supplies == 1:
            self._axes[-1].set_visible(False)

    def draw(self, state: State, bounds: Sequence[Any] | Array, row: int = 0) -> Array | None:
        """Draw episode `row`. `bounds` has (Υ, Υ*) for each round so far."""
        episode = state.episodes[row]
        users = state.users[row]
        for axes in self._axes:
            axes.clear()
        self._geometry(self._axes[0], users)
        self._surface(self._axes[1], state.coefficients[row, :, :-1] * bool(episode["played"]))
        self._rates(self._axes[2], users[: self._scenario.noma_users])
        self._bound(self._axes[3], np.array(bounds))
        spare = iter(self._axes[4:])
        supply = state.supply[row]
        if self._scenario.battery_rounds:
            self._batteries(next(spare), users, supply)
        if self._scenario.buffer:
            self._queues(next(spare), supply[: self._scenario.noma_users], self._scenario.buffer)
        broken = [name for name in ("qos", "mse", "order") if episode[f"{name}_cost"] > 1e-4]
        verdict = f"violates {', '.join(broken)}" if broken else "feasible"
        title = f"Round {episode['played']} of {self._scenario.rounds}"
        self._figure.suptitle(f"{title}: {verdict}" if episode["played"] else title)
        if self._window:
            self._figure.canvas.draw_idle()
            self._figure.canvas.flush_events()
            return None
        self._canvas.draw()
        return np.array(self._canvas.buffer_rgba())[..., :3].copy()

    def _geometry(self, axes: Axes, users: Records) -> None:
        scenario = self._scenario
        if not scenario.drawn:
            _blank(axes, "Your own channels have no positions.")
            return
        angles = np.linspace(0, 2 * np.pi, 90)
        radius = scenario.user_radius
        base_x, base_y = scenario.bs_position
        axes.plot(DISC_Y + radius * np.sin(angles), radius * np.cos(angles), color="0.85")
        axes.axvline(scenario.surface_y, color="0.3", linewidth=1, linestyle=":")
        axes.plot([scenario.surface_y], [0], "|", color="0.2", markersize=14, markeredgewidth=4)
        for own, marker, colour, label in (
            (users[: scenario.noma_users], "o", _GREEN, "NOMA"),
            (users[scenario.noma_users :], "s", _PURPLE, "AirFL"),
        ):
            if len(own):
                axes.plot(own["y"], own["x"], marker, color=colour, markersize=4, label=label)
        axes.plot([base_y], [base_x], "^", color="k", markersize=9)
        for name, place, rise in (
            ("base station", (base_y, base_x), 9),
            ("surface", (scenario.surface_y, 0), 28),
        ):
            axes.annotate(
                name,
                place,
                xytext=(-8, rise),
                textcoords="offset points",
                fontsize="small",
                backgroundcolor="w",
            )
        axes.set(title="From above", xlabel="y (m)", ylabel="x (m)")
        axes.margins(0.12)
        axes.set_aspect("equal", adjustable="datalim")
        axes.legend(loc="lower left", ncols=2, fontsize="small")

    def _surface(self, axes: Axes, coefficients: Complexes) -> None:
        size = min(40, 1500 / (coefficients.shape[1] + 1) + 2)
        for side, label, colour, marker in (
            (1, "reflects", _BLUE, "<"),
            (0, "transmits", _ORANGE, ">"),
        ):
            active = np.flatnonzero(coefficients[side])
            values = coefficients[side, active]
            axes.scatter(
                active, np.angle(values), size * np.abs(values) ** 2, colour, marker=marker
            )
            axes.plot([], [], marker, color=colour, label=label)
        axes.set(title="Mode and phase", xlabel="Element", ylim=(-3.5, 5))
        axes.set_yticks([-np.pi, 0, np.pi], ["−π", "0", "π"])
        axes.locator_params(axis="x", integer=True)
        axes.legend(loc="upper center", ncols=2, fontsize="small")

    def _rates(self, axes: Axes, users: Records) -> None:
        if not len(users):
            _blank(axes, "There are no NOMA users.")
            return
        index = np.arange(len(users))
        met = users["rate"] >= users["min_rate"] * (1 - 1e-4)
        queued = bool(self._scenario.buffer)  # A rate may then be anything.
        axes.bar(index, users["rate"], 0.6, color=np.where(met | queued, _GREEN, _RED))
        axes.hlines(
            users["min_rate"],
            index - 0.5,
            index + 0.5,
            "k",
            "dashed",
            label="mean arrivals" if queued else "minimum",
        )
        top = 1.35 * max(users["rate"].max(), users["min_rate"].max(), 0.1)
        axes.set(title="Rates", xlabel="NOMA user", ylabel="bit/s/Hz", ylim=(0, top))
        axes.locator_params(axis="x", integer=True)
        axes.legend(loc="upper right", fontsize="small")

    def _bound(self, axes: Axes, bounds: Array) -> None:
        if not self._scenario.airfl_users:
            _blank(axes, "There are no AirFL users, so nothing is learned.")
            return
        axes.semilogy(bounds[:, 0], color=_BLUE, label="over this uplink")
        axes.semilogy(bounds[:, 1], "k--", linewidth=1, label="noise-free")
        title = rf"Bound $\Upsilon$, {bounds[-1, 0] / bounds[-1, 1]:.3f} × noise-free"
        axes.set_title(title, math_fontfamily="cm")  # In a font without serifs, Υ reads as Y.
        axes.set(xlabel="Round", xlim=(0, self._scenario.rounds))
        axes.legend(loc="upper right", fontsize="small")

    def _batteries(self, axes: Axes, users: Records, supply: Records) -> None:
        _stacked(
            axes, users["energy"] / users["budget"], supply["harvest"] / users["budget"], "harvest"
        )
        axes.set(title="Batteries", xlabel="User", ylabel="Share")

    def _queues(self, axes: Axes, supply: Records, buffer: float) -> None:
        _stacked(axes, supply["queue"] / buffer, supply["arrivals"] / buffer, "arrivals")
        axes.set(title="Queues", xlabel="NOMA user", ylabel="Share of the buffer")

    def close(self) -> None:
        if self._window:
            from matplotlib import pyplot

            pyplot.close(self._figure)
