"""The insurer's end of a folder or of HTTPS. Both carry sealed files, and neither is trusted.

The routes and the TLS that HTTPS needs at both ends are here too (rule M-17).
"""

import secrets
import ssl
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Annotated, BinaryIO

import msgspec
from cryptography.hazmat.primitives import serialization

from securefair._base.errors import PeerError
from securefair._parties.home import HomeFolder
from securefair._parties.messages.identity import ROLE_NAMES, Card, Identity
from securefair._parties.messages.sealing import seal, verify
from securefair._parties.messages.statements import Statement

MAX_REPLY_BYTES = 4 * 2**30
BLOCK = 2**20

HEALTH = "/health"
MESSAGES = "/v1/messages"
REPLY = "/v1/jobs/{job}/replies/{step}"
# Headers by which an upload resumes: its statement's digest, and the bytes that it leaves out.
UPLOAD = "Securefair-Upload"
OFFSET = "Securefair-Offset"
BINARY = {"Content-Type": "application/octet-stream"}


class Undelivered(PeerError):
    """A message did not get through whole. The job is intact, and can go on later."""


class Carrier(ABC):
    """A route from the insurer's `home` to one TTP or verifier. It waits `wait` s for a reply."""

    def __init__(self, address: str, home: HomeFolder, peer: Card, wait: float) -> None:
        self.address, self.home, self.peer = address, home, peer
        self._wait, self._role = wait, ROLE_NAMES[peer.role]

    @abstractmethod
    def greet(self) -> None:
        """Raise as `fetch_reply` would if the peer cannot be reached now."""

    @abstractmethod
    def notify(self, note: bytes, statement: Statement) -> None:
        """Deliver a closing note, which gets no reply."""

    @abstractmethod
    def _exchange(self, request: Path, statement: Statement, reply: Path) -> Iterator[str]:
        """Deliver a request unless it is there, and copy each unverified reply to `reply` in turn.

        Yield where each came from. Raise `ReplyPending` or `Undelivered` if there is none.
        """

    def seal(
        self, out: BinaryIO, parts: Iterable[bytes], job: str, step: int, previous: str
    ) -> Statement:
        own, peer = self.home.identity, self.peer
        return seal(out, parts, sender=own, recipient=peer, job=job, step=step, previous=previous)

    def fetch_reply(
        self,
        request: Path,
        asked: Statement,
        reply: Path,
        accept: Callable[[Statement], None] = lambda statement: None,
    ) -> Statement:
        """Deliver a request, and keep at `reply` the first answer that verifies and is accepted."""
        arrived, own, faults = reply.with_name("unverified.sfm"), self.home.identity, []
        arrived.touch(mode=0o600)
        try:
            for source in self._exchange(request, asked, arrived):
                try:
                    with arrived.open("rb") as stream:
                        statement = verify(stream, sender=self.peer, recipient=own).statement
                    if statement.route.previous != asked.digest:
                        raise PeerError("It answers another request.")
                    accept(statement)
                except PeerError as error:
                    faults.append(f"The reply from {source} did not verify. {error}")
                else:
                    arrived.replace(reply)
                    return statement
        finally:
            arrived.unlink(missing_ok=True)
        remedy = "The job is kept: have the reply sent again, then run the same fit again."
        raise Undelivered(" ".join([*faults[:3], remedy]))


def copy_limited(read: Callable[[int], bytes], out: BinaryIO, limit: int) -> bool:
    """Copy a stream, and return whether it ended within `limit` bytes."""
    while block := read(BLOCK):
        limit -= len(block)
        if limit < 0:
            return False
        out.write(block)
    return True


class Notice(msgspec.Struct, frozen=True, omit_defaults=True):
    """The body of a response that is not a message. It is not signed, so it never ends a job."""

    status: Annotated[str, msgspec.Meta(max_length=4000)]
    max_bytes: int | None = None
    received: Annotated[int, msgspec.Meta(ge=0)] | None = None  # of the upload that was named
    room: int | None = None  # bytes left of the caller's quota


def tls_context(own: Identity | None, peers: Iterable[Card], *, server: bool) -> ssl.SSLContext:
    """Return TLS 1.3 with these peers alone. No authority and no host name is involved."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version, context.check_hostname = ssl.TLSVersion.TLSv1_3, False
    if server:
        context.verify_mode = ssl.CERT_OPTIONAL  # the health route is open to anonymous callers
        context.num_tickets = 0  # every connection shows its certificate anew
    for peer in peers:
        context.load_verify_locations(cadata=peer.certificate)
    if own is None:
        return context
    # The ssl module loads keys by path only, so the key touches the disk under a one-time password.
    password = secrets.token_hex(32).encode()
    key = serialization.load_der_private_key(own.secrets.tls, None).private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,
        serialization.BestAvailableEncryption(password),
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "tls.pem")
        path.write_bytes(ssl.DER_cert_to_PEM_cert(own.card.certificate).encode() + key)
        context.load_cert_chain(path, password=password)
    return context
