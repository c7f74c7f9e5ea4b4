"""Scenario files as people save them."""

import pytest

from star_bench.config import read_config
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
        ("a.yaml", b"max_mse: 0,01", "max_mse must be"),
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
        ("a.json", '{"noise_dbm": −80, "min_rate": [1, 1, 5e−1]}'.encode()),
    ],
)
def test_files_as_people_type_them(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert read(tmp_path / name)[1] == Scenario(noise_dbm=-80, min_rate=[1, 1, 0.5])


@pytest.mark.parametrize("text", ["-1,2,0.5", "(−1, 2, .5)", "[−1,2,0.5]"])
def test_lists_on_the_command_line(text):
    assert parse_assignments([f"x={text}"]) == {"x": [-1, 2, 0.5]}
