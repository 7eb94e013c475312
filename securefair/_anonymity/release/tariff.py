"""The tariff: a table's main-effect GLM, and the map of places beside it (AN-18 and AN-22).

A fitted term for each place or postcode would publish its few claims. So its experience is weighed
against that of all the others, by empirical Bayes.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from securefair._anonymity.release.private import NoisySum, noisy_sums
from securefair._anonymity.release.raking import scaled_to, slopes_to_zero
from securefair._anonymity.samples import FAMILIES, Sample, Source, covariance, on_plane
from securefair._base.arrays import Floats, Ints, Mask
from securefair._base.errors import FitError, warn
from securefair._models.matrices import decorrelating

_WIDEST_LOG = 30.0  # keeps a wild coefficient's rates finite
_EFFECTS = np.linspace(-3, 3, 121)  # the log relativities that a place may have
_EM_STEPS = 200
_SPOTS = 1200
_ZONE_CLAIMS = {"frequency": 90, "severity": 150}
_HALF_CREDIBLE_ROWS = 20  # a zone with this many rows moves half of the way to its policies' rate
_MOST_CLAIMS = 7500  # with more, the zones keep their share of the claims
_LARGE_CLAIM = 0.975  # costs are cut to this quantile, so that one claim cannot pass for a place


@dataclass(frozen=True)
class Tariff:
    """The GLM of one table, and the table's grand totals."""

    intercept: float
    slopes: Floats
    weight: float
    total: float
    calibrated: bool = True  # False if it has no fit, and one rate stands in

    def rates(self, values: Floats) -> Floats:
        logs, middle = self.intercept + values @ self.slopes, np.log(self.total / self.weight)
        return np.exp(logs.clip(middle - _WIDEST_LOG, middle + _WIDEST_LOG))


def fit_tariff(sample: Sample, start: Floats | None = None) -> Tariff:
    """Fit the GLM. A factor with many levels enters it by their credible effects."""
    sums, encoding = (float(sample.weights.sum()), float(sample.totals.sum())), sample.encoding
    many = [encoding.columns[each.name] for each in encoding.features if each.under_credibility]
    held = np.full(len(encoding.names), np.nan)
    for columns in many:
        held[columns] = 0
    try:
        tariff = Tariff(*sample.fit_glm(held=held, start=start), *sums)
        for columns in many:
            evidence = _evidence(sample, tariff.rates(sample.values))
            held[columns] = np.log(_credible(evidence @ sample.values[:, columns], sample.table))
            tariff = Tariff(*sample.fit_glm(held=held), *sums)
    except FitError as error:
        warn(
            f"The {sample.table} pilot model failed, so {sample.table}.csv is not calibrated to "
            f"it, and its clusters follow the features alone. {error}"
        )
        return Tariff(np.log(sums[1] / sums[0]), np.zeros(len(held)), *sums, calibrated=False)
    return tariff


def private_tariffs(source: Source) -> dict[str, Tariff]:
    """Return the tariffs of frequency and severity, from noisy sums alone."""
    policies, values = source.policies, source.sample.values
    centre, basis = values.mean(axis=0), decorrelating(covariance(values))
    points = np.column_stack([np.ones(len(values)), (values - centre) @ basis])
    lengths = np.linalg.norm(points, axis=1)
    radius = np.median(lengths)
    weights = policies.exposure * np.minimum(1, radius / lengths)  # as `noisy_sums` cuts points
    tariffs, weight, before = {}, float(policies.exposure.sum()), np.zeros(1 + len(centre))
    sums = noisy_sums(source, points / radius)
    for table, (noisy_total, scores) in zip(FAMILIES, sums, strict=False):
        total = max(float(noisy_total.value[0]), noisy_total.deviation)
        slopes = basis @ _noisy_slopes(points[:, 1:], weights, scores)
        level = np.log(total / (policies.exposure @ np.exp((values - centre) @ slopes)))
        # Both fits are rates per unit of exposure. Severity is the second over the first.
        fitted = np.append(level - centre @ slopes, slopes)
        tariffs[table] = Tariff(fitted[0] - before[0], slopes - before[1:], weight, total)
        weight, before = total, fitted
    return tariffs


def _noisy_slopes(points: Floats, weights: Floats, sums: NoisySum) -> Floats:
    """Solve Poisson's score equations for noisy sums, shrunk as far as the noise asks."""
    if not points.shape[1]:
        return np.zeros(0)
    mass = max(sums.value[0], 3 * sums.deviation)
    means, noise = sums.value[1:] / mass, (sums.deviation / mass) ** 2
    signal = np.mean((means - weights @ points / weights.sum()) ** 2) - noise
    return slopes_to_zero(points - means, weights, noise / max(signal, noise / 20) + 1e-6)


class Map:
    """Some of the policies' places, called spots. Any place belongs to the nearest spot."""

    def __init__(self, places: Floats) -> None:
        some = np.random.default_rng(0).permutation(len(places))[:_SPOTS]
        self.spots = np.unique(places[some], axis=0)
        self._tree = tree = KDTree(on_plane(self.spots, self.spots))
        self.neighbours = cache(lambda k: tree.query(tree.data, k)[1].reshape(tree.n, -1))
        self.own = self.nearest(places)  # each policy's spot

    def nearest(self, places: Floats) -> Ints:
        codes, distinct = pd.factorize(on_plane(places, self.spots) @ [1, 1j])
        return np.asarray(self._tree.query(np.c_[distinct.real, distinct.imag])[1][codes])


class Zones:
    """Each spot's zone: the nearest spots with enough claims. Dense places get small zones."""

    def __init__(
        self, territory: Map, sample: Sample, rates: Floats, seen: Mask, rows: Sample
    ) -> None:
        """Find the credible relativities, from the `sample` of the policies that are `seen`.

        Costs are noisier than counts, and get a map only if the zones differ by two standard
        errors more than chance would have them.
        """
        table, spots, count = sample.table, territory.own[seen], len(territory.spots)
        claims = np.bincount(spots, sample.weights * (rates if table == "frequency" else 1), count)
        size = _ZONE_CLAIMS[table] * max(1, claims.sum() / _MOST_CLAIMS)
        reach = 8 + int(3 * count * size / claims.sum())
        near = territory.neighbours(min(count, 1 << reach.bit_length()))  # rounded, for all folds
        self._near, self._inside = near, np.cumsum(claims[near], axis=1) - claims[near] < size
        a, b = evidence = self._sums(spots, *_evidence(sample, rates))
        scatter = np.mean((a - b) ** 2 / a.clip(min=1e-9))  # χ² over its degrees of freedom
        found = np.ones(count)
        if table == "frequency":
            found = _credible(evidence, table)
        elif scatter > 1 + 2 * np.sqrt(2 * size / claims.sum()):
            first = _credible(evidence, table)[spots]
            a, b = _evidence(sample, rates * first)  # or a dear city's costs are cut most
            found = _credible(self._sums(spots, a, b * first), table)
        self._row_spots = territory.nearest(rows.values[:, rows.encoding.places])
        self.of_policies, self.of_rows = found[territory.own], found[self._row_spots]
        self._real = self._sums(spots, sample.totals, sample.weights)[:, self._row_spots]

    def toward_real_rates(self, rows: Sample) -> Sample:
        """Move the rate of the rows in each zone toward that of the policies in it.

        Credibility blurs a city's edge, the pilot takes back part of its relativity, and its rows
        are only a sample of its risks. A zone with few rows moves less, to keep their differences.
        """
        spots, (real_total, real_weight) = self._row_spots, self._real
        total, weight, count = self._sums(spots, rows.totals, rows.weights, None)[:, spots]
        gap = (real_total / real_weight) / (total / weight) - 1
        return replace(rows, totals=rows.totals * (1 + gap * count / (count + _HALF_CREDIBLE_ROWS)))

    def _sums(self, spots: Ints, *columns: Floats | None) -> Floats:
        """Return [column, spot]: the sums over each zone. None counts the rows."""
        by_spot = np.array([np.bincount(spots, each, len(self._near)) for each in columns])
        return (by_spot[:, self._near] * self._inside).sum(axis=2)


def _evidence(sample: Sample, rates: Floats) -> Floats:
    """Return [2, policy]: a and b in the log likelihood a θ − b exp θ of the effect of its group.

    θ is the log relativity for frequency, and its negative for severity.
    """
    if sample.table == "frequency":
        a, b = sample.totals, sample.weights * rates
    else:
        relative = sample.rates() / rates
        a = sample.weights
        b = a * relative.clip(max=np.quantile(relative, _LARGE_CLAIM))
    b = scaled_to(b, a.sum())
    dispersion = max(((a - b) ** 2).sum() / a.sum(), 1 if sample.table == "frequency" else 0.01)
    return np.array([a, b]) / dispersion


def _credible(evidence: Floats, table: str) -> Floats:
    """Return each group's expected relativity, under a prior that EM fits to all the groups.

    The prior has no set shape. A normal one would pull a few costly cities toward the many
    ordinary places.
    """
    logs = np.outer(evidence[0], _EFFECTS) - np.outer(evidence[1], np.exp(_EFFECTS))
    likelihood = np.exp((logs - logs.max(axis=1, keepdims=True)).clip(min=-200))
    prior = np.exp(-4 * np.abs(_EFFECTS))
    for _ in range(_EM_STEPS):
        prior = prior * ((1 / (likelihood @ prior)) @ likelihood) / len(logs) + 1e-12
    relativities = np.exp(_EFFECTS if table == "frequency" else -_EFFECTS)
    return np.asarray(likelihood @ (prior * relativities) / (likelihood @ prior))
