"""One ordered map over independent tasks: in this process, on local cores, or on a Dask cluster.

SEAL holds the interpreter lock and its objects do not pickle, so tasks are module-level
functions that take and return bytes and arrays.
"""

import os
import pickle
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

from securefair._base.errors import InputError, SecureFairError, require_whole, setting, warn

T = TypeVar("T")

_SAFE_PATH = "PYTHONSAFEPATH"
_MOST_ON_WINDOWS = 60  # one wait there can watch no more processes
_RECONNECTIONS = 2
_STARTING = threading.RLock()
_WORKER_ENVIRONMENT = {
    _SAFE_PATH: "1",
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    # glibc would hand every ciphertext's buffer back to the system, and fault it in again.
    "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),
    "MALLOC_TRIM_THRESHOLD_": str(128 * 2**20),
}


@dataclass(frozen=True)
class Scheduler:
    """A `dask.distributed` scheduler, with the files for its TLS if it has any."""

    address: str
    ca_file: str | None = None
    cert: str | None = None
    key: str | None = None

    def warn_if_plain(self) -> None:
        """Say what a line without TLS exposes."""
        if not (self.address.startswith("tls://") or self.ca_file):
            warn(
                f"The line to the Dask scheduler at {self.address} is not encrypted. Whoever reads "
                "it sees the reported groups, and the noise of a private descent. Use a tls:// "
                f"address with {setting('tls_ca_file')} and {setting('tls_cert')}."
            )


class Runner:
    """Runs tasks for one party. Workers start on first use and end with the `with` block.

    Large results come back much faster through files in a private `scratch` folder than by pipe.
    """

    def __init__(
        self,
        jobs: int | None = None,
        scheduler: Scheduler | None = None,
        scratch: Path | None = None,
    ) -> None:
        if jobs is not None:
            require_whole(jobs, setting("jobs"), 1)
            jobs = min(jobs, _MOST_ON_WINDOWS) if sys.platform == "win32" else jobs
        self._jobs, self._scheduler, self._scratch = jobs, scheduler, scratch
        self._pool: Any = None
        self._lost_worker: tuple[type[Exception], ...] = (BrokenExecutor,)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        pool, self._pool = self._pool, None
        if pool is not None and self.remote:
            pool.close()
        elif pool is not None:
            pool.shutdown(kill_workers=error[0] is not None)

    @property
    def remote(self) -> bool:
        """Whether tasks may run on other machines, which cannot read this one's files."""
        return self._scheduler is not None

    def workers(self, *, heavy: bool) -> int:
        """Return how many tasks would run at once. Light work is not worth starting a process."""
        if self.remote:
            return max(1, len(self._started().nthreads()))
        if not heavy:
            return 1
        if self._jobs is None:
            from loky import cpu_count

            self._jobs = cpu_count()
        return self._jobs

    def map(
        self, function: Callable[..., T], tasks: Iterable[tuple[Any, ...]], *, heavy: bool
    ) -> Iterator[T]:
        """Yield `function(*task)` in order, holding only a few tasks and results at a time."""
        workers = self.workers(heavy=heavy)
        if workers == 1 and not self.remote:
            yield from (function(*task) for task in tasks)
            return
        running: deque[tuple[Any, tuple[Any, ...]]] = deque()  # futures, with their tasks
        try:
            for task in tasks:
                running.append((self._submit(function, task), task))
                if len(running) > workers + (not self.remote):
                    yield self._oldest(function, running)
            while running:
                yield self._oldest(function, running)
        except self._lost_worker as error:
            raise SecureFairError(
                f"A worker was lost ({type(error).__name__}), most often for lack of memory. Run "
                f"again with fewer {setting('jobs')}, or check the cluster's workers."
            ) from error

    def _oldest(self, function: Callable[..., T], running: deque[tuple[Any, Any]]) -> Any:
        """Take the first task's result. A break in the line to a scheduler cancels every task."""
        for _ in range(_RECONNECTIONS if self.remote else 0):
            with suppress(CancelledError):
                result = running[0][0].result()
                running.popleft()
                return result
            self._pool.close()
            self._pool = None
            for at, (_, task) in enumerate(list(running)):
                running[at] = self._submit(function, task), task
        result = running.popleft()[0].result()
        if self._scratch is None:
            return result
        content = result.read_bytes()
        result.unlink()
        return pickle.loads(content)  # written by our own worker

    def _submit(self, function: Callable[..., object], task: tuple[Any, ...]) -> Any:
        if self._scratch is not None:
            return self._started().submit(_to_file, self._scratch, function, task)
        if not self.remote:
            return self._started().submit(function, *task)
        # The data rides in the task on purpose: scattered data would be lost with its worker.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._started().submit(function, *task, pure=False)

    def _started(self) -> Any:
        if self._pool is None and self._scheduler is not None:
            self._pool = _connect(self._scheduler)
            from distributed import KilledWorker

            self._lost_worker = KilledWorker, CancelledError
        elif self._pool is None:
            from multiprocessing import resource_tracker

            from loky import ProcessPoolExecutor  # unlike multiprocessing, never reruns __main__

            with safe_imports():  # for the processes that track its semaphores
                if sys.platform != "win32":
                    resource_tracker.ensure_running()
                self._pool = ProcessPoolExecutor(
                    self._jobs,
                    initializer=_follow,
                    initargs=(os.getpid(),),
                    env=_WORKER_ENVIRONMENT,
                )
        return self._pool


@contextmanager
def safe_imports() -> Iterator[None]:
    """Keep the Python processes that start in this block from importing the current folder.

    It may be the folder of messages, to which another party can write.
    """
    with _STARTING:
        earlier = os.environ.get(_SAFE_PATH)
        os.environ[_SAFE_PATH] = "1"
        try:
            yield
        finally:
            if earlier is None:
                del os.environ[_SAFE_PATH]
            else:
                os.environ[_SAFE_PATH] = earlier


@contextmanager
def memory_limit(more: int) -> Iterator[None]:
    """On Linux, let this process, and each that it starts, allocate only `more` further bytes."""
    with ExitStack() as stack:
        if sys.platform == "linux":
            import resource

            soft, hard = before = resource.getrlimit(resource.RLIMIT_DATA)
            pages = int(Path("/proc/self/statm").read_text().split()[5])
            limit = pages * resource.getpagesize() + more
            if soft == resource.RLIM_INFINITY or limit < soft:
                resource.setrlimit(resource.RLIMIT_DATA, (limit, hard))
                stack.callback(resource.setrlimit, resource.RLIMIT_DATA, before)
        yield


def ranges(count: int, *, pieces: int, longest: int | None = None) -> list[range]:
    """Cut `range(count)` into about `pieces` even runs, none longer than `longest`."""
    pieces = min(count, max(pieces, -(-count // (longest or count))))
    return [range(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]


def _to_file(folder: Path, function: Callable[..., object], task: tuple[Any, ...]) -> Path:
    result = function(*task)
    with tempfile.NamedTemporaryFile(dir=folder, suffix=".result", delete=False) as stream:
        pickle.dump(result, stream)
    return Path(stream.name)


def _follow(parent: int) -> None:
    """Make this worker leave Ctrl-C to its parent, and end if the parent is killed."""

    def watch() -> None:
        if sys.platform == "win32":  # there an orphan keeps its parent's id
            import _winapi

            with suppress(OSError):  # the parent has gone already
                handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent)
                _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
        else:
            while os.getppid() == parent:
                time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _connect(scheduler: Scheduler) -> Any:
    try:
        import distributed
    except ImportError as error:
        raise InputError(
            '--scheduler needs Dask. In securefair\'s folder, run: pip install ".[dask]"'
        ) from error
    address, ca_file, cert, key = astuple(scheduler)
    security = None
    if ca_file or cert or key or address.startswith("tls://"):
        if not (ca_file and cert):
            raise InputError("Dask's TLS needs the authority's file and a certificate. Give both.")
        security = distributed.Security(
            tls_ca_file=ca_file, tls_client_cert=cert, tls_client_key=key, require_encryption=True
        )
    try:
        client = distributed.Client(address, security=security, timeout=10, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise SecureFairError(
            f"Could not reach the Dask scheduler at {address}: {error}. "
            "Check the address and the TLS files."
        ) from error
    try:
        client.wait_for_workers(1, timeout=60)
    except TimeoutError as error:
        client.close()
        raise SecureFairError(
            f"The Dask cluster at {address} has no workers. Start some, then run again."
        ) from error
    return client
