"""Sums over the valid rows of a table, from a TTP that is told of all its rows.

Which rows are valid depends on claims, exposures and missing cells, so a TTP must not learn it.
It gets every row, and an invalid one has the value 0 in every sum. Claims also decide which
columns a design keeps, so columns of zeros make up a width that does not depend on them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from securefair._base.arrays import Floats, Ints, Mask
from securefair.core._sums.contract import (
    Answer,
    Bounds,
    Descent,
    Purpose,
    Query,
    Sums,
    Total,
    Traffic,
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
        whole = sums.cohort
        self.cohort = replace(whole, matched=whole.matched[valid])
        self._shares_are_due = whole.spending is None and bool(self.cohort.matched.any())
        if whole.people is not None:
            self._numbers = _renumbering(whole.people, valid)
            self.cohort = replace(self.cohort, people=self._numbers[whole.people[valid]])
        elif self._shares_are_due:
            (counts,) = self.ask([Total(self.cohort.matched[None, :, None].astype(float))])
            self._take_shares(counts[:, 0])

    @property
    def encrypted(self) -> bool:
        return self._sums.encrypted

    def traffic(self) -> Traffic | None:
        return self._sums.traffic()

    def use_design(self, design: Floats) -> None:
        self._sums.use_design(self._padded(design))

    def ask(self, queries: Sequence[Query]) -> list[Floats]:
        return self._sums.ask([type(query)(self._padded(query.values, 1)) for query in queries])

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
        found = self._sums.descend(
            self._padded(design), self._padded(response), penalty, extra, bounds
        )
        return found if found.extra is None else replace(found, extra=self._read(found.extra))

    def _padded(self, values: Floats, axis: int = 0) -> Floats:
        full = np.zeros((*values.shape[:axis], len(self._valid), *values.shape[axis + 1 :]))
        full[(slice(None),) * axis + (self._valid,)] = values
        return full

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


def widened(design: Floats, penalty: Floats, width: int) -> tuple[Floats, Floats]:
    """Add columns of zeros to a least-squares problem. A penalty holds their coefficients at 0."""
    own = len(penalty)
    padded = np.eye(width) * penalty.diagonal().min() if penalty.diagonal().all() else np.eye(width)
    padded[:own, :own] = penalty
    return np.pad(design, [(0, 0), (0, width - own)]), padded


def _renumbering(people: Ints, valid: Mask) -> Ints:
    """Return each person's number among those with a valid row, or −1. The last entry is −1."""
    found, first = np.unique(people[valid & (people >= 0)], return_index=True)
    numbers = np.full(people.max() + 2, -1)
    numbers[found[np.argsort(first)]] = np.arange(len(found))
    return numbers
