"""Users' tables: reading them as people save them, checking their columns, and writing results."""

from securefair._tables.columns import (
    identifiers,
    is_factor,
    is_missing,
    level_key,
    level_positions,
    levels,
    numbers,
)
from securefair._tables.frames import aligned, as_frame, complete_rows
from securefair._tables.naming import describe_names, describe_rows, require_columns
from securefair._tables.reading import load_table, read_table
from securefair._tables.writing import table_bytes, workbook_bytes, write_table

__all__ = [
    "aligned",
    "as_frame",
    "complete_rows",
    "describe_names",
    "describe_rows",
    "identifiers",
    "is_factor",
    "is_missing",
    "level_key",
    "level_positions",
    "levels",
    "load_table",
    "numbers",
    "read_table",
    "require_columns",
    "table_bytes",
    "workbook_bytes",
    "write_table",
]
