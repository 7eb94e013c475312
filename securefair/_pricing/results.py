"""A model's results, as data frames and as the fields of --json."""

import math
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from securefair._base.arrays import Floats
from securefair._base.errors import InputError, setting
from securefair._base.files import to_builtins
from securefair._models.design.matrix import Design, Term
from securefair._models.design.variables import Curve
from securefair._parties.messages.budget import left_text
from securefair._pricing.model import Coefficients, GroupMeasures, Model, Verdict
from securefair._pricing.prices.intervals import (
    critical_value,
    linearise_peril,
    relativity_intervals,
)
from securefair._pricing.prices.three_prices import Premium
from securefair.core._gaussian import epsilon_for


def fit_data(model: Model) -> dict[str, Any]:
    """Return the fields of --json."""
    record, measured = model.record, model.group_measures
    intervals = None
    if model.intervals is not None:
        table = coefficient_table(model).drop(columns="coefficient")
        intervals = {group: table.loc[group].to_dict("index") for group in model.groups}
    spending, left = record.spending, left_text(record.spending)
    return {
        "rows": record.rows,
        "rows_valid": record.rows_valid,
        "groups": model.groups,
        "keep_probability": None if model.pooled else model.keep_probability,
        "epsilon": None if model.pooled else model.epsilon,
        "protocol": record.protocol,
        "protocol_reason": record.reason,
        "shrinkage": model.shrinkage,
        **verdict_facts(model),
        "answer_epsilon": spending and spending.epsilon,
        "answer_delta": spending and spending.delta,
        "verified": record.verified,
        "answer_epsilon_left": None if left is None else float(left),
        "rows_surveyed": record.rows_surveyed,
        "reference": dict(zip(model.groups, model.reference, strict=True)),
        "family": to_builtins(model.family),
        "price_unit": model.per,
        "coefficients": parameters(model),
        "intervals": intervals,
        "balance": model.measures.balance,
        "group_measures": group_table(model).to_dict("index") if measured else None,
        "proxies": measured.proxies if measured else None,
        "traffic": to_builtins(record.traffic),
        "certificates": record.certificates,
        "cap": to_builtins(record.cap),
        "credibility": {n: t.strength for n, t in model.design.terms.items() if t.strength},
        "base_price": model.options.base_price,
        "direct_use": to_builtins(model.record.direct_use),
        "statistics": to_builtins(record.statistics),
    }


def parameters(model: Model) -> dict[str, dict[str, float]]:
    """Return each group's fitted numbers by name, whatever the class of its model."""
    predictor = model.predictor
    names = model.names if isinstance(predictor, Coefficients) else predictor.names
    rows = (row if isinstance(row, list) else row.weights for row in predictor.groups)
    return {
        g: dict(zip(names, row, strict=True)) for g, row in zip(model.groups, rows, strict=True)
    }


def verdict_facts(model: Model) -> dict[str, Any]:
    """Return the estimator's name and its verdict. Only credibility has a test and an error."""
    verdict = model.verdict
    if verdict is None:
        correction = {"size": model.measures.correction, "error": None, "bound": None}
        estimator = None if model.pooled else "leverage"
        return {"estimator": estimator, "groups_differ_p": None, "correction": correction}
    attributes = {
        each.name: {
            "groups": each.groups,
            "keep_probability": each.keep_probability,
            "epsilon": each.mechanism.epsilon,
            **_findings(own, each.groups),
        }
        for each, own in zip(model.attributes, verdict.attributes, strict=True)
    }
    findings = _findings(verdict, model.groups)
    return {"estimator": "credibility", **findings, "attributes": attributes}


def _findings(verdict: Verdict, groups: list[str]) -> dict[str, Any]:
    correction = {name: getattr(verdict, name) for name in ("size", "error", "bound", "factors")}
    return {
        "groups_differ_p": verdict.groups_differ_p,
        "correction": correction,
        "claims_ratios": dict(zip(groups, verdict.ratios, strict=True)),
    }


def by_job(models: Sequence[Model]) -> list[list[Model]]:
    """Group the models that were fitted in one job, as a project's are."""
    jobs: dict[object, list[Model]] = {}
    for at, model in enumerate(models):
        jobs.setdefault(model.record.job["job"] if model.record.job else at, []).append(model)
    return list(jobs.values())


def total_spending(models: Sequence[Model]) -> tuple[float, float] | None:
    """Return the jobs' joint answer ε and its δ, if all had private answers. Their μ² add up."""
    spendings = [own[0].record.spending for own in by_job(models) if own[0].record.spending]
    if not all(model.record.spending for model in models):
        return None
    delta = min(spending.delta for spending in spendings)
    return epsilon_for(math.hypot(*(spending.mu for spending in spendings)), delta), delta


def coefficients_of(model: Model) -> Coefficients:
    """Return the coefficients of the design's columns, or refuse a model that has none."""
    if not isinstance(model.predictor, Coefficients):
        raise InputError("A network has no coefficients or relativities by term. Fit a GLM.")
    return model.predictor


def coefficient_frame(model: Model) -> pd.DataFrame:
    """Return the coefficients, with a row for each term and a column for each group."""
    terms, groups = pd.Index(model.names, name="term"), pd.Index(model.groups, name="group")
    return pd.DataFrame(np.transpose(coefficients_of(model).groups), terms, groups)


def coefficient_table(model: Model, level: float = 0.95) -> pd.DataFrame:
    """Return each `coefficient` by group and term, beside the `unshrunk` one and an interval."""
    reach = critical_value(level)
    table = coefficient_frame(model).unstack().to_frame("coefficient")
    if (intervals := model.intervals) is None:
        return table.assign(unshrunk=np.nan, standard_error=np.nan, lower=np.nan, upper=np.nan)
    unshrunk = np.ravel(intervals.coefficients)
    errors = np.sqrt(np.maximum(np.diag(intervals.matrix())[: len(table)], 0))
    centre = table["coefficient"].to_numpy() if intervals.quoted else unshrunk
    lower, upper = centre - reach * errors, centre + reach * errors
    return table.assign(unshrunk=unshrunk, standard_error=errors, lower=lower, upper=upper)


def term_tests(model: Model) -> pd.DataFrame:
    """Return a pooled model's test of each term."""
    if (found := model.record.statistics) is None:
        raise InputError(
            f"Tests of terms need a fit with {setting('pooled', True)}, and more rows than columns."
        )
    rows = [msgspec.structs.astuple(test) for test in found.terms.values()]
    return pd.DataFrame(rows, pd.Index(found.terms, name="term"), ["df", "chi_square", "p"])


@np.errstate(all="ignore")
def relativities(model: Model, level: float = 0.95) -> pd.DataFrame:
    """Return what each level, or one unit of each number, does to each price.

    A relativity is a ratio to the base level, or a difference under the identity link. A mixture
    of groups is not multiplicative, so it is taken with the other terms at their averages.
    A curve is given at a few values, against the median. The index is
    (`price`, `term`, `level`), where `price` is named as in a table of prices.
    Under credibility, `change` compares a relativity with the unawareness price's: their ratio
    less 1, or their difference.
    """
    coefficients_of(model)
    reach, additive, pairs = critical_value(level), model.family.link == "identity", _pairs(model)
    index = pd.MultiIndex.from_tuples(list(pairs), names=["term", "level"])
    rows = np.reshape(list(pairs.values()), (len(pairs), 2, len(model.names) + 1))
    designs = [(rows[:, side, :-1], rows[:, side, -1]) for side in (0, 1)]
    (pooled, best), (pooled_base, best_base) = (model.means(*design) for design in designs)
    compare, premium = np.subtract if additive else np.divide, Premium([model])

    def table(mix: Floats, group: int | None) -> pd.DataFrame:
        columns = dict.fromkeys(["unshrunk", "lower", "upper"], np.full(len(pairs), np.nan))
        if model.intervals is not None:
            own, base = (linearise_peril(premium, [design], group) for design in designs)
            columns = relativity_intervals(premium, own, base, reach, additive=additive)
        return pd.DataFrame({"relativity": compare(mix @ best, mix @ best_base), **columns}, index)

    unawareness = pd.DataFrame({"relativity": compare(pooled, pooled_base)}, index)
    tables = {"price": table(premium.reference, None), "unawareness": unawareness}
    for at, group in enumerate([] if model.pooled else model.groups):
        tables[f"best_estimate[{group}]"] = table(np.eye(len(model.groups))[at], at)
    return pd.concat(tables, names=["price"])


def _pairs(model: Model) -> dict[tuple[str, str], tuple[Floats, Floats]]:
    """Return, by term and level, a design row and its base. The last column is the offset."""
    average = np.array([*model.measures.average_row, model.measures.average_offset])
    steps, pairs = np.eye(len(average)), dict[tuple[str, str], tuple[Floats, Floats]]()
    for name, term in model.design.terms.items():
        others = average.copy()
        others[term.columns] = 0
        if term.levels:
            base = others
            rows = {at: base if j is None else base + steps[j] for at, j in term.levels.items()}
        elif points := _curve_points(model.design, term):
            rows = {at: others + point @ steps[term.columns] for at, point in points.items()}
            base = list(rows.values())[len(rows) // 2]
        else:
            base, rows = average, {model.names[j]: average + steps[j] for j in term.columns}
        pairs |= {(name, label): (row, base) for label, row in rows.items()}
    # An offset is compared with none, which under the inverse link may be no valid price.
    base = np.append(average[:-1], 0.0)
    for offset in [] if model.family.link == "inverse" else model.design.offsets:
        for label, value in offset.examples.items():
            pairs[offset.name, label] = base + value * steps[-1], base
    return pairs


def _curve_points(design: Design, term: Term) -> dict[str, Floats]:
    """Return a lone curve's columns at round values, since its basis means nothing to a reader."""
    parts = [design.parts[j] for j in term.columns]
    curve = design.variables[parts[0][0][0]] if parts and len(parts[0]) == 1 else None
    if not isinstance(curve, Curve):
        return {}
    points = curve.at(curve.grid)[:, [product[0][1] for product in parts]]
    return {f"{value:.10g}": point for value, point in zip(curve.grid, points, strict=True)}


def measures_by_group(model: Model) -> GroupMeasures:
    if model.pooled:
        raise InputError(
            f"A model fitted with {setting('pooled', True)} has no groups. Fit with labels."
        )
    if model.group_measures is None:
        raise InputError(
            "A one-shot fit has no measures by group, since they take one more exchange. Fit with "
            f"{setting('intervals')} (intervals=True)."
        )
    return model.group_measures


def group_table(model: Model) -> pd.DataFrame:
    """Return each true group's estimated share and means, and its gap to the largest group.

    A `_ratio` divides the group's mean by the largest group's. A `_difference` is the gap between
    them in standard deviations of that price over the portfolio.
    """
    found, measures = measures_by_group(model), model.measures
    means = {"observed": found.observed, "unawareness": found.unawareness, "price": found.price}
    table = pd.DataFrame(
        {"share": model.shares, "reference": model.reference, **means},
        index=pd.Index(model.groups, name="group"),
        dtype=float,
    )
    largest = table.iloc[int(np.argmax(model.shares))]
    spreads = {"unawareness": measures.unawareness_spread, "price": measures.price_spread}
    for name, spread in spreads.items():
        varies = spread > 1e-9 * abs(largest[name])
        table[f"{name}_ratio"] = table[name] / largest[name]
        table[f"{name}_difference"] = (table[name] - largest[name]) / spread if varies else 0.0
    return table
