"""Direct use of the group: the gap in price between people whose features are the same.

Let r be what the features leave of the log price, which the insurer computes alone. The first
exchange gives the regression p of the groups' indicators D on the same features. By Frisch and
Waugh, the groups' coefficients are M⁻¹ Σ (D − p) r, where M = Σ (D − p)(D − p)ᵀ. The second
exchange gives both sums, weighted by the exposure, in each segment of the book.

r and p must come from the same regressors. If r had a regression of its own in each segment, it
would lose a part of D that p keeps, and every gap would be understated.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from securefair._base.arrays import Z_95, Floats, Ints, Mask, gram, inverse_root
from securefair._base.errors import warn
from securefair._base.text import percent
from securefair._models.matrices import is_positive_definite, take_rows
from securefair._pricing.assessment.book import Cut, EncodedFeatures, FeatureSpace
from securefair._pricing.assessment.gaps import ENDS
from securefair._pricing.assessment.totals import (
    GroupTotals,
    ValueBlock,
    totals_question,
    weight_covariances,
)
from securefair._pricing.credibility.book import membership
from securefair._pricing.model import DirectUse
from securefair._pricing.questions import Question
from securefair.core._sums.contract import Answer, Cohort, Rows, Vectors

SIGNIFICANCE = 0.05
_FEWEST_PEOPLE = 10  # in a segment
_TREE_LEVELS, _TREE_ROWS = 250, 60_000
_STAGES = (5, 20, 150)  # numbers of trees. What each stage adds is a regressor.
# No imitation of a tariff is exact, and what it misses may go with the group. So a gap counts only
# beyond this share of the price, and this share of the deviation that the features leave.
_LEAST_GAP, _LEAST_OF_LEFT = 0.0025, 0.06
_LEAST_OF_GAP = 0.075  # a segment differs from the whole book only beyond this share of its gap
_FAR_APART = 0.02  # between the gaps with and without the claims as regressors
_LEFT_SHARE = 0.75  # of a vector's squared length, for r
_MISSED_CORRELATION = 0.06  # the usual one in a segment, between a regressor and D − p
_UNSEEN_MIX = 2  # the part of the groups' mix that p misses, as a multiple of the signs of it
_CLIPPING_ERROR = 0.3  # a gap's relative error, for each share of it that clipping takes
_CLIPPED_PEOPLE = 25  # in a segment, for each person that a private answer's noise counts for


class Comparables:
    """The features, segments and people of the valid rows that have a label."""

    def __init__(
        self, features: EncodedFeatures, listed: Rows, valid: Mask, people: Ints, exposure: Floats
    ) -> None:
        """`valid` marks listed rows. `people` and `exposure` are those of the valid ones."""
        self.features, self.rows = features, np.flatnonzero(valid)[people >= 0]
        self.space = FeatureSpace(features, self.rows, exposure[people >= 0])
        self.person = take_rows(people, people >= 0)
        self.members = membership(self.person)
        whole, by = Cut("", np.zeros(len(valid), np.int16), [""]), [*filter(None, [features.by])]
        self.cuts = [whole, *by, *features.cuts]
        # Of the second exchange: 1 part for the whole book, 3 for `by`, and 6 for the features. A
        # feature with more segments has fewer people in each, so it needs more.
        segments = np.array([len(cut.labels) for cut in features.cuts])
        parts = np.array([1, *(3 for _ in by), *(6 * segments / segments.sum())])
        self.shares = parts / parts.sum()
        # A job is found again in whatever order its rows come, so it must grow the same trees.
        self.order = np.argsort(self.rows if listed.keys is None else listed.keys[self.rows])

    def segments(self, cut: int, rows: Ints) -> Iterator[tuple[int, Ints]]:
        """Yield each segment of a cut that has any of these rows, and their places among them."""
        codes = self.cuts[cut].codes[self.rows[rows]]
        for at in np.flatnonzero(np.bincount(codes[codes >= 0])).tolist():
            yield at, np.flatnonzero(codes == at)

    def question(
        self, tests: Sequence["PriceTest"], cohort: Cohort, portion: float
    ) -> Question[GroupTotals]:
        """Ask for each group's exposure, and its regression on the scores and on the controls."""
        weighted = self.members.multiply(self.space.weights).tocsr()
        blocks: dict[object, ValueBlock] = {
            "scores": ValueBlock(weighted @ self.space.design, 7, self.space.to_scores),
            **{test: ValueBlock(weighted @ test.controls, 1) for test in tests},
        }
        return totals_question(blocks, cohort, portion, own_scatter=False)


@dataclass(frozen=True)
class LikeForLike:
    """Each group's price over the largest group's, at equal features. Tables have `ENDS`."""

    overall: pd.DataFrame  # by group
    by: str | None
    varies: list[str]  # the columns in which the gap varies, most first
    segments: dict[str, pd.DataFrame]  # by level and group, for `by` and then for those
    use: DirectUse


class PriceTest:
    """The like-for-like comparison of one price."""

    def __init__(
        self, price: Floats, claims: Floats | None, exposure: Floats, on: Comparables
    ) -> None:
        self._on, weights = on, on.space.weights
        logs = np.log(np.maximum(price, price[price > 0].min()))  # a free policy counts as cheapest
        additive = on.space.fitted(logs, weights)
        left = np.round(logs - additive, 10)
        stages = _interactions(left, additive, on)
        controls = list(np.diff(stages, axis=0, prepend=0))
        # A tariff fitted to these rows remembers each one's claims, and claims go with the group.
        # Without them, that bias can only be allowed for. The trees' last stage shows a tariff
        # with so much detail.
        self._memory = _LEAST_OF_LEFT * np.sqrt(weights @ controls[-1] ** 2) * (claims is None)
        if claims is not None:
            usual = np.exp(additive + stages[-1])
            for each in (claims.clip(0), claims > 0):  # it may be fitted to amounts or to counts
                ratios = each / usual * (exposure @ usual) / (each.sum() or 1)
                controls.append(ratios.clip(max=np.quantile(ratios, 0.999)) - exposure)
        scores = np.transpose([each - on.space.fitted(each, weights) for each in controls])
        scores = scores @ _orthonormal(scores, weights)
        self.controls = scores * (weights @ scores**2 > 0.5)  # they continue the space's scores
        slopes, claimed = (weights * left) @ self.controls, slice(len(_STAGES), None)
        self._left = np.round(left - self.controls @ slopes, 10)
        self._by_claims = self.controls[:, claimed] @ slopes[claimed]  # what they took from r

    def chances(self, first: GroupTotals, *, given_claims: bool) -> tuple[Floats, Floats]:
        """Return p as [row, group], and what its error adds to M on average, for a weight of 1."""
        scores = first.at["scores"][1:]
        own = first.at[self] if given_claims else first.at[self][: len(_STAGES)]
        slopes = first.only(np.append(scores, own))
        errors = slopes.error_products()
        kept = max(1 - np.trace(errors.sum(axis=0)) / (np.sum(slopes.totals**2) + 1e-300), 0)
        moved = self._on.space.combine(first.totals[:, scores].T)
        moved += self.controls[:, : len(own)] @ first.totals[:, own].T
        # The same reports are in both exchanges, so what p fits of their noise lowers M.
        return first.totals[:, 0] + kept * moved, kept * (errors.sum(axis=0) - 2 * errors[0])

    def question(
        self, first: GroupTotals, base: int, cohort: Cohort, portion: float
    ) -> Question[LikeForLike]:
        """Ask for the `LikeForLike` against the group `base`, given the first exchange's answer."""
        on = self._on
        chances, excess = self.chances(first, given_claims=True)
        # Where the groups' mix is not additive, the trees learn a little of it that p lacks. What p
        # takes from their later stages is a sign of how much.
        later = first.only(first.at[self][1 : len(_STAGES)])
        unsure = max(np.sum(later.totals**2) - np.trace(later.error_products().sum(axis=0)), 0)
        unsure += abs(np.trace(excess)) / 2
        claims = self.controls[:, len(_STAGES) :][:, :1]
        columns = np.column_stack([np.ones(len(chances)), chances[:, 1:], claims, self._left])
        # A person's weights add up to at most 1. For private answers, the largest quarter of the
        # people count for less than their exposure, so that they do not set everyone's noise.
        exposures = on.members @ on.space.weights
        most = np.quantile(exposures, 0.75 if cohort.spending else 1)
        weights = on.space.weights / np.maximum(exposures, most)[on.person]
        segments: dict[tuple[int, int], _Segment] = {}
        for cut, share in enumerate(on.shares):
            for at, rows in on.segments(cut, np.arange(len(weights))):
                values = columns[rows], self._by_claims[rows], chances[rows], weights[rows]
                noise = cohort.deviation(portion * share)
                segments[cut, at] = _Segment(*values, on.person[rows], share, noise)
        starts, width = np.cumsum([0, *(len(cut.labels) for cut in on.cuts)]), columns.shape[1]

        def of(people: Ints) -> Floats:
            person, rows = on.members[people].nonzero()
            values = np.zeros((len(rows), starts[-1], width))
            for cut, start in enumerate(starts[:-1]):
                for at, own in on.segments(cut, rows):
                    sent = segments[cut, at].sent(columns[rows[own]])
                    values[own, start + at] = sent * weights[rows[own], None]
            return (membership(person, len(people)) @ values.reshape(len(rows), -1))[None]

        def read(answer: Answer) -> LikeForLike:
            sums, spreads = np.split(answer.sums, starts[-1], axis=1), weight_covariances(cohort)
            gaps: list[dict[int, _Gaps]] = [{} for _ in on.cuts]
            for (cut, at), segment in segments.items():
                own = Answer(sums[starts[cut] + at], answer.variance)
                if found := segment.solve(own, spreads, excess, unsure, base):
                    gaps[cut][at] = found
            return _like_for_like(on, gaps, cohort.groups, base, self._memory)

        return Question(Vectors(int(starts[-1]) * width, True, of), portion, read)


def _orthonormal(columns: Floats, weights: Floats) -> Floats:
    """Return the matrix that takes from each column its regression on the earlier ones.

    What is left has a mean square of 1, or near 0 if it is only rounding error.
    """
    products = gram(columns, weights / weights.sum())
    return inverse_root(products + 1e-10 * np.diag(1 + np.diag(products)))


def _interactions(left: Floats, additive: Floats, on: Comparables) -> Floats:
    """Predict what main effects leave of the log price by boosted trees, as [stage, row].

    Each half of the people is predicted from the other, or the trees would learn a row's own group.
    """
    from sklearn.ensemble import HistGradientBoostingRegressor

    found, features = np.zeros((len(_STAGES), len(left))), on.features
    order = np.random.default_rng(0).permutation(on.order)  # a table may alternate its groups
    half = pd.factorize(on.person[order])[0] % 2
    halves = order[half == 0], order[half == 1]
    if min(map(len, halves)) < 100 or not left.any():
        return found
    table = np.empty((len(left), len(features.cells) + 1), np.float32)
    for at, (name, cells) in enumerate(features.cells.items()):
        factor = name in features.factors
        table[:, at] = (
            cells[on.rows].clip(max=_TREE_LEVELS) if factor else pd.Series(cells[on.rows]).rank()
        )
    table[:, -1] = (additive - additive.mean()).round(6)
    trees = HistGradientBoostingRegressor(
        learning_rate=0.35,
        max_iter=_STAGES[-1],
        categorical_features=[*(name in features.factors for name in features.cells), False],
        early_stopping=True,
        n_iter_no_change=5,
        tol=1e-3 * left.var(),
        random_state=0,
    )
    for taught, other in (halves, halves[::-1]):
        trees.fit(table[taught[:_TREE_ROWS]], left[taught[:_TREE_ROWS]].round(6))
        for grown, predicted in enumerate(trees.staged_predict(table[other]), 1):
            found[np.searchsorted(_STAGES, grown) :, other] = predicted
    return found


@dataclass(frozen=True)
class _Gaps:
    """The gaps in log price in one segment, for the groups that can be compared there."""

    groups: Ints
    gaps: Floats
    shift: Floats  # what they would move by if the claims were no regressors
    products: Floats  # M
    noise: Floats  # the gaps' covariance, from the labels and the answers
    null_noise: Floats  # the same if there were no gap
    luck: Floats  # that from who happens to be in which group, if the gaps explained nothing of r
    squares: float  # Σ r²
    weight: float

    @property
    def explained(self) -> float:
        """The part of `squares` that the gaps explain, less what their noise seems to."""
        return float(np.sum(self.products * (np.outer(self.gaps, self.gaps) - self.null_noise)))

    def statistic(self, memory: float, centre: Floats | None) -> float:
        """Return the χ² of the gaps' distance from `centre` or from 0, beyond the tolerance.

        A distance from `centre` only places a gap that was found, so its tolerance is smaller.
        """
        apart, covariance = self.gaps, self.null_noise + self.luck
        tolerance = max(_LEAST_GAP, _LEAST_OF_LEFT * np.sqrt(self.squares / self.weight) + memory)
        if centre is not None:
            apart, covariance = self.gaps - centre[self.groups], self.noise + self.luck
            tolerance = _LEAST_GAP + memory + _LEAST_OF_GAP * np.abs(centre[self.groups])
        # A price that knows a risk which the features lack follows the claims, as one that
        # remembers them does. Then it is the regression on claims that makes a gap. The data cannot
        # tell which, so a gap counts only as far as both estimates show it.
        apart = np.median([apart, apart + self.shift, 0 * apart], axis=0)
        # One factor shortens all gaps. Shortening each by itself could make them seem further.
        apart = apart * np.max(1 - tolerance / np.maximum(np.abs(apart), tolerance))
        return float(apart @ np.linalg.solve(covariance + 1e-18 * np.eye(len(apart)), apart))


class _Segment:
    """What the people of one segment send, and how their groups' gaps follow from the answer.

    Here r is regressed once more: on 1, p and any claims, which are all sent with it, so that M
    can follow. A person is in one segment of a cut, so each segment has the cut's whole `share`
    of a vector's squared length, and its own bounds.
    """

    def __init__(
        self,
        columns: Floats,
        by_claims: Floats,
        chances: Floats,
        weights: Floats,
        person: Ints,
        share: float,
        noise: float,
    ) -> None:
        """`columns` holds 1, p without its first group, any claims, and r."""
        person, weight = pd.factorize(person)[0], weights.sum()
        self._people, self._weight = int(person.max()) + 1, weight
        self._basis = _orthonormal(columns, weights)
        values = columns @ self._basis
        self._loadings = (values.T * weights @ chances)[:-1] / weight  # p = values @ loadings
        self._squares = weights @ values[:, -1] ** 2
        claims = by_claims - weights @ by_claims / weight
        claims /= np.sqrt(weights @ claims**2 / weight) + 1e-12
        self._claims = (values.T * weights @ claims)[:-1] / weight
        self._claims_slope = weights @ (claims * (columns[:, -1] + by_claims)) / weight

        # The noisier the answer, the more people are clipped. But r keeps all that a gap alone
        # could put between the smallest group and the mean.
        unclipped = max(1 - _CLIPPED_PEOPLE * noise / self._people, 0.8)
        self._bounds = np.maximum(np.quantile(np.abs(values), unclipped, axis=0), 1)
        odds = 1 / max(self._loadings[0].min(), 0.05) - 1
        self._bounds[-1] = max(self._bounds[-1], np.sqrt(odds))
        others = len(self._loadings)
        shares = share * np.append(np.full(others, (1 - _LEFT_SHARE) / others), _LEFT_SHARE)
        self._scales = np.sqrt(shares) * (1 - 1e-9) / self._bounds
        clipped = values.clip(-self._bounds, self._bounds) * weights[:, None]
        # A small gap moves only the unclipped r. One that makes most of r is clipped as r is.
        inside = weights @ (np.abs(values[:, -1]) <= self._bounds[-1]) / weight
        self._kept = max(inside, clipped[:, -1] @ values[:, -1] / (self._squares or 1))
        self._expected = chances.T @ clipped
        self._on_others = clipped[:, -1] @ values[:, :-1] / weight  # 0 unless r was clipped
        by_person = membership(person) @ clipped
        self._scatter = by_person.T @ by_person

    def sent(self, columns: Floats) -> Floats:
        """Return what these rows send, for a weight of 1."""
        return (columns @ self._basis).clip(-self._bounds, self._bounds) * self._scales

    def _measured(self, answer: Answer, spreads: Floats) -> GroupTotals:
        """Return Σ (D − p) values.

        The regressors' sums would be 0 if p were right here, so they count by their credibility.
        """
        shares = self._loadings[0].clip(0.01, 0.99)
        sums = answer.sums / self._scales - self._expected
        groups = np.array([np.tensordot(shares, spreads, 1), np.eye(len(shares)) - 1 / len(shares)])
        columns = np.array([self._scatter, np.diag(answer.variance / self._scales**2)])
        noise = np.einsum("skk,sjj->j", groups, columns)
        usual = (_MISSED_CORRELATION * self._weight) ** 2 * np.sum(shares * (1 - shares))
        credibility = 1 - noise / np.maximum(usual + noise, np.sum(sums**2, axis=0))
        credibility[-1] = 1
        kept = np.outer(credibility, credibility) + np.diag(credibility * (1 - credibility))
        return GroupTotals(credibility * sums, groups, kept * columns)

    def solve(
        self, answer: Answer, spreads: Floats, excess: Floats, unsure: float, base: int
    ) -> _Gaps | None:
        """Return the gaps, if the segment has the base group and another.

        `excess` is the bias of M, and `unsure` the error of its trace, both for a weight of 1.
        """
        measured, weight = self._measured(answer, spreads), self._weight
        missed, identity = measured.totals[:, :-1], np.eye(len(excess))
        slopes = self._loadings.T + missed / weight  # of D on the segment's regressors
        shares = slopes[:, 0]
        whole = weight * (np.diag(shares) - slopes @ slopes.T - excess)
        doubts = np.sqrt(np.diag(measured.only(np.array([0])).error_products().sum(axis=0)))
        present = shares > np.maximum(Z_95 * doubts / weight, 1e-5)
        present &= np.diag(whole) > 1e-3 * weight * shares
        own = np.flatnonzero(present & (identity[base] == 0))
        products = whole[np.ix_(own, own)]
        enough = self._people >= _FEWEST_PEOPLE + len(self._basis) and present[base] and len(own)
        if not (enough and is_positive_definite(products)):
            return None
        unit, inverse = self._basis[-1, -1], np.linalg.inv(products)
        to_score = np.append(-self._on_others, 1) / (self._kept * unit)  # Σ (D − p) r
        gaps = inverse @ measured.totals[own] @ to_score
        shared = weight * slopes[own] @ self._claims  # Σ D × claims
        scores = products @ gaps + self._claims_slope * shared

        def noise(at: Floats) -> Floats:
            """Return the gaps' covariance if they are `at`, from the gradient of score − M at."""
            gradient = identity[:, :, None] * (to_score + np.append(at @ slopes, 0))
            gradient[:, :, :-1] += slopes[:, None] * at[:, None]
            gradient[:, :, 0] -= np.diag(at)
            return inverse @ measured.covariance(gradient[own]) @ inverse

        # What the segment's regressors add to p is a sign of how much more it may miss.
        unsure = (unsure * weight + np.sum(missed[:, 1:] ** 2) / weight) / np.trace(whole)
        relative = (_UNSEEN_MIX * unsure) ** 2 + (_CLIPPING_ERROR * (1 - self._kept)) ** 2
        free = weight * (1 - len(self._basis) / self._people)
        return _Gaps(
            groups=own,
            gaps=gaps,
            shift=np.linalg.solve(products + np.outer(shared, shared) / weight, scores) - gaps,
            products=products,
            noise=noise(gaps @ identity[own]) + relative * np.outer(gaps, gaps),
            null_noise=noise(np.zeros(len(shares))),
            luck=inverse * self._scatter[-1, -1] * to_score[-1] ** 2 / free,
            squares=self._squares / unit**2,
            weight=weight,
        )


def _like_for_like(
    on: Comparables, gaps: list[dict[int, _Gaps]], groups: list[str], base: int, memory: float
) -> LikeForLike:
    """Test and tabulate the gaps of each cut, by segment."""
    (everyone, whole, _), *cuts = zip(on.cuts, gaps, on.shares / (1 - on.shares[0]), strict=True)
    centre = np.zeros(len(groups))
    for segment in whole.values():
        centre[segment.groups] = segment.gaps
        if (apart := np.abs(segment.shift).max()) > _FAR_APART:
            warn(
                "The price follows the claims more closely than its features explain, so its "
                f"like-for-like gap is uncertain by {percent(apart)}, and direct use can be "
                "missed. Give every rating factor of the price as a feature. If the price was not "
                "fitted to these rows, you can also assess it without the claims."
            )

    def p_value(segments: dict[int, _Gaps], around: Floats | None = None) -> float:
        """Test all segments together, and the one that stands out most."""
        if not segments:
            return 1.0
        each = [(len(s.groups), s.statistic(memory, around)) for s in segments.values()]
        together, alone = chdtrc(*np.sum(each, axis=0)), chdtrc(*np.transpose(each)).min()
        return float(min(together, alone * len(each)) * min(len(each), 2))

    def explained(segments: dict[int, _Gaps]) -> float:
        return sum(segment.explained for segment in segments.values())

    def table(cut: Cut, segments: dict[int, _Gaps], more: float = 0) -> pd.DataFrame:
        ends = np.full((len(cut.labels), len(groups), 3), np.nan)
        for at, s in segments.items():
            left = np.clip(1 - max(s.explained, more) / (s.squares or 1), 0, 1)
            reach = Z_95 * np.sqrt(np.diag(s.noise + left * s.luck) + memory**2)
            # Where the estimate without claims is far off, the interval takes in its own too.
            other = s.shift + s.shift.clip(-reach, reach)
            reaches = [0 * reach, np.minimum(-reach, other), np.maximum(reach, other)]
            logs = (s.gaps + reaches).T
            ends[at, s.groups], ends[at, base] = np.exp(logs.clip(-20, 20)), 1
        index = pd.MultiIndex.from_product([cut.labels, groups], names=["level", "group"])
        return pd.DataFrame(ends.reshape(-1, 3), index, [f"like_for_like{end}" for end in ENDS])

    # Half of the test's size goes to the whole book. The cuts share the rest as they do the answer.
    p = float(min(2 * p_value(whole), *(2 * p_value(own) / size for _, own, size in cuts), 1))
    varying = [
        (cut, segments)
        for cut, segments, size in sorted(cuts, key=lambda each: -explained(each[1]))
        if max(p, p_value(segments, centre) / size) < SIGNIFICANCE
    ]
    finest = varying[0][1] if varying else whole
    squares, weight = np.zeros(len(groups)), np.full(len(groups), 1e-300)
    for s in finest.values():
        by_noise = np.diag(s.null_noise + s.luck) if varying else 0
        squares[s.groups] += np.diag(s.products) * (np.expm1(s.gaps.clip(-20, 20)) ** 2 - by_noise)
        weight[s.groups] += np.diag(s.products)
    by = {cut.name: table(cut, own) for cut, own, _ in cuts if cut is on.features.by}
    return LikeForLike(
        overall=table(everyone, whole, explained(finest)).droplevel("level"),
        by=next(iter(by), None),
        varies=list(dict.fromkeys(cut.name for cut, _ in varying)),
        segments=by | {cut.name: table(cut, own) for cut, own in varying if cut.name not in by},
        use=DirectUse(p < SIGNIFICANCE, float(np.sqrt(np.max(squares / weight, initial=0))), p),
    )
