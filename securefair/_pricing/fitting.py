"""A whole fit: check the table, open the labels, fit the groups, and write down what happened."""

from dataclasses import replace

import numpy as np

from securefair._arrays import Floats
from securefair._errors import InputError, collect_warnings, warn
from securefair._ldp.labels import NO_PRIVACY
from securefair._ldp.mechanism import proper_shares, weight_values
from securefair._pricing.local import LocalLabels, unreported
from securefair._pricing.measures import Measures, measure
from securefair._pricing.model import Model, Options, Record
from securefair._pricing.networks.fitting import fit_with_network
from securefair._pricing.sample import Sample, Table, prepare
from securefair._pricing.settings import Settings, reference_for
from securefair._pricing.solvers.regression import GroupFit, fit_regression
from securefair._pricing.sums import Cohort, LabelHolder, choose_protocol

_SUSPECT_GAP = 0.1


def fit_model(
    table: Table,
    settings: Settings,
    holder: LabelHolder,
) -> Model:
    """Fit a model of the class that the settings name."""
    fitter = fit_regression if settings.network is None else fit_with_network
    per_group_networks = settings.network is not None and not settings.network.representation
    with collect_warnings() as warnings:
        sample = prepare(_with_protected(table, holder), settings)
        _check_protocol(settings, holder, len(sample.design.names))
        with holder.open(sample.rows, "network" if per_group_networks else "regression") as sums:
            cohort = sums.cohort
            shares, reference = _shares(cohort, settings)
            sample = sample.only(cohort.matched, settings)
            fit = fitter(sample, settings, sums, reference)
            traffic = sums.traffic()
        measures = _measure(sample, settings, fit, reference)
    record = Record(
        rows=int(np.count_nonzero(sample.weights)),
        rows_valid=int(cohort.matched.sum()),
        rows_given=len(table.frame),
        protocol=fit.protocol,  # type: ignore[arg-type]
        reason=fit.reason,
        simulated=traffic is not None and hasattr(holder, "labels"),
        traffic=traffic,
        certificates=fit.certificates,
        warnings=list(warnings),
    )
    return Model(
        unit=sample.unit,
        family=fit.family,
        groups=list(cohort.groups),
        keep_probability=cohort.keep_probability,
        shares=shares.tolist(),
        reference=reference.tolist(),
        shrinkage=fit.shrinkage,
        options=Options(
            settings.formula,
            list(settings.categorical),
            settings.shrinkage,
            None if settings.reference is None else dict(settings.reference),
            settings.missing,
        ),
        design=sample.design,
        predictor=fit.predictor,
        measures=measures,
        group_measures=fit.group_measures,
        record=record,
        intervals=fit.intervals,
    )


def _with_protected(table: Table, holder: LabelHolder) -> Table:
    """Labels at hand remember the column that they came from, which must not be a feature."""
    name = getattr(getattr(holder, "labels", None), "_name", None)
    return table if name is None else replace(table, protected=[*table.protected, str(name)])


def _check_protocol(settings: Settings, holder: LabelHolder, columns: int) -> None:
    """Refuse a protocol that cannot work before the TTP is troubled."""
    if not isinstance(holder, LocalLabels):
        linear = settings.family.linear
        if settings.network is not None:
            linear &= settings.network.representation
            columns = settings.network.hidden[-1] + 1
        choose_protocol(settings.protocol, linear=linear, columns=columns)
    elif settings.protocol != "auto":
        warn(f"--protocol {settings.protocol} has no effect: this fit runs in the clear.")


def _shares(cohort: Cohort, settings: Settings) -> tuple[Floats, Floats]:
    """Return the estimated group shares and P*."""
    if not cohort.matched.any():
        raise InputError("No row has a label. Check the identifiers, and the label set's name.")
    own, other = weight_values(cohort.keep_probability, len(cohort.groups))
    reports = (cohort.shares - other) / (own - other) * cohort.matched.sum()
    if reports.min() < 0.5:
        raise unreported(cohort.groups[reports.argmin()])
    if cohort.keep_probability == 1:
        warn(NO_PRIVACY)
    shares = proper_shares(cohort.shares)
    if settings.reference is None:
        return shares, shares
    return shares, reference_for(cohort.groups, settings.reference)


def _measure(sample: Sample, settings: Settings, fit: GroupFit, reference: Floats) -> Measures:
    active = sample.weights > 0
    matrix = sample.matrix if active.all() else sample.matrix[active]
    response = sample.response[active]
    unawareness, best_estimates = map(fit.family.mean, fit.predictor.predict(matrix))
    negative = np.count_nonzero(reference @ best_estimates < 0)
    if negative and response.min() >= 0:
        warn(
            f"The price is negative for {negative:,} of {len(response):,} rows, although the "
            "target never is. A log link, as in --family tweedie, keeps prices positive."
        )
    measures = measure(
        matrix,
        response,
        sample.weights[active],
        unawareness=unawareness,
        best_estimates=best_estimates,
        reference=reference,
    )
    gap = measures.price / measures.unawareness - 1 if measures.unawareness > 0 else 0.0
    if abs(gap) > _SUSPECT_GAP and response.min() >= 0 and settings.reference is None:
        warn(
            f"The prices add up to {abs(gap):.0%} {'more' if gap > 0 else 'less'} than the "
            "unawareness prices, which proxies alone seldom explain. Check that the keep "
            "probability is the one that the collector used. If it is, the claims are too few "
            "for this much noise: raise --shrinkage, or use fewer columns."
        )
    return measures
