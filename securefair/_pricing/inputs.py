"""The table that a user hands to a fit: which of its rows are valid, and what they claim."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from securefair._base.arrays import Floats, Mask
from securefair._base.errors import InputError, setting, warn
from securefair._base.files import PathLike
from securefair._base.text import counted
from securefair._models.design.matrix import design_factors, design_inputs, formula_target
from securefair._models.matrices import is_copy
from securefair._pricing.portfolio import Portfolio
from securefair._pricing.settings import FitSettings
from securefair._tables.cells import describe_rows, refuse_rows, require_columns
from securefair._tables.columns.values import is_factor, numbers
from securefair._tables.files.reading import load_table

_HEAVY_LOADING = 2


class Unit(msgspec.Struct, frozen=True):
    """The columns that say what a price is: the target, per unit of exposure or per claim."""

    target: str
    exposure: str | None = None
    claims: str | None = None
    weight: str | None = None

    @property
    def divisor(self) -> str | None:
        """The column that the target is a total over."""
        return self.exposure or self.claims


class Cap(msgspec.Struct, frozen=True):
    """What a cap did. Every price includes the `loading`."""

    amount: float
    rows: int  # that were above it
    excess: float  # the total that was cut off
    loading: float  # the total of the target over the total of the capped target

    def sentence(self, *, base_price: bool = False) -> str:
        effect = (
            "That steadies the correction. No price is loaded: the base price sets the level."
            if base_price
            else f"Every price is loaded by {self.loading - 1:.2%} to pay for it."
        )
        return (
            f"The cap of {self.amount:,.10g} cut {counted(self.rows, 'row')} by {self.excess:,.7g} "
            f"in all, which is {1 - 1 / self.loading:.1%} of the total. {effect}"
        )


@dataclass(frozen=True)
class ValidRows:
    """The rows that a fit uses. A severity model's claim-free ones are here, with weight 0."""

    settings: FitSettings
    used: Mask  # over the table's rows
    features: pd.DataFrame  # of all the table's rows
    frame: pd.DataFrame  # and of the valid ones
    unit: Unit
    target: Floats
    response: Floats  # the target over `exposure`; under a cap, capped and loaded
    exposure: Floats  # or the number of claims, or 1; it is 1 where the weight is 0
    weights: Floats  # exposure times prior weight
    nil_claims: float  # claims that cost nothing and were given weight 0
    cap: Cap | None


def load_portfolio(
    path: PathLike,
    settings: FitSettings,
    reading: Mapping[str, Any],
    *,
    protected: Sequence[str] = (),
    also: Sequence[str] = (),
    ids: str | None = None,
    read: Callable[..., pd.DataFrame] = load_table,
    **amounts: str | None,
) -> Portfolio:
    """Read a model's columns from a file. `amounts` names the target, exposure, claims and weight.

    The frame also holds the `protected` columns, and those in `also`.
    """
    target = amounts.pop("target") or formula_target(settings.formula)
    if target is None:
        raise InputError(f"Name the column to price with {setting('target')}.")
    if target in amounts.values():
        raise InputError(f"{target!r} is the target. It cannot also weight or divide the rows.")
    if both := [name for name in protected if name in (target, ids, *amounts.values())]:
        raise InputError(f"{both[0]!r} is the protected column. It can have no other role.")
    factors = [*settings.categorical, *design_factors(settings.formula)]
    frame = read(
        path,
        columns=[*design_inputs(settings.features, settings.formula), *also],
        numeric=[name for name in (target, *amounts.values(), settings.base_price) if name],
        text=[name for name in (*factors, ids, *protected) if name],
        outcomes=[target],
        **reading,
    )
    names = {"target": target, "ids": ids, **amounts}
    roles = {role: frame[name] for role, name in names.items() if name is not None}
    return Portfolio(frame, **roles, protected=protected)


def gather(X: Any, y: Any, **columns: Any) -> Portfolio:
    """Pair `y` and the other columns of a fit with the rows of `X`, as given in Python."""
    if y is None:
        raise InputError(
            "The target y is missing: a fit requires y to be passed, but the target y is None. "
            "Call fit(X, y, labels=...)."
        )
    table = Portfolio.of_values(X, target=y, **columns)
    # pandas gives `4 * X["age"] + noise` the name of that feature. A y that rises with the
    # feature, such as its logarithm, is the same column after all.
    y, namesake = table.target, table.frame.get(table.target.name)
    if namesake is None or is_factor(namesake) or is_factor(y):
        return table
    falls = (np.diff(numbers(y)[np.argsort(numbers(namesake))]) < 0).any()
    return replace(table, target=y.rename("target")) if falls else table


def valid_rows(table: Portfolio, settings: FitSettings) -> ValidRows:
    """Check a table's columns and amounts, and leave out the rows that a fit cannot use."""
    if table.exposure is not None and table.claims is not None:
        raise InputError(
            f"A price is per unit of {setting('exposure')} or per claim, not both. Fit frequency "
            f"with {setting('exposure')} and severity with {setting('claims')}, and price with "
            "the two models."
        )
    others = (table.exposure, table.claims, table.weight)
    unit = Unit(str(table.target.name), *(None if c is None else str(c.name) for c in others))
    features = _features(table, settings)
    target, exposure, prior, used = _amounts(table, features, unit, settings)
    frame, weights = features if used.all() else features[used], exposure * prior
    exposure = np.where(weights > 0, exposure, 1.0)
    response = np.where(weights > 0, target / exposure, 0.0)
    nil = _nil_claims(response, weights, frame.index, unit, settings)
    nil_claims, weights = float(weights[nil].sum()), np.where(nil, 0.0, weights)
    for name in frame.select_dtypes("number"):
        if (target != target[:1]).any() and np.array_equal(frame[name].to_numpy(float), target):
            if table.indexed:
                raise _target_as_feature(name)
            warn(str(_target_as_feature(name)))  # scikit-learn's checks pass such arrays
    cap = None
    if settings.cap is not None:  # with a count it holds for the mean claim, else for the row
        limits = settings.cap / (np.ones(len(frame)) if unit.claims else exposure)
        response, cap = cap_and_load(response, weights, limits, float(settings.cap))
    amounts = target, response, exposure, weights
    return ValidRows(settings, used, features, frame, unit, *amounts, nil_claims, cap)


def _features(table: Portfolio, settings: FitSettings) -> pd.DataFrame:
    """Return the features and any base price. None may be the target or the protected column."""
    if settings.features is None and settings.formula is None:
        inputs = [name for name in table.frame.columns if name != settings.base_price]
    else:
        inputs = design_inputs(settings.features, settings.formula)
    inputs = list(dict.fromkeys([*inputs, *filter(None, [settings.base_price])]))
    require_columns(table.frame, inputs)
    target, stated = str(table.target.name), formula_target(settings.formula)
    if stated not in (None, target) and target != "target":
        raise InputError(f"The formula prices {stated!r}, but the target is {target!r}. Pick one.")
    groups = [table.frame[name] for name in table.protected if name in table.frame]
    for name in inputs:
        if name in table.protected or any(is_copy(table.frame[name], each) for each in groups):
            raise InputError(
                f"{name!r} is the protected column, or a copy of it, so it cannot be a feature: "
                "the price would discriminate directly. Take it out of the features."
            )
    frame = table.frame[inputs].copy(deep=False)
    for name, column in frame.items():
        if name in (target, stated):
            raise _target_as_feature(name)
        if isinstance(column.dtype, pd.StringDtype):  # as codes, every later look at it is quick
            codes, distinct = pd.factorize(column)
            if not distinct.str.contains(r"\d").any() or is_factor(column):
                frame[name] = pd.Categorical.from_codes(codes, distinct)
    return frame


def _target_as_feature(name: str) -> InputError:
    return InputError(
        f"{name!r} is the target, so it cannot be a feature: it is not known when a price is "
        "quoted. Take it out of the features."
    )


def _amounts(
    table: Portfolio, features: pd.DataFrame, unit: Unit, settings: FitSettings
) -> tuple[Floats, Floats, Floats, Mask]:
    """Return the valid rows' target, exposure or claim count, and prior weight; and their mask."""
    amounts = table.amounts()
    if len(features) == 1:
        raise InputError("The table has one row, and one sample is too few. Check the file.")
    target, ones = amounts["target"], np.ones(len(features))
    exposure = amounts.get("exposure", amounts.get("claims", ones))
    prior = amounts.get("weight", ones)
    target[np.isnan(target) & (exposure == 0)] = 0  # a blank cost of no claims is 0
    advice = "A fit cannot use an empty cell or NaN."
    has_zeros = settings.family.name in ("poisson", "negative-binomial", "tweedie", "binomial")
    if has_zeros and unit.claims is None and np.isnan(target).any() and (target != 0).all():
        advice = (
            f"{unit.target!r} is never 0. If a blank stands for no claim, write 0 there: without "
            "those rows every price is far too high."
        )
        if settings.missing == "drop":
            warn(advice)
    remedy = f"{advice} Fill the cells, or leave those rows out with {setting('missing', 'drop')}."
    factors = [*settings.categorical, *design_factors(settings.formula)]
    used = table.complete(features, amounts, settings.missing, factors=factors, remedy=remedy)
    if _in_proportion(prior[used], exposure[used]):
        warn(
            f"The weight repeats {unit.divisor!r}, which weights the rows already, so it counts "
            f"twice. Leave out {setting('sample_weight')}, unless that is what you mean."
        )
    empty = used & (exposure == 0)
    if unit.exposure and empty.any():
        warn(f"Left out {counted(empty.sum(), 'row')} with zero exposure in {unit.divisor!r}.")
        used &= ~empty
    if (lost := empty & (target != 0)).any():
        warn(
            f"{unit.target!r} is not 0 in {describe_rows(features.index[lost])}, although "
            f"{unit.divisor!r} is. The fit ignores those amounts ({target[lost].sum():,.6g} in "
            "all), so the prices are too low if they are real. Correct these rows."
        )
    return target[used], exposure[used], prior[used], used


def _in_proportion(first: Floats, second: Floats) -> bool:
    """Tell whether two amounts vary, and differ only in their unit and rounding."""
    if not (np.ptp(first) > 0 and np.ptp(second) > 0):
        return False
    return bool(np.allclose(first / first.mean(), second / second.mean(), rtol=0, atol=0.01))


def _nil_claims(
    response: Floats, weights: Floats, index: pd.Index, unit: Unit, settings: FitSettings
) -> Mask:
    """Refuse a response that the family cannot have. Mark the costless claims to be dropped."""
    refused, needed = settings.family.refuses(response)
    refused &= weights > 0
    nil = refused & (response == 0) & (unit.claims is not None and settings.missing == "drop")
    remedy = f"Correct or remove these rows, or choose another {setting('family')}."
    if needed == "above 0" and not response[refused].any():
        remedy = (
            f"If they are policies without claims, give the claim counts with {setting('claims')}."
            if unit.claims is None
            else "These are claims that cost nothing: correct them, or leave them out with "
            f"{setting('missing', 'drop')}."
        ) + f" {setting('family', 'tweedie')} also takes zeros."
    what = repr(unit.target) + (f" over {unit.divisor!r}" if unit.divisor else "")
    problem = f"The {settings.family.name} family needs {what} to be {needed}, and it is not"
    refuse_rows(index[refused & ~nil], problem, remedy)
    if nil.any():
        warn(
            f"Left out {counted(nil.sum(), 'row')} whose claims cost nothing "
            f"({describe_rows(index[nil])}). They hold {weights[nil].sum() / weights.sum():.2%} of "
            "the claims. If the frequency model counts them, frequency times severity is too high "
            f"by that share, unless you price with {setting('balance')}."
        )
    return nil


def cap_and_load(
    response: Floats, weights: Floats, limits: Floats, amount: float
) -> tuple[Floats, Cap]:
    """Return the response held to `limits` and scaled back up to its weighted total."""
    capped = np.minimum(response, limits)
    kept, excess = float(weights @ capped), float(weights @ (response - capped))
    if kept <= 0:
        raise InputError(
            f"Under the cap, the target adds up to {kept:g}, so there is nothing to load the "
            f"excess onto. Check the target, or leave out {setting('cap')}."
        )
    cap = Cap(amount, int(np.sum((response > limits) & (weights > 0))), excess, 1 + excess / kept)
    if cap.loading > _HEAVY_LOADING:
        warn(
            f"The cap of {amount:,.10g} cuts off {1 - 1 / cap.loading:.0%} of the total, so the "
            "rating factors rest on little of it. Check the amount and its unit."
        )
    return capped * cap.loading, cap


def repeated_rows_warning(table: Portfolio) -> str | None:
    """Return a warning if the number of a person's rows seems to follow their claims."""
    if table.ids is None:
        return None
    person = pd.factorize(table.ids, use_na_sentinel=False)[0]
    rows = np.bincount(person)
    many = (rows > np.quantile(rows, 0.5, method="lower"))[person]
    claimed = np.nan_to_num(numbers(table.target if table.claims is None else table.claims)) != 0
    if not many.any() or claimed.all() or not claimed.any():
        return None
    rate, usual = claimed[many].mean(), claimed[~many].mean()
    beyond_chance = np.corrcoef(many, claimed)[0, 1] * np.sqrt(len(many)) > 4
    if not (beyond_chance and rate * (1 - usual) > 2 * usual * (1 - rate)):  # twice the odds
        return None
    return (
        f"{rate:.0%} of the rows of the people with the most rows have a claim, against "
        f"{usual:.0%} of the others. This fit shows the TTP how many rows each person has, and so "
        "who claimed. If the table has a row for each claim, add them up to one for each policy."
    )


def claimants_only_warning(table: Portfolio, settings: FitSettings) -> str | None:
    """Return a warning if the table seems to hold only those who claimed."""
    if not len(table.frame):
        return None
    if table.claims is not None:
        seems = bool((numbers(table.claims) > 0).all())
    else:  # an exposure or a weight may be the number of claims
        sizes = (numbers(c) for c in (table.exposure, table.weight) if c is not None)
        counted = any((size % 1 == 0).all() and np.median(size) == 1 < size.max() for size in sizes)
        of_claims = counted or settings.family.name != "gaussian"
        seems = of_claims and bool((numbers(table.target) > 0).all())
    if not seems:
        return None
    return (
        f"All {len(table.frame):,} rows have a claim. If the table holds claimants only, "
        "its list of rows tells the TTP who claimed. To hide that, fit on all policies, with a "
        "count and an amount of 0 for those without claims. For severity, name the count with "
        f"{setting('claims')}: those rows then get no weight, and the TTP cannot tell them apart."
    )
