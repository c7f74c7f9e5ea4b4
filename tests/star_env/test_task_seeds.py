"""A user's task repeats for a seed, whatever in it is random."""

import random

import numpy as np
import pytest
import torch

import star_env
from star_env.plumbing.user_code import forget
from star_env.tasks.catalogue import TASKS

NOISES = {
    "torch": lambda: torch.rand(()).item(),
    "numpy": lambda: np.random.rand(),  # noqa: NPY002
    "python": lambda: random.random(),
}
UNSEEDED = """
import numpy as np, star_env, torch
points = torch.randn(40, 2) + np.random.rand()
data = torch.utils.data.TensorDataset(points, points[:, :1])
star_env.register_task(
    "mine", lambda: torch.nn.Linear(2, 1), data, learning_rate=0.1, loss=torch.nn.MSELoss()
)
"""


class Points:
    """Each input is a sample's number, and what a transform drew for it."""

    def __init__(self, numbers, noise=lambda: 0.0):
        self.numbers = numbers
        self.noise = noise

    def __len__(self):
        return len(self.numbers)

    def __getitem__(self, i):
        return torch.tensor([self.numbers[i], self.noise()]), i % 2


@pytest.fixture(autouse=True)
def unregistered():
    yield
    TASKS.pop("mine", None)


def watched(dataset, seed=0, **keywords):
    """The inputs that the model trained on and was tested on, and each round's loss."""
    seen = {True: [], False: []}

    def model():
        layer = torch.nn.Linear(2, 2)
        layer.register_forward_pre_hook(lambda own, inputs: seen[own.training].append(inputs[0]))
        return layer

    star_env.register_task("mine", model, dataset, learning_rate=0.01, **keywords)
    seen[False].clear()
    losses = star_env.noise_free(star_env.Scenario(task="mine", rounds=2), seed)["loss"]
    return torch.cat(seen[True]), torch.cat(seen[False]), losses.tolist()


@pytest.mark.parametrize("source", NOISES)
def test_augmentation_follows_the_seed_is_drawn_anew_and_spares_the_test_set(source):
    data = Points(range(12), NOISES[source])
    plain = Points(range(-5, 0))
    trained, tested, losses = watched(data, test_dataset=plain)
    assert set(trained[:, 0].tolist()) == set(range(12))
    assert len(trained[:, 1].unique()) == len(trained) > 400
    assert set(map(tuple, tested.tolist())) == {(number, 0) for number in range(-5, 0)}
    NOISES[source]()
    assert watched(data, test_dataset=plain)[2] == losses
    assert not torch.isin(watched(data, 1, test_dataset=plain)[0][:, 1], trained[:, 1]).any()


def test_an_augmented_test_split_is_warned_of_and_still_repeats():
    data = Points(range(12), NOISES["torch"])
    with pytest.warns(UserWarning, match="Pass a test_dataset"):
        first, second = watched(data), watched(data)
    assert torch.equal(first[1], second[1]) and first[2] == second[2]


def test_a_generator_out_of_the_seeds_reach_is_warned_of():
    with pytest.warns(UserWarning, match="generator of its own"):
        watched(Points(range(12), np.random.default_rng().random))


def test_a_file_that_makes_up_its_data_makes_the_same_each_time(tmp_path):
    (tmp_path / "task.py").write_text(UNSEEDED)
    losses = []
    for _ in range(2):
        forget()
        NOISES["torch"]()
        NOISES["numpy"]()
        before = torch.get_rng_state()
        scenario = star_env.Scenario(task=f"{tmp_path}/task.py:mine", rounds=1)
        losses.append(star_env.noise_free(scenario, 0)["loss"].tolist())
        assert torch.equal(before, torch.get_rng_state())
    assert losses[0] == losses[1]
