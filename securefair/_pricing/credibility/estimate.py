"""From measured sums to the final coefficients, their covariance, and the test for a gap."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, chdtri

from securefair._base.arrays import Z_95, Floats, Ints
from securefair._base.errors import FitError, warn
from securefair._pricing.credibility.book import membership
from securefair._pricing.credibility.exchanges import Measured
from securefair._pricing.credibility.gap import Gap, NotConverged, Point, fit_gap, gap_prior
from securefair._pricing.credibility.propensity import Propensity, untargeted

_SWEEPS = 4
_MODEL_VARIANCE = 0.2  # the share of the base's variance that is taken from the family
_LEVEL_TEST = 0.7  # the share of the test's size that goes to the groups' level


def joint_covariance(
    gap: Gap, propensity: Propensity, share_noise: float, persons: Ints | None
) -> Floats:
    """Return the covariance of each group's coefficients, the shares, and the pooled coefficients.

    Its sources are the gap, the logit, the pooled score and the shares. `share_noise` is the
    variance that privacy adds to a contrast of the counts; `persons` covers unsurveyed rows too.
    """
    point, book = gap.point, gap.point.book
    columns, groups, contrasts = book.columns, book.groups, book.groups.contrasts
    width, size = columns.width, groups.size
    values = [each.values[0] for each in propensity.moments]

    excess = point.factor * (contrasts.T @ point.excess)  # the score's covariance with a contrast
    by_logit, with_rows = (
        np.hstack([point.base_moves(point.excess * each) for each in functions])
        for functions in (propensity.functions, values)
    )
    noise, people = groups.noise(point.chances), book.n_people
    counted = book.surveyed / np.diff(book.members.indptr)[book.people].clip(1)
    shares = np.array([[noise(a, b) @ counted for b in range(size)] for a in range(size)])
    shares = (
        shares * people / counted.sum() + share_noise * np.diag(groups.noise_gains**2)
    ) / people**2
    shares_rows = np.array(
        [
            np.hstack([columns.total(noise(a, b) * each) for each in values for b in range(size)])
            for a in range(size)
        ]
    )
    # The base's score varies with the claims, and with the unknown group of each row.
    between = np.einsum("ki,ki->i", point.excess, point.means) * point.factor**2
    departures = columns.gram(between) - with_rows @ propensity.precision @ with_rows.T
    with_logit = -with_rows @ propensity.gain.T @ by_logit.T
    unknown = departures + with_logit + with_logit.T + by_logit @ propensity.covariance @ by_logit.T
    # An error in the shares is one in the sum of the rows too, which the logit has followed.
    followed = by_logit @ propensity.gain + with_rows @ propensity.precision
    with_shares = (columns.total(excess * book.surveyed) - shares_rows @ followed.T) / people

    inverse, count = np.linalg.inv(point.information), groups.count
    own = inverse @ _score_covariance(point, persons, between) @ inverse
    moved = point.by_gap
    by_group = np.tile(own + inverse @ unknown @ inverse, (count, count))
    from_clipping = gap.clipping_error * point.gap.ravel()
    by_group += moved @ (gap.covariance + np.outer(from_clipping, from_clipping)) @ moved.T
    mixed = np.tile(contrasts @ with_shares @ inverse, count)
    covariance = np.block(
        [
            [by_group, mixed.T, np.tile(own, (count, 1))],
            [mixed, contrasts @ shares @ contrasts.T, np.zeros((count, width))],
            [np.tile(own, count), np.zeros((width, count)), own],
        ]
    )
    return (covariance + covariance.T) / 2


def _bias_covariance(gap: Gap, measured: Measured) -> Floats:
    """Return the covariance of the bias that targeting has left in the groups' coefficients."""
    point = gap.point
    by_base = np.tile(np.linalg.inv(point.information), (point.book.groups.count, 1))
    by_scores = (point.by_gap @ gap.prior.covariance(averaged=False)) @ gap.evidence.gain
    left = untargeted(point, measured.scores, measured.propensity)
    moves = np.hstack([by_base, by_scores])[:, : len(left)]
    return moves @ left @ moves.T


def _score_covariance(point: Point, persons: Ints | None, between: Floats) -> Floats:
    """Return the covariance of the base's score, less the part that is `between` the groups.

    It is blended with the family's variance, since a thin level has too few claims to show its own.
    """
    book = point.book
    scores = point.factor * (book.response - point.mixture)
    squares, rows = max(float(scores @ scores), 1e-300), len(scores)
    within = max(1 - between.sum() / squares, 0.01) * rows / max(rows - book.columns.width, 1)
    if persons is None:
        seen = book.columns.gram(scores**2)
    else:
        summed = book.summed(membership(persons, persons.max() + 1), scores)
        seen = book.columns.gram(np.ones(summed.shape[0]), summed)
    fisher = point.information - book.penalty
    steady = _MODEL_VARIANCE * max(float(seen[0, 0]), squares) * fisher + squares * book.penalty
    return within * ((1 - _MODEL_VARIANCE) * seen + steady / fisher[0, 0])


def correction_form(point: Point, reference: Floats) -> tuple[Floats, Floats]:
    """Return Q and c, with which a change d adds 2 c·d + dᵀ Q d to the correction's mean square.

    d is in the order of `joint_covariance`.
    """
    book, count, width = point.book, len(reference), point.book.columns.width
    (weights, pooled), slope = book.against(book.pooled_mean), book.family.mean_slope
    price = reference @ point.means
    slopes = np.vstack([reference[:, None] * slope(point.means), -price / pooled * slope(pooled)])
    slopes /= pooled
    products = book.columns.block_gram(count + 1, lambda a, b: weights * slopes[a] * slopes[b])
    others = np.vstack([point.means, price - book.pooled_mean]) / pooled  # the shares, and for c
    mixed = np.hstack([book.columns.total(weights * row * others) for row in slopes])
    whole = np.block([[products, mixed.T], [mixed, (weights * others) @ others.T]])
    end = len(products)
    order = np.r_[: end - width, end : end + count, end - width : end]
    return whole[np.ix_(order, order)], whole[-1, order]


def correction_bound(
    gap: Gap,
    differ: Collection[str] | None,
    size: float,
    form: tuple[Floats, Floats],
    covariance: Floats,
    doubt: float,
) -> float:
    """Return the size that the true correction is below, with 95% confidence (rule CR-8).

    The fit's own prior expects most terms to have no gap, and would set the bound where claims are
    few. So the bound takes one that expects a large gap in each, until the data says otherwise.
    `doubt` is that of `Propensity`.
    """
    (squares, slopes), point, wide = form, gap.point, gap_prior(gap.point.book, differ, wide=True)
    moved = np.pad(point.by_gap, ((0, len(slopes) - len(point.by_gap)), (0, 0)))
    centre, scatter, book = wide.update(gap.evidence, _SWEEPS), wide.covariance(), point.book
    shift = moved @ (centre - point.gap.ravel())
    spread = covariance + moved @ (scatter - gap.covariance) @ moved.T
    # The correction is the gap times the proxies. The prior on these must not set the bound either.
    products = np.kron(np.eye(book.groups.size), book.columns.products) / book.unit**2
    gaps = np.sum(products * scatter) + centre @ products @ centre
    both = (
        float(doubt * gaps * np.mean(book.groups.variances(point.chances)[0] ** 2))
        / book.groups.size**2
    )
    pull, product = slopes + squares @ shift, squares @ spread
    mean = max(float(size**2 + shift @ (slopes + pull) + np.trace(product)) + both, 1e-100)
    variance = max(
        float(2 * np.sum(product * product.T) + 4 * pull @ spread @ pull), 1e-9 * mean**2
    )
    variance += 4 * both**2
    # The mean square is taken as a scaled χ² with these two moments.
    return float(np.sqrt(chdtri(2 * mean**2 / variance, 0.05) * variance / (2 * mean)))


def groups_differ_p(gap: Gap, part: int | None = None) -> float:
    """Return the p-value of "no gap", from a test of the level and a test of all other terms.

    With several attributes, `part` is one's bit. Its test takes the others' gaps as fitted.
    """
    width, free = gap.point.book.columns.width, gap.prior.free
    scores, covariance = gap.statistic, gap.noise
    levels = np.arange(0, len(scores), width)
    terms = free[free % width > 0]
    level, noise, gain = (
        scores[levels],
        covariance[np.ix_(levels, levels)],
        gap.evidence.gain[terms],
    )
    if part is not None:
        level, noise, gain, scores = _own_scores(gap, part)
    p_level = float(chdtrc(len(level), level @ np.linalg.pinv(noise) @ level))
    covariance = gain @ gap.noise @ gain.T
    if not covariance.any():
        return p_level
    # The score test of a variance component. Its χ² matches three cumulants (Pearson, 1959).
    covariance /= (scale := np.trace(covariance))
    statistic = np.square(gain @ scores).sum() / scale
    second, third = np.sum(covariance**2), np.sum(covariance @ covariance * covariance)
    freedom = second**3 / third**2
    p_terms = float(chdtrc(freedom, max((statistic - 1) * second / third + freedom, 0.0)))
    return min(p_level / _LEVEL_TEST, p_terms / (1 - _LEVEL_TEST), 1.0)


def _own_scores(gap: Gap, part: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Return one attribute's scores, less all that the other attributes' gaps could explain.

    They are those of its levels, their covariance, and the map and input for its other terms.
    """
    book, free, evidence = gap.point.book, gap.prior.free, gap.evidence
    parts = book.groups.parts[free // book.columns.width]
    own, others = free[parts == part], free[parts & part == 0]
    between = evidence.precision[np.ix_(others, others)]
    slopes = np.linalg.lstsq(between, evidence.precision[np.ix_(others, own)], rcond=1e-9)[0]
    gain = evidence.gain[own] - slopes.T @ evidence.gain[others]
    is_level = own % book.columns.width == 0
    level = gain[is_level]
    return level @ gap.statistic, level @ gap.noise @ level.T, gain[~is_level], gap.statistic


_INFLATIONS = (1.0, 10.0, 1e3, 1e6, 1e12)


@dataclass(frozen=True)
class Estimate:
    """A fit in the book's columns."""

    point: Point
    unshrunk: Floats  # [group, column]: one step toward the fit without a prior
    covariance: Floats  # of each group's coefficients, the shares, and the pooled coefficients
    error: float  # of the correction
    bound: float
    gap: Gap


def estimate(
    gap: Gap,
    measured: Measured,
    differ: Collection[str] | None,
    reference: Floats,
    share_noise: float | None,
    persons: Ints | None,
) -> Estimate:
    """Add errors to a gap. `share_noise` is None if the reference distribution was given."""
    book = gap.point.book
    covariance = joint_covariance(gap, measured.propensity, share_noise or 0.0, persons)
    at = slice(len(gap.point.by_gap))
    covariance[at, at] += _bias_covariance(gap, measured)
    if share_noise is None:
        width = book.columns.width
        shares = slice(-width - len(reference), -width)
        covariance[shares] = covariance[:, shares] = 0
    weights, pooled = book.against(book.pooled_mean)
    change = (reference @ gap.point.means - book.pooled_mean) / pooled
    size = float(np.sqrt(weights @ change**2))
    form = correction_form(gap.point, reference)
    error = float(np.sqrt(max(np.sum(form[0] * covariance), 0.0)))
    bound = correction_bound(gap, differ, size, form, covariance, measured.propensity.doubt)
    bound = max(bound, size + Z_95 * error)
    return Estimate(gap.point, _unshrunk(gap), covariance, error, bound, gap)


def converged_gap(measured: Measured, differ: Collection[str] | None) -> Gap:
    """Fit the gap. If that does not converge, shrink it harder and try again."""
    start = measured.start
    departures = measured.propensity.departures(start.book)
    for inflation in _INFLATIONS:
        try:
            gap = fit_gap(
                start, measured.scores, differ, departures=departures, inflation=inflation
            )
        except NotConverged:
            start = Point(start.book, start.chances, start.book.pooled, 0 * start.gap)
            continue
        if inflation > 1:
            warn(
                "The gap between the groups did not settle at the size that the data suggests, "
                "so it was shrunk further, and part of the proxy effect may be left. The default "
                "link, fewer columns or merged groups would help."
            )
        return gap
    raise FitError(
        "The groups' models did not converge, even with no gap between them. Use the default "
        "link, or merge rare levels."
    )


def _unshrunk(gap: Gap) -> Floats:
    """Return the coefficients after one Newton step under a nearly flat prior."""
    point, free, book = gap.point, gap.prior.free, gap.point.book
    precision = gap.evidence.precision[np.ix_(free, free)]
    flat = np.zeros(point.gap.size)
    flat[free] = np.linalg.solve(
        precision + np.eye(len(free)) / book.unit**2, gap.evidence.score[free]
    )
    change = flat.reshape(point.gap.shape) - point.gap
    moved = point.slopes * (book.groups.contrasts @ book.columns.combine(change))
    base = np.linalg.solve(point.information, book.columns.total(point.factor * moved.sum(axis=0)))
    return point.coefficients + book.groups.contrasts @ change - base
