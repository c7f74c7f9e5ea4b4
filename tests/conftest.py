import os
import random
import re
from pathlib import Path

import pytest

# Several test processes share the cores, and no test may open a window.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(autouse=True)
def repeatable_draws(monkeypatch):
    """Seed what a test leaves unseeded, so that it passes or fails alike in every run.

    Set STAR_AIRFL_TEST_SEED to try the tests on other draws.
    """
    from numpy.random import bit_generator  # numpy must load after the thread counts are set.

    from star_env.plumbing.seeds import global_generators

    seed = int(os.environ.get("STAR_AIRFL_TEST_SEED", 0))
    monkeypatch.setattr(bit_generator, "randbits", random.Random(seed).getrandbits)
    with global_generators(seed):
        yield


def _data(folder):
    root = os.environ.get("STAR_AIRFL_DATA")
    if not root or not (Path(root) / folder).exists():
        pytest.skip(f"needs real images: set STAR_AIRFL_DATA to a folder with {folder}")
    return Path(root)


@pytest.fixture
def mnist_dir():
    return _data("MNIST")


@pytest.fixture
def cifar_dir():
    return _data("cifar-10-batches-bin")


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run the command in a scratch folder. Returns what it printed, or with `fails` its error."""
    from star_bench.cli import main

    monkeypatch.chdir(tmp_path)

    def run(line, *more, fails=False):
        status = main([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        err = re.sub(r"Compiling kernels.*\n", "", err)  # Whichever test comes first gets it.
        assert status == (2 if fails else 0), err
        if fails:
            assert len(err.splitlines()) == 1, err
        return err if fails else out

    return run
