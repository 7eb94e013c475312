"""The sentences and tables that the terminal and the HTML page share."""

import math
from typing import Any

import pandas as pd

from securefair._anonymity.comparison import Comparison
from securefair._anonymity.disclosure import DOMINANT

Rows = tuple[list[str], list[list[object]]]  # a header, and the rows under it

DISCLOSURE_CAVEAT = (
    "These are measurements, not a formal guarantee. Release a portfolio once: two releases of it "
    "can be subtracted."
)
_DISCLOSURE_LABELS = {
    "policies": "Policies",
    "clusters": "Clusters",
    "rows": "Rows",
    "smallest": "Smallest cluster",
    "median": "Median cluster",
    "largest": "Largest cluster",
    "k_anonymity": "k-anonymity: fewest policyholders in a cluster",
    "l_diversity": "l-diversity: fewest distinct values in a cluster",
    "clusters_without_claims": "Clusters in which nobody claimed",
    "clusters_of_claimants_only": "Clusters in which everybody claimed",
    "dominated_amounts": f"Amounts over {DOMINANT:.0%} from one claimant",
    "rows_equal_to_a_policy": "Rows with the features of a real policy",
    "rows_equal_to_a_rare_policy": "Of those, features that fewer than the minimum share",
    "shares_of_one_policy": "Level shares that rest on one policy of a cluster",
}


def _percent(fraction: float, sign: str = "") -> str:
    return "" if math.isnan(fraction) else f"{fraction:{sign}z.2%}"


def disclosure_table(disclosure: dict[str, Any]) -> Rows:
    tables = [{**table, **table["cluster_sizes"]} for table in disclosure["tables"].values()]
    for table in tables:
        table["median"] = f"{table['median']:,g}"
        if table["l_diversity"] is not None:
            table["l_diversity"] = f"{table['l_diversity']:,} ({table['diversity_column']})"
    rows: list[list[object]] = [
        [label, *("" if table[key] is None else table[key] for table in tables)]
        for key, label in _DISCLOSURE_LABELS.items()
        if any(table[key] is not None for table in tables)
    ]
    return ["", *(f"{name}.csv" for name in disclosure["tables"])], rows


def headline(result: Comparison) -> str:
    text = (
        f"At minimum size {result.disclosure['min_size']}, {result.model} prices from the release "
        f"differ from line-by-line prices by {_percent(result.mean_absolute_deviation)} on "
        f"average, and by {_percent(result.bias, '+')} in total ({result.training_policies:,} "
        f"policies to fit, {len(result.prices):,} priced)."
    )
    if not math.isnan(result.noise_floor):
        text += f" Resampling the policies alone moves prices by {_percent(result.noise_floor)}."
    if "severity" not in result.disclosure["tables"]:
        text += " No amount is named, so these prices are claim frequencies."
    return text


def measures_table(measures: pd.DataFrame) -> Rows:
    first = {"model": "Model", "min_size": "Minimum size"}[measures.index.name]
    rows: list[list[object]] = [
        [name, _percent(mean), _percent(bias, "+"), *map(_percent, within)]
        for name, mean, bias, *within in measures.itertuples()
    ]
    return [first, "Mean deviation", "Bias", "Within 5%", "Within 15%"], rows


def drivers_table(drivers: pd.DataFrame) -> Rows:
    rows: list[list[object]] = [
        [f"{feature}: {level}", policies, _percent(signed, "+"), _percent(mean), _percent(share)]
        for feature, level, policies, signed, mean, share in drivers.itertuples(index=False)
    ]
    return ["Level", "Policies", "Signed deviation", "Mean deviation", "Variance explained"], rows


def single_table_sentences(result: Comparison) -> list[str]:
    found = result.single_table
    if found is None:
        return []
    prices = "would give no fit"
    if not math.isnan(found["bias"]):
        mean, bias = _percent(found["mean_absolute_deviation"]), _percent(found["bias"], "+")
        prices = f"would deviate by {mean} with a bias of {bias}"
    return [
        f"For comparison, a single table of means and modes ({found['clusters']:,} clusters of 2 "
        f"or more) {prices}, and would publish the exact amount of "
        f"{found['amounts_of_one_claimant']:,} claimants."
    ]
