"""`run` and `draft`."""

from typing import Any

import click

from securefair._cli import options
from securefair._cli.options import TableFile, ask_passphrase, flag
from securefair._cli.running import Outcome, command


@command("run")
@click.argument("project")
@flag("--out DIR", "The folder to write to.", required=True)
@flag("--dry-run", "Check everything, and forecast the error and the spend. Nobody is contacted.")
@flag("--refit", "Pay for every model again, as after a new survey.")
@options.jobs_option
def run_command(project: str, out: str, **flags: Any) -> Outcome:
    """Go from a project file to a filed premium.

    It fits every peril on one budget, and writes premium.json, prices.csv, tariff.xlsx and
    report.html. Run it again after a wait, an interruption or a change: only what is new is paid
    for. `securefair draft` writes a starting file.
    """
    from securefair._filing import run

    return Outcome.of(run(project, out, passphrase=ask_passphrase, **flags))


@command("draft")
@flag("--out PROJECT.toml", "The project file to write.", required=True)
@options.data_argument
def draft_command(data: TableFile, out: str) -> Outcome:
    """Write a starting project file from a table's columns."""
    from securefair._pricing.project import draft

    return Outcome.of(draft(data.path, out, **data.reading), out=out)
