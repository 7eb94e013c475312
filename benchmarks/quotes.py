"""Simulated quotes whose true demand is known, for tests, examples and benchmarks."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr

from securefair._base.arrays import Floats
from securefair._commercial.market import Market

FEATURES = ["tenure", "power", "web", "income", "density", "car_age", "score"]


def make_quotes(rows: int, *, seed: int, demand: str = "logit") -> pd.DataFrame:
    """Draw quotes at random loadings. Age and gender act only through the features."""
    generator = np.random.default_rng(seed)
    age = 18 + 62 * generator.beta(2, 3, rows)
    older, male = (age - 42.8) / 12.4, generator.random(rows) < 0.5
    tenure, power, income, density, car_age, score = generator.normal(size=(6, rows))
    tenure, power = 0.7 * older + 0.7 * tenure, 0.6 * (2 * male - 1) + 0.8 * power
    web = (generator.random(rows) < expit(-0.5 * older)).astype(int)
    columns = [tenure, power, web, income, density, car_age, score]
    quotes = pd.DataFrame(dict(zip(FEATURES, columns, strict=True)))
    quotes["age"], quotes["gender"] = age, np.where(male, "M", "F")
    risk = 0.03 * tenure + 0.03 * power + 0.15 * density - 0.10 * car_age + 0.15 * score
    cost = 400 * np.exp(risk)
    quotes["cost"], quotes["offered"] = cost, cost * generator.uniform(1.2, 1.6, rows)
    converted = generator.random(rows) < DEMANDS[demand](quotes, quotes["offered"])
    return quotes.assign(converted=converted.astype(int))


def true_conversion(quotes: pd.DataFrame, price: pd.Series) -> Floats:
    """Return the probability that each simulated customer accepts this price."""
    q = quotes
    slope = np.exp(1.6 - 0.25 * q.tenure - 0.2 * q.power + 0.3 * q.web - 0.3 * q.income * q.density)
    level = -1 + 0.3 * q.tenure + 0.2 * q.power + 0.4 * (q.car_age.abs() - 0.8)
    return expit(np.asarray(level - slope * np.log(price / q.cost / 1.4)))


def _rival(q: pd.DataFrame, price: pd.Series) -> Floats:
    """Some customers are loyal. The others compare with a rival's price: a probit around it."""
    rival = q.cost * 1.36 * np.exp(0.07 * q.income - 0.05 * q.power + 0.03 * q.density * q.score)
    loyal = 0.4 * expit(1.5 * q.tenure - q.web)
    return np.asarray(loyal + 0.7 * (1 - loyal) * ndtr(np.log(rival / price) / 0.03))


def _segments(q: pd.DataFrame, price: pd.Series) -> Floats:
    """Demand is a straight line down to nearly 0, whose ends jump between segments."""
    most = 1.6 + 0.5 * (q.tenure > 0.4) + 0.3 * ((q.income > 0) & (q.web == 0))
    most -= 0.12 * (q.density > 0.8)
    top = np.where(q.car_age.abs() > 1, 0.8, 0.6)
    return np.asarray(np.clip(top * (most - price / q.cost) / (most - 1.15), 0.02, 0.95))


def _two_kinds(q: pd.DataFrame, price: pd.Series) -> Floats:
    """Shoppers have a Weibull budget, and the rest hardly look. Features tell which is likelier."""
    shopper = expit(0.5 + 1.2 * q.web - q.tenure + 0.8 * np.sin(1.5 * q.score))
    budget = q.cost * (1.36 + 0.06 * np.tanh(q.income))
    staying = 0.55 * np.exp(-0.6 * (price / q.cost - 1.2))
    return np.asarray(shopper * 0.8 * np.exp(-((price / budget) ** 14)) + (1 - shopper) * staying)


def _kink(q: pd.DataFrame, price: pd.Series) -> Floats:
    """A price below what the customer expects wins little, and one above it loses much."""
    excess = np.log(price / q.cost / (1.35 + 0.05 * q.tenure - 0.04 * q.car_age))
    anger = 7 * np.exp(0.4 * q.web - 0.3 * q.power)
    fall = 0.5 * excess + anger * np.maximum(excess, 0)
    return np.asarray((0.35 + 0.3 * expit(q.income)) * np.exp(-fall))


# The first has the form of the `varying` model. No built-in model has the form of the others.
DEMANDS = {
    "logit": true_conversion,
    "rival": _rival,
    "segments": _segments,
    "two kinds": _two_kinds,
    "kink": _kink,
}


def true_market(quotes: pd.DataFrame, bounds: tuple[float, float], demand: str = "logit") -> Market:
    """Return the true demand curves, to score any loading under them."""
    loadings = np.geomspace(*bounds, 2 if demand == "logit" else 65)
    chances = np.column_stack([DEMANDS[demand](quotes, quotes.cost * c) for c in loadings])
    return Market(quotes.cost.to_numpy(), logit(np.clip(chances, 1e-12, 1 - 1e-12)), *bounds)


def true_gain(market: Market, loading: Floats) -> float:
    """Return the margin over that of the one loading that converts as many, less 1."""
    uniform = market.uniform(market.conversion(loading))
    return market.margin(loading) / market.margin(uniform) - 1
