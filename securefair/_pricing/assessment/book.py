"""The rows and features whose prices are assessed, checked before any label is asked for."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from securefair._base.arrays import Floats, Ints, Mask, gram
from securefair._base.errors import InputError, setting, warn
from securefair._models.matrices import decorrelating, is_copy, quantile_edges
from securefair._pricing.portfolio import Portfolio, column_values, with_job_key
from securefair._tables.cells import describe_names, require_columns
from securefair._tables.columns.levels import levels
from securefair._tables.columns.values import complete_rows, is_factor, numbers
from securefair.core._sums.contract import Rows

_MOST_COLUMNS = 200
_MOST_LEVELS = (100, 50, 25, 12, 6, 3)  # the first that keeps within `_MOST_COLUMNS` applies
_MOST_KNOTS = 8
_FEWEST_ROWS = 10  # of a level that stands alone


@dataclass(frozen=True)
class PricedRows:
    """The valid rows.

    The holder of the labels hears of every row that has an identifier, so that the list says
    nothing about claims or missing cells. An invalid row adds 0 to every sum.
    """

    price_name: str
    rows: Rows
    valid: Mask  # over the used rows
    price: Floats
    exposure: Floats
    target: Floats | None
    features: "EncodedFeatures | None"


def check_book(portfolio: Portfolio, *, categorical: Collection[str], missing: str) -> PricedRows:
    """Check the columns, and leave out the invalid rows."""
    frame, ids, amounts = portfolio.frame, portfolio.ids, portfolio.amounts()
    require_columns(frame, categorical)
    _refuse_outcome_as_feature(frame, amounts)
    price, target, name = amounts["price"], amounts.get("target"), str(portfolio.price.name)
    exposure = amounts.get("exposure", np.ones(len(frame)))
    valid = portfolio.complete(frame, amounts, missing, factors=categorical)
    used = np.ones(len(frame), dtype=bool)
    if ids is not None and missing == "drop":
        used = complete_rows(ids.to_frame("id"), ["id"], missing, factors=["id"])
    valid &= used
    if (empty := valid & (exposure == 0)).any():
        lost = 0.0 if target is None else target[empty].sum()
        claims = f", and their claims of {lost:,.6g}" if lost else ""
        warn(f"Left out {empty.sum():,} row(s) with zero exposure{claims}.")
        valid &= ~empty
    if not price[valid].any():
        raise InputError(f"No row has a {name!r} and an exposure above 0. Check those columns.")
    if target is not None and not target[valid].sum() > 0:
        raise InputError(
            "The claims add up to 0 or less, so they say nothing about the prices. Check the "
            f"column, or leave out {setting('target')}."
        )
    features = encode_features(frame[valid], categorical) if frame.shape[1] else None
    rows = portfolio.listed(used, at_hand=True)
    if ids is not None:  # only a real TTP resumes a job, and it needs identifiers
        factors = {name: name in categorical or is_factor(frame[name]) for name in frame}
        cells = [*(column_values(frame[n], factor=factors[n]) for n in frame), *amounts.values()]
        fields = {"assess": list(amounts), "factors": factors}
        rows = with_job_key(rows, fields, (values[used] for values in cells))
    target = None if target is None else target[valid]
    return PricedRows(name, rows, valid[used], price[valid], exposure[valid], target, features)


def _refuse_outcome_as_feature(frame: pd.DataFrame, amounts: dict[str, Floats]) -> None:
    for name in frame.select_dtypes("number"):
        values = numbers(frame[name])
        for role in ("price", "target"):
            if role in amounts and np.array_equal(values, amounts[role], equal_nan=True):
                raise InputError(
                    f"{name!r} is the {role}, so it would explain everything. Take it out of "
                    f"{setting('features')}."
                )


def refuse_protected(frame: pd.DataFrame, groups: pd.Series) -> None:
    """Refuse the column of groups as a feature, under its own name or another."""
    paired = groups.index.equals(frame.index)
    for name in frame:
        if name == groups.name or (paired and is_copy(frame[name], groups)):
            raise InputError(
                f"{name!r} is the protected column, or a copy of it. Take it out of "
                f"{setting('features')}: whatever the price takes from the group directly shows "
                "as the part of the gap that the features leave."
            )


@dataclass(frozen=True)
class EncodedFeatures:
    """An indicator for each level of a factor, and a broken line for each number."""

    matrix: Floats
    terms: dict[str, slice]  # each feature's columns


def encode_features(frame: pd.DataFrame, categorical: Collection[str]) -> EncodedFeatures:
    """Encode every column, flexibly enough to follow a tariff whose formula is unknown.

    A factor's smallest levels are taken together.
    """
    factors = {
        name: levels(column)[0]
        for name, column in frame.items()
        if name in categorical or is_factor(column)
    }
    values = {name: numbers(frame[name]) for name in frame if name not in factors}
    for most in _MOST_LEVELS:
        kept = {name: _largest_levels(codes, most) for name, codes in factors.items()}
        knots = {name: _knots(column, min(most, _MOST_KNOTS)) for name, column in values.items()}
        if sum(map(len, [*kept.values(), *knots.values()])) <= min(_MOST_COLUMNS, len(frame) / 5):
            break
    else:
        raise InputError(
            f"{frame.shape[1]:,} features are too many for {len(frame):,} rows, or for one "
            f"exchange. Name fewer in {setting('features')}."
        )
    if merged := [name for name in factors if np.isin(factors[name], kept[name]).mean() < 0.9]:
        warn(
            f"The small levels of {describe_names(merged)} hold over a tenth of the rows and were "
            "taken together, so what lies in their differences is missed. Group them yourself."
        )
    blocks = [
        factors[name][:, None] == kept[name]
        if name in factors
        else np.transpose(
            [np.interp(values[name], knots[name], y) for y in np.eye(len(knots[name]))]
        )
        for name in frame
    ]
    ends = np.cumsum([0, *(block.shape[1] for block in blocks)])
    terms = {name: slice(*ends[at : at + 2]) for at, name in enumerate(frame)}
    return EncodedFeatures(np.hstack(blocks, dtype=float), terms)


def _largest_levels(codes: Ints, most: int) -> Ints:
    counts = np.bincount(codes)
    largest = np.argsort(-counts, kind="stable")[:most]
    return largest[counts[largest] >= _FEWEST_ROWS]


def _knots(values: Floats, most: int) -> Floats:
    distinct = np.unique(values)
    few = len(distinct) <= most
    return distinct if few else quantile_edges(values, np.linspace(0, 1, most), "nearest")


def padded_square(basis: Floats) -> Floats:
    """Add columns of zeros until the matrix is square."""
    return np.pad(basis, [(0, 0), (0, len(basis) - basis.shape[1])])


class FeatureSpace:
    """The features of some rows as `scores`: uncorrelated, with mean 0 and variance 1.

    There is a score for each column, and those beyond the rank are 0.
    """

    def __init__(self, features: EncodedFeatures, rows: Ints, exposure: Floats) -> None:
        self.terms, self.weights = features.terms, exposure / exposure.sum()
        centred = features.matrix[rows]
        centred -= centred[0].copy()  # so that a constant column is exactly 0
        centred -= self.weights @ centred
        products = gram(centred, self.weights)
        self._centred, self._basis = centred, padded_square(decorrelating(products))
        self._loadings = self._basis.T @ products
        self.scores = centred @ self._basis

    def span(self, names: Iterable[str]) -> Floats:
        """Return orthonormal directions among the scores that span these features."""
        blocks = [self._loadings[:, self.terms[name]] for name in names]
        loadings = np.hstack([self._loadings[:, :0], *blocks])
        return loadings @ decorrelating(loadings.T @ loadings)

    def regress(self, values: Floats, weights: Floats) -> tuple[float, Floats]:
        """Return the intercept and the slopes on the scores, by weighted least squares."""
        design = np.column_stack([np.ones(len(values)), self.scores])
        basis = decorrelating(gram(design, weights))
        fitted = basis @ (basis.T @ ((weights * values) @ design))
        return float(fitted[0]), fitted[1:]

    def by_term(self, slopes: Floats) -> Floats:
        """Split `scores @ slopes` among the features, as [row, feature]."""
        coefficients = self._basis @ slopes
        return np.transpose([self._centred[:, at] @ coefficients[at] for at in self.terms.values()])

    def price_parts(self, price: Floats) -> Floats:
        """Return what each feature adds to each row's price, as [row, feature].

        The price is imitated by a sum of the features' effects and by a product of them, and the
        nearer one is used. A product's distance from its centre is split in proportion to the
        logarithms of its factors, so the parts add up in either case.
        """
        if not np.ptp(price):
            return np.zeros((len(price), len(self.terms)))
        fits = [self.by_term(self.regress(price, self.weights)[1])]
        if price.min() > 0:
            level, slopes = self.regress(np.log(price), self.weights * price)
            logs = self.scores @ slopes
            growth = np.divide(np.expm1(logs), logs, out=np.ones_like(logs), where=logs != 0)
            fits.append(np.exp(level) * growth[:, None] * self.by_term(slopes))
        fits = [parts - self.weights @ parts for parts in fits]
        return min(fits, key=lambda parts: self.weights @ (price - parts.sum(axis=1)) ** 2)
