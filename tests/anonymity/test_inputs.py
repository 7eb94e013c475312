"""Awkward data gives the right release, and bad data a refusal that names the cause."""

import numpy as np
import pandas as pd
import pytest

import securefair as sf


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"min_size": 1}, "from 2 up"),
        ({"min_size": 2.5}, "whole number"),
        ({"min_size": 900}, "number of claimants is .* below the minimum size of 900"),
        ({"min_size": 9000}, "number of policies is 2,000"),
        ({"features": []}, "No features"),
        ({"features": "age"}, "a list of names"),
        ({"features": ["age", "cost"]}, "'cost' is named twice"),
        ({"features": ["agee"]}, "Did you mean 'age'"),
        ({"categorical": ["policy"]}, "Add it to features"),
        ({"guide": "age:years"}, "guide names 'years'"),
        ({"method": "dbscan"}, "Choose from k-means"),
        ({"levels": "medians"}, "shares, modes"),
        ({"n_clusters": 201}, "at most 200 clusters"),
        ({"n_clusters": 20, "method": "optics"}, "by itself"),
        ({"rows_per_cluster": 0}, "from 1 up"),
        ({"rows_per_cluster": 10**9}, "the limit is 20"),
        ({"min_diversity": 2}, "needs a column"),
        ({"diverse": "fuel", "min_diversity": 3}, "fewer than 3 distinct"),
        ({"seed": -1}, "from 0 up"),
        ({"totals": "rounded"}, "modelled, exact"),
        ({"totals": "modelled", "levels": "modes"}, "exact totals only"),
        ({"cap": 0}, "cap is 0"),
        ({"cap": float("nan")}, "cap is nan"),
        ({"cap": 100, "amount": None}, "cap needs amounts"),
        ({"claims_epsilon": 1}, "Give cap"),
        ({"claims_epsilon": 1e-6, "cap": 1}, "claims_epsilon is 1e-06"),
        ({"claims_epsilon": -1, "cap": 1}, "claims_epsilon is -1"),
        ({"claims_epsilon": 1, "cap": 1, "claims_delta": 0.5}, "claims_delta is 0.5"),
        ({"claims_epsilon": 1, "cap": 1, "totals": "exact"}, "modelled totals"),
        ({"claims_epsilon": 1, "cap": 1, "diverse": "count"}, "Drop diverse"),
        ({"claims_epsilon": 1, "claims": None, "amount": None}, "claims to protect"),
        ({"max_claims": 0}, "from 1 up"),
    ],
    ids=str,
)
def test_bad_settings(motor, aggregator, settings, words):
    with pytest.raises(sf.InputError, match=words):
        aggregator(**settings).fit(motor)


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("years", -1, "'years' is negative in row 7"),
        ("cost", -1, "'cost' is negative in row 7"),
        ("power", np.inf, "infinite in row 7"),
        ("power", 1e200, "row 7"),
        ("power", np.nan, "1 in 'power'"),
        ("power", "unknown", r"'unknown' \(row 7\)"),
    ],
)
def test_bad_cells(motor, aggregator, column, value, words):
    motor[column] = [value if row == 7 else cell for row, cell in motor[column].items()]
    with pytest.raises(sf.InputError, match=words):
        aggregator().fit(motor)


def test_a_feature_named_like_a_column_of_the_release(motor, aggregator):
    with pytest.raises(sf.InputError, match="two columns named 'cluster'"):
        aggregator(features=["cluster"]).fit(motor.rename(columns={"age": "cluster"}))


def test_rows_that_cannot_be_used_are_left_out_aloud(motor, aggregator):
    first, second, third, fourth = motor.index[motor["cost"] > 0][:4]
    motor.loc[first, "years"], motor.loc[second, "power"] = 0, np.nan
    motor.loc[third, "cost"], motor.loc[fourth, "count"] = 0, 0
    with pytest.warns(sf.SecureFairWarning) as caught:
        tables = aggregator(missing="drop").fit(motor).tables_
    said = " ".join(str(warning.message) for warning in caught)
    assert f"claims in row {first} have no exposure" in said and "Left out 1 of 2,000" in said
    assert f"row {third} have no amount" in said and f"row {fourth} have no claim" in said
    kept = motor.drop([first, second])
    assert tables["frequency"]["count"].sum() == pytest.approx(kept["count"].sum())
    assert tables["severity"]["cost"].sum() == pytest.approx(kept["cost"].drop(fourth).sum())


def test_spellings_merge_and_codes_can_be_factors(motor, aggregator):
    motor["fuel"] = motor["fuel"].replace("diesel", "NA")
    motor.loc[motor.index[motor["fuel"] == "petrol"][:50], "fuel"] = " PETROL"
    motor["group"] = motor["age"] % 2 + 1
    fitted = aggregator(features=["fuel", "group"], categorical=["group"]).fit(motor)
    headers = list(fitted.tables_["frequency"])[2:-2]
    assert headers == ["fuel[NA]", "fuel[petrol]", "group[1]", "group[2]"]


def test_units_offsets_copies_and_constants_do_not_change_the_clusters(motor, exact):
    expected = exact().fit(motor).labels_
    changed = motor.assign(
        age=motor["age"] * 1e-6, power=motor["power"] * 1e9 + 2026, years=motor["years"] * 365
    ).assign(copy=lambda table: table["age"], one=0.1)
    features = ["age", "power", "zone", "fuel", "copy", "one"]
    fitted = exact(features=features).fit(changed.set_axis(motor.index[::-1]))
    for name, labels in fitted.labels_.items():
        assert len(set(zip(labels, expected[name], strict=True))) == labels.nunique()
        assert (fitted.tables_[name]["one"] == 0.1).all()


def test_a_pilot_without_a_fit_is_dropped_aloud(exact):
    policies = pd.DataFrame({"age": np.repeat([20, 30, 40], 20), "count": np.repeat([0, 0, 1], 20)})
    with pytest.warns(sf.SecureFairWarning, match="pilot model failed"):
        fitted = exact(features=["age"], exposure=None, amount=None).fit(policies)
    assert fitted.tables_["frequency"]["count"].tolist() == [0, 0, 0, 0, 10, 10]


def test_a_table_too_small_for_its_features_says_so(make_motor, aggregator):
    with pytest.warns(sf.SecureFairWarning, match=r"severity.csv has fewer clusters \(\d\)"):
        aggregator().fit(make_motor(200))


def test_saving_needs_a_fit(aggregator, tmp_path):
    with pytest.raises(sf.InputError, match="Call fit first"):
        aggregator().save(tmp_path)
