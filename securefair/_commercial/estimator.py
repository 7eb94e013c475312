"""OptiGrad behind scikit-learn's estimator interface."""

from dataclasses import fields
from typing import Any, Self

import msgspec
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from securefair._base.errors import InputError
from securefair._base.files import PathLike, to_builtins, write_bytes
from securefair._commercial.evidence import Evidence
from securefair._commercial.inputs import RatebookSettings, Roles
from securefair._commercial.optimization import Optimization
from securefair._commercial.ratebook import PurePremium, Ratebook, from_models
from securefair._parties.labels import NoisyLabels, positions_in
from securefair._pricing.estimator import FairEstimator
from securefair._pricing.model_classes import ProjectPremium
from securefair._tables.cells import name_list
from securefair._tables.columns.values import aligned, as_frame


class _NotAvailable(InputError, AttributeError):
    """A result that this estimator lacks. As an AttributeError, it lets `hasattr` answer."""


class OptiGrad(RatebookSettings, BaseEstimator):
    """A commercial price: the pure premium times a bounded loading that depends on the features.

    Args:
        bounds: The lowest and the highest loading, such as `(1.2, 1.6)`.
        conversion: The least share of quotes that must convert.
        conversion_weight: In its place λ_f, what a sale is worth beyond its margin. By default 0.
        conversion_model: `"logit"`, with one price slope; `"varying"`, whose slope depends on the
            features; `"spline"`, a falling curve of any shape; `"auto"`, the one of them that
            held-out quotes choose; or a function of `(X, price)` that returns each probability.
        max_change: For renewals, the share by which a price may differ from the current one.
        randomized: Declares that the offered loadings were drawn at random, given the features.
        hidden: The sizes of the network's layers. `()` is a linear model.
        fairness: λ_S, the weight of the dependence penalty. At 0, dependence is only measured.
        penalty: `"closed-form"`, or `"adversary"` for the paper's two networks.
        penalize: `"price"` or `"loading"`.
        features: The columns that the loading may depend on. By default all but the premiums.
        categorical: Numeric columns that are factors.
        missing: `"error"`, or `"drop"` to leave out rows that lack a value.
        holdout: The share of quotes that training does not see.
        steps: The number of steps of descent.
        frontiers: Whether to trace them too, which takes many times as long.
        seed: Fixes the split and the training.
    """

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        cost: Any,
        offered: Any = None,
        current: Any = None,
        sensitive: Any = None,
        labels: NoisyLabels | None = None,
    ) -> Self:
        """Optimise the loading on past quotes. Pandas objects are paired with `X` by their index.

        Args:
            X: The features. Text and categorical columns are factors.
            y: 1 for a quote that was accepted, else 0. Not needed with your own conversion model.
            cost: The pure premium: a column of `X` by name, a value for each row, a fitted model,
                or a pair of them for frequency and severity.
            offered: The price that was quoted. Not needed with your own conversion model.
            current: For renewals, last year's price. Demand and the loading may depend on it.
            sensitive: The protected attribute, as groups or numbers.
            labels: In its place, groups that were randomized.
        """
        for name in ("_ratebook", "_optimization"):
            self.__dict__.pop(name, None)  # a failed fit must not leave the earlier prices behind
        table, noise = as_frame(X), None
        given = list(table.columns)
        if labels is not None:
            if sensitive is not None or not isinstance(labels, NoisyLabels):
                raise InputError("Give either sensitive=, or labels= as NoisyLabels.")
            index = X.index if isinstance(X, pd.DataFrame | pd.Series) else None
            sensitive = labels[positions_in(labels, index, len(table))].reported
            sensitive = sensitive.set_axis(table.index)
            noise = {"groups": labels.groups, "keep_probability": labels.keep_probability}
        elif isinstance(sensitive, NoisyLabels):
            raise InputError("Pass randomized groups as labels=, so that their noise is corrected.")
        pure_premium = _pure_premium(table, cost)
        last_price = _add_column(table, current, "current")
        features = [name for name in given if name not in (pure_premium.column, last_price)]
        if self.features is not None:
            features = name_list(self.features)
        roles = Roles(
            features=features,
            pure_premium=pure_premium,
            offered=_add_column(table, offered, "offered"),
            current=last_price,
            outcome=_add_column(table, y, "y"),
            protected=_add_column(table, sensitive, "sensitive"),
            noise=noise,
            categorical=name_list(self.categorical),
        )
        settings = {field.name: getattr(self, field.name) for field in fields(RatebookSettings)}
        self._optimization = Optimization(table, roles, RatebookSettings(**settings))
        self._ratebook = self._optimization.ratebook
        return self

    def prices(self, X: Any, *, cost: Any = None, current: Any = None) -> pd.DataFrame:
        """Return the columns `price` and `loading`. Pass `cost` and `current` if `X` lacks them."""
        ratebook = self._fitted
        table = as_frame(X, ratebook.inputs)
        if cost is not None:
            if ratebook.pure_premium.column is None:
                raise InputError("This ratebook holds its pure premium's model. Leave cost= out.")
            table[ratebook.pure_premium.column] = aligned(cost, table, "cost")
        if current is not None:
            if ratebook.renewal is None:
                raise InputError("This ratebook is not for renewals. Pass current= to fit first.")
            table[ratebook.renewal.column] = aligned(current, table, "current")
        return ratebook.quote(table)

    def predict(self, X: Any, *, cost: Any = None, current: Any = None) -> Any:
        """Return the commercial price: a Series for a data frame, else an array."""
        price = self.prices(X, cost=cost, current=current)["price"]
        return price if isinstance(X, pd.DataFrame | pd.Series) else price.to_numpy(copy=True)

    def save(self, path: PathLike) -> None:
        """Write the ratebook, which `load_model` and `securefair price` read."""
        write_bytes(path, self._fitted.encode())

    def summary(self) -> str:
        """Return the result in a few sentences."""
        return "\n".join(self._result.findings())

    @property
    def observed_gain_(self) -> pd.Series:
        """The margin over that of one loading at the same conversion, less 1, on held-out outcomes.

        It has the `estimate`, and the `low` and `high` ends of its 95% interval.
        """
        gain = self._evidence.observed_gain
        return pd.Series({"estimate": gain.estimate, "low": gain.low, "high": gain.high})

    @property
    def evidence_(self) -> dict[str, Any]:
        """All that past outcomes say of the ratebook, under the names of the command's JSON."""
        return {**self._evidence.fields(), "changes": to_builtins(self._result.changes)}

    @property
    def demand_check_(self) -> pd.DataFrame:
        """Actual against expected conversion, for groups of held-out quotes."""
        if self._evidence.demand_check is None:
            raise _NotAvailable("Demand could not be checked. The reason is in warnings_.")
        return self._evidence.demand_check.table.copy()

    @property
    def conversion_model_(self) -> str:
        """The name of the model of demand that was used, or `"own"`."""
        return self._result.conversion_model

    @property
    def conversion_(self) -> float:
        """The expected conversion of the fitted quotes."""
        return self._result.conversion

    @property
    def margin_(self) -> float:
        """Their expected margin per quote."""
        return self._result.margin

    @property
    def conversion_weight_(self) -> float:
        """λ_f, as given or as found for the conversion target."""
        return self._fitted.record.conversion_weight

    @property
    def elasticity_(self) -> pd.Series:
        """The `estimate`, and the `low` and `high` ends of its 95% interval."""
        return pd.Series(msgspec.structs.asdict(self._result.elasticity), dtype=float)

    @property
    def held_out_(self) -> pd.DataFrame:
        """Conversion, margin and the penalised quantity's dependence, beside the baselines'."""
        of = self._fitted.record.penalize
        return pd.DataFrame([s.row(of) for s in self._result.scores]).set_index("method")

    @property
    def conversion_frontier_(self) -> pd.DataFrame:
        """Margin against conversion, for each method and λ_f."""
        return self._frontier("conversion")

    @property
    def fairness_frontier_(self) -> pd.DataFrame:
        """Margin against dependence, for each λ_S."""
        return self._frontier("fairness")

    @property
    def weight_sweep_(self) -> pd.DataFrame:
        """Margin, conversion and dependence, for each pair of λ_S and λ_f."""
        return self._frontier("sweep")

    @property
    def warnings_(self) -> list[str]:
        """What the fit warned of."""
        return list(self._fitted.record.warnings)

    @property
    def feature_names_in_(self) -> Any:
        """The columns that a price needs."""
        return np.array(self._fitted.inputs, dtype=object)

    @property
    def _fitted(self) -> Ratebook:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError("This OptiGrad is not fitted. Call fit first.")
        return self._ratebook

    @property
    def _result(self) -> Optimization:
        if self._fitted and "_optimization" not in vars(self):
            raise _NotAvailable("A ratebook file holds prices, not the study. Fit again for that.")
        return self._optimization

    @property
    def _evidence(self) -> Evidence:
        if self._result.evidence is None:
            raise _NotAvailable("This needs past outcomes. Pass y and offered= to fit.")
        return self._result.evidence

    def _frontier(self, name: str) -> pd.DataFrame:
        if not self._result.frontiers:
            raise _NotAvailable("The frontiers were not traced. Fit with frontiers=True.")
        if name not in self._result.frontiers:
            raise _NotAvailable("This frontier needs sensitive= or labels= in fit.")
        return self._result.frontiers[name].copy()

    def __sklearn_is_fitted__(self) -> bool:
        return "_ratebook" in vars(self)

    @classmethod
    def _from_ratebook(cls, ratebook: Ratebook) -> Self:
        record = ratebook.record
        estimator = cls(
            bounds=ratebook.bounds,
            conversion=record.conversion,
            conversion_weight=record.conversion_weight if record.conversion is None else None,
            max_change=ratebook.renewal.max_change if ratebook.renewal else None,
            hidden=tuple(ratebook.hidden),
            fairness=record.fairness,
            penalty=record.penalty,
            penalize=record.penalize,
            features=list(ratebook.design.inputs),
            categorical=tuple(ratebook.design.factors),
        )
        estimator._ratebook = ratebook
        return estimator


def _pure_premium(table: pd.DataFrame, cost: Any) -> PurePremium:
    models = cost if isinstance(cost, list | tuple) else [cost]
    if models and all(isinstance(model, FairEstimator | ProjectPremium) for model in models):
        return from_models(models)
    if cost is None:
        raise InputError("cost is None. Pass the pure premium: a column's name, values or a model.")
    return PurePremium(_add_column(table, cost, "cost"))


def _add_column(table: pd.DataFrame, values: Any, role: str) -> str | None:
    """Put `values` in the table, unless they are a column's name, and return the column."""
    if values is None or isinstance(values, str):
        return values
    column = aligned(values, table, role)
    name = str(column.name)
    # Arithmetic hands names on, so a name alone does not make two columns one. But reported groups
    # keep the name of the true ones, and X must not bring those in as a feature.
    if name in table and role != "sensitive" and not table[name].equals(column):
        name = role if role not in table else f"{role} (given)"
    table[name] = column
    return name
