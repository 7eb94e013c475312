"""Each test fails if one of the protections in protocols/packing.md is removed."""

import ast
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
import tenseal.sealapi as seal

import securefair
from securefair._base.errors import PeerError
from securefair.core._ckks import calculator
from securefair.core._ckks.scheme import ROUNDS, SHORT_SHOT, TOTALS, dump, ring_for, scheme_for
from securefair.core._ckks.secret import SecretKey
from securefair.core._sums.contract import Product, Total, Vectors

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
    draws: list


@pytest.fixture(scope="module", params=[SHORT_SHOT, ROUNDS], ids=lambda p: p.name)
def exchange(request, tapped):
    normal, draws = calculator._normal, []
    with tapped(REPORTED) as (sums, tap), pytest.MonkeyPatch.context() as patch:
        patch.setattr(calculator, "_normal", lambda count: np.zeros(count, complex))
        if request.param is SHORT_SHOT:
            sums.descend(DESIGN, VALUES, np.eye(4))
        else:
            sums.use_design(DESIGN)
            sums.ask([Product(VALUES[None, :, None])])
        patch.setattr(calculator, "_normal", lambda n: draws.append(normal(n)) or draws[-1])
        second = tap.again(tap.requests[1])
    (path,) = tap.workspace.glob("*.secret")
    assert path.stat().st_mode & 0o777 == 0o600
    key = SecretKey(request.param, tap.workspace)
    return Exchange(request.param, key, path.read_bytes(), tap, second, draws)


def test_the_ttp_receives_no_secret_key(exchange):
    scheme = scheme_for(exchange.parameters)
    assert scheme.load(seal.SecretKey, exchange.secret)
    parts = [part for request in exchange.tap.requests for part in request]
    for part in parts:
        with pytest.raises(PeerError):
            scheme.load(seal.SecretKey, part)
    wire = b"".join(parts)
    for start in (1000, len(exchange.secret) // 2):
        assert exchange.secret[start : start + 32] not in wire
    for part in parts[-3:]:
        assert not scheme.load(seal.Ciphertext, part).is_transparent()


def plain_forms(values):
    """Return bytes that would give values away: as doubles, as singles, or as text."""
    for value in values:
        yield np.float64(value).tobytes()[1:]  # whatever became of the last bits
        yield np.float64(value).tobytes()[:0:-1]
        yield f"{value:.12f}"[:10].encode()
    yield from (np.float32(values[i : i + 2]).tobytes() for i in range(len(values) - 1))


def unpacked(part):
    """SEAL compresses what it saves, which could hide a value from a search."""
    if part[:2] == b"\x5e\xa1" and part[5] == 2:
        return pa.CompressedInputStream(pa.BufferReader(part[16:]), "zstd").read()
    return part


@pytest.mark.parametrize("protocol", ["one-shot", "rounds", "totals"])
def test_the_ttp_receives_no_plain_value(tapped, protocol, monkeypatch):
    """Neither the values as given nor as scaled, and no ciphertext opens without the key."""
    scaled = []
    for name in ("encrypt", "encrypt_coefficients"):
        original = getattr(SecretKey, name)

        def spy(key, vectors, *rest, honest=original):
            first = np.real(vectors[0])
            scaled.extend(first[first != 0][:2])
            return honest(key, vectors, *rest)

        monkeypatch.setattr(SecretKey, name, spy)
    with tapped(REPORTED, purpose="moments") as (sums, tap), pytest.raises(Unanswered):
        tap.again = leave_unanswered
        if protocol == "one-shot":
            sums.descend(DESIGN, VALUES, np.eye(4))
        if protocol == "totals":
            sums.total(Vectors(1, True, lambda people: VALUES[None, people, None]), 1)
        sums.use_design(DESIGN)
        sums.ask([Product(VALUES[None, :, None])])
    request = tap.requests[1]
    forms = [*plain_forms(VALUES[:3]), *plain_forms(DESIGN[0, 1:]), *plain_forms(scaled[:4])]
    wire = b"".join(map(unpacked, request))
    assert len(scaled) >= 2 and not any(form in wire for form in forms)
    assert any(form in wire[:99] + VALUES.tobytes() for form in forms)  # the search can succeed
    if protocol == "totals":
        ring = ring_for(TOTALS)
        first = ring.residues(next(ring.expand(request[-1])))[0, :4096] / ring.prime
    else:
        scheme = scheme_for(SHORT_SHOT if protocol == "one-shot" else ROUNDS)
        cipher = scheme.load(seal.Ciphertext, request[-1])
        seal.Evaluator(scheme.context).transform_from_ntt_inplace(cipher)
        first = np.array([cipher[i] for i in range(4096)]) / scheme.primes[0]
    # An encoding that was not masked would have small coefficients, or many zeros.
    assert np.histogram(first, 4, (0, 1))[0].min() > 850


def exact_parts(reply):
    """Leave out the header, and the one-shot protocol's rough copy."""
    return reply[1::2]


def test_no_slot_of_a_reply_holds_a_partial_sum(exchange):
    """Rule PK-1. Every slot is a copy, so the reply has no room for more than its totals."""
    # One-shot: 2 × 4 coefficients, and 2 certificates. Rounds: 2 × (2 + 1) complex sums.
    periods = (8, 2) if exchange.parameters is SHORT_SHOT else (8,)
    for part, period in zip(exact_parts(exchange.tap.replies[1]), periods, strict=True):
        copies = exchange.key.decrypt(part).reshape(-1, period)
        assert np.abs(copies - copies[0]).max() < 1e-4
        if exchange.parameters is SHORT_SHOT:
            assert np.abs(copies.imag).max() < 1e-4


def test_two_replies_to_one_request_differ_in_their_random_half(exchange):
    """Rule PK-2: a fresh encryption is added."""
    scheme, degree = scheme_for(exchange.parameters), exchange.parameters.degree
    for first, second in zip(exchange.tap.replies[1][1:], exchange.second_reply[1:], strict=True):
        a, b = (scheme.load(seal.Ciphertext, part) for part in (first, second))
        mask = a.coeff_modulus_size() * degree
        assert all(a[mask + i] != b[mask + i] for i in range(20))


def test_two_replies_differ_by_both_shares_of_noise(exchange):
    """Rule PK-2. The second reply's draws were recorded, and the first one's were all zero."""
    one_shot = exchange.parameters is SHORT_SHOT
    sizes = [(8, 2.0**-24), (8, 1.0), (2, 2.0**-24)] if one_shot else [(8, 2.0**-30 * 8**0.5)]
    draws = iter(exchange.draws)
    replies = zip(exchange.tap.replies[1][1:], exchange.second_reply[1:], sizes, strict=True)
    for first, second, (period, deviation) in replies:
        repeating, each = next(draws), next(draws)
        copies = exchange.parameters.slots // period
        change = (exchange.key.decrypt(second) - exchange.key.decrypt(first)) / deviation
        assert np.abs(change - np.tile(repeating, copies) - each * copies**0.5).max() < 0.01
        assert each.view(float).std() == pytest.approx(1, abs=0.06)


def test_noise_fills_the_low_bits_of_a_round():
    """Rule PK-2. At the rounds' scale, noise encoded from doubles alone has them all zero."""
    scheme = scheme_for(ROUNDS)
    generator, public_key = seal.KeyGenerator(scheme.context), seal.PublicKey()
    generator.create_public_key(public_key)
    calc = calculator.Calculator(ROUNDS, (), (dump(public_key), b""))
    zero = seal.Ciphertext()
    seal.Encryptor(scheme.context, public_key).encrypt(scheme.encode(np.zeros(1), 2.0**116), zero)
    rerandomised, plain = calc.rerandomise(zero, 1, 2.0**-30), seal.Plaintext()
    # SEAL undoes the NTT of ciphertexts only, so read the plaintext as a difference of two.
    seal.Decryptor(scheme.context, generator.secret_key()).decrypt(rerandomised, plain)
    holder = calc.subtract(zero, rerandomised)
    calc.ops.add_plain_inplace(holder, plain)
    bare = calc.subtract(zero, rerandomised)
    for cipher in (holder, bare):
        calc.ops.transform_from_ntt_inplace(cipher)
    p, q, _ = scheme.primes
    low_bits = []
    for i in range(1, 200):
        a, b = ((holder[at] - bare[at]) for at in (i, ROUNDS.degree + i))
        whole = (a + p * ((b - a) * pow(p, -1, q))) % (p * q)
        whole -= p * q * (whole > p * q // 2)
        low_bits.append(whole % 2**24 / 2**24)
    assert 0.3 < np.mean([0.25 < bits < 0.75 for bits in low_bits]) < 0.7


def test_decrypted_sums_are_rounded(tapped):
    """Rule PK-3. At π = 1 and for values of absolute sum 1, nothing rescales them."""
    with tapped(REPORTED, keep=1) as (sums, _):
        (found,) = sums.ask([Total((np.arange(ROWS) < 256)[None, :, None] / 256)])
    assert (found * 2**32 % 1 == 0).all()


def seen_by_the_ttp(tap, parameters):
    """Return what is in the clear: headers, pseudonyms, the count of parts, and the last scales."""
    opening, (header, *parts) = tap.requests
    scales = [scheme_for(parameters).load(seal.Ciphertext, part).scale for part in parts[-5:]]
    return opening, header, len(parts), scales


class Unanswered(Exception):
    pass


def leave_unanswered(request):
    raise Unanswered


@pytest.mark.parametrize("parameters", [SHORT_SHOT, ROUNDS], ids=lambda p: p.name)
def test_a_request_looks_the_same_whatever_the_claims_and_the_row_order(tapped, parameters):
    """Rules PK-4 and RD-6."""

    names, views, sizes = np.frombuffer(RNG.bytes(16 * ROWS), "V16"), [], []
    for values, order in ((VALUES * 1e12, np.arange(ROWS)), (0 * VALUES, np.argsort(VALUES))):
        design = DESIGN[order] * (1 + values[0])
        job = tapped(REPORTED[order], pseudonyms=names[order].tobytes())
        with job as (sums, tap), pytest.raises(Unanswered):
            tap.again = leave_unanswered
            if parameters is SHORT_SHOT:
                sums.descend(design, values[order], np.eye(4))
            sums.use_design(design)
            sums.ask([kind(values[None, order, None]) for kind in (Total, Product)])
        views.append(seen_by_the_ttp(tap, parameters))
        sizes.append([len(part) for part in tap.requests[1]])
    assert views[0] == views[1]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.02)


def test_each_job_has_its_own_key(exchange, tmp_path):
    other = SecretKey(exchange.parameters, tmp_path)
    assert np.abs(other.decrypt(exchange.tap.replies[1][1])).mean() > 100


def test_a_request_for_totals_is_as_long_whatever_the_values(tapped):
    """Rule PK-4. A person without claims is sent like any other."""
    seen = []
    for values in (VALUES * 1e12, 0 * VALUES):
        with tapped(REPORTED, purpose="moments") as (sums, tap):
            sums.total(Vectors(1, True, lambda people, v=values: v[None, people, None]), 1)
        header, _, *blocks = tap.requests[1]
        seen.append((header, [len(part) for part in blocks + tap.replies[1]]))
    assert seen[0] == seen[1]


SECRET_NAMES = {"Decryptor", "KeyGenerator", "secret_key", "encrypt_symmetric", "set_secret_key"}


def reaches_the_secret_key(source):
    """Return whether code names SEAL's tools for the key, or has a way to without naming them."""
    for node in ast.walk(ast.parse(source)):
        modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        modules += [node.module or ""] if isinstance(node, ast.ImportFrom) else []
        allowed = ast.unparse(node) == "import tenseal.sealapi as seal" if modules else True
        if not allowed and any("seal" in name.split(".")[0] for name in modules):
            return True
        if isinstance(node, ast.Attribute) and node.attr in SECRET_NAMES:
            return True
        if isinstance(node, ast.Constant) and node.value in (*SECRET_NAMES, "tenseal.sealapi"):
            return True
    return False


def test_one_module_alone_makes_or_uses_the_secret_key():
    for way in (
        "from tenseal.sealapi import Decryptor as D",
        "from tenseal import sealapi",
        "import tenseal as ts",
        "import _sealapi_cpp",
        "seal.Decryptor(context, key)",
        "getattr(seal, 'KeyGenerator')",
    ):
        assert reaches_the_secret_key(way)
    package = Path(securefair.__file__).parent
    found = [p for p in package.rglob("*.py") if reaches_the_secret_key(p.read_text("utf-8"))]
    assert found == [package / "core/_ckks/secret.py"]
