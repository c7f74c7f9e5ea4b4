"""Users' own channel models, files and tasks."""

import gymnasium as gym
import numpy as np
import pytest
import torch

import baselines
import star_env
from star_env.channels.models import MODELS
from star_env.tasks.catalogue import TASKS
from star_env.tasks.partition import split
from tests.helpers import circular, make, play, ratio


def rayleigh(scenario, generator):
    layout = star_env.draw_layout(scenario, generator)
    fading = circular(generator, scenario.rounds, scenario.users, scenario.elements + 1)
    return star_env.Channels(
        layout.direct * fading[..., 0],
        layout.cascade[..., None] * fading[..., 1:],
        layout.reflected,
    )


OWN = f"{__name__}:rayleigh"


@pytest.fixture(autouse=True)
def forget_registrations():
    tasks = dict(TASKS)
    yield
    MODELS.clear()
    for name in TASKS.keys() - tasks.keys():
        del TASKS[name]


def test_a_model_is_seeded_and_planners_see_what_is_played():
    star_env.register_channel_model("mine", rayleigh)
    env, envs = (
        make(channel_model="mine", rounds=8),
        gym.make_vec("StarAirFL-v0", 2, channel_model=OWN, rounds=8),
    )
    observations = envs.reset(seed=4)[0]
    np.testing.assert_array_equal(env.reset(seed=5)[0], observations[1])
    assert not np.array_equal(*observations)
    future = env.episode_channels()
    np.testing.assert_array_equal(envs.unwrapped.call("episode_channels")[1].direct, future.direct)
    for t in range(8):
        np.testing.assert_array_equal(env.channels.cascade, future.cascade[t])
        env.step(env.action_space.sample())
    policy = baselines.make_policy("fast")
    played = play(policy, channel_model=OWN, rounds=8, order="adaptive")
    assert played["feasible"].all() and played["reward"].sum() == pytest.approx(
        -policy.history[-1], abs=1e-5
    )


@pytest.mark.parametrize("base", [(0, 0), (30, 10), (0, 90)])
def test_the_layout_has_the_path_loss_from_the_base_stations_position(base):
    scenario = star_env.Scenario(bs_position=base, speed=20, rounds=30)
    layout = star_env.draw_layout(scenario, np.random.default_rng(0))
    surface = np.array([0, 50])

    def loss(start, end):
        return 1e-3 * np.maximum(np.linalg.norm(np.subtract(start, end), axis=-1), 1) ** -2.2

    np.testing.assert_allclose(layout.direct**2, loss(layout.positions, base))
    np.testing.assert_allclose(
        layout.cascade**2, 1e3 * loss(layout.positions, surface) * loss(surface, base)
    )
    np.testing.assert_array_equal(
        layout.reflected, (layout.positions[..., 1] - 50) * (base[1] - 50) > 0
    )
    assert np.ptp(layout.positions, axis=0).max() > 1


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda own: (own.direct, own.cascade), "must return star_env.Channels"),
        (
            lambda own: star_env.Channels(own.direct.T, own.cascade, own.reflected),
            r"shape \(3, 6\)",
        ),
        (lambda own: star_env.Channels(own.direct, own.cascade * np.nan, own.reflected), "NaN"),
        (lambda own: star_env.Channels(own.direct, own.cascade, own.reflected[:, :2]), "reflected"),
    ],
)
def test_a_faulty_model_is_named(spoil, cause):
    star_env.register_channel_model("bad", lambda *given: spoil(rayleigh(*given)))
    env = make(channel_model="bad", rounds=3)
    with pytest.raises(ValueError, match=f"channel_model bad: .*{cause}"):
        env.reset(seed=0)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(env.action_space.sample())


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("nope", "Unknown channel_model"),
        ("no.py:f", "does not exist"),
        ("nope:f", "nope.py:f"),
        (rayleigh, "register_channel_model"),
        (OWN + "x", "Did you mean"),
    ],
)
def test_an_unknown_model_is_refused_at_once(name, cause):
    with pytest.raises((ValueError, FileNotFoundError), match=cause):
        make(channel_model=name)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    ("sizes", "episodes"),
    [
        ({"rounds": 5, "elements": 4}, 0),
        ({"rounds": 5, "elements": 1}, 3),
        ({"rounds": 7, "elements": 3, "bs_antennas": 4}, 0),
        ({"rounds": 7, "elements": 3, "bs_antennas": 4, "user_antennas": 2}, 2),
    ],
)
def test_a_file_sets_the_sizes_that_are_not_given(tmp_path, suffix, sizes, episodes):
    env, path = make(**sizes), tmp_path / f"site{suffix}"
    observation = env.reset(seed=0)[0]
    star_env.save_channels(path, [env.episode_channels()] * episodes or env.episode_channels())
    own = make(channel_file=path)
    assert own.scenario.replace(channel_file=None) == env.scenario
    np.testing.assert_allclose(own.reset(seed=0)[0], observation, atol=1e-6)
    with pytest.raises(ValueError, match="scenario expects"):
        make(channel_file=path, rounds=9)


def test_the_cascade_gives_the_matrix_product_of_the_hops():
    generator = np.random.default_rng(0)
    to_surface, to_base, phases = (
        circular(generator, *shape) for shape in ((5, 6, 2, 4), (5, 3, 4), (4,))
    )
    cascade = star_env.cascade_from_hops(to_surface, to_base)
    np.testing.assert_allclose(
        cascade[1, 2] @ phases, to_base[1] @ np.diag(phases) @ to_surface[1, 2].T
    )
    np.testing.assert_allclose(
        star_env.cascade_from_hops(to_surface[:, :, 0], to_base[:1, 0])[0], cascade[0, :, 0, 0]
    )
    with pytest.raises(ValueError, match=r"They are \(5, 6, 2, 4\) and \(4, 5\)"):
        star_env.cascade_from_hops(to_surface, to_base[:, 0].T)


def test_evaluate_takes_a_single_round():
    env = make()
    env.reset(seed=0)
    allocation = star_env.Allocation(np.full(6, 0.1), np.ones(20), np.zeros(20))
    outcome = star_env.evaluate(env.scenario, env.channels, allocation)
    _, reward, _, _, info = env.step(env.to_action(allocation))
    assert outcome["reward"] == reward and outcome["rates"].tolist() == info["rates"].tolist()


def test_local_steps_contract_the_linear_gap_as_that_many_rounds_do():
    losses = [
        star_env.noise_free(
            star_env.Scenario(rounds=rounds, local_steps=steps, batch_size=2000), 0
        )["loss"]
        for rounds, steps in ((5, 4), (20, 1))
    ]
    np.testing.assert_allclose(losses[0], losses[1][::4], rtol=0.03)
    assert losses[0][-1] == pytest.approx(losses[0][0] * 0.96**40, rel=0.05)


def test_a_torch_users_local_steps_are_those_of_sgd():
    data = torch.utils.data.TensorDataset(torch.full((8, 2), 0.5), torch.ones(8, 1))
    star_env.register_task(
        "line", lambda: torch.nn.Linear(2, 1), data, learning_rate=0.1, loss=torch.nn.MSELoss()
    )
    env, policy = (
        make(task="line", local_steps=3, decay_offset=1, noise_dbm=-190),
        baselines.make_policy("online"),
    )
    observation, _ = env.reset(seed=0)
    policy.reset(env)
    model = env.model
    for rate in env.scenario.learning_rates()[:2]:
        observation = env.step(policy(observation))[0]
        optimiser = torch.optim.SGD(model.parameters(), rate)
        for _ in range(3):
            optimiser.zero_grad()
            torch.nn.functional.mse_loss(model(data.tensors[0]), data.tensors[1]).backward()
            optimiser.step()
    torch.testing.assert_close(env.model.weight, model.weight, atol=1e-4, rtol=0)


@pytest.mark.parametrize("alpha", [0.01, 0.5, 20])
def test_the_dirichlet_partition_has_its_variance_and_loses_no_sample(alpha):
    labels = np.arange(120_000) % 400
    shards, test = split(labels, 4, "dirichlet", alpha)
    assert np.array_equal(np.sort(np.concatenate([*shards, test])), np.arange(len(labels)))
    counts = np.array([np.bincount(labels[shard], minlength=400) for shard in shards])
    assert (counts / counts.sum(axis=0)).var() == pytest.approx(3 / 16 / (4 * alpha + 1), rel=0.12)
    assert all(map(len, split(labels[:40] % 2, 20, "dirichlet", alpha)[0]))


def test_regression_learns_and_reports_its_own_metric():
    points = torch.randn(600, 3, generator=torch.Generator().manual_seed(0))
    data = torch.utils.data.TensorDataset(points, points.sum(1, keepdim=True))

    def explained(outputs, targets):
        return 1 - (outputs - targets).var() / targets.var()

    own = {"learning_rate": 0.1, "loss": torch.nn.MSELoss(), "metric": explained}
    star_env.register_task("sum", lambda: torch.nn.Linear(3, 1), data, **own)
    played = play("online", task="sum", rounds=30)
    assert played["metric"][-1] > 0.99 and "accuracy" not in played and ratio(played) > 1
    with pytest.raises(ValueError, match="whole-number label"):
        make(task="sum", partition="dirichlet")
    with pytest.raises(ValueError, match=r"loss must map outputs \(64, 1\)"):
        star_env.register_task(
            "bad", lambda: torch.nn.Linear(3, 1), data, **own | {"loss": torch.sub}
        )


def test_sequence_labels_work():
    tokens = torch.randint(5, (300, 7), generator=torch.Generator().manual_seed(0))
    star_env.register_task(
        "tags",
        lambda: torch.nn.Embedding(5, 2),
        torch.utils.data.TensorDataset(tokens, tokens % 2),
        learning_rate=3,
        loss=lambda logits, tags: torch.nn.functional.cross_entropy(logits.mT, tags),
        metric=lambda logits, tags: (logits.argmax(-1) == tags).float().mean(),
    )
    assert play("online", task="tags", rounds=20)["metric"][-1] == 1
