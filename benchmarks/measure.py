"""Run a command, and measure it together with its worker processes."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import psutil

SECUREFAIR = [sys.executable, "-m", "securefair"]
# A child's peak memory starts from its parent's, so a small process starts each command. The usage
# includes that of the workers that the command waited for.
_STARTER = """
import os, sys, time
started = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ), 0)
with open(sys.argv[1], "w") as report:
    used = usage.ru_utime + usage.ru_stime, usage.ru_maxrss
    print(time.perf_counter() - started, *used, file=report)
sys.exit(status != 0)
"""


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
    with tempfile.NamedTemporaryFile("r") as report:
        words = [sys.executable, "-I", "-S", "-c", _STARTER, report.name, *map(str, command)]
        done = subprocess.run(words, capture_output=True, text=True, check=False)
        if done.returncode:
            sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stderr}")
        wall, cpu, peak = map(float, report.read().split())
    return Measured(wall, cpu, peak * (1 if sys.platform == "darwin" else 1024), done.stdout)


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


def forecast(cost: Mapping[str, Any]) -> str:
    """Return a note of what `securefair plan` predicts."""
    return (
        f"plan: {cost['cpu_seconds']:.0f} s, {cost['peak_bytes'] / 1e6:,.0f} MB, "
        f"{cost['bytes_sent'] / 1e6:,.0f} MB"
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
