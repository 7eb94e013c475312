"""The Gaussian mechanism of private answers: its accountant, its noise, and the exact sampler.

Losses are kept in Gaussian differential privacy (Dong, Roth and Su, 2022), where the μ² of
several releases add up exactly, and are shown as (ε, δ). Each conversion rounds toward the
weaker claim.
"""

import math
from collections.abc import Callable, Iterable

import msgspec
import numpy as np
from numpy.typing import NDArray

from securefair._base.arrays import Floats
from securefair._base.errors import InputError, setting
from securefair.core._randomized_response import RandomizedResponse, seeded_stream

DELTA = 1e-6
SMALLEST_EPSILON = 1e-4  # far below it, `_delta` loses its digits
LARGEST_EPSILON = 100.0
DEFAULT_SHARE = 0.25  # of a budget's μ², for a job that names no ε
OPENING_PORTION = 0.01  # of a job's μ², for the groups' shares
SMALLEST_PORTION = 1e-6
# The cipher's error depends on the reports too. The noise covers this much more for it (rule PA-5).
CIPHER_SHARE = 0.01
_SLACK = 1e-9  # relative; far above the error of `_delta`


class Spending(msgspec.Struct, frozen=True):
    """What a job with private answers costs. The budget is None in a study, which has none."""

    mu: float
    delta: float = DELTA
    budget_mu: float | None = None
    left_mu: float | None = None  # after this job
    account: str | None = None  # the name of the budget
    verifier: str | None = None  # the fingerprint of the party that must approve each request
    verifier_name: str | None = None

    @property
    def epsilon(self) -> float:
        return epsilon_for(self.mu, self.delta)


def mu_for(epsilon: float, delta: float = DELTA) -> float:
    """Return the largest μ within an answer ε and δ, rounded down. The μ² of jobs add up."""
    if not SMALLEST_EPSILON <= epsilon <= LARGEST_EPSILON:
        raise InputError(
            f"{setting('answer_epsilon')} is {epsilon}. Give a number from {SMALLEST_EPSILON:g} "
            f"to {LARGEST_EPSILON:g}; 1 to 2 is usual."
        )
    if not 1e-15 <= delta <= 0.01:
        raise InputError(
            f"{setting('answer_delta')} is {delta}. Give a number from 1e-15 to 0.01, well below "
            "one over the number of people."
        )
    low, _ = _bracket(lambda mu: _delta(mu, epsilon) > delta, 20.0)
    return low * (1 - 4 * _SLACK)


def epsilon_for(mu: float, delta: float = DELTA) -> float:
    """Return the smallest answer ε that μ gives at δ, rounded up."""
    if not (0 <= mu < math.inf and 0 < delta < 1):
        raise InputError(f"μ is {mu} and δ is {delta}. Give μ from 0 up, and δ between 0 and 1.")
    if mu == 0 or _delta(mu, 0.0) <= delta:
        return 0.0
    _, high = _bracket(lambda epsilon: _delta(mu, epsilon) <= delta, mu * (mu / 2 + 9))
    return high * (1 + _SLACK)


def count_deviation(mu: float, portion: float) -> float:
    """Return the noise on a sum over those who reported a group, at `portion` of μ² (rule PA-2).

    A changed report takes a vector of length at most 1 out of one sum, and puts one into another.
    """
    return (1 + CIPHER_SHARE) * math.sqrt(2 / portion) / mu


def noise_deviation(mechanism: RandomizedResponse, mu: float, portion: float) -> float:
    """Return the same noise on a weighted sum, in which a report counts C1 − C2 times."""
    own, other = mechanism.weight_values
    return (own - other) * count_deviation(mu, portion)


def covers(portions: Iterable[float]) -> bool:
    """Return whether one job's μ² pays for all these portions of it (rule PA-6)."""
    return math.fsum(portions) <= 1 + _SLACK


def _delta(mu: float, epsilon: float) -> float:
    """δ = Φ(μ/2 − ε/μ) − exp(ε) Φ(−μ/2 − ε/μ), by Corollary 2.13 of the paper."""
    upper, lower = (math.erfc((epsilon / mu + s * mu / 2) / math.sqrt(2)) / 2 for s in (-1, 1))
    return upper - (math.exp(epsilon + math.log(lower)) if lower > 0 else 0.0)


def _bracket(holds: Callable[[float], bool], high: float) -> tuple[float, float]:
    """Return the floats on either side of the point from which a rising condition holds."""
    low = 0.0
    while low < (middle := (low + high) / 2) < high:
        low, high = (low, middle) if holds(middle) else (middle, high)
    return low, high


# The noise of private answers, as whole numbers on a grid far finer than the noise (rule PA-3).

# From a standard deviation and a shape to independent Gaussian draws.
Sampler = Callable[[float, tuple[int, ...]], NDArray[np.int64]]

_FINE = 2.0**40


def exact_sampler(deviation: float, shape: tuple[int, ...]) -> NDArray[np.int64]:
    """Draw from OpenDP's discrete Gaussian, which uses no floating point and takes no seed."""
    if not math.prod(shape):
        return np.zeros(shape, np.int64)
    from opendp import domains, measurements, metrics, mod  # `prelude` takes a second to import

    mod.enable_features("contrib")
    space = domains.vector_domain(domains.atom_domain(T="i64")), metrics.l2_distance(T="i64")
    add_noise = measurements.make_gaussian(*space, scale=float(deviation))
    return np.array(add_noise([0] * math.prod(shape)), np.int64).reshape(shape)


def study_sampler(seed: int | None) -> Sampler:
    """Return NumPy's generator, for studies only: whoever knows the seed can remove the noise."""
    random = np.random.default_rng() if seed is None else seeded_stream(seed, 0x5041)
    return lambda deviation, shape: np.rint(random.normal(0, deviation, shape)).astype(np.int64)


def standard_normal(sampler: Sampler, shape: tuple[int, ...]) -> Floats:
    """Return draws of variance 1, on a grid of 2⁻⁴⁰."""
    return sampler(_FINE, shape) / _FINE


def noisy_counts(counts: NDArray[np.int64], deviation: float, sampler: Sampler) -> Floats:
    """Return counts with noise that adds up to 0. It is added in whole numbers, so exactly."""
    grid = 2 ** max(0, 40 - math.ceil(math.log2(deviation)))
    draws = sampler(deviation * grid, counts.shape)
    noisy = [
        count * grid + draw for count, draw in zip(counts.tolist(), draws.tolist(), strict=True)
    ]
    released = np.array([value / grid for value in noisy])
    return released - (released.sum() - counts.sum()) / len(counts)
