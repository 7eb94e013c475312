"""How a flag is declared, and the flags that several commands take."""

import functools
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from securefair._base.errors import InputError
from securefair._base.files import check_writable

if TYPE_CHECKING:
    import pandas as pd

    from securefair._parties.labels import NoisyLabels

F = TypeVar("F", bound=Callable[..., Any])


def comma_list(text: Any, item: Callable[[str], Any] = str, example: str = "A,B") -> list[Any]:
    """Parse a comma-separated list. A flag's default is a list already."""
    if not isinstance(text, str):
        return list(text)
    with suppress(ValueError):
        if items := [item(part.strip()) for part in text.split(",") if part.strip()]:
            return items
    raise click.BadParameter(f"{text!r} is not a comma-separated list such as {example}.")


FROM_0 = click.IntRange(min=0)
_NUMBER_LISTS = ["P,P", "E,E", "S,S", "P[,P]", "E[,E]", "LOW,HIGH"]
# What a flag takes, by the placeholder that its help shows. Any other placeholder stands for text.
_TYPES: dict[str, Any] = {
    **dict.fromkeys(["N", "N1", "K", "L"], int),
    **dict.fromkeys(["P", "E", "D", "R", "G", "SHARE", "RATE", "WEIGHT", "SECONDS"], float),
    **dict.fromkeys(["AMOUNT", "MONEY"], float),
    **dict.fromkeys(["A,B", "LONGITUDE,LATITUDE"], comma_list),
    **dict.fromkeys(_NUMBER_LISTS, lambda text: comma_list(text, float, "0.5,1.5")),
    "COUNT": click.IntRange(min=1),
    **dict.fromkeys(["MIB", "HOURS"], click.FloatRange(min=0, max=1e9, min_open=True)),
    "N,N": lambda text: comma_list(text, int, "2,5"),
}
_OTHER_NAMES = {"ids": "id", "sample_weight": "weight", "n_clusters": "clusters"}


def flag(usage: str, help: str, *, name: str | None = None, **settings: Any) -> Callable[[F], F]:
    """Declare a flag as its help shows it: "--cap AMOUNT", "--missing [error|drop]" or "--all".

    `name` is the argument that gets its value, if that is not the flag's own name.
    """
    option, _, placeholder = usage.partition(" ")
    if not placeholder:
        settings["is_flag"] = True
    elif placeholder.startswith("["):
        settings["type"] = click.Choice(placeholder.strip("[]").split("|"))
    else:
        settings = {"type": _TYPES.get(placeholder), "metavar": placeholder, **settings}
    return click.option(option, *filter(None, [name]), help=help, show_default=True, **settings)


def as_flag(name: str, value: object) -> str:
    """Spell a Python argument, and a value for it, as a flag."""
    option = "--" + _OTHER_NAMES.get(name, name).replace("_", "-")
    return option if value is None or value is True else f"{option} {value}"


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
    flag("--keep-probability P", "π, the probability that a reported group is the true one."),
    flag("--epsilon E", "The local ε, a reported group's privacy loss, in place of π."),
)
missing_option = flag(
    "--missing [error|drop]", "What to do with rows that lack a value.", default="error"
)
id_option = flag("--id COL", "Identifies a person, who may have several rows.", name="id_")
jobs_option = flag("--jobs COUNT", "Processes for the encryption. [default: one for each core]")
title_option = flag("--title TEXT", "The page's heading.")


def _names(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    pairs = [text.partition("=")[::2] for text in given]
    if not all(key.strip() and name.strip() for key, name in pairs):
        raise click.BadParameter('Give a name as in --name "drv_age1=Age of the driver".')
    return {key.strip(): name.strip() for key, name in pairs}


name_option = flag(
    "--name KEY=TEXT",
    "What to call a column, a term, a group or COLUMN:LEVEL. Repeat it for each.",
    name="names",
    multiple=True,
    callback=_names,
)


def check_outputs(outputs: Iterable[str | None], inputs: Sequence[str]) -> None:
    """Before the work starts, check the files that are named to be written, such as a page."""
    named = [out for out in outputs if out is not None]
    places = [Path(out).resolve() for out in named]
    for out, place in zip(named, places, strict=True):
        if out == "-":
            raise InputError(
                "This result is a file, such as a model or a page, and cannot go to -. Name a file."
            )
        check_writable(out, inputs)
        if places.count(place) > 1:
            raise InputError(f"Two outputs name the same file, {out}. Name another.")


def files_in(folder: str, names: Iterable[str]) -> list[str]:
    """Return the paths of these outputs, or none if their folder is yet to be made."""
    if folder == "-" or Path(folder).is_file():
        raise InputError(f"This result is several files, and cannot go to {folder}. Name a folder.")
    return [str(Path(folder, name)) for name in names] if Path(folder).is_dir() else []


@dataclass(frozen=True)
class TableFile:
    """The table that a command is given, and the arguments of `load_table` that its flags set."""

    path: str
    reading: dict[str, Any]

    def load(self, other: str | None = None, **columns: Any) -> "pd.DataFrame":
        """Read these columns of the table, or of an `other` that is saved in the same way."""
        from securefair._tables.files.reading import load_table

        return load_table(self.path if other is None else other, **columns, **self.reading)

    def group_columns(self, named: str | None) -> list[str]:
        """Return the columns of a comma-separated list, unless the whole text names one column."""
        if named is None or "," not in named:
            return [] if named is None else [named]
        from securefair._tables.files.source import is_rereadable

        if is_rereadable(self.path):  # a look at a pipe would empty it
            with suppress(InputError):
                self.load(columns=[named])
                return [named]
        names = comma_list(named)
        if len(set(names)) < len(names):
            raise InputError(f"{named!r} names a column twice. Name each once.")
        return names


def table_argument(name: str) -> Callable[[F], F]:
    """Declare a table and the flags for reading it. The command gets them as `data`."""
    return gathered(
        "data",
        lambda **flags: TableFile(flags.pop(name), flags),
        click.argument(name),
        flag("--delimiter CHAR", "Between cells: one character, tab or space."),
        flag("--decimal [.|,]", "The decimal mark, when numbers such as 1,234 read both ways."),
        flag("--encoding NAME", "The file's encoding, such as cp1250."),
        flag("--sheet NAME", "A workbook's sheet, or R's data frame."),
        flag("--header-line N", "The line that names the columns; 0 if none does.", type=FROM_0),
        flag("--positive WORD", "The word that counts as 1 in an outcome such as Sold and Lost."),
    )


data_argument = table_argument("data")
home_option = flag(
    "--home DIR",
    "The folder with this party's keys and records.",
    required=True,
    envvar="SECUREFAIR_HOME",
    show_envvar=True,
)


def ask_passphrase(variable: str = "SECUREFAIR_PASSPHRASE", *, new: bool = False) -> str | None:
    """Return the passphrase from the environment, or from a terminal. A `new` one is required."""
    if passphrase := os.environ.get(variable):
        return passphrase
    if not sys.stdin.isatty():
        if new:
            raise InputError(f"There is no terminal to ask for the new passphrase. Set {variable}.")
        return None
    what = "New passphrase" if new else "Passphrase"
    try:
        return click.prompt(what, hide_input=True, confirmation_prompt=new, err=True)
    except click.Abort:
        raise KeyboardInterrupt from None


max_unmatched_option = flag(
    "--max-unmatched SHARE",
    "The share of rows that may lack a label, as outside a survey. [default: 0.1]",
)


def _connection(ttp: str | None, **others: Any) -> dict[str, Any] | None:
    """Return the arguments of `connect`, or None without --ttp."""
    given = {name: value for name, value in others.items() if value is not None}
    if ttp is None and given:
        raise click.UsageError(f"{as_flag(next(iter(given)), None)} needs --ttp.")
    return None if ttp is None else {"address": ttp, "passphrase": ask_passphrase, **given}


connection_options = gathered(
    "connection",
    _connection,
    flag("--ttp URL|FOLDER", "Fit under encryption with this TTP."),
    flag("--verifier URL|FOLDER", "The verifier, if the set demands one."),
    flag("--verifier-name NAME", "The verifier, if the home trusts several."),
    flag(
        "--answer-share SHARE",
        "Spend this share of what is left of the budget, not an answer ε. 1 takes it all.",
    ),
    flag("--labels NAME", "The label set; A,B for several attributes."),
    flag("--home DIR", "The insurer's home. [default: $SECUREFAIR_HOME]"),
    flag("--ttp-name NAME", "The TTP, if the home trusts several."),
    flag("--collector NAME", "The collector, if the home trusts several."),
    flag(
        "--timeout SECONDS", "How long to keep trying a party that cannot be reached. [default: 60]"
    ),
    flag(
        "--wait SECONDS",
        "How long to wait for a reply before exit 3. [default: 0 by folder, else no limit]",
    ),
)


def require_id(connection: object, id_: str | None) -> None:
    """Refuse --ttp without --id."""
    if connection is not None and id_ is None:
        raise InputError("The TTP links rows to labels by an identifier. Name it with --id.")


@dataclass(frozen=True)
class LabelFlags:
    """The values of `label_options`: the rows' reported groups, in their table or with a TTP."""

    reported: str | None
    keep_probability: list[float] | None
    epsilon: list[float] | None
    id_: str | None
    max_unmatched: float | None

    def check(self, connection: object, advice: str = "") -> None:
        """Refuse flags that do not name one source of labels."""
        if (self.reported is None) == (connection is None):
            raise InputError(
                f"Give either --ttp, to work under encryption, or --reported, in the clear.{advice}"
            )
        require_id(connection, self.id_)
        if connection is not None and (self.keep_probability or self.epsilon):
            raise InputError(
                "The TTP knows the noise. Drop --keep-probability and --epsilon. To set what "
                "this job spends, use --answer-epsilon."
            )

    def noisy(self, columns: "pd.DataFrame") -> "list[NoisyLabels]":
        """Return these columns of reported groups, with their noise."""
        from securefair._parties.labels import reported_labels

        return reported_labels(columns, self.keep_probability, self.epsilon)


label_options = gathered(
    "reports",
    LabelFlags,
    flag(
        "--reported COL[,COL]", "Groups that are already randomized: a column for each attribute."
    ),
    flag(
        "--keep-probability P[,P]",
        "π, the probability that a reported group is the true one: for all, or for each.",
    ),
    flag("--epsilon E[,E]", "The local ε, a reported group's privacy loss, in place of π."),
    id_option,
    max_unmatched_option,
)
