"""Each command still prints, and `price` still writes, what commit 7eed93e did.

A result that is corrected on purpose goes into `CORRECTED`, in stored_samples.py.
"""

import json
import signal
import subprocess
import sys

import pandas as pd
import pytest

from tests.promises.stored_samples import CORRECTED, STORED, differences, matches, record, unpack

OUTPUTS = STORED / "outputs-v2"
# The demo is slow, so tests/cli/test_demo.py compares its own run with the stored one.
NAMES = sorted({path.stem for path in OUTPUTS.glob("*.json")} - {"demo"})

TOLERANCE = 1e-7
# The cipher's noise is new in each run, and training magnifies a machine's rounding.
LOOSER = {
    **dict.fromkeys(("simulate", "simulate-private", "simulate-leverage"), 1e-4),
    **dict.fromkeys(("fit-network", "fit-representation", "optimize"), 1e-3),
    "demo": 5e-3,  # an interval of costs in hundreds ends near 0
}
# Default fits now target P(group | x), which moves these fields a little. See `check_estimates`.
TARGETED = (
    *("fit-attributes", "fit-corrected", "fit-formula", "fit-frequency", "fit-linear"),
    *("fit-severity", "simulate", "simulate-private", "demo"),
)
ESTIMATES = (
    *("groups_differ_p", "correction", "claims_ratios", "attributes", "reference"),
    *("coefficients", "intervals", "balance", "group_measures", "proxies"),
)
# New keys, full paths and the time of day.
RANDOM = (
    "init/fingerprint",
    "init/card",
    "replace-keys/fingerprint",
    "replace-keys/card",
    "backup/taken",
    "ttp-import/sealed",
)


@pytest.fixture
def parties(tmp_path, monkeypatch):
    unpack("poisson", 6, tmp_path)
    monkeypatch.chdir(tmp_path)
    for name in ("SECUREFAIR_HOME", "SECUREFAIR_PASSPHRASE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("SECUREFAIR_NEW_PASSPHRASE", "sample")


def check_estimates(stored, found, name):
    """Allow a coefficient's figures its standard error, and any other 5% or 0.02.

    Private answers to other questions carry other noise, so those figures may move by 0.06.
    """
    before, after = (
        pd.json_normalize({field: each[field] for field in ESTIMATES}, sep="/").iloc[0]
        for each in (stored, found)
    )
    moved = {}
    for key, value in before.items():
        field, *place = key.split("/")
        allowed = {"rel": 0.05, "abs": 0.06 if stored["answer_epsilon"] else 0.02}
        if field in ("coefficients", "intervals"):
            allowed = {"abs": stored["intervals"][place[0]][place[1]]["standard_error"]}
        expected = pytest.approx(value, **allowed) if isinstance(value, float) else value
        if after[key] != expected and not matches(f"{name}/{key}", CORRECTED):
            moved[key] = value, after[key]
    assert not moved, moved


@pytest.mark.parametrize("name", NAMES)
def test_a_command_gives_its_stored_output(parties, cli, name):
    run_as_stored(cli, name)


def run_as_stored(cli, name):
    """Run a sample's commands in this folder, compare their output with it, and return the JSON."""
    stored, tolerance = record("outputs-v2", name), LOOSER.get(name, TOLERANCE)
    for command in stored["commands"]:
        found = cli(*command.split(), "--json").json
    skip = RANDOM
    if name in TARGETED:
        check_estimates(stored["json"], found, name)
        skip += tuple(f"{name}/{field}" for field in ESTIMATES)
    changed = list(differences(stored["json"], found, name, tolerance=tolerance, skip=skip))
    if (prices := OUTPUTS / f"{name}.csv").exists():
        tables = [pd.read_csv(path).fillna("").to_dict("list") for path in (prices, "prices.csv")]
        changed += differences(*tables, f"{name}/prices.csv", tolerance=tolerance)
    assert not changed, "\n".join(changed)
    return found


@pytest.mark.skipif(sys.platform == "win32", reason="the TTP runs on POSIX systems")
def test_the_service_gives_its_output_when_it_is_stopped(parties):
    words = ["ttp", "serve", "--home", "ttp", "--listen", "127.0.0.1:0", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-m", "securefair", *words], **pipes) as service:
        try:
            assert any('"listening"' in line for line in service.stderr)
            service.send_signal(signal.SIGTERM)
            found = json.loads(service.communicate(timeout=60)[0])
        finally:
            service.kill()
    assert found["url"].startswith("https://127.0.0.1:")
    assert (found["status"], found["warnings"]) == ("stopped", [])


def test_the_comparison_notices_a_change():
    stored = {"a": [1.0, 2.0], "b": {"c": "F", "d": None}, "said": "It was so."}
    added = stored | {"said": "So it was.", "new": 1}
    assert list(differences(stored, added, "x", tolerance=TOLERANCE)) == []
    changed = {"a": [1.0, 2.00001], "b": {"c": "M"}, "said": None}
    lines = differences(stored, changed, "x", tolerance=TOLERANCE)
    assert [line.split()[0] for line in lines] == ["x/a/1", "x/b/c", "x/b/d", "x/said"]
