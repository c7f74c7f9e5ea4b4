"""A user's own system: its faults, its settings, and its file."""

import gymnasium as gym
import numpy as np
import pytest
import torch

import star_env
from star_env import Aggregation, Channels, System, Variable, evaluate
from star_env.plumbing.checks import IgnoredSetting
from star_env.systems.catalogue import SYSTEMS
from tests.helpers import SEED, make, random_actions


@pytest.fixture
def own(monkeypatch):
    """Makes an environment whose system is a class `Mine` with these members."""

    def made(members, **keywords):
        monkeypatch.setitem(SYSTEMS, "mine", type("Mine", (System,), members))
        return make(system="mine", **keywords)

    return made


def paper_rates(self, now):
    return System.rates(self, now)


FAULTS = [
    ("rates", lambda self, now: paper_rates(self, now).sum(-1), r"shape \[2, 3, 3\]"),
    ("rates", lambda self, now: paper_rates(self, now).detach(), "no gradient"),
    ("rates", lambda self, now: paper_rates(self, now).detach().numpy(), "torch tensor"),
    ("rates", lambda self, now: paper_rates(self, now) - 100, "at least 0"),
    ("rates", lambda self, now: paper_rates(self, now) / now.power.mean(), "alone than in a batch"),
    ("rates", lambda self, now: now.snr, "no attribute 'snr'.*test_own.py"),
    ("noise", lambda self, now: now.power.sum(-1) * torch.nan, "NaN"),
    ("noise", lambda self, now: 1e-10 * (1 + torch.rand(())), "random numbers"),
    ("response", lambda self, now: now.coefficients.abs(), "complex"),
    ("response", lambda self, now: now.coefficients.mul_(0.5), "writes into"),
    ("response", lambda self, now: now.coefficients / now.coefficients.abs(), "NaN"),
    ("response", lambda self, now: now.coefficients * now.power[..., :1, None], "the powers"),
    ("share", lambda self, now: self.tensor(2.0), "from 0 to 1"),
    ("aggregation", lambda self, now: now.power, "Aggregation"),
    ("aggregation", lambda self, now: Aggregation(now.power, now.noise), "weights as"),
    ("limits", lambda self, now: {"qos": now.power}, "reserved name 'qos'"),
    ("limits", lambda self, now: now.power, "dict"),
    ("metrics", lambda self, now: {"mse": now.mse}, "reserved name 'mse'"),
    ("metrics", lambda self, now: {"per_watt": 1 / now.power.sum(-1)}, "NaN or infinity"),
    ("variables", lambda self: {"gain": 3}, "Variable"),
    ("variables", lambda self: {"gain": Variable("users")}, "Did you mean 'user'"),
    ("links", lambda self, links, fading: {"jammer": torch.randn_like(links.direct)}, "random"),
    ("powers", lambda self, now, level, rates: level, "shape"),
    ("rate", paper_rates, "Did you mean 'rates'"),
    ("setup", lambda self: 1 / 0, "ZeroDivisionError"),
    ("__init__", lambda self: None, "TypeError"),
    ("noise", 1e-9, "must be a method"),
]


@pytest.mark.parametrize(("method", "member", "fault"), FAULTS)
def test_a_fault_is_named_with_its_class_and_method_before_any_round(own, method, member, fault):
    with pytest.raises(ValueError, match=rf"^Mine\.{method} .*{fault}"):
        own({method: member})


def test_a_fault_that_shows_only_in_play_is_named_too(own):
    def share(self, now):
        return torch.where(now.gain.amax(-1) > 1e-3, torch.nan, 1.0)

    env = own({"share": share}, surface_gain_db=100)
    env.reset(seed=SEED)
    with pytest.raises(ValueError, match=r"Mine\.share returns NaN"):
        env.step(random_actions(env, 1)[0])


def test_names_and_parameters_are_checked(own):
    for keywords, fault in [
        ({"system": "activ"}, "Did you mean 'active'"),
        ({"system": System}, "register_system"),
        ({"system": "json:JSONDecoder"}, "subclass of star_env.System"),
        ({"system": "phase-dependent", "parameters.stepness": 1}, "PhaseDependent.*'steepness'"),
        ({"system": "phase-dependent", "parameters.steepness": "1x"}, "parameters.steepness"),
        ({"system": "phase-dependent", "parameters.steepness": -1}, "PhaseDependent.setup"),
        ({"system": "selection", "parameters.count": 1}, "Selection has no settings"),
        ({"system": "eavesdropper", "objective": "secrecy"}, "Did you mean 'secrecy_rate'"),
    ]:
        with pytest.raises(ValueError, match=fault):
            make(**keywords)
    with pytest.warns(IgnoredSetting, match="steepness has no effect"):
        make(system="paper", parameters={"steepness": 1})
    with pytest.raises(ValueError, match="named 'phase'"):
        own({"variables": lambda self: {"phase": Variable()}})


def test_variables_limits_and_metrics_reach_the_action_the_info_and_the_reward(own):
    members = {
        "P_most": 0.5,
        "variables": lambda self: {"gain": Variable("element", 1, 3), "level": Variable("user")},
        "limits": lambda self, now: {"level": now.variables["level"] / self.P_most},
        "metrics": lambda self, now: {"loss_db": -now.variables["gain"].sum(-1), "h": now.gain},
    }
    env = own(
        members, control="mix", objective="loss_db", reward="none", parameters={"P_most": 0.25}
    )
    env.reset(seed=SEED)
    action = np.zeros(env.action_space.shape)
    parts = star_env.action_fields(env.scenario).read(action)
    parts["gain"][:] = 0.5
    parts["level"][:] = [1, 0, -1, -1, -1, -1]
    _, reward, _, _, info = env.step(action)
    assert (parts["gain"].shape, info["h"].shape) == ((1,), (6,))
    assert info["loss_db"] == info["objective"] == -2.5 * 20
    assert info["level_cost"] == pytest.approx((0.75 + 0.5) / 6)
    assert not info["feasible"]
    assert reward == pytest.approx(-50 - 0.1 * info["cost"] - 0.02)


def test_a_link_of_one_number_sets_the_noise_and_is_observed(own):
    members = {
        "links": lambda self, links, fading: {"jammer": 1e-4 * fading()},
        "noise": lambda self, now: 1e-10 + star_env.squared(now.links["jammer"]),
    }
    env, plain = own(members), make()
    observation, _ = env.reset(seed=SEED)
    jamming = abs(env.channels.own["jammer"]) ** 2
    assert jamming == abs(env.episode_channels().own["jammer"][0]) ** 2
    seen = star_env.observation_fields(env.scenario).read(observation)
    assert seen["jammer_level"] == pytest.approx(np.log10(jamming / 1e-9) / 2)
    plain.scenario = plain.scenario.replace(noise_dbm=10 * np.log10(1e-10 + jamming) + 30)
    plain.reset(seed=SEED)
    (action,) = random_actions(env, 1)
    assert env.step(action)[1] == pytest.approx(plain.step(action)[1])


def test_a_system_says_which_channels_it_lacks(tmp_path):
    env = make(system="eavesdropper", rounds=2)
    env.reset(seed=SEED)
    whole, plan = env.episode_channels(), env.to_allocation(random_actions(env, 2))
    plain = Channels(whole.direct, whole.cascade, whole.reflected)
    hops = Channels.from_hops(
        whole.direct, whole.to_surface, whole.to_base, whole.reflected, whole.positions
    )
    star_env.save_channels(tmp_path / "plain.npz", plain)
    star_env.save_channels(tmp_path / "hops.npz", hops)
    with pytest.raises(ValueError, match="eavesdropper needs the two hops"):
        make(system="eavesdropper", channel_file=tmp_path / "plain.npz")
    with pytest.raises(ValueError, match="eavesdropper needs the two hops"):
        evaluate(env.scenario, plain, plan, SEED)
    with pytest.raises(ValueError, match=r"eavesdropper_direct.*seed"):
        evaluate(env.scenario, hops, plan)
    truth = evaluate(env.scenario, whole, plan)["secrecy_rate"]
    np.testing.assert_allclose(evaluate(env.scenario, hops, plan, SEED)["secrecy_rate"], truth)
    replayed = make(system="eavesdropper", channel_file=tmp_path / "hops.npz")
    replayed.reset(seed=SEED)
    for name, link in replayed.episode_channels().own.items():
        np.testing.assert_allclose(link, whole.own[name], rtol=1e-6)


FILE = """
import star_env

class Mine(star_env.System):
    def metrics(self, now):
        return {"mark": %d + 0 * now.mse}
"""


def test_an_edit_holds_for_new_environments_and_leaves_running_ones(tmp_path):
    path = tmp_path / "mine.py"
    envs = []
    for mark in (1, 2):
        path.write_text(FILE % mark)
        envs.append(gym.make("StarAirFL-v0", system=f"{path}:Mine").unwrapped)
    for mark, env in enumerate(envs, start=1):
        env.reset(seed=SEED)
        actions = random_actions(env, 1)
        assert env.try_actions(actions)[1]["mark"] == env.step(actions[0])[4]["mark"] == mark


@pytest.mark.parametrize("name", ["noise", "penalty"])
def test_a_metric_changes_neither_the_reward_nor_the_learning(own, name):
    env, plain = own({"metrics": lambda self, now: {name: 7 + 0 * now.mse}}), make(system="paper")
    env.reset(seed=SEED)
    plain.reset(seed=SEED)
    (action,) = random_actions(env, 1)
    _, reward, _, _, info = env.step(action)
    _, plain_reward, _, _, plain_info = plain.step(action)
    assert (info[name], reward, info["loss"]) == (7, plain_reward, plain_info["loss"])


def test_links_repeat_a_hop_that_is_given_for_one_round():
    scenario = star_env.Scenario(rounds=3, elements=4)
    to_base = np.exp(1j * np.arange(4))[None]
    channels = Channels.from_hops(np.ones((3, 6)), np.ones((3, 6, 4)), to_base, np.ones(6, bool))
    links = star_env.Links.of(scenario, channels)
    np.testing.assert_array_equal(links.to_base, np.tile(to_base, (3, 1, 1)))


@pytest.mark.parametrize("depth", range(8))
def test_a_circle_is_laid_to_the_users_method_wherever_the_stack_overflows(own, depth):
    def made_at(depth):
        members = {"noise": lambda self, now: 1e-10 * (1 + now.rates.sum(-1))}
        return made_at(depth - 1) if depth else own(members)

    with pytest.raises(ValueError, match=r"^Mine\.noise reads from the round what depends"):
        made_at(depth)
