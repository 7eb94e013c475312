"""The collector's `survey` commands."""

from typing import Any

import click

import securefair as sf
from securefair._base.files import check_writable
from securefair._cli import options
from securefair._cli.options import TableFile, ask_passphrase, flag, home_option
from securefair._cli.parties import listen_option, served, terms_options
from securefair._cli.running import Outcome, command

_attribute = flag("--attribute NAME", "What the survey asks about, such as sex.", required=True)


def _surveys(home: str) -> "sf.Surveys":
    return sf.Surveys(home, passphrase=ask_passphrase)


@command("create")
@flag("--id COL", "Identifies a person.", required=True)
@_attribute
@flag("--groups A,B", "Every group.", required=True)
@options.noise_options
@flag("--url BASE", "Where people reach the service.", required=True)
@home_option
@flag("--out FILE", "The table of links to send out.", required=True)
@flag("--question TEXT", "The question on the page.")
@flag("--name TEXT", "Who asks. [default: the home's name]")
@flag("--group-text GROUP=TEXT", "A group's wording.", multiple=True)
@flag("--language CODE", "en, de, fr, or any with --wording. [default: en]")
@flag("--wording FILE", "Your own texts for the page, in TOML.")
@options.table_argument("people")
def _create(data: TableFile, home: str, group_text: tuple[str, ...], **flags: Any) -> Outcome:
    """Start a survey or add people to it, and write a link for each who has yet to answer."""
    check_writable(flags["out"], [data.path])
    table = data.load(columns=[flags["id"]], text=[flags["id"]])
    texts = dict(each.partition("=")[::2] for each in group_text)
    return Outcome.of(_surveys(home).create(table, group_text=texts, **flags))


@command("serve")
@home_option
@listen_option
@flag("--tls-cert FILE", "Speak HTTPS, with this certificate chain.")
@flag("--tls-key FILE", "That certificate's key.")
@flag("--allow-plain-http", "Allow plain HTTP beyond loopback.")
@flag("--max-rate COUNT", "Requests a second from one address.", default=2000)
def _serve(home: str, **flags: Any) -> Outcome:
    """Show the page and take the reports, until stopped. The log goes to standard error."""
    return served(_surveys(home), **flags)


@command("status")
@_attribute
@home_option
def _status(attribute: str, home: str) -> Outcome:
    """Count the people who were invited and who answered, and their reports."""
    return Outcome.of(_surveys(home).status(attribute))


@command("close")
@_attribute
@home_option
@flag("--reopen", "Take answers again.")
def _close(attribute: str, home: str, reopen: bool) -> Outcome:
    """Take no more answers."""
    return Outcome.of(_surveys(home).close(attribute, reopen=reopen))


@command("seal")
@_attribute
@home_option
@flag("--labels NAME", "The label set's name.", required=True)
@flag("--out FILE", "The sealed label set.", required=True)
@terms_options
def _seal(attribute: str, home: str, **flags: Any) -> Outcome:
    """Write the reports so far as a label set for the TTP, as `randomize` does."""
    return Outcome.of(_surveys(home).seal(attribute, **flags))


@command("withdraw")
@click.argument("id")
@_attribute
@home_option
def _withdraw(id: str, attribute: str, home: str) -> Outcome:
    """Erase a person's report, and leave them out of every later label set."""
    return Outcome.of(_surveys(home).withdraw(id, attribute=attribute))


survey_command = click.Group(
    "survey",
    commands=[_create, _serve, _status, _close, _seal, _withdraw],
    help="Let people randomize their own answer, in their own browser.",
)
