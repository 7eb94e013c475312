"""The demo: medical cost in the RAND Health Insurance Experiment, priced without sex."""

from dataclasses import dataclass

import pandas as pd

from securefair._models.families import make_family
from securefair._parties.labels import LocalLabels, randomize
from securefair._pricing.prices.three_prices import compute_prices
from securefair._pricing.sample import FitInput
from securefair._pricing.settings import FitSettings
from securefair._simulation.datasets import rand_health
from securefair._simulation.parties import PlaintextCheck, compare_with_plaintext

FEATURES = ["age", "health", "chronic_diseases", "physical_limitation", "coinsurance"]
KEEP_PROBABILITY = 0.9
ANSWER_EPSILON = 1.0
_SHOWN_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9, 0.99)


@dataclass(frozen=True)
class Demo:
    """An encrypted fit, and what is shown of it."""

    portfolio: pd.DataFrame  # what the insurer holds: no sex
    fits: PlaintextCheck
    prices: pd.DataFrame
    views: list[tuple[str, str]]  # each party, and what it saw

    def examples(self) -> pd.DataFrame:
        """Return a few people from across the range of prices."""
        ranked = self.prices.sort_values("price", kind="stable")
        chosen = ranked.iloc[[int(q * len(ranked)) for q in _SHOWN_QUANTILES]]
        people = self.portfolio.loc[chosen.index, ["id", "age", "health"]].astype({"age": int})
        best = chosen.filter(like="best_estimate")
        best.columns = best.columns.str.replace("best_estimate", "best-estimate")
        return people.join(best).assign(
            **{"unawareness": chosen["unawareness"], "discrimination-free": chosen["price"]}
        )


def run_demo(*, seed: int | None, jobs: int | None) -> Demo:
    """Randomize each person's sex once, fit under encryption, and price every person-year."""
    data = rand_health()
    labels = randomize(
        data["sex"], groups=["F", "M"], keep_probability=KEEP_PROBABILITY, ids=data["id"], seed=seed
    )
    portfolio = data[["id", "year", *FEATURES, "exposure", "cost"]]
    table = FitInput(
        portfolio, portfolio["cost"], exposure=portfolio["exposure"], ids=portfolio["id"]
    )
    settings = FitSettings(make_family("gaussian"), features=FEATURES)
    fits = compare_with_plaintext(
        table, settings, LocalLabels(labels, ANSWER_EPSILON, seed), jobs=jobs
    )
    prices = portfolio[["id", "year"]].join(compute_prices([fits.encrypted], portfolio).frame())

    people, flipped = data["id"].nunique(), data["id"][labels.reported != data["sex"]].nunique()
    traffic = fits.encrypted.record.traffic
    assert traffic is not None
    views = [
        (
            "Collector",
            f"the sex of {people:,} people. It reported the other sex for {flipped:,} of them, "
            "chosen at random. No features and no costs.",
        ),
        (
            "TTP",
            f"the reported sexes under pseudonyms, and {traffic.bytes_sent / 1e6:,.0f} MB of "
            "ciphertexts and public keys. No features, costs or coefficients.",
        ),
        (
            "Insurer",
            f"the features and costs of {len(data):,} person-years, and "
            f"{traffic.numbers_released:,} numbers that the TTP released, with noise that "
            f"hides each person's report (ε = {ANSWER_EPSILON:g}).",
        ),
    ]
    return Demo(portfolio, fits, prices, views)
