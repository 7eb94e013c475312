"""The insurer's side of the totals protocol: scale, encrypt, decrypt and check."""

import math
from collections.abc import Iterator

import numpy as np

from securefair._base import progress
from securefair._base.arrays import Floats, Ints
from securefair._base.errors import FitError, InputError, PeerError, setting
from securefair._base.parallel import Runner
from securefair.core._ckks.scheme import ring_for
from securefair.core._ckks.secret import SecretKey
from securefair.core._gaussian import count_deviation
from securefair.core._headers import Totals
from securefair.core._rounds.insurer import faulty_reply
from securefair.core._sums.contract import Answer, Cohort, Vectors
from securefair.core._totals.layout import ERROR_DEVIATION, NOISE_REACH, Layout

_CHUNK_VALUES = 2**19  # read from the solver at a time
_HEAVY_CIPHERTEXTS = 2400  # about two seconds of work
_GRID = 2.0**12  # decrypted coefficients are rounded to this (rule PK-3)
_NEGLIGIBLE = 1e-150
_GOLDEN = (math.sqrt(5) - 1) / 2


class ScaledVectors:
    """Each person's vectors, scaled so that no sum over people can wrap (rule TO-3).

    They are read twice, a chunk at a time: once for their sums, and once to be encrypted.
    `order` lists the people as the TTP does.
    """

    def __init__(self, vectors: Vectors, order: Ints, cohort: Cohort, portion: float) -> None:
        self._vectors, self._order, self._mechanism = vectors, order, cohort.mechanism
        mu, groups = cohort.mu, len(cohort.groups)
        width, shared = int(vectors.width), bool(vectors.shared)
        deviation = count_deviation(mu, portion) if mu else 0.0
        self.layout = layout = Layout(len(order), width, groups, shared, deviation)
        if not layout.precise_enough:
            raise InputError(
                "The cipher is not precise enough for private sums of so many values with this "
                f"much noise. Use fewer columns, or raise {setting('answer_epsilon')}."
            )
        self.header = Totals(layout.parameters.name, width, shared, float(portion) if mu else None)

        # In the table's own order, which is the faster one to read.
        self._total, size, marked = np.zeros((3, layout.vectors, layout.width))
        step = max(1, _CHUNK_VALUES // self._total.size)
        marks = np.empty(len(order))
        marks[order] = np.cos(np.arange(len(order)) ** 1.5)
        for start in range(0, len(order), step):
            people = np.arange(start, min(start + step, len(order)))
            values, ones = vectors.of(people), np.ones(len(people))
            self._total += ones @ values
            size += ones @ np.abs(values)
            marked += marks[people] @ values
        if not np.isfinite(size).all():
            raise FitError(
                "The fit diverged to values that are not finite. "
                "Check for extreme claims or features."
            )
        # The positive values together, or else the negative ones, make the largest sum.
        self._largest = np.maximum((size + np.abs(self._total)) / 2, _NEGLIGIBLE)
        self._scale = layout.private_scale if mu else layout.room / self._largest[:, None]
        # What tells these values from others, for the guard of a resumed job.
        self.summary = np.stack([self._total, marked]) / self._largest

    def request(self, key: SecretKey, runner: Runner) -> Iterator[bytes]:
        """Yield the public key, then a part for each block of people."""
        layout = self.layout
        yield key.seeded_public_key()
        step = max(1, _CHUNK_VALUES // (self._total.size * layout.block_people))
        starts = range(0, layout.people, step * layout.block_people)
        tasks = (
            (key, layout, self._vectors.of(self._order[at : at + starts.step]) * self._scale)
            for at in starts
        )
        heavy = layout.blocks * layout.block_ciphertexts > _HEAVY_CIPHERTEXTS
        encrypted = runner.map(_encrypt_blocks, tasks, heavy=heavy)
        for parts in progress.tracked("Insurer: encrypting", encrypted, len(starts)):
            yield from parts

    def read(self, key: SecretKey, parts: list[bytes]) -> Answer:
        """Decrypt the reply, check it, and turn sums by reported group into weighted ones."""
        layout = self.layout
        exact = decrypt_sums(key, layout, parts)[..., : layout.width]
        # Rule TO-6. The classes make up everyone, and their noise adds up to 0.
        missed = exact.sum(axis=1, keepdims=True) - self._total[:, None] * self._scale
        allowed = NOISE_REACH * ERROR_DEVIATION * math.sqrt(layout.people) + 2.0**-40 * layout.room
        allowed += layout.people / 2  # for rounding, at the worst
        if not np.abs(missed).max() <= allowed:
            raise faulty_reply("does not add up to the totals, which are known")
        sums = np.round(exact / _GRID) * _GRID / self._scale
        reporting = sums[0] if layout.shared else sums[:, 0]
        own, other = self._mechanism.weight_values
        weighted = other * self._total + (own - other) * reporting
        return Answer(weighted, ((own - other) * layout.deviation) ** 2)


def decrypt_sums(key: SecretKey, layout: Layout, parts: list[bytes]) -> Floats:
    """Return all that a reply holds, as [vector, class, coefficient]."""
    ring = ring_for(layout.parameters)
    size = math.prod(layout.reply_shape[1:]) * ring.residue_bytes
    if [len(part) for part in parts] != [size] * layout.vectors:
        raise PeerError("The TTP's reply has the wrong number of parts. Tell its operator.")
    sums = [
        key.decrypt_first(*np.split(row, [layout.columns]))
        for part in parts
        for row in ring.unpack(part).reshape(-1, layout.reply_shape[-1])
    ]
    return np.reshape(sums, (layout.vectors, layout.classes, -1))


def _encrypt_blocks(key: SecretKey, layout: Layout, values: Floats) -> list[bytes]:
    # Equal values would all be rounded the same way, and their errors would add up. Offsets that
    # are spread evenly within ±1/2 make the errors cancel.
    values = values + (np.arange(1, values.shape[1] + 1) * _GOLDEN % 1 - 0.5)[:, None]
    cuts = range(layout.block_people, values.shape[1], layout.block_people)
    blocks = np.split(values, cuts, axis=1)
    return [key.encrypt_coefficients(layout.polynomials(block)) for block in blocks]
