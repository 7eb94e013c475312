"""Recoding columns: quantile bands, the largest levels of a factor, and whitening."""

import numpy as np
from numpy.typing import ArrayLike

from securefair._base.arrays import Floats, Ints

_RANK = 1e-10  # a direction with less of the largest variance than this is rounding error


def quantile_edges(values: Floats, shares: int | ArrayLike, method: str = "lower") -> Floats:
    """Return the distinct quantiles at these shares, or those between a number of equal bands.

    `np.searchsorted(edges, values)` then gives each value's band. `method` is NumPy's.
    """
    shares = np.arange(1, shares) / shares if isinstance(shares, int) else shares
    return np.unique(np.quantile(values, shares, method=method))  # type: ignore[call-overload]


def pool_small_levels(codes: Ints, most: int, weights: Floats | None = None) -> tuple[Ints, Ints]:
    """Keep the `most - 1` largest levels in their order, and give all others the last code.

    Return each row's new code, and the old codes of the kept levels.
    """
    sizes = np.bincount(codes, weights)
    kept = np.sort(np.argsort(-sizes, kind="stable")[: most - 1])
    recoded = np.full(len(sizes), len(kept))
    recoded[kept] = np.arange(len(kept))
    return recoded[codes], kept


def decorrelating(products: Floats) -> Floats:
    """Return B with Bᵀ products B = I. It has fewer columns where `products` is singular."""
    norms = np.sqrt(np.diag(products))
    scales = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    values, vectors = np.linalg.eigh(products * np.outer(scales, scales))
    kept = values > _RANK * values.max(initial=0)
    return scales[:, None] * vectors[:, kept] / np.sqrt(values[kept])


def whitening(values: Floats) -> tuple[Floats, Floats]:
    """Return a centre and a basis such that `(values - centre) @ basis` has covariance I.

    A column that is constant but for rounding, or a combination of others, adds no direction.
    """
    centre = values.mean(axis=0)
    centred = values - centre
    covariance = centred.T @ centred / len(values)
    varies = np.sqrt(np.diag(covariance)) > 1e-12 * np.abs(centre)
    return centre, decorrelating(covariance * np.outer(varies, varies))
