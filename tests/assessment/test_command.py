"""`securefair assess`, as a user runs it."""

import html
import json
import runpy
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import securefair as sf
from securefair._cli import main

FLAGS = ("--price", "premium", "--target", "amount", "--exposure", "exposure")


@pytest.fixture(scope="module")
def table():
    book = sf.make_portfolio(2000, truth=True).rename(columns={"fair_premium": "premium"})
    origin = np.random.default_rng(0).choice(["<i>north", "south", "west"], len(book))
    return book.assign(
        said=sf.randomize(book["sex"], keep_probability=0.9, seed=1).reported,
        origin=sf.randomize(origin, keep_probability=0.7, seed=2).reported,
    )


@pytest.fixture(scope="module")
def data(table, tmp_path_factory):
    path = tmp_path_factory.mktemp("assess") / "book.csv"
    table.to_csv(path, index=False)
    return path


def test_a_known_gap_is_found(cli, data, table):
    flags = ("--price", "premium", "--reported", "sex", "--keep-probability", 1, "--json")
    run, means = cli("assess", data, *flags), table.groupby("sex").premium.mean()
    women = run.json["by_group"]["F"]
    assert [women[name] for name in ("ratio", "ratio_lower", "ratio_upper")] == pytest.approx(
        [means["F"] / means["M"]] * 3
    )
    assert (women["share"], women["mean_price"]) == pytest.approx(
        ((table.sex == "F").mean(), means["F"])
    )
    assert run.json["answer_epsilon"] is None and "no privacy" in run.err


def test_each_attribute_is_assessed_as_if_alone(cli, data, table, tmp_path):
    flags = (
        "--features",
        "age,smoker",
        "--reported",
        "said,origin",
        "--keep-probability",
        "0.9,0.7",
    )
    page = tmp_path / "page.html"
    found = cli("assess", data, *FLAGS, *flags, "--out", page, "--json").json["attributes"]
    given = {
        "target": table.amount,
        "exposure": table.exposure,
        "features": table[["age", "smoker"]],
    }
    keeps = {"said": 0.9, "origin": 0.7}
    labels = {name: sf.NoisyLabels(table[name], keep_probability=keeps[name]) for name in keeps}
    both = sf.assess(table.premium, labels=list(labels.values()), **given)
    assert list(both.to_dict()["attributes"]) == list(found)
    assert both.figures()["Mean price, against M"].axes
    for name in keeps:
        twin = sf.assess(table.premium, labels=labels[name], **given)
        assert both.attributes[name].to_dict() == twin.to_dict()
        assert np.allclose(pd.DataFrame(found[name]["by_group"]).T, twin.by_group)
        assert found[name]["finding"] == twin.summary().splitlines()
    text = page.read_text()
    assert "<i>north" not in text and "&lt;i&gt;north" in text
    assert html.unescape(text).index(found["said"]["finding"][0]) < text.index("<table")


def test_a_survey_of_part_of_the_book_is_assessed_on_those_surveyed(cli, table, tmp_path):
    asked = table.index % 3 == 0
    table.assign(sex=table.sex.where(asked)).to_csv(tmp_path / "part.csv")
    run = ("assess", tmp_path / "part.csv", "--price", "premium", "--reported", "sex")
    run += ("--keep-probability", 1, "--json")
    assert "--max-unmatched" in cli(*run, code=2).err
    found, means = (
        cli(*run, "--max-unmatched", 0.7).json,
        table[asked].groupby("sex").premium.mean(),
    )
    assert found["rows"] == asked.sum()
    assert found["by_group"]["F"]["ratio"] == pytest.approx(means["F"] / means["M"])


def test_under_drop_any_share_of_blank_labels_is_outside_the_survey(cli, table, tmp_path):
    part = table.assign(sex=table.sex.where(table.index % 10 >= 3))
    part.to_csv(tmp_path / "part.csv")
    flags = ("--price", "premium", "--reported", "sex", "--keep-probability", 1, "--json")
    found = cli("assess", tmp_path / "part.csv", *flags, "--missing", "drop").json
    labels = sf.NoisyLabels(part.sex, keep_probability=1, partial=True)
    with pytest.warns(sf.SecureFairWarning):
        twin = sf.assess(part.premium, labels=labels, missing="drop").to_dict()
    means = part.groupby("sex").premium.mean()
    for each in (found, twin):
        assert each["rows"] == 1400
        assert each["by_group"]["F"]["ratio"] == pytest.approx(means["F"] / means["M"])


def test_attributes_may_have_more_combinations_than_a_fit_takes(table):
    labels = [sf.NoisyLabels(np.arange(2000) % k, keep_probability=0.99) for k in (9, 10)]
    found = sf.assess(table.premium, labels=labels).attributes
    assert [len(found[f"attribute {at}"].by_group) for at in (1, 2)] == [9, 10]


def test_a_comma_parts_two_prices_unless_it_is_in_a_columns_name(cli, table, tmp_path):
    book = table[["said", "origin", "premium", "amount"]].assign(**{"Gross, EUR": table.premium})
    book.to_csv(tmp_path / "book.csv", index=False)
    flags = ["--reported", "said,origin", "--keep-probability", "0.9,0.7", "--json", "--price"]
    assert cli("assess", tmp_path / "book.csv", *flags, "Gross, EUR").json["price"] == "Gross, EUR"
    piped = CliRunner().invoke(main, ["assess", "-", *flags, "premium,amount"], input=book.to_csv())
    assert list(json.loads(piped.stdout)["prices"]) == ["premium", "amount"]


def test_private_answers_state_what_they_spent(cli, data):
    flags = ("--reported", "said", "--keep-probability", 0.9, "--answer-epsilon", 2, "--json")
    found = cli("assess", data, *FLAGS, *flags).json
    assert (found["answer_epsilon"], found["answer_delta"]) == pytest.approx((2, 1e-6))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "Give either --ttp"),
        (("--reported", "said"), "noise is not stated"),
        (("--reported", "said", "--epsilon", "1,2"), "one noise value"),
        (("--reported", "amount", "--epsilon", 1), "only one role"),
        (("--reported", "said", "--epsilon", 1, "--features", "age,said"), "protected column"),
        (("--reported", "said", "--epsilon", 1, "--categorical", "age"), "Add it to --features"),
        (("--reported", "said", "--epsilon", 1, "--out", "-"), "a page"),
        (("--ttp", "box"), "--id"),
    ],
)
def test_wrong_usage_is_named(cli, data, flags, message):
    assert message in cli("assess", data, *FLAGS, *flags, code=2).err


def test_the_study_runs(monkeypatch, capsys):
    script = str(Path(__file__).parents[2] / "benchmarks" / "assessment.py")
    monkeypatch.setattr(sys, "argv", [script, "--quick"])
    with warnings.catch_warnings():
        runpy.run_path(script, run_name="__main__")
    printed = capsys.readouterr().out
    assert "discrimination-free" in printed and "15% young" in printed
