"""`compare_prices` against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import securefair as sf
from securefair._anonymity.comparison.trials import judge_prices

TERMS = ["age", "power", "zone[north]", "zone[south]", "zone[west]", "fuel[petrol]"]


@pytest.fixture(scope="module")
def study(make_motor, exact, with_indicators):
    policies = make_motor(5000)
    train, test = policies[policies.index % 5 < 3], policies[policies.index % 5 >= 3]
    result = sf.compare_prices(policies, exact(), min_sizes=[2, 50, 2000], bootstrap=12)
    lines = with_indicators(train)
    return result, exact().fit(train).tables_.values(), (lines, lines[lines["cost"] > 0]), test


def test_both_prices_and_the_measures(study, analyst_prices):
    result, released, lines, test = study
    anonymised, reference = analyst_prices(*released, test), analyst_prices(*lines, test)
    assert result.prices.index.equals(test.index)
    np.testing.assert_allclose(result.prices["anonymised"], anonymised, rtol=1e-6)
    np.testing.assert_allclose(result.prices["line_by_line"], reference, rtol=1e-6)
    gaps = np.abs(anonymised / reference - 1)
    assert result.mean_absolute_deviation == pytest.approx(gaps.mean(), abs=1e-6)
    assert result.median_absolute_deviation == pytest.approx(np.median(gaps), abs=1e-6)
    assert result.bias == pytest.approx(anonymised.sum() / reference.sum() - 1, abs=1e-6)
    assert result.within_5_percent == pytest.approx((gaps <= 0.05).mean(), abs=1e-3)
    assert result.within_15_percent == pytest.approx((gaps <= 0.15).mean(), abs=1e-3)
    assert 0.001 < result.mean_absolute_deviation < result.noise_floor / 3


@pytest.mark.parametrize("rare", [1, 4], ids=["with the commonest", "with each other"])
@pytest.mark.parametrize("base", ["zone[east]", "zone[isle 0]", "zone[west]"])
def test_a_refit_with_rare_levels_gives_the_same_prices_from_any_base(
    motor, aggregator, analyst_prices, rare, base
):
    """AN-12."""
    motor.loc[: 3 * rare - 1, "zone"] = [f"isle {at % rare}" for at in range(3 * rare)]
    motor.loc[[0, 500], "fuel"] = "steam"
    result = sf.compare_prices(motor, aggregator(), test=motor, bootstrap=0)
    tables = aggregator().fit(motor).tables_.values()
    levels = [f"{name}[{level}]" for name in ("zone", "fuel") for level in set(motor[name])]
    terms = ["age", "power", *sorted(set(levels) - {base, "fuel[diesel]"})]
    for table in tables:
        assert np.linalg.matrix_rank(sm.add_constant(table[terms])) == len(terms) + 1
        np.testing.assert_allclose(table[levels].sum(axis=1), 2)
    expected = analyst_prices(*tables, motor, terms)
    np.testing.assert_allclose(result.prices["anonymised"], expected, rtol=1e-4)


def test_the_noise_floor_is_the_sampling_error(study, analyst_prices):
    result, _, (lines, claimants), test = study
    reference, gaps = analyst_prices(lines, claimants, test), []
    for seed in range(12):
        drawn = lines.sample(frac=1, replace=True, random_state=seed, ignore_index=True)
        gaps.append(analyst_prices(drawn, drawn[drawn["cost"] > 0], test) / reference - 1)
    assert result.noise_floor == pytest.approx(np.abs(gaps).mean(), rel=0.3)


def test_altered_models(study, analyst_prices, with_indicators):
    result, released, lines, test = study

    def deviation(terms, add=lambda table: table):
        prices = [
            analyst_prices(*map(add, tables), add(with_indicators(test)), terms)
            for tables in (released, lines)
        ]
        return pytest.approx(np.abs(prices[0] / prices[1] - 1).mean(), abs=1e-6)

    def curve(table):
        crossed = {f"x{term}": table["age"] * table[term] for term in TERMS[2:5]}
        return table.assign(square=table["age"] ** 2, **crossed)

    found = result.models["mean_absolute_deviation"]
    assert result.leading.prices["deviation"].abs().mean() == pytest.approx(
        found["with age in bands"]
    )
    assert found.index[:3].tolist() == result.untold
    assert result.untold == ["with age in bands", "with age² and age × zone", "CART"]
    assert len(found) == 6 and found.notna().all()
    assert found["without age and zone"] == deviation(["power", "fuel[petrol]"])
    added = ["square", *(f"x{term}" for term in TERMS[2:5])]
    assert found["with age² and age × zone"] == deviation([*TERMS, *added], curve)
    edges = lines[0]["age"].quantile([0.2, 0.4, 0.6, 0.8], interpolation="lower")
    assert found["with age in bands"] == deviation(
        [*TERMS[1:], *map(str, edges)],
        lambda table: table.assign(**{str(edge): (table["age"] > edge) * 1.0 for edge in edges}),
    )


@pytest.mark.filterwarnings("ignore:The InversePower link")
def test_negative_binomial_times_inverse_gaussian(motor, aggregator, with_indicators):
    motor["count"] *= 1 + (motor.index % 4 == 0)  # overdispersed
    model = "negative-binomial-inverse-gaussian"
    result = sf.compare_prices(motor, aggregator(), test=motor, model=model, bootstrap=0)
    matrix = sm.add_constant(with_indicators(motor)[TERMS])
    counts = sm.NegativeBinomial(motor["count"], matrix, exposure=motor["years"])
    paid = motor[motor["cost"] > 0]
    costs = sm.GLM(
        paid["cost"] / paid["count"],
        matrix.loc[paid.index],
        sm.families.InverseGaussian(sm.families.links.InversePower()),
        var_weights=paid["count"],
    ).fit(tol=1e-14)
    expected = np.exp(matrix @ counts.fit(disp=0, method="newton").params[:-1]) * costs.predict(
        matrix
    )
    np.testing.assert_allclose(result.prices["line_by_line"], expected, rtol=1e-4)
    assert np.isnan(result.noise_floor)


def test_the_log_link_stands_in_where_the_inverse_link_has_no_price(motor, aggregator):
    model, fast = "negative-binomial-inverse-gaussian", motor.assign(power=900)
    result = sf.compare_prices(motor, aggregator(), test=fast, model=model, bootstrap=0)
    assert result.model.endswith("(log link)") and len(result.models) == 6
    assert (result.prices[["line_by_line", "anonymised"]] > 0).all(axis=None)


def test_a_tree_on_one_factor_prices_each_level_at_its_mean(motor, aggregator):
    one = aggregator(features=["zone"])
    result = sf.compare_prices(motor, one, test=motor, model="cart", bootstrap=0)
    totals = motor.groupby("zone")[["cost", "years"]].transform("sum")
    np.testing.assert_allclose(result.prices["line_by_line"], totals["cost"] / totals["years"])
    assert result.model == "CART" and result.mean_absolute_deviation < 0.05


def test_sizes_drivers_and_the_single_table(study):
    result, _, _, test = study
    by_size = result.min_sizes["mean_absolute_deviation"]
    assert by_size.index.tolist() == [2, 10, 50]  # 2,000 is more than there are claimants
    assert by_size[10] == result.mean_absolute_deviation < by_size[50]
    deviations = result.prices["deviation"]
    zones = result.drivers[result.drivers["feature"] == "zone"].set_index("level").sort_index()
    by_zone = deviations.groupby(test["zone"])
    np.testing.assert_allclose(zones["mean_signed_deviation"], by_zone.mean())
    explained = by_zone.transform("mean").var() / deviations.var()
    assert zones["explained"].sum() == pytest.approx(explained)
    assert result.drivers["explained"].is_monotonic_decreasing
    assert result.single_table["amounts_of_one_claimant"] > 30


def test_several_rows_bring_prices_closer_than_means(
    make_motor, exact, analyst_prices, with_indicators
):
    gaps = {1: [], 3: []}
    for seed in range(4):
        policies = make_motor(2000, seed)
        lines = with_indicators(policies)
        reference = analyst_prices(lines, lines[lines["cost"] > 0], policies)
        for rows, found in gaps.items():
            tables = exact(rows_per_cluster=rows).fit(policies).tables_.values()
            found.append(np.abs(analyst_prices(*tables, policies) / reference - 1).mean())
    assert np.mean(gaps[3]) < 0.7 * np.mean(gaps[1])


def test_an_unknown_level_is_never_priced_in_silence(motor, aggregator):
    changed = motor.copy()
    changed.loc[4, "zone"] = "isle"
    with pytest.raises(sf.InputError, match="'zone' is 'isle' in row 4"):
        sf.compare_prices(motor, aggregator(), test=changed)
    changed.loc[4, ["count", "cost"]] = 0
    with pytest.warns(sf.SecureFairWarning) as caught:
        result = sf.compare_prices(changed, aggregator(), bootstrap=0)
    assert any("no claims to learn from: 'isle'" in str(warning.message) for warning in caught)
    assert 4 not in result.prices.index and result.training_policies == 1201


def test_a_holder_is_on_one_side_of_the_split(make_motor, aggregator):
    policies = pd.concat([make_motor(701)] * 2, ignore_index=True)
    result = sf.compare_prices(policies, aggregator(id="policy"), bootstrap=0)
    assert (policies["policy"][result.prices.index].value_counts() == 2).all()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [({"model": "forest"}, "Choose from"), ({"min_sizes": [1]}, "from 2 up")],
)
def test_refusals(motor, aggregator, arguments, words):
    with pytest.raises(sf.InputError, match=words):
        sf.compare_prices(motor, aggregator(), **arguments)


def test_one_extrapolated_policy_is_set_aside_and_named(motor, make_motor, exact):
    test = make_motor(500, seed=1)
    usual = sf.compare_prices(motor, exact(), test=test.drop(7), bootstrap=0)
    test.loc[7, "power"] = 5000
    with pytest.warns(sf.SecureFairWarning, match="line-by-line fit has to extrapolate.* row 7"):
        result = sf.compare_prices(motor, exact(), test=test, bootstrap=0)
    assert result.mean_absolute_deviation == pytest.approx(usual.mean_absolute_deviation)


def test_a_line_by_line_fit_with_absurd_prices_takes_the_blame(cli, make_motor, tmp_path):
    policies, rng = make_motor(400), np.random.default_rng(0)
    noise = {f"x{at}": rng.normal(size=400) for at in range(6)}
    policies = policies.assign(**noise, cost=policies["cost"] * np.exp(4 * noise["x0"]))
    policies.to_csv(tmp_path / "policies.csv", index=False)
    flags = ["--features", ",".join(noise), "--claims=count", "--amount=cost"]
    run = cli("compare", tmp_path / "policies.csv", *flags, "--json", "--out", tmp_path / "a.html")
    assert run.json["mean_absolute_deviation"] is None
    assert run.json["faults"]["Poisson × Gamma"].startswith("The line-by-line fit failed")
    assert "no fault of the release" in run.err


def test_absurd_prices_from_the_release_stay_in_the_figures():
    prices = np.append(1e6, np.full(99, 101.0))
    found = judge_prices(prices, np.full(100, 100.0), pd.RangeIndex(100), np.zeros(100, dtype=bool))
    assert found.fault.startswith("The fit on the release failed for row 0")
    assert found.measures["mean_absolute_deviation"] > 99
    assert found.measures["median_absolute_deviation"] == pytest.approx(0.01)


def test_a_guided_model_is_not_called_untold(motor, aggregator):
    result = sf.compare_prices(motor, aggregator(guide="bands(age, 5) + power"), bootstrap=0)
    assert result.untold == ["CART"]


def test_a_level_whose_claims_the_files_lost_is_named(make_motor, aggregator, tmp_path):
    motor = make_motor(8000)
    aggregator(amount=None).fit(motor).save(tmp_path)
    table = pd.read_csv(tmp_path / "frequency.csv")
    table["count"] *= 1 - 0.6 * table["zone[north]"]
    table.to_csv(tmp_path / "frequency.csv", index=False)
    result = sf.compare_prices(motor, aggregator(amount=None), release=tmp_path, bootstrap=0)
    worst = result.segments.iloc[0]
    assert worst["bounds"]["zone"] == "north"
    assert worst["deviation"] == pytest.approx(-0.6, abs=0.1)
