"""From measured sums to the gap between the groups, and their common base (rule CR-5)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from securefair._base.arrays import Floats
from securefair._pricing.credibility.book import Book
from securefair._pricing.credibility.prior import Evidence, Hyperprior, Prior, inverse_noise


@dataclass(frozen=True)
class Moments:
    """Σ_i w[i, k] values[k, i] x[i], as measured. Rows outside the survey have the value 0."""

    values: Floats  # [1 or group, row]
    sums: Floats  # [group, column]
    noise: Floats | None  # [column, column]: the covariance that privacy adds to each contrast
    level_only: bool = False  # only the first column was measured

    def excess(self, book: Book, chances: Floats) -> Floats:
        """Return the contrasts of the sums, less their expectation under P(group | x)."""
        contrasts = book.groups.contrasts.T
        return contrasts @ self.sums - book.columns.total(contrasts @ (chances * self.values))

    def with_noise(self, book: Book, scatter: Floats) -> Floats:
        """Add the noise of private answers to the covariance that the labels give the sums."""
        if self.noise is None:
            return scatter
        return scatter + np.kron(np.diag(book.groups.noise_gains**2), self.noise)

    def weight(self, noise: Floats) -> Floats:
        """Return the inverse of the contrasts' covariance, which is 0 for what was not measured."""
        if not self.level_only:
            return inverse_noise(noise)
        weight, every = np.zeros_like(noise), self.sums.shape[1]
        weight[::every, ::every] = inverse_noise(noise[::every, ::every])
        return weight


@dataclass(frozen=True)
class Scores:
    """Moments whose values, before clipping, are `factor × (response − centre)`."""

    moments: Moments
    factor: Floats  # by row: the change in a value for one unit of expected response
    centre: Floats  # [1 or group, row]
    clipping_error: float = 0.0  # the relative error of `factor`
    # The P(group | x) from which their excess is counted, if targeting has moved it since.
    chances: Floats | None = None

    def counted_from(self, point: "Point") -> Floats:
        return point.chances if self.chances is None else self.chances


_LEVEL = Hyperprior(0.1, 0.85)
_TERM = Hyperprior(0.005, 0.7, 1.3)
_WIDE = Hyperprior(0.3, 0.85), Hyperprior(0.2, 0.7)  # the same two, for the bound
_MODEL_VARIANCE = 0.1  # the share of the noise that is taken from the family, for thin levels
_ROUNDING = 1e-7  # residuals count as at least this share of a price, even in a perfect fit
_MAX_STEPS = 40
_MAX_HALVINGS = 30
# Sizes of a step, as the root mean square change in the predictor over `Book.unit`.
_LONGEST = 0.5
_STALE = 0.03  # beyond this distance, derivatives are formed again
_SETTLED = 2e-4
_EXACT = 1e-7


class NotConverged(Exception):
    """The steps did not converge, or found no means that the family admits."""


@dataclass(frozen=True)
class Point:
    """Group models, and their mixture under P(group | x)."""

    book: Book
    chances: Floats
    base: Floats  # [column]
    gap: Floats  # [contrast, column]

    @cached_property
    def coefficients(self) -> Floats:
        return self.base + self.book.groups.contrasts @ self.gap

    @cached_property
    def means(self) -> Floats:
        book = self.book
        return book.family.mean(book.columns.combine(self.coefficients) + book.offset)

    @cached_property
    def mixture(self) -> Floats:
        return np.einsum("ki,ki->i", self.chances, self.means)

    @cached_property
    def excess(self) -> Floats:
        """[group, row]: the covariance of the response with belonging to the group."""
        return self.chances * (self.means - self.mixture)

    @cached_property
    def slopes(self) -> Floats:
        """[group, row]: the mixture's derivative in the group's predictor."""
        return self.chances * self.book.family.mean_slope(self.means)

    @cached_property
    def factor(self) -> Floats:
        return self.book.score_factor(self.mixture)

    @property
    def score_factor(self) -> Floats:
        """`factor` for the gap. Where nearly everyone is in one group, a report is mostly noise."""
        spread, noise = self.book.groups.variances(self.chances)
        worth = spread / noise
        return self.factor * (worth + 0.1 * worth.mean())

    @cached_property
    def information(self) -> Floats:
        """The base's Fisher information."""
        return self.book.columns.gram(self.factor * self.slopes.sum(axis=0)) + self.book.penalty

    @cached_property
    def by_gap(self) -> Floats:
        """The derivative of each group's coefficients in the gap, with the base following it."""
        groups = self.book.groups
        base = np.linalg.solve(self.information, self.base_moves(self.slopes))
        return np.kron(groups.contrasts, np.eye(len(base))) - np.tile(base, (groups.count, 1))

    def base_moves(self, by_group: Floats) -> Floats:
        """Return Σ factor × contrast of `by_group` × x xᵀ, for each contrast side by side."""
        contrasts = self.book.groups.contrasts.T @ by_group
        return np.hstack([self.book.columns.gram(self.factor * row) for row in contrasts])

    def moved(self, base: Floats | float, gap: Floats | float) -> "Point":
        """Take a step, halving it until every mean is in the family's range."""
        for halving in range(_MAX_HALVINGS):
            share = 0.5**halving
            point = Point(self.book, self.chances, self.base + share * base, self.gap + share * gap)
            admitted = self.book.family.admits(point.means).all()
            if admitted and (self.book.family.link != "inverse" or (point.means > 0).all()):
                return point
        raise NotConverged


@dataclass(frozen=True)
class Gap:
    """A fitted gap, with the posterior and the scores for its intervals and its test."""

    point: Point
    covariance: Floats  # of the gap's posterior
    prior: Prior
    evidence: Evidence
    statistic: Floats  # the scores' excess, whose expectation is 0 where the groups are alike
    noise: Floats  # its covariance


def fit_gap(
    start: Point, scores: Scores, *, departures: Floats | None = None, inflation: float = 1.0
) -> Gap:
    """Alternate a Gauss–Newton step on the gap with a scoring step on the base.

    Without the `departures` of `Propensity` the fit is a rough one, which stops early.
    `inflation` multiplies the noise, and so shrinks the gap.
    """
    book, point = start.book, replace(start)  # a copy, so that its arrays do not outlive a step
    columns, groups, rough = book.columns, book.groups, departures is None
    prior = gap_prior(book, level_only=scores.moments.level_only)
    statistic = scores.moments.excess(book, scores.counted_from(start))
    targeting = start.chances - scores.counted_from(start)
    distance, earlier, damping = np.inf, np.zeros_like(start.gap), 1.0
    for step in range(_MAX_STEPS):
        if distance > _STALE and step < _MAX_STEPS // 2:
            if step == 0 or (step < 3 and not rough):
                noise = gap_noise(point, scores)
                weight = scores.moments.weight(inflation * noise)
            jacobian = gap_jacobian(point, scores)
            gain, distance = jacobian.T @ weight, 0.0
            precision, inverse = gain @ jacobian, np.linalg.inv(point.information).astype(float)
        by_row = point.excess + targeting * (point.mixture - scores.centre)
        expected = columns.total(scores.factor * (groups.contrasts.T @ by_row))
        pull = gain @ (statistic - expected).ravel() + precision @ point.gap.ravel()
        evidence = Evidence(precision, pull, gain)
        sweeps = 3 if step == 0 else 1 if step < 8 else 0
        change = prior.update(evidence, sweeps).reshape(point.gap.shape) - point.gap
        size = gap_size(book, change)
        if step > 8 and np.sum(change @ columns.products * earlier) < 0:
            damping /= 2
        earlier = change
        point = point.moved(0.0, change * damping / max(1, size / _LONGEST))
        point, moved = _base_step(point, inverse, departures)
        distance += size
        if max(size, moved) < (_STALE if rough else _SETTLED):
            break
    else:
        raise NotConverged
    point = point if rough else settle_base(point, departures, inverse)
    # Where the groups claim alike, this has the mean 0.
    statistic -= columns.total(
        groups.contrasts.T @ (targeting * scores.factor * (point.mixture - scores.centre))
    )
    return Gap(point, prior.covariance(), prior, evidence, statistic.ravel(), noise)


def gap_prior(book: Book, *, level_only: bool = False, wide: bool = False) -> Prior:
    """Return a prior that expects the groups to differ more in level than in any one term."""
    level, term = _WIDE if wide else (_LEVEL, _TERM)
    return book.prior(level, term, [] if level_only else book.differ, book.unit)


def gap_jacobian(point: Point, scores: Scores) -> Floats:
    """Return the Jacobian of the scores' excess in the gap, with the mixture held fixed."""
    total, groups = point.slopes.sum(axis=0), point.book.groups
    blocks = groups.spread(point.slopes / total, scores.factor * total)
    return point.book.columns.block_gram(groups.size, blocks)


def settle_base(
    point: Point, departures: Floats | None = None, inverse: Floats | None = None
) -> Point:
    """Fit the base for a fixed gap. `inverse` is the inverse information at a nearby point."""
    inverse = np.linalg.inv(point.information).astype(float) if inverse is None else inverse
    for _ in range(_MAX_STEPS):
        point, moved = _base_step(point, inverse, departures)
        if moved < _EXACT:
            break
    if moved > _SETTLED:
        raise NotConverged
    return point


def gap_size(book: Book, change: Floats) -> float:
    """Return the root mean square change in the predictor, over `Book.unit`."""
    change = np.atleast_2d(change)
    return float(np.sqrt(np.sum(change @ book.columns.products * change) / len(change)) / book.unit)


def _base_step(
    point: Point, inverse_information: Floats, departures: Floats | None
) -> tuple[Point, float]:
    """Move the base toward the pooled fit of the groups' mixture."""
    book = point.book
    residual = book.response - point.mixture
    if departures is not None:
        residual -= np.einsum("ki,ki->i", book.groups.contrasts @ departures, point.excess)
    score = book.columns.total(point.factor * residual)
    change = inverse_information @ (score - book.penalty @ point.base)
    size = gap_size(book, change)
    return point.moved(change / max(1, size / _LONGEST), 0.0), size


def gap_noise(point: Point, scores: Scores) -> Floats:
    """Return the covariance of the scores' excess. It holds for any distribution of claims."""
    book, chances, groups = point.book, point.chances, point.book.groups
    values = scores.moments.values.mean(axis=0)
    # Where the gap is large, much of a residual is the gap itself, and so no noise.
    gaps = scores.factor * (point.means - scores.centre.mean(axis=0))
    spread, _ = groups.variances(chances)
    pulls, distances = chances * gaps, 1 - 2 * chances + np.square(chances).sum(axis=0)
    left = np.sum(pulls * gaps * (distances - spread))
    left -= np.square(pulls - chances * pulls.sum(axis=0)).sum()
    true_part = float(np.clip(1 + left / max(spread @ values**2, 1e-300), 0.01, 2))

    # Values that differ by group add their own spread; two groups' cancel in their contrast.
    apart = scores.moments.values.var(axis=0) * (groups.count - 2) / groups.size
    usual = scores.factor**2 * book.family.variance(point.mixture, book.exposure) / book.weights
    least = np.square(_ROUNDING * book.unit * scores.factor * point.slopes.sum(axis=0)).sum()
    usual *= (_MODEL_VARIANCE * (values @ values) + least) / max(usual.sum(), 1e-300)
    if book.repeats:
        blocks = groups.noise(chances, usual + apart, true_part)
        scatter = (1 - _MODEL_VARIANCE) * book.scatter(values, chances, true_part)
        scatter += book.columns.block_gram(groups.size, blocks)
    else:
        squares = (1 - _MODEL_VARIANCE) * values**2 + usual + apart
        scatter = book.scatter(np.sqrt(squares), chances, true_part)
    return scores.moments.with_noise(book, scatter)
