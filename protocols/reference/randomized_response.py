"""Randomized response in plain NumPy, as randomized-response.md states it."""

import numpy as np


def keep_probability(epsilon: float, groups: int) -> float:
    """Rule RR-2."""
    return float(np.exp(epsilon) / (groups - 1 + np.exp(epsilon)))


def transition(keep: float, groups: int) -> np.ndarray:
    """Rule RR-3: T[s, d] = P(S = s | D = d)."""
    return np.where(np.eye(groups, dtype=bool), keep, (1 - keep) / (groups - 1))


def weights(reported: np.ndarray, keep: float, groups: int) -> np.ndarray:
    """Rule RR-5: w[i, k] = T⁻¹[k, S_i]."""
    return np.linalg.inv(transition(keep, groups))[:, reported].T


if __name__ == "__main__":
    rng, keep = np.random.default_rng(0), keep_probability(1.5, 3)
    true = rng.choice(3, 100_000, p=[0.6, 0.3, 0.1])
    reported = (rng.random(len(true)) > transition(keep, 3).cumsum(axis=0)[:, true]).sum(axis=0)
    print("true shares     ", np.bincount(true) / len(true))
    print("reported shares ", np.bincount(reported) / len(true))
    print("corrected shares", weights(reported, keep, 3).mean(axis=0).round(5))
