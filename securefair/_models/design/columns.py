"""The columns of a design: which ones a term gets, their values, and those that must go."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import msgspec
import numpy as np
import pandas as pd

from securefair._base.arrays import Floats, Ints, Mask, Matrix
from securefair._base.errors import InputError, warn
from securefair._models.design.formulas import TrainingRows
from securefair._models.design.variables import Basis, Credible, Discrete, Variable
from securefair._models.matrices import (
    block_gram,
    check_cells,
    dense,
    extremes,
    is_positive_definite,
    recentred,
    row_blocks,
    take_columns,
    take_rows,
)
from securefair._tables.cells import describe_names, describe_rows

# Multiplying variables into the columns of a matrix, dense or sparse.

# A matrix column is the product of these (variable, basis column) pairs. The intercept has none.
Parts = list[tuple[int, int]]
# Columns that differ only in their levels, so that a row is in one of them at most. A variable
# comes with its basis column, or with None if it is discrete.
_Slot = tuple[tuple[int, int | None], ...]

_BLOCK_ROWS = 2**16


def assemble(bases: list[Basis], products: list[Parts], index: pd.Index) -> Matrix:
    """Return the matrix in the form that is cheaper to hold and to multiply."""
    slots, cells = _slots(bases, products), len(index) * len(products)
    density = len(slots) / len(products)
    if (density < 0.7 and cells > 8e6) or (density < 0.125 and cells > 1e6):
        return _sparse(bases, products, slots, index)
    return multiply(bases, products, index)


def multiply(bases: list[Basis], products: list[Parts], index: pd.Index) -> Floats:
    """Return the dense matrix."""
    check_cells(len(index), len(products))
    matrix = np.ones((len(index), len(products)), order="F")
    with np.errstate(over="ignore", invalid="ignore"):
        for column, parts in zip(matrix.T, products, strict=True):
            for variable, position in parts:
                column *= bases[variable].column(position)
            _refuse_huge(column, index)
    return matrix


def _refuse_huge(values: Floats, index: pd.Index) -> None:
    huge = ~(np.abs(values) < 1e150)  # its square must be finite too
    if huge.any():
        raise InputError(
            f"A feature is beyond 1e150 in {describe_rows(index[huge])}. "
            "Correct the values, or rescale them."
        )


def _slots(bases: list[Basis], products: list[Parts]) -> dict[_Slot, list[int]]:
    slots = defaultdict(list)
    for at, parts in enumerate(products):
        slots[tuple((v, None if bases[v].discrete else j) for v, j in parts)].append(at)
    return slots


def _sparse(
    bases: list[Basis], products: list[Parts], slots: dict[_Slot, list[int]], index: pd.Index
) -> Matrix:
    from scipy.sparse import csr_array

    most = len(index) * len(slots)
    check_cells(len(index), len(slots))
    lookups = {slot: _lookup(bases, products, columns) for slot, columns in slots.items()}
    # Pages of these two that are never written take no memory.
    data, indices = np.empty(most), np.empty(most, np.int32)
    ends, filled = np.zeros(len(index) + 1, np.int32), 0
    for start in range(0, len(index), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        columns, values = map(
            np.column_stack, zip(*_entries(bases, lookups, rows, index[rows]), strict=True)
        )
        stored = (columns >= 0) & (values != 0)
        ends[1:][rows] = filled + stored.sum(axis=1).cumsum()
        span = slice(filled, filled := int(ends[1:][rows][-1]))
        data[span], indices[span] = values[stored], columns[stored]
    data.resize(filled, refcheck=False)
    indices.resize(filled, refcheck=False)
    matrix = csr_array((data, indices, ends), shape=(len(index), len(products)))
    matrix.sort_indices()
    return matrix


def _lookup(bases: list[Basis], products: list[Parts], columns: list[int]) -> Ints:
    """Return the column of each cell of levels, or −1. The last place of each axis holds −1."""
    cells = [tuple(j for v, j in products[at] if bases[v].discrete) for at in columns]
    lookup = np.full([max(axis) + 2 for axis in zip(*cells, strict=True)], -1)
    for cell, column in zip(cells, columns, strict=True):
        lookup[cell] = column
    return lookup


def _entries(
    bases: list[Basis], lookups: dict[_Slot, Ints], rows: slice, index: pd.Index
) -> Iterator[tuple[Ints, Floats]]:
    """Yield, for each slot, each row's column and its value there."""
    for slot, lookup in lookups.items():
        codes = [bases[v].values[rows] for v, j in slot if j is None]
        cell = tuple(np.minimum(c, size - 1) for c, size in zip(codes, lookup.shape, strict=True))
        values = np.ones(len(index))
        with np.errstate(over="ignore", invalid="ignore"):
            for variable, position in slot:
                if position is not None:
                    values *= bases[variable].values[rows, position]
        _refuse_huge(values, index)
        yield np.broadcast_to(lookup[cell], len(index)), values


# Which columns a term gets: one for each level, or for each but the base.

MAX_COLUMNS = 2_000


def is_penalised(term: list[int], variables: list[Variable]) -> bool:
    return any(isinstance(variables[v], Credible) for v in term)


def omitted_bases(
    variables: list[Variable], terms: list[list[int]]
) -> Iterator[dict[int, int | None]]:
    """Yield each term's variables, with the level that gets no column if there is one.

    It is R's rule: a factor omits its base level if an earlier term covers the rest. A term under
    credibility keeps every level, and covers nothing.
    """
    earlier: list[list[int]] = []
    for term in terms:
        omitted: dict[int, int | None] = dict.fromkeys(term)
        if not is_penalised(term, variables):
            for v in term:
                variable, rest = variables[v], set(term) - {v}
                if isinstance(variable, Discrete) and (
                    not rest or _covered(rest, earlier, variables)
                ):
                    omitted[v] = variable.base
            earlier.append(term)
        yield omitted


def code_terms(
    variables: list[Variable], terms: list[list[int]], training: TrainingRows
) -> list[Parts]:
    """Return every column that the terms give, the intercept first."""
    choices = []
    free = columns = 1
    for term in omitted_bases(variables, terms):
        if columns > MAX_COLUMNS:  # it will be refused, and thousands of terms are slow to code
            break
        choices.append(
            [[(v, j) for j in range(len(variables[v].labels)) if j != term[v]] for v in term]
        )
        if not is_penalised(list(term), variables):
            free += math.prod(map(len, choices[-1]))
        columns += math.prod(map(len, choices[-1]))
    _check_size(columns, free, training)
    return [[], *(list(parts) for term in choices for parts in itertools.product(*term))]


def _covered(rest: set[int], earlier: list[list[int]], variables: list[Variable]) -> bool:
    """Tell whether an earlier term spans `rest`. For a number x, x:a spans x but not a."""
    return any(
        rest <= set(term) and all(isinstance(variables[v], Discrete) for v in set(term) - rest)
        for term in earlier
    )


def _check_size(columns: int, free: int, training: TrainingRows) -> None:
    rows = int((training.weights > 0).sum())
    remedy = "Drop an interaction or a factor with many levels, or merge levels."
    if free > rows:
        raise InputError(f"The model has more columns ({free:,}) than rows ({rows:,}). {remedy}")
    if columns > MAX_COLUMNS:
        raise InputError(
            f"The model has at least {columns:,} columns, over {MAX_COLUMNS:,}. {remedy}"
        )


# Aliased columns: those that are linear combinations of earlier ones.

# A column is aliased if earlier ones leave less than this share of its spread unexplained.
TOLERANCE = 1e-6
_ROUNDING = 1e-13
_ALIASING_ROWS = 4_096
# Eigenvalues of the correlations: above the first nothing is aliased; the second is rounding.
_CLEAR, _EXACT = 1e-8, 2e-13


def find_aliases(matrix: Matrix) -> dict[int, tuple[Floats, float]]:
    """Return, for each aliased column, the combination of kept columns that equals it.

    With it comes the largest gap that still counts as equal. Column 0 is the intercept. Columns
    are centred and scaled first, so neither their units nor an offset such as 2026 matters.
    """
    low, high = extremes(matrix)
    rounding = _ROUNDING * np.maximum(np.abs(low), np.abs(high))
    varies = high - low > rounding
    correlations, norms, centre = _correlations(matrix, varies)
    if varies[1:].all() and is_positive_definite(correlations - _CLEAR * np.eye(len(norms))):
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
    gaps = np.max(
        [np.abs(x @ slopes - dense(x[:, aliased])).max(axis=0) for _, x in row_blocks(matrix)], 0
    )
    slack = 2 * gaps + rounding[aliased] + TOLERANCE * (high - low)[aliased]
    return {column: (slopes[:, at], float(slack[at])) for at, column in enumerate(aliased)}


def _correlations(matrix: Matrix, varies: Mask) -> tuple[Floats, Floats, Floats]:
    """Return the columns' correlations, their centred lengths and their means."""
    moved, shift = recentred(matrix)
    ones = np.ones(matrix.shape[0])
    means = ones @ moved / len(ones)
    products = block_gram(moved, ones) - len(ones) * np.outer(means, means)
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
        block = (dense(matrix[start : start + _ALIASING_ROWS]) - centre) / scale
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


# Dropping the columns to which the training rows cannot give a finite coefficient.

Reason = Literal["aliased", "no rows", "no claims"]
# How a row is priced whose level, or whose cell of an interaction, has no coefficient.
STAND_INS = {False: "as the base level", True: "by their main effects alone"}


class Dropped(msgspec.Struct, frozen=True):
    """A column without a coefficient.

    A row's price does not depend on that if the column is within `slack` of `equals`, a
    combination of the kept columns. Any other row is priced with a warning.
    """

    name: str
    parts: Parts
    reason: Reason
    equals: list[tuple[int, float]] = []
    slack: float = 0.0


@dataclass(frozen=True)
class Candidates:
    """Every column that the terms give."""

    matrix: Matrix
    names: list[str]
    products: list[Parts]
    penalised: Mask  # a penalty keeps these finite, so they all stay
    bases: list[Basis]
    labels: list[list[str]]  # by variable


# A column that goes: its name, why, its slope on each candidate column, and the slack.
_Relation = tuple[str, Reason, Floats, float]


def prune(found: Candidates, training: TrainingRows) -> tuple[list[int], list[Dropped]]:
    """Return the positions of the kept columns, and the others. Warn of those."""
    counted = training.weights > 0
    rows = take_rows(found.matrix, counted)
    low, high = extremes(rows)
    # Such a coefficient would run off to infinity, to price its claim-free rows at 0.
    one_signed = (low >= 0) | (high <= 0)
    unfit = one_signed & (training.with_events.astype(float) @ found.matrix == 0) & ~found.penalised
    gone: dict[int, _Relation] = {
        int(at): (found.names[at], "no claims" if low[at] or high[at] else "no rows", 0 * low, 0.0)
        for at in np.flatnonzero(unfit)
    }
    free = ~unfit & ~found.penalised
    for at, (slopes, slack) in _aliases(rows, np.flatnonzero(free)).items():
        gone[at], free[at] = (found.names[at], "aliased", slopes, slack), False
    if (training.with_events != counted).any():
        gone |= _claim_free_base_cells(found, free, training)
    kept = [at for at in range(len(found.names)) if at not in gone]
    dropped = [
        Dropped(name, found.products[at], reason, _equals(slopes[kept]), slack)
        for at, (name, reason, slopes, slack) in gone.items()
    ]
    _warn_at_fit(dropped)
    return kept, dropped


def _equals(slopes: Floats) -> list[tuple[int, float]]:
    return [(int(to), float(slopes[to])) for to in np.flatnonzero(slopes)]


def _aliases(rows: Matrix, columns: Ints) -> dict[int, tuple[Floats, float]]:
    """Run `find_aliases` on some columns, and return its result indexed by all of them."""
    aliases = {}
    for at, (own, slack) in find_aliases(take_columns(rows, columns)).items():
        slopes = np.zeros(rows.shape[1])
        slopes[columns] = own
        aliases[int(columns[at])] = slopes, slack
    return aliases


def _claim_free_base_cells(
    found: Candidates, free: Mask, training: TrainingRows
) -> dict[int, _Relation]:
    """Find cells that have no claims, and no column of their own to drop.

    A cell at a base level is priced by a main effect. Where it has no claims, that effect and a
    neighbouring cell's column run off in opposite directions. Among the rows with claims the two
    are aliased, so the neighbour's column goes, and the main effect serves both cells. The same
    happens to a factor in which another one, with a claim-free level, is nested.
    """
    discrete = np.array([all(found.bases[v].discrete for v, _ in p) for p in found.products])
    columns = np.flatnonzero(free & discrete)
    if len({v for at in columns for v, _ in found.products[at]}) < 2:
        return {}
    gone: dict[int, _Relation] = {}
    with_events = take_rows(found.matrix, training.with_events)
    for at, (slopes, slack) in _aliases(with_events, columns).items():
        direction = slopes.copy()
        direction[at] = -1
        change = (found.matrix @ direction * (training.weights > 0)).round(6)
        if len(found.products[at]) > 1 or change.min() >= 0 or change.max() <= 0:
            row = np.abs(change).argmax()
            involved = [found.products[j] for j in (at, *np.flatnonzero(direction))]
            members = dict.fromkeys(v for parts in involved for v, _ in parts)
            cell = ":".join(found.labels[v][int(found.bases[v].values[row])] for v in members)
            gone[at] = cell, "no claims", slopes, slack
    return gone


def _warn_at_fit(dropped: list[Dropped]) -> None:
    def tell(names: list[str], message: str) -> None:
        if names:
            warn(f"Dropped {describe_names(list(dict.fromkeys(names)), limit=20)}: {message}")

    tell(
        [column.name for column in dropped if column.reason == "aliased"],
        "constant, or a copy or combination of earlier columns. Prices do not change.",
    )
    tell(
        [column.name for column in dropped if column.reason == "no rows"],
        "0 in every row that has weight, so its effect is unknown.",
    )
    for crossed, stand_in in STAND_INS.items():
        tell(
            [c.name for c in dropped if c.reason == "no claims" and (len(c.parts) > 1) == crossed],
            f"without any claims, so its own price would be 0. Its rows are priced {stand_in}. "
            "To choose otherwise, merge levels with group(), or use credibility().",
        )
