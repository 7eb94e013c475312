"""What a release must not give away, and what its report says of the rest."""

import json
from pathlib import Path

import msgspec
import numpy as np
import pandas as pd
import pytest

import securefair as sf
from securefair._anonymity.release.exact import within_cluster_gaps
from securefair._anonymity.release.files import DISCLOSURE

STORED = Path(__file__).parents[1] / "stored" / "disclosure-v1.json"


def saved_text(fitted, folder):
    fitted.save(folder)
    return "".join(path.read_text() for path in folder.iterdir())


def test_no_file_holds_an_identifier_or_an_unnamed_column(motor, aggregator, tmp_path):
    """AN-1, AN-11."""
    text = saved_text(aggregator(id="policy").fit(motor.assign(surname="Zzyzx")), tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {
        "frequency.csv",
        "severity.csv",
        "disclosure.json",
    }
    assert not any(word in text for word in ("P-0", "surname", "Zzyzx"))


@pytest.mark.parametrize(
    "column", [np.arange(2000) * 7 + 10**6, [f"n{i // 1.5}" for i in range(2000)]]
)
def test_a_feature_that_looks_like_an_identifier_is_refused(motor, aggregator, column):
    with pytest.raises(sf.InputError, match="'number' looks like an identifier"):
        aggregator(features=["age", "number"]).fit(motor.assign(number=column))


@pytest.mark.parametrize("totals", ["modelled", "exact"])
def test_a_rare_level_shows_by_its_name_alone(motor, aggregator, totals):
    """AN-3: the release is the same whoever has the level, and however many of them."""
    east, releases = motor[motor["zone"] == "east"], []
    for holders in (east["cost"].nlargest(1), east["cost"].nsmallest(9)):
        changed = motor.assign(zone=motor["zone"].mask(motor.index.isin(holders.index), "isle"))
        with pytest.warns(sf.SecureFairWarning, match=r"'isle'. .* tell them from zone\[east\]"):
            releases.append(aggregator(totals=totals).fit(changed))
    assert releases[0].disclosure_["tables"] == releases[1].disclosure_["tables"]
    for name, table in releases[0].tables_.items():
        assert "zone[isle]" in table and releases[0].disclosure_["tables"][name]["rows"] == len(
            table
        )
        pd.testing.assert_frame_equal(releases[1].tables_[name], table, check_exact=True)


def test_rare_levels_that_are_many_together_share_alike(motor, exact):
    motor.loc[:11, "zone"] = ["isle 0"] * 9 + ["isle 1", "isle 2", "isle 3"]
    table = exact().fit(motor).tables_["frequency"]
    exposures = table["years"] @ table.filter(like="isle")
    np.testing.assert_allclose(exposures, [motor["years"][:12].sum() / 4] * 4)


@pytest.mark.parametrize("claimants", [0, 1, 9])
def test_a_level_with_few_claimants_does_not_link_the_tables(motor, exact, claimants):
    """AN-4: in every cluster, the level has the same part of its pool."""
    motor.loc[motor.index[motor["cost"] == 0][:30], "zone"] = "isle"
    motor.loc[motor.index[motor["cost"] > 0][:claimants], "zone"] = "isle"
    with pytest.warns(sf.SecureFairWarning, match="one severity"):
        severity = exact().fit(motor).tables_["severity"]
    claims = severity[["zone[isle]", "zone[west]"]].mul(severity["count"], axis=0)
    isle, west = claims.groupby(severity["cluster"]).sum().to_numpy().T
    pool = motor[motor["zone"].isin(["isle", "west"]) & (motor["cost"] > 0)]
    np.testing.assert_allclose(isle * len(pool), west)
    assert isle.sum() + west.sum() == pytest.approx(pool["count"].sum())


def test_a_numeric_flag_on_a_few_policies_is_flattened(motor, aggregator):
    motor["armoured"] = 0
    motor.loc[motor.index[motor["cost"] > 0][:2], "armoured"] = 1
    with pytest.warns(sf.SecureFairWarning, match="'armoured' is 0 for all but 2"):
        tables = aggregator(features=["age", "armoured"]).fit(motor).tables_
    assert not tables["frequency"]["armoured"].any() and not tables["severity"]["armoured"].any()


def test_a_level_that_varies_in_one_cluster_gets_no_slope():
    """AN-9: its slope would be the lone holder's claims, and the other levels' must not span it."""
    labels = np.repeat(np.arange(20), 4)
    values = np.eye(3)[np.append(2, np.arange(79) % 2)]
    centres = pd.DataFrame(values).groupby(labels).transform("mean").to_numpy()
    gaps, varied = within_cluster_gaps(values, centres, [np.arange(3)], np.ones(80), 4)
    assert varied.tolist() == [True, True, False]
    np.testing.assert_allclose(gaps[0], 0, atol=1e-12)
    assert np.linalg.matrix_rank(gaps) == 1


def test_a_slope_never_splits_one_cluster_into_smaller_groups():
    values = np.repeat([0.0, 1.0], 22)[:, None]  # only the middle cluster is mixed, two and two
    centres = np.repeat(values.reshape(11, 4).mean(axis=1), 4)[:, None]
    gaps, varied = within_cluster_gaps(values, centres, [], np.ones(44), 4)
    assert not varied.any() and not gaps.any()


@pytest.mark.parametrize("totals", ["modelled", "exact"])
def test_the_order_of_the_input_leaves_no_trace(motor, aggregator, totals):
    """AN-10."""
    tables = aggregator(totals=totals).fit(motor).tables_
    shuffled = aggregator(totals=totals).fit(motor.sort_values("cost")).tables_
    for name, table in tables.items():
        pd.testing.assert_frame_equal(shuffled[name], table, atol=1e-6)
        assert table.groupby("cluster")["age"].mean().round(9).is_monotonic_increasing


def test_several_years_of_one_holder_count_once(make_motor, aggregator):
    policies = pd.concat([make_motor(400)] * 5, ignore_index=True)
    fitted = aggregator(id="policy").fit(policies)
    for name, labels in fitted.labels_.items():
        fewest = policies["policy"].groupby(labels).nunique().min()
        assert fitted.disclosure_["tables"][name]["k_anonymity"] == fewest >= 10


@pytest.mark.parametrize(("column", "least"), [("count", 2), ("zone", 3), ("illness", 2)])
def test_l_diversity(motor, aggregator, column, least):
    motor["illness"] = np.where(motor["age"] > 70, "gout", "none")
    fitted = aggregator(diverse=column, min_diversity=least).fit(motor)
    for name in ["frequency"] if column == "count" else ["frequency", "severity"]:
        fewest = motor[column].groupby(fitted.labels_[name]).nunique().min()
        assert fitted.disclosure_["tables"][name]["l_diversity"] == fewest >= least
        assert "illness" not in "".join(fitted.tables_[name])


def test_the_report_counts_what_the_labels_show(motor, exact):
    motor.loc[motor["cost"].idxmax(), "cost"] *= 1000
    with pytest.warns(sf.SecureFairWarning, match="one claimant has over 75%"):
        fitted = exact(min_size=3).fit(motor)
    frequency, severity = fitted.disclosure_["tables"].values()
    groups = motor.groupby(fitted.labels_["frequency"])
    sizes = groups.size()
    assert list(frequency["cluster_sizes"].values()) == [sizes.min(), sizes.median(), sizes.max()]
    assert frequency["clusters_without_claims"] == (groups["count"].max() == 0).sum() > 0
    assert frequency["clusters_of_claimants_only"] == (groups["count"].min() > 0).sum() > 0
    lone = sum((groups[factor].value_counts() == 1).sum() for factor in ("zone", "fuel"))
    assert frequency["shares_of_one_policy"] == lone > 0
    assert frequency["rows_equal_to_a_policy"] == 0
    costs = motor["cost"].groupby(fitted.labels_["severity"])
    assert severity["dominated_amounts"] == (costs.max() > 0.75 * costs.sum()).sum() > 0


def test_rows_that_equal_a_policy_are_counted():
    policies = pd.DataFrame({"age": [20, 20, 20, 40, 41, 42, 70, 71, 75]})
    report = sf.Microaggregator(features=["age"], min_size=3).fit(policies).disclosure_
    assert report["tables"]["table"]["rows_equal_to_a_policy"] == 2  # 20 and 41
    assert report["tables"]["table"]["rows_equal_to_a_rare_policy"] == 1


def test_the_stored_report_opens_whole():
    report = DISCLOSURE.read(STORED)
    stored, read = json.loads(STORED.read_text()), msgspec.to_builtins(report)
    assert all(read["tables"][name].items() >= t.items() for name, t in stored["tables"].items())
    assert (report.method, report.totals, report.inference) == ("k-means", "exact", None)
    assert (report.min_size, report.tables["frequency"].cluster_sizes.largest) == (3, 4)
    assert report.tables["severity"].l_diversity == 3
