"""The paper's image tasks: a 6-layer CNN on MNIST, and ResNet-50 on CIFAR-10."""

from functools import partial

import torch
import torchvision
from torch import Tensor, nn

from star_env.physics.state import State
from star_env.scenario import Scenario
from star_env.tasks.catalogue import Learner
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
    return model


def _standardised(mean: float, spread: float, pixels: Tensor) -> Tensor:
    return ((pixels / 255 - mean) / spread).contiguous(memory_format=torch.channels_last)


# The model, torchvision's name for the data, and the pixels' mean and standard deviation.
_IMAGE_TASKS = {"mnist": (cnn, "MNIST", 0.131, 0.308), "cifar10": (resnet, "CIFAR10", 0.473, 0.252)}


def image_learner(task: str, scenario: Scenario, state: State) -> Learner:
    make_model, name, mean, spread = _IMAGE_TASKS[task]
    pixels, labels = map(torch.from_numpy, load_images(name, scenario.data_dir))
    examples = Examples(pixels, labels, partial(_standardised, mean, spread))
    return torch_learner(make_model, examples, scenario, state)
