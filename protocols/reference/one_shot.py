"""The one-shot protocol in plain NumPy, as one-shot.md states it, without the encryption."""

import numpy as np

BOTTOM, DOUBLINGS = 1e-3, 8
STEP = 2 / (1 + BOTTOM)
ANGLE = np.arccosh((1 + BOTTOM) / (1 - BOTTOM))


def condition(
    design: np.ndarray, penalty: np.ndarray, largest: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rule OS-2, at the insurer. Return the whitened design and penalty, and the way back."""
    back = np.linalg.inv(np.linalg.cholesky(largest * design.T @ design + penalty)).T
    return design @ back, back.T @ penalty @ back, back


def descend(hessian: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, float]:
    """Rules OS-6 and OS-7, at the TTP. Return the coefficients and the certificate."""
    identity = np.eye(len(target))
    residual, beta = identity - STEP * hessian, STEP * target
    for level in range(DOUBLINGS):
        gain = 1 + 1 / np.cosh(2 ** (level + 1) * ANGLE)
        certificate = float((residual**2).sum())
        beta = gain * (identity + residual) @ beta
        residual = gain * residual @ residual - (gain - 1) * identity
    return beta, certificate


def fit(
    design: np.ndarray, response: np.ndarray, penalty: np.ndarray, weights: np.ndarray
) -> list[np.ndarray | None]:
    """Return each group's coefficients, or None where the certificate refuses them."""
    white, white_penalty, back = condition(design, penalty, weights.max())
    limit = design.shape[1] / np.cosh(2 ** (DOUBLINGS - 1) * ANGLE) ** 2 + 1e-6  # rule OS-9
    fits = []
    for own in weights.T:  # rule OS-5
        weighted = white.T * own
        beta, certificate = descend(weighted @ white + white_penalty, weighted @ response)
        fits.append(back @ beta if certificate <= limit else None)
    return fits


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(5000), rng.integers(18, 81, 5000)])
    group = rng.integers(2, size=5000)
    reported = group ^ (rng.random(5000) > 0.8)
    y = 100 + 4 * x[:, 1] + 120 * group + rng.normal(0, 40, 5000)
    w = np.where(reported[:, None] == [0, 1], 0.8, -0.2) / 0.6
    print("truth: [100, 4] and [220, 4]; found:", *fit(x, y, np.zeros((2, 2)), w))
