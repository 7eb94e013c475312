"""The table that a user hands to a fit, and which of its rows are valid."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from securefair._base.arrays import Floats, Mask
from securefair._base.errors import InputError, setting, warn
from securefair._base.files import PathLike
from securefair._models.design.matrix import design_factors, design_inputs, formula_target
from securefair._models.families import Family
from securefair._pricing.portfolio import Portfolio
from securefair._pricing.settings import FitSettings
from securefair._tables.cells import describe_rows
from securefair._tables.columns.values import is_factor, numbers
from securefair._tables.files.reading import load_table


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
    frame = load_table(
        path,
        columns=[*design_inputs(settings.features, settings.formula), *also],
        numeric=[name for name in (target, *amounts.values(), settings.base_price) if name],
        text=[name for name in (*factors, ids, *protected) if name],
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
        if np.ptp(prior[used]) > 0 and np.array_equal(prior[used], exposure[used]):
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
