"""Weighted Gram matrices, and coordinates in which a design's units do not matter."""

from dataclasses import dataclass

import numpy as np

from securefair._arrays import Floats

_BLOCK_ROWS = 2048  # a block and its weighted copy stay in the processor's cache


def gram(design: Floats, weights: Floats) -> Floats:
    """Return Σ_i weights[i] x[i] x[i]ᵀ. Weights may be negative."""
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


@dataclass(frozen=True)
class Whitened:
    """A design whose columns are orthonormal under some weights, and the way back."""

    design: Floats  # the original matrix times `basis`; its first column is constant
    basis: Floats  # coefficients of the original columns are `basis @ coefficients`
    spreads: Floats  # of the original columns; 0 for the intercept

    def under(self, weights: Floats) -> "Whitened":
        """Return the design whitened by other weights."""
        root = inverse_root(gram(self.design, weights))
        return Whitened(self.design @ root, self.basis @ root, self.spreads)

    def leading_columns(self, direction: Floats) -> list[int]:
        """Return the original columns that carry most of a change in coefficients."""
        sizes = np.abs(self.basis @ direction) * self.spreads
        return [int(j) for j in np.argsort(-sizes)[:5] if sizes[j] > 0.2 * sizes.max()]


def whiten(matrix: Floats, weights: Floats) -> Whitened:
    """Whiten a matrix whose first column is the intercept. Raise `LinAlgError` if it is aliased."""
    centre = weights @ matrix / weights.sum()
    centre[0] = 0
    centred = matrix - centre  # first, or a column such as a year would lose its digits
    products = gram(centred, weights)
    norms = np.sqrt(np.diag(products))
    if not norms.all():
        raise np.linalg.LinAlgError("A column is constant.")
    root = inverse_root(products / np.outer(norms, norms)) / norms[:, None]
    basis = root.copy()
    basis[0] -= centre @ root
    spreads = np.append(0, norms[1:] / norms[0])
    return Whitened(centred @ root, basis, spreads)
