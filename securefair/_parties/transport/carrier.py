"""The two ends of a transport, a `Carrier` and a `Responder`, and the routes and TLS between."""

import os
import secrets
import ssl
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, BinaryIO, Literal, NamedTuple, Protocol

import msgspec
from cryptography.hazmat.primitives import serialization

from securefair._base.errors import PeerError, SecureFairError
from securefair._parties.home import HomeFolder
from securefair._parties.messages.identity import Card, Identity
from securefair._parties.messages.sealing import verify
from securefair._parties.messages.statements import JobKey, Statement

# What a folder and HTTPS have in common: both carry sealed files, and neither is trusted.

MAX_REPLY_BYTES = 4 * 2**30
BLOCK = 2**20


class Undelivered(PeerError):
    """A message did not get through whole. The job is intact, and can go on later."""


class Carrier(Protocol):
    """The insurer's route to one TTP, or to one verifier."""

    @property
    def address(self) -> str:
        """A URL, or the absolute path of a folder."""

    def greet(self) -> None:
        """Raise as `exchange` would if the other party cannot be reached now."""

    def exchange(self, request: Path, statement: Statement, reply: Path) -> Iterator[str]:
        """Deliver a request unless it is there, and copy each unverified reply to `reply` in turn.

        Yield where each came from. Raise `ReplyPending` or `Undelivered` if there is none.
        """

    def notify(self, note: bytes, statement: Statement) -> None:
        """Deliver a closing note, which gets no reply."""


def fetch_reply(
    carrier: Carrier,
    request: Path,
    asked: Statement,
    reply: Path,
    peer: Card,
    own: Identity,
    accept: Callable[[Statement], None] = lambda statement: None,
) -> Statement:
    """Deliver a request, and keep at `reply` the first answer that verifies and is accepted."""
    arrived, faults = reply.with_name("unverified.sfm"), []
    arrived.touch(mode=0o600)
    try:
        for source in carrier.exchange(request, asked, arrived):
            try:
                with arrived.open("rb") as stream:
                    statement = verify(stream, sender=peer, recipient=own).statement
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
    raise Undelivered(
        f"{' '.join(faults[:3])} The job is kept: have the reply sent again, then run the same "
        "fit again."
    )


def copy_limited(read: Callable[[int], bytes], out: BinaryIO, limit: int) -> bool:
    """Copy a stream, and return whether it ended within `limit` bytes."""
    while block := read(BLOCK):
        limit -= len(block)
        if limit < 0:
            return False
        out.write(block)
    return True


# What a folder and HTTPS need of the party that answers.

Log = Callable[..., None]  # an event's name, then its fields
Pending = Literal["unknown", "working", "past"]  # why a step has no reply


class Postponed(SecureFairError):
    """A step could not be answered now. Its job is kept, and the step is tried again on request."""


class Metric(NamedTuple):
    """A number for Prometheus, or one for each value of `label`."""

    name: str
    about: str
    value: float | dict[str, float]
    label: str = ""


class Limits(Protocol):
    """The operator's limits that a transport enforces."""

    @property
    def max_message_bytes(self) -> int: ...
    @property
    def quota_bytes(self) -> int: ...
    @property
    def max_running(self) -> int: ...
    @property
    def job_timeout(self) -> float | None: ...


class Responder(Protocol):
    """A party that answers insurers' jobs. The TTP's `JobManager` documents each method."""

    home: HomeFolder
    stopping: threading.Event

    @property
    def settings(self) -> Limits: ...
    def admit(self, message: Path, insurer: Card) -> JobKey: ...
    def work(self, key: JobKey) -> None: ...
    def reply(self, key: JobKey, step: int) -> Path | bytes | Pending: ...
    def statements(self, key: JobKey, *, stray: bool | None = None) -> list[Statement]: ...
    def lose(self, key: JobKey) -> None: ...
    def sweep(self) -> list[JobKey]: ...
    def about(self) -> dict[str, object]: ...
    def metrics(self) -> list[Metric]: ...


# Messages that are not verified yet, and the disk that each insurer may fill.

_ABANDONED_SECONDS = 3600  # an upload that has not grown for this long will not be resumed
_NOTE_BYTES = 4096  # a closing note frees room, so no quota holds it back


def upload_file(home: HomeFolder, insurer: str, name: str) -> Path:
    """Return where an insurer's message grows until it is whole."""
    return home.folder("incoming") / f"{insurer[:32]}-{name}"


def disk_used(home: HomeFolder, insurer: str) -> int:
    """Return the bytes that an insurer's unfinished jobs and uploads take."""
    paths = list(home.path.glob(f"incoming/{insurer[:32]}-*"))
    for folder in home.path.glob(f"jobs/{insurer[:32]}-*"):
        paths += [Path(root, name) for root, _, names in os.walk(folder) for name in names]
    total = 0
    for path in paths:
        with suppress(FileNotFoundError):
            total += path.stat().st_size
    return total


def over_quota(home: HomeFolder, insurer: str, more: int, quota: int) -> str | None:
    """Return why an insurer may not store `more` bytes, if it may not."""
    if more <= _NOTE_BYTES or (needed := disk_used(home, insurer) + more) <= quota:
        return None
    return (
        f"This insurer's jobs would take {needed / 2**20:,.1f} MiB of disk, and its quota is "
        f"{quota / 2**20:,.1f} MiB. It can finish or abandon other jobs, or the operator can "
        "raise --quota."
    )


@contextmanager
def incoming(home: HomeFolder, insurer: str) -> Iterator[Path]:
    """Yield a private file for a message that is not verified yet."""
    path = upload_file(home, insurer, secrets.token_hex(8))
    try:
        path.touch(mode=0o600)
        yield path
    finally:
        path.unlink(missing_ok=True)


def clear_stale_uploads(home: HomeFolder) -> None:
    """Delete the uploads that will not be resumed."""
    for path in home.folder("incoming").iterdir():
        with suppress(FileNotFoundError):
            if time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                path.unlink()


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
