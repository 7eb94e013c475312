"""The public face of anonymisation: a whole release, its report and its files."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import msgspec
import pandas as pd
from sklearn.base import BaseEstimator

from securefair._anonymity.portfolio import Portfolio, read_portfolio
from securefair._anonymity.release.tables import ReleasedTable, make_tables
from securefair._anonymity.risk.disclosure import (
    KIND,
    VERSION,
    Disclosure,
    disclose,
    publishable,
    warn_of_risks,
)
from securefair._anonymity.risk.tests import measure_risks
from securefair._anonymity.settings import ReleaseSettings
from securefair._base.errors import InputError, warn
from securefair._base.files import (
    PathLike,
    decode_document,
    encode_document,
    read_bytes,
    write_together,
)
from securefair._tables.columns.values import as_frame
from securefair._tables.files.writing import table_bytes
from securefair.core._gaussian import DELTA

# The guard against releasing one portfolio twice (rule AN-20).


def warn_of_earlier(
    folder: Path, paths: Sequence[Path], tables: Mapping[str, bytes], report: Disclosure
) -> None:
    """Warn if any of these `paths` in `folder` holds a table that differs from the new `tables`."""
    if all(_is_unchanged(path, tables.get(path.name)) for path in paths if path.is_file()):
        return
    before, now = _earlier_report(folder), _policies(report)
    change = "Whoever has both can subtract them"
    if before is not None and _policies(before) != now:
        change = (
            f"It has {_policies(before):,} policies, and this one has {now:,}. Whoever has both "
            "can subtract them"
        )
    leak = (
        "and read the exposure, claims and amount of the policies that differ, and estimate their "
        "features. After one erasure, that is one person's"
    )
    if before is not None and before.privacy is not None and report.privacy is not None:
        leak = (
            "and read the exposure of the policies that differ. The privacy losses of the two "
            "releases also add up"
        )
    warn(
        f"{folder} holds an earlier release, which differs from this one. {change}, {leak}. "
        "If the earlier one has left your hands, do not hand this one out."
    )


def _is_unchanged(path: Path, content: bytes | None) -> bool:
    try:
        return (
            content is not None
            and path.stat().st_size == len(content)
            and read_bytes(path) == content
        )
    except InputError:
        return False


def _earlier_report(folder: Path) -> Disclosure | None:
    path = folder / "disclosure.json"
    try:
        found = decode_document(
            read_bytes(path), Disclosure, kind=KIND, version=VERSION, source=path
        )
    except InputError:  # the tables are reason enough to warn
        return None
    return found if found.tables else None


def _policies(report: Disclosure) -> int:
    return max(table.policies for table in report.tables.values())


# A whole release: its tables, the report of what they disclose, and its files.

FILES = ("frequency.csv", "severity.csv", "table.csv", "disclosure.json")


@dataclass(frozen=True)
class Release:
    tables: dict[str, ReleasedTable]
    disclosure: Disclosure

    @property
    def frames(self) -> dict[str, pd.DataFrame]:
        return {name: table.frame for name, table in self.tables.items()}


def make_release(portfolio: Portfolio, settings: ReleaseSettings) -> Release:
    """Build the tables, measure what they disclose, and warn of what is too much."""
    tables = make_tables(portfolio, settings)
    disclosure = disclose(tables, portfolio, measure_risks(tables, portfolio, settings), settings)
    warn_of_risks(msgspec.to_builtins(disclosure), settings)
    for name, table in tables.items():
        encoding, clusters = table.source.encoding, disclosure.tables[name].clusters
        n_terms = 1 + len(encoding.names) - len(encoding.factors)
        if table.source.family is not None and clusters < n_terms:
            warn(
                f"{name}.csv has fewer clusters ({clusters:,}) than a model on all its "
                f"features has terms ({n_terms:,}), so its prices can be far off. Release fewer "
                "features, and check with `securefair compare`."
            )
    return Release(tables, disclosure)


def write_release(
    frames: Mapping[str, pd.DataFrame],
    report: Disclosure,
    folder: PathLike,
    earlier: Sequence[PathLike] = (),
) -> list[Path]:
    """Write a release's files, unless they would sit beside a table of another release."""
    tables = {f"{name}.csv": table_bytes(frame) for name, frame in frames.items()}
    report_bytes = encode_document(publishable(report), kind=KIND, version=VERSION)
    files = {**tables, "disclosure.json": report_bytes}
    for name in FILES:
        if name not in files and (Path(folder) / name).exists():
            raise InputError(
                f"{Path(folder) / name} is not part of this release, and two releases of one "
                "portfolio can be subtracted. Move it away, or name another folder."
            )
    require_releases(earlier)
    for place in (folder, *earlier):
        warn_of_earlier(Path(place), [Path(place, name) for name in FILES[:-1]], tables, report)
    write_together(folder, files)
    return [Path(folder) / name for name in files]


def require_releases(folders: Sequence[PathLike]) -> None:
    """Refuse a folder that is named as an earlier release and holds none."""
    for folder in folders:
        if not any(Path(folder, name).is_file() for name in FILES[:-1]):
            raise InputError(
                f"{folder} holds no release. Name the folder of its frequency.csv or table.csv."
            )


# The public face of anonymisation.


class Microaggregator(BaseEstimator):
    """Replace policies by pseudo-observations, each standing for at least `min_size` of them.

    Args:
        features: The columns to release. No other column leaves, except as the totals below.
        exposure: Time on risk. Without it, every policy counts 1.
        claims: The number of claims. Without it, every amount above 0 is one claim.
        amount: Their total cost. Without claims or amount, there is one table of features.
        id: The policyholder's identifier. Rows that share one count once toward `min_size`.
        categorical: Numeric features that are factors.
        missing: `"error"`, or `"drop"` to leave out rows that lack a value.
        min_size: The fewest policies in a cluster; 2 or more.
        method: `"k-means"`, `"hierarchical"`, `"optics"` or `"affinity-propagation"`.
        n_clusters: For the first two methods. By default, as many as `min_size` allows.
        rows_per_cluster: Pseudo-observations per cluster. By default `min_size // 2` up to 3, and
            1 with modes or without claims.
        levels: `"shares"` releases each level's share; `"modes"` only the commonest level.
        pilot: Whether a pilot GLM keeps policies of like risk together.
        guide: A formula of the bands and interactions that analysts will use, for the pilot.
        diverse: A column that must vary within every cluster.
        min_diversity: How many distinct values it must take there; 2 by default.
        seed: Fixes the rows and the control. It need not be secret, and fixes no privacy noise.
        totals: `"modelled"` gives each row the claims that the pilot expects of it. `"exact"` gives
            each cluster its policies' own sums, which tells of their claims. By default modelled,
            but exact with modes, with `rows_per_cluster=1`, without the pilot or without claims.
        cap: The most that one claim may cost.
        claims_epsilon: Makes each policyholder's claims differentially private, given the features.
        claims_delta: The δ that goes with that ε.
        max_claims: With `claims_epsilon`, the most claims that count for one policyholder.

    Attributes:
        tables_: The release by name: "frequency" and "severity", or "table" without claims.
        disclosure_: What the release was measured to reveal, as in disclosure.json. With
            `claims_epsilon`, the file leaves out the three tests.
        labels_: For each table, the cluster of each policy behind it. Never release these.
            Behind a modelled severity table are stand-ins for the claimants.
    """

    def __init__(
        self,
        *,
        features: Sequence[str] = (),
        exposure: str | None = None,
        claims: str | None = None,
        amount: str | None = None,
        id: str | None = None,
        categorical: Sequence[str] = (),
        missing: str = "error",
        min_size: int = 10,
        method: str = "k-means",
        n_clusters: int | None = None,
        rows_per_cluster: int | None = None,
        levels: str = "shares",
        pilot: bool = True,
        guide: str | None = None,
        diverse: str | None = None,
        min_diversity: int | None = None,
        seed: int = 0,
        totals: str | None = None,
        cap: float | None = None,
        claims_epsilon: float | None = None,
        claims_delta: float = DELTA,
        max_claims: int = 3,
    ) -> None:
        self.features = features
        self.exposure = exposure
        self.claims = claims
        self.amount = amount
        self.id = id
        self.categorical = categorical
        self.missing = missing
        self.min_size = min_size
        self.method = method
        self.n_clusters = n_clusters
        self.rows_per_cluster = rows_per_cluster
        self.levels = levels
        self.pilot = pilot
        self.guide = guide
        self.diverse = diverse
        self.min_diversity = min_diversity
        self.seed = seed
        self.totals = totals
        self.cap = cap
        self.claims_epsilon = claims_epsilon
        self.claims_delta = claims_delta
        self.max_claims = max_claims

    def fit(self, X: Any, y: None = None) -> Self:
        """Build the release from the named columns of `X`. `y` is there for `Pipeline`."""
        for name in ("tables_", "disclosure_", "labels_"):
            self.__dict__.pop(name, None)  # after a failed fit, `save` must not write the old one
        settings = self._settings()
        release = make_release(read_portfolio(as_frame(X), settings), settings)
        self.tables_ = release.frames
        self.disclosure_ = msgspec.to_builtins(release.disclosure)
        self.labels_ = {
            name: pd.Series(
                table.aggregate.labels + 1,
                index=table.source.portfolio.policies.frame.index,
                name="cluster",
            )
            for name, table in release.tables.items()
        }
        self._disclosure = release.disclosure
        return self

    def save(self, folder: PathLike, *, earlier: Sequence[PathLike] = ()) -> None:
        """Write each table as NAME.csv, and disclosure.json.

        It warns if a different release is in `folder`, or in one of the folders of `earlier`.
        """
        if not hasattr(self, "tables_"):
            raise InputError("There is no release to save yet. Call fit first.")
        folders = [earlier] if isinstance(earlier, str | os.PathLike) else earlier
        write_release(self.tables_, self._disclosure, folder, folders)

    def _settings(self) -> ReleaseSettings:
        return ReleaseSettings(**self.get_params())
