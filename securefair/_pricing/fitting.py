"""A whole fit: check the table, open the labels, fit the groups, and write down what happened."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from msgspec import structs

from securefair._base.arrays import Floats
from securefair._base.errors import FitError, InputError, collect_warnings, setting, warn
from securefair._base.files import until_saved
from securefair._base.progress import warn_and_ask
from securefair._models.glm import pooled_statistics
from securefair._parties.labels import NO_PRIVACY, LabelSource, LocalLabels, unreported
from securefair._pricing.assessment.base_price import fit_and_test_base_price
from securefair._pricing.credibility.book import mechanisms_of, true_shares
from securefair._pricing.credibility.fit import Credibility
from securefair._pricing.inputs import claimants_only_warning, repeated_rows_warning
from securefair._pricing.model import (
    EVERYONE,
    NO_CHANGE,
    QUANTILES,
    SUSPECT_GAP,
    Coefficients,
    GroupFit,
    Intervals,
    Measures,
    Model,
    Options,
    Record,
)
from securefair._pricing.networks import WithNetwork
from securefair._pricing.portfolio import Portfolio
from securefair._pricing.sample import Sample, prepare
from securefair._pricing.settings import FitSettings, stated_settings
from securefair._pricing.weighted_loss.fit import (
    MAX_INTERVAL_COEFFICIENTS,
    WeightedLoss,
    one_attribute_only,
)
from securefair._tables.columns.levels import level_key
from securefair._tables.files.reading import positive_of
from securefair.core._randomized_response import proper_shares
from securefair.core._sums.contract import Cohort, Traffic
from securefair.core._sums.padding import padded

# Where the noise alone gives a group this many reports, a quarter of them is beyond chance (1e-5).
_SURE_REPORTS = 25
_SUSPECT_RATIO = 4  # to the unawareness price; sound fits of real portfolios stay within about 2
_NEED_GROUPS = {"shrinkage", "differ", "reference", "protocol"}

Method = Credibility | WeightedLoss  # the two estimators, which have one interface


def fit_model(table: Portfolio, settings: FitSettings, source: LabelSource | None) -> Model:
    """Fit the model that the settings name. With no source of labels, it has no groups."""
    if source is None:
        return _fit_without_groups(table, settings)
    return fit_with_rows(table, settings, source)[0]


@until_saved()
def fit_with_rows(
    table: Portfolio, settings: FitSettings, source: LabelSource
) -> tuple[Model, pd.DataFrame]:
    """Fit a model with groups. Return it with the features of its valid rows."""
    if settings.protocol == "one-shot" and len(source.each_attribute()) > 1:
        raise one_attribute_only()
    if not source.at_hand and (warning := claimants_only_warning(table, settings)):
        # At once, so that it can be made an error before anything is sent.
        warn_and_ask(warning, "Send these rows all the same?")
    with collect_warnings() as warnings:
        method = prepared(table, settings, source)
        route = _route(method, settings, source)
        descends = route[0] == "one-shot" and len(source.each_attribute()) == 1
        rows = replace(method.sample.rows, listed=descends or method.purpose != "moments")
        if rows.listed and not source.at_hand and (warning := repeated_rows_warning(table)):
            warn_and_ask(warning, "Send these rows all the same?")
        with source.open(rows, method.purpose) as opened:
            sums = padded(opened, method.sample.valid, method.purpose)
            check_cohort(sums.cohort)
            if sums.cohort.earlier_release:  # it must ask what that release asked
                with collect_warnings(pass_on=False):
                    method = prepared(table, settings, source, earlier_release=True)
                route = _route(method, settings, source)
            direct_use, fit = fit_and_test_base_price(method, source, sums, route)
            cohort, traffic = sums.cohort, sums.traffic()
        model = finished(table, settings, source, method, fit, cohort, traffic)
    return with_record(model, warnings=warnings, direct_use=direct_use), method.sample.frame


def finished(
    table: Portfolio,
    settings: FitSettings,
    source: LabelSource,
    method: Method,
    fit: GroupFit,
    cohort: Cohort,
    traffic: Traffic | None,
) -> Model:
    """Measure and check a fit, and return its model. The caller adds the warnings."""
    shares = proper_shares(true_shares(cohort)) if fit.shares is None else fit.shares
    reference = settings.reference_for(cohort.groups, shares)
    groups = {
        "groups": list(cohort.groups),
        "keep_probability": math.prod(each.keep_probability for each in mechanisms_of(cohort)),
        "shares": shares.tolist(),
        "reference": reference.tolist(),
        "attributes": list(cohort.attributes),
    }
    rows_valid, rows_surveyed = method.row_counts(cohort)
    model = with_record(
        _model(table, method.sample, settings, fit, **groups),
        rows_valid=rows_valid,
        rows_surveyed=rows_surveyed,
        simulated=source.simulated,
        traffic=traffic,
        spending=cohort.spending,
        from_survey=cohort.from_survey,
        verified=bool(cohort.spending and cohort.spending.verifier),
        job=cohort.job,
    )
    if method.sample.response.min() >= 0:
        _check_total(model)
    if fit.group_measures is None:
        _warn_of_group_levels(model)
    return model


def _fit_without_groups(table: Portfolio, settings: FitSettings) -> Model:
    """Fit the unawareness price alone, to choose a model with. No budget is spent."""
    if settings.network is not None:
        raise InputError(f"{setting('pooled', True)} fits a GLM. Leave out the network.")
    if settings.base_price is not None:
        raise InputError(
            f"Without groups there is no correction to fit to a {setting('base_price')}. To adjust "
            f"it by the features, write offset(log({settings.base_price})) in the formula."
        )
    with collect_warnings() as warnings:
        for name in sorted(stated_settings(settings).keys() & _NEED_GROUPS):
            warn(f"{setting(name)} has no effect: {setting('pooled', True)} uses no groups.")
        sample = prepare(table, settings, at_hand=True)
        pooled = sample.fit_pooled(settings.family)
        predictor = Coefficients(pooled.coefficients.tolist(), [pooled.coefficients.tolist()])
        fit = GroupFit(pooled.family, predictor, 0.0, "plain", "the fit has no groups")
        statistics, covariance = pooled_statistics(pooled, sample.design)
        small = len(sample.design.names) <= MAX_INTERVAL_COEFFICIENTS
        if covariance is not None and (small if settings.intervals is None else settings.intervals):
            covariance = np.pad(covariance, (0, 1))  # the one group's share is certain
            lower = covariance[np.tril_indices(len(covariance))].tolist()
            fit = replace(fit, intervals=Intervals(predictor.groups, lower, clustered=False))
        used = replace(settings, shrinkage=None, reference=None, differ=None)
        one = {"groups": [EVERYONE], "keep_probability": 1.0, "shares": [1.0], "reference": [1.0]}
        model = _model(table, sample, used, fit, **one)
    return with_record(model, warnings=warnings, statistics=statistics)


def with_record(model: Model, **fields: Any) -> Model:
    """Return the model with these fields of its record replaced."""
    return structs.replace(model, record=structs.replace(model.record, **fields))


def _model(
    table: Portfolio, sample: Sample, settings: FitSettings, fit: GroupFit, **groups: Any
) -> Model:
    """Put a model together. Its record is that of a fit of all rows, with no TTP."""
    asked = {name: value for name, value in vars(settings).items() if hasattr(Options, name)}
    asked["intervals"] = None if settings.intervals is None else bool(settings.intervals)
    return Model(
        unit=sample.unit,
        family=fit.family,
        shrinkage=fit.shrinkage,
        options=Options(**asked, positive=positive_of(table.target)),
        design=sample.design,
        predictor=fit.predictor,
        measures=_measure(sample, fit, np.array(groups["reference"])),
        group_measures=fit.group_measures,
        record=Record(
            rows=int((sample.weights > 0).sum()),
            rows_valid=len(sample.weights),
            rows_given=len(table.frame),
            protocol=fit.protocol,  # type: ignore[arg-type]
            reason=fit.reason,
            simulated=False,
            traffic=None,
            certificates=fit.certificates,
            warnings=[],
            nil_claims=sample.nil_claims,
            cap=sample.cap,
        ),
        intervals=fit.intervals,
        verdict=fit.verdict,
        **groups,
    )


def prepared(
    table: Portfolio, settings: FitSettings, source: LabelSource, *, earlier_release: bool = False
) -> Method:
    """Do the work that needs no labels, so that a failure spends no budget.

    Under `missing="drop"`, rows outside the survey stay in, unless they would stop the fit.
    """
    table = replace(table, protected=[*table.protected, *source.attribute_names])
    if source.verified:  # rule V-7
        if settings.protocol == "one-shot":
            raise InputError(
                "A verifier checks totals, and cannot check the one-shot protocol. Nothing was "
                f"spent. Leave out {setting('protocol', 'one-shot')}: a linear model then goes by "
                "totals."
            )
        settings = replace(settings, protocol="rounds")
    kind = WeightedLoss if settings.network is None else WithNetwork

    def method(rows: Portfolio) -> Method:
        sample = prepare(rows, settings, at_hand=source.at_hand, earlier_release=earlier_release)
        return Credibility(sample) if settings.credibility else kind(sample)

    if settings.missing != "drop" or not isinstance(source, LocalLabels) or not table.indexed:
        return method(table)
    try:
        with collect_warnings(pass_on=False) as warnings:
            found = method(table)
    except (InputError, FitError) as error:
        labelled = source.labelled(table.frame.index)
        if labelled.all():
            raise
        found = method(table.only(labelled))
        warnings = [f"Left out {(~labelled).sum():,} rows without a label. With them: {error}"]
    for warning in warnings:
        warn(warning)
    return found


def _route(method: Method, settings: FitSettings, source: LabelSource) -> tuple[str, str]:
    """Return the protocol, and the reason for it."""
    if source.encrypted:
        protocol, reason = method.encrypted_route()
        return protocol, "a verifier can check no other protocol" if source.verified else reason
    if settings.protocol != "auto":
        warn(
            f"{setting('protocol')} {settings.protocol} has no effect: this fit runs in the clear."
        )
    return "plain", "the reported groups are at hand"


def check_cohort(cohort: Cohort) -> None:
    """Refuse labels that cannot be priced, and warn of those without privacy."""
    if not cohort.matched.any():
        raise InputError("No row has a label. Check the identifiers, and the label set's name.")
    if cohort.spending is not None:  # the counts have noise, and would raise false alarms
        return
    own, other = cohort.mechanism.weight_values
    people = cohort.matched.sum() if cohort.people is None else cohort.people.max() + 1
    reports = (cohort.shares - other) / (own - other) * people
    if reports.min() < 0.5:
        raise unreported(cohort.groups[reports.argmin()])
    _check_rare_group(cohort, reports)
    if any(each.keep_probability == 1 for each in mechanisms_of(cohort)):
        warn(NO_PRIVACY)


def _check_rare_group(cohort: Cohort, reports: Floats) -> None:
    """Catch a misspelling that counts as a group. One group too many makes every weight wrong."""
    n_groups, fewest = len(cohort.groups), reports.min()
    by_noise = reports.sum() * (1 - cohort.mechanism.keep_probability) / (n_groups - 1)
    if n_groups == 2 or fewest >= by_noise / 4:
        return
    problem = (
        f"Only {fewest:,.0f} of the rows report {cohort.groups[reports.argmin()]!r}, and among "
        f"{n_groups} groups the noise alone would give it about {by_noise:,.0f}. If it is a "
        "misspelling or stands for no response, it distorts every price: correct those cells, or "
        "empty them, as for people who were not surveyed. Otherwise check the keep probability."
    )
    if by_noise >= _SURE_REPORTS:
        raise InputError(problem)
    warn(problem)


def _measure(sample: Sample, fit: GroupFit, reference: Floats) -> Measures:
    """Measure the prices of the rows that have weight, and warn of suspect ones."""
    active, total = sample.weights > 0, sample.weights.sum()
    pooled, groups = fit.predictor.predict(sample.matrix)
    unawareness, best = (fit.family.mean(p + sample.offset)[..., active] for p in (pooled, groups))
    price, response, weights = reference @ best, sample.response[active], sample.weights[active]
    if response.min() >= 0:
        _check_rows(price, unawareness)
    positive, quantiles, correction = unawareness > 0, [], None
    if len(changes := price[positive] / unawareness[positive] - 1):
        quantiles = np.quantile(changes, QUANTILES).tolist()
        correction = math.sqrt(np.average(changes**2, weights=(weights * unawareness)[positive]))

    def spread(values: Floats) -> float:
        return math.sqrt(weights @ (values - weights @ values / total) ** 2 / total)

    return Measures(
        weight=float(total),
        observed=float(weights @ response),
        price=float(weights @ price),
        unawareness=float(weights @ unawareness),
        best_estimates=(best @ weights).tolist(),
        price_spread=spread(price),
        unawareness_spread=spread(unawareness),
        paying_more=float(np.mean(price - unawareness > NO_CHANGE * np.abs(unawareness))),
        changes=quantiles,
        average_row=(sample.weights @ sample.matrix / total).tolist(),
        average_offset=float(np.sum(sample.weights * sample.offset) / total),
        correction=correction,
    )


def _warn_of_group_levels(model: Model) -> None:
    """Warn of a factor whose levels are the groups, in a fit that does not measure proxies."""
    keys = set(map(level_key, model.groups))
    if keys & {"0", "1", "yes", "true"}:  # any other factor may be coded so
        return
    for name, factor in model.design.factors.items():
        if set(map(level_key, factor.levels)) == keys:
            warn(
                f"The levels of {name!r} have the names of the groups. If it restates the "
                "protected attribute, the price discriminates directly: take it out of the "
                "features."
            )


def _check_rows(price: Floats, unawareness: Floats) -> None:
    """Look for wrong prices that are too few to move the total. The target is never negative."""
    if negative := np.count_nonzero(price < 0):
        warn(
            f"The price is negative for {negative:,} of {len(price):,} rows, although the target "
            f"never is. A log link, as in {setting('family', 'tweedie')}, keeps prices positive."
        )
    # A ratio of two prices near 0 means nothing, so the gap must be large too.
    high, low = np.maximum(price, unawareness), np.minimum(price, unawareness)
    gaps = np.where(high > _SUSPECT_RATIO * low, high - low, 0)
    if far := np.count_nonzero(gaps > np.abs(unawareness).mean()):
        worst = gaps.argmax()
        warn(
            f"For {far:,} of {len(price):,} rows the price and the unawareness price differ by a "
            f"factor of over {_SUSPECT_RATIO}, as in {price[worst]:.4g} against "
            f"{unawareness[worst]:.4g}. A group's model may rest on a few claims there. Find the "
            "rows with `securefair price --all`, then merge rare levels, or cap extreme features "
            "and claims."
        )


def _check_total(model: Model) -> None:
    """Warn of a total far from the unawareness prices'. A given P* may move it, so is not used."""
    total = np.dot(model.shares, model.measures.best_estimates)
    unawareness = model.measures.unawareness
    if unawareness <= 0 or abs(gap := total / unawareness - 1) <= SUSPECT_GAP:
        return
    remedy = "A group may have too few claims for its model: use fewer columns, or another family."
    if model.keep_probability < 1:
        remedy = (
            "Check that the keep probability is the one that the collector used. If it is, the "
            f"claims are too few for this much noise: raise {setting('shrinkage')}, or use fewer "
            "columns."
        )
    warn(
        f"At the estimated group shares, the prices add up to {abs(gap):.0%} "
        f"{'more' if gap > 0 else 'less'} than the unawareness prices, which proxies alone seldom "
        f"explain. {remedy}"
    )
