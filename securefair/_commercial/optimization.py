"""From past quotes to a ratebook, with its findings and warnings."""

import msgspec
import numpy as np
import pandas as pd

from securefair._base.arrays import Floats
from securefair._base.errors import InputError, collect_warnings, setting, warn
from securefair._base.progress import task
from securefair._base.text import number, percent, signed
from securefair._commercial.demand import Demand, Estimate, OwnDemand
from securefair._commercial.evidence import Choice, Evidence, choose_demand, gather_evidence
from securefair._commercial.gain import PastPricing, learn_past_pricing
from securefair._commercial.inputs import History, Quotes, RatebookSettings, Roles
from securefair._commercial.market import Market
from securefair._commercial.ratebook import Ratebook, RatebookRecord, Renewal, loading_limits
from securefair._commercial.training import Study


class Changes(msgspec.Struct, frozen=True):
    """Relative changes from last year's prices, and the shares that move by over a tenth."""

    lowest: float
    median: float
    highest: float
    up_over_a_tenth: float
    down_over_a_tenth: float


class Optimization:
    """Fits demand, trains the loading, and judges it. It keeps no protected attribute.

    `conversion`, `margin` and `loadings` are those of all the quotes, and `scores` of the held-out
    ones, with the ratebook's last. `evidence` is None without past outcomes.
    """

    def __init__(self, table: pd.DataFrame, roles: Roles, settings: RatebookSettings) -> None:
        settings._check()
        with collect_warnings() as warnings:
            quotes = Quotes(table, roles, settings)
            past = None
            if quotes.offered is not None and quotes.converted is not None:
                history = History(quotes.inputs, quotes.offered / quotes.cost, quotes.converted)
                past = learn_past_pricing(history, quotes.training, settings.seed)
            demand, choice, market = self._fit_demand(quotes, past, settings)
            _check_target(market, settings)
            study = Study(quotes, market, settings)
            trained = study.fit()
            self.loadings = loadings = trained.loadings
            self.conversion, self.margin = market.conversion(loadings), market.margin(loadings)
            self.evidence: Evidence | None = None
            if past is not None:
                self.evidence = gather_evidence(study, past, demand, choice, loadings)
            self.optima_on_bounds = _optima_on_bounds(market, trained.conversion_weight)
            self.scores = study.compare(trained)
            _warn_of_result(self, settings)
        self.conversion_model, self.held_out_rows = choice.name, len(quotes.held_out)
        self.changes = _changes(quotes, loadings)
        self.frontiers = study.frontiers(trained) if settings.frontiers else {}
        record = RatebookRecord(
            rows=len(market),
            conversion=None if settings.conversion is None else float(settings.conversion),
            conversion_weight=trained.conversion_weight,
            fairness=float(settings.fairness),
            penalty=settings.penalty,
            penalize=settings.penalize,
            warnings=warnings,
        )
        cap = None if settings.max_change is None else float(settings.max_change)
        self.ratebook = Ratebook(
            bounds=(float(settings.bounds[0]), float(settings.bounds[1])),
            pure_premium=roles.pure_premium,
            record=record,
            design=quotes.design,
            scaling=quotes.scaling,
            hidden=[int(units) for units in settings.hidden],
            weights=trained.weights.tolist(),
            renewal=None if roles.current is None else Renewal(roles.current, cap),
        )

    def _fit_demand(
        self, quotes: Quotes, past: PastPricing | None, settings: RatebookSettings
    ) -> tuple[Demand, Choice, Market]:
        limits = loading_limits(settings.bounds, quotes.cost, quotes.current, settings.max_change)
        if callable(model := settings.conversion_model):
            own = OwnDemand(model, quotes.frame, quotes.cost)
            market = own.market(quotes.cost, *limits)
            self.elasticity = Estimate(market.elasticity())
            return own, Choice("own", "own", {"own": own}, {}), market
        if past is None:
            raise InputError(
                "The conversion model is fitted to past quotes. Pass each one's outcome as y and "
                "its price as offered=, or bring your own conversion_model."
            )
        with task("Fitting the conversion model"):
            demand, choice = choose_demand(past, quotes, model)
        self.elasticity = demand.elasticity()
        warn_of_demand(self.elasticity, demand.history.loading, settings)
        return demand, choice, demand.market(quotes.cost, *limits)

    def findings(self) -> list[str]:
        """Return the main results, a sentence or two each. What was observed comes first."""
        observed = [] if self.evidence is None else _observed(self.evidence, self.held_out_rows)
        return [*observed, *_forecast(self), *_renewals(self.changes), *_fairness(self)]


def _changes(quotes: Quotes, loadings: Floats) -> dict[str, Changes]:
    """Compare the "offered" and the "ratebook" prices with last year's, if those are known."""
    found = {}
    for name, price in {"offered": quotes.offered, "ratebook": quotes.cost * loadings}.items():
        if quotes.current is not None and price is not None:
            change = price / quotes.current - 1
            shares = float((change > 0.1).mean()), float((change < -0.1).mean())
            lowest, median, highest = np.quantile(change, [0, 0.5, 1]).tolist()
            found[name] = Changes(lowest, median, highest, *shares)
    return found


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


def _warn_of_result(result: Optimization, settings: RatebookSettings) -> None:
    conversion, scores = result.conversion, result.scores
    if settings.conversion is not None and conversion > settings.conversion + 0.005:
        warn(
            f"The ratebook converts {percent(conversion)}, above the target of "
            f"{percent(settings.conversion)}. The target is a floor, and converting less would "
            "also earn less."
        )
    if result.margin <= 0:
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
        f"The {settings.penalize} depends on the protected attribute. On held-out quotes their "
        f"maximal correlation (HGR) is {number(left.hgr)}, where chance gives "
        f"{number(left.hgr_permuted)}. {remedy}."
    )


def _optima_on_bounds(market: Market, conversion_weight: float) -> float:
    optima = market.optima(conversion_weight)
    near = 1e-4 * (market.high - market.low)
    lower, upper = (optima < market.low + near).mean(), (optima >= market.high - near).mean()
    if lower + upper > 0.5:
        warn(
            f"Most optima sit on a bound ({percent(lower, decimals=0)} of quotes on the lower, "
            f"{percent(upper, decimals=0)} on the upper), so the limits set those prices rather "
            "than the demand. Check that they are prices you would charge."
        )
    return float(lower + upper)


# The findings, for the terminal and the page alike.


def _observed(evidence: Evidence, held_out_rows: int) -> list[str]:
    today, gain = evidence.today, evidence.observed_gain
    found = ["There is no observed gain: see the warnings."]
    earned = (
        f"The offered prices converted {percent(today.conversion)}, and earned a margin of "
        f"{number(today.margin)} per quote."
    )
    if evidence.demand_check is not None:
        verdict = "These outcomes do not prove a gain."
        if gain.per_quote.low > 0:
            verdict = "The whole interval is above 0, so the gain is unlikely to be chance."
        elif gain.per_quote.high < 0:
            verdict = "The whole interval is below 0, so the ratebook earns less."
        premise = (
            "The estimate assumes that nothing but the features affected both prices and sales."
        )
        if evidence.randomized:
            premise = "The estimate rests on your declaration that past prices were randomized."
        elif gain.confounding >= 5e-4:
            premise += (
                f" A hidden factor that explains {percent(gain.confounding)} of the remaining "
                "variance in both could cancel it."
            )
        found = [
            f"Observed gain: {gain} over the margin of one loading for all at the same conversion, "
            f"from the outcomes of {held_out_rows:,} held-out quotes. {verdict}",
            premise,
        ]
        earned += (
            " Judged by held-out outcomes, the ratebook would change that margin by "
            f"{evidence.observed_gain_over_today}, at a conversion of "
            f"{percent(evidence.observed_conversion.estimate)}."
        )
    if evidence.untried >= 0.005:
        found.append(
            f"{percent(evidence.untried)} of the ratebook's prices are outside the range that "
            "was tried on similar quotes."
        )
    return [*found, earned]


def _forecast(result: Optimization) -> list[str]:
    record, elasticity = result.ratebook.record, result.elasticity
    interval = f" ({elasticity.interval()})" if elasticity.interval() else ""
    low, middle, high = map(number, np.quantile(result.loadings, [0, 0.5, 1]))
    loadings = f"The ratebook's loadings run from {low} to {high}, with a median of {middle}."
    name = result.conversion_model
    model = "your own model" if name == "own" else f"the {name} model"
    checked = ""
    if result.evidence is not None and (check := result.evidence.demand_check) is not None:
        checked = f", which {'passes' if check.failures.empty else 'fails'} its held-out check"
    return [
        f"On {record.rows:,} quotes the ratebook is expected to convert "
        f"{percent(result.conversion)}, for a margin of {number(result.margin)} per quote, with "
        f"a conversion weight λ_f of {number(record.conversion_weight)}. Demand follows "
        f"{model}{checked}.",
        f"The ratebook's loading is {low} for every quote." if low == high else loadings,
        f"The elasticity of conversion to price is {number(elasticity.estimate)}{interval}.",
    ]


def _renewals(changes: dict[str, Changes]) -> list[str]:
    if not changes:
        return []
    ours, theirs = changes["ratebook"], changes.get("offered")
    low, middle, high = map(signed, (ours.lowest, ours.median, ours.highest))
    found = (
        f"The ratebook changes the current prices by {low} to {high}, with a median of {middle}, "
        f"and raises {percent(ours.up_over_a_tenth)} of them by more than 10%."
    )
    if theirs is not None:
        found += (
            f" The past offers changed them by a median of {signed(theirs.median)}, "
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
