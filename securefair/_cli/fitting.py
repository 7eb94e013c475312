"""`fit`, `simulate` and `demo`."""

from typing import Any

import click

from securefair._base.errors import InputError
from securefair._base.files import check_writable
from securefair._cli.options import (
    COUNTS,
    ModelFlags,
    answer_epsilon_option,
    check_label_flags,
    connect_by_flags,
    connection_options,
    group_columns,
    id_option,
    jobs_option,
    max_unmatched_option,
    model_options,
    reported_options,
    stacked,
    table_options,
)
from securefair._cli.running import Outcome, command

_fit_options = stacked(
    click.argument("data"),
    model_options,
    click.option("--network", is_flag=True, help="Fit a neural network for each group."),
    click.option(
        "--representation",
        is_flag=True,
        help="Fit the groups on the last hidden layer of a network that is trained without them.",
    ),
    click.option(
        "--hidden", type=COUNTS, metavar="N,N", help="The units of each layer. [default: 5,5,5]"
    ),
    click.option(
        "--network-seed",
        type=int,
        metavar="N",
        help="Fixes the starting weights and the held-out rows. [default: 0]",
    ),
    click.option(
        "--protocol",
        type=click.Choice(["auto", "one-shot", "rounds"]),
        default="auto",
        show_default=True,
        help="Under encryption, auto takes one-shot for a linear model of up to 16 columns.",
    ),
    click.option(
        "--intervals/--no-intervals",
        default=None,
        help="Compute confidence intervals. [default: yes, unless they take another exchange]",
    ),
    reported_options,
    id_option,
    answer_epsilon_option,
    jobs_option,
    table_options,
    click.option("--out", metavar="MODEL", required=True, help="The model file to write."),
)


@command("fit")
@_fit_options
@connection_options
@click.option(
    "--pooled", is_flag=True, help="Use no groups: fit the unawareness price, to choose a model."
)
@click.option("--details", is_flag=True, help="Also print coefficients, relativities and means.")
def fit_command(
    data: str,
    model: ModelFlags,
    pooled: bool,
    reported: str | None,
    keep_probability: list[float] | None,
    epsilon: list[float] | None,
    id_: str | None,
    connection: dict[str, Any] | None,
    max_unmatched: float | None,
    answer_epsilon: float | None,
    jobs: int | None,
    details: bool,
    reading: dict[str, Any],
    out: str,
    **others: Any,  # the network's flags, the protocol and intervals
) -> Outcome:
    """Fit a model, with a TTP or in the clear.

    With --ttp and --id, the TTP holds the reported groups, and the features and claims leave this
    machine only under encryption. With --reported and the noise, DATA holds the reported groups.
    """
    from securefair._parties.labels import label_source, reported_labels
    from securefair._pricing.fitting import fit_model
    from securefair._pricing.summary import FitResult

    if not pooled:
        advice = " For a model without groups, give --pooled."
        noise = bool(keep_probability or epsilon)
        check_label_flags(reported, connection, id_, noise=noise, advice=advice)
    elif (reported, connection, keep_probability, epsilon, answer_epsilon) != (None,) * 5:
        raise InputError(
            "--pooled uses no groups. Drop it, or drop --reported, --ttp and the noise."
        )
    _check_model_path(out, data)
    settings = model.settings(**others)
    columns = group_columns(reported, data, reading)
    table = model.table(data, reading, id_=id_, group=columns)
    source = None
    if not pooled:
        source = label_source(
            reported_labels(table.frame[columns], keep_probability, epsilon) or None,
            None if connection is None else connect_by_flags(connection, jobs=jobs),
            answer_epsilon=answer_epsilon,
            max_unmatched=max_unmatched,
            missing=model.missing,
        )
    fitted = fit_model(table, settings, source)
    fitted.save(out)
    return Outcome.of(FitResult(fitted, details), out=out)


@command("simulate")
@_fit_options
@click.option(
    "--sensitive", metavar="COL[,COL]", help="The true groups, which are then randomized."
)
@click.option(
    "--seed",
    type=int,
    metavar="N",
    help="Makes the draw for --sensitive, and the answers' noise, repeatable.",
)
@max_unmatched_option
@click.option("--verifier", is_flag=True, help="Play a verifier too. It needs --answer-epsilon.")
@click.option("--scheduler", metavar="ADDRESS", help="Spread the TTP's work over a Dask cluster.")
def simulate_command(
    data: str,
    model: ModelFlags,
    sensitive: str | None,
    seed: int | None,
    reported: str | None,
    keep_probability: list[float] | None,
    epsilon: list[float] | None,
    id_: str | None,
    max_unmatched: float | None,
    answer_epsilon: float | None,
    jobs: int | None,
    scheduler: str | None,
    verifier: bool,
    reading: dict[str, Any],
    out: str,
    **others: Any,  # the network's flags, the protocol and intervals
) -> Outcome:
    """Play every party on this machine, under encryption.

    The result is compared with the same fit in the clear.
    """
    from securefair._parties.labels import label_source, reported_labels
    from securefair._simulation.parties import fit_both_ways, randomize_columns, simulate

    if (sensitive is None) == (reported is None):
        raise InputError("Give either --sensitive, for true groups, or --reported, for randomized.")
    if seed is not None and sensitive is None and answer_epsilon is None:
        raise InputError("--seed sets the draw for --sensitive. With --reported there is none.")
    _check_model_path(out, data)
    settings = model.settings(**others)
    columns = group_columns(sensitive or reported, data, reading)
    table = model.table(data, reading, id_=id_, group=columns)
    if sensitive is None:
        labels = reported_labels(table.frame[columns], keep_probability, epsilon)
    else:
        partial = max_unmatched is not None or model.missing == "drop"
        labels = randomize_columns(table, keep_probability, epsilon, seed=seed, partial=partial)
    ttp = simulate(
        labels,
        jobs=jobs,
        scheduler=scheduler,
        answer_epsilon=answer_epsilon,
        seed=seed,
        verifier=verifier,
    )
    source = label_source(None, ttp, max_unmatched=max_unmatched, missing=model.missing)
    found = fit_both_ways(table, settings, source)
    found._encrypted.save(out)
    return Outcome.of(found, out=out)


def _check_model_path(out: str, data: str) -> None:
    if out == "-":
        raise InputError("--out - is for tables. Name a model file, such as model.json.")
    check_writable(out, [data])


@command("demo")
@click.option(
    "--out", metavar="DIR", default="securefair-demo", show_default=True, help="Where to write."
)
@click.option("--seed", type=int, metavar="N", help="Makes all the noise repeatable.")
@click.option("--jobs", type=int, metavar="N", help="Worker processes. [default: all cores]")
def demo_command(out: str, seed: int | None, jobs: int | None) -> Outcome:
    """Price real medical costs under encryption, without sex.

    Every party runs on this machine, on the RAND Health Insurance Experiment. It leaves
    model.json, prices.csv and report.html.
    """
    from securefair._simulation.demo import demo

    found = demo(out, seed=seed, jobs=jobs)
    return Outcome({**found._fields(), "out": out}, found._blocks())
