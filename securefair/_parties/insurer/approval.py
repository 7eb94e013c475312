"""The insurer's side of a verifier: show it a request, and send on the very bytes it approved."""

import hashlib
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import msgspec

from securefair._base.errors import InputError, PeerError
from securefair._base.files import (
    atomic_writer,
    decode_document,
    encode_document,
    read_bytes,
    write_bytes,
)
from securefair._parties.home import HomeFolder
from securefair._parties.messages.identity import NOTHING, Card, Identity
from securefair._parties.messages.sealing import is_file_of, seal
from securefair._parties.messages.statements import Approved, Check, Refused, Statement
from securefair._parties.messages.transcript import Message
from securefair._parties.transport.carrier import Carrier, fetch_reply
from securefair.core._headers import Totals, decode_request, encode_header

_VERSION = 1


def spool(parts: Iterable[bytes], path: Path) -> Iterator[bytes]:
    """Pass parts on, and keep them: encrypting the same values again would give other bytes."""
    with atomic_writer(path, private=True) as out:
        for part in parts:
            out.write(len(part).to_bytes(4, "big"))
            out.write(part)
            yield part


def unspool(path: Path) -> Iterator[bytes]:
    """Yield the parts that `spool` kept."""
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


def _checksum(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _sent_earlier(kept: Path, sealed: Path, record: Path) -> Statement | None:
    """Return an earlier run's check if its files are whole. A new one costs no budget."""
    with suppress(InputError, FileNotFoundError):
        data = read_bytes(record)
        sent = decode_document(data, _Sent, kind="check", version=_VERSION, source=record)
        if sent.parts == _checksum(kept) and is_file_of(sealed, sent.statement):
            return sent.statement
    return None


@dataclass(frozen=True, repr=False)
class VerifierLink:
    """An insurer's route to one verifier."""

    home: HomeFolder
    identity: Identity
    card: Card
    carrier: Carrier

    def approved(
        self,
        request: Callable[[], Iterable[bytes]],
        secret: bytes,
        opened: Statement,
        step: int,
        folder: Path,
    ) -> Iterator[bytes]:
        """Return the request with its approval. A rerun goes on from what `folder` holds."""
        kept, sealed, record = (folder / name for name in ("parts", "check.sfm", "check.json"))
        if (sent := _sent_earlier(kept, sealed, record)) is None:
            sent = self._seal(spool(request(), kept), secret, opened, step, sealed)
            document = encode_document(_Sent(sent, _checksum(kept)), kind="check", version=_VERSION)
            write_bytes(record, document, private=True)
        self.home.record(self.identity, Message(sent))
        answer = fetch_reply(
            self.carrier, sealed, sent, folder / "verdict.sfm", self.card, self.identity
        )
        self.home.record(self.identity, Message(answer))
        if not isinstance(verdict := answer.header, Approved):
            reason = verdict.reason if isinstance(verdict, Refused) else "It gave no reason."
            raise PeerError(f"The verifier {self.card.name} refused the request. {reason}")
        return with_fields(unspool(kept), approval=verdict.approval)

    def _seal(
        self, parts: Iterator[bytes], secret: bytes, opened: Statement, step: int, path: Path
    ) -> Statement:
        """Write the check (rule V-3). It holds no pseudonym, and no content of any reply."""
        header = decode_request(next(parts))
        assert isinstance(header, Totals)
        with atomic_writer(path, private=True) as out:
            return seal(
                out,
                chain([msgspec.json.encode(Check(opened, header)), secret], parts),
                sender=self.identity,
                recipient=self.card,
                job=secrets.token_hex(16),  # each check is an exchange of its own
                step=step,
                previous=NOTHING,
            )
