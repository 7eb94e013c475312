"""The like-for-like test of a fit's base price, in the fit's own exchanges."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from securefair._base.errors import InputError, collect_warnings, warn
from securefair._base.text import percent
from securefair._parties.labels import LabelSource
from securefair._pricing.assessment.book import EncodedFeatures
from securefair._pricing.assessment.direct import SIGNIFICANCE, Comparables, LikeForLike, PriceTest
from securefair._pricing.credibility.fit import Credibility
from securefair._pricing.model import DirectUse, GroupFit
from securefair._pricing.questions import Exchanges, Question, alongside
from securefair._pricing.sample import Sample
from securefair._pricing.weighted_loss.fit import Route, WeightedLoss
from securefair._tables.columns.values import numbers
from securefair.core._gaussian import OPENING_PORTION
from securefair.core._sums.contract import Answer, Cohort, Sums

_FIT_SHARE = 0.12  # of a fit's private answers, for the test


def fit_and_test_base_price(
    method: Credibility | WeightedLoss, source: LabelSource, sums: Sums, route: Route
) -> tuple[DirectUse | None, GroupFit]:
    """Run a fit, and test any base price for direct use of the group."""
    sample, features = method.sample, None
    fit = partial(method.fit, route=route)
    if (name := sample.settings.base_price) is None:
        return None, fit(sums)
    frame = sample.features.loc[sample.rows.used, [n for n in sample.design.inputs if n != name]]
    has_totals = isinstance(method, Credibility) or source.at_hand
    if has_totals and frame.shape[1] and not sums.cohort.old_questions:
        with collect_warnings(pass_on=False), suppress(InputError):
            features = EncodedFeatures(frame, sample.design.factors)
    if features is None:
        warn(
            f"This fit cannot test whether the base price {name!r} uses the group directly, "
            "and the correction would not remove that. Test it with `securefair assess`."
        )
        return None, fit(sums)
    exchanges = partial(_exchanges, sample, features)
    if isinstance(method, Credibility):
        method.budget = 1 - _FIT_SHARE
        likes, fitted = alongside(sums, exchanges(sums.cohort), fit)
    else:  # its own job has no totals by person, but labels at hand give them for nothing
        with source.open(sample.rows, "moments") as own:
            likes, fitted = alongside(own, exchanges(own.cohort), lambda _: fit(sums))
    strongest = min((like.use for like in likes), key=lambda use: use.p)
    p = min(strongest.p * len(likes), 1.0)
    if p < SIGNIFICANCE:
        warn(
            f"The base price {name!r} seems to use the group directly: at equal features, "
            f"the groups' prices differ by about {percent(strongest.size)}. The correction keeps "
            "that gap, and may widen it. A rating factor that this model lacks can look the same: "
            "check with `securefair assess` and all of them. If the gap stays, rebuild the price "
            "from the features alone and correct that, as docs/correct.md shows."
        )
    elif any(like.overall["like_for_like"].count() < 2 for like in likes):
        warn(f"The noise is too great to tell whether {name!r} uses the group directly.")
        return None, fitted
    return DirectUse(p < SIGNIFICANCE, strongest.size, p), fitted


def _exchanges(
    sample: Sample, features: EncodedFeatures, cohort: Cohort
) -> Exchanges[list[LikeForLike]]:
    """Compare like with like, for each attribute alone."""
    people = cohort.people
    assert people is not None
    on = Comparables(features, sample.rows, sample.valid, people, np.ones(len(people)))
    price, weights = numbers(sample.frame[sample.settings.base_price]), sample.weights[people >= 0]
    test = PriceTest(price[people >= 0], sample.response[people >= 0] * weights, weights, on)
    alone = [replace(cohort, groups=a.groups, mechanism=a.mechanism) for a in cohort.attributes]
    each = list(enumerate(alone or [cohort]))
    quarter = _FIT_SHARE * (1 - OPENING_PORTION) / len(each) / 4
    firsts = yield [
        _of_attribute(on.question([test], own, quarter), cohort, at) for at, own in each
    ]
    return (
        yield [
            _of_attribute(test.question(first, first.largest, own, 3 * quarter), cohort, at)
            for (at, own), first in zip(each, firsts, strict=True)
        ]
    )


def _of_attribute(question: Question[Any], cohort: Cohort, at: int) -> Question[Any]:
    """Read a question's answer by one attribute's true groups.

    The sums of several attributes come by reported combination. Those of one attribute's reports
    are added up, and then get its correction weights.
    """
    if not cohort.attributes:
        return question
    sizes, mechanism = [len(a.groups) for a in cohort.attributes], cohort.attributes[at].mechanism
    weights = mechanism.weights(np.indices(sizes)[at].ravel())  # [combination, true group]
    own, other = mechanism.weight_values
    gain = (own - other) ** 2 * len(weights) / sizes[at]  # of the noise's variance

    def read(answer: Answer) -> Any:
        return question.read(Answer(weights.T @ answer.sums, gain * answer.variance))

    return replace(question, read=read)
