"""A whole release: its tables, the report of what they disclose, and its files (rule AN-20)."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from securefair._anonymity.inputs import ReleaseSettings, read_portfolio
from securefair._anonymity.risk.disclosure import Disclosure, tested_tables
from securefair._anonymity.samples import Sample, Source
from securefair._base.errors import InputError, warn
from securefair._base.files import Format, PathLike, read_bytes, to_builtins, write_together
from securefair._pricing.portfolio import checked_amounts
from securefair._tables.cells import describe_names
from securefair._tables.columns.values import as_frame
from securefair._tables.files.reading import load_table
from securefair._tables.files.writing import table_bytes

TABLES = ("frequency.csv", "severity.csv", "table.csv")
REPORT = "disclosure.json"
DISCLOSURE = Format(Disclosure, "disclosure", 2)


@dataclass(frozen=True, repr=False, eq=False)
class ReleaseData:
    """What `Microaggregator` and the public `Release` both hold."""

    tables: dict[str, pd.DataFrame]
    labels: dict[str, pd.Series]
    _report: Disclosure

    @property
    def disclosure(self) -> dict[str, Any]:
        """What the release was measured to reveal."""
        return to_builtins(self._report)

    def save(self, folder: PathLike, *, earlier: Sequence[PathLike] = ()) -> list[Path]:
        """Write each table as NAME.csv, and disclosure.json. Return their paths.

        It warns if a different release is in `folder`, or in one of the folders of `earlier`.
        """
        earlier = [earlier] if isinstance(earlier, str | os.PathLike) else earlier
        files = {f"{name}.csv": table_bytes(frame) for name, frame in self.tables.items()}
        for name in TABLES:
            if name not in files and Path(folder, name).exists():
                raise InputError(
                    f"{Path(folder, name)} is not part of this release, and two releases of one "
                    "portfolio can be subtracted. Move it away, or name another folder."
                )
        require_releases(earlier)
        for place in map(Path, (folder, *earlier)):
            if _holds_other_tables(place, files):
                _warn_of_earlier(place, self._report)
        files[REPORT] = DISCLOSURE.encode(self._report.publishable())
        write_together(folder, files)
        return [Path(folder, name) for name in files]


def make_release(X: Any, settings: ReleaseSettings) -> ReleaseData:
    """Build the tables, measure what they disclose, and warn of what is too much."""
    tables, report = tested_tables(read_portfolio(as_frame(X), settings), settings)
    labels = {}
    for name, table in tables.items():
        clusters = pd.Series(table.labels + 1, table.source.policies.frame.index, name="cluster")
        labels[name] = clusters.iloc[np.argsort(table.source.policies.positions)]
    return ReleaseData({name: table.frame for name, table in tables.items()}, labels, report)


def require_releases(folders: Sequence[PathLike]) -> None:
    """Refuse a folder that is named as an earlier release and holds none."""
    for folder in folders:
        if not any(Path(folder, name).is_file() for name in TABLES):
            raise InputError(
                f"{folder} holds no release. Name the folder of its frequency.csv or table.csv."
            )


def read_rows(folder: PathLike, source: Source) -> Sample:
    """Read a written table, which must have the columns and levels of these policies."""
    path = Path(folder, f"{source.name}.csv")
    encoding, totals = source.encoding, source.total_headers
    table = load_table(path)
    # A header that a spreadsheet would run as a formula was written after an apostrophe.
    table = table.rename(columns={f"'{each}": each for each in (*encoding.headers, *totals)})
    remedy = "Give the policies and the columns that this release was made from."
    if missing := [each for each in (*encoding.headers, *totals) if each not in table]:
        raise InputError(f"{path} has no column {describe_names(missing)}. {remedy}")
    values = np.column_stack([checked_amounts(table[h], signed=True) for h in encoding.headers])
    weights, sums = (checked_amounts(table[header]) for header in totals)
    for columns in encoding.factors:
        if not np.allclose(values[:, columns].sum(axis=1), 1, atol=1e-4):
            raise InputError(
                f"In {path}, the shares of {encoding.names[columns[0]]!r} and the other levels "
                f"that the policies have do not add up to 1. {remedy}"
            )
    if not (used := weights > 0).any():
        raise InputError(f"{path} has no row with {totals[0]!r} above 0. Make the release again.")
    return Sample(source.name, values, weights, sums, encoding)[used]


def _holds_other_tables(folder: Path, tables: Mapping[str, bytes]) -> bool:
    paths = [folder / name for name in TABLES if (folder / name).is_file()]
    try:
        return any(read_bytes(path) != tables.get(path.name) for path in paths)
    except InputError:  # an unreadable table may differ
        return True


def _warn_of_earlier(folder: Path, report: Disclosure) -> None:
    before = stored_report(folder) or report
    then, now = (max(table.policies for table in each.tables.values()) for each in (before, report))
    change = f" It has {then:,} policies, and this one has {now:,}." * (then != now)
    leak = (
        "the exposure of the policies that differ. The privacy losses of the two also add up"
        if before is not report and before.privacy and report.privacy
        else "the exposure, claims and amount of the policies that differ, and estimate their "
        "features. After one erasure, that is one person's"
    )
    warn(
        f"{folder} holds an earlier release, which differs from this one.{change} Whoever has both "
        f"can subtract them, and read {leak}. If the earlier one has left your hands, do not hand "
        "this one out."
    )


def stored_report(folder: PathLike) -> Disclosure | None:
    """Return a release's report, unless it is missing or damaged: the tables stand without it."""
    with suppress(InputError):
        found = DISCLOSURE.read(Path(folder, REPORT))
        return found if found.tables else None
    return None
