"""Files whose columns have types: Parquet, and the data sets of SAS, Stata, SPSS and R."""

import io
import re
import warnings
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from securefair._base.errors import InputError, setting, warn
from securefair._tables.cells import (
    MAX_CELL,
    Allowance,
    cell_too_long,
    check_shape,
    describe_names,
    quoted,
    spelling,
    widened,
)
from securefair._tables.columns.numerals import Notation
from securefair._tables.files.source import Cells, Column, Request, name_key, text_column

# Columns of typed formats, made into what the same table gives as CSV.

_MIDNIGHT = r"( 00:00:00(\.0+)?|\.0+)$"  # or just a whole second's fraction


def _simplified(column: pa.ChunkedArray, name: str, *, used: bool) -> pa.ChunkedArray:
    """Return a column as text, bytes, a factor, numbers, truth values or durations."""
    kind = column.type
    if pa.types.is_dictionary(kind) and not _is_string(kind.value_type):
        return _simplified(column.cast(kind.value_type), name, used=used)
    if isinstance(kind, pa.BaseExtensionType):
        if kind.extension_name in ("arrow.uuid", "pandas.period", "pandas.interval"):
            return text_column(column.to_pylist() if "uuid" in str(kind) else column.to_pandas())
        storage = pa.chunked_array([chunk.storage for chunk in column.chunks], kind.storage_type)
        return _simplified(storage, name, used=used)
    if pa.types.is_nested(kind):
        if used:
            raise InputError(
                f"Column {quoted(name)} holds lists or records ({kind}), and a table needs one "
                "value in each cell. Flatten it, or name another column."
            )
        return text_column(column.to_pylist())
    if pa.types.is_floating(kind) and kind.bit_width < 64:
        return pa.chunked_array([pa.array(widened(column.to_pandas()), pa.float64())])
    if pa.types.is_timestamp(kind) and kind.tz:  # the time on the clock where it was recorded
        column = pa.chunked_array([pa.array(column.to_pandas().dt.tz_localize(None))])
    if pa.types.is_timestamp(kind) or pa.types.is_time(kind):
        return pc.replace_substring_regex(column.cast(pa.large_string()), _MIDNIGHT, "")
    if pa.types.is_date(kind) or pa.types.is_null(kind) or _is_string(kind):
        return column.cast(pa.large_string())
    return column.cast(pa.large_binary()) if "binary" in str(kind) else column


def _is_string(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


# Parquet files, and folders of them as Spark, Dask and Arrow write them.

_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_BATCH = 256  # rows at a time, of a column whose size only reading tells


def read_parquet(source: Path | bytes, request: Request) -> Cells:
    """Return the needed columns. Those that are not text keep their stored types."""
    parts = _parts(source, request.source)
    size = sum(len(part) if isinstance(part, bytes) else part.stat().st_size for part, _ in parts)
    allowance = Allowance(request.source, size)
    names: list[str] = []
    tables: list[pa.Table] = []
    rows = 0
    try:
        for part, keys in parts:
            own, table = _read_part(part, keys, request, allowance)
            if tables and sorted(own) != sorted(names):
                raise InputError(
                    f"The files in {request.source} differ in their columns. "
                    "Name a folder that holds the parts of one table."
                )
            check_shape(request.source, rows=(rows := rows + table.num_rows))
            names = names or own
            tables.append(table)
        filled = [table for table in tables if table.num_rows] or tables[:1]
        whole = pa.concat_tables(filled, promote_options="permissive")
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{request.source} is not a readable Parquet file: {error} Copy or export it again."
        ) from error
    positions = request.positions(names)
    if len(parts) > 1:
        whole = whole.select([names[at] for at in positions])
    return Cells(
        names,
        {at: Column(column) for at, column in zip(positions, whole.columns, strict=True)},
        pd.RangeIndex(1, rows + 1, name="row"),
        Notation(request.decimal, trust_points=True),
    )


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
        names = stored + [key for key in keys if key not in stored]
        chosen = [names[at] for at in request.positions(names)]
        allowance.spend(8 * rows * len(chosen))
        columns = []
        for name in chosen:
            if name not in stored:
                value = None if keys[name] == _NO_PARTITION else keys[name]
                columns.append(pa.repeat(pa.scalar(value, pa.large_string()), rows))
                continue
            if stored.count(name) > 1:
                raise InputError(
                    f"{request.source} has two columns named {quoted(name)}. Rename or remove one."
                )
            column = _read_column(stream, head, name, request.source, allowance)
            columns.append(_simplified(column, name, used=name_key(name) in request.wanted))
    return names, pa.table(columns, names=chosen)


def _read_column(
    stream: object, head: pq.ParquetFile, name: str, source: str, allowance: Allowance
) -> pa.ChunkedArray:
    """Read one column, and measure it before its repeated values are written out."""
    metadata, kind = head.metadata, head.schema_arrow.field(name).type
    nested = pa.types.is_nested(getattr(kind, "storage_type", kind))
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
        if lengths.max(initial=0) > 4 * MAX_CELL:  # a character has up to four bytes
            raise cell_too_long(source, f"row {done + lengths.argmax() + 1}")
        allowance.spend(int(lengths.sum(dtype="int64")))
        done += len(chunk)
    if pa.types.is_dictionary(kind):
        return column
    wide = pa.large_binary() if "binary" in str(column.type.value_type) else pa.large_string()
    return pa.chunked_array([c.dictionary.cast(wide).take(c.indices) for c in column.chunks], wide)


# Data sets of SAS, Stata, SPSS and R. Their readers are the extra `formats`.

_PROGRAMS = {"sas7bdat": "SAS", "xport": "SAS", "dta": "Stata", "sav": "SPSS", "r": "R"}
_R_UNITS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


def read_statistical(data: bytes, kind: str, request: Request) -> Cells:
    """Return a data set's columns. `kind` is "r", or names one of pyreadstat's readers."""
    program = _PROGRAMS[kind]
    try:
        library = import_module("rdata" if kind == "r" else "pyreadstat")
    except ImportError as error:
        raise InputError(
            f"{request.source} is a data set of {program}, which needs the extra `formats`. In "
            'securefair\'s folder, run: pip install ".[formats]". Or export the table as CSV.'
        ) from error
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of classes that rdata reads as their base type
            if kind == "r":
                frame = _read_r(library, data, request)
            else:
                frame = _read_labelled(getattr(library, f"read_{kind}"), data, request)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # neither library has a common class for a damaged file
        raise InputError(
            f"{request.source} is not a readable data set of {program}: {error}. Copy it again, "
            f"name its encoding with {setting('encoding')}, or export it as CSV."
        ) from error
    check_shape(request.source, rows=len(frame), columns=frame.shape[1])
    names = [str(name) for name in frame.columns]
    columns = {
        at: Column(
            _simplified(_arrow(frame.iloc[:, at]), name, used=name_key(name) in request.wanted)
        )
        for at, name in enumerate(names)
    }
    index = pd.RangeIndex(1, len(frame) + 1, name="row")
    return Cells(names, columns, index, Notation(request.decimal, trust_points=True))


def _arrow(series: pd.Series) -> pa.ChunkedArray:
    try:
        cells = pa.array(series, from_pandas=True)
    except pa.ArrowException:
        cells = pa.array(series.map(spelling, na_action="ignore"), pa.string(), from_pandas=True)
    return cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])


def _read_labelled(read: Any, data: bytes, request: Request) -> pd.DataFrame:
    """Give coded values their labels, as the program shows them, unless numbers are asked for."""
    _, about = read(io.BytesIO(data), metadataonly=True, encoding=request.encoding)
    Allowance(request.source, len(data)).spend(8 * (about.number_rows or 0) * about.number_columns)
    frame, about = read(io.BytesIO(data), encoding=request.encoding)
    for name, kind in about.readstat_variable_types.items():
        if kind == "float":
            frame[name] = frame[name].astype(np.float32)
    for name, labels in about.variable_value_labels.items():
        values = set(frame[name].dropna().unique())
        if name_key(name) not in request.numeric and values <= set(labels):
            frame[name] = frame[name].map(labels)
        elif name_key(name) in request.wanted and 0 < len(values & set(labels)) < len(values):
            shown = [f"{spelling(code)} = {labels[code]}" for code in labels if code in values]
            warn(
                f"Column {quoted(name)} is read as numbers, but some have a label: "
                f"{describe_names(shown)}. Empty those cells if they stand for no value."
            )
    return frame


def _read_r(rdata: Any, data: bytes, request: Request) -> pd.DataFrame:
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: _r_times(days, 86_400).astype("M8[s]"),
        "POSIXct": _r_moments,
        "difftime": lambda spans, about: pd.array(_r_times(spans, _R_UNITS[about["units"][0]])),
        "integer64": _r_long_integers,
    }
    extension = ".rda" if data.startswith(b"RD") else ".rds"
    parsed = rdata.parser.parse_data(data, extension=extension)
    found = rdata.conversion.convert(parsed, classes, default_encoding=request.encoding or "utf-8")
    objects = found if isinstance(found, Mapping) else {"": found}
    frames = {str(name): item for name, item in objects.items() if isinstance(item, pd.DataFrame)}
    if not frames:
        raise InputError(f"{request.source} holds no data frame. Save one with saveRDS().")
    fitting = [
        name
        for name, frame in frames.items()
        if request.sheet in (None, name)
        and (len(frames) == 1 or set(request.wanted) <= {name_key(str(n)) for n in frame.columns})
    ]
    if len(fitting) != 1 and request.sheet not in frames:
        raise InputError(
            f"{request.source} holds the data frames {describe_names(list(frames), limit=30)}. "
            f"Choose one with {setting('sheet')}."
        )
    return frames[request.sheet or fitting[0]]


def _r_times(values: Any, seconds: int) -> Any:
    counted = np.ma.filled(np.ma.asarray(values).astype(float), np.nan) * seconds
    return np.round(counted).astype("m8[s]")


def _r_moments(values: Any, about: Mapping[str, Any]) -> Any:
    zone = str(next(iter(about.get("tzone", ())), "")) or "UTC"
    moments = pd.DatetimeIndex(_r_times(values, 1).astype("M8[s]"), tz="UTC")
    return moments.tz_convert(zone).tz_localize(None).to_numpy()


def _r_long_integers(values: Any, about: object) -> Any:
    """The package bit64 keeps a 64-bit integer in the bits of a float."""
    whole = np.ascontiguousarray(values, dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
