"""The two exchanges of a GLM: a pilot at the pooled fit, and the scores at the pilot's estimate."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from securefair._base.arrays import Floats, Ints
from securefair._pricing.credibility.book import Book, by_person, usable_shares
from securefair._pricing.credibility.clipping import ContributionNorm, clip_rows, clip_scores
from securefair._pricing.credibility.gap import (
    Bias,
    Moments,
    NotConverged,
    Onward,
    Point,
    Propensity,
    Scores,
    fit_gap,
    fit_propensity,
    unwhitened,
)
from securefair._pricing.credibility.prior import CHUNK_VALUES
from securefair.core._gaussian import OPENING_PORTION, noise_deviation
from securefair.core._sums.contract import Answer, Sums, Vectors

# Sums that show how an error in P(group | x) has moved the estimating equations.
#
# The error in one contrast enters each equation times some function of the row. With two groups
# there is one such function. With more, their leading principal components stand in for them.
#
# The functions depend on the gap, which is not known yet. So they are taken at a pilot whose groups
# differ in level alone, and in a large book also at one whose groups differ in every term.

_MOST_GROUPS = 10  # there are about K² functions
_LARGE = 2**17  # with fewer people, a small bias is lost in the noise
_MOST_SUMS = 4
_FURTHER_SUMS = 2  # for the second pilot


def pilots_to_check(groups: int, people: int) -> int:
    """Return at how many pilots the sums repay their cost. The TTP sees it, so sizes decide."""
    if groups > _MOST_GROUPS:
        return 0
    return 2 if people >= _LARGE else int(groups > 2)


class Checks:
    """`values` has a number for each sum and row. The pilot has `measured` one function already."""

    def __init__(
        self, pilots: Sequence[Point], factor: Floats, centre: Floats, measured: Floats
    ) -> None:
        self._pilots, self._factor, self._centre = pilots, factor, centre
        point = pilots[0]
        size = point.book.groups.size
        sizes = [np.linalg.norm(each * point.book.surveyed) for each in (factor, point.factor)]
        self._units = np.tile(np.repeat(sizes, [size**2, size]), len(pilots))[:, None]
        products, crossed = np.zeros((len(self._units),) * 2), np.zeros(len(self._units))
        for rows, functions in self._functions():
            products += functions @ functions.T
            crossed += functions @ measured[rows]
        slopes = crossed / (measured @ measured)
        _, vectors = np.linalg.eigh(products - np.outer(slopes, crossed))
        count = min(2 * size - 1, _MOST_SUMS) + _FURTHER_SUMS * (len(pilots) - 1)
        vectors = vectors[:, ::-1][:, :count]
        # An eigenvector's sign is arbitrary, and a fit that is resumed must ask the same again.
        self._directions = vectors * np.where(np.cos(np.arange(len(vectors))) @ vectors < 0, -1, 1)
        self.values = -np.outer(slopes @ self._directions, measured)
        for rows, functions in self._functions():
            self.values[:, rows] += self._directions.T @ functions

    def _functions(self) -> Iterator[tuple[Ints, Floats]]:
        """Yield [pilot × equation × contrast of the error, row]. The base's equation is last."""
        point, contrasts = self._pilots[0], self._pilots[0].book.groups.contrasts
        pairs = np.einsum("ka,kb->abk", contrasts, contrasts).reshape(-1, len(contrasts))
        surveyed = np.flatnonzero(point.book.surveyed)
        for rows in np.array_split(surveyed, 1 + len(surveyed) * len(pairs) // CHUNK_VALUES):
            functions, likely = [], contrasts.T @ point.chances[:, rows]
            for means in (pilot.means[:, rows] for pilot in self._pilots):
                apart, gap = contrasts.T @ means, pairs @ (means - self._centre[rows])
                gap -= (likely[:, None] * apart).reshape(gap.shape)
                functions += [self._factor[rows] * gap, point.factor[rows] * apart]
            yield rows, np.vstack(functions) / self._units

    def bias(self, checked: Sequence[Moments]) -> Bias:
        """Return the bias that the sums show, shrunk by the share of them that is noise."""
        point, book = self._pilots[0], self._pilots[0].book
        size, whitening = book.groups.size, book.columns.whitening
        excess = np.array([moments.excess(book, point.chances) for moments in checked])
        spread, noise = book.groups.variances(point.chances)
        rows = np.diff(book.members.indptr)[book.people]  # a person's rows err together
        squares = np.square(self.values).sum(axis=0) * (noise - spread) * rows
        by_chance = squares @ book.columns.whitened_lengths**2
        seen = np.square(excess @ whitening).sum()
        if seen <= max(by_chance, 0):
            return Bias()
        loadings = (self._directions * self._units).reshape(-1, size + 1, size, len(checked))
        first, *further = (1 - by_chance / seen) * np.einsum("pebl,lbc->pec", loadings, excess)
        onward = None
        if further:
            change, step = further[0] - first, self._pilots[1].gap - point.gap
            onward = Onward(point.gap, step, Bias(change[-1], change[:-1]))
        return Bias(first[-1], first[:-1], onward=onward)


# With private answers: each sum's portion of μ², and the level's share of a vector's square.
ROWS_PORTION = 0.25
PILOT_PORTION = 0.01
SCORES_PORTION = 1 - OPENING_PORTION - ROWS_PORTION - PILOT_PORTION - 1e-9
ROWS_LEVEL_SHARE = 0.1
SCORES_LEVEL_SHARE = 0.5


@dataclass(frozen=True)
class Totals:
    """Sums of weight × value by group, for the report. Only exact answers include them."""

    values: Floats  # [value, row]
    sums: Floats  # [group, value]

    def estimated(self, wanted: Sequence[Floats], book: Book, weights: Floats) -> Floats:
        """Return regression estimates of other values' totals, with these as auxiliaries."""
        weighted = self.values * (book.weights * book.surveyed)
        products = weighted @ self.values.T
        units = np.sqrt(np.diag(products)) + 1e-300
        inverse = np.linalg.pinv(products / units / units[:, None], 1e-12, hermitian=True)
        missed = (self.sums - weights @ self.values.T) / units @ inverse / units
        return np.column_stack([missed @ (weighted @ each) + weights @ each for each in wanted])


@dataclass(frozen=True)
class Measured:
    """What the exchanges yield: P(group | x), the scores for the gap, and a starting point."""

    propensity: Propensity
    scores: Scores
    start: Point
    bias: Bias
    totals: Totals | None


@dataclass(frozen=True)
class Part:
    """One query of an exchange: the sum of value × row @ transform, divided by `scale`."""

    values: Floats
    transform: Floats
    scale: float = 1.0
    level_only: bool = False


def measure(book: Book, sums: Sums) -> Measured:
    """Make both exchanges. Their number and sizes depend on the design's shape alone."""
    spending, groups = sums.cohort.spending, book.groups
    private, first = spending is not None, ROWS_PORTION + PILOT_PORTION

    def deviation(portion: float) -> float:
        return noise_deviation(sums.cohort.mechanism, spending.mu, portion) if spending else 0.0

    checked_pilots = 0 if private else pilots_to_check(groups.count, sums.cohort.surveyed)
    norm = ContributionNorm(book, 1)
    pooled = book.score_factor(book.pooled_mean), book.pooled_mean, groups.uniform
    part, scores = scores_part(book, norm, *pooled, deviation(PILOT_PORTION), PILOT_PORTION / first)
    if checked_pilots < 2:
        part = replace(part, transform=norm.transform, level_only=True)
    parts = [rows_part(book, private, ROWS_PORTION / first), part]
    (rows, pilot), _ = read_answer(
        book, parts, None, sums.total(vectors_of(book, parts, None), first)
    )
    shares = usable_shares(sums.cohort)
    propensity = fit_propensity(book, rows, shares)
    chances = propensity.chances
    point = Point(book, chances, book.pooled, np.zeros((groups.size, book.columns.width)))
    # The scores are taken at a gap in level alone. An error in P(group | x) would pass for a gap in
    # the other terms, and the second exchange would then correct for that error at the wrong place.
    point = _fit_pilot(point, scores(replace(pilot, level_only=True)), [])
    pilots = [point, _fit_pilot(point, scores(pilot), None)] if checked_pilots == 2 else [point]

    factor, centre = final_scores(point)
    norm = ContributionNorm(book, SCORES_LEVEL_SHARE) if private else norm
    part, scores = scores_part(book, norm, factor, centre, chances, deviation(SCORES_PORTION), 1.0)
    parts, checks = [part], None
    if checked_pilots:
        checks = Checks(pilots, factor * book.surveyed, centre, rows.values[0])
        parts += [Part(values, part.transform) for values in checks.values]
    reported = None if private else reported_values(book, shares @ point.means)
    answer = sums.total(vectors_of(book, parts, reported), SCORES_PORTION)
    (final, *checked), totals = read_answer(book, parts, reported, answer)
    bias = checks.bias(checked) if checks else Bias()
    return Measured(propensity, scores(final), replace(point), bias, totals)


def _fit_pilot(start: Point, scores: Scores, differ: list[str] | None) -> Point:
    try:
        return fit_gap(start, scores, differ, rough=True).point
    except NotConverged:  # any point will serve, at a little more bias
        return start


def reported_values(book: Book, *prices: Floats) -> Floats:
    """Return the values whose means by group a report shows."""
    return np.array([np.ones_like(book.response), book.response, book.pooled_mean, *prices])


def rows_part(book: Book, private: bool, share: float) -> Part:
    """Return the query for the sum of design rows. It spends `share` of its exchange's budget."""
    if not private:
        return Part(book.surveyed * book.importance, book.columns.whitening)
    norm = ContributionNorm(book, ROWS_LEVEL_SHARE)
    clipped = clip_rows(norm, book)
    return Part(clipped.values, norm.transform, clipped.bound / np.sqrt(share))


def final_scores(point: Point) -> tuple[Floats, Floats]:
    """Return the factor and the centre of the scores that measure the gap best, near `point`."""
    groups = point.book.groups
    # Where nearly everyone is in one group, a report is mostly noise, so the row counts for less.
    spread, noise = groups.variances(point.chances)
    worth = spread / noise
    # From this centre, an error in P(group | x) does not move the scores of two groups at all.
    centre = point.mixture + (point.means.mean(axis=0) - point.mixture) * groups.count / groups.size
    return point.factor * (worth + 0.1 * worth.mean()), centre


def scores_part(
    book: Book,
    norm: ContributionNorm,
    factor: Floats,
    centre: Floats,
    chances: Floats,
    deviation: float,
    share: float,
) -> tuple[Part, Callable[[Moments], Scores]]:
    """Return the query for the scores around `centre`, and a function that decodes its reply.

    With private answers it spends `share` of its exchange's budget. `deviation` is the standard
    deviation of the noise, for vectors of length 1.
    """
    factor = factor * norm.shortened()
    clipped = clip_scores(
        norm, book, factor, centre, chances, deviation * book.groups.noise_gains.min()
    )
    part = Part(clipped.values, book.columns.whitening)
    if deviation:
        part = Part(clipped.values, norm.transform, clipped.bound / np.sqrt(share))
    return part, lambda found: Scores(
        found, factor * clipped.kept, centre[None], clipped.clipping_error
    )


def vectors_of(book: Book, parts: Sequence[Part], reported: Floats | None) -> Vectors:
    """Return the parts side by side, as one vector for each person, and then values to report.

    Zeros follow for the columns that the design dropped, whose number depends on claims.
    """
    values = [part.values / part.scale for part in parts]
    transforms = [book.columns.basis @ part.transform for part in parts]
    ends = np.cumsum([part.transform.shape[1] for part in parts])
    weighted = np.empty((0, len(values[0]))) if reported is None else reported * book.weights
    width = int(ends[-1]) + len(weighted)
    spare = book.dropped * sum(not part.level_only for part in parts)

    def of(people: Ints) -> Floats:
        members = book.members[people]
        rows, design = members.indices, book.columns.matrix[members.indices]
        by_row = np.zeros((len(rows), width + spare))
        for at, (value, transform, end) in enumerate(zip(values, transforms, ends, strict=True)):
            if not at or parts[at].transform is not parts[at - 1].transform:
                columns = design @ transform
            np.multiply(columns, value[rows, None], out=by_row[:, end - columns.shape[1] : end])
        by_row[:, ends[-1] : width] = weighted[:, rows].T
        return by_person(members, by_row)[None]

    return Vectors(width + spare, True, of)


def read_answer(
    book: Book, parts: Sequence[Part], reported: Floats | None, answer: Answer
) -> tuple[list[Moments], Totals | None]:
    """Split the answer to `vectors_of` into each part's moments, and the reported totals."""
    ends = np.cumsum([part.transform.shape[1] for part in parts])
    *pieces, rest = np.split(book.groups.correction_weights @ answer.sums, ends, axis=1)
    moments = [
        unwhitened(part.values, piece, answer.variance, part.transform / part.scale)
        for part, piece in zip(parts, pieces, strict=True)
    ]
    return moments, None if reported is None else Totals(reported, rest[:, : len(reported)])
