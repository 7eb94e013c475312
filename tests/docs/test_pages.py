"""The manual's code runs, page by page in an empty folder, and its links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from sybil import Sybil
from sybil.parsers.markdown import CodeBlockParser, PythonCodeBlockParser, SkipParser

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("protocols/*.md"))]


def shell(example):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-ec", example.parsed],
        env={**os.environ, "PATH": path},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr


MANUAL = Sybil([PythonCodeBlockParser(), CodeBlockParser("sh", shell), SkipParser()])


def name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", [p for p in PAGES if list(MANUAL.parse(p).examples())], ids=name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for example in MANUAL.parse(page).examples():
        example.evaluate()


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_rule_that_code_cites_is_specified():
    rule = r"\b(?:RR|PK|OS|RD|AN|TO|PA|CR|PR|SV|B|M|V)-\d+\b"
    specified = {r for p in ROOT.glob("protocols/*.md") for r in re.findall(rule, p.read_text())}
    sources = [*ROOT.glob("securefair/**/*.py"), *ROOT.glob("tests/**/*.py")]
    cited = {r for path in sources for r in re.findall(rule, path.read_text())}
    assert cited and cited <= specified
