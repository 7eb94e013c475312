"""Input that would give a wrong price without a word, or a refusal without a way out."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import securefair as sf
from securefair._cli.pricing import read_premium
from securefair._pricing.prices.comparison import premium_by_group

FREQUENCY = "--target claims --exposure exposure --family poisson"
SEVERITY = "--target amount --claims claims --family gamma"


@pytest.fixture
def book():
    frame = sf.make_portfolio(3000)
    reported = sf.randomize(frame.sex, keep_probability=0.8, seed=1).reported
    return frame.assign(group=reported.map({"F": "female", "M": "male"}).astype(str))


@pytest.fixture
def fit(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(frame, flags="--target cost", *, features="age,smoker", keep=0.8, out="m.json", code=0):
        frame.to_csv("book.csv", index=False)
        words = f"{flags} --features {features} --reported group --keep-probability {keep}"
        return cli("fit", "book.csv", *words.split(), "--out", out, "--json", code=code)

    return run


@pytest.fixture
def price(cli):
    def run(frame, flags="--model m.json", *, code=0):
        frame.to_csv("new.csv", index=False)
        done = cli("price", "new.csv", *flags.split(), "--out", "-", code=code)
        done.table = pd.read_csv(io.StringIO(done.out)) if code == 0 else None
        return done

    return run


@pytest.mark.parametrize("age", [999, -1, 0.4, 480])
def test_a_number_far_outside_the_fitted_range_is_pointed_out(book, fit, price, age):
    fit(book)
    said = price(book[:3].assign(age=[40, age, 85])).err
    assert (
        f"age is far outside the fitted range, about 18 to 80, in line 3 (the first is {age})"
        in said
    )


def test_the_fitted_rows_are_never_called_far(book, fit, price):
    book.loc[book.index[book.claims == 0][0], "age"] = 200
    fit(book, SEVERITY)
    assert "Warning" not in price(book).err


def test_a_full_stop_makes_no_new_group_or_level(book, fit):
    expected = fit(book).json["coefficients"]
    book = book.astype({"smoker": str})
    book.loc[:4, ["group", "smoker"]] += "."
    assert fit(book).json["coefficients"] == expected


@pytest.mark.parametrize("stray", ["femal", "refused", "unknown"])
def test_a_stray_spelling_does_not_pass_for_a_group(book, fit, stray):
    book.loc[:2, "group"] = stray
    assert f"Only 3 of the rows report '{stray}'" in fit(book, code=2).err


def test_in_a_small_table_a_stray_group_gets_a_warning(book, fit):
    book.loc[0, "group"] = "femal"
    assert "Only 1 of the rows report 'femal'" in fit(book[:200], features="age").err


def test_a_rare_group_that_was_randomized_is_no_stray(book, fit):
    true = book.sex.astype(str).mask(book.index < 3, "X")
    book["group"] = sf.randomize(true, keep_probability=0.8, seed=2).reported
    assert "Only" not in fit(book).err


def test_groups_coded_0_and_1_fit_alike_and_na_is_missing_among_them(book, fit):
    blank = book.assign(group=book.group.mask(book.index < 3))
    expected = fit(blank, "--target cost --reference female=0.3,male=0.7").json
    book["group"] = book.group.map({"female": "0", "male": "1"}).mask(book.index < 3, "NA")
    found = fit(book, "--target cost --reference 0=0.3,1=0.7 --missing drop").json
    assert found["groups"] == ["0", "1"]
    assert found["coefficients"]["0"] == expected["coefficients"]["female"]
    assert found["balance"] == expected["balance"]


def test_an_understated_keep_probability_is_reported_at_the_fit_and_with_the_prices(
    book, fit, price
):
    result = fit(book, "--target cost --reference female=0.5,male=0.5", keep=0.69).json
    assert any("keep probability" in warning for warning in result["warnings"])
    run = price(book)
    assert f"add up to {run.table.price.sum() / book.cost.sum():.0%} of 'cost'" in run.err


def test_claims_that_cost_nothing_can_be_left_out_and_the_balance_still_holds(book, fit, price):
    nil = book.index[book.claims > 0][:40]
    book.loc[nil, "amount"] = 0
    assert "--missing drop" in fit(book, SEVERITY, code=2).err
    expected = fit(book.drop(nil), SEVERITY).json
    found = fit(book, f"{SEVERITY} --missing drop", out="s.json").json
    assert "Left out 40 rows whose claims cost nothing" in found["warnings"][0]
    assert found["rows"] == expected["rows"]
    assert found["coefficients"]["male"] == pytest.approx(expected["coefficients"]["male"])
    fit(book, FREQUENCY)
    both = "--model m.json --model s.json --balance"
    for rows, tolerance in ((book, 1e-12), (book[["age", "smoker"]], 0.02)):
        total = price(rows, both).table.price @ book.exposure
        assert total == pytest.approx(book.amount.sum(), rel=tolerance)


def test_policies_without_claims_are_never_dropped_from_a_cost_model(book, fit):
    assert "--claims" in fit(book, "--target amount --family gamma --missing drop", code=2).err


@pytest.mark.parametrize("flags", ["--exposure exposure", "--weight exposure", ""])
def test_a_pure_premium_does_not_multiply_a_severity(book, fit, price, flags):
    fit(book, f"--target amount --family tweedie {flags}")
    fit(
        book,
        "--target amount --claims claims" if "--exp" in flags else "--target amount",
        out="s.json",
    )
    assert "Both models price" in price(book, "--model m.json --model s.json", code=2).err


def test_a_few_wild_prices_are_reported_though_the_total_is_right(book, fit, price):
    flags, features = "--target cost --family gamma --shrinkage 0", "age,smoker,zone"
    book = book.assign(group=book.sex, zone=np.where(book.index < 40, "small", "large"))
    assert "factor of over" not in fit(book, flags, features=features, keep=1).err
    book.loc[:39, "group"] = ["F"] + ["M"] * 39
    book.loc[0, "cost"] *= 20  # the one claim on which the women's price in that zone rests
    said = fit(book, flags, features=features, keep=1).err
    prices = price(book, "--model m.json --all").table
    assert prices.price.sum() == pytest.approx(book.cost.sum(), rel=0.15)
    assert f"For {(prices.price > 4 * prices.unawareness).sum()} of 3,000 rows" in said


def test_without_noise_an_unbalanced_total_is_not_blamed_on_the_noise(book, fit):
    book = book.assign(group=book.sex, zone=np.where(book.index < 400, "small", "large"))
    book.loc[:399, "group"] = ["F"] + ["M"] * 399
    book.loc[0, "cost"] *= 20
    said = fit(book, "--target cost --family gamma --shrinkage 0", features="zone", keep=1).err
    assert "too few claims" in said and "--shrinkage" not in said


def test_a_hurdle_model_may_take_both_targets_from_one_column(book):
    labels, claimed = sf.NoisyLabels(book.group, keep_probability=0.8), book[book.amount > 0]
    X = book[["age"]]
    chance = sf.FairGLM(family="binomial").fit(X, book.amount > 0, labels=labels)
    size = sf.FairGLM(family="gamma").fit(claimed[["age"]], claimed.amount, labels=labels)
    total = chance.prices(X, severity=size).price.sum()
    assert total == pytest.approx(book.amount.sum(), rel=0.05)


def test_a_column_in_two_roles_is_refused_or_pointed_out(book, fit):
    assert "is the target" in fit(book, "--target cost --weight cost", code=2).err
    assert "counts twice" in fit(book, f"{FREQUENCY} --weight exposure").err
    recoded = book.assign(is_male=(book.group == "male") * 1)
    assert "or a copy of it" in fit(recoded, features="age,is_male", code=2).err


def test_a_one_shot_fit_points_out_a_feature_with_the_groups_names(book):
    book = book[:300]
    # Without noise the descent is short. In reverse order, each group has both levels.
    labels = sf.NoisyLabels(book.sex.to_numpy()[::-1], keep_probability=1)
    with pytest.warns(sf.SecureFairWarning) as said:
        sf.FairLinear(shrinkage=0).fit(book[["sex"]], book.cost, ttp=sf.simulate(labels, jobs=1))
    assert any("'sex' have the names of the groups" in str(each.message) for each in said)


def test_rows_that_lack_a_feature_can_stay_unpriced_in_their_place(book, fit, price):
    fit(book)
    flags = "--model m.json --id id --all --intervals --balance"
    expected = price(book[:4], flags).table
    gaps = book[:4].assign(age=book.age[:4].mask(book.index[:4] == 1))
    assert "--missing drop" in price(gaps, flags, code=2).err
    run = price(gaps, f"{flags} --missing drop")
    expected.iloc[1, 1:] = np.nan
    pd.testing.assert_frame_equal(run.table, expected)
    assert "Priced 3 rows" in run.err


def test_numbers_with_leading_zeros_are_not_a_factor_in_silence(book, fit, cli):
    expected = fit(book).json["coefficients"]["male"]["age"]
    assert "I(age)" in fit(book.assign(age=book.age.map("{:03.0f}".format))).err
    words = "fit book.csv --formula cost~I(age)+smoker --reported group --keep-probability 0.8"
    found = cli(*words.split(), "--out", "m.json", "--json").json["coefficients"]["male"]
    assert found[list(found)[1]] == pytest.approx(expected)


def test_an_outcome_in_words_gets_a_remedy_that_works(book, fit):
    said = fit(book.assign(cost=np.where(book.cost > 400, ">400", "<=400")), code=2).err
    assert "as 1 and 0" in said
    assert "--categorical" not in said


def test_an_array_with_another_width_is_not_priced_by_position(book):
    labels = sf.NoisyLabels(book.group.to_numpy(), keep_probability=0.8)
    model = sf.FairLinear().fit(book[["age"]].to_numpy(), book.cost.to_numpy(), labels=labels)
    with pytest.raises(sf.InputError, match=r"2 features, but .* is expecting 1"):
        model.predict(book[["exposure", "age"]].to_numpy())


def test_a_date_is_the_same_level_in_every_format(book, fit, price, cli):
    book = book[:600].assign(
        renewal=lambda f: pd.to_datetime("2026-01-01") + pd.to_timedelta(f.index % 3 * 31, "D")
    )
    fit(book, features="age,renewal")
    expected = price(book).table.price
    book.to_parquet("new.parquet")
    book.to_excel("new.xlsx", index=False, engine="xlsxwriter")
    for name in ("new.parquet", "new.xlsx"):
        found = cli("price", name, "--model", "m.json", "--out", "-").out
        assert_allclose(pd.read_csv(io.StringIO(found)).price, expected)
    assert_allclose(sf.load_model("m.json").predict(book), expected)


def test_a_network_is_not_told_to_fit_again_for_intervals(book, price, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored = Path(__file__).parents[1] / "stored/model-v1-network.json"
    Path("m.json").write_bytes(stored.read_bytes())
    assert "uses a network" in price(book, "--model m.json --intervals", code=2).err


def test_an_empty_weight_in_a_renewal_is_a_missing_value(book, fit, price):
    fit(book, FREQUENCY)
    book = book.assign(paid=price(book).table.price.mean())
    renewal = "--model m.json --current paid --max-change 0.2"
    expected = price(book[1:], renewal).table.price
    book.loc[0, "exposure"] = np.nan
    assert "1 in 'exposure' (line 2)" in price(book, renewal, code=2).err
    found = price(book, f"{renewal} --missing drop --id smoker").table.price
    assert_allclose(found, [np.nan, *expected])


def test_two_models_match_their_groups_by_attribute(book, fit, price, cli):
    rng = np.random.default_rng(0)
    book = book.assign(a=(book.group == "male") * 1, b=rng.integers(0, 2, len(book)))
    book.to_csv("book.csv", index=False)
    for out, flags, order in (
        ("f", FREQUENCY, "a,b"),
        ("ab", SEVERITY, "a,b"),
        ("ba", SEVERITY, "b,a"),
    ):
        words = f"{flags} --features age --reported {order} --keep-probability 0.9"
        cli("fit", "book.csv", *words.split(), "--out", out)
    same, swapped = (price(book, f"--model f --model {out} --all").table for out in ("ab", "ba"))
    assert_allclose(swapped, same, rtol=1e-6)
    same, swapped = (premium_by_group(read_premium(["f", out])) for out in ("ab", "ba"))
    assert_allclose(swapped, same, rtol=1e-6)


def test_a_flag_without_effect_says_so(book, fit):
    assert "--jobs has no effect without --ttp" in fit(book, "--target cost --jobs 2").err
    assert "no effect" not in fit(book).err


@pytest.mark.parametrize("name", ["keys.json", "card.json", "transcript.jsonl", "transcript.head"])
def test_no_output_replaces_a_file_of_a_home(book, fit, name):
    sf.Home.create("home", role="insurer", name="Example Mutual")
    before = (path := Path("home", name)).read_bytes()
    assert "would replace a file that the home" in fit(book, out=path, code=2).err
    for _ in range(2):  # the user's own file may be there, and be replaced
        fit(book, out="home/model.json")
    with pytest.raises(sf.InputError, match="would replace"):
        sf.load_model("home/model.json").save(path)
    assert path.read_bytes() == before


def test_no_output_replaces_a_part_of_an_input(book, fit, cli):
    fit(book)
    Path("parts").mkdir()
    book.to_parquet(part := Path("parts/0.parquet"))
    assert "also an input" in cli("price", "parts", "--model", "m.json", "--out", part, code=2).err
    Path("groups.csv").write_text("level,group\n" + "".join(f"{n},{n // 50}\n" for n in range(99)))
    flags = [
        "--formula",
        "cost ~ group(age, table='groups.csv')",
        "--pooled",
        "--out",
        "groups.csv",
    ]
    assert "also an input" in cli("fit", "book.csv", *flags, code=2).err


def test_a_model_remembers_which_outcome_it_counted(cli, book, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    coded = book[["age"]].assign(sold=(book["claims"] == 0).astype("int32"))  # 0 is "Sold"
    coded.to_stata("coded.dta", write_index=False, value_labels={"sold": {0: "Sold", 1: "Lost"}})
    coded.assign(sold=1 - coded["sold"]).to_csv("plain.csv", index=False)
    flags = ("--target", "sold", "--features", "age", "--family", "binomial", "--pooled")
    cli("fit", "coded.dta", *flags, "--positive", "Sold", "--out", "coded.json")
    cli("fit", "plain.csv", *flags, "--out", "plain.json")
    found, right = (
        cli("validate", data, "--model", f"{Path(data).stem}.json", "--json").json
        for data in ("coded.dta", "plain.csv")
    )
    assert found["deviance"] == pytest.approx(right["deviance"])
    other = cli("validate", "coded.dta", "--model", "coded.json", "--positive", "Lost")
    assert "read 'Sold' as 1" in other.err
    with pytest.warns(sf.SecureFairWarning) as caught:
        sf.validate(sf.load_model("coded.json"), coded)
    assert any("read 'Sold' as 1" in str(each.message) for each in caught)
