"""What both ends of a route to a party share: the channel, its carrier, routes and TLS."""

import secrets
import ssl
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Annotated, BinaryIO, Protocol

import msgspec
from cryptography.hazmat.primitives import serialization

from securefair._base.errors import PeerError
from securefair._parties.messages.identity import Card, Identity
from securefair._parties.messages.statements import Statement


class Channel(Protocol):
    """One job's exchanges. A message is a sequence of parts, of which the first is its header."""

    @property
    def workspace(self) -> Path:
        """A private folder that lasts as long as the job, across reruns, and is then destroyed."""

    def exchange(self, request: Callable[[], Iterable[bytes]]) -> list[bytes]:
        """Send the job's next request, and return the parts of the verified reply.

        `request` is not called if an earlier run already made this step's request, and a reply
        that an earlier run received is returned again. Raises `ReplyPending` if the reply is yet
        to come, and `PeerError` if the TTP refused or its reply did not verify.
        """


# What a folder and HTTPS have in common: both carry sealed files, and neither is trusted.

MAX_REPLY_BYTES = 4 * 2**30
BLOCK = 2**20


class Undelivered(PeerError):
    """A message did not get through whole. The job is intact, and can go on later."""


class Carrier(Protocol):
    """The insurer's route to one TTP."""

    @property
    def address(self) -> str:
        """A URL, or the absolute path of a folder."""

    def exchange(self, request: Path, statement: Statement, reply: Path) -> Iterator[str]:
        """Deliver a request unless it is there, and copy each unverified reply to `reply` in turn.

        Yield where each came from. Raise `ReplyPending` or `Undelivered` if there is none.
        """

    def notify(self, note: bytes, statement: Statement) -> None:
        """Deliver a closing note, which gets no reply."""


def copy_limited(read: Callable[[int], bytes], out: BinaryIO, limit: int) -> bool:
    """Copy a stream, and return whether it ended within `limit` bytes."""
    while block := read(BLOCK):
        limit -= len(block)
        if limit < 0:
            return False
        out.write(block)
    return True


# The routes of the TTP's service, and the body of every response that is not a message.

HEALTH = "/health"
MESSAGES = "/v1/messages"
REPLY = "/v1/jobs/{job}/replies/{step}"
# Headers by which an upload resumes: its statement's digest, and the bytes that it leaves out.
UPLOAD = "Securefair-Upload"
OFFSET = "Securefair-Offset"


class Notice(msgspec.Struct, frozen=True, omit_defaults=True):
    """A word or a sentence from the service. It is not signed, so it never ends a job."""

    status: Annotated[str, msgspec.Meta(max_length=4000)]
    max_bytes: int | None = None
    received: Annotated[int, msgspec.Meta(ge=0)] | None = None  # of the upload that was named
    room: int | None = None  # bytes left of the caller's quota


# TLS 1.3 between two cards. No authority and no host name is involved (rule M-17).


def client_context(ttp: Card, identity: Identity | None) -> ssl.SSLContext:
    """Return a context that accepts this TTP alone. With no `identity` it is anonymous."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    return _configure(context, identity, [ttp])


def server_context(identity: Identity, insurers: Iterable[Card]) -> ssl.SSLContext:
    """Return a context that accepts these insurers, and anonymous callers of the health route."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.verify_mode = ssl.CERT_OPTIONAL
    context.num_tickets = 0  # every connection shows its certificate anew
    return _configure(context, identity, insurers)


def _configure(
    context: ssl.SSLContext, identity: Identity | None, peers: Iterable[Card]
) -> ssl.SSLContext:
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    for peer in peers:
        context.load_verify_locations(cadata=peer.certificate)
    if identity is not None:
        _present(context, identity)
    return context


def _present(context: ssl.SSLContext, identity: Identity) -> None:
    # The ssl module loads keys by path only, so the key touches the disk under a one-time password.
    password = secrets.token_hex(32).encode()
    key = serialization.load_der_private_key(identity.secrets.tls, None).private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,
        serialization.BestAvailableEncryption(password),
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "tls.pem")
        path.write_bytes(ssl.DER_cert_to_PEM_cert(identity.card.certificate).encode() + key)
        context.load_cert_chain(path, password=password)
