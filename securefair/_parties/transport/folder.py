"""Messages as files in a folder that both parties reach, or that a file transfer mirrors.

A file is known by the route at its start, since transfers may rename it. Others can write to the
folder, so nothing in it is trusted, and a link in it is never followed.
"""

import filecmp
import io
import os
import shutil
import stat
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, Literal

from securefair._base.errors import InputError, PeerError, ReplyPending, SecureFairError, warn
from securefair._base.files import make_folder, partial_file
from securefair._base.progress import task
from securefair._parties.messages.identity import ROLE_NAMES, Role
from securefair._parties.messages.statements import (
    MAGIC,
    ROUTE_BYTES,
    Route,
    Statement,
    unpack_route,
)
from securefair._parties.transport.carrier import BLOCK, MAX_REPLY_BYTES, Undelivered, copy_limited

SUFFIX = ".sfm"
_POLL_SECONDS = 0.5


def file_name(route: Route, kind: Literal["request", "reply", "closing"]) -> str:
    """Return the name under which a message is written."""
    return f"{route.job}-{route.step:04}-{kind}{SUFFIX}"


def open_message(path: Path) -> BinaryIO:
    """Open a regular file. A link, a pipe or a device raises `OSError`."""
    extra = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)
    stream = open(path, "rb", opener=lambda name, flags: os.open(name, flags | extra))  # noqa: SIM115
    if not stat.S_ISREG(os.fstat(stream.fileno()).st_mode):
        stream.close()
        raise OSError(0, "Not a regular file")
    return stream


def scan(folder: Path) -> Iterator[tuple[Path, Route | str]]:
    """Yield each file that looks like a message, with its route or with what is wrong with it."""
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):  # still being written
            continue
        start = b""
        try:
            with open_message(path) as stream:
                start = stream.read(ROUTE_BYTES)
            yield path, unpack_route(start)
        except (PeerError, OSError) as error:
            if path.suffix == SUFFIX or start.startswith(MAGIC):
                unread = f"It cannot be read: {getattr(error, 'strerror', '')}."
                yield path, unread if isinstance(error, OSError) else str(error)


def deliver(source: Path | bytes, target: Path) -> bool:
    """Put a message in a folder unless it is there, whole. Return whether it was written."""
    if _holds(target, source):
        return False
    try:
        with (
            io.BytesIO(source) if isinstance(source, bytes) else source.open("rb") as stream,
            partial_file(target) as out,  # replaces a link, where a write would go through it
        ):
            shutil.copyfileobj(stream, out, BLOCK)
    except OSError as error:
        raise SecureFairError(
            f"Could not write {target}: {error.strerror}. The job is kept. "
            "Check the folder's permissions and free space, then run again."
        ) from error
    return True


def _holds(target: Path, source: Path | bytes) -> bool:
    if target.is_symlink() or not target.is_file():
        return False
    if isinstance(source, bytes):
        return target.stat().st_size == len(source) and target.read_bytes() == source
    filecmp.clear_cache()
    return filecmp.cmp(source, target, shallow=False)


class FolderCarrier:
    """The insurer's side of a folder."""

    def __init__(self, folder: Path, *, wait: float, role: Role = "ttp") -> None:
        self._folder, self._wait, self._role = folder.expanduser().absolute(), wait, role
        self.address = str(self._folder)

    def greet(self) -> None:
        """See `Carrier`."""
        self._reached()

    def exchange(self, request: Path, statement: Statement, reply: Path) -> Iterator[str]:
        """See `Carrier`."""
        sent = self._reached() / file_name(statement.route, "request")
        found = self._replies_to(statement)
        if not found:
            deliver(request, sent)
            found = self._await(statement)
        if not found:
            raise ReplyPending(
                f"The request is in {sent}. When the {ROLE_NAMES[self._role]} has run "
                f"`securefair {self._role} answer` on that folder, run the same fit again."
            )
        for path in found:
            _copy_reply(path, reply)
            yield str(path)
        deliver(request, sent)  # none was good, and the TTP replies again only beside a request

    def notify(self, note: bytes, statement: Statement) -> None:
        """See `Carrier`."""
        deliver(note, self._reached() / file_name(statement.route, "closing"))

    def _reached(self) -> Path:
        try:
            return make_folder(self._folder)
        except InputError as error:  # a share that is down must not end the job
            raise Undelivered(f"{error} The job is kept.") from error

    def _await(self, request: Statement) -> list[Path]:
        if not self._wait:
            return []
        deadline = time.monotonic() + self._wait
        with task(f"Waiting for the {ROLE_NAMES[self._role]}'s reply"):
            while not (found := self._replies_to(request)) and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS)
        return found

    def _replies_to(self, request: Statement) -> list[Path]:
        """Return every candidate: a file that is sent again may get any name and any date."""
        asked, name, digest = request.route, file_name(request.route, "reply"), request.digest
        return [
            path
            for path, route in scan(self._folder)
            if path.name == name
            or (
                isinstance(route, Route)
                and (route.recipient, route.job, route.previous)
                == (asked.sender, asked.job, digest)
            )
        ]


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
