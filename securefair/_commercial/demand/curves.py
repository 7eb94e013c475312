"""The interface of a demand model, a user's own model, and score tests for missing terms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import msgspec
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit, logit

from securefair._base.arrays import Z_95, Floats
from securefair._base.errors import FitError, InputError
from securefair._base.text import number
from securefair._commercial.inputs import OwnModel
from securefair._commercial.market import Limit, Market, loading_grid
from securefair._models.matrices import quantile_edges
from securefair._tables.cells import describe_rows
from securefair._tables.columns.values import aligned, numbers

Singles = NDArray[np.floating[Any]]  # mostly of single precision, which is twice as fast


class Estimate(msgspec.Struct, frozen=True):
    """A figure and its 95% interval. NaN stands for what is not known."""

    estimate: float = np.nan
    low: float = np.nan
    high: float = np.nan

    @classmethod
    def around(cls, estimate: float, error: float) -> "Estimate":
        """Return the estimate with the interval that this standard error gives."""
        return cls(float(estimate), float(estimate - Z_95 * error), float(estimate + Z_95 * error))

    def interval(self) -> str:
        """Write the interval, or nothing if there is none."""
        if np.isnan(self.low):
            return ""
        return f"95% interval {number(self.low)} to {number(self.high)}"


@dataclass(frozen=True)
class History:
    """Past quotes: their scaled features, the loading that each was offered, and 1 for a sale."""

    inputs: Floats
    loading: Floats
    converted: Floats


@dataclass(frozen=True)
class Demand:
    """A model applied to all the quotes, whichever of them it was fitted to.

    `log_odds` takes a loading for each quote. `points` of them describe a quote's curve.
    """

    name: str
    log_odds: Callable[[Floats], Floats]
    points: int
    elasticity: Estimate  # the relative change in sales per relative change in all prices

    def probabilities(self, loading: Floats) -> Floats:
        """Return each quote's probability of conversion."""
        return expit(self.log_odds(loading))

    def market(self, cost: Floats, low: Limit, high: Limit) -> Market:
        """Tabulate each quote's curve between its lowest and highest loading."""
        grid = loading_grid(low, high, self.points)
        curves = [self.log_odds(np.broadcast_to(loading, len(cost))) for loading in grid]
        return Market(cost, np.column_stack(curves), low, high)


def inner_knots(column: Floats, bands: int) -> Floats:
    """Return the quantiles between so many equal bands, less any at the ends of the range."""
    knots = quantile_edges(column, bands)
    return knots[(knots > column.min()) & (knots < column.max())]


def log_losses(log_odds: Singles, converted: Singles) -> Singles:
    """Return each quote's negative log-likelihood."""
    return np.maximum(log_odds, 0) + np.log1p(np.exp(-np.abs(log_odds))) - converted * log_odds


# The user's own model of demand: a function of the table and a price for each row.

_POINTS = 17


def own_demand(
    model: OwnModel, frame: pd.DataFrame, cost: Floats, low: Limit, high: Limit
) -> tuple[Demand, Market]:
    """Ask the model at a few loadings, so that it needs no derivative of its own.

    Outside the limits it need not give a probability. Its log-odds are then NaN.
    """

    def log_odds(loading: Floats) -> Floats:
        answer = model(frame, pd.Series(cost * loading, index=frame.index, name="price"))
        chances = numbers(aligned(answer, frame, "The conversion model's answer"))
        valid = (chances >= 0) & (chances <= 1)
        return np.where(valid, logit(np.clip(chances, 1e-12, 1 - 1e-12)), np.nan)

    demand = Demand("own", log_odds, _POINTS, Estimate())
    market = demand.market(cost, low, high)
    wrong = np.isnan(market.log_odds).any(axis=1)
    if wrong.any():
        raise InputError(
            f"The conversion model gives no probability for {describe_rows(frame.index[wrong])}. "
            "It must return a number from 0 to 1 for each row, at every price within the bounds."
        )
    rising = (np.diff(expit(market.log_odds)) > 1e-6).any(axis=1)
    if rising.any():
        raise FitError(
            f"The conversion model's demand rises with price for "
            f"{describe_rows(frame.index[rising])}, which the optimiser would exploit. Constrain "
            "the model to fall with price (monotonic_cst in scikit-learn's trees)."
        )
    middle = (low + high) / 2
    chance, slope = market.demand(middle)
    elasticity = Estimate(float((middle * slope).sum() / chance.sum()))
    return replace(demand, elasticity=elasticity), market


# The search for bends, steps and products of features that a model of demand still lacks.

_SHORTLIST = 10
_MOST_ADDED = 8

Term = tuple[int, int]  # the product of two of the candidate columns, by their positions


def candidate_columns(inputs: Singles) -> Singles:
    """Return 1, the inputs, and for each its bends at the quartiles and steps at the octiles."""
    found = [np.ones((len(inputs), 1)), inputs]
    for column in inputs.T.astype(np.float32):
        found.append(np.abs(column[:, None] - inner_knots(column, 4)))
        found.append(np.sign(column[:, None] - inner_knots(column, 8)))
    columns = np.hstack(found, dtype=np.float32)
    columns[:, 1:] -= columns[:, 1:].mean(axis=0)
    return columns


def products(columns: Singles, terms: list[Term]) -> Singles:
    """Return the terms' values, with one row for each term."""
    first, second = np.array(terms, dtype=np.intp).reshape(-1, 2).T
    return np.ascontiguousarray((columns[:, first] * columns[:, second]).T)


def missing_terms(
    columns: Singles,
    effects: list[Singles],
    residuals: Singles,
    variances: Singles,
    jacobian: Singles,
    covariance: Singles,
) -> list[list[Term]]:
    """Return, for each part of a model, the products whose score test passes.

    `effects` hold the derivative of the log-odds in each part. `jacobian` and `covariance` are
    those of the coefficients that the model has already. A cheap test of every product makes a
    shortlist. From that the best is taken again and again, given those taken before it.
    """
    first, second = np.triu_indices(columns.shape[1])
    squares, shortlist, candidates = columns**2, [], []
    for part, effect in enumerate(effects):
        scores = (columns.T * (residuals * effect)) @ columns
        spreads = (squares.T * (variances * effect**2)) @ squares
        tests = (scores**2 / (spreads + 1))[first, second]
        terms = [(int(first[at]), int(second[at])) for at in np.argsort(-tests)[:_SHORTLIST]]
        shortlist += [(part, term) for term in terms]
        candidates.append(products(columns, terms) * effect)
    stacked = np.vstack(candidates)
    weighted = stacked * variances
    cross = weighted @ jacobian.T
    left = weighted @ stacked.T - cross @ covariance @ cross.T + np.eye(len(stacked))
    scores = (stacked @ residuals).astype(float)
    # The bar rises with the number of products tried, so that chance alone seldom passes it.
    bar = 2 * np.log(len(first) * len(effects)) + 1
    found: list[list[Term]] = [[] for _ in effects]
    for _ in range(_MOST_ADDED):
        tests = scores**2 / np.maximum(np.diag(left), 1)
        best = int(tests.argmax())
        if tests[best] < bar:
            break
        found[shortlist[best][0]].append(shortlist[best][1])
        shares = left[best] / left[best, best]
        scores, left = scores - shares * scores[best], left - np.outer(shares, left[best])
    return found
