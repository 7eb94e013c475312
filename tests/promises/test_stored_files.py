"""The models, ratebook, tariff, backups and transcripts of commit 7eed93e still open."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import securefair as sf
from tests.promises.stored_samples import STORED, differences, record, unpack

MODELS = sorted(path.stem for path in (STORED / "files-v2").glob("*.json"))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    shutil.copytree(STORED / "files-v2", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_gives_its_prices_also_when_saved_again(name):
    quotes = sf.read_table("quotes.csv")
    prices = pd.read_csv(STORED / "outputs-v2" / f"price-{name}.csv")["price"]
    model = sf.load_model(f"{name}.json")
    assert_allclose(model.predict(quotes), prices, rtol=1e-7)
    model.save("again.json")
    assert_allclose(sf.load_model("again.json").predict(quotes), prices, rtol=1e-7)


def test_a_tariff_is_written_as_before(cli):
    def tables(folder):
        found = {path.name: pd.read_csv(path) for path in Path(folder).iterdir()}
        # Its values are words and numbers, whose last digits depend on the processor.
        about = found["about.csv"]
        about["value"] = (
            pd.to_numeric(about["value"], errors="coerce").astype(object).fillna(about["value"])
        )
        return {name: table.fillna("").to_dict("list") for name, table in found.items()}

    cli("export", "book.csv", "--model", "corrected.json", "--out", "again")
    changed = list(differences(tables("tariff"), tables("again"), "tariff", tolerance=1e-7))
    assert not changed, "\n".join(changed)


def test_backups_restore_with_their_settings_answers_and_spending(cli):
    for role in ("insurer", "ttp", "collector"):
        cli("restore", f"backup-{role}.zip", "--home", role)
    (job,) = cli("audit", "--home", "insurer", "--against", "ttp", "--json").json["jobs"]
    assert job["outcome"] == "completed"
    budgets = cli("ttp", "status", "--home", "ttp", "--json").json["budgets"]
    assert sorted(each["spent_share"] for each in budgets) == pytest.approx([0, 0.25])
    assert cli("ttp", "configure", "--home", "ttp", "--json").json["min_cohort"] == 50
    survey = "book.csv --id id --sensitive sex --groups F,M --keep-probability 0.9 --attribute sex"
    sealing = "--home collector --labels private --out again.sfm --json"
    again = cli("randomize", *survey.split(), *sealing.split())
    assert (again.json["reused"], again.json["drawn"]) == (600, 0)


def test_transcripts_of_a_restore_and_of_new_keys(cli, tmp_path):
    unpack("upkeep", 1, tmp_path)
    stored = record("waiting-v2", "upkeep")
    found = {command: cli(*command.split(), "--json").json for command in stored}
    changed = list(differences(stored, found, "upkeep", tolerance=1e-7))
    assert not changed, "\n".join(changed)
