import io

import numpy as np
import pandas as pd
import pytest

import securefair as sf

MODEL = ("--target", "cost", "--features", "age,smoker")
ANCHOR = ("--anchor", "births > 0", "--anchor-group", "F")


@pytest.fixture(scope="module")
def book():
    table = sf.make_portfolio(2_000)
    said = sf.randomize(table["sex"], keep_probability=0.8, seed=0).reported
    return table.assign(said=said, births=1 * ((table["sex"] == "F") & (table["age"] < 35)))


@pytest.fixture(scope="module")
def data(book, tmp_path_factory):
    path = tmp_path_factory.mktemp("book") / "book.csv"
    book.to_csv(path, index=False)
    return path


@pytest.mark.parametrize("kind", ["--network", "--representation"])
def test_both_network_classes_fit_and_price_as_in_python(cli, book, data, tmp_path, kind):
    fit = ("fit", data, *MODEL, "--reported", "said", "--keep-probability", 0.8, kind)
    fit += ("--hidden", "4,2", "--network-seed", 3, "--out", tmp_path / "model.json")
    assert "layers of 4, 2 units" in cli(*fit).out
    assert len(cli(*fit, "--json").json["coefficients"]["F"]) == (25 if kind == "--network" else 3)
    prices = cli("price", data, "--model", tmp_path / "model.json", "--out", "-").out
    model = sf.FairMLP(hidden=(4, 2), seed=3, representation=kind != "--network")
    labels = sf.NoisyLabels(book["said"], keep_probability=0.8)
    model.fit(book[["age", "smoker"]], book["cost"], labels=labels)
    np.testing.assert_allclose(pd.read_csv(io.StringIO(prices))["price"], model.predict(book), 1e-6)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--hidden", "5"), "need --network"),
        (("--network", "--representation"), "two model classes"),
        (("--network", "--link", "log"), "--link"),
        (("--network", "--protocol", "one-shot"), "--protocol rounds"),
    ],
)
def test_network_flags_that_do_not_go_together(cli, data, tmp_path, flags, message):
    noise = ("--reported", "said", "--keep-probability", 0.8)
    run = cli("simulate", data, *MODEL, *noise, *flags, "--out", tmp_path / "model.json", code=2)
    assert message in run.err
    assert not list(tmp_path.iterdir())


def test_estimate_noise_with_an_anchor_writes_prices_across_the_range(cli, book, data, tmp_path):
    flags = ("--range", "0.75,0.9", "--id", "id", "--out", tmp_path / "prices.csv", "--json")
    found = cli("estimate-noise", data, "--reported", "said", *ANCHOR, *MODEL, *flags).json
    assert found["keep_probability"] == (book.query("births > 0")["said"] == "F").mean()
    assert not found["warnings"]
    prices = pd.read_csv(tmp_path / "prices.csv", index_col="id")
    labels = sf.NoisyLabels(book["said"], keep_probability=0.9)
    expected = sf.FairLinear().fit(book[["age", "smoker"]], book["cost"], labels=labels)
    np.testing.assert_allclose(prices["price[0.9]"], expected.predict(book))
    assert [row["mean_price"] for row in found["prices"]] == pytest.approx(prices.mean().tolist())


def test_estimate_noise_without_an_anchor_warns(cli, data):
    run = cli("estimate-noise", data, "--reported", "said", "--features", "smoker", "--parts", 2)
    assert "No anchor was declared" in run.err
    assert "Procedure 4.5 on 2,000 persons" in run.out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (ANCHOR, "--reported"),
        (("--reported", "said"), "--features"),
        (("--reported", "said", *ANCHOR, "--out", "-"), "--target"),
        (("--ttp", "folder", *ANCHOR), "--id"),
    ],
)
def test_estimate_noise_names_the_flag_that_it_lacks(cli, data, flags, message):
    assert message in cli("estimate-noise", data, *flags, code=2).err


def test_plan_forecasts_error_and_cost_without_any_groups(cli, data):
    found = cli("plan", data, *MODEL, "--epsilon", "3,1", "--draws", 6, "--json").json
    noisy, clear = found["forecasts"]
    assert noisy["keep_probability"] == pytest.approx(np.e / (1 + np.e))
    assert found["unawareness_error"] > noisy["price_error"] > clear["price_error"] > 0
    assert found["encrypted_fit"]["protocol"] == "one-shot"
    assert found["encrypted_fit"]["bytes_sent"] > 1e6


def test_plan_counts_the_fits_that_fail(cli, data):
    flags = ("--shrinkage", 0, "--epsilon", 0.01, "--draws", 4, "--shares", "0.4,0.3,0.3")
    assert cli("plan", data, *MODEL, *flags, "--json").json["forecasts"][0]["failures"] == 4
    assert "failed fits" in cli("plan", data, *MODEL, *flags).out


@pytest.mark.parametrize(
    "flags",
    [
        ("--shares", "0.5,0.6"),
        ("--gap", "20"),
        ("--proxy-strength", "nan"),
        ("--epsilon", "0"),
        ("--epsilon", "1", "--keep-probability", "0.8"),
        ("--shares", "0.2,0.3,0.5", "--reference", "F=0.5,M=0.5"),
    ],
)
def test_plan_refuses_impossible_assumptions(cli, data, flags):
    assert flags[0] in cli("plan", data, *MODEL, *flags, code=2).err
