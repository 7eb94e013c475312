"""Normal priors whose variances the data chooses, term by term (rule CR-6).

A term's coefficients are N(0, τ²). The terms' log τ scatter around a common value, which is
unknown too. Both are averaged over, on a grid: maximising would put a whole effect on one term
in some draws, and on none in others. Each term is averaged exactly given normal approximations
of the others' priors: the sites of expectation propagation.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from securefair._base.arrays import Floats, Ints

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
        self._size, self.free = size, np.concatenate([positions for positions, _ in terms])
        ends = np.cumsum([len(positions) for positions, _ in terms])
        self._slices = [slice(end - len(at), end) for end, (at, _) in zip(ends, terms, strict=True)]
        self._units = np.concatenate([np.full(len(at), each.usual) for at, each in terms])
        self._sites = [np.eye(len(positions)) for positions, _ in terms]  # precisions
        self._scatters = [np.zeros((len(positions), 0)) for positions, _ in terms]
        self._kernels = [_kernel(hyperprior) for _, hyperprior in terms]
        self._covariance = np.eye(len(self.free))
        shared = max(hyperprior.common_spread for _, hyperprior in terms) or 1.0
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

    def log_evidence(self, evidence: Evidence) -> float:
        """Return the log of the marginal likelihood under the sites, over that of θ = 0."""
        pull = evidence.score[self.free] * self._units
        volumes = sum(np.linalg.slogdet(each)[1] for each in (self._covariance, *self._sites))
        return float(pull @ self._covariance @ pull + volumes) / 2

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
