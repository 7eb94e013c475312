"""The rounds protocol in plain NumPy, as rounds.md states it, without the encryption.

The insurer's solver is no part of the protocol. Newton's method for a Poisson model stands in.
"""

import numpy as np


def total(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Rule RD-2. `weights` is [row, group], and `values` is [group, row, j]."""
    return np.einsum("ik,kij->kj", weights, values)


def product(weights: np.ndarray, values: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Rule RD-2."""
    return np.einsum("ik,kij,ia->kja", weights, values, design)


def gram(weights: np.ndarray, values: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Rule RD-2."""
    return np.einsum("ik,kij,ia,ib->kjab", weights, values, design, design)


def poisson(design: np.ndarray, counts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return [group, column] coefficients. Each pass of the loop is one exchange."""
    rows, groups = weights.shape
    beta = np.zeros((groups, design.shape[1]))
    for _ in range(12):
        means = np.exp(beta @ design.T)[:, :, None]  # the insurer encrypts these ...
        slopes = means - counts[:, None]
        gradient = product(weights, slopes, design)[:, 0]  # ... and the TTP sums them
        hessian = gram(weights, means, design)[:, 0]
        probe = total(weights, np.ones((groups, rows, 1)) / rows)[:, 0]
        if not np.allclose(probe, weights.mean(axis=0)):  # rule RD-7: the shares of the opening
            raise ArithmeticError("the probe failed")
        beta -= np.linalg.solve(hessian, gradient[:, :, None])[:, :, 0]
    return beta


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(50_000), rng.normal(size=50_000)])
    group = rng.integers(2, size=50_000)
    reported = group ^ (rng.random(50_000) > 0.8)
    y = rng.poisson(np.exp(-1 + 0.3 * x[:, 1] + 0.5 * group))
    w = np.where(reported[:, None] == [0, 1], 0.8, -0.2) / 0.6
    print("truth: [-1, 0.3] and [-0.5, 0.3]; found:", *poisson(x, y, w))
