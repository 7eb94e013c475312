"""Fixtures that every test folder uses."""

import itertools
import json
import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import settings

from securefair._cli import main
from securefair.core._gaussian import study_sampler

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

DATA = Path(os.environ.get("SECUREFAIR_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def real_data():
    """Return the path of a public data set, or skip the test when it is not on this machine."""

    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is absent; set SECUREFAIR_DATA to the folder that holds it")
        return DATA / name

    return find


@pytest.fixture(autouse=True)
def seeded_answers(monkeypatch):
    """Give labels at hand the same noise in each run of a test, and other noise in each fit."""
    seeds = itertools.count(1000)

    def sampler(seed):
        return study_sampler(next(seeds) if seed is None else seed)

    monkeypatch.setattr("securefair.core._sums.clear.study_sampler", sampler)


@dataclass
class Run:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture(scope="session")
def cli():
    """Run the command line in this process, and check its exit code."""

    def run(*arguments, code=0):
        result = CliRunner().invoke(main, [str(a) for a in arguments], catch_exceptions=False)
        assert result.exit_code == code, result.output
        assert "fault of its own" not in result.stderr, result.stderr
        return Run(result.exit_code, result.stdout, result.stderr)

    return run
