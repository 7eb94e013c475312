"""A validation in words and tables, and its page."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from securefair._base import text as terminal
from securefair._base.errors import InputError, collect_warnings
from securefair._base.files import PathLike
from securefair._base.result import Result
from securefair._base.text import Table, percent
from securefair._pricing.prices.three_prices import Premium
from securefair._pricing.prices.validation import Validated, validate_premium
from securefair._report.page import (
    COLOURS,
    MARKERS,
    MOST_CHARTS,
    Block,
    Bullets,
    Facts,
    Note,
    Section,
    chart,
    draw_levels,
    figures_of,
    legend,
    render_page,
    short,
    write_page,
)
from securefair._tables.columns.values import as_frame

_FACTORS_NAMED = 3


def findings(found: Validated) -> list[str]:
    """Say how good the model is, how it compares, and where it misses."""
    own, power = found.scores.iloc[0], found.family.power
    family = found.family.name if power is None else f"{found.family.name} (power {power:g})"
    gain = f"{percent(abs(own['explained']))} {'below' if own['explained'] >= 0 else 'above'}"
    lines = [
        f"On {found.rows:,} rows, the mean {family} deviance is {own['deviance']:.6g}, which is "
        f"{gain} that of one price for all. The Gini index is {own['gini']:z.3f}. The claims are "
        f"{percent(own['actual_to_expected'])} of the prices."
    ]
    for name, row in found.scores.iloc[1:].iterrows():
        if row["difference_lower"] > 0:
            lines.append(f"It predicts better than {name}, by more than chance.")
        elif row["difference_upper"] < 0:
            lines.append(f"It predicts worse than {name}, by more than chance.")
        else:
            lines.append(f"These rows cannot tell it from {name}.")
    if found.factors:
        misses = [
            f"{factor} is {level} ({percent(ratio, decimals=0)})"
            for (factor, level), ratio in found.misses().head(_FACTORS_NAMED).to_dict().items()
        ]
        lines.append(
            f"Actual against expected is furthest beyond chance where {'; '.join(misses)}."
            if misses
            else "No sizeable level stands out from chance."
        )
    return lines


def score_table(found: Validated) -> Table:
    header = ["Model", "Deviance", "Explained", "Gini", "Actual / expected"]
    header += ["Deviance against the first (95% interval)"] * (len(found.scores) > 1)
    rows, own = [], found.scores["deviance"].iloc[0] or math.nan
    for at, (name, row) in enumerate(found.scores.iterrows()):
        gap, low, high = (
            percent(row[f"difference{end}"] / own, signed=True, decimals=2)
            for end in ("", "_lower", "_upper")
        )
        cells = [name, f"{row['deviance']:.6g}", percent(row["explained"], decimals=2)]
        cells += [f"{row['gini']:z.4f}", f"{row['actual_to_expected']:.3f}"]
        rows.append([*cells, f"{gap} ({low} to {high})" if at else "base"][: len(header)])
    return Table("Scores", header, rows)


def _banded(caption: str, table: pd.DataFrame, names: list[str]) -> Table:
    rows = [[band, percent(share), *rest] for band, share, *rest in table.itertuples()]
    return Table(caption, ["Band", "Share", "Actual", *names], rows)


def lift_table(found: Validated) -> Table:
    return _banded("Lift: the rows by price, cheapest first", found.lift, ["Expected"])


def double_lift_table(found: Validated, rival: str) -> Table:
    name = found.scores.index[0]
    caption = f"Double lift: the rows by the price of {name} over that of {rival}"
    return _banded(caption, found.double_lift[rival], [name, rival])


def factor_table(found: Validated, factor: str) -> Table:
    table = found.by_factor.xs(factor)
    rows = [
        [level, percent(share), actual, expected, f"{ratio:.2f}", f"{low:.2f} to {high:.2f}"]
        for level, share, actual, expected, ratio, low, high in table.itertuples()
    ]
    header = [factor, "Share", "Actual", "Expected", "Actual / expected", "Range of chance"]
    return Table(f"Actual against expected by {factor}", header, rows)


def _sections(found: Validated, warnings: Sequence[str]) -> list[Section]:
    name, own = next(found.scores.iterrows())
    facts = [
        ("rows", found.rows),
        ("mean deviance", f"{own['deviance']:.5g}"),
        ("Gini index", f"{own['gini']:z.3f}"),
        ("claims over prices", percent(own["actual_to_expected"])),
    ]
    summary: list[Block] = [
        *(Note(text, warning=True) for text in warnings),
        Facts(facts),
        Bullets(findings(found)),
        score_table(found),
        "The deviance measures how far the prices are from the claims: lower is better. The Gini "
        "index measures how well they rank the risks: 0 is no better than chance. Claims are "
        "mostly luck, so even a good model explains little of the deviance.",
    ]
    lift: list[Block] = [
        "The rows are sorted by price into bands of about equal weight. A good model's claims "
        "rise steeply from band to band, and its prices follow them.",
        chart("Lift", partial(_draw_bands, found.lift, ["Expected"], "cheapest first")),
        lift_table(found),
    ]
    double: list[Block] = []
    for rival, table in found.double_lift.items():
        draw = partial(_draw_bands, table, [name, rival], f"by {short(name)} / {short(rival)}")
        double += [chart(f"Against {rival}", draw), double_lift_table(found, rival)]
    if double:
        double[:0] = [
            "The rows are sorted by how far two models disagree, with both scaled to the total of "
            "the claims. The better model is the one whose line follows the claims."
        ]
    by_factor: list[Block] = []
    for at, factor in enumerate(found.factors):
        if at < MOST_CHARTS:
            draw = partial(_draw_factor, found.by_factor.xs(factor), factor in found.numeric)
            by_factor.append(chart(f"By {factor}", draw, wide=True))
        by_factor.append(factor_table(found, factor))
    if by_factor:
        by_factor[:0] = [
            "If the model were right, chance would keep about 19 levels in 20 within the range "
            "shown. The range is rough for a level with few claims."
        ]
    return [
        Section("Summary", summary),
        Section("Lift", lift),
        Section("Double lift", double),
        Section("Actual against expected", by_factor),
    ]


def _draw_bands(table: pd.DataFrame, names: Sequence[str], order: str, axes: Axes) -> None:
    axes.plot(table.index, table["actual"], "k:", marker="x", label="Actual")
    for at, name in enumerate(names):
        style = {"color": COLOURS[at], "marker": MARKERS[at], "label": short(name).lstrip("_")}
        axes.plot(table.index, table.iloc[:, 2 + at], **style)  # type: ignore[arg-type]
    axes.set_xticks(table.index)
    axes.set_xlabel(f"Band, {order}")
    legend(axes)


def _draw_factor(table: pd.DataFrame, ordered: bool, axes: Axes) -> None:
    at, line = np.arange(len(table)), "-" if ordered else "none"
    ends = (table["expected"] * table[end] for end in ("chance_lower", "chance_upper"))
    axes.plot(at, table["actual"], "kx", label="Actual", zorder=4)
    axes.plot(at, table["expected"], marker="o", ls=line, color=COLOURS[0], label="Expected")
    limits = axes.get_ylim()  # a thin level's range must not flatten the rest
    axes.vlines(at, *ends, color=COLOURS[0], alpha=0.25, lw=6, label="Range of chance")
    axes.set_ylim(min(limits[0], 0), limits[1] + 0.1 * abs(limits[1]))
    draw_levels(axes, list(table.index), table["share"].to_numpy())


# `validate` and its result.

_OWN = "model"


class Validation(Result):
    """What `validate` returns. Means are weighted as in the fit."""

    def __init__(self, found: Validated, warnings: Sequence[str]) -> None:
        self._found, self._warnings = found, list(warnings)

    @property
    def deviance(self) -> float:
        """The mean deviance. Lower is better."""
        return float(self._found.scores["deviance"].iloc[0])

    @property
    def gini(self) -> float:
        """The Gini index of the claims, with the rows sorted by price. Higher is better."""
        return float(self._found.scores["gini"].iloc[0])

    @property
    def scores(self) -> pd.DataFrame:
        """The scores of the model and of each rival, with the `difference` in deviance."""
        return self._found.scores.copy()

    @property
    def lift(self) -> pd.DataFrame:
        """`actual` and `expected` claims in up to ten bands of price."""
        return self._found.lift.copy()

    @property
    def double_lift(self) -> dict[str, pd.DataFrame]:
        """For each rival: `actual`, `model` and `other`, in bands of the two prices' ratio."""
        return {name: table.copy() for name, table in self._found.double_lift.items()}

    @property
    def by_factor(self) -> pd.DataFrame:
        """`actual`, `expected` and their `ratio`, by factor and level."""
        return self._found.by_factor.copy()

    def summary(self) -> str:
        """Return the result in plain words."""
        return "\n".join(findings(self._found))

    def write_report(self, path: PathLike, *, title: str | None = None) -> None:
        """Write a self-contained HTML page."""
        found = self._found
        title, subtitle = (
            title or f"Validation of {found.scores.index[0]}",
            f"{found.target}, {found.per}.",
        )
        write_page(path, render_page(title, _sections(found, self._warnings), subtitle=subtitle))

    def figures(self) -> dict[str, Figure]:
        """Return the page's charts as Matplotlib figures, by their captions."""
        return figures_of(_sections(self._found, self._warnings))

    def _fields(self) -> dict[str, Any]:
        found, own = self._found, self._found.scores.iloc[0]
        return {
            "rows": found.rows,
            "family": found.family.name,
            "power": found.family.power,
            **own[~own.index.str.startswith("difference")],
            "flat_deviance": found.flat_deviance,
            "lift": found.lift.to_dict("records"),
            "against": {
                name: {**found.scores.loc[name], "double_lift": table.to_dict("records")}
                for name, table in found.double_lift.items()
            },
            "by_factor": {n: found.by_factor.xs(n).to_dict("index") for n in found.factors},
        }

    def _blocks(self) -> list[terminal.Block]:
        found = self._found
        return [
            *findings(found),
            score_table(found),
            lift_table(found),
            *(double_lift_table(found, rival) for rival in found.double_lift),
            *(factor_table(found, factor) for factor in found.factors),
        ]


def validate(
    model: Any,
    X: Any,
    *,
    severity: Any = None,
    against: Any = None,
    by: Iterable[str] = (),
    power: float | None = None,
    fallback: Mapping[str, object] | None = None,
    missing: str | None = None,
) -> Validation:
    """Score a fitted model on held-out rows. It needs no groups, and spends no budget.

    Args:
        model: A fitted or loaded `FairLinear`, `FairGLM` or `FairMLP`.
        X: The rows: the features, the target, and any exposure, claim count and weight, under the
            names that they had in the fit.
        severity: A second model, which multiplies the first.
        against: A rival, a list of rivals, or a dict of them by name. A rival is a model, a tuple
            (frequency, severity), or the name of a column of prices in `X`.
        by: More columns by which to compare actual and expected claims.
        power: Score by the Tweedie deviance of this power. By default, one model is scored in its
            own family, and two by the power 1.5.
        fallback: By factor, the level that stands in for one that the fit never saw.
        missing: "error" or "drop", for rows that lack a value. By default, what the fit did.
    """
    premium = _fitted(model if severity is None else (model, severity))
    if not isinstance(against, Mapping):
        listed = against if isinstance(against, list) else [] if against is None else [against]
        against = {r if isinstance(r, str) else f"rival {n}": r for n, r in enumerate(listed, 1)}
    rivals = {str(key): r if isinstance(r, str) else _fitted(r) for key, r in against.items()}
    if _OWN in rivals:
        raise InputError(f"A rival is named {_OWN!r}, as the validated one is. Rename it.")
    columns = [by] if isinstance(by, str) else list(by)
    options: dict[str, Any] = {"power": power, "fallback": fallback, "missing": missing}
    with collect_warnings() as warnings:
        found = validate_premium(
            premium, as_frame(X), name=_OWN, against=rivals, by=columns, **options
        )
    return Validation(found, warnings)


def _fitted(given: Any) -> Premium:
    from securefair._pricing.model_classes import premium_of

    estimators = given if isinstance(given, tuple) else (given,)
    if (premium := premium_of(estimators)) is None:
        raise InputError(
            f"A {type(estimators[-1]).__name__} cannot be validated. Pass a fitted FairLinear, "
            "FairGLM or FairMLP. To compare with another model, put its prices in a column of X, "
            "and pass that column's name as against=."
        )
    return premium
