import os
import subprocess
import sys
import time

import msgspec
import pytest

from securefair._base import files as _files
from securefair._base.errors import InputError, SecureFairError


@pytest.mark.parametrize(
    ("fault", "seen"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "No space"), SecureFairError)],
)
def test_a_failed_write_leaves_the_earlier_file_and_no_other(tmp_path, fault, seen):
    (path := tmp_path / "prices.csv").write_text("earlier")
    with pytest.raises(seen), _files.atomic_writer(path) as stream:
        stream.write(b"half")
        raise fault
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("prices.csv", "earlier")]


def test_files_that_belong_together_are_replaced_together(tmp_path):
    (tmp_path / "first").write_text("earlier")
    (tmp_path / "second").mkdir()
    with pytest.raises(InputError, match="is a folder"):
        _files.write_together(tmp_path, {"first": b"new", "second": b"new"})
    assert (tmp_path / "first").read_text() == "earlier"


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such permissions")
def test_a_replaced_file_is_no_more_readable_than_before(tmp_path):
    (path := tmp_path / "prices.csv").touch(0o600)
    _files.write_bytes(path, b"new")
    assert path.stat().st_mode & 0o777 == 0o600


def aged(path, seconds):
    os.utime(path, (time.time() - seconds,) * 2)


def test_the_next_write_sweeps_up_after_a_killed_run_but_not_a_running_one(tmp_path):
    script = """
import sys
from securefair._base.files import atomic_writer
with atomic_writer(sys.argv[1]) as stream:
    print(flush=True)
    input()
"""
    command = [sys.executable, "-c", script, tmp_path / "prices.csv"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as run:
        run.stdout.readline()
        (partial,) = tmp_path.iterdir()
        aged(partial, 100)
        _files.write_bytes(tmp_path / "other", b"")
        assert partial.exists()
        run.kill()
        run.wait()
    _files.write_bytes(tmp_path / "other", b"")
    assert [path.name for path in tmp_path.iterdir()] == ["other"]


def test_another_machine_s_partial_file_is_swept_only_after_a_day(tmp_path):
    names = {f".{'0' * 16}.partial": 3600, f".{'1' * 16}.partial": 90_000, ".my.partial": 90_000}
    for name, seconds in names.items():
        (tmp_path / name).touch()
        aged(tmp_path / name, seconds)
    _files.write_bytes(tmp_path / "other", b"")
    assert [(tmp_path / name).exists() for name in names] == [True, False, True]


class Note(msgspec.Struct):
    text: str


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b'{"format": "securefair-note", "version": 2, "text": 5}', "version 2.*upgrade"),
        (b'{"format": "securefair-card", "version": 1}', "a securefair card file"),
        (b'{"format": "securefair-note", "version": 1, "text": 5}', "damaged note"),
        (b'{"format": "securefair-note", "ver', "not a securefair file"),
    ],
)
def test_a_wrong_document_is_refused_by_name(data, message):
    with pytest.raises(InputError, match=message):
        _files.Format(Note, "note").decode(data, "note.json")
