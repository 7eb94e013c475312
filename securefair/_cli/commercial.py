"""`optimize`: a ratebook of commercial prices."""

from functools import partial
from pathlib import Path
from typing import Any

import click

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

_share = partial(click.option, type=float, metavar="SHARE")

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
    _share("--max-change", help="The most that a price may differ from --current: 0.1 for 10%."),
    click.option("--randomized", is_flag=True, help="The offered loadings were drawn at random."),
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
    _share("--holdout", help="Quotes kept from training.  [default: 0.2]"),
    click.option("--steps", type=int, metavar="N", help="Steps of descent.  [default: 2000]"),
    click.option("--seed", type=int, metavar="N", help="Of the split and training.  [default: 0]"),
)
_FRONTIER_FILES = [
    *(f"{name}.{kind}" for name in ("conversion", "fairness", "sweep") for kind in ("csv", "png")),
    "sweep_dependence.png",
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
    **flags: Any,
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
    _check_outputs([quotes, *flags["cost_model"]], out, report, frontiers)
    given = {name: value for name, value in flags.items() if value is not None}
    result = optimize(quotes, frontiers=bool(report or frontiers), **given)
    files = result.save(out, report=report, frontiers=frontiers)
    hint = "" if report else " For a page with the frontiers, add --report FILE.html."
    wrote = f"Wrote {', '.join(files)}.{hint}"
    return Outcome({**result._fields(), "files": files}, [*result._blocks(), wrote])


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
