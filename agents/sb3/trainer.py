"""Training with one of SB3's algorithms, unchanged, in iterations that resume exactly."""

import inspect
import json
import math
from functools import partial
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import ConstantSchedule
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecMonitor, VecNormalize

from agents.pacing import EnergyPrice
from agents.sb3 import private
from agents.sb3.vec_env import StarVecEnv
from agents.training.budget import iteration_rounds
from agents.training.settings import TrainSettings
from agents.training.trainer import training_seed
from agents.wrapper_state import learned, memory_of, restore
from agents.wrapping import Env, changes_the_actions, changes_the_view, for_agents, wrapped
from star_env import Scenario
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array
from star_env.registry import ENVIRONMENTS

CHANGED_VIEW = "needs the unchanged observation and action, and the wrapper changes them"
_REPLAYED = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
_POLICY_ENTRIES = ("log_std_init", "net_arch")
_COUNTS = {"n_envs", "n_steps", "n_epochs", "batch_size", "buffer_size"}
_SHARES = {"gamma", "gae_lambda", "tau"}
_SET_BY_US = {"policy", "env", "seed", "device", "action_noise", "tensorboard_log", "use_sde"}


class _WithoutInfos(StarVecEnv):
    """Training reads none of them, and they take as long to make as the step itself."""

    def _by_env(self, infos: dict[str, Array]) -> list[dict[str, Any]]:
        return [{} for _ in range(self.num_envs)]


def _rewarding_the_mse(scenario: Scenario) -> Scenario:
    """With the reward of StarAirFL-Mix-v0, which is of one size in all rounds, unlike Υ's."""
    mix = ENVIRONMENTS["StarAirFL-Mix-v0"]
    rewarded = ("reward", "objective", "objective_weight")
    return scenario.replace(**{name: mix[name] for name in rewarded if name in mix})


def priced(envs: VecEnv, arguments: dict[str, Any]) -> VecEnv:
    """Take `energy_price` out of the arguments, and charge it."""
    price = arguments.pop("energy_price", 0)
    return envs if price == 0 else EnergyPrice(envs, price)


class Sb3Trainer:
    """A subclass names its `policy`. The defaults suit PPO with one that reads raw observations."""

    policy: Any
    algorithm: Any = PPO
    aids: tuple[str, ...] = ("energy_price", "mse_reward")

    def __init__(self, settings: TrainSettings, tuned: dict[str, Any]) -> None:
        assert settings.steps
        self._settings = settings
        arguments = self._arguments(tuned)
        self._learning_rate = checks.number("learning_rate", arguments["learning_rate"], 0, 1)
        self._own_view = changes_the_view(settings.scenario, settings.wrapper)
        if self._own_view:
            self._fit_to_view(arguments)
        envs = VecMonitor(self._environments(arguments))
        self._envs = self._wrap(envs, arguments)
        try:
            self.model = self.algorithm(
                self.policy, self._envs, seed=settings.seed, device="cpu", **arguments
            )
        except (AssertionError, TypeError) as error:
            raise ValueError(f"SB3 refuses these hyperparameters: {error}") from None
        self.model.set_logger(Logger(None, []))

        rounds = iteration_rounds(settings.scenario.rounds, arguments.get("n_steps", 1))
        self.steps_per_iteration = envs.num_envs * rounds
        self.iterations = math.ceil(settings.steps / self.steps_per_iteration)

    def _arguments(self, tuned: dict[str, Any]) -> dict[str, Any]:
        known = {*tuned, *self.aids, *inspect.signature(self.algorithm).parameters} - _SET_BY_US
        for name in self._settings.hyperparameters.keys() - known:
            raise checks.unknown("hyperparameter", name, sorted(known))
        arguments = tuned | dict(self._settings.hyperparameters)
        for name in arguments.keys() & _COUNTS:
            arguments[name] = checks.whole(name, arguments[name], 1, 10**9)
        for name in arguments.keys() & _SHARES:
            checks.number(name, arguments[name], 0, 1)
        if isinstance(arguments.get("train_freq"), list):  # JSON has no tuples.
            arguments["train_freq"] = tuple(arguments["train_freq"])
        if not isinstance(given := arguments.get("policy_kwargs", {}), dict):
            raise ValueError(f"policy_kwargs must hold keys with values, not {given!r}.")
        network = tuned.get("policy_kwargs", {}) | given
        for name in network.keys() - {*_POLICY_ENTRIES}:
            raise checks.unknown("entry of policy_kwargs", name, _POLICY_ENTRIES)
        return arguments | {"policy_kwargs": network}

    def _fit_to_view(self, arguments: dict[str, Any]) -> None:
        """For a wrapper that changes the observation or the action."""
        name = self._settings.name
        raise ValueError(f"{name} {CHANGED_VIEW}. Use ppo, or wrap the reward alone.")

    def _environments(self, arguments: dict[str, Any]) -> VecEnv:
        """A Gymnasium wrapper takes single environments, which are several times slower."""
        scenario = self._settings.scenario
        wrapper = self._settings.wrapper
        count = arguments.pop("n_envs")
        shaped = checks.flag("mse_reward", arguments.pop("mse_reward", False))
        self._wrapped: list[Env] = []
        if wrapper is None:
            rewarded = _rewarding_the_mse(scenario) if shaped else scenario
            return _WithoutInfos(num_envs=count, **rewarded.keywords())
        if shaped:
            checks.ignored(
                "mse_reward would change the wrapper's reward, so training goes without."
            )
        self._memory = memory_of(scenario, wrapper)
        self._own_actions = changes_the_actions(scenario, wrapper)
        self._fresh, _ = wrapped(scenario, wrapper)
        for _ in range(checks.whole("n_envs", count, 1, 4096)):
            self._wrapped.append(wrapped(scenario, wrapper)[0])
        return DummyVecEnv([partial(for_agents, env) for env in self._wrapped])

    def _wrap(self, envs: VecEnv, arguments: dict[str, Any]) -> VecNormalize:
        """The environments as the model sees them. Leaves only SB3's own in `arguments`."""
        return VecNormalize(priced(envs, arguments), norm_obs=False, gamma=arguments["gamma"])

    def iteration(self, index: int) -> dict[str, float]:
        model = self.model
        model.set_random_seed(training_seed(self._settings.seed, index))
        model.lr_schedule = ConstantSchedule(self._learning_rate * (1 - index / self.iterations))
        model.set_env(self._envs)
        model.ep_info_buffer = None
        model.learn(self.steps_per_iteration, reset_num_timesteps=False, log_interval=None)
        figures = {name: float(value) for name, value in model.logger.name_to_value.items()}
        returns = [end["r"] for end in model.ep_info_buffer]
        return figures | ({"train/return": float(np.mean(returns))} if returns else {})

    def export(self) -> tuple[dict[str, Any], dict[str, Array]]:
        network, weights = self._network()
        if self._own_view:
            network["own_view"] = True
        if self._wrapped:
            network["own_actions"] = self._own_actions
            network["wrapper_state"] = learned(self._wrapped[0], self._fresh, self._memory.layers)
        return network, weights

    def _network(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return self.model.policy.mlp_extractor.network.export()

    def _moments(self) -> dict[str, Any]:
        return {
            name: getattr(self._envs, name)
            for name in ("obs_rms", "ret_rms")
            if name in vars(self._envs)
        }

    def state_dict(self) -> dict[str, Any]:
        model = self.model
        state = {
            "parameters": model.get_parameters(),
            "counters": [model.num_timesteps, private.updates(model)],
            "moments": {
                name: {key: torch.tensor(np.asarray(value)) for key, value in vars(moments).items()}
                for name, moments in self._moments().items()
            },
        }
        if self._wrapped:
            state["wrappers"] = json.dumps([learned(env, self._fresh) for env in self._wrapped])
        if getattr(model, "log_ent_coef", None) is not None:
            state["log_ent_coef"] = model.log_ent_coef.detach()
        if replay := getattr(model, "replay_buffer", None):
            state["replay"] = {
                name: torch.tensor(getattr(replay, name)[: replay.size()]) for name in _REPLAYED
            }
            state["replay_position"] = [replay.pos, replay.full]
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        model = self.model
        model.set_parameters(state["parameters"])
        model.num_timesteps, updates = state["counters"]
        private.set_updates(model, updates)
        for name, moments in self._moments().items():
            vars(moments).update(
                {key: value.numpy()[()] for key, value in state["moments"][name].items()}
            )
        if self._wrapped:
            self._restore_wrappers(state.get("wrappers"))
        if "log_ent_coef" in state:
            model.log_ent_coef.data.copy_(state["log_ent_coef"])
        if "replay" in state:
            for name, stored in state["replay"].items():
                getattr(model.replay_buffer, name)[: len(stored)] = stored.numpy()
            model.replay_buffer.pos, model.replay_buffer.full = state["replay_position"]

    def _restore_wrappers(self, stored: str | None) -> None:
        for env, state in zip(self._wrapped, json.loads(stored or "[]"), strict=False):
            restore(env, state)
        if not self._memory.whole or (self._memory.layers and not stored):
            checks.ignored(
                "The checkpoint lacks some of what the wrapper had learned, so that starts afresh, "
                "and the run differs from an unbroken one."
            )
