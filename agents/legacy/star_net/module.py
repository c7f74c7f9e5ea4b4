"""star-net's weights as a torch module."""

from typing import Any

import torch
from torch import Tensor, nn

from agents.legacy.star_net.agent import StarNet
from agents.legacy.star_net.network import Forward
from agents.legacy.star_net.shapes import LAYERS, NUMPY, SHAPES, Backend
from agents.loading import load
from agents.training.gradients import GradientLimiter
from star_env import Scenario
from star_env.plumbing.arrays import Array

_TORCH = Backend(
    torch, lambda x: torch.tensor(NUMPY.convert(x)), torch.relu, Tensor.detach, GradientLimiter
)


def torch_forward(scenario: Scenario) -> Forward:
    StarNet.scenario_support.check(scenario)
    return Forward(_TORCH, scenario)


def _first_weights(name: str) -> Tensor:
    shape = SHAPES[name]
    if name == "surface.direct":  # Push the bottleneck up, and mend the order from both ends.
        return torch.tensor([0, 0.3, 0, 0.3, 0, -0.3, 0, 0])[:, None]
    if "layer" not in name:
        return torch.randn(shape) * shape[0] ** -0.5 * (0.1 if name.endswith("out") else 1.0)
    weights = torch.zeros(shape)
    if name.endswith("scales"):  # Later layers start with shorter steps.
        weights[:, 1] = -torch.arange(LAYERS) / LAYERS
    return weights


class StarNetModule(nn.Module):
    """Observations [B, ...] to actions [B, U + 2M]. `start` names a saved or shipped star-net."""

    def __init__(self, scenario: Scenario, start: str | None = None) -> None:
        super().__init__()
        self.computation = torch_forward(scenario)
        if start is None:
            values = [_first_weights(name) for name in SHAPES]
        else:
            saved = load(start).saved
            if saved.network["kind"] != "star-net":
                raise ValueError(f"{start} is no star-net, so star-net cannot start from it.")
            values = [torch.tensor(saved.weights[name]) for name in SHAPES]
        self.values = nn.ParameterList(values)

    @property
    def weights(self) -> dict[str, Tensor]:
        return dict(zip(SHAPES, self.values, strict=True))

    def forward(self, observation: Tensor) -> Tensor:
        return self.computation.action(self.weights, observation)

    def export(self) -> tuple[dict[str, Any], dict[str, Array]]:
        weights = {name: value.detach().numpy().copy() for name, value in self.weights.items()}
        return {"kind": "star-net"}, weights
