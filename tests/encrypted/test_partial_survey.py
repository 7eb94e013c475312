"""Labels for part of the book, at hand and in a simulation."""

import numpy as np
import pytest

import securefair as sf
from securefair._base.errors import InputError, collect_warnings
from securefair._parties.labels import LocalLabels
from securefair.core._sums.contract import Rows, Vectors

# The first person has a label on one of their two rows; the third and the last have none.
LABELS = sf.NoisyLabels([None, "b", None, "a", "b", None], keep_probability=1, partial=True)
ROWS = Rows(np.ones(6, bool), None, ["p", "q", "r", "p", "s", "t"], b"")
HOLDERS = pytest.mark.parametrize("holder", [LocalLabels, sf.simulate])


@HOLDERS
def test_only_people_with_a_label_are_summed(holder):
    with (
        collect_warnings(pass_on=False) as warnings,
        holder(LABELS, max_unmatched=0.5).open(ROWS, "moments") as sums,
    ):
        found = sums.total(Vectors(1, True, lambda people: 10.0 ** people[None, :, None]), 1)
    assert sums.cohort.people.tolist() == [0, 1, -1, 0, 2, -1]
    assert sums.cohort.shares == pytest.approx([1 / 3, 2 / 3])
    assert found.sums[:, 0] == pytest.approx([1, 110])
    assert len(warnings) == 1 and warnings[0].startswith("2 of 6 rows have no label. They count")


@HOLDERS
def test_too_many_rows_without_a_label_are_refused(holder):
    with (
        pytest.raises(InputError, match=r"2 of 6 rows.*max_unmatched"),
        holder(LABELS).open(ROWS, "moments"),
    ):
        pass
    with pytest.raises(InputError, match="share from 0 to 1"):
        holder(LABELS, max_unmatched=10)
