"""A linear predictor as rows that a rating engine can look up, and the nearest single table.

A row adds `coefficient` times the product of its parts. A part is 1 or 0 for a level or a band,
and may carry a power of the variable. Curves are piecewise polynomials, so they fit too.
"""

import ast
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from securefair._base.arrays import Floats, Matrix
from securefair._base.errors import setting, warn
from securefair._models.design.columns import find_aliases
from securefair._models.design.expressions import called, expression, parse, unparse
from securefair._models.design.matrix import INTERCEPT, Design, Offset
from securefair._models.design.variables import Bands, Category, Curve, Grouped, Variable
from securefair._models.families import make_family
from securefair._models.glm import fit_pooled
from securefair._models.matrices import block_gram, side_by_side, take_columns
from securefair._pricing.prices.adjustments import PricedPortfolio
from securefair._tables.cells import describe_names
from securefair._tables.columns.values import numbers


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
_MOST_VALUES = 1_000


def predictor_rows(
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


def offset_row(offset: Offset) -> Row:
    """Return the row of an offset, whose coefficient is 1."""
    return offset.name, (Part(_name(offset.source), origin=0.0, power=1),)


def _pieces(variable: Variable, grids: Grids) -> tuple[list[Part], Floats]:
    """Return a variable's parts, and its basis functions in terms of them: [part, function]."""
    name = _name(variable.source)
    if isinstance(variable, Curve) and name in grids:
        return _curve_values(variable, name, grids[name])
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
    if isinstance(tree, ast.Call) and called(tree) == "I":
        return _name(unparse(tree.args[0]))
    return expression(source).column or source


def _band_parts(bands: Bands, name: str) -> list[Part]:
    ends = list(itertools.pairwise(bands.edges))
    first, last = bands.edges[0], bands.edges[-1]
    if bands.right:
        return [
            Part(name, at_least=bands.lowest, at_most=first),
            *(Part(name, above=low, at_most=high) for low, high in ends),
            Part(name, above=last, at_most=bands.highest),
        ]
    return [
        Part(name, at_least=bands.lowest, below=first),
        *(Part(name, at_least=low, below=high) for low, high in ends),
        Part(name, at_least=last, at_most=bands.highest),
    ]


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


def curve_grids(designs: Sequence[Design], frame: pd.DataFrame) -> Grids:
    """Return, for each variable with a curve, evenly spaced round values across its range.

    The step is the coarsest on which all the table's values lie: 1 for an age. Where that would
    make too many rows, it is the finest round step that does not.
    """
    curves = [v for design in designs for v in design.variables if isinstance(v, Curve)]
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


def _curve_values(curve: Curve, name: str, grid: Floats) -> tuple[list[Part], Floats]:
    """Table a curve in steps. The first and last are open-ended, since a curve is flat outside."""
    lows, highs = [None, *grid[1:].tolist()], [*grid[1:].tolist(), None]
    parts = [Part(name, at_least=low, below=high) for low, high in zip(lows, highs, strict=True)]
    return parts, curve.at(grid.clip(curve.knots[0], curve.knots[-1]))


def rows_frame(rows: Sequence[tuple[Row, Mapping[str, object]]]) -> pd.DataFrame:
    """Lay rows out with their values. An interaction's later parts get the suffix _2, _3, ..."""
    suffixes = ["", *(f"_{at}" for at in range(2, max(len(row[1]) for row, _ in rows) + 1))]
    records = [
        {"term": term, **values}
        | {
            field + suffix: value
            for part, suffix in zip(parts, suffixes, strict=False)
            for field, value in part._asdict().items()
        }
        for (term, parts), values in rows
    ]
    fields = [field + suffix for suffix in suffixes for field in Part._fields]
    return pd.DataFrame(records, columns=["term", *fields, *rows[0][1]])


# The one multiplicative table that is nearest to a portfolio's prices.

# Of a level's information. It only makes the columns of a term under credibility add up to 0.
_FAINT_RIDGE = 1e-9


@dataclass(frozen=True)
class Single:
    """Coefficients on the log scale, and the table's relative errors."""

    coefficients: list[Floats]  # by model
    offsets: dict[Row, float]
    errors: dict[str, float]


def fit_single(portfolio: PricedPortfolio) -> Single | None:
    """Fit a Poisson GLM to the prices, which keeps the total premium of every level."""
    models, price, weights = portfolio.premium.models, portfolio.prices.price, portfolio.weights
    designs = [model.design.compact(portfolio.frame, quiet=True) for model in models]
    blocks = [matrix for matrix, _ in designs]
    if obstacle := _obstacle(portfolio, blocks):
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
            known += np.log(numbers(portfolio.frame[model.options.base_price]))
            continue
        known += offset * logged
        for each in model.design.offsets:
            if logged:
                fixed[offset_row(each)] += 1
            else:  # it does not multiply the price, so it is fitted like any number
                fitted.append(offset_row(each))
                blocks.append(each.values(portfolio.frame)[:, None])
    matrix = side_by_side(blocks)
    start = np.concatenate([*starts, np.zeros(len(fitted))])
    credible = np.concatenate(
        [*(m.design.penalty > 0 for m in models), np.zeros(len(fitted), bool)]
    )
    free = np.flatnonzero(~credible)
    kept = np.setdiff1d(np.arange(len(start)), free[list(find_aliases(take_columns(matrix, free)))])
    ridge = np.zeros(len(start))
    if credible.any():
        ridge[credible] = (
            _FAINT_RIDGE * np.diag(block_gram(matrix, weights * price))[credible].max()
        )
        ridge[credible] += _FAINT_RIDGE * (weights @ price) / len(price)
    coefficients = start.copy()
    coefficients[kept] += fit_pooled(
        take_columns(matrix, kept),
        price,
        weights,
        make_family("poisson"),
        offset=known + matrix @ start,
        penalty=ridge[kept],
    ).coefficients
    errors = np.abs(np.exp(known + matrix @ coefficients) / price - 1)
    *by_model, slopes = np.split(coefficients, np.cumsum([len(own) for own in starts]))
    for row, slope in zip(fitted, slopes, strict=True):
        fixed[row] += slope
    summary = {
        "mean_error": portfolio.mean(errors),
        "error_at_99_percent": float(np.quantile(errors, 0.99)),
        "largest_error": float(errors.max()),
    }
    return Single(by_model, fixed, summary)


def _obstacle(portfolio: PricedPortfolio, matrices: Sequence[Matrix]) -> str | None:
    if (portfolio.prices.price <= 0).any():
        return (
            "some prices are not above 0. Use the tables by group, or fit with "
            f"{setting('link', 'log')}."
        )
    for model, matrix in zip(portfolio.premium.models, matrices, strict=True):
        free = np.flatnonzero(model.design.penalty == 0)
        aliases = find_aliases(take_columns(matrix, free))
        if unknown := [model.design.names[free[at]] for at in aliases]:
            return (
                f"these rows cannot tell the effect of {describe_names(unknown)}. "
                "Export with the table that the model was fitted on."
            )
    return None
