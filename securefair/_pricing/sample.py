"""From a table's valid rows to what a fit works on: their design, and what a TTP is shown."""

import hashlib
import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import msgspec
import numpy as np
import pandas as pd

from securefair._base.arrays import Floats, Ints, Mask, Matrix
from securefair._base.errors import InputError, collect_warnings, setting, warn
from securefair._models.design.expressions import expression, quote
from securefair._models.design.matrix import Design, Offset, learn_matrix, most_columns
from securefair._models.design.variables import Grouped
from securefair._models.families import Family, Loss
from securefair._models.glm import Pooled, choose_strengths
from securefair._pricing.inputs import ValidRows, valid_rows
from securefair._pricing.portfolio import Portfolio, column_values, with_job_key
from securefair._pricing.settings import FitSettings, stated_settings
from securefair._tables.cells import refuse_rows
from securefair._tables.columns.identifiers import former_spelling
from securefair._tables.columns.values import numbers
from securefair.core._sums.contract import ONE_SHOT_MAX_COLUMNS, ROUNDS_MAX_COLUMNS, Rows
from securefair.core._sums.padding import with_zero_rows

_FEW_ROWS = 10
_WIDE_OFFSET = 30  # on a log or logit scale: a factor of 1e13 between two rows
_ON_LINK_SCALE = {
    "identity": "{0}",
    "log": "log({0})",
    "logit": "log({0} / (1 - {0}))",
    "inverse": "1 / {0}",
}
_USUAL_LEVEL = 0.5, 5  # times the claims: a commercial premium may cover other perils too
_FIRST_SETTINGS = (  # those that release 0.1 had, beside the family and the network
    *("features", "formula", "categorical", "shrinkage"),
    *("reference", "missing", "protocol", "intervals"),
)


@dataclass(frozen=True)
class Sample(ValidRows):
    """The valid rows, with their design."""

    design: Design
    matrix: Matrix
    offset: Floats  # on the link's scale; it holds the base price, if there is one
    rows: Rows  # what the source of labels is told, which for a TTP is every row
    padded_width: int  # what a TTP is shown, since claims decide the design's own (rule PK-4)
    earlier_release: bool  # made as for a job that one left waiting, with no such width

    @property
    def valid(self) -> Mask:
        """Which of the used rows of `rows` this sample holds."""
        return self.used[self.rows.used]

    @property
    def base_price(self) -> bool:
        return self.settings.base_price is not None

    @property
    def width(self) -> int:
        """The number of columns that are sent."""
        return max(self.padded_width, len(self.design.names))

    @property
    def spare(self) -> int:
        """The columns of zeros in a total."""
        own = len(self.design.dropped)
        return own if self.earlier_release else self.width - len(self.design.names)

    def fit_pooled(self, family: Family) -> Pooled:
        """Fit the model without groups."""
        loss = Loss(family, self.response, self.weights, self.exposure)
        names, penalty = self.design.names, self.design.penalty
        return Pooled(self.matrix, loss, names=names, offset=self.offset, penalty=penalty)

    @cached_property
    def persons(self) -> Ints | None:
        """Each row's person, numbered from 0. It is None if nobody has two rows."""
        if self.rows.ids is None:
            return None
        codes, distinct = pd.factorize(np.array(self.rows.ids, dtype=object)[self.valid])
        return codes if len(distinct) < len(codes) else None

    def only(self, matched: Mask) -> "Sample":
        """Give rows without a label the weight 0, and learn the design without them."""
        if matched.all():
            return self
        labelled = replace(self, weights=self.weights * matched)
        design, matrix, _ = _learn(labelled, self.earlier_release)
        return replace(labelled, design=design, matrix=matrix)


def prepare(
    table: Portfolio, settings: FitSettings, *, at_hand: bool = False, earlier_release: bool = False
) -> Sample:
    """Check a table, leave out its invalid rows, and learn the design.

    Only labels that are `at_hand`, with no other party, are told which rows are valid.
    """
    valid = valid_rows(table, settings)
    if settings.base_price is not None:
        _check_base_price(valid, settings.base_price)
    design, matrix, offset = _learn(valid, earlier_release)
    _check_counted_once(valid, design)
    rows = table.listed(valid.used, at_hand=at_hand)
    width = most_columns(design, settings.formula, valid.features, _most_weights(table, settings))
    if earlier_release or settings.network:
        width = 0
    elif settings.protocol == "one-shot":  # padding refuses no fit
        width = min(width, ONE_SHOT_MAX_COLUMNS)
    elif not settings.credibility:
        width = min(width, ROUNDS_MAX_COLUMNS)
    sample = Sample(
        **vars(valid),
        design=design,
        matrix=matrix,
        offset=offset,
        rows=rows,
        padded_width=width,
        earlier_release=earlier_release,
    )
    return sample if at_hand or rows.ids is None else _with_job_keys(sample)


def _most_weights(table: Portfolio, settings: FitSettings) -> Floats:
    """Return a bound on each row's weight that no claim moves. It is infinite if there is none."""
    # In a model of cost, what is given as exposure may be the number of claims.
    of_cost = settings.family.name in ("gaussian", "gamma", "inverse-gaussian")
    if table.claims is None and table.weight is None:
        if table.exposure is None:
            return np.ones(len(table.frame))
        if not of_cost:
            return np.nan_to_num(numbers(table.exposure))
    return np.full(len(table.frame), np.inf)


def _learn(
    rows: ValidRows, earlier_release: bool, *, dense: bool = False
) -> tuple[Design, Matrix, Floats]:
    settings, frame = rows.settings, rows.frame
    family, features, base_price = settings.family, settings.features, settings.base_price
    if features is None and settings.formula is None:
        features = [name for name in frame.columns if name != base_price]
    design, matrix = learn_matrix(
        frame,
        features=features,
        formula=settings.formula,
        categorical=settings.categorical,
        weights=rows.weights,
        events=None if family.linear else rows.response,
        earlier_release=earlier_release,
        dense=dense,
    )
    _check_terms(design, settings, frame)
    if base_price is not None:  # it becomes the only offset
        inputs = list(dict.fromkeys([*design.inputs, base_price]))
        offsets = [base_offset(base_price, family)]
        design = msgspec.structs.replace(design, inputs=inputs, offsets=offsets)
    offset, loss = design.offset(frame), Loss(family, rows.response, rows.weights, rows.exposure)
    return choose_strengths(design, matrix, loss, offset), matrix, offset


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


def _check_counted_once(rows: ValidRows, design: Design) -> None:
    """Refuse an offset, base price or target that already holds the exposure or the claim count."""
    frame, unit, base_price = rows.frame, rows.unit, rows.settings.base_price
    given = [(each, each.values(frame)) for each in design.offsets]
    for (first, own), (second, theirs) in itertools.combinations(given, 2):
        if np.ptp(own) > 0 and np.ptp(own - theirs) < 1e-3 * np.ptp(own):
            raise InputError(f"{second.name} repeats {first.name}, so it counts twice. Keep one.")
    if (divisor := unit.divisor) is None:
        return
    flag, counted = setting("exposure" if unit.exposure else "claims"), rows.weights > 0
    twice = f"{divisor!r}, which {flag} allows for already, so it counts twice"
    exposure = rows.exposure[counted]
    if base_price and _follows(np.log(numbers(frame[base_price])[counted]), np.log(exposure)):
        raise InputError(
            f"The base price {base_price!r} grows in step with {twice}. Divide the base price by "
            f"{divisor!r}."
        )
    for offset, values in [] if base_price else given:
        repeats = any(_follows(values[counted], x) for x in (np.log(exposure), exposure))
        if not repeats and divisor in expression(offset.source).inputs:
            with suppress(InputError):  # exact, even if the exposure hardly varies
                doubled = offset.values(frame.assign(**{divisor: 2 * numbers(frame[divisor])}))
                repeats = np.allclose(doubled - values, np.log(2))
        if repeats:
            raise InputError(
                f"{offset.name} holds {twice}. Keep {flag}, and take {divisor!r} out of the offset."
            )
    # A rate is a fraction wherever the exposure is, and their product is a whole number.
    count = rows.target * rows.exposure
    broken = [np.abs(x - x.round()) > 0.01 for x in (rows.target, rows.exposure, count)]
    if (broken[0] & broken[1]).sum() >= _FEW_ROWS and not broken[2].any() and count.max() > 0.5:
        raise InputError(
            f"{unit.target!r} is a count divided by {twice}. Keep {flag}, and give the count "
            "itself as the target."
        )


def _follows(values: Floats, x: Floats) -> bool:
    """Tell whether the slope of `values` on `x` is near 1, beyond chance."""
    x, values = x - x.mean(), values - values.mean()
    if x.std() < 1e-9:
        return False
    slope = x @ values / (x @ x)
    rest = (values - slope * x).std() / x.std()
    if rest > 0.1 and (len(x) < _FEW_ROWS or x.std() < 0.1):  # it may be a coincidence
        return False
    return bool(abs(slope - 1) + 2 * rest / np.sqrt(len(x)) < 0.3)


def base_offset(column: str, family: Family) -> Offset:
    """Return the base price on the scale of the link."""
    return Offset(_ON_LINK_SCALE[family.link].format(quote(column)))


def base_prices(column: pd.Series, family: Family) -> Floats:
    """Return the column's prices, or refuse those that the family cannot have."""
    prices, needed = numbers(column), "between 0 and 1" if family.name == "binomial" else "above 0"
    refuse_rows(
        column.index[~((prices > 0) & family.admits(prices))],
        f"The base price {column.name!r} must be {needed}, and is not",
        "Give those rows a price, such as the tariff's minimum, or remove them.",
    )
    return prices


def _check_base_price(rows: ValidRows, name: str) -> None:
    """Check that the column is a tariff of the claims that it is fitted to."""
    prices, weights = base_prices(rows.frame[name], rows.settings.family), rows.weights
    if np.ptp(prices[weights > 0]) <= 1e-12 * prices.max():
        raise InputError(
            f"The base price {name!r} is {prices[weights > 0][0]:g} in every row. A flat "
            "price holds no proxy effect, so there is nothing to correct. Check the column, or "
            f"leave out {setting('base_price')} to fit a tariff."
        )
    priced, claimed = weights @ prices, weights @ rows.response
    if claimed > 0 and not _USUAL_LEVEL[0] <= priced / claimed <= _USUAL_LEVEL[1]:
        warn(
            f"The base price {name!r} adds up to {priced / claimed:.3g} times the target. "
            "The corrected price stays at the level of the base price. Check that it is per unit "
            "of exposure, or per claim in a severity model, and in the target's unit."
        )


def _with_job_keys(sample: Sample) -> Sample:
    """Add the digests by which a later run finds this job at a TTP."""
    design, settings, valid = sample.design, sample.settings, sample.valid
    stated = stated_settings(settings)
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
    rows = with_job_key(sample.rows, fields, (with_zero_rows(c, valid) for c in columns), free)
    added_since = stated.keys() - {*_FIRST_SETTINGS, "family", "network"}
    if not (added_since or design.offsets or design.penalty.any()):
        rows = replace(rows, legacy_job_key=partial(_legacy_key, sample))
    return replace(sample, rows=rows)


def _legacy_key(sample: Sample) -> tuple[bytes, Sequence[str]]:
    """Return the key under which release 0.1 kept this job, and the identifiers that it listed.

    That release listed the valid rows alone, and digested their dense matrix with the text that
    Python printed for its settings. Nothing here may change: such a job is found by nothing else.
    """
    settings, ids = sample.settings, sample.rows.ids or []
    family = ", ".join(
        f"{name}={getattr(settings.family, name)!r}" for name in ("name", "link", "power", "alpha")
    )
    others = ", ".join(f"{n}={getattr(settings, n)!r}" for n in (*_FIRST_SETTINGS, "network"))
    printed = f"Settings(family=Family({family}), {others})"
    with collect_warnings(pass_on=False):
        design, matrix, _ = _learn(sample, earlier_release=True, dense=True)
    own = list(itertools.compress(former_spelling(ids) or ids, sample.valid))
    found = hashlib.sha256(msgspec.json.encode([printed, sample.unit, design, own]))
    for values in (matrix.T, sample.response, sample.exposure, sample.weights):
        found.update(np.ascontiguousarray(values).data)
    return found.digest(), own
