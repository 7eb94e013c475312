"""`optimize`: a ratebook of commercial prices."""

from pathlib import Path
from typing import Any

import click

from securefair._cli import options
from securefair._cli.options import TableFile, flag
from securefair._cli.running import Outcome, command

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
