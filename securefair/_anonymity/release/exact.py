"""One table with exact totals: cluster, average, sort and spread (rules AN-5 to AN-10)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from securefair._anonymity.clustering.encoding import Encoding
from securefair._anonymity.clustering.methods import (
    Requirement,
    cluster,
    cluster_sums,
    cluster_totals,
)
from securefair._anonymity.clustering.space import RateSample, clustering_space, standard_scale
from securefair._anonymity.inputs import Experience, ReleaseSettings
from securefair._base.arrays import Floats, Ints, Mask, gram
from securefair._base.errors import InputError, setting, warn

FEWEST_CLUSTERS = 10  # a covariance pooled over fewer says too much about each
_STEEPEST = 2.0  # the largest log ratio of a row's rate to its cluster's, before rescaling


@dataclass(frozen=True)
class Source:
    """The policies behind one table. A rate is their `totals` over their `weights`."""

    name: str  # frequency, severity, or table when there are no claims
    portfolio: Experience
    encoding: Encoding

    @property
    def weights(self) -> Floats:
        claims = self.portfolio.claims
        return claims if self.name == "severity" and claims is not None else self.portfolio.exposure

    @property
    def totals(self) -> Floats:
        values = self.portfolio.amount if self.name == "severity" else self.portfolio.claims
        return np.zeros(len(self.portfolio)) if values is None else values

    @property
    def family(self) -> str | None:
        return {"frequency": "poisson", "severity": "gamma"}.get(self.name)

    def sample(self, values: Floats | None = None) -> RateSample:
        """Return the policies as rows to fit, with their own features unless others are given."""
        encoding = self.encoding
        values = encoding.encode(self.portfolio.policies) if values is None else values
        return RateSample(values, self.totals, self.weights, encoding.factors, encoding.names)


@dataclass(frozen=True)
class Aggregate:
    labels: Ints  # each policy's cluster, which is never released
    rows: RateSample  # cluster by cluster, with the same number of rows for each
    rows_per_cluster: int


def requirements(source: Source, settings: ReleaseSettings) -> list[Requirement]:
    found = [Requirement(source.portfolio.holders, settings.min_size)]
    if source.portfolio.diverse is not None:
        diversity = Requirement(source.portfolio.diverse, settings.min_diversity or 2)
        if not diversity.attainable:
            raise InputError(
                f"The policies behind {source.name}.csv have fewer than {diversity.least} "
                f"distinct values of {settings.diverse!r}, so no cluster can hold that many. "
                f"Lower {setting('min_diversity')}, or choose another column."
            )
        found.append(diversity)
    return found


def cluster_count(n_members: int, n_policies: int, settings: ReleaseSettings) -> int:
    """Return how many clusters to start from. Claimants get clusters of the same mean size."""
    most = n_members // settings.min_size
    if settings.n_clusters is None:
        return most
    if settings.n_clusters > n_policies // settings.min_size:
        raise InputError(
            f"{n_policies:,} policies fill at most {n_policies // settings.min_size:,} clusters "
            f"of {settings.min_size}, not {settings.n_clusters:,}. Lower {setting('n_clusters')} "
            f"or {setting('min_size')}."
        )
    return max(1, settings.n_clusters * n_members // n_policies)


def aggregate(
    source: Source, n_clusters: int, requirements: list[Requirement], settings: ReleaseSettings
) -> Aggregate:
    """Replace the policies by pseudo-observations."""
    sample = source.sample()
    policies = source.portfolio.policies
    points = clustering_space(sample, policies, source.encoding, source.family, settings)
    labels = cluster(points, n_clusters, requirements, settings)
    del points
    labels, means = _sorted_means(sample, labels, modes=settings.levels == "modes")
    n_rows = _rows_per_cluster(source, len(means.values), settings)
    if n_rows == 1:
        return Aggregate(labels, means, 1)
    binary = binary_columns(sample.values, sample.factors)
    sample = _with_complements(sample, binary)
    rows = _spread_rows(source, sample, labels, _with_complements(means, binary), n_rows, settings)
    means = replace(means, totals=rows.totals, weights=rows.weights)
    return Aggregate(labels, replace(means, values=rows.values[:, : len(means.names)]), n_rows)


def _sorted_means(sample: RateSample, labels: Ints, *, modes: bool) -> tuple[Ints, RateSample]:
    """Number the clusters by what is released of them, so that the order adds nothing (AN-10)."""
    weights, totals = cluster_totals(sample.weights, labels), cluster_totals(sample.totals, labels)
    means = cluster_sums(sample.values * sample.weights[:, None], labels) / weights[:, None]
    means = means.clip(sample.values.min(axis=0), sample.values.max(axis=0))  # against rounding
    for columns in sample.factors if modes else ():
        means[:, columns] = np.eye(len(columns))[means[:, columns].argmax(axis=1)]
    order = np.lexsort((np.bincount(labels), totals, weights, *means.T[::-1]))
    ordered = replace(sample, values=means[order], totals=totals[order], weights=weights[order])
    return np.argsort(order)[labels], ordered


def _rows_per_cluster(source: Source, n_clusters: int, settings: ReleaseSettings) -> int:
    wanted = settings.wanted_rows
    free_rows = len(source.portfolio) - n_clusters
    if wanted > 1 and (n_clusters < FEWEST_CLUSTERS or free_rows < 2 * len(source.encoding.names)):
        warn(
            f"{source.name}.csv has one row per cluster: {n_clusters:,} clusters of "
            f"{len(source.portfolio):,} policies are too few to pool a covariance over. "
            "Prices from so small a table are rough; `securefair compare` says how rough."
        )
        return 1
    return wanted


def binary_columns(values: Floats, factors: Sequence[Ints]) -> list[int]:
    """Return the numeric columns that hold only 0 and 1. Their means are shares."""
    numeric = set(range(values.shape[1])).difference(*factors)
    return [at for at in sorted(numeric) if ((values[:, at] == 0) | (values[:, at] == 1)).all()]


def _with_complements(sample: RateSample, flags: list[int]) -> RateSample:
    """Make each flag a factor of two levels, which spreads it more fully than a number."""
    if not flags:
        return sample
    pairs = [np.array([at, len(sample.names) + place]) for place, at in enumerate(flags)]
    values = np.hstack([sample.values, 1 - sample.values[:, flags]])
    return replace(sample, values=values, factors=[*sample.factors, *pairs])


# Several pseudo-observations per cluster (rule AN-9).
#
# A mean loses what varies inside its cluster, and with it part of the evidence on every rating
# factor. The rows made here put that back from covariances pooled over all the clusters. They
# depend on a cluster through its means and totals alone, and they do not use the pilot model.


def _spread_rows(
    source: Source,
    sample: RateSample,
    labels: Ints,
    means: RateSample,
    n_rows: int,
    settings: ReleaseSettings,
) -> RateSample:
    centre, scale = standard_scale(sample.values)
    is_share = np.isin(np.arange(len(scale)), [at for each in sample.factors for at in each])
    centre[is_share], scale[is_share] = 0, 1
    centres, scaled = (means.values - centre) / scale, (sample.values - centre) / scale
    if settings.levels == "modes":  # a mode does not vary within its cluster
        scaled[:, is_share] = centres[:, is_share][labels]

    # All that the rows take from the policies, beyond each cluster's means and totals.
    weights, expected = sample.weights, sample.weights * (means.totals / means.weights)[labels]
    gaps, varied = within_cluster_gaps(
        scaled, centres[labels], sample.factors, weights, settings.min_size
    )
    covariance = gram(gaps, weights) / weights.sum()
    relative = sample.totals / np.where(expected > 0, expected, 1) - 1
    precision = weights if source.family == "gamma" else expected  # of the relative rate
    slopes = _solve(gram(gaps, precision), (precision * relative) @ gaps)

    rng = np.random.default_rng([settings.seed, source.name == "severity"])
    offsets = np.zeros((len(centres), n_rows, len(scale)))  # they average 0 in each cluster
    for columns in sample.factors:
        free = columns[varied[columns]]
        offsets[:, :, free] = _split_shares(centres[:, free], n_rows, rng) - centres[:, None, free]
    numeric, shares = varied & ~is_share, varied & is_share
    drawn = numeric_offsets(offsets[:, :, shares], covariance, numeric, shares, rng)
    offsets[:, :, numeric] = _within_range(drawn, centres[:, numeric])

    values = (means.values[:, None] + offsets * scale).reshape(-1, len(scale))
    values[:, is_share] *= values[:, is_share] > 1e-12  # or rounding would pass for a share
    low, high = means.values.min(axis=0), means.values.max(axis=0)
    low[is_share], high[is_share] = 0, 1
    parts = np.exp(np.clip(offsets @ slopes, -_STEEPEST, _STEEPEST))
    return replace(
        means,
        values=values.clip(low, high),
        totals=(means.totals[:, None] * (parts / parts.sum(axis=1, keepdims=True))).ravel(),
        weights=np.repeat(means.weights / n_rows, n_rows),
    )


def within_cluster_gaps(
    values: Floats, centres: Floats, factors: Sequence[Ints], weights: Floats, min_size: int
) -> tuple[Floats, Mask]:
    """Return each policy's distance from its cluster's means, and the columns that may vary.

    A slope compares the policies above their cluster's mean with those below. If either side has
    fewer than `min_size`, it would tell of their claims, so the column is held still. Such a level
    keeps its share, and the other levels vary within what is left.
    """
    gaps = values - centres
    varied = _effective_counts(gaps, weights) >= min_size
    gaps[:, ~varied] = 0
    for columns in factors:
        while not (enough := varied[columns]).all():
            gaps[:, columns[~enough]] = 0
            columns = columns[enough]
            left = centres[:, columns].sum(axis=1, keepdims=True)
            held = values[:, columns].sum(axis=1, keepdims=True) / np.where(left > 0, left, 1)
            gaps[:, columns] = values[:, columns] - centres[:, columns] * held
            varied[columns] = _effective_counts(gaps[:, columns], weights) >= min_size
    return gaps, varied


def _effective_counts(gaps: Floats, weights: Floats) -> Floats:
    """Return the effective number of policies above their means, or below if those are fewer."""
    counts = np.zeros(gaps.shape[1])
    for at in range(gaps.shape[1]):
        column = gaps[:, at].copy()
        squares = weights * column**2
        # Columns come at unit scale, so a smaller gap is rounding.
        sides = squares * (column > 1e-9), squares * (column < -1e-9)
        counts[at] = min(side.sum() ** 2 / (side @ side or 1) for side in sides)
    return counts


def _solve(square: Floats, right: Floats) -> Floats:
    """Return the shortest solution: a factor's shares are collinear."""
    return np.linalg.pinv(square, rtol=1e-9, hermitian=True) @ right


def _split_shares(shares: Floats, n_rows: int, rng: np.random.Generator) -> Floats:
    """Lay a cluster's shares end to end in random order, and cut them into equal rows."""
    order = np.argsort(rng.random(shares.shape), axis=1)
    lengths = n_rows * np.take_along_axis(shares, order, axis=1)[:, None, :]
    ends, width = np.cumsum(lengths, axis=2), shares.sum(axis=1)[:, None, None]
    cuts = width * np.argsort(rng.random((len(shares), n_rows)), axis=1)[:, :, None]
    overlaps = (np.minimum(ends, cuts + width) - np.maximum(ends - lengths, cuts)).clip(min=0)
    return np.take_along_axis(overlaps, np.argsort(order, axis=1)[:, None, :], axis=2)


def numeric_offsets(
    share_offsets: Floats, covariance: Floats, numeric: Mask, shares: Mask, rng: np.random.Generator
) -> Floats:
    """Draw the numeric offsets, given the shares' offsets, from the pooled covariance."""
    across = covariance[np.ix_(shares, numeric)]
    regression = _solve(covariance[np.ix_(shares, shares)], across)
    values, vectors = np.linalg.eigh(covariance[np.ix_(numeric, numeric)] - across.T @ regression)
    noise = rng.standard_normal((*share_offsets.shape[:2], len(values)))
    if noise.shape[1] > 1:
        noise = (noise - noise.mean(axis=1, keepdims=True)) / noise.std(axis=1, keepdims=True)
    return share_offsets @ regression + noise @ (vectors * np.sqrt(values.clip(min=0))) @ vectors.T


def _within_range(offsets: Floats, means: Floats) -> Floats:
    """Shrink offsets to stay in the range of the means. The policies' own range is private."""
    up = (means.max(axis=0) - means) / offsets.max(axis=1).clip(min=1e-12)
    down = (means - means.min(axis=0)) / (-offsets.min(axis=1)).clip(min=1e-12)
    return offsets * np.minimum(1, np.minimum(up, down))[:, None, :]
