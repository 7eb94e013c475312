"""Clipping each person's contribution to a sum, and the error that this causes.

Private answers need a bound. Exact ones gain from it where a few large claims would drown the gap.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from securefair._base.arrays import Floats
from securefair._pricing.credibility.book import CHUNK_VALUES, Book, by_person

_LONG_ROWS = 0.85  # rows beyond this quantile of length count for less
# Clipping must leave this share of a gap, or too much would rest on the claims' distribution.
_LEAST_KEPT = 0.5
_TAIL_ERROR = 0.2  # by this share, the gap in what is clipped may differ from the gap in the rest
_BEND_ERROR = 0.3  # the same for counts, where claims are common: clipping bends a large gap
_USUAL_GAP = 0.2
_WORTHWHILE = 0.98  # a tighter bound is taken only if it cuts the squared error to this share
_KNOTS = (0.1, 0.5, 0.75, 0.9, 0.98)  # quantiles of the rows' scale
_STEADY = 0.01  # of all claims: the pull of each knot toward the overall share
_MARGIN = 1 + 1e-9  # for rounding


class ContributionNorm:
    """The length of a person's contribution, measured in whitened columns.

    The intercept is scaled up to make `level_share` of a typical squared length. At 1, only the
    intercept counts.
    """

    def __init__(self, book: Book, level_share: float) -> None:
        self.book, columns = book, book.columns
        if level_share == 1:
            self.transform, self.rows = np.eye(columns.width, 1), np.ones(len(book.response))
            return
        self.transform = columns.whitening.copy()
        others = np.sum(self.transform * (columns.products @ self.transform)) - 1
        self.transform[:, 0] *= np.sqrt(max(others * level_share / (1 - level_share), 1))
        self.rows = columns.lengths(self.transform)

    def shortened(self) -> Floats:
        """Return factors that scale rows beyond the 85th percentile of length down to it."""
        longest = np.quantile(self.rows[self.book.surveyed], _LONG_ROWS)
        return np.minimum(1, longest / self.rows) * self.book.surveyed

    def people(self, values: Floats) -> Floats:
        """Return, for each row, the length of its person's sum of value × row."""
        book = self.book
        if not book.repeats:
            return self.rows * np.abs(values) * _MARGIN
        chunks = 1 + len(values) * book.columns.width // CHUNK_VALUES
        transform, lengths = book.columns.basis @ self.transform, []
        for people in np.array_split(np.arange(book.n_people), chunks):
            members = book.members[people]
            rows = book.columns.matrix[members.indices] @ transform * values[members.indices, None]
            lengths.append(np.linalg.norm(by_person(members, rows), axis=1))
        return np.concatenate(lengths)[book.people] * book.surveyed * _MARGIN


@dataclass(frozen=True)
class Clipped:
    """Values with which no person's vector is longer than `bound`."""

    values: Floats
    bound: float
    kept: Floats | float = 1.0  # the share of a change in expected claims that survives clipping
    clipping_error: float = 0.0  # the relative error of that share


def clip_rows(norm: ContributionNorm, values: Floats) -> Clipped:
    """Clip each person's sum of value × row, where it is among the longest 5%."""
    lengths = norm.people(values)
    bound = float(np.quantile(lengths[norm.book.surveyed], 0.95)) or float(lengths.max()) or 1.0
    return Clipped(values * _factors(lengths, bound), bound)


def clip_scores(
    norm: ContributionNorm,
    factor: Floats,
    centre: Floats,
    chances: Floats,
    deviation: float,
    gap: float | None = None,
) -> Clipped:
    """Clip `factor × (response − centre)`, at the bound that best measures the gap in level.

    `deviation` is the standard deviation of the privacy noise, for a bound of 1. The larger
    the `gap` that has been seen, the more harm clipping does (rule CR-3). With None, as for
    a pilot, one share that is kept serves all rows.
    """
    book, values = norm.book, factor * (norm.book.response - centre)
    if not deviation and book.counts:
        return Clipped(values, 1.0)
    lengths = norm.people(values)
    chances = np.broadcast_to(chances, (len(chances), len(values)))
    spread, noise = np.divide(book.groups.variances(chances), book.groups.size)
    slope = factor * book.family.mean_slope(centre)
    ordered = np.sort(lengths)
    if not ordered[-1]:
        return Clipped(values, 1.0)
    mass = np.cumsum(ordered)
    shares = np.array([0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.87, 0.93, 0.97, 0.99, 0.999999])
    kept_by = _surviving_share(norm, factor, values, lengths, spread)
    best, bound = np.inf, float(ordered[-1])
    for candidate in np.unique(ordered[np.searchsorted(mass, shares * mass[-1])])[::-1].tolist():
        factors = _factors(lengths, candidate)
        kept, tail_error, whole_error, _ = kept_by(candidate)
        if kept < _LEAST_KEPT:
            break
        variance = (
            noise @ (values * factors) ** 2 + (deviation * candidate / norm.transform[0, 0]) ** 2
        )
        signal = kept * spread @ np.abs(slope) * book.unit
        cost = variance / signal**2 + max(_USUAL_GAP * tail_error, (gap or 0) * whole_error) ** 2
        if cost < _WORTHWHILE * best:
            best, bound = cost, candidate
    if bound == ordered[-1]:
        return Clipped(values, bound)
    # Clipping takes more from one side. Move the centre until the values add up to 0 again.
    factors, wanted = _factors(lengths, bound), values.sum()
    for _ in range(3):
        shift = (factors @ values - wanted) / slope.sum()
        values = values - shift * slope
        lengths = norm.people(values)
        factors = _factors(lengths, bound)
    kept, _, error, by_row = _surviving_share(norm, factor, values, lengths, spread)(bound)
    if gap is None:
        return Clipped(values * factors, bound, kept, error)
    variances = book.family.variance(book.pooled_mean, book.exposure) / book.weights
    scales = norm.rows * np.abs(factor) * np.sqrt(variances)
    return Clipped(values * factors, bound, _smoothed(scales, *by_row, kept), error)


def _smoothed(scales: Floats, kept: Floats, weights: Floats, overall: float) -> Floats:
    """Return Σ kept / Σ weights among rows of like scale: those that vary most lose most."""
    knots = np.quantile(scales[scales > 0], _KNOTS) * (1 + 1e-3 * np.arange(len(_KNOTS)))
    places = np.interp(scales, knots, np.arange(len(knots)))
    steady, shares = _STEADY * weights.sum() + 1e-300, []
    for at in range(len(knots)):
        near = np.maximum(1 - np.abs(places - at), 0)
        shares.append((near @ kept + steady * overall) / (near @ weights + steady))
    return np.interp(scales, knots, np.maximum(shares, 0.05))


def _factors(lengths: Floats, bound: float) -> Floats:
    return bound / np.maximum(lengths, bound)


def _surviving_share(
    norm: ContributionNorm, factor: Floats, values: Floats, lengths: Floats, importance: Floats
) -> Callable[[float], tuple[float, float, float, tuple[Floats, Floats]]]:
    """Return a function from a bound to the share of a gap that survives, and two errors.

    A group may claim more often, which moves clipped values too, or for larger amounts, which
    does not. Counts can only do the first, amounts the second, and costs with zeros do both.
    The errors are relative: that from the unseen tail, and that with the unknown blend as well.
    Last come each row's parts in the share's numerator and denominator.
    """
    book, family, response = norm.book, norm.book.family, norm.book.response
    weights = importance * np.abs(factor) * (response if response.min() >= 0 else 1.0)
    counts = book.counts
    share = 1.0 if counts else 0.0
    if not counts and response.min() == 0 and np.mean(response == 0) > 0.2:
        share = 2 - family.power if family.power and family.power > 1 else 0.6

    # For any mixture of Poisson counts, the gain from more claims is that of each one's last claim.
    rows = np.flatnonzero((response > 0) & (factor != 0)) if share else np.arange(0)
    step = factor[rows] * (1 / book.exposure[rows] if counts else response[rows])
    whole = (book.members @ values)[book.people[rows]]
    without = np.maximum(
        lengths[rows] - norm.rows[rows] * np.abs(step), norm.rows[rows] * np.abs(whole - step)
    )

    def kept(bound: float) -> tuple[float, float, float, tuple[Floats, Floats]]:
        total = max(weights.sum(), 1e-300)
        gains = whole * _factors(lengths[rows], bound) - (whole - step) * _factors(without, bound)
        oftener = weights[rows] @ (gains / step) / total
        larger = weights @ (lengths <= bound) / total
        blend = float(max(share * oftener + (1 - share) * larger, 1e-3))
        clipped = (1 - blend) / blend
        tail = 0.0 if counts else _TAIL_ERROR * clipped
        unknown = np.sqrt(share * (1 - share)) * (oftener - larger) / blend
        unknown += counts * _BEND_ERROR * len(rows) / book.surveyed.sum() * clipped
        by_row = (1 - share) * weights * (lengths <= bound)
        by_row[rows] += share * weights[rows] * gains / step
        return blend, tail, float(np.hypot(tail, unknown)), (by_row, weights)

    return kept
