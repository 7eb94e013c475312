"""A project with its labels at hand: the file, the sum of the perils, and what takes it."""

import hashlib
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import securefair as sf
from securefair._cli import main
from securefair._filing import Fits
from securefair._pricing.project import Project

HEAD = """data = "book.csv"
id = "policy"
exposure = "years"

[labels]
reported = "sex"
keep_probability = 0.9
"""
DAMAGE = """
[perils.damage.frequency]
target = "n_damage"
family = "poisson"
features = ["region"]

[perils.damage.severity]
target = "cost_damage"
family = "gamma"
features = ["region"]
"""
GLASS = """
[perils.glass.cost]
target = "cost_glass"
family = "tweedie"
features = ["age", "region"]
"""
LOADED = "\n[premium]\nfixed = 20\nloss_ratio = 0.7\n"


def make_book(rows=3000):
    random = np.random.default_rng(3)
    male = random.random(rows) < 0.5
    book = pd.DataFrame({"policy": np.arange(rows), "age": random.integers(18, 80, rows)})
    book["region"] = np.where(random.random(rows) < 0.25 + 0.5 * male, "north", "south")
    book["years"] = random.uniform(0.5, 1, rows).round(2)
    book["n_damage"] = random.poisson(book["years"] * 0.6 * np.exp(0.6 * male))
    book["cost_damage"] = random.gamma(3 * book["n_damage"], 200).round(2)
    book["cost_glass"] = random.gamma(2 * random.poisson(book["years"] * 0.5), 60).round(2)
    book["paid"] = random.uniform(700, 1000, rows).round()
    return book.assign(sex=np.where(male ^ (random.random(rows) > 0.9), "M", "F"))


def project(folder, text):
    if not (folder / "book.csv").exists():
        make_book().to_csv(folder / "book.csv", index=False)
    (folder / "project.toml").write_text(text)
    return folder / "project.toml"


def fitted(folder, text):
    return Fits(Project(project(folder, text)), folder, False, None, 1).fit()


def command(*arguments):
    done = CliRunner().invoke(main, [*map(str, arguments), "--json"])
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def filed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    found = command("run", project(folder, HEAD + DAMAGE + GLASS + LOADED), "--out", folder / "out")
    return folder, found, pd.read_csv(folder / "out/prices.csv")


def test_the_premium_is_the_loaded_sum_of_single_fits(filed):
    folder, found, prices = filed
    book = make_book()
    labels = sf.NoisyLabels(book["sex"], keep_probability=0.9)

    def fit(family, features, target, **unit):
        return sf.FairGLM(family=family).fit(book[features], book[target], labels=labels, **unit)

    severity = fit("gamma", ["region"], "cost_damage", claims=book["n_damage"])
    frequency = fit("poisson", ["region"], "n_damage", exposure=book["years"])
    glass = fit("tweedie", ["age", "region"], "cost_glass", exposure=book["years"]).prices(book)
    pure = frequency.prices(book, severity=severity) + glass
    for name in ("price", "unawareness"):
        assert np.allclose(prices[name], (pure[name] + 20) / 0.7)
    assert np.allclose(prices["peril[glass]"], glass["price"])
    squares = (pure["price"] / pure["unawareness"] - 1) ** 2
    size = np.average(squares, weights=book["years"] * pure["unawareness"]) ** 0.5
    assert found["correction"]["size"] == pytest.approx(size)
    assert found["answer_epsilon"] is None
    assert np.allclose(sf.load_model(folder / "out/premium.json").predict(book), prices["price"])


def test_a_lookup_in_the_exported_tables_gives_the_premiums(filed):
    folder, _, prices = filed
    book, sheets = make_book(), pd.read_excel(folder / "out/tariff.xlsx", None, engine="calamine")
    total = 0
    for peril, group, share in sheets["groups"].itertuples(index=False):
        product = 1
        for row in (
            sheets["by_group"].groupby(["peril", "group"]).get_group((peril, group)).itertuples()
        ):
            x = 1 if pd.isna(row.variable) else book[row.variable]
            product *= np.exp(row.coefficient * (x if pd.isna(row.level) else x == row.level))
        total += share * product
    about = dict(sheets["about"].to_numpy())
    assert np.allclose((total + about["fixed"]) / about["loss_ratio"], prices["price"])


def test_price_validate_and_optimize_take_the_premium(filed):
    folder, _, prices = filed
    book, model = make_book(), ("--model", folder / "out/premium.json")
    renewal = ("--current", "paid", "--max-change", 0.2, "--intervals", "--all")
    command("price", folder / "book.csv", *model, *renewal, "--out", folder / "new.csv")
    new = pd.read_csv(folder / "new.csv")
    assert (new["price"] / book["paid"] - 1).abs().max() == pytest.approx(0.2)
    assert new["price"] @ book["years"] == pytest.approx(prices["price"] @ book["years"])
    assert np.allclose(new["change"], prices["price"] / prices["unawareness"] - 1)

    pure = prices["peril[damage]"] + prices["peril[glass]"]
    ratio = (book["cost_damage"] + book["cost_glass"]).sum() / (pure @ book["years"])
    scores = command("validate", folder / "book.csv", *model)
    assert scores["actual_to_expected"] == pytest.approx(ratio)

    from securefair._commercial.ratebook import from_models

    assert np.allclose(from_models([model[1]]).of(book), pure)


def test_the_report_is_stamped_and_its_detail_is_folded(filed):
    page = (filed[0] / "out/report.html").read_text("utf-8")
    digest = hashlib.sha256((filed[0] / "book.csv").read_bytes()).hexdigest()[:16]
    assert re.search(rf'@bottom-left {{ content: "Written [\d-]{{10}} by .*{digest}', page)
    front = page.partition("<details>")[0]
    assert re.findall("<h2>(.*)</h2>", front) == [
        *("Summary", "Before and after", "Who pays more and less", "The privacy guarantee")
    ]


def test_copies_of_a_peril_do_not_average_its_error_away(tmp_path):
    copies = [GLASS.replace("perils.glass", f"perils.copy{at}") for at in range(4)]
    once, twice, often = (fitted(tmp_path, HEAD + "".join(copies[:n])) for n in (1, 2, 4))
    assert often.verdict.error == pytest.approx(twice.verdict.error, rel=0.01)
    ends = [
        sf.ProjectPremium(each).prices(make_book()[:20], intervals=True)["upper"]
        for each in (once, twice)
    ]
    assert np.allclose(2 * ends[0], ends[1])


def test_one_job_with_next_to_no_noise_finds_what_single_fits_do(tmp_path):
    exact = fitted(tmp_path, HEAD + DAMAGE + GLASS)
    shared = fitted(tmp_path, HEAD + "answer_epsilon = 100\n" + DAMAGE + GLASS)
    prices = [each.prices(make_book()).price for each in (exact, shared)]
    assert exact.verdict.size > 0.08
    assert np.abs(prices[1] / prices[0] - 1).max() < 0.02


def test_a_thin_peril_borrows_the_gap_that_the_others_share(tmp_path):
    random, text = np.random.default_rng(5), ""
    book = make_book().assign(years=1.0)
    male = (book["sex"] == "M") ^ (random.random(len(book)) > 0.9)
    for at, rate in enumerate([0.005, 1, 1, 1, 1]):
        book[f"n{at}"] = random.poisson(rate * np.exp(0.5 * male))
        text += f'[perils.p{at}.cost]\ntarget = "n{at}"\nfamily = "poisson"\nfeatures = "age"\n'
    book.to_csv(tmp_path / "book.csv", index=False)
    heads = HEAD, HEAD + "answer_epsilon = 100\n"
    alone, together = (
        [
            np.log(m.verdict.ratios[1] / m.verdict.ratios[0])
            for m in fitted(tmp_path, h + text).models
        ]
        for h in heads
    )
    assert abs(together[0] - 0.5) < 0.1 < abs(alone[0] - 0.5)
    assert together[1:] == pytest.approx([0.5] * 4, abs=0.08)


def test_a_thin_peril_borrows_how_the_others_gaps_vary_with_age(tmp_path):
    random, text = np.random.default_rng(5), ""
    book = make_book().assign(years=1.0)
    male = (book["sex"] == "M") ^ (random.random(len(book)) > 0.9)
    for at, rate in enumerate([0.005, 1, 1, 1, 1]):
        book[f"n{at}"] = random.poisson(rate * np.exp(0.02 * (book["age"] - 50) * male))
        text += f'[perils.p{at}.cost]\ntarget = "n{at}"\nfamily = "poisson"\nfeatures = "age"\n'
    book.to_csv(tmp_path / "book.csv", index=False)
    models = fitted(tmp_path, HEAD + "answer_epsilon = 100\n" + text).models
    slopes = [np.diff(model.predictor.groups, axis=0)[0, 1] for model in models]
    assert slopes == pytest.approx([0.02] * 5, abs=0.005)


def test_kept_fits_from_another_label_set_are_named(tmp_path):
    text = HEAD + "answer_epsilon = 1\n" + GLASS
    fitted(tmp_path, text)
    (kept,) = tmp_path.glob("fits/*.json")
    kept.write_text(kept.read_text().replace('"keep_probability": 0.9', '"keep_probability": 0.8'))
    with pytest.warns(sf.SecureFairWarning, match="label set has changed.*refit"):
        fitted(tmp_path, text + DAMAGE)


def test_a_column_may_be_a_factor_in_one_model_and_a_number_in_another(tmp_path):
    make_book().eval("age = age // 20").to_csv(tmp_path / "book.csv", index=False)
    other = GLASS.replace("perils.glass", "perils.other") + 'categorical = "age"\n'
    models = fitted(tmp_path, HEAD + GLASS + other).models
    assert [len(model.names) for model in models] == [3, 5]


def test_a_model_without_a_verdict_leaves_the_sum_without_one(tmp_path):
    text = HEAD + GLASS + GLASS.replace("perils.glass", "perils.other") + "shrinkage = 4\n"
    assert sf.run(project(tmp_path, text), tmp_path / "out").to_dict()["correction"] is None


def test_a_stored_premium_gives_the_price_that_it_gave():
    premium = sf.load_model(Path(__file__).parents[1] / "stored/premium-v1.json")
    member = pd.DataFrame({"age": [66], "job": "other", "smoker": "no"})
    assert premium.predict(member)[0] == pytest.approx(1610.4296786482198)


def test_a_rate_change_sets_the_total(tmp_path):
    text = HEAD + GLASS + '[premium]\nfixed = 5\nrate-change = 0.04\ncurrent = "paid"\n'
    book = make_book()
    total = fitted(tmp_path, text).prices(book).price @ book["years"]
    assert total == pytest.approx(1.04 * book["paid"] @ book["years"])


def test_a_dry_run_writes_nothing_and_says_what_it_assumed(tmp_path):
    path = project(tmp_path, HEAD + "answer_epsilon = 1\n" + GLASS)
    found = sf.run(path, tmp_path / "out", dry_run=True).to_dict()
    assert (found["forecast"]["answer_epsilon"], found["answer_epsilon"]) == (1, 0)
    assert found["assumed"] == ["proxy_strength", "gap"]
    assert 0.001 < found["forecast"]["error"] < 0.1
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("family =", "famly =", r"line 11, perils.glass.cost.famly: .* mean 'family'"),
        ("tweedie", "tweedy", r"line 11, perils.glass.cost.family: .* mean 'tweedie'"),
        ('"age"', '"agee"', r"line 12, perils.glass.cost.features: .* mean 'age'"),
        ('"years"', '"yeers"', r"line 3, exposure: .* mean 'years'"),
        ("glass.cost", "glass.cots", r"line 9, perils.glass.cots: .* mean 'cost'"),
        ("glass.cost", "glass.severity", "line 9, .* both frequency and severity"),
        ("0.7", "70", "line 16, premium.loss_ratio: .* not as 70%"),
        ("fixed = 20", "max_change = 0.1", "line 15, .* needs current"),
        ('"age"', '"sex"', "line 12, .* protected column"),
        ('"book.csv"', "book.csv", "not valid TOML: .*line 1"),
    ],
)
def test_a_mistake_gets_its_place_and_the_nearest_name(tmp_path, old, new, message):
    with pytest.raises(sf.InputError, match=message):
        sf.run(project(tmp_path, (HEAD + GLASS + LOADED).replace(old, new)), tmp_path / "out")


def test_a_drafted_file_finds_the_perils(tmp_path):
    book = make_book().drop(columns="paid")
    book["town"] = ["2A004", *(1000 + book["policy"][1:] % 500)]  # neither numbers nor levels
    book["born"] = pd.Timestamp("1960-01-01") + pd.to_timedelta(book["policy"] // 2, "D")
    book.to_csv(tmp_path / "book.csv", index=False)
    command("draft", tmp_path / "book.csv", "--out", tmp_path / "project.toml")
    found = Project(tmp_path / "project.toml")
    assert [m.name for m in found.models] == ["damage frequency", "damage severity", "glass cost"]
    assert (found.id, found.models[0].settings.features) == ("policy", ["age", "region"])
