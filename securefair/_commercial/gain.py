"""A ratebook's gain as held-out outcomes show it: a doubly robust estimate, with its interval.

Each quote's conversion at a new loading is the model's forecast, plus a weight times the model's
error at the offered loading. A wrong forecast is thus put right by what customers did.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge

from securefair._base.arrays import Floats, Ints
from securefair._base.text import number, signed
from securefair._commercial.demand import Estimate
from securefair._commercial.inputs import History
from securefair._commercial.market import Market

_TAIL = 0.005
_SLACK = 0.05  # of the range tried: a loading so near its end counts as tried
_FITTED_ROWS = 20_000
_NODES = 128  # quantiles of e that stand for its distribution
_PEAK_WIDTH = 0.6  # in deviations of e, to either side
_RIDGE = 200  # an outcome's variance over that of a plausible peak, about 0.2 / 0.03²


@dataclass(frozen=True)
class PastPricing(History):
    """Past quotes, whose loadings c followed the features x as log c = centre(x) + spread(x) e."""

    centre: Floats
    spread: Floats
    explained: float  # the share of the log loading's variance that is in `centre`

    def take(self, rows: Ints) -> "PastPricing":
        """Return these quotes, with their rule."""
        by_quote = "inputs", "loading", "converted", "centre", "spread"
        return replace(self, **{name: getattr(self, name)[rows] for name in by_quote})

    @cached_property
    def places(self) -> Floats:
        """The standardised residuals e, which are assumed to be free of x."""
        return self.place(self.loading)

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
    rule = centre, spread, max(float(explained), 0.0)
    return PastPricing(history.inputs, history.loading, history.converted, *rule)


def _regression(inputs: Floats, values: Floats, rows: Ints, seed: int) -> Floats:
    """Predict by the mean. Add a linear model, then boosted trees, if each helps on unseen rows."""
    fitted, judged = np.split(rows, [len(rows) * 3 // 4])
    found = np.full(len(values), values[rows].mean())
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
    for model in (Ridge(alpha=1e-3), trees):
        left = values - found
        model.fit(inputs[fitted], left[fitted])
        saved = left[judged] ** 2 - (left[judged] - model.predict(inputs[judged])) ** 2
        if saved.mean() > 2 * saved.std() / np.sqrt(len(saved)):
            found += model.predict(inputs)
    return found


class Gain(Estimate, frozen=True):
    """A margin over a baseline's, less 1; and `per_quote`, their difference in money.

    `confounding` is the least strength of a hidden factor that could bring the gain to 0.
    """

    per_quote: Estimate = Estimate()
    confounding: float = np.nan

    def texts(self) -> tuple[str, str]:
        """Write the gain and its interval: in money, where the baseline earns next to nothing."""
        if self.high - self.low < 2:
            return signed(self.estimate), f"{signed(self.low)} to {signed(self.high)}"
        money = self.per_quote
        gain = f"{'+' * (money.estimate > 0)}{number(money.estimate)} per quote"
        return gain, f"{number(money.low)} to {number(money.high)}"

    def __str__(self) -> str:
        return "{} (95% interval {})".format(*self.texts())


@dataclass(frozen=True)
class Outcomes:
    """The held-out quotes, with a model of demand that has not seen how they ended."""

    market: Market
    tried: PastPricing
    expected: Floats  # the model's probability at the offered loading

    @property
    def errors(self) -> Floats:
        return self.tried.converted - self.expected

    def sales(self, loading: Floats) -> tuple[Floats, Floats]:
        """Return terms whose mean is the conversion at these loadings, and the weights w."""
        weights = self.tried.weights(loading)
        return self.market.demand(loading)[0] + weights * self.errors, weights

    def gain_over_uniform(self, loading: Floats) -> Gain:
        """Compare with the one loading for all that converts as many.

        The model finds that loading. The outcomes may show the two conversions to differ, and the
        difference is charged at what a sale costs when one loading for all is lowered.
        """
        market = self.market
        uniform = market.uniform(market.conversion(loading))
        per_sale = self._cost_of_a_sale(uniform)
        ours, theirs = market.earned(loading) + per_sale, market.earned(uniform) + per_sale
        (our_sales, our_weights), (their_sales, their_weights) = map(self.sales, (loading, uniform))
        difference = ours * our_sales - theirs * their_sales
        weights = ours * our_weights - theirs * their_weights
        return self._gain(difference, market.earned(uniform) * their_sales, weights)

    def gain_over_today(self, loading: Floats) -> Gain:
        """Compare with what the offered prices earned, at whatever conversion each has."""
        ours, theirs = self.market.earned(loading), self.market.earned(self.tried.loading)
        (sales, weights), baseline = self.sales(loading), theirs * self.tried.converted
        return self._gain(ours * sales - baseline, baseline, ours * weights - theirs)

    def _cost_of_a_sale(self, uniform: Floats) -> float:
        market = self.market
        step = 0.01 * np.mean(market.high - market.low)
        lower, higher = (np.clip(uniform + d, market.low, market.high) for d in (-step, step))
        gained = market.conversion(lower) - market.conversion(higher)
        return (market.margin(higher) - market.margin(lower)) / max(gained, 1e-12)

    def _gain(self, difference: Floats, baseline: Floats, weights: Floats) -> Gain:
        """`weights` are those of the outcomes in `difference`."""
        per_quote = Estimate.mean_of(difference)
        # A hidden factor that explains the share s of the variance left in both the outcomes and
        # the weights moves the estimate by at most scale × s / √(1 − s): Cauchy and Schwarz.
        scale = np.sqrt(np.mean(weights**2) * np.mean(self.errors**2))
        squared = (max(per_quote.estimate, 0) / scale) ** 2 if scale > 0 else 0.0
        confounding = float(np.sqrt(squared**2 + 4 * squared) - squared) / 2
        if baseline.mean() <= 0:
            return Gain(per_quote=per_quote, confounding=confounding)
        ratio = difference.mean() / baseline.mean()
        share = Estimate.mean_of(ratio + (difference - ratio * baseline) / baseline.mean())
        return Gain(share.estimate, share.low, share.high, per_quote, confounding)
