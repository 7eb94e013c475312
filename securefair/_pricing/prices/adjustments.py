"""A book's prices as a whole: balanced to its claims, and capped against the current ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real

import numpy as np
import pandas as pd

from securefair._base.arrays import Floats
from securefair._base.errors import FitError, InputError, setting, warn
from securefair._base.text import Table, percent
from securefair._pricing.model import SUSPECT_GAP, Model
from securefair._pricing.prices.three_prices import (
    Prices,
    compute_prices,
    group_orders,
    model_factors,
    model_inputs,
    price_unit,
)
from securefair._tables.cells import describe_rows
from securefair._tables.columns.values import complete_rows, is_missing, numbers

# The factor that makes the total of the discrimination-free price equal the total of claims.


@dataclass(frozen=True)
class Balance:
    """Multiply prices by `factor`. For two models it is exact only on the fitted portfolio."""

    factor: float
    exact: bool


def balance_inputs(models: Sequence[Model]) -> list[str]:
    """Return the columns, beyond the features, that make two models' factor exact."""
    unit = frequency_model(models).unit
    return [name for name in (unit.exposure, unit.claims, unit.weight) if name is not None]


def find_balance(
    models: Sequence[Model], portfolio: pd.DataFrame, *, insist: bool = False
) -> Balance:
    """Return the factor for the portfolio that the models were fitted on.

    One model stores its totals. The total of a product needs the rows: it is taken from
    `portfolio` if those are the fitted rows, and is otherwise estimated group by group,
    unless the caller would `insist`.
    """
    if any(min(model.measures.observed, model.measures.price) <= 0 for model in models):
        raise InputError(
            f"The total of claims or prices is not above 0. Leave out {setting('balance')}."
        )
    paid = _paid_share(models)
    if len(models) == 2:
        total = _total_price(models, portfolio)
        if total is not None:
            frequency, severity = frequency_model(models), severity_model(models).measures
            claims = frequency.measures.observed * severity.observed / severity.weight
            return Balance(paid * claims / total, exact=True)
        if insist:
            raise InputError(
                "--balance-on does not name the portfolio that the frequency model was fitted on: "
                "its rows, features or exposure differ. Name that file, or use "
                f"{setting('balance')}."
            )
        warn(
            "The balancing factor of two models is an estimate from their stored totals, since "
            "these rows are not the fitted portfolio with its exposure. For the exact factor, "
            "name that portfolio with --balance-on."
        )
    ratios = [
        np.array(model.measures.best_estimates)[order] / model.measures.observed
        for model, order in zip(models, group_orders(models), strict=True)
    ]
    return Balance(float(paid / (np.prod(ratios, axis=0) @ models[0].reference)), len(models) == 1)


def _paid_share(models: Sequence[Model]) -> float:
    """Return the share of the frequency model's claims that the severity model speaks for."""
    if len(models) == 1:
        return 1.0
    frequency, severity = frequency_model(models), severity_model(models)
    paid, nil = severity.measures.weight, severity.record.nil_claims
    counted = frequency.unit.target == severity.unit.claims
    return paid / (paid + nil) if counted else 1.0


def warn_if_unbalanced(models: Sequence[Model]) -> None:
    """Tell whoever prices, who may not have seen the fit."""
    for model in models:
        own = model.options.base_price is None  # a base price has a level of its own
        if own and model.measures.observed > 0 and abs(model.measures.balance - 1) > SUSPECT_GAP:
            warn(
                "On the fitted portfolio, this model's prices add up to "
                f"{model.measures.balance:.0%} of {model.unit.target!r}. Check the fit's warnings "
                f"and its keep probability. If the fit is sound, {setting('balance')} closes the "
                "gap."
            )


def frequency_model(models: Sequence[Model]) -> Model:
    """Return the model whose rows and exposure are the portfolio's."""
    return max(models, key=lambda model: (model.unit.claims is None, model.record.rows))


def severity_model(models: Sequence[Model]) -> Model:
    """Return the other of two models."""
    return models[1] if models[0] is frequency_model(models) else models[0]


def _total_price(models: Sequence[Model], frame: pd.DataFrame) -> float | None:
    """Return the total price of `frame`, if it gives the frequency model's stored total."""
    frequency, columns = frequency_model(models), balance_inputs(models)
    if not {*columns, *model_inputs(models)} <= set(frame.columns):
        return None
    weights: Floats = np.ones(len(frame))
    for name in columns:
        weights = weights * numbers(frame[name])
    kept = weights > 0
    for name in model_inputs(models):  # as `--missing drop` did
        column = frame[name].astype("category") if name in model_factors(models) else frame[name]
        kept &= ~is_missing(column)
    if kept.sum() != frequency.record.rows:
        return None
    frame, weights = frame[kept], weights[kept]
    alone = weights @ compute_prices([frequency], frame, quiet=True).price
    if not np.isclose(alone, frequency.measures.price, rtol=1e-9, atol=0):
        return None
    return float(weights @ compute_prices(models, frame, quiet=True).price)


# A priced table, with as much of its exposure and claims as it holds.


@dataclass(frozen=True)
class PricedPortfolio:
    """The rows with positive weight, and their prices."""

    models: Sequence[Model]
    frame: pd.DataFrame
    prices: Prices
    weights: Floats
    weighted_by: list[str]  # the columns whose product `weights` is
    observed: Floats | None  # the claims, in the unit of the prices

    @property
    def per(self) -> str:
        """What a price is for, in words."""
        return price_unit(self.models)

    def mean(self, values: Floats) -> float:
        """Return the weighted mean of one value per row."""
        return float(self.weights @ values / self.weights.sum())


def optional_inputs(models: Sequence[Model]) -> list[str]:
    """Return the columns, beyond the features, that a portfolio uses if it has them."""
    return [*balance_inputs(models), *(model.unit.target for model in models)]


def price_portfolio(
    models: Sequence[Model], frame: pd.DataFrame, missing: str | None = None
) -> PricedPortfolio:
    """Price a table. By default, rows that lack a value are treated as they were in the fit."""
    group_orders(models)
    if missing is None:
        missing = "drop" if any(m.options.missing == "drop" for m in models) else "error"
    weighted_by = [name for name in balance_inputs(models) if _holds(frame, name)]
    needed = [*model_inputs(models), *weighted_by]
    frame = frame[complete_rows(frame, needed, missing, factors=model_factors(models))]
    weights = _product(frame, weighted_by)
    if not weights.any():
        raise InputError("The table has no row with a weight above 0. Name another table.")
    frame, weights = frame[weights > 0], weights[weights > 0]
    complete = weighted_by == balance_inputs(models)
    observed = _observed(models, frame) if complete else None
    return PricedPortfolio(
        models, frame, compute_prices(models, frame), weights, weighted_by, observed
    )


def _holds(frame: pd.DataFrame, name: str) -> bool:
    """New business may have the columns of the fitted table, with nothing in them yet."""
    return name in frame and not is_missing(frame[name]).all()


def _product(frame: pd.DataFrame, names: Sequence[str]) -> Floats:
    product = np.ones(len(frame))
    for name in names:
        values = numbers(frame[name])
        if (values < 0).any():
            raise InputError(
                f"{name!r} is negative in {describe_rows(frame.index[values < 0])}. "
                "Correct these rows, or remove them."
            )
        product *= values
    return product


def _claims_column(models: Sequence[Model]) -> str | None:
    """Return the column whose total the prices estimate, if there is one."""
    if len(models) == 1:
        return models[0].unit.target
    severity = severity_model(models)
    return None if severity.unit.claims is None else severity.unit.target


def _observed(models: Sequence[Model], frame: pd.DataFrame) -> Floats | None:
    column, unit = _claims_column(models), frequency_model(models).unit
    if column is None or not _holds(frame, column):
        return None
    totals = numbers(frame[column])
    if len(models) == 2 and unit.target in frame:  # a blank cost of no claims is 0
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
    price: Floats
    unawareness: Floats
    weights: Floats
    max_change: float
    factor: float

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
        low, high = self.current * (1 - self.max_change), self.current * (1 + self.max_change)
        other = np.clip(_factor(unaware, low, high, self.weights, total) * unaware, low, high)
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
        (down, up), change = self.held, self.total_change
        lines = [
            f"The cap of {percent(self.max_change)} holds {down:,} price(s) down and {up:,} up. "
            f"To keep the total, which is {percent(change, signed=True)} on the current one, the "
            f"others are the tariff times {self.factor:.4f}."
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


def renewal_weights(models: Sequence[Model], frame: pd.DataFrame) -> Floats:
    """Return the rows' weights in a total: as in the fit, by the columns that the table has."""
    weights = np.ones(len(frame))
    for name in balance_inputs(models):
        values = numbers(frame[name]) if name in frame else np.array([np.nan])
        if (values >= 0).all() and values.any():
            weights = weights * values
        elif not np.isnan(values).all():
            warn(f"{name!r} has empty or negative cells, or only zeros, so the total ignores it.")
    return weights


def renew(
    prices: Prices, current: pd.Series, max_change: float, weights: Floats, balance: float = 1.0
) -> Renewal:
    """Cap the change of each price, and rescale the others so that the weighted total is kept."""
    check_renewal(current, max_change)
    paid, tariff = numbers(current), prices.price * balance
    for values, what in ((paid, f"The current price {current.name!r}"), (tariff, "The new price")):
        if (wrong := ~(values > 0)).any():
            raise InputError(
                f"{what} is missing or not above 0 in {describe_rows(prices.index[wrong])}, so it "
                "has no relative change. Correct those rows, or price them without a cap."
            )
    low, high = paid * (1 - max_change), paid * (1 + max_change)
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
    factor = _factor(tariff, low, high, weights, total)
    capped = np.clip(factor * tariff, low, high)
    return Renewal(paid, tariff, capped, prices.unawareness, weights, max_change, factor)


def _factor(tariff: Floats, low: Floats, high: Floats, weights: Floats, total: float) -> float:
    """The capped total rises with the factor, so halving its range finds it to the last digit."""

    def excess(factor: float) -> float:
        return float(weights @ np.clip(factor * tariff, low, high)) - total

    if abs(excess(1.0)) <= _ROUNDING * total:
        return 1.0
    least, most = float((low / tariff).min()), float((high / tariff).max())
    while most - least > 1e-15 * most:
        middle = (least + most) / 2
        least, most = (middle, most) if excess(middle) < 0 else (least, middle)
    return most
