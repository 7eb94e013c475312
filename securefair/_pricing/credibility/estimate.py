"""What a fitted gap leaves uncertain: the covariance, the bound, and the test for a gap."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc, chdtri, expit

from securefair._base.arrays import Z_95, Floats
from securefair._base.errors import FitError, warn
from securefair._pricing.credibility.book import membership
from securefair._pricing.credibility.exchanges import Measured
from securefair._pricing.credibility.gap import Gap, NotConverged, Point, fit_gap, gap_prior
from securefair._pricing.credibility.propensity import equation_errors
from securefair._pricing.sample import Sample

_INFLATIONS = (1.0, 10.0, 1e3, 1e6, 1e12)
_SWEEPS = 4
_MODEL_VARIANCE = 0.2  # the share of the base's variance that is taken from the family
_LEVEL_TEST = 0.7  # the share of the test's size that goes to the groups' level
_BY_CHANCE = 2  # a misfit counts as far as its square is over this many times its noise's
_MOST_LEARNT = 2.0  # times the fitted proxy effect beyond the terms, which is itself shrunk
_RIDGE = 1e-4  # of the pooled information: it stands in where a group has nobody


@dataclass(frozen=True)
class Estimate:
    """A gap with its errors, in the book's columns."""

    gap: Gap
    covariance: Floats  # of each group's coefficients, the shares, and the pooled coefficients
    error: float  # of the correction
    bound: float


def converged_gap(measured: Measured) -> Gap:
    """Fit the gap. If that does not converge, shrink it harder and try again."""
    start = measured.start
    departures = measured.propensity.departures(start.book)
    for inflation in _INFLATIONS:
        try:
            gap = fit_gap(start, measured.scores, departures=departures, inflation=inflation)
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


def estimate(
    gap: Gap, measured: Measured, sample: Sample, reference: Floats, share_noise: float
) -> Estimate:
    """Add errors to a gap. `share_noise` is that of `joint_covariance`."""
    point, book, settings = gap.point, gap.point.book, sample.settings
    covariance = joint_covariance(gap, measured, share_noise, sample)
    own = slice(len(point.by_gap))  # the groups' coefficients
    if settings.reference is not None:  # a given P* has no error
        shares = slice(own.stop, own.stop + len(reference))
        covariance[shares] = covariance[:, shares] = 0
    squares, slopes, size = correction_form(point, reference)
    covariance[own, own] += misfit_covariance(point, squares[own, own])
    if sample.base_price:
        # No coefficient can carry this error, so the intercepts give it to every row.
        intercepts = slice(0, own.stop, book.columns.width)
        covariance[intercepts, intercepts] += left_in_base_price(point, reference, sample) ** 2

    # The fit's own prior expects most terms to have no gap, and would set the errors where claims
    # are few. A wide one sets the bound, and shares in the error as the data favours it (CR-8).
    wide = gap_prior(book, wide=True)
    centre, scatter = wide.update(gap.evidence, _SWEEPS), wide.covariance()
    moved = np.pad(point.by_gap, ((0, len(slopes) - own.stop), (0, 0)))
    shift = moved @ (centre - point.gap.ravel())
    wider = moved @ (scatter - gap.covariance) @ moved.T
    # The correction is the gap times the proxies, whose prior must not set the bound either.
    products = np.kron(np.eye(book.groups.size), book.columns.products) / book.unit**2
    unseen = measured.propensity.doubt * (np.sum(products * scatter) + centre @ products @ centre)
    unseen *= np.mean((book.groups.variances(point.chances)[0] / book.groups.size) ** 2)
    pull = slopes + squares @ shift
    square = float(size**2 + shift @ (slopes + pull))
    bound = correction_bound(square, pull, squares, covariance + wider, float(unseen))
    favoured = expit(wide.log_evidence(gap.evidence) - gap.prior.log_evidence(gap.evidence))
    averaged = covariance + favoured * (wider + np.outer(shift, shift))
    error = float(np.sqrt(max(np.sum(squares * averaged), 0.0)))
    return Estimate(gap, covariance, error, max(bound, size + Z_95 * error))


def joint_covariance(gap: Gap, measured: Measured, share_noise: float, sample: Sample) -> Floats:
    """Return the covariance of each group's coefficients, the shares, and the pooled coefficients.

    Its sources are the gap, the logit, the pooled score and the shares. `share_noise` is the
    variance that privacy adds to a contrast of the counts.
    """
    point, book, logit = gap.point, gap.point.book, measured.propensity
    columns, groups, contrasts = book.columns, book.groups, book.groups.contrasts
    width, count, each_contrast = columns.width, groups.count, range(groups.size)
    values = [each.values[0] for each in logit.moments]

    noise, people = groups.noise(point.chances), book.n_people
    counted = book.surveyed / book.own_rows.clip(1)
    shares = np.array([[noise(a, b) @ counted for b in each_contrast] for a in each_contrast])
    shares = shares * people / counted.sum() + share_noise * np.diag(groups.noise_gains**2)
    shares_rows = np.array(
        [
            np.hstack([columns.total(noise(a, b) * v) for v in values for b in each_contrast])
            for a in each_contrast
        ]
    )

    # The base's score varies with the claims, and with the unknown group of each row.
    slopes, from_logit = equation_errors(point, measured.scores, logit)
    with_rows = np.hstack([point.base_moves(point.excess * each) for each in values])
    between = np.einsum("ki,ki->i", point.excess, point.means) * point.factor**2
    with_logit = with_rows @ logit.gain.T @ slopes[:width].T
    by_chance = columns.gram(between)
    unknown = by_chance - with_rows @ logit.precision @ with_rows.T
    from_logit[:width, :width] += unknown - with_logit - with_logit.T
    # An error in the shares is one in the sum of the rows too, which the logit has followed.
    followed = slopes[:width] @ logit.gain + with_rows @ logit.precision
    excess = point.factor * (contrasts.T @ point.excess)  # the score's covariance with a contrast
    with_shares = (columns.total(excess * book.surveyed) - shares_rows @ followed.T) / people

    inverse = np.linalg.inv(point.information)
    from_clipping = measured.scores.clipping_error * point.gap
    own = inverse @ _score_covariance(point, sample, between) @ inverse
    by_scores = point.by_gap @ gap.prior.covariance(averaged=False) @ gap.evidence.gain
    by_equations = np.hstack([np.tile(inverse, (count, 1)), by_scores])[:, : len(from_logit)]
    by_group = np.tile(own, (count, count)) + by_equations @ from_logit @ by_equations.T
    of_gap = gap.covariance + np.outer(from_clipping, from_clipping)
    by_group += point.by_gap @ of_gap @ point.by_gap.T
    # The pooled fit follows all the chance of who is in which group, and the price what the sums
    # missed of it. Counting half of what they share, the correction's error holds both for these
    # people and for the population that they come from.
    pooled = own + inverse @ by_chance @ inverse
    with_pooled = own + inverse @ (by_chance - followed @ with_rows.T) @ inverse / 2
    with_pooled = np.tile(with_pooled, (count, 1))
    mixed = np.tile(contrasts @ with_shares @ inverse, count)
    covariance = np.block(
        [
            [by_group, mixed.T, with_pooled],
            [mixed, contrasts @ shares @ contrasts.T / people**2, np.zeros((count, width))],
            [with_pooled.T, np.zeros((width, count)), pooled],
        ]
    )
    return (covariance + covariance.T) / 2


def misfit_covariance(point: Point, squares: Floats) -> Floats:
    """Return the error that the model's form leaves in the groups' coefficients (rule CR-10).

    Each group's own fit would follow the residuals of the rows where that group is common. Under
    the right form they are noise. `squares` measures a change of the coefficients.
    """
    book, chances, count = point.book, point.chances, point.book.groups.count
    scores = point.factor * (book.response - point.mixture)
    floor = book.penalty / count + _RIDGE * point.information
    own = [np.linalg.inv(book.columns.gram(point.factor * row) + floor) for row in point.slopes]
    moves = block_diag(*own) - np.tile(np.linalg.inv(point.information), (count, count))
    shift = moves @ book.columns.total(chances * scores).ravel()
    noise = book.columns.block_gram(count, lambda a, b: chances[a] * chances[b] * scores**2)
    by_chance = np.sum(squares * (moves @ noise @ moves.T)) / (shift @ squares @ shift + 1e-100)
    return np.outer(shift, shift) * max(1 - _BY_CHANCE * by_chance, 0)


def left_in_base_price(point: Point, reference: Floats, sample: Sample) -> float:
    """Return the proxy effect that a base price holds beyond the model's terms (rule CR-11).

    It is a root mean square on the link's scale. No correction in those terms can remove it.
    """
    book, columns, link = point.book, point.book.columns, point.book.family.predictor
    weights = book.importance / len(book.importance)
    both = np.array([book.offset, link(point.mixture) - link(reference @ point.means)])
    within = columns.total(weights * both) @ np.linalg.pinv(columns.gram(weights), hermitian=True)
    base, effect = both - columns.combine(within)
    square = weights @ effect**2 + 1e-300
    # A term made of the base price leaves nothing of it to measure by, so the most is assumed.
    in_terms = any(sample.settings.base_price in t.inputs for t in sample.design.terms.values())
    learnt = np.inf if in_terms else weights @ (base * effect) / square
    return float(np.clip(learnt, 0, _MOST_LEARNT) * np.sqrt(square))


def _score_covariance(point: Point, sample: Sample, between: Floats) -> Floats:
    """Return the covariance of the base's score, less the part that is `between` the groups.

    It is blended with the family's variance, since a thin level has too few claims to show its own.
    """
    book = point.book
    scores = point.factor * (book.response - point.mixture)
    squares, rows = max(float(scores @ scores), 1e-300), len(scores)
    within = max(1 - between.sum() / squares, 0.01) * rows / max(rows - book.columns.width, 1)
    if sample.persons is None:  # unlike the book's people, also those not surveyed
        seen = book.columns.gram(scores**2)
    else:
        summed = book.summed(membership(sample.persons[sample.weights > 0]), scores)
        seen = book.columns.gram(np.ones(summed.shape[0]), summed)
    fisher = point.information - book.penalty
    steady = _MODEL_VARIANCE * max(float(seen[0, 0]), squares) * fisher + squares * book.penalty
    return within * ((1 - _MODEL_VARIANCE) * seen + steady / fisher[0, 0])


def correction_form(point: Point, reference: Floats) -> tuple[Floats, Floats, float]:
    """Return Q, c and the correction's size. A change d adds 2 c·d + dᵀ Q d to its square.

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
    return whole[np.ix_(order, order)], whole[-1, order], float(np.sqrt(whole[-1, -1]))


def correction_bound(
    centre: float, slopes: Floats, squares: Floats, covariance: Floats, unseen: float
) -> float:
    """Return the root of the 95th percentile of the correction's mean square (rule CR-8).

    That is centre + 2 slopes·d + dᵀ squares d, for a normal d of this `covariance`, plus a part
    whose mean is `unseen`. It is taken as a scaled χ² with the same two moments.
    """
    product = squares @ covariance
    mean = max(float(centre + np.trace(product) + unseen), 1e-100)
    variance = float(2 * np.sum(product * product.T) + 4 * slopes @ covariance @ slopes)
    variance = max(variance + 4 * unseen**2, 1e-9 * mean**2)
    return float(np.sqrt(chdtri(2 * mean**2 / variance, 0.05) * variance / (2 * mean)))


def groups_differ_p(gap: Gap, part: int | None = None) -> float:
    """Return the p-value of "no gap", from a test of the level and a test of all other terms.

    With several attributes, `part` is one's bit. Its test takes the others' gaps as fitted.
    """
    level, gain = _tested_scores(gap, part)
    scores, noise, level = gap.statistic, level @ gap.noise @ level.T, level @ gap.statistic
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


def _tested_scores(gap: Gap, part: int | None) -> tuple[Floats, Floats]:
    """Return the maps from the scores to those of the levels, and to those of the other terms.

    One attribute's are taken less all that the other attributes' gaps could explain.
    """
    book, free, evidence = gap.point.book, gap.prior.free, gap.evidence
    width = book.columns.width
    if part is None:
        return np.eye(len(gap.statistic))[::width], evidence.gain[free[free % width > 0]]
    parts = book.groups.parts[free // width]
    own, others = free[parts == part], free[parts & part == 0]
    between = evidence.precision[np.ix_(others, others)]
    slopes = np.linalg.lstsq(between, evidence.precision[np.ix_(others, own)], rcond=1e-9)[0]
    gain = evidence.gain[own] - slopes.T @ evidence.gain[others]
    return gain[own % width == 0], gain[own % width > 0]


def unshrunk(gap: Gap) -> Floats:
    """Return the coefficients after one Newton step under a nearly flat prior."""
    point, free, book = gap.point, gap.prior.free, gap.point.book
    precision = gap.evidence.precision[np.ix_(free, free)]
    flat = np.linalg.solve(precision + np.eye(len(free)) / book.unit**2, gap.evidence.score[free])
    change = point.by_gap[:, free] @ (flat - point.gap.ravel()[free])
    return point.coefficients + change.reshape(point.coefficients.shape)
