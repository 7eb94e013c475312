"""Backups, restores, passphrases and new keys (rules M-22, M-23 and B-6 to B-8)."""

import re
import shutil
import time
import zipfile
from pathlib import Path

import pytest

import securefair as sf


def copy_back(name, home="ttp"):
    shutil.rmtree(home)
    shutil.copytree(name, home)


def refused(world, **options):
    with pytest.raises(sf.PeerError, match="Nothing was spent"):
        world.spend(**options)


def replace_keys(world, party):
    """Leave the new home under the party's usual name, trusted by the others."""
    shutil.move(party, "old")
    world.cli("replace-keys", "--home", "old", "--new-home", party)
    for peer in {"insurer", "ttp", "collector"} - {party}:
        assert "replaces" in world.cli("trust", f"{party}/card.json", "--home", peer).err


@pytest.mark.parametrize("against", [(), ("--against", "insurer"), ("--against", "lost")])
def test_a_restore_loses_no_label_set_and_refills_no_budget(budgeted, cli, against):
    budgeted.spend()
    with pytest.raises(sf.ReplyPending), budgeted.open_job(name="in mid-job"):
        pass
    budgeted.answer()
    cli("backup", "--home", "ttp", "--out", "ttp.zip")
    for _ in range(2):
        budgeted.spend()
    shutil.move("ttp", "lost")
    done = cli("restore", "ttp.zip", "--home", "ttp", *against, "--json").json
    assert (done["label_sets"], Path("ttp").stat().st_mode & 0o077) == (1, 0)
    assert budgeted.spent_share() == pytest.approx(1 if against else 0.5)
    assert budgeted.status()["jobs"][1]["state"] == "lost"
    refused(budgeted)
    budgeted.answer()
    assert budgeted.spent_share() == pytest.approx(1)
    compared = budgeted.audit("insurer", "--against", "ttp")["comparison"]
    assert compared["lost_in_restore"] == (0 if against else 2)
    budgeted.audit("ttp")


def test_a_backup_of_a_running_service_in_mid_fit(stocked, cli):
    service = stocked.serve(hold=1)
    fit = stocked.spawn(
        *stocked.fit_arguments(service.url, *stocked.linear, "--protocol", "rounds")
    )
    service.held_worker()
    cli("backup", "--home", "ttp", "--out", "ttp.zip")
    assert Path("ttp.zip").stat().st_mode & 0o077 == 0
    assert not [name for name in zipfile.ZipFile("ttp.zip").namelist() if "jobs" in name]
    service.process.kill()
    service.process.wait()
    shutil.move("ttp", "lost")
    cli("restore", "ttp.zip", "--home", "ttp")
    again = stocked.serve(port=service.port)
    assert "restored from a backup" in stocked.finish(fit, code=1)
    assert [each["numbers_released"] for each in stocked.status()["label_sets"]] == [1]
    assert stocked.spend(again.url) is None
    stocked.audit("ttp", "--against", "insurer")


@pytest.mark.parametrize("cleared", [False, True])
def test_a_home_that_was_copied_back_refuses_what_it_forgot(stocked, cli, cleared):
    shutil.copytree("ttp", "copy")
    stocked.fit("box", code=3)
    stocked.answer()
    (reply,) = Path("box").glob("*-reply.sfm")
    first = reply.read_bytes()
    copy_back("copy")
    assert stocked.answer().json["replies"] == []  # no second answer, with fresh noise
    assert reply.read_bytes() == first
    stocked.fit("box", code=3)
    if cleared:  # as a file transfer would leave it
        copy_back("copy")
        for file in Path("box").glob("*-0000-*"):
            file.unlink()
    assert len(stocked.answer().json["replies"]) == 1
    assert "restored from a backup" in stocked.fit("box", code=1).err
    assert len(stocked.answer("--clear").json["closed"]) == 1
    assert list(Path("box").iterdir()) == []
    assert "restore --record" in stocked.audit("ttp", "--against", "insurer", code=1)["error"]
    cli("restore", "--record", "--home", "ttp")
    for home, peer in (("ttp", "insurer"), ("insurer", "ttp")):
        assert stocked.audit(home, "--against", peer)["comparison"]["lost_in_restore"] == 1
    summary = sf.audit("insurer", against="ttp").summary()
    assert re.search(r"of these jobs: \w{32} \(with The ttp, on the insurer's only set", summary)


def test_a_transcript_that_is_older_than_the_store_stops_the_ttp(budgeted, cli):
    shutil.copytree("ttp", "copy")
    budgeted.spend(answer_epsilon=2)
    for file in Path("copy").glob("transcript.*"):
        shutil.copy(file, "ttp")
    assert "restore --record" in budgeted.answer(code=1).err
    cli("restore", "--record", "--home", "ttp")
    assert budgeted.spent_share() == pytest.approx(1)
    Path("ttp/store.sqlite").unlink()
    assert budgeted.spent_share() == pytest.approx(1)
    assert budgeted.audit("ttp", "--against", "insurer")["comparison"]["lost_in_restore"] == 0


def test_a_job_goes_on_after_its_store_is_lost(stocked):
    for _ in range(2):
        stocked.fit("box", code=3)
        stocked.answer()
        before = stocked.status()["label_sets"]
        Path("ttp/store.sqlite").unlink()
        assert stocked.status()["label_sets"] == before
    stocked.fit("box", code=3)
    stocked.answer()
    stocked.fit("box")
    stocked.check_linear_prices()


def test_a_bad_backup_or_place_restores_nothing(stocked, cli):
    cli("backup", "--home", "ttp", "--out", "ttp/inside.zip", code=2)
    cli("backup", "--home", "ttp", "--out", "ttp.zip")
    assert "is sound" in cli("restore", "ttp.zip", "--check").out
    assert "not empty" in cli("restore", "ttp.zip", "--home", "ttp", code=2).err
    cli("restore", "--home", "ttp", code=2)
    good = Path("ttp.zip").read_bytes()
    at = good.index(b"securefair-message") + 500
    for bad in (b"", good[:-100], good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :]):
        Path("bad.zip").write_bytes(bad)
        assert "damaged" in cli("restore", "bad.zip", "--home", "new", code=1).err
        assert not Path("new").exists()


def test_a_restored_collector_keeps_its_answers_and_can_seal_again(budgeted, cli, monkeypatch):
    first = budgeted.reported()
    cli("backup", "--home", "collector", "--out", "collector.zip")
    for _ in range(3):
        budgeted.stock("--answer-epsilon", 1)
    shutil.rmtree("collector")
    cli("restore", "collector.zip", "--home", "collector", "--against", "ttp")
    assert budgeted.randomize().json["answer_epsilon"] == 1
    cli("ttp", "import", "labels.sfm", "--home", "ttp")
    assert (budgeted.reported() == first).all()


@pytest.mark.parametrize("party", ["insurer", "ttp", "collector"])
def test_new_keys_carry_the_answers_and_the_budget(budgeted, cli, party):
    first = budgeted.reported()
    budgeted.spend(answer_epsilon=1.9)
    budgeted.answer("--clear", "--min-cohort", 200)
    spent = budgeted.spent_share()
    replace_keys(budgeted, party)
    sealed = budgeted.randomize().json
    assert (sealed["drawn"], sealed["answer_epsilon"]) == (0, 2)
    (warning,) = sealed["warnings"]
    assert "names no verifier" in warning
    cli("ttp", "import", "labels.sfm", "--home", "ttp")
    assert (budgeted.reported() == first).all()
    cli("restore", "--record", "--home", "ttp")  # reads the whole transcript again
    assert budgeted.spent_share() == spent
    refused(budgeted)
    budgeted.spend(answer_epsilon=0.1)
    assert cli("ttp", "configure", "--home", "ttp", "--json").json["min_cohort"] == 200
    assert budgeted.audit(party)["replaces"] == budgeted.audit("old")["owner"]["fingerprint"]
    assert "were replaced" in cli("replace-keys", "--home", "old", "--new-home", "x", code=2).err


def test_a_new_collectors_home_is_warned_of_and_replaces_nothing(budgeted, cli):
    shutil.rmtree("collector")
    sf.Home.create("collector", role="collector", name="The collector")
    assert "distrust" in cli("trust", "collector/card.json", "--home", "ttp", code=2).err
    cli("distrust", "The collector", "--home", "ttp")
    assert "does not vouch" in cli("trust", "collector/card.json", "--home", "ttp").err
    for peer in ("insurer", "ttp"):
        budgeted.trust("collector", peer)
    assert "replace-keys" in budgeted.randomize("--answer-epsilon", 2).err
    assert "another collector" in cli("ttp", "import", "labels.sfm", "--home", "ttp", code=1).err


def test_an_insurer_with_a_waiting_fit_keeps_its_keys(stocked, cli):
    stocked.fit("box", code=3)
    assert "waiting" in cli("replace-keys", "--home", "insurer", "--new-home", "new", code=2).err
    assert not Path("new").exists()
    stocked.fit("box", code=3)


def test_a_passphrase_is_set_changed_and_removed(world, cli, monkeypatch):
    secrets = world.identity("ttp").secrets
    assert "SECUREFAIR_NEW_PASSPHRASE" in cli("passphrase", "--home", "ttp", code=2).err
    for old, new in (("", "first"), ("first", "second")):
        monkeypatch.setenv("SECUREFAIR_PASSPHRASE", old)
        monkeypatch.setenv("SECUREFAIR_NEW_PASSPHRASE", new)
        cli("passphrase", "--home", "ttp")
    assert "does not open" in cli("passphrase", "--home", "ttp", "--remove", code=2).err
    cli("backup", "--home", "ttp", "--out", "ttp.zip")
    cli("restore", "ttp.zip", "--home", "new", code=2)
    monkeypatch.setenv("SECUREFAIR_PASSPHRASE", "second")
    cli("restore", "ttp.zip", "--home", "new")
    cli("passphrase", "--home", "new", "--remove")
    assert not world.home("new").has_passphrase()
    assert world.identity("new").secrets == secrets


@pytest.mark.parametrize("against", [(), ("--against", "collector")])
def test_a_restore_does_not_bring_exact_answers_back(stocked, cli, against):
    cli("backup", "--home", "ttp", "--out", "ttp.zip")
    stocked.stock("--answer-epsilon", 2)
    stocked.spend(answer_epsilon=2)
    shutil.rmtree("ttp")
    cli("restore", "ttp.zip", "--home", "ttp", *against)
    with pytest.raises(sf.PeerError, match="no label set" if against else "latest label sets"):
        stocked.spend()
    cli("ttp", "import", "labels.sfm", "--home", "ttp")
    refused(stocked)


def test_a_restore_heeds_a_lowered_budget_and_refuses_a_stale_opening(budgeted, cli):
    cli("backup", "--home", "ttp", "--out", "ttp.zip")
    with pytest.raises(sf.ReplyPending), budgeted.open_job("slow", name="stale"):
        pass
    budgeted.stock("--answer-epsilon", 1)
    budgeted.spend(answer_epsilon=1)
    time.sleep(1)  # times are in whole seconds
    shutil.rmtree("ttp")
    cli("restore", "ttp.zip", "--home", "ttp", "--against", "collector")
    refused(budgeted, address="slow", name="stale")
    refused(budgeted, answer_epsilon=0.1)


def test_a_restored_collectors_lower_budget_is_not_ignored_in_silence(budgeted, cli):
    shutil.copytree("collector", "copy")
    for total in (3, 4):
        budgeted.stock("--answer-epsilon", total)
    copy_back("copy", "collector")
    budgeted.randomize("--answer-epsilon", 1, labels="lower")
    assert "4 stays in force" in cli("ttp", "import", "labels.sfm", "--home", "ttp").err


@pytest.mark.parametrize("party", ["ttp", "insurer", "collector"])
def test_a_damaged_transcript_goes_on_from_what_is_left_and_refills_nothing(budgeted, cli, party):
    budgeted.spend()
    lines, head = Path(party, "transcript.jsonl"), Path(party, "transcript.head")
    damages = [
        lambda: lines.write_bytes(lines.read_bytes()[:-20]),
        lambda: lines.write_bytes(lines.read_bytes().replace(b'"number":2,', b'"number":9,')),
        lambda: head.write_bytes(head.read_bytes()[:-20]),
    ]
    if party == "ttp":  # its store has what the lines have lost
        damages.append(lambda: lines.write_bytes(lines.read_bytes()[:100]))
    for damage in damages:
        damage()
        assert "restore --record" in budgeted.audit(party, code=1)["error"]
        peer = ("--against", "ttp") if party == "collector" else ()  # its last line is its budget
        assert "was damaged" in cli("restore", "--record", "--home", party, *peer).err
        assert budgeted.audit(party)["budgets"]
    Path("ttp/store.sqlite").unlink()
    assert budgeted.spent_share() == pytest.approx(0.25)
    budgeted.spend()
    assert budgeted.spent_share() == pytest.approx(0.5)
    budgeted.audit("ttp", "--against", "insurer")


def test_a_backup_and_its_check_verify_every_file(budgeted, cli, monkeypatch):
    (answers,) = Path("collector/answers").glob("*.sfm")
    whole = answers.read_bytes()
    answers.write_bytes(whole[:-20])
    assert answers.name in cli("backup", "--home", "collector", "--out", "c.zip", code=1).err
    assert not Path("c.zip").exists()
    with monkeypatch.context() as earlier:  # as a release that did not look
        earlier.setattr("securefair._parties.upkeep._verify", lambda *arguments: True)
        cli("backup", "--home", "collector", "--out", "c.zip")
    assert answers.name in cli("restore", "c.zip", "--check", code=1).err
    assert answers.name in cli("restore", "c.zip", "--home", "last resort").err
    answers.unlink()
    assert "are gone" in cli("backup", "--home", "collector", "--out", "c.zip", code=1).err

    answers.write_bytes(whole)
    sf.change_passphrase("collector", new="a long phrase")
    assert "not verified" in cli("backup", "--home", "collector", "--out", "c.zip").err
    assert "is sound" not in cli("restore", "c.zip", "--check").out
    assert "is sound" in sf.restore("c.zip", check=True, passphrase="a long phrase").summary()

    for path in (*Path("ttp/labels").iterdir(), next(Path("ttp/peers").iterdir())):
        path.write_bytes(path.read_bytes()[:-20])
    assert len(cli("backup", "--home", "ttp", "--out", "t.zip", "--json").json["warnings"]) == 3
    assert "is sound" not in cli("restore", "t.zip", "--check").out
    Path("ttp/settings.json").write_text("{")
    assert "settings.json" in cli("backup", "--home", "ttp", "--out", "t.zip", code=1).err
