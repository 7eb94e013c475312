"""`optimize` in Python: its result, and the page with the check of demand and the frontiers."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from securefair._base.arrays import Z_95
from securefair._base.errors import InputError, setting
from securefair._base.files import PathLike, check_writable, make_folder, write_together
from securefair._base.result import Result
from securefair._base.text import Table, number, percent
from securefair._commercial.evidence import PRICE_CHANGES, Evidence
from securefair._commercial.inputs import (
    PurePremium,
    RatebookSettings,
    Roles,
    from_models,
    name_list,
)
from securefair._commercial.optimization import Optimization, optimize_ratebook
from securefair._commercial.wording import (
    MEASURES,
    METHODS,
    findings,
    has_relative_gain,
    interval_text,
    json_fields,
    score_tables,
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
    figures_of,
    in_percent,
    label_rows,
    legend,
    png,
    render_page,
    write_page,
)
from securefair._tables.columns.values import as_frame
from securefair._tables.files.reading import load_table
from securefair._tables.files.writing import table_bytes

_MOST_FAILURES = 10
_HEIGHT = 4.0


def optimize(
    quotes: Any,
    *,
    features: Sequence[str],
    offered: str,
    cost: str | None = None,
    cost_model: Any = (),
    converted: str | None = None,
    lapsed: str | None = None,
    current: str | None = None,
    sensitive: str | None = None,
    reported: str | None = None,
    keep_probability: float | None = None,
    epsilon: float | None = None,
    reading: Mapping[str, Any] | None = None,
    **settings: Any,
) -> "OptimizationResult":
    """Optimise a loading on past quotes, as `securefair optimize` does.

    `quotes` is a table or its path. The arguments name its columns, as the command's flags do.
    `cost_model` is a fitted model or its path, or a pair for frequency and severity. `reading`
    holds options of `read_table`, and `settings` those of `OptiGrad`, which needs `bounds`.
    """
    columns = offered, cost, converted, lapsed, current, sensitive, reported
    if not all(isinstance(name, str | None) for name in columns):
        raise InputError("optimize takes the names of columns. To pass values, use OptiGrad.fit.")
    _not_both(cost=cost, cost_model=cost_model)
    _not_both(converted=converted, lapsed=lapsed)
    _not_both(sensitive=sensitive, reported=reported)
    if not (cost or cost_model):
        raise InputError(f"Give the pure premium by {setting('cost')} or {setting('cost_model')}.")
    if not (converted or lapsed):
        raise InputError(f"Give the outcomes by {setting('converted')} or {setting('lapsed')}.")
    if not reported and (keep_probability, epsilon) != (None, None):
        raise InputError(
            f"{setting('keep_probability')} and {setting('epsilon')} describe randomized groups. "
            f"Name that column with {setting('reported')}, or drop them."
        )
    options = RatebookSettings(features=features, **settings)
    options._check()  # before a large file is read
    models = cost_model if isinstance(cost_model, list | tuple) else [cost_model]
    roles = Roles(
        features=name_list(features),
        categorical=name_list(options.categorical),
        pure_premium=PurePremium(cost) if cost else from_models(models),
        offered=offered,
        current=current,
        outcome=converted or lapsed,
        lapsed=bool(lapsed),
        protected=sensitive or reported,
        noise={"keep_probability": keep_probability, "epsilon": epsilon} if reported else None,
    )
    if isinstance(quotes, str | os.PathLike):
        kinds = {"text": roles.factors, "numeric": [roles.outcome], **(reading or {})}
        table = load_table(quotes, columns=roles.columns, **kinds)
    else:
        table = as_frame(quotes, roles.columns)
    files = [each for each in (quotes, *models) if isinstance(each, str | os.PathLike)]
    return OptimizationResult(optimize_ratebook(table, roles, options), files)


def _not_both(**pair: object) -> None:
    if all(pair.values()):
        raise InputError(f"Give {' or '.join(map(setting, pair))}, not both.")


class OptimizationResult(Result):
    """A ratebook, with its forecasts and what held-out outcomes say of it."""

    def __init__(self, found: Optimization, _inputs: Sequence[PathLike] = ()) -> None:
        self._found, self._inputs = found, [Path(each).absolute() for each in _inputs]

    @classmethod
    def of(cls, model: Any) -> Self:
        """Return the result of a fitted `OptiGrad`."""
        return cls(model._result)

    def prices(self, quotes: Any) -> pd.DataFrame:
        """Return the `price` and the `loading` of each quote."""
        return self._found.ratebook.quote(as_frame(quotes, self._found.ratebook.inputs))

    def save(
        self, path: PathLike, *, report: PathLike | None = None, frontiers: PathLike | None = None
    ) -> list[str]:
        """Write the ratebook, and if asked its page and a folder of frontiers. Return the paths."""
        contents = {str(path): self._found.ratebook.encode()}
        if report:
            contents[str(report)] = _page(self._found).encode(errors="replace")
        if frontiers:
            files = _frontier_files(self._found)
            contents |= {str(make_folder(frontiers) / name): data for name, data in files.items()}
        for name in contents:
            check_writable(name, self._inputs)
        write_together(".", contents)
        return list(contents)

    def write_report(self, path: PathLike, *, title: str | None = None) -> None:
        """Write one HTML page that needs no other file."""
        check_writable(path, self._inputs)
        write_page(path, _page(self._found, title))

    def figures(self) -> dict[str, Figure]:
        """Return the page's charts as Matplotlib figures, by their captions."""
        return figures_of(_sections(self._found))

    def _fields(self) -> dict[str, Any]:
        return json_fields(self._found)

    def _blocks(self) -> list[str | Table]:
        return [*findings(self._found), *score_tables(self._found)]


def optigrad_page(model: Any, X: Any, title: str | None) -> str:
    """Return the page of a fitted `OptiGrad`, with the loadings that it gives the quotes `X`."""
    return _page(replace(model._result, loadings=model.prices(X)["loading"].to_numpy()), title)


def _page(result: Optimization, title: str | None = None) -> str:
    subtitle = f"A loading on the pure premium, from {', '.join(result.ratebook.design.inputs)}"
    return render_page(title or "Commercial prices", _sections(result), subtitle=subtitle)


def _sections(result: Optimization) -> list[Section]:
    return [
        _summary(result),
        _demand_check(result),
        _held_out(result),
        *_frontiers(result),
        _limits(),
    ]


def _frontier_files(result: Optimization) -> dict[str, bytes]:
    """Return each frontier as a table and as a plot, by file name."""
    if not result.frontiers:
        raise InputError("The frontiers were not traced. Optimise with frontiers=True.")
    plot, files = partial(png, wide=True, height=_HEIGHT), {}
    if "sweep" in result.frontiers:
        files["sweep_dependence.png"] = plot(partial(_draw_sweep, result, column="hgr"))
    drawings = {"conversion": _draw_conversion, "fairness": _draw_fairness, "sweep": _draw_sweep}
    for name, table in result.frontiers.items():
        files[f"{name}.csv"] = table_bytes(table)
        files[f"{name}.png"] = plot(partial(drawings[name], result))
    return files


def _summary(result: Optimization) -> Section:
    record, (low, high) = result.ratebook.record, result.ratebook.bounds
    facts: list[tuple[str, object]] = []
    if (evidence := result.evidence) is not None:
        gain = evidence.gain
        if has_relative_gain(gain):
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


def _demand_check(result: Optimization) -> Section:
    """Return the section, which is empty without past outcomes."""
    evidence, title = result.evidence, "Check of demand"
    if evidence is None or evidence.check is None:
        return Section(title, [])
    table, failures = evidence.check.table, evidence.check.failures
    verdict = (
        "No group fails." if failures.empty else f"Of {len(table)} groups, {len(failures)} fail."
    )
    blocks: list[Block] = [
        f"The model is compared with the outcomes of {result.held_out_rows:,} held-out quotes. A "
        "group of them fails if its actual and expected conversion differ by over one point, and "
        f"by over {number(evidence.check.limit)} standard errors (z). {verdict} Bars are 95% "
        "intervals."
    ]
    for by, bands in table[table.kind == "price"].groupby("by", sort=False):
        blocks.append(chart(f"Conversion by {by}", partial(_draw_bands, bands)))
    blocks.append(
        chart(
            "If all prices changed (may extrapolate)",
            partial(_draw_response, evidence),
        )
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
        "distance between the two shows how the segment responds to price."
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


def _held_out(result: Optimization) -> Section:
    margins, *dependence = score_tables(result)
    blocks: list[Block] = [
        "The share of the gain places a margin between one loading for all quotes (0%) and the "
        "best loading for each (100%), at the same conversion.",
        margins,
    ]
    if dependence:
        blocks += [
            "HGR (the maximal correlation) and RDC (the randomized dependence coefficient) run "
            "from 0, for independence, to 1. Sampling noise keeps both above 0, so compare each "
            "with its permuted value, for which the attribute is shuffled at random. With one "
            "loading for all, the price's dependence is that of the pure premium.",
            *dependence,
        ]
    return Section("Forecasts and dependence", blocks)


def _frontiers(result: Optimization) -> list[Section]:
    if not result.frontiers:
        return []
    tables, wide = result.frontiers, partial(chart, wide=True, height=_HEIGHT)
    by_method = pd.concat(
        points for _, points in tables["conversion"].groupby("method", sort=False)
    )
    conversion: list[Block] = [
        "λ_f is what a sale is worth beyond its margin. Raising it trades margin for sales.",
        wide("Each method on the held-out quotes", partial(_draw_conversion, result)),
        _points(by_method),
    ]
    if "fairness" not in tables:
        return [Section("Margin against conversion", conversion)]
    fairness: list[Block] = [
        "Each point is a ratebook with another fairness weight λ_S.",
        wide("The cost of fairness", partial(_draw_fairness, result)),
        _points(tables["fairness"]),
    ]
    sweep: list[Block] = [
        "Each line is one fairness weight λ_S, and along it λ_f rises. Lines that lie close "
        "in the first chart and far apart in the second mean that fairness is cheap.",
        wide("What fairness costs", partial(_draw_sweep, result), height=3.4),
        wide("The dependence that remains", partial(_draw_sweep, result, column="hgr"), height=3.4),
        _points(tables["sweep"]),
    ]
    return [
        Section("Margin against conversion", conversion),
        Section("Margin against dependence", fairness),
        Section("Both weights together", sweep),
    ]


def _points(table: pd.DataFrame) -> Table:
    """Return a frontier's points, with the columns that it has."""
    columns: dict[str, tuple[str, Any]] = {
        "method": ("method", METHODS),
        "fairness": ("λ_S", "{:g}".format),
        "conversion_weight": ("λ_f", float),
        "conversion": ("conversion", percent),
        "margin": ("margin", float),
        "share_of_gain": ("share of the gain", percent),
        **{name: (heading, float) for name, heading in MEASURES.items()},
    }
    cells = {head: table[name].map(form) for name, (head, form) in columns.items() if name in table}
    return Table("The same points", list(cells), list(zip(*cells.values(), strict=True)))


def _limits() -> Section:
    limits = [
        "Only the observed gain, the comparison with today and the check of demand rest on "
        "outcomes. Other conversions and margins are forecasts of the conversion model.",
        "The observed gain is that of a trial ratebook, made in the same way without the held-out "
        "outcomes. It does not foresee how rivals, or customers in later years, will respond.",
        "The penalty aims at demographic parity over all quotes, for the one attribute given. It "
        "says nothing of other attributes, of segments, or of the customers who accept.",
        "Some markets forbid prices that follow a customer's sensitivity to price.",
    ]
    return Section("What this does not show", [Bullets(limits)])


def _draw_loadings(result: Optimization, axes: Axes) -> None:
    (low, high), (least, most) = result.ratebook.bounds, np.quantile(result.loadings, [0.01, 0.99])
    ends = min(low, least), max(high, most)  # a cap on the change can override the bounds
    axes.hist(np.clip(result.loadings, *ends), bins=40, range=ends, rwidth=0.9)
    axes.set(xlabel="loading: price over pure premium", ylabel="quotes")


def _draw_bands(bands: pd.DataFrame, axes: Axes) -> None:
    axes.plot(bands["mean"], bands.expected, label="expected")
    axes.errorbar(bands["mean"], bands.actual, Z_95 * bands.error, fmt="o", label="actual")
    in_percent(axes.yaxis)
    if bands.by.iloc[0] == "expected conversion":
        in_percent(axes.xaxis)
    axes.set(xlabel=bands.by.iloc[0], ylabel="conversion")
    legend(axes)


def _draw_response(evidence: Evidence, axes: Axes) -> None:
    axes.plot(PRICE_CHANGES, evidence.response, label="expected, all quotes")
    axes.plot(0, evidence.today.conversion, "o", label="actual")
    for axis in (axes.xaxis, axes.yaxis):
        in_percent(axis)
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
    in_percent(axes.xaxis)
    legend(axes)


def _draw_conversion(result: Optimization, axes: Axes) -> None:
    table = result.frontiers["conversion"]
    for at, (method, points) in enumerate(table.groupby("method", sort=False)):
        style = MARKERS[at] + DASHES[at]
        axes.plot(points.conversion, points.margin, style, fillstyle="none", label=METHODS[method])
    _mark_ratebook(axes, result.scores[-1].conversion, result.scores[-1].margin)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel="conversion", ylabel="margin per quote")
    legend(axes, columns=4)


def _draw_fairness(result: Optimization, axes: Axes) -> None:
    record, table = result.ratebook.record, result.frontiers["fairness"]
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


def _draw_sweep(result: Optimization, axes: Axes, column: str = "margin") -> None:
    table = result.frontiers["sweep"]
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
