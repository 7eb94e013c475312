import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.stats import binomtest

import securefair as sf
from securefair import estimate_keep_probability

ANCHOR = {"anchor": "births > 0", "anchor_group": "f"}


def survey(rows=4_000, seed=0):
    book = sf.make_portfolio(rows, seed=seed)
    gave_birth = np.random.default_rng(seed + 1_000).random(rows) < 0.2
    reported = sf.randomize(book["sex"], keep_probability=0.8, seed=seed).reported
    return book.assign(births=1 * (gave_birth & (book["sex"] == "F")), said=reported.astype(str))


@pytest.fixture(scope="module")
def book():
    return survey()


def test_an_anchor_gives_its_share_of_reports_and_the_exact_interval(book):
    found = estimate_keep_probability(book, book["said"], **ANCHOR)
    said = book.query("births > 0")["said"]
    expected = binomtest(int((said == "F").sum()), len(said))
    assert (found.keep_probability, found.persons) == (expected.statistic, len(said))
    assert (found.low, found.high) == pytest.approx(expected.proportion_ci())
    shuffled = book.sample(frac=1, random_state=0)
    by_mask = {"anchor": shuffled["births"] > 0, "anchor_group": "F"}
    assert estimate_keep_probability(book, shuffled["said"], **by_mask) == found


def test_a_person_with_several_rows_counts_once(book):
    twice = pd.concat([book, book], ignore_index=True)
    found = estimate_keep_probability(twice, twice["said"], ids=twice["id"], **ANCHOR)
    assert found == estimate_keep_probability(book, book["said"], **ANCHOR)


def test_an_anchor_under_encryption_counts_the_same_reports(book):
    overstated = sf.NoisyLabels(book["said"], keep_probability=0.95)
    with pytest.warns(sf.SecureFairWarning, match="outside the interval"):
        found = estimate_keep_probability(book, ttp=sf.simulate(overstated, jobs=1), **ANCHOR)
    assert found.keep_probability == (book.query("births > 0")["said"] == "F").mean()
    with pytest.raises(sf.InputError, match="TTP holds"):
        found.labels()


@pytest.mark.parametrize("parts", [1, 2, 4])
def test_the_procedure_averages_c1_over_the_parts(book, parts):
    with pytest.warns(sf.SecureFairWarning, match="No anchor"):
        found = estimate_keep_probability(
            book[["age", "smoker"]], book["said"], anchor_group="F", parts=parts, seed=5
        )
    x, y = np.c_[np.ones(len(book)), book.age, book.smoker == "yes"], (book.said == "F").to_numpy()
    split = np.array_split(np.random.default_rng(5).permutation(len(book)), parts)
    peaks = np.array([sm.Logit(y[rows], x[rows]).fit(disp=0).predict().max() for rows in split])
    own = np.mean(peaks / (2 * peaks - 1))
    np.testing.assert_allclose(found.parts, peaks, atol=5e-4)
    assert found.keep_probability == pytest.approx(own / (2 * own - 1), abs=5e-4)


def test_the_procedure_finds_pi_only_if_some_features_make_the_group_certain():
    book = survey(20_000)
    certain = estimate_keep_probability(book[["births", "smoker"]], book["said"], formula="births")
    uncertain = estimate_keep_probability(book[["smoker"]], book["said"])
    assert certain.keep_probability == pytest.approx(0.8, abs=0.025)
    assert uncertain.keep_probability == pytest.approx(0.8 * 0.8 + 0.2 * 0.2, abs=0.02)
    for found in (certain, uncertain):
        assert found.anchor_group == "F"
        assert 0.6 < found.low < 0.8 < found.high


def test_the_procedure_takes_more_groups():
    random = np.random.default_rng(0)
    group = pd.Series(random.choice(list("abc"), 9_000))
    x = pd.DataFrame({"sure": (group == "c") & (random.random(9_000) < 0.6)})
    reported = sf.randomize(group, keep_probability=0.6, seed=0).reported
    found = estimate_keep_probability(x, reported, parts=3)
    assert found.anchor_group == "c"
    assert found.keep_probability == pytest.approx(0.6, abs=0.03)


def test_prices_across_the_range_are_those_of_fits_at_each_pi(book):
    found = estimate_keep_probability(book, book["said"], **ANCHOR)
    x = book[["age", "smoker"]]
    prices = found.prices(sf.FairLinear(), x, book["cost"])
    assert found.keep_probability in prices
    assert prices.columns[[0, -1]].tolist() == pytest.approx([found.low, found.high], abs=1e-3)
    labels = sf.NoisyLabels(book["said"], keep_probability=prices.columns[-1])
    expected = sf.FairLinear().fit(x, book["cost"], labels=labels).predict(x)
    np.testing.assert_allclose(prices.iloc[:, -1], expected)


def test_a_pi_without_a_fit_is_left_out_with_a_warning(book):
    found = estimate_keep_probability(book, book["said"], **ANCHOR)
    with pytest.warns(sf.SecureFairWarning, match="no fit at π = 0.6"):
        prices = found.prices(
            sf.FairLinear(shrinkage=0), book[["smoker"]], book["cost"], keep_probabilities=[0.6, 1]
        )
    assert prices.columns.tolist() == [found.keep_probability, 1]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"anchor": "births > 0"}, sf.InputError, "anchor_group"),
        ({**ANCHOR, "anchor_group": "X"}, sf.InputError, "'F', 'M'"),
        ({**ANCHOR, "anchor_group": "M"}, sf.FitError, "no better than chance"),
        ({**ANCHOR, "anchor": "births > 5"}, sf.InputError, "picks 0"),
        ({**ANCHOR, "anchor": "age"}, sf.InputError, "true or false"),
        ({**ANCHOR, "anchor": "said == 'F'"}, sf.InputError, "reported groups"),
        ({**ANCHOR, "anchor": "print(age)"}, sf.InputError, "not allowed"),
        ({**ANCHOR, "parts": 2}, sf.InputError, "parts"),
        ({"formula": "age", "parts": 0}, sf.InputError, "parts"),
        ({"formula": "age", "parts": 1_000}, sf.InputError, "too few"),
        ({"formula": "1", "anchor_group": "F"}, sf.FitError, "C1 is undefined"),
        ({"ttp": object()}, sf.InputError, "either"),
    ],
)
def test_bad_requests_name_their_fault(book, arguments, error, message):
    with pytest.raises(error, match=message):
        estimate_keep_probability(book, book["said"], **arguments)


def test_blank_reports_are_people_outside_the_survey(book, cli, tmp_path):
    part = book.head(3000).assign(said=lambda rows: rows["said"].where(rows.index % 10 >= 3))
    with pytest.raises(sf.InputError, match="missing='drop'"):
        estimate_keep_probability(part, part["said"], **ANCHOR)
    with pytest.warns(sf.SecureFairWarning):
        ids = part["id"].where(part["said"].notna())  # they may have no identifier either
        found = estimate_keep_probability(part, part["said"], **ANCHOR, ids=ids, missing="drop")
        model, X = sf.FairLinear(missing="drop"), part[["age", "smoker"]]
        prices = found.prices(model, X, part["cost"], keep_probabilities=[1])
    answers = part.query("births > 0")["said"].dropna()
    assert (found.keep_probability, found.persons) == ((answers == "F").mean(), len(answers))

    part.to_csv(tmp_path / "part.csv", index=False)
    flags = ("--reported", "said", "--anchor", "births > 0", "--anchor-group", "F", "--range", 1)
    flags += ("--target", "cost", "--features", "age,smoker", "--missing", "drop", "--json")
    printed = cli("estimate-noise", tmp_path / "part.csv", *flags, "--out", tmp_path / "p.csv").json
    np.testing.assert_allclose(sf.read_table(tmp_path / "p.csv"), prices)
    for own, other in zip(
        found.with_prices(prices).to_dict()["prices"], printed["prices"], strict=True
    ):
        assert own == pytest.approx(other)
