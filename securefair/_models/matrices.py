"""Operations on a dense or sparse design matrix, and the ways to whiten and band its columns."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from securefair._base.arrays import Floats, Ints, Mask, Matrix, gram, inverse_root
from securefair._base.errors import InputError
from securefair._tables.columns.levels import level_key
from securefair._tables.columns.values import is_factor, numbers

MAX_CELLS = 10**9  # of a dense matrix
_BLOCK_CELLS = 2**19
_FEW_COLUMNS = 64  # up to here, a product of dense blocks beats a sparse product
_FAR = 30  # a column this many times its range from 0 loses digits in XᵀX


def check_cells(rows: int, columns: int) -> None:
    """Refuse a dense matrix that would not fit in memory."""
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"{rows:,} rows by {columns:,} columns is over the limit of {MAX_CELLS:,} cells. "
            "Drop an interaction or a factor with many levels, or merge levels."
        )


def dense(matrix: Matrix) -> Floats:
    """Return the matrix as a NumPy array."""
    if isinstance(matrix, np.ndarray):
        return matrix
    check_cells(*matrix.shape)
    return matrix.toarray()


def take_rows(matrix: Matrix, wanted: Mask) -> Matrix:
    """Return the marked rows, without a copy if that is all of them."""
    return matrix if wanted.all() else matrix[wanted]


def take_columns(matrix: Matrix, columns: Ints | list[int]) -> Matrix:
    """Return these columns, which must be in order, without a copy if that is all of them."""
    return matrix if len(columns) == matrix.shape[1] else matrix[:, columns]


def side_by_side(blocks: Sequence[Matrix]) -> Matrix:
    """Join blocks of columns. The result is sparse if any of them is."""
    if len(blocks) == 1:
        return blocks[0]
    if all(isinstance(block, np.ndarray) for block in blocks):
        return np.hstack(blocks)
    from scipy.sparse import csr_array, hstack

    return hstack([csr_array(block) for block in blocks], format="csr")


def row_blocks(matrix: Matrix) -> Iterator[tuple[slice, Matrix]]:
    """Yield runs of rows that are small enough to copy."""
    rows, columns = matrix.shape
    if not isinstance(matrix, np.ndarray) and columns > _FEW_COLUMNS:
        columns = matrix.nnz // max(rows, 1) + 1
    step = max(1, _BLOCK_CELLS // max(columns, 1))
    for start in range(0, rows, step):
        yield slice(start, start + step), matrix[start : start + step]


def block_gram(matrix: Matrix, weights: Floats) -> Floats:
    """Return `gram`, without copying the whole of a sparse matrix."""
    return block_grams(matrix, [weights])[0]


def block_grams(matrix: Matrix, weights: Sequence[Floats]) -> Floats:
    """Return `gram` for each of several weights, in one pass over a sparse matrix."""
    if isinstance(matrix, np.ndarray):
        return np.array([gram(matrix, each) for each in weights])
    totals = np.zeros((len(weights), matrix.shape[1], matrix.shape[1]))
    for rows, block in row_blocks(matrix):
        block = block.toarray() if matrix.shape[1] <= _FEW_COLUMNS else block
        for total, each in zip(totals, weights, strict=True):
            total += gram(block, each[rows])
    return totals


def extremes(matrix: Matrix) -> tuple[Floats, Floats]:
    """Return each column's lowest and highest value."""
    if isinstance(matrix, np.ndarray):
        return matrix.min(axis=0), matrix.max(axis=0)
    blocks = (block.tocsc() for _, block in row_blocks(matrix))
    ends = np.array([[x.min(axis=0).toarray(), x.max(axis=0).toarray()] for x in blocks])
    return ends[:, 0].min(axis=0).ravel(), ends[:, 1].max(axis=0).ravel()


def recentred(matrix: Matrix) -> tuple[Matrix, Floats]:
    """Move columns that lie far from 0, such as a year, to around it. Return what was subtracted.

    Column 0, the intercept, stays. A column that is far from 0 has no zeros, so a sparse matrix
    stays as sparse.
    """
    low, high = extremes(matrix)
    middle = (low + high) / 2
    centre = np.where(np.abs(middle) > _FAR * (high - low), middle, 0.0)
    centre[0] = 0
    if not centre.any():
        return matrix, centre
    if isinstance(matrix, np.ndarray):
        return matrix - centre, centre
    values = centre[matrix.indices]
    np.subtract(matrix.data, values, out=values)
    return type(matrix)((values, matrix.indices, matrix.indptr), shape=matrix.shape), centre


def is_positive_definite(matrix: Floats) -> bool:
    """Tell whether a symmetric matrix is, at a tenth of the cost of its eigenvalues."""
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False


# Whitening: a change of coordinates that leaves the columns uncorrelated, at unit scale.

_RANK = 1e-10  # a direction with less of the largest variance than this is rounding error


def decorrelating(products: Floats) -> Floats:
    """Return B with Bᵀ products B = I. It has fewer columns where `products` is singular."""
    norms = np.sqrt(np.diag(products))
    scales = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    values, vectors = np.linalg.eigh(products * np.outer(scales, scales))
    kept = values > _RANK * values.max(initial=0)
    return scales[:, None] * vectors[:, kept] / np.sqrt(values[kept])


def whiten(matrix: Floats, weights: Floats, penalty: Floats) -> tuple[Floats, Floats]:
    """Return X B and the basis B, in which XᵀWX plus the ridge `penalty` becomes I.

    X has full rank, and its first column is the intercept. The basis is triangular and unique,
    so a resumed job sends the same values again.
    """
    centre = weights @ matrix / weights.sum()
    centre[0] = 0
    centred = matrix - centre  # first, or a column such as a year would lose its digits
    products = gram(centred, weights) + np.diag(penalty)
    norms = np.sqrt(np.diag(products))
    root = inverse_root(products / np.outer(norms, norms)) / norms[:, None]
    design = centred @ root
    again = inverse_root(gram(design, weights) + (root.T * penalty) @ root)  # against rounding
    basis = root @ again
    basis[0] -= centre @ basis
    return np.matmul(design, again, out=centred), basis


# Single columns: banding, pooling levels, finding copies, and scaling.

MOST_CODES = 12  # numbers with no more distinct values than this may be codes of groups
_FIRST_ROWS = 200


def quantile_edges(values: Floats, shares: int | ArrayLike, method: str = "lower") -> Floats:
    """Return the distinct quantiles at these shares, or those between a number of equal bands.

    `np.searchsorted(edges, values)` then gives each value's band. `method` is NumPy's.
    """
    shares = np.arange(1, shares) / shares if isinstance(shares, int) else shares
    return np.unique(np.quantile(values, shares, method=method))  # type: ignore[call-overload]


def edges_despite_ties(values: Floats, bands: int, *, right: bool) -> Floats:
    """Return the edges of this many bands, or of a band for each value if there are no more.

    A value that many rows share counts for one band at most, and the other rows share the rest.
    With `right`, an edge is the last value of the band below it.
    """
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= bands:
        return distinct[:-1] if right else distinct[1:]
    largest, left = np.sort(counts)[::-1][:bands], np.arange(bands, 0, -1)
    rest = len(values) - largest.cumsum() + largest
    heavy = np.argmax(largest * left <= rest)
    ranks = np.minimum(counts * left[heavy], rest[heavy]).cumsum()  # whole numbers, so exact
    return distinct[
        ranks.searchsorted(rest[heavy] * np.arange(1, bands), "left" if right else "right")
    ]


def pool_small_levels(codes: Ints, most: int, weights: Floats | None = None) -> tuple[Ints, Ints]:
    """Keep the `most - 1` largest levels in their order, and give all others the last code.

    Return each row's new code, and the old codes of the kept levels.
    """
    sizes = np.bincount(codes, weights)
    kept = np.sort(np.argsort(-sizes, kind="stable")[: most - 1])
    recoded = np.full(len(sizes), len(kept))
    recoded[kept] = np.arange(len(kept))
    return recoded[codes], kept


def is_copy(column: pd.Series, of: pd.Series) -> bool:
    """Tell whether a column holds another's groups under any names, or its numbers in any unit.

    The first rows clear nearly every column, so that a long table is seldom read through.
    """
    if not np.array_equal(_codes(column.iloc[:_FIRST_ROWS]), _codes(of.iloc[:_FIRST_ROWS])):
        return False
    codes = _codes(of)
    if codes.max(initial=0) == 0:
        return False
    # Any two columns of numbers with few ties sort the rows alike, so that alone says nothing.
    if codes.max() < max(MOST_CODES, len(of) / 4) or is_factor(column) or is_factor(of):
        return np.array_equal(_codes(column), codes)
    return bool(abs(pd.Series(numbers(column)).corr(pd.Series(numbers(of)))) > 1 - 1e-9)


def _codes(column: pd.Series) -> Ints:
    """Number the values by first appearance. The spellings of one level share a number."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    if pd.api.types.is_numeric_dtype(column):
        return codes
    return pd.factorize(pd.Series([level_key(str(value)) for value in distinct]))[0][codes]


def spreads(columns: Floats) -> Floats:
    """Return what to divide each column by for a network: its deviation, or 1 if it has none.

    An indicator gets half its step. By its deviation, a rare level would saturate the units.
    """
    low, high = columns.min(axis=0), columns.max(axis=0)
    indicator = ((columns == low) | (columns == high)).all(axis=0)
    spread = np.where(indicator, (high - low) / 2, columns.std(axis=0))
    return np.where(spread > 0, spread, 1.0)
