"""Compiling and caching kernels."""

import errno
import gc
import importlib.util
import os
import pickle
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import numba
import numpy as np
import pytest
from filelock import FileLock, Timeout
from numba.core import event

from star_env.physics.surface import squared
from star_env.plumbing import jit, kernel_cache
from star_env.plumbing.lanes import load, log2, store
from tests.helpers import ROOT

KERNELS = """
from star_env.plumbing.jit import kernel
@kernel
def inner():
    return FACTOR * settings.OFFSET
@kernel
def outer():
    return inner()
"""


@pytest.fixture
def kernels(tmp_path, monkeypatch):
    """Imports one unchanged file anew, as a later process would, with constants from elsewhere."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(kernel_cache, "_said", set())
    (tmp_path / "own_kernels.py").write_text(KERNELS)

    def imported(factor=1, offset=1):
        spec = importlib.util.spec_from_file_location("own_kernels", tmp_path / "own_kernels.py")
        module = importlib.util.module_from_spec(spec)
        module.FACTOR = factor
        module.settings = ModuleType("settings")
        module.settings.OFFSET = offset
        monkeypatch.setitem(sys.modules, "own_kernels", module)
        spec.loader.exec_module(module)
        return module

    return imported


def test_a_cached_kernel_is_used_until_a_constant_that_it_imports_changes(kernels):
    for factor, offset, cached in [(2, 3, False), (5, 3, False), (5, 7, False), (2, 3, True)]:
        outer = kernels(factor, offset).outer
        assert outer() == factor * offset
        assert bool(outer.func.stats.cache_hits) == cached


def test_a_kernel_that_only_kernels_call_gets_no_code_for_python(kernels):
    module = kernels()
    module.outer()
    assert not module.inner.func.signatures
    assert "cpython" not in module.inner.part().inspect_llvm(())
    assert "cpython" in module.outer.func.inspect_llvm(())
    assert pickle.loads(pickle.dumps(module.inner))() == 1


def test_others_must_wait_while_a_kernel_compiles_but_not_for_ever(kernels, monkeypatch):
    module = kernels()
    folder = Path(module.outer.func.stats.cache_path)
    checked = []

    def check(_):
        with pytest.raises(Timeout):
            FileLock(folder / "outer.lock").acquire(timeout=0)
        checked.append(True)

    with event.install_listener("numba:compile", event.RecordingListener()) as listener:
        listener.on_start = check
        module.outer()
    assert checked and gc.isenabled()
    monkeypatch.setattr(jit, "_LONGEST_WAIT", 0.01)
    with FileLock(Path(module.inner.func.stats.cache_path) / "inner.lock"):
        assert module.inner() == 1


def test_a_damaged_kernel_is_compiled_and_cached_again(kernels, tmp_path, caplog):
    kernels(2).outer()
    first, second = tmp_path.rglob("*.kernel")
    flipped = bytearray(first.read_bytes())
    flipped[500] ^= 1  # In the machine code, so that it would still unpickle.
    first.write_bytes(flipped)
    second.write_bytes(second.read_bytes()[:500])
    for cached in (False, True):
        outer = kernels(2).outer
        assert outer() == 2 and bool(outer.func.stats.cache_hits) == cached
    assert ["damaged" in message for message in caplog.messages] == [True]


def test_where_the_cache_cannot_be_made_no_other_folder_takes_its_place(kernels, tmp_path, caplog):
    (tmp_path / "cache").touch()
    for factor in (2, 5):
        module = kernels(factor)
        assert module.outer() == module.inner() == factor
    assert ["NUMBA_CACHE_DIR" in message for message in caplog.messages] == [True]
    assert not [*tmp_path.rglob("*.nb?")]


def test_a_full_cache_is_still_read(kernels, monkeypatch, caplog):
    def over_quota(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    kernels(2).outer()
    monkeypatch.setattr(Path, "write_bytes", over_quota)
    module = kernels(2)
    assert module.outer() == module.inner() == 2
    assert module.outer.func.stats.cache_hits and "quota" in caplog.text


def test_each_type_of_cpu_has_a_kernel_cache_of_its_own(monkeypatch):
    assert jit.processor() in squared.func.stats.cache_path
    monkeypatch.setattr(numba.config, "CPU_NAME", "generic")
    assert jit.processor.__wrapped__() != jit.processor()


def test_without_the_compiler_the_numbers_are_the_same():
    code = """
import numpy as np, baselines, star_env
for control, name in ("surface", "random"), ("power", "zero"), ("full", "online"):
    env = star_env.StarAirFLEnv(control=control, rounds=2, elements=2, task="none", noma_users=1)
    observation, _ = env.reset(seed=0)
    policy = baselines.make_policy(name, **{"effort": 0} if name == "online" else {})
    policy.reset(env)
    print(env.step(policy(observation))[1])
"""
    slow, fast = (
        subprocess.check_output(
            [sys.executable, "-W", "error::RuntimeWarning", "-c", code],
            env=os.environ | {"NUMBA_DISABLE_JIT": off},
            cwd=ROOT,
        )
        for off in "10"
    )
    np.testing.assert_allclose(*(np.array(out.split(), float) for out in (slow, fast)), rtol=0.02)


def test_the_logarithm_of_lanes():
    @numba.njit
    def logarithms(rows):
        for i in range(len(rows)):
            store(rows, (i,), log2(load(rows, (i,))))

    rows = np.geomspace(0.01, 100, 800, dtype=np.float32).reshape(-1, 8)
    expected = np.log2(rows.astype(float))
    logarithms(rows)
    np.testing.assert_allclose(rows, expected, atol=3e-6)
