"""The table that a user hands to a fit: its valid rows, its digest, and the rows that are sent."""

import hashlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from securefair._base.arrays import Floats, Mask
from securefair._base.errors import InputError, setting, warn
from securefair._models.design.matrix import design_factors
from securefair._models.families import Family
from securefair._pricing.settings import FitSettings
from securefair._tables.cells import describe_rows
from securefair._tables.columns.levels import level_key, levels
from securefair._tables.columns.values import (
    aligned,
    as_frame,
    complete_rows,
    is_factor,
    lacks_value,
    numbers,
)

# The table and columns that a user hands to a fit, and which of its rows are valid.

_LARGEST = 1e100  # squares and sums of these stay finite


class Unit(msgspec.Struct, frozen=True):
    """The columns that say what a price is: the target, per unit of exposure or per claim."""

    target: str
    exposure: str | None = None
    claims: str | None = None
    weight: str | None = None


@dataclass(frozen=True)
class FitInput:
    """The input of a fit. Each series has the frame's index and a name."""

    frame: pd.DataFrame
    target: pd.Series
    exposure: pd.Series | None = None
    claims: pd.Series | None = None
    weight: pd.Series | None = None
    ids: pd.Series | None = None
    indexed: bool = True  # False if the index only numbers the rows of an array
    protected: Collection[str] = ()  # the names of columns that hold groups


def features_frame(X: Any, wanted: Collection[str] = ()) -> pd.DataFrame:
    """Do as `as_frame`, for all that scikit-learn counts as an array."""
    if hasattr(X, "__array__") and not hasattr(X, "shape"):
        X = np.asarray(X)
    if isinstance(X, np.ndarray) and np.iscomplexobj(X):
        raise InputError("Complex data not supported: X must hold real numbers, or text.")
    return as_frame(X, wanted)


def gather(X: Any, y: Any, **columns: Any) -> FitInput:
    """Pair `y` and the other columns of a `FitInput` with the rows of `X`, as given in Python."""
    if y is None:
        raise InputError(
            "The target y is missing: a fit requires y to be passed, but the target y is None. "
            "Call fit(X, y, labels=...)."
        )
    frame = features_frame(X)
    given = {name: v for name, v in {"target": y, **columns}.items() if v is not None}
    indexes = [v.index for v in (X, *given.values()) if isinstance(v, pd.Series | pd.DataFrame)]
    if indexes and len(indexes[0]) == len(frame):  # an array's rows go by the first series
        frame = frame.set_axis(indexes[0])
    for name, values in given.items():
        if isinstance(values, str):
            raise InputError(f"The {name} is the text {values!r}. Pass the column, not its name.")
    series = {name: aligned(values, frame, name) for name, values in given.items()}
    if _only_named_alike(series["target"], frame):
        series["target"] = series["target"].rename("target")
    return FitInput(frame, **series, indexed=bool(indexes))


def _only_named_alike(target: pd.Series, frame: pd.DataFrame) -> bool:
    """Tell whether y has a feature's name by accident, as pandas gives `4 * X["age"] + noise`.

    A y that rises with that feature, such as its logarithm, is the same column after all.
    """
    if target.name not in frame.columns or is_factor(frame[target.name]) or is_factor(target):
        return False
    in_order = numbers(target)[np.argsort(numbers(frame[target.name]))]
    return bool((np.diff(in_order) < 0).any())


def valid_rows(
    table: FitInput, frame: pd.DataFrame, settings: FitSettings
) -> tuple[Floats, Floats, Floats, Mask]:
    """Return the valid rows' target, exposure or claim count, and prior weight; and their mask."""
    if not len(frame):
        raise InputError("The table has no rows. Check the file, or the filter that made it.")
    if len(frame) == 1:
        raise InputError("The table has one row, and one sample is too few. Check the file.")
    divisor = table.claims if table.exposure is None else table.exposure
    target = _bounded(table.target, -_LARGEST)
    exposure, prior = (
        np.ones(len(frame)) if column is None else _bounded(column, 0)
        for column in (divisor, table.weight)
    )
    target[np.isnan(target) & (exposure == 0)] = 0  # a blank cost of no claims is 0
    remedy = (
        "A fit cannot use an empty cell or NaN. Fill them, or leave those rows out with "
        f"{setting('missing', 'drop')}."
    )
    if table.claims is None and np.isnan(target).any() and (target != 0).all():
        remedy = _blanks_for_zeros(str(table.target.name), settings) or remedy
    checked = frame.copy(deep=False)
    for column, values in ((table.target, target), (divisor, exposure), (table.weight, prior)):
        if column is not None:
            checked[str(column.name)] = values
    factors = [*settings.categorical, *design_factors(settings.formula)]
    used = complete_rows(checked, checked.columns, settings.missing, factors=factors, remedy=remedy)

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


def _blanks_for_zeros(name: str, settings: FitSettings) -> str | None:
    """Joining claims onto policies leaves blanks, and dropping those leaves the claimants."""
    if settings.family.name not in ("poisson", "negative-binomial", "tweedie", "binomial"):
        return None
    advice = (
        f"{name!r} is never 0. If a blank stands for no claim, write 0 there: without those rows "
        "every price is far too high."
    )
    if settings.missing == "drop":
        warn(advice)
    return f"{advice} Leave other rows out with {setting('missing', 'drop')}."


def _bounded(column: pd.Series, lowest: float) -> Floats:
    values = numbers(column)
    for wrong, what in ((np.abs(values) > _LARGEST, "beyond 1e100"), (values < lowest, "negative")):
        if wrong.any():
            raise InputError(
                f"{column.name!r} is {what} in {describe_rows(column.index[wrong])}. "
                "Correct these rows, or remove them."
            )
    return values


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


# The digest of data and settings by which a second run of a command finds its waiting job.

_VERSION = 2
# Settings that the first release had. A later one counts only where it is not at its default.
_RELEASED = (
    "features",
    "formula",
    "categorical",
    "shrinkage",
    "reference",
    "missing",
    "protocol",
    "intervals",
)


def row_keys(ids: Sequence[str], columns: Iterable[Floats]) -> NDArray[np.uint64]:
    """Hash each row's identifier and values."""
    keys = pd.util.hash_array(np.array(ids, dtype=object), categorize=False)
    for column in columns:
        keys = _mixed(keys ^ (np.asarray(column, float) + 0.0).view(np.uint64))
    return keys


def digest(fields: Mapping[str, object], keys: NDArray[np.uint64]) -> bytes:
    """Digest named fields and a table's `row_keys`, in whatever order either comes.

    It only names a job. The values that a job sends are checked again when it is replayed.
    """
    stated = {name: value for name, value in fields.items() if value is not None}
    found = hashlib.sha256(msgspec.json.encode([_VERSION, stated], order="sorted"))
    found.update(np.sort(keys).astype("<u8").data)
    return found.digest()


def _mixed(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The finaliser of SplitMix64: every bit of the input moves every bit of the result."""
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(bits ^ (bits >> 31), np.uint64)


def column_values(column: pd.Series, *, factor: bool) -> Floats:
    """Return numbers that stand for a column's cells, however its levels are spelled."""
    if not factor:
        return numbers(column)
    codes, names = levels(column)
    keys = np.array([level_key(name) for name in names], dtype=object)
    return (pd.util.hash_array(keys) >> 11).astype(float)[codes]


def settings_fields(settings: FitSettings) -> dict[str, object]:
    """Return the settings that are not at their defaults, so that a new one orphans no job."""
    defaults = vars(FitSettings(settings.family))
    changed = {name: value for name, value in vars(settings).items() if value != defaults[name]}
    plain = msgspec.to_builtins(changed, enc_hook=lambda value: np.asarray(value).tolist())
    return {name: value for name, value in plain.items() if value != []} | {
        "family": [settings.family.name, settings.family.link, settings.family.power]
    }


def was_released(settings: FitSettings) -> bool:
    """Tell whether the first release had all these settings."""
    return set(settings_fields(settings)) <= {*_RELEASED, "family", "network"}


def released_digest(settings: FitSettings, described: list[object], arrays: list[Floats]) -> bytes:
    """Digest as the first release did, from the text that Python printed for its settings."""
    family, network = settings.family, settings.network
    stated = [
        f"family=Family(name={family.name!r}, link={family.link!r}, power={family.power!r}, "
        f"alpha={family.alpha!r})",
        *(f"{name}={getattr(settings, name)!r}" for name in _RELEASED),
        "network=None"
        if network is None
        else f"network=NetworkSettings(hidden={network.hidden!r}, "
        f"representation={network.representation!r}, seed={network.seed!r})",
    ]
    found = hashlib.sha256(msgspec.json.encode([f"Settings({', '.join(stated)})", *described]))
    for values in arrays:
        found.update(np.ascontiguousarray(values).data)
    return found.digest()


# Which of a table's rows a TTP is told of. The list must say nothing about claims.


def listed_rows(ids: pd.Series, valid: Mask) -> Mask:
    """Mark every row that has an identifier. A valid row without one is refused later."""
    return valid if valid.all() else valid | ~lacks_value(ids)


def telling_rows(table: FitInput, settings: FitSettings) -> str | None:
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
