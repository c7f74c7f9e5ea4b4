"""ResNet's convolutions as matrix products, which on a CPU suit maps of a few pixels better."""

from functools import reduce
from itertools import product

import torch
from torch import Tensor, nn
from torch.nn.functional import linear


def _by_position(grid: Tensor) -> dict[tuple[int, ...], Tensor]:
    """The matrices `grid[:, :, i, j]`, made contiguous in one copy: slicing each is far slower."""
    matrices = grid.flatten(2).permute(2, 0, 1).contiguous().unbind()
    return dict(zip(product(*map(range, grid.shape[2:])), matrices, strict=True))


class _SmallMapConv(nn.Conv2d):
    """On a map of at most 2 × 2, most taps of a 3 × 3 kernel meet only padding, and are skipped."""

    def forward(self, maps: Tensor) -> Tensor:
        step, on_cpu = self.stride[0], maps.device.type == "cpu"
        if on_cpu and self.kernel_size == (1, 1):
            pixels = maps[:, :, ::step, ::step].permute(0, 2, 3, 1)
            return linear(pixels, self.weight.flatten(1)).permute(0, 3, 1, 2)
        if not (on_cpu and self.kernel_size == (3, 3) and max(maps.shape[2:]) <= 2):
            return super().forward(maps)
        height, width = maps.shape[2:]
        rows, columns = range(0, height, step), range(0, width, step)
        taps, inputs = _by_position(self.weight), _by_position(maps)
        terms = (
            (linear(pixel, taps[1 + i - row, 1 + j - column]) for (i, j), pixel in inputs.items())
            for row, column in product(rows, columns)
        )
        outputs = torch.stack([reduce(torch.add, own) for own in terms], dim=1)
        return outputs.unflatten(1, (len(rows), len(columns))).permute(0, 3, 1, 2)


def suit_to_small_maps(resnet: nn.Module) -> None:
    """The model keeps its parameters and their names, and computes the same up to rounding."""
    for name, old in list(resnet.named_modules()):
        if isinstance(old, nn.Conv2d):
            inputs, outputs, size = old.in_channels, old.out_channels, old.kernel_size[0]
            stride, padding = old.stride[0], size // 2
            new = _SmallMapConv(inputs, outputs, size, stride, padding, bias=False, device="meta")
            new.weight = old.weight
            resnet.set_submodule(name, new)
