"""A user's task gives its true loss, or is refused."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import star_bench
import star_env
from star_env.physics.state import State
from star_env.tasks.catalogue import TASKS
from star_env.tasks.factories import make_learner
from tests.helpers import play

X = torch.randn(400, 3, generator=torch.Generator().manual_seed(0))
Y = X @ torch.tensor([1.0, 2.0, 3.0])
LABELS = (Y > 0).long()


@pytest.fixture(autouse=True)
def forget_the_task():
    yield
    TASKS.pop("own", None)


def register(targets, outputs=1, inputs=X, model=None, **settings):
    model = model or (lambda: nn.Linear(3, outputs))
    settings.setdefault("learning_rate", 0.1)
    star_env.register_task("own", model, TensorDataset(inputs, targets), **settings)


def squared_error(outputs, targets):
    return (outputs - targets).square().mean()


def test_a_large_loss_is_reported_and_rewarded_as_it_is():
    noise = torch.randn(400, generator=torch.Generator().manual_seed(1))
    register((2e5 + 1e4 * Y + 2e4 * noise)[:, None], loss=squared_error)
    played = play("matched", "StarAirFL-Surface-v0", task="own", reward="loss", rounds=30)
    assert played["loss"][-5:].mean() == pytest.approx(4e8, rel=0.3)
    assert played["reward"].sum() == pytest.approx(np.log(4.2e10 / 4e8), abs=0.5)


def test_a_model_that_diverges_gets_no_ordinary_row():
    def model():
        return nn.Sequential(nn.Linear(3, 8), nn.Linear(8, 8), nn.Linear(8, 2))

    register(LABELS, inputs=X * 1e4, model=model, learning_rate=10)
    keywords = {"task": "own", "rounds": 12}
    assert np.isnan(play("matched", "StarAirFL-Surface-v0", **keywords)["accuracy"][-1])
    with pytest.warns(RuntimeWarning, match="diverged"):
        results = star_bench.compare(["matched"], "StarAirFL-Surface-v0", episodes=1, **keywords)
    assert "diverged" in results["matched"].failures[0]


def test_missing_values_are_refused_unless_the_loss_masks_them():
    inputs, targets = X.clone(), Y[:, None].clone()
    inputs[300, 1] = targets[200] = torch.nan
    with pytest.raises(ValueError, match=r"1 sample.*NaN.*dataset\[300\]"):
        register(LABELS, outputs=2, inputs=inputs)
    with pytest.raises(ValueError, match=r"test_dataset\[200\]"):
        register(Y[:, None], loss=squared_error, test_dataset=TensorDataset(X, targets))
    register(targets, loss=lambda out, y: squared_error(out[y == y], y[y == y]))


def test_a_negative_loss_cannot_be_the_reward():
    register(Y[:, None], loss=lambda out, y: squared_error(out, y) - 3)
    with pytest.raises(ValueError, match="keeps it positive"):
        play("matched", "StarAirFL-Surface-v0", task="own", reward="loss", rounds=20)


@pytest.mark.filterwarnings("ignore:Using a target size")
@pytest.mark.parametrize(
    ("targets", "outputs", "settings"),
    [
        (Y, 1, {"loss": squared_error}),
        (Y, 1, {"loss": nn.L1Loss()}),
        (Y[:, None], 1, {"loss": lambda out, y: squared_error(out[:, 0], y)}),
        (LABELS, 2, {"metric": lambda out, y: (out.argmax(1, True) == y).float().mean()}),
        (
            Y,
            1,
            {
                "loss": lambda out, y: squared_error(out[:, 0], y),
                "metric": lambda out, y: np.abs(out.numpy() - y.numpy()).mean(),
            },
        ),
    ],
)
def test_a_loss_or_metric_that_broadcasts_is_refused(targets, outputs, settings):
    with pytest.raises(ValueError, match=f"{[*settings][-1]} broadcasts"):
        register(targets, outputs, **settings)


@pytest.mark.parametrize(
    "loss",
    [
        lambda out, y: squared_error(out.squeeze(), y),
        lambda out, y: squared_error(out, y[:, None]),
        lambda out, y: (out - out.T - (y[:, None] - y)).square().mean(),
        lambda out, y: (out.mean() - y.mean()).square(),
    ],
    ids=["squeezed", "unsqueezed", "pairwise", "without pairs"],
)
def test_a_sound_loss_is_accepted(loss):
    register(Y, loss=loss)
    assert "own" in TASKS


def step_of(task, selected, share=1.0, weights=(1, 1, 1), noise=0.0, batch=1, **keywords):
    """The change of the weights in the first round, [batch, entries], and the models."""
    scenario = star_env.Scenario(task=task, **keywords)
    state = State.allocate(scenario, batch, with_links=False)
    state.restart(scenario, list(range(batch)))
    start, train, models = make_learner(task, scenario, state)

    def entries():
        if task == "linear":
            return models.copy()
        return nn.utils.parameters_to_vector(models[0].parameters()).detach().numpy()[None]

    start[0]()
    before = entries()
    state.selected[:], state.share[:] = selected, share
    state.users["weight"][:, 3:] = np.multiply(weights, selected)
    state.episodes["played"], state.episodes["noise"] = 1, noise
    state.episodes["learning_rate"] = scenario.learning_rate
    train[0]()
    return entries() - before, models


def wide_model():
    return nn.Sequential(nn.Linear(3, 400), nn.Tanh(), nn.Linear(400, 2))


@pytest.mark.parametrize("task", ["linear", "own"])
def test_only_the_selected_users_and_the_sent_share_move_the_model(task):
    register(LABELS, model=wide_model)
    batch = 200 if task == "linear" else 1
    two, _ = step_of(task, [1, 0, 1], batch=batch)
    among_all, _ = step_of(task, [1, 1, 1], weights=(1.5, 0, 1.5), batch=batch)
    np.testing.assert_allclose(two, among_all, atol=1e-6)
    assert not step_of(task, [0, 0, 0], noise=1.0)[0].any()
    part, _ = step_of(task, [1, 0, 1], share=0.3, batch=batch)
    assert np.mean(part != 0) == pytest.approx(0.3, abs=0.03)
    np.testing.assert_array_equal(part[part != 0], two[part != 0])
    alone, _ = step_of(task, [0, 1, 0], batch=batch)
    noise, _ = step_of(task, [0, 1, 0], weights=0, noise=1.0, batch=batch, symbols="normalised")
    assert np.mean(noise**2) == pytest.approx(np.mean(alone**2), rel=0.1)


def test_only_the_selected_users_batches_enter_the_running_statistics():
    register(LABELS, model=lambda: nn.Sequential(nn.BatchNorm1d(3), nn.Linear(3, 2)))
    for selected in ([1, 1, 1], [0, 1, 0], [0, 0, 0]):
        _, models = step_of("own", selected)
        assert models[0][0].num_batches_tracked == sum(selected) + 3  # Three are the next round's.
