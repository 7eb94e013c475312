"""A model's results as data frames and as plain sentences, for every place that shows them."""

import math
from typing import Any

import numpy as np
import pandas as pd

from securefair._base.arrays import Z_95, Floats
from securefair._base.errors import InputError, setting
from securefair._base.text import epsilon_text, number, percent
from securefair._models.design.matrix import Design, Term
from securefair._models.design.variables import Curve
from securefair._parties.messages.budget import left_text
from securefair._pricing.model import QUANTILES, Coefficients, GroupMeasures, Model, Verdict
from securefair._pricing.networks.pooled import Networks
from securefair._pricing.prices.three_prices import (
    central_means,
    critical_value,
    less_pooled,
    mixture_gradient,
    standard_errors,
    unshrunk_means,
)

_ENDS = ["unshrunk", "lower", "upper"]
_CHANGE = ["change", "change_lower", "change_upper"]


def parameters(model: Model) -> dict[str, dict[str, float]]:
    """Return each group's fitted numbers by name, whatever the class of its model."""
    predictor = model.predictor
    names = model.names if isinstance(predictor, Coefficients) else predictor.names
    rows = (
        [n.weights for n in predictor.groups]
        if isinstance(predictor, Networks)
        else predictor.groups
    )
    return {
        group: dict(zip(names, row, strict=True))
        for group, row in zip(model.groups, rows, strict=True)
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
    return {
        "estimator": "credibility",
        **_findings(verdict, model.groups),
        "attributes": attributes,
    }


def _findings(verdict: Verdict, groups: list[str]) -> dict[str, Any]:
    return {
        "groups_differ_p": verdict.groups_differ_p,
        "correction": {
            "size": verdict.size,
            "error": verdict.error,
            "bound": verdict.bound,
            "factors": verdict.factors,
        },
        "claims_ratios": dict(zip(groups, verdict.ratios, strict=True)),
    }


def coefficients_of(model: Model) -> Coefficients:
    """Return the coefficients of the design's columns, or refuse a model that has none."""
    if not isinstance(model.predictor, Coefficients):
        raise InputError("A network has no coefficients or relativities by term. Fit a GLM.")
    return model.predictor


def coefficient_frame(model: Model) -> pd.DataFrame:
    """Return the coefficients, with a row for each term and a column for each group."""
    return pd.DataFrame(
        np.transpose(coefficients_of(model).groups),
        index=pd.Index(model.names, name="term"),
        columns=pd.Index(model.groups, name="group"),
    )


def coefficient_table(model: Model, level: float = 0.95) -> pd.DataFrame:
    """Return each `coefficient` by group and term, beside the `unshrunk` one and an interval."""
    reach = critical_value(level)
    table = coefficient_frame(model).unstack().to_frame("coefficient")
    unshrunk = errors = np.full(len(table), np.nan)
    if model.intervals is not None:
        unshrunk = np.ravel(model.intervals.coefficients)
        errors = np.sqrt(np.maximum(np.diag(model.intervals.matrix())[: len(table)], 0))
    quoted = model.intervals is not None and model.intervals.quoted
    centre = table["coefficient"].to_numpy() if quoted else unshrunk
    lower, upper = centre - reach * errors, centre + reach * errors
    return table.assign(unshrunk=unshrunk, standard_error=errors, lower=lower, upper=upper)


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
    labels, changed, base = _contrasts(model)
    average = model.measures.average_offset
    offsets = np.full(len(labels), average), np.full(len(labels), average)
    if steps := _offset_steps(model):
        rows = np.tile(model.measures.average_row, (len(steps), 1))
        labels, changed, base = (
            [*labels, *steps],
            np.vstack([changed, rows]),
            np.vstack([base, rows]),
        )
        offsets = np.append(offsets[0], list(steps.values())), np.append(offsets[1], 0 * rows[:, 0])
    reach, additive = critical_value(level), model.family.link == "identity"
    (pooled_changed, changed_means), (pooled_base, base_means) = map(
        model.means, (changed, base), offsets
    )
    compare = np.subtract if additive else np.divide
    mixes = {"price": np.array(model.reference)} | {
        f"best_estimate[{group}]": mix
        for group, mix in zip(model.groups, np.eye(len(model.groups)), strict=True)
    }
    tables = {}
    with np.errstate(all="ignore"):
        for name, mix in mixes.items():
            ends = _interval_ends(model, (changed, base), offsets, mix, name == "price", reach)
            tables[name] = [compare(mix @ changed_means, mix @ base_means), *ends]
        tables["unawareness"] = [compare(pooled_changed, pooled_base), *np.full_like(ends, np.nan)]
    order = ["price", "unawareness", *([] if model.pooled else list(mixes)[1:])]
    index = pd.MultiIndex.from_tuples(
        [(name, *label) for name in order for label in labels], names=["price", "term", "level"]
    )
    values = np.hstack([tables[name] for name in order]).T
    return pd.DataFrame(
        values, index=index, columns=["relativity", *_ENDS, *_CHANGE][: values.shape[1]]
    )


def _offset_steps(model: Model) -> dict[tuple[str, str], float]:
    """Return each offset at a few values of its column, to be compared with no offset."""
    if model.family.link == "inverse":  # where no offset may be no valid price
        return {}
    offsets = model.design.offsets
    return {(each.name, at): value for each in offsets for at, value in each.examples.items()}


def _contrasts(model: Model) -> tuple[list[tuple[str, str]], Floats, Floats]:
    """Return (term, level) labels, and for each a design row and the row to compare it with."""
    average = np.array(model.measures.average_row)
    steps = np.eye(len(average))
    labels: list[tuple[str, str]] = []
    changed: list[Floats] = []
    bases: list[Floats] = []
    for name, term in model.design.terms.items():
        others = average.copy()
        others[term.columns] = 0
        if term.levels:
            base = others
            rows = {at: base if j is None else base + steps[j] for at, j in term.levels.items()}
        elif points := _curve_points(model.design, term):
            rows = {at: others + point for at, point in points}
            base = others + points[len(points) // 2][1]
        else:
            base, rows = average, {model.design.names[j]: average + steps[j] for j in term.columns}
        labels += [(name, label) for label in rows]
        changed += rows.values()
        bases += [base] * len(rows)
    return labels, np.reshape(changed, (-1, len(average))), np.reshape(bases, (-1, len(average)))


def _curve_points(design: Design, term: Term) -> list[tuple[str, Floats]]:
    """Return a lone curve's columns at round values, since its basis means nothing to a reader."""
    parts = [design.parts[j] for j in term.columns]
    curve = design.variables[parts[0][0][0]] if parts and len(parts[0]) == 1 else None
    if not isinstance(curve, Curve):
        return []
    values = curve.grid
    points = np.zeros((len(values), len(design.names)))
    points[:, term.columns] = curve.at(values)[:, [product[0][1] for product in parts]]
    return [(f"{value:.10g}", point) for value, point in zip(values, points, strict=True)]


def _interval_ends(
    model: Model,
    matrices: tuple[Floats, Floats],
    offsets: tuple[Floats, Floats],
    mix: Floats,
    by_shares: bool,
    reach: float,
) -> Floats:
    """Return `_ENDS` for the relativities of a mixture of groups; under credibility, `_CHANGE`."""
    if model.intervals is None:
        return np.full((len(_ENDS), len(offsets[0])), np.nan)
    additive, covariance = model.family.link == "identity", model.intervals.matrix()
    values, gradients, changes = [], [], []
    for matrix, offset in zip(matrices, offsets, strict=True):
        means, pooled = central_means(model, matrix, offset), model.means(matrix, offset)[0]
        gradient = mixture_gradient(
            model, matrix, means, mix[:, None], means if by_shares else None
        )
        prices = np.array([mix @ unshrunk_means(model, matrix, offset), mix @ means, pooled])
        values.append(prices if additive else np.log(prices))
        gradients.append(gradient if additive else gradient / prices[1][:, None])
        slopes = model.family.mean_slope(pooled) / (1 if additive else pooled)
        changes.append(less_pooled(gradients[-1], matrix, slopes))
    unshrunk, centre, unaware = values[0] - values[1]
    margin = reach * standard_errors(gradients[0] - gradients[1], covariance)
    ends = np.array([unshrunk, centre - margin, centre + margin])
    ends = ends if additive else np.exp(ends)
    if not model.intervals.quoted:
        return ends
    margin = reach * standard_errors(changes[0] - changes[1], covariance)
    change = centre - unaware + np.outer([0, -1, 1], margin)
    return np.vstack([ends, change if additive else np.expm1(change)])


def _group_measures(model: Model) -> GroupMeasures:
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
    found, measures = _group_measures(model), model.measures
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


def proxy_table(model: Model) -> pd.DataFrame:
    """Return each term's `strength` as a proxy: its correlation with the groups, from 0 to 1."""
    strengths = pd.Series(_group_measures(model).proxies, dtype=float)
    return strengths.rename_axis("term").to_frame("strength")


def change_table(model: Model) -> pd.DataFrame:
    """Return quantiles of the `change` from the unawareness price, as a fraction of it."""
    changes = model.measures.changes or np.nan
    return pd.DataFrame({"change": changes}, index=pd.Index(QUANTILES, name="quantile"))


# The verdict of a fit by credibility, in plain words.

_SIGNIFICANT = 0.05
_CLEAR = 1.5  # a correction of this many times its error stands out from the noise
_MOST_NAMED = 3
_USELESS = 0.5  # a bound above this says nothing
_FARTHEST = 3.0  # nor does an interval that reaches this far on the log scale


def verdict_lines(model: Model) -> list[str]:
    """Say whether the groups' claims differ, and what that means for the price."""
    verdict = model.verdict
    if verdict is None:
        return []
    if not model.attributes:
        return [_gap_sentence(model.groups, verdict), _correction_sentence(model, verdict)]
    lines = []
    for attribute, own in zip(model.attributes, verdict.attributes, strict=True):
        gap, correction = _gap_sentence(attribute.groups, own), _correction_sentence(model, own)
        lines.append(f"{attribute.name}: {gap} {correction}")
    return [*lines, f"Together: {_correction_sentence(model, verdict)}"]


def has_proxy_effect(verdict: Verdict) -> bool:
    """Tell whether the correction can be told from noise."""
    return verdict.groups_differ_p < _SIGNIFICANT and verdict.size > max(
        _CLEAR * verdict.error, 5e-4
    )


def _gap_sentence(groups: list[str], verdict: Verdict) -> str:
    p = verdict.groups_differ_p
    tested = "p < 0.001" if p < 0.001 else f"p = {p:.2g}"
    if p >= _SIGNIFICANT:
        return f"No difference between the groups' claims can be told from noise ({tested})."
    largest = min(
        range(len(groups)), key=lambda k: abs(verdict.ratios[k] - 1) + verdict.ratio_errors[k]
    )
    others = sorted(set(range(len(groups))) - {largest}, key=lambda k: -abs(verdict.ratios[k] - 1))
    named = ", ".join(
        f"{groups[k]} {_ratio_text(verdict.ratios[k], verdict.ratio_errors[k])}"
        for k in others[:_MOST_NAMED]
    )
    return (
        f"The groups' claims differ ({tested}). At equal features, against "
        f"{groups[largest]}: {named}."
    )


def _ratio_text(ratio: float, error: float) -> str:
    """Give a ratio as a change with its 95% interval, on the log scale if it is positive."""
    reach = Z_95 * error * np.array([0, -1, 1])
    if 0 < _FARTHEST * ratio < reach[2]:
        return f"{percent(ratio - 1, signed=True)} (the noise is too great for an interval)"
    ends = ratio * np.exp(reach / ratio) if ratio > 0 else ratio + reach
    return "{} ({} to {})".format(*(percent(end - 1, signed=True) for end in ends))


def _correction_sentence(model: Model, verdict: Verdict) -> str:
    if len(model.names) == 1:
        return "The model has no feature that could be a proxy, so there is nothing to correct."
    size, error = percent(verdict.size), percent(max(verdict.error, 5.1e-4))
    if not has_proxy_effect(verdict):
        moves = f"The correction moves a typical price by {size}"
        if max(verdict.bound or 0, verdict.error) > _USELESS:
            return (
                "The noise is too great to tell whether there is a proxy effect: it takes more "
                f"claims, or less noise. {moves}."
            )
        below = ""
        if verdict.bound is not None:
            below = (
                f", and it is below {percent(math.ceil(1000 * verdict.bound) / 1000)} of the price"
            )
        return f"No proxy effect can be told from noise{below}. {moves}, with an error of {error}."
    first = next(iter(verdict.factors.values()))
    carriers = [(name, part) for name, part in verdict.factors.items() if part >= first / 4]
    named = ", ".join(f"{name} ({percent(part)})" for name, part in carriers[:_MOST_NAMED])
    if sum(part**2 for part in verdict.factors.values()) < verdict.size**2 / 4:
        return (
            f"The correction moves a typical price by {size}, with an error of {error}. Most of "
            "it is the same for all, and comes from the reference distribution."
        )
    return (
        "Dropping the attribute leaves a proxy effect. Its correction moves a typical price by "
        f"{size}, with an error of {error}. It is carried by {named}."
    )


# A fit in plain sentences, for the terminal and for notebooks.

POOLED = "No groups were used: this is the unawareness price, and it is not discrimination-free."


def overview(model: Model) -> list[str]:
    """Say what was fitted, how, and what it does to the prices."""
    if model.pooled:
        return [_model_sentence(model), *_fixed_parts(model), POOLED]
    how = [
        _model_sentence(model),
        *_fixed_parts(model),
        _noise_sentence(model),
        *privacy_lines(model),
        *_protocol_lines(model),
    ]
    return [*verdict_lines(model), *how, *_effect_lines(model)]


def privacy_lines(model: Model) -> list[str]:
    """Say what a fit with private answers spent, and what is left."""
    spending = model.record.spending
    if spending is None:
        return []
    spent = epsilon_text(spending.epsilon)
    line = f"Private answers: this fit spent an answer ε of {spent} at δ = {spending.delta:g}."
    if (left := left_text(spending)) is not None:
        line += f" The budget has {left} left (spending adds up roughly in its squares)."
    if spending.verifier:
        line += (
            f" It was verified: {spending.verifier_name} approved each request, and saw what they "
            "show of features and claims."
        )
    else:
        line += " It was not verified, so that figure holds only if the insurer was honest."
    return [line]


def _fixed_parts(model: Model) -> list[str]:
    """Describe the cap, the base price and the credibility terms, where there are any."""
    cap, given = model.record.cap, model.options.base_price is not None
    lines = [] if cap is None else [cap.sentence(base_price=given)]
    if given:
        lines.append(
            f"The unawareness price is {model.options.base_price}, as given. The coefficients and "
            "relativities are those of its correction."
        )
        return lines
    for name, term in model.design.terms.items():
        if term.strength and term.levels:
            effects = np.array(coefficients_of(model).pooled)[term.columns]
            spread = np.sqrt(np.array(model.measures.average_row)[term.columns] @ effects**2)
            size = percent(spread) if model.family.link in ("log", "logit") else number(spread)
            lines.append(f"Under {name}, a typical level lies {size} from the mean.")
    return lines


def _model_sentence(model: Model) -> str:
    family, record = model.family, model.record
    kind = "linear" if family.linear else f"{family.name}, {family.link} link"
    if not isinstance(model.predictor, Coefficients):
        network = f"a network with layers of {', '.join(map(str, model.predictor.hidden))} units"
        if isinstance(model.predictor, Networks):
            kind = f"{family.name}, {network} for each group"
        else:
            kind += f", on the last layer of {network}"
    if family.power is not None:
        kind += f", power {family.power:g}"
    if family.alpha is not None:
        kind += f", alpha {family.alpha:.4g}"
    rows = f"{record.rows:,} rows"
    if record.rows < record.rows_given:
        rows = f"{record.rows:,} of {record.rows_given:,} rows"
    if record.rows_surveyed not in (None, record.rows):
        rows += f" ({record.rows_surveyed:,} surveyed)"
    return (
        f"Fitted {model.unit.target} ({kind}) on {rows} and {len(model.names):,} design columns. "
        f"Prices are {model.per}."
    )


def _noise_sentence(model: Model) -> str:
    shares = ", ".join(f"{g} {s:.1%}" for g, s in zip(model.groups, model.reference, strict=True))
    noise = "; ".join(f"for {a.name} {a.mechanism}" for a in model.attributes) or model.mechanism
    source = "estimated" if model.options.reference is None else "given"
    shrinkage = f"Shrinkage c = {model.shrinkage:g}"
    if model.verdict is not None:
        shrinkage = "The gap between groups is shrunk by credibility"
    elif model.keep_probability == 1:
        shrinkage += ", which has no effect without noise"
    if (differ := model.options.differ) is not None:
        shrinkage += f". The groups differ in {', '.join(['level', *differ])}" + " alone" * (
            not differ
        )
    return f"Keep probability {noise}. {shrinkage}. Reference distribution ({source}): {shares}."


def _protocol_lines(model: Model) -> list[str]:
    record = model.record
    name = "rounds of totals" if model.protocol_used == "totals" else record.protocol
    lines = [f"Protocol: {name}, since {record.reason}."]
    if model.protocol_used == "totals":
        lines[0] += " It is specified in protocols/totals.md."
    if (traffic := record.traffic) is not None:
        lines[0] += (
            f" {traffic.exchanges} exchanges sent {traffic.bytes_sent / 1e6:,.1f} MB and received "
            f"{traffic.bytes_received / 1e6:,.1f} MB. The TTP released "
            f"{traffic.numbers_released:,} numbers."
        )
    if model.group_measures is None and record.protocol == "one-shot":
        lines.append(
            f"Intervals and measures by group take one more exchange: add {setting('intervals')}."
        )
    return lines


def _effect_lines(model: Model) -> list[str]:
    measures = model.measures
    lines = []
    if measures.observed > 0:
        lines.append(f"Balance: the prices add up to {measures.balance:.2%} of the observed total.")
    if measures.changes and min(measures.price, measures.unawareness) > 0:
        level = measures.price / measures.unawareness
        changes = [(1 + change) / level - 1 for change in measures.changes]
        if max(map(abs, changes)) < 5e-4:
            return [*lines, "At equal total premium, no price differs from the unawareness price."]
        low, high = (percent(changes[at], signed=True) for at in (1, -2))
        lines.append(
            "Against the unawareness price, at equal total premium, nine rows in ten change by "
            f"between {low} and {high}."
        )
    return lines
