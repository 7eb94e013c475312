"""The table that a user hands to a fit, and which of its rows are valid."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from securefair._base.arrays import Floats, Mask
from securefair._base.errors import InputError, setting, warn
from securefair._base.files import PathLike
from securefair._models.design.expressions import expression
from securefair._models.design.matrix import Design, design_factors, design_inputs, formula_target
from securefair._models.families import Family
from securefair._pricing.portfolio import Portfolio
from securefair._pricing.settings import FitSettings
from securefair._tables.cells import describe_rows
from securefair._tables.columns.values import is_factor, numbers
from securefair._tables.files.reading import load_table

_FEW_ROWS = 10


class Unit(msgspec.Struct, frozen=True):
    """The columns that say what a price is: the target, per unit of exposure or per claim."""

    target: str
    exposure: str | None = None
    claims: str | None = None
    weight: str | None = None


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
    return Portfolio.of_columns(frame, protected=protected, target=target, ids=ids, **amounts)


def gather(X: Any, y: Any, **columns: Any) -> Portfolio:
    """Pair `y` and the other columns of a fit with the rows of `X`, as given in Python."""
    if y is None:
        raise InputError(
            "The target y is missing: a fit requires y to be passed, but the target y is None. "
            "Call fit(X, y, labels=...)."
        )
    table = Portfolio.of_values(X, target=y, **columns)
    if _shares_name_by_accident(table.target, table.frame):
        return replace(table, target=table.target.rename("target"))
    return table


def _shares_name_by_accident(target: pd.Series, frame: pd.DataFrame) -> bool:
    """Tell whether y has a feature's name by accident, as pandas gives `4 * X["age"] + noise`.

    A y that rises with that feature, such as its logarithm, is the same column after all.
    """
    if target.name not in frame.columns or is_factor(frame[target.name]) or is_factor(target):
        return False
    in_order = numbers(target)[np.argsort(numbers(frame[target.name]))]
    return bool((np.diff(in_order) < 0).any())


def valid_rows(
    table: Portfolio, frame: pd.DataFrame, settings: FitSettings
) -> tuple[Floats, Floats, Floats, Mask]:
    """Return the valid rows' target, exposure or claim count, and prior weight; and their mask."""
    amounts = table.amounts()
    if len(frame) == 1:
        raise InputError("The table has one row, and one sample is too few. Check the file.")
    divisor = table.claims if table.exposure is None else table.exposure
    target, ones = amounts["target"], np.ones(len(frame))
    exposure = amounts.get("exposure", amounts.get("claims", ones))
    prior = amounts.get("weight", ones)
    target[np.isnan(target) & (exposure == 0)] = 0  # a blank cost of no claims is 0
    remedy = (
        "A fit cannot use an empty cell or NaN. Fill them, or leave those rows out with "
        f"{setting('missing', 'drop')}."
    )
    if table.claims is None and np.isnan(target).any() and (target != 0).all():
        remedy = _advice_on_blank_claims(str(table.target.name), settings) or remedy
    factors = [*settings.categorical, *design_factors(settings.formula)]
    used = table.complete(frame, amounts, settings.missing, factors=factors, remedy=remedy)

    if divisor is not None:
        if _in_proportion(prior[used], exposure[used]):
            warn(
                f"The weight repeats {divisor.name!r}, which weights the rows already, so it "
                f"counts twice. Leave out {setting('sample_weight')}, unless that is what you "
                "mean."
            )
        empty = used & (exposure == 0)
        if table.exposure is not None and empty.any():
            warn(f"Left out {empty.sum():,} row(s) with zero exposure in {divisor.name!r}.")
            used &= ~empty
        if (lost := empty & (target != 0)).any():
            warn(
                f"{table.target.name!r} is not 0 in {describe_rows(frame.index[lost])}, although "
                f"{divisor.name!r} is. The fit ignores those amounts ({target[lost].sum():,.6g} in "
                "all), so the prices are too low if they are real. Correct these rows."
            )
    return target[used], exposure[used], prior[used], used


def most_weights(table: Portfolio, family: Family) -> Floats:
    """Return a bound on each row's weight that no claim moves. It is infinite if there is none."""
    of_cost = family.name in ("gaussian", "gamma", "inverse-gaussian")  # exposure may be claims
    if table.claims is None and table.weight is None:
        if table.exposure is None:
            return np.ones(len(table.frame))
        if not of_cost:
            return np.nan_to_num(numbers(table.exposure))
    return np.full(len(table.frame), np.inf)


def _in_proportion(first: Floats, second: Floats) -> bool:
    """Tell whether two amounts vary, and differ only in their unit and rounding."""
    if not (np.ptp(first) > 0 and np.ptp(second) > 0):
        return False
    return bool(np.allclose(first / first.mean(), second / second.mean(), rtol=0, atol=0.01))


def check_counted_once(
    design: Design,
    frame: pd.DataFrame,
    unit: Unit,
    settings: FitSettings,
    target: Floats,
    exposure: Floats,
    weights: Floats,
) -> None:
    """Refuse an offset, base price or target that already holds the exposure or the claim count."""
    given = [(each, each.values(frame)) for each in design.offsets]
    for (first, own), (second, theirs) in combinations(given, 2):
        if np.ptp(own) > 0 and np.ptp(own - theirs) < 1e-3 * np.ptp(own):
            raise InputError(f"{second.name} repeats {first.name}, so it counts twice. Keep one.")
    divisor, flag = unit.exposure or unit.claims, setting("exposure" if unit.exposure else "claims")
    if divisor is None:
        return
    counted, twice = (
        weights > 0,
        f"{divisor!r}, which {flag} allows for already, so it counts twice",
    )
    for offset, values in given:
        if settings.base_price is not None:
            if _follows(
                np.log(numbers(frame[settings.base_price])[counted]), np.log(exposure[counted])
            ):
                raise InputError(
                    f"The base price {settings.base_price!r} grows in step with {twice}. Divide "
                    f"the base price by {divisor!r}."
                )
            continue
        repeats = any(
            _follows(values[counted], x) for x in (np.log(exposure[counted]), exposure[counted])
        )
        if not repeats and divisor in expression(offset.source).inputs:
            with suppress(InputError):  # exact, even if the exposure hardly varies
                doubled = offset.values(frame.assign(**{divisor: 2 * numbers(frame[divisor])}))
                repeats = np.allclose(doubled - values, np.log(2))
        if repeats:
            raise InputError(
                f"{offset.name} holds {twice}. Keep {flag}, and take {divisor!r} out of the offset."
            )
    fractions = [np.abs(x - x.round()) > 0.01 for x in (target, exposure, target * exposure)]
    if (
        (fractions[0] & fractions[1]).sum() >= _FEW_ROWS
        and not fractions[2].any()
        and (target * exposure).max() > 0.5
    ):
        raise InputError(
            f"{unit.target!r} is a count divided by {twice}. Keep {flag}, and give the count "
            "itself as the target."
        )


def _follows(values: Floats, x: Floats) -> bool:
    """Tell whether the slope of `values` on `x` is near 1, beyond chance."""
    x, values = x - x.mean(), values - values.mean()
    if x.std() < 1e-9:
        return False
    slope = x @ values / (x @ x)
    rest = (values - slope * x).std() / x.std()
    if rest > 0.1 and (len(x) < _FEW_ROWS or x.std() < 0.1):  # it may be a coincidence
        return False
    return bool(abs(slope - 1) + 2 * rest / np.sqrt(len(x)) < 0.3)


def _advice_on_blank_claims(name: str, settings: FitSettings) -> str | None:
    """Explain that a blank may mean no claim, in which case dropping it leaves the claimants."""
    if settings.family.name not in ("poisson", "negative-binomial", "tweedie", "binomial"):
        return None
    advice = (
        f"{name!r} is never 0. If a blank stands for no claim, write 0 there: without those rows "
        "every price is far too high."
    )
    if settings.missing == "drop":
        warn(advice)
    return f"{advice} Leave other rows out with {setting('missing', 'drop')}."


def nil_claims(
    response: Floats, weights: Floats, index: pd.Index, unit: Unit, settings: FitSettings
) -> Mask:
    """Mark the claims without a cost that `--missing drop` keeps from a family without zeros."""
    nil = settings.family.refuses(response)[0] & (response == 0) & (weights > 0)
    if unit.claims is None or settings.missing != "drop" or not nil.any():
        return np.zeros(len(nil), dtype=bool)
    warn(
        f"Left out {nil.sum():,} row(s) whose claims cost nothing ({describe_rows(index[nil])}). "
        f"They hold {weights[nil].sum() / weights.sum():.2%} of the claims. If the frequency "
        "model counts them, frequency times severity is too high by that share, unless you price "
        f"with {setting('balance')}."
    )
    return nil


def check_response(
    response: Floats, weights: Floats, index: pd.Index, unit: Unit, family: Family
) -> None:
    refused, needed = family.refuses(response)
    refused &= weights > 0
    if not refused.any():
        return
    divisor = unit.exposure or unit.claims
    what = repr(unit.target) + (f" over {divisor!r}" if divisor else "")
    remedy = f"Correct or remove these rows, or choose another {setting('family')}."
    if needed == "above 0" and not response[refused].any():
        remedy = (
            f"If they are policies without claims, give the claim counts with {setting('claims')}. "
            if unit.claims is None
            else (
                "These are claims that cost nothing: correct them, or leave them out with "
                f"{setting('missing', 'drop')}. "
            )
        ) + f"{setting('family', 'tweedie')} also takes zeros."
    raise InputError(
        f"The {family.name} family needs {what} to be {needed}, and it is not in "
        f"{describe_rows(index[refused])}. {remedy}"
    )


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
