"""Local effects under credibility: of places, and of a factor's many levels (rule AN-22).

A fitted term for each place would publish its few claims. So each place's experience is weighed
against that of all the others, by empirical Bayes.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from securefair._anonymity.clustering.space import RateSample, on_plane
from securefair._base.arrays import Floats, Ints

MANY_LEVELS = 100
_EFFECTS = np.linspace(-3, 3, 121)  # the log relativities that a place may have
_STEPS = 200
_SPOTS = 1200
_ZONE_CLAIMS = {"poisson": 90, "gamma": 150}
_LEAST_CREDIBILITY = 0.6  # for frequency; see `fit_map`
_MOST_CLAIMS = 7500  # with more, the zones keep their share of the claims
_LARGE_CLAIM = 0.975  # costs are cut to this quantile, so that one claim cannot pass for a place


def _evidence(sample: RateSample, rates: Floats, family: str, groups: Ints, count: int) -> Floats:
    """Return [2, group]: a and b in the log likelihood a θ − b exp θ of each group's effect.

    θ is the log relativity for Poisson, and its negative for Gamma.
    """
    if family == "poisson":
        a, b = sample.totals, sample.weights * rates
    else:
        relative = sample.rates() / rates
        a = sample.weights
        b = a * relative.clip(max=np.quantile(relative, _LARGE_CLAIM))
    b = b * (a.sum() / b.sum())
    dispersion = max(((a - b) ** 2).sum() / a.sum(), 1 if family == "poisson" else 0.01)
    return np.array([np.bincount(groups, each, count) for each in (a, b)]) / dispersion


def _credible(evidence: Floats, family: str) -> Floats:
    """Return each group's expected relativity, under a prior that EM fits to all the groups.

    The prior has no set shape. A normal one would pull a few costly cities toward the many
    ordinary places.
    """
    logs = np.outer(evidence[0], _EFFECTS) - np.outer(evidence[1], np.exp(_EFFECTS))
    likelihood = np.exp((logs - logs.max(axis=1, keepdims=True)).clip(min=-200))
    prior = np.exp(-4 * np.abs(_EFFECTS))
    for _ in range(_STEPS):
        prior = prior * ((1 / (likelihood @ prior)) @ likelihood) / len(logs) + 1e-12
    relativities = np.exp(_EFFECTS if family == "poisson" else -_EFFECTS)
    return np.asarray(likelihood @ (prior * relativities) / (likelihood @ prior))


def level_effects(sample: RateSample, rates: Floats, family: str, columns: Ints) -> Floats:
    """Return the log relativity of each level of a factor, beyond these `rates`."""
    levels = sample.values[:, columns].argmax(axis=1)
    return np.log(_credible(_evidence(sample, rates, family, levels, len(columns)), family))


@dataclass(frozen=True)
class Map:
    """A relativity for each of some spots. A place has that of the nearest spot."""

    columns: Ints
    spots: Floats
    relativities: Floats

    def nearest(self, values: Floats) -> Ints:
        codes, places = pd.factorize(on_plane(values[:, self.columns], self.spots) @ [1, 1j])
        tree = KDTree(on_plane(self.spots, self.spots))
        return np.asarray(tree.query(np.column_stack([places.real, places.imag]))[1][codes])

    def at(self, values: Floats) -> Floats:
        return self.relativities[self.nearest(values)]


def fit_map(sample: RateSample, rates: Floats, family: str, columns: Ints) -> Map:
    """Give each spot the credible relativity of its zone: the nearest spots with enough claims.

    The spots are policies' places, so zones are small where the policies are dense. A zone
    that straddles a city's edge blurs it, so frequency also gets a fixed part of what is left.
    """
    some = np.random.default_rng(0).permutation(len(rates))[:_SPOTS]
    spots = np.unique(sample.values[np.ix_(some, columns)], axis=0)
    groups = Map(columns, spots, np.ones(len(spots))).nearest(sample.values)
    evidence = _evidence(sample, rates, family, groups, len(spots))
    claims = np.bincount(groups, sample.weights * (rates if family == "poisson" else 1), len(spots))
    size = _ZONE_CLAIMS[family] * max(1, claims.sum() / _MOST_CLAIMS)
    reach = min(len(spots), 8 + int(3 * len(spots) * size / claims.sum()))
    points = on_plane(spots, spots)
    near = KDTree(points).query(points, reach)[1].reshape(len(spots), -1)
    in_zone = np.cumsum(claims[near], axis=1) - claims[near] < size
    relativities = _credible((evidence[:, near] * in_zone).sum(axis=2), family)
    if family == "poisson":
        actual, expected = (
            (each[near] * in_zone).sum(axis=1) for each in (evidence[0], evidence[1] * relativities)
        )
        relativities *= 1 + _LEAST_CREDIBILITY * (actual / expected - 1)
    return Map(columns, spots, relativities)
