"""Every rule names the code that enforces it, and the list of trusted code holds that code."""

import ast
import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture
def page(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "protocols")
    return importlib.import_module("trusted_code")


def defines(path, name):
    scope = ast.parse((ROOT / "securefair" / path).read_text("utf-8"))
    for part in name.split("."):
        scope = next((node for node in scope.body if getattr(node, "name", "") == part), None)
        if scope is None:
            return False
    return True


def test_every_rule_names_code_that_exists(page):
    rules = page.rules()
    prefixes = {prefix for each in page.GUARANTEES.values() for prefix in each}
    assert {rule.split("-")[0] for rule in rules} == prefixes
    assert [rule for rule, code in rules.items() if not code] == []
    scripts = [(p, n) for code in rules.values() for p, n in code if p.endswith(".py")]
    assert [place for place in scripts if not defines(*place)] == []


def test_the_page_lists_the_code_of_every_rule_and_what_it_imports(page):
    assert page.trusted_files() == page.listed_files(), "Run protocols/trusted_code.py."


def test_code_of_the_parties_that_cites_a_rule_is_listed(page):
    listed = set().union(*page.listed_files().values())
    citing = {
        path.relative_to(page.PACKAGE).as_posix()
        for path in (page.PACKAGE / "_parties").rglob("*.py")
        if re.search(r"\b[A-Z]{1,2}-\d+\b(?<!SHA-256)(?<!UTF-8)", path.read_text("utf-8"))
    }
    assert citing and citing <= listed


def test_no_guarantee_rests_on_a_reader_of_users_files(page):
    listed = page.listed_files()
    assert [path for files in listed.values() for path in files if "_tables/files" in path] == []
    assert "core/_ckks/secret.py" in listed["cipher"] - listed["local ε"]
