"""Tables for a rating engine: exact ones by group, and the nearest single multiplicative one.

A row of a table adds `coefficient` times the product of its parts. A part is 1 or 0 for a level or
a band, and may carry a power of the variable. Curves are piecewise polynomials, so they fit too.
A mixture of log-link models is not a product of relativities, so no single table is exact.
"""

import ast
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from securefair._base.arrays import Floats, Matrix
from securefair._base.errors import InputError, setting, warn
from securefair._base.files import PathLike, write_bytes, write_together
from securefair._base.result import Stated
from securefair._models.design.columns import find_aliases
from securefair._models.design.expressions import expression, parse, unparse
from securefair._models.design.matrix import INTERCEPT, Design, Offset
from securefair._models.design.variables import Bands, Category, Credible, Curve, Grouped, Variable
from securefair._models.families import Loss, make_family
from securefair._models.glm import Pooled
from securefair._models.matrices import block_gram, side_by_side, take_columns
from securefair._pricing.model import Model
from securefair._pricing.prices.book import PricedPortfolio, price_portfolio
from securefair._pricing.prices.three_prices import Premium
from securefair._tables.cells import describe_names
from securefair._tables.columns.values import numbers
from securefair._tables.files.writing import table_bytes, workbook_bytes

_MOST_VALUES = 1_000  # at which a curve is tabled
# Of a level's information. It only makes the columns of a term under credibility add up to 0.
_FAINT_RIDGE = 1e-9


class Part(NamedTuple):
    """(variable − origin) ** power, where the variable has this level or lies in this band."""

    variable: str
    level: str | None = None
    at_least: float | None = None
    above: float | None = None
    below: float | None = None
    at_most: float | None = None
    origin: float | None = None
    power: int | None = None


Row = tuple[str, tuple[Part, ...]]  # the term's name, and a part for each of its variables
Grids = Mapping[str, Floats]  # by variable, the values at which its curves are tabled


@dataclass(frozen=True, repr=False)
class Tariff(Stated):
    """The tables by name."""

    tables: dict[str, pd.DataFrame]


def export_tariff(
    premium: Premium,
    frame: pd.DataFrame,
    out: PathLike | None = None,
    *,
    missing: str | None = None,
    balance: bool = False,
) -> Tariff:
    """Make the tables, and write all or none to `out`: a workbook, or a folder of CSV files.

    The single table is fitted to the prices of `frame`. A balancing factor goes into the groups'
    shares and the single table's intercept; in a sum of perils, into the loss ratio.
    """
    suffix = "" if out is None else Path(out).suffix.lower()
    if out == "-" or suffix in (".csv", ".tsv", ".gz", ".xls", ".parquet"):
        raise InputError(
            f"A tariff is several tables. Give {setting('out')} a name that ends in .xlsx, or a "
            "folder for CSV files."
        )
    if networks := [model for model in premium.models if not model.has_coefficients]:
        raise InputError(
            f"The model of {networks[0].unit.target!r} uses a network, which no table can hold. "
            "Quote with `securefair price`, or fit a model without one."
        )
    missing, summed = missing or premium.missing, "" not in premium.perils
    books = {name: price_portfolio(own, frame, missing) for name, own in premium.perils.items()}
    singles = {name: _fit_single(book) for name, book in books.items()}
    factor = premium.balance(frame).factor if balance else None
    own_factor = 1.0 if summed or factor is None else factor
    parts = {name: _peril_tables(book, singles[name], own_factor) for name, book in books.items()}
    tables = {"about": _about(premium, singles, factor)}
    for name in next(iter(parts.values())):
        stacked = pd.concat({peril: own[name] for peril, own in parts.items()}, names=["peril"])
        tables[name] = stacked.reset_index(0, drop=not summed).reset_index(drop=True)
    if out is not None and suffix == ".xlsx":
        write_bytes(out, workbook_bytes(tables))
    elif out is not None:
        write_together(out, {f"{name}.csv": table_bytes(table) for name, table in tables.items()})
    errors = [single.errors for single in singles.values() if single]
    worst = pd.DataFrame(errors).max().to_dict() if len(errors) == len(singles) else None
    facts = {"tables": list(tables), "single": worst}
    facts |= {} if factor is None else {"balance_factor": factor}
    return Tariff(facts, [*_sentences(premium, tables, worst, factor)], tables)


def _sentences(
    premium: Premium, names: Iterable[str], errors: dict[str, float] | None, factor: float | None
) -> Iterator[str]:
    yield f"Tables: {', '.join(names)}. Those by group are exact."
    if "" not in premium.perils:
        yield "Add up the perils and `fixed`, then divide by `loss_ratio`: both are in `about`."
    if errors and errors["largest_error"] < 1e-7:
        yield "The tariff is exactly multiplicative: the single table is exact too."
    elif errors:
        yield (
            f"The single multiplicative table is off by {errors['mean_error']:.2%} on average, "
            f"and by {errors['largest_error']:.2%} at most."
        )
    if factor is not None:
        yield f"Balancing multiplied every price by {factor:.6f}."
    for model in premium.models:
        if column := model.options.base_price:
            tables = "tables hold" if model.family.link == "log" else "single table holds"
            yield f"The {tables} the correction alone: multiply {column} by it."


def _about(
    premium: Premium, singles: Mapping[str, "_Single | None"], factor: float | None
) -> pd.DataFrame:
    """A reader of version 1 knows no base price, and one of version 2 would multiply the perils."""
    about: dict[str, object] = {"format": "securefair-tariff", "version": 1, "unit": premium.per}
    errors, bases = {}, {}
    for name, peril in premium.perils.items():
        of_peril, single = f"[{name}]" if name else "", singles[name]
        for key, error in single.errors.items() if single else ():
            errors[f"single_{key}{of_peril}"] = error
        for at, model in enumerate(peril.models, 1):
            if model.options.base_price:
                about["version"], bases[f"base_price_{at}{of_peril}"] = 2, model.options.base_price
    if "" not in premium.perils:
        about |= {"version": 3, "premium": "(sum of the perils + fixed) / loss_ratio"}
        about["fixed"] = premium.loadings.fixed
        about["loss_ratio"] = premium.loadings.loss_ratio / (factor or 1.0)
    about = about | errors | ({} if factor is None else {"balance_factor": factor}) | bases
    return pd.DataFrame({"name": list(about), "value": list(about.values())})


def _peril_tables(
    book: PricedPortfolio, single: "_Single | None", factor: float
) -> dict[str, pd.DataFrame]:
    peril, models = book.premium, book.premium.models
    tables = {
        "groups": pd.DataFrame({"group": peril.groups, "reference": peril.reference * factor}),
        "models": pd.DataFrame(
            [(at, m.unit.target, m.family.name, m.family.link) for at, m in enumerate(models, 1)],
            columns=["model", "target", "family", "link"],
        ),
    }
    for suffix, grids in (("", {}), ("_values", _curve_grids(models, book.frame))):
        by_group = tables[f"by_group{suffix}"] = _by_group(peril, grids)
        tables[f"single{suffix}"] = (
            by_group.iloc[:0, 2:] if single is None else _single(models, single, grids, factor)
        )
    return tables | {"unseen": _unseen(models)}


def _by_group(peril: Premium, grids: Grids) -> pd.DataFrame:
    tables = {}
    for at, (model, order) in enumerate(zip(peril.models, peril.orders, strict=True), 1):
        coefficients, log = np.array(model.predictor.groups)[order].T, model.family.link == "log"
        rows = list(_predictor_rows(model.design, coefficients, grids))
        # Under a log link the tables are a base price's correction, for an engine to multiply in.
        if model.options.base_price is None or not log:
            rows += [(_offset_row(each), np.ones(len(order))) for each in model.design.offsets]
        for k, group in enumerate(peril.groups):
            tables[at, group] = _rows_frame([(row, values[k]) for row, values in rows], log=log)
    table = pd.concat(tables, names=["model", "group"]).reset_index([0, 1]).infer_objects()
    values = ["coefficient", "relativity"]
    return table[[*table.columns.drop(values), *values]]


def _single(
    models: Sequence[Model], single: "_Single", grids: Grids, factor: float
) -> pd.DataFrame:
    merged: dict[Row, float] = defaultdict(float, {(INTERCEPT, ()): np.log(factor)})
    for model, own in zip(models, single.coefficients, strict=True):
        for row, values in _predictor_rows(model.design, own[:, None], grids):
            merged[row] += values[0]
    return _rows_frame(list((merged | single.offsets).items()), log=True)


@np.errstate(over="ignore")
def _rows_frame(rows: Sequence[tuple[Row, float]], *, log: bool) -> pd.DataFrame:
    """Lay rows out. An interaction's later parts get the suffix _2, _3, ..."""
    suffixes = ["", *(f"_{at}" for at in range(2, max(len(row[1]) for row, _ in rows) + 1))]
    fields, records = [field + suffix for suffix in suffixes for field in Part._fields], []
    for (term, parts), coefficient in rows:
        curved = any(part.power is not None and part.below is not None for part in parts)
        relativity = np.exp(coefficient) if log and not curved else np.nan
        record = {"term": term, "coefficient": coefficient, "relativity": relativity}
        records.append(record | dict(zip(fields, itertools.chain(*parts), strict=False)))
    return pd.DataFrame(records, columns=["term", *fields, "coefficient", "relativity"])


def _unseen(models: Sequence[Model]) -> pd.DataFrame:
    """Return what an engine should do with a level that has no row."""
    rules = []
    for at, model in enumerate(models, 1):
        uses = [(expression(v.source).column, v) for v in model.design.variables]
        for column, factor in model.design.factors.items():
            kinds = {isinstance(variable, Credible) for name, variable in uses if name == column}
            rule = "fallback" if factor.fallback else "mean" if kinds == {True} else "refuse"
            rules.append((at, column, rule, factor.fallback))
    return pd.DataFrame(rules, columns=["model", "variable", "rule", "level"])


# A linear predictor as rows.


def _predictor_rows(
    design: Design, coefficients: Floats, grids: Grids
) -> Iterator[tuple[Row, Floats]]:
    """Yield each row with its coefficients. `coefficients` is [column, predictor].

    A curve whose variable is in `grids` gets a row for each of those values, and no polynomials.
    """
    yield (INTERCEPT, ()), coefficients[0]
    pieces = [_pieces(variable, grids) for variable in design.variables]
    for name, term in design.terms.items():
        if not term.columns:
            continue
        members = [variable for variable, _ in design.parts[term.columns[0]]]
        cells = np.zeros((*(pieces[v][1].shape[1] for v in members), coefficients.shape[1]))
        for column in term.columns:
            cells[tuple(position for _, position in design.parts[column])] = coefficients[column]
        for axis, variable in enumerate(members):  # from basis functions to parts
            cells = np.moveaxis(np.tensordot(pieces[variable][1], cells, (1, axis)), 0, axis)
        parts = itertools.product(*(pieces[variable][0] for variable in members))
        for row, values in zip(parts, cells.reshape(-1, coefficients.shape[1]), strict=True):
            yield (name, row), values + 0.0


def _offset_row(offset: Offset) -> Row:
    """Return the row of an offset, whose coefficient is 1."""
    return offset.name, (Part(_name(offset.source), origin=0.0, power=1),)


def _pieces(variable: Variable, grids: Grids) -> tuple[list[Part], Floats]:
    """Return a variable's parts, and its basis functions in terms of them: [part, function]."""
    name = _name(variable.source)
    if isinstance(variable, Curve) and name in grids:  # open-ended, since it is flat outside
        steps = itertools.pairwise([None, *grids[name][1:].tolist(), None])
        values = variable.at(grids[name].clip(variable.knots[0], variable.knots[-1]))
        return [Part(name, at_least=low, below=high) for low, high in steps], values
    if isinstance(variable, Curve):
        return _curve_pieces(variable, name)
    if isinstance(variable, Grouped):  # the engine knows the levels, and not their groups
        groups = np.eye(len(variable.levels))[list(variable.members.values())]
        return [Part(name, level) for level in variable.members], groups
    if isinstance(variable, Category):
        parts = [Part(name, level) for level in variable.levels]
    elif isinstance(variable, Bands):
        parts = _band_parts(variable, name)
    else:
        parts = [Part(name, origin=0.0, power=1)]
    return parts, np.eye(len(parts))


def _name(source: str) -> str:
    """Return a column's own name, or an expression without the I() that a formula needs."""
    tree = parse(source)
    if isinstance(tree, ast.Call) and unparse(tree.func) == "I":
        return _name(unparse(tree.args[0]))
    return expression(source).column or source


def _band_parts(bands: Bands, name: str) -> list[Part]:
    lows, highs = [bands.lowest, *bands.edges], [*bands.edges, bands.highest]
    if bands.right:
        parts = [Part(name, above=low, at_most=high) for low, high in zip(lows, highs, strict=True)]
        return [Part(name, at_least=lows[0], at_most=highs[0]), *parts[1:]]
    parts = [Part(name, at_least=low, below=high) for low, high in zip(lows, highs, strict=True)]
    return [*parts[:-1], Part(name, at_least=lows[-1], at_most=highs[-1])]


def _curve_pieces(curve: Curve, name: str) -> tuple[list[Part], Floats]:
    """Recover the polynomial between each pair of knots from the curve's values there."""
    powers = np.arange(4 if curve.shape == "natural" else curve.degree + 1)
    nodes = np.polynomial.chebyshev.chebpts1(len(powers))
    first, last = curve.knots[0], curve.knots[-1]
    parts, loads = [Part(name, below=first)], [curve.at(np.array([first]))]
    for low, high in itertools.pairwise(curve.knots):
        middle, half = (low + high) / 2, (high - low) / 2
        solved = np.linalg.solve(nodes[:, None] ** powers, curve.at(middle + half * nodes))
        loads.append(solved / half ** powers[:, None])
        parts += [Part(name, at_least=low, below=high, origin=middle, power=int(p)) for p in powers]
    return [*parts, Part(name, at_least=last)], np.vstack([*loads, curve.at(np.array([last]))])


def _curve_grids(models: Sequence[Model], frame: pd.DataFrame) -> Grids:
    """Return, for each variable with a curve, evenly spaced round values across its range.

    The step is the coarsest on which all the table's values lie: 1 for an age. Where that would
    make too many rows, it is the finest round step that does not.
    """
    curves = [v for model in models for v in model.design.variables if isinstance(v, Curve)]
    grids: dict[str, Floats] = {}
    for name, source in {_name(curve.source): curve.source for curve in curves}.items():
        knots = [knot for curve in curves if _name(curve.source) == name for knot in curve.knots]
        low, high, seen = min(knots), max(knots), np.unique(expression(source).evaluate(frame))
        digits = -math.ceil(math.log10((high - low) / _MOST_VALUES))
        for coarser in range(0, digits):
            if np.allclose(seen, seen.round(coarser), rtol=1e-14, atol=0):
                digits = coarser
                break
        steps = np.arange(math.floor(low * 10.0**digits), math.ceil(high * 10.0**digits) + 1)
        grids[name] = np.asarray(steps * 10.0**-digits, float).round(digits)
    return grids


# The one multiplicative table that is nearest to a portfolio's prices.


class _Single(NamedTuple):
    """Coefficients on the log scale, and the table's relative errors."""

    coefficients: list[Floats]  # by model
    offsets: dict[Row, float]
    errors: dict[str, float]


def _fit_single(book: PricedPortfolio) -> _Single | None:
    """Fit a Poisson GLM to the prices, which keeps the total premium of every level."""
    models, price, weights = book.premium.models, book.prices.price, book.weights
    designs = [model.design.compact(book.frame, quiet=True) for model in models]
    blocks = [matrix for matrix, _ in designs]
    if obstacle := _obstacle(book, blocks):
        warn(f"The single multiplicative table is left empty: {obstacle}")
        return None
    known, starts = np.zeros(len(price)), []
    fixed: dict[Row, float] = defaultdict(float)
    fitted: list[Row] = []
    for model, (_, offset) in zip(models, designs, strict=True):
        logged = model.family.link == "log"
        own = np.array(model.reference) @ np.array(model.predictor.groups)
        # A level under credibility that these rows lack keeps the models' own coefficient.
        starts.append(own * logged * (model.design.penalty > 0))
        if model.options.base_price is not None:
            known += np.log(numbers(book.frame[model.options.base_price]))
            continue
        known += offset * logged
        for each in model.design.offsets:
            if logged:
                fixed[_offset_row(each)] += 1
            else:  # it does not multiply the price, so it is fitted like any number
                fitted.append(_offset_row(each))
                blocks.append(each.values(book.frame)[:, None])
    matrix, start = side_by_side(blocks), np.concatenate([*starts, np.zeros(len(fitted))])
    credible = np.concatenate([*(m.design.penalty for m in models), np.zeros(len(fitted))]) > 0
    kept = np.setdiff1d(np.arange(len(start)), list(find_aliases(matrix, ~credible)))
    ridge = np.zeros(len(start))
    if credible.any():
        information = np.diag(block_gram(matrix, weights * price))[credible].max()
        ridge[credible] = _FAINT_RIDGE * (information + weights @ price / len(price))
    coefficients = start.copy()
    loss, offset = Loss(make_family("poisson"), price, weights, weights), known + matrix @ start
    fit = Pooled(take_columns(matrix, kept), loss, offset=offset, penalty=ridge[kept])
    coefficients[kept] += fit.coefficients
    errors = np.abs(np.exp(known + matrix @ coefficients) / price - 1)
    *by_model, slopes = np.split(coefficients, np.cumsum([len(own) for own in starts]))
    for row, slope in zip(fitted, slopes, strict=True):
        fixed[row] += slope
    summary = {
        "mean_error": book.mean(errors),
        "error_at_99_percent": float(np.quantile(errors, 0.99)),
        "largest_error": float(errors.max()),
    }
    return _Single(by_model, fixed, summary)


def _obstacle(book: PricedPortfolio, matrices: Sequence[Matrix]) -> str | None:
    if (book.prices.price <= 0).any():
        return (
            "some prices are not above 0. Use the tables by group, or fit with "
            f"{setting('link', 'log')}."
        )
    for model, matrix in zip(book.premium.models, matrices, strict=True):
        if unknown := [model.names[at] for at in find_aliases(matrix, model.design.penalty == 0)]:
            return (
                f"these rows cannot tell the effect of {describe_names(unknown)}. "
                "Export with the table that the model was fitted on."
            )
    return None
