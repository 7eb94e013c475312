"""Several label sets in one job (rule B-9)."""

from pathlib import Path

import numpy as np
import pytest

import securefair as sf
from securefair.core._sums.contract import Vectors

SURVEYED = 1400


def stock_regions(world, *flags):
    """A second survey, of another attribute and of fewer people."""
    regions = world.data.assign(region=np.resize(["N", "S", "W"], len(world.data)))
    regions[:SURVEYED].to_csv("regions.csv", index=False)
    drawing = ("--sensitive", "region", "--groups", "N,S,W", "--keep-probability", 0.8)
    world.randomize(*drawing, *flags, data="regions.csv", labels="region", out="region.sfm")
    world.cli("ttp", "import", "region.sfm", "--home", "ttp")


def test_sums_go_by_the_combination_of_reported_groups(stocked):
    stock_regions(stocked)
    values = stocked.data["age"].to_numpy()[:SURVEYED]
    for _ in range(3):
        try:
            with stocked.open_job(labels=["survey", "region"]) as sums:
                found = sums.total(Vectors(1, True, lambda people: values[None, people, None]), 1)
        except sf.ReplyPending:
            stocked.answer()
    ids = stocked.data["id"][:SURVEYED]
    pairs = zip(stocked.reported(ids=ids), stocked.reported("region.sfm", ids), strict=True)
    reported = np.array([f"{sex} & {region}" for sex, region in pairs])
    assert sums.cohort.groups == ["F & N", "F & S", "F & W", "M & N", "M & S", "M & W"]
    expected = [values[reported == group].sum() for group in sums.cohort.groups]
    np.testing.assert_allclose(found.sums[:, 0], expected, rtol=1e-5)
    noise = [(each.name, each.keep_probability) for each in sums.cohort.attributes]
    assert noise == [("survey", 0.9), ("region", 0.8)]
    (job,) = stocked.audit("insurer")["jobs"]
    assert job["epsilon"] == pytest.approx(np.log(9) + np.log(8))
    assert "N, S, W; π = 0.8" in stocked.cli("audit", "--home", "insurer").out
    released = [each["numbers_released"] for each in stocked.status()["label_sets"]]
    assert released == [job["numbers_released"]] * 2


def test_every_budget_is_charged_or_none(budgeted, cli):
    def spent():
        return [each["spent_epsilon"] for each in budgeted.status()["budgets"]]

    stock_regions(budgeted, "--answer-epsilon", 1)
    first = budgeted.spend(labels="survey, region")
    assert first.mu == pytest.approx(first.budget_mu / 2)  # a quarter of the smaller budget
    assert spent() == pytest.approx([0.4752] * 2, abs=1e-4)
    for labels, options, said in (
        ("survey,region", {"answer_epsilon": 0.95}, "budget of 'region'"),
        ("survey,region", {"purpose": "regression"}, "totals alone"),
        ("survey,survey", {}, "a repeat"),
        ("survey,absent", {}, "called 'absent'"),
    ):
        with pytest.raises(sf.PeerError, match=said):
            budgeted.spend(labels=labels, **options)
    Path("ttp/store.sqlite").unlink()
    assert spent() == pytest.approx([0.4752] * 2, abs=1e-4)
    assert len(budgeted.audit("insurer")["budgets"]) == 2
    with pytest.raises(sf.ReplyPending), budgeted.open_job(labels="survey,region"):
        pass
    budgeted.answer()
    assert cli("ttp", "delete", "region", "--home", "ttp", "--json").json["jobs_ended"] == 1


def test_sets_with_nobody_in_common_are_refused_at_no_cost(world):
    for name, people in (("early", world.data[:700]), ("late", world.data[700:])):
        people.to_csv("some.csv", index=False)
        world.randomize("--attribute", name, "--answer-epsilon", 1, data="some.csv", labels=name)
        world.cli("ttp", "import", "labels.sfm", "--home", "ttp")
    with pytest.raises(sf.PeerError, match=r"Only 0 people .* in all of these label sets"):
        world.spend(labels="early,late")
    assert [each["spent_share"] for each in world.status()["budgets"]] == [0, 0]


def test_a_name_with_a_comma_is_still_one_set(world):
    world.stock(labels="north, 2026")
    assert world.spend(labels="north, 2026") is None
    assert world.status()["label_sets"][0]["numbers_released"] == 1


def test_a_later_set_named_like_a_list_hides_no_job_and_no_count(stocked):
    stock_regions(stocked)
    with pytest.raises(sf.ReplyPending), stocked.open_job(labels=["survey", "region"]):
        pass
    stocked.answer()
    stocked.stock(labels="survey,region")
    released = {each["name"]: each["numbers_released"] for each in stocked.status()["label_sets"]}
    assert released == {"survey": 5, "region": 5, "survey,region": 0}  # six shares, less one
    stocked.stock("--answer-epsilon", 1)
    assert [job["state"] for job in stocked.status()["jobs"]] == ["refused"]


def test_a_fit_on_two_sets_gives_the_prices_of_the_same_fit_in_the_clear(stocked, cli):
    stock_regions(stocked)
    model = ("--target", "cost", "--features", "age,smoker")
    with sf.TTP("ttp").serve("127.0.0.1:0", jobs=1) as url:
        stocked.fit(url, *model, "--labels", "survey,region")
    known = stocked.data[:SURVEYED]
    reported = {"sex": "labels.sfm", "region": "region.sfm"}
    known = known.assign(**{k: stocked.reported(f, known["id"]) for k, f in reported.items()})
    stocked.data.drop(columns="sex").join(known[list(reported)]).to_csv("clear.csv", index=False)
    noise = ("--reported", "sex,region", "--keep-probability", "0.9,0.8")
    cli("fit", "clear.csv", *model, *noise, "--protocol", "rounds", "--out", "clear.json")
    np.testing.assert_allclose(stocked.prices(), stocked.prices("clear.json"), rtol=1e-5)
