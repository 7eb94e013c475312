"""`plan` and `estimate-noise`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from securefair._base.errors import InputError
from securefair._base.text import Block, Table, epsilon_text, percent
from securefair._cli.fitting import ModelFlags, model_options
from securefair._cli.options import (
    NUMBERS,
    check_output,
    connect_by_flags,
    connection_options,
    table_options,
)
from securefair._cli.running import Outcome, command

if TYPE_CHECKING:
    import pandas as pd

    from securefair._pricing.planning.forecast import Assumptions
    from securefair._pricing.planning.plan import Forecast, Plan
    from securefair._pricing.planning.unknown_noise import NoiseEstimate
    from securefair._pricing.sample import FitInput, Sample

# `plan`.

_EPSILONS = (0.5, 1.0, 1.5, 2.0, 3.0)
_BUDGETS = (0.5, 1.0, 2.0)


@command("plan")
@click.argument("data")
@model_options
@click.option("--id", "id_", metavar="COL", help="Identifies a person, who may have several rows.")
@click.option(
    "--epsilon", type=NUMBERS, metavar="E,E", help="The values to try. [default: 0.5,1,1.5,2,3]"
)
@click.option("--keep-probability", type=NUMBERS, metavar="P,P", help="In place of --epsilon.")
@click.option(
    "--answer-epsilon",
    type=NUMBERS,
    metavar="E,E",
    help="The budgets for private answers to try. [default: 0.5,1,2]",
)
@click.option(
    "--fits",
    type=click.IntRange(min=1),
    default=4,
    show_default=True,
    metavar="N",
    help="How many fits and assessments will share the budget.",
)
@click.option(
    "--surveyed",
    type=float,
    default=1.0,
    show_default=True,
    metavar="SHARE",
    help="The share of the people who will be surveyed.",
)
@click.option(
    "--shares",
    type=NUMBERS,
    metavar="S,S",
    help="A guess of each group's share. [default: those of --reference, or 0.5,0.5]",
)
@click.option(
    "--proxy-strength",
    type=float,
    default=0.3,
    show_default=True,
    metavar="R",
    help="A guess of the correlation between the group and the features.",
)
@click.option(
    "--gap",
    type=float,
    default=0.2,
    show_default=True,
    metavar="G",
    help="A guess of how much the groups' claims differ at equal features, over the mean.",
)
@click.option(
    "--draws",
    type=click.IntRange(min=1),
    default=20,
    show_default=True,
    metavar="N",
    help="How often to draw the noise.",
)
@click.option("--seed", type=click.IntRange(min=0), default=0, metavar="N", help="Fixes the draws.")
@table_options
def plan_command(
    data: str,
    model: ModelFlags,
    id_: str | None,
    epsilon: list[float] | None,
    keep_probability: list[float] | None,
    answer_epsilon: list[float] | None,
    fits: int,
    surveyed: float,
    shares: list[float] | None,
    proxy_strength: float,
    gap: float,
    draws: int,
    seed: int,
    reading: dict[str, Any],
) -> Outcome:
    """Forecast the price error of a survey, and a fit's cost.

    DATA needs no groups. They are supposed for its rows, to match --shares, --proxy-strength and
    --gap, so that the noise can be chosen before anyone is surveyed.
    """
    from securefair._pricing.planning.forecast import Assumptions
    from securefair._pricing.planning.plan import make_plan
    from securefair._pricing.sample import prepare

    settings = model.settings()
    reference = None if settings.reference is None else list(settings.reference.values())
    assumptions = Assumptions(
        shares or reference or [0.5, 0.5], proxy_strength, gap, surveyed, fits
    )
    n_groups = len(assumptions.shares)
    if reference is not None and len(reference) != n_groups:
        raise InputError("--shares and --reference differ in their number of groups. Match them.")
    noise = _keep_probabilities(keep_probability, epsilon, n_groups)
    sample = prepare(model.table(data, reading, id_=id_), settings, at_hand=True)
    rows, columns = sample.matrix.shape
    budgets = sorted(set(answer_epsilon or _BUDGETS))
    plan = make_plan(sample, settings, assumptions, noise, budgets, draws=draws, seed=seed)
    cost, sentence = _encrypted_cost(sample, assumptions, settings.family.linear)
    fields = {"rows": rows, "columns": columns, "assumptions": asdict(assumptions), **asdict(plan)}
    blocks = _blocks(plan, assumptions) if settings.credibility else _trial_blocks(plan)
    if not settings.credibility and not settings.family.linear:
        sentence += " That is under credibility. A numeric shrinkage takes several times as much."
    return Outcome({**fields, "encrypted_fit": cost}, [_assumed(assumptions), *blocks, sentence])


def _keep_probabilities(
    given: list[float] | None, epsilons: list[float] | None, n_groups: int
) -> list[float]:
    from securefair.core._randomized_response import RandomizedResponse

    if given is not None and epsilons is not None:
        raise InputError("--keep-probability and --epsilon each fix the other. Give one.")
    pairs = [(p, None) for p in given] if given else [(None, e) for e in epsilons or _EPSILONS]
    return sorted(
        {
            RandomizedResponse.stated(n_groups, keep_probability=p, epsilon=e).keep_probability
            for p, e in pairs
        }
    )


def _encrypted_cost(sample: "Sample", assumptions: "Assumptions", linear: bool) -> tuple[Any, str]:
    from securefair._pricing.planning.forecast import predict_cost
    from securefair.core._sums.contract import choose_protocol

    rows, columns = sample.matrix.shape
    try:
        protocol, _ = choose_protocol("auto", linear=linear, columns=columns, wide=True)
    except InputError as error:
        return None, str(error)
    people = max(1, round(rows * assumptions.surveyed))
    cost = predict_cost(
        protocol,
        rows=rows,
        columns=columns + len(sample.design.dropped) * (protocol == "rounds"),  # sent as zeros
        groups=len(assumptions.shares),
        linear=linear,
        people=people,
    )
    sentence = (
        f"An encrypted fit of {rows:,} rows and {columns} columns would use the {protocol} "
        f"protocol: about {cost.cpu_seconds:,.0f} CPU seconds, {cost.peak_bytes / 2**30:.1f} GiB "
        f"of memory and {cost.bytes_sent / 1e6:,.0f} MB sent."
    )
    return {"protocol": protocol, **asdict(cost)}, sentence


def _assumed(assumptions: "Assumptions") -> str:
    return (
        f"Assumed: shares of {', '.join(f'{share:.0%}' for share in assumptions.shares)}, a proxy "
        f"strength of {assumptions.proxy_strength:g} and a gap of {assumptions.gap:.0%}. These are "
        "guesses: vary --shares, --proxy-strength and --gap."
    )


def _trial_blocks(plan: "Plan") -> list[Block]:
    rows = [
        [
            epsilon_text(each.epsilon),
            f"{each.keep_probability:.3f}",
            percent(each.price_error, decimals=2),
            percent(each.price_error_high, decimals=2),
            each.failures,
        ]
        for each in plan.forecasts
    ]
    header = ["local ε", "π", "price error", "9 in 10 below", "failed fits"]
    return [
        Table(f"Error that the noise adds, over {plan.draws} draws", header, rows),
        "An error is the root mean square distance from the price that true groups would give, "
        "over the mean price. Ignoring the groups would be off by "
        f"{percent(plan.unawareness_error, decimals=2)}. A numeric shrinkage needs exact answers, "
        "so no budget is tried.",
    ]


def _blocks(plan: "Plan", assumptions: "Assumptions") -> list[Block]:
    columns: dict[float | None, list[Forecast]] = {}
    for each in (*plan.forecasts, *plan.private_forecasts):
        columns.setdefault(each.answer_epsilon, []).append(each)
    rows = [
        [
            epsilon_text(exact.epsilon),
            f"{exact.keep_probability:.3f}",
            *(percent(each.price_error, decimals=2) for each in (exact, *private)),
        ]
        for exact, *private in zip(*columns.values(), strict=True)
    ]
    header = ["local ε", "π", *(f"budget ε = {e:g}" if e else "exact answers" for e in columns)]
    return [
        Table(
            f"Error of the correction, with {assumptions.surveyed:.0%} surveyed and a budget "
            f"shared by {assumptions.fits} fit(s)",
            header,
            rows,
        ),
        "An error is the root mean square distance from the true correction, as a share of the "
        "price. Ignoring the groups would be off by "
        f"{percent(plan.unawareness_error, decimals=2)}.",
        *_advice(plan, assumptions),
    ]


def _advice(plan: "Plan", assumptions: "Assumptions") -> list[str]:
    from securefair._parties.messages.budget import allowance_text
    from securefair.core._gaussian import epsilon_for, mu_for

    best = plan.recommended
    if best is None or best.answer_epsilon is None:
        return []
    each = allowance_text(epsilon_for(mu_for(best.answer_epsilon) / assumptions.fits**0.5))
    lines = [
        f"Recommended: randomize with --epsilon {epsilon_text(best.epsilon)} and --answer-epsilon "
        f"{best.answer_epsilon:g}, and give each fit --answer-epsilon {each}. Expect an error of "
        f"{percent(best.price_error, decimals=2)}. The budget protects people against the insurer, "
        "and the local ε against the TTP."
    ]
    if best.price_error > plan.unawareness_error / 2:
        lines.append(
            "That is over half of the proxy effect, so such a survey will bound the effect more "
            "than measure it. More people, fewer fits or less noise would help."
        )
    return lines


# `estimate-noise`.


@command("estimate-noise")
@click.argument("data")
@click.option("--reported", metavar="COL", help="The reported groups, whose noise is unknown.")
@click.option("--anchor", metavar="RULE", help="Rows whose group is certain, such as 'births > 0'.")
@click.option("--anchor-group", metavar="NAME", help="The group that those rows are in.")
@click.option(
    "--parts",
    type=int,
    default=1,
    show_default=True,
    metavar="N1",
    help="Without --anchor: the parts to split the rows into.",
)
@click.option("--seed", type=int, default=0, metavar="N", help="Fixes the split into parts.")
@click.option("--id", "id_", metavar="COL", help="Identifies a person, who may have several rows.")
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
    anchor_group: str | None,
    parts: int,
    seed: int,
    id_: str | None,
    model: ModelFlags,
    range_: list[float] | None,
    connection: dict[str, Any] | None,
    reading: dict[str, Any],
    out: str | None,
) -> Outcome:
    """Estimate a keep probability that nobody recorded.

    With --anchor and --anchor-group, π is the share of the anchor's rows that report their group.
    That also works under encryption, with --ttp and --id. Without an anchor, π is the largest
    probability of a report that --features or --formula can predict, which can be far off.

    With --target, the model is fitted across the plausible range of π, and the prices compared.
    """
    from securefair._models.design.expressions import expression
    from securefair._models.design.matrix import design_inputs, formula_target
    from securefair._pricing.planning.unknown_noise import estimate_keep_probability

    priced = bool(model.target or formula_target(model.formula))
    _check_flags(priced, connection, id_, wants_prices=bool(out or range_))
    if out not in (None, "-"):
        check_output(str(out), [data])
    inputs = (
        design_inputs(model.features, model.formula)
        if anchor is None
        else expression(anchor).inputs
    )
    table = model.table(data, reading, id_=id_, group=reported, also=inputs) if priced else None
    frame = _read(data, model, inputs, reported, id_, reading) if table is None else table.frame
    estimate = estimate_keep_probability(
        frame[inputs],
        None if reported is None else frame[reported],
        anchor=anchor,
        anchor_group=anchor_group,
        parts=parts,
        formula=model.formula,
        categorical=model.categorical or (),
        ids=None if id_ is None else frame[id_],
        ttp=None if connection is None else connect_by_flags(connection),
        missing=model.missing,
        seed=seed,
    )
    outcome = _describe(estimate)
    if table is not None:
        _add_prices(outcome, estimate, table, model, range_, out)
    return outcome


def _check_flags(priced: bool, connection: object, id_: str | None, *, wants_prices: bool) -> None:
    if wants_prices and not priced:
        raise InputError("--out and --range are for prices. Name the model with --target.")
    if connection is not None and priced:
        raise InputError("Prices across a range of π need --reported. With --ttp, drop --target.")
    if connection is not None and id_ is None:
        raise InputError("The TTP links rows to labels by an identifier. Name it with --id.")


def _read(
    data: str,
    model: ModelFlags,
    inputs: list[str],
    reported: str | None,
    id_: str | None,
    reading: dict[str, Any],
) -> "pd.DataFrame":
    from securefair._tables.columns.values import complete_rows
    from securefair._tables.files.reading import load_table

    text = [name for name in (*(model.categorical or ()), id_, reported) if name is not None]
    frame = load_table(data, columns=inputs, text=text, **reading)
    labelled = [] if reported is None else [reported]
    return frame[complete_rows(frame, labelled, model.missing, factors=labelled)]


def _describe(estimate: "NoiseEstimate") -> Outcome:
    names = "keep_probability low high epsilon method groups anchor_group persons parts"
    lines: list[Block] = [
        f"Estimated keep probability π = {estimate.keep_probability:.4f}, "
        f"ε = {epsilon_text(estimate.epsilon)}."
    ]
    if estimate.method == "anchor":
        lines.append(
            f"It is the share of the anchor's {estimate.persons:,} persons who report "
            f"{estimate.anchor_group}. 95% interval: {estimate.low:.4f} to {estimate.high:.4f}."
        )
    else:
        lines.append(
            f"Procedure 4.5 on {estimate.persons:,} persons. The largest probability of reporting "
            f"{estimate.anchor_group}, by part: {', '.join(f'{p:.3f}' for p in estimate.parts)}. "
            f"The data allow any π from {estimate.low:.3f} to 1."
        )
    return Outcome({name: getattr(estimate, name) for name in names.split()}, lines)


def _add_prices(
    outcome: Outcome,
    estimate: "NoiseEstimate",
    table: "FitInput",
    model: ModelFlags,
    values: list[float] | None,
    out: str | None,
) -> None:
    from securefair._pricing.planning.unknown_noise import (
        compare_across,
        fitted_prices,
        prices_across,
    )
    from securefair._tables.files.writing import write_table

    settings = model.settings(intervals=False)
    prices = prices_across(estimate, lambda labels: fitted_prices(table, settings, labels), values)
    found = compare_across(prices, estimate.keep_probability)
    outcome.data["prices"] = found.reset_index().to_dict("records")
    header = ["π", "mean price", "typical change", "largest change"]
    rows = [
        [f"{p:.3f}", mean, f"{rms:.2%}", f"{most:.2%}"] for p, mean, rms, most in found.itertuples()
    ]
    title = "Prices across π. Changes are from the price at the estimate, over its mean."
    outcome.summary.append(Table(title, header, rows))
    if out is not None:
        written = prices.rename(columns=lambda p: f"price[{p:.6g}]").reindex(table.frame.index)
        if table.ids is not None:
            written.insert(0, table.ids.name, table.ids)
        write_table(written, out)
        outcome.stdout_taken = out == "-"
