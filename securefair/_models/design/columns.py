"""The columns of a design: which ones a term gets, their values, and those that must go."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from typing import Literal

import msgspec
import numpy as np
import pandas as pd
from msgspec.structs import replace

from securefair._base.arrays import Floats, Ints, Mask, Matrix
from securefair._base.errors import InputError, warn
from securefair._models import matrices
from securefair._models.design.formulas import TrainingRows
from securefair._models.design.variables import Basis, Credible, Discrete, Variable
from securefair._tables.cells import describe_names, refuse_rows

# A matrix column is the product of these (variable, basis column) pairs. The intercept has none.
Parts = list[tuple[int, int]]
Slopes = list[tuple[int, float]]  # a combination of columns, as (column, slope) pairs

INTERCEPT = "Intercept"
MAX_COLUMNS = 2_000
# How a row is priced whose level, or whose cell of an interaction, has no coefficient.
STAND_INS = {False: "as the base level", True: "by their main effects alone"}
# A column is aliased if earlier ones leave less than this share of its spread unexplained.
TOLERANCE = 1e-6
_ROUNDING = 1e-13
_ALIASING_ROWS = 4_096
# Eigenvalues of the correlations: above the first nothing is aliased; the second is rounding.
_CLEAR, _EXACT = 1e-8, 2e-13


class Dropped(msgspec.Struct, frozen=True):
    """A column without a coefficient.

    A row's price does not depend on that if the column is within `slack` of `equals`, a
    combination of the kept columns. Any other row is priced with a warning.
    """

    name: str
    parts: Parts
    reason: Literal["aliased", "no rows", "no claims"]
    equals: Slopes = []
    slack: float = 0.0


def learn_columns(
    variables: list[Variable], terms: list[list[int]], training: TrainingRows, *, dense: bool
) -> tuple[list[str], list[Parts], list[Dropped], Matrix]:
    """Return the names and parts of the estimable columns, the others, and the rows' matrix."""
    products = _products(variables, terms, training)
    names = numbered(column_names(variables, products))
    bases = [variable.basis(training.frame) for variable in variables]
    matrix = assemble(bases, products, training.frame.index, dense=dense)
    counted = training.weights > 0
    rows = matrices.take_rows(matrix, counted)
    # A penalty keeps a coefficient finite, so those columns all stay.
    free = np.array([not _is_penalised([v for v, _ in parts], variables) for parts in products])
    gone: dict[int, Dropped] = {}

    # Such a coefficient would run off to infinity, to price its claim-free rows at 0.
    low, high = matrices.extremes(rows)
    claim_free = ((low >= 0) | (high <= 0)) & (training.with_events.astype(float) @ matrix == 0)
    for at in np.flatnonzero(free & claim_free).tolist():
        has_rows = low[at] or high[at]
        gone[at] = Dropped(names[at], products[at], "no claims" if has_rows else "no rows")
    free[list(gone)] = False

    for at, (equals, slack) in find_aliases(rows, free).items():
        gone[at] = Dropped(names[at], products[at], "aliased", equals, slack)
    free[list(gone)] = False

    if (training.with_events != counted).any():
        gone |= _claim_free_base_cells(variables, products, matrix, free, training)
    kept = [at for at in range(len(products)) if at not in gone]
    moved = {at: position for position, at in enumerate(kept)}
    dropped = [
        replace(column, equals=[(moved[at], slope) for at, slope in column.equals if at in moved])
        for column in gone.values()
    ]
    _warn_of_dropped(dropped)
    matrix = matrices.take_columns(matrix, kept)
    return [names[at] for at in kept], [products[at] for at in kept], dropped, matrix


def column_names(variables: list[Variable], products: list[Parts]) -> list[str]:
    """Return names such as `age:region[north]`."""
    labels = [variable.labels for variable in variables]
    return [":".join(labels[v][j] for v, j in parts) or INTERCEPT for parts in products]


def numbered(names: list[str]) -> list[str]:
    """Number repeated names, as when one column is banded in two ways."""
    seen: Counter[str] = Counter()
    result = []
    for name in names:
        seen[name] += 1
        result.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return result


def _is_penalised(term: list[int], variables: list[Variable]) -> bool:
    return any(isinstance(variables[v], Credible) for v in term)


def omitted_bases(
    variables: list[Variable], terms: list[list[int]]
) -> Iterator[dict[int, int | None]]:
    """Yield each term's variables, with the level that gets no column if there is one.

    It is R's rule: a factor omits its base level if an earlier term spans the rest. For a number
    x, x:a spans x but not a. A term under credibility keeps every level, and spans nothing.
    """
    bases = {v: each.base for v, each in enumerate(variables) if isinstance(each, Discrete)}
    earlier: list[set[int]] = [set()]  # the intercept

    def spanned(rest: set[int]) -> bool:
        return any(rest <= term and term - rest <= bases.keys() for term in earlier)

    for term in terms:
        if _is_penalised(term, variables):
            yield dict.fromkeys(term)
        else:
            yield {v: bases[v] if v in bases and spanned(set(term) - {v}) else None for v in term}
            earlier.append(set(term))


def _products(
    variables: list[Variable], terms: list[list[int]], training: TrainingRows
) -> list[Parts]:
    """Return every column that the terms give, the intercept first."""
    products: list[Parts] = [[]]
    free, rows = 1, np.count_nonzero(training.weights > 0)
    remedy = "Drop an interaction or a factor with many levels, or merge levels."
    for term in omitted_bases(variables, terms):
        choices = [[(v, j) for j in range(len(variables[v].labels)) if j != term[v]] for v in term]
        width = math.prod(map(len, choices))
        free += 0 if _is_penalised(list(term), variables) else width
        if free > rows:
            raise InputError(f"The model has more columns than its {rows:,} rows. {remedy}")
        if (columns := len(products) + width) > MAX_COLUMNS:
            raise InputError(
                f"The model has at least {columns:,} columns, over {MAX_COLUMNS:,}. {remedy}"
            )
        products += map(list, itertools.product(*choices))
    return products


def assemble(bases: list[Basis], products: list[Parts], index: pd.Index, *, dense: bool) -> Matrix:
    """Return the matrix. Unless it must be `dense`, it is sparse where that is cheaper."""
    # Columns that differ only in their levels share a slot: a row is in one of them at most.
    keys = [tuple((v, j * (bases[v].ndim > 1)) for v, j in parts) for parts in products]
    slots = pd.factorize(pd.Series(keys))[0]
    density, cells = (slots.max() + 1) / len(products), len(index) * len(products)
    if not dense and ((density < 0.7 and cells > 8e6) or (density < 0.125 and cells > 1e6)):
        return _sparse(bases, products, slots, index)
    matrices.check_cells(len(index), len(products))
    matrix = np.empty((len(index), len(products)), order="F")
    for at, parts in enumerate(products):
        matrix[:, at] = multiply(bases, parts, index)
    return matrix


def multiply(
    bases: list[Basis], parts: Parts, index: pd.Index, rows: Ints | slice = slice(None)
) -> Floats:
    """Return one column's values in these rows."""
    index = index[rows]
    values = np.ones(len(index))
    with np.errstate(over="ignore", invalid="ignore"):
        for v, j in parts:
            values *= bases[v][rows] == j if bases[v].ndim == 1 else bases[v][rows, j]
    huge = ~(np.abs(values) < 1e150)  # its square must be finite too
    refuse_rows(index[huge], "A feature is beyond 1e150", "Correct the values, or rescale them.")
    return values


def _sparse(bases: list[Basis], products: list[Parts], slots: Ints, index: pd.Index) -> Matrix:
    from scipy.sparse import csr_array

    matrices.check_cells(*(shape := (len(index), int(slots.max()) + 1)))
    values, columns = np.zeros(shape), np.zeros(shape, np.int32)
    for at, (parts, slot) in enumerate(zip(products, slots, strict=True)):
        inside = np.ones(len(index), dtype=bool)
        for v, j in parts:
            if bases[v].ndim == 1:
                inside &= bases[v] == j
        rows = np.flatnonzero(inside)
        values[rows, slot], columns[rows, slot] = multiply(bases, parts, index, rows), at
    starts = np.arange(0, values.size + 1, shape[1], dtype=np.int32)
    matrix = csr_array((values.ravel(), columns.ravel(), starts), (len(index), len(products)))
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix


def _claim_free_base_cells(
    variables: list[Variable], products: list[Parts], matrix: Matrix, free: Mask, rows: TrainingRows
) -> dict[int, Dropped]:
    """Find cells that have no claims, and no column of their own to drop.

    A cell at a base level is priced by a main effect. Where it has no claims, that effect and a
    neighbouring cell's column run off in opposite directions. Among the rows with claims the two
    are aliased, so the neighbour's column goes, and the main effect serves both cells. The same
    happens to a factor in which another one, with a claim-free level, is nested.
    """
    factors = {v: each for v, each in enumerate(variables) if isinstance(each, Discrete)}
    cells = free & [all(v in factors for v, _ in parts) for parts in products]
    if len({v for at in np.flatnonzero(cells) for v, _ in products[at]}) < 2:
        return {}
    gone = {}
    with_claims = matrices.take_rows(matrix, rows.with_events)
    for at, (equals, slack) in find_aliases(with_claims, cells).items():
        involved, slopes = zip((at, -1.0), *equals, strict=True)
        direction = np.bincount(involved, slopes, len(products))
        change = (matrix @ direction * (rows.weights > 0)).round(6)
        if len(products[at]) > 1 or change.min() >= 0 or change.max() <= 0:
            row = rows.frame.iloc[[np.abs(change).argmax()]]
            members = dict.fromkeys(v for other in involved for v, _ in products[other])
            cell = ":".join(factors[v].labels[factors[v].codes(row)[0]] for v in members)
            gone[at] = Dropped(cell, products[at], "no claims", equals, slack)
    return gone


def _warn_of_dropped(dropped: list[Dropped]) -> None:
    def why(column: Dropped) -> str:
        if column.reason == "aliased":
            return "constant, or a copy or combination of earlier columns. Prices do not change."
        if column.reason == "no rows":
            return "0 in every row that has weight, so its effect is unknown."
        return (
            "without any claims, so its own price would be 0. Its rows are priced "
            f"{STAND_INS[len(column.parts) > 1]}. To choose otherwise, merge levels with group(), "
            "or use credibility()."
        )

    for reason in dict.fromkeys(map(why, dropped)):
        names = dict.fromkeys(column.name for column in dropped if why(column) == reason)
        warn(f"Dropped {describe_names(list(names), limit=20)}: {reason}")


def find_aliases(matrix: Matrix, among: Mask | None = None) -> dict[int, tuple[Slopes, float]]:
    """Return, for each aliased column `among` these, the combination of kept ones that equals it.

    With it comes the largest gap that still counts as equal. Column 0 is the intercept. Columns
    are centred and scaled first, so neither their units nor an offset such as 2026 matters.
    """
    columns = [at for at in range(matrix.shape[1]) if among is None or among[at]]
    matrix = matrices.take_columns(matrix, columns)
    low, high = matrices.extremes(matrix)
    rounding = _ROUNDING * np.maximum(np.abs(low), np.abs(high))
    varies = high - low > rounding
    correlations, norms, centre = _correlations(matrix, varies)
    lowered = correlations - _CLEAR * np.eye(len(norms))
    if varies[1:].all() and matrices.is_positive_definite(lowered):
        return {}  # the usual case, at a tenth of the cost of the full test
    scale, triangle = np.where(varies, high - low, 1.0), None
    if isinstance(matrix, np.ndarray):
        centre = matrix.mean(axis=0)
    else:
        triangle = _root(correlations, norms / scale)
    triangle = (_triangle(matrix, centre, scale) if triangle is None else triangle) * varies
    kept = _independent(triangle)
    aliased = sorted(set(range(1, matrix.shape[1])) - set(kept))
    if not aliased:
        return {}
    slopes = np.zeros((matrix.shape[1], len(aliased)))
    slopes[kept] = np.linalg.lstsq(triangle[:, kept], triangle[:, aliased])[0]
    slopes[np.abs(slopes) < 1e-10] = 0
    slopes *= scale[aliased] / scale[:, None]
    slopes[0] = centre[aliased] - centre @ slopes
    blocks = (x @ slopes - matrices.dense(x[:, aliased]) for _, x in matrices.row_blocks(matrix))
    gaps = np.max([np.abs(block).max(axis=0) for block in blocks], axis=0)
    slack = 2 * gaps + rounding[aliased] + TOLERANCE * (high - low)[aliased]
    equals = [[(columns[to], float(own[to])) for to in np.flatnonzero(own)] for own in slopes.T]
    return {columns[column]: (equals[at], float(slack[at])) for at, column in enumerate(aliased)}


def _correlations(matrix: Matrix, varies: Mask) -> tuple[Floats, Floats, Floats]:
    """Return the columns' correlations, their centred lengths and their means."""
    moved, shift = matrices.recentred(matrix)
    ones = np.ones(matrix.shape[0])
    means = ones @ moved / len(ones)
    products = matrices.block_gram(moved, ones) - len(ones) * np.outer(means, means)
    norms = np.sqrt(np.where(varies & (np.diag(products) > 0), np.diag(products), 1.0))
    correlations = products / np.outer(norms, norms) * np.outer(varies, varies)
    np.fill_diagonal(correlations, 1)
    return correlations, norms, means + shift


def _root(correlations: Floats, lengths: Floats) -> Floats | None:
    """Return a cheaper equivalent of `_triangle` if every alias is exact, as in nested factors."""
    values, vectors = np.linalg.eigh(correlations)
    if ((values > _EXACT) & (values < _CLEAR)).any():
        return None
    return (vectors * np.sqrt(np.where(values > _EXACT, values, 0))).T * lengths


def _triangle(matrix: Matrix, centre: Floats, scale: Floats) -> Floats:
    """Return R of the standardised matrix. XᵀX would lose the digits that the test needs."""
    triangle = np.empty((0, matrix.shape[1]))
    for start in range(0, matrix.shape[0], _ALIASING_ROWS):
        block = (matrices.dense(matrix[start : start + _ALIASING_ROWS]) - centre) / scale
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, block]), mode="r"))
    return triangle


def _independent(triangle: Floats) -> list[int]:
    """Keep columns from left to right, so that of two copies the later one goes."""
    kept: list[int] = []
    directions = np.empty(triangle.shape[::-1])
    for position, column in enumerate(triangle.T):
        earlier, rest = directions[: len(kept)], column
        for _ in range(2):  # a second pass removes what rounding left of the first
            rest = rest - (earlier @ rest) @ earlier
        if np.linalg.norm(rest) > TOLERANCE * np.linalg.norm(column):
            directions[len(kept)] = rest / np.linalg.norm(rest)
            kept.append(position)
    return kept
