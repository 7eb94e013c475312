"""The noisy sums through which the claims reach a private release (rule AN-18).

Neighbouring portfolios have the same features, exposures and holders, and differ in one holder's
claims and amounts. The release is computed from these sums and the features, so it has their
privacy.
"""

import math
from dataclasses import dataclass

import numpy as np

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


def noisy_sums(
    columns: dict[str, Floats],
    holders: Ints,
    points: Floats,
    privacy: tuple[float, float],
    max_claims: int,
    cap: float | None,
) -> list[tuple[NoisySum, NoisySum]]:
    """Return Σ y and Σ y × points, for y the claims and then any amounts. `privacy` is (ε, δ)."""
    mu, whole = mu_for(*privacy), sum(sum(_PORTIONS[name]) for name in columns)
    bounds = {"claims": (float(max_claims), float(max_claims))}
    if cap is not None:
        bounds["amount"] = (cap * max_claims, cap * max(1, max_claims / 3))
    sums = []
    for name, column in columns.items():
        for_total, for_slopes = (mu * math.sqrt(part / whole) for part in _PORTIONS[name])
        total_bound, slope_bound = bounds[name]
        _warn_of_loss(name, column, holders, total_bound)
        total = _noisy_sum(column, holders, np.ones((len(column), 1)), total_bound, for_total)
        sums.append((total, _noisy_sum(column, holders, points, slope_bound, for_slopes)))
    return sums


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
