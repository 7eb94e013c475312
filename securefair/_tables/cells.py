"""How messages point at a table's rows, cells and columns, and the checks of its header."""

import difflib
from collections.abc import Collection, Iterable, Sequence

import pandas as pd

from securefair._base.errors import InputError, setting

MAX_ROWS = 50_000_000
MAX_COLUMNS = 10_000
_SHOWN = 5


def quoted(value: object) -> str:
    """Return a user's text in quotes, cut to a length that fits a message."""
    text = str(value)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def _joined(items: Sequence[str], total: int) -> str:
    """Join the first few of `total` items."""
    return ", ".join(items) + (f" and {total - len(items):,} more" if total > len(items) else "")


def describe_names(names: Sequence[str], limit: int = 6) -> str:
    """Quote the first few names, and count the others."""
    return _joined([quoted(name) for name in names[:limit]], len(names))


def describe_rows(index: pd.Index) -> str:
    """Name the first rows of an index: "lines 3, 8" for a text file, and otherwise "rows 3, 8"."""
    noun = "line" if getattr(index, "name", None) == "line" else "row"
    labels = [str(label) for label in index[:_SHOWN]]
    return f"{noun}{'s' if len(index) > 1 else ''} {_joined(labels, len(index))}"


def refuse_rows(rows: pd.Index, problem: str, remedy: str) -> None:
    """If there are any such rows, raise "`problem` in rows 3, 8. `remedy`"."""
    if len(rows):
        raise InputError(f"{problem} in {describe_rows(rows)}. {remedy}")


def describe_cells(cells: pd.Series) -> str:
    """Name the first cells of a column, with their rows."""
    first = [
        f"{quoted(cells.iloc[at])} ({describe_rows(cells.index[at : at + 1])})"
        for at in range(min(len(cells), 3))
    ]
    return _joined(first, len(cells))


def describe_column(series: pd.Series) -> str:
    """Name a column at the start of a sentence."""
    return "The column" if series.name is None else f"Column {quoted(series.name)}"


def name_list(names: Iterable[object] | None) -> list[str]:
    """Return columns' names as a list. A string is one name."""
    if names is None:
        return []
    return [names] if isinstance(names, str) else [str(name) for name in names]


def fitting_name(present: Iterable[str], name: str, wanted: Collection[str]) -> str | None:
    """Return the only column that is `name` but for letter case, unless it is wanted as it is."""
    fits = [other for other in present if other.casefold() == name.casefold()]
    return fits[0] if len(fits) == 1 and fits[0] not in wanted else None


def require_columns(
    table: Iterable[object], names: Iterable[str], source: str = "The table"
) -> None:
    """Refuse a table or a header that lacks one of these columns, and suggest the nearest name."""
    present = [str(name) for name in table]
    absent = [name for name in dict.fromkeys(names) if name not in present]
    if not absent:
        return
    folded = {name.casefold(): name for name in present}
    sentences = []
    for name in absent[:_SHOWN]:
        near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
        hint = f" Did you mean {quoted(folded[near[0]])}?" if near else ""
        sentences.append(f"{source} has no column {quoted(name)}.{hint}")
        source = "It"
    sentences.append(f"Its columns are {describe_names(present, limit=30)}.")
    if len(present) == 1:
        sentences.append(f"If that is several columns, set {setting('delimiter')}.")
    raise InputError(" ".join(sentences))


def check_shape(source: object, *, rows: int = 0, columns: int = 0) -> None:
    """Refuse a table with too many rows or columns."""
    if rows > MAX_ROWS:
        raise InputError(
            f"{source} has more than {MAX_ROWS:,} rows, which is the limit. Use fewer rows."
        )
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{source} has {columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Keep the columns that you need, with one policy a row."
        )
