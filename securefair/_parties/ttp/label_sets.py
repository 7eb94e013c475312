"""The label sets that a TTP holds, as the collector sealed them, and the account of their use."""

import io
import math
import time
from typing import Any

from securefair._base.errors import InputError, PeerError, warn
from securefair._base.files import PathLike, read_bytes, write_bytes
from securefair._base.text import epsilon_text
from securefair._parties.home import HomeFolder, has_signature
from securefair._parties.messages.identity import Card, Identity
from securefair._parties.messages.sealing import LabelSet, open_labels, split_pseudonyms
from securefair._parties.messages.statements import Labelled, Statement, iso_time, unpack_route
from securefair._parties.messages.transcript import Deleted, Message
from securefair._parties.ttp.jobs import account_of, is_verified
from securefair._parties.ttp.store import Store, clear_ended, label_file
from securefair._parties.ttp.tables import HeldLabels, Tables
from securefair.core._randomized_response import RandomizedResponse

_CLOCK_SLACK = 86_400  # seconds


def import_labels(home: HomeFolder, identity: Identity, path: PathLike) -> dict[str, Any]:
    """Take in a label set. Return its facts, and whether it was imported, replaced or unchanged."""
    sealed = read_bytes(path)
    try:
        collector, statement, header = _verified(home, identity, sealed)
    except PeerError as error:
        raise PeerError(f"{path} was not imported. {error}") from error
    new = HeldLabels(header.insurer, header.name, collector.fingerprint, statement, held=True)
    collectors = home.ledger().lineage(collector)
    with Store(home).recorded(identity) as tables:
        old = tables.label_set(new.insurer, new.name)
        try:
            _check_budget(tables, header, collectors)
            if old is not None:
                _check_successor(home, old, new, collectors)
        except PeerError as error:
            raise PeerError(f"{path} was not imported. {error}") from error
        write_bytes(label_file(home, new.insurer, new.name), sealed, private=True)
        tables.put_label_set(new)
        tables.note(Message(statement))
        if header.budget is not None:
            _put_in_force(tables, old, new, header)
        facts = describe_labels(home, tables, new)
    clear_ended(home, Store(home))
    demanded = facts["budget"] and facts["budget"]["verifier"]
    if demanded and home.trusted_heir(demanded, "verifier") is None:
        warn(
            f"The collector demands the verifier {demanded[:16]}, which is not trusted. Every fit "
            "on these answers is refused until you run `securefair trust` on its card."
        )
    if statement.route.time > time.time() + _CLOCK_SLACK:
        warn(
            f"{path} is dated {iso_time(statement.route.time)}, in the future. "
            "Check this machine's clock, and the collector's."
        )
    result = "unchanged" if old == new else "replaced" if old and old.held else "imported"
    return facts | {"result": result}


def _verified(
    home: HomeFolder, identity: Identity, sealed: bytes
) -> tuple[Card, Statement, Labelled]:
    try:
        sender = unpack_route(sealed).sender
        collector = home.trusted(sender, "collector")
        if collector is None:
            raise PeerError(f"It comes from {sender[:16]}, which is not a trusted collector.")
        statement, header, labels = open_labels(
            io.BytesIO(sealed), collector=collector, recipient=identity
        )
        _check_distinct(labels)
    except PeerError as error:
        raise PeerError(
            f"{error} It must come from `securefair randomize --home`, once the collector and this "
            "TTP have each run `securefair trust` on the other's card."
        ) from error
    if home.trusted(header.insurer, "insurer") is None:
        raise PeerError(
            f"It is for {header.insurer[:16]}, which is not a trusted insurer. "
            "Run `securefair trust` on that insurer's card first."
        )
    return collector, statement, header


def _check_distinct(labels: LabelSet) -> None:
    if len(set(split_pseudonyms(labels.pseudonyms))) < len(labels.reported):
        raise PeerError("It holds more than one answer for a person.")


def _put_in_force(
    tables: Tables, old: HeldLabels | None, new: HeldLabels, header: Labelled
) -> None:
    """End the exact jobs that a set with a budget supersedes, and warn of what it cannot cover."""
    if old is not None and old.header.budget is None:
        _end_jobs(tables, old, f"The label set {old.name!r} got a budget during the job.")
    twins = [
        row.name
        for row in tables.label_sets(new.insurer)
        if row.held
        and (row.collector, row.header.budget) == (new.collector, None)
        and len(row.header.groups) == len(header.groups)
        and math.isclose(row.header.keep_probability, header.keep_probability)
    ]
    if twins:
        warn(
            f"These label sets have no budget, and may hold the same answers: {', '.join(twins)}. "
            "If the collector says that they do, run `securefair ttp delete` on them."
        )
    assert header.budget is not None
    in_force = tables.accounts()[header.budget.account].budget
    if in_force is not None and in_force.mu > header.budget.mu:
        warn(
            f"This set's budget is answer ε = {epsilon_text(header.budget.epsilon)}, but a later "
            f"revision of {epsilon_text(in_force.epsilon)} stays in force. If the collector means "
            "the lower one, it was restored from a backup: it must run `securefair restore "
            "--record --against` with this TTP's transcript, and seal the set again."
        )
    if in_force is not None and header.budget.verifier not in (None, in_force.verifier):
        warn(
            "This set names another verifier than the budget in force, whose own verifier goes on "
            "approving. If the collector means the change, it must run `securefair "
            "restore --record --against` with this TTP's transcript, and seal the set again."
        )


def _end_jobs(tables: Tables, row: HeldLabels, reason: str) -> int:
    return sum(
        tables.end(job.key, "refused", reason)
        for job in tables.jobs(live=True)
        if job.key.insurer == row.insurer and row.name in tables.names_in(row.insurer, job.labels)
    )


def _check_budget(tables: Tables, header: Labelled, collectors: list[str]) -> None:
    account = tables.accounts().get(header.budget.account) if header.budget else None
    if account is not None and account.collector not in (None, *collectors):
        raise PeerError("Its budget is another collector's.")


def _check_successor(
    home: HomeFolder, old: HeldLabels, new: HeldLabels, collectors: list[str]
) -> None:
    earlier, later = old.header, new.header
    if old.collector not in collectors:
        if old.held:
            raise PeerError(
                f"The insurer has a label set called {new.name!r} from another collector. "
                "Ask for another name, or run `securefair ttp delete` first."
            )
        if earlier.budget is not None:
            warn(
                f"The last set called {new.name!r} had a budget from another collector's home. If "
                "these are the same people, they were drawn twice, and both budgets add up."
            )
    elif old.collector == new.collector and not _is_later(home, old.statement, new.statement):
        raise PeerError(
            f"It is out of date: a later label set called {new.name!r} came before it. "
            "To go back to these people, ask the collector to seal them again."
        )
    elif earlier.budget is not None and later.budget is None:
        raise PeerError(
            f"It has no budget, and the last set called {new.name!r} had one. Ask the collector "
            "to seal it with --answer-epsilon; or, for other answers, under another name."
        )


def _is_later(home: HomeFolder, old: Statement, new: Statement) -> bool:
    """The collector's counter decides, since its clock may be wrong (rule M-15)."""
    if new == old or new.route.step > old.route.step:
        return True
    # A collector that was restored from a backup counts on from an earlier point.
    now = time.time() + _CLOCK_SLACK
    after = old.route.time < new.route.time or old.route.time > now
    return after and new.route.time <= now and not has_signature(home.path, new.signature)


def delete_labels(home: HomeFolder, identity: Identity, name: str, insurer: str | None) -> int:
    """Delete a label set, and end the jobs that use it. Return how many there were."""
    store = Store(home)
    with store.recorded(identity) as tables:
        row = _choose(home, [row for row in tables.label_sets() if row.held], name, insurer)
        ended = _end_jobs(tables, row, f"The label set {name!r} was deleted during the job.")
        tables.put_label_set(row._replace(held=False))
        tables.note(Deleted(row.insurer, name))
        label_file(home, row.insurer, name).unlink(missing_ok=True)
    clear_ended(home, store)
    return ended


def _choose(home: HomeFolder, held: list[HeldLabels], name: str, insurer: str | None) -> HeldLabels:
    # An insurer that is trusted no more has no name here, so a fingerprint must do as well.
    names = {card.fingerprint: card.name for card in home.peers("insurer")}
    found = [
        row
        for row in held
        if row.name == name
        and (not insurer or names.get(row.insurer) == insurer or row.insurer.startswith(insurer))
    ]
    if len(found) > 1:
        owners = ", ".join(names.get(row.insurer, row.insurer[:16]) for row in found)
        raise InputError(
            f"Several insurers have a set {name!r}. Give --insurer as one of: {owners}."
        )
    if not found:
        raise InputError(f"No such label set {name!r} is held. `securefair ttp status` lists them.")
    return found[0]


# `ttp status`: what a TTP holds and has done. It needs no key.


def describe_labels(home: HomeFolder, tables: Tables, row: HeldLabels) -> dict[str, Any]:
    """Return the public facts about a label set."""
    header, account = row.header, account_of(tables, row)
    return {
        "name": row.name,
        "insurer": _name(home, row.insurer),
        "collector": _name(home, row.collector),
        "people": header.people,
        "groups": header.groups,
        "keep_probability": header.keep_probability,
        "epsilon": RandomizedResponse(header.keep_probability, len(header.groups)).epsilon,
        "answer_epsilon": account.describe()["answer_epsilon"] if account else None,
        "answer_delta": account.delta if account else None,
        "verifier": _verifier(home, account.verifier) if account and account.verifier else None,
        "budget": account.describe() if account else None,
        "sealed": iso_time(row.statement.route.time),
    }


def status(home: HomeFolder) -> dict[str, Any]:
    """Return the label sets that are held, every budget, and every job."""
    with Store(home).transaction() as tables:
        label_sets = [
            describe_labels(home, tables, row) | {"numbers_released": tables.released(*row[:2])}
            for row in tables.label_sets()
            if row.held
        ]
        budgets = [
            {"labels": each.labels, "insurer": _name(home, each.insurers[-1]), **each.describe()}
            for each in tables.accounts().values()
            if each.insurers
        ]
        all_jobs = tables.jobs(live=False)
        names = {insurer: _name(home, insurer) for insurer in {job.key.insurer for job in all_jobs}}
        jobs = [
            {
                "job": job.key.job,
                "insurer": names[job.key.insurer],
                "labels": job.labels,
                "state": job.state,
                "reason": job.reason,
                "started": iso_time(job.started),
                "numbers_released": tables.released_in(job.key),
                "verified": is_verified(tables.statements(job.key)),
            }
            for job in all_jobs
        ]
    own = home.card
    return {
        "name": own.name,
        "fingerprint": own.fingerprint,
        "label_sets": label_sets,
        "budgets": budgets,
        "jobs": jobs,
    }


def _verifier(home: HomeFolder, fingerprint: str) -> str:
    card = home.trusted_heir(fingerprint, "verifier")
    return _name(home, card.fingerprint if card else fingerprint)


def _name(home: HomeFolder, fingerprint: str) -> str:
    card = home.trusted(fingerprint, None)
    return f"{fingerprint[:16]} (not trusted)" if card is None else card.name
