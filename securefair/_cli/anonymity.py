"""`anonymize` and `compare`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click

from securefair._base.errors import InputError
from securefair._cli.options import (
    COUNTS,
    NAMES,
    F,
    check_outputs,
    missing_option,
    stacked,
    table_options,
)
from securefair._cli.running import Outcome, command

_option = partial(click.option, show_default=True)
_column = partial(click.option, metavar="COL")
_columns = partial(click.option, type=NAMES, metavar="A,B")
_count = partial(_option, type=int, metavar="N")


def _choice(flag: str, *choices: str, help: str) -> Callable[[F], F]:
    """The first choice is the default."""
    return _option(flag, type=click.Choice(choices), default=choices[0], help=help)


# The flags that `anonymize` and `compare` share. Each is an argument of `Microaggregator`.
release_options = stacked(
    click.argument("data"),
    _columns("--features", required=True, help="The columns to release. Text columns are factors."),
    _column("--exposure", help="Time on risk. Without it, 1 for each policy."),
    _column("--claims", help="The number of claims."),
    _column("--amount", help="The total cost of those claims."),
    _column("--id", help="The policyholder, whose rows count once. It is never released."),
    _columns("--categorical", default=(), help="Numbers that are factors."),
    _columns(
        "--coordinates",
        default=(),
        metavar="LONGITUDE,LATITUDE",
        help="Two features that give a place. The release then keeps differences between places.",
    ),
    missing_option,
    _count("--min-size", default=10, metavar="K", help="The fewest policies in a cluster."),
    _choice(
        "--method",
        *("k-means", "hierarchical", "optics", "affinity-propagation"),
        help="How to cluster. Each enforces the minimum size.",
    ),
    _count("--clusters", "n_clusters", help="By default, as many as the minimum size allows."),
    _count(
        "--rows-per-cluster",
        help="Pseudo-observations for each cluster: by default half the minimum size, up to 3. "
        "1 releases plain means.",
    ),
    _choice("--levels", "shares", "modes", help="Release each level's share, or the commonest."),
    _option("--pilot/--no-pilot", default=True, help="Let a GLM keep like risks together."),
    _option(
        "--reduce-pilot/--no-reduce-pilot",
        default=True,
        help="Give the pilot fewer terms if the release does not pass the inference test.",
    ),
    _option("--guide", metavar="FORMULA", help="Bands and interactions for the pilot to take in."),
    _column("--diverse", help="A column that must vary within every cluster."),
    _count("--min-diversity", metavar="L", help="How many values it must take; 2 by default."),
    _count("--seed", default=0, help="Fixes the random draws. It need not be secret."),
    _option(
        "--totals",
        type=click.Choice(["modelled", "exact"]),
        help="modelled gives each row the claims that a pilot model expects of it. exact gives "
        "each cluster its policies' own sums, which tells of their claims. By default modelled, "
        "but exact with --levels modes, --rows-per-cluster 1 or --no-pilot.",
    ),
    _option("--cap", type=float, metavar="AMOUNT", help="The most that one claim may cost."),
    _option(
        "--claims-epsilon",
        type=float,
        metavar="E",
        help="Make the claims differentially private, given the features. Amounts need --cap.",
    ),
    _option("--claims-delta", default=1e-6, metavar="D", help="The δ of --claims-epsilon."),
    _count("--max-claims", default=3, help="With --claims-epsilon, the most claims of one holder."),
)
_PLOTTED_SIZES = (2, 5, 10, 20, 50)


@command("anonymize")
@release_options
@click.option("--out", required=True, metavar="DIR", help="The folder for the release.")
@click.option("--report", metavar="FILE.html", help="Write the risk report as a page.")
@_option("--earlier", multiple=True, metavar="DIR", help="An earlier release to check. Repeatable.")
@table_options
def anonymize_command(
    data: str,
    out: str,
    report: str | None,
    earlier: tuple[str, ...],
    reading: dict[str, Any],
    **choices: Any,
) -> Outcome:
    """Replace policies by pseudo-observations.

    Writes frequency.csv, severity.csv and disclosure.json. Without --claims and --amount, the
    features go to table.csv. The release is tested for singling out, linkability and inference.
    """
    from securefair._anonymity.inputs import ReleaseSettings
    from securefair._anonymity.release.files import REPORT, TABLES, require_releases
    from securefair._report.anonymity import anonymize
    from securefair._tables.files.reading import load_table

    settings = ReleaseSettings(**choices)
    if out == "-" or Path(out).is_file():
        raise InputError(f"--out is {out}, but a release is several files. Name a folder.")
    outputs = [str(Path(out, name)) for name in (*TABLES, REPORT)] if Path(out).is_dir() else []
    if report == "-":
        raise InputError("anonymize prints its summary to standard output. Name a file, not -.")
    if report is not None and (outputs or Path(report).resolve().parent != Path(out).resolve()):
        outputs.append(report)  # or else it goes into a folder that is yet to be made
    check_outputs(outputs, [data])
    require_releases(earlier)
    frame = load_table(data, columns=settings.inputs, text=settings.text_inputs, **reading)
    release = anonymize(frame, **choices)
    files = [str(path) for path in release._write(out, earlier, report)]
    wrote = f"Wrote {', '.join(filter(None, [*files, report]))}."
    hint = [] if report else ["For the risk report as a page, add --report FILE.html."]
    return Outcome({"files": files, **release._fields()}, [*release._blocks(), wrote, *hint])


@command("compare")
@release_options
@_option("--test", metavar="FILE", help="Policies to price. By default, two in five are held out.")
@click.option("--release", metavar="DIR", help="Score the files that `anonymize` wrote from DATA.")
@_choice(
    "--model",
    *("poisson-gamma", "negative-binomial-inverse-gaussian", "cart"),
    help="The model of the main figures. The others are reported beside it.",
)
@_option("--min-sizes", type=COUNTS, help="Other minimum sizes to try. With --out: 2,5,10,20,50.")
@_count("--bootstrap", default=10, help="Resamples behind the noise floor.")
@click.option("--out", metavar="FILE.html", help="Write a page with the plots.")
@click.option("--prices", metavar="FILE", help="Write both prices of each policy that is priced.")
@table_options
def compare_command(
    data: str,
    test: str | None,
    release: str | None,
    model: str,
    min_sizes: list[int] | None,
    bootstrap: int,
    out: str | None,
    prices: str | None,
    reading: dict[str, Any],
    **choices: Any,
) -> Outcome:
    """Measure what anonymisation does to prices.

    Searches for segments whose claims the release has lost. Then fits models line by line and on
    the release, and prices policies with both. Without --release, it makes a release of three
    policies in five, and prices the others.
    """
    from securefair._anonymity.inputs import ReleaseSettings
    from securefair._anonymity.release.files import REPORT, TABLES
    from securefair._report.anonymity import compare_prices
    from securefair._tables.files.reading import load_table

    settings = ReleaseSettings(**choices)
    outputs = [path for path in (out, prices) if path is not None]
    if "-" in outputs:
        raise InputError("compare prints its summary to standard output. Name a file, not -.")
    written = [] if release is None else [str(Path(release, name)) for name in (*TABLES, REPORT)]
    check_outputs(outputs, [data, *written] if test is None else [data, test, *written])
    frame = load_table(data, columns=settings.inputs, text=settings.text_inputs, **reading)
    held_out = None
    if test is not None:
        factors = settings.factors_in(frame)
        held_out = load_table(test, columns=settings.features, text=factors, **reading)
    sizes = min_sizes or (_PLOTTED_SIZES if out and release is None else ())
    result = compare_prices(
        frame,
        settings,
        test=held_out,
        model=model,
        min_sizes=sizes,
        bootstrap=bootstrap,
        release=release,
    )
    result._write(out, prices)
    outcome = Outcome.of(result, out=out, prices=prices)
    if out is None:
        outcome.summary.append("For a page with the plots, add --out FILE.html.")
    return outcome
