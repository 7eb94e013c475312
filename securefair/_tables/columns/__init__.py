"""A column's cells as text, which is how the rules for numbers, levels and identifiers see them."""

import datetime
from collections.abc import Iterable
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from securefair._base.arrays import Mask

# What pandas 3 calls "str". In pandas 2 that name would turn a missing cell into the word "None".
TEXT = pd.StringDtype("pyarrow", na_value=np.nan)

# These mean "no value" in any column.
BLANKS = ("", "?", "#N/A")
# These mean it except in a rating factor: NA is also a region, and None a type of cover.
_WORDS = ("NA", "N/A", "n.a.", "NaN", "NULL", "None", "<NA>", "(null)", ".", r"\N")
PLACEHOLDERS = frozenset(
    written
    for word in (*BLANKS, *_WORDS)
    for written in (word, word.lower(), word.upper(), word.title())
)


def spelling(value: object) -> str:
    """Return a cell as text, without padding. A whole number loses its `.0`, a date its 00:00."""
    if isinstance(value, datetime.datetime):
        return value.replace(tzinfo=None).isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, Decimal) and value.is_finite() and value == int(value):
        return str(int(value))
    if isinstance(value, bytes):
        try:
            return value.decode().strip()
        except UnicodeDecodeError:
            return repr(value)
    return str(value).strip()


def widened(series: pd.Series) -> pd.Series:
    """Return 32-bit floats as the decimals that they stand for: 1.6, not 1.600000023841858."""
    if not types.is_float_dtype(series) or getattr(series.dtype, "itemsize", 8) >= 8:
        return series
    short = series.to_numpy(dtype=f"f{series.dtype.itemsize}", na_value=np.nan)
    digits = pa.array(short.astype(str)) if short.itemsize == 2 else pa.array(short).cast("string")
    whole = np.trunc(short) == short
    values = np.where(whole, short, digits.cast(pa.float64()).to_numpy())
    return pd.Series(values, index=series.index, name=series.name)


def as_text(series: pd.Series) -> pa.Array:
    """Return each cell's `spelling`, or null."""
    if isinstance(series.dtype, pd.StringDtype):
        return trimmed(pa.array(series, from_pandas=True))
    codes, distinct = pd.factorize(widened(series))
    spelled = pa.array([spelling(value) for value in distinct], pa.large_string())
    return spelled.take(pa.array(codes, mask=codes < 0))


def trimmed(cells: pa.Array) -> pa.Array:
    """Return text without padding. Most columns have none, which their bytes show far sooner."""
    texts = (chunk.buffers()[2] or b"" for chunk in getattr(cells, "chunks", [cells]))
    # As signed bytes, whatever is not ASCII is below the space too.
    spaced = any((np.frombuffer(text, np.int8) <= ord(" ")).any() for text in texts)
    return pc.utf8_trim_whitespace(cells) if spaced else cells


def is_raw(series: pd.Series) -> bool:
    """Tell whether a column holds bytes or decimals, as Parquet may store identifiers."""
    return series.dtype == object and types.infer_dtype(series) in ("bytes", "decimal")


def without_raw(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a table with text in place of its bytes and decimals."""
    frame = frame.copy(deep=False)
    for at, (_, column) in enumerate(list(frame.items())):
        if is_raw(column):
            frame.isetitem(at, pd.array(as_text(column), dtype=TEXT))
    return frame


def among(cells: pa.Array, words: Iterable[str]) -> Mask:
    """Mark the cells that are one of these words. A null counts as the empty word."""
    listed: list[str | None] = list(words)
    return mask(pc.is_in(cells, pa.array(listed + [None] * ("" in listed), cells.type)))


def emptied(cells: pa.Array, where: Mask) -> pa.Array:
    """Return the cells with null in the marked places."""
    return pc.if_else(where, None, cells) if where.any() else cells


def matching(cells: pa.Array, pattern: str) -> Mask:
    """Mark the cells in which a regular expression is found."""
    return mask(pc.match_substring_regex(cells, pattern))


def mask(flags: pa.Array) -> Mask:
    """Return Arrow's truth values as NumPy's. A null is false."""
    return flags.fill_null(False).to_numpy(zero_copy_only=False)
