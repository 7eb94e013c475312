"""The headers of the messages in a job, and the order in which they may come.

A message is a header and then parts of bytes. Headers hold public facts only, so a transcript
can keep them. protocols/messages.md lists the fields and the parts.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any, Protocol

import msgspec

from securefair._base.errors import PeerError
from securefair.core._gaussian import LARGEST_EPSILON, SMALLEST_EPSILON, SMALLEST_PORTION, Spending
from securefair.core._sums.contract import TOTALS_MAX_WIDTH, Attribute, Purpose, Shape

SAME_RELEASE = "Check that both parties run the same release of securefair."
INSURER, TTP = "the insurer", "the TTP"  # as an error names the sender of what it refuses
PSEUDONYM_BYTES = 16
MAX_ROWS = 200_000_000
MAX_PART_BYTES = 128 * 2**20

_Rows = Annotated[int, msgspec.Meta(ge=1, le=MAX_ROWS)]
_Count = Annotated[int, msgspec.Meta(ge=0, le=2**40)]
_Name = Annotated[str, msgspec.Meta(max_length=1000)]
_Epsilon = Annotated[float, msgspec.Meta(ge=SMALLEST_EPSILON, le=LARGEST_EPSILON)]
_Portion = Annotated[float, msgspec.Meta(ge=SMALLEST_PORTION, le=1)]
_Digest = Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{64}\Z")]


class Tagged(msgspec.Struct, frozen=True, forbid_unknown_fields=True, tag_field="kind"):
    """A header or an event, which names its `kind`. An unknown kind or field is refused."""


class Opening(Tagged, frozen=True, tag="opening", omit_defaults=True):
    """Insurer: names a label set. The parts hold one pseudonym for each row."""

    labels: _Name
    purpose: Purpose
    rows: _Rows
    answer_epsilon: _Epsilon | None = None
    # The μ² that the insurer's own transcript shows as spent, by the name of the budget.
    spent: dict[_Name, Annotated[float, msgspec.Meta(ge=0, le=1e6)]] | None = None
    verifier: _Digest | None = None  # the fingerprint of the one that the insurer will ask
    # In place of `answer_epsilon`: a share of the μ² that is left.
    answer_share: Annotated[float, msgspec.Meta(ge=0.001, le=1)] | None = None


class Opened(Tagged, frozen=True, tag="opened", omit_defaults=True):
    """TTP: describes the cohort. One part holds a bit for each row, set if it has a label."""

    groups: Annotated[list[_Name], msgspec.Meta(min_length=2, max_length=64)]
    keep_probability: Annotated[float, msgspec.Meta(gt=0, le=1)]
    matched: _Count  # rows with a label
    people: _Count  # distinct pseudonyms among them
    released: _Count  # numbers that depend on the labels; their values are in the second part
    spending: Spending | None = None  # None for exact answers
    # With several label sets: each one's groups and noise, and what the other budgets are charged.
    attributes: Annotated[list[Attribute], msgspec.Meta(min_length=2, max_length=6)] | None = None
    also_spending: Annotated[list[Spending], msgspec.Meta(max_length=5)] | None = None
    from_survey: bool = False  # people gave the reports themselves


class Approval(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A verifier's word for one request of one job (rule V-5)."""

    content: _Digest  # of the request's parts
    signature: Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{128}\Z")]


class Totals(Tagged, frozen=True, tag="totals", omit_defaults=True):
    """Insurer: a vector for each person. The parts hold the public key, then blocks of people."""

    parameters: _Name
    width: Annotated[int, msgspec.Meta(ge=1, le=TOTALS_MAX_WIDTH)]
    shared: bool  # one vector for all groups, rather than one for each
    portion: _Portion | None = None  # of the job's μ², in a job with private answers
    approval: Approval | None = None  # in a job with a verifier


class DescentBounds(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """What the TTP needs to size the noise of a private descent."""

    columns: Annotated[int, msgspec.Meta(ge=1, le=32)]
    gram: Annotated[float, msgspec.Meta(ge=1e-12, le=1e3)]  # the most that one person adds
    portions: tuple[_Portion, _Portion]  # for the Gram matrix, and for the right-hand side


class Descend(Tagged, frozen=True, tag="descend", omit_defaults=True):
    """Insurer: a one-shot problem. The parts hold evaluation keys, ciphertexts, then `extra`'s."""

    parameters: _Name
    period: Annotated[int, msgspec.Meta(ge=4, le=32)]
    extra: Totals | None = None
    bounds: DescentBounds | None = None


class Descended(Tagged, frozen=True, tag="descended"):
    """TTP: encrypted coefficients and certificates."""

    released: _Count


class Round(Tagged, frozen=True, tag="round"):
    """Insurer: queries. The parts hold keys and the design, if they are new, then the values."""

    parameters: _Name
    keys: bool
    design: Annotated[int, msgspec.Meta(ge=0, le=256)]  # columns of a new design, else 0
    queries: Annotated[list[Shape], msgspec.Meta(min_length=1, max_length=64)]


class Summed(Tagged, frozen=True, tag="summed"):
    """TTP: encrypted totals."""

    released: _Count


Request = Opening | Totals | Descend | Round
Reply = Opened | Descended | Summed

# The reply that each request gets. A job has one opening, first; then the others in any order.
REPLY_TO: dict[type[Request], type[Reply]] = {
    Opening: Opened,
    Totals: Summed,
    Descend: Descended,
    Round: Summed,
}


class Channel(Protocol):
    """One job's exchanges. A message is a sequence of parts, of which the first is its header."""

    @property
    def workspace(self) -> Path:
        """A private folder that lasts as long as the job, across reruns, and is then destroyed."""

    def exchange(self, request: Iterable[bytes], secret: bytes | None = None) -> list[bytes]:
        """Send the job's next request, and return the parts of the verified reply.

        `request` is not read if an earlier run already made this step's request, and a reply
        that an earlier run received is returned again. Raises `ReplyPending` if the reply is yet
        to come, and `PeerError` if the TTP refused or its reply did not verify.
        With `secret`, the job's verifier first gets the request and that key, to approve it.
        """


def encode_header(header: Request | Reply) -> bytes:
    """Return the first part of a message."""
    return msgspec.json.encode(header)


def decode_header(part: bytes | str, kinds: Any = Request | Reply, *, sender: str = INSURER) -> Any:
    """Parse the first part of a message, which must be of one of these kinds."""
    try:
        return msgspec.json.decode(part, type=kinds)
    except (msgspec.MsgspecError, ValueError, RecursionError) as error:
        fault = f"The header of a message from {sender} is malformed ({str(error)[:200]})."
        raise PeerError(f"{fault} {SAME_RELEASE}") from error


def next_part(parts: Iterator[bytes], size: int | None = None) -> bytes:
    """Return a request's next part. A block must have its `size`."""
    if (part := next(parts, None)) is None:
        raise PeerError(f"The request has fewer parts than its header needs. {SAME_RELEASE}")
    if size not in (None, len(part)):
        raise PeerError(f"The insurer sent a block of the wrong size. {SAME_RELEASE}")
    return part


def check_end(parts: Iterator[bytes]) -> None:
    """Refuse a request that has parts left over."""
    if next(parts, None) is not None:
        raise PeerError(f"The request has more parts than its header needs. {SAME_RELEASE}")
