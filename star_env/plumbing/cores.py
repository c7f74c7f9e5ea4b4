"""How many cores to use."""

import os

from star_env.plumbing import checks


def available_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def core_count(name: str, value: object, most: int = 1024) -> int:
    """A number of threads or processes, where -1 is one for each core."""
    return available_cores() if value == -1 else checks.whole(name, value, 1, most)
