"""ResNet's convolutions as matrix products, which on a CPU suit maps of a few pixels better."""

import torch
from torch import Tensor, nn
from torch.nn.functional import linear


class _SmallMapConv(nn.Conv2d):
    """On a map of at most 2 × 2, most taps of a 3 × 3 kernel meet only padding, and are skipped."""

    def forward(self, maps: Tensor) -> Tensor:
        step, on_cpu = self.stride[0], maps.device.type == "cpu"
        if on_cpu and self.kernel_size == (1, 1):
            pixels = maps[:, :, ::step, ::step].permute(0, 2, 3, 1)
            return linear(pixels, self.weight.flatten(1)).permute(0, 3, 1, 2)
        if not (on_cpu and self.kernel_size == (3, 3) and max(maps.shape[2:]) <= 2):
            return super().forward(maps)
        rows, columns = (
            [slice(1 - centre, 1 - centre + size) for centre in range(0, size, step)]
            for size in maps.shape[2:]
        )
        inputs, taps = maps.flatten(1), (self.weight[:, :, r, c] for r in rows for c in columns)
        pixels = torch.stack([linear(inputs, own.flatten(1)) for own in taps], dim=1)
        return pixels.unflatten(1, (len(rows), len(columns))).permute(0, 3, 1, 2)


def suit_to_small_maps(resnet: nn.Module) -> None:
    """The model keeps its parameters and their names, and computes the same up to rounding."""
    for name, old in list(resnet.named_modules()):
        if isinstance(old, nn.Conv2d):
            shape = old.in_channels, old.out_channels, old.kernel_size[0], old.stride[0]
            new = _SmallMapConv(*shape, old.kernel_size[0] // 2, bias=False, device="meta")
            new.weight = old.weight
            resnet.set_submodule(name, new)
