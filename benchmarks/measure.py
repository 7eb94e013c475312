"""Run a command, and measure it together with its worker processes."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import psutil

from securefair._pricing.planning.plan import Cost

SECUREFAIR = [sys.executable, "-m", "securefair"]


@dataclass
class Measured:
    """`peak` is the largest single process, in bytes."""

    wall: float
    cpu: float
    peak: float
    out: str = ""

    @property
    def json(self) -> Any:
        return json.loads(self.out)


def measure(*command: object) -> Measured:
    """Run `command` to its end."""
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        started = time.perf_counter()
        process = subprocess.Popen([str(word) for word in command], stdout=out, stderr=errors)
        # This usage includes that of the children that the process waited for.
        _, status, usage = os.wait4(process.pid, 0)
        wall, process.returncode = time.perf_counter() - started, os.waitstatus_to_exitcode(status)
        out.seek(0)
        errors.seek(0)
        if process.returncode:
            sys.exit(f"{' '.join(map(str, command))} failed:\n{errors.read()}")
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return Measured(wall, usage.ru_utime + usage.ru_stime, peak, out.read())


@contextmanager
def watching(pid: int) -> Iterator[Measured]:
    """Measure a running service and its descendants while the block runs."""
    measured, done, started = Measured(0, 0, 0), threading.Event(), time.perf_counter()
    service = psutil.Process(pid)

    def cpu() -> float:
        """A process that has ended is counted with the parent that waited for it."""
        total = 0.0
        for process in (service, *service.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                total += sum(process.cpu_times()[:4])
        return total

    def sample() -> None:
        while not done.wait(0.2):
            for process in (service, *service.children(recursive=True)):
                with suppress(psutil.NoSuchProcess):
                    measured.peak = max(measured.peak, process.memory_info().rss)

    sampler, before = threading.Thread(target=sample), cpu()
    sampler.start()
    try:
        yield measured
    finally:
        done.set()
        sampler.join()
        measured.wall, measured.cpu = time.perf_counter() - started, cpu() - before


@contextmanager
def on_cores(count: int) -> Iterator[None]:
    """Confine the commands that start in the block to so many cores, where the system can."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(cores)[:count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def forecast(cost: Cost) -> str:
    """Return a note of what `securefair plan` predicts."""
    return (
        f"plan: {cost.cpu_seconds:.0f} s, {cost.peak_bytes / 1e6:,.0f} MB, "
        f"{cost.bytes_sent / 1e6:,.0f} MB"
    )


def heading(title: str) -> None:
    """Start a table, in Markdown."""
    print(f"\n{title}\n\n| | seconds | CPU s | peak MB | sent MB | error | note |")
    print("| --- | --: | --: | --: | --: | --: | --- |", flush=True)


def row(name: str, run: Measured, sent: float | None, error: float | None, note: str = "") -> None:
    """Print one line of the table."""
    cells = [f"{run.wall:.1f}", f"{run.cpu:.1f}", f"{run.peak / 1e6:,.0f}"]
    cells += ["" if sent is None else f"{sent / 1e6:,.0f}", "" if error is None else f"{error:.0e}"]
    print(f"| {name} | {' | '.join(cells)} | {note} |", flush=True)
