"""Files that are written whole or not at all, documents that carry a version, and locks."""

import os
import re
import secrets
import socket
import sqlite3
import sys
import tempfile
import time
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO, TypeVar

import msgspec

from securefair._base.errors import InputError, SecureFairError

# The hidden file that holds an output until it is whole, and sweeping up after killed runs.
#
# A partial file's name tells which machine wrote it. On that machine the system knows whether the
# writer is alive: it holds a lock on POSIX, and on Windows an open file cannot be deleted. Another
# machine's file, in a shared folder, is dead once nobody has written to it for a day.

_NAME = re.compile(r"\.[0-9a-f]{16}\.partial")
_DAY = 24 * 3600
_RENAMING_SECONDS = 60  # Windows renames only a closed file, which then looks dead


@contextmanager
def partial_file(target: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Yield a new file that takes the name `target` if the block ends without an error."""
    sweep(target.parent)
    path, stream = _create(target.parent, mode)
    try:
        with stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
            if sys.platform == "win32":
                stream.close()
            path.replace(target)
    finally:
        path.unlink(missing_ok=True)


def sweep(folder: Path) -> None:
    """Delete the partial files that dead runs left in a folder."""
    with suppress(OSError):
        for name in filter(_NAME.fullmatch, os.listdir(folder)):  # noqa: PTH208
            with suppress(OSError):  # in use, gone, or another user's
                _remove_if_dead(folder / name)


def _machine() -> str:
    return f"{zlib.crc32(socket.gethostname().encode()) & 0xFFFFFF:06x}"


def _create(folder: Path, mode: int) -> tuple[Path, BinaryIO]:
    while True:
        path = folder / f".{_machine()}{secrets.token_hex(5)}.partial"
        stream = open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode))  # noqa: SIM115
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):  # without locks, a sweep cannot take one either
                fcntl.flock(stream, fcntl.LOCK_EX)
        if path.exists():  # unless a sweep came before the lock
            return path, stream
        stream.close()


def _remove_if_dead(path: Path) -> None:
    idle = time.time() - path.lstat().st_mtime
    if idle < _DAY and not path.name.startswith(f".{_machine()}"):
        return
    if sys.platform == "win32":
        if idle > _RENAMING_SECONDS:
            path.unlink()
    else:
        import fcntl

        descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            path.unlink()
        finally:
            os.close(descriptor)


# Files that are written whole or not at all, and JSON documents that carry a version.

PathLike = str | os.PathLike[str]
T = TypeVar("T")

_HOME_FILE = re.compile(
    r"(card|keys|settings|retired)\.json|transcript\.(jsonl|head)|[^/]*\.sqlite[^/]*|[^/]*lock"
    r"|(peers|labels|answers|jobs|fits|incoming|verdicts)/.*",
    re.IGNORECASE,
)
_inputs: ContextVar[list[PathLike] | None] = ContextVar("inputs", default=None)


@contextmanager
def guarding_inputs() -> Iterator[None]:
    """Let no output of the block replace a file that it has passed to `note_input`."""
    token = _inputs.set([])
    try:
        yield
    finally:
        _inputs.reset(token)


def note_input(path: PathLike) -> None:
    """Tell `guarding_inputs` of a file, or a folder of files, that is being read."""
    if (noted := _inputs.get()) is not None:
        noted.append(path)


def check_writable(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse an output that cannot be written, or that would replace an input or a home's file."""
    _check_place(Path(path))
    if not (target := Path(path).resolve()).is_file():
        return
    for source in map(Path, [*inputs, *(_inputs.get() or ())]):
        if source.exists() and any(map(source.samefile, [target, *target.parents])):
            raise InputError(f"The output {path} is also an input. Name another file.")
    for home in target.parents:
        own = _HOME_FILE.fullmatch(target.relative_to(home).as_posix())
        if own and (home / "keys.json").is_file() and (home / "card.json").is_file():
            raise InputError(
                f"The output {path} would replace a file that the home {home} needs. "
                "Name a file outside that folder."
            )


def _check_place(target: Path) -> None:
    if target.is_dir():
        raise InputError(f"{target} is a folder. Name a file to write.")
    if not target.parent.is_dir():
        raise InputError(f"The folder {target.parent} does not exist. Create it, or name another.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise InputError(f"{target} is not writable. Name another place.")


@contextmanager
def atomic_writer(path: PathLike, *, private: bool = False) -> Iterator[BinaryIO]:
    """Yield a stream whose content replaces `path` only if the block ends without an error.

    A `private` file is readable by its owner alone from the moment it exists. Only such a file
    may replace one of a home's own.
    """
    target = Path(path)
    if private:
        _check_place(target)
    else:
        check_writable(target)
    try:
        if target.exists() and not target.is_file():  # a pipe or a device cannot be replaced
            with target.open("wb") as stream:
                yield stream
        else:
            with _replacing(target.resolve(), private) as stream:
                yield stream
    except OSError as error:
        raise SecureFairError(
            f"Could not write {target}: {error.strerror or error}. Any earlier file is unchanged. "
            "Free some space or name another place, then run again."
        ) from error


@contextmanager
def _replacing(target: Path, private: bool) -> Iterator[BinaryIO]:
    mode = 0o600 if private else target.stat().st_mode & 0o777 if target.exists() else 0o666
    with partial_file(target, mode) as stream:
        yield stream
    with suppress(OSError):  # the new name should outlast a power cut, where the system allows
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_bytes(path: PathLike, content: bytes, *, private: bool = False) -> None:
    """Replace `path` with `content`, atomically."""
    with atomic_writer(path, private=private) as stream:
        stream.write(content)


def make_folder(path: PathLike, *, private: bool = False) -> Path:
    """Create a folder and its parents, unless it exists."""
    folder = Path(path)
    try:
        folder.mkdir(mode=0o700 if private else 0o777, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Could not create the folder {folder}: {error.strerror}. Name another place."
        ) from error
    return folder


def write_together(folder: PathLike, contents: Mapping[str, bytes]) -> None:
    """Write files that belong together: none is replaced until all are on disk."""
    root = make_folder(folder)
    with ExitStack() as stack:
        for name, content in contents.items():
            stream = stack.enter_context(atomic_writer(root / name))
            stream.write(content)
            stream.flush()


_unsaved: ContextVar[ExitStack | None] = ContextVar("unsaved", default=None)


@contextmanager
def until_saved() -> Iterator[None]:
    """Keep each job that finishes at a TTP open, until this block ends without an error.

    Fit and save inside it. If anything fails before the end, the same fit gets its result again
    from the replies that the job has kept, at no new charge. Blocks may be nested.
    """
    with ExitStack() as jobs:
        token = _unsaved.set(_unsaved.get() or jobs)
        try:
            yield
        finally:
            _unsaved.reset(token)


def close_when_saved(job: ExitStack) -> None:
    """Hand a job's closing to `until_saved`. Outside of one, it stays with the caller."""
    if (jobs := _unsaved.get()) is not None:
        jobs.enter_context(job.pop_all())


def copy_database(path: Path) -> bytes:
    """Return an SQLite file as it was last committed. `serialize` would need SQLite 3.36."""
    with tempfile.TemporaryDirectory(prefix=".copy-", dir=path.parent) as folder:
        copy = Path(folder, path.name)
        with closing(sqlite3.connect(path)) as source, closing(sqlite3.connect(copy)) as target:
            source.backup(target)
        return copy.read_bytes()


def read_bytes(path: PathLike) -> bytes:
    """Read a file that the user named."""
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Could not read {path}: {error.strerror}. Check the path.") from error


class _Stamp(msgspec.Struct):
    format: str
    version: int


def encode_document(content: msgspec.Struct, *, kind: str, version: int) -> bytes:
    """Return `content` as JSON, headed by its format's name and version."""
    fields = {"format": f"securefair-{kind}", "version": version, **msgspec.to_builtins(content)}
    return msgspec.json.format(msgspec.json.encode(fields)) + b"\n"


def document_kind(data: bytes) -> str | None:
    """Return the kind of securefair document that `data` is, if it is one."""
    try:
        name = msgspec.json.decode(_without_mark(data), type=_Stamp).format
    except (msgspec.MsgspecError, ValueError, RecursionError):
        return None
    return name.removeprefix("securefair-") if name.startswith("securefair-") else None


def decode_document(data: bytes, schema: type[T], *, kind: str, version: int, source: object) -> T:
    """Parse and validate a document of this `kind`, up to this `version`."""
    found = document_kind(data)
    if found != kind:
        what = f"a securefair {found} file" if found else "damaged, or not a securefair file"
        raise InputError(f"{source} is {what}. Name a {kind} file.")
    data = _without_mark(data)
    check_version(msgspec.json.decode(data, type=_Stamp).version, version, kind, source)
    try:
        return msgspec.json.decode(data, type=schema)
    except (msgspec.MsgspecError, ValueError) as error:
        raise InputError(
            f"{source} is a damaged {kind} file: {error}. Restore it, or make it again."
        ) from error


def check_version(found: int, newest: int, kind: str, source: object) -> None:
    """Refuse a stored format that this release cannot know."""
    if not 1 <= found <= newest:
        raise InputError(
            f"{source} has {kind} format version {found}, and this securefair reads up to "
            f"version {newest}. A newer release wrote it: upgrade securefair."
        )


def _without_mark(data: bytes) -> bytes:
    """Drop the byte-order mark that Windows editors add."""
    return data.removeprefix(b"\xef\xbb\xbf")


# What only Windows needs.


def narrow_path(path: str) -> str | bytes:
    """Spell an existing file's path for a C++ library that opens it by a narrow string.

    Windows reads such a string in its code page, and Python's bindings would pass UTF-8.
    """
    if sys.platform == "win32" and not path.isascii():
        import ctypes

        short = ctypes.create_unicode_buffer(32_768)
        ctypes.windll.kernel32.GetShortPathNameW(path, short, len(short))
        for spelling in filter(None, (path, short.value)):
            if (narrow := spelling.encode("mbcs", "replace")).decode("mbcs") == spelling:
                return narrow
        raise InputError(
            f"The encryption library cannot open {path}, whose letters are outside this system's "
            "code page. Keep the home, and the folder that TEMP names, at a path in plain letters."
        )
    return path


# Locks between processes, which the system releases when their holder dies.
#
# They are SQLite's, since those work on every platform and a forked child does not inherit them.


class Busy(SecureFairError):
    """Another process or thread holds the lock."""


@contextmanager
def locked(path: Path, *, patience: float, busy: str) -> Iterator[None]:
    """Hold the lock at `path`. After `patience` seconds without it, raise `Busy(busy)`."""
    with closing(_acquire(path, patience, busy)):
        yield


def _acquire(path: Path, patience: float, busy: str) -> sqlite3.Connection:
    connection = None
    try:
        connection = sqlite3.connect(path, timeout=patience, isolation_level=None)
        connection.execute("PRAGMA journal_mode = OFF")
        connection.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        if connection is not None:
            connection.close()
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise Busy(busy) from error
        raise SecureFairError(
            f"Could not lock {path}: {error}. Check its folder's permissions and free space."
        ) from error
    return connection
