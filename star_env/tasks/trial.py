"""Trying a user's model, loss and metric on their data, before any episode."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from star_env.tasks.federation import Examples

TRIED = 64  # samples
MISFITS = TypeError, ValueError, RuntimeError, IndexError, AttributeError
_SHUFFLES = 8

Score = Callable[[Tensor, Tensor], Any]


def class_count(logits: Tensor, labels: Tensor) -> int:
    if logits.ndim != 2:
        raise ValueError(
            "The model must give logits [batch, classes]. For other outputs, pass a loss."
        )
    classes = logits.shape[1]
    whole = labels.ndim == 1 and not labels.is_floating_point()
    if not whole or labels.min() < 0 or labels.max() >= classes:
        raise ValueError(
            f"Labels must be whole numbers from 0 to {classes - 1}, one for each sample. "
            "For other targets, pass a loss."
        )
    return classes


def first_value(name: str, function: Score, outputs: Tensor, targets: Tensor) -> float:
    """The loss or the metric of the outputs, which belong to the first of all the targets."""
    own = targets[: len(outputs)]
    shapes = f"outputs {tuple(outputs.shape)} and targets {tuple(own.shape)}"
    try:
        value = function(outputs, own)
        if name == "loss" and not value.requires_grad:
            raise ValueError("it has no gradient")
        number = float(value.item() if hasattr(value, "item") else value)
    except MISFITS as error:
        raise ValueError(f"{name} must map {shapes} to one number: {error}") from None
    if meant := _shape_without_broadcast(function, outputs.detach(), targets):
        raise ValueError(
            f"{name} broadcasts {shapes}, so it sets each output against every sample's target. "
            f"Give the targets the shape {meant}, in the data set or in the {name}."
        )
    return number


def _shape_without_broadcast(
    function: Score, outputs: Tensor, targets: Tensor
) -> tuple[int, ...] | None:
    """The targets' shape that the function was meant for, if it broadcasts the present one.

    A function that broadcasts [B, 1] against [B] does not notice when the targets are shuffled.
    It does notice once they have an axis more or less.
    """
    generator = torch.Generator().manual_seed(0)
    targets = targets[torch.randperm(len(targets), generator=generator)[: len(outputs)]]
    orders = [torch.randperm(len(targets), generator=generator) for _ in range(_SHUFFLES)]
    # An untrained model may give each sample the same output, so others are tried too.
    probes = [outputs, torch.rand(outputs.shape, generator=generator).to(outputs.dtype)]
    if outputs.numel() == targets.numel():
        probes.append(targets.reshape(outputs.shape).to(outputs.dtype))

    def spread(probe: Tensor, shaped: Tensor) -> float:
        """How much shuffling changes the value, relative to its size. NaN if that fails."""
        try:
            with warnings.catch_warnings(action="ignore"):
                values = torch.tensor([float(function(probe, shaped[order])) for order in orders])
        except (*MISFITS, AssertionError):
            return torch.nan
        return float((values.max() - values.min()) / values.abs().max().clamp(min=1e-30))

    for reshaped in (targets[:, None], targets[..., None], targets.squeeze(-1)):
        pairs = [(spread(probe, targets), spread(probe, reshaped)) for probe in probes]
        if not any(now > 1e-5 for now, _ in pairs) and any(
            now <= 1e-5 and then > 1e-3 for now, then in pairs
        ):
            return tuple(reshaped.shape)
    return None


def check_missing_values(model: nn.Module, examples: Examples) -> None:
    """Refuse samples with NaN or infinity, unless the model and the loss cope with them."""
    count = len(examples.labels)
    finite = [part.reshape(count, -1).isfinite().all(1) for part in examples[:2]]
    faulty = torch.nonzero(~(finite[0] & finite[1])).ravel()
    if not len(faulty):
        return
    rows = torch.cat([faulty[:TRIED], torch.arange(min(count, TRIED))])
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    with torch.enable_grad():
        loss = examples.loss(model(examples.inputs[rows]), examples.labels[rows])
        gradient = torch.autograd.grad(loss, parameters, materialize_grads=True)
    if not all(part.isfinite().all() for part in (loss, *gradient)):
        first, training = int(faulty[0]), count - examples.tested
        place = f"dataset[{first}]" if first < training else f"test_dataset[{first - training}]"
        raise ValueError(
            f"{len(faulty):,} sample(s) hold NaN or infinity, first {place}, and would turn the "
            "model into NaN. Drop them, or fill in the missing values."
        )
