"""Each true group's totals of some values, with their covariance."""

from collections.abc import Callable, Generator, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from securefair._base.arrays import Floats, Ints, Matrix, gram
from securefair._models.matrices import block_gram, decorrelating
from securefair._pricing.assessment.book import moments, padded_square
from securefair.core._gaussian import noise_deviation
from securefair.core._randomized_response import RandomizedResponse
from securefair.core._sums.contract import Answer, Cohort, Sums, Vectors

# The totals are those of the people at hand, so their errors come only from the randomization and,
# with private answers, from the TTP's noise and from clipping.
#
# Values come in blocks. Each block is centred and whitened. For private answers it is also clipped,
# by itself, so that a large claim does not shrink the same person's price. The unclipped values are
# then regressed on the clipped ones. The answer gives the groups' totals of the fitted part. The
# remainder adds up to 0 over the book, and its unknown split among the groups counts as error.

T = TypeVar("T")
U = TypeVar("U")
# Yields the vectors of each exchange with their portion of the job's μ², and is sent the answer.
Questions = Generator[tuple[Vectors, float], Answer, T]

DRAWS = 1000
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
class ValueBlock:
    """Values as [person, column], and their weight in sharing out a private answer's precision."""

    values: Matrix
    importance: float
    transform: Floats | None = None  # the totals are wanted of `values @ transform`
    counts: bool = False  # columns may be nearly constant, as a person's rows and exposure are


@dataclass(frozen=True)
class GroupTotals:
    """`totals` is [group, column], and `at` gives each block's columns."""

    totals: Floats
    at: dict[str, slice]
    shares: Floats  # of the people, kept above 0
    mechanism: RandomizedResponse
    # The totals' error, as pairs: a covariance of the groups, times one of the columns.
    randomization: tuple[Floats, Floats]
    privacy: list[tuple[Floats, Floats]]
    # For the leading columns: each true group's sum of products, of what the answer covers and
    # of the values themselves, as [group, column, column].
    answered_products: Floats
    products: Floats

    def variance(self, gradient: Floats) -> float:
        """Return the variance of Σ gradient · totals, where `gradient` covers leading columns."""
        width = gradient.shape[1]
        total = sum(
            np.sum(groups * (gradient @ columns[:width, :width] @ gradient.T))
            for groups, columns in self.privacy
        )
        for group, products in enumerate(self.answered_products[:, :width, :width]):
            spread = _weight_covariance(self.mechanism, group)
            total += np.sum(spread * (gradient @ products @ gradient.T))
        return max(float(total), 0.0)

    def errors(self) -> Floats:
        """Draw errors of all the totals, as [draw, group, column]. A rerun draws the same."""
        random, drawn = np.random.default_rng(0), np.zeros((DRAWS, *self.totals.shape))
        for groups, columns in (self.randomization, *self.privacy):
            normal = random.standard_normal(drawn.shape).reshape(-1, len(columns))
            drawn += _square_root(groups) @ (normal @ _square_root(columns).T).reshape(drawn.shape)
        return drawn

    def error_products(self, block: str, directions: Floats) -> Floats:
        """Return E[e eᵀ] for a block's error e along some directions, as [source, group, group].

        The first source is the randomization.
        """
        at = self.at[block]
        return np.array(
            [
                groups * np.sum(directions * (columns[at, at] @ directions))
                for groups, columns in (self.randomization, *self.privacy)
            ]
        )


class _Encoded:
    """A whitened and clipped block. Its width, which the TTP sees, does not depend on its rank.

    The values are near `offset + sent @ slopes`. `remainder` is the sum of products of what is
    left, enlarged for the correlation of clipped people. A sparse block stays sparse.
    """

    def __init__(self, block: ValueBlock, noise: float, length: float, earlier: bool) -> None:
        values, count = block.values, block.values.shape[0]
        if sparse.issparse(values):
            mean, products = moments(values, np.full(count, 1 / count))
            self._values, self._centre = values, mean
        else:
            centred = values - values[0]  # so that a constant column is exactly 0
            centred -= centred.mean(axis=0)
            mean, products = values.mean(axis=0), centred.T @ centred / count
            self._values, self._centre = centred, np.zeros(len(mean))
        self._squares = count * products
        if block.counts and noise:  # or whitening makes one person with two rows a vast outlier
            products = products + np.diag((_LEAST_SPREAD * mean) ** 2 * (np.diag(products) > 0))
        basis = decorrelating(products)
        self._white = padded_square(basis)
        if not earlier:  # turn back, or rounding would choose the axes among equal eigenvalues
            axes = np.sqrt(np.diag(products))[:, None] * basis
            self._white = basis @ (axes / np.linalg.norm(axes, axis=0)).T
        sizes = np.concatenate(
            [np.linalg.norm(self._whitened(at), axis=1) for at in _chunks(count)]
        )
        share = _EARLIER_CLIPPING if earlier else _CLIPPING
        bound = _clipping_bound(sizes, share * noise**2 * basis.shape[1]) or 1.0
        self._scales = length * (1 - 1e-9) / np.maximum(sizes, bound)

        back = (products @ self._white).T
        if block.transform is not None:
            back, mean = back @ block.transform, mean @ block.transform
        self.slopes, self.remainder = back / self._scales[0], np.zeros((len(mean),) * 2)
        if clipped := np.sum(sizes > bound):
            # A group's chance is taken to be linear in the values well beyond the bound, but not
            # without limit, or one vast claim would decide the slope.
            tempered, scales = 1 / np.maximum(sizes, _LINEAR_REACH * bound), self._scales
            slopes = np.linalg.pinv(self._products(tempered, scales), 1e-9)
            slopes = slopes @ self._products(tempered, np.ones(count))
            fitted = self._products(np.ones(count), scales) @ slopes
            left = self._products(*np.ones((2, count)))
            left += slopes.T @ self._products(scales, scales) @ slopes - fitted - fitted.T
            self.slopes = slopes @ back
            self.remainder = back.T @ left @ back * (1 + _ASSUMED_CORRELATION * clipped)
        self.offset = mean - self._total(self._scales) @ self._white @ self.slopes / count

    def sent(self, people: Ints | slice) -> Floats:
        """Return [person, column]. A row's length is at most the block's."""
        return self._whitened(people) * self._scales[people, None]

    def _whitened(self, people: Ints | slice) -> Floats:
        return self._values[people] @ self._white - self._centre @ self._white

    def _total(self, factors: Floats) -> Floats:
        return factors @ self._values - factors.sum() * self._centre

    def _products(self, first: Floats, second: Floats) -> Floats:
        """Return the centred sums of products of the whitened rows, scaled in two ways."""
        both, centre = first * second, self._centre
        # Most people are not clipped and share one factor, so only the others are summed again.
        less = np.flatnonzero(both < both.max())
        values, change = self._values[less], both[less] - both.max()
        totals = change @ values
        products = block_gram(values, change) - np.outer(totals, centre)
        products += both.max() * self._squares - np.outer(centre, totals - change.sum() * centre)
        products -= np.outer(self._total(first), self._total(second)) / len(both)
        return self._white.T @ products @ self._white


def _chunks(count: int) -> list[slice]:
    return [slice(start, start + _CHUNK_ROWS) for start in range(0, count, _CHUNK_ROWS)]


def ask_totals(
    blocks: Mapping[Any, ValueBlock], cohort: Cohort, portion: float, *, earlier: bool = False
) -> Questions[Callable[..., GroupTotals]]:
    """Total the blocks by group, in one exchange. Return a function that reads some of them."""
    mechanism, spending, groups = cohort.mechanism, cohort.spending, len(cohort.groups)
    noise = 0.0 if spending is None else noise_deviation(mechanism, spending.mu, portion)
    importance = np.array([block.importance for block in blocks.values()])
    lengths = np.sqrt((1 - _COUNT_SHARE) * importance / importance.sum())
    parts = {
        key: _Encoded(block, noise / length, length, earlier)
        for (key, block), length in zip(blocks.items(), lengths, strict=True)
    }
    count, people = np.sqrt(_COUNT_SHARE), next(iter(blocks.values())).values.shape[0]

    def sent(keys: Sequence[Hashable], rows: Ints | slice) -> Floats:
        return np.insert(np.hstack([parts[key].sent(rows) for key in keys]), 0, count, axis=1)

    ends = np.cumsum([1, *(len(part.slopes) for part in parts.values())])
    columns = {key: np.arange(*ends[at : at + 2]) for at, key in enumerate(parts)}
    answer = yield Vectors(int(ends[-1]), True, lambda rows: sent(list(parts), rows)[None]), portion
    shares = np.maximum(answer.sums[:, 0] / (count * people), 1 / people)
    shares /= shares.sum()
    spread = np.tensordot(shares, [_weight_covariance(mechanism, k) for k in range(groups)], 1)

    def read(named: Mapping[str, Hashable], leading: int = 0) -> GroupTotals:
        """`GroupTotals.variance` will serve the first `leading` blocks, which must be dense."""
        keys = list(named.values())
        own, sums = [parts[key] for key in keys], answer.sums[:, np.r_[0, *map(columns.get, keys)]]
        offsets = np.concatenate([part.offset for part in own])
        slopes = np.vstack([offsets / count, block_diag(*(part.slopes for part in own))])
        products: Any = sum(chunk.T @ chunk for chunk in (sent(keys, at) for at in _chunks(people)))
        ends = np.cumsum([0, *(len(part.offset) for part in own)])
        width = ends[leading]
        answered, whole = np.zeros((2, groups, width, width))
        if width:
            basis = decorrelating(products[: width + 1, : width + 1])
            to_groups = basis @ (sums[:, : width + 1] @ basis).T
            for at in _chunks(people):
                first = sent(keys[:leading], at)
                # Each person's chance of each group, roughly. It serves only to estimate variances.
                chances = np.maximum(first @ to_groups, shares / 20).T
                chances /= chances.sum(axis=0)
                first = first @ slopes[: width + 1, :width]
                values = np.hstack([blocks[key].values[at] for key in keys[:leading]])
                answered += [gram(first, each) for each in chances]
                whole += [gram(values, each) for each in chances]
        privacy = [
            (answer.variance * (np.eye(groups) - 1 / groups), slopes.T @ slopes),
            (np.diag(shares) - np.outer(shares, shares), block_diag(*(p.remainder for p in own))),
        ]
        return GroupTotals(
            totals=sums @ slopes,
            at={name: slice(*ends[at : at + 2]) for at, name in enumerate(named)},
            shares=shares,
            mechanism=mechanism,
            randomization=(spread, slopes.T @ products @ slopes),
            privacy=privacy if spending else [],
            answered_products=answered,
            products=whole,
        )

    return read


def _clipping_bound(sizes: Floats, allowed: float) -> float:
    """Return the least length whose square, times `allowed`, covers the error of clipping."""
    ordered = np.sort(sizes)[::-1]
    if not allowed:
        return float(ordered[0])
    bounds = ordered[: len(ordered) // 2 + 1]
    beyond = np.arange(1, len(bounds) + 1)
    excess = np.cumsum(bounds**2) - 2 * bounds * np.cumsum(bounds) + beyond * bounds**2
    small = excess * (1 + _WORST_CORRELATION * beyond) / 2 <= allowed * bounds**2
    return float(bounds[small].min())


def _weight_covariance(mechanism: RandomizedResponse, group: int) -> Floats:
    """Return the covariance of the correction weights of a person in this true group."""
    reports = mechanism.transition[:, group]
    own, other = mechanism.weight_values
    return (own - other) ** 2 * (np.diag(reports) - np.outer(reports, reports))


def _square_root(covariance: Floats) -> Floats:
    """Return R with R Rᵀ = covariance, whatever the units of its columns."""
    kept = np.diag(covariance) > 0  # rounding may leave less
    return covariance @ padded_square(decorrelating(covariance * np.outer(kept, kept)))


def alongside(sums: Sums, questions: Questions[T], fit: Callable[[Sums], U]) -> tuple[T, U]:
    """Run a fit, and put the questions in its exchanges. Those left over get their own."""
    shared = _SharedSums(sums, questions)
    fitted = fit(cast(Sums, shared))
    while shared.waiting is not None:
        shared.advance(sums.total(*shared.waiting))
    return shared.result, fitted


class _SharedSums:
    """`Sums` whose every total also carries the next of some other questions."""

    def __init__(self, sums: Sums, questions: Questions[Any]) -> None:
        self._sums, self._questions = sums, questions
        self.advance(None)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sums, name)

    def advance(self, answer: Any) -> None:
        self.waiting: tuple[Vectors, float] | None = None
        try:
            self.waiting = self._questions.send(answer)
        except StopIteration as done:
            self.result = done.value

    def total(self, vectors: Vectors, portion: float) -> Answer:
        if self.waiting is None or not vectors.shared:
            return self._sums.total(vectors, portion)
        own, other = _together(self._sums, (vectors, portion), self.waiting)
        self.advance(other)
        return own


def _together(sums: Sums, *questions: tuple[Vectors, float]) -> list[Answer]:
    """Ask in one exchange. Each part is shortened to its share, so the length stays within 1."""
    parts, portions = zip(*questions, strict=True)
    scales = np.sqrt(np.array(portions) / sum(portions))
    ends = np.cumsum([part.width for part in parts])

    def of(people: Ints) -> Floats:
        return np.concatenate([s * p.of(people) for s, p in zip(scales, parts, strict=True)], 2)

    answer = sums.total(Vectors(int(ends[-1]), True, of), sum(portions))
    pieces = zip(np.split(answer.sums, ends[:-1], axis=1), scales, strict=True)
    return [Answer(piece / scale, answer.variance / scale**2) for piece, scale in pieces]
