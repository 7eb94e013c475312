"""`validate`, and its result in words, tables and charts."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from securefair._base.errors import InputError, collect_warnings
from securefair._base.text import Table, percent, with_interval
from securefair._pricing.prices.book import SIZEABLE
from securefair._pricing.prices.validation import HeldOut, Rival, hold_out
from securefair._report import page
from securefair._report.page import Block, Bullets, Facts, Note, Page, PageResult, Section, chart
from securefair._report.sections import draw_by_level
from securefair._tables.columns.values import as_frame

_OWN = "model"
_LEVELS_NAMED = 3
_BEYOND_CHANCE = 1.5  # times the 95% range, about 3 standard errors: a table has many levels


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
) -> "Validation":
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
    from securefair._pricing.model_classes import premium_of

    advice = "To compare with another model, pass the name of its column of prices as against=."
    if not isinstance(against, Mapping):
        listed = against if isinstance(against, list) else [] if against is None else [against]
        against = {r if isinstance(r, str) else f"rival {n}": r for n, r in enumerate(listed, 1)}
    if _OWN in against:
        raise InputError(f"A rival is named {_OWN!r}, as the validated one is. Rename it.")
    pair = model if isinstance(model, tuple) and severity is None else (model, severity)
    models: dict[str, Rival] = {_OWN: premium_of(*pair, advice=advice)}
    for name, rival in against.items():
        pair = rival if isinstance(rival, tuple) else (rival,)
        models[str(name)] = rival if isinstance(rival, str) else premium_of(*pair, advice=advice)
    by = [by] if isinstance(by, str) else list(by)
    with collect_warnings() as warnings:
        rows = hold_out(models, as_frame(X), by=by, power=power, fallback=fallback, missing=missing)
    return Validation(rows, warnings)


class Validation(PageResult):
    """What `validate` returns. Means are weighted as in the fit."""

    def __init__(self, rows: HeldOut, warnings: Sequence[str]) -> None:
        self._rows, self._warnings = rows, warnings

    @property
    def deviance(self) -> float:
        """The mean deviance. Lower is better."""
        return float(self.scores["deviance"].iloc[0])

    @property
    def gini(self) -> float:
        """The Gini index of the claims, with the rows sorted by price. Higher is better."""
        return float(self.scores["gini"].iloc[0])

    @property
    def scores(self) -> pd.DataFrame:
        """The scores of the model and of each rival, with the `difference` in deviance."""
        return self._rows.scores.copy()

    @property
    def lift(self) -> pd.DataFrame:
        """`actual` and `expected` claims in up to ten bands of price."""
        return self._rows.lift(self._rows.prices.price, expected=self._rows.prices.price)

    @property
    def double_lift(self) -> dict[str, pd.DataFrame]:
        """For each rival: `actual`, `model` and `other`, in bands of the two prices' ratio."""
        return {rival: self._rows.double_lift(rival) for rival in self.scores.index[1:]}

    @property
    def by_factor(self) -> pd.DataFrame:
        """`actual`, `expected` and their `ratio`, by factor and level."""
        return self._rows.by_factor.copy()

    def summary(self) -> str:
        """Return the result in plain words."""
        return "\n".join(self._findings())

    def _fields(self) -> dict[str, Any]:
        rows, own = self._rows, self.scores.iloc[0]
        return {
            "rows": len(rows.frame),
            "family": rows.family.name,
            "power": rows.family.power,
            **own[~own.index.str.startswith("difference")],
            "flat_deviance": rows.flat_deviance,
            "lift": self.lift.to_dict("records"),
            "against": {
                name: {**self.scores.loc[name], "double_lift": table.to_dict("records")}
                for name, table in self.double_lift.items()
            },
            "by_factor": {name: self.by_factor.xs(name).to_dict("index") for name in rows.factors},
        }

    def _findings(self) -> list[str]:
        """Say how good the model is, how it compares, and where it misses."""
        own, family = self.scores.iloc[0], self._rows.family
        power = "" if family.power is None else f" (power {family.power:g})"
        gain = f"{percent(abs(own['explained']))} {'below' if own['explained'] >= 0 else 'above'}"
        lines = [
            f"On {len(self._rows.frame):,} rows, the mean {family.name}{power} deviance is "
            f"{self.deviance:.6g}, which is {gain} that of one price for all. The Gini index is "
            f"{self.gini:z.3f}. The claims are {percent(own['actual_to_expected'])} of the prices."
        ]
        for name, row in self.scores.iloc[1:].iterrows():
            if row["difference_lower"] > 0 or row["difference_upper"] < 0:
                how = "better" if row["difference"] > 0 else "worse"
                lines.append(f"It predicts {how} than {name}, by more than chance.")
            else:
                lines.append(f"On these rows, its difference from {name} is within chance.")
        if self.by_factor.empty:
            return lines
        # Where few claims are expected, chance is lopsided, and its range says little.
        table = self.by_factor.query(f"share >= {SIZEABLE} and chance_upper < 1.5")
        excess = (table["ratio"] - own["actual_to_expected"]).abs() / (table["chance_upper"] - 1)
        misses = "; ".join(
            f"{factor} is {level} ({percent(table['ratio'][factor, level], decimals=0)})"
            for factor, level in excess[excess > _BEYOND_CHANCE].nlargest(_LEVELS_NAMED).index
        )
        if not misses:
            return [*lines, "In no sizeable level do claims and prices differ by more than chance."]
        return [*lines, f"Claims, as a share of the price, are most clearly off where {misses}."]

    def _page(self) -> Page:
        name, premium = self.scores.index[0], self._rows.premium
        facts = [
            ("rows", len(self._rows.frame)),
            ("mean deviance", f"{self.deviance:.5g}"),
            ("Gini index", f"{self.gini:z.3f}"),
            ("claims over prices", percent(self.scores["actual_to_expected"].iloc[0])),
        ]
        summary: list[Block] = [
            *(Note(text, warning=True) for text in self._warnings),
            Facts(facts),
            Bullets(self._findings()),
            _score_table(self.scores),
            "The deviance measures how far the prices are from the claims: lower is better. The "
            "Gini index measures how well they rank the risks: 0 is no better than chance. Claims "
            "are mostly luck, so even a good model explains little of the deviance.",
        ]
        lift: list[Block] = [
            "The rows are sorted by price into bands of about equal weight. A good model's claims "
            "rise steeply from band to band, and its prices follow them.",
            chart("Lift", _draw_bands, self.lift, ["Expected"], "cheapest first"),
            _band_table("Lift: the rows by price, cheapest first", self.lift, ["Expected"]),
        ]
        double: list[Block] = [
            "The rows are sorted by how far two models disagree, with both scaled to the total of "
            "the claims. The better model is the one whose line follows the claims."
        ]
        for rival, table in self.double_lift.items():
            order = f"by {page.short(name)} / {page.short(rival)}"
            caption = f"Double lift: the rows by the price of {name} over that of {rival}"
            double.append(chart(f"Against {rival}", _draw_bands, table, [name, rival], order))
            double.append(_band_table(caption, table, [name, rival]))
        by_factor: list[Block] = [
            "If the model were right, chance would keep about 19 levels in 20 within the range "
            "shown. The range is rough for a level with few claims."
        ]
        for at, (factor, segments) in enumerate(self._rows.factors.items()):
            table, ordered = self.by_factor.xs(factor), segments.numeric
            if at < page.MOST_CHARTS:
                drawn = table.rename(columns={"actual": "observed"}), {"expected": "Expected"}
                by_factor.append(chart(f"By {factor}", draw_by_level, *drawn, ordered, wide=True))
            by_factor.append(_factor_table(factor, table))
        sections = [
            Section("Summary", summary),
            Section("Lift", lift),
            Section("Double lift", double if len(self.scores) > 1 else []),
            Section("Actual against expected", by_factor if self._rows.factors else []),
        ]
        return Page(f"Validation of {name}", sections, f"{premium.target}, {premium.per}.")


def _score_table(scores: pd.DataFrame) -> Table:
    columns = {
        "Model": scores.index,
        "Deviance": scores["deviance"].map("{:.6g}".format),
        "Explained": [percent(each, decimals=2) for each in scores["explained"]],
        "Gini": scores["gini"].map("{:z.4f}".format),
        "Actual / expected": scores["actual_to_expected"].map("{:.3f}".format),
    }
    gaps = scores.filter(like="difference")[1:] / (scores["deviance"].iloc[0] or math.nan)
    if len(gaps):
        show = partial(percent, signed=True, decimals=2)
        cells = ["base", *(with_interval(show, *row) for row in gaps.to_numpy())]
        columns["Deviance against the first (95% interval)"] = cells
    return Table.of("Scores", columns)


def _band_table(caption: str, table: pd.DataFrame, names: list[str]) -> Table:
    rows = [[band, percent(share), *means] for band, share, *means in table.itertuples()]
    return Table(caption, ["Band", "Share", "Actual", *names], rows)


def _factor_table(factor: str, table: pd.DataFrame) -> Table:
    rows = [
        [level, percent(share), actual, expected, f"{ratio:.2f}", f"{low:.2f} to {high:.2f}"]
        for level, share, actual, expected, ratio, low, high in table.itertuples()
    ]
    header = [factor, "Share", "Actual", "Expected", "Actual / expected", "Range of chance"]
    return Table(f"Actual against expected by {factor}", header, rows)


def _draw_bands(table: pd.DataFrame, names: Sequence[str], order: str, axes: Axes) -> None:
    axes.plot(table.index, table["actual"], "k:", marker="x", label="Actual")
    for at, name in enumerate(names):
        label = page.short(name).lstrip("_")  # Matplotlib hides a label that starts with one
        axes.plot(table.iloc[:, 2 + at], marker=page.MARKERS[at], label=label)
    axes.set(xticks=table.index, xlabel=f"Band, {order}")
