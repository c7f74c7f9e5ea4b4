"""How many cores are used."""

import os

import pytest
from joblib.externals.loky.backend import context

from star_env.plumbing.cores import core_count


@pytest.mark.parametrize(("quota", "affinity", "cores"), [(3, 64, 3), (64, 5, 5)])
def test_all_cores_are_those_within_the_quota_and_the_affinity(monkeypatch, quota, affinity, cores):
    monkeypatch.delenv("LOKY_MAX_CPU_COUNT", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(affinity), raising=False)
    monkeypatch.setattr(context, "_cpu_count_cgroup", lambda _: quota)
    assert core_count("workers", -1) == cores
