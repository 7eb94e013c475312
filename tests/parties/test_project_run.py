"""A project with a real TTP pays once, whatever stops it, and a change pays for itself alone."""

import pytest

import securefair as sf
from securefair import _filing
from securefair.core._gaussian import mu_for

PROJECT = """data = "policies.csv"
id = "id"
[labels]
ttp = "box"
home = "insurer"
answer_epsilon = 1
[perils.first.cost]
target = "claims"
family = "poisson"
features = ["age", "smoker"]
[perils.second.cost]
target = "cost"
features = ["age"]
"""


def fit(world, text):
    """Fit the project's models, and let the TTP answer each time that they wait."""
    (world.root / "project.toml").write_text(text)
    for _ in range(5):
        try:
            with _filing.files.until_saved():
                work = _filing._Work(_filing.Project("project.toml"), world.root, None, 1)
                return work, *work.fitted(refit=False)
        except sf.ReplyPending:
            world.answer()
    raise AssertionError("the job never ended")


def test_a_run_pays_only_for_what_is_new(world, monkeypatch):
    world.stock("--answer-epsilon", 2)
    whole = (mu_for(1) / mu_for(2)) ** 2
    for step in ("_keep", "_premium"):  # just before the fits are saved, and just after
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(_filing._Work, step, lambda *_: 1 / 0)
            fit(world, PROJECT)
    found = sf.run("project.toml", "out", jobs=1)
    assert found.to_dict()["answer_epsilon"] == 0
    assert world.spent_share() == pytest.approx(whole)
    assert not list(world.root.glob("insurer/jobs/*/job.json"))
    (job,) = world.audit("insurer")["jobs"]
    page = (world.root / "out/report.html").read_text("utf-8")
    assert (
        f"Insurer: The insurer. TTP: The ttp. Collector: The collector. Jobs: {job['job']}" in page
    )

    work, premium, new = fit(world, PROJECT.replace('["age"]', '["age", "smoker"]'))
    assert new == [1]
    assert world.spent_share() == pytest.approx(whole * (1 + work.shares[1]), rel=1e-3)
    same = premium.prices(world.data).perils["first"].price
    assert same == pytest.approx(found.prices["peril[first]"].to_numpy())


def test_a_job_can_take_a_share_of_what_is_left(world):
    world.stock("--answer-epsilon", 2)
    for name, share, spent in (("one", 0.4, 0.4), ("two", 0.5, 0.7), ("three", 1, 1)):
        world.spend(name=name, answer_share=share)
        assert world.spent_share() == pytest.approx(spent)
    with pytest.raises(sf.PeerError, match="has 0 left"):
        world.spend(name="four", answer_share=1)
