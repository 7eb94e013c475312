"""The pilot: a GLM with splines and interactions, whose claims the rows get (rule AN-15).

Each fitted term overfits the policies a little. That lets analysts' models agree with line-by-line
ones, but it also tells members from other people. So the terms are limited.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from securefair._anonymity.release.raking import Terms, gram_of_terms, raking_slopes
from securefair._anonymity.release.rows import Margin
from securefair._anonymity.samples import Sample
from securefair._base.arrays import Floats, Mask

Product = tuple[int, int]  # positions among the base columns

_MOST_KNOTS = 20  # for one number
_MOST_CURVE_TERMS, _MOST_PRODUCTS, _MOST_SIGNIFICANT = 140, 280, 40
_LAST_PRODUCTS = 10
_SIGNIFICANT = 3.7  # standard errors, for an interaction that is taken on its score alone
# With q terms for each claimant and a spread s of the true log rates, the pilot's AUC is higher
# for members by about 0.27 q / √(s² + q). This holds that to 0.02.
_OVERFIT = 0.02 / 0.27
_PRIOR_PRECISION = 2.0  # of a coefficient, on the log scale
_CALIBRATION_RIDGE = 2.0  # in rows
_TOLERANCE = 0.1  # in standard errors of a term
_BLOCK_ROWS = 16_384


@dataclass(frozen=True)
class Basis:
    """An intercept, the columns, their linear splines and products, in this order."""

    centre: Floats
    scale: Floats
    knots: Mapping[int, Floats]  # by column
    hinges: Sequence[tuple[int, float, int]] = ()  # a column, its quartile, and which side
    products: Sequence[Product] = ()

    def base_columns(self, values: Floats) -> Terms:
        """Return what products are made of, as [column, row]: scaled columns, then hinges."""
        columns = np.empty((values.shape[1] + len(self.hinges), len(values)), np.float32)
        np.subtract(values.T, self.centre[:, None], out=columns[: values.shape[1]])
        columns[: values.shape[1]] /= self.scale[:, None].astype(np.float32)
        for place, (at, quartile, side) in enumerate(self.hinges, values.shape[1]):
            start = np.float32((quartile - self.centre[at]) / self.scale[at])
            columns[place] = (side * (columns[at] - start)).clip(min=0)
        return columns

    def matrix(self, columns: Terms, *given: Terms) -> Terms:
        """Return any `given` terms, and then those of the base columns."""
        width, rows = len(self.centre), np.arange(columns.shape[1])
        plain = [*given, np.ones((1, len(rows))), columns[:width]]
        first = sum(map(len, plain))
        count = first + sum(map(len, self.knots.values())) + len(self.products)
        matrix = np.zeros((count, len(rows)), np.float32)
        np.concatenate(plain, out=matrix[:first])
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


def spline_basis(
    values: Floats, margins: Mapping[int, Margin], n_knots: int, straight: Collection[int] = ()
) -> Basis:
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
    return Basis(centre, scale, knots, hinges)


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


@dataclass(frozen=True)
class Pilot:
    """The policies that a pilot is fitted to. It is held as each term's sum over them."""

    sample: Sample  # the numbers are coarsened
    guided: Terms
    rates: Floats  # the tariff's, times those of any map
    margins: Sequence[Margin]
    strengths: Floats  # how much each feature matters
    claimants: int
    min_size: int

    def calibrate(self, rows: Sample, guided: Terms, share: float) -> Sample:
        """Rake rows that have the tariff's rates, until each term has the policies' sums.

        The pilot has this `share` of the terms that the claims afford. The weights change too,
        since rows are not spread quite as the policies are. A model that lacks some of the pilot's
        terms would otherwise average over them differently.
        """
        basis, (expected, fitted) = self._fit(share)
        columns, mass = basis.base_columns(rows.values), rows.weights
        held = columns[:0]
        if rows.table == "frequency":  # terms divided by the rate hold each column's exposure too
            mass, held = rows.totals, np.vstack([np.ones(len(rows)), columns[: len(basis.centre)]])
            held *= mass.sum() / rows.weights.sum() / rows.rates()
        matrix, own = basis.matrix(columns, held, guided), slice(len(held), None)
        ridge = _CALIBRATION_RIDGE * self._information.sum() / len(rows)
        gram = gram_of_terms(matrix, mass)
        change = _raking_factors(matrix, mass, np.append(held @ mass, expected), ridge, gram)
        risk = _raking_factors(matrix[own], mass * change, fitted, ridge, gram[own, own])
        return replace(rows, weights=rows.weights * change, totals=rows.totals * change * risk)

    def _fit(self, share: float) -> tuple[Basis, Floats]:
        """Return the terms, and their sums: weighted as the tariff expects, and as the pilot does.

        A smaller pilot keeps the strongest numbers' curves whole, since analysts band those. It
        loses products twice as fast, but for the few strongest, which analysts cross first.
        """
        basis, columns = self._full_basis
        features = list(self.sample.encoding.columns.values())
        ranked = [int(features[at][0]) for at in np.argsort(-self.strengths, kind="stable")]
        curved = [at for at in ranked if at in basis.knots][: round(share * len(basis.knots))]
        basis = replace(basis, knots={at: basis.knots[at] for at in sorted(curved)})
        products = self._significant_products[: int(share * _MOST_SIGNIFICANT)]
        most = self._term_limits()[1]
        count = max(int(most * (2 * share - 1)), min(most, _LAST_PRODUCTS) if share else 0)
        products += self._strongest_products(products, count - len(products))
        outcomes = self._outcomes
        if self.sample.table == "severity":
            # Only a few products are fitted. Others get the sums that this fit implies, which
            # reveal nothing more.
            outcomes = self._fitted_costs(replace(basis, products=products))
            products += self._strongest_products(products, min(self.claimants // 50, 200))
        masses = np.array([self._information, outcomes], dtype=np.float32)
        one, other = np.array(products, dtype=np.intp).reshape(-1, 2).T
        sums = []
        for start in range(0, len(outcomes), _BLOCK_ROWS):
            at = slice(start, start + _BLOCK_ROWS)
            block, mass = columns[:, at], masses[:, at]
            crossed = [((block * each) @ block.T)[one, other] for each in mass]
            sums.append(np.hstack([mass @ basis.matrix(block, self.guided[:, at]).T, crossed]))
        return replace(basis, products=products), np.sum(sums, axis=0, dtype=float)

    @cached_property
    def _information(self) -> Floats:
        """Each policy's weight in a GLM's Hessian."""
        return self.sample.weights * (self.rates if self.sample.table == "frequency" else 1)

    @cached_property
    def _outcomes(self) -> Floats:
        return self._information * self.sample.rates() / self.rates

    @cached_property
    def _full_basis(self) -> tuple[Basis, Terms]:
        """The curves that the claims afford, and the base columns. Places have a map instead."""
        values, encoding = self.sample.values, self.sample.encoding
        margins = dict(zip(encoding.numeric, self.margins, strict=True))
        basis = spline_basis(values, margins, self._term_limits()[0], encoding.places)
        return basis, basis.base_columns(values)

    def _term_limits(self) -> tuple[int, int]:
        """Return how many knots and products a pilot may have, beyond the main effects."""
        claimants, main_terms = self.claimants, self.sample.values.shape[1]
        if self.sample.table == "severity":  # amounts have long tails: far fewer terms show them
            return min(claimants // 170, _MOST_CURVE_TERMS), min(claimants // 700, _MOST_PRODUCTS)
        # Strong main effects hide more overfitting.
        variance = float(np.cov(np.log(self.rates), aweights=self._information, ddof=0))
        signal = max(variance - main_terms / claimants, 0)
        share = _OVERFIT * (_OVERFIT + math.sqrt(_OVERFIT**2 + 4 * signal)) / 2
        spare = int(share * claimants) - main_terms
        knots = min(max(spare, claimants // 120), claimants // 60, _MOST_CURVE_TERMS)
        return knots, min(max(spare - knots, claimants // 400), _MOST_PRODUCTS)

    @cached_property
    def _usable(self) -> Mask:
        """Tell which base columns may be multiplied.

        A product must rest on many claimants, or its coefficient would be their claims.
        """
        (basis, columns), features = self._full_basis, self.sample.encoding.columns.values()
        owners = np.array([at for at, own in enumerate(features) for _ in own])
        owners = np.append(owners, [owners[at] for at, _, _ in basis.hinges])
        claimants = columns.compress(self.sample.totals > 0, axis=1)
        apart = np.abs(claimants - np.median(claimants, axis=1)[:, None]) > 1e-6
        both = gram_of_terms(apart.astype(np.float32), np.ones(apart.shape[1]))
        usable = (both >= 3 * self.min_size) & (owners[:, None] < owners)
        for levels in features:
            if len(levels) == 2:  # the second says what the first does
                usable[levels[1]] = usable[:, levels[1]] = False
        return usable

    @cached_property
    def _significant_products(self) -> list[Product]:
        """The products with a large score, the largest first.

        The variance comes from the residuals, so that one large claim cannot pass for an effect.
        """
        columns, information = self._full_basis[1], self._information
        residuals, shares = self._outcomes - information, information / information.sum()
        centred = columns - (columns @ shares.astype(np.float32))[:, None]
        scores = (centred * residuals.astype(np.float32)) @ centred.T
        squares = np.maximum(residuals**2, 0.5 * shares * (residuals @ residuals))
        centred **= 2
        z = self._usable * np.abs(scores) / np.sqrt(gram_of_terms(centred, squares) + 1e-12)
        flat = np.argsort(-z, axis=None, kind="stable")[: np.count_nonzero(z > _SIGNIFICANT)]
        return [divmod(int(at), len(z)) for at in flat]

    def _strongest_products(self, taken: Sequence[Product], count: int) -> list[Product]:
        """Return up to `count` more, by whole pairs of features: strong ones with few levels."""
        owners = [at for at, own in enumerate(self.sample.encoding.columns.values()) for _ in own]
        by_pair: dict[Product, list[Product]] = {}
        for one, other in np.argwhere(self._usable[: len(owners), : len(owners)]).tolist():
            by_pair.setdefault((owners[one], owners[other]), []).append((one, other))
        strengths, known = self.strengths, set(taken)
        blocks = [(strengths[a] * strengths[b] / len(p) ** 0.5, p) for (a, b), p in by_pair.items()]
        chosen: list[Product] = []
        for _, pairs in sorted(blocks, key=lambda block: -block[0]):
            new = [pair for pair in pairs if pair not in known]
            if len(chosen) + len(new) <= count:
                chosen += new
        return chosen

    def _fitted_costs(self, basis: Basis) -> Floats:
        """Fit a Gamma GLM with a ridge, and return claims × its rate over the tariff's.

        Its loss is raking's, with y / μ for the weights, the claims' sums, and −η for η.
        """
        matrix, claims = basis.matrix(self._full_basis[1], self.guided), self.sample.weights
        dispersion = max(float(np.mean((self._outcomes - claims) ** 2 / claims)), 0.01)
        sums = (matrix @ claims.astype(np.float32)).astype(float)
        return claims / _raking_factors(matrix, self._outcomes, sums, _PRIOR_PRECISION * dispersion)


def _raking_factors(
    matrix: Terms, weights: Floats, sums: Floats, ridge: float, gram: Floats | None = None
) -> Floats:
    slopes = raking_slopes(matrix, weights, sums, ridge, _TOLERANCE, gram)
    return np.exp(slopes.astype(np.float32) @ matrix, dtype=float)
