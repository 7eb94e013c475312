"""A party's secret keys, and the card and TLS certificate by which others know it."""

import hashlib
from datetime import UTC, datetime
from typing import Annotated, Literal

import msgspec
from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, hpke, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.mlkem import MLKEM768PrivateKey, MLKEM768PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from cryptography.x509.oid import ExtendedKeyUsageOID

from securefair._base.errors import InputError, PeerError, require_choice, setting
from securefair._base.files import Format

Hex16 = Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{32}\Z")]
Hex32 = Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{64}\Z")]
Hex64 = Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{128}\Z")]

Role = Literal["insurer", "ttp", "collector", "verifier"]
ROLE_NAMES = {"insurer": "insurer", "ttp": "TTP", "collector": "collector", "verifier": "verifier"}
MAX_NAME = 100
_Key = Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]
NOTHING = "0" * 64  # what the first link of a chain follows


def digest(purpose: str, *fields: bytes | str) -> str:
    """Hash fields so that no other purpose, and no other split of them, collides (rule M-1)."""
    state = hashlib.sha256()
    for field in (f"securefair {purpose} 1", *fields):
        data = field.encode() if isinstance(field, str) else field
        state.update(len(data).to_bytes(8, "big"))
        state.update(data)
    return state.hexdigest()


def check_name(name: str, what: str) -> None:
    """Refuse a name that two readers could see differently."""
    if not 0 < len(name) <= MAX_NAME or not name.isprintable() or name != name.strip():
        raise InputError(
            f"{name[:MAX_NAME]!r} cannot be {what}. "
            f"Use 1 to {MAX_NAME} printable characters, with no space at either end."
        )


class Succession(msgspec.Struct, frozen=True):
    """An earlier card's word that a new one takes its place (rule M-22)."""

    fingerprint: Hex32
    signature: Hex64


class Card(msgspec.Struct, frozen=True, omit_defaults=True):
    """A party's role, name and public keys, signed by itself."""

    role: Role
    name: Annotated[str, msgspec.Meta(min_length=1, max_length=MAX_NAME)]
    signing_key: _Key  # Ed25519
    linkage_key: _Key  # X25519
    sealing_key: Annotated[bytes, msgspec.Meta(min_length=1216, max_length=1216)]  # ML-KEM, X25519
    certificate: Annotated[bytes, msgspec.Meta(max_length=4096)]  # X.509 in DER, for TLS
    signature: Hex64
    replaces: Succession | None = None

    @property
    def fingerprint(self) -> str:
        """The digest of the role, the name and the keys (rule M-2)."""
        keys = (self.signing_key, self.linkage_key, self.sealing_key, self.certificate)
        return digest("card", self.role, self.name, *keys)

    def __repr__(self) -> str:
        return f"<Card of the {ROLE_NAMES[self.role]} {self.name!r}, {self.fingerprint[:16]}>"

    def about(self) -> dict[str, str]:
        return {"role": self.role, "name": self.name, "fingerprint": self.fingerprint}

    def signed(self, signed_digest: str, signature: str) -> bool:
        """Return whether this party signed the digest."""
        key = Ed25519PublicKey.from_public_bytes(self.signing_key)
        try:
            key.verify(bytes.fromhex(signature), bytes.fromhex(signed_digest))
        except InvalidSignature:
            return False
        return True

    def succeeds(self, earlier: "Card") -> bool:
        """Return whether the owner of `earlier` has named this card to take its place."""
        return (
            self.replaces is not None
            and (self.replaces.fingerprint, self.role) == (earlier.fingerprint, earlier.role)
            and earlier.signed(digest("successor", self.fingerprint), self.replaces.signature)
        )

    def hybrid_key(self) -> hpke.MLKEM768X25519PublicKey:
        """Return the key to which messages for this party are sealed."""
        return hpke.MLKEM768X25519PublicKey(
            MLKEM768PublicKey.from_public_bytes(self.sealing_key[:-32]),
            X25519PublicKey.from_public_bytes(self.sealing_key[-32:]),
        )


class Secrets(msgspec.Struct, frozen=True):
    """The secret halves of a card's keys. Each key has one use."""

    signing: bytes
    linkage: bytes
    sealing_mlkem: bytes
    sealing_x25519: bytes
    tls: bytes  # P-256, as PKCS #8 in DER

    def __repr__(self) -> str:
        return "Secrets(...)"


class Identity(msgspec.Struct, frozen=True):
    """A card with its secrets."""

    card: Card
    secrets: Secrets

    def sign(self, signed_digest: str) -> str:
        """Sign a digest, whose purpose keeps the signature from serving any other."""
        key = Ed25519PrivateKey.from_private_bytes(self.secrets.signing)
        return key.sign(bytes.fromhex(signed_digest)).hex()

    def hybrid_key(self) -> hpke.MLKEM768X25519PrivateKey:
        """Return the key that opens messages for this party."""
        return hpke.MLKEM768X25519PrivateKey(
            MLKEM768PrivateKey.from_seed_bytes(self.secrets.sealing_mlkem),
            X25519PrivateKey.from_private_bytes(self.secrets.sealing_x25519),
        )

    def linkage_key(self, peer: Card) -> bytes:
        """Return the key that this party and `peer` alone can derive (rule M-14)."""
        own = X25519PrivateKey.from_private_bytes(self.secrets.linkage)
        shared = own.exchange(X25519PublicKey.from_public_bytes(peer.linkage_key))
        pair = digest("linkage", *sorted([self.card.fingerprint, peer.fingerprint]))
        return HKDF(hashes.SHA256(), 32, salt=None, info=bytes.fromhex(pair)).derive(shared)


def new_identity(role: Role, name: str) -> Identity:
    """Draw fresh keys, and sign their card."""
    require_choice(role, setting("role"), ROLE_NAMES)
    check_name(name, "a party's name")
    signing, tls = Ed25519PrivateKey.generate(), ec.generate_private_key(ec.SECP256R1())
    linkage, x25519 = X25519PrivateKey.generate(), X25519PrivateKey.generate()
    mlkem = MLKEM768PrivateKey.generate()
    secrets = Secrets(
        signing=signing.private_bytes_raw(),
        linkage=linkage.private_bytes_raw(),
        sealing_mlkem=mlkem.private_bytes_raw(),
        sealing_x25519=x25519.private_bytes_raw(),
        tls=tls.private_bytes(
            serialization.Encoding.DER,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        ),
    )
    unsigned = Card(
        role=role,
        name=name,
        signing_key=signing.public_key().public_bytes_raw(),
        linkage_key=linkage.public_key().public_bytes_raw(),
        sealing_key=mlkem.public_key().public_bytes_raw() + x25519.public_key().public_bytes_raw(),
        certificate=self_signed(tls),
        signature="",
    )
    signature = Identity(unsigned, secrets).sign(unsigned.fingerprint)
    return Identity(msgspec.structs.replace(unsigned, signature=signature), secrets)


def successor_of(earlier: Identity) -> Identity:
    """Draw fresh keys for the same party, with a card that its earlier keys vouch for."""
    new = new_identity(earlier.card.role, earlier.card.name)
    signature = earlier.sign(digest("successor", new.card.fingerprint))
    succession = Succession(earlier.card.fingerprint, signature)
    return Identity(msgspec.structs.replace(new.card, replaces=succession), new.secrets)


_CARD = Format(Card, "card")


def encode_card(card: Card) -> bytes:
    return _CARD.encode(card)


def decode_card(data: bytes, source: object) -> Card:
    """Parse a card and check its signature (rule M-2)."""
    card = _CARD.decode(data, source)
    if not card.signed(card.fingerprint, card.signature):
        raise PeerError(
            f"The card {source} was changed after its owner signed it. Ask for a new copy."
        )
    check_name(card.name, "a party's name")
    return card


def self_signed(key: ec.EllipticCurvePrivateKey) -> bytes:
    """Return a TLS certificate in DER. Peers pin it, so it names no host and never expires."""
    key_id = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
    name = _name(key_id)
    uses = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
    certificate = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(datetime(2000, 1, 1, tzinfo=UTC))
        .not_valid_after(datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC))  # RFC 5280, 4.1.2.5
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
        .add_extension(key_id, critical=False)
        .sign(key, hashes.SHA256())
    )
    return certificate.public_bytes(serialization.Encoding.DER)


def is_well_formed(der: bytes) -> bool:
    """Return whether a certificate bears the name that its key gives it, and is no authority."""
    try:
        certificate = x509.load_der_x509_certificate(der)
        key_id = x509.SubjectKeyIdentifier.from_public_key(certificate.public_key())
        limits = certificate.extensions.get_extension_for_class(x509.BasicConstraints).value
        return certificate.subject == certificate.issuer == _name(key_id) and not limits.ca
    except (
        ValueError,
        UnsupportedAlgorithm,
        x509.DuplicateExtension,
        x509.ExtensionNotFound,
        x509.InvalidVersion,
        x509.UnsupportedGeneralNameType,
    ):
        return False


def share_a_key(one: bytes, other: bytes) -> bool:
    """Return whether two well-formed certificates have one key, and so one name."""
    first, second = map(x509.load_der_x509_certificate, (one, other))
    return first.subject == second.subject


def _name(key_id: x509.SubjectKeyIdentifier) -> x509.Name:
    # OpenSSL looks certificates up by name, so no two parties may share one.
    common = f"securefair {key_id.digest.hex()}"
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, common)])
