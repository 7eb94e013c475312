"""What a fit knows before any sum: the columns, the groups, the rows and their pooled fit."""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import helmert

from securefair._base.arrays import Floats, Ints, Mask, Matrix, inverse_root
from securefair._base.errors import setting, warn
from securefair._base.text import percent
from securefair._models.design.matrix import Term
from securefair._models.families import Loss
from securefair._models.matrices import block_gram, block_grams, row_blocks
from securefair._pricing.credibility.prior import Hyperprior, Prior
from securefair.core._gaussian import OPENING_PORTION
from securefair.core._randomized_response import RandomizedResponse
from securefair.core._sums.contract import Cohort

CHUNK_VALUES = 2**20
_AT_ONCE = 3  # Gram matrices in one pass over the rows
_RARE = 1e-3  # whitening does not scale up a direction with less variance than this
_MOST_DISPERSION = 25  # a target of whole numbers that varies more than this is money
_NEAR_ZERO = 0.02  # of the mean price
_SURVEY_Z = 3.0  # standard errors between those surveyed and the others, for a warning

Blocks = Callable[[int, int], Floats]  # a symmetric matrix for each row, entry by entry


class Columns:
    """The design, centred and scaled so that one prior suits every coefficient.

    The columns are `matrix @ basis`. They are never formed, so a sparse matrix stays sparse.
    """

    def __init__(self, matrix: Matrix, terms: Mapping[str, Term], weights: Floats) -> None:
        self.matrix, self.width = matrix, matrix.shape[1]
        self.terms: dict[str, Ints] = {
            name: np.array(term.columns) for name, term in terms.items() if any(term.columns)
        }
        self.weights = weights = weights / weights.sum()
        products = block_gram(matrix, weights)
        centre = products[0]
        covariance = products - np.outer(centre, centre)
        present: Any = sum((block != 0).T @ weights[rows] for rows, block in row_blocks(matrix))
        # The basis is a diagonal matrix plus one of low rank, which is far quicker to apply.
        self._scales, spans = np.ones(self.width), np.zeros((self.width, len(self.terms) + 1))
        for at, (name, columns) in enumerate(self.terms.items()):
            scales, common = np.ones(len(columns)), 0.0
            if terms[name].levels:  # each level has an effect of its own, the base level too
                common = (np.sqrt(len(columns) + 1) - 1) / len(columns)
            else:  # an effect for one standard deviation, or for a typical value where it is rare
                typical = np.diag(products)[columns] / np.maximum(present[columns], 1e-300)
                squares = np.where(present[columns] < 0.5, typical, np.diag(covariance)[columns])
                scales = 1 / np.sqrt(np.where(squares > 0, squares, 1.0))
            root, block = np.diag(scales) + common, covariance[np.ix_(columns, columns)]
            size = np.sqrt(max(np.sum(root * (block @ root)), 1))
            self._scales[columns], spans[columns, at] = scales / size, np.sqrt(common / size)
        self._left, self._right = spans, spans.T.copy()
        self._left[0, -1] = 1
        self._right[-1, 1:] = -(centre * self._scales + centre @ spans @ self._right)[1:]
        self.basis = np.diag(self._scales) + self._left @ self._right
        self.products = self.converted(products)  # the columns' mean products

    @cached_property
    def whitening(self) -> Floats:
        """A triangular matrix that makes the columns nearly orthonormal, and keeps the first."""
        return inverse_root(self.products + _RARE * np.diag(np.arange(self.width) > 0))

    def of_rows(self, rows: Ints) -> "Columns":
        """Return the same columns for some of the rows."""
        some = copy.copy(self)
        some.matrix, some.weights = self.matrix[rows], self.weights[rows]
        return some

    def converted(self, products: Floats) -> Floats:
        """Return a Gram matrix of the original columns as one of these."""
        for _ in range(2):
            products = (products * self._scales + products @ self._left @ self._right).T
        return products

    def combine(self, coefficients: Floats) -> Floats:
        """Return each row's linear predictor, for one vector of coefficients or for several."""
        return np.ascontiguousarray(coefficients @ self.basis.T @ self.matrix.T)

    def total(self, values: Floats) -> Floats:
        """Return Σ_i values[..., i] x[i]."""
        return values @ self.matrix @ self.basis

    def gram(self, weights: Floats, matrix: Matrix | None = None) -> Floats:
        return self.block_gram(1, lambda a, b: weights, matrix)

    def block_gram(self, size: int, blocks: Blocks, matrix: Matrix | None = None) -> Floats:
        """Return Σ_i blocks_i ⊗ x[i] x[i]ᵀ, over the design's rows or those of `matrix`."""
        matrix = self.matrix if matrix is None else matrix
        result = np.empty((size, self.width, size, self.width))
        pairs = list(combinations_with_replacement(range(size), 2))
        for start in range(0, len(pairs), _AT_ONCE):
            some = pairs[start : start + _AT_ONCE]
            found = block_grams(matrix, [blocks(*pair) for pair in some])
            for (a, b), products in zip(some, found, strict=True):
                result[a, :, b] = result[b, :, a] = self.converted(products)
        return result.reshape(size * self.width, -1)

    def lengths(self, transform: Floats) -> Floats:
        """Return the length of each row of the columns times `transform`."""
        both, step = self.basis @ transform, max(1, CHUNK_VALUES // self.width)
        chunks = (self.matrix[at : at + step] @ both for at in range(0, self.matrix.shape[0], step))
        return np.sqrt(np.concatenate([np.einsum("ij,ij->i", z, z) for z in chunks]))


class Groups:
    """The groups of one attribute, or every crossing of several, the last varying fastest."""

    def __init__(self, mechanisms: Sequence[RandomizedResponse]) -> None:
        sizes = [mechanism.n_groups for mechanism in mechanisms]
        self.count = int(np.prod(sizes))
        self.uniform = np.full((self.count, 1), 1 / self.count)  # chances, before any are known
        self.size = self.count - 1
        # [group, contrast]. Helmert's columns are orthonormal, and the first is constant.
        self.contrasts: Floats = _crossed([helmert(size, full=True).T for size in sizes])[:, 1:]
        # For each contrast, the attributes that it involves, as the bits of a number.
        involved = np.indices(sizes).reshape(len(sizes), -1)[:, 1:] > 0
        self.parts: Ints = 2 ** np.arange(len(sizes)) @ involved
        weights = _crossed([m.weights(np.arange(m.n_groups)) for m in mechanisms])
        self._reported = weights @ self.contrasts  # [reported group, contrast]
        self._chances = np.linalg.inv(weights)  # [true group, reported group]
        # One attribute's sums come weighted. Those of several come by reported combination, so
        # undoing the randomization magnifies the noise of private answers, contrast by contrast.
        self.correction_weights = weights if len(sizes) > 1 else np.eye(self.count)
        self.noise_gains: Floats = np.linalg.norm(self.correction_weights @ self.contrasts, axis=0)

    def spread(self, chances: Floats, scale: Floats | float = 1.0) -> Blocks:
        """Return the covariance of the contrasts of a true group drawn by `chances`."""
        contrasts, mean = self.contrasts, self.contrasts.T @ chances
        return lambda a, b: (
            scale * ((contrasts[:, a] * contrasts[:, b]) @ chances - mean[a] * mean[b])
        )

    def noise(self, chances: Floats, scale: Floats | float = 1.0, true_part: float = 1.0) -> Blocks:
        """Return the covariance of the weights' contrasts: the report's part plus the group's."""
        reported, contrasts, mean = self._reported, self.contrasts, self.contrasts.T @ chances

        def entry(a: int, b: int) -> Floats:
            squares = self._chances @ (reported[:, a] * reported[:, b])
            squares -= (1 - true_part) * contrasts[:, a] * contrasts[:, b]
            return scale * (squares @ chances - true_part * mean[a] * mean[b])

        return entry

    def variances(self, chances: Floats) -> tuple[Floats, Floats]:
        """Return the traces of `spread` and of `noise`."""
        centre = np.einsum("ki,ki->i", chances, chances) - 1 / self.count
        squares = self._chances @ np.square(self._reported).sum(axis=1)
        spread = np.maximum(self.size / self.count - centre, 1e-12)
        return spread, squares @ chances - centre + 1e-12


def _crossed(matrices: list[Any]) -> Any:
    return reduce(np.kron, matrices)


def mechanisms_of(cohort: Cohort) -> list[RandomizedResponse]:
    """Return how each attribute was randomized."""
    return [each.mechanism for each in cohort.attributes] or [cohort.mechanism]


def true_shares(cohort: Cohort) -> Floats:
    """Return unbiased estimates of the groups' shares. Noise may put them outside [0, 1]."""
    return Groups(mechanisms_of(cohort)).correction_weights @ cohort.shares


def usable_shares(cohort: Cohort) -> Floats:
    """Return `true_shares` as starting values: above 0, and equal if they are all noise."""
    shares, count = true_shares(cohort), len(cohort.groups)
    if (noise := cohort.deviation(OPENING_PORTION) ** 2) and not cohort.old_questions:
        shares = 1 / count + (shares - 1 / count) / (1 + noise * (2 * count / cohort.surveyed) ** 2)
    shares = np.maximum(shares, 0.01 / count)
    return shares / shares.sum()


@dataclass(frozen=True)
class Book(Loss):
    """The rows with weight, and their pooled fit. Coefficients refer to `columns`."""

    columns: Columns
    groups: Groups
    offset: Floats
    penalty: Floats  # [column, column], on the base
    pooled: Floats  # the coefficients of the fit without groups
    people: Ints  # each row's person among those with a label, or −1
    n_people: int  # also counts those who have no row with weight
    dropped: int = 0  # columns of zeros, which hide how many the design kept (rule PK-4)
    differ: Collection[str] | None = None  # the terms that may have a gap; None is all

    @cached_property
    def pooled_mean(self) -> Floats:
        return self.family.mean(self.columns.combine(self.pooled) + self.offset)

    @cached_property
    def unit(self) -> float:
        """The change in the linear predictor that doubles a price, roughly."""
        if self.family.link in ("log", "logit"):
            return 1.0
        size = np.average(np.abs(self.family.predictor(self.pooled_mean)), weights=self.weights)
        signed = self.family.linear and self.response.min() < 0
        return float(size + signed * self.response.std()) or 1.0

    @cached_property
    def counts(self) -> bool:
        """Whether the target is a number of claims, and not an amount."""
        claims, mean = self.response * self.exposure, self.pooled_mean
        if self.family.variance_power != 1 or np.abs(claims - claims.round()).max() > 1e-3:
            return False
        # Money may be in whole numbers too, but it varies far more than any count.
        return bool(np.mean(self.exposure * (self.response - mean) ** 2 / mean) < _MOST_DISPERSION)

    @cached_property
    def importance(self) -> Floats:
        """Each row's share of the pooled fit's information, as a multiple of the mean."""
        information = self.information(self.pooled_mean)
        return information / information.mean()

    @cached_property
    def surveyed(self) -> Mask:
        return self.people >= 0

    @cached_property
    def members(self) -> Matrix:
        """[person, row]: 1 where the row is that person's."""
        return membership(self.people, self.n_people)

    @cached_property
    def own_rows(self) -> Ints:
        """For each surveyed row, how many rows its person has. They err together."""
        return np.diff(self.members.indptr)[self.people]

    @cached_property
    def repeats(self) -> bool:
        return bool(self.own_rows.max() > 1)

    def score_factor(self, mean: Floats) -> Floats:
        """Return each row's weight × (dμ/dη) / V(μ). Times the residual, it is the GLM's score."""
        return (
            self.weights * self.family.mean_slope(mean) / self.family.variance(mean, self.exposure)
        )

    def against(self, price: Floats) -> tuple[Floats, Floats]:
        """Return each row's share of expected claims, and a price to divide changes by.

        A linear model's price may be near 0, where a relative change means nothing.
        """
        least = _NEAR_ZERO * np.average(np.abs(price), weights=self.weights)
        sizeable = price > least * (self.family.link == "identity")
        sizeable = sizeable if sizeable.any() else np.abs(price) > least
        weights = self.weights * (np.abs(price) * sizeable if sizeable.any() else 1.0)
        return weights / weights.sum(), np.where(sizeable, price, 1.0)

    def scatter(self, values: Floats, chances: Floats, true_part: float = 1.0) -> Floats:
        """Return the covariance of the contrasts of Σ_i w[i] values[i] x[i], given the values."""
        groups, members = self.groups, self.members
        if not self.repeats:
            blocks = groups.noise(chances, values**2, true_part)
            return self.columns.block_gram(groups.size, blocks)
        counts = np.maximum(np.diff(members.indptr), 1)
        blocks = groups.noise((members @ chances.T).T / counts, 1.0, true_part)
        return self.columns.block_gram(groups.size, blocks, self.summed(members, values))

    def summed(self, members: Matrix, values: Floats) -> Matrix:
        """Return each person's sum of value × row, in the original columns."""
        return sparse.csr_array(members.multiply(values)) @ self.columns.matrix

    def prior(
        self,
        level: Hyperprior,
        term: Hyperprior,
        allowed: Collection[str] | None,
        unit: float = 1.0,
        further: Sequence[Hyperprior] = (),
    ) -> Prior:
        """Return a prior on [contrast, column]. Of the terms, only those `allowed` may differ.

        An interaction between attributes gets the hyperprior of a term, even in the intercept.
        Each of `further` adds another block of [contrast, column], as a single term.
        """
        width, parts, terms = self.columns.width, self.groups.parts, []
        named = [
            at for name, at in self.columns.terms.items() if allowed is None or name in allowed
        ]
        for part in np.unique(parts):
            starts = width * np.flatnonzero(parts == part)[:, None]
            alone = int(part).bit_count() == 1
            intercept = np.array([0]), level if alone else term
            for at, each in [intercept, *((a, term) for a in named)]:
                terms.append(((starts + at).ravel(), replace(each, usual=each.usual * unit)))
        block = self.groups.size * width
        terms += [(block * at + np.arange(block), each) for at, each in enumerate(further, 1)]
        return Prior(block * (1 + len(further)), terms)


def by_person(members: Matrix, by_row: Floats) -> Floats:
    """Add up rows by person. `by_row` must be in the order of `members.indices`."""
    if (np.diff(members.indptr) == 1).all():
        return by_row
    shape = members.shape[0], len(by_row)
    return sparse.csr_array((members.data, np.arange(len(by_row)), members.indptr), shape) @ by_row


def membership(people: Ints, count: int | None = None) -> Matrix:
    """Return [person, row], with 1 where the row is that person's. A row of −1 is nobody's."""
    rows = np.flatnonzero(people >= 0)
    shape = count or people.max() + 1, len(people)
    return sparse.csr_array((np.ones(len(rows)), (people[rows], rows)), shape)


def warn_if_survey_differs(book: Book) -> None:
    """Warn if those surveyed claim more or less than the others, at equal features."""
    if book.surveyed.all():
        return
    factor, mean = book.score_factor(book.pooled_mean), book.pooled_mean
    scores, expected = factor * (book.response - mean), factor * np.abs(mean)
    sides = book.surveyed, ~book.surveyed
    if not scores.any() or not all(expected[side].any() for side in sides):
        return
    first, second = (scores[side].sum() / expected[side].sum() for side in sides)
    # The pooled variance is a floor: a few rows without claims show none of their own.
    usual = factor**2 * book.family.variance(mean, book.exposure) / book.weights
    usual *= (scores @ scores) / usual.sum()
    variance = sum(
        max(usual[side].sum(), scores[side] @ scores[side]) / expected[side].sum() ** 2
        for side in sides
    )
    if (first - second) ** 2 > _SURVEY_Z**2 * variance:
        warn(
            "Those surveyed claim unlike the others: against the pooled fit, "
            f"{percent(first, signed=True)} and {percent(second, signed=True)}. The gap "
            "between the groups is measured on those surveyed, and may not hold for the rest. "
            f"Survey a random sample, or check {setting('ids')}."
        )
