"""Where the rounds protocol puts each number, and at what scale (protocols/rounds.md).

A chunk is 4,096 rows, one in each slot. Two real vectors travel as one complex one wherever
their partner is real: the columns of the design, and the values of a plain total.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from securefair.core._ckks.scheme import ROUNDS, depth
from securefair.core._sums.contract import Shape

SLOTS = ROUNDS.slots
STEPS = tuple(1 << bit for bit in range(depth(SLOTS)))

# Normalised totals are at most 1, so their scale of 2**116 cannot wrap in 120 bits (rule RD-3).
FACTOR_SCALE = 2.0**41
TOTAL_SCALE = FACTOR_SCALE**2
WEIGHT_SCALE = 2.0**34

_PACK_TOTALS = 256  # bounds a task's memory, at 0.4 MB for each running sum


@dataclass(frozen=True)
class Vector:
    """One encrypted value for each row, and the sums that it is sent for."""

    query: int
    groups: range  # whose weights it is summed under
    value: int  # the query's j; a total also carries j + 1, as the imaginary part
    column: int | None  # in a Gram, the design column that the value was multiplied by
    pairs: range | None  # the pairs of design columns to multiply by; None for a total

    @property
    def scale(self) -> float:
        return TOTAL_SCALE if self.pairs is None else FACTOR_SCALE

    @property
    def sums(self) -> int:
        """How many complex totals it gives under one group."""
        return 1 if self.pairs is None else len(self.pairs)


def chunks(rows: int) -> int:
    """Return how many ciphertexts one vector takes."""
    return -(-rows // SLOTS)


def column_pairs(columns: int) -> int:
    """Return how many vectors the design takes."""
    return -(-columns // 2)


def vectors(shapes: Sequence[Shape], *, columns: int, groups: int) -> Iterator[Vector]:
    """Yield a round's vectors in the order in which each chunk holds them (rule RD-4)."""
    pairs = column_pairs(columns)
    for query, shape in enumerate(shapes):
        owners = [range(groups)] if shape.shared else [range(k, k + 1) for k in range(groups)]
        for owner in owners:
            for value in range(0, shape.count, 2 if shape.kind == "total" else 1):
                if shape.kind == "gram":  # symmetric: the upper triangle is enough
                    for column in range(columns):
                        yield Vector(query, owner, value, column, range(column // 2, pairs))
                else:
                    partners = range(pairs) if shape.kind == "product" else None
                    yield Vector(query, owner, value, None, partners)


def released(shapes: Sequence[Shape], *, columns: int, groups: int) -> int:
    """Return the real numbers in the reply, those that an honest insurer leaves at 0 included."""
    pairs = column_pairs(columns)
    triangle = sum(pairs - column // 2 for column in range(columns))
    sums = {"product": pairs, "gram": triangle}
    return sum(
        2 * groups * (column_pairs(s.count) if s.kind == "total" else s.count * sums[s.kind])
        for s in shapes
    )


def packs(plan: Sequence[Vector]) -> list[list[tuple[int, int]]]:
    """Return, for each ciphertext of the reply, the (vector, group) whose sums it holds."""
    result: list[list[tuple[int, int]]] = []
    room = 0
    for index, vector in enumerate(plan):
        for group in vector.groups:
            if vector.sums > room:
                result.append([])
                room = _PACK_TOTALS
            result[-1].append((index, group))
            room -= vector.sums
    return result
