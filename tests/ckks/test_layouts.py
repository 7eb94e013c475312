"""The slot layouts, on plain vectors."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from securefair.core._ckks.scheme import (
    LONG_TOTALS,
    ONE_SHOT,
    PARAMETER_SETS,
    ROUNDS,
    SHORT_SHOT,
    TOTALS,
    scheme_for,
    twiddle,
    unpack,
)
from securefair.core._one_shot.layout import SLOTS, Layout
from securefair.core._rounds import layout as rounds
from securefair.core._sums.contract import Shape

shapes = st.builds(
    Shape, st.sampled_from(["total", "product", "gram"]), st.integers(1, 5), st.booleans()
)


@given(st.integers(1, 300_000), st.sampled_from([4, 8, 16, 32]), st.integers(2, 64))
def test_skewed_products_sum_to_a_diagonal_of_the_gram_matrix(rows, period, groups):
    """Rules OS-3 and OS-5."""
    layout, rng = Layout(rows, period, groups), np.random.default_rng(rows)
    assert layout.blocks * layout.block_rows >= rows + period
    assert layout.passes * layout.lanes >= groups
    assert layout.width * layout.sums <= SLOTS
    block, d = rng.normal(size=(min(rows, layout.block_rows), period + 1)), rows % period
    slots = layout.skew(block)
    total = sum(
        np.roll(slots[j] * slots[(j + d) % period], j * layout.lanes) for j in range(layout.skews)
    )
    gram, a = block.T @ block, np.arange(period)
    found = total.reshape(-1, period, layout.lanes).sum(axis=0)
    assert np.allclose(found, gram[a, (a + d) % period][:, None])


@given(st.integers(1, 256))
def test_unpacking_inverts_the_packing_of_rule_pk_1(count):
    totals = np.random.default_rng(count).normal(size=2 * count).view(complex)
    bits, slots = (count - 1).bit_length(), np.zeros(4096, complex)
    for index, total in enumerate(totals):
        strides = [1 << level for level in range(bits) if index >> (bits - 1 - level) & 1]
        slots += total * np.prod([twiddle(4096, stride) for stride in strides], axis=0)
    found, stray = unpack(slots, count)
    assert np.allclose(found, totals) and stray < 1e-9
    slots[-1] += 1
    assert unpack(slots, count)[1] > 0.5


@given(st.lists(shapes, min_size=1, max_size=3), st.integers(1, 60), st.integers(2, 5))
def test_the_numbers_charged_are_the_numbers_in_the_reply(queries, columns, groups):
    plan = list(rounds.vectors(queries, columns=columns, groups=groups))
    sizes = [sum(plan[index].sums for index, _ in pack) for pack in rounds.packs(plan)]
    assert max(sizes) <= 256
    assert 2 * sum(sizes) == rounds.released(queries, columns=columns, groups=groups)


def test_the_parameters_meet_the_stated_limits():
    for parameters, limit in (
        (ONE_SHOT, 430),
        (SHORT_SHOT, 430),
        (ROUNDS, 218),
        (TOTALS, 218),
        (LONG_TOTALS, 218),
    ):
        scheme = scheme_for(parameters)
        qualifiers = scheme.context.key_context_data().qualifiers()
        assert qualifiers.sec_level.name == "TC128"
        bits = sum(prime.bit_length() for prime in scheme.primes)
        assert bits == sum(PARAMETER_SETS[parameters.name].prime_bits) <= limit
