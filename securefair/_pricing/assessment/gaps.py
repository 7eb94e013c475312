"""Means by true group and the gaps between them, with 95% intervals by the delta method."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag

from securefair._base.arrays import Z_95, Floats, Ints, Matrix
from securefair._base.errors import warn
from securefair._base.text import number
from securefair._models.matrices import quantile_edges, take_rows
from securefair._pricing.assessment.book import FeatureSpace, PricedRows, indicators
from securefair._pricing.assessment.totals import GroupTotals, ValueBlock
from securefair._pricing.credibility.book import membership

REST = "(not these features)"
ENDS = ("", "_lower", "_upper")
_DECILES = 10
# Each block's weight in sharing out the precision of a private answer.
_IMPORTANCE = {"price": 4, "claims": 3, "parts": 1, "scores": 3, "deciles": 2, "scatter": 0.3}
_UNUSED = 0.002  # of the mean price: a feature that moves prices less is no part of the tariff


class Price:
    """One price of the valid rows that have a label, and what is computed without the groups."""

    def __init__(
        self, book: PricedRows, name: str, people: Ints, space: FeatureSpace | None
    ) -> None:
        self.name, self.space, self.cap, self.rows = name, space, book.cap, people >= 0
        self.price, self.exposure, self.person = (
            take_rows(each, self.rows) for each in (book.prices[name], book.exposure, people)
        )
        self.target = None if book.target is None else take_rows(book.target, self.rows)
        varies = np.ptp(self.price) > 0
        self.mean = float(
            np.average(self.price, weights=self.exposure) if varies else self.price[0]
        )
        self.spread = float(np.average((self.price - self.mean) ** 2, weights=self.exposure) ** 0.5)
        premium = self.exposure * self.price
        self.loss_ratio = None if self.target is None else float(self.target.sum() / premium.sum())
        self.expected = premium * (self.loss_ratio or 1.0)
        self.deciles = quantile_edges(self.price, _DECILES).searchsorted(self.price).astype(np.int8)

    def blocks(self) -> dict[str, ValueBlock]:
        """Return what `Gaps` needs totalled by group."""
        values = self._values()
        if "parts" in values:  # whitening would blow up an unused feature's rounding error
            reach = np.abs(values["parts"]).max(axis=0) / self.exposure.max()
            values["parts"] *= reach > 1e-9 * self.mean
        if self.target is not None:
            amounts = self.expected, self.target - self.expected
            by_decile = [indicators(self.deciles, _DECILES, each) for each in amounts]
            values["deciles"] = sparse.hstack(by_decile, format="csr")
        members = membership(self.person)
        values = {name: members @ each for name, each in values.items()}
        if self.target is not None:
            values["scatter"] = values["claims"] ** 2
        return {n: ValueBlock(v, _IMPORTANCE[n], counts=n == "price") for n, v in values.items()}

    def earlier_blocks(self, people: int) -> dict[str, ValueBlock]:
        """Return what release 0.2 totalled, to the last bit. `people` counts invalid ones too."""
        values, space = self._values(), self.space
        if space is not None and self.target is not None:
            floor = np.maximum(self.expected, 1e-6 * self.expected.mean())
            left = self.target - floor * space.fitted(self.target / floor, floor)
            values["claims"] = np.column_stack([values["claims"], left])
        if space is not None:
            values["scores"] = self.exposure[:, None] * space.design[:, 1:]
        members = membership(self.person, people)
        return {name: ValueBlock(members @ v, _IMPORTANCE[name]) for name, v in values.items()}

    def _values(self) -> dict[str, Matrix]:
        """The premium is measured from the mean price, and the claims from their expectation."""
        exposure = self.exposure
        columns = [np.ones(len(exposure)), exposure, exposure * (self.price - self.mean)]
        values = {"price": np.column_stack(columns)}
        if self.target is not None:
            values["claims"] = (self.target - self.expected)[:, None]
        if self.space is not None:
            parts = self.space.price_parts(self.price)
            self.unused = np.sqrt(self.space.weights @ parts**2) <= _UNUSED * self.mean
            values["parts"] = exposure[:, None] * parts
        return values


class Gaps:
    """Reads the totals of a price's blocks, against the group that is `largest`.

    A figure is an array of its value, and then its gradient in the totals.
    """

    def __init__(
        self, price: Price, totals: GroupTotals, groups: Sequence[str], largest: int
    ) -> None:
        self.price, self._totals, self._groups, self.largest = price, totals, groups, largest

    def by_group(self) -> pd.DataFrame:
        """Return each group's figures, each with `_lower` and `_upper`."""
        rows, exposure = self._totals.totals[:, :2].sum(axis=0)
        table, base = [], self._mean(self.largest)
        for k, group in enumerate(self._groups):
            price, spread = self._mean(k), self.price.spread or np.inf
            ends = {
                "share": self._interval(self._total(k, 0) / rows),
                "exposure_share": self._interval(self._total(k, 1) / exposure),
                "mean_price": self._interval(price).clip(0),
                "ratio": self._interval(_ratio(price, base)).clip(0),
                "standardized_difference": self._interval((price - base) / spread),
            }
            if self.price.loss_ratio is not None:
                claims = self._actual_to_expected(k)
                relative = _ratio(claims, self._actual_to_expected(self.largest))
                ends["loss_ratio"] = self._log_interval(claims * self.price.loss_ratio)
                ends["actual_to_expected"] = self._log_interval(claims)
                ends["relative_loss_ratio"] = self._log_interval(relative, self._luck(relative))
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

    def drivers(self, measured: Sequence[bool]) -> pd.DataFrame | None:
        """Split each measured group's `ratio` − 1 among the features, and what they leave."""
        if self.price.space is None:
            return None
        rows, base = [], self._mean(self.largest)
        for k, group in enumerate(self._groups):
            if k == self.largest or not measured[k]:
                continue
            rest = _ratio(self._mean(k) - base, base)
            for feature, at in zip(self.price.space.terms, self._totals.at["parts"], strict=True):
                own, other = (
                    _ratio(self._total(j, at), self._total(j, 1)) for j in (k, self.largest)
                )
                rest -= (part := _ratio(own - other, base))
                rows.append((group, feature, *self._interval(part)))
            rows.append((group, REST, *self._interval(rest)))
        names = ["group", "feature", "contribution", "lower", "upper"]
        return pd.DataFrame(rows, columns=names).set_index(names[:2]).astype(float)

    def by_decile(self) -> pd.DataFrame | None:
        """Return actual over expected claims, by decile of price and group."""
        of, rows = self.price, []
        if of.target is None or "deciles" not in self._totals.at:
            return None
        for decile in np.unique(of.deciles).tolist():
            own, columns = of.deciles == decile, self._totals.at["deciles"][decile::_DECILES]
            scatter = np.sum((of.target - of.expected)[own] ** 2) / (of.expected[own].sum() or 1)
            for k, group in enumerate(self._groups):
                expected, excess = (self._total(k, at) for at in columns)
                if not self._interval(expected)[1] > 1e-6 * of.expected.sum():
                    expected[0] = np.nan
                ends = self._log_interval(
                    _ratio(expected + excess, expected), scatter / expected[0]
                )
                rows.append((decile + 1, group, of.price[own].max(), *ends))
        names = ["decile", "group", "highest_price", *(f"actual_to_expected{end}" for end in ENDS)]
        return pd.DataFrame(rows, columns=names).set_index(names[:2])

    def _total(self, group: int, column: int) -> Floats:
        gradient = np.zeros(self._totals.totals.shape)
        gradient[group, column] = 1
        return np.append(self._totals.totals[group, column], gradient)

    def _premium(self, group: int) -> Floats:
        return self._total(group, 2) + self._total(group, 1) * self.price.mean

    def _mean(self, group: int) -> Floats:
        return _ratio(self._premium(group), self._total(group, 1))

    def _actual_to_expected(self, group: int) -> Floats:
        expected = self._premium(group) * (self.price.loss_ratio or 1.0)
        return _ratio(self._total(group, self._totals.at["claims"][0]) + expected, expected)

    def _luck(self, figure: Floats) -> float:
        """Return the variance that the luck of the claims gives a figure.

        A group's own scatter is measured with noise, so it is weighed against its part of the
        book's.
        """
        of, at, variance = self.price, self._totals.at, 0.0
        assert of.target is not None
        whole = np.sum(np.bincount(of.person, of.target - of.expected) ** 2)
        slopes = figure[1:].reshape(len(self._groups), -1)[:, at["claims"][0]]
        for k in np.flatnonzero(slopes).tolist():
            scatter = usual = whole * max(self._premium(k)[0], 0) / (of.exposure @ of.price)
            if usual and "scatter" in at:
                own = self._total(k, at["scatter"][0])
                doubt = 1 - 1 / (1 + self._totals.variance(own[1:]) / usual**2)
                scatter = max(own[0] + doubt * (usual - own[0]), doubt**0.5 * usual)
            variance += slopes[k] ** 2 * scatter
        return variance

    def _interval(self, figure: Floats, luck: float = 0.0) -> Floats:
        reach = Z_95 * np.sqrt(self._totals.variance(figure[1:]) + luck)
        return figure[0] + reach * np.array([0, -1, 1])

    def _log_interval(self, figure: Floats, luck: float = 0.0) -> Floats:
        """Within an error of 0 there is no log scale. Noise must not then make a ratio negative."""
        value, _, upper = interval = self._interval(figure, luck)
        if Z_95 * value > upper - value:
            return value * np.exp((interval - value) / value)
        return np.array([value, 0, upper]).clip(0) if upper > value else interval


def _ratio(above: Floats, below: Floats) -> Floats:
    """Divide two figures, with the quotient rule for the gradient."""
    divisor = below[0] if below[0] > 0 else np.nan
    value = above[0] / divisor
    return np.append(value, (above[1:] - value * below[1:]) / divisor)


def proxy_strengths(totals: GroupTotals, space: FeatureSpace) -> pd.DataFrame:
    """Return each feature's `strength`: the root of the R² of the groups on that feature alone.

    The totals are of the exposure e, and then of e times the scores z. The regression's slopes
    are Σ w e z / Σ e. Their sum of squares is corrected for what their error adds to it.
    """
    exposure = totals.totals[:, 0].sum()
    shares = np.clip(totals.totals[:, 0] / exposure, 1e-6, 1 - 1e-6)
    unit, rows = exposure**2 * np.sum(shares * (1 - shares)), {}
    for name in space.terms:
        both = totals.along(block_diag(1, space.span(name)))
        own = both.only(np.arange(1, both.totals.shape[1]))
        seen = np.sum(own.totals**2)
        estimate = max(seen - np.trace(own.error_products().sum(axis=0)), 0)
        # The estimate's variance is `floor + slope × truth`. Solve for the truths within reach.
        groups, columns = (
            np.einsum("sij,tij->st", c, c) for c in (own.between_groups, own.between_columns)
        )
        floor, by_shares = 2 * np.sum(groups * columns), (2 * shares - 1) * exposure / unit
        slope = both.variance(np.column_stack([estimate * by_shares, 2 * own.totals])) / (seen or 1)
        shift = Z_95**2 * slope / 2
        reach = np.sqrt(shift**2 + Z_95**2 * (floor + slope * estimate))
        ends = np.array([estimate, estimate + shift - reach, estimate + shift + reach])
        rows[name] = np.sqrt(np.clip(ends / unit, 0, 1))
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["strength", "lower", "upper"])
    return table.rename_axis("feature").sort_values("strength", ascending=False, kind="stable")
