"""Where the one-shot protocol puts each number, and at what scale (protocols/one-shot.md).

All of it follows from the counts of rows, columns and groups, so it tells the TTP nothing new.
"""

import math
from dataclasses import dataclass

import numpy as np

from securefair._base.arrays import Floats, Ints
from securefair.core._ckks.scheme import (
    CONJUGATION,
    ONE_SHOT,
    SHORT_SHOT,
    Parameters,
    depth,
    scheme_for,
)
from securefair.core._sums.contract import SMALLEST_EIGENVALUE

SLOTS = ONE_SHOT.slots
# Two data factors and a weight share about 94 bits. A heavy-tailed claim in a rare level needs
# the weight's 26.
DATA_SCALE = 2.0**34

# In a private descent (rule PA-4): the bound on the right-hand side, over the Gram matrix's; and
# the noise on entries of the padding, which hold nothing but the cipher's error.
TARGET_BOUND = 2.0
PADDING_NOISE = 2.0**-13

_LAST_SCALE = 2.0**34


@dataclass(frozen=True)
class Schedule:
    """Chebyshev's descent for eigenvalues from `bottom` to 1, in doublings (rule OS-6)."""

    parameters: Parameters
    bottom: float

    @property
    def doublings(self) -> int:
        return len(self.parameters.prime_bits) - 3

    @property
    def step(self) -> float:
        return 2 / (1 + self.bottom)

    @property
    def gains(self) -> list[float]:
        return [1 + self._error(t + 1) for t in range(self.doublings)]

    def certificate_limit(self, period: int) -> float:
        """Return the largest certificate of a converged fit (rule OS-9).

        An eigenvalue in range adds at most 3.7e-7, and the rest allows for noise.
        """
        return period * self._error(self.doublings - 1) ** 2 + 1e-6

    @property
    def first_scale(self) -> float:
        """The scale to start from, so that it does not drift as it is squared and divided."""
        scale, primes = _LAST_SCALE, scheme_for(self.parameters).primes
        for prime, gain in zip(primes[2:-2], reversed(self.gains[:-1]), strict=True):
            scale = math.sqrt(scale * prime * gain)
        return scale

    @property
    def sum_scale(self) -> float:
        """The scale of the weighted sums, before their prime is dropped."""
        return self.first_scale * scheme_for(self.parameters).primes[-2]

    def _error(self, doublings: int) -> float:
        return 1 / math.cosh(2**doublings * math.acosh((1 + self.bottom) / (1 - self.bottom)))


LONG = Schedule(ONE_SHOT, SMALLEST_EIGENVALUE)
SHORT = Schedule(SHORT_SHOT, 1 / 16)


def period_for(columns: int) -> int:
    """Return the padded width: a power of two, so that it divides the slots."""
    return max(4, 1 << depth(columns))


@dataclass(frozen=True)
class Layout:
    """Slot `position * lanes + lane` of a block serves one row and one group (rule OS-3).

    A pass is one descent, which fits as many groups as there are lanes.
    """

    rows: int
    period: int
    groups: int
    schedule: Schedule = LONG
    private: bool = False

    @property
    def weight_scale(self) -> float:
        """Unfolding and separating multiply the sums by a power of two, so this leaves room."""
        doubled = depth(self.sums) + 1 + self.private
        return self.schedule.sum_scale / (DATA_SCALE**2 * 2**doubled)

    @property
    def lanes(self) -> int:
        """Lanes save descents but repeat the upload, which pays only for few rows."""
        lanes = min(1 << depth(self.groups), 16)
        while lanes > 1 and self.rows * lanes > SLOTS * self.period * 3 // 4:
            lanes //= 2
        return lanes

    @property
    def passes(self) -> int:
        return -(-self.groups // self.lanes)

    @property
    def sums(self) -> int:
        """The Hessian's P/2 + 1 diagonals and the right-hand side travel two to a ciphertext."""
        return self.period // 4 + 1

    @property
    def skews(self) -> int:
        """How many different rows a run of `period` positions holds.

        Each costs two key switches a sum. Halving them repeats every row, which pays while the
        added ciphertexts are fewer than the key switches saved.
        """
        skews = self.period
        while skews > 1:
            added = (self._blocks(skews // 2) - self._blocks(skews)) * (self.period + 1)
            if added >= self.passes * self.sums * skews:
                break
            skews //= 2
        return skews

    @property
    def block_rows(self) -> int:
        return SLOTS // self.width * self.skews

    @property
    def blocks(self) -> int:
        return self._blocks(self.skews)

    def _blocks(self, skews: int) -> int:
        block_rows = SLOTS // self.width * skews
        return -(-(self._appended_at(block_rows) + self.period) // block_rows)

    @property
    def appended_at(self) -> int:
        """Where the `period` rows start that carry the shrinkage and the padding."""
        return self._appended_at(self.block_rows)

    def _appended_at(self, block_rows: int) -> int:
        """A private descent keeps them in a block apart. They are far longer than a person's rows,
        so the rounding of their weights must not depend on any report."""
        return -(-self.rows // block_rows) * block_rows if self.private else self.rows

    @property
    def row_at(self) -> Ints:
        """The row of its block that each position holds."""
        position = np.arange(SLOTS // self.lanes)
        return position // self.period * self.skews + position % self.skews

    @property
    def width(self) -> int:
        """The slots after which a vector of results repeats."""
        return self.period * self.lanes

    @property
    def steps(self) -> tuple[int, ...]:
        """The rotations that need a key. A key costs as much as fourteen rotations, so the fold
        has one for every third stride and repeats it."""
        strides = [1 << bit for bit in range(depth(self.width), depth(SLOTS), 3)]
        return CONJUGATION, self.lanes, -self.lanes, *strides

    @property
    def heavy(self) -> bool:
        """Whether worker processes repay their start."""
        return self.passes > 1 or self.blocks * self.period > 32

    @property
    def released(self) -> int:
        """Each group's coefficients, their rough copy and its certificate make the reply."""
        return self.groups * (2 * self.period + 1)

    def skew(self, block: Floats) -> Floats:
        """Return a block's slot vectors: `period` skewed ones of the design, then the response.

        `block` is [row, column], with the response last. At position a, vector j holds column
        (a + j) mod `period` of that position's row.
        """
        spread = np.pad(block, [(0, self.block_rows - len(block)), (0, 0)])[self.row_at]
        position = np.arange(len(spread))
        design = spread[position, (position + np.arange(self.period)[:, None]) % self.period]
        return np.repeat(np.vstack([design, spread[:, -1]]), self.lanes, axis=1)
