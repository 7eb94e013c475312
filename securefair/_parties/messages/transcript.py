"""A transcript, which is a hash chain of signed events, and the budgets that follow from it."""

import mmap
import os
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, BinaryIO, TypeVar

import msgspec

from securefair._base.errors import PeerError, SecureFairError, warn
from securefair._base.files import check_version, locked, read_bytes, write_bytes
from securefair._parties.messages.budget import Account
from securefair._parties.messages.identity import (
    NOTHING,
    Card,
    Hex16,
    Hex32,
    Hex64,
    Identity,
    digest,
)
from securefair._parties.messages.statements import Labelled, Statement, explained, spendings_in
from securefair.core._headers import Opened, Opening, Tagged

VERSION = 2
LINES, HEAD = "transcript.jsonl", "transcript.head"
# Every line that a ledger needs holds one of these, so a long transcript can be skimmed.
_LEDGER_MARKS = (b'"card":', b"budget", b"labelled", b'"kind":"carried"')


class Created(Tagged, frozen=True, tag="created"):
    """The first event: whose transcript this is."""

    card: Card


class Trusted(Tagged, frozen=True, tag="trusted"):
    """A peer is trusted from here on."""

    card: Card


class Distrusted(Tagged, frozen=True, tag="distrusted"):
    """A peer is trusted no more."""

    fingerprint: Hex32


class Message(Tagged, frozen=True, tag="message"):
    """A message was sent, or received and accepted."""

    statement: Statement


class Ended(Tagged, frozen=True, tag="ended"):
    """How a job ended, in the words of this party alone."""

    insurer: Hex32
    job: Hex16
    outcome: str


class Deleted(Tagged, frozen=True, tag="deleted"):
    """The TTP deleted a label set."""

    insurer: Hex32
    labels: str


class Stray(Tagged, frozen=True, tag="stray"):
    """A message that its job's chain has no place for, since a restore lost what came before."""

    statement: Statement


class Restored(Tagged, frozen=True, tag="restored"):
    """The home came from a backup, and may lack what happened between `since` and now."""

    since: int
    # Of label sets that were sealed for this TTP since then.
    budgets: list[Statement] = msgspec.field(default_factory=list)


class Carried(Tagged, frozen=True, tag="carried"):
    """What a home with new keys takes over from the one that it replaces."""

    head: Hex32  # the end of that home's transcript
    cards: list[Card]
    accounts: list[Account]
    released: list[tuple[Hex32, str, int]]  # by insurer and label set


Event = Created | Trusted | Distrusted | Message | Ended | Deleted | Stray | Restored | Carried


class Entry(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """One line."""

    version: int
    number: int
    previous: Hex32
    time: int
    event: Event


class Head(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Where a transcript ends. It is kept beside the lines, so that a cut shows."""

    version: int = 1
    entries: Annotated[int, msgspec.Meta(ge=0)] = 0
    size: Annotated[int, msgspec.Meta(ge=0)] = 0
    last: Hex32 = NOTHING

    def after(self, line: bytes) -> "Head":
        """Return the head once `line` is added."""
        return Head(self.version, self.entries + 1, self.size + len(line), digest("line", line))


class _Line(msgspec.Struct, frozen=True):
    signed: msgspec.Raw
    signature: Hex64


class _Versioned(msgspec.Struct):
    version: int


T = TypeVar("T", Entry, Head)


def sign_line(content: Entry | Head, owner: Identity) -> bytes:
    """Return an entry or a head as one signed line of JSON (rule M-19)."""
    signed = msgspec.json.encode(content)
    signature = owner.sign(digest(type(content).__name__.lower(), signed))
    return msgspec.json.encode(_Line(msgspec.Raw(signed), signature)) + b"\n"


def read_line(line: bytes, schema: type[T], owner: Card | None) -> T:
    """Check a line to the byte. With no `owner` it is only parsed, and nothing is verified."""
    try:
        outer = msgspec.json.decode(line, type=_Line)
        signed = bytes(outer.signed)
        if owner is not None:
            sound = owner.signed(digest(schema.__name__.lower(), signed), outer.signature)
            if not sound or line != msgspec.json.encode(outer) + b"\n":
                raise PeerError(f"it is not as {owner.name} signed it")
        version = msgspec.json.decode(signed, type=_Versioned).version
        check_version(version, VERSION, "transcript", "The transcript")
        return msgspec.json.decode(signed, type=schema)
    except (msgspec.MsgspecError, UnicodeError, RecursionError) as error:
        raise PeerError("it is damaged") from error


def read_entries(lines: Iterable[bytes], owner: Card, start: Head) -> Iterator[tuple[Entry, Head]]:
    """Check the lines that follow `start`. Yield each entry, and the head after it."""
    head = start
    for line in lines:
        with explained(f"line {head.entries + 1}: "):
            entry = read_line(line, Entry, owner)
            if (entry.number, entry.previous) != (head.entries + 1, head.last):
                raise PeerError("lines before it were removed, added or reordered")
        head = head.after(line)
        yield entry, head


class Transcript:
    """A transcript on disk: the lines, and the signed head that says where they end."""

    def __init__(self, folder: Path, owner: Card) -> None:
        self._folder, self._owner = folder, owner
        self._lines, self._head = folder / LINES, folder / HEAD

    def head(self) -> Head:
        """Return where the transcript ends. Lines before that point never change."""
        return read_line(self._head.read_bytes(), Head, self._owner)

    def begin(self, owner: Identity) -> None:
        self._replace(b"", Head(), owner)
        self.append(Created(owner.card), owner)

    def append(self, event: Event, owner: Identity) -> Head:
        """Add an event, and return the new head. A message is added once, however often offered."""
        busy = f"Another process keeps {self._lines} locked. Stop it, then run again."
        with (
            self._failing("cannot be continued"),
            locked(self._folder / ".append.lock", patience=60, busy=busy),
            self._lines.open("r+b", buffering=0) as lines,
        ):
            stored = self.head()
            head = self._recover(lines, stored)
            if not (isinstance(event, Message | Stray) and self.holds(event.statement)):
                # The oldest format that has this kind of event lets older releases read on.
                version = 2 if isinstance(event, Stray | Restored | Carried) else 1
                entry = Entry(version, head.entries + 1, head.last, int(time.time()), event)
                head = _write_line(lines, head, sign_line(entry, owner))
            if head != stored:
                write_bytes(self._head, sign_line(head, owner), private=True)
            return head

    def _recover(self, lines: BinaryIO, head: Head) -> Head:
        """Adopt a whole line that a crash left beyond the head, and drop a torn one."""
        if lines.seek(0, os.SEEK_END) < head.size:
            raise PeerError("lines were removed from it")
        lines.seek(head.size)
        whole = [line for line in lines.read().splitlines(keepends=True) if line.endswith(b"\n")]
        head = [head, *(after for _, after in read_entries(whole, self._owner, head))][-1]
        lines.truncate(head.size)
        return head

    def holds(self, message: Statement) -> bool:
        """Return whether a message was ever sent or accepted."""
        with (
            self._lines.open("rb") as lines,
            mmap.mmap(lines.fileno(), 0, access=mmap.ACCESS_READ) as content,
        ):
            return content.rfind(f'"signature":"{message.signature}"'.encode()) >= 0

    def count(self) -> int:
        """Return a number that grows with every event."""
        with self._lines.open("rb") as lines:
            return sum(1 for _ in lines)

    def entries_after(self, start: Head) -> Iterator[tuple[Entry, Head]]:
        """Verify and yield the entries from `start` to the head, each with the head after it."""
        end = self.head()
        with self._lines.open("rb") as lines:
            forked = end.size == start.size and end.last != start.last
            if forked or lines.seek(0, os.SEEK_END) < max(start.size, end.size):
                raise PeerError("lines were removed from it")
            lines.seek(start.size)
            added = lines.read(max(end.size - start.size, 0))
        yield from read_entries(added.splitlines(keepends=True), self._owner, start)

    def ledger(self) -> "Ledger":
        """Return the budgets by this transcript. Only the lines that bear on them are verified."""
        ledger = Ledger()
        with (
            self._failing("cannot be read, and budgets rest on it"),
            self._lines.open("rb") as lines,
        ):
            for line in lines:
                if line.endswith(b"\n") and any(mark in line for mark in _LEDGER_MARKS):
                    ledger.apply(read_line(line, Entry, self._owner).event)
        return ledger

    def cut_to_sound(self, owner: Identity) -> list[Event]:
        """End a damaged transcript at its last line in sequence, and keep a copy of it as it was.

        Return the events of the later lines that still bear the owner's signature.
        """
        data, head, later = read_bytes(self._lines), Head(), []
        lines = data.splitlines(keepends=True)
        with suppress(PeerError):
            for _, head in read_entries(lines, owner.card, Head()):  # noqa: B007
                pass
        for line in lines[head.entries :]:
            with suppress(PeerError):
                later.append(read_line(line.rstrip() + b"\n", Entry, owner.card).event)
        kept = Path(tempfile.mkdtemp(prefix="damaged-", dir=self._folder))
        for path in filter(Path.exists, (self._lines, self._head)):
            write_bytes(kept / path.name, read_bytes(path), private=True)
        if head.entries:
            self._replace(data[: head.size], head, owner)
        else:
            self.begin(owner)
        warn(f"The transcript was damaged after line {head.entries}. {kept} has it as it was.")
        return later

    def _replace(self, lines: bytes, head: Head, owner: Identity) -> None:
        write_bytes(self._lines, lines, private=True)
        write_bytes(self._head, sign_line(head, owner), private=True)

    @contextmanager
    def _failing(self, how: str) -> Iterator[None]:
        try:
            yield
        except (PeerError, FileNotFoundError) as error:
            raise SecureFairError(
                f"The transcript in {self._folder} {how}: {error}. Run `securefair audit`, and "
                f"restore {LINES} and {HEAD} from a backup; or run `securefair restore --record`."
            ) from error


def _write_line(lines: BinaryIO, head: Head, line: bytes) -> Head:
    try:
        lines.seek(head.size)
        written = 0
        while written < len(line):
            written += lines.write(line[written:])
        os.fsync(lines.fileno())
    except BaseException:
        lines.truncate(head.size)
        raise
    return head.after(line)


@dataclass
class Ledger:
    """The budgets that follow from a transcript. Every party, and the audit, works them out so."""

    accounts: dict[str, Account] = field(default_factory=dict)  # by name
    cards: dict[str, Card] = field(default_factory=dict)  # all that were ever trusted
    exact: list[Labelled] = field(default_factory=list)  # the label sets without a budget

    def apply(self, event: Event) -> None:
        if isinstance(event, Created | Trusted):
            self.cards[event.card.fingerprint] = event.card
        elif isinstance(event, Carried):
            self.cards |= {card.fingerprint: card for card in event.cards}
            for account in event.accounts:
                self.accounts.setdefault(account.name, msgspec.structs.replace(account))
        elif isinstance(event, Restored):
            for statement in event.budgets:
                self._read(statement)
        elif isinstance(event, Message | Stray):
            self._read(event.statement)

    def _read(self, statement: Statement) -> None:
        header, route = statement.header, statement.route
        if isinstance(header, Labelled) and header.budget is None:
            self.exact.append(header)
        elif isinstance(header, Labelled) and header.budget is not None:
            account = self._account(header.budget.account)
            account.grant(header.budget, route.recipient)
            account.collector = route.sender
            account.insurers = list(dict.fromkeys([*account.insurers, header.insurer]))
            account.labels = list(dict.fromkeys([*account.labels, header.name]))
        elif isinstance(header, Opening):
            for name, spent in (header.spent or {}).items():
                own = self.accounts.get(name)
                if own is not None and route.sender in own.insurers:  # rule B-7
                    own.stated = max(own.stated, spent)
        elif isinstance(header, Opened):
            for spending in spendings_in(header):
                if spending.account is not None:
                    self._account(spending.account).charge(spending, route.sender)

    def _account(self, name: str) -> Account:
        return self.accounts.setdefault(name, Account(name))

    def lineage(self, card: Card) -> list[str]:
        """Return a card's fingerprint, then those of the cards that it provably replaces."""
        found = [card.fingerprint]
        while card.replaces is not None and card.replaces.fingerprint not in found:
            earlier = self.cards.get(card.replaces.fingerprint)
            if earlier is None or not card.succeeds(earlier):
                break
            found.append(earlier.fingerprint)
            card = earlier
        return found

    def name(self, fingerprint: str | None) -> str:
        """Return a party's name, or the start of its fingerprint if it was never trusted."""
        card = self.cards.get(fingerprint or "")
        return card.name if card else str(fingerprint)[:16]

    def aliases(self, card: Card) -> set[str]:
        """Return its lineage, and every card with its role and name."""
        own = (card.role, card.name.casefold())
        named = (key for key, c in self.cards.items() if (c.role, c.name.casefold()) == own)
        return {*self.lineage(card), *named}
