"""The features and weights of a modelled table's rows (rules AN-13 to AN-16)."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from securefair._anonymity.clustering.methods import cluster_sums, count_distinct, distinct_counts
from securefair._anonymity.clustering.space import learn_guide, standard_scale
from securefair._anonymity.inputs import ReleaseSettings
from securefair._anonymity.release.exact import FEWEST_CLUSTERS, Source, numeric_offsets
from securefair._anonymity.release.pilot import Margin
from securefair._base.arrays import Floats, Ints, gram
from securefair._base.errors import collect_warnings

# Small changes to a table's weights and rates, so that it gives the right GLM (rule AN-16).

_STEPS = 60
_STEEPEST_TILT = 0.5  # of the log weights, for each standard deviation of the log rate


def rake(values: Floats, weights: Floats, means: Floats, *, ridge: float = 1e-10) -> Floats:
    """Return weights × exp(values · λ), with the same sum, under which `values` have these means.

    The `ridge` on λ keeps the weights moderate where the rows are too few.
    """
    varies = np.ptp(values, axis=0) > 0
    gaps = (values[:, varies] - means[varies]) / values[:, varies].std(axis=0)
    logs = gaps @ raking_slopes(gaps, weights, ridge)
    raked = weights * np.exp((logs - logs.max()).clip(min=-30))
    return raked * (weights.sum() / raked.sum())


def raking_slopes(gaps: Floats, weights: Floats, ridge: float) -> Floats:
    """Minimise log Σ weights exp(gaps · λ) + ridge |λ|² / 2, by Newton's method.

    SciPy's `trust-exact` takes at least twice as long here.
    """
    start = np.log(weights / weights.sum())
    slopes = np.zeros(gaps.shape[1])

    def at(slopes: Floats) -> tuple[float, Floats]:
        logs = start + gaps @ slopes
        parts = np.exp(logs - logs.max())
        loss = logs.max() + np.log(parts.sum()) + ridge * (slopes @ slopes) / 2
        return loss, parts / parts.sum()

    loss, parts = at(slopes)
    for _ in range(_STEPS):
        mean = parts @ gaps
        gradient = mean + ridge * slopes
        if np.abs(gradient).max(initial=0) < 1e-8:
            break
        hessian = gram(gaps, parts) - np.outer(mean, mean) + ridge * np.eye(len(mean))
        step = np.linalg.solve(hessian, gradient)
        while (tried := at(slopes - step))[0] > loss + 1e-14:
            step /= 2
        slopes, (loss, parts) = slopes - step, tried
    return slopes


def calibrate_to_tariff(
    values: Floats, weights: Floats, totals: Floats, tariff: Floats, family: str
) -> tuple[Floats, Floats]:
    """Return weights and totals near these, on which a GLM's fitted rates are the `tariff`.

    Both keep their sums. That cannot hold beside the score equations unless the weights are
    tilted a little toward rows with high or low rates.
    """
    log_rates = np.log(tariff)
    log_rates -= np.average(log_rates, weights=weights)
    total = totals.sum()
    tilted, tilt = weights, 0.0
    limit = _STEEPEST_TILT / max(float(log_rates.std()), 1e-9)
    for _ in range(_STEPS):
        totals = _solve_scores(values, tilted, totals, tariff, family)
        gap = np.log(total / totals.sum())
        slope = totals @ log_rates / totals.sum() - tilted @ log_rates / tilted.sum()
        step = float(np.clip(tilt + gap / max(slope, 1e-9), -limit, limit)) - tilt
        if abs(gap) < 1e-7 or abs(step * slope) < 1e-9:
            break
        factors = np.exp(step * log_rates)
        factors *= tilted.sum() / (tilted @ factors)
        tilted, totals, tilt = tilted * factors, totals * factors, tilt + step
    return tilted * (weights.sum() / tilted.sum()), totals * (total / totals.sum())


def _solve_scores(
    values: Floats, weights: Floats, totals: Floats, tariff: Floats, family: str
) -> Floats:
    """Poisson's equations are Σ (y − w μ) x = 0, and Gamma's Σ (y / μ − w) x = 0."""
    unit = tariff if family == "gamma" else np.ones(len(tariff))
    expected = weights * tariff / unit
    start = totals / unit
    start *= expected.sum() / start.sum()
    return rake(values, start, expected @ values / expected.sum()) * unit


# The features and weights of a modelled table's rows (rules AN-13 and AN-14).
#
# A row has one level of each factor and one value of each number. It lies near its cluster, and the
# rows together have the portfolio's own distribution of each feature, and of the numbers that go
# together. The claims play a part only through the tariff.


@dataclass(frozen=True)
class Population:
    """All the policies, under one table's encoding."""

    values: Floats  # the numbers are coarsened
    factors: Sequence[Ints]
    margins: Mapping[int, Margin]  # by column
    probabilities: Floats  # of being among the policies that the table stands for
    weights: Floats  # the exposure or the claims that each is taken to have
    holders: Ints
    places: list[int]  # the columns of the coordinates, if any


def make_rows(
    population: Population,
    members: Ints,
    labels: Ints,
    slopes: Floats,
    settings: ReleaseSettings,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Return the values and weights of each cluster's rows. `slopes` are the tariff's."""
    sizes, numeric, n_rows = np.bincount(labels), list(population.margins), settings.wanted_rows
    ranks = {at: margin.ranks() for at, margin in population.margins.items()}
    ranked = population.values[members]
    for column in numeric:  # ranks have no outliers and no skew
        ranked[:, column] = ranks[column][members]
    means = cluster_sums(ranked, labels) / sizes[:, None]
    centres = np.repeat(means, n_rows, axis=0)
    rows = centres.copy()
    shares = population.probabilities @ population.values / population.probabilities.sum()
    for columns in population.factors:
        levels = _draw_levels(means[:, columns], shares[columns], n_rows, rng)
        rows[:, columns] = levels[:, None] == np.arange(len(columns))
    if numeric and len(sizes) >= FEWEST_CLUSTERS:
        ranked -= means[labels]
        is_numeric = np.isin(np.arange(rows.shape[1]), numeric)
        share_offsets = (rows - centres)[:, ~is_numeric].reshape(len(sizes), n_rows, -1)
        covariance = ranked.T @ ranked / (len(ranked) - len(sizes))
        offsets = numeric_offsets(share_offsets, covariance, is_numeric, ~is_numeric, rng)
        rows[:, numeric] += offsets.reshape(len(rows), -1)
    weights = np.repeat(sizes, n_rows) * (population.weights.sum() / (n_rows * sizes.sum()))
    (_, regions), *groups = _related(population, ranks)
    for group, factor in groups:
        if len(group) > 1 or factor is not None:
            row_levels, levels = (_levels(each, factor) for each in (rows, population.values))
            cuts = _CUTS[len(group)]
            row_parts = _cut(row_levels, [*rows[:, group].T] * cuts, weights, rng)[-1]
            parts = _cut(levels, [ranks[at] for at in group] * cuts, population.weights, rng)
            cells = _cells(parts, population.holders, settings.min_size)
            own = cells[_donors(row_parts, parts[-1], row_levels, levels, rng)]
            for at in group:  # each from a draw of its own, so that no row copies a policy
                rows[:, at] = ranks[at][_donors(own, cells, own, cells, rng)]
    numeric = [at for at in numeric if at not in population.places]
    orders = {at: np.argsort(rows[:, at] + 1e-9 * rng.random(len(rows))) for at in numeric}
    wanted = population.weights @ population.values / population.weights.sum()
    # The first round counts policies. The second goes by the weights that the first has found.
    for turn, counted in enumerate((population.probabilities, population.weights)):
        for column, order in orders.items():
            below = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
            rows[order, column] = population.margins[column].quantiles(below, counted)
        if population.places and turn == 0:
            _place(rows, weights, population, regions, slopes, rng)
        weights = rake(rows, weights, wanted, ridge=1 / len(rows))
    return rows, weights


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


# Numbers that go together, such as coordinates, or a car's power and value (rule AN-21).

_BINS = 12
_SAMPLED = 20_000
_RELATED = 0.03  # of mutual information; normal variables have it at a correlation of 0.24
_CUTS = {1: 5, 2: 4, 3: 3}  # along each number, by how many go together
_MOST_CUTS, _RISK_CUTS = 10, 3


def _related(
    population: Population, ranks: Mapping[int, Floats]
) -> Iterator[tuple[list[int], Ints | None]]:
    """Yield the coordinates, then each group of numbers, with any factor that goes with it."""
    some = slice(None, None, 1 + len(population.values) // _SAMPLED)
    bins = {at: (each[some] * _BINS).astype(np.intp) for at, each in ranks.items()}
    groups = {at: [at] for at in ranks if at not in population.places}
    pairs = {(a, b): _information(bins[a], bins[b]) for a, b in itertools.combinations(groups, 2)}
    for a, b in sorted(pairs, key=lambda pair: -pairs[pair]):
        joined = sorted({*groups[a], *groups[b]})
        if pairs[a, b] > _RELATED and len(joined) <= max(_CUTS):
            groups.update(dict.fromkeys(joined, joined))
    levels = [population.values[some, columns].argmax(axis=1) for columns in population.factors]
    for group in (population.places, *(each for at, each in groups.items() if at == each[0])):
        told = [max((_information(bins[at], each) for at in group), default=0) for each in levels]
        related = max(told, default=0) > _RELATED
        yield group, population.factors[int(np.argmax(told))] if related else None


def _information(one: Ints, other: Ints) -> float:
    """Return the mutual information of two codes, less half as much again as chance gives."""
    counts = [np.bincount(codes) for codes in (one, other, one * (other.max() + 1) + other)]
    shares = [each[each > 0] / len(one) for each in counts]
    first, second, joint = (-each @ np.log(each) for each in shares)
    chance = (len(shares[0]) - 1) * (len(shares[1]) - 1) / (2 * len(one))
    return float(first + second - joint - 1.5 * chance)


def _levels(values: Floats, factor: Ints | None) -> Ints:
    return np.zeros(len(values), np.intp) if factor is None else values[:, factor].argmax(axis=1)


def _cut(parts: Ints, axes: list[Floats], weights: Floats, rng: np.random.Generator) -> list[Ints]:
    """Halve every part along each axis in turn. Return the parts at the start and after each."""
    return list(itertools.accumulate(axes, lambda p, x: _halves(p, x, weights, rng), initial=parts))


def _halves(parts: Ints, values: Floats, weights: Floats, rng: np.random.Generator) -> Ints:
    """Cut each part p at its weighted median of `values`, into parts 2p and 2p + 1."""
    chance = rng.random(len(parts))
    within = (values - values.min()) / (np.ptp(values) or 1) + 1e-6 * chance
    order = np.argsort(parts + within / 2)
    totals, weights = np.bincount(parts, weights), weights[order]
    middles = (np.cumsum(totals) - totals / 2)[parts[order]]
    halves = 2 * parts
    halves[order] += np.cumsum(weights) - chance * weights > middles
    return halves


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


def _cells(cuts: list[Ints], holders: Ints, min_size: int) -> Ints:
    """Return each policy's cell: its last part before a cut leaves too few holders on a side."""
    counted = ~pd.Series(holders).duplicated().to_numpy()  # a holder counts in one part only
    cells, whole = cuts[0], np.zeros(len(holders), dtype=bool)
    for parts in cuts[1:]:
        counts = np.bincount(parts, counted, parts.max() + 2)
        whole |= np.minimum(counts[parts], counts[parts ^ 1]) < min_size
        cells = np.where(whole, cells, cells.max() + 1 + parts)
    return pd.factorize(cells)[0]


def coarsen_places(
    places: Floats, holders: Ints, min_size: int, rng: np.random.Generator
) -> Floats:
    """Return each policy's place if `min_size` holders share it, or else its cell's middle."""
    codes = pd.factorize(places @ [1, 1j])[0]
    shared = (distinct_counts(holders, codes) >= min_size)[codes]
    axes = ([*places.T] * _MOST_CUTS)[: (len(places) // min_size).bit_length()]
    cuts = _cut(np.zeros(len(places), np.intp), axes, np.ones(len(places)), rng)
    cells = _cells(cuts, holders, min_size)
    middles = cluster_sums(places, cells) / np.bincount(cells)[:, None]
    return np.where(shared[:, None], places, middles[cells])


def _place(
    rows: Floats,
    weights: Floats,
    population: Population,
    factor: Ints | None,
    slopes: Floats,
    rng: np.random.Generator,
) -> None:
    """Give each row the coarsened place of a policy.

    The first cuts are by the tariff, so that a city of young drivers gets their rows.
    """
    columns, found = population.places, []
    slopes = np.where(np.isin(range(len(slopes)), columns), 0, slopes)
    for values, masses in ((rows, weights), (population.values, population.weights)):
        levels, logs = _levels(values, factor), values @ slopes
        bands = _cut(levels, [logs] * _RISK_CUTS, masses * np.exp(logs - logs.max()), rng)[-1]
        axes = ([*values[:, columns].T] * _MOST_CUTS)[: (len(rows) >> _RISK_CUTS).bit_length()]
        found.append((_cut(bands, axes, masses, rng)[-1], levels))
    (row_parts, row_levels), (parts, levels) = found
    donors = _donors(row_parts, parts, row_levels, levels, rng)
    rows[:, columns] = population.values[:, columns][donors]


# Released rows that have exactly the features of a real policy.

_BLOCK_ROWS = 4096
_ROUNDS = 10
_MOST_MOVED = 0.05  # of the rows. With more, the features are coarse, and the gaps would show


class PolicyIndex:
    """Looks rows up among the policies, by a 64-bit hash of their values to eight digits."""

    def __init__(self, policies: Floats, holders: Ints, rows: Floats) -> None:
        self._centre, self._scale = standard_scale(rows)  # no outlier is among these
        self._factors = np.random.default_rng(0).integers(2**62, size=rows.shape[1]) * 2 + 1
        self._keys, codes = np.unique(self._hashed(policies), return_inverse=True)
        self._counts = distinct_counts(holders, codes)

    def count(self, rows: Floats) -> Ints:
        """Return, for each row, how many policyholders have exactly its features."""
        keys = self._hashed(rows)
        places = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        return np.where(self._keys[places] == keys, self._counts[places], 0)

    def _hashed(self, values: Floats) -> Ints:
        blocks = np.array_split(values, 1 + len(values) // _BLOCK_ROWS)
        steps = (((each - self._centre) * (1e8 / self._scale)).clip(-1e18, 1e18) for each in blocks)
        return np.concatenate([np.rint(each).astype(np.int64) @ self._factors for each in steps])


def move_off_rare_policies(
    rows: Floats,
    index: PolicyIndex,
    features: Sequence[Ints],
    min_size: int,
    rng: np.random.Generator,
) -> None:
    """Let each row that equals a rare policy trade one feature with a row nearby (AN-13)."""
    suspects = np.arange(len(rows))
    for _ in range(_ROUNDS):
        counts = index.count(rows[suspects])
        rare = suspects[(counts > 0) & (counts < min_size)]
        if not features or not 0 < len(rare) <= _MOST_MOVED * len(rows):
            return
        partners = (rare + rng.choice([-2, -1, 1, 2], len(rare))).clip(0, len(rows) - 1)
        chosen = rng.integers(len(features), size=len(rare))
        for row, partner, feature in zip(rare, partners, chosen, strict=True):
            at = features[feature]
            rows[row, at], rows[partner, at] = rows[partner, at], rows[row, at]
        suspects = np.union1d(rare, partners)


def guide_columns(
    source: Source, values: Floats, rows: Floats, claimants: Ints, settings: ReleaseSettings
) -> tuple[Floats, Floats]:
    """Return the guide's columns for the policies' `values`, and for the `rows` (rule AN-15)."""
    if settings.guide is None:
        return np.empty((len(values), 0)), np.empty((len(rows), 0))
    policies, holders = source.portfolio.policies, source.portfolio.holders[claimants]
    design = learn_guide(policies, settings.guide)
    with collect_warnings(pass_on=False):
        own, made = (
            design.matrix(source.encoding.decode(each, policies), quiet=True)[:, 1:]
            for each in (values, rows)
        )
    # A column that sets a few claimants apart would publish their claims.
    apart = own[claimants] != np.median(own[claimants], axis=0)
    kept = [count_distinct(holders[column]) >= settings.min_size for column in apart.T]
    centre, scale = standard_scale(own[:, kept])
    return (own[:, kept] - centre) / scale, (made[:, kept] - centre) / scale
