"""star-net as an SB3 policy class."""

from typing import Any

from torch import Tensor, nn

from agents.legacy.star_net.module import StarNetModule
from agents.sb3.direct_policy import Critic, DirectPolicy, require_raw
from agents.sb3.trainer import Sb3Trainer
from star_env import Scenario
from star_env.controls import action_fields, observation_fields


class _ActorAndCritic(nn.Module):
    """The critic reads the channels' sizes and the status, but not the channels themselves."""

    def __init__(self, scenario: Scenario, start: str | None, critic: Critic) -> None:
        super().__init__()
        self.network = StarNetModule(scenario, start)
        fields = observation_fields(scenario)
        self._summary = slice(fields.slices["link_snr"].start, fields.size)
        self._fields = fields
        self.critic, self.latent_dim_vf = critic(fields.size - self._summary.start)
        self.latent_dim_pi = action_fields(scenario).size

    def forward_actor(self, observation: Tensor) -> Any:
        require_raw(observation, self._fields, "StarNetPolicy")
        return self.network(observation)

    def forward_critic(self, observation: Tensor) -> Any:
        return self.critic(observation[:, self._summary])

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(observation), self.forward_critic(observation)


class StarNetPolicy(DirectPolicy):
    """A Gaussian around star-net's action, for PPO and A2C on the CPU.

    Its `policy_kwargs` are `scenario` (keywords; the default scenario if omitted) and `start`
    (a saved or shipped star-net; None for fresh weights). Do not normalise the observations.
    """

    def __init__(
        self,
        *args: Any,
        scenario: dict[str, Any] | None = None,
        start: str | None = "star-net",
        **kwargs: Any,
    ) -> None:
        self._scenario = Scenario.from_keywords(scenario or {})
        self._start = start
        kwargs.setdefault("log_std_init", -6.0)
        super().__init__(*args, **kwargs)
        if self.observation_space.shape != (observation_fields(self._scenario).size,):
            raise ValueError(
                "The environment does not fit StarNetPolicy's scenario. Pass "
                "policy_kwargs={'scenario': env.unwrapped.scenario.keywords()}."
            )

    def _build_mlp_extractor(self) -> None:
        extractor = _ActorAndCritic(self._scenario, self._start, self._critic)
        self.mlp_extractor = extractor  # type: ignore[assignment]

    def _get_constructor_parameters(self) -> dict[str, Any]:
        own = {"scenario": self._scenario.keywords(), "start": None}
        return super()._get_constructor_parameters() | own


class StarNetPpoTrainer(Sb3Trainer):
    policy = StarNetPolicy

    def _arguments(self, tuned: dict[str, Any]) -> dict[str, Any]:
        arguments = super()._arguments(tuned)
        arguments["policy_kwargs"]["scenario"] = self._settings.scenario.keywords()
        arguments["policy_kwargs"]["start"] = self._settings.start
        return arguments
