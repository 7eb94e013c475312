"""Signed and sealed messages, and the label set that travels as one.

A message is its route, a wrapped key, encrypted parts and a signature. HPKE wraps a fresh key, and
Cobblestone encrypts the parts under it in authenticated chunks. Both stream, so a message of any
size needs memory for one part only. An error here speaks of "it", the message: the caller says
which, and what to do.
"""

import hashlib
import io
import math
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
from securefair._parties.messages import statements
from securefair._parties.messages.budget import Budget
from securefair._parties.messages.identity import NOTHING, Card, Identity
from securefair._parties.messages.statements import Labelled, Route, Statement
from securefair.core._headers import MAX_PART_BYTES, PSEUDONYM_BYTES, decode_header

SIGNATURE_BYTES = 64
MAX_HEADER_BYTES = 2**19
MAX_PARTS = 2**20

_SUITE = hpke.Suite(hpke.KEM.MLKEM768_X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)
_WRAPPED_BYTES = hpke.KEM.MLKEM768_X25519.enc_length() + 32 + 16
_BLOCK = 2**18
_PEOPLE_PER_PART = 2**20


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


def seal_reply(
    out: BinaryIO, parts: Iterable[bytes], request: Statement, sender: Identity, recipient: Card
) -> Statement:
    """Write the reply, the refusal or the verdict that follows `request`."""
    job, step, digest = request.route.job, request.route.step, request.digest
    return seal(out, parts, sender=sender, recipient=recipient, job=job, step=step, previous=digest)


def wrap_key(key: bytes, recipient: Card, route: bytes) -> bytes:
    """Encrypt a message's key to its recipient (rule M-4)."""
    return _SUITE.encrypt(key, recipient.hybrid_key(), info=route)


@dataclass(frozen=True)
class Verified:
    """A message that has passed `verify`. Its stream must be a copy that nobody else can change."""

    statement: Statement
    _message: BinaryIO
    _recipient: Identity

    def parts(self) -> Iterator[bytes]:
        """Yield the parts, header first. Nothing else gives them out."""
        return _split(_decrypted(self._message, self.statement.route, self._recipient))


def verify(
    message: BinaryIO,
    *,
    sender: Card,
    recipient: Identity,
    hash_part: Callable[[bytes], None] = lambda part: None,
) -> Verified:
    """Check every byte of a message (rule M-7). `hash_part` gets each part after the header."""
    message.seek(0)
    route = statements.unpack_route(message.read(statements.ROUTE_BYTES))
    if route.recipient != recipient.card.fingerprint:
        raise PeerError(f"It is addressed to another party, {route.recipient[:16]}.")
    if route.sender != sender.fingerprint:
        raise PeerError(f"It comes from {route.sender[:16]}, not from {sender.name}.")
    parts = _split(_decrypted(message, route, recipient))
    header = next(parts, b"").decode(errors="replace")  # a replaced byte then fails the signature
    for part in parts:
        hash_part(part)
    statement = Statement(route, header, *_content_size_and_signature(message))
    if not sender.signed(statement.digest, statement.signature):
        raise PeerError(f"It does not bear the signature of {sender.name}.")
    decode_header(header, statements.Header, sender=sender.name)  # raises if it is malformed
    return Verified(statement, message, recipient)


def _blocks(message: BinaryIO, start: int) -> Iterator[bytes]:
    """Yield a message's bytes from `start` up to its signature."""
    end = message.seek(0, io.SEEK_END) - SIGNATURE_BYTES
    message.seek(start)
    for at in range(start, end, _BLOCK):
        yield message.read(min(_BLOCK, end - at))


def _decrypted(message: BinaryIO, route: Route, recipient: Identity) -> Iterator[bytes]:
    message.seek(statements.ROUTE_BYTES)
    wrapped = message.read(_WRAPPED_BYTES)
    try:
        key = _SUITE.decrypt(wrapped, recipient.hybrid_key(), info=route.pack())
        cipher = Cobblestone256Decryptor(key, route.pack())
        yield from map(cipher.update, _blocks(message, message.tell()))
        yield cipher.finalize()
    except (InvalidTag, ValueError) as error:
        raise PeerError("It was damaged or cut short on the way.") from error


def _split(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Yield the parts of a body, each of which follows its length (rule M-5)."""
    pending, count = bytearray(), 0
    for block in blocks:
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


def _content_size_and_signature(message: BinaryIO) -> tuple[str, int, str]:
    content = hashlib.sha256()
    for block in _blocks(message, 0):
        content.update(block)
    return content.hexdigest(), message.seek(0, io.SEEK_END), claimed_signature(message)


def is_copy(message: BinaryIO, statement: Statement) -> bool:
    """Return whether these are the very bytes that a statement describes. It needs no key."""
    if message.seek(0, io.SEEK_END) != statement.size:
        return False
    stated = statement.content, statement.size, statement.signature
    return _content_size_and_signature(message) == stated


def is_file_of(path: Path, statement: Statement) -> bool:
    if not path.exists():
        return False
    with path.open("rb") as stream:
        return is_copy(stream, statement)


def claimed_signature(message: BinaryIO) -> str:
    """Return the end of a message, unverified: enough to know one that was accepted before."""
    message.seek(max(message.seek(0, io.SEEK_END) - SIGNATURE_BYTES, 0))
    return message.read(SIGNATURE_BYTES).hex()


class LabelSet(msgspec.Struct, frozen=True):
    """One reported group for each person, under a keyed hash of their identifier."""

    name: str
    groups: list[str]
    keep_probability: float
    pseudonyms: bytes  # PSEUDONYM_BYTES a person, all distinct
    reported: bytes  # one byte a person: an index into `groups`
    budget: Budget | None = None  # None allows exact answers
    from_survey: bool = False


def exact_twins(labels: LabelSet | Labelled, others: Iterable[Labelled]) -> str:
    """List the sets without a budget that, by their noise, may hold the same answers."""
    twins = {
        other.name: None
        for other in others
        if other.budget is None
        and len(other.groups) == len(labels.groups)
        and math.isclose(other.keep_probability, labels.keep_probability)
    }
    return ", ".join(twins)


def pseudonyms(linkage_key: bytes, identifiers: Iterable[str]) -> bytes:
    """Return the identifiers' keyed hashes, end to end. The TTP never has the key."""
    keyed, joined = hmac.HMAC(linkage_key, hashes.SHA256()), bytearray()
    for identifier in identifiers:
        state = keyed.copy()  # setting the key anew would take most of the time
        state.update(identifier.encode())
        joined += state.finalize()[:PSEUDONYM_BYTES]
    return bytes(joined)


def seal_label_set(
    out: BinaryIO, labels: LabelSet, sender: Identity, recipient: Card, insurer: str, serial: int
) -> Statement:
    """Write a label set for one insurer's use. A later one has a higher `serial` (rule M-15)."""
    noise, people = (labels.groups, labels.keep_probability), len(labels.reported)
    header = Labelled(labels.name, insurer, *noise, people, labels.budget, labels.from_survey)

    def parts() -> Iterator[bytes]:
        yield msgspec.json.encode(header)
        for start in range(0, header.people, _PEOPLE_PER_PART):
            stop = start + _PEOPLE_PER_PART
            yield labels.pseudonyms[start * PSEUDONYM_BYTES : stop * PSEUDONYM_BYTES]
            yield labels.reported[start:stop]

    job = secrets.token_hex(16)
    return seal(
        out, parts(), sender=sender, recipient=recipient, job=job, step=serial, previous=NOTHING
    )


def open_labels(
    message: BinaryIO, *, collector: Card, recipient: Identity
) -> tuple[Statement, Labelled, LabelSet]:
    """Verify a label set, and return its statement, its header and its content."""
    verified = verify(message, sender=collector, recipient=recipient)
    header = verified.statement.header
    if not isinstance(header, Labelled):
        raise PeerError("It is not a label set.")
    _, *parts = verified.parts()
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
    return [joined[at : at + PSEUDONYM_BYTES] for at in range(0, len(joined), PSEUDONYM_BYTES)]
