"""What every command shares: --json, --debug, progress, warnings and exit codes."""

import functools
import json
import os
import signal
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

import click

from securefair._base import errors
from securefair._base.files import guarding_inputs, until_saved
from securefair._base.progress import Advance, Display, asked_by, shown_by
from securefair._base.result import Result, plain, print_blocks, strict_json
from securefair._base.text import Block
from securefair._cli.options import as_flag

Work = Callable[..., "Outcome"]

# In these commands, these flags have no effect without any of some others, or with one.
_IDLE_FLAGS = [
    ("fit assess", "jobs", "without", "ttp"),
    ("fit", "max-unmatched", "without", "ttp reported"),
    ("estimate-noise", "max-unmatched", "without", "ttp"),
    ("assess validate", "title", "without", "out"),
    ("estimate-noise", "family link power exposure claims weight", "without", "target formula"),
    ("estimate-noise", "cap base-price shrinkage differ reference", "without", "target formula"),
    ("estimate-noise", "seed", "with", "anchor"),
    ("optimize", "penalize", "without", "sensitive reported"),
    ("optimize", "penalty", "without", "fairness report frontiers"),
    ("anonymize compare", "claims-delta max-claims", "without", "claims-epsilon"),
    ("compare", "min-size method clusters rows-per-cluster levels", "with", "release"),
    ("compare", "pilot reduce-pilot diverse totals claims-epsilon", "with", "release"),
    ("restore", "home", "with", "check"),
]


@dataclass
class Outcome:
    """A command's result: `data` for --json, and `summary` for a reader."""

    data: dict[str, Any]
    summary: list[Block] = field(default_factory=list)
    exit_code: int = 0

    @classmethod
    def of(cls, result: Result, **written: object) -> "Outcome":
        """Render a library's result, with the paths written, under their fields' names."""
        paths = [str(path) for path in written.values() if path not in (None, "-")]
        wrote = [f"Wrote {', '.join(paths)}."] if paths else []
        return cls({**result._fields(), **written}, [*result._blocks(), *wrote])


def command(name: str, group: click.Group | None = None) -> Callable[[Work], click.Command]:
    """Make a command of a function that returns an `Outcome`. Put it above the options."""

    def decorate(work: Work) -> click.Command:
        @functools.wraps(work)
        def run(as_json: bool, debug: bool, **flags: Any) -> None:
            outer = click.get_current_context().find_root().params
            as_json, debug = as_json or outer["as_json"], debug or outer["debug"]
            if as_json and flags.get("out") == "-":
                raise click.UsageError("--json and --out - both need standard output. Drop one.")
            # A paid job closes only once its result is written and printed (rule B-10).
            with errors.collect_warnings(pass_on=False) as closing, until_saved():
                if code := _run(work, flags, as_json=as_json, debug=debug):
                    sys.exit(code)
            for warning in closing:
                _show_warning(warning)
            sys.exit(0)

        made = (group or click).command(name)(run)
        made.params.sort(key=lambda each: isinstance(each, click.Option))  # arguments first
        made.params += [
            click.Option(["--json", "as_json"], is_flag=True, help="Print one JSON object."),
            click.Option(["--debug"], is_flag=True, help="Show the traceback of an error."),
        ]
        return made

    return decorate


def _run(work: Work, flags: dict[str, Any], *, as_json: bool, debug: bool) -> int:
    """Do the work, print its warnings and then its outcome, and return the exit code."""
    show = functools.cache(_show_warning)  # one that came with a question is not repeated

    def ask(warning: str, question: str) -> bool:
        show(warning)
        present = sys.stdin is not None and sys.stdin.isatty() and sys.stderr.isatty()
        try:
            return not present or click.confirm(plain(question), default=False, err=True)
        except click.Abort:
            return False

    # A polite kill unwinds like Ctrl-C, so that partial files and workers are cleared away.
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    display = _progress_bars() if sys.stderr.isatty() else _progress_lines()
    outcome: Outcome | BaseException
    with errors.collect_warnings(pass_on=False) as warnings:
        try:
            with shown_by(display), asked_by(ask), errors.spelled_by(as_flag), guarding_inputs():
                _warn_of_idle_flags(click.get_current_context())
                outcome = work(**flags)
        except click.ClickException:
            raise
        except (Exception, KeyboardInterrupt) as error:
            outcome = error
        finally:
            signal.signal(signal.SIGTERM, earlier)
    for warning in warnings:
        show(warning)
    if isinstance(outcome, BaseException):
        outcome = _failed(outcome, debug)
    if as_json:
        click.echo(json.dumps(strict_json({**outcome.data, "warnings": warnings}), indent=2))
    else:
        print_blocks(outcome.summary, sys.stderr if flags.get("out") == "-" else sys.stdout)
    return outcome.exit_code


def _show_warning(warning: str) -> None:
    click.echo(f"Warning: {plain(warning)}", err=True)


def _warn_of_idle_flags(context: click.Context) -> None:
    given = {
        option.opts[0].removeprefix("--")
        for option in context.command.params
        if context.get_parameter_source(option.name or "") is click.core.ParameterSource.COMMANDLINE
    }
    for commands, flags, when, others in _IDLE_FLAGS:
        idle = given.isdisjoint(others.split()) == (when == "without")
        if idle and context.command.name in commands.split():
            for flag in sorted(given.intersection(flags.split())):
                errors.warn(f"--{flag} has no effect {when} --{' or --'.join(others.split())}.")


def _progress_lines() -> Display:
    """Name each task once on standard error."""
    say = functools.cache(lambda task: click.echo(f"{plain(task)} ...", err=True))

    def line(description: str, total: int | None) -> AbstractContextManager[Advance]:
        say(description)
        return nullcontext(lambda: None)

    return line


def _progress_bars() -> Display:
    """Show a bar for each running task. Its text is never read as markup or as control codes."""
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

    return bar


def _failed(error: BaseException, debug: bool) -> Outcome:
    if debug:
        traceback.print_exception(error)
    if isinstance(error, BrokenPipeError | errors.OutputError):
        drop_output()
    code = 1
    match error:
        case BrokenPipeError():  # the reader of standard output has seen enough
            return Outcome({}, exit_code=code)
        case errors.SecureFairError():
            message, code = str(error), error.exit_code
        case KeyboardInterrupt():
            message = "Interrupted. Earlier output is unchanged; run the same command again."
        case MemoryError():
            message = "Out of memory. Use fewer columns or rows, or a larger machine."
        case OSError():
            message = f"{error}. Check the path, its permissions and free space, then run again."
        case _:
            message = (
                f"securefair met a fault of its own ({type(error).__name__}: {error}). "
                "Run again with --debug, and report the traceback."
            )
    status = "waiting" if code == errors.ReplyPending.exit_code else "error"
    click.echo(f"{status.title()}: {plain(message)}", err=True)
    return Outcome({"status": status, "error": message}, exit_code=code)


def drop_output() -> None:
    """Let what is left in standard output's buffer go nowhere, so that it fails no second time."""
    with suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
