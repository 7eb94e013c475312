"""What a column holds, and the tables and columns that a caller passes in Python."""

from collections.abc import Collection, Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from securefair._base.arrays import Floats, Mask
from securefair._base.errors import InputError, require_choice, setting, warn
from securefair._tables.cells import (
    check_shape,
    describe_cells,
    describe_column,
    describe_rows,
    fitting_name,
    quoted,
    refuse_rows,
    require_columns,
)
from securefair._tables.columns import BLANKS, PLACEHOLDERS, among, as_text, matching, widened
from securefair._tables.columns.levels import MOST_OUTCOMES, level_key, yes_and_no
from securefair._tables.columns.numerals import Notation, Parsed, are_amounts, parse_numbers
from securefair._tables.columns.totals import find_totals

_FEWEST_WITH_TOTALS = 10
# Text with more distinct numerals than this holds measurements, not codes.
_MOST_CODES = 100
_DAY, _YEAR = "(0?[1-9]|[12][0-9]|3[01])", "(1[89]|2[01])[0-9]{2}"
_DATES = (
    rf"{_YEAR}[-/.]{_DAY}[-/.]{_DAY}",
    rf"{_DAY}[-/.]{_DAY}[-/.]{_YEAR}",
    rf"{_DAY}/{_DAY}/[0-9]{{2}}|[0-3][0-9][-.][0-3][0-9][-.][0-9]{{2}}",
    rf"{_DAY}\.?[-/ ]?\pL{{3,10}}\.?[-/ ]?({_YEAR}|[0-9]{{2}})",  # 31JAN1980
    rf"\pL{{3,10}}\.? {_DAY},? {_YEAR}",
)
_DATE = rf"^({'|'.join(_DATES)})([ T:][0-9]{{1,2}}:[0-9]{{2}}.*)?$"
_DURATION = r"^-?[0-9.]+ days?\b"


def is_numeric(series: pd.Series) -> bool:
    """Tell whether a column's type is one of real numbers."""
    return types.is_numeric_dtype(series) and not types.is_complex_dtype(series)


def is_missing(series: pd.Series, words: Iterable[str] | None = None) -> Mask:
    """Mark the empty cells, and the `words` for them. By default, `NA` is a level in a factor."""
    if is_numeric(series):
        return series.isna().to_numpy()
    if words is None:
        doubtful = among(as_text(series), PLACEHOLDERS)
        return is_missing(series, BLANKS) if doubtful.any() and is_factor(series) else doubtful
    return among(as_text(series), words)


def lacks_value(series: pd.Series, listed: Iterable[object] = ()) -> Mask:
    """Mark the missing cells of what is no rating factor: a group, an identifier or an outcome.

    There `NA`, `null` and the like are missing, unless the caller has `listed` them as groups.
    """
    keys = set(map(level_key, listed))
    return is_missing(series, {word for word in PLACEHOLDERS if level_key(word) not in keys})


def numbers(
    series: pd.Series, notation: Notation | None = None, stored: Floats | None = None
) -> Floats:
    """Return a column as floats, NaN where missing. Refuse words and infinities by name.

    A file's reader gives its `notation` and `stored`, as `parse_numbers` takes them.
    """
    if is_numeric(series):
        values = widened(series).to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    else:
        values = _numbers_in_text(series, notation, stored)
    problem = f"{describe_column(series)} is infinite"
    refuse_rows(series.index[np.isinf(values)], problem, "Correct or empty those cells.")
    return values


def _numbers_in_text(series: pd.Series, known: Notation | None, stored: Floats | None) -> Floats:
    cells, notation = as_text(series), known or Notation(trust_points=series.dtype == object)
    if series.dtype == object and types.infer_dtype(series) not in ("string", "boolean"):
        stored = np.array([float(cell) if isinstance(cell, Real) else np.nan for cell in series])
    parsed = parse_numbers(cells, notation, stored)
    if parsed.strays.any():
        parsed = parse_numbers(cells, notation, stored, lettered=True)
    if parsed.strays.any():
        answers = yes_and_no(cells)
        if answers is None:
            raise _no_numbers(series, cells, parsed, could_be_factor=known is None)
        return answers
    if parsed.ambiguous:
        marked = matching(cells, "[0-9][.,]") & (True if stored is None else np.isnan(stored))
        raise InputError(
            f"{describe_column(series)} is ambiguous: {describe_cells(series[marked].iloc[:1])} "
            "may have a thousands separator or a decimal mark, and the other cells do not settle "
            f"it. Name the decimal mark with {setting('decimal', '.')} or "
            f"{setting('decimal', ',')} when the file is read."
        )
    return parsed.values


def _no_numbers(
    series: pd.Series, cells: pa.Array, parsed: Parsed, could_be_factor: bool
) -> InputError:
    column, found = describe_column(series), describe_cells(series[parsed.strays])
    words = cells.filter(parsed.strays).unique()
    factor = f" If it is a rating factor, list it under {setting('categorical')}." * could_be_factor
    if np.isnan(parsed.values).mean() > 0.5:
        if _mostly(words, _DATE):
            return InputError(
                f"{column} holds dates, such as {found}, and a date is not a number. Add a column "
                "with the age in years and use that: (start − date) / 365.25 days, or "
                f"YEARFRAC(date, start) in a spreadsheet.{factor}"
            )
        if _is_duration(series) or _mostly(words, _DURATION):
            return InputError(
                f"{column} holds durations, such as {found}. Store them as plain numbers in the "
                "unit that you mean, such as days or years."
            )
    remedy = "Correct or empty those cells."
    if np.isnan(parsed.values).all() and len(set(map(level_key, words[:50]))) <= MOST_OUTCOMES:
        remedy = (
            "If it is an outcome, name the word that counts as 1 with "
            f"{setting('positive', words[0].as_py()[:60])} or another when the file is read, or "
            "write it as 1 and 0, or as yes and no."
        )
    return InputError(
        f"{column} should hold numbers, written one way, but has {found}. {remedy}{factor}"
    )


def is_factor(series: pd.Series) -> bool:
    """Tell whether a column holds levels.

    Numbers with a few stray words, amounts in an unknown currency and dates of birth are not a
    factor: `numbers` then says what is wrong with them.
    """
    if isinstance(series.dtype, pd.CategoricalDtype) or types.is_bool_dtype(series):
        return True
    if is_numeric(series) or _is_duration(series):
        return False
    if types.infer_dtype(series) in ("integer", "floating", "mixed-integer-float", "decimal"):
        return False
    tally = as_text(series).value_counts()
    tally = tally.filter(~among(tally.field("values"), BLANKS))
    distinct, counts = tally.field("values"), tally.field("counts").to_numpy()
    many = len(distinct) > _MOST_CODES
    if len(distinct) and matching(distinct, "^[0-9]+$").all():
        return not many or bool(matching(distinct, "^0[0-9]").any())
    if many and matching(distinct, r"^-?[0-9][0-9.,]* \pL+$").all():  # 27.9 kg
        return False
    # The starts of quarters or months make a sound factor. Days that hardly repeat do not.
    scattered = len(distinct) > min(max(12, counts.sum() / 30), 400)
    if (scattered and _mostly(distinct, _DATE)) or are_amounts(distinct, int(counts.sum())):
        return False
    parsed = parse_numbers(distinct, Notation())
    numeric = ~np.isnan(parsed.values)
    by_rows = counts[numeric].sum() > counts[parsed.strays].sum()
    return not (by_rows or (many and numeric.sum() > parsed.strays.sum()))


def _is_duration(series: pd.Series) -> bool:
    return getattr(series.dtype, "kind", None) == "m"


def _mostly(cells: pa.Array, pattern: str) -> bool:
    return bool(matching(cells[:1000], pattern).mean() > 0.8)


def as_frame(X: Any, wanted: Collection[str] = ()) -> pd.DataFrame:
    """Return `X` as a data frame with text column names: x0, x1, ... for an array.

    A column takes the name of a `wanted` one if it alone has that name in other letter case.
    """
    if isinstance(X, pd.Series):
        X = X.to_frame("x0" if X.name is None else X.name)
    frame = X if isinstance(X, pd.DataFrame) else _converted(X)
    names = [str(name) for name in frame.columns]
    renamed = {fitting_name(names, name, wanted): name for name in set(wanted).difference(names)}
    frame = frame.set_axis([renamed.get(name, name) for name in names], axis=1)
    if frame.columns.has_duplicates:
        name = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"The table has two columns named {quoted(name)}. Rename or drop one.")
    check_shape("The table", rows=len(frame), columns=frame.shape[1])
    return frame


def _converted(X: Any) -> pd.DataFrame:
    if hasattr(X, "to_pandas"):  # Arrow and Polars
        return X.to_pandas()
    if hasattr(X, "toarray"):  # the sparse output of a scikit-learn encoder
        X = X.toarray()
    elif hasattr(X, "__array__") and not hasattr(X, "shape"):  # scikit-learn counts it as an array
        X = np.asarray(X)
    if isinstance(X, np.ndarray) and np.iscomplexobj(X):
        raise InputError("Complex data not supported: X must hold real numbers, or text.")
    try:
        frame = pd.DataFrame(X).infer_objects()
    except (ValueError, TypeError) as error:
        raise InputError(
            f"A {type(X).__name__} is not a table. Pass a data frame or a two-dimensional array; "
            "read_table reads a file."
        ) from error
    return frame.add_prefix("x") if isinstance(frame.columns, pd.RangeIndex) else frame


def aligned(values: Any, frame: pd.DataFrame, name: str) -> pd.Series:
    """Return one value for each row of `frame`: by index for a series, by position for an array."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        series = _reindexed(values, frame.index, name)
        return series.rename(name) if series.name is None else series
    array = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if array.shape not in ((len(frame),), (len(frame), 1)):
        raise InputError(
            f"{name} has shape {array.shape}, but the table has {len(frame):,} rows. "
            "Pass one value for each row."
        )
    return pd.Series(array.ravel(), index=frame.index, name=name).infer_objects()


def _reindexed(values: pd.Series, index: pd.Index, name: str) -> pd.Series:
    if values.index.equals(index):
        return values
    remedy = f"Give both the same index, or pass {name} as an array to pair them by position."
    if not values.index.is_unique:
        raise InputError(f"{name} and the table differ in their index, which repeats. {remedy}")
    positions = values.index.get_indexer(index)
    if (positions < 0).any():
        absent = describe_rows(index[positions < 0])
        raise InputError(f"The index of {name} lacks the table's {absent}. {remedy}")
    # A filtered table whose index was reset would match the wrong rows of a longer series.
    if len(values) != len(index) and index.equals(pd.RangeIndex(len(index))):
        raise InputError(
            f"{name} has {len(values):,} rows and the table {len(index):,}, numbered from 0, so "
            f"the index cannot be trusted to pair them. Select the same rows of {name}."
        )
    return values.iloc[positions].set_axis(index)


def complete_rows(
    frame: pd.DataFrame,
    columns: Iterable[str],
    missing: str = "error",
    *,
    factors: Collection[str] = (),
    not_factors: Collection[str] = (),
    groups: Iterable[object] = (),
    remedy: str | None = None,
) -> Mask:
    """Mark the rows with a value in all these columns. Refuse the others, or warn and drop them.

    In `factors`, `NA` is a level even among numeric codes. In `not_factors` (groups, identifiers
    and outcomes) it is missing even among words, unless it is one of the listed `groups`.
    """
    require_choice(missing, "missing", ("error", "drop"))
    names = list(dict.fromkeys(columns))
    require_columns(frame, names)
    complete = np.ones(len(frame), dtype=bool)
    counts = []
    for name in names:
        if name in not_factors:
            gaps = lacks_value(frame[name], groups)
        else:
            gaps = is_missing(frame[name], BLANKS if name in factors else None)
        if gaps.any():
            complete &= ~gaps
            counts.append(f"{gaps.sum():,} in {quoted(name)} ({describe_rows(frame.index[gaps])})")
    _refuse_totals(frame, [name for name in names if name not in factors], complete)
    if not counts:
        return complete
    found = "; ".join(counts)
    if not complete.any():
        raise InputError(
            f"Every row has a missing value: {found}. Fill them, or fit without the column."
        )
    if missing == "error":
        remedy = remedy or f"Fill them, or leave those rows out with {setting('missing', 'drop')}."
        raise InputError(f"Values are missing: {found}. {remedy}")
    warn(f"Left out {(~complete).sum():,} of {len(frame):,} rows for missing values: {found}.")
    return complete


def _refuse_totals(frame: pd.DataFrame, names: list[str], rows: Mask) -> None:
    """A data frame's rows are paired with other values, so a row of totals cannot be left out."""
    if rows.sum() < _FEWEST_WITH_TOTALS:
        return
    amounts = [frame[name] for name in names if is_numeric(frame[name])]
    chosen = slice(None) if rows.all() else rows
    totals = find_totals([column.to_numpy(float, na_value=np.nan)[chosen] for column in amounts])
    remedy = "They are sums of the other rows, which would count twice. Remove them."
    refuse_rows(frame.index[chosen][totals.sure], "The table has totals", remedy)
