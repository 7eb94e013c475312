"""Tariffs that are differentially private in the claims, given the features (rule AN-18).

Neighbouring portfolios have the same features, exposures and holders, and differ in one holder's
claims and amounts. The claims are read in `_noised` alone. All else is computed from its results
and from the features, so the whole release has their privacy.
"""

import math
import random
from dataclasses import dataclass

import numpy as np

from securefair._anonymity.clustering.methods import cluster_totals
from securefair._anonymity.clustering.space import Glm, whitening
from securefair._anonymity.inputs import Portfolio, ReleaseSettings
from securefair._anonymity.release.rows import raking_slopes
from securefair._base.arrays import Floats, Ints
from securefair._base.errors import setting, warn
from securefair._base.text import percent
from securefair._models.families import make_family
from securefair.core._gaussian import mu_for

# The parts of μ², for the total and the slopes of each column. A price is claims × amount per
# claim, in which the noise on the claims cancels, so the amounts get more.
_PORTIONS = {"claims": (0.05, 0.2), "amount": (0.1, 0.65)}
_GRID = 64  # noisy sums are rounded to σ / 64, so that their last bits say nothing
_MOST_LOST = 0.05


@dataclass(frozen=True)
class PrivateTariff:
    """A rate for each unit of exposure, which gives `total` over the portfolio."""

    glm: Glm
    total: float


def private_tariffs(
    portfolio: Portfolio, values: Floats, settings: ReleaseSettings
) -> dict[str, PrivateTariff]:
    """Return the tariff of the claims and, if there are amounts, of the amounts."""
    assert settings.claims_epsilon is not None and portfolio.claims is not None
    mu, most = mu_for(settings.claims_epsilon, settings.claims_delta), settings.max_claims
    # Each column, with the bound on a holder's part in its total and in its slopes.
    columns = {"claims": (portfolio.claims, float(most), float(most))}
    if portfolio.amount is not None:
        assert settings.cap is not None
        paid = portfolio.amount * (portfolio.claims > 0)
        columns["amount"] = (paid, settings.cap * most, settings.cap * max(1, most / 3))
    whole = sum(sum(_PORTIONS[name]) for name in columns)
    centre, basis = whitening(values)
    points = np.column_stack([np.ones(len(values)), (values - centre) @ basis])
    lengths = np.linalg.norm(points, axis=1)
    radius = float(np.median(lengths))
    damping = np.minimum(1, radius / lengths)
    units = points * (damping / radius)[:, None]
    tariffs = {}
    for name, (column, total_bound, slope_bound) in columns.items():
        for_total, for_slopes = (mu * math.sqrt(part / whole) for part in _PORTIONS[name])
        _warn_of_loss(name, column, portfolio.holders, total_bound)
        ones = np.ones((len(column), 1))
        (total,), spread = _noised(column, portfolio.holders, ones, total_bound, for_total)
        sums, deviation = _noised(column, portfolio.holders, units, slope_bound, for_slopes)
        slopes = basis @ _slopes(points[:, 1:], portfolio.exposure * damping, sums, deviation)
        total = max(float(total), spread)
        logs = (values - centre) @ slopes
        level = math.log(total / (portfolio.exposure @ np.exp(logs))) - float(centre @ slopes)
        tariffs[name] = PrivateTariff(Glm(make_family("poisson"), level, slopes), total)
    return tariffs


def _bounded(column: Floats, holders: Ints, bound: float) -> Floats:
    """Scale each holder's values down, to add up to `bound` at most."""
    return column * (bound / np.maximum(cluster_totals(column, holders), bound))[holders]


def _noised(
    column: Floats, holders: Ints, units: Floats, bound: float, mu: float
) -> tuple[Floats, float]:
    """Return Σ column × units by the Gaussian mechanism, and the noise's standard deviation.

    No row of `units` is longer than 1, so a holder adds a vector of length `bound` at most. A
    holder with one row can change only its size. One with several can turn it round as well.
    """
    turns = units.shape[1] > 1 and np.bincount(holders).max() > 1
    deviation = (2 if turns else 1) * bound / mu
    source = random.SystemRandom()  # never the seed, which need not be secret
    noise = [source.normalvariate(0, deviation) for _ in range(units.shape[1])]
    step = deviation / _GRID
    return np.round((_bounded(column, holders, bound) @ units + noise) / step) * step, deviation


def _slopes(points: Floats, weights: Floats, sums: Floats, deviation: float) -> Floats:
    """Solve Poisson's score equations for noisy sums, shrunk as far as the noise asks."""
    if not points.shape[1]:
        return np.zeros(0)
    mass = max(sums[0], 3 * deviation)
    means, noise = sums[1:] / mass, (deviation / mass) ** 2
    signal = np.mean((means - weights @ points / weights.sum()) ** 2) - noise
    return raking_slopes(points - means, weights, noise / max(signal, noise / 20) + 1e-6)


def _warn_of_loss(name: str, column: Floats, holders: Ints, bound: float) -> None:
    lost = 1 - _bounded(column, holders, bound).sum() / column.sum() if column.any() else 0
    if lost > _MOST_LOST:
        warn(
            f"The bound on each policyholder cuts the {name} by {percent(lost)}, so prices from "
            f"this release are too low. Raise {setting('max_claims')}, which adds noise."
        )
