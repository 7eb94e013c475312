"""A whole assessment: its questions to the holder of the labels, and what is found from them.

Without features there is one exchange. With them, a second compares like with like. With claims
too, the fit's own estimator measures the proxy effect, and these questions go in its exchanges.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from securefair._base.arrays import Z_95, Floats, Ints
from securefair._base.errors import (
    FitError,
    InputError,
    ReplyPending,
    collect_warnings,
    setting,
    warn,
)
from securefair._base.files import until_saved
from securefair._base.progress import warn_and_ask
from securefair._models.matrices import quantile_edges
from securefair._parties.labels import LabelSource, LocalLabels
from securefair._pricing.assessment.book import (
    EarlierSpace,
    EncodedFeatures,
    FeatureSpace,
    PricedRows,
    by_person,
    drowning_causes,
    encode_features,
    indicators,
    refuse_protected,
)
from securefair._pricing.assessment.direct import (
    SIGNIFICANCE,
    Comparables,
    LikeForLike,
    PriceTest,
    compare,
    on_listed_rows,
    partition,
    partitions,
)
from securefair._pricing.assessment.gaps import DECILES, Gaps, by_decile, proxy_strengths
from securefair._pricing.assessment.totals import (
    GroupTotals,
    Questions,
    ValueBlock,
    alongside,
    ask_totals,
)
from securefair._pricing.credibility.book import true_shares
from securefair._pricing.credibility.fit import Credibility
from securefair._pricing.fitting import check_cohort
from securefair._pricing.inputs import Cap
from securefair._pricing.model import Verdict
from securefair._pricing.portfolio import Portfolio
from securefair._pricing.sample import prepare
from securefair._pricing.settings import make_settings
from securefair.core._gaussian import OPENING_PORTION, Spending, count_deviation, mu_for
from securefair.core._randomized_response import RandomizedResponse, proper_shares
from securefair.core._sums.contract import Cohort, Sums, Traffic
from securefair.core._sums.padding import padded

# How private answers are shared out: among the blocks of the first exchange, to the fit, and of
# the rest, to the second exchange.
_IMPORTANCE = {"price": 4.0, "claims": 3.0, "scatter": 0.3, "parts": 1.0, "deciles": 2.0}
_SCORES_IMPORTANCE, _TREES_IMPORTANCE = 3.0, 0.4
_FIT_SHARE, _SECOND_SHARE = 0.45, 0.4
_PLAUSIBLE_LOSS_RATIOS = (0.2, 3.0)
_UNUSED = 0.002  # of the mean price: a feature that moves prices less is no part of the tariff


@dataclass(frozen=True)
class ProxyEffect:
    """Sizes are root mean squares over the expected claims, as fractions of the price."""

    size: float  # in the assessed price
    lower: float
    upper: float
    unawareness: float  # in a price fitted to the claims with the same features, without groups
    groups_differ_p: float  # of the test that, given the features, the groups claim alike


@dataclass(frozen=True)
class Findings:
    """The figures of one price column, for one protected attribute."""

    price: str  # the column's name
    rows: int  # valid, and with a label
    rows_unlabelled: int
    mean_price: float
    loss_ratio: float | None
    cap: Cap | None
    largest: str
    by_group: pd.DataFrame
    by_decile: pd.DataFrame | None
    drivers: pd.DataFrame | None
    proxies: pd.DataFrame | None
    mechanism: RandomizedResponse
    spending: Spending | None
    like_for_like: LikeForLike | None = None
    proxy_effect: ProxyEffect | None = None
    traffic: Traffic | None = None


def assess_book(book: PricedRows, given: Sequence[LabelSource]) -> dict[str, list[Findings]]:
    """Assess each attribute alone. All requests are sent before any reply is waited for."""
    named = [pair for source in given for pair in source.each_attribute().items()]
    sources = {name or f"attribute {at}": each for at, (name, each) in enumerate(named, 1)}
    if len(sources) < len(named):
        raise InputError("Two of the attributes have the same name. Give each attribute once.")
    for each in sources.values():
        if isinstance(each, LocalLabels):
            columns = (
                book.frame if book.by is None else book.frame.assign(**{book.by.name: book.by})
            )
            refuse_protected(columns, each.labels.reported)
    assessor = _Assessor(book)
    _warn_before_paying(book, given[0])
    found, pending = {}, None
    with until_saved():  # none closes until all are done, or a rerun would pay for it again
        for name, each in sources.items():
            try:
                with each.open(replace(book.rows, listed=False), "moments") as sums:
                    found[name] = assessor.assess(sums)
            except ReplyPending as error:
                pending = error
        if pending is not None:
            raise pending
    return found


def _warn_before_paying(book: PricedRows, source: LabelSource) -> None:
    if not source.at_hand and book.target is not None and (book.target > 0).all():
        warn_and_ask(
            f"All {len(book.target):,} rows have a claim. If the table holds claimants only, its "
            "list of rows tells the TTP who claimed. To hide that, assess all policies, with an "
            "amount of 0 for those without claims.",
            "Send these rows all the same?",
        )
    epsilon = source.answer_epsilon
    noise = count_deviation(mu_for(epsilon), _SECOND_SHARE / 2) if epsilon else 0.0
    if causes := " ".join(drowning_causes(book, noise)):
        if source.at_hand and not epsilon:
            warn(causes)
        else:
            warn_and_ask(causes, "Assess all the same?")


class _Assessor:
    """Does what needs no labels when it is made, so that a failure there spends no budget."""

    def __init__(self, book: PricedRows) -> None:
        self._book, frame, categorical = book, book.frame, book.categorical
        self._features = encode_features(frame, categorical) if frame.shape[1] else None
        by = None if book.by is None else partition(book.by, categorical, whole=True)
        self._cuts = by, partitions(frame, categorical)
        self._claims = None
        if self._features is not None and book.target is not None:
            self._claims = _claims_model(book, self._features)

    def assess(self, sums: Sums) -> list[Findings]:
        """Assess the rows that have a label."""
        if sums.cohort.attributes:  # its sums would go by reported combination
            raise InputError(
                "This connection crosses several attributes, and an assessment takes each alone. "
                "Give connect a list, such as labels=['sex', 'origin']."
            )
        check_cohort(sums.cohort)
        if sums.cohort.old_questions:
            old, _ = alongside(sums, self._earlier_questions(sums.cohort), lambda _: None)
            return [replace(old, traffic=sums.traffic())]
        book, claims = self._book, self._claims
        sums = padded(sums, book.valid, "moments")
        people, on = sums.cohort.people, None
        assert people is not None
        labelled = _labelled(book, people)
        if self._features is not None:
            listed = on_listed_rows(people, book.valid)
            on = Comparables(self._features, self._cuts, book.rows, listed, book.exposure[labelled])
        prices = [_Price(book, name, people, on.space if on else None) for name in book.prices]
        tests = [PriceTest(p.price, p.target, p.exposure, on) for p in prices] if on else []
        portion = (1 - OPENING_PORTION) * (1 - _FIT_SHARE * (claims is not None))
        questions = _questions(prices, tests, on, sums.cohort, portion)
        found, fit = alongside(sums, questions, partial(_fit, claims))
        for at, price in enumerate(prices):
            effect = price.proxy_effect(fit, tests[at].chances()) if fit else None
            found[at] = replace(found[at], proxy_effect=effect, traffic=sums.traffic())
        return found

    def _earlier_questions(self, cohort: Cohort) -> Questions[Findings]:
        """Ask again what release 0.2 asked, for a job that it left waiting."""
        assert cohort.people is not None
        book, people, space = self._book, cohort.people[self._book.valid], None
        labelled = _labelled(book, people)
        if self._features is not None:
            with collect_warnings(pass_on=False):
                features = encode_features(book.frame[book.valid], book.categorical, 200)
            space = EarlierSpace(features, labelled, book.exposure[labelled])
            warn(
                "An earlier release began this job, and its one answer gives neither the "
                "like-for-like gap nor today's proxy effect. To get them, run the command again: "
                "that is a new job, which is charged."
            )
        price = _Price(book, next(iter(book.prices)), people, space, cohort.people.max() + 1)
        values = price.values()
        if space is not None and price.target is not None:
            floor = np.maximum(price.expected, 1e-6 * price.expected.mean())
            level, slopes = space.regress(price.target / floor, floor)
            left = price.target - floor * (level + space.combine(slopes))
            values["claims"] = np.column_stack([values["claims"], left])
        if space is not None:
            values["scores"] = price.exposure[:, None] * space.scores
        blocks = {
            name: ValueBlock(price.summed(each), _IMPORTANCE.get(name, _SCORES_IMPORTANCE))
            for name, each in values.items()
        }
        read = yield from ask_totals(blocks, cohort, 1 - OPENING_PORTION, earlier=True)
        moments = read({name: name for name in blocks}, len(blocks) - (space is not None))
        proxies = space and proxy_strengths(moments, space)
        return price.findings(cohort, moments, int(np.argmax(moments.totals[:, 0])), proxies, None)


def _labelled(book: PricedRows, people: Ints) -> Ints:
    """Return the positions of the valid rows that have a label."""
    rows = np.flatnonzero(people >= 0)
    totals = [each[rows].sum() for each in (*book.prices.values(), book.target) if each is not None]
    if not min(totals) > 0:
        raise InputError(
            "The rows that have a label have no premium or no claims. Check the identifiers, "
            "and the label set's name."
        )
    return rows


def _questions(
    prices: Sequence["_Price"],
    tests: Sequence[PriceTest],
    on: Comparables | None,
    cohort: Cohort,
    portion: float,
) -> Questions[list[Findings]]:
    second = portion * _SECOND_SHARE * bool(tests)
    found, first = yield from _first_exchange(prices, tests, on, cohort, portion - second)
    if not tests:
        return found
    largest = cohort.groups.index(found[0].largest)
    compared = yield from compare(tests, first, cohort, second, largest)
    return [
        replace(each, like_for_like=like, by_group=each.by_group.join(like.overall))
        for each, like in zip(found, compared, strict=True)
    ]


def _first_exchange(
    prices: Sequence["_Price"],
    tests: Sequence[PriceTest],
    on: Comparables | None,
    cohort: Cohort,
    portion: float,
) -> Questions[tuple[list[Findings], list[GroupTotals]]]:
    """Return the findings so far, and what each test needs to go on."""
    blocks: dict[Hashable, ValueBlock] = {
        (price, name): block for price in prices for name, block in price.blocks().items()
    }
    if on is not None:
        blocks["scores"] = on.scores(_SCORES_IMPORTANCE)
        blocks |= {test: test.first_block(_TREES_IMPORTANCE) for test in tests}
    read = yield from ask_totals(blocks, cohort, portion)
    proxies = on and proxy_strengths(
        read({"price": (prices[0], "price"), "scores": "scores"}), on.space
    )
    found: list[Findings] = []
    for price in prices:
        names = [
            name for name in ("price", "claims", "scatter", "parts") if (price, name) in blocks
        ]
        moments = read({name: (price, name) for name in names}, len(names))
        deciles = None if price.target is None else read({"deciles": (price, "deciles")})
        largest = (
            cohort.groups.index(found[0].largest) if found else np.argmax(moments.totals[:, 0])
        )
        found.append(price.findings(cohort, moments, int(largest), proxies, deciles))
    return found, [read({"scores": "scores", "trees": test}) for test in tests]


class _Price:
    """One price of the valid rows that have a label, and what is computed without the groups."""

    def __init__(
        self, book: PricedRows, name: str, people: Ints, space: FeatureSpace | None, count: int = 0
    ) -> None:
        self._book, self._name, self._space, self._rows = book, name, space, people >= 0
        self.price, self.exposure = book.prices[name][self._rows], book.exposure[self._rows]
        self.target = None if book.target is None else book.target[self._rows]
        self.summed = partial(by_person, people=people[self._rows], count=count)
        varies = np.ptp(self.price) > 0
        self.mean = float(
            np.average(self.price, weights=self.exposure) if varies else self.price[0]
        )
        self.spread = float(np.average((self.price - self.mean) ** 2, weights=self.exposure) ** 0.5)
        premium = self.exposure * self.price
        self.loss_ratio = None if self.target is None else float(self.target.sum() / premium.sum())
        self.expected = premium * (self.loss_ratio or 1.0)
        self._deciles = np.searchsorted(quantile_edges(self.price, DECILES), self.price)

    def values(self) -> dict[str, Floats]:
        """Return each row's dense values, in the order that `Gaps` reads them."""
        exposure = self.exposure
        columns = [np.ones(len(exposure)), exposure, exposure * (self.price - self.mean)]
        values = {"price": np.column_stack(columns)}
        if self.target is not None:
            values["claims"] = (self.target - self.expected)[:, None]
        if self._space is not None:
            parts = self._space.price_parts(self.price)
            self._unused = np.sqrt(self._space.weights @ parts**2) <= _UNUSED * self.mean
            values["parts"] = exposure[:, None] * parts
        return values

    def blocks(self) -> dict[str, ValueBlock]:
        """Return what is totalled by group."""
        values = self.values()
        if "parts" in values:  # whitening would blow up an unused feature's rounding error
            reach = np.abs(values["parts"]).max(axis=0) / self.exposure.max()
            values["parts"] *= reach > 1e-9 * self.mean
        values = {name: self.summed(each) for name, each in values.items()}
        if self.target is not None:
            amounts = self.expected, self.target - self.expected
            by_decile = [indicators(self._deciles, DECILES, each) for each in amounts]
            values["deciles"] = self.summed(sparse.hstack(by_decile, format="csr"))
            values["scatter"] = values["claims"] ** 2
        return {n: ValueBlock(v, _IMPORTANCE[n], counts=n == "price") for n, v in values.items()}

    def findings(
        self,
        cohort: Cohort,
        moments: GroupTotals,
        largest: int,
        proxies: pd.DataFrame | None,
        deciles: GroupTotals | None,
    ) -> Findings:
        """Return all that the first exchange shows."""
        _check_level(self._name, self.loss_ratio)
        groups, drivers, calibration = cohort.groups, None, None
        gaps = Gaps(moments, groups, self.mean, self.spread, self.loss_ratio or np.nan, largest)
        by_group = gaps.by_group()
        if self._space is not None:
            drivers = gaps.drivers(list(self._space.terms), by_group["ratio"].notna().tolist())
        if deciles is not None and self.target is not None:
            rows = {"price": self.price, "expected": self.expected}
            table = pd.DataFrame(rows | {"squares": (self.target - self.expected) ** 2})
            table = table.groupby(self._deciles).agg(["max", "sum"]).reindex(range(DECILES))
            luck = table["squares", "sum"] / table["expected", "sum"]
            calibration = by_decile(deciles, groups, table["price", "max"].values, luck.values)
        return Findings(
            price=self._name,
            rows=len(self.price),
            rows_unlabelled=len(self._rows) - len(self.price),
            mean_price=self.mean,
            loss_ratio=self.loss_ratio,
            cap=self._book.cap,
            largest=groups[largest],
            by_group=by_group,
            by_decile=calibration,
            drivers=drivers,
            proxies=proxies,
            mechanism=cohort.mechanism,
            spending=cohort.spending,
        )

    def proxy_effect(self, fit: "_Fitted", chances: Floats) -> ProxyEffect:
        """Return how much of the proxy effect τ this price carries.

        The fit's correction is the part of τ that main effects can hold. Trees can also hold its
        interactions, which follow from the fit's groups' means and `chances`, as [row, group]. Of
        each part the price carries all, less that by which the claims exceed it in just that
        pattern. Features that the price does not use carry nothing.
        """
        space, verdict, expected, unused = self._space, fit.verdict, self.expected, self._unused
        assert space and verdict.bound is not None and self.target is not None
        if unused.all():
            return ProxyEffect(0.0, 0.0, 0.0, verdict.size, verdict.groups_differ_p)
        fair, chances = fit.fair[self._rows], chances.clip(1e-3)
        main = fit.pooled[self._rows] / fair - 1
        main -= space.by_term(space.regress(main, space.weights)[1]) @ unused
        joint = np.log(np.average(fit.means.T[self._rows], axis=1, weights=chances) / fair)
        joint -= space.combine(space.regress(joint, expected)[1])
        carried, luck = np.zeros((2, 2))
        for at, effect in enumerate((main, joint)):
            effect -= np.average(effect, weights=expected)
            full = np.average(effect**2, weights=expected) ** 0.5
            excess = self.summed((self.target - expected) * effect) / (expected.sum() * full or 1)
            carried[at] = np.clip(full - excess.sum(), 0, full)
            luck[at] = min(Z_95 * np.linalg.norm(excess), full)
        size = float(np.linalg.norm(carried))
        reach = float(np.hypot(luck.max(), verdict.bound - verdict.size))
        lower = max(size - reach, 0.0) if verdict.groups_differ_p < SIGNIFICANCE else 0.0
        return ProxyEffect(size, lower, size + reach, verdict.size, verdict.groups_differ_p)


def _check_level(name: str, loss_ratio: float | None) -> None:
    low, high = _PLAUSIBLE_LOSS_RATIOS
    if loss_ratio is not None and not low <= loss_ratio <= high:
        warn(
            f"The claims are {loss_ratio:.3g} times the premium {name!r}. The price should be per "
            f"unit of {setting('exposure')}, and {setting('target')} a total in the same currency. "
            "If only their units differ, every figure but the loss ratio stands."
        )


def _claims_model(book: PricedRows, features: EncodedFeatures) -> Credibility | None:
    """Return the fit's estimator, ready for a Poisson model of the claims on the features."""
    assert book.target is not None
    table, terms = {}, []
    for at, (name, cells) in enumerate(features.cells.items()):
        if name in features.factors:
            codes = np.nan_to_num(cells.clip(max=features.factors[name]), nan=-1).astype(int)
            cells = pd.Categorical.from_codes(codes, [f"L{k}" for k in range(codes.max() + 1)])
        curved = name not in features.factors and pd.Series(cells).nunique() > 3
        table[f"x{at}"] = cells
        terms.append(f"ns(x{at}, df=3)" if curved else f"x{at}")
    amounts = pd.DataFrame({"target": book.target.clip(0), "exposure": book.exposure})
    amounts = amounts.set_axis(np.flatnonzero(book.valid)).reindex(range(len(book.valid)))
    ids = None if book.rows.ids is None else pd.Series(book.rows.ids)
    portfolio = Portfolio(pd.DataFrame(table), amounts["target"], amounts["exposure"], ids=ids)
    settings = make_settings(
        family="poisson", formula=" + ".join(terms), missing="drop", intervals=False
    )
    try:
        with collect_warnings(pass_on=False):
            method = Credibility(prepare(portfolio, settings, at_hand=True), settings)
    except (FitError, InputError):
        warn(
            "The claims cannot be fitted on these features, so the proxy effect will not be "
            "measured. Name fewer features, or merge rare levels."
        )
        return None
    method.budget = _FIT_SHARE
    return method


@dataclass(frozen=True)
class _Fitted:
    """The fit's verdict, and its prices of the valid rows."""

    verdict: Verdict
    pooled: Floats
    means: Floats  # [group, row]
    fair: Floats


def _fit(claims: Credibility | None, sums: Sums) -> _Fitted | None:
    """Fit the claims, if there are any. A failure must not cost the other figures."""
    if claims is None:
        return None
    try:
        route = "rounds", "it is part of an assessment"
        fit = claims.fit(sums, route, lambda: proper_shares(true_shares(sums.cohort)))
    except FitError as error:
        warn(f"The proxy effect cannot be measured. {error}")
        return None
    assert fit.verdict is not None
    pooled, means = map(fit.family.mean, fit.predictor.predict(claims.sample.matrix))
    shares = proper_shares(true_shares(sums.cohort)) if fit.shares is None else fit.shares
    return _Fitted(fit.verdict, pooled, means, shares @ means)
