"""Singling out, linkability and inference, each measured against a control (rule AN-19)."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import msgspec
import numpy as np
from numpy.typing import NDArray

from securefair._anonymity.clustering.methods import cluster_sums, cluster_totals
from securefair._anonymity.clustering.space import RateSample, standard_scale, whitening
from securefair._anonymity.inputs import Policies, Portfolio, ReleaseSettings
from securefair._anonymity.release.pilot import gram32, margin, spline_terms
from securefair._anonymity.release.tables import ReleasedTable, trial_tables
from securefair._base.arrays import Z_95, Floats, Ints, Mask
from securefair._base.errors import InputError
from securefair._base.progress import task

# What the tests found, as disclosure.json holds it.

RISK_LIMIT = 0.1  # for singling out and linkability
AUC_LIMIT = 0.03  # for the members' AUC less the control's
PASSED, UNCLEAR, FAILED, NOT_MEASURED = "passed", "unclear", "failed", "not measured"


class Risk(msgspec.Struct, frozen=True):
    """How often a test succeeds. The risk is (members − control) / (1 − control)."""

    attempts: int
    member_rate: float
    control_rate: float
    risk: float
    low: float
    high: float
    verdict: str


class Reading(msgspec.Struct, frozen=True):
    """One method of inferring one secret. The interval is for the difference of the AUCs."""

    secret: str
    method: str
    member_auc: float
    control_auc: float
    low: float
    high: float
    verdict: str


class Inference(msgspec.Struct, frozen=True):
    """The AUCs are those of the first reading, and the verdict is the worst of all."""

    member_auc: float
    control_auc: float
    verdict: str
    readings: list[Reading]


def _verdict(estimate: float, low: float, limit: float) -> str:
    """A test fails if its whole interval is above the limit."""
    return FAILED if low > limit else UNCLEAR if estimate > limit else PASSED


def worst(verdicts: list[str]) -> str:
    return next((each for each in (FAILED, UNCLEAR, PASSED) if each in verdicts), NOT_MEASURED)


def excess_risk(attempts: int, members: int, control: int) -> Risk:
    """Compare two counts of successes, by Wilson's intervals and the delta method."""
    (rate, error), (base, base_error) = _wilson(members, attempts), _wilson(control, attempts)
    risk = (rate - base) / (1 - base)
    margin = math.hypot(error, base_error * (1 - rate) / (1 - base)) / (1 - base)
    risk, low, high = (round(min(max(risk + d, 0.0), 1.0), 4) for d in (0, -margin, margin))
    rates = round(members / attempts, 4), round(control / attempts, 4)
    return Risk(attempts, *rates, risk, low, high, _verdict(risk, low, RISK_LIMIT))


def _wilson(successes: int, attempts: int) -> tuple[float, float]:
    """Return the interval's middle and half-width. `scipy.stats` is too slow to import."""
    spread = math.sqrt(successes * (attempts - successes) / attempts + Z_95**2 / 4)
    return (successes + Z_95**2 / 2) / (attempts + Z_95**2), Z_95 * spread / (attempts + Z_95**2)


# Singling out and linkability, after Anonymeter's tests of the same names.
#
# Each takes a release's rows, some of its members, and as many people who are not in it.

_DESCRIPTIONS, _TRIES = 800, 2000
_DESCRIBED_FEATURES = 8
_LINKED_PEOPLE = 1000
_BLOCK_CELLS = 2**18  # a block of distances stays in the processor's cache

Description = tuple[tuple[int, np.ufunc, float], ...]  # features, comparisons and values


def singling_out(
    rows: Floats,
    members: Floats,
    control: Floats,
    features: Sequence[Ints],
    rng: np.random.Generator,
) -> Risk | None:
    """Take descriptions that fit one released row alone. Do they fit exactly one person?

    Single values and combinations are tried apart, and the clearer risk is returned.
    """
    centre, scale = standard_scale(rows)
    released, *people = (
        _by_feature(each, features, centre, scale) for each in (rows, members, control)
    )
    risks = []
    for tried in (_values(released, rng), _combinations(released, features, rng)):
        unique: set[Description] = set()
        for description in tried:
            if description not in unique and _fits_one(description, released):
                unique.add(description)
                if len(unique) == _DESCRIPTIONS:
                    break
        if unique:
            counts = (sum(_fits_one(each, table) for each in unique) for table in people)
            risks.append(excess_risk(len(unique), *counts))
    return max(risks, key=lambda risk: (risk.low, risk.member_rate), default=None)


def _by_feature(
    values: Floats, features: Sequence[Ints], centre: Floats, scale: Floats
) -> NDArray[np.float32]:
    """Return [feature, row]: a number at unit scale, or the position of the largest share."""
    columns = [
        values[:, at].argmax(axis=1) if len(at) > 1 else (values[:, at[0]] - centre[at]) / scale[at]
        for at in features
    ]
    return np.array(columns, dtype=np.float32)


def _values(released: NDArray[np.float32], rng: np.random.Generator) -> Iterator[Description]:
    """Yield the extremes of each feature, then values that occur once."""
    lone = []
    for at, column in enumerate(released):
        distinct, counts = np.unique(column, return_counts=True)
        yield ((at, np.less_equal, distinct[0]),)
        yield ((at, np.greater_equal, distinct[-1]),)
        lone += [(at, value) for value in rng.permutation(distinct[counts == 1])[:_DESCRIPTIONS]]
    for place in rng.permutation(len(lone)):
        yield ((lone[place][0], np.equal, lone[place][1]),)


def _combinations(
    released: NDArray[np.float32], features: Sequence[Ints], rng: np.random.Generator
) -> Iterator[Description]:
    """Yield some of a row's levels, with numbers that are at least as far out as the row's."""
    tries = min(_TRIES, 5 * released.shape[1])
    chosen = np.sort(rng.random((tries, len(features))).argsort(axis=1)[:, :_DESCRIBED_FEATURES])
    rows = released[:, rng.integers(released.shape[1], size=tries)].T
    comparisons = (np.less_equal, np.greater_equal, np.equal)
    is_factor = [len(columns) > 1 for columns in features]
    kinds = np.where(is_factor, 2, rows > np.median(released, axis=1)).tolist()
    for row, kind, some in zip(rows.tolist(), kinds, chosen.tolist(), strict=True):
        yield tuple((at, comparisons[kind[at]], row[at]) for at in some)


def _fits_one(description: Description, table: NDArray[np.float32]) -> bool:
    (at, compare, value), *others = description
    fits = compare(table[at], value)
    for at, compare, value in others:
        fits &= compare(table[at], value)
    return int(np.count_nonzero(fits)) == 1


def linkability(
    rows: Floats, clusters: Ints, members: Floats, control: Floats, features: Sequence[Ints]
) -> Risk | None:
    """Two registers hold half of a person's features each. Do both lead to the same cluster?"""
    if len(features) < 2:
        return None
    centre, scale = standard_scale(rows)
    for columns in features:
        if len(columns) > 1:
            scale[columns] = 0.5  # another level is as far off as three standard deviations
    count = min(len(members), len(control), _LINKED_PEOPLE)
    people = (np.vstack([members[:count], control[:count]]) - centre) / scale
    rows = (rows - centre) / scale
    halves = np.concatenate(features[::2]), np.concatenate(features[1::2])
    one, other = (clusters[_nearest(people[:, half], rows[:, half])[0]] for half in halves)
    return excess_risk(count, *(one == other).reshape(2, -1).sum(axis=1).tolist())


def _nearest(points: Floats, among: Floats) -> tuple[Ints, Floats]:
    """Return the position of each point's nearest neighbour, and its squared distance."""
    left = np.column_stack([points, np.ones(len(points))]).astype(np.float32)
    right = np.vstack([-2 * among.T, (among**2).sum(axis=1)]).astype(np.float32)
    step = max(32, _BLOCK_CELLS // len(among))
    blocks = (left[start : start + step] @ right for start in range(0, len(points), step))
    found = np.concatenate([block.argmin(axis=1) for block in blocks])
    return found, ((points - among[found]) ** 2).sum(axis=1)


# Inference: what a person's features and the released tables tell of their claims.
#
# The same people are scored twice: on the release, of which they are members, and on a control
# release that was made without them. What both scores tell is a tariff, and no disclosure.

CLAIMED, DEAREST = "claimed", "among the dearest 5% of claimants"
_MOST_SCORED = 2500  # of the claimants, and of the others
_MOST_CLAIMANTS = 20_000  # for the dearest claims
_FEWEST_CASES = 5
_MODEL_ROWS, _MODEL_KNOTS, _MODEL_PRODUCTS = 6000, 100, 400

Tables = Mapping[str, ReleasedTable]


def inference(release: Tables, control: Tables, people: Portfolio) -> Inference | None:
    """Measure each reading on these `people`, who come in random order."""
    if people.claims is None:
        return None
    claimed = people.claims > 0
    scored = np.append(*(np.flatnonzero(each)[:_MOST_SCORED] for each in (claimed, ~claimed)))
    trials = [(CLAIMED, "frequency", people.policies[scored], claimed[scored])]
    if people.amount is not None:
        claimants = people.claimants()
        claimants = claimants[np.arange(min(len(claimants), _MOST_CLAIMANTS))]
        if len(claimants) and claimants.amount is not None:
            dearest = claimants.amount > np.quantile(claimants.amount, 0.95)
            trials.append((DEAREST, "severity", claimants.policies, dearest))
    readings = []
    for secret, name, policies, cases in trials:
        if min(cases.sum(), (~cases).sum()) >= _FEWEST_CASES:
            inside, outside = _scores(release, name, policies), _scores(control, name, policies)
            readings += [_reading(secret, way, inside[way], outside[way], cases) for way in inside]
    if not readings:
        return None
    verdict = worst([reading.verdict for reading in readings])
    return Inference(readings[0].member_auc, readings[0].control_auc, verdict, readings)


def _scores(tables: Tables, name: str, policies: Policies) -> dict[str, Floats]:
    """Return, by method, each policy's score as read off the table of this name."""
    values = tables[name].source.encoding.encode(policies)
    rates, distances = _nearest_cluster(tables[name], values)
    logs = _modelled_log_rates(tables[name].sample, values)
    scores = {"nearest cluster": rates, "model of the rows": logs}
    if name == "frequency" and (severity := tables.get("severity")):
        # Clusters of claimants lie nearer to claimants.
        _, to_severity = _nearest_cluster(severity, severity.source.encoding.encode(policies))
        scores["distance to the severity table"] = distances - to_severity
    return scores


def _nearest_cluster(table: ReleasedTable, values: Floats) -> tuple[Floats, Floats]:
    """Return the rate of the cluster that is nearest to each policy, and its squared distance."""
    rows, clusters = table.sample, table.clusters
    weights = cluster_totals(rows.weights, clusters)
    centres = cluster_sums(rows.values * rows.weights[:, None], clusters) / weights[:, None]
    centre, basis = whitening(rows.values)
    found, distances = _nearest((values - centre) @ basis, (centres - centre) @ basis)
    return (cluster_totals(rows.totals, clusters) / weights)[found], distances


def _modelled_log_rates(rows: RateSample, values: Floats) -> Floats:
    """Regress the rows' log rates on splines and products, which recovers a pilot."""
    some = slice(None, None, -(-len(rows.values) // _MODEL_ROWS))
    known, weights = rows.values[some], rows.weights[some] / rows.weights.mean()
    logs = np.log(rows.rates()[some] / (rows.totals.sum() / rows.weights.sum()) + 0.02)
    numeric = sorted(set(range(known.shape[1])).difference(*rows.factors))
    margins = {at: margin(known[:, at], np.arange(len(known)), 2) for at in numeric}
    terms = spline_terms(known, margins, min(_MODEL_KNOTS, len(known) // 10))
    crossed = numeric + [int(at) for columns in rows.factors for at in columns[1:]]
    crossed.sort(key=lambda at: -known[:, at].std() / terms.scale[at])
    pairs = sorted(itertools.combinations(range(len(crossed[:60])), 2), key=sum)
    pairs = pairs[: min(_MODEL_PRODUCTS, len(known) // 8)]
    terms = replace(terms, hinges=(), products=[(crossed[a], crossed[b]) for a, b in pairs])
    matrix = terms.matrix(terms.base_columns(known))
    square = gram32(matrix, weights) + 0.3 * np.eye(len(matrix))
    coefficients = np.linalg.solve(square, matrix @ (weights * logs).astype(np.float32))
    values = values.clip(known.min(axis=0), known.max(axis=0))
    return (coefficients.astype(np.float32) @ terms.matrix(terms.base_columns(values))).astype(
        float
    )


def _reading(secret: str, method: str, inside: Floats, outside: Floats, cases: Mask) -> Reading:
    """Compare two AUCs on the same people, with DeLong's interval."""
    member, control = _placements(inside, cases), _placements(outside, cases)
    gaps = [one - other for one, other in zip(member, control, strict=True)]
    gap, error = gaps[0].mean(), np.sqrt(sum(each.var(ddof=1) / len(each) for each in gaps))
    figures = (member[0].mean(), control[0].mean(), gap - Z_95 * error, gap + Z_95 * error)
    member_auc, control_auc, low, high = (round(float(figure), 4) for figure in figures)
    return Reading(
        secret, method, member_auc, control_auc, low, high, _verdict(gap, low, AUC_LIMIT)
    )


def _placements(scores: Floats, cases: Mask) -> tuple[Floats, Floats]:
    """Return the share of the others below each case, and of the cases below each other."""

    def below(points: Floats, among: Floats) -> Floats:
        among = np.sort(among)
        ranks = np.searchsorted(among, points, "left") + np.searchsorted(among, points, "right")
        return ranks / (2 * len(among))

    return below(scores[cases], scores[~cases]), below(scores[~cases], scores[cases])


# The control: the same release, made again with a third of the policyholders held out.

_FEWEST_HELD_OUT = 30
_MOST_SEARCHED = 50_000  # people among whom a description must fit one


def measure_risks(
    release: Tables, portfolio: Portfolio, settings: ReleaseSettings
) -> tuple[Risk | None, Risk | None, Inference | None]:
    """Run the three tests. None marks one that does not apply, or that has too few people."""
    rng = np.random.default_rng([settings.seed, 2])
    holders = np.unique(portfolio.holders, return_inverse=True)[1]
    held_out = rng.permutation(holders.max() + 1)[holders] % 3 == 0
    if held_out.sum() < _FEWEST_HELD_OUT:
        return None, None, None
    members, others = portfolio[~held_out], portfolio[rng.permutation(np.flatnonzero(held_out))]
    if settings.n_clusters is not None:
        count = max(1, settings.n_clusters * len(members) // len(portfolio))
        settings = replace(settings, n_clusters=count)
    with task("Measuring the risks", 2) as advance:
        try:
            control = trial_tables(members, settings)
        except InputError:  # two thirds are too few
            return None, None, None
        advance()
        table = next(iter(control.values()))
        encoding, count = table.source.encoding, min(len(members), len(others), _MOST_SEARCHED)
        inside = encoding.encode(members.policies[rng.permutation(len(members))[:count]])
        outside = encoding.encode(others.policies[np.arange(count)])
        features = list(encoding.columns.values())
        return (
            singling_out(table.values, inside, outside, features, rng),
            linkability(table.values, table.clusters, inside, outside, features),
            inference(release, control, others),
        )
