"""Identifiers. Stored label sets hold hashes of their spelling, so it must never change."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from securefair._base.arrays import Mask
from securefair._base.errors import InputError
from securefair._tables.cells import describe_cells, describe_column, refuse_rows
from securefair._tables.columns import PLACEHOLDERS, among, as_text, is_raw, matching

# How a spreadsheet writes a number of 12 digits or more.
_ROUNDED = r"^[1-9][.,][0-9]+[eE]\+(1[1-9]|[2-9][0-9])$"
_PADDED = "^[^0-9]*0[0-9]"
_MARKS = {
    r"[.,]0+$": "end in .0, as whole numbers do after passing through a column of floats",
    r"^['=]": "start with ' or =, which a spreadsheet adds to keep a cell as text",
    r"[\s\pZ\pC]": "hold a space or an invisible character",
    r"\p{Ll}": "have lower-case letters",
    r"\p{Lu}": "have capital letters",
    r"[-_/.,]": "hold punctuation",
}


class _Respelled(list[str]):
    """Identifiers that were stored as bytes or decimals, with release 0.1's spelling of them."""

    former: list[str]


def identifiers(series: pd.Series) -> list[str]:
    """Return a column of identifiers as typed. Refuse missing ones, and those that lost digits."""
    if types.is_float_dtype(series):
        exact = 2.0 ** (24 if series.dtype.itemsize == 4 else 53)
        if (series.abs() >= exact).any():
            raise InputError(
                f"{describe_column(series)} holds long identifiers as floats, which have lost "
                "digits. Store them as text, and read them so: read_table(path, text=[name])."
            )
    cells = as_text(series)
    refuse_rows(
        series.index[among(cells, PLACEHOLDERS)],
        f"{describe_column(series)} has no identifier",
        "It is missing, or a word such as NA stands for it. Fill those cells, or remove the rows.",
    )
    if (lost := matching(cells, _ROUNDED)).any():
        raise InputError(
            f"{describe_column(series)} has {describe_cells(series[lost])}: a spreadsheet took "
            "these identifiers for numbers, and digits were lost. Export them again, as text."
        )
    if not is_raw(series):
        return cells.to_pylist()
    decoded = _Respelled(cells.to_pylist())
    decoded.former = [repr(cell) if isinstance(cell, bytes) else str(cell) for cell in series]
    return decoded if decoded.former != decoded else list(decoded)


def former_spelling(ids: Sequence[str]) -> list[str] | None:
    """Return how a stored label set may spell what `identifiers` returned, if that differs.

    Label sets and kept answers from release 0.1 know the bytes P1 as the text b'P1', and the
    decimal 7.00 with its zeros.
    """
    return ids.former if isinstance(ids, _Respelled) else None


def why_unmatched(ids: Sequence[str], matched: Mask) -> str:
    """Name the likely cause, if the identifiers without a label look unlike those with one.

    Only the caller's own identifiers are compared. The sentence starts with a space, or is empty.
    """
    cells = pa.array(ids, pa.large_string())
    lost, found = cells.filter(~matched), cells.filter(matched)
    cause = _cause(lost, found) if len(lost) else None
    if cause is None:
        return ""
    return f" The likely cause is in the identifiers: {cause}. Write them as the collector does."


def _cause(lost: pa.Array, found: pa.Array) -> str | None:
    if _share(lost, _PADDED) > 0.9 and _share(found, _PADDED) < 0.01:
        return "they have leading zeros, which the collector's file may have lost"
    unpadded = _share(lost, "^[^0-9]*[1-9][0-9]*$") >= 0.5
    own, usual = (pc.utf8_length(cells).to_numpy() for cells in (lost, found))
    if not len(found):
        if unpadded and _share(lost[:100], "^[0-9]+$") == 1 and np.ptp(own):
            return "they may have lost their leading zeros"
        return "the two parties write them differently, as in 7, 007 and 7.0, or ab7 and AB-7"
    width = np.bincount(usual).argmax()
    if unpadded and np.mean(usual == width) > 0.95 and np.mean(own < width) > 0.5:
        return f"they seem to have lost leading zeros, since those that match are {width} long"
    for pattern, what in _MARKS.items():
        if _share(lost, pattern) > 0.5 and _share(found, pattern) < 0.01:
            return f"they {what}, unlike those that match"
    return None


def _share(cells: pa.Array, pattern: str) -> float:
    return float(matching(cells, pattern).mean()) if len(cells) else 0.0
