"""A priced portfolio: its weights and claims, and its rows by the levels of a rating factor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from securefair._base.arrays import Z_95, Floats, Ints
from securefair._base.errors import InputError, collect_warnings, setting, warn
from securefair._models.design.expressions import expression
from securefair._models.design.variables import Bands, Grouped, Variable, find_levels
from securefair._models.matrices import pool_small_levels, quantile_edges
from securefair._pricing.portfolio import checked_amounts
from securefair._pricing.prices.intervals import price_intervals
from securefair._pricing.prices.three_prices import Premium, Prices
from securefair._tables.cells import describe_rows
from securefair._tables.columns.levels import as_fitted, levels
from securefair._tables.columns.values import complete_rows, is_missing, numbers
from securefair._tables.files.reading import positive_of

SIZEABLE = 0.01  # the least share of a segment that is singled out
_SAMPLED_ROWS = 2000  # on which the error of the correction is averaged
_MOST_LEVELS = 24
_MOST_VALUES = 12
# The outer bands are narrow, since that is where prices are steepest.
_QUANTILES = (0.01, 0.04, *np.linspace(0.1, 0.9, 9), 0.96, 0.99, 1.0)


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

    def correction(self) -> tuple[float, float | None]:
        """Return the root mean squares, by expected claims, of the correction and of its error.

        The error needs intervals. A row whose unawareness price is near 0 has no useful ratio.
        """
        price, unawareness = self.prices.price, self.prices.unawareness
        rows = np.flatnonzero(unawareness > 0.02 * np.abs(unawareness).mean())
        claims = (self.weights * unawareness)[rows]
        size = math.sqrt(np.average((price[rows] / unawareness[rows] - 1) ** 2, weights=claims))
        if not self.premium.has_quoted_intervals:
            return size, None
        # Rows are taken at even steps of expected claims, so that their mean needs no weights.
        steps = (np.arange(_SAMPLED_ROWS) + 0.5) / _SAMPLED_ROWS * claims.sum()
        sampled = self.frame.iloc[rows[np.searchsorted(claims.cumsum(), steps)]]
        with collect_warnings(pass_on=False):
            ends = price_intervals(self.premium, sampled)
        return size, math.sqrt(np.mean((ends["change_upper"] - ends["change"]) ** 2)) / Z_95


def price_portfolio(premium: Premium, frame: pd.DataFrame, missing: str | None) -> PricedPortfolio:
    """Price the complete rows that have weight."""
    weighted_by = weight_columns(premium, frame)
    needed, missing = [*premium.inputs, *weighted_by], missing or premium.missing
    frame = frame[complete_rows(frame, needed, missing, factors=premium.text_inputs)]
    weights = row_weights(frame, weighted_by)
    if not weights.any():
        raise InputError("The table has no row with a weight above 0. Name another table.")
    frame, weights, observed = frame[weights > 0], weights[weights > 0], None
    if weighted_by == premium.weight_columns:
        parts = [_claims_per_unit(peril, frame) for peril in premium.perils.values()]
        observed = None if any(each is None for each in parts) else np.array(parts).sum(axis=0)
    for model in premium.models:  # tables by factor are made from this frame
        known = {name: factor.levels for name, factor in model.design.factors.items()}
        frame = as_fitted(frame, model.design.inputs, known)
    return PricedPortfolio(premium, frame, premium.prices(frame), weights, weighted_by, observed)


def weight_columns(premium: Premium, frame: pd.DataFrame) -> list[str]:
    """Return those of the fit's weighting columns that the table has."""
    return [name for name in premium.weight_columns if _has_values(frame, name)]


def _has_values(frame: pd.DataFrame, name: str) -> bool:
    """Tell whether a column has any value. New business may have it with nothing in it yet."""
    return name in frame and not is_missing(frame[name]).all()


def row_weights(frame: pd.DataFrame, names: Sequence[str]) -> Floats:
    """Return the product of these columns."""
    return math.prod((checked_amounts(frame[name]) for name in names), start=np.ones(len(frame)))


def claim_totals(peril: Premium, frame: pd.DataFrame) -> Floats:
    """Return the column of a peril's claims, in which a blank cost of no claims is 0."""
    totals = numbers(frame[peril.target])
    for count in (peril.cost_model.unit.claims, peril.severity and peril.frequency.unit.target):
        if count in frame:
            totals[np.isnan(totals) & (numbers(frame[count]) == 0)] = 0
    return totals


def _claims_per_unit(peril: Premium, frame: pd.DataFrame) -> Floats | None:
    """Return a peril's claims in the unit of its prices, if a column holds them."""
    column, unit, word = peril.target, peril.frequency.unit, peril.cost_model.options.positive
    if (peril.severity and peril.severity.unit.claims is None) or not _has_values(frame, column):
        return None
    if word is not None and positive_of(frame[column]) is None:
        warn(
            f"The model read {word!r} as 1 in {column!r}, and these rows are taken as they are "
            f"coded. Check that 1 means the same, or read them with {setting('positive', word)}."
        )
    if np.isnan(totals := claim_totals(peril, frame)).any():
        rows = describe_rows(frame.index[np.isnan(totals)])
        warn(f"{column!r} has no value in {rows}, so prices are not compared with it.")
        return None
    return totals / row_weights(frame, [unit.divisor] if unit.divisor else [])


def weighted_means(codes: Ints, weights: Floats, **columns: Floats) -> pd.DataFrame:
    """Return each code's `share` of the weight, and its mean of each column."""
    totals = np.bincount(codes, weights)
    means = {name: np.bincount(codes, weights * own) / totals for name, own in columns.items()}
    return pd.DataFrame({"share": totals / totals.sum(), **means})


@dataclass(frozen=True)
class Segments:
    """The rows of a table by the level or band of one factor. Every segment has weight."""

    labels: list[str]
    codes: Ints  # each row's segment
    weights: Floats  # of the rows
    typical: Ints  # a row of each segment that can stand for it, or −1 if none can
    numeric: bool = False
    uniform: bool = True  # whether the models treat all of a segment's values alike

    def means(self, **columns: Floats) -> pd.DataFrame:
        """Return `weighted_means` by label."""
        return weighted_means(self.codes, self.weights, **columns).set_axis(self.labels)


def split(book: PricedPortfolio, name: str) -> Segments:
    """Split by a column, in the models' own bands or groups of levels if they have any."""
    premium, frame, weights = book.premium, book.frame, book.weights
    variables = [each for model in premium.models for each in model.design.variables]
    variables = [each for each in variables if name in expression(each.source).inputs]
    known = name in premium.inputs
    if name in premium.text_inputs if known else frame[name].dtype.kind not in "iuf":
        return _by_level(*_levels(frame, name, variables), weights)
    values = numbers(frame[name])
    bands = [v for v in variables if isinstance(v, Bands) and expression(v.source).column == name]
    cuts = [band.codes(frame) for band in bands] or [_quantile_bands(values)]
    codes = np.unique(np.sum(cuts, axis=0), return_inverse=True)[1]  # each rises with the value
    order, ends = np.argsort(values, kind="stable"), np.cumsum(np.bincount(codes))
    starts = np.append(0, ends[:-1])
    lows, highs = value_labels(values[order[starts]]), value_labels(values[order[ends - 1]])
    labels = [" to ".join(dict.fromkeys(pair)) for pair in zip(lows, highs, strict=True)]
    typical, uniform = order[(starts + ends - 1) // 2], len(bands) == len(variables) > 0
    return Segments(labels, codes, weights, typical, numeric=True, uniform=uniform)


def _levels(frame: pd.DataFrame, name: str, variables: list[Variable]) -> tuple[Ints, list[str]]:
    first = variables[0] if variables else None
    if isinstance(first, Grouped) and all(each == first for each in variables):
        members = find_levels(first.source, list(first.members), frame)[0]
        if members.min() >= 0:
            present, codes = np.unique(first.codes(frame), return_inverse=True)
            return codes, [first.levels[at] for at in present]
    return levels(frame[name])


def _by_level(codes: Ints, names: list[str], weights: Floats) -> Segments:
    """Keep the largest levels, and take the others together."""
    typical = np.unique(codes, return_index=True)[1]
    if len(names) > _MOST_LEVELS:
        codes, kept = pool_small_levels(codes, _MOST_LEVELS, weights)
        typical = np.append(typical[kept], -1)
        names = [*(names[at] for at in kept), f"one of {len(names) - len(kept)} others"]
    return Segments(names, codes, weights, typical)


def _quantile_bands(values: Floats) -> Ints:
    edges, counts = np.unique(values, return_counts=True)
    if len(edges) > _MOST_VALUES:
        # A value that most rows have, such as 0, would otherwise leave one band for the rest.
        usual = edges[2 * counts > len(values)]
        others = values[~np.isin(values, usual)]
        edges = np.union1d(usual, quantile_edges(others, _QUANTILES))
    return np.searchsorted(edges, values)


def value_labels(values: Floats) -> list[str]:
    """Write a feature's values with as few digits as tell them apart, and three at least."""
    for digits in range(3, 18):
        texts = [_value_label(value, digits) for value in values]
        if len(set(texts)) == len(set(values)):
            break
    return texts


def _value_label(value: float, digits: int) -> str:
    if abs(value) < 10 ** (digits - 1):
        return f"{value:z.{digits}g}"
    return f"{value:,.0f}" if abs(value) >= 10_000 else f"{value:.0f}"
