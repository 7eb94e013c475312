"""A budget is never refunded, so no fault and no slip may make a fit pay twice."""

import errno
import json
import os
import signal
import sys
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import securefair as sf
from securefair._cli import main, running
from securefair._parties.insurer.stored_job import StoredJob
from securefair._parties.ttp import jobs
from securefair._parties.verifier import Checker
from securefair._pricing import sample

POISSON = ("--target", "claims", "--family", "poisson", "--features", "age,smoker")
LINK = ("--id", "id", "--home", "insurer", "--jobs", 1, "--json")
FIT = ("fit", "policies.csv", *POISSON, "--out", "model.json", *LINK)
ASSESS = ("assess", "policies.csv", "--price", "cost", *LINK)


def full_disk(real, *arguments, **options):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def killed_worker(real, step, **options):
    return real(partial(signal.raise_signal, signal.SIGKILL), **options)


def limit_reached(real, step, **options):
    return real(replace(step, numbers_left=0), **options)


def place(statement):
    return statement.route.step, statement.route.sender


# Each is a piece of one party's work, how it fails, and where in the job a call of it stands.
FAULTS = {
    "insurer keeps a message": (StoredJob, "_keep", full_disk, lambda _, sent: place(sent)),
    "insurer reads a reply": (StoredJob, "_read_reply", full_disk, lambda _, step: step),
    "insurer prints": (running, "strict_json", full_disk, lambda facts: "answer_epsilon" in facts),
    "TTP takes a request": (jobs.JobManager, "_queue", full_disk, lambda *given: place(given[3])),
    "TTP works": (jobs, "run_isolated", killed_worker, lambda step: place(step.statement)),
    "TTP meets its limit": (
        jobs,
        "run_isolated",
        limit_reached,
        lambda step: place(step.statement),
    ),
    "verifier judges": (Checker, "_judge", full_disk, lambda _, check, *__: place(check.statement)),
}


def run(*arguments):
    """Run a command to its end, with the other parties answering their folders."""
    for _ in range(8):
        result = CliRunner().invoke(main, list(map(str, arguments)))
        assert "fault of its own" not in result.stderr, result.stderr
        if result.exit_code != 3:
            return result
        for party, folder in (("verifier", "checks"), ("ttp", "box")):
            if Path(folder).exists():
                answered = CliRunner().invoke(main, [party, "answer", folder, "--home", party])
                if answered.exit_code:
                    return answered
    raise AssertionError("the job never ended")


def charges():
    return sum(job["answer_epsilon"] is not None for job in sf.audit("ttp")["jobs"])


@pytest.mark.parametrize(("command", "route"), [(FIT, "https"), (ASSESS, "folder")])
def test_after_a_fault_at_any_step_the_next_run_ends_with_one_charge(
    world, monkeypatch, command, route
):
    sf.Home.create(world.root / "verifier", role="verifier", name="The verifier")
    for peer in ("insurer", "ttp", "collector"):
        world.introduce("verifier", peer)
    world.stock("--answer-epsilon", 50, "--verifier", "The verifier")
    struck = {name: set() for name in FAULTS}

    def wrapped(name, real, fail, where):
        def call(*arguments, **options):
            if (at := where(*arguments)) is False or at in struck[name]:
                return real(*arguments, **options)
            struck[name].add(at)
            return fail(real, *arguments, **options)

        return call

    for name, (owner, method, fail, where) in FAULTS.items():
        monkeypatch.setattr(owner, method, wrapped(name, getattr(owner, method), fail, where))
    with ExitStack() as stack:
        ttp, verifier = "box", "checks"
        if route == "https":
            ttp = stack.enter_context(sf.TTP("ttp").serve("127.0.0.1:0", jobs=1))
            verifier = stack.enter_context(sf.Verifier("verifier").serve("127.0.0.1:0"))
        command = (*command, "--ttp", ttp, "--verifier", verifier, "--answer-epsilon", 2)
        faults = 0
        while (result := run(*command)).exit_code:  # only a new fault may stop a run
            assert faults < (faults := sum(map(len, struck.values()))), result.output
    found = json.loads(result.stdout)
    assert found["answer_epsilon"] == pytest.approx(2)
    assert (charges(), world.job_files("insurer")) == (1, [])
    steps = found["traffic"]["exchanges"]
    assert [len(each) for each in struck.values()] == [2 * steps, steps, 1, *[steps] * 3, steps - 1]


def test_a_paid_job_waits_for_the_operator_to_raise_the_limit(budgeted):
    with sf.TTP("ttp").serve("127.0.0.1:0", jobs=1, budget=3) as url:
        error = budgeted.cli(*FIT, "--ttp", url, code=1).json["error"]
    assert "--budget" in error and "is kept" in error and "not charged" not in error
    (job,) = budgeted.status()["jobs"]
    assert (job["state"], job["numbers_released"]) == ("working", 1)
    budgeted.cli("ttp", "configure", "--home", "ttp", "--budget", 10_000)
    assert run(*FIT, "--ttp", "box").exit_code == 0
    assert charges() == 1


def test_shares_of_what_is_left_use_up_a_budget(budgeted):
    for share, spent in ((0.5, 0.5), (0.5, 0.75), (1, 1)):
        budgeted.spend(answer_share=share)
        assert budgeted.spent_share() == pytest.approx(spent)
    with pytest.raises(sf.InputError, match="answer_share"):
        budgeted.spend(answer_share=0.5, answer_epsilon=1)


def test_a_slip_that_shows_only_after_the_opening_is_corrected_for_free(budgeted):
    data = pd.read_csv("policies.csv")
    pd.concat([data, data[:50].assign(age=30)]).to_csv("policies.csv", index=False)
    survey = pd.read_csv("survey.csv").assign(origin=np.resize(["A", "B"], len(data)))
    survey.to_csv("both.csv", index=False)
    drawing = ("--id", "id", "--sensitive", "origin", "--groups", "A,B", "--keep-probability", 0.9)
    sealing = ("--home", "collector", "--labels", "origin", "--answer-epsilon", 2, "--out", "o.sfm")
    budgeted.cli("randomize", "both.csv", *drawing, *sealing)
    budgeted.cli("ttp", "import", "o.sfm", "--home", "ttp")
    linear = ("fit", "policies.csv", "--target", "cost", "--features", "age", "--out", "m.json")
    linear += (*LINK, "--ttp", "box", "--labels", "survey,origin")
    for slip in (("--protocol", "one-shot"), ("--reference", "F=0.5,X=0.5", "--differ", "level")):
        failed = run(*linear, *slip)
        assert failed.exit_code == 2 and "The job is kept" in failed.stderr
    assert run(*linear, "--protocol", "rounds").exit_code == 0
    assert (charges(), budgeted.job_files("insurer")) == (1, [])

    ttp = sf.connect("box", home="insurer", labels=["survey", "origin"])
    with pytest.raises(sf.InputError, match="one-shot"):
        sf.FairGLM(protocol="one-shot").fit(data[["age"]], data["cost"], ids=data["id"], ttp=ttp)
    assert budgeted.job_files("insurer") == []


@pytest.fixture
def halfway(budgeted):
    """A paid fit whose first question is answered. Returns the job's folder."""
    for _ in range(2):
        budgeted.cli(*FIT, "--ttp", "box", "--reference", "F=0.5,M=0.5", code=3)
        budgeted.answer()
    return next(Path("insurer/jobs").iterdir())


def test_settings_that_change_nothing_sent_are_free_and_damaged_files_are_named(halfway):
    command = (*FIT, "--ttp", "box", "--reference", "F=0.2,M=0.8", "--no-intervals")
    (key,) = halfway.glob("workspace/*.secret")
    for path in (key, halfway / "workspace/step-1.check", halfway / "job.json"):
        whole = path.read_bytes()
        for damaged in (whole[: len(whole) // 2], b""):
            path.write_bytes(damaged)
            failed = run(*command)
            assert failed.exit_code == 2 and f"{path.name} is damaged" in failed.stderr
        path.write_bytes(whole)
    # The job can do without these: the folder has the reply, and the TTP has had the request.
    for name in ("workspace/step-1.size", "0000-reply.sfm", "0001-request.sfm"):
        os.truncate(halfway / name, 2)
    result = run(*command)
    assert result.exit_code == 0 and "step-1.size is damaged" in result.stderr, result.output
    assert sf.load_model("model.json").reference_.tolist() == [0.2, 0.8]
    assert charges() == 1


def test_a_job_is_found_under_the_key_that_digested_every_setting(budgeted, monkeypatch):
    command, real = (*FIT, "--ttp", "box", "--reference", "F=0.5,M=0.5"), sample.with_job_key
    with monkeypatch.context() as earlier:
        earlier.setattr(sample, "with_job_key", lambda *arguments: real(*arguments[:3]))
        budgeted.cli(*command, code=3)
    assert run(*command).exit_code == 0
    assert charges() == 1


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_a_result_that_cannot_be_printed_or_saved_is_not_paid_for_again(budgeted, monkeypatch):
    data = pd.read_csv("policies.csv")
    with sf.TTP("ttp").serve("127.0.0.1:0", jobs=1) as url:
        command = [*map(str, ASSESS), "--ttp", url]
        for arguments in (command, [each for each in command if each != "--json"]):
            with monkeypatch.context() as patch, Path("/dev/full").open("w") as full:
                patch.setattr(sys, "stdout", full)
                with pytest.raises(SystemExit, match="1"):
                    main(arguments)
        budgeted.cli(*command)
        assert charges() == 1

        def fit_and_save(path):
            ttp, model = sf.connect(url, home="insurer", jobs=1), sf.FairGLM(family="poisson")
            with sf.until_saved():
                model.fit(data[["age"]], data["claims"], ids=data["id"], ttp=ttp).save(path)

        with pytest.raises(sf.InputError, match="does not exist"):
            fit_and_save("nowhere/model.json")
        fit_and_save("model.json")
    assert (charges(), budgeted.job_files("insurer")) == (2, [])
