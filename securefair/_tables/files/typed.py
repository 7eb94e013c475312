"""Files whose columns have types: Parquet, and the data sets of SAS, Stata, SPSS and R."""

import codecs
import functools
import io
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from securefair._base.errors import InputError, setting
from securefair._tables import files
from securefair._tables.cells import check_shape, quoted
from securefair._tables.columns import as_text, spelling, widened
from securefair._tables.columns.numerals import Notation
from securefair._tables.files import Allowance, Cells, Column, Request, name_key

_MIDNIGHT = r"( 00:00:00(\.0+)?|\.0+)$"  # or just a whole second's fraction
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_BATCH = 256  # rows at a time, of a column whose size only reading tells
_PROGRAMS = {"sas7bdat": "SAS", "xport": "SAS", "dta": "Stata", "sav": "SPSS", "r": "R"}
_R_UNITS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}

# A data set's names, its number of rows, and a function that returns, for the column at a
# position, its values and their labels.
_DataSet = tuple[list[str], int, Callable[[int], tuple[Any, Mapping[Any, Any]]]]


def _cells(names: list[str], columns: dict[int, Column], rows: int, request: Request) -> Cells:
    index = pd.RangeIndex(1, rows + 1, name="row")
    return Cells(names, columns, index, Notation(request.decimal, trust_points=True))


def _column(cells: pa.Array | pa.ChunkedArray) -> Column:
    """Make what `_simplified` returned into what the same table gives as CSV."""
    if cells.type == pa.large_binary():  # Impala and Hive store text so
        return Column(files.text_cells(as_text(cells.to_pandas())), raw=cells)
    if pa.types.is_decimal(cells.type):
        return Column(cells.cast(pa.large_string()).cast(pa.float64()), raw=cells)
    return Column(files.text_cells(cells) if cells.type == pa.large_string() else cells)


def _simplified(column: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Return a column as text, bytes, a factor, numbers, truth values or durations."""
    kind = column.type
    if pa.types.is_dictionary(kind) and kind.value_type not in files.STRINGS:
        return _simplified(column.cast(kind.value_type))
    if isinstance(kind, pa.BaseExtensionType):
        if kind.extension_name.startswith("pandas."):  # periods and intervals
            return as_text(column.to_pandas())
        if kind.extension_name != "arrow.uuid":
            return _simplified(column.cast(kind.storage_type))
    if pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType):
        cells = [None if cell is None else str(cell) for cell in column.to_pylist()]
        return pa.array(cells, pa.large_string())
    if pa.types.is_floating(kind) and kind.bit_width < 64:
        return pa.array(widened(column.to_pandas()), pa.float64())
    if pa.types.is_timestamp(kind) and kind.tz:  # the time on the clock where it was recorded
        column = pa.array(column.to_pandas().dt.tz_localize(None))
    if pa.types.is_timestamp(kind) or pa.types.is_time(kind):
        return pc.replace_substring_regex(column.cast(pa.large_string()), _MIDNIGHT, "")
    if pa.types.is_date(kind) or pa.types.is_null(kind) or kind in files.STRINGS:
        return column.cast(pa.large_string())
    return column.cast(pa.large_binary()) if "binary" in str(kind) else column


def read_parquet(source: Path | bytes, request: Request) -> Cells:
    """Return the needed columns of a file, or of a folder as Spark, Dask and Arrow write it."""
    request.warn_of_unused("Parquet")
    parts = _parts(source, request.source)
    size = sum(len(part) if isinstance(part, bytes) else part.stat().st_size for part, _ in parts)
    allowance = Allowance(request.source, size)
    remedy = "Copy or export it again."
    with files.refusing(f"{request.source} is not a readable Parquet file", remedy):
        read = [_read_part(part, keys, request, allowance) for part, keys in parts]
        headers, tables = zip(*read, strict=True)
        if any(sorted(names) != sorted(headers[0]) for names in headers):
            raise InputError(
                f"The files in {request.source} differ in their columns. "
                "Name a folder that holds the parts of one table."
            )
        filled = [table for table in tables if table.num_rows] or tables[:1]
        whole = pa.concat_tables(filled, promote_options="permissive")
    check_shape(request.source, rows=len(whole))
    columns = {at: _column(whole[headers[0][at]]) for at in request.positions(headers[0])}
    return _cells(headers[0], columns, len(whole), request)


def _parts(source: Path | bytes, name: str) -> list[tuple[Path | bytes, dict[str, str]]]:
    """Return each file, with the columns that its folders name, as in `year=2026`."""
    if isinstance(source, bytes) or not source.is_dir():
        return [(source, {})]
    if (source / "_delta_log").exists() or any(source.glob("metadata/*.metadata.json")):
        raise InputError(
            f"{name} is a Delta Lake or Iceberg table, whose files also hold deleted rows. "
            "Export it as plain Parquet."
        )
    parts: list[tuple[Path | bytes, dict[str, str]]] = []
    for file in sorted(source.rglob("*"), key=_part_order):
        *folders, _ = steps = file.relative_to(source).parts
        if not file.is_file() or any(re.match(r"[._][^=]*$", step) for step in steps):
            continue
        with file.open("rb") as stream:
            start = stream.read(4)
        if start == b"PAR1":
            pairs = [unquote(folder).split("=", 1) for folder in folders if "=" in folder]
            parts.append((file, dict(pairs)))
        elif start or file.suffix == ".parquet":
            raise InputError(
                f"{name} is a folder, and {file.name} in it is not a Parquet file. "
                "Name one file, or a folder that holds only the parts of a Parquet table."
            )
    if not parts:
        raise InputError(f"Could not read {name}: it is a folder without Parquet files. Name one.")
    return parts


def _part_order(file: Path) -> str:
    return re.sub("[0-9]+", lambda number: number[0].zfill(20), file.as_posix())


def _read_part(
    part: Path | bytes, keys: dict[str, str], request: Request, allowance: Allowance
) -> tuple[list[str], pa.Table]:
    """Return a file's names, and its needed columns."""
    with pa.BufferReader(part) if isinstance(part, bytes) else part.open("rb") as stream:
        head = pq.ParquetFile(stream)
        rows, schema = head.metadata.num_rows, head.schema_arrow
        check_shape(request.source, rows=rows, columns=head.metadata.num_columns)
        stored = [name for name in schema.names if not name.startswith("__index_level_")]
        counted = _counted_index(schema, rows)
        names = stored + [key for key in {**keys, **counted} if key not in stored]
        chosen = [names[at] for at in request.positions(names)]
        allowance.spend(8 * rows * len(chosen))
        columns = {}
        for name in chosen:
            if stored.count(name) > 1:
                raise InputError(
                    f"{request.source} has two columns named {quoted(name)}. Rename or remove one."
                )
            if name in stored:
                columns[name] = _simplified(_read_column(stream, head, name, request, allowance))
            elif name in counted:
                columns[name] = pa.array(counted[name], pa.int64())
            else:
                value = None if keys[name] == _NO_PARTITION else keys[name]
                columns[name] = pa.repeat(pa.scalar(value, pa.large_string()), rows)
    return names, pa.table(columns)


def _counted_index(schema: pa.Schema, rows: int) -> dict[str, range]:
    """Return a named index of evenly spaced numbers, of which pandas stores only the ends."""
    indexes = (schema.pandas_metadata or {}).get("index_columns", ())
    ends = (each for each in indexes if isinstance(each, dict) and each["name"] is not None)
    ranges = {str(each["name"]): range(each["start"], each["stop"], each["step"]) for each in ends}
    return {name: numbers for name, numbers in ranges.items() if len(numbers) == rows}


def _read_column(
    stream: object, head: pq.ParquetFile, name: str, request: Request, allowance: Allowance
) -> pa.ChunkedArray:
    """Read one column, and measure it before its repeated values are written out."""
    metadata, kind = head.metadata, head.schema_arrow.field(name).type
    nested = pa.types.is_nested(getattr(kind, "storage_type", kind))
    if nested and name_key(name) in request.wanted and "pandas.interval" not in str(kind):
        raise InputError(
            f"Column {quoted(name)} holds lists or records ({kind}), and a table needs one value "
            "in each cell. Flatten it, or name another column."
        )
    paths = [head.schema.column(at).path for at in range(metadata.num_columns)]
    own = [at for at, p in enumerate(paths) if p == name or (nested and p.startswith(f"{name}."))]
    groups = [metadata.row_group(at) for at in range(metadata.num_row_groups)]
    chunks = [group.column(at) for group in groups for at in own]
    allowance.spend(sum(chunk.total_uncompressed_size for chunk in chunks))
    width = kind.byte_width if pa.types.is_fixed_size_binary(kind) else 8 * nested
    allowance.spend(width * sum(chunk.num_values for chunk in chunks))
    if not any(chunk.physical_type == "BYTE_ARRAY" for chunk in chunks):
        return head.read([name]).column(name)
    prefixed = any("DELTA" in encoding for chunk in chunks for encoding in chunk.encodings)
    if nested or prefixed or pa.types.is_decimal(kind):
        pieces = []
        for batch in head.iter_batches(_BATCH, columns=[name]):
            allowance.spend(batch.nbytes)
            pieces.append(batch.column(name))
        return pa.chunked_array(pieces, kind)
    file = pq.ParquetFile(stream, metadata=metadata, read_dictionary=[name])
    column, done = file.read([name]).column(name), 0
    if not pa.types.is_dictionary(column.type):
        allowance.spend(column.nbytes)
        return column
    for chunk in column.chunks:
        lengths = pc.binary_length(chunk.dictionary).take(chunk.indices).fill_null(0).to_numpy()
        if lengths.max(initial=0) > 4 * files.MAX_CELL:  # a character has up to four bytes
            raise files.cell_too_long(request.source, f"row {done + lengths.argmax() + 1}")
        allowance.spend(int(lengths.sum(dtype="int64")))
        done += len(chunk)
    if pa.types.is_dictionary(kind):
        return column
    wide = pa.large_binary() if "binary" in str(column.type.value_type) else pa.large_string()
    return pa.chunked_array([c.dictionary.cast(wide).take(c.indices) for c in column.chunks], wide)


def read_statistical(data: bytes, kind: str, request: Request) -> Cells:
    """Return the needed columns. `kind` is "r", or names one of pyreadstat's readers."""
    program = _PROGRAMS[kind]
    request.warn_of_unused(f"a data set of {program}", "encoding", "sheet" if kind == "r" else "")
    try:
        library = import_module("rdata" if kind == "r" else "pyreadstat")
    except ImportError as error:
        raise InputError(
            f"{request.source} is a data set of {program}, which needs the extra `formats`. In "
            'securefair\'s folder, run: pip install ".[formats]". Or export the table as CSV.'
        ) from error
    problem = f"{request.source} is not a readable data set of {program}"
    remedy = f"Copy it again, name its encoding with {setting('encoding')}, or export it as CSV."
    # rdata warns of each class that it reads as its base type.
    with files.refusing(problem, remedy), warnings.catch_warnings(action="ignore"):
        if kind == "r":
            names, rows, read = _open_r(library, data, request)
        else:
            names, rows, read = _open(getattr(library, f"read_{kind}"), data, request)
        check_shape(request.source, rows=rows, columns=len(names))
        columns = {}
        for at in request.positions(names):
            try:
                columns[at] = _labelled_column(*read(at))
            except MemoryError:
                raise
            except Exception as error:  # it matters only to whoever uses the column
                columns[at] = Column(pa.nulls(rows, pa.large_string()), fault=files.reason(error))
    return _cells(names, columns, rows, request)


def _labelled_column(values: Any, labels: Mapping[Any, Any]) -> Column:
    try:
        cells = pa.array(values, from_pandas=True)
    except pa.ArrowException:  # cells of several types
        cells = as_text(pd.Series(values))
    labels = {spelling(code): spelling(label) for code, label in labels.items()}
    return replace(_column(_simplified(cells)), labels=labels)


def _open(reader: Any, data: bytes, request: Request) -> _DataSet:
    """Open a file of SAS, Stata or SPSS."""
    # The library has its own names for encodings. Latin-1 hands over each byte for Python to read.
    encoding = request.encoding and "ISO-8859-1"
    decoder = codecs.getincrementaldecoder(request.encoding or "utf-8")

    def text(cell: Any) -> Any:
        stated = encoding and isinstance(cell, str)
        return decoder().decode(cell.encode("latin-1")) if stated else cell

    def read(**options: Any) -> Any:
        return reader(io.BytesIO(data), encoding=encoding, **options)

    about = read(metadataonly=True)[1]
    Allowance(request.source, len(data)).spend(8 * (about.number_rows or 0) * about.number_columns)
    stored, types = about.column_names, about.readstat_variable_types
    names = [text(name) for name in stored]
    needed = [stored[at] for at in request.positions(names)]
    try:
        frame = read(usecols=needed)[0]
    except Exception:  # one column may be to blame, so each is read on its own
        numeric = [name for name in stored if types[name] != "string"] or needed
        frame = read(usecols=numeric[:1], disable_datetime_conversion=True)[0].iloc[:, :0]

    def convert(at: int) -> tuple[Any, Mapping[Any, Any]]:
        name = stored[at]
        if name in frame:
            values = frame[name]
        elif re.match("%-?t?d", about.original_variable_types[name] or ""):  # Stata's days
            days = read(usecols=[name], disable_datetime_conversion=True)[0][name]
            values = pd.to_datetime(days.astype(float) // 1, unit="D", origin="1960-01-01")
        else:
            values = read(usecols=[name])[0][name]
        if types[name] == "float" and values.dtype.kind == "f":
            values = values.astype(np.float32)
        elif types[name] == "string" and encoding:
            values = values.map(functools.cache(text))
        labels = about.variable_value_labels.get(name, {})
        return values, {text(code): text(label) for code, label in labels.items()}

    return names, len(frame), convert


def _open_r(rdata: Any, data: bytes, request: Request) -> _DataSet:
    """Choose a data frame. Whatever else a workspace holds is parsed, but never converted."""
    from unittest.mock import patch

    def bare(item: Any) -> Any:
        item = replace(item, attributes=None)
        return rdata.conversion.convert(item, {}, default_encoding=request.encoding or "utf-8")

    def members(pairs: Any) -> dict[str, Any]:
        found = {}
        while pairs is not None and pairs.info.type.name == "LIST":
            found[bare(pairs.tag)], pairs = pairs.value
        return found

    def attribute(item: Any, name: str) -> Any:
        return bare(about[name]) if name in (about := members(item.attributes)) else []

    def column_names(frame: Any) -> list[str]:
        return list(map(spelling, attribute(frame, "names")))

    extension = ".rda" if data.startswith(b"RD") else ".rds"
    # rdata lacks two marks that a fitted model holds: the base namespace, and an unbound value.
    # Like the global environment, neither has any content.
    kinds = rdata.parser.RObjectType
    with patch.dict(kinds._value2member_map_, dict.fromkeys((250, 252), kinds.GLOBALENV)):
        top = rdata.parser.parse_data(data, extension=extension).object
    objects = members(top) or {"": top}
    if top.info.type.name == "VEC" and "data.frame" not in attribute(top, "class"):
        objects = dict(zip(column_names(top), top.value, strict=False))
    frames = {
        name: item
        for name, item in objects.items()
        if item.info.type.name == "VEC" and "data.frame" in attribute(item, "class")
    }
    if not frames:
        raise InputError(f"{request.source} holds no data frame. Save one with saveRDS().")
    scores = {name: request.named_in(column_names(frame)) for name, frame in frames.items()}
    frame = frames[request.choose("data frame", scores)]
    row_names = attribute(frame, "row.names")  # 1 to n are stored as NA, n
    rows = abs(int(row_names[1])) if np.ma.is_masked(row_names) else len(row_names)

    def convert(at: int) -> tuple[Any, Mapping[Any, Any]]:
        item = frame.value[at]
        if item.info.type.name == "VEC" or len(item.value) != rows:
            raise ValueError("it holds a list or a matrix, and a table has one value in each cell")
        about = members(item.attributes)
        labels = about.get("labels", about.get("value.labels"))
        pairs = zip(bare(labels), attribute(labels, "names"), strict=False) if labels else ()
        return _r_values(bare(item), functools.partial(attribute, item)), dict(pairs)

    return column_names(frame), rows, convert


def _r_values(values: Any, attribute: Callable[[str], Any]) -> Any:
    """Return what a vector stands for, by its class and the values that it declares missing."""
    classes = set(attribute("class"))
    if "factor" in classes:  # addNA() makes a level of NA, which a CSV file spells so
        levels = ["NA" if level is None else spelling(level) for level in attribute("levels")]
        codes, distinct = pd.factorize(np.array(levels, dtype=object))
        return pd.Categorical.from_codes(np.append(-1, codes)[np.ma.filled(values, 0)], distinct)
    if "Date" in classes:
        return _r_times(values, 86_400).astype("M8[s]")
    if "POSIXct" in classes:
        moments = pd.DatetimeIndex(_r_times(values, 1).astype("M8[s]"), tz="UTC")
        return moments.tz_convert(str(next(iter(attribute("tzone")), "")) or "UTC")
    if "difftime" in classes:
        return _r_times(values, _R_UNITS[attribute("units")[0]])
    if "integer64" in classes:  # the package bit64 keeps a 64-bit integer in the bits of a float
        whole = np.ascontiguousarray(values, dtype=np.float64).view(np.int64)
        return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
    missing = np.isin(values, attribute("na_values"))
    if len(ends := attribute("na_range")):
        missing |= np.ma.filled((values >= ends[0]) & (values <= ends[1]), False)
    return np.ma.masked_where(missing, values) if missing.any() else values


def _r_times(values: Any, seconds: int) -> Any:
    counted = np.ma.filled(np.ma.asarray(values).astype(float), np.nan) * seconds
    return np.round(counted).astype("m8[s]")
