"""What the readers of all formats share: their request, their limits and their result."""

import itertools
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from securefair._base.arrays import Floats, Mask
from securefair._base.errors import InputError, setting, warn
from securefair._tables.cells import describe_names, quoted
from securefair._tables.columns import TEXT, emptied, mask, trimmed
from securefair._tables.columns.numerals import Notation, looks_numeric

Row = Sequence[str]
STRINGS = (pa.string(), pa.large_string(), pa.string_view())

MAX_CELL = 100_000
# Tables pack to a third or a twentieth of their size. A file that swells far more is no table.
MAX_EXPANSION = 100
FREE_BYTES = 2**28
_SAMPLE_ROWS = 200


def clean_name(cell: str) -> str:
    """Return a header cell without padding or line breaks."""
    return " ".join(unicodedata.normalize("NFC", cell).replace("\ufeff", "").split())


def name_key(cell: str) -> str:
    """Return what spellings of one column's name share."""
    return clean_name(cell).casefold()


@dataclass(frozen=True)
class Request:
    """What the caller has said about a file. Columns go by their `name_key`."""

    source: str
    wanted: Collection[str]
    needed: Collection[str] | None  # the only columns worth reading; None for all
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header_line: int | None = None

    def warn_of_unused(self, kind: str, *used: str) -> None:
        """Point out the settings that were given, and mean nothing for this kind of file."""
        for name in ("delimiter", "encoding", "sheet", "header_line"):
            if name not in used and getattr(self, name) is not None:
                warn(f"{setting(name)} has no effect on {self.source}, which is {kind}.")

    def positions(self, names: Sequence[str]) -> list[int]:
        """Return the columns to read: all, if a wanted one goes by a name that the file lacks."""
        keys = [name_key(name) for name in names]
        if not self.needed or not self.wanted or set(self.wanted).difference(keys):
            return list(range(len(keys)))
        return [at for at, key in enumerate(keys) if key in self.needed]

    def named_in(self, row: Row) -> int:
        """Count the wanted columns that this row names."""
        return len({name_key(cell) for cell in row}.intersection(self.wanted))

    def sample(self, rows: Iterable[tuple[int, Row]]) -> dict[int, Row]:
        """Return by line the first rows that are not blank, from the header's if that is stated."""
        filled = ((n, row) for n, row in rows if n >= (self.header_line or 0) and any(row))
        return dict(itertools.islice(filled, _SAMPLE_ROWS))

    def choose(self, kind: str, scores: Mapping[str, Any]) -> str:
        """Return the table that `sheet` names, or else the only one with the best score."""
        best = [name for name in scores if scores[name] == max(scores.values())]
        if self.sheet not in (None, *scores) or (self.sheet is None and len(best) > 1):
            cause = f"no {kind} {quoted(self.sheet)}" if self.sheet else "more than one table"
            raise InputError(
                f"{self.source} has {cause}. Choose among its {kind}s "
                f"{describe_names(list(scores), limit=30)} with {setting('sheet')}."
            )
        if self.sheet is not None:
            return self.sheet
        if len(scores) > 1:
            warn(
                f"Read the {kind} {quoted(best[0])} of {self.source}. Choose another with "
                f"{setting('sheet')}."
            )
        return best[0]


@dataclass(frozen=True)
class Column:
    """One column before its type is decided."""

    cells: pa.Array  # from `text_cells`, or as a typed format stores them
    stored: Floats | None = None  # in a workbook, the value of each numeric cell, and else NaN
    uncomputed: Sequence[int] = ()  # the rows of formulas whose value the file does not hold
    padding: int = 0  # the digits to which a number format fills up with zeros
    raw: pa.Array | None = None  # the bytes or decimals that the cells were made from
    labels: Mapping[str, str] = field(default_factory=dict)  # by the spelling of their code
    fault: str | None = None  # why the cells could not be read, and are all null

    @property
    def is_text(self) -> bool:
        return self.cells.type in STRINGS

    @property
    def empty(self) -> Mask:
        return mask(self.cells.is_null())

    def only(self, rows: Mask) -> "Column":
        stored = None if self.stored is None else self.stored[rows]
        raw = None if self.raw is None else self.raw.filter(rows)
        return replace(self, cells=self.cells.filter(rows), stored=stored, raw=raw)


@dataclass(frozen=True)
class Cells:
    """A file's table: all its names, and by position the columns that were read."""

    names: list[str]
    columns: dict[int, Column]
    index: pd.Index
    notation: Notation
    ends: Sequence[str] = field(default_factory=list)  # first and last row, unread columns too

    @property
    def whole(self) -> bool:
        return len(self.columns) == len(self.names)

    def series(self, name: str, values: Any) -> pd.Series:
        """Return a column's cells, or the numbers made of them, with their name and their rows."""
        if not isinstance(values, np.ndarray):
            values = pd.array(values, TEXT) if values.type in STRINGS else values.to_pandas().array
        return pd.Series(values, index=self.index, name=name, copy=False)

    def only(self, rows: Mask) -> "Cells":
        columns = {at: column.only(rows) for at, column in self.columns.items()}
        return replace(self, columns=columns, index=self.index[rows])


def text_cells(cells: pa.Array) -> pa.Array:
    """Return text without padding, and null where that leaves nothing."""
    text = trimmed(cells)
    return emptied(text, mask(pc.equal(pc.binary_length(text), 0)))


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


def cell_too_long(source: object, place: str) -> InputError:
    """Return the error for a cell above the limit."""
    return InputError(
        f"{source}, {place}: a cell is longer than the limit of {MAX_CELL:,} characters. "
        "Shorten it, or close the quotation mark that opens it."
    )


@contextmanager
def refusing(problem: str, remedy: str) -> Iterator[None]:
    """Word a library's failure on a file. None has one class of error for a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{problem}: {reason(error)}. {remedy}") from error


def reason(error: Exception) -> str:
    """Return a library's words for an error, or its class if it has none."""
    return str(error).rstrip(".") or type(error).__name__


def find_header(sample: Mapping[int, Row], request: Request) -> tuple[Row, int]:
    """Return the header, which is empty if there is none, and the last line above the policies."""
    if line := request.header_line:
        if line not in sample:
            raise InputError(
                f"{request.source} has no header on line {line}. Set {setting('header_line')} to "
                "the line that names the columns, or to 0 if none does."
            )
        return sample[line], line
    if not sample:
        raise InputError(f"{request.source} is empty. Export it again, or name another file.")
    lines, rows = list(sample), list(sample.values())
    if request.header_line == 0:
        return [], lines[0] - 1
    at = _header_position(rows, request)
    if request.named_in(rows[at]) or not _is_data(rows[at], rows[at + 1 :]):
        return rows[at], lines[at]
    warn(
        f"{request.source} seems to have no header, so its columns are named column1, column2 and "
        f"so on. If it has one, give its line with {setting('header_line')}."
    )
    return [], lines[at] - 1


def _header_position(rows: Sequence[Row], request: Request) -> int:
    """Pass over titles and notes, which fill fewer columns than the table does."""
    tally = Counter(at for row in rows for at, cell in enumerate(row) if cell)
    used = sorted(at for at, count in tally.items() if 2 * count >= len(rows)) or sorted(tally)
    wide = [at for at, row in enumerate(rows) if 2 * sum(map(bool, row)) >= len(used)]
    named = max(wide, key=lambda at: request.named_in(rows[at]), default=0)
    if request.named_in(rows[named]) > (len(request.wanted) > 1):
        return named
    # The first column may be an index, which has no name.
    needed = used[1:] or used
    for position, at in enumerate(wide):
        row = rows[at]
        if position and _is_data(row, rows[at + 1 :]):
            return wide[position - 1]
        if all(column < len(row) and row[column] for column in needed):
            return at
    return wide[0] if wide else 0


def _is_data(row: Row, below: Sequence[Row]) -> bool:
    """Tell whether `row` has numbers wherever the rows below it have."""
    if [cell for cell in row if cell] == [str(at) for at in range(sum(map(bool, row)))]:
        return False  # the default header of pandas
    known = {at for other in below[:5] for at, cell in enumerate(other) if looks_numeric(cell)}
    numeric = [cell for at, cell in enumerate(row) if cell and (at in known or not below)]
    return bool(numeric) and all(map(looks_numeric, numeric))
