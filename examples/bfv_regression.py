"""Linear regression by gradient descent under Fan–Vercauteren (BFV), exact in fixed point.

The insurer encrypts X and y as integers. The TTP forms G = XᵀX and b = Xᵀy and descends, with no
secret key. BFV cannot divide, so the step β ← β + (b − Gβ) / d is kept as a fraction:

    β_k = B_k / d^k        B_1 = b        B_(k+1) = (dI − G) B_k + d^k b

B_k soon outgrows any one plain modulus. The descent therefore runs once for each of several
primes, and the insurer joins the results by the Chinese remainder theorem. SEAL enforces 128-bit
security. See docs/other-ciphers.md for the limits.

    python examples/bfv_regression.py --rows 1000 --columns 4 --steps 3
"""

import argparse
import json
import math
import tempfile
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tenseal.sealapi as seal
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

ONE = 2**12  # 1.0 in fixed point
SECURITY = seal.SEC_LEVEL_TYPE.TC128
DEGREES = (8192, 16384)
# Below 24 bits too few primes allow batching. Above 42 they may be the ciphertext's own primes.
FEWEST_PLAIN_BITS, MOST_PLAIN_BITS = 24, 42


@dataclass(frozen=True)
class Parameters:
    degree: int
    plain_moduli: list[int]


def numerator_bound(x: Ints, y: Ints, divisor: int, steps: int) -> int:
    """Bound every entry of the last B_k without forming G, whose trace bounds its eigenvalues."""
    trace, response_square = (int((v.astype(object) ** 2).sum()) for v in (x, y))
    growth = max(divisor, trace - divisor)
    moments = math.isqrt(trace * response_square) + 1
    return moments * sum(growth**k * divisor ** (steps - 1 - k) for k in range(steps))


def choose_parameters(rows: int, steps: int, bound: int) -> Parameters:
    """Return the smallest degree whose noise budget lasts, and primes enough to hold ±bound."""
    for degree in DEGREES:
        primes = seal.CoeffModulus.BFVDefault(degree, SECURITY)[:-1]  # the last is for keys only
        budget = sum(prime.bit_count() for prime in primes)
        # An estimate, which `decrypt` checks. Encryption and each step's product spend the plain
        # modulus's bits; a product also spends the degree's, and the sum over rows its length's.
        spare = budget - 8 - max(rows, degree).bit_length() - steps * degree.bit_length()
        bits = min(spare // (steps + 1), MOST_PLAIN_BITS)
        if bits >= FEWEST_PLAIN_BITS:
            count = math.ceil((2 * bound).bit_length() / (bits - 1))
            moduli = seal.PlainModulus.Batching(degree, [bits] * count)
            return Parameters(degree, [modulus.value() for modulus in moduli])
    raise ValueError(
        f"{steps} steps would exceed the noise budget at degree {DEGREES[-1]:,}. Lower --steps."
    )


def saved_size(*objects: Any) -> int:
    """Return the bytes that SEAL objects take in a message. SEAL saves to a path only."""
    size = 0
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "message")
        for each in objects:
            each.save(str(path))
            size += path.stat().st_size
    return size


class Ttp:
    """Computes on ciphertexts modulo one prime. A vector is repeated every `period` slots."""

    def __init__(self, context: Any, period: int, relin_keys: Any, galois_keys: Any) -> None:
        self.ops, self.encoder = seal.Evaluator(context), seal.BatchEncoder(context)
        self.modulus = context.first_context_data().parms().plain_modulus().value()
        self.period, self.relin_keys, self.galois_keys = period, relin_keys, galois_keys

    def constant(self, value: int) -> Any:
        return seal.Plaintext(f"{value % self.modulus:X}")

    def rotated(self, cipher: Any, step: int) -> Any:
        out = seal.Ciphertext()
        self.ops.rotate_rows(cipher, step, self.galois_keys, out)
        return out

    def dot(self, left: Iterable[Any], right: Iterable[Any]) -> Any:
        """Return the sum of the products, relinearised once."""
        products, out = [], seal.Ciphertext()
        for a, b in zip(left, right, strict=True):
            products.append(seal.Ciphertext())
            self.ops.multiply(a, b, products[-1])
        self.ops.add_many(products, out)
        self.ops.relinearize_inplace(out, self.relin_keys)
        return out

    def sum_rows(self, cipher: Any) -> Any:
        """Add up all periods. BFV's slots form two halves, which rotate apart and can swap."""
        for stride in strides(self.encoder.slot_count(), self.period):
            self.ops.add_inplace(cipher, self.rotated(cipher, stride))
        swapped = seal.Ciphertext()
        self.ops.rotate_columns(cipher, self.galois_keys, swapped)
        self.ops.add_inplace(cipher, swapped)
        return cipher

    def descend(self, shifted: list[list[Any]], y: list[Any], divisor: int, steps: int) -> Any:
        """Return the last B_k. `shifted[s]` is X with its columns rolled s places to the left."""
        moments = self.sum_rows(self.dot(shifted[0], y))
        diagonals = [self.sum_rows(self.dot(shifted[0], other)) for other in shifted]
        for diagonal in diagonals:
            self.ops.negate_inplace(diagonal)
        self.ops.add_plain_inplace(diagonals[0], self.constant(divisor))  # now those of dI − G
        numerators = moments
        for step in range(1, steps):
            rotations = [numerators]
            while len(rotations) < self.period:
                rotations.append(self.rotated(rotations[-1], 1))
            numerators, term = self.dot(diagonals, rotations), seal.Ciphertext()
            self.ops.multiply_plain(moments, self.constant(divisor**step), term)
            self.ops.add_inplace(numerators, term)
        return numerators


def strides(degree: int, period: int) -> list[int]:
    return [period << i for i in range((degree // 2 // period).bit_length() - 1)]


class Insurer:
    """Holds the secret key for one plain modulus, and lays each row out over `period` slots."""

    def __init__(self, degree: int, plain_modulus: int, period: int) -> None:
        parameters = seal.EncryptionParameters(seal.SCHEME_TYPE.BFV)
        parameters.set_poly_modulus_degree(degree)
        parameters.set_coeff_modulus(seal.CoeffModulus.BFVDefault(degree, SECURITY))
        parameters.set_plain_modulus(plain_modulus)
        self.context = seal.SEALContext(parameters, True, SECURITY)
        self.degree, self.modulus, self.period = degree, plain_modulus, period
        self.keys, self.encoder = seal.KeyGenerator(self.context), seal.BatchEncoder(self.context)

    def evaluation_keys(self) -> tuple[Any, Any]:
        relin_keys, galois_keys = seal.RelinKeys(), seal.GaloisKeys()
        self.keys.create_relin_keys(relin_keys)
        rotations = {pow(3, s, 2 * self.degree) for s in [1, *strides(self.degree, self.period)]}
        swap = 2 * self.degree - 1
        self.keys.create_galois_keys([*rotations, swap], galois_keys)
        return relin_keys, galois_keys

    def encrypt(self, table: Ints) -> list[Any]:
        encryptor = seal.Encryptor(self.context, self.keys.secret_key())
        values = np.pad(table.ravel() % self.modulus, (0, -table.size % self.degree))
        ciphers = []
        for block in values.reshape(-1, self.degree).tolist():
            plain = seal.Plaintext()
            self.encoder.encode(block, plain)
            ciphers.append(seal.Ciphertext())
            encryptor.encrypt_symmetric(plain, ciphers[-1])
        return ciphers

    def decrypt(self, cipher: Any) -> list[int]:
        decryptor, plain = seal.Decryptor(self.context, self.keys.secret_key()), seal.Plaintext()
        if decryptor.invariant_noise_budget(cipher) == 0:
            raise ValueError("The noise budget ran out, so the result is lost. Lower --steps.")
        decryptor.decrypt(cipher, plain)
        return self.encoder.decode_uint64(plain)[: self.period]


def join(residues: Iterable[int], moduli: list[int]) -> int:
    """Return the integer nearest to zero that has these residues."""
    product = math.prod(moduli)
    value = sum(
        residue * (product // modulus) * pow(product // modulus, -1, modulus)
        for residue, modulus in zip(residues, moduli, strict=True)
    )
    return (value + product // 2) % product - product // 2


def encrypted_descent(
    x: Ints, y: Ints, *, divisor: int, steps: int, parameters: Parameters | None = None
) -> tuple[list[int], int]:
    """Return the last B_k, computed under encryption, and the bytes that the parties sent."""
    rows, columns = x.shape
    bound = numerator_bound(x, y, divisor, steps)
    parameters = parameters or choose_parameters(rows, steps, bound)
    if 2 * bound >= math.prod(parameters.plain_moduli):
        raise ValueError(
            f"The result may need {bound.bit_length() + 1} bits and would wrap around the plain "
            "moduli. Add a modulus, or take fewer steps."
        )
    period = 1 << (columns - 1).bit_length()
    padded = np.pad(x, [(0, 0), (0, period - columns)])
    residues, bytes_sent = [], 0
    for modulus in parameters.plain_moduli:
        insurer = Insurer(parameters.degree, modulus, period)
        keys = insurer.evaluation_keys()
        shifted = [insurer.encrypt(np.roll(padded, -s, axis=1)) for s in range(period)]
        response = insurer.encrypt(np.repeat(y, period))
        reply = Ttp(insurer.context, period, *keys).descend(shifted, response, divisor, steps)
        residues.append(insurer.decrypt(reply)[:columns])
        bytes_sent += saved_size(*keys, *(c for each in shifted for c in each), *response, reply)
    return [join(each, parameters.plain_moduli) for each in zip(*residues, strict=True)], bytes_sent


def plain_descent(x: Ints, y: Ints, *, divisor: int, steps: int) -> list[int]:
    """Return the last B_k, computed on Python integers."""
    design, response = x.astype(object), y.astype(object)
    numerators = np.zeros(x.shape[1], dtype=object)
    for step in range(steps):
        residuals = divisor**step * response - design @ numerators
        numerators = divisor * numerators + design.T @ residuals
    return numerators.tolist()


def regress(features: Floats, response: Floats, steps: int) -> tuple[Floats, int]:
    """Return the intercept and slopes after `steps` encrypted steps, and the bytes sent."""
    table = np.column_stack([features, response])
    means, spreads = table.mean(axis=0), table.std(axis=0)
    if not (spreads > 0).all():
        raise ValueError("A column is constant or has a missing value. Drop it, or add rows.")
    fixed = np.rint((table - means) / spreads * ONE).astype(np.int64)
    x, y = fixed[:, :-1], fixed[:, -1]
    # G / d is then the features' correlation matrix, so the step size is 1.
    divisor = len(x) * ONE**2
    if np.linalg.norm(x, 2) ** 2 >= 2 * divisor:
        raise ValueError("The features are so correlated that the descent diverges. Drop some.")
    numerators, bytes_sent = encrypted_descent(x, y, divisor=divisor, steps=steps)
    if numerators != plain_descent(x, y, divisor=divisor, steps=steps):
        raise ValueError("The decrypted integers differ from the plaintext run. Report this fault.")
    slopes = np.array([n / divisor**steps for n in numerators]) * spreads[-1] / spreads[:-1]
    return np.array([means[-1] - means[:-1] @ slopes, *slopes]), bytes_sent


def run(rows: int, columns: int, steps: int) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    features = np.column_stack([rng.integers(18, 81, rows), rng.random((rows, columns - 2)) < 0.3])
    claims = 100 + 4 * features[:, 0] + 50 * features[:, 1:].sum(axis=1) + rng.normal(0, 40, rows)
    started = time.process_time()
    coefficients, bytes_sent = regress(features, claims, steps)
    cpu_seconds = time.process_time() - started
    exact = np.linalg.lstsq(np.column_stack([np.ones(rows), features]), claims)[0]
    return {
        "rows": rows,
        "columns": columns,
        "groups": 1,
        "cpu_seconds": cpu_seconds,
        "bytes_sent": bytes_sent,
        "error": float(np.linalg.norm(coefficients - exact) / np.linalg.norm(exact)),
        "extrapolated": False,
        "note": f"{steps} steps of one unweighted fit, equal to the plaintext integer recurrence",
        "coefficients": coefficients.tolist(),
        "least_squares": exact.tolist(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--columns", type=int, default=4, help="with the intercept")
    parser.add_argument("--steps", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="200 rows, 3 columns and 2 steps")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    options = parser.parse_args()
    if not (2 <= options.columns <= options.rows and options.steps >= 1):
        parser.error("give at least 2 columns, as many rows as columns, and 1 step")
    size = (200, 3, 2) if options.quick else (options.rows, options.columns, options.steps)
    try:
        result = run(*size)
    except ValueError as error:
        raise SystemExit(f"Error: {error}") from None
    if options.json:
        print(json.dumps(result))
        return
    print("BFV descent on {rows:,} rows: {note}".format(**result))
    print("Encrypted:    ", np.round(result["coefficients"], 4))
    print("Least squares:", np.round(result["least_squares"], 4))
    print("Error {error:.1e}, {cpu_seconds:.1f} CPU s, {bytes_sent:,} bytes sent".format(**result))


if __name__ == "__main__":
    main()
