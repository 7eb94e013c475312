"""The audit fails on any change to a transcript (rules M-19 to M-21)."""

import random
import shutil
from pathlib import Path

import msgspec
import pytest

import securefair as sf
from securefair._parties.messages.transcript import Entry, Head, Message, read_line, sign_line

LINES, HEAD = "transcript.jsonl", "transcript.head"


@pytest.fixture
def used(stocked):
    """Homes that have seen two short jobs."""
    for _ in range(2):
        stocked.fit("box", code=3)
        stocked.answer()
        stocked.fit("box", code=3)
        stocked.cli("jobs", "--home", "insurer", "--abandon", "all")
        stocked.answer()
    return stocked


def lines_of(home):
    return Path(home, LINES).read_bytes().splitlines(keepends=True)


def fails(home, lines, **options):
    Path(home, LINES).write_bytes(b"".join(lines))
    with pytest.raises(sf.PeerError) as caught:
        sf.audit(home, **options)
    return str(caught.value)


def events_of(world, home):
    return [read_line(line, Entry, world.home(home).card).event for line in lines_of(home)]


def rewrite(world, home, events):
    """Sign a new transcript, as its owner can."""
    owner, head, lines = world.identity(home), Head(), []
    for event in events:
        lines.append(sign_line(Entry(1, head.entries + 1, head.last, 0, event), owner))
        head = head.after(lines[-1])
    Path(home, LINES).write_bytes(b"".join(lines))
    Path(home, HEAD).write_bytes(sign_line(head, owner))
    return lines


def test_any_edit_removal_or_reordering_fails(used):
    lines, rng = lines_of("ttp"), random.Random(0)
    assert len(sf.audit("ttp", against="insurer")["jobs"]) == 2
    for at in range(len(lines)):
        fails("ttp", lines[:at] + lines[at + 1 :])
        fails("ttp", lines[:at])
        fails("ttp", lines[: at + 1] + lines[at:])
        if at:
            fails("ttp", [*lines[: at - 1], lines[at], lines[at - 1], *lines[at + 1 :]])
        for changed in (lines[at].replace(b":", b": ", 1), lines[at][:-1] + b"\r\n"):
            fails("ttp", [*lines[:at], changed, *lines[at + 1 :]])
    whole = b"".join(lines)
    for at in [*rng.sample(range(len(whole)), 400), *range(30), len(whole) - 1]:
        fails("ttp", [whole[:at], bytes([whole[at] ^ 1 << rng.randrange(8)]), whole[at + 1 :]])
    fails("ttp", [whole, b"\n"])
    fails("ttp", lines_of("insurer"))
    Path("ttp", HEAD).write_bytes(Path("ttp", HEAD).read_bytes().replace(b'ies":', b'ies":1'))
    assert HEAD in fails("ttp", lines)
    Path("ttp", HEAD).unlink()
    assert "missing" in used.audit("ttp", code=1)["error"]


def test_the_owner_cannot_change_or_drop_what_the_peer_signed(used):
    events = events_of(used, "ttp")
    first = next(at for at, event in enumerate(events) if "opening" in repr(event))
    statement = events[first].statement
    forged = msgspec.structs.replace(
        statement, header_json=statement.header_json.replace("15", "1")
    )
    without_replies = [event for event in events_of(used, "insurer") if "opened" not in repr(event)]
    before, after = events[:first], events[first + 1 :]
    assert "did not sign" in fails("ttp", rewrite(used, "ttp", [*before, Message(forged), *after]))
    assert "not asked" in fails("ttp", rewrite(used, "ttp", before + after))
    assert "out of order" in fails("insurer", rewrite(used, "insurer", without_replies))


@pytest.mark.parametrize(("home", "peer"), [("ttp", "insurer"), ("insurer", "ttp")])
def test_whole_final_jobs_are_missed_only_against_the_peer(used, home, peer):
    last = used.status()["jobs"][-1]["job"]
    rewrite(used, home, [event for event in events_of(used, home) if last not in repr(event)])
    assert len(used.audit(home)["jobs"]) == 1
    Path("copy").mkdir()
    for name in (LINES, HEAD):
        shutil.copy(Path(peer, name), "copy")
    for audited, other in ((home, "copy"), (peer, home)):
        error = used.audit(audited, "--against", other, code=1)["error"]
        assert f"The transcript of The {home} lacks" in error


def test_a_strangers_transcript_proves_nothing(stocked):
    stocked.add_insurer("impostor", "The insurer")
    assert "never trusted" in stocked.audit("ttp", "--against", "impostor", code=1)["error"]
    stocked.audit("ttp", "--against", "ttp", code=2)


def test_a_crash_while_recording_loses_nothing(world, cli):
    old_head = Path("ttp", HEAD).read_bytes()
    cli("distrust", "The collector", "--home", "ttp")
    Path("ttp", HEAD).write_bytes(old_head)  # the line was written, and the head was not
    assert world.audit("ttp")["entries"] == 4
    Path("ttp", LINES).write_bytes(b"".join(lines_of("ttp")) + b'{"signed":{"vers')
    cli("distrust", "The insurer", "--home", "ttp")
    assert world.audit("ttp")["entries"] == 5


def test_a_cut_transcript_is_not_written_over(world, cli):
    Path("ttp", LINES).write_bytes(b"".join(lines_of("ttp")[:-1]))
    world.add_insurer("second", "Second")
    assert "cannot be continued" in cli("trust", "second/card.json", "--home", "ttp", code=1).err
    assert len(lines_of("ttp")) == 2


def test_the_report_says_what_it_cannot_prove(used, cli):
    text = cli("audit", "--home", "insurer").out
    for fact in ("The ttp", "π = 0.9", "ε = 2.198", "1,500", "cannot prove", "computed correctly"):
        assert fact in text


def test_a_job_is_headed_by_its_peer_label_set_and_date(stocked, monkeypatch):
    monkeypatch.setattr("time.time", lambda: 1_900_000_000.0)
    with pytest.raises(sf.ReplyPending), stocked.open_job(labels="survey"):
        pass
    stocked.answer()
    (job,) = stocked.status()["jobs"]
    for home, peer in (("insurer", "ttp"), ("ttp", "insurer")):
        heading = f"Job {job['job']} (with The {peer}, on survey, 2030-03-17)"
        assert heading in sf.audit(home).summary()


def test_a_job_whose_end_a_crash_cut_short_is_not_shown_as_open(stocked, monkeypatch):
    def crash(*arguments):
        raise KeyboardInterrupt

    stocked.fit("box", code=3)
    assert [job["outcome"] for job in sf.audit("insurer")["jobs"]] == ["open"]
    monkeypatch.setattr("securefair._parties.insurer.stored_job.Ended", crash)
    with pytest.raises(KeyboardInterrupt):
        sf.Home("insurer").abandon("all")
    assert [job["outcome"] for job in sf.audit("insurer")["jobs"]] == ["closed"]
