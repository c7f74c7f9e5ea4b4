"""Users' files are run as they are now, or as they were when a run began."""

import os
import pickle
import runpy
import subprocess
import sys

import numba
import pytest

from star_env.plumbing.causes import cause_of
from star_env.plumbing.user_code import fingerprint, forget, frozen, function_of, snapshot

MAIN = """
from near import FIRST
from kit import part
def values():
    import late
    return {own}, FIRST, part.SECOND, late.THIRD
"""


@pytest.fixture
def save(tmp_path, monkeypatch):
    """Each edit keeps the file's length and time, which is all that a .pyc goes by."""
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "kit").mkdir()

    def write(own=0, first=0, second=0, third=0):
        texts = {
            "main.py": MAIN.format(own=own),
            "near.py": f"FIRST = {first}",
            "kit/part.py": "from .deep import SECOND",
            "kit/deep.py": f"SECOND = {second}",
            "late.py": f"THIRD = {third}",
        }
        for name, text in texts.items():
            (tmp_path / name).write_text(text)
            os.utime(tmp_path / name, (1e9, 1e9))
        return f"{tmp_path}/main.py:values"

    yield write
    forget()
    sys.modules.pop("kit", None)


def test_an_edit_of_any_neighbour_is_run_and_changes_the_fingerprint(save):
    prints = set()
    for values in [(0, 0, 0, 0), (1, 0, 0, 0), (1, 2, 0, 0), (1, 2, 3, 0), (1, 2, 3, 4)]:
        reference = save(*values)
        assert function_of(reference)() == values
        prints.add(fingerprint(reference))
    assert len(prints) == 5
    function = function_of(reference)
    assert fingerprint(save(*values)) in prints and function_of(reference) is function
    forget()
    assert function_of(reference) is not function


def test_a_neighbour_that_the_script_imported_itself_is_kept_until_it_changes(save, tmp_path):
    reference = save()
    sys.path.insert(0, str(tmp_path))
    __import__("near").FIRST = 7
    assert function_of(reference)()[1] == 7
    assert function_of(save(first=1))()[1] == 1


def test_a_snapshot_holds_while_files_are_saved_and_in_another_process(save):
    reference = save(1, 1, 1, 1)
    function_of(reference)
    taken = snapshot()
    before = fingerprint(reference)
    save(2, 2, 2, 2)
    for _ in range(2):
        with frozen(taken):
            assert function_of(reference)() == (1, 1, 1, 1) and fingerprint(reference) == before
        assert function_of(reference)() == (2, 2, 2, 2)
    worker = (
        "import pickle, sys\n"
        "from star_env.plumbing.user_code import frozen, function_of\n"
        "print(function_of(sys.argv[1])())\n"
        "with frozen(pickle.load(sys.stdin.buffer)): print(function_of(sys.argv[1])())"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", worker, reference], input=pickle.dumps(taken)
    )
    assert printed.decode().splitlines() == ["(2, 2, 2, 2)", "(1, 1, 1, 1)"]


@pytest.mark.parametrize(
    "line", ["import absent_module", "np.random.default_rng(0).choice(0)", "Point(1, 2)"]
)
def test_an_error_points_to_the_users_line(tmp_path, line):
    head = "import dataclasses, numpy as np\nPoint = dataclasses.make_dataclass('Point', 'x')\n"
    (tmp_path / "mine.py").write_text(f"{head}def act():\n    {line}\n")
    with pytest.raises(Exception) as caught:
        function_of(f"{tmp_path}/mine.py:act")()
    assert cause_of(caught.value).endswith("(mine.py, line 4)")


def test_a_files_own_numba_cache_is_left_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    code = "import numba\n@numba.njit('f8()', cache=True)\ndef one():\n    return 1.0\n"
    (tmp_path / "mine.py").write_text(code)
    assert function_of(f"{tmp_path}/mine.py:one")() == 1
    own = runpy.run_path(str(tmp_path / "mine.py"))["one"]
    assert not own.stats.cache_hits
    forget()
    assert function_of(f"{tmp_path}/mine.py:one").stats.cache_hits
