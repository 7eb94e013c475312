"""Sealed messages: round trips, the published vectors, and fuzzing (rules M-1 to M-7)."""

import base64
import hashlib
import hmac
import io
import json
import random
from pathlib import Path

import msgspec
import pytest
from cryptography.cobblestone import Cobblestone256Decryptor
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric import ed25519, mlkem, x25519
from hypothesis import given
from hypothesis import strategies as st

from securefair import PeerError
from securefair._parties.messages.identity import NOTHING, Identity
from securefair._parties.messages.sealing import (
    is_copy,
    open_labels,
    pseudonyms,
    seal,
    verify,
)

VECTORS = json.loads((Path(__file__).parents[2] / "protocols/vectors/messages.json").read_bytes())
PARTIES = {role: msgspec.convert(keys, Identity) for role, keys in VECTORS["parties"].items()}
INSURER, TTP, COLLECTOR = (PARTIES[role] for role in ("insurer", "ttp", "collector"))
HEADER = b'{"kind":"opening","labels":"survey","purpose":"regression","rows":2}'


def sealed(parts):
    out = io.BytesIO()
    route = {"job": "ab" * 16, "step": 0, "previous": NOTHING}
    statement = seal(out, parts, sender=INSURER, recipient=TTP.card, **route)
    return out.getvalue(), statement


def check(message):
    return verify(io.BytesIO(message), sender=INSURER.card, recipient=TTP).statement


def by_name(vectors):
    return pytest.mark.parametrize("vector", vectors, ids=[each["name"] for each in vectors])


def framed(purpose, *fields):
    fields = (f"securefair {purpose} 1".encode(), *fields)
    return hashlib.sha256(b"".join(len(f).to_bytes(8, "big") + f for f in fields)).digest()


@given(st.lists(st.sampled_from([0, 1, 16_380, 16_384, 2**18 - 4, 2**18, 2**18 + 1]), max_size=4))
def test_parts_come_back_as_they_went(sizes):
    parts = [HEADER, *(random.Random(size).randbytes(size) for size in sizes)]
    message, statement = sealed(parts)
    assert check(message) == statement
    verified = verify(io.BytesIO(message), sender=INSURER.card, recipient=TTP)
    assert list(verified.parts()) == parts
    assert is_copy(io.BytesIO(message), statement)
    assert not any(part[:32] in message for part in parts if len(part) > 32)


@by_name(VECTORS["accepted"])
def test_a_good_vector_opens_here_and_by_the_specification_alone(vector):
    message = base64.b64decode(vector["message"])
    sender, recipient = PARTIES[vector["sender"]].card, PARTIES[vector["recipient"]]
    assert (
        verify(io.BytesIO(message), sender=sender, recipient=recipient).statement.digest
        == vector["digest"]
    )

    route, wrapped, body = message[:141], message[141:1309], message[1309:-64]
    keys = (sender.signing_key, sender.linkage_key, sender.sealing_key, sender.certificate)
    assert route[:21] == b"securefair-message\n\x00\x01"
    assert route[21:53] == framed("card", sender.role.encode(), sender.name.encode(), *keys)
    secret = hpke.MLKEM768X25519PrivateKey(
        mlkem.MLKEM768PrivateKey.from_seed_bytes(recipient.secrets.sealing_mlkem),
        x25519.X25519PrivateKey.from_private_bytes(recipient.secrets.sealing_x25519),
    )
    suite = hpke.Suite(hpke.KEM.MLKEM768_X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)
    cipher = Cobblestone256Decryptor(suite.decrypt(wrapped, secret, info=route), route)
    parts = [vector["header"].encode(), *map(bytes.fromhex, vector["parts"])]
    plain = cipher.update(body) + cipher.finalize()
    assert plain == b"".join(len(part).to_bytes(4, "big") + part for part in parts)
    content, size = hashlib.sha256(message[:-64]).digest(), len(message).to_bytes(8, "big")
    digest = framed("statement", route, parts[0], content, size)
    assert digest.hex() == vector["digest"]
    ed25519.Ed25519PublicKey.from_public_bytes(sender.signing_key).verify(message[-64:], digest)


@by_name(VECTORS["refused"])
def test_a_bad_vector_is_refused_for_its_reason(vector):
    message = io.BytesIO(base64.b64decode(vector["message"]))
    with pytest.raises(PeerError, match=vector["error"]):
        if vector["sender"] == "collector":
            open_labels(message, collector=COLLECTOR.card, recipient=TTP)
        else:
            verify(message, sender=INSURER.card, recipient=TTP)


def test_the_linkage_vector_follows_the_specification():
    vector = VECTORS["linkage"]
    shared = x25519.X25519PrivateKey.from_private_bytes(INSURER.secrets.linkage).exchange(
        x25519.X25519PublicKey.from_public_bytes(COLLECTOR.card.linkage_key)
    )
    pair = sorted(party.card.fingerprint.encode() for party in (INSURER, COLLECTOR))
    extracted = hmac.digest(bytes(32), shared, "sha256")
    key = hmac.digest(extracted, framed("linkage", *pair) + b"\x01", "sha256")
    assert key.hex() == vector["key"]
    assert key == INSURER.linkage_key(COLLECTOR.card) == COLLECTOR.linkage_key(INSURER.card)
    assert key not in (TTP.linkage_key(COLLECTOR.card), TTP.linkage_key(INSURER.card))
    for identifier, pseudonym in vector["pseudonyms"].items():
        assert hmac.digest(key, identifier.encode(), "sha256")[:16].hex() == pseudonym
        assert pseudonyms(key, [identifier]).hex() == pseudonym


def test_a_malformed_header_names_its_sender():
    message, statement = sealed([HEADER[:-1]])
    with pytest.raises(PeerError, match=f"from {INSURER.card.name} is malformed"):
        check(message)
    with pytest.raises(PeerError, match=f"from {INSURER.card.fingerprint[:16]} is malformed"):
        _ = statement.header  # a transcript keeps no name beside it


def test_every_changed_byte_and_every_cut_is_refused():
    message, statement = sealed([HEADER, bytes(32)])
    for at in range(len(message)):
        flipped = message[:at] + bytes([message[at] ^ 1 << at % 8]) + message[at + 1 :]
        for bad in (flipped, message[:at]):
            assert not is_copy(io.BytesIO(bad), statement)
            with pytest.raises(PeerError):
                check(bad)


def mutated(data, other, rng):
    start = rng.randrange(len(data))
    stop = start + rng.choice([1, 2, 16, 64, 16_400])
    filler = [
        b"",
        rng.randbytes(stop - start),
        data[start:stop] * 2,
        other[start:stop],
        b"\xff" * 9,
    ]
    return data[:start] + rng.choice(filler) + data[stop:]


def test_fuzzed_messages_get_clean_refusals_only():
    rng = random.Random(1)
    (message, _), (other, _) = (sealed([HEADER, bytes(50_000)]) for _ in range(2))
    for _ in range(1000):
        if (bad := mutated(message, other, rng)) not in (message, other):
            with pytest.raises(PeerError):
                check(bad)


def test_fuzzed_headers_from_a_trusted_sender_parse_or_get_clean_refusals():
    rng, refused = random.Random(2), 0
    headers = [vector["header"].encode() for vector in VECTORS["accepted"]]
    words = [b"-1", b"1e999", b"null", b"[" * 5000, b"9" * 5000, b'"\\ud800"', b"{}", b"\x00"]
    for _ in range(500):
        header = rng.choice(headers)
        at = rng.randrange(len(header))
        bad = header[:at] + rng.choice(words) + header[at + rng.randrange(4) :]
        try:
            assert check(sealed([bad])[0]).header_json.encode() == bad
        except PeerError:
            refused += 1
    assert refused > 400
