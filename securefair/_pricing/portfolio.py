"""A user's table of policies: the roles of its columns, their checks, and the rows that are sent.

Fits, assessments, releases and commercial prices all check their columns here.
"""

import hashlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import msgspec
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from securefair._base.arrays import Floats, Mask
from securefair._base.errors import InputError
from securefair._tables.cells import refuse_rows
from securefair._tables.columns.identifiers import identifiers
from securefair._tables.columns.levels import level_key, levels
from securefair._tables.columns.values import (
    aligned,
    as_frame,
    complete_rows,
    lacks_value,
    numbers,
)
from securefair.core._sums.contract import Rows

_AMOUNTS = ("price", "target", "exposure", "claims", "weight")
_JOB_KEY_VERSION = 2


@dataclass(frozen=True)
class Portfolio:
    """The features, and a named series with their index for each role that a task uses."""

    frame: pd.DataFrame
    target: Any = None
    exposure: pd.Series | None = None
    claims: pd.Series | None = None
    weight: pd.Series | None = None
    ids: pd.Series | None = None
    price: Any = None
    indexed: bool = True  # False if the index only numbers the rows of an array
    protected: Collection[str] = ()  # the names of columns that hold groups

    @classmethod
    def of_values(cls, X: Any, **values: Any) -> "Portfolio":
        """Pair each role's values with the rows of `X`: by index, where they have one."""
        frame = as_frame(X)
        given = {role: each for role, each in values.items() if each is not None}
        indexes = [v.index for v in (X, *given.values()) if isinstance(v, pd.Series | pd.DataFrame)]
        if indexes and len(indexes[0]) == len(frame):  # an array's rows go by the first series
            frame = frame.set_axis(indexes[0])
        for role, each in given.items():
            if isinstance(each, str):
                raise InputError(f"The {role} is the text {each!r}. Pass the column, not its name.")
        roles = {role: aligned(each, frame, role) for role, each in given.items()}
        return cls(frame, **roles, indexed=bool(indexes))

    def only(self, rows: Mask) -> "Portfolio":
        """Return these rows of every column."""
        roles = [role for role in ("frame", "ids", *_AMOUNTS) if getattr(self, role) is not None]
        return replace(self, **{role: getattr(self, role)[rows] for role in roles})

    def amounts(self) -> dict[str, Floats]:
        """Return the checked numbers by role. Only a target may be negative, after recoveries."""
        require_rows(self.frame)
        return {
            role: checked_amounts(column, signed=role == "target")
            for role in _AMOUNTS
            if (column := getattr(self, role)) is not None
        }

    def complete(
        self,
        features: pd.DataFrame,
        amounts: Mapping[str, Floats],
        missing: str,
        *,
        factors: Collection[str] = (),
        remedy: str | None = None,
    ) -> Mask:
        """Mark the rows with every feature and amount. Refuse the others, or warn and drop them."""
        checked = features.copy(deep=False)
        for role, values in amounts.items():
            column = getattr(self, role)
            name = str(column.name)  # arithmetic in pandas can leave it with another's name
            same = name not in checked or checked[name].equals(column)
            checked[name if same else f"{name} ({role})"] = values
        return complete_rows(checked, checked.columns, missing, factors=factors, remedy=remedy)

    def listed(self, valid: Mask, *, at_hand: bool) -> Rows:
        """Return the rows that the source of labels is told of, for `LabelSource.open`.

        Which rows are valid depends on claims and missing cells. So unless the labels are
        `at_hand`, the list has every row with an identifier. A valid row without one is refused.
        """
        if not at_hand and self.ids is not None and not valid.all():
            valid = valid | ~lacks_value(self.ids)
        ids = None if self.ids is None else identifiers(self.ids[valid])
        return Rows(valid, self.frame.index if self.indexed else None, ids, b"")


def require_rows(frame: pd.DataFrame) -> None:
    """Refuse an empty table."""
    if not len(frame):
        raise InputError("The table has no rows. Check the file, or the filter that made it.")


def checked_amounts(column: pd.Series, *, signed: bool = False, digits: int = 100) -> Floats:
    """Return numbers of up to this many digits, so that their squares and sums stay finite."""
    values = numbers(column)
    remedy = "Correct these rows, or remove them."
    beyond = np.abs(values) > 10.0**digits
    refuse_rows(column.index[beyond], f"{column.name!r} is beyond 1e{digits}", remedy)
    if not signed:
        refuse_rows(column.index[values < 0], f"{column.name!r} is negative", remedy)
    return values


# The digest by which a second run of a command finds its waiting job. Changing it loses jobs that
# were paid for.


def with_job_key(
    rows: Rows, fields: Mapping[str, object], columns: Iterable[Floats], free: Collection[str] = ()
) -> Rows:
    """Add a digest of the settings and of the listed rows' values, in whatever order they come.

    It only names a job. The values that a job sends are checked again when it is replayed.
    The fields in `free` do not change what is sent, so a waiting job outlives their correction.
    """
    keys = pd.util.hash_array(np.array(rows.ids, dtype=object), categorize=False)
    for column in columns:
        keys = _mixed(keys ^ (np.asarray(column, float) + 0.0).view(np.uint64))
    values = np.sort(keys).astype("<u8")

    def digest(without: Collection[str]) -> bytes:
        stated = {k: v for k, v in fields.items() if v is not None and k not in without}
        found = hashlib.sha256(msgspec.json.encode([_JOB_KEY_VERSION, stated], order="sorted"))
        found.update(values.data)
        return found.digest()

    return replace(rows, fingerprint=digest(free), former_fingerprint=digest(()), keys=keys)


def _mixed(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The finaliser of SplitMix64: every bit of the input moves every bit of the result."""
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(bits ^ (bits >> 31), np.uint64)


def column_values(column: pd.Series, *, factor: bool) -> Floats:
    """Return numbers that stand for a column's cells, however its levels are spelled."""
    if not factor:
        return numbers(column)
    codes, names = levels(column)
    keys = np.array([level_key(name) for name in names], dtype=object)
    return (pd.util.hash_array(keys) >> 11).astype(float)[codes]
