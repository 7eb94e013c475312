"""The features and weights of a modelled table's rows (rules AN-13, AN-14 and AN-21).

A row has one level of each factor and one value of each number. It lies near its cluster, and the
rows together have the portfolio's own distribution of each feature, and of the numbers that go
together, such as a car's power and value. The claims play a part only through the tariff.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from securefair._anonymity.clustering import even_sizes
from securefair._anonymity.encoding import distinct_counts
from securefair._anonymity.release.exact import FEWEST_CLUSTERS, numeric_offsets
from securefair._anonymity.release.raking import rake, scaled_to
from securefair._anonymity.samples import Source, cluster_sums, standard_scale
from securefair._base.arrays import Floats, Ints

_BINS, _SAMPLED = 12, 20_000  # for the mutual information of two features
_RELATED = 0.03  # normal variables have this much of it at a correlation of 0.24
_CUTS = {1: 5, 2: 4, 3: 3}  # along each number, by how many go together
_MOST_CUTS, _RISK_CUTS = 20, 3  # of the map, and by the tariff before those
_FEWEST_DONORS = 15_000
_TRADES = 10
_MOST_TRADED = 0.05  # of the rows. With more, the features are coarse, and the gaps would show


@dataclass(frozen=True)
class Margin:
    """A column's distribution, as rising runs of `min_size` or more values (rule AN-13)."""

    runs: Ints  # each policy's
    values: Floats  # each run's
    coarsened: Floats  # each policy's own value if enough others share it, or else its run's

    def quantiles(self, shares: Floats, weights: Floats) -> Floats:
        """Return the values below which these shares of the policies' weight lie."""
        below = np.cumsum(np.bincount(self.runs, weights))
        return self.values[np.searchsorted(below, shares * below[-1]).clip(max=len(below) - 1)]

    @cached_property
    def ranks(self) -> Floats:
        """Each policy's rank from 0 to 1. Equal values get the middle of theirs."""
        codes = np.unique(self.values, return_inverse=True)[1][self.runs]
        counts = np.bincount(codes)
        return ((np.cumsum(counts) - counts / 2) / len(codes))[codes]


def margin(values: Floats, holders: Ints, min_size: int) -> Margin:
    """Give each run its median if `min_size` holders share that, or else its mean.

    A mean at either end would show an outlier, so such runs take the value of the next one in.
    """
    codes, distinct = pd.factorize(values, sort=True)
    span = holders.max() + 1
    pairs, pair_of = np.unique(codes * span + holders, return_inverse=True)
    codes, owners = np.divmod(pairs, span)  # a holder counts once for each of their values
    sizes = even_sizes(len(pairs), max(1, len(pairs) // min_size))
    runs = np.repeat(np.arange(len(sizes)), sizes)
    middles = codes[np.cumsum(sizes) - (sizes + 1) // 2]
    common = np.bincount(codes) >= min_size
    shared = common[middles]
    means = np.bincount(runs, distinct[codes]) / sizes
    found = np.where(shared, distinct[middles], means)
    ends = (each[: min_size * np.bincount(owners).max()] for each in (owners, owners[::-1]))
    first, last = (np.argmax(end == pd.unique(end)[:min_size][-1]) for end in ends)  # k-th holders
    low, high = runs[first] + 1, runs[-1 - last] - 1
    if low <= high:
        found = np.where(shared, found, found.clip(found[low], found[high]))
    found, own = np.maximum.accumulate(found), runs[pair_of]
    return Margin(own, found, np.where(common[codes[pair_of]], values, found[own]))


@dataclass(frozen=True)
class Population:
    """All the policies, under one table's encoding and with their numbers coarsened."""

    source: Source
    margins: Sequence[Margin]  # of the encoding's numbers
    probabilities: Floats  # of being among the policies that the table stands for
    weights: Floats  # the exposure or the claims that each is taken to have
    members: Ints  # the policies that are clustered


def make_rows(
    population: Population, labels: Ints, slopes: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return the values and weights of each cluster's rows. `slopes` are the tariff's."""
    source, values = population.source, population.source.sample.values
    margins = dict(zip(source.encoding.numeric, population.margins, strict=True))
    ranks = {at: margin.ranks for at, margin in margins.items()}
    rows = _rows_in_ranks(population, labels, rng)
    sizes = np.repeat(np.bincount(labels), source.settings.wanted_rows)
    weights = scaled_to(sizes.astype(float), population.weights.sum())
    (places, regions), *groups = _related(source, ranks)
    some = _donor_pool(source, len(rows))
    donors, masses = values[some], population.weights[some]
    for group, factor in groups:
        if len(group) > 1 or factor is not None:
            row_levels, levels = _levels(rows, factor), _levels(donors, factor)
            count, axes = len(group) * _CUTS[len(group)], [ranks[at][some] for at in group]
            row_parts = _cut(row_levels, rows[:, group].T, count, weights, rng)
            parts = _cut(levels, axes, count, masses, rng)
            cells = _cells(parts, count, source.policies.holders[some], source.settings.min_size)
            own = cells[_donors(row_parts, parts, row_levels, levels, rng)]
            for at, axis in zip(group, axes, strict=True):  # apart, so that no row copies a policy
                rows[:, at] = axis[_donors(own, cells, own, cells, rng)]
    numeric = [at for at in margins if at not in places]
    orders = {at: np.argsort(rows[:, at] + 1e-9 * rng.random(len(rows))) for at in numeric}
    wanted = population.weights @ values / population.weights.sum()
    # The first round counts policies. The second goes by the weights that the first has found.
    for turn, counted in enumerate((population.probabilities, population.weights)):
        for column, order in orders.items():
            below = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
            rows[order, column] = margins[column].quantiles(below, counted)
        if places and turn == 0:
            _place([(rows, weights), (donors, masses)], places, regions, slopes, rng)
        weights = rake(rows, weights, wanted, ridge=1 / len(rows))
    _move_off_rare_policies(rows, source, rng)
    return rows, weights


def _rows_in_ranks(population: Population, labels: Ints, rng: np.random.Generator) -> Floats:
    """Spread rows around each cluster's means. Numbers are ranks, which have no outliers."""
    source, members, sizes = population.source, population.members, np.bincount(labels)
    numeric, n_rows = source.encoding.numeric, source.settings.wanted_rows
    ranked = source.sample.values[members]
    for column, margin in zip(numeric, population.margins, strict=True):
        ranked[:, column] = margin.ranks[members]
    means = cluster_sums(ranked, labels) / sizes[:, None]
    centres = np.repeat(means, n_rows, axis=0)
    rows = centres.copy()
    shares = population.probabilities @ source.sample.values / population.probabilities.sum()
    for columns in source.encoding.factors:
        levels = _draw_levels(means[:, columns], shares[columns], n_rows, rng)
        rows[:, columns] = levels[:, None] == np.arange(len(columns))
    if numeric and len(sizes) >= FEWEST_CLUSTERS:
        ranked -= means[labels]
        is_numeric = np.isin(np.arange(rows.shape[1]), numeric)
        share_offsets = (rows - centres)[:, ~is_numeric].reshape(len(sizes), n_rows, -1)
        covariance = ranked.T @ ranked / (len(ranked) - len(sizes))
        offsets = numeric_offsets(share_offsets, covariance, is_numeric, ~is_numeric, rng)
        rows[:, numeric] += offsets.reshape(len(rows), -1)
    return rows


def _draw_levels(shares: Floats, overall: Floats, n_rows: int, rng: np.random.Generator) -> Ints:
    """Draw each row's level from its cluster's shares, then give each level its quota of rows."""
    order = np.argsort(rng.random(shares.shape), axis=1)
    ends = np.cumsum(np.take_along_axis(shares, order, axis=1), axis=1)
    steps = np.argsort(rng.random((len(shares), n_rows)), axis=1)
    points = (steps + rng.random((len(shares), 1))) / n_rows
    drawn = (points[:, :, None] > ends[:, None, :-1]).sum(axis=2)
    levels = np.take_along_axis(order, drawn, axis=1).ravel()
    surplus = np.bincount(levels, minlength=len(overall)) - _row_quotas(overall, len(levels))
    clusters = np.arange(len(levels)) // n_rows
    for level in np.flatnonzero(surplus < 0):
        rows = np.flatnonzero(surplus[levels] > 0)
        fit = shares[clusters[rows], level] - shares[clusters[rows], levels[rows]]
        for row in rows[np.argsort(-fit + 0.2 * rng.random(len(rows)))]:
            if surplus[levels[row]] > 0:
                surplus[levels[row]] -= 1
                surplus[level] += 1
                levels[row] = level
                if not surplus[level]:
                    break
    return levels


def _row_quotas(shares: Floats, n_rows: int) -> Ints:
    """Divide the rows in proportion, and leave no level without one if there are enough."""
    quotas = np.maximum(np.floor(shares * n_rows + 1e-6), n_rows >= len(shares)).astype(np.intp)
    while excess := quotas.sum() - n_rows:
        owed = np.round(shares * n_rows - quotas, 6)
        if excess < 0:
            quotas[owed.argmax()] += 1
        else:
            quotas[np.where(quotas > 1, owed, np.inf).argmin()] -= 1
    return quotas


def _donor_pool(source: Source, n_rows: int) -> slice:
    """Few rows draw on every n-th policy alone, if that leaves each level enough holders."""
    some = slice(None, None, max(1, len(source.policies) // max(8 * n_rows, _FEWEST_DONORS)))
    values, holders = source.sample.values[some], source.policies.holders[some]
    counts = (distinct_counts(holders, _levels(values, f), len(f)) for f in source.encoding.factors)
    enough = some.step == 1 or all(each.min() >= source.settings.min_size for each in counts)
    return some if enough else slice(None)


def _related(source: Source, ranks: dict[int, Floats]) -> Iterator[tuple[list[int], Ints | None]]:
    """Yield the coordinates, then each group of numbers, with any factor that goes with it."""
    encoding, some = source.encoding, slice(None, None, 1 + len(source.policies) // _SAMPLED)
    bins = {at: (each[some] * _BINS).astype(np.intp) for at, each in ranks.items()}
    groups = {at: [at] for at in ranks if at not in encoding.places}
    pairs = {(a, b): _information(bins[a], bins[b]) for a, b in itertools.combinations(groups, 2)}
    for a, b in sorted(pairs, key=lambda pair: -pairs[pair]):
        joined = sorted({*groups[a], *groups[b]})
        if pairs[a, b] > _RELATED and len(joined) <= max(_CUTS):
            groups.update(dict.fromkeys(joined, joined))
    levels = [_levels(source.sample.values[some], columns) for columns in encoding.factors]
    for group in (encoding.places, *(each for at, each in groups.items() if at == each[0])):
        told = [max((_information(bins[at], each) for at in group), default=0) for each in levels]
        related = max(told, default=0) > _RELATED
        yield group, encoding.factors[int(np.argmax(told))] if related else None


def _information(one: Ints, other: Ints) -> float:
    """Return the mutual information of two codes, less half as much again as chance gives."""
    counts = [np.bincount(codes) for codes in (one, other, one * (other.max() + 1) + other)]
    shares = [each[each > 0] / len(one) for each in counts]
    first, second, joint = (-each @ np.log(each) for each in shares)
    chance = (len(shares[0]) - 1) * (len(shares[1]) - 1) / (2 * len(one))
    return float(first + second - joint - 1.5 * chance)


def _levels(values: Floats, factor: Ints | None) -> Ints:
    columns = np.zeros(0, np.intp) if factor is None else factor
    return (values[:, columns] @ np.arange(len(columns))).astype(np.intp)


def _cut(
    parts: Ints, axes: Iterable[Floats], count: int, weights: Floats, rng: np.random.Generator
) -> Ints:
    """Halve every part `count` times, along each axis in turn.

    Part p is cut at its weighted median, into parts 2p and 2p + 1. Ties fall by chance.
    """
    shuffled, slack = rng.permutation(len(parts)), rng.random(len(parts)) * weights
    steps = (((x - x.min()) * (65_535 / (np.ptp(x) or 1))).astype(np.intp) for x in axes)
    orders, below = [shuffled[_order(each[shuffled])] for each in steps], np.empty(len(parts))
    for along in itertools.islice(itertools.cycle(orders), count):
        order, totals = along.take(_order(parts.take(along))), np.bincount(parts, weights)
        below[order] = np.cumsum(weights.take(order))
        parts = 2 * parts + (below - slack > (np.cumsum(totals) - totals / 2).take(parts))
    return parts


def _donors(
    row_parts: Ints, parts: Ints, row_levels: Ints, levels: Ints, rng: np.random.Generator
) -> Ints:
    """Draw a policy of each row's part. If that has none, take the next one of the row's level."""
    counts, ends = np.bincount(parts, minlength=row_parts.max() + 1), np.cumsum(np.bincount(levels))
    low = (np.cumsum(counts) - counts)[row_parts]
    drawn = rng.integers(low, low + counts[row_parts].clip(min=1))
    return _order(parts)[drawn.clip(max=ends[row_levels] - 1)]


def _order(parts: Ints) -> Ints:
    """A stable sort takes linear time on 16 bits or fewer."""
    return np.argsort(parts.astype(np.min_scalar_type(parts.max())), kind="stable")


def _cells(parts: Ints, count: int, holders: Ints, min_size: int) -> Ints:
    """Return each policy's last part, of `count` cuts, before one leaves a side too few holders."""
    counted = ~pd.Series(holders).duplicated().to_numpy()  # a holder counts in one part only
    counts = np.bincount(parts, counted, ((parts.max() >> count) + 1) << count)
    cells, whole = np.arange(len(counts)) >> count << count, np.zeros(len(counts), dtype=bool)
    for left in reversed(range(count)):  # part p ends as the parts from p << left
        halves = counts.reshape(-1, 2, 1 << left).sum(axis=2)
        whole |= np.repeat(halves.min(axis=1) < min_size, 2 << left)
        cells = np.where(whole, cells, np.arange(len(counts)) >> left << left)
    return pd.factorize(cells[parts])[0]


def coarsen_places(
    places: Floats, holders: Ints, min_size: int, rng: np.random.Generator
) -> Floats:
    """Return each policy's place if `min_size` holders share it, or else its cell's middle."""
    codes = pd.factorize(places @ [1, 1j])[0]
    shared = (distinct_counts(holders, codes) >= min_size)[codes]
    count = min((len(places) // min_size).bit_length(), _MOST_CUTS)
    parts = _cut(np.zeros(len(places), np.intp), places.T, count, np.ones(len(places)), rng)
    cells = _cells(parts, count, holders, min_size)
    middles = cluster_sums(places, cells) / np.bincount(cells)[:, None]
    return np.where(shared[:, None], places, middles[cells])


def _place(
    tables: list[tuple[Floats, Floats]],
    columns: list[int],
    factor: Ints | None,
    slopes: Floats,
    rng: np.random.Generator,
) -> None:
    """Give each row of the first table the place of a policy in the second. Both have weights.

    The first cuts are by the tariff, so that a city of young drivers gets their rows.
    """
    (rows, _), (own, _) = tables
    slopes, found = np.where(np.isin(range(len(slopes)), columns), 0, slopes), []
    count = min((len(rows) >> _RISK_CUTS).bit_length(), _MOST_CUTS)
    for values, masses in tables:
        levels, logs = _levels(values, factor), values @ slopes
        bands = _cut(levels, [logs], _RISK_CUTS, masses * np.exp(logs - logs.max()), rng)
        found.append((_cut(bands, values[:, columns].T, count, masses, rng), levels))
    (row_parts, row_levels), (parts, levels) = found
    rows[:, columns] = own[:, columns][_donors(row_parts, parts, row_levels, levels, rng)]


def holder_counter(source: Source, rows: Floats) -> Callable[[Floats], Ints]:
    """Return what counts the holders who have exactly the features of each of such `rows`.

    It compares 64-bit hashes of the values, to eight digits.
    """
    centre, scale = standard_scale(rows)  # no outlier is among these
    factors = np.random.default_rng(0).integers(2**62, size=len(scale)) * 2 + 1

    def hashed(values: Floats) -> Ints:
        keys = np.zeros(len(values), np.intp)
        for column, middle, unit, factor in zip(values.T, centre, scale, factors, strict=True):
            keys += np.rint((column - middle) * (1e8 / unit)).clip(-1e18, 1e18).astype(int) * factor
        return keys

    codes, keys = pd.factorize(hashed(source.sample.values))
    counts, index = np.append(distinct_counts(source.policies.holders, codes), 0), pd.Index(keys)
    return lambda values: counts[index.get_indexer(hashed(values))]


def _move_off_rare_policies(rows: Floats, source: Source, rng: np.random.Generator) -> None:
    """Let each row that equals a rare policy trade one feature with a row nearby."""
    encoding = source.encoding
    features = [at for name, at in encoding.columns.items() if name not in encoding.coordinates]
    suspects, count_holders = np.arange(len(rows)), holder_counter(source, rows)
    for _ in range(_TRADES):
        counts = count_holders(rows[suspects])
        rare = suspects[(counts > 0) & (counts < source.settings.min_size)]
        if not features or not 0 < len(rare) <= _MOST_TRADED * len(rows):
            return
        partners = (rare + rng.choice([-2, -1, 1, 2], len(rare))).clip(0, len(rows) - 1)
        chosen = rng.integers(len(features), size=len(rare))
        for row, partner, feature in zip(rare, partners, chosen, strict=True):
            at = features[feature]
            rows[row, at], rows[partner, at] = rows[partner, at], rows[row, at]
        suspects = np.union1d(rare, partners)
