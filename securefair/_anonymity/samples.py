"""Policies and released rows as arrays, and the GLM of their rates."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csc_array

from securefair._anonymity.encoding import Encoding, released_rows
from securefair._anonymity.inputs import Policies, ReleaseSettings
from securefair._base.arrays import Floats, Ints, Mask
from securefair._base.errors import FitError, collect_warnings
from securefair._models.design.columns import find_aliases
from securefair._models.families import Family, Loss
from securefair._models.glm import Pooled

FAMILIES = {"frequency": Family("poisson", "log"), "severity": Family("gamma", "log")}


@dataclass(frozen=True)
class Sample:
    """Rows with a rate: claims over exposure, or amounts over claims."""

    table: str  # the name of their `Source`
    values: Floats  # the encoding's columns, and then those of any added terms
    weights: Floats
    totals: Floats
    encoding: Encoding

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: Mask | Ints) -> "Sample":
        values, weights, totals = self.values[rows], self.weights[rows], self.totals[rows]
        return Sample(self.table, values, weights, totals, self.encoding)

    def rates(self) -> Floats:
        if not self.totals.any():
            raise FitError("There are no claims to fit a model to. Bring more policies.")
        return self.totals / self.weights

    def by_cluster(self, labels: Ints) -> "Sample":
        """Return each cluster's weighted means, and its sums."""
        weights, totals = cluster_sums(self.weights, labels), cluster_sums(self.totals, labels)
        means = cluster_sums(self.values * self.weights[:, None], labels) / weights[:, None]
        return Sample(self.table, means, weights, totals, self.encoding)

    def strengths(self, slopes: Floats) -> Floats:
        """Return how much each feature matters: the deviation of its part of the predictor."""
        return (self.values @ term_slopes(slopes, self.encoding.columns.values())).std(axis=0)

    def fit_glm(
        self, family: Family | None = None, held: Floats | None = None, start: Floats | None = None
    ) -> tuple[float, Floats]:
        """Return a GLM's intercept and slopes. By default it has the table's own family.

        A level without claims is priced as that with the most. `held` has a slope for each column
        that is not to be fitted, and NaN for the others. Slopes to `start` at make the fit quicker.
        """
        rates, values = self.rates(), self.values
        held = np.full(values.shape[1], np.nan) if held is None else held
        slopes, used = np.nan_to_num(held), np.isnan(held) & values[self.totals > 0].any(axis=0)
        for columns in self.encoding.factors:
            used[columns[np.argmax(self.totals @ values[:, columns])]] = False
        kept = np.flatnonzero(used)
        matrix = values[:, np.append(0, kept)]
        matrix[:, 0] = 1
        if aliases := list(find_aliases(matrix)):
            kept = np.delete(kept, np.array(aliases) - 1)
            matrix = np.delete(matrix, aliases, axis=1)
        slopes[kept] = 0 if start is None else start[kept]
        names = dict(enumerate(self.encoding.names))
        named = ["Intercept", *(names.get(at, "an added term") for at in kept.tolist())]
        loss = Loss(family or FAMILIES[self.table], rates, self.weights, self.weights)
        with collect_warnings(pass_on=False):  # such as that cluster totals are not overdispersed
            coefficients = Pooled(matrix, loss, names=named, offset=values @ slopes).coefficients
        slopes[kept] += coefficients[1:]
        return coefficients[0], slopes


@dataclass(frozen=True)
class Source:
    """The policies behind one table."""

    name: str  # frequency, severity, or table when there are no claims
    policies: Policies
    encoding: Encoding
    settings: ReleaseSettings

    def __getitem__(self, rows: Mask | Ints) -> "Source":
        return replace(self, policies=self.policies[rows])

    @cached_property
    def sample(self) -> Sample:
        policies, zeros = self.policies, np.zeros(len(self.policies))
        claims, amount = (zeros if v is None else v for v in (policies.claims, policies.amount))
        sums = (claims, amount) if self.name == "severity" else (policies.exposure, claims)
        return Sample(self.name, self.encoding.encode(policies), *sums, self.encoding)

    @property
    def total_headers(self) -> list[str]:
        """The names of the table's weight and of its total, as far as it has them."""
        exposure, claims = self.settings.exposure, self.settings.claims or "claims"
        if self.name == "table":
            return [] if exposure is None else [exposure]
        if self.name == "frequency":
            return [exposure or "exposure", claims]
        return [claims, str(self.settings.amount)]


@dataclass(frozen=True)
class ReleasedTable:
    """One table of a release. Only `frame` leaves the insurer."""

    source: Source  # the policies in its clusters
    labels: Ints  # each policy's cluster
    rows: Sample  # cluster by cluster, with the same number of rows for each

    @property
    def clusters(self) -> Ints:
        """Each row's cluster."""
        return np.arange(len(self.rows)) * (self.labels.max() + 1) // len(self.rows)

    @cached_property
    def means(self) -> Sample:
        return self.rows.by_cluster(self.clusters)

    @cached_property
    def frame(self) -> pd.DataFrame:
        rows, encoding, priced = self.rows, self.source.encoding, self.source.settings.priced
        values, origins, parts = released_rows(rows.values, rows.weights, encoding, priced=priced)
        frame, clusters = pd.DataFrame(values, columns=encoding.headers), self.clusters[origins]
        frame.insert(0, "cluster", clusters + 1)
        frame.insert(1, "policies", np.bincount(self.labels)[clusters])
        for name, sums in zip(self.source.total_headers, (rows.weights, rows.totals), strict=False):
            frame[name] = sums[origins] * parts
        return frame

    def sorted(self) -> "ReleasedTable":
        """Number the clusters by what is released of them, so that order adds nothing (AN-10)."""
        sums = cluster_sums(self.rows.values, self.clusters)
        centre, scale = standard_scale(sums)
        keys = ((sums - centre) / scale).round(9).T[::-1]
        order = np.lexsort((np.bincount(self.labels), self.means.totals, self.means.weights, *keys))
        numbers = np.argsort(order)
        rows = self.rows[np.argsort(numbers[self.clusters], kind="stable")]
        return ReleasedTable(self.source, numbers[self.labels], rows)


def cluster_sums(values: Floats, labels: Ints) -> Floats:
    """Return each cluster's sum, of one column or of each of several."""
    members = (np.ones(len(labels), values.dtype), labels, np.arange(len(labels) + 1))
    return csc_array(members, shape=(labels.max() + 1, len(labels))) @ values


def standard_scale(values: Floats) -> tuple[Floats, Floats]:
    """Return each column's mean and standard deviation, with 1 for that of a constant."""
    centre, spread = values.mean(axis=0), values.std(axis=0)
    return centre, np.where(spread > 1e-12 * np.abs(centre), spread, np.maximum(np.abs(centre), 1))


def covariance(values: Floats) -> Floats:
    """Return the columns' covariance, with 0 for a column that varies by rounding alone."""
    centre = values.mean(axis=0)
    centred = values - centre
    products = centred.T @ centred / len(values)
    varies = np.sqrt(np.diag(products)) > 1e-10 * np.abs(centre)
    return products * np.outer(varies, varies)


def on_plane(places: Floats, among: Floats) -> Floats:
    """Give longitude the scale of latitude, if the coordinates `among` can be degrees."""
    degrees = (np.abs(among).max(axis=0) <= [360, 90]).all()
    return places * [np.cos(np.radians(among[:, 1].mean())) if degrees else 1, 1]


def term_slopes(slopes: Floats, terms: Iterable[Ints]) -> Floats:
    """Return [column, term], whose product with the values is each term's part of a predictor."""
    return np.column_stack([np.isin(np.arange(len(slopes)), columns) * slopes for columns in terms])
