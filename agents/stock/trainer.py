"""Training SB3's plain networks, and taking their actors out for numpy."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import DDPG, PPO, SAC, TD3
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from agents.sb3.trainer import CHANGED_VIEW, Sb3Trainer, priced
from agents.stock.phasor_mix import PhasorMix
from agents.training.settings import TrainSettings
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array


class StockTrainer(Sb3Trainer):
    policy = "MlpPolicy"
    aids = (*Sb3Trainer.aids, "phasor_mix")

    def __init__(self, settings: TrainSettings, tuned: dict[str, Any]) -> None:
        self.algorithm = {"ppo": PPO, "sac": SAC, "td3": TD3, "ddpg": DDPG}[settings.name]
        super().__init__(settings, tuned)

    def _fit_to_view(self, arguments: dict[str, Any]) -> None:
        for aid in ("energy_price", "phasor_mix"):
            if arguments.pop(aid, None):
                checks.ignored(f"{aid} {CHANGED_VIEW}, so training goes without it.")

    def _wrap(self, envs: VecEnv, arguments: dict[str, Any]) -> VecNormalize:
        envs = priced(envs, arguments)
        self._mixing = checks.flag("phasor_mix", arguments.pop("phasor_mix", False))
        if self._mixing:
            envs = PhasorMix(envs)
        if "noise_std" in arguments:
            given = np.ravel(arguments.pop("noise_std")).tolist()  # One, or one for each entry.
            checked = [checks.number("noise_std", one, 0, np.inf) for one in given]
            spread = np.full(envs.action_space.shape or (), checked)
            arguments["action_noise"] = NormalActionNoise(0 * spread, spread)
        return VecNormalize(envs, gamma=arguments["gamma"])

    def _actor(self) -> list[torch.nn.Module]:
        policy = self.model.policy
        if self.algorithm is PPO:
            return [*policy.mlp_extractor.policy_net, policy.action_net]
        if self.algorithm is SAC:
            return [*policy.actor.latent_pi, policy.actor.mu]
        return list(policy.actor.mu)

    def _network(self) -> tuple[dict[str, Any], dict[str, Array]]:
        normaliser: Any = self._envs
        moments = normaliser.obs_rms
        weights = {"mean": moments.mean.copy(), "spread": np.sqrt(moments.var + normaliser.epsilon)}
        layers = [module for module in self._actor() if isinstance(module, torch.nn.Linear)]
        for i, layer in enumerate(layers):
            for name, value in layer.state_dict().items():
                weights[f"{name}{i}"] = value.numpy().copy()
        network = {
            "kind": "mixing-mlp" if self._mixing else "mlp",
            "clip": normaliser.clip_obs,
            "layers": len(layers),
            "activation": "tanh" if self.algorithm is PPO else "relu",
            "output": "clip" if self.algorithm is PPO else "tanh",
        }
        if isinstance(normaliser.action_space, spaces.MultiDiscrete):
            weights["choices"] = normaliser.action_space.nvec
            network["output"] = "argmax"
        return network, weights
