"""Fits through a folder, and the TTP's decisions, which are the same by either route."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import securefair as sf
from securefair._cli import main


def finish(world, *flags):
    """Fit and answer in turn, and return how many times the TTP answered."""
    for answers in range(10):
        arguments = [str(argument) for argument in world.fit_arguments("box", *flags)]
        code = CliRunner().invoke(main, arguments).exit_code
        if code != 3:
            assert code == 0
            return answers
        world.answer()
    raise AssertionError("the fit never ended")


def only(pattern):
    (file,) = Path("box").glob(pattern)
    return file


def everything_in(*folders):
    files = (file for folder in folders for file in Path(folder).rglob("*") if file.is_file())
    return b"".join(file.read_bytes() for file in files)


def test_one_shot_takes_two_exchanges_between_processes_and_leaks_nothing(stocked):
    fit = stocked.fit_arguments("box", *stocked.linear)
    for exchange in (1, 2):
        assert json.loads(stocked.run(*fit, code=3))["status"] == "waiting"
        assert not Path("model.json").exists()
        stocked.run("ttp", "answer", "box", "--home", "ttp")
        assert len(list(Path("box").iterdir())) == 2 * exchange
    (secret,) = Path("insurer").glob("jobs/*/workspace/*.secret")
    assert secret.stat().st_mode & 0o077 == 0
    assert secret.read_bytes()[1000:1032] not in everything_in("ttp", "box")

    assert json.loads(stocked.run(*fit))["protocol"] == "one-shot"
    stocked.check_linear_prices()
    assert stocked.job_files("insurer") == []
    (before,) = stocked.audit("ttp", "--against", "insurer")["jobs"]
    assert (before["outcome"], before["countersigned"]) == ("open", False)
    assert len(stocked.answer().json["closed"]) == 1
    assert stocked.job_files("ttp") == []
    (job,) = stocked.audit("ttp", "--against", "insurer")["jobs"]
    assert (job["protocol"], job["security_bits"], job["exchanges"]) == ("one-shot", 128, 2)
    assert (job["rows"], job["keep_probability"], job["countersigned"]) == (1500, 0.9, True)
    assert job["epsilon"] == pytest.approx(np.log(9))
    assert job["numbers_released"] == stocked.status()["label_sets"][0]["numbers_released"] > 6


def test_rounds_between_processes_give_the_plaintext_prices(stocked):
    flags = (*stocked.linear, "--protocol", "rounds", "--wait", 600)
    Path("box").mkdir()
    fit = stocked.spawn(*stocked.fit_arguments("box", *flags))

    def unanswered():
        return len(list(Path("box").glob("*-request.sfm"))) > len(
            list(Path("box").glob("*-reply*"))
        )

    while stocked.wait_for(lambda: unanswered() or fit.poll() is not None) and unanswered():
        stocked.answer()
    assert json.loads(stocked.finish(fit))["protocol"] == "rounds"
    stocked.check_linear_prices()


def test_a_bad_reply_fails_the_run_and_keeps_the_job(stocked):
    stocked.fit("box", code=3)
    stocked.answer()
    opened = only("*-0000-reply.sfm").read_bytes()
    stocked.fit("box", code=3)
    stocked.answer()
    reply = only("*-0001-reply.sfm")
    good = reply.read_bytes()
    flipped = [good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :] for at in (0, 30, 90, 9000)]
    for bad in (*flipped, good[:-1], good + b"\n", b"", opened):
        reply.write_bytes(bad)
        assert "The job is kept" in stocked.fit("box", code=1).err
        assert not Path("model.json").exists()
    charged = stocked.status()["label_sets"][0]["numbers_released"]
    assert stocked.answer().json["replies"] == [str(reply)]
    assert reply.read_bytes() == good
    assert stocked.status()["label_sets"][0]["numbers_released"] == charged
    reply.rename("box/renamed by the transfer.bin")
    finish(stocked)
    stocked.check_linear_prices()
    assert len(stocked.audit("insurer", "--against", "ttp")["jobs"]) == 1


def test_a_good_reply_is_used_whatever_lies_beside_it(stocked):
    stocked.fit("box", code=3)
    stocked.answer()
    reply = only("*-0000-reply.sfm")
    good = reply.read_bytes()
    Path("box/sent again.sfm").write_bytes(good)
    os.utime("box/sent again.sfm", (0, 0))  # a transfer that keeps the original's date
    Path("box/0 first try.sfm").write_bytes(good[:500])
    reply.unlink()
    reply.mkdir()
    assert "-0001-request.sfm" in stocked.fit("box", code=3).err


def test_a_bad_reply_is_sent_again_after_a_transfer_took_the_request_away(stocked):
    stocked.fit("box", code=3)
    stocked.answer()
    only("*-request.sfm").unlink()
    only("*-reply.sfm").write_bytes(b"")
    stocked.fit("box", code=1)
    assert len(stocked.answer().json["replies"]) == 1
    assert "-0001-request.sfm" in stocked.fit("box", code=3).err


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_model_that_could_not_be_written_costs_nothing_more(stocked):
    for _ in range(3):
        stocked.fit("box", code=3)
        stocked.answer()
    charged = stocked.status()["label_sets"]
    assert "No space" in stocked.fit("box", out="/dev/full", code=1).err
    assert stocked.answer().json["closed"] == []
    stocked.fit("box")
    stocked.check_linear_prices()
    assert len(stocked.answer().json["closed"]) == 1
    assert stocked.status()["label_sets"] == charged
    assert stocked.job_files("insurer") == []
    stocked.fit("box", code=3)  # a fit after a finished one is a new job


def test_a_label_file_from_an_older_backup_is_never_used(stocked, cli):
    (kept,) = Path("ttp/labels").iterdir()
    older = kept.read_bytes()
    stocked.stock()
    kept.write_bytes(older)
    stocked.fit("box", code=3)
    assert "not the label set that was last imported" in stocked.answer(code=1).err
    assert "not charged" in stocked.fit("box", code=1).err
    cli("ttp", "import", "labels.sfm", "--home", "ttp")
    stocked.fit("box", code=3)
    stocked.answer()
    assert [job["state"] for job in stocked.status()["jobs"]] == ["failed", "open"]


def test_a_damaged_request_changes_nothing_and_is_written_again(stocked):
    stocked.fit("box", code=3)
    request = only("*-request.sfm")
    good = request.read_bytes()
    request.write_bytes(good[:5000] + bytes([good[5000] ^ 1]) + good[5001:])
    assert "damaged" in stocked.answer(code=1).err
    assert stocked.status()["jobs"] == []
    stocked.fit("box", code=3)
    assert request.read_bytes() == good
    assert "--max-message" in stocked.answer("--max-message", 0.01, code=1).err
    assert len(stocked.answer().json["replies"]) == 1


def test_junk_and_strangers_do_not_block_a_good_job(stocked):
    stocked.add_insurer("impostor", "The insurer")
    stocked.fit("box", home="impostor", code=3)
    stocked.fit("box", code=3)
    Path("box/notes.txt").write_text("hello")
    Path("box/junk.sfm").write_bytes(os.urandom(500))
    Path("box/folder.sfm").mkdir()
    os.mkfifo("box/pipe")
    stocked.opening("box/late.sfm", step=3)
    Path("precious").write_text("kept")
    job = stocked.cli("jobs", "--home", "insurer", "--json").json["jobs"][0]["job"]
    Path(f"box/{job}-0000-reply.sfm").symlink_to("../precious")
    done = stocked.answer(code=1).json
    assert done["replies"] == [f"box/{job}-0000-reply.sfm"]
    assert len(done["errors"]) == 4
    assert "not a trusted insurer" in str(done["errors"])
    assert "out of order" in str(done["errors"])
    assert Path("precious").read_text() == "kept"
    assert [each["job"] for each in stocked.status()["jobs"]] == [job]


def test_a_worker_imports_nothing_from_the_current_folder(stocked, monkeypatch):
    stocked.fit("box", code=3)
    Path("box/numpy.py").write_text("raise SystemExit('imported from the shared folder')")
    monkeypatch.delenv("PYTHONSAFEPATH", raising=False)
    script = "from securefair._cli import main; main()"
    command = [sys.executable, "-P", "-c", script, "ttp", "answer", ".", "--home", "../ttp"]
    assert subprocess.run(command, cwd="box", capture_output=True).returncode == 0
    assert stocked.status()["jobs"][0]["state"] == "open"


def test_a_request_for_another_ttp_is_not_answered(stocked, cli):
    stocked.fit("box", code=3)
    sf.Home.create("rival", role="ttp", name="The ttp")
    stocked.trust("rival", "insurer")
    assert "other parties" in cli("ttp", "answer", "box", "--home", "rival", code=1).err
    assert len(list(Path("box").iterdir())) == 1


def test_a_replayed_job_gets_nothing(stocked):
    finish(stocked)
    stocked.answer()
    before = stocked.status()
    Path("again").mkdir()
    for request in Path("box").glob("*-request.sfm"):
        shutil.copy(request, "again")
    done = stocked.answer(folder="again").json
    assert (done["replies"], done["repeats"]) == ([], len(list(Path("again").iterdir())))
    assert stocked.status() == before


@pytest.mark.parametrize(
    ("fit_flags", "ttp_flags", "said"),
    [
        (("--labels", "other"), (), "Give --labels as one of: survey."),
        ((), ("--min-cohort", 2000), "minimum cohort"),
        ((), ("--budget", 0), "has 0 left. Only the TTP's operator"),
    ],
)
def test_a_signed_refusal_ends_the_job_on_both_sides(stocked, fit_flags, ttp_flags, said):
    flags = (*stocked.linear, *fit_flags)
    stocked.fit("box", *flags, code=3)
    stocked.answer(*ttp_flags)
    assert said in stocked.fit("box", *flags, code=1).err
    stocked.answer()
    assert stocked.job_files("insurer") == stocked.job_files("ttp") == []
    (job,) = stocked.audit("ttp", "--against", "insurer")["jobs"]
    assert said in job["refusal"]
    assert (job["numbers_released"], job["countersigned"]) == (0, True)


def test_a_step_over_the_budget_releases_nothing(stocked):
    for _ in range(2):
        stocked.fit("box", code=3)
        stocked.answer("--budget", 5)
    assert "has 4 left. Only the TTP's operator" in stocked.fit("box", code=1).err
    assert stocked.status()["label_sets"][0]["numbers_released"] == 1


def test_networks_need_consent_and_open_jobs_are_limited(stocked, monkeypatch):
    monkeypatch.setattr("securefair._parties.ttp.admission.MAX_OPEN_JOBS", 1)
    Path("box").mkdir()
    for number, flags in enumerate([(), ("--allow-networks",), ("--allow-networks",)]):
        stocked.opening(f"box/{number}.sfm", job=f"{number:032}", purpose="network")
        stocked.answer(*flags)
    without, consented, surplus = stocked.status()["jobs"]
    assert "--allow-networks" in without["reason"]
    assert consented["state"] == "open"
    assert "unfinished jobs" in surplus["reason"]


def test_a_folder_that_is_out_of_reach_does_not_end_the_job(stocked):
    stocked.fit("box", code=3)
    assert "The job is kept" in stocked.fit("survey.csv/box", code=1).err
    stocked.fit("box", code=3)
    assert len(list(Path("box").iterdir())) == 1


def test_deleting_a_label_set_ends_its_jobs_and_keeps_its_budget_spent(stocked, cli):
    stocked.fit("box", code=3)
    stocked.answer()
    assert stocked.job_files("ttp")
    assert cli("ttp", "delete", "survey", "--home", "ttp", "--json").json["jobs_ended"] == 1
    assert stocked.job_files("ttp") == list(Path("ttp/labels").iterdir()) == []
    cli("ttp", "delete", "survey", "--home", "ttp", code=2)
    stocked.fit("box", code=3)
    stocked.answer()
    assert "was deleted" in stocked.fit("box", code=1).err
    cli("ttp", "import", "labels.sfm", "--home", "ttp")
    stocked.fit("box", code=3)
    stocked.answer("--budget", 1)
    assert "has 0 left. Only the TTP's operator" in stocked.fit("box", code=1).err
    assert stocked.audit("ttp", "--against", "insurer")["label_sets"][0]["ever_deleted"]


def test_an_idle_job_is_deleted_and_its_insurer_told(stocked):
    stocked.fit("box", code=3)
    stocked.answer()
    assert stocked.expire_job() == pytest.approx(14 * 86400, abs=600)
    stocked.answer()
    assert stocked.job_files("ttp") == []
    stocked.fit("box", code=3)
    stocked.answer()
    assert "time-out" in stocked.fit("box", code=1).err


def test_an_abandoned_job_loses_its_key_and_is_not_computed(stocked, cli):
    stocked.fit("box", code=3)
    stocked.answer()
    stocked.fit("box", code=3)
    (waiting,) = cli("jobs", "--home", "insurer", "--json").json["jobs"]
    assert waiting["replies"] == 1
    cli("jobs", "--home", "insurer", "--abandon", "zz", code=2)
    cli("jobs", "--home", "insurer", "--abandon", waiting["job"][:6])
    assert stocked.job_files("insurer") == []
    assert stocked.answer().json["replies"] == []
    (job,) = stocked.status()["jobs"]
    assert (job["state"], job["numbers_released"]) == ("closed", 1)
    assert stocked.audit("insurer", "--against", "ttp")["jobs"][0]["outcome"] == "abandoned"


def test_changed_data_never_meets_the_replies_of_the_old_job(stocked):
    stocked.fit("box", code=3)
    stocked.answer()
    stocked.fit("box", code=3)
    stocked.data["cost"] += stocked.data["age"]
    stocked.data.drop(columns="sex").to_csv("policies.csv", index=False)
    finish(stocked)
    stocked.check_linear_prices()
    assert len(stocked.status()["jobs"]) == 2


def test_two_runs_cannot_share_a_job(stocked):
    waiting = (*stocked.linear, "--wait", 600)
    stocked.spawn(*stocked.fit_arguments("box", *waiting))
    stocked.wait_for(lambda: list(Path().glob("box/*-request.sfm")))
    assert "Another run" in stocked.fit("box", *stocked.linear, code=1).err
    assert "Another run" in stocked.cli("jobs", "--home", "insurer", "--abandon", "all", code=1).err


def test_a_few_unmatched_rows_are_left_out_and_many_are_an_error(world):
    world.data[["id", "sex"]][:1200].to_csv("survey.csv", index=False)
    world.stock()
    world.fit("box", code=3)
    world.answer()
    assert "300 of 1,500 rows have no label" in world.fit("box", code=2).err
    assert world.job_files("insurer") == []
    flags = (*world.linear, "--protocol", "rounds", "--max-unmatched", 0.25)
    world.fit("box", *flags, code=3)
    world.answer()
    assert "have no label at the TTP, and were left out" in world.fit("box", *flags, code=3).err
    finish(world, *flags)
    world.check_linear_prices(rows=slice(1200))


def test_connect_needs_only_an_address(stocked, monkeypatch):
    monkeypatch.setenv("SECUREFAIR_HOME", "insurer")
    data, model = stocked.data, sf.FairLinear(shrinkage=0, protocol="rounds")
    rows = (data[["age", "smoker"]], data["cost"])
    with pytest.raises(sf.InputError, match="ids="):
        model.fit(*rows, ttp=sf.connect("box"))
    while True:
        try:
            model.fit(*rows, ids=data["id"], ttp=sf.connect("box")).save("model.json")
            break
        except sf.ReplyPending:
            assert stocked.answer().json["replies"]
    stocked.check_linear_prices()
    assert sf.audit()["jobs"][0]["outcome"] == "completed"
    assert "Secrets" not in repr(sf.connect("box"))


@pytest.mark.parametrize(
    "address", ["http://127.0.0.1:1", "127.0.0.1:8443", "https://", "https://a/b", "survey.csv"]
)
def test_a_mistyped_address_is_not_taken_for_a_folder(world, address):
    before = set(world.root.iterdir())
    assert "https://HOST:PORT" in world.fit(address, code=2).err
    assert set(world.root.iterdir()) == before
