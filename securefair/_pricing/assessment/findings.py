"""A whole assessment: its questions to the holder of the labels, and what is found from them.

Without features there is one exchange. With them, a second compares like with like. With claims
too, the fit's own estimator measures the proxy effect, and these questions go in its exchanges.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from securefair._base.arrays import Z_95, Floats, Ints
from securefair._base.errors import FitError, InputError, ReplyPending, collect_warnings, warn
from securefair._parties.labels import LabelSource, LocalLabels
from securefair._pricing.assessment.book import (
    EarlierSpace,
    EncodedFeatures,
    PricedRows,
    refuse_protected,
    warn_before_paying,
)
from securefair._pricing.assessment.direct import SIGNIFICANCE, Comparables, LikeForLike, PriceTest
from securefair._pricing.assessment.gaps import Gaps, Price, proxy_strengths
from securefair._pricing.assessment.totals import GroupTotals, ValueBlock, totals_question
from securefair._pricing.credibility.fit import Credibility
from securefair._pricing.fitting import check_cohort
from securefair._pricing.model import GroupFit
from securefair._pricing.portfolio import Portfolio
from securefair._pricing.questions import Exchanges, alongside, ask
from securefair._pricing.sample import prepare
from securefair._pricing.settings import make_settings
from securefair.core._gaussian import OPENING_PORTION
from securefair.core._sums.contract import OtherValues, Sums
from securefair.core._sums.padding import padded

# How private answers are shared out. What a job does not ask for goes to the rest.
SHARES = {"prices": 0.2, "features": 0.08, "like for like": 0.32, "proxy effect": 0.4}


@dataclass(frozen=True)
class ProxyEffect:
    """Sizes are root mean squares over the expected claims, as fractions of the price."""

    size: float  # in the assessed price
    lower: float
    upper: float
    unawareness: float  # in a price fitted to the claims with the same features, without groups
    groups_differ_p: float  # of the test that, given the features, the groups claim alike


class Findings:
    """The figures of one price column, for one protected attribute."""

    # These take features, and the last takes claims too.
    proxies: pd.DataFrame | None = None
    like_for_like: LikeForLike | None = None
    proxy_effect: ProxyEffect | None = None

    def __init__(self, price: Price, totals: GroupTotals, largest: int, sums: Sums) -> None:
        """Read a price's totals. Every price is compared with the same `largest` group."""
        self.cohort, self.traffic = sums.cohort, sums.traffic()
        self.price, self.largest = price.name, self.cohort.groups[largest]
        self.rows = int(price.rows.sum())  # valid, and with a label
        self.rows_unlabelled = len(price.rows) - self.rows
        self.mean_price, self.loss_ratio, self.cap = price.mean, price.loss_ratio, price.cap
        gaps = Gaps(price, totals, self.cohort.groups, largest)
        self.by_group, self.by_decile = gaps.by_group(), gaps.by_decile()
        self.drivers = gaps.drivers(self.by_group["ratio"].notna().tolist())


def assess_book(book: PricedRows, given: Sequence[LabelSource]) -> dict[tuple[str, str], Findings]:
    """Assess each attribute alone, and return the findings by attribute and price.

    All requests are sent before any reply is waited for. Call it within `until_saved`: a job that
    closed before the others were done would be paid for again.
    """
    named = [pair for source in given for pair in source.each_attribute().items()]
    sources = {name or f"attribute {at}": each for at, (name, each) in enumerate(named, 1)}
    if len(sources) < len(named):
        raise InputError("Two of the attributes have the same name. Give each attribute once.")
    for each in sources.values():
        if isinstance(each, LocalLabels):
            refuse_protected(book, each.labels.reported)
    # What needs no labels comes first, so that a failure there spends no budget.
    frame, pending = book.frame, None
    features = EncodedFeatures(frame, book.categorical, book.by) if frame.shape[1] else None
    claims = _claims_model(book, features)
    warn_before_paying(book, given[0], SHARES["prices"])
    found: dict[tuple[str, str], Findings] = {}
    for name, each in sources.items():
        try:
            with each.open(replace(book.rows, listed=False), "moments") as sums:
                found |= {(name, own.price): own for own in _assess(book, features, claims, sums)}
        except ReplyPending as error:
            pending = error
    if pending is not None:
        raise pending
    return found


def _assess(
    book: PricedRows, features: EncodedFeatures | None, claims: Credibility | None, sums: Sums
) -> list[Findings]:
    """Assess the rows that have a label."""
    if sums.cohort.attributes:  # its sums would go by reported combination
        raise InputError(
            "This connection crosses several attributes, and an assessment takes each alone. "
            "Give connect a list, such as labels=['sex', 'origin']."
        )
    check_cohort(sums.cohort)
    if sums.cohort.old_questions:
        return _finish_earlier(book, sums)
    sums = padded(sums, book.valid, "moments")
    cohort, people, count = sums.cohort, _people(book, sums.cohort.people), len(book.prices)
    on = Comparables(features, book.rows, book.valid, people, book.exposure) if features else None
    prices = [Price(book, name, people, on.space if on else None) for name in book.prices]
    asked = list(SHARES)[: 1 if on is None else 3 if claims is None else 4]
    whole = sum(SHARES[name] for name in asked) / (1 - OPENING_PORTION)
    of_prices, of_features, of_likes, _ = (share / whole for share in SHARES.values())
    questions = (totals_question(price.blocks(), cohort, of_prices / count) for price in prices)
    if on is None:
        totals = ask(sums, list(questions))
        return [Findings(*own, totals[0].largest, sums) for own in zip(prices, totals, strict=True)]
    tests = [PriceTest(price.price, price.target, price.exposure, on) for price in prices]

    def exchanges() -> Exchanges[tuple[GroupTotals, list[GroupTotals], list[LikeForLike]]]:
        scores, *totals = yield [on.question(tests, cohort, of_features), *questions]
        base = totals[0].largest
        likes = yield [test.question(scores, base, cohort, of_likes / count) for test in tests]
        return scores, totals, likes

    (scores, totals, likes), fit = alongside(sums, exchanges(), partial(_fit, claims))
    proxies = proxy_strengths(scores.only(scores.at["scores"]), on.space)
    found = [Findings(*own, totals[0].largest, sums) for own in zip(prices, totals, strict=True)]
    for own, price, test, like in zip(found, prices, tests, likes, strict=True):
        own.proxies, own.like_for_like = proxies, like
        own.by_group = own.by_group.join(like.overall)
        if fit and claims:
            chances, _ = test.chances(scores, given_claims=False)
            own.proxy_effect = _proxy_effect(price, fit, claims, chances)
    return found


def _finish_earlier(book: PricedRows, sums: Sums) -> list[Findings]:
    """Ask again what release 0.2 asked, for a job that it left waiting."""
    cohort, space = sums.cohort, None
    assert cohort.people is not None
    people = _people(book, cohort.people[book.valid])
    if book.frame.shape[1]:
        with collect_warnings(pass_on=False):
            features = EncodedFeatures(book.frame[book.valid], book.categorical, most_columns=200)
        space = EarlierSpace(features, np.flatnonzero(people >= 0), book.exposure[people >= 0])
        warn(
            "An earlier release began this job, and its one answer gives neither the "
            "like-for-like gap nor today's proxy effect. To get them, run the command again: "
            "that is a new job, which is charged."
        )
    price = Price(book, next(iter(book.prices)), people, space)
    blocks, portion = price.earlier_blocks(cohort.people.max() + 1), 1 - OPENING_PORTION
    # That release let rounding choose the sign of each block's axes, so on another processor it
    # may have sent the opposite. The job accepts only the values that it sent.
    for signs in product([1, -1], repeat=len(blocks)):
        turned = dict(zip(blocks, map(ValueBlock.times, blocks.values(), signs), strict=True))
        try:
            totals = totals_question(turned, cohort, portion, earlier=True).ask(sums)
            break
        except OtherValues:
            if 1 not in signs:  # the last choice
                raise
    found = Findings(price, totals, totals.largest, sums)
    found.proxies = space and proxy_strengths(totals.only(np.append(1, totals.at["scores"])), space)
    return [found]


def _people(book: PricedRows, people: Ints | None) -> Ints:
    """Return each valid row's person or −1, unless those with a label have nothing to assess."""
    assert people is not None
    amounts = [each for each in (*book.prices.values(), book.target) if each is not None]
    if not all(each[people >= 0].sum() > 0 for each in amounts):
        raise InputError(
            "The rows that have a label have no premium or no claims. Check the identifiers, "
            "and the label set's name."
        )
    return people


def _claims_model(book: PricedRows, features: EncodedFeatures | None) -> Credibility | None:
    """Return the fit's estimator, ready for a Poisson model of the claims on the features."""
    if features is None or book.target is None:
        return None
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
            method = Credibility(prepare(portfolio, settings, at_hand=True))
    except (FitError, InputError):
        warn(
            "The claims cannot be fitted on these features, so the proxy effect will not be "
            "measured. Name fewer features, or merge rare levels."
        )
        return None
    method.budget = SHARES["proxy effect"]
    return method


def _fit(claims: Credibility | None, sums: Sums) -> GroupFit | None:
    """Fit the claims, if there are any. A failure must not cost the other figures."""
    if claims is None:
        return None
    try:
        return claims.fit(sums, ("rounds", "it is part of an assessment"))
    except FitError as error:
        warn(f"The proxy effect cannot be measured. {error}")
        return None


def _proxy_effect(price: Price, fit: GroupFit, claims: Credibility, chances: Floats) -> ProxyEffect:
    """Return how much of the proxy effect τ this price carries.

    The fit's correction is the part of τ that main effects can hold. Trees can also hold its
    interactions, which follow from the fit's groups' means and `chances`, as [row, group]. Of
    each part the price carries all, less that by which the claims exceed it in just that
    pattern. Features that the price does not use carry nothing.
    """
    space, verdict, expected = price.space, fit.verdict, price.expected
    assert space and verdict and verdict.bound is not None and price.target is not None
    if price.unused.all():
        return ProxyEffect(0.0, 0.0, 0.0, verdict.size, verdict.groups_differ_p)
    predicted = fit.predictor.predict(claims.sample.matrix)
    pooled, means = (fit.family.mean(each[..., price.rows]) for each in predicted)
    fair = np.average(means, axis=0, weights=fit.shares)
    main = pooled / fair - 1
    main -= space.by_term(space.regress(main, space.weights)[1]) @ price.unused
    joint = np.log(np.average(means.T, axis=1, weights=chances.clip(1e-3)) / fair)
    joint -= space.fitted(joint, expected)
    carried, luck = np.zeros((2, 2))
    for at, effect in enumerate((main, joint)):
        effect -= np.average(effect, weights=expected)
        full = np.average(effect**2, weights=expected) ** 0.5
        excess = (price.target - expected) * effect / (expected.sum() * full or 1)
        carried[at] = np.clip(full - excess.sum(), 0, full)
        luck[at] = min(Z_95 * np.linalg.norm(np.bincount(price.person, excess)), full)
    size = float(np.linalg.norm(carried))
    reach = float(np.hypot(luck.max(), verdict.bound - verdict.size))
    lower = max(size - reach, 0.0) if verdict.groups_differ_p < SIGNIFICANCE else 0.0
    return ProxyEffect(size, lower, size + reach, verdict.size, verdict.groups_differ_p)
