"""Singling out, linkability and inference, each measured against a control (rule AN-19)."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache

import msgspec
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from securefair._anonymity.clustering.methods import cluster_sums, cluster_totals
from securefair._anonymity.clustering.space import RateSample, covariance, on_plane, standard_scale
from securefair._anonymity.inputs import Experience, ReleaseSettings
from securefair._anonymity.release.exact import Aggregate
from securefair._anonymity.release.pilot import gram32, margin, spline_terms
from securefair._anonymity.release.tables import Draft, Tables, trial_tables
from securefair._base.arrays import Z_95, Floats, Ints, Mask
from securefair._base.errors import InputError
from securefair._base.progress import task
from securefair._models.matrices import decorrelating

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
    """An estimate above the limit fails, unless its interval allows that there is no risk."""
    return PASSED if estimate <= limit else FAILED if low > 0 else UNCLEAR


def _settled(found: Risk | Reading | None, limit: float) -> bool:
    """Tell whether the whole interval lies on one side of the limit."""
    return found is None or not found.low <= limit <= found.high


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
) -> list[Risk | None]:
    """Take descriptions that fit one released row alone. Do they fit exactly one person?

    Single values and combinations are tried apart, and each has its risk.
    """
    centre, scale = standard_scale(rows)
    released, *people = (
        _by_feature(each, features, centre, scale) for each in (rows, members, control)
    )
    risks: list[Risk | None] = []
    for tried in (_values(released, rng), _combinations(released, features, rng)):
        unique: set[Description] = set()
        for description in tried:
            if description not in unique and _fits_one(description, released):
                unique.add(description)
                if len(unique) == _DESCRIPTIONS:
                    break
        counts = (sum(_fits_one(each, table) for each in unique) for table in people)
        risks.append(excess_risk(len(unique), *counts) if unique else None)
    return risks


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
# that was made without their claims. What both scores tell is a tariff, and no disclosure.

CLAIMED, DEAREST = "claimed", "among the dearest 5% of claimants"
DISTANCE = "distance to the severity table"
_MOST_SCORED = 6000  # in a fold: of those who have the secret, and of those who do not
_FEWEST_CASES = 5
_ENOUGH_CASES = {CLAIMED: 1000, DEAREST: 150}  # with fewer, every fold is scored
_MODEL_ROWS, _MODEL_KNOTS, _MODEL_PRODUCTS = 6000, 100, 400
_MODEL_NEIGHBOURS = 8

Scores = dict[str, Floats]  # by method
Placements = tuple[Floats, Floats]


class _Tally:
    """The readings of one table's secret, pooled over the folds that have been scored."""

    def __init__(self, table: str, portfolio: Experience, rng: np.random.Generator) -> None:
        assert portfolio.claims is not None
        self._secret, self._people = CLAIMED, rng.permutation(len(portfolio))
        self._cases = portfolio.claims > 0
        if table == "severity" and portfolio.amount is not None:
            paid = self._cases & (portfolio.amount > 0)
            self._secret, self._people = DEAREST, self._people[paid[self._people]]
            large = np.quantile(portfolio.amount[paid], 0.95) if paid.any() else np.inf
            self._cases = portfolio.amount > large
        self._folds: dict[str, list[tuple[Placements, Placements]]] = {}

    def people(self, held_out: Mask) -> Ints:
        """Return those to score in a fold, or nobody if they are all alike in the secret."""
        people = self._people[held_out[self._people]]
        sides = [people[self._cases[people] == side][:_MOST_SCORED] for side in (True, False)]
        return np.concatenate(sides) if all(map(len, sides)) else people[:0]

    def add(self, people: Ints, inside: Scores, outside: Scores) -> None:
        for method in inside:
            member, control = (
                _placements(s[method], self._cases[people]) for s in (inside, outside)
            )
            self._folds.setdefault(method, []).append((member, control))

    def _fewest(self) -> int:
        folds = next(iter(self._folds.values()), [])
        return min(sum(len(member[side]) for member, _ in folds) for side in (0, 1))

    def readings(self) -> list[Reading]:
        if self._fewest() < _FEWEST_CASES:
            return []
        return [_reading(self._secret, method, folds) for method, folds in self._folds.items()]

    def settled(self) -> bool:
        """Tell whether more folds could hardly change the verdict."""
        enough = self._fewest() >= _ENOUGH_CASES[self._secret]
        readings = self.readings()
        failed = any(each.low > AUC_LIMIT for each in readings)
        return enough and (failed or all(_settled(each, AUC_LIMIT) for each in readings))


def _rate_reader(layout: Aggregate, places: Ints) -> Callable[..., list[Scores]]:
    """Return what scores policies on each of some tables that have the rows of this layout."""
    model, clusters = _model_of_rows(layout.rows, places), _clusters(layout)

    def read(values: Floats, *tables: Aggregate) -> list[Scores]:
        found, scores = _nearest_cluster(layout, values)[0], []
        for table, logs in zip(tables, model(values, [each.rows for each in tables]), strict=True):
            rates = cluster_totals(table.rows.totals, clusters) / cluster_totals(
                table.rows.weights, clusters
            )
            scores.append({"nearest cluster": rates[found], "model of the rows": logs})
        return scores

    return read


def _clusters(table: Aggregate) -> Ints:
    return np.arange(len(table.rows.values)) // table.rows_per_cluster


def _scores(tables: Tables, name: str, people: Experience, settings: ReleaseSettings) -> Scores:
    """Return the readings that need a whole control release. See `PilotTest` for the others."""
    table, scores = tables[name], {}
    values = table.source.encoding.encode(people.policies)
    if not _has_pilot(settings):
        places = table.source.encoding.columns_of(settings.coordinates)
        (scores,) = _rate_reader(table.aggregate, places)(values, table.aggregate)
    if name == "frequency" and (severity := tables.get("severity")):
        # Clusters of claimants lie nearer to claimants.
        far = _nearest_cluster(severity.aggregate, severity.source.encoding.encode(people.policies))
        scores[DISTANCE] = _nearest_cluster(table.aggregate, values)[1] - far[1]
    return scores


def _has_pilot(settings: ReleaseSettings) -> bool:
    return settings.modelled and settings.priced and not settings.private


def _nearest_cluster(table: Aggregate, values: Floats) -> tuple[Ints, Floats]:
    """Return the cluster that is nearest to each policy, and its squared distance."""
    rows, clusters = table.rows, _clusters(table)
    weights = cluster_totals(rows.weights, clusters)
    centres = cluster_sums(rows.values * rows.weights[:, None], clusters) / weights[:, None]
    centre, basis = rows.values.mean(axis=0), decorrelating(covariance(rows.values))
    return _nearest((values - centre) @ basis, (centres - centre) @ basis)


def _model_of_rows(rows: RateSample, places: Ints) -> Callable[[Floats, list[RateSample]], Floats]:
    """Recover a pilot: regress the rows' log rates on splines and products, and map the rest."""
    some = slice(None, None, -(-len(rows.values) // _MODEL_ROWS))
    known, weights = rows.values[some], rows.weights[some] / rows.weights.mean()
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

    def predict(values: Floats, tables: list[RateSample]) -> Floats:
        """Return [table, policy]. The tables have these rows' features."""
        logs = np.log([t.rates()[some] * t.weights.sum() / t.totals.sum() + 0.02 for t in tables])
        sums = matrix @ (weights * logs).T.astype(np.float32)
        coefficients = np.linalg.solve(square, sums).T.astype(np.float32)
        values = values.clip(known.min(axis=0), known.max(axis=0))
        found = coefficients @ terms.matrix(terms.base_columns(values))
        if len(places) and len(known) > _MODEL_NEIGHBOURS:
            spots, asked = (on_plane(each[:, places], known[:, places]) for each in (known, values))
            near = KDTree(spots).query(asked, _MODEL_NEIGHBOURS)[1]
            found += (logs - coefficients @ matrix)[:, near].mean(axis=2)
        return np.asarray(found, dtype=float)

    return predict


def _reading(secret: str, method: str, folds: list[tuple[Placements, Placements]]) -> Reading:
    """Compare two AUCs on the same people, with DeLong's interval."""
    member, control = (
        [np.concatenate(side) for side in zip(*each, strict=True)]
        for each in zip(*folds, strict=True)
    )
    gaps = [one - other for one, other in zip(member, control, strict=True)]
    gap, error = gaps[0].mean(), np.sqrt(sum(each.var(ddof=1) / len(each) for each in gaps))
    figures = (member[0].mean(), control[0].mean(), gap - Z_95 * error, gap + Z_95 * error)
    member_auc, control_auc, low, high = (round(float(figure), 4) for figure in figures)
    return Reading(
        secret, method, member_auc, control_auc, low, high, _verdict(gap, low, AUC_LIMIT)
    )


def _placements(scores: Floats, cases: Mask) -> Placements:
    """Return the share of the others below each case, and of the cases below each other."""

    def below(points: Floats, among: Floats) -> Floats:
        among = np.sort(among)
        ranks = np.searchsorted(among, points, "left") + np.searchsorted(among, points, "right")
        return ranks / (2 * len(among))

    return below(scores[cases], scores[~cases]), below(scores[~cases], scores[cases])


# The controls. The policyholders are dealt into folds, and one fold after another is held out,
# until the intervals settle the verdict or everybody has had a turn.

_RELEASE_FOLDS = 3
_PILOT_FOLDS = {"frequency": 5, "severity": 10}  # one large claim can sway a fold of severity
_FEWEST_HELD_OUT = 30
_MOST_SEARCHED = 50_000  # people among whom a description must fit one
_SMALLER_SHARES = (0.7, 0.5, 0.3)


def _folds(portfolio: Experience, count: int) -> list[Mask]:
    """Deal out the holders. No seed does it, so that trying seeds cannot find lucky folds."""
    holders = np.unique(portfolio.holders, return_inverse=True)[1]
    dealt = np.random.default_rng(count).permutation(holders.max() + 1)[holders] % count
    return [dealt == fold for fold in range(count)]


class PilotTest:
    """Tests what each table's pilot tells of its members, and chooses its size (AN-19, AN-23).

    A control here has the release's own rows, with models that were fitted without one fold. That
    is quick, and the chance in the rows cancels.
    """

    def __init__(self) -> None:
        self.shares: dict[str, float] = {}
        self.readings: dict[str, list[Reading]] = {}

    def price(self, draft: Draft) -> Aggregate:
        """Apply the largest pilot that gets as good a verdict as the main effects alone do."""
        if not _has_pilot(draft.settings):
            return draft.priced(1.0)
        folds = _folds(draft.source.portfolio, _PILOT_FOLDS[draft.source.name])
        control = cache(lambda fold: draft.without(folds[fold]))
        priced = cache(draft.priced)
        read = cache(lambda share: _pilot_readings(draft, priced(share), share, folds, control))

        def rank(share: float) -> int:
            verdict = worst([each.verdict for each in read(share)])
            return (FAILED, UNCLEAR).index(verdict) if verdict in (FAILED, UNCLEAR) else 2

        share = 1.0
        with task(f"Testing the {draft.source.name} pilot"):
            if rank(1.0) < 2 and draft.settings.reduce_pilot and rank(0.0) > rank(1.0):
                share = next((each for each in _SMALLER_SHARES if rank(each) >= rank(0.0)), 0.0)
        self.shares[draft.source.name], self.readings[draft.source.name] = share, read(share)
        return priced(share)


def _pilot_readings(
    draft: Draft, table: Aggregate, share: float, folds: list[Mask], control: Callable[[int], Draft]
) -> list[Reading]:
    source = draft.source
    places = source.encoding.columns_of(draft.settings.coordinates)
    tally = _Tally(source.name, source.portfolio, np.random.default_rng(0))
    read, claimed = _rate_reader(table, places), (source.weights > 0) & (source.totals > 0)
    for fold, held_out in enumerate(folds):
        people = tally.people(held_out)
        if len(people) and (claimed & ~held_out).sum() >= _FEWEST_CASES:
            values = source.encoding.encode(source.portfolio.policies[people])
            tally.add(people, *read(values, table, control(fold).priced(share)))
            if tally.settled():
                break
    return tally.readings()


def measure_risks(
    release: Tables, portfolio: Experience, settings: ReleaseSettings, pilots: PilotTest
) -> tuple[Risk | None, Risk | None, Inference | None]:
    """Run the three tests. None marks one that does not apply, or that has too few people."""
    rng = np.random.default_rng([settings.seed, 2])
    tallies = {name: _Tally(name, portfolio, rng) for name in release if settings.priced}
    risks: list[list[list[Risk | None]]] = [[], []]  # by test, fold and kind of attempt
    settled = False  # of singling out and linkability
    with task("Measuring the risks"):
        for held_out in _folds(portfolio, _RELEASE_FOLDS):
            members = portfolio[~held_out]
            if (control := _control(members, len(portfolio), settings, pilots)) is None:
                continue
            table = next(iter(control.values()))
            encoding, count = (
                table.source.encoding,
                min(len(members), held_out.sum(), _MOST_SEARCHED),
            )
            inside, outside = (
                encoding.encode(portfolio.policies[rng.permutation(np.flatnonzero(side))[:count]])
                for side in (~held_out, held_out)
            )
            features = list(encoding.columns.values())
            if not settled:
                risks[0].append(singling_out(table.values, inside, outside, features, rng))
                risks[1].append(
                    [linkability(table.values, table.clusters, inside, outside, features)]
                )
                settled = all(_settled(_pooled(each), RISK_LIMIT) for each in risks)
            for name, tally in tallies.items():
                if len(people := tally.people(held_out)):
                    both = (
                        _scores(t, name, portfolio[people], settings) for t in (release, control)
                    )
                    tally.add(people, *both)
            if settled and all(each.settled() for each in tallies.values() if each.readings()):
                break
    readings = [
        each
        for name in tallies
        for each in pilots.readings.get(name, []) + tallies[name].readings()
    ]
    if not risks[0] or not readings:
        return _pooled(risks[0]), _pooled(risks[1]), None
    first, verdict = readings[0], worst([each.verdict for each in readings])
    inference = Inference(first.member_auc, first.control_auc, verdict, readings)
    return _pooled(risks[0]), _pooled(risks[1]), inference


def _control(
    members: Experience, everyone: int, settings: ReleaseSettings, pilots: PilotTest
) -> Tables | None:
    """Make the same release from these members alone. Return None if either side is too small."""
    if everyone - len(members) < _FEWEST_HELD_OUT:
        return None
    if settings.n_clusters is not None:
        count = max(1, settings.n_clusters * len(members) // everyone)
        settings = replace(settings, n_clusters=count)
    try:
        return trial_tables(members, settings, pilots.shares)
    except InputError:
        return None


def _pooled(folds: list[list[Risk | None]]) -> Risk | None:
    """Add up each kind of attempt over the folds, and return the clearest risk."""
    risks = []
    for kind in zip(*folds, strict=True):
        if rates := [r.attempts * np.array([1, r.member_rate, r.control_rate]) for r in kind if r]:
            risks.append(excess_risk(*map(round, np.sum(rates, axis=0))))
    return max(risks, key=lambda risk: (risk.low, risk.member_rate), default=None)
