import base64
import json
import re

import numpy as np
import pandas as pd
import pytest

import securefair as sf
from securefair._cli.anonymity import anonymize_command

TOTALS = ["--exposure", "years", "--claims", "count", "--amount", "cost"]
FLAGS = ["--features", "age,power,zone,fuel", *TOTALS]


@pytest.fixture
def data(motor, tmp_path):
    motor.to_csv(tmp_path / "policies.csv", index=False)
    return tmp_path / "policies.csv"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_released_files_give_the_prices_that_compare_reports(
    cli, data, motor, make_motor, tmp_path, analyst_prices, with_indicators
):
    test, out = make_motor(500, seed=1), tmp_path / "release"
    test[["fuel", "zone", "power", "age"]].to_csv(tmp_path / "test.csv", index=False)
    released = cli("anonymize", data, *FLAGS, "--out", out, "--json").json
    assert released["tables"] == json.loads((out / "disclosure.json").read_text())["tables"]
    extra = ["--test", tmp_path / "test.csv", "--prices", tmp_path / "prices.csv", "--json"]
    compared = cli("compare", data, *FLAGS, *extra).json
    tables = [pd.read_csv(out / name) for name in ("frequency.csv", "severity.csv")]
    anonymised, lines = analyst_prices(*tables, test), with_indicators(motor)
    reference = analyst_prices(lines, lines[lines["cost"] > 0], test)
    prices = pd.read_csv(tmp_path / "prices.csv")
    np.testing.assert_allclose(prices["anonymised"], anonymised, rtol=1e-6)
    assert prices["line"].tolist() == list(range(2, 502))
    expected = np.abs(anonymised / reference - 1).mean(), anonymised.sum() / reference.sum() - 1
    found = compared["mean_absolute_deviation"], compared["bias"]
    assert found == pytest.approx(expected, abs=1e-6)
    assert compared["disclosure"]["tables"] == released["tables"]


def test_the_command_and_the_class_have_the_same_defaults():
    flags = anonymize_command.make_context("anonymize", ["-", "--features=a", "--out=b"]).params
    defaults = sf.Microaggregator(features=["a"], categorical=[], coordinates=[]).get_params()
    assert {name: flags[name] for name in defaults} == defaults


def test_the_python_twins_give_the_commands_files_json_and_text(cli, data, aggregator, tmp_path):
    policies, made = sf.read_table(data), aggregator()
    release = sf.anonymize(policies, **made.get_params())
    release.save(tmp_path / "b")
    made.fit(policies).save(tmp_path / "c")
    comparison = sf.compare_prices(policies, made, bootstrap=0)
    runs = {
        "anonymize": (release, ["--out", tmp_path / "a"]),
        "compare": (comparison, ["--bootstrap", 0]),
    }
    for name, (result, flags) in runs.items():
        assert result.to_dict().items() <= cli(name, data, *FLAGS, *flags, "--json").json.items()
        assert ("k-anonymity" in result.summary()) == (name == "anonymize")
        assert "no evidence" not in result.summary() and "<table>" in result._repr_html_()
        assert all(figure.axes for figure in result.figures().values())
    assert contents(tmp_path / "a") == contents(tmp_path / "b") == contents(tmp_path / "c")
    assert len(release.figures()) == 1 and "How far each price moved" in comparison.figures()
    assert isinstance(comparison.leading, sf.PriceComparison)


def test_a_continental_file_gives_the_same_release(cli, data, motor, tmp_path):
    motor.to_csv(tmp_path / "other.csv", sep=";", decimal=",", encoding="utf-16")
    summary = cli("anonymize", data, *FLAGS, "--out", tmp_path / "a").out
    cli("anonymize", tmp_path / "other.csv", *FLAGS, "--out", tmp_path / "b")
    assert contents(tmp_path / "a") == contents(tmp_path / "b")
    assert re.search(r"k-anonymity.* 10 +10", summary)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([*FLAGS, "--min-size", 1], "A cluster of one"),
        ([*FLAGS, "--min-size", 1000], "number of claimants"),
        (["--features", "age"], "frequency.csv is not part of this release"),
    ],
)
def test_a_refusal_leaves_the_earlier_release_whole(cli, data, tmp_path, flags, words):
    cli("anonymize", data, *FLAGS, "--out", tmp_path / "out")
    before = contents(tmp_path / "out")
    assert words in cli("anonymize", data, *flags, "--out", tmp_path / "out", code=2).err
    assert contents(tmp_path / "out") == before


def test_no_output_replaces_the_policies(cli, data, tmp_path):
    data = data.rename(tmp_path / "frequency.csv")
    before = data.read_bytes()
    assert "also an input" in cli("anonymize", data, *FLAGS, "--out", tmp_path, code=2).err
    assert "also an input" in cli("compare", data, *FLAGS, "--prices", data, code=2).err
    assert "Name a folder" in cli("anonymize", data, *FLAGS, "--out", data, code=2).err
    assert data.read_bytes() == before


def test_compare_says_how_to_get_its_page(cli, data, tmp_path):
    assert "add --out FILE.html" in cli("compare", data, *FLAGS, "--bootstrap", 0).out
    both = ["--out", tmp_path / "x", "--prices", tmp_path / "x"]
    assert "same file" in cli("compare", data, *FLAGS, *both, code=2).err


def test_compare_needs_claims(cli, data):
    assert "without claims" in cli("compare", data, "--features", "age", code=2).err


def test_the_page_has_its_plots_and_users_text_stays_text(cli, motor, tmp_path):
    odd = {"east": "<script>x</script>", "west": "[bold]$1^$"}
    changed = motor.assign(zone=motor["zone"].replace(odd)).rename(columns={"zone": "=zone"})
    changed.to_csv(tmp_path / "odd.csv", index=False)
    flags = [tmp_path / "odd.csv", "--features", "=zone,fuel", *TOTALS, "--totals", "exact"]
    summary = cli("compare", *flags, "--bootstrap", 2, "--out", tmp_path / "page.html").out
    page = (tmp_path / "page.html").read_text()
    plots = [base64.b64decode(svg).decode() for svg in re.findall(r'base64,([^"]+)"', page)]
    assert len(plots) == 5 and any("Minimum cluster size" in plot for plot in plots)
    assert "&lt;script&gt;x" in page and "<script" not in page + "".join(plots)
    assert "://" not in page and "[bold]$1^$" in summary
    assert summary.index("was not built to fit") < summary.index("Poisson × Gamma")
    cli("anonymize", *flags, "--out", tmp_path / "out")
    assert "'=zone[north]" in pd.read_csv(tmp_path / "out" / "frequency.csv")
