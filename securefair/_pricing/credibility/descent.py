"""A linear model's first exchange: the TTP's descent, with the sums of design rows (rule CR-2).

At the descent's result b, Σ_i w[i, k] x[i] (r[i] − x[i]·b_k) equals the penalty times b_k. So the
coefficients give the exact scores at a good estimate, which a GLM needs a second exchange for.
"""

from typing import NamedTuple

import numpy as np

from securefair._base.arrays import Floats, Ints, gram, inverse_root
from securefair._base.errors import FitError, setting
from securefair._pricing.credibility.book import Book, by_person, usable_shares
from securefair._pricing.credibility.clipping import Clipped, ContributionNorm, clip_scores
from securefair._pricing.credibility.exchanges import (
    Budget,
    Measured,
    read_answer,
    reported_values,
    rows_part,
    vectors_of,
)
from securefair._pricing.credibility.gap import Moments, Point, Scores
from securefair._pricing.credibility.propensity import fit_propensity
from securefair.core._sums.contract import Answer, Bounds, Descent, Sums, Vectors
from securefair.core._sums.padding import widened

_GRAM_PORTION = 0.14
_LEVEL_SHARE = 0.4
_RIDGE = 1 / 14  # of the Hessian's upper bound: the short descent needs this much curvature


def measure_linear(
    book: Book, sums: Sums, budget: Budget, active: Ints, width: int, *, one_shot: bool
) -> tuple[Measured, Floats]:
    """Return the measurements and the certificates. `active` places the book among all rows.

    Columns of zeros bring the design to `width` (rule PK-4).
    """
    private = sums.cohort.spending is not None
    problem = _private_problem(book, sums, budget, width) if private else _exact_problem(book, sums)
    design, penalty, transform, weights, clipped, bounds = problem
    design, penalty = widened(design, penalty, width)
    response = clipped.values / np.sqrt(np.where(weights > 0, weights, 1.0))
    rows = rows_part(book, budget, 1.0)
    reported = None if private else reported_values(book)
    extra = vectors_of(book, [rows], reported)
    if one_shot:
        padded = np.zeros((len(sums.cohort.matched), design.shape[1] + 1))
        padded[active] = np.column_stack([design, response])
        descent = sums.descend(padded[:, :-1], padded[:, -1], penalty, extra, bounds)
    else:
        descent = _solve_from_totals(book, sums, design, response, penalty, extra)
    if not descent.converged.all():
        raise FitError(
            "The TTP's descent did not converge, which the noise causes once in a great while. "
            f"Fit again with {setting('protocol', 'rounds')}."
        )
    assert descent.extra is not None
    (moments,), totals = read_answer(book, [rows], reported, descent.extra)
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
        ContributionNorm(book, 1), book, weights, book.pooled_mean, book.groups.uniform, 0.0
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

    norm = ContributionNorm(book, _LEVEL_SHARE)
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
    clipped = clip_scores(norm, book, weights, book.pooled_mean, uniform, deviation, gap)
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
