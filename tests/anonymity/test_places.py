"""A release keeps the map and what goes together, and `compare` finds what one has lost."""

import numpy as np
import pandas as pd
import pytest

import securefair as sf

CITIES = np.array([[4.35, 50.85], [5.57, 50.63]])
COLUMNS = {"features": ["age", "long", "lat"], "claims": "claims"}
MAP = {**COLUMNS, "coordinates": ["long", "lat"]}
FLAGS = ["--features", "age,long,lat", "--claims", "claims"]


def in_city(table, city):
    return np.hypot(*(table[["long", "lat"]].to_numpy() - CITIES[city]).T) < 0.1


def make_book(rows, postcodes=0, cost=2.0):
    rng = np.random.default_rng(0)
    places = rng.uniform([2.6, 49.5], [6.2, 51.5], (postcodes or rows, 2))
    city = np.arange(len(places)) % 12
    places[city < 2] = rng.normal(CITIES[city[city < 2]], 0.035)
    codes = rng.integers(postcodes, size=rows) if postcodes else np.arange(rows)
    book = pd.DataFrame(places[codes], columns=["long", "lat"])
    book = book.assign(age=rng.integers(18, 80, rows), postcode=[f"P{code}" for code in codes])
    rates = np.exp(-0.8 - 0.01 * book["age"]) * np.where(city[codes] < 2, cost, 1)
    return book.assign(claims=rng.poisson(rates), exposure=1.0)


def log_relativity(table, inside):
    claims, exposure = table[["claims", "exposure"]].groupby(inside).sum().to_numpy().T
    return np.diff(np.log(claims / exposure))[0]


@pytest.mark.parametrize("postcodes", [0, 200])
def test_cities_keep_their_relativity_and_exposure(postcodes):
    """AN-21, AN-22."""
    book = make_book(10_000, postcodes)
    table = sf.anonymize(book, **MAP).tables["frequency"]
    for city in (0, 1):
        kept, true = (log_relativity(each, in_city(each, city)) for each in (table, book))
        assert 0.9 < kept / true < 1.1  # credibility alone keeps 85% to 89%
        exposure = table["exposure"][in_city(table, city)].sum()
        assert exposure == pytest.approx(in_city(book, city).sum(), rel=0.1)
    assert table["claims"].sum() == pytest.approx(book["claims"].sum())
    # A place that many share is released as it is, and a place of one policy never.
    shown = table.merge(book[["long", "lat"]].drop_duplicates())
    assert len(shown) == (len(table) if postcodes else 0)


@pytest.mark.parametrize("dearer", [1.0, 2.0])
def test_costs_get_a_map_only_if_places_differ(dearer):
    """AN-22."""
    book, rng = make_book(8000), np.random.default_rng(1)
    book["amount"] = rng.gamma(2 * book["claims"], np.where(in_city(book, 0), dearer, 1))
    table = sf.anonymize(book, **MAP, amount="amount", reduce_pilot=False).tables["severity"]
    costs, inside = np.log(table["amount"] / table["claims"]), in_city(table, 0)
    assert costs[inside].mean() - costs[~inside].mean() == pytest.approx(np.log(dearer), abs=0.15)
    assert dearer > 1 or costs.std() < 0.06


def test_one_holders_many_rows_do_not_release_their_place():
    book = make_book(2000).assign(holder=np.arange(2000).clip(min=60))
    book.loc[:60, ["long", "lat"]] = 9.0, 55.0
    table = sf.anonymize(book, **MAP, id="holder").tables["frequency"]
    assert table["long"].max() < 6.2 and table["lat"].max() < 51.5


@pytest.mark.parametrize("features", [["age", "postcode"], ["postcode"]])
def test_many_levels_keep_their_signal_and_not_their_noise(features):
    """AN-22."""
    book = make_book(6000, 120, cost=2.5)
    table = sf.anonymize(book, features=features, claims="claims").tables["frequency"]
    codes = table.filter(like="postcode[").idxmax(axis=1).str[9:-1]
    found = []
    for each in (table.assign(postcode=codes), book):
        urban = each["postcode"].str[1:].astype(int) % 12 < 2
        rural = each[~urban].groupby("postcode")[["claims", "exposure"]].sum()
        found.append([log_relativity(each, urban), (rural["claims"] / rural["exposure"]).std()])
    signal, noise = np.divide(*found)
    assert signal > 0.75 and noise < 0.6


def test_numbers_that_go_together_stay_together():
    """AN-21. A ring has no correlation, and no margin shows its hole."""
    rng = np.random.default_rng(0)
    book = pd.DataFrame(rng.normal(size=(3000, 8)), columns=list("abcdefgh"))
    book[["a", "b"]] /= np.hypot(book["a"], book["b"]).to_numpy()[:, None]
    book["claims"] = rng.poisson(0.3 * np.exp(0.4 * book["c"]))
    table = sf.anonymize(book, features=list("abcdefgh"), claims="claims").tables["frequency"]
    assert (np.abs(np.hypot(table["a"], table["b"]) - 1) < 0.15).mean() > 0.95


def test_compare_names_a_city_that_the_written_files_lost(cli, tmp_path):
    book, data, out = make_book(10_000, 200), tmp_path / "book.csv", tmp_path / "out"
    book.to_csv(data, index=False)
    cli("anonymize", data, *FLAGS, "--coordinates", "long,lat", "--out", out)
    command = ["compare", data, *FLAGS, "--release", out, "--bootstrap", 0]
    kept = cli(*command)
    assert kept.out.startswith("Every pair of features was searched for a segment")
    assert "look like coordinates" not in kept.err
    table = pd.read_csv(out / "frequency.csv")
    table.loc[in_city(table, 0), "claims"] /= 2
    table.to_csv(out / "frequency.csv", index=False)
    (out / "disclosure.json").unlink()
    worst = cli(*command, "--json").json["segments"][0]

    def sums(each):
        for name, (low, high) in worst["bounds"].items():
            each = each[each[name].between(low or -np.inf, high or np.inf, "right")]
        return each, each["claims"].sum() / each["exposure"].sum()

    (inside, actual), (_, released) = sums(book), sums(table)
    assert in_city(inside, 0).mean() > 0.8 and worst["policies"] == len(inside)
    assert [worst["actual"], worst["released"]] == pytest.approx([actual, released])
    assert worst["deviation"] < -0.35
    gaps = inside["claims"] - released  # a city is found without claims, so all of them check it
    assert worst["z"] == pytest.approx(gaps.sum() / np.sqrt(gaps @ gaps), rel=0.1)
    assert "--coordinates" not in cli(*command, "--coordinates", "long,lat").out
    assert "one minimum size" in cli(*command, "--min-sizes", 5, code=2).err
    table.drop(columns="lat").to_csv(out / "frequency.csv", index=False)
    assert "has no column 'lat'" in cli(*command, code=2).err


def test_compare_leads_with_a_city_if_the_flag_is_left_out():
    book = make_book(10_000)
    result = sf.compare_prices(book, sf.Microaggregator(**COLUMNS), bootstrap=0)
    worst = result.segments.iloc[0]
    assert "release with coordinates" in result.summary()
    low, high = np.transpose([worst["bounds"][name] for name in ("long", "lat")])
    assert ((low < CITIES) & (high > CITIES)).all(axis=1).sum() == 1
    assert worst["deviation"] < -0.1


def test_written_files_score_as_the_release_in_memory(motor, aggregator, tmp_path):
    motor.loc[:2, "zone"] = "isle"
    motor = motor.rename(columns={"fuel": "=fuel"})
    features = ["age", "zone", "=fuel"]
    aggregator(features=features, cap=1500).fit(motor).save(tmp_path)
    read = sf.compare_prices(motor, aggregator(features=features), release=tmp_path, bootstrap=0)
    made = sf.compare_prices(
        motor, aggregator(features=features, cap=1500), test=motor, bootstrap=0
    )
    np.testing.assert_allclose(read.prices.iloc[:, :2], made.prices.iloc[:, :2], rtol=1e-4)


def test_the_flag_is_suggested_and_checked():
    book = make_book(400)
    with pytest.warns(sf.SecureFairWarning, match="'long' and 'lat' look like coordinates"):
        sf.anonymize(book, **COLUMNS)
    for totals in ("modelled", "exact"):
        release = sf.anonymize(book, **{**MAP, "features": ["age"]}, totals=totals)
        assert {"long", "lat"} < set(release.tables["frequency"])
    for wrong, words in ((["long"], "two columns"), (["long", "postcode"], "is a factor")):
        with pytest.raises(sf.InputError, match=words):
            sf.anonymize(book[:150], **COLUMNS, coordinates=wrong)
