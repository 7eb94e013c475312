"""The report's sections on relativities, and on prices and claims by rating factor."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from securefair._base.text import Table, number, percent
from securefair._models.design.matrix import Design, Term
from securefair._models.design.variables import Curve, Variable
from securefair._pricing.model import Model
from securefair._pricing.prices.comparison import (
    SIZEABLE,
    Factor,
    PriceEffects,
    premium_relativities,
)
from securefair._pricing.results import relativities
from securefair._report.page import (
    COLOURS,
    GREY,
    MOST_CHARTS,
    Block,
    Bullets,
    Heading,
    Note,
    Section,
    chart,
    draw_levels,
    in_percent,
    label_rows,
    legend,
    rows_height,
)

_CHARTED_LEVELS = range(3, 31)
_MOST_CHARTS = 12
_HEADINGS = {
    "relativity": "Discrimination-free",
    "unawareness": "Unawareness",
    "unshrunk": "Without shrinkage",
    "lower": "95% interval",
    "change": "Change, with its 95% interval",
}


def relativity_section(compared: PriceEffects) -> Section:
    """Show what each level does to the whole price, and in each model."""
    models, blocks = compared.models, []
    if len(models) > 1 or compared.pure is not compared or not models[0].has_coefficients:
        blocks += _premium_blocks(compared)
    for model in models:
        if len(models) > 1:
            blocks.append(Heading(compared.heading(model)))
        if model.has_coefficients:
            blocks += _model_blocks(compared, model, charted=len(models) == 1)
        else:
            blocks.append("This model uses a network, so it has no relativities by term.")
    return Section("Relativities", blocks)


def _premium_blocks(compared: PriceEffects) -> list[Block]:
    if not (tables := premium_relativities(compared)):
        return []
    columns = _columns(compared, ["relativity", *["lower"] * compared.has_intervals, "unawareness"])
    rows = [
        [
            "" if at else name,
            level,
            *(_figures(row, columns) if (row != 1).any() else _blank("base", columns)),
        ]
        for name, table in tables.items()
        for at, (level, row) in enumerate(table.iterrows())
    ]
    return [
        *([Heading("The premium")] if len(compared.models) > 1 else []),
        "Each figure is the mean price of a sample of the rows if all had that level, over the "
        "same for the largest level. The rows keep their other factors.",
        *_charts(compared, tables, additive=False),
        Table("", ["Factor", "Level", *columns.values()], rows),
    ]


def _model_blocks(compared: PriceEffects, model: Model, *, charted: bool) -> list[Block]:
    design, additive, names = model.design, model.family.link == "identity", compared.names
    blocks: list[Block] = [_explanation(model, additive)]
    terms = {name: term for name, term in design.terms.items() if term.columns}
    if omitted := [name for name, t in terms.items() if _is_curved_interaction(design, t)]:
        blocks.append(f"Interactions with a curve are not shown: {', '.join(omitted)}.")
    offsets = [offset.name for offset in design.offsets if offset.examples]
    if not (terms or offsets):
        return ["The model has no rating factors."]
    found = relativities(model)
    table = found.xs("price").assign(unawareness=found["relativity"].xs("unawareness").to_numpy())
    shown = [n for n in table.index.unique("term") if n in (*terms, *offsets) and n not in omitted]
    wanted = ["relativity", "unawareness"]
    if model.intervals is not None:
        quoted = ["relativity", "lower", "unawareness", "change"]
        unshrunk = [] if model.pooled else ["unshrunk"]
        wanted = quoted if model.intervals.quoted else [*wanted, *unshrunk, "lower"]
    columns = _columns(compared, wanted)
    rows, drawn = [], {}
    for name in shown:
        own, term = table.xs(name), design.terms.get(name)
        if term is not None and term.levels:
            labels = [names.level(term.inputs[0], level) for level in own.index]
        else:
            labels = ["one unit more" if level == name else level for level in own.index]
        for at, (label, (_, row)) in enumerate(zip(labels, own.iterrows(), strict=True)):
            rows.append(["" if at else names.term(name), label, *_cells(model, term, row, columns)])
        drawn[names.term(name)] = own.set_axis(labels)
    if charted:
        blocks += _charts(compared, drawn, additive)
    blocks.append(Table("", ["Term", "Level", *columns.values()], rows))
    if model.intervals is None and not model.pooled:
        blocks.append(Note("The fit has no intervals. Ask for them with --intervals."))
    return blocks


def _columns(compared: PriceEffects, wanted: Sequence[str]) -> dict[str, str]:
    """Return the heading of each column. An insurer's own price has no relativities here."""
    headings = dict(_HEADINGS)
    if compared.premium.pooled or len(compared.base_prices) == len(compared.models):
        headings["relativity"] = "Relativity" if compared.premium.pooled else "Correction"
        del headings["unawareness"], headings["change"]
    return {name: headings[name] for name in wanted if name in headings}


def _charts(compared: PriceEffects, tables: dict[str, pd.DataFrame], additive: bool) -> list[Block]:
    labels = list(_columns(compared, ["relativity", "unawareness"]).values())
    charted = [(name, table) for name, table in tables.items() if len(table) in _CHARTED_LEVELS]
    return [
        chart(name, partial(_draw, table, labels, additive), height=0.3 + rows_height(len(table)))
        for name, table in sorted(charted[:_MOST_CHARTS], key=lambda item: len(item[1]))
    ]


def _variables(design: Design, term: Term) -> list[Variable]:
    return [design.variables[at] for at, _ in design.parts[term.columns[0]]]


def _is_curved_interaction(design: Design, term: Term) -> bool:
    """Tell whether a term crosses a curve. Its coefficients then mean nothing one by one."""
    variables = _variables(design, term)
    return len(variables) > 1 and any(isinstance(variable, Curve) for variable in variables)


def _explanation(model: Model, additive: bool) -> str:
    text = (
        "Each figure is the amount that a level adds to the price of the base level, or that one "
        "more unit of a number adds."
        if additive
        else "Each figure multiplies the price of the base level, or is the effect of one more "
        "unit of a number."
    )
    if not (additive or model.pooled):
        text += (
            " It holds with the other terms at their averages, since a mixture of groups need not "
            "be exactly multiplicative."
        )
    if model.options.base_price is not None:
        text += " Only the correction was fitted, so each applies on top of your own price."
    if any(term.strength for term in model.design.terms.values()):
        text += " A factor under credibility has no base level: it is measured from its mean."
    if any(len(term.inputs) > 1 for term in model.design.terms.values()):
        text += " Read an interaction together with its main effects, not alone."
    if model.intervals is not None and model.intervals.quoted and not model.options.base_price:
        text += (
            " The change's interval is the narrower one, since the luck of the claims moves both "
            "prices alike."
        )
    if model.intervals is not None and model.keep_probability < 1 and model.shrinkage:
        text += (
            " Prices use shrinkage, but the intervals belong to the fit without it, because "
            "intervals around a shrunk fit are too narrow."
        )
    return text


def _cells(model: Model, term: Term | None, row: pd.Series, columns: Iterable[str]) -> list[str]:
    """Return the figures of a term's level, or of an example of an offset."""
    additive, levels = model.family.link == "identity", {} if term is None else term.levels
    curve = term is not None and isinstance(_variables(model.design, term)[0], Curve)
    if term is not None and levels and levels[row.name] is None:
        return _blank("base" if row.name == term.base else "as base", columns)
    if curve and row["relativity"] == (0 if additive else 1):
        return _blank("base", columns)
    return _figures(row, columns, additive, precise=not (term is None or levels or curve))


def _blank(word: str, columns: Iterable[str]) -> list[str]:
    return [word if name == "relativity" else "" for name in columns]


def _figures(
    row: pd.Series, columns: Iterable[str], additive: bool = False, *, precise: bool = False
) -> list[str]:
    """Format a row. `precise` adds decimals to a ratio such as 1.0000042, per unit of a number."""
    gap = abs(row["relativity"] - 1)
    decimals = min(max(3, 2 - math.floor(math.log10(gap))), 10) if precise and 0 < gap < 1 else 3

    def show(name: str) -> str:
        value = row[name]
        if additive or not value < 1000:
            return number(value)
        if name.startswith("change"):
            return percent(value, signed=True, decimals=decimals - 2)
        return f"{value:.{decimals}f}"

    def cell(name: str) -> str:
        if name == "change":
            return f"{show(name)} ({show('change_lower')} to {show('change_upper')})"
        return f"{show('lower')} to {show('upper')}" if name == "lower" else show(name)

    return [cell(name) for name in columns]


def _draw(table: pd.DataFrame, labels: Sequence[str], additive: bool, axes: Axes) -> None:
    rows = np.arange(len(table))
    axes.axvline(0 if additive else 1, color=GREY, lw=1)
    axes.plot(table["relativity"], rows, "o", color=COLOURS[0], label=labels[0])
    for label in labels[1:]:
        axes.plot(table["unawareness"], rows, "s", color=COLOURS[1], mfc="none", ms=6, label=label)
    if "lower" in table and table["lower"].notna().any():
        ends = table["lower"], table["upper"]
        axes.hlines(rows, *ends, label="95% interval", color=COLOURS[0], alpha=0.3, lw=3)
    label_rows(axes, list(table.index))
    legend(axes, columns=2)


# Prices and claims by rating factor.

_THREE_PRICES = (
    "The best-estimate price is the expected cost given the rating factors and the group. "
    "Charging it would discriminate directly.",
    "The unawareness price is fitted without the group, unless it is a base price, which is taken "
    "as given. Rating factors that go with a group still stand in for it.",
    "The discrimination-free price averages the groups' best estimates with the same shares for "
    "every customer, so no factor can stand in for the group.",
)
_SIDE_BY_SIDE = 8  # levels; more need the page's width


def factor_section(compared: PriceEffects) -> Section:
    """Show each factor's claims, weight and mean prices, and how far the correction moves them."""
    weights = " × ".join(map(compared.names, compared.portfolio.weighted_by))
    means = f"weighted by {weights}" if weights else "in which every row counts the same"
    text = (
        f"Prices are {compared.per}. The figures are means over the rows of each level, {means}, "
        "so they include the effect of the other factors. The grey bars are the levels' shares."
    )
    if compared.portfolio.prices.perils:
        text += " They are the sum of the perils, before the loadings."
    blocks: list[Block] = [text]
    if not compared.premium.pooled:
        text += " Prices are as quoted, and changes are at equal total premium."
        blocks = [Bullets(_THREE_PRICES), text]
    for at, factor in enumerate(compared.factors):
        blocks.append(Heading(factor.name))
        if at < MOST_CHARTS:
            wide = len(factor.price) > _SIDE_BY_SIDE
            what = "Mean price" if factor.observed is None else "Mean price and claims"
            draw = partial(_draw_prices, factor, compared.premium.pooled)
            blocks.append(chart(f"{what} by {factor.name}", draw, wide=wide))
            if compared.moves and not compared.only_noise:
                caption, draw = "Change, at equal total premium", partial(_draw_changes, factor)
                blocks.append(chart(caption, draw, wide=wide, height=2.1 if wide else 3.0))
        blocks += _tables(compared, factor)
    title = "Prices by factor" if compared.premium.pooled else "The three prices by factor"
    return Section(title, blocks if compared.factors else [])


def _tables(compared: PriceEffects, factor: Factor) -> list[Table]:
    segments, claims = factor.segments, factor.observed
    shares: dict[str, Any] = {"Share": map(percent, segments.shares)}
    observed = {} if claims is None else {"Observed": claims}
    if compared.premium.pooled:
        tables = [shares | {"Price": factor.price} | observed]
    else:
        main = shares | {
            "Discrimination-free": factor.price,
            "Unawareness": factor.unawareness,
            "Change at equal total": [percent(change, signed=True) for change in factor.change],
        }
        best = {
            f"Best estimate, {compared.names(group)}": values
            for group, values in zip(compared.premium.groups, factor.best_estimates, strict=True)
        }
        # With more than two groups, one table would be wider than a sheet of paper.
        tables = [main | best | observed] if len(best) == 2 else [main | observed, best]
    return [
        Table("", [factor.name, *t], list(zip(segments.labels, *t.values(), strict=True)))
        for t in tables
    ]


def _draw_prices(factor: Factor, pooled: bool, axes: Axes) -> None:
    segments, claims = factor.segments, factor.observed
    solid, dashed = ("-", "--") if segments.numeric else ("none", "none")
    label = "Price" if pooled else "Discrimination-free"
    axes.plot(factor.price, label=label, color=COLOURS[0], marker="o", ls=solid, zorder=4)
    shown = [factor.price, factor.unawareness]
    if not pooled:
        style: dict[str, Any] = {"color": COLOURS[1], "marker": "s", "mfc": "none", "ms": 7}
        axes.plot(factor.unawareness, label="Unawareness", ls=dashed, **style)
    if claims is not None:
        axes.plot(claims, "kx", label="Observed claims", zorder=5)
        shown.append(claims[segments.shares >= SIZEABLE])  # a thin level may be off the scale
    values = np.concatenate(shown)
    axes.set_ylim(min(1.08 * values.min(), 0), max(1.08 * values.max(), 0) or 1)
    draw_levels(axes, segments.labels, segments.shares)


def _draw_changes(factor: Factor, axes: Axes) -> None:
    change = np.nan_to_num(factor.change)
    axes.bar(np.arange(len(change)), change, width=0.55)
    axes.axhline(0, color=GREY, lw=1)
    # The axis spans at least ±1%, so that a trifling change looks like one.
    axes.set_ylim(1.08 * min(change.min(), -0.01), 1.08 * max(change.max(), 0.01))
    in_percent(axes.yaxis)
    draw_levels(axes, factor.segments.labels)
