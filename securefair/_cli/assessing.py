"""`assess`."""

import dataclasses
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import click

from securefair._base.errors import InputError, ReplyPending, collect_warnings
from securefair._base.text import Block
from securefair._cli.options import (
    NAMES,
    NUMBERS,
    connection_options,
    connection_until_saved,
    missing_option,
    table_options,
    unmatched_share,
    with_noise,
)
from securefair._cli.pricing import check_page
from securefair._cli.running import Outcome, command

if TYPE_CHECKING:
    import pandas as pd

    from securefair._pricing.assessment.book import Book
    from securefair._pricing.assessment.findings import Findings
    from securefair.core._sums.contract import LabelHolder


@command("assess")
@click.argument("data")
@click.option("--price", metavar="COL", required=True, help="The price, per unit of exposure.")
@click.option("--target", metavar="COL", help="Each row's total claims. Adds loss ratios.")
@click.option("--exposure", metavar="COL", help="Weights the rows.")
@click.option("--features", type=NAMES, help="The rating factors. Adds drivers and proxies.")
@click.option("--categorical", type=NAMES, help="Numeric features that are factors.")
@missing_option
@click.option("--reported", type=NAMES, help="The reported groups: a column for each attribute.")
@click.option(
    "--keep-probability", type=NUMBERS, metavar="P", help="π, for all of them or for each."
)
@click.option("--epsilon", type=NUMBERS, metavar="E", help="The local privacy loss, in place of π.")
@click.option("--id", "id_", metavar="COL", help="Identifies a person, who may have several rows.")
@click.option("--answer-epsilon", type=float, metavar="E", help="What each attribute may spend.")
@connection_options
@click.option("--jobs", type=click.IntRange(min=1), metavar="N", help="Processes that encrypt.")
@click.option("--title", metavar="TEXT", help="The page's heading.")
@table_options
@click.option("--out", metavar="FILE.html", help="A page to write.")
def assess_command(
    data: str,
    price: str,
    target: str | None,
    exposure: str | None,
    features: list[str] | None,
    categorical: list[str] | None,
    missing: str,
    reported: list[str] | None,
    keep_probability: list[float] | None,
    epsilon: list[float] | None,
    id_: str | None,
    answer_epsilon: float | None,
    max_unmatched: float | None,
    connection: dict[str, Any] | None,
    jobs: int | None,
    title: str | None,
    reading: dict[str, Any],
    out: str | None,
) -> Outcome:
    """Test an existing tariff for discrimination.

    It gives the mean price by true group; with --target, loss ratios; with --features, what drives
    the gap and which features are proxies; and with both, the proxy effect.
    """
    from securefair._pricing.assessment.book import Columns, check_book, refuse_protected
    from securefair._tables.files.reading import load_table

    _check_route(reported, connection, id_, noise=bool(keep_probability or epsilon))
    features, categorical, reported = features or [], categorical or [], reported or []
    amounts = [name for name in (price, target, exposure) if name is not None]
    roles = [*amounts, *reported, *filter(None, [id_])]
    if twice := [name for name in roles if roles.count(name) > 1]:
        raise InputError(f"{twice[0]!r} is named twice. A column can have only one role.")
    if unused := [name for name in categorical if name not in features]:
        raise InputError(f"--categorical names {unused[0]!r}. Add it to --features too.")
    if out is not None:
        check_page(out, [data])
    text = [*categorical, *roles[len(amounts) :]]
    with ExitStack() as jobs_kept, collect_warnings() as warnings:
        frame = load_table(data, columns=features, numeric=amounts, text=text, **reading)
        claims, sizes, ids = (
            None if name is None else frame[name] for name in (target, exposure, id_)
        )
        columns = Columns(frame[price], frame[list(dict.fromkeys(features))], claims, sizes, ids)
        for name in reported:
            refuse_protected(columns, frame[name])
        book = check_book(columns, categorical=categorical, missing=missing)
        if connection is None:
            if max_unmatched is None and missing == "drop":
                max_unmatched = 1.0
            noise = {"keep_probability": keep_probability, "epsilon": epsilon}
            work = _in_the_clear(book, frame[reported], noise, answer_epsilon, max_unmatched)
        else:
            if answer_epsilon is not None:
                connection["answer_epsilon"] = answer_epsilon
            work = {}
            for name in NAMES.convert(connection.get("labels") or [""], None, None):
                link = connection_until_saved({**connection, "labels": name or None}, jobs=jobs)
                work[name] = book, jobs_kept.enter_context(link)
        found = _assess_each(work)
        if out is not None:
            from securefair._report.assessment import assessment_page
            from securefair._report.page import write_page

            write_page(out, assessment_page(found, title=title, warnings=warnings))
    return _outcome(found, out)


def _check_route(
    reported: list[str] | None, connection: dict[str, Any] | None, id_: str | None, *, noise: bool
) -> None:
    if (reported is None) == (connection is None):
        raise InputError(
            "Give either --ttp, to work under encryption, or --reported, in the clear."
        )
    if connection is not None and id_ is None:
        raise InputError(
            "The TTP links rows to labels by an identifier. Name its column with --id."
        )
    if connection is not None and noise:
        raise InputError("The TTP knows the labels' noise. Drop --keep-probability and --epsilon.")


def _in_the_clear(
    book: "Book",
    reported: "pd.DataFrame",
    noise: dict[str, list[float] | None],
    answer_epsilon: float | None,
    max_unmatched: float | None,
) -> dict[str, tuple["Book", "LabelHolder"]]:
    from securefair._parties.labels import LocalLabels, NoisyLabels

    work: dict[str, tuple[Book, LabelHolder]] = {}
    share = unmatched_share(max_unmatched)
    for column, own in with_noise(reported, **noise):
        labels = NoisyLabels(column, partial=True, **own)
        work[str(column.name)] = book, LocalLabels(labels, answer_epsilon, None, share)
    return work


def _assess_each(work: dict[str, tuple["Book", "LabelHolder"]]) -> dict[str, "Findings"]:
    """Send every attribute's request before waiting, so that they travel together."""
    from securefair._pricing.assessment.findings import assess_book

    found, pending = {}, None
    for name, (book, holder) in work.items():
        try:
            found[name] = assess_book(book, holder)
        except ReplyPending as error:
            pending = error
    if pending is not None:
        raise pending
    return found


def _outcome(attributes: dict[str, "Findings"], out: str | None) -> Outcome:
    from securefair._report import assessment as wording

    findings: list[Block] = []
    details: list[Block] = []
    for name, found in attributes.items():
        heading = [f"\n{name}"] if len(attributes) > 1 else []
        findings += [*heading, *wording.finding(found)]
        details += [*heading, *wording.tables(found), wording.privacy_sentence(found)]
    data = {name: _data(found) for name, found in attributes.items()}
    several = {"attributes": data} if len(data) > 1 else {}
    return Outcome(
        {**next(iter(data.values())), **several, "out": out},
        [*findings, *details, *([f"Wrote {out}."] if out else [])],
    )


def _data(found: "Findings") -> dict[str, Any]:
    import msgspec

    from securefair._report.assessment import finding

    drivers, effect, spending = found.drivers, found.proxy_effect, found.spending
    return {
        "finding": finding(found),
        "rows": found.rows,
        "groups": list(found.by_group.index),
        "largest_group": found.largest,
        "mean_price": found.mean_price,
        "loss_ratio": found.loss_ratio,
        "by_group": found.by_group.to_dict("index"),
        "drivers": None
        if drivers is None
        else {group: drivers.xs(group).to_dict("index") for group in drivers.index.unique("group")},
        "proxies": None if found.proxies is None else found.proxies.to_dict("index"),
        "proxy_effect": effect and dataclasses.asdict(effect),
        "keep_probability": found.mechanism.keep_probability,
        "epsilon": found.mechanism.epsilon,
        "answer_epsilon": spending and spending.epsilon,
        "answer_delta": spending and spending.delta,
        "traffic": msgspec.to_builtins(found.traffic),
    }
