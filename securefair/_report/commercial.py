"""The page of a ratebook: its frontiers, and the check of its model of demand."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator, PercentFormatter

from securefair._base.arrays import Z_95
from securefair._base.text import Table, number, percent
from securefair._commercial.evidence import PRICE_CHANGES, Evidence
from securefair._commercial.optimization import Frontiers, Optimization
from securefair._commercial.wording import (
    MEASURES,
    METHODS,
    findings,
    interval_text,
    score_tables,
    tells_as_share,
)
from securefair._report.page import (
    COLOURS,
    DASHES,
    GREY,
    MARKERS,
    Block,
    Bullets,
    Facts,
    Note,
    Section,
    chart,
    label_rows,
    legend,
    png,
    render_page,
)
from securefair._tables.files.writing import table_bytes

# The check of demand on a ratebook's page: conversion against price, and by segment.

_MOST_FAILURES = 10


def demand_section(result: Optimization) -> Section:
    """Return the section, which is empty without past outcomes."""
    evidence, title = result.evidence, "Check of demand"
    if evidence is None or evidence.check is None:
        return Section(title, [])
    table, failures = evidence.check.table, evidence.check.failures
    verdict = "None does." if failures.empty else f"Of {len(table)} groups, {len(failures)} fail."
    blocks: list[Block] = [
        f"The model is set against the outcomes of {result.held_out_rows:,} held-out quotes. A "
        "group of them fails if its actual and expected conversion differ by over one point, and "
        f"by over {number(evidence.check.limit)} standard errors (z). {verdict} Bars are 95% "
        "intervals."
    ]
    for by, bands in table[table.kind == "price"].groupby("by", sort=False):
        blocks.append(chart(f"Conversion by {by}", partial(_draw_bands, bands)))
    blocks.append(
        chart("If all prices moved, also beyond those tried", partial(_draw_response, evidence))
    )
    if not failures.empty:
        blocks.append(_failures(failures.head(_MOST_FAILURES)))
    if result.candidates:
        rows = [
            [name, c.log_loss, c.excess, c.excess_error] for name, c in result.candidates.items()
        ]
        header = ["model", "log loss", "excess over the best", "its standard error"]
        caption = f"The built-in models on the held-out quotes; {result.conversion_model} was used"
        blocks.append(Table(caption, header, rows))
    blocks.append(
        "Each segment is split into the quotes that were offered a low loading and a high one. The "
        "distance between the two shows how the segment answers to price."
    )
    for by, bands in table[table.kind == "segment"].groupby("by", sort=False):
        height = 1.3 + 0.32 * bands.band.nunique()
        blocks.append(chart(f"By {by}", partial(_draw_segments, bands), height=height))
    return Section(title, blocks)


def _failures(table: pd.DataFrame) -> Table:
    header = ["by", "band", "offered loading", "quotes", "actual", "expected", "z"]
    rows = [
        [r.by, r.band, r.offered, r.quotes, percent(r.actual), percent(r.expected), r.z]
        for r in table.itertuples()
    ]
    return Table("The groups that fail worst", header, rows)


def _in_percent(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(PercentFormatter(1))


def _draw_bands(bands: pd.DataFrame, axes: Axes) -> None:
    axes.plot(bands["mean"], bands.expected, label="expected")
    axes.errorbar(bands["mean"], bands.actual, Z_95 * bands.error, fmt="o", label="actual")
    _in_percent(axes.yaxis)
    if bands.by.iloc[0] == "expected conversion":
        _in_percent(axes.xaxis)
    axes.set(xlabel=bands.by.iloc[0], ylabel="conversion")
    legend(axes)


def _draw_response(evidence: Evidence, axes: Axes) -> None:
    axes.plot(PRICE_CHANGES, evidence.response, label="expected, all quotes")
    axes.plot(0, evidence.today.conversion, "o", label="actual")
    for axis in (axes.xaxis, axes.yaxis):
        _in_percent(axis)
    axes.set(xlabel="change in every offered price", ylabel="conversion")
    legend(axes)


def _draw_segments(bands: pd.DataFrame, axes: Axes) -> None:
    names = list(dict.fromkeys(bands.band))
    for offered, shift, at in (("low", -0.16, 0), ("high", 0.16, 1)):
        half = bands[bands.offered == offered]
        places = [names.index(name) + shift for name in half.band]
        style, colour = MARKERS[at], COLOURS[at]
        reach, label = Z_95 * half.error, f"{offered} loading"
        axes.errorbar(half.actual, places, xerr=reach, fmt=style, color=colour, label=label)
        label = "expected" if at else "_"
        axes.plot(half.expected, places, "|", color="black", markersize=9, zorder=3, label=label)
    label_rows(axes, names)
    left, right = axes.get_xlim()
    axes.set(xlabel="conversion", xlim=(max(left, 0), min(right, 1)))
    _in_percent(axes.xaxis)
    legend(axes)


# The frontiers of a ratebook as plots, and the page that explains it.

_MEASURE_COLUMNS = ["hgr", "hgr_permuted", "rdc", "rdc_permuted"]
_HEIGHT = 4.0


def frontier_files(result: Optimization, frontiers: Frontiers) -> dict[str, bytes]:
    """Return each frontier as a table and as a plot, by file name."""
    drawings: dict[str, tuple[pd.DataFrame, Any]] = {
        "conversion": (frontiers.conversion, _draw_conversion)
    }
    if frontiers.fairness is not None:
        drawings["fairness"] = frontiers.fairness, _draw_fairness
    files = {}
    if frontiers.sweep is not None:
        drawings["sweep"] = frontiers.sweep, partial(_draw_sweep, "margin")
        dependence = partial(_draw_sweep, "hgr", result, frontiers.sweep)
        files["sweep_dependence.png"] = png(dependence, wide=True, height=_HEIGHT)
    for name, (table, draw) in drawings.items():
        files[f"{name}.csv"] = table_bytes(table)
        files[f"{name}.png"] = png(partial(draw, result, table), wide=True, height=_HEIGHT)
    return files


def ratebook_page(
    result: Optimization, frontiers: Frontiers | None, title: str | None = None
) -> str:
    """Return one HTML page that needs no other file."""
    sections = [_summary(result), demand_section(result), _held_out(result)]
    if frontiers is not None:
        sections.append(_conversion_section(result, frontiers.conversion))
        if frontiers.fairness is not None:
            sections.append(_fairness_section(result, frontiers.fairness))
        if frontiers.sweep is not None:
            sections.append(_sweep_section(result, frontiers.sweep))
    subtitle = f"A loading on the pure premium, from {', '.join(result.ratebook.design.inputs)}"
    return render_page(title or "Commercial prices", [*sections, _limits()], subtitle=subtitle)


def optigrad_page(model: Any, X: Any, title: str | None) -> str:
    """Return the page of a fitted `OptiGrad`, with the loadings that it gives the quotes `X`."""
    result = replace(model._result, loadings=model.prices(X)["loading"].to_numpy())
    return ratebook_page(result, model._frontiers, title)


def _summary(result: Optimization) -> Section:
    record, (low, high) = result.ratebook.record, result.ratebook.bounds
    facts: list[tuple[str, object]] = []
    if (evidence := result.evidence) is not None:
        gain = evidence.gain
        if tells_as_share(gain):
            facts.append(("Observed gain", percent(gain.estimate, signed=True)))
            facts.append(("Its 95% interval", interval_text(gain)))
        elif evidence.check is not None:
            low_gain, high_gain = number(gain.per_quote.low), number(gain.per_quote.high)
            facts.append(("Observed gain per quote", gain.per_quote.estimate))
            facts.append(("Its 95% interval", f"{low_gain} to {high_gain}"))
        facts.append(("Margin per quote today", evidence.today.margin))
    facts += [
        ("Forecast margin", result.margin),
        ("Forecast conversion", percent(result.conversion)),
        ("Quotes", record.rows),
        ("Bounds", f"{low:g} to {high:g}"),
    ]
    if dependence := result.scores[-1].dependence(record.penalize):
        facts.append((f"HGR of the {record.penalize}", dependence.hgr))
    notes = [Note(warning, warning=True) for warning in record.warnings]
    loadings = chart("The ratebook's loadings", partial(_draw_loadings, result), wide=True)
    return Section("Summary", [Facts(facts), Bullets(findings(result)), *notes, loadings])


def _held_out(result: Optimization) -> Section:
    margins, *dependence = score_tables(result)
    blocks: list[Block] = [
        "The share of the gain places a margin between one loading for all quotes (0%) and the "
        "best loading for each (100%), at the same conversion.",
        margins,
    ]
    if dependence:
        blocks += [
            "HGR and RDC run from 0, for independence, to 1. A sample never reads 0: compare each "
            "with its value on permuted labels, which is what chance alone gives. With one loading "
            "for all, the price's dependence is that of the pure premium.",
            *dependence,
        ]
    return Section("Forecasts and dependence", blocks)


def _conversion_section(result: Optimization, table: pd.DataFrame) -> Section:
    draw = partial(_draw_conversion, result, table)
    rows = [
        [METHODS[method], row.conversion_weight, *_cells(row)]
        for method, points in table.groupby("method", sort=False)
        for _, row in points.iterrows()
    ]
    return Section(
        "Margin against conversion",
        [
            "λ_f is what a sale is worth beyond its margin. Raising it trades margin for sales.",
            chart("Each method on the held-out quotes", draw, wide=True, height=_HEIGHT),
            Table("The same points", ["method", "λ_f", *_header(table)], rows),
        ],
    )


def _fairness_section(result: Optimization, table: pd.DataFrame) -> Section:
    draw = partial(_draw_fairness, result, table)
    rows = [[f"{row.fairness:g}", *_cells(row)] for _, row in table.iterrows()]
    return Section(
        "Margin against dependence",
        [
            "Each point is a ratebook with another fairness weight λ_S.",
            chart("The cost of fairness", draw, wide=True, height=_HEIGHT),
            Table("The same points", ["λ_S", *_header(table)], rows),
        ],
    )


def _sweep_section(result: Optimization, table: pd.DataFrame) -> Section:
    rows = [
        [f"{row.fairness:g}", row.conversion_weight, *_cells(row)] for _, row in table.iterrows()
    ]
    drawn = [
        chart(caption, partial(_draw_sweep, column, result, table), wide=True, height=3.4)
        for column, caption in (("margin", "What fairness costs"), ("hgr", "What it achieves"))
    ]
    return Section(
        "Both weights together",
        [
            "Each line is one fairness weight λ_S, and along it λ_f rises. Lines that lie close "
            "in the first chart and far apart in the second mean that fairness is cheap.",
            *drawn,
            Table("The same points", ["λ_S", "λ_f", *_header(table)], rows),
        ],
    )


def _limits() -> Section:
    limits = [
        "Only the observed gain, the comparison with today and the check of demand rest on "
        "outcomes. Other conversions and margins are forecasts of the conversion model.",
        "The observed gain is that of a trial ratebook, made in the same way without the held-out "
        "outcomes. It does not foresee how rivals, or customers in later years, will answer.",
        "The penalty aims at demographic parity over all quotes, for the one attribute given. It "
        "says nothing of other attributes, of segments, or of the customers who accept.",
        "Some markets forbid prices that follow a customer's sensitivity to price.",
    ]
    return Section("What this does not show", [Bullets(limits)])


def _header(table: pd.DataFrame) -> list[str]:
    return ["conversion", "margin", "share of the gain", *(MEASURES if "hgr" in table else [])]


def _cells(row: pd.Series) -> list[object]:
    measures = [row[name] for name in _MEASURE_COLUMNS if name in row]
    return [percent(row.conversion), row.margin, percent(row.share_of_gain), *measures]


def _draw_loadings(result: Optimization, axes: Axes) -> None:
    (low, high), (least, most) = result.ratebook.bounds, np.quantile(result.loadings, [0.01, 0.99])
    ends = min(low, least), max(high, most)  # a cap on the change can override the bounds
    axes.hist(np.clip(result.loadings, *ends), bins=40, range=ends, rwidth=0.9)
    axes.set(xlabel="loading: price over pure premium", ylabel="quotes")


def _draw_conversion(result: Optimization, table: pd.DataFrame, axes: Axes) -> None:
    for at, (method, points) in enumerate(table.groupby("method", sort=False)):
        style = MARKERS[at] + DASHES[at]
        axes.plot(points.conversion, points.margin, style, fillstyle="none", label=METHODS[method])
    _mark_ratebook(axes, result.scores[-1].conversion, result.scores[-1].margin)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel="conversion", ylabel="margin per quote")
    legend(axes, columns=4)


def _draw_fairness(result: Optimization, table: pd.DataFrame, axes: Axes) -> None:
    record = result.ratebook.record
    axes.plot(table.hgr, table.margin, marker="o", label="OptiGrad, by fairness weight λ_S")
    for _, row in table.iterrows():
        point = row.hgr, row.margin
        axes.annotate(f"{row.fairness:g}", point, xytext=(8, -10), textcoords="offset points")
    chance = table.hgr_permuted.mean()
    axes.axvline(chance, color=GREY, linestyle="--", label="permuted labels")
    chosen = table[table.fairness == record.fairness].iloc[0]
    _mark_ratebook(axes, chosen.hgr, chosen.margin)
    # At least 2% of the margin is in view, so that rounding noise does not look like a trade-off.
    axes.update_datalim([(chosen.hgr, 0.98 * table.margin.max())])
    axes.margins(0.08)
    axes.set_xlim(left=0)
    axes.set_xlabel(f"HGR of the {record.penalize} with the protected attribute")
    axes.set_ylabel("margin per quote")
    legend(axes)


def _draw_sweep(column: str, result: Optimization, table: pd.DataFrame, axes: Axes) -> None:
    for at, (fairness, points) in enumerate(table.groupby("fairness")):
        style = MARKERS[at] + DASHES[at]
        label = f"λ_S = {fairness:g}"
        axes.plot(points.conversion, points[column], style, fillstyle="none", label=label)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel="conversion", ylabel="margin per quote")
    if column == "hgr":
        axes.axhline(table.hgr_permuted.mean(), color=GREY, label="permuted labels")
        axes.set(ylabel=f"HGR of the {result.ratebook.record.penalize}", ylim=(0, None))
    legend(axes, columns=6)


def _mark_ratebook(axes: Axes, x: float, y: float) -> None:
    axes.plot(x, y, "*", color="black", markersize=11, label=METHODS["ratebook"])
