"""Read a user's file: first its cells, then which rows are policies, then each column's type."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from securefair._base.arrays import Floats, Ints, Mask
from securefair._base.errors import InputError, collect_warnings, setting, warn
from securefair._base.files import PathLike, note_input
from securefair._tables.cells import (
    describe_names,
    describe_rows,
    fitting_name,
    name_list,
    quoted,
    require_columns,
)
from securefair._tables.columns import BLANKS, among, as_text, emptied, matching, without_raw
from securefair._tables.columns.levels import VALUE_LABELS, level_key, one_outcome, respelled
from securefair._tables.columns.numerals import (
    SAMPLE,
    Notation,
    Parsed,
    looks_numeric,
    parse_if_numbers,
    parse_numbers,
)
from securefair._tables.columns.totals import TOTAL_WORDS, Totals, find_totals
from securefair._tables.columns.values import numbers
from securefair._tables.files import Cells, Column, Request, clean_name, name_key
from securefair._tables.files.source import is_rereadable, read_cells

_POSITIVE = "securefair_positive"  # in a frame's `attrs`: by column, the word that was read as 1
_MOST_BLOCKS = 50  # pandas warns of a frame that is in more than 100 pieces
_MOST_CODES = 1_000
_EXCEL_DIGITS = 1e15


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
    frame = load_table(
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
        keep_codes=False,
    )
    return without_raw(frame).reset_index(drop=True)


def load_table(
    path: PathLike,
    *,
    columns: Iterable[str] | None = None,
    text: Iterable[str] = (),
    numeric: Iterable[str] = (),
    optional: Iterable[str] = (),
    outcomes: Iterable[str] | Mapping[str, str | None] = (),
    positive: str | None = None,
    keep_codes: bool = True,
    **layout: Any,
) -> pd.DataFrame:
    """Do as `read_table`, but index the rows by their line in the file, for messages to cite.

    The `optional` columns hold numbers, and are kept if the file has them. Only in `outcomes` can
    `positive` name a number, and each may map to the word that its model read as 1. A column that
    has both 4.1 and 4.10 stays text if `keep_codes`. Bytes and decimals under `text` stay as they
    are, for `former_spelling`. `layout` holds the settings from `delimiter` to `header_line`.
    """
    text, numeric, optional = name_list(text), name_list(numeric), name_list(optional)
    wanted = list(dict.fromkeys([*name_list(columns), *text, *numeric]))
    source = "Standard input" if path == "-" else str(path)
    selective = columns is not None and is_rereadable(path)
    needed = set(map(name_key, wanted + optional)) if selective else None
    request = Request(source, set(map(name_key, wanted)), needed, **layout)
    if request.decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark is {request.decimal!r}. Give '.' or ','.")
    note_input(path)
    with collect_warnings():  # says once what both readings have to say
        while not (read := _policies(read_cells(path, request), set(map(name_key, text)), source)):
            request = replace(request, needed=None)  # a second reading, of every column
    cells, numeric_columns = read
    found = _by_name(cells, wanted, optional, source)
    require_columns(found, wanted, source)
    kept = list(found) if columns is None else wanted + [n for n in optional if n in found]
    fitted = outcomes if isinstance(outcomes, Mapping) else {}
    outcomes = name_list(outcomes) or (numeric if len(numeric) == 1 else [])
    typed, declared, counted = {}, {}, {}
    for name in dict.fromkeys(kept):
        column, parsed = cells.columns.pop(found[name]), numeric_columns.pop(found[name], None)
        used = name in wanted
        if column.fault is not None:
            problem = f"Column {quoted(name)} of {source} cannot be read: {column.fault}."
            _refuse_if_used(f"{problem} Save it as plain numbers or text, in UTF-8.", used)
            continue
        _check_workbook(column, name, cells.index, used=used, typed=name in text)
        if name in text:
            series = cells.series(name, _as_typed(column))
        elif (values := _as_numbers(column, parsed, name, keep_codes=keep_codes)) is not None:
            series = cells.series(name, values)
            if column.uncomputed:
                series = series.mask(cells.index.isin(column.uncomputed))
        else:
            series = _as_stored(column, parsed, name, cells, used=used)
        outcome, word = None, fitted.get(name) if positive is None else positive
        if word is not None and name in (*(numeric or kept), *outcomes) and name not in text:
            outcome = _outcome(series, column.labels, word, sure=name in outcomes)
            if level_key(fitted.get(name) or word) != level_key(word):
                warn(f"The model read {fitted[name]!r} as 1 in {quoted(name)}, and not {word!r}.")
        if outcome is not None:
            series, counted[name] = cells.series(name, outcome), word
        elif column.labels:
            as_codes = name in numeric or (name in optional and not used)
            used = used and name not in text
            series, declared[name] = _labelled(series, column.labels, as_codes=as_codes, used=used)
        if name in numeric:
            series = cells.series(name, numbers(series, cells.notation, column.stored))
        typed[name] = series
    if positive is not None and not counted:
        warn(f"{setting('positive', positive)} has no effect: no outcome in {source} has it.")
    pa.default_memory_pool().release_unused()
    frame = pd.DataFrame(typed, index=cells.index, copy=len(typed) > _MOST_BLOCKS)
    frame.attrs = {key: own for key, own in [(VALUE_LABELS, declared), (_POSITIVE, counted)] if own}
    return frame


def positive_of(column: pd.Series) -> str | None:
    """Return the word that was read as 1 in this column, if one was named."""
    return column.attrs.get(_POSITIVE, {}).get(column.name)


def _refuse_if_used(problem: str, used: bool) -> None:
    """Refuse a column that is used, and warn of any other."""
    if used:
        raise InputError(problem)
    warn(problem)


# Which rows are policies: not the blank ones, the notes below them, or the totals.


def _policies(
    cells: Cells, text: Collection[str], source: str
) -> tuple[Cells, dict[int, Parsed]] | None:
    """Return the policies, and by position the columns outside `text` that are mostly numbers.

    Return None if it takes the columns that were not read to tell what a row is.
    """
    if not (filled := _filled(cells)).all():
        if not cells.whole:
            return None
        if len(notes := _notes(cells, filled)):
            start = describe_rows(cells.index[notes[:1]])
            warn(f"Left out the note below the table in {source}, from {start}.")
            filled[notes] = False
        cells = cells.only(filled)
    if cells.index.empty:
        raise InputError(f"{source} has a header but no rows. Export it again.")
    parsed = _mostly_numbers(cells, text)
    totals, gaps = _totals(cells, parsed)
    if not cells.whole and not len(totals.sure):
        worded = matching(pa.array(cells.ends, pa.string()), TOTAL_WORDS).any()
        gap_at_end = any(rows[0] == 0 or rows[-1] == len(cells.index) - 1 for rows in gaps)
        if len(totals.possible) or worded or gap_at_end:
            return None
    while len(totals.sure):
        what = "which is a row" if len(totals.sure) == 1 else "which are rows"
        warn(f"Left out {describe_rows(cells.index[totals.sure])} of {source}, {what} of totals.")
        cells = cells.only(~np.isin(np.arange(len(cells.index)), totals.sure))
        parsed = _mostly_numbers(cells, text)
        totals, _ = _totals(cells, parsed)
    if len(totals.possible):
        warn(
            f"In one column of {source}, {describe_rows(cells.index[totals.possible])} holds about "
            "the sum of the others. It is kept: if it is a total, remove it."
        )
    return cells, parsed


def _filled(cells: Cells) -> Mask:
    """Mark the rows that have anything in the columns that were read."""
    filled = np.zeros(len(cells.index), dtype=bool)
    for column in cells.columns.values():
        filled |= ~column.empty if column.is_text else True
        if column.uncomputed:
            filled |= cells.index.isin(column.uncomputed)
    if len(cells.names) == 1 and filled.any():  # there, a gap is a missing value
        filled[filled.argmax() : len(filled) - filled[::-1].argmax()] = True
    return filled


def _notes(cells: Cells, filled: Mask) -> Ints:
    """Find the notes below a table: after a blank row, nothing but lone cells of words."""
    columns = cells.columns.values()
    wide = np.flatnonzero(sum(~column.empty for column in columns) > 1)
    rows = np.arange(wide[-1] + 1 if len(wide) else len(filled), len(filled))
    notes = rows[filled[rows] & np.logical_or.accumulate(~filled[rows])]
    words = (cell for column in columns for cell in column.cells.take(notes).to_pylist() if cell)
    return notes[:0] if all(map(looks_numeric, words)) else notes


def _mostly_numbers(cells: Cells, text: Collection[str]) -> dict[int, Parsed]:
    """Read each column outside `text` as numbers, unless most of its first cells are words."""
    keys = list(map(name_key, cells.names))
    parsed: dict[int, Parsed | None] = {}
    for at, column in cells.columns.items():
        # Columns that differ in letter case alone may have different roles.
        if column.labels or (keys[at] in text and keys.count(keys[at]) == 1):
            continue
        if pa.types.is_integer(column.cells.type) or pa.types.is_floating(column.cells.type):
            values = column.cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            parsed[at] = Parsed(values, np.zeros(len(values), dtype=bool))
        elif column.is_text:
            parsed[at] = parse_if_numbers(column.cells, cells.notation, column.stored)
    return {at: found for at, found in parsed.items() if found is not None}


def _totals(cells: Cells, numbers: Mapping[int, Parsed]) -> tuple[Totals, list[Ints]]:
    """Find the totals. Also return the empty rows of each column that has any."""
    worded, gaps = [], []
    for at, column in cells.columns.items():
        empty = np.isnan(numbers[at].values) if at in numbers else column.empty
        if empty.any():
            gaps.append(np.flatnonzero(empty))
        if column.is_text and (at not in numbers or numbers[at].strays.any()):
            # A factor's few levels are far quicker to search than its rows.
            varied = len(column.cells[:1000].unique()) > 500
            if varied or matching(column.cells.unique(), TOTAL_WORDS).any():
                worded.append(np.flatnonzero(matching(column.cells, TOTAL_WORDS)))
    columns = [parsed.values for parsed in numbers.values()]
    return find_totals(columns, worded=worded, gaps=gaps), gaps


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
    return column.is_text and bool(column.empty.all())


def _is_row_numbers(column: Column) -> bool:
    return column.is_text and bool(pc.all(pc.utf8_is_digit(column.cells), skip_nulls=False).as_py())


def _check_workbook(column: Column, name: str, index: pd.Index, *, used: bool, typed: bool) -> None:
    """Point out what a workbook shows but does not hold."""
    if column.stored is None:
        return
    size = np.abs(column.stored)
    long, short = size >= _EXCEL_DIGITS, size < 10.0 ** (column.padding - 1)
    if len(uncomputed := index[index.isin(column.uncomputed)]):
        _refuse_if_used(
            f"Column {quoted(name)} has formulas without stored values in "
            f"{describe_rows(uncomputed)}: the program that wrote the workbook did not calculate "
            "them. Open it in Excel or LibreOffice, recalculate, and save it again.",
            used,
        )
    elif used and not typed:  # an amount can do without its last digits and its leading zeros
        return
    elif long.any() and ((size >= 2**53).any() or not (size[long] % 10).any()):
        _refuse_if_used(
            f"Column {quoted(name)} has numbers of more than 15 digits in "
            f"{describe_rows(index[long])}. A numeric cell keeps only 15, so digits were lost, "
            "and different identifiers may have become one. Export them again, as text.",
            used,
        )
    elif column.padding and short.any():
        value = int(size[short][0])
        warn(
            f"Column {quoted(name)} shows leading zeros that its cells do not hold: "
            f"{value:0{column.padding}} is read as {value}. To match a file that has the zeros, "
            "store the column as text."
        )


def _as_typed(column: Column) -> pa.Array:
    """Return a column as it was typed. Whole numbers are text, in whatever type they are stored."""
    cells = column.cells if column.raw is None else column.raw
    if pa.types.is_floating(cells.type):  # from 2⁵³ they stay floats, which `identifiers` refuses
        values = cells.drop_null().to_numpy()
        if (np.abs(values) < 2**53).all() and not (values % 1).any():
            cells = cells.cast(pa.int64())
    return cells.cast(pa.large_string()) if pa.types.is_integer(cells.type) else cells


def _as_numbers(
    column: Column, parsed: Parsed | None, name: str, *, keep_codes: bool
) -> np.ndarray | None:
    """Return a column of text as numbers, unless that would lose or guess anything."""
    if parsed is None or not column.is_text or parsed.ambiguous or parsed.strays.any():
        return None
    values, known = parsed.values, ~np.isnan(parsed.values)
    if not np.any(np.trunc(values) != values, where=known):
        # A number would not give 007 back as typed, nor more digits than a float holds.
        if not known.any() or matching(column.cells.unique(), "^(0[0-9]+|[0-9]{16,})$").any():
            return None
        if (np.abs(values) < 2**53).all():
            return values.astype(np.int64)
    if twins := _codes_equal_as_numbers(column):
        if keep_codes:
            return None
        warn(
            f"Column {quoted(name)} has both {twins}, which are one number. If they are codes, "
            "list the column under text."
        )
    return values


def _as_stored(
    column: Column, parsed: Parsed | None, name: str, cells: Cells, *, used: bool
) -> pd.Series:
    """Return a column as the file has it, and leave it to `numbers` to say why it is no number."""
    if not column.is_text:
        return cells.series(name, column.cells)
    series = cells.series(name, emptied(column.cells, among(column.cells, BLANKS)))
    # Where only the rest of the file makes the decimal mark ambiguous, `numbers` could not tell.
    ambiguous = parsed is not None and parsed.ambiguous and not parsed.strays.any()
    if ambiguous and not parse_numbers(column.cells, Notation()).ambiguous:
        try:
            numbers(series, cells.notation, column.stored)
        except InputError as error:
            _refuse_if_used(str(error), used)
    return series


def _codes_equal_as_numbers(column: Column) -> str | None:
    """Name two cells, of a column with few, that differ only in their last zeros."""
    if len(column.cells[:SAMPLE].unique()) > _MOST_CODES:
        return None
    if len(distinct := column.cells.unique()) > _MOST_CODES:
        return None
    seen: dict[str, str] = {}
    for code in distinct.filter(matching(distinct, "^[0-9]+[.,][0-9]*[1-9]0*$")).to_pylist():
        if seen.setdefault(code.rstrip("0"), code) != code:
            return f"{quoted(seen[code.rstrip('0')])} and {quoted(code)}"
    return None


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
