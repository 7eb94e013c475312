"""From a file's cells to policies: which rows count, and each column as numbers or text."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from securefair._base.arrays import Floats, Ints, Mask
from securefair._base.errors import InputError, warn
from securefair._tables.cells import (
    BLANKS,
    PLACEHOLDERS,
    TEXT,
    among,
    as_text,
    describe_rows,
    mask,
    matching,
    quoted,
    trimmed,
)
from securefair._tables.columns.numerals import (
    Notation,
    Parsed,
    are_amounts,
    looks_numeric,
    parse_numbers,
    rules_out_numbers,
    with_currency_sign,
)
from securefair._tables.columns.totals import TOTAL_WORDS, Totals, find_totals
from securefair._tables.columns.values import numbers, numbers_in
from securefair._tables.files.source import Cells, Column, text_column

# Rows of a file that are not policies: blank ones, notes and totals.


def filled_rows(cells: Cells) -> Mask:
    """Mark the rows that have anything in the columns that were read."""
    filled = np.zeros(len(cells.index), dtype=bool)
    for column in cells.columns.values():
        filled |= ~_empty(column) if column.is_text else True
        if column.uncomputed is not None:
            filled |= column.uncomputed
        if filled.all():
            return filled
    if len(cells.names) == 1 and filled.any():  # there, a gap is a missing value
        filled[filled.argmax() : len(filled) - filled[::-1].argmax()] = True
    return filled


def first_note(cells: Cells, filled: Mask) -> int | None:
    """Find the notes below a table: after a blank row, nothing but lone cells of words."""
    columns = cells.columns.values()
    if not all(column.is_text for column in columns):
        return None
    wide = np.flatnonzero(sum(~_empty(column) for column in columns) > 1)
    rows = np.arange(wide[-1] + 1 if len(wide) else len(filled), len(filled))
    notes = rows[filled[rows] & np.logical_or.accumulate(~filled[rows])]
    words = (cell for column in columns for cell in column.cells.take(notes).to_pylist() if cell)
    return int(notes[0]) if len(notes) and not all(map(looks_numeric, words)) else None


def totals_in(cells: Cells, numbers: Mapping[int, Parsed]) -> Totals:
    """Find the totals. `numbers` holds the columns that are mostly numbers."""
    worded, gaps = [], []
    for at, column in cells.columns.items():
        column = _decoded(column)
        if at in numbers:
            gaps.append(np.flatnonzero(np.isnan(numbers[at].values)))
        else:
            gaps.append(np.flatnonzero(_empty(column)))
        if column.is_text and (at not in numbers or numbers[at].strays.any()):
            worded.append(_worded(column.cells))
    return find_totals([parsed.values for parsed in numbers.values()], worded=worded, gaps=gaps)


def may_hide_totals(cells: Cells, numbers: Mapping[int, Parsed], found: Totals) -> bool:
    """Tell whether the columns that were not read might show a row to be a total."""
    if len(found.possible) or matching(pa.array(cells.ends, pa.string()), TOTAL_WORDS).any():
        return True
    ends = np.setdiff1d([0, len(cells.index) - 1], found.sure)
    return any(
        np.isnan(numbers[at].values[ends]).any()
        if at in numbers
        else _empty(Column(column.cells.take(ends))).any()
        for at, column in cells.columns.items()
    )


def _empty(column: Column) -> Mask:
    column = _decoded(column)
    if not column.is_text:
        return mask(column.cells.is_null().combine_chunks())
    return among(trimmed(column.cells), [""])


def _worded(cells: pa.ChunkedArray) -> Ints:
    if len(cells[:1000].unique()) > 500:
        return np.flatnonzero(matching(trimmed(cells), TOTAL_WORDS))
    distinct = cells.unique()
    words = distinct.filter(pa.array(matching(distinct, TOTAL_WORDS))).to_pylist()
    return np.flatnonzero(among(cells.combine_chunks(), words) if words else [])


# From a column's cells to numbers or text.

_SAMPLE = 5_000
_MOST_CODES = 1_000
_EXCEL_DIGITS = 1e15


def as_numbers(column: Column, notation: Notation) -> Parsed | None:
    """Read a column as numbers, unless most of its first cells are something else."""
    kind = column.cells.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        values = column.cells.cast(pa.float64(), safe=False).to_numpy()
        return Parsed(values, np.zeros(len(values), dtype=bool))
    column = _decoded(column)
    if not column.is_text:
        return None
    first = trimmed(column.cells[:_SAMPLE])
    filled = first.filter(pa.array(~among(first, PLACEHOLDERS)))
    words = [rules_out_numbers(cell) for cell in filled[:50].to_pylist()]
    if 2 * sum(words) <= len(words):
        return parse_numbers(trimmed(column.cells), notation, column.stored)
    if are_amounts(first.drop_null().unique(), len(first)):
        return parse_numbers(with_currency_sign(trimmed(column.cells)), notation, column.stored)
    return None


def as_typed(column: Column, name: str, cells: Cells, *, keep_stored: bool) -> pd.Series:
    """Return a column as text, as it was typed. See `former_spelling` for `keep_stored`."""
    _check_workbook(column, name, cells.index, used=True, typed=True)
    if not keep_stored:
        column = _decoded(column)
    if not column.is_text:
        return _typed_series(column.cells, keep_stored).set_axis(cells.index).rename(name)
    return _text(column, name, cells.index, [""])


def as_found(
    column: Column, parsed: Parsed | None, name: str, cells: Cells, *, used: bool, keep_codes: bool
) -> pd.Series:
    """Return a column as numbers, unless that would lose or guess anything.

    A column that has both 4.1 and 4.10 stays text if `keep_codes`, and otherwise gets a warning.
    """
    _check_workbook(column, name, cells.index, used=used, typed=False)
    column = _decoded(column)
    if not column.is_text:
        return _stored_series(column.cells).set_axis(cells.index).rename(name)
    values = None if parsed is None else _exact_numbers(column, parsed)
    if values is not None and (twins := _codes_equal_as_numbers(column, values)):
        if keep_codes:
            values = None
        else:
            warn(
                f"Column {quoted(name)} has both {twins}, which are one number. If they are codes, "
                "list the column under text."
            )
    if values is not None:
        if column.uncomputed is not None:
            values = np.where(column.uncomputed, np.nan, values)
        return pd.Series(values, index=cells.index, name=name, copy=False)
    series = _text(column, name, cells.index, BLANKS)
    if parsed is not None and parsed.ambiguous and not parsed.strays.any():
        _report_ambiguity(series, column, cells.notation, used)
    return series


def require_numbers(series: pd.Series, column: Column, notation: Notation) -> pd.Series:
    """Return what `as_found` gave as floats, or say why it cannot be."""
    if isinstance(series.dtype, pd.StringDtype):
        values = numbers_in(series, notation, column.stored)
        series = pd.Series(values, index=series.index, name=series.name, copy=False)
    return pd.Series(numbers(series), index=series.index, copy=False)


def _decoded(column: Column) -> Column:
    """Turn bytes into the text that they spell, which Impala and Hive store so. Others stay."""
    if column.cells.type != pa.large_binary():
        return column
    try:
        return Column(column.cells.cast(pa.large_string()))
    except pa.ArrowInvalid:
        return Column(text_column(column.cells.to_pylist()))


def _stored_series(column: pa.ChunkedArray) -> pd.Series:
    """Convert a typed format's column that is not text."""
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.large_string()).cast(pa.float64())
    return column.to_pandas()


def _typed_series(column: pa.ChunkedArray, keep_stored: bool) -> pd.Series:
    """Spell whole numbers as a CSV file does, in whatever type they are stored."""
    if pa.types.is_floating(column.type):  # from 2⁵³ they stay floats, which `identifiers` refuses
        values = column.drop_null().to_numpy()
        if (np.abs(values) < 2**53).all() and not (values % 1).any():
            column = column.cast(pa.int64())
    if pa.types.is_decimal(column.type) and not keep_stored:
        return pd.Series(pd.array(as_text(column.to_pandas()), dtype=TEXT))
    if pa.types.is_integer(column.type):
        return pd.Series(pd.array(column.cast(pa.large_string()), dtype=TEXT))
    return column.to_pandas()


def _text(column: Column, name: str, index: pd.Index, blanks: Sequence[str]) -> pd.Series:
    text = trimmed(column.cells)
    if (blank := among(text, blanks)).any():
        text = pc.if_else(pa.array(blank), None, text)
    return pd.Series(pd.array(text, dtype=TEXT), index=index, name=name, copy=False)


def _exact_numbers(column: Column, parsed: Parsed) -> np.ndarray | None:
    values = parsed.values
    if parsed.ambiguous or parsed.strays.any() or np.isnan(values).all():
        return None
    if np.any(np.trunc(values) != values, where=~np.isnan(values)):
        return values
    # A number would not give 007 back as typed, nor more digits than a float holds.
    text = trimmed(column.cells)
    length = pc.binary_length(text)
    odd = pc.or_(pc.and_(pc.starts_with(text, "0"), pc.greater(length, 1)), pc.greater(length, 15))
    if matching(text.filter(odd), "^(0[0-9]+|[0-9]{16,})$").any():
        return None
    return values.astype(np.int64) if (np.abs(values) < 2**53).all() else values


def _codes_equal_as_numbers(column: Column, values: Floats) -> str | None:
    """Name two cells, of a column with few, that differ only in their last zeros."""
    if values.dtype != float or len(column.cells[:_SAMPLE].unique()) > _MOST_CODES:
        return None
    distinct = trimmed(column.cells.unique())
    if len(distinct) > _MOST_CODES:
        return None
    codes = distinct.filter(pa.array(matching(distinct, "^[0-9]+[.,][0-9]*[1-9]0*$"))).to_pylist()
    seen: dict[str, str] = {}
    for code in codes:
        if seen.setdefault(code.rstrip("0"), code) != code:
            return f"{quoted(seen[code.rstrip('0')])} and {quoted(code)}"
    return None


def _report_ambiguity(series: pd.Series, column: Column, notation: Notation, used: bool) -> None:
    """Report an ambiguous decimal mark now, if only the rest of the file makes it ambiguous."""
    if parse_numbers(trimmed(column.cells), Notation()).ambiguous:
        return
    try:
        numbers_in(series, notation, column.stored)
    except InputError as error:
        if used:
            raise
        warn(str(error))


def _check_workbook(column: Column, name: str, index: pd.Index, *, used: bool, typed: bool) -> None:
    """Point out what a workbook shows but does not hold. In a `used` column that is an error."""
    problem = None
    if column.uncomputed is not None and column.uncomputed.any():
        problem = (
            f"Column {quoted(name)} has formulas without stored values in "
            f"{describe_rows(index[column.uncomputed])}: the program that wrote the workbook did "
            "not calculate them. Open it in Excel or LibreOffice, recalculate, and save it again."
        )
    elif column.stored is not None and (typed or not used):
        size = np.abs(column.stored)
        long = size >= _EXCEL_DIGITS
        if long.any() and ((size >= 2**53).any() or not (size[long] % 10).any()):
            problem = (
                f"Column {quoted(name)} has numbers of more than 15 digits in "
                f"{describe_rows(index[long])}. A numeric cell keeps only 15, so digits were lost, "
                "and different identifiers may have become one. Export them again, as text."
            )
        elif (short := size < 10.0 ** (column.padding - 1)).any() and column.padding:
            value = int(size[short][0])
            warn(
                f"Column {quoted(name)} shows leading zeros that its cells do not hold: "
                f"{value:0{column.padding}} is read as {value}. To match a file that has the "
                "zeros, store the column as text."
            )
    if problem and used:
        raise InputError(problem)
    if problem:
        warn(problem)
