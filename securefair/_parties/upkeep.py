"""Looking after a home over the years: backups, restores, passphrases and new keys."""

import hashlib
import os
import re
import tempfile
import time
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec

from securefair._base.errors import InputError, PeerError, SecureFairError, setting, warn
from securefair._base.files import (
    PathLike,
    atomic_writer,
    check_writable,
    decode_document,
    encode_document,
    make_folder,
    write_bytes,
)
from securefair._parties import results
from securefair._parties.audit import History, describe_budgets, read_history
from securefair._parties.collector.answers import answers_lock, carry_answers, copy_of_surveys
from securefair._parties.home import (
    HEAD,
    LINES,
    RETIRED,
    HomeFolder,
    Passphrase,
    read_head,
    staged_home,
    write_keys,
    write_new_home,
)
from securefair._parties.messages.identity import Identity, encode_card, successor_of
from securefair._parties.messages.sealing import is_copy
from securefair._parties.messages.statements import Labelled, Statement, iso_time
from securefair._parties.messages.transcript import Carried, Message, Restored, Stray
from securefair._parties.results import PartyResult
from securefair._parties.ttp.label_sets import delete_labels
from securefair._parties.ttp.settings import store_settings, stored_settings
from securefair._parties.ttp.store import FILE, Store, clear_ended, label_file

# A home as one file, taken at one instant even while the home is in use.
#
# It is a ZIP archive with a manifest. Unfinished jobs are left out: they hold secret keys or linked
# labels, and are of no use once the other party has moved on.

VERSION = 1
_MANIFEST = "manifest.json"
# Nothing else is packed, and so nothing else is unpacked.
_KEPT = re.compile(
    r"(card|keys|settings|retired)\.json|transcript\.(jsonl|head)|(store|surveys)\.sqlite"
    r"|peers/[0-9a-f]{64}\.json|(labels|answers)/([0-9a-f]{32}|key)\.sfm"
)


class Manifest(msgspec.Struct, frozen=True):
    """When a backup was taken, and the SHA-256 of each of its files."""

    taken: int
    files: dict[str, str]


def back_up(home: PathLike | None = None, *, out: PathLike) -> PartyResult:
    """Write a party's home to the file `out`, and return what it holds. It needs no passphrase.

    The TTP's service may be running. The file holds the party's keys, so keep it as private as
    the home.
    """
    place = HomeFolder(home)
    if place.path.resolve() in Path(out).resolve().parents:
        raise InputError(
            f"{out} is inside the home, and would be lost with it. Name another place."
        )
    check_writable(out)
    read_history(place.path)  # a backup of a damaged transcript could not be restored
    with _paused(place) as files:
        taken, head = int(time.time()), read_head(place.path, place.card)
        for path in (*place.path.glob("*.json"), *place.path.glob("[pla]*/*")):
            if _KEPT.fullmatch(name := path.relative_to(place.path).as_posix()):
                files[name] = path.read_bytes()
        # Lines are only ever added, so those that are read after the head reach it.
        files[HEAD] = (place.path / HEAD).read_bytes()
        lines = (place.path / LINES).read_bytes()
        files[LINES] = lines[: lines.rfind(b"\n") + 1]
    manifest = Manifest(taken, {name: _checksum(content) for name, content in files.items()})
    with atomic_writer(out, private=True) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(_MANIFEST, encode_document(manifest, kind="backup", version=VERSION))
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


@contextmanager
def _paused(home: HomeFolder) -> Iterator[dict[str, bytes]]:
    """Hold the lock under which this role's files change. Yield those that only it can read."""
    if home.card.role == "ttp":
        with Store(home).frozen() as store:
            yield {FILE: store}
    elif home.card.role == "collector":
        with answers_lock(home):
            yield copy_of_surveys(home)
    else:
        yield {}


def unpack(backup: PathLike, folder: Path) -> Manifest:
    """Write a backup's files into an empty folder, checking each against the manifest."""
    if not Path(backup).is_file():
        raise InputError(f"{backup} is not a file. Name one that `securefair backup` wrote.")
    try:
        with zipfile.ZipFile(backup) as archive:
            manifest = decode_document(
                archive.read(_MANIFEST), Manifest, kind="backup", version=VERSION, source=backup
            )
            for name, checksum in manifest.files.items():
                content = archive.read(name)
                if not _KEPT.fullmatch(name) or _checksum(content) != checksum:
                    raise zipfile.BadZipFile(f"{name!r} is not as it was written")
                make_folder((folder / name).parent, private=True)
                write_bytes(folder / name, content, private=True)
    except (zipfile.BadZipFile, zlib.error, KeyError, EOFError, NotImplementedError) as error:
        raise SecureFairError(
            f"{backup} is damaged, or is not a securefair backup ({error}). Nothing was restored. "
            "Use another copy."
        ) from error
    return manifest


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


# Bringing a home back from a backup, and saying so in its transcript (rule M-23).

_AT_RISK = {
    "ttp": "label sets that were imported, with any verifier that they demand; deletions; and "
    "changes of trust and of settings. What was spent since then counts again when that insurer "
    "next opens a job, or at once with {against} and its transcript",
    "collector": "answers that were drawn and budgets that were changed. People who were first "
    "drawn since then would be drawn again, so leave them out of later sets. Repeat any "
    "withdrawal from a survey",
    "insurer": "changes of trust, and the record of fits. Unfinished fits must begin again",
    "verifier": "changes of trust, and the record of checks",
}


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
        place = HomeFolder(home)
        facts = _resume(place, place.unlock(passphrase), later, taken=None)
        return results.restored(facts, "restore", "is recorded")
    if check:
        with tempfile.TemporaryDirectory() as scratch:
            taken = unpack(backup, Path(scratch)).taken
            place = HomeFolder(scratch)
            facts = _facts(place, _verify(place), taken) | {"restored": False}
        return results.restored(facts, "backup", "is sound")
    if home is None:
        raise InputError(f"Give {setting('home')} a new or empty folder to restore into.")
    with staged_home(home) as stage:
        taken = unpack(backup, stage).taken
        place = HomeFolder(stage)
        _verify(place)
        facts = _resume(place, place.unlock(passphrase), later, taken)
    return results.restored(facts, "backup", f"is restored in {os.fspath(home)}")


def _verify(home: HomeFolder) -> History:
    """Check that the transcript, the card and every label set belong together."""
    history = read_history(home.path)
    if history.owner != home.card:
        raise PeerError("The backup's transcript is another party's. Use another copy.")
    home.has_passphrase()  # parses the key file
    if home.card.role == "ttp":
        with Store(home).transaction() as tables:
            held = [row for row in tables.label_sets() if row.held]
        for row in held:
            if not _is_file_of(label_file(home, row.insurer, row.name), row.statement):
                warn(f"The label set {row.name!r} was damaged before the backup. Import it again.")
    return history


def _is_file_of(path: Path, statement: Statement) -> bool:
    if not path.exists():
        return False
    with path.open("rb") as stream:
        return is_copy(stream, statement)


def _resume(
    home: HomeFolder, identity: Identity, later: list[History], taken: int | None
) -> dict[str, Any]:
    history = read_history(home.path)
    missing = [each for other in later for each in _missing(history, other)]
    budgets = []
    if home.card.role == "ttp":  # it lacks the content of a later label set, but heeds its budget
        headers = {each: each.header for each in missing}
        missing = [each for each, header in headers.items() if not isinstance(header, Labelled)]
        budgets = [
            s for s, header in headers.items() if isinstance(header, Labelled) and header.budget
        ]
    home.record(identity, Restored(0 if taken is None else min(taken, history.time), budgets))
    taken_in = sum(_take_in(home, identity, history, statement) for statement in missing)
    lost = _reconcile_store(home, identity, history) if home.card.role == "ttp" else 0
    if budgets:
        _drop_superseded(home, identity, budgets)
    when = "the copy was made" if taken is None else iso_time(taken)
    risks = _AT_RISK[home.card.role].format(against=setting("against"))
    warn(f"This home knows nothing of what it did after {when}: {risks}.")
    facts = _facts(home, read_history(home.path), taken)
    return facts | {"restored": True, "messages_taken_in": taken_in, "jobs_ended": lost}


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


def _take_in(home: HomeFolder, identity: Identity, history: History, statement: Statement) -> bool:
    """Record a message in its job's chain, or as a stray if the chain has gone another way."""
    if statement.digest in history.messages:
        return False
    history.messages[statement.digest] = statement
    event: Message | Stray = Message(statement)
    ends = statement.route.sender, statement.route.recipient
    if {history.cards[each].role for each in ends} == {"insurer", "ttp"}:
        try:
            history.chain_of(statement).add(statement)
        except PeerError:
            event = Stray(statement)
    home.record(identity, event)
    return True


def _reconcile_store(home: HomeFolder, identity: Identity, history: History) -> int:
    """Make the store and the transcript agree, and end every unfinished job. Return how many."""

    store = Store(home)
    with store.rewound() as tables:  # the store may be the newer of the two
        jobs = tables.jobs(live=False)
        for statement in [s for job in jobs for s in tables.statements(job.key, stray=None)]:
            if {statement.route.sender, statement.route.recipient} <= history.cards.keys():
                _take_in(home, identity, history, statement)
    # A step may have been answered since the backup, and must not get fresh noise.
    with store.recorded(identity) as tables:
        live = tables.jobs(live=True)
        for job in live:
            closed = history.jobs.get(job.key) is not None and history.jobs[job.key].closing
            tables.end(job.key, "closed" if closed else "lost")
    clear_ended(home, store)
    return len(live)


def _drop_superseded(home: HomeFolder, identity: Identity, budgets: list[Statement]) -> None:
    """Delete each set with exact answers whose name has got a budget since the backup."""

    headers = [header for each in budgets if isinstance(header := each.header, Labelled)]
    later = {(header.insurer, header.name) for header in headers}
    with Store(home).transaction() as tables:
        rows = [row for row in tables.label_sets() if row.held and row[:2] in later]
    for row in rows:
        if row.header.budget is None:
            delete_labels(home, identity, row.name, row.insurer)
            warn(f"The label set {row.name!r} has got a budget since the backup. Import it again.")


def _facts(home: HomeFolder, history: History, taken: int | None) -> dict[str, Any]:
    return home.card.about() | {
        "taken": None if taken is None else iso_time(taken),
        "entries": history.head.entries,
        "label_sets": len(list(home.path.glob("labels/*.sfm"))),
        "trusted": [card.about() for card in home.peers()],
        "budgets": describe_budgets(history),
    }


# A new passphrase for a party's keys, and new keys for a party (rule M-22).


def change_passphrase(
    home: PathLike | None = None, *, new: Passphrase, passphrase: Passphrase = None
) -> None:
    """Keep a home's keys under the passphrase `new`, or with None under none.

    The keys stay the same, so an earlier backup still opens with the earlier passphrase.
    """
    place = HomeFolder(home)
    identity = place.unlock(passphrase)  # a wrong one is refused before the new one is typed
    new = new() if callable(new) else new
    if new == "":
        raise InputError("The new passphrase is empty. Give one, or ask for its removal.")
    write_keys(place.path / "keys.json", identity, new)


def replace_keys(
    home: PathLike | None = None, *, new_home: PathLike, passphrase: Passphrase = None
) -> PartyResult:
    """Make `new_home`, with fresh keys for the same party, and retire `home`.

    Trust, settings, the collector's answers and every budget are carried over, under the same
    passphrase. Each peer must then trust the new card, which replaces the old one there.
    """
    old = HomeFolder(home)
    passphrase = old.passphrase(passphrase)
    earlier = old.unlock(passphrase)
    if old.card.role == "insurer" and any(old.path.glob("jobs/*/job.json")):
        raise InputError(
            "Fits are waiting, and new keys could not read their replies. Finish them, or run "
            "`securefair jobs --abandon all`."
        )
    identity = successor_of(earlier)
    with staged_home(new_home) as stage:
        new = write_new_home(stage, identity, passphrase)
        write_bytes(old.path / RETIRED, encode_card(identity.card))  # it spends nothing from now on
        try:
            _carry(old, earlier, new, identity)
        except BaseException:
            (old.path / RETIRED).unlink()
            raise
    card = Path(new_home).expanduser().absolute() / "card.json"
    facts = identity.card.about() | {"replaces": old.card.fingerprint, "card": str(card)}
    return results.keys_replaced(facts, old=os.fspath(home or old.path), new=os.fspath(new_home))


def _carry(old: HomeFolder, earlier: Identity, new: HomeFolder, identity: Identity) -> None:
    accounts, released = None, []
    if old.card.role == "collector":
        with answers_lock(old):
            carry_answers(old, earlier, new.folder("answers"), identity)
    elif old.card.role == "ttp":
        store_settings(new, stored_settings(old))
        with Store(old).transaction() as tables:
            accounts, released = tables.accounts(), tables.released_by_set()
            if live := len(tables.jobs(live=True)):
                warn(f"{live} unfinished job(s) cannot go on. Their insurers must abandon them.")
    history = read_history(old.path)
    cards = list(history.ledger.cards.values())
    kept = list((history.ledger.accounts if accounts is None else accounts).values())
    new.record(identity, Carried(history.head.last, cards, kept, released))
    for card in old.peers():
        new.trust(identity, card)
