"""Tables for a rating engine: exact ones by group, and the nearest single multiplicative one.

A mixture of log-link models is not a product of relativities, so no single table is exact.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from securefair._base.errors import InputError, setting
from securefair._base.files import PathLike, write_bytes, write_together
from securefair._models.design.expressions import expression
from securefair._models.design.matrix import INTERCEPT
from securefair._models.design.variables import Credible
from securefair._pricing.model import Model, with_fallbacks
from securefair._pricing.prices.adjustments import find_balance, price_portfolio
from securefair._pricing.prices.three_prices import group_orders
from securefair._pricing.tariff.rows import (
    Grids,
    Row,
    Single,
    curve_grids,
    fit_single,
    offset_row,
    predictor_rows,
    rows_frame,
)
from securefair._tables.files.writing import table_bytes, workbook_bytes


@dataclass(frozen=True)
class Tariff:
    """The tables by name, and the single table's relative errors if there is one."""

    tables: dict[str, pd.DataFrame]
    errors: dict[str, float] | None
    balance: float | None  # the factor that is in them


def make_tariff(
    models: Sequence[Model],
    frame: pd.DataFrame,
    *,
    missing: str | None = None,
    balance: bool = False,
    fallback: Mapping[str, object] | None = None,
) -> Tariff:
    """Return the models' tables. The single table is fitted to the prices of `frame`.

    The balancing factor goes into the groups' shares and the single table's intercept.
    """
    for model in models:
        if not model.has_coefficients:
            raise InputError(
                f"The model of {model.unit.target!r} uses a network, which no table can hold. "
                "Quote with `securefair price`, or fit a model without one."
            )
    models = with_fallbacks(models, fallback)
    portfolio = price_portfolio(models, frame, missing)
    single, factor = fit_single(portfolio), find_balance(models, frame).factor if balance else 1.0
    errors = None if single is None else single.errors
    grids = curve_grids([model.design for model in models], portfolio.frame)
    bases = {f"base_price_{at}": m.options.base_price for at, m in enumerate(models, 1)}
    about: dict[str, object] = {
        "format": "securefair-tariff",
        "version": 2 if any(bases.values()) else 1,  # a reader of version 1 knows no base price
        "unit": portfolio.per,
        **{f"single_{name}": value for name, value in (errors or {}).items()},
        **({"balance_factor": factor} if balance else {}),
        **{name: column for name, column in bases.items() if column},
    }
    shares = np.array(models[0].reference) * factor
    tables = {
        "about": pd.DataFrame({"name": list(about), "value": list(about.values())}),
        "groups": pd.DataFrame({"group": models[0].groups, "reference": shares}),
        "models": pd.DataFrame(
            [(at, m.unit.target, m.family.name, m.family.link) for at, m in enumerate(models, 1)],
            columns=["model", "target", "family", "link"],
        ),
    }
    for suffix, values in (("", {}), ("_values", grids)):
        by_group = tables[f"by_group{suffix}"] = _by_group(models, values)
        tables[f"single{suffix}"] = (
            by_group.iloc[:0, 2:] if single is None else _single(models, single, values, factor)
        )
    return Tariff(tables | {"unseen": _unseen(models)}, errors, factor if balance else None)


def _values(row: Row, coefficient: float, link: str) -> dict[str, object]:
    """A curve's terms are not relativities, and their exponentials may overflow."""
    curved = any(part.power is not None and part.below is not None for part in row[1])
    with np.errstate(over="ignore"):
        relativity = np.exp(coefficient) if link == "log" and not curved else np.nan
    return {"coefficient": coefficient, "relativity": relativity}


def _by_group(models: Sequence[Model], grids: Grids) -> pd.DataFrame:
    rows = []
    for at, (model, order) in enumerate(zip(models, group_orders(models), strict=True), 1):
        coefficients = np.array(model.predictor.groups)[order].T
        found = list(predictor_rows(model.design, coefficients, grids))
        # Under a log link the tables are a base price's correction, for an engine to multiply in.
        if model.options.base_price is None or model.family.link != "log":
            found += [(offset_row(each), np.ones(len(order))) for each in model.design.offsets]
        for k, group in enumerate(models[0].groups):
            owner = {"model": at, "group": group}
            rows += [(row, owner | _values(row, by[k], model.family.link)) for row, by in found]
    frame = rows_frame(rows)
    return frame[["model", "group", *frame.columns.drop(["model", "group"])]]


def _single(models: Sequence[Model], single: Single, grids: Grids, factor: float) -> pd.DataFrame:
    merged: dict[Row, float] = defaultdict(float, {(INTERCEPT, ()): np.log(factor)})
    for model, own in zip(models, single.coefficients, strict=True):
        for row, values in predictor_rows(model.design, own[:, None], grids):
            merged[row] += values[0]
    rows = (merged | single.offsets).items()
    return rows_frame([(row, _values(row, value, "log")) for row, value in rows])


def _unseen(models: Sequence[Model]) -> pd.DataFrame:
    """Return what an engine should do with a level that has no row."""
    rules = []
    for at, model in enumerate(models, 1):
        uses = [(expression(v.source).column, v) for v in model.design.variables]
        for column, factor in model.design.factors.items():
            kinds = {isinstance(variable, Credible) for name, variable in uses if name == column}
            rule = "fallback" if factor.fallback else "mean" if kinds == {True} else "refuse"
            rules.append((at, column, rule, factor.fallback))
    return pd.DataFrame(rules, columns=["model", "variable", "rule", "level"])


# A tariff's tables as one workbook, or as a folder of CSV files.


def check_place(out: PathLike) -> None:
    """Refuse the name of a file that holds one table."""
    if out == "-" or Path(out).suffix.lower() in (".csv", ".tsv", ".gz", ".xls", ".parquet"):
        raise InputError(
            f"A tariff is several tables. Give {setting('out')} a name that ends in .xlsx, or a "
            "folder for CSV files."
        )


def tariff_files(tariff: Tariff, out: PathLike) -> list[str]:
    """Return the paths that `write_tariff` would replace."""
    return [str(out)] if _is_workbook(out) else [str(Path(out, f"{n}.csv")) for n in tariff.tables]


def write_tariff(tariff: Tariff, out: PathLike) -> None:
    """Write all the tables, or none."""
    check_place(out)
    if _is_workbook(out):
        write_bytes(out, workbook_bytes(tariff.tables))
    else:
        write_together(out, {f"{name}.csv": table_bytes(t) for name, t in tariff.tables.items()})


def _is_workbook(out: PathLike) -> bool:
    return Path(out).suffix.lower() == ".xlsx"
