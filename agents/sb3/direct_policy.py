"""The base of our SB3 policy classes."""

from typing import Any

from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import nn


class DirectPolicy(ActorCriticPolicy):
    """A Gaussian around the action that the extractor gives, which also keeps its first weights."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        kwargs.setdefault("ortho_init", False)
        super().__init__(*args, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        self.action_net = nn.Identity()
        self.optimizer.param_groups[0]["params"] = list(self.parameters())
