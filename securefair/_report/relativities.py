"""The report's sections on relativities, and on prices and claims by rating factor."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from securefair._base.errors import collect_warnings
from securefair._base.text import Table, percent, signed
from securefair._pricing.model import Model
from securefair._pricing.prices.book import SIZEABLE
from securefair._pricing.prices.comparison import PriceEffects
from securefair._pricing.summary import relativities_by_term, relativity_headings, relativity_table
from securefair._report import page
from securefair._report.page import COLOURS, Block, Bullets, Heading, Note, Section, chart

_CHARTED_LEVELS = range(3, 31)
_MOST_CHARTED_TERMS = 12
_SIDE_BY_SIDE = 8  # levels; more need the page's width
_THREE_PRICES = (
    "The best-estimate price is the expected cost given the rating factors and the group. "
    "Charging it would discriminate directly.",
    "The unawareness price is fitted without the group, unless it is a base price, which is taken "
    "as given. Rating factors that go with a group still stand in for it.",
    "The discrimination-free price averages the groups' best estimates with the same shares for "
    "every customer, so no factor can stand in for the group.",
)


def relativity_section(book: PriceEffects) -> Section:
    """Show what each level does to the whole price, and in each model."""
    models, names, several = book.models, book.names, len(book.models) > 1
    blocks: list[Block] = []
    if several or book.pure is not book or not models[0].has_coefficients:
        with collect_warnings(pass_on=False):  # they would be about made-up rows
            found = {names(column): book.relativities(column) for column in book.segments}
        if tables := {name: table for name, table in found.items() if table is not None}:
            blocks += [
                *([Heading("The premium")] if several else []),
                "Each figure is the mean price of a sample of the rows if all had that level, over "
                "the same for the largest level. The rows keep their other factors.",
                *_charts(tables, relativity_headings(*models), additive=False),
                relativity_table(tables, *models),
            ]
    for model in models:
        blocks += [Heading(names.heading(model))] if several else []
        blocks += _model_blocks(book, model, charted=not several)
    return Section("Relativities", blocks)


def _model_blocks(book: PriceEffects, model: Model, *, charted: bool) -> list[Block]:
    if not model.has_coefficients:
        return ["This model uses a network, so it has no relativities by term."]
    terms, found = model.design.terms, relativities_by_term(model)
    additive, tables = model.family.link == "identity", {}
    for name, table in found.items():
        if name in terms and terms[name].levels:
            table.index = [book.names.level(terms[name].inputs[0], at) for at in table.index]
        shown = book.names.term(name)
        tables[name if shown in tables else shown] = table
    blocks: list[Block] = []
    if omitted := [name for name, term in terms.items() if term.columns and name not in found]:
        blocks.append(f"Interactions with a curve are not shown: {', '.join(omitted)}.")
    if not tables:
        return blocks or ["The model has no rating factors."]
    blocks.append(_explanation(model, additive))
    blocks += _charts(tables, relativity_headings(model), additive) if charted else []
    blocks.append(relativity_table(tables, model, additive=additive))
    if model.intervals is None and not model.pooled:
        blocks.append(Note("The fit has no intervals. Ask for them with --intervals."))
    return blocks


def _explanation(model: Model, additive: bool) -> str:
    terms, intervals, own = model.design.terms.values(), model.intervals, model.options.base_price
    text = (
        f"Each figure {'is added to' if additive else 'multiplies'} the price of the base level. "
        "For a number, it is the effect of the amount shown."
    )
    if not (additive or model.pooled):
        text += (
            " It holds with the other terms at their averages, since a mixture of groups need not "
            "be exactly multiplicative."
        )
    if own is not None:
        text += " Only the correction was fitted, so each applies on top of your own price."
    if any(term.strength for term in terms):
        text += " A factor under credibility has no base level: it is measured from its mean."
    if any(len(term.inputs) > 1 for term in terms):
        text += " Read an interaction together with its main effects, not alone."
    if intervals and intervals.quoted and own is None:
        text += " The change has a narrower interval, since random claims move both prices alike."
    if intervals and model.keep_probability < 1 and model.shrinkage:
        text += (
            " Prices use shrinkage, but the intervals belong to the fit without it, because "
            "intervals around a shrunk fit are too narrow."
        )
    return text


def _charts(
    tables: Mapping[str, pd.DataFrame], headings: Mapping[str, str], additive: bool
) -> list[Block]:
    charted = [(name, table) for name, table in tables.items() if len(table) in _CHARTED_LEVELS]
    return [
        chart(name, _draw, table, headings, additive, height=0.3 + page.rows_height(len(table)))
        for name, table in sorted(charted[:_MOST_CHARTED_TERMS], key=lambda item: len(item[1]))
    ]


def _draw(table: pd.DataFrame, headings: Mapping[str, str], additive: bool, axes: Axes) -> None:
    rows = np.arange(len(table))
    axes.axvline(0 if additive else 1, color=page.GREY, lw=1)
    axes.plot(table["relativity"], rows, "o", label=headings["relativity"])
    if "unawareness" in headings:
        axes.plot(table["unawareness"], rows, "s", mfc="none", ms=6, label="Unawareness")
    if "lower" in table:
        ends = table["lower"], table["upper"]
        axes.hlines(rows, *ends, label="95% interval", color=COLOURS[0], alpha=0.3, lw=3)
    page.label_rows(axes, list(table.index))
    page.legend(axes, columns=2)


def factor_section(book: PriceEffects) -> Section:
    """Show each factor's claims, weight and mean prices, and how far the correction moves them."""
    weights, pooled = " × ".join(map(book.names, book.weighted_by)), book.premium.pooled
    means = f"weighted by {weights}" if weights else "in which every row counts the same"
    text = (
        f"Prices are {book.per}. The figures are means over the rows of each level, {means}, "
        "so they include the effect of the other factors. The grey bars are the levels' shares."
    )
    if book.prices.perils:
        text += " They are the sum of the perils, before the loadings."
    blocks: list[Block] = [text]
    prices = {"after": "Price"}
    if not pooled:
        prices = {"after": "Discrimination-free", "before": "Unawareness"}
        text += " Prices are as quoted, and changes are at equal total premium."
        blocks = [Bullets(_THREE_PRICES), text]
    for at, (column, table) in enumerate(book.factors.items()):
        name, wide = book.names(column), len(table) > _SIDE_BY_SIDE
        blocks.append(Heading(name))
        if at < page.MOST_CHARTS:
            caption = f"Mean price{' and claims' if 'observed' in table else ''} by {name}"
            ordered = book.segments[column].numeric
            blocks.append(chart(caption, draw_by_level, table, prices, ordered, wide=wide))
            if book.moves and not book.only_noise:
                caption, height = "Change, at equal total premium", 2.1 if wide else 3.0
                blocks.append(
                    chart(caption, page.draw_bars, table["change"], wide=wide, height=height)
                )
        blocks += _factor_tables(book, name, table)
    title = "Prices by factor" if pooled else "The three prices by factor"
    return Section(title, blocks if book.factors else [])


def _factor_tables(book: PriceEffects, name: str, table: pd.DataFrame) -> list[Table]:
    main = {"Share": table["share"].map(percent)}
    observed = {"Observed": table["observed"]} if "observed" in table else {}
    if book.premium.pooled:
        parts = [main | {"Price": table["after"]} | observed]
    else:
        main |= {"Discrimination-free": table["after"], "Unawareness": table["before"]}
        main["Change at equal total"] = table["change"].map(signed)
        groups = enumerate(map(book.names, book.premium.groups))
        best = {f"Best estimate, {group}": table[f"best_{at}"] for at, group in groups}
        # With more than two groups, one table would be wider than a sheet of paper.
        parts = [main | best | observed] if len(best) == 2 else [main | observed, best]
    return [Table("", [name, *t], list(zip(table.index, *t.values(), strict=True))) for t in parts]


def draw_by_level(
    table: pd.DataFrame, prices: Mapping[str, str], ordered: bool, axes: Axes
) -> None:
    """Draw one or two named columns of prices, beside any `observed` claims and each `share`."""
    at, shown = np.arange(len(table)), [table[column] for column in prices]
    styles: list[dict[str, Any]] = [
        {"marker": "o", "ls": "-" if ordered else "", "zorder": 4},
        {"marker": "s", "ls": "--" if ordered else "", "mfc": "none", "ms": 7},
    ]
    for values, label, style in zip(shown, prices.values(), styles, strict=False):
        axes.plot(at, values, label=label, **style)
    if "observed" in table:
        axes.plot(at, table["observed"], "kx", label="Observed claims", zorder=5)
        shown.append(table["observed"][table["share"] >= SIZEABLE])  # others may be off the scale
    if "chance_lower" in table:  # as ratios to the price
        ends = shown[0] * table["chance_lower"], shown[0] * table["chance_upper"]
        axes.vlines(at, *ends, color=COLOURS[0], alpha=0.25, lw=6, label="Range of chance")
    values = np.concatenate(shown)
    axes.set_ylim(min(1.08 * values.min(), 0), max(1.08 * values.max(), 0) or 1)
    page.draw_levels(axes, list(table.index), table["share"].to_numpy())
