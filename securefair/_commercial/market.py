"""What quotes are expected to earn at any loading, and the loadings that OptiGrad must beat."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from securefair._base.arrays import Floats, Ints
from securefair._models.optimizers import solve_falling

Limit = Floats | float  # a loading for all the quotes, or one for each
_HALVINGS = 20


@dataclass(frozen=True)
class Market:
    """Pure premiums and demand curves, one of each per quote.

    A curve is the log-odds of conversion at loadings spaced evenly in log from `low` to `high`,
    joined by straight lines. Two points hold a logit on log price exactly. A cap on the change from
    last year gives each quote its own `low` and `high`, which may be equal.
    """

    cost: Floats
    log_odds: Floats
    low: Limit
    high: Limit

    def __len__(self) -> int:
        return len(self.cost)

    def take(self, rows: Ints | slice) -> "Market":
        """Return the market of these rows."""
        low, high = (x[rows] if isinstance(x, np.ndarray) else x for x in (self.low, self.high))
        return Market(self.cost[rows], self.log_odds[rows], low, high)

    def demand(self, loading: Floats | float) -> tuple[Floats, Floats]:
        """Return each quote's probability of conversion, and its derivative in the loading."""
        segments = self.log_odds.shape[1] - 1
        width = np.maximum(np.log(self.high / self.low), 1e-12) / segments
        position = np.log(loading / self.low) / width
        if segments == 1:
            left, right = self.log_odds.T
        else:
            segment = np.minimum(np.maximum(position, 0), segments - 1).astype(np.intp)
            at = np.arange(0, self.log_odds.size, segments + 1) + segment
            left, right = self.log_odds.take(at), self.log_odds.take(at + 1)
            position = position - segment
        probability = expit(left + (right - left) * position)
        return probability, probability * (1 - probability) * (right - left) / (width * loading)

    def conversion(self, loading: Floats | float) -> float:
        """Return the expected share of quotes that convert."""
        return float(self.demand(loading)[0].mean())

    def earned(self, loading: Floats | float) -> Floats:
        """Return the margin on each quote if it converts, in the currency of the pure premium."""
        return self.cost * (loading - 1)

    def margin(self, loading: Floats | float) -> float:
        """Return the expected margin per quote."""
        return float((self.earned(loading) * self.demand(loading)[0]).mean())

    def value(self, loading: Floats | float, conversion_weight: float) -> tuple[Floats, Floats]:
        """Return each quote's (h (c − 1) + λ_f) f, and its derivative in the loading c."""
        probability, slope = self.demand(loading)
        reward = self.earned(loading) + conversion_weight
        return reward * probability, self.cost * probability + reward * slope

    def elasticity(self) -> float:
        """Return the relative change in sales per relative change in all prices, at the middle."""
        middle = (self.low + self.high) / 2
        chance, slope = self.demand(middle)
        return float((middle * slope).sum() / chance.sum())

    def margin_unit(self) -> float:
        """Return M, the margin at the middle loading, so that λ_S has no currency.

        Bounds around 1 earn nothing at their middle, so their width sets a floor.
        """
        middle = (self.low + self.high) / 2
        return self._expected_premium(np.maximum(np.abs(middle - 1), (self.high - self.low) / 4))

    def conversion_span(self) -> float:
        """Return how much more converts at the lower bound than at the upper one."""
        return self.conversion(self.low) - self.conversion(self.high)

    def weight_unit(self) -> float:
        """Return the size of λ_f that matters: premium given up per conversion gained."""
        return self._expected_premium(self.high - self.low) / self.conversion_span()

    def _expected_premium(self, share: Limit) -> float:
        """Return the mean of share × pure premium × conversion, at the middle loading."""
        return float((share * self.cost * self.demand((self.low + self.high) / 2)[0]).mean())

    def uniform(self, conversion: float) -> Floats:
        """Return the one loading for all quotes that converts this share, within any caps."""

        def capped(loading: float) -> Floats:
            return np.clip(np.full(len(self), loading), self.low, self.high)

        ends = float(np.min(self.low)), float(np.max(self.high))
        return capped(solve_falling(lambda c: self.conversion(capped(c)) - conversion, *ends))

    def optima(self, conversion_weight: float, halvings: int = _HALVINGS) -> Floats:
        """Return the loading that is best for each quote on its own (the paper's Eq. 2).

        A quote's value can have two peaks, so a coarse grid picks one and bisection climbs it.
        """
        (grid, chances, margins), rows = self._on_grid, np.arange(len(self))
        values = margins + conversion_weight * chances
        best = values.argmax(axis=1)
        below = grid[rows, np.maximum(best - 1, 0)]
        width = grid[rows, np.minimum(best + 1, grid.shape[1] - 1)] - below
        for _ in range(halvings):
            width /= 2
            below += width * (self.value(below + width, conversion_weight)[1] > 0)
        better = self.value(below, conversion_weight)[0] > values[rows, best]
        return np.where(better, below, grid[rows, best])

    @cached_property
    def _on_grid(self) -> tuple[Floats, Floats, Floats]:
        """Loadings, conversions and margins, as [quote, point]."""
        points = loading_grid(self.low, self.high, max(9, self.log_odds.shape[1]), len(self))
        grid, chances = np.array(points).T, np.column_stack([self.demand(c)[0] for c in points])
        return grid, chances, self.cost[:, None] * (grid - 1) * chances

    def weight_for(self, conversion: float) -> float:
        """Return the λ_f at which the optima convert this share. It may be negative."""
        unit = self.weight_unit()

        def shortfall(scaled: float) -> float:
            return conversion - self.conversion(self.optima(unit * np.sinh(scaled), _HALVINGS // 2))

        return unit * float(np.sinh(solve_falling(shortfall, -8, 8, tolerance=1e-4)))

    def share_of_gain(self, loading: Floats) -> float:
        """Place a margin between one loading for all (0) and the optima (1).

        All three convert the same share. The answer is NaN where there is nothing to gain.
        """
        conversion = self.conversion(loading)
        weight = self.weight_for(conversion)
        optima = self.optima(weight)
        # Conversion moves in steps when optima jump between bounds; λ_f prices what is left over.
        ceiling = self.margin(optima) + weight * (self.conversion(optima) - conversion)
        floor = self.margin(self.uniform(conversion))
        if ceiling - floor < 1e-3 * self.margin_unit():
            return float("nan")
        return (self.margin(loading) - floor) / (ceiling - floor)


def loading_grid(low: Limit, high: Limit, points: int, quotes: int) -> list[Floats]:
    """Return each quote's loadings, spaced evenly in log from `low` to exactly `high`."""
    inner = [low * (high / low) ** (step / (points - 1)) for step in range(points - 1)]
    return [np.broadcast_to(loading, quotes) for loading in (*inner, high)]


def bounded(scores: Floats, low: Limit, high: Limit) -> Floats:
    """Return c = a + (b − a) sigmoid(z). The clip takes back a last-digit rounding past b."""
    return np.clip(low + (high - low) * expit(scores), low, high)
