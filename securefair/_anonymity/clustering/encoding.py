"""From features to columns of numbers, hiding what too few policies hold (rules AN-3 and AN-4)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from securefair._anonymity.clustering.methods import count_distinct, distinct_counts
from securefair._anonymity.inputs import Experience, Policies
from securefair._base.arrays import Floats, Ints, Mask
from securefair._base.errors import warn
from securefair._base.text import cell_text
from securefair._tables.cells import describe_names


@dataclass(frozen=True)
class EncodedFeature:
    """A number has one header, and a factor one for each level. Pooled levels share a column."""

    name: str
    headers: list[str]
    header_columns: Ints
    header_weights: Floats  # a pool's share is divided among its headers in these proportions
    rare: Mask
    is_factor: bool
    fixed: float | None = None  # the number that stands in for every policy's own

    def of(self, policies: Policies) -> NDArray[Any]:
        """Return each policy's number, or the column of its level."""
        if self.is_factor:
            return self.header_columns[policies.codes[self.name]]
        values = policies.numeric[self.name]
        return values if self.fixed is None else np.full(len(values), self.fixed)


class Encoding:
    """The columns that are averaged and priced on, and the headers that they are released under."""

    def __init__(self, features: Sequence[EncodedFeature]) -> None:
        self.features = list(features)
        self.headers = [header for feature in features for header in feature.headers]
        self.columns: dict[str, Ints] = {}
        self.names: list[str] = []
        for feature in features:
            first = np.unique(feature.header_columns, return_index=True)[1]
            self.columns[feature.name] = len(self.names) + np.arange(len(first))
            self.names += [feature.headers[at] for at in first]
        self.factors = [self.columns[f.name] for f in features if f.is_factor]
        # For each header: its column, and its part of that column.
        self.sources = np.concatenate([self.columns[f.name][f.header_columns] for f in features])
        weights = np.concatenate([feature.header_weights for feature in features])
        self.parts = weights / np.bincount(self.sources, weights)[self.sources]

    def columns_of(self, names: Sequence[str]) -> Ints:
        return np.array([at for name in names for at in self.columns[name]], dtype=np.intp)

    def encode(self, policies: Policies) -> Floats:
        values = np.zeros((len(policies), len(self.names)), order="F")  # most work goes by column
        for feature in self.features:
            columns = self.columns[feature.name]
            if feature.is_factor:
                values[np.arange(len(policies)), columns[feature.of(policies)]] = 1
            else:
                values[:, columns[0]] = feature.of(policies)
        return values

    def decode(self, values: Floats, policies: Policies) -> pd.DataFrame:
        """Return rows as the policies' features. A pool gets the name of its commonest level."""
        columns: dict[str, object] = {}
        for feature in self.features:
            own = values[:, self.columns[feature.name]]
            if not feature.is_factor:
                columns[feature.name] = own[:, 0]
                continue
            counts = np.bincount(policies.codes[feature.name], minlength=len(feature.headers))
            held = feature.header_columns == np.arange(own.shape[1])[:, None]
            names = np.array(policies.levels[feature.name], dtype=object)
            columns[feature.name] = names[(held * (counts + 1)).argmax(axis=1)[own.argmax(axis=1)]]
        return pd.DataFrame(columns)

    def from_table(self, table: pd.DataFrame) -> Floats:
        return table[self.headers].to_numpy(float) @ np.eye(len(self.names))[self.sources]


def plain_encoding(policies: Policies, names: Sequence[str]) -> Encoding:
    """Return the encoding that hides nothing: the line-by-line model's."""
    features = []
    for name in names:
        factor = name in policies.levels
        headers = [f"{name}[{level}]" for level in policies.levels[name]] if factor else [name]
        columns, ones = np.arange(len(headers)), np.ones(len(headers))
        features.append(EncodedFeature(name, headers, columns, ones, ones == 0, factor))
    return Encoding(features)


def safe_encoding(encoding: Encoding, portfolio: Experience, min_size: int, who: str) -> Encoding:
    """Keep the headers, but no column that fewer than `min_size` "policies" or "claimants" hold."""
    pool_levels = _without_rare_levels if who == "policies" else _without_thin_levels
    return Encoding(
        [
            pool_levels(feature, portfolio, min_size)
            if feature.is_factor
            else _without_exceptions(feature, portfolio, min_size, who)
            for feature in encoding.features
        ]
    )


def _count_holders(portfolio: Experience, codes: Ints, n_codes: int) -> Ints:
    counts = distinct_counts(portfolio.holders, codes)
    return np.pad(counts, (0, n_codes - len(counts)))


def _without_exceptions(
    feature: EncodedFeature, portfolio: Experience, min_size: int, who: str
) -> EncodedFeature:
    """A number that nearly everyone shares is a flag on the others, like a rare level."""
    distinct, codes, counts = np.unique(
        feature.of(portfolio.policies), return_inverse=True, return_counts=True
    )
    if len(distinct) == 1 or counts.max() < min_size:
        return feature
    usual, exceptions = _count_holders(portfolio, (codes != counts.argmax()).astype(np.intp), 2)
    if exceptions >= min_size or usual < min_size:
        return feature
    value = float(distinct[counts.argmax()])
    shown = cell_text(int(value) if value.is_integer() else value)
    warn(
        f"{feature.name!r} is {shown} for all but {exceptions:,} of the {who}, whom it "
        "would single out. Their table has that value in every row."
    )
    return replace(feature, fixed=value)


def _without_rare_levels(
    factor: EncodedFeature, portfolio: Experience, min_size: int
) -> EncodedFeature:
    """Pool the rare levels, with the commonest one if they are too few even together."""
    codes = portfolio.policies.codes[factor.name]
    counts = _count_holders(portfolio, codes, len(factor.headers))
    rare = counts < min_size
    if not rare.any():
        return factor
    pooled, company = rare.copy(), "each other"
    if count_distinct(portfolio.holders[rare[codes]]) < min_size:
        pooled[counts.argmax()], company = True, factor.headers[counts.argmax()]
    names = [portfolio.policies.levels[factor.name][code] for code in np.flatnonzero(rare)]
    warn(
        f"Fewer than {min_size} policies have each of these levels of {factor.name!r}: "
        f"{describe_names(names)}. The release does not tell them from {company}, but its columns "
        "name them. Recode a level whose name alone is a secret."
    )
    return _pooled(factor, pooled, rare, portfolio)


def _without_thin_levels(
    factor: EncodedFeature, claimants: Experience, min_size: int
) -> EncodedFeature:
    """Pool the columns with fewest claimants, until the pool and each of the others has enough."""
    columns = factor.of(claimants.policies)
    counts = _count_holders(claimants, columns, factor.header_columns.max() + 1)
    thin = counts < min_size
    if not thin.any():
        return factor
    pooled = thin.copy()
    if count_distinct(claimants.holders[thin[columns]]) < min_size:
        pooled[np.flatnonzero(~thin)[counts[~thin].argmin()]] = True
    pooled, thin = pooled[factor.header_columns], thin[factor.header_columns]
    headers = [factor.headers[at] for at in np.flatnonzero(pooled)]
    warn(
        f"Some levels of {factor.name!r} have fewer than {min_size} claimants. So the severity "
        f"table does not tell {describe_names(headers)} apart: they get one severity."
    )
    return _pooled(factor, pooled, factor.rare | thin, claimants)


def _pooled(
    factor: EncodedFeature, pooled: Mask, rare: Mask, portfolio: Experience
) -> EncodedFeature:
    """Give the `pooled` levels one column. A rare level's weight is 1, whatever its own count."""
    targets = np.where(pooled, factor.header_columns[pooled.argmax()], factor.header_columns)
    columns = np.unique(targets, return_inverse=True)[1]
    sizes = _count_holders(
        portfolio, columns[portfolio.policies.codes[factor.name]], columns.max() + 1
    )
    weights = np.where(rare, 1.0, sizes[columns])
    return replace(factor, header_columns=columns, header_weights=weights, rare=rare)


# Rows under their released headers, with each pool of levels tied to one price (rule AN-12).
#
# The columns of a pool are proportional, so a GLM on them would be singular, and its prices would
# hang on the software and on the base level. Splitting a few rows by level removes that: the pieces
# have one rate, so the only best fit gives the pool's levels one coefficient.

_SPLIT_ROWS = 10  # one would do, but a Gamma fit by scoring can diverge if its rate is unusual


def released_rows(
    values: Floats, weights: Floats, encoding: Encoding, *, priced: bool
) -> tuple[Floats, Ints, Floats]:
    """Return the rows under the headers, the row that each comes from, and its fraction of that.

    In a `priced` table, the rows that hold most of a pool are replaced by one for each of its
    levels. No policy is looked at, so the rows reveal nothing more.
    """
    values = values[:, encoding.sources] * encoding.parts
    origins, fractions = np.arange(len(values)), np.ones(len(values))
    for column in np.flatnonzero(np.bincount(encoding.sources) > 1) if priced else ():
        pool = np.flatnonzero(encoding.sources == column)
        shares = values[:, pool].sum(axis=1).clip(max=1)
        held = shares * weights[origins] * fractions
        # Rounded, so that the order of the policies in a sum cannot decide a tie.
        chosen = np.argsort(-held.astype(np.float32), kind="stable")[:_SPLIT_ROWS]
        copies = np.ones(len(held), dtype=np.intp)
        copies[chosen[held[chosen] > 0]] = len(pool)
        rows = np.repeat(np.arange(len(held)), copies)
        values, origins, fractions = values[rows], origins[rows], fractions[rows]
        split = np.flatnonzero(copies[rows] > 1)
        headers = pool[np.arange(len(split)) % len(pool)]
        values[np.ix_(split, pool)] = 0
        values[split, headers] = shares[rows[split]]
        fractions[split] *= encoding.parts[headers]
    return values, origins, fractions
