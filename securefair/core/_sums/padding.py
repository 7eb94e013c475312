"""Sums over the valid rows of a table, from a TTP that is told of all its rows.

Which rows are valid depends on claims, exposures and missing cells, so a TTP must not learn it.
It gets every row, and an invalid one has the value 0 in every sum. Claims also decide which
columns a design keeps, so columns of zeros make up a width that does not depend on them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from securefair._base.arrays import Floats, Ints, Mask
from securefair.core._sums.bounds import number_people
from securefair.core._sums.contract import (
    Answer,
    Bounds,
    Descent,
    Purpose,
    Query,
    Sums,
    Total,
    Vectors,
)


def padded(sums: Sums, valid: Mask, purpose: Purpose) -> Sums:
    """Return sums over the `valid` ones of a job's rows (rule PK-4)."""
    # The sum for the shares goes always or never, or its width would tell of invalid rows.
    always = purpose == "moments" and sums.encrypted and sums.cohort.spending is None
    return sums if valid.all() and not always else PaddedSums(sums, valid)


class PaddedSums:
    """`Sums` over some of another's rows.

    The opening gives the group shares among all rows. Those among the valid ones take one more
    sum, which in a job for moments rides on the first exchange: read the shares after that.
    Private answers spend nothing on it, and keep the shares of the opening.
    """

    def __init__(self, sums: Sums, valid: Mask) -> None:
        self._sums, self._valid = sums, valid
        self.encrypted, self.traffic, whole = sums.encrypted, sums.traffic, sums.cohort
        self.cohort = replace(whole, matched=whole.matched[valid])
        self._shares_are_due = whole.spending is None and bool(self.cohort.matched.any())
        if whole.people is not None:
            people = number_people(whole.people[valid], self.cohort.matched)
            self._numbers = np.full(whole.people.max() + 2, -1)  # −1 for one with no valid row
            self._numbers[whole.people[valid]] = people
            self.cohort = replace(self.cohort, people=people)
        elif self._shares_are_due:
            (counts,) = self.ask([Total(self.cohort.matched[None, :, None].astype(float))])
            self._take_shares(counts[:, 0])

    def use_design(self, design: Floats) -> None:
        self._sums.use_design(with_zero_rows(design, self._valid))

    def ask(self, queries: Sequence[Query]) -> list[Floats]:
        return self._sums.ask([type(q)(with_zero_rows(q.values, self._valid, 1)) for q in queries])

    def total(self, vectors: Vectors, portion: float) -> Answer:
        return self._read(self._sums.total(self._for_all(vectors), portion))

    def descend(
        self,
        design: Floats,
        response: Floats,
        penalty: Floats,
        extra: Vectors | None = None,
        bounds: Bounds | None = None,
    ) -> Descent:
        extra = None if extra is None else self._for_all(extra)
        design, response = (with_zero_rows(each, self._valid) for each in (design, response))
        found = self._sums.descend(design, response, penalty, extra, bounds)
        return found if found.extra is None else replace(found, extra=self._read(found.extra))

    def _for_all(self, vectors: Vectors) -> Vectors:
        width = vectors.width + self._shares_are_due
        copies = 1 if vectors.shared else len(self.cohort.groups)

        def of(people: Ints) -> Floats:
            own = self._numbers[people]
            full = np.zeros((copies, len(people), width))
            valid = slice(None) if (own >= 0).all() else own >= 0
            if (own >= 0).any():
                full[:, valid, : vectors.width] = vectors.of(own[valid])
                full[:, valid, vectors.width :] = 1
            return full

        return replace(vectors, width=width, of=of)

    def _read(self, answer: Answer) -> Answer:
        if not self._shares_are_due:
            return answer
        self._take_shares(answer.sums[:, -1])
        return replace(answer, sums=answer.sums[:, :-1])

    def _take_shares(self, counts: Floats) -> None:
        self.cohort = replace(self.cohort, shares=counts / counts.sum())
        self._shares_are_due = False


def with_zero_rows(values: NDArray[Any], kept: Mask, axis: int = 0) -> Floats:
    """Spread the `kept` rows' values over all rows. Values that cover them all stay as they are."""
    if values.shape[axis] == len(kept):
        return values.astype(float, copy=False)
    full = np.zeros((*values.shape[:axis], len(kept), *values.shape[axis + 1 :]))
    full[(slice(None),) * axis + (kept,)] = values
    return full


def with_zero_columns(matrix: Floats, width: int) -> Floats:
    """Bring a matrix to this width."""
    return np.pad(matrix, [(0, 0), (0, spare)]) if (spare := width - matrix.shape[1]) else matrix


def widened(design: Floats, penalty: Floats, width: int) -> tuple[Floats, Floats]:
    """Add columns of zeros to a least-squares problem. A penalty holds their coefficients at 0."""
    own = len(penalty)
    padded = np.eye(width) * penalty.diagonal().min() if penalty.diagonal().all() else np.eye(width)
    padded[:own, :own] = penalty
    return with_zero_columns(design, width), padded
