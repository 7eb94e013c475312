"""What the first release wrote still opens, and goes on working."""

import json
import shutil
import sqlite3
import struct
from contextlib import closing
from pathlib import Path

import pytest

import securefair as sf
from securefair._parties.home import HomeFolder, read_card
from securefair._parties.insurer.stored_job import StoredJob, carrier_for
from securefair._parties.messages.sealing import open_labels, pseudonyms, split_pseudonyms
from securefair._parties.messages.transcript import Head, sign_line

STORED = Path(__file__).parents[1] / "stored"
IDS = [f"{number:03}" for number in range(12)]


@pytest.fixture(autouse=True)
def homes(tmp_path, monkeypatch):
    shutil.copytree(STORED / "homes-v1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SECUREFAIR_PASSPHRASE", "sample")


def answers_in(path):
    collector = HomeFolder("collector").card
    with Path(path).open("rb") as stream:
        held = open_labels(stream, collector=collector, recipient=HomeFolder("ttp").unlock())[2]
    answers = dict(zip(split_pseudonyms(held.pseudonyms), held.reported, strict=True))
    linked = pseudonyms(HomeFolder("insurer").unlock().linkage_key(collector), IDS)
    return "".join(held.groups[answers[key]] for key in split_pseudonyms(linked))


def test_a_card():
    card = read_card(STORED / "card-v1.json")
    assert (card.role, card.name) == ("ttp", "Sample ttp")
    assert card.fingerprint == "88fdb1990f836484a38f823abaace17fea2dfa02259e100466937dd06b959e6c"


def test_a_label_set_and_the_collectors_answers(cli):
    assert answers_in(STORED / "label-set-v1.sfm") == "FMFMFMFFFFFF"
    Path("in.csv").write_text("id,sex\n" + "".join(f"{person},M\n" for person in IDS))
    flags = ("--id", "id", "--sensitive", "sex", "--groups", "F,M", "--keep-probability", 0.75)
    cli(
        "randomize",
        "in.csv",
        *flags,
        "--labels",
        "survey",
        "--home",
        "collector",
        "--out",
        "again.sfm",
    )
    assert answers_in("again.sfm") == "FMFMFMFFFFFF"


def test_transcripts_and_the_job_store(cli):
    done, waiting = sf.audit("insurer", against="ttp")["jobs"]
    assert (done["rows"], done["keep_probability"], done["outcome"]) == (12, 0.75, "completed")
    assert (waiting["exchanges"], waiting["outcome"]) == (0, "open")
    assert sf.audit("collector", against="ttp")["label_sets"][0]["people"] == 12
    status = cli("ttp", "status", "--home", "ttp", "--json").json
    assert [(job["job"], job["state"]) for job in status["jobs"]] == [(done["job"], "closed")]
    assert [(each["name"], each["numbers_released"]) for each in status["label_sets"]] == [
        ("survey", 1)
    ]


def test_a_message_is_answered_and_its_waiting_job_goes_on(cli):
    Path("box").mkdir()
    shutil.copy(STORED / "message-v1.sfm", "box")
    cli("ttp", "answer", "box", "--home", "ttp", "--min-cohort", 10)
    home, (folder,) = HomeFolder("insurer"), Path("insurer/jobs").iterdir()
    job = StoredJob(folder, "survey", carrier_for("box", home, HomeFolder("ttp").card))
    header, matched, shares = job.exchange(map(pytest.fail, ["the request was made again"]))
    assert (json.loads(header)["matched"], matched) == (12, b"\xff\xf0")
    assert struct.unpack("<2d", shares) == pytest.approx((1, 0))  # (9/12 − 0.25) / 0.5


def test_newer_formats_are_refused_by_name(cli):
    with closing(sqlite3.connect("ttp/store.sqlite")) as store:
        store.execute("PRAGMA user_version = 3")
    assert "job store format version 3" in cli("ttp", "status", "--home", "ttp", code=2).err
    Path("ttp/transcript.head").write_bytes(sign_line(Head(version=3), HomeFolder("ttp").unlock()))
    assert "transcript format version 3" in cli("audit", "--home", "ttp", code=2).err
    for file in (Path("ttp/keys.json"), *Path("insurer").glob("jobs/*/job.json")):
        file.write_text(json.dumps(json.loads(file.read_text()) | {"version": 2}))
    assert "job format version 2" in cli("jobs", "--home", "insurer", code=2).err
    assert "keys format version 2" in cli("distrust", "Sample insurer", "--home", "ttp", code=2).err
