import numpy as np
import pandas as pd

import securefair as sf
from securefair._simulation.datasets import rand_health
from tests.promises.test_stored_outputs import run_as_stored


def test_the_demo_prices_the_rand_data_under_encryption(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = run_as_stored(cli, "demo")
    assert (found["rows"], found["protocol"], found["groups"]) == (20_190, "one-shot", ["F", "M"])
    assert found["plaintext_difference"] < 1e-5

    data, prices = rand_health(), pd.read_csv(tmp_path / "demo/prices.csv")
    assert np.allclose(sf.load_model(tmp_path / "demo/model.json").predict(data), prices["price"])
    columns = ["age", "health", "chronic_diseases", "physical_limitation", "coinsurance"]
    x = pd.get_dummies(data[columns]).to_numpy(float)
    root = np.sqrt(data["exposure"].to_numpy())
    pooled = x @ np.linalg.lstsq(x * root[:, None], data["cost"] / root)[0]
    assert np.allclose(prices["unawareness"], pooled)
    assert "F encrypted" in (tmp_path / "demo/report.html").read_text()
