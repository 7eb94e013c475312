"""`assess`."""

from dataclasses import replace
from typing import Any

from securefair._base.errors import InputError, collect_warnings
from securefair._cli import options
from securefair._cli.options import LabelFlags, TableFile, comma_list, flag
from securefair._cli.running import Outcome, command


@command("assess")
@flag("--price A[,B]", "Prices, per unit of exposure.", required=True)
@flag("--target COL", "Each row's total claims. Adds loss ratios.")
@flag("--exposure COL", "Weights the rows.")
@flag("--features A,B", "The rating factors, to compare like with like.")
@flag("--by COL", "Also compare like with like in each of its levels.")
@flag("--cap AMOUNT", "The most that a row's claims count for.")
@flag("--categorical A,B", "Numeric features that are factors.")
@options.missing_option
@options.label_options
@flag("--answer-epsilon E", "The answer ε for each attribute.")
@options.connection_options
@options.jobs_option
@options.title_option
@options.name_option
@flag("--out FILE.html", "A page to write.")
@options.data_argument
def assess_command(
    data: TableFile,
    price: str,
    target: str | None,
    exposure: str | None,
    features: list[str] | None,
    by: str | None,
    categorical: list[str] | None,
    reports: LabelFlags,
    connection: dict[str, Any] | None,
    jobs: int | None,
    title: str | None,
    out: str | None,
    **settings: Any,
) -> Outcome:
    """Test an existing tariff for discrimination.

    It gives the mean price by true group; with --target, loss ratios; with --features, whether the
    price uses the group directly, what drives the gap and which features are proxies; and with
    both, the proxy effect.
    """
    from securefair._report.assessment import assess

    reports.check(connection)
    features, categorical = features or [], categorical or []
    groups = data.group_columns(reports.reported)
    prices = comma_list(price) or [price]
    amounts = [name for name in (*prices, target, exposure) if name is not None]
    roles = [*amounts, *groups, *filter(None, [reports.id_])]
    if twice := [name for name in roles if roles.count(name) > 1]:
        raise InputError(f"{twice[0]!r} is named twice. A column can have only one role.")
    if unused := [name for name in categorical if name not in (*features, by)]:
        raise InputError(f"--categorical names {unused[0]!r}. Add it to --features too.")
    options.check_outputs([out], [data.path])
    text = [*categorical, *roles[len(amounts) :]]
    if connection is not None and "labels" in connection:
        connection["labels"] = comma_list(connection["labels"])
    ttp = None if connection is None else options.connect_by_flags(connection, jobs=jobs)
    with collect_warnings() as warnings:
        read = [*features, *filter(None, [by])]
        outcomes = [target] if target else []
        frame = data.load(columns=read, numeric=amounts, text=text, outcomes=outcomes)
        columns = {"target": target, "exposure": exposure, "ids": reports.id_, "by": by}
        found = assess(
            frame[prices],
            **{role: frame[name] for role, name in columns.items() if name is not None},
            features=frame[list(dict.fromkeys(features))],
            labels=None if ttp else reports.noisy(frame[groups]),
            ttp=ttp,
            categorical=categorical,
            max_unmatched=reports.max_unmatched,
            **settings,
        )
        if out is not None:  # the page also has the warnings of reading the file
            replace(found, warnings=warnings).write_report(out, title=title)
    return Outcome.of(found, out=out)
