"""A table's prices as they are charged: balanced to the claims, and capped at a renewal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from numbers import Real
from typing import Any, Protocol

import numpy as np
import pandas as pd

from securefair._base.arrays import Floats
from securefair._base.errors import FitError, InputError, setting, warn
from securefair._base.result import Result
from securefair._base.text import Block, Table, percent
from securefair._pricing.model import SUSPECT_GAP
from securefair._pricing.portfolio import checked_amounts
from securefair._pricing.prices.three_prices import Balance, Premium, Prices
from securefair._pricing.results import POOLED
from securefair._tables.cells import describe_rows
from securefair._tables.columns.levels import as_fitted
from securefair._tables.columns.values import aligned, complete_rows, is_missing, numbers
from securefair._tables.files.reading import positive_of


class Ratebook(Protocol):
    """Commercial prices, which have their loadings and caps in them already."""

    @property
    def inputs(self) -> list[str]: ...
    @property
    def text_inputs(self) -> list[str]: ...
    def quote(self, frame: pd.DataFrame) -> pd.DataFrame: ...


@dataclass(frozen=True)
class PriceOptions:
    """What is added to the plain price, and what changes it."""

    all_prices: bool = False  # add the unawareness price and the best estimates
    intervals: bool = False
    level: float = 0.95
    balance: bool = False
    current: Any = None  # the prices paid now, or the name of their column
    max_change: float | None = None
    missing: str = "error"

    def __post_init__(self) -> None:
        check_renewal(self.current, self.max_change)


@dataclass(frozen=True, repr=False)
class PricedTable(Result):
    """A row of prices for each row given. A row that was dropped has empty ones."""

    table: pd.DataFrame
    per: str
    balance: Balance | None = None
    renewal: "Renewal | None" = None
    pooled: bool = False

    def _fields(self) -> dict[str, Any]:
        price = self.table["price"]
        fields = {"rows": price.count(), "mean_price": price.mean(), "columns": list(self.table)}
        return {**fields, "price_unit": self.per, **self.table.attrs}

    def _blocks(self) -> list[Block]:
        price, renewal = self.table["price"], self.renewal
        text = f"Priced {price.count():,} rows. The mean price is {price.mean():,.6g} {self.per}."
        if self.balance is not None:
            text += f" Balancing multiplied every price by {self.balance.factor:.6f}."
        blocks: list[Block] = [text, *[POOLED] * self.pooled]
        return [*blocks, *renewal.sentences(), renewal.dislocation_table()] if renewal else blocks


def price_table(
    premium: Premium | Ratebook,
    frame: pd.DataFrame,
    options: PriceOptions,
    *,
    balance_on: pd.DataFrame | None = None,
    id_column: str | None = None,
) -> PricedTable:
    """Price a table, for the command `price` and for the estimators.

    `balance_on` is the fitted portfolio, where `frame` is not. `id_column` is copied to the result.
    """
    frame, current = with_current(frame, options.current)
    weighted_by = _weighted_by(premium, frame) if current and isinstance(premium, Premium) else []
    needed = [*premium.inputs, *filter(None, [current]), *weighted_by]
    remedy = (
        f"A price needs every feature{', and a renewal its weight' * bool(weighted_by)}: fill in "
        f"the empty or NaN cells, or skip those rows with {setting('missing', 'drop')}."
    )
    kept = complete_rows(frame, needed, options.missing, factors=premium.text_inputs, remedy=remedy)
    rows, balance, renewal = frame if kept.all() else frame[kept], None, None
    if not isinstance(premium, Premium):
        table, per, pooled = premium.quote(rows), "per quote", False
    else:
        prices, per, pooled = premium.prices(rows), premium.per, premium.pooled
        if balance_on is not None:
            balance = premium.balance(balance_on, require_exact=True)
        elif options.balance:
            balance = premium.balance(frame)
        else:
            _warn_if_unbalanced(premium)
        factor = 1.0 if balance is None else balance.factor
        if current is not None:
            weights = _renewal_weights(rows, weighted_by)
            renewal = renew(prices, rows[current], options.max_change, weights, factor)
        table = _columns(premium, rows, prices, options, factor, renewal)
    if not kept.all():  # by position, since an index may repeat
        table = table.set_axis(np.flatnonzero(kept)).reindex(range(len(kept))).set_axis(frame.index)
    if id_column in table:
        raise InputError(
            f"--id names {id_column!r}, which the output also has. Rename that column."
        )
    if id_column is not None:
        table.insert(0, id_column, frame[id_column])
    if balance is not None:
        table.attrs.update(balance_factor=balance.factor, balance_exact=balance.exact)
    if renewal is not None:
        table.attrs["renewal"] = renewal.facts()
    return PricedTable(table, per, balance, renewal, pooled)


def _columns(
    premium: Premium,
    rows: pd.DataFrame,
    prices: Prices,
    options: PriceOptions,
    factor: float,
    renewal: "Renewal | None",
) -> pd.DataFrame:
    """Balance and cap the price and its interval alike. The relative `change` is the model's."""
    columns = {"price": prices.price}
    if options.intervals:
        columns |= _arrays(premium.intervals(rows, options.level))
    for name in columns.keys() & {"price", "unshrunk", "lower", "upper"}:
        balanced = columns[name] * factor
        columns[name] = balanced if renewal is None else renewal.capped(balanced)
    if options.all_prices:
        columns |= _arrays(prices.frame().drop(columns="price"))
        columns |= {} if renewal is None else {"uncapped": renewal.uncapped}
    return pd.DataFrame(columns, index=rows.index)


def _arrays(table: pd.DataFrame) -> dict[str, Floats]:
    return {str(name): column.to_numpy() for name, column in table.items()}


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


# A priced table, with as much of its exposure and claims as it holds.


@dataclass(frozen=True)
class PricedPortfolio:
    """The rows with positive weight, and their prices."""

    premium: Premium
    frame: pd.DataFrame
    prices: Prices
    weights: Floats
    weighted_by: list[str]  # the columns whose product `weights` is
    observed: Floats | None  # the claims, in the unit of the prices

    def total(self, values: Floats) -> float:
        """Return the weighted total of one value per row."""
        return float(self.weights @ values)

    def mean(self, values: Floats) -> float:
        """Return the weighted mean of one value per row."""
        return float(self.weights @ values / self.weights.sum())


def missing_rule(premium: Premium, missing: str | None) -> str:
    """By default, rows that lack a value are treated as they were in the fit."""
    dropped = any(model.options.missing == "drop" for model in premium.models)
    return ("drop" if dropped else "error") if missing is None else missing


def price_portfolio(premium: Premium, frame: pd.DataFrame, missing: str | None) -> PricedPortfolio:
    """Price the complete rows that have weight."""
    weighted_by = _weighted_by(premium, frame)
    needed, missing = [*premium.inputs, *weighted_by], missing_rule(premium, missing)
    frame = frame[complete_rows(frame, needed, missing, factors=premium.text_inputs)]
    weights = _product(frame, weighted_by)
    if not weights.any():
        raise InputError("The table has no row with a weight above 0. Name another table.")
    frame, weights = frame[weights > 0], weights[weights > 0]
    observed = _observed(premium, frame) if weighted_by == premium.weight_columns else None
    for model in premium.models:  # tables by factor are made from this frame
        known = {name: factor.levels for name, factor in model.design.factors.items()}
        frame = as_fitted(frame, model.design.inputs, known)
    return PricedPortfolio(premium, frame, premium.prices(frame), weights, weighted_by, observed)


def _weighted_by(premium: Premium, frame: pd.DataFrame) -> list[str]:
    return [name for name in premium.weight_columns if _has_values(frame, name)]


def _has_values(frame: pd.DataFrame, name: str) -> bool:
    """Tell whether a column has any value. New business may have it with nothing in it yet."""
    return name in frame and not is_missing(frame[name]).all()


def _product(frame: pd.DataFrame, names: Sequence[str]) -> Floats:
    return math.prod((checked_amounts(frame[name]) for name in names), start=np.ones(len(frame)))


def _observed(premium: Premium, frame: pd.DataFrame) -> Floats | None:
    """Return the claims in the unit of the prices, if columns hold them."""
    parts = [_peril_claims(peril, frame) for peril in premium.perils.values()]
    return None if any(each is None for each in parts) else np.sum(np.array(parts), axis=0)


def _peril_claims(premium: Premium, frame: pd.DataFrame) -> Floats | None:
    column, unit, severity = premium.target, premium.frequency.unit, premium.severity
    if (severity and severity.unit.claims is None) or not _has_values(frame, column):
        return None
    totals = numbers(frame[column])
    word = (severity or premium.frequency).options.positive
    if word is not None and positive_of(frame[column]) is None:
        warn(
            f"The model read {word!r} as 1 in {column!r}, and these rows are taken as they are "
            f"coded. Check that 1 means the same, or read them with {setting('positive', word)}."
        )
    if severity and unit.target in frame:  # a blank cost of no claims is 0
        totals[np.isnan(totals) & (numbers(frame[unit.target]) == 0)] = 0
    if np.isnan(totals).any():
        rows = describe_rows(frame.index[np.isnan(totals)])
        warn(f"{column!r} has no value in {rows}, so prices are not compared with it.")
        return None
    return totals / _product(frame, list(filter(None, [unit.exposure, unit.claims])))


# Renewal prices: each within a cap on its change, and together at the tariff's total.

_EDGES = (-0.25, -0.1, -0.05, 0.0, 0.05, 0.1, 0.25)
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Renewal:
    """Prices by row. Each is the tariff's times `factor`, unless the cap holds it."""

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

    @property
    def total_change(self) -> float:
        """The relative change in the total premium."""
        return float(self.weights @ self.price / (self.weights @ self.current)) - 1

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
        rows = [(band, *map(percent, shares)) for band, *shares in self.dislocation().itertuples()]
        return Table("Share of rows by change in price", ["change", "uncapped", "capped"], rows)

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
        """Say what the cap did."""
        (down, up), cap = self.held, percent(self.max_change)
        total = f"The total premium changes by {percent(self.total_change, signed=True)}."
        lines = [
            f"The {cap} cap limits {down:,} rise(s) and {up:,} fall(s). To keep the tariff's "
            f"total, the other prices are multiplied by {self.factor:.4f}. {total}"
            if down or up
            else f"No price reached the {cap} cap. {total}"
        ]
        if found := self.proxy_effect():
            lines.append(
                f"The proxy effect is {percent(found['size'])} of a price. The cap blocks "
                f"{percent(found['carried_forward'], decimals=0)} of its correction, so that share "
                "of any proxy effect in the current prices is carried forward."
            )
        return lines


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


def _renewal_weights(frame: pd.DataFrame, names: Sequence[str]) -> Floats:
    """Return the rows' weights in a total: as in the fit, by the columns that the table has."""
    if zeros := [name for name in names if not numbers(frame[name]).any()]:
        warn(f"{zeros[0]!r} has only zeros, so the total ignores it.")
    return _product(frame, [name for name in names if name not in zeros])


def renew(
    prices: Prices, current: pd.Series, max_change: float | None, weights: Floats, balance: float
) -> Renewal:
    """Cap the change of each price, and rescale the others so that the weighted total is kept."""
    paid, tariff = numbers(current), prices.price * balance
    for values, what in ((paid, f"The current price {current.name!r}"), (tariff, "The new price")):
        if (wrong := ~(values > 0)).any():
            raise InputError(
                f"{what} is missing or not above 0 in {describe_rows(prices.index[wrong])}, so it "
                "has no relative change. Correct those rows, or price them apart."
            )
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
