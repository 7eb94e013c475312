"""A party's home folder: its keys, its transcript, and the peers that it trusts."""

import errno
import mmap
import os
import re
import shutil
import tempfile
import time
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, BinaryIO

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

from securefair._base.errors import InputError, PeerError, SecureFairError, warn
from securefair._base.files import (
    PathLike,
    decode_document,
    encode_document,
    locked,
    make_folder,
    read_bytes,
    write_bytes,
)
from securefair._parties.messages.identity import (
    ROLE_NAMES,
    Card,
    Identity,
    Role,
    Secrets,
    decode_card,
    encode_card,
    is_well_formed,
    new_identity,
    share_a_key,
)
from securefair._parties.messages.sealing import wrap_key
from securefair._parties.messages.transcript import (
    MARKS,
    Created,
    Distrusted,
    Entry,
    Event,
    Head,
    Ledger,
    Message,
    Stray,
    Trusted,
    read_entries,
    read_line,
    sign_line,
    version_for,
)

# The file of a party's secret keys, in the clear or under a passphrase.

VERSION = 1
Passphrase = str | Callable[[], str | None] | None  # a function is called only if one is needed


class _KeyDerivation(msgspec.Struct, frozen=True):
    """Argon2id's settings. The defaults are the second choice of RFC 9106, section 4."""

    salt: Annotated[bytes, msgspec.Meta(min_length=16)]
    iterations: Annotated[int, msgspec.Meta(ge=1, le=100)] = 3
    lanes: Annotated[int, msgspec.Meta(ge=1, le=64)] = 4
    memory_kib: Annotated[int, msgspec.Meta(ge=2**10, le=2**22)] = 2**16

    def cipher(self, passphrase: str) -> AESGCM:
        argon2 = Argon2id(
            salt=self.salt,
            length=32,
            iterations=self.iterations,
            lanes=self.lanes,
            memory_cost=self.memory_kib,
        )
        # Keyboards differ in how they compose an accented letter.
        text = unicodedata.normalize("NFC", passphrase)
        return AESGCM(argon2.derive(text.encode(errors="surrogateescape")))


class _Clear(msgspec.Struct, frozen=True, tag="none"):
    secrets: Secrets


class _Wrapped(msgspec.Struct, frozen=True, tag="argon2id-aes256gcm"):
    stretch: _KeyDerivation
    nonce: Annotated[bytes, msgspec.Meta(min_length=12, max_length=12)]
    ciphertext: bytes


class _KeyFile(msgspec.Struct, frozen=True):
    fingerprint: str
    keys: _Clear | _Wrapped


def write_keys(path: Path, identity: Identity, passphrase: str | None) -> None:
    """Store the secrets, readable by their owner alone."""
    fingerprint = identity.card.fingerprint
    keys: _Clear | _Wrapped = _Clear(identity.secrets)
    if passphrase is not None:
        stretch, nonce = _KeyDerivation(os.urandom(16)), os.urandom(12)
        plain = msgspec.json.encode(identity.secrets)
        sealed = stretch.cipher(passphrase).encrypt(nonce, plain, fingerprint.encode())
        keys = _Wrapped(stretch, nonce, sealed)
    document = encode_document(_KeyFile(fingerprint, keys), kind="keys", version=VERSION)
    write_bytes(path, document, private=True)


def read_keys(path: Path, fingerprint: str, passphrase: str | None) -> Secrets:
    """Return the secrets of the card with this fingerprint."""
    stored = _read(path)
    if stored.fingerprint != fingerprint:
        raise InputError(f"{path} holds the keys of another card. Restore the home from a backup.")
    if isinstance(stored.keys, _Clear):
        return stored.keys.secrets
    if not passphrase:
        raise InputError(
            f"The keys in {path.parent} are under a passphrase. Set SECUREFAIR_PASSPHRASE, "
            "or run the command in a terminal."
        )
    cipher = stored.keys.stretch.cipher(passphrase)
    try:
        plain = cipher.decrypt(stored.keys.nonce, stored.keys.ciphertext, fingerprint.encode())
    except InvalidTag:
        raise InputError(
            f"The passphrase does not open {path}. Check it; a lost one cannot be recovered."
        ) from None
    return msgspec.json.decode(plain, type=Secrets)


def _read(path: Path) -> _KeyFile:
    return decode_document(read_bytes(path), _KeyFile, kind="keys", version=VERSION, source=path)


# A transcript on disk: the lines, and the signed head that says where they end.

LINES = "transcript.jsonl"
HEAD = "transcript.head"


def start_transcript(folder: Path, owner: Identity) -> None:
    """Create an empty transcript."""
    write_bytes(folder / LINES, b"", private=True)
    write_bytes(folder / HEAD, sign_line(Head(), owner), private=True)


def record(folder: Path, owner: Identity, event: Event) -> Head:
    """Add an event, and return the new head. A message is added once, however often offered."""
    busy = f"Another process keeps the transcript in {folder} locked. Stop it, then run again."
    try:
        with (
            locked(folder / ".append.lock", patience=60, busy=busy),
            (folder / LINES).open("r+b", buffering=0) as lines,
        ):
            stored = read_line((folder / HEAD).read_bytes(), Head, owner.card)
            head = _recover(lines, stored, owner)
            if not (
                isinstance(event, Message | Stray) and _holds(lines, event.statement.signature)
            ):
                entry = Entry(
                    version_for(event), head.entries + 1, head.last, int(time.time()), event
                )
                head = _append(lines, head, sign_line(entry, owner))
            if head != stored:
                write_bytes(folder / HEAD, sign_line(head, owner), private=True)
            return head
    except (PeerError, FileNotFoundError) as error:
        raise SecureFairError(
            f"The transcript in {folder} cannot be continued: {error}. Run `securefair audit`, "
            f"and restore {LINES} and {HEAD} from a backup; or run `securefair restore --record`."
        ) from error


def _recover(lines: BinaryIO, head: Head, owner: Identity) -> Head:
    """Adopt a whole line that a crash left beyond the head, and drop a torn one."""
    if lines.seek(0, os.SEEK_END) < head.size:
        raise PeerError("lines were removed from it")
    lines.seek(head.size)
    whole = [line for line in lines.read().splitlines(keepends=True) if line.endswith(b"\n")]
    head = [head, *(after for _, after in read_entries(whole, owner.card, head))][-1]
    lines.truncate(head.size)
    return head


def _holds(lines: BinaryIO, signature: str) -> bool:
    with mmap.mmap(lines.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return content.rfind(f'"signature":"{signature}"'.encode()) >= 0


def _append(lines: BinaryIO, head: Head, line: bytes) -> Head:
    try:
        lines.seek(head.size)
        written = 0
        while written < len(line):
            written += lines.write(line[written:])
        os.fsync(lines.fileno())
    except BaseException:
        lines.truncate(head.size)
        raise
    return head.after(line)


def cut_to_sound(folder: Path, owner: Identity) -> list[Event]:
    """End a damaged transcript at its last line in sequence, and keep a copy of it as it was.

    Return the events of the later lines that still bear the owner's signature.
    """
    data, head = read_bytes(folder / LINES), Head()
    lines = data.splitlines(keepends=True)
    with suppress(PeerError):
        for _, head in read_entries(lines, owner.card, Head()):  # noqa: B007
            pass
    later = []
    for line in lines[head.entries :]:
        with suppress(PeerError):
            later.append(read_line(line.rstrip() + b"\n", Entry, owner.card).event)
    kept = Path(tempfile.mkdtemp(prefix="damaged-", dir=folder))
    for name in (name for name in (LINES, HEAD) if (folder / name).exists()):
        write_bytes(kept / name, read_bytes(folder / name), private=True)
    write_bytes(folder / LINES, data[: head.size], private=True)
    write_bytes(folder / HEAD, sign_line(head, owner), private=True)
    if not head.entries:
        record(folder, owner, Created(owner.card))
    warn(f"The transcript was damaged after line {head.entries}. {kept} has it as it was.")
    return later


def read_head(folder: Path, owner: Card) -> Head:
    """Return where the transcript ends. Lines before that point never change."""
    return read_line((folder / HEAD).read_bytes(), Head, owner)


def entries_after(folder: Path, owner: Card, start: Head) -> Iterator[tuple[Entry, Head]]:
    """Verify and yield the entries from `start` to the head, each with the head after it."""
    end = read_head(folder, owner)
    with (folder / LINES).open("rb") as lines:
        forked = end.size == start.size and end.last != start.last
        if forked or lines.seek(0, os.SEEK_END) < max(start.size, end.size):
            raise PeerError("lines were removed from it")
        lines.seek(start.size)
        added = lines.read(max(end.size - start.size, 0))
    yield from read_entries(added.splitlines(keepends=True), owner, start)


def read_ledger(folder: Path, owner: Card) -> Ledger:
    """Return the budgets by this transcript. Only the lines that bear on them are verified."""
    ledger = Ledger()
    try:
        with (folder / LINES).open("rb") as lines:
            for line in lines:
                if line.endswith(b"\n") and any(mark in line for mark in MARKS):
                    ledger.apply(read_line(line, Entry, owner).event)
    except (PeerError, FileNotFoundError) as error:
        raise SecureFairError(
            f"The transcript in {folder}, on which budgets rest, cannot be read: {error}. "
            f"Run `securefair audit`, and restore {LINES} and {HEAD} from a backup; or run "
            "`securefair restore --record`."
        ) from error
    return ledger


def count_entries(folder: Path) -> int:
    """Return a number that grows with every event."""
    with (folder / LINES).open("rb") as lines:
        return sum(1 for _ in lines)


def has_signature(folder: Path, signature: str) -> bool:
    """Return whether the message with this signature was ever sent or accepted."""
    with (folder / LINES).open("rb") as lines:
        return _holds(lines, signature)


# The home folder, and whom it trusts.

RETIRED = "retired.json"  # the card that replaces this home's
_SHORTEST_PREFIX = 8


class HomeFolder:
    """An existing home. Reading it needs no passphrase; `unlock` does, if it has one."""

    def __init__(self, path: PathLike | None, *, role: Role | None = None) -> None:
        self._passphrase: Passphrase = getattr(path, "_passphrase", None)  # of a public `Home`
        path = os.fspath(path or os.environ.get("SECUREFAIR_HOME", ""))
        if not path:
            raise InputError("No home is named. Give --home, or set SECUREFAIR_HOME.")
        self.path = Path(path).expanduser().absolute()
        if not (self.path / "card.json").is_file():
            raise InputError(
                f"{path} is not a home: it has no card.json. Check the path, or make one with "
                f"`securefair init --role {role or 'ROLE'} --name NAME --home {path}`."
            )
        self.card = read_card(self.path / "card.json")
        if role not in (None, self.card.role):
            raise InputError(
                f"{path} is the home of the {ROLE_NAMES[self.card.role]} {self.card.name}. "
                f"This needs the {ROLE_NAMES[role]}'s home."
            )

    def folder(self, name: str) -> Path:
        """Return a private folder in the home."""
        return make_folder(self.path / name, private=True)

    def has_passphrase(self) -> bool:
        """Return whether `unlock` needs one."""
        return isinstance(_read(self.path / "keys.json").keys, _Wrapped)

    def unlock(self, passphrase: Passphrase = None) -> Identity:
        """Return the party's secret keys."""
        self.check_in_use()
        if os.name == "posix" and self.path.stat().st_mode & 0o077:
            warn(f"Other users of this machine can enter {self.path}. Run `chmod 700` on it.")
        path, own = self.path / "keys.json", self.card
        return Identity(own, read_keys(path, own.fingerprint, self.passphrase(passphrase)))

    def passphrase(self, given: Passphrase) -> str | None:
        """Return the passphrase that was given, or else the environment's, if the keys have one."""
        if not self.has_passphrase():
            return None
        given = given or self._passphrase
        return (given() if callable(given) else given) or os.environ.get("SECUREFAIR_PASSPHRASE")

    def check_in_use(self) -> None:
        """Refuse a home whose keys were replaced: two homes must not spend one budget."""
        if (self.path / RETIRED).exists():
            raise InputError(
                f"The keys in {self.path} were replaced, and this home is kept for audits only. "
                f"Name the new home. If `replace-keys` never finished it, delete {RETIRED} here."
            )

    def record(self, identity: Identity, event: Event) -> Head:
        """Add an event to the transcript, and return its new end."""
        return record(self.path, identity, event)

    def ledger(self) -> Ledger:
        """Return the budgets that this party knows of, and every card that it ever trusted."""
        return read_ledger(self.path, self.card)

    def peers(self, role: Role | None = None) -> list[Card]:
        """Return the cards that are trusted now."""
        found = (self.trusted(path.stem, role) for path in (self.path / "peers").glob("*.json"))
        return sorted(filter(None, found), key=lambda card: (card.role, card.name))

    def trusted(self, fingerprint: str, role: Role | None) -> Card | None:
        """Return the card with this fingerprint, if it is trusted in this role."""
        path = self._peer_file(fingerprint)
        try:
            card = decode_card(path.read_bytes(), path)
        except FileNotFoundError:
            return None
        except (SecureFairError, OSError) as error:  # one bad file must not shut the others out
            if getattr(error, "errno", None) in (errno.EMFILE, errno.ENFILE):  # the file is sound
                raise
            warn(
                f"{path} cannot be read as a card, so that peer is not trusted. "
                "Run `securefair trust` on its card again, or remove the file."
            )
            return None
        return card if card.fingerprint == fingerprint and role in (None, card.role) else None

    def trusted_heir(self, fingerprint: str, role: Role) -> Card | None:
        """Return this card if it is trusted, or else a trusted one that provably replaces it."""
        if (card := self.trusted(fingerprint, role)) is not None:
            return card
        ledger = self.ledger()
        return next(
            (each for each in self.peers(role) if fingerprint in ledger.lineage(each)), None
        )

    def lists(self, fingerprint: str) -> bool:
        """Return whether a peer has a file, readable or not, and so was not distrusted."""
        return os.path.lexists(self._peer_file(fingerprint))

    def choose(self, role: Role | None, name: str | None, flag: str) -> Card:
        """Return the peer of this name or fingerprint, or else the only one in this role."""
        peers, what = self.peers(role), ROLE_NAMES[role] if role else "peer"
        if not peers:
            raise InputError(
                f"{self.path} trusts no {what}. Get its card.json, and run "
                f"`securefair trust CARD --home {self.path}`."
            )
        found = [card for card in peers if name is None or _answers_to(card, name)]
        if len(found) == 1:
            return found[0]
        listed = ", ".join(f"{card.name} ({card.fingerprint[:16]})" for card in found or peers)
        fault = f"trusts more than one {what}" if found else f"trusts no {what} called {name!r}"
        raise InputError(f"{self.path} {fault}. Give {flag} as one of: {listed}.")

    def trust(self, identity: Identity, card: Card) -> None:
        """Trust a card, in place of any that it replaces."""
        if self.trusted(card.fingerprint, None):
            return
        _check_usable(identity, card)
        replaced = [known for known in self.peers() if card.succeeds(known)]
        self._check_new(card, replaced)
        self.record(identity, Trusted(card))
        self.folder("peers")
        write_bytes(self._peer_file(card.fingerprint), encode_card(card), private=True)
        for known in replaced:
            self.distrust(identity, known)
            warn(f"This card replaces {known.fingerprint[:16]}, which is trusted no more.")

    def distrust(self, identity: Identity, card: Card) -> None:
        """Stop trusting a card. The transcript keeps it, so that old jobs can be audited."""
        self._peer_file(card.fingerprint).unlink(missing_ok=True)
        self.record(identity, Distrusted(card.fingerprint))

    def _check_new(self, card: Card, replaced: list[Card]) -> None:
        if card.fingerprint == self.card.fingerprint:
            raise InputError("That is this home's own card. Name the card of another party.")
        for known in (self.card, *self.peers()):
            same_signer = known.signing_key == card.signing_key
            if same_signer or share_a_key(known.certificate, card.certificate):
                raise PeerError(
                    f"The card of {card.name} holds a key of {known.name}, and is not trusted. "
                    "Ask for a card made by `securefair init`."
                )
            if known not in (self.card, *replaced) and (known.role, known.name) == (
                card.role,
                card.name,
            ):
                raise InputError(
                    f"Another card is already trusted under the name {card.name}. If its owner "
                    f"has new keys, first run `securefair distrust {known.fingerprint[:16]}`."
                )
        ledger = self.ledger()
        if card.role != "insurer" and ledger.aliases(card) - set(ledger.lineage(card)):
            warn(
                f"An earlier card of {card.name} does not vouch for this one. A home that was not "
                "made by `securefair replace-keys` has none of the earlier answers or budgets."
            )
        if card.role == self.card.role:
            warn(f"{card.name} has the same role as this home, so the two exchange nothing.")

    def _peer_file(self, fingerprint: str) -> Path:
        return self.path / "peers" / f"{fingerprint}.json"


def _check_usable(identity: Identity, card: Card) -> None:
    if not is_well_formed(card.certificate):
        raise PeerError(f"The card of {card.name} has a bad certificate. Ask for a new card.")
    try:
        identity.linkage_key(card)
        wrap_key(bytes(32), card, b"")
    except ValueError as error:
        raise PeerError(f"The card of {card.name} has a bad key. Ask for a new card.") from error


def check_fingerprint(card: Card, fingerprints: list[str]) -> None:
    """Refuse a card unless its owner gave its fingerprint by another route."""
    if card.fingerprint not in map(_bare, fingerprints):
        raise PeerError(
            f"The card of {card.name} has the fingerprint {card.fingerprint}, not the one "
            "given, and is not trusted. Check all 64 digits with its owner: if they differ, "
            "the card was replaced on the way."
        )


def _bare(fingerprint: str) -> str:
    return re.sub(r"[\s:-]", "", fingerprint).lower()


def _answers_to(card: Card, name: str) -> bool:
    digits = _bare(name)
    by_digits = len(digits) >= _SHORTEST_PREFIX and card.fingerprint.startswith(digits)
    return name == card.name or by_digits


def read_card(path: PathLike) -> Card:
    """Read a card.json."""
    return decode_card(read_bytes(path), path)


def create_home(
    path: PathLike, *, role: Role, name: str, passphrase: str | None = None
) -> HomeFolder:
    """Make a home with fresh keys, in a new or empty folder."""
    identity = new_identity(role, name)
    if (Path(path).expanduser() / "card.json").exists():
        raise InputError(f"{path} is already a home, and its keys are kept. Name a new folder.")
    with staged_home(path) as stage:
        write_new_home(stage, identity, passphrase)
    return HomeFolder(path)


@contextmanager
def staged_home(path: PathLike) -> Iterator[Path]:
    """Yield a private folder whose content becomes the home at `path`, which is new or empty."""
    target = Path(path).expanduser().absolute()
    existed = target.exists()
    make_folder(target, private=True)
    if any(each.name != "lost+found" for each in target.iterdir()):
        raise InputError(f"{path} is not empty, and is left as it is. Name a new or empty folder.")
    target.chmod(0o700)
    stage = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=target))  # `path` may be a volume
    try:
        yield stage
        # A folder is a home from the moment that it has a card.
        for each in sorted(stage.iterdir(), key=lambda each: each.name == "card.json"):
            each.replace(target / each.name)
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        if not existed and not any(target.iterdir()):
            target.rmdir()


def write_new_home(folder: Path, identity: Identity, passphrase: str | None) -> HomeFolder:
    """Make an empty private folder the home of these keys."""
    write_keys(folder / "keys.json", identity, passphrase)
    start_transcript(folder, identity)
    record(folder, identity, Created(identity.card))
    write_bytes(folder / "card.json", encode_card(identity.card))
    return HomeFolder(folder)
