"""The insurer's side of a verifier: show it a request, and send on the very bytes it approved."""

import hashlib
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path

import msgspec

from securefair._base.errors import InputError, PeerError
from securefair._base.files import Format, atomic_writer
from securefair._parties.messages.identity import NOTHING
from securefair._parties.messages.sealing import is_file_of
from securefair._parties.messages.statements import Approved, Check, Refused, Statement
from securefair._parties.messages.transcript import Message
from securefair._parties.transport.carrier import Carrier
from securefair.core._headers import Totals, decode_request, encode_header


def spool(parts: Iterable[bytes], path: Path) -> Iterator[bytes]:
    """Pass parts on, and keep them: encrypting the same values again would give other bytes."""
    with atomic_writer(path, private=True) as out:
        for part in parts:
            out.write(len(part).to_bytes(4, "big"))
            out.write(part)
            yield part


def unspool(path: Path) -> Iterator[bytes]:
    with path.open("rb") as stream:
        while length := stream.read(4):
            yield stream.read(int.from_bytes(length, "big"))


def with_fields(parts: Iterable[bytes], **fields: object) -> Iterator[bytes]:
    """Yield a request with these fields set in its header."""
    parts = iter(parts)
    yield encode_header(msgspec.structs.replace(decode_request(next(parts)), **fields))
    yield from parts


class _Sent(msgspec.Struct):
    statement: Statement
    parts: str  # the SHA-256 of the spooled request


_SENT = Format(_Sent, "check")


def checksum(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def approved(
    verifier: Carrier,
    request: Callable[[], Iterable[bytes]],
    secret: bytes,
    opened: Statement,
    step: int,
    folder: Path,
) -> Iterator[bytes]:
    """Return the request with its approval. A rerun goes on from what `folder` holds."""
    kept, sealed, record = (folder / name for name in ("parts", "check.sfm", "check.json"))
    sent = None
    with suppress(InputError, FileNotFoundError):  # a new check costs no budget
        earlier = _SENT.read(record)
        if earlier.parts == checksum(kept) and is_file_of(sealed, earlier.statement):
            sent = earlier.statement
    if sent is None:
        # A check is an exchange of its own. It holds no pseudonym, and no reply's content (V-3).
        parts = spool(request(), kept)
        header = decode_request(next(parts))
        assert isinstance(header, Totals)
        check = chain([msgspec.json.encode(Check(opened, header)), secret], parts)
        with atomic_writer(sealed, private=True) as out:
            sent = verifier.seal(out, check, secrets.token_hex(16), step, NOTHING)
        _SENT.write(record, _Sent(sent, checksum(kept)))
    verifier.home.record(Message(sent))
    answer = verifier.fetch_reply(sealed, sent, folder / "verdict.sfm")
    verifier.home.record(Message(answer))
    if not isinstance(verdict := answer.header, Approved):
        reason = verdict.reason if isinstance(verdict, Refused) else "It gave no reason."
        raise PeerError(f"The verifier {verifier.peer.name} refused the request. {reason}")
    return with_fields(unspool(kept), approval=verdict.approval)
