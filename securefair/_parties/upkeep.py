"""Looking after a home over the years: backups, restores, passphrases and new keys.

A backup is a ZIP archive with a manifest, taken at one instant even while the home is in use.
Unfinished jobs are left out: they hold secret keys or linked labels, and are of no use once the
other party has moved on.
"""

import os
import re
import sqlite3
import tempfile
import time
import zipfile
import zlib
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing, suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

import msgspec

from securefair._base import files as disk
from securefair._base.errors import InputError, PeerError, SecureFairError, setting, warn
from securefair._base.files import Format, PathLike, write_bytes
from securefair._parties import home as homes
from securefair._parties import results
from securefair._parties.audit import History, describe_budgets, opening_shown, read_history
from securefair._parties.collector.answers import answers_lock, carry_answers, check_answers
from securefair._parties.collector.surveys import copy_of_surveys
from securefair._parties.home import RETIRED, HomeFolder, Passphrase, staged_home
from securefair._parties.insurer.stored_job import waiting_jobs
from securefair._parties.messages import transcript
from securefair._parties.messages.identity import encode_card, successor_of
from securefair._parties.messages.sealing import is_file_of
from securefair._parties.messages.statements import Labelled, Statement, iso_time
from securefair._parties.messages.transcript import HEAD, LINES, Event, Message, Stray, Trusted
from securefair._parties.results import Facts, PartyResult
from securefair._parties.ttp.label_sets import delete_labels
from securefair._parties.ttp.settings import store_settings, stored_settings
from securefair._parties.ttp.store import FILE, Store, label_file

_MANIFEST = "manifest.json"
# Nothing else is packed, and so nothing else is unpacked.
_KEPT = re.compile(
    r"(card|keys|settings|retired)\.json|transcript\.(jsonl|head)|(store|surveys)\.sqlite"
    r"|peers/[0-9a-f]{64}\.json|fits/[\w-]+\.json|(labels|answers)/([0-9a-f]{32}|key)\.sfm"
)
_AT_RISK = {
    "ttp": "label sets that were imported, with any verifier that they demand; deletions; and "
    "changes of trust and of settings. What was spent since then counts again when that insurer "
    "next opens a job, if it is honest, or at once with {against} and the verifier's transcript or "
    "the insurer's",
    "collector": "reported groups that were drawn and budgets that were changed. People who were "
    "first drawn since then would be drawn again, so leave them out of later sets. Repeat any "
    "withdrawal from a survey",
    "insurer": "changes of trust, and the record of fits. Unfinished fits must begin again",
    "verifier": "changes of trust, and the record of checks",
}
_AFTER_NEW_KEYS = {
    "insurer": "The collector must then seal its label sets again, and the TTP import them.",
    "collector": "Then seal each label set again from the new home, for the TTP to import.",
    "ttp": "Stop the old service, and have the collector seal its label sets again.",
    "verifier": "Stop the old service. Jobs that are open must begin again.",
}


class Manifest(msgspec.Struct, frozen=True):
    """When a backup was taken, and the SHA-256 of each of its files."""

    taken: int
    files: dict[str, str]


_BACKUP = Format(Manifest, "backup")


def back_up(home: PathLike | None = None, *, out: PathLike) -> PartyResult:
    """Write a party's home to the file `out`, and return what it holds.

    Every file is verified first: a collector's answers only if its passphrase is at hand, since
    none is asked for. The TTP's service may be running. The file holds the party's keys, so keep
    it as private as the home.
    """
    place = HomeFolder(home)
    if place.path.resolve() in Path(out).resolve().parents:
        raise InputError(f"{out} is in the home, and would be lost with it. Name another place.")
    disk.check_writable(out)
    read_history(place.path)  # a backup of a damaged transcript could not be restored
    files: dict[str, bytes] = {}
    with ExitStack() as paused:  # holds the lock under which this role's files change
        if place.card.role == "ttp":
            files[FILE] = paused.enter_context(Store(place).frozen())
        elif place.card.role == "collector":
            paused.enter_context(answers_lock(place))
            files |= copy_of_surveys(place)
        taken, head = int(time.time()), place.transcript.head()
        for path in (*place.path.glob("*.json"), *place.path.glob("[plaf]*/*")):
            if _KEPT.fullmatch(name := path.relative_to(place.path).as_posix()):
                files[name] = path.read_bytes()
        # Lines are only ever added, so those that are read after the head reach it.
        files[HEAD] = (place.path / HEAD).read_bytes()
        lines = (place.path / LINES).read_bytes()
        files[LINES] = lines[: lines.rfind(b"\n") + 1]
    with tempfile.TemporaryDirectory(prefix=".copy-", dir=place.path) as scratch:
        _write_files(Path(scratch), files.items())
        _verify(HomeFolder(scratch, passphrase=place.passphrase), f"The home {place.path}")
    checksums = {name: sha256(content).hexdigest() for name, content in files.items()}
    with disk.atomic_writer(out, private=True) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(_MANIFEST, _BACKUP.encode(Manifest(taken, checksums)))
        for name, content in sorted(files.items()):
            sealed = name.endswith(".sfm")
            archive.writestr(name, content, zipfile.ZIP_STORED if sealed else zipfile.ZIP_DEFLATED)
    if not place.has_passphrase():
        warn(f"{out} holds this party's keys without a passphrase. Keep it as private as the home.")
    facts = place.card.about() | {
        "out": str(out),
        "taken": iso_time(taken),
        "entries": head.entries,
        "label_sets": sum(name.startswith("labels/") for name in files),
    }
    said = f"Wrote {out}: the home of {facts['name']} at {facts['taken']}."
    return PartyResult(facts, [said, f"`securefair restore {out} --check` tests it."])


def _unpack(backup: PathLike, folder: Path) -> int:
    """Write a backup's files into an empty folder, each checked. Return when it was taken."""
    if not Path(backup).is_file():
        raise InputError(f"{backup} is not a file. Name one that `securefair backup` wrote.")
    try:
        with zipfile.ZipFile(backup) as archive:
            manifest = _BACKUP.decode(archive.read(_MANIFEST), backup)
            for name, checksum in manifest.files.items():
                content = archive.read(name)
                if not _KEPT.fullmatch(name) or sha256(content).hexdigest() != checksum:
                    raise zipfile.BadZipFile(f"{name!r} is not as it was written")
                _write_files(folder, [(name, content)])
    except (zipfile.BadZipFile, zlib.error, KeyError, EOFError, NotImplementedError) as error:
        raise SecureFairError(
            f"{backup} is damaged, or is not a securefair backup ({error}). Nothing was restored. "
            "Use another copy."
        ) from error
    return manifest.taken


def _write_files(folder: Path, files: Iterable[tuple[str, bytes]]) -> None:
    for name, content in files:
        disk.make_folder((folder / name).parent, private=True)
        write_bytes(folder / name, content, private=True)


def restore(
    backup: PathLike | None = None,
    *,
    home: PathLike | None = None,
    against: Iterable[PathLike] = (),
    record: bool = False,
    check: bool = False,
    passphrase: Passphrase = None,
) -> PartyResult:
    """Check a backup and unpack it into `home`, a new or empty folder. Return what came back.

    `against` lists folders with later transcripts: those of peers, or what is left of the lost
    home. The messages in them that the backup lacks are taken in, with what they spent.
    With `check`, nothing is kept. With `record` and no backup, `home` was put back by other means.
    """
    if (backup is None) != record or (record and check):
        raise InputError(
            f"Name a backup file; or, for a home that was copied back by other means, give "
            f"{setting('record', True)} alone."
        )
    later = [read_history(Path(folder).expanduser()) for folder in against]
    if backup is None:
        place = HomeFolder(home, passphrase=passphrase)
        place.unlock()
        _mend_transcript(place)
        return results.restored(_resume(place, later, taken=None), "restore", "is recorded")
    if check:
        with tempfile.TemporaryDirectory() as scratch:
            taken = _unpack(backup, Path(scratch))
            place = HomeFolder(scratch, passphrase=passphrase)
            whole = _verify(place, os.fspath(backup))
            facts = _facts(place, taken) | {"restored": False}
        outcome = "is sound" if whole else "can be restored, but see the warnings"
        return results.restored(facts, "backup", outcome)
    if home is None:
        raise InputError(f"Give {setting('home')} a new or empty folder to restore into.")
    with staged_home(home) as stage:
        taken, place = _unpack(backup, stage), HomeFolder(stage, passphrase=passphrase)
        _verify(place, os.fspath(backup), strict=False)  # it may be the only copy
        place.unlock()
        facts = _resume(place, later, taken)
    return results.restored(facts, "backup", f"is restored in {os.fspath(home)}")


def _verify(home: HomeFolder, source: str, *, strict: bool = True) -> bool:
    """Check every file in a copy of a home, and return whether all were found sound.

    A file that a peer can send again only warns, so that it stops no backup of the rest.
    """
    if read_history(home.path).owner != home.card:
        raise PeerError("The backup's transcript is another party's. Use another copy.")
    role, protected = home.card.role, home.has_passphrase()
    doubts: list[str] = []
    faults: list[str] = []

    def check(found: list[str], test: Callable[[Any], object], subject: object) -> None:
        try:
            test(subject)
        except SecureFairError as error:
            found.append(str(error).replace(f"{home.path}{os.sep}", ""))

    for path in home.path.glob("peers/*.json"):
        check(doubts, homes.read_card, path)
    for path in home.path.glob("*.sqlite"):
        check(faults, _check_database, path)
    if role in ("ttp", "verifier"):
        check(faults, stored_settings, home)
    if role == "ttp" and not faults:
        with Store(home).transaction() as tables:
            doubts += [
                f"The label set {row.name!r} was damaged before the backup. Import it again."
                for row in tables.held_sets()
                if not is_file_of(label_file(home, row.insurer, row.name), row.statement)
            ]
    if role == "collector" and protected and not home.passphrase():
        doubts.append("The reported groups were not verified: that needs SECUREFAIR_PASSPHRASE.")
    elif role == "collector" and home.identity:  # a wrong passphrase is no fault of the copy
        check(faults, check_answers, home)
    if faults and strict:
        raise SecureFairError(f"{source} is not sound. {' '.join(faults)}")
    for each in (*doubts, *faults):
        warn(each)
    return not doubts and not faults


def _check_database(path: Path) -> None:
    with suppress(sqlite3.DatabaseError), closing(sqlite3.connect(path)) as database:
        if database.execute("PRAGMA integrity_check").fetchone() == ("ok",):
            return
    raise SecureFairError(f"{path} is damaged. Use an earlier backup.")


def _mend_transcript(home: HomeFolder) -> None:
    """Make a damaged transcript whole, with all that its sound lines and the home still show."""
    events: list[Event] = []
    try:
        read_history(home.path)
    except PeerError:
        events = home.transcript.cut_to_sound(home.identity)
    history = read_history(home.path)
    cards = [*(each.card for each in events if isinstance(each, Trusted)), *home.peers()]
    for card in {c.fingerprint: c for c in cards if c.fingerprint not in history.cards}.values():
        home.record(Trusted(card))
    history = read_history(home.path)
    if home.card.role == "insurer":
        jobs = waiting_jobs(home, strict=False).values()
        events += [Message(statement) for job in jobs for statement in job.statements]
    for event in events:
        if isinstance(event, Message | Stray):
            _take_in(home, history, event.statement)
        elif not isinstance(event, Trusted):
            home.record(event)


def _resume(home: HomeFolder, later: list[History], taken: int | None) -> Facts:
    """Record a restore, and take in what the later transcripts have (rules M-23 and V-10)."""
    history = read_history(home.path)
    missing, budgets = [each for other in later for each in _missing(history, other)], []
    if home.card.role == "ttp":  # it lacks the content of a later label set, but heeds its budget
        sets = {each: header for each in missing if isinstance(header := each.header, Labelled)}
        budgets = [each for each, header in sets.items() if header.budget]
        checks = [each for other in later for each in other.checks.values()]
        shown = [opening_shown(each, home.card) for each in checks]
        missing = [each for each in (*missing, *shown) if each and each not in sets]
    home.record(transcript.Restored(0 if taken is None else min(taken, history.time), budgets))
    taken_in = sum(_take_in(home, history, statement) for statement in missing)
    lost = _reconcile_store(home, history) if home.card.role == "ttp" else 0
    for statement in budgets:
        _drop_if_exact(home, statement.header_as(Labelled))
    when = "the copy was made" if taken is None else iso_time(taken)
    risks = _AT_RISK[home.card.role].format(against=setting("against"))
    warn(f"This home knows nothing of what it did after {when}: {risks}.")
    done = {"restored": True, "messages_taken_in": taken_in, "jobs_ended": lost}
    return _facts(home, taken) | done


def _missing(own: History, other: History) -> list[Statement]:
    """Return the messages to or from this party that only the other transcript has."""
    if other.owner.fingerprint not in own.cards:
        raise SecureFairError(
            f"The transcript of {other.owner.name} is signed by a card that this home has never "
            "trusted. Restore without it, trust the card, then run `securefair restore --record` "
            "with it."
        )
    return [
        statement
        for key, statement in other.messages.items()
        if key not in own.messages
        and own.owner.fingerprint in (ends := {statement.route.sender, statement.route.recipient})
        and ends <= own.cards.keys()
    ]


def _take_in(home: HomeFolder, history: History, statement: Statement) -> bool:
    """Record a message in its job's chain, or as a stray if the chain has gone another way."""
    ends = statement.route.sender, statement.route.recipient
    if statement.digest in history.messages or not history.cards.keys() >= set(ends):
        return False
    roles = [history.cards[each].role for each in ends]
    if roles[0] == "verifier" and statement.route.previous not in history.messages:
        return False  # a verdict proves nothing without its check
    history.messages[statement.digest] = statement
    event: Message | Stray = Message(statement)
    if set(roles) == {"insurer", "ttp"}:
        try:
            history.chain_of(statement).add(statement)
        except PeerError:
            event = Stray(statement)
    home.record(event)
    return True


def _reconcile_store(home: HomeFolder, history: History) -> int:
    """Make the store and the transcript agree, and end every unfinished job. Return how many."""
    store = Store(home)
    with store.rewound() as tables:  # the store may be the newer of the two
        jobs = tables.jobs(live=False)
        sets = [row.statement for row in tables.label_sets()]
        sent = [each for job in jobs for each in tables.statements(job.key, stray=None)]
        for statement in (*sets, *sent):
            _take_in(home, history, statement)
    # A step may have been answered since the backup, and must not get fresh noise.
    with store.recorded() as tables:
        live = tables.jobs(live=True)
        for job in live:
            closed = job.key in history.jobs and history.jobs[job.key].closing
            tables.end(job.key, "closed" if closed else "lost")
    store.clear_ended()
    return len(live)


def _drop_if_exact(home: HomeFolder, later: Labelled) -> None:
    """Delete a set with exact answers whose name has got a budget since the backup."""
    with Store(home).transaction() as tables:
        held = tables.held_sets(later.insurer)
    if any(row.name == later.name and row.header.budget is None for row in held):
        delete_labels(home, later.name, later.insurer)
        warn(f"The label set {later.name!r} has got a budget since the backup. Import it again.")


def _facts(home: HomeFolder, taken: int | None) -> Facts:
    history = read_history(home.path)
    return home.card.about() | {
        "taken": None if taken is None else iso_time(taken),
        "entries": history.head.entries,
        "label_sets": len(list(home.path.glob("labels/*.sfm"))),
        "trusted": [card.about() for card in home.peers()],
        "budgets": describe_budgets(history),
    }


def change_passphrase(
    home: PathLike | None = None, *, new: Passphrase, passphrase: Passphrase = None
) -> None:
    """Keep a home's keys under the passphrase `new`, or with None under none.

    The keys stay the same, so an earlier backup still opens with the earlier passphrase.
    """
    place = HomeFolder(home, passphrase=passphrase)
    identity = place.unlock()  # a wrong one is refused before the new one is typed
    new = new() if callable(new) else new
    if new == "":
        raise InputError("The new passphrase is empty. Give one, or ask for its removal.")
    homes.write_keys(place.path, identity, new)


def replace_keys(
    home: PathLike | None = None, *, new_home: PathLike, passphrase: Passphrase = None
) -> PartyResult:
    """Make `new_home`, with fresh keys for the same party, and retire `home`.

    Trust, settings, the collector's answers and every budget are carried over, under the same
    passphrase. Each peer must then trust the new card, which replaces the old one there.
    """
    old = HomeFolder(home, passphrase=passphrase)
    old.check_in_use()
    typed = old.passphrase()  # `unlock` drops it
    identity = successor_of(old.unlock())
    if old.card.role == "insurer" and any(old.path.glob("jobs/*/job.json")):
        raise InputError(
            "Fits are waiting, and new keys could not read their replies. Finish them, or run "
            "`securefair jobs --abandon all`."
        )
    with staged_home(new_home) as stage:
        new = homes.write_new_home(stage, identity, typed)
        write_bytes(old.path / RETIRED, encode_card(identity.card))  # it spends nothing from now on
        try:
            _carry(old, new)
        except BaseException:
            (old.path / RETIRED).unlink()
            raise
    card = Path(new_home).expanduser().absolute() / "card.json"
    facts = identity.card.about() | {"replaces": old.card.fingerprint, "card": str(card)}
    blocks = [
        f"{old.card.name} has new keys in {card.parent}. Keep {old.path} to audit earlier jobs.",
        f"Fingerprint: {facts['fingerprint']}",
        f"Send {card} to the other parties, for `securefair trust`, and the fingerprint by "
        f"another route. {_AFTER_NEW_KEYS[old.card.role]}",
    ]
    return PartyResult(facts, blocks)


def _carry(old: HomeFolder, new: HomeFolder) -> None:
    """Give a party's new home its answers, settings, budgets and peers (rules M-22 and B-8)."""
    accounts, released = None, []
    if old.card.role == "collector":
        carry_answers(old, new)
    elif old.card.role == "ttp":
        store_settings(new, stored_settings(old))
        with Store(old).transaction() as tables:
            accounts = tables.accounts()
            released = [(*labels, numbers) for labels, numbers in tables.released().items()]
            if tables.jobs(live=True):
                warn("The unfinished jobs cannot go on. Their insurers must abandon them.")
    history = read_history(old.path)
    cards = list(history.ledger.cards.values())
    kept = list((history.ledger.accounts if accounts is None else accounts).values())
    new.record(transcript.Carried(history.head.last, cards, kept, released))
    for card in old.peers():
        new.trust(card)
