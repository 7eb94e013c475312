"""The TTP's arithmetic on ciphertexts, with the insurer's public and evaluation keys."""

import os
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import tenseal.sealapi as seal

from securefair._base.arrays import Floats
from securefair._base.errors import PeerError, SecureFairError
from securefair._base.files import atomic_writer
from securefair.core._ckks.scheme import (
    CONJUGATION,
    Ciphertext,
    Complexes,
    Parameters,
    Plaintext,
    computed,
    depth,
    scheme_for,
    twiddle,
)
from securefair.core._headers import SAME_RELEASE, next_part

_EXACT = 2.0**45  # coefficients of this size are encoded down to their last bit


@dataclass(frozen=True)
class Stored:
    """A part that a worker on this machine reads for itself."""

    path: Path
    start: int
    size: int
    checksum: int


Part = Stored | bytes


def read(part: Part) -> bytes:
    """Return a part's bytes. SEAL would compute on a damaged ciphertext without complaint."""
    if isinstance(part, bytes):
        return part
    with part.path.open("rb") as stream:
        stream.seek(part.start)
        data = stream.read(part.size)
    if zlib.crc32(data) != part.checksum:
        raise SecureFairError(
            "A ciphertext was damaged on the TTP's disk. Have the disk checked, then fit again."
        )
    return data


class Spool:
    """A request's parts on disk, so that no process holds them all.

    They lie end to end, followed by their sizes and checksums, and their count.
    """

    def __init__(self, path: Path) -> None:
        with path.open("rb") as stream:
            stream.seek(-8, 2)
            count = int.from_bytes(stream.read(), "little")
            stream.seek(-8 - 16 * count, 2)
            self._index = np.frombuffer(stream.read(16 * count), "<i8").reshape(count, 2)
        self._starts = np.cumsum(self._index[:, 0]) - self._index[:, 0]
        self._path = path

    @classmethod
    def write(cls, path: Path, parts: Iterator[bytes], count: int) -> "Spool":
        """Store the next `count` parts."""
        index = []
        with atomic_writer(path, private=True) as stream:
            for _ in range(count):
                stream.write(part := next_part(parts))
                index.append((len(part), zlib.crc32(part)))
            stream.write(np.array(index, "<i8").tobytes() + count.to_bytes(8, "little"))
        return cls(path)

    def take(self, positions: Iterable[int], *, loaded: bool) -> tuple[Part, ...]:
        """Return parts for a task: `loaded` if it may run on another machine."""
        stored = (
            Stored(self._path, int(self._starts[i]), *self._index[i].tolist()) for i in positions
        )
        return tuple(map(read, stored) if loaded else stored)


class Calculator:
    """`keys` are the public key, the relinearisation key, and a Galois key for each step."""

    def __init__(
        self, parameters: Parameters, steps: tuple[int, ...], keys: tuple[Part, ...]
    ) -> None:
        self.scheme = scheme_for(parameters)
        self.ops = seal.Evaluator(self.scheme.context)
        self._slots = parameters.slots
        self._public_key, self._relin_key, *galois = keys
        self._galois_parts = dict(zip(steps, galois, strict=True))
        self._loaded_keys: dict[tuple[type, int], object] = {}
        self._twiddles: dict[tuple[int, bool, int], Plaintext] = {}

    def _evaluation_key(self, kind: type, part: Part, element: int) -> object:
        if (kind, element) not in self._loaded_keys:
            keys = self.scheme.load(kind, read(part))
            if not keys.has_key(element):
                raise PeerError(f"The insurer sent the wrong evaluation keys. {SAME_RELEASE}")
            self._loaded_keys[kind, element] = keys
        return self._loaded_keys[kind, element]

    @cached_property
    def _encryptor(self) -> Any:
        public_key = self.scheme.load(seal.PublicKey, read(self._public_key))
        return seal.Encryptor(self.scheme.context, public_key)

    def load(self, share: bytes) -> Ciphertext:
        """Parse a ciphertext that another task made."""
        return self.scheme.load(seal.Ciphertext, share, sender="a worker of the TTP")

    def load_fresh(self, part: Part, scale: float) -> Ciphertext:
        """Parse one of the insurer's ciphertexts, which must be as the protocol prescribes."""
        cipher = self.scheme.load(seal.Ciphertext, read(part))
        top = self.scheme.context.first_parms_id()
        form = cipher.size(), cipher.parms_id(), cipher.scale, cipher.is_ntt_form()
        if form != (2, top, scale, True) or cipher.is_transparent():
            raise PeerError(
                f"A ciphertext from the insurer has the wrong size, level or scale. {SAME_RELEASE}"
            )
        return cipher

    def encode_weights(self, weights: Floats, scale: float) -> Plaintext:
        """SEAL refuses to multiply by zero, so weights that round to it become the least above."""
        plain = self.scheme.encode(weights, scale)
        return self.scheme.encode(weights * 0 + 1 / scale, scale) if plain.is_zero() else plain

    def add(self, left: Ciphertext, right: Ciphertext) -> Ciphertext:
        return computed(self.ops.add, left, right)

    def subtract(self, left: Ciphertext, right: Ciphertext) -> Ciphertext:
        return computed(self.ops.sub, left, right)

    def add_constant(self, cipher: Ciphertext, constant: float) -> Ciphertext:
        plain = seal.Plaintext()
        self.scheme.encoder.encode(float(constant), cipher.parms_id(), cipher.scale, plain)
        return computed(self.ops.add_plain, cipher, plain)

    def weigh(self, cipher: Ciphertext, plain: Plaintext) -> Ciphertext:
        return computed(self.ops.multiply_plain, cipher, plain)

    def accumulate(self, total: Ciphertext, term: Ciphertext) -> Ciphertext:
        """Add `term` into `total`, which is None at first."""
        if total is None:
            return term
        self.ops.add_inplace(total, term)
        return total

    def multiply(self, left: Ciphertext, right: Ciphertext) -> Ciphertext:
        """Return the product unrelinearised, so that a sum of products needs one key switch."""
        if left is right:
            return computed(self.ops.square, left)
        return computed(self.ops.multiply, left, right)

    def relinearise(self, cipher: Ciphertext) -> Ciphertext:
        if cipher.size() > 2:
            key = self._evaluation_key(seal.RelinKeys, self._relin_key, 2)
            self.ops.relinearize_inplace(cipher, key)
        return cipher

    def rotate(self, cipher: Ciphertext, step: int) -> Ciphertext:
        """Move slot i + `step` to slot i. A stride without a key is two of half its length."""
        if step not in self._galois_parts:
            return self.rotate(self.rotate(cipher, step // 2), step // 2)
        element = self.scheme.galois_element(step)
        key = self._evaluation_key(seal.GaloisKeys, self._galois_parts[step], element)
        return computed(self.ops.apply_galois, cipher, element, key)

    def twist(self, cipher: Ciphertext, stride: int, *, back: bool = False) -> Ciphertext:
        """Multiply by `twiddle(stride)`, or divide by it."""
        key = stride, back, cipher.coeff_modulus_size()
        if key not in self._twiddles:
            slots = twiddle(self._slots, stride)
            self._twiddles[key] = self.scheme.encode(slots.conj() if back else slots, 1, cipher)
        return self.weigh(cipher, self._twiddles[key])

    def fold(self, ciphers: Sequence[Ciphertext], width: int) -> Ciphertext:
        """Sum each ciphertext's slots that lie `width` apart, and pack the results (rule PK-1)."""
        for bit in range(depth(width), depth(self._slots)):
            half = 1 << depth(len(ciphers)) >> 1 or 1
            merged = []
            for index, low in enumerate(ciphers[:half]):
                kept = moved = low
                if index + half < len(ciphers):
                    high = self.twist(ciphers[index + half], 1 << bit)
                    kept, moved = self.add(low, high), self.subtract(low, high)
                merged.append(self.add(kept, self.rotate(moved, 1 << bit)))
            ciphers = merged
        (packed,) = ciphers
        return packed

    def unfold(self, packed: Ciphertext, count: int, width: int) -> list[Ciphertext]:
        """Separate the `count` sums that `fold` packed. Each is multiplied by 2**depth(count)."""
        ciphers = [packed]
        for level in reversed(range(depth(count))):
            stride, lows, highs = width << level, [], []
            for index, cipher in enumerate(ciphers):
                if index + len(ciphers) < count:
                    moved = self.rotate(cipher, stride)
                    highs.append(self.twist(self.subtract(cipher, moved), stride, back=True))
                else:
                    moved = cipher
                lows.append(self.add(cipher, moved))
            ciphers = lows + highs
        return ciphers

    def separate(self, cipher: Ciphertext) -> tuple[Ciphertext, Ciphertext]:
        """Return 2a and 2b, where `cipher` is a + twiddle(1) b for real a and b."""
        mirror = self.rotate(cipher, CONJUGATION)
        return self.add(cipher, mirror), self.twist(self.subtract(cipher, mirror), 1, back=True)

    def rerandomise(
        self, cipher: Ciphertext, period: int, deviation: float, offset: Floats | float = 0.0
    ) -> Ciphertext:
        """Return `cipher` plus a fresh public-key encryption of noise and `offset` (rule PK-2).

        Without the fresh encryption, dividing the reply by the request would show the weights.
        One part of the noise repeats with the results, so that averaging their copies does not
        remove it. The other covers every slot, and is as large once they are averaged.
        """
        copies = self._slots // period
        repeating = offset + deviation * _normal(period)
        noise = np.tile(repeating, copies) + deviation * np.sqrt(copies) * _normal(self._slots)
        fresh = computed(self._encryptor.encrypt, self.scheme.encode(noise, cipher.scale, cipher))
        if deviation * cipher.scale > _EXACT:
            # SEAL encodes from doubles, so noise this large is zero in its low bits.
            fine = self.scheme.encode(_normal(self._slots) * np.sqrt(self._slots), _EXACT, cipher)
            fine.scale = cipher.scale
            self.ops.add_plain_inplace(fresh, fine)
        return self.add(cipher, fresh)


calculator = lru_cache(maxsize=1)(Calculator)  # a worker keeps the last, since keys load slowly


def _normal(count: int) -> Complexes:
    """Draw complex numbers with standard normal parts, from the operating system's generator."""
    radius, angle = (np.frombuffer(os.urandom(16 * count), "<u8").reshape(2, -1) + 0.5) / 2.0**64
    return np.sqrt(-2 * np.log(radius)) * np.exp(2j * np.pi * angle)
