"""From features to columns of numbers, hiding what too few policies hold (rules AN-3 and AN-4)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from securefair._anonymity.merging import count_distinct, distinct_counts
from securefair._anonymity.portfolio import Policies, Portfolio
from securefair._arrays import Floats, Ints
from securefair._errors import warn
from securefair._tables import describe_names

OTHER = "(other)"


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

    def encode(self, policies: Policies) -> Floats:
        values = policies.numeric[self.name]
        return (values if self.fixed is None else np.full(len(values), self.fixed))[:, None]


@dataclass(frozen=True)
class Factor:
    """Levels that are not told apart share a column, and their headers split it evenly."""

    name: str
    level_columns: Ints
    headers: list[str]
    header_columns: Ints

    def encode(self, policies: Policies) -> Floats:
        columns = self.level_columns[policies.codes[self.name]]
        return (columns[:, None] == np.arange(self.header_columns.max() + 1)).astype(float)


class Encoding:
    """The columns that are averaged and priced on, and the headers that they are released under."""

    def __init__(self, features: Sequence[Numeric | Factor]) -> None:
        self.features = list(features)
        self.headers = [header for feature in features for header in feature.headers]
        self.columns: dict[str, Ints] = {}
        self.names: list[str] = []
        for feature in features:
            first = np.unique(feature.header_columns, return_index=True)[1]
            self.columns[feature.name] = len(self.names) + np.arange(len(first))
            self.names += [feature.headers[at] for at in first]
        self.factors = [self.columns[f.name] for f in features if isinstance(f, Factor)]
        self._sources = np.concatenate([self.columns[f.name][f.header_columns] for f in features])

    def encode(self, policies: Policies) -> Floats:
        return np.hstack([feature.encode(policies) for feature in self.features])

    def to_table(self, values: Floats) -> pd.DataFrame:
        split = values[:, self._sources] / np.bincount(self._sources)[self._sources]
        return pd.DataFrame(split, columns=self.headers)

    def from_table(self, table: pd.DataFrame) -> Floats:
        return table[self.headers].to_numpy() @ np.eye(len(self.names))[self._sources]


def plain_encoding(policies: Policies, names: Sequence[str]) -> Encoding:
    """Return the encoding that hides nothing: the line-by-line model's."""
    return Encoding(
        [Numeric(name) if name in policies.numeric else _plain(policies, name) for name in names]
    )


def _plain(policies: Policies, name: str) -> Factor:
    each = np.arange(len(policies.levels[name]))
    return Factor(name, each, [f"{name}[{level}]" for level in policies.levels[name]], each)


def safe_encoding(portfolio: Portfolio, names: Sequence[str], min_size: int) -> Encoding:
    """Return the encoding that names no level which fewer than `min_size` policies hold."""
    return Encoding(
        [
            _without_rare_levels(feature, portfolio, min_size)
            if isinstance(feature, Factor)
            else _without_exceptions(feature, portfolio, min_size, "policies")
            for feature in plain_encoding(portfolio.policies, names).features
        ]
    )


def claimant_encoding(encoding: Encoding, claimants: Portfolio, min_size: int) -> Encoding:
    """Return an encoding with the same headers, and no column that few claimants hold."""
    return Encoding(
        [
            _without_thin_levels(feature, claimants, min_size)
            if isinstance(feature, Factor)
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
    warn(
        f"{feature.name!r} is {value:g} for all but {exceptions:,} of the {who}, whom it would "
        f"single out. Their table has {value:g} in every row."
    )
    return replace(feature, fixed=value)


def _without_rare_levels(factor: Factor, portfolio: Portfolio, min_size: int) -> Factor:
    codes, names = portfolio.policies.codes[factor.name], portfolio.policies.levels[factor.name]
    counts = _count_holders(portfolio, codes, len(names))
    common = counts >= min_size
    headers = [header for header, kept in zip(factor.headers, common, strict=True) if kept]
    if count_distinct(portfolio.holders[~common[codes]]) >= min_size:
        headers.append(f"{factor.name}[{OTHER}]")
        host = len(headers) - 1
    else:
        host = int(counts[common].argmax())
    if rare := [names[code] for code in np.flatnonzero(~common & (counts > 0))]:
        warn(
            f"Fewer than {min_size} policies have each of these levels of {factor.name!r}, which "
            f"the release does not name: {describe_names(rare)}. They count under {headers[host]}."
        )
    columns = np.where(common, np.cumsum(common) - 1, host)
    return Factor(factor.name, columns, headers, np.arange(len(headers)))


def _without_thin_levels(factor: Factor, claimants: Portfolio, min_size: int) -> Factor:
    """Pool the columns with fewest claimants, until the pool and each of the others has enough."""
    columns = factor.level_columns[claimants.policies.codes[factor.name]]
    counts = _count_holders(claimants, columns, len(factor.headers))
    pooled = counts < min_size
    if not pooled.any():
        return factor
    if count_distinct(claimants.holders[pooled[columns]]) < min_size:
        pooled[np.flatnonzero(~pooled)[counts[~pooled].argmin()]] = True
    headers = [header for header, alike in zip(factor.headers, pooled, strict=True) if alike]
    warn(
        f"Some levels of {factor.name!r} have fewer than {min_size} claimants. So the severity "
        f"table does not tell {describe_names(headers)} apart: they get equal shares and one price."
    )
    targets = np.where(pooled, pooled.argmax(), np.arange(len(pooled)))
    merged = np.unique(targets, return_inverse=True)[1]
    return replace(factor, level_columns=merged[factor.level_columns], header_columns=merged)
