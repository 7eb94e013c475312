"""The noisy sums through which the claims reach a private release (rule AN-18).

Neighbouring portfolios have the same features, exposures and holders, and differ in one holder's
claims and amounts. The release is computed from these sums and the features, so it has their
privacy.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from securefair._anonymity.samples import Source
from securefair._base.arrays import Floats, Ints
from securefair._base.errors import setting, warn
from securefair._base.text import percent
from securefair.core._gaussian import exact_sampler, mu_for

# The parts of μ², for the total and the slopes of each column. A price is claims × amount per
# claim, in which the noise on the claims cancels, so the amounts get more.
_PORTIONS = {"claims": (0.05, 0.2), "amount": (0.1, 0.65)}
_STEPS = 2**30  # of the grid, in a holder's bound. Sums over 2³² holders fit in 64 bits
_MARGIN = 1e-6  # keeps a holder within the bound, whatever floating point rounds
_MOST_LOST = 0.05


@dataclass(frozen=True)
class NoisySum:
    value: Floats
    deviation: float  # of the noise on each entry


def noisy_sums(source: Source, points: Floats) -> Iterator[tuple[NoisySum, NoisySum]]:
    """Yield Σ y and Σ y × points, for y the claims and then any amounts."""
    policies, settings, holders = source.policies, source.settings, source.policies.holders
    assert settings.claims_epsilon is not None and policies.claims is not None
    most = float(settings.max_claims)
    columns = {"claims": (policies.claims, most, most)}  # with a holder's bound in each sum
    if policies.amount is not None:
        assert settings.cap is not None
        paid = policies.amount * (policies.claims > 0)
        columns["amount"] = paid, settings.cap * most, settings.cap * max(1, most / 3)
    mu = mu_for(settings.claims_epsilon, settings.claims_delta)
    whole = sum(sum(_PORTIONS[name]) for name in columns)
    for name, (column, total_bound, slope_bound) in columns.items():
        for_total, for_slopes = (mu * math.sqrt(part / whole) for part in _PORTIONS[name])
        _warn_of_loss(name, column, holders, total_bound)
        total = _noisy_sum(column, holders, np.ones((len(column), 1)), total_bound, for_total)
        yield total, _noisy_sum(column, holders, points, slope_bound, for_slopes)


def _noisy_sum(column: Floats, holders: Ints, points: Floats, bound: float, mu: float) -> NoisySum:
    """Return Σ column × points by the Gaussian mechanism, which adds whole numbers only.

    Points are cut to a length of 1, so a holder adds a vector of length `bound` at most. A holder
    with one row can change only its size. One with several can turn it round as well.
    """
    lengths = np.linalg.norm(points, axis=1).clip(min=1)
    steps = _shares_of_bound(column, holders, bound) * (_STEPS * (1 - _MARGIN)) / lengths
    exact = (steps[:, None] * points).astype(np.int64).sum(axis=0)  # each is cut toward 0
    turns = points.shape[1] > 1 and np.bincount(holders).max() > 1
    deviation = (2 if turns else 1) / mu  # in bounds
    noisy = exact + exact_sampler(deviation * _STEPS, exact.shape)
    return NoisySum(noisy * (bound / _STEPS), deviation * bound)


def _shares_of_bound(column: Floats, holders: Ints, bound: float) -> Floats:
    """Divide by the bound, and scale each holder's values down to add up to 1 at most."""
    return column / np.maximum(np.bincount(holders, column), bound)[holders]


def _warn_of_loss(name: str, column: Floats, holders: Ints, bound: float) -> None:
    kept = bound * _shares_of_bound(column, holders, bound).sum()
    if column.any() and (lost := 1 - kept / column.sum()) > _MOST_LOST:
        warn(
            f"The bound on each policyholder cuts the {name} by {percent(lost)}, so prices from "
            f"this release are too low. Raise {setting('max_claims')}, which adds noise."
        )
