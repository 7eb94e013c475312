"""A premium that is a sum of perils with its loadings: its prices, its verdict and its file."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import msgspec
import numpy as np
import pandas as pd
from msgspec import structs
from scipy.linalg import orth

from securefair._base.arrays import Z_95, Floats, Ints
from securefair._base.errors import InputError
from securefair._base.files import Format, document_kind
from securefair._pricing.model import MODEL_FILE, Model, Verdict
from securefair._pricing.prices.book import PricedPortfolio, price_portfolio
from securefair._pricing.prices.three_prices import (
    Balance,
    Loadings,
    Premium,
    Prices,
    require_intervals,
)
from securefair._pricing.sample import Sample
from securefair._tables.columns.values import numbers

Square = list[list[float]]


class Totals(msgspec.Struct, frozen=True):
    """Weighted sums over the fitted portfolio, before the loadings."""

    weight: float
    claims: float
    price: float


class Shared(msgspec.Struct, frozen=True):
    """What only the models together can say. protocols/project.md derives the correlations."""

    # Between the models' errors from three sources: the pooled fit; the gap; and P(group | x)
    # with P*.
    correlations: tuple[Square, Square, Square]
    totals: Totals | None = None
    verdict: Verdict | None = None


class _File(msgspec.Struct, frozen=True):
    loadings: Loadings
    shared: Shared
    perils: dict[str, list[dict[str, Any]]]  # whole model files, each with its own version


_PREMIUM = Format(_File, "premium")


class Perils(Premium):
    """The sum of several perils' premiums, loaded for expenses. Each peril has its own P*."""

    def __init__(self, perils: Mapping[str, Premium], loadings: Loadings, shared: Shared) -> None:
        if not (own := list(perils.values())):
            raise InputError("it has no peril")
        first, models = own[0], [model for peril in own for model in peril.models]
        if any((each.groups, each.per) != (first.groups, first.per) for each in own):
            raise InputError("its perils differ in their groups or their unit")
        if np.shape(shared.correlations) != (3, len(models), len(models)):
            raise InputError("its models and their correlations do not agree in number")
        self.perils, self.loadings, self.shared = dict(perils), loadings, shared
        self._describe(models)
        self.can_balance &= shared.totals is not None
        self.orders = [order for peril in own for order in peril.orders]
        self.frequency, self.severity = first.frequency, first.severity if len(own) == 1 else None
        self.target, self.per = " + ".join(each.target for each in own), first.per
        self.weight_columns = [
            name for name in first.weight_columns if all(name in p.weight_columns for p in own)
        ]
        self.optional_inputs = list(dict.fromkeys(n for each in own for n in each.optional_inputs))
        self.verdict = shared.verdict

    @property
    def pure(self) -> "Perils":
        return Perils(self.perils, Loadings(), self.shared)

    def with_models(self, models: Sequence[Model]) -> "Perils":
        new = iter(models)
        perils = {n: Premium([next(new) for _ in each.models]) for n, each in self.perils.items()}
        return Perils(perils, self.loadings, self.shared)

    def prices(self, frame: pd.DataFrame, *, quiet: bool = False) -> Prices:
        """Price every row. The unawareness price and the best estimates are loaded alike."""
        parts = {name: each.prices(frame, quiet=quiet) for name, each in self.perils.items()}
        price, unawareness, best = (
            self.loadings.charged(sum(getattr(each, name) for each in parts.values()))
            for name in ("price", "unawareness", "best_estimates")
        )
        return Prices(frame.index, self.groups, price, unawareness, best, parts)

    def balance(self, frame: pd.DataFrame, *, require_exact: bool = False) -> Balance:
        """Return the factor that gives the fitted portfolio the premium that its claims need."""
        totals = self.shared.totals
        if totals is None or not self.can_balance:
            raise InputError("This premium has no total of claims to be balanced to.")
        fixed = self.loadings.fixed * totals.weight
        return Balance((totals.claims + fixed) / (totals.price + fixed), exact=True)

    def standard_error(self, gradient: Floats) -> Floats:
        """Add up each source of error over the models, with the correlation that it has."""
        pairs = list(zip(self._by_model(gradient), self._sources, strict=True))
        variance = np.zeros(len(gradient))
        for at, correlation in enumerate(self.shared.correlations):
            errors = np.array([np.linalg.norm(g @ sources[at], axis=1) for g, sources in pairs])
            variance += np.sum(errors * (np.array(correlation) @ errors), axis=0)
        return np.sqrt(np.maximum(variance, 0))

    def shares_of_claims(self, book: PricedPortfolio) -> Floats:
        """Return, for each model, its peril's share of the book's expected claims."""
        totals = {name: book.total(own.unawareness) for name, own in book.prices.perils.items()}
        by_model = [totals[name] for name, peril in self.perils.items() for _ in peril.models]
        return np.array(by_model) / sum(totals.values())

    def error_of_sum(self, book: PricedPortfolio, errors: Any, *, of_gaps: bool) -> Floats:
        """Add up relative errors, as [model, ...], that go together as the gaps' or the claims'."""
        parts = self.shares_of_claims(book) * np.transpose(errors)
        variance = np.sum(parts @ np.array(self.shared.correlations[of_gaps]) * parts, axis=-1)
        return np.sqrt(np.maximum(variance, 0))

    @cached_property
    def _sources(self) -> list[list[Floats]]:
        return [_error_sources(model) for model in self.models]

    def encode(self) -> bytes:
        perils = {
            name: [msgspec.json.decode(model.encode()) for model in each.models]
            for name, each in self.perils.items()
        }
        return _PREMIUM.encode(_File(self.loadings, self.shared, perils))


def decode_premium(files: Sequence[tuple[bytes, object]]) -> Premium:
    """Parse one or two model files, or one premium file. Each comes with its name."""
    kinds = [document_kind(content) for content, _ in files]
    if "premium" not in kinds:
        return Premium([MODEL_FILE.decode(*file) for file in files])
    content, source = files[kinds.index("premium")]
    if len(files) > 1:
        raise InputError(f"{source} is a whole premium. Use it without another model.")
    found = _PREMIUM.decode(content, source)
    perils = {
        name: Premium([MODEL_FILE.decode(msgspec.json.encode(each), source) for each in models])
        for name, models in found.perils.items()
    }
    try:
        return Perils(perils, found.loadings, found.shared)
    except ValueError as error:
        raise InputError(
            f"{source} is a damaged premium file: {error}. Restore it, or make it again."
        ) from error


# The error of the sum. The models share their labels, and one person's claims go together.


def _error_sources(model: Model) -> list[Floats]:
    """Split the covariance as `Shared.correlations` does. Each part is a root R, as in R Rᵀ."""
    intervals = require_intervals(model)
    covariance, count, width = intervals.matrix(), len(model.groups), len(model.names)
    units = np.sqrt(np.maximum(np.diag(covariance), 0)) + 1e-150
    values, vectors = np.linalg.eigh(covariance / units / units[:, None])
    root = units[:, None] * vectors * np.sqrt(np.where(values > 1e-12, values, 0))
    if not intervals.quoted:  # a sandwich does not tell its sources apart
        return [root, root[:, :0], root[:, :0]]

    def explained_by(*quantities: Floats) -> Floats:
        known = np.vstack(quantities).T
        basis = orth(known / (np.linalg.norm(known, axis=0) + 1e-300), 1e-7)
        return root @ basis @ basis.T

    pooled = root[-width:]
    gaps = root[width : count * width].reshape(count - 1, width, -1) - root[:width]
    of_pooled, with_gaps = explained_by(pooled), explained_by(pooled, *gaps)
    return [of_pooled, with_gaps - of_pooled, root - with_gaps]


def _cosines(vectors: Any) -> Floats:
    """Return the cosine between each pair of rows. A row of zeros is like no other."""
    units = vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300)
    return np.where(np.eye(len(units)), 1.0, units @ units.T)


def error_correlations(
    models: Sequence[Model], samples: Sequence[tuple[Sample, Ints]], shrunk_together: Floats
) -> tuple[Square, Square, Square]:
    """Return `Shared.correlations`. Each model's sample comes with the person of each row.

    `shrunk_together` has those of the gaps that have a joint posterior, and NaN elsewhere.
    """
    scores, information = np.zeros((2, len(models), max(own.max() for _, own in samples) + 1))
    for at, (model, (sample, persons)) in enumerate(zip(models, samples, strict=True)):
        counted, family = sample.weights > 0, model.family
        response, weights = sample.response[counted], sample.weights[counted]
        mean = model.means(*model.design.compact(sample.frame[counted], quiet=True))[0]
        slope = family.mean_slope(mean)
        factor = weights * slope / family.variance(mean, sample.exposure[counted])
        level = (weights @ response) / (weights @ mean or 1.0)  # a base price has its own
        np.add.at(scores[at], persons[counted], factor * (response - level * mean))
        np.add.at(information[at], persons[counted], factor * slope)
    means = np.array([model.measures.best_estimates for model in models])
    gaps = means / means.mean(axis=1, keepdims=True) - 1
    variances = np.array(
        [np.square(m.verdict.ratio_errors).sum() if m.verdict else 0.0 for m in models]
    ) * (1 - 1 / means.shape[1])
    # Gaps that point the same way are each shrunk the same way, so those errors add up.
    bias = gaps.T * np.sqrt(variances) / (np.square(gaps).sum(axis=1) + variances + 1e-300)
    measured = np.sqrt(1 - np.square(bias).sum(axis=0))
    of_claims = _cosines(scores)
    of_gaps = of_claims * np.outer(measured, measured) + bias.T @ bias
    of_gaps = np.where(np.isnan(shrunk_together), of_gaps, shrunk_together)
    # An error in P(group | x) reaches each price times that model's gap.
    names = {name for model in models for name in model.design.inputs}
    uses = [[name in model.design.inputs for name in names] for model in models]
    of_chances = _cosines(information) * _cosines(uses) * _cosines(gaps)
    return of_claims.tolist(), of_gaps.tolist(), of_chances.tolist()


def add_up(
    perils: Mapping[str, Premium],
    correlations: tuple[Square, Square, Square],
    frame: pd.DataFrame,
    given: Mapping[str, Any],
) -> Perils:
    """Return the premium of the fitted portfolio. `given` is a project's table [premium]."""
    pure = Perils(perils, Loadings(), Shared(correlations))
    book = price_portfolio(pure, frame, None)
    weight, price = float(book.weights.sum()), book.total(book.prices.price)
    fixed, loss_ratio = given.get("fixed", 0.0), given.get("loss_ratio", 1.0)
    if "rate_change" in given:
        paid = book.total(numbers(book.frame[given["current"]]))
        if not paid > 0:
            raise InputError(f"{given['current']!r} needs a premium above 0 in every row.")
        loss_ratio = (price + fixed * weight) / (paid * (1 + given["rate_change"]))
    totals = None if book.observed is None else Totals(weight, book.total(book.observed), price)
    shared = Shared(correlations, totals, _verdict(pure, book))
    return Perils(perils, Loadings(fixed, loss_ratio), shared)


def _verdict(pure: Perils, book: PricedPortfolio) -> Verdict | None:
    """Return the verdict on the sum of the perils, if every model has one."""
    verdicts, prices = [model.verdict for model in pure.models if model.verdict], book.prices
    if len(verdicts) < len(pure.models):
        return None
    size, error = book.correction()
    if error is None or len(verdicts) == 1:
        error = float(pure.error_of_sum(book, [each.error for each in verdicts], of_gaps=True))
    margins = [(each.bound or each.size) - each.size for each in verdicts]
    shares = pure.shares_of_claims(book)
    kept = size / (shares @ [each.size for each in verdicts] or 1.0)  # corrections may cancel
    factors = kept * shares @ pd.DataFrame([each.factors for each in verdicts]).fillna(0.0)
    totals = prices.best_estimates @ book.weights
    ratios = totals / totals[np.argmax(pure.models[0].shares)]
    relative = [np.divide(each.ratio_errors, np.abs(each.ratios) + 1e-300) for each in verdicts]
    tests = np.sort([each.groups_differ_p for each in verdicts])
    return Verdict(
        float(np.min(tests * len(tests) / np.arange(1, len(tests) + 1))),  # Simes' test
        size,
        error,
        factors.sort_values(ascending=False).to_dict(),
        ratios.tolist(),
        (np.abs(ratios) * pure.error_of_sum(book, relative, of_gaps=True)).tolist(),
        bound=size + max(float(pure.error_of_sum(book, margins, of_gaps=False)), Z_95 * error),
    )


def as_one_model(premium: Premium) -> Model:
    """Return a stand-in that carries the sum's verdict, to be worded as a model's is."""
    widest = max(premium.models, key=lambda model: len(model.names))
    return structs.replace(widest, verdict=premium.verdict, attributes=[])
