"""What both parties know of CKKS: parameter sets, SEAL's objects as bytes, and polynomials."""

import os
import struct
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import tenseal.sealapi as seal
from numpy.typing import NDArray

from securefair._base.arrays import Floats
from securefair._base.errors import PeerError, SecureFairError
from securefair._base.files import narrow_path
from securefair.core._headers import INSURER, SAME_RELEASE, TTP

SECURITY_BITS = 128
_INSTALL = "Install the TenSEAL release that securefair requires."


@dataclass(frozen=True)
class Parameters:
    """A ring degree and the sizes of the primes. The last of several serves key switching only.

    A set never changes under its name: messages cite it.
    """

    name: str
    degree: int
    prime_bits: tuple[int, ...]

    @property
    def slots(self) -> int:
        return self.degree // 2


# Spent from the end: key switching, the weighted sums, seven doublings, and two primes that hold
# the eighth doubling's product unrescaled. The early doublings amplify noise most, so they get
# the larger primes. 430 bits: SEAL allows 438 at this degree, but later estimates do not.
ONE_SHOT = Parameters("one-shot-1", 16384, (39, 38, 36, 35, 35, 35, 35, 37, 36, 60, 44))

# The same with five doublings, for well-conditioned fits. A key switch costs about the square of
# the number of primes.
SHORT_SHOT = Parameters("short-shot-1", 16384, (39, 38, 36, 36, 36, 36, 60, 46))

# 120 bits hold value × weight × column unrescaled. 180 bits, where SEAL allows 218.
ROUNDS = Parameters("rounds-1", 8192, (60, 60, 60))

# One prime, of whole bytes, holds a sum of values. Half the degree would be secure too, but
# saving and loading twice as many ciphertexts takes a sixth longer.
TOTALS = Parameters("totals-1", 8192, (48,))
LONG_TOTALS = Parameters("long-totals-1", 8192, (56,))

PARAMETER_SETS = {each.name: each for each in (ONE_SHOT, SHORT_SHOT, ROUNDS, TOTALS, LONG_TOTALS)}

# Many totals in one ciphertext, with no masking level. protocols/packing.md derives it (PK-1).

Complexes = NDArray[np.complex128]


@cache
def twiddle(slots: int, stride: int) -> Complexes:
    """Return the slots of the monomial that a rotation by `stride`, a power of two, negates.

    A monomial has integer coefficients, so multiplying by it is exact and spends no level.
    For stride 1 the slots are i, −i, i, −i, ...
    """
    order = 4 * slots
    power = slots if stride == 1 else slots // (2 * stride)
    roots = np.array([pow(3, slot, order) for slot in range(2 * stride)])
    return np.resize(np.exp(2j * np.pi * (roots * power % order) / order), slots)


def depth(count: int) -> int:
    """Return how many halvings pack `count` vectors into one."""
    return (count - 1).bit_length()


def unpack(slots: Complexes, count: int) -> tuple[Complexes, float]:
    """Return the `count` totals in decrypted slots, and the largest value outside them.

    That remainder is noise in a sound reply.
    """
    period = 1 << depth(count)
    copies = slots.reshape(-1, period)
    vectors = copies.mean(axis=0, keepdims=True)
    remainder = np.abs(copies - vectors).max()
    while (stride := vectors.shape[1] // 2) >= 1:
        low, high = vectors[:, :stride], vectors[:, stride:]
        halves = (low + high) / 2, (low - high) / (2 * twiddle(len(slots), stride)[:stride])
        vectors = np.concatenate(halves)
    totals = vectors[:, 0]
    return totals[:count], float(np.abs(totals[count:]).max(initial=remainder))


# TenSEAL ships no types. These names say which of its objects is meant.
Ciphertext = Any
Plaintext = Any
Residues = NDArray[np.int64]  # from 0 up to the prime

CONJUGATION = 0  # stands for complex conjugation in a list of rotation steps
SEED_BYTES = 64
_BLAKE2XB = b"\x01"  # the generator that expands a seed into a ciphertext's random half
_HEADER = struct.Struct("<5sB2xQ")  # SEAL's mark and version, the compression, the object's size
_PLAIN, _ZSTD = 0, 2
# A ciphertext's level, NTT flag, polynomials, degree, primes, scale and correction factor.
_FIELDS = struct.Struct("<4Q?3QdQ")
_COUNT = struct.Struct("<Q")
_DESCRIPTORS = "/proc/self/fd" if os.name == "posix" and Path("/proc/self/fd").is_dir() else None


class Scheme:
    """Everything about CKKS that needs no key."""

    def __init__(self, parameters: Parameters) -> None:
        settings = seal.EncryptionParameters(seal.SCHEME_TYPE.CKKS)
        settings.set_poly_modulus_degree(parameters.degree)
        moduli = seal.CoeffModulus.Create(parameters.degree, list(parameters.prime_bits))
        settings.set_coeff_modulus(moduli)
        self.context = seal.SEALContext(settings, True, seal.SEC_LEVEL_TYPE.TC128)
        if not self.context.parameters_set():  # SEAL does not raise by itself
            raise SecureFairError(
                f"SEAL refuses the parameters {parameters.name} at 128-bit security. {_INSTALL}"
            )
        self.parameters = parameters
        self.primes: list[int] = [modulus.value() for modulus in moduli]
        self.encoder = seal.CKKSEncoder(self.context)
        self._version = dump(seal.Plaintext())[:5]

    def encode(self, slots: NDArray[Any], scale: float, like: Ciphertext = None) -> Plaintext:
        """Encode real or complex slots, at the level of `like` or else at the top."""
        level = self.context.first_parms_id() if like is None else like.parms_id()
        plain = seal.Plaintext()
        self.encoder.encode(slots.tolist(), level, float(scale), plain)
        return plain

    def galois_element(self, step: int) -> int:
        """Return the automorphism that moves slot i + `step` to slot i."""
        order = 2 * self.parameters.degree
        return order - 1 if step == CONJUGATION else pow(3, step % self.parameters.slots, order)

    def load(
        self, kind: Any, data: bytes, folder: Path | None = None, sender: str = INSURER
    ) -> Any:
        """Parse a SEAL object of class `kind`. SEAL misses most damage: authenticate first.

        SEAL allocates what an object says that it needs, so it gets only checked sizes (PK-5).
        """
        if data[:3] == self._version[:3] and data[3:5] != self._version[3:]:
            theirs, ours = (".".join(map(str, each[3:5])) for each in (data, self._version))
            raise PeerError(
                f"A {kind.__name__} from {sender} was made by SEAL {theirs}, and this is SEAL "
                f"{ours}. Both parties must install the TenSEAL release that securefair requires."
            )
        if kind is seal.SecretKey:  # never from another party
            return self._parse(kind, data, folder, sender)
        keys = kind in (seal.RelinKeys, seal.GaloisKeys)
        try:
            body = self._content(data, polynomials=2 * len(self.primes) if keys else 3)
            _require(len(body) == (self._keys_end(body) if keys else self._cipher_end(body, 0)))
        except (ValueError, OSError, struct.error, pa.ArrowException) as error:
            raise _invalid(kind, sender, error) from error
        return self._parse(kind, self._framed(body), folder, sender)

    def _parse(self, kind: Any, serial: bytes, folder: Path | None, sender: str) -> Any:
        loaded = kind()
        with _scratch_file(folder, serial) as (path, _):
            try:
                loaded.load(self.context, narrow_path(path))
            except (ValueError, RuntimeError, IndexError) as error:
                raise _invalid(kind, sender, error) from error
        return loaded

    def _content(self, data: bytes, *, polynomials: int) -> bytes:
        """Return what follows the header, decompressed no further than it may be long."""
        version, mode, size = _HEADER.unpack_from(data)
        _require(version == self._version and mode in (_PLAIN, _ZSTD) and size == len(data))
        most = 8 * self.parameters.degree * (polynomials * len(self.primes) + 1)
        content = memoryview(data)[_HEADER.size :]
        with pa.input_stream(content, compression="zstd" if mode == _ZSTD else None) as stream:
            body: bytes = stream.read(most)
            _require(not stream.read(1))
        return body

    def _cipher_end(self, body: bytes, at: int) -> int:
        """Check the sizes of the ciphertext or public key that starts `at`, and return its end."""
        size, degree, primes = _FIELDS.unpack_from(body, at)[5:8]
        _require(size in (2, 3) and degree == self.parameters.degree)
        _require(1 <= primes <= len(self.primes))
        at, each = at + _FIELDS.size, degree * primes
        seeded = size == 2 and body.startswith(self._array_start(each), at)
        count = each if seeded else size * each
        _require(body.startswith(self._array_start(count), at))
        at += len(self._array_start(count)) + 8 * count
        if seeded:
            _require(body.startswith(self._seed_start(), at))
            at += len(self._seed_start()) + SEED_BYTES
        return int(at)

    def _keys_end(self, body: bytes) -> int:
        """The same for evaluation keys: a level, and a list of lists of public keys."""
        lists, at = _COUNT.unpack_from(body, 32)[0], 40
        _require(lists <= self.parameters.degree)
        for _ in range(lists):
            count, at = _COUNT.unpack_from(body, at)[0], at + 8
            for _ in range(count):
                end = self._cipher_end(body, at + _HEADER.size)
                _require(body.startswith(self._header(end - at - _HEADER.size), at))
                at = end
        return at

    def _header(self, size: int) -> bytes:
        """Return SEAL's header for an object of `size` bytes, not compressed."""
        return _HEADER.pack(self._version, _PLAIN, _HEADER.size + size)

    def _framed(self, *pieces: bytes | memoryview) -> bytes:
        return b"".join([self._header(sum(map(len, pieces))), *pieces])

    def _array_start(self, count: int) -> bytes:
        return self._header(8 + 8 * count) + _COUNT.pack(count)

    def _seed_start(self) -> bytes:
        return self._header(len(_BLAKE2XB) + SEED_BYTES) + _BLAKE2XB


def computed(operation: Callable[..., None], *operands: Any) -> Ciphertext:
    """Return the result of one of SEAL's operations, which take their destination last."""
    result = seal.Ciphertext()
    operation(*operands, result)
    return result


def dump(item: Any, folder: Path | None = None) -> bytes:
    """Return a SEAL object in SEAL's own serial form."""
    with _scratch_file(folder, b"") as (path, stream):
        item.save(narrow_path(path))
        return stream.read()


@contextmanager
def _scratch_file(folder: Path | None, content: bytes) -> Iterator[tuple[str, IO[bytes]]]:
    """Yield a private file's path, and a stream to read it by: TenSEAL saves and loads by path.

    It is in memory where the system allows. Otherwise it is in `folder`, which whoever handles a
    secret key must name, and on Linux it has no name there for a killed process to leave behind.
    """
    with ExitStack() as stack:
        if _DESCRIPTORS is None:
            inner = stack.enter_context(tempfile.TemporaryDirectory(".seal", dir=folder))
            path = str(Path(inner, "object"))
            stream: IO[bytes] = stack.enter_context(Path(path).open("w+b"))
        else:
            if hasattr(os, "memfd_create"):
                stream = stack.enter_context(os.fdopen(os.memfd_create("seal"), "w+b"))
            else:
                stream = stack.enter_context(tempfile.TemporaryFile(dir=folder))
            path = f"{_DESCRIPTORS}/{stream.fileno()}"
        if content:
            stream.write(content)
            stream.flush()
        yield path, stream


class Ring(Scheme):
    """A scheme whose plaintexts are given by their coefficients, at scale 1.

    The modulus is one prime. TenSEAL encodes slots only, and saves 64 bits for each residue, so
    this class changes forms: with a Fourier transform, and by SEAL's serial layout. All that
    involves a key is done by SEAL. Its objects pass through `folder` on systems that have no files
    in memory.
    """

    def __init__(self, parameters: Parameters) -> None:
        super().__init__(parameters)
        (self.prime,), self.degree = self.primes, parameters.degree
        self.residue_bytes = parameters.prime_bits[0] // 8
        self.compact_bytes = self.degree * self.residue_bytes + SEED_BYTES
        self.ops = seal.Evaluator(self.context)
        # Slot j is the polynomial's value at ζ^(3^j), with ζ = exp(iπ / degree). One transform of
        # half the length gives the values at ζ^(1 + 4r): the even slots, and the odd conjugated.
        half, order = parameters.slots, 2 * self.degree
        powers = np.array([pow(3, slot, order) for slot in range(half)])
        self._at = np.where(powers % 4 == 1, powers, order - powers) // 4
        self._twist = np.exp(1j * np.pi * np.arange(half) / self.degree)

    def plaintexts(self, coefficients: Floats) -> list[Plaintext]:
        """Encode each row of [polynomial, coefficient]. SEAL rounds them to whole numbers."""
        folded, plains = np.empty_like(self._twist), []
        for row in coefficients:  # one at a time, which stays in the cache
            folded.real, folded.imag = row.reshape(2, -1)
            slots = np.fft.ifft(folded * self._twist, norm="forward").take(self._at)
            slots.imag[1::2] *= -1
            plains.append(self.encode(slots, 1))
        return plains

    def coefficients(self, plain: Plaintext) -> Floats:
        """Return a plaintext's signed coefficients, to within 2⁻⁵⁰ of the prime."""
        slots = np.fromiter(self.encoder.decode_complex(plain), complex, len(self._at))
        slots[1::2].imag *= -1
        values = np.empty_like(slots)
        values[self._at] = slots
        folded = np.fft.fft(values, norm="forward") / self._twist
        return np.concatenate([folded.real, folded.imag])

    def pack(self, residues: Residues) -> bytes:
        """Return residues as little-endian numbers of the prime's own width."""
        words = np.reshape(residues, -1)
        packed = bytearray(len(words) * self.residue_bytes)
        low, high = self._ends(packed)
        low[:], high[:] = words, words >> 8 * (self.residue_bytes - 4)
        return bytes(packed)

    def unpack(self, data: bytes | memoryview) -> Residues:
        """Undo `pack`."""
        low, high = self._ends(data)
        return high.astype("<i8") << 8 * (self.residue_bytes - 4) | low

    def compact(self, seeded: Any, folder: Path | None = None) -> bytes:
        """Return a fresh symmetric ciphertext as its first half, packed, and its seed."""
        start, end = self._start(ntt=True, count=self.degree), self._seed_start()
        body = self._body(seeded, start, 8 * self.degree + len(end) + SEED_BYTES, folder)
        if body[8 * self.degree : -SEED_BYTES] != end:
            raise _other_layout()
        return self.pack(np.frombuffer(body, "<i8", self.degree)) + body[-SEED_BYTES:]

    def expand(self, block: bytes, folder: Path | None = None) -> Iterator[Ciphertext]:
        """Undo `compact` for a whole block. No level or scale travels, so none can be wrong."""
        for at in range(0, len(block), self.compact_bytes):
            compact = memoryview(block)[at : at + self.compact_bytes]
            yield self._parse(seal.Ciphertext, self.serial(compact), folder, INSURER)

    def serial(self, compact: bytes | memoryview) -> bytes:
        """Return a compact ciphertext between the fixed bytes by which SEAL reads it."""
        first = self.unpack(compact[:-SEED_BYTES]).data.cast("B")
        return self._seeded(first, compact[-SEED_BYTES:])

    def is_seeded(self, part: bytes) -> bool:
        """Return whether `part` is what `serial` gives: its sender chose residues and a seed."""
        end = -len(self._seed_start()) - SEED_BYTES
        first = part[end - 8 * self.degree : end].ljust(8 * self.degree)
        return part == self._seeded(first, part[-SEED_BYTES:])

    def residues(self, cipher: Ciphertext, folder: Path | None = None) -> Residues:
        """Return a ciphertext's [half, coefficient]. The ciphertext is of no use afterwards."""
        self.ops.transform_from_ntt_inplace(cipher)
        start = self._start(ntt=False, count=2 * self.degree)
        body = self._body(cipher, start, 16 * self.degree, folder)
        return np.frombuffer(body, "<i8").reshape(2, -1)

    def ciphertext(self, residues: Residues, folder: Path | None = None) -> Ciphertext:
        """Undo `residues`."""
        start = self._start(ntt=False, count=2 * self.degree)
        serial = self._framed(start, residues.astype("<i8").tobytes())
        cipher = self._parse(seal.Ciphertext, serial, folder, TTP)
        if cipher.is_transparent():
            raise PeerError("The TTP's reply was not re-randomised. Tell its operator.")
        self.ops.transform_to_ntt_inplace(cipher)
        return cipher

    def _ends(self, packed: bytes | bytearray | memoryview) -> list[NDArray[np.uint32]]:
        """Return views of each packed residue's first four bytes, and of its last four."""
        size = self.residue_bytes
        return [np.ndarray(len(packed) // size, "<u4", packed, at, size) for at in (0, size - 4)]

    def _start(self, *, ntt: bool, count: int) -> bytes:
        """Return what SEAL writes of a ciphertext before its `count` residues."""
        level = self.context.first_parms_id()
        return _FIELDS.pack(*level, ntt, 2, self.degree, 1, 1.0, 1) + self._array_start(count)

    def _seeded(self, first: bytes | memoryview, seed: bytes | memoryview) -> bytes:
        """Return SEAL's form of a seeded ciphertext, which is that of a public key too."""
        start = self._start(ntt=True, count=self.degree)
        return self._framed(start, first, self._seed_start(), seed)

    def _body(self, item: Any, start: bytes, size: int, folder: Path | None) -> bytes:
        """Return the `size` bytes that follow `start` in an object's serial form."""
        saved = memoryview(dump(item, folder))[_HEADER.size :]
        try:
            plain = pa.decompress(saved, len(start) + size, "zstd", asbytes=True)
        except (OSError, pa.ArrowException) as error:
            raise _other_layout() from error
        if not plain.startswith(start):
            raise _other_layout()
        return plain[len(start) :]


# A process makes one context for each parameter set.
scheme_for, ring_for = cache(Scheme), cache(Ring)


def _require(holds: bool) -> None:
    if not holds:
        raise ValueError("its framing or its sizes are wrong")


def _invalid(kind: Any, sender: str, error: Exception) -> PeerError:
    return PeerError(
        f"A part from {sender} is not a valid {kind.__name__} ({error}). {SAME_RELEASE}"
    )


def _other_layout() -> SecureFairError:
    return SecureFairError(f"SEAL saved a ciphertext in a layout that is unknown here. {_INSTALL}")
