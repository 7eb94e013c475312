"""Clusters with a hard minimum size and enough diversity, by four methods (rules AN-6, AN-7)."""

import heapq
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csc_array
from scipy.spatial.distance import cdist

from securefair._anonymity.inputs import ReleaseSettings
from securefair._base.arrays import Floats, Ints
from securefair._base.progress import task

# k-means with a hard minimum cluster size (rule AN-6).
#
# The table is cut into blocks, so the time grows in step with the rows. In a block, MDAV (maximum
# distance to average vector) gives the first clusters, and k-means steps that keep the sizes legal
# improve them.

STEPS = 3  # more of them lower the sum of squares a little, and the deviation of prices not at all


def even_sizes(n_rows: int, n_clusters: int) -> Ints:
    """Return `n_clusters` sizes that add up to `n_rows` and differ by at most one."""
    return np.diff(np.arange(n_clusters + 1) * n_rows // n_clusters)


def cluster_totals(values: Floats, labels: Ints) -> Floats:
    """Return each cluster's sum."""
    return np.asarray(np.bincount(labels, values), dtype=np.float64)


def cluster_sums(values: Floats, labels: Ints) -> Floats:
    """Return each cluster's column sums."""
    n_rows = len(labels)
    members = (np.ones(n_rows, values.dtype), labels, np.arange(n_rows + 1))
    return csc_array(members, shape=(labels.max() + 1, n_rows)) @ values


def blocks(points: Floats, sizes: Ints, most_rows: int) -> Iterator[tuple[Ints, Ints]]:
    """Yield the rows of each block, and the sizes of the clusters that they are to form."""
    pending = [(np.arange(len(points)), sizes)]
    while pending:
        rows, sizes = pending.pop()
        if len(rows) <= most_rows or len(sizes) == 1:
            yield rows, sizes
            continue
        centred = points.take(rows, axis=0)
        centred -= _mean(centred)
        along = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]  # the first principal axis
        order = np.argsort(along, kind="stable")
        clusters = _best_cut(along[order], sizes)
        left, right = np.split(rows[order], [sizes[:clusters].sum()])
        pending += [(left, sizes[:clusters]), (right, sizes[clusters:])]


def _mean(points: Floats) -> Floats:
    """Return the column means. A product is many times faster than `mean` on narrow rows."""
    return np.full(len(points), 1 / len(points), points.dtype) @ points


def _best_cut(ascending: Floats, sizes: Ints) -> int:
    """Return how many clusters go left, for the cut that separates the centred values best."""
    n_rows, left = len(ascending), np.cumsum(sizes)[:-1]
    between = np.cumsum(ascending)[left - 1] ** 2 / (left * (n_rows - left))
    # Ties and outliers would peel off one cluster at a time, at a quadratic cost.
    margin = len(left) // 20
    return 1 + margin + int(np.argmax(between[margin : len(left) - margin]))


def mdav(points: Floats, sizes: Ints) -> Ints:
    """Form clusters of these sizes, each around the free point farthest from the centre."""
    points = points - _mean(points)
    norms = np.einsum("ij,ij->i", points, points)
    labels = np.empty(len(points), dtype=np.intp)
    taken = np.zeros_like(norms)  # infinite once a point has its cluster
    free_sum, n_free = np.zeros_like(points[0]), len(points)
    doubled, distances = 2 * points, norms
    for label, size in enumerate(sizes.tolist()):
        # Every other cluster starts opposite the one before it, whose distances are at hand.
        if label % 2 == 0:
            distances = norms - doubled @ (free_sum / n_free)
        distances = norms - doubled @ points[(distances - taken).argmax()]
        members = (distances + taken).argpartition(size - 1)[:size]
        labels[members], taken[members] = label, np.inf
        free_sum -= np.add.reduce(points.take(members, axis=0))
        n_free -= size
    return labels


def constrained_kmeans(points: Floats, sizes: Ints, min_size: int, steps: int = STEPS) -> Ints:
    """Cluster one block. No step raises the sum of squares or takes a cluster below the minimum."""
    points = points - _mean(points)
    labels = mdav(points, sizes)
    for step in range(steps):
        _move_spare_points(points, labels, min_size)
        _exchange_points(points, labels, step)
    return labels


def _ranked(labels: Ints, scores: Floats) -> tuple[Ints, Ints]:
    """Return the points by cluster and falling score, and the rank of each in its cluster."""
    sizes, order = np.bincount(labels), np.lexsort((-scores, labels))
    return order, np.arange(len(labels)) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def _move_spare_points(points: Floats, labels: Ints, min_size: int) -> None:
    """Lloyd's step, for as many points as each cluster can spare."""
    sizes = np.bincount(labels)
    rows = np.flatnonzero(sizes[labels] > min_size)
    if not len(rows):
        return
    centres = cluster_sums(points, labels) / sizes[:, None]
    distances = (centres**2).sum(axis=1) - 2 * points[rows] @ centres.T
    nearest, gains = labels.copy(), np.zeros(len(points))
    nearest[rows] = distances.argmin(axis=1)
    gains[rows] = distances[np.arange(len(rows)), labels[rows]] - distances.min(axis=1)
    order, rank = _ranked(labels, gains)
    moving = order[(rank < sizes[labels[order]] - min_size) & (gains[order] > 0)]
    labels[moving] = nearest[moving]


def _exchange_points(points: Floats, labels: Ints, step: int) -> None:
    """Take a badly placed point out of every cluster, and deal them out again in the best way."""
    sizes, sums = np.bincount(labels), cluster_sums(points, labels)
    order, rank = _ranked(labels, ((points - (sums / sizes[:, None])[labels]) ** 2).sum(axis=1))
    rows = order[rank == step % sizes[labels[order]]]
    out = points[rows]
    centres = (sums - out) / (sizes - 1)[:, None]
    squares = (centres**2).sum(axis=1)[:, None] - 2 * centres @ out.T + (out**2).sum(axis=1)
    clusters, chosen = linear_sum_assignment(squares * (1 - 1 / sizes)[:, None])
    labels[rows[chosen]] = clusters


# Merging clusters until each holds enough policyholders and enough diversity (rule AN-7).


@dataclass(frozen=True)
class Requirement:
    """Every cluster must hold at least `least` distinct codes."""

    codes: Ints
    least: int

    @property
    def attainable(self) -> bool:
        return count_distinct(self.codes) >= self.least


def distinct_counts(codes: Ints, labels: Ints) -> Ints:
    """Return how many distinct codes each label has."""
    span = codes.max() + 1
    return np.bincount(pd.unique(labels * span + codes) // span)


def count_distinct(codes: Ints) -> int:
    return len(pd.unique(codes))


def merge_deficient(points: Floats, labels: Ints, requirements: Sequence[Requirement]) -> Ints:
    """Return labels that meet the requirements, which the points as a whole must meet.

    The smallest cluster that falls short joins the one that adds least to the sum of squares
    (Ward's cost), among those that bring it a new code.
    """
    tallies = [
        _Tally(requirement, labels)
        for requirement in requirements
        if distinct_counts(requirement.codes, labels).min() < requirement.least
    ]
    if not tallies:
        return labels
    sizes = np.bincount(labels)
    centres = cluster_sums(points, labels) / sizes[:, None]
    owners = np.arange(len(sizes))
    queue = sorted(zip(sizes.tolist(), owners.tolist(), strict=True))
    while queue:
        size, cluster = heapq.heappop(queue)
        short = next((tally for tally in tallies if not tally.met[cluster]), None)
        if short is None or size != sizes[cluster]:  # it has merged since it was queued
            continue
        sizes[cluster] = 0
        others = short.partners(cluster, np.flatnonzero(sizes))
        squares = ((centres[others] - centres[cluster]) ** 2).sum(axis=1)
        host = int(others[np.argmin(squares * sizes[others] / (sizes[others] + size))])
        sizes[host] += size
        centres[host] += (centres[cluster] - centres[host]) * size / sizes[host]
        owners[owners == cluster] = host
        for tally in tallies:
            tally.merge(cluster, host)
        heapq.heappush(queue, (int(sizes[host]), host))
    return np.unique(owners[labels], return_inverse=True)[1]


class _Tally:
    """The codes that each cluster holds, for one requirement."""

    def __init__(self, requirement: Requirement, labels: Ints) -> None:
        self.least = requirement.least
        self.held: list[set[int]] = [set() for _ in range(labels.max() + 1)]
        for label, code in zip(labels.tolist(), requirement.codes.tolist(), strict=True):
            self.held[label].add(code)
        self.met = np.array([len(codes) >= self.least for codes in self.held])
        self.lowest = np.array([min(codes) for codes in self.held])

    def partners(self, cluster: int, others: Ints) -> Ints:
        """Return those that surely hold a code which `cluster` lacks, or else all of them."""
        helpful = self.met[others] | ~np.isin(self.lowest[others], list(self.held[cluster]))
        return others[helpful] if helpful.any() else others

    def merge(self, cluster: int, host: int) -> None:
        self.held[host] |= self.held[cluster]
        self.met[host] = len(self.held[host]) >= self.least


# The four clustering methods, block by block, with the requirements enforced (AN-6, AN-7).

# Every method costs at least the square of a block's rows.
_BLOCK_ROWS = {"k-means": 2000, "hierarchical": 2000, "optics": 1000, "affinity-propagation": 400}
_BLOCK_CLUSTERS = 500  # k-means exchanges cost the cube of this
# Modelled rows take their claims from the pilot, and gain nothing from tighter clusters.
_MODELLED_BLOCK_CLUSTERS = 80
_MODELLED_STEPS = 1
_UNASSIGNED = -1


def cluster(
    points: Floats, n_clusters: int, requirements: Sequence[Requirement], settings: ReleaseSettings
) -> Ints:
    """Return a label from 0 up for every point, such that each cluster meets the requirements."""
    sizes = even_sizes(len(points), n_clusters)
    most_rows = min(_BLOCK_ROWS[settings.method], _BLOCK_CLUSTERS * int(sizes.min()))
    if settings.modelled:
        points = _compact(points)
        most_rows = min(most_rows, _MODELLED_BLOCK_CLUSTERS * int(sizes.min()))
    parts = list(blocks(points, sizes, most_rows))
    labels, used = np.empty(len(points), dtype=np.intp), 0
    with task(f"Clustering {len(points):,} policies", len(parts)) as advance:
        for rows, block_sizes in parts:
            block = points[rows]
            found = _cluster_block(block, block_sizes, settings)
            local = [Requirement(each.codes[rows], each.least) for each in requirements]
            found = merge_deficient(block, found, [r for r in local if r.attainable])
            labels[rows], used = used + found, used + found.max() + 1
            advance()
    return merge_deficient(points, labels, requirements)


def _compact(points: Floats) -> Floats:
    """Keep the distances in fewer bytes: the pilot's coordinates repeat the features."""
    variances, axes = np.linalg.eigh(points.T @ points)
    return (points @ axes[:, variances >= 1e-9 * variances[-1]]).astype(np.float32)


def _cluster_block(points: Floats, sizes: Ints, settings: ReleaseSettings) -> Ints:
    if len(sizes) == 1:
        return np.zeros(len(points), dtype=np.intp)
    if settings.method == "k-means":
        steps = _MODELLED_STEPS if settings.modelled else STEPS
        return constrained_kmeans(points, sizes, settings.min_size, steps)
    if settings.method == "hierarchical":
        from scipy.cluster.hierarchy import fcluster, ward

        merges = ward(points)
        merges[:, 2] = np.arange(len(merges))  # equal heights would give too few clusters
        labels = fcluster(merges, len(sizes), criterion="maxclust").astype(np.intp)
    else:
        labels = _by_density_or_affinity(points, settings)
    # OPTICS calls most policies noise, and affinity propagation may not settle.
    loose = labels == _UNASSIGNED
    if loose.any():
        groups = even_sizes(int(loose.sum()), max(1, int(loose.sum()) // settings.min_size))
        labels[loose] = labels.max() + 1 + mdav(points[loose], groups)
    return np.unique(labels, return_inverse=True)[1]


def _by_density_or_affinity(points: Floats, settings: ReleaseSettings) -> Ints:
    from sklearn import config_context
    from sklearn.cluster import OPTICS, AffinityPropagation

    distances = cdist(points, points)
    # OPTICS would check its input again for every point, which doubles its time.
    unchecked = config_context(skip_parameter_validation=True, assume_finite=True)
    with unchecked, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of duplicates and of not settling, which the caller mends
        if settings.method == "optics":
            # Cores of two find the most clusters; merging then brings them up to size.
            return OPTICS(min_samples=2, metric="precomputed").fit(distances).labels_
        method = AffinityPropagation(damping=0.7, affinity="precomputed", random_state=0)
        return method.fit(-(distances**2)).labels_
