"""A check of `--out` before the work starts."""

from collections.abc import Iterable
from pathlib import Path

from securefair._errors import InputError
from securefair._files import check_writable


def check_output(out: str, inputs: Iterable[str]) -> None:
    """Refuse a path that cannot be written, or that would replace one of the command's inputs."""
    check_writable(out)
    if Path(out).is_file() and any(Path(p).is_file() and Path(p).samefile(out) for p in inputs):
        raise InputError(f"--out names {out}, which is also an input. Name another file.")
