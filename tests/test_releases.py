"""What earlier releases promised: their episodes, their names and their files."""

import pkgutil
import shutil

import numpy as np
import pytest

import agents
import baselines
import star_bench
import star_env
from star_bench.published.reproduce.page import write_page
from tests.helpers import IDS, ROOT, make, play

STORED = ROOT / "tests/stored"

# The return, the last loss, and a weighted sum of the last observation.
EPISODES = {
    "StarAirFL-v0": [-3.25424623, 233.156779, 7.041541794],
    "StarAirFL-Paper-v0": [-2.612154165, 379.7094971, 11.21247561],
    "StarAirFL-Blocked-v0": [-3.175298255, 224.804928, 0.6598577738],
    "StarAirFL-Surface-v0": [-0.1306481052, 151.8251326, 12.77800374],
    "StarAirFL-Mix-v0": [5.675418157, 151.3069152, -1.705481746],
    "StarAirFL-Dynamic-v0": [-0.06415458373, 14.09577851, 0.9277878915],
    "StarAirFL-Power-v0": [-1.653026219, 182.1610386, 1.093431909],
    "StarAirFL-Steering-v0": [-2.139372513, 186.1049899, 0.3510240103],
    "StarAirFL-MIMO-v0": [-1.936017397, 180.0513096, -31.15138339],
    "StarAirFL-Mobile-v0": [-3.126679431, 234.6175108, -1.697577291],
    "StarAirFL-Discrete-v0": [-3.299999011, 233.4092159, 7.040607508],
    "StarAirFL-Split-v0": [-3.301924448, 237.3730216, 7.045423755],
    "StarAirFL-Large-v0": [-3.334328732, 246.091434, 52.19177845],
}
NAMES = {
    star_env: """EVALUATION_SEEDS VALIDATION_SEEDS Allocation BoundConstants Channels Layout
        SafetyWrapper Scenario StarAirFLEnv StarAirFLVectorEnv cascade_from_hops draw_layout
        action_fields evaluate noise_free observation_fields parallel_env read_observation
        read_supply register_channel_model register_objective register_system register_task
        DictWrapper VectorRewardWrapper
        save_channels scenario_of theory to_action to_allocation""",
    star_env.theory: "corollary_1 corollary_2 lemma_1 theorem_1",
    baselines: "Planner Policy load_plan make_policy",
    agents: """EnergyPrice Physics StarNetPolicy StarVecEnv SurfacePolicy TrainSettings
        from_function from_sb3 load train""",
    star_bench: """ConfigFile Results Row Suite Sweep Training compare load_config load_results
        load_suite load_sweep plot suite suite_table sweep""",
}


def fingerprint(env_id):
    env, total = make(env_id), 0.0
    env.reset(seed=1)
    for t in range(12):
        action = 0.9 * np.sin(1 + t + 2.3 * np.arange(env.action_space.shape[0]))
        observation, reward, _, _, info = env.step(action)
        total += reward
    return total, info["loss"], observation @ np.cos(np.arange(len(observation)))


@pytest.mark.parametrize("env_id", IDS)
def test_an_ids_episodes_never_change(env_id):
    np.testing.assert_allclose(fingerprint(env_id), EPISODES[env_id], rtol=1e-6)


@pytest.mark.parametrize("module", NAMES, ids=lambda module: module.__name__)
def test_the_public_names(module):
    assert sorted(module.__all__) == sorted(NAMES[module].split())
    assert all(getattr(module, name) is not None for name in module.__all__)


@pytest.mark.parametrize(
    ("released", "public"),
    [
        ("agents.star_net.sb3:StarNetPolicy", "StarNetPolicy"),
        ("agents.surface.sb3:SurfacePolicy", "SurfacePolicy"),
        ("agents.pacing:EnergyPrice", "EnergyPrice"),
    ],
)
def test_the_paths_that_sb3_files_name_lead_to_the_same_classes(released, public):
    assert pkgutil.resolve_name(released) is getattr(agents, public)


def test_stored_results_agents_and_plans_open_and_play_as_they_did():
    results = star_bench.load_results(STORED / "results-1.json")
    policies = {
        "mlp": agents.load(STORED / "mlp-1.safetensors"),
        "star-net": agents.load(STORED / "star-net-1.safetensors"),
        "plan": baselines.load_plan(STORED / "plan-1.npz", any_solver_version=True),
    }
    for name, policy in policies.items():
        played = play(policy, seed=results.seeds[0], **results.scenario)
        assert played["reward"].sum() == pytest.approx(results[name].mean("return"), rel=0.02)


def test_stored_results_keep_their_failures_and_the_surface_agents_play_as_they_did():
    results = star_bench.load_results(STORED / "results-2.json")
    assert np.isnan(results["broken"].mean("return"))
    assert results.failures()[0].startswith("broken: Seed 20000 failed")
    assert results["fast"].histories[0][-1] == pytest.approx(-results["fast"].mean("return"), 1e-3)
    for name in ("surface", "mixing-mlp"):
        played = play(agents.load(STORED / f"{name}-1.safetensors"), **results.scenario)
        assert played["reward"].sum() == pytest.approx(results[name].mean("return"), rel=1e-3)


def test_a_stored_critic_plays_as_it_did():
    agent = agents.load(STORED / "surface-q-1.safetensors", effort=0.25)
    played = play(agent, "StarAirFL-Surface-v0", task="none")
    assert played["reward"].sum() == pytest.approx(-0.02978, rel=0.03)


def test_a_plan_of_an_older_solver_opens_and_says_so():
    assert "Planned by version 1 of" in baselines.load_plan(STORED / "plan-1.npz").notes[-1]


def test_a_stored_run_refuses_a_keyword_that_is_newer_than_it(cli, tmp_path):
    shutil.copytree(STORED / "run-2", tmp_path / "run")
    assert "was 'fixed'" in cli("train --resume --out run --set order=adaptive", fails=True)


def test_a_stored_figure_joins_the_page(tmp_path):
    shutil.copy(STORED / "figure-1.json", tmp_path / "figure-8.json")
    assert "(figure-8.csv)" in write_page(tmp_path).read_text(encoding="utf-8")
    assert '"no-ris, raw",0.374,88.82%' in (tmp_path / "figure-8.csv").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["channels-1.npz", "channels-1.mat"])
def test_stored_channels_open(name):
    drawn, stored = (
        make(rounds=3, elements=4, channel_file=file) for file in (None, STORED / name)
    )
    np.testing.assert_allclose(stored.reset(seed=0)[0], drawn.reset(seed=0)[0], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "own"),
    [
        ("run-1", {"gamma": 0.9, "learning_rate": 3e-3, "n_epochs": 5}),
        ("run-1-td3", {"gamma": 0.9, "learning_rate": 3e-3, "energy_price": None}),
        ("run-2", {"gamma": 0.0, "learning_rate": 2e-3, "energy_price": 0.002}),
    ],
)
def test_a_stored_run_resumes_with_the_settings_that_it_began_with(cli, tmp_path, name, own):
    shutil.copytree(STORED / name, tmp_path / "run")
    cli("train --resume --out run")
    used = agents.load(tmp_path / "run").training["hyperparameters"]
    assert {key: used.get(key) for key in own} == own
    log = np.genfromtxt(tmp_path / "run/progress.csv", delimiter=",", names=True)
    assert log["steps"].tolist() == [0, 200, 400]


def test_stored_results_with_rounds_sweeps_suites_and_dynamic_agents_open_whole():
    results = star_bench.load_results(STORED / "results-3.json")
    assert len(results.records(by_round=True)) == 2 * 4
    for name in ("drift", "surface-supply"):
        played = play(agents.load(STORED / f"{name}-1.safetensors"), **results.scenario)
        np.testing.assert_allclose(played["queue"], results[name].rounds[0]["queue"], atol=0.2)
        assert played["reward"].sum() == pytest.approx(results[name].mean("return"), rel=0.05)
    swept = star_bench.load_sweep(STORED / "sweep-1.json")
    assert swept.points == [{"elements": 2}, {"elements": 4}]
    assert swept.figure("gap").axes[0].get_ylabel() == "Optimality gap"
    suite = star_bench.load_suite(STORED / "suite-1.json")
    assert suite.scores()[0, 0] == pytest.approx(99.18, abs=0.01) and len(suite.not_played) == 5


def test_a_stored_figure_with_a_summary_opens_the_page(tmp_path):
    shutil.copy(STORED / "figure-2.json", tmp_path / "figure-9.json")
    page = write_page(tmp_path).read_text(encoding="utf-8")
    assert page.index("a correlation of 0.99") < page.index("## The claims")
