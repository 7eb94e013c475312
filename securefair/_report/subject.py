"""What the sections of the pricing report are about: priced rows, their names and their means."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from securefair._base.arrays import Floats, Ints
from securefair._base.errors import InputError
from securefair._pricing.model import Model
from securefair._pricing.prices.adjustments import PricedPortfolio, optional_inputs
from securefair._pricing.prices.three_prices import model_inputs, price_unit
from securefair._pricing.prices.validation import Segments, split
from securefair._tables.cells import describe_names

# The names under which a report shows columns, terms, levels and groups.


class Names:
    """A key is a column, a term or a group, or `COLUMN:LEVEL`. Anything else keeps its name."""

    def __init__(self, given: Mapping[str, str] | None, models: Sequence[Model]) -> None:
        self._given = {str(key): str(text) for key, text in (given or {}).items()}
        self._models = models
        known = {*model_inputs(models), *optional_inputs(models)}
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
        """A factor, banding or curve takes its column's name. An expression keeps its form."""
        found = (m.design.terms[name] for m in self._models if name in m.design.terms)
        if name in self._given or (term := next(found, None)) is None:
            return self(name)
        if len(term.inputs) == 1 and (term.levels or len(term.columns) > 1):
            return self._given.get(term.inputs[0], name)
        columns = "|".join(map(re.escape, sorted(term.inputs, key=len, reverse=True)))
        return re.sub(rf"(?<!\w)({columns})(?![\w(])", lambda match: self(match[0]), name)

    def per(self, models: Sequence[Model]) -> str:
        """Say what a price is for."""
        per, prefix = price_unit(models), "per unit of "
        return prefix + self(per.removeprefix(prefix)) if per.startswith(prefix) else per


# What the sections of the pricing report are about: priced rows, and their means by factor.

# A change below this counts as none, so that rounding error is not reported as a price rise.
NEGLIGIBLE = 5e-4
SIZEABLE = 0.01  # the least share of a segment that is singled out


@dataclass(frozen=True)
class Factor:
    """Weighted means, with one entry for each segment of one rating factor."""

    name: str
    segments: Segments
    price: Floats
    unawareness: Floats
    change: Floats  # at equal total premium


@dataclass(frozen=True)
class Subject:
    """A priced portfolio, and the names to show."""

    portfolio: PricedPortfolio
    names: Names

    @property
    def models(self) -> Sequence[Model]:
        return self.portfolio.models

    @property
    def pooled(self) -> bool:
        return self.models[0].pooled

    @property
    def per(self) -> str:
        return self.names.per(self.models)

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
        portfolio, factors = self.portfolio, []
        for column in model_inputs(self.models):
            found = split(self.models, portfolio.frame, portfolio.weights, column)
            found = replace(found, labels=[self.names.level(column, at) for at in found.labels])
            means = found.means(portfolio.prices.price), found.means(portfolio.prices.unawareness)
            factors.append(Factor(self.names(column), found, *means, self.change(*means)))
        return factors

    def movers(self, sign: int) -> list[tuple[Factor, int]]:
        """Return the sizeable segments that rise (sign 1) or fall (−1), largest move first."""
        found = [
            (factor, int(at))
            for factor in self.factors
            for at in np.flatnonzero(
                (sign * factor.change > NEGLIGIBLE) & (factor.segments.shares >= SIZEABLE)
            )
        ]
        return sorted(found, key=lambda item: -sign * item[0].change[item[1]])

    def heading(self, model: Model) -> str:
        return f"Model of {self.names(model.unit.target)}"
