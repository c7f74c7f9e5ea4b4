"""Each shipped system against an independent truth, and against the paper's in its limit."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import star_env
from star_env import Allocation, Channels, evaluate
from star_env.systems.active import Active
from star_env.systems.phase_dependent import PhaseDependent
from tests.helpers import ROOT, SEED, circular, combined, make, random_actions

SYMBOLS = 200_000
TIME_SWITCHING = {
    "system": f"{ROOT / 'examples/time_switching.py'}:TimeSwitching",
    "protocol": "split",
    "order": "adaptive",
}


def one_round(variables=None, **keywords):
    """The scenario, a round's channels, a random allocation and what it gives."""
    env = make(elements=6, **keywords)
    env.reset(seed=SEED)
    plan = env.to_allocation(random_actions(env, 1)[0])
    power = np.random.default_rng(1).uniform(0.02, 0.1, env.scenario.users)
    plan = replace(plan, power=power, variables=(plan.variables or {}) | (variables or {}))
    return env.scenario, env.channels, plan, evaluate(env.scenario, env.channels, plan)


def on_paper(scenario, channels, plan, **changes):
    plain = Channels(channels.direct, channels.cascade, channels.reflected)
    paper = scenario.replace(system=None, parameters={}, **changes)
    return evaluate(paper, plain, replace(plan, variables=None))


def assert_like(result, truth, names=("rates", "mse", "bound", "cost", "reward")):
    for name in names:
        np.testing.assert_allclose(result[name], truth[name], rtol=1e-5, err_msg=name)


def least_squares_error(received, wanted):
    """What is left of `wanted` behind the best gain for these samples."""
    gain = np.vdot(received, wanted) / np.vdot(received, received)
    return np.mean(np.abs(gain * received - wanted) ** 2)


def test_active_against_simulated_symbols():
    parameters = {"amplifier_noise_dbm": -45, "amplifier_power_dbm": -10}
    scenario, channels, plan, result = one_round(
        system="active", surface_gain_db=0, parameters=parameters, objective="energy-efficiency"
    )
    generator = np.random.default_rng(0)
    gains = 10 ** (plan.variables["gain_db"] / 20) * np.exp(1j * plan.phase)
    served = channels.to_surface * (plan.reflects == channels.reflected[:, None])
    whole = channels.direct + served @ (gains * channels.to_base)
    symbols = circular(generator, SYMBOLS, 6)
    sent = symbols * np.sqrt(plan.power) * np.exp(-1j * np.angle(whole))
    put_out = gains * (sent @ served + 10 ** (-75 / 20) * circular(generator, SYMBOLS, 6))
    received = sent @ channels.direct + put_out @ channels.to_base
    received += scenario.noise_power**0.5 * circular(generator, SYMBOLS)
    for n in range(3):
        rate = -np.log2(least_squares_error(received, symbols[:, n]) / np.var(symbols[:, n]))
        assert result["rates"][n] == pytest.approx(rate, rel=0.03, abs=0.005)
        received -= sent[:, n] * whole[n]
    mse = least_squares_error(received, symbols[:, 3:].mean(axis=1))
    assert result["mse"] == pytest.approx(mse, rel=0.01)
    output = np.mean(np.abs(put_out) ** 2, axis=0).sum()
    assert result["amplifier_output"] == pytest.approx(output, rel=0.01)
    assert result["amplifier_cost"] == pytest.approx(1 - 1e-4 / output, rel=0.01)
    costs = [result[f"{name}_cost"] for name in ("qos", "mse", "order", "amplifier")]
    assert result["cost"] == pytest.approx(sum(costs))
    drawn = plan.power.sum() + output / 0.9
    assert result["objective"] == pytest.approx(result["rates"].sum() / drawn, rel=1e-3)


def test_a_noiseless_active_surface_is_a_passive_one_with_a_gain():
    parameters = {"amplifier_noise_dbm": -300, "amplifier_power_dbm": 100}
    scenario, channels, plan, result = one_round(
        {"gain_db": np.full(6, 20.0)}, system="active", surface_gain_db=0, parameters=parameters
    )
    stronger = Channels(channels.direct, 10 * channels.cascade, channels.reflected)
    assert_like(result, on_paper(scenario, stronger, plan))
    with pytest.warns(UserWarning, match="surface_gain_db=0"):
        make(system="active")


def test_phase_dependent_amplitudes_at_known_phases():
    scenario, channels, plan, _ = one_round(system="phase-dependent")
    phase = 0.43 * np.pi + np.pi * np.array([0.5, -0.5, 0, -1, 1 / 6, -1 / 6])
    amplitude = 0.2 + 0.8 * np.array([1, 0, 0.5, 0.5, 0.75, 0.25]) ** 1.6
    plan = replace(plan, phase=phase)
    lossy = replace(channels, cascade=channels.cascade * amplitude)
    assert_like(evaluate(scenario, channels, plan), on_paper(scenario, lossy, plan))
    ideal = scenario.replace(parameters={"least_amplitude": 1})
    assert_like(evaluate(ideal, channels, plan), on_paper(scenario, channels, plan))


@pytest.mark.parametrize("position", [(15, 5), (10, 90)])
def test_the_secrecy_rate_by_its_formula(position):
    scenario, channels, plan, result = one_round(
        system="eavesdropper", min_rate=0, parameters={"eavesdropper_position": position}
    )
    plan = replace(plan, power=plan.power * [1, 0.1, 0.01, 1e-6, 1e-6, 1e-6])
    channels = replace(channels, own={name: link / 20 for name, link in channels.own.items()})
    result = evaluate(scenario, channels, plan)
    listener = Channels(
        direct=channels.own["eavesdropper_direct"][:, 0],
        cascade=channels.to_surface * channels.own["eavesdropper_hop"],
        reflected=(channels.positions[:, 1] < 50) == (position[1] < 50),
    )
    snr = np.abs(combined(listener, plan)) ** 2 * plan.power / scenario.noise_power
    secrecy = np.maximum(result["rates"] - np.log2(1 + snr[:3]), 0).sum()
    assert 0 < secrecy < 0.99 * result["rates"].sum()
    assert result["secrecy_rate"] == pytest.approx(secrecy, rel=1e-5)
    assert_like(result, on_paper(scenario, channels, plan))
    deaf = replace(channels, own={name: 0 * link for name, link in channels.own.items()})
    assert evaluate(scenario, deaf, plan)["secrecy_rate"] == pytest.approx(result["rates"].sum())


def test_the_eavesdroppers_links_have_their_path_loss_and_move_no_other_draw():
    envs = [make(rounds=2000, elements=2, system=system) for system in ("eavesdropper", None)]
    observation = envs[0].reset(seed=SEED)[0]
    envs[1].reset(seed=SEED)
    channels, plain = (env.episode_channels() for env in envs)
    np.testing.assert_array_equal(channels.cascade, plain.cascade)
    np.testing.assert_array_equal(channels.direct, plain.direct)
    direct, hop = channels.own["eavesdropper_direct"][..., 0], channels.own["eavesdropper_hop"]
    distances = np.linalg.norm(channels.positions[0] - [15, 5], axis=-1)
    np.testing.assert_allclose(np.var(direct, axis=0), 1e-3 * distances**-2.2, rtol=0.1)
    np.testing.assert_allclose(np.var(hop, axis=0), 1e-3 * np.hypot(15, 45) ** -2.2, rtol=0.1)
    assert abs(np.corrcoef(direct[:, 0], channels.direct[:, 0])[0, 1]) < 0.1
    seen = star_env.observation_fields(envs[0].scenario).read(observation)
    size = 10 ** seen["eavesdropper_hop_level"] * (1e-10 / 0.1) ** 0.5
    np.testing.assert_allclose(size * (seen["eavesdropper_hop"] @ [1, 1j]), hop[0], rtol=1e-5)


def test_selecting_is_playing_without_the_silent_users():
    scenario, channels, plan, result = one_round({"selected": [1, 0, 1]}, system="selection")
    kept = [0, 1, 2, 3, 5]
    fewer = Channels(channels.direct[kept], channels.cascade[kept], channels.reflected[kept])
    truth = on_paper(scenario, fewer, replace(plan, power=plan.power[kept]), airfl_users=2)
    assert_like(result, truth, ["rates", "mse", "bound", "cost"])
    assert result["power"][4] == 0
    everyone = evaluate(scenario, channels, replace(plan, variables=None))
    assert_like(everyone, on_paper(scenario, channels, plan))
    assert result["ideal_bound"] == everyone["ideal_bound"]


def test_without_a_selected_user_the_model_stays():
    env = make(system="selection")
    _, before = env.reset(seed=SEED)
    model = env.model
    info = env.step(np.zeros(env.action_space.shape))[4]
    assert (info["mse_cost"], info["bound"], info["selected"].any()) == (1, before["bound"], False)
    np.testing.assert_array_equal(env.model, model)


def test_orthogonal_bands_by_their_formulas():
    shares = np.array([0.1, 0.2, 0.3])
    widths = {"noma_band_db": 10 * np.log10(shares / 0.4), "airfl_band_db": 0}
    scenario, channels, plan, result = one_round(widths, system="orthogonal", sic_residue=0.1)
    snr = np.abs(combined(channels, plan)) ** 2 * plan.power / scenario.noise_power
    np.testing.assert_allclose(result["rates"], shares * np.log2(1 + snr[:3] / shares), rtol=1e-5)
    alone = on_paper(
        scenario,
        Channels(channels.direct[3:], channels.cascade[3:], channels.reflected[3:]),
        replace(plan, power=plan.power[3:]),
        noma_users=0,
        noise_dbm=-70 + 10 * np.log10(0.4),
    )
    assert_like(result, alone, ["mse"])
    start = scenario.constants.initial_gap
    assert result["bound"] - start == pytest.approx(0.4 * (alone["bound"] - start), rel=1e-5)
    assert (result["order_cost"], result["share"]) == (0, pytest.approx(0.4))


@pytest.mark.parametrize("users", [{"noma_users": 0}, {"noma_users": 1, "airfl_users": 0}])
def test_a_single_band_is_the_papers_round(users):
    scenario, channels, plan, result = one_round(system="orthogonal", **users)
    assert_like(result, on_paper(scenario, channels, plan))


def test_time_switching_is_one_round_for_each_side():
    scenario, channels, plan, result = one_round({"reflect_time": 0.3}, **TIME_SWITCHING)
    rates = error = 0
    for time, side in ((0.3, True), (0.7, False)):
        sends = channels.reflected == side
        slot = Allocation(
            plan.power * sends / time, np.full(6, side), plan.phase, plan.transmit_phase
        )
        played = on_paper(scenario, channels, slot, peak_power_dbm=40)
        rates += time * played["rates"]
        error += played["mse"] - (~sends[3:]).sum() / 9  # There, the others count as errors.
    np.testing.assert_allclose(result["rates"], rates, rtol=1e-5)
    assert result["mse"] == pytest.approx(error, rel=1e-4)
    assert result["share"] == pytest.approx(0.3)


class Distorting(star_env.System):
    """Noise that rises with the received power."""

    def noise(self, now):
        return super().noise(now) + 1e-3 * (now.gain * now.power).sum(-1)


class LossyActive(Active, PhaseDependent):
    pass


star_env.register_system("distorting", Distorting)
star_env.register_system("lossy-active", LossyActive)


@pytest.mark.parametrize(
    "keywords",
    [
        *({"system": name} for name in ("active", "selection", "orthogonal", "distorting")),
        {"system": "paper", "sic_residue": 0.01, "order": "adaptive"},
        TIME_SWITCHING,
    ],
    ids=lambda keywords: keywords["system"][-13:],
)
def test_the_rule_for_the_powers_gives_the_rates_that_are_asked(keywords):
    scenario, channels, plan, _ = one_round(surface_gain_db=0, **keywords)
    now = star_env.Round(
        system=star_env.make_system(scenario),
        links=star_env.Links.of(scenario, channels),
        coefficients=torch.full((2, 6), 0.5 + 0.5j, dtype=torch.complex128),
        variables={name: torch.tensor(value) for name, value in plan.variables.items()},
    )
    rates = now.system.tensor([0.5, 1.0, 0.2])
    powered = now.at_level(now.system.tensor([10.0] * 3), rates)
    np.testing.assert_allclose(powered.rates, rates, rtol=1e-5)


def test_two_systems_combine_by_inheritance():
    scenario, channels, plan, both = one_round(
        system="lossy-active", surface_gain_db=0, parameters={"steepness": 0}
    )
    assert_like(both, evaluate(scenario.replace(system="active", parameters={}), channels, plan))
    lossy = evaluate(scenario.replace(parameters={}), channels, plan)
    assert lossy["amplifier_output"] < 0.9 * both["amplifier_output"]
