"""How well prices predict the claims of held-out rows. No group is needed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from securefair._base.arrays import Z_95, Floats
from securefair._base.errors import InputError, setting, warn
from securefair._models.families import Family, make_family
from securefair._pricing.prices.book import (
    PricedPortfolio,
    Segments,
    claim_totals,
    price_portfolio,
    split,
    weighted_means,
)
from securefair._pricing.prices.three_prices import Premium, check_fallbacks
from securefair._tables.cells import describe_rows, refuse_rows, require_columns
from securefair._tables.columns.values import complete_rows, numbers

_BANDS = 10

Rival = Premium | str  # a string names a column of prices


@dataclass(frozen=True)
class HeldOut(PricedPortfolio):
    """The rows that every model can score. Means are weighted as in the fit."""

    observed: Floats
    family: Family  # of the deviance
    contenders: dict[str, Floats]  # each model's prices, the validated one's first
    factors: dict[str, Segments]

    @cached_property
    def exposure(self) -> Floats | float:
        divisor = self.premium.frequency.unit.divisor
        return 1.0 if divisor is None else numbers(self.frame[divisor])

    def deviances(self, price: Floats) -> Floats:
        return self.family.deviance(price, self.observed, self.exposure)

    @cached_property
    def flat_deviance(self) -> float:
        """That of one price for all, at these rows' mean."""
        return self.mean(self.deviances(np.full(len(self.weights), self.mean(self.observed))))

    @cached_property
    def scores(self) -> pd.DataFrame:
        """Each price's scores. `difference` is its deviance less the first one's, row by row."""
        own, flat, shares = self.deviances(self.prices.price), self.flat_deviance, self.weights
        shares, best, rows = shares / shares.sum(), gini(self.observed, self.observed, shares), {}
        for name, price in self.contenders.items():
            deviances, ranking = self.deviances(price), gini(price, self.observed, shares)
            difference = shares @ (deviances - own)
            reach = Z_95 * np.linalg.norm(shares * (deviances - own - difference))
            rows[name] = {
                "deviance": shares @ deviances,
                "explained": 1 - shares @ deviances / flat if flat > 0 else math.nan,
                "gini": ranking,
                "normalized_gini": ranking / best if best > 0 else math.nan,
                "actual_to_expected": shares @ self.observed / (shares @ price or math.nan),
                "difference": difference,
                "difference_lower": difference - reach,
                "difference_upper": difference + reach,
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")

    def lift(self, key: Floats, **prices: Floats) -> pd.DataFrame:
        """Return means in bands of about equal weight. Rows with one key stay together."""
        codes = np.unique(key, return_inverse=True)[1]
        sizes = np.bincount(codes, self.weights)
        middles = (np.cumsum(sizes) - sizes / 2) / sizes.sum()
        bands = np.unique((middles * _BANDS).astype(int), return_inverse=True)[1][codes]
        table = weighted_means(bands, self.weights, actual=self.observed, **prices)
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="band"))

    def double_lift(self, rival: str) -> pd.DataFrame:
        """Band the rows by how far two prices disagree, with each scaled to the claims' total."""
        price, other, claims = self.prices.price, self.contenders[rival], self.total(self.observed)
        if min(price.min(), other.min(), claims) <= 0:
            return self.lift(price - other, model=price, other=other)
        price, other = (each * claims / self.total(each) for each in (price, other))
        return self.lift((price / other).round(12), model=price, other=other)

    @cached_property
    def by_factor(self) -> pd.DataFrame:
        """Actual / expected, and the range that chance would give it if the model held."""
        price, tables = self.prices.price, {}
        variances = self.family.variance(price, self.exposure)
        variances = variances * np.mean(self.weights * (self.observed - price) ** 2 / variances)
        for name, segments in self.factors.items():
            table = segments.means(actual=self.observed, expected=price, variance=variances)
            error = np.sqrt(table.pop("variance") / (table["share"] * self.weights.sum()))
            expected = table["expected"].where(table["expected"] > 0)
            tables[name] = table.assign(
                ratio=table["actual"] / expected,
                chance_lower=(1 - Z_95 * error / expected).clip(0),
                chance_upper=1 + Z_95 * error / expected,
            )
        return pd.concat(tables, names=["factor", "level"]) if tables else pd.DataFrame()


def gini(price: Floats, observed: Floats, weights: Floats) -> float:
    """Return twice the area between the diagonal and the Lorenz curve. Equal prices are one step.

    The curve gives the share of the claims against the share of the weight, cheapest rows first.
    """
    codes = np.unique(price, return_inverse=True)[1]
    sizes, claims = np.bincount(codes, weights), np.bincount(codes, weights * observed)
    if not claims.sum() > 0:
        return math.nan
    return float(1 - sizes @ (2 * np.cumsum(claims) - claims) / (sizes.sum() * claims.sum()))


def hold_out(
    models: Mapping[str, Rival],
    frame: pd.DataFrame,
    *,
    by: Sequence[str] = (),
    power: float | None = None,
    fallback: Mapping[str, object] | None = None,
    missing: str | None = None,
) -> HeldOut:
    """Price the same rows by a premium, which comes first, and by its rivals, without loadings."""
    premiums = {name: each for name, each in models.items() if isinstance(each, Premium)}
    columns = {name: each for name, each in models.items() if isinstance(each, str)}
    factors, fallback = [name for p in premiums.values() for name in p.text_inputs], fallback or {}
    check_fallbacks(fallback, factors)
    for name, each in premiums.items():
        own = {factor: level for factor, level in fallback.items() if factor in each.text_inputs}
        premiums[name] = each.pure.with_fallbacks(own)
    first, premium = next(iter(premiums.items()))
    rivals = {n: _comparable(each, premium, n) for n, each in premiums.items() if n != first}
    # A count times a size has no family of its own. A Poisson sum of Gammas is a Tweedie.
    own_family = len(premium.models) == 1 and power is None
    family = premium.frequency.family if own_family else make_family("tweedie", power=power)

    frame, missing = _with_claims(premium, frame), missing or premium.missing
    needed = [*(name for each in premiums.values() for name in each.inputs), *by, *columns.values()]
    require_columns(frame, needed)
    needed += [name for name in premium.optional_inputs if name in frame]
    factors += [name for name in by if frame[name].dtype.kind == "O"]
    frame = frame[complete_rows(frame, needed, missing, factors=factors)]
    book = _with_deviance(price_portfolio(premium, frame, missing), family, missing)
    frame, weights = book.frame, book.weights
    if premium.frequency.unit.target in frame and premium.was_fitted_on(frame, weights):
        warn(
            "These seem to be the rows that the model was fitted on, where a larger model always "
            "scores better. Validate on rows that the fit did not see."
        )
    prices = {first: book.prices.price}
    prices |= {name: rival.prices(frame).price for name, rival in rivals.items()}
    prices |= {name: numbers(frame[column]) for name, column in columns.items()}
    prices = {name: prices[name] for name in models}
    for name, price in prices.items():
        refuse_rows(
            frame.index[~family.admits(price)],
            f"The price of {name} has no {family.name} deviance",
            "It is too low or too high there. Correct it, or validate that model by itself.",
        )
    segments = {name: split(book, name) for name in [*premium.inputs, *by]}
    return HeldOut(**vars(book), family=family, contenders=prices, factors=segments)


def _comparable(rival: Premium, premium: Premium, name: str) -> Premium:
    """A lone rival of the frequency or of the severity model is joined by the other one."""
    if len(rival.models) == 1 and premium.severity is not None:
        kept = [model for model in premium.models if model.unit != rival.frequency.unit]
        rival = Premium([*rival.models, *kept]) if len(kept) == 1 else rival
    own, its = (
        (" + ".join(sorted(peril.target for peril in each.perils.values())), each.frequency.per)
        for each in (premium, rival)
    )
    if own != its:
        raise InputError(
            f"{name} prices {its[0]!r} {its[1]}, and the model {own[0]!r} {own[1]}, so they cannot "
            f"be compared. Give {setting('against')} a model of the same target and unit."
        )
    return rival


def _with_claims(premium: Premium, frame: pd.DataFrame) -> pd.DataFrame:
    """Check that the table holds each peril's claims, and fill in the blank costs of no claims."""
    for peril in premium.perils.values():
        if peril.severity is not None and peril.severity.unit.claims is None:
            raise InputError(
                f"Neither model was fitted with {setting('claims')}, so no column holds what their "
                "product prices. Validate each by itself."
            )
        if absent := [n for n in (peril.target, *peril.weight_columns) if n not in frame]:
            raise InputError(
                f"The table lacks {absent[0]!r}. To be validated, it needs the target and any "
                "exposure, claim count and weight, under the names that they had in the fit."
            )
        if peril.cost_model.unit.claims is not None:
            frame = frame.assign(**{peril.target: claim_totals(peril, frame)})
    return frame


def _with_deviance(book: PricedPortfolio, family: Family, missing: str) -> PricedPortfolio:
    """Refuse claims that the family cannot have, or leave their rows out."""
    assert book.observed is not None
    refused, wanted = family.refuses(book.observed)
    if refused.any():
        problem = (
            f"The {family.name} deviance needs {book.premium.target!r} to be {wanted}, and it is "
            f"not in {describe_rows(book.frame.index[refused])}."
        )
        if missing != "drop" or refused.all():
            raise InputError(f"{problem} Correct them, or use {setting('missing', 'drop')}.")
        warn(f"{problem} They were left out.")
    if not (family.linear or book.total(book.observed * ~refused) > 0):
        raise InputError("These rows have no claims, so they cannot tell models apart.")
    return price_portfolio(book.premium, book.frame[~refused], missing) if refused.any() else book
