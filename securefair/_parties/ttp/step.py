"""One step of a job, as a worker process runs it: open the request, compute, seal the reply."""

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

import msgspec

from securefair._base.errors import PeerError, SecureFairError
from securefair._base.files import atomic_writer, make_folder
from securefair._base.parallel import Runner, Scheduler, memory_limit, safe_imports
from securefair._parties.messages.approval import verify_request
from securefair._parties.messages.identity import Card, Identity
from securefair._parties.messages.sealing import LabelSet, content_parts, open_labels, seal
from securefair._parties.messages.statements import Statement
from securefair._parties.ttp.settings import OperatorSettings
from securefair._parties.ttp.tables import Final
from securefair.core._gaussian import Spending
from securefair.core._headers import Opened, Opening, decode_request, encode_header

# What a worker needs, and the service itself never loads.
HEAVY_MODULES = [
    "securefair._parties.ttp.step",
    "securefair._parties.ttp.engine",
    "opendp.measurements",
]
# What a worker may allocate, in bytes, besides room for the request (rule PK-5).
_MEMORY, _MEMORY_A_NUMBER = 4 * 2**30, 2048


@dataclass(frozen=True)
class Answered:
    """The reply is on disk. It is not released until `numbers` is charged."""

    statement: Statement
    numbers: int


@dataclass(frozen=True)
class Stopped:
    """The step has no reply. The insurer is told `reason`; `detail` is for the operator."""

    state: Final
    reason: str
    detail: str = ""
    passing: str = ""  # the cause, if the operator can cure it: a paid job then waits (rule B-10)


def over_budget(numbers: int, left: int) -> Stopped:
    """Return the refusal of a step that asks for too much (rule M-12)."""
    cause = (
        f"This step would release {numbers:,} numbers, and the label set's budget has "
        f"{max(left, 0):,} left. Only the TTP's operator can raise it, with --budget."
    )
    return Stopped("refused", cause, passing=cause)


def fault(cause: str, detail: str = "") -> Stopped:
    """Return the stop of a step that failed through no fault of the insurer's."""
    remedy = "This step was not charged. Tell the TTP's operator, then run the fit again."
    return Stopped("failed", f"{cause} {remedy}", detail, passing=cause)


@dataclass(frozen=True)
class Step:
    """A verified request, and all that its worker needs."""

    identity: Identity
    insurer: Card
    collector: Card
    statement: Statement
    request: Path
    reply: Path
    label_files: dict[Path, Statement]  # with the statement of the set that each must still be
    settings: OperatorSettings
    budget_left: int = field(compare=False)  # in numbers
    spendings: list[Spending]  # of an opening with private answers: one for each budget

    def __call__(self) -> Answered | Stopped:
        try:
            return self._answer()
        except PeerError as error:
            return Stopped("refused", str(error))
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            where = f"{Path(place.filename).name}, line {place.lineno}"
            return fault(_cause(error), f"{type(error).__name__} in {where}: {error}")

    def _answer(self) -> Answered | Stopped:
        from securefair._parties.ttp import engine

        settings, state = self.settings, make_folder(self.request.parent / "state", private=True)
        with self.request.open("rb") as stream:
            # This reads every byte before anything touches a report (rule V-6).
            message = verify_request(
                stream, self.statement, sender=self.insurer, recipient=self.identity
            )
            parts = content_parts(message)
            header = decode_request(next(parts))
            if isinstance(header, Opening):
                return self._open(header, parts, state)
            if (numbers := engine.numbers_asked(header, state)) > self.budget_left:
                return over_budget(numbers, self.budget_left)
            scheduler = None
            if settings.scheduler is not None:
                scheduler = Scheduler(settings.scheduler, *settings.scheduler_tls)
            allowed = _MEMORY + 2 * self.request.stat().st_size + _MEMORY_A_NUMBER * numbers
            with memory_limit(allowed), Runner(settings.jobs, scheduler) as runner:
                reply = engine.answer(header, parts, state, runner, step=self.statement.route.step)
                return self._seal(reply, numbers)

    def _open(self, header: Opening, parts: Iterator[bytes], state: Path) -> Answered | Stopped:
        from securefair._parties.ttp import engine
        from securefair._parties.ttp.engine import attributes_of, crossed

        sets = [self._labels(path) for path in self.label_files]
        labels = sets[0] if len(sets) == 1 else crossed(sets)
        if (numbers := len(labels.groups) - 1) > self.budget_left:
            return over_budget(numbers, self.budget_left)
        limits = engine.Limits(self.settings.min_cohort, self.settings.allow_networks)
        spending = self.spendings[0] if self.spendings else None
        reply = engine.open_job(header, parts, labels, limits, state, spending)
        if len(sets) > 1:
            opened = msgspec.json.decode(reply[0], type=Opened)
            opened.attributes = attributes_of(sets)
            opened.from_survey = any(each.from_survey for each in sets)
            opened.also_spending = self.spendings[1:] or None
            reply[0] = encode_header(opened)
        return self._seal(reply, numbers)

    def _labels(self, path: Path) -> LabelSet:
        try:
            with path.open("rb") as stream:
                found, _, labels = open_labels(
                    stream, collector=self.collector, recipient=self.identity
                )
        except PeerError as error:
            raise SecureFairError(f"{path} is damaged: import it again.") from error
        if found != self.label_files[path]:
            raise SecureFairError(
                f"{path} is not the label set that was last imported: import it again."
            )
        return labels

    def _seal(self, parts: list[bytes], numbers: int) -> Answered:
        asked = self.statement.route
        with atomic_writer(self.reply, private=True) as out:
            statement = seal(
                out,
                parts,
                sender=self.identity,
                recipient=self.insurer,
                job=asked.job,
                step=asked.step,
                previous=self.statement.digest,
            )
        return Answered(statement, numbers)


def _cause(error: BaseException) -> str:
    """Name a fault for the insurer, without the TTP's paths or data."""
    for link in (error, error.__cause__):
        if isinstance(link, OSError) and link.strerror:
            return f"Its worker met a system error ({link.strerror})."
        if isinstance(link, MemoryError):
            return "Its worker ran out of memory."
    return "Its worker failed; the TTP's log says why."


# Runs a step in a process of its own, which takes its children with it when it ends.
#
# SEAL's memory pool never shrinks, and a crash in it must cost one job only. Workers are forked
# from a small server process that has imported the arithmetic once, so they start in milliseconds.

_POLL_SECONDS = 0.5
_GRACE_SECONDS = 1.0  # for the process pool's tracker, which outlives SIGTERM to free semaphores
_BOOKKEEPING = threading.Lock()  # `start` polls every other worker, which `join` also does


def run_isolated(
    step: Callable[[], Answered | Stopped], *, wanted: Callable[[], bool]
) -> Answered | Stopped | None:
    """Return the step's result, or kill the worker and return None once it is not `wanted`."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(HEAVY_MODULES)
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


def _work(step: Callable[[], Answered | Stopped], results: Connection, line: Connection) -> None:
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
