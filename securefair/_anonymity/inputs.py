"""What a release is made from: its settings and the policies, both checked (AN-1, AN-2)."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd

from securefair._base.arrays import Floats, Ints, Mask
from securefair._base.errors import InputError, require_choice, require_whole, setting, warn
from securefair._base.text import number, percent
from securefair._models.design.matrix import design_inputs
from securefair._pricing.portfolio import checked_amounts, require_rows
from securefair._tables.cells import describe_names, describe_rows, require_columns
from securefair._tables.columns.identifiers import identifiers
from securefair._tables.columns.levels import level_positions, levels
from securefair._tables.columns.values import complete_rows, is_factor, is_missing, numbers
from securefair.core._gaussian import DELTA, LARGEST_EPSILON, SMALLEST_EPSILON

_METHODS = ("k-means", "hierarchical", "optics", "affinity-propagation")
_MOST_ROWS_PER_CLUSTER = 20
_DIGITS = 70  # fourth powers must stay finite
_FEWEST_TO_SPOT_IDENTIFIERS = 200
_COORDINATE_NAMES = ("lon|long|lng|longitude|easting|x", "lat|latitude|northing|y")


@dataclass(kw_only=True, eq=False, repr=False)
class ReleaseOptions:
    """The arguments of `Microaggregator`, which documents them. They are not checked yet."""

    features: Sequence[str] = ()
    exposure: str | None = None
    claims: str | None = None
    amount: str | None = None
    id: str | None = None
    categorical: Sequence[str] = ()
    missing: str = "error"
    min_size: int = 10
    method: str = "k-means"
    n_clusters: int | None = None
    rows_per_cluster: int | None = None
    levels: str = "shares"
    pilot: bool = True
    guide: str | None = None
    diverse: str | None = None
    min_diversity: int | None = None
    seed: int = 0
    totals: str | None = None
    cap: float | None = None
    claims_epsilon: float | None = None
    claims_delta: float = DELTA
    max_claims: int = 3
    coordinates: Sequence[str] = ()
    reduce_pilot: bool = True


@dataclass(kw_only=True)
class ReleaseSettings(ReleaseOptions):
    """Options that have been checked, and what follows from them."""

    def __post_init__(self) -> None:
        self._add_coordinates()
        self._check_columns()
        self._check_numbers()
        self._check_recipe()
        self._check_privacy()

    @property
    def summed(self) -> list[str]:
        """The columns that are added up."""
        return [name for name in (self.exposure, self.claims, self.amount) if name is not None]

    @property
    def inputs(self) -> list[str]:
        """Every column that is read."""
        names = (*self.features, *self.summed, self.id, self.diverse)
        return list(dict.fromkeys(name for name in names if name is not None))

    @property
    def text_inputs(self) -> list[str]:
        """The columns to read exactly as typed."""
        return [*self.categorical, *([] if self.id is None else [self.id])]

    @property
    def guided(self) -> list[str]:
        """The features that the guide names."""
        return [] if self.guide is None else design_inputs(None, self.guide)

    @property
    def priced(self) -> bool:
        return self.claims is not None or self.amount is not None

    @property
    def private(self) -> bool:
        return self.claims_epsilon is not None

    @property
    def diverse_in_claims(self) -> bool:
        return self.diverse is not None and self.diverse in (self.claims, self.amount)

    @property
    def modelled(self) -> bool:
        """Whether the pilot gives the totals. Plain means, modes or no pilot mean exact ones."""
        if self.totals is not None or self.private:
            return self.totals != "exact"
        return self.priced and self.pilot and self.levels == "shares" and self.rows_per_cluster != 1

    @property
    def wanted_rows(self) -> int:
        """The rows for each cluster, if the table is large enough."""
        if self.rows_per_cluster is not None:
            return self.rows_per_cluster
        return min(3, self.min_size // 2) if self.priced and self.levels == "shares" else 1

    def factors_in(self, frame: pd.DataFrame) -> list[str]:
        """Return the features that are factors in this table."""
        return [n for n in self.features if n in self.categorical or is_factor(frame[n])]

    def _add_coordinates(self) -> None:
        for name in ("features", "categorical", "coordinates"):
            if isinstance(getattr(self, name), str):
                raise InputError(f"Give {setting(name)} as a list of names, not as one string.")
        if len(self.coordinates) and not len(self.coordinates) == len(set(self.coordinates)) == 2:
            raise InputError(
                f"{setting('coordinates')} takes two columns: the longitude, then the latitude."
            )
        self.coordinates = list(self.coordinates)
        self.features = [*self.features, *(n for n in self.coordinates if n not in self.features)]

    def _check_columns(self) -> None:
        if not len(self.features):
            raise InputError(
                f"No features are named. List the columns to release in {setting('features')}."
            )
        if self.id in self.features:
            raise InputError(
                f"{self.id!r} is the identifier, and is never released. Take it out of "
                f"{setting('features')}."
            )
        named = [*self.features, *self.summed, *([] if self.id is None else [self.id])]
        for name in named:
            if named.count(name) > 1:
                raise InputError(
                    f"{name!r} is named twice. A column is a feature, the exposure, the claims, "
                    "the amount or the identifier: give it one role."
                )
        guided = self.guided
        for flag, names in ((setting("categorical"), self.categorical), (setting("guide"), guided)):
            for name in names:
                if name not in self.features:
                    raise InputError(f"{flag} names {name!r}. Add it to {setting('features')} too.")

    def _check_numbers(self) -> None:
        require_whole(
            self.min_size, setting("min_size"), 2, "A cluster of one is the policy itself."
        )
        require_whole(self.seed, setting("seed"), 0)
        if self.n_clusters is not None:
            require_whole(self.n_clusters, setting("n_clusters"), 1)
        if self.min_diversity is not None:
            require_whole(
                self.min_diversity, setting("min_diversity"), 2, "One value hides nothing."
            )
        if self.rows_per_cluster is not None:
            require_whole(self.rows_per_cluster, setting("rows_per_cluster"), 1)
            if self.rows_per_cluster > _MOST_ROWS_PER_CLUSTER:
                raise InputError(
                    f"{setting('rows_per_cluster')} is {self.rows_per_cluster}, and the limit is "
                    f"{_MOST_ROWS_PER_CLUSTER}. More than 3 add little."
                )

    def _check_recipe(self) -> None:
        require_choice(self.method, setting("method"), _METHODS)
        require_choice(self.levels, setting("levels"), ("shares", "modes"))
        if self.totals is not None:
            require_choice(self.totals, setting("totals"), ("modelled", "exact"))
        if self.modelled and self.levels == "modes":
            raise InputError(
                "Modes go with exact totals only, and have no privacy noise. Drop "
                f"{setting('levels')}, or {setting('totals')} and {setting('claims_epsilon')}."
            )
        if self.n_clusters is not None and self.method not in ("k-means", "hierarchical"):
            raise InputError(
                f"{self.method} finds the number of clusters by itself. Drop "
                f"{setting('n_clusters')}, or use k-means or hierarchical."
            )
        if self.min_diversity is not None and self.diverse is None:
            raise InputError(
                f"{setting('min_diversity')} needs a column. Name it with {setting('diverse')}."
            )

    def _check_privacy(self) -> None:
        if self.cap is not None:
            _require_between(self.cap, "cap", 0, math.inf, "Give an amount above 0.")
            if self.amount is None:
                raise InputError(f"{setting('cap')} needs amounts. Name {setting('amount')}.")
        require_whole(self.max_claims, setting("max_claims"), 1)
        _require_between(
            self.claims_delta, "claims_delta", 1e-15, 0.01, "Give a number from 1e-15 to 0.01."
        )
        if self.claims_epsilon is None:
            return
        low, high = SMALLEST_EPSILON, LARGEST_EPSILON
        remedy = f"Give a number from {low:g} to {high:g}."
        _require_between(self.claims_epsilon, "claims_epsilon", low, high, remedy)
        conflicts = {
            f"claims to protect. Name {setting('claims')} or {setting('amount')}": not self.priced,
            f"modelled totals. Drop {setting('totals')}": not self.modelled,
            f"a bound on the cost of a claim. Give {setting('cap')}, and choose it without "
            "looking at these claims": self.amount is not None and self.cap is None,
            f"clusters that do not depend on the claims. Drop {setting('diverse')}": (
                self.diverse_in_claims
            ),
        }
        for need, unmet in conflicts.items():
            if unmet:
                raise InputError(f"{setting('claims_epsilon')} needs {need}.")


def _require_between(value: object, name: str, low: float, high: float, remedy: str) -> None:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (low <= number <= high and 0 < number < math.inf):
        raise InputError(f"{setting(name)} is {value!r}. {remedy}")


@dataclass(frozen=True)
class Policies:
    """The features of some policies. A factor's values are positions in its `levels`."""

    frame: pd.DataFrame  # for its index, and the columns that a guide names
    numeric: dict[str, Floats]
    codes: dict[str, Ints]
    levels: dict[str, list[str]]

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, rows: Mask | Ints) -> "Policies":
        return replace(
            self,
            frame=self.frame.iloc[rows],
            numeric={name: values[rows] for name, values in self.numeric.items()},
            codes={name: values[rows] for name, values in self.codes.items()},
        )


@dataclass(frozen=True)
class Experience:
    """The checked columns of the rows that are released, as arrays."""

    policies: Policies
    holders: Ints  # rows with one identifier share a code
    exposure: Floats
    claims: Floats | None
    amount: Floats | None
    diverse: Ints | None

    def __len__(self) -> int:
        return len(self.policies)

    def __getitem__(self, rows: Mask | Ints) -> "Experience":
        columns = {name: each[rows] for name, each in vars(self).items() if each is not None}
        return replace(self, **columns)

    def claimants(self) -> "Experience":
        """Return the policies with a claim and, if there are amounts, with an amount."""
        known = [values > 0 for values in (self.claims, self.amount) if values is not None]
        return self[np.logical_and.reduce(known)]


def read_portfolio(frame: pd.DataFrame, settings: ReleaseSettings) -> Experience:
    """Return the rows that can be used, and warn of the others."""
    frame = _complete(frame, settings.inputs, settings.text_inputs, settings)
    exposure, claims, amount = (
        None if name is None else checked_amounts(frame[name], digits=_DIGITS)
        for name in (settings.exposure, settings.claims, settings.amount)
    )
    if claims is None and amount is not None:
        claims = (amount > 0).astype(float)
    if settings.cap is not None and claims is not None and amount is not None:
        amount = _capped(amount, claims, settings.cap)
    exposure = np.ones(len(frame)) if exposure is None else exposure
    holders = np.arange(len(frame))
    if settings.id is not None:
        holders = pd.factorize(pd.Series(identifiers(frame[settings.id])))[0]
    policies = _read_policies(frame, settings)
    _check_coordinates(policies, settings)
    diverse = None if settings.diverse is None else _distinct_values(frame[settings.diverse])
    portfolio = _exposed(Experience(policies, holders, exposure, claims, amount, diverse))
    _warn_of_unpaired(portfolio)
    return portfolio


def read_held_out(frame: pd.DataFrame, known: Policies, settings: ReleaseSettings) -> Policies:
    """Read policies to be priced. Their levels must be among those of the `known` policies."""
    frame = _complete(frame, list(settings.features), list(known.levels), settings)
    codes = {}
    for name, names in known.levels.items():
        own, own_names = levels(frame[name])
        trained = np.unique(known.codes[name])
        found = level_positions(own_names, [names[code] for code in trained])
        codes[name] = np.where(found < 0, -1, trained[found])[own]
        if (unseen := codes[name] < 0).any():
            raise InputError(
                f"In the test policies, {name!r} is "
                f"{describe_names([own_names[code] for code in np.unique(own[unseen])])} in "
                f"{describe_rows(frame.index[unseen])}, and no training policy has that level. "
                "Remove those rows, or recode the level."
            )
    numeric = {name: _number(frame[name]) for name in known.numeric}
    return Policies(frame, numeric, codes, known.levels)


def _complete(
    frame: pd.DataFrame, names: list[str], factors: list[str], settings: ReleaseSettings
) -> pd.DataFrame:
    require_columns(frame, names)
    require_rows(frame)
    ids = [name for name in names if name == settings.id]
    complete = complete_rows(frame, names, settings.missing, factors=factors, not_factors=ids)
    outcomes = [name for name in names if name in (settings.claims, settings.amount)]
    if settings.private and any(is_missing(frame[name]).any() for name in outcomes):
        warn(
            "Rows that lack a claim count or an amount were left out, so the features that are "
            f"released depend on those columns, and {setting('claims_epsilon')} does not cover "
            "that. If a blank means no claim, write 0 there and release again."
        )
    return frame.loc[complete, names]


def _read_policies(frame: pd.DataFrame, settings: ReleaseSettings) -> Policies:
    numeric, codes, names = {}, {}, {}
    factors = settings.factors_in(frame)
    for name in settings.features:
        if name in factors:
            codes[name], names[name] = levels(frame[name])
            identifying = len(names[name]) > len(frame) / 2
        else:
            numeric[name] = _number(frame[name])
            identifying = _is_serial_number(numeric[name])
        if identifying and len(frame) >= _FEWEST_TO_SPOT_IDENTIFIERS:
            raise InputError(
                f"{name!r} looks like an identifier: its values hardly repeat. Identifiers are "
                f"never released. Take it out of {setting('features')}, or band it if it is a "
                "rating factor."
            )
    return Policies(frame[settings.guided], numeric, codes, names)


def _check_coordinates(policies: Policies, settings: ReleaseSettings) -> None:
    """Require numbers. If none are named, suggest two features whose names look like a place's."""
    for name in settings.coordinates:
        if name in policies.levels:
            raise InputError(
                f"{setting('coordinates')} names {name!r}, which is a factor. Give two columns of "
                f"numbers, and list a postcode in {setting('features')}."
            )
    if settings.private and settings.coordinates:
        warn(
            f"With {setting('claims_epsilon')}, the rows lie where the policies do, but their "
            "claims follow main effects only. A costly city will not show."
        )
    if not settings.coordinates and (pair := likely_coordinates(policies)):
        warn(
            f"{pair[0]!r} and {pair[1]!r} look like coordinates. If they are, name them in "
            f"{setting('coordinates')}, or the release will flatten differences between places."
        )


def likely_coordinates(policies: Policies) -> list[str]:
    """Return two numbers that are named like a longitude and a latitude, or none."""
    words = (rf"(?i)(\b|_)({each})(\b|_)" for each in _COORDINATE_NAMES)
    pair = [next((n for n in policies.numeric if re.search(word, str(n))), "") for word in words]
    return pair if all(pair) else []


def _is_serial_number(values: Floats) -> bool:
    """Tell whole numbers that hardly repeat, in a range where chance would repeat many."""
    if (values != np.round(values)).any():
        return False
    chance_repeats = len(values) ** 2 / (2 * (np.ptp(values) + 1))
    repeats = len(values) - len(pd.unique(values))
    return bool(chance_repeats > 20 and repeats <= min(chance_repeats, len(values)) / 100)


def _number(column: pd.Series) -> Floats:
    return checked_amounts(column, signed=True, digits=_DIGITS)


def _capped(amount: Floats, claims: Floats, cap: float) -> Floats:
    """Cap each policy's mean cost of a claim. Its single claims are not in the table."""
    capped = np.where(claims > 0, np.minimum(amount, cap * claims), amount)
    if (cut := capped < amount).any():
        warn(
            f"The cap cuts the amounts of {cut.sum():,} policies, by "
            f"{number((amount - capped).sum())} in all ({percent(1 - capped.sum() / amount.sum())} "
            "of the total). Prices leave that excess out: add it back as a loading."
        )
    return capped


def _distinct_values(column: pd.Series) -> Ints:
    if is_factor(column):
        return levels(column)[0]
    return np.unique(numbers(column), return_inverse=True)[1]


def _exposed(portfolio: Experience) -> Experience:
    idle = portfolio.exposure == 0
    if not idle.any():
        return portfolio
    if idle.all():
        raise InputError(
            f"The exposure is 0 in every row. Check the column named by {setting('exposure')}."
        )
    warn(f"Left out {idle.sum():,} of {len(idle):,} rows, whose exposure is 0.")
    if portfolio.claims is not None and (lost := idle & (portfolio.claims > 0)).any():
        rows = describe_rows(portfolio.policies.frame.index[lost])
        warn(f"The claims in {rows} have no exposure, and are left out with their rows.")
    return portfolio[~idle]


def _warn_of_unpaired(portfolio: Experience) -> None:
    if portfolio.claims is None or portfolio.amount is None:
        return
    index = portfolio.policies.frame.index
    if (free := (portfolio.claims > 0) & (portfolio.amount == 0)).any():
        warn(
            f"The claims in {describe_rows(index[free])} have no amount. They count in the "
            "frequency table, and are left out of the severity table."
        )
    if (stray := (portfolio.claims == 0) & (portfolio.amount > 0)).any():
        warn(
            f"The amounts in {describe_rows(index[stray])} have no claim, and are left out of the "
            "severity table. Correct the claim counts if they should be priced."
        )
