"""Read a user's file: first its cells, then which rows are policies, then each column's type."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from securefair._base.arrays import Floats
from securefair._base.errors import InputError, collect_warnings, setting, warn
from securefair._base.files import PathLike, note_input
from securefair._tables.cells import (
    among,
    as_text,
    describe_names,
    describe_rows,
    fitting_name,
    quoted,
    require_names,
    trimmed,
)
from securefair._tables.columns.levels import VALUE_LABELS, level_key, one_outcome, respelled
from securefair._tables.columns.numerals import Parsed
from securefair._tables.files import conversion
from securefair._tables.files.conversion import filled_rows, first_note, may_hide_totals, totals_in
from securefair._tables.files.delimited import read_delimited
from securefair._tables.files.source import (
    PARQUET,
    Cells,
    Column,
    Request,
    as_utf8,
    clean_name,
    is_rereadable,
    name_key,
    unpacked,
)

_POSITIVE = "securefair_positive"  # in a frame's `attrs`: by column, the word that was read as 1
_MOST_BLOCKS = 50  # pandas warns of a frame that is in more than 100 pieces


def read_table(
    path: PathLike,
    *,
    columns: Iterable[str] | None = None,
    text: Iterable[str] = (),
    numeric: Iterable[str] = (),
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header_line: int | None = None,
    positive: str | None = None,
) -> pd.DataFrame:
    """Read a table as people save it: CSV, Excel, Parquet, SAS, Stata, SPSS or R.

    A column becomes numbers if all its cells are numbers or missing, and otherwise stays text.

    Args:
        path: The file, which may be compressed, or a folder of Parquet files.
        columns: The columns to keep, besides `text` and `numeric`. By default, all.
        text: Columns to keep as typed, such as identifiers and numeric codes.
        numeric: Columns that must be numbers. Any other cell in them is an error.
        delimiter: The character between cells, or "tab" or "space". By default, detected.
        decimal: "." or ",". Needed only when every number reads both ways, like 1,234.
        encoding: Needed only for text that is not UTF-8, UTF-16 or Windows-1252.
        sheet: The name of a workbook's sheet, or of a data frame in an R workspace. Needed
            only when several hold a table.
        header_line: The line that names the columns, or 0 for none. By default, detected.
        positive: The word that counts as 1 in an outcome such as Sold and Lost. It applies to
            the `numeric` columns that have it, or else to any that is not listed under `text`.
            It may be a value label, or a code where only one column is `numeric`.
    """
    return load_table(
        path,
        columns=columns,
        text=text,
        numeric=numeric,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        header_line=header_line,
        positive=positive,
        for_command=False,
    ).reset_index(drop=True)


def load_table(
    path: PathLike,
    *,
    columns: Iterable[str] | None = None,
    text: Iterable[str] = (),
    numeric: Iterable[str] = (),
    optional: Iterable[str] = (),
    outcomes: Iterable[str] | Mapping[str, str | None] = (),
    positive: str | None = None,
    for_command: bool = True,
    **layout: Any,
) -> pd.DataFrame:
    """Do as `read_table`, but index the rows by their line in the file, for messages to cite.

    The `optional` columns hold numbers, and are kept if the file has them. Only in `outcomes` can
    `positive` name a number, and each may map to the word that its model read as 1. A command
    looks at a column only through `numbers`, `levels` and `identifiers`, so `for_command` leaves
    those whatever they can use.
    `layout` holds the settings from `delimiter` to `header_line`.
    """
    text, numeric, optional = _listed(text), _listed(numeric), _listed(optional)
    wanted = list(dict.fromkeys([*_listed(columns or ()), *text, *numeric]))
    source = "Standard input" if path == "-" else str(path)
    keys, numeric_keys = set(map(name_key, wanted)), set(map(name_key, numeric))
    selective = columns is not None and is_rereadable(path)
    needed = keys.union(map(name_key, optional)) if selective else None
    request = Request(source, keys, numeric_keys, needed, **layout)
    if request.decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark is {request.decimal!r}. Give '.' or ','.")
    note_input(path)
    cells, parsed = _policies(path, request, set(map(name_key, text)))
    found = _by_name(cells, wanted, optional, source)
    require_names(list(found), wanted, source)
    kept = list(found) if columns is None else wanted + [n for n in optional if n in found]
    fitted = outcomes if isinstance(outcomes, Mapping) else {}
    outcomes = _listed(outcomes) or (numeric if len(numeric) == 1 else [])
    typed, declared, counted = {}, {}, {}
    for name in dict.fromkeys(kept):
        column, values = cells.columns.pop(found[name]), parsed.pop(found[name], None)
        if column.fault is not None:
            problem = f"Column {quoted(name)} of {source} cannot be read: {column.fault}."
            if name in wanted:
                raise InputError(f"{problem} Save it as plain numbers or text, in UTF-8.")
            warn(f"{problem} It is left out.")
            continue
        if name in text:
            series = conversion.as_typed(column, name, cells, keep_stored=for_command)
        else:
            series = conversion.as_found(
                column, values, name, cells, used=name in wanted, keep_codes=for_command
            )
        outcome, word = None, fitted.get(name) if positive is None else positive
        if word is not None and name in (*(numeric or kept), *outcomes) and name not in text:
            outcome = _outcome(series, column.labels, word, sure=name in outcomes)
            if level_key(fitted.get(name) or word) != level_key(word):
                warn(f"The model read {fitted[name]!r} as 1 in {quoted(name)}, and not {word!r}.")
        if outcome is not None:
            series, counted[name] = pd.Series(outcome, index=series.index, name=name), word
        elif column.labels:
            as_codes = name in numeric or (name in optional and name not in wanted)
            used = name in wanted and name not in text
            series, declared[name] = _labelled(series, column.labels, as_codes=as_codes, used=used)
        if name in numeric:
            series = conversion.require_numbers(series, column, cells.notation)
        typed[name] = series
    if positive is not None and not counted:
        warn(f"{setting('positive', positive)} has no effect: no outcome in {source} has it.")
    pa.default_memory_pool().release_unused()
    frame = pd.DataFrame(typed, index=cells.index, copy=len(typed) > _MOST_BLOCKS)
    frame.attrs = {
        key: found for key, found in [(VALUE_LABELS, declared), (_POSITIVE, counted)] if found
    }
    return frame


def positive_of(column: pd.Series) -> str | None:
    """Return the word that was read as 1 in this column, if one was named."""
    return column.attrs.get(_POSITIVE, {}).get(column.name)


def _listed(names: Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _outcome(
    series: pd.Series, labels: Mapping[str, str], positive: str, *, sure: bool
) -> Floats | None:
    """Return 1 where a cell or its label is `positive`, and 0 elsewhere, if any can be.

    A plain number counts only in a column that is `sure` to be the outcome, unlike an exposure.
    """
    if level_key(positive) in map(level_key, labels.values()):
        outcome = one_outcome(words := respelled(series, labels), positive)
        if outcome is None and not (words.map(level_key) == level_key(positive)).any():
            return np.where(words.isna(), np.nan, 0.0)
        return outcome
    outcome = one_outcome(series, positive) if sure or series.dtype.kind not in "iuf" else None
    if outcome is None and sure and labels:
        raise InputError(
            f"{setting('positive', positive)} is no value of {quoted(series.name)}. Choose from "
            f"{describe_names(list(labels.values()))}."
        )
    return outcome


def _labelled(
    series: pd.Series, labels: Mapping[str, str], *, as_codes: bool, used: bool
) -> tuple[pd.Series, tuple[dict[str, str], bool]]:
    """Show the labels if every code has one. Also return the column's entry in `VALUE_LABELS`."""
    codes = set(as_text(series).drop_null().unique().to_pylist())
    if not as_codes and codes <= set(labels):
        shared = Counter(labels.values())  # a label of two codes has no way back
        back = {label: code for code, label in labels.items() if shared[label] == 1}
        return respelled(series, labels), (back, True)
    shown = [f"{code} = {label}" for code, label in labels.items() if code in codes]
    if used and 0 < len(shown) < len(codes):
        warn(
            f"Column {quoted(series.name)} is read as numbers, but some have a label: "
            f"{describe_names(shown)}. Empty those cells if they stand for no value."
        )
    return series, (dict(labels), False)


def _policies(
    path: PathLike, request: Request, text: Collection[str]
) -> tuple[Cells, dict[int, Parsed]]:
    """Return the rows that are policies, and by position the columns that are mostly numbers.

    Only the needed columns are read, unless it takes the others to tell what a row is.
    """
    with collect_warnings():  # says once what both readings have to say
        cells = read_cells(path, request)
        if not (filled := filled_rows(cells)).all():
            if not cells.whole:
                del cells
                return _policies(path, replace(request, needed=None), text)
            if (note := first_note(cells, filled)) is not None:
                start = describe_rows(cells.index[note : note + 1])
                warn(f"Left out the note below the table in {request.source}, from {start}.")
                filled[note:] = False
            cells = cells.only(filled)
        if cells.index.empty:
            raise InputError(f"{request.source} has a header but no rows. Export it again.")
        parsed = _numbers(cells, text)
        totals = totals_in(cells, parsed)
        if not cells.whole and not len(totals.sure) and may_hide_totals(cells, parsed, totals):
            del cells, parsed
            return _policies(path, replace(request, needed=None), text)
        while len(totals.sure):
            rows = describe_rows(cells.index[totals.sure])
            what = "which is a row" if len(totals.sure) == 1 else "which are rows"
            warn(f"Left out {rows} of {request.source}, {what} of totals.")
            cells = cells.only(~np.isin(np.arange(len(cells.index)), totals.sure))
            parsed = _numbers(cells, text)
            totals = totals_in(cells, parsed)
        if len(totals.possible):
            warn(
                f"In one column of {request.source}, {describe_rows(cells.index[totals.possible])} "
                "holds about the sum of the others. It is kept: if it is a total, remove it."
            )
    return cells, parsed


def _numbers(cells: Cells, text: Collection[str]) -> dict[int, Parsed]:
    keys = list(map(name_key, cells.names))
    read = {
        at: conversion.as_numbers(column, cells.notation)
        for at, column in cells.columns.items()
        # Columns that differ in letter case alone may have different roles.
        if not column.labels and (keys[at] not in text or keys.count(keys[at]) > 1)
    }
    return {at: parsed for at, parsed in read.items() if parsed is not None}


def _by_name(cells: Cells, wanted: list[str], optional: list[str], source: str) -> dict[str, int]:
    """Return each column's position. Padding, an unnamed index and harmless repeats are dropped."""
    present = [clean_name(cell) for cell in cells.names]
    as_asked = {clean_name(name): name for name in reversed([*wanted, *optional])}
    for name in set(as_asked).difference(present):
        if fitting := fitting_name(set(present), name, as_asked):
            as_asked[fitting] = as_asked[name]
    named = defaultdict(list)
    for at, column in cells.columns.items():
        name = present[at]
        if name in ("", "Unnamed: 0") and name not in as_asked:
            name = f"column{at + 1}"
            is_index = at == 0 and any(cells.names) and _is_row_numbers(column)
            if name not in as_asked and (is_index or _is_empty(column)):
                continue
        named[as_asked.get(name, name)].append(at)
    found = {}
    for name, copies in named.items():
        filled = [at for at in copies if len(copies) > 1 and not _is_empty(cells.columns[at])]
        first, *others = filled or copies[:1]
        if all(cells.columns[at].cells.equals(cells.columns[first].cells) for at in others):
            found[name] = first
            continue
        problem = f"{source} has {len(filled)} different columns named {quoted(name)}."
        if name in wanted:
            raise InputError(f"{problem} Rename or remove all but one.")
        if not wanted:
            warn(f"{problem} They are numbered, as in {quoted(f'{name} (1)')}.")
        found.update({f"{name} ({number})": at for number, at in enumerate(filled, 1)})
    return found


def _is_empty(column: Column) -> bool:
    return column.is_text and bool(among(trimmed(column.cells), [""]).all())


def _is_row_numbers(column: Column) -> bool:
    return column.is_text and bool(pc.all(pc.utf8_is_digit(trimmed(column.cells))).as_py())


# Tell a file's format from its first bytes, and hand it to that format's reader.

_WORKBOOK = rb"PK\x03\x04|\xd0\xcf\x11\xe0"
_STATISTICAL = {
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    "sav": rb"\$FL[23]@",
    "r": rb"(RD[ABX][23]\n)?(X\n\x00\x00\x00[\x02\x03]|A\r?\n[23]\r?\n[0-9]{6}\r?\n)",
}
_NOT_READ = {
    "an Arrow or Feather file": rb"ARROW1|FEA1|\xff{4}.{4}\x10\x00\x00\x00",
    "an SQLite database": rb"SQLite format 3\x00",
    "a DuckDB database": rb".{8}DUCK.\x00",
    "an Access database": rb"\x00\x01\x00\x00Standard (Jet|ACE) DB",
    "a dBase file": rb"[\x03\x30\x31\x83\x8b\xf5].[\x01-\x0c][\x01-\x1f].{3}\x00",
    "an HDF5 file": rb"\x89HDF\r\n",
    "a Python pickle, which could run code when it is opened": rb"\x80[\x02-\x05]",
    "a NumPy array": rb"\x93NUMPY",
    "a MATLAB file": rb"MATLAB [0-9]\.[0-9] MAT-file",
    "an ORC file": rb"ORC[\x00-\x08\x0a-\x1f\x80-\xff].{0,200}\x00",
    "an Avro file": rb"Obj\x01",
    "a SAS catalog": rb"\x00{12}\xc2\xea\x81\x63",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
    "an SPSS portable file": rb".{40}ASCII SPSS PORT FILE",
    "an encrypted Parquet file": rb"PARE.{0,20}[\x00-\x08]",
    "a Zstandard archive": rb"\x28\xb5\x2f\xfd",
    "an LZ4 archive": rb"\x04\x22\x4d\x18",
    "a 7-Zip archive": rb"7z\xbc\xaf\x27\x1c",
    "a RAR archive": rb"Rar!\x1a\x07",
    "a tar archive": rb".{257}ustar[\x00 ]",
    "a PDF document": rb"%PDF-",
    "an image": rb"\x89PNG|\xff\xd8\xff",
    "a Git LFS pointer, not the data itself": rb"version https://git-lfs",
    "JSON": rb'(\xef\xbb\xbf)?\s*(\[\s*[{\[]|\{\s*")',
    "XML or HTML": rb"(\xef\xbb\xbf)?\s*(?i:<\?xml|<!DOCTYPE|<html|<table)",
}


def read_cells(path: PathLike, request: Request) -> Cells:
    """Read a file, or a folder of Parquet files. Each format's library loads only when needed."""
    data = unpacked(path)
    if isinstance(data, Path) or data.startswith(PARQUET):
        from securefair._tables.files.typed import read_parquet

        request.warn_of_unused("Parquet")
        return read_parquet(data, request)
    if _starts(data, _WORKBOOK):
        from securefair._tables.files.workbooks import read_workbook

        request.warn_of_unused("a workbook", "sheet", "header_line")
        return read_workbook(data, request)
    for kind, start in _STATISTICAL.items():
        if _starts(data, start):
            from securefair._tables.files.typed import read_statistical

            return read_statistical(data, kind, request)
    for what, start in _NOT_READ.items():
        if _starts(data, start):
            raise InputError(
                f"{request.source} is not a table that securefair reads: it is {what}. "
                "Export the table as CSV, Excel or Parquet."
            )
    request.warn_of_unused("text", "delimiter", "encoding", "header_line")
    data = as_utf8(data, request.encoding, request.source)
    return read_delimited(data, request)


def _starts(data: bytes, pattern: bytes) -> bool:
    return bool(re.match(pattern, data[:1024], re.DOTALL))
