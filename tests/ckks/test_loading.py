"""What SEAL is given to load: only objects whose framing and sizes have been checked."""

import struct
import sys
from unittest import mock

import numpy as np
import pyarrow as pa
import pytest
import tenseal.sealapi as seal

from securefair._base.errors import PeerError
from securefair._base.parallel import Scheduler, memory_limit
from securefair.core._ckks.scheme import ROUNDS, TOTALS, ring_for, scheme_for
from securefair.core._ckks.secret import SecretKey
from securefair.core._totals import ttp
from securefair.core._totals.layout import Layout

SCHEME = scheme_for(ROUNDS)


@pytest.fixture(scope="module")
def objects(tmp_path_factory):
    key = SecretKey(ROUNDS, tmp_path_factory.mktemp("key"))
    return {
        seal.PublicKey: key.shareable_key("public"),
        seal.RelinKeys: key.shareable_key("relinearisation"),
        seal.GaloisKeys: key.shareable_key(1),
        seal.Ciphertext: key.encrypt([np.ones(4)], 2.0**40)[0],
    }


def content(serial):
    return bytearray(pa.input_stream(pa.py_buffer(serial[16:]), compression="zstd").read())


def framed(like, body):
    packed = pa.compress(body, "zstd", asbytes=True)
    return like[:8] + struct.pack("<Q", 16 + len(packed)) + packed


def refused_before_seal(kind, data, reason="not a valid"):
    with mock.patch.object(SCHEME, "_parse") as parse, pytest.raises(PeerError, match=reason):
        SCHEME.load(kind, data)
    parse.assert_not_called()


# Where each object states a size: of its polynomials, its array, its lists and its inner frames.
@pytest.mark.parametrize(
    ("kind", "places"),
    [
        (seal.PublicKey, [33, 41, 49, 81, 89]),
        (seal.Ciphertext, [33, 41, 49, 81, 89, -73]),
        (seal.RelinKeys, [32, 40, 56, 97, 105, 113, 145, 153]),
        (seal.GaloisKeys, [32, 40, 48]),
    ],
)
def test_no_stated_size_reaches_seal_unchecked(objects, kind, places):
    serial = objects[kind]
    assert SCHEME.load(kind, framed(serial, content(serial)))
    for at in places:
        body = content(serial)
        struct.pack_into("<Q", body, at, 2**25)
        refused_before_seal(kind, framed(serial, body))
    for body in (content(serial)[:200], content(serial)[:-1], content(serial) + b"\0"):
        refused_before_seal(kind, framed(serial, body))
    for data in (b"", serial[:15], serial[:-1], serial + b"\0", serial[:16] + serial[:15:-1]):
        refused_before_seal(kind, data)


def test_a_small_part_is_not_decompressed_to_a_large_one(objects):
    bomb = framed(objects[seal.PublicKey], bytes(2**26))
    with pytest.raises(ValueError, match="sizes"):
        SCHEME._content(bomb, polynomials=3)


def test_another_version_of_seal_is_named(objects):
    serial = objects[seal.Ciphertext]
    other = serial[:4] + b"\x04" + serial[5:]
    refused_before_seal(seal.Ciphertext, other, "insurer .* SEAL 4.4, and this is SEAL 4.3")


def test_the_ttp_takes_both_forms_of_public_key_but_not_zero(tmp_path):
    ring, key, layout = ring_for(TOTALS), SecretKey(TOTALS, tmp_path), Layout(9, 1, 2, True)
    for form in (key.seeded_public_key(), key.shareable_key("public")):
        first, random = np.split(ttp._pads(ring, layout, form, tmp_path, None)[0, 0, 0], [1])
        assert random.any() and abs(key.decrypt_first(first, random)) < 4096
    zero = ring._framed(ring._start(ntt=True, count=2 * 8192), bytes(16 * 8192))
    with pytest.raises(PeerError, match="public key is zero"):
        ttp._pads(ring, layout, zero, tmp_path, None)


@pytest.mark.parametrize("shared", [True, False])
def test_the_ttp_makes_the_same_calls_whatever_the_reports(tmp_path, shared):
    ring, layout, calls = ring_for(TOTALS), Layout(4, 2, 3, shared), []
    block = SecretKey(TOTALS, tmp_path).encrypt_coefficients(
        layout.polynomials(np.ones((layout.vectors, 4, 2)))
    )
    for reported in ([0, 0, 0, 0], [2, 2, 2, 2], [0, 1, 2, 1]):
        with mock.patch.object(ring, "ops", mock.Mock(wraps=ring.ops)) as ops:
            ttp._sum_blocks(layout, [block], np.array(reported, np.uint8), None)
        calls.append([name for name, _, _ in ops.method_calls])
    assert calls[0] == calls[1] == calls[2] != []


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the limit")
def test_the_memory_limit_holds_within_its_block():
    with memory_limit(2**27):
        assert np.empty(2**26, np.uint8).size
        with pytest.raises(MemoryError):
            np.empty(2**29, np.uint8)
    assert np.empty(2**29, np.uint8).size


def test_a_line_to_dask_without_tls_draws_a_warning(recwarn):
    Scheduler("tls://127.0.0.1:1", "ca.pem", "cert.pem").warn_if_plain()
    assert not recwarn
    for address in ("tcp://127.0.0.1:1", "127.0.0.1:1"):
        with pytest.warns(UserWarning, match="noise of a private descent"):
            Scheduler(address).warn_if_plain()
