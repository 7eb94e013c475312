"""Randomized response: the draw, its guarantee, and the weights that undo it."""

import math
import os
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike, NDArray

from securefair._base.arrays import Floats, Ints
from securefair._base.errors import InputError, setting, warn
from securefair._base.text import epsilon_text

MAX_GROUPS = 64
NO_REPORT = 255  # −1, as a byte


@dataclass(frozen=True)
class RandomizedResponse:
    """Report the true group with probability π, and otherwise any other one alike.

    Groups are whole numbers from 0, and −1 is a person who was not surveyed.
    """

    keep_probability: float
    n_groups: int

    def __post_init__(self) -> None:
        n_groups = self.n_groups
        if not isinstance(n_groups, Integral):
            raise InputError(f"n_groups is {n_groups!r}. Give a whole number, by keyword.")
        if n_groups < 2:
            raise InputError(f"There is only {n_groups} group. At least two are needed.")
        if n_groups > MAX_GROUPS:
            raise InputError(
                f"There are {n_groups:,} groups, and the limit is {MAX_GROUPS}. "
                "Check the column's name, or band its values first."
            )
        if not 1 / n_groups < self.keep_probability <= 1:
            raise InputError(
                f"The keep probability is {self.keep_probability}, but with {n_groups} groups it "
                f"must be above 1/{n_groups} and at most 1. {setting('keep_probability')} is the "
                "chance that a reported group is the true one, not the chance of a flip and not "
                "epsilon."
            )

    @classmethod
    def stated(
        cls, n_groups: int, *, keep_probability: float | None = None, epsilon: float | None = None
    ) -> "RandomizedResponse":
        """Return the mechanism of whichever of π and the local ε was given (rule RR-2)."""
        if keep_probability is not None and epsilon is not None:
            raise InputError(
                f"Both {setting('keep_probability')} and {setting('epsilon')} were given, and "
                "each fixes the other. Give one."
            )
        if epsilon is not None:
            if not epsilon > 0:
                raise InputError(
                    f"{setting('epsilon')} is {epsilon}. It must be above 0; 1 to 2 is usual."
                )
            keep_probability = 1 / (1 + (n_groups - 1) * math.exp(-epsilon))
        if keep_probability is None:
            raise InputError(
                f"The noise is not stated. Give {setting('keep_probability')} or "
                f"{setting('epsilon')}."
            )
        return cls(float(keep_probability), n_groups)

    def __str__(self) -> str:
        return f"π = {self.keep_probability:.6g}, local ε = {epsilon_text(self.epsilon)}"

    @property
    def epsilon(self) -> float:
        """The local ε, rounded up so that float error never overstates privacy. ∞ at π = 1."""
        keep = self.keep_probability
        if keep == 1:
            return math.inf
        exact = math.log(keep * (self.n_groups - 1) / (1 - keep))
        return exact + 4 * math.ulp(max(exact, 1.0))

    @property
    def weight_values(self) -> tuple[float, float]:
        """C1 and C2: a row's weight in the group it reported, and in each other group.

        C2 is negative for π < 1, and must stay so: clipping it brings the bias back.
        """
        keep, signal = self.keep_probability, self.n_groups * self.keep_probability - 1
        return (keep + self.n_groups - 2) / signal, (keep - 1) / signal

    @property
    def weight_variance(self) -> float:
        """σ², the variance of a row's weight in its true group."""
        own, other = self.weight_values
        return self.keep_probability * (1 - self.keep_probability) * (own - other) ** 2

    @property
    def transition(self) -> Floats:
        """T, the probability of each report given each true group, as [reported, true]."""
        other = (1 - self.keep_probability) / (self.n_groups - 1)
        return np.where(np.eye(self.n_groups, dtype=bool), self.keep_probability, other)

    def weights(self, reported: ArrayLike) -> Floats:
        """Return w[i, k] = T⁻¹[k, reported[i]], the correction weights (rule RR-5).

        Its expectation is 1 if row i truly is in group k, else 0. A row without a report gets 0.
        """
        by_report = np.where(np.eye(self.n_groups, dtype=bool), *self.weight_values)
        return np.vstack([by_report, np.zeros(self.n_groups)])[self._checked(reported)]

    def draw(self, groups: ArrayLike, *, seed: int | None = None) -> Ints:
        """Draw a reported group for each true one (rule RR-3). Draw once for each person.

        A seed is for simulations only: whoever knows it can undo the draw.
        """
        groups = self._checked(groups)
        source = os.urandom if seed is None else seeded_stream(seed, 0x5252).bytes
        coins, choices = np.frombuffer(source(16 * len(groups)), dtype="<u8").reshape(2, -1)
        kept = (coins >> np.uint64(11)) < np.uint64(math.floor(self.keep_probability * 2**53))
        steps = 1 + (choices % np.uint64(self.n_groups - 1)).astype(np.intp)
        return np.where(kept | (groups < 0), groups, (groups + steps) % self.n_groups)

    def _checked(self, groups: ArrayLike) -> Ints:
        given = np.asarray(groups)
        whole = given.dtype.kind in "biu" or (given.dtype.kind == "f" and (given % 1 == 0).all())
        if given.ndim != 1 or not whole or ((given < -1) | (given >= self.n_groups)).any():
            raise InputError(
                f"Pass one group for each row, as a whole number from 0 to {self.n_groups - 1}. "
                "For groups that have names, use securefair.randomize."
            )
        return given.astype(np.intp, copy=False)


@dataclass(frozen=True)
class Reports:
    """All that the TTP's arithmetic knows of the labels: a reported group for each row."""

    mechanism: RandomizedResponse
    codes: NDArray[np.uint8]  # `NO_REPORT` for a row without a label

    def weights(self, group: int, start: int, stop: int) -> Floats:
        """Return a group's weights over C1, so at most 1 in size. Rows past the last weigh 0."""
        own, other = self.mechanism.weight_values
        table = np.zeros(NO_REPORT + 1)
        table[: self.mechanism.n_groups] = other / own
        table[group] = 1
        weights = table[self.codes[start:stop]]
        return np.pad(weights, (0, stop - start - len(weights)))


def seeded_stream(seed: int, stream: int) -> np.random.Generator:
    """Return a stream of its own, so that data simulated with the same seed decides no noise."""
    if seed < 0:
        raise InputError(f"The seed is {seed}. Use a whole number from 0 up.")
    return np.random.default_rng([seed, stream])


def proper_shares(estimates: Floats) -> Floats:
    """Return the distribution nearest to the mean weights, which can stray in a small sample."""
    if estimates.min() >= 0:
        return estimates / estimates.sum()
    warn(
        "An estimated group share fell below 0 and was moved to 0: the sample is too small for "
        "this much noise, or the keep probability is understated. Set the shares with "
        f"{setting('reference')}."
    )
    descending = np.sort(estimates)[::-1]
    excess = (np.cumsum(descending) - 1) / np.arange(1, len(estimates) + 1)
    return np.maximum(estimates - excess[descending > excess][-1], 0)
