"""What the sender of a message signs, and the order of the messages in one job.

A statement is a message's route, its header and a digest of its sealed bytes. It holds public facts
only, so a transcript keeps it after the message is destroyed.
"""

import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Annotated, NamedTuple, TypeVar

import msgspec

from securefair._base.errors import PeerError
from securefair._parties.messages.budget import Budget
from securefair._parties.messages.identity import MAX_NAME, NOTHING, Hex16, Hex32, Hex64, digest
from securefair.core import _headers as headers
from securefair.core._gaussian import Spending
from securefair.core._headers import Approval, Opened, Opening, Reply, Request, Tagged, Totals

MAGIC = b"securefair-message\n"
VERSION = 1
MAX_REASON = 2000

_ROUTE = struct.Struct(f">{len(MAGIC)}sH32s32s16sI32sI")
ROUTE_BYTES = _ROUTE.size

_Word = Annotated[int, msgspec.Meta(ge=0, lt=2**32)]
H = TypeVar("H")


@contextmanager
def explained(before: str = "", after: str = "") -> Iterator[None]:
    """Complete a `PeerError` that speaks of "it": say which message, and what to do."""
    try:
        yield
    except PeerError as error:
        raise PeerError(f"{before}{error}{after}") from error


class Refused(Tagged, frozen=True, tag="refused"):
    """TTP: will not answer this request, and has ended the job. Verifier: will not approve it."""

    reason: Annotated[str, msgspec.Meta(max_length=MAX_REASON)]


class Closing(Tagged, frozen=True, tag="closing"):
    """Insurer: countersigns the last reply, and ends the job. It does not say how the fit went."""


class Labelled(Tagged, frozen=True, tag="labelled", omit_defaults=True):
    """Collector: a label set. The parts hold a pseudonym and a reported group for each person."""

    name: Annotated[str, msgspec.Meta(min_length=1, max_length=MAX_NAME)]
    insurer: Hex32
    groups: Annotated[
        list[Annotated[str, msgspec.Meta(max_length=1000)]],
        msgspec.Meta(min_length=2, max_length=64),
    ]
    keep_probability: Annotated[float, msgspec.Meta(gt=0, le=1)]
    people: Annotated[int, msgspec.Meta(ge=1, le=headers.MAX_ROWS)]
    budget: Budget | None = None  # a release that does not know this field refuses the set
    from_survey: bool = False  # people gave these reports themselves


class JobKey(NamedTuple):
    """An insurer's fingerprint, and its name for a job."""

    insurer: str
    job: str


class Route(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Who sends a message to whom, and its place in its job. It travels in the clear."""

    sender: Hex32
    recipient: Hex32
    job: Hex16
    step: _Word
    previous: Hex32  # the digest of the statement that this message follows
    time: _Word  # seconds since 1970, by the sender's clock

    def key(self, answerer: str) -> JobKey:
        """Return the job of a message between an insurer and the party with this fingerprint."""
        return JobKey(self.recipient if self.sender == answerer else self.sender, self.job)

    def pack(self) -> bytes:
        """Return the first bytes of the message (rule M-3)."""
        sender, recipient, job, previous = map(
            bytes.fromhex, (self.sender, self.recipient, self.job, self.previous)
        )
        return _ROUTE.pack(MAGIC, VERSION, sender, recipient, job, self.step, previous, self.time)


def unpack_route(start: bytes) -> Route:
    """Parse the start of a message. Nothing in it is verified yet."""
    if not start.startswith(MAGIC) or len(start) < ROUTE_BYTES:
        raise PeerError("It is not a securefair message, or its start is damaged.")
    _, version, sender, recipient, job, step, previous, time = _ROUTE.unpack_from(start)
    if version != VERSION:
        raise PeerError(
            f"It has message format version {version}, and this securefair reads version "
            f"{VERSION}. If a newer release wrote it, upgrade securefair."
        )
    return Route(sender.hex(), recipient.hex(), job.hex(), step, previous.hex(), time)


class Statement(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A message without its content."""

    route: Route
    header_json: str  # exactly as sent
    content: Hex32  # SHA-256 of the message, less the signature at its end
    size: Annotated[int, msgspec.Meta(ge=0, le=2**62)]  # of the whole message
    signature: Hex64

    @property
    def digest(self) -> str:
        """What the sender signs, and the next message names (rule M-6)."""
        content, size = bytes.fromhex(self.content), self.size.to_bytes(8, "big")
        return digest("statement", self.route.pack(), self.header_json, content, size)

    @property
    def header(self) -> "Header":
        return headers.decode_header(self.header_json, Header, sender=self.route.sender[:16])

    def header_as(self, kind: type[H]) -> H:
        """Return the header, whose kind was checked before."""
        header = self.header
        assert isinstance(header, kind)
        return header


class Check(Tagged, frozen=True, tag="check"):
    """Insurer, to a verifier: the parts hold the job's secret key, then those of the request."""

    opened: Statement  # of the TTP's reply to the opening
    request: Totals


class Approved(Tagged, frozen=True, tag="approved"):
    """Verifier: the request keeps within the bounds of a private answer."""

    approval: Approval


Header = Request | Reply | Refused | Closing | Labelled | Check | Approved


def iso_time(seconds: int) -> str:
    """Return a time for a reader, in UTC."""
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


class Chain:
    """The order of a job's messages, which the insurer, the TTP and the audit all enforce.

    Each message names the digest of the one it follows, so a signature covers all before it.
    A refusal or a closing note can cross a message that is on its way. So either may branch off
    an earlier point, but requests and replies form one line.
    """

    def __init__(
        self, job: str, *, insurer: str, ttp: str, statements: Iterable[Statement] = ()
    ) -> None:
        self.job, self.insurer, self.ttp = job, insurer, ttp
        self.requests: list[Statement] = []
        self.replies: list[Statement] = []
        self.refusals: dict[int, Statement] = {}
        self.closing: Statement | None = None
        for statement in statements:
            self.add(statement)

    @property
    def opening(self) -> Opening | None:
        return self.requests[0].header_as(Opening) if self.requests else None

    @property
    def opened(self) -> Opened | None:
        return self.replies[0].header_as(Opened) if self.replies else None

    @property
    def paid(self) -> bool:
        """Whether the job has spent from a budget."""
        return any(each.account for each in spendings_in(self.opened))

    @property
    def verifier(self) -> str | None:
        """The fingerprint of the verifier that the job was opened with, if any."""
        return next((each.verifier for each in spendings_in(self.opened)), None)

    def add(self, statement: Statement) -> None:
        """Take the next message, or say why it cannot come now (rules M-8 to M-11)."""
        route, header, step = statement.route, statement.header, statement.route.step
        from_insurer = isinstance(header, Request | Closing)
        ends = (self.insurer, self.ttp) if from_insurer else (self.ttp, self.insurer)
        _require(not isinstance(header, Check | Approved), "It is for a verifier, or from one.")
        _require(route.job == self.job, "It belongs to another job.")
        _require((route.sender, route.recipient) == ends, "Its sender may not send its kind.")
        _require(self.closing is None, "Its job is closed.")
        if isinstance(header, Request):
            _require(step >= len(self.requests), _REPLAYED)
            _require(step == len(self.replies), f"It is step {step}, and came out of order.")
            _require(route.previous == self.head(step), _ELSEWHERE)
            opens = isinstance(header, Opening)
            _require(opens == (step == 0), "A job has one opening, which comes first.")
            self.requests.append(statement)
        elif isinstance(header, Closing):
            after_reply = step <= len(self.replies) and route.previous == self.head(step)
            refusal = self.refusals.get(step - 1)
            after_refusal = refusal is not None and route.previous == refusal.digest
            _require(after_reply or after_refusal, _ELSEWHERE)
            self.closing = statement
        else:
            _require(step < len(self.requests), f"It answers step {step}, which was not asked.")
            _require(route.previous == self.requests[step].digest, _ELSEWHERE)
            if isinstance(header, Refused):
                _require(step not in self.refusals, _REPLAYED)
                self.refusals[step] = statement
                return
            _require(step == len(self.replies) and not self.refusals, _REPLAYED)
            asked = self.requests[step].header
            fits = isinstance(asked, Request) and isinstance(header, headers.REPLY_TO[type(asked)])
            _require(fits, "It is the wrong kind of reply.")
            self.replies.append(statement)

    def lacks_past_of(self, statement: Statement) -> bool:
        """Return whether an insurer's message follows something that this chain does not have."""
        route, header = statement.route, statement.header
        if isinstance(header, Opening) or not isinstance(header, Request | Closing):
            return False
        known = [each.digest for each in (*self.replies, *self.refusals.values())]
        return route.step > 0 and self.closing is None and route.previous not in known

    def head(self, step: int) -> str:
        """Return the digest that the request of this step must name."""
        return self.replies[step - 1].digest if step else NOTHING


def spendings_in(opened: Opened | None) -> list[Spending]:
    """Return what a job with private answers spent: one entry for each budget."""
    return [opened.spending, *(opened.also_spending or ())] if opened and opened.spending else []


_REPLAYED = "It repeats a step that is already past."
_ELSEWHERE = "It does not follow the message before it."


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise PeerError(otherwise)
