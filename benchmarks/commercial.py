"""Measure OptiGrad on simulated quotes, scored on fresh ones under the true demand.

python benchmarks/commercial.py [--quick] [--only gain,forms,coverage,fairness,time,interval]
"""

import argparse
import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from quotes import DEMANDS, FEATURES, make_quotes, true_conversion, true_gain, true_market
from sklearn.ensemble import HistGradientBoostingClassifier

import securefair as sf
from securefair._commercial.demand import fit_logit, with_varying_slope
from securefair._commercial.fairness import Continuous, Groups, measure_dependence
from securefair._commercial.inputs import History
from securefair._commercial.training import indirect_ratebook

BOUNDS = (1.2, 1.6)
COLUMNS = [*FEATURES, "cost"]


@dataclass
class Bench:
    rows: int
    steps: int
    seeds: range
    target: float
    fresh: pd.DataFrame

    def fit(
        self, quotes: pd.DataFrame, data: dict[str, Any] | None = None, **settings: Any
    ) -> sf.OptiGrad:
        model = sf.OptiGrad(bounds=BOUNDS, conversion=self.target, steps=self.steps, **settings)
        past = {"cost": "cost", "offered": quotes.offered, **(data or {})}
        return model.fit(quotes[COLUMNS], quotes.converted, **past)

    def loadings(self, model: sf.OptiGrad) -> np.ndarray:
        return model.prices(self.fresh)["loading"].to_numpy()

    def trees(self, quotes: pd.DataFrame) -> np.ndarray:
        """Return the indirect ratebook's loadings, trained on as many rows as OptiGrad is."""
        training = quotes.iloc[: len(quotes) * 4 // 5]
        market = true_market(training, BOUNDS)
        weight = market.weight_for(self.target)
        trees = indirect_ratebook(market, training[COLUMNS].to_numpy(), weight, seed=0)
        return trees.predict(self.fresh[COLUMNS].to_numpy()).clip(*BOUNDS)

    def hgr(self, loadings: np.ndarray, column: str) -> float:
        values = self.fresh[column].to_numpy()
        attribute = Continuous(values) if column == "age" else Groups((values == "M") * 1, 2)
        return measure_dependence(loadings * self.fresh.cost.to_numpy(), attribute, seed=0).hgr


def gain(bench: Bench) -> list[dict[str, Any]]:
    """Share of the possible gain: 0 is one loading for all, 1 the individual optimum."""
    market, rows = true_market(bench.fresh, BOUNDS), []
    for seed in bench.seeds:
        quotes, more = (make_quotes(n, seed=seed) for n in (bench.rows, 2 * bench.rows))
        known = {"conversion_model": true_conversion, "seed": seed}
        methods = {
            "true demand, indirect ratebook": bench.trees(quotes),
            "true demand, linear": bench.loadings(bench.fit(quotes, hidden=(), **known)),
            "true demand, network": bench.loadings(bench.fit(quotes, **known)),
            "fitted logit, network": bench.loadings(bench.fit(more, conversion_model="logit")),
            "fitted default, network": bench.loadings(bench.fit(more)),
        }
        for method, loadings in methods.items():
            scores = {
                "gain": market.share_of_gain(loadings),
                "conversion": market.conversion(loadings),
            }
            rows.append({"method": method, "seed": seed, **scores})
    return sorted(rows, key=lambda row: row["method"])


def monotone_trees(quotes: pd.DataFrame) -> Any:
    """Return the simplest flexible demand: boosted trees that must fall with the loading."""
    trees = HistGradientBoostingClassifier(
        max_leaf_nodes=15, monotonic_cst=[0] * len(COLUMNS) + [-1], random_state=0
    )

    def inputs(table: pd.DataFrame, price: pd.Series) -> np.ndarray:
        return np.column_stack([table[COLUMNS], price / table.cost])

    trees.fit(inputs(quotes, quotes.offered), quotes.converted)
    return lambda table, price: trees.predict_proba(inputs(table, price))[:, 1]


def forms(bench: Bench) -> list[dict[str, Any]]:
    """Share of the possible gain under each form of demand, by the model that is fitted to it."""
    rows, fresh = [], bench.fresh.head(10_000)
    for form in DEMANDS:
        market = true_market(fresh, BOUNDS, form)
        for seed in bench.seeds:
            quotes = make_quotes(bench.rows, seed=seed, demand=form)
            models = {"auto": "auto"}
            if seed == 0:
                models |= {"varying": "varying", "monotone trees": monotone_trees(quotes)}
            for name, model in models.items():
                fitted = sf.OptiGrad(bounds=BOUNDS, conversion_model=model, steps=bench.steps)
                fitted.fit(quotes[COLUMNS], quotes.converted, cost="cost", offered=quotes.offered)
                loadings = fitted.prices(fresh)["loading"].to_numpy()
                found = {
                    "used": fitted.conversion_model_,
                    "share": market.share_of_gain(loadings),
                    "true_gain": true_gain(market, loadings),
                    **fitted.observed_gain_,
                    "check_passed": not fitted.demand_check_.failed.any(),
                }
                rows.append({"demand": form, "model": name, "seed": seed, **found})
    return rows


def coverage(bench: Bench) -> list[dict[str, Any]]:
    """How often the observed gain's 95% interval holds the true one, in a price test."""
    rows, fresh, full = [], bench.fresh.head(10_000), len(bench.seeds) > 1
    for at, form in enumerate(DEMANDS):
        market = true_market(fresh, BOUNDS, form)
        for size, draws in ((10_000, 30), (40_000, 12)) if full else ((bench.rows, 1),):
            for draw in range(draws):
                quotes = make_quotes(size, seed=size + 100 * at + draw, demand=form)
                model = sf.OptiGrad(bounds=BOUNDS, randomized=True, steps=min(bench.steps, 300))
                model.fit(quotes[COLUMNS], quotes.converted, cost="cost", offered=quotes.offered)
                truth = true_gain(market, model.prices(fresh)["loading"].to_numpy())
                estimate, low, high = model.observed_gain_
                found = {
                    "covered": low <= truth <= high,
                    "true_gain": truth,
                    "bias": estimate - truth,
                    "half_width": (high - low) / 2,
                    "check_failed": model.demand_check_.failed.any(),
                }
                rows.append({"quotes": size, "demand": form, **found})
    return pd.DataFrame(rows).groupby(["quotes", "demand"]).mean().reset_index().to_dict("records")


def fairness(bench: Bench) -> list[dict[str, Any]]:
    """True HGR without and with --fairness 1, and the margin that it costs; demand is fitted."""
    market, rows = true_market(bench.fresh, BOUNDS), []
    for seed in bench.seeds:
        quotes = make_quotes(bench.rows, seed=seed)
        labels = sf.randomize(quotes.gender, groups=["F", "M"], keep_probability=0.8, seed=seed)
        plain = bench.loadings(bench.fit(quotes, seed=seed))
        cases = {
            "age": ({"sensitive": quotes.age}, "closed-form"),
            "age, adversary": ({"sensitive": quotes.age}, "adversary"),
            "gender": ({"sensitive": quotes.gender}, "closed-form"),
            "gender, at 0.8": ({"labels": labels}, "closed-form"),
            "gender, at 0.8, adversary": ({"labels": labels}, "adversary"),
        }
        for case, (data, penalty) in cases.items():
            fair = bench.loadings(bench.fit(quotes, data, fairness=1, penalty=penalty, seed=seed))
            before, after = (bench.hgr(c, case.partition(",")[0]) for c in (plain, fair))
            cost = 1 - market.margin(fair) / market.margin(plain)
            scores = {"before": before, "after": after, "margin_lost": cost}
            rows.append(
                {"case": case, "seed": seed, **scores, "conversion": market.conversion(fair)}
            )
    return sorted(rows, key=lambda row: row["case"])


def timing(bench: Bench) -> list[dict[str, Any]]:
    """CPU seconds of a whole fair fit, beside the indirect ratebook with its demand given."""
    rows, full = [], len(bench.seeds) > 1
    bench.trees(make_quotes(200, seed=0))  # the first call pays for imports
    for size in (bench.rows * factor // 4 for factor in ((1, 4, 16) if full else (1,))):
        quotes, start = make_quotes(size, seed=0), time.process_time()
        bench.fit(quotes, {"sensitive": quotes.age}, fairness=1)
        middle = time.process_time()
        bench.trees(quotes)
        ours, trees = middle - start, time.process_time() - middle
        seconds = {"optigrad": ours, "indirect": trees, "ratio": ours / trees}
        rows.append({"quotes": size, **seconds, "per_10000_quotes": ours / size * 1e4})
    return rows


def interval(bench: Bench) -> list[dict[str, Any]]:
    """How often the elasticity's 95% interval holds the true one."""
    draws, size, held = 200 if len(bench.seeds) > 1 else 5, bench.rows // 4, 0
    for seed in range(draws):
        q = make_quotes(size, seed=seed)
        up, down = (true_conversion(q, q.offered * np.exp(step)).sum() for step in (1e-4, -1e-4))
        inputs = ((q[FEATURES] - q[FEATURES].mean()) / q[FEATURES].std()).to_numpy()
        history = History(inputs, (q.offered / q.cost).to_numpy(), q.converted.to_numpy(float))
        found = with_varying_slope(fit_logit(history, np.arange(size))).elasticity()
        held += found.low <= np.log(up / down) / 2e-4 <= found.high
    return [{"quotes": size, "draws": draws, "coverage": held / draws}]


def main() -> None:
    studies = {
        "gain": gain,
        "forms": forms,
        "coverage": coverage,
        "fairness": fairness,
        "time": timing,
        "interval": interval,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes; figures mean little")
    parser.add_argument("--only", default=",".join(studies), help="the studies to run")
    parser.add_argument("--conversion", type=float, default=0.42, help="the conversion target")
    flags = parser.parse_args()
    warnings.simplefilter("ignore", sf.SecureFairWarning)
    rows, steps, seeds = (2_000, 100, 1) if flags.quick else (40_000, 2_000, 3)
    bench = Bench(rows, steps, range(seeds), flags.conversion, make_quotes(rows, seed=1_000))
    for name in flags.only.split(","):
        table = pd.DataFrame(studies[name](bench)).round(3)
        print(f"\n{studies[name].__doc__}\n{table.to_string(index=False)}", flush=True)


if __name__ == "__main__":
    main()
