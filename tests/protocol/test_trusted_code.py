"""No import widens the code that a guarantee rests on, unless its page says so."""

import importlib
from pathlib import Path


def test_the_page_lists_every_file_that_a_guarantee_rests_on(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "protocols")
    page = importlib.import_module("trusted_code")
    found, listed = page.trusted_files(), page.listed_files()
    for guarantee, files in found.items():
        assert files <= listed[guarantee], "If that is meant, run protocols/trusted_code.py."
        assert {path.split("/")[0] for path in files} <= {"core", "_parties", "_tables", "_base"}
    assert "core/_ckks/secret.py" in found["cipher"] - found["budget"]
