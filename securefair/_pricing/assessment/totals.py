"""Each true group's totals of some values, with their errors.

The totals are those of the people at hand, so their errors come only from the randomization and,
with private answers, from the TTP's noise and from clipping.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from securefair._base.arrays import Floats, Ints, Matrix, gram
from securefair._models.matrices import decorrelating
from securefair._pricing.assessment.book import moments
from securefair._pricing.questions import Question
from securefair.core._sums.contract import Answer, Cohort, Vectors
from securefair.core._sums.padding import with_zero_columns

_CHUNK_ROWS = 2048
_COUNT_SHARE = 0.05  # of a vector's squared length, for the number of people
# Clipped people resemble each other, so their groups may be correlated. The bound is chosen for a
# high correlation. Then little is clipped, and the intervals can safely assume a low one.
_WORST_CORRELATION, _ASSUMED_CORRELATION = 0.5, 0.005
# Of the noise's variance, now and in release 0.2. Clipping is a bias, so it must be small.
_CLIPPING, _EARLIER_CLIPPING = 0.07, 0.15
_LINEAR_REACH = 3.0  # in bounds
_LEAST_SPREAD = 0.3  # of a count's mean


@dataclass(frozen=True)
class GroupTotals:
    """Totals as [group, column], with the covariance of their error.

    Each source of error has a covariance between the groups, times one between the columns.
    The randomization comes first.
    """

    totals: Floats
    between_groups: Floats  # [source, group, group]
    between_columns: Floats  # [source, column, column]
    at: Mapping[Hashable, Ints] = field(default_factory=dict)  # each block's columns

    @property
    def largest(self) -> int:
        """The group with the most of the first column."""
        return int(np.argmax(self.totals[:, 0]))

    def along(self, directions: Floats) -> "GroupTotals":
        """Return the totals of `values @ directions`."""
        covariances = directions.T @ self.between_columns @ directions
        return GroupTotals(self.totals @ directions, self.between_groups, covariances)

    def only(self, columns: Ints) -> "GroupTotals":
        """Return the totals of these columns."""
        return self.along(np.eye(self.totals.shape[1])[:, columns])

    def covariance(self, gradients: Floats) -> Floats:
        """Return the covariance of several figures, from their gradients in the totals."""
        sources = zip(self.between_groups, self.between_columns, strict=True)
        spread = sum(groups @ gradients @ columns for groups, columns in sources)
        return np.einsum("akj,bkj->ab", gradients, spread)

    def variance(self, gradient: Floats) -> float:
        """Return the variance of Σ gradient · totals."""
        return max(self.covariance(gradient.reshape(1, *self.totals.shape)).item(), 0.0)

    def error_products(self) -> Floats:
        """Return the expected e eᵀ of the error e, as [source, group, group]."""
        return self.between_groups * np.einsum("sjj->s", self.between_columns)[:, None, None]


def weight_covariances(cohort: Cohort) -> Floats:
    """Return the covariance of the correction weights of a person in each true group."""
    own, other = cohort.mechanism.weight_values
    reports = cohort.mechanism.transition.T
    return (own - other) ** 2 * np.array([np.diag(each) - np.outer(each, each) for each in reports])


@dataclass(frozen=True)
class ValueBlock:
    """Values as [person, column], and their weight in sharing out a private answer's precision.

    Each block is clipped by itself, so that a large claim does not shrink the same person's price.
    """

    values: Matrix
    importance: float
    transform: Floats | None = None  # the totals are wanted of `values @ transform`
    counts: bool = False  # columns may be nearly constant, as a person's rows and exposure are

    def times(self, sign: int) -> "ValueBlock":
        """Return a plain block that has the same totals, and sends its values times ±1."""
        return ValueBlock(sign * self.values, self.importance, sign * np.eye(self.values.shape[1]))


def totals_question(
    blocks: Mapping[Any, ValueBlock],
    cohort: Cohort,
    portion: float,
    *,
    own_scatter: bool = True,
    earlier: bool = False,
) -> Question[GroupTotals]:
    """Ask for the blocks' `GroupTotals`. With `earlier`, send what release 0.2 sent.

    With `own_scatter`, the errors allow for values that vary more in one group than in another.
    That costs a sum of products for each group, so it does not suit wide blocks.
    """
    importance = np.array([block.importance for block in blocks.values()])
    lengths = np.sqrt((1 - _COUNT_SHARE) * importance / importance.sum())
    parts = [
        _Encoded(block, cohort.deviation(portion) / length, length, earlier)
        for block, length in zip(blocks.values(), lengths, strict=True)
    ]
    count, people = np.sqrt(_COUNT_SHARE), np.arange(len(parts[0].factors))
    offsets = np.concatenate([part.offset for part in parts])
    slopes = np.vstack([offsets / count, block_diag(*(part.slopes for part in parts))])
    ends = np.cumsum([len(part.offset) for part in parts])
    at = dict(zip(blocks, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

    def sent(rows: Ints) -> Floats:
        return np.column_stack([np.full(len(rows), count), *(part.sent(rows) for part in parts)])

    products: Any = sum(chunk.T @ chunk for chunk in map(sent, _chunks(people)))

    def read(answer: Answer) -> GroupTotals:
        shares = np.maximum(answer.sums[:, 0] / count, 1)
        shares /= shares.sum()
        sources = [(np.tensordot(shares, weight_covariances(cohort), 1), products)]
        if own_scatter and len(shares) > 2:  # two groups' weights have the same covariance
            basis, own = decorrelating(products), np.zeros((len(shares), *products.shape))
            for chunk in map(sent, _chunks(people)):
                chances = np.maximum(chunk @ basis @ (answer.sums @ basis).T, shares / 20).T
                own += [gram(chunk, each) for each in chances / chances.sum(axis=0)]
            sources = list(zip(weight_covariances(cohort), own, strict=True))
        noise = answer.variance * (np.eye(len(shares)) - 1 / len(shares))
        sources.append((noise, np.eye(len(slopes))))
        groups = [each for each, _ in sources] + [np.diag(shares) - np.outer(shares, shares)]
        columns = [slopes.T @ each @ slopes for _, each in sources]
        columns.append(block_diag(*(part.remainder for part in parts)))
        return GroupTotals(answer.sums @ slopes, np.array(groups), np.array(columns), at)

    return Question(Vectors(len(slopes), True, lambda rows: sent(rows)[None]), portion, read)


class _Encoded:
    """A centred, whitened and clipped block. The TTP sees its width, so that ignores its rank.

    The values are regressed on the clipped ones: they are near `offset + sent @ slopes`, and the
    answer gives the groups' totals of that part. What is left adds up to 0 over the book, and its
    unknown split among the groups counts as error. `remainder` is its sum of products.
    """

    def __init__(self, block: ValueBlock, noise: float, length: float, earlier: bool) -> None:
        values, count = block.values, block.values.shape[0]
        if sparse.issparse(values):  # it stays sparse, and is centred chunk by chunk
            mean, products = moments(values, np.full(count, 1 / count))
            self._values, self._centre = values, mean
        else:
            centred = values - values[0]  # so that a constant column is exactly 0
            centred -= centred.mean(axis=0)
            mean, products = values.mean(axis=0), centred.T @ centred / count
            self._values, self._centre = centred, np.zeros(len(mean))
        squares = count * products
        if block.counts and noise:  # or whitening makes one person with two rows a vast outlier
            products = products + np.diag((_LEAST_SPREAD * mean) ** 2 * (np.diag(products) > 0))
        basis = decorrelating(products)
        self._white = with_zero_columns(basis, len(basis))
        if not earlier:  # turn back, or rounding would choose the axes among equal eigenvalues
            axes = np.sqrt(np.diag(products))[:, None] * basis
            self._white = basis @ (axes / np.linalg.norm(axes, axis=0)).T
        chunks = map(self._whitened, _chunks(np.arange(count)))
        sizes = np.concatenate([np.linalg.norm(chunk, axis=1) for chunk in chunks])
        share = _EARLIER_CLIPPING if earlier else _CLIPPING
        bound = _clipping_bound(sizes, share * noise**2 * basis.shape[1]) or 1.0
        self.factors, self._scale = bound / np.maximum(sizes, bound), length * (1 - 1e-9) / bound

        # A group's chance is taken to be linear in the values well beyond the bound, but not
        # without limit, or one vast claim would decide the slope.
        tempered = _LINEAR_REACH * bound / np.maximum(sizes, _LINEAR_REACH * bound)
        whole, kept, clipped = np.ones(count), self.factors, np.flatnonzero(sizes > bound)

        def centred_products(first: Floats, second: Floats) -> Floats:
            """Only the clipped people have factors other than 1, so only they are summed again."""
            total = self._white.T @ squares @ self._white
            for rows in _chunks(clipped):
                total += gram(self._whitened(rows), first[rows] * second[rows] - 1)
            return total - np.outer(self._total(first), self._total(second)) / count

        slopes = np.linalg.pinv(centred_products(tempered, kept), 1e-9)
        slopes = slopes @ centred_products(tempered, whole)
        fitted = centred_products(whole, kept) @ slopes
        left = centred_products(whole, whole) - fitted - fitted.T
        left += slopes.T @ centred_products(kept, kept) @ slopes
        back = (products @ self._white).T
        if block.transform is not None:
            back, mean = back @ block.transform, mean @ block.transform
        self.slopes = slopes @ back / self._scale
        self.offset = mean - self._total(kept) @ slopes @ back / count
        self.remainder = back.T @ left @ back * (1 + _ASSUMED_CORRELATION * len(clipped))
        self.remainder *= len(clipped) > 0  # or it is rounding error

    def sent(self, people: Ints) -> Floats:
        """Return [person, column]. A row's length is at most the block's."""
        return self._whitened(people) * (self._scale * self.factors[people, None])

    def _whitened(self, people: Ints) -> Floats:
        return self._values[people] @ self._white - self._centre @ self._white

    def _total(self, factors: Floats) -> Floats:
        return (factors @ self._values - factors.sum() * self._centre) @ self._white


def _chunks(people: Ints) -> list[Ints]:
    return [people[start : start + _CHUNK_ROWS] for start in range(0, len(people), _CHUNK_ROWS)]


def _clipping_bound(sizes: Floats, allowed: float) -> float:
    """Return the least length whose square, times `allowed`, covers the error of clipping."""
    if not allowed:
        return float(sizes.max())
    bounds = np.sort(sizes)[::-1][: len(sizes) // 2 + 1]
    beyond = np.arange(1, len(bounds) + 1)
    excess = np.cumsum(bounds**2) - 2 * bounds * np.cumsum(bounds) + beyond * bounds**2
    small = excess * (1 + _WORST_CORRELATION * beyond) / 2 <= allowed * bounds**2
    return float(bounds[small].min())
