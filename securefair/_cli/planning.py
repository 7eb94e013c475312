"""`plan` and `estimate-noise`."""

from functools import partial
from typing import Any

import click

from securefair._base.errors import InputError
from securefair._base.files import check_writable
from securefair._cli.options import (
    NUMBERS,
    ModelFlags,
    connect_by_flags,
    connection_options,
    id_option,
    model_options,
    table_options,
)
from securefair._cli.running import Outcome, command

_number = partial(click.option, show_default=True)
_count = partial(_number, type=click.IntRange(min=1), metavar="N")


@command("plan")
@click.argument("data")
@model_options
@id_option
@click.option(
    "--epsilon", type=NUMBERS, metavar="E,E", help="The local ε to try. [default: 0.5,1,1.5,2,3]"
)
@click.option("--keep-probability", type=NUMBERS, metavar="P,P", help="In place of --epsilon.")
@click.option(
    "--answer-epsilon", type=NUMBERS, metavar="E,E", help="The budgets to try. [default: 0.5,1,2]"
)
@_count("--fits", default=4, help="How many fits and assessments will share the budget.")
@_number("--surveyed", default=1.0, metavar="SHARE", help="The share of people who are surveyed.")
@click.option(
    "--shares",
    type=NUMBERS,
    metavar="S,S",
    help="A guess of each group's share. [default: those of --reference, or 0.5,0.5]",
)
@_number(
    "--proxy-strength",
    default=0.3,
    metavar="R",
    help="A guess of the correlation between the group and the features.",
)
@_number(
    "--gap",
    default=0.2,
    metavar="G",
    help="A guess of how much the groups' claims differ at equal features, over the mean.",
)
@_count("--draws", default=20, help="How often to draw the noise.")
@click.option("--seed", type=click.IntRange(min=0), default=0, metavar="N", help="Fixes the draws.")
@table_options
def plan_command(
    data: str, model: ModelFlags, id_: str | None, reading: dict[str, Any], **options: Any
) -> Outcome:
    """Forecast the price error of a survey, and a fit's cost.

    DATA needs no groups. They are supposed for its rows, to match --shares, --proxy-strength and
    --gap, so that the noise can be chosen before anyone is surveyed.
    """
    from securefair._pricing.planning.plan import plan

    settings = model.settings()
    return Outcome.of(plan(settings, model.table(data, reading, id_=id_), None, **options))


@command("estimate-noise")
@click.argument("data")
@click.option("--reported", metavar="COL", help="The reported groups, whose noise is unknown.")
@click.option("--anchor", metavar="RULE", help="Rows whose group is certain, such as 'births > 0'.")
@click.option("--anchor-group", metavar="NAME", help="The group that those rows are in.")
@_number("--parts", default=1, metavar="N1", help="Without --anchor: the parts to split rows into.")
@click.option("--seed", type=int, default=0, metavar="N", help="Fixes the split into parts.")
@id_option
@model_options
@click.option(
    "--range",
    "range_",
    type=NUMBERS,
    metavar="P,P",
    help="With --target: the values of π to price at. [default: across the plausible range]",
)
@connection_options
@table_options
@click.option("--out", metavar="FILE", help="With --target: write each row's price at each π.")
def estimate_noise_command(
    data: str,
    reported: str | None,
    anchor: str | None,
    id_: str | None,
    model: ModelFlags,
    range_: list[float] | None,
    connection: dict[str, Any] | None,
    reading: dict[str, Any],
    out: str | None,
    **options: Any,
) -> Outcome:
    """Estimate a keep probability that nobody recorded.

    With --anchor and --anchor-group, π is the share of the anchor's rows that report their group.
    That also works under encryption, with --ttp and --id. Without an anchor, π is the largest
    probability of a report that --features or --formula can predict, which can be far off.

    With --target, the model is fitted across the plausible range of π, and the prices compared.
    """
    from securefair._models.design.expressions import expression
    from securefair._models.design.matrix import design_inputs, formula_target
    from securefair._pricing.planning import unknown_noise
    from securefair._tables.files.reading import load_table
    from securefair._tables.files.writing import write_table

    priced = bool(model.target or formula_target(model.formula))
    if (out or range_) and not priced:
        raise InputError("--out and --range are for prices. Name the model with --target.")
    if connection is not None and priced:
        raise InputError("Prices across a range of π need --reported. With --ttp, drop --target.")
    if connection is not None and id_ is None:
        raise InputError("The TTP links rows to labels by an identifier. Name it with --id.")
    if out not in (None, "-"):
        check_writable(str(out), [data])
    inputs = expression(anchor).inputs if anchor else design_inputs(model.features, model.formula)
    if priced:
        table = model.table(data, reading, id_=id_, group=reported, also=inputs)
        frame = table.frame
    else:
        text = [name for name in (*(model.categorical or ()), id_, reported) if name is not None]
        frame = load_table(data, columns=inputs, text=text, **reading)
    estimate = unknown_noise.estimate_keep_probability(
        frame[inputs],
        None if reported is None else frame[reported],
        anchor=anchor,
        formula=model.formula,
        categorical=model.categorical or (),
        ids=None if id_ is None else frame[id_],
        ttp=None if connection is None else connect_by_flags(connection),
        missing=model.missing,
        **options,
    )
    if not priced:
        return Outcome.of(estimate)
    price = partial(unknown_noise.fitted_prices, table, model.settings(intervals=False))
    prices = unknown_noise.prices_across(estimate, price, range_)
    if out is not None:
        written = prices.rename(columns=lambda keep: f"price[{keep:.6g}]").reindex(frame.index)
        write_table(written if id_ is None else frame[[id_]].join(written), out)
    return Outcome.of(estimate.with_prices(prices), out=out)
