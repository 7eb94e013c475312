"""From a user's table to the rows of a fit: their design, their response and their weight."""

import itertools
from dataclasses import dataclass, replace

import msgspec
import numpy as np
import pandas as pd

from securefair._base.arrays import Floats, Ints, Mask, Matrix
from securefair._base.errors import InputError, collect_warnings, setting, warn
from securefair._models.design.expressions import quote
from securefair._models.design.matrix import (
    Design,
    Offset,
    design_inputs,
    formula_target,
    learn_matrix,
    most_columns,
)
from securefair._models.design.variables import Grouped
from securefair._models.families import Family
from securefair._models.glm import Pooled, choose_strengths, fit_pooled
from securefair._pricing.inputs import (
    Unit,
    check_counted_once,
    check_response,
    most_weights,
    nil_claims,
    valid_rows,
)
from securefair._pricing.portfolio import Portfolio, column_values, with_job_key
from securefair._pricing.settings import FitSettings, stated_settings
from securefair._tables.cells import describe_rows, require_columns
from securefair._tables.columns.values import is_factor, numbers
from securefair._tables.files.reading import positive_of
from securefair.core._sums.contract import ONE_SHOT_MAX_COLUMNS, ROUNDS_MAX_COLUMNS, Rows

_WIDE_OFFSET = 30  # on a log or logit scale: a factor of 1e13 between two rows


@dataclass(frozen=True)
class Sample:
    """The valid rows. Those without claims in a severity model are here, with weight 0."""

    frame: pd.DataFrame
    unit: Unit
    response: Floats  # the target over `exposure`; under a cap, capped and loaded
    exposure: Floats  # or the number of claims, or 1; it is 1 where the weight is 0
    weights: Floats  # exposure times prior weight
    design: Design
    matrix: Matrix
    offset: Floats  # on the link's scale; it holds the base price, if there is one
    rows: Rows  # what the source of labels is told, which for a TTP is every row
    valid: Mask  # over the used rows of `rows`: those that this sample holds
    base_price: bool = False
    nil_claims: float = 0.0  # claims that cost nothing and were given weight 0
    cap: "Cap | None" = None
    padded_width: int = 0  # what a TTP is shown, since claims decide the design's own (rule PK-4)
    earlier_release: bool = False  # made as for a job that one left waiting, with no such width
    positive: str | None = None  # the word that was read as 1 in the target

    @property
    def width(self) -> int:
        """The number of columns that are sent."""
        return max(self.padded_width, len(self.design.names))

    @property
    def spare(self) -> int:
        """The columns of zeros in a total."""
        own = len(self.design.dropped)
        return own if self.earlier_release else self.width - len(self.design.names)

    @property
    def penalty(self) -> Floats:
        """The loss of the pooled fit has ½ Σ_j penalty[j] β[j]² added to it."""
        return self.design.penalty

    def fit_pooled(self, family: Family) -> Pooled:
        """Fit the model without groups."""
        return fit_pooled(
            self.matrix,
            self.response,
            self.weights,
            family,
            exposure=self.exposure,
            names=self.design.names,
            offset=self.offset,
            penalty=self.penalty,
        )

    def persons(self) -> Ints | None:
        """Return each row's person, numbered from 0. It is None if nobody has two rows."""
        if self.rows.ids is None:
            return None
        codes, distinct = pd.factorize(np.array(self.rows.ids, dtype=object)[self.valid])
        return codes if len(distinct) < len(codes) else None

    def only(self, matched: Mask, settings: FitSettings) -> "Sample":
        """Give rows without a label the weight 0, and learn the design without them."""
        if matched.all():
            return self
        weights = self.weights * matched
        amounts = self.response, weights, self.exposure
        design, matrix, _ = _learn(self.frame, settings, *amounts, self.earlier_release)
        return replace(self, weights=weights, design=design, matrix=matrix)


def prepare(
    table: Portfolio, settings: FitSettings, *, at_hand: bool = False, earlier_release: bool = False
) -> Sample:
    """Check a table, leave out its invalid rows, and learn the design.

    Only labels that are `at_hand`, with no other party, are told which rows are valid.
    """
    if table.exposure is not None and table.claims is not None:
        raise InputError(
            f"A price is per unit of {setting('exposure')} or per claim, not both. Fit frequency "
            f"with {setting('exposure')} and severity with {setting('claims')}, and price with "
            "the two models."
        )
    columns = (table.target, table.exposure, table.claims, table.weight)
    unit = Unit(*(None if c is None else str(c.name) for c in columns))  # type: ignore[arg-type]
    inputs = dict.fromkeys([*_inputs(table, settings), *filter(None, [settings.base_price])])
    whole = _with_coded_factors(table.frame[list(inputs)])
    target, exposure, prior, used = valid_rows(table, whole, settings)
    frame = whole if used.all() else whole[used]
    weights = exposure * prior
    exposure = np.where(weights > 0, exposure, 1.0)
    response = np.where(weights > 0, target / exposure, 0.0)
    nil = nil_claims(response, weights, frame.index, unit, settings)
    nil_weight, weights = float(weights[nil].sum()), np.where(nil, 0.0, weights)
    check_response(response, weights, frame.index, unit, settings.family)
    _check_copied_target(frame, target, named=table.indexed)
    cap = None
    if settings.cap is not None:  # with a count it holds for the mean claim, else for the row
        limits = settings.cap / (np.ones(len(frame)) if unit.claims else exposure)
        response, cap = cap_and_load(response, weights, limits, float(settings.cap))
    if settings.base_price is not None:
        check_base_prices(frame[settings.base_price], settings.family, response, weights)

    design, matrix, offset = _learn(frame, settings, response, weights, exposure, earlier_release)
    check_counted_once(design, frame, unit, settings, target, exposure, weights)
    rows = table.listed(used, at_hand=at_hand)
    width = most_columns(design, settings.formula, whole, most_weights(table, settings.family))
    if settings.protocol == "one-shot" or not settings.credibility:  # padding refuses no fit
        width = min(
            width, ONE_SHOT_MAX_COLUMNS if settings.protocol == "one-shot" else ROUNDS_MAX_COLUMNS
        )
    sample = Sample(
        frame=frame,
        unit=unit,
        response=response,
        exposure=exposure,
        weights=weights,
        design=design,
        matrix=matrix,
        offset=offset,
        rows=rows,
        valid=used[rows.used],
        base_price=settings.base_price is not None,
        nil_claims=nil_weight,
        cap=cap,
        padded_width=0 if earlier_release or settings.network else width,
        earlier_release=earlier_release,
        positive=positive_of(table.target),
    )
    return sample if at_hand or rows.ids is None else _with_job_keys(sample, settings)


def _learn(
    frame: pd.DataFrame,
    settings: FitSettings,
    response: Floats,
    weights: Floats,
    exposure: Floats,
    earlier_release: bool,
    *,
    dense: bool = False,
) -> tuple[Design, Matrix, Floats]:
    family, features = settings.family, settings.features
    if features is None and settings.formula is None:
        features = [name for name in frame.columns if name != settings.base_price]
    design, matrix = learn_matrix(
        frame,
        features=features,
        formula=settings.formula,
        categorical=settings.categorical,
        weights=weights,
        events=None if family.linear else response,
        earlier_release=earlier_release,
        dense=dense,
    )
    _check_terms(design, settings, frame)
    if settings.base_price is not None:
        design = with_base_price(design, settings.base_price, family)
    offset = design.offset(frame)
    design = choose_strengths(
        design, matrix, response, weights, family, exposure=exposure, offset=offset
    )
    return design, matrix, offset


def _check_terms(design: Design, settings: FitSettings, frame: pd.DataFrame) -> None:
    credible = any(term.strength is not None for term in design.terms.values())
    if settings.network is not None and (design.offsets or credible):
        raise InputError("A network takes neither offset() nor credibility(). Fit a GLM.")
    if design.offsets and settings.base_price is not None:
        raise InputError(
            f"With {setting('base_price')}, the base price is the whole unawareness price. "
            "Multiply the offset into that column, and take it out of the formula."
        )
    for offset in design.offsets:
        if settings.family.link in ("log", "logit") and np.ptp(offset.values(frame)) > _WIDE_OFFSET:
            raise InputError(
                f"{offset.name} is on the scale of the {settings.family.link} link, where it would "
                f"set prices over 1e13 times apart. For a multiplier, write "
                f"offset(log({offset.source}))."
            )


def _with_job_keys(sample: Sample, settings: FitSettings) -> Sample:
    """Add the digests by which a later run finds this job at a TTP."""
    from securefair._parties.insurer.legacy_jobs import legacy_key  # only a real TTP needs it

    design, stated = sample.design, stated_settings(settings)

    def over_all(values: Floats) -> Floats:
        full = np.zeros(len(sample.valid))
        full[sample.valid] = values
        return full

    def dense() -> tuple[Design, Matrix]:
        amounts = sample.response, sample.weights, sample.exposure
        with collect_warnings(pass_on=False):
            return _learn(sample.frame, settings, *amounts, earlier_release=True, dense=True)[:2]

    features = (
        column_values(sample.frame[name], factor=name in design.factors) for name in design.inputs
    )
    columns = itertools.chain(features, (sample.response, sample.exposure, sample.weights))
    fields = {
        **stated,
        "unit": sample.unit,
        "inputs": design.inputs,
        "groupings": [v.members for v in design.variables if isinstance(v, Grouped)] or None,
    }
    free = ["missing"]  # the values show which rows are valid
    if settings.credibility:
        free += ["reference", "intervals", *([] if settings.family.linear else ["protocol"])]
    rows = with_job_key(sample.rows, fields, map(over_all, columns), free)
    legacy = legacy_key(sample, settings, stated, dense)
    return replace(sample, rows=replace(rows, legacy_job_key=legacy))


def _inputs(table: Portfolio, settings: FitSettings) -> list[str]:
    """Return the feature columns, none of which may be the target or the protected column."""
    if settings.features is None and settings.formula is None:
        inputs = [name for name in table.frame.columns if name != settings.base_price]
    else:
        inputs = design_inputs(settings.features, settings.formula)
    features, inputs = inputs, [*inputs, *filter(None, [settings.base_price])]
    require_columns(table.frame, inputs)
    target, stated = str(table.target.name), formula_target(settings.formula)
    if stated not in (None, target) and target != "target":
        raise InputError(f"The formula prices {stated!r}, but the target is {target!r}. Pick one.")
    if (name := table.protected_among(inputs)) is not None:
        raise InputError(
            f"{name!r} is the protected column, or a copy of it, so it cannot be a feature: "
            "the price would discriminate directly. Take it out of the features."
        )
    for name in inputs:
        if name in (target, stated):
            raise _target_as_feature(name)
    return features


def _with_coded_factors(frame: pd.DataFrame) -> pd.DataFrame:
    """Decide once which text columns are factors; every later look at them is then quick."""
    frame = frame.copy(deep=False)
    for name, column in frame.items():
        if isinstance(column.dtype, pd.StringDtype):
            codes, distinct = pd.factorize(column)
            if not distinct.str.contains(r"\d").any() or is_factor(column):
                frame[name] = pd.Categorical.from_codes(codes, distinct)
    return frame


def _target_as_feature(name: str) -> InputError:
    return InputError(
        f"{name!r} is the target, so it cannot be a feature: it is not known when a price is "
        "quoted. Take it out of the features."
    )


def _check_copied_target(frame: pd.DataFrame, target: Floats, *, named: bool) -> None:
    """Refuse a copy of the target. Bare arrays get a warning, as scikit-learn's checks use one."""
    for name in frame.select_dtypes("number"):
        if (target != target[:1]).any() and np.array_equal(frame[name].to_numpy(float), target):
            if named:
                raise _target_as_feature(name)
            warn(str(_target_as_feature(name)))


# An insurer's own price, which a model corrects and does not fit again.

_ON_LINK_SCALE = {
    "identity": "{0}",
    "log": "log({0})",
    "logit": "log({0} / (1 - {0}))",
    "inverse": "1 / {0}",
}
_USUAL = 0.5, 5  # times the claims: a commercial premium may cover other perils too


def base_offset(column: str, family: Family) -> Offset:
    """Return the base price on the scale of the link."""
    return Offset(_ON_LINK_SCALE[family.link].format(quote(column)))


def with_base_price(design: Design, column: str, family: Family) -> Design:
    """Return the design with the base price as its last offset."""
    offset = base_offset(column, family)
    inputs = list(dict.fromkeys([*design.inputs, column]))
    return msgspec.structs.replace(design, inputs=inputs, offsets=[*design.offsets, offset])


def base_prices(column: pd.Series, family: Family) -> Floats:
    """Return the column's prices, or refuse those that the family cannot have."""
    prices = numbers(column)
    wrong = ~((prices > 0) & family.admits(prices))
    if wrong.any():
        needed = "between 0 and 1" if family.name == "binomial" else "above 0"
        raise InputError(
            f"The base price {column.name!r} must be {needed}, and is not in "
            f"{describe_rows(column.index[wrong])} (the first is {prices[wrong][0]:g}). Give those "
            "rows a price, such as the tariff's minimum, or remove them."
        )
    return prices


def check_base_prices(column: pd.Series, family: Family, response: Floats, weights: Floats) -> None:
    """Check that the column is a tariff of the claims that it is fitted to."""
    prices = base_prices(column, family)
    if np.ptp(prices[weights > 0]) <= 1e-12 * prices.max():
        raise InputError(
            f"The base price {column.name!r} is {prices[weights > 0][0]:g} in every row. A flat "
            "price holds no proxy effect, so there is nothing to correct. Check the column, or "
            f"leave out {setting('base_price')} to fit a tariff."
        )
    priced, claimed = weights @ prices, weights @ response
    if claimed > 0 and not _USUAL[0] <= priced / claimed <= _USUAL[1]:
        warn(
            f"The base price {column.name!r} adds up to {priced / claimed:.3g} times the target. "
            "The corrected price stays at the level of the base price. Check that it is per unit "
            "of exposure, or per claim in a severity model, and in the target's unit."
        )


# Capping large claims, and spreading what was cut off over every row.

_HEAVY_LOADING = 2


class Cap(msgspec.Struct, frozen=True):
    """What a cap did. Every price includes the `loading`."""

    amount: float
    rows: int  # that were above it
    excess: float  # the total that was cut off
    loading: float  # the total of the target over the total of the capped target

    def sentence(self, *, base_price: bool = False) -> str:
        """Say it in words."""
        effect = f"Every price is loaded by {self.loading - 1:.2%} to pay for it."
        if base_price:
            effect = (
                "That steadies the correction. No price is loaded: the base price sets the level."
            )
        return (
            f"The cap of {self.amount:,.10g} cut {self.rows:,} row(s) by {self.excess:,.7g} in "
            f"all, which is {1 - 1 / self.loading:.1%} of the total. {effect}"
        )


def cap_and_load(
    response: Floats, weights: Floats, limits: Floats, amount: float
) -> tuple[Floats, Cap]:
    """Return the response held to `limits` and scaled back up to its weighted total."""
    capped = np.minimum(response, limits)
    kept, excess = float(weights @ capped), float(weights @ (response - capped))
    if kept <= 0:
        raise InputError(
            f"Under the cap, the target adds up to {kept:g}, so there is nothing to load the "
            f"excess onto. Check the target, or leave out {setting('cap')}."
        )
    cap = Cap(amount, int(np.sum((response > limits) & (weights > 0))), excess, 1 + excess / kept)
    if cap.loading > _HEAVY_LOADING:
        warn(
            f"The cap of {amount:,.10g} cuts off {1 - 1 / cap.loading:.0%} of the total, so the "
            "rating factors rest on little of it. Check the amount and its unit."
        )
    return capped * cap.loading, cap
