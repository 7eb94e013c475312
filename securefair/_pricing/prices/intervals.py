"""Intervals for prices and relativities, by the delta method.

Under credibility they belong to the price that is quoted. Under shrinkage by leverage, whose bias
is unknown, they belong to the unshrunk fit.
"""

from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd

from securefair._base.arrays import Floats
from securefair._base.errors import InputError
from securefair._models.matrices import dense
from securefair._pricing.prices.three_prices import Premium, require_intervals

_BLOCK_VALUES = 2**19  # a row's gradient has an entry for every coefficient of every group


class Linearised(NamedTuple):
    """Some rows' prices, with gradients as [row, parameter] in the order of the covariances."""

    unshrunk: Floats
    price: Floats  # what the intervals lie around
    unawareness: Floats
    price_gradient: Floats
    unawareness_gradient: Floats

    def logarithms(self) -> "Linearised":
        of_price = self.price_gradient / self.price[:, None]
        of_unawareness = self.unawareness_gradient / self.unawareness[:, None]
        unshrunk, price, unawareness = np.log([self.unshrunk, self.price, self.unawareness])
        return Linearised(unshrunk, price, unawareness, of_price, of_unawareness)


def critical_value(level: float) -> float:
    """Return how many standard errors an interval at this level reaches to each side."""
    if not 0 < level < 1:
        raise InputError(f"The level is {level}. Give one between 0 and 1, such as 0.95.")
    return NormalDist().inv_cdf((1 + level) / 2)


def linearise_peril(
    peril: Premium, designs: Sequence[tuple[Floats, Floats]], group: int | None = None
) -> Linearised:
    """Linearise the price, or one group's best estimate, at each model's matrix and offset."""
    mix = peril.reference if group is None else np.eye(len(peril.groups))[group]
    unshrunk, central, pooled = [], [], []
    for model, order, (matrix, offset) in zip(peril.models, peril.orders, designs, strict=True):
        intervals, (unawareness, quoted) = require_intervals(model), model.means(matrix, offset)
        coefficients = np.array(intervals.coefficients)[order]
        unshrunk.append(model.family.mean(coefficients @ matrix.T + offset))
        central.append(quoted[order] if intervals.quoted else unshrunk[-1])
        pooled.append(unawareness)
    best, of_price, of_unawareness = np.prod(central, axis=0), [], []
    for at, (model, (matrix, _)) in enumerate(zip(peril.models, designs, strict=True)):
        # By the product rule, a model's slope is multiplied by any other model's mean.
        other, other_pooled = (central[1 - at], pooled[1 - at]) if len(designs) == 2 else (1, 1)
        slopes = mix[:, None] * other * model.family.mean_slope(central[at])
        by_group = [slope[:, None] * matrix for slope in slopes[np.argsort(peril.orders[at])]]
        by_share = best.T * (at == 0 and group is None)  # P* is the first model's
        by_pooled = (other_pooled * model.family.mean_slope(pooled[at]))[:, None] * matrix
        if not require_intervals(model).quoted:  # its covariance has no pooled part
            by_pooled = by_pooled[:, :0]
        of_price += [*by_group, by_share, np.zeros_like(by_pooled)]
        of_unawareness += [*map(np.zeros_like, [*by_group, by_share]), by_pooled]
    prices = mix @ np.prod(unshrunk, axis=0), mix @ best, np.prod(pooled, axis=0)
    return Linearised(*prices, np.hstack(of_price), np.hstack(of_unawareness))


def linearise(premium: Premium, frame: pd.DataFrame, step: int) -> Iterator[Linearised]:
    """Linearise the premium that is charged, for each block of `step` rows."""
    perils, loadings = premium.perils.values(), premium.loadings
    whole = [[m.design.compact(frame, quiet=True) for m in peril.models] for peril in perils]
    for start in range(0, max(len(frame), 1), step):
        rows = slice(start, start + step)
        parts = [
            linearise_peril(peril, [(dense(matrix[rows]), offset[rows]) for matrix, offset in own])
            for peril, own in zip(perils, whole, strict=True)
        ]
        *prices, of_price, of_unawareness = zip(*parts, strict=True)
        unshrunk, price, unawareness = (loadings.charged(sum(each)) for each in prices)
        gradients = (np.hstack(each) / loadings.loss_ratio for each in (of_price, of_unawareness))
        yield Linearised(unshrunk, price, unawareness, *gradients)


def _changes(change: Floats, margin: Floats) -> dict[str, Floats]:
    return {"change": change, "change_lower": change - margin, "change_upper": change + margin}


@np.errstate(all="ignore")  # a price of 0 has no relative change
def price_intervals(premium: Premium, frame: pd.DataFrame, level: float = 0.95) -> pd.DataFrame:
    """Return the `unshrunk` discrimination-free price, and the `lower` and `upper` ends.

    Under credibility, `change` is price / unawareness − 1, with ends of its own. All allow for the
    estimate of P*.
    """
    reach, links = critical_value(level), [model.family.link for model in premium.models]
    size, tables = sum(require_intervals(model).size for model in premium.models), []
    for rows in linearise(premium, frame, max(1, _BLOCK_VALUES // size)):
        price, margin = rows.price, reach * premium.standard_error(rows.price_gradient)
        if "identity" in links:
            lower, upper = price - margin, price + margin
        elif links == ["logit"]:  # the ends are taken on a scale on which they stay in range
            odds = np.exp(margin / (price * (1 - price)))
            lower, upper = (price / (price + (1 - price) * each) for each in (odds, 1 / odds))
        else:
            lower, upper = price * np.exp(-margin / price), price * np.exp(margin / price)
        table = {"unshrunk": rows.unshrunk, "lower": lower, "upper": upper}
        if premium.has_quoted_intervals:
            ratio = price / rows.unawareness
            gradient = rows.price_gradient - ratio[:, None] * rows.unawareness_gradient
            margin = reach * premium.standard_error(gradient) / abs(rows.unawareness)
            table |= _changes(ratio - 1, margin)
        tables.append(pd.DataFrame(table))
    return pd.concat(tables).set_axis(frame.index)


@np.errstate(all="ignore")
def relativity_intervals(
    premium: Premium, rows: Linearised, bases: Linearised, reach: float, *, additive: bool = False
) -> dict[str, Floats]:
    """Return the columns of `price_intervals` for each row's ratio to its base, or difference."""
    if not additive:
        rows, bases = rows.logarithms(), bases.logarithms()
    gap = Linearised(*map(np.subtract, rows, bases))
    margin = reach * premium.standard_error(gap.price_gradient)
    ends = {"unshrunk": gap.unshrunk, "lower": gap.price - margin, "upper": gap.price + margin}
    changes = {}
    if premium.has_quoted_intervals:
        margin = reach * premium.standard_error(gap.price_gradient - gap.unawareness_gradient)
        changes = _changes(gap.price - gap.unawareness, margin)
    if additive:
        return ends | changes
    return {n: np.exp(x) for n, x in ends.items()} | {n: np.expm1(x) for n, x in changes.items()}
