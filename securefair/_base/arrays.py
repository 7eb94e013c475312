"""The array types that the package passes around, and the algebra that all layers share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Mask = NDArray[np.bool_]
Matrix = Any  # [row, column]: `Floats`, or a SciPy CSR array

Z_95 = 1.959963984540054  # standard errors to the end of a 95% interval
_BLOCK_ROWS = 1024  # a block and its weighted copy stay in the processor's cache


def gram(design: Matrix, weights: Floats) -> Floats:
    """Return Σ_i weights[i] x[i] x[i]ᵀ. Weights may be negative."""
    if not isinstance(design, np.ndarray):
        scaled = design.tocsr(copy=True)
        scaled.data *= np.repeat(weights, np.diff(scaled.indptr))
        return (scaled.T @ design).toarray()
    if np.count_nonzero(weights) < len(weights) / 2:
        design, weights = design[weights != 0], weights[weights != 0]
    total = np.zeros((design.shape[1], design.shape[1]))
    for start in range(0, len(weights), _BLOCK_ROWS):
        block = design[start : start + _BLOCK_ROWS]
        total += (block.T * weights[start : start + _BLOCK_ROWS]) @ block
    return (total + total.T) / 2


def inverse_root(matrix: Floats) -> Floats:
    """Return the triangular R with Rᵀ matrix R = I. Raise `LinAlgError` if there is none."""
    return np.linalg.inv(np.linalg.cholesky(matrix)).T


def quadratic_forms(design: Floats, matrix: Floats) -> Floats:
    """Return x[i]ᵀ matrix x[i] for every row."""
    return np.einsum("ij,ij->i", design @ matrix, design)
