"""An optimisation in words and small tables, for the terminal and the report alike."""

from typing import Any

import msgspec
import numpy as np

from securefair._base.errors import setting
from securefair._base.text import Table, number, percent
from securefair._commercial.evidence import Evidence, Gain
from securefair._commercial.optimization import Optimization

METHODS = {
    "uniform": "one loading for all",
    "individual": "individual optimum",
    "indirect": "indirect ratebook (trees)",
    "linear": "OptiGrad, linear",
    "network": "OptiGrad, network",
    "penalised": "OptiGrad, penalised",
    "unpenalised": "without the penalty",
    "ratebook": "this ratebook",
}
MEASURES = {
    "hgr": "HGR",
    "hgr_permuted": "HGR permuted",
    "rdc": "RDC",
    "rdc_permuted": "RDC permuted",
}


def findings(result: Optimization) -> list[str]:
    """Return the main results, a sentence or two each. What was observed comes first."""
    observed = [] if result.evidence is None else _observed(result, result.evidence)
    return [*observed, *_forecast(result), *_renewals(result), *_fairness(result)]


def _observed(result: Optimization, evidence: Evidence) -> list[str]:
    today, found = evidence.today, ["There is no observed gain: see the warnings."]
    earned = (
        f"The offered prices converted {percent(today.conversion)}, and earned a margin of "
        f"{number(today.margin)} per quote."
    )
    if evidence.check is not None:
        gain = evidence.gain
        found = [
            f"Observed gain: {gain_text(gain)} over the margin of one loading for all at the same "
            f"conversion, from the outcomes of {result.held_out_rows:,} held-out quotes. "
            f"{_verdict(gain)}",
            _premise(evidence),
        ]
        earned += (
            " Judged by held-out outcomes, the ratebook would change that margin by "
            f"{gain_text(evidence.gain_over_today)}, at a conversion of "
            f"{percent(evidence.conversion.estimate)}."
        )
    if evidence.untried >= 0.005:
        found.append(
            f"{percent(evidence.untried)} of the ratebook's prices are outside the range that "
            "was tried on similar quotes."
        )
    return [*found, earned]


def _verdict(gain: Gain) -> str:
    if gain.per_quote.low > 0:
        return "The whole interval is above 0, so the gain is unlikely to be chance."
    if gain.per_quote.high < 0:
        return "The whole interval is below 0, so the ratebook earns less."
    return "These outcomes do not prove a gain."


def _premise(evidence: Evidence) -> str:
    if evidence.randomized:
        return "The estimate rests on your declaration that past prices were randomized."
    premise = "The estimate assumes that nothing but the features affected both prices and sales."
    if not evidence.gain.confounding >= 5e-4:
        return premise
    return (
        f"{premise} A hidden factor that explains {percent(evidence.gain.confounding)} of the "
        "remaining variance in both could cancel it."
    )


def gain_text(gain: Gain) -> str:
    """Write a gain with its interval: in money, where the baseline earns next to nothing."""
    if not has_relative_gain(gain):
        money = gain.per_quote
        sign = "+" if money.estimate > 0 else ""
        return f"{sign}{number(money.estimate)} per quote ({money.interval()})"
    return f"{percent(gain.estimate, signed=True)} (95% interval {interval_text(gain)})"


def has_relative_gain(gain: Gain) -> bool:
    """Tell whether the baseline's margin is large enough for a percentage of it to mean much."""
    return gain.high - gain.low < 2


def interval_text(share: Gain) -> str:
    """Write the interval of a relative gain."""
    return f"{percent(share.low, signed=True)} to {percent(share.high, signed=True)}"


def _forecast(result: Optimization) -> list[str]:
    record, elasticity = result.ratebook.record, result.elasticity
    interval = f" ({elasticity.interval()})" if elasticity.interval() else ""
    low, middle, high = map(number, np.quantile(result.loadings, [0, 0.5, 1]))
    loadings = f"The ratebook's loadings run from {low} to {high}, with a median of {middle}."
    model = (
        "your own model"
        if result.conversion_model == "own"
        else f"the {result.conversion_model} model"
    )
    checked = ""
    if result.evidence is not None and (check := result.evidence.check) is not None:
        checked = f", which {'passes' if check.failures.empty else 'fails'} its held-out check"
    return [
        f"On {record.rows:,} quotes the ratebook is expected to convert "
        f"{percent(result.conversion)}, for a margin of {number(result.margin)} per quote, with "
        f"a conversion weight λ_f of {number(record.conversion_weight)}. Demand follows "
        f"{model}{checked}.",
        f"The ratebook's loading is {low} for every quote." if low == high else loadings,
        f"The elasticity of conversion to price is {number(elasticity.estimate)}{interval}.",
    ]


def _renewals(result: Optimization) -> list[str]:
    if not result.changes:
        return []
    ours, theirs = result.changes["ratebook"], result.changes.get("offered")
    low, middle, high = (percent(x, signed=True) for x in (ours.lowest, ours.median, ours.highest))
    found = (
        f"The ratebook changes the current prices by {low} to {high}, with a median of {middle}, "
        f"and raises {percent(ours.up_over_a_tenth)} of them by more than 10%."
    )
    if theirs is not None:
        found += (
            f" The past offers changed them by a median of {percent(theirs.median, signed=True)}, "
            f"and raised {percent(theirs.up_over_a_tenth)} by more than 10%."
        )
    return [found]


def _fairness(result: Optimization) -> list[str]:
    record = result.ratebook.record
    if result.scores[-1].price_dependence is None:
        return []
    if record.fairness == 0:
        return [
            "Nothing is penalised: the dependence on the protected attribute is only measured, "
            "and the prices are the same as without it. To reduce it, give "
            f"{setting('fairness', 1)}."
        ]
    before, after = result.scores[-2:]
    first, last = before.dependence(record.penalize), after.dependence(record.penalize)
    assert first is not None and last is not None  # the penalty needs an attribute
    # λ_f prices the small difference in conversion that is left on the held-out quotes.
    price = before.margin - after.margin
    price += record.conversion_weight * (before.conversion - after.conversion)
    cost = f"{number(price)} of margin per quote"
    if price < 5e-4 * abs(before.margin):
        cost = "no measurable margin"
    elif before.margin > 0:
        cost += f" ({percent(price / before.margin)})"
    return [
        f"The penalty changes the {record.penalize}'s dependence on the protected attribute (HGR, "
        f"from 0 to 1) from {number(first.hgr)} to {number(last.hgr)}, and costs {cost}. With the "
        f"attribute shuffled at random, HGR is {number(last.hgr_permuted)}."
    ]


def score_tables(result: Optimization) -> list[Table]:
    """Return the forecasts for the held-out quotes, and then the dependence measured on them."""
    held_out = f"on {result.held_out_rows:,} held-out quotes"
    rows: list[list[object]] = [
        [METHODS[s.method], percent(s.conversion), s.margin, percent(s.share_of_gain)]
        for s in result.scores
    ]
    header = ["loading", "conversion", "margin per quote", "share of the gain"]
    tables = [Table(f"Expected {held_out}, if the conversion model is right", header, rows)]
    for judged in ("price", "loading"):
        rows = [
            [METHODS[s.method], d.hgr, d.hgr_permuted, d.rdc, d.rdc_permuted]
            for s in result.scores
            if (d := s.dependence(judged)) and (judged, s.method) != ("loading", "uniform")
        ]
        if rows:
            title = f"Dependence of the {judged} on the protected attribute, {held_out}"
            tables.append(Table(title, ["loading", *MEASURES.values()], rows))
    return tables


def json_fields(result: Optimization) -> dict[str, Any]:
    """Return the fields of `optimize --json`."""
    record = result.ratebook.record
    found = {
        **({} if result.evidence is None else evidence_fields(result, result.evidence)),
        "conversion_model": result.conversion_model,
        "rows": record.rows,
        "held_out_rows": result.held_out_rows,
        "bounds": result.ratebook.bounds,
        "conversion": result.conversion,
        "margin": result.margin,
        "conversion_weight": record.conversion_weight,
        "fairness": record.fairness,
        "elasticity": msgspec.to_builtins(result.elasticity),
        "optima_on_bounds": result.optima_on_bounds,
        "held_out": msgspec.to_builtins({score.method: score for score in result.scores}),
        "warnings": record.warnings,
    }
    if tables := {name: table.to_dict("records") for name, table in result.frontiers.items()}:
        found |= {"weight_sweep": tables.pop("sweep", None), "frontiers": tables}
    return found


def evidence_fields(result: Optimization, evidence: Evidence) -> dict[str, Any]:
    """Return what past outcomes say, as plain numbers under the names that the manual gives."""
    check = evidence.check
    found = {
        "observed_gain": evidence.gain,
        "observed_gain_over_today": evidence.gain_over_today,
        "observed_conversion": evidence.conversion,
        "observed_margin": evidence.margin,
        "today": evidence.today,
        "randomized": bool(evidence.randomized),
        "loading_explained": evidence.explained,
        "untried": evidence.untried,
        "changes": result.changes,
        "candidates": result.candidates,
        "demand_check": check
        and {"passed": check.failures.empty, "groups": check.table.to_dict("records")},
    }
    return dict(msgspec.to_builtins(found))
