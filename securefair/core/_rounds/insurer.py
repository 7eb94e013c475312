"""The insurer's side of one round: normalise, encrypt, decrypt and check."""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from securefair._base import progress
from securefair._base.arrays import Floats
from securefair._base.errors import FitError, PeerError, setting
from securefair._base.parallel import Runner
from securefair.core._ckks.scheme import unpack
from securefair.core._ckks.secret import SecretKey, key_names
from securefair.core._headers import Round
from securefair.core._rounds import layout as rounds
from securefair.core._rounds.layout import FACTOR_SCALE, SLOTS, STEPS, Vector
from securefair.core._sums.contract import Gram, Product, Query, Shape, Total

_KINDS: dict[type[Query], Literal["total", "product", "gram"]] = {
    Total: "total",
    Product: "product",
    Gram: "gram",
}
_GRID = 2.0**-32  # decrypted values are rounded to this (rule PK-3)
_STRAY = 1e-6  # a sound reply's noise stays below this in every slot
_HEAVY_CIPHERTEXTS = 64  # about 0.15 s of work
_TASK_CIPHERTEXTS = 256


class NormalisedDesign:
    """The design, with columns of length 1. The lengths stay with the insurer (rule RD-3)."""

    def __init__(self, design: Floats) -> None:
        self.lengths = _bound(design, order=2, axis=0)
        self.columns = design / self.lengths
        self.width = design.shape[1]


class Questions:
    """One round's queries, normalised so that no total can exceed 1 and wrap (rule RD-3)."""

    def __init__(self, queries: Sequence[Query], design: NormalisedDesign, groups: int) -> None:
        self._design, self._groups = design, groups
        self.shapes = [
            Shape(_KINDS[type(query)], query.values.shape[2], len(query.values) == 1)
            for query in queries
        ]
        self._plan = list(rounds.vectors(self.shapes, columns=design.width, groups=groups))
        self._bounds = [
            _bound(query.values, order=1 if shape.kind == "total" else 2, axis=1)
            for query, shape in zip(queries, self.shapes, strict=True)
        ]
        self.values = [q.values / b[:, None] for q, b in zip(queries, self._bounds, strict=True)]
        # A Gram's vectors are value × column, which are far shorter than 1 and are stretched.
        self._stretch = [
            _nonzero(np.sqrt((values**2).transpose(0, 2, 1) @ design.columns**2))
            if shape.kind == "gram"
            else None
            for values, shape in zip(self.values, self.shapes, strict=True)
        ]

    def request(self, header: Round, key: SecretKey, runner: Runner) -> Iterator[bytes]:
        """Yield the request's parts, chunk by chunk. Keys and design go only when new."""
        columns = self._design.columns
        if header.keys:
            yield from map(key.shareable_key, key_names(STEPS))
        chunks = [slice(start, start + SLOTS) for start in range(0, len(columns), SLOTS)]
        heavy = len(chunks) > 2 and len(chunks) * len(self._plan) > _HEAVY_CIPHERTEXTS
        if header.design:
            by_chunk = ((key, _paired(columns[chunk]), FACTOR_SCALE) for chunk in chunks)
            for parts in runner.map(SecretKey.encrypt, by_chunk, heavy=heavy):
                yield from parts
        starts = range(0, len(self._plan), _TASK_CIPHERTEXTS)
        tasks = (
            (key, [(self._slots(v, chunk), v.scale) for v in self._plan[at:][:_TASK_CIPHERTEXTS]])
            for chunk in chunks
            for at in starts
        )
        encrypted = runner.map(_encrypt_vectors, tasks, heavy=heavy)
        for parts in progress.tracked("Insurer: encrypting", encrypted, len(chunks) * len(starts)):
            yield from parts

    def _slots(self, vector: Vector, chunk: slice) -> Floats:
        owner = 0 if self.shapes[vector.query].shared else vector.groups.start
        values, stretch = self.values[vector.query][owner, chunk], self._stretch[vector.query]
        if vector.pairs is None:
            return _paired(values[:, vector.value : vector.value + 2])[0]
        if stretch is None:
            return values[:, vector.value].copy()
        column = self._design.columns[chunk, vector.column]
        return values[:, vector.value] * column / stretch[owner, vector.value, vector.column]

    def read(self, key: SecretKey, parts: list[bytes]) -> list[Floats]:
        """Decrypt the reply, and return each query's sums under weights that are at most 1."""
        packs, width = rounds.packs(self._plan), self._design.width
        if len(parts) != len(packs):
            raise PeerError("The TTP's reply has the wrong number of parts. Tell its operator.")
        trailing = {"total": (), "product": (width,), "gram": (width, width)}
        answers = [np.zeros((self._groups, s.count, *trailing[s.kind])) for s in self.shapes]
        for pack, part in zip(packs, parts, strict=True):
            sizes = [self._plan[index].sums for index, _ in pack]
            totals, stray = unpack(key.decrypt(part), sum(sizes))
            numbers = np.round(np.ascontiguousarray(totals).view(float) / _GRID) * _GRID
            if not (stray < _STRAY and np.abs(numbers).max() < 1 + _STRAY):
                raise faulty_reply("holds values that no weighted sum can have")
            pieces = np.split(numbers, 2 * np.cumsum(sizes)[:-1])
            for (index, group), piece in zip(pack, pieces, strict=True):
                _place(answers[self._plan[index].query][group], self._plan[index], piece)
        return [self._restore(query, answer) for query, answer in enumerate(answers)]

    def _restore(self, query: int, answer: Floats) -> Floats:
        lengths, bounds, stretch = self._design.lengths, self._bounds[query], self._stretch[query]
        if stretch is None:
            return answer * (bounds if answer.ndim == 2 else bounds[..., None] * lengths)
        upper = np.triu(answer * stretch[..., None])
        full = upper + np.triu(upper, 1).swapaxes(-1, -2)
        return full * bounds[..., None, None] * np.outer(lengths, lengths)


def faulty_reply(symptom: str) -> PeerError:
    """Return the error for a reply that is authentic but wrong (rule RD-7)."""
    return PeerError(
        f"The TTP's reply {symptom}, so its computation went wrong and no model was made. "
        "Tell its operator, and fit again."
    )


def _place(answer: Floats, vector: Vector, numbers: Floats) -> None:
    """Put one vector's sums into its group's answer, leaving out the padding of an odd count."""
    if vector.pairs is None:
        target = answer[vector.value : vector.value + 2]
    elif vector.column is None:
        target = answer[vector.value]
    else:
        target = answer[vector.value, vector.column, 2 * vector.pairs.start :]
    target[:] = numbers[: len(target)]


def _bound(values: Floats, *, order: int, axis: int) -> Floats:
    """Return norms along `axis`, computed so that they neither overflow nor underflow."""
    largest = _nonzero(np.abs(values).max(axis=axis, keepdims=True, initial=0))
    if not np.isfinite(largest).all():
        raise FitError(
            "The fit diverged to values that are not finite. Check for extreme claims or "
            f"features, or raise {setting('shrinkage')}."
        )
    return _nonzero(np.linalg.norm(values / largest, order, axis) * largest.squeeze(axis))


def _nonzero(norms: Floats) -> Floats:
    """Replace a norm of 0 by one that keeps the sums of zeros at 0, rather than at the noise."""
    return np.where(norms == 0, 1e-150, norms)


def _paired(columns: Floats) -> Floats:
    """Return [row, column] as complex vectors, each of a column and the next."""
    even = np.pad(columns, [(0, 0), (0, columns.shape[1] % 2)])
    return (even[:, ::2] + 1j * even[:, 1::2]).T


def _encrypt_vectors(key: SecretKey, vectors: list[tuple[Floats, float]]) -> list[bytes]:
    return [part for slots, scale in vectors for part in key.encrypt([slots], scale)]
