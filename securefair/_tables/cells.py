"""A table's cells as text, how messages point at them, and how many there may be."""

import datetime
import difflib
from collections.abc import Collection, Iterable, Sequence
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pandas.api import types

from securefair._base.arrays import Mask
from securefair._base.errors import InputError, setting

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


def is_numeric(series: pd.Series) -> bool:
    """Tell whether a column's type is one of real numbers."""
    return types.is_numeric_dtype(series) and not types.is_complex_dtype(series)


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


def trimmed(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return text in one piece, without padding."""
    cells = cells.cast(pa.large_string())
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()
    # As signed bytes, whatever is not ASCII is below the space too.
    return pc.utf8_trim_whitespace(cells) if (_bytes(cells) <= ord(" ")).any() else cells


def holds(cells: pa.Array, character: str) -> bool:
    """Tell whether any cell has this ASCII character."""
    if not (_bytes(cells.cast(pa.large_string())) == ord(character)).any():
        return False
    return bool(pc.any(pc.match_substring(cells, character)).as_py())  # a null may cover bytes


def _bytes(cells: pa.LargeStringArray) -> NDArray[np.int8]:
    """Return the text of all cells, end to end and without a copy."""
    _, offsets, text = cells.buffers()
    if not len(cells) or text is None:
        return np.empty(0, np.int8)
    start, end = np.frombuffer(offsets, np.int64)[[cells.offset, cells.offset + len(cells)]]
    return np.frombuffer(text, np.int8)[start:end]


def among(cells: pa.Array, words: Iterable[str]) -> Mask:
    """Mark the cells that are one of these words. A null counts as the empty word."""
    listed: list[str | None] = list(words)
    if listed == [""]:
        return mask(pc.equal(pc.binary_length(cells).fill_null(0), 0))
    return mask(pc.is_in(cells, pa.array(listed + [None] * ("" in listed), cells.type)))


def matching(cells: pa.Array, pattern: str) -> Mask:
    """Mark the cells in which a regular expression is found."""
    return mask(pc.match_substring_regex(cells, pattern))


def mask(flags: pa.Array) -> Mask:
    """Return Arrow's truth values as NumPy's. A null is false."""
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


# How messages point at rows, cells and columns.

_SHOWN = 5


def quoted(value: object) -> str:
    """Return a user's text in quotes, cut to a length that fits a message."""
    text = str(value)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def _joined(items: Sequence[str], total: int) -> str:
    """Join the first few of `total` items."""
    return ", ".join(items) + (f" and {total - len(items):,} more" if total > len(items) else "")


def describe_names(names: Sequence[str], limit: int = 6) -> str:
    """Quote the first few names, and count the others."""
    return _joined([quoted(name) for name in names[:limit]], len(names))


def describe_rows(index: pd.Index) -> str:
    """Name the first rows of an index: "lines 3, 8" for a text file, and otherwise "rows 3, 8"."""
    noun = "line" if getattr(index, "name", None) == "line" else "row"
    labels = [str(label) for label in index[:_SHOWN]]
    return f"{noun}{'s' if len(index) > 1 else ''} {_joined(labels, len(index))}"


def refuse_rows(rows: pd.Index, problem: str, remedy: str) -> None:
    """If there are any such rows, raise "`problem` in rows 3, 8. `remedy`"."""
    if len(rows):
        raise InputError(f"{problem} in {describe_rows(rows)}. {remedy}")


def describe_cells(cells: pd.Series) -> str:
    """Name the first cells of a column, with their rows."""
    first = [
        f"{quoted(cells.iloc[at])} ({describe_rows(cells.index[at : at + 1])})"
        for at in range(min(len(cells), 3))
    ]
    return _joined(first, len(cells))


def describe_column(series: pd.Series) -> str:
    """Name a column at the start of a sentence."""
    return "The column" if series.name is None else f"Column {quoted(series.name)}"


def fitting_name(present: Iterable[str], name: str, wanted: Collection[str]) -> str | None:
    """Return the only column that is `name` but for letter case, unless it is wanted as it is."""
    fits = [other for other in present if other.casefold() == name.casefold()]
    return fits[0] if len(fits) == 1 and fits[0] not in wanted else None


def require_columns(frame: pd.DataFrame, names: Iterable[str]) -> None:
    """Refuse a table that lacks one of these columns, and suggest the nearest name."""
    require_names([str(name) for name in frame.columns], names, "The table")


def require_names(present: Sequence[str], wanted: Iterable[str], source: object) -> None:
    """Do the work of `require_columns` on a header."""
    absent = [name for name in dict.fromkeys(wanted) if name not in present]
    if not absent:
        return
    folded = {name.casefold(): name for name in present}
    sentences = []
    for name in absent[:_SHOWN]:
        near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
        hint = f" Did you mean {quoted(folded[near[0]])}?" if near else ""
        sentences.append(f"{source} has no column {quoted(name)}.{hint}")
        source = "It"
    header = describe_names(present, limit=30)
    remedy = (
        f" If that is several columns, set {setting('delimiter')}." if len(present) == 1 else ""
    )
    raise InputError(f"{' '.join(sentences)} Its columns are {header}.{remedy}")


# The largest tables that securefair takes. docs/files.md states the same figures.

MAX_BYTES = 8 * 2**30
MAX_ROWS = 50_000_000
MAX_COLUMNS = 10_000
MAX_LEVELS = 2_000
MAX_CELL = 100_000
MAX_LINE = 2**24
# Tables pack to a third or a twentieth of their size. A file that swells far more is no table.
MAX_EXPANSION = 100
FREE_BYTES = 2**28


class Allowance:
    """How much memory a packed file may still take."""

    def __init__(self, source: object, packed: int) -> None:
        self._source, self._left = source, max(FREE_BYTES, MAX_EXPANSION * packed)

    def spend(self, size: int, remedy: str | None = None) -> None:
        """Count `size` bytes before they are taken, and refuse the file if they are too many."""
        self._left -= size
        if self._left < 0:
            raise InputError(
                f"{self._source} expands to more than {FREE_BYTES // 2**20} MiB and more than "
                f"{MAX_EXPANSION} times its size, which is the limit. "
                + (remedy or "If it is a real table, unpack it or save it as plain CSV.")
            )


def check_shape(source: object, *, rows: int = 0, columns: int = 0) -> None:
    """Refuse a table with too many rows or columns."""
    if rows > MAX_ROWS:
        raise InputError(
            f"{source} has more than {MAX_ROWS:,} rows, which is the limit. Use fewer rows."
        )
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{source} has {columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Keep the columns that you need, with one policy a row."
        )


def cell_too_long(source: object, place: str) -> InputError:
    """Return the error for a cell above the limit."""
    return InputError(
        f"{source}, {place}: a cell is longer than the limit of {MAX_CELL:,} characters. "
        "Shorten it, or close the quotation mark that opens it."
    )
