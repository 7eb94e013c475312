"""The three tests find what a release gives away, and the default release passes them."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.metrics import pairwise_distances_argmin_min, roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer
from statsmodels.stats.proportion import proportion_confint

import securefair as sf
from securefair._anonymity.release import pilot
from securefair._anonymity.release import tables as release_tables
from securefair._anonymity.risk.tests import (
    excess_risk,
    linkability,
    placements,
    reading,
    singling_out,
)

NUMBERS = [f"x{at}" for at in range(6)]
TOTALS = {"exposure": "years", "claims": "count", "amount": "cost"}
FLAGS = ["--features", "age,power,zone,fuel", *(f"--{k}={v}" for k, v in TOTALS.items())]


def make_book(rows, seed):
    rng = np.random.default_rng(seed)
    book = pd.DataFrame(rng.normal(size=(rows, 6)), columns=NUMBERS).assign(years=1.0)
    book["count"] = rng.poisson(np.exp(-1.5 + 0.5 * book["x0"] + 0.2 * book["x1"].abs()))
    return book.assign(cost=rng.gamma(book["count"], 500 * np.exp(0.3 * book["x2"])))


def aucs(tables, people):
    """Read each person's nearest cluster, and how much nearer the severity table lies."""
    found = []
    for table in tables.values():
        clusters, (weight, total) = table.groupby("cluster"), table.columns[-2:]
        at, far = pairwise_distances_argmin_min(people[NUMBERS], clusters[NUMBERS].mean())
        found += [(clusters[total].sum() / clusters[weight].sum()).to_numpy()[at], far**2]
    claimed = (people["count"] > 0).to_numpy()
    costs = people["cost"][claimed]
    return np.array(
        [
            roc_auc_score(claimed, found[0]),
            roc_auc_score(claimed, found[1] - found[3]),
            roc_auc_score(costs > costs.quantile(0.95), found[2][claimed]),
        ]
    )


def test_members_claims_show_in_exact_totals_and_not_by_default():
    """AN-19. Each half is a member once and held out once, which cancels the halves' own luck."""
    halves = make_book(15_000, 0), make_book(15_000, 1)
    for totals in (None, "exact"):
        gaps = []
        for members, others in (halves, halves[::-1]):
            fitted = sf.Microaggregator(features=NUMBERS, totals=totals, **TOTALS).fit(members)
            inside, outside = aucs(fitted.tables_, members), aucs(fitted.tables_, others)
            gaps.append(inside - outside)
        gaps, report = np.mean(gaps, axis=0), fitted.disclosure_["inference"]
        assert (gaps <= 0.03).all() if totals is None else (gaps > 0.05).all()
        assert report["member_auc"] == pytest.approx(inside[0], abs=0.025)
        assert report["control_auc"] == pytest.approx(outside[0], abs=0.025)
        assert (report["verdict"] == "failed") == (totals == "exact")


@pytest.mark.parametrize("leaked", [0, 0.5, 1])
def test_singling_out_and_linkability_find_the_share_of_copied_people(leaked):
    rng = np.random.default_rng(0)
    members, control, rows = rng.normal(size=(3, 1000, 6))
    rows[: int(1000 * leaked)] = members[: int(1000 * leaked)]
    features = list(np.arange(6)[:, None])
    _, combined = singling_out(rows, [members, control], features, rng)
    for counts in (combined, linkability(rows, np.arange(1000), [members, control], features)):
        found = excess_risk(*counts)
        assert found.risk == pytest.approx(leaked, abs=0.08)
        assert found.verdict == ("failed" if leaked else "passed")


def test_the_interval_of_a_risk_is_wilsons_when_the_control_never_succeeds():
    found = excess_risk(100_000, 30_000, 0)
    expected = proportion_confint(30_000, 100_000, method="wilson")
    assert (found.low, found.high) == pytest.approx(expected, abs=1e-4)


def test_the_aucs_are_scikit_learns_and_their_interval_covers():
    rng, cases, covered = np.random.default_rng(0), np.arange(300) < 40, []
    for _ in range(400):
        inside, outside = (cases + rng.normal(size=300) + rng.normal(size=(2, 300))).round()
        found = reading("", "", np.array([placements(s, cases) for s in (inside, outside)]), cases)
        covered.append(found.low < 0 < found.high)
    expected = [roc_auc_score(cases, scores) for scores in (inside, outside)]
    assert [found.member_auc, found.control_auc] == pytest.approx(expected, abs=1e-4)
    assert 0.92 < np.mean(covered) < 0.98


def test_a_failed_release_gets_a_verdict_a_warning_and_a_page(cli, make_motor, tmp_path):
    make_motor(6000).to_csv(tmp_path / "policies.csv", index=False)
    out = ["--out", tmp_path / "out", "--report", tmp_path / "out" / "risk.html"]
    run = cli("anonymize", tmp_path / "policies.csv", *FLAGS, "--totals", "exact", *out)
    assert "Verdict: failed" in run.out and "Use --totals modelled" in run.err
    assert "Do not treat it as anonymous" in (tmp_path / "out" / "risk.html").read_text()
    stored = json.loads((tmp_path / "out" / "disclosure.json").read_text())
    assert stored["inference"]["member_auc"] > stored["inference"]["control_auc"] + 0.05


def test_a_pilot_that_tells_too_much_is_cut_until_the_release_passes(monkeypatch, all_folds):
    """AN-23. The pilot is allowed far more terms than its claims afford."""
    monkeypatch.setattr(pilot.Pilot, "_term_limits", lambda sample: (108, 0))
    book, others = make_book(4000, 0), make_book(20_000, 1)
    settings = {"features": NUMBERS, "exposure": "years", "claims": "count"}
    with pytest.warns(sf.SecureFairWarning, match="Use reduce_pilot"):
        full = sf.anonymize(book, **settings, reduce_pilot=False)
    with pytest.warns(sf.SecureFairWarning, match="frequency.csv, told too much"):
        cut = sf.anonymize(book, **settings)
    assert (full.disclosure["verdict"], cut.disclosure["verdict"]) == ("failed", "passed")
    assert full.disclosure["pilot_terms"]["frequency"] > cut.disclosure["pilot_terms"]["frequency"]
    gaps = []
    for table in (full.tables["frequency"], cut.tables["frequency"]):
        model = make_pipeline(SplineTransformer(20, 1, knots="quantile"), Ridge(0.1))
        model.fit(table[NUMBERS], np.log(table["count"] / table["years"]))
        inside, outside = (
            roc_auc_score(each["count"] > 0, model.predict(each[NUMBERS]))
            for each in (book, others)
        )
        gaps.append(inside - outside)
        assert table["count"].sum() == pytest.approx(book["count"].sum())
    assert gaps[1] < 0.03 < gaps[0]


def test_stand_ins_that_follow_the_claimants_fail_the_distance_test(monkeypatch):
    """AN-17, AN-19. The fault is put in, so that the reading is seen to find it."""

    def own_claims(draft, frequency):
        return np.where(draft.seen, 50 * draft.source.policies.claims + 1e-3, 0.25)

    monkeypatch.setattr(release_tables, "_expected_claims", own_claims)
    report = sf.anonymize(make_book(8000, 0), features=NUMBERS, **TOTALS).disclosure
    verdicts = {each["method"]: each["verdict"] for each in report["inference"]["readings"]}
    assert verdicts["distance to the severity table"] == "failed"


def test_a_book_too_small_for_a_control_is_not_passed(make_motor, aggregator, tmp_path):
    with pytest.warns(sf.SecureFairWarning, match="risks are not measured"):
        fitted = aggregator(min_size=3).fit(make_motor(60))
    sf.write_disclosure(fitted, tmp_path / "risk.html")
    assert "Verdict: not measured" in (tmp_path / "risk.html").read_text()


def test_a_second_release_gives_away_an_erased_person_and_is_warned_of(cli, motor, tmp_path):
    """AN-20."""

    def release(policies, out, *more):
        policies.to_csv(tmp_path / "policies.csv", index=False)
        run = cli("anonymize", tmp_path / "policies.csv", *FLAGS, "--out", tmp_path / out, *more)
        return run.err, pd.read_csv(tmp_path / out / "severity.csv")["cost"].sum()

    erased = motor["cost"].idxmax()
    _, before = release(motor, "first")
    assert "earlier release" not in release(motor, "first")[0]
    said, after = release(motor.drop(erased), "second", "--earlier", tmp_path / "first")
    assert "It has 2,000 policies, and this one has 1,999" in said
    assert before - after == pytest.approx(motor["cost"][erased])
    (tmp_path / "first" / "disclosure.json").write_text("damaged")
    assert "holds an earlier release" in release(motor.drop(erased), "first")[0]
    flags = [*FLAGS, "--out", tmp_path / "third", "--earlier", tmp_path]
    assert "holds no release" in cli("anonymize", tmp_path / "policies.csv", *flags, code=2).err
