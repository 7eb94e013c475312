"""Where the totals protocol puts each number, and at what scale (protocols/totals.md).

All of it follows from the counts of people, values and groups, so it tells the TTP nothing new.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from securefair._base.arrays import Floats, Ints
from securefair._base.errors import PeerError
from securefair.core._ckks.scheme import LONG_TOTALS, TOTALS, Parameters
from securefair.core._gaussian import CIPHER_SHARE, count_deviation
from securefair.core._headers import SAME_RELEASE, Totals

DEGREE = TOTALS.degree
ERROR_DEVIATION = 3.3  # of a fresh coefficient: SEAL's error, and the rounding
LARGEST_ERROR = 32  # of one: SEAL's is at most 21, and the encoding adds less than 11
KEY_ERROR = 4  # the largest root mean square of a public key's error. SEAL's is 3.24 ± 0.03.
# Under any such key, the error of a public-key encryption is sub-Gaussian with a variance below
# 417². By Hoeffding's inequality, it exceeds this with a probability below 1e-20.
LARGEST_PAD_ERROR = 4096
NOISE_REACH = 20  # standard deviations, which no draw exceeds


_FEW_PEOPLE = 2**18
_MOST_STRIPS = 1024  # over all vectors, so that a block stays below 64 MB


@dataclass(frozen=True)
class Layout:
    """Coefficient `person * columns + j` of a block's strip holds value j of that strip (TO-2).

    `deviation` is the noise of a private answer, on a sum of vectors of length at most 1.
    """

    people: int
    width: int
    groups: int
    shared: bool
    deviation: float = 0.0

    @property
    def vectors(self) -> int:
        """How many vectors a person has."""
        return 1 if self.shared else self.groups

    @property
    def classes(self) -> int:
        """A shared vector is summed over each group; a group's own, over it and over the rest."""
        return self.groups if self.shared else 2

    @cached_property
    def columns(self) -> int:
        """Wide strips need more selections and waste more room. Narrow ones lengthen the reply."""

        def cost(columns: int) -> int:
            blocks, strips = -(-self.people // (DEGREE // columns)), -(-self.width // columns)
            return blocks * (8 * strips + self.classes) + 12 * strips * self.classes

        least = -(-self.width // (_MOST_STRIPS // self.groups))
        return min(range(least, min(self.width, DEGREE) + 1), key=cost)

    @property
    def strips(self) -> int:
        return -(-self.width // self.columns)

    @property
    def block_people(self) -> int:
        return DEGREE // self.columns

    @property
    def blocks(self) -> int:
        return -(-self.people // self.block_people)

    @property
    def block_ciphertexts(self) -> int:
        return self.vectors * self.strips

    @property
    def reply_shape(self) -> tuple[int, int, int, int]:
        """[vector, class, strip, residue]: the answers' coefficients, then the random half."""
        return self.vectors, self.classes, self.strips, self.columns + DEGREE

    @property
    def released(self) -> int:
        return self.groups * self.width

    @property
    def parameters(self) -> Parameters:
        """The shorter prime, where it leaves enough precision (rule TO-1)."""
        return TOTALS if self.people <= _FEW_PEOPLE and self._hides_error(TOTALS) else LONG_TOTALS

    @property
    def room(self) -> float:
        """The largest sum, which is a quarter of the prime."""
        return _room(self.parameters)

    @property
    def private_scale(self) -> float:
        """The scale of a private answer's vectors. It is public, since the noise must match it."""
        return self._private_scale(self.parameters)

    @property
    def precise_enough(self) -> bool:
        """Whether the noise of a private answer covers the cipher's error (rule PA-5)."""
        return self._hides_error(self.parameters)

    def _private_scale(self, parameters: Parameters) -> float:
        return _room(parameters) / (self.people + NOISE_REACH * self.deviation)

    def _hides_error(self, parameters: Parameters) -> bool:
        values = self.strips * self.columns
        own = math.sqrt(2 * values) * LARGEST_ERROR
        # The pads of a vector's classes add up to 0, and both label sets' pads count.
        pads = 2 * math.sqrt(2 * self.groups * values) * LARGEST_PAD_ERROR
        # A tenth of the share is left for rounding in floating point, here and in the accountant.
        allowed = 0.9 * CIPHER_SHARE * math.sqrt(2) * self._private_scale(parameters)
        return not self.deviation or own + pads <= allowed

    def polynomials(self, block: Floats) -> Floats:
        """Return [vector × strip, coefficient] for a block's [vector, person, j]."""
        full = np.zeros((self.vectors, self.block_people, self.strips * self.columns))
        full[:, : block.shape[1], : self.width] = block
        by_strip = full.reshape(self.vectors, -1, self.strips, self.columns).swapaxes(1, 2)
        coefficients = np.zeros((self.block_ciphertexts, DEGREE))
        coefficients[:, : self.block_people * self.columns] = by_strip.reshape(
            len(coefficients), -1
        )
        return coefficients

    def selection(self, times: Ints) -> Floats:
        """Return Σ times[person] X^(−person × columns) over a block's people. X^DEGREE is −1."""
        coefficients = np.zeros(DEGREE)
        coefficients[-self.columns * np.arange(len(times))] = -1.0 * times
        coefficients[0] *= -1
        return coefficients


def layout_for(header: Totals, people: int, groups: int, mu: float | None) -> Layout:
    """Return the layout of a request, as both the TTP and a verifier read it."""
    deviation = count_deviation(mu, header.portion) if mu and header.portion else 0.0
    layout = Layout(people, header.width, groups, header.shared, deviation)
    if header.parameters != layout.parameters.name or not layout.precise_enough:
        raise PeerError(f"The parameters asked for do not suit these totals. {SAME_RELEASE}")
    return layout


def _room(parameters: Parameters) -> float:
    return 0.999 * 2.0 ** (parameters.prime_bits[0] - 2)
