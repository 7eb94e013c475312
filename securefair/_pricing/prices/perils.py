"""A premium that is a sum of perils with its loadings: its prices, its verdict and its file."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import msgspec
import numpy as np
import pandas as pd
from msgspec import structs

from securefair._base.arrays import Z_95, Floats
from securefair._base.errors import InputError, collect_warnings
from securefair._base.files import decode_document, document_kind, encode_document
from securefair._pricing.model import Model, Verdict, decode_model, encode_model
from securefair._pricing.prices.three_prices import (
    Balance,
    Loadings,
    Premium,
    Prices,
    require_intervals,
)

VERSION = 1
_SAMPLED_ROWS = 2000  # on which the error of the correction is averaged

Square = list[list[float]]


class Totals(msgspec.Struct, frozen=True):
    """Weighted sums over the fitted portfolio, before the loadings."""

    weight: float
    claims: float
    price: float


class Shared(msgspec.Struct, frozen=True):
    """What only the models together can say. docs/project.md derives the correlations."""

    # Between the models' errors in their pooled fits, in their gaps, and in P(group | x).
    correlations: tuple[Square, Square, Square]
    totals: Totals | None = None
    verdict: Verdict | None = None


class _File(msgspec.Struct, frozen=True):
    loadings: Loadings
    shared: Shared
    perils: dict[str, list[dict[str, Any]]]  # whole model files, each with its own version


class Perils(Premium):
    """The sum of several perils' premiums, loaded for expenses. Each peril has its own P*."""

    def __init__(self, perils: Mapping[str, Premium], loadings: Loadings, shared: Shared) -> None:
        own = list(perils.values())
        first, models = own[0], [model for peril in own for model in peril.models]
        if any((each.groups, each.per) != (first.groups, first.per) for each in own):
            raise InputError("its perils differ in their groups or their unit")
        if np.shape(shared.correlations) != (3, len(models), len(models)):
            raise InputError("its models and their correlations do not agree in number")
        self._perils, self.loadings, self.shared = dict(perils), loadings, shared
        self._describe(models)
        self.orders = [order for peril in own for order in peril.orders]
        self.frequency, self.severity = first.frequency, first.severity if len(own) == 1 else None
        self.target, self.per = " + ".join(each.target for each in own), first.per
        self.weight_columns = [
            name for name in first.weight_columns if all(name in p.weight_columns for p in own)
        ]
        self.optional_inputs = list(dict.fromkeys(n for each in own for n in each.optional_inputs))
        self.verdict = shared.verdict

    @property
    def perils(self) -> dict[str, Premium]:
        return self._perils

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

    @property
    def can_balance(self) -> bool:
        return self.shared.totals is not None and super().can_balance

    def balance(self, frame: pd.DataFrame, *, require_exact: bool = False) -> Balance:
        """Return the factor that gives the fitted portfolio the premium that its claims need."""
        totals = self.shared.totals
        if totals is None or not self.can_balance:
            raise InputError("This premium has no total of claims to be balanced to.")
        fixed = self.loadings.fixed * totals.weight
        return Balance((totals.claims + fixed) / (totals.price + fixed), exact=True)

    def standard_error(self, gradients: Sequence[Floats]) -> Floats:
        """Add up each source of error over the models, with the correlation that it has."""
        pairs = list(zip(gradients, self._sources, strict=True))
        variance = np.zeros(len(gradients[0]))
        for at, correlation in enumerate(self.shared.correlations):
            errors = np.array([np.linalg.norm(g @ sources[at], axis=1) for g, sources in pairs])
            variance += np.sum(errors * (np.array(correlation) @ errors), axis=0)
        return np.sqrt(np.maximum(variance, 0))

    @cached_property
    def _sources(self) -> list[list[Floats]]:
        return [_error_sources(model) for model in self.models]

    def encode(self) -> bytes:
        perils = {
            name: [msgspec.json.decode(encode_model(model)) for model in each.models]
            for name, each in self.perils.items()
        }
        content = _File(self.loadings, self.shared, perils)
        return encode_document(content, kind="premium", version=VERSION)


def decode_premium(files: Sequence[tuple[bytes, object]]) -> Premium:
    """Parse one or two model files, or one premium file. Each comes with its name."""
    kinds = [document_kind(content) for content, _ in files]
    if "premium" not in kinds:
        return Premium([decode_model(*file) for file in files])
    content, source = files[kinds.index("premium")]
    if len(files) > 1:
        raise InputError(f"{source} is a whole premium. Use it without another model.")
    found = decode_document(content, _File, kind="premium", version=VERSION, source=source)
    perils = {
        name: Premium([decode_model(msgspec.json.encode(each), source) for each in models])
        for name, models in found.perils.items()
    }
    try:
        if not perils:
            raise InputError("it has no peril")
        return Perils(perils, found.loadings, found.shared)
    except ValueError as error:
        raise InputError(
            f"{source} is a damaged premium file: {error}. Restore it, or make it again."
        ) from error


# The error of the sum. The models share their labels, and one person's claims go together.


def _error_sources(model: Model) -> list[Floats]:
    """Split the covariance into that of the pooled fit, what the gap adds, and the rest.

    The rest comes from P(group | x) and P*. Each part is given as a root R, with R Rᵀ the part.
    """
    intervals = require_intervals(model)
    covariance, count, width = intervals.matrix(), len(model.groups), len(model.names)
    units = np.sqrt(np.maximum(np.diag(covariance), 0)) + 1e-150
    values, vectors = np.linalg.eigh(covariance / units / units[:, None])
    root = units[:, None] * vectors * np.sqrt(np.where(values > 1e-12, values, 0))
    if not intervals.quoted:  # a sandwich does not tell its sources apart
        return [root, root[:, :0], root[:, :0]]
    gaps, parts = root[width : count * width] - np.tile(root[:width], (count - 1, 1)), []
    for known in (root[-width:], gaps):
        known = known / (np.linalg.norm(known, axis=1, keepdims=True) + 1e-300)
        _, sizes, directions = np.linalg.svd(known, full_matrices=False)
        directions = directions[sizes > 1e-7]
        parts.append(root @ directions.T)
        root = root - parts[-1] @ directions
        gaps -= gaps @ directions.T @ directions
    return [*parts, root]


def cosines(vectors: Floats) -> Floats:
    """Return the cosine between each pair of rows. A row of zeros is like no other."""
    units = vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300)
    return _unit_diagonal(units @ units.T)


def _unit_diagonal(matrix: Floats) -> Floats:
    return np.where(np.eye(len(matrix)), 1.0, matrix)


def error_correlations(
    models: Sequence[Model], scores: Floats, information: Floats, label_shares: Floats
) -> tuple[Square, Square, Square]:
    """Return `Shared.correlations`, from each model's pooled fit as [model, person].

    `label_shares` is the part of each gap's noise that comes from the labels. The rest is that of
    private answers, which no two models share.
    """
    means = np.array([model.measures.best_estimates for model in models])
    gaps = means / means.mean(axis=1, keepdims=True) - 1
    variances = np.array(
        [np.square(m.verdict.ratio_errors).sum() if m.verdict else 0.0 for m in models]
    ) * (1 - 1 / means.shape[1])
    # Gaps that point the same way are all shrunk the same way, so those errors add up.
    shrunk = (
        gaps * (np.sqrt(variances) / (np.square(gaps).sum(axis=1) + variances + 1e-300))[:, None]
    )
    measured = np.sqrt(label_shares * (1 - np.square(shrunk).sum(axis=1)))
    names = sorted({name for model in models for name in model.design.inputs})
    uses = np.array([[name in model.design.inputs for name in names] for model in models], float)
    of_claims = cosines(scores)
    of_gaps = _unit_diagonal(of_claims * np.outer(measured, measured) + shrunk @ shrunk.T)
    # An error in P(group | x) reaches each price times that model's gap.
    of_chances = cosines(information) * cosines(uses) * cosines(gaps)
    return of_claims.tolist(), of_gaps.tolist(), of_chances.tolist()


def with_verdict(premium: Perils, frame: pd.DataFrame, weights: Floats, prices: Prices) -> Perils:
    """Add the verdict on the sum of the perils, given these rows' prices before the loadings."""
    verdicts = [model.verdict for model in premium.models if model.verdict is not None]
    if len(verdicts) < len(premium.models):
        return premium
    pure = premium.pure
    priced = np.flatnonzero(prices.unawareness > 0.02 * np.abs(prices.unawareness).mean())
    claims, changes = (weights * prices.unawareness)[priced], prices.price / prices.unawareness - 1
    size = math.sqrt(np.average(changes[priced] ** 2, weights=claims))
    shares = np.array(
        [
            weights @ prices.perils[name].unawareness / (weights @ prices.unawareness)
            for name, peril in pure.perils.items()
            for _ in peril.models
        ]
    )

    def together(by_model: Any) -> Floats:
        parts = shares * np.transpose(by_model)
        return np.sqrt(np.sum(parts @ np.array(premium.shared.correlations[1]) * parts, axis=-1))

    error = float(together([each.error for each in verdicts]))
    if len(verdicts) > 1 and all(model.intervals for model in premium.models):
        # Rows are taken at even steps of expected claims, so that their mean needs no weights.
        steps = (np.arange(_SAMPLED_ROWS) + 0.5) / _SAMPLED_ROWS * claims.sum()
        with collect_warnings(pass_on=False):
            ends = pure.intervals(frame.iloc[priced[np.searchsorted(claims.cumsum(), steps)]])
        error = math.sqrt(np.mean((ends["change_upper"] - ends["change"]) ** 2)) / Z_95
    margin = float(together([(each.bound or each.size) - each.size for each in verdicts]))
    factors: dict[str, float] = {}
    kept = size / (shares @ [each.size for each in verdicts] or 1.0)  # corrections may cancel
    for share, verdict in zip(shares, verdicts, strict=True):
        for term, part in verdict.factors.items():
            factors[term] = factors.get(term, 0.0) + float(kept * share * part)
    totals = prices.best_estimates @ weights
    ratios = totals / totals[np.argmax(premium.models[0].shares)]
    relative = [np.divide(each.ratio_errors, np.abs(each.ratios) + 1e-300) for each in verdicts]
    tests = np.sort([each.groups_differ_p for each in verdicts])
    verdict = Verdict(
        float(np.min(tests * len(tests) / np.arange(1, len(tests) + 1))),  # Simes' test
        size,
        error,
        dict(sorted(factors.items(), key=lambda item: -item[1])),
        ratios.tolist(),
        (np.abs(ratios) * together(relative)).tolist(),
        bound=size + max(margin, Z_95 * error),
    )
    return Perils(
        premium.perils, premium.loadings, structs.replace(premium.shared, verdict=verdict)
    )


def as_one_model(premium: Premium) -> Model:
    """Return a stand-in that carries the sum's verdict, to be worded as a model's is."""
    widest = max(premium.models, key=lambda model: len(model.names))
    return structs.replace(widest, verdict=premium.verdict, attributes=[])
