"""One step of a job, as a worker process runs it: open the request, compute, seal the reply."""

import math
import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection, wait
from pathlib import Path
from types import ModuleType

from securefair._base.errors import PeerError, SecureFairError
from securefair._base.files import atomic_writer, make_folder
from securefair._base.parallel import Runner, memory_limit, safe_imports
from securefair._parties.messages.approval import verify_request
from securefair._parties.messages.identity import Card, Identity
from securefair._parties.messages.sealing import LabelSet, open_labels, seal_reply
from securefair._parties.messages.statements import Statement
from securefair._parties.ttp.settings import OperatorSettings
from securefair._parties.ttp.store import Final
from securefair.core._gaussian import Spending
from securefair.core._headers import Opening, Request, decode_header

# What a worker needs, and the service itself never loads.
_PRELOADED = [__name__, "securefair._parties.ttp.engine", "opendp.measurements"]
# What a worker may allocate, in bytes, besides room for the request (rule PK-5).
_MEMORY, _MEMORY_A_NUMBER = 4 * 2**30, 2048
_POLL_SECONDS = 0.5
_GRACE_SECONDS = 1.0  # for the process pool's tracker, which outlives SIGTERM to free semaphores
_BOOKKEEPING = threading.Lock()  # `start` polls every other worker, which `join` also does


@dataclass(frozen=True)
class Stopped:
    """The step has no reply. The insurer is told `reason`; `detail` is for the operator."""

    state: Final
    reason: str
    detail: str = ""
    passing: str = ""  # the cause, if the operator can cure it: a paid job then waits (rule B-10)


def over_limit(numbers: int, left: int) -> Stopped:
    """Return the refusal of a step that asks for too many numbers (rule M-12)."""
    cause = (
        f"This step would release {numbers:,} numbers, and the operator's limit for the label set "
        f"has {max(left, 0):,} left. Only the TTP's operator can raise it, with --budget."
    )
    return Stopped("refused", cause, passing=cause)


def fault(cause: str, detail: str = "") -> Stopped:
    """Return the stop of a step that failed through no fault of the insurer's."""
    remedy = "This step was not charged. Tell the TTP's operator, then run the fit again."
    return Stopped("failed", f"{cause} {remedy}", detail, passing=cause)


@dataclass(frozen=True)
class Step:
    """A verified request, and all that its worker needs. Its reply is on disk, and unreleased."""

    identity: Identity
    insurer: Card
    collector: Card
    statement: Statement
    request: Path
    reply: Path
    label_files: dict[Path, Statement]  # with the statement of the set that each must still be
    settings: OperatorSettings
    numbers_left: int = field(compare=False)  # under the operator's limit
    spendings: list[Spending]  # of an opening with private answers: one for each budget
    paid: bool

    def outlasts(self, stop: Stopped) -> bool:
        """Tell whether the job is kept. One that is about to pay outlasts a fault (rule B-10)."""
        paying = stop.state == "failed" and any(each.account for each in self.spendings)
        return bool(stop.passing) and (self.paid or paying)

    def __call__(self) -> Statement | Stopped:
        try:
            return self._answer()
        except PeerError as error:
            return Stopped("refused", str(error))
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            where = f"{Path(place.filename).name}, line {place.lineno}"
            return fault(_cause(error), f"{type(error).__name__} in {where}: {error}")

    def _answer(self) -> Statement | Stopped:
        from securefair._parties.ttp import engine

        settings, own, asked = self.settings, self.identity, self.statement
        state = make_folder(self.request.parent / "state", private=True)
        with self.request.open("rb") as stream:
            # This reads every byte before anything touches a report (rule V-6).
            parts = verify_request(stream, asked, sender=self.insurer, recipient=own).parts()
            header = decode_header(next(parts), Request)
            if isinstance(header, Opening):
                sets = [self._labels(path) for path in self.label_files]
                numbers = math.prod(len(each.groups) for each in sets) - 1
            else:
                numbers = engine.numbers_asked(header, engine.LinkedLabels.load(state), state)
            if numbers > self.numbers_left:
                return over_limit(numbers, self.numbers_left)
            if isinstance(header, Opening):
                reply = engine.open_job(header, parts, sets, settings, state, self.spendings)
            else:
                allowed = _MEMORY + 2 * asked.size + _MEMORY_A_NUMBER * numbers
                with memory_limit(allowed), Runner(settings.jobs, settings.cluster) as runner:
                    reply = engine.answer(header, parts, state, runner, step=asked.route.step)
        with atomic_writer(self.reply, private=True) as out:
            return seal_reply(out, reply, asked, own, self.insurer)

    def _labels(self, path: Path) -> LabelSet:
        with suppress(PeerError), path.open("rb") as stream:
            found, _, labels = open_labels(
                stream, collector=self.collector, recipient=self.identity
            )
            if found == self.label_files[path]:
                return labels
        raise SecureFairError(
            f"{path} is damaged, or is not the label set that was last imported: import it again."
        )


def _cause(error: BaseException) -> str:
    """Name a fault for the insurer, without the TTP's paths or data."""
    for link in (error, error.__cause__):
        if isinstance(link, OSError) and link.strerror:
            return f"Its worker met a system error ({link.strerror})."
        if isinstance(link, MemoryError):
            return "Its worker ran out of memory."
    return "Its worker failed; the TTP's log says why."


def run_isolated(
    step: Callable[[], Statement | Stopped], *, wanted: Callable[[], bool]
) -> Statement | Stopped | None:
    """Run a step in a process of its own, which takes its children with it when it ends.

    SEAL's memory pool never shrinks, and a crash in it must cost one job only. Workers are forked
    from a small server process that has imported the arithmetic, so they start at once.
    Once the step is not `wanted`, its worker is killed, and the result is None.
    """
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_PRELOADED)
    results, results_end = context.Pipe(duplex=False)
    lifeline_end, lifeline = context.Pipe(duplex=False)
    worker = context.Process(target=_work, args=(step, results_end, lifeline_end))
    with closing(results), closing(lifeline):
        with closing(results_end), closing(lifeline_end), _BOOKKEEPING, safe_imports(), _no_main():
            worker.start()
        while not wait([results, worker.sentinel], _POLL_SECONDS) and wanted():
            pass
        result = None
        with suppress(EOFError, OSError):
            result = results.recv() if results.poll() else None  # pickled by our own worker
    wait([worker.sentinel], 10)
    with _BOOKKEEPING:
        code = worker.exitcode
    if result is None and wanted():
        return fault("Its worker died, perhaps for lack of memory.", f"exit code {code}")
    return result


@contextmanager
def _no_main() -> Iterator[None]:
    """Hide the main module's file, or each worker would run a user's script again."""
    main, stand_in = sys.modules["__main__"], ModuleType("__main__")
    vars(stand_in).update(vars(main), __spec__=None, __file__=None)
    sys.modules["__main__"] = stand_in
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _work(step: Callable[[], Statement | Stopped], results: Connection, line: Connection) -> None:
    os.setpgid(0, 0)
    guard = os.fork()
    if guard == 0:
        # The lifeline closes when the service is done with this worker, or dies. A process
        # watches it, not a thread: the worker may be killed first, and leave children behind.
        results.close()
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        line.poll(None)
        os.killpg(0, signal.SIGTERM)
        time.sleep(_GRACE_SECONDS)
        os.killpg(0, signal.SIGKILL)
    result = step()
    os.kill(guard, signal.SIGKILL)
    os.waitpid(guard, 0)
    with suppress(BrokenPipeError):
        results.send(result)
