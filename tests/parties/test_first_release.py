"""Jobs that release 0.1 left waiting, and parties that still run it."""

import io
import os
import shutil
import sqlite3
import subprocess
import sys
import tarfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from securefair._parties.home import HomeFolder
from securefair._parties.messages.sealing import open_labels, pseudonyms, split_pseudonyms

ROOT = Path(__file__).parents[2]
RELEASE = "6be4d3f"
FIT = ("fit", "policies.csv", "--target", "cost", "--features", "age", "--id", "id", "--jobs", 1)
FIT += ("--ttp", "box", "--home", "insurer", "--out", "model.json")
ANSWER = ("ttp", "answer", "box", "--home", "ttp", "--jobs", 1)


@pytest.fixture
def waiting(tmp_path, monkeypatch, cli):
    """The stored homes. This gives the names of their jobs."""
    shutil.copytree(ROOT / "tests/stored/waiting-v1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    with closing(sqlite3.connect("ttp/store.sqlite")) as store, store:
        store.execute("UPDATE jobs SET expires = 1e12")
        return [job for (job,) in store.execute("SELECT job FROM jobs")]


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """Run a command of the release, which is unpacked from this repository's history."""
    if shutil.which("git") is None:
        pytest.skip("git is not installed")
    packed = subprocess.run(
        ["git", "archive", RELEASE, "securefair"], cwd=ROOT, capture_output=True
    )
    if packed.returncode:
        pytest.skip("this copy has no history")
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as archive:
        archive.extractall(folder, filter="data")

    def run(*arguments, code=0):
        command = [sys.executable, "-m", "securefair", *map(str, arguments)]
        env = os.environ | {"PYTHONPATH": str(folder)}
        done = subprocess.run(command, env=env, capture_output=True, text=True)
        assert done.returncode == code, done.stderr
        return done.stderr

    return run


def check_prices(cli):
    """Compare with weighted least squares on the reported groups."""
    table, collector = pd.read_csv("policies.csv"), HomeFolder("collector").card
    with next(Path("ttp/labels").iterdir()).open("rb") as stream:
        held = open_labels(stream, collector=collector, recipient=HomeFolder("ttp").unlock())[2]
    answers = dict(zip(split_pseudonyms(held.pseudonyms), held.reported, strict=True))
    linked = pseudonyms(HomeFolder("insurer").unlock().linkage_key(collector), table["id"])
    reported = np.array([answers[key] for key in split_pseudonyms(linked)])
    x, y, expected = np.column_stack([np.ones(len(table)), table["age"]]), table["cost"], 0
    for group in (0, 1):
        w = ((reported == group) - 0.1) / 0.8
        expected += w.mean() * x @ np.linalg.solve(x.T @ (w[:, None] * x), x.T @ (w * y))
    cli("price", "policies.csv", "--model", "model.json", "--out", "prices.csv")
    np.testing.assert_allclose(pd.read_csv("prices.csv")["price"], expected, rtol=1e-5)


def states(cli):
    jobs = cli("ttp", "status", "--home", "ttp", "--json").json["jobs"]
    return {job["job"]: job["state"] for job in jobs}


@pytest.mark.parametrize(("protocol", "steps"), [("one-shot", 1), ("rounds", 2)])
def test_a_stored_fit_goes_on(waiting, cli, protocol, steps):
    flags = ("--shrinkage", 0, "--protocol", protocol)
    for _ in range(steps):
        assert "new job" not in cli(*FIT, *flags, code=3).err
        cli(*ANSWER)
    cli(*FIT, *flags)
    check_prices(cli)
    cli(*ANSWER)
    assert list(states(cli)) == waiting
    assert sorted(states(cli).values()) == ["closed", "open", "open"]
    cli("audit", "--home", "ttp", "--against", "insurer")


def test_a_fit_that_waited_under_the_earlier_default_begins_again(waiting, cli):
    said = cli(*FIT, code=3).err
    (old,) = (job for job in waiting if f"Job {job} was left waiting" in said)
    assert "begins again" in said
    cli(*ANSWER)
    assert (states(cli)[old], len(states(cli))) == ("closed", 4)


@pytest.mark.parametrize("finishes", ["the release", "this code"])
def test_an_insurer_on_the_release_fits_against_this_ttp(waiting, released, cli, finishes):
    flags = ("--shrinkage", 0, "--protocol", "rounds")
    for _ in range(2):
        released(*FIT, *flags, code=3)
        cli(*ANSWER)
    (released if finishes == "the release" else cli)(*FIT, *flags)
    check_prices(cli)
    assert list(states(cli)) == waiting


def test_no_party_on_the_release_ignores_a_budget(world, released):
    world.randomize("--answer-epsilon", 1)
    assert "budget" in released("ttp", "import", "labels.sfm", "--home", "ttp", code=1)
    survey = ("survey.csv", "--id", "id", "--sensitive", "sex", "--groups", "F,M")
    sealing = ("--keep-probability", 0.9, "--home", "collector", "--labels", "x", "--out", "x.sfm")
    assert "budget" in released("randomize", *survey, *sealing, code=1)
    world.cli("ttp", "import", "labels.sfm", "--home", "ttp")
    released(*FIT, code=3)
    world.answer()
    assert "private answers only" in released(*FIT, code=1)
    assert world.spent_share() == 0


def test_identifiers_that_the_release_read_as_bytes_still_link(world, released):
    as_bytes = world.data.assign(id=world.data["id"].str.encode("ascii"))
    as_bytes.to_parquet("table.parquet")
    survey = ("table.parquet", "--id", "id", "--sensitive", "sex", "--groups", "F,M")
    sealing = ("--keep-probability", 0.9, "--home", "collector", "--labels", "survey")
    released("randomize", *survey, *sealing, "--out", "old.sfm")
    world.cli("ttp", "import", "old.sfm", "--home", "ttp")
    assert world.randomize(data="table.parquet").json["drawn"] == 0
    for _ in range(3):
        world.cli(
            "fit", "table.parquet", *FIT[2:], "--shrinkage", 0, "--protocol", "rounds", code=3
        )
        world.answer()
    assert [job["rows_matched"] for job in world.audit("ttp")["jobs"]] == [None, 1500]
