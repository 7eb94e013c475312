"""The demo: medical cost in the RAND Health Insurance Experiment, priced without sex."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from securefair._base.files import PathLike, check_writable, make_folder, write_together
from securefair._base.result import Stated
from securefair._base.text import Block, Table
from securefair._parties.labels import NoisyLabels, randomize
from securefair._pricing.portfolio import Portfolio
from securefair._pricing.prices.three_prices import Premium
from securefair._pricing.settings import make_settings
from securefair._pricing.summary import coefficient_grid, overview
from securefair._report.page import Bullets, Section
from securefair._report.pricing import report_premium
from securefair._simulation.datasets import rand_health
from securefair._simulation.parties import PlaintextComparison, fit_both_ways, simulate
from securefair._tables.files.writing import table_bytes

FEATURES = ["age", "health", "chronic_diseases", "physical_limitation", "coinsurance"]
KEEP_PROBABILITY = 0.9
ANSWER_EPSILON = 1.0
_SHOWN_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9, 0.99)
_TITLE = "Medical cost in the RAND Health Insurance Experiment"
_FILES = ("model.json", "prices.csv", "report.html")


@dataclass(frozen=True, repr=False)
class Demo(Stated):
    """The demo's encrypted fit beside the plaintext one, and the prices of every person-year."""

    comparison: PlaintextComparison
    prices: pd.DataFrame


def demo(out: PathLike | None = None, *, seed: int | None = None, jobs: int | None = None) -> Demo:
    """Price real medical costs under encryption and without sex, with every party on this machine.

    With `out`, that folder gets model.json, prices.csv and report.html. `seed` makes all the noise
    repeatable, and `jobs` caps the worker processes.
    """
    if out is not None:
        check_writable(make_folder(out) / _FILES[0])
    data = rand_health()
    labels = randomize(
        data["sex"], groups=["F", "M"], keep_probability=KEEP_PROBABILITY, ids=data["id"], seed=seed
    )
    portfolio = data[["id", "year", *FEATURES, "exposure", "cost"]]  # what the insurer holds
    fits = fit_both_ways(
        Portfolio(portfolio, portfolio["cost"], portfolio["exposure"], ids=portfolio["id"]),
        make_settings(features=FEATURES),
        simulate(labels, jobs=jobs, answer_epsilon=ANSWER_EPSILON, seed=seed),
    )
    model, premium = fits._encrypted, Premium([fits._encrypted])
    prices = portfolio[["id", "year"]].join(premium.prices(portfolio).frame())
    views, grid = _views(data, labels, fits), coefficient_grid(model, fits._plain)
    findings: list[Block] = [grid, fits._sentence(), _examples(portfolio, prices)]
    heading = f"{_TITLE}, priced without sex or its proxies."
    summary = [heading, "", *overview(model), "", *views, *findings]
    if out is not None:
        run = Section("This run", [Bullets(views), *findings])
        report = report_premium(premium, portfolio, title=_TITLE, extra=[run])
        contents = model.encode(), table_bytes(prices), report._page().encode()
        write_together(out, dict(zip(_FILES, contents, strict=True)))
        page = Path(out, "report.html")
        summary.append(f"Wrote {', '.join(_FILES)} in {out}. Open {page} in a browser.")
    return Demo(fits._fields(), summary, fits, prices)


def _examples(portfolio: pd.DataFrame, prices: pd.DataFrame) -> Table:
    """Show a few people from across the range of prices."""
    ranked = prices.sort_values("price", kind="stable")
    chosen = ranked.iloc[[int(q * len(ranked)) for q in _SHOWN_QUANTILES]]
    columns = {
        **portfolio.loc[chosen.index, ["id", "age", "health"]].astype({"age": int}),
        **{f"best-estimate[{group}]": chosen[f"best_estimate[{group}]"] for group in "FM"},
        "unawareness": chosen["unawareness"],
        "discrimination-free": chosen["price"],
    }
    return Table.of("The three prices for a few people, in dollars a year", columns)


def _views(data: pd.DataFrame, labels: NoisyLabels, fits: PlaintextComparison) -> list[str]:
    people, flipped = data["id"].nunique(), data["id"][labels.reported != data["sex"]].nunique()
    traffic = fits._encrypted.record.traffic
    assert traffic is not None
    return [
        f"Collector saw the sex of {people:,} people. It reported the other sex for {flipped:,} of "
        "them, chosen at random. No features and no costs.",
        f"TTP saw the reported sexes under pseudonyms, and {traffic.bytes_sent / 1e6:,.0f} MB of "
        "ciphertexts and public keys. No features, costs or coefficients.",
        f"Insurer saw the features and costs of {len(data):,} person-years, and "
        f"{traffic.numbers_released:,} numbers that the TTP released, with noise that hides each "
        f"person's reported group (answer ε = {ANSWER_EPSILON:g}).",
    ]
