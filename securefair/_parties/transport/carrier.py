"""How the insurer's sealed files reach a peer, and the simplest route: a folder.

The folder may be mirrored by a transfer that renames files, so a file is known by the route at its
start. Others can write to it, so nothing in it is trusted, and a link in it is never followed.
"""

import io
import os
import shutil
import stat
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, Literal

from securefair._base.errors import InputError, PeerError, ReplyPending, SecureFairError, warn
from securefair._base.files import make_folder, partial_file
from securefair._base.progress import task
from securefair._parties.home import HomeFolder
from securefair._parties.messages import statements
from securefair._parties.messages.identity import ROLE_NAMES, Card
from securefair._parties.messages.sealing import is_copy, seal, verify
from securefair._parties.messages.statements import Route, Statement

MAX_REPLY_BYTES = 4 * 2**30
BLOCK = 2**20
_POLL_SECONDS = 0.5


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


def file_name(route: Route, kind: Literal["request", "reply", "closing"]) -> str:
    return f"{route.job}-{route.step:04}-{kind}.sfm"


def open_message(path: Path) -> BinaryIO:
    """Open a regular file. A link, a pipe or a device raises `OSError`."""
    extra = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)
    stream = open(path, "rb", opener=lambda name, flags: os.open(name, flags | extra))  # noqa: SIM115
    if not stat.S_ISREG(os.fstat(stream.fileno()).st_mode):
        stream.close()
        raise OSError(0, "Not a regular file")
    return stream


def scan(folder: Path) -> tuple[dict[Path, Route], dict[Path, str]]:
    """Return the route of each message, and the fault of each file that only looks like one."""
    routes, faults = {}, {}
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):  # still being written
            continue
        start = b""
        try:
            with open_message(path) as stream:
                start = stream.read(statements.ROUTE_BYTES)
            routes[path] = statements.unpack_route(start)
        except (PeerError, OSError) as error:
            if path.suffix == ".sfm" or start.startswith(statements.MAGIC):
                unread = f"It cannot be read: {getattr(error, 'strerror', '')}."
                faults[path] = unread if isinstance(error, OSError) else str(error)
    return routes, faults


def is_there(path: Path, statement: Statement) -> bool:
    """Return whether a file in the folder holds this message, whole."""
    try:
        with open_message(path) as stream:
            return is_copy(stream, statement)
    except OSError:
        return False


def deliver(source: Path | bytes, target: Path) -> None:
    try:
        with (
            io.BytesIO(source) if isinstance(source, bytes) else source.open("rb") as stream,
            partial_file(target) as out,  # replaces a link, where a write would go through it
        ):
            shutil.copyfileobj(stream, out)
    except OSError as error:
        raise SecureFairError(
            f"Could not write {target}: {error.strerror}. The job is kept. "
            "Check the folder's permissions and free space, then run again."
        ) from error


class FolderCarrier(Carrier):
    """The insurer's end of a folder, whose absolute path is the address."""

    def greet(self) -> None:
        try:
            make_folder(self.address)
        except InputError as error:  # a share that is down must not end the job
            raise Undelivered(f"{error} The job is kept.") from error

    def notify(self, note: bytes, statement: Statement) -> None:
        self.greet()
        deliver(note, Path(self.address, file_name(statement.route, "closing")))

    def _exchange(self, request: Path, statement: Statement, reply: Path) -> Iterator[str]:
        self.greet()
        sent = Path(self.address, file_name(statement.route, "request"))
        if not (found := self._replies_to(statement)) and not is_there(sent, statement):
            deliver(request, sent)
        if not found and self._wait:
            deadline = time.monotonic() + self._wait
            with task(f"Waiting for the {self._role}'s reply"):
                while not (found := self._replies_to(statement)) and time.monotonic() < deadline:
                    time.sleep(_POLL_SECONDS)
        if not found:
            raise ReplyPending(
                f"The request is in {sent}. When the {self._role} has run "
                f"`securefair {self.peer.role} answer` on that folder, run the same fit again."
            )
        for path in found:
            _copy_reply(path, reply)
            yield str(path)
        if not is_there(sent, statement):  # the peer replies again only beside a request
            deliver(request, sent)

    def _replies_to(self, request: Statement) -> list[Path]:
        """Return every candidate: a file that is sent again may get any name and any date."""
        routes, faults = scan(Path(self.address))
        wanted = request.route.sender, request.route.job, request.digest
        found = {path for path, r in routes.items() if (r.recipient, r.job, r.previous) == wanted}
        usual = Path(self.address, file_name(request.route, "reply"))
        return sorted(found | ({usual} & {*routes, *faults}))


def _copy_reply(path: Path, reply: Path) -> None:
    """Copy a candidate. One that is unreadable or too large will fail to verify."""
    with reply.open("wb") as out:
        try:
            stream = open_message(path)
        except OSError as error:
            warn(f"{path} cannot be read: {error.strerror}.")
            return
        with stream:
            copy_limited(stream.read, out, MAX_REPLY_BYTES)
