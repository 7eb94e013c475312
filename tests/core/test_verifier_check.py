"""The verifier's check, on real ciphertexts that an honest or a cheating insurer made."""

import json
import runpy
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np
import pytest
import tenseal.sealapi as seal

from securefair._base.errors import InputError, PeerError
from securefair._base.parallel import Runner
from securefair.core._ckks.scheme import dump, ring_for
from securefair.core._ckks.secret import SecretKey, decryptor
from securefair.core._gaussian import Spending, mu_for
from securefair.core._headers import Opened, Totals
from securefair.core._randomized_response import RandomizedResponse
from securefair.core._sums.contract import Cohort, Vectors
from securefair.core._totals.insurer import ScaledVectors
from securefair.core._totals.layout import DEGREE, LARGEST_PAD_ERROR, Layout
from securefair.core._totals.verifier import check

PROTOCOLS = Path(__file__).parents[2] / "protocols"
REFERENCE = runpy.run_path(str(PROTOCOLS / "reference/private_answers.py"))
VECTORS = json.loads((PROTOCOLS / "vectors/fitting.json").read_text())["verifier"]
REASONS = {"PA-8": "secret key is not", "PA-9": "does not belong", "PA-10": "longer|no person"}


@dataclass
class Request:
    header: Totals
    opened: Opened
    layout: Layout
    key: SecretKey
    secret: bytes
    parts: list

    @property
    def ring(self):
        return ring_for(self.layout.parameters)

    def check(self):
        check(self.header, self.opened, self.secret, iter(self.parts))

    def refused(self, reason):
        with pytest.raises(PeerError, match=reason):
            self.check()

    def blank(self):
        return np.zeros((self.layout.block_ciphertexts, DEGREE))

    def end_with(self, coefficients):
        self.parts[-1] = self.key.encrypt_coefficients(coefficients)

    def with_key_error(self, error):
        self.parts[0] = self.ring.serial(self.key.encrypt_coefficients(error[None]))

    def under(self, secret):
        """Go on with a secret key of these coefficients, and a public key that belongs to it."""
        self.key._serial = dump(self.ring.plaintexts(secret[None] * 1.0)[0])
        self.secret = secret.astype(np.int8).tobytes()
        self.parts[0] = self.key.seeded_public_key()


@pytest.fixture
def honest(tmp_path):
    """Make a request in which every vector is as long as the insurer's own guard allows."""

    def make(people=100, width=1025, groups=2, shared=False, epsilon=1.0, portion=0.5):
        values = np.random.default_rng(width).normal(size=(1 if shared else groups, people, width))
        values[:, ::3, 1:] = 0
        values *= (1 + 1e-9) / np.linalg.norm(values, axis=2, keepdims=True)
        names, spending = list(map(str, range(groups))), Spending(mu_for(epsilon))
        noise = RandomizedResponse(0.9, groups)
        cohort = Cohort(names, noise, np.ones(people, bool), np.ones(groups), spending=spending)
        vectors = Vectors(width, shared, lambda who: values[:, who])
        scaled = ScaledVectors(vectors, np.arange(people), cohort, portion)
        key = SecretKey(scaled.layout.parameters, tmp_path, kept=False)
        opened = Opened(names, 0.9, people, people, groups - 1, spending)
        parts = list(scaled.request(key, Runner(1)))
        return Request(scaled.header, opened, scaled.layout, key, key.coefficients(), parts)

    return make


def test_no_honest_request_is_refused(honest):
    rng, seen = np.random.default_rng(25), []
    for _ in range(60):
        people = int(10 ** rng.uniform(0, 4.3))
        width, groups = int(10 ** rng.uniform(0, 4.3 - np.log10(people))), rng.choice([2, 3, 7, 64])
        shared = bool(groups > 7 or rng.integers(2))
        epsilon, portion = 10 ** rng.uniform(-4, 2), 10 ** rng.uniform(-6, 0)
        try:
            request = honest(people, width, int(groups), shared, epsilon, portion)
        except InputError:  # too imprecise: the insurer sends nothing
            continue
        request.check()
        seen.append(request.header.parameters)
    assert min(map(seen.count, ["totals-1", "long-totals-1"])) >= 3


@pytest.mark.parametrize("place", ["one value", "every strip", "the padding"])
@pytest.mark.parametrize("vector", [0, 1])
def test_a_vector_that_is_a_thousandth_too_long_is_refused(honest, place, vector):
    request = honest()
    layout, values = request.layout, request.blank()
    assert layout.strips > 1 and layout.blocks > 1 and layout.strips * layout.columns > layout.width
    last = (layout.people - 1) % layout.block_people * layout.columns
    own = values[vector * layout.strips :][: layout.strips, last : last + layout.columns]
    if place == "every strip":
        own[:, 0] = layout.strips**-0.5
    else:
        own[(0, 0) if place == "one value" else (-1, -1)] = -1
    request.end_with(values * layout.private_scale)
    request.check()
    request.end_with(values * layout.private_scale * 1.001)
    request.refused("longer")


def test_an_inflated_cipher_error_counts_in_the_length(honest):
    request = honest(people=DEGREE, width=1, shared=True)
    scale = request.layout.private_scale
    request.end_with(scale + np.random.default_rng(0).normal(0, 100, (1, DEGREE)))
    request.refused("longer")


def test_a_value_that_would_wrap_a_sum_is_refused(honest):
    request = honest(people=DEGREE, width=1, shared=True)
    words = request.ring.unpack(request.parts[1][:-64])
    # A constant is the same at every point of the transform.
    shifted = (words + request.ring.prime // 2) % request.ring.prime
    request.parts[1] = request.ring.pack(shifted) + request.parts[1][-64:]
    request.refused("longer")


@pytest.mark.parametrize("part", [0, 1])
def test_residues_above_the_prime_are_refused(honest, part):
    request = honest(people=5, width=1, shared=True)
    compact = b"\xff" * 6 + request.parts[1][6:]
    request.parts[part] = compact if part else request.ring.serial(compact)
    request.refused("not a valid Ciphertext")


def test_a_wrong_secret_key_is_refused(honest):
    request = honest(people=5, width=3)
    request.secret = honest(people=5, width=3).secret
    request.refused("does not belong")


def test_blocks_under_another_key_are_refused(honest):
    request = honest(people=DEGREE, width=1)
    request.parts[1:] = honest(people=DEGREE, width=1).parts[1:]
    request.refused("longer")


@pytest.mark.parametrize("largest", [2, -2, -128])
def test_a_key_that_is_not_ternary_is_refused_though_all_decrypts(honest, largest):
    request = honest(people=5, width=3)
    request.under(np.append(np.frombuffer(request.secret, np.int8)[1:], largest))
    request.end_with(request.blank())
    request.refused("secret key is not")


@pytest.mark.parametrize("weight", [1, DEGREE // 2 - 1])
def test_a_key_that_is_mostly_zeros_is_refused_though_all_decrypts(honest, weight):
    request = honest(people=5, width=3)
    request.under(-1 * (np.arange(DEGREE) < weight))
    request.end_with(request.blank())
    request.refused("most of its coefficients are 0")


def test_a_public_key_without_a_seed_is_refused(honest):
    """Both decrypt to a small error, and the zero key would leave the reply without a pad."""
    request = honest(people=5, width=3)
    ring = request.ring
    zero = ring._framed(ring._start(ntt=True, count=2 * DEGREE), bytes(16 * DEGREE))
    for form in (zero, request.key.shareable_key("public"), b""):
        request.parts[0] = form
        request.refused("from a seed")
    request.parts[0] = ring.serial(bytes(ring.compact_bytes))
    request.refused("does not belong")


def test_a_public_key_with_seals_largest_error_everywhere_is_refused(honest):
    """Under it, a pad's error would often pass the bound that the noise covers."""
    request = honest(people=5, width=3)
    request.with_key_error(np.full(DEGREE, 21.0))
    request.refused("error is too large")


def test_the_worst_keys_that_pass_keep_the_pads_error_in_its_bound(honest):
    request = honest(people=5, width=3)
    request.under(np.ones(DEGREE))
    request.with_key_error(np.full(DEGREE, 2.0))  # with SEAL's own, 3.8
    request.end_with(request.blank())
    request.check()
    ring, pad = request.ring, seal.Ciphertext()
    encryptor = seal.Encryptor(ring.context, ring.load(seal.PublicKey, request.parts[0]))
    decrypt, errors = decryptor(ring, np.ones(DEGREE), None), []
    for _ in range(40):
        encryptor.encrypt_zero(pad)
        errors.append(decrypt(pad))
    assert np.std(errors) < 500 and np.abs(errors).max() < LARGEST_PAD_ERROR


def test_the_layout_and_the_scale_are_the_ttps(honest):
    request = honest()
    # More noise, and so a smaller scale.
    request.header = msgspec.structs.replace(request.header, portion=request.header.portion / 100)
    request.refused("longer")
    request = honest()
    request.opened = msgspec.structs.replace(request.opened, people=request.opened.people - 1)
    request.refused("no person")
    request.opened = msgspec.structs.replace(request.opened, spending=None)
    request.refused("exact answers")


def test_parts_must_be_as_many_and_as_long_as_the_layout_says(honest):
    request = honest()
    parts = request.parts
    for request.parts, reason in (
        (parts[:-1], "fewer parts"),
        ([*parts, parts[-1]], "more parts"),
        ([*parts[:-1], parts[-1][:-1]], "wrong size"),
    ):
        request.refused(reason)


@pytest.mark.parametrize("case", VECTORS, ids=lambda case: case["name"])
def test_the_published_vectors(honest, case):
    request = honest(people=1, width=2, shared=True)
    assert request.layout.columns == 2
    request.under(np.full(DEGREE, case["secret"]))
    request.with_key_error(np.full(DEGREE, np.sqrt(max(case["key_error"] ** 2 - 10.5, 0))))
    values = request.blank()
    values[0, :3] = *np.multiply(case["vector"], request.layout.private_scale), case["unused"]
    request.end_with(values)
    request.refused(REASONS[case["refused_by"]]) if case["refused_by"] else request.check()


def test_the_verifier_decrypts_what_whole_number_arithmetic_does(honest):
    request = honest(people=50, width=3, shared=True)
    ring, secret = request.ring, np.zeros(DEGREE, np.int64)
    secret[:40] = np.random.default_rng(0).integers(-1, 2, 40)
    request.under(secret)
    values = np.random.default_rng(1).integers(-(2**40), 2**40, (1, DEGREE))
    cipher, twin = ring.expand(2 * request.key.encrypt_coefficients(values * 1.0))
    exact = REFERENCE["decrypt"](*ring.residues(cipher), secret[:40], ring.prime)
    found = decryptor(ring, secret * 1.0, None)(twin)
    assert np.abs(exact - values).max() <= 21 and np.abs(found - exact).max() < 0.01
