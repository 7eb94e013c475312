"""The tables of the TTP's store: a job's states, and the queries of one transaction."""

import sqlite3
import time
from typing import Literal, NamedTuple

import msgspec

from securefair._parties.messages.budget import Account
from securefair._parties.messages.statements import JobKey, Labelled, Statement
from securefair._parties.messages.transcript import Ended, Event, Head, Ledger, Message, Stray

# "open": the insurer's turn. "working": a request awaits its reply.
Live = Literal["open", "working"]
Final = Literal["closed", "refused", "failed", "expired", "lost"]
State = Live | Final
# A request is taken in, its reply is released, or the job ends in the way that is named.
Move = Literal["request", "reply"] | Final

_ENDINGS: dict[Move, State] = {
    "closed": "closed",  # by the insurer's note
    "refused": "refused",  # by a rule or a limit
    "failed": "failed",  # by a fault at the TTP
    "expired": "expired",  # by the time-out
    "lost": "lost",  # the TTP was restored, and lacks a part of the job
}
TRANSITIONS: dict[State, dict[Move, State]] = {
    "open": {"request": "working", **_ENDINGS},
    "working": {"reply": "open", **_ENDINGS},
}
LIVE = tuple(TRANSITIONS)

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


class JobRow(NamedTuple):
    """A row of `jobs`."""

    key: JobKey
    labels: str
    state: State
    reason: str  # why it ended, in words for the insurer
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
        """What the collector signed."""
        header = self.statement.header
        assert isinstance(header, Labelled)
        return header


class Tables:
    """The queries of one transaction. Every key of a job or a label set includes the insurer."""

    def __init__(self, connection: sqlite3.Connection, *, replaying: bool = False) -> None:
        self._run, self._replaying = connection.execute, replaying

    def label_sets(self, insurer: str | None = None) -> list[HeldLabels]:
        """Return one insurer's label sets, or everybody's."""
        query = "SELECT * FROM label_sets WHERE insurer = coalesce(?, insurer) ORDER BY name"
        return [
            HeldLabels(owner, name, collector, _statement(statement), bool(held))
            for owner, name, collector, statement, held in self._run(query, [insurer])
        ]

    def label_set(self, insurer: str, name: str) -> HeldLabels | None:
        """Return the last set of this name, even if it was deleted."""
        return next((row for row in self.label_sets(insurer) if row.name == name), None)

    def names_in(self, insurer: str, labels: str) -> list[str]:
        """Return the sets that a job names: a list at commas, unless one set has that very name."""
        if "," not in labels or self.label_set(insurer, labels) is not None:
            return [labels]
        return [name.strip() for name in labels.split(",")]

    def put_label_set(self, row: HeldLabels) -> None:
        """Add or replace a label set."""
        values = (*row[:3], msgspec.json.encode(row.statement), row.held)
        self._run("INSERT OR REPLACE INTO label_sets VALUES (?, ?, ?, ?, ?)", values)

    def job(self, key: JobKey) -> JobRow | None:
        """Return a job, if this insurer has one of that name."""
        row = self._run("SELECT * FROM jobs WHERE insurer = ? AND job = ?", key).fetchone()
        return None if row is None else JobRow(key, *row[2:])

    def jobs(self, *, live: bool) -> list[JobRow]:
        """Return the jobs that have not ended, or else all of them, oldest first."""
        query = "SELECT * FROM jobs WHERE NOT ? OR state IN (?, ?) ORDER BY rowid"
        return [JobRow(JobKey(*row[:2]), *row[2:]) for row in self._run(query, (live, *LIVE))]

    def add_job(self, key: JobKey, started: int | None = None) -> JobRow:
        """Start a job. Its name is never free again, so its opening cannot be replayed."""
        job = JobRow(key, "", "open", "", started or int(time.time()), 0)
        self._run("INSERT INTO jobs VALUES (?, ?, ?, ?, ?, ?, ?)", (*key, *job[1:]))
        return job

    def move(self, key: JobKey, move: Move, **changes: str | float) -> bool:
        """Make a move if the job's state allows it, and return whether it did."""
        job = self.job(key)
        state = None if job is None else TRANSITIONS.get(job.state, {}).get(move)
        if state is not None:
            self.update(key, state=state, **changes)
        return state is not None

    def update(self, key: JobKey, **changes: str | float) -> None:
        """Set some columns of a job. Only `move` sets its state."""
        columns = ", ".join(f"{column} = ?" for column in changes)
        query = f"UPDATE jobs SET {columns} WHERE insurer = ? AND job = ?"
        self._run(query, (*changes.values(), *key))

    def end(self, key: JobKey, state: Final, reason: str | None = None) -> bool:
        """End a job, unless it has ended. Return whether it did."""
        if ended := self.move(key, state, reason=reason or REASONS[state]):
            self.note(Ended(*key, state))
        return ended

    def statements(self, key: JobKey, *, stray: bool | None = False) -> list[Statement]:
        """Return a job's messages in order: those of its chain, its strays, or with None both."""
        query = (
            "SELECT statement FROM messages WHERE insurer = ? AND job = ? "
            "AND stray = coalesce(?, stray) ORDER BY position"
        )
        return [_statement(statement) for (statement,) in self._run(query, (*key, stray))]

    def add_message(
        self, key: JobKey, statement: Statement, sealed: bytes | None = None, *, stray: bool = False
    ) -> None:
        """Add a message. Only a refusal is kept whole, since it must outlive its job's folder."""
        values = (*key, statement.signature, msgspec.json.encode(statement), sealed, stray)
        self._run("INSERT INTO messages VALUES (NULL, ?, ?, ?, ?, ?, ?)", values)
        self.note(Stray(statement) if stray else Message(statement))

    def refusal_of(self, key: JobKey, request: Statement) -> bytes | None:
        """Return the sealed refusal of a request, if one is kept."""
        query = (
            "SELECT statement, sealed FROM messages "
            "WHERE insurer = ? AND job = ? AND sealed IS NOT NULL"
        )
        for statement, sealed in self._run(query, key).fetchall():
            if _statement(statement).route.previous == request.digest:
                return sealed
        return None

    def charge(self, key: JobKey, step: int, labels: str, numbers: int) -> None:
        """Count a step's numbers against its label set."""
        query = "INSERT OR IGNORE INTO charges VALUES (?, ?, ?, ?, ?)"
        self._run(query, (*key, step, labels, numbers))

    def released(self, insurer: str, name: str) -> int:
        """Return the numbers that a label set has released, alone or crossed with others."""
        query = "SELECT labels, sum(numbers) FROM charges WHERE insurer = ? GROUP BY labels"
        rows = self._run(query, [insurer]).fetchall()
        return sum(numbers for labels, numbers in rows if name in self.names_in(insurer, labels))

    def released_in(self, key: JobKey) -> int:
        """Return the numbers that a job has released."""
        query = "SELECT coalesce(sum(numbers), 0) FROM charges WHERE insurer = ? AND job = ?"
        return self._run(query, key).fetchone()[0]

    def released_by_set(self) -> list[tuple[str, str, int]]:
        """Return each insurer and name of a label set, with the numbers that it has released."""
        query = "SELECT insurer, labels, sum(numbers) FROM charges GROUP BY insurer, labels"
        return self._run(query).fetchall()

    def accounts(self) -> dict[str, Account]:
        """Return every budget's account, by name."""
        rows = self._run("SELECT name, account FROM accounts ORDER BY rowid")
        return {name: msgspec.json.decode(account, type=Account) for name, account in rows}

    def note(self, event: Event) -> None:
        """Let an event take its effect on the budgets, and queue it for the transcript."""
        ledger = Ledger(self.accounts())
        before = {name: msgspec.json.encode(each) for name, each in ledger.accounts.items()}
        ledger.apply(event)
        for name, account in ledger.accounts.items():
            if (after := msgspec.json.encode(account)) != before.get(name):
                self._run("INSERT OR REPLACE INTO accounts VALUES (?, ?)", (name, after))
        if not self._replaying:
            self._run("INSERT INTO unrecorded VALUES (NULL, ?)", [msgspec.json.encode(event)])

    def take_unrecorded(self) -> list[Event]:
        """Empty the queue of events."""
        rows = self._run("SELECT event FROM unrecorded ORDER BY position").fetchall()
        if rows:
            self._run("DELETE FROM unrecorded")
        return [msgspec.json.decode(event, type=Event) for (event,) in rows]

    def was_queued(self, event: Event) -> bool:
        """Drop an event that the transcript has from the queue, and return if it was there."""
        query = "DELETE FROM unrecorded WHERE event = ?"
        return bool(self._run(query, [msgspec.json.encode(event)]).rowcount)

    def add_restore(self, time: int) -> None:
        """Record when the home was restored."""
        self._run("INSERT OR IGNORE INTO restores VALUES (?)", [time])

    def last_restore(self) -> int:
        """Return when the home was last restored, or 0."""
        return self._run("SELECT coalesce(max(time), 0) FROM restores").fetchone()[0]

    def followed(self) -> Head:
        """Return the end of the part of the transcript that the store reflects."""
        row = self._run("SELECT head FROM followed").fetchone()
        return Head() if row is None else msgspec.json.decode(row[0], type=Head)

    def follow(self, head: Head) -> None:
        """Record that the store reflects the transcript up to `head`."""
        self._run("INSERT OR REPLACE INTO followed VALUES (1, ?)", [msgspec.json.encode(head)])


def _statement(stored: bytes) -> Statement:
    return msgspec.json.decode(stored, type=Statement)
