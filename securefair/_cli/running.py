"""What every command shares: the terminal, --json, --debug, progress, warnings and exit codes."""

import atexit
import codecs
import ctypes
import functools
import gc
import io
import json
import os
import signal
import sys
import traceback
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import click

from securefair._base.errors import (
    OutputError,
    SecureFairError,
    collect_warnings,
    spelled_by,
    warn,
)
from securefair._base.files import guarding_inputs, until_saved
from securefair._base.progress import Advance, Display, asked_by, shown_by
from securefair._base.result import Result, plain, print_blocks, strict_json
from securefair._base.text import Block
from securefair._cli.options import as_flag

# Text, tables and progress bars. Users' text is never read as markup or as control codes.

_SPELLED = dict(
    zip("πεδμσχ×≤≥≈±∞→–—−…·²’“”─", [
        "pi", "epsilon", "delta", "mu", "sigma", "chi", "x", "<=", ">=", "~", "+/-", "inf", "->",
        "-", "-", "-", "...", "*", "^2", "'", '"', '"', "-",
    ], strict=True)
)  # fmt: skip


def spell_out_symbols() -> None:
    """Let standard output and error write `pi` for π where their encoding lacks it.

    Windows gives redirected output an encoding such as cp1252.
    """
    codecs.register_error("securefair", _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="securefair")


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    letter = error.object[error.start]
    bare = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
    return _SPELLED.get(letter) or bare or ascii(letter)[1:-1], error.start + 1


@contextmanager
def progress_display() -> Iterator[None]:
    """Show progress on standard error: bars on a terminal, and otherwise a line per task."""
    if not sys.stderr.isatty():
        with shown_by(_lines(set())):
            yield
        return

    from rich import progress
    from rich.console import Console

    bars = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )

    @contextmanager
    def bar(description: str, total: int | None) -> Iterator[Advance]:
        bars.start()
        key = bars.add_task(plain(description), total=total)
        try:
            yield lambda: bars.advance(key)
        finally:
            bars.remove_task(key)
            if not bars.tasks:
                bars.stop()

    with shown_by(bar):
        yield


def _lines(said: set[str]) -> Display:
    @contextmanager
    def line(description: str, total: int | None) -> Iterator[Advance]:
        if description not in said:
            said.add(description)
            print(f"{plain(description)} ...", file=sys.stderr, flush=True)
        yield lambda: None

    return line


# Warnings that cannot wait for the end, with a question if somebody is at a terminal.


@contextmanager
def questions_on_terminal(shown: set[str]) -> Iterator[None]:
    """Let the block warn at once on standard error, and add those warnings to `shown`."""
    present = sys.stdin is not None and sys.stdin.isatty() and sys.stderr.isatty()

    def ask(warning: str, question: str) -> bool:
        show_warning(warning)
        shown.add(warning)
        try:
            return not present or click.confirm(plain(question), default=False, err=True)
        except click.Abort:
            return False

    with asked_by(ask):
        yield


def show_warning(warning: str) -> None:
    click.echo(f"Warning: {plain(warning)}", err=True)


# What every command shares: --json, --debug, progress, warnings and exit codes.

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's numbers for these options


@dataclass
class Outcome:
    """A command's result: `data` for --json, and `summary` for a reader."""

    data: dict[str, Any]
    summary: list[Block] = field(default_factory=list)
    stdout_taken: bool = False  # by `--out -`; the summary then goes to standard error
    exit_code: int = 0

    @classmethod
    def of(cls, result: Result, **written: object) -> "Outcome":
        """Render a library's result, with the paths written, under their fields' names."""
        paths = [str(path) for path in written.values() if path not in (None, "-")]
        wrote = [f"Wrote {', '.join(paths)}."] if paths else []
        taken = "-" in written.values()
        return cls({**result._fields(), **written}, [*result._blocks(), *wrote], taken)


class Root(click.Group):
    """The outermost command. Its output, help included, survives any encoding and a full disk."""

    def main(self, *arguments: Any, **options: Any) -> Any:
        spell_out_symbols()
        if "numpy" not in sys.modules:  # the process is ours, and not that of a calling program
            _spare_cpu()
        try:
            try:
                return super().main(*arguments, **options)
            finally:
                if sys.stdout is not None:
                    sys.stdout.flush()
        except OSError as error:  # a command reports any other by itself
            _drop_output()
            if not isinstance(error, BrokenPipeError):
                click.echo(f"Error: {OutputError(error)}", err=True)
            sys.exit(1)


def _spare_cpu() -> None:
    # Idle BLAS threads would spin for 2²⁶ cycles after every product: a third of a fit's CPU.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    # The libraries' many objects live to the end, so searching them for cycles gains nothing.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    if sys.platform == "linux":
        with suppress(AttributeError):  # not every C library has this
            set_option = ctypes.CDLL(None).mallopt
            # Reuse the buffers of ciphertexts and chunks, rather than fault each one in anew.
            set_option(_MMAP_THRESHOLD, 32 * 2**20)
            set_option(_TRIM_THRESHOLD, 128 * 2**20)


def command(name: str) -> Callable[[Callable[..., Outcome]], click.Command]:
    """Make a command of a function that returns an `Outcome`. Put it above the options."""

    def decorate(work: Callable[..., Outcome]) -> click.Command:
        @functools.wraps(work)
        def run(as_json: bool, debug: bool, **flags: Any) -> None:
            outer = click.get_current_context().find_root().params
            as_json, debug = as_json or outer["as_json"], debug or outer["debug"]
            if as_json and flags.get("out") == "-":
                raise click.UsageError("--json and --out - both need standard output. Drop one.")

            def guarded() -> Outcome:
                _warn_of_idle_flags(click.get_current_context())
                with guarding_inputs():
                    return work(**flags)

            # A paid job closes only once its result is written and printed (rule B-10).
            with collect_warnings(pass_on=False) as closing, until_saved():
                if code := _run(guarded, as_json=as_json, debug=debug):
                    sys.exit(code)
            for warning in closing:
                show_warning(warning)
            sys.exit(0)

        made = click.command(name)(run)
        made.params += [
            click.Option(["--json", "as_json"], is_flag=True, help="Print one JSON object."),
            click.Option(["--debug"], is_flag=True, help="Show the traceback of an error."),
        ]
        return made

    return decorate


# By command: flags that do nothing unless one of some others is given, or if another is.
_NEEDS = {
    "fit": {"jobs": "ttp", "max-unmatched": "ttp reported"},
    "assess": {"jobs": "ttp", "title": "out"},
    "validate": {"title": "out"},
    "estimate-noise": {
        "family link power exposure claims weight cap base-price shrinkage differ reference": (
            "target formula"
        )
    },
    "optimize": {"penalize": "sensitive reported", "penalty": "fairness report frontiers"},
    "anonymize": {"claims-delta max-claims": "claims-epsilon"},
    "compare": {"claims-delta max-claims": "claims-epsilon"},
}
_OVERRULED = {
    "estimate-noise": {"seed": "anchor"},
    "restore": {"home": "check"},
    "compare": {
        "min-size method clusters rows-per-cluster levels pilot reduce-pilot diverse totals "
        "claims-epsilon": "release"
    },
}


def _warn_of_idle_flags(context: click.Context) -> None:
    typed = click.core.ParameterSource.COMMANDLINE
    options = (
        p for p in context.command.params if context.get_parameter_source(p.name or "") is typed
    )
    given, name = {each.opts[0].removeprefix("--") for each in options}, str(context.command.name)
    for flags, others in _NEEDS.get(name, {}).items():
        if given.isdisjoint(others.split()):
            for flag in sorted(given.intersection(flags.split())):
                warn(f"--{flag} has no effect without --{' or --'.join(others.split())}.")
    for flags, other in _OVERRULED.get(name, {}).items():
        if other in given:
            for flag in sorted(given.intersection(flags.split())):
                warn(f"--{flag} has no effect with --{other}.")


def _run(work: Callable[[], Outcome], *, as_json: bool, debug: bool) -> int:
    # A polite kill unwinds like Ctrl-C, so that partial files and workers are cleared away.
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    failure: BaseException | None = None
    shown: set[str] = set()
    with collect_warnings(pass_on=False) as warnings:
        try:
            with progress_display(), spelled_by(as_flag), questions_on_terminal(shown):
                outcome = work()
        except click.ClickException:
            raise
        except (Exception, KeyboardInterrupt) as error:
            failure = error
        finally:
            signal.signal(signal.SIGTERM, earlier)
    for warning in warnings:
        if warning not in shown:
            show_warning(warning)
    if failure is not None:
        outcome = _failed(failure, debug)
    if as_json:
        click.echo(json.dumps(strict_json({**outcome.data, "warnings": warnings}), indent=2))
    else:
        print_blocks(outcome.summary, sys.stderr if outcome.stdout_taken else sys.stdout)
    return outcome.exit_code


def _failed(error: BaseException, debug: bool) -> Outcome:
    if debug:
        traceback.print_exception(error)
    code = error.exit_code if isinstance(error, SecureFairError) else 1
    if isinstance(error, BrokenPipeError):  # the reader of standard output has seen enough
        _drop_output()
        return Outcome({}, exit_code=1)
    if isinstance(error, OutputError):
        _drop_output()
    if isinstance(error, SecureFairError):
        message = str(error)
    elif isinstance(error, KeyboardInterrupt):
        message = "Interrupted. Earlier output is unchanged; run the same command again."
    elif isinstance(error, MemoryError):
        message = "Out of memory. Use fewer columns or rows, or a larger machine."
    elif isinstance(error, OSError):
        message = f"{error}. Check the path, its permissions and the free space, then run again."
    else:
        message = (
            f"securefair met a fault of its own ({type(error).__name__}: {error}). "
            "Run again with --debug, and report the traceback."
        )
    click.echo(f"{'Waiting' if code == 3 else 'Error'}: {plain(message)}", err=True)
    return Outcome(
        {"status": "waiting" if code == 3 else "error", "error": message}, exit_code=code
    )


def _drop_output() -> None:
    """Let what is left in standard output's buffer go nowhere, so that it fails no second time."""
    with suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
