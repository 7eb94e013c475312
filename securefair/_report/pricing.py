"""The pricing report: one page on a fitted model, for a pricing committee."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from securefair import __version__
from securefair._base.errors import InputError, collect_warnings, setting
from securefair._base.files import PathLike, check_writable
from securefair._base.progress import task
from securefair._base.text import Table, counted, number, percent, signed, span
from securefair._pricing import summary
from securefair._pricing.model import Model
from securefair._pricing.prices import comparison
from securefair._pricing.prices.adjustments import Renewal, who_pays_more, with_current
from securefair._pricing.prices.book import price_portfolio
from securefair._pricing.prices.comparison import Names, PriceEffects
from securefair._pricing.prices.perils import as_one_model
from securefair._pricing.prices.three_prices import Premium
from securefair._report import privacy, sections
from securefair._report.page import Block, Bullets, Facts, Note, Page, PageResult, Section
from securefair._tables.columns.values import as_frame

_WEAK_PROXY = 0.1


class PricingReport(PageResult):
    """What `report` returns: the findings, the charts and the page."""

    def __init__(self, page: Page, rows: int, findings: Sequence[str]) -> None:
        self._laid_out, self._rows, self._findings = page, rows, findings

    def _page(self) -> Page:
        return self._laid_out

    def _fields(self) -> dict[str, Any]:
        return {"rows": self._rows}

    def _blocks(self) -> list[str | Table]:
        return [f"Read {self._rows:,} rows.", *self._findings]


def report(
    model: Any,
    X: Any,
    *,
    severity: Any = None,
    title: str | None = None,
    names: Mapping[str, str] | None = None,
    current: Any = None,
    max_change: float | None = None,
    balance: bool = False,
    fallback: Mapping[str, object] | None = None,
    missing: str | None = None,
) -> PricingReport:
    """Report on a fitted model's prices for a portfolio. It needs nobody's group.

    Args:
        model: A fitted or loaded `FairLinear`, `FairGLM` or `FairMLP`, or a project's premium.
        X: The portfolio. It needs the features. If it also has the exposure and the target, under
            the names that they had in the fit, means are weighted and compared with the claims.
        severity: A second model, which multiplies the first within each group.
        title: The page's heading.
        names: What to call a column, a term, a group or a level (`"COLUMN:LEVEL"`).
        current: The prices paid now, or the name of their column in `X`. Adds the dislocation.
        max_change: The share by which a renewal price may differ from `current`.
        balance: Balance the renewal prices first, as `prices` does.
        fallback: By factor, the level that stands in for one that the fit never saw.
        missing: "error" or "drop", for rows that lack a value. By default, what the fit did.
    """
    from securefair._pricing.model_classes import premium_of

    advice = "write_report also takes a fitted OptiGrad, with at most a title."
    premium = premium_of(model, severity, advice=advice).with_fallbacks(fallback)
    given: dict[str, Any] = {"current": current, "max_change": max_change, "balance": balance}
    return report_premium(premium, as_frame(X), title=title, names=names, missing=missing, **given)


def write_report(
    model: Any,
    X: Any,
    path: PathLike,
    *,
    severity: Any = None,
    title: str | None = None,
    names: Mapping[str, str] | None = None,
    current: Any = None,
    max_change: float | None = None,
    balance: bool = False,
    fallback: Mapping[str, object] | None = None,
    missing: str | None = None,
) -> None:
    """Write the page of `report` to `path`. `model` may also be a fitted `OptiGrad`."""
    from securefair._commercial.estimator import OptiGrad
    from securefair._report.commercial import optigrad_result

    check_writable(path)
    given: dict[str, Any] = {"severity": severity, "names": names, "fallback": fallback}
    given |= {"current": current, "max_change": max_change, "missing": missing}
    if isinstance(model, OptiGrad) and not balance and all(v is None for v in given.values()):
        optigrad_result(model, X).write_report(path, title=title)
    else:
        report(model, X, title=title, balance=balance, **given).write_report(path)


def report_premium(
    premium: Premium,
    frame: pd.DataFrame,
    *,
    title: str | None = None,
    names: Mapping[str, str] | None = None,
    current: Any = None,
    max_change: float | None = None,
    balance: bool = False,
    missing: str | None = None,
    extra: Sequence[Section] = (),
    warnings: Sequence[str] = (),
    data: PathLike | None = None,
) -> PricingReport:
    """Make the report. `extra` sections and earlier `warnings` come at its end.

    `data` is the file that `frame` was read from.
    """
    if balance and current is None:
        raise InputError(
            f"{setting('balance')} concerns a renewal, so it needs {setting('current')}. The "
            "report's other comparisons are always at equal total premium."
        )
    called, stamp, models = Names(names, premium), _stamp(premium, frame, data), premium.models
    frame, current = with_current(frame, current)
    with collect_warnings() as raised, task("Making the report", 2) as advance:
        book = PriceEffects(**vars(price_portfolio(premium, frame, missing)), names=called)
        renewal = comparison.find_renewal(book, current, max_change, balance)
        advance()
        verdicts, protection = [summary.POOLED], []
        front: dict[str, Iterable[Block]] = {}
        detail: dict[str, Iterable[Block]] = {}
        if not premium.pooled:
            verdicts, protection = _verdicts(book), list(privacy.guarantee(models, called))
            front["Before and after"] = sections.before_and_after(book, renewal)
            front["Who pays more and less"] = sections.who_pays(book)
            front["The privacy guarantee"] = [Bullets(protection)]
            detail["Means by group"] = sections.group_means(book)
            detail["Proxies"] = sections.proxies(book) if book.factors else []
        detail["Renewal"] = sections.dislocation(book, renewal) if renewal else []
        prices = "Prices" if premium.pooled else "The three prices"
        detail[f"{prices} by factor"] = sections.by_factor(book.pure) if book.factors else []
        detail["Relativities"] = sections.relativities(book)
        detail["Balance"] = sections.balance(book)
        detail["Privacy"] = [] if premium.pooled else privacy.details(models, called)
        detail["The model" if len(models) == 1 else "The models"] = _models(book)
        body = [Section(name, [*own], name in detail) for name, own in (front | detail).items()]
        advance()
    notes, findings = _warnings(book, [*warnings, *raised]), list(_findings(book, renewal))
    last = Section("Warnings", notes or ["Neither the fit nor this report gave a warning."])
    body += [Section(each.title, each.blocks, folded=True) for each in [*extra, last]]
    opening: list[Block] = [Note(text, warning=premium.pooled) for text in verdicts]
    opening += [*_introduction(book), Bullets(findings)]
    if notes:
        text = f"Before using these prices, read the {counted(len(notes), 'warning')} at the end."
        opening.append(Note(text, warning=True))
    usual = "Prices without groups" if book.premium.pooled else f"{book.price_name} prices"
    page = Page(title or usual, [Section("Summary", opening), *body], _subtitle(book), stamp)
    return PricingReport(page, len(frame), [*verdicts, *findings, *protection])


def _subtitle(book: PriceEffects) -> str:
    premium, names = book.premium, book.names
    parts = (
        names(name) or " × ".join(names(model.unit.target) for model in peril.models)
        for name, peril in premium.perils.items()
    )
    groups = f" Protected groups: {', '.join(map(names, premium.groups))}."
    return f"{' + '.join(parts)}, {book.per}.{'' if premium.pooled else groups}"


def _stamp(premium: Premium, frame: pd.DataFrame, data: PathLike | None) -> list[str]:
    """Name what an auditor needs to match the report to its table and to the transcripts."""
    if data is not None and Path(data).is_file():
        with Path(data).open("rb") as stream:
            digest = hashlib.file_digest(stream, "sha256").hexdigest()
        table = f"Data: {Path(data).name}, SHA-256 {digest[:16]}."
    else:
        rows = pd.util.hash_pandas_object(frame.filter(premium.inputs).assign(row=0), index=False)
        table = f"Data: {len(frame):,} rows, digest {hashlib.sha256(rows.values).hexdigest()[:16]}."
    records = [model.record for model in premium.models]
    jobs = [record.job for record in records if record.job and "ttp" in record.job]
    named = {role: [job[role.lower()] for job in jobs] for role in ("Insurer", "TTP", "Collector")}
    spendings = [record.spending for record in records if record.spending and record.verified]
    named["Verifier"] = [spending.verifier_name or "" for spending in spendings]
    named["Jobs"] = [f"{job['job']} ({job['date'][:10]})" for job in jobs]
    lines = [f"{role}: {', '.join(dict.fromkeys(own))}." for role, own in named.items() if own]
    if any(r.traffic and not r.simulated and not r.job for r in records):
        lines.append("A model of an earlier release names neither its parties nor its job.")
    elif not jobs:
        lines = ["Parties: one machine played them all."] * any(r.simulated for r in records)
        lines = [*(lines or ["Parties: the insurer alone."]), "Jobs: none with a TTP."]
    return [f"Written {date.today()} by securefair {__version__}.", table, *lines]


def _verdicts(book: PriceEffects) -> list[str]:
    """Give each model's verdict, and for two models the size and error of the premium's."""
    models = book.models if book.premium.verdict is None else [as_one_model(book.premium)]
    notes = []
    for model in models:
        lines = summary.verdict_lines(book.names.model(model)) or [
            "This fit does not say whether its correction can be told from noise. A GLM fitted "
            "with the default shrinkage does."
        ]
        if model.record.from_survey:
            lines.append(random_answers_line(model.shares))
        prefix = f"{book.names.heading(model)}: " if len(models) > 1 else ""
        notes += [prefix + text for text in (lines if model.attributes else [" ".join(lines)])]
    if len(models) > 1 and book.prices.unawareness.min() > 0:
        size, error = book.correction()
        text = f"The premium: together, the corrections move a typical price by {percent(size)}"
        notes.append(f"{text}." if error is None else f"{text}, with an error of {percent(error)}.")
        if error and any(model.verdict and model.verdict.error > error for model in models):
            notes[-1] += " A model's own error is more cautious: it also allows for far wider gaps."
    return notes


def random_answers_line(shares: Sequence[float]) -> str:
    """Say how much larger the correction would be if a tenth of a survey had answered at random.

    They blur both a group's cost and the rating factors' link to it. For a group with the
    estimated share p, among K, the correction is then (p − 0.1/K)(0.9 − p + 0.1/K) / p(1 − p)
    of the true one, or less where the rating factors predict the group well.
    """
    seen = np.array(shares)
    genuine = seen - 0.1 / len(seen)
    size = "larger, and for the smallest group perhaps many times larger"
    if genuine.min() > 0:
        growth = seen * (1 - seen) / (genuine * (0.9 - genuine)) - 1
        ends = span("{:.0%}".format, growth.min(), growth.max())
        size = f"about {ends} larger, or more if the rating factors reveal the group"
    return (
        "The groups come from a survey. People who respond at random shrink the correction, and no "
        f"test can find them. If a tenth had done so, the true correction would be {size}."
    )


def _introduction(book: PriceEffects) -> list[Block]:
    """Give the headline figures, and say what the two prices are."""
    mean = book.mean(book.prices.price)
    facts = Facts([("rows priced", len(book.weights)), (f"mean price, {book.per}", mean)])
    if book.premium.pooled:
        return [facts]
    if len(book.changes):
        facts.append(("mean size of a change", percent(float(np.abs(book.changes).mean()))))
    facts.append(privacy.leading_epsilon(book.models))
    fitted = "fitted so that other rating factors do not stand in for the protected group"
    against = "They are compared here with the unawareness price"
    if book.own_price:
        text = f"These prices are your own ({book.own_price}) with a correction, {fitted}."
        return [facts, f"{text} {against}, which here is your price as given."]
    both = "are expected claims, without expenses or margin"
    both = both if book.pure is book else "have the same loadings"
    text = f"These prices do not use a customer's group, and they are {fitted}."
    return [facts, f"{text} {against}, which simply leaves the group out. Both {both}."]


def _findings(book: PriceEffects, renewal: Renewal | None) -> Iterator[str]:
    """Say who moves, what that does to the groups, and what the prices add up to."""
    names = book.names
    if not book.premium.pooled:
        yield from (_on_direct_use(m, names) for m in book.models if m.options.base_price)
        if book.moves:
            yield from [*_change_findings(book), *_group_findings(book)]
        elif len(book.changes):
            yield summary.NO_MOVE
    for term, strength in list(comparison.proxy_strengths(book.premium).items())[:1]:
        yield (
            f"The strongest proxy for the group is {names.term(term)}, with a correlation of "
            f"{strength:.2f}."
            if strength >= _WEAK_PROXY
            else f"No factor says much about the group: every correlation is below {_WEAK_PROXY}."
        )
    yield _total_finding(book)
    for model in book.models if len(book.models) <= 2 else []:  # more would fill the page
        if cap := model.record.cap:
            yield cap.sentence(base_price=bool(model.options.base_price))
    if book.premium.pooled and renewal:
        yield " ".join(renewal.sentences())


def _on_direct_use(model: Model, names: Names) -> str:
    """Say no more of a base price than its fit has tested."""
    price, use = names(str(model.options.base_price)), model.record.direct_use
    if use is None:
        return f"Whether {price} itself uses the group was not tested. If it does, so do these."
    if not use.found:
        return f"The fit tested {price} for direct use of the group, and found none."
    return (
        f"{price} seems to use the group directly, by about {percent(use.size)} at equal features. "
        "The correction does not remove that: rebuild the price from the features alone."
    )


def _change_findings(book: PriceEffects) -> list[str]:
    low, high = map(signed, np.quantile(book.changes, [0.05, 0.95]))
    text = (
        f"At equal total premium, {who_pays_more(book.changes)} Nine in ten change by between "
        f"{low} and {high}."
    )
    if book.only_noise:
        return [f"{text} These changes cannot be told from noise."]
    movers = [
        f"The largest {move} is where {factor} is {level} ({signed(row['change'])})."
        for sign, move in ((1, "rise"), (-1, "fall"))
        for (factor, level), row in book.largest_moves(book.factors, sign).head(1).iterrows()
    ]
    return [text, " ".join(movers)] if movers else [text]


def _group_findings(book: PriceEffects) -> list[str]:
    table = comparison.premium_by_group(book.premium)
    if table is None or not (table["price_ratio"] > 0).all():
        return []
    largest = table["share"].idxmax()
    group = (table["unawareness_ratio"].drop(largest) - 1).abs().idxmax()
    now, before = table.loc[group, ["price_ratio", "unawareness_ratio"]]
    return [
        f"The mean price of {book.names(group)} is {now:.3f} times that of {book.names(largest)}, "
        f"against {before:.3f} under unawareness."
    ]


def _total_finding(book: PriceEffects) -> str:
    price, unawareness = map(book.mean, (book.prices.price, book.prices.unawareness))
    against = "" if book.premium.pooled else f", against {number(unawareness)} under unawareness"
    text = f"The mean price is {number(price)}{against}."
    if book.observed is None or not (observed := book.mean(book.observed)) > 0:
        return text
    if book.pure is not book:
        return f"{text} These rows' claims are {percent(observed / price)} of the premium."
    return f"{text} The prices add up to {percent(price / observed)} of these rows' claims."


def _models(book: PriceEffects) -> Iterator[str]:
    models = [book.names.model(model) for model in book.models]
    for model in models:
        terms = f"Terms: {model.options.formula or ', '.join(model.design.terms)}."
        own = [] if book.premium.verdict is None else summary.verdict_lines(model)
        yield " ".join([*summary.model_lines(model), terms, *own])
    if not book.premium.pooled:
        yield summary.reference_sentence(models[0])
    if any(model.verdict is not None for model in models):
        yield (
            "Credibility keeps a difference between the groups only as far as the data supports "
            "it. Where the data is thin, the price stays near the unawareness price, and keeps "
            "part of any proxy effect. The stated error includes that."
        )
    if any(model.shrinkage and model.keep_probability < 1 for model in models):
        yield (
            "Shrinkage steadies the prices where data is thin by pulling them toward the "
            "unawareness price. There it gives back part of the proxy effect."
        )


def _warnings(book: PriceEffects, others: Sequence[str]) -> list[Block]:
    fits: dict[str, list[str]] = {}
    for model in book.models:
        for text in model.record.warnings:
            fits.setdefault(text, []).append(book.names(model.unit.target))
    texts = [f"Fit of {', '.join(targets)}: {text}" for text, targets in fits.items()]
    texts += [text for text in dict.fromkeys(others) if text not in fits]
    return [Note(text, warning=True) for text in texts]
