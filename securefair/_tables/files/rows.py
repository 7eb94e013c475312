"""Which rows of a file are policies: not the blank ones, the notes below them, or the totals."""

from collections.abc import Collection, Mapping

import numpy as np
import pyarrow as pa

from securefair._base.arrays import Ints, Mask
from securefair._base.errors import InputError, warn
from securefair._tables.cells import describe_rows
from securefair._tables.columns import PLACEHOLDERS, among, matching, numerals
from securefair._tables.columns.numerals import Notation, Parsed
from securefair._tables.columns.totals import TOTAL_WORDS, Totals, find_totals
from securefair._tables.files import Cells, Column, name_key

SAMPLE = 5_000  # so many cells show what kind a column is


def policies(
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
    parsed = _numbers(cells, text)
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
        parsed = _numbers(cells, text)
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
    return notes[:0] if all(map(numerals.looks_numeric, words)) else notes


def _numbers(cells: Cells, text: Collection[str]) -> dict[int, Parsed]:
    keys = list(map(name_key, cells.names))
    read = {
        at: _as_numbers(column, cells.notation)
        for at, column in cells.columns.items()
        # Columns that differ in letter case alone may have different roles.
        if not column.labels and (keys[at] not in text or keys.count(keys[at]) > 1)
    }
    return {at: parsed for at, parsed in read.items() if parsed is not None}


def _as_numbers(column: Column, notation: Notation) -> Parsed | None:
    """Read a column as numbers, unless most of its first cells are something else."""
    if pa.types.is_integer(column.cells.type) or pa.types.is_floating(column.cells.type):
        values = column.cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return Parsed(values, np.zeros(len(values), dtype=bool))
    if not column.is_text:
        return None
    first = column.cells[:SAMPLE]
    filled = first.filter(~among(first, PLACEHOLDERS))[:50].to_pylist()
    lettered = 2 * sum(map(numerals.rules_out_numbers, filled)) > len(filled)
    if lettered and not numerals.are_amounts(first.drop_null().unique(), len(first)):
        return None
    return numerals.parse_numbers(column.cells, notation, column.stored, lettered=lettered)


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
