"""A fitted model as the fields of --json, and as paragraphs and tables."""

import math
from dataclasses import dataclass
from typing import Any

import msgspec
import pandas as pd

from securefair._base.errors import InputError, setting
from securefair._base.result import Result
from securefair._base.text import Block, Table, number, percent
from securefair._models.design.variables import Number
from securefair._parties.messages.budget import left_text
from securefair._pricing import results
from securefair._pricing.model import Model
from securefair._pricing.results import overview

_MOST_ROWS = 60
_MOST_PROXIES = 5
_SCREEN_ROWS = 12  # of the tables that are shown without details
_OVERDISPERSED = 1.5


@dataclass(frozen=True, repr=False)
class FitResult(Result):
    """A model as the command `fit` shows it. Python users get an estimator."""

    model: Model
    details: bool = False

    def _fields(self) -> dict[str, Any]:
        return fit_data(self.model)

    def _blocks(self) -> list[Block]:
        return fit_blocks(self.model) if self.details else _one_screen(self.model)


def fit_data(model: Model) -> dict[str, Any]:
    """Return the fields of --json."""
    record, measured = model.record, model.group_measures is not None
    intervals = None
    if model.intervals is not None:
        table = results.coefficient_table(model).drop(columns="coefficient")
        intervals = {group: table.loc[group].to_dict("index") for group in model.groups}
    spending, left = record.spending, left_text(record.spending)
    return {
        "rows": record.rows,
        "rows_valid": record.rows_valid,
        "groups": model.groups,
        "keep_probability": None if model.pooled else model.keep_probability,
        "epsilon": None if model.pooled else model.epsilon,
        "protocol": record.protocol,
        "protocol_reason": record.reason,
        "shrinkage": model.shrinkage,
        **results.verdict_facts(model),
        "answer_epsilon": spending and spending.epsilon,
        "answer_delta": spending and spending.delta,
        "verified": record.verified,
        "answer_epsilon_left": None if left is None else float(left),
        "rows_surveyed": record.rows_surveyed,
        "reference": dict(zip(model.groups, model.reference, strict=True)),
        "family": msgspec.to_builtins(model.family),
        "price_unit": model.per,
        "coefficients": results.parameters(model),
        "intervals": intervals,
        "balance": model.measures.balance,
        "group_measures": results.group_table(model).to_dict("index") if measured else None,
        "proxies": results.proxy_table(model)["strength"].to_dict() if measured else None,
        "traffic": msgspec.to_builtins(record.traffic),
        "certificates": record.certificates,
        "cap": msgspec.to_builtins(record.cap),
        "credibility": {n: t.strength for n, t in model.design.terms.items() if t.strength},
        "base_price": model.options.base_price,
        "direct_use": msgspec.to_builtins(model.record.direct_use),
        "statistics": msgspec.to_builtins(record.statistics),
    }


def _one_screen(model: Model) -> list[Block]:
    """Return the verdict and how the fit went; for a pooled model, what to choose terms by."""
    small = model.pooled and len(model.names) + len(model.design.terms) <= _SCREEN_ROWS
    return [
        *overview(model),
        *statistics_blocks(model, _SCREEN_ROWS),
        *([coefficient_grid(model)] if small else []),
        *group_blocks(model)[1:],
        f"For all the tables, add {setting('details', True)}, or run `securefair report`.",
    ]


def statistics_blocks(model: Model, most: int = _MOST_ROWS) -> list[Block]:
    """Return a pooled model's AIC, and the test of each term, weakest first."""
    if (found := model.record.statistics) is None:
        return []
    aic = "" if found.aic is None else f"AIC {found.aic:,.1f}, "
    line = f"Fit: {aic}deviance {number(found.deviance)}, dispersion {number(found.dispersion)}."
    if model.family.fixed_dispersion and found.dispersion > _OVERDISPERSED:
        line += " The errors and tests take the dispersion as 1, so they claim too much."
    table = term_tests(model).sort_values("p", ascending=False)
    table["p"] = ["< 0.001" if p < 0.001 else f"{p:.3f}" for p in table["p"]]
    table["chi_square"] = table["chi_square"].map("{:,.1f}".format)
    title = "Wald tests of each term, weakest first"
    return [line, _grid(title, table, most)] if len(table) else [line]


def term_tests(model: Model) -> pd.DataFrame:
    """Return a pooled model's test of each term."""
    if (found := model.record.statistics) is None:
        raise InputError(
            f"Tests of terms need a fit with {setting('pooled', True)}, and more rows than columns."
        )
    rows = [msgspec.structs.astuple(test) for test in found.terms.values()]
    return pd.DataFrame(rows, pd.Index(found.terms, name="term"), ["df", "chi_square", "p"])


def fit_blocks(model: Model, plain: Model | None = None) -> list[Block]:
    """Return the whole summary."""
    if not model.has_coefficients:
        return [*overview(model), *group_blocks(model)]
    return [
        *overview(model),
        *statistics_blocks(model),
        coefficient_grid(model, plain),
        *relativity_blocks(model),
        *group_blocks(model),
    ]


def coefficient_grid(model: Model, plain: Model | None = None) -> Table:
    """Return the coefficients by group, beside those of the `plain` fit if there is one."""
    table = results.coefficient_frame(model)
    if model.pooled:
        table = results.coefficient_table(model).droplevel(0).drop(columns="unshrunk")
        return _grid("Coefficients", table.dropna(axis=1).rename(columns={"coefficient": "pooled"}))
    if plain is None:
        table.insert(
            len(model.groups),
            "pooled",
            results.coefficients_of(model).pooled,
            allow_duplicates=True,
        )
        return _grid("Coefficients", table)
    exact = results.coefficient_frame(plain)
    if len(model.groups) > 2:  # pairs of columns would not fit a terminal
        apart = (table - exact).abs().max(axis=1).map("{:.0e}".format)
        table.insert(len(model.groups), "from plaintext", apart, allow_duplicates=True)
        return _grid("Coefficients", table)
    columns = {
        f"{group} {kind}": frame[group].map("{:.8g}".format)
        for group in model.groups
        for kind, frame in (("encrypted", table), ("plaintext", exact))
    }
    return _grid("Coefficients", pd.DataFrame(columns))


def relativity_blocks(model: Model) -> list[Block]:
    """Return the relativities of the discrimination-free and the unawareness price."""
    if len(model.names) == 1 and not any(offset.examples for offset in model.design.offsets):
        return []
    found = results.relativities(model)
    table = found.xs("price").rename(columns={"relativity": "discrimination-free"})
    table.insert(0, "unawareness", found.xs("unawareness")["relativity"])
    kind = "differences" if model.family.link == "identity" else "ratios"
    names = [level if level in model.names else f"{term}[{level}]" for term, level in table.index]
    steps = [_step(model, name) if kind == "ratios" else 1 for name in names]
    table.index = pd.Index(
        [name + f", per {step:,}" * (step > 1) for name, step in zip(names, steps, strict=True)],
        name="term",
    )
    title = f"Relativities, as {kind}"
    changes = table.filter(like="change")
    table = table.drop(columns=changes.columns)
    if kind == "ratios":
        table, changes = table.pow(steps, axis=0).map(_ratio), (1 + changes).pow(steps, axis=0) - 1
    if model.intervals is None:
        return [_grid(title, table.iloc[:, : 1 if model.pooled else 2])]
    if model.pooled:
        return [_grid(f"{title}, with 95% intervals", table[["unawareness", "lower", "upper"]])]
    if model.intervals.quoted:
        write = number if kind == "differences" else lambda value: percent(value, signed=True)
        margins = (changes["change_upper"] - changes["change_lower"]) / 2
        table["change"] = [
            f"{write(change)} ± {write(margin).lstrip('+')}"
            for change, margin in zip(changes["change"], margins, strict=True)
        ]
        return [_grid(f"{title}, with 95% intervals", table.drop(columns="unshrunk"))]
    return [_grid(f"{title}. The 95% interval belongs to the unshrunk fit.", table)]


def _step(model: Model, column: str) -> int:
    """Return a round amount of a number to quote its ratio for: one unit may do next to nothing."""
    parts = model.design.parts[model.names.index(column)] if column in model.names else []
    variables = [model.design.variables[v] for v, _ in parts]
    spans = [v.span[1] - v.span[0] for v in variables if isinstance(v, Number) and v.span]
    return int(10 ** max(math.floor(sum(map(math.log10, spans))) - 1, 0))


def _ratio(value: float) -> str:
    return f"{value:.3f}" if 0.01 < value < 100 else number(value)


def group_blocks(model: Model) -> list[Block]:
    """Return the mean prices by group and the proxies, if the fit has them."""
    if model.group_measures is None:
        return []
    headings = {
        "share": "share",
        "observed": "observed",
        "unawareness": "unawareness",
        "price": "discrimination-free",
        "price_ratio": "ratio",
        "price_difference": "standardised difference",
    }
    table = results.group_table(model)[list(headings)].rename(columns=headings)
    blocks: list[Block] = [_grid("Means by true group, corrected for the noise", table)]
    strongest = list(model.group_measures.proxies.items())[:_MOST_PROXIES]
    named = ", ".join(f"{term} {strength:.2f}" for term, strength in strongest if strength >= 0.02)
    if model.group_measures.proxies:
        blocks.append(f"Proxies, by correlation with the group: {named or 'none stands out'}.")
    return blocks


def _grid(title: str, table: pd.DataFrame, most: int = _MOST_ROWS) -> Table:
    if len(table) > most:
        title += f" (the first {most} of {len(table):,})"
    rows = list(table.head(most).itertuples(name=None))
    return Table(title, [table.index.name, *table.columns], rows)
