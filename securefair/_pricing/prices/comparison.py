"""The pricing report's figures: the price beside the unawareness price, by factor and group."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd

from securefair._base.arrays import Z_95, Floats, Ints
from securefair._base.errors import InputError, collect_warnings
from securefair._pricing.model import Model
from securefair._pricing.prices.adjustments import PricedPortfolio, Renewal, check_renewal, renew
from securefair._pricing.prices.three_prices import Loadings, Premium, price_gradients
from securefair._pricing.prices.validation import Segments, split, value_labels
from securefair._pricing.results import group_table, has_proxy_effect
from securefair._tables.cells import describe_names, require_columns
from securefair._tables.columns.values import numbers
from securefair.core._gaussian import epsilon_for

# A change below this counts as none, so that rounding error is not reported as a price rise.
NEGLIGIBLE = 5e-4
SIZEABLE = 0.01  # the least share of a segment that is singled out
MEANS = ["observed", "unawareness", "price"]


class Names:
    """The names that a report shows. A key is a column, a term, a group or `COLUMN:LEVEL`."""

    def __init__(self, given: Mapping[str, str] | None, premium: Premium) -> None:
        self._given = {str(key): str(text) for key, text in (given or {}).items()}
        self._models = models = premium.models
        known = {*premium.inputs, *premium.optional_inputs, *premium.perils}
        for model in models:
            known |= {*model.groups, *model.design.terms}
            known |= {name for each in model.attributes for name in (each.name, *each.groups)}
            for column, factor in model.design.factors.items():
                known |= {f"{column}:{level}" for level in factor.levels}
        attributes = models[0].attributes  # a combination is named after its parts
        parts = product(*(map(self, each.groups) for each in attributes))
        crossed = dict(zip(models[0].groups, map(" & ".join, parts), strict=False))
        if unknown := [key for key in self._given if key not in known]:
            raise InputError(
                f"A name is given for {describe_names(unknown)}, which the model lacks. Name a "
                "column, a term, a group or COLUMN:LEVEL, as the report without names shows it."
            )
        self._given = (crossed if attributes else {}) | self._given
        if any(len({*map(self, model.groups)}) < len(model.groups) for model in models):
            raise InputError("Two groups are given the same name. Give each its own.")

    def __call__(self, name: str) -> str:
        return self._given.get(name, name)

    def level(self, column: str, level: str) -> str:
        return self._given.get(f"{column}:{level}", level)

    def term(self, name: str) -> str:
        """Name a term: a factor, banding or curve after its column, an expression as written."""
        found = (m.design.terms[name] for m in self._models if name in m.design.terms)
        if name in self._given or (term := next(found, None)) is None:
            return self(name)
        if len(term.inputs) == 1 and (term.levels or len(term.columns) > 1):
            return self._given.get(term.inputs[0], name)
        columns = "|".join(map(re.escape, sorted(term.inputs, key=len, reverse=True)))
        return re.sub(rf"(?<!\w)({columns})(?![\w(])", lambda match: self(match[0]), name)

    def per(self, per: str) -> str:
        """Rename the exposure in a price's unit."""
        prefix = "per unit of "
        return prefix + self(per.removeprefix(prefix)) if per.startswith(prefix) else per


@dataclass(frozen=True)
class Factor:
    """Weighted means, with one entry for each segment of one rating factor."""

    name: str
    segments: Segments
    price: Floats
    unawareness: Floats
    change: Floats  # at equal total premium
    observed: Floats | None
    best_estimates: list[Floats]  # by group


@dataclass(frozen=True)
class PriceEffects:
    """A portfolio's discrimination-free prices beside its unawareness prices."""

    portfolio: PricedPortfolio
    names: Names

    @property
    def premium(self) -> Premium:
        return self.portfolio.premium

    @property
    def models(self) -> Sequence[Model]:
        return self.premium.models

    @property
    def per(self) -> str:
        return self.names.per(self.premium.per)

    @property
    def base_prices(self) -> list[str]:
        """The columns that hold the insurer's own prices, which the models correct."""
        return [m.options.base_price for m in self.models if m.options.base_price is not None]

    @property
    def has_intervals(self) -> bool:
        """Whether the quoted prices have intervals of their own."""
        return all(m.intervals is not None and m.intervals.quoted for m in self.models)

    def sample(self, most: int) -> Ints:
        """Return the positions of some rows, the same in every run."""
        count = len(self.portfolio.weights)
        return np.random.default_rng(0).choice(count, min(count, most), replace=False)

    @cached_property
    def scale(self) -> float:
        """The factor that gives the price the total of the unawareness price."""
        prices = self.portfolio.prices
        price, unawareness = map(self.portfolio.mean, (prices.price, prices.unawareness))
        return unawareness / price if min(price, unawareness) > 0 else 1.0

    def change(self, price: Floats, unawareness: Floats) -> Floats:
        """Return the change at equal total, or NaN where the unawareness price is not above 0."""
        return self.scale * price / np.where(unawareness > 0, unawareness, np.nan) - 1

    @cached_property
    def changes(self) -> Floats:
        """The change of each row that has one."""
        changes = self.change(self.portfolio.prices.price, self.portfolio.prices.unawareness)
        return changes[~np.isnan(changes)]

    @property
    def moves(self) -> bool:
        """Whether any price differs from the unawareness price, at equal total."""
        return bool((np.abs(self.changes) > NEGLIGIBLE).any())

    @cached_property
    def factors(self) -> list[Factor]:
        """Every column that the models use."""
        portfolio, prices, factors = self.portfolio, self.portfolio.prices, []
        for column in self.premium.inputs:
            found = split(self.premium, portfolio.frame, portfolio.weights, column)
            found = replace(found, labels=[self.names.level(column, at) for at in found.labels])
            means = found.means(prices.price), found.means(prices.unawareness)
            claims = None if portfolio.observed is None else found.means(portfolio.observed)
            best = [*map(found.means, prices.best_estimates)]
            factors.append(
                Factor(self.names(column), found, *means, self.change(*means), claims, best)
            )
        return factors

    def by_segment(self, before: Floats, after: Floats, scale: float = 1.0) -> pd.DataFrame:
        """Return two prices' means in each sizeable segment, and the `change` at this `scale`."""
        rows = [
            (factor.name, *row)
            for factor in self.factors
            for own in [factor.segments]
            for row in zip(own.labels, own.shares, own.means(before), own.means(after), strict=True)
        ]
        table = pd.DataFrame(rows, columns=["factor", "level", "share", "before", "after"])
        change = scale * table["after"] / table["before"].where(table["before"] > 0) - 1
        return table.assign(change=change.astype(float))[table["share"] >= SIZEABLE]

    @cached_property
    def moves_by_segment(self) -> pd.DataFrame:
        """`by_segment`, from the unawareness price to the price, at equal total."""
        prices = self.portfolio.prices
        return self.by_segment(prices.unawareness, prices.price, self.scale)

    @cached_property
    def pure(self) -> "PriceEffects":
        """The same without the loadings, for comparisons with the claims."""
        if self.premium.loadings == Loadings():
            return self
        premium = self.premium.pure
        prices = premium.prices(self.portfolio.frame, quiet=True)
        return replace(self, portfolio=replace(self.portfolio, premium=premium, prices=prices))

    @property
    def only_noise(self) -> bool:
        """Whether the fit says that its correction cannot be told from noise."""
        whole = self.premium.verdict
        verdicts = [whole] if whole else [model.verdict for model in self.models]
        return all(verdict and not has_proxy_effect(verdict) for verdict in verdicts)

    def heading(self, model: Model) -> str:
        return f"Model of {self.names(model.unit.target)}"


def shares_moved(changes: Floats, beyond: float = NEGLIGIBLE) -> tuple[float, float]:
    """Return the shares of rows that pay more, and that pay less."""
    return float(np.mean(changes > beyond)), float(np.mean(changes < -beyond))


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


def find_renewal(
    portfolio: PricedPortfolio, current: str | None, max_change: float | None, balance: bool
) -> Renewal | None:
    """Return the prices of `price --current --max-change`. Without a cap, they are the tariff's."""
    if max_change is not None:
        check_renewal(current, max_change)
    if current is None:
        return None
    require_columns(portfolio.frame, [current])
    factor = portfolio.premium.balance(portfolio.frame).factor if balance else 1.0
    return renew(portfolio.prices, portfolio.frame[current], max_change, portfolio.weights, factor)


def largest_moves(segments: pd.DataFrame, sign: int, most: int) -> pd.DataFrame:
    """Return the rows of `by_segment` that rise (sign 1) or fall (−1) most, largest first."""
    moves = sign * segments["change"]
    return segments.loc[moves[moves > NEGLIGIBLE].nlargest(most).index]


def correction_size(compared: PriceEffects) -> tuple[float, float] | None:
    """Return the root mean squares of the premium's correction and of its error, if it has one."""
    portfolio, rows = compared.portfolio, compared.sample(2000)
    prices, weights = portfolio.prices, portfolio.weights * portfolio.prices.unawareness
    if not compared.has_intervals or weights.min() <= 0:
        return None
    with collect_warnings(pass_on=False):
        table = compared.premium.intervals(portfolio.frame.iloc[rows])
    errors = (table["change_upper"] - table["change"]) / Z_95
    size = np.average((prices.price / prices.unawareness - 1) ** 2, weights=weights) ** 0.5
    return size, np.average(errors**2, weights=weights[rows]) ** 0.5


def premium_by_group(premium: Premium) -> pd.DataFrame | None:
    """Return each true group's `share` and mean prices, in the fitted portfolio.

    For two models, a group's mean frequency per unit times its mean cost per claim is its mean
    cost per unit. That is exact for the claims. For a price it weights the severities by the
    claims that happened, in place of those expected.
    """
    if any(model.group_measures is None for model in premium.models):
        return None
    tables = [_peril_by_group(peril) for peril in premium.perils.values()]
    found = [table for table in tables if table is not None]
    if len(found) < len(tables):
        return None
    if "" in premium.perils:
        return found[0]
    means = sum(table[MEANS] for table in found[1:]) + found[0][MEANS]
    means[MEANS[1:]] = premium.loadings.charged(means[MEANS[1:]])
    return _with_ratios(means.assign(share=found[0]["share"]))


def _peril_by_group(premium: Premium) -> pd.DataFrame | None:
    frequency, table = premium.frequency, group_table(premium.frequency)
    if premium.severity is None:
        return table
    if premium.severity.unit.claims != frequency.unit.target:
        return None
    other = group_table(premium.severity)
    own, theirs = premium.orders if frequency is premium.models[0] else premium.orders[::-1]
    other = other.iloc[theirs[np.argsort(own)]]
    return _with_ratios(table[MEANS].mul(other[MEANS].to_numpy()).assign(share=table["share"]))


def means_by_attribute(model: Model, weights: list[float]) -> list[tuple[str, pd.DataFrame]]:
    """Add up the combinations of several attributes, for each attribute in turn."""
    table, tables = group_table(model), []
    totals = table[MEANS].mul(weights, axis=0).assign(weight=weights, share=table["share"])
    combinations = list(product(*(each.groups for each in model.attributes)))
    for at, attribute in enumerate(model.attributes):
        own = totals.groupby([parts[at] for parts in combinations], sort=False).sum(skipna=False)
        means = own[MEANS].div(own["weight"], axis=0)
        tables.append((attribute.name, _with_ratios(means.assign(share=own["share"]))))
    return tables


def _with_ratios(table: pd.DataFrame) -> pd.DataFrame:
    for name in MEANS[1:]:
        table[f"{name}_ratio"] = table[name] / table[name][table["share"].idxmax()]
    return table


def proxy_strengths(premium: Premium) -> dict[str, float]:
    """Return each term's correlation with the groups, strongest first.

    A severity model knows claimants only, so it speaks only for columns that the other lacks.
    """
    first, strengths = premium.frequency, dict[str, float]()
    leading = [peril.frequency for peril in premium.perils.values()]
    for model in premium.models:
        proxies = model.group_measures.proxies if model.group_measures else {}
        for name, strength in proxies.items():
            new = not {*model.design.terms[name].inputs} <= {*first.design.inputs}
            if new or any(model is each for each in leading):
                strengths.setdefault(name, strength)
    return dict(sorted(strengths.items(), key=lambda item: -item[1]))


def variance_explained(compared: PriceEffects) -> list[tuple[Factor, float]]:
    """Return the share of the changes' variance that each factor explains alone, most first."""
    if not compared.moves:
        return []
    prices, weights = compared.portfolio.prices, compared.portfolio.weights
    changes = np.nan_to_num(compared.change(prices.price, prices.unawareness))
    changes -= compared.portfolio.mean(changes)
    total = weights @ changes**2
    shares = [
        (factor, float(factor.segments.totals @ factor.segments.means(changes) ** 2 / total))
        for factor in compared.factors
    ]
    return sorted(shares, key=lambda item: -item[1])


def premium_relativities(compared: PriceEffects) -> dict[str, pd.DataFrame]:
    """Return, by factor, each level's `relativity` and `unawareness` against the largest level.

    A sample of the rows is priced at each level in turn, with their other factors as they are.
    A factor is left out if some of those made-up rows have no price. Where the quoted prices have
    intervals, `lower` and `upper` are added.
    """
    portfolio = compared.portfolio
    rows = compared.sample(400)
    frame, weights = portfolio.frame[compared.premium.inputs], portfolio.weights[rows]
    tables = {}
    for factor in compared.factors:
        segments, column = factor.segments, frame[factor.segments.factor]
        shown = np.flatnonzero(segments.typical >= 0)
        if len(shown) < 2 or column.name in compared.base_prices:
            continue
        values = column.iloc[segments.typical[shown]]
        at_levels = frame.iloc[np.tile(rows, len(shown))].reset_index(drop=True)
        at_levels[column.name] = values.repeat(len(rows)).array
        try:
            with collect_warnings(pass_on=False):
                prices = compared.premium.prices(at_levels, quiet=True)
        except InputError:
            continue
        means = np.reshape([prices.price, prices.unawareness], (2, len(shown), -1)) @ weights
        if means.min() > 0:
            labels = [segments.labels[at] for at in shown]
            base = int(np.argmax(segments.shares[shown]))
            table = tables[factor.name] = pd.DataFrame(
                means.T / means[:, base],
                index=labels if segments.uniform else value_labels(numbers(values)),
                columns=["relativity", "unawareness"],
            )
            if compared.has_intervals:
                errors = _log_errors(compared.premium, at_levels, weights, base)
                for name, sign in (("lower", -1), ("upper", 1)):
                    table[name] = table["relativity"] * np.exp(sign * Z_95 * errors)
    return tables


def _log_errors(premium: Premium, at_levels: pd.DataFrame, weights: Floats, base: int) -> Floats:
    """Return the standard errors of the relativities' logarithms."""
    with collect_warnings(pass_on=False):
        by_level = [
            [weights @ gradient / (weights @ price) for gradient in gradients]
            for _, price, gradients in price_gradients(premium, at_levels, len(weights))
        ]
    return premium.standard_error(
        [np.array(own) - own[base] for own in zip(*by_level, strict=True)]
    )
