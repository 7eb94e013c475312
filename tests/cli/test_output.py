"""Standard output that lacks a letter, is full, or is a terminal."""

import io
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import securefair as sf
from securefair._tables.files.writing import write_table

SECUREFAIR = [sys.executable, "-m", "securefair"]
FIT = "fit book.csv --target cost --features age --reported sex --epsilon 2 --out m.json"


@pytest.fixture(autouse=True)
def book(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sf.make_portfolio(500).to_csv("book.csv", index=False)


def test_output_in_cp1252_spells_symbols_out():
    for words, symbol in ((FIT, b"pi"), ("fit --help", b"epsilon")):
        environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
        done = subprocess.run([*SECUREFAIR, *words.split()], capture_output=True, env=environment)
        assert done.returncode == 0 and symbol in done.stdout, done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="needs a device that is always full")
@pytest.mark.parametrize("words", ["--help", "init --role ttp --name t --home t", "price"])
def test_output_to_a_full_disk_is_a_clear_error(cli, words):
    if words == "price":
        cli(*FIT.split())
        words = "price book.csv --model m.json --out -"
    with Path("/dev/full").open("w") as full:
        done = subprocess.run([*SECUREFAIR, *words.split()], stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 1
    (line,) = done.stderr.decode().splitlines()
    assert line.startswith("Error: Could not write to standard output: No space left")


def test_an_escape_sequence_does_not_reach_a_terminal(monkeypatch):
    for terminal, shown in ((True, b"id\n\\x1b[2J\n"), (False, b"id\n\x1b[2J\n")):
        stream = io.TextIOWrapper(written := io.BytesIO(), newline="\n")
        stream.isatty = lambda answer=terminal: answer
        monkeypatch.setattr(sys, "stdout", stream)
        write_table(pd.DataFrame({"id": ["\x1b[2J"]}), "-")
        assert written.getvalue() == shown


def test_help_imports_no_numerical_library():
    script = (
        "import sys; from securefair._cli import main\n"
        "try: main(['--help'])\n"
        "finally: print(*sys.modules, file=sys.stderr)"
    )
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "click" in loaded.split()
    assert not {"numpy", "pandas", "pyarrow", "scipy", "tenseal"} & set(loaded.split())
