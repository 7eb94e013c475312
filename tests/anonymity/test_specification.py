"""The package against the reference and the vectors in protocols/anonymisation.md."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import securefair as sf

ROOT = Path(__file__).parents[2]
SPEC = {}
for block in re.findall(
    r"```python\n(.*?)```", (ROOT / "protocols/anonymisation.md").read_text("utf-8"), re.DOTALL
):
    exec(block, SPEC)


def release(**settings):
    columns = {"exposure": "exposure", "claims": "claims", "amount": "amount"}
    return sf.Microaggregator(features=["age", "zone"], **columns, **settings).fit(SPEC["POLICIES"])


def test_the_vectors(tmp_path):
    fitted = release(min_size=3, totals="exact")
    pd.testing.assert_frame_equal(fitted.tables_["frequency"], pd.DataFrame(SPEC["FREQUENCY"]))
    pd.testing.assert_frame_equal(fitted.tables_["severity"], pd.DataFrame(SPEC["SEVERITY"]))
    fitted.save(tmp_path)
    stored = ROOT / "tests/stored/disclosure-v2.json"
    written = json.loads((tmp_path / "disclosure.json").read_text())
    added = {"reduce_pilot": True, "pilot_terms": {}, "coordinates": []}
    assert written == json.loads(stored.read_text()) | added


@pytest.mark.parametrize(("settings", "words"), SPEC["REFUSED"])
def test_the_refusals(settings, words):
    with pytest.raises(sf.InputError, match=words):
        release(**settings)


@pytest.mark.parametrize(
    ("name", "weight", "total"), [("frequency", "years", "count"), ("severity", "count", "cost")]
)
def test_rows_follow_from_cluster_totals_and_pooled_slopes_without_the_pilot(
    make_motor, exact, with_indicators, name, weight, total
):
    """AN-8, AN-9."""
    policies, rng = make_motor(4000), np.random.default_rng(3)
    # Features that no cluster can keep pure, so that no column is held still.
    noise = {f"x{at}": rng.normal(size=4000) for at in range(8)}
    policies = with_indicators(policies.assign(**noise, zone=rng.choice(list("abcdef"), 4000)))
    fitted = exact(features=["age", "zone", *noise], min_size=12).fit(policies)
    table, labels = fitted.tables_[name], fitted.labels_[name]
    columns, members = table.columns[2:-2], policies.loc[labels.index]
    data = [members[part].to_numpy(float) for part in (columns, weight, total)]
    means, weights, totals = SPEC["cluster_means"](*data, labels.to_numpy() - 1)
    slopes = SPEC["pooled_slopes"](*data, labels.to_numpy() - 1, name)
    rows = table[columns].to_numpy().reshape(len(means), 3, -1)
    np.testing.assert_allclose(rows.mean(axis=1), means, atol=1e-9)
    np.testing.assert_allclose(table[weight], np.repeat(weights / 3, 3))
    divided = [SPEC["divide_total"](*each, slopes) for each in zip(rows, totals, strict=True)]
    np.testing.assert_allclose(table[total], np.concatenate(divided), rtol=1e-7)
