"""A collector's surveys on disk: who was invited, the digests of their links, and their reports.

One SQLite file holds them all. A person's identifier and report are encrypted under a key that
the collector seals to itself, as it does its kept answers (rule SV-7).
"""

import hashlib
import io
import math
import os
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Literal, NamedTuple

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from securefair._base.errors import SecureFairError, setting
from securefair._base.files import check_version, copy_database, write_bytes
from securefair._parties.home import HomeFolder
from securefair._parties.messages.identity import Identity, check_name
from securefair._parties.messages.sealing import LabelSet, open_labels, seal_label_set
from securefair.core._randomized_response import NO_REPORT

FILE, VERSION = "surveys.sqlite", 1
_TABLES = (
    "CREATE TABLE secret (sealed BLOB)",
    "CREATE TABLE surveys (attribute TEXT PRIMARY KEY, form BLOB)",
    # `person` is the keyed hash of the kept answers. `sealed` is the report, then the identifier.
    "CREATE TABLE people (attribute TEXT, person BLOB, state TEXT, sealed BLOB,"
    " PRIMARY KEY (attribute, person)) WITHOUT ROWID",
    "CREATE TABLE links (digest BLOB PRIMARY KEY, attribute TEXT, person BLOB) WITHOUT ROWID",
)
_PERSON = "attribute = ? AND person = ?"

State = Literal["open", "used", "withdrawn", "closed"]
# From the name of a group or an attribute to a key that all of its spellings share.
NameKey = Callable[[str], str]


class Form(msgspec.Struct, frozen=True):
    """What people are asked, with what noise, and how a survey's page puts it."""

    attribute: str
    groups: list[str]
    keep_probability: float
    language: str = "en"
    wording: dict[str, str] = {}  # the collector's own texts, in place of the language's
    group_text: dict[str, str] = {}  # how the page names a group
    closed: bool = False

    def check_names(self) -> None:
        check_name(self.attribute, f"the name of an attribute ({setting('attribute')})")
        for group in self.groups:
            check_name(group, "the name of a group")

    def same_draw(self, other: "Form", name_key: NameKey) -> bool:
        """Return whether both have one attribute, one list of groups and one noise."""
        return (
            name_key(self.attribute) == name_key(other.attribute)
            and set(map(name_key, self.groups)) == set(map(name_key, other.groups))
            # π given as --epsilon can differ from the same π, given directly, in its last digits.
            and math.isclose(self.keep_probability, other.keep_probability, rel_tol=1e-12)
        )

    def as_settings(self) -> str:
        noise = setting("keep_probability", self.keep_probability)
        return f"{setting('groups')} {','.join(self.groups)} {noise}"


class Link(NamedTuple):
    """Whom a token stands for."""

    form: Form
    person: bytes
    state: State


class SurveyStore:
    """Made by `open_surveys`. One thread uses it at a time."""

    def __init__(self, database: sqlite3.Connection, home: HomeFolder) -> None:
        self._sql, self._home = database.execute, home
        if not self._version():
            with self.transaction():
                if not self._version():  # no other process was first
                    for table in _TABLES:
                        self._sql(table)
                    key = seal_key(os.urandom(32), home.identity)
                    self._sql("INSERT INTO secret VALUES (?)", [key])
                    self._sql(f"PRAGMA user_version = {VERSION}")
        check_version(self._version(), VERSION, "surveys", FILE)
        (sealed,) = self._sql("SELECT sealed FROM secret").fetchone()
        self._cipher = AESGCM(open_own(sealed, home.identity).pseudonyms)

    def _version(self) -> int:
        return self._sql("PRAGMA user_version").fetchone()[0]

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Keep all of the block's changes or none. They are on disk when it ends."""
        with self._sql("BEGIN IMMEDIATE").connection:
            yield

    def forms(self) -> list[Form]:
        rows = self._sql("SELECT form FROM surveys ORDER BY rowid").fetchall()
        return [msgspec.json.decode(form, type=Form) for (form,) in rows]

    def save(self, form: Form) -> None:
        self._sql("REPLACE INTO surveys VALUES (?, ?)", [form.attribute, msgspec.json.encode(form)])

    def states(self, form: Form) -> dict[bytes, State]:
        """Return everybody who was invited."""
        query = "SELECT person, state FROM people WHERE attribute = ?"
        return dict(self._sql(query, [form.attribute]))

    def reports(self, form: Form) -> Iterator[tuple[bytes, str, int]]:
        """Yield the hash, the identifier and the report of each person who has one."""
        query = "SELECT person, sealed FROM people WHERE attribute = ? AND state = 'used'"
        for person, sealed in self._sql(query, [form.attribute]):
            row = _decrypt(self._cipher, form.attribute, person, sealed)
            yield person, row[1:].decode(), row[0]

    def add_person(self, form: Form, person: bytes, identifier: str, report: int) -> None:
        """Invite a new person, whose `report` is an earlier one or `NO_REPORT`."""
        state = "open" if report == NO_REPORT else "used"
        row = bytes([report]) + identifier.encode()
        sealed = _encrypt(self._cipher, form.attribute, person, row)
        self._sql("INSERT INTO people VALUES (?, ?, ?, ?)", [form.attribute, person, state, sealed])

    def add_link(self, form: Form, person: bytes) -> str:
        """Return a new token, of which only a digest is kept (rule SV-5)."""
        token = os.urandom(16).hex()
        self._sql("INSERT INTO links VALUES (?, ?, ?)", [_digest(token), form.attribute, person])
        return token

    def link(self, token: str) -> Link | None:
        query = (
            "SELECT form, person, state FROM links JOIN people USING (attribute, person)"
            " JOIN surveys USING (attribute) WHERE digest = ?"
        )
        for stored, person, state in self._sql(query, [_digest(token)]).fetchall():
            form = msgspec.json.decode(stored, type=Form)
            return Link(form, person, "closed" if form.closed and state == "open" else state)
        return None

    def record(self, form: Form, person: bytes, report: int) -> None:
        """Keep a person's report, unless they have one or withdrew (rule SV-6)."""
        key = [form.attribute, person]
        query = f"SELECT sealed FROM people WHERE {_PERSON} AND state = 'open'"
        for (sealed,) in self._sql(query, key).fetchall():
            row = bytes([report]) + _decrypt(self._cipher, form.attribute, person, sealed)[1:]
            sealed = _encrypt(self._cipher, form.attribute, person, row)
            change = f"UPDATE people SET state = 'used', sealed = ? WHERE {_PERSON}"
            self._sql(change, [sealed, *key])

    def receive(self, answers: Iterable[tuple[str, int]]) -> list[State]:
        """Put tokens' reports on disk together, and return the state in which each was found."""
        found: list[State] = []
        with self.transaction():
            self._home.check_in_use()  # new keys take their copy after this transaction, or before
            for token, report in answers:
                link = self.link(token)
                assert link is not None  # links are never deleted
                if link.state == "open":
                    self.record(link.form, link.person, report)
                found.append(link.state)
        return found

    def withdraw(self, form: Form, person: bytes) -> None:
        """Erase a person's identifier and report. Their hash stays, so that nobody draws again."""
        self._sql("REPLACE INTO people VALUES (?, ?, 'withdrawn', NULL)", [form.attribute, person])
        if self._sql("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:  # the log has old pages
            raise SecureFairError("Another command is reading the surveys. Wait, then run again.")


@contextmanager
def open_surveys(home: HomeFolder, *, create: bool = False) -> Iterator[SurveyStore]:
    """Yield the home's surveys. A home that has none gets no file, unless `create` is set."""
    path = home.path / FILE
    with _connected(path if create or path.exists() else None) as database:
        yield SurveyStore(database, home)


@contextmanager
def _connected(path: Path | None) -> Iterator[sqlite3.Connection]:
    try:
        if path is not None and not path.exists():
            path.touch(0o600)
        database = sqlite3.connect(
            path or ":memory:", timeout=30, isolation_level=None, check_same_thread=False
        )
        with closing(database):
            for pragma in ("journal_mode = WAL", "synchronous = FULL", "secure_delete = ON"):
                database.execute(f"PRAGMA {pragma}")
            yield database
    except (sqlite3.Error, InvalidTag) as error:
        raise SecureFairError(
            f"Could not use {path}: {str(error) or 'a reported group does not verify'}. If the "
            "disk is full, free some space and run again. If the file is damaged, restore a backup."
        ) from error


def copy_of_surveys(home: HomeFolder) -> dict[str, bytes]:
    """Return the surveys' file as it is at one instant, by name, if the home has one."""
    if not (home.path / FILE).exists():
        return {}
    with _connected(home.path / FILE) as database, database:
        database.execute("BEGIN IMMEDIATE")  # waits for the answers that are being written
        return {FILE: copy_database(home.path / FILE)}


def carry_surveys(old: HomeFolder, new: HomeFolder) -> None:
    """Copy a retired home's surveys, under a new key. Every link goes on working."""
    if not (copy := copy_of_surveys(old)):
        return
    write_bytes(new.path / FILE, copy[FILE], private=True)
    with _connected(new.path / FILE) as database:
        store, cipher = SurveyStore(database, old), AESGCM(key := os.urandom(32))
        query = "SELECT attribute, person, sealed FROM people WHERE state != 'withdrawn'"
        with store.transaction():
            database.execute("UPDATE secret SET sealed = ?", [seal_key(key, new.identity)])
            for attribute, person, sealed in database.execute(query).fetchall():
                row = _decrypt(store._cipher, attribute, person, sealed)
                resealed = [_encrypt(cipher, attribute, person, row), attribute, person]
                database.execute(f"UPDATE people SET sealed = ? WHERE {_PERSON}", resealed)


def seal_own(labels: LabelSet, own: Identity) -> bytes:
    """Seal a label set from the collector to itself."""
    out = io.BytesIO()
    seal_label_set(out, labels, own, own.card, own.card.fingerprint, serial=0)
    return out.getvalue()


def open_own(sealed: bytes, own: Identity) -> LabelSet:
    return open_labels(io.BytesIO(sealed), collector=own.card, recipient=own)[2]


def seal_key(key: bytes, own: Identity) -> bytes:
    """Seal a key as a label set of two made-up people, whose hashes are its two halves."""
    return seal_own(LabelSet("key", ["0", "1"], 1.0, key, bytes(2)), own)


def _encrypt(cipher: AESGCM, attribute: str, person: bytes, row: bytes) -> bytes:
    nonce = os.urandom(12)
    return nonce + cipher.encrypt(nonce, row, person + attribute.encode())


def _decrypt(cipher: AESGCM, attribute: str, person: bytes, sealed: bytes) -> bytes:
    return cipher.decrypt(sealed[:12], sealed[12:], person + attribute.encode())


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()
