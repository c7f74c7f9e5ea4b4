"""Running independent jobs on local cores or a Dask cluster, and never running one twice."""

import contextlib
import hashlib
import json
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from joblib import Parallel, delayed
from joblib.externals.loky import process_executor
from rich.console import Console
from rich.progress import track
from threadpoolctl import threadpool_limits

from agents.training.isolation import ONE_AT_A_TIME
from star_env.plumbing import checks, user_code
from star_env.plumbing.cores import core_count, worker_processes
from star_env.plumbing.files import write_json

_CONNECT_SECONDS = 10
_UNCERTAIN = "own-code"
_SALT = "0.2.0"  # Never change it: the folders that users resume are named by digests.


@dataclass(frozen=True)
class Job:
    """`function(*arguments)` gives JSON. Its result is stored under `identity`, unless None.

    A result with the key "failure" is never stored. A job that runs a user's code is not
    `certain`: its identity may miss a change, so its result is read back only on `resume`.
    One that `leads` is the first of its kind, and may have kernels to compile.
    """

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    identity: Any
    certain: bool = True
    leads: bool = False

    def path(self, store: Path | None) -> Path | None:
        if not (store and self.identity):
            return None
        return (store if self.certain else store / _UNCERTAIN) / f"{digest(self.identity)}.json"


def digest(identity: Any) -> str:
    text = json.dumps([_SALT, identity], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


class _Surroundings(NamedTuple):
    """What a worker that was started earlier may no longer share with this process."""

    folder: Path
    code: user_code.Snapshot
    variables: dict[str, str | None]


def _run(index: int, job: Job, surroundings: _Surroundings) -> tuple[int, Any]:
    """One thread and one job for each process, so that results do not depend on where they ran."""
    # loky takes 300 MB of growth for a leak, and would restart each worker that imports torch.
    process_executor._MAX_MEMORY_LEAK_SIZE = 4 * 10**9
    with ONE_AT_A_TIME, threadpool_limits(1), user_code.frozen(surroundings.code):
        with contextlib.suppress(OSError):  # Another machine may lack it, and need no file.
            os.chdir(surroundings.folder)
        for name, value in surroundings.variables.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
        return index, job.function(*job.arguments)


def _unlike_first(pending: list[tuple[int, Job]]) -> list[tuple[int, Job]]:
    """Workers on like jobs would wait for the same kernels, and neighbours are the most alike."""
    leading = [item for item in pending if item[1].leads]
    others = [item for item in pending if not item[1].leads]
    return [*leading[:1], *reversed(leading[1:]), *others]


@dataclass(frozen=True)
class Runner:
    """`workers` is a number of local processes, -1 for all cores. `scheduler` is a Dask address.

    `resume` is the user's word that their code is as it was in the last run.
    """

    workers: int = -1
    scheduler: str | None = None
    progress: bool = True
    resume: bool = False
    _begun: set[Path] = field(default_factory=set, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        self.processes(1)  # Refuses a bad count now.
        checks.flag("resume", self.resume)
        user_code.forget()  # A runner serves one command, which must not inherit another's modules.

    def processes(self, jobs: int) -> int:
        return min(core_count("workers", self.workers, most=4096), jobs)

    def drop_uncertain(self, store: Path | None) -> None:
        """Once, and before any work: a later `resume` must find only this command's results."""
        if store and not self.resume and store not in self._begun:
            self._begun.add(store)
            for path in (store / _UNCERTAIN).glob("[!.]*.json"):
                path.unlink(missing_ok=True)

    def run(self, label: str, jobs: Sequence[Job], store: Path | None) -> list[Any]:
        """The results in order. Each goes into `store` on arrival, to be read next time."""
        self.drop_uncertain(store)
        paths = [job.path(store) for job in jobs]
        results = {index: stored for index, path in enumerate(paths) if (stored := _stored(path))}
        pending = [(index, job) for index, job in enumerate(jobs) if index not in results]
        console = Console(stderr=True)
        if self.progress and results:
            console.out(f"{label}: {len(results)} of {len(jobs)} already done.", highlight=False)
        hidden = not (self.progress and console.is_terminal)
        if pending:
            arriving = self._on_cluster(pending) if self.scheduler else self._here(pending)
            for index, result in track(
                arriving, label, len(pending), console=console, transient=True, disable=hidden
            ):
                results[index] = {"result": result}
                if (path := paths[index]) and "failure" not in result:
                    write_json(path, results[index], indent=None)
        return [results[index]["result"] for index in range(len(jobs))]

    def _here(self, pending: list[tuple[int, Job]]) -> Iterator[tuple[int, Any]]:
        variables = {name: os.environ.get(name) for name in ("STAR_AIRFL_DATA", "STAR_AIRFL_DEBUG")}
        surroundings = _Surroundings(Path.cwd(), user_code.snapshot(), variables)
        processes = self.processes(len(pending))
        ordered = _unlike_first(pending) if processes > 1 else pending
        with worker_processes():
            pool = Parallel(processes, return_as="generator_unordered", batch_size=1)
            yield from pool(delayed(_run)(index, job, surroundings) for index, job in ordered)

    def _on_cluster(self, pending: list[tuple[int, Job]]) -> Iterator[tuple[int, Any]]:
        surroundings = _Surroundings(Path.cwd(), user_code.snapshot(), variables={})
        with self._client() as client:
            from distributed import as_completed

            if not client.nthreads():
                Console(stderr=True).print("Waiting for workers to join the scheduler.")
            futures = [
                client.submit(_run, index, job, surroundings, pure=False) for index, job in pending
            ]
            for future in as_completed(futures, loop=client.loop):
                yield future.result()

    def check_reachable(self) -> None:
        if self.scheduler:
            self._client().close()

    def _client(self) -> Any:
        checks.require("cluster", "distributed")
        from distributed import Client

        try:
            return Client(self.scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError):
            raise ConnectionError(
                f"No Dask scheduler answers at {self.scheduler}. "
                "Start one with `dask scheduler`, or omit --scheduler."
            ) from None


def _stored(path: Path | None) -> dict[str, Any] | None:
    try:
        return json.loads(path.read_bytes()) if path else None
    except (FileNotFoundError, ValueError):  # A damaged result is computed again.
        return None
