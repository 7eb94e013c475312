"""The verifier's side of the totals protocol: all that private answers assume of the insurer.

The rules are PA-8 to PA-10 in protocols/private-answers.md. A refusal names no value and no
person, since it is kept in transcripts.
"""

import math
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import tenseal.sealapi as seal

from securefair._base.arrays import Floats
from securefair._base.errors import PeerError
from securefair.core._ckks.scheme import Ciphertext, Ring, ring_for
from securefair.core._ckks.secret import decryptor
from securefair.core._headers import SAME_RELEASE, Opened, Totals, check_end, next_part
from securefair.core._totals.layout import DEGREE, KEY_ERROR, LARGEST_ERROR, Layout, layout_for

_ROUNDING = 1e-8  # of the scale: for floating point, at the insurer and here (rule PA-5)


def check(
    header: Totals,
    opened: Opened,
    secret: bytes,
    parts: Iterable[bytes],
    folder: Path | None = None,
) -> None:
    """Raise `PeerError` unless the request may be answered. One block is held at a time.

    `opened` must be the TTP's own word, and `parts` all that follows the request's header. The key
    passes through `folder` on systems that have no files in memory.
    """
    if opened.spending is None or header.portion is None:
        raise PeerError("The request is for exact answers, which no verifier can make private.")
    layout = layout_for(header, opened.people, len(opened.groups), opened.spending.mu)
    ring, remaining = ring_for(layout.parameters), iter(parts)
    decrypt = decryptor(ring, _ternary(secret), folder)
    _check_public_key(ring, next_part(remaining), decrypt, folder)
    for first in range(0, layout.people, layout.block_people):
        block = next_part(remaining, layout.block_ciphertexts * ring.compact_bytes)
        polynomials = map(decrypt, ring.expand(block, folder))
        _check_block(layout, polynomials, min(layout.block_people, layout.people - first))
    check_end(remaining)


def _ternary(secret: bytes) -> Floats:
    """Rule PA-8. A larger key would magnify the pad's error, which tells of its randomness."""
    values = np.frombuffer(secret, np.int8).astype(float)
    if len(values) != DEGREE or np.abs(values).max() > 1:
        raise PeerError(f"The secret key is not {DEGREE:,} coefficients of −1, 0 or 1.")
    # Under a key such as 0 or 1, SEAL's compression of a sum, and so its time, follows the reports.
    if np.count_nonzero(values) < DEGREE // 2:
        raise PeerError("The secret key is not random: most of its coefficients are 0.")
    return values


def _check_public_key(
    ring: Ring, part: bytes, decrypt: Callable[[Ciphertext], Floats], folder: Path | None
) -> None:
    """Rule PA-9. A public key is an encryption of zero, so it decrypts to its error."""
    if not ring.is_seeded(part):
        raise PeerError(f"The public key's random half does not come from a seed. {SAME_RELEASE}")
    error = decrypt(ring.load(seal.Ciphertext, part, folder))
    if not error @ error <= KEY_ERROR**2 * DEGREE:
        raise PeerError(
            "The public key does not belong to the secret key, or its error is too large."
        )


def _check_block(layout: Layout, polynomials: Iterable[Floats], people: int) -> None:
    """Rule PA-10. What decrypts is the value and its error together, as the TTP will add them."""
    squares, used = np.zeros((layout.vectors, people)), people * layout.columns
    slack = _ROUNDING * layout.private_scale
    for at, coefficients in enumerate(polynomials):
        if not np.abs(coefficients[used:]).max(initial=0) <= LARGEST_ERROR + slack:
            raise PeerError("A coefficient that belongs to no person holds more than an error.")
        values = coefficients[:used].reshape(people, layout.columns)
        squares[at // layout.strips] += np.einsum("ij,ij->i", values, values)
    errors = LARGEST_ERROR * math.sqrt(layout.strips * layout.columns)
    if not math.sqrt(squares.max()) <= layout.private_scale + errors + slack:
        raise PeerError("A person's vector is longer than private answers allow.")
