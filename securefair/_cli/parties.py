"""The commands that act on any party's home, and the TTP's."""

import os
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from securefair._base.errors import InputError, warn
from securefair._base.result import plain
from securefair._base.text import Block, Table, epsilon_text, percent
from securefair._cli.options import (
    F,
    as_flag,
    ask_passphrase,
    home_option,
    passphrase_for,
    prompt_secret,
    stacked,
    unlock,
)
from securefair._cli.running import Outcome, command, require_posix

if TYPE_CHECKING:
    from securefair._parties.home import Home
    from securefair._parties.messages.identity import Role

# An audit's result, for a reader.

_JOBS_SHOWN = 10
_LABEL_COLUMNS = {
    "name": "name",
    "insurer": "insurer",
    "collector": "collector",
    "people": "people",
    "groups": "groups",
    "keep_probability": "π",
    "epsilon": "ε",
    "answer_epsilon": "answer ε",
    "sealed": "sealed",
    "numbers_released": "numbers released",
}


def label_grid(label_sets: list[dict[str, Any]]) -> Table:
    """Return a table of label sets."""
    keys = [key for key in _LABEL_COLUMNS if key in label_sets[0]]
    rows = [[_label_cell(key, each[key]) for key in keys] for each in label_sets]
    return Table("Label sets", [_LABEL_COLUMNS[key] for key in keys], rows)


def _label_cell(key: str, value: Any) -> object:
    if value is None:
        return "exact" if key == "answer_epsilon" else None
    return (
        ", ".join(value) if key == "groups" else epsilon_text(value) if "epsilon" in key else value
    )


def budget_grid(budgets: list[dict[str, Any]]) -> Table:
    """Return a table of budgets."""
    from securefair._parties.messages.budget import allowance_text

    rows = []
    for each in budgets:
        row = [", ".join(each["labels"]) or each["account"][:8], each["insurer"]]
        row += [epsilon_text(each["answer_epsilon"]), f"{each['answer_delta']:g}"]
        if each["spent_share"] is None:
            rows.append([*row, None, None, None])
        else:
            used = [epsilon_text(each["spent_epsilon"]), percent(each["spent_share"])]
            rows.append([*row, *used, allowance_text(each["left_epsilon"])])
    header = ["label sets", "insurer", "whole ε", "δ", "spent ε", "share spent", "ε left"]
    return Table("Budgets", header, rows)


def summarise(report: dict[str, Any], *, every_job: bool = False) -> list[Block]:
    """Return the verdict, the label sets and budgets, the jobs, and the limits of the proof."""
    blocks: list[Block] = [
        f"The transcript of {_who(report['owner'])} verifies: {report['entries']:,} entries, "
        f"{len(report['jobs']):,} job(s).",
        f"Head: {report['head']}",
        f"Trusted now: {'; '.join(map(_who, report['trusted'])) or 'nobody'}.",
    ]
    if compared := report["comparison"]:
        blocks.append(
            f"It agrees with that of {_who(compared['peer'])} on {compared['shared_messages']:,} "
            f"message(s). Sent but not received: {compared['not_yet_at_peer']} from here, "
            f"{compared['not_yet_here']} from there."
        )
        if compared["lost_in_restore"]:
            blocks.append(
                f"{compared['lost_in_restore']:,} message(s) are missing at their sender, which "
                f"has recorded a restore. Jobs: {', '.join(compared['jobs_lost_in_restore'])}."
            )
    if report["replaces"]:
        blocks.append(f"This home replaces that of the card {report['replaces'][:16]}.")
    blocks += [f"Restored from a backup at {each['until']}." for each in report["restores"]]
    label_sets, jobs = report["label_sets"], report["jobs"]
    if not every_job and len(label_sets) > _JOBS_SHOWN:
        label_sets = list({(each["insurer"], each["name"]): each for each in label_sets}.values())
        blocks.append("Of the label sets of each name, the latest is listed. --all lists them all.")
    if label_sets:
        blocks.append(label_grid(label_sets))
    if report["budgets"]:
        blocks.append(budget_grid(report["budgets"]))
    if not every_job and len(jobs) > _JOBS_SHOWN:
        blocks += [
            _totals(jobs),
            f"The last {_JOBS_SHOWN // 2} jobs follow. --all lists every one.",
        ]
        jobs = jobs[-_JOBS_SHOWN // 2 :]
    blocks += [Table(f"Job {job['job']}", ["fact", "value"], _facts(job)) for job in jobs]
    return [*blocks, "An audit cannot prove:", *(f"- {line}" for line in report["not_proved"])]


def _totals(jobs: list[dict[str, Any]]) -> Table:
    counts: Counter[tuple[str, ...]] = Counter()
    numbers: Counter[tuple[str, ...]] = Counter()
    for job in jobs:
        answers = "none" if not job["groups"] else "private" if job["answer_epsilon"] else "exact"
        kind = (job["insurer"]["name"], job["labels"] or "the only one", answers, job["outcome"])
        counts[kind] += 1
        numbers[kind] += job["numbers_released"]
    header = ["insurer", "label set", "answers", "outcome", "jobs", "numbers released"]
    rows = [[*kind, counts[kind], numbers[kind]] for kind in sorted(counts)]
    return Table(f"All {len(jobs):,} jobs", header, rows)


def _who(party: dict[str, str]) -> str:
    return f"{party['name']} ({party['role']}, {party['fingerprint'][:16]})"


def _facts(job: dict[str, Any]) -> list[tuple[str, str]]:
    facts = [("parties", f"{_who(job['insurer'])} and {_who(job['ttp'])}")]
    if job["started"]:
        facts.append(("started", job["started"]))
        facts.append(("label set", job["labels"] or "the insurer's only one"))
    if job["groups"]:
        for each in job["attributes"] or [job]:
            noise = f"π = {each['keep_probability']:.6g}, ε = {epsilon_text(each['epsilon'] or 0)}"
            facts.append(("groups", f"{', '.join(each['groups'])}; {noise}"))
        facts.append(("answers", _answers(job)))
        facts.append(("rows", f"{job['rows']:,}, of which {job['rows_matched']:,} have a label"))
    if job["protocol"]:
        facts.append(("protocol", f"{job['protocol']} ({job['purpose']})"))
    facts += [("parameters", _parameters(each)) for each in job["parameters"]]
    facts.append(("released", f"{job['numbers_released']:,} numbers in {job['exchanges']} replies"))
    if job["refusal"]:
        facts.append(("refusal", job["refusal"]))
    signed = "countersigned by the insurer" if job["countersigned"] else "no closing note yet"
    return [*facts, ("state", f"{job['outcome']}; {signed}")]


def _answers(job: dict[str, Any]) -> str:
    if job["answer_epsilon"] is None:
        return "exact"
    paying = " and ".join(str(name)[:8] for name in (job["budget"], *job["other_budgets"]))
    source = f"from the budget {paying}" if job["budget"] else "without a budget"
    size = f"ε = {epsilon_text(job['answer_epsilon'])}, δ = {job['answer_delta']:g}"
    return f"private, at {size}, {source}"


def _parameters(described: dict[str, Any]) -> str:
    if described["security_bits"] is None:
        return f"{described['name']}: not known to this release"
    return (
        f"{described['name']}: CKKS of degree {described['degree']:,}, "
        f"{described['modulus_bits']}-bit modulus, {described['security_bits']}-bit security"
    )


# init, trust, distrust, jobs and audit: the commands that act on any party's home.


@command("init")
@click.option("--role", type=click.Choice(["insurer", "ttp", "collector"]), required=True)
@click.option("--name", required=True, metavar="NAME", help="What the other parties will see.")
@home_option
@click.option(
    "--passphrase",
    "protect",
    is_flag=True,
    help="Ask for a passphrase to keep the keys under. SECUREFAIR_PASSPHRASE, if set, is used.",
)
def init_command(role: "Role", name: str, home: str, protect: bool) -> Outcome:
    """Make a party's home, with fresh keys and its card."""
    from securefair._parties.home import create_home

    passphrase = os.environ.get("SECUREFAIR_PASSPHRASE") or None
    if protect and (passphrase := ask_passphrase(confirm=True)) is None:
        raise InputError("There is no terminal to ask for a passphrase. Set SECUREFAIR_PASSPHRASE.")
    made = create_home(home, role=role, name=name, passphrase=passphrase)
    card = str(made.path / "card.json")
    return Outcome(
        {**made.card.about(), "card": card, "passphrase": passphrase is not None},
        [
            f"Made the home of {name} in {made.path}. "
            f"Its keys are {'under a' if passphrase else 'stored without a'} passphrase.",
            f"Fingerprint: {made.card.fingerprint}",
            f"Send {card} to the other two parties, and the fingerprint by another route. "
            "Keep the rest of the folder private, and back it up.",
        ],
    )


@command("trust")
@click.argument("card")
@home_option
@click.option("--fingerprint", metavar="F", help="Refuse the card unless it has this fingerprint.")
def trust_command(card: str, home: str, fingerprint: str | None) -> Outcome:
    """Trust another party's card.json."""
    from securefair._parties.home import Home, read_card

    place, peer = Home(home), read_card(card)
    place.trust(unlock(place), peer, fingerprint)
    if fingerprint is None:
        warn(f"The fingerprint was not checked. Compare it with {peer.name} by another route.")
    said = f"{place.card.name} trusts {peer.name} as {peer.role}."
    return Outcome(peer.about(), [said, f"Fingerprint: {peer.fingerprint}"])


@command("distrust")
@click.argument("peer")
@home_option
def distrust_command(peer: str, home: str) -> Outcome:
    """Stop trusting a peer. Give its name, its fingerprint or its card.json."""
    from securefair._parties.home import Home, read_card

    place = Home(home)
    named = read_card(peer).fingerprint if Path(peer).is_file() else peer
    card = place.choose(None, named, "the peer")
    place.distrust(unlock(place), card)
    return Outcome(card.about(), [f"{place.card.name} no longer trusts {card.name}."])


@command("jobs")
@home_option
@click.option("--abandon", metavar="JOB|all", help="Close this job, and destroy its keys.")
def jobs_command(home: str, abandon: str | None) -> Outcome:
    """List an insurer's unfinished fits, or abandon one."""
    from securefair._parties.home import Home
    from securefair._parties.insurer import stored_job as waiting

    place = Home(home, role="insurer")
    dropped = [] if abandon is None else waiting.abandon(place, unlock(place), abandon)
    jobs = waiting.describe_waiting(place)
    summary: list[Block] = [f"Abandoned job {job}." for job in dropped]
    rows = [list(job.values()) for job in jobs]
    summary.append(Table("Unfinished jobs", list(jobs[0]), rows) if jobs else "No job is waiting.")
    return Outcome({"jobs": jobs, "abandoned": dropped}, summary)


@command("audit")
@home_option
@click.option("--against", metavar="DIR", help="A folder with a peer's transcript, to compare.")
@click.option("--all", "every_job", is_flag=True, help="List every job of a long history.")
def audit_command(home: str, against: str | None, every_job: bool) -> Outcome:
    """Verify a home's transcript, and list what was exchanged."""
    from securefair._parties.audit import audit

    report = audit(home, against=against)
    return Outcome(report, summarise(report, every_job=every_job))


# backup, restore, passphrase and replace-keys.

_NEXT = {
    "insurer": "The collector must then seal its label sets again, and the TTP import them.",
    "collector": "Then seal each label set again from the new home, for the TTP to import.",
    "ttp": "Stop the old service, and have the collector seal its label sets again.",
}


@command("backup")
@home_option
@click.option("--out", required=True, metavar="FILE", help="The backup to write.")
def backup_command(home: str, out: str) -> Outcome:
    """Write a party's home to one file. A TTP's service may be running."""
    from securefair._parties.upkeep import back_up

    facts = back_up(home, out=out)
    said = f"Wrote {out}: the home of {facts['name']} at {facts['taken']}."
    return Outcome(facts, [said, f"`securefair restore {out} --check` tests it."])


@command("restore")
@click.argument("backup", required=False)
@click.option("--home", metavar="DIR", envvar="SECUREFAIR_HOME", help="A new or empty folder.")
@click.option(
    "--against",
    metavar="DIR",
    multiple=True,
    help="A later transcript, a peer's or the lost home's, from which to fill the gap.",
)
@click.option("--check", is_flag=True, help="Only test the backup.")
@click.option("--record", is_flag=True, help="The home was copied back by other means: note that.")
def restore_command(
    backup: str | None, home: str | None, against: tuple[str, ...], check: bool, record: bool
) -> Outcome:
    """Check a backup and make a home of it, or record that a home was restored."""
    from functools import partial

    from securefair._parties.home import LockedKeys
    from securefair._parties.upkeep import restore

    run = partial(restore, backup, home=home, against=against, check=check, record=record)
    try:
        facts = run()
    except LockedKeys:  # only the backup knows whether it has a passphrase
        if (passphrase := ask_passphrase()) is None:
            raise
        facts = run(passphrase=passphrase)
    taken = f" from {facts['taken']}" if facts["taken"] else ""
    done = "is sound" if check else "is recorded" if record else f"is restored in {home}"
    summary: list[Block] = [
        f"The {'restore' if record else 'backup'} of {facts['name']}{taken} {done}: "
        f"{facts['entries']:,} entries verify, and {facts['label_sets']:,} label set(s) are held.",
        f"Trusted: {', '.join(peer['name'] for peer in facts['trusted']) or 'nobody'}.",
    ]
    if not check:
        summary.append(
            f"{facts['messages_taken_in']:,} later message(s) were taken in, and "
            f"{facts['jobs_ended']:,} job(s) were ended."
        )
    return Outcome(
        facts, [*summary, *([budget_grid(facts["budgets"])] if facts["budgets"] else [])]
    )


@command("passphrase")
@home_option
@click.option("--remove", is_flag=True, help="Keep the keys without a passphrase.")
def passphrase_command(home: str, remove: bool) -> Outcome:
    """Set or change a home's passphrase.

    The new one is asked for on a terminal, or read from SECUREFAIR_NEW_PASSPHRASE.
    """
    from securefair._parties.home import Home
    from securefair._parties.upkeep import change_passphrase

    place = Home(home)
    old = passphrase_for(place)
    place.unlock(old)  # a wrong one is refused before the new one is typed
    new = None if remove else os.environ.get("SECUREFAIR_NEW_PASSPHRASE") or None
    if new is None and not remove:
        if not sys.stdin.isatty():
            raise InputError(
                "There is no terminal to ask for the new passphrase. Set SECUREFAIR_NEW_PASSPHRASE."
            )
        new = prompt_secret("New passphrase", confirm=True)
    change_passphrase(home, new=new, passphrase=old)
    said = f"The keys are {'stored without a' if remove else 'under the new'} passphrase."
    return Outcome({"passphrase": not remove}, [said, "Earlier backups keep the earlier one."])


@command("replace-keys")
@home_option
@click.option("--new-home", required=True, metavar="DIR", help="A new or empty folder.")
def replace_keys_command(home: str, new_home: str) -> Outcome:
    """Give a party fresh keys in a new home, with its answers and budgets."""
    from securefair._parties.home import Home
    from securefair._parties.upkeep import replace_keys

    facts = replace_keys(home, new_home=new_home, passphrase=passphrase_for(Home(home)))
    return Outcome(
        facts,
        [
            f"{facts['name']} has new keys in {new_home}. Keep {home} for audits of earlier jobs.",
            f"Fingerprint: {facts['fingerprint']}",
            f"Send {facts['card']} to the other two parties, for `securefair trust`, and the "
            f"fingerprint by another route. {_NEXT[facts['role']]}",
        ],
    )


# ttp import, configure, serve, answer, status and delete.

_STATUS_JOBS_SHOWN = 20
_FILE = click.Path(exists=True, dir_okay=False, resolve_path=True)
_POSITIVE = click.FloatRange(min=0, max=1e9, min_open=True)


def _option(name: str, kind: Any, metavar: str, about: str, default: str = "") -> Callable[[F], F]:
    """A flag that is left out takes the home's setting, and failing that `default`."""
    shown = f" [default: {default}]" if default else ""
    return click.option(name, type=kind, metavar=metavar, help=about + shown)


_max_running = _option("--max-running", click.IntRange(1), "N", "Jobs computed at one time.", "2")
_settings_options = stacked(
    _option("--budget", click.IntRange(0), "N", "Numbers a label set may release.", "5000000"),
    _option("--min-cohort", click.IntRange(1), "N", "The fewest people in a fit.", "100"),
    click.option(
        "--allow-networks/--no-allow-networks",
        default=None,
        help="Answer neural networks too, whose gradients can reveal every reported group.",
    ),
    _option("--max-message", _POSITIVE, "MIB", "The largest request.", "16384"),
    _option("--quota", _POSITIVE, "MIB", "Disk for each insurer's jobs.", "4 largest requests"),
    _option("--job-timeout", _POSITIVE, "HOURS", "Delete a job idle this long.", "24; answer: 336"),
    _option("--jobs", click.IntRange(1), "N", "Processes a step.", "all cores"),
    _option("--scheduler", str, "ADDRESS", "Compute on this Dask cluster."),
    _option("--tls-ca-file", _FILE, "FILE", "The Dask cluster's authority."),
    _option("--tls-cert", _FILE, "FILE", "The certificate to show to the cluster."),
    _option("--tls-key", _FILE, "FILE", "That certificate's key."),
)


def _home(path: str) -> "Home":
    require_posix()
    from securefair._parties.home import Home

    return Home(path, role="ttp")


def _given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def _address(flag: str, text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not host or "/" in host or not port.isdecimal() or int(port) > 65535:
        raise InputError(f"{flag} is {text!r}. Give HOST:PORT, such as 127.0.0.1:8443.")
    return host.strip("[]"), int(port)


@command("import")
@click.argument("file")
@home_option
def _import(file: str, home: str) -> Outcome:
    """Take in a collector's label set. A later one replaces an earlier one of its name."""
    place = _home(home)
    from securefair._parties.ttp.label_sets import describe_labels, import_labels
    from securefair._parties.ttp.store import Store

    row, result = import_labels(place, unlock(place), file)
    with Store(place).transaction() as tables:
        facts = describe_labels(place, tables, row)
    summary: list[Block] = [f"The label set {row.name!r} is {result}.", label_grid([facts])]
    if facts["budget"]:
        owner = {"labels": [row.name], "insurer": facts["insurer"]}
        summary.append(budget_grid([facts["budget"] | owner]))
    return Outcome(facts | {"result": result}, summary)


@command("configure")
@home_option
@_settings_options
@_max_running
@click.option("--reset", is_flag=True, help="Start from the defaults, not from what is stored.")
def _configure(home: str, reset: bool, **flags: Any) -> Outcome:
    """Store settings in the home for `serve` and `answer`, and show them."""
    place = _home(home)
    import msgspec

    from securefair._parties.ttp import settings

    before = settings.OperatorSettings() if reset else settings.stored_settings(place)
    after = settings.with_flags(before, _given(flags))
    facts = msgspec.structs.asdict(after)
    rows = [[as_flag(name, None), "default" if v is None else str(v)] for name, v in facts.items()]
    summary: list[Block] = [Table("Settings", ["setting", "value"], rows)]
    if reset or _given(flags):
        settings.store_settings(place, after)
        summary.append("Stored. A service that is running takes them up on SIGHUP.")
    return Outcome(facts, summary)


@command("serve")
@home_option
@click.option("--listen", required=True, metavar="HOST:PORT", help="Port 0 takes any free port.")
@click.option("--metrics", metavar="HOST:PORT", help="Serve Prometheus metrics, on loopback only.")
@_max_running
@_settings_options
def _serve(home: str, listen: str, metrics: str | None, **flags: Any) -> Outcome:
    """Answer trusted insurers by HTTPS, until stopped. The log goes to standard error."""
    address = _address("--listen", listen)
    place, context = _home(home), click.get_current_context()
    from securefair._parties.ttp.service import serve

    as_json = context.params["as_json"] or context.find_root().params["as_json"]
    url = serve(
        place,
        unlock(place),
        _given(flags),
        address=address,
        metrics=None if metrics is None else _address("--metrics", metrics),
        on_ready=lambda url: None if as_json else click.echo(f"Listening on {url}"),
    )
    return Outcome({"url": url, "status": "stopped"}, ["Stopped."])


@command("answer")
@click.argument("folder")
@home_option
@click.option("--clear", is_flag=True, help="Delete the files of closed jobs from the folder.")
@_settings_options
def _answer(folder: str, home: str, clear: bool, **flags: Any) -> Outcome:
    """Answer the requests in a folder. The replies are written beside them."""
    place = _home(home)
    from securefair._parties.ttp.folder import answer_folder
    from securefair._parties.ttp.settings import settings_for_run

    identity = unlock(place)
    settings = settings_for_run(place, _given(flags))
    done = answer_folder(folder, place, identity, settings, clear=clear)
    for fault in done.faults:
        click.echo(f"Error: {plain(fault)}", err=True)
    summary: list[Block] = [f"Wrote {path}." for path in done.replies]
    summary += [f"Job {job} is closed, and its ciphertexts are deleted." for job in done.closed]
    if done.repeats:
        summary.append(f"{done.repeats:,} earlier message(s) were not taken in again.")
    if done.cleared:
        summary.append(f"Deleted {done.cleared:,} file(s) of closed jobs from the folder.")
    data = {
        "cleared": done.cleared,
        "repeats": done.repeats,
        "replies": done.replies,
        "closed": done.closed,
        "errors": done.faults,
    }
    return Outcome(data, summary or ["Nothing was answered."], exit_code=1 if done.faults else 0)


@command("status")
@home_option
def _status(home: str) -> Outcome:
    """List the label sets that are held, the budgets, and the jobs."""
    place = _home(home)
    from securefair._parties.ttp.label_sets import status

    facts = status(place)
    label_sets, jobs = facts["label_sets"], facts["jobs"]
    columns = ["job", "insurer", "labels", "state", "started", "numbers_released"]
    rows = [[job[column] for column in columns] for job in jobs[-_STATUS_JOBS_SHOWN:]]
    title = "Jobs" if len(jobs) == len(rows) else f"The last {len(rows)} of {len(jobs):,} jobs"
    return Outcome(
        facts,
        [
            f"{facts['name']}, fingerprint {facts['fingerprint']}",
            label_grid(label_sets) if label_sets else "No label set is held.",
            *([budget_grid(facts["budgets"])] if facts["budgets"] else []),
            Table(title, [name.replace("_", " ") for name in columns], rows)
            if jobs
            else "No jobs.",
        ],
    )


@command("delete")
@click.argument("name")
@home_option
@click.option("--insurer", metavar="NAME", help="Whose label set, if several have this name.")
def _delete(name: str, home: str, insurer: str | None) -> Outcome:
    """Delete a label set, and end the jobs that use it. Its budget stays spent."""
    place = _home(home)
    from securefair._parties.ttp.label_sets import delete_labels

    ended = delete_labels(place, unlock(place), name, insurer)
    said = f"Deleted the label set {name!r}, and ended {ended} job(s) that used it."
    return Outcome({"deleted": name, "jobs_ended": ended}, [said])


ttp_command = click.Group(
    "ttp",
    commands=[_import, _configure, _serve, _answer, _status, _delete],
    help="Run the third party: hold label sets, and answer insurers.",
)
