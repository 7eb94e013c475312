"""What prices a table: one model, or frequency times severity, and the balance of its total."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np
import pandas as pd
from msgspec.structs import replace

from securefair._base.arrays import Floats, Ints, quadratic_forms
from securefair._base.errors import InputError, setting, warn
from securefair._pricing.model import Intervals, Model, Verdict
from securefair._pricing.sample import base_prices
from securefair._tables.cells import describe_names, describe_rows, refuse_rows
from securefair._tables.columns.levels import level_key
from securefair._tables.columns.values import complete_rows, is_missing, numbers


@dataclass(frozen=True)
class Prices:
    """The prices of a table's rows."""

    index: pd.Index
    groups: list[str]
    price: Floats  # discrimination-free
    unawareness: Floats
    best_estimates: Floats  # [group, row]
    perils: Mapping[str, "Prices"] = field(default_factory=dict)  # of a sum, before its loadings

    def frame(self) -> pd.DataFrame:
        """Return the columns `price`, `unawareness`, `best_estimate[GROUP]` and `peril[NAME]`."""
        best = zip(self.groups, self.best_estimates, strict=True)
        columns = {f"best_estimate[{group}]": values for group, values in best}
        columns = columns if len(columns) > 1 else {}  # a pooled model has no groups
        columns |= {f"peril[{name}]": each.price for name, each in self.perils.items()}
        return pd.DataFrame(
            {"price": self.price, "unawareness": self.unawareness, **columns}, index=self.index
        )


class Balance(NamedTuple):
    """The factor on the prices that makes the fitted portfolio's total equal its claims."""

    factor: float
    exact: bool  # for two models, only if it was found on the fitted rows


class Loadings(msgspec.Struct, frozen=True):
    """The step from expected claims to the premium that is charged."""

    fixed: Annotated[float, msgspec.Meta(ge=0)] = 0.0  # expenses, in the unit of a price
    loss_ratio: Annotated[float, msgspec.Meta(gt=0)] = 1.0

    def charged(self, pure: Any) -> Floats:
        """Return the premium for these expected claims."""
        return (pure + self.fixed) / self.loss_ratio


class Premium:
    """The pure premium of one model, or of frequency times severity. `Perils` adds several up.

    `price`, `report`, `export`, `validate` and `optimize` all work through this class.
    """

    loadings = Loadings()
    verdict: Verdict | None = None  # of a sum of perils

    def __init__(self, models: Sequence[Model]) -> None:
        self.orders = _group_orders(models)
        self._describe(models)
        self.perils: dict[str, Premium] = {"": self}  # what is added up; a lone one has no name
        # The model whose rows and exposure are the portfolio's, and any other.
        self.frequency = max(models, key=lambda m: (m.unit.claims is None, m.record.rows))
        self.severity = next((m for m in models if m is not self.frequency), None)
        self.cost_model = self.severity or self.frequency  # its target is what a price pays for
        self.target, unit = self.cost_model.unit.target, self.frequency.unit
        # The product of these columns is a row's weight in a total.
        self.weight_columns = [n for n in (unit.exposure, unit.claims, unit.weight) if n]
        self.optional_inputs = [*self.weight_columns, *(m.unit.target for m in models)]
        # What a price is for. Frequency cancels a severity model's "per claim".
        self.per = min(models, key=lambda m: (not m.unit.exposure, bool(m.unit.claims))).per

    def _describe(self, models: Sequence[Model]) -> None:
        """Set what follows from the models alone, however they are combined."""
        self.models = list(models)
        # The columns that a price needs, and those of them that must be read as text.
        self.inputs = list(dict.fromkeys(name for m in models for name in m.design.inputs))
        self.text_inputs = list(dict.fromkeys(name for m in models for name in m.design.factors))
        self.groups, self.pooled = models[0].groups, models[0].pooled
        self.reference = np.array(models[0].reference)  # P*
        # By default, rows that lack a value are treated as they were in the fit.
        self.missing = "drop" if any(m.options.missing == "drop" for m in models) else "error"
        # Under credibility, the intervals are those of the prices that are quoted.
        self.has_quoted_intervals = all(m.intervals and m.intervals.quoted for m in models)
        self.can_balance = all(min(m.measures.observed, m.measures.price) > 0 for m in models)

    @property
    def pure(self) -> "Premium":
        """The same premium without its loadings."""
        return self

    def with_models(self, models: Sequence[Model]) -> "Premium":
        """Return the same premium with these in place of its `models`."""
        return Premium(models)

    def with_fallbacks(self, fallbacks: Mapping[str, object] | None) -> "Premium":
        """Let the level named for a factor stand in for the levels that the fit never saw."""
        if not fallbacks:
            return self
        check_fallbacks(fallbacks, self.text_inputs)
        return self.with_models(
            [replace(model, design=model.design.with_fallbacks(fallbacks)) for model in self.models]
        )

    def prices(self, frame: pd.DataFrame, *, quiet: bool = False) -> Prices:
        """Price every row. Two models multiply within each group, and are then averaged over P*."""
        remedy = (
            "A price needs every feature: fill in the empty or NaN cells, or leave those rows out."
        )
        complete_rows(frame, self.inputs, factors=self.text_inputs, remedy=remedy)
        unawareness, best = np.ones(len(frame)), np.ones((len(self.groups), len(frame)))
        for model, order in zip(self.models, self.orders, strict=True):
            column = model.options.base_price
            given = None if column is None else base_prices(frame[column], model.family)
            pooled, groups = model.means(*model.design.compact(frame, quiet=quiet))
            pooled = pooled if given is None else given
            refuse_rows(
                frame.index[~model.family.admits(np.vstack([pooled, groups])).all(axis=0)],
                f"The model of {model.unit.target!r} has no valid price",
                "The features are far outside those that it was fitted on. Check their values and "
                "units.",
            )
            unawareness, best = unawareness * pooled, best * groups[order]
        price = self.reference @ best
        if not quiet and (price < 0).any() and all(m.measures.observed > 0 for m in self.models):
            warn(f"The price is negative in {describe_rows(frame.index[price < 0])}.")
        return Prices(frame.index, self.groups, price, unawareness, best)

    def standard_error(self, gradient: Floats) -> Floats:
        """Return that of each row of a gradient. Two models count as independent."""
        pairs = zip(self._by_model(gradient), self._covariances, strict=True)
        return np.sqrt(np.maximum(sum(quadratic_forms(*pair) for pair in pairs), 0))

    def _by_model(self, gradient: Floats) -> list[Floats]:
        ends = np.cumsum([require_intervals(model).size for model in self.models])
        return np.split(gradient, ends[:-1], axis=1)

    @cached_property
    def _covariances(self) -> list[Floats]:
        return [require_intervals(model).matrix() for model in self.models]

    def balance(self, frame: pd.DataFrame, *, require_exact: bool = False) -> Balance:
        """Return the balancing factor of the portfolio that the models were fitted on.

        One model stores its totals. The total of a product needs the rows: it is taken from
        `frame` if those are the fitted rows, and is otherwise estimated group by group.
        """
        if not self.can_balance:
            raise InputError(
                f"The total of claims or prices is not above 0. Leave out {setting('balance')}."
            )
        paid = 1.0  # the share of the counted claims that cost something
        if self.severity is not None:
            costs = self.severity.measures
            if self.frequency.unit.target == self.severity.unit.claims:
                paid = costs.weight / (costs.weight + self.severity.record.nil_claims)
            if (total := self._fitted_total(frame)) is not None:
                claims = self.frequency.measures.observed * costs.observed / costs.weight
                return Balance(paid * claims / total, exact=True)
            if require_exact:
                raise InputError(
                    f"{setting('balance_on')} does not name the portfolio that the frequency model "
                    "was fitted on: its rows, features or exposure differ. Name that file, or use "
                    f"{setting('balance')}."
                )
            warn(
                "The balancing factor of two models is an estimate from their stored totals, since "
                "these rows are not the fitted portfolio with its exposure. For the exact factor, "
                "name that portfolio with --balance-on."
            )
        ratios = [
            np.array(model.measures.best_estimates)[order] / model.measures.observed
            for model, order in zip(self.models, self.orders, strict=True)
        ]
        return Balance(float(paid / (np.prod(ratios, 0) @ self.reference)), self.severity is None)

    def was_fitted_on(self, frame: pd.DataFrame, weights: Floats) -> bool:
        """Tell whether these rows give the frequency model's stored count and total."""
        if len(frame) != self.frequency.record.rows:
            return False
        total = weights @ Premium([self.frequency]).prices(frame, quiet=True).price
        return math.isclose(total, self.frequency.measures.price, rel_tol=1e-9)

    def _fitted_total(self, frame: pd.DataFrame) -> float | None:
        """Return the total price of `frame`, if it is the fitted portfolio."""
        if not {*self.weight_columns, *self.inputs} <= set(frame.columns):
            return None
        weights = np.ones(len(frame)) * math.prod(numbers(frame[n]) for n in self.weight_columns)
        kept = weights > 0
        for name in self.inputs:  # as `--missing drop` did
            column = frame[name].astype("category") if name in self.text_inputs else frame[name]
            kept &= ~is_missing(column)
        if not self.was_fitted_on(frame[kept], weights[kept]):
            return None
        return float(weights[kept] @ self.prices(frame[kept], quiet=True).price)


def check_fallbacks(names: Iterable[str], factors: Sequence[str]) -> None:
    """Refuse a fallback for anything but one of these factors."""
    if unknown := [name for name in names if name not in factors]:
        raise InputError(
            f"{setting('fallback')} names {describe_names(unknown)}, which is no factor of the "
            f"model. Its factors are: {describe_names(factors) if factors else 'none'}."
        )


def _group_orders(models: Sequence[Model]) -> list[Ints]:
    """Check that the models can be multiplied. Return where each keeps the first one's groups."""
    if not 1 <= len(models) <= 2:
        raise InputError(f"{len(models)} models were given. Give one, or frequency and severity.")
    if len(models) == 2 and _price_the_same(*models):
        raise InputError(
            f"Both models price {models[0].unit.target!r}, and their product would mean nothing. "
            "Give one model, or a frequency model and a severity model."
        )
    for column in ("exposure", "claims"):
        if len(models) == 2 and all(getattr(model.unit, column) for model in models):
            raise InputError(
                f"Both models were fitted with --{column}, so their product has no unit. Fit "
                f"frequency with {setting('exposure')}, and severity with {setting('claims')}."
            )
    if models[0].pooled != models[-1].pooled:
        raise InputError(
            f"One model was fitted with {setting('pooled', True)} and the other with groups, so "
            "their product would keep part of the proxy effect. Fit both in the same way."
        )
    keys = [[level_key(group) for group in model.groups] for model in models]
    attributes = [{level_key(each.name): each.groups for each in m.attributes} for m in models]
    if attributes[0] and attributes[0].keys() == attributes[-1].keys():  # in whatever order
        keys = [_by_attribute(own) for own in attributes]
    if set(keys[0]) != set(keys[-1]):
        raise InputError(
            f"One model has the groups {', '.join(models[0].groups)} and the other "
            f"{', '.join(models[1].groups)}. Fit both with the same labels."
        )
    return [np.array([own.index(key) for key in keys[0]]) for own in keys]


def _by_attribute(groups: Mapping[str, Sequence[str]]) -> list[str]:
    """Return a key for each combination of groups, which the attributes' order does not change."""
    parts = ([(name, level_key(group)) for group in own] for name, own in groups.items())
    return [repr(sorted(combination)) for combination in product(*parts)]


def _price_the_same(first: Model, second: Model) -> bool:
    """Tell whether two models have one target, by name and size: `cost > 0` is also named cost."""
    if first.unit.target != second.unit.target or first.unit.target == "target":
        return False
    one, other = first.measures, second.measures
    return math.isclose(one.observed, other.observed, rel_tol=0.05) or math.isclose(
        one.observed / one.weight, other.observed / other.weight, rel_tol=0.25
    )


def require_intervals(model: Model) -> Intervals:
    """Return the model's intervals, or say how to get them."""
    if not model.has_coefficients:
        raise InputError(
            f"The model of {model.unit.target!r} uses a network, which has no intervals. "
            "Price without them, or fit a GLM."
        )
    if model.intervals is None:
        raise InputError(
            f"The model of {model.unit.target!r} has no intervals. Fit it with "
            f"{setting('intervals')} (intervals=True); a warning says so if they cannot be had."
        )
    return model.intervals
