"""A party's home folder: its keys, its transcript, and the peers that it trusts."""

import errno
import os
import re
import shutil
import tempfile
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Annotated

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

from securefair._base.errors import InputError, PeerError, SecureFairError, setting, warn
from securefair._base.files import Format, PathLike, make_folder, read_bytes, write_bytes
from securefair._parties.messages import identity as cards
from securefair._parties.messages.identity import ROLE_NAMES, Card, Identity, Role, Secrets
from securefair._parties.messages.sealing import wrap_key
from securefair._parties.messages.transcript import Distrusted, Event, Head, Transcript, Trusted

RETIRED = "retired.json"  # the card that replaces this home's
_SHORTEST_PREFIX = 8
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


_KEYS = Format(_KeyFile, "keys")


def write_keys(folder: Path, identity: Identity, passphrase: str | None) -> None:
    """Store the secrets, in the clear or under a passphrase."""
    fingerprint = identity.card.fingerprint
    keys: _Clear | _Wrapped = _Clear(identity.secrets)
    if passphrase is not None:
        stretch, nonce = _KeyDerivation(os.urandom(16)), os.urandom(12)
        plain = msgspec.json.encode(identity.secrets)
        sealed = stretch.cipher(passphrase).encrypt(nonce, plain, fingerprint.encode())
        keys = _Wrapped(stretch, nonce, sealed)
    _KEYS.write(folder / "keys.json", _KeyFile(fingerprint, keys))


class HomeFolder:
    """An existing home. Reading it needs no passphrase; its `identity` does, if it has one."""

    def __init__(
        self, path: PathLike | None, *, role: Role | None = None, passphrase: Passphrase = None
    ) -> None:
        self._passphrase: Passphrase = passphrase or getattr(path, "_passphrase", None)  # a `Home`
        self._as_given = self._passphrase
        if isinstance(path, HomeFolder) and "identity" in vars(path):  # it is unlocked already
            self.identity = path.identity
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
        self.transcript = Transcript(self.path, self.card)

    def __fspath__(self) -> str:
        return str(self.path)

    def folder(self, name: str) -> Path:
        """Return a private folder in the home."""
        return make_folder(self.path / name, private=True)

    def has_passphrase(self) -> bool:
        return isinstance(_KEYS.read(self.path / "keys.json").keys, _Wrapped)

    def passphrase(self) -> str | None:
        """Return the passphrase that was given, or else the environment's, if the keys have one."""
        if not self.has_passphrase():
            return None
        if callable(self._passphrase):  # it may prompt, so its answer is kept for `identity`
            self._passphrase = self._passphrase()
        return self._passphrase or os.environ.get("SECUREFAIR_PASSPHRASE")

    @cached_property
    def identity(self) -> Identity:
        """The party's secret keys. A task calls `unlock` before it uses them."""
        path, fingerprint = self.path / "keys.json", self.card.fingerprint
        stored = _KEYS.read(path)
        if stored.fingerprint != fingerprint:
            raise InputError(f"{path} holds another card's keys. Restore the home from a backup.")
        if isinstance(keys := stored.keys, _Clear):
            return Identity(self.card, keys.secrets)
        if not (passphrase := self.passphrase()):
            raise InputError(
                f"The keys in {self.path} are under a passphrase. Set SECUREFAIR_PASSPHRASE, "
                "or run the command in a terminal."
            )
        self._passphrase = self._as_given  # what was typed is dropped, be it right or wrong
        cipher = keys.stretch.cipher(passphrase)
        try:
            plain = cipher.decrypt(keys.nonce, keys.ciphertext, fingerprint.encode())
        except InvalidTag:
            raise InputError(
                f"The passphrase does not open {path}. Check it; a lost one cannot be recovered."
            ) from None
        return Identity(self.card, msgspec.json.decode(plain, type=Secrets))

    def unlock(self) -> Identity:
        """Check that the home may act, and return its keys."""
        self.check_in_use()
        if os.name == "posix" and self.path.stat().st_mode & 0o077:
            warn(f"Other users of this machine can enter {self.path}. Run `chmod 700` on it.")
        return self.identity

    def check_in_use(self) -> None:
        """Refuse a home whose keys were replaced: two homes must not spend one budget."""
        if (self.path / RETIRED).exists():
            raise InputError(
                f"The keys in {self.path} were replaced, and this home is kept for audits only. "
                f"Name the new home. If `replace-keys` never finished it, delete {RETIRED} here."
            )

    def record(self, event: Event) -> Head:
        return self.transcript.append(event, self.identity)

    def peers(self, role: Role | None = None) -> list[Card]:
        """Return the cards that are trusted now."""
        found = (self.trusted(path.stem, role) for path in (self.path / "peers").glob("*.json"))
        return sorted(filter(None, found), key=lambda card: (card.role, card.name))

    def trusted(self, fingerprint: str, role: Role | None) -> Card | None:
        """Return the card with this fingerprint, if it is trusted in this role."""
        path = self._peer_file(fingerprint)
        try:
            card = cards.decode_card(path.read_bytes(), path)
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
        lineage = self.transcript.ledger().lineage
        return next((each for each in self.peers(role) if fingerprint in lineage(each)), None)

    def lists(self, fingerprint: str) -> bool:
        """Return whether a peer has a file, readable or not, and so was not distrusted."""
        return os.path.lexists(self._peer_file(fingerprint))

    def choose(self, role: Role | None, name: str | None, argument: str = "") -> Card:
        """Return the peer of this name or fingerprint, or else the only one in this role.

        `argument` is the setting that names it, if that is not called as the role is.
        """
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
        flag = setting(argument or role) if role else "the peer"
        raise InputError(f"{self.path} {fault}. Give {flag} as one of: {listed}.")

    def trust(self, card: Card) -> None:
        """Trust a card, in place of any that it replaces (rules M-2 and M-22)."""
        if self.trusted(card.fingerprint, None):
            return
        self._check_usable(card)
        replaced = [known for known in self.peers() if card.succeeds(known)]
        self._check_new(card, replaced)
        self.record(Trusted(card))
        self.folder("peers")
        write_bytes(self._peer_file(card.fingerprint), cards.encode_card(card), private=True)
        for known in replaced:
            self.distrust(known)
            warn(f"This card replaces {known.fingerprint[:16]}, which is trusted no more.")

    def distrust(self, card: Card) -> None:
        """Stop trusting a card. The transcript keeps it, so that old jobs can be audited."""
        self._peer_file(card.fingerprint).unlink(missing_ok=True)
        self.record(Distrusted(card.fingerprint))

    def _check_usable(self, card: Card) -> None:
        if not cards.is_well_formed(card.certificate):
            raise PeerError(f"The card of {card.name} has a bad certificate. Ask for a new card.")
        own = self.identity
        try:
            own.linkage_key(card)
            wrap_key(bytes(32), card, b"")
        except ValueError as error:
            raise PeerError(f"The card of {card.name} has a bad key. Ask for a new one.") from error

    def _check_new(self, card: Card, replaced: list[Card]) -> None:
        if card.fingerprint == self.card.fingerprint:
            raise InputError("That is this home's own card. Name the card of another party.")
        for known in (self.card, *self.peers()):
            same_signer = known.signing_key == card.signing_key
            if same_signer or cards.share_a_key(known.certificate, card.certificate):
                raise PeerError(
                    f"The card of {card.name} holds a key of {known.name}, and is not trusted. "
                    "Ask for a card made by `securefair init`."
                )
            namesake = (known.role, known.name) == (card.role, card.name)
            if namesake and known not in (self.card, *replaced):
                raise InputError(
                    f"Another card is already trusted under the name {card.name}. If its owner "
                    f"has new keys, first run `securefair distrust {known.fingerprint[:16]}`."
                )
        ledger = self.transcript.ledger()
        if card.role != "insurer" and ledger.aliases(card) - set(ledger.lineage(card)):
            warn(
                f"An earlier card of {card.name} does not vouch for this one. A home that was not "
                "made by `securefair replace-keys` has none of the earlier reported groups or "
                "budgets."
            )
        if card.role == self.card.role:
            warn(f"{card.name} has the same role as this home, so the two exchange nothing.")

    def _peer_file(self, fingerprint: str) -> Path:
        return self.path / "peers" / f"{fingerprint}.json"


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
    return cards.decode_card(read_bytes(path), path)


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
    write_keys(folder, identity, passphrase)
    Transcript(folder, identity.card).begin(identity)
    write_bytes(folder / "card.json", cards.encode_card(identity.card))
    return HomeFolder(folder, passphrase=passphrase)
