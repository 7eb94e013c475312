"""The prior on the gap between groups: its coordinates, its contrasts and its variances."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from securefair._base.arrays import Floats, Ints, Matrix, inverse_root
from securefair._models.design.matrix import Term
from securefair._models.matrices import block_gram, block_grams, row_blocks
from securefair.core._randomized_response import RandomizedResponse

CHUNK_VALUES = 2**20
_AT_ONCE = 3  # Gram matrices in one pass over the rows
_RARE = 1e-3  # whitening does not scale up a direction with less variance than this

Blocks = Callable[[int, int], Floats]  # a symmetric matrix for each row, entry by entry


class Columns:
    """The design, centred and scaled so that one prior suits every coefficient.

    The columns are `matrix @ basis`. They are never formed, so a sparse matrix stays sparse.
    """

    def __init__(self, matrix: Matrix, terms: Mapping[str, Term], weights: Floats) -> None:
        self.matrix, self.width = matrix, matrix.shape[1]
        self.terms: dict[str, Ints] = {
            name: np.array(term.columns) for name, term in terms.items() if any(term.columns)
        }
        self.weights = weights = weights / weights.sum()
        products = block_gram(matrix, weights)
        centre = products[0]
        covariance = products - np.outer(centre, centre)
        present: Any = sum((block != 0).T @ weights[rows] for rows, block in row_blocks(matrix))
        # The basis is a diagonal matrix plus one of low rank, which is far quicker to apply.
        self._scales, spans = np.ones(self.width), np.zeros((self.width, len(self.terms) + 1))
        for at, (name, columns) in enumerate(self.terms.items()):
            scales, common = np.ones(len(columns)), 0.0
            if terms[name].levels:  # each level has an effect of its own, the base level too
                common = (np.sqrt(len(columns) + 1) - 1) / len(columns)
            else:  # an effect for one standard deviation, or for a typical value where it is rare
                typical = np.diag(products)[columns] / np.maximum(present[columns], 1e-300)
                squares = np.where(present[columns] < 0.5, typical, np.diag(covariance)[columns])
                scales = 1 / np.sqrt(np.where(squares > 0, squares, 1.0))
            root, block = np.diag(scales) + common, covariance[np.ix_(columns, columns)]
            size = np.sqrt(max(np.sum(root * (block @ root)), 1))
            self._scales[columns], spans[columns, at] = scales / size, np.sqrt(common / size)
        self._left, self._right = spans, spans.T.copy()
        self._left[0, -1] = 1
        self._right[-1, 1:] = -(centre * self._scales + centre @ spans @ self._right)[1:]
        self.basis = np.diag(self._scales) + self._left @ self._right
        self.products = self.converted(products)  # the columns' mean products

    @cached_property
    def whitening(self) -> Floats:
        """A triangular matrix that makes the columns nearly orthonormal, and keeps the first."""
        return inverse_root(self.products + _RARE * np.diag(np.arange(self.width) > 0))

    @cached_property
    def whitened_lengths(self) -> Floats:
        return self.lengths(self.whitening)

    def of_rows(self, rows: Ints) -> "Columns":
        """Return the same columns for some of the rows."""
        some = copy.copy(self)
        some.matrix, some.weights = self.matrix[rows], self.weights[rows]
        vars(some).pop("whitened_lengths", None)
        return some

    def converted(self, products: Floats) -> Floats:
        """Return a Gram matrix of the original columns as one of these."""
        for _ in range(2):
            products = (products * self._scales + products @ self._left @ self._right).T
        return products

    def combine(self, coefficients: Floats) -> Floats:
        """Return each row's linear predictor, for one vector of coefficients or for several."""
        return np.ascontiguousarray((self.matrix @ (self.basis @ coefficients.T)).T)

    def total(self, values: Floats) -> Floats:
        """Return Σ_i values[..., i] x[i]."""
        return (self.matrix.T @ values.T).T @ self.basis

    def gram(self, weights: Floats, matrix: Matrix | None = None) -> Floats:
        return self.block_gram(1, lambda a, b: weights, matrix)

    def block_gram(self, size: int, blocks: Blocks, matrix: Matrix | None = None) -> Floats:
        """Return Σ_i blocks_i ⊗ x[i] x[i]ᵀ, over the design's rows or those of `matrix`."""
        matrix = self.matrix if matrix is None else matrix
        result = np.empty((size, self.width, size, self.width))
        pairs = [(a, b) for a in range(size) for b in range(a + 1)]
        for start in range(0, len(pairs), _AT_ONCE):
            some = pairs[start : start + _AT_ONCE]
            found = block_grams(matrix, [blocks(*pair) for pair in some])
            for (a, b), products in zip(some, found, strict=True):
                result[a, :, b] = result[b, :, a] = self.converted(products)
        return result.reshape(size * self.width, -1)

    def lengths(self, transform: Floats) -> Floats:
        """Return the length of each row of the columns times `transform`."""
        both, step = self.basis @ transform, max(1, CHUNK_VALUES // self.width)
        chunks = (self.matrix[at : at + step] @ both for at in range(0, self.matrix.shape[0], step))
        return np.sqrt(np.concatenate([np.einsum("ij,ij->i", z, z) for z in chunks]))


class Groups:
    """The groups of one attribute, or every crossing of several, the last varying fastest."""

    def __init__(self, mechanisms: Sequence[RandomizedResponse]) -> None:
        sizes = [mechanism.n_groups for mechanism in mechanisms]
        self.count = int(np.prod(sizes))
        self.uniform = np.full((self.count, 1), 1 / self.count)  # chances, before any are known
        self.size = self.count - 1
        self.contrasts: Floats = _crossed(map(_helmert, sizes))[:, 1:]  # [group, contrast]
        # For each contrast, the attributes that it involves, as the bits of a number.
        involved = np.indices(sizes).reshape(len(sizes), -1)[:, 1:] > 0
        self.parts: Ints = 2 ** np.arange(len(sizes)) @ involved
        weights = _crossed(m.weights(np.arange(m.n_groups)) for m in mechanisms)
        self._reported = weights @ self.contrasts  # [reported group, contrast]
        self._chances = np.linalg.inv(weights)  # [true group, reported group]
        # One attribute's sums come weighted. Those of several come by reported combination, so
        # undoing the randomization magnifies the noise of private answers, contrast by contrast.
        self.correction_weights = weights if len(sizes) > 1 else np.eye(self.count)
        self.noise_gains: Floats = np.linalg.norm(self.correction_weights @ self.contrasts, axis=0)

    def spread(self, chances: Floats, scale: Floats | float = 1.0) -> Blocks:
        """Return the covariance of the contrasts of a true group drawn by `chances`."""
        contrasts, mean = self.contrasts, self.contrasts.T @ chances
        return lambda a, b: (
            scale * ((contrasts[:, a] * contrasts[:, b]) @ chances - mean[a] * mean[b])
        )

    def noise(self, chances: Floats, scale: Floats | float = 1.0, true_part: float = 1.0) -> Blocks:
        """Return the covariance of the weights' contrasts: the report's part plus the group's."""
        reported, contrasts, mean = self._reported, self.contrasts, self.contrasts.T @ chances

        def entry(a: int, b: int) -> Floats:
            squares = self._chances @ (reported[:, a] * reported[:, b])
            squares -= (1 - true_part) * contrasts[:, a] * contrasts[:, b]
            return scale * (squares @ chances - true_part * mean[a] * mean[b])

        return entry

    def variances(self, chances: Floats) -> tuple[Floats, Floats]:
        """Return the traces of `spread` and of `noise`."""
        centre = np.einsum("ki,ki->i", chances, chances) - 1 / self.count
        squares = self._chances @ np.square(self._reported).sum(axis=1)
        spread = np.maximum(self.size / self.count - centre, 1e-12)
        return spread, squares @ chances - centre + 1e-12


def _crossed(matrices: Iterable[Floats]) -> Floats:
    return reduce(lambda a, b: np.asarray(np.kron(a, b), float), matrices)


def _helmert(count: int) -> Floats:
    """Return orthonormal columns, of which the first is constant."""
    matrix = np.triu(np.ones((count, count)), 1) - np.diag(np.arange(count))
    matrix[:, 0] = 1
    return matrix / np.linalg.norm(matrix, axis=0)


# Normal priors whose variances the data chooses, term by term (rule CR-6).
#
# A term's coefficients are N(0, τ²). The terms' log τ scatter around a common value, which is
# unknown too. Both are averaged over, on a grid: maximising would put a whole effect on one term
# in some draws, and on none in others. Each term is averaged exactly given normal approximations
# of the others' priors: the sites of expectation propagation.

_GRID = np.arange(-7.0, 7.01, 0.25)  # of log τ, from its usual value
_COMMON = np.arange(-5.0, 5.01, 0.25)
_DAMPING = 0.8


@dataclass(frozen=True)
class Hyperprior:
    """The distribution of τ: its median, `usual`, and the spreads of log τ."""

    usual: float
    spread: float
    common_spread: float = 0.0  # of the part that it shares with the other terms


@dataclass(frozen=True)
class Evidence:
    """A normal likelihood exp(score·θ − θᵀ precision θ / 2), from statistic ~ N(Jθ, noise)."""

    precision: Floats
    score: Floats
    gain: Floats  # Jᵀ noise⁻¹

    @classmethod
    def of(cls, statistic: Floats, jacobian: Floats, inverse_noise: Floats) -> "Evidence":
        gain = jacobian.T @ inverse_noise
        return cls(gain @ jacobian, gain @ statistic, gain)


def inverse_noise(noise: Floats) -> Floats:
    """Invert a covariance, which columns that repeat one another may leave singular."""
    return np.linalg.inv(noise + (1e-7 * np.diag(noise).mean() + 1e-200) * np.eye(len(noise)))


class Prior:
    """A normal site for each term, which `update` refines. Other coefficients stay 0."""

    def __init__(self, size: int, terms: Sequence[tuple[Ints, Hyperprior]]) -> None:
        self._size, self._hyperpriors = size, [hyperprior for _, hyperprior in terms]
        self.free = np.concatenate([positions for positions, _ in terms])
        ends = np.cumsum([len(positions) for positions, _ in terms])
        self._slices = [slice(end - len(at), end) for end, (at, _) in zip(ends, terms, strict=True)]
        self._units = np.concatenate(
            [np.full(len(at), hyperprior.usual) for at, hyperprior in terms]
        )
        self._sites = [np.eye(len(positions)) for positions, _ in terms]  # precisions
        self._scatters = [np.zeros((len(positions), 0)) for positions, _ in terms]
        self._kernels = [_kernel(hyperprior) for hyperprior in self._hyperpriors]
        self._covariance = np.eye(len(self.free))
        shared = max(hyperprior.common_spread for hyperprior in self._hyperpriors) or 1.0
        self._common = -0.5 * (_COMMON / shared) ** 2

    def update(self, evidence: Evidence, sweeps: int) -> Floats:
        """Refine the sites, and return the posterior mean."""
        precision = evidence.precision[np.ix_(self.free, self.free)]
        precision = precision * np.outer(self._units, self._units)
        pull = evidence.score[self.free] * self._units
        for sweep in range(sweeps + 1):
            total = precision.copy()
            for at, site in zip(self._slices, self._sites, strict=True):
                total[at, at] += site
            self._covariance = np.linalg.inv(total)
            if sweep < sweeps:
                self._sweep(self._covariance @ pull)
        mean = np.zeros(self._size)
        mean[self.free] = self._units * (self._covariance @ pull)
        return mean

    def covariance(self, *, averaged: bool = True) -> Floats:
        """Return the posterior covariance; if `averaged`, including the uncertainty in τ."""
        inner = self._covariance.copy()
        for at, scatter in zip(self._slices, self._scatters, strict=True) if averaged else ():
            carried = self._covariance[:, at] @ np.linalg.solve(self._covariance[at, at], scatter)
            inner += carried @ carried.T
        whole = np.zeros((self._size, self._size))
        whole[np.ix_(self.free, self.free)] = inner * np.outer(self._units, self._units)
        return whole

    def _sweep(self, mean: Floats) -> None:
        variances, cavities, supports = np.exp(2 * _GRID)[:, None], [], []
        for at, site, kernel in zip(self._slices, self._sites, self._kernels, strict=True):
            marginal = np.linalg.inv(self._covariance[at, at])
            values, vectors = np.linalg.eigh(marginal - site)
            values, pulls = np.maximum(values, 0), vectors.T @ (marginal @ mean[at])
            left = variances / (1 + variances * values)  # [τ, direction]: posterior variances
            fits = (left * pulls**2 - np.log1p(variances * values)).sum(axis=1) / 2
            fits = np.exp(fits - fits.max())
            cavities.append((values, vectors, pulls, left, fits))
            supports.append(np.log(kernel @ fits))
        common = self._common + np.sum(supports, axis=0)
        for j, (values, vectors, pulls, left, fits) in enumerate(cavities):
            others = common - supports[j]
            chances = fits * (np.exp(others - others.max()) @ self._kernels[j])
            chances /= chances.sum()
            average = chances @ left
            site = (vectors * np.maximum(1 / average - values, 1e-8)) @ vectors.T
            self._sites[j] += _DAMPING * (site - self._sites[j])
            self._scatters[j] = vectors @ (np.sqrt(chances)[:, None] * (left - average) * pulls).T


def _kernel(hyperprior: Hyperprior) -> Floats:
    """Return P(log τ | the common value), with Student tails, so that one term can stand out."""
    distances = _GRID - _COMMON[:, None] * bool(hyperprior.common_spread)
    density = (1 + (distances / hyperprior.spread) ** 2 / 8) ** -4.5
    return density / density.sum(axis=1, keepdims=True)
