"""The label sets that a TTP holds, as the collector sealed them, and the account of their use."""

import io
import time
from functools import cache, partial
from typing import Any

from securefair._base.errors import InputError, PeerError, warn
from securefair._base.files import PathLike, read_bytes, write_bytes
from securefair._base.text import epsilon_text
from securefair._parties.home import HomeFolder
from securefair._parties.messages import statements
from securefair._parties.messages.budget import Budget
from securefair._parties.messages.identity import Card
from securefair._parties.messages.sealing import exact_twins, open_labels, split_pseudonyms
from securefair._parties.messages.statements import Statement, explained, iso_time, spendings_in
from securefair._parties.messages.transcript import Deleted, Message
from securefair._parties.results import describe_labels
from securefair._parties.ttp.store import HeldLabels, Store, Tables, label_file

_CLOCK_SLACK = 86_400  # seconds
_NOT_FOR_US = (
    " It must come from `securefair randomize --home`, once the collector and this TTP have each "
    "run `securefair trust` on the other's card."
)
_CATCH_UP = "run `securefair restore --record --against` with this TTP's transcript, and seal again"


def import_labels(home: HomeFolder, path: PathLike) -> dict[str, Any]:
    """Take in a label set. Return its facts, and whether it was imported, replaced or unchanged."""
    sealed, store, refused = read_bytes(path), Store(home), f"{path} was not imported. "
    with explained(refused):
        collector, new = _verified(home, sealed)
    collectors, budget = home.transcript.ledger().lineage(collector), new.header.budget
    with store.recorded() as tables:
        old = next((row for row in tables.label_sets(new.insurer) if row.name == new.name), None)
        with explained(refused):
            account = tables.accounts().get(budget.account) if budget else None
            if account is not None and account.collector not in (None, *collectors):
                raise PeerError("Its budget is another collector's.")
            if old is not None:
                _check_successor(home, old, new, collectors)
        write_bytes(label_file(home, new.insurer, new.name), sealed, private=True)
        tables.record(Message(new.statement))
        if budget is not None:
            if old is not None and old.header.budget is None:  # rule B-2
                _end_jobs(tables, old, f"The label set {old.name!r} got a budget during the job.")
            _warn_of_gaps(home, tables, new, budget)
        facts = _describe(home, tables, new)
    store.clear_ended()
    if new.statement.route.time > time.time() + _CLOCK_SLACK:
        warn(f"{path} is dated {facts['sealed']}, in the future. Check both parties' clocks.")
    result = "unchanged" if old == new else "replaced" if old and old.held else "imported"
    return facts | {"result": result}


def _verified(home: HomeFolder, sealed: bytes) -> tuple[Card, HeldLabels]:
    with explained(after=_NOT_FOR_US):
        sender, stream = statements.unpack_route(sealed).sender, io.BytesIO(sealed)
        if (card := home.trusted(sender, "collector")) is None:
            raise PeerError(f"It comes from {sender[:16]}, which is not a trusted collector.")
        statement, header, labels = open_labels(stream, collector=card, recipient=home.identity)
        if len(set(split_pseudonyms(labels.pseudonyms))) < header.people:
            raise PeerError("It holds more than one reported group for a person.")
    if home.trusted(header.insurer, "insurer") is None:
        raise PeerError(
            f"It is for {header.insurer[:16]}, which is not a trusted insurer. "
            "Run `securefair trust` on that insurer's card first."
        )
    return card, HeldLabels(header.insurer, header.name, sender, statement, held=True)


def _warn_of_gaps(home: HomeFolder, tables: Tables, new: HeldLabels, budget: Budget) -> None:
    """Say what a new set's budget does not cover, and what of it does not come into force."""
    others = [row.header for row in tables.held_sets(new.insurer) if row.collector == new.collector]
    if twins := exact_twins(new.header, others):
        warn(
            f"These label sets have no budget, and may hold the same reported groups: {twins}. "
            "If the collector says that they do, run `securefair ttp delete` on them."
        )
    in_force = tables.accounts()[budget.account].budget or budget
    if in_force.mu > budget.mu:
        warn(
            f"This set's budget is answer ε = {epsilon_text(budget.epsilon)}, but a later revision "
            f"of {epsilon_text(in_force.epsilon)} stays in force. If the collector means the lower "
            f"one, it was restored from a backup: it must {_CATCH_UP}."
        )
    if budget.verifier not in (None, in_force.verifier):
        warn(
            "This set names another verifier than the budget in force, whose own verifier goes on "
            f"approving. If the collector means the change, it must {_CATCH_UP}."
        )
    if in_force.verifier and home.trusted_heir(in_force.verifier, "verifier") is None:
        warn(
            f"The collector demands the verifier {in_force.verifier[:16]}, which is not trusted. "
            "Every fit on these reported groups is refused until you run `securefair trust` on its "
            "card."
        )


def _end_jobs(tables: Tables, row: HeldLabels, reason: str) -> int:
    return sum(
        tables.end(job.key, "refused", reason)
        for job in tables.jobs(live=True)
        if job.key.insurer == row.insurer and row.name in tables.names_in(job.key, job.labels)
    )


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
            "to seal it with --answer-epsilon; or, for other reported groups, under another name."
        )


def _is_later(home: HomeFolder, old: Statement, new: Statement) -> bool:
    """The collector's counter decides, since its clock may be wrong (rule M-15)."""
    if new == old or new.route.step > old.route.step:
        return True
    # A collector that was restored from a backup counts on from an earlier point.
    now = time.time() + _CLOCK_SLACK
    after = old.route.time < new.route.time or old.route.time > now
    return after and new.route.time <= now and not home.transcript.holds(new)


def delete_labels(home: HomeFolder, name: str, insurer: str | None) -> int:
    """Delete a label set, and end the jobs that use it. Return how many there were."""
    store = Store(home)
    with store.recorded() as tables:
        row = _choose(home, tables.held_sets(), name, insurer)
        ended = _end_jobs(tables, row, f"The label set {name!r} was deleted during the job.")
        label_file(home, row.insurer, name).unlink(missing_ok=True)
        tables.record(Deleted(row.insurer, name))
    store.clear_ended()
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


def status(home: HomeFolder) -> dict[str, Any]:
    """Return the label sets that are held, every budget, and every job. It needs no key."""
    name = cache(partial(_name, home))
    with Store(home).transaction() as tables:
        released = tables.released()
        return {
            "name": home.card.name,
            "fingerprint": home.card.fingerprint,
            "label_sets": [
                _describe(home, tables, row) | {"numbers_released": released[row[:2]]}
                for row in tables.held_sets()
            ],
            "budgets": [
                {"labels": each.labels, "insurer": name(each.insurers[-1]), **each.describe()}
                for each in tables.accounts().values()
                if each.insurers
            ],
            "jobs": [
                {
                    "job": job.key.job,
                    "insurer": name(job.key.insurer),
                    "labels": job.labels,
                    "state": job.state,
                    "reason": job.reason,
                    "started": iso_time(job.started),
                    "numbers_released": tables.released_in(job.key),
                    "verified": any(each.verifier for each in spendings_in(tables.opened(job.key))),
                }
                for job in tables.jobs(live=False)
            ],
        }


def _describe(home: HomeFolder, tables: Tables, row: HeldLabels) -> dict[str, Any]:
    """Describe a set by the budget in force, which may be a later one than its own."""
    account = tables.account_of(row)
    facts = describe_labels(
        row.statement, account.budget if account else None, partial(_name, home)
    )
    if account and account.verifier and (heir := home.trusted_heir(account.verifier, "verifier")):
        facts["verifier"] = heir.name
    return facts | {"budget": account and account.describe()}


def _name(home: HomeFolder, fingerprint: str) -> str:
    card = home.trusted(fingerprint, None)
    return f"{fingerprint[:16]} (not trusted)" if card is None else card.name
