"""Signed and sealed messages, and the label set that travels as one.

A message is its route, a wrapped key, encrypted parts and a signature. HPKE wraps a fresh key, and
Cobblestone encrypts the parts under it in authenticated chunks. Both stream, so a message of any
size needs memory for one part only. An error here speaks of "it", the message: the caller says
which, and what to do.
"""

import hashlib
import io
import secrets
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import msgspec
from cryptography.cobblestone import Cobblestone256Decryptor, Cobblestone256Encryptor
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes, hmac, hpke

from securefair._base.errors import PeerError
from securefair._parties.messages.budget import Budget
from securefair._parties.messages.identity import NOTHING, Card, Identity
from securefair._parties.messages.statements import (
    ROUTE_BYTES,
    Labelled,
    Route,
    Statement,
    unpack_route,
)
from securefair.core._headers import MAX_PART_BYTES, PSEUDONYM_BYTES

SIGNATURE_BYTES = 64
MAX_HEADER_BYTES = 2**19
MAX_PARTS = 2**20

_SUITE = hpke.Suite(hpke.KEM.MLKEM768_X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)
_WRAPPED_BYTES = hpke.KEM.MLKEM768_X25519.enc_length() + 32 + 16
_BLOCK = 2**18
_DAMAGED = "It was damaged or cut short on the way."


def seal(
    out: BinaryIO,
    parts: Iterable[bytes],
    *,
    sender: Identity,
    recipient: Card,
    job: str,
    step: int,
    previous: str,
) -> Statement:
    """Write a message whose first part is its header (rules M-3 to M-6)."""
    ends = (sender.card.fingerprint, recipient.fingerprint)
    route = Route(*ends, job, step, previous, int(time.time()))
    key = Cobblestone256Encryptor.generate_key()
    cipher, content, size = Cobblestone256Encryptor(key, route.pack()), hashlib.sha256(), 0

    def write(data: bytes) -> None:
        nonlocal size
        out.write(data)
        content.update(data)
        size += len(data)

    write(route.pack() + wrap_key(key, recipient, route.pack()))
    header = b""
    for part in parts:
        header = header or part
        write(cipher.update(len(part).to_bytes(4, "big")))
        for start in range(0, len(part), _BLOCK):
            write(cipher.update(memoryview(part)[start : start + _BLOCK]))
    write(cipher.finalize())
    body = Statement(route, header.decode(), content.hexdigest(), size + SIGNATURE_BYTES, "")
    signature = sender.sign(body.digest)
    out.write(bytes.fromhex(signature))
    return msgspec.structs.replace(body, signature=signature)


def wrap_key(key: bytes, recipient: Card, route: bytes) -> bytes:
    """Encrypt a message's key to its recipient (rule M-4)."""
    return _SUITE.encrypt(key, recipient.hybrid_key(), info=route)


@dataclass(frozen=True)
class Verified:
    """A message that has passed `verify`. Its stream must be a copy that nobody else can change."""

    statement: Statement
    _reader: Callable[[], "_Reader"]


def verify(
    message: BinaryIO,
    *,
    sender: Card,
    recipient: Identity,
    hash_part: Callable[[bytes], None] = lambda part: None,
) -> Verified:
    """Check every byte of a message (rule M-7). `hash_part` gets each part after the header."""
    reader = _Reader(message, sender, recipient, hashed=True)
    parts = reader.parts()
    header = next(parts, b"")
    for part in parts:
        hash_part(part)
    statement = reader.statement(header)
    _ = statement.header  # raises if it is malformed
    return Verified(statement, lambda: _Reader(message, sender, recipient, hashed=False))


def content_parts(message: Verified) -> Iterator[bytes]:
    """Yield a message's parts, header first. No other function gives them out."""
    return message._reader().parts()


class _Reader:
    def __init__(
        self, message: BinaryIO, sender: Card, recipient: Identity, *, hashed: bool
    ) -> None:
        self._hashed = hashed  # only `statement` needs the digest
        self._message, self._sender, self._content = message, sender, hashlib.sha256()
        self._size = message.seek(0, io.SEEK_END)
        self._unread = max(self._size - SIGNATURE_BYTES, 0)
        message.seek(0)
        self._route = route = unpack_route(self._read(ROUTE_BYTES))
        if route.recipient != recipient.card.fingerprint:
            raise PeerError(f"It is addressed to another party, {route.recipient[:16]}.")
        if route.sender != sender.fingerprint:
            raise PeerError(f"It comes from {route.sender[:16]}, not from {sender.name}.")
        try:
            wrapped = self._read(_WRAPPED_BYTES)
            key = _SUITE.decrypt(wrapped, recipient.hybrid_key(), info=route.pack())
            self._cipher = Cobblestone256Decryptor(key, route.pack())
        except (InvalidTag, ValueError) as error:
            raise PeerError(_DAMAGED) from error

    def _read(self, count: int) -> bytes:
        data = self._message.read(min(count, self._unread))
        self._unread -= len(data)
        if self._hashed:
            self._content.update(data)
        return data

    def _plain_blocks(self) -> Iterator[bytes]:
        try:
            while block := self._read(_BLOCK):
                yield self._cipher.update(block)
            yield self._cipher.finalize()
        except InvalidTag as error:
            raise PeerError(_DAMAGED) from error

    def parts(self) -> Iterator[bytes]:
        pending, count = bytearray(), 0
        for block in self._plain_blocks():
            pending += block
            while len(pending) >= 4:
                length = int.from_bytes(pending[:4], "big")
                if length > (MAX_PART_BYTES if count else MAX_HEADER_BYTES) or count == MAX_PARTS:
                    raise PeerError("It has a part that is too large, or too many parts.")
                if len(pending) < 4 + length:
                    break
                with memoryview(pending) as view:
                    part = bytes(view[4 : 4 + length])
                del pending[: 4 + length]
                count += 1
                yield part
        if pending:
            raise PeerError("Its last part is incomplete.")

    def statement(self, header: bytes) -> Statement:
        signature = self._message.read(SIGNATURE_BYTES).hex()
        text = header.decode(errors="replace")  # a replaced byte then fails the signature
        statement = Statement(self._route, text, self._content.hexdigest(), self._size, signature)
        if not self._sender.signed(statement.digest, signature):
            raise PeerError(f"It does not bear the signature of {self._sender.name}.")
        return statement


def is_copy(message: BinaryIO, statement: Statement) -> bool:
    """Return whether these are the very bytes that a statement describes. It needs no key."""
    if message.seek(0, io.SEEK_END) != statement.size:
        return False
    message.seek(0)
    content, length = hashlib.sha256(), statement.size - SIGNATURE_BYTES
    for start in range(0, length, _BLOCK):
        content.update(message.read(min(_BLOCK, length - start)))
    found = (content.hexdigest(), message.read(SIGNATURE_BYTES).hex())
    return found == (statement.content, statement.signature)


def is_file_of(path: Path, statement: Statement) -> bool:
    """Return whether a file is there, and holds the very bytes that a statement describes."""
    if not path.exists():
        return False
    with path.open("rb") as stream:
        return is_copy(stream, statement)


def claimed_signature(message: BinaryIO) -> str:
    """Return the end of a message, unverified: enough to know one that was accepted before."""
    message.seek(max(message.seek(0, io.SEEK_END) - SIGNATURE_BYTES, 0))
    return message.read(SIGNATURE_BYTES).hex()


# A label set as the TTP holds it: reported groups under keyed hashes of identifiers.


class LabelSet(msgspec.Struct, frozen=True):
    """One reported group for each person."""

    name: str
    groups: list[str]
    keep_probability: float
    pseudonyms: bytes  # PSEUDONYM_BYTES a person, all distinct
    reported: bytes  # one byte a person: an index into `groups`
    budget: Budget | None = None  # None allows exact answers
    from_survey: bool = False


def pseudonyms(linkage_key: bytes, identifiers: Iterable[str]) -> bytes:
    """Return the identifiers' keyed hashes, end to end. The TTP never has the key."""
    keyed, joined = hmac.HMAC(linkage_key, hashes.SHA256()), bytearray()
    for identifier in identifiers:
        state = keyed.copy()  # setting the key anew would take most of the time
        state.update(identifier.encode())
        joined += state.finalize()[:PSEUDONYM_BYTES]
    return bytes(joined)


# A label set as one sealed message (rule M-15).

_PEOPLE_PER_PART = 2**20


def seal_label_set(
    out: BinaryIO,
    labels: LabelSet,
    *,
    collector: Identity,
    recipient: Card,
    insurer: str,
    serial: int,
) -> Statement:
    """Write a label set for the use of one insurer. A later one has a higher `serial`."""
    noise = (labels.groups, labels.keep_probability)
    header = Labelled(labels.name, insurer, *noise, len(labels.reported), labels.budget)
    header = msgspec.structs.replace(header, from_survey=labels.from_survey)

    def parts() -> Iterator[bytes]:
        yield msgspec.json.encode(header)
        for start in range(0, header.people, _PEOPLE_PER_PART):
            stop = start + _PEOPLE_PER_PART
            yield labels.pseudonyms[start * PSEUDONYM_BYTES : stop * PSEUDONYM_BYTES]
            yield labels.reported[start:stop]

    job = secrets.token_hex(16)
    return seal(
        out, parts(), sender=collector, recipient=recipient, job=job, step=serial, previous=NOTHING
    )


def open_labels(
    message: BinaryIO, *, collector: Card, recipient: Identity
) -> tuple[Statement, Labelled, LabelSet]:
    """Verify a label set, and return its statement, its header and its content."""
    verified = verify(message, sender=collector, recipient=recipient)
    header = verified.statement.header
    if not isinstance(header, Labelled):
        raise PeerError("It is not a label set.")
    _, *parts = content_parts(verified)
    pseudonyms, reported = b"".join(parts[::2]), b"".join(parts[1::2])
    n_groups = len(header.groups)
    if (
        len(reported) != header.people
        or len(pseudonyms) != header.people * PSEUDONYM_BYTES
        or max(reported) >= n_groups
        or len(set(header.groups)) < n_groups
        or header.keep_probability <= 1 / n_groups
    ):
        raise PeerError("Its content does not agree with its header.")
    noise = (header.groups, header.keep_probability)
    labels = LabelSet(header.name, *noise, pseudonyms, reported, header.budget, header.from_survey)
    return verified.statement, header, labels


def split_pseudonyms(joined: bytes) -> list[bytes]:
    """Return one pseudonym for each person."""
    return [joined[at : at + PSEUDONYM_BYTES] for at in range(0, len(joined), PSEUDONYM_BYTES)]
