"""A GLM with splines and interactions. The released claims are its fitted values (AN-15, AN-16)."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from securefair._anonymity.clustering.methods import cluster_totals, even_sizes
from securefair._base.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Margin:
    """A column's distribution, as rising runs of `min_size` or more values (rule AN-13)."""

    runs: Ints  # each policy's
    values: Floats  # each run's
    coarsened: Floats  # each policy's own value if enough others share it, or else its run's

    def quantiles(self, shares: Floats, weights: Floats) -> Floats:
        """Return the values below which these shares of the policies' weight lie."""
        below = np.cumsum(cluster_totals(weights, self.runs))
        return self.values[np.searchsorted(below, shares * below[-1]).clip(max=len(below) - 1)]

    def ranks(self) -> Floats:
        """Return each policy's rank from 0 to 1. Equal values get the middle of theirs."""
        codes = np.unique(self.values, return_inverse=True)[1][self.runs]
        counts = np.bincount(codes)
        return ((np.cumsum(counts) - counts / 2) / len(codes))[codes]


def margin(values: Floats, holders: Ints, min_size: int) -> Margin:
    """Give each run its median if `min_size` holders share that, or else its mean.

    A mean at either end would show an outlier, so such runs take the value of the next one in.
    """
    distinct, codes = np.unique(values, return_inverse=True)
    span = holders.max() + 1
    pairs, pair_of = np.unique(codes * span + holders, return_inverse=True)
    codes, owners = np.divmod(pairs, span)  # a holder counts once for each of their values
    sizes = even_sizes(len(pairs), max(1, len(pairs) // min_size))
    runs = np.repeat(np.arange(len(sizes)), sizes)
    middles = codes[np.cumsum(sizes) - (sizes + 1) // 2]
    common = np.bincount(codes) >= min_size
    shared = common[middles]
    means = cluster_totals(distinct[codes], runs) / sizes
    found = np.where(shared, distinct[middles], means)
    low = runs[_position_of_holder(owners, min_size)] + 1
    high = runs[len(runs) - 1 - _position_of_holder(owners[::-1], min_size)] - 1
    if low <= high:
        found = np.where(shared, found, found.clip(found[low], found[high]))
    found, own = np.maximum.accumulate(found), runs[pair_of]
    return Margin(own, found, np.where(common[codes[pair_of]], values, found[own]))


def _position_of_holder(owners: Ints, min_size: int) -> int:
    """Return the position at which `min_size` distinct holders have been passed."""
    seen = set()
    for position, owner in enumerate(owners):
        seen.add(owner)
        if len(seen) == min_size:
            return position
    return len(owners) - 1


# The pilot's splines and interactions (rule AN-15).
#
# Each fitted term overfits the policies a little. That lets analysts' models agree with
# line-by-line ones, but it also tells members from other people. So the terms are limited.

Floats32 = NDArray[np.float32]  # the pilot is an estimate, and half the bytes halve its time
Product = tuple[int, int]  # positions among the base columns

_MOST_KNOTS = 20  # for one number
_MOST_CURVE_TERMS = 140
_MOST_PRODUCTS = 280
_SIGNIFICANT = 3.7  # standard errors, for an interaction that is taken on its score alone
# With q terms for each claimant and a spread s of the true log rates, the pilot's AUC is higher
# for members by about 0.27 q / √(s² + q). This holds that to 0.02.
_OVERFIT = 0.02 / 0.27


@dataclass(frozen=True)
class Terms:
    """An intercept, the columns, a guide's columns, linear splines and products, in this order."""

    centre: Floats
    scale: Floats
    knots: Mapping[int, Floats]  # by column
    hinges: Sequence[tuple[int, float, int]] = ()  # a column, its quartile, and which side
    products: Sequence[Product] = ()

    def base_columns(self, values: Floats) -> Floats32:
        """Return what products are made of, as [column, row]: scaled columns, then hinges."""
        columns = np.empty((values.shape[1] + len(self.hinges), len(values)), np.float32)
        np.subtract(values.T, self.centre[:, None], out=columns[: values.shape[1]])
        columns[: values.shape[1]] /= self.scale[:, None].astype(np.float32)
        for place, (at, quartile, side) in enumerate(self.hinges, values.shape[1]):
            start = np.float32((quartile - self.centre[at]) / self.scale[at])
            columns[place] = (side * (columns[at] - start)).clip(min=0)
        return columns

    def matrix(self, columns: Floats32, guided: Floats | None = None) -> Floats32:
        """Return [term, row], from the base columns."""
        width, rows = len(self.centre), np.arange(columns.shape[1])
        first = 1 + width + (0 if guided is None else guided.shape[1])
        count = first + sum(map(len, self.knots.values())) + len(self.products)
        matrix = np.zeros((count, len(rows)), np.float32)
        matrix[0], matrix[1 : 1 + width] = 1, columns[:width]
        if guided is not None:
            matrix[1 + width : first] = guided.T
        for at, knots in self.knots.items():  # a curve is flat beyond its end knots
            scaled = (knots - self.centre[at]) / self.scale[at]
            place = np.interp(columns[at], scaled, np.arange(len(knots)))
            below = np.minimum(place.astype(np.intp), len(knots) - 2)
            matrix[first + below, rows] = 1 - (place - below)
            matrix[first + below + 1, rows] = place - below
            first += len(knots)
        for term, (one, other) in enumerate(self.products, first):
            np.multiply(columns[one], columns[other], out=matrix[term])
        return matrix


def spline_terms(
    values: Floats, margins: Mapping[int, Margin], n_knots: int, straight: Collection[int] = ()
) -> Terms:
    """Share `n_knots` inner knots among the numbers that are not to stay `straight`.

    Each of them with three values gets one at least.
    """
    centre, scale = values.mean(axis=0), np.ones(values.shape[1])
    distinct = {at: np.unique(margin.values) for at, margin in margins.items()}
    for at, margin in margins.items():
        scale[at] = 2 * margin.values.std() if len(distinct[at]) > 1 else max(abs(centre[at]), 1)
    numeric = [at for at in margins if len(distinct[at]) > 2 and at not in straight]
    numeric.sort(key=lambda at: len(distinct[at]))
    knots, hinges = {}, []
    for done, at in enumerate(numeric):
        count = min(2 + max(n_knots // (len(numeric) - done), 1), _MOST_KNOTS)
        found = distinct[at] if len(distinct[at]) <= count else _knots(margins[at], count)
        if len(found) > 2:
            knots[at], n_knots = found, n_knots - (len(found) - 2)
        low, high = _quantiles(margins[at], np.array([0.25, 0.75]))
        hinges += [(at, low, -1), (at, high, 1)]
    return Terms(centre, scale, knots, hinges)


def _quantiles(margin: Margin, shares: Floats) -> Floats:
    return margin.values[(shares * (len(margin.values) - 1)).round().astype(np.intp)]


def _knots(margin: Margin, count: int) -> Floats:
    """Space the knots by rank. Ties merge knots, so more are tried until `count` remain."""
    found = np.empty(0)
    for tried in range(count, 8 * count):
        knots = np.unique(_quantiles(margin, np.linspace(0.005, 0.995, tried)))
        if len(knots) > count:
            break
        found = knots
    return found


def _usable_products(
    terms: Terms, claimants: Floats32, features: Sequence[Ints], min_size: int
) -> Mask:
    """Tell which base columns may be multiplied, from the claimants' values of them.

    A product must rest on many claimants, or its coefficient would be their claims.
    """
    owners = np.array([at for at, columns in enumerate(features) for _ in columns])
    owners = np.append(owners, [owners[at] for at, _, _ in terms.hinges])
    apart = (np.abs(claimants - np.median(claimants, axis=1)[:, None]) > 1e-6).astype(np.float32)
    usable = (apart @ apart.T >= 3 * min_size) & (owners[:, None] < owners)
    for levels in features:
        if len(levels) == 2:  # the second says what the first does
            usable[levels[1]] = usable[:, levels[1]] = False
    return usable


def _significant_products(
    columns: Floats32, residuals: Floats, information: Floats, usable: Mask
) -> list[Product]:
    """Return the products with a large score, the largest first.

    The variance comes from the residuals themselves, so one large claim cannot pass for an effect.
    """
    centred = columns - (columns @ (information / information.sum()).astype(np.float32))[:, None]
    scores = (centred * residuals.astype(np.float32)) @ centred.T
    least = 0.5 * information * (residuals @ residuals) / information.sum()
    centred **= 2
    centred *= np.sqrt(np.maximum(residuals**2, least)).astype(np.float32)
    z = usable * np.abs(scores) / np.sqrt((centred @ centred.T).astype(float) + 1e-12)
    flat = np.argsort(-z, axis=None, kind="stable")[: np.count_nonzero(z > _SIGNIFICANT)]
    return [divmod(int(at), len(z)) for at in flat]


def _strongest_products(
    features: Sequence[Ints],
    strengths: Floats,
    usable: Mask,
    taken: Sequence[Product],
    count: int,
) -> list[Product]:
    """Return up to `count` more, by whole pairs of features: strong ones with few levels first."""
    owners = {int(at): feature for feature, columns in enumerate(features) for at in columns}
    by_pair: dict[Product, list[Product]] = {}
    for one, other in np.argwhere(usable[: len(owners), : len(owners)]).tolist():
        by_pair.setdefault((owners[one], owners[other]), []).append((one, other))
    blocks = [(strengths[a] * strengths[b] / len(p) ** 0.5, p) for (a, b), p in by_pair.items()]
    chosen: list[Product] = []
    known = set(taken)
    for _, pairs in sorted(blocks, key=lambda block: -block[0]):
        new = [pair for pair in pairs if pair not in known]
        if len(chosen) + len(new) <= count:
            chosen += new
    return chosen


# Fitting the pilot, and calibrating the released rows to it (rules AN-15 and AN-16).

_PRIOR_PRECISION = 2.0  # of a coefficient, on the log scale
_CALIBRATION_RIDGE = 2.0  # in rows
_MOST_SIGNIFICANT = 40
_STEPS = 100
_TOLERANCE = 0.05  # of the deviance, which one needless term lowers by about 1
_BLOCK_ROWS = 2048


@dataclass(frozen=True)
class PilotSample:
    """The policies that a pilot is fitted to."""

    family: str
    values: Floats  # the numbers are coarsened
    guided: Floats  # the columns of the guide's terms
    totals: Floats
    weights: Floats
    tariff: Floats  # the rates of the main-effect GLM, times those of any map
    claimants: int
    features: Sequence[Ints]  # the columns of each
    margins: Mapping[int, Margin]
    places: Collection[int]  # the columns of the coordinates, which have a map instead of curves

    @property
    def information(self) -> Floats:
        """Each policy's weight in a GLM's Hessian."""
        return self.weights * self.tariff if self.family == "poisson" else self.weights


@dataclass(frozen=True)
class Pilot:
    """A fitted pilot, held as its sufficient statistics: each term's sum over the policies."""

    family: str
    terms: Terms
    sums: Floats  # [2, term]: weighted as the tariff expects, and as the pilot does

    def calibrate_rows(
        self, rows: Floats, guided: Floats, weights: Floats, tariff: Floats
    ) -> tuple[Floats, Floats]:
        """Return weights and totals for these rows, which give every term the policies' sums.

        The weights change too, since rows are not spread quite as the policies are. A model that
        lacks some of the pilot's terms would otherwise average over them differently.
        """
        matrix = self.terms.matrix(self.terms.base_columns(rows), guided)
        unit = tariff if self.family == "poisson" else np.ones(len(rows))
        ridge = _CALIBRATION_RIDGE * self.sums[0, 0] / len(rows)
        # Terms divided by the rate hold each column's total exposure as well.
        held = matrix[: 0 if self.family == "gamma" else 1 + rows.shape[1]]
        held = held * (np.average(unit, weights=weights) / unit).astype(np.float32)
        sums = np.append(self.sums[0], held @ (weights * unit).astype(np.float32))
        both, count = np.vstack([matrix, held]), len(matrix)
        hessian = gram32(both, weights * unit)
        weights = weights * np.exp(_solve(both, weights * unit, sums, ridge, hessian))
        logs = _solve(matrix, weights * unit, self.sums[1], ridge, hessian[:count, :count])
        return weights, weights * tariff * np.exp(logs)


def fit_pilot(sample: PilotSample, strengths: Floats, min_size: int, share: float) -> Pilot:
    """Choose this `share` of the terms that the claims afford, and take their sums.

    `strengths` says how much each feature matters. A smaller pilot keeps the strongest numbers'
    curves whole, since analysts band those, and loses products twice as fast.
    """
    information, features = sample.information, sample.features
    n_knots, n_products = _term_limits(sample)
    outcomes = information * sample.totals / (sample.weights * sample.tariff)
    terms = spline_terms(sample.values, sample.margins, n_knots, sample.places)
    ranked = [int(features[at][0]) for at in np.argsort(-strengths, kind="stable")]
    curved = [at for at in ranked if at in terms.knots][: round(share * len(terms.knots))]
    terms = replace(terms, knots={at: terms.knots[at] for at in sorted(curved)})
    n_products = int(n_products * max(0, 2 * share - 1))
    columns = terms.base_columns(sample.values)
    usable = _usable_products(terms, columns[:, sample.totals > 0], features, min_size)
    products = _significant_products(columns, outcomes - information, information, usable)
    products = products[: int(share * _MOST_SIGNIFICANT)]
    products += _strongest_products(
        features, strengths, usable, products, n_products - len(products)
    )
    if sample.family == "gamma":
        # Only a few products are fitted. Others get the sums that this fit implies, which reveal
        # nothing more.
        outcomes = _fitted(replace(terms, products=products), columns, sample)
        count = min(sample.claimants // 50, 200)
        products += _strongest_products(features, strengths, usable, products, count)
    masses = np.array([information, outcomes], dtype=np.float32)
    blocks = [slice(at, at + 8 * _BLOCK_ROWS) for at in range(0, len(outcomes), 8 * _BLOCK_ROWS)]
    sums = np.sum(
        [masses[:, at] @ terms.matrix(columns[:, at], sample.guided[at]).T for at in blocks],
        axis=0,
        dtype=float,
    )
    sums = np.hstack([sums, [_product_sums(columns, mass, products) for mass in masses]])
    return Pilot(sample.family, replace(terms, products=products), sums)


def _term_limits(sample: PilotSample) -> tuple[int, int]:
    """Return how many knots and products a pilot may have, beyond the main effects."""
    claimants, main_terms = sample.claimants, sample.values.shape[1]
    if sample.family == "gamma":  # amounts have long tails, and show after far fewer terms
        return min(claimants // 170, _MOST_CURVE_TERMS), min(claimants // 700, _MOST_PRODUCTS)
    # Strong main effects hide more overfitting.
    variance = float(np.cov(np.log(sample.tariff), aweights=sample.information, ddof=0))
    signal = max(variance - main_terms / claimants, 0)
    share = _OVERFIT * (_OVERFIT + math.sqrt(_OVERFIT**2 + 4 * signal)) / 2
    spare = int(share * claimants) - main_terms
    knots = min(max(spare, claimants // 120), claimants // 60, _MOST_CURVE_TERMS)
    return knots, min(max(spare - knots, claimants // 400), _MOST_PRODUCTS)


def _product_sums(columns: Floats32, mass: Floats32, products: Sequence[Product]) -> Floats32:
    if not mass.all():
        columns, mass = columns[:, mass > 0], mass[mass > 0]
    one, other = np.array(products, dtype=np.intp).reshape(-1, 2).T
    return ((columns * mass) @ columns.T)[one, other]


def _fitted(terms: Terms, columns: Floats32, sample: PilotSample) -> Floats:
    """Fit a Gamma GLM with a ridge, and return claims × its rate over the tariff's.

    Its loss is Poisson's, with y / μ for the expected claims, w for the claims, and −η for η.
    """
    matrix, weights = terms.matrix(columns, sample.guided), sample.weights
    relative = sample.totals / sample.tariff
    dispersion = max(float(np.mean((relative - weights) ** 2 / weights)), 0.01)
    sums = (matrix @ weights.astype(np.float32)).astype(float)
    logs = _solve(matrix, relative, sums, _PRIOR_PRECISION * dispersion)
    return np.asarray(weights * np.exp(-logs), dtype=float)


def _solve(
    matrix: Floats32, scale: Floats, sums: Floats, ridge: float, hessian: Floats | None = None
) -> Floats:
    """Minimise Σ scale exp(η) − sums · β + ridge |β|² / 2, and return η.

    The method is BFGS, from the Hessian of the first sum at 0, or from one that is near it.
    """
    hessian = gram32(matrix, scale) if hessian is None else hessian
    inverse = np.linalg.inv(hessian + ridge * np.eye(len(matrix)))
    coefficients, logs = np.zeros(len(matrix)), np.zeros(len(scale))

    def loss(coefficients: Floats, logs: Floats) -> float:
        return float(scale @ np.exp(logs) + coefficients @ (ridge * coefficients / 2 - sums))

    gradient = matrix @ scale.astype(np.float32) - sums
    for _ in range(_STEPS):
        step = -inverse @ gradient
        if -step @ gradient < _TOLERANCE:
            break
        change = (step.astype(np.float32) @ matrix).astype(float)
        length, before = min(1.0, 3 / np.abs(change).max()), loss(coefficients, logs)
        while loss(coefficients + length * step, logs + length * change) > before:
            length /= 2
            if length < 1e-6:  # single precision can show no more
                return logs
        step *= length
        coefficients, logs = coefficients + step, logs + length * change
        means = (scale * np.exp(logs)).astype(np.float32)
        rise = matrix @ means - sums + ridge * coefficients - gradient
        gradient = gradient + rise
        if (curvature := step @ rise) > 0:
            moved = inverse @ rise
            half = step * (curvature + rise @ moved) / (2 * curvature) - moved
            inverse += (np.outer(half, step) + np.outer(step, half)) / curvature
    return logs


def gram32(matrix: Floats32, weights: Floats) -> Floats:
    """Return Σ weights x xᵀ of a [term, row] matrix."""
    total, roots = np.zeros((len(matrix), len(matrix))), np.sqrt(weights).astype(np.float32)
    for start in range(0, len(weights), _BLOCK_ROWS):
        block = matrix[:, start : start + _BLOCK_ROWS] * roots[start : start + _BLOCK_ROWS]
        total += block @ block.T
    return total
