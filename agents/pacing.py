"""A training aid that lets a short-sighted agent pace its energy."""

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvStepReturn, VecEnvWrapper

from star_env.controls import observation_fields
from star_env.plumbing import checks
from star_env.plumbing.arrays import Floats

_MOST_CHARGED = 3.0  # In even shares. A user who is almost dry would otherwise swamp the reward.


class EnergyPrice(VecEnvWrapper):
    """Takes `price` · Σ s[u]² from each reward, where s[u] is what user u spent in that round, in
    even shares of the energy that it had left, and at most 3. The tuned prices are for the default
    energy budget.

    Overspending shows in the true reward up to a whole episode later, which a Q-function does not
    resolve. Put this wrapper outside any monitor, so that logged returns stay true, and inside
    VecNormalize, for it reads raw observations.
    """

    def __init__(self, venv: VecEnv, price: float) -> None:
        super().__init__(venv)
        self._price = checks.number("energy_price", price, 0, 1000)

    def _begin(self) -> None:
        """Each episode may have a scenario of its own."""
        scenario = self.venv.get_attr("scenario", 0)[0]
        if scenario.battery_rounds:
            raise ValueError("energy_price is for a budget, not for battery_rounds. Set it to 0.")
        self._rounds = scenario.rounds
        self._places = observation_fields(scenario).slices

    def reset(self) -> Floats:
        self._observations: Floats = np.array(self.venv.reset())
        self._begin()
        return self._observations.copy()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        before = self._observations
        self._observations = np.array(observations)
        after = self._observations.copy()
        for index in np.flatnonzero(ended):
            after[index] = infos[index]["terminal_observation"]
        had = before[:, self._places["energy"]]
        rounds_left = before[:, self._places["time_left"]] * self._rounds
        shares = (had - after[:, self._places["energy"]]) / np.maximum(had, 1e-9) * rounds_left
        charge = self._price * (np.minimum(shares, _MOST_CHARGED) ** 2).sum(axis=1)
        if ended.any():
            self._begin()
        return observations, rewards - charge, ended, infos
