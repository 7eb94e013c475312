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
CHANGED = PROJECT.replace('["age"]', '["age", "smoker"]')


def run(world, text):
    """Run the project, and let the TTP answer each time that it waits."""
    (world.root / "project.toml").write_text(text)
    for _ in range(5):
        try:
            return sf.run("project.toml", "out", jobs=1)
        except sf.ReplyPending:
            world.answer()
    raise AssertionError("the job never ended")


def test_a_run_pays_only_for_what_is_new(world, monkeypatch):
    world.stock("--answer-epsilon", 2)
    whole = (mu_for(1) / mu_for(2)) ** 2
    for step in ("_Job", "Premium"):  # just before the fits are saved, and just after
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(_filing, step, lambda *_: 1 / 0)
            run(world, PROJECT)
    found = run(world, PROJECT)
    assert found.to_dict()["answer_epsilon"] == 0
    assert world.spent_share() == pytest.approx(whole)
    assert not list(world.root.glob("insurer/jobs/*/job.json"))
    (job,) = world.audit("insurer")["jobs"]
    page = (world.root / "out/report.html").read_text("utf-8")
    assert all(name in page for name in ("The insurer", "The ttp", "The collector", job["job"]))

    # An edit is undone while its job waits. That job is named, and goes on when the edit returns.
    (world.root / "project.toml").write_text(CHANGED)
    with pytest.raises(sf.ReplyPending):
        sf.run("project.toml", "out", jobs=1)
    with pytest.warns(sf.SecureFairWarning, match="still waits"):
        run(world, PROJECT)
    changed = run(world, CHANGED)
    first, second = (each["cost"] for each in changed.to_dict()["perils"].values())
    assert (first["kept"], second["kept"]) == (True, False)
    assert world.spent_share() == pytest.approx(whole * (1 + second["budget_share"]), rel=1e-3)
    assert changed.prices["peril[first]"].equals(found.prices["peril[first]"])

    # Every model is kept, but another job has found a new survey under the same name.
    world.stock("--answer-epsilon", 2, "--attribute", "asked again")
    with pytest.raises(sf.ReplyPending):
        sf.run("project.toml", "out", refit=True, jobs=1)
    world.answer()
    with pytest.raises(sf.ReplyPending):
        sf.run("project.toml", "out", refit=True, jobs=1)
    with pytest.warns(sf.SecureFairWarning, match="label set has changed.*refit"):
        sf.run("project.toml", "out", dry_run=True)


def test_a_job_can_take_a_share_of_what_is_left(world):
    world.stock("--answer-epsilon", 2)
    for name, share, spent in (("one", 0.4, 0.4), ("two", 0.5, 0.7), ("three", 1, 1)):
        world.spend(name=name, answer_share=share)
        assert world.spent_share() == pytest.approx(spent)
    with pytest.raises(sf.PeerError, match="has 0 left"):
        world.spend(name="four", answer_share=1)
