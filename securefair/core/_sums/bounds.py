"""What one person may add to a sum: which rows are whose, and the bound on them (rule PA-1)."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from securefair._base.arrays import Floats, Ints, Mask
from securefair._base.errors import FitError, InputError, setting, warn
from securefair.core._gaussian import (
    OPENING_PORTION,
    SMALLEST_PORTION,
    Sampler,
    count_deviation,
    covers,
    noisy_counts,
)
from securefair.core._randomized_response import RandomizedResponse
from securefair.core._sums.contract import TOTALS_MAX_WIDTH, Bounds, Cohort, Purpose, Vectors

MAX_UNMATCHED = 0.1
_ROUNDING = 1 + 1e-9  # the noise allows for this
_CHUNK_ROWS = 4096


def number_people(persons: NDArray[Any] | None, matched: Mask) -> Ints:
    """Return `Cohort.people`, from any numbering of the rows' persons. None: a person a row."""
    people = np.full(len(matched), -1)
    if persons is None:
        people[matched] = np.arange(matched.sum())
    else:
        _, first, which = np.unique(persons[matched], return_index=True, return_inverse=True)
        people[matched] = np.argsort(np.argsort(first))[which]
    return people


def mean_weights(
    reported: NDArray[Any], mechanism: RandomizedResponse, mu: float | None, sampler: Sampler
) -> Floats:
    """Return `Cohort.shares`, with the opening's noise in a job that was charged `mu`."""
    counts: NDArray[Any] = np.bincount(reported, minlength=mechanism.n_groups)
    if mu is not None:
        counts = noisy_counts(counts, count_deviation(mu, OPENING_PORTION), sampler)
    own, other = mechanism.weight_values
    return other + (own - other) * counts / len(reported)


def check_max_unmatched(share: float) -> None:
    """Refuse a limit on the rows without a label that is not a share."""
    if not 0 <= share <= 1:
        raise InputError(f"{setting('max_unmatched')} is {share}. Give a share from 0 to 1.")


def check_unmatched(
    matched: Mask, purpose: Purpose, most: float, explain: Callable[[Mask], str] | None = None
) -> None:
    """Warn of rows without a label, and refuse more than the share `most` of them.

    Rows that a TTP linked come with `explain`, which may name the likely cause.
    """
    rows, lacking = len(matched), int((~matched).sum())
    if not lacking:
        return
    lack = f"{lacking:,} of {rows:,} rows have no label"
    cause, check = "", "Check the empty cells among the reported groups."
    if explain is not None:
        lack, cause = f"{lack} at the TTP", explain(matched)
        check = (
            f"Check {setting('ids')} and {setting('labels')}, and that identifiers are spelled as "
            "the collector had them."
        )
    if lacking > most * rows:
        raise InputError(
            f"{lack}.{cause} {check} If only part of the portfolio was surveyed, raise "
            f"{setting('max_unmatched')}."
        )
    if purpose == "moments":
        warn(f"{lack}. They count in all but the comparison of the groups.{cause}")
    else:
        warn(f"{lack}, and were left out.{cause}")


class Guard:
    """Checks one job's questions before they are answered or sent (rule PA-1).

    The TTP cannot check on ciphertexts that no person adds more than the bound. So every `Sums`
    checks it here, and no solver can leak by forgetting to clip.
    """

    def __init__(self, cohort: Cohort) -> None:
        self._people, self._groups = cohort.people, len(cohort.groups)
        self._private, self._portions = cohort.spending is not None, [OPENING_PORTION]

    def check_round(self) -> None:
        """Refuse sums whose terms have no bound, in a private job."""
        if self._private:
            raise exact_only()

    def checked(self, vectors: Vectors, portion: float) -> Vectors:
        """Return the same vectors, which raise when they are read if one is out of bounds."""
        if self._people is None:
            raise ValueError("Vectors are totalled only in a job for moments.")
        if vectors.width > TOTALS_MAX_WIDTH:
            raise InputError(
                f"The model needs {vectors.width:,} sums for each group, and the limit is "
                f"{TOTALS_MAX_WIDTH:,}. Merge rare levels, or drop a factor with many of them."
            )
        self.spend(portion)

        def of(people: Ints) -> Floats:
            values = vectors.of(people)
            if values.shape != (1 if vectors.shared else self._groups, len(people), vectors.width):
                raise ValueError(f"The vectors have the shape {values.shape}.")
            if self._private:
                _require(np.sqrt(np.einsum("kij,kij->ki", values, values)), 1.0)
            return values

        return replace(vectors, of=of)

    def check_descent(self, design: Floats, response: Floats, bounds: Bounds | None) -> None:
        """In a private job, hold the sums over each person's rows against the bounds."""
        if not self._private:
            return
        if bounds is None or self._people is None:
            raise exact_only()
        rows = np.flatnonzero(self._people >= 0)
        rows = rows[np.argsort(self._people[rows], kind="stable")]
        starts = np.flatnonzero(np.diff(self._people[rows], prepend=-1, append=-1))
        # Chunks end between people. A person with very many rows makes a long one.
        cuts = np.unique(np.searchsorted(starts, [*range(0, len(rows), _CHUNK_ROWS), len(rows)]))
        for first, last in pairwise(cuts):
            own, at = rows[starts[first] : starts[last]], starts[first:last] - starts[first]
            x = design[own]
            targets = np.add.reduceat(x * response[own, None], at)
            _require(np.linalg.norm(targets, axis=1), bounds.target)
            if len(at) == len(own):
                _require((x**2).sum(axis=1), bounds.gram)
            else:
                squares = sum((np.add.reduceat(x * a[:, None], at) ** 2).sum(axis=1) for a in x.T)
                _require(np.sqrt(squares), bounds.gram)

    def spend(self, *portions: float) -> None:
        """In a private job, count these portions of its μ² as taken."""
        if self._private:
            self._portions += portions
            if not (min(portions) >= SMALLEST_PORTION and covers(self._portions)):
                raise ValueError(f"A job cannot spend the portions {self._portions} of its μ².")

    def withdraw(self) -> None:
        """Forget the portion of the last vectors, which were refused before they were sent."""
        if self._private:
            self._portions.pop()


def exact_only() -> InputError:
    """Return the error for a fit that cannot be made from private answers."""
    return InputError(
        "This fit needs exact sums, and the answers are private. Networks and a numeric "
        f"{setting('shrinkage')} cannot use them: fit a GLM with {setting('shrinkage', 'auto')}."
    )


def _require(lengths: Floats, bound: float) -> None:
    if not (lengths <= bound * _ROUNDING).all():
        raise FitError(
            "One person's values exceed the bound that makes the answers private, so they were "
            "not summed. Check for extreme claims or features; if there are none, report a bug."
        )
