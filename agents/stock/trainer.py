"""Training with SB3's PPO, SAC, TD3 and DDPG, unchanged."""

import inspect
import math
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import DDPG, PPO, SAC, TD3
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.utils import ConstantSchedule
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecMonitor, VecNormalize

from agents.pacing import EnergyPrice
from agents.sb3.vec_env import StarVecEnv
from agents.star_net.sb3 import StarNetPolicy
from agents.surface.sb3 import SurfacePolicy
from agents.surface.wrapper import PhasorMix
from agents.training.settings import TrainSettings
from agents.training.trainer import training_seed
from agents.wrapping import changes_the_view, for_agents, wrapped
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array

_CLASSES: dict[str, Any] = {
    "ppo": PPO,
    "sac": SAC,
    "td3": TD3,
    "ddpg": DDPG,
    "star-net-ppo": PPO,
    "surface-ppo": PPO,
}
_STRUCTURED: dict[str, Any] = {"star-net-ppo": StarNetPolicy, "surface-ppo": SurfacePolicy}
_REPLAYED = ("observations", "next_observations", "actions", "rewards", "dones")
_OWN = ("policy", "env", "seed", "device", "action_noise", "tensorboard_log", "use_sde")


class _WithoutInfos(StarVecEnv):
    """Training reads none of them, and they take as long to make as the step itself."""

    def _by_env(self, infos: dict[str, Array]) -> list[dict[str, Any]]:
        return [{} for _ in range(self.num_envs)]


def _arguments(settings: TrainSettings, usual: dict[str, Any]) -> dict[str, Any]:
    parameters = inspect.signature(_CLASSES[settings.algorithm]).parameters
    structured = settings.algorithm in _STRUCTURED
    known = {*usual, "energy_price", *parameters, *["phasor_mix"] * (not structured)} - {*_OWN}
    for name in settings.hyperparameters:
        if name not in known:
            raise checks.unknown("hyperparameter", name, sorted(known))
    arguments = usual | dict(settings.hyperparameters)
    network = usual.get("policy_kwargs", {}) | arguments.get("policy_kwargs", {})
    entries = ["log_std_init", *["net_arch"] * (settings.algorithm != "surface-ppo")]
    for name in network.keys() - {*entries}:
        raise checks.unknown("entry of policy_kwargs", name, entries)
    checks.number("learning_rate", arguments["learning_rate"], 0, 1)
    return arguments | {"policy_kwargs": network}


def _environments(settings: TrainSettings, count: int) -> VecEnv:
    """A Gymnasium wrapper takes single environments, which are several times slower."""
    scenario, wrapper = settings.scenario, settings.wrapper
    if wrapper is None:
        return _WithoutInfos(num_envs=count, **scenario.keywords())
    count = checks.whole("n_envs", count, 1, 4096)
    return DummyVecEnv([lambda: for_agents(wrapped(scenario, wrapper)[0])] * count)


def _drop_aids(settings: TrainSettings, arguments: dict[str, Any]) -> None:
    """They read the environment's own observation, and so do the structured policies."""
    cause = "needs the unchanged observation and action, and the wrapper changes them"
    if settings.algorithm in _STRUCTURED:
        raise ValueError(f"{settings.algorithm} {cause}. Use ppo, or wrap the reward alone.")
    for aid in ("energy_price", "phasor_mix"):
        if arguments.pop(aid, None):
            checks.ignored(f"{aid} {cause}, so training goes without it.")


class StockTrainer:
    def __init__(self, settings: TrainSettings, tuned: dict[str, Any]) -> None:
        assert settings.steps
        scenario, arguments = settings.scenario, _arguments(settings, tuned)
        self._seed, self._learning_rate = settings.seed, arguments["learning_rate"]
        self._structured = settings.algorithm in _STRUCTURED
        self._own_view = changes_the_view(scenario, settings.wrapper)
        if self._own_view:
            _drop_aids(settings, arguments)
        envs: VecEnv = VecMonitor(_environments(settings, arguments.pop("n_envs")))
        if (price := arguments.pop("energy_price", 0)) != 0:
            envs = EnergyPrice(envs, price)
        self._mixing = checks.flag("phasor_mix", arguments.pop("phasor_mix", False))
        if self._mixing:
            envs = PhasorMix(envs)
        self._envs = VecNormalize(envs, norm_obs=not self._structured, gamma=arguments["gamma"])
        if "noise_std" in arguments:
            spread = np.full(envs.action_space.shape or (), arguments.pop("noise_std"))
            arguments["action_noise"] = NormalActionNoise(0 * spread, spread)
        if settings.algorithm == "star-net-ppo":
            arguments["policy_kwargs"] |= {"scenario": scenario.keywords(), "start": settings.start}
        policy = _STRUCTURED.get(settings.algorithm, "MlpPolicy")
        try:
            self.model = _CLASSES[settings.algorithm](
                policy, self._envs, seed=settings.seed, device="cpu", **arguments
            )
        except (AssertionError, TypeError) as error:
            raise ValueError(f"SB3 refuses these hyperparameters: {error}") from None
        self.model.set_logger(Logger(None, []))

        # A stint starts new episodes, so it must be long enough to reach their last rounds.
        rollout = arguments.get("n_steps", 1)
        self.steps_per_stint = (
            envs.num_envs * rollout * math.ceil(max(scenario.rounds, 200) / rollout)
        )
        self.stints = math.ceil(settings.steps / self.steps_per_stint)

    def stint(self, index: int) -> dict[str, float]:
        model = self.model
        model.set_random_seed(training_seed(self._seed, index))
        model.lr_schedule = ConstantSchedule(self._learning_rate * (1 - index / self.stints))
        model.set_env(self._envs)
        model.ep_info_buffer = None
        model.learn(self.steps_per_stint, reset_num_timesteps=False, log_interval=None)
        figures = {name: float(value) for name, value in model.logger.name_to_value.items()}
        returns = [end["r"] for end in model.ep_info_buffer]
        return figures | ({"train/return": float(np.mean(returns))} if returns else {})

    def export(self) -> tuple[dict[str, Any], dict[str, Array]]:
        policy, normaliser = self.model.policy, self._envs
        if self._structured:
            exported: tuple[dict[str, Any], dict[str, Array]] = (
                policy.mlp_extractor.network.export()
            )
            return exported
        if isinstance(self.model, PPO):
            modules, activation, output = (
                [*policy.mlp_extractor.policy_net, policy.action_net],
                "tanh",
                "clip",
            )
        elif isinstance(self.model, SAC):
            modules, activation, output = [*policy.actor.latent_pi, policy.actor.mu], "relu", "tanh"
        else:
            modules, activation, output = list(policy.actor.mu), "relu", "tanh"
        moments: Any = normaliser.obs_rms
        weights = {"mean": moments.mean.copy(), "spread": np.sqrt(moments.var + normaliser.epsilon)}
        layers = [module for module in modules if isinstance(module, torch.nn.Linear)]
        for i, layer in enumerate(layers):
            weights |= {
                f"{name}{i}": value.numpy().copy() for name, value in layer.state_dict().items()
            }
        if isinstance(normaliser.action_space, spaces.MultiDiscrete):
            weights["choices"], output = normaliser.action_space.nvec, "argmax"
        network = {"layers": len(layers), "activation": activation, "output": output}
        network |= {"own_view": True} if self._own_view else {}
        kind = "mixing-mlp" if self._mixing else "mlp"
        return {"kind": kind, "clip": normaliser.clip_obs} | network, weights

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
            "counters": [model.num_timesteps, model._n_updates],
            "moments": {
                name: {key: torch.tensor(np.asarray(value)) for key, value in vars(moments).items()}
                for name, moments in self._moments().items()
            },
        }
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
        model.num_timesteps, model._n_updates = state["counters"]
        for name, moments in self._moments().items():
            vars(moments).update(
                {key: value.numpy()[()] for key, value in state["moments"][name].items()}
            )
        if "log_ent_coef" in state:
            model.log_ent_coef.data.copy_(state["log_ent_coef"])
        if "replay" in state:
            for name, stored in state["replay"].items():
                getattr(model.replay_buffer, name)[: len(stored)] = stored.numpy()
            model.replay_buffer.pos, model.replay_buffer.full = state["replay_position"]
