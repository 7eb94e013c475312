"""Singling out, linkability and inference, each measured against a control (rule AN-19)."""

import itertools
import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial, reduce

import msgspec
import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial import KDTree

from securefair._anonymity.inputs import Policies, ReleaseSettings
from securefair._anonymity.release.pilot import spline_basis
from securefair._anonymity.release.raking import Terms, gram_of_terms
from securefair._anonymity.release.rows import margin
from securefair._anonymity.release.tables import (
    Draft,
    Tables,
    first_draft,
    make_tables,
    quietly,
    severity_draft,
    sources,
)
from securefair._anonymity.samples import ReleasedTable, covariance, on_plane, standard_scale
from securefair._base.arrays import Z_95, Floats, Ints, Mask
from securefair._base.errors import InputError
from securefair._base.progress import task
from securefair._models.matrices import decorrelating

RISK_LIMIT = 0.1  # for singling out and linkability
AUC_LIMIT = 0.03  # for the members' AUC less the control's
VERDICTS = FAILED, UNCLEAR, PASSED, NOT_MEASURED = "failed", "unclear", "passed", "not measured"
CLAIMED, DEAREST = "claimed", "among the dearest 5% of claimants"
DISTANCE = "distance to the severity table"

_RELEASE_FOLDS, _LARGE_FOLD = 3, 15_000
_PILOT_FOLDS = {"frequency": 5, "severity": 10}  # one large claim can sway a fold of severity
_SHARES = (0.7, 0.5, 0.3, 0.15, 0.0)  # of its terms, that a smaller pilot may have
_FEWEST_HELD_OUT, _FEWEST_CASES = 30, 5
_ENOUGH_CASES = {CLAIMED: 1000, DEAREST: 150}  # with fewer, every fold is scored
_MOST_SCORED = 6000  # in a fold: of those who have the secret, and of those who do not
_MOST_SEARCHED = 50_000  # people among whom a description must fit one
_DESCRIPTIONS, _TRIES, _DESCRIBED_FEATURES = 800, 2000, 8
_LINKED_PEOPLE = 1000
_MODEL_ROWS, _MODEL_KNOTS, _MODEL_PRODUCTS, _MODEL_NEIGHBOURS = 6000, 100, 400, 8
_BLOCK_CELLS = 2**18  # a block of distances stays in the processor's cache

Counts = tuple[int, int, int]  # attempts, and the successes on members and on the control
Description = tuple[tuple[int, np.ufunc, float], ...]  # features, comparisons and values
Scores = dict[str, Floats]  # by method, each person's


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


def run_tests(
    policies: Policies, settings: ReleaseSettings
) -> tuple[Tables, dict[str, float], tuple[Risk | None, Risk | None, Inference | None]]:
    """Return a release's tables, the share of its terms that each pilot kept, and the three tests.

    None marks a test that does not apply, or that has too few people.
    """
    has_pilot = settings.modelled and settings.priced and not settings.private
    folds = _folds(policies, _RELEASE_FOLDS)

    @cache
    def control(fold: int) -> Tables:
        """Make the same release from the other holders, unless either side is too small."""
        if folds[fold].sum() < _FEWEST_HELD_OUT:
            return {}
        # In a large book one fold will do. All its members are then searched, which hides less.
        large = has_pilot and folds[fold].sum() >= _LARGE_FOLD
        members, count = policies[folds[fold - 1] if large else ~folds[fold]], settings.n_clusters
        own = replace(settings, n_clusters=count and max(1, count * len(members) // len(policies)))
        with quietly(), suppress(InputError):
            if has_pilot:  # only its features are read
                return {"frequency": first_draft(sources(members, own)[0]).layout}
            return make_tables(members, own)
        return {}

    def tested(draft: Draft) -> ReleasedTable:
        with task(f"Testing the {draft.source.name} pilot"):
            pilots[draft.source.name] = _PilotTest(draft, pilots.get("frequency"))
        return pilots[draft.source.name].table

    pilots: dict[str, _PilotTest] = {}
    tables = make_tables(policies, settings, tested if has_pilot else None)
    readings = [each for test in pilots.values() for each in test.readings]
    with task("Measuring the risks"):
        for name in tables if settings.priced and not has_pilot else ():
            readings += _whole_readings(tables, name, _Secret(name, policies, folds), control)
        singled, linked = _identity_risks(policies, folds, control, settings.seed)
    inference = None
    if readings and any(map(control, range(len(folds)))):
        first = readings[0]
        inference = Inference(first.member_auc, first.control_auc, worst(readings), readings)
    return tables, {name: test.share for name, test in pilots.items()}, (singled, linked, inference)


def worst(found: Iterable[Risk | Reading | Inference | None]) -> str:
    return min((each.verdict for each in found if each), key=VERDICTS.index, default=NOT_MEASURED)


def _verdict(estimate: float, low: float, limit: float) -> str:
    """An estimate above the limit fails, unless its interval allows that there is no risk."""
    return PASSED if estimate <= limit else FAILED if low > 0 else UNCLEAR


def _folds(policies: Policies, count: int) -> list[Mask]:
    """Deal out the holders. No seed does it, so that trying seeds cannot find lucky folds."""
    holders = np.unique(policies.holders, return_inverse=True)[1]
    dealt = np.random.default_rng(count).permutation(holders.max() + 1)[holders] % count
    return [dealt == fold for fold in range(count)]


# Singling out and linkability, after Anonymeter's tests of the same names. Each takes a control's
# rows, some of its members, and as many people who were held out of it.


def _identity_risks(
    policies: Policies, folds: list[Mask], control: Callable[[int], Tables], seed: int
) -> tuple[Risk | None, Risk | None]:
    """Pool each kind of attempt over the folds. Of singling out, the clearer kind counts."""
    rng, counts = np.random.default_rng([seed, 2]), np.zeros((3, 3), dtype=int)
    singled = linked = None
    for fold, held_out in enumerate(folds):
        if (table := next(iter(control(fold).values()), None)) is None:
            continue
        encoding, sides = table.rows.encoding, (table.source.policies, policies[held_out])
        count = min(*map(len, sides), _MOST_SEARCHED)
        people = [encoding.encode(side[rng.permutation(len(side))[:count]]) for side in sides]
        rows, features = table.rows.values, list(encoding.columns.values())
        counts[:2] += list(singling_out(rows, people, features, rng))
        counts[2] += linkability(rows, table.clusters, people, features)
        *kinds, linked = (excess_risk(*each) if each[0] else None for each in counts.tolist())
        singled = max(filter(None, kinds), key=lambda r: (r.low, r.member_rate), default=None)
        if not any(each and each.low <= RISK_LIMIT <= each.high for each in (singled, linked)):
            break
    return singled, linked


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


def singling_out(
    rows: Floats, people: list[Floats], features: list[Ints], rng: np.random.Generator
) -> Iterator[Counts]:
    """Take descriptions that fit one released row alone. Do they fit exactly one person?

    Single values are tried first, and then combinations.
    """
    centre, scale = standard_scale(rows)

    def by_feature(values: Floats) -> Terms:
        """A number is at unit scale, and a factor is the position of its largest share."""
        columns = [
            values[:, at].argmax(axis=1)
            if len(at) > 1
            else (values[:, *at] - centre[at]) / scale[at]
            for at in features
        ]
        return np.array(columns, dtype=np.float32)

    released, members, others = map(by_feature, (rows, *people))
    for tried in (_values(released, rng), _combinations(released, features, rng)):
        unique = (each for each in dict.fromkeys(tried) if _fits_one(each, released))
        kept = list(itertools.islice(unique, _DESCRIPTIONS))
        fits = [sum(_fits_one(each, side) for each in kept) for side in (members, others)]
        yield len(kept), fits[0], fits[1]


def _values(released: Terms, rng: np.random.Generator) -> Iterator[Description]:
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
    released: Terms, features: list[Ints], rng: np.random.Generator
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


def _fits_one(description: Description, table: Terms) -> bool:
    fits = reduce(np.logical_and, (compare(table[at], value) for at, compare, value in description))
    return int(np.count_nonzero(fits)) == 1


def linkability(rows: Floats, clusters: Ints, people: list[Floats], features: list[Ints]) -> Counts:
    """Two registers hold half of a person's features each. Do both lead to the same cluster?"""
    if len(features) < 2:
        return 0, 0, 0
    centre, scale = standard_scale(rows)
    for columns in features:
        if len(columns) > 1:
            scale[columns] = 0.5  # another level is as far off as three standard deviations
    points = (np.vstack([side[:_LINKED_PEOPLE] for side in people]) - centre) / scale
    rows = (rows - centre) / scale
    halves = np.concatenate(features[::2]), np.concatenate(features[1::2])
    one, other = (clusters[_nearest(points[:, half], rows[:, half])[0]] for half in halves)
    inside, outside = (one == other).reshape(2, -1).sum(axis=1)
    return len(points) // 2, inside, outside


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


class _Secret:
    """What a table may tell of a person, and who is scored for it in each fold."""

    def __init__(self, table: str, policies: Policies, folds: list[Mask]) -> None:
        assert policies.claims is not None
        self._name, self._cases, claimed = CLAIMED, policies.claims > 0, policies.claimed
        people = np.random.default_rng(0).permutation(len(policies))
        if table == "severity" and policies.amount is not None:
            large = np.quantile(policies.amount[claimed], 0.95) if claimed.any() else np.inf
            self._name, self._cases = DEAREST, policies.amount > large
            people = people[claimed[people]]
        self._policies, self._scored = policies, {}
        for fold, held_out in enumerate(folds):
            own = people[held_out[people]]
            sides = [own[self._cases[own] == side][:_MOST_SCORED] for side in (True, False)]
            if all(map(len, sides)) and (claimed & ~held_out).sum() >= _FEWEST_CASES:
                self._scored[fold] = np.concatenate(sides)

    def people(self, fold: int) -> Policies:
        return self._policies[self._scored[fold]]

    def readings(self, score: Callable[[int], Iterable[Scores]]) -> list[Reading]:
        """Pool the folds. `score` gives a fold's scores on the release and the control, or none."""
        pooled: dict[str, list[Floats]] = {}
        readings, cases = [], np.zeros(0, dtype=bool)
        for fold, people in self._scored.items():
            if not (both := list(score(fold))):
                continue
            for method in both[0]:
                found = [placements(scores[method], self._cases[people]) for scores in both]
                pooled.setdefault(method, []).append(np.array(found))
            cases = np.append(cases, self._cases[people])
            if (fewest := min(cases.sum(), (~cases).sum())) < _FEWEST_CASES:
                continue
            readings = [reading(self._name, m, np.hstack(pooled[m]), cases) for m in pooled]
            lows, highs = np.transpose([(each.low, each.high) for each in readings]) > AUC_LIMIT
            if fewest >= _ENOUGH_CASES[self._name] and (lows.any() or not highs.any()):
                break
        return readings


def placements(scores: Floats, cases: Mask) -> Floats:
    """Return, for each person, the share of those on the other side whose score is lower."""
    found = np.empty(len(scores))
    for side in (cases, ~cases):
        own, others = scores[side], np.sort(scores[~side])
        ranks = others.searchsorted(own, "left") + others.searchsorted(own, "right")
        found[side] = ranks / (2 * len(others))
    return found


def reading(secret: str, method: str, placed: Floats, cases: Mask) -> Reading:
    """Compare the AUCs of two rows of placements of the same people, with DeLong's interval."""
    gaps, aucs = placed[0] - placed[1], placed[:, cases].mean(axis=1)
    reach = Z_95 * np.sqrt(sum(gaps[side].var(ddof=1) / side.sum() for side in (cases, ~cases)))
    gap = gaps[cases].mean()
    member, control, low, high = np.round([*aucs, gap - reach, gap + reach], 4).tolist()
    return Reading(secret, method, member, control, low, high, _verdict(gap, low, AUC_LIMIT))


def _nearest_cluster(table: ReleasedTable, people: Policies) -> tuple[Ints, Floats]:
    """Return the cluster that is nearest to each person, and its squared distance."""
    centre, basis = table.rows.values.mean(axis=0), decorrelating(covariance(table.rows.values))
    values = table.rows.encoding.encode(people)
    return _nearest((values - centre) @ basis, (table.means.values - centre) @ basis)


class _RateReader:
    """Reads people's rates off any table that has the rows of a layout.

    It recovers a pilot by regressing the rows' log rates on splines and products, and its map
    from what that leaves in the rows nearby.
    """

    def __init__(self, layout: ReleasedTable) -> None:
        self._layout, self._some = layout, slice(None, None, -(-len(layout.rows) // _MODEL_ROWS))
        self._known = known = layout.rows.values[self._some]
        self._weights = layout.rows.weights[self._some] / layout.rows.weights.mean()
        encoding = layout.rows.encoding
        margins = {at: margin(known[:, at], np.arange(len(known)), 2) for at in encoding.numeric}
        basis = spline_basis(known, margins, min(_MODEL_KNOTS, len(known) // 10))
        crossed = encoding.numeric + [int(at) for columns in encoding.factors for at in columns[1:]]
        crossed.sort(key=lambda at: -known[:, at].std() / basis.scale[at])
        pairs = sorted(itertools.combinations(range(len(crossed[:60])), 2), key=sum)
        products = [(crossed[a], crossed[b]) for a, b in pairs[:_MODEL_PRODUCTS]]
        self._basis = replace(basis, hinges=(), products=products[: len(known) // 8])
        self._terms = self._basis.matrix(self._basis.base_columns(known))
        gram = gram_of_terms(self._terms, self._weights)
        self._factor = cho_factor(gram + np.diag(0.3 + 1e-6 * np.diag(gram)))

    def of(self, people: Policies, clusters: Ints) -> Callable[[ReleasedTable], Scores]:
        """Return what scores these people, who are nearest to these clusters, on a table."""
        encoding, known = self._layout.rows.encoding, self._known
        values = encoding.encode(people).clip(known.min(axis=0), known.max(axis=0))
        terms, near = self._basis.matrix(self._basis.base_columns(values)), None
        if (places := encoding.places) and len(known) > _MODEL_NEIGHBOURS:
            spots, asked = (on_plane(each[:, places], known[:, places]) for each in (known, values))
            near = KDTree(spots).query(asked, _MODEL_NEIGHBOURS)[1]

        def scores(table: ReleasedTable) -> Scores:
            rows = table.rows
            logs = np.log(rows.rates()[self._some] * rows.weights.sum() / rows.totals.sum() + 0.02)
            sums = self._terms @ (self._weights * logs).astype(np.float32)
            slopes = cho_solve(self._factor, sums).astype(np.float32)
            local = 0 if near is None else (logs - slopes @ self._terms)[near].mean(axis=1)
            found = table.means.rates()[clusters], (slopes @ terms + local).astype(float)
            return dict(zip(("nearest cluster", "model of the rows"), found, strict=True))

        return scores


def _whole_readings(
    release: Tables, name: str, secret: _Secret, control: Callable[[int], Tables]
) -> list[Reading]:
    """Read a table that has no pilot, beside controls that are whole releases."""

    def scores(fold: int) -> Iterator[Scores]:
        people = secret.people(fold)
        for tables in (release, control(fold)) if control(fold) else ():
            clusters, near = _nearest_cluster(tables[name], people)
            found = _RateReader(tables[name]).of(people, clusters)(tables[name])
            if name == "frequency" and "severity" in tables:  # claimants' clusters lie near them
                found[DISTANCE] = near - _nearest_cluster(tables["severity"], people)[1]
            yield found

    return secret.readings(scores)


class _PilotTest:
    """Tests what a table's pilot tells of its members, and chooses its size (rule AN-23).

    A control here has the release's own rows, with models that were fitted without one fold. That
    is quick, and the chance in the rows cancels.
    """

    def __init__(self, draft: Draft, frequency: "_PilotTest | None") -> None:
        source, reader = draft.source, _RateReader(draft.layout)
        folds = _folds(source.policies, _PILOT_FOLDS[source.name])
        self.secret = secret = _Secret(source.name, source.policies, folds)
        self.draft = without = cache(lambda fold: draft.without(folds[fold]))
        self.control = control = cache(lambda fold, share: without(fold).priced(share, 1e-2))
        self.nearest = nearest = cache(lambda f: _nearest_cluster(draft.layout, secret.people(f)))
        scorer = cache(lambda fold: reader.of(secret.people(fold), nearest(fold)[0]))
        priced = cache(draft.priced)

        @cache
        def read(share: float) -> list[Reading]:
            return secret.readings(lambda f: map(scorer(f), (priced(share), control(f, share))))

        def will_do(share: float) -> bool:
            """It passes, or main effects alone do no better."""
            rank = VERDICTS.index(worst(read(share)))
            return rank >= VERDICTS.index(PASSED) or rank >= VERDICTS.index(worst(read(0.0)))

        share = 1.0
        if source.settings.reduce_pilot and not will_do(share):
            share = _SHARES[bisect_left(_SHARES, True, hi=len(_SHARES) - 1, key=will_do)]
        self.share, self.table, self.readings = share, priced(share), read(share)
        if frequency is not None:
            distances = partial(frequency.distances, draft.layout)
            self.readings = frequency.secret.readings(distances) + self.readings

    def distances(self, severity: ReleasedTable, fold: int) -> list[Scores]:
        """The control's stand-ins are drawn by models that never saw this fold's claims."""
        people, rates = self.secret.people(fold), self.control(fold, self.share)
        with quietly():
            control = severity_draft(severity.source.encoding, self.draft(fold), rates).layout
        near = self.nearest(fold)[1]
        return [{DISTANCE: near - _nearest_cluster(t, people)[1]} for t in (severity, control)]
