"""Text files whose cells are separated by commas, semicolons, tabs, bars or spaces."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from securefair._base.errors import InputError, setting, warn
from securefair._base.text import counted
from securefair._tables import files
from securefair._tables.cells import check_shape
from securefair._tables.columns import mask
from securefair._tables.columns.numerals import Notation, looks_numeric, mark_in
from securefair._tables.files import MAX_CELL, Cells, Column, Request, Row, cell_too_long

MAX_LINE = 2**24
_MOST_ABOVE = 100_000  # lines above a table
_SPACES = " "
_ONE_COLUMN = "\x1f"
# On a tie the comma loses, since it is also a decimal mark.
_DELIMITERS = ("\t", ";", "|", ",")
_NAMED = {"tab": "\t", "\\t": "\t", "space": _SPACES, "comma": ",", "semicolon": ";"}

Numbered = tuple[int, list[str]]
Split = tuple[pd.Index, list[pa.ChunkedArray]]  # each row's line, and the columns that are kept


def read_delimited(data: bytes, request: Request) -> Cells:
    """Split UTF-8 text into a header and columns of text."""
    request.warn_of_unused("text", "delimiter", "encoding", "header_line")
    source, lines = request.source, data.count(b"\n", 0, -1) + 1
    check_shape(source, rows=lines - 1)
    _check_line_lengths(data, source)
    delimiter = _stated(request.delimiter)
    if declared := re.match(rb'"?sep=([ -~\t])"?[,;\t]*\n', data, re.IGNORECASE):
        data, delimiter = data[declared.end() - 1 :], delimiter or declared[1].decode()
    delimiter = delimiter or _sniff(data, request)
    sample = _sample(data, delimiter, request)
    check_shape(source, columns=max(map(len, sample.values()), default=0))
    header, above = files.find_header(sample, request)
    if not (body := [row for line, row in sample.items() if line > above]):
        raise InputError(f"{source} has a header but no rows. Export it again.")
    names, first = _names(header, body, data, delimiter), list(sample)[-len(body)]
    if lines * len(names) > len(data):  # blank lines stand for whole rows of empty cells
        allowance = files.Allowance(source, len(data) // 10)
        allowance.spend(40 * lines * len(names), "Remove its blank lines.")
    kept = request.positions(names)
    split = _split_regular(data, delimiter, len(names), kept, range(first, lines + 1))
    index, texts = split or _split_any(data, delimiter, len(names), kept, first, source)
    columns = {at: Column(files.text_cells(texts.pop(0))) for at in kept}
    for cells in (column.cells for column in columns.values()):
        # Bytes are quicker to count than characters.
        suspect = (pc.max(pc.binary_length(cells)).as_py() or 0) > MAX_CELL
        if suspect and (long := mask(pc.greater(pc.utf8_length(cells), MAX_CELL))).any():
            raise cell_too_long(source, f"line {index[long][0]}")
    seen = mark_in({cell for row in body for cell in row[:100]})
    notation = Notation(request.decimal, seen, trust_points=delimiter not in ";\t")
    return Cells(names, columns, index, notation, [" ".join(body[0]), _last_line(data)])


def _last_line(data: bytes) -> str:
    return data[data.rfind(b"\n", 0, -1) + 1 :].decode()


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
    data: bytes, delimiter: str, first_line: int, source: str, *, strict: bool
) -> Iterator[Numbered]:
    """Yield each row from `first_line` on, with the line on which it starts."""
    stream = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="\n")
    lines: Iterator[str] = itertools.islice(stream, first_line - 1, None)
    if delimiter == _SPACES:
        lines = (line.replace("\t", " ") for line in lines)
    lines = (line.strip(" \n") + "\n" for line in lines)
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


def _sample(data: bytes, delimiter: str, request: Request) -> dict[int, Row]:
    rows = itertools.islice(_rows(data, delimiter, 1, request.source, strict=False), _MOST_ABOVE)
    return request.sample((line, [cell.strip() for cell in row]) for line, row in rows)


def _sniff(data: bytes, request: Request) -> str:
    """Choose the delimiter that names the wanted columns, then that gives rows of one width."""
    samples = {}
    for delimiter in (*_DELIMITERS, _SPACES, _ONE_COLUMN):
        with suppress(InputError):  # a long line is one long cell under the wrong delimiter
            samples[delimiter] = list(_sample(data, delimiter, request).values())

    def score(delimiter: str) -> tuple[int, float]:
        rows = samples[delimiter]
        return max(map(request.named_in, rows[:30]), default=0), _regularity(rows, delimiter)

    best = max(samples, key=score, default=",")
    # A header spaced by hand may stand over rows that are separated by tabs.
    if best == "\t" and _regularity(spaced := samples.get(_SPACES, []), _SPACES):
        head, row = samples[best][:2]
        if len(head) == 1 and len(spaced[0]) == len(row) and any(map(looks_numeric, row)):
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
    if delimiter == _SPACES:
        even = max(widths.values()) >= max(2, 0.9 * len(rows) - 1)
        return 0.4 if even and any(map(looks_numeric, rows[-1])) else 0.0
    return max(widths.values()) / len(rows)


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


def _split_regular(
    data: bytes, delimiter: str, width: int, kept: list[int], lines: range
) -> Split | None:
    """The fast path: each of these lines is one row of full width. Otherwise return None."""
    # Arrow takes a quotation mark after a space as part of the cell, and lets the last stay open.
    quoted_oddly = b'"' in data and f'{delimiter} "'.encode() in data
    if delimiter == _SPACES or quoted_oddly or _last_line(data).count('"') % 2:
        return None
    names = [str(at) for at in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=names, skip_rows=lines.start - 1, block_size=2**23, use_threads=False
            ),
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
    return (pd.Index(lines, name="line"), table.columns) if len(table) == len(lines) else None


def _split_any(
    data: bytes, delimiter: str, width: int, kept: list[int], first_line: int, source: str
) -> Split:
    """Split row by row, so that a fault is named by its line."""
    rows = _full_rows(_rows(data, delimiter, first_line, source, strict=True), width, source)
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
            remedy = (
                "Put quotation marks around cells that hold the delimiter"
                if len(row) > width
                else "If the file was cut short, export it again. Else complete or remove the line"
            )
            raise InputError(
                f"{source}, line {line}: the row has {counted(len(row), 'cell')} and the table has "
                f"{width}. {remedy}. If the layout was misread, set {setting('delimiter')} or "
                f"{setting('header_line')}."
            )
        after_gap = blank
