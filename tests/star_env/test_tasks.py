"""Classifiers trained through the channel, and reading their data."""

import copy
import gzip

import numpy as np
import pytest
import torch
import torchvision

import star_env
from star_env.tasks import images, vision
from star_env.tasks.catalogue import TASKS
from star_env.tasks.partition import split
from tests.helpers import make, play


def small_model():
    return torch.nn.Sequential(torch.nn.Linear(40, 50), torch.nn.ReLU(), torch.nn.Linear(50, 4))


@pytest.fixture
def blobs():
    generator = torch.Generator().manual_seed(0)
    labels = torch.arange(800) % 4
    inputs = torch.randn(800, 40, generator=generator) + torch.eye(40)[labels] * 4
    star_env.register_task(
        "blobs", small_model, torch.utils.data.TensorDataset(inputs, labels), learning_rate=0.2
    )
    yield
    del TASKS["blobs"]


def flat(tensors):
    return torch.cat([tensor.detach().reshape(-1) for tensor in tensors])


@pytest.mark.parametrize("symbols", ["raw", "normalised"])
def test_an_update_is_the_weighted_gradients_plus_the_rounds_noise(blobs, symbols):
    env = make("StarAirFL-Power-v0", task="blobs", symbols=symbols)
    env.reset(seed=0)
    gradients = torch.stack([flat(own) for own in env._simulator.models.members[0].gradients])
    before = flat(env.model.parameters())
    env.step([0, 0, 0, 0.8, 0.2, -0.5])
    state = env._simulator.state
    weights = torch.tensor(state.users["weight"][0, 3:].copy(), dtype=torch.float32)
    noise = (before - flat(env.model.parameters())) * 3 / 0.2 - weights @ gradients
    scale = gradients.square().mean().item() if symbols == "normalised" else 1
    assert noise.square().mean().item() == pytest.approx(
        state.episodes["noise"][0] * scale, rel=0.1
    )


def test_a_users_task_learns_repeats_and_reports_accuracy_at_its_interval(blobs):
    torch.manual_seed(1)
    state = torch.get_rng_state()
    played = play("fast", task="blobs", rounds=25, accuracy_every=10)
    assert torch.equal(state, torch.get_rng_state())
    assert played["accuracy"][-1] > 0.9
    assert set(np.flatnonzero(np.diff(played["accuracy"])) + 2) <= {10, 20, 25}
    np.testing.assert_array_equal(play("fast", task="blobs", rounds=25)["loss"], played["loss"])


def test_a_copy_and_a_vector_train_the_same_model(blobs):
    env = make("StarAirFL-Power-v0", task="blobs")
    envs = star_env.StarAirFLVectorEnv(2, control="power", task="blobs", threads=2)
    env.reset(seed=1)
    envs.reset(seed=0)
    twin = copy.deepcopy(env)
    for _ in range(5):
        losses = env.step(np.zeros(6))[4]["loss"], twin.step(np.zeros(6))[4]["loss"]
        assert losses == (envs.step(np.zeros((2, 6)))[4]["loss"][1],) * 2


def test_bad_tasks_and_devices_are_refused(blobs):
    pairs = [(torch.zeros(40), 7)] * 10
    for name, model, message in [
        ("mnist", small_model, "name of its own"),
        ("mine", small_model(), "fresh"),
        ("mine", small_model, "from 0 to 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            star_env.register_task(name, model, pairs, learning_rate=0.1)
    with pytest.raises(ValueError, match="not available"):
        make(task="blobs", device="cuda:99")


@pytest.mark.parametrize("users", [3, 4, 7])
def test_the_split(users):
    labels = np.arange(4000) % 10
    for partition, counts in (("iid", {10}), ("non-iid", {3, 4})):
        shards, test = split(labels, users, partition)
        assert len(test) == 1000
        assert sorted(np.concatenate([*shards, test])) == list(range(4000))
        assert {len(set(labels[shard])) for shard in shards} <= counts


def test_the_constants_count_the_models_parameters():
    for name, model in (("mnist", vision.cnn), ("cifar10", vision.resnet)):
        with torch.device("meta"):
            assert TASKS[name].constants.dimension == sum(
                part.numel() for part in model().parameters()
            )


def test_the_untrained_resnet_sees_the_whole_image():
    torch.manual_seed(0)
    pixels = torch.randn(4, 3, 32, 32, requires_grad=True)
    vision.resnet().eval()(pixels).square().sum().backward()
    assert pixels.grad.abs().sum(dim=(0, 1)).all()


@pytest.mark.parametrize("size", [(32, 32), (32, 48)])
def test_the_resnet_has_the_outputs_and_gradients_of_torchvisions(size):
    torch.manual_seed(0)
    ours, theirs = vision.resnet().double(), torchvision.models.resnet50(num_classes=10).double()
    ours.load_state_dict(theirs.state_dict())
    pixels = torch.randn(3, 3, *size, dtype=torch.float64)
    results = []
    for model in (ours.eval(), theirs.eval()):
        logits = model(pixels)
        results.append([logits, *torch.autograd.grad(logits.sin().sum(), list(model.parameters()))])
    torch.testing.assert_close(*results, rtol=1e-6, atol=1e-7)


def test_missing_and_cut_off_files_say_what_to_put_where(tmp_path):
    with pytest.raises(
        FileNotFoundError, match=f"t10k-labels-idx1-ubyte .* in {tmp_path}/MNIST/raw"
    ):
        make(task="mnist", data_dir=tmp_path)
    with pytest.raises(FileNotFoundError, match=r"test_batch\.bin"):
        make(task="cifar10", data_dir=tmp_path)
    (tmp_path / "MNIST/raw").mkdir(parents=True)
    (tmp_path / "MNIST/raw/train-images-idx3-ubyte.gz").write_bytes(gzip.compress(bytes(999))[:-9])
    (tmp_path / "cifar-10-batches-bin").mkdir()
    (tmp_path / "cifar-10-batches-bin/data_batch_1.bin").write_bytes(bytes(4000))
    for task in ("mnist", "cifar10"):
        with pytest.raises(ValueError, match=r"cut off.* Put "):
            make(task=task, data_dir=tmp_path)


def test_without_a_folder_the_download_goes_into_the_cache(tmp_path, monkeypatch):
    def offline(root, download):
        raise OSError(f"Error downloading:\noffline while filling {root}")

    monkeypatch.delenv("STAR_AIRFL_DATA", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr("torchvision.datasets.MNIST", offline)
    with pytest.raises(FileNotFoundError, match=f"{tmp_path}/star-airfl/data.*Set STAR_AIRFL_DATA"):
        images.load_images("MNIST", None)


def test_mnist_reaches_ninety_percent_under_fast(mnist_dir):
    pixels, labels = images.load_images("MNIST", mnist_dir)
    assert pixels.shape == (70_000, 1, 28, 28)
    assert labels[:5].tolist() == [5, 0, 4, 1, 9]
    assert play("fast", task="mnist", accuracy_every=200)["accuracy"][-1] > 0.9


def test_cifar10_trains_resnet_50(cifar_dir):
    env = make("StarAirFL-Power-v0", task="cifar10", batch_size=4, partition="non-iid")
    env._simulator.models.members[0]._test = np.arange(20)
    env.reset(seed=0)
    before = env.model
    assert np.isfinite(env.step(np.zeros(6))[4]["loss"])
    assert not torch.equal(before.fc.weight, env.model.fc.weight)
    assert not torch.equal(before.bn1.running_mean, env.model.bn1.running_mean)
