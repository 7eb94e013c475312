"""`run` and `draft`."""

from typing import Any

import click

from securefair._cli.options import ask_passphrase, jobs_option, table_options
from securefair._cli.running import Outcome, command


@command("run")
@click.argument("project")
@click.option("--out", metavar="DIR", required=True, help="The folder to write to.")
@click.option(
    "--dry-run",
    is_flag=True,
    help="Check everything, and forecast the error and the spend. Nobody is contacted.",
)
@click.option("--refit", is_flag=True, help="Pay for every model again, as after a new survey.")
@jobs_option
def run_command(project: str, out: str, **flags: Any) -> Outcome:
    """Go from a project file to a filed premium.

    It fits every peril on one budget, and writes premium.json, prices.csv, tariff.xlsx and
    report.html. Run it again after a wait, an interruption or a change: only what is new is paid
    for. `securefair draft` writes a starting file.
    """
    from securefair._filing import run

    return Outcome.of(run(project, out, passphrase=ask_passphrase, **flags))


@command("draft")
@click.argument("data")
@table_options
@click.option("--out", metavar="PROJECT.toml", required=True, help="The project file to write.")
def draft_command(data: str, reading: dict[str, Any], out: str) -> Outcome:
    """Write a starting project file from a table's columns."""
    from securefair._pricing.project import draft

    return Outcome.of(draft(data, out, **reading), out=out)
