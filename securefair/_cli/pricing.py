"""`price`, `report`, `export` and `validate`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from securefair._base.errors import InputError, collect_warnings
from securefair._base.files import document_kind, read_bytes
from securefair._base.text import Block
from securefair._cli.options import NAMES, check_output, stacked, table_options
from securefair._cli.running import Outcome, command

if TYPE_CHECKING:
    import pandas as pd

    from securefair._pricing.model import Model
    from securefair._pricing.prices.validation import Rival, Validated

# `price`.


def _pairs(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    pairs = [part.partition("=") for text in given for part in re.split(",(?=[^,]*=)", text)]
    fallbacks = {column.strip(): level.strip() for column, _sign, level in pairs}
    if len(fallbacks) < len(pairs) or not all([*fallbacks, *fallbacks.values()]):
        raise click.BadParameter("Give each factor once, with a level, as in make=Renault.")
    return fallbacks


fallback_option = click.option(
    "--fallback",
    metavar="COL=LEVEL",
    multiple=True,
    callback=_pairs,
    help="Price a level that the fit never saw as this one, with a warning.",
)


@command("price")
@click.argument("data")
@click.option(
    "--model",
    "paths",
    metavar="MODEL",
    multiple=True,
    required=True,
    help="A model or a ratebook. Two models multiply, as frequency and severity.",
)
@click.option("--id", "id_", metavar="COL", help="A column to copy to the output, as typed.")
@click.option("--all", "all_", is_flag=True, help="Add the unawareness and best-estimate prices.")
@click.option(
    "--intervals", is_flag=True, help="Add 95% intervals for the price and for its change."
)
@click.option(
    "--balance", is_flag=True, help="Rescale so that the fitted portfolio's prices meet its claims."
)
@click.option(
    "--balance-on",
    metavar="FILE",
    help="As --balance. FILE is the fitted portfolio, which makes it exact for two models.",
)
@click.option("--current", metavar="COL", help="The price paid now, for a renewal.")
@click.option(
    "--max-change",
    type=float,
    metavar="SHARE",
    help="The most that a price may move from --current, such as 0.1. The total is kept.",
)
@fallback_option
@click.option(
    "--missing",
    type=click.Choice(["error", "drop"]),
    default="error",
    show_default=True,
    help="With drop, a row that lacks a feature keeps its place and gets an empty price.",
)
@table_options
@click.option("--out", metavar="FILE", required=True, help="The table to write, or - to print it.")
def price_command(
    data: str,
    paths: tuple[str, ...],
    id_: str | None,
    all_: bool,
    intervals: bool,
    balance: bool,
    balance_on: str | None,
    current: str | None,
    max_change: float | None,
    fallback: dict[str, str],
    missing: str,
    reading: dict[str, Any],
    out: str,
) -> Outcome:
    """Write each row's discrimination-free price.

    DATA needs only the feature columns. It never needs anyone's group.
    """
    from securefair._pricing.prices.adjustments import check_renewal
    from securefair._tables.files.writing import write_table

    check_renewal(current, max_change)
    if out != "-":
        check_output(out, [data, *paths, *([balance_on] if balance_on else [])])
    documents = [read_bytes(path) for path in paths]
    source, balance = _Source(data, reading, id_, missing), balance or balance_on is not None
    notes: list[Block] = []
    if "ratebook" in map(document_kind, documents):
        if len(paths) > 1 or all_ or intervals or balance or current or fallback:
            raise InputError(
                "A ratebook gives a price and a loading by itself. Use it without another --model, "
                "--all, --intervals, --balance or --fallback. For a renewal, give --current and "
                "--max-change to `securefair optimize`."
            )
        frame, prices = _quote(source, documents[0], paths[0])
        facts: dict[str, Any] = {"price_unit": "per quote"}
    else:
        from securefair._pricing.model import decode_model, with_fallbacks

        models = [decode_model(*pair) for pair in zip(documents, paths, strict=True)]
        wishes = _Wishes(all_, intervals, balance, balance_on, current, max_change)
        frame, prices, facts, notes = _price(source, with_fallbacks(models, fallback), wishes)
    if id_ in prices:
        raise InputError(f"--id names {id_!r}, which the output also has. Rename that column.")
    priced, prices = len(prices), prices.reindex(frame.index)
    if id_ is not None:
        prices.insert(0, id_, frame[id_])
    write_table(prices, out)
    mean = prices["price"].mean()
    summary = f"Priced {priced:,} rows. The mean price is {mean:,.6g} {facts['price_unit']}."
    if balance:
        summary += f" Balancing multiplied every price by {facts['balance_factor']:.6f}."
    return Outcome(
        {"rows": priced, "mean_price": mean, "columns": list(prices), **facts, "out": out},
        [summary if out == "-" else f"{summary} Wrote {out}.", *notes],
        stdout_taken=out == "-",
    )


@dataclass(frozen=True)
class _Source:
    """A file of rows to price."""

    path: str
    reading: dict[str, Any]
    id_: str | None = None
    missing: str = "error"

    def load(self, inputs: list[str], text: list[str], optional: list[str]) -> "pd.DataFrame":
        from securefair._tables.files.reading import load_table

        text = text if self.id_ is None else [*text, self.id_]
        return load_table(self.path, columns=inputs, text=text, optional=optional, **self.reading)

    def complete(self, frame: "pd.DataFrame", inputs: list[str], text: list[str]) -> "pd.DataFrame":
        from securefair._tables.columns.values import complete_rows

        remedy = "A price needs every feature: fill them in, or skip them with --missing drop."
        return frame[complete_rows(frame, inputs, self.missing, factors=text, remedy=remedy)]


def _quote(source: _Source, document: bytes, path: str) -> tuple["pd.DataFrame", "pd.DataFrame"]:
    from securefair._commercial.ratebook import decode_ratebook

    book = decode_ratebook(document, source=path)
    frame = source.load(book.inputs, book.text_inputs, [])
    return frame, book.quote(source.complete(frame, book.inputs, book.text_inputs))


@dataclass(frozen=True)
class _Wishes:
    """The flags that add to a model's plain price, or change it."""

    all_: bool
    intervals: bool
    balance: bool
    balance_on: str | None
    current: str | None
    max_change: float | None


def _price(
    source: _Source, models: list["Model"], wishes: _Wishes
) -> tuple["pd.DataFrame", "pd.DataFrame", dict[str, Any], list[Block]]:
    from securefair._pricing.prices.adjustments import (
        balance_inputs,
        find_balance,
        renew,
        renewal_weights,
        warn_if_unbalanced,
    )
    from securefair._pricing.prices.three_prices import (
        compute_prices,
        model_factors,
        model_inputs,
        price_intervals,
        price_unit,
    )
    from securefair._pricing.results import POOLED

    inputs, text = model_inputs(models), model_factors(models)
    needed = [*inputs, *filter(None, [wishes.current])]
    optional = balance_inputs(models) if wishes.balance or wishes.current else []
    frame = source.load(needed, text, optional)
    rows = source.complete(frame, needed, text)
    found = compute_prices(models, rows)
    prices, factor = found.frame(), 1.0
    fair = prices[["price"]]
    if wishes.intervals:
        fair = fair.join(price_intervals(models, rows, 0.95))
    facts: dict[str, Any] = {"price_unit": price_unit(models)}
    notes: list[Block] = [POOLED] if models[0].pooled else []
    if wishes.balance:
        other = wishes.balance_on
        fitted = (
            frame if other is None else _Source(other, source.reading).load(inputs, text, optional)
        )
        balance = find_balance(models, fitted, insist=other is not None)
        fair, factor = fair * balance.factor, balance.factor
        facts |= {"balance_factor": balance.factor, "balance_exact": balance.exact}
    else:
        warn_if_unbalanced(models)
    if wishes.current is not None and wishes.max_change is not None:
        weights = renewal_weights(models, rows)
        renewal = renew(found, rows[wishes.current], wishes.max_change, weights, factor)
        fair = fair.assign(price=renewal.price)
        prices = prices.assign(uncapped=renewal.uncapped)
        facts["renewal"] = renewal.facts()
        notes += [*renewal.sentences(), renewal.dislocation_table()]
    return frame, fair.join(prices.drop(columns="price")) if wishes.all_ else fair, facts, notes


# `report`.

portfolio_options = stacked(
    click.argument("data"),
    click.option(
        "--model",
        "paths",
        metavar="MODEL",
        multiple=True,
        required=True,
        help="A model. Two models multiply, as frequency and severity.",
    ),
    click.option(
        "--missing",
        type=click.Choice(["error", "drop"]),
        help="What to do with rows that lack a value. By default, what the fit did.",
    ),
)


def _names(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    pairs = [text.partition("=")[::2] for text in given]
    if not all(key.strip() and name.strip() for key, name in pairs):
        raise click.BadParameter('Give a name as in --name "drv_age1=Age of the driver".')
    return {key.strip(): name.strip() for key, name in pairs}


@command("report")
@portfolio_options
@click.option("--title", metavar="TEXT", help="The page's heading.")
@click.option(
    "--name",
    "names",
    metavar="KEY=TEXT",
    multiple=True,
    callback=_names,
    help="What to call a column, a term, a group or COLUMN:LEVEL. Repeat it for each.",
)
@click.option("--current", metavar="COL", help="The price paid now. Adds the dislocation.")
@click.option(
    "--max-change", type=float, metavar="SHARE", help="Cap each renewal's change, as `price` does."
)
@click.option("--balance", is_flag=True, help="Balance the renewal prices first, as `price` does.")
@fallback_option
@table_options
@click.option("--out", metavar="FILE.html", required=True, help="The page to write.")
def report_command(
    data: str,
    paths: tuple[str, ...],
    fallback: dict[str, str],
    reading: dict[str, Any],
    out: str,
    **settings: Any,
) -> Outcome:
    """Write an HTML report for a pricing committee.

    DATA needs only the feature columns. With the exposure and the target too, means are weighted
    and compared with the claims. It never needs anyone's group.
    """
    from securefair._pricing.model import with_fallbacks
    from securefair._report.page import write_page
    from securefair._report.pricing import pricing_page

    check_page(out, [data, *paths])
    with collect_warnings() as warnings:
        current = [] if settings["current"] is None else [settings["current"]]
        models, frame = load_portfolio(data, paths, reading, numeric=current)
    page = pricing_page(with_fallbacks(models, fallback), frame, warnings=warnings, **settings)
    write_page(out, page)
    return Outcome({"rows": len(frame), "out": out}, [f"Read {len(frame):,} rows. Wrote {out}."])


def check_page(out: str, inputs: Sequence[str]) -> None:
    """Check the path of a page before the work starts."""
    if out == "-":
        raise InputError("This is a page, not a table. Give --out a name that ends in .html.")
    check_output(out, inputs)


def read_models(paths: Sequence[str]) -> list["Model"]:
    """Read model files, and turn a ratebook away."""
    from securefair._pricing.model import decode_model

    models = []
    for path in paths:
        content = read_bytes(path)
        if document_kind(content) == "ratebook":
            raise InputError(
                f"{path} is a ratebook, not a model. `securefair optimize --report FILE.html` "
                "writes a ratebook's page, and `securefair price` applies it."
            )
        models.append(decode_model(content, path))
    return models


def load_portfolio(
    data: str, paths: Sequence[str], reading: dict[str, Any], numeric: Sequence[str] = ()
) -> tuple[list["Model"], "pd.DataFrame"]:
    """Read the models, and the columns of the table that they can use."""
    from securefair._pricing.prices.adjustments import optional_inputs
    from securefair._pricing.prices.three_prices import model_factors, model_inputs
    from securefair._tables.files.reading import load_table

    models = read_models(paths)
    return models, load_table(
        data,
        columns=model_inputs(models),
        text=model_factors(models),
        numeric=numeric,
        optional=optional_inputs(models),
        **reading,
    )


# `export`.


@command("export")
@portfolio_options
@click.option(
    "--balance", is_flag=True, help="Rescale as `price --balance` does, for the same rows."
)
@fallback_option
@table_options
@click.option(
    "--out", metavar="FILE.xlsx|DIR", required=True, help="A workbook, or a folder for CSV files."
)
def export_command(
    data: str,
    paths: tuple[str, ...],
    missing: str | None,
    balance: bool,
    fallback: dict[str, str],
    reading: dict[str, Any],
    out: str,
) -> Outcome:
    """Export the tariff as tables for a rating engine.

    The tables by group reproduce `price` exactly. The single multiplicative table is the nearest
    one on the rows of DATA, and its error is reported. Each comes again as `_values`, with a
    relativity for each value of a smooth term.
    """
    from securefair._pricing.tariff.tables import (
        check_place,
        make_tariff,
        tariff_files,
        write_tariff,
    )

    check_place(out)
    models, frame = load_portfolio(data, paths, reading)
    tariff = make_tariff(models, frame, missing=missing, balance=balance, fallback=fallback)
    for path in tariff_files(tariff, out):
        if Path(path).exists():
            check_output(path, [data, *paths])
    write_tariff(tariff, out)
    summary = [f"Wrote the tables {', '.join(tariff.tables)} to {out}. Those by group are exact."]
    errors = tariff.errors
    if errors and errors["largest_error"] < 1e-7:
        summary.append("The tariff is exactly multiplicative: the single table is exact too.")
    elif errors:
        summary.append(
            f"The single multiplicative table is off by {errors['mean_error']:.2%} on average, "
            f"and by {errors['largest_error']:.2%} at most."
        )
    facts: dict[str, Any] = {"tables": list(tariff.tables), "single": errors, "out": out}
    if tariff.balance is not None:
        facts["balance_factor"] = tariff.balance
        summary.append(f"Balancing multiplied every price by {tariff.balance:.6f}.")
    for model in models:
        if column := model.options.base_price:
            tables = "tables hold" if model.family.link == "log" else "single table holds"
            summary.append(f"The {tables} the correction alone: multiply {column} by it.")
    return Outcome(facts, [*summary])


# `validate`.


@command("validate")
@portfolio_options
@click.option(
    "--against",
    metavar="MODEL",
    multiple=True,
    help="A rival model, or FREQUENCY,SEVERITY. Repeat it for more rivals.",
)
@click.option("--against-price", type=NAMES, help="Columns of rival prices, such as today's.")
@click.option("--by", type=NAMES, help="More columns for actual against expected.")
@click.option(
    "--power",
    type=float,
    metavar="P",
    help="Score by this Tweedie deviance. [default: the model's family; 1.5 for two models]",
)
@fallback_option
@click.option("--title", metavar="TEXT", help="The page's heading.")
@table_options
@click.option("--out", metavar="FILE.html", help="A page to write.")
def validate_command(
    data: str,
    paths: tuple[str, ...],
    missing: str | None,
    against: tuple[str, ...],
    against_price: list[str] | None,
    by: list[str] | None,
    power: float | None,
    fallback: dict[str, str],
    title: str | None,
    reading: dict[str, Any],
    out: str | None,
) -> Outcome:
    """Score a model on held-out rows.

    It gives the deviance, the Gini index, lift, double lift against each rival, and actual against
    expected by factor. It needs no groups, and spends no budget.
    """
    from securefair._pricing.prices.adjustments import optional_inputs
    from securefair._pricing.prices.three_prices import model_factors, model_inputs
    from securefair._pricing.prices.validation import validate_models
    from securefair._report.validation import finding, share_fallbacks, tables
    from securefair._tables.files.reading import load_table

    files = {each: [each] if Path(each).exists() else each.split(",") for each in against}
    if out is not None:
        check_page(out, [data, *paths, *(path for each in files.values() for path in each)])
    name, columns, by = " × ".join(paths), against_price or [], by or []
    models, theirs = read_models(paths), [read_models(each) for each in files.values()]
    keys = [" × ".join(each) for each in files.values()] + columns
    if len(set(keys)) < len(keys):
        raise InputError("A rival is named twice. Give each once.")
    keys = [f"{key} (again)" if key == name else key for key in keys]
    rivals: dict[str, Rival] = dict(zip(keys, [*theirs, *columns], strict=True))
    everyone = [model for each in (models, *theirs) for model in each]
    models, rivals = share_fallbacks(models, rivals, fallback)
    with collect_warnings() as warnings:
        frame = load_table(
            data,
            columns=[*model_inputs(everyone), *by],
            text=model_factors(everyone),
            numeric=columns,
            optional=optional_inputs(models),
            **reading,
        )
        found = validate_models(
            models, frame, name=name, against=rivals, by=by, power=power, missing=missing
        )
    summary = [*finding(found), *tables(found)]
    if out is not None:
        from securefair._report.page import write_page
        from securefair._report.validation import validation_page

        write_page(out, validation_page(found, title=title, warnings=warnings))
        summary.append(f"Wrote {out}.")
    return Outcome({**_data(found), "out": out}, summary)  # type: ignore[arg-type]


def _data(found: "Validated") -> dict[str, Any]:
    from securefair._report.validation import factors

    own = found.scores.iloc[0]
    return {
        "rows": found.rows,
        "family": found.family.name,
        "power": found.family.power,
        **own[~own.index.str.startswith("difference")],
        "flat_deviance": found.flat_deviance,
        "lift": found.lift.to_dict("records"),
        "against": {
            name: {**found.scores.loc[name], "double_lift": table.to_dict("records")}
            for name, table in found.double_lift.items()
        },
        "by_factor": {name: found.by_factor.xs(name).to_dict("index") for name in factors(found)},
    }
