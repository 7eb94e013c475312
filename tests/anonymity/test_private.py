"""Rule AN-18: the claims reach a private release through the noisy sums alone."""

import json

import numpy as np
import pytest
from scipy.stats import norm

import securefair as sf
from securefair._anonymity.release import private
from securefair.core._gaussian import study_sampler

PRIVATE = {"claims_epsilon": 1.0, "cap": 3000}
NOISY_SUM = private._noisy_sum


@pytest.fixture
def calls(monkeypatch):
    """Record the arguments and the result of each use of the mechanism."""
    seen = []

    def recording(*arguments):
        seen.append((arguments, NOISY_SUM(*arguments)))
        return seen[-1][1]

    monkeypatch.setattr(private, "_noisy_sum", recording)
    return seen


def test_other_claims_with_the_same_noisy_sums_give_the_same_files(
    motor, aggregator, calls, monkeypatch, tmp_path
):
    aggregator(**PRIVATE).fit(motor).save(tmp_path / "a")
    answers = {}
    for (_, _, units, bound, mu), result in calls:
        answers.setdefault((units.shape, bound, mu), result)
    monkeypatch.setattr(private, "_noisy_sum", lambda _, __, u, b, mu: answers[u.shape, b, mu])
    other = motor.assign(count=(motor.index < 3) * 2, cost=(motor.index < 3) * 70.0)
    aggregator(**PRIVATE).fit(other).save(tmp_path / "b")
    for path in (tmp_path / "a").iterdir():
        assert path.read_bytes() == (tmp_path / "b" / path.name).read_bytes()
    stored = json.loads((tmp_path / "a" / "disclosure.json").read_text())
    assert stored["privacy"]["epsilon"] == 1 and stored["inference"] is None


@pytest.mark.parametrize("rows_each", [1, 4])
def test_one_extreme_holder_moves_the_sums_by_no_more_than_epsilon_allows(
    motor, aggregator, calls, monkeypatch, rows_each
):
    """The largest shift that one holder can cause, in units of the noise, must give δ at ε."""
    motor["policy"] = motor.index // rows_each
    motor.loc[:1, "power"] = [900, -900]
    sums = []
    for row in (0, 1):
        calls.clear()
        changed = motor.copy()
        changed.loc[: rows_each - 1, ["count", "cost"]] = 0
        if row < rows_each:
            changed.loc[row, ["count", "cost"]] = [1000, 1e9]
        monkeypatch.setattr(private, "exact_sampler", lambda _, shape: np.zeros(shape, np.int64))
        aggregator(**PRIVATE, id="policy").fit(changed)
        sums.append(np.concatenate([found.value / found.deviation for _, found in calls[:4]]))
    mu = np.linalg.norm(sums[0] - sums[1])
    delta = norm.cdf(mu / 2 - 1 / mu) - np.e * norm.cdf(-mu / 2 - 1 / mu)
    assert delta <= 1.001e-6
    assert mu > (0.2 if rows_each == 1 else 0.12)  # and no budget is wasted


def test_the_noise_has_its_stated_size_and_ignores_the_seed(motor, aggregator):
    noise = NOISY_SUM(np.zeros(2), np.arange(2), np.zeros((2, 5000)), 3.0, 0.5)
    assert noise.deviation == 6 and noise.value.std() == pytest.approx(6, rel=0.06)
    first, second = (aggregator(**PRIVATE).fit(motor).tables_["severity"] for _ in range(2))
    assert not first.equals(second)


@pytest.mark.parametrize("rows_each", [1, 50])
def test_whole_numbers_take_the_noise_and_no_holder_passes_the_bound(monkeypatch, rows_each):
    """With a bound of 2³⁰, one step of the grid is 1, and Python's integers check the length."""
    rng, holders = np.random.default_rng(0), np.zeros(rows_each, dtype=int)
    monkeypatch.setattr(private, "exact_sampler", lambda _, shape: np.full(shape, 7))
    for _ in range(200):
        column, points = 1e12 * rng.random(rows_each), np.tile(rng.normal(0, 9, 6), (rows_each, 1))
        found = NOISY_SUM(column, holders, points, 2.0**30, 1.0).value - 7
        assert (found == found.round()).all()
        assert 0.9999 * 2**60 < sum(int(each) ** 2 for each in found) <= 2**60


def test_prices_come_close_as_epsilon_grows(make_motor, aggregator, monkeypatch):
    monkeypatch.setattr(private, "exact_sampler", study_sampler(0))
    made = aggregator(claims_epsilon=50, cap=8000, max_claims=6)
    result = sf.compare_prices(make_motor(10_000), made, bootstrap=0)
    assert result.mean_absolute_deviation < 0.08 and abs(result.bias) < 0.06


def test_a_bound_that_cuts_the_claims_is_warned_of(motor, aggregator):
    with pytest.warns(sf.SecureFairWarning, match="cuts the claims by .* Raise max_claims"):
        aggregator(**PRIVATE).fit(motor.assign(count=20 * motor["count"]))


def test_rows_that_are_dropped_for_a_blank_amount_are_warned_of(motor, aggregator):
    blanked = motor.assign(cost=motor["cost"].where(motor["count"] > 0))
    with pytest.warns(sf.SecureFairWarning, match="claims_epsilon does not cover"):
        aggregator(**PRIVATE, missing="drop").fit(blanked)


def test_the_summary_states_the_cap_and_the_guarantee(motor):
    columns = {"features": ["age", "zone"], "exposure": "years", "claims": "count"}
    summary = sf.anonymize(motor, **columns, amount="cost", **PRIVATE).summary()
    assert "capped at 3,000." in summary and "a claims ε of 1 and" in summary
