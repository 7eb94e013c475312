"""What held-out outcomes say of a model of demand, and of a ratebook's gain."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import msgspec
import numpy as np
import pandas as pd
from scipy.special import ndtri

from securefair._base.arrays import Floats, Ints, Mask
from securefair._base.text import number
from securefair._commercial.demand.curves import Estimate, History
from securefair._commercial.demand.spline import DemandChoice
from securefair._commercial.inputs import Quotes, RatebookSettings
from securefair._commercial.market import Market, uniform_loading
from securefair._commercial.training import Study
from securefair._models.matrices import pool_small_levels, quantile_edges
from securefair._tables.columns.levels import levels
from securefair._tables.columns.values import numbers

# How past loadings c depended on the features x: log c = centre(x) + spread(x) e.

_TAIL = 0.005
_SLACK = 0.05  # of the range tried: a loading so near its end counts as tried
_FITTED_ROWS = 20_000
_NODES = 128  # quantiles of e that stand for its distribution
_PEAK_WIDTH = 0.6  # in deviations of e, to either side
_RIDGE = 200  # an outcome's variance over that of a plausible peak, about 0.2 / 0.03²


@dataclass(frozen=True)
class PastPricing:
    """The past pricing rule. `places` holds the standardised residuals e, assumed free of x."""

    centre: Floats
    spread: Floats
    places: Floats
    explained: float  # the share of the log loading's variance that is in `centre`

    def take(self, rows: Ints) -> "PastPricing":
        """Return the rule of these rows."""
        return PastPricing(self.centre[rows], self.spread[rows], self.places[rows], self.explained)

    def place(self, loading: Floats) -> Floats:
        """Return the e that would have given each quote this loading."""
        return (np.log(loading) - self.centre) / self.spread

    def typical_loadings(self) -> list[Floats]:
        """Return a few equally likely loadings that each quote might have been offered."""
        return [np.exp(self.centre + self.spread * place) for place in self._nodes(7)]

    def _nodes(self, count: int) -> Floats:
        return np.quantile(self.places, (np.arange(count) + 0.5) / count, method="nearest")

    def untried(self, loading: Floats) -> float:
        """Return the share of these loadings that lie outside the range tried on like quotes."""
        least, most = np.quantile(self.places, [_TAIL, 1 - _TAIL])
        places, slack = self.place(loading), _SLACK * (most - least)
        return float(((places < least - slack) | (places > most + slack)).mean())

    def weights(self, loading: Floats) -> Floats:
        """Return the weights w that carry residuals at the offered loadings over to these ones.

        No quote was offered exactly its new loading, so inverse probabilities do not exist. These
        weights do their job: the mean of w r(offered) is that of r(new), where r is any
        quadratic in e for each quote, plus a peak at the new loading. An optimiser seeks out the
        corners of demand, so that is where a smooth model's error has its peak.
        """
        new, count = self.place(loading), len(loading)
        usual = self._nodes(_NODES)
        at_past, at_new, at_usual = self._polynomials(new, usual)
        weights = (at_past * at_new).sum(axis=1)
        peak = _peak(self.places - new)
        smooth = _peak(usual - new[:, None]) @ np.linalg.pinv(at_usual).T
        sharp = peak - (smooth * at_past).sum(axis=1)
        lacking = 1 - (smooth * at_new).sum(axis=1).mean()
        # Few quotes, or a few price steps, cannot show a peak. The ridge then shrinks this term.
        return weights + sharp * lacking / (np.mean(sharp**2) + _RIDGE / count)

    def _polynomials(self, *others: Floats) -> list[Floats]:
        """Return polynomials that are orthonormal on the offered places, there and at others."""
        sets, count = [self.places, *others], len(self.places)
        every, ends = np.concatenate(sets), np.quantile(self.places, [_TAIL, 1 - _TAIL])
        basis = [np.ones(len(every))]
        # Beyond the loadings tried only the straight line goes on, which widens the interval.
        for column in (every, np.clip(every, *ends) ** 2):
            for earlier in basis:
                column = column - earlier * (column[:count] @ earlier[:count]) / count
            if column[:count].std() < 0.2:  # two price steps show no bend
                break
            basis.append(column / column[:count].std())
        return np.split(np.column_stack(basis), np.cumsum([len(each) for each in sets[:-1]]))


def _peak(distances: Floats) -> Floats:
    return np.maximum(1 - np.abs(distances) / _PEAK_WIDTH, 0)


def learn_past_pricing(history: History, training: Ints, seed: int) -> PastPricing:
    """Fit the centre and the spread to the features. No outcome is used."""
    logs, rows = np.log(history.loading), training[:_FITTED_ROWS]
    centre = _regression(history.inputs, logs, rows, seed)
    sizes = np.abs(logs - centre)
    typical = max(float(sizes.mean()), 1e-9)
    spread = _regression(history.inputs, np.minimum(sizes, 5 * typical), rows, seed)
    spread = np.maximum(spread, typical / 3)
    spread *= max(float(((logs - centre) / spread).std()), 1e-9)
    explained = 1 - (logs - centre).var() / max(logs.var(), 1e-18)
    return PastPricing(centre, spread, (logs - centre) / spread, max(float(explained), 0.0))


def _regression(inputs: Floats, values: Floats, rows: Ints, seed: int) -> Floats:
    """Predict by the mean. Add a linear model, then boosted trees, if each helps on unseen rows."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    fitted, judged = np.split(rows, [len(rows) * 3 // 4])
    found = np.full(len(values), values[rows].mean())

    def helps(addition: Floats) -> bool:
        left = (values - found)[judged]
        saved = left**2 - (left - addition) ** 2
        return bool(saved.mean() > 2 * saved.std() / np.sqrt(len(saved)))

    known = inputs[fitted] - inputs[fitted].mean(axis=0)
    ridge = known.T @ known + 1e-3 * np.eye(inputs.shape[1])
    line = (inputs - inputs[fitted].mean(axis=0)) @ np.linalg.solve(ridge, known.T @ values[fitted])
    if helps(line[judged]):
        found += line
    trees = HistGradientBoostingRegressor(
        learning_rate=0.25,
        max_iter=60,
        max_leaf_nodes=12,
        max_bins=63,
        early_stopping=True,
        n_iter_no_change=3,
        tol=0,
        random_state=seed,
    )
    trees.fit(inputs[fitted], (values - found)[fitted])
    if helps(trees.predict(inputs[judged])):
        found += trees.predict(inputs)
    return found


# A ratebook's gain as held-out outcomes show it: a doubly robust estimate, with its interval.
#
# Each quote's conversion at a new loading is the model's forecast, plus a weight times the model's
# error at the offered loading. A wrong forecast is thus put right by what customers did.


class Gain(Estimate, frozen=True):
    """A margin over a baseline's, less 1; and `per_quote`, their difference in money.

    `confounding` is the least strength of a hidden factor that could bring the gain to 0.
    """

    per_quote: Estimate = Estimate()
    confounding: float = np.nan


@dataclass(frozen=True)
class Outcomes:
    """The held-out quotes, with a model of demand that has not seen how they ended."""

    market: Market
    tried: PastPricing
    offered: Floats  # the loading
    converted: Floats
    expected: Floats  # the model's probability at the offered loading

    def sales(self, loading: Floats) -> Floats:
        """Return an estimate for each quote whose mean is the conversion at these loadings."""
        errors = self.converted - self.expected
        return self.market.demand(loading)[0] + self.tried.weights(loading) * errors

    def conversion(self, loading: Floats) -> Estimate:
        """Return the conversion at these loadings."""
        return _mean(self.sales(loading))

    def margin(self, loading: Floats) -> Estimate:
        """Return the margin per quote at these loadings."""
        return _mean(self._earned(loading) * self.sales(loading))

    def gain_over_uniform(self, loading: Floats) -> Gain:
        """Compare with the one loading for all that converts as many.

        The model finds that loading. The outcomes may show the two conversions to differ, and the
        difference is charged at what a sale costs when one loading for all is lowered.
        """
        uniform = uniform_loading(self.market, self.market.conversion(loading))
        per_sale = self._cost_of_a_sale(uniform)
        ours, theirs = self._earned(loading) + per_sale, self._earned(uniform) + per_sale
        difference = ours * self.sales(loading) - theirs * self.sales(uniform)
        weights = ours * self.tried.weights(loading) - theirs * self.tried.weights(uniform)
        return self._gain(difference, self._earned(uniform) * self.sales(uniform), weights)

    def gain_over_today(self, loading: Floats) -> Gain:
        """Compare with what the offered prices earned, at whatever conversion each has."""
        ours, theirs = self._earned(loading), self._earned(self.offered)
        baseline = theirs * self.converted
        weights = ours * self.tried.weights(loading) - theirs
        return self._gain(ours * self.sales(loading) - baseline, baseline, weights)

    def _earned(self, loading: Floats) -> Floats:
        return self.market.cost * (loading - 1)

    def _cost_of_a_sale(self, uniform: Floats) -> float:
        market = self.market
        step = 0.01 * np.mean(market.high - market.low)
        lower, higher = (np.clip(uniform + d, market.low, market.high) for d in (-step, step))
        gained = market.conversion(lower) - market.conversion(higher)
        return (market.margin(higher) - market.margin(lower)) / max(gained, 1e-12)

    def _gain(self, difference: Floats, baseline: Floats, weights: Floats) -> Gain:
        """`weights` are those of the outcomes in `difference`."""
        per_quote = _mean(difference)
        # A hidden factor that explains the share s of the variance left in both the outcomes and
        # the weights moves the estimate by at most scale × s / √(1 − s): Cauchy and Schwarz.
        scale = np.sqrt(np.mean(weights**2) * np.mean((self.converted - self.expected) ** 2))
        squared = (max(per_quote.estimate, 0) / scale) ** 2 if scale > 0 else 0.0
        confounding = float(np.sqrt(squared**2 + 4 * squared) - squared) / 2
        if baseline.mean() <= 0:
            return Gain(per_quote=per_quote, confounding=confounding)
        ratio = difference.mean() / baseline.mean()
        share = _mean(ratio + (difference - ratio * baseline) / baseline.mean())
        return Gain(share.estimate, share.low, share.high, per_quote, confounding)


def _mean(terms: Floats) -> Estimate:
    return Estimate.around(terms.mean(), terms.std(ddof=1) / np.sqrt(len(terms)))


# The check of demand: actual against expected conversion, in groups of held-out quotes.

_FALSE_ALARMS = 0.01  # for all the groups together
_LEAST_GAP = 0.01  # in conversion; a large sample would fail on any gap
_LEAST_VARIANCE = 5  # of a group's sales; below it the normal approximation is poor
_MOST_LEVELS = 12
_PRICE_BANDS = 8
_SEGMENT_BANDS = 4

Bands = tuple[Ints, list[str]]


@dataclass(frozen=True)
class DemandCheck:
    """A row for each group of quotes, and the size of z beyond which one fails.

    `kind` is "price" for bands of a price or forecast, whose `mean` is given, and "segment" for a
    feature's. A segment has rows for `all` its quotes, and for those offered `low` and `high`
    loadings, which test its slope.
    """

    table: pd.DataFrame
    limit: float

    @property
    def failures(self) -> pd.DataFrame:
        """The groups that fail, the worst first."""
        failed = self.table[self.table["failed"]]
        return failed.sort_values("z", key=np.abs, ascending=False)


def check_demand(
    outcomes: Outcomes,
    prices: Mapping[str, Floats],
    segments: Mapping[str, Bands],
    inflation: float,
) -> DemandCheck:
    """Compare by bands of each of the `prices`, and by segment.

    `inflation` multiplies the variance of a gap, for the sampling error of the model itself.
    """
    converted, expected, rows = outcomes.converted, outcomes.expected, []
    for kind, by, band, offered, chosen in _groups(outcomes, prices, segments):
        if not chosen.any():
            continue
        variance = float((expected * (1 - expected))[chosen].sum())
        gap = float((converted - expected)[chosen].sum())
        error = np.sqrt(inflation * max(variance, _LEAST_VARIANCE))
        rows.append(
            {
                "kind": kind,
                "by": by,
                "band": band,
                "offered": offered,
                "mean": prices[by][chosen].mean() if kind == "price" else np.nan,
                "quotes": int(chosen.sum()),
                "actual": converted[chosen].mean(),
                "expected": expected[chosen].mean(),
                "error": error / chosen.sum(),
                "z": gap / error,
            }
        )
    table = pd.DataFrame(rows)
    limit = float(-ndtri(_FALSE_ALARMS / 2 / len(table)))
    large = (table["actual"] - table["expected"]).abs() > _LEAST_GAP
    return DemandCheck(table.assign(failed=large & (table["z"].abs() > limit)), limit)


def _groups(
    outcomes: Outcomes, prices: Mapping[str, Floats], segments: Mapping[str, Bands]
) -> Iterator[tuple[str, str, str, str, Mask]]:
    for by, values in prices.items():
        codes, names = _number_bands(values, _PRICE_BANDS)
        for code, name in enumerate(names):
            yield "price", by, name, "all", codes == code
    high = outcomes.tried.places > 0
    for by, (codes, names) in segments.items():
        for code, name in enumerate(names):
            for offered, half in (("all", True), ("low", ~high), ("high", high)):
                yield "segment", by, name, offered, (codes == code) & half


def _number_bands(values: Floats, count: int = _SEGMENT_BANDS) -> Bands:
    """Cut numbers into bands of about equal size, each named by its range."""
    rounded = np.round(values, 3 - int(np.floor(np.log10(np.abs(values).mean() or 1))))
    edges = np.unique(rounded)
    if len(edges) > count:
        edges = quantile_edges(rounded, count)
    codes = np.unique(np.searchsorted(edges, rounded), return_inverse=True)[1]
    ends = pd.Series(rounded).groupby(codes).agg(["min", "max"]).to_numpy()
    return codes, [" to ".join(dict.fromkeys(map(_short, pair))) for pair in ends]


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


# The evidence: a trial one is made without the held-out outcomes, then scored on them.

PRICE_CHANGES = np.linspace(-0.2, 0.2, 17)


class Today(msgspec.Struct, frozen=True):
    """What the offered prices did: the share of all the quotes sold, and the margin per quote."""

    conversion: float
    margin: float


@dataclass(frozen=True)
class Evidence:
    """What outcomes say. Without a trial ratebook, the estimates are NaN and `check` is None."""

    today: Today
    randomized: bool
    explained: float  # the share of the variance of past log loadings that the features explain
    uneven: bool  # whether the features tell how widely past loadings varied
    untried: float  # the share of the ratebook's prices outside the range tried on like quotes
    response: Floats  # the expected conversion with all offered prices moved by `PRICE_CHANGES`
    gain: Gain = field(default_factory=Gain)  # over one loading for all
    gain_over_today: Gain = field(default_factory=Gain)
    conversion: Estimate = field(default_factory=Estimate)
    margin: Estimate = field(default_factory=Estimate)
    check: DemandCheck | None = None


def gather_evidence(
    quotes: Quotes,
    history: History,
    tried: PastPricing,
    choice: DemandChoice,
    study: Study,
    loadings: Floats,
    settings: RatebookSettings,
) -> Evidence:
    """Judge the ratebook that gives these loadings, and the model of demand behind it."""
    training, held_out = study.training_rows, study.held_out_rows
    margins = quotes.cost * (history.loading - 1) * history.converted
    response = [
        choice.demand.probabilities(history.loading * (1 + d)).mean() for d in PRICE_CHANGES
    ]
    evidence = Evidence(
        today=Today(float(history.converted.mean()), float(margins.mean())),
        randomized=settings.randomized,
        explained=tried.explained,
        uneven=bool(np.ptp(tried.spread) > 0),
        untried=tried.untried(loadings),
        response=np.array(response),
    )
    if choice.trial is None or choice.best is None:
        return evidence
    market, expected = study.whole.market, choice.trial.probabilities(history.loading)[held_out]
    if np.isnan(expected).any():
        return evidence
    if choice.trial is not choice.demand:  # the user's own model was not fitted to these outcomes
        market = choice.trial.market(market.cost, market.low, market.high)
        trial = Study(replace(study.whole, market=market), training, held_out)
        # Fewer steps lose far less of the gain than its interval can show.
        shorter = replace(settings, steps=max(settings.steps // 2, min(settings.steps, 300)))
        loadings = trial.fit(shorter).loadings(trial.whole)
    past = tried.take(held_out), history.loading[held_out], history.converted[held_out]
    outcomes = Outcomes(market.take(held_out), *past, expected)
    prices, segments = _prices(quotes, outcomes, held_out), _segments(quotes, held_out)
    checked = outcomes
    if choice.best is not choice.trial:
        # A model fails most plainly where a better one disagrees. And the better the forecast
        # that the gain starts from, the less is left to correct.
        better = choice.best.probabilities(history.loading)[held_out]
        prices[f"difference to the {choice.best.name} model"] = better - expected
        market = choice.best.market(market.cost, market.low, market.high).take(held_out)
        outcomes = Outcomes(market, *past, better)
    return replace(
        evidence,
        gain=outcomes.gain_over_uniform(loadings[held_out]),
        gain_over_today=outcomes.gain_over_today(loadings[held_out]),
        conversion=outcomes.conversion(loadings[held_out]),
        margin=outcomes.margin(loadings[held_out]),
        check=check_demand(checked, prices, segments, 1 + len(held_out) / len(training)),
    )


def _prices(quotes: Quotes, outcomes: Outcomes, rows: Ints) -> dict[str, Floats]:
    price = outcomes.offered * outcomes.market.cost
    found = {"offered loading": outcomes.offered, "offered price": price}
    if quotes.current is not None:
        found["offered over current price"] = price / quotes.current[rows]
    return {**found, "expected conversion": outcomes.expected}


def _segments(quotes: Quotes, rows: Ints) -> dict[str, Bands]:
    frame, design = quotes.frame.iloc[rows], quotes.design
    found = {
        name: _level_bands(frame[name])
        if name in design.factors
        else _number_bands(numbers(frame[name]))
        for name in design.inputs
    }
    return {"pure premium": _number_bands(quotes.cost[rows]), **found}
