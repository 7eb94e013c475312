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
    """Sample a service and its descendants, which it does not wait for, while the block runs."""
    measured, done, started = Measured(0, 0, 0), threading.Event(), time.perf_counter()
    cpu: dict[int, float] = {}

    def sample() -> None:
        service = psutil.Process(pid)
        while not done.wait(0.2):
            for process in (service, *service.children(recursive=True)):
                with suppress(psutil.NoSuchProcess):
                    cpu[process.pid] = sum(process.cpu_times()[:2])
                    measured.peak = max(measured.peak, process.memory_info().rss)

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        yield measured
    finally:
        done.set()
        sampler.join()
        measured.wall, measured.cpu = time.perf_counter() - started, sum(cpu.values())


def heading(title: str) -> None:
    """Start a table, in Markdown."""
    print(f"\n{title}\n\n| | seconds | CPU s | peak MB | sent MB | error | note |")
    print("| --- | --: | --: | --: | --: | --: | --- |", flush=True)


def row(name: str, run: Measured, sent: float | None, error: float | None, note: str = "") -> None:
    """Print one line of the table."""
    cells = [f"{run.wall:.1f}", f"{run.cpu:.1f}", f"{run.peak / 1e6:,.0f}"]
    cells += ["" if sent is None else f"{sent / 1e6:,.0f}", "" if error is None else f"{error:.0e}"]
    print(f"| {name} | {' | '.join(cells)} | {note} |", flush=True)
