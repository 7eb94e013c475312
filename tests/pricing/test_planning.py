import numpy as np
import pytest

import securefair as sf
from securefair.core._gaussian import mu_for
from tests.pricing.test_credibility import FEATURES, correction_error, draw, fit, size


# In that book the proxy's strength is 0.54, and the gap is 0.5 on the link's scale.
@pytest.mark.parametrize(
    ("family", "gap", "surveyed", "budget"),
    [
        ("poisson", 0.5, 1.0, None),
        ("gamma", 0.5, 0.25, None),
        ("gaussian", 0.36, 1.0, None),
        ("poisson", 0.5, 1.0, 0.5),
    ],
)
def test_the_forecast_matches_real_fits(family, gap, surveyed, budget):
    errors = []
    for seed in range(20):
        book = draw(family, rows=8000, seed=seed)
        book["group"] = book.group.where(book.id < surveyed * len(book))
        model = fit(book, family, keep=0.8, seed=seed, max_unmatched=1, answer_epsilon=budget)
        errors.append(correction_error(model, book))
    made = sf.plan(
        sf.FairGLM(family=family),
        book[FEATURES],
        book.y,
        keep_probability=0.8,
        answer_epsilon=budget or 1,
        proxy_strength=0.54,
        gap=gap,
        surveyed=surveyed,
        fits=1,
    )
    forecast = (made.private_forecasts if budget else made.forecasts)[0].price_error
    assert 1 / 1.6 < forecast / np.sqrt(np.mean(np.square(errors))) < 1.6
    assert made.unawareness_error == pytest.approx(size(book.fair / book.mixed - 1, book), rel=0.25)


def test_error_falls_with_noise_and_with_rows_for_three_groups():
    def errors(rows):
        book = sf.make_portfolio(rows)
        made = sf.plan(
            sf.FairLinear(),
            book[["age", "smoker"]],
            book["cost"],
            shares=[0.5, 0.3, 0.2],
            keep_probability=[0.6, 0.9, 1],
            answer_epsilon=1,
            draws=8,
        )
        return [forecast.price_error for forecast in made.forecasts]

    small, large = errors(1_000), errors(16_000)
    assert small[0] > small[1] > small[2] > 0
    assert large[1] < small[1] / 2


def test_a_level_too_rare_for_every_group_does_not_stop_the_plan():
    book = sf.make_portfolio(30_000)
    x = book[["age"]].assign(kind=np.where(book.index == 0, "rare", "usual"))
    made = sf.plan(
        sf.FairLinear(), x, book["cost"], keep_probability=0.9, answer_epsilon=1, fits=1, draws=3
    )
    assert 0 < made.forecasts[0].price_error < made.private_forecasts[0].price_error < 0.05


def test_the_advice_splits_the_budget_between_the_fits(cli, tmp_path):
    draw(rows=3000).to_csv(tmp_path / "book.csv", index=False)
    command = ["plan", tmp_path / "book.csv", "--target", "y", "--features", "age,urban"]
    command += ["--family", "poisson", "--draws", 4, "--epsilon", 2]
    few, many = (cli(*command, "--fits", fits, "--json").json for fits in (1, 16))
    pairs = zip(few["private_forecasts"], many["private_forecasts"], strict=True)
    assert np.mean([second["price_error"] / first["price_error"] for first, second in pairs]) > 1.1
    words = cli(*command, "--fits", 16).out.split("give each fit --answer-epsilon ")[1].split()
    each, whole = float(words[0].rstrip(".")), many["recommended"]["answer_epsilon"]
    assert 0.98 < 16 * mu_for(each) ** 2 / mu_for(whole) ** 2 <= 1


def test_python_plans_as_the_command_does(cli, tmp_path):
    book = sf.make_portfolio(500)
    book.to_csv(tmp_path / "book.csv", index=False)
    flags = ("--target", "cost", "--features", "age,smoker", "--epsilon", 1, "--draws", 2)
    found = cli("plan", tmp_path / "book.csv", *flags, "--json").json
    book = sf.read_table(tmp_path / "book.csv")
    made = sf.plan(sf.FairLinear(), book[["age", "smoker"]], book["cost"], epsilon=1, draws=2)
    assert isinstance(made, sf.Plan) and made.to_dict().items() <= found.items()
    assert "proxy_strength" in made.summary() and "<table>" in made._repr_html_()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": sf.FairMLP()}, "Pass FairLinear"),
        ({"model": "poisson"}, "Pass FairLinear"),
        (
            {"model": sf.FairLinear(reference={"F": 0.5, "M": 0.5}), "shares": [0.5, 0.3, 0.2]},
            "number of groups",
        ),
        ({"epsilon": 1, "keep_probability": 0.8}, "Give one"),
        ({"epsilon": "1,2"}, "list of numbers"),
        ({"answer_epsilon": 0}, "answer_epsilon is 0"),
        ({"fits": 0}, "fits is 0"),
        ({"draws": 0}, "draws is 0"),
    ],
)
def test_bad_requests_name_their_fault(change, message):
    book = sf.make_portfolio(100)
    with pytest.raises(sf.InputError, match=message):
        sf.plan(**{"model": sf.FairLinear(), "X": book[["age"]], "y": book["cost"]} | change)
