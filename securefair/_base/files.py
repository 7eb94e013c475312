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
from codecs import BOM_UTF8
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Generic, TypeVar

import msgspec

from securefair._base.errors import InputError, SecureFairError, holding

if sys.platform != "win32":
    import fcntl

PathLike = str | os.PathLike[str]
T = TypeVar("T")

_PARTIAL = re.compile(r"\.[0-9a-f]{16}\.partial")
_MACHINE = f"{zlib.crc32(socket.gethostname().encode()) & 0xFFFFFF:06x}"
_DAY = 24 * 3600
_RENAMING_SECONDS = 60  # Windows renames only a closed file, which then looks dead
_HOME_FILE = re.compile(
    r"(card|keys|settings|retired)\.json|transcript\.(jsonl|head)|[^/]*\.sqlite[^/]*|[^/]*lock"
    r"|(peers|labels|answers|jobs|fits|incoming|verdicts)/.*",
    re.IGNORECASE,
)
_inputs: ContextVar[list[PathLike] | None] = ContextVar("inputs", default=None)
_unsaved: ContextVar[ExitStack | None] = ContextVar("unsaved", default=None)


def guarding_inputs() -> AbstractContextManager[None]:
    """Let no output of the block replace a file that it has passed to `note_input`."""
    return holding(_inputs, [])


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
    (_check_place if private else check_writable)(target)
    try:
        if target.exists() and not target.is_file():  # a pipe or a device cannot be replaced
            with target.open("wb") as stream:
                yield stream
        else:
            mode = target.stat().st_mode & 0o777 if target.exists() else 0o666
            with partial_file(target.resolve(), 0o600 if private else mode) as stream:
                yield stream
    except OSError as error:
        raise SecureFairError(
            f"Could not write {target}: {error.strerror or error}. Any earlier file is unchanged. "
            "Free some space or name another place, then run again."
        ) from error


@contextmanager
def partial_file(target: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Yield a new hidden file that takes the name `target` if the block ends without an error."""
    with suppress(OSError):
        for name in filter(_PARTIAL.fullmatch, os.listdir(target.parent)):  # noqa: PTH208
            with suppress(OSError):  # in use, gone, or another user's
                _remove_if_dead(target.parent / name)
    path, stream = _new_partial(target.parent, mode)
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
    # The new name should outlast a power cut, where the system allows.
    with suppress(OSError), ExitStack() as stack:
        stack.callback(os.close, folder := os.open(target.parent, os.O_RDONLY))
        os.fsync(folder)


def _new_partial(folder: Path, mode: int) -> tuple[Path, BinaryIO]:
    while True:
        path = folder / f".{_MACHINE}{secrets.token_hex(5)}.partial"
        stream = open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode))  # noqa: SIM115
        if sys.platform != "win32":
            with suppress(OSError):  # without locks, `_remove_if_dead` cannot take one either
                fcntl.flock(stream, fcntl.LOCK_EX)
        if path.exists():  # unless another run removed it before the lock
            return path, stream
        stream.close()


def _remove_if_dead(partial: Path) -> None:
    """Delete a partial file that a killed run left.

    Its name tells which machine wrote it. There the system knows whether the writer is alive: it
    holds a lock on POSIX, and on Windows an open file cannot be deleted. Another machine's file,
    in a shared folder, is dead once nobody has written to it for a day.
    """
    idle = time.time() - partial.lstat().st_mtime
    if idle < _DAY and not partial.name.startswith(f".{_MACHINE}"):
        return
    if sys.platform != "win32":
        wary = os.O_NOFOLLOW | os.O_NONBLOCK  # another party may have left a link or a pipe
        with open(partial, "rb", opener=lambda name, flags: os.open(name, flags | wary)) as stream:
            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
            partial.unlink()
    elif idle > _RENAMING_SECONDS:
        partial.unlink()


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


@contextmanager
def until_saved() -> Iterator[None]:
    """Keep each job that finishes at a TTP open, until this block ends without an error.

    Fit and save inside it. If anything fails before the end, the same fit gets its result again
    from the replies that the job has kept, at no new charge. Blocks may be nested.
    """
    with ExitStack() as jobs, holding(_unsaved, _unsaved.get() or jobs):
        yield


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


def to_builtins(value: object) -> Any:
    """Return records as dictionaries. msgspec alone would refuse NumPy's numbers and strings."""
    return msgspec.to_builtins(value, enc_hook=lambda other: other.tolist())


class _Stamp(msgspec.Struct):
    format: str
    version: int


def document_kind(data: bytes) -> str | None:
    """Return the kind of securefair document that `data` is, if it is one."""
    try:
        name = msgspec.json.decode(data.removeprefix(BOM_UTF8), type=_Stamp).format
    except (msgspec.MsgspecError, ValueError, RecursionError):
        return None
    return name.removeprefix("securefair-") if name.startswith("securefair-") else None


@dataclass(frozen=True)
class Format(Generic[T]):
    """A kind of JSON document, up to its newest version."""

    schema: type[T]
    kind: str
    version: int = 1

    def encode(self, content: msgspec.Struct, version: int | None = None) -> bytes:
        """Return `content`, headed by the format's name and its newest version, or an older one."""
        stamp = {"format": f"securefair-{self.kind}", "version": version or self.version}
        fields = stamp | to_builtins(content)
        return msgspec.json.format(msgspec.json.encode(fields)) + b"\n"

    def decode(self, data: bytes, source: object) -> T:
        """Parse and validate a document. `source` names it in messages."""
        if (found := document_kind(data)) != self.kind:
            what = f"a securefair {found} file" if found else "damaged, or not a securefair file"
            raise InputError(f"{source} is {what}. Name a {self.kind} file.")
        data = data.removeprefix(BOM_UTF8)  # which Windows editors add
        version = msgspec.json.decode(data, type=_Stamp).version
        check_version(version, self.version, self.kind, source)
        try:
            return msgspec.json.decode(data, type=self.schema)
        except (msgspec.MsgspecError, ValueError) as error:
            raise InputError(
                f"{source} is a damaged {self.kind} file: {error}. Restore it, or make it again."
            ) from error

    def read(self, path: PathLike) -> T:
        return self.decode(read_bytes(path), path)

    def write(self, path: Path, content: msgspec.Struct) -> None:
        """Write a file that its owner alone can read."""
        write_bytes(path, self.encode(content), private=True)


def check_version(found: int, newest: int, kind: str, source: object) -> None:
    """Refuse a stored format that this release cannot know."""
    if not 1 <= found <= newest:
        raise InputError(
            f"{source} has {kind} format version {found}, and this securefair reads up to "
            f"version {newest}. A newer release wrote it: upgrade securefair."
        )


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


class Busy(SecureFairError):
    """Another process or thread holds the lock."""


@contextmanager
def locked(path: Path, *, patience: float, busy: str) -> Iterator[None]:
    """Hold the lock at `path`. After `patience` seconds without it, raise `Busy(busy)`.

    The lock is SQLite's: it works on every platform, a forked child does not inherit it, and the
    system releases it when its holder dies.
    """
    with ExitStack() as stack:
        try:
            database = stack.enter_context(closing(sqlite3.connect(path, timeout=patience)))
            database.execute("PRAGMA journal_mode = OFF")
            database.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise Busy(busy) from error
            raise SecureFairError(
                f"Could not lock {path}: {error}. Check its folder's permissions and free space."
            ) from error
        yield
