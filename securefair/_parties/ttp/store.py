"""The TTP's label sets, jobs and budgets on disk, kept in step with its transcript."""

import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Literal

from securefair._base.errors import PeerError, SecureFairError
from securefair._base.files import check_version, copy_database
from securefair._parties.home import HomeFolder, entries_after
from securefair._parties.messages.identity import Identity, digest
from securefair._parties.messages.statements import JobKey, Labelled, Statement
from securefair._parties.messages.transcript import (
    Carried,
    Deleted,
    Ended,
    Entry,
    Head,
    Message,
    Restored,
    Stray,
)
from securefair._parties.transport.carrier import clear_stale_uploads
from securefair._parties.ttp.settings import FOLDER_TIMEOUT_HOURS
from securefair._parties.ttp.tables import REASONS, SCHEMA, Final, HeldLabels, Tables
from securefair.core._headers import Opening, Reply, Request

FILE = "store.sqlite"
VERSION = len(SCHEMA)


class Store:
    """The store in a TTP's home. Threads and processes may share it."""

    def __init__(self, home: HomeFolder) -> None:
        self._home, self._path = home, home.path / FILE

    @contextmanager
    def transaction(self) -> Iterator[Tables]:
        """Run the block alone, and keep all of its changes or none."""
        with self._connection() as connection:
            catch_up(self._home, Tables(connection, replaying=True))
            yield Tables(connection)

    @contextmanager
    def recorded(self, identity: Identity) -> Iterator[Tables]:
        """Run a transaction, then bring the transcript up to date before anything is sent."""
        with self.transaction() as tables:
            self._home.check_in_use()
            yield tables
        with self.transaction() as tables:
            for event in tables.take_unrecorded():
                tables.follow(self._home.record(identity, event))

    @contextmanager
    def frozen(self) -> Iterator[bytes]:
        """Yield a copy of the file. No job and no label set changes until the block ends."""
        with self.transaction():  # the copy has only what is committed
            pass
        with self._connection():
            yield copy_database(self._path)

    @contextmanager
    def rewound(self) -> Iterator[Tables]:
        """Run a transaction that accepts an older transcript, and has the next read all of it."""
        with self._connection() as connection:
            tables = Tables(connection)
            tables.follow(Head())
            yield tables

    @contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self._path, timeout=60, isolation_level=None)) as opened:
                opened.execute("BEGIN IMMEDIATE")
                self._migrate(opened)
                yield opened
                opened.execute("COMMIT")
        except sqlite3.DatabaseError as error:
            raise SecureFairError(
                f"Could not use {self._path}: {error}. Check the free space and the permissions. "
                "If the file is damaged, move it away: it is then rebuilt from the transcript."
            ) from error

    def _migrate(self, connection: sqlite3.Connection) -> None:
        version = connection.execute("PRAGMA user_version").fetchone()[0]
        check_version(version or VERSION, VERSION, "job store", self._path)
        if version < VERSION:
            for statement in (each for added in SCHEMA[version:] for each in added):
                connection.execute(statement)
            connection.execute(f"PRAGMA user_version = {VERSION}")
            self._path.chmod(0o600)


# Brings a store that is lost, or older than the transcript, up to date from it (rule B-6).


def catch_up(home: HomeFolder, tables: Tables) -> None:
    """Apply the transcript's entries that the store has not seen. Any may be there already."""
    start = head = tables.followed()
    try:
        for entry, head in entries_after(home.path, home.card, start):  # noqa: B007
            if not tables.was_queued(entry.event):
                _apply(home, tables, entry)
    except (PeerError, FileNotFoundError) as error:
        raise SecureFairError(
            f"The transcript in {home.path} is damaged, or older than the job store: {error}. "
            "Nothing is answered, since budgets rest on it. Put the newest transcript back; or, "
            "if this is the newest that there is, run `securefair restore --record`."
        ) from error
    if head != start:
        tables.follow(head)


def _apply(home: HomeFolder, tables: Tables, entry: Entry) -> None:
    event = entry.event
    if isinstance(event, Message) and isinstance(header := event.statement.header, Labelled):
        # Whether a set is still held is a fact about its file.
        held = label_file(home, header.insurer, header.name).exists()
        sender = event.statement.route.sender
        tables.put_label_set(HeldLabels(header.insurer, header.name, sender, event.statement, held))
        tables.note(event)
    elif isinstance(event, Message | Stray):
        add_to_job(home, tables, event.statement, entry.time, stray=isinstance(event, Stray))
    elif isinstance(event, Deleted):
        if (row := tables.label_set(event.insurer, event.labels)) is not None:
            tables.put_label_set(row._replace(held=label_file(home, *row[:2]).exists()))
    elif isinstance(event, Ended):
        state: Final = event.outcome if event.outcome in REASONS else "failed"
        key = JobKey(event.insurer, event.job)
        if tables.job(key) is None:
            tables.add_job(key, entry.time)
        tables.end(key, state)
    elif isinstance(event, Restored):
        tables.note(event)
        tables.add_restore(entry.time)
    elif isinstance(event, Carried):
        tables.note(event)
        for number, (insurer, labels, numbers) in enumerate(event.released):
            tables.charge(JobKey(insurer, "carried"), number, labels, numbers)


def add_to_job(
    home: HomeFolder, tables: Tables, statement: Statement, time: int, *, stray: bool
) -> None:
    """Give a job's message its effect on the store, unless it has had it."""
    route, header = statement.route, statement.header
    own = route.sender == home.card.fingerprint
    key = JobKey(route.recipient if own else route.sender, route.job)
    if statement in tables.statements(key, stray=None):
        return
    job = tables.job(key) or tables.add_job(key, time)
    tables.add_message(key, statement, stray=stray)
    expires = time + 3600 * FOLDER_TIMEOUT_HOURS
    if isinstance(header, Opening):
        tables.update(key, labels=header.labels or _only_set(tables, key.insurer))
    if isinstance(header, Request) and not stray:
        tables.move(key, "request", expires=expires)
    elif isinstance(header, Reply):
        tables.charge(key, route.step, job.labels, header.released)
        tables.move(key, "reply", expires=expires)


def _only_set(tables: Tables, insurer: str) -> str:
    """Return the set that an opening without a name used: the only one that was held then."""
    rows = tables.label_sets(insurer)
    return next((row.name for row in rows if row.held), rows[-1].name if rows else "")


# Where a TTP keeps label sets and ciphertexts, and their removal.


def label_file(home: HomeFolder, insurer: str, name: str) -> Path:
    """Return where a label set is kept. Its name is the collector's text, so it names no file."""
    return home.folder("labels") / f"{digest('label file', insurer, name)[:32]}.sfm"


def job_folder(home: HomeFolder, key: JobKey) -> Path:
    """Return the folder with a job's latest messages and the engine's state."""
    return home.path / "jobs" / f"{key.insurer[:32]}-{key.job}"


def message_file(
    home: HomeFolder, key: JobKey, step: int, kind: Literal["request", "reply"]
) -> Path:
    """Return where a step's request or reply is kept."""
    return job_folder(home, key) / f"{step:04}-{kind}.sfm"


def clear_ended(home: HomeFolder, store: Store) -> None:
    """Delete the files of every job that has ended (rule M-13)."""
    with store.transaction() as tables:  # so that no job starts between the two lists
        live = {job_folder(home, job.key) for job in tables.jobs(live=True)}
        ended = set(home.folder("jobs").iterdir()) - live
    for folder in ended:
        shutil.rmtree(folder, ignore_errors=True)
    clear_stale_uploads(home)
