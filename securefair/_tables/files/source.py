"""What the readers of all formats share: a file's bytes, its cells and its header."""

import bz2
import gzip
import io
import lzma
import math
import os
import re
import sys
import unicodedata
import zipfile
import zlib
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO

import charset_normalizer
import pandas as pd
import pyarrow as pa

from securefair._base.arrays import Floats, Mask
from securefair._base.errors import InputError, setting, warn
from securefair._base.files import PathLike
from securefair._tables.cells import MAX_BYTES, Allowance
from securefair._tables.columns.numerals import Notation, looks_numeric

# From a path to its bytes, unpacked, and from bytes to UTF-8 text.

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "utf_16_le", "utf_16_be"]
# A table starts with a line of text, or is one in plain letters. Other readings of UTF-16 are not.
_FIRST_LINE = re.compile(r"[^\0\r\n]*+[\r\n](?!\0)|[^\0\u2100-\uffff]*+\Z")
PARQUET = b"PAR1\x15"
DAMAGE = (
    OSError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    RuntimeError,
    ValueError,
)


def is_rereadable(path: PathLike) -> bool:
    """Tell a file or a folder from a pipe, which gives its content once."""
    return path != "-" and (Path(path).is_file() or Path(path).is_dir())


def unpacked(path: PathLike) -> bytes | Path:
    """Return a file's content. Compression is told from the bytes, not from the name.

    For a Parquet file or a folder, return the path, since only some columns will be read.
    """
    try:
        if path == "-":
            data = _read(sys.stdin.buffer, path)
        elif Path(path).is_dir():
            return Path(path)
        else:
            with Path(path).open("rb") as stream:
                if is_rereadable(path) and stream.peek().startswith(PARQUET):
                    return Path(path)
                _check_size(size := os.fstat(stream.fileno()).st_size, path)
                data = stream.read() if size else _read(stream, path)
    except OSError as error:
        raise InputError(f"Could not read {path}: {error.strerror}. Check the path.") from error
    try:
        return _decompressed(data, path)
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(
            f"{path} is damaged or cut short: {error}. Copy or export it again."
        ) from error


def _read(
    stream: IO[bytes] | io.BufferedIOBase, source: object, packed: IO[bytes] | None = None
) -> bytes:
    """Read to the end. What has been unpacked is held against how much of `packed` it took."""
    content = io.BytesIO()
    while chunk := stream.read(2**24):
        content.write(chunk)
        _check_size(content.tell(), source)
        if packed is not None:
            Allowance(source, packed.tell()).spend(content.tell())
    return content.getvalue()


def _check_size(size: int, source: object) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{source} holds more than {MAX_BYTES / 2**30:g} GiB, which is the limit. "
            "Keep the columns that you need, or save it as Parquet."
        )


def _decompressed(data: bytes, source: object) -> bytes:
    packed = io.BytesIO(data)
    if data.startswith(b"\x1f\x8b"):
        return _read(gzip.GzipFile(fileobj=packed), source, packed)
    if re.match(rb"BZh[1-9]1AY&SY", data):
        return _read(bz2.BZ2File(packed), source, packed)
    if data.startswith(b"\xfd7zXZ\x00"):
        return _read(lzma.LZMAFile(packed), source, packed)
    if not data.startswith(b"PK\x03\x04"):
        return data
    with zipfile.ZipFile(packed) as archive:
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if {"[Content_Types].xml", "mimetype"} & set(names):  # a workbook is a zip file too
            return data
        if len(names) != 1:
            raise InputError(f"{source} holds {len(names)} files. Unpack it, and name one.")
        return _read(archive.open(names[0]), source, packed)


def as_utf8(data: bytes, encoding: str | None, source: object) -> bytes:
    """Return text as UTF-8 with line feeds, whatever its encoding and line ends."""
    try:
        data = data.decode(encoding).encode() if encoding else _recoded(data, source)
    except (LookupError, UnicodeError) as error:
        raise InputError(
            f"{source} cannot be read as {encoding!r}: {error}. Give {setting('encoding')} the "
            "name of its encoding, such as utf-8 or cp1252."
        ) from error
    data = data.removeprefix("\ufeff".encode())
    if b"\r" in data:
        data = re.sub(b"\r\r?\n?", b"\n", data) if b"\r\r\n" in data else data
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise InputError(
            f"{source} has a zero byte on line {line}, so it is damaged or is not a table. Save "
            f"it as CSV, Excel or Parquet, or name its encoding with {setting('encoding')}."
        )
    return data.removesuffix(b"\x1a")  # the end-of-file mark of DOS programs


def _recoded(data: bytes, source: object) -> bytes:
    # By default the library judges by likeness to prose, which a table lacks. So no reading is
    # rejected for its looks, and valid UTF-8 comes first: identifiers must keep their spelling.
    readings = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf)
    ranked = sorted(readings, key=lambda match: _ENCODINGS.index(match.encoding))
    reading = next((match for match in ranked if _FIRST_LINE.match(str(match))), None)
    if reading is None:
        raise InputError(
            f"{source} is neither UTF-8 nor Windows-1252 text, nor UTF-16. Save it as CSV, Excel "
            f"or Parquet, or name its encoding with {setting('encoding')}."
        )
    if reading.encoding == "cp1252":
        # Letters that are written both ways would split a level, or lose an identifier's match.
        if not data.decode(errors="ignore").encode("cp1252", "ignore").isascii():
            raise InputError(
                f"{source} mixes UTF-8 with another encoding, so one word can have two spellings. "
                f"Export it again, or if it has one encoding, name it with {setting('encoding')}."
            )
        warn(
            f"{source} is not UTF-8, so it was read as Windows-1252. If its letters look wrong, "
            f"name the encoding with {setting('encoding')}."
        )
    return data if reading.encoding == "utf_8" else str(reading).encode()


# What a reader of one format is asked, and what it hands back.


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
    numeric: Collection[str]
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


@dataclass(frozen=True)
class Column:
    """One column before its type is decided."""

    cells: pa.ChunkedArray  # text, or what a typed format stores
    stored: Floats | None = None  # in a workbook, the value of each numeric cell, and else NaN
    uncomputed: Mask | None = None  # formulas whose value the file does not hold
    padding: int = 0  # the digits to which a number format fills up with zeros
    labels: Mapping[str, str] = field(default_factory=dict)  # by the spelling of their code
    fault: str | None = None  # why the cells could not be read, and are all null

    @property
    def is_text(self) -> bool:
        return self.cells.type in (pa.string(), pa.large_string())

    def only(self, rows: Mask) -> "Column":
        return replace(
            self,
            cells=self.cells.filter(rows),
            stored=None if self.stored is None else self.stored[rows],
            uncomputed=None if self.uncomputed is None else self.uncomputed[rows],
        )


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

    def only(self, rows: Mask) -> "Cells":
        columns = {at: column.only(rows) for at, column in self.columns.items()}
        return replace(self, columns=columns, index=self.index[rows])


def text_column(values: list[object] | pd.Series) -> pa.ChunkedArray:
    """Return Python objects as text, and null where they are missing."""
    cells = [None if v is None or v is pd.NaT or v != v else str(v) for v in values]
    return pa.chunked_array([cells], pa.large_string())


# Where a table's header stands, below any titles.

Row = Sequence[str]

SAMPLE_ROWS = 200  # not counting blank ones


def count_wanted(row: Row, wanted: Collection[str]) -> int:
    """Count the wanted columns that this row names."""
    return len({name_key(cell) for cell in row}.intersection(wanted))


def find_header(rows: Sequence[Row], lines: Sequence[int], request: Request) -> tuple[Row, int]:
    """Return the header (empty if there is none) and the position of the first row below it."""
    filled = [at for at, row in enumerate(rows) if any(row)]
    if not filled and not request.header_line:
        raise InputError(f"{request.source} is empty. Export it again, or name another file.")
    if request.header_line == 0:
        return [], filled[0]
    if request.header_line is not None:
        at = next((at for at in filled if lines[at] == request.header_line), None)
        if at is None:
            raise InputError(
                f"{request.source} has no header on line {request.header_line}. Set "
                f"{setting('header_line')} to the line that names the columns, or to 0 if none "
                "does."
            )
        return rows[at], at + 1
    body = [rows[at] for at in filled]
    found = _header_position(body, request.wanted)
    at = filled[found]
    if count_wanted(rows[at], request.wanted) or not _is_data(rows[at], body[found + 1 :]):
        return rows[at], at + 1
    warn(
        f"{request.source} seems to have no header, so its columns are named column1, column2 and "
        f"so on. If it has one, give its line with {setting('header_line')}."
    )
    return [], at


def _header_position(rows: Sequence[Row], wanted: Collection[str]) -> int:
    """Pass over titles and notes, which fill fewer columns than the table does."""
    tally = Counter(at for row in rows for at, cell in enumerate(row) if cell)
    used = sorted(at for at, count in tally.items() if 2 * count >= len(rows)) or sorted(tally)
    wide = [at for at, row in enumerate(rows) if 2 * sum(map(bool, row)) >= len(used)]
    named = max(wide, key=lambda at: count_wanted(rows[at], wanted), default=0)
    if count_wanted(rows[named], wanted) > (len(wanted) > 1):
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
    numeric = [
        cell
        for at, cell in enumerate(row)
        if cell and any(at < len(other) and looks_numeric(other[at]) for other in below[:5])
    ]
    if not below:
        numeric = [cell for cell in row if cell]
    return bool(numeric) and all(map(looks_numeric, numeric))
