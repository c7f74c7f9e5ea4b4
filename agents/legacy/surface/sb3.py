"""The SB3 policy class for the surface control."""

from typing import Any, cast

from gymnasium import spaces
from torch import Tensor, nn, optim

from agents.legacy.surface.network import PhasorNetwork
from agents.sb3.direct_policy import Critic, DirectPolicy, require_raw
from agents.sb3.trainer import Sb3Trainer
from star_env.controls.fields import Fields
from star_env.controls.surface import fields_of_spaces


class _ActorAndCritic(nn.Module):
    """The critic sees the level that the actor's mean action gives, in place of the channels."""

    def __init__(self, fields: Fields, actions: int, critic: Critic) -> None:
        super().__init__()
        self._fields = fields
        self.network = PhasorNetwork(fields)
        self.critic, self.latent_dim_vf = critic(self.network.status_size)
        self.latent_dim_pi = actions

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        require_raw(observation, self._fields, "SurfacePolicy")
        action, status = self.network(observation)
        return action, self.critic(status)

    def forward_actor(self, observation: Tensor) -> Tensor:
        return self.forward(observation)[0]

    def forward_critic(self, observation: Tensor) -> Tensor:
        return self.forward(observation)[1]


class SurfacePolicy(DirectPolicy):
    """A policy for PPO and A2C on `control="surface"`, with one antenna at each end.

    Its structure is given, and it learns from observations and rewards alone. Untrained, it sets a
    random surface. It does not learn to save energy for the late rounds, and takes the top level in
    each. Do not normalise the observations.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        usual: dict[str, Any] = {"log_std_init": -1.8}
        if kwargs.get("optimizer_class", optim.Adam) in (optim.Adam, optim.AdamW):
            # SB3's epsilon would swamp the critic's share of the clipped gradient.
            usual["optimizer_kwargs"] = {"eps": 1e-8, "betas": (0.9, 0.99)}
        super().__init__(*args, **usual | kwargs)
        for parameter in self.value_net.parameters():  # A random baseline would drown the rewards.
            nn.init.zeros_(parameter)

    def _build_mlp_extractor(self) -> None:
        actions = cast(spaces.Box, self.action_space)
        fields = fields_of_spaces(cast(spaces.Box, self.observation_space), actions)
        extractor = _ActorAndCritic(fields, actions.shape[0], self._critic)
        self.mlp_extractor = extractor  # type: ignore[assignment]


class SurfaceTrainer(Sb3Trainer):
    policy = SurfacePolicy
