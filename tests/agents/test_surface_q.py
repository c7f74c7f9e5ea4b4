"""surface-q: its kernel against torch, its gains against the simulator, and that it learns."""

import ast
import subprocess
import sys

import numpy as np
import pytest
import torch

import agents
import star_bench
from agents.surface_q import design
from agents.surface_q.argmax import Effort
from agents.surface_q.costates import costate_prices, replay_probabilities
from agents.surface_q.critic import Critic
from agents.surface_q.decision import Decider, log_gains
from agents.surface_q.evaluation import ConditionedCritic, Smoothing, candidates_for, evaluate
from agents.surface_q.fitting import samples_of
from agents.surface_q.small_network import condition
from agents.surface_q.trainer import SurfaceQTrainer
from agents.surface_q.view import (
    ALLOWANCE,
    QUEUE_SCALE,
    ROUND_CONTEXT,
    USER_CONTEXT,
    WAITING,
    view_of,
)
from star_bench.suites.tasks import SUITE
from star_env import scenario_of
from star_env.plumbing.jit import kernel
from star_env.plumbing.lanes import WIDTH, store
from tests.helpers import ROOT, combined, make, play

SMALL = {"rounds": 20, "noma_users": 2, "airfl_users": 2, "elements": 12}


def settings(steps, gradient_steps=2, env="StarAirFL-v0", **keywords):
    return agents.TrainSettings(
        algorithm="surface-q",
        env=env,
        keywords=SMALL | keywords,
        steps=steps,
        validation_episodes=1,
        hyperparameters={"n_envs": 8, "gradient_steps": gradient_steps},
    )


def random_critic():
    torch.manual_seed(0)
    critic = Critic()
    with torch.no_grad():
        for parameter in critic.parameters():
            parameter += 0.05 * torch.randn_like(parameter)
    return critic, {name: value.numpy() for name, value in critic.state_dict().items()}


@kernel
def evaluate_into(conditioned, smoothing, now, costs):
    store(costs, (0,), evaluate(conditioned, smoothing, now)[0])


@pytest.mark.parametrize("earning", [0.0, 0.3])
def test_the_kernel_has_the_torch_critics_costs_and_slopes(earning):
    critic, weights = random_critic()
    users, status = torch.randn(5, USER_CONTEXT), torch.randn(ROUND_CONTEXT)
    prices, losing = torch.rand(5, 2), 0.2
    gains = torch.randn(WIDTH, 5, requires_grad=True)
    entries = torch.rand(WIDTH, 3, requires_grad=True)

    said = critic(gains, entries, users.expand(WIDTH, -1, -1), status.expand(WIDTH, -1))
    if_feasible = losing * said.value.exp() - earning / said.value.exp()
    stocks = said.log_spending.exp() @ prices[:, 0] + said.queue_change @ prices[:, 1]
    at_risk = said.log_penalty.exp() + (-if_feasible).relu().detach()
    cost = if_feasible + stocks + at_risk * said.hazard
    cost.sum().backward()

    conditioned = ConditionedCritic(
        condition(weights, "message", users[:2].numpy()),
        condition(weights, "user", users.numpy()),
        condition(weights, "round", status[None].numpy()),
        prices.numpy(),
        np.array([losing, earning], np.float32),
    )
    now, costs = candidates_for(conditioned), np.zeros((1, WIDTH), np.float32)
    now.gains[:], now.entries[:] = gains.detach().T, entries.detach().T
    evaluate_into(
        conditioned, Smoothing(design.SHARPNESS, design.FINE_LEAD, risk_cap=1e9), now, costs
    )
    np.testing.assert_allclose(costs[0], cost.detach(), rtol=2e-3, atol=1e-4)
    np.testing.assert_allclose(now.by_gain.T, gains.grad, rtol=1e-2, atol=1e-4)
    np.testing.assert_allclose(now.by_entry.T, entries.grad, rtol=1e-2, atol=1e-4)


@pytest.mark.parametrize(
    "keywords",
    [{}, {"direct_link": False}, {"control": "beamformed", "bs_antennas": 4, "user_antennas": 2}],
    ids=str,
)
def test_the_gains_that_it_reads_are_the_simulators(keywords):
    env = make(**{"control": "surface"} | keywords)
    decider = Decider(env.scenario)
    view = view_of(decider.observed, env.reset(seed=0)[0][None])
    decision = decider.choose(random_critic()[1], view, Effort(40, 1.0, 1.0, 1))
    channels = env.channels
    env.step(decider.actions(decision.vectors, decision.entries)[0])
    gains = (np.abs(combined(channels, env.allocation)) ** 2).reshape(6, -1).sum(axis=1)
    snr = gains * env.scenario.peak_power / env.scenario.noise_power
    read = log_gains(view, decision.vectors)[0] + design.TYPICAL_GAIN
    np.testing.assert_allclose(read, np.log(snr), atol=1e-3)


def test_the_prices_are_the_slopes_of_all_later_costs():
    chosen = settings(6, rounds=3, battery_rounds=5, buffer=4)
    trainer = SurfaceQTrainer(chosen, chosen.record.tuned(chosen.scenario))
    trainer.iteration(0)
    rounds = {name: own.numpy() for name, own in trainer.state_dict()["replay"].items()}
    rounds |= {"entries": rounds["knobs"], "explored": np.ones_like(rounds["explored"])}
    rounds["allowance"][:] = 0.5
    critic, _ = random_critic()
    samples = samples_of(rounds)

    # Unroll the model from a small change of the state that the first round leaves.
    changes = torch.zeros(2, 2, 4, requires_grad=True)
    energy, queue = changes
    cost = 0
    for t in (1, 2):
        now = samples.at(torch.arange(2 * t, 2 * t + 2))
        users = now.users.clone()
        users[..., ALLOWANCE] += energy / torch.from_numpy(rounds["energy"][t] + 1e-3)
        users[:, :2, WAITING] += QUEUE_SCALE * queue[:, :2]
        said = critic(now.gains, now.entries, users, now.status)
        cost += (said.value + design.TYPICAL_LOSS).exp().sum()
        spent = said.log_spending.exp()
        energy = (energy - spent + spent.detach()) * now.unspilled
        queue = queue + said.queue_change - said.queue_change.detach()
    by_energy, by_queue = torch.autograd.grad(cost, changes)[0]

    expected = torch.stack([-by_energy * samples.unspilled[:2], by_queue], -1).relu()
    assert (expected.amax((0, 1)) > 0).all()
    prices = costate_prices(critic, rounds, torch.ones(3), queues=2)
    np.testing.assert_allclose(prices[0], expected, rtol=1e-3, atol=1e-10)


def test_it_imports_the_solvers_ascent_and_none_of_the_physics():
    imported = {
        node.module
        for file in (ROOT / "agents/surface_q").glob("*.py")
        for node in ast.walk(ast.parse(file.read_bytes()))
        if isinstance(node, ast.ImportFrom)
    }
    assert not {name for name in imported if "physics" in name or "theory" in name}
    assert {name for name in imported if name.startswith("baselines")} == {
        "baselines.fast.surface.ascent",
        "baselines.policy",
        "baselines.support",
    }


def mean_return(policy, **keywords):
    return np.mean([play(policy, seed=seed, **keywords)["reward"].sum() for seed in range(6)])


def test_it_learns_the_papers_problem_from_reward(tmp_path):
    trained = agents.train(settings(1600, gradient_steps=50), tmp_path, progress=False)
    untrained = agents.load(tmp_path / "untrained.safetensors")
    learned, before, rule = (mean_return(one, **SMALL) for one in (trained, untrained, "matched"))
    assert learned > max(before, rule) / 5


def test_it_learns_a_reward_that_it_is_not_told(tmp_path):
    own = {"order": "adaptive", "reward": "none", "objective": "least-rate"}
    trained = agents.train(settings(1600, gradient_steps=50, **own), tmp_path, progress=False)
    untrained = agents.load(tmp_path / "untrained.safetensors")
    learned, before, rule = (
        mean_return(one, **SMALL, **own) for one in (trained, untrained, "matched")
    )
    assert learned > 1.5 * max(before, rule, 0)


@pytest.mark.parametrize(
    "keywords",
    [
        {"noma_users": 0},
        {"airfl_users": 0, "objective": "sum-rate"},
        {"elements": 0},
        {"rounds": 1},
        {"battery_rounds": 5, "buffer": 4},
        {"bs_antennas": 2, "csi_error": 0.01},
    ],
    ids=str,
)
def test_it_trains_on_unusual_scenarios(keywords):
    chosen = settings(16, **{"rounds": 2} | keywords)
    trainer = SurfaceQTrainer(chosen, chosen.record.tuned(chosen.scenario))
    assert np.isfinite(list(trainer.iteration(0).values())).all()
    assert all(np.isfinite(own).all() for own in trainer.export()[1].values())


def test_an_interrupted_run_resumes_to_the_unbroken_runs_weights(tmp_path, monkeypatch):
    chosen = settings(120, rounds=5)
    agents.train(chosen, tmp_path / "whole", progress=False)
    iteration = SurfaceQTrainer.iteration

    def interrupted(self, index):
        if index == 2:
            raise KeyboardInterrupt
        return iteration(self, index)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(SurfaceQTrainer, "iteration", interrupted)
        agents.train(chosen, tmp_path / "broken", progress=False)
    agents.train(chosen, tmp_path / "broken", resume=True, progress=False)
    whole, resumed = (
        agents.load(tmp_path / run / "last.safetensors") for run in ("whole", "broken")
    )
    assert resumed.training["steps"] == 120
    np.testing.assert_equal(resumed.saved.weights, whole.saved.weights)


def test_a_sweep_trains_it_for_each_point(tmp_path):
    training = star_bench.Training("surface-q", 10, hyperparameters={"gradient_steps": 1})
    swept = star_bench.sweep(
        ["zero"], over={"elements": [2, 3]}, train=training, episodes=1, rounds=2, out=tmp_path
    )
    rows = [next(row for row in own.rows if row.solver == "surface-q") for own in swept.results]
    assert [(row.control, row.aids) for row in rows] == [("surface", ["search"])] * 2


@pytest.mark.parametrize(
    ("env_id", "named"),
    [("StarAirFL-Split-v0", "protocol"), ("StarAirFL-Discrete-v0", "phase_bits")],
)
def test_it_refuses_other_hardware_by_name(env_id, named):
    with pytest.raises(ValueError, match=f"surface-q needs .*{named}"):
        agents.TrainSettings(algorithm="surface-q", env=env_id)


def test_its_limit_on_a_batch_names_its_own_setting():
    huge = {"elements": 4096, "bs_antennas": 16, "user_antennas": 4, "rounds": 1}
    chosen = agents.TrainSettings(algorithm="surface-q", keywords=huge)
    tuned = chosen.record.tuned(chosen.scenario)
    assert tuned["n_envs"] == 10
    with pytest.raises(ValueError, match="hyperparameter n_envs to at most 85"):
        SurfaceQTrainer(chosen, tuned | {"n_envs": 86})


def test_with_several_antennas_the_shipped_agent_is_near_the_solver_through_beamformed():
    mimo = {"env_id": "StarAirFL-MIMO-v0", "task": "none"}
    agent = agents.load("surface-q", effort=0.25).for_scenario(scenario_of(mimo["env_id"]))
    assert agent.control == "beamformed"
    assert play(agent, **mimo)["reward"].sum() > 2.5 * play("online", **mimo)["reward"].sum()


@pytest.mark.parametrize("env_id", ["StarAirFL-v0", "StarAirFL-MIMO-v0"])
def test_the_shipped_agent_keeps_beamformed_when_it_is_asked_for(env_id):
    scenario = scenario_of(env_id, control="beamformed")
    assert agents.load("surface-q").adapt(scenario) == scenario


@pytest.mark.parametrize("task", SUITE)
def test_the_shipped_agent_picks_the_weights_that_were_trained_on_the_task(task):
    scenario = scenario_of(SUITE[task].env, control="surface")
    assert agents.load("surface-q").for_scenario(scenario).scenario == scenario


@pytest.mark.parametrize("elements", [10, 20, 96])
def test_one_set_of_weights_is_near_the_solver_at_any_size(elements):
    agent = agents.load("surface-q", effort=0.25)
    own, solved = (
        play(one, "StarAirFL-Surface-v0", elements=elements, task="none")["reward"].sum()
        for one in (agent, "online")
    )
    assert own > 1.1 * solved


def test_the_shipped_agent_keeps_the_fixed_order_and_plays_without_torch():
    program = """
import sys, star_bench
results = star_bench.compare(["surface-q:effort=0.5", "online"], episodes=1, seed=20_000, workers=1)
agent, solver = results.rows[:2]
assert agent.mean("feasible") >= 0.99
assert agent.mean("bound_ratio") - 1 < 1.05 * (solver.mean("bound_ratio") - 1)
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_half_the_replay_goes_to_the_rounds_whose_loss_lasts():
    critic = Critic()
    critic.get_buffer(design.ROUND_WEIGHTS)[1:] = 0  # Only with no time left.
    rounds = {"time_left": np.array([[1.0, 1.0], [0.5, 0.5], [0.0, 0.0]])}
    by_round = replay_probabilities(critic, rounds).reshape(3, 2).sum(axis=1)
    np.testing.assert_allclose(by_round, [1 / 6, 1 / 6, 2 / 3])
    critic.unit.fill_(1)
    np.testing.assert_allclose(replay_probabilities(critic, rounds), 1 / 6)
