"""The TTP's label sets, jobs and budgets in SQLite, kept in step with its transcript.

A running TTP and one that rebuilds its store use the same `Tables.apply`, so they cannot differ.
"""

import shutil
import sqlite3
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Literal, NamedTuple

import msgspec

from securefair._base.errors import PeerError, SecureFairError
from securefair._base.files import check_version, copy_database
from securefair._parties.home import HomeFolder
from securefair._parties.messages import transcript
from securefair._parties.messages.budget import Account
from securefair._parties.messages.identity import digest
from securefair._parties.messages.statements import Chain, JobKey, Labelled, Statement
from securefair._parties.messages.transcript import Ended, Event, Head, Ledger, Message, Stray
from securefair._parties.transport.answering import delete_stale
from securefair._parties.ttp.settings import FOLDER_TIMEOUT_HOURS
from securefair.core._headers import Opened, Opening, Reply, Request

# A request moves a job from "open" to "working", and the release of its reply moves it back. From
# either it may end, for good: by the insurer's note, by a rule or a limit, by a fault at the TTP,
# by the time-out, or because the TTP was restored and lacks a part of it.
Final = Literal["closed", "refused", "failed", "expired", "lost"]
LIVE = ("open", "working")

# What the insurer is told where no more is known.
REASONS: dict[Final, str] = {
    "closed": "",
    "refused": "It refused the job, and has lost the reason. Run the fit again.",
    "failed": "The job failed. Tell the TTP's operator, then run the fit again.",
    "expired": "The job passed its time-out, and was deleted. Run the fit again.",
    "lost": "It was restored from a backup, and has lost a part of this job. Run the fit again.",
}

# What each version of the store adds to the one before it.
SCHEMA = (
    (
        """CREATE TABLE label_sets (
            insurer TEXT, name TEXT, collector TEXT NOT NULL, statement BLOB NOT NULL,
            held INTEGER NOT NULL, PRIMARY KEY (insurer, name))""",
        """CREATE TABLE jobs (
            insurer TEXT, job TEXT, labels TEXT NOT NULL, state TEXT NOT NULL, reason TEXT NOT NULL,
            started INTEGER NOT NULL, expires REAL NOT NULL, PRIMARY KEY (insurer, job))""",
        """CREATE TABLE messages (
            position INTEGER PRIMARY KEY, insurer TEXT NOT NULL, job TEXT NOT NULL,
            signature TEXT NOT NULL, statement BLOB NOT NULL, sealed BLOB)""",
        "CREATE INDEX messages_by_job ON messages (insurer, job)",
        # The key is what keeps a step from being charged twice.
        """CREATE TABLE charges (
            insurer TEXT, job TEXT, step INTEGER, labels TEXT NOT NULL, numbers INTEGER NOT NULL,
            PRIMARY KEY (insurer, job, step))""",
        # Events commit with the change they describe, and move to the transcript afterwards.
        "CREATE TABLE unrecorded (position INTEGER PRIMARY KEY, event BLOB NOT NULL)",
    ),
    (
        "ALTER TABLE messages ADD COLUMN stray INTEGER NOT NULL DEFAULT 0",
        "CREATE TABLE accounts (name TEXT PRIMARY KEY, account BLOB NOT NULL)",
        # Where the transcript ended when the store last agreed with it.
        "CREATE TABLE followed (one INTEGER PRIMARY KEY, head BLOB NOT NULL)",
        "CREATE TABLE restores (time INTEGER PRIMARY KEY)",
    ),
)
FILE, VERSION = "store.sqlite", len(SCHEMA)
_CHARGE = "INSERT OR IGNORE INTO charges VALUES (?, ?, ?, ?, ?)"
_statement = msgspec.json.Decoder(Statement).decode


class JobRow(NamedTuple):
    key: JobKey
    labels: str
    state: str
    reason: str  # why it ended or waits, in words for the insurer
    started: int
    expires: float


class HeldLabels(NamedTuple):
    """A row of `label_sets`. It outlives a deletion, so that no earlier set can come back."""

    insurer: str
    name: str
    collector: str
    statement: Statement
    held: bool

    @property
    def header(self) -> Labelled:
        return self.statement.header_as(Labelled)


def label_file(home: HomeFolder, insurer: str, name: str) -> Path:
    """Return where a label set is kept. Its name is the collector's text, so it names no file."""
    return home.folder("labels") / f"{digest('label file', insurer, name)[:32]}.sfm"


class Tables:
    """The queries of one transaction. Every key of a job or a label set includes the insurer."""

    def __init__(self, connection: sqlite3.Connection, home: HomeFolder) -> None:
        self._run, self._home, self._own = connection.execute, home, home.card.fingerprint

    def record(self, event: Event, sealed: bytes | None = None) -> None:
        """Apply a new event, and queue it for the transcript.

        A refusal is kept `sealed` too, since it must outlive its job's folder.
        """
        self.apply(event, int(time.time()), sealed)
        self._run("INSERT INTO unrecorded VALUES (NULL, ?)", [msgspec.json.encode(event)])

    def apply(self, event: Event, when: int, sealed: bytes | None = None) -> None:
        """Give an event its effect, unless it has had it (rule B-6)."""
        match event:
            case Message(statement) if isinstance(header := statement.header, Labelled):
                row = header.insurer, header.name, statement.route.sender
                values = *row, msgspec.json.encode(statement)
                self._run("INSERT OR REPLACE INTO label_sets VALUES (?, ?, ?, ?, 0)", values)
                self._look_for_file(header.insurer, header.name)
            case Message(statement) | Stray(statement):
                if statement in self.statements(statement.route.key(self._own), stray=None):
                    return
                self._add_message(statement, when, sealed, stray=isinstance(event, Stray))
            case transcript.Deleted(insurer, name):
                self._look_for_file(insurer, name)
            case Ended(insurer, job, outcome):
                state: Final = outcome if outcome in REASONS else "failed"
                if (found := self._job_or_new(JobKey(insurer, job), when)).state in LIVE:
                    self.update(found.key, state=state, reason=REASONS[state])
            case transcript.Restored():
                self._run("INSERT OR IGNORE INTO restores VALUES (?)", [when])
            case transcript.Carried(released=released):
                for number, (insurer, labels, numbers) in enumerate(released):
                    self._run(_CHARGE, (insurer, "carried", number, labels, numbers))
        ledger = Ledger(self.accounts())
        before = {name: msgspec.json.encode(each) for name, each in ledger.accounts.items()}
        ledger.apply(event)
        for name, account in ledger.accounts.items():
            if (after := msgspec.json.encode(account)) != before.get(name):
                self._run("INSERT OR REPLACE INTO accounts VALUES (?, ?)", (name, after))

    def _look_for_file(self, insurer: str, name: str) -> None:
        """Whether a set is still held is a fact about its file."""
        values = label_file(self._home, insurer, name).exists(), insurer, name
        self._run("UPDATE label_sets SET held = ? WHERE insurer = ? AND name = ?", values)

    def _add_message(
        self, statement: Statement, when: int, sealed: bytes | None, *, stray: bool
    ) -> None:
        key, header = statement.route.key(self._own), statement.header
        job, expires = self._job_or_new(key, when), when + 3600 * FOLDER_TIMEOUT_HOURS
        values = (*key, statement.signature, msgspec.json.encode(statement), sealed, stray)
        self._run("INSERT INTO messages VALUES (NULL, ?, ?, ?, ?, ?, ?)", values)
        if isinstance(header, Opening):  # one that names no set means the only one that is held
            rows = self.held_sets(key.insurer) or self.label_sets(key.insurer)[-1:]
            self.update(key, labels=header.labels or (rows[0].name if rows else ""))
        if isinstance(header, Request) and not stray and job.state == "open":
            self.update(key, state="working", expires=expires)
        elif isinstance(header, Reply):
            self._run(_CHARGE, (*key, statement.route.step, job.labels, header.released))
            if job.state == "working":
                self.update(key, state="open", reason="", expires=expires)

    def _job_or_new(self, key: JobKey, when: int) -> JobRow:
        """A job's name is never free again, so its opening cannot be replayed."""
        if (job := self.job(key)) is None:
            job = JobRow(key, "", "open", "", when, 0)
            self._run("INSERT INTO jobs VALUES (?, ?, ?, ?, ?, ?, ?)", (*key, *job[1:]))
        return job

    def end(self, key: JobKey, state: Final, reason: str = "") -> bool:
        """End a job, unless it has ended. Return whether it did."""
        if (job := self.job(key)) is not None and job.state not in LIVE:
            return False
        self.record(Ended(*key, state))
        self.update(key, reason=reason or REASONS[state])
        return True

    def update(self, key: JobKey, **changes: str | float) -> None:
        """Set some columns of a job. Only an event sets its state."""
        columns = ", ".join(f"{column} = ?" for column in changes)
        query = f"UPDATE jobs SET {columns} WHERE insurer = ? AND job = ?"
        self._run(query, (*changes.values(), *key))

    def label_sets(self, insurer: str | None = None) -> list[HeldLabels]:
        """Return one insurer's label sets, or everybody's, with those that were deleted."""
        query = "SELECT * FROM label_sets WHERE insurer = coalesce(?, insurer) ORDER BY name"
        return [
            HeldLabels(owner, name, collector, _statement(statement), bool(held))
            for owner, name, collector, statement, held in self._run(query, [insurer])
        ]

    def held_sets(self, insurer: str | None = None) -> list[HeldLabels]:
        return [row for row in self.label_sets(insurer) if row.held]

    def names_in(self, key: JobKey, labels: str) -> list[str]:
        """Return the sets that a job means by `labels`. Its opening settles that for good.

        Until then it is a list at commas, unless one set has that very name (rule B-9).
        """
        if "," not in labels:
            return [labels]
        if (opened := self.opened(key)) is not None:
            return [each.name for each in opened.attributes or ()] or [labels]
        if labels in [row.name for row in self.label_sets(key.insurer)]:
            return [labels]
        return [name.strip() for name in labels.split(",")]

    def job(self, key: JobKey) -> JobRow | None:
        row = self._run("SELECT * FROM jobs WHERE insurer = ? AND job = ?", key).fetchone()
        return None if row is None else JobRow(key, *row[2:])

    def jobs(self, *, live: bool) -> list[JobRow]:
        """Return the jobs that have not ended, or else all of them, oldest first."""
        query = "SELECT * FROM jobs WHERE NOT ? OR state IN (?, ?) ORDER BY rowid"
        return [JobRow(JobKey(*row[:2]), *row[2:]) for row in self._run(query, (live, *LIVE))]

    def statements(self, key: JobKey, *, stray: bool | None = False) -> list[Statement]:
        """Return a job's messages in order: those of its chain, its strays, or with None both."""
        query = (
            "SELECT statement FROM messages WHERE insurer = ? AND job = ? "
            "AND stray = coalesce(?, stray) ORDER BY position"
        )
        return [_statement(statement) for (statement,) in self._run(query, (*key, stray))]

    def chain(self, key: JobKey) -> Chain:
        return Chain(key.job, insurer=key.insurer, ttp=self._own, statements=self.statements(key))

    def opened(self, key: JobKey) -> Opened | None:
        found = (statement.header for statement in self.statements(key))
        return next((header for header in found if isinstance(header, Opened)), None)

    def refusal_of(self, key: JobKey, request: Statement) -> bytes | None:
        """Return the sealed refusal of a request, if one is kept."""
        query = "SELECT statement, sealed FROM messages WHERE insurer = ? AND job = ?"
        for statement, sealed in self._run(query, key).fetchall():
            if sealed and _statement(statement).route.previous == request.digest:
                return sealed
        return None

    def released(self) -> Counter[tuple[str, str]]:
        """Return the numbers that each insurer's label sets have released, alone or crossed."""
        query = (  # only a name with a comma needs its job to be looked at
            "SELECT insurer, job, labels, sum(numbers) FROM charges "
            "GROUP BY insurer, labels, CASE WHEN instr(labels, ',') THEN job END"
        )
        released: Counter[tuple[str, str]] = Counter()
        for insurer, job, labels, numbers in self._run(query).fetchall():
            for name in self.names_in(JobKey(insurer, job), labels):
                released[insurer, name] += numbers
        return released

    def released_in(self, key: JobKey) -> int:
        query = "SELECT coalesce(sum(numbers), 0) FROM charges WHERE insurer = ? AND job = ?"
        return self._run(query, key).fetchone()[0]

    def accounts(self) -> dict[str, Account]:
        rows = self._run("SELECT name, account FROM accounts ORDER BY rowid")
        return {name: msgspec.json.decode(account, type=Account) for name, account in rows}

    def account_of(self, labels: HeldLabels) -> Account | None:
        budget = labels.header.budget
        return None if budget is None else self.accounts()[budget.account]

    def last_restore(self) -> int:
        return self._run("SELECT coalesce(max(time), 0) FROM restores").fetchone()[0]

    def write_out(self) -> None:
        """Move the queued events to the transcript."""
        for position, event in self._run("SELECT * FROM unrecorded ORDER BY position").fetchall():
            self._run("DELETE FROM unrecorded WHERE position = ?", [position])
            self.follow(self._home.record(msgspec.json.decode(event, type=Event)))

    def catch_up(self) -> None:
        """Apply the transcript's entries that the store has not seen (rule B-6)."""
        row = self._run("SELECT head FROM followed").fetchone()
        start = Head() if row is None else msgspec.json.decode(row[0], type=Head)
        dequeue = "DELETE FROM unrecorded WHERE event = ?"
        try:
            for entry, head in self._home.transcript.entries_after(start):
                # An event that a crash left in the queue has had its effect.
                if not self._run(dequeue, [msgspec.json.encode(entry.event)]).rowcount:
                    self.apply(entry.event, entry.time)
                self.follow(head)
        except (PeerError, FileNotFoundError) as error:
            raise SecureFairError(
                f"The transcript in {self._home.path} is damaged, or older than the job store: "
                f"{error}. Nothing is answered, since budgets rest on it. Put the newest one back; "
                "or, if this is the newest that there is, run `securefair restore --record`."
            ) from error

    def follow(self, head: Head) -> None:
        """Note the end of the part of the transcript that the store reflects."""
        self._run("INSERT OR REPLACE INTO followed VALUES (1, ?)", [msgspec.json.encode(head)])


class Store:
    """The store in a TTP's home. Threads and processes may share it."""

    def __init__(self, home: HomeFolder) -> None:
        self._home, self._path = home, home.path / FILE

    @contextmanager
    def transaction(self) -> Iterator[Tables]:
        """Run the block alone, and keep all of its changes or none."""
        with self._begun() as tables:
            tables.catch_up()
            yield tables

    @contextmanager
    def recorded(self) -> Iterator[Tables]:
        """Run a transaction, then bring the transcript up to date before anything is sent."""
        with self.transaction() as tables:
            self._home.check_in_use()
            yield tables
        with self.transaction() as tables:
            tables.write_out()

    @contextmanager
    def frozen(self) -> Iterator[bytes]:
        """Yield a copy of the file. No job and no label set changes until the block ends."""
        with self.transaction():  # the copy has only what is committed
            pass
        with self._begun():
            yield copy_database(self._path)

    @contextmanager
    def rewound(self) -> Iterator[Tables]:
        """Run a transaction that accepts an older transcript, and has the next read all of it."""
        with self._begun() as tables:
            tables.follow(Head())
            yield tables

    def job_folder(self, key: JobKey) -> Path:
        """Return the folder with a job's latest messages and the engine's state."""
        return self._home.path / "jobs" / f"{key.insurer[:32]}-{key.job}"

    def clear_ended(self) -> None:
        """Delete the files of every job that has ended (rule M-13)."""
        with self.transaction() as tables:  # so that no job starts between the two lists
            live = {self.job_folder(job.key) for job in tables.jobs(live=True)}
            ended = set(self._home.folder("jobs").iterdir()) - live
        for folder in ended:
            shutil.rmtree(folder, ignore_errors=True)
        delete_stale(self._home.folder("incoming"))

    @contextmanager
    def _begun(self) -> Iterator[Tables]:
        try:
            with closing(sqlite3.connect(self._path, timeout=60, isolation_level=None)) as opened:
                opened.execute("BEGIN IMMEDIATE")
                self._migrate(opened)
                yield Tables(opened, self._home)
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
