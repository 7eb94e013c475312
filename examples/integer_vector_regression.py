"""NOT SECURE, for study only: least squares under the integer-vector scheme of Yu, Lai and Payor.

Never give this script real data. Its ciphertexts can be read without the key, and it shows how.

A ciphertext c of an integer vector x satisfies S c = w x + e, for a secret key S = [I, T], a large
public integer w and a small error e. Everything else is key switching: a public matrix M turns a
ciphertext under one key into a ciphertext under another.

The TTP evaluates β = (XᵀX)⁻¹ Xᵀy on ciphertexts. The scheme cannot divide, so it returns integer
numerators and one denominator, and the insurer divides. See docs/other-ciphers.md.

    python examples/integer_vector_regression.py --rows 1000 --columns 4
"""

import argparse
import json
import time
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.object_]  # Python integers, which never overflow

WARNING = "NOT SECURE, for study only"
ONE = 100  # 1.0 in fixed point: values are rounded to two decimals
BLOCK = 8  # rows in one ciphertext; the key for inner products grows with its square
SMALL = 1000  # bounds the entries of T, and the masks and errors in M
MARGIN_BITS = 64  # by which w exceeds every value; one operation adds about 30 bits of error


@dataclass(frozen=True)
class Scheme:
    """The public operations, for w = 2^w_bits."""

    w_bits: int

    @property
    def length(self) -> int:
        """The bits of a ciphertext's entry, which is about w times a value smaller than w."""
        return 2 * self.w_bits

    def divide_by_w(self, values: Integers) -> Integers:
        return (values + (1 << self.w_bits - 1)) >> self.w_bits

    def switch(self, matrix: Integers, cipher: Integers) -> Integers:
        """Return M c*, where c* lists c's signed bits. Small entries keep the new error small."""
        packed = b"".join(abs(value).to_bytes(self.length // 8, "little") for value in cipher)
        ones = np.flatnonzero(np.unpackbits(np.frombuffer(packed, np.uint8), bitorder="little"))
        return matrix[:, ones] @ np.sign(cipher)[ones // self.length]

    def inner_product(self, matrix: Integers, left: Integers, right: Integers) -> Integers:
        """Return a ciphertext of Σ x·x′, given one ciphertext a row on each side.

        vec(c c′ᵀ) / w encrypts x·x′ under the key vec(SᵀS), from which `matrix` switches.
        """
        return self.switch(matrix, self.divide_by_w((left.T @ right).ravel()))


class Insurer:
    """Holds two secret keys: one for blocks of a column, and one for single numbers."""

    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self.rng = scheme, np.random.default_rng()
        self.block_key, self.number_key = self.new_key(BLOCK), self.new_key(1)
        self.encryption = self.switching_matrix(np.eye(BLOCK, dtype=object), self.block_key)

    def small(self, *shape: int) -> Integers:
        return self.rng.integers(-SMALL, SMALL, shape, endpoint=True).astype(object)

    def new_key(self, size: int) -> Integers:
        return np.hstack([np.eye(size, dtype=object), self.small(size, 1)])

    def switching_matrix(self, old: Integers, new: Integers) -> Integers:
        """Return M = [S* − T A + E; A], so that new·M = S* + E, where S* c* = old·c."""
        powers = np.array([1 << bit for bit in range(self.scheme.length)], dtype=object)
        expanded = np.kron(old, powers)
        mask = self.small(1, expanded.shape[1])
        return np.vstack([expanded - new[:, -1:] @ mask + self.small(*expanded.shape), mask])

    def product_matrix(self, key: Integers) -> Integers:
        return self.switching_matrix((key.T @ key).reshape(1, -1), self.number_key)

    def encrypt(self, column: Integers) -> Integers:
        """Return one ciphertext a block. w x is a ciphertext under the key I: switch from that."""
        padded = np.append(column, np.zeros(-len(column) % BLOCK, dtype=object))
        blocks = padded.reshape(-1, BLOCK) << self.scheme.w_bits
        return np.array([self.scheme.switch(self.encryption, block) for block in blocks])

    def decrypt(self, cipher: Integers) -> int:
        return self.scheme.divide_by_w(self.number_key @ cipher)[0]


def solve(
    scheme: Scheme, x: list[Integers], y: Integers, for_blocks: Integers, for_numbers: Integers
) -> Integers:
    """The TTP's work: return ciphertexts of β's numerators and, last, of their denominator.

    This is the Faddeev–LeVerrier recurrence with its divisions multiplied out. For G = XᵀX,

        N_1 = I        N_(k+1) = k G N_k − tr(G N_k) I        G⁻¹ = p N_p / tr(G N_p)
    """

    def times(matrix: Integers, other: Integers) -> Integers:
        """Multiply by the transpose of `other`. The last axis of both holds a ciphertext."""
        return np.array([[scheme.inner_product(for_numbers, a, b) for b in other] for a in matrix])

    gram = np.array([[scheme.inner_product(for_blocks, a, b) for b in x] for a in x])
    moments = np.array([scheme.inner_product(for_blocks, a, y) for a in x])
    identity = np.eye(len(x), dtype=object)[:, :, None]
    adjugate = identity * np.array([1 << scheme.w_bits, 0], dtype=object)  # (w, 0) encrypts 1
    product = gram
    for k in range(1, len(x)):
        adjugate = k * product - identity * product.trace()
        product = times(gram, adjugate)  # N_k is symmetric
    return np.vstack([len(x) * times(adjugate, moments[None])[:, 0], product.trace()])


def choose_scheme(table: Integers) -> Scheme:
    """Make w larger than any value in `solve`: each of its p rounds multiplies by under 2p²|G|."""
    rows, columns = table.shape[0], table.shape[1] - 1
    largest = (2 * columns**2 * rows * max(np.abs(table).max(), 1) ** 2) ** columns
    bits = largest.bit_length() + MARGIN_BITS
    return Scheme(bits + -bits % 8)


def read_without_key(scheme: Scheme, ciphers: Integers) -> Integers:
    """Return a column from its ciphertexts alone. The mask T A c* is far smaller than w."""
    return scheme.divide_by_w(ciphers[:, :BLOCK]).ravel()


@dataclass(frozen=True)
class Fit:
    coefficients: list[Fraction]
    bytes_sent: int
    share_read_without_key: float


def regress(design: NDArray[Any], response: NDArray[Any]) -> Fit:
    """Return the exact least-squares fit of the values rounded to two decimals."""
    values = np.column_stack([design, response]).astype(float)
    if not np.isfinite(values).all():
        raise ValueError("A value is missing or infinite. Drop its row.")
    table = np.frompyfunc(round, 1, 1)(values * ONE)
    scheme = choose_scheme(table)
    insurer = Insurer(scheme)
    ciphers = [insurer.encrypt(column) for column in table.T]
    matrices = [insurer.product_matrix(key) for key in (insurer.block_key, insurer.number_key)]
    reply = solve(scheme, ciphers[:-1], ciphers[-1], *matrices)
    *numerators, denominator = map(insurer.decrypt, reply)
    if denominator == 0:
        raise ValueError("XᵀX is singular. Drop a column that the others determine, or add rows.")
    sent = (value for message in (*ciphers, *matrices, reply) for value in message.ravel().tolist())
    read = np.column_stack([read_without_key(scheme, column) for column in ciphers])
    return Fit(
        coefficients=[Fraction(numerator, denominator) for numerator in numerators],
        bytes_sent=sum(value.bit_length() // 8 + 1 for value in sent),
        share_read_without_key=float(np.mean(read[: len(table)] == table)),
    )


def run(rows: int, columns: int) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    age, flags = rng.integers(18, 81, rows), rng.random((rows, columns - 2)) < 0.3
    design = np.column_stack([np.ones(rows), age, flags])
    claims = 100 + 4 * age + 50 * flags.sum(axis=1) + rng.normal(0, 40, rows)
    started = time.process_time()
    fit = regress(design, claims)
    cpu_seconds = time.process_time() - started
    coefficients = np.array(fit.coefficients, dtype=float)
    exact = np.linalg.lstsq(design, claims)[0]
    return {
        "rows": rows,
        "columns": columns,
        "groups": 1,
        "cpu_seconds": cpu_seconds,
        "bytes_sent": fit.bytes_sent,
        "error": float(np.linalg.norm(coefficients - exact) / np.linalg.norm(exact)),
        "extrapolated": False,
        "note": f"{WARNING}: {fit.share_read_without_key:.0%} of the data was read without the key",
        "coefficients": coefficients.tolist(),
        "least_squares": exact.tolist(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--columns", type=int, default=4, help="with the intercept")
    parser.add_argument("--quick", action="store_true", help="200 rows and 3 columns")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    options = parser.parse_args()
    if not 2 <= options.columns <= options.rows:
        parser.error("give at least 2 columns, and as many rows as columns")
    try:
        result = run(200, 3) if options.quick else run(options.rows, options.columns)
    except ValueError as error:
        raise SystemExit(f"Error: {error}") from None
    if options.json:
        print(json.dumps(result))
        return
    print(result["note"])
    print("Integer-vector scheme:", np.round(result["coefficients"], 4))
    print("Least squares:        ", np.round(result["least_squares"], 4))
    print("Error {error:.1e}, {cpu_seconds:.1f} CPU s, {bytes_sent:,} bytes sent".format(**result))


if __name__ == "__main__":
    main()
