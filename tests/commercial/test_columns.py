import numpy as np
import pandas as pd
import pytest

from securefair._models.matrices import is_copy, spreads

DRAW = np.random.default_rng(0)
SEX = pd.Series(DRAW.choice(["F", "M"], 500))
AGE = pd.Series(DRAW.uniform(18, 80, 500))
REGION = pd.Series(DRAW.integers(40, size=500))


@pytest.mark.parametrize(
    ("column", "of", "copy"),
    [
        (SEX.eq("F").astype(int), SEX, True),
        (SEX.where(SEX.index % 2 == 0, SEX.str.lower()), SEX, True),
        (SEX.where(SEX.index != 400, "X"), SEX, False),
        (2026 - 12 * AGE, AGE, True),
        (AGE[::-1].reset_index(drop=True), AGE, False),
        ("R" + REGION.astype(str), REGION, True),
        (REGION * 7 % 41, REGION, True),
        (AGE * 0, AGE * 0, False),
    ],
)
def test_a_copy_is_known_under_any_coding(column, of, copy):
    assert is_copy(column, of) == copy


def test_a_rare_indicator_is_scaled_by_its_step():
    columns = np.column_stack([AGE, AGE > 79, np.ones(500)])
    assert spreads(columns) == pytest.approx([AGE.std(ddof=0), 0.5, 1])
