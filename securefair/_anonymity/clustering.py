"""From policies to clusters that are large and diverse enough (rules AN-5 to AN-7).

The policies are cut into blocks, so the time grows in step with the rows. For k-means, MDAV
(maximum distance to average vector) gives a block's first clusters, and steps that keep the sizes
legal improve them. Whatever the method, clusters that fall short are then merged.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from securefair._anonymity.encoding import count_distinct, distinct_counts
from securefair._anonymity.inputs import ReleaseSettings
from securefair._anonymity.samples import Source, cluster_sums, covariance, on_plane, term_slopes
from securefair._base.arrays import Floats, Ints
from securefair._base.errors import FitError, InputError, collect_warnings, setting, warn
from securefair._base.progress import tracked
from securefair._models.design.matrix import Design, learn_design
from securefair._models.matrices import decorrelating

# The weights of the tariff's predictor, and of the features' separate effects on it, beside 1 for
# each whitened column. The first keeps a cluster's risks alike. The second keeps it narrow in the
# features that matter, which are the ones that analysts will band and cross.
_SPREAD_WEIGHTS = {"frequency": (4.0, 8.0), "severity": (1.0, 3.0)}
# Plain means need the first more: a log link turns the risk that they average away into bias.
_MEANS_WEIGHTS = {"frequency": (10.0, 3.0), "severity": (3.0, 1.0)}
_PLACE_WEIGHT = 17.0  # 12 for each coordinate

# Every method costs at least the square of a block's rows.
_BLOCK_ROWS = {"k-means": 2000, "hierarchical": 2000, "optics": 1000, "affinity-propagation": 400}
# The clusters in a block, and the k-means steps. More lower the sum of squares a little, and the
# deviation of prices not at all. Modelled rows gain least, since their claims are the pilot's.
_EXACT_EFFORT, _MODELLED_EFFORT = (500, 3), (80, 1)

Requirement = tuple[Ints, int]  # each policy's code, and how many distinct ones a cluster must hold


def requirements(source: Source) -> list[Requirement]:
    """Return what a cluster needs: enough holders, and enough values of any diversity column."""
    policies, settings = source.policies, source.settings
    needs, least = [(policies.holders, settings.min_size)], settings.min_diversity or 2
    if policies.diverse is None:
        return needs
    if count_distinct(policies.diverse) < least:
        raise InputError(
            f"The policies behind {source.name}.csv have fewer than {least} distinct values of "
            f"{settings.diverse!r}, so no cluster can hold that many. Lower "
            f"{setting('min_diversity')}, or choose another column."
        )
    return [*needs, (policies.diverse, least)]


def cluster(source: Source, everyone: int, slopes: Floats | None = None) -> Ints:
    """Return each policy's cluster. `slopes` are the tariff's, if that is fitted already.

    A given number of clusters is for `everyone`. Claimants get clusters of the same mean size.
    """
    settings, points, needs = source.settings, _space(source, slopes), requirements(source)
    count = len(points) // settings.min_size
    if settings.n_clusters is not None:
        count = max(1, settings.n_clusters * len(points) // everyone)
    sizes = even_sizes(len(points), count)
    most, steps = _MODELLED_EFFORT if settings.modelled else _EXACT_EFFORT
    parts = list(blocks(points, sizes, min(_BLOCK_ROWS[settings.method], most * sizes.min())))
    labels, used = np.empty(len(points), dtype=np.intp), 0
    for rows, block_sizes in tracked(f"Clustering {len(points):,} policies", parts, len(parts)):
        found = _cluster_block(points[rows], block_sizes, steps, settings)
        local = [(codes[rows], least) for codes, least in needs]
        found = merge_deficient(points[rows], found, local)
        labels[rows], used = used + found, used + found.max() + 1
    return merge_deficient(points, labels, needs)


def guide_design(source: Source) -> Design:
    """Return the design of the guide's formula."""
    settings, policies = source.settings, source.policies
    factors = [name for name in settings.guided if name in policies.levels]
    with collect_warnings(pass_on=False):  # a term that these rows cannot estimate guides nothing
        return learn_design(policies.frame, formula=settings.guide, categorical=factors)


def _space(source: Source, slopes: Floats | None) -> Floats:
    """Return the whitened features, and beside them their effects in the tariff (rule AN-5)."""
    settings, encoding, values = source.settings, source.encoding, source.sample.values
    # Clusters that were alike in the diversity column would all have to merge.
    terms = [columns for name, columns in encoding.columns.items() if name != settings.diverse]
    if settings.guide is not None:
        design, shift = guide_design(source), values.shape[1] - 1
        values = np.hstack([values, design.matrix(source.policies.frame, quiet=True)[:, 1:]])
        terms += [np.array(term.columns) + shift for term in design.terms.values() if term.columns]
    # Each coordinate is linear in the values, so it is built as a column of coefficients.
    centre, spread = values.mean(axis=0), covariance(values)
    used = np.isin(np.arange(len(centre)), [at for columns in terms for at in columns])
    axes = [np.zeros((len(centre), 1)), decorrelating(spread * np.outer(used, used))]

    def add(part: Floats, deviation: float) -> None:
        axes.append(part * deviation / max(np.trace(part.T @ spread @ part), 1e-12) ** 0.5)

    if encoding.places and not settings.modelled:  # only its cluster gives such a row a place
        places = np.eye(len(centre))[:, encoding.places]
        add(on_plane(places, values[:, encoding.places]), _PLACE_WEIGHT)
    if settings.pilot and settings.priced and terms:
        try:
            if slopes is None:
                _, slopes = replace(source.sample, values=values).fit_glm()
            effects = term_slopes(np.pad(slopes, (0, len(centre) - len(slopes))), terms)
            weights = (_SPREAD_WEIGHTS if settings.wanted_rows > 1 else _MEANS_WEIGHTS)[source.name]
            add(effects.sum(axis=1, keepdims=True), weights[0])
            add(effects, weights[1])
        except FitError as error:
            warn(f"The {source.name} pilot model failed, so clusters follow the features. {error}")
    matrix = np.hstack(axes)  # its effects repeat the features, so fewer axes keep the distances
    variances, turn = np.linalg.eigh(matrix.T @ spread @ matrix)
    points = (values - centre) @ (matrix @ turn[:, variances >= 1e-9 * variances[-1]])
    return points.astype(np.float32) if settings.modelled else points


def even_sizes(n_rows: int, n_clusters: int) -> Ints:
    """Return `n_clusters` sizes that add up to `n_rows` and differ by at most one."""
    return np.diff(np.arange(n_clusters + 1) * n_rows // n_clusters)


def blocks(points: Floats, sizes: Ints, most_rows: int) -> Iterator[tuple[Ints, Ints]]:
    """Yield the rows of each block, and the sizes of the clusters that they are to form."""
    pending = [(np.arange(len(points)), sizes)]
    while pending:
        rows, sizes = pending.pop()
        if len(rows) <= most_rows or len(sizes) == 1:
            yield rows, sizes
            continue
        centred = _centred(points.take(rows, axis=0))
        along = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]  # the first principal axis
        order, left = np.argsort(along), np.cumsum(sizes)[:-1]
        separation = np.cumsum(along[order])[left - 1] ** 2 / (left * (len(rows) - left))
        # Ties and outliers would peel off one cluster at a time, at a quadratic cost.
        margin = len(left) // 20
        cut = margin + int(np.argmax(separation[margin : len(left) - margin]))
        pending += zip(np.split(rows[order], [left[cut]]), np.split(sizes, [cut + 1]), strict=True)


def _centred(points: Floats) -> Floats:
    """A product is many times faster than `mean` on narrow rows."""
    return points - np.full(len(points), 1 / len(points), points.dtype) @ points


def _cluster_block(points: Floats, sizes: Ints, steps: int, settings: ReleaseSettings) -> Ints:
    if settings.method == "k-means" or len(sizes) == 1:
        return constrained_kmeans(points, sizes, settings.min_size, steps)
    if settings.method == "hierarchical":
        from scipy.cluster.hierarchy import fcluster, ward

        merges = ward(points)
        merges[:, 2] = np.arange(len(merges))  # equal heights would give too few clusters
        labels = fcluster(merges, len(sizes), criterion="maxclust").astype(np.intp)
    else:
        labels = _by_density_or_affinity(points, settings)
    # OPTICS calls most policies noise, and affinity propagation may not settle.
    loose = labels == -1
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


def mdav(points: Floats, sizes: Ints) -> Ints:
    """Form clusters of these sizes, each around the free point farthest from the centre."""
    points = _centred(points)
    norms = np.einsum("ij,ij->i", points, points)
    labels = np.empty(len(points), dtype=np.intp)
    taken = np.zeros_like(norms)  # infinite once a point has its cluster
    free_sum, n_free = np.zeros_like(points[0]), len(points)
    doubled, distances = np.asfortranarray(2 * points), norms  # products are quicker by column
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


def constrained_kmeans(points: Floats, sizes: Ints, min_size: int, steps: int) -> Ints:
    """Cluster one block. No step raises the sum of squares or takes a cluster below the minimum."""
    points = _centred(points)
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


def merge_deficient(points: Floats, labels: Ints, needs: Sequence[Requirement]) -> Ints:
    """Return labels that meet each requirement which the points as a whole meet (rule AN-7).

    The smallest cluster that falls short joins the one that adds least to the sum of squares
    (Ward's cost), among those that bring it a new code.
    """
    for codes, least in needs:
        counts = distinct_counts(codes, labels)
        if not counts.min() < least <= count_distinct(codes):
            continue
        sizes = np.bincount(labels)
        centres = cluster_sums(points, labels) / sizes[:, None]
        while len(short := np.flatnonzero(counts < least)):
            small = short[sizes[short].argmin()]
            members, size = labels == small, sizes[small]
            others = np.flatnonzero(np.bincount(labels, ~np.isin(codes, codes[members])))
            squares = ((centres[others] - centres[small]) ** 2).sum(axis=1)
            host = others[np.argmin(squares * sizes[others] / (sizes[others] + size))]
            labels = np.where(members, host, labels)
            sizes[host] += size
            centres[host] += (centres[small] - centres[host]) * size / sizes[host]
            counts[[host, small]] = len(np.unique(codes[labels == host])), least
        labels = np.unique(labels, return_inverse=True)[1]
    return labels
