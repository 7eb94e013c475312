"""The command line: flags in, calls out.

Command modules import the numerical libraries inside their functions, so `--help` answers at once.
"""

import atexit
import codecs
import ctypes
import gc
import io
import os
import sys
import unicodedata
from contextlib import suppress
from importlib import import_module
from typing import Any

import click

from securefair import __version__
from securefair._base.errors import OutputError
from securefair._cli.running import drop_output

# Each command's module, which defines it as `<name>_command`. The help lists them in this order.
_MODULES = {
    **dict.fromkeys(["demo", "simulate", "fit"], "fitting"),
    "assess": "pricing",
    **dict.fromkeys(["draft", "run"], "fitting"),
    **dict.fromkeys(["validate", "price", "report", "export"], "pricing"),
    **dict.fromkeys(["plan", "estimate-noise"], "fitting"),
    **dict.fromkeys(["randomize", "init", "trust", "distrust", "jobs", "audit", "ttp"], "parties"),
    **dict.fromkeys(["verifier", "backup", "restore", "passphrase", "replace-keys"], "parties"),
    "survey": "parties",
    **dict.fromkeys(["anonymize", "compare"], "anonymity"),
    "optimize": "pricing",
}
_SYMBOLS = (
    "π:pi ε:epsilon δ:delta μ:mu σ:sigma χ:chi ×:x ≤:<= ≥:>= ≈:~ ±:+/- ∞:inf →:-> "
    '–:- —:- −:- ─:- …:... ·:* ²:^2 ’:\' “:" ”:"'
)
_SPELLED = dict(pair.split(":") for pair in _SYMBOLS.split())
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's numbers for these options


class _Commands(click.Group):
    """The outermost command. Its output, help included, survives any encoding and a full disk."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        module = import_module(f"securefair._cli.{_MODULES[cmd_name]}")
        return getattr(module, f"{cmd_name.replace('-', '_')}_command")

    def main(self, *arguments: Any, **options: Any) -> Any:
        codecs.register_error("securefair", _in_letters)
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="securefair")
        if "numpy" not in sys.modules:  # the process is ours, and not that of a calling program
            _spare_cpu()
        try:
            try:
                return super().main(*arguments, **options)
            finally:
                if sys.stdout is not None:
                    sys.stdout.flush()
        except OSError as error:  # a command reports any other by itself
            drop_output()
            if not isinstance(error, BrokenPipeError):
                click.echo(f"Error: {OutputError(error)}", err=True)
            sys.exit(1)


def _in_letters(error: Any) -> tuple[str, int]:
    """Write `pi` for π where the encoding lacks it, as that of redirected output on Windows may."""
    letter = error.object[error.start]
    bare = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
    return _SPELLED.get(letter) or bare or ascii(letter)[1:-1], error.start + 1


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


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="securefair")
@click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")
@click.option("--debug", is_flag=True, help="Show the traceback of an error.")
def main(as_json: bool, debug: bool) -> None:
    """Discrimination-free insurance prices, fitted under encryption on randomized groups.

    Start with `securefair demo`.

    Exit codes: 0 done, 1 the work failed, 2 wrong usage or bad input, 3 waiting for another party.
    """
