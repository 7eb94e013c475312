"""The three prices of a table, from one model or frequency times severity, with their intervals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd

from securefair._base.arrays import Floats, Ints, quadratic_forms
from securefair._base.errors import InputError, setting, warn
from securefair._models.matrices import dense
from securefair._pricing.model import Intervals, Model
from securefair._pricing.sample import base_prices
from securefair._tables.cells import describe_rows
from securefair._tables.columns.levels import level_key
from securefair._tables.columns.values import complete_rows

# The three prices of a table, from one model or from frequency times severity.


@dataclass(frozen=True)
class Prices:
    """The prices of a table's rows."""

    index: pd.Index
    groups: list[str]
    price: Floats  # discrimination-free
    unawareness: Floats
    best_estimates: Floats  # [group, row]

    def frame(self) -> pd.DataFrame:
        """Return the columns `price`, `unawareness` and `best_estimate[GROUP]`."""
        best = zip(self.groups, self.best_estimates, strict=True)
        columns = {f"best_estimate[{group}]": values for group, values in best}
        columns = columns if len(columns) > 1 else {}  # a pooled model has no groups
        return pd.DataFrame(
            {"price": self.price, "unawareness": self.unawareness, **columns}, index=self.index
        )


def model_inputs(models: Sequence[Model]) -> list[str]:
    """Return the columns that these models need."""
    return list(dict.fromkeys(name for model in models for name in model.design.inputs))


def model_factors(models: Sequence[Model]) -> list[str]:
    """Return those of the inputs that must be read as text."""
    return list(dict.fromkeys(name for model in models for name in model.design.factors))


def price_unit(models: Sequence[Model]) -> str:
    """Say what the price is for. Frequency cancels a severity model's "per claim"."""
    return min(models, key=lambda m: (m.unit.exposure is None, m.unit.claims is not None)).per


def compute_prices(models: Sequence[Model], frame: pd.DataFrame, *, quiet: bool = False) -> Prices:
    """Price every row. Two models multiply within each group, and the first one's P* applies."""
    orders = group_orders(models)
    remedy = "A price needs every feature: fill in the empty or NaN cells, or leave those rows out."
    complete_rows(frame, model_inputs(models), factors=model_factors(models), remedy=remedy)
    unawareness, best = np.ones(len(frame)), np.ones((len(orders[0]), len(frame)))
    for model, order in zip(models, orders, strict=True):
        column = model.options.base_price
        given = None if column is None else base_prices(frame[column], model.family)
        pooled, groups = model.means(*model.design.compact(frame, quiet=quiet))
        pooled = pooled if given is None else given
        _check_range(model, np.vstack([pooled, groups]), frame.index)
        unawareness, best = unawareness * pooled, best * groups[order]
    price = np.array(models[0].reference) @ best
    if not quiet and (price < 0).any() and all(m.measures.observed > 0 for m in models):
        warn(f"The price is negative in {describe_rows(frame.index[price < 0])}.")
    return Prices(frame.index, models[0].groups, price, unawareness, best)


def group_orders(models: Sequence[Model]) -> list[Ints]:
    """Return, for each model, where it keeps each of the first model's groups."""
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
    if set(keys[0]) != set(keys[-1]):
        raise InputError(
            f"One model has the groups {', '.join(models[0].groups)} and the other "
            f"{', '.join(models[1].groups)}. Fit both with the same labels."
        )
    return [np.array([own.index(key) for key in keys[0]]) for own in keys]


def _price_the_same(first: Model, second: Model) -> bool:
    """A name alone does not tell: an indicator of `cost > 0` keeps the name of the cost."""
    if first.unit.target != second.unit.target or first.unit.target == "target":
        return False
    one, other = first.measures, second.measures
    return math.isclose(one.observed, other.observed, rel_tol=0.05) or math.isclose(
        one.observed / one.weight, other.observed / other.weight, rel_tol=0.25
    )


def _check_range(model: Model, means: Floats, index: pd.Index) -> None:
    wrong = ~model.family.admits(means).all(axis=0)
    if wrong.any():
        raise InputError(
            f"The model of {model.unit.target!r} has no valid price for "
            f"{describe_rows(index[wrong])}: the features are far outside those that it was "
            "fitted on. Check their values and units."
        )


# Intervals for coefficients, relativities and prices, by the delta method.
#
# Under credibility they belong to the price that is quoted. Under shrinkage by leverage, whose bias
# is unknown, they belong to the unshrunk fit.

_BLOCK_VALUES = 2**20  # a row's gradient has an entry for every coefficient of every group


def require_intervals(model: Model) -> Intervals:
    """Return the model's intervals, or say how to get them."""
    if not model.has_coefficients:
        raise InputError(
            f"The model of {model.unit.target!r} uses a network, which has no intervals. "
            "Price without them, or fit a GLM."
        )
    if model.pooled:
        raise InputError(f"A model fitted with {setting('pooled', True)} has no intervals.")
    if model.intervals is None:
        raise InputError(
            f"The model of {model.unit.target!r} has no intervals. Fit it with "
            f"{setting('intervals')} (intervals=True); a warning says so if they cannot be had."
        )
    return model.intervals


def critical_value(level: float) -> float:
    """Return how many standard errors an interval at this level reaches to each side."""
    if not 0 < level < 1:
        raise InputError(f"The level is {level}. Give one between 0 and 1, such as 0.95.")
    return NormalDist().inv_cdf((1 + level) / 2)


def unshrunk_means(model: Model, matrix: Floats, offset: Floats | float) -> Floats:
    """Return the unshrunk best estimates, as [group, row]."""
    return model.family.mean(np.array(require_intervals(model).coefficients) @ matrix.T + offset)


def central_means(model: Model, matrix: Floats, offset: Floats | float) -> Floats:
    """Return the best estimates that the intervals lie around, as [group, row]."""
    if require_intervals(model).quoted:
        return model.means(matrix, offset)[1]
    return unshrunk_means(model, matrix, offset)


def mixture_gradient(
    model: Model, matrix: Floats, means: Floats, mix: Floats, share_slopes: Floats | None
) -> Floats:
    """Return the gradient of Σ_k mix[k, i] means[k, i], in the order of the covariance."""
    slopes = mix * model.family.mean_slope(means)
    shares = np.zeros_like(means) if share_slopes is None else share_slopes
    pooled = np.zeros((len(matrix), matrix.shape[1] * require_intervals(model).quoted))
    return np.hstack([*(slope[:, None] * matrix for slope in slopes), shares.T, pooled])


def less_pooled(gradient: Floats, matrix: Floats, slopes: Floats) -> Floats:
    """Return the gradient of the same quantity less one with these slopes in the pooled η."""
    change = gradient.copy()
    change[:, -matrix.shape[1] :] -= slopes[:, None] * matrix
    return change


def standard_errors(gradient: Floats, covariance: Floats) -> Floats:
    """Return the standard errors of quantities with these gradients."""
    return np.sqrt(np.maximum(quadratic_forms(gradient, covariance), 0))


def price_intervals(models: Sequence[Model], frame: pd.DataFrame, level: float) -> pd.DataFrame:
    """Return the `unshrunk` discrimination-free price, and the `lower` and `upper` ends.

    Under credibility, `change` is price / unawareness − 1, with ends of its own. All allow for
    the estimate of P*. Frequency and severity count as independent.
    """
    reach = critical_value(level)
    covariances = [require_intervals(model).matrix() for model in models]
    designs = [model.design.compact(frame, quiet=True) for model in models]
    step = max(1, _BLOCK_VALUES // max(map(len, covariances)))
    blocks = (slice(at, at + step) for at in range(0, max(len(frame), 1), step))
    parts = [
        _price_and_error(models, [(dense(m[rows]), o[rows]) for m, o in designs], covariances)
        for rows in blocks
    ]
    unshrunk, price, error, *changed = np.hstack(parts)
    links = [model.family.link for model in models]
    with np.errstate(all="ignore"):  # ends are taken on a scale on which they stay in range
        if "identity" in links:
            ends = price - reach * error, price + reach * error
        elif links == ["logit"]:
            odds = np.exp(reach * error / (price * (1 - price)))
            ends = price / (price + (1 - price) * odds), price / (price + (1 - price) / odds)
        else:
            ends = price * np.exp(-reach * error / price), price * np.exp(reach * error / price)
    table = {"unshrunk": unshrunk, "lower": ends[0], "upper": ends[1]}
    if changed:
        change, margin = changed[0], reach * changed[1]
        table |= {
            "change": change,
            "change_lower": change - margin,
            "change_upper": change + margin,
        }
    return pd.DataFrame(table, index=frame.index)


@np.errstate(divide="ignore", invalid="ignore")  # a price of 0 has no relative change
def _price_and_error(
    models: Sequence[Model], designs: list[tuple[Floats, Floats]], covariances: list[Floats]
) -> Floats:
    """Return the unshrunk price, the central one and its error; then the change and its error."""
    orders, reference = group_orders(models), np.array(models[0].reference)
    pairs = list(zip(models, designs, orders, strict=True))
    unshrunk = np.prod([unshrunk_means(m, *design)[order] for m, design, order in pairs], axis=0)
    ordered = [central_means(m, *design)[order] for m, design, order in pairs]
    best = np.prod(ordered, axis=0)
    price, quoted = reference @ best, all(require_intervals(model).quoted for model in models)
    pooled = [m.means(*design)[0] for m, design, _ in pairs]
    variance, change_variance = np.zeros((2, len(price)))
    for at, (model, (matrix, _), order) in enumerate(pairs):
        back = np.argsort(order)
        mix = reference[:, None] * (ordered[1 - at] if len(models) == 2 else 1)
        gradient = mixture_gradient(
            model, matrix, ordered[at][back], mix[back], None if at else best
        )
        variance += standard_errors(gradient, covariances[at]) ** 2
        if quoted:
            slopes = price * model.family.mean_slope(pooled[at]) / pooled[at]
            change = less_pooled(gradient, matrix, slopes)
            change_variance += standard_errors(change, covariances[at]) ** 2
    found, unawareness = [reference @ unshrunk, price, np.sqrt(variance)], np.prod(pooled, axis=0)
    if quoted:
        found += [price / unawareness - 1, np.sqrt(change_variance) / np.abs(unawareness)]
    return np.array(found)
