"""`optimize`: a ratebook of commercial prices."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from securefair._base.text import Block
from securefair._cli.options import (
    COUNTS,
    NAMES,
    NUMBERS,
    check_outputs,
    missing_option,
    noise_options,
    stacked,
    table_options,
)
from securefair._cli.running import Outcome, command

if TYPE_CHECKING:
    from securefair._commercial.inputs import Roles
    from securefair._commercial.optimization import Frontiers, Optimization

_column_options = stacked(
    click.option("--features", type=NAMES, required=True, help="What the loading may depend on."),
    click.option("--categorical", type=NAMES, help="Numeric columns that are factors."),
    click.option("--cost", metavar="COL", help="The pure premium."),
    click.option(
        "--cost-model",
        metavar="MODEL",
        multiple=True,
        help="A fitted model that gives the pure premium; twice for frequency and severity.",
    ),
    click.option("--offered", metavar="COL", required=True, help="The price that was quoted."),
    click.option("--current", metavar="COL", help="For renewals, last year's price."),
    click.option("--converted", metavar="COL", help="1 if the quote was accepted, else 0."),
    click.option("--lapsed", metavar="COL", help="The opposite, in place of --converted."),
    click.option("--sensitive", metavar="COL", help="The protected attribute: groups or numbers."),
    click.option("--reported", metavar="COL", help="Protected groups that were randomized."),
    noise_options,
)

# Their defaults are those of `RatebookSettings`, which a flag that is left out does not override.
_settings_options = stacked(
    click.option(
        "--bounds",
        type=NUMBERS,
        required=True,
        metavar="LOW,HIGH",
        help="The range of the loading, price over pure premium: 1.2,1.6.",
    ),
    click.option(
        "--max-change",
        type=float,
        metavar="SHARE",
        help="The most that a price may differ from --current: 0.1 for 10%.",
    ),
    click.option(
        "--randomized",
        is_flag=True,
        help="Declare that the offered loadings were drawn at random, as in a price test.",
    ),
    click.option("--conversion", type=float, metavar="RATE", help="The least share to convert."),
    click.option(
        "--conversion-weight",
        type=float,
        metavar="MONEY",
        help="λ_f, what a sale is worth beyond its margin, in place of --conversion.  [default: 0]",
    ),
    click.option(
        "--fairness",
        type=float,
        metavar="WEIGHT",
        help="λ_S, the weight of the dependence penalty; try 1.  [default: 0, only measure]",
    ),
    click.option(
        "--penalize",
        type=click.Choice(["price", "loading"]),
        help="What must not depend on the protected attribute.  [default: price]",
    ),
    click.option(
        "--penalty",
        type=click.Choice(["closed-form", "adversary"]),
        help="How training estimates dependence.  [default: closed-form]",
    ),
    click.option(
        "--conversion-model",
        type=click.Choice(["auto", "logit", "varying", "spline"]),
        help="The model of demand; auto chooses on held-out quotes.  [default: auto]",
    ),
    click.option("--hidden", type=COUNTS, metavar="N,M", help="Layer sizes.  [default: 32,16]"),
    click.option("--linear", is_flag=True, help="A linear model in place of the network."),
    click.option(
        "--holdout", type=float, metavar="SHARE", help="Quotes kept from training.  [default: 0.2]"
    ),
    click.option("--steps", type=int, metavar="N", help="Steps of descent.  [default: 2000]"),
    click.option("--seed", type=int, metavar="N", help="Of the split and training.  [default: 0]"),
)
_FRONTIER_FILES = [
    *(f"{name}.{kind}" for name in ("conversion", "fairness", "sweep") for kind in ("csv", "png")),
    "sweep_dependence.png",
]
_ROLES = [
    "features",
    "categorical",
    "cost",
    "cost_model",
    "offered",
    "current",
    "converted",
    "lapsed",
    "sensitive",
    "reported",
    "keep_probability",
    "epsilon",
]


@command("optimize")
@click.argument("quotes")
@_column_options
@_settings_options
@missing_option
@click.option("--out", required=True, metavar="RATEBOOK", help="The file that `price` applies.")
@click.option("--report", metavar="FILE.html", help="Also trace the frontiers, and write a page.")
@click.option("--frontiers", metavar="DIR", help="Also write the frontiers' tables and plots.")
@table_options
def optimize_command(
    quotes: str,
    out: str,
    report: str | None,
    frontiers: str | None,
    linear: bool,
    missing: str,
    reading: dict[str, Any],
    **flags: Any,
) -> Outcome:
    """Optimise a loading for margin, conversion and fairness.

    QUOTES has one row for each past quote, accepted or not. Apply the result to new quotes with
    `securefair price NEW --model RATEBOOK`, which needs no protected attribute. --report also
    writes an HTML page.
    """
    from securefair._commercial.inputs import RatebookSettings, prepare_quotes
    from securefair._commercial.optimization import optimize, trace_frontiers
    from securefair._tables.files.reading import load_table

    if linear:
        _at_most_one(linear=linear, hidden=flags["hidden"])
        flags["hidden"] = ()
    _check_outputs([quotes, *flags["cost_model"]], out, report, frontiers)
    roles = _roles(**{name: flags.pop(name) for name in _ROLES})
    settings = RatebookSettings(
        **{name: value for name, value in flags.items() if value is not None}
    )
    table = load_table(
        quotes,
        columns=roles.columns,
        text=roles.factors,
        numeric=list(filter(None, [roles.outcome])),
        **reading,
    )
    result, study = optimize(prepare_quotes(table, roles, missing=missing), settings)
    traced = trace_frontiers(result, study, settings) if report or frontiers else None
    written = _write(result, traced, out, report, frontiers)
    data = {**_data(result, traced), "files": written}
    hint = "" if report else " For a page with the frontiers, add --report FILE.html."
    return Outcome(data, [*_summary(result), f"Wrote {', '.join(written)}.{hint}"])


def _at_most_one(**flags: object) -> None:
    if all(flags.values()):
        first, second = (f"--{name.replace('_', '-')}" for name in flags)
        raise click.UsageError(f"Give {first} or {second}, not both.")


def _roles(**given: Any) -> "Roles":
    from securefair._commercial.inputs import Roles, read_pure_premium

    for pair in (("cost", "cost_model"), ("converted", "lapsed"), ("sensitive", "reported")):
        _at_most_one(**{name: given[name] for name in pair})
    if not (given["cost"] or given["cost_model"]):
        raise click.UsageError("Give the pure premium: a column by --cost, or --cost-model.")
    if not (given["converted"] or given["lapsed"]):
        raise click.UsageError("Give each quote's outcome by --converted, or --lapsed.")
    noise = {name: given[name] for name in ("keep_probability", "epsilon")}
    if not given["reported"] and any(value is not None for value in noise.values()):
        raise click.UsageError(
            "--keep-probability and --epsilon describe randomized groups. Name that column with "
            "--reported, or drop them."
        )
    return Roles(
        features=given["features"],
        categorical=given["categorical"] or (),
        pure_premium=read_pure_premium(given["cost"], given["cost_model"]),
        offered=given["offered"],
        current=given["current"],
        outcome=given["converted"] or given["lapsed"],
        lapsed=bool(given["lapsed"]),
        protected=given["sensitive"] or given["reported"],
        noise=noise if given["reported"] else None,
    )


def _check_outputs(inputs: list[str], out: str, report: str | None, folder: str | None) -> None:
    if "-" in (out, report, folder):
        raise click.UsageError("These results are files, and cannot go to -. Name a file to write.")
    if Path(out).suffix.lower() in (".html", ".htm"):
        raise click.UsageError("--out is the ratebook, a JSON file. Name the page with --report.")
    outputs = [out, report] if report else [out]
    if folder and Path(folder).exists():
        if not Path(folder).is_dir():
            raise click.UsageError(f"{folder} is a file. Name a folder for --frontiers.")
        outputs += [str(Path(folder, name)) for name in _FRONTIER_FILES]
    check_outputs(outputs, inputs)


def _write(
    result: "Optimization",
    traced: "Frontiers | None",
    out: str,
    report: str | None,
    folder: str | None,
) -> list[str]:
    from securefair._base.files import make_folder, write_together

    contents = {out: result.ratebook.encode()}
    if traced is not None:
        from securefair._report.commercial import frontier_files, ratebook_page

        if report:
            contents[report] = ratebook_page(result, traced).encode(errors="replace")
        if folder:
            files = frontier_files(result, traced)
            contents |= {str(make_folder(folder) / name): data for name, data in files.items()}
    write_together(".", contents)
    return list(contents)


def _data(result: "Optimization", traced: "Frontiers | None") -> dict[str, Any]:
    import msgspec

    from securefair._commercial.wording import evidence_data

    record = result.ratebook.record
    assert result.evidence is not None  # the command requires past outcomes
    data = {
        **evidence_data(result, result.evidence),
        "conversion_model": result.conversion_model,
        "rows": record.rows,
        "held_out_rows": result.held_out_rows,
        "bounds": result.ratebook.bounds,
        "conversion": result.conversion,
        "margin": result.margin,
        "conversion_weight": record.conversion_weight,
        "fairness": record.fairness,
        "elasticity": msgspec.to_builtins(result.elasticity),
        "optima_on_bounds": result.optima_on_bounds,
        "held_out": msgspec.to_builtins({score.method: score for score in result.scores}),
    }
    if traced is not None:
        tables = {name: t.to_dict("records") for name, t in vars(traced).items() if t is not None}
        data |= {"weight_sweep": tables.pop("sweep", None), "frontiers": tables}
    return data


def _summary(result: "Optimization") -> list[Block]:
    from securefair._commercial.wording import findings, score_tables

    return [*findings(result), *score_tables(result)]
