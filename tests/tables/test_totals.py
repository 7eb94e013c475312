"""Rows that sum up the others are left out, and policies never are."""

import numpy as np
import pandas as pd
import pytest

import securefair as sf
from securefair._tables.files.reading import load_table

SUMMED = ["exposure", "claims", "amount"]


def book(rows=300, seed=0):
    random = np.random.default_rng(seed)
    claims = random.poisson(0.3, rows)
    return pd.DataFrame(
        {
            "policy": [f"P{at}" for at in range(rows)],
            "region": np.sort(random.choice(list("ABCD"), rows)),
            "age": random.integers(18, 80, rows),
            "exposure": random.uniform(0.1, 1, rows).round(3),
            "claims": claims,
            "amount": (claims * random.gamma(2, 500, rows)).round(2),
        }
    )


LOOKS = {
    "unlabelled": lambda part: {},
    "English": lambda part: {"policy": "Total"},
    "Hungarian": lambda part: {"policy": "Összesen"},
    "a word among numbers": lambda part: {"age": "Jumlah"},
    "like a policy": lambda part: {"policy": "X", "region": part.region.iloc[0], "age": 49},
}


def total(part, look):
    return pd.DataFrame([part[SUMMED].sum().round(1).to_dict() | LOOKS[look](part)])


def laid_out(frame, layout, look):
    parts = [part for _, part in frame.groupby("region")]
    below = [piece for part in parts for piece in (part, total(part, look))]
    above = [piece for part in parts for piece in (total(part, look), part)]
    grand = total(frame, look)
    pieces = {
        "top": [grand, frame],
        "bottom": [frame, grand],
        "both": [grand, frame, grand],
        "subtotals below": below,
        "subtotals above": above,
        "subtotals and a total": [*below, grand],
        "a total over subtotals": [grand, *below],
    }[layout]
    return pd.concat(pieces)[frame.columns]


@pytest.mark.parametrize("look", LOOKS)
@pytest.mark.parametrize(
    "layout",
    [
        "top",
        "bottom",
        "both",
        "subtotals below",
        "subtotals above",
        "subtotals and a total",
        "a total over subtotals",
    ],
)
def test_totals_are_left_out(saved, warned, layout, look):
    path = saved(laid_out(book(), layout, look).to_csv(index=False))
    for columns in (list(book()), ["age", "exposure", "claims"]):
        assert sf.read_table(path, columns=columns).to_dict() == book()[columns].to_dict()
    assert "of totals" in warned[0]


@pytest.mark.parametrize("look", ["unlabelled", "English"])
def test_columns_that_are_not_asked_for_show_a_total(saved, look):
    path = saved(laid_out(book(), "bottom", look).to_csv(index=False))
    assert sf.read_table(path, columns=["age"])["age"].tolist() == book().age.tolist()


def test_a_typed_file_loses_its_totals_too(saved):
    path = saved(laid_out(book(), "top", "unlabelled").to_parquet(index=False))
    assert sf.read_table(path, columns=["claims", "amount"]).claims.sum() == book().claims.sum()


def test_a_subtotal_of_one_region_alone(saved):
    frame = book()
    first = frame[frame.region == "A"]
    parts = [first, total(first, "English"), frame[frame.region != "A"]]
    assert len(sf.read_table(saved(pd.concat(parts).to_csv(index=False)))) == 300


def test_a_claim_as_large_as_all_the_others_is_kept(saved, warned):
    frame = book()
    frame.loc[0, "amount"] = round(frame.amount[1:].sum() * 1.0004, 2)
    assert len(sf.read_table(saved(frame.to_csv(index=False)))) == 300
    assert "It is kept" in warned[0]


def test_ordinary_tables_lose_no_row(saved):
    for seed in range(30):
        random = np.random.default_rng(seed)
        frame = book(int(random.choice([8, 12, 30, 200])), seed)
        frame["full year"], frame["sold"] = 1, random.integers(0, 2, len(frame))
        frame["long and short"] = np.where(frame.index % 2, 0, 10**12) + frame.index
        frame["cycle"] = frame.index % 3 + 1
        frame["cover"] = random.choice(["Total", "Basic"], len(frame), p=[0.15, 0.85])
        frame["age"] = frame.age.mask(random.random(len(frame)) < 0.15)
        assert len(load_table(saved(frame.to_csv(index=False)))) == len(frame), seed


def test_a_data_frame_with_totals_is_refused():
    frame = laid_out(book(), "top", "like a policy").reset_index(drop=True)
    labels = sf.NoisyLabels(np.arange(301) % 2, keep_probability=0.8)
    with pytest.raises(sf.InputError, match="totals in row 0"):
        sf.FairGLM(family="poisson").fit(
            frame[["age"]], frame.claims, exposure=frame.exposure, labels=labels
        )
