"""How many cores to use, and the processes that use them."""

import os
import threading
import time
from contextlib import AbstractContextManager

from star_env.plumbing import checks


def available_cores() -> int:
    """Those that this process may use, by its affinity and by a container's quota."""
    from joblib import cpu_count

    return int(cpu_count())


def core_count(name: str, value: object, most: int = 1024) -> int:
    """A number of threads or processes, where -1 is one for each core."""
    return available_cores() if value == -1 else checks.whole(name, value, 1, most)


def end_with(parent: int) -> None:
    """Start a worker process so that it cannot outlive the process that it works for."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def worker_processes() -> AbstractContextManager[object]:
    """Within it, joblib's workers use one thread each, and end with this process."""
    from joblib import parallel_config

    return parallel_config(
        "loky", inner_max_num_threads=1, initializer=end_with, initargs=(os.getpid(),)
    )
