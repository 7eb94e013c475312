"""A fit's three questions (rule CR-1): the rows, the scores, and the targeted sums.

A linear model gets the first two in one exchange, from the TTP's descent (rule CR-2).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from securefair._base.arrays import Floats, Ints, Mask, gram, inverse_root
from securefair._base.errors import FitError, setting
from securefair._models.matrices import decorrelating
from securefair._pricing.credibility.book import Book, by_person, usable_shares
from securefair._pricing.credibility.clipping import (
    Clipped,
    ContributionNorm,
    clip_rows,
    clip_scores,
)
from securefair._pricing.credibility.gap import (
    Moments,
    NotConverged,
    Point,
    Scores,
    fit_gap,
    gap_size,
)
from securefair._pricing.credibility.propensity import (
    Propensity,
    fit_propensity,
    target_count,
    target_functions,
)
from securefair._pricing.questions import Question
from securefair.core._gaussian import OPENING_PORTION, noise_deviation
from securefair.core._randomized_response import RandomizedResponse
from securefair.core._sums.contract import Answer, Bounds, Descent, Sums, Vectors
from securefair.core._sums.padding import widened, with_zero_rows

T = TypeVar("T")

# With private answers, the level's share of a vector's square.
_ROWS_LEVEL_SHARE = 0.1
_SCORES_LEVEL_SHARE = 0.5
_DESCENT_LEVEL_SHARE = 0.4

_GRAM_PORTION = 0.14
_RIDGE = 1 / 14  # of the Hessian's upper bound: the short descent needs this much curvature


class Budget:
    """Each sum's portion of a job's μ². `mu` is None for exact answers."""

    def __init__(
        self, mechanism: RandomizedResponse, mu: float | None, share: float = 1.0, old: bool = False
    ) -> None:
        """It spends `share` of what the opening leaves. `old` is `Cohort.old_questions`."""
        self.mechanism, self.mu, self.share, self.old_questions = mechanism, mu, share, old
        targets = 0.32 if mechanism.n_groups in (3, 4) else 0.16  # these have the most functions
        self.rows, self.targets = (share * 0.25, 0.0) if old else (share * 0.16, share * targets)
        self.pilot = share * 0.01
        self.scores = share * (1 - OPENING_PORTION - 1e-9) - self.rows - self.pilot - self.targets

    def deviation(self, portion: float) -> float:
        """Return the standard deviation of a sum's noise, for vectors of length 1."""
        return noise_deviation(self.mechanism, self.mu, portion) if self.mu else 0.0


@dataclass(frozen=True)
class Totals:
    """Sums of weight × value by group, for the report. Only exact answers include them."""

    values: Floats  # [value, row]
    sums: Floats  # [group, value]

    def estimated(self, wanted: Sequence[Floats], book: Book, weights: Floats) -> Floats:
        """Return regression estimates of other values' totals, with these as auxiliaries."""
        weighted = self.values * (book.weights * book.surveyed)
        basis = decorrelating(weighted @ self.values.T)
        missed = (self.sums - weights @ self.values.T) @ basis @ basis.T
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

    def moments(self, sums: Floats, variance: float) -> Moments:
        """Convert its answer to the book's columns. A single column is the intercept."""
        transform = self.transform / self.scale
        level_only = transform.shape[1] < len(transform)
        back = transform.T / transform[0, 0] ** 2 if level_only else np.linalg.inv(transform)
        noise = variance * back.T @ back if variance else None
        return Moments(self.values[None], sums @ back, noise, level_only)


def measure(book: Book, sums: Sums, budget: Budget) -> Measured:
    """Make the first two exchanges. Their sizes depend on the design's shape alone (rule CR-4)."""
    rows, level = rows_question(book, budget).ask(sums)
    shares = usable_shares(sums.cohort)
    propensity = fit_propensity(book, rows, shares)
    return scores_question(book, budget, propensity, level, shares).ask(sums)


def rows_question(book: Book, budget: Budget) -> Question[tuple[Moments, Scores]]:
    """Ask for the sum of the design's rows, and for one score that shows the groups' level."""
    portion = budget.rows + budget.pilot
    level, scores = level_part(book, budget, budget.pilot / portion)
    parts = [rows_part(book, budget, budget.rows / portion), level]
    return question_of(book, parts, portion, lambda found, _: (found[0], scores(found[1])))


def scores_question(
    book: Book, budget: Budget, propensity: Propensity, level: Scores, shares: Floats
) -> Question[Measured]:
    """Ask for the scores of every column, around a fit whose groups differ in level alone."""
    none = np.zeros((book.groups.size, book.columns.width))
    point = fit_pilot(Point(book, propensity.chances, book.pooled, none), level)
    part, scores = final_part(point, budget)
    reported = None if budget.mu else reported_values(book, shares @ point.means)
    point = replace(point)  # without its arrays

    def read(found: list[Moments], totals: Totals | None) -> Measured:
        return Measured(propensity, scores(found[0]), point, totals)

    return question_of(book, [part], budget.scores, read, reported)


def targets_question(measured: Measured, budget: Budget) -> Question[Measured]:
    """Ask for the sums through which an error in P(group | x) reaches the estimate (rule CR-7)."""
    book, first = measured.start.book, measured.propensity
    pilot = fit_pilot(measured.start, measured.scores)
    importance = first.moments[0].values[0]
    count = target_count(book.groups.count, book.columns.width + book.dropped, bool(budget.mu))
    functions, deviations = target_functions(pilot, measured.scores, importance, count)
    parts = [Part(importance * each, book.columns.whitening) for each in functions]
    if budget.mu:
        norm = ContributionNorm(book, _ROWS_LEVEL_SHARE)
        for at, share in enumerate(deviations / deviations.sum()):
            clipped = clip_rows(norm, parts[at].values)
            parts[at] = Part(clipped.values, norm.transform, clipped.bound / np.sqrt(share))
            np.divide(clipped.values, importance, out=functions[at], where=importance > 0)
    base, gap = pilot.base, pilot.gap

    def read(found: list[Moments], _: Totals | None) -> Measured:
        propensity = first.targeted(book, functions, found)
        start = Point(book, propensity.chances, base, gap)
        scores = replace(measured.scores, chances=first.chances)
        return Measured(propensity, scores, start, measured.totals)

    return question_of(book, parts, budget.targets, read)


def fit_pilot(start: Point, scores: Scores) -> Point:
    """Fit the gap roughly, to learn where to ask next."""
    try:
        return fit_gap(start, scores).point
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
    clipped = clip_rows(norm, norm.shortened() if budget.old_questions else values)
    return Part(clipped.values, norm.transform, clipped.bound / np.sqrt(share))


def level_part(
    book: Book, budget: Budget, share: float
) -> tuple[Part, Callable[[Moments], Scores]]:
    """Return `scores_part` for one score of the pooled fit, which shows the groups' level."""
    norm, deviation = ContributionNorm(book, 1), budget.deviation(budget.pilot)
    pooled = book.score_factor(book.pooled_mean), book.pooled_mean, book.groups.uniform
    part, scores = scores_part(norm, *pooled, deviation, share)
    return replace(part, transform=norm.transform, level_only=True), scores


def final_part(point: Point, budget: Budget) -> tuple[Part, Callable[[Moments], Scores]]:
    """Return `scores_part` for the scores that measure the gap."""
    book = point.book
    norm = ContributionNorm(book, _SCORES_LEVEL_SHARE if budget.mu else 1)
    gap = None if budget.old_questions else gap_size(book, point.gap)
    deviation = budget.deviation(budget.scores)
    # From this centre, an error in P(group | x) does not move the scores of two groups at all.
    reach = book.groups.count / book.groups.size
    centre = point.mixture + (point.means.mean(axis=0) - point.mixture) * reach
    return scores_part(norm, point.score_factor, centre, point.chances, deviation, 1.0, gap)


def scores_part(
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
    factor, least_gain = factor * norm.shortened(), norm.book.groups.noise_gains.min()
    clipped = clip_scores(norm, factor, centre, chances, deviation * least_gain, gap)
    part = Part(clipped.values, norm.book.columns.whitening)
    if deviation:
        part = Part(clipped.values, norm.transform, clipped.bound / np.sqrt(share))
    return part, lambda found: Scores(
        found, factor * clipped.kept, centre[None], clipped.clipping_error
    )


def question_of(
    book: Book,
    parts: Sequence[Part],
    portion: float,
    read: Callable[[list[Moments], Totals | None], T],
    reported: Floats | None = None,
) -> Question[T]:
    """Ask for the parts side by side, as one vector for each person, and then values to report.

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

    def split(answer: Answer) -> T:
        *pieces, rest = np.split(book.groups.correction_weights @ answer.sums, ends, axis=1)
        found = [p.moments(own, answer.variance) for p, own in zip(parts, pieces, strict=True)]
        return read(found, None if reported is None else Totals(reported, rest[:, : len(reported)]))

    return Question(Vectors(width + spare, True, of), portion, split)


def measure_linear(
    book: Book, sums: Sums, budget: Budget, active: Mask, width: int, *, one_shot: bool
) -> tuple[Measured, Floats]:
    """Return the measurements and the certificates. `active` places the book among all rows.

    At the descent's result b, Σ_i w[i, k] x[i] (r[i] − x[i]·b_k) equals the penalty times b_k. So
    the coefficients give the exact scores at a good estimate, for which a GLM needs a second
    exchange. Columns of zeros bring the design to `width` (rule PK-4).
    """
    private = sums.cohort.spending is not None
    problem = _private_problem(book, sums, budget, width) if private else _exact_problem(book, sums)
    design, penalty, transform, weights, clipped, bounds = problem
    design, penalty = widened(design, penalty, width)
    response = clipped.values / np.sqrt(np.where(weights > 0, weights, 1.0))
    parts, reported = [rows_part(book, budget, 1.0)], None if private else reported_values(book)
    rows = question_of(book, parts, budget.rows, lambda *found: found, reported)
    if one_shot:
        design, response = (with_zero_rows(each, active) for each in (design, response))
        descent = sums.descend(design, response, penalty, rows.vectors, bounds)
    else:
        descent = _solve_from_totals(book, sums, design, response, penalty, rows.vectors)
    if not descent.converged.all():
        raise FitError(
            "The TTP's descent did not converge, which the noise causes once in a great while. "
            f"Fit again with {setting('protocol', 'rounds')}."
        )
    assert descent.extra is not None
    (moments,), totals = rows.read(descent.extra)
    propensity = fit_propensity(book, moments, usable_shares(sums.cohort))

    own, back = len(transform), np.linalg.inv(transform)
    found, penalty = descent.coefficients[:, :own], penalty[:own, :own]
    shifts = book.columns.combine(found @ transform.T)
    noise = None
    if private:
        squares = found.T @ found / len(found)
        length = np.square(descent.coefficients).sum() / len(found)
        noise = descent.gram_variance / 2 * (squares + length * np.eye(own))
        noise = back.T @ (noise + descent.target_variance * np.eye(len(back))) @ back
    values = clipped.values - weights * shifts
    scores = Scores(
        Moments(values, found @ penalty @ back, noise),
        clipped.kept * weights,
        book.pooled_mean + shifts / clipped.kept,
        clipped.clipping_error,
    )
    start = Point(book, propensity.chances, book.pooled, np.zeros((book.groups.size, len(back))))
    return Measured(propensity, scores, start, totals), descent.certificates


class _Problem(NamedTuple):
    """Least squares on the book's columns times `transform`, with these weights for its rows."""

    design: Floats
    penalty: Floats
    transform: Floats
    weights: Floats
    scores: Clipped
    bounds: Bounds | None


def _exact_problem(book: Book, sums: Sums) -> _Problem:
    """Set up least squares with a penalty that keeps it convex, despite negative weights."""
    columns, mechanism = book.columns, sums.cohort.mechanism
    weights = book.weights * book.surveyed
    products = columns.gram(weights)
    floor = 1e-6 * products[0, 0] * np.eye(columns.width)  # a level may have nobody surveyed
    transform = inverse_root(products + floor)
    design = np.sqrt(weights)[:, None] * (columns.matrix @ (columns.basis @ transform))
    leverage = np.einsum("ij,ij->i", design, design)
    if book.repeats:
        leverage = (book.members @ leverage)[book.people]
    own, other = mechanism.weight_values
    safety = np.minimum(-other, 4 * np.sqrt(mechanism.weight_variance * leverage))
    penalty = gram(design, safety)
    penalty += _RIDGE * (own * np.eye(columns.width) + penalty)
    clipped = clip_scores(
        ContributionNorm(book, 1), weights, book.pooled_mean, book.groups.uniform, 0.0
    )
    return _Problem(design, penalty, transform, weights, clipped, None)


def _private_problem(book: Book, sums: Sums, budget: Budget, width: int) -> _Problem:
    """Set up clipped least squares, with a penalty that also outweighs the privacy noise."""
    columns, cohort = book.columns, sums.cohort
    for_gram = budget.share * _GRAM_PORTION
    for_target = budget.scores + budget.pilot - for_gram
    (own, other), identity = cohort.mechanism.weight_values, np.eye(columns.width)
    reach = budget.deviation(for_gram)
    reach *= np.sqrt(2 * width) + 6  # the noise's eigenvalues exceed this once in 1e8
    # The TTP sees this bound, so it rests on the people of the opening, valid or not.
    limit = min(0.25 * width / cohort.surveyed, 0.1 * own / reach)

    norm = ContributionNorm(book, _DESCENT_LEVEL_SHARE)
    weights = book.weights * book.surveyed
    squares = (book.members @ (weights * norm.rows**2))[book.people] * (1 + 1e-9)
    usual = np.quantile(squares[book.surveyed], 0.85)
    weights = weights * limit / np.maximum(squares, usual)
    products = norm.transform.T @ columns.gram(weights) @ norm.transform
    room = (1 - 2 * reach * limit / own - _RIDGE) / (1 - other / own)
    weights *= min(1.0, 0.999 * room / np.linalg.eigvalsh(products)[-1])
    design = np.sqrt(weights)[:, None] * (columns.matrix @ (columns.basis @ norm.transform))
    penalty = -other * design.T @ design + (reach * limit + _RIDGE * own) * identity

    deviation = budget.deviation(for_target)
    gap, uniform = None if budget.old_questions else 0.0, book.groups.uniform
    clipped = clip_scores(norm, weights, book.pooled_mean, uniform, deviation, gap)
    bounds = Bounds(limit, clipped.bound, (for_gram, for_target, budget.rows))
    return _Problem(design, penalty, norm.transform, weights, clipped, bounds)


def _solve_from_totals(
    book: Book, sums: Sums, design: Floats, response: Floats, penalty: Floats, extra: Vectors
) -> Descent:
    """Solve the same least squares from totals, when the rounds protocol was asked for."""
    width = design.shape[1]
    left, right = np.triu_indices(width, m=width + 1)
    table = np.column_stack([design, response])

    def of(people: Ints) -> Floats:
        members = book.members[people]
        rows = table[members.indices]
        products = by_person(members, rows[:, left] * rows[:, right])
        return np.hstack([extra.of(people)[0], products])[None]

    answer = sums.total(Vectors(extra.width + len(left), True, of), 0.0)
    upper = np.zeros((len(answer.sums), width, width + 1))
    upper[:, left, right] = answer.sums[:, extra.width :]
    hessians = upper[:, :, :-1] + np.triu(upper[:, :, :-1], 1).transpose(0, 2, 1) + penalty
    found = np.linalg.solve(hessians, upper[:, :, -1:])[:, :, 0]
    fine = np.ones(len(found), dtype=bool)
    return Descent(found, fine, 0.0 * fine, ~fine, Answer(answer.sums[:, : extra.width], 0.0))
