"""randomize: the collector's command."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from securefair._base.errors import InputError, warn
from securefair._base.files import check_writable
from securefair._base.text import epsilon_text
from securefair._cli.options import (
    NAMES,
    as_flag,
    missing_option,
    noise_options,
    passphrase_for,
    table_options,
)
from securefair._cli.running import Outcome, command

if TYPE_CHECKING:
    import pandas as pd

_Facts = dict[str, Any]
_Result = tuple[_Facts, list[str]]


@command("randomize")
@click.argument("data")
@click.option("--id", "id_column", required=True, metavar="COL", help="Identifies a person.")
@click.option("--sensitive", required=True, metavar="COL", help="The true group.")
@click.option("--groups", type=NAMES, required=True, help="Every group, fixed beforehand.")
@noise_options
@click.option("--out", required=True, metavar="FILE", help="The table, or the sealed label set.")
@click.option("--home", metavar="DIR", help="The collector's home: seal the answers for the TTP.")
@click.option("--labels", metavar="NAME", help="The name by which the insurer asks for them.")
@click.option(
    "--answer-epsilon",
    type=float,
    metavar="E",
    help="The whole budget: all that the insurer's fits may ever reveal. [default: as before]",
)
@click.option("--answer-delta", type=float, metavar="D", help="The budget's δ. [default: 1e-6]")
@click.option("--insurer", metavar="NAME", help="The insurer, if the home trusts several.")
@click.option("--ttp", "--ttp-name", "ttp", metavar="NAME", help="The TTP, if it trusts several.")
@click.option(
    "--attribute",
    metavar="NAME",
    help="The name under which the home keeps these answers. [default: the --sensitive column]",
)
@click.option(
    "--insurer-was", metavar="NAME", help="Its earlier card, whose budget it goes on with."
)
@click.option("--new-insurer", is_flag=True, help="It is not an earlier insurer under new keys.")
@missing_option
@table_options
def randomize_command(
    data: str,
    id_column: str,
    sensitive: str,
    groups: list[str],
    keep_probability: float | None,
    epsilon: float | None,
    out: str,
    missing: str,
    reading: dict[str, Any],
    **sealing: Any,
) -> Outcome:
    """Replace each person's group by a randomized response.

    With --home, write a label set that only the TTP can open, and keep each person's answer for
    later runs. Without it, write a plain table.
    """
    from securefair._tables.files.reading import load_table
    from securefair.core._randomized_response import RandomizedResponse

    _check_flags(data, out, sealing)
    columns = list(dict.fromkeys([id_column, sensitive]))
    frame = load_table(data, columns=columns, text=columns, **reading)
    drawing: _Facts = {"sensitive": sensitive, "groups": groups, "missing": missing}
    drawing |= {"keep_probability": keep_probability, "epsilon": epsilon}
    if sealing["home"] is None:
        facts, summary = _plain(frame, id_column, out, drawing)
    else:
        facts, summary = _sealed(frame, id_column, out, drawing | sealing)
    noise = RandomizedResponse(facts["keep_probability"], len(facts["groups"]))
    said = f"{facts['people']:,} people in {facts['rows']:,} rows have a reported group ({noise})."
    return Outcome(facts, [said, *summary], stdout_taken=out == "-")


def _check_flags(data: str, out: str, sealing: _Facts) -> None:
    given = [name for name, value in sealing.items() if value is not None and value is not False]
    if given and "home" not in given:
        raise InputError(f"{as_flag(given[0], None)} is for a sealed label set. Add --home.")
    if given and "labels" not in given:
        raise InputError("A sealed label set needs a name. Add --labels NAME.")
    if out == "-":
        if given:
            raise InputError("A sealed label set is not text. Give --out a file name.")
        return
    check_writable(out)
    if Path(out).resolve() == Path(data).resolve():
        raise InputError("--out would replace the input. Name another file.")


def _plain(frame: "pd.DataFrame", id_column: str, out: str, flags: _Facts) -> _Result:
    from securefair._parties.collector.sealing import draw
    from securefair._tables.files.writing import write_table

    fresh = draw(frame, id_column=id_column, **flags)
    write_table(fresh.table(), out)
    warn(
        "Without --home, nothing remembers these answers. Keep this table and reuse it: "
        "randomizing the same people again spends ε again."
    )
    return fresh.facts() | {"out": out, "sealed": False}, [] if out == "-" else [f"Wrote {out}."]


def _sealed(frame: "pd.DataFrame", id_column: str, out: str, flags: _Facts) -> _Result:
    from securefair._parties.collector.sealing import seal_labels
    from securefair._parties.home import Home

    passphrase = passphrase_for(Home(flags["home"], role="collector"))
    facts = seal_labels(frame, id=id_column, out=out, passphrase=passphrase, **flags)
    summary = [
        f"{facts['drawn']:,} answers are new, and {facts['reused']:,} come from earlier runs."
    ]
    if facts["answer_epsilon"] is not None:
        summary.append(
            f"The budget is an answer ε of {epsilon_text(facts['answer_epsilon'])} at δ = "
            f"{facts['answer_delta']:g}, for all of {facts['insurer']}'s fits on these answers, "
            "past and future."
        )
    summary.append(
        f"Wrote {out}: the label set {facts['labels']!r} for {facts['insurer']}, which only "
        f"{facts['ttp']} can open. Send it there, for `securefair ttp import`."
    )
    return facts, summary
