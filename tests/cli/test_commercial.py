import io

import numpy as np
import pandas as pd
import pytest

import securefair as sf
from benchmarks.quotes import FEATURES, make_quotes

FLAGS = {
    "--features": ",".join(FEATURES),
    "--cost": "cost",
    "--offered": "offered",
    "--converted": "converted",
    "--bounds": "1.2,1.6",
    "--hidden": 4,
    "--steps": 100,
}


@pytest.fixture(scope="module")
def quotes():
    return make_quotes(1_500, seed=3)


@pytest.fixture
def optimize(cli, tmp_path, quotes):
    """Run the command. A keyword sets a flag, and None leaves it out."""

    def run(table=quotes, *, code=0, **changes):
        table.to_csv(tmp_path / "quotes.csv", index=False)
        flags = {"--out": tmp_path / "book.json", **FLAGS}
        flags |= {f"--{name.replace('_', '-')}": value for name, value in changes.items()}
        words = [w for pair in flags.items() if pair[1] is not None for w in pair if w is not True]
        return cli("optimize", tmp_path / "quotes.csv", *words, code=code)

    return run


@pytest.fixture
def price(cli, tmp_path):
    def run(table, *flags, code=0):
        table.to_csv(tmp_path / "new.csv", index=False)
        book = tmp_path / "book.json"
        done = cli("price", tmp_path / "new.csv", "--model", book, *flags, "--out", "-", code=code)
        return done.err if code else pd.read_csv(io.StringIO(done.out), dtype={"id": str})

    return run


def test_the_command_and_python_give_the_same_prices(optimize, price, quotes):
    found = optimize(conversion=0.42, sensitive="age", fairness=1, json=True).json
    model = sf.OptiGrad(bounds=(1.2, 1.6), conversion=0.42, fairness=1, hidden=(4,), steps=100)
    past = {"cost": quotes.cost, "offered": quotes.offered, "sensitive": quotes.age}
    model.fit(quotes[FEATURES], quotes.converted, **past)
    prices = price(quotes[[*FEATURES, "cost"]].assign(id="007"), "--id", "id")
    assert list(prices) == ["id", "price", "loading"] and (prices.id == "007").all()
    assert prices.price.to_numpy() == pytest.approx(model.predict(quotes).to_numpy(), rel=1e-4)
    assert (found["rows"], found["held_out_rows"]) == (1500, 300)
    assert found["conversion"] == pytest.approx(0.42)
    gain = [found["observed_gain"][name] for name in ("estimate", "low", "high")]
    assert gain == pytest.approx(model.observed_gain_.tolist(), abs=1e-3)
    assert found["elasticity"] == pytest.approx(model.elasticity_.to_dict())
    dependence = found["held_out"]["ratebook"]["price_dependence"]
    assert dependence["hgr"] == pytest.approx(model.held_out_.hgr["ratebook"], abs=0.01)


def test_the_twin_returns_what_the_command_prints_and_writes(optimize, quotes, tmp_path):
    printed = optimize(sensitive="age", randomized=True, json=True).json
    roles = {name: name for name in ("cost", "offered", "converted")} | {"sensitive": "age"}
    settings = {"bounds": (1.2, 1.6), "hidden": (4,), "steps": 100, "randomized": True}
    result = sf.optimize(tmp_path / "quotes.csv", features=FEATURES, **roles, **settings)
    fields = result.to_dict()
    assert len(fields.pop("warnings")) == len(printed.pop("warnings"))  # they spell flags apart
    assert {**fields, "files": [str(tmp_path / "book.json")]} == printed
    result.save(tmp_path / "twin.json")
    for name in ("book.json", "twin.json"):
        assert sf.load_model(tmp_path / name).prices(quotes).equals(result.prices(quotes))
    with pytest.raises(sf.InputError, match="frontiers=True"):
        result.save(tmp_path / "other.json", frontiers=tmp_path / "f")
    assert not (tmp_path / "other.json").exists()


def test_lapses_are_the_opposite_of_sales(optimize, quotes):
    lapses = quotes.assign(lapse=np.where(quotes.converted, "no", "yes"))
    assert optimize(lapses, converted=None, lapsed="lapse").out == optimize().out


def test_noise_can_be_given_either_way_and_spellings_merge(optimize, quotes):
    spelled = quotes.assign(
        gender=quotes.gender.where(quotes.index % 3 > 0, quotes.gender.str.lower())
    )
    first = optimize(reported="gender", keep_probability=0.8, json=True).json["held_out"]
    second = optimize(spelled, reported="gender", epsilon=np.log(4), json=True).json["held_out"]
    exact = optimize(sensitive="gender", json=True).json["held_out"]
    hgr = [each["ratebook"]["loading_dependence"]["hgr"] for each in (first, second, exact)]
    assert hgr[0] == pytest.approx(hgr[1]) == pytest.approx(hgr[2] / 0.6, rel=0.05)


def test_the_pure_premium_can_be_a_model_file(optimize, price, quotes, tmp_path):
    labels = sf.randomize(quotes.gender, keep_probability=0.9, seed=0)
    claims = quotes.cost * np.random.default_rng(0).gamma(50, 1 / 50, len(quotes))
    risk = sf.FairGLM(family="gamma").fit(quotes[FEATURES], claims, labels=labels)
    risk.save(tmp_path / "risk.json")
    optimize(quotes.drop(columns="cost"), cost=None, cost_model=tmp_path / "risk.json")
    (tmp_path / "risk.json").unlink()
    prices = price(quotes[FEATURES])
    assert (prices.price / prices.loading).to_numpy() == pytest.approx(risk.predict(quotes))


@pytest.mark.parametrize(
    "flags",
    [["--features", "power", "--base-price", "cost"], ["--formula", "power + offset(log(cost))"]],
)
def test_the_pure_premium_can_rest_on_a_base_price_or_an_offset(
    cli, optimize, price, quotes, tmp_path, flags
):
    claims = quotes.cost * np.random.default_rng(0).gamma(50, 1 / 50, len(quotes))
    quotes.assign(claims=claims).to_csv(book := tmp_path / "claims.csv", index=False)
    fit = ["--target", "claims", "--family", "gamma", "--reported", "gender", "--epsilon", 3]
    cli("fit", book, *fit, *flags, "--out", risk := tmp_path / "risk.json")
    optimize(cost=None, cost_model=risk)
    prices = price(quotes[[*FEATURES, "cost"]])
    premium = (prices.price / prices.loading).to_numpy()
    assert premium == pytest.approx(sf.load_model(risk).predict(quotes).to_numpy())
    assert premium == pytest.approx(quotes.cost.to_numpy(), rel=0.03)
    assert "cost" in price(quotes[FEATURES], code=2)


def test_factors_keep_their_levels_and_refuse_new_ones(optimize, price, quotes):
    table = quotes.assign(region=np.where(quotes.tenure > 0, "NA", "EU"), group=quotes.web + 7)
    done = optimize(
        table.assign(one=1),
        features="region,group,one",
        categorical="group",
        linear=True,
        hidden=None,
    )
    assert "Dropped" in done.err and "one" in done.err
    loadings = price(table.assign(one=1, cost=400)).loading
    assert loadings.nunique() == 4
    assert "'9'" in price(table.assign(one=1, group=9), code=2)
    assert "must be positive" in price(table.assign(one=1, cost=0), code=2)
    assert "line 2" in price(table.assign(one=1, region=table.region.shift()), code=2)


def test_missing_values_are_counted_or_left_out(optimize, quotes):
    gaps = quotes.assign(age=quotes.age.where(quotes.index > 4))
    assert "5 in 'age'" in optimize(gaps, sensitive="age", code=2).err
    assert optimize(gaps, sensitive="age", missing="drop", json=True).json["rows"] == 1495


@pytest.mark.parametrize(
    ("change", "flags", "code", "message"),
    [
        ({"converted": lambda q: 1 - q.converted}, {}, 1, "demand rises with price"),
        ({}, {"conversion": 0.95}, 2, "out of reach"),
        ({}, {"bounds": "1.6,1.2"}, 2, "reversed"),
        ({}, {"bounds": "1.2"}, 2, "lowest and the highest"),
        ({"cost": lambda q: q.cost.where(q.index != 3, 0)}, {}, 2, "negative or missing in line 5"),
        ({"offered": lambda q: -q.offered}, {}, 2, "offered price (offered) must be positive"),
        ({"converted": lambda q: q.converted * 2}, {}, 2, "neither 0 nor 1"),
        ({"converted": 1}, {}, 2, "1,500 of 1,500 quotes converted"),
        ({"gender": "F"}, {"sensitive": "gender"}, 2, "one value for all"),
        ({}, {"features": "web,age", "sensitive": "age"}, 2, "protected attribute"),
        ({}, {"features": "web,converted"}, 2, "outcome"),
        ({}, {"features": "tenur"}, 2, "Did you mean 'tenure'"),
        ({}, {"sensitive": "converted"}, 2, "two roles"),
        ({}, {"sensitive": "age", "reported": "gender"}, 2, "not both"),
        ({}, {"sensitive": "gender", "keep_probability": 0.8}, 2, "with --reported"),
        ({}, {"reported": "gender"}, 2, "noise is not stated"),
        ({}, {"reported": "gender", "keep_probability": 0.4}, 2, "above 1/2"),
        ({}, {"fairness": 1}, 2, "needs a protected attribute"),
        ({}, {"max_change": 0.1}, 2, "Name that price with --current"),
        ({"last": 500}, {"current": "last", "max_change": 10}, 2, "--max-change is 10"),
        ({"last": 0}, {"current": "last"}, 2, "current price (last) must be positive"),
        ({"last": 5}, {"current": "last", "max_change": 0.1}, 2, "cover the same period"),
        ({}, {"current": "offered"}, 2, "two roles"),
        (
            {"gender": lambda q: q.gender.mask(q.index < 99, "Female")},
            {"sensitive": "gender"},
            2,
            "Female",
        ),
        ({}, {"cost": None}, 2, "Give the pure premium"),
        ({}, {"converted": None}, 2, "outcome"),
    ],
)
def test_bad_input_is_named_and_leaves_the_old_ratebook(
    optimize, quotes, tmp_path, change, flags, code, message
):
    (tmp_path / "book.json").write_text("earlier")
    assert message in optimize(quotes.assign(**change), code=code, **flags).err
    assert (tmp_path / "book.json").read_text() == "earlier"


def test_no_output_replaces_the_quotes_or_another_output(optimize, tmp_path):
    assert "also an input" in optimize(out=tmp_path / "quotes.csv", code=2).err
    assert "same file" in optimize(report=tmp_path / "book.json", code=2).err


def test_the_frontiers_are_written_as_tables_plots_and_a_page(optimize, quotes, tmp_path):
    table = quotes.head(600).rename(columns={"tenure": "<script>"})
    files = {"report": tmp_path / "page.html", "frontiers": tmp_path / "f"}
    flags = {
        "features": "<script>,power",
        "sensitive": "age",
        "conversion_weight": 40,
        "fairness": 1,
    }
    found = optimize(table, json=True, **flags, **files).json
    conversion, fairness = (pd.read_csv(tmp_path / "f" / f"{n}.csv") for n in found["frontiers"])
    assert conversion.groupby("method").size().to_dict() == dict.fromkeys(
        ["uniform", "individual", "indirect", "linear", "network", "penalised"], 5
    )
    assert fairness.fairness.tolist() == [0, 0.1, 0.25, 0.5, 1, 2]
    assert fairness.margin[4] == pytest.approx(found["held_out"]["ratebook"]["margin"])
    assert np.ptp(fairness.conversion) < 0.02
    sweep = pd.read_csv(tmp_path / "f" / "sweep.csv")
    assert sweep.groupby("fairness").size().to_dict() == dict.fromkeys([0, 0.1, 0.5, 1, 2], 5)
    assert sweep.margin.tolist() == pytest.approx([row["margin"] for row in found["weight_sweep"]])
    assert sweep.groupby("fairness").conversion.is_monotonic_increasing.all()
    for name in ("conversion", "fairness", "sweep", "sweep_dependence"):
        assert (tmp_path / "f" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    page = (tmp_path / "page.html").read_text()
    assert "&lt;script&gt;" in page and "<script" not in page
    assert "Margin against dependence" in page and "no experiment" in page
    order = ["Observed gain", "Forecast margin", "by offered price", "What fairness costs"]
    assert sorted(order, key=page.index) == order


def test_real_renewals_get_a_ratebook_and_its_warnings(cli, real_data, tmp_path):
    path, book = real_data("eudirectlapse.csv.gz"), tmp_path / "book.json"
    flags = (
        "--features polholder_BMCevol,policy_age,vehicl_age,vehicl_region --cost prem_pure "
        "--offered prem_final --lapsed lapse --bounds 0.95,1.4 --sensitive polholder_age "
        "--steps 100 --json"
    )
    found = cli("optimize", path, *flags.split(), "--out", book).json
    for phrase in ("no experiment", "Most optima sit on a bound", "outside the loadings seen"):
        assert any(phrase in warning for warning in found["warnings"])
    assert -0.3 < found["elasticity"]["estimate"] < 0
    assert found["held_out"]["uniform"]["price_dependence"]["hgr"] == pytest.approx(0.37, abs=0.03)
    assert sf.load_model(book).prices(sf.read_table(path)).loading.between(0.95, 1.4).all()


def test_real_renewals_keep_their_cap_and_show_what_they_earn_today(cli, real_data, tmp_path):
    path, book = real_data("eudirectlapse.csv.gz"), tmp_path / "book.json"
    flags = (
        "--features polholder_BMCevol,policy_age --cost prem_pure --offered prem_final --lapsed "
        "lapse --bounds 0.95,1.15 --current prem_last --max-change 0.05 --steps 100 --json"
    )
    found, table = cli("optimize", path, *flags.split(), "--out", book).json, pd.read_csv(path)
    earned = ((table.prem_final - table.prem_pure) * (1 - table.lapse)).mean()
    assert found["today"]["margin"] == pytest.approx(earned, rel=0.02)
    assert found["changes"]["offered"]["up_over_a_tenth"] == pytest.approx(0.038, abs=0.001)
    prices = pd.read_csv(io.StringIO(cli("price", path, "--model", book, "--out", "-").out))
    assert ((prices.price / table.prem_last - 1).abs() <= 0.05).all()


def test_the_summary_follows_what_was_declared_and_penalised(optimize, price, quotes):
    default = optimize()
    assert "Nothing is penalised" not in default.out and "add --report FILE.html" in default.out
    assert default.out.startswith("Observed gain")
    assert "no experiment" in default.err and "--randomized" in default.err
    plain = price(quotes)
    declared = optimize(sensitive="age", randomized=True)
    assert "Nothing is penalised" in declared.out and "no experiment" not in declared.err
    assert declared.out.startswith("Observed gain")
    pd.testing.assert_frame_equal(price(quotes), plain)
    assert "Nothing is penalised" not in optimize(sensitive="age", fairness=1).out


def test_a_dependent_pure_premium_is_named_before_any_penalty(optimize, quotes):
    aged = {name: quotes[name] * quotes["age"] / 40 for name in ("cost", "offered")}
    assert "The pure premium alone" in optimize(quotes.assign(**aged), sensitive="age").err


def test_every_way_of_asking_for_the_page_leads_to_it(optimize, cli, tmp_path):
    assert "add --report FILE.html" in optimize().out
    assert "--report" in optimize(out=tmp_path / "page.html", code=2).err
    flags = ["--model", tmp_path / "book.json", "--out", tmp_path / "page.html"]
    assert "optimize --report" in cli("report", tmp_path / "quotes.csv", *flags, code=2).err


def test_a_frontier_never_replaces_the_ratebook(optimize, tmp_path):
    assert "same file" in optimize(out=tmp_path / "fairness.csv", frontiers=tmp_path, code=2).err
