"""From features to columns of numbers, hiding what too few policies hold (rules AN-3 and AN-4)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from securefair._anonymity.inputs import Policies, ReleaseSettings
from securefair._base.arrays import Floats, Ints, Mask
from securefair._base.errors import warn
from securefair._base.text import cell_text
from securefair._tables.cells import describe_names

_MANY_LEVELS = 100
_SPLIT_ROWS = 10  # one would do, but a Gamma fit by scoring can diverge if its rate is unusual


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

    @property
    def under_credibility(self) -> bool:
        return len(self.headers) >= _MANY_LEVELS

    def of(self, policies: Policies) -> NDArray[Any]:
        """Return each policy's number, or the column of its level."""
        if self.is_factor:
            return self.header_columns[policies.codes[self.name]]
        values = policies.numeric[self.name]
        return values if self.fixed is None else np.full(len(values), self.fixed)


class Encoding:
    """The columns that are averaged and priced on, and the headers that they are released under."""

    def __init__(self, features: Sequence[EncodedFeature], coordinates: Sequence[str]) -> None:
        self.features, self.coordinates = list(features), coordinates
        self.headers = [header for feature in features for header in feature.headers]
        self.columns: dict[str, Ints] = {}
        self.names: list[str] = []
        for feature in features:
            first = np.unique(feature.header_columns, return_index=True)[1]
            self.columns[feature.name] = len(self.names) + np.arange(len(first))
            self.names += [feature.headers[at] for at in first]
        self.factors = [self.columns[each.name] for each in features if each.is_factor]
        self.numeric = [int(self.columns[each.name][0]) for each in features if not each.is_factor]
        self.places = [int(self.columns[name][0]) for name in coordinates]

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


def plain_encoding(policies: Policies, settings: ReleaseSettings) -> Encoding:
    """Return the encoding that hides nothing: the line-by-line model's."""
    features = []
    for name in settings.features:
        factor = name in policies.levels
        headers = [f"{name}[{level}]" for level in policies.levels[name]] if factor else [name]
        columns, ones = np.arange(len(headers)), np.ones(len(headers))
        features.append(EncodedFeature(name, headers, columns, ones, ones == 0, factor))
    return Encoding(features, settings.coordinates)


def safe_encoding(encoding: Encoding, policies: Policies, min_size: int, who: str) -> Encoding:
    """Keep the headers, but no column that fewer than `min_size` "policies" or "claimants" hold."""
    features = [
        (_pooled if each.is_factor else _without_exceptions)(each, policies, min_size, who)
        for each in encoding.features
    ]
    return Encoding(features, encoding.coordinates)


def count_distinct(codes: Ints) -> int:
    return int(np.count_nonzero(np.bincount(codes)))


def distinct_counts(codes: Ints, labels: Ints, n_labels: int = 0) -> Ints:
    """Return how many distinct codes each label has."""
    span = codes.max() + 1
    return np.bincount(pd.unique(labels * span + codes) // span, minlength=n_labels)


def _without_exceptions(
    feature: EncodedFeature, policies: Policies, min_size: int, who: str
) -> EncodedFeature:
    """A number that nearly everyone shares is a flag on the others, like a rare level."""
    distinct, counts = np.unique(values := feature.of(policies), return_counts=True)
    value = float(distinct[counts.argmax()])
    usual = count_distinct(policies.holders[values == value])
    exceptions = count_distinct(policies.holders[values != value])
    if not 0 < exceptions < min_size <= usual:
        return feature
    warn(
        f"{feature.name!r} is {cell_text(int(value) if value.is_integer() else value)} for all but "
        f"{exceptions:,} of the {who}, whom it would single out. Their table has that value in "
        "every row."
    )
    return replace(feature, fixed=value)


def _pooled(factor: EncodedFeature, policies: Policies, min_size: int, who: str) -> EncodedFeature:
    """Give the levels with too few holders one column (rules AN-3 and AN-4)."""
    own, columns = factor.of(policies), factor.header_columns
    counts = distinct_counts(policies.holders, own, columns.max() + 1)
    thin = counts < min_size
    if not thin.any():
        return factor
    pool, company = thin.copy(), "each other"
    if count_distinct(policies.holders[thin[own]]) < min_size:
        host = counts.argmax() if who == "policies" else np.where(thin, np.inf, counts).argmin()
        pool[host], company = True, factor.headers[host]
    if who == "policies":
        names = [policies.levels[factor.name][code] for code in np.flatnonzero(thin)]
        warn(
            f"Fewer than {min_size} policies have each of these levels of {factor.name!r}: "
            f"{describe_names(names)}. The release does not tell them from {company}, but its "
            "columns name them. Recode a level whose name alone is a secret."
        )
    else:
        names = [factor.headers[at] for at in np.flatnonzero(pool[columns])]
        warn(
            f"Some levels of {factor.name!r} have fewer than {min_size} claimants. So the severity "
            f"table does not tell {describe_names(names)} apart: they get one severity."
        )
    targets = np.unique(np.where(pool, pool.argmax(), np.arange(len(pool))), return_inverse=True)[1]
    sizes = distinct_counts(policies.holders, targets[own], targets.max() + 1)
    rare, columns = factor.rare | thin[columns], targets[columns]
    weights = np.where(rare, 1.0, sizes[columns])
    return replace(factor, header_columns=columns, header_weights=weights, rare=rare)


def released_rows(
    values: Floats, weights: Floats, encoding: Encoding, *, priced: bool
) -> tuple[Floats, Ints, Floats]:
    """Return the rows under the headers, the row that each comes from, and its fraction of that.

    The headers of a pool are proportional, so a GLM on them would be singular, and its prices would
    hang on the software. So in a `priced` table, the rows that hold most of a pool are replaced by
    one for each of its levels. These have one rate, so the only best fit gives the levels one
    coefficient. No policy is looked at, so the rows reveal nothing more (rule AN-12).
    """
    features = encoding.features
    sources = np.concatenate([encoding.columns[f.name][f.header_columns] for f in features])
    parts = np.concatenate([each.header_weights for each in features])
    parts /= np.bincount(sources, parts)[sources]
    values = values[:, sources] * parts
    origins, fractions = np.arange(len(values)), np.ones(len(values))
    for column in np.flatnonzero(np.bincount(sources) > 1) if priced else ():
        pool = np.flatnonzero(sources == column)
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
        fractions[split] *= parts[headers]
    return values, origins, fractions
