"""The base of our SB3 policy classes."""

from collections.abc import Callable, Mapping
from typing import Any

from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import create_mlp
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from star_env.controls.fields import Fields
from star_env.plumbing import checks

Critic = Callable[[int], tuple[nn.Module, int]]

_USUAL_LAYERS = [64, 64]  # SB3's default.


def require_raw(observation: Tensor, fields: Fields, name: str) -> None:
    """Refuse a normalised observation. A raw one has sides of ±1 and no negative time.

    Normalising keeps the sides when exactly half of them are +1, so they alone do not tell.
    """
    side = observation[:, fields.slices["side"]]
    time_left = observation[:, fields.slices["time_left"]]
    if (side.abs() != 1).any() or (time_left < 0).any():
        raise ValueError(
            f"{name} reads the raw observation, and this one has been changed. Pass "
            "norm_obs=False to VecNormalize, and omit wrappers such as NormalizeObservation."
        )


class DirectPolicy(ActorCriticPolicy):
    """A Gaussian around the action that the extractor gives, which also keeps its first weights.

    `net_arch` and `activation_fn` shape the critic. The actor's layers are fixed.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        kwargs.setdefault("ortho_init", False)
        super().__init__(*args, **kwargs)
        layers = self.net_arch
        if isinstance(layers, dict) and layers.get("pi", _USUAL_LAYERS) != _USUAL_LAYERS:
            checks.ignored(f"{type(self).__name__}'s actor is fixed. Omit net_arch's 'pi'.")
        if isinstance(layers, list):
            checks.ignored(
                f"{type(self).__name__}'s actor is fixed, so net_arch shapes only the critic. "
                f"Write it as dict(vf={layers})."
            )

    def _critic(self, inputs: int) -> tuple[nn.Module, int]:
        """Its hidden layers, and the size of the last."""
        given = self.net_arch
        sizes = given.get("vf", _USUAL_LAYERS) if isinstance(given, dict) else given
        layers = create_mlp(inputs, 0, sizes, self.activation_fn)
        return nn.Sequential(*layers), [inputs, *sizes][-1]

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        self.action_net = nn.Identity()
        self.optimizer.param_groups[0]["params"] = list(self.parameters())

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        """Release 0.2 built the usual critic whatever `net_arch` said."""

        def critic(state: Mapping[str, Any]) -> list[int]:
            return [len(own) for name, own in state.items() if "critic" in name and own.ndim == 2]

        if critic(state_dict) == _USUAL_LAYERS != critic(self.state_dict()):
            device = self.device
            learning_rate = self.optimizer.param_groups[0]["lr"]
            self.net_arch = {"vf": _USUAL_LAYERS}
            self._build(lambda _: learning_rate)
            self.to(device)
        return super().load_state_dict(state_dict, *args, **kwargs)
