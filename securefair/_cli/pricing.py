"""`price`, `report`, `export` and `validate`."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from securefair._base.errors import InputError, collect_warnings
from securefair._base.files import document_kind, read_bytes
from securefair._cli.options import NAMES, check_output, stacked, table_options
from securefair._cli.running import Outcome, command

if TYPE_CHECKING:
    import pandas as pd

    from securefair._pricing.prices.three_prices import Premium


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
    help="A model, a premium.json or a ratebook. Two models multiply, as frequency and severity.",
)
@click.option("--id", "id_", metavar="COL", help="A column to copy to the output, as typed.")
@click.option(
    "--all", "all_prices", is_flag=True, help="Add the unawareness price, and the price's parts."
)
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
    balance_on: str | None,
    fallback: dict[str, str],
    reading: dict[str, Any],
    out: str,
    **flags: Any,
) -> Outcome:
    """Write each row's discrimination-free price.

    DATA needs only the feature columns. It never needs anyone's group.
    """
    from securefair._pricing.prices.adjustments import PriceOptions, Ratebook, price_table
    from securefair._tables.files.reading import load_table
    from securefair._tables.files.writing import write_table

    options = PriceOptions(**flags)
    if out != "-":
        check_output(out, [data, *paths, *filter(None, [balance_on])])
    documents = [read_bytes(path) for path in paths]
    premium: Premium | Ratebook
    if "ratebook" in map(document_kind, documents):
        from securefair._commercial.ratebook import decode_ratebook

        if (
            len(paths) > 1
            or balance_on
            or fallback
            or options != PriceOptions(missing=options.missing)
        ):
            raise InputError(
                "A ratebook gives a price and a loading by itself. Use it without another --model, "
                "--all, --intervals, --balance or --fallback. For a renewal, give --current and "
                "--max-change to `securefair optimize`."
            )
        premium, weights = decode_ratebook(documents[0], source=paths[0]), []
    else:
        premium = read_premium(paths, documents).with_fallbacks(fallback)
        weights = premium.weight_columns if options.balance or balance_on or options.current else []

    def read(path: str, columns: list[str], text: list[str]) -> "pd.DataFrame":
        columns, text = [*premium.inputs, *columns], [*premium.text_inputs, *text]
        return load_table(path, columns=columns, text=text, optional=weights, **reading)

    frame = read(data, [*filter(None, [options.current])], [] if id_ is None else [id_])
    fitted = None if balance_on is None else read(balance_on, [], [])
    priced = price_table(premium, frame, options, balance_on=fitted, id_column=id_)
    write_table(priced.table, out)
    return Outcome.of(priced, out=out)


portfolio_options = stacked(
    click.argument("data"),
    click.option(
        "--model",
        "paths",
        metavar="MODEL",
        multiple=True,
        required=True,
        help="A model or a premium.json. Two models multiply, as frequency and severity.",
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
    from securefair._report.pricing import report_premium

    check_page(out, [data, *paths])
    premium = read_premium(paths).with_fallbacks(fallback)
    with collect_warnings() as warnings:
        frame = _read_portfolio(data, [premium], reading, [*filter(None, [settings["current"]])])
    report = report_premium(premium, frame, warnings=warnings, data=data, **settings)
    report.write_report(out)
    return Outcome.of(report, out=out)


def check_page(out: str, inputs: Sequence[str]) -> None:
    """Check the path of a page before the work starts."""
    if out == "-":
        raise InputError("This is a page, not a table. Give --out a name that ends in .html.")
    check_output(out, inputs)


def read_premium(paths: Sequence[str], documents: Sequence[bytes] = ()) -> "Premium":
    """Read model files, unless their `documents` are at hand. A ratebook is refused."""
    from securefair._pricing.prices.perils import decode_premium

    files = list(zip(documents or map(read_bytes, paths), paths, strict=True))
    for content, path in files:
        if document_kind(content) == "ratebook":
            raise InputError(
                f"{path} is a ratebook, not a model. `securefair optimize --report FILE.html` "
                "writes a ratebook's page, and `securefair price` applies it."
            )
    return decode_premium(files)


def _read_portfolio(
    data: str,
    premiums: Sequence["Premium"],
    reading: dict[str, Any],
    numeric: Sequence[str] = (),
    other: Sequence[str] = (),
) -> "pd.DataFrame":
    """Read the premiums' features, and the first one's exposure and claims if they are there."""
    from securefair._tables.files.reading import load_table

    return load_table(
        data,
        columns=[*(name for each in premiums for name in each.inputs), *other],
        text=[name for each in premiums for name in each.text_inputs],
        numeric=numeric,
        optional=premiums[0].optional_inputs,
        outcomes={
            peril.target: (peril.severity or peril.frequency).options.positive
            for peril in premiums[0].perils.values()
        },
        **reading,
    )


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
    from securefair._pricing.tariff.tables import check_place, export_tariff

    check_place(out)
    premium = read_premium(paths).with_fallbacks(fallback)
    frame = _read_portfolio(data, [premium], reading)
    tariff = export_tariff(premium, frame, missing=missing, balance=balance)
    for path in tariff.files(out):
        if Path(path).exists():
            check_output(path, [data, *paths])
    tariff.write(out)
    return Outcome.of(tariff, out=out)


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
    help="Score by this Tweedie deviance. [default: the model's family; 1.5 for several]",
)
@fallback_option
@click.option("--title", metavar="TEXT", help="The page's heading.")
@table_options
@click.option("--out", metavar="FILE.html", help="A page to write.")
def validate_command(
    data: str,
    paths: tuple[str, ...],
    against: tuple[str, ...],
    against_price: list[str] | None,
    by: list[str] | None,
    title: str | None,
    reading: dict[str, Any],
    out: str | None,
    **settings: Any,
) -> Outcome:
    """Score a model on held-out rows.

    It gives the deviance, the Gini index, lift, double lift against each rival, and actual against
    expected by factor. It needs no groups, and spends no budget.
    """
    from securefair._pricing.prices.validation import Rival, validate_premium
    from securefair._report.validation import Validation

    files = {each: [each] if Path(each).exists() else each.split(",") for each in against}
    if out is not None:
        check_page(out, [data, *paths, *(path for each in files.values() for path in each)])
    name, columns, by = " × ".join(paths), against_price or [], by or []
    premium, theirs = read_premium(paths), [read_premium(each) for each in files.values()]
    keys = [" × ".join(each) for each in files.values()] + columns
    if len(set(keys)) < len(keys):
        raise InputError("A rival is named twice. Give each once.")
    keys = [f"{key} (again)" if key == name else key for key in keys]
    rivals: dict[str, Rival] = dict(zip(keys, [*theirs, *columns], strict=True))
    with collect_warnings() as warnings:
        frame = _read_portfolio(data, [premium, *theirs], reading, columns, by)
        found = validate_premium(premium, frame, name=name, against=rivals, by=by, **settings)
    validation = Validation(found, warnings)
    if out is not None:
        validation.write_report(out, title=title)
    return Outcome.of(validation, out=out)
