"""`anonymize` and `compare`."""

from pathlib import Path
from typing import Any

from securefair._cli import options
from securefair._cli.options import TableFile, flag, stacked
from securefair._cli.running import Outcome, command

# The flags that `anonymize` and `compare` share. Each is an argument of `Microaggregator`.
release_options = stacked(
    flag("--features A,B", "The columns to release. Text columns are factors.", required=True),
    flag("--exposure COL", "Time on risk. Without it, 1 for each policy."),
    flag("--claims COL", "The number of claims."),
    flag("--amount COL", "The total cost of those claims."),
    flag("--id COL", "The policyholder, whose rows count once. It is never released."),
    flag("--categorical A,B", "Numbers that are factors.", default=()),
    flag(
        "--coordinates LONGITUDE,LATITUDE",
        "Two features that give a place. The release then keeps differences between places.",
        default=(),
    ),
    options.missing_option,
    flag("--min-size K", "The fewest policies in a cluster.", default=10),
    flag(
        "--method [k-means|hierarchical|optics|affinity-propagation]",
        "How to cluster. Each enforces the minimum size.",
        default="k-means",
    ),
    flag("--clusters N", "By default, as many as the minimum size allows.", name="n_clusters"),
    flag(
        "--rows-per-cluster N",
        "Pseudo-observations for each cluster: by default half the minimum size, up to 3. "
        "1 releases plain means.",
    ),
    flag(
        "--levels [shares|modes]", "Release each level's share, or the commonest.", default="shares"
    ),
    flag("--pilot/--no-pilot", "Let a GLM keep like risks together.", default=True),
    flag(
        "--reduce-pilot/--no-reduce-pilot",
        "Give the pilot fewer terms if the release does not pass the inference test.",
        default=True,
    ),
    flag("--guide FORMULA", "Bands and interactions for the pilot to take in."),
    flag("--diverse COL", "A column that must vary within every cluster."),
    flag("--min-diversity L", "How many values it must take; 2 by default."),
    flag("--seed N", "Fixes the random draws. It need not be secret.", default=0),
    flag(
        "--totals [modelled|exact]",
        "modelled gives each row the claims that a pilot model expects of it. exact gives "
        "each cluster its policies' own sums, which tells of their claims. By default modelled, "
        "but exact with --levels modes, --rows-per-cluster 1 or --no-pilot.",
    ),
    flag("--cap AMOUNT", "The most that one claim may cost."),
    flag(
        "--claims-epsilon E",
        "Make the claims differentially private, given the features. Amounts need --cap.",
    ),
    flag("--claims-delta D", "δ: roughly, the chance that --claims-epsilon fails.", default=1e-6),
    flag("--max-claims N", "With --claims-epsilon, the most claims of one holder.", default=3),
)
_PLOTTED_SIZES = (2, 5, 10, 20, 50)


@command("anonymize")
@release_options
@flag("--out DIR", "The folder for the release.", required=True)
@flag("--report FILE.html", "Write the risk report as a page.")
@flag("--earlier DIR", "An earlier release to check. Repeatable.", multiple=True)
@options.data_argument
def anonymize_command(
    data: TableFile, out: str, report: str | None, earlier: tuple[str, ...], **choices: Any
) -> Outcome:
    """Replace policies by pseudo-observations.

    Writes frequency.csv, severity.csv and disclosure.json. Without --claims and --amount, the
    features go to table.csv. The release is tested for singling out, linkability and inference.
    """
    from securefair._anonymity.inputs import ReleaseSettings
    from securefair._anonymity.release.files import REPORT, TABLES, require_releases
    from securefair._report.anonymity import anonymize

    settings = ReleaseSettings(**choices)
    outputs = options.files_in(out, (*TABLES, REPORT))
    if report and (outputs or Path(report).resolve().parent != Path(out).resolve()):
        outputs.append(report)  # or else it goes into a folder that is yet to be made
    options.check_outputs(outputs, [data.path])
    require_releases(earlier)
    release = anonymize(data.load(columns=settings.inputs, text=settings.text_inputs), **choices)
    files = [str(path) for path in release._write(out, earlier, report)]
    wrote = f"Wrote {', '.join(filter(None, [*files, report]))}."
    hint = [] if report else ["For the risk report as a page, add --report FILE.html."]
    return Outcome({"files": files, **release._fields()}, [*release._blocks(), wrote, *hint])


@command("compare")
@release_options
@flag("--test FILE", "Policies to price. By default, two in five are held out.")
@flag("--release DIR", "Score the files that `anonymize` wrote from DATA.")
@flag(
    "--model [poisson-gamma|negative-binomial-inverse-gaussian|cart]",
    "The model of the main figures. The others are reported beside it.",
    default="poisson-gamma",
)
@flag("--min-sizes N,N", "Other minimum sizes to try. With --out: 2,5,10,20,50.")
@flag("--bootstrap N", "Resamples behind the noise floor.", default=10)
@flag("--out FILE.html", "Write a page with the plots.")
@flag("--prices FILE", "Write both prices of each policy that is priced.")
@options.data_argument
def compare_command(
    data: TableFile,
    test: str | None,
    release: str | None,
    min_sizes: list[int] | None,
    out: str | None,
    prices: str | None,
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

    trial = {name: choices.pop(name) for name in ("model", "bootstrap")}
    settings = ReleaseSettings(**choices)
    written = [] if release is None else [str(Path(release, name)) for name in (*TABLES, REPORT)]
    options.check_outputs([out, prices], [data.path, *filter(None, [test]), *written])
    frame = data.load(columns=settings.inputs, text=settings.text_inputs)
    held_out = None
    if test is not None:
        held_out = data.load(test, columns=settings.features, text=settings.factors_in(frame))
    sizes = min_sizes or (_PLOTTED_SIZES if out and release is None else ())
    result = compare_prices(
        frame, settings, test=held_out, min_sizes=sizes, release=release, **trial
    )
    result._write(out, prices)
    outcome = Outcome.of(result, out=out, prices=prices)
    if out is None:
        outcome.summary.append("For a page with the plots, add --out FILE.html.")
    return outcome
