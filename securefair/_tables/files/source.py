"""From a path to its cells: unpack it, tell its format from its first bytes, and read that."""

import bz2
import gzip
import io
import lzma
import math
import os
import re
import sys
import zipfile
from pathlib import Path
from typing import IO

import charset_normalizer

from securefair._base.errors import InputError, setting, warn
from securefair._base.files import PathLike
from securefair._tables.files import Allowance, Cells, Request, refusing
from securefair._tables.files.delimited import read_delimited

MAX_BYTES = 8 * 2**30
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "utf_16_le", "utf_16_be"]
# A table starts with a line of text, or is one in plain letters. Other readings of UTF-16 are not.
_FIRST_LINE = re.compile(r"[^\0\r\n]*+[\r\n](?!\0)|[^\0\u2100-\uffff]*+\Z")
_PACKED = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY&SY": bz2, rb"\xfd7zXZ\x00": lzma}
_PARQUET = b"PAR1\x15"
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
    source, data = request.source, _content(path)
    if isinstance(data, bytes):
        with refusing(f"{source} is damaged or cut short", "Copy or export it again."):
            data = _unpacked(data, source)
    if isinstance(data, Path) or data.startswith(_PARQUET):
        from securefair._tables.files.typed import read_parquet

        return read_parquet(data, request)
    if _starts(data, _WORKBOOK):
        from securefair._tables.files.workbooks import read_workbook

        return read_workbook(data, request)
    for kind, start in _STATISTICAL.items():
        if _starts(data, start):
            from securefair._tables.files.typed import read_statistical

            return read_statistical(data, kind, request)
    for what, start in _NOT_READ.items():
        if _starts(data, start):
            raise InputError(
                f"{source} is not a table that securefair reads: it is {what}. "
                "Export the table as CSV, Excel or Parquet."
            )
    data = _as_utf8(data, request.encoding, source)
    return read_delimited(data, request)


def is_rereadable(path: PathLike) -> bool:
    """Tell a file or a folder from a pipe, which gives its content once."""
    return path != "-" and (Path(path).is_file() or Path(path).is_dir())


def _starts(data: bytes, pattern: bytes) -> bool:
    return bool(re.match(pattern, data[:1024], re.DOTALL))


def _content(path: PathLike) -> bytes | Path:
    """Return a file's bytes. Of Parquet, only some columns will be read, so return its path."""
    try:
        if path == "-":
            return _read(sys.stdin.buffer, path)
        if Path(path).is_dir():
            return Path(path)
        with Path(path).open("rb") as stream:
            if is_rereadable(path) and stream.peek().startswith(_PARQUET):
                return Path(path)
            _check_size(size := os.fstat(stream.fileno()).st_size, path)
            return stream.read() if size else _read(stream, path)
    except OSError as error:
        raise InputError(f"Could not read {path}: {error.strerror}. Check the path.") from error


def _read(stream: IO[bytes], source: object, packed: IO[bytes] | None = None) -> bytes:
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


def _unpacked(data: bytes, source: object) -> bytes:
    packed = io.BytesIO(data)
    for start, library in _PACKED.items():
        if _starts(data, start):
            return _read(library.open(packed), source, packed)
    if not data.startswith(b"PK\x03\x04"):
        return data
    with zipfile.ZipFile(packed) as archive:
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if {"[Content_Types].xml", "mimetype"} & set(names):  # a workbook is a zip file too
            return data
        if len(names) != 1:
            raise InputError(f"{source} holds {len(names)} files. Unpack it, and name one.")
        return _read(archive.open(names[0]), source, packed)


def _as_utf8(data: bytes, encoding: str | None, source: object) -> bytes:
    """Return text as UTF-8, with line feeds, and no blank line at its end."""
    remedy = f"Give {setting('encoding')} the name of its encoding, such as utf-8 or cp1252."
    with refusing(f"{source} cannot be read as {encoding!r}", remedy):
        data = data.decode(encoding).encode() if encoding else _recoded(data, source)
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise InputError(
            f"{source} has a zero byte on line {line}, so it is damaged or is not a table. Save "
            f"it as CSV, Excel or Parquet, or name its encoding with {setting('encoding')}."
        )
    if data.endswith((b"\n\n", b"\x1a", b"\x1a\n")):  # 1a ends a DOS file. Stripping makes a copy
        data = data.rstrip(b"\n\x1a")
    return data.removeprefix("\ufeff".encode())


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
