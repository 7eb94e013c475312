"""`fit`, `simulate` and `demo`."""

from typing import Any

import securefair as sf
from securefair._base.errors import InputError
from securefair._cli import options
from securefair._cli.options import LabelFlags, ModelFlags, TableFile, flag, stacked
from securefair._cli.running import Outcome, command

_fit_options = stacked(
    options.model_options,
    flag("--network", "Fit a neural network for each group."),
    flag(
        "--representation",
        "Fit the groups on the last hidden layer of a network that is trained without them.",
    ),
    flag("--hidden N,N", "The units of each layer. [default: 5,5,5]"),
    flag("--network-seed N", "Fixes the starting weights and the held-out rows. [default: 0]"),
    flag(
        "--protocol [auto|one-shot|rounds]",
        "Under encryption, auto takes one-shot for a linear model of up to 16 columns.",
        default="auto",
    ),
    flag(
        "--intervals/--no-intervals",
        "Compute confidence intervals. [default: yes, unless they take another exchange]",
        default=None,
    ),
    options.label_options,
    flag(
        "--answer-epsilon E",
        "The answer ε that this fit spends. [default: a quarter of the budget, if any]",
    ),
    options.jobs_option,
    flag("--out MODEL", "The model file to write.", required=True),
)


@command("fit")
@_fit_options
@options.connection_options
@flag("--pooled", "Use no groups: fit the unawareness price, to choose a model.")
@flag("--details", "Also print coefficients, relativities and means.")
@options.data_argument
def fit_command(
    data: TableFile,
    model: ModelFlags,
    pooled: bool,
    reports: LabelFlags,
    connection: dict[str, Any] | None,
    answer_epsilon: float | None,
    jobs: int | None,
    details: bool,
    out: str,
    **others: Any,  # the network's flags, the protocol and intervals
) -> Outcome:
    """Fit a model, with a TTP or in the clear.

    With --ttp and --id, the TTP holds the reported groups, and the features and claims leave this
    machine only under encryption. With --reported and the noise, DATA holds the reported groups.
    """
    from securefair._parties.labels import label_source
    from securefair._pricing.fitting import fit_model
    from securefair._pricing.summary import FitResult

    noise = reports.keep_probability, reports.epsilon, answer_epsilon
    if not pooled:
        reports.check(connection, " For a model without groups, give --pooled.")
    elif any(each is not None for each in (reports.reported, connection, *noise)):
        raise InputError(
            "--pooled uses no groups. Drop it, or drop --reported, --ttp and the noise."
        )
    options.check_outputs([out], [data.path])
    settings = model.settings(**others)
    columns = data.group_columns(reports.reported)
    table = model.table(data, reports.id_, protected=columns)
    source = None
    if not pooled:
        source = label_source(
            reports.noisy(table.frame[columns]) or None,
            None if connection is None else options.connect_by_flags(connection, jobs=jobs),
            answer_epsilon=answer_epsilon,
            max_unmatched=reports.max_unmatched,
            missing=model.missing,
        )
    fitted = fit_model(table, settings, source)
    fitted.save(out)
    return Outcome.of(FitResult(fitted, details), out=out)


@command("simulate")
@_fit_options
@flag("--sensitive COL[,COL]", "The true groups, which are then randomized.")
@flag("--seed N", "Makes the draw for --sensitive, and the answers' noise, repeatable.")
@flag("--verifier", "Play a verifier too. It needs --answer-epsilon.")
@flag("--scheduler ADDRESS", "Spread the TTP's work over a Dask cluster.")
@options.data_argument
def simulate_command(
    data: TableFile,
    model: ModelFlags,
    sensitive: str | None,
    seed: int | None,
    reports: LabelFlags,
    answer_epsilon: float | None,
    out: str,
    **others: Any,  # the network's flags, the protocol, intervals, and how the parties are played
) -> Outcome:
    """Play every party on this machine, under encryption.

    The result is compared with the same fit in the clear.
    """
    from securefair._parties.labels import label_source
    from securefair._simulation.parties import fit_both_ways, randomize_columns, simulate

    if (sensitive is None) == (reports.reported is None):
        raise InputError("Give either --sensitive, for true groups, or --reported, for randomized.")
    if seed is not None and sensitive is None and answer_epsilon is None:
        raise InputError("--seed sets the draw for --sensitive. With --reported there is none.")
    options.check_outputs([out], [data.path])
    playing = {name: others.pop(name) for name in ("jobs", "scheduler", "verifier")}
    settings = model.settings(**others)
    columns = data.group_columns(sensitive or reports.reported)
    table = model.table(data, reports.id_, protected=columns)
    if sensitive is None:
        labels = reports.noisy(table.frame[columns])
    else:
        partial = reports.max_unmatched is not None or model.missing == "drop"
        noise = reports.keep_probability, reports.epsilon
        labels = randomize_columns(table, *noise, seed=seed, partial=partial)
    ttp = simulate(labels, answer_epsilon=answer_epsilon, seed=seed, **playing)
    source = label_source(None, ttp, max_unmatched=reports.max_unmatched, missing=model.missing)
    found = fit_both_ways(table, settings, source)
    found._encrypted.save(out)
    return Outcome.of(found, out=out)


@command("demo")
@flag("--out DIR", "Where to write.", default="securefair-demo")
@flag("--seed N", "Makes all the noise repeatable.")
@flag("--jobs N", "Worker processes. [default: all cores]")
def demo_command(out: str, seed: int | None, jobs: int | None) -> Outcome:
    """Price real medical costs under encryption, without sex.

    Every party runs on this machine, on the RAND Health Insurance Experiment. It leaves
    model.json, prices.csv and report.html.
    """
    found = sf.demo(out, seed=seed, jobs=jobs)
    return Outcome({**found._fields(), "out": out}, found._blocks())
