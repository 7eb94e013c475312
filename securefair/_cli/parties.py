"""The parties' commands: homes and their upkeep, `randomize`, `survey`, `ttp` and `verifier`."""

from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import click

import securefair as sf
from securefair._base.errors import InputError
from securefair._base.files import check_writable
from securefair._base.result import plain
from securefair._cli import options
from securefair._cli.options import TableFile, ask_passphrase, flag, home_option, stacked
from securefair._cli.running import Outcome, command

P = TypeVar("P", "sf.Home", "sf.TTP", "sf.Verifier", "sf.Surveys")
_ROLES = click.Choice(["insurer", "ttp", "collector", "verifier"])
_FILE = click.Path(exists=True, dir_okay=False, resolve_path=True)


def _party(kind: type[P], home: str) -> P:
    """Open a party's home. Its passphrase is asked for only when it is needed."""
    return kind(home, passphrase=ask_passphrase)


@command("init")
@click.option("--role", type=_ROLES, required=True)
@flag("--name NAME", "What the other parties will see.", required=True)
@home_option
@flag(
    "--passphrase",
    "Ask for a passphrase to keep the keys under. SECUREFAIR_PASSPHRASE, if set, is used.",
    name="protect",
)
def init_command(role: Any, name: str, home: str, protect: bool) -> Outcome:
    """Make a party's home, with fresh keys and its card."""
    passphrase = ask_passphrase(new=True) if protect else None
    return Outcome.of(sf.Home.create(home, role=role, name=name, passphrase=passphrase)._created())


@command("trust")
@click.argument("card", nargs=-1, required=True)
@home_option
@flag(
    "--fingerprint F",
    "Refuse the card unless it has this fingerprint. Repeat it for several cards.",
    multiple=True,
)
def trust_command(card: tuple[str, ...], home: str, fingerprint: tuple[str, ...]) -> Outcome:
    """Trust another party's card.json, or several."""
    return Outcome.of(_party(sf.Home, home).trust(*card, fingerprint=fingerprint or None))


@command("distrust")
@click.argument("peer")
@home_option
def distrust_command(peer: str, home: str) -> Outcome:
    """Stop trusting a peer. Give its name, its fingerprint or its card.json."""
    return Outcome.of(_party(sf.Home, home).distrust(peer))


@command("jobs")
@home_option
@flag("--abandon JOB|all", "Close this job, and destroy its keys.")
def jobs_command(home: str, abandon: str | None) -> Outcome:
    """List an insurer's unfinished fits, or abandon one."""
    insurer = _party(sf.Home, home)
    return Outcome.of(insurer.jobs() if abandon is None else insurer.abandon(abandon))


@command("audit")
@home_option
@flag("--against DIR", "A folder with a peer's transcript, to compare.")
@flag("--all", "List every job of a long history.", name="every_job")
def audit_command(home: str, against: str | None, every_job: bool) -> Outcome:
    """Verify a home's transcript, and list what was exchanged."""
    return Outcome.of(sf.audit(home, against=against, every_job=every_job))


@command("backup")
@home_option
@flag("--out FILE", "The backup to write.", required=True)
def backup_command(home: str, out: str) -> Outcome:
    """Write a party's home to one file. A TTP's service may be running."""
    return Outcome.of(sf.back_up(home, out=out))


@command("restore")
@click.argument("backup", required=False)
@flag("--home DIR", "A new or empty folder.", envvar="SECUREFAIR_HOME")
@flag(
    "--against DIR",
    "A later transcript, a peer's or the lost home's, from which to fill the gap.",
    multiple=True,
)
@flag("--check", "Only test the backup.")
@flag("--record", "The home was copied back by other means: note that.")
def restore_command(**flags: Any) -> Outcome:
    """Make a home from a backup, or record that it was restored."""
    return Outcome.of(sf.restore(**flags, passphrase=ask_passphrase))


@command("passphrase")
@home_option
@flag("--remove", "Keep the keys without a passphrase.")
def passphrase_command(home: str, remove: bool) -> Outcome:
    """Set or change a home's passphrase.

    The new one is asked for on a terminal, or read from SECUREFAIR_NEW_PASSPHRASE.
    """
    ask = partial(ask_passphrase, "SECUREFAIR_NEW_PASSPHRASE", new=True)
    sf.change_passphrase(_party(sf.Home, home), new=None if remove else ask)
    said = f"The keys are {'stored without a' if remove else 'under the new'} passphrase."
    return Outcome({"passphrase": not remove}, [said, "Earlier backups keep the earlier one."])


@command("replace-keys")
@home_option
@flag("--new-home DIR", "A new or empty folder.", required=True)
def replace_keys_command(home: str, new_home: str) -> Outcome:
    """Move a party to a new home with fresh keys."""
    return Outcome.of(sf.replace_keys(home, new_home=new_home, passphrase=ask_passphrase))


# The flags of a sealed label set, which `survey seal` takes too.
_terms_options = stacked(
    flag(
        "--answer-epsilon E",
        "The budget: the answer ε of all the insurer's fits together. [default: as before]",
    ),
    flag(
        "--answer-delta D",
        "The budget's δ: roughly, the chance that its answer ε does not hold. [default: 1e-6]",
    ),
    flag("--verifier NAME", "Who approves requests. [default: as before]"),
    flag("--insurer NAME", "The insurer, if the home trusts several."),
    click.option("--ttp", "--ttp-name", "ttp", metavar="NAME", help="The TTP, among several."),
    flag("--insurer-was NAME", "Its earlier card, whose budget goes on."),
    flag("--new-insurer", "It is not an old insurer with new keys."),
)
_PLAIN = ("id", "sensitive", "groups", "keep_probability", "epsilon", "out", "missing")


@command("randomize")
@flag("--id COL", "Identifies a person.", required=True)
@flag("--sensitive COL", "The true group.")
@flag("--reported COL", "In its place: a group randomized elsewhere.")
@flag("--groups A,B", "Every group, fixed beforehand.", required=True)
@options.noise_options
@flag("--out FILE", "The table, or the sealed label set.", required=True)
@flag("--home DIR", "The collector's home: seal the reported groups for the TTP.")
@flag("--labels NAME", "The name by which the insurer asks for them.")
@flag("--attribute NAME", "Names the kept reported groups. [default: their column]")
@_terms_options
@options.missing_option
@options.data_argument
def randomize_command(data: TableFile, **flags: Any) -> Outcome:
    """Replace each person's group by a randomized response.

    With --home, write a label set that only the TTP can open, and keep each person's reported group
    for later runs. Without it, write a plain table.
    """
    given = {name: flags.pop(name) for name in list(flags) if name not in _PLAIN}
    sealing = {name: each for name, each in given.items() if each is not None and each is not False}
    if sealing and "home" not in sealing:
        first = options.as_flag(next(iter(sealing)), None)
        raise InputError(f"{first} is for a sealed label set. Add --home.")
    if sealing and "labels" not in sealing:
        raise InputError("A sealed label set needs a name. Add --labels NAME.")
    if flags["out"] != "-":
        check_writable(flags["out"], [data.path])
    elif sealing:
        raise InputError("A sealed label set is not text. Give --out a file name.")
    if (flags["sensitive"] is None) != ("reported" in sealing):
        raise click.UsageError("Give either --sensitive or --reported.")
    columns = list(dict.fromkeys([flags["id"], sealing.get("reported", flags["sensitive"])]))
    table = data.load(columns=columns, text=columns)
    if sealing:
        return Outcome.of(sf.seal_labels(table, **flags, **sealing, passphrase=ask_passphrase))
    return Outcome.of(sf.randomize_table(table, **flags))


# A setting that is left out takes the home's value, and failing that the default.
_max_running = flag("--max-running COUNT", "Jobs computed at one time. [default: 2]")
_size_options = stacked(
    flag("--max-message MIB", "The largest request. [default: 16384]"),
    flag("--quota MIB", "Disk for each insurer's jobs. [default: 4 largest requests]"),
)
_listen_option = flag("--listen HOST:PORT", "Port 0 takes any free port.", required=True)
_service_options = stacked(
    home_option,
    _listen_option,
    flag("--metrics HOST:PORT", "Serve Prometheus metrics, on loopback only."),
    _max_running,
)
_NUMBERS = "The most numbers a set may release. Not the privacy budget: the collector sets that."
_settings_options = stacked(
    flag("--budget N", f"{_NUMBERS} [default: 5000000]", type=options.FROM_0),
    flag("--min-cohort COUNT", "The fewest people in a fit. [default: 100]"),
    flag(
        "--allow-networks/--no-allow-networks",
        "Answer neural networks too, whose gradients can reveal every reported group.",
        default=None,
    ),
    _size_options,
    flag("--job-timeout HOURS", "Delete a job idle this long. [default: 24; answer: 336]"),
    flag("--jobs COUNT", "Processes a step. [default: all cores]"),
    flag("--scheduler ADDRESS", "Compute on this Dask cluster."),
    flag("--tls-ca-file FILE", "The Dask cluster's authority.", type=_FILE),
    flag("--tls-cert FILE", "The certificate to show to the cluster.", type=_FILE),
    flag("--tls-key FILE", "That certificate's key.", type=_FILE),
)

ttp_command = click.Group("ttp", help="Run the third party: hold label sets, and answer insurers.")


@command("import", ttp_command)
@click.argument("file")
@home_option
def _import(file: str, home: str) -> Outcome:
    """Take in a collector's label set. A later one replaces an earlier one of its name."""
    return Outcome.of(_party(sf.TTP, home).import_labels(file))


@command("configure", ttp_command)
@home_option
@_settings_options
@_max_running
@flag("--reset", "Start from the defaults, not from what is stored.")
def _configure(home: str, **flags: Any) -> Outcome:
    """Store settings in the home for `serve` and `answer`, and show them."""
    return Outcome.of(_party(sf.TTP, home).configure(**flags))


@command("serve", ttp_command)
@_service_options
@_settings_options
def _serve(home: str, **flags: Any) -> Outcome:
    """Answer trusted insurers by HTTPS, until stopped. The log goes to standard error."""
    return _served(_party(sf.TTP, home), **flags)


def _served(party: "sf.TTP | sf.Verifier | sf.Surveys", **flags: Any) -> Outcome:
    """Run a party's service until a signal stops it."""
    from securefair._parties.transport.connections import logging_to_stderr

    context = click.get_current_context()
    as_json = context.params["as_json"] or context.find_root().params["as_json"]

    def announce(url: str) -> None:
        if not as_json:
            click.echo(f"Listening on {url}")

    with logging_to_stderr():
        url = party._service(**flags).run_until_signal(announce)
    return Outcome({"url": url, "status": "stopped"}, ["Stopped."])


@command("answer", ttp_command)
@click.argument("folder")
@home_option
@flag("--clear", "Delete the files of closed jobs from the folder.")
@_settings_options
def _answer(folder: str, home: str, **flags: Any) -> Outcome:
    """Answer the requests in a folder. The replies are written beside them."""
    return _answered(_party(sf.TTP, home)._answer(folder, **flags))


def _answered(result: Any) -> Outcome:
    for error in result["errors"]:
        click.echo(f"Error: {plain(error)}", err=True)
    return replace(Outcome.of(result), exit_code=1 if result["errors"] else 0)


@command("status", ttp_command)
@home_option
def _status(home: str) -> Outcome:
    """List the label sets that are held, the budgets, and the jobs."""
    return Outcome.of(_party(sf.TTP, home).status())


@command("delete", ttp_command)
@click.argument("name")
@home_option
@flag("--insurer NAME", "Whose label set, if several have this name.")
def _delete(name: str, home: str, insurer: str | None) -> Outcome:
    """Delete a label set, and end the jobs that use it. Its budget stays spent."""
    return Outcome.of(_party(sf.TTP, home).delete(name, insurer=insurer))


verifier_command = click.Group("verifier", help="Run the party that checks an insurer's requests.")


@command("serve", verifier_command)
@_service_options
@_size_options
def _serve_checks(home: str, **flags: Any) -> Outcome:
    """Check trusted insurers' requests by HTTPS, until stopped. The log goes to standard error."""
    return _served(_party(sf.Verifier, home), **flags)


@command("answer", verifier_command)
@click.argument("folder")
@home_option
@_size_options
def _answer_checks(folder: str, home: str, **flags: Any) -> Outcome:
    """Check the requests in a folder. Each is replaced by its approval or refusal."""
    return _answered(_party(sf.Verifier, home)._answer(folder, **flags))


_attribute = flag("--attribute NAME", "What the survey asks about, such as sex.", required=True)

survey_command = click.Group(
    "survey", help="Let people randomize their group in their own browser."
)


@command("create", survey_command)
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
    """Start a survey or add people to it, and write a link for each who has yet to respond."""
    check_writable(flags["out"], [data.path])
    table = data.load(columns=[flags["id"]], text=[flags["id"]])
    texts = dict(each.partition("=")[::2] for each in group_text)
    return Outcome.of(_party(sf.Surveys, home).create(table, group_text=texts, **flags))


@command("serve", survey_command)
@home_option
@_listen_option
@flag("--tls-cert FILE", "Speak HTTPS, with this certificate chain.")
@flag("--tls-key FILE", "That certificate's key.")
@flag("--allow-plain-http", "Allow plain HTTP beyond loopback.")
@flag("--max-rate COUNT", "Requests a second from one address.", default=2000)
def _serve_survey(home: str, **flags: Any) -> Outcome:
    """Show the page and take responses, until stopped. The log goes to standard error."""
    return _served(_party(sf.Surveys, home), **flags)


@command("status", survey_command)
@_attribute
@home_option
def _survey_status(attribute: str, home: str) -> Outcome:
    """Count the people who were invited and who responded, and their reported groups."""
    return Outcome.of(_party(sf.Surveys, home).status(attribute))


@command("close", survey_command)
@_attribute
@home_option
@flag("--reopen", "Take responses again.")
def _close(attribute: str, home: str, reopen: bool) -> Outcome:
    """Take no more responses."""
    return Outcome.of(_party(sf.Surveys, home).close(attribute, reopen=reopen))


@command("seal", survey_command)
@_attribute
@home_option
@flag("--labels NAME", "The label set's name.", required=True)
@flag("--out FILE", "The sealed label set.", required=True)
@_terms_options
def _seal(attribute: str, home: str, **flags: Any) -> Outcome:
    """Write the reported groups so far as a label set for the TTP, as `randomize` does."""
    return Outcome.of(_party(sf.Surveys, home).seal(attribute, **flags))


@command("withdraw", survey_command)
@click.argument("id")
@_attribute
@home_option
def _withdraw(id: str, attribute: str, home: str) -> Outcome:
    """Erase a person's reported group, and leave them out of every later label set."""
    return Outcome.of(_party(sf.Surveys, home).withdraw(id, attribute=attribute))
