"""`assess`."""

from dataclasses import replace
from typing import Any

import click

from securefair._base.errors import InputError, collect_warnings
from securefair._cli.options import (
    NAMES,
    check_label_flags,
    check_page,
    connect_by_flags,
    connection_options,
    group_columns,
    id_option,
    jobs_option,
    missing_option,
    name_option,
    reported_options,
    table_options,
    title_option,
)
from securefair._cli.running import Outcome, command


@command("assess")
@click.argument("data")
@click.option("--price", metavar="A[,B]", required=True, help="Prices, per unit of exposure.")
@click.option("--target", metavar="COL", help="Each row's total claims. Adds loss ratios.")
@click.option("--exposure", metavar="COL", help="Weights the rows.")
@click.option("--features", type=NAMES, help="The rating factors, to compare like with like.")
@click.option("--by", metavar="COL", help="Also compare like with like in each of its levels.")
@click.option("--cap", type=float, metavar="AMOUNT", help="The most that a row's claims count for.")
@click.option("--categorical", type=NAMES, help="Numeric features that are factors.")
@missing_option
@reported_options
@id_option
@click.option("--answer-epsilon", type=float, metavar="E", help="The answer ε for each attribute.")
@connection_options
@jobs_option
@title_option
@name_option
@table_options
@click.option("--out", metavar="FILE.html", help="A page to write.")
def assess_command(
    data: str,
    price: str,
    target: str | None,
    exposure: str | None,
    features: list[str] | None,
    by: str | None,
    categorical: list[str] | None,
    reported: str | None,
    keep_probability: list[float] | None,
    epsilon: list[float] | None,
    id_: str | None,
    max_unmatched: float | None,
    connection: dict[str, Any] | None,
    jobs: int | None,
    title: str | None,
    reading: dict[str, Any],
    out: str | None,
    **options: Any,
) -> Outcome:
    """Test an existing tariff for discrimination.

    It gives the mean price by true group; with --target, loss ratios; with --features, whether the
    price uses the group directly, what drives the gap and which features are proxies; and with
    both, the proxy effect.
    """
    from securefair._parties.labels import reported_labels
    from securefair._report.assessment import assess
    from securefair._tables.files.reading import load_table

    check_label_flags(reported, connection, id_, noise=bool(keep_probability or epsilon))
    features, categorical = features or [], categorical or []
    groups = group_columns(reported, data, reading)
    prices = NAMES.convert(price, None, None) or [price]
    amounts = [name for name in (*prices, target, exposure) if name is not None]
    roles = [*amounts, *groups, *filter(None, [id_])]
    if twice := [name for name in roles if roles.count(name) > 1]:
        raise InputError(f"{twice[0]!r} is named twice. A column can have only one role.")
    if unused := [name for name in categorical if name not in (*features, by)]:
        raise InputError(f"--categorical names {unused[0]!r}. Add it to --features too.")
    if out is not None:
        check_page(out, [data])
    text = [*categorical, *roles[len(amounts) :]]
    if connection is not None and "labels" in connection:
        connection["labels"] = NAMES.convert(connection["labels"], None, None)
    ttp = None if connection is None else connect_by_flags(connection, jobs=jobs)
    with collect_warnings() as warnings:
        read = [*features, *filter(None, [by])]
        outcomes = [target] if target else []
        frame = load_table(
            data, columns=read, numeric=amounts, text=text, outcomes=outcomes, **reading
        )
        columns = {"target": target, "exposure": exposure, "ids": id_, "by": by}
        found = assess(
            frame[prices],
            **{role: frame[name] for role, name in columns.items() if name is not None},
            features=frame[list(dict.fromkeys(features))],
            labels=None if ttp else reported_labels(frame[groups], keep_probability, epsilon),
            ttp=ttp,
            categorical=categorical,
            max_unmatched=None if ttp else max_unmatched,
            **options,
        )
        if out is not None:  # the page also has the warnings of reading the file
            replace(found, warnings=warnings).write_report(out, title=title)
    return Outcome.of(found, out=out)
