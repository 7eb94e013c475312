"""From features to columns of numbers, hiding what too few policies hold (rules AN-3 and AN-4)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from securefair._anonymity.clustering.methods import count_distinct, distinct_counts
from securefair._anonymity.inputs import Policies, Portfolio
from securefair._base.arrays import Floats, Ints, Mask
from securefair._base.errors import warn
from securefair._base.text import cell_text
from securefair._tables.cells import describe_names


@dataclass(frozen=True)
class Numeric:
    name: str
    fixed: float | None = None  # the value that stands in for every policy's own

    @property
    def headers(self) -> list[str]:
        return [self.name]

    @property
    def header_columns(self) -> Ints:
        return np.zeros(1, dtype=np.intp)

    @property
    def header_weights(self) -> Floats:
        return np.ones(1)

    def encode(self, policies: Policies) -> Floats:
        values = policies.numeric[self.name]
        return (values if self.fixed is None else np.full(len(values), self.fixed))[:, None]


@dataclass(frozen=True)
class EncodedFactor:
    """Each level has a header. Levels that are not told apart are a pool, and share a column."""

    name: str
    headers: list[str]
    header_columns: Ints
    header_weights: Floats  # a pool's share is divided among its headers in these proportions
    rare: Mask


class Encoding:
    """The columns that are averaged and priced on, and the headers that they are released under."""

    def __init__(self, features: Sequence[Numeric | EncodedFactor]) -> None:
        self.features = list(features)
        self.headers = [header for feature in features for header in feature.headers]
        self.columns: dict[str, Ints] = {}
        self.names: list[str] = []
        for feature in features:
            first = np.unique(feature.header_columns, return_index=True)[1]
            self.columns[feature.name] = len(self.names) + np.arange(len(first))
            self.names += [feature.headers[at] for at in first]
        self.factors = [self.columns[f.name] for f in features if isinstance(f, EncodedFactor)]
        self._sources = np.concatenate([self.columns[f.name][f.header_columns] for f in features])
        weights = np.concatenate([feature.header_weights for feature in features])
        self.parts = weights / np.bincount(self._sources, weights)[self._sources]

    @property
    def pools(self) -> list[Ints]:
        """The positions of the headers of each column that has several."""
        shared = np.flatnonzero(np.bincount(self._sources) > 1)
        return [np.flatnonzero(self._sources == column) for column in shared]

    def encode(self, policies: Policies) -> Floats:
        values = np.zeros((len(policies), len(self.names)), order="F")  # most work goes by column
        for feature in self.features:
            columns = self.columns[feature.name]
            if isinstance(feature, Numeric):
                values[:, columns] = feature.encode(policies)
            else:
                held = columns[feature.header_columns][policies.codes[feature.name]]
                values[np.arange(len(held)), held] = 1
        return values

    def decode(self, values: Floats, policies: Policies) -> pd.DataFrame:
        """Return rows as the policies' features. A pool gets the name of its commonest level."""
        columns: dict[str, object] = {}
        for feature in self.features:
            own = values[:, self.columns[feature.name]]
            if isinstance(feature, Numeric):
                columns[feature.name] = own[:, 0]
                continue
            counts = np.bincount(policies.codes[feature.name], minlength=len(feature.headers))
            held = feature.header_columns == np.arange(own.shape[1])[:, None]
            names = np.array(policies.levels[feature.name], dtype=object)
            columns[feature.name] = names[(held * (counts + 1)).argmax(axis=1)[own.argmax(axis=1)]]
        return pd.DataFrame(columns)

    def under_headers(self, values: Floats) -> Floats:
        return values[:, self._sources] * self.parts

    def from_table(self, table: pd.DataFrame) -> Floats:
        return table[self.headers].to_numpy(float) @ np.eye(len(self.names))[self._sources]


def plain_encoding(policies: Policies, names: Sequence[str]) -> Encoding:
    """Return the encoding that hides nothing: the line-by-line model's."""
    return Encoding(
        [Numeric(name) if name in policies.numeric else _plain(policies, name) for name in names]
    )


def _plain(policies: Policies, name: str) -> EncodedFactor:
    headers = [f"{name}[{level}]" for level in policies.levels[name]]
    count = len(headers)
    return EncodedFactor(
        name, headers, np.arange(count), np.ones(count), np.zeros(count, dtype=bool)
    )


def safe_encoding(portfolio: Portfolio, names: Sequence[str], min_size: int) -> Encoding:
    """Return the encoding with no column that fewer than `min_size` policies hold."""
    return Encoding(
        [
            _without_rare_levels(feature, portfolio, min_size)
            if isinstance(feature, EncodedFactor)
            else _without_exceptions(feature, portfolio, min_size, "policies")
            for feature in plain_encoding(portfolio.policies, names).features
        ]
    )


def claimant_encoding(encoding: Encoding, claimants: Portfolio, min_size: int) -> Encoding:
    """Return an encoding with the same headers, and no column that few claimants hold."""
    return Encoding(
        [
            _without_thin_levels(feature, claimants, min_size)
            if isinstance(feature, EncodedFactor)
            else _without_exceptions(feature, claimants, min_size, "claimants")
            for feature in encoding.features
        ]
    )


def _count_holders(portfolio: Portfolio, codes: Ints, n_codes: int) -> Ints:
    counts = distinct_counts(portfolio.holders, codes)
    return np.pad(counts, (0, n_codes - len(counts)))


def _without_exceptions(feature: Numeric, portfolio: Portfolio, min_size: int, who: str) -> Numeric:
    """A number that nearly everyone shares is a flag on the others, like a rare level."""
    distinct, codes, counts = np.unique(
        feature.encode(portfolio.policies)[:, 0], return_inverse=True, return_counts=True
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
    factor: EncodedFactor, portfolio: Portfolio, min_size: int
) -> EncodedFactor:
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
    factor: EncodedFactor, claimants: Portfolio, min_size: int
) -> EncodedFactor:
    """Pool the columns with fewest claimants, until the pool and each of the others has enough."""
    columns = factor.header_columns[claimants.policies.codes[factor.name]]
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


def _pooled(factor: EncodedFactor, pooled: Mask, rare: Mask, portfolio: Portfolio) -> EncodedFactor:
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


@dataclass(frozen=True)
class Pieces:
    """Released rows. Each is a fraction of a pseudo-observation, and nearly always all of it."""

    origins: Ints
    fractions: Floats
    values: Floats


def released_rows(values: Floats, weights: Floats, encoding: Encoding, *, priced: bool) -> Pieces:
    """Return the rows under the headers. No policy is looked at, so they reveal nothing more."""
    pieces = Pieces(np.arange(len(values)), np.ones(len(values)), encoding.under_headers(values))
    for pool in encoding.pools if priced else ():
        pieces = _split(pieces, weights, pool, encoding.parts[pool])
    return pieces


def _split(pieces: Pieces, weights: Floats, pool: Ints, parts: Floats) -> Pieces:
    """Replace the rows that hold most of a pool by one for each of its levels."""
    shares = pieces.values[:, pool].sum(axis=1).clip(max=1)
    held = shares * weights[pieces.origins] * pieces.fractions
    # Rounded, so that the order of the policies in a sum cannot decide a tie.
    chosen = np.argsort(-held.astype(np.float32), kind="stable")[:_SPLIT_ROWS]
    copies = np.ones(len(held), dtype=np.intp)
    copies[chosen[held[chosen] > 0]] = len(pool)
    rows = np.repeat(np.arange(len(held)), copies)
    values, fractions = pieces.values[rows], pieces.fractions[rows]
    split = np.flatnonzero(copies[rows] > 1)
    levels = np.arange(len(split)) % len(pool)
    values[np.ix_(split, pool)] = 0
    values[split, pool[levels]] = shares[rows[split]]
    fractions[split] *= parts[levels]
    return Pieces(pieces.origins[rows], fractions, values)
