"""A fit by credibility, from a sample and a holder's sums to the parts of a model."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from securefair._base.arrays import Floats, Ints
from securefair._base.errors import InputError, warn
from securefair._models.families import Family
from securefair._models.matrices import take_rows
from securefair._pricing.credibility import exchanges
from securefair._pricing.credibility.book import (
    Book,
    Columns,
    Groups,
    mechanisms_of,
    true_shares,
    warn_if_survey_differs,
)
from securefair._pricing.credibility.estimate import (
    Estimate,
    converged_gap,
    estimate,
    groups_differ_p,
    unshrunk,
)
from securefair._pricing.credibility.exchanges import Budget, Measured
from securefair._pricing.credibility.gap import Gap, Point
from securefair._pricing.model import (
    Coefficients,
    GroupFit,
    GroupMeasures,
    Intervals,
    Verdict,
    find_proxies,
    measure_groups,
)
from securefair._pricing.sample import Sample
from securefair._pricing.settings import differing_terms
from securefair._pricing.weighted_loss.fit import Route, one_attribute_only
from securefair.core._gaussian import OPENING_PORTION
from securefair.core._randomized_response import proper_shares
from securefair.core._sums.contract import (
    ONE_SHOT_MAX_COLUMNS,
    Cohort,
    Purpose,
    Sums,
    TooImprecise,
    choose_protocol,
)

MAX_INTERVAL_COEFFICIENTS = 1024  # unless asked for: the model file holds their covariance
_SHARES_APART = 0.02  # how far the mean of P(group | x) is taken to be from the groups' shares


class Credibility:
    """The default estimator. `WeightedLoss` has the same interface, and describes it."""

    purpose: Purpose = "moments"
    budget = 1.0  # the share of a job's μ² that it may spend, of what the opening leaves

    def __init__(self, sample: Sample) -> None:
        """Fit the pooled model now, on surveyed rows and others, so that a failure is free."""
        self.sample, self._settings = sample, sample.settings
        family, differ = sample.settings.family, differing_terms(sample.settings, sample.design)
        self.active = sample.weights > 0  # the book's rows
        if sample.base_price and family.link in ("identity", "inverse"):
            sample = _at_level_of_base(sample, family)
        pooled, matrix = sample.fit_pooled(family), take_rows(sample.matrix, self.active)
        mean = pooled.family.mean(matrix @ pooled.coefficients + pooled.offset)
        columns = Columns(matrix, sample.design.terms, pooled.loss.weights * np.abs(mean) + 1e-300)
        self.book = partial(  # the remaining fields come from the holder of the labels
            Book,
            columns=columns,
            family=pooled.family,
            response=pooled.loss.response,
            weights=pooled.loss.weights,
            exposure=pooled.loss.exposure,
            offset=pooled.offset,
            dropped=sample.spare,
            differ=differ,
            penalty=(columns.basis.T * sample.design.penalty) @ columns.basis,
            pooled=np.linalg.solve(columns.basis, pooled.coefficients).astype(float),
        )

    def encrypted_route(self) -> Route:
        settings, columns = self._settings, self.sample.width
        linear = settings.family.linear
        return choose_protocol(settings.protocol, linear=linear, columns=columns, wide=True)

    def row_counts(self, cohort: Cohort) -> tuple[int, int | None]:
        return len(self.sample.weights), int(cohort.matched[self.active].sum())

    def surveyed_book(self, cohort: Cohort, people: Ints, n_people: int) -> Book:
        """Return the book with its survey. `people` has each sample row's person, or −1."""
        self._settings.reference_for(cohort.groups, cohort.shares)  # refuses unknown groups early
        if people[self.active].max() < 0:
            raise InputError(
                "No row that has a label counts in the fit, so the groups cannot be compared. "
                "Survey more people, or check the identifiers."
            )
        groups = Groups(mechanisms_of(cohort))
        book = self.book(groups=groups, people=people[self.active], n_people=n_people)
        warn_if_survey_differs(book)
        return book

    def fit(self, sums: Sums, route: Route) -> GroupFit:
        cohort, people = sums.cohort, sums.cohort.people
        if cohort.attributes and self._settings.protocol == "one-shot":
            raise one_attribute_only()
        assert people is not None
        book = self.surveyed_book(cohort, people, int(people.max()) + 1)
        budget = Budget(cohort.mechanism, cohort.mu, self.budget, cohort.old_questions)
        measured, certificates = self._measure(book, sums, budget, route[0])
        if budget.old_questions:
            warn(
                "An earlier release began this job, so it ends with that release's questions. "
                "Where the groups' mix depends on several features together, the correction can "
                "then be off by more than its stated error. A new fit would check for that."
            )
        else:
            measured = exchanges.targets_question(measured, budget).ask(sums)
        if route[0] == "one-shot" and certificates is None:
            route = "rounds", "the descent is not precise enough for this much noise"
            if cohort.attributes:
                route = "rounds", "there are several attributes"
            elif cohort.spending and cohort.spending.verifier:
                route = "rounds", "a verifier checks totals only"
        # With private answers, the shares are known only after the first exchange.
        gap = converged_gap(measured)
        fit = self.estimate(gap, measured, sums.cohort, route)
        return replace(fit, certificates=certificates)

    def _measure(
        self, book: Book, sums: Sums, budget: Budget, protocol: str
    ) -> tuple[Measured, list[float] | None]:
        """Measure a linear model by the descent on every route, so that all give one price."""
        width = self.sample.width
        descends = book.family.linear and width <= ONE_SHOT_MAX_COLUMNS
        if sums.cohort.spending is not None and descends:  # a wide Gram matrix drowns in noise
            chosen, _ = choose_protocol(self._settings.protocol, linear=True, columns=width)
            descends = chosen == "one-shot"
        if descends and not sums.cohort.attributes:
            with suppress(TooImprecise):  # nothing has been sent, and the job is paid for
                measured, certificates = exchanges.measure_linear(
                    book, sums, budget, self.active, width, one_shot=protocol != "rounds"
                )
                return measured, certificates.tolist() if protocol == "one-shot" else None
        return exchanges.measure(book, sums, budget), None

    def estimate(self, gap: Gap, measured: Measured, cohort: Cohort, route: Route) -> GroupFit:
        """Turn the answers into the parts of a model. It asks for nothing more."""
        sample, settings, book = self.sample, self._settings, gap.point.book
        shares, share_noise = _shares(measured, cohort)
        reference = settings.reference_for(cohort.groups, shares)
        found = estimate(gap, measured, sample, reference, share_noise)
        if sample.base_price and measured.propensity.no_logit and groups_differ_p(gap) < 0.05:
            warn(
                "The groups' mix depends on the features in a way that this model's terms cannot "
                "follow. If the base price has learnt that, as trees do, that part of its proxy "
                "effect stays, and the stated error holds only a rough estimate of it. Add the "
                "base price's main interactions and curves to the formula, until this warning goes."
            )
        replaced = book.pooled * sample.base_price  # a base price replaces the pooled fit

        def in_design(coefficients: Floats) -> Any:
            return ((coefficients - replaced) @ book.columns.basis.T).tolist()

        predictor = Coefficients(in_design(book.pooled), in_design(gap.point.coefficients))
        intervals = None
        small = book.groups.count * book.columns.width <= MAX_INTERVAL_COEFFICIENTS
        if settings.intervals or (settings.intervals is None and small):
            covariance = _design_covariance(book, found.covariance, sample.base_price)
            intervals = Intervals(
                coefficients=in_design(unshrunk(gap)),
                covariance=covariance[np.tril_indices(len(covariance))].tolist(),
                clustered=sample.persons is not None,
                quoted=True,
            )
        pooled, by_group = (p + book.offset for p in predictor.predict(book.columns.matrix))
        unawareness, price = book.family.mean(pooled), reference @ book.family.mean(by_group)
        return GroupFit(
            book.family,
            predictor,
            0.0,
            *route,
            group_measures=_group_measures(sample, gap.point, measured, unawareness, price),
            intervals=intervals,
            verdict=_verdict(found, reference, unawareness, price, cohort),
            shares=shares,
        )


def _shares(measured: Measured, cohort: Cohort) -> tuple[Floats, float]:
    """Return the groups' shares, and the variance that private answers leave in them.

    The opening has little of the budget. In a small book its shares are mostly noise, which would
    move every price alike. They then give way to the mean of P(group | x) (rule CR-9).
    """
    shares, book = true_shares(cohort), measured.start.book
    if not (noise := cohort.deviation(OPENING_PORTION) ** 2):
        return proper_shares(shares), 0.0
    doubt = 0.0 if cohort.old_questions else noise * np.mean(book.groups.noise_gains**2)
    kept = float(1 / (1 + doubt / (_SHARES_APART * book.n_people) ** 2))
    fitted = measured.propensity.chances[:, book.surveyed].mean(axis=1)
    return proper_shares(kept * shares + (1 - kept) * fitted), kept * noise


def _at_level_of_base(sample: Sample, family: Family) -> Sample:
    """Rescale claims to a base price, which may hold expenses, so that a gap is in its units."""
    claims = sample.weights @ sample.response
    level = sample.weights @ family.mean(sample.offset) / claims if claims else 0.0
    return replace(sample, response=sample.response * level) if level > 0 else sample


def _design_covariance(book: Book, covariance: Floats, base_price: bool) -> Floats:
    """Convert an estimate's covariance from the book's columns to the design's."""
    basis, count = book.columns.basis, book.groups.count
    change = block_diag(*[basis] * count, np.eye(count), basis)
    if base_price:
        change[:, -len(basis) :] = 0
        change[: count * len(basis), -len(basis) :] = -np.tile(basis, (count, 1))
    return change @ covariance @ change.T


def _verdict(
    found: Estimate, reference: Floats, unawareness: Floats, price: Floats, cohort: Cohort
) -> Verdict:
    """Measure the correction in root mean squares, weighted by expected claims."""
    point, book = found.gap.point, found.gap.point.book
    weights, priced = book.against(unawareness)
    slopes = book.family.mean_slope(point.means) @ book.weights
    shift = (reference * slopes) @ point.coefficients / (reference @ slopes) - book.pooled
    products = book.columns.gram(weights * (book.family.mean_slope(priced) / priced) ** 2)
    shares, sizes = true_shares(cohort), [len(each.groups) for each in cohort.attributes]
    whole = float(np.sqrt(weights @ ((price - unawareness) / priced) ** 2))

    own = []
    for at, codes in enumerate(np.indices(sizes).reshape(len(sizes), -1) if sizes else ()):
        # The attribute's part: from its chances given x to its reference shares, with the other
        # attributes at theirs.
        members = np.eye(sizes[at])[codes].T  # [its group, combination]
        others = reference.reshape(sizes).sum(axis=at, keepdims=True)
        mixes = members * np.broadcast_to(others, sizes).ravel()
        means, excess = mixes @ point.means, (members @ (reference[:, None] - point.chances))
        change = np.sum(excess * means, axis=0) / book.against(book.pooled_mean)[1]
        size, within = np.sqrt(weights @ change**2), _ratios(found, mixes, members @ shares)
        noise = np.sqrt(weights @ np.square(excess).sum(axis=0) / 2) * np.linalg.norm(within[1])
        effect = book.columns.total(weights * change * book.family.mean_slope(priced) / priced)
        part = np.linalg.lstsq(products, effect, rcond=1e-9)[0].astype(float)
        error = float(np.hypot(noise, found.error / len(sizes)))  # roughly: its level, and the rest
        bound = float(size + max(2 * error, found.bound - whole))
        p = groups_differ_p(found.gap, 2**at)
        parts = _parts(book, part, products)
        own.append(Verdict(p, float(size), error, parts, *within, bound=bound))
    return Verdict(
        groups_differ_p(found.gap),
        whole,
        found.error,
        _parts(book, shift, products),
        *_ratios(found, np.eye(len(shares)), shares),
        attributes=own,
        bound=found.bound,
    )


def _parts(book: Book, shift: Floats, products: Floats) -> dict[str, float]:
    """Return the spread of each term's part in a change of coefficients, largest first."""
    spread = products - np.outer(products[0], products[0]) / products[0, 0]
    parts = {
        name: float(np.sqrt(max(shift[at] @ spread[np.ix_(at, at)] @ shift[at], 0)))
        for name, at in book.columns.terms.items()
    }
    return dict(sorted(parts.items(), key=lambda item: -item[1]))


def _ratios(found: Estimate, mixes: Floats, shares: Floats) -> tuple[list[float], list[float]]:
    """Return each mix of groups' claims on the whole book over the largest's, with errors."""
    point, book, largest = found.gap.point, found.gap.point.book, int(np.argmax(shares))
    totals = mixes @ point.means @ book.weights
    totals = totals if totals[largest] else np.ones_like(totals)
    ratios = totals / totals[largest]
    by_group = book.columns.total(book.weights * book.family.mean_slope(point.means))
    apart = (mixes - np.outer(ratios, mixes[largest])) / totals[largest]
    flat = (apart[:, :, None] * by_group).reshape(len(totals), -1)
    variances = np.sum(flat @ found.covariance[: flat.shape[1], : flat.shape[1]] * flat, axis=1)
    return ratios.tolist(), np.sqrt(np.maximum(variances, 0)).tolist()


def _group_measures(
    sample: Sample, point: Point, measured: Measured, unawareness: Floats, price: Floats
) -> GroupMeasures:
    """Estimate means by group from P(group | x), corrected by exact totals if there are any."""
    book = point.book
    weights = point.chances * book.weights
    response = sample.response[sample.weights > 0]
    if measured.totals is None:
        level = book.weights @ response / (book.weights @ point.mixture or 1.0)
        observed = level * (weights * point.means).sum(axis=1)
        totals = np.column_stack(
            [weights.sum(axis=1), observed, weights @ unawareness, weights @ price]
        )
    else:
        wanted = [np.ones_like(price), response, unawareness, price]
        totals = measured.totals.estimated(wanted, book, weights * book.surveyed)
    column_sums = (book.columns.matrix.T @ weights.T).T
    proxies = find_proxies(sample.design, book.columns.matrix, book.weights, column_sums, None)
    return measure_groups(totals, proxies)
