"""`anonymize` and `compare`."""

from pathlib import Path
from typing import Any

import click

from securefair._base.errors import InputError
from securefair._cli.options import (
    COUNTS,
    NAMES,
    check_outputs,
    missing_option,
    stacked,
    table_options,
)
from securefair._cli.running import Outcome, command

# The flags that `anonymize` and `compare` share. Each is an argument of `Microaggregator`.

release_options = stacked(
    click.argument("data"),
    click.option(
        "--features",
        type=NAMES,
        required=True,
        metavar="A,B",
        help="The columns to release. Text columns are factors.",
    ),
    click.option("--exposure", metavar="COL", help="Time on risk. Without it, 1 for each policy."),
    click.option("--claims", metavar="COL", help="The number of claims."),
    click.option("--amount", metavar="COL", help="The total cost of those claims."),
    click.option(
        "--id",
        metavar="COL",
        help="The policyholder, who counts once however many rows are theirs. Never released.",
    ),
    click.option(
        "--categorical", type=NAMES, default=(), metavar="A,B", help="Numbers that are factors."
    ),
    click.option(
        "--coordinates",
        type=NAMES,
        default=(),
        metavar="LONGITUDE,LATITUDE",
        help="Two features that give a place. The release then keeps differences between places.",
    ),
    missing_option,
    click.option(
        "--min-size",
        type=int,
        default=10,
        show_default=True,
        metavar="K",
        help="The fewest policies in a cluster.",
    ),
    click.option(
        "--method",
        type=click.Choice(["k-means", "hierarchical", "optics", "affinity-propagation"]),
        default="k-means",
        show_default=True,
        help="How to cluster. Each enforces the minimum size.",
    ),
    click.option(
        "--clusters",
        "n_clusters",
        type=int,
        metavar="N",
        help="The number of clusters. By default, as many as the minimum size allows.",
    ),
    click.option(
        "--rows-per-cluster",
        type=int,
        metavar="M",
        help="Pseudo-observations for each cluster: by default half the minimum size, up to 3. "
        "1 releases plain means.",
    ),
    click.option(
        "--levels",
        type=click.Choice(["shares", "modes"]),
        default="shares",
        show_default=True,
        help="Release each level's share of a cluster, or only its commonest level.",
    ),
    click.option(
        "--pilot/--no-pilot",
        default=True,
        show_default=True,
        help="Let a pilot GLM keep policies of like risk together.",
    ),
    click.option(
        "--reduce-pilot/--no-reduce-pilot",
        default=True,
        show_default=True,
        help="Give the pilot fewer terms if the release does not pass the inference test.",
    ),
    click.option(
        "--guide",
        metavar="FORMULA",
        help="Bands and interactions that analysts will use, which the pilot takes in.",
    ),
    click.option("--diverse", metavar="COL", help="A column that must vary within every cluster."),
    click.option(
        "--min-diversity", type=int, metavar="L", help="How many values it must take; 2 by default."
    ),
    click.option(
        "--seed",
        type=int,
        default=0,
        show_default=True,
        metavar="N",
        help="Fixes the random draws. It need not be secret.",
    ),
    click.option(
        "--totals",
        type=click.Choice(["modelled", "exact"]),
        help="modelled gives each row the claims that a pilot model expects of it. exact gives "
        "each cluster its policies' own sums, which tells of their claims. By default modelled, "
        "but exact with --levels modes, --rows-per-cluster 1 or --no-pilot.",
    ),
    click.option("--cap", type=float, metavar="AMOUNT", help="The most that one claim may cost."),
    click.option(
        "--claims-epsilon",
        type=float,
        metavar="E",
        help="Make the claims differentially private, given the features. Amounts need --cap.",
    ),
    click.option(
        "--claims-delta",
        type=float,
        default=1e-6,
        show_default=True,
        metavar="D",
        help="The δ that goes with --claims-epsilon.",
    ),
    click.option(
        "--max-claims",
        type=int,
        default=3,
        show_default=True,
        metavar="N",
        help="With --claims-epsilon, the most claims that count for one policyholder.",
    ),
)


_PLOTTED_SIZES = (2, 5, 10, 20, 50)


@command("anonymize")
@release_options
@click.option("--out", required=True, metavar="DIR", help="The folder for the release.")
@click.option("--report", metavar="FILE.html", help="Write the risk report as a page.")
@click.option(
    "--earlier",
    multiple=True,
    metavar="DIR",
    help="An earlier release of this portfolio, to check against. May be repeated.",
)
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
@click.option(
    "--test", metavar="FILE", help="Policies to price. By default, two in five are held out."
)
@click.option("--release", metavar="DIR", help="Score the files that `anonymize` wrote from DATA.")
@click.option(
    "--model",
    type=click.Choice(["poisson-gamma", "negative-binomial-inverse-gaussian", "cart"]),
    default="poisson-gamma",
    show_default=True,
    help="The model of the main figures. The others are reported beside it.",
)
@click.option(
    "--min-sizes",
    type=COUNTS,
    metavar="2,5",
    help="Other minimum sizes to try. With --out: 2, 5, 10, 20 and 50.",
)
@click.option(
    "--bootstrap",
    type=int,
    default=10,
    show_default=True,
    metavar="N",
    help="Resamples behind the noise floor.",
)
@click.option("--out", metavar="FILE.html", help="Write a page with the plots.")
@click.option("--prices", metavar="FILE", help="Write both prices of each held-out policy.")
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
