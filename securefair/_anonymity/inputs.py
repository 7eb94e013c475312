"""What a release is made from: its settings and the policies, both checked (AN-1, AN-2)."""

import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from securefair._base.arrays import Floats, Ints, Mask
from securefair._base.errors import InputError, require_choice, require_whole, setting, warn
from securefair._base.text import number, percent
from securefair._models.design.matrix import design_inputs
from securefair._pricing.portfolio import checked_amounts, require_rows
from securefair._tables.cells import describe_names, describe_rows, refuse_rows, require_columns
from securefair._tables.columns.identifiers import identifiers
from securefair._tables.columns.levels import as_fitted, level_positions, levels
from securefair._tables.columns.values import complete_rows, is_factor, is_missing, numbers
from securefair.core._gaussian import DELTA, LARGEST_EPSILON, SMALLEST_EPSILON

_CHOICES = {
    "method": ("k-means", "hierarchical", "optics", "affinity-propagation"),
    "levels": ("shares", "modes"),
    "totals": ("modelled", "exact"),
}
_WHOLE = {  # the least value, and why
    "min_size": (2, "A cluster of one is the policy itself."),
    "min_diversity": (2, "One value hides nothing."),
    "seed": (0, ""),
    **dict.fromkeys(("n_clusters", "rows_per_cluster", "max_claims"), (1, "")),
}
_RANGES = {  # the ends, and the remedy
    "cap": (sys.float_info.min, sys.float_info.max, "Give an amount above 0."),
    "rows_per_cluster": (1, 20, "More than 3 add little, and the limit is {high}."),
    "claims_delta": (1e-15, 0.01, "Give a number from {low:g} to {high:g}."),
    "claims_epsilon": (SMALLEST_EPSILON, LARGEST_EPSILON, "Give one from {low:g} to {high:g}."),
}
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
        for name, value in vars(self).items():
            if value is not getattr(ReleaseOptions, name):  # a default needs no check
                _check_value(name, value)
        self.coordinates = list(self.coordinates)
        self.features = [*self.features, *(n for n in self.coordinates if n not in self.features)]
        self.guided = [] if self.guide is None else design_inputs(None, self.guide)
        self.outcomes = [name for name in (self.claims, self.amount) if name is not None]
        self.priced = bool(self.outcomes)
        self.private = self.claims_epsilon is not None
        self.diverse_in_claims = self.diverse in self.outcomes

        # The columns that have a role, all that are read, and those that are read exactly as typed.
        others = (self.exposure, *self.outcomes, self.id)
        self.roles = [*self.features, *(name for name in others if name is not None)]
        diverse = [] if self.diverse is None or self.diverse in self.roles else [self.diverse]
        self.inputs = self.roles + diverse
        self.text_inputs = [*self.categorical, *([] if self.id is None else [self.id])]

        # The rows for each cluster, if the table is large enough, and whether models give their
        # totals. Plain means, modes or no pilot mean exact ones, unless another setting decides.
        spread = self.priced and self.levels == "shares"
        self.wanted_rows = self.rows_per_cluster or (min(3, self.min_size // 2) if spread else 1)
        self.modelled = spread and self.pilot and self.rows_per_cluster != 1
        if self.totals is not None or self.private:
            self.modelled = self.totals != "exact"
        self._check_columns()
        self._check_combinations()

    def factors_in(self, frame: pd.DataFrame) -> list[str]:
        """Return the features that are factors in this table."""
        return [n for n in self.features if n in self.categorical or is_factor(frame[n])]

    def _check_columns(self) -> None:
        features = setting("features")
        if not self.features:
            raise InputError(f"No features are named. List the columns to release in {features}.")
        if self.id in self.features:
            raise InputError(
                f"{self.id!r} is the identifier, and is never released. Take it out of {features}."
            )
        for name in self.roles:
            if self.roles.count(name) > 1:
                raise InputError(
                    f"{name!r} is named twice. A column is a feature, the exposure, the claims, "
                    "the amount or the identifier: give it one role."
                )
        for flag, names in (("categorical", self.categorical), ("guide", self.guided)):
            if unknown := [name for name in names if name not in self.features]:
                raise InputError(f"{setting(flag)} names {unknown[0]!r}. Add it to {features} too.")

    def _check_combinations(self) -> None:
        def require(name: str, met: object, need: str) -> None:
            if getattr(self, name) is not None and not met:
                raise InputError(f"{setting(name)} needs {need}.")

        if self.modelled and self.levels == "modes":
            raise InputError(
                "Modes go with exact totals only, and have no privacy noise. Drop "
                f"{setting('levels')}, or {setting('totals')} and {setting('claims_epsilon')}."
            )
        why = f"k-means or hierarchical, since {self.method} finds the number of clusters by itself"
        require("n_clusters", self.method in ("k-means", "hierarchical"), why)
        require("min_diversity", self.diverse, f"a column. Name it with {setting('diverse')}")
        require("cap", self.amount, f"amounts. Name {setting('amount')}")
        why = f"claims to protect. Name {setting('claims')} or {setting('amount')}"
        require("claims_epsilon", self.priced, why)
        require("claims_epsilon", self.modelled, f"modelled totals. Drop {setting('totals')}")
        why = f"a bound on each claim. Give {setting('cap')}, chosen without looking at the claims"
        require("claims_epsilon", self.amount is None or self.cap, why)
        why = f"clusters that do not depend on the claims. Drop {setting('diverse')}"
        require("claims_epsilon", not self.diverse_in_claims, why)


def _check_value(name: str, value: Any) -> None:
    flag = setting(name)
    if name in ("features", "categorical", "coordinates") and isinstance(value, str):
        raise InputError(f"Give {flag} as a list of names, not as one string.")
    if name == "coordinates" and len(value) and not len(value) == len(set(value)) == 2:
        raise InputError(f"{flag} takes two columns: the longitude, then the latitude.")
    if name in _CHOICES:
        require_choice(value, flag, _CHOICES[name])
    if name in _WHOLE:
        require_whole(value, flag, *_WHOLE[name])
    if name in _RANGES:
        low, high, remedy = _RANGES[name]
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if not (is_number and low <= value <= high):
            raise InputError(f"{flag} is {value!r}. {remedy.format(low=low, high=high)}")


@dataclass(frozen=True)
class Policies:
    """The checked columns of some policies. A factor's codes are positions in its `levels`."""

    frame: pd.DataFrame  # for its index, and the columns that a guide names
    numeric: dict[str, Floats]
    codes: dict[str, Ints]
    levels: dict[str, list[str]]
    positions: Ints  # in the input
    holders: Ints  # rows with one identifier share a code
    exposure: Floats
    claims: Floats | None = None
    amount: Floats | None = None
    diverse: Ints | None = None

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, rows: Mask | Ints) -> "Policies":
        numeric = {name: values[rows] for name, values in self.numeric.items()}
        codes = {name: values[rows] for name, values in self.codes.items()}
        arrays: Any = {name: v[rows] for name, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, frame=self.frame.iloc[rows], numeric=numeric, codes=codes, **arrays)

    @property
    def claimed(self) -> Mask:
        """Mark the claimants: the policies with a claim and, if there are amounts, with one."""
        return np.all([each > 0 for each in (self.claims, self.amount) if each is not None], axis=0)


def read_portfolio(frame: pd.DataFrame, settings: ReleaseSettings) -> Policies:
    """Return the rows that can be used, and warn of the others."""
    frame = _complete(frame, settings.inputs, settings.text_inputs, settings)
    exposure, claims, amount = (
        None if name is None else checked_amounts(frame[name], digits=_DIGITS)
        for name in (settings.exposure, settings.claims, settings.amount)
    )
    if amount is not None:
        claims = (amount > 0).astype(float) if claims is None else claims
        amount = amount if settings.cap is None else _capped(amount, claims, settings.cap)
    factors = {name: levels(frame[name]) for name in settings.factors_in(frame)}
    policies = replace(_features(frame, factors, settings), claims=claims, amount=amount)
    if settings.id is not None:
        holders = pd.factorize(pd.Series(identifiers(frame[settings.id])))[0]
        policies = replace(policies, holders=holders)
    if settings.diverse is not None:
        column = frame[settings.diverse]
        values = levels(column)[0] if is_factor(column) else numbers(column)
        policies = replace(policies, diverse=pd.factorize(values, sort=True)[0])
    _refuse_identifiers(policies)
    _check_coordinates(policies, settings)
    if exposure is not None:
        policies = _exposed(replace(policies, exposure=exposure))
    _warn_of_unpaired(policies)
    return policies


def read_held_out(frame: pd.DataFrame, known: Policies, settings: ReleaseSettings) -> Policies:
    """Read policies to be priced. Their levels must be among those of the `known` policies."""
    frame = as_fitted(frame, settings.features, known.levels)
    frame, factors = _complete(frame, settings.features, list(known.levels), settings), {}
    for name, names in known.levels.items():
        (codes, own), trained = levels(frame[name]), np.unique(known.codes[name])
        found = level_positions(own, [names[code] for code in trained])
        unseen = describe_names([own[code] for code in np.flatnonzero(found < 0)])
        refuse_rows(
            frame.index[found[codes] < 0],
            f"In the test policies, {name!r} is {unseen}",
            "No training policy has that level. Remove those rows, or recode the level.",
        )
        factors[name] = trained[found[codes]], names
    return _features(frame, factors, settings)


def _complete(
    frame: pd.DataFrame, names: Sequence[str], factors: Sequence[str], settings: ReleaseSettings
) -> pd.DataFrame:
    require_columns(frame, names)
    require_rows(frame)
    ids = [name for name in names if name == settings.id]
    complete = complete_rows(frame, names, settings.missing, factors=factors, not_factors=ids)
    outcomes = [name for name in names if name in settings.outcomes]
    if settings.private and any(is_missing(frame[name]).any() for name in outcomes):
        warn(
            "Rows that lack a claim count or an amount were left out, so the features that are "
            f"released depend on those columns, and {setting('claims_epsilon')} does not cover "
            "that. If a blank means no claim, write 0 there and release again."
        )
    return frame.loc[complete, list(names)]


def _features(
    frame: pd.DataFrame, factors: dict[str, tuple[Ints, list[str]]], settings: ReleaseSettings
) -> Policies:
    """Read the numbers. Each row is a holder of its own, with an exposure of 1."""
    numeric = {
        name: checked_amounts(frame[name], signed=True, digits=_DIGITS)
        for name in settings.features
        if name not in factors
    }
    codes = {name: own for name, (own, _) in factors.items()}
    names, rows = {name: own for name, (_, own) in factors.items()}, np.arange(len(frame))
    return Policies(frame[settings.guided], numeric, codes, names, rows, rows, np.ones(len(rows)))


def _refuse_identifiers(policies: Policies) -> None:
    found = [name for name, names in policies.levels.items() if len(names) > len(policies) / 2]
    found += [name for name, values in policies.numeric.items() if _is_serial_number(values)]
    if found and len(policies) >= _FEWEST_TO_SPOT_IDENTIFIERS:
        raise InputError(
            f"{found[0]!r} looks like an identifier: its values hardly repeat. Identifiers are "
            f"never released. Take it out of {setting('features')}, or band it if it is a "
            "rating factor."
        )


def _is_serial_number(values: Floats) -> bool:
    """Tell whole numbers that hardly repeat, in a range where chance would repeat many."""
    if (values != np.round(values)).any():
        return False
    chance_repeats = len(values) ** 2 / (2 * (np.ptp(values) + 1))
    repeats = len(values) - len(pd.unique(values))
    return bool(chance_repeats > 20 and repeats <= min(chance_repeats, len(values)) / 100)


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


def _exposed(policies: Policies) -> Policies:
    idle = policies.exposure == 0
    if idle.all():
        raise InputError(f"The exposure is 0 in every row. Check {setting('exposure')}.")
    if idle.any():
        warn(f"Left out {idle.sum():,} of {len(idle):,} rows, whose exposure is 0.")
    if policies.claims is not None and (lost := idle & (policies.claims > 0)).any():
        rows = describe_rows(policies.frame.index[lost])
        warn(f"The claims in {rows} have no exposure, and are left out with their rows.")
    return policies[~idle]


def _warn_of_unpaired(policies: Policies) -> None:
    if policies.claims is None or policies.amount is None:
        return
    index = policies.frame.index
    if (free := (policies.claims > 0) & (policies.amount == 0)).any():
        warn(
            f"The claims in {describe_rows(index[free])} have no amount. They count in the "
            "frequency table, and are left out of the severity table."
        )
    if (stray := (policies.claims == 0) & (policies.amount > 0)).any():
        warn(
            f"The amounts in {describe_rows(index[stray])} have no claim, and are left out of the "
            "severity table. Correct the claim counts if they should be priced."
        )
