"""A transcript, which is a hash chain of signed events, and the budgets that follow from it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Annotated, TypeVar

import msgspec

from securefair._base.errors import PeerError
from securefair._base.files import check_version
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
from securefair._parties.messages.statements import Labelled, Statement
from securefair.core._headers import Opened, Opening

VERSION = 2


class _Event(msgspec.Struct, frozen=True, forbid_unknown_fields=True, tag_field="kind"):
    pass


class Created(_Event, frozen=True, tag="created"):
    """The first event: whose transcript this is."""

    card: Card


class Trusted(_Event, frozen=True, tag="trusted"):
    """A peer is trusted from here on."""

    card: Card


class Distrusted(_Event, frozen=True, tag="distrusted"):
    """A peer is trusted no more."""

    fingerprint: Hex32


class Message(_Event, frozen=True, tag="message"):
    """A message was sent, or received and accepted."""

    statement: Statement


class Ended(_Event, frozen=True, tag="ended"):
    """How a job ended, in the words of this party alone."""

    insurer: Hex32
    job: Hex16
    outcome: str


class Deleted(_Event, frozen=True, tag="deleted"):
    """The TTP deleted a label set."""

    insurer: Hex32
    labels: str


class Stray(_Event, frozen=True, tag="stray"):
    """A message that its job's chain has no place for, since a restore lost what came before."""

    statement: Statement


class Restored(_Event, frozen=True, tag="restored"):
    """The home came from a backup, and may lack what happened between `since` and now."""

    since: int
    budgets: list[Statement] = []  # of label sets that were sealed for this TTP since then


class Carried(_Event, frozen=True, tag="carried"):
    """What a home with new keys takes over from the one that it replaces."""

    head: Hex32  # the end of that home's transcript
    cards: list[Card]
    accounts: list[Account]
    released: list[tuple[Hex32, str, int]]  # by insurer and label set


Event = Created | Trusted | Distrusted | Message | Ended | Deleted | Stray | Restored | Carried


def version_for(event: Event) -> int:
    """Return the oldest format that has this kind of event, so that older releases read on."""
    return 2 if isinstance(event, Stray | Restored | Carried) else 1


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
    """Check a line to the byte. With no `owner`, it must be a first line, which names its own."""
    try:
        outer = msgspec.json.decode(line, type=_Line)
        signed = bytes(outer.signed)
        if owner is not None:
            _check_signature(line, outer, schema, owner)
        version = msgspec.json.decode(signed, type=_Versioned).version
        check_version(version, VERSION, "transcript", "The transcript")
        content = msgspec.json.decode(signed, type=schema)
    except (msgspec.MsgspecError, UnicodeError, RecursionError) as error:
        raise PeerError("it is damaged") from error
    if owner is None:
        if not isinstance(content, Entry) or not isinstance(content.event, Created):
            raise PeerError("it does not say whose transcript this is")
        _check_signature(line, outer, schema, content.event.card)
    return content


def _check_signature(line: bytes, outer: _Line, schema: type, owner: Card) -> None:
    signed = digest(schema.__name__.lower(), bytes(outer.signed))
    if line != msgspec.json.encode(outer) + b"\n" or not owner.signed(signed, outer.signature):
        raise PeerError(f"it is not as {owner.name} signed it")


def read_entries(lines: Iterable[bytes], owner: Card, start: Head) -> Iterator[tuple[Entry, Head]]:
    """Check the lines that follow `start`. Yield each entry, and the head after it."""
    head = start
    for line in lines:
        try:
            entry = read_line(line, Entry, owner)
            if (entry.number, entry.previous) != (head.entries + 1, head.last):
                raise PeerError("lines before it were removed, added or reordered")
        except PeerError as error:
            raise PeerError(f"line {head.entries + 1}: {error}") from error
        head = head.after(line)
        yield entry, head


# The budgets that follow from a transcript. Every party, and the audit, works them out here.

# Every line that a ledger needs holds one of these, so a long transcript can be skimmed.
MARKS = (b'"card":', b"budget", b"labelled", b'"kind":"carried"')


@dataclass
class Ledger:
    """The accounts by name, and the cards of all who were ever trusted, by fingerprint."""

    accounts: dict[str, Account] = field(default_factory=dict)
    cards: dict[str, Card] = field(default_factory=dict)
    exact: list[Labelled] = field(default_factory=list)  # the label sets without a budget

    def apply(self, event: Event) -> None:
        """Take in the transcript's next event."""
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
            for spending in (header.spending, *(header.also_spending or ())):
                if spending is not None and spending.account is not None:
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
