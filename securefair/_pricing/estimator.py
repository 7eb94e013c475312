"""What the estimators of every model class share, behind scikit-learn's interface."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score
from sklearn.utils.metadata_routing import MetadataRequest

from securefair._base.arrays import Floats
from securefair._base.errors import InputError, warn
from securefair._base.files import PathLike
from securefair._base.result import blocks_as_html, strict_json
from securefair._base.text import Block, counted
from securefair._parties.labels import LabelSource, NoisyLabels, label_source
from securefair._pricing import results
from securefair._pricing.fitting import fit_model
from securefair._pricing.inputs import gather
from securefair._pricing.model import MODEL_FILE, QUANTILES, Model
from securefair._pricing.portfolio import Portfolio
from securefair._pricing.prices.adjustments import price_table
from securefair._pricing.prices.three_prices import Premium
from securefair._pricing.settings import FitSettings, make_settings
from securefair._pricing.summary import FitResult, coefficient_grid, overview
from securefair._tables.columns.values import as_frame, numbers


class DevianceScorer:
    """Minus the mean deviance, since scikit-learn takes a higher score as the better one."""

    def __call__(self, estimator: Any, X: Any, y: Any, **columns: Any) -> float:
        while hasattr(estimator, "steps"):  # a pipeline
            X = estimator[:-1].transform(X) if len(estimator) > 1 else X
            estimator = estimator[-1]
        return -float(estimator.deviance(X, y, **columns))

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=type(self).__name__)
        for name in ("exposure", "claims", "sample_weight"):
            request.score.add_request(param=name, alias=True)
        return request

    def __repr__(self) -> str:
        return "deviance_scorer"


# scikit-learn reads the settings from the signature, and has its own `repr` and equality.
@dataclass(kw_only=True, repr=False, eq=False)
class FairEstimator(RegressorMixin, BaseEstimator):
    """What every model class shares: fitting, the three prices, measures and the model file."""

    formula: str | None = None
    categorical: Sequence[str] = ()
    shrinkage: float | str = "auto"
    reference: Mapping[str, float] | None = None
    missing: str = "error"
    protocol: str = "auto"
    cap: float | None = None

    # Routed metadata reaches `fit` unasked, since a fit without it is no fit, or a wrong one.
    __metadata_request__fit: ClassVar = dict.fromkeys(
        ("labels", "ttp", "ids", "exposure", "claims"), True
    )
    __metadata_request__score: ClassVar = dict.fromkeys(("exposure", "claims"), True)

    deviance_scorer: ClassVar = DevianceScorer()

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        labels: NoisyLabels | Sequence[NoisyLabels] | None = None,
        ttp: LabelSource | None = None,
        ids: Any = None,
        exposure: Any = None,
        claims: Any = None,
        sample_weight: Any = None,
        answer_epsilon: float | None = None,
        max_unmatched: float | None = None,
    ) -> Self:
        """Fit a model for each group. Pandas objects are paired with `X` by their index.

        Args:
            X: The features. Text and categorical columns are factors.
            y: The target: with `exposure` or `claims`, a total over them.
            labels: The reported groups, for a fit in the clear. A list holds several attributes.
            ttp: In place of `labels`, the result of `connect` or `simulate`.
            ids: Each row's person. A real TTP needs them, and intervals cluster by them.
            exposure: Makes prices per unit of it.
            claims: The number of claims. Makes prices per claim.
            sample_weight: Prior weights.
            answer_epsilon: What this fit spends on private answers, in place of the amount given
                to `connect` or `simulate`. With `labels`, it adds their noise, for study.
            max_unmatched: The share of rows that may have no label. By default 0.1, or under
                `missing="drop"` any share, except at a real TTP.
        """
        self.__dict__.pop("_model", None)  # a failed fit must not leave the earlier prices behind
        amounts = {"exposure": exposure, "claims": claims, "sample_weight": sample_weight}
        limits = {"answer_epsilon": answer_epsilon, "max_unmatched": max_unmatched}
        given = self._fit_inputs(X, y, labels, ttp, ids=ids, **amounts, **limits)
        self._model: Model = fit_model(*given)
        return self

    def _fit_inputs(
        self, X: Any, y: Any, labels: Any = None, ttp: LabelSource | None = None, **columns: Any
    ) -> tuple[Portfolio, FitSettings, LabelSource | None]:
        """Turn the arguments of `fit` into those of `fit_model`."""
        limits = {name: columns.pop(name, None) for name in ("answer_epsilon", "max_unmatched")}
        pooled, weight = getattr(self, "pooled", False), columns.pop("sample_weight", None)
        if pooled and any(each is not None for each in (labels, ttp, *limits.values())):
            raise InputError("pooled=True uses no groups. Drop it, or drop labels= and ttp=.")
        if not pooled and labels is None and ttp is None:
            raise InputError(
                "Give either labels=, for a fit in the clear, or ttp=, for a fit under encryption. "
                "For a model without groups, set pooled=True."
            )
        source = None if pooled else label_source(labels, ttp, missing=self.missing, **limits)
        return gather(X, y, weight=weight, **columns), self._settings(), source

    def _settings(self) -> FitSettings:
        """Check the dataclass's fields. A user's subclass may have other parameters."""
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        given.pop("pooled", None)
        if "hidden" in given:
            given |= {"network": not given["representation"], "network_seed": given.pop("seed")}
        return make_settings(**given)

    def predict(self, X: Any) -> Any:
        """Return the discrimination-free price: a Series for a data frame, else an array."""
        price = self._premium().prices(self._features(X)).frame()["price"]
        return price if isinstance(X, pd.DataFrame | pd.Series) else price.to_numpy(copy=True)

    def prices(
        self,
        X: Any,
        *,
        severity: "FairEstimator | None" = None,
        balance: bool = False,
        fallback: Mapping[str, object] | None = None,
        current: Any = None,
        max_change: float | None = None,
        intervals: bool = False,
        balance_on: Any = None,
        missing: str = "error",
    ) -> pd.DataFrame:
        """Return the columns `price`, `unawareness` and `best_estimate[GROUP]`.

        Args:
            X: The features.
            severity: A model that multiplies this one within each group.
            balance: Rescale `price`, so that its total over the fitted portfolio is the total of
                claims.
            fallback: By factor, the level that stands in for one that the fit never saw.
            current: For a renewal, the prices paid now, or the name of their column in `X`.
            max_change: The share by which a price may differ from `current`. The total is kept.
                The column `uncapped` is added, and `attrs["renewal"]` says what the cap did.
            intervals: Add the columns of `price_intervals`, balanced and capped as the price is.
            balance_on: As `balance`, from this table: the fitted portfolio. Exact for two models.
            missing: With `"drop"`, a row that lacks a feature gets an empty price.
        """
        return price_table(
            self._premium(severity).with_fallbacks(fallback),
            self._features(X),
            all_prices=True,
            intervals=intervals,
            balance=balance,
            balance_on=None if balance_on is None else self._features(balance_on),
            current=current,
            max_change=max_change,
            missing=missing,
        ).table

    def score(
        self, X: Any, y: Any, *, exposure: Any = None, claims: Any = None, sample_weight: Any = None
    ) -> float:
        """Return the weighted R² of the price, for `y` per unit of exposure or per claim."""
        rate, price, size, prior = self._outcomes(X, y, exposure, claims, sample_weight)
        return float(r2_score(rate, price, sample_weight=size * prior))

    def deviance(
        self, X: Any, y: Any, *, exposure: Any = None, claims: Any = None, sample_weight: Any = None
    ) -> float:
        """Return the mean deviance of the price in the model's family, weighted as in a fit.

        Lower is better. For cross-validation, pass `scoring=model.deviance_scorer`.
        """
        rate, price, size, prior = self._outcomes(X, y, exposure, claims, sample_weight)
        family = self._fitted.family
        refused, needed = family.refuses(rate)
        if wrong := int(np.sum(refused | np.isnan(rate * prior))):
            raise InputError(
                f"The {family.name} deviance needs y to be {needed}, and a value is not, or is "
                f"missing, in {counted(wrong, 'row')}. Correct those rows, or leave them out."
            )
        return float(np.average(family.deviance(price, rate, size), weights=size * prior))

    def _outcomes(
        self, X: Any, y: Any, exposure: Any, claims: Any, sample_weight: Any
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the rate, price, divisor and prior weight of the rows whose divisor is above 0."""
        unit = self._fitted.unit
        table = gather(X, y, exposure=exposure, claims=claims, weight=sample_weight)
        divisor = table.claims if table.exposure is None else table.exposure
        if divisor is None and unit.divisor:
            warn(
                f"Prices are {self._fitted.per}, so this score takes y as such a rate. If y is a "
                "total, pass exposure= or claims= too; cross-validation needs metadata routing."
            )
        size, prior = (
            np.ones(len(table.frame)) if c is None else numbers(c) for c in (divisor, table.weight)
        )
        kept = size > 0
        price = self._premium().prices(self._features(X)[kept]).price
        return numbers(table.target)[kept] / size[kept], price, size[kept], prior[kept]

    def save(self, path: PathLike) -> None:
        """Write the model file, which `load_model` and the command line read."""
        self._fitted.save(path)

    def summary(self) -> str:
        """Return the fit in a few sentences; for a pooled model, with its tests and errors."""
        if self._fitted.pooled:
            return FitResult(self._fitted, details=True).summary()
        return "\n".join(overview(self._fitted))

    def to_dict(self) -> dict[str, Any]:
        """Return what `securefair fit` prints with --json."""
        return strict_json({**results.fit_data(self._fitted), "warnings": self.warnings_})

    def group_measures(self) -> pd.DataFrame:
        """Return each true group's share and mean prices, and its gap to the largest group."""
        return results.group_table(self._fitted)

    def proxies(self) -> pd.DataFrame:
        """Return each term's correlation with the groups, strongest first."""
        strengths = pd.Series(results.measures_by_group(self._fitted).proxies, dtype=float)
        return strengths.rename_axis("term").to_frame("strength")

    def price_changes(self) -> pd.DataFrame:
        """Return quantiles of the change from the unawareness price, as a fraction of it."""
        changes = self._fitted.measures.changes or np.nan
        return pd.DataFrame({"change": changes}, index=pd.Index(QUANTILES, name="quantile"))

    @property
    def groups_(self) -> list[str]:
        """The names of the groups."""
        return list(self._fitted.groups)

    @property
    def reference_(self) -> pd.Series:
        """P*, by group."""
        return pd.Series(self._fitted.reference, index=self.groups_, name="reference")

    @property
    def keep_probability_(self) -> float:
        """The labels' π."""
        return self._fitted.keep_probability

    @property
    def epsilon_(self) -> float:
        """The labels' local ε."""
        return self._fitted.epsilon

    @property
    def answer_epsilon_(self) -> float | None:
        """What the fit spent on private answers, or None if they were exact."""
        spending = self._fitted.record.spending
        return None if spending is None else spending.epsilon

    @property
    def shrinkage_(self) -> float:
        """The c of the shrinkage by leverage. It is 0 under credibility."""
        return self._fitted.shrinkage

    @property
    def protocol_(self) -> str:
        """`plain`, `one-shot` or `rounds`."""
        return self._fitted.record.protocol

    @property
    def balance_(self) -> float:
        """The total of the price over the total of the target, on the fitted rows."""
        return self._fitted.measures.balance

    @property
    def warnings_(self) -> list[str]:
        """What the fit warned of."""
        return list(self._fitted.record.warnings)

    @property
    def feature_names_in_(self) -> Any:
        """The columns that a price needs."""
        return np.array(self._fitted.design.inputs, dtype=object)

    @property
    def n_features_in_(self) -> int:
        """The number of columns that a price needs."""
        return len(self._fitted.design.inputs)

    @property
    def _fitted(self) -> Model:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted. Call fit first.")
        return self._model

    def _features(self, X: Any) -> pd.DataFrame:
        """Return `X` as a frame. Unnamed columns go by position, so their number must match."""
        model = self._fitted
        frame = as_frame(X, model.design.inputs)
        by_position = not hasattr(X, "columns") and model.options.formula is None
        if by_position and frame.shape[1] != len(model.design.inputs) and "x0" in frame:
            raise InputError(
                f"X has {frame.shape[1]} features, but {type(self).__name__} is expecting "
                f"{len(model.design.inputs)} features as input. Reshape your data to the same "
                "columns in the same order, or use data frames."
            )
        return frame

    def _premium(self, severity: "FairEstimator | None" = None) -> Premium:
        if severity is not None and not isinstance(severity, FairEstimator):
            raise InputError(f"severity is a {type(severity).__name__}. Pass a fitted model.")
        return Premium([self._fitted] if severity is None else [self._fitted, severity._fitted])

    def _repr_html_(self) -> str:
        """Show the summary in a notebook, with the coefficients if there are any."""
        blocks: list[Block] = [repr(self)]
        if self.__sklearn_is_fitted__():
            blocks += [*overview(self._model), *(f"Warning: {text}" for text in self.warnings_)]
            blocks += [coefficient_grid(self._model)] if self._model.has_coefficients else []
        return blocks_as_html(blocks)

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the fit as its model file, which names no private class."""
        state = dict(super().__getstate__())
        return state | {"_model": self._model.encode()} if "_model" in state else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_model" in state:
            state = state | {"_model": MODEL_FILE.decode(state["_model"], "The pickle")}
        super().__setstate__(state)

    def __sklearn_is_fitted__(self) -> bool:
        return "_model" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = tags.input_tags.sparse = True
        return tags
