"""A table with exact totals: cluster, average, sort and spread (rules AN-8 and AN-9).

A mean loses what varies inside its cluster, and with it part of the evidence on every rating
factor. Several rows for each cluster put that back, from covariances pooled over all the clusters.
They depend on a cluster through its means and totals alone, and they do not use the pilot model.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from securefair._anonymity.clustering import cluster
from securefair._anonymity.samples import ReleasedTable, Sample, Source, standard_scale
from securefair._base.arrays import Floats, Ints, Mask, gram
from securefair._base.errors import warn

FEWEST_CLUSTERS = 10  # a covariance pooled over fewer says too much about each
_STEEPEST = 2.0  # the largest log ratio of a row's rate to its cluster's, before rescaling


def exact_table(source: Source, everyone: int) -> ReleasedTable:
    """Replace the policies by rows that have each cluster's own means and totals."""
    sample, settings, labels = source.sample, source.settings, cluster(source, everyone)
    means = sample.by_cluster(labels)
    values = means.values.clip(sample.values.min(axis=0), sample.values.max(axis=0))  # of rounding
    for columns in source.encoding.factors if settings.levels == "modes" else ():
        values[:, columns] = np.eye(len(columns))[values[:, columns].argmax(axis=1)]
    table = ReleasedTable(source, labels, replace(means, values=values)).sorted()
    if settings.wanted_rows == 1:
        return table
    if len(means) < FEWEST_CLUSTERS or len(sample) - len(means) < 2 * values.shape[1]:
        warn(
            f"{source.name}.csv has one row per cluster: {len(means):,} clusters of "
            f"{len(sample):,} policies are too few to pool a covariance over. "
            "Prices from so small a table are rough; `securefair compare` says how rough."
        )
        return table
    return replace(table, rows=_spread_rows(source, table.labels, table.rows))


def with_complements(own: Sample, values: Floats) -> tuple[Floats, list[Ints]]:
    """Make a factor of each number that is 0 or 1 for all of `own`, by adding its complement.

    Return `values` with those columns, and the columns of every factor.
    """
    flags = [at for at in own.encoding.numeric if np.isin(own.values[:, at], (0, 1)).all()]
    pairs = [np.array([at, added]) for added, at in enumerate(flags, values.shape[1])]
    return np.hstack([values, 1 - values[:, flags]]), [*own.encoding.factors, *pairs]


def _spread_rows(source: Source, labels: Ints, means: Sample) -> Sample:
    sample, settings, n_rows = source.sample, source.settings, source.settings.wanted_rows
    own, factors = with_complements(sample, sample.values)
    middles, _ = with_complements(sample, means.values)
    centre, scale = standard_scale(own)
    is_share = np.isin(np.arange(len(scale)), [at for each in factors for at in each])
    centre[is_share], scale[is_share] = 0, 1
    centres, scaled = (middles - centre) / scale, (own - centre) / scale
    if settings.levels == "modes":  # a mode does not vary within its cluster
        scaled[:, is_share] = centres[:, is_share][labels]

    # All that the rows take from the policies, beyond each cluster's means and totals.
    weights, expected = sample.weights, sample.weights * (means.totals / means.weights)[labels]
    gaps, varied = within_cluster_gaps(scaled, centres[labels], factors, weights, settings.min_size)
    covariance = gram(gaps, weights) / weights.sum()
    relative = sample.totals / np.where(expected > 0, expected, 1) - 1
    precision = weights if source.name == "severity" else expected  # of the relative rate
    slopes = _solve(gram(gaps, precision), (precision * relative) @ gaps)

    rng = np.random.default_rng([settings.seed, source.name == "severity"])
    offsets = np.zeros((len(centres), n_rows, len(scale)))  # they average 0 in each cluster
    for columns in factors:
        free = columns[varied[columns]]
        offsets[:, :, free] = _split_shares(centres[:, free], n_rows, rng) - centres[:, None, free]
    numeric, shares = varied & ~is_share, varied & is_share
    drawn = numeric_offsets(offsets[:, :, shares], covariance, numeric, shares, rng)
    offsets[:, :, numeric] = _within_range(drawn, centres[:, numeric])

    values = (middles[:, None] + offsets * scale).reshape(-1, len(scale))
    values[:, is_share] *= values[:, is_share] > 1e-12  # or rounding would pass for a share
    low, high = middles.min(axis=0), middles.max(axis=0)
    low[is_share], high[is_share] = 0, 1
    parts = np.exp(np.clip(offsets @ slopes, -_STEEPEST, _STEEPEST))
    totals = (means.totals[:, None] * (parts / parts.sum(axis=1, keepdims=True))).ravel()
    values = values.clip(low, high)[:, : means.values.shape[1]]
    row_weights = np.repeat(means.weights / n_rows, n_rows)
    return replace(means, values=values, weights=row_weights, totals=totals)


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
    # Columns come at unit scale, so a smaller gap is rounding.
    sides = (np.where(sign * gaps > 1e-9, gaps**2, 0) for sign in (1, -1))
    return np.minimum(*((weights @ s) ** 2 / (weights**2 @ s**2).clip(min=1e-300) for s in sides))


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
