"""The settings and past quotes of an optimisation, checked before any work starts."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from securefair._base.arrays import Floats, Ints
from securefair._base.errors import InputError, require_choice, require_whole, setting, warn
from securefair._base.text import number
from securefair._commercial.fairness import Attribute, Continuous, Groups
from securefair._commercial.ratebook import PurePremium, check_bounds, learn_scaling, positive
from securefair._models.design.matrix import learn_design
from securefair._models.matrices import MOST_CODES, is_copy
from securefair._parties.labels import NoisyLabels
from securefair._tables.cells import describe_rows, refuse_rows
from securefair._tables.columns.levels import group_levels
from securefair._tables.columns.values import complete_rows, is_factor, numbers

# Takes the features and a price for each row; returns each row's probability of conversion.
OwnModel = Callable[[Any, Any], Any]
MODELS = ("logit", "varying", "spline")
_LEAST_OUTCOMES = 10
_LEAST_ROWS = 50


@dataclass(kw_only=True, eq=False, repr=False)
class RatebookSettings:
    """The settings of `optimize`, and the parameters of `OptiGrad`, which describes each."""

    bounds: Sequence[float]
    conversion: float | None = None
    conversion_weight: float | None = None
    conversion_model: str | OwnModel = "auto"
    max_change: float | None = None
    randomized: bool = False
    hidden: Sequence[int] = (32, 16)
    fairness: float = 0.0
    penalty: str = "closed-form"
    penalize: str = "price"
    features: Sequence[str] | None = None
    categorical: Sequence[str] = ()
    missing: str = "error"
    holdout: float = 0.2
    steps: int = 2000
    frontiers: bool = False
    seed: int = 0

    def _check(self) -> None:
        """Refuse a wrong setting. scikit-learn asks that the constructor does not."""
        check_bounds(self.bounds)
        if self.conversion is not None and self.conversion_weight is not None:
            raise InputError(
                f"Both {setting('conversion')} and {setting('conversion_weight')} were given, and "
                "each fixes the other. Give one."
            )
        if self.conversion is not None:
            _check_share(setting("conversion"), self.conversion)
        _check_share(setting("holdout"), self.holdout)
        if self.conversion_weight is not None:
            _check_weight(setting("conversion_weight"), self.conversion_weight)
        _check_weight(setting("fairness"), self.fairness)
        if not callable(self.conversion_model):
            require_choice(self.conversion_model, setting("conversion_model"), ["auto", *MODELS])
        if self.max_change is not None:
            _check_share(setting("max_change"), self.max_change)
        if self.randomized not in (True, False):
            raise InputError(f"{setting('randomized')} is {self.randomized!r}. Give True or False.")
        require_choice(self.penalty, setting("penalty"), ["closed-form", "adversary"])
        require_choice(self.penalize, setting("penalize"), ["price", "loading"])
        if not isinstance(self.hidden, list | tuple):
            raise InputError(
                f"{setting('hidden')} is {self.hidden!r}. List the layers' sizes, such as (32,)."
            )
        for units in self.hidden:
            require_whole(units, f"A layer of {setting('hidden')}", 1)
        require_whole(self.steps, setting("steps"), 100)
        require_whole(self.seed, setting("seed"), 0)


def _check_share(name: str, value: object) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise InputError(f"{name} is {value!r}. Give a share between 0 and 1: 0.4 for 40%.")


def _check_weight(name: str, value: object) -> None:
    if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
        raise InputError(f"{name} is {value!r}. Give a finite number from 0 up.")


@dataclass(frozen=True, kw_only=True)
class Roles:
    """Which column is what. `noise` holds `NoisyLabels`' arguments, if `protected` is reported."""

    features: Sequence[str]
    pure_premium: PurePremium
    offered: str | None = None
    current: str | None = None  # last year's price
    outcome: str | None = None
    lapsed: bool = False  # 1 in `outcome` is a refusal
    protected: str | None = None
    noise: Mapping[str, Any] | None = None
    categorical: Sequence[str] = ()

    def __post_init__(self) -> None:
        if not self.features:
            raise InputError("There are no features for the loading to depend on. Name some.")
        needed = {*self.features, *self.pure_premium.inputs}
        for name, role in self.barred().items():
            if name in needed:
                place = "among the features" if name in self.features else "in the pure premium"
                raise InputError(
                    f"{name!r} is {role}, and also {place}. A ratebook must price new quotes "
                    "without it: leave it out there."
                )
        single = (self.offered, self.current, self.outcome, self.protected)
        named = [name for name in single if name is not None]
        if len(set(named)) < len(named):
            raise InputError(
                "One column has two roles. Name different columns for the offered price, last "
                "year's price, the outcome and the protected attribute."
            )

    def barred(self) -> dict[str, str]:
        """Return the columns that a price must not depend on, with what each is."""
        roles = [
            (self.offered, "the offered price"),
            (self.outcome, "the quote's outcome"),
            (self.protected, "the protected attribute"),
        ]
        return {name: role for name, role in roles if name is not None}

    @property
    def columns(self) -> list[str]:
        """Every column that is used."""
        needed = [*self.features, *self.pure_premium.inputs, *filter(None, [self.current])]
        return list(dict.fromkeys([*needed, *self.barred()]))

    @property
    def factors(self) -> list[str]:
        """The columns that are known to hold levels, and are read as typed."""
        reported = [self.protected] if self.protected and self.noise is not None else []
        return list(dict.fromkeys([*self.categorical, *self.pure_premium.factors, *reported]))


@dataclass(frozen=True)
class History:
    """Past quotes: their scaled features, the loading that each was offered, and 1 for a sale."""

    inputs: Floats
    loading: Floats
    converted: Floats

    @cached_property
    def log_scale(self) -> tuple[float, float]:
        """The mean and the standard deviation of the log loading."""
        return np.log(self.loading).mean(), np.log(self.loading).std()


class Quotes:
    """The complete rows of a table, as arrays, and their split into `training` and `held_out`."""

    def __init__(self, table: pd.DataFrame, roles: Roles, settings: RatebookSettings) -> None:
        _check_roles(roles, settings)
        complete = complete_rows(
            table,
            roles.columns,
            settings.missing,
            factors=roles.factors,
            not_factors=[name for name in (roles.protected, roles.outcome) if name],
            groups=(roles.noise or {}).get("groups", ()),
        )
        self.frame = frame = table[complete]
        self.cost = cost = roles.pure_premium.of(frame)
        self.offered = None if roles.offered is None else _offered(frame[roles.offered], cost)
        self.converted = None if roles.outcome is None else _converted(frame[roles.outcome], roles)
        self.attribute = None if roles.protected is None else _attribute(frame, roles)
        categorical = [name for name in roles.categorical if name != roles.protected]
        self.design = learn_design(frame, features=roles.features, categorical=categorical)
        _refuse_copies(frame, roles)
        self.current = positive(frame[roles.current], "current price") if roles.current else None
        columns = self.design.matrix(frame, quiet=True), cost, self.current
        self.scaling = learn_scaling(*columns)
        self.inputs = self.scaling.apply(*columns)
        self.training, self.held_out = split_rows(len(frame), settings)


def _check_roles(roles: Roles, settings: RatebookSettings) -> None:
    if settings.fairness > 0 and roles.protected is None:
        raise InputError(
            f"{setting('fairness')} needs a protected attribute to be fair to. Name it with "
            f"{setting('sensitive')}, or give groups that were randomized (--reported on the "
            "command line, labels= in OptiGrad.fit)."
        )
    if settings.max_change is not None and roles.current is None:
        raise InputError(
            f"{setting('max_change')} caps the change from last year's price. Name that price "
            f"with {setting('current')}."
        )


def split_rows(n_rows: int, settings: RatebookSettings) -> tuple[Ints, Ints]:
    """Return the rows that train, and those that are held out."""
    held = round(settings.holdout * n_rows)
    if min(held, n_rows - held) < _LEAST_ROWS:
        raise InputError(
            f"{n_rows:,} quotes leave {n_rows - held:,} to train on and {held:,} to hold out, and "
            f"each part needs {_LEAST_ROWS}. Use more quotes, or another {setting('holdout')}."
        )
    order = np.random.default_rng([settings.seed, 0]).permutation(n_rows)
    return order[held:], order[:held]


def _offered(column: pd.Series, cost: Floats) -> Floats:
    """Pull in the wild prices: one misplaced decimal point would flatten the demand curve."""
    offered = positive(column, "offered price")
    least, most = np.quantile(offered / cost, [0.01, 0.99])
    wild = (offered < cost * least / 2) | (offered > cost * most * 2)
    if wild.any():
        warn(
            f"The offered loading in {describe_rows(column.index[wild])} is less than half or more "
            f"than twice the usual ones ({number(least)} to {number(most)}), and was moved "
            "to that range. Check those quotes' prices and pure premiums."
        )
    return np.where(wild, np.clip(offered, cost * least, cost * most), offered)


def _converted(column: pd.Series, roles: Roles) -> Floats:
    values = numbers(column)
    refuse_rows(
        column.index[(values != 0) & (values != 1)],
        f"The outcome {column.name!r} is neither 0 nor 1",
        "Give one row for each quote, with 1 or 0.",
    )
    converted = 1 - values if roles.lapsed else values
    sales = int(converted.sum())
    if min(sales, len(values) - sales) < _LEAST_OUTCOMES:
        raise InputError(
            f"{sales:,} of {len(values):,} quotes converted. A demand curve needs at least "
            f"{_LEAST_OUTCOMES} sales and as many refusals: include the quotes that were declined, "
            "or use more."
        )
    return converted


def _attribute(frame: pd.DataFrame, roles: Roles) -> Attribute:
    column = frame[roles.protected]
    if roles.noise is not None:
        labels = NoisyLabels(column, **roles.noise)
        codes = labels.reported.cat.codes.to_numpy(np.intp)
        return Groups(codes, len(labels.groups), labels.keep_probability)
    if column.name not in roles.categorical and not is_factor(column):
        values = numbers(column)
        if len(np.unique(values)) > MOST_CODES:
            return Continuous(values)
    codes, names = group_levels(column)
    if len(names) < 2:
        raise InputError(
            f"The protected attribute {column.name!r} has one value for all quotes, so nothing can "
            "depend on it. Check the column."
        )
    return Groups(codes, len(names))


def _refuse_copies(frame: pd.DataFrame, roles: Roles) -> None:
    """Refuse a feature that is a barred column under another name, coding or unit."""
    for name, role in roles.barred().items():
        for feature in roles.features:
            if is_copy(frame[feature], frame[name]):
                raise InputError(
                    f"The feature {feature!r} is a copy of {role}. A ratebook must price new "
                    "quotes without it: leave it out of the features."
                )
