"""Making models: `fit`, `simulate`, `demo`, `plan`, `estimate-noise`, `run` and `draft`."""

from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import click

import securefair as sf
from securefair._base.errors import InputError
from securefair._base.files import check_writable
from securefair._cli import options
from securefair._cli.options import LabelFlags, TableFile, flag, gathered, stacked
from securefair._cli.running import Outcome, command

if TYPE_CHECKING:
    from securefair._pricing.portfolio import Portfolio
    from securefair._pricing.settings import FitSettings

_FAMILIES = "gaussian, poisson, gamma, tweedie, binomial, negative-binomial or inverse-gaussian"
_COLUMNS = ("target", "exposure", "claims", "weight")


class ModelFlags(SimpleNamespace):
    """The values of `_model_options`."""

    def settings(self, **others: Any) -> "FitSettings":
        """Check the flags, along with a command's `others`, such as the protocol."""
        from securefair._pricing.settings import make_settings

        given = {name: value for name, value in (vars(self) | others).items() if value is not None}
        return make_settings(**{name: given[name] for name in given.keys() - _COLUMNS})

    def table(self, data: TableFile, id_: str | None, **more: Any) -> "Portfolio":
        """Read the model's columns, and any `more` that `load_portfolio` takes."""
        from securefair._pricing.inputs import load_portfolio

        roles = {role: getattr(self, role) for role in _COLUMNS}
        return load_portfolio(data.path, self.settings(), data.reading, ids=id_, **roles, **more)


_model_options = gathered(
    "model",
    ModelFlags,
    flag("--target COL", "What is priced. Needed unless --formula names it."),
    flag("--features A,B", "The rating factors. Text columns are factors."),
    flag("--formula F", "The terms, in place of --features."),
    flag("--categorical A,B", "Numeric features that are factors."),
    flag("--family NAME", f"{_FAMILIES}.", default="gaussian"),
    flag(
        "--link NAME",
        "identity, log, logit or inverse. [default: identity for gaussian, logit for "
        "binomial, else log]",
    ),
    flag("--power P", "Tweedie's power. [default: 1.5]"),
    flag("--exposure COL", "The target is a total over this; prices are per unit."),
    flag("--claims COL", "The target is the cost of this many claims; prices are per claim."),
    flag("--weight COL", "A prior weight."),
    flag("--cap AMOUNT", "Cap the cost of a claim, and load the excess back onto every price."),
    flag(
        "--base-price COL",
        "Your own price per unit, from any model. Only its correction is fitted.",
    ),
    flag(
        "--shrinkage auto|C",
        "auto shrinks the gap between groups by credibility. A number pulls thin data toward "
        "the unawareness price, and 0 turns that off.",
        default="auto",
    ),
    flag(
        "--differ auto|level|TERM,TERM",
        "What may differ between the groups: every term, only their overall level, or the level "
        "and the listed terms.",
        default="auto",
    ),
    flag(
        "--reference A=0.5,B=0.5",
        "The group shares that every price averages over. [default: the estimated ones]",
    ),
    options.missing_option,
)
_fit_options = stacked(
    _model_options,
    flag("--network", "Fit a neural network for each group."),
    flag(
        "--representation",
        "Fit the groups on the last hidden layer of a network that is trained without them.",
    ),
    flag("--hidden N,N", "The units of each layer. [default: 5,5,5]"),
    flag("--network-seed N", "Fixes the starting weights and the held-out rows. [default: 0]"),
    flag(
        "--protocol [auto|one-shot|rounds]",
        "Under encryption, auto takes one-shot for a linear model of up to 16 columns. rounds "
        "also covers the totals protocol.",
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
        "The answer ε that this fit spends. [default: so much that four use up the budget]",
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
            None if connection is None else sf.connect(**connection, jobs=jobs),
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
    from securefair._parties.labels import label_source, with_noise
    from securefair._simulation.parties import fit_both_ways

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
        labels, blanks = [], reports.max_unmatched is not None or model.missing == "drop"
        paired = with_noise(table.frame[columns], reports.keep_probability, reports.epsilon)
        for at, (column, noise) in enumerate(paired):  # each has a draw of its own
            own = None if seed is None else seed + at * 2**64 * (seed >= 0)
            labels.append(sf.randomize(column, **noise, ids=table.ids, seed=own, partial=blanks))
    ttp = sf.simulate(labels, answer_epsilon=answer_epsilon, seed=seed, **playing)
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


@command("plan")
@_model_options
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
@_model_options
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
    probability of a reported group that --features or --formula can predict, which can be far off.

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
    limit: dict[str, Any] = {} if max_unmatched is None else {"max_unmatched": max_unmatched}
    estimate = unknown_noise.estimate_keep_probability(
        frame[inputs],
        None if reported is None else frame[reported],
        anchor=anchor,
        formula=model.formula,
        categorical=model.categorical or (),
        ids=None if id_ is None else frame[id_],
        ttp=None if connection is None else sf.connect(**connection, **limit),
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


@command("run")
@click.argument("project")
@flag("--out DIR", "The folder to write to.", required=True)
@flag("--dry-run", "Check everything, and forecast the error and the spend. Nobody is contacted.")
@flag("--refit", "Pay for every model again, as after a new survey.")
@options.jobs_option
def run_command(project: str, out: str, **flags: Any) -> Outcome:
    """Go from a project file to a filed premium.

    It fits every peril on one budget, and writes premium.json, prices.csv, tariff.xlsx and
    report.html. Run it again after a wait, an interruption or a change: only what is new is paid
    for. `securefair draft` writes a starting file.
    """
    return Outcome.of(sf.run(project, out, passphrase=options.ask_passphrase, **flags))


@command("draft")
@flag("--out PROJECT.toml", "The project file to write.", required=True)
@options.data_argument
def draft_command(data: TableFile, out: str) -> Outcome:
    """Write a starting project file from a table's columns."""
    return Outcome.of(sf.draft(data.path, out, **data.reading), out=out)
