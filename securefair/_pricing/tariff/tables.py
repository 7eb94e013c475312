"""Tables for a rating engine: exact ones by group, and the nearest single multiplicative one.

A mixture of log-link models is not a product of relativities, so no single table is exact.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from securefair._base.errors import InputError, setting
from securefair._base.files import PathLike, write_bytes, write_together
from securefair._base.result import Result
from securefair._base.text import Block
from securefair._models.design.expressions import expression
from securefair._models.design.matrix import INTERCEPT
from securefair._models.design.variables import Credible
from securefair._pricing.model import Model
from securefair._pricing.prices.adjustments import missing_rule, price_portfolio
from securefair._pricing.prices.three_prices import Premium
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


@dataclass(frozen=True, repr=False)
class Tariff(Result):
    """The tables by name, and the single table's relative errors if there is one."""

    premium: Premium
    tables: dict[str, pd.DataFrame]
    errors: dict[str, float] | None
    balance: float | None  # the factor that is in them

    def files(self, out: PathLike) -> list[str]:
        """Return the paths that `write` would replace."""
        return (
            [str(out)] if _is_workbook(out) else [str(Path(out, f"{n}.csv")) for n in self.tables]
        )

    def write(self, out: PathLike) -> None:
        """Write all the tables or none, as one workbook or as a folder of CSV files."""
        check_place(out)
        if _is_workbook(out):
            write_bytes(out, workbook_bytes(self.tables))
        else:
            write_together(out, {f"{name}.csv": table_bytes(t) for name, t in self.tables.items()})

    def _fields(self) -> dict[str, Any]:
        balance = {} if self.balance is None else {"balance_factor": self.balance}
        return {"tables": list(self.tables), "single": self.errors, **balance}

    def _blocks(self) -> list[Block]:
        lines: list[Block] = [f"Tables: {', '.join(self.tables)}. Those by group are exact."]
        if "" not in self.premium.perils:
            lines.append(
                "Add up the perils and `fixed`, then divide by `loss_ratio`: both are in `about`."
            )
        if self.errors and self.errors["largest_error"] < 1e-7:
            lines.append("The tariff is exactly multiplicative: the single table is exact too.")
        elif self.errors:
            lines.append(
                f"The single multiplicative table is off by {self.errors['mean_error']:.2%} on "
                f"average, and by {self.errors['largest_error']:.2%} at most."
            )
        if self.balance is not None:
            lines.append(f"Balancing multiplied every price by {self.balance:.6f}.")
        for model in self.premium.models:
            if column := model.options.base_price:
                tables = "tables hold" if model.family.link == "log" else "single table holds"
                lines.append(f"The {tables} the correction alone: multiply {column} by it.")
        return lines


def export_tariff(
    premium: Premium, frame: pd.DataFrame, *, missing: str | None = None, balance: bool = False
) -> Tariff:
    """Return the models' tables. The single table is fitted to the prices of `frame`.

    The balancing factor goes into the groups' shares and the single table's intercept.
    """
    models = premium.models
    if "" not in premium.perils:
        return _export_perils(premium, frame, missing_rule(premium, missing), balance)
    for model in models:
        if not model.has_coefficients:
            raise InputError(
                f"The model of {model.unit.target!r} uses a network, which no table can hold. "
                "Quote with `securefair price`, or fit a model without one."
            )
    portfolio = price_portfolio(premium, frame, missing)
    single, factor = fit_single(portfolio), premium.balance(frame).factor if balance else 1.0
    errors = None if single is None else single.errors
    grids = curve_grids([model.design for model in models], portfolio.frame)
    bases = {f"base_price_{at}": m.options.base_price for at, m in enumerate(models, 1)}
    about: dict[str, object] = {
        "format": "securefair-tariff",
        "version": 2 if any(bases.values()) else 1,  # a reader of version 1 knows no base price
        "unit": premium.per,
        **{f"single_{name}": value for name, value in (errors or {}).items()},
        **({"balance_factor": factor} if balance else {}),
        **{name: column for name, column in bases.items() if column},
    }
    tables = {
        "about": pd.DataFrame({"name": list(about), "value": list(about.values())}),
        "groups": pd.DataFrame({"group": premium.groups, "reference": premium.reference * factor}),
        "models": pd.DataFrame(
            [(at, m.unit.target, m.family.name, m.family.link) for at, m in enumerate(models, 1)],
            columns=["model", "target", "family", "link"],
        ),
    }
    for suffix, values in (("", {}), ("_values", grids)):
        by_group = tables[f"by_group{suffix}"] = _by_group(premium, values)
        tables[f"single{suffix}"] = (
            by_group.iloc[:0, 2:] if single is None else _single(models, single, values, factor)
        )
    return Tariff(
        premium, tables | {"unseen": _unseen(models)}, errors, factor if balance else None
    )


def _export_perils(premium: Premium, frame: pd.DataFrame, missing: str, balance: bool) -> Tariff:
    """Stack each peril's tables, under its name. The balancing factor goes into the loss ratio."""
    own = {name: export_tariff(p, frame, missing=missing) for name, p in premium.perils.items()}
    factor = premium.balance(frame).factor if balance else 1.0
    about: dict[str, object] = {
        "format": "securefair-tariff",
        "version": 3,  # a reader of an earlier one would multiply the perils
        "unit": premium.per,
        "premium": "(sum of the perils + fixed) / loss_ratio",
        "fixed": premium.loadings.fixed,
        "loss_ratio": premium.loadings.loss_ratio / factor,
        **({"balance_factor": factor} if balance else {}),
    }
    for peril, tariff in own.items():
        rows = tariff.tables["about"].itertuples(index=False)
        about |= {f"{name}[{peril}]": value for name, value in rows if name not in about}
    tables = {"about": pd.DataFrame({"name": list(about), "value": list(about.values())})}
    for name in list(next(iter(own.values())).tables)[1:]:
        stacked = pd.concat({p: each.tables[name] for p, each in own.items()}, names=["peril"])
        tables[name] = stacked.reset_index(0).reset_index(drop=True)
    errors = [each.errors for each in own.values() if each.errors]
    worst = pd.DataFrame(errors).max().to_dict() if len(errors) == len(own) else None
    return Tariff(premium, tables, worst, factor if balance else None)


def _values(row: Row, coefficient: float, link: str) -> dict[str, object]:
    """Return a row's coefficient and relativity. A curve's polynomial terms have no relativity."""
    curved = any(part.power is not None and part.below is not None for part in row[1])
    with np.errstate(over="ignore"):
        relativity = np.exp(coefficient) if link == "log" and not curved else np.nan
    return {"coefficient": coefficient, "relativity": relativity}


def _by_group(premium: Premium, grids: Grids) -> pd.DataFrame:
    rows = []
    for at, (model, order) in enumerate(zip(premium.models, premium.orders, strict=True), 1):
        coefficients = np.array(model.predictor.groups)[order].T
        found = list(predictor_rows(model.design, coefficients, grids))
        # Under a log link the tables are a base price's correction, for an engine to multiply in.
        if model.options.base_price is None or model.family.link != "log":
            found += [(offset_row(each), np.ones(len(order))) for each in model.design.offsets]
        for k, group in enumerate(premium.groups):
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


def check_place(out: PathLike) -> None:
    """Refuse the name of a file that holds one table."""
    if out == "-" or Path(out).suffix.lower() in (".csv", ".tsv", ".gz", ".xls", ".parquet"):
        raise InputError(
            f"A tariff is several tables. Give {setting('out')} a name that ends in .xlsx, or a "
            "folder for CSV files."
        )


def _is_workbook(out: PathLike) -> bool:
    return Path(out).suffix.lower() == ".xlsx"
