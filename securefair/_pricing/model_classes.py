"""The public estimators: linear models, GLMs and networks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import pandas as pd
from msgspec.structs import asdict

from securefair._base.errors import InputError
from securefair._base.files import PathLike
from securefair._pricing import results
from securefair._pricing.estimator import FairEstimator
from securefair._pricing.model import Model, Networks, Represented
from securefair._pricing.prices.adjustments import price_table
from securefair._pricing.prices.three_prices import Premium
from securefair._pricing.tariff import export_tariff
from securefair._tables.columns.values import as_frame


@dataclass(kw_only=True, repr=False, eq=False)
class _Regression(FairEstimator):
    """Group models with coefficients."""

    intervals: bool | None = None
    pooled: bool = False
    base_price: str | None = None
    differ: str | Sequence[str] = "auto"

    @property
    def coef_(self) -> pd.DataFrame:
        """The coefficients, with a row for each term, intercept first, and a column by group."""
        return results.coefficient_frame(self._fitted)

    @property
    def estimator_(self) -> str | None:
        """`credibility` or `leverage`: how the gap between the groups was shrunk."""
        return results.verdict_facts(self._fitted)["estimator"]

    @property
    def groups_differ_p_(self) -> float | None:
        """The p-value of "the groups claim alike, at equal features". Credibility gives one."""
        return results.verdict_facts(self._fitted)["groups_differ_p"]

    @property
    def correction_(self) -> dict[str, Any]:
        """The correction's `size`; under credibility its `error`, and the `factors` carrying it."""
        return results.verdict_facts(self._fitted)["correction"]

    @property
    def attributes_(self) -> dict[str, dict[str, Any]]:
        """After a fit on several attributes, each one's own noise, test and correction."""
        return results.verdict_facts(self._fitted).get("attributes", {})

    @property
    def aic_(self) -> float | None:
        """Akaike's information criterion of a pooled fit. Lower is better."""
        statistics = self._fitted.record.statistics
        return None if statistics is None else statistics.aic

    def term_tests(self) -> pd.DataFrame:
        """Return Wald's test of each term of a pooled fit: `df`, `chi_square` and `p`."""
        return results.term_tests(self._fitted)

    def coefficient_intervals(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return each coefficient and the unshrunk one, with a standard error and an interval."""
        return results.coefficient_table(self._fitted, level)

    def relativities(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return what each level does to each price, with intervals as in `price_intervals`.

        A relativity is a ratio to the base level, or a difference under the identity link.
        `.loc["price"]` selects those of the discrimination-free price.
        """
        return results.relativities(self._fitted, level)

    def export(
        self,
        X: Any,
        out: PathLike | None = None,
        *,
        severity: FairEstimator | None = None,
        balance: bool = False,
        fallback: Mapping[str, object] | None = None,
        missing: str | None = None,
    ) -> dict[str, pd.DataFrame]:
        """Return the tables for a rating engine, and write them to a workbook or a folder `out`.

        The single multiplicative table is fitted to the prices of `X`. The other arguments are
        those of `prices`.
        """
        premium, frame = self._premium(severity).with_fallbacks(fallback), self._features(X)
        return export_tariff(premium, frame, out, missing=missing, balance=balance).tables

    def price_intervals(
        self, X: Any, *, severity: FairEstimator | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return the `price`, the `unshrunk` fit's price, and the `lower` and `upper` ends.

        Under credibility the ends are those of `price`, and its `change` from the unawareness
        price has ends too. With a number for `shrinkage`, they are those of `unshrunk`.
        """
        premium, frame = self._premium(severity), self._features(X)
        return price_table(premium, frame, intervals=True, level=level).table


@dataclass(kw_only=True, repr=False, eq=False)
class FairLinear(_Regression):
    """Discrimination-free prices from a linear model for each group.

    Args:
        formula: The terms, such as `"bands(age, [25, 60]) + smoker"`. By default every column.
        categorical: Numeric columns that are factors.
        shrinkage: `"auto"` for credibility, or how hard thin data is pulled to the pooled fit.
        reference: P*, as a share by group. By default the estimated shares.
        missing: `"error"`, or `"drop"` to leave out rows that lack a value.
        protocol: `"auto"`, `"one-shot"` or `"rounds"`, for a fit with `ttp=`.
        intervals: Whether to compute them. By default, unless they take another exchange.
        pooled: Fit without groups, and so without labels. The price is the unawareness price.
        cap: The most that a claim counts for. The excess is loaded back onto every price.
        base_price: The column of `X` with your own price. Only its correction is fitted.
        differ: What may differ between groups: `"auto"` for every term, `"level"`, or some terms.
    """


@dataclass(kw_only=True, repr=False, eq=False)
class FairGLM(_Regression):
    """Discrimination-free prices from a generalised linear model for each group.

    Args:
        family: `gaussian`, `poisson`, `gamma`, `tweedie`, `binomial`, `negative-binomial` or
            `inverse-gaussian`.
        link: By default identity for `gaussian`, logit for `binomial`, and otherwise log.
        power: Tweedie's power, by default 1.5.

    The other arguments are those of `FairLinear`.
    """

    family: str = "gaussian"
    link: str | None = None
    power: float | None = None


@dataclass(kw_only=True, repr=False, eq=False)
class FairMLP(FairEstimator):
    """Discrimination-free prices from a small neural network for each group.

    A TTP runs this only with its operator's consent, since the sums that train a network can
    reveal every reported group. With `representation` it needs none.

    Args:
        hidden: The units of each hidden layer.
        representation: Train one network without the groups, and fit each group a linear model
            or GLM on its last hidden layer.
        family: The loss, as in `FairGLM`: `gaussian` is squared error, `binomial` cross-entropy.
        seed: Fixes the starting weights and the rows that are held out.

    The other arguments are those of `FairGLM`.
    """

    hidden: Sequence[int] = (5, 5, 5)
    representation: bool = False
    family: str = "gaussian"
    power: float | None = None
    seed: int = 0

    def hidden_layer(self, X: Any) -> pd.DataFrame:
        """Return X̃, the last hidden layer of the network that was trained without the groups."""
        frame, predictor = self._features(X), self._fitted.predictor
        assert isinstance(predictor, Networks | Represented)
        layer = predictor.representation.matrix(self._fitted.design.matrix(frame))
        return pd.DataFrame(layer, frame.index, predictor.representation.names).iloc[:, 1:]


def estimator_for(model: Model) -> FairEstimator:
    """Return a fitted estimator whose settings would fit this model again."""
    options, record, family, predictor = model.options, model.record, model.family, model.predictor
    known: dict[str, Any] = asdict(options) | {
        "categorical": tuple(options.categorical),
        "shrinkage": "auto" if options.shrinkage is None else options.shrinkage,
        "differ": "auto" if options.differ is None else tuple(options.differ) or "level",
        "cap": None if record.cap is None else record.cap.amount,
    }
    known |= {"family": family.name, "link": family.link, "power": family.power}
    if options.protocol is None:  # an earlier release's file: tell both from how the fit went
        known["protocol"] = record.protocol if record.reason == "it was asked for" else "auto"
        by_default = model.verdict is not None or record.protocol == "plain"
        if not model.pooled and by_default != bool(model.intervals):
            known["intervals"] = not by_default
    kind: type[FairEstimator]
    if isinstance(predictor, Networks | Represented):
        kind, known["representation"] = FairMLP, isinstance(predictor, Represented)
        known |= {"hidden": tuple(predictor.representation.network.hidden), "seed": predictor.seed}
    else:
        kind, known["pooled"] = FairLinear if family.linear else FairGLM, model.pooled
    estimator = kind(**{field.name: known[field.name] for field in fields(kind)})
    estimator._model = model
    return estimator


class ProjectPremium:
    """A project's premium, as `run` makes it and `load_model` reads it from premium.json.

    `report`, `validate` and `OptiGrad` take it in place of a model.
    """

    def __init__(self, premium: Premium) -> None:
        self._fitted = premium

    def __repr__(self) -> str:
        return f"<ProjectPremium of {', '.join(self._fitted.perils)}>"

    def predict(self, X: Any) -> pd.Series:
        """Return the premium that is charged."""
        return self._fitted.prices(as_frame(X)).frame()["price"]

    def prices(
        self, X: Any, *, fallback: Mapping[str, object] | None = None, **options: Any
    ) -> pd.DataFrame:
        """Return `price`, `unawareness`, the best estimates, and each `peril[NAME]` unloaded.

        It takes `intervals`, `balance`, `current`, `max_change` and `missing`, as a model does.
        """
        premium = self._fitted.with_fallbacks(fallback)
        return price_table(premium, as_frame(X), all_prices=True, **options).table

    def export(
        self,
        X: Any,
        out: PathLike | None = None,
        *,
        balance: bool = False,
        fallback: Mapping[str, object] | None = None,
        missing: str | None = None,
    ) -> dict[str, pd.DataFrame]:
        """Return the tables for a rating engine, and write them to a workbook or a folder `out`."""
        premium = self._fitted.with_fallbacks(fallback)
        return export_tariff(premium, as_frame(X), out, missing=missing, balance=balance).tables


def premium_of(model: Any, severity: Any = None, *, advice: str) -> Premium:
    """Return the premium of one or two estimators, or of a project. Refuse anything else."""
    if isinstance(model, ProjectPremium) and severity is None:
        return model._fitted
    if isinstance(model, FairEstimator):
        return model._premium(severity)
    raise InputError(
        f"The model is a {type(model).__name__}. Pass a fitted FairLinear, FairGLM or FairMLP, "
        f"with any severity model as severity=, or a project's premium alone. {advice}"
    )
