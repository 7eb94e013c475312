"""`anonymize` and `compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from securefair._base.errors import InputError, warn
from securefair._base.text import Block, Table
from securefair._cli.options import (
    COUNTS,
    NAMES,
    check_outputs,
    missing_option,
    stacked,
    table_options,
)
from securefair._cli.running import Outcome, command

if TYPE_CHECKING:
    from securefair._anonymity.comparison.prices import Comparison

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
_DRIVERS_SHOWN = 8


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
    import msgspec

    from securefair._anonymity.estimator import FILES, make_release, require_releases, write_release
    from securefair._anonymity.portfolio import read_portfolio
    from securefair._anonymity.settings import ReleaseSettings
    from securefair._tables.files.reading import load_table

    settings = ReleaseSettings(**choices)
    if out == "-" or Path(out).is_file():
        raise InputError(f"--out is {out}, but a release is several files. Name a folder.")
    outputs = [str(Path(out, name)) for name in FILES] if Path(out).is_dir() else []
    if report == "-":
        raise InputError("anonymize prints its summary to standard output. Name a file, not -.")
    if report is not None and (outputs or Path(report).resolve().parent != Path(out).resolve()):
        outputs.append(report)  # or else it goes into a folder that is yet to be made
    check_outputs(outputs, [data])
    require_releases(earlier)
    frame = load_table(data, columns=settings.inputs, text=settings.text_inputs, **reading)
    release = make_release(read_portfolio(frame, settings), settings)
    disclosure = msgspec.to_builtins(release.disclosure)
    pages = {}  # drawn first, so that a failure leaves the earlier files as they were
    if report is not None:
        from securefair._report.anonymity import disclosure_page

        pages[report] = disclosure_page(disclosure)
    files = [str(path) for path in write_release(release.frames, release.disclosure, out, earlier)]
    for path, page in pages.items():
        from securefair._report.page import write_page

        write_page(path, page)
        if settings.private and Path(path).resolve().parent == Path(out).resolve():
            warn(f"{path} is not covered by the privacy guarantee. Move it out of the release.")
    hint = [] if report else ["For the risk report as a page, add --report FILE.html."]
    summary = [*_disclosure(disclosure), f"Wrote {', '.join([*files, *pages])}.", *hint]
    return Outcome({"files": files, **disclosure}, summary)


def _disclosure(report: dict[str, Any]) -> list[Block]:
    from securefair._anonymity.risk.disclosure import (
        CAVEAT,
        counts_table,
        recipe_sentence,
        risk_tables,
        verdict_sentence,
    )

    return [
        verdict_sentence(report),
        recipe_sentence(report),
        *risk_tables(report),
        counts_table(report),
        CAVEAT,
    ]


@command("compare")
@release_options
@click.option(
    "--test", metavar="FILE", help="Policies to price. By default, two in five are held out."
)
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
    model: str,
    min_sizes: list[int] | None,
    bootstrap: int,
    out: str | None,
    prices: str | None,
    reading: dict[str, Any],
    **choices: Any,
) -> Outcome:
    """Measure what anonymisation does to prices.

    Fits a model line by line and on the release that `anonymize` would write, and prices held-out
    policies with both. --out also writes an HTML page.
    """
    from securefair._anonymity.comparison.prices import compare
    from securefair._anonymity.settings import ReleaseSettings
    from securefair._tables.files.reading import load_table

    settings = ReleaseSettings(**choices)
    outputs = [path for path in (out, prices) if path is not None]
    if "-" in outputs:
        raise InputError("compare prints its summary to standard output. Name a file, not -.")
    check_outputs(outputs, [data] if test is None else [data, test])
    frame = load_table(data, columns=settings.inputs, text=settings.text_inputs, **reading)
    held_out = None
    if test is not None:
        factors = settings.factors_in(frame)
        held_out = load_table(test, columns=settings.features, text=factors, **reading)
    sizes = min_sizes or (_PLOTTED_SIZES if out else ())
    result = compare(
        frame, settings, test=held_out, model=model, min_sizes=sizes, bootstrap=bootstrap
    )
    _write(result, out, prices)
    written = [f"Wrote {', '.join(outputs)}."] if outputs else []
    hint = [] if out else ["For a page with the plots, add --out FILE.html."]
    return Outcome(_fields(result), [*_summary(result), *written, *hint])


def _write(result: "Comparison", out: str | None, prices: str | None) -> None:
    from securefair._report.page import write_page
    from securefair._tables.files.writing import write_table

    pages = {}  # drawn first, so that a failure leaves both earlier files as they were
    if out is not None:
        from securefair._report.anonymity import comparison_page

        pages[out] = comparison_page(result)
    if prices is not None:
        write_table(result.prices.rename_axis("line").reset_index(), prices)
    for path, page in pages.items():
        write_page(path, page)


def _fields(result: "Comparison") -> dict[str, Any]:
    return {
        "leading": None if result.leading is None else _figures(result.leading),
        **_figures(result),
        "min_size": result.disclosure["min_size"],
        "training_policies": result.training_policies,
        "test_policies": len(result.prices),
        "untold": result.untold,
        "faults": result.faults,
        "noise_floor": result.noise_floor,
        "models": result.models.reset_index().to_dict("records"),
        "single_table": result.single_table,
        "disclosure": result.disclosure,
    }


def _figures(result: "Comparison") -> dict[str, Any]:
    return {
        "model": result.model,
        **result.models.loc[result.model].to_dict(),
        "min_sizes": result.min_sizes.reset_index().to_dict("records"),
        "drivers": result.drivers.to_dict("records"),
    }


def _summary(result: "Comparison") -> list[Block]:
    from securefair._anonymity.comparison.prices import (
        drivers_table,
        headline,
        measures_table,
        model_tables,
        single_table_sentences,
    )

    blocks: list[Block] = [*headline(result), *model_tables(result)]
    lead = result.leading or result
    if len(lead.min_sizes) > 1:
        caption = f"By minimum size: {lead.model}"
        blocks.append(Table(caption, *measures_table(lead.min_sizes)))
    if len(lead.drivers):
        drivers = drivers_table(lead.drivers.head(_DRIVERS_SHOWN))
        blocks.append(Table(f"Levels that drive the deviation: {lead.model}", *drivers))
    return [*blocks, *single_table_sentences(result), *_disclosure(result.disclosure)]
