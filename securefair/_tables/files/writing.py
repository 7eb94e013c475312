"""Write tables whole, at full precision, with text that a spreadsheet will not run."""

import gzip
import io
import math
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from securefair._base.errors import InputError, OutputError
from securefair._base.files import PathLike, write_bytes
from securefair._base.text import visible
from securefair._tables.columns import TEXT, matching, without_raw

_FORMULA = r"^\s*[-=+@]|^[\t\r]"
_NUMBER = r"^[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?$"
_SHEET_ROWS, _SHEET_COLUMNS, _SHEET_CELL = 1_048_575, 16_384, 32_767
_BATCH = 200_000


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    """Write `frame` without its index, as the path's suffix says. "-" is standard output."""
    if path == "-":
        _print(frame)
    else:
        write_bytes(path, table_bytes(frame, Path(path).name))


def _print(frame: pd.DataFrame) -> None:
    """A terminal would obey an escape sequence in a cell, so there it is spelled out."""
    try:
        sys.stdout.flush()
        for lines in _delimited(without_raw(frame), ","):
            if sys.stdout.isatty():
                sys.stdout.write(visible(lines.decode()))
            else:
                sys.stdout.buffer.write(lines)
        sys.stdout.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OutputError(error) from error


def table_bytes(frame: pd.DataFrame, suffix: str = ".csv") -> bytes:
    """Return the content of a file with this ending: .xlsx, .parquet, .tsv, .gz, or else CSV."""
    frame, suffix = without_raw(frame), suffix.lower()
    if suffix.endswith(".gz"):
        return gzip.compress(table_bytes(frame, suffix.removesuffix(".gz")), 6, mtime=0)
    if suffix.endswith(".xlsx"):
        return workbook_bytes({"table": frame})
    if suffix.endswith(".parquet"):
        return frame.to_parquet(index=False)
    if suffix.endswith((".xls", ".xlsm", ".xlsb", ".ods", ".zip", ".bz2", ".xz")):
        raise InputError(
            f"securefair does not write .{suffix.rpartition('.')[2]} files. "
            "End the name in .csv, .csv.gz, .tsv, .xlsx or .parquet."
        )
    return b"".join(_delimited(frame, "\t" if suffix.endswith(".tsv") else ","))


def _delimited(frame: pd.DataFrame, delimiter: str) -> Iterator[bytes]:
    header = _fields(pd.Series([str(name) for name in frame.columns], dtype=TEXT))
    yield (delimiter.join(header.to_pylist()) + "\n").encode()
    for start in range(0, len(frame), _BATCH):
        fields = [_fields(column) for _, column in frame.iloc[start : start + _BATCH].items()]
        lines = pc.binary_join_element_wise(*fields, delimiter)
        yield ("\n".join(line or '""' for line in lines.to_pylist()) + "\n").encode()


def _fields(column: pd.Series) -> pa.Array:
    """Return a column as CSV fields. Floats get the fewest digits that read back exactly."""
    if types.is_numeric_dtype(column) and not types.is_bool_dtype(column):
        return pa.array(column, from_pandas=True).cast(pa.string()).fill_null("")
    cells = pa.array(column.astype(TEXT), from_pandas=True).cast(pa.string()).fill_null("")
    formula = matching(cells, _FORMULA) & ~matching(cells, _NUMBER)
    cells = pc.if_else(formula, pc.binary_join_element_wise("'", cells, ""), cells)
    # A spreadsheet may split on any of these, and would then see the start of a new cell.
    special = matching(cells, '[",;\t\r\n]')
    enclosed = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
    return pc.if_else(special, enclosed, cells)


def workbook_bytes(sheets: Mapping[str, pd.DataFrame]) -> bytes:
    """Return an Excel workbook with one table on each sheet. Text is stored as text."""
    import xlsxwriter

    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        bold = book.add_format({"bold": True})
        for title, frame in sheets.items():
            if len(frame) > _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
                raise InputError(
                    f"The table has {len(frame):,} rows and {frame.shape[1]:,} columns, more than "
                    "an Excel sheet holds. Write .csv or .parquet."
                )
            sheet = book.add_worksheet(title)
            sheet.freeze_panes(1, 0)
            for at, (name, column) in enumerate(frame.items()):
                sheet.set_column(at, at, min(max(len(str(name)) + 2, 18), 50))
                sheet.write_string(0, at, str(name), bold)
                for row, value in enumerate(column.tolist(), 1):
                    _write_cell(sheet, row, at, value)
    return content.getvalue()


def _write_cell(sheet: Any, row: int, column: int, value: object) -> None:
    if pd.isna(value):
        return
    # Excel keeps 15 digits, so a longer whole number is safe only as text.
    short = type(value) is int and abs(value) < 10**15
    if short or (isinstance(value, float) and math.isfinite(value)):
        sheet.write_number(row, column, value)
    elif len(str(value)) > _SHEET_CELL:
        raise InputError(f"A cell in row {row} is too long for Excel. Write .csv or .parquet.")
    else:
        sheet.write_string(row, column, str(value))
