"""`optimize` in Python: its result, and the page with the check of demand and the frontiers."""

import os
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from pathlib import Path
from typing import Any, Self

import msgspec
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from securefair._base.arrays import Z_95
from securefair._base.errors import InputError, setting
from securefair._base.files import (
    PathLike,
    check_writable,
    make_folder,
    to_builtins,
    write_together,
)
from securefair._base.text import Table, number, percent
from securefair._commercial.evidence import PRICE_CHANGES, Evidence
from securefair._commercial.inputs import RatebookSettings, Roles
from securefair._commercial.optimization import Optimization
from securefair._commercial.ratebook import PurePremium, from_models
from securefair._report import page
from securefair._report.page import Block, Bullets, Chart, Section, chart, in_percent
from securefair._tables.cells import name_list
from securefair._tables.columns.values import as_frame
from securefair._tables.files.reading import load_table
from securefair._tables.files.writing import table_bytes

_MOST_FAILURES = 10
_METHODS = {
    "uniform": "one loading for all",
    "individual": "individual optimum",
    "indirect": "indirect ratebook (trees)",
    "linear": "OptiGrad, linear",
    "network": "OptiGrad, network",
    "penalised": "OptiGrad, penalised",
    "unpenalised": "without the penalty",
    "ratebook": "this ratebook",
}
# The heading and the format of each column that a table of scores or of checks may have.
_COLUMNS: dict[str, tuple[str, Any]] = {
    "method": ("loading", _METHODS),
    "fairness": ("fairness weight", "{:g}".format),
    "conversion_weight": ("conversion weight", float),
    "conversion": ("conversion", percent),
    "margin": ("margin per quote", float),
    "share_of_gain": ("share of the gain", percent),
    "hgr": ("HGR", float),
    "hgr_permuted": ("HGR if shuffled", float),
    "rdc": ("RDC", float),
    "rdc_permuted": ("RDC if shuffled", float),
    "by": ("by", str),
    "band": ("band", str),
    "offered": ("offered loading", str),
    "quotes": ("quotes", int),
    "actual": ("actual", percent),
    "expected": ("expected", percent),
    "z": ("z", float),
}
_LIMITS = [
    "Only the observed gain, the comparison with today and the check of demand rest on "
    "outcomes. Other conversions and margins are forecasts of the conversion model.",
    "The observed gain is that of a trial ratebook, made in the same way without the held-out "
    "outcomes. It does not foresee how rivals, or customers in later years, will respond.",
    "The penalty aims at demographic parity over all quotes, for the one attribute given. It "
    "says nothing of other attributes, of segments, or of the customers who accept.",
    "Some markets forbid prices that follow a customer's sensitivity to price.",
]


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
    _one_of("the pure premium", cost=cost, cost_model=cost_model)
    _one_of("the outcomes", converted=converted, lapsed=lapsed)
    _one_of(None, sensitive=sensitive, reported=reported)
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
    return OptimizationResult(Optimization(table, roles, options), files)


def _one_of(needed: str | None, **pair: object) -> None:
    """Refuse both of two arguments. Refuse neither, too, if they give something that is needed."""
    either = " or ".join(map(setting, pair))
    if all(pair.values()):
        raise InputError(f"Give {either}, not both.")
    if needed and not any(pair.values()):
        raise InputError(f"Give {needed} by {either}.")


class OptimizationResult(page.PageResult):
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
        contents, found = {str(path): self._found.ratebook.encode()}, self._found
        if report:
            contents[str(report)] = self._page().encode()
        if frontiers:
            if not found.frontiers:
                raise InputError("The frontiers were not traced. Optimise with frontiers=True.")
            folder = make_folder(frontiers)
            for name, table in found.frontiers.items():
                contents[str(folder / f"{name}.csv")] = table_bytes(table)
            for name, drawing in _frontier_charts(found).items():
                contents[str(folder / f"{name}.png")] = drawing.image("png")
        for name in contents:
            check_writable(name, self._inputs)
        write_together(".", contents)
        return list(contents)

    def write_report(self, path: PathLike, *, title: str | None = None) -> None:
        """Write one HTML page that needs no other file."""
        check_writable(path, self._inputs)
        super().write_report(path, title=title)

    def _fields(self) -> dict[str, Any]:
        result, record = self._found, self._found.ratebook.record
        observed = result.evidence and {**result.evidence.fields(), "changes": result.changes}
        found = {
            **(observed or {}),
            "conversion_model": result.conversion_model,
            "rows": record.rows,
            "held_out_rows": result.held_out_rows,
            "bounds": result.ratebook.bounds,
            "conversion": result.conversion,
            "margin": result.margin,
            "conversion_weight": record.conversion_weight,
            "fairness": record.fairness,
            "elasticity": result.elasticity,
            "optima_on_bounds": result.optima_on_bounds,
            "held_out": {score.method: score for score in result.scores},
            "warnings": record.warnings,
        }
        if tables := {name: table.to_dict("records") for name, table in result.frontiers.items()}:
            found |= {"weight_sweep": tables.pop("sweep", None), "frontiers": tables}
        return dict(to_builtins(found))

    def _blocks(self) -> list[str | Table]:
        return page.printed([_summary(self._found), _held_out(self._found)])

    def _page(self) -> page.Page:
        found = self._found
        sections = [_summary(found), _demand_check(found), _held_out(found), *_frontiers(found)]
        sections.append(Section("What this does not show", [Bullets(_LIMITS)]))
        subtitle = f"A loading on the pure premium, from {', '.join(found.ratebook.design.inputs)}"
        return page.Page("Commercial prices", sections, subtitle)


def optigrad_result(model: Any, X: Any) -> OptimizationResult:
    """Return the result of a fitted `OptiGrad`, with the loadings that it gives the quotes `X`."""
    found = copy(model._result)
    found.loadings = model.prices(X)["loading"].to_numpy()
    return OptimizationResult(found)


def _table(caption: str, frame: pd.DataFrame) -> Table:
    shown = [(name, *_COLUMNS[name]) for name in _COLUMNS if name in frame]
    return Table.of(caption, {heading: frame[name].map(form) for name, heading, form in shown})


def _summary(result: Optimization) -> Section:
    record, (low, high) = result.ratebook.record, result.ratebook.bounds
    facts: list[tuple[str, object]] = []
    if (evidence := result.evidence) is not None:
        if evidence.demand_check is not None:
            gain, interval = evidence.observed_gain.texts()
            facts += [("Observed gain", gain), ("Its 95% interval", interval)]
        facts.append(("Margin per quote today", evidence.today.margin))
    facts += [
        ("Forecast margin", result.margin),
        ("Forecast conversion", percent(result.conversion)),
        ("Quotes", record.rows),
        ("Bounds", f"{low:g} to {high:g}"),
    ]
    if dependence := result.scores[-1].dependence(record.penalize):
        facts.append((f"Dependence of the {record.penalize} (HGR)", dependence.hgr))
    notes = [page.Note(warning, warning=True) for warning in record.warnings]
    loadings = chart("The ratebook's loadings", _draw_loadings, result, wide=True)
    return Section("Summary", [page.Facts(facts), Bullets(result.findings()), *notes, loadings])


def _demand_check(result: Optimization) -> Section:
    """Return the section, which is empty without past outcomes."""
    evidence, title = result.evidence, "Check of demand"
    if evidence is None or (check := evidence.demand_check) is None:
        return Section(title, [])
    table, failures = check.table, check.failures
    verdict = f"{len(failures) or 'None'} of the {len(table)} groups failed."
    blocks: list[Block] = [
        f"The model is compared with the outcomes of {result.held_out_rows:,} held-out quotes. A "
        "group of them fails if its actual and expected conversion differ by over one point, and "
        f"by over {number(check.limit)} standard errors (z). {verdict} Bars are 95% intervals."
    ]
    for by, bands in table[table.kind == "price"].groupby("by", sort=False):
        blocks.append(chart(f"Conversion by {by}", _draw_bands, bands))
    blocks.append(chart("If all prices changed (may extrapolate)", _draw_response, evidence))
    if not failures.empty:
        blocks.append(_table("The groups that fail worst", failures.head(_MOST_FAILURES)))
    if evidence.candidates:
        rows = [(name, *msgspec.structs.astuple(c)) for name, c in evidence.candidates.items()]
        header = ["model", "log loss", "excess over the best", "its standard error"]
        caption = f"The built-in models on the held-out quotes; {result.conversion_model} was used"
        blocks.append(Table(caption, header, rows))
    blocks.append(
        "Each segment is split into the quotes that were offered a low loading and a high one. The "
        "distance between the two shows how the segment responds to price."
    )
    for by, bands in table[table.kind == "segment"].groupby("by", sort=False):
        height = 1.3 + 0.32 * bands.band.nunique()
        blocks.append(chart(f"By {by}", _draw_segments, bands, height=height))
    return Section(title, blocks)


def _held_out(result: Optimization) -> Section:
    held_out = f"on {result.held_out_rows:,} held-out quotes"
    forecast = ["conversion", "margin", "share_of_gain"]
    caption = f"Expected {held_out}, if the conversion model is right"
    price, loading = (pd.DataFrame(s.row(of) for s in result.scores) for of in ("price", "loading"))
    blocks: list[Block] = [
        "The share of the gain places a margin between one loading for all quotes (0%) and the "
        "best loading for each (100%), at the same conversion.",
        _table(caption, price[["method", *forecast]]),
    ]
    if "hgr" in price:
        blocks.append(
            "HGR (the maximal correlation) and RDC (the randomized dependence coefficient) run "
            "from 0, for independence, to 1. Sampling noise keeps both above 0, so compare each "
            "with the value that it has if the attribute is shuffled at random. With one "
            "loading for all, the price's dependence is that of the pure premium."
        )
        for judged, table in (("price", price), ("loading", loading[loading.method != "uniform"])):
            caption = f"Dependence of the {judged} on the protected attribute, {held_out}"
            blocks.append(_table(caption, table.drop(columns=forecast)))
    return Section("Forecasts and dependence", blocks)


def _frontier_charts(result: Optimization) -> dict[str, Chart]:
    """Return the charts of the frontiers that were traced, by the names of their files."""
    drawings: dict[str, tuple[Any, ...]] = {
        "conversion": ("Each method on the held-out quotes", _draw_conversion),
        "fairness": ("The cost of fairness", _draw_fairness),
        "sweep": ("What fairness costs", _draw_sweep, "margin"),
        "sweep_dependence": ("The dependence that remains", _draw_sweep, "hgr"),
    }
    names = drawings if "sweep" in result.frontiers else result.frontiers
    return {name: chart(*drawings[name], result, wide=True, height=3.8) for name in names}


def _frontiers(result: Optimization) -> Iterator[Section]:
    tables, charts = result.frontiers, _frontier_charts(result)
    if "conversion" in tables:
        text = "The conversion weight is a sale's worth beyond its margin. Raising it buys sales."
        by_method = pd.concat(own for _, own in tables["conversion"].groupby("method", sort=False))
        points = _table("The same points", by_method)
        yield Section("Margin against conversion", [text, charts["conversion"], points])
    if "fairness" in tables:
        text = "Each point is a ratebook with another fairness weight λ_S."
        points = _table("The same points", tables["fairness"])
        yield Section("Margin against dependence", [text, charts["fairness"], points])
        text = (
            "Each line is one fairness weight λ_S, and along it the conversion weight rises. "
            "Lines that lie close in the first chart and far apart in the second mean that "
            "fairness is cheap."
        )
        both = charts["sweep"], charts["sweep_dependence"]
        yield Section("Both weights", [text, *both, _table("The same points", tables["sweep"])])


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


def _draw_response(evidence: Evidence, axes: Axes) -> None:
    axes.plot(PRICE_CHANGES, evidence.response, label="expected, all quotes")
    axes.plot(0, evidence.today.conversion, "o", label="actual")
    in_percent(axes.xaxis, axes.yaxis)
    axes.set(xlabel="change in every offered price", ylabel="conversion")


def _draw_segments(bands: pd.DataFrame, axes: Axes) -> None:
    names = list(dict.fromkeys(bands.band))
    for offered, shift, at in (("low", -0.16, 0), ("high", 0.16, 1)):
        half = bands[bands.offered == offered]
        places = [names.index(name) + shift for name in half.band]
        style, colour = page.MARKERS[at], page.COLOURS[at]
        reach, label = Z_95 * half.error, f"{offered} loading"
        axes.errorbar(half.actual, places, xerr=reach, fmt=style, color=colour, label=label)
        label = "expected" if at else "_"
        axes.plot(half.expected, places, "|", color="black", markersize=9, zorder=3, label=label)
    page.label_rows(axes, names)
    left, right = axes.get_xlim()
    axes.set(xlabel="conversion", xlim=(max(left, 0), min(right, 1)))
    in_percent(axes.xaxis)


def _draw_lines(table: pd.DataFrame, labels: pd.Series, column: str, axes: Axes) -> None:
    for at, (label, points) in enumerate(table.groupby(labels, sort=False)):
        style = page.MARKERS[at] + page.DASHES[at]
        axes.plot(points.conversion, points[column], style, fillstyle="none", label=label)
    in_percent(axes.xaxis)
    axes.set(xlabel="conversion", ylabel="margin per quote")


def _draw_conversion(result: Optimization, axes: Axes) -> None:
    table = result.frontiers["conversion"]
    _draw_lines(table, table.method.map(_METHODS), "margin", axes)
    _mark_ratebook(axes, result.scores[-1].conversion, result.scores[-1].margin)
    page.legend(axes, columns=4)


def _draw_sweep(column: str, result: Optimization, axes: Axes) -> None:
    table = result.frontiers["sweep"]
    _draw_lines(table, table.fairness.map("λ_S = {:g}".format), column, axes)
    if column == "hgr":
        axes.axhline(table.hgr_permuted.mean(), color=page.GREY, label="attribute shuffled")
        axes.set(ylabel=f"HGR of the {result.ratebook.record.penalize}", ylim=(0, None))


def _draw_fairness(result: Optimization, axes: Axes) -> None:
    record, table = result.ratebook.record, result.frontiers["fairness"]
    axes.plot(table.hgr, table.margin, marker="o", label="OptiGrad, by fairness weight λ_S")
    for _, row in table.iterrows():
        point = row.hgr, row.margin
        axes.annotate(f"{row.fairness:g}", point, xytext=(8, -10), textcoords="offset points")
    chance = table.hgr_permuted.mean()
    axes.axvline(chance, color=page.GREY, linestyle="--", label="attribute shuffled")
    chosen = table[table.fairness == record.fairness].iloc[0]
    _mark_ratebook(axes, chosen.hgr, chosen.margin)
    # At least 2% of the margin is in view, so that rounding noise does not look like a trade-off.
    axes.update_datalim([(chosen.hgr, 0.98 * table.margin.max())])
    axes.margins(0.08)
    axes.set_xlim(left=0)
    axes.set_xlabel(f"HGR of the {record.penalize} with the protected attribute")
    axes.set_ylabel("margin per quote")


def _mark_ratebook(axes: Axes, x: float, y: float) -> None:
    axes.plot(x, y, "*", color="black", markersize=11, label=_METHODS["ratebook"])
