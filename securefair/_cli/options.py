"""Flags that several commands take."""

import functools
import inspect
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, TypeVar

import click

from securefair._base.errors import InputError
from securefair._base.files import check_writable

if TYPE_CHECKING:
    from securefair._parties.labels import LabelSource
    from securefair._pricing.portfolio import Portfolio
    from securefair._pricing.settings import FitSettings

F = TypeVar("F", bound=Callable[..., Any])


class _CommaList(click.ParamType):  # type: ignore[type-arg]  # click 8.2 takes no argument
    def __init__(self, item: Callable[[str], Any], name: str) -> None:
        self.item, self.name = item, name

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> list[Any]:
        if not isinstance(value, str):
            return list(value)
        try:
            items = [self.item(part.strip()) for part in value.split(",") if part.strip()]
        except ValueError:
            items = []
        if not items:
            self.fail(f"{value!r} is not a comma-separated list such as {self.name}.", param, ctx)
        return items


NAMES = _CommaList(str, "A,B")
NUMBERS = _CommaList(float, "0.5,1.5")
COUNTS = _CommaList(int, "2,5")
_OTHER_NAMES = {"ids": "id", "sample_weight": "weight", "n_clusters": "clusters"}


def as_flag(name: str, value: object) -> str:
    """Spell a Python argument, and a value for it, as a flag."""
    flag = "--" + _OTHER_NAMES.get(name, name).replace("_", "-")
    return flag if value is None or value is True else f"{flag} {value}"


def stacked(*decorators: Callable[[F], F]) -> Callable[[F], F]:
    """Combine options, which then appear in this order."""

    def decorate(function: F) -> F:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def gathered(argument: str, make: Callable[..., object], *options: Any) -> Callable[[F], F]:
    """Combine options, and hand the command one argument: what `make` makes of their values."""
    names = [each.name for each in click.command()(stacked(*options)(lambda: None)).params]

    def decorate(work: Any) -> Any:
        @functools.wraps(work)
        def run(**flags: Any) -> Any:
            made = make(**{str(name): flags.pop(str(name)) for name in names})
            return work(**{argument: made}, **flags)

        return stacked(*options)(run)

    return decorate


noise_options = stacked(
    click.option(
        "--keep-probability",
        type=float,
        metavar="P",
        help="π, the probability that a reported group is the true one.",
    ),
    click.option("--epsilon", type=float, metavar="E", help="The local ε, in place of π."),
)
missing_option = click.option(
    "--missing",
    type=click.Choice(["error", "drop"]),
    default="error",
    show_default=True,
    help="What to do with rows that lack a value.",
)
id_option = click.option(
    "--id", "id_", metavar="COL", help="Identifies a person, who may have several rows."
)
answer_epsilon_option = click.option(
    "--answer-epsilon",
    type=float,
    metavar="E",
    help="The answer ε that this fit spends. [default: a quarter of the budget, if any]",
)
jobs_option = click.option(
    "--jobs",
    type=click.IntRange(min=1),
    metavar="N",
    help="Processes for the encryption. [default: one for each core]",
)
title_option = click.option("--title", metavar="TEXT", help="The page's heading.")


def _names(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    pairs = [text.partition("=")[::2] for text in given]
    if not all(key.strip() and name.strip() for key, name in pairs):
        raise click.BadParameter('Give a name as in --name "drv_age1=Age of the driver".')
    return {key.strip(): name.strip() for key, name in pairs}


name_option = click.option(
    "--name",
    "names",
    metavar="KEY=TEXT",
    multiple=True,
    callback=_names,
    help="What to call a column, a term, a group or COLUMN:LEVEL. Repeat it for each.",
)


def check_page(out: str, inputs: Sequence[str]) -> None:
    """Check the path of a page before the work starts."""
    if out == "-":
        raise InputError("This is a page, not a table. Give --out a name that ends in .html.")
    check_writable(out, inputs)


def check_outputs(outputs: Sequence[str], inputs: Sequence[str]) -> None:
    """Check each of several outputs, and refuse two that are one file."""
    places = [Path(out).resolve() for out in outputs]
    for out, place in zip(outputs, places, strict=True):
        check_writable(out, inputs)
        if places.count(place) > 1:
            raise InputError(f"Two outputs name the same file, {out}. Name another.")


table_options = gathered(
    "reading",  # the arguments of `load_table`
    dict,
    click.option("--delimiter", metavar="CHAR", help="Between cells: one character, tab or space."),
    click.option(
        "--decimal",
        type=click.Choice([".", ","]),
        help="The decimal mark, when numbers such as 1,234 read both ways.",
    ),
    click.option("--encoding", metavar="NAME", help="The file's encoding, such as cp1250."),
    click.option("--sheet", metavar="NAME", help="A workbook's sheet, or R's data frame."),
    click.option(
        "--header-line",
        type=click.IntRange(min=0),
        metavar="N",
        help="The line that names the columns; 0 if none does.",
    ),
    click.option(
        "--positive",
        metavar="WORD",
        help="The word that counts as 1 in an outcome such as Sold and Lost.",
    ),
)


home_option = click.option(
    "--home",
    metavar="DIR",
    required=True,
    envvar="SECUREFAIR_HOME",
    show_envvar=True,
    help="The folder with this party's keys and records.",
)


def ask_passphrase(*, confirm: bool = False) -> str | None:
    """Return the passphrase from the environment, or from a terminal if there is one."""
    if passphrase := os.environ.get("SECUREFAIR_PASSPHRASE"):
        return passphrase
    return prompt_secret("Passphrase", confirm=confirm) if sys.stdin.isatty() else None


def prompt_secret(what: str, *, confirm: bool) -> str:
    """Ask on the terminal, without echo."""
    try:
        return click.prompt(what, hide_input=True, confirmation_prompt=confirm, err=True)
    except click.Abort:
        raise KeyboardInterrupt from None


max_unmatched_option = click.option(
    "--max-unmatched",
    type=float,
    metavar="SHARE",
    help="The share of rows that may lack a label, as outside a survey. [default: 0.1]",
)
_connection_flags = (
    click.option("--ttp", metavar="URL|FOLDER", help="Fit under encryption with this TTP."),
    click.option("--verifier", metavar="URL|FOLDER", help="The verifier, if the set demands one."),
    click.option(
        "--verifier-name", metavar="NAME", help="The verifier, if the home trusts several."
    ),
    click.option(
        "--answer-share",
        type=float,
        metavar="SHARE",
        help="Spend this share of what is left of the budget, not an answer ε. 1 takes it all.",
    ),
    click.option("--labels", metavar="NAME", help="The label set; A,B for several attributes."),
    click.option("--home", metavar="DIR", help="The insurer's home. [default: $SECUREFAIR_HOME]"),
    click.option("--ttp-name", metavar="NAME", help="The TTP, if the home trusts several."),
    click.option("--collector", metavar="NAME", help="The collector, if the home trusts several."),
    max_unmatched_option,
    click.option(
        "--timeout",
        type=float,
        metavar="SECONDS",
        help="How long to keep trying a party that cannot be reached. [default: 60]",
    ),
    click.option(
        "--wait",
        type=float,
        metavar="SECONDS",
        help="How long to wait for a reply before exit 3. [default: 0 by folder, else no limit]",
    ),
)


def connection_options(work: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags, and hand the command one argument, `connection`: None without --ttp."""

    @functools.wraps(work)
    def run(connection: dict[str, Any], **flags: Any) -> Any:
        given = {name: value for name, value in connection.items() if value is not None}
        ttp = given.pop("ttp", None)
        if "max_unmatched" in inspect.signature(work).parameters:  # it also serves --reported
            flags["max_unmatched"] = (given.get if ttp else given.pop)("max_unmatched", None)
        if ttp is None and given:
            raise click.UsageError(f"{as_flag(next(iter(given)), None)} needs --ttp.")
        return work(connection=None if ttp is None else {"address": ttp, **given}, **flags)

    return gathered("connection", dict, *_connection_flags)(run)


def connect_by_flags(connection: dict[str, Any], *, jobs: int | None = None) -> "LabelSource":
    """Return the TTP that the flags name."""
    from securefair._parties.insurer.connection import connect

    return connect(**connection, passphrase=ask_passphrase, jobs=jobs)


reported_options = stacked(
    click.option(
        "--reported",
        metavar="COL[,COL]",
        help="The reported groups, which are already randomized: a column for each attribute.",
    ),
    click.option(
        "--keep-probability",
        type=NUMBERS,
        metavar="P[,P]",
        help="π, the probability that a reported group is the true one: for all, or for each.",
    ),
    click.option("--epsilon", type=NUMBERS, metavar="E[,E]", help="The local ε, in place of π."),
)


def group_columns(named: str | None, data: str, reading: dict[str, Any]) -> list[str]:
    """Return the columns of a comma-separated list, unless the whole text names one column."""
    from securefair._tables.files.reading import load_table

    if named is None or "," not in named:
        return [] if named is None else [named]
    try:
        load_table(data, columns=[named], **reading)
    except InputError:
        names = NAMES.convert(named, None, None)
        if len(set(names)) < len(names):
            raise InputError(f"{named!r} names a column twice. Give each attribute once.") from None
        return list(names)
    return [named]


def check_label_flags(
    reported: object, connection: object, id_: str | None, *, noise: bool, advice: str = ""
) -> None:
    """Refuse flags that do not name one source of labels."""
    if (reported is None) == (connection is None):
        raise InputError(
            f"Give either --ttp, to work under encryption, or --reported, in the clear.{advice}"
        )
    if connection is not None and id_ is None:
        raise InputError(
            "The TTP links rows to labels by an identifier. Name its column with --id."
        )
    if connection is not None and noise:
        raise InputError("The TTP knows the labels' noise. Drop --keep-probability and --epsilon.")


_FAMILIES = "gaussian, poisson, gamma, tweedie, binomial, negative-binomial or inverse-gaussian"
_COLUMNS = ("target", "exposure", "claims", "weight")


class ModelFlags(SimpleNamespace):
    """The values of `model_options`."""

    def settings(self, **others: Any) -> "FitSettings":
        """Check the flags, along with a command's `others`, such as the protocol."""
        from securefair._pricing.settings import make_settings

        given = {name: value for name, value in vars(self).items() if name not in _COLUMNS}
        return make_settings(**given, **others)

    def table(
        self,
        data: str,
        reading: dict[str, Any],
        *,
        id_: str | None = None,
        group: str | Sequence[str] | None = None,
        also: Sequence[str] = (),
    ) -> "Portfolio":
        """Read the model's columns, with the protected ones in `group` and those in `also`."""
        from securefair._pricing.inputs import load_portfolio

        protected = [group] if isinstance(group, str) else list(group or ())
        amounts = {role: getattr(self, role) for role in _COLUMNS}
        return load_portfolio(
            data, self.settings(), reading, protected=protected, also=also, ids=id_, **amounts
        )


model_options = gathered(
    "model",
    ModelFlags,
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
