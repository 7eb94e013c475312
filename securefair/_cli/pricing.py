"""The commands on prices: `price`, `report`, `export`, `validate`, `assess` and `optimize`."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import securefair as sf
from securefair._base.errors import InputError, collect_warnings
from securefair._base.files import check_writable, document_kind, note_input, read_bytes
from securefair._cli import options
from securefair._cli.options import LabelFlags, TableFile, comma_list, flag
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


_fallback_option = flag(
    "--fallback COL=LEVEL",
    "Price a level that the fit never saw as this one, with a warning.",
    multiple=True,
    callback=_pairs,
)
_model_option = flag(
    "--model MODEL",
    "A model or a premium.json. Two models multiply, as frequency and severity.",
    name="paths",
    multiple=True,
    required=True,
)
_missing_option = flag(
    "--missing [error|drop]",
    "What to do with rows that lack a value. By default, what the fit did.",
)
_balance_option = flag(
    "--balance", "Rescale so that the fitted portfolio's prices meet its claims."
)
_current_option = flag("--current COL", "The price paid now, for a renewal.")
_max_change_option = flag(
    "--max-change SHARE",
    "The most that a price may move from --current, such as 0.1. The total is kept.",
)


@command("price")
@_model_option
@flag("--id COL", "A column to copy to the output, as typed.", name="id_")
@flag("--all", "Add the unawareness price, and each group's best estimate.", name="all_prices")
@flag("--intervals", "Add 95% intervals for the price and for its change.")
@_balance_option
@flag(
    "--balance-on FILE",
    "As --balance. FILE is the fitted portfolio, which makes it exact for two models.",
)
@_current_option
@_max_change_option
@_fallback_option
@flag(
    "--missing [error|drop]",
    "With drop, a row that lacks a feature keeps its place and gets an empty price.",
    default="error",
)
@flag("--out FILE", "The table to write, or - to print it.", required=True)
@options.data_argument
def price_command(
    data: TableFile,
    paths: tuple[str, ...],
    id_: str | None,
    balance_on: str | None,
    fallback: dict[str, str],
    missing: str,
    out: str,
    **flags: Any,
) -> Outcome:
    """Write each row's discrimination-free price.

    DATA needs only the feature columns. It never needs anyone's group. MODEL may be a ratebook.
    """
    from securefair._pricing.prices.adjustments import check_renewal, price_table, quote_table
    from securefair._tables.files.writing import write_table

    current, copied = [*filter(None, [flags["current"]])], [] if id_ is None else [id_]
    if out != "-":
        check_writable(out, [data.path, *paths, *filter(None, [balance_on])])
    documents = [read_bytes(path) for path in paths]
    if "ratebook" in map(document_kind, documents):
        from securefair._commercial.ratebook import decode_ratebook

        if len(paths) > 1 or balance_on or fallback or any(flags.values()):
            raise InputError(
                "A ratebook gives a price and a loading by itself. Use it without another --model, "
                "--all, --intervals, --balance or --fallback. For a renewal, give --current and "
                "--max-change to `securefair optimize`."
            )
        book = decode_ratebook(documents[0], source=paths[0])
        frame = data.load(columns=book.inputs, text=[*book.text_inputs, *copied])
        priced = quote_table(book, frame, missing, id_)
    else:
        check_renewal(flags["current"], flags["max_change"])  # before a large table is read
        premium = read_premium(paths, documents).with_fallbacks(fallback)
        weighted = flags["balance"] or balance_on or current
        load = partial(data.load, optional=premium.weight_columns if weighted else [])
        columns, text = premium.inputs, premium.text_inputs
        frame = load(columns=[*columns, *current], text=[*text, *copied])
        if balance_on is not None:
            flags["balance_on"] = load(balance_on, columns=columns, text=text)
        priced = price_table(premium, frame, missing=missing, id_column=id_, **flags)
    write_table(priced.table, out)
    return Outcome.of(priced, out=out)


@command("report")
@_model_option
@_missing_option
@options.title_option
@options.name_option
@_current_option
@_max_change_option
@_balance_option
@_fallback_option
@flag("--out FILE.html", "The page to write.", required=True)
@options.data_argument
def report_command(
    data: TableFile, paths: tuple[str, ...], fallback: dict[str, str], out: str, **settings: Any
) -> Outcome:
    """Write an HTML report for a pricing committee.

    DATA needs only the feature columns. With the exposure and the target too, means are weighted
    and compared with the claims. It never needs anyone's group. --current adds how far prices move
    from it, after any --balance and --max-change.
    """
    from securefair._report.pricing import report_premium

    options.check_outputs([out], [data.path, *paths])
    premium = read_premium(paths).with_fallbacks(fallback)
    with collect_warnings() as warnings:
        frame = _read_portfolio(data, [premium], [*filter(None, [settings["current"]])])
    report = report_premium(premium, frame, warnings=warnings, data=data.path, **settings)
    report.write_report(out)
    return Outcome.of(report, out=out)


def read_premium(paths: Sequence[str], documents: Sequence[bytes] = ()) -> "Premium":
    """Read model files, unless their `documents` are at hand. A ratebook is refused."""
    from securefair._pricing.prices.perils import decode_premium

    files = list(zip(documents or map(read_bytes, paths), paths, strict=True))
    for content, path in files:
        note_input(path)
        if document_kind(content) == "ratebook":
            raise InputError(
                f"{path} is a ratebook, not a model. `securefair optimize --report FILE.html` "
                "writes a ratebook's page, and `securefair price` applies it."
            )
    return decode_premium(files)


def _read_portfolio(
    data: TableFile,
    premiums: Sequence["Premium"],
    numeric: Sequence[str] = (),
    other: Sequence[str] = (),
) -> "pd.DataFrame":
    """Read the premiums' features, and the first one's exposure and claims if they are there."""
    perils = premiums[0].perils.values()
    return data.load(
        columns=[*(name for each in premiums for name in each.inputs), *other],
        text=[name for each in premiums for name in each.text_inputs],
        numeric=numeric,
        optional=premiums[0].optional_inputs,
        outcomes={peril.target: peril.cost_model.options.positive for peril in perils},
    )


@command("export")
@_model_option
@_missing_option
@_balance_option
@_fallback_option
@flag("--out FILE.xlsx|DIR", "A workbook, or a folder for CSV files.", required=True)
@options.data_argument
def export_command(
    data: TableFile, paths: tuple[str, ...], fallback: dict[str, str], out: str, **settings: Any
) -> Outcome:
    """Export the tariff as tables for a rating engine.

    The tables by group reproduce `price` exactly. The single multiplicative table is the nearest
    one on the rows of DATA, and its error is reported. Each comes again as `_values`, with a
    relativity for each value of a smooth term.
    """
    from securefair._pricing.tariff import export_tariff

    premium = read_premium(paths).with_fallbacks(fallback)
    frame = _read_portfolio(data, [premium])
    return Outcome.of(export_tariff(premium, frame, out, **settings), out=out)


@command("validate")
@_model_option
@_missing_option
@flag(
    "--against MODEL",
    "A rival model, or FREQUENCY,SEVERITY. Repeat it for more rivals.",
    multiple=True,
)
@flag("--against-price A,B", "Columns of rival prices, such as today's.")
@flag("--by A,B", "More columns for actual against expected.")
@flag("--power P", "Score by this Tweedie deviance. [default: the model's family; 1.5 for several]")
@_fallback_option
@options.title_option
@flag("--out FILE.html", "A page to write.")
@options.data_argument
def validate_command(
    data: TableFile,
    paths: tuple[str, ...],
    against: tuple[str, ...],
    against_price: list[str] | None,
    by: list[str] | None,
    title: str | None,
    out: str | None,
    **settings: Any,
) -> Outcome:
    """Score a model on held-out rows.

    It gives the deviance, the Gini index, lift, double lift against each rival, and actual against
    expected by factor. It needs no groups, and spends no budget.
    """
    from securefair._pricing.prices.validation import Rival, hold_out

    files = {each: [each] if Path(each).exists() else each.split(",") for each in against}
    options.check_outputs(
        [out], [data.path, *paths, *(path for each in files.values() for path in each)]
    )
    name, columns, by = " × ".join(paths), against_price or [], by or []
    premium, theirs = read_premium(paths), [read_premium(each) for each in files.values()]
    keys = [" × ".join(each) for each in files.values()] + columns
    if len(set(keys)) < len(keys):
        raise InputError("A rival is named twice. Give each once.")
    keys = [name, *(f"{key} (again)" if key == name else key for key in keys)]
    models: dict[str, Rival] = dict(zip(keys, [premium, *theirs, *columns], strict=True))
    with collect_warnings() as warnings:
        frame = _read_portfolio(data, [premium, *theirs], columns, by)
        validation = sf.Validation(hold_out(models, frame, by=by, **settings), warnings)
    if out is not None:
        validation.write_report(out, title=title)
    return Outcome.of(validation, out=out)


@command("assess")
@flag("--price A[,B]", "Prices, per unit of exposure.", required=True)
@flag("--target COL", "Each row's total claims. Adds loss ratios.")
@flag("--exposure COL", "Weights the rows.")
@flag("--features A,B", "The rating factors, to compare like with like.")
@flag("--by COL", "Also compare like with like in each of its levels.")
@flag("--cap AMOUNT", "The most that a row's claims count for.")
@flag("--categorical A,B", "Numeric features that are factors.")
@options.missing_option
@options.label_options
@flag("--answer-epsilon E", "The answer ε for each attribute.")
@options.connection_options
@options.jobs_option
@options.title_option
@options.name_option
@flag("--out FILE.html", "A page to write.")
@options.data_argument
def assess_command(
    data: TableFile,
    price: str,
    target: str | None,
    exposure: str | None,
    features: list[str] | None,
    by: str | None,
    categorical: list[str] | None,
    reports: LabelFlags,
    connection: dict[str, Any] | None,
    jobs: int | None,
    title: str | None,
    out: str | None,
    **settings: Any,
) -> Outcome:
    """Test an existing tariff for discrimination.

    It gives the mean price by true group; with --target, loss ratios; with --features, whether the
    price uses the group directly, what drives the gap and which features are proxies; and with
    both, the proxy effect.
    """
    reports.check(connection)
    features, categorical = features or [], categorical or []
    groups = data.group_columns(reports.reported)
    prices = data.group_columns(price) or [price]
    amounts = [name for name in (*prices, target, exposure) if name is not None]
    roles = [*amounts, *groups, *filter(None, [reports.id_])]
    if twice := [name for name in roles if roles.count(name) > 1]:
        raise InputError(f"{twice[0]!r} is named twice. A column can have only one role.")
    if unused := [name for name in categorical if name not in (*features, by)]:
        raise InputError(f"--categorical names {unused[0]!r}. Add it to --features too.")
    options.check_outputs([out], [data.path])
    text = [*categorical, *roles[len(amounts) :]]
    if connection is not None and "labels" in connection:
        connection["labels"] = comma_list(connection["labels"])
    ttp = None if connection is None else sf.connect(**connection, jobs=jobs)
    with collect_warnings() as warnings:
        read = [*features, *filter(None, [by])]
        outcomes = [target] if target else []
        frame = data.load(columns=read, numeric=amounts, text=text, outcomes=outcomes)
        columns = {"target": target, "exposure": exposure, "ids": reports.id_, "by": by}
        found = sf.assess(
            frame[prices],
            **{role: frame[name] for role, name in columns.items() if name is not None},
            features=frame[list(dict.fromkeys(features))],
            labels=None if ttp else reports.noisy(frame[groups]),
            ttp=ttp,
            categorical=categorical,
            max_unmatched=reports.max_unmatched,
            **settings,
        )
        if out is not None:  # the page also has the warnings of reading the file
            replace(found, warnings=warnings).write_report(out, title=title)
    return Outcome.of(found, out=out)


_FRONTIER_FILES = [
    *(f"{name}.{kind}" for name in ("conversion", "fairness", "sweep") for kind in ("csv", "png")),
    "sweep_dependence.png",
]


@command("optimize")
@flag("--features A,B", "What the loading may depend on.", required=True)
@flag("--categorical A,B", "Numeric columns that are factors.")
@flag("--cost COL", "The pure premium.")
@flag(
    "--cost-model MODEL",
    "A fitted model that gives the pure premium; twice for frequency and severity.",
    multiple=True,
)
@flag("--offered COL", "The price that was quoted.", required=True)
@flag("--current COL", "For renewals, last year's price.")
@flag("--converted COL", "1 if the quote was accepted, else 0.")
@flag("--lapsed COL", "The opposite, in place of --converted.")
@flag("--sensitive COL", "The protected attribute: groups or numbers.")
@flag("--reported COL", "Protected groups that were randomized.")
@options.noise_options
# The defaults below are those of `RatebookSettings`, which a flag left out does not override.
@flag(
    "--bounds LOW,HIGH",
    "The range of the loading, price over pure premium: 1.2,1.6.",
    required=True,
)
@flag("--max-change SHARE", "The most that a price may differ from --current: 0.1 for 10%.")
@flag("--randomized", "The offered loadings were drawn at random.")
@flag("--conversion RATE", "The least share to convert.")
@flag(
    "--conversion-weight MONEY",
    "λ_f, what a sale is worth beyond its margin, in place of --conversion. [default: 0]",
)
@flag(
    "--fairness WEIGHT",
    "λ_S, the weight of the dependence penalty; try 1. [default: 0, only measure]",
)
@flag(
    "--penalize [price|loading]",
    "What must not depend on the protected attribute. [default: price]",
)
@flag(
    "--penalty [closed-form|adversary]",
    "How training estimates dependence. [default: closed-form]",
)
@flag(
    "--conversion-model [auto|logit|varying|spline]",
    "The model of demand; auto chooses on held-out quotes. [default: auto]",
)
@flag("--hidden N,N", "Layer sizes. [default: 32,16]")
@flag("--linear", "A linear model in place of the network.")
@flag("--holdout SHARE", "Quotes kept from training. [default: 0.2]")
@flag("--steps N", "Steps of descent. [default: 2000]")
@flag("--seed N", "Of the split and training. [default: 0]")
@options.missing_option
@flag("--out RATEBOOK", "The file that `price` applies.", required=True)
@flag("--report FILE.html", "Also trace the frontiers, and write a page.")
@flag("--frontiers DIR", "Also write the frontiers' tables and plots.")
@options.table_argument("quotes")
def optimize_command(
    data: TableFile, out: str, report: str | None, frontiers: str | None, linear: bool, **flags: Any
) -> Outcome:
    """Optimise a loading for margin, conversion and fairness.

    QUOTES has one row for each past quote, accepted or not. Apply the result to new quotes with
    `securefair price NEW --model RATEBOOK`, which needs no protected attribute. --report also
    writes an HTML page.
    """
    from securefair._report.commercial import optimize

    if linear:
        if flags["hidden"]:
            raise click.UsageError("Give --linear or --hidden, not both.")
        flags["hidden"] = ()
    if Path(out).suffix.lower() in (".html", ".htm"):
        raise click.UsageError("--out is the ratebook, a JSON file. Name the page with --report.")
    traced = options.files_in(frontiers, _FRONTIER_FILES) if frontiers else []
    options.check_outputs([out, report or None, *traced], [data.path, *flags["cost_model"]])
    given = {name: value for name, value in flags.items() if value is not None}
    result = optimize(data.path, reading=data.reading, frontiers=bool(report or frontiers), **given)
    files = result.save(out, report=report, frontiers=frontiers)
    hint = "" if report else " For a page with the frontiers, add --report FILE.html."
    wrote = f"Wrote {', '.join(files)}.{hint}"
    return Outcome({**result._fields(), "files": files}, [*result._blocks(), wrote])
