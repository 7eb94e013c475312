"""Run a command, and measure it together with its worker processes."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from typing import Any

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
        measured = reap(process, started)
        out.seek(0)
        errors.seek(0)
        if process.returncode:
            sys.exit(f"{' '.join(map(str, command))} failed:\n{errors.read()}")
        measured.out = out.read()
    return measured


def reap(process: subprocess.Popen[Any], started: float) -> Measured:
    """Wait for a process. Its usage includes that of the children that it waited for."""
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Measured(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, peak)


def heading(title: str) -> None:
    """Start a table, in Markdown."""
    print(f"\n{title}\n\n| | seconds | CPU s | peak MB | sent MB | error | note |")
    print("| --- | --: | --: | --: | --: | --: | --- |", flush=True)


def row(name: str, run: Measured, sent: float | None, error: float | None, note: str = "") -> None:
    """Print one line of the table."""
    cells = [f"{run.wall:.1f}", f"{run.cpu:.1f}", f"{run.peak / 1e6:,.0f}"]
    cells += ["" if sent is None else f"{sent / 1e6:,.0f}", "" if error is None else f"{error:.0e}"]
    print(f"| {name} | {' | '.join(cells)} | {note} |", flush=True)
