"""General ways to find a minimum or a root: Adam, and Brent's method."""

from collections.abc import Callable

import numpy as np

from securefair._base.arrays import Floats


class Adam:
    """Kingma and Ba's step, with their constants."""

    def __init__(self, n_weights: int) -> None:
        self._mean, self._square, self._steps = np.zeros(n_weights), np.zeros(n_weights), 0

    def direction(self, gradient: Floats) -> Floats:
        """Return what to subtract from the weights, before the learning rate."""
        self._steps += 1
        self._mean += 0.1 * (gradient - self._mean)
        self._square += 0.001 * (gradient * gradient - self._square)
        spread = np.sqrt(self._square / (1 - 0.999**self._steps))
        return self._mean / (1 - 0.9**self._steps) / (spread + 1e-8)


def solve_falling(
    function: Callable[[float], float], low: float, high: float, *, tolerance: float = 1e-10
) -> float:
    """Return where a falling function crosses 0, or the nearer end if it does not."""
    from scipy.optimize import brentq  # slow to import, and `price` does not need it

    if function(low) <= 0:
        return low
    if function(high) >= 0:
        return high
    return float(brentq(function, low, high, xtol=tolerance))
