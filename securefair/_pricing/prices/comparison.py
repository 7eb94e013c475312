"""The pricing report's figures: the price beside the unawareness price, by factor and group."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd
from msgspec import structs

from securefair._base.arrays import Z_95, Floats
from securefair._base.errors import InputError
from securefair._pricing.inputs import Unit
from securefair._pricing.model import NO_CHANGE, Model, Verdict
from securefair._pricing.prices import intervals
from securefair._pricing.prices.adjustments import Renewal, check_renewal, renew
from securefair._pricing.prices.book import SIZEABLE, PricedPortfolio, Segments, split, value_labels
from securefair._pricing.prices.three_prices import Loadings, Premium
from securefair._pricing.results import group_table
from securefair._pricing.summary import has_proxy_effect, price_name
from securefair._tables.cells import describe_names, require_columns
from securefair._tables.columns.values import numbers
from securefair.core._sums.contract import crossed_groups

_SAMPLED_ROWS = 400  # that are priced at each level
_MEANS = ["observed", "unawareness", "price"]


def nameable(premium: Premium) -> set[str]:
    """Return what a report can rename: perils, columns, terms, groups and `COLUMN:LEVEL`."""
    known = {*premium.inputs, *premium.optional_inputs, *premium.perils}
    for model in premium.models:
        known |= {*model.groups, *model.design.terms}
        known |= {name for each in model.attributes for name in (each.name, *each.groups)}
        for column, factor in model.design.factors.items():
            known |= {f"{column}:{level}" for level in factor.levels}
    return known


class Names:
    """The names that a report shows."""

    def __init__(self, given: Mapping[str, str] | None, premium: Premium) -> None:
        self._given = {str(key): str(text) for key, text in (given or {}).items()}
        self._models = models = premium.models
        if unknown := sorted(self._given.keys() - nameable(premium)):
            raise InputError(
                f"A name is given for {describe_names(unknown)}, which the model lacks. Name a "
                "column, a term, a group or COLUMN:LEVEL, as the report without names shows it."
            )
        if attributes := models[0].attributes:  # a combination is named after its parts
            parts = product(*(map(self, each.groups) for each in attributes))
            crossed = dict(zip(models[0].groups, map(" & ".join, parts), strict=True))
            self._given = crossed | self._given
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

    def heading(self, model: Model) -> str:
        return f"Model of {self(model.unit.target)}"

    def model(self, model: Model) -> Model:
        """Return a copy to be put in words, with the groups, terms and unit renamed."""

        def renamed(verdict: Verdict) -> Verdict:
            factors: dict[str, float] = {}
            for term, size in verdict.factors.items():  # of two with one name, the larger stays
                factors.setdefault(self.term(term), size)
            attributes = [*map(renamed, verdict.attributes)]
            return structs.replace(verdict, factors=factors, attributes=attributes)

        own = [
            structs.replace(each, name=self(each.name), groups=[*map(self, each.groups)])
            for each in model.attributes
        ]
        return structs.replace(
            model,
            unit=Unit(*(name and self(name) for name in structs.astuple(model.unit))),
            groups=crossed_groups(own) if own else [*map(self, model.groups)],
            attributes=own,
            verdict=model.verdict and renamed(model.verdict),
        )


@dataclass(frozen=True)
class PriceEffects(PricedPortfolio):
    """A portfolio's discrimination-free prices beside its unawareness prices."""

    names: Names

    @property
    def models(self) -> Sequence[Model]:
        return self.premium.models

    @property
    def per(self) -> str:
        return self.names.per(self.premium.per)

    @property
    def own_price(self) -> str:
        """The name of the insurer's own price, if the models correct one."""
        return " × ".join(self.names(c) for m in self.models if (c := m.options.base_price))

    @property
    def price_name(self) -> str:
        return price_name(*self.models)

    @property
    def only_noise(self) -> bool:
        """Whether the fit says that its correction cannot be told from noise."""
        whole = self.premium.verdict
        verdicts = [whole] if whole else [model.verdict for model in self.models]
        return all(verdict and not has_proxy_effect(verdict) for verdict in verdicts)

    @cached_property
    def pure(self) -> "PriceEffects":
        """The same without the loadings, for comparisons with the claims."""
        if self.premium.loadings == Loadings():
            return self
        premium = self.premium.pure
        return replace(self, premium=premium, prices=premium.prices(self.frame, quiet=True))

    @cached_property
    def scale(self) -> float:
        """The factor that gives the price the total of the unawareness price."""
        price, unawareness = map(self.mean, (self.prices.price, self.prices.unawareness))
        return unawareness / price if min(price, unawareness) > 0 else 1.0

    @cached_property
    def changes(self) -> Floats:
        """The change at equal total, of each row whose unawareness price is above 0."""
        positive = self.prices.unawareness > 0
        return self.scale * self.prices.price[positive] / self.prices.unawareness[positive] - 1

    @property
    def moves(self) -> bool:
        """Whether any price differs from the unawareness price, at equal total."""
        return bool((np.abs(self.changes) > NO_CHANGE).any())

    @cached_property
    def segments(self) -> dict[str, Segments]:
        """The rows by each column that the models use, under the levels' names."""
        found = {}
        for column in self.premium.inputs:
            own = split(self, column)
            found[column] = replace(own, labels=[self.names.level(column, x) for x in own.labels])
        return found

    def by_factor(
        self, before: Floats, after: Floats, scale: float = 1.0, **more: Floats
    ) -> dict[str, pd.DataFrame]:
        """Return each segment's means, `after` times `scale` as `scaled`, and its `change`."""
        tables = {}
        for column, segments in self.segments.items():
            table = tables[column] = segments.means(before=before, after=after, **more)
            divisor = table["before"].where(table["before"] > 0)
            table["scaled"] = scale * table["after"]
            table["change"] = table["scaled"] / divisor - 1
        return tables

    @cached_property
    def factors(self) -> dict[str, pd.DataFrame]:
        """`by_factor` from the unawareness price to the price, with best estimates and claims."""
        more = {f"best_{at}": best for at, best in enumerate(self.prices.best_estimates)}
        more |= {} if self.observed is None else {"observed": self.observed}
        return self.by_factor(self.prices.unawareness, self.prices.price, self.scale, **more)

    def largest_moves(self, tables: Mapping[str, pd.DataFrame], sign: int) -> pd.DataFrame:
        """Return the sizeable segments that rise (sign 1) or fall (−1), largest move first."""
        if not tables:
            return pd.DataFrame()
        table = pd.concat(tables).rename(self.names, level=0)
        table = table[(table["share"] >= SIZEABLE) & (sign * table["change"] > NO_CHANGE)]
        return table.sort_values("change", ascending=sign < 0, kind="stable")

    def variance_explained(self) -> dict[str, float]:
        """Return the share of the changes' variance that each factor explains alone, most first."""
        changes = np.zeros(len(self.weights))
        changes[self.prices.unawareness > 0] = self.changes
        changes -= self.mean(changes)
        between = pd.Series(dtype=float)
        for column, segments in self.segments.items():
            table = segments.means(change=changes)
            between[column] = np.average(table["change"] ** 2, weights=table["share"])
        return (between / self.mean(changes**2)).sort_values(ascending=False).to_dict()

    def relativities(self, column: str) -> pd.DataFrame | None:
        """Return each level's `relativity` against the largest, as `relativities_by_term` does.

        A sample of the rows is priced at each level in turn, with their other factors as they are.
        It is None if some of those made-up rows have no price.
        """
        premium, segments, count = self.premium, self.segments[column], len(self.weights)
        rows = np.random.default_rng(0).choice(count, min(count, _SAMPLED_ROWS), replace=False)
        shown, weights = np.flatnonzero(segments.typical >= 0), self.weights[rows]
        if len(shown) < 2 or any(column == model.options.base_price for model in self.models):
            return None
        values = self.frame[column].iloc[segments.typical[shown]]
        made_up = self.frame[premium.inputs].iloc[np.tile(rows, len(shown))].reset_index(drop=True)
        made_up[column] = values.repeat(len(rows)).array
        try:
            prices = premium.prices(made_up, quiet=True)
        except InputError:
            return None
        means = np.reshape([prices.price, prices.unawareness], (2, len(shown), -1)) @ weights
        if means.min() <= 0:
            return None
        base = [int(np.argmax(self.factors[column]["share"].iloc[shown]))]
        columns = dict(zip(["relativity", "unawareness"], means / means[:, base], strict=True))
        if premium.has_quoted_intervals:
            blocks = intervals.linearise(premium, made_up, len(rows))
            totals = zip(*([weights @ each for each in block] for block in blocks), strict=True)
            levels = intervals.Linearised(*map(np.array, totals))
            bases = intervals.Linearised(*(each[base] for each in levels))
            columns |= intervals.relativity_intervals(premium, levels, bases, Z_95)
        labels = [segments.labels[at] for at in shown]
        return pd.DataFrame(columns, labels if segments.uniform else value_labels(numbers(values)))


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


def premium_by_group(premium: Premium) -> pd.DataFrame | None:
    """Return each true group's `share` and mean prices, in the fitted portfolio.

    For two models, a group's mean frequency per unit times its mean cost per claim is its mean
    cost per unit. That is exact for the claims. For a price it weights the severities by the
    claims that happened, in place of those expected.
    """
    if any(model.group_measures is None for model in premium.models):
        return None
    total = 0.0
    for peril in premium.perils.values():
        if peril.severity and peril.severity.unit.claims != peril.frequency.unit.target:
            return None
        pairs = zip(peril.models, peril.orders, strict=True)
        total += np.prod([group_table(m)[_MEANS].iloc[order] for m, order in pairs], axis=0)
    table = pd.DataFrame(total, premium.groups, _MEANS)
    table[_MEANS[1:]] = premium.loadings.charged(table[_MEANS[1:]])
    order = premium.orders[premium.models.index(premium.frequency)]
    return _with_ratios(table.assign(share=np.array(premium.frequency.shares)[order]))


def means_by_attribute(model: Model, weights: list[float]) -> list[tuple[str, pd.DataFrame]]:
    """Add up the combinations of several attributes, for each attribute in turn."""
    table, tables = group_table(model), []
    totals = table[_MEANS].mul(weights, axis=0).assign(weight=weights, share=table["share"])
    combinations = list(product(*(each.groups for each in model.attributes)))
    for at, attribute in enumerate(model.attributes):
        own = totals.groupby([parts[at] for parts in combinations], sort=False).sum(skipna=False)
        means = own[_MEANS].div(own["weight"], axis=0)
        tables.append((attribute.name, _with_ratios(means.assign(share=own["share"]))))
    return tables


def _with_ratios(table: pd.DataFrame) -> pd.DataFrame:
    for name in _MEANS[1:]:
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
