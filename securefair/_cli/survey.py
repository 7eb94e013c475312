"""The collector's `survey` commands."""

from typing import Any

import click

import securefair as sf
from securefair._base.files import check_writable
from securefair._cli.options import NAMES, ask_passphrase, home_option, noise_options, table_options
from securefair._cli.parties import listen_option, served, terms_options
from securefair._cli.running import Outcome, command

_attribute = click.option(
    "--attribute", required=True, metavar="NAME", help="What the survey asks about, such as sex."
)


def _surveys(home: str) -> "sf.Surveys":
    return sf.Surveys(home, passphrase=ask_passphrase)


@command("create")
@click.argument("people")
@click.option("--id", required=True, metavar="COL", help="Identifies a person.")
@_attribute
@click.option("--groups", type=NAMES, required=True, help="Every group.")
@noise_options
@click.option("--url", required=True, metavar="BASE", help="Where people reach the service.")
@home_option
@click.option("--out", required=True, metavar="FILE", help="The table of links to send out.")
@click.option("--question", metavar="TEXT", help="The question on the page.")
@click.option("--name", metavar="TEXT", help="Who asks. [default: the home's name]")
@click.option("--group-text", metavar="GROUP=TEXT", multiple=True, help="A group's wording.")
@click.option("--language", metavar="CODE", help="en, de, fr, or any with --wording. [default: en]")
@click.option("--wording", metavar="FILE", help="Your own texts for the page, in TOML.")
@table_options
def _create(
    people: str, home: str, group_text: tuple[str, ...], reading: dict[str, Any], **flags: Any
) -> Outcome:
    """Start a survey or add people to it, and write a link for each who has yet to answer."""
    from securefair._tables.files.reading import load_table

    check_writable(flags["out"], [people])
    table = load_table(people, columns=[flags["id"]], text=[flags["id"]], **reading)
    texts = dict(each.partition("=")[::2] for each in group_text)
    return Outcome.of(_surveys(home).create(table, group_text=texts, **flags))


@command("serve")
@home_option
@listen_option
@click.option("--tls-cert", metavar="FILE", help="Speak HTTPS, with this certificate chain.")
@click.option("--tls-key", metavar="FILE", help="That certificate's key.")
@click.option("--allow-plain-http", is_flag=True, help="Allow plain HTTP beyond loopback.")
@click.option(
    "--max-rate",
    type=click.IntRange(1),
    default=2000,
    show_default=True,
    metavar="N",
    help="Requests a second from one address.",
)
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
@click.option("--reopen", is_flag=True, help="Take answers again.")
def _close(attribute: str, home: str, reopen: bool) -> Outcome:
    """Take no more answers."""
    return Outcome.of(_surveys(home).close(attribute, reopen=reopen))


@command("seal")
@_attribute
@home_option
@click.option("--labels", required=True, metavar="NAME", help="The label set's name.")
@click.option("--out", required=True, metavar="FILE", help="The sealed label set.")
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
