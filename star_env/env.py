"""The Gymnasium environment."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from star_env.allocation import Allocation, to_action, to_allocation
from star_env.cautions import caution, caution_about_options
from star_env.channels.episodes import place_of
from star_env.channels.record import Channels
from star_env.physics.state import REPORTED
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array, Floats
from star_env.plumbing.seeds import check_seed, draw_key
from star_env.scenario import Scenario
from star_env.simulator import Simulator

if TYPE_CHECKING:
    from star_env.render import Renderer


class StarAirFLEnv(gym.Env[Floats, Array]):
    """A STAR-RIS serves N NOMA users and K AirFL users on one uplink. A step is one FL round.

    - Action (`control="full"`): U + 2M entries in [-1, 1]; entries outside are clipped. U powers,
      peak · ((x + 1) / 2)⁴ watts; M modes, reflecting if x > 0; M phases, π · x.
    - Observation: the coming round's channels, the users' sides, the energy and time left, and
      log(Υ / Υ*). `read_observation` gives it in physical units.
    - Reward: the fall of log Υ, less that of noise-free FL's log Υ*, less penalties for QoS, MSE
      and decoding order. A return of 0 is noise-free FL. An `objective` adds its value.
    - Start: users are placed at random with T · P̄ of energy each, and the model is untrained.
    - End: `terminated` after T rounds.
    - Arguments: `render_mode`, and the keywords of `Scenario`.
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(self, render_mode: str | None = None, **keywords: Any) -> None:
        if render_mode is not None:
            render_mode = checks.choice("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        scenario = Scenario.from_keywords(keywords)
        caution(scenario)
        self._renderer: Renderer | None = None
        self._next: Simulator | None = None
        self._bounds: list[tuple[float, float]] = []
        self.tried_actions = 0
        self._use(Simulator(scenario, 1))
        self.action_space = self._simulator.control.action_space
        self.observation_space = self._simulator.control.observation_space
        self._action_shape = self.action_space.shape

    def _use(self, simulator: Simulator) -> None:
        """The views are kept, for slicing anew in each step would add a tenth to its time."""
        episodes = simulator.state.episodes
        users = simulator.state.users[0]
        extras = simulator.extras().items()
        self._simulator = simulator
        self._views = (
            episodes.view(float)[: len(REPORTED) + 1],
            episodes["feasible"],
            users["rate"][: simulator.scenario.noma_users],
            users["power"],
            simulator.control.observation[0],
            [(name, view.item if view.ndim == 1 else view[0].copy) for name, view in extras],
        )

    @property
    def scenario(self) -> Scenario:
        """The scenario being played. One that is assigned takes its place at the next reset."""
        return self._simulator.scenario

    @scenario.setter
    def scenario(self, scenario: Scenario) -> None:
        self._next = self._simulator.successor(scenario)
        caution(scenario)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        """`options={"episode": i}` picks an episode of the channel file; else the seed does."""
        caution_about_options(options, "episode")
        playable = (self._next or self._simulator).process.file_episodes
        place = place_of(options["episode"], playable) if options and "episode" in options else None
        super().reset(seed=None if seed is None else check_seed(seed))
        key = draw_key(self.np_random)
        if place is not None:
            key += place - key % len(playable)
        if self._next:
            self.close()
            self._use(self._next)
            self._next = None
        self._simulator.reset([key])
        self._bounds.clear()
        observation, _, info = self._report()
        return observation, info

    def step(self, action: Array) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        if (
            type(action) is not np.ndarray
            or action.shape != self._action_shape
            or action.dtype.kind != "f"
        ):
            action = checks.finite_array("action", action, self._action_shape or ())
        self._simulator.load(action)
        terminated = self._simulator.play()
        observation, reward, info = self._report()
        return observation, reward, terminated, False, info

    def try_actions(self, actions: Array) -> tuple[Floats, dict[str, Any]]:
        """What each of the actions [B, entries] would earn in the coming round. Nothing changes.

        It takes the channels as the policy knows them, and leaves out the learning task. So `info`
        has no "loss", and under `reward="loss"` the bound's reward stands in. `tried_actions`
        counts the actions.

        Returns:
            The rewards [B], and each entry of `info` with a leading B axis.
        """
        rewards, infos = self._simulator.try_actions(0, actions)
        self.tried_actions += len(rewards)
        return rewards, infos

    def _report(self) -> tuple[Floats, float, dict[str, Any]]:
        floats, feasible, rates, power, observation, extras = self._views
        bound, ideal, mse, cost, qos, mse_cost, order, loss, reward = floats.tolist()
        info = {
            "bound": bound,
            "ideal_bound": ideal,
            "mse": mse,
            "cost": cost,
            "qos_cost": qos,
            "mse_cost": mse_cost,
            "order_cost": order,
            "loss": loss,
            "feasible": feasible.item(),
            "rates": rates.copy(),
            "power": power.copy(),
        }
        for name, read in extras:
            info[name] = read()
        if self.render_mode:
            self._bounds.append((bound, ideal))
            if self.render_mode == "human":
                self.render()
        return observation.copy(), reward, info

    @property
    def channels(self) -> Channels:
        """The coming round's channels as a policy may know them; estimates if `csi_error` > 0."""
        return self._simulator.channels(0)

    @property
    def allocation(self) -> Allocation:
        """What the last step applied, under any control, in watts as sent, modes and radians."""
        return self._simulator.allocation(0)

    @property
    def model(self) -> Any:
        """A copy of the global model, which is the linear task's weights or a torch module."""
        return self._simulator.model(0)

    def episode_channels(self, true: bool = False) -> Channels:
        """The channels of all T rounds. `true` gives those behind the estimates."""
        return self._simulator.episode_channels(0, true)

    def to_action(self, allocation: Allocation) -> Floats:
        """The action that carries out an allocation in watts, modes and radians."""
        return to_action(self._full_scenario(), allocation)

    def to_allocation(self, action: Array) -> Allocation:
        """What an action asks for, in watts, modes and radians."""
        return to_allocation(self._full_scenario(), action)

    def _full_scenario(self) -> Scenario:
        if self.scenario.control != "full":
            raise ValueError(f"Allocations need control='full', not {self.scenario.control!r}.")
        return self.scenario

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn("Pass render_mode='rgb_array' or 'human' to gym.make to render.")
            return None
        self._simulator.require_reset()
        if self._renderer is None:
            from star_env.render import Renderer

            self._renderer = Renderer(self.scenario, window=self.render_mode == "human")
        return self._renderer.draw(self._simulator.played(), self._bounds)

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()
            self._renderer = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_renderer": None, "_views": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._use(self._simulator)
