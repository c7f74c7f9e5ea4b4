"""Scenario files as people save them."""

from pathlib import Path

import gymnasium as gym
import pytest

import agents
import star_bench
from star_bench.commands import compare, record, sweep, train
from star_bench.config import load_config, read_config
from star_bench.config.loading import SETTINGS
from star_bench.sweeps.grid import axes_of
from star_bench.values import parse_assignments
from star_env import Scenario

TEXTS = {
    ".toml": """episodes = 3
[scenario]
learning_rate = 1e-4 # λ
bound = "Corrected"
direct_link = false
min_rate = [1, 2, 0.5]
""",
    ".json": """{"episodes": 3, "scenario":
{"learning_rate": 1e-4, "bound": "CORRECTED", "direct_link": false, "min_rate": [1, 2, 0.5]}}
""",
    ".yaml": """Episodes: 03
learning-rate: 1e-4 # λ
bound: Corrected
direct_link: No
min_rate:
  - 1
  - 2
  - .5
""",
}


def read(path):
    settings, keywords = read_config(path, ["episodes", "env"])
    return settings, Scenario.from_keywords(keywords)


@pytest.mark.parametrize("suffix", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_each_way_of_saving_gives_the_same_scenario(tmp_path, suffix, encoding, newline):
    path = tmp_path / f"run{suffix.upper()}"
    path.write_text(TEXTS[suffix], encoding, newline=newline)
    assert read(path) == (
        {"episodes": 3},
        Scenario(learning_rate=1e-4, bound="corrected", direct_link=False, min_rate=[1, 2, 0.5]),
    )


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.toml", b"elemnts = 3", "Did you mean 'elements'"),
        ("a.toml", b"[scenario]\nepisodes = 3", "Move it to the top"),
        ("a.toml", b"max_mse = 0,01", "The line reads: max_mse"),
        ("a.toml", b"rounds = 3\ndata_dir = 'caf\xe9'", "line 2 is not UTF-8"),
        ("a.toml", b"a" + b".a" * 50_000 + b" = 1", "nested"),
        ("a.toml", b"rounds = 2020-01-01", "rounds must be"),
        ("a.toml", b'rounds = "32"', "the text '32'. Remove the quotes"),
        ("a.json", b'{"max_mse": "1e-2"}', "Remove the quotes"),
        ("a.yaml", b"direct_link: 'False'", "Remove the quotes"),
        ("a.json", b'{"rounds": 1, "Rounds": 2}', "rounds is set twice"),
        ("a.json", b'{"rounds": 1, "scenario": {"rounds": 2}}', "rounds is set twice"),
        ("a.json", b'{"scenario": {"noise": 1}}', "Did you mean 'noise_dbm'"),
        ("a.json", b'{"format_version": 2}', "Upgrade"),
        ("a.json", b"[" * 100_000, "nested"),
        ("a.json", b" " * 300_000, "over 200,000 bytes"),
        ("a.yaml", b"rounds: 1\nrounds: 2", "rounds is set twice"),
        ("a.yaml", b"rounds: 1:30", "rounds must be"),
        ("a.yaml", b"max_mse: 0,01", "0,01 would be two"),
        ("a.yaml", b"a: &a [1]\nb: *a", "alias"),
        ("a.yaml", b"[" * 100_000, "nested"),
        ("a.yaml", b"", "expected keys"),
        ("a.ini", b"rounds = 1", r"\.toml"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_file_names_the_cause(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / name)


def test_paths_are_relative_to_the_file_and_none_is_a_task(tmp_path):
    (tmp_path / "a.yaml").write_text("channel_file: own.npz\ntask: none")
    _, scenario = read(tmp_path / "a.yaml")
    assert (scenario.channel_file, scenario.task) == (str(tmp_path / "own.npz"), "none")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.toml", "noise_dbm = -80  # 噪声功率\nmin_rate = [1, 1, 0.5]".encode("gbk")),
        ("a.yaml", "# café\nnoise_dbm: -80\nmin_rate: 1,1,0.5\ntask:".encode("cp1252")),
        ("a.yaml", "noise_dbm:\xa0-80\nmin_rate: [1,\xa01, 0.5]".encode()),
        ("a.json", '{"noise_dbm": −80, "min_rate": [1, 1, 5e−1]}'.encode()),
    ],
)
def test_files_as_people_type_them(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert read(tmp_path / name)[1] == Scenario(noise_dbm=-80, min_rate=[1, 1, 0.5])


@pytest.mark.parametrize("text", ["-1,2,0.5", "(−1, 2, .5)", "[−1,2,0.5]"])
def test_lists_on_the_command_line(text):
    assert parse_assignments([f"x={text}"]) == {"x": [-1, 2, 0.5]}


@pytest.mark.parametrize(
    ("words", "values"),
    [
        ("elements=10..40:10", [10, 20, 30, 40]),
        ("elements=5,10..35..10", [5, 10, 20, 30]),
        ("elements=3..1", [3, 2, 1]),
        ("elements=10, 20, 40", [10, 20, 40]),
        ("elements = 10 ,20", [10, 20]),
        ("elements=[10, 20]", [10, 20]),
        ("elements=0,100,1000", [0, 100, 1000]),
        ("csi_error=0..0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("noise_dbm=−90..-70:10", [-90, -80, -70]),
        ("channel_file=../a.npz,../b.npz", ["../a.npz", "../b.npz"]),
    ],
)
def test_the_values_of_an_axis_as_a_shell_or_a_file_gives_them(words, values):
    for over in (words.split(), words):
        assert axes_of(over)[0].values == [[value] for value in values]


def test_ranges_move_together_and_make_lists():
    assert axes_of("elements:rounds=1..5..2:7..9")[0].values == [[1, 7], [3, 8], [5, 9]]
    assert parse_assignments(["a=0..2", "b=1,", "2", "c=3..3"]) == {
        "a": [0, 1, 2],
        "b": [1, 2],
        "c": [3],
    }
    with pytest.warns(UserWarning, match="write 1200"):
        axes_of("elements=100,1,200")


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ("over: 5", "over must name one or two keywords .* not 5"),
        ("over: [10, 20]", "over must name"),
        ("over: elements", "not 'elements'"),
        ("over: {elements: 5}", "list of values for elements"),
        ("over:\n  elements: 100,1,000", "1,000 would be two"),
        ("over: {elements: [100, 1,024]}", "1,024 would be two"),
        ("over: csi_error=0..0.5", "needs a step"),
        ("over: elements=1..9999999999", "over 10,000 values"),
    ],
)
def test_a_bad_axis_names_the_cause(tmp_path, over, message):
    (tmp_path / "a.yaml").write_text(over)
    with pytest.raises(ValueError, match=message):
        load_config(tmp_path / "a.yaml")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.toml", "parameters.K-f = 2\n[over]\nparameters.Rho = [1, 3, 5]"),
        ("a.yaml", "Parameters: {K-f: 2}\nover:\n  parameters.Rho: [1, 3..5:2]"),
        ("a.json", '{"scenario": {"parameters.K-f": 2}, "over": "parameters.Rho=1..5:2"}'),
    ],
)
def test_parameters_keep_their_names(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    config = load_config(tmp_path / name)
    assert config.scenario.parameters == {"K-f": 2}
    assert config.settings == {"over": {"parameters.Rho": [1, 3, 5]}}


def test_every_path_may_lie_beside_the_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("paper/fast").mkdir(parents=True)
    for name in ("a.npz", "paper/a.npz", "b.npz", "paper/mine.py", "paper/m4.zip", "here.py"):
        Path(name).touch()
    Path("paper/run.yaml").write_text("""
over: {channel_file: [a.npz, b.npz]}
wrapper: mine.py:Wrap
train: mine.py:train
policies: {Ours: mine.py:act:control=power, PPO: "sb3:m{elements}.zip", A: fast, B: here.py:act}
""")
    with pytest.warns(UserWarning, match="Only paper/a.npz counts"):
        settings = load_config("paper/run.yaml").settings
    assert settings == {
        "over": {"channel_file": ["paper/a.npz", "b.npz"]},
        "wrapper": "paper/mine.py:Wrap",
        "train": "paper/mine.py:train",
        "policies": [
            "Ours=paper/mine.py:act:control=power",
            "PPO=sb3:paper/m{elements}.zip",
            "A=fast",
            "B=here.py:act",
        ],
    }


def test_one_file_serves_every_command_and_a_script(cli, undrawn):
    Path("paper.toml").write_text("""
env = "StarAirFL-Power-v0"
policies = ["zero"]
episodes = 1
algorithm = "ppo"
steps = 200
validation_episodes = 1
hyperparameters = {n_envs = 1, n_epochs = 1, batch_size = 200}
validations = 1
over = {elements = "2..4:2"}
rounds = 4
elements = 3
""")
    for command in ("compare", "sweep", "train"):
        assert "Left to other" in cli(f"{command} --config paper.toml --workers 1 --out {command}")
    config = load_config("paper.toml")
    assert gym.make(config.env, **config.keywords).unwrapped.scenario == config.scenario
    assert agents.load("train").scenario == config.scenario
    assert star_bench.load_results("compare").scenario["elements"] == 3
    assert [one.scenario["elements"] for one in star_bench.load_sweep("sweep").results] == [2, 4]
    for command in (compare, record, sweep, train):
        assert {*command._DEFAULTS} <= SETTINGS


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.json", '{"Hyperparameters": {"Rate": 0.1, "net": {"K-2": 3}}}'),
        ("a.toml", "[hyperparameters]\nRate = 0.1\nnet.K-2 = 3"),
        ("a.yaml", "HYPERPARAMETERS:\n  Rate: 1e-1\n  net: {K-2: 3}"),
    ],
)
def test_a_users_hyperparameters_keep_their_spelling(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    settings = load_config(tmp_path / name).settings
    assert settings == {"hyperparameters": {"Rate": 0.1, "net": {"K-2": 3}}}
