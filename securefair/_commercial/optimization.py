"""From past quotes to a ratebook, with its evidence and trade-offs on rows that it never saw."""

from dataclasses import dataclass, replace
from functools import cache

import msgspec
import numpy as np
import pandas as pd

from securefair._base.arrays import Floats, Ints
from securefair._base.errors import InputError, collect_warnings, setting, warn
from securefair._base.progress import task
from securefair._base.text import number, percent
from securefair._commercial.demand.curves import Estimate, History, own_demand
from securefair._commercial.demand.spline import Candidate, DemandChoice, choose_demand
from securefair._commercial.evidence import (
    Evidence,
    PastPricing,
    gather_evidence,
    learn_past_pricing,
)
from securefair._commercial.inputs import Quotes, RatebookSettings, Roles, prepare_quotes
from securefair._commercial.market import (
    Limit,
    Market,
    indirect_ratebook,
    individual_loadings,
    individual_weight,
    uniform_loading,
)
from securefair._commercial.ratebook import (
    Changes,
    Ratebook,
    RatebookRecord,
    Renewal,
    learn_scaling,
    loading_limits,
    price_changes,
)
from securefair._commercial.training import (
    Problem,
    Score,
    Study,
    at_equal_conversion,
    compare_methods,
    split_rows,
)


@dataclass(frozen=True, kw_only=True)
class Optimization:
    """A ratebook with its evidence. `conversion`, `margin` and `loadings` are of all the quotes."""

    ratebook: Ratebook
    conversion_model: str
    candidates: dict[str, Candidate]
    elasticity: Estimate
    conversion: float
    margin: float
    loadings: Floats
    optima_on_bounds: float
    held_out_rows: int
    scores: list[Score]  # the ratebook's is the last
    evidence: Evidence | None  # None without past outcomes
    changes: dict[str, Changes]  # from the current price, to the "offered" and the "ratebook" one
    frontiers: dict[str, pd.DataFrame]  # see `_trace_frontiers`; empty unless they were asked for


def optimize_ratebook(
    table: pd.DataFrame, roles: Roles, settings: RatebookSettings
) -> Optimization:
    """Fit demand, train the loading, and judge it. The result holds no protected attribute."""
    settings._check()
    _check_roles(roles, settings)
    with collect_warnings() as warnings:
        quotes = prepare_quotes(table, roles, missing=settings.missing)
        cost, current = quotes.cost, quotes.current
        matrix = quotes.design.matrix(quotes.frame, quiet=True)
        scaling = learn_scaling(matrix, cost, current)
        inputs, past = scaling.apply(matrix, cost, current), None
        split = split_rows(len(inputs), settings)
        if quotes.offered is not None and quotes.converted is not None:
            history = History(inputs, quotes.offered / cost, quotes.converted)
            past = history, learn_past_pricing(history, split[0], settings.seed)
        limits = loading_limits(settings.bounds, cost, current, settings.max_change)
        choice, market = _demand(quotes, past, split, limits, settings)
        _check_target(market, settings)
        study = Study(Problem(inputs, market, quotes.attribute), *split)
        trained = study.fit(settings)
        loadings, evidence = trained.loadings(study.whole), None
        if past is not None:
            evidence = gather_evidence(quotes, *past, choice, study, loadings, settings)
            warn_of_evidence(evidence, choice)
        on_bounds = _optima_on_bounds(market, trained.conversion_weight)
        conversion, margin = market.conversion(loadings), market.margin(loadings)
        scores = compare_methods(study, trained, settings, conversion)
        warn_of_result(conversion, margin, scores, settings)
    record = RatebookRecord(
        rows=len(inputs),
        conversion=None if settings.conversion is None else float(settings.conversion),
        conversion_weight=float(trained.conversion_weight),
        fairness=float(settings.fairness),
        penalty=settings.penalty,
        penalize=settings.penalize,
        warnings=warnings,
    )
    cap = None if settings.max_change is None else float(settings.max_change)
    ratebook = Ratebook(
        bounds=(float(settings.bounds[0]), float(settings.bounds[1])),
        pure_premium=roles.pure_premium,
        record=record,
        design=quotes.design,
        scaling=scaling,
        hidden=[int(units) for units in settings.hidden],
        weights=trained.weights.tolist(),
        renewal=None if roles.current is None else Renewal(roles.current, cap),
    )
    frontiers = {}
    if settings.frontiers:
        frontiers = _trace_frontiers(study, settings, scores[-1], conversion)
    return Optimization(
        ratebook=ratebook,
        conversion_model=choice.demand.name,
        candidates=choice.candidates,
        elasticity=choice.demand.elasticity,
        conversion=conversion,
        margin=margin,
        loadings=loadings,
        optima_on_bounds=on_bounds,
        held_out_rows=len(study.held_out_rows),
        scores=scores,
        evidence=evidence,
        changes=price_changes(current, offered=quotes.offered, ratebook=cost * loadings),
        frontiers=frontiers,
    )


def _check_roles(roles: Roles, settings: RatebookSettings) -> None:
    if settings.fairness > 0 and roles.protected is None:
        raise InputError(
            f"{setting('fairness')} needs a protected attribute to be fair to. Name it with "
            f"{setting('sensitive')}, or give groups that were randomized (--reported on the "
            "command line, labels= in OptiGrad.fit)."
        )
    if settings.max_change is not None and roles.current is None:
        raise InputError(
            f"{setting('max_change')} caps the change from last year's price. Name that price "
            f"with {setting('current')}."
        )


def _demand(
    quotes: Quotes,
    past: tuple[History, PastPricing] | None,
    split: tuple[Ints, Ints],
    limits: tuple[Limit, Limit],
    settings: RatebookSettings,
) -> tuple[DemandChoice, Market]:
    model = settings.conversion_model
    if callable(model):
        demand, market = own_demand(model, quotes.frame, quotes.cost, *limits)
        return DemandChoice(demand, demand, demand, {}), market
    if past is None:
        raise InputError(
            "The conversion model is fitted to past quotes. Pass each one's outcome as y and its "
            "price as offered=, or bring your own conversion_model."
        )
    history, tried = past
    with task("Fitting the conversion model"):
        choice = choose_demand(history, *split, tried.typical_loadings(), model)
    warn_of_demand(choice.demand.elasticity, history.loading, settings)
    return choice, choice.demand.market(quotes.cost, *limits)


def _check_target(market: Market, settings: RatebookSettings) -> None:
    least, most = market.conversion(market.high), market.conversion(market.low)
    capped, target = settings.max_change is not None, settings.conversion
    cap = setting("max_change")
    if np.all(market.low == market.high):
        raise InputError(
            f"No quote has a price that is both within {setting('bounds')} and within "
            f"{cap} of its current one. Check that the current price and the "
            "pure premium cover the same period, or widen the limits."
        )
    if most - least < 1e-6:
        raise InputError(
            f"The conversion model gives {percent(most)} at both bounds, so the upper one is best "
            "for every quote and there is nothing to optimise. Check the bounds and the model."
        )
    if target is not None and not least <= target <= most:
        raise InputError(
            f"A conversion of {target:g} is out of reach: within the bounds"
            f"{' and the cap' * capped}, it runs from {number(least)} at the highest loadings to "
            f"{number(most)} at the lowest. Choose a {setting('conversion')} in that range, or "
            f"widen {setting('bounds')}{f' and {cap}' * capped}."
        )


# The warnings of an optimisation: on its model of demand, its evidence and its result.

_MUCH_EXPLAINED = 0.05
_MUCH_UNTRIED = 0.05


def warn_of_demand(found: Estimate, seen: Floats, settings: RatebookSettings) -> None:
    """Warn where a fitted model rests on little. `seen` holds the offered loadings."""
    if found.high >= 0:
        warn(
            f"The elasticity's {found.interval()} includes 0: these quotes do not show that demand "
            "falls with price, and the ratebook rests on a guess. Use more quotes, or a wider "
            "price test."
        )
    (low, high), (least, most) = map(float, settings.bounds), np.quantile(seen, [0.005, 0.995])
    if max(least - low, high - most) > 0.05 * (high - low):
        warn(
            f"The bounds {low:g},{high:g} reach outside the loadings seen (99% lie between "
            f"{number(least)} and {number(most)}), so demand there is extrapolated. Narrow the "
            "bounds, and check that the offered price and the pure premium cover the same period."
        )


def warn_of_evidence(evidence: Evidence, choice: DemandChoice) -> None:
    """Warn where the outcomes do not bear the forecast out, or cannot."""
    _warn_of_confounding(evidence)
    if evidence.untried > _MUCH_UNTRIED:
        warn(
            f"{percent(evidence.untried)} of the ratebook's prices are outside the range that was "
            "tried on similar quotes. No outcome speaks for them, and the observed gain "
            f"extrapolates there. Narrow {setting('bounds')}, or test those prices first."
        )
    if evidence.check is None:
        cause = (
            "Your conversion model gives no probability at some offered prices"
            if choice.demand.name == "own"
            else "Without the held-out quotes, demand has no stable fit that falls with price"
        )
        warn(f"{cause}, so there is no observed gain and no check. Do not rely on the forecast.")
        return
    _warn_of_misfit(evidence, choice)
    if evidence.gain.per_quote.high < 0:
        warn(
            "On held-out outcomes, the ratebook earns less than one loading for all quotes would, "
            "by more than chance explains. Unless that is the price of fairness, do not use it."
        )


def _warn_of_confounding(evidence: Evidence) -> None:
    followed = evidence.explained > _MUCH_EXPLAINED
    share = f"the features explain {percent(evidence.explained)} of the variance of past loadings"
    if evidence.randomized and followed:
        warn(
            f"Prices were declared random, but {share}. The observed gain holds only if the rest "
            "was drawn at random: put all that the past tariff used among the features."
        )
    elif not evidence.randomized:
        sign = f"If they were drawn at random, say so with {setting('randomized', True)}."
        if followed:
            sign = f"These were not drawn alike for all: {share}."
        elif evidence.uneven:
            sign = "These were not drawn alike for all: they varied more in some segments."
        warn(
            f"Observed prices are no experiment. {sign} Anything else that moved both prices and "
            "customers' choices distorts the elasticity and the observed gain alike, and no check "
            "can see it. Confirm the ratebook with a price test."
        )


def _warn_of_misfit(evidence: Evidence, choice: DemandChoice) -> None:
    assert evidence.check is not None and choice.best is not None
    failures = evidence.check.failures
    remedy = "Add the features that tell these customers apart, or bring your own model."
    if choice.best is not choice.trial:
        remedy = f"Try {setting('conversion_model', choice.best.name)}."
    if not failures.empty:
        worst = failures.iloc[0]
        half = "" if worst["offered"] == "all" else f" and the loading was {worst['offered']}"
        warn(
            f"The model of demand fails its check in {len(failures)} of "
            f"{len(evidence.check.table)} groups of held-out quotes, so its forecasts are not "
            f"reliable. Where {worst['by']} is {worst['band']}{half}, it expects "
            f"{percent(worst['expected'])} to convert, and {percent(worst['actual'])} did. {remedy}"
        )


def warn_of_result(
    conversion: float, margin: float, scores: list[Score], settings: RatebookSettings
) -> None:
    """Warn of a forecast that disappoints, and of dependence that is left."""
    if settings.conversion is not None and conversion > settings.conversion + 0.005:
        warn(
            f"The ratebook converts {percent(conversion)}, above the target of "
            f"{percent(settings.conversion)}. The target is a floor, and converting less would "
            "also earn less."
        )
    if margin <= 0:
        warn("The ratebook's expected margin is not positive. Raise the bounds, or convert less.")
    if scores[-1].share_of_gain < -0.01:
        warn(
            "One loading for all quotes earns more than this ratebook, at the same conversion. If "
            f"its dependence is no worse, prefer it; or lower {setting('fairness')}, or raise "
            f"{setting('steps')}."
        )
    left = scores[-1].dependence(settings.penalize)
    if left is None or left.hgr < max(2 * left.hgr_permuted, left.hgr_permuted + 0.05):
        return
    remedy = (
        f"Raise {setting('fairness')}"
        if settings.fairness
        else f"Penalise that with {setting('fairness', 1)}"
    )
    alone = scores[0].price_dependence
    if settings.penalize == "price" and alone and alone.hgr > left.hgr / 2:
        remedy = (
            f"The pure premium alone has {number(alone.hgr)}, which a bounded loading may not "
            f"undo. {remedy}, or judge the margin alone with {setting('penalize', 'loading')}"
        )
    warn(
        f"The {settings.penalize} depends on the protected attribute: HGR is {number(left.hgr)} on "
        f"held-out quotes, where chance gives {number(left.hgr_permuted)}. {remedy}."
    )


def _optima_on_bounds(market: Market, conversion_weight: float) -> float:
    optima = individual_loadings(market, conversion_weight)
    near = 1e-4 * (market.high - market.low)
    lower, upper = (optima < market.low + near).mean(), (optima >= market.high - near).mean()
    if lower + upper > 0.5:
        warn(
            f"Most optima sit on a bound ({percent(lower, decimals=0)} of quotes on the lower, "
            f"{percent(upper, decimals=0)} on the upper), so the limits set those prices rather "
            "than the demand. Check that they are prices you would charge."
        )
    return float(lower + upper)


# The trade-offs on held-out quotes: margin against conversion, and against dependence.

_POINTS = 5
_FAIRNESS = (0, 0.1, 0.25, 0.5, 1, 2)
_SWEPT_FAIRNESS = (0, 0.1, 0.5, 2)


def _trace_frontiers(
    study: Study, settings: RatebookSettings, ratebook: Score, conversion: float
) -> dict[str, pd.DataFrame]:
    """Train every method again at each point: ten loadings, or about 35 with an attribute.

    The table "conversion" has a row for each method and λ_f. With an attribute, "fairness" has one
    for each λ_S, and "sweep" one for each pair of λ_S and λ_f (the paper's Figure 5).
    """

    def row(method: str, loadings: Floats) -> dict[str, object]:
        return score_row(study.score(method, loadings, settings.seed), settings.penalize)

    @cache  # the tables share some of their points
    def trained(weight: float, hidden: tuple[int, ...], fairness: float) -> dict[str, object]:
        changed = replace(
            settings, conversion=None, conversion_weight=weight, hidden=hidden, fairness=fairness
        )
        return row("", study.fit(changed).loadings(study.held_out))

    weights, hidden = _conversion_weights(study), tuple(settings.hidden)
    networks = {"linear": ((), 0.0), "network": (hidden or RatebookSettings.hidden, 0.0)}
    if settings.fairness > 0:
        networks["penalised"] = hidden, settings.fairness
    rows = []
    with task("Tracing margin against conversion", len(weights)) as advance:
        for weight in weights:
            found = [row(*each) for each in _baselines(study, weight, settings.seed).items()]
            found += [{**trained(weight, *net), "method": name} for name, net in networks.items()]
            rows += [{"conversion_weight": weight, **each} for each in found]
            advance()
    tables = {"conversion": pd.DataFrame(rows)}
    if study.whole.attribute is None:
        return tables

    points, swept = [], []
    with task("Tracing margin against dependence", len({*_FAIRNESS, settings.fairness})) as advance:
        for fairness in map(float, sorted({*_FAIRNESS, settings.fairness})):
            point = score_row(ratebook, settings.penalize)
            if fairness != settings.fairness:
                other = at_equal_conversion(settings, conversion, fairness=fairness)
                point = row("", study.fit(other).loadings(study.held_out))
            points.append({"fairness": fairness, **point})
            if fairness in (*_SWEPT_FAIRNESS, settings.fairness):
                swept += [
                    {"fairness": fairness, "conversion_weight": w, **trained(w, hidden, fairness)}
                    for w in weights
                ]
            advance()
    tables["fairness"] = pd.DataFrame(points).drop(columns="method")
    tables["sweep"] = pd.DataFrame(swept).drop(columns="method")
    return tables


def score_row(score: Score, of: str) -> dict[str, object]:
    """Return a score as a table's row, with the dependence of the "price" or of the "loading"."""
    row = {name: getattr(score, name) for name in ("method", "conversion", "margin")}
    dependence = score.dependence(of)
    measures = {} if dependence is None else msgspec.structs.asdict(dependence)
    return {**row, "share_of_gain": score.share_of_gain, **measures}


def _conversion_weights(study: Study) -> list[float]:
    """Return λ_f from 0 up, at even steps in conversion that stop short of the lower bound's."""
    market = study.held_out.market
    least, most = market.conversion(individual_loadings(market, 0)), market.conversion(market.low)
    if most - least < 0.01 * market.conversion_span():
        return [0.0]
    targets = least + (most - least) * np.linspace(0, 0.85, _POINTS)[1:]
    return [0.0, *(individual_weight(market, target) for target in targets)]


def _baselines(study: Study, conversion_weight: float, seed: int) -> dict[str, Floats]:
    training, held_out = study.training, study.held_out
    optima = individual_loadings(held_out.market, conversion_weight)
    trees = indirect_ratebook(training.market, training.inputs, conversion_weight, seed=seed)
    return {
        "uniform": uniform_loading(held_out.market, held_out.market.conversion(optima)),
        "individual": optima,
        "indirect": trees(held_out.inputs, held_out.market),
    }
