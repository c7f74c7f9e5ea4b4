"""The paper's image tasks: a 6-layer CNN on MNIST, and ResNet-50 on CIFAR-10."""

from functools import partial
from typing import cast

import torch
import torchvision
from torch import Tensor, nn

from star_env.scenario import Scenario
from star_env.tasks.federation import Examples, torch_learner
from star_env.tasks.images import load_images
from star_env.tasks.small_maps import suit_to_small_maps


def cnn() -> nn.Module:
    """Six layers as is usual in federated learning: two convolutions, two poolings, two dense."""
    return nn.Sequential(
        nn.Conv2d(1, 10, 5),
        nn.MaxPool2d(2),
        nn.ReLU(),
        nn.Conv2d(10, 20, 5),
        nn.MaxPool2d(2),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(320, 50),
        nn.ReLU(),
        nn.Linear(50, 10),
    )


def resnet() -> nn.Module:
    """All blocks but each stage's first start as the identity, which steadies plain SGD.

    A first block's shortcut skips pixels. With those alone, the model would see one corner.
    """
    model = torchvision.models.resnet50(num_classes=10, zero_init_residual=True)
    for stage in (model.layer1, model.layer2, model.layer3, model.layer4):
        nn.init.ones_(stage[0].bn3.weight)
    suit_to_small_maps(model)
    return cast(nn.Module, model)


def _standardised(mean: float, spread: float, pixels: Tensor) -> Tensor:
    return ((pixels / 255 - mean) / spread).contiguous(memory_format=torch.channels_last)


def _examples(name: str, mean: float, spread: float, scenario: Scenario) -> Examples:
    pixels, labels = map(torch.from_numpy, load_images(name, scenario.data_dir))
    return Examples(pixels, labels, partial(_standardised, mean, spread))


IMAGE_LEARNERS = {
    "mnist": partial(torch_learner, cnn, partial(_examples, "MNIST", 0.131, 0.308)),
    "cifar10": partial(torch_learner, resnet, partial(_examples, "CIFAR10", 0.473, 0.252)),
}
