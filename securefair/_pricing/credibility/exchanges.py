"""A GLM's three questions (rule CR-1): the rows, the scores, and the targeted sums."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from securefair._base.arrays import Floats, Ints
from securefair._pricing.credibility.book import Book, by_person, usable_shares
from securefair._pricing.credibility.clipping import ContributionNorm, clip_rows, clip_scores
from securefair._pricing.credibility.gap import (
    Moments,
    NotConverged,
    Point,
    Scores,
    fit_gap,
    gap_size,
    unwhitened,
)
from securefair._pricing.credibility.propensity import (
    Propensity,
    fit_propensity,
    target_count,
    target_functions,
)
from securefair.core._gaussian import OPENING_PORTION, noise_deviation
from securefair.core._randomized_response import RandomizedResponse
from securefair.core._sums.contract import Answer, Sums, Vectors

T = TypeVar("T")

# With private answers, the level's share of a vector's square.
_ROWS_LEVEL_SHARE = 0.1
_SCORES_LEVEL_SHARE = 0.5


@dataclass(frozen=True)
class Budget:
    """Each sum's portion of a job's μ². `mu` is None for exact answers."""

    mechanism: RandomizedResponse
    mu: float | None
    share: float = 1.0  # of what the opening leaves; the rest is for the job's other sums
    old_questions: bool = False  # see `Cohort`

    @property
    def rows(self) -> float:
        return self.share * (0.25 if self.old_questions else 0.16)

    @property
    def pilot(self) -> float:
        return self.share * 0.01

    @property
    def targets(self) -> float:
        return self.share * (0.0 if self.old_questions else 0.16)

    @property
    def scores(self) -> float:
        return self.share * (1 - OPENING_PORTION - 1e-9) - self.rows - self.pilot - self.targets

    def deviation(self, portion: float) -> float:
        """Return the standard deviation of a sum's noise, for vectors of length 1."""
        return noise_deviation(self.mechanism, self.mu, portion) if self.mu else 0.0


@dataclass(frozen=True)
class Question(Generic[T]):
    """What one exchange asks for, what it costs, and how its answer is read."""

    vectors: Vectors
    portion: float
    read: Callable[[Answer], T]

    def ask(self, sums: Sums) -> T:
        return self.read(sums.total(self.vectors, self.portion))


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
    totals: Totals | None


@dataclass(frozen=True)
class Part:
    """One query of an exchange: the sum of value × row @ transform, divided by `scale`."""

    values: Floats
    transform: Floats
    scale: float = 1.0
    level_only: bool = False


def measure(book: Book, sums: Sums, budget: Budget) -> Measured:
    """Make the first two exchanges. Their sizes depend on the design's shape alone (rule CR-4)."""
    rows, level = rows_question(book, budget).ask(sums)
    shares = usable_shares(sums.cohort)
    propensity = fit_propensity(book, rows, shares)
    return scores_question(book, budget, propensity, level, shares).ask(sums)


def rows_question(book: Book, budget: Budget) -> Question[tuple[Moments, Scores]]:
    """Ask for the sum of the design's rows, and for one score that shows the groups' level."""
    norm, portion = ContributionNorm(book, 1), budget.rows + budget.pilot
    pooled = book.score_factor(book.pooled_mean), book.pooled_mean, book.groups.uniform
    deviation = budget.deviation(budget.pilot)
    part, scores = scores_part(book, norm, *pooled, deviation, budget.pilot / portion)
    parts = [
        rows_part(book, budget, budget.rows / portion),
        replace(part, transform=norm.transform, level_only=True),
    ]

    def read(answer: Answer) -> tuple[Moments, Scores]:
        (rows, level), _ = read_answer(book, parts, None, answer)
        return rows, scores(level)

    return Question(vectors_of(book, parts, None), portion, read)


def scores_question(
    book: Book, budget: Budget, propensity: Propensity, level: Scores, shares: Floats
) -> Question[Measured]:
    """Ask for the scores of every column, around a fit whose groups differ in level alone."""
    none = np.zeros((book.groups.size, book.columns.width))
    point = fit_pilot(Point(book, propensity.chances, book.pooled, none), level, [])
    part, scores = final_part(point, budget)
    reported = None if budget.mu else reported_values(book, shares @ point.means)
    point = replace(point)  # without its arrays

    def read(answer: Answer) -> Measured:
        (found,), totals = read_answer(book, [part], reported, answer)
        return Measured(propensity, scores(found), point, totals)

    return Question(vectors_of(book, [part], reported), budget.scores, read)


def targets_question(
    measured: Measured, budget: Budget, differ: Collection[str] | None
) -> Question[Measured]:
    """Ask for the sums through which an error in P(group | x) reaches the estimate (rule CR-7)."""
    book, first = measured.start.book, measured.propensity
    pilot = fit_pilot(measured.start, measured.scores, differ)
    importance = first.moments[0].values[0]
    count = target_count(book.groups.count, book.columns.width + book.dropped, bool(budget.mu))
    functions, deviations = target_functions(pilot, measured.scores, importance, count)
    parts = [Part(importance * each, book.columns.whitening) for each in functions]
    if budget.mu:
        norm = ContributionNorm(book, _ROWS_LEVEL_SHARE)
        for at, share in enumerate(deviations / deviations.sum()):
            clipped = clip_rows(norm, book, parts[at].values)
            parts[at] = Part(clipped.values, norm.transform, clipped.bound / np.sqrt(share))
            np.divide(clipped.values, importance, out=functions[at], where=importance > 0)
    base, gap = pilot.base, pilot.gap

    def read(answer: Answer) -> Measured:
        propensity = first.targeted(book, functions, read_answer(book, parts, None, answer)[0])
        start = Point(book, propensity.chances, base, gap)
        scores = replace(measured.scores, chances=first.chances)
        return Measured(propensity, scores, start, measured.totals)

    return Question(vectors_of(book, parts, None), budget.targets, read)


def fit_pilot(start: Point, scores: Scores, differ: Collection[str] | None) -> Point:
    """Fit the gap roughly, to learn where to ask next."""
    try:
        return fit_gap(start, scores, differ, rough=True).point
    except NotConverged:  # any point will serve, at a little more bias
        return start


def reported_values(book: Book, *prices: Floats) -> Floats:
    """Return the values whose means by group a report shows."""
    return np.array([np.ones_like(book.response), book.response, book.pooled_mean, *prices])


def rows_part(book: Book, budget: Budget, share: float) -> Part:
    """Return the query for the sum of design rows. It spends `share` of its exchange's budget."""
    values = book.surveyed * book.importance
    if not budget.mu:
        return Part(values, book.columns.whitening)
    norm = ContributionNorm(book, _ROWS_LEVEL_SHARE)
    clipped = clip_rows(norm, book, norm.shortened() if budget.old_questions else values)
    return Part(clipped.values, norm.transform, clipped.bound / np.sqrt(share))


def final_part(point: Point, budget: Budget) -> tuple[Part, Callable[[Moments], Scores]]:
    """Return `scores_part` for the scores that measure the gap."""
    book = point.book
    norm = ContributionNorm(book, _SCORES_LEVEL_SHARE if budget.mu else 1)
    gap = None if budget.old_questions else gap_size(book, point.gap)
    deviation = budget.deviation(budget.scores)
    # From this centre, an error in P(group | x) does not move the scores of two groups at all.
    reach = book.groups.count / book.groups.size
    centre = point.mixture + (point.means.mean(axis=0) - point.mixture) * reach
    return scores_part(book, norm, point.score_factor, centre, point.chances, deviation, 1.0, gap)


def scores_part(
    book: Book,
    norm: ContributionNorm,
    factor: Floats,
    centre: Floats,
    chances: Floats,
    deviation: float,
    share: float,
    gap: float | None = None,
) -> tuple[Part, Callable[[Moments], Scores]]:
    """Return the query for the scores around `centre`, and a function that decodes its reply.

    With private answers it spends `share` of its exchange's budget. `deviation` is the standard
    deviation of the noise, for vectors of length 1. `gap` is the size of a gap seen so far.
    """
    factor = factor * norm.shortened()
    clipped = clip_scores(
        norm, book, factor, centre, chances, deviation * book.groups.noise_gains.min(), gap
    )
    part = Part(clipped.values, book.columns.whitening)
    if deviation:
        part = Part(clipped.values, norm.transform, clipped.bound / np.sqrt(share))
    return part, lambda found: Scores(
        found, factor * clipped.kept, centre[None], clipped.clipping_error
    )


def vectors_of(book: Book, parts: Sequence[Part], reported: Floats | None) -> Vectors:
    """Return the parts side by side, as one vector for each person, and then values to report.

    Zeros follow for the columns that the design dropped, whose number depends on claims (CR-4).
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
