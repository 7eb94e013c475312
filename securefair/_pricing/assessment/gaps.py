"""Means by true group and the gaps between them, with 95% intervals by the delta method."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from securefair._base.arrays import Z_95, Floats
from securefair._base.errors import warn
from securefair._base.text import number
from securefair._pricing.assessment.book import FeatureSpace
from securefair._pricing.assessment.totals import GroupTotals

REST = "(not these features)"
ENDS = ("", "_lower", "_upper")
DECILES = 10


def _ratio(above: Floats, below: Floats) -> Floats:
    """Divide two figures, with the quotient rule for the gradient."""
    divisor = below[0] if below[0] > 0 else np.nan
    value = above[0] / divisor
    return np.append(value, (above[1:] - value * below[1:]) / divisor)


class Gaps:
    """Reads the blocks `price` (rows, exposure, premium), `claims`, `scatter` and `parts`.

    The premium is measured from the mean price, and the claims from the book's loss ratio.
    A figure is an array of its value, and then its gradient in the totals.
    """

    def __init__(
        self,
        moments: GroupTotals,
        groups: Sequence[str],
        mean: float,
        spread: float,
        loss_ratio: float,
        largest: int,
    ) -> None:
        self._moments, self._groups, self.largest = moments, list(groups), largest
        self._mean, self._spread, self._loss_ratio = mean, spread, loss_ratio

    def by_group(self) -> pd.DataFrame:
        """Return each group's figures, each with `_lower` and `_upper`."""
        rows, exposure = self._moments.totals[:, :2].sum(axis=0)
        table = []
        for k, group in enumerate(self._groups):
            price, base = self._price(k), self._price(self.largest)
            figures = {
                "share": self._total(k, 0) * (1 / rows),
                "exposure_share": self._total(k, 1) * (1 / exposure),
                "mean_price": price,
                "ratio": _ratio(price, base),
                "standardized_difference": (price - base) * (1 / (self._spread or np.inf)),
            }
            ends = {name: self._interval(figure) for name, figure in figures.items()}
            for name in ("mean_price", "ratio"):
                ends[name] = ends[name].clip(0)
            if "claims" in self._moments.at:
                claims = self._actual_to_expected(k)
                ends["loss_ratio"] = _on_log_scale(self._interval(claims * self._loss_ratio))
                ends["actual_to_expected"] = _on_log_scale(self._interval(claims))
                relative = _ratio(claims, self._actual_to_expected(self.largest))
                ends["relative_loss_ratio"] = _on_log_scale(self._interval(relative, luck=True))
            if not ends["exposure_share"][1] > 0:
                warn(
                    f"The group {group!r} is too small for this much noise: its share cannot be "
                    f"told from 0 (the estimate is {number(ends['share'][0])}), so it has no "
                    "figures. A few people with much of the exposure can cause that, and so can a "
                    "misspelt group, which also distorts the others' figures."
                )
                ends |= {name: np.full(3, np.nan) for name in list(ends)[2:]}
            for name in ("share", "exposure_share"):
                ends[name] = ends[name].clip(0, 1)
            table.append({n + e: ends[n][at] for n in ends for at, e in enumerate(ENDS)})
        return pd.DataFrame(table, index=pd.Index(self._groups, name="group"))

    def drivers(self, features: Sequence[str], measured: Sequence[bool]) -> pd.DataFrame:
        """Split each measured group's `ratio` − 1 among the features, and what they leave."""
        first, base = self._moments.at["parts"].start, self._price(self.largest)
        rows = []
        for k, group in enumerate(self._groups):
            if k == self.largest or not measured[k]:
                continue
            rest = _ratio(self._price(k) - base, base)
            for at, feature in enumerate(features, first):
                own, other = (self._per_exposure(j, at) for j in (k, self.largest))
                rest -= (part := _ratio(own - other, base))
                rows.append((group, feature, *self._interval(part)))
            rows.append((group, REST, *self._interval(rest)))
        names = ["group", "feature", "contribution", "lower", "upper"]
        return pd.DataFrame(rows, columns=names).set_index(names[:2]).astype(float)

    def _total(self, group: int, column: int) -> Floats:
        gradient = np.zeros(self._moments.products.shape[:2])
        gradient[group, column] = 1
        return np.append(self._moments.totals[group, column], gradient)

    def _per_exposure(self, group: int, column: int) -> Floats:
        return _ratio(self._total(group, column), self._total(group, 1))

    def _premium(self, group: int) -> Floats:
        return self._total(group, 2) + self._total(group, 1) * self._mean

    def _price(self, group: int) -> Floats:
        return _ratio(self._premium(group), self._total(group, 1))

    def _actual_to_expected(self, group: int) -> Floats:
        expected = self._premium(group) * self._loss_ratio
        return _ratio(self._total(group, self._moments.at["claims"].start) + expected, expected)

    def _scatter(self, group: int) -> float:
        """Return the group's sum of squared claims about their expectation.

        Its own is measured with noise, so it is weighed against its share of the book's.
        """
        at = self._moments.at["claims"].start
        usual = float(self._moments.products[group, at, at])
        if "scatter" not in self._moments.at or not usual:
            return usual
        own, *gradient = self._total(group, self._moments.at["scatter"].start)
        noise = self._moments.variance(np.reshape(gradient, (len(self._groups), -1)))
        credibility = 1 / (1 + noise / usual**2)
        return float(max(usual + credibility * (own - usual), (1 - credibility) ** 0.5 * usual))

    def _interval(self, figure: Floats, *, luck: bool = False) -> Floats:
        """Return the value and its interval. `luck` adds the variance of the claims."""
        gradient = figure[1:].reshape(len(self._groups), -1)
        variance = self._moments.variance(gradient)
        if luck:
            slopes = gradient[:, self._moments.at["claims"].start]
            variance += sum(slope**2 * self._scatter(k) for k, slope in enumerate(slopes) if slope)
        return figure[0] + Z_95 * np.sqrt(variance) * np.array([0, -1, 1])


def _on_log_scale(interval: Floats) -> Floats:
    """Redraw a ratio's symmetric interval. Within an error of 0, it keeps its upper end."""
    value, _, upper = interval
    if not Z_95 * value > upper - value:
        return np.array([value, min(value, 0), max(upper, 0)])
    return value * np.exp((interval - value) / value)


def by_decile(
    moments: GroupTotals, groups: Sequence[str], edges: Floats, luck: Floats
) -> pd.DataFrame:
    """Return actual over expected claims, by decile of price and group.

    The totals are each decile's expected claims, and then the actual ones' excess over them. `luck`
    is each decile's variance of the claims, for one unit of expected claims.
    """
    expected, excess = np.split(moments.totals, 2, axis=1)
    wrong_expected, wrong_excess = np.split(moments.errors(), 2, axis=2)
    told = expected > np.maximum(Z_95 * wrong_expected.std(axis=0), 1e-6 * expected.sum())
    expected = np.where(told, expected, np.nan)
    variance = (wrong_excess - excess / expected * wrong_expected).var(axis=0) + luck * expected
    reach = Z_95 * np.sqrt(variance)[..., None] * [0, -1, 1]
    ends = 1 + (excess[..., None] + reach) / expected[..., None]
    rows = {
        (at + 1, group): [edges[at], *_on_log_scale(ends[k, at]).clip(0)]
        for at in np.flatnonzero(~np.isnan(edges)).tolist()
        for k, group in enumerate(groups)
    }
    names = ["highest_price", *(f"actual_to_expected{end}" for end in ENDS)]
    index = pd.MultiIndex.from_tuples(rows, names=["decile", "group"])
    return pd.DataFrame(list(rows.values()), index, names)


def proxy_strengths(moments: GroupTotals, space: FeatureSpace) -> pd.DataFrame:
    """Return each feature's `strength`: the root of the R² of the groups on that feature alone.

    The regression's slopes on the scores z are Σ w e z / Σ e. Their sum of squares is corrected for
    what their error adds to it.
    """
    exposure, errors, scores = moments.totals[:, 1], moments.errors(), moments.at["scores"]
    shares = np.clip(exposure / exposure.sum(), 1e-6, 1 - 1e-6)
    unit = exposure.sum() ** 2 * np.sum(shares * (1 - shares))
    unit_errors = errors[:, :, 1] @ (1 - 2 * shares) * exposure.sum() / unit  # relative
    rows = {}
    for name in space.terms:
        span = space.span([name])
        found, drawn = (values[..., scores] @ span for values in (moments.totals, errors))
        seen = np.sum(found**2)
        estimate = max(seen - np.trace(moments.error_products("scores", span).sum(axis=0)), 0)
        # The estimate's variance is `floor + slope × truth`. Solve for the truths within reach.
        floor = np.sum(drawn**2, axis=(1, 2)).var()
        linear = 2 * np.sum(drawn * found, axis=(1, 2)) - estimate * unit_errors
        slope = np.mean(linear**2) / (seen or 1)
        shift = Z_95**2 * slope / 2
        reach = np.sqrt(shift**2 + Z_95**2 * (floor + slope * estimate))
        ends = np.array([estimate, estimate + shift - reach, estimate + shift + reach])
        rows[name] = np.sqrt(np.clip(ends / unit, 0, 1))
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["strength", "lower", "upper"])
    return table.rename_axis("feature").sort_values("strength", ascending=False, kind="stable")
