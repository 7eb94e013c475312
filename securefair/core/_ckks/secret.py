"""The CKKS secret key. No other module makes, reads or uses one, and the TTP cannot import this."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import tenseal.sealapi as seal
from numpy.typing import NDArray

from securefair._base.arrays import Floats
from securefair._base.errors import InputError, PeerError
from securefair._base.files import write_bytes
from securefair.core._ckks.scheme import (
    Ciphertext,
    Complexes,
    Parameters,
    Residues,
    Ring,
    dump,
    ring_for,
    scheme_for,
)
from securefair.core._headers import TTP


class SecretKey:
    """One job's key for one parameter set. It pickles, for the insurer's own workers.

    It is `kept` in the job's workspace so that the job can resume, and is destroyed with it. It
    passes through no other folder.
    """

    def __init__(
        self, parameters: Parameters, workspace: Path, *, used: bool = False, kept: bool = True
    ) -> None:
        """Load the job's key, or make it unless an earlier run has `used` one."""
        self._parameters, self._folder = parameters, workspace
        path = workspace / f"{parameters.name}.secret"
        if used or path.exists():
            try:
                self._serial = path.read_bytes()
                self._loaded()
            except (FileNotFoundError, PeerError) as error:
                raise InputError(
                    f"The waiting job's secret key, {path}, is damaged or gone, so its replies "
                    "cannot be read. Put a copy of it back; or to start afresh, abandon the job if "
                    "it is kept, and run the same command again."
                ) from error
            return
        generator = seal.KeyGenerator(scheme_for(parameters).context)
        self._serial = dump(generator.secret_key(), workspace)
        if kept:
            write_bytes(path, self._serial, private=True)

    def shareable_key(self, which: str | int) -> bytes:
        """Return the "public" key, the "relinearisation" key, or the Galois key for a step."""
        scheme = scheme_for(self._parameters)
        generator = seal.KeyGenerator(scheme.context, self._loaded())
        if isinstance(which, int):
            return dump(generator.create_galois_keys([scheme.galois_element(which)]), self._folder)
        if which == "relinearisation":
            return dump(generator.create_relin_keys(), self._folder)
        public_key = seal.PublicKey()  # TenSEAL cannot save the seeded form of this one
        generator.create_public_key(public_key)
        return dump(public_key, self._folder)

    def seeded_public_key(self) -> bytes:
        """Return a public key for totals. It is an encryption of zero, with its seed (TO-2)."""
        ring = ring_for(self._parameters)
        return ring.serial(self.encrypt_coefficients(np.zeros((1, ring.degree))))

    def coefficients(self) -> bytes:
        """Return a key for totals as a verifier takes it: a signed byte for each coefficient."""
        values = ring_for(self._parameters).coefficients(self._loaded().data())
        return np.rint(values).astype(np.int8).tobytes()

    def encrypt(self, vectors: Iterable[NDArray[Any]], scale: float) -> list[bytes]:
        """Encrypt each vector of slots. Symmetric ciphertexts are seeded, so half the size."""
        scheme = scheme_for(self._parameters)
        encryptor = seal.Encryptor(scheme.context, self._loaded())
        plains = (scheme.encode(slots, scale) for slots in vectors)
        return [dump(encryptor.encrypt_symmetric(plain), self._folder) for plain in plains]

    def encrypt_coefficients(self, polynomials: Floats) -> bytes:
        """Encrypt each row of coefficients, and return the compact ciphertexts end to end."""
        ring = ring_for(self._parameters)
        encrypt = seal.Encryptor(ring.context, self._loaded()).encrypt_symmetric
        plains = ring.plaintexts(polynomials)
        return b"".join(ring.compact(encrypt(plain), self._folder) for plain in plains)

    def decrypt_first(self, first: Residues, random: Residues) -> Floats:
        """Return as many coefficients as there are of the ciphertext's first half (rule PK-3)."""
        ring, plain = ring_for(self._parameters), seal.Plaintext()
        halves = np.stack([np.pad(first, (0, len(random) - len(first))), random])
        cipher = ring.ciphertext(halves, self._folder)
        seal.Decryptor(ring.context, self._loaded()).decrypt(cipher, plain)
        return ring.coefficients(plain)[: len(first)]

    def decrypt(self, part: bytes) -> Complexes:
        """Return a reply's slots. They must not leave the insurer as they are (rule PK-3)."""
        scheme, plain = scheme_for(self._parameters), seal.Plaintext()
        cipher = scheme.load(seal.Ciphertext, part, self._folder, sender=TTP)
        try:
            seal.Decryptor(scheme.context, self._loaded()).decrypt(cipher, plain)
            return np.array(scheme.encoder.decode_complex(plain))
        except (ValueError, RuntimeError) as error:
            raise PeerError(
                f"The TTP's reply cannot be decrypted ({error}). Tell its operator, and fit again."
            ) from error

    def _loaded(self) -> Any:
        return _parse(self._parameters, self._serial, self._folder)


def decryptor(ring: Ring, secret: Floats, folder: Path | None) -> Callable[[Ciphertext], Floats]:
    """Return a verifier's way from a ciphertext to its coefficients. Nothing else keeps the key."""
    (encoded,), plain = ring.plaintexts(secret[None]), seal.Plaintext()
    key = ring.load(seal.SecretKey, dump(encoded, folder), folder)
    decrypt = seal.Decryptor(ring.context, key).decrypt

    def coefficients(cipher: Ciphertext) -> Floats:
        decrypt(cipher, plain)
        return ring.coefficients(plain)

    return coefficients


def key_names(steps: Iterable[int]) -> list[str | int]:
    """Return what to ask of `shareable_key`, in the order in which the keys travel."""
    return ["public", "relinearisation", *steps]


def forget_keys() -> None:
    """Drop this process's parsed keys, whose memory SEAL then clears."""
    _parse.cache_clear()


@lru_cache(maxsize=2)
def _parse(parameters: Parameters, serial: bytes, folder: Path) -> Any:
    return scheme_for(parameters).load(seal.SecretKey, serial, folder)
