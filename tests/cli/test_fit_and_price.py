"""`fit --reported` and `price`, on the kinds of data that break pricing tools."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import securefair as sf
from tests.pricing import oracle

FLAGS = {"target": "y", "features": "age,urban,zone", "reported": "group", "keep_probability": 0.8}
POISSON = {"family": "poisson", "exposure": "exposure"}


def book(family="poisson", rows=1000):
    frame = oracle.book(family, rows=rows)
    reported = sf.randomize(frame.group, keep_probability=0.8, seed=1).reported
    return frame.assign(group=reported.astype(str))


def read(text):
    return pd.read_csv(io.StringIO(text))


@pytest.fixture
def desk(cli, tmp_path):
    class Desk:
        def fit(self, frame, *, code=0, name="model.json", **flags):
            frame.to_csv(tmp_path / "book.csv", index=False)
            given = {key: v for key, v in {**FLAGS, **flags}.items() if v is not None}
            words = [w for key, v in given.items() for w in (f"--{key.replace('_', '-')}", v)]
            run = cli(
                "fit", tmp_path / "book.csv", *words, "--out", tmp_path / name, "--json", code=code
            )
            assert (tmp_path / name).exists() == (code == 0)
            return run

        def price(self, frame, *flags, code=0, models=("model.json",)):
            frame.to_csv(tmp_path / "new.csv", index=False)
            words = [word for name in models for word in ("--model", tmp_path / name)]
            return cli("price", tmp_path / "new.csv", *words, *flags, "--out", "-", code=code)

        def prices(self, frame, **flags):
            self.fit(frame, **flags)
            return read(self.price(frame).out).price

    return Desk()


def test_the_json_and_the_prices_are_those_of_the_formulas(desk):
    frame = book()
    result = desk.fit(frame, **POISSON, weight="prior", shrinkage=8).json
    labels = sf.NoisyLabels(frame.group, keep_probability=0.8)
    best, shares = oracle.fit("poisson", frame, labels, 8), oracle.weights(labels).mean(axis=0)
    expected = {"rows": 1000, "groups": ["g0", "g1"], "protocol": "plain", "shrinkage": 8}
    assert expected.items() <= result.items()
    assert (result["warnings"], result["epsilon"]) == ([], pytest.approx(np.log(4)))
    assert_allclose(list(result["reference"].values()), shares)
    slopes = np.linalg.lstsq(oracle.matrix(frame), np.log(best))[0][1]
    assert_allclose([result["coefficients"][g]["age"] for g in ("g0", "g1")], slopes, rtol=1e-5)

    table = read(desk.price(oracle.features(frame), "--all", "--intervals").out)
    assert_allclose(table[["best_estimate[g0]", "best_estimate[g1]"]], best, rtol=1e-6)
    assert_allclose(table.price, best @ shares, rtol=1e-6)
    assert ((table.lower < table.price) & (table.price < table.upper)).all()


def test_the_summary_says_what_a_price_is_and_no_slow_library_loads(tmp_path):
    book().rename(columns={"exposure": "[bold]days"}).to_csv(tmp_path / "book.csv", index=False)
    arguments = "fit book.csv --target y --features age,zone --family poisson"
    arguments += " --exposure [bold]days --reported group --epsilon 1.5 --out model.json"
    command = [sys.executable, "-X", "importtime", "-m", "securefair", *arguments.split()]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    for words in ("per unit of [bold]days", "Protocol: no encryption, since", "claims differ"):
        assert words in run.stdout
    for word in ("sklearn", "formulaic", "statsmodels", "matplotlib", "tenseal", "Warning"):
        assert word not in run.stderr


def test_frequency_and_severity_multiply_within_groups_and_balance(desk, tmp_path):
    frame = sf.make_portfolio(6000)
    frame["group"] = sf.randomize(frame.sex, keep_probability=0.8, seed=1).reported
    common = {"features": "age,smoker"}
    desk.fit(frame, name="f.json", target="claims", reference="F=0.3,M=0.7", **common, **POISSON)
    result = desk.fit(
        frame, name="s.json", target="amount", family="gamma", claims="claims", **common
    ).json
    assert (result["rows"], result["rows_valid"]) == ((frame.claims > 0).sum(), 6000)
    assert result["reference"]["F"] == pytest.approx(((frame.group == "F").mean() - 0.2) / 0.6)

    def price(rows, *flags, models=("f.json", "s.json")):
        return read(desk.price(rows, *flags, models=models).out)

    bare = frame[["smoker", "age"]]
    frequency, severity = (price(bare, "--all", models=[name]) for name in ("f.json", "s.json"))
    product = (frequency * severity)[["best_estimate[F]", "best_estimate[M]"]]
    assert_allclose(price(bare).price, product @ [0.3, 0.7], rtol=1e-12)

    counts = price(bare, "--balance", models=["f.json"]).price
    assert counts @ frame.exposure == pytest.approx(frame.claims.sum(), rel=1e-12)
    exact = price(frame, "--balance").price
    assert exact @ frame.exposure == pytest.approx(frame.amount.sum(), rel=1e-12)
    assert_allclose(price(bare[:5], "--balance-on", tmp_path / "book.csv").price, exact[:5])
    estimate = desk.price(bare, "--balance", models=("f.json", "s.json"))
    assert "--balance-on" in estimate.err
    assert_allclose(read(estimate.out).price, exact, rtol=0.01)
    other = ("--balance-on", tmp_path / "new.csv")
    assert "differ" in desk.price(frame[1:], *other, models=("f.json", "s.json"), code=2).err
    assert "Both models" in desk.price(bare, models=("f.json", "f.json"), code=2).err


def test_two_models_per_unit_of_exposure_do_not_multiply(desk):
    desk.fit(book(), **POISSON)
    desk.fit(book(), name="cost.json", target="prior", exposure="exposure")
    assert "no unit" in desk.price(book(), models=("model.json", "cost.json"), code=2).err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit --ttp folder", "--id"),
        ("fit --ttp folder --id age --epsilon 1", "The TTP knows"),
        ("simulate --epsilon 1", "either --sensitive"),
        ("simulate --reported group --seed 1 --epsilon 1", "--seed"),
        ("simulate --sensitive group --epsilon 1 --family poisson --protocol one-shot", "rounds"),
    ],
)
def test_flags_that_contradict_are_refused_before_any_encryption(cli, tmp_path, words, message):
    book(rows=100).to_csv(tmp_path / "book.csv", index=False)
    model = ("--target", "y", "--features", "age", "--out", tmp_path / "model.json")
    assert message in cli(*words.split(), tmp_path / "book.csv", *model, code=2).err


def test_a_loss_without_a_minimum_exits_1_and_names_the_remedy(desk):
    frame = book("gaussian")
    frame.loc[:2, ["zone", "group"]] = "rare", "g0"
    error = desk.fit(frame, shrinkage=0, code=1).err
    assert "--shrinkage" in error
    assert "zone[rare]" in error


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("zone", "new", ["'zone'", "'new'", "line 5"]),
        ("age", None, ["'age'", "line 5", "needs every feature"]),
        ("age", 1e6, ["line 5", "far outside"]),
    ],
)
def test_a_row_that_cannot_be_priced_is_named(desk, column, value, words):
    frame = book()
    desk.fit(frame, **POISSON)
    frame.loc[3, column] = value
    run = desk.price(frame, code=2)
    assert all(word in run.err for word in words), run.err
    assert not run.out


def _more(**columns):
    return lambda frame: (
        frame.assign(**columns),
        {"features": ",".join([FLAGS["features"], *columns])},
    )


SAME_PRICES = {
    "levels named NA": lambda f: (f.replace({"zone": {"a": "NA", "b": "None", "c": "null"}}), {}),
    "numeric codes": lambda f: (
        f.replace({"zone": {"a": 1, "b": 20, "c": 3}}),
        {"categorical": "zone"},
    ),
    "spellings": lambda f: (f.assign(group=f.group.mask(f.age > 1, f.group.str.upper() + " ")), {}),
    "constant": _more(extra=7),
    "copy": _more(extra=lambda f: f.age),
    "dummies that sum to one": _more(extra=lambda f: 1 - f.urban),
    "sizes": lambda f: (f.assign(age=f.age * 1e-6, urban=f.urban * 1e9), {}),
    "a year": lambda f: (f.assign(urban=f.urban + 2026, age=f.age + 1e6), {}),
    "column order": lambda f: (f[f.columns[::-1]].assign(note="x"), {}),
}


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("case", SAME_PRICES)
def test_another_form_of_the_same_data_gives_the_same_prices(desk, family, case):
    frame = book(family)
    labels = sf.NoisyLabels(frame.group, keep_probability=0.8)
    expected = oracle.fit(family, frame.assign(prior=1.0), labels, 8) @ oracle.weights(labels).mean(
        0
    )
    changed, flags = SAME_PRICES[case](frame)
    result = desk.fit(changed, family=family, exposure="exposure", shrinkage=8, **flags).json
    assert result["groups"] == ["g0", "g1"]
    assert ("extra" in changed) == any("extra" in warning for warning in result["warnings"])
    assert_allclose(read(desk.price(changed).out).price, expected, rtol=1e-6)
    model = {"family": family, "exposure": "exposure"}
    assert_allclose(desk.prices(changed, **model, **flags), desk.prices(frame, **model), rtol=1e-5)


@pytest.mark.parametrize("family", [f for f in oracle.FAMILIES if f != "binomial"])
def test_exposure_in_days_fits_alike(desk, family):
    frame, flags = book(family, rows=400), {"family": family, "exposure": "exposure"}
    daily = desk.prices(frame.assign(exposure=frame.exposure * 365), **flags)
    assert_allclose(daily * 365, desk.prices(frame, **flags), rtol=1e-7)


def test_identifiers_come_back_as_typed(desk):
    ids = ["007", "7", "1E5", "1234567890123456789", "1234567890123456788"]
    desk.fit(book())
    lines = desk.price(book()[:5].assign(policy=ids), "--id", "policy").out.splitlines()
    assert [line.split(",")[0] for line in lines] == ["policy", *ids]


def test_rows_with_missing_values_or_no_exposure_are_left_out_with_a_count(desk):
    frame = book()
    expected = desk.prices(frame[6:], **POISSON)
    frame.loc[:2, "age"], frame.loc[3, "y"] = np.nan, np.nan
    frame.loc[4:5, ["exposure", "y"]] = [[0, 0], [0, 2]]
    result = desk.fit(frame, **POISSON, missing="drop").json
    said = " ".join(result["warnings"])
    for words in ("3 in 'age'", "2 rows with zero exposure", "not 0 in line 7"):
        assert words in said
    assert result["rows"] == 994
    assert_allclose(read(desk.price(frame[6:]).out).price, expected)


@pytest.mark.parametrize(
    ("column", "value", "flags", "words"),
    [
        ("age", "unknown", {}, "'unknown'"),
        ("age", "n/a", {}, "1 in 'age' (line 5)"),
        ("group", None, {"max_unmatched": 0}, "--max-unmatched"),
        ("age", np.inf, {}, "line 5"),
        ("y", np.inf, {}, "line 5"),
        ("exposure", -1, POISSON, "'exposure' is negative in line 5"),
        ("prior", -1, {"weight": "prior"}, "'prior' is negative in line 5"),
        ("prior", -1, {"claims": "prior"}, "'prior' is negative in line 5"),
        ("y", -1, POISSON, "0 or more, and it is not in line 5"),
        ("y", 0, {"family": "gamma"}, "--claims"),
        ("y", 2, {"family": "binomial"}, "from 0 to 1"),
    ],
)
def test_a_bad_cell_is_named(desk, column, value, flags, words):
    frame = book().astype({column: object})
    frame.loc[3, column] = value
    assert words in desk.fit(frame, code=2, **flags).err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"features": "age,group"}, "protected column"),
        ({"features": None, "formula": "age + age:group"}, "protected column"),
        ({"weight": "group"}, "protected column"),
        ({"features": "age,y"}, "is the target"),
        ({"features": "agee"}, "'age'"),
        ({"target": None}, "--target"),
        ({"keep_probability": 0.5}, "above 1/2"),
        ({"keep_probability": 1.1}, "at most 1"),
        ({"keep_probability": None, "epsilon": 0}, "above 0"),
        ({"epsilon": 1}, "Give one"),
        ({"keep_probability": None}, "not stated"),
        ({"reported": None}, "--ttp"),
        ({"shrinkage": "lots"}, "--shrinkage"),
        ({"reference": "g0=1"}, "share for each group"),
        ({"family": "normal"}, "gaussian"),
        ({"exposure": "exposure", "claims": "prior"}, "not both"),
        ({"id": "urban"}, "conflicting reported groups"),
    ],
)
def test_bad_flags_are_refused(desk, flags, words):
    assert words in desk.fit(book(rows=100), code=2, **flags).err


def test_too_few_groups_or_rows_are_refused(desk):
    assert "At least two" in desk.fit(book().assign(group="g0"), code=2).err
    assert "No row is left" in desk.fit(book().assign(exposure=0), **POISSON, code=2).err
    few = book().groupby("group").head(2).assign(zone=list("abcd"))
    assert "more columns" in desk.fit(few, code=2).err


def test_a_level_without_claims_gets_a_finite_price_and_a_warning(desk):
    frame = book()
    frame.loc[:19, ["zone", "y"]] = "quiet", 0
    assert "zone[quiet]" in desk.fit(frame, **POISSON).err
    assert read(desk.price(frame).out).price.between(0.3, 10).all()


@pytest.mark.parametrize("family", ["gaussian", "gamma", "tweedie"])
def test_one_huge_claim_still_fits(desk, family):
    frame = book(family)
    frame.loc[0, "y"] = 1000 * frame.y.mean()
    result = desk.fit(
        frame, family=family, exposure="exposure", weight="prior", shrinkage=1024
    ).json
    labels = sf.NoisyLabels(frame.group, keep_probability=0.8)
    best = oracle.fit(family, frame, labels, result["shrinkage"])
    found = read(desk.price(frame, "--all").out).filter(like="best_estimate")
    assert_allclose(found, best, atol=1e-5 * best.mean(), rtol=1e-5)
    desk.fit(frame, family=family, exposure="exposure", weight="prior")
    prices = read(desk.price(frame, "--all").out)
    assert (prices.price - prices.unawareness).abs().mean() < 0.1 * prices.unawareness.mean()


@pytest.mark.parametrize("rows", [8191, 8192, 8193])
def test_any_number_of_rows_is_as_accurate(rows):
    frame = book("gaussian", rows)
    labels = sf.NoisyLabels(frame.group, keep_probability=0.8)
    model = sf.FairLinear(shrinkage=0).fit(oracle.features(frame), frame.y, labels=labels)
    x, w = oracle.matrix(frame), oracle.weights(labels)[:, 0]
    expected = x @ np.linalg.solve((x.T * w) @ x, (w * frame.y.to_numpy()) @ x)
    assert_allclose(oracle.best_estimates(model, frame)[:, 0], expected, rtol=1e-10)


def test_the_output_never_replaces_an_input(cli, desk, tmp_path):
    desk.fit(book())
    data, model = tmp_path / "book.csv", tmp_path / "model.json"
    before = data.read_bytes()
    assert "also an input" in cli("price", data, "--model", model, "--out", data, code=2).err
    assert data.read_bytes() == before
