"""A table's prices as they are charged: balanced to the claims, and capped at a renewal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from securefair._base.arrays import Floats, Ints
from securefair._base.errors import FitError, InputError, setting, warn
from securefair._base.result import Result
from securefair._base.text import Block, Table, counted, percent
from securefair._pricing.model import NO_CHANGE, SUSPECT_GAP
from securefair._pricing.prices.book import row_weights, weight_columns
from securefair._pricing.prices.intervals import price_intervals
from securefair._pricing.prices.three_prices import Premium, Prices
from securefair._pricing.summary import POOLED
from securefair._tables.cells import refuse_rows
from securefair._tables.columns.values import aligned, complete_rows, numbers

if TYPE_CHECKING:
    from securefair._commercial.ratebook import Ratebook

_EDGES = (-0.25, -0.1, -0.05, 0.0, 0.05, 0.1, 0.25)
_ROUNDING = 1e-12


@dataclass(frozen=True, repr=False)
class PricedTable(Result):
    """A row of prices for each row given. A row that was dropped has empty ones."""

    table: pd.DataFrame
    per: str
    remarks: Sequence[Block] = ()

    def _fields(self) -> dict[str, Any]:
        price = self.table["price"]
        fields = {"rows": price.count(), "mean_price": price.mean(), "columns": list(self.table)}
        return {**fields, "price_unit": self.per, **self.table.attrs}

    def _blocks(self) -> list[Block]:
        price = self.table["price"]
        text = f"Priced {price.count():,} rows. The mean price is {price.mean():,.6g} {self.per}."
        return [text, *self.remarks]


def price_table(
    premium: Premium,
    frame: pd.DataFrame,
    *,
    all_prices: bool = False,
    intervals: bool = False,
    level: float = 0.95,
    balance: bool = False,
    balance_on: pd.DataFrame | None = None,
    current: Any = None,
    max_change: float | None = None,
    missing: str = "error",
    id_column: str | None = None,
) -> PricedTable:
    """Price a table, for the command `price` and for `FairGLM.prices`, which explains the options.

    `all_prices` adds the price's parts, and `id_column` is copied to the result.
    """
    check_renewal(current, max_change)
    frame, current = with_current(frame, current)
    weighted_by = weight_columns(premium, frame) if current else []
    rows, kept = _complete(premium, frame, missing, [current, *weighted_by] if current else [])
    prices, factor = premium.prices(rows), 1.0
    facts: dict[str, Any] = {}
    remarks: list[Block] = [POOLED] if premium.pooled else []
    if balance or balance_on is not None:
        fitted = frame if balance_on is None else balance_on
        factor, exact = premium.balance(fitted, require_exact=balance_on is not None)
        facts |= {"balance_factor": factor, "balance_exact": exact}
        remarks.append(f"Balancing multiplied every price by {factor:.6f}.")
    else:
        _warn_if_unbalanced(premium)
    renewal: Renewal | None = None
    if current is not None:
        if zeros := [name for name in weighted_by if not numbers(rows[name]).any()]:
            warn(f"{zeros[0]!r} has only zeros, so the total ignores it.")
        weights = row_weights(rows, [name for name in weighted_by if name not in zeros])
        renewal = renew(prices, rows[current], max_change, weights, factor)
        facts["renewal"] = renewal.facts()
        remarks += [*renewal.sentences(), renewal.dislocation_table()]

    table = prices.frame() if all_prices else pd.DataFrame({"price": prices.price}, rows.index)
    if intervals:
        ends = price_intervals(premium, rows, level)
        table = pd.concat([table[["price"]], ends, table.drop(columns="price")], axis=1)
    # An interval is balanced and capped as its price is. The relative `change` is the model's own.
    for name in table.columns.intersection(["price", "unshrunk", "lower", "upper"]):
        balanced = table[name].to_numpy() * factor
        table[name] = balanced if renewal is None else renewal.capped(balanced)
    if all_prices and renewal is not None:
        table["uncapped"] = renewal.uncapped
    table = _in_place(table, frame, kept, id_column)
    table.attrs = facts
    return PricedTable(table, premium.per, remarks)


def quote_table(
    ratebook: "Ratebook", frame: pd.DataFrame, missing: str, id_column: str | None
) -> PricedTable:
    """Price a table by a ratebook, which has its loadings and caps in it already."""
    rows, kept = _complete(ratebook, frame, missing)
    return PricedTable(_in_place(ratebook.quote(rows), frame, kept, id_column), "per quote")


def _complete(
    tariff: "Premium | Ratebook", frame: pd.DataFrame, missing: str, also: Sequence[str] = ()
) -> tuple[pd.DataFrame, Ints]:
    """Return the rows that can be priced, and their positions."""
    remedy = (
        f"A price needs every feature{', and a renewal its price and weight' if also else ''}: "
        f"fill in the empty or NaN cells, or skip those rows with {setting('missing', 'drop')}."
    )
    needed = [*tariff.inputs, *also]
    kept = complete_rows(frame, needed, missing, factors=tariff.text_inputs, remedy=remedy)
    return frame if kept.all() else frame[kept], np.flatnonzero(kept)


def _in_place(
    table: pd.DataFrame, frame: pd.DataFrame, kept: Ints, id_column: str | None
) -> pd.DataFrame:
    """Put the prices of the `kept` rows among all: by position, since an index may repeat."""
    table = table.set_axis(kept).reindex(range(len(frame))).set_axis(frame.index)
    if id_column in table:
        raise InputError(f"--id names {id_column!r}, which the output also has. Rename it.")
    if id_column is not None:
        table.insert(0, id_column, frame[id_column])
    return table


def with_current(frame: pd.DataFrame, current: Any) -> tuple[pd.DataFrame, str | None]:
    """Return the table with the prices paid now as one of its columns, and that column's name."""
    if current is None or isinstance(current, str):
        return frame, current
    return frame.assign(**{"(current)": aligned(current, frame, "current")}), "(current)"


def _warn_if_unbalanced(premium: Premium) -> None:
    """Warn whoever prices, who may not have seen the fit's warnings."""
    for model in premium.models:
        far = model.measures.observed > 0 and abs(model.measures.balance - 1) > SUSPECT_GAP
        if far and model.options.base_price is None:  # a base price has a level of its own
            warn(
                "On the fitted portfolio, this model's prices add up to "
                f"{model.measures.balance:.0%} of {model.unit.target!r}. Check the fit's warnings "
                f"and its keep probability. If the fit is sound, {setting('balance')} closes the "
                "gap."
            )


@dataclass(frozen=True)
class Renewal:
    """Renewal prices by row. Each is the tariff's times `factor`, unless the cap holds it."""

    current: Floats
    uncapped: Floats
    unawareness: Floats
    weights: Floats
    max_change: float  # infinite without a cap
    factor: float = 1.0

    def capped(self, tariff: Floats) -> Floats:
        """Return what would be charged if the tariff had these values. It keeps their order."""
        low, high = self.current * (1 - self.max_change), self.current * (1 + self.max_change)
        return np.clip(self.factor * tariff, low, high)

    @cached_property
    def price(self) -> Floats:
        """The prices that are charged."""
        return self.capped(self.uncapped)

    def at_total(self, total: float) -> "Renewal":
        """Set the factor so that the capped prices have this total, which rises with it."""
        from scipy.optimize import brentq

        def excess(factor: float) -> float:
            return float(self.weights @ replace(self, factor=factor).price) - total

        ratios = self.current / self.uncapped
        ends = ratios.min() * (1 - self.max_change), ratios.max() * (1 + self.max_change)
        for factor in (1.0, *ends):
            if abs(excess(factor)) <= 2 * _ROUNDING * total:
                return replace(self, factor=float(factor))
        return replace(self, factor=brentq(excess, *ends, xtol=1e-300, rtol=1e-15, maxiter=2000))

    @property
    def held(self) -> tuple[int, int]:
        """How many prices the cap holds down, and how many it holds up."""
        gaps = self.factor * self.uncapped / self.price - 1
        return int(np.sum(gaps > _ROUNDING)), int(np.sum(gaps < -_ROUNDING))

    def proxy_effect(self) -> dict[str, float] | None:
        """Return the proxy effect's `size`, and the share that the cap has `carried_forward`.

        A row's proxy effect is log(unawareness price / tariff), less its mean. The unawareness
        price is renewed under the same cap and total. Without a cap, the two renewals would differ
        by the whole effect, and the share is the part of that difference which the cap blocks.
        It is None if there is no proxy effect.
        """
        if (self.unawareness <= 0).any():
            return None
        premium = self.weights * self.uncapped / (self.weights @ self.uncapped)
        effect = np.log(self.unawareness / self.uncapped)
        effect -= premium @ effect
        variance = float(premium @ effect**2)
        if variance < 1e-12:
            return None
        total = float(self.weights @ self.uncapped)
        unaware = self.unawareness * total / (self.weights @ self.unawareness)
        other = replace(self, uncapped=unaware).at_total(total).price
        passed = float(premium * effect @ np.log(other / self.price) / variance)
        return {"size": variance**0.5, "carried_forward": min(max(1 - passed, 0.0), 1.0)}

    def dislocation(self) -> pd.DataFrame:
        """Return the share of rows in each band of change, `uncapped` and `capped`.

        A change that lies on an edge counts in the band that is nearer to no change.
        """
        edges = [percent(edge, signed=True, decimals=0) for edge in _EDGES]
        bands = [f"below {edges[0]}", *map(" to ".join, pairwise(edges)), f"above {edges[-1]}"]
        shares = {}
        for name, price in (("uncapped", self.uncapped), ("capped", self.price)):
            changes = (price / self.current - 1).round(12) * (1 - _ROUNDING)
            codes = np.searchsorted(_EDGES, changes, side="right")
            shares[name] = np.bincount(codes, minlength=len(bands)) / len(codes)
        return pd.DataFrame(shares, index=pd.Index(bands, name="change"))

    def dislocation_table(self) -> Table:
        """Return `dislocation` for a reader."""
        shares = self.dislocation().map(percent)
        columns = {"Change": shares.index, "Uncapped": shares["uncapped"]}
        columns |= {"Capped": shares["capped"]} if math.isfinite(self.max_change) else {}
        return Table.of("Dislocation: the share of rows by change in price", columns)

    def facts(self) -> dict[str, object]:
        """Return the figures by name."""
        return {
            "max_change": self.max_change,
            "factor": self.factor,
            "held_down": self.held[0],
            "held_up": self.held[1],
            "total": float(self.weights @ self.price),
            "current_total": float(self.weights @ self.current),
            "proxy_effect": self.proxy_effect(),
            "dislocation": self.dislocation().to_dict("index"),
        }

    def sentences(self) -> list[str]:
        """Say how far prices move, and what any cap did."""
        (down, up), cap = self.held, percent(self.max_change)
        total = float(self.weights @ self.price / (self.weights @ self.current)) - 1
        lines = [
            f"At renewal, {who_pays_more(self.price / self.current - 1)} The total premium changes "
            f"by {percent(total, signed=True)}."
        ]
        if math.isinf(self.max_change):
            return [*lines, "No cap applies."]
        lines.append(
            f"The {cap} cap limits {counted(down, 'rise')} and {counted(up, 'fall')}. To keep the "
            f"tariff's total, the other prices are multiplied by {self.factor:.4f}."
            if down or up
            else f"No price reached the {cap} cap."
        )
        if found := self.proxy_effect():
            lines.append(
                f"The correction is {percent(found['size'])} of a price. The cap blocks "
                f"{percent(found['carried_forward'], decimals=0)} of it, so that share "
                "of any proxy effect in the current prices is carried forward."
            )
        return lines


def who_pays_more(changes: Floats) -> str:
    """Give the shares of rows whose price rises, and falls."""
    more, less = np.mean(changes > NO_CHANGE), np.mean(changes < -NO_CHANGE)
    return f"{more:.0%} of the rows pay more and {less:.0%} pay less."


def check_renewal(current: object, max_change: object) -> None:
    """Refuse one of the two settings without the other, and a cap that is no share."""
    if (current is None) != (max_change is None):
        raise InputError(
            f"A renewal needs both {setting('current')}, the price paid now, and "
            f"{setting('max_change')}, the share by which it may move."
        )
    if max_change is not None and not (
        isinstance(max_change, Real) and 0 <= float(max_change) <= 1
    ):
        raise InputError(
            f"{setting('max_change')} is {max_change!r}. Give a share from 0 to 1: 0.1 for 10%."
        )


def renew(
    prices: Prices, current: pd.Series, max_change: float | None, weights: Floats, balance: float
) -> Renewal:
    """Cap the change of each price, and rescale the others so that the weighted total is kept."""
    paid, tariff = numbers(current), prices.price * balance
    for values, what in ((paid, f"The current price {current.name!r}"), (tariff, "The new price")):
        remedy = "It has no relative change there. Correct those rows, or price them apart."
        refuse_rows(prices.index[~(values > 0)], f"{what} is missing or not above 0", remedy)
    if max_change is None:
        return Renewal(paid, tariff, prices.unawareness, weights, math.inf)
    total = float(weights @ tariff)
    needed = total / float(weights @ paid) - 1
    if abs(needed) > max_change + _ROUNDING:
        raise FitError(
            "No such prices exist: to keep the tariff's total, prices must move from "
            f"{current.name!r} by {percent(needed, signed=True, decimals=2)} on average, and the "
            f"cap is {percent(max_change)}. "
            f"Raise {setting('max_change')}, or check that {current.name!r} has the unit and the "
            "loadings of the model's price."
        )
    return Renewal(paid, tariff, prices.unawareness, weights, max_change).at_total(total)
