"""Estimating the keep probability π when nobody recorded it, and the prices across its range.

Both methods rest on an anchor: rows whose true group is certain. They report that group with
probability π, and no other rows report it more often.
"""

import hashlib
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from securefair._base.arrays import Floats, Ints, Mask
from securefair._base.errors import (
    FitError,
    InputError,
    collect_warnings,
    require_whole,
    setting,
    warn,
)
from securefair._base.progress import task
from securefair._base.result import Result
from securefair._base.text import Block, Table, counted, epsilon_text
from securefair._models.design.expressions import expression
from securefair._models.design.matrix import design_inputs, learn_design
from securefair._models.families import Loss, make_family
from securefair._models.glm import Pooled
from securefair._parties.labels import (
    LabelSource,
    LocalLabels,
    NoisyLabels,
    persons,
    reported_groups,
)
from securefair._pricing.fitting import fit_model
from securefair._pricing.portfolio import Portfolio, with_job_key
from securefair._pricing.prices.three_prices import Premium
from securefair._pricing.settings import FitSettings
from securefair._tables.cells import describe_names, describe_rows
from securefair._tables.columns.levels import level_key
from securefair._tables.columns.values import aligned, as_frame, complete_rows
from securefair.core._randomized_response import RandomizedResponse
from securefair.core._sums.contract import Rows, Total
from securefair.core._sums.padding import with_zero_rows

MIN_PERSONS = 20  # in an anchor or a part; fewer say little about π, and much about themselves
_LIKELIEST = 0.1  # the share of rows that stand in for an anchor in the lower bound
_STEPS = 5  # across the plausible range
_ABOVE_CHANCE = 1.1  # nearer to 1/K than this, the weights are so large that no fit is of use


@dataclass(frozen=True, repr=False)
class NoiseEstimate(Result):
    """An estimate of π, and the range from `low` to `high` that the data leave plausible.

    With a declared anchor the range is an exact 95% binomial interval. Without one, `low` is a
    97.5% lower bound and `high` is 1, since nothing in the data rules out less noise.
    """

    keep_probability: float
    low: float
    high: float
    method: str  # "anchor" or "procedure"
    groups: list[str]
    anchor_group: str
    persons: int  # on whom the estimate rests
    parts: list[float]  # the procedure's estimate in each part
    _labels: NoisyLabels | None = field(default=None, compare=False)
    price_changes: pd.DataFrame | None = field(default=None, compare=False)  # from `with_prices`

    @property
    def epsilon(self) -> float:
        """The local privacy loss ε at the estimate."""
        return RandomizedResponse(self.keep_probability, len(self.groups)).epsilon

    def labels(self, keep_probability: float | None = None) -> NoisyLabels:
        """Return the reported groups, for a fit at the estimate or at another π."""
        if self._labels is None:
            raise InputError(
                "The TTP holds the reported groups, with the π that the collector stated. "
                "To fit at another π, ask the collector to issue the labels with it."
            )
        assumed = self.keep_probability if keep_probability is None else keep_probability
        reported = self._labels.reported
        if self._labels._index is None:
            reported = reported.to_numpy()
        return NoisyLabels(reported, groups=self.groups, keep_probability=assumed, partial=True)

    def prices(
        self,
        model: Any,
        X: Any,
        y: Any,
        *,
        keep_probabilities: Iterable[float] | None = None,
        **fit_arguments: Any,
    ) -> pd.DataFrame:
        """Refit a copy of `model` across the range, and return a column of prices for each π."""
        from sklearn.base import clone

        def price(labels: NoisyLabels) -> Any:
            return clone(model).fit(X, y, labels=labels, **fit_arguments).predict(X)

        return prices_across(self, price, keep_probabilities)

    def with_prices(self, prices: pd.DataFrame) -> "NoiseEstimate":
        """Return a copy whose `price_changes` compares the columns that `prices` gave.

        Changes are from the price at the estimate, over the mean of that price.
        """
        centre = prices[self.keep_probability]
        changes = prices.sub(centre, axis=0).abs() / centre.abs().mean()
        table = {
            "mean_price": prices.mean(),
            "typical_change": np.sqrt((changes**2).mean()),
            "largest_change": changes.max(),
        }
        return replace(self, price_changes=pd.DataFrame(table))

    def _fields(self) -> dict[str, Any]:
        names = "keep_probability low high epsilon method groups anchor_group persons parts"
        fields = {name: getattr(self, name) for name in names.split()}
        if self.price_changes is not None:
            fields["prices"] = self.price_changes.reset_index().to_dict("records")
        return fields

    def _blocks(self) -> list[Block]:
        lines: list[Block] = [
            f"Estimated keep probability π = {self.keep_probability:.4f}, "
            f"local ε = {epsilon_text(self.epsilon)}."
        ]
        if self.method == "anchor":
            lines.append(
                f"It is the share of the anchor's {self.persons:,} persons who report "
                f"{self.anchor_group}. 95% interval: {self.low:.4f} to {self.high:.4f}."
            )
        else:
            lines.append(
                f"Procedure 4.5 on {self.persons:,} persons. The largest probability of reporting "
                f"{self.anchor_group}, by part: {', '.join(f'{p:.3f}' for p in self.parts)}. "
                f"The data allow any π from {self.low:.3f} to 1."
            )
        if self.price_changes is None:
            return lines
        rows = [
            [f"{keep:.3f}", mean, f"{typical:.2%}", f"{largest:.2%}"]
            for keep, mean, typical, largest in self.price_changes.itertuples()
        ]
        title = "Prices across π. Changes are from the price at the estimate, over its mean."
        return [*lines, Table(title, ["π", "mean price", "typical change", "largest change"], rows)]


def estimate_keep_probability(
    X: Any,
    reported: Any = None,
    *,
    anchor: Any = None,
    anchor_group: object = None,
    parts: int = 1,
    formula: str | None = None,
    categorical: Sequence[str] = (),
    groups: Iterable[object] | None = None,
    ids: Any = None,
    ttp: LabelSource | None = None,
    missing: str = "error",
    seed: int = 0,
) -> NoiseEstimate:
    """Estimate π from the rows `X` and their `reported` groups.

    `anchor` marks the rows that are certainly in `anchor_group`: a rule such as
    "maternity_claims > 0", or a true or false value for each row. It also works under encryption,
    with `ttp` and `ids` in place of `reported`.

    Without an anchor this is Procedure 4.5 of Zhang, Liu and Shi. It splits the rows at random
    into `parts` (their n1), takes the largest fitted P(S = anchor_group | x) in each, and averages
    the implied C1. The fit is logistic, on `formula` or else on all columns of `X`. The estimate
    is too low unless some x makes the group certain, and too high where the fit overshoots.

    With `ids`, a person who has several rows counts once. With `missing="drop"`, a person without
    a reported group is outside the survey.
    """
    if (reported is None) == (ttp is None):
        raise InputError(
            f"Give either the reported groups ({setting('reported')}) or a TTP ({setting('ttp')})."
        )
    if ttp is not None and anchor is None:
        raise InputError(
            "Procedure 4.5 needs features and reported groups in one place, so it cannot run "
            f"under encryption. Declare rows whose group is certain with {setting('anchor')}."
        )
    if anchor is not None and anchor_group is None:
        raise InputError(f"Name the group of the anchor's rows, with {setting('anchor_group')}.")
    if anchor is not None and parts != 1:
        raise InputError(f"{setting('parts')} has no use with an anchor. Drop one of them.")
    require_whole(parts, setting("parts"), 1)
    require_whole(seed, setting("seed"), 0)
    frame, indexed = as_frame(X), isinstance(X, pd.DataFrame | pd.Series)
    ids = None if ids is None else aligned(ids, frame, "ids")
    table = Portfolio(frame, ids=ids, indexed=indexed)
    if anchor is None:
        needed = list(frame.columns) if formula is None else design_inputs(None, formula)
    else:
        needed = expression(anchor).inputs if isinstance(anchor, str) else []
    used = complete_rows(frame, needed, missing, factors=categorical)
    if ttp is None and table.ids is not None and missing == "drop":  # as outside the survey
        used &= complete_rows(table.ids.to_frame("id"), ["id"], missing, factors=["id"])
    rows = table.listed(used, at_hand=True)
    marked = None if anchor is None else _anchor_rows(anchor, frame, used, rows.ids)
    if ttp is not None and marked is not None:
        if ids is not None and not ttp.simulated:
            rows = _every_row(table, rows, marked)
        return _ask_ttp(ttp, rows, with_zero_rows(marked, used[rows.used]), anchor_group)

    labels = reported
    if not isinstance(labels, NoisyLabels):
        labels = NoisyLabels(reported, groups=groups, keep_probability=1, partial=True)
    if labels._name is not None and str(labels._name) in needed:
        raise InputError(f"{labels._name!r} holds the reported groups. It can have no other role.")
    codes = reported_groups(labels, rows)
    if (codes < 0).any():
        blank = f"The reported group is missing in {describe_rows(frame.index[used][codes < 0])}"
        if missing != "drop":
            raise InputError(
                f"{blank}. If these people were not surveyed, give {setting('missing', 'drop')}."
            )
        warn(f"{blank}. These people count as outside the survey.")
    group = None if anchor_group is None else _position(anchor_group, labels.groups)
    if marked is not None and group is not None:
        reports = codes[marked & (codes >= 0)] == group
        found = _from_anchor(int(reports.sum()), _enough(reports.size), labels.groups, group)
        return replace(found, _labels=labels)
    first = np.arange(len(codes)) if rows.ids is None else persons(rows.ids, codes, "reported")[1]
    first = first[codes[first] >= 0]
    inputs = frame.loc[used, needed].iloc[first]
    with collect_warnings(pass_on=False):  # of dropped columns, which change no probability
        matrix = learn_design(inputs, formula=formula, categorical=categorical).matrix(inputs)
    return _by_procedure(matrix, codes[first], labels, group, parts, seed)


def _position(group: object, groups: list[str]) -> int:
    keys = [level_key(name) for name in groups]
    if level_key(group) not in keys:
        raise InputError(
            f"{setting('anchor_group')} is {group!r}. Choose one of {describe_names(groups)}."
        )
    return keys.index(level_key(group))


def _anchor_rows(anchor: Any, frame: pd.DataFrame, used: Mask, ids: Sequence[str] | None) -> Mask:
    """Mark one of the used rows for each person whom the anchor picks."""
    if isinstance(anchor, str):
        values = pd.Series(expression(anchor).evaluate(frame[used]))
    else:
        values = aligned(anchor, frame, "anchor")[used]
    if not values.isin([0, 1, False, True]).all():
        raise InputError('The anchor must be true or false in each row, such as "births > 0".')
    marked = values.to_numpy(dtype=bool, copy=True)
    if ids is not None:
        marked[marked] = ~pd.Series(ids)[marked].duplicated().to_numpy()
    _enough(marked.sum())
    return marked


def _enough(count: int) -> int:
    if count < MIN_PERSONS:
        raise InputError(
            f"The anchor picks {counted(count, 'person')}, and an estimate needs {MIN_PERSONS}. "
            "Check the rule and its spelling, or widen it."
        )
    return int(count)


def _every_row(table: Portfolio, complete: Rows, marked: Mask) -> Rows:
    """List all rows for the TTP. Leaving out those with blank cells could tell it who claimed."""
    rows = table.listed(complete.used, at_hand=False)

    def legacy_job_key() -> tuple[bytes, Sequence[str]]:
        stated = repr((complete.ids, marked.tobytes()))
        return hashlib.sha256(stated.encode()).digest(), complete.ids or []

    rows = with_job_key(rows, {"job": "anchor"}, [with_zero_rows(marked, complete.used[rows.used])])
    return replace(rows, legacy_job_key=legacy_job_key)


def _ask_ttp(ttp: LabelSource, rows: Rows, anchor: Floats, anchor_group: object) -> NoiseEstimate:
    """Count the anchor's reports from one weighted sum, in which each is C1 and any other C2."""
    with ttp.open(rows, "regression") as sums:
        cohort = sums.cohort
        group, count = _position(anchor_group, cohort.groups), _enough(anchor[cohort.matched].sum())
        (totals,) = sums.ask([Total(anchor[None, :, None])])
    own, other = cohort.mechanism.weight_values
    hits = int(np.clip(round((totals[group, 0] - other * count) / (own - other)), 0, count))
    estimate = _from_anchor(hits, count, cohort.groups, group)
    if not estimate.low <= cohort.mechanism.keep_probability <= estimate.high:
        warn(
            f"The TTP's labels state π = {cohort.mechanism.keep_probability:.4g}, which is "
            "outside the interval. Either that figure is wrong, or the anchor's group is not "
            "certain."
        )
    return estimate


def _binomial_interval(hits: int, count: int) -> tuple[float, float]:
    """Return Clopper and Pearson's interval."""
    from scipy.stats import binomtest  # slow to import

    low, high = binomtest(hits, count).proportion_ci(0.95, "exact")
    return float(low), float(high)


def _from_anchor(hits: int, count: int, groups: list[str], group: int) -> NoiseEstimate:
    if hits * len(groups) <= count:
        raise FitError(
            f"Only {hits / count:.0%} of the anchor's {count:,} persons report {groups[group]!r}, "
            f"which is no better than chance. Check the rule and {setting('anchor_group')}."
        )
    low, high = _binomial_interval(hits, count)
    return NoiseEstimate(hits / count, low, high, "anchor", groups, groups[group], count, [])


def _by_procedure(
    matrix: Floats, codes: Ints, labels: NoisyLabels, group: int | None, parts: int, seed: int
) -> NoiseEstimate:
    groups = labels.groups
    if len(codes) < parts * max(MIN_PERSONS, matrix.shape[1]):
        raise InputError(
            f"{len(codes):,} persons are too few for {counted(parts, 'part')} of {matrix.shape[1]} "
            f"columns. Lower {setting('parts')}, or use fewer features."
        )
    order = np.random.default_rng(seed).permutation(len(codes))
    if group is None:
        group = max(range(len(groups)), key=lambda k: _chances(matrix, codes == k, order).max())
    reports = codes == group
    peaks = [float(_chances(matrix, reports, at)[at].max()) for at in np.array_split(order, parts)]
    if min(peaks) <= 1 / len(groups):
        raise FitError(
            f"In one part, no rows report {groups[group]!r} more often than chance, so C1 is "
            f"undefined. Lower {setting('parts')}, choose another {setting('anchor_group')}, or "
            f"declare an {setting('anchor')}."
        )
    own = math.fsum(RandomizedResponse(p, len(groups)).weight_values[0] for p in peaks) / parts
    estimate = min((own + len(groups) - 2) / (len(groups) * own - 1), 1.0)
    warn(
        "No anchor was declared, so this estimate of π may be far off: it is too low unless the "
        "features make some rows' group certain, and too high where the fit overshoots. Declare "
        f"rows whose group is certain with {setting('anchor')}, and compare prices across the "
        "range."
    )
    low = min(_lower_bound(matrix, reports, order), estimate)
    return NoiseEstimate(
        estimate, low, 1.0, "procedure", groups, groups[group], len(codes), peaks, labels
    )


def _chances(matrix: Floats, reports: Mask, fitted: Ints) -> Floats:
    """Return every row's P(reports | x), from a logistic regression on the `fitted` rows."""
    if matrix.shape[1] == 1 or reports[fitted].all() or not reports[fitted].any():
        return np.full(len(matrix), reports[fitted].mean())
    # The light ridge keeps the fit finite where a level's rows all report alike.
    family, ridge = make_family("binomial"), 0.1 * matrix.var(axis=0)
    loss = Loss(family, reports[fitted].astype(float), np.ones(len(fitted)), np.ones(len(fitted)))
    return family.mean(matrix @ Pooled(matrix[fitted], loss, penalty=ridge).coefficients)


def _lower_bound(matrix: Floats, reports: Mask, order: Ints) -> float:
    """Choose likely rows by one half, and count their reports in the other. No share tops π."""
    learning, counting = np.array_split(order, 2)
    chances = _chances(matrix, reports, learning)[counting]
    likeliest = np.argsort(-chances, kind="stable")[: math.ceil(_LIKELIEST * len(chances))]
    return _binomial_interval(int(reports[counting[likeliest]].sum()), len(likeliest))[0]


def prices_across(
    estimate: NoiseEstimate,
    price: Callable[[NoisyLabels], Any],
    keep_probabilities: Iterable[float] | None,
) -> pd.DataFrame:
    """Return `price(labels)` at the estimate and at other values of π, a column for each."""
    centre = estimate.keep_probability
    if keep_probabilities is None:
        lowest = max(estimate.low, _ABOVE_CHANCE / len(estimate.groups))
        steps = np.linspace(lowest, max(estimate.high, lowest), _STEPS).round(3)
        keep_probabilities = steps[np.abs(steps - centre) > 0.002].tolist()
    assumed = {value: estimate.labels(value) for value in sorted({*keep_probabilities} - {centre})}
    with task("Fitting across the range of π", len(assumed)) as advance:
        columns = {centre: price(estimate.labels())}
        for value, labels in assumed.items():
            try:
                with collect_warnings(pass_on=False):  # those of the fit at the estimate suffice
                    columns[value] = price(labels)
            except (FitError, InputError) as error:
                warn(f"There is no fit at π = {value:.4g}. {error}")
            advance()
    return pd.DataFrame(columns).sort_index(axis=1).rename_axis(columns="keep_probability")


def fitted_prices(table: Portfolio, settings: FitSettings, labels: NoisyLabels) -> pd.Series:
    """Fit, and price the table's rows that have every feature."""
    model = fit_model(table, settings, LocalLabels(labels, max_unmatched=1.0))
    with collect_warnings(pass_on=False):  # the fit has counted the incomplete rows
        inputs, factors = model.design.inputs, list(model.design.factors)
        frame = table.frame[complete_rows(table.frame, inputs, "drop", factors=factors)]
    return Premium([model]).prices(frame, quiet=True).frame()["price"]
