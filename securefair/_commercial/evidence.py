"""What held-out outcomes say: which model of demand is best, whether it holds, and the gain."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import msgspec
import numpy as np
import pandas as pd
from scipy.special import logit, ndtri

from securefair._base.arrays import Floats, Ints, Mask
from securefair._base.errors import FitError, setting, warn
from securefair._base.files import to_builtins
from securefair._base.text import number, percent, span
from securefair._commercial.demand import (
    Demand,
    Estimate,
    FittedDemand,
    fit_logit,
    log_losses,
    with_varying_slope,
)
from securefair._commercial.gain import Gain, Outcomes, PastPricing
from securefair._commercial.inputs import Quotes
from securefair._commercial.market import Market
from securefair._commercial.spline import STEPS, fit_spline
from securefair._commercial.training import Study
from securefair._models.matrices import pool_small_levels, quantile_edges
from securefair._tables.columns.levels import levels
from securefair._tables.columns.values import numbers

_LEAD = 1.5  # the standard errors by which another model must beat `varying`


class Candidate(msgspec.Struct, frozen=True):
    """A model's log loss on held-out quotes at a common level, and its excess over the best."""

    log_loss: float
    excess: float
    excess_error: float


@dataclass(frozen=True)
class Choice:
    """The name of the model that prices, and of the one that the held-out quotes prefer.

    `trials` holds each model as fitted without the held-out outcomes. It is empty where the other
    quotes alone give no stable, falling demand.
    """

    name: str
    best: str
    trials: Mapping[str, Demand]
    candidates: dict[str, Candidate]


def choose_demand(tried: PastPricing, quotes: Quotes, name: str) -> tuple[FittedDemand, Choice]:
    """Fit the model of this name, or with "auto" the one that predicts the held-out quotes best."""
    best, trials, candidates, spline = "varying", {}, {}, None
    with suppress(FitError):
        plain = fit_logit(tried, quotes.training)
        varying, spline = with_varying_slope(plain), fit_spline(tried, quotes.training)
        trials = {"logit": plain, "varying": varying, "spline": spline}
        candidates = _compare(trials, tried, quotes.held_out)
        # `varying` shrinks to `logit` by itself, and is steadier than `spline`: it wins a near tie.
        if candidates[best].excess > _LEAD * candidates[best].excess_error:
            best = min(candidates, key=lambda kind: candidates[kind].log_loss)
    choice = Choice(best if name == "auto" else name, best, trials, candidates)
    # A spline always falls, so a logit is fitted even then: it detects demand that rises.
    everything = np.arange(len(tried.loading))
    plain = fit_logit(tried, everything)
    if choice.name != "spline":
        return plain if choice.name == "logit" else with_varying_slope(plain), choice
    if spline is None:
        return fit_spline(tried, everything), choice
    return replace(spline, rows=everything).improved(STEPS)[0], choice


def _compare(models: Mapping[str, Demand], tried: PastPricing, rows: Ints) -> dict[str, Candidate]:
    """Score the models on these rows, each moved for each quote to their common level.

    Most of a log loss is about who converts at all. Prices rest on how each answers to price.
    """
    usual = tried.typical_loadings()
    means, losses, found = {}, {}, {}
    for name, model in models.items():
        chance = np.mean([model.probabilities(loading) for loading in usual], axis=0)
        means[name] = logit(np.clip(chance, 1e-9, 1 - 1e-9))
    common = (means["varying"] + means["spline"]) / 2
    for name, model in models.items():
        log_odds = model.log_odds(tried.loading) - means[name] + common
        losses[name] = log_losses(log_odds, tried.converted)[rows]
    least = min(losses.values(), key=lambda each: each.mean())
    for name, each in losses.items():
        error = (each - least).std() / np.sqrt(len(each))
        found[name] = Candidate(float(each.mean()), float((each - least).mean()), float(error))
    return found


# The check of demand: actual against expected conversion, in groups of held-out quotes.

_FALSE_ALARMS = 0.01  # for all the groups together
_LEAST_GAP = 0.01  # in conversion; a large sample would fail on any gap
_LEAST_VARIANCE = 5  # of a group's sales; below it the normal approximation is poor
_MOST_LEVELS = 12
_PRICE_BANDS = 8
_SEGMENT_BANDS = 4

Bands = tuple[Ints, list[str]]


class DemandCheck:
    """A `table` with a row for each group of quotes, and the `limit` of z beyond which one fails.

    `kind` is "price" for bands of a price or forecast, whose `mean` is given, and "segment" for a
    feature's. A segment has rows for `all` its quotes, and for those offered `low` and `high`
    loadings, which test its slope. `failures` has the rows that fail, the worst first.
    """

    def __init__(self, quotes: Quotes, outcomes: Outcomes, further: Mapping[str, Floats]) -> None:
        """Compare by bands of the prices, the forecast and any `further` values, and by segment."""
        # The sampling error of the model itself widens each gap.
        inflation = 1 + len(quotes.held_out) / len(quotes.training)
        rows, converted = [], outcomes.tried.converted
        for group, chosen in _groups(quotes, outcomes, further):
            if count := int(chosen.sum()):
                actual, expected = converted[chosen].mean(), outcomes.expected[chosen]
                variance = inflation * max(float(expected @ (1 - expected)), _LEAST_VARIANCE)
                rows.append((*group, count, actual, expected.mean(), np.sqrt(variance) / count))
        names = ["kind", "by", "band", "offered", "mean", "quotes", "actual", "expected", "error"]
        self.table = table = pd.DataFrame(rows, columns=names)
        self.limit = float(-ndtri(_FALSE_ALARMS / 2 / len(table)))
        gap = table["actual"] - table["expected"]
        table["z"] = gap / table["error"]
        table["failed"] = (gap.abs() > _LEAST_GAP) & (table["z"].abs() > self.limit)
        self.failures = table[table["failed"]].sort_values("z", key=np.abs, ascending=False)


def _groups(
    quotes: Quotes, outcomes: Outcomes, further: Mapping[str, Floats]
) -> Iterator[tuple[tuple[str, str, str, str, float], Mask]]:
    """Yield the first columns of each row of the check, and the quotes that it covers."""
    cost, frame = outcomes.market.cost, quotes.frame.iloc[quotes.held_out]
    loading = outcomes.tried.loading
    prices = {"offered loading": loading, "offered price": loading * cost}
    if quotes.current is not None:
        prices["offered over current price"] = loading * cost / quotes.current[quotes.held_out]
    for by, values in {**prices, "expected conversion": outcomes.expected, **further}.items():
        codes, names = _number_bands(values, _PRICE_BANDS)
        for code, name in enumerate(names):
            yield ("price", by, name, "all", values[codes == code].mean()), codes == code
    segments, high = {"pure premium": _number_bands(cost)}, outcomes.tried.places > 0
    for by in quotes.design.inputs:
        factor = by in quotes.design.factors
        segments[by] = _level_bands(frame[by]) if factor else _number_bands(numbers(frame[by]))
    for by, (codes, names) in segments.items():
        for code, name in enumerate(names):
            for offered, half in (("all", True), ("low", ~high), ("high", high)):
                yield ("segment", by, name, offered, np.nan), (codes == code) & half


def _number_bands(values: Floats, count: int = _SEGMENT_BANDS) -> Bands:
    """Cut numbers into bands of about equal size, each named by its range."""
    rounded = np.round(values, 3 - int(np.floor(np.log10(np.abs(values).mean() or 1))))
    edges = np.unique(rounded)
    if len(edges) > count:
        edges = quantile_edges(rounded, count)
    codes = np.unique(np.searchsorted(edges, rounded), return_inverse=True)[1]
    bands = (rounded[codes == code] for code in range(codes.max() + 1))
    return codes, [span(_short, band.min(), band.max()) for band in bands]


def _short(value: float) -> str:
    text = number(value)
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text


def _level_bands(column: pd.Series) -> Bands:
    """Return a factor's commonest levels, and the others as one."""
    codes, names = levels(column)
    if len(names) <= _MOST_LEVELS:
        return codes, names
    codes, kept = pool_small_levels(codes, _MOST_LEVELS)
    return codes, [*(names[at] for at in kept), "other levels"]


# The evidence: a trial ratebook is made without the held-out outcomes, then scored on them.

PRICE_CHANGES = np.linspace(-0.2, 0.2, 17)
_MUCH_EXPLAINED = 0.05
_MUCH_UNTRIED = 0.05


class Today(msgspec.Struct, frozen=True):
    """What the offered prices did: the share of all the quotes sold, and the margin per quote."""

    conversion: float
    margin: float


class Evidence(msgspec.Struct, kw_only=True):
    """What outcomes say, under the names of the JSON. Without a trial, the estimates are NaN."""

    observed_gain: Gain = Gain()  # over one loading for all
    observed_gain_over_today: Gain = Gain()
    observed_conversion: Estimate = Estimate()
    observed_margin: Estimate = Estimate()
    demand_check: DemandCheck | None = None
    today: Today
    randomized: bool
    loading_explained: float  # the share of the variance of past log loadings, by the features
    untried: float  # the share of the ratebook's prices outside the range tried on like quotes
    candidates: dict[str, Candidate]
    response: Floats  # the expected conversion with all offered prices moved by `PRICE_CHANGES`

    def fields(self) -> dict[str, Any]:
        found = msgspec.structs.asdict(self)
        del found["response"]
        if check := self.demand_check:
            groups = check.table.to_dict("records")
            found["demand_check"] = {"passed": check.failures.empty, "groups": groups}
        return dict(to_builtins(found))


def gather_evidence(
    study: Study, tried: PastPricing, demand: Demand, choice: Choice, loadings: Floats
) -> Evidence:
    """Judge the ratebook that gives these loadings, and warn where outcomes do not bear it out."""
    held_out, settings, market = study.quotes.held_out, study.settings, study.market
    margins = market.earned(tried.loading) * tried.converted
    response = [demand.probabilities(tried.loading * (1 + d)).mean() for d in PRICE_CHANGES]
    evidence = Evidence(
        today=Today(float(tried.converted.mean()), float(margins.mean())),
        randomized=bool(settings.randomized),
        loading_explained=tried.explained,
        untried=tried.untried(loadings),
        candidates=choice.candidates,
        response=np.array(response),
    )
    _warn_of_past_prices(tried, evidence)
    own = choice.name == "own"  # such a model was not fitted to these outcomes
    if not choice.trials or (own and np.isnan(demand.log_odds(tried.loading)[held_out]).any()):
        cause = "Without the held-out quotes, demand has no stable fit that falls with price"
        if own:
            cause = "Your conversion model gives no probability at some offered prices"
        warn(f"{cause}, so there is no observed gain and no check. Do not rely on the forecast.")
        return evidence

    def under(model: Demand) -> tuple[Market, Outcomes]:
        curves = market if own else model.market(market.cost, market.low, market.high)
        expected = model.probabilities(tried.loading)[held_out]
        return curves, Outcomes(curves.take(held_out), tried.take(held_out), expected)

    curves, checked = under(choice.trials[choice.name])
    if not own:
        # Fewer steps lose far less of the gain than its interval can show.
        steps = max(settings.steps // 2, min(settings.steps, 300))
        loadings = replace(study, market=curves).fit(steps=steps).loadings
    outcomes, further = checked, {}
    if choice.best != choice.name:
        # A model fails most plainly where a better one disagrees. And the better the forecast
        # that the gain starts from, the less is left to correct.
        outcomes = under(choice.trials[choice.best])[1]
        further[f"difference to the {choice.best} model"] = outcomes.expected - checked.expected
    evidence.demand_check = DemandCheck(study.quotes, checked, further)
    loadings = loadings[held_out]
    evidence.observed_gain = outcomes.gain_over_uniform(loadings)
    evidence.observed_gain_over_today = outcomes.gain_over_today(loadings)
    sales = outcomes.sales(loadings)[0]
    evidence.observed_conversion = Estimate.mean_of(sales)
    evidence.observed_margin = Estimate.mean_of(outcomes.market.earned(loadings) * sales)
    _warn_of_misfit(evidence.demand_check, choice)
    if evidence.observed_gain.per_quote.high < 0:
        warn(
            "On held-out outcomes, the ratebook earns less than one loading for all quotes would, "
            "by more than chance explains. Unless that is the price of fairness, do not use it."
        )
    return evidence


def _warn_of_past_prices(tried: PastPricing, evidence: Evidence) -> None:
    followed = tried.explained > _MUCH_EXPLAINED
    share = f"the features explain {percent(tried.explained)} of the variance of past loadings"
    if evidence.randomized and followed:
        warn(
            f"Prices were declared random, but {share}. The observed gain holds only if the rest "
            "was drawn at random: put all that the past tariff used among the features."
        )
    elif not evidence.randomized:
        sign = f"If they were drawn at random, say so with {setting('randomized', True)}."
        if followed:
            sign = f"These were not drawn alike for all: {share}."
        elif np.ptp(tried.spread) > 0:
            sign = "These were not drawn alike for all: they varied more in some segments."
        warn(
            f"Observed prices are no experiment. {sign} Anything else that moved both prices and "
            "customers' choices distorts the elasticity and the observed gain alike, and no check "
            "can see it. Confirm the ratebook with a price test."
        )
    if evidence.untried > _MUCH_UNTRIED:
        warn(
            f"{percent(evidence.untried)} of the ratebook's prices are outside the range that was "
            "tried on similar quotes. No outcome speaks for them, and the observed gain "
            f"extrapolates there. Narrow {setting('bounds')}, or test those prices first."
        )


def _warn_of_misfit(check: DemandCheck, choice: Choice) -> None:
    if check.failures.empty:
        return
    remedy = "Add the features that tell these customers apart, or bring your own model."
    if choice.best != choice.name:
        remedy = f"Try {setting('conversion_model', choice.best)}."
    worst = check.failures.iloc[0]
    half = "" if worst["offered"] == "all" else f" and the loading was {worst['offered']}"
    warn(
        f"The model of demand fails its check in {len(check.failures)} of {len(check.table)} "
        "groups of held-out quotes, so its forecasts are not reliable. "
        f"Where {worst['by']} is {worst['band']}{half}, it expects "
        f"{percent(worst['expected'])} to convert, and {percent(worst['actual'])} did. {remedy}"
    )
