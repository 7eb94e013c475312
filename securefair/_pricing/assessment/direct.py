"""Direct use of the group: the gap in price between people whose features are the same.

In a segment of the book, regress the log price on the features and the groups' indicators D. By
Frisch and Waugh, the groups' coefficients are M⁻¹ Σ D r. Here r is what the features leave of the
log price, which the insurer computes alone, and M is the sum of products of what they leave of D.
The first exchange gives the regression p of D on the features. The second gives each segment's
Σ D r, and its Σ D and Σ D p, which make M = Σ (D − p)(D − p)ᵀ. An error in p moves that only by its
square. Every sum is weighted by the exposure.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import chdtrc

from securefair._base.arrays import Z_95, Floats, Ints, Mask, Matrix, gram
from securefair._base.errors import InputError, collect_warnings, setting, warn
from securefair._base.text import percent
from securefair._models.matrices import block_gram, decorrelating, quantile_edges
from securefair._pricing.assessment.book import (
    EncodedFeatures,
    FeatureSpace,
    by_person,
    encode_features,
    ranked,
)
from securefair._pricing.assessment.gaps import ENDS
from securefair._pricing.assessment.totals import (
    GroupTotals,
    Questions,
    ValueBlock,
    alongside,
    ask_totals,
)
from securefair._pricing.credibility.fit import Credibility
from securefair._pricing.model import DirectUse, GroupFit
from securefair._pricing.weighted_loss.fit import WeightedLoss
from securefair._tables.columns.levels import levels
from securefair._tables.columns.values import is_factor, numbers
from securefair.core._gaussian import OPENING_PORTION
from securefair.core._sums.contract import Cohort, Rows, Sums

SIGNIFICANCE = 0.05
_BANDS = 10  # of a number, and the most levels that a feature is cut into
_MOST_SEGMENTS = 100  # of `by`
_MOST_CODES = 30  # a `by` of numbers with more distinct values than this is cut into bands
_TREE_LEVELS, _TREE_ROWS = 250, 60_000
# No imitation of a tariff is exact, and what it misses may go with the group. So a gap counts only
# beyond this share of the price, and this share of the deviation that the features leave.
_LEAST_GAP, _LEAST_OF_LEFT = 0.0025, 0.06
# Relative errors of M: when it is taken from p alone, and what measuring it leaves.
_MODEL_ERROR, _LEAST_ERROR = 0.15, 0.001
_FIT_SHARE = 0.12  # of a fit's private answers, for the test of its base price


@dataclass(frozen=True)
class Partition:
    """The book cut into segments."""

    name: str
    codes: NDArray[np.int16]  # each listed row's segment, or −1
    labels: list[str]


def partition(column: pd.Series, categorical: Collection[str], *, whole: bool) -> Partition:
    """Cut a number into bands. A factor keeps its largest levels, or if `whole`, all of them."""
    name = str(column.name)
    if not (name in categorical or is_factor(column)):
        values = numbers(column)
        known = values[~np.isnan(values)]
        if len(np.unique(known)) > (_MOST_CODES if whole else _BANDS):
            edges = quantile_edges(known, _BANDS)
            edges = edges[edges < known.max()]
            codes = np.where(np.isnan(values), -1, np.searchsorted(edges, values))
            ranges = pd.Series(known).groupby(codes[codes >= 0]).agg(["min", "max"]).to_numpy()
            names = [" to ".join(f"{end:,.10g}" for end in np.unique(ends)) for ends in ranges]
            return Partition(name, codes.astype(np.int16), names)
    codes, names = levels(column) if whole else ranked(column)
    if whole and not 0 < len(names) <= _MOST_SEGMENTS:
        raise InputError(
            f"{name!r} has {len(names):,} levels, and {setting('by')} takes from 1 to "
            f"{_MOST_SEGMENTS}. Merge levels, or name another column."
        )
    if not whole and len(names) > _BANDS:
        codes, names = np.minimum(codes, _BANDS - 1), [*names[: _BANDS - 1], "(other levels)"]
    return Partition(name, codes.astype(np.int16), names)


def partitions(frame: pd.DataFrame, categorical: Collection[str]) -> list[Partition]:
    """Return a coarse cut by each feature, along which the gap may vary."""
    return [partition(frame[name], categorical, whole=False) for name in frame]


class Comparables:
    """The features of the valid rows that have a label, and their people."""

    def __init__(
        self,
        features: EncodedFeatures,
        cuts: tuple[Partition | None, Sequence[Partition]],
        listed: Rows,
        people: Ints,
        exposure: Floats,
    ) -> None:
        """`people` has each listed row's person, or −1. `exposure` is that of the other rows."""
        self.features, (self.by, self.terms) = features, cuts
        self.rows = np.flatnonzero(people >= 0)
        self.person, self.space = people[self.rows], FeatureSpace(features, self.rows, exposure)
        self.exposure = exposure.sum()
        self.everyone = Partition("", np.zeros(len(people), np.int16), [""])
        # A job is found again in whatever order its rows come, so it must grow the same trees.
        self.order = np.argsort(self.rows if listed.keys is None else listed.keys[self.rows])

    def scores(self, importance: float) -> ValueBlock:
        """Return the block whose totals give each group's regression on the features."""
        design = self.space.design
        data = design.data * np.repeat(self.space.weights, np.diff(design.indptr))
        weighted = by_person(
            sparse.csr_array((data, design.indices, design.indptr), design.shape), self.person
        )
        return ValueBlock(weighted, importance, self.space.to_scores[:, 1:] * self.exposure)

    def in_segments(self, cuts: Sequence[Partition], values: Iterable[Floats | float]) -> Matrix:
        """Return [person, segment of each cut in turn], with each cut's own weighted values."""
        data = np.empty((len(self.rows), len(cuts)))
        columns, width = np.empty(data.shape, np.int32), 0
        for at, (cut, value) in enumerate(zip(cuts, values, strict=True)):
            codes = cut.codes[self.rows]
            data[:, at], columns[:, at] = (
                (codes >= 0) * self.space.weights * value,
                width + codes.clip(0),
            )
            width += len(cut.labels)
        starts = np.arange(0, data.size + 1, len(cuts), dtype=np.int32)
        matrix = sparse.csr_array((data.ravel(), columns.ravel(), starts), (len(data), width))
        return by_person(matrix, self.person)


@dataclass(frozen=True)
class LikeForLike:
    """Each group's price over the largest group's, at equal features. Tables have `ENDS`."""

    overall: pd.DataFrame  # by group
    by: str | None
    by_segment: pd.DataFrame | None  # by level and group
    varies: dict[str, pd.DataFrame]  # the same for each column in which the gap varies, most first
    use: DirectUse


@dataclass
class _Segment:
    """The regression in one segment, for the groups that can be compared there."""

    groups: Ints
    gaps: Floats  # of the log price
    products: Floats  # M
    noise: Floats  # the gaps' covariance, from the labels and the answers
    null_noise: Floats  # the same if there were no gap
    luck: Floats  # that from who happens to be in which group, if the gaps explained nothing of r
    squares: float  # Σ r²
    weight: float

    @property
    def explained(self) -> float:
        """The part of `squares` that the gaps explain, less what their noise seems to."""
        return float(
            self.gaps @ self.products @ self.gaps - np.sum(self.products * self.null_noise)
        )

    def statistic(self, centre: Floats | None = None) -> float:
        """Return the χ² of the gaps' distance from `centre` or from 0, beyond the tolerance."""
        apart, noise = self.gaps, self.null_noise
        tolerance = max(_LEAST_GAP, _LEAST_OF_LEFT * np.sqrt(self.squares / self.weight))
        if centre is not None:
            apart, noise = self.gaps - centre[self.groups], self.noise
            tolerance += _MODEL_ERROR / 2 * np.abs(centre[self.groups])
        beyond = np.sign(apart) * np.maximum(np.abs(apart) - tolerance, 0)
        variances = np.diag(noise + self.luck) + 1e-18
        # Shortening each gap by itself must not make them seem further from 0.
        kept = np.max(np.abs(beyond) / (np.abs(apart) + 1e-300))
        return float(
            kept**2 * apart @ np.linalg.solve(noise + self.luck + 1e-9 * np.diag(variances), apart)
        )


class PriceTest:
    """The like-for-like comparison of one price."""

    def __init__(
        self, price: Floats, claims: Floats | None, exposure: Floats, on: Comparables
    ) -> None:
        self._on, space = on, on.space
        logs = np.log(np.maximum(price, price[price > 0].min()))  # a free policy counts as cheapest
        additive = space.combine(space.regress(logs, space.weights)[1])
        self._left = np.round(logs - space.weights @ logs - additive, 10)
        controls = [_interactions(self._left, additive, on)]
        if claims is not None:
            # A tariff fitted to these rows remembers each one's claims, and claims go with the
            # group. What it remembers is in proportion to the row's claims over its usual price.
            usual, claims = np.exp(additive + controls[0]), claims.clip(0)
            ratios = claims / usual * (exposure @ usual) / (claims.sum() or 1)
            controls.append(ratios.clip(max=np.quantile(ratios, 0.999)) - exposure)
        self._scores = np.zeros((len(logs), len(controls)))  # they continue those of `space`
        for at, control in enumerate(controls):
            level, slopes = space.regress(control, space.weights)
            control -= level + space.combine(slopes)
            control -= self._scores @ ((space.weights * control) @ self._scores)
            spread = np.sqrt(space.weights @ control**2)
            self._scores[:, at] = control / spread if spread > 1e-9 else 0

    def first_block(self, importance: float) -> ValueBlock:
        """Return the block that completes `Comparables.scores`."""
        values = self._on.space.weights[:, None] * np.insert(self._scores, 0, 1, axis=1)
        return ValueBlock(by_person(values, self._on.person), importance)

    def second_blocks(self, first: GroupTotals) -> dict[str, ValueBlock]:
        """Return what to total next, from the first exchange's `scores` and `trees`."""
        on = self._on
        slopes = first.totals[:, first.at["scores"]] / on.exposure
        shares, own = np.split(first.totals[:, first.at["trees"]].T, [1])
        errors = first.error_products("scores", np.eye(slopes.shape[1]) / on.exposure)
        errors += first.error_products("trees", np.eye(len(own) + 1)[:, 1:])
        # Noisy slopes are shrunk. What their error still adds to M is known on average.
        signal = np.sum(slopes**2) + np.sum(own**2) + 1e-300
        kept = max(1 - np.trace(errors.sum(axis=0)) / signal, 0)
        self._chances = shares + kept * (on.space.combine(slopes.T) + self._scores @ own)
        self._on_claims = kept * own[1:]
        self._excess = kept * (errors.sum(axis=0) - 2 * errors[0])

        self._cuts = {"all": [on.everyone], "by": [on.by] if on.by else [], "terms": on.terms}
        self._facts: dict[str, Sequence[Floats]] = {}

        blocks = {}
        for name, importance in {"all": 1.0, "by": 2.0, "terms": 4.0}.items():
            if cuts := self._cuts[name]:
                self._facts[name] = [np.zeros((len(cut.labels), 3)) for cut in cuts]
                residuals = map(self._local, cuts, self._facts[name])
                blocks[name] = ValueBlock(on.in_segments(cuts, residuals), importance)
                chances = [1.0, *self._chances.T[1:]]
                counts = on.in_segments([*cuts] * len(chances), (p for p in chances for _ in cuts))
                importance /= 8 if name == "terms" else 2
                blocks[f"{name} counts"] = ValueBlock(counts, importance)
        return blocks

    def chances(self) -> Floats:
        """Return each row's chance of each group, given its features alone."""
        return self._chances - self._scores[:, 1:] @ self._on_claims

    def _local(self, cut: Partition, facts: Floats) -> Floats:
        """Return r, from a regression within each segment.

        `facts` gets each segment's Σ r², its Σ (a person's r)², and the share of its people that
        the regression uses up.
        """
        on, codes = self._on, cut.codes[self._on.rows]
        residuals = np.zeros(len(codes))
        for segment in np.unique(codes[(codes >= 0)]):
            rows = np.flatnonzero(codes == segment)
            own_scores = sparse.csr_array(self._scores[rows])
            design = sparse.hstack([on.space.design[rows], own_scores], format="csr")
            weights, left = on.space.weights[rows], self._left[rows]
            basis = decorrelating(block_gram(design, weights))
            left = np.round(left - design @ (basis @ (basis.T @ ((weights * left) @ design))), 9)
            people = np.unique(on.person[rows], return_inverse=True)[1]
            own = np.bincount(people, weights * left)
            residuals[rows] = left
            facts[segment] = weights @ left**2, own @ own, basis.shape[1] / len(own)
        return residuals

    def read(
        self, read: Callable[[str], GroupTotals], groups: Sequence[str], base: int
    ) -> LikeForLike:
        """Return the finding. `read` gives a pair of `second_blocks` by the first one's name."""
        found = [
            (cut, segments)
            for name in self._facts
            for cut, segments in zip(
                self._cuts[name], self._regressions(name, read(name), base), strict=True
            )
        ]
        (everyone, whole), *cuts = found
        centre = np.zeros(len(groups))
        for segment in whole.values():
            centre[segment.groups] = segment.gaps

        def p_value(segments: Collection[_Segment], around: Floats | None = None) -> float:
            """Test all segments together, and the one that stands out most."""
            each = [(len(s.groups), s.statistic(around)) for s in segments] or [(1, 0.0)]
            together, alone = chdtrc(*np.sum(each, axis=0)), chdtrc(*np.transpose(each)).min()
            return float(min(together, alone * len(each)) * min(len(each), 2))

        def explained(segments: dict[int, _Segment]) -> float:
            return sum(segment.explained for segment in segments.values())

        def table(cut: Partition, segments: dict[int, _Segment], more: float = 0) -> pd.DataFrame:
            ends = np.full((len(cut.labels), len(groups), 3), np.nan)
            for at, s in segments.items():
                left = np.clip(1 - max(s.explained, more) / (s.squares or 1), 0, 1)
                reach = Z_95 * np.sqrt(np.diag(s.noise + left * s.luck))
                logs = s.gaps[:, None] + np.outer(reach, [0, -1, 1])
                ends[at, s.groups], ends[at, base] = np.exp(logs.clip(-20, 20)), 1
            index = pd.MultiIndex.from_product([cut.labels, groups], names=["level", "group"])
            return pd.DataFrame(ends.reshape(-1, 3), index, [f"like_for_like{e}" for e in ENDS])

        # Half of the test's size goes to the whole book, and the cuts share the rest.
        shares = [p_value(whole.values()), *(p_value(s.values()) * len(cuts) for _, s in cuts)]
        p = min(2 * min(shares), 1.0)
        varying = [
            (cut, segments)
            for cut, segments in sorted(cuts, key=lambda pair: -explained(pair[1]))
            if p < SIGNIFICANCE and p_value(segments.values(), centre) * len(cuts) < SIGNIFICANCE
        ]
        finest = varying[0][1] if varying else whole
        squares, weight = np.zeros(len(groups)), np.full(len(groups), 1e-300)
        for s in finest.values():
            worth = np.diag(s.products)
            squares[s.groups] += worth * (
                np.expm1(s.gaps.clip(-20, 20)) ** 2 - bool(varying) * np.diag(s.null_noise + s.luck)
            )
            weight[s.groups] += worth
        by = self._on.by
        return LikeForLike(
            overall=table(everyone, whole, explained(finest)).droplevel("level"),
            by=by.name if by else None,
            by_segment=table(*cuts[0]) if by else None,
            varies={cut.name: table(cut, segments) for cut, segments in varying},
            use=DirectUse(p < SIGNIFICANCE, float(np.sqrt(np.max(squares / weight, initial=0))), p),
        )

    def _regressions(self, name: str, moments: GroupTotals, base: int) -> list[dict[int, _Segment]]:
        """Solve each segment of each cut, if it has the base group and another."""
        on, groups = self._on, len(moments.shares)
        # [draw, group, column, segment]. The first draw is the answer, and the others add errors.
        drawn = moments.totals + np.insert(moments.errors(), 0, 0, axis=0)
        by_segment = iter(np.moveaxis(drawn.reshape(len(drawn), groups, groups + 1, -1), -1, 0))
        used_up, found = self._facts["all"][0][0, 2], []
        for cut, facts in zip(self._cuts[name], self._facts[name], strict=True):
            codes, segments = cut.codes[on.rows], {}
            for at, ((squares, scatter, used), sums) in enumerate(
                zip(facts, by_segment, strict=False)
            ):
                if not 0 < used < 0.9:
                    continue
                weights, chances = on.space.weights[codes == at], self._chances[codes == at]
                weight, counts = weights.sum(), sums[:, :, 1]
                crossed = np.insert(sums[:, :, 2:], 0, counts - sums[:, :, 2:].sum(axis=2), axis=2)
                apart = counts - weights @ chances
                measured = counts[:, :, None] * np.eye(groups) - crossed - crossed.swapaxes(1, 2)
                measured += gram(chances, weights) - apart[:, :, None] * apart[:, None] / weight
                measured -= weight * self._excess

                # Where the answer is too noisy to improve on it, M is taken from p alone.
                chances = chances.clip(1e-3)
                chances /= chances.sum(axis=1, keepdims=True)
                model = np.diag(weights @ chances) - gram(chances, weights)
                doubt = np.trace(measured[1:], axis1=1, axis2=2).std() / np.trace(model)
                credibility = 1 / (1 + (doubt / _MODEL_ERROR) ** 2)
                products = (model + credibility * (measured - model)) * (1 - used) / (1 - used_up)
                counts = weights @ chances + credibility * apart
                least = np.maximum(Z_95 * counts.std(axis=0), 1e-5 * weight)
                present = (counts[0] > least) & (np.diag(products[0]) > 1e-3 * counts[0])
                own = np.flatnonzero(present & (np.arange(groups) != base))
                products, scores = products[:, own][:, :, own], sums[:, own, 0]
                if not (present[base] and len(own) and np.linalg.eigvalsh(products[0])[0] > 0):
                    continue
                inverse = np.linalg.inv(products[0])
                gaps = inverse @ scores[0]
                unsure = (1 - credibility) ** 2 * _MODEL_ERROR**2 + _LEAST_ERROR**2
                noise, null_noise = (
                    np.atleast_2d(np.cov((scores - products @ at_gaps)[1:] @ inverse, rowvar=False))
                    for at_gaps in (gaps, 0 * gaps)
                )
                luck = inverse * scatter / (weight * (1 - used))
                noise += unsure * np.outer(gaps, gaps)
                segments[at] = _Segment(
                    own, gaps, products[0], noise, null_noise, luck, squares, weight
                )
            found.append(segments)
        return found


def _interactions(left: Floats, additive: Floats, on: Comparables) -> Floats:
    """Predict what main effects leave of the log price, by boosted trees.

    Each half of the people is predicted from the other, or the trees would learn a row's own group.
    """
    from sklearn.ensemble import HistGradientBoostingRegressor

    found, features = np.zeros(len(left)), on.features
    half = pd.factorize(on.person[on.order])[0] % 2
    halves = on.order[half == 0], on.order[half == 1]
    if min(map(len, halves)) < 100 or not left.any():
        return found
    table = np.empty((len(left), len(features.cells) + 1), np.float32)
    for at, (name, cells) in enumerate(features.cells.items()):
        factor = name in features.factors
        table[:, at] = (
            cells[on.rows].clip(max=_TREE_LEVELS) if factor else pd.Series(cells[on.rows]).rank()
        )
    table[:, -1] = additive.round(6)
    trees = HistGradientBoostingRegressor(
        learning_rate=0.35,
        max_iter=60,
        categorical_features=[*(name in features.factors for name in features.cells), False],
        early_stopping=True,
        n_iter_no_change=5,
        tol=1e-3 * left.var(),
        random_state=0,
    )
    for taught, other in (halves, halves[::-1]):
        taught = taught[:_TREE_ROWS]
        found[other] = trees.fit(table[taught], left[taught].round(6)).predict(table[other])
    return found


def compare(
    tests: Sequence[PriceTest],
    first: Sequence[GroupTotals],
    cohort: Cohort,
    portion: float,
    base: int,
) -> Questions[list[LikeForLike]]:
    """Make the second exchange, for all prices at once."""
    blocks = {
        (test, name): block
        for test, totals in zip(tests, first, strict=True)
        for name, block in test.second_blocks(totals).items()
    }
    read = yield from ask_totals(blocks, cohort, portion)

    def pair_of(test: PriceTest) -> Callable[[str], GroupTotals]:
        return lambda name: read({"r": (test, name), "counts": (test, f"{name} counts")})

    return [test.read(pair_of(test), cohort.groups, base) for test in tests]


def on_listed_rows(values: Ints, valid: Mask) -> Ints:
    """Spread the valid rows' people over all listed rows."""
    return np.append(values, -1)[np.where(valid, np.cumsum(valid) - 1, -1)]


def fit_and_test_base_price(
    method: Credibility | WeightedLoss,
    frame: pd.DataFrame,
    base_price: str | None,
    sums: Sums,
    fit: Callable[[Sums], GroupFit],
) -> tuple[DirectUse | None, GroupFit]:
    """Run a fit. Within its exchanges, test any base price for direct use of the group."""
    if base_price is None:
        return None, fit(sums)
    sample, cohort = method.sample, sums.cohort
    frame = frame.loc[sample.rows.used, [n for n in sample.design.inputs if n != base_price]]
    features = None
    if isinstance(method, Credibility) and not (cohort.attributes or cohort.old_questions):
        with collect_warnings(pass_on=False), suppress(InputError):
            features = encode_features(frame, sample.design.factors) if frame.shape[1] else None
    if features is None or cohort.people is None or cohort.people.max() < 0:
        warn(
            f"This fit cannot test whether the base price {base_price!r} uses the group directly, "
            "and the correction would not remove that. Test it with `securefair assess`."
        )
        return None, fit(sums)
    assert isinstance(method, Credibility)
    method.budget, portion = 1 - _FIT_SHARE, _FIT_SHARE * (1 - OPENING_PORTION)
    labelled, terms = cohort.people >= 0, partitions(frame, sample.design.factors)
    people = on_listed_rows(cohort.people, sample.valid)
    on = Comparables(features, (None, terms), sample.rows, people, np.ones(labelled.sum()))
    price, weights = numbers(sample.frame[base_price])[labelled], sample.weights[labelled]
    test = PriceTest(price, sample.response[labelled] * weights, weights, on)

    def questions() -> Questions[LikeForLike]:
        blocks = {"scores": on.scores(4), "trees": test.first_block(1)}
        read = yield from ask_totals(blocks, cohort, portion / 4)
        first = read({name: name for name in blocks})
        base = int(np.argmax(first.shares))
        return (yield from compare([test], [first], cohort, portion * 3 / 4, base))[0]

    found, fitted = alongside(sums, questions(), fit)
    if found.overall["like_for_like"].count() < 2:
        warn(f"The noise is too great to tell whether {base_price!r} uses the group directly.")
        return None, fitted
    if found.use.found:
        warn(
            f"The base price {base_price!r} seems to use the group directly: at equal features, "
            f"the groups' prices differ by about {percent(found.use.size)}. The correction keeps "
            "that gap, and may widen it. A rating factor that this model lacks can look the same: "
            "check with `securefair assess` and all of them. If the gap stays, rebuild the price "
            "from the features alone and correct that, as docs/correct.md shows."
        )
    return found.use, fitted
