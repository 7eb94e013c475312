"""How well prices predict the claims of held-out rows, overall and by segment."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from securefair._base.arrays import Z_95, Floats, Ints
from securefair._base.errors import InputError, setting, warn
from securefair._models.design.expressions import expression
from securefair._models.design.variables import Bands, Grouped, Variable, find_levels
from securefair._models.families import Family, make_family
from securefair._models.matrices import pool_small_levels, quantile_edges
from securefair._pricing.model import with_fallbacks
from securefair._pricing.prices.adjustments import PricedPortfolio, missing_rule, price_portfolio
from securefair._pricing.prices.three_prices import Premium
from securefair._tables.cells import describe_rows, require_columns
from securefair._tables.columns.levels import levels
from securefair._tables.columns.values import complete_rows, numbers

# A table's rows, split by the levels or bands of one rating factor.

_MOST_LEVELS = 24
_MOST_VALUES = 12
# The outer bands are narrow, since that is where prices are steepest.
_QUANTILES = (0.01, 0.04, *np.linspace(0.1, 0.9, 9), 0.96, 0.99, 1.0)


@dataclass(frozen=True)
class Segments:
    """The rows of a table by the level or band of one factor. Every segment has weight."""

    factor: str
    labels: list[str]
    codes: Ints  # each row's segment
    weights: Floats  # of the rows
    numeric: bool
    typical: Ints  # a row of each segment that can stand for it, or −1 if none can
    uniform: bool  # whether the models treat all of a segment's values alike

    @property
    def totals(self) -> Floats:
        return np.asarray(np.bincount(self.codes, self.weights), float)

    @property
    def shares(self) -> Floats:
        return self.totals / self.weights.sum()

    def means(self, by_row: Floats) -> Floats:
        """Return each segment's weighted mean."""
        return np.bincount(self.codes, self.weights * by_row) / self.totals


def split(premium: Premium, frame: pd.DataFrame, weights: Floats, name: str) -> Segments:
    """Split by a column, in the models' own bands or groups of levels if they have any."""
    variables = [
        each
        for model in premium.models
        for each in model.design.variables
        if name in expression(each.source).inputs
    ]
    known = name in premium.inputs
    if name in premium.text_inputs if known else frame[name].dtype.kind not in "iuf":
        return _by_level(name, *_levels(frame, name, variables), weights)
    values = numbers(frame[name])
    bands = [v for v in variables if isinstance(v, Bands) and expression(v.source).column == name]
    uniform = len(bands) == len(variables) > 0
    cuts = [band.codes(frame) for band in bands] or [_quantile_bands(values)]
    codes = np.unique(np.sum(cuts, axis=0), return_inverse=True)[1]  # each rises with the value
    order, ends = np.argsort(values, kind="stable"), np.cumsum(np.bincount(codes))
    starts = np.append(0, ends[:-1])
    lows, highs = value_labels(values[order[starts]]), value_labels(values[order[ends - 1]])
    labels = [
        low if low == high else f"{low} to {high}" for low, high in zip(lows, highs, strict=True)
    ]
    return Segments(name, labels, codes, weights, True, order[(starts + ends - 1) // 2], uniform)


def _levels(frame: pd.DataFrame, name: str, variables: list[Variable]) -> tuple[Ints, list[str]]:
    first = variables[0] if variables else None
    if isinstance(first, Grouped) and all(each == first for each in variables):
        members = find_levels(first.source, list(first.members), frame)[0]
        if members.min() >= 0:
            present, codes = np.unique(first.codes(frame), return_inverse=True)
            return codes, [first.levels[at] for at in present]
    return levels(frame[name])


def _by_level(name: str, codes: Ints, names: list[str], weights: Floats) -> Segments:
    """Keep the largest levels, and take the others together."""
    typical = np.unique(codes, return_index=True)[1]
    if len(names) > _MOST_LEVELS:
        codes, kept = pool_small_levels(codes, _MOST_LEVELS, weights)
        typical = np.append(typical[kept], -1)
        names = [*(names[at] for at in kept), f"one of {len(names) - len(kept)} others"]
    return Segments(name, names, codes, weights, False, typical, True)


def _quantile_bands(values: Floats) -> Ints:
    edges, counts = np.unique(values, return_counts=True)
    if len(edges) > _MOST_VALUES:
        # A value that most rows have, such as 0, would otherwise leave one band for the rest.
        usual = edges[2 * counts > len(values)]
        others = values[~np.isin(values, usual)]
        edges = np.union1d(usual, quantile_edges(others, _QUANTILES))
    return np.searchsorted(edges, values)


def value_labels(values: Floats) -> list[str]:
    """Write a feature's values with as few digits as tell them apart, and three at least."""
    for digits in range(3, 18):
        texts = [_value_label(value, digits) for value in values]
        if len(set(texts)) == len(set(values)):
            break
    return texts


def _value_label(value: float, digits: int) -> str:
    if abs(value) < 10 ** (digits - 1):
        return f"{value:z.{digits}g}"
    return f"{value:,.0f}" if abs(value) >= 10_000 else f"{value:.0f}"


# Scores on held-out rows. No group is needed.

_BANDS = 10
_BEYOND_CHANCE = 1.5  # times the 95% range, about 3 standard errors: a table has many levels

Rival = Premium | str  # a string names a column of prices


@dataclass(frozen=True)
class Validated:
    """The figures of a validation. Means are weighted as in the fit."""

    target: str
    per: str
    rows: int
    family: Family  # of the deviance
    flat_deviance: float  # of one price for all, at these rows' mean
    scores: pd.DataFrame  # by model, the validated one first
    lift: pd.DataFrame
    double_lift: dict[str, pd.DataFrame]
    by_factor: pd.DataFrame
    numeric: list[str]  # the factors that are numbers

    @property
    def factors(self) -> list[str]:
        return list(self.by_factor.index.unique("factor")) if len(self.by_factor) else []

    def misses(self) -> pd.Series:
        """Return actual / expected for the sizeable levels beyond chance, furthest first."""
        # Where few claims are expected, chance is lopsided, and its range says little.
        table = self.by_factor.query("share >= 0.01 and chance_upper < 1.5")
        overall = self.scores["actual_to_expected"].iloc[0]
        excess = (table["ratio"] - overall).abs() / (table["chance_upper"] - 1)
        return table["ratio"][excess[excess > _BEYOND_CHANCE].nlargest(len(table)).index]


def validate_premium(
    premium: Premium,
    frame: pd.DataFrame,
    *,
    name: str,
    against: Mapping[str, Rival],
    by: Sequence[str] = (),
    power: float | None = None,
    fallback: Mapping[str, object] | None = None,
    missing: str | None = None,
) -> Validated:
    """Score the premium, and each rival, on the same rows and by the same deviance."""
    everyone = [premium, *(rival for rival in against.values() if isinstance(rival, Premium))]
    with_fallbacks([m for each in everyone for m in each.models], fallback)  # checks the names
    premium = _with_own(premium, fallback)
    # A count times a size has no family of its own. A Poisson sum of Gammas is a Tweedie.
    own_family = len(premium.models) == 1 and power is None
    family = premium.frequency.family if own_family else make_family("tweedie", power=power)
    rivals = {
        key: r if isinstance(r, str) else _comparable(_with_own(r, fallback), premium, key)
        for key, r in against.items()
    }
    portfolio = _held_out(premium, frame, list(rivals.values()), by, family, missing)
    frame, weights, observed = portfolio.frame, portfolio.weights, portfolio.observed
    assert observed is not None
    mean = portfolio.mean(observed)
    if not mean > 0 and not family.linear:
        raise InputError("These rows have no claims, so they cannot tell models apart.")
    unit = premium.frequency.unit
    if unit.target in frame and premium.was_fitted_on(frame, weights):
        warn(
            "These seem to be the rows that the model was fitted on, where a larger model always "
            "scores better. Validate on rows that the fit did not see."
        )
    price = portfolio.prices.price
    others = {
        key: numbers(frame[r]) if isinstance(r, str) else r.prices(frame).price
        for key, r in rivals.items()
    }
    divisor = unit.exposure or unit.claims
    exposure = 1.0 if divisor is None else numbers(frame[divisor])
    prices = {name: price, **others}
    for key, values in prices.items():
        if (wrong := ~family.admits(values)).any():
            raise InputError(
                f"The price of {key} is {values[wrong][0]:g} in "
                f"{describe_rows(frame.index[wrong])}, which has no {family.name} deviance. "
                "Correct it, or validate that model by itself."
            )
    deviances = {key: family.deviance(p, observed, exposure) for key, p in prices.items()}
    flat = portfolio.mean(family.deviance(np.full(len(price), mean), observed, exposure))
    scores = {
        key: _scores(prices[key], deviances[key], deviances[name], flat, observed, weights)
        for key in prices
    }
    variances = family.variance(price, exposure)
    variances = variances * np.mean(weights * (observed - price) ** 2 / variances)
    factors = [split(premium, frame, weights, f) for f in dict.fromkeys([*premium.inputs, *by])]
    tables = {}
    for segments in factors:
        table = _means(segments.codes, weights, actual=observed, expected=price)
        tables[segments.factor] = _with_ratio(
            table.set_axis(segments.labels), segments.means(variances) / segments.totals
        )
    return Validated(
        target=premium.target,
        per=premium.per,
        rows=len(frame),
        family=family,
        flat_deviance=flat,
        scores=pd.DataFrame.from_dict(scores, orient="index").rename_axis("model"),
        lift=_means(_bands(price, weights), weights, actual=observed, expected=price),
        double_lift={key: _double_lift(price, p, observed, weights) for key, p in others.items()},
        by_factor=pd.concat(tables, names=["factor", "level"]) if tables else pd.DataFrame(),
        numeric=[segments.factor for segments in factors if segments.numeric],
    )


def gini(price: Floats, observed: Floats, weights: Floats) -> float:
    """Return twice the area between the diagonal and the Lorenz curve. Equal prices are one step.

    The curve gives the share of the claims against the share of the weight, cheapest rows first.
    """
    codes = np.unique(price, return_inverse=True)[1]
    sizes, claims = np.bincount(codes, weights), np.bincount(codes, weights * observed)
    if not claims.sum() > 0:
        return math.nan
    return float(1 - sizes @ (2 * np.cumsum(claims) - claims) / (sizes.sum() * claims.sum()))


def _with_own(premium: Premium, fallback: Mapping[str, object] | None) -> Premium:
    """Give a premium the fallbacks of its own factors, and take off its loadings."""
    own = {name: level for name, level in (fallback or {}).items() if name in premium.text_inputs}
    return premium.pure.with_fallbacks(own)


def _comparable(rival: Premium, premium: Premium, name: str) -> Premium:
    """A lone rival of the frequency or of the severity model is joined by the other one."""
    if len(rival.models) == 1 and premium.severity is not None:
        kept = [model for model in premium.models if model.unit != rival.frequency.unit]
        rival = Premium([*rival.models, *kept]) if len(kept) == 1 else rival
    own, its = (
        (" + ".join(sorted(peril.target for peril in each.perils.values())), each.frequency.per)
        for each in (premium, rival)
    )
    if own != its:
        raise InputError(
            f"{name} prices {its[0]!r} {its[1]}, and the model {own[0]!r} {own[1]}, so they cannot "
            f"be compared. Give {setting('against')} a model of the same target and unit."
        )
    return rival


def _held_out(
    premium: Premium,
    frame: pd.DataFrame,
    rivals: Sequence[Rival],
    by: Sequence[str],
    family: Family,
    missing: str | None,
) -> PricedPortfolio:
    """Price the rows that every model can score."""
    missing = missing_rule(premium, missing)
    for peril in premium.perils.values():
        frame = _with_costs(peril, frame)
    premiums = [premium, *(rival for rival in rivals if isinstance(rival, Premium))]
    needed = [name for each in premiums for name in each.inputs]
    needed += [*by, *(rival for rival in rivals if isinstance(rival, str))]
    require_columns(frame, needed)
    needed += [name for name in premium.optional_inputs if name in frame]
    factors = [name for each in premiums for name in each.text_inputs]
    factors += [name for name in by if frame[name].dtype.kind == "O"]
    frame = frame[complete_rows(frame, needed, missing, factors=factors)]
    portfolio = price_portfolio(premium, frame, missing)
    assert portfolio.observed is not None
    refused, wanted = family.refuses(portfolio.observed)
    if not refused.any():
        return portfolio
    problem = (
        f"The {family.name} deviance needs {premium.target!r} to be {wanted}, and it is not in "
        f"{describe_rows(portfolio.frame.index[refused])}."
    )
    if missing != "drop" or refused.all():
        raise InputError(f"{problem} Correct them, or use {setting('missing', 'drop')}.")
    warn(f"{problem} They were left out.")
    return price_portfolio(premium, portfolio.frame[~refused], missing)


def _with_costs(peril: Premium, frame: pd.DataFrame) -> pd.DataFrame:
    """Check that the table holds a peril's claims. A blank cost of no claims is 0."""
    cost = (peril.severity or peril.frequency).unit
    if peril.severity is not None and cost.claims is None:
        raise InputError(
            f"Neither model was fitted with {setting('claims')}, so no column holds what their "
            "product prices. Validate each by itself."
        )
    if absent := [n for n in (cost.target, *peril.weight_columns) if n not in frame]:
        raise InputError(
            f"The table lacks {absent[0]!r}. To be validated, it needs the target and any "
            "exposure, claim count and weight, under the names that they had in the fit."
        )
    if cost.claims is None or cost.claims not in frame:
        return frame
    amounts = numbers(frame[cost.target])
    amounts[np.isnan(amounts) & (numbers(frame[cost.claims]) == 0)] = 0
    return frame.assign(**{cost.target: amounts})


def _scores(
    price: Floats, deviance: Floats, own: Floats, flat: float, observed: Floats, weights: Floats
) -> dict[str, float]:
    """Score one price. `difference` is its deviance less the validated model's, row by row."""
    shares = weights / weights.sum()
    difference = shares @ (deviance - own)
    reach = Z_95 * np.linalg.norm(shares * (deviance - own - difference))
    found, best = gini(price, observed, weights), gini(observed, observed, weights)
    return {
        "deviance": float(shares @ deviance),
        "explained": 1 - shares @ deviance / flat if flat > 0 else math.nan,
        "gini": found,
        "normalized_gini": found / best if best > 0 else math.nan,
        "actual_to_expected": shares @ observed / (shares @ price or math.nan),
        "difference": difference,
        "difference_lower": difference - reach,
        "difference_upper": difference + reach,
    }


def _bands(key: Floats, weights: Floats) -> Ints:
    """Cut into bands of about equal weight, lowest first. Rows with one key stay together."""
    codes = np.unique(key, return_inverse=True)[1]
    sizes = np.bincount(codes, weights)
    middles = (np.cumsum(sizes) - sizes / 2) / sizes.sum()
    return np.unique((middles * _BANDS).astype(int), return_inverse=True)[1][codes]


def _means(codes: Ints, weights: Floats, **columns: Floats) -> pd.DataFrame:
    totals = np.bincount(codes, weights)
    means = {name: np.bincount(codes, weights * v) / totals for name, v in columns.items()}
    index = pd.RangeIndex(1, len(totals) + 1, name="band")
    return pd.DataFrame({"share": totals / totals.sum(), **means}, index=index)


def _with_ratio(table: pd.DataFrame, variances: Floats) -> pd.DataFrame:
    """Add actual / expected, and the range in which chance would keep it if the model held."""
    expected = table["expected"].where(table["expected"] > 0)
    reach = Z_95 * np.sqrt(variances) / expected
    return table.assign(
        ratio=table["actual"] / expected, chance_lower=(1 - reach).clip(0), chance_upper=1 + reach
    )


def _double_lift(price: Floats, other: Floats, observed: Floats, weights: Floats) -> pd.DataFrame:
    """Band the rows by how far the two disagree, with each scaled to the total of the claims."""
    positive = min(price.min(), other.min(), weights @ observed) > 0
    if positive:
        price, other = (p * (weights @ observed) / (weights @ p) for p in (price, other))
    key = (price / other).round(12) if positive else price - other
    return _means(_bands(key, weights), weights, actual=observed, model=price, other=other)
