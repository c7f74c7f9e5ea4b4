"""What to train, and the tuned settings of the stock algorithms."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from agents.support import check_supply, check_surface_control
from agents.wrapping import Wrapper, checked_wrapper
from baselines.policy import refuse_dynamics
from star_env import Scenario, scenario_of
from star_env.plumbing import checks

ALGORITHMS = ("ppo", "sac", "td3", "ddpg", "surface-ppo", "drift-es", "star-net", "star-net-ppo")

# With the price on energy, a round's own reward is all that a Q-function has to learn.
_OFF_POLICY = {
    "n_envs": 32,
    "gamma": 0.0,
    "energy_price": 0.003,
    "learning_rate": 2e-3,
    "buffer_size": 32_000,
    "learning_starts": 3200,
    "batch_size": 512,
    "train_freq": 1,
    "gradient_steps": 1,
    "policy_kwargs": {"net_arch": [64, 64]},
}
_STOCK: dict[str, dict[str, Any]] = {
    "ppo": {
        "n_envs": 16,
        "gamma": 0.2,
        "gae_lambda": 0.5,
        "learning_rate": 3e-3,
        "n_steps": 200,
        "batch_size": 400,
        "n_epochs": 5,
        "policy_kwargs": {"net_arch": [64, 64], "log_std_init": -1.5},
    },
    "sac": _OFF_POLICY | {"ent_coef": "auto_0.2", "target_entropy": -18},
    "td3": _OFF_POLICY | {"noise_std": 0.15, "policy_delay": 3},
    "ddpg": _OFF_POLICY | {"noise_std": 0.15},
    # In so many dimensions a second step on the same samples is clipped away, so each gets fresh
    # ones. A batch then spans a few rounds, and normalising it would hide which rounds matter.
    "surface-ppo": {
        "n_envs": 128,
        "gamma": 0.0,
        "learning_rate": 2e-3,
        "n_steps": 5,
        "batch_size": 640,
        "n_epochs": 1,
        "normalize_advantage": False,
    },
    "star-net-ppo": {
        "n_envs": 8,
        "gamma": 0.5,
        "gae_lambda": 0.5,
        "learning_rate": 1e-6,
        "n_steps": 200,
        "batch_size": 400,
        "n_epochs": 2,
    },
}
_ON_POWER: dict[str, dict[str, Any]] = {
    # A short horizon learns the order fastest. Here only the pacing of energy is left to learn.
    "ppo": {"gamma": 0.9},
    "sac": {"energy_price": 0.002},
    "td3": {"energy_price": 0.002, "noise_std": 0.1},
    "ddpg": {"energy_price": 0.002, "noise_std": 0.1},
}
# This control paces the energy, so a round's own reward is all there is to learn.
_MIXING = {"phasor_mix": True, "energy_price": 0.0, "n_envs": 64}
_ON_SURFACE: dict[str, dict[str, Any]] = {
    "ppo": {
        "n_envs": 64,
        "gamma": 0.0,
        "learning_rate": 3e-4,
        "batch_size": 1600,
        "n_epochs": 2,
        "policy_kwargs": {"net_arch": {"pi": [], "vf": [64]}, "log_std_init": -1.5},
    },
    "sac": _MIXING,
    "td3": _MIXING,
    "ddpg": _MIXING,
}
_BY_CONTROL = {"power": _ON_POWER, "surface": _ON_SURFACE}
# With batteries or queues the future counts, and nothing is shaped.
_FARSIGHTED = {"gamma": 0.95, "energy_price": 0.0, "learning_rate": 1e-3, "buffer_size": 200_000}
_WITH_SUPPLY: dict[str, dict[str, Any]] = {
    "ppo": {
        "n_envs": 64,
        "gamma": 0.99,
        "gae_lambda": 0.7,
        "learning_rate": 1.5e-3,
        "batch_size": 1600,
        "n_epochs": 4,
        "policy_kwargs": {"net_arch": {"pi": [32], "vf": [64, 64]}, "log_std_init": -1.0},
    },
    "sac": _FARSIGHTED | {"target_entropy": -6},
    "td3": _FARSIGHTED | {"noise_std": 0.3},
    "ddpg": _FARSIGHTED | {"noise_std": 0.3},
    "surface-ppo": {"gamma": 0.98, "gae_lambda": 0.8},
}
_DEFAULT_ENVS = {
    "drift-es": "StarAirFL-Dynamic-v0",
    "surface-ppo": "StarAirFL-Surface-v0",
    "star-net": "StarAirFL-v0",
    "star-net-ppo": "StarAirFL-v0",
}

_STEPS_ON_SURFACE = {"ppo": 2_048_000, "sac": 256_000, "td3": 128_000, "ddpg": 128_000}
_STEPS_WITH_SUPPLY = {"ppo": 2_048_000, "sac": 256_000, "td3": 192_000, "ddpg": 192_000}
_STEPS = {
    "ppo": 400_000,
    "sac": 192_000,
    "td3": 256_000,
    "ddpg": 192_000,
    "surface-ppo": 512_000,
    "drift-es": 768_000,
    "star-net": 896_000,
    "star-net-ppo": 32_000,
}


def tuned_steps(algorithm: str, scenario: Scenario) -> int:
    steps = _STEPS | (_STEPS_ON_SURFACE if scenario.control == "surface" else {})
    return (steps | (_STEPS_WITH_SUPPLY if scenario.dynamic else {}))[algorithm]


def tuned(algorithm: str, scenario: Scenario) -> dict[str, Any]:
    """SB3's arguments, with `n_envs`, `energy_price`, `phasor_mix` and `noise_std`.

    The learning rate falls linearly to 0.
    """
    layers = _STOCK, _BY_CONTROL.get(scenario.control, {}), _WITH_SUPPLY if scenario.dynamic else {}
    return {name: value for layer in layers for name, value in layer.get(algorithm, {}).items()}


@dataclass(frozen=True, kw_only=True)
class TrainSettings:
    """One training run. The same settings give the same agent.

    Attributes:
        env: An environment id; by default StarAirFL-Power-v0, or a structured network's own.
        keywords: Scenario keywords that change it.
        algorithm: ppo, sac, td3, ddpg, surface-ppo, drift-es, star-net or star-net-ppo.
        steps: Rounds to train on, rounded up to whole rollouts; by default the tuned budget.
        seed: Decides the first weights and the training episodes.
        start: The saved or shipped star-net from which to go on.
        validations: How often to validate, log and checkpoint.
        validation_episodes: How many of the validation seeds to play each time.
        hyperparameters: Replacements for the tuned arguments of an SB3 algorithm.
        wrapper: A function of an environment, or its `FILE.py:name`, to train and validate behind.
    """

    env: str = ""
    keywords: Mapping[str, Any] = field(default_factory=dict)
    algorithm: str = "ppo"
    steps: int | None = None
    seed: int = 0
    start: str | None = None
    validations: int = 20
    validation_episodes: int = 20
    hyperparameters: Mapping[str, Any] = field(default_factory=dict)
    wrapper: Wrapper | None = None

    def __post_init__(self) -> None:
        algorithm = checks.choice("algorithm", self.algorithm, ALGORITHMS)
        structured = algorithm.startswith("star-net")
        env = self.env or _DEFAULT_ENVS.get(algorithm, "StarAirFL-Power-v0")
        scenario = scenario_of(env, **self.keywords)
        steps = tuned_steps(algorithm, scenario) if self.steps is None else self.steps
        checked = {
            "algorithm": algorithm,
            "env": env,
            "wrapper": checked_wrapper(self.wrapper),
            "keywords": checks.plain(self.keywords),
            "hyperparameters": checks.plain(self.hyperparameters),
            "steps": checks.whole("steps", steps, 1, 10**12),
            "seed": checks.whole("seed", self.seed, 0, 2**32 - 1),
            "validations": checks.whole("validations", self.validations, 1, 100_000),
            "validation_episodes": checks.whole(
                "validation_episodes", self.validation_episodes, 1, 100
            ),
            "start": self.start or ("star-net" if algorithm == "star-net-ppo" else None),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.start and not structured:
            raise ValueError("start applies to star-net alone. To continue a run, resume it.")
        if self.hyperparameters and algorithm not in _STOCK:
            raise ValueError(f"hyperparameters apply to the SB3 algorithms, not to {algorithm}.")
        if self.wrapper and algorithm not in _STOCK:
            raise ValueError(f"{algorithm} takes no wrapper. Use an SB3 algorithm, such as ppo.")
        if structured:
            refuse_dynamics(scenario, algorithm)
        if algorithm == "drift-es":
            check_supply(scenario, algorithm)
        if algorithm == "surface-ppo":
            check_surface_control(self.scenario, algorithm)
        if self.scenario.control == "discrete" and algorithm != "ppo":
            raise ValueError(f"{algorithm} needs continuous actions. Use ppo, or another control.")

    @property
    def scenario(self) -> Scenario:
        """The one in which the agent acts."""
        own = (
            {"control": "full"} if self.algorithm == "drift-es" else {}
        )  # It sets the surface too.
        return scenario_of(self.env, **{**self.keywords, **own})
