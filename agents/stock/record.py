"""The stock algorithms' settings: SB3's, with `n_envs`, `noise_std` and the aids.

The aids are `energy_price`, `phasor_mix` and `mse_reward`. The learning rate falls linearly to 0.
"""

from functools import partial
from typing import Any

from agents.algorithm import Algorithm, Tuning, layered
from agents.stock.agent import MixingAgent, MlpAgent
from baselines.support import has_own_physics
from star_env import Scenario


def _mse_reward_helps(scenario: Scenario) -> bool:
    """Where Υ is all that is asked. Under the fixed order it would drown the order's cost.

    A system can lower the MSE at the bound's expense, as by averaging fewer users.
    """
    only_bound = scenario.reward == "bound" and not (scenario.objective or scenario.rate_weight)
    plain = not (scenario.dynamic or has_own_physics(scenario))
    return only_bound and scenario.airfl_users > 0 and scenario.adaptive and plain


def _by_control(elsewhere: Tuning, on_mix: Tuning, on_level: dict[str, Any]) -> Tuning:
    """The controls mix and level learn in far fewer steps, and have settings of their own."""

    def tuning(scenario: Scenario) -> dict[str, Any]:
        if scenario.control == "level":
            return dict(on_level)
        if scenario.control == "mix":
            return on_mix(scenario) | {"mse_reward": _mse_reward_helps(scenario)}
        if scenario.control != "beamformed":
            return elsewhere(scenario)
        as_surface = elsewhere(scenario.replace(control="surface"))
        if scenario.antenna_pairs > 1:
            as_surface.pop("phasor_mix", None)  # It knows one antenna at each end.
        return as_surface

    return tuning


_stock = partial(
    Algorithm,
    trainer="agents.stock.trainer:StockTrainer",
    players={"mlp": MlpAgent, "mixing-mlp": MixingAgent},
    uses_sb3=True,
)

_PPO = layered(
    {
        "steps": 400_000,
        "n_envs": 16,
        "gamma": 0.2,
        "gae_lambda": 0.5,
        "learning_rate": 3e-3,
        "n_steps": 200,
        "batch_size": 400,
        "n_epochs": 5,
        "policy_kwargs": {"net_arch": [64, 64], "log_std_init": -1.5},
    },
    # A short horizon learns the order fastest. Here only the pacing of energy is left to learn.
    power={"gamma": 0.9},
    surface={
        "steps": 2_048_000,
        "n_envs": 64,
        "gamma": 0.0,
        "learning_rate": 3e-4,
        "batch_size": 1600,
        "n_epochs": 2,
        "policy_kwargs": {"net_arch": {"pi": [], "vf": [64]}, "log_std_init": -1.5},
    },
    with_supply={
        "steps": 2_048_000,
        "n_envs": 64,
        "gamma": 0.99,
        "gae_lambda": 0.7,
        "learning_rate": 1.5e-3,
        "batch_size": 1600,
        "n_epochs": 4,
        "policy_kwargs": {"net_arch": {"pi": [32], "vf": [64, 64]}, "log_std_init": -1.0},
    },
)
_PPO_ON_MIX = {
    "steps": 192_000,
    "n_envs": 32,
    "gamma": 0.0,
    "learning_rate": 5e-3,
    "n_steps": 200,  # The episodes run in lockstep, so a shorter rollout sees only some rounds.
    "batch_size": 400,
    "n_epochs": 3,
    "policy_kwargs": {"net_arch": {"pi": [32], "vf": [64]}, "log_std_init": -1.0},
}
# Energy that is saved early pays in the last rounds, so the horizon is long. The fading would drown
# that gain in a sum of rewards, so `gae_lambda` leaves it to the critic.
_PPO_ON_LEVEL = {
    "steps": 192_000,
    "n_envs": 32,
    "gamma": 0.995,
    "gae_lambda": 0.0,
    "learning_rate": 3e-3,
    "n_steps": 200,
    "batch_size": 400,
    "n_epochs": 4,
    "policy_kwargs": {"net_arch": [64, 64], "log_std_init": -0.5},
}
PPO = _stock(
    name="ppo",
    discrete_actions=True,
    tuning=_by_control(
        elsewhere=_PPO,
        on_mix=layered(_PPO_ON_MIX, with_supply={"gamma": 0.9, "gae_lambda": 0.7}),
        on_level=_PPO_ON_LEVEL,
    ),
)

# With the price on energy, a round's own reward is all that a Q-function has to learn.
_OFF_POLICY = {
    "steps": 192_000,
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
# The surface control paces the energy, so it needs no price.
_MIXING = {"phasor_mix": True, "energy_price": 0.0, "n_envs": 64}
# With batteries or queues the future counts, and nothing is shaped.
_FARSIGHTED = {"gamma": 0.95, "energy_price": 0.0, "learning_rate": 1e-3, "buffer_size": 200_000}
_deterministic = partial(
    layered,
    power={"energy_price": 0.002, "noise_std": 0.1},
    surface=_MIXING | {"steps": 128_000},
    with_supply=_FARSIGHTED | {"steps": 192_000, "noise_std": 0.3},
)

_OFF_POLICY_ON_MIX = {
    "steps": 89_600,
    "n_envs": 64,
    "gamma": 0.0,
    "learning_rate": 3e-3,
    "buffer_size": 64_000,
    "learning_starts": 6400,
    "batch_size": 256,
    "train_freq": 1,
    "gradient_steps": 1,
    "policy_kwargs": {"net_arch": {"pi": [32], "qf": [64, 64]}},
}
_OFF_POLICY_ON_LEVEL = {
    "steps": 64_000,
    "n_envs": 32,
    "gamma": 0.97,
    "learning_rate": 3e-3,
    "buffer_size": 200_000,
    "learning_starts": 6400,
    "batch_size": 256,
    "train_freq": 2,
    "gradient_steps": 1,
    "tau": 0.05,  # The few updates must carry values back through the whole horizon.
    "policy_kwargs": {"net_arch": {"pi": [32], "qf": [64, 64]}},
}
_off_policy_on_mix = partial(layered, with_supply={"gamma": 0.9})

SAC = _stock(
    name="sac",
    tuning=_by_control(
        elsewhere=layered(
            _OFF_POLICY | {"ent_coef": "auto_0.2", "target_entropy": -18},
            power={"energy_price": 0.002},
            surface=_MIXING | {"steps": 256_000},
            with_supply=_FARSIGHTED | {"steps": 256_000, "target_entropy": -6},
        ),
        # With less entropy the weights stick at 1, where tanh has no slope, and it plays `matched`.
        on_mix=_off_policy_on_mix(
            _OFF_POLICY_ON_MIX | {"ent_coef": "auto_0.02", "target_entropy": 0}
        ),
        on_level=_OFF_POLICY_ON_LEVEL | {"ent_coef": "auto_0.02"},
    ),
)
_DETERMINISTIC_ON_MIX = _OFF_POLICY_ON_MIX | {"learning_rate": 1e-3, "noise_std": 0.4}
_DETERMINISTIC_ON_LEVEL = _OFF_POLICY_ON_LEVEL | {"learning_rate": 1e-3, "noise_std": 0.4}
TD3 = _stock(
    name="td3",
    tuning=_by_control(
        elsewhere=_deterministic(
            _OFF_POLICY | {"steps": 256_000, "noise_std": 0.15, "policy_delay": 3}
        ),
        on_mix=_off_policy_on_mix(
            _DETERMINISTIC_ON_MIX | {"steps": 128_000, "learning_rate": 2e-3, "policy_delay": 4}
        ),
        on_level=_DETERMINISTIC_ON_LEVEL,
    ),
)
DDPG = _stock(
    name="ddpg",
    tuning=_by_control(
        elsewhere=_deterministic(_OFF_POLICY | {"noise_std": 0.15}),
        on_mix=_off_policy_on_mix(_DETERMINISTIC_ON_MIX),
        on_level=_DETERMINISTIC_ON_LEVEL,
    ),
)
