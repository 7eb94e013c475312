"""`fit`, `simulate` and `demo`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from securefair._base.errors import InputError
from securefair._base.text import Block, Table
from securefair._cli.options import (
    COUNTS,
    NAMES,
    check_output,
    connection_options,
    connection_until_saved,
    group_columns,
    max_unmatched_option,
    missing_option,
    reported_options,
    stacked,
    table_options,
    unmatched_share,
    with_noise,
)
from securefair._cli.running import Outcome, command

if TYPE_CHECKING:
    from securefair._pricing.sample import FitInput
    from securefair._pricing.settings import FitSettings, NetworkSettings
    from securefair._simulation.demo import Demo
    from securefair.core._sums.contract import LabelHolder

# The flags that describe a model, and the table and settings that they stand for.

_FAMILIES = "gaussian, poisson, gamma, tweedie, binomial, negative-binomial or inverse-gaussian"

_model_flags = stacked(
    click.option("--target", metavar="COL", help="What is priced."),
    click.option("--features", type=NAMES, help="The rating factors. Text columns are factors."),
    click.option("--formula", metavar="F", help="The terms, in place of --features."),
    click.option("--categorical", type=NAMES, help="Numeric features that are factors."),
    click.option(
        "--family", metavar="NAME", default="gaussian", show_default=True, help=f"{_FAMILIES}."
    ),
    click.option(
        "--link",
        metavar="NAME",
        help="identity, log, logit or inverse. [default: identity for gaussian, logit for "
        "binomial, else log]",
    ),
    click.option("--power", type=float, metavar="P", help="Tweedie's power. [default: 1.5]"),
    click.option(
        "--exposure", metavar="COL", help="The target is a total over this; prices are per unit."
    ),
    click.option(
        "--claims",
        metavar="COL",
        help="The target is the cost of this many claims; prices are per claim.",
    ),
    click.option("--weight", metavar="COL", help="A prior weight."),
    click.option(
        "--cap",
        type=float,
        metavar="AMOUNT",
        help="Cap the cost of a claim, and load the excess back onto every price.",
    ),
    click.option(
        "--base-price",
        metavar="COL",
        help="Your own price per unit, from any model. Only its correction is fitted.",
    ),
    click.option(
        "--shrinkage",
        metavar="auto|C",
        default="auto",
        show_default=True,
        help="auto shrinks the gap between groups by credibility. A number pulls thin data toward "
        "the unawareness price, and 0 is not at all.",
    ),
    click.option(
        "--differ",
        metavar="auto|level|TERM,TERM",
        default="auto",
        show_default=True,
        help="What may differ between the groups: every term, their level alone, or these too.",
    ),
    click.option(
        "--reference",
        metavar="A=0.5,B=0.5",
        help="The reference distribution P*. [default: the estimated group shares]",
    ),
    missing_option,
)

route_options = stacked(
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
    click.option(
        "--jobs",
        type=click.IntRange(min=1),
        metavar="N",
        help="Processes for the encryption. [default: one for each core]",
    ),
)


@dataclasses.dataclass(frozen=True)
class ModelFlags:
    """The values of `model_options`."""

    target: str | None
    features: list[str] | None
    formula: str | None
    categorical: list[str] | None
    family: str
    link: str | None
    power: float | None
    exposure: str | None
    claims: str | None
    weight: str | None
    cap: float | None
    base_price: str | None
    shrinkage: str
    differ: str
    reference: str | None
    missing: str

    def settings(
        self,
        *,
        protocol: str = "auto",
        intervals: bool | None = None,
        network: "NetworkSettings | None" = None,
    ) -> "FitSettings":
        """Check the flags."""
        from securefair._models.families import make_family
        from securefair._pricing.settings import (
            FitSettings,
            parse_differ,
            parse_reference,
            parse_shrinkage,
        )

        return FitSettings(
            family=make_family(self.family, link=self.link, power=self.power),
            features=self.features,
            formula=self.formula,
            categorical=self.categorical or [],
            shrinkage=parse_shrinkage(self.shrinkage),
            reference=parse_reference(self.reference),
            missing=self.missing,
            protocol=protocol,
            intervals=intervals,
            network=network,
            cap=self.cap,
            base_price=self.base_price,
            differ=parse_differ(self.differ),
        )

    def table(
        self,
        data: str,
        reading: dict[str, Any],
        *,
        id_: str | None = None,
        group: str | Sequence[str] | None = None,
        also: Sequence[str] = (),
        partial: bool = False,
    ) -> "FitInput":
        """Read the model's columns. `group` names the protected ones, which stay in the frame.

        If `partial`, its empty cells are people who were not surveyed, and their rows stay.
        """
        from securefair._models.design.matrix import design_factors, design_inputs, formula_target
        from securefair._pricing.sample import FitInput
        from securefair._tables.columns.values import complete_rows
        from securefair._tables.files.reading import load_table

        target = self.target or formula_target(self.formula)
        if target is None:
            raise InputError("Name the column to price with --target.")
        amounts = (target, self.exposure, self.claims, self.weight)
        protected = [group] if isinstance(group, str) else list(group or ())
        if both := [name for name in protected if name in (*amounts, id_)]:
            raise InputError(f"{both[0]!r} is the protected column. It can have no other role.")
        if target in amounts[1:]:
            raise InputError(f"{target!r} is the target. It cannot also weight or divide the rows.")
        factors = [*(self.categorical or ()), *design_factors(self.formula)]
        frame = load_table(
            data,
            columns=[*design_inputs(self.features, self.formula), *also],
            numeric=[name for name in (*amounts, self.base_price) if name is not None],
            text=[name for name in (*factors, id_, *protected) if name is not None],
            **reading,
        )
        if protected and not partial:  # never so for a TTP, which must be told of every row
            frame = frame[complete_rows(frame, protected, self.missing, not_factors=protected)]
        columns = (None if name is None else frame[name] for name in (*amounts, id_))
        return FitInput(frame, *columns, protected=protected)  # type: ignore[misc, arg-type]


def model_options(work: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags, and hand the command one argument, `model`."""

    @functools.wraps(work)
    def gathered(**flags: Any) -> Any:
        given = {field.name: flags.pop(field.name) for field in dataclasses.fields(ModelFlags)}
        return work(model=ModelFlags(**given), **flags)

    return _model_flags(gathered)


# The flags that put a neural network into the model.

_network_flags = stacked(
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
)


def network_options(work: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags, and hand the command one argument, `network`: None without a network."""

    @functools.wraps(work)
    def gathered(
        network: bool,
        representation: bool,
        hidden: list[int] | None,
        network_seed: int | None,
        **flags: Any,
    ) -> Any:
        if network and representation:
            raise click.UsageError(
                "--network and --representation are two model classes. Pick one."
            )
        if not (network or representation):
            if hidden is not None or network_seed is not None:
                raise click.UsageError(
                    "--hidden and --network-seed need --network or --representation."
                )
            return work(network=None, **flags)

        from securefair._pricing.settings import NetworkSettings

        settings = NetworkSettings(hidden or [5, 5, 5], representation, network_seed or 0)
        return work(network=settings, **flags)

    return _network_flags(gathered)


# `fit` and `simulate`.

_id_option = click.option(
    "--id", "id_", metavar="COL", help="Identifies a person, who may have several rows."
)
_answer_epsilon_option = click.option(
    "--answer-epsilon",
    type=float,
    metavar="E",
    help="What this fit spends on private answers. [default: a quarter of the budget, if any]",
)
_out_option = click.option("--out", metavar="MODEL", required=True, help="The model file to write.")


@command("fit")
@click.argument("data")
@model_options
@network_options
@click.option(
    "--pooled", is_flag=True, help="Use no groups: fit the unawareness price, to choose a model."
)
@reported_options
@_id_option
@connection_options
@_answer_epsilon_option
@route_options
@table_options
@_out_option
def fit_command(
    data: str,
    model: ModelFlags,
    network: "NetworkSettings | None",
    pooled: bool,
    reported: str | None,
    keep_probability: list[float] | None,
    epsilon: list[float] | None,
    id_: str | None,
    connection: dict[str, Any] | None,
    max_unmatched: float | None,
    answer_epsilon: float | None,
    protocol: str,
    intervals: bool | None,
    jobs: int | None,
    reading: dict[str, Any],
    out: str,
) -> Outcome:
    """Fit a model, with a TTP or in the clear.

    With --ttp and --id, the TTP holds the reported groups, and the features and claims leave this
    machine only under encryption. With --reported and the noise, DATA holds the reported groups.
    """
    from securefair._parties.labels import LocalLabels, NoisyLabels, crossed
    from securefair._pricing.fitting import fit_model, fit_without_groups
    from securefair._pricing.model import save_model
    from securefair._pricing.summary import fit_blocks, fit_data

    if pooled and (reported, connection, keep_probability, epsilon, answer_epsilon) != (None,) * 5:
        raise InputError(
            "--pooled uses no groups. Drop it, or drop --reported, --ttp and the noise."
        )
    if not pooled and (reported is None) == (connection is None):
        raise InputError(
            "Give either --ttp, to fit under encryption, or --reported, in the clear. For a model "
            "without groups, give --pooled."
        )
    if connection is not None and id_ is None:
        raise InputError(
            "The TTP links rows to labels by an identifier. Name its column with --id."
        )
    if connection is not None and (keep_probability, epsilon) != (None, None):
        raise InputError("The TTP knows the labels' noise. Drop --keep-probability and --epsilon.")
    _check_model_path(out, data)
    settings = model.settings(protocol=protocol, intervals=intervals, network=network)
    partial = _is_partial(model, max_unmatched)
    columns = group_columns(reported, data, reading)
    table = model.table(data, reading, id_=id_, group=columns, partial=partial)
    source: AbstractContextManager[LabelHolder | None]
    if pooled:
        source = nullcontext()
    elif connection is None:
        given = with_noise(table.frame[columns], keep_probability, epsilon)
        labels = crossed([NoisyLabels(column, **noise, partial=True) for column, noise in given])
        source = nullcontext(
            LocalLabels(labels, answer_epsilon, None, unmatched_share(max_unmatched))
        )
    else:
        source = connection_until_saved(connection | {"answer_epsilon": answer_epsilon}, jobs=jobs)
    with source as holder:
        if holder is None:
            fitted = fit_without_groups(table, settings)
        else:
            fitted = fit_model(table, settings, holder)
        save_model(fitted, out)
    return Outcome({**fit_data(fitted), "out": out}, [*fit_blocks(fitted), f"Wrote {out}."])


@command("simulate")
@click.argument("data")
@model_options
@network_options
@click.option(
    "--sensitive", metavar="COL[,COL]", help="The true groups, which are then randomized."
)
@click.option(
    "--seed",
    type=int,
    metavar="N",
    help="Makes the draw for --sensitive, and the answers' noise, repeatable.",
)
@reported_options
@_id_option
@max_unmatched_option
@_answer_epsilon_option
@route_options
@click.option("--scheduler", metavar="ADDRESS", help="Spread the TTP's work over a Dask cluster.")
@table_options
@_out_option
def simulate_command(
    data: str,
    model: ModelFlags,
    network: "NetworkSettings | None",
    sensitive: str | None,
    seed: int | None,
    reported: str | None,
    keep_probability: list[float] | None,
    epsilon: list[float] | None,
    id_: str | None,
    max_unmatched: float | None,
    answer_epsilon: float | None,
    protocol: str,
    intervals: bool | None,
    jobs: int | None,
    scheduler: str | None,
    reading: dict[str, Any],
    out: str,
) -> Outcome:
    """Play every party on this machine, under encryption.

    The result is compared with the same fit in the clear.
    """
    from securefair._parties.labels import LocalLabels, NoisyLabels, crossed, randomize
    from securefair._pricing.model import save_model
    from securefair._pricing.summary import fit_blocks, fit_data
    from securefair._simulation.parties import compare_with_plaintext

    if (sensitive is None) == (reported is None):
        raise InputError("Give either --sensitive, for true groups, or --reported, for randomized.")
    if seed is not None and sensitive is None and answer_epsilon is None:
        raise InputError("--seed sets the draw for --sensitive. With --reported there is none.")
    _check_model_path(out, data)
    settings = model.settings(protocol=protocol, intervals=intervals, network=network)
    partial = _is_partial(model, max_unmatched) and (sensitive is None or max_unmatched is not None)
    columns = group_columns(sensitive or reported, data, reading)
    table = model.table(data, reading, id_=id_, group=columns, partial=partial)
    labels = []
    for at, (column, noise) in enumerate(
        with_noise(table.frame[columns], keep_probability, epsilon)
    ):
        if sensitive is None:
            labels.append(NoisyLabels(column, **noise, partial=True))
        else:  # each attribute has a draw of its own
            own = None if seed is None else seed + at * 2**64 * (seed >= 0)
            labels.append(randomize(column, **noise, ids=table.ids, seed=own, partial=True))
    clear = LocalLabels(crossed(labels), answer_epsilon, seed, unmatched_share(max_unmatched))
    found = compare_with_plaintext(table, settings, clear, jobs=jobs, scheduler=scheduler)
    save_model(found.encrypted, out)
    return Outcome(
        {**fit_data(found.encrypted), **found.differences(), "out": out},
        [*fit_blocks(found.encrypted, found.plain), found.verdict(), f"Wrote {out}."],
    )


def _is_partial(model: ModelFlags, max_unmatched: float | None) -> bool:
    """Tell whether a row without a group is kept. `--missing drop` alone leaves it out."""
    return max_unmatched is not None or model.missing != "drop"


def _check_model_path(out: str, data: str) -> None:
    if out == "-":
        raise InputError("--out - is for tables. Name a model file, such as model.json.")
    check_output(out, [data])


# `demo`.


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
    from securefair._base.files import check_writable, make_folder, write_together
    from securefair._pricing.model import encode_model
    from securefair._pricing.results import overview
    from securefair._pricing.summary import coefficient_grid, fit_data
    from securefair._simulation.demo import run_demo
    from securefair._tables.files.writing import table_bytes

    check_writable(make_folder(out) / "model.json")
    demo = run_demo(seed=seed, jobs=jobs)
    model, examples = demo.fits.encrypted, demo.examples()
    coefficients = coefficient_grid(model, demo.fits.plain)
    rows = list(examples.itertuples(index=False, name=None))
    people = Table("The three prices for a few people, in dollars a year", list(examples), rows)
    files = {
        "model.json": encode_model(model),
        "prices.csv": table_bytes(demo.prices),
        "report.html": _page(demo, coefficients, people).encode(),
    }
    write_together(out, files)
    summary: list[Block] = [
        "Medical cost in the RAND Health Insurance Experiment, priced without sex or its proxies.",
        "",
        *overview(model),
        "",
        *(f"{party} saw {view}" for party, view in demo.views),
        coefficients,
        demo.fits.verdict(),
        people,
        f"Wrote {', '.join(files)} in {out}. Open {Path(out, 'report.html')} in a browser.",
    ]
    return Outcome({**fit_data(model), **demo.fits.differences(), "out": out}, summary)


def _page(demo: "Demo", *tables: Table) -> str:
    from securefair._report.page import Bullets, Section
    from securefair._report.pricing import pricing_page

    views = Bullets([f"{party} saw {view}" for party, view in demo.views])
    return pricing_page(
        [demo.fits.encrypted],
        demo.portfolio,
        title="Medical cost in the RAND Health Insurance Experiment",
        extra=[Section("This run", [views, demo.fits.verdict(), *tables])],
    )
