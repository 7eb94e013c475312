"""Text files whose cells are separated by commas, semicolons, tabs, bars or spaces."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from securefair._base.errors import InputError, setting, warn
from securefair._tables.cells import MAX_CELL, MAX_LINE, Allowance, cell_too_long, check_shape
from securefair._tables.columns.numerals import Notation, looks_numeric, mark_in
from securefair._tables.files.source import (
    SAMPLE_ROWS,
    Cells,
    Column,
    Request,
    Row,
    count_wanted,
    find_header,
)

_SPACES = " "
_BLANK_LINES = "Remove its blank lines."
_MOST_ABOVE = 100_000  # lines above a table
_ONE_COLUMN = "\x1f"
# On a tie the comma loses, since it is also a decimal mark.
_DELIMITERS = ("\t", ";", "|", ",")
_NAMED = {"tab": "\t", "\\t": "\t", "space": _SPACES, "comma": ",", "semicolon": ";"}

Numbered = tuple[int, list[str]]


def read_delimited(data: bytes, request: Request) -> Cells:
    """Split UTF-8 text into a header and columns of text."""
    lines = data.count(b"\n")
    check_shape(request.source, rows=lines - 1)
    _check_line_lengths(data, request.source)
    declared = re.match(rb'"?sep=([ -~\t])"?[,;\t]*\n', data, re.IGNORECASE)
    if declared:
        data = data[declared.end() - 1 :]
    delimiter = _stated(request.delimiter) or (
        declared[1].decode() if declared else _sniff(data, request)
    )
    sample = _sample(data, delimiter, request)
    rows = [row for _, row in sample]
    check_shape(request.source, columns=max(map(len, rows), default=0))
    header, start = find_header(rows, [line for line, _ in sample], request)
    if not (body := rows[start:]):
        raise InputError(f"{request.source} has a header but no rows. Export it again.")
    names = _names(header, body, data, delimiter)
    first_line = sample[start][0]
    kept = request.positions(names)
    if lines * len(names) > len(data):  # blank lines stand for whole rows of empty cells
        Allowance(request.source, len(data) // 10).spend(40 * lines * len(names), _BLANK_LINES)
    tail = data[-MAX_CELL:]
    offset, end = _offset(data, first_line), len(data) - len(tail) + len(tail.rstrip(b"\n"))
    last_line = data[max(offset, data.rfind(b"\n", 0, end) + 1) : end]
    text = memoryview(data)[offset:end]
    split = None
    # Arrow takes a quotation mark after a space as part of the cell, and lets the last stay open.
    spaced = data.find(b'"', offset) >= 0 and data.find(f'{delimiter} "'.encode(), offset) >= 0
    if delimiter != _SPACES and not spaced and not last_line.count(b'"') % 2:
        rows_due = lines - (first_line - 1) - (len(data) - end) + 1
        split = _split_regular(text, delimiter, len(names), kept, first_line, rows_due)
    index, columns = split or _split_any(
        text, delimiter, len(names), kept, first_line, request.source
    )
    _check_cell_sizes(columns, index, request.source)
    seen = mark_in({cell for row in body for cell in row[:100]})
    return Cells(
        names,
        dict(zip(kept, map(Column, columns), strict=True)),
        index,
        Notation(request.decimal, seen, trust_points=delimiter not in ";\t"),
        [" ".join(body[0]), last_line.decode()],
    )


def _check_line_lengths(data: bytes, source: str) -> None:
    start = 0
    while len(data) - start > MAX_LINE:
        end = data.rfind(b"\n", start, start + MAX_LINE)
        if end < 0:
            line = data.count(b"\n", 0, start) + 1
            raise InputError(
                f"{source}, line {line}: the line is longer than the limit of "
                f"{MAX_LINE // 2**20} MiB, and a cell may have {MAX_CELL:,} characters. "
                "Export the table again, with one policy a line."
            )
        start = end + 1


def _stated(delimiter: str | None) -> str | None:
    delimiter = _NAMED.get(delimiter or "", delimiter)
    if delimiter is not None and not re.fullmatch(r"[\x01\t -!#-~]", delimiter):
        raise InputError(f"The delimiter is {delimiter!r}. Give one character, `tab` or `space`.")
    return delimiter


def _rows(
    text: bytes | memoryview, delimiter: str, first_line: int, source: str, *, strict: bool
) -> Iterator[Numbered]:
    """Yield each row with the line on which it starts."""
    stream = io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", newline="\n")
    padding = " \n" if delimiter != _SPACES else " \t\n"
    lines = (line.strip(padding) + "\n" for line in stream)
    if delimiter == _SPACES:
        lines = (line.replace("\t", " ") for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = first_line
    try:
        for row in reader:
            yield line, row
            line = first_line + reader.line_num
    except csv.Error as error:
        if "field limit" in str(error):
            raise cell_too_long(source, f"line {line}") from error
        raise InputError(
            f"{source}, line {line}: a quotation mark is not closed where its cell ends. "
            'Close it, and write a quotation mark inside a cell as "".'
        ) from error


def _sample(data: bytes, delimiter: str, request: Request) -> list[Numbered]:
    """Return the first rows that are not blank, from the header's line if that is stated."""
    rows = itertools.islice(_rows(data, delimiter, 1, request.source, strict=False), _MOST_ABOVE)
    cells = ((n, [c.strip() for c in row]) for n, row in rows if n >= (request.header_line or 0))
    return list(itertools.islice(((n, row) for n, row in cells if any(row)), SAMPLE_ROWS))


def _sniff(data: bytes, request: Request) -> str:
    """Choose the delimiter that names the wanted columns, then that gives rows of one width."""
    scores: dict[str, tuple[int, float]] = {}
    refusal = None
    for delimiter in (*_DELIMITERS, _SPACES, _ONE_COLUMN):
        try:
            rows = [row for _, row in _sample(data, delimiter, request)]
        except InputError as error:  # a long line is one long cell under the wrong delimiter
            refusal = error
            continue
        named = max((count_wanted(row, request.wanted) for row in rows[:30]), default=0)
        scores[delimiter] = (named, _regularity(rows, delimiter))
    if refusal and not scores:
        raise refusal
    best = max(scores, key=scores.__getitem__)
    # A header spaced by hand may stand over rows that are separated by tabs.
    if best == "\t" and scores.get(_SPACES, (0, 0))[1] > 0 and _spaced_header(data, request):
        return _SPACES
    return best


def _regularity(rows: Sequence[Row], delimiter: str) -> float:
    """Return the share of rows that have the usual width, marked down for unlikely delimiters."""
    if delimiter == _ONE_COLUMN:
        one_name = len(rows) > 1 and not set(rows[0][0]) & set(_DELIMITERS)
        return 1.0 if one_name and all(looks_numeric(row[0]) for row in rows[1:]) else 0.3
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return 0.0
    share = max(widths.values()) / len(rows)
    if delimiter == _SPACES:
        even = max(widths.values()) >= max(2, 0.9 * len(rows) - 1)
        return 0.4 if even and any(map(looks_numeric, rows[-1])) else 0.0
    return share


def _spaced_header(data: bytes, request: Request) -> bool:
    tabs, spaces = ([row for _, row in _sample(data, mark, request)] for mark in ("\t", _SPACES))
    headless = len(tabs[0]) == 1 and len(tabs) > 1 and any(map(looks_numeric, tabs[1]))
    return headless and len(spaces[0]) == len(tabs[1])


def _names(header: Row, body: Sequence[Row], data: bytes, delimiter: str) -> list[str]:
    """Return one name, perhaps empty, for each cell of a usual row."""
    width = Counter(map(len, body)).most_common(1)[0][0]
    names = list(header)
    if not names:
        return [""] * width
    # R's write.table leaves its quoted row names out of the header.
    row_names = re.match(rb'"[^\n]*"\n"[0-9]+"' + re.escape(delimiter.encode()), data)
    if row_names and width == len(names) + 1 and any(row[-1] for row in body):
        return ["", *names]
    while len(names) > width and not names[-1]:
        names.pop()
    return names


def _offset(data: bytes, line: int) -> int:
    offset = 0
    for _ in range(line - 1):
        offset = data.index(b"\n", offset) + 1
    return offset


def _split_regular(
    text: memoryview, delimiter: str, width: int, kept: list[int], first_line: int, rows: int
) -> tuple[pd.Index, list[pa.ChunkedArray]] | None:
    """The fast path: each line is one row of full width. Return None for anything else."""
    names = [str(at) for at in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(text)),
            pyarrow.csv.ReadOptions(column_names=names, block_size=2**23, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=[names[at] for at in kept],
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != rows:
        return None
    return pd.RangeIndex(first_line, first_line + rows, name="line"), table.columns


def _split_any(
    text: memoryview, delimiter: str, width: int, kept: list[int], first_line: int, source: str
) -> tuple[pd.Index, list[pa.ChunkedArray]]:
    """Split row by row, so that a fault is named by its line."""
    rows = _full_rows(_rows(text, delimiter, first_line, source, strict=True), width, source)
    lines: list[int] = []
    chunks: list[list[pa.Array]] = [[] for _ in kept]
    while batch := list(itertools.islice(rows, 1 + 200_000 // width)):
        lines += [line for line, _ in batch]
        for chunk, at in zip(chunks, kept, strict=True):
            chunk.append(pa.array([row[at] for _, row in batch], pa.string()))
    return pd.Index(lines, name="line"), [pa.chunked_array(c, pa.string()) for c in chunks]


def _full_rows(rows: Iterator[Numbered], width: int, source: str) -> Iterator[Numbered]:
    after_gap = False
    for line, row in rows:
        blank = not "".join(row).strip()
        if len(row) == width:
            yield line, row
        elif blank or (len(row) > width and not "".join(row[width:]).strip()):
            yield line, (row + [""] * width)[:width]
        elif len(row) == 1 and after_gap and not any(len(rest) > 1 for _, rest in rows):
            warn(f"Left out the note below the table in {source}, from line {line}.")
        else:
            raise _ragged(source, line, len(row), width)
        after_gap = blank


def _ragged(source: str, line: int, found: int, width: int) -> InputError:
    remedy = (
        "Put quotation marks around cells that hold the delimiter"
        if found > width
        else "If the file was cut short, export it again; otherwise complete or remove the line"
    )
    return InputError(
        f"{source}, line {line}: the row has {found} cell{'s' * (found != 1)} and the table has "
        f"{width}. {remedy}. If the layout was misread, set {setting('delimiter')} or "
        f"{setting('header_line')}."
    )


def _check_cell_sizes(columns: Sequence[pa.ChunkedArray], index: pd.Index, source: str) -> None:
    for column in columns:
        if (pc.max(pc.binary_length(column)).as_py() or 0) > MAX_CELL:
            long = pc.utf8_length(column).to_numpy() > MAX_CELL
            if long.any():
                raise cell_too_long(source, f"line {index[long][0]}")
