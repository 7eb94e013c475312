"""`plan` and `estimate-noise`."""

from functools import partial
from typing import Any

import securefair as sf
from securefair._base.errors import InputError
from securefair._base.files import check_writable
from securefair._cli import options
from securefair._cli.options import ModelFlags, TableFile, flag
from securefair._cli.running import Outcome, command


@command("plan")
@options.model_options
@options.id_option
@flag("--epsilon E,E", "The local ε to try. [default: 0.5,1,1.5,2,3]")
@flag("--keep-probability P,P", "In place of --epsilon.")
@flag("--answer-epsilon E,E", "The budgets to try. [default: 0.5,1,2]")
@flag("--fits COUNT", "How many fits and assessments will share the budget.", default=4)
@flag("--surveyed SHARE", "The share of people who are surveyed.", default=1.0)
@flag("--shares S,S", "A guess of each group's share. [default: those of --reference, or 0.5,0.5]")
@flag(
    "--proxy-strength R",
    "A guess of the correlation between the group and the features.",
    default=0.3,
)
@flag(
    "--gap G",
    "A guess of how much the groups' claims differ at equal features, over the mean.",
    default=0.2,
)
@flag("--draws COUNT", "How often to draw the noise.", default=20)
@flag("--seed N", "Fixes the draws.", type=options.FROM_0, default=0)
@options.data_argument
def plan_command(data: TableFile, model: ModelFlags, id_: str | None, **others: Any) -> Outcome:
    """Forecast the price error of a survey, and a fit's cost.

    DATA needs no groups. They are supposed for its rows, to match --shares, --proxy-strength and
    --gap, so that the noise can be chosen before anyone is surveyed.
    """
    return Outcome.of(sf.plan(model.settings(), model.table(data, id_), None, **others))


@command("estimate-noise")
@flag("--reported COL", "The reported groups, whose noise is unknown.")
@flag("--anchor RULE", "Rows whose group is certain, such as 'births > 0'.")
@flag("--anchor-group NAME", "The group that those rows are in.")
@flag("--parts N1", "Without --anchor: the parts to split rows into.", default=1)
@flag("--seed N", "Fixes the split into parts.", default=0)
@options.id_option
@options.model_options
@flag(
    "--range P,P",
    "With --target: the values of π to price at. [default: across the plausible range]",
    name="range_",
)
@options.connection_options
@options.max_unmatched_option
@flag("--out FILE", "With --target: write each row's price at each π.")
@options.data_argument
def estimate_noise_command(
    data: TableFile,
    reported: str | None,
    anchor: str | None,
    id_: str | None,
    model: ModelFlags,
    range_: list[float] | None,
    connection: dict[str, Any] | None,
    max_unmatched: float | None,
    out: str | None,
    **others: Any,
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
    from securefair._tables.files.writing import write_table

    priced = bool(model.target or formula_target(model.formula))
    if (out or range_) and not priced:
        raise InputError("--out and --range are for prices. Name the model with --target.")
    if connection is not None and priced:
        raise InputError("Prices across a range of π need --reported. With --ttp, drop --target.")
    options.require_id(connection, id_)
    if out not in (None, "-"):
        check_writable(str(out), [data.path])
    inputs = expression(anchor).inputs if anchor else design_inputs(model.features, model.formula)
    if priced:
        table = model.table(data, id_, protected=[reported] if reported else [], also=inputs)
        frame = table.frame
    else:
        text = [name for name in (*(model.categorical or ()), id_, reported) if name is not None]
        frame = data.load(columns=inputs, text=text)
    ttp = options.connect_by_flags(connection, max_unmatched=max_unmatched) if connection else None
    estimate = unknown_noise.estimate_keep_probability(
        frame[inputs],
        None if reported is None else frame[reported],
        anchor=anchor,
        formula=model.formula,
        categorical=model.categorical or (),
        ids=None if id_ is None else frame[id_],
        ttp=ttp,
        missing=model.missing,
        **others,
    )
    if not priced:
        return Outcome.of(estimate)
    price = partial(unknown_noise.fitted_prices, table, model.settings(intervals=False))
    prices = unknown_noise.prices_across(estimate, price, range_)
    if out is not None:
        written = prices.rename(columns=lambda keep: f"price[{keep:.6g}]").reindex(frame.index)
        write_table(written if id_ is None else frame[[id_]].join(written), out)
    return Outcome.of(estimate.with_prices(prices), out=out)
