"""The SB3 policy class for the surface control."""

from typing import Any, cast

from gymnasium import spaces
from torch import Tensor, nn

from agents.sb3.direct_policy import DirectPolicy
from agents.sb3.trainer import Sb3Trainer
from agents.surface.network import SurfaceNetwork
from star_env.controls.surface import Sizes, sizes_of


class _ActorAndCritic(nn.Module):
    """The critic sees the level that the actor's mean action gives, in place of the channels."""

    def __init__(self, sizes: Sizes) -> None:
        super().__init__()
        self.network = SurfaceNetwork(sizes)
        self.critic = nn.Sequential(
            nn.Linear(self.network.status_size, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh()
        )
        self.latent_dim_pi, self.latent_dim_vf = sizes.users + 4 * sizes.elements, 64

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        action, status = self.network(observation)
        return action, self.critic(status)

    def forward_actor(self, observation: Tensor) -> Tensor:
        return self.forward(observation)[0]

    def forward_critic(self, observation: Tensor) -> Tensor:
        return self.forward(observation)[1]


class SurfacePolicy(DirectPolicy):
    """A policy for PPO and A2C on `control="surface"`, with one antenna at each end.

    Untrained, it sets a random surface. Do not normalise the observations.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        # SB3's epsilon would swamp the critic's share of the clipped gradient.
        usual = {"log_std_init": -1.8, "optimizer_kwargs": {"eps": 1e-8, "betas": (0.9, 0.99)}}
        super().__init__(*args, **usual | kwargs)
        for parameter in self.value_net.parameters():  # A random baseline would drown the rewards.
            nn.init.zeros_(parameter)

    def _build_mlp_extractor(self) -> None:
        observed, action = (
            cast(spaces.Box, self.observation_space),
            cast(spaces.Box, self.action_space),
        )
        self.mlp_extractor = _ActorAndCritic(sizes_of(observed, action))  # type: ignore[assignment]


class SurfaceTrainer(Sb3Trainer):
    policy = SurfacePolicy
