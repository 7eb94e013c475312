"""Each test fails if one of the protections in protocols/packing.md is removed."""

from dataclasses import dataclass

import numpy as np
import pytest
import tenseal.sealapi as seal

from securefair._ckks.parameters import ONE_SHOT, ROUNDS
from securefair._ckks.scheme import scheme_for
from securefair._errors import PeerError
from securefair._insurer.secret import SecretKey
from securefair._pricing.sums import Product, Total

ROWS = 300
RNG = np.random.default_rng(0)
REPORTED = RNG.integers(2, size=ROWS)
DESIGN = np.column_stack([np.ones(ROWS), RNG.normal(size=(ROWS, 3))])
VALUES = RNG.normal(size=ROWS)


@dataclass
class Exchange:
    parameters: object
    key: SecretKey
    secret: bytes
    tap: object
    second_reply: list


@pytest.fixture(scope="module", params=[ONE_SHOT, ROUNDS], ids=lambda p: p.name)
def exchange(request, tapped):
    with tapped(REPORTED) as (sums, tap):
        if request.param is ONE_SHOT:
            sums.descend(DESIGN, VALUES, np.eye(4))
        else:
            sums.use_design(DESIGN)
            sums.ask([Product(VALUES[None, :, None])])
    (path,) = tap.workspace.glob("*.secret")
    assert path.stat().st_mode & 0o777 == 0o600
    key = SecretKey(request.param, tap.workspace)
    return Exchange(request.param, key, path.read_bytes(), tap, tap.again(tap.requests[1]))


def test_the_ttp_receives_no_secret_key_and_no_plain_value(exchange):
    scheme = scheme_for(exchange.parameters)
    assert scheme.load(seal.SecretKey, exchange.secret)
    parts = [part for request in exchange.tap.requests for part in request]
    for part in parts:
        with pytest.raises(PeerError):
            scheme.load(seal.SecretKey, part)
    wire = b"".join(parts)
    for start in (1000, len(exchange.secret) // 2):
        assert exchange.secret[start : start + 32] not in wire
    assert VALUES[0].tobytes() not in wire


def test_no_slot_of_a_reply_holds_a_partial_sum(exchange):
    """Rule PK-1. Every slot is a copy, so the reply has no room for more than its totals."""
    # One-shot: 2 × 4 coefficients, and 2 certificates. Rounds: 2 × (2 + 1) complex sums.
    periods = (8, 2) if exchange.parameters is ONE_SHOT else (8,)
    for part, period in zip(exchange.tap.replies[1][1:], periods, strict=True):
        copies = exchange.key.decrypt(part).reshape(-1, period)
        assert np.abs(copies - copies[0]).max() < 1e-4
        if exchange.parameters is ONE_SHOT:
            assert np.abs(copies.imag).max() < 1e-4


def test_two_replies_to_one_request_differ(exchange):
    """Rule PK-2: in the ciphertext's random half, in every slot, and after averaging."""
    scheme, degree = scheme_for(exchange.parameters), exchange.parameters.degree
    for first, second in zip(exchange.tap.replies[1][1:], exchange.second_reply[1:], strict=True):
        a, b = (scheme.load(seal.Ciphertext, part) for part in (first, second))
        mask = a.coeff_modulus_size() * degree
        assert all(a[mask + i] != b[mask + i] for i in range(20))
        change = (exchange.key.decrypt(first) - exchange.key.decrypt(second)).reshape(-1, 8)
        noise = 2.0**-24 if exchange.parameters is ONE_SHOT else 2.0**-30
        assert np.abs(change.mean(axis=0)).max() > noise / 2
        assert change.std(axis=0).min() > 10 * noise


def seen_by_the_ttp(tap):
    """Return all that is in the clear: headers, pseudonyms, and each part's scale or rough size."""
    scheme = scheme_for(ROUNDS)
    opening, (header, *parts) = tap.requests
    return opening, header, [scheme.load(seal.Ciphertext, part).scale for part in parts[14:]]


def test_a_request_looks_the_same_whatever_the_claims_and_the_row_order(tapped):
    """Rules PK-4 and RD-6."""
    names, views = np.frombuffer(RNG.bytes(16 * ROWS), "V16"), []
    for values, order in ((VALUES * 1e12, np.arange(ROWS)), (0 * VALUES, np.argsort(VALUES))):
        with tapped(REPORTED[order], pseudonyms=names[order].tobytes()) as (sums, tap):
            sums.use_design(DESIGN[order] * (1 + values[0]))
            sums.ask([kind(values[None, order, None]) for kind in (Total, Product)])
        views.append(seen_by_the_ttp(tap))
    assert views[0] == views[1]


def test_each_job_has_its_own_key(exchange, tmp_path):
    other = SecretKey(exchange.parameters, tmp_path)
    assert np.abs(other.decrypt(exchange.tap.replies[1][1])).mean() > 100
